"""Data for a world that has none: a recording of random actions."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
from tqdm import trange

from domains.task import StandIn, Task
from transitions import COLUMNS

_ROWS = 100_000
_HOLDS = (1, 5, 20)  # how many steps an action may last, on average
_TRIAL_ROWS = 10_000  # for each of those
_ENOUGH_ENDS = 0.1  # a share of the episodes
_WIDEST = 1000  # more numbers than this in a state are an image


def _play(task: Task, rows: int, hold: int, label: str | None = None) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    steps = []
    with gym.wrappers.TimeLimit(task.simulator(), task.steps) as env:
        env.action_space.seed(0)
        s = np.array(env.reset(seed=0)[0], np.float32)
        a = env.action_space.sample()
        for _ in trange(rows, desc=label, disable=label is None, mininterval=1):
            if rng.random() < 1 / hold:
                a = env.action_space.sample()
            reached, reward, ended, cut, _ = env.step(a)
            s_next = np.array(reached, np.float32)  # a copy, for a simulator may write over its array
            steps.append((s, a, s_next, bool(ended), bool(cut and not ended), float(reward)))
            s = np.array(env.reset()[0], np.float32) if ended or cut else s_next
    columns = dict(zip(COLUMNS, map(np.array, zip(*steps, strict=True)), strict=True))
    return columns | {"episode_ends": columns["terminals"] | columns["timeouts"]}  # so that no reset is guessed at


def _record(task: Task) -> dict[str, np.ndarray]:
    """Actions that change at every step cancel out, and never get a car up a hill. Hold them until episodes end."""
    with task.simulator() as env:
        width = np.size(env.reset(seed=0)[0])
    if width > _WIDEST:
        raise ValueError(f"a state of {task.name} has {width:,} numbers, as an image does; only vector states are read")
    ends = {}
    for hold in _HOLDS:
        trial = _play(task, _TRIAL_ROWS, hold)
        ends[hold] = trial["terminals"].sum() / (1 + trial["terminals"].sum() + trial["timeouts"].sum())
        if ends[hold] >= _ENOUGH_ENDS:
            break
    return _play(task, _ROWS, max(ends, key=ends.__getitem__), "recording random actions")


def _version(simulator: Callable[[], gym.Env]) -> str:
    """Hash a simulator's arguments and its source file, so that one that is edited is recorded again."""
    with simulator() as env:
        spec = env.unwrapped.spec
        plain = bool | int | float | str | list | tuple  # any other value may print differently each time
        arguments = {name: x for name, x in spec.kwargs.items() if isinstance(x, plain)} if spec else {}
        sha = hashlib.sha256(repr(arguments).encode())
        with suppress(OSError, TypeError):  # a class from a notebook has no file
            sha.update(Path(inspect.getfile(type(env.unwrapped))).read_bytes())
    return sha.hexdigest()[:6]


def stand_in(task: Task) -> StandIn:
    return StandIn(f"random-{task.name}-{task.steps}-{_version(task.simulator)}", partial(_record, task))
