"""Other people's devices, consoles and habits, as far as this machine can play them."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
import torch
from conftest import ROOT, TINY, TINY_FLAGS, Elsewhere, wander
from simulated_gpu import simulated_gpu
from test_recordings import clean

import features
import train_d4rl
from dispo import DiSPO
from dispo_runs import custom_tasks, plots, preparation, run_folder
from dispo_system import console, devices
from settings import PRESETS

pytestmark = pytest.mark.filterwarnings("ignore::features.PoorFitWarning")
SWING = ["--env", "Pendulum-v1", "--dataset", "swing.npz", "--episodes", 1, "--out", "run", *TINY_FLAGS]


@pytest.fixture(autouse=True)
def swing(isolated):
    np.savez("swing.npz", **clean("Pendulum-v1"))


@pytest.fixture
def gpus(monkeypatch):
    """Claim both kinds of GPU, and give the real trial the processor in their place. Returns the names tried."""
    trial, has_cuda, tried = preparation._try, torch.cuda.is_available, []

    def on_the_processor(name):
        tried.append(name)
        with mock.patch("torch.cuda.is_available", has_cuda):  # or a CUDA build's optimiser would look for the driver
            trial("cpu")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(preparation, "_try", on_the_processor)
    return tried


def test_a_device_that_works_is_taken_and_its_trial_leaves_no_trace(recwarn):
    before = torch.get_rng_state()
    assert train_d4rl.pick_device("cpu:0") == "cpu:0"
    assert torch.equal(torch.get_rng_state(), before) and not recwarn.list


def test_auto_takes_cuda(gpus):
    assert train_d4rl.pick_device("auto") == "cuda" and gpus == ["cuda"]


def test_mps_is_only_for_whoever_asks(gpus, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert train_d4rl.pick_device("auto") == "cpu" and not gpus
    assert train_d4rl.pick_device("mps") == "mps"


def test_a_gpu_that_fails_is_left_by_auto_and_refused_by_name(gpus, monkeypatch, capsys):
    def step(*_):
        raise NotImplementedError("no such operator\nA page of advice follows.")

    monkeypatch.setattr(torch.optim.AdamW, "step", step)
    assert train_d4rl.pick_device("auto") == "cpu"
    assert capsys.readouterr().out.endswith("cuda failed a trial: no such operator\n")
    with pytest.raises(ValueError, match=r"--device cuda is not available here \(no such operator\)"):
        train_d4rl.pick_device("cuda")


def test_a_gpu_that_computes_nonsense_is_refused(gpus, monkeypatch):
    monkeypatch.setattr(DiSPO, "act", lambda *_: np.full(2, np.nan))
    with pytest.raises(ValueError, match="NaN"):
        train_d4rl.pick_device("cuda")


@pytest.mark.parametrize(("name", "index"), [("cuda", 1), ("cuda:0", 0)])
def test_seeding_starts_cuda_and_reaches_the_gpu_that_is_meant(monkeypatch, name, index):
    generators = [torch.Generator().manual_seed(7) for _ in range(2)]

    def current_device():
        monkeypatch.setattr(torch.cuda, "default_generators", generators)
        return 1

    monkeypatch.setattr(torch.cuda, "default_generators", ())
    monkeypatch.setattr(torch.cuda, "current_device", current_device)
    with devices.seeded(3, torch.device(name)):
        assert (generators[index].initial_seed(), generators[1 - index].initial_seed()) == (3, 7)
    assert generators[index].initial_seed() == 7


def test_the_simulated_gpu_is_strict():
    with simulated_gpu() as gpu:
        x = torch.tensor([1.0, 2.0], device=gpu)
        assert (x @ x).item() == 5
        for slip in (lambda: x + torch.ones(2), lambda: torch.ones(2)[x > 1], x.double, x.numpy):
            with pytest.raises((AssertionError, TypeError, RuntimeError), match="mixes|indices|float64|numpy"):
                slip()


@pytest.mark.parametrize("preset", PRESETS)
def test_the_whole_script_gives_on_a_gpu_what_it_gives_on_the_cpu(cli, monkeypatch, preset):
    """The trial, training, the checkpoint, inference, acting and the picture. The two draw from one generator."""
    monkeypatch.setattr(gym.spec("Pendulum-v1"), "max_episode_steps", 3)  # the simulated GPU is slow
    monkeypatch.setattr(preparation, "PRESETS", {preset: PRESETS[preset]})  # so one trial is enough
    command = [*SWING, "bfloat16=false", "plan_steps=1", "action_steps=1", "--steps", 2, "--preset", preset]
    if preset == "plain":  # which has no rounds
        command.remove("refresh=5")
    cli(*command, "--device", "cpu", "--out", "cpu")
    with simulated_gpu() as gpu:
        cli(*command, "--device", gpu, "--out", "gpu")
        assert DiSPO.load("gpu", gpu).states.is_meta
    torch.testing.assert_close(DiSPO.load("gpu").state_dict(), DiSPO.load("cpu").state_dict())
    assert Path("gpu/picture.png").exists()


def test_the_script_runs_outside_the_main_thread(cli):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(cli, *SWING).result()
        pool.submit(cli, "--load", "nowhere", fails="not a run folder").result()
    assert Path("run/picture.png").exists()


def test_a_caller_gets_its_own_signal_handler_back():
    def own(*_):
        pass

    before, during = signal.signal(signal.SIGTERM, own), []
    console.exit_code(lambda: during.append(signal.getsignal(signal.SIGTERM)))
    assert signal.signal(signal.SIGTERM, before) is own and during == [signal.default_int_handler]


@pytest.mark.parametrize("own_phi", [False, True])
def test_a_run_resumes_on_a_device_that_refuses_mixed_placement(data, own_phi):
    def make():
        return DiSPO(data, TINY, features.FourierFeatures(torch.ones(2, 2)) if own_phi else None)

    agent = make()
    next(agent.train_steps(data))
    agent.save("run")
    elsewhere = make().to("meta")
    with Elsewhere():
        resumed = run_folder.resume(elsewhere, Path("run"))
    moments = [x for state in resumed.optimizer.state.values() for x in state.values()]
    assert resumed.step == 1 and moments and all(x.is_meta for x in [*resumed.state_dict().values(), *moments])


@pytest.mark.parametrize(
    ("encoding", "command"), [("cp1252", ["gridworld.py", "--exact-only"]), ("cp1251", ["train_d4rl.py", *SWING])]
)
def test_a_console_without_greek(encoding, command):
    environment = os.environ | {"PYTHONIOENCODING": encoding, "MPLBACKEND": "Agg"}
    done = subprocess.run([sys.executable, ROOT / command[0], *map(str, command[1:])], env=environment, stderr=-1)
    assert done.returncode == 0, done.stderr[-300:]


def test_a_losses_file_that_is_held_open_does_not_stop_training(cli, monkeypatch):
    replace = Path.replace

    def refuse(path, target):
        if target.name == "losses.csv":
            raise PermissionError(13, "in use by another process")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.warns(UserWarning, match="open in another program"):
        cli(*SWING)
    assert DiSPO.load("run").step == 20


def test_results_outlive_a_picture_that_fails(cli, monkeypatch):
    def fail(*_):
        raise OSError("no fonts")

    monkeypatch.setattr(plots, "save", fail)
    cli(*SWING, fails="no fonts")
    assert json.loads(Path("run/results.json").read_text())["calibration"]["realised"][0] < 0


def test_a_tilde_is_home_and_a_dollar_is_text(cli, monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    Path("swing.npz").rename("$a_^$.npz")
    cli(*("~/$a_^$.npz" if word == "swing.npz" else word for word in SWING), "--out", "~/elsewhere")
    assert Path("elsewhere/picture.png").exists() and not Path("~").exists()


def test_what_can_be_known_is_said_before_training(cli):
    cli(*SWING, "particles=3000000000", fails="particles must be")
    assert not Path("run").exists()
    np.savez("swing.npz", **clean("Pendulum-v1") | {"rewards": np.where(np.arange(1200) % 2, np.nan, 3)})
    assert "will train but not evaluate: the reward of Pendulum-v1 is constant (3)" in cli(*SWING)
    assert DiSPO.load("run").step == 20


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_reward_file_imports_its_own_neighbours_at_any_time(encoding):
    Path("mine").mkdir()
    Path("mine/features.py").write_text("import torch\nnet = torch.nn.Linear(2, 1)\nnet.weight.data[:] = 1")
    Path("mine/settings.py").write_text("SCALE = 2")
    source = "import torch, features\ndef r(s):\n    from settings import SCALE\n"
    source += "    return SCALE * (features.net(torch.as_tensor(s)) - features.net.bias).squeeze()\n"
    Path("mine/reward.py").write_text(source, encoding=encoding)
    reward = custom_tasks.from_file("mine/reward.py:r", wander()["observations"])
    assert reward(np.array([[1.0, 2.0]])) == pytest.approx([6])
    assert sys.modules["features"] is features and hasattr(sys.modules["settings"], "PRESETS")
