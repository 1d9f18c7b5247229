"""A small PPO (Schulman et al., 2017). It makes the behaviour of our recordings; DiSPO never uses it."""

from collections.abc import Callable, Iterator

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn
from tqdm import trange

ENVS, HORIZON, EPOCHS, MINIBATCH = 64, 64, 5, 512
GAE_LAMBDA, CLIP, LEARNING_RATE = 0.92, 0.2, 1.5e-3


def mlp(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))


class ActorCritic(nn.Module):
    """A Gaussian policy and its value. Both expect inputs of about unit size."""

    def __init__(self, inputs: int, actions: int) -> None:
        super().__init__()
        self.mean = mlp(inputs, actions)
        self.value = mlp(inputs, 1)
        self.log_std = nn.Parameter(torch.full((actions,), -0.5))

    def forward(self, x: Tensor) -> torch.distributions.Normal:
        return torch.distributions.Normal(self.mean(x), self.log_std.exp(), validate_args=False)


def train(
    agent: ActorCritic,
    make: Callable[[], gym.Env],
    view: Callable[[np.ndarray], np.ndarray],
    steps: int,
    gamma: float,
    seed: int,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Improve `agent`, which sees view(states), and yield each round's states (E, T + 1, S) and actions (E, T, A).

    Episodes restart between rounds, so each piece of experience is unbroken; steps after an end teach nothing.
    """
    torch.manual_seed(seed)
    envs = [make() for _ in range(ENVS)]
    state = np.array([env.reset(seed=seed * ENVS + i)[0] for i, env in enumerate(envs)])
    optimizer = torch.optim.Adam(agent.parameters())
    rounds = max(1, steps // (ENVS * HORIZON))
    for done in trange(rounds, desc="PPO", disable=None):
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - done / rounds)
        states = [state]
        actions = []
        outcomes = []
        with torch.no_grad():
            for _ in range(HORIZON):
                actions.append(agent(torch.tensor(view(states[-1])).float()).sample())
                torques = actions[-1].numpy().clip(-1, 1)
                results = [env.step(a) for env, a in zip(envs, torques, strict=True)]
                states.append(np.array([result[0] for result in results]))
                outcomes.append([result[1:4] for result in results])
            x, a = torch.tensor(view(np.array(states))).float(), torch.stack(actions)  # (T + 1, E, ·), (T, E, A)
            reward, terminated, truncated = torch.tensor(np.array(outcomes)).float().unbind(-1)  # (T, E)
            alive = terminated.cumsum(0) == 0  # after the step
            value = agent.value(x)[..., 0]
            old_log_p = agent(x[:-1]).log_prob(a).sum(-1)
            advantage = (1 - gamma) * reward + gamma * alive * value[1:] - value[:-1]
            for t in reversed(range(HORIZON - 1)):
                advantage[t] += gamma * GAE_LAMBDA * alive[t] * advantage[t + 1]
        counted = torch.cat([torch.ones_like(alive[:1]), alive[:-1]])
        improve(agent, optimizer, *(y[counted] for y in (x[:-1], a, old_log_p, advantage, advantage + value[:-1])))
        yield np.stack(states, 1), a.clamp(-1, 1).transpose(0, 1).numpy()
        over = (terminated + truncated).any(0)
        state = np.array([env.reset()[0] if over[i] else states[-1][i] for i, env in enumerate(envs)])


def improve(agent: ActorCritic, optimizer: torch.optim.Optimizer, *experience: Tensor) -> None:
    """Take PPO's clipped steps on one round of experience."""
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(experience[0])).chunk(ENVS * HORIZON // MINIBATCH):
            x, a, old_log_p, advantage, target = (column[rows] for column in experience)
            advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
            ratio = (agent(x).log_prob(a).sum(-1) - old_log_p).exp()
            gain = torch.min(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage).mean()
            optimizer.zero_grad()
            ((agent.value(x)[:, 0] - target).square().mean() - gain).backward()
            optimizer.step()
