import io
import json
import re
import shutil
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from conftest import QUICK_FLAGS, ROOT, TINY_FLAGS, wander
from PIL import Image

import domains
import pretrained
import train_d4rl
from dispo import DiSPO
from dispo_runs import evaluation
from domains.task import Task

pytestmark = pytest.mark.filterwarnings("ignore::features.PoorFitWarning")

REWARDS = """
import numpy as np, torch
north = lambda s: s[:, 1]
column = lambda s: s[:, 1:2].astype(float)
listed = lambda s: s[:, 1].tolist()
tensor = lambda s: torch.tensor(s[:, 1])
raises = lambda s: s + np.ones(3)
wide = lambda s: s[:, :2]
nan = lambda s: np.where(s[:, 0] > 1, np.nan, s[:, 0])
flat = lambda s: np.ones(len(s))
"""


def results(folder):
    return json.loads((Path(folder) / "results.json").read_text())


@pytest.fixture(scope="module")
def first_run(tmp_path_factory, ant_file):
    home = tmp_path_factory.mktemp("first")
    shutil.copy(ant_file, home / "ant.npz")
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as out:
        patch.chdir(home)
        patch.setitem(domains.TASKS, "antmaze-umaze", replace(domains.task("antmaze-umaze"), steps=10))
        assert not train_d4rl.main(
            ["--env", "antmaze-umaze-v2", "--dataset", "ant.npz", "--episodes", "2", *TINY_FLAGS]
        )
    (home / "ant.npz").unlink()  # a run folder must be enough
    return home / "runs/antmaze-umaze", out.getvalue()


