"""Score a policy on a task, and learn a task's w online."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import trange

from dispo import DiSPO
from domains.batch import Episodes, Policy, rollout
from domains.task import Task
from features import PoorFitWarning

ONLINE_RIDGE = 1e-4  # early states cover a corner of the world, and a loose fit guesses better beyond it


def run(task: Task, policy: Policy, episodes: int, seed: int = 0, label: str | None = None) -> Episodes:
    """Run all episodes in one batch. A seed gives every policy the same starts."""
    torch.manual_seed(seed)
    envs = [task.simulator() for _ in range(episodes)]
    starts = np.array([env.reset(seed=100_000 * (seed + 1) + i)[0] for i, env in enumerate(envs)])
    return rollout(envs, policy, starts, task.steps, task.reward, label)


def summary(task: Task, episodes: Episodes) -> dict[str, Any]:
    returns = episodes.rewards.sum(1)
    rates = {f"{name}_rate": float(np.mean(score)) for name, score in task.scores(episodes.states).items()}
    spread = {"episodes": len(returns), "return_mean": float(returns.mean()), "return_std": float(returns.std())}
    return spread | {"success_rate": None} | rates


def stand_still(task: Task) -> Policy:
    with task.simulator() as env:
        zero = np.zeros_like(env.action_space.sample())
    return lambda states: np.tile(zero, (len(states), 1))


class OnlineRound(NamedTuple):
    steps: int  # interactions so far
    mean_return: float  # of this round's episodes
    w: np.ndarray | None  # None while every reward met has been the same


def adapt_online(agent: DiSPO, task: Task, rounds: int = 8, episodes: int = 4, seed: int = 0) -> Iterator[OnlineRound]:
    """Learn w from the rewards met on the way, with no labelled offline state (the paper's Algorithm 3).

    The first round acts at random. After it, w is refitted every 50 steps to all that has been seen.
    """
    torch.manual_seed(seed)
    rng, (low, high) = np.random.default_rng(seed), agent.action_range.cpu().numpy()
    envs, w, states, rewards = [task.simulator() for _ in range(episodes)], None, [], []

    def policy(s: np.ndarray) -> np.ndarray:
        return rng.uniform(low, high, (len(s), len(low))) if w is None else agent.act(s, w)

    def watch(s: np.ndarray, r: np.ndarray) -> None:
        states.append(s)
        rewards.append(r)
        if w is not None and len(states) % 50 == 0:
            refit()

    def refit() -> None:
        nonlocal w
        if np.ptp(r := np.concatenate(rewards)) > 0:
            with warnings.catch_warnings(action="ignore", category=PoorFitWarning):
                w = agent.fit_reward(np.concatenate(states), r, ONLINE_RIDGE).w

    for _ in trange(rounds, desc="online"):
        starts = np.array([env.reset(seed=int(rng.integers(2**31)))[0] for env in envs])
        returns = rollout(envs, policy, starts, task.steps, task.reward, watch=watch).rewards.sum(1)
        refit()
        yield OnlineRound(sum(map(len, rewards)), float(returns.mean()), w)
