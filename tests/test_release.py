"""What was released keeps working: its names, its run folders, and the shape of the project."""

import ast
import importlib
import json
import os
import shutil
import subprocess
import sys
import zipfile
from dataclasses import asdict, replace
from pathlib import Path

import interface
import numpy as np
import pytest
import torch
from conftest import ROOT, wander

import domains
import transitions
from dispo import DiSPO
from dispo_runs import format1, run_folder
from domains.task import StandIn

RELEASED = json.loads((ROOT / "tests/fixtures/released.json").read_text())
FORWARDERS = {path.stem for path in (ROOT / "compat").glob("*.py")}
SETTINGS = json.loads((ROOT / "tests/fixtures/format-1-settings.json").read_text())  # as the release stored them
HALF_TRAINED = ROOT / "tests/fixtures/format-1-run"
ITS_COMMAND = ["--dataset", "own.npz", "--device", "cpu", "--steps", 20, "--set", "width=16", "batch=32", "refresh=5"]
ITS_COMMAND += ["backup_steps=2", "features=16", "components=4", "bfloat16=false"]


@pytest.mark.parametrize("module", RELEASED)
def test_every_released_name_takes_its_released_arguments(module):
    for name, released in RELEASED[module].items():
        thing = importlib.import_module(module)
        for part in name.split("."):
            thing = getattr(thing, part)
        if released is not None:
            old, new = released.split(), interface.parameters(thing)
            assert len(new) >= len(old) and all(b in (a, a + "=") for a, b in zip(old, new, strict=False)), name
            assert all(added.endswith("=") for added in new[len(old) :]), name


def imports(part):
    found = set()
    for path in [ROOT / f"{part}.py"] if (ROOT / f"{part}.py").exists() else (ROOT / part).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                found |= {name.partition(".")[0] for name in names}
    return found - {part}


def test_imports_run_one_way_and_never_through_an_old_name():
    order = [
        "dispo_system",
        "transitions",
        "pretrained",
        "domains",
        "diffusion",
        "features",
        "dispo",
        "settings",
        "dispo_runs",
        "gridworld",
        "train_d4rl",
        "experiments",
    ]
    for i, part in enumerate(order):
        assert not imports(part) & (FORWARDERS | set(order[i:])), part
    assert {path.stem for path in ROOT.glob("*.py")} == set(order[4:8] + order[9:11])


def test_a_users_own_modules_break_nothing():
    for name in ("settings", *FORWARDERS):
        Path(f"{name}.py").write_text("raise ImportError")
    command = [sys.executable, "-c", "import dispo, diffusion, features, gridworld"]
    assert subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT)}).returncode == 0


def test_a_wheel_holds_every_released_module(tmp_path):
    builders = pytest.importorskip("hatchling.builders.wheel")
    (wheel,) = builders.WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    files = set(zipfile.ZipFile(wheel).namelist())
    for module in [name.replace(".", "/") for name in RELEASED if not name.startswith("experiments")]:
        assert {f"{module}.py", f"{module}/__init__.py"} & files, module
    assert {"pretrained/checkpoint.npz", "domains/walker.npz"} <= files


def test_a_format_1_agent_acts_as_it_did():
    agent = DiSPO.load(HALF_TRAINED)
    w = agent.infer_task(agent.states, agent.states[:, 0])
    torch.manual_seed(0)
    expected = json.loads((HALF_TRAINED / "expected.json").read_text())["actions"]
    np.testing.assert_allclose(agent.act(agent.states[:4], w), expected, atol=1e-4)


@pytest.mark.parametrize("out", [[], ["--out", "runs/own"]])
def test_a_half_trained_format_1_run_resumes_with_its_own_recipe(cli, out):
    np.savez("own.npz", **wander())
    shutil.copytree(HALF_TRAINED, "runs/own")
    assert "has 10 of its 20 updates" in cli(*ITS_COMMAND, *out)
    agent = DiSPO.load("runs/own")
    assert agent.step == 20 and agent.config == DiSPO.load(HALF_TRAINED).config
    assert "runs/own-2" in cli(*ITS_COMMAND, "--seed", 1) and DiSPO.load("runs/own-2").config.feature_kind == "slow"


def test_a_format_1_umaze_run_goes_on_with_its_own_stand_in(cli, ant_file, monkeypatch):
    old = dict(np.load(ant_file))
    new = StandIn("new", lambda: {name: x[:300] for name, x in old.items()})
    monkeypatch.setitem(format1.STAND_INS, "antmaze-umaze", StandIn("antmaze-umaze", lambda: old))
    monkeypatch.setitem(domains.TASKS, "antmaze-umaze", replace(domains.task("antmaze-umaze"), stand_in=new))
    data = transitions.load(ant_file)
    released = SETTINGS["antmaze-umaze"] | {"steps": 2, "seed": 0}
    run = {"env": "antmaze-umaze", "data": "stand-in antmaze-umaze", "data_hash": data.digest, "transitions": 600}
    run_folder.claim(None, "antmaze-umaze", run | {"episodes": 0, "settings": released})
    assert "600 transitions" in cli("--env", "antmaze-umaze", "--steps", 2, "--episodes", 0)
    assert json.loads(json.dumps(asdict(DiSPO.load("runs/antmaze-umaze").config))) == released


@pytest.mark.parametrize("env", SETTINGS)
def test_format_1_settings_are_those_that_were_released(env):
    assert json.loads(json.dumps(asdict(format1.config(domains.task(env))))) == SETTINGS[env] | {"seed": 0}
