"""Hold the agent to its promises: is `plan(s, w) @ w` the discounted return that it then gets from s?"""

from typing import Any

import numpy as np

from dispo import DiSPO, PaperDiSPO
from domains.ant import is_ant, uprightness
from domains.batch import rollout
from domains.task import Task


def measure(agent: PaperDiSPO, task: Task, w: np.ndarray, starts: int) -> dict[str, Any]:
    """Start from states across the data, or from the task's own starts where the simulator cannot be put in a state."""
    gamma = agent.config.gamma
    envs = [task.simulator() for _ in range(min(starts, task.at_once))]
    s = np.array([env.reset(seed=i)[0] for i, env in enumerate(envs)])
    across = hasattr(envs[0], "restore")
    if across:
        s = agent.states[: len(envs)].cpu().numpy().astype(float)
        for env, state in zip(envs, s, strict=True):
            env.get_wrapper_attr("restore")(state)
    promised = agent.plan(s, w) @ w

    steps = min(task.steps, round(3 / (1 - gamma)))
    paid = rollout(envs, lambda states: agent.act(states, w), s, steps, task.reward, "checking values").rewards
    for env in envs:
        env.close()
    # A value counts the first state too, which no simulator pays for.
    first = task.reward(s) if task.reward else agent.phi(agent.as_states(s)).detach().cpu().numpy() @ w
    rewards = np.c_[first, paid]
    realised = rewards @ gamma ** np.arange(rewards.shape[1])
    if paid.shape[1] == steps:  # an episode that is still going is taken to go on as it does at the end
        realised += paid[:, -1] * gamma ** (steps + 1) / (1 - gamma)

    gap = promised - realised
    result = {
        "starts": "across the data" if across else "the task's own",
        "improved": isinstance(agent, DiSPO) and agent._improves(),  # the promise is then of the readout alone
        "gap": float(gap.mean()),
        "spread": float(realised.std()),
        "promised": promised.round(4).tolist(),
        "realised": realised.round(4).tolist(),
    }
    if task.maze is not None and is_ant(s):
        flipped = uprightness(s) < 0
        result["flipped"] = flipped.tolist()
        for name, rows in [("upright", ~flipped), ("flipped", flipped)]:
            result[f"{name}_gap"] = float(gap[rows].mean()) if rows.any() else None
    return result
