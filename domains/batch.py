"""Step many Gymnasium environments together."""

import os
import random
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import torch
from tqdm import trange

from domains.simulator import Simulator

Policy = Callable[[np.ndarray], np.ndarray]  # states (E, S) -> actions (E, A)
Row = tuple[np.ndarray, np.ndarray, np.ndarray]  # (s, a, s')
NO_LIMIT = 10_000  # steps in a world with no time limit, where a poor policy might never stop


class Episodes(NamedTuple):
    """E episodes of T steps. One that ends early repeats its last state, at no reward."""

    states: np.ndarray  # (E, T + 1, S)
    actions: np.ndarray  # (E, T, A)
    rewards: np.ndarray  # (E, T)
    lengths: np.ndarray  # (E,): the steps that each really took
    terminated: np.ndarray  # (E,): it ended by itself, and not by a time limit

    def columns(self) -> dict[str, np.ndarray]:
        """Return the episodes as the columns of a plain dataset."""
        s = self.states.astype(np.float32)
        return {
            "observations": np.concatenate(s[:, :-1]),
            "actions": np.concatenate(self.actions.astype(np.float32)),
            "next_observations": np.concatenate(s[:, 1:]),
        }


def as_columns(rows: list[Row]) -> dict[str, np.ndarray]:
    """Turn (s, a, s') rows into the columns of a plain dataset."""
    columns = (np.array(column, np.float32) for column in zip(*rows, strict=True))
    return dict(zip(("observations", "actions", "next_observations"), columns, strict=True))


def cores() -> int:
    """OMP_NUM_THREADS limits them, as it does for torch."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, int(limit)) if limit.isdigit() else os.cpu_count() or 1


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the global generators, which agents and some worlds draw from, and give the caller's back afterwards."""
    pythons = random.getstate()
    numpys = np.random.get_state()
    with torch.random.fork_rng([]):
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.manual_seed(seed)
        try:
            yield
        finally:
            random.setstate(pythons)
            np.random.set_state(numpys)


def rollout(
    envs: Sequence[gym.Env],
    policy: Policy,
    starts: np.ndarray,
    steps: int,
    reward: Callable[[np.ndarray], np.ndarray] | None = None,
    label: str | None = None,
) -> Episodes:
    """Run a policy in environments that stand at `starts`. `reward` replaces their own; a `label` shows progress."""
    states = [starts]
    actions: list[np.ndarray] = []
    rewards = []
    lengths = np.zeros(len(envs), int)
    terminated, truncated = np.zeros((2, len(envs)), bool)

    def step(i: int) -> tuple[np.ndarray, float]:
        if terminated[i] or truncated[i]:
            return states[-1][i], 0.0
        state, paid, terminated[i], truncated[i], _ = envs[i].step(actions[-1][i])
        return state, float(paid)

    with ThreadPoolExecutor(cores()) as pool:
        # Ants are two thirds of the main job, and MuJoCo releases the GIL. Other people's worlds may share state.
        each: Callable = pool.map if isinstance(envs[0], Simulator) else map
        for _ in trange(steps, desc=label, disable=label is None, mininterval=1):
            actions.append(policy(states[-1]))
            running = ~(terminated | truncated)
            state, paid = map(np.array, zip(*each(step, range(len(envs))), strict=True))
            states.append(state)
            rewards.append(reward(state) * running if reward else paid)
            lengths += running
            if (terminated | truncated).all():
                break
        else:
            if steps == NO_LIMIT:
                cause = f"episodes were stopped after {steps:,} steps"
                warnings.warn(f"{cause}; give the world a time limit of its own, as max_episode_steps", stacklevel=2)
    return Episodes(np.stack(states, 1), np.stack(actions, 1), np.stack(rewards, 1), lengths, terminated)
