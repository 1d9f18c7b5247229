"""USFA, and what FB shares with it: a policy π(s, z) for every task vector z, and its successor features F(s, a, z).

F(s, a, z)·z is the Q-value of task z. Unlike DiSPO's, these features belong to a policy, so training has to guess
the tasks, and it asks F about actions that the data never took.
"""

import copy

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import trange

from dispo import Config
from domains.batch import Policy
from domains.task import Reward
from experiments.baselines import parts
from experiments.baselines.parts import Learner, Net, Sight, Twins
from transitions import Transitions


def project(z: Tensor) -> Tensor:
    """Put task vectors on the sphere of radius √d."""
    return F.normalize(z, dim=-1) * z.shape[-1] ** 0.5


def noisy(u: Tensor) -> Tensor:
    """Return the action tanh(u), with clipped noise. Gradients pass through the clamp to the box."""
    a = u.tanh() + (0.2 * torch.randn_like(u)).clamp(-0.3, 0.3)
    return a + (a.clamp(-1, 1) - a).detach()


class Successor:
    def __init__(self, states: Tensor, A: int, d: int, c: Config, depth: int = 2) -> None:
        self.states, self.c, self.see = states, c, Sight(states, c)
        self.A, self.noise = A, 0.0  # how many of the actor's outputs are taken, and with what noise
        self.critic, self.actor = Twins(self.see.size + A + d, d, c), Net(self.see.size + d, A, c, depth)
        self.target, self.learner = copy.deepcopy(self.critic), Learner(c, self.actor)

    def encode(self, s: Tensor) -> Tensor:
        """Return the features (B, d) in which a reward is linear."""
        raise NotImplementedError

    def tasks(self, features: Tensor, to_goals: float = 0.5) -> Tensor:
        """Draw a z for each row: a share of them to reach another row's state, and the rest at random."""
        goals = features.detach()[torch.randperm(len(features))]
        return project(torch.where(torch.rand(len(goals), 1) < to_goals, goals, torch.randn_like(goals)))

    def improve(self, x: Tensor, a: Tensor, z: Tensor, cloning: float = 0) -> None:
        """Raise Q = F·z at the actor's action, less `cloning` times its squared distance from the data's."""
        action = noisy(u := self.actor(x, z))
        q = (self.critic(x, action, z) * z).sum(-1).amin(0)
        saturation = 0.01 * (u.abs() - 1.5).relu().square().mean()  # far out on tanh, a wrong action stays wrong
        self.learner.step(-q.mean() / q.abs().mean().detach() + cloning * F.mse_loss(action, a) + saturation)
        parts.follow(self.target, self.critic, self.c)

    def infer(self, reward: Reward) -> Tensor:
        """Regress as DiSPO does, and drop the constant. A ridge keeps z out of directions in which nothing varies."""
        w = parts.reward_weights(lambda s: F.pad(self.encode(s), (1, 0), value=1), self.states, reward, ridge=0.03)
        return project(w[1:])

    @torch.no_grad()
    def adapt(self, reward: Reward) -> Policy:
        z = self.infer(reward)
        return parts.as_policy(lambda s: self.actor(self.see(s), z.expand(len(s), -1))[:, : self.A].tanh(), self.noise)


class USFA(Successor):
    """Universal successor features (Borsa et al., 2019): F(s, a, z) = φ(s') + γ F(s', π(s', z), z), for a set φ."""

    def __init__(self, data: Transitions, c: Config) -> None:
        states = parts.seeded_sample(data, c)
        self.phi = parts.dispo_features(states, c)
        self.mean = self.phi(states).mean(0)
        super().__init__(states, data.actions.shape[1], len(self.mean) - 1, c)
        learner = Learner(c, self.critic)
        for _ in trange(c.steps, desc="USFA", disable=None):
            s, a, s_next = parts.draw(data, c.batch)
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
