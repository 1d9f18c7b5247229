import itertools
import json
import re
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from conftest import QUICK_FLAGS, slow

import domains
import transitions
from dispo_system.checks import Refusal
from domains import ogbench_data, ogbench_tasks, sources
from domains.extras import install_hint

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("blank_pictures")]


@pytest.fixture
def ogbench():
    return pytest.importorskip("ogbench", reason=f"OGBench is missing: {install_hint('ogbench')}")


@pytest.fixture
def short_goals(ogbench, monkeypatch):
    """Give the medium point maze, with episodes of five steps."""
    task = domains.task("pointmaze-medium-navigate-v0")
    short = replace(task, goals=tuple(replace(goal, steps=5) for goal in task.goals))
    monkeypatch.setitem(domains.TASKS, task.name, short)
    return short


@pytest.mark.parametrize(("name", "columns"), [("pointmaze-medium-stitch-v0", [0, 1]), ("cube-single-play", [14, 15])])
@pytest.mark.slow
def test_the_reward_is_the_environments_own_success(ogbench, name, columns):
    goal, rng, paid = domains.task(name).goals[2], np.random.default_rng(0), []
    with goal.simulator() as env:
        target = env.reset(seed=0)[1]["goal"]
        world = env.unwrapped
        for _ in range(40):
            qpos, near = world.data.qpos.copy(), rng.uniform(-1, 1, 2)
            qpos[columns] = target[:2] + near if len(target) == 2 else (target[19:21] + 0.4 * near) / 10 + (0.425, 0)
            world.set_state(qpos, 0 * world.data.qvel)
            state, success, *_ = env.step(np.zeros(env.action_space.shape))
            paid.append((success, goal.reward(state[None])[0]))
    assert set(paid) == {(0, 0), (1, 1)}


def test_a_stitch_episode_walks_four_cells(ogbench):
    data = transitions.from_arrays(**ogbench_data.record_maze("pointmaze-medium", "stitch", 5, 201))
    maze = domains.task("pointmaze-medium-stitch").maze
    for episode in data.observations.reshape(5, 200, 2):
        first, last = maze.cell(episode[0]), maze.cell(episode[-1])
        onward, cells = maze.routes(last, np.random.default_rng(0)), [first]
        while cells[-1] != last:
            cells.append(onward[cells[-1]])
        assert len(cells) == 5


@pytest.mark.slow
def test_a_cached_file_is_used_and_one_model_serves_five_goals(cli, short_goals):
    task = short_goals
    Path("home/.ogbench/data").mkdir(parents=True)
    columns = ogbench_data.record_maze("pointmaze-medium", "navigate", 30, 1001)
    np.savez(f"home/.ogbench/data/{task.published.name}", **columns)
    assert "OGBench pointmaze-medium-navigate-v0.npz" in cli("--env", task.name, "--episodes", 5, *QUICK_FLAGS)
    results = json.loads(Path(f"runs/{task.name}/results.json").read_text())
    assert len(results["goals"]) == results["episodes"] == 5 and results["success_rate"] == 0


def test_single_task_names(ogbench):
    assert [goal.name for goal in domains.task("pointmaze-large-navigate-singletask-task3-v0").goals] == ["task 3"]


def test_the_sets_are_as_many_as_ogbench_publishes(ogbench):
    """Its README counts 410 tasks, five to a set, with a twin in pixels wherever a world has one."""
    worlds = [name.removesuffix("-v0") for name, spec in gym.registry.items() if "ogbench" in str(spec.entry_point)]
    worlds = [world for world in worlds if not re.search("visual|singletask|powder|online", world)]
    accepted = []
    for world, kind in itertools.product(worlds, ["navigate", "stitch", "explore", "play", "noisy"]):
        with suppress(Refusal):
            ogbench_tasks.check_published(f"{world}-{kind}")
            accepted += [world] * bool(ogbench_tasks.NAME.fullmatch(f"{world}-{kind}"))
    assert 5 * sum(1 + (f"visual-{world}-v0" in gym.registry) for world in accepted) == 410


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("pointmaze-medium-explore", "it has pointmaze-medium-navigate, pointmaze-medium-stitch"),
        ("antmaze-giant-explore-v0", "no set antmaze-giant-explore"),
        ("cube-single-stitch-singletask-v0", "no set cube-single-stitch"),
        ("cube-octuple-play", "no set cube-octuple-play"),
        ("puzzle-5x5-play", "no environment puzzle-5x5"),
        ("scene-play-singletask-oraclerep-v0", "unknown --env"),
    ],
)
def test_a_set_that_does_not_exist_is_refused(ogbench, cli, name, cause):
    cli("--env", name, fails=cause)


