"""Model-predictive control: learn the dynamics, and before each action search them by the cross-entropy method."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dispo import Config
from domains.batch import Policy
from domains.task import Reward
from experiments.baselines.dynamics import Dynamics
from experiments.baselines.parts import Learner, Net, Sight, seeded_sample
from transitions import Transitions

_PLANS, _ELITE, _ROUNDS = 64, 8, 2  # each round draws that many plans, and averages the best


class Planner:
    def __init__(self, data: Transitions, c: Config, horizon: int, hold: int) -> None:
        """A plan has `horizon` actions, and a change to it lasts for `hold` of them."""
        self.data, self.horizon, self.hold = data, horizon, hold
        self.see = Sight(seeded_sample(data, c), c)
        self.dynamics = Dynamics(data, c, self.see, c.steps, members=1)
        self.ends = Net(self.see.size, 1, c) if data.terminals.any() else None  # the log odds that s' ends an episode
        if self.ends:
            learner = Learner(c, self.ends)
            for rows in torch.randint(len(data), (c.steps, c.batch)).numpy():
                odds = self.ends(self.see(torch.tensor(data.next_observations[rows])))[:, 0]
                learner.step(F.binary_cross_entropy_with_logits(odds, torch.tensor(data.terminals[rows]).float()))

    def _taken(self, a: Tensor) -> Tensor:
        return a.round() if self.data.discrete else a

    @torch.no_grad()
    def _returns(self, s: Tensor, plans: Tensor, reward: Reward) -> Tensor:
        """Roll out plans (B, horizon, A) from states (B, S), under the true reward function."""
        total, alive, change = torch.zeros(len(s)), torch.ones(len(s)), self.dynamics.change
        for a in plans.unbind(1):
            s = s + change.mean + change.std * self.dynamics.predict(s, self._taken(a))[0][0]
            total += alive * torch.tensor(reward(s.numpy()))
            if self.ends:
                alive *= 1 - self.ends(self.see(s))[:, 0].sigmoid()
        return total

    def adapt(self, reward: Reward) -> Policy:
        low, high = torch.tensor(self.data.actions).aminmax(dim=0)
        plan = ((low + high) / 2).expand(1, self.horizon, -1)

        def policy(states: np.ndarray) -> np.ndarray:
            nonlocal plan
            s = torch.tensor(states).float().repeat_interleave(_PLANS, 0)
            shape = (len(states), _PLANS, self.horizon // self.hold, len(low))
            for k in range(_ROUNDS):
                noise = torch.randn(shape) * (high - low) / (2 + 2 * k)
                plans = (plan[:, None] + noise.repeat_interleave(self.hold, 2)).clamp(low, high)  # (E, n, horizon, A)
                best = self._returns(s, plans.flatten(0, 1), reward).view(-1, _PLANS).topk(_ELITE).indices
                plan = plans.take_along_dim(best[..., None, None], 1).mean(1)
            a, plan = plan[:, 0], plan.roll(-1, 1)  # the rest is where the next search begins
            return self._taken(a).numpy().astype(int if self.data.discrete else np.float32)

        return policy
