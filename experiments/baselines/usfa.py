"""Universal successor features (Borsa et al., 2019): F(s, a, z) = φ(s') + γ F(s', π(s', z), z), for a fixed φ."""

import torch
from torch import Tensor
from tqdm import trange

from dispo import Config
from experiments.baselines.parts import Learner, dispo_features, draw, seeded_sample
from experiments.baselines.successor import Successor, noisy, project
from transitions import Transitions


class USFA(Successor):
    def __init__(self, data: Transitions, c: Config) -> None:
        states = seeded_sample(data, c)
        self.phi = dispo_features(states, c)
        self.mean = self.phi(states).mean(0)
        super().__init__(states, data.actions.shape[1], len(self.mean) - 1, c)
        learner = Learner(c, self.critic)
        for _ in trange(c.steps, desc="USFA", mininterval=1):
            s, a, s_next = draw(data, c.batch)
            x, x_next, phi = self.see(s), self.see(s_next), self.encode(s_next)
            z = self.tasks(phi)
            with torch.no_grad():
                onward = self.target(x_next, noisy(self.actor(x_next, z)), z)  # (2, B, d)
                lower = onward[(onward * z).sum(-1).argmin(0), torch.arange(c.batch)]  # one head's whole vector
            error = self.critic(x, a, z) - ((1 - c.gamma) * phi + c.gamma * lower)  # F is scaled by 1 - γ
            learner.step((error * z).sum(-1).square().mean())  # only the error in Q = F·z counts
            self.improve(x, a, z)

    def encode(self, s: Tensor) -> Tensor:
        return project((self.phi(s) - self.mean)[:, 1:])
