"""MOPO and COMBO: only the dynamics transfer, and each task trains soft actor-critic in short rollouts."""

import copy
import math
from collections import deque

import torch
from torch import Tensor
from tqdm import trange

from dispo import Config
from domains.batch import Policy
from domains.task import Reward
from experiments.baselines import parts
from experiments.baselines.dynamics import Dynamics
from transitions import Transitions

ROLLOUT, STARTS, EVERY = 5, 4000, 250  # steps of a rollout, rollouts in a round, and updates between rounds


class ModelBased:
    real: float  # the share of a batch that comes from the data

    def __init__(self, data: Transitions, c: Config, caution: float, dynamics_steps: int) -> None:
        """`caution` weighs each method's pessimism. Rewards are brought to unit spread."""
        self.data, self.c, self.caution = data, c, caution
        self.states = parts.seeded_sample(data, c)
        self.phi, self.see = parts.dispo_features(self.states, c), parts.Sight(self.states, c)
        self.dynamics = Dynamics(data, c, self.see, dynamics_steps)

    def critic_loss(self, x: Tensor, a: Tensor, r: Tensor, x_next: Tensor, doubt: Tensor) -> Tensor:
        """Score a batch whose real rows come first."""
        raise NotImplementedError

    def q(self, x: Tensor, a: Tensor, target: bool = False) -> Tensor:  # (2, ...)
        """The nets give (1 - γ) Q, which has the size of a reward."""
        return (self.target if target else self.critic)(x, a)[..., 0] / (1 - self.c.gamma)

    def sample(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return a ~ π(· | s), a Gaussian squashed by tanh, and log π(a | s)."""
        mean, log_std = self.actor(x).chunk(2, -1)
        noise, log_std = torch.randn_like(mean), log_std.clamp(-5, 2)
        a = (mean + log_std.exp() * noise).tanh()
        return a, (-(noise.square() + math.log(2 * math.pi)) / 2 - log_std - (1 - a.square() + 1e-6).log()).sum(-1)

    @torch.no_grad()
    def imagine(self) -> list[Tensor]:
        """Return (s, a, s', doubt) for the policy's rollouts from recorded states."""
        s, rows = parts.draw(self.data, STARTS)[0], []
        for _ in range(ROLLOUT):
            a = self.sample(self.see(s))[0]
            rows.append((s, a, *self.dynamics.step(s, a)))
            s = rows[-1][2]
        return [torch.cat(column) for column in zip(*rows, strict=True)]

    def adapt(self, reward: Reward) -> Policy:
        c, A, n = self.c, self.data.actions.shape[1], round(self.real * self.c.batch)
        torch.manual_seed(c.seed)
        w = parts.reward_weights(self.phi, self.states, reward)  # the reward model
        spread, mean = torch.std_mean(self.phi(self.states) @ w)
        self.critic, self.actor = parts.Twins(self.see.size + A, 1, c), parts.Net(self.see.size, 2 * A, c)
        self.target, self.alpha, actor = copy.deepcopy(self.critic), 0.1, self.actor
        critics, actors, rounds = parts.Learner(c, self.critic), parts.Learner(c, actor), deque[list[Tensor]](maxlen=5)
        for step in trange(c.steps, desc=type(self).__name__, disable=None):
            if step % EVERY == 0:
                rounds.append(self.imagine())
                imagined = [torch.cat(column) for column in zip(*rounds, strict=True)]
            rows, real = torch.randint(len(imagined[0]), (c.batch - n,)), (*parts.draw(self.data, n), torch.zeros(n))
            s, a, s_next, doubt = (torch.cat([one, other[rows]]) for one, other in zip(real, imagined, strict=True))
            x, r = self.see(s), (self.phi(s_next) @ w - mean) / spread
            critics.step(self.critic_loss(x, a, r, self.see(s_next), doubt))
            action, log_pi = self.sample(x)
            actors.step((self.alpha * log_pi - self.q(x, action).amin(0)).mean())
            self.alpha *= math.exp(0.003 * math.tanh(log_pi.mean().item() - A))  # towards an entropy of -A
            parts.follow(self.target, self.critic, c)
        return parts.as_policy(lambda s: actor(self.see(s))[:, :A].tanh())


class MOPO(ModelBased):
    """Yu et al., 2020: pay less where the model is unsure."""

    real = 0.05

    def critic_loss(self, x: Tensor, a: Tensor, r: Tensor, x_next: Tensor, doubt: Tensor) -> Tensor:
        with torch.no_grad():
            a_next, log_pi = self.sample(x_next)
            onward = self.q(x_next, a_next, target=True).amin(0) - min(self.alpha, 1) * log_pi
        return (self.q(x, a) - (r - self.caution * doubt + self.c.gamma * onward)).square().mean()


class COMBO(ModelBased):
    """Yu et al., 2021: lower the Q-values of imagined actions, and raise those of recorded ones."""

    real = 0.5

    def critic_loss(self, x: Tensor, a: Tensor, r: Tensor, x_next: Tensor, doubt: Tensor) -> Tensor:
        with torch.no_grad():
            (a_now, log_now), (a_next, log_next) = self.sample(x), self.sample(x_next)
            onward = self.q(x_next, a_next, target=True).amin(0)
        # A soft maximum of Q by importance sampling, from one action each of π(· | s), π(· | s') and the uniform box.
        log_density = torch.stack([log_now, log_next, torch.full_like(r, -a.shape[1] * math.log(2))])
        q = self.q(x.expand(4, -1, -1), torch.stack([a, a_now, a_next, 2 * torch.rand_like(a) - 1]))  # (2, 4, B)
        gap = (q[:, 1:] - log_density).logsumexp(1).mean() - q[:, 0, : round(self.real * len(a))].mean()
        return (q[:, 0] - (r + self.c.gamma * onward)).square().mean() + self.caution * gap
