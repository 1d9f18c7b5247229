"""RaMP (Chen et al., 2023): predict the features that an open-loop sequence of actions adds up to, and plan over those.

There is no policy and no bootstrap, so it sees `horizon` steps ahead and no further.
"""

import torch
from torch import Tensor, nn
from tqdm import trange

from diffusion import precision
from dispo import Config
from domains.batch import Policy
from domains.task import Reward
from experiments.baselines import parts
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
    def __init__(self, data: Transitions, c: Config, horizon: int = 15, members: int = 3, plans: int = 256) -> None:
        """At every step, try `plans` sequences of actions from anywhere in the data."""
        self.states, self.c, self.count = parts.seeded_sample(data, c), c, plans
        self.phi, self.see = parts.dispo_features(self.states, c), parts.Sight(self.states, c)
        s, self.actions, s_next = map(torch.tensor, (data.observations, data.actions, data.next_observations))
        self.last, self.horizon, discounts = parts.last_rows(data), horizon, c.gamma ** torch.arange(horizon)

        def batch(count: int) -> tuple[Tensor, Tensor, Tensor]:
            rows = parts.windows(self.last, count, horizon)
            gains = self.phi(s_next[rows]) - self.phi(s[rows[:, :1]])  # less φ(s), which no plan can change
            return self.see(s[rows[:, 0]]), self.actions[rows], discounts @ gains  # Σ γ^h φ(s_{h+1})

        self.scale = spread(batch(4096)[2])
        sizes = self.see.size, horizon * self.actions.shape[1], len(self.scale)
        self.members = [Member(*sizes, c) for _ in range(members)]
        learner = parts.Learner(c, *self.members)
        for _ in trange(c.steps, desc="RaMP", disable=None):
            x, plan, psi = batch(c.batch)
            with precision(x.device, c.bfloat16):
                guesses = torch.stack([member.head(member(x, plan)) for member in self.members])
            learner.step((guesses - psi / self.scale).square().mean())

    def adapt(self, reward: Reward) -> Policy:
        w = parts.reward_weights(self.phi, self.states, reward, ridge=1e-2) * self.scale
        heads = [(w @ member.head.weight, w @ member.head.bias) for member in self.members]

        def act(s: Tensor) -> Tensor:
            x = self.see(s)[:, None]
            plans = self.actions[parts.windows(self.last, self.count, self.horizon)]
            with precision(x.device, self.c.bfloat16):  # q = w·ψ, (members, B, plans), and ψ is never formed
                q = torch.stack([m(x, plans) @ v + b for m, (v, b) in zip(self.members, heads, strict=True)]).float()
            return plans[(q.mean(0) - q.var(0)).argmax(1), 0]

        return parts.as_policy(act)
