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

RELEASES = [json.loads(path.read_text()) for path in sorted((ROOT / "tests/fixtures").glob("released*.json"))]
RELEASED = [entry for release in RELEASES for entry in release.items()]
FORWARDERS = {path.stem for path in (ROOT / "compat").glob("*.py")}
SETTINGS = json.loads((ROOT / "tests/fixtures/format-1-settings.json").read_text())  # as the release stored them
HALF_TRAINED = ROOT / "tests/fixtures/format-1-run"
ITS_COMMAND = ["--dataset", "own.npz", "--device", "cpu", "--steps", 20, "--set", "width=16", "batch=32", "refresh=5"]
ITS_COMMAND += ["backup_steps=2", "features=16", "components=4", "bfloat16=false"]


@pytest.mark.parametrize(("module", "names"), RELEASED, ids=[module for module, _ in RELEASED])
def test_every_released_name_takes_its_released_arguments(module, names):
    importlib.import_module(module)
    for name, released in names.items():
        thing = importlib.import_module(module)
        for part in name.split("."):
            thing = getattr(thing, part)
        if released is not None:
            old, new = released.split(), interface.parameters(thing)
            assert len(new) >= len(old) and all(b in (a, a + "=") for a, b in zip(old, new, strict=False)), name
            assert all(added.endswith("=") for added in new[len(old) :]), name


def test_a_moved_name_is_imported_in_every_way_and_a_wrong_one_is_not():
    program = """
import transitions.windows, dispo_recipe.backups
from transitions.survey import controlled
from transitions import survey
from features import *
assert transitions.windows.Windows is dispo_recipe.backups.Windows and survey.controlled is controlled
assert SlowFeatures and FourierFeatures and not hasattr(survey, "draw_windows")
"""
    assert subprocess.run([sys.executable, "-c", program], env=os.environ | {"PYTHONPATH": str(ROOT)}).returncode == 0


ORDER = [  # each imports only those before it; the old recipes need more than the old names and formats do
    "dispo_legacy.names",
    "dispo_legacy.formats",
    "dispo_legacy.slope",
    "dispo_system",
    "transitions",
    "pretrained",
    "domains",
    "diffusion",
    "features",
    "dispo_recipe",
    "dispo",
    "settings",
    "dispo_runs.run_folder",
    "dispo_legacy.runs",
    "dispo_runs",
    "gridworld",
    "train_d4rl",
    "experiments",
    "dispo_legacy.tables",
    "experiments.run",
    *FORWARDERS,
]


def rank(name):
    homes = [part for part in ORDER if f"{name}.".startswith(f"{part}.")]
    return ORDER.index(max(homes, key=len)) if homes else -1


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (start + alias.name for alias in node.names)


def test_imports_run_one_way_and_never_through_an_old_name():
    packages = [path.parent for path in ROOT.glob("*/__init__.py")]
    for path in [*ROOT.glob("*.py"), *(path for package in packages for path in package.rglob("*.py"))]:
        own = rank(".".join(path.relative_to(ROOT).with_suffix("").parts))
        assert [name for name in imports(path) if rank(name) > own] == [], path
    five = {"gridworld", "diffusion", "features", "dispo", "train_d4rl"}
    assert {path.stem for path in ROOT.glob("*.py")} == five | {"settings"}


def test_a_users_own_modules_break_nothing():
    for name in ("settings", *FORWARDERS):
        Path(f"{name}.py").write_text("raise ImportError")
    command = [sys.executable, "-c", "import dispo, diffusion, features, gridworld"]
    assert subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT)}).returncode == 0


def test_a_wheel_holds_every_released_module(tmp_path):
    builders = pytest.importorskip("hatchling.builders.wheel")
    (wheel,) = builders.WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall("installed")
    modules = {name for name, _ in RELEASED if not name.startswith("experiments")}
    program = f"""
import sys
sys.path[:] = ["installed", *(path for path in sys.path if path not in {[str(ROOT), str(ROOT / "compat")]})]
import {", ".join(modules)}
"""
    assert subprocess.run([sys.executable, "-I", "-c", program]).returncode == 0
    assert Path("installed/pretrained/checkpoint.npz").exists() and Path("installed/domains/walker.npz").exists()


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
    assert json.loads(json.dumps(asdict(DiSPO.load("runs/antmaze-umaze").config))).items() >= released.items()


@pytest.mark.parametrize("env", SETTINGS)
def test_format_1_settings_are_those_that_were_released(env):
    today = json.loads(json.dumps(asdict(format1.config(domains.task(env)))))
    assert today.items() >= (SETTINGS[env] | {"seed": 0}).items()


FORMAT_2_RUN = ROOT / "tests/fixtures/format-2-run"
FORMAT_2_EXPECTED = json.loads((FORMAT_2_RUN / "expected.json").read_text())  # by 88ff72e, which also finished the run


@pytest.mark.parametrize("kind", ["", "sparse_"])
def test_a_format_2_agent_acts_as_it_did(kind):
    agent = DiSPO.load(FORMAT_2_RUN)
    x = agent.states[:, 0]
    w = agent.infer_task(agent.states, x > x.quantile(0.95) if kind else x)
    np.testing.assert_allclose(agent.phi(agent.states[:4]).numpy() @ w, FORMAT_2_EXPECTED[f"{kind}rewards"], atol=1e-3)
    torch.manual_seed(0)
    np.testing.assert_allclose(agent.act(agent.states[:4], w), FORMAT_2_EXPECTED[f"{kind}actions"], atol=1e-4)


@pytest.mark.parametrize("out", [[], ["--out", "runs/own"]])
def test_a_half_trained_format_2_run_ends_as_it_would_have(cli, monkeypatch, out):
    np.savez("own.npz", **wander())
    shutil.copytree(FORMAT_2_RUN, "runs/own")
    command = [flag for flag in ITS_COMMAND if flag not in ("features=16", "components=4")]
    monkeypatch.setattr(run_folder, "LOG_UPDATES", 5)
    assert "has 10 of its 20 updates" in cli(*command, *out)
    losses = [row[:3] for row in run_folder.losses(Path("runs/own"))]
    np.testing.assert_allclose(losses, FORMAT_2_EXPECTED["losses"], rtol=0.02)
    assert Path("runs/own/results.json").exists() and not Path("runs/own-2").exists()
