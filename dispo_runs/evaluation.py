"""Score a policy on a task, and learn a task's w online."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import trange

from dispo import PaperDiSPO
from domains import spaces
from domains.batch import Episodes, Policy, rollout
from domains.task import Task
from features import PoorFitWarning

ONLINE_RIDGE = 1e-4  # early states cover a corner of the world, and a loose fit guesses better beyond it


def _start(seed: int, episode: int) -> int:
    return 100_000 * (seed + 1) + episode


def run(task: Task, policy: Policy, episodes: int, seed: int = 0, label: str | None = None) -> Episodes:
    """Run the episodes side by side. A seed gives every policy the same starts."""
    torch.manual_seed(seed)
    reward = None if task.judged else task.reward
    batches = []
    for first in range(0, episodes, task.at_once):
        envs = [task.simulator() for _ in range(min(task.at_once, episodes - first))]
        starts = np.array([env.reset(seed=_start(seed, i))[0] for i, env in enumerate(envs, first)])
        batches.append(rollout(envs, policy, starts, task.steps, reward, label))
        for env in envs:
            env.close()
    return join(batches)


def join(batches: list[Episodes]) -> Episodes:
    """Put episodes together. The shorter ones repeat their last state, at no reward."""
    steps = max(batch.rewards.shape[1] for batch in batches)

    def pad(x: np.ndarray, length: int, mode: Any) -> np.ndarray:
        return np.pad(x, [(0, 0), (0, length - x.shape[1])] + [(0, 0)] * (x.ndim - 2), mode)

    return Episodes(
        np.concatenate([pad(batch.states, steps + 1, "edge") for batch in batches]),
        np.concatenate([pad(batch.actions, steps, "edge") for batch in batches]),
        np.concatenate([pad(batch.rewards, steps, "constant") for batch in batches]),
    )


def summary(task: Task, episodes: Episodes) -> dict[str, Any]:
    returns = episodes.rewards.sum(1)
    scores = {"success": returns > 0} if task.judged else task.scores(episodes.states)
    rates = {f"{name}_rate": float(np.mean(score)) for name, score in scores.items()}
    spread = {"episodes": len(returns), "return_mean": float(returns.mean()), "return_std": float(returns.std())}
    return spread | {"success_rate": None} | rates


def stand_still(task: Task) -> Policy:
    """Return the policy whose action is zero, or the nearest to zero that there is."""
    with task.simulator() as env:
        zero = spaces.as_taken(env.action_space, np.clip(0, *spaces.bounds(env.action_space)))
    return lambda states: np.tile(zero, (len(states), 1))


def at_random(task: Task, seed: int = 0) -> Policy:
    with task.simulator() as env:
        space = env.action_space
    space.seed(seed)
    return lambda states: np.array([space.sample() for _ in states])


def replay(task: Task, actions: np.ndarray, seed: int, every: int) -> list[np.ndarray]:
    """Take the `actions` of `run`'s first episode again, and have the simulator draw every so many steps."""
    assert task.drawing is not None
    with task.drawing() as env:
        env.reset(seed=_start(seed, 0))
        images = [np.array(env.render())]
        for t, action in enumerate(actions, 1):
            over = any(env.step(action)[2:4])
            if t % every == 0 or over:
                images.append(np.array(env.render()))
            if over:
                break
    return images


def is_a_task(agent: PaperDiSPO, rewards: np.ndarray) -> bool:
    """Say whether these rewards tell outcomes apart. A constant does only where episodes can end."""
    return bool(np.ptp(rewards) > 0 or (agent.space.can_end and rewards[0] != 0))


class OnlineRound(NamedTuple):
    steps: int  # interactions so far
    mean_return: float  # of this round's episodes
    w: np.ndarray | None  # None while every reward met has been the same


def adapt_online(
    agent: PaperDiSPO, task: Task, rounds: int = 8, episodes: int = 4, seed: int = 0
) -> Iterator[OnlineRound]:
    """Learn w from the rewards met on the way, with no labelled offline state (the paper's Algorithm 3).

    The first round acts at random, and the second wanders as the data did. From then on the agent follows w, which is
    refitted every 50 steps to all that has been seen.
    """
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    low, high = agent.action_range.cpu().numpy()
    choices = agent.choices.cpu().numpy()
    envs = [task.simulator() for _ in range(episodes)]
    indifferent = np.zeros(agent.phi(agent.states[:1]).shape[1])  # under w = 0, any outcome of p(ψ | s) will do
    w = None
    states: list[np.ndarray] = []
    rewards: list[np.ndarray] = []

    def policy(number: int, s: np.ndarray) -> np.ndarray:
        if number == 0:
            return rng.choice(choices, len(s)) if len(choices) else rng.uniform(low, high, (len(s), len(low)))
        return agent.act(s, indifferent if number == 1 or w is None else w)

    def watch(s: np.ndarray, r: np.ndarray) -> None:
        states.append(s)
        rewards.append(r)
        if w is not None and len(states) % 50 == 0:
            refit()

    def refit() -> None:
        nonlocal w
        r = np.concatenate(rewards)
        if is_a_task(agent, r):
            with warnings.catch_warnings(action="ignore", category=PoorFitWarning):
                w = agent.fit_reward(np.concatenate(states), r, ONLINE_RIDGE).w

    for number in trange(rounds, desc="online"):
        starts = np.array([env.reset(seed=int(rng.integers(2**31)))[0] for env in envs])
        returns = rollout(envs, partial(policy, number), starts, task.steps, task.reward, watch=watch).rewards.sum(1)
        refit()
        yield OnlineRound(sum(map(len, rewards)), float(returns.mean()), w)