def test_a_stored_run_opens_whatever_it_called_its_data(ogbench):
    assert len(sources.task_of({"format": 2, "env": "pointmaze-medium-explore"}).goals) == 5


def test_an_oraclerep_name_has_ogbenchs_own_goals_and_file(ogbench, monkeypatch):
    name, asked = "antmaze-medium-navigate-oraclerep-v0", []
    monkeypatch.setattr(ogbench.utils, "download_datasets", lambda names, _: asked.extend(names))
    with pytest.raises(FileNotFoundError):
        ogbench.make_env_and_datasets(name, dataset_only=True)
    task = domains.task(name)
    assert [task.published.name] == [f"{file}.npz" for file in asked] and len(task.goals) == 5
    theirs = ogbench.make_env_and_datasets(name, env_only=True, add_noise_to_goal=False)
    for number, goal in enumerate(task.goals, 1):
        state, info = theirs.reset(options={"task_id": number})
        there = np.r_[info["goal"], state[2:]]
        assert goal.reward(np.stack([state, there])).tolist() == [0, 1]


def exits(env, seed):
    """Step into a teleport twenty times, and list where it leads."""
    env.reset(seed=seed)
    found = []
    for _ in range(20):
        env.unwrapped.set_xy(np.array(env.unwrapped.ij_to_xy((4, 6))))
        env.step(np.zeros(2))
        found.append(env.unwrapped.xy_to_ij(env.unwrapped.get_xy()))
    return found


def test_teleports_repeat_by_seed(ogbench):
    theirs = ogbench.make_env_and_datasets("pointmaze-teleport-navigate-v0", env_only=True, add_noise_to_goal=False)
    theirs.reset = partial(theirs.reset, options={"task_id": 1})
    expected = []
    for seed in range(4):
        np.random.seed(seed)
        expected.append(exits(theirs, seed))
    assert expected[0] != expected[1] and len(set(expected[0])) == 3

    envs = [domains.task("pointmaze-teleport-navigate").simulator() for _ in range(4)]
    assert list(map(exits, envs, range(4))) == expected


@pytest.mark.parametrize("unsolved", [[1], [1, 2, 3, 4, 5], *slow([3])])
def test_a_goal_that_no_state_solves_does_not_stop_the_others(cli, short_goals, recwarn, unsolved):
    ends = []
    for number, goal in enumerate(short_goals.goals, 1):
        with goal.simulator() as env:
            _, info = env.reset(seed=0)
        ends.append(info["goal"] + 1.5 * (number in unsolved))  # success is within 1
    paths = np.array(ends)[:, None] + np.random.default_rng(0).normal(0, 0.01, (5, 100, 2)).cumsum(1)
    s, s_next = paths[:, :-1].reshape(-1, 2), paths[:, 1:].reshape(-1, 2)
    np.savez("near.npz", observations=s, actions=5 * (s_next - s), next_observations=s_next)

    said = cli("--env", short_goals.name, "--dataset", "near.npz", "--episodes", 5, "--out", "run", *QUICK_FLAGS)
    results = json.loads(Path("run/results.json").read_text())
    aimless = {str(x.message).split(", the reward is constant")[0] for x in recwarn if "no aim" in str(x.message)}
    if len(unsolved) == 5:
        assert "Not evaluated: for task 1, the reward is constant" in said and results["episodes"] == 0
    else:
        assert aimless == {f"for task {unsolved[0]}"}
        assert len(results["goals"]) == results["episodes"] == 5 and Path("run/picture.png").exists()


def test_what_cannot_be_had_gets_one_line(ogbench, cli, monkeypatch):
    with pytest.raises(ValueError, match="--download"):
        sources.find(domains.task("antmaze-medium-navigate"))
    monkeypatch.setitem(sys.modules, "ogbench", None)
    monkeypatch.setattr(ogbench_tasks, "_idle", {})
    cli("--env", "cube-single-play", fails=f"needs OGBench: {install_hint('ogbench')}")
