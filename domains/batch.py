"""Step many Gymnasium environments together, on all cores."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from tqdm import trange

from dispo_system.threads import side_by_side

Policy = Callable[[np.ndarray], np.ndarray]  # states (E, S) -> actions (E, A)
Row = tuple[np.ndarray, np.ndarray, np.ndarray]  # (s, a, s')


class Episodes(NamedTuple):
    """E episodes of T steps. One that ends early repeats its last state, at no reward."""

    states: np.ndarray  # (E, T + 1, S)
    actions: np.ndarray  # (E, T, A)
    rewards: np.ndarray  # (E, T)

    def columns(self) -> dict[str, np.ndarray]:
        """Return the episodes as the columns of a plain dataset."""
        s = self.states.astype(np.float32)
        a = self.actions.astype(np.float32)
        return {
            "observations": np.concatenate(s[:, :-1]),
            "actions": np.concatenate(a),
            "next_observations": np.concatenate(s[:, 1:]),
        }


def cores() -> int:
    """Count the cores this process may use; OMP_NUM_THREADS limits them, as it does for torch."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit():
        return max(1, int(limit))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def as_columns(rows: list[Row]) -> dict[str, np.ndarray]:
    """Turn (s, a, s') rows into the columns of a plain dataset."""
    columns = (np.array(column, np.float32) for column in zip(*rows, strict=True))
    return dict(zip(("observations", "actions", "next_observations"), columns, strict=True))


def in_parallel(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """Return [job() for job in jobs]. Threads are enough, since MuJoCo releases the GIL."""
    return side_by_side(jobs, cores())


def rollout(
    envs: Sequence[gym.Env],
    policy: Policy,
    starts: np.ndarray,
    steps: int,
    reward: Callable[[np.ndarray], np.ndarray] | None = None,
    label: str | None = None,
    watch: Callable[[np.ndarray, np.ndarray], None] | None = None,
) -> Episodes:
    """Run a policy in environments that stand at `starts`.

    `reward` replaces their own, a `label` shows a progress bar, and `watch` is shown each step's states and rewards.
    """
    actions: list[np.ndarray] = []
    states = [starts]
    rewards = []
    over = np.zeros(len(envs), bool)

    def step(i: int) -> tuple[np.ndarray, float]:
        if over[i]:
            return states[-1][i], 0.0
        state, paid, terminated, truncated, _ = envs[i].step(actions[-1][i])
        over[i] = terminated or truncated
        return state, float(paid)

    jobs = [partial(step, i) for i in range(len(envs))]
    for _ in trange(steps, desc=label, disable=label is None, mininterval=1):
        actions.append(policy(states[-1]))
        running = ~over
        state, paid = map(np.array, zip(*in_parallel(jobs), strict=True))
        states.append(state)
        rewards.append(reward(state) * running if reward else paid)
        if watch:
            watch(state[running], rewards[-1][running])
        if over.all():
            break
    return Episodes(np.stack(states, 1), np.stack(actions, 1), np.stack(rewards, 1))