@pytest.fixture
def run(first_run, short_episodes, blank_pictures, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(REWARDS)
    return Path(shutil.copytree(first_run[0], "copied run")), first_run[1]


def test_what_a_run_prints_and_leaves(run):
    folder, out = run
    assert all(
        word in out for word in ("file ant.npz", "±", "success", "standing still", "593", DiSPO.load(folder).describe())
    )
    assert {path.name for path in folder.glob("[!.]*")} == {
        "checkpoint.npz",
        "config.json",
        "losses.csv",
        "picture.png",
        "results.json",
    }
    r = results(folder)
    assert (r["env"], r["data"], r["transitions"], r["episodes"], r["success_rate"]) == (
        "antmaze-umaze",
        "file ant.npz",
        600,
        2,
        0,
    )
    assert r["stand_still_return"] == pytest.approx(6.45, abs=0.1) and r["train_seconds"] > 0 and r["return_std"] > 0


def test_new_tasks_get_folders_of_their_own(cli, run):
    folder, before = run[0], results(run[0])
    cli("--load", folder, "--episodes", 2, "--goal", 8, 4, "--video")
    for name in ("north", "column", "listed", "tensor"):
        cli("--load", folder, "--episodes", 2, "--reward", f"mine.py:{name}")
    assert len({results(task)["return_mean"] for task in folder.glob("tasks/mine*")}) == 1
    Path("mine.py").write_text("north = lambda s: -s[:, 1]")
    cli("--load", folder, "--episodes", 2, "--reward", "mine.py:north")
    assert len(list(folder.glob("tasks/*/picture.png"))) == 6 and results(folder) == before
    with Image.open(next(folder.glob("tasks/goal-8-4-*/video.gif"))) as gif:
        assert gif.n_frames == 11


def test_bad_tasks_and_flags_name_their_cause(cli, run):
    for flags, cause in [
        ("--reward mine.py:wide", "one number for each state"),
        ("--reward mine.py:nan", "NaN"),
        ("--reward mine.py:flat", "constant"),
        ("--reward mine.py:south", "no function named 'south'"),
        ("--reward mine.py", "FILE.py:FUNCTION"),
        ("--reward other.py:north", "no such file"),
        ("--goal 0 4", "inside a wall"),
        ("--goal 50 50", "outside the data"),
        ("--steps 5", "does not train"),
        ("--env hopper-jump", "wrong width"),
        ("--device abacus", "not available"),
        ("--episodes 1000000000", "from 0 to 10,000"),
        ("--set gama=0.9", "no setting 'gama'"),
        ("--set gamma=high", "no value for gamma"),
    ]:
        cli("--load", run[0], *flags.split(), fails=cause)
    cli("--env", "antmaze-umaz", fails="antmaze-umaze, antmaze-umaze-diverse")
    cli("--load", "nowhere", fails="not a run folder")
    cli(fails="give --env")


def test_a_bug_in_a_reward_keeps_its_traceback(cli, run):
    with pytest.raises(ValueError, match="broadcast") as raised:
        cli("--load", run[0], "--reward", "mine.py:raises")
    assert Path(raised.traceback[-1].path).name == "mine.py"


def test_a_reward_imports_its_neighbours_at_any_time(cli, run):
    Path("mine").mkdir()
    Path("mine/floor_height.py").write_text("LEVEL = 1000")
    Path("mine/r.py").write_text("def r(s):\n    from floor_height import LEVEL\n    return LEVEL + s[:, 0]\n")
    cli("--load", run[0], "--episodes", 1, "--reward", "mine/r.py:r")
    assert results(next(run[0].glob("tasks/*")))["return_mean"] == pytest.approx(10 * 1000, abs=20)
    Path("mine/features.py").write_text("def spread(s):\n    return s[:, 0]\n")
    Path("mine/r.py").write_text("from features import spread as r")
    cli("--load", run[0], "--reward", "mine/r.py:r", fails="in place of its neighbour features.py")
    Path("mine/r.py").write_text("r = abs", encoding="utf-16")
    cli("--load", run[0], "--reward", "mine/r.py:r", fails="save it as UTF-8")


def test_an_unknown_setting_is_refused_with_the_known_ones(cli):
    cli("--env", "Pendulum-v1", "--set", "shaping=none", fails="there is no setting 'shaping'; there are gamma")


def test_online_runs_the_agents_own_algorithm(cli, run, monkeypatch):
    met = []
    adapt = DiSPO.adapt_online
    monkeypatch.setattr(DiSPO, "adapt_online", lambda *x, **y: met.append(adapt(*x, **y)) or met[-1])
    monkeypatch.setattr(evaluation, "_ONLINE_STEPS", 60)
    for out in ("one", "two"):
        cli("--load", run[0], "--online", "--episodes", 1, "--out", out)
    np.testing.assert_array_equal(*met)
    assert results(next(Path("one").glob("tasks/online-*")))["episodes"] == 1


@pytest.mark.slow
def test_online_learning_finds_the_way_from_the_rewards_it_meets():
    maze = domains.task("antmaze-medium-diverse")
    task = Task("north-east", maze.simulator, 100, lambda s: s[:, 0] + s[:, 1])
    agent = DiSPO.load(pretrained.FOLDER)
    learnt = evaluation.evaluate(agent, evaluation.learn_online(agent, task, 0), task.make(), 2).returns
    chance = evaluation.run(task, evaluation.at_random(task), 2).rewards.sum(1)
    assert learnt.mean() > chance.mean() + 500


def test_shuffled_rows_train_without_a_simulator_and_the_user_is_told(cli):
    np.savez("rows.npz", **{name: x[::-1] for name, x in wander().items()})
    assert "one-step backup" in cli("--dataset", "rows.npz", *TINY_FLAGS)
    assert DiSPO.load("runs/rows").config.lam == 0 and results("runs/rows")["return_mean"] is None


def test_own_data_is_evaluated_in_any_gymnasium_env(cli):
    env = gym.make("Pendulum-v1")
    actions = np.random.default_rng(0).uniform(-2, 2, (200, 1))
    first, (states, rewards, *_) = env.reset(seed=0)[0], zip(*map(env.step, actions), strict=True)
    np.savez("swing.npz", observations=[first, *states[:-1]], actions=actions, rewards=rewards)
    cli("--env", "Pendulum-v1", "--dataset", "swing.npz", "--episodes", 2, "--out", "run", *QUICK_FLAGS)
    assert -3300 < results("run")["return_mean"] < 0
    cli("--load", "run", "--episodes", 2)
    assert results(next(Path("run/tasks").iterdir()))["return_mean"] == results("run")["return_mean"]


def test_the_readmes_lines_steer_the_shipped_ant():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S)
    exec(code, names := {})
    assert np.linalg.norm(names["state"][:2] - (20, 4)) < 3
    assert sum(path.stat().st_size for path in pretrained.FOLDER.glob("*.*")) < 5e6
