"""OGBench (Park et al., 2025): one model serves a set's five goals, from 0/1 rewards, judged by its own environment."""

import re
import warnings
from dataclasses import replace
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np

from dispo_system.checks import Refusal
from domains import ogbench_data
from domains.ant import Maze
from domains.batch import seeded_globals
from domains.extras import install_hint
from domains.task import Published, StandIn, Task, never_ends

NAME = re.compile(
    r"(?P<world>(pointmaze|antmaze|humanoidmaze|antsoccer|cube|puzzle)-\w+|scene)"
    r"-(?P<kind>navigate|stitch|explore|play|noisy)"
    r"((?P<single>-singletask(-task(?P<goal>[1-5]))?)|-oraclerep)?(-v0)?"  # -oraclerep changes only how a goal is shown
)
_SETS = {  # the worlds, and the kinds of data that OGBench publishes for each
    world: kinds.split()
    for worlds, kinds in [
        ("pointmaze-medium pointmaze-large pointmaze-giant pointmaze-teleport", "navigate stitch"),
        ("antmaze-medium antmaze-large antmaze-teleport", "navigate stitch explore"),
        ("antmaze-giant antsoccer-arena antsoccer-medium", "navigate stitch"),
        ("humanoidmaze-medium humanoidmaze-large humanoidmaze-giant", "navigate stitch"),
        ("cube-single cube-double cube-triple cube-quadruple scene", "play noisy"),
        ("puzzle-3x3 puzzle-4x4 puzzle-4x5 puzzle-4x6", "play noisy"),
    ]
    for world in worlds.split()
}
_idle: dict[str, list[gym.Env]] = {}  # by world; a cube takes over a second to build, so each is used again


def check_published(name: str) -> None:
    """Refuse a name that is spelt like a set's, and is none."""
    parts = NAME.fullmatch(name)
    if parts and parts["kind"] not in _SETS.get(parts["world"], ()):
        family = [f"{world}-{kind}" for world in _SETS if world.startswith(name.split("-")[0]) for kind in _SETS[world]]
        raise Refusal(f"OGBench has no set {parts['world']}-{parts['kind']}; it has {', '.join(family)}")


def _make(world: str) -> gym.Env:
    """Make the environment with goals that stay put, as in OGBench's single-task ones: a reward needs that."""
    options: dict[str, Any] = {"terminate_at_goal": False, "disable_env_checker": True}
    if "maze" in world or "soccer" in world:
        options["add_noise_to_goal"] = False
    elif not world.startswith("puzzle"):
        options["permute_blocks"] = False
    try:
        with warnings.catch_warnings(action="ignore"):  # of a missing display, and of its spaces' precision
            import ogbench  # noqa: F401

            return gym.make(f"{world}-v0", **options)
    except ImportError as error:
        raise Refusal(f"{world} needs OGBench: {install_hint('ogbench')}") from error
    except gym.error.UnregisteredEnv as error:
        raise Refusal(f"OGBench has no environment {world}") from error


class _Goal(gym.Wrapper):
    """One of the five tasks. It pays 1 for the environment's own success, and if `ends` stops there."""

    def __init__(self, world: str, goal: int, ends: bool) -> None:
        self.idle = _idle.setdefault(world, [])
        super().__init__(self.idle.pop() if self.idle else _make(world))
        self.goal = goal
        self.ends = ends
        self.closed = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        if seed is not None:
            np.random.seed(seed % 2**32)  # OGBench draws its starts and its teleports from NumPy's global generator
            self.env.unwrapped.action_space.seed(seed)
        return self.env.reset(seed=seed, options={"task_id": self.goal} | (options or {}))

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        state, _, _, truncated, info = self.env.step(action)
        return state, float(info["success"]), self.ends and bool(info["success"]), truncated, info

    def close(self) -> None:
        if not self.closed:
            self.idle.append(self.env)
        self.closed = True


def _conditions(world: str, width: int) -> list[tuple[slice, float]]:
    """List the columns that success reads, and how near the goal's each group must be, in the state's own units."""
    if "maze" in world:
        return [(slice(0, 2), 1.0 if world.startswith("point") else 0.5)]
    if "soccer" in world:
        return [(slice(15, 17), 0.5)]
    if world.startswith("cube"):
        return [(slice(first, first + 3), 0.4) for first in range(19, width, 9)]
    if world.startswith("puzzle"):
        return [(slice(first, first + 2), 0.5) for first in range(19, width, 4)]
    buttons = [(slice(28, 30), 0.5), (slice(32, 34), 0.5)]
    return [(slice(19, 22), 0.4), *buttons, (slice(36, 37), 0.72), (slice(38, 39), 0.6)]


@cache
def _goal_state(world: str, goal: int) -> np.ndarray:
    with seeded_globals(0), _Goal(world, goal, ends=False) as env:
        _, info = env.reset(seed=0)
    return info["goal"]


def _reward(world: str, goal: int, states: np.ndarray) -> np.ndarray:
    """Pay 1 where the goal holds. A goal of several objects pays the share that are in place."""
    gap = states - _goal_state(world, goal)
    met = [np.linalg.norm(gap[..., columns], axis=-1) <= near for columns, near in _conditions(world, gap.shape[-1])]
    return np.mean(met, 0)


def _stand_in(world: str, kind: str) -> StandIn | None:
    name = f"{world}-{kind} by OGBench's recipe"
    if (world, kind) == ("cube-single", "play"):
        return StandIn(name, ogbench_data.record_cube)
    if not world.startswith("pointmaze") or kind not in ("navigate", "stitch"):
        return None
    episodes, steps = (500, 2001) if world.endswith("giant") else (1000, 1001)
    if kind == "stitch":
        episodes, steps = 5000, 201
    return StandIn(name, partial(ogbench_data.record_maze, world, kind, episodes, steps))


def task(name: str) -> Task:
    """Return the set's task, whose `goals` are its five, or the one that a single-task name gives."""
    parts = NAME.fullmatch(name)
    assert parts is not None
    world = parts["world"]
    kind = parts["kind"]
    with _Goal(world, 1, ends=False) as env:
        steps = gym.spec(f"{world}-v0").max_episode_steps or 1000
        walls = getattr(env.unwrapped, "maze_map", None)
    numbers = [1, 2, 3, 4, 5]
    if parts["single"]:
        default = gym.spec(f"{world}-singletask-v0").kwargs["reward_task_id"]
        with gym.make(f"{world}-singletask-v0", reward_task_id=int(parts["goal"] or default)) as env:
            env.reset()
            numbers = [env.get_wrapper_attr("cur_task_id")]
    whole = Task(
        name.removesuffix("-v0"),
        partial(_Goal, world, numbers[0], ends=False),
        steps,
        partial(_reward, world, numbers[0]),
        settings={} if world.startswith("pointmaze") else {"steps": 20_000},
        stand_in=_stand_in(world, kind),
        adapt=never_ends,
        maze=None if walls is None else Maze(tuple("".join(".#"[mark] for mark in row) for row in walls)),
        published=Published("OGBench", f"{world}-{kind}-v0.npz"),
        at_once=10 if walls is None else 50,
    )
    goals = [
        replace(
            whole,
            name=f"task {number}",
            simulator=partial(_Goal, world, number, ends=True),
            reward=partial(_reward, world, number),
            judged=True,
        )
        for number in numbers
    ]
    return replace(whole, goals=tuple(goals))
