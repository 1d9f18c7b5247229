"""Forward-backward representations (Touati and Ollivier, 2021): learn the features too.

F(s, a, z)·B(x) is fitted to how much policy z will visit the state x, relative to the data.
"""

import copy

import torch
from torch import Tensor
from tqdm import trange

from dispo import Config
from domains.task import Reward
from experiments.baselines.parts import Learner, Net, Sight, draw, follow, seeded_sample, strides
from experiments.baselines.successor import Successor, noisy, project
from transitions import Transitions


def contrast(error: Tensor, m: Tensor) -> Tensor:
    """Return the mean of error² off the diagonal, less twice the mean of m on it, for matrices (..., n, n)."""
    off = error.square().sum() - error.diagonal(0, -2, -1).square().sum()
    return off / (error.numel() * (1 - 1 / error.shape[-1])) - 2 * m.diagonal(0, -2, -1).mean()


def orthonormality(features: Tensor) -> Tensor:
    """Return |E[B Bᵀ] - I|², up to a constant."""
    gram = features @ features.T
    return contrast(gram, gram)


class FB(Successor):
    def __init__(
        self,
        data: Transitions,
        c: Config,
        cloning: float = 0,
        ahead: int = 1,
        ortho: float = 1,
        greed: float = 0,
        to_goals: float = 0.5,
        noise: float = 0,
        depth: int = 2,
    ) -> None:
        """Train F, B and an actor of `depth` layers. B sees `focus` alone, and γ discounts `ahead` steps.

        `cloning` holds the actor near the data's actions, or with `greed` it only chooses among them.
        `to_goals` is the share of training tasks that are goals, and `noise` is added when it acts.
        """
        states = seeded_sample(data, c)
        strided = strides(data, ahead) if ahead > 1 else data
        super().__init__(states, strided.actions.shape[1], c.features, c, depth)
        self.A, self.noise, self.plain = data.actions.shape[1], noise, ahead == 1 and not noise
        self.place = Sight(self.states, c, whole=False)
        self.backward = Net(self.place.size, c.features, c)
        old_backward, learner = copy.deepcopy(self.backward), Learner(c, self.critic, self.backward)
        for _ in trange(c.steps, desc="FB", disable=None):
            s, a, s_next = draw(strided, c.batch)
            x, x_next, b = self.see(s), self.see(s_next), self.encode(s_next)
            z = self.tasks(b, to_goals)
            with torch.no_grad():
                old_b = project(old_backward(self.place(s_next)))
                onward = self.target(x_next, noisy(self.actor(x_next, z)), z).mean(0) @ old_b.T
            f = self.critic(x, a, z)
            m = f @ b.T  # (2, B, B): M[i, j] = F(s_i, a_i, z_i)·B(s'_j)
            loss = contrast(m - c.gamma * onward, (1 - c.gamma) * m) / (1 - c.gamma) ** 2  # F is scaled by 1 - γ
            learner.step(loss + ortho * orthonormality(b))
            if greed:
                self._imitate(x, a, z, (f.detach() * z).sum(-1).mean(0), greed)
            else:
                self.improve(x, a, z, cloning)
            follow(old_backward, self.backward, c)

    def _imitate(self, x: Tensor, a: Tensor, z: Tensor, q: Tensor, greed: float) -> None:
        """Clone the data's actions, weighted by advantage, and so keep to them (Cetin, Touati and Ollivier, 2025)."""
        action = self.actor(x, z).tanh()
        with torch.no_grad():
            advantage = q - (self.critic(x, action, z) * z).sum(-1).mean(0)
        weight = (greed * advantage / advantage.std()).exp().clamp(max=20)
        self.learner.step((weight[:, None] * (action - a).square()).mean())
        follow(self.target, self.critic, self.c)

    def encode(self, s: Tensor) -> Tensor:
        return project(self.backward(self.place(s)))

    def infer(self, reward: Reward) -> Tensor:
        if self.plain:  # with no strides and no noise, z comes from regression, as USFA's does
            return super().infer(reward)
        r = torch.tensor(reward(self.states.numpy())).float()
        return project((r - r.min()) @ self.encode(self.states))  # z ∝ E[r B], since B is orthonormal
