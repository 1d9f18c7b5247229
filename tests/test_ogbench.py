import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from conftest import TINY_FLAGS

import domains
import transitions
from domains import ogbench_data, ogbench_tasks, sources

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(("name", "columns"), [("pointmaze-medium-stitch-v0", [0, 1]), ("cube-single-play", [14, 15])])
def test_the_reward_is_the_environments_own_success(name, columns):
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


def test_a_stitch_episode_walks_four_cells():
    data = transitions.from_arrays(**ogbench_data.record_maze("pointmaze-medium", "stitch", 5, 201))
    maze = domains.task("pointmaze-medium-stitch").maze
    for episode in data.observations.reshape(5, 200, 2):
        first, last = maze.cell(episode[0]), maze.cell(episode[-1])
        onward, cells = maze.routes(last, np.random.default_rng(0)), [first]
        while cells[-1] != last:
            cells.append(onward[cells[-1]])
        assert len(cells) == 5


def test_a_cached_file_is_used_and_one_model_serves_five_goals(cli, monkeypatch):
    task = domains.task("pointmaze-medium-navigate-v0")
    short = replace(task, goals=tuple(replace(goal, steps=5) for goal in task.goals))
    monkeypatch.setitem(domains.TASKS, task.name, short)
    Path("home/.ogbench/data").mkdir(parents=True)
    np.savez(f"home/.ogbench/data/{task.ogbench}", **ogbench_data.record_maze("pointmaze-medium", "navigate", 30, 1001))
    assert "OGBench pointmaze-medium-navigate-v0.npz" in cli("--env", task.name, "--episodes", 5, *TINY_FLAGS)
    results = json.loads(Path(f"runs/{task.name}/results.json").read_text())
    assert len(results["goals"]) == results["episodes"] == 5 and results["success_rate"] == 0


def test_single_task_names():
    assert [goal.name for goal in domains.task("pointmaze-large-navigate-singletask-task3-v0").goals] == ["task 3"]


def test_what_cannot_be_had_gets_one_line(cli, monkeypatch):
    with pytest.raises(ValueError, match="--download"):
        sources.find(domains.task("antmaze-medium-navigate"))
    monkeypatch.setitem(sys.modules, "ogbench", None)
    monkeypatch.setattr(ogbench_tasks, "_idle", {})
    cli("--env", "cube-single-play", fails="pip install ogbench")
