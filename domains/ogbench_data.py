"""Record OGBench's point mazes and its cube again, by its published recipes and with its own environments."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np
from tqdm import trange

from domains.ant import Cell

Episode = Iterator[tuple[np.ndarray, np.ndarray]]  # each state, and the action taken in it
MAZE_NOISE = 0.5
STITCH_CELLS = 4  # how far a stitch episode walks


def _as_file(episode: Callable[[int], Episode], count: int, steps: int) -> dict[str, np.ndarray]:
    """Return the columns of an OGBench file, whose `terminals` mark each episode's last row."""
    seeds = trange(count, desc="recording by OGBench's recipe", disable=None)
    episodes = [[np.array(column, np.float32) for column in zip(*episode(seed), strict=True)] for seed in seeds]
    s, a = map(np.concatenate, zip(*episodes, strict=True))
    return {"observations": s, "actions": a, "terminals": np.arange(len(s)) % steps == steps - 1}


def _is_corridor(walls: np.ndarray, cell: Cell) -> bool:
    i, j = cell
    return (walls[i - 1, j], walls[i + 1, j], walls[i, j - 1], walls[i, j + 1]) in [(0, 0, 1, 1), (1, 1, 0, 0)]


def record_maze(world: str, kind: str, episodes: int, steps: int) -> dict[str, np.ndarray]:
    """`navigate` heads for one random goal after another. `stitch` walks four cells, and stays there."""
    env = gym.make(f"{world}-v0", terminate_at_goal=False, max_episode_steps=steps)
    maze: Any = env.unwrapped
    free = [(i, j) for i, j in np.argwhere(maze.maze_map == 0).tolist()]
    goals = [cell for cell in free if not _is_corridor(maze.maze_map, cell)]

    @cache
    def oracle(here: Cell, goal: Cell) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre of the next cell on the way, and every cell's distance from the goal."""
        return maze.get_oracle_subgoal(maze.ij_to_xy(here), maze.ij_to_xy(goal))

    def draw(cells: list[Cell]) -> Cell:
        return cells[np.random.randint(len(cells))]

    def episode(seed: int) -> Episode:
        np.random.seed(seed)  # OGBench draws from NumPy's global generator
        start = draw(free)
        if kind == "stitch":
            goal = draw([cell for cell in free if oracle(start, start)[1][cell] == STITCH_CELLS] or [start])
        else:
            goal = draw(goals)
        s, _ = env.reset(seed=seed, options={"task_info": {"init_ij": start, "goal_ij": goal}})
        for _ in range(steps):
            heading = oracle(maze.xy_to_ij(s), goal)[0] - s
            a = np.clip(heading / (np.linalg.norm(heading) + 1e-6) + np.random.normal(0, MAZE_NOISE, 2), -1, 1)
            yield s, a
            s, *_, info = env.step(a)
            if kind == "navigate" and info["success"]:
                goal = draw(goals)
                maze.set_goal(goal)

    return _as_file(episode, episodes, steps)


def record_cube(episodes: int = 1000, steps: int = 1001) -> dict[str, np.ndarray]:
    """A scripted arm picks the cube up and puts it somewhere else, again and again."""
    from ogbench.manipspace.oracles.plan.cube_plan import CubePlanOracle

    print("Recording the cube takes 20 to 45 minutes, once.", flush=True)
    env = gym.make("cube-single-v0", terminate_at_goal=False, mode="data_collection", max_episode_steps=steps)
    oracle = CubePlanOracle(env=env, noise=0.1, noise_smoothing=0.5)

    def episode(seed: int) -> Episode:
        np.random.seed(seed)
        s, info = env.reset(seed=seed)
        oracle.reset(s, info)
        for _ in range(steps):
            a = np.clip(oracle.select_action(s, info), -1, 1)
            yield s, a
            s, *_, info = env.step(a)
            if oracle.done:
                oracle.reset(*env.get_wrapper_attr("set_new_target")(p_stack=0))

    return _as_file(episode, episodes, steps)
