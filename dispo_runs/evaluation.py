"""Score a policy on a task, or an agent in any Gymnasium environment."""

from copy import copy
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from tqdm import tqdm, trange

from dispo import PaperDiSPO
from dispo_system.checks import Refusal
from domains import spaces
from domains.batch import NO_LIMIT, Episodes, Policy, rollout, seeded_globals
from domains.task import Task

_ONLINE_STEPS = 10_000  # at most; nine tenths follow w, which is some episodes even of a maze
_ONLINE_EPISODES = 50  # fewer steps do where episodes are short


class Scores(NamedTuple):
    """One number for each episode."""

    returns: np.ndarray
    lengths: np.ndarray
    terminated: np.ndarray  # it ended by itself, and not by a time limit


def evaluate(agent: PaperDiSPO, w: np.ndarray, env: gym.Env, episodes: int = 10, seed: int = 0) -> Scores:
    """Let the agent pursue w in `env`, and add up the environment's own rewards."""
    env = spaces.as_rows(env, getattr(agent, "parts", None))
    steps = env.get_wrapper_attr("_max_episode_steps") if env.has_wrapper_attr("_max_episode_steps") else NO_LIMIT
    scores: list[tuple] = []
    with seeded_globals(seed):
        for i in trange(episodes, desc="evaluating", delay=2, disable=None):
            s = start(env, seed, i)[None]
            is_checked = i == 0 and hasattr(agent, "states")  # anything with `act` can be scored
            if is_checked and (fault := spaces.misfit(*kept_data(agent), env, str(env.unwrapped), s)):
                raise Refusal(f"the agent's data does not fit this world: {fault}")
            policy = agent.follow(w) if hasattr(agent, "follow") else partial(agent.act, w=w)
            played = rollout([env], policy, s, steps)
            scores.append((played.rewards.sum(), played.lengths[0], played.terminated[0]))
    return Scores(*map(np.array, zip(*scores, strict=True)))


def kept_data(agent: PaperDiSPO) -> tuple[np.ndarray, np.ndarray]:
    """Return what an agent keeps of its data's states and actions, to hold against a simulator."""
    actions = agent.choices if len(agent.choices) else agent.action_range
    return agent.states.cpu().numpy(), actions.cpu().numpy()


def start(env: gym.Env, seed: int, episode: int) -> np.ndarray:
    """A seed gives every policy the same starts, and none that a recording had."""
    return np.array(env.reset(seed=100_000 * (seed + 1) + episode)[0])


def run(task: Task, policy: Policy, episodes: int, seed: int = 0, label: str | None = None) -> Episodes:
    """Run a task's episodes side by side, which is far faster than one by one."""
    batches = []
    with seeded_globals(seed):
        for first in range(0, episodes, task.at_once):
            envs = [task.simulator() for _ in range(min(task.at_once, episodes - first))]
            starts = np.array([start(env, seed, i) for i, env in enumerate(envs, first)])
            reward = None if task.judged else task.reward
            batches.append(rollout(envs, copy(policy), starts, task.steps, reward, label))  # one that has not committed
            for env in envs:
                env.close()
    return Episodes.join(batches)


def summary(task: Task, played: Episodes) -> dict[str, Any]:
    returns = played.rewards.sum(1)
    scores = {"success": returns > 0} if task.judged else task.scores(played.states)
    return {
        "episodes": len(returns),
        "return_mean": float(returns.mean()),
        "return_std": float(returns.std()),
        "length_mean": float(played.lengths.mean()),
        "terminated_rate": float(played.terminated.mean()),
    } | {f"{name}_rate": float(np.mean(score)) for name, score in scores.items()}


def stand_still(task: Task) -> Policy:
    """Return the policy whose action is zero, or the nearest to zero that there is."""
    with task.simulator() as env:
        zero = spaces.as_taken(env.action_space, np.clip(0, *spaces.bounds(env.action_space)))
    return lambda states: np.array([zero] * len(states))


def at_random(task: Task, seed: int = 0) -> Policy:
    with task.simulator() as env:
        env.action_space.seed(seed)
    return lambda states: np.array([env.action_space.sample() for _ in states])


def learn_online(agent: PaperDiSPO, task: Task, seed: int) -> np.ndarray:
    """Return the w that `agent.adapt_online` finds in the task, by seed and with progress."""
    steps = min(_ONLINE_STEPS, _ONLINE_EPISODES * task.steps)

    def counted(reward: Any) -> Any:
        bar.update()
        return reward

    with seeded_globals(seed), task.make() as env, tqdm(total=steps, desc="online", disable=None) as bar:
        env.reset(seed=seed)
        env.action_space.seed(seed)
        w = agent.adapt_online(gym.wrappers.TransformReward(env, counted), steps, explore=steps // 10)
    return w


def discounted(played: Episodes, gamma: float) -> np.ndarray:
    """Return γ r_1 + γ² r_2 + ... for each episode. No simulator pays for the first state."""
    return played.rewards @ gamma ** np.arange(1, 1 + played.rewards.shape[1])


def calibration(agent: PaperDiSPO, w: np.ndarray, played: Episodes) -> dict[str, Any]:
    """Hold the discounted return of each episode's steps against what the agent's values promised for them."""
    gamma = agent.config.gamma

    def to_come(s: np.ndarray) -> np.ndarray:
        return agent.value(s, w) - agent.fitted_reward(s, w)

    after_the_limit = gamma**played.lengths * to_come(played.states[:, -1]) * ~played.terminated
    promised = to_come(played.states[:, 0]) - after_the_limit
    realised = discounted(played, gamma)
    return {
        "gap": float(np.mean(promised - realised)),
        "spread": float(realised.std()),
        "promised": promised.tolist(),
        "realised": realised.tolist(),
    }
