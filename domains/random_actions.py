"""Data for a world that has none: a recording of random actions."""

import hashlib
import inspect
import json
from contextlib import suppress
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
from tqdm import trange

from dispo_system.checks import Refusal
from domains.batch import seeded_globals
from domains.task import StandIn, Task

_COLUMNS = ("observations", "actions", "next_observations", "terminals", "timeouts", "rewards")
_ROWS = 100_000
_HOLDS = (1, 5, 20)  # how many steps an action may last, on average
_TRIAL_ROWS = 10_000  # for each of those, and to tell whether a world has changed
_PROBE_ROWS = 100  # enough to see whether a world repeats by seed
_ENOUGH_ENDS = 0.1  # a share of the episodes
_WIDEST = 1000  # more numbers than this in a state are an image


def _play(task: Task, rows: int, hold: int = 1, label: str | None = None) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    steps = []
    with seeded_globals(0), gym.wrappers.TimeLimit(task.simulator(), task.steps) as env:
        env.action_space.seed(0)
        s = np.array(env.reset(seed=0)[0], np.float32)
        if s.size > _WIDEST:
            raise Refusal(f"a state of {task.name} has {s.size:,} numbers, as an image does; only vectors are read")
        a = env.action_space.sample()
        for _ in trange(rows, desc=label, disable=None if label else True, delay=1):
            if rng.random() < 1 / hold:
                a = env.action_space.sample()
            reached, reward, ended, cut, _ = env.step(a)
            s_next = np.array(reached, np.float32)  # a copy, for a simulator may write over its array
            steps.append((s, a, s_next, bool(ended), bool(cut and not ended), float(reward)))
            s = np.array(env.reset()[0], np.float32) if ended or cut else s_next
    columns = dict(zip(_COLUMNS, map(np.array, zip(*steps, strict=True)), strict=True))
    return columns | {"episode_ends": columns["terminals"] | columns["timeouts"]}  # so that no reset is guessed at


def _record(task: Task) -> dict[str, np.ndarray]:
    """Actions that change at every step cancel out, and never get a car up a hill. Hold them until episodes end."""
    ends = {}
    for hold in _HOLDS:
        trial = _play(task, _TRIAL_ROWS, hold, "trying random actions")
        ends[hold] = trial["terminals"].sum() / (1 + trial["episode_ends"].sum())
        if ends[hold] >= _ENOUGH_ENDS:
            break
    return _play(task, _ROWS, max(ends, key=ends.__getitem__), "recording random actions")


def _version(task: Task) -> str:
    """Hash a trial of the world, which shows an edit anywhere, and its source, for an edit that seldom shows."""

    def behaviour(rows: int) -> bytes:
        return b"".join(column.tobytes() for column in _play(task, rows, label="checking the world").values())

    repeats = behaviour(_PROBE_ROWS) == behaviour(_PROBE_ROWS)  # else every trial would look like an edit
    sha = hashlib.sha256(behaviour(_TRIAL_ROWS) if repeats else b"")
    with task.simulator() as env, suppress(OSError, TypeError):  # a class from a notebook has no file
        sha.update(json.dumps(getattr(env.spec, "kwargs", {}), default=lambda value: None).encode())
        for path in sorted(Path(inspect.getfile(type(env.unwrapped))).parent.glob("*.py")):
            sha.update(path.read_bytes())
    return sha.hexdigest()[:8]


def stand_in(task: Task) -> StandIn:
    return StandIn(f"random-{task.name}-{task.steps}-{_version(task)}", partial(_record, task))
