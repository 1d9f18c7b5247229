"""RaMP (Chen et al., 2023): predict the features that an open-loop sequence of actions adds up to, and plan over those.

There is no policy and no bootstrap, so it sees `horizon` steps ahead and no further.
"""

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import trange

from diffusion import precision
from dispo import Config
from domains.batch import Policy
from domains.task import Reward
from experiments.baselines.parts import (
    Learner,
    Sight,
    dispo_features,
    last_rows,
    reward_weights,
    seeded_sample,
    windows,
)
from features import spread
from transitions import Transitions


class Member(nn.Module):
    """ψ(s, a_0 ... a_{H-1}) = head(hidden). States and plans enter apart, so that pairing each with each is cheap."""

    def __init__(self, S: int, plan_size: int, d: int, c: Config) -> None:
        super().__init__()
        self.state = nn.Sequential(nn.Linear(S, 2 * c.width), nn.ReLU(True), nn.Linear(2 * c.width, c.width))
        self.plan, self.mix = nn.Linear(plan_size, c.width), nn.Linear(c.width, c.width)
        self.head = nn.Linear(c.width, d)

    def forward(self, x: Tensor, plans: Tensor) -> Tensor:
        return self.mix((self.state(x) + self.plan(plans.flatten(-2))).relu_()).relu_()


class RaMP:
    def __init__(
        self,
        data: Transitions,
        c: Config,
        horizon: int = 15,
        members: int = 3,
        plans: int = 256,
        recorded: bool = False,
    ) -> None:
        """At every step, try `plans` sequences: uniform ones, or with `recorded` ones from anywhere in the data."""
        self.states, self.c, self.count, self.recorded = seeded_sample(data, c), c, plans, recorded
        self.phi, self.see = dispo_features(self.states, c), Sight(self.states, c)
        s, self.actions, s_next = map(torch.tensor, (data.observations, data.actions, data.next_observations))
        self.last, self.horizon, discounts = last_rows(data), horizon, c.gamma ** torch.arange(horizon)

        def batch(count: int) -> tuple[Tensor, Tensor, Tensor]:
            rows = windows(self.last, count, horizon)
            gains = self.phi(s_next[rows]) - self.phi(s[rows[:, :1]])  # less φ(s), which no plan can change
            return self.see(s[rows[:, 0]]), self.actions[rows], discounts @ gains  # Σ γ^h φ(s_{h+1})

        self.scale = spread(batch(4096)[2])
        sizes = self.see.size, horizon * self.actions.shape[1], len(self.scale)
        self.members = [Member(*sizes, c) for _ in range(members)]
        learner = Learner(c, *self.members)
        for _ in trange(c.steps, desc="RaMP", mininterval=1):
            x, plan, psi = batch(c.batch)
            with precision(x.device, c.bfloat16):
                guesses = torch.stack([member.head(member(x, plan)) for member in self.members])
            learner.step((guesses - psi / self.scale).square().mean())

    def adapt(self, reward: Reward) -> Policy:
        w = reward_weights(self.phi, self.states, reward, ridge=1e-2) * self.scale
        heads = [(w @ member.head.weight, w @ member.head.bias) for member in self.members]

        @torch.no_grad()
        def policy(states: np.ndarray) -> np.ndarray:
            x = self.see(torch.tensor(states).float())[:, None]
            plans = self.actions[windows(self.last, self.count, self.horizon)]
            plans = plans if self.recorded else 2 * torch.rand_like(plans) - 1
            with precision(x.device, self.c.bfloat16):  # q = w·ψ, (members, B, plans), and ψ is never formed
                q = torch.stack([m(x, plans) @ v + b for m, (v, b) in zip(self.members, heads, strict=True)]).float()
            return plans[(q.mean(0) - q.var(0)).argmax(1), 0].numpy()

        return policy
