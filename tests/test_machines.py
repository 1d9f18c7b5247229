"""Other people's devices, consoles and habits, as far as this machine can play them."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from conftest import QUICK_FLAGS, ROOT, TINY_FLAGS
from simulated_gpu import simulated_gpu
from test_dispo import QUICK

from dispo import DiSPO, PaperDiSPO
from dispo_runs import console, custom_tasks, plots
from dispo_runs.settings import PRESETS
from dispo_system.checkpoints import atomic
from dispo_system.checks import Refusal
from domains.batch import seeded_globals

pytestmark = pytest.mark.filterwarnings("ignore::features.PoorFitWarning")
SWING = ["--env", "Pendulum-v1", "--dataset", "swing.npz", "--episodes", 1, "--out", "run", *QUICK_FLAGS]


@pytest.fixture
def swing(monkeypatch):
    """Write three episodes of the pendulum to swing.npz, and make those of an evaluation short."""
    env, rows = gym.make("Pendulum-v1"), []
    for seed in range(3):
        s, _ = env.reset(seed=seed)
        for a in np.random.default_rng(seed).uniform(-2, 2, (200, 1)):
            s_next, r, ended, cut, _ = env.step(a)
            rows.append((s, a, s_next, r, ended, cut))
            s = s_next
    names = ("observations", "actions", "next_observations", "rewards", "terminals", "timeouts")
    columns = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    np.savez("swing.npz", **columns)
    monkeypatch.setattr(gym.spec("Pendulum-v1"), "max_episode_steps", 3)
    return columns


@pytest.mark.parametrize(("cuda", "taken"), [(True, "cuda"), (False, "cpu")])
def test_auto_takes_cuda_and_never_mps(monkeypatch, cuda, taken):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", lambda size, device: torch.zeros(size))
    assert console.pick_device("auto") == taken


def test_auto_passes_over_a_card_that_cannot_compute(monkeypatch):
    def no_kernel(size, device):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", no_kernel)
    with pytest.warns(UserWarning, match="so the CPU is used"):
        assert console.pick_device("auto") == "cpu"


@pytest.mark.parametrize("in_use", [True, False])
def test_making_a_world_leaves_the_cards_generator_as_it_was(monkeypatch, in_use):
    card = {"seed": 7}
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: in_use)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda seed: card.update(seed=seed))
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: card["seed"])
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda state, device: card.update(seed=state))
    with seeded_globals(3):
        assert card["seed"] == (3 if in_use else 7)
    assert card["seed"] == 7


def test_a_rename_that_is_refused_for_a_moment_is_tried_again(monkeypatch):
    rename, refusals = Path.replace, [PermissionError(13, "in use by another process")] * 2

    def scanned(path, target):
        if refusals:
            raise refusals.pop()
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", scanned)
    with atomic(Path("kept.txt")) as partial:
        partial.write_text("whole")
    assert [path.read_text() for path in Path().iterdir()] == ["whole"]


def test_the_gridworld_loads_no_simulator():
    program = "import sys, gridworld; sys.exit(str({'mujoco', 'h5py'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT, stderr=-1, text=True).stderr == "set()\n"


def test_a_device_is_taken_by_name_only_if_it_is_there():
    assert console.pick_device("cpu:0") == "cpu:0"
    for name in ("cuda:99", "abacus"):
        with pytest.raises(Refusal, match="not available"):
            console.pick_device(name)


def test_the_simulated_gpu_is_strict():
    with simulated_gpu() as gpu:
        x = torch.tensor([1.0, 2.0], device=gpu)
        assert (x @ x).item() == 5
        for slip in (lambda: x + torch.ones(2), lambda: torch.ones(2)[x > 1], x.double, x.numpy):
            with pytest.raises((AssertionError, TypeError, RuntimeError), match="mixes|indices|float64|numpy"):
                slip()


@pytest.mark.parametrize("kind", [PaperDiSPO, DiSPO])
def test_a_run_with_terminations_resumes_and_acts_on_a_gpu_as_on_the_cpu(data, kind):
    data = replace(data, terminals=~data.continues)
    agent = kind(data, replace(QUICK, steps=2, refresh=1, plan_steps=3))
    next(agent.train_steps(data))
    agent.save("run")

    def finish_and_act(device):
        agent = DiSPO.load("run", device)
        list(agent.train_steps(data))
        s = data.next_observations
        w = agent.infer_task(s, s[:, 0])
        torch.manual_seed(0)
        return agent.act(s[:3], w), agent.plan(s[:3], w) @ w, agent.outcomes(s[:3], 2)

    with simulated_gpu() as gpu:
        there = finish_and_act(gpu)
    torch.testing.assert_close(there, finish_and_act("cpu"), atol=1e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_the_whole_script_gives_on_a_gpu_what_it_gives_on_the_cpu(cli, swing, preset):
    """Training, the checkpoint, inference, acting and the picture. The two draw from one generator."""
    command = ["--env", "Pendulum-v1", "--dataset", "swing.npz", "--episodes", 1, "--preset", preset]
    command += [flag for flag in TINY_FLAGS if preset == "cpu" or flag != "refresh=5"]  # the others have no rounds
    command += ["bfloat16=false", "plan_steps=1", "action_steps=1", "--steps", 2]
    cli(*command, "--device", "cpu", "--out", "cpu")
    with simulated_gpu() as gpu:
        cli(*command, "--device", gpu, "--out", "gpu")
        assert DiSPO.load("gpu", gpu).states.is_meta
    torch.testing.assert_close(*(DiSPO.load(x).state_dict() for x in ("gpu", "cpu")), atol=1e-4, rtol=1e-4)
    assert Path("gpu/picture.png").exists()


def test_the_script_runs_outside_the_main_thread(cli, swing, blank_pictures):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(cli, *SWING).result()
        pool.submit(cli, "--load", "nowhere", fails="not a run folder").result()
    assert Path("run/picture.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("encoding", "command"), [("cp1252", ["gridworld.py", "--exact-only"]), ("cp1251", ["train_d4rl.py", *SWING])]
)
def test_a_console_without_greek(swing, encoding, command):
    environment = os.environ | {"PYTHONIOENCODING": encoding, "MPLBACKEND": "Agg"}
    done = subprocess.run([sys.executable, ROOT / command[0], *map(str, command[1:])], env=environment, stderr=-1)
    assert done.returncode == 0, done.stderr[-300:]


def test_a_losses_file_that_is_held_open_does_not_stop_training(cli, swing, blank_pictures, monkeypatch):
    rename = Path.replace

    def refuse(path, target):
        if target.name == "losses.csv":
            raise PermissionError(13, "in use by another process")
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.warns(UserWarning, match="open in another program"):
        cli(*SWING)
    assert DiSPO.load("run").step == 20


def test_results_outlive_a_picture_that_fails(cli, swing, monkeypatch):
    def fail(*_):
        raise OSError("no fonts")

    monkeypatch.setattr(plots, "save", fail)
    with pytest.raises(OSError, match="no fonts"):
        cli(*SWING)
    assert json.loads(Path("run/results.json").read_text())["calibration"]["realised"][0] < 0


@pytest.mark.slow
def test_a_tilde_is_home_and_a_dollar_is_text(cli, swing, monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    Path("swing.npz").rename("$a_^$.npz")
    cli(*("~/$a_^$.npz" if word == "swing.npz" else word for word in SWING), "--out", "~/elsewhere")
    assert Path("elsewhere/picture.png").exists() and not Path("~").exists()


def test_what_can_be_known_is_said_before_training(cli, swing):
    cli(*SWING, "particles=3000000000", fails="particles must be")
    assert not Path("run").exists()
    np.savez("swing.npz", **swing | {"rewards": np.where(np.arange(600) % 2, np.nan, 3)})
    said = cli(*SWING)
    assert "will train but not evaluate" in said and "constant (3)" in said
    assert DiSPO.load("run").step == 20


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_reward_file_is_read_as_utf_8_or_refused_by_name(encoding):
    Path("reward.py").write_text("def r(s):\n    return 2 * s.sum(1)  # 2 Σ s\n", encoding=encoding)
    if encoding.startswith("utf-8"):
        assert custom_tasks.from_file("reward.py:r")(np.array([[1.0, 2.0]])) == pytest.approx([6])
    else:
        with pytest.raises(Refusal, match="save it as UTF-8"):
            custom_tasks.from_file("reward.py:r")
