"""One step of policy improvement, for every reward at once: the distribution for reach, and its mean for precision.

Among random actions, the best outcome says little about the first. But the behaviour's mean outcome ψ̄(s), its
ordinary successor features, shows what each step changed:  δ = φ(s') + γ ψ̄(s') - ψ̄(s).  Regress A(s, a) on δ, and
w·A is the action's advantage under any reward w·φ.

A mean sees only where chance leads, and the outcome model knows where the best path does. So the reward that is
pushed for also counts each state's best outcome: the push then gathers speed for a hill that chance never climbs.

Axes: B states, d features, A numbers in an action.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from dispo_recipe.backups import Windows, draw_windows, follow_the_data
from dispo_recipe.slow_features import FARTHEST, covariance
from dispo_system.checks import rows_that_fit
from features import RIDGE, Standardise, least_squares, spread

if TYPE_CHECKING:
    from transitions import Transitions

_HORIZON = 33  # 1 / (1 - γ); shorter misses a mountain car's run-up, and longer blurs what one action did
_HORIZONS_A_CUT = 5  # in short episodes the horizon is shorter, for the data does not show what follows a time limit
_LEAST_HORIZON = 10
_LAMBDA = 0.8  # of TD(λ): a target follows the data for about five steps, before their noise piles up
_ERROR = 0.01  # of A for each feature, as a share of its variance; a w with cancelling terms would magnify it
_LEAST_SCALE = 0.1  # of the mean δ, or a feature that hardly changes would take over the loss
_RARE = 0.005  # the share of the data at either end of a column, which is too little to learn from
_WIDTH = 128
_BATCH = 256  # fewer than the other nets', to keep the cost down
_REFRESH = 25  # updates for each round of targets; δ is a small difference, and soon goes stale
HASTE = 2  # times the other nets' learning rate; at theirs, a net this small is still coarse when training ends
_ROWS = 40_000  # enough to tell a feedback of `_SLIGHT` from chance
_SLIGHT = 0.0015  # the most feedback in aimless data; a point that is steered through a maze has ten times as much
_BEYOND_CHANCE = 3.5  # spreads that count as none; a short cartpole recording has 3, and a point steered on a line 5
_FARSIGHT = 0.5  # the size of v against that of w; at 1, its errors topple a hopper that need only stand
_PROBES = 1000  # states on which each column's part in a task is measured
_IDLE = 0.02  # the share of a value's variation that the ignored columns may hold together
_MINOR = 0.25  # of the most that a column changes the push; a heading hardly changes a value, but is not ignored


def _is_aimless(data: Transitions, phi: nn.Module) -> bool:
    """Say whether the behaviour may be overruled.

    If it never looked at the state, any run of actions is as well covered as any other. If it steered, the data is a
    narrow track, and a steady push leaves it. So measure what the state says of an action, beyond the action before.
    """
    rows = np.flatnonzero(data.continues) + 1 if data.has_trajectories else np.arange(len(data))
    rows = np.random.default_rng(0).permutation(rows)[: rows_that_fit(_ROWS, data.observations.shape[1])]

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
    feedback = 1 - unexplained(*before, state) / (unexplained(*before) + 1e-12)
    chance = (2 * state.shape[1]) ** 0.5 / len(rows)  # the spread of the feedback in data that has none
    return feedback <= max(_SLIGHT, _BEYOND_CHANCE * chance)


def _discount(data: Transitions) -> float:
    cuts = int((~data.continues & ~data.terminals).sum())
    horizon = len(data) / max(cuts, 1) / _HORIZONS_A_CUT if data.has_trajectories else _HORIZON
    return 1 - 1 / float(np.clip(horizon, _LEAST_HORIZON, _HORIZON))


class Advantage(nn.Module):
    """ψ̄(s), and an A(s, a) that is linear in a. Both are of standardised features f, and times 1 - γ."""

    aimless: Tensor
    gamma: Tensor
    known: Tensor
    refit: Tensor
    covariance: Tensor

    def __init__(self, S: int, d: int, action_size: int) -> None:
        super().__init__()
        self.standard = Standardise(torch.zeros(1, d))
        layers = ((nn.Linear(size, _WIDTH), nn.SiLU()) for size in (d, _WIDTH, _WIDTH))
        self.body = nn.Sequential(*chain(*layers))
        self.mean_head = nn.Linear(_WIDTH, d)
        self.lasting = nn.Parameter(torch.zeros(d))  # a slow feature's future is much like its present
        self.usual_action = nn.Linear(_WIDTH, action_size)
        self.gate = nn.Linear(action_size, _WIDTH, bias=False)
        self.head = nn.Linear(_WIDTH, d, bias=False)
        self.register_buffer("aimless", torch.tensor(False))
        self.register_buffer("gamma", torch.tensor(0.0))
        self.register_buffer("known", torch.zeros(2, S))  # the range of each column that the net has learnt
        self.register_buffer("refit", torch.eye(d))  # turns w into one that suits this model
        self.register_buffer("covariance", torch.eye(d))  # of δ

    @torch.no_grad()
    def measure(self, data: Transitions, phi: nn.Module, states: Tensor) -> None:
        self.aimless.fill_(_is_aimless(data, phi))
        if not self.aimless:  # the net is then neither trained nor asked
            return
        self.gamma.fill_(_discount(data))
        self.known[:] = states.quantile(torch.tensor([_RARE, 1 - _RARE]), 0)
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

    def forward(self, f: Tensor, a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ψ̄(s), A(s, a), and how a differs from the usual action in s, whose advantage is 0."""
        h = self.body(f)
        psi_bar = self.mean_head(h) + self.lasting * f
        unusual = a - self.usual_action(h)
        advantage = self.head(h * self.gate(unusual.detach())) * self._delta_scale()
        return psi_bar, advantage, unusual

    def _predict(self, phi: nn.Module, s: Tensor, a: Tensor) -> Tensor:
        """Stack f, ψ̄(s) and A(s, a), (..., S) -> (..., 3, d)."""
        f = self._seen(phi(s))
        psi_bar, advantage, _ = self(f, a)
        return torch.stack([f, psi_bar, advantage], -2)

    @torch.no_grad()
    def _targets(self, windows: Windows, a: Tensor, phi: nn.Module) -> list[Tensor]:
        """Return rows of f, a, δ, and a TD(λ) target for ψ̄."""
        gamma = self.gamma
        predict = partial(self._predict, phi)
        now = predict(windows.s.flatten(0, 1), a.flatten(0, 1)).unflatten(0, a.shape[:2])  # (windows, rows, 3, d)
        after = now.roll(-1, 1)  # s' is mostly the next row's s, which saves predicting it again
        apart = ~windows.follow
        after[apart] = predict(windows.s_next[apart], a[apart])
        f, psi_bar, advantage = now.unbind(-2)
        f_next, psi_next, _ = after.unbind(-2)
        psi_next[windows.ended] = self.standard(f.new_zeros(f.shape[-1]))  # after a true end, φ = 0
        delta = (1 - gamma) * f_next + gamma * psi_next - psi_bar
        term = (1 - gamma) * f_next - advantage  # A is 0 on average, so taking it off removes only the actions' luck
        target = follow_the_data(term + gamma * psi_next, term, gamma, windows.follow)
        return [x.flatten(0, 1) for x in (f, a, delta, target)]

    def losses(self, data: Transitions, phi: nn.Module, encode: Callable[[Tensor], Tensor]) -> Iterator[Tensor]:
        """Yield the loss of one batch after another, with each feature in units of its own δ."""
        while True:
            windows = draw_windows(data, _REFRESH * _BATCH, _LAMBDA, self.gamma.device)
            actions = encode(windows.a.flatten(0, 1)).unflatten(0, windows.a.shape[:2])
            f, a, delta, target = self._targets(windows, actions, phi)
            self.covariance[:] = covariance(delta.cpu())
            scale = self._delta_scale()
            for rows in torch.randperm(len(f)).split(_BATCH)[:_REFRESH]:
                psi_bar, advantage, unusual = self(f[rows], a[rows])
                mean_error = (psi_bar - target[rows]) / scale.clamp(min=_LEAST_SCALE * scale.mean())
                advantage_error = (advantage - delta[rows]) / scale
                yield mean_error.square().mean() + advantage_error.square().mean() + unusual.square().mean()

    def tame(self, w: Tensor) -> Tensor:
        """Return nearly the same reward without cancelling terms, which would magnify a net's errors."""
        return self.refit.cpu().double() @ w

    def _on_f(self, w: Tensor) -> Tensor:
        """Carry weights on φ over to f."""
        return self.tame(w) * self.standard.std.cpu()

    def _covary(self, w: Tensor, v: Tensor) -> Tensor:
        """Return the covariance of w·δ and v·δ in the data."""
        return self._on_f(w) @ self.covariance.cpu().double() @ self._on_f(v)

    def _unit(self, w: Tensor) -> Tensor:
        return w / self._covary(w, w).clamp(min=1e-300).sqrt()

    def aim(self, w: Tensor, x: Tensor, best: Tensor) -> Tensor:
        """Return w plus a share of v, where v·φ(s) ≈ max w·ψ, given features x (N, d) and that `best` (N,).

        v is fitted to each half of the states, and counts only as far as the two fits agree.
        """
        one, other = (self._unit(least_squares(*half)) for half in zip(x.chunk(2), best.chunk(2), strict=True))
        agreement = self._covary(one, other).clamp(min=0)
        return self._unit(w) + _FARSIGHT * agreement * self._unit(one + other)

    def _of_task(self, s: Tensor, phi: nn.Module, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return w·ψ̄ (B,) and ∇_a w·A (B, A), both over the spread of w·δ in the data."""
        w = self._on_f(self._unit(w)).to(s)
        f = self._seen(phi(s.clamp(*self.known)))  # beyond the data, act as at its edge
        h = self.body(f)
        value = (self.mean_head(h) + self.lasting * f) @ w
        return value, (h * ((w * self._delta_scale()) @ self.head.weight)) @ self.gate.weight

    @torch.no_grad()
    def gradient(self, s: Tensor, phi: nn.Module, w: Tensor) -> Tensor:
        """Return ∇_a w·A (B, A). Where actions matter little, it is small."""
        return self._of_task(s, phi, w)[1]

    @torch.no_grad()
    def ignored(self, states: Tensor, phi: nn.Module, w: Tensor) -> Tensor:
        """Mark the columns (S,) that a task hardly depends on, by holding each in turn at its mean.

        What the net makes of them is mostly error, and a steady push adds that up until the agent drifts off the data.
        """
        S = states.shape[1]
        s = states[: rows_that_fit(_PROBES, S * S)]
        value, gradient = self._of_task(s, phi, w)
        held = [self._of_task(s.where(others, s.mean(0)), phi, w) for others in ~torch.eye(S).to(s).bool()]
        on_value = torch.stack([(v - value).square().mean() for v, _ in held])
        on_gradient = torch.stack([(g - gradient).square().mean() for _, g in held])
        with_all_lesser = (on_value <= on_value[:, None]).float() @ on_value
        return (with_all_lesser < _IDLE * on_value.sum()) & (on_gradient < _MINOR * on_gradient.max())
