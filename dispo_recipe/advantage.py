"""One step of policy improvement, for every reward at once: the distribution for reach, and its mean for precision.

Among random actions, the best of 32 outcomes says little about the first. But the behaviour's mean outcome ψ̄(s), its
ordinary successor features, shows what each step changed:  δ = φ(s') + γ ψ̄(s') - ψ̄(s).  Regress A(s, a) on δ, and
w·A is the action's advantage under any reward w·φ.

Axes: B states, d features, A numbers in an action.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from dispo_recipe.backups import draw_windows, follow_the_data
from dispo_recipe.slow_features import FARTHEST, covariance
from features import RIDGE, Standardise, least_squares, spread
from transitions import Transitions

_GAMMA = 0.97  # shorter misses a mountain car's run-up; longer blurs what one action did
_LAMBDA = 0.8  # of TD(λ): a target follows the data for about five steps, before their noise piles up
_ERROR = 0.01  # of A for each feature, as a share of its variance; a w with cancelling terms would magnify it
_LEAST_SCALE = 0.1  # of the mean δ, or a feature that hardly changes would take over the loss
_WIDTH = 128
BATCH = 256  # half of the other nets', to keep the cost down
_ROWS = 40_000  # enough to tell a feedback of `_SLIGHT` from chance
_SLIGHT = 0.0015  # the feedback that halves the trust; a point that is steered through a maze has ten times as much
_USEFUL = 0.025  # with less trust the action would hardly move, so nothing is trained


def _trust(data: Transitions, phi: nn.Module) -> float:
    """Say how far the behaviour may be overruled, from 0 to 1.

    If it never looked at the state, any run of actions is as well covered as any other. If it steered, the data is a
    narrow track, and a steady push leaves it. So measure what the state says of an action, beyond the action before.
    """
    rows = np.flatnonzero(data.continues) + 1 if data.has_trajectories else np.arange(len(data))
    rows = np.random.default_rng(0).permutation(rows)[:_ROWS]

    def moments(actions: np.ndarray) -> Tensor:  # steering shows in an action's mean, or in its size
        a = torch.tensor(actions).double()
        both = torch.cat([a, (a - a.mean(0)).square()], 1)
        return (both - both.mean(0)) / spread(both)

    def unexplained(*inputs: Tensor) -> float:
        x = torch.cat([action.new_ones(len(rows), 1), *inputs], 1)
        error = x @ least_squares(x, action) - action
        return float(error.square().sum()) / max(len(x) - x.shape[1], 1e-9)  # each input explains a row by chance

    action = moments(data.actions[rows])
    before = [moments(data.actions[rows - 1])] if data.has_trajectories else []
    state = phi(torch.tensor(data.observations[rows])).detach().double()
    feedback = max(0, 1 - unexplained(*before, state) / (unexplained(*before) + 1e-12))
    share = 1 / (1 + (feedback / _SLIGHT) ** 2)
    return share if share >= _USEFUL else 0


def _layers(inputs: int, depth: int) -> nn.Sequential:
    sizes = [inputs] + [_WIDTH] * (depth - 1)
    return nn.Sequential(*(layer for size in sizes for layer in (nn.Linear(size, _WIDTH), nn.SiLU())))


class Targets(NamedTuple):
    f: Tensor  # (B, d) standardised features
    a: Tensor  # (B, A)
    psi_bar: Tensor  # (B, d)
    delta: Tensor  # (B, d)


class Advantage(nn.Module):
    """ψ̄(s), and an A(s, a) that is linear in a. Both are of standardised features, and times 1 - γ."""

    trust: Tensor
    refit: Tensor
    covariance: Tensor

    def __init__(self, d: int, action_size: int) -> None:
        super().__init__()
        self.standard = Standardise(torch.zeros(1, d))
        self.mean_net = nn.Sequential(_layers(d, 3), nn.Linear(_WIDTH, d))
        self.lasting = nn.Parameter(torch.zeros(d))  # a slow feature's future is much like its present
        self.state_net = _layers(d, 2)
        self.gate = nn.Linear(action_size, _WIDTH)
        self.head = nn.Linear(_WIDTH, d)
        self.register_buffer("trust", torch.tensor(0.0))
        self.register_buffer("refit", torch.eye(d))  # turns w into one that suits this model
        self.register_buffer("covariance", torch.eye(d))  # of δ

    @torch.no_grad()
    def measure(self, data: Transitions, phi: nn.Module, states: Tensor) -> None:
        self.trust.fill_(_trust(data, phi))
        x = phi(states)
        self.standard = Standardise(x)
        x = x.double()
        moments = x.T @ x / len(x)
        ridge = torch.diag(_ERROR * x.var(0) + RIDGE)
        self.refit[:] = torch.linalg.solve(moments + ridge, moments)  # regress w·φ on φ again, with that ridge
        if not data.terminals.any():  # a constant feature then tells nothing
            self.refit[x.amax(0) == x.amin(0)] = 0

    def _seen(self, phi: Tensor) -> Tensor:
        return self.standard(phi).clamp(-FARTHEST, FARTHEST)

    def _delta_scale(self) -> Tensor:
        return self.covariance.diag().sqrt().clamp(min=1e-4)

    def psi_bar(self, f: Tensor) -> Tensor:
        return self.mean_net(f) + self.lasting * f

    @torch.no_grad()
    def targets(self, data: Transitions, count: int, phi: nn.Module, encode: Callable[[Tensor], Tensor]) -> Targets:
        """Work out δ, and a TD(λ) target for ψ̄, for at least `count` rows."""
        s, a, s_next, ended, follow = draw_windows(data, count, _LAMBDA, self.trust.device)  # (windows, rows, ·)
        f = self._seen(phi(s))
        f_next = self._seen(phi(s_next))
        psi_next = self.psi_bar(f_next)
        psi_next[ended] = self.standard(f.new_zeros(f.shape[-1]))  # after a true end, φ = 0
        psi = (1 - _GAMMA) * f_next + _GAMMA * psi_next
        delta = (psi - self.psi_bar(f)).flatten(0, 1)
        psi = follow_the_data(psi, (1 - _GAMMA) * f_next, _GAMMA, follow)
        self.covariance[:] = covariance(delta.cpu())
        return Targets(f.flatten(0, 1), encode(a.flatten(0, 1)), psi.flatten(0, 1), delta)

    def loss(self, targets: Targets, rows: Tensor) -> Tensor:
        """Return the two squared errors, with each feature in units of its own δ."""
        f, a, psi_bar, delta = (x[rows] for x in targets)
        scale = self._delta_scale()
        advantage = self.head(self.state_net(f) * self.gate(a))
        mean_error = (self.psi_bar(f) - psi_bar) / scale.clamp(min=_LEAST_SCALE * scale.mean())
        return mean_error.square().mean() + (advantage - delta / scale).square().mean()

    @torch.no_grad()
    def gradient(self, phi: Tensor, w: Tensor) -> Tensor:
        """Return ∇_a w·A (B, A), over the spread of w·δ in the data. Where actions matter little, it is small."""
        w = self.refit.cpu().double() @ w * self.standard.std.cpu()
        w = (w / (w @ self.covariance.cpu().double() @ w).sqrt().clamp(min=1e-300)).to(phi)
        hidden = self.state_net(self._seen(phi)) * ((w * self._delta_scale()) @ self.head.weight)
        return hidden @ self.gate.weight
