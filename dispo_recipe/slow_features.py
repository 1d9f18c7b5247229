"""Slow feature analysis (Wiskott and Sejnowski, 2002) of random Fourier features: φ finds the position by itself.

Axes: N states, S numbers in a state, d features.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from dispo_recipe import columns
from dispo_system.checks import rows_that_fit
from features import Standardise, spread

if TYPE_CHECKING:
    from transitions import Transitions

Futures = tuple[Tensor, Tensor, Tensor]  # states (N, S), their successors, and states some time later

FARTHEST = 10  # standard deviations that a net is shown; one nudge of a column that hardly moved would swamp the rest
_FUTURES = 30_000  # some eighty for each wave, so that slowness is not found by chance
_LATER = 0.99  # "later" is about 100 steps on, far longer than a gait
_WAVES = 384  # that the slow features are mixed from; the cost of φ grows with them
_SHARPEST = 7  # radians to a standard deviation: fine enough to tell the two sides of a large maze's wall apart
_JITTER = 1e-3  # many waves are all but alike, and their differences would pass for slow
_PLAIN = 48  # waves that the outcome model also sees unmixed, from which it learns sooner where a wall ends
_QUICK = 0.02  # a column with less weight than this, such as an ant's joint, is a quick one
_QUICK_SHARE = 0.5  # of the short block: all the quick columns together count for half a slow one
_SIZE_POWER = 0.25  # a column's features are weight^¼ large, and the outcome model spends its effort on large ones
_LEAST_WEIGHT = 1e-4  # so that no feature is under a tenth of the largest, and a reward can still speak of it
_SWITCH = 5  # how strongly a switch is shown: one column must outweigh all the waves


def draw_futures(data: Transitions, count: int, gamma: float) -> Futures:
    """Draw states (count, S), each with its successor and with a state about 1 / (1 - γ) steps on in its episode."""
    rows = torch.randint(len(data), (count,))
    if data.has_trajectories:
        last_rows = torch.tensor(~data.continues).nonzero()[:, 0]
        last = last_rows[torch.searchsorted(last_rows, rows)]
        wait = torch.empty(count).geometric_(1 - gamma).long() - 1
        later = (rows + wait).minimum(last)
    else:  # in the long run a state leads to any other
        later = torch.randint(len(data), (count,))
    s = torch.tensor(data.observations[rows.numpy()])
    s_next = torch.tensor(data.next_observations[rows.numpy()])
    s_later = torch.tensor(data.next_observations[later.numpy()])
    return s, s_next, s_later


def covariance(x: Tensor) -> Tensor:
    x = x - x.mean(0)
    return (x.T @ x).double() / len(x)


def slowest(f: Tensor, f_next: Tensor, f_later: Tensor) -> Tensor:
    """Return combinations v of the signals f (N, n), as columns, by falling Var(v·(f_later - f)) / Var(v·(f_next - f)).

    That ratio is large for a position, whose steps add up, and about 1 for a gait or for noise, whose steps cancel.
    Its maxima solve  far v = μ near v.  Each is scaled so that one step has unit size.
    """
    far = covariance(f_later - f)
    near = covariance(f_next - f)
    near += (_JITTER * near.diag().mean() + 1e-12) * torch.eye(len(near))
    size, axes = torch.linalg.eigh(near)
    whiten = axes / size.sqrt()  # after this change of axes, near = I
    _, v = torch.linalg.eigh(whiten.T @ far @ whiten)
    v = (whiten @ v).flip(1).float()
    return torch.where(v.sum(0) < 0, -v, v)  # the sign would be the linear algebra library's choice


class SlowFeatures(nn.Module):
    """φ(s) = [1, u(s), z, cos z]: the `size` slowest combinations u of many random waves, and two terms a column.

    Waves that differ on the two sides of a wall change slowly, for no step crosses it. So u bends round walls, and
    |u(s) - u(s')| grows with the way from s to s'. The other terms let a reward speak of any column.
    """

    weight: Tensor
    controlled: Tensor
    shown: Tensor
    omega: Tensor
    phase: Tensor
    mix: Tensor
    offset: Tensor
    mode_std: Tensor
    reach: Tensor

    def __init__(self, states: Tensor, size: int = 24) -> None:
        super().__init__()
        S = states.shape[1]
        waves = max(_WAVES, 2 * size)
        self.z = Standardise(states)
        self.register_buffer("weight", torch.ones(S))  # of a column: 1 for the slowest, and near 0 for a quick one
        self.register_buffer("controlled", torch.ones(S, dtype=torch.bool))
        self.register_buffer("shown", torch.ones(S))  # how strongly the outcome model sees each column
        self.register_buffer("omega", torch.zeros(S, waves))
        self.register_buffer("phase", 2 * math.pi * torch.rand(waves))
        self.register_buffer("mix", torch.zeros(waves, size))
        self.register_buffer("offset", torch.zeros(size))
        self.register_buffer("mode_std", torch.ones(size))
        self.register_buffer("reach", torch.tensor(1.0))  # how far u usually gets within the horizon

    def find(self, data: Transitions, focus: tuple[int, ...], length_scale: float, gamma: float) -> None:
        """Let the data say which columns matter, which waves are slow, and how far u gets in 1 / (1 - γ) steps."""
        count = rows_that_fit(_FUTURES, len(self.weight))
        futures = draw_futures(data, count, _LATER)
        self.weigh_columns(futures, torch.tensor(columns.controlled(data)), focus)
        self.mix_waves(futures, length_scale)
        u, u_next, u_later = map(self.modes, draw_futures(data, count, gamma))
        step, far = ((x - u).square().sum(1).mean().sqrt() for x in (u_next, u_later))
        self.reach.fill_(min(far, step / (1 - gamma)) + 1e-12)  # shuffled rows show only the step

    def weigh_columns(self, futures: Futures, controlled: Tensor, focus: tuple[int, ...], pace: float = 1) -> None:
        """Weigh each column by the ratio that `slowest` maximises, unless a `focus` says which ones matter."""
        z, z_next, z_later = map(self.z, futures)
        ratio = controlled * (z_later - z).var(0) / ((z_next - z).square().mean(0) + 1e-12)
        self.controlled[:] = controlled
        if focus:
            ratio[:] = 0
            ratio[list(focus)] = 1
            self.controlled[list(focus)] = True
        self.weight[:] = (ratio + 1e-12) / (ratio.max() + 1e-12)
        self._show(pace, False)

    def _show(self, pace: float, switches: Tensor | bool) -> None:
        """Smooth actions cannot turn a velocity at once, so at a low `pace` the outcome model sees more of it."""
        shown = self.weight**pace
        shown = shown * (shown > _QUICK)  # training would turn a faint column up again, so it is hidden outright
        self.shown[:] = torch.where(torch.as_tensor(switches), _SWITCH, shown)

    def choose_view(self, data: Transitions, pace: float) -> None:
        self._show(pace, torch.tensor(columns.switches(data, self.controlled.numpy())))

    def mix_waves(self, futures: Futures, length_scale: float) -> None:
        """Draw waves across two columns each, mostly slow ones, and find their slowest combinations."""
        S, waves = self.omega.shape
        pairs = torch.multinomial(self.weight.expand(waves, S), min(S, 2))  # (waves, 2)
        across = torch.zeros(waves, S).scatter(1, pairs, 1.0).T * (self.weight[:, None] > 1e-6)
        finest = _SHARPEST / length_scale
        sharpness = finest * torch.rand(waves).sqrt() * 2 ** -torch.rand(waves)  # broad ones and fine ones
        self.omega[:] = across * torch.randn(S, waves) * sharpness

        f, f_next, f_later = (self.waves(self.z(s)) for s in futures)
        mix = slowest(f, f_next, f_later)[:, : len(self.offset)]
        if len(self.offset):
            self.mix[:] = mix / spread(f @ mix).max()
            self.offset[:] = f.mean(0) @ self.mix
            self.mode_std[:] = spread(f @ self.mix)
            self.reach.fill_(((f_later - f) @ self.mix).square().sum(1).mean().sqrt() + 1e-12)

    def step_weights(self) -> Tensor:
        """Return how much each column (S,) counts in the short block. The quick ones share a fixed weight."""
        quick = self.controlled & (self.weight < _QUICK)
        return torch.where(quick, self.weight.clamp(min=_QUICK_SHARE / quick.sum().clamp(min=1)), self.weight)

    def waves(self, z: Tensor, count: int | None = None) -> Tensor:
        return (z @ self.omega[:, :count]).add_(self.phase[:count]).cos_()

    def modes(self, s: Tensor) -> Tensor:
        """Return u(s), (..., S) -> (..., size)."""
        return self.waves(self.z(s)) @ self.mix - self.offset

    def forward(self, s: Tensor) -> Tensor:  # (..., S) -> (..., d)
        z = self.z(s)
        size = self.weight.clamp(min=_LEAST_WEIGHT) ** _SIZE_POWER
        return torch.cat([torch.ones_like(z[..., :1]), self.modes(s), size * z, size * z.cos()], -1)

    def place(self, s: Tensor, blur: float = 0) -> Tensor:
        """Return the slow part of a state. Training blurs it, or it would name the one trajectory that passed there."""
        z = self.z(s)
        plain = self.waves(self.weight * z, _PLAIN)
        where = torch.cat([self.modes(s) / self.mode_std, plain], -1)
        seen = self.shown * z.clamp(-FARTHEST, FARTHEST)
        if blur:
            where += blur * torch.randn_like(where)
            seen += blur * (1 - self.shown).relu() * torch.randn_like(seen)
        return torch.cat([where, seen], -1)
