"""Looking ahead: value iteration in which each move is an outcome.

The best of a few outcomes is only as good as the behaviour at its luckiest, so it never strings a long plan together.
But an outcome at a short discount β is a move. It pays w·ψ, and leaves the agent at the states whose φ it sums.
With k = (γ - β) / (γ (1 - β)), the value at the longer discount γ obeys

    V(s) = max over ψ of  (1 - k) w·ψ + k V(where ψ leads).

V is kept as a table on some landmark states, where it can neither overshoot nor leak through a wall.
Outcomes and values are averages here, that is, sums times 1 - β or 1 - γ.

Axes: N landmarks, n outcomes drawn for each, m landmarks that one outcome leads to, d features.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_SPACINGS = 4  # that a move covers, from landmark to landmark; a shorter one is lost in the table's coarseness
_FEWEST_STEPS = 5  # of a move; a shorter one is mostly the noise of single actions
_NEAREST = 8  # landmarks that an outcome leads to; with fewer, a lonely landmark leads only to itself
_HORIZONS = 5  # that value iteration runs for, which leaves an error of e⁻⁵
_MOST_SWEEPS = 2500  # so that a γ of nearly 1 still takes little time
_FLAT = 0.1  # of the usual gap between a state's outcomes; smaller gaps are mostly noise, and are not magnified
_A_REGION = 32  # landmarks. Each region gets weights of its own; one set for all would leak value through a door
_OVERLAP = 4  # regions whose weights a landmark helps to fit
_ELSEWHERE = 3e-4  # what other landmarks count for: it keeps weights sane beyond the region, and more blurs them in it
_RIDGE = 1e-4  # of the feature that moves change most; with less, a poorly trained model's weights are noise
_TASKS = 32  # whose answers are remembered


def short_discount(landmarks: Tensor, phi: Tensor, phi_next: Tensor) -> float:
    """Return the β whose moves are long enough to pass a few landmarks, however finely time was recorded."""
    spacing = (phi[:, None] - landmarks[_nearest(phi, landmarks, _NEAREST)]).norm(dim=-1).mean()
    step = (phi_next - phi).norm(dim=-1).mean()
    steps = round(float(_SPACINGS * spacing / step)) if step else 0
    return 1 - 1 / max(steps, _FEWEST_STEPS)


def spread_out(x: Tensor, count: int) -> Tensor:
    """Choose `count` rows of x (N, d). Half are as they come, and each further one is the farthest from those so far.

    The first half follows the data. The second fills its holes, such as the ways between the places where it rests.
    """
    count = min(count, len(x))
    chosen = list(range(math.ceil(count / 2)))
    gap = torch.cdist(x, x[chosen]).amin(1).square()
    gap[chosen] = -1
    size = x.square().sum(1)
    while len(chosen) < count:
        i = int(gap.argmax())
        chosen.append(i)
        gap = gap.minimum(size - 2 * (x @ x[i]) + size[i])  # |x - x_i|²
        gap[i] = -1
    return torch.tensor(chosen)


class Landmarks:
    """Some of the data's states. All the others are within `reach` of one, so a state farther off has left the data."""

    def __init__(self, s: Tensor, where: Tensor, count: int) -> None:
        """Choose among states s (N, S), by the features `where` (N, d) that say how far apart they are."""
        rows = spread_out(where, count)
        self.states = s[rows]
        self.where = where[rows]
        self.reach = torch.cdist(where, self.where).amin(1).max()

    def way_back(self, s: Tensor, where: Tensor) -> Tensor:
        """Return the step (B, S) from each state to the edge of the data. It is zero inside."""
        distance, nearest = torch.cdist(where, self.where).min(1)
        beyond = (distance - self.reach).relu() / (distance + 1e-12)
        return beyond[:, None].to(s) * (self.states[nearest].to(s) - s)


class Moves(NamedTuple):
    psi: np.ndarray  # (..., d)
    to: np.ndarray  # (..., m): the landmarks that each leads to
    share: np.ndarray  # (..., m): and with what weight; it sums to less than 1 if the episode may end

    def mean(self, table: np.ndarray) -> np.ndarray:
        """Average a table (N,) or (N, d) over where each move leads."""
        if table.ndim == 1:
            return np.einsum("...m,...m", self.share, table.take(self.to))
        return np.stack([np.einsum("...m,...md", self.share[i], table[self.to[i]]) for i in range(len(self.to))])


class Survey:
    """A few outcomes from each landmark. It knows no reward, so one survey serves every task."""

    def __init__(self, phi: Tensor, terminal: Tensor, psi: Tensor, beta: float) -> None:
        """Take the landmarks' φ (N, d), which are `terminal` (N,), and their outcomes (N, n, d), or the first part."""
        self.phi = phi.double().numpy()
        self.terminal = terminal.numpy()
        self.beta = beta
        self.counts_steps = bool((phi[:, 0] == 1).all())  # a constant feature's outcome says how long a path lives

        # An outcome averages φ along a path, which fades the quick features. So fade a state's features alike.
        x = phi[:, : psi.shape[-1]]
        self.centre = x[~terminal].mean(0)
        unusual = x[~terminal] - self.centre
        reached = self._place(psi[~terminal]).mean(1) - self.centre
        self.kept = ((unusual * reached).sum(0) / (unusual.square().sum(0) + 1e-12)).clamp(0, 1)  # a regression's slope
        self.places = self._fade(x)
        self.moves = self.as_moves(psi)

    def _fade(self, phi: Tensor) -> Tensor:
        return self.centre + self.kept * (phi - self.centre)

    def _lived(self, psi: Tensor) -> Tensor:
        """Return 1 - β^(T + 1) for a path that terminates at step T, (..., d) -> (..., 1)."""
        return psi[..., :1].clamp(1 - self.beta, 1) if self.counts_steps else torch.ones_like(psi[..., :1])

    def _place(self, psi: Tensor) -> Tensor:
        """Return a path's mean φ while it lasts."""
        return psi / self._lived(psi)

    def _nearest_of(self, kind: np.ndarray, place: Tensor, count: int) -> np.ndarray:
        return np.flatnonzero(kind)[_nearest(place, self.places[kind], count)]

    def as_moves(self, psi: Tensor) -> Moves:
        """Say where outcomes lead: to the nearest landmarks while they go on, and to the nearest terminal one."""
        place = self._place(psi)
        ends = ((1 - self._lived(psi)) / self.beta).clamp(max=1).double().numpy()  # β^T
        to = self._nearest_of(~self.terminal, place, _NEAREST)
        share = np.broadcast_to((1 - ends) / to.shape[-1], to.shape)
        outcome = psi.double().numpy()
        if self.terminal.any():
            last = self._nearest_of(self.terminal, place, 1)
            last_share = (1 - self.beta) * ends
            to = np.concatenate([to, last], -1)
            share = np.concatenate([share, last_share], -1)
            last_features = self.phi[:, psi.shape[-1] :][last[..., 0]]  # those that only a terminal state has
            outcome = np.concatenate([outcome, last_share * last_features], -1)
        return Moves(outcome, to, np.ascontiguousarray(share))

    def region(self, phi: Tensor, count: int = 1) -> np.ndarray:
        """Return the regions (B, count) that states are nearest to. Some landmarks serve as their centres."""
        return _nearest(self._fade(phi), self.places[::_A_REGION], count)

    def k(self, gamma: float) -> float:
        """Return the share of a value that lies beyond the first move."""
        return (gamma - self.beta) / (gamma * (1 - self.beta))

    def values(self, w: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray]:
        """Return V (N,), and the worth Q (N, n) of each landmark's outcomes, now and later."""
        k = self.k(gamma)
        paid = self.moves.psi @ w  # (N, n)
        at_the_end = (1 - gamma) * self.phi @ w
        V = paid.max(1)
        sweeps = min(round(_HORIZONS / (1 - k)), _MOST_SWEEPS)
        for _ in range(sweeps):
            Q = (1 - k) * paid + k * self.moves.mean(V)
            V = np.where(self.terminal, at_the_end, Q.max(1))
        return V, Q


def _nearest(x: Tensor, among: Tensor, count: int) -> np.ndarray:
    """Return the rows of `among` (N, d) that are nearest to each x, (..., d) -> (..., count)."""
    count = min(count, len(among))
    parts = [torch.cdist(part, among).topk(count, largest=False).indices for part in x.flatten(0, -2).split(512)]
    return torch.cat(parts).view(*x.shape[:-1], count).numpy()


@lru_cache(_TASKS)
def weights(survey: Survey, w: tuple[float, ...], gamma: float) -> Tensor:
    """Return weights u (regions, d) such that, in each region, u·ψ ranks outcomes as the table does.

    Only the gaps between one landmark's outcomes matter, so u is regressed on those. They are scaled alike, or a
    cliff would leave no attention for a gentle slope.
    """
    _, y = survey.values(np.array(w), gamma)  # (N, n)
    x = survey.moves.psi[..., : survey.places.shape[1]]  # (N, n, d)
    y = y - y.mean(1, keepdims=True)
    x = (x - x.mean(1, keepdims=True)) * ~survey.terminal[:, None, None]  # no move is made from those
    gap = y.std(1, keepdims=True)
    y = y / (gap + _FLAT * gap.mean() + 1e-300)

    def moments(rows: Any) -> np.ndarray:  # XᵀX, with Xᵀy as one more column
        X = x[rows].reshape(-1, x.shape[-1])
        return np.c_[X.T @ X, X.T @ y[rows].ravel()]

    regions = survey.region(torch.tensor(survey.phi[:, : x.shape[-1]]).float(), _OVERLAP)
    everywhere = moments(slice(None))
    ridge = (_RIDGE * everywhere.diagonal().max() + 1e-12) * np.eye(*everywhere.shape)
    u = []
    for region in range(len(x[::_A_REGION])):
        sums = moments((regions == region).any(1)) + _ELSEWHERE * everywhere + ridge
        u.append(np.linalg.solve(sums[:, :-1], sums[:, -1]))
    return torch.tensor(np.array(u))


@lru_cache(_TASKS)
def long_outcomes(survey: Survey, w: tuple[float, ...], gamma: float) -> np.ndarray:
    """Return each landmark's outcome (N, d) at the discount γ, if every move is the best. Its product with w is V."""
    k = survey.k(gamma)
    best = survey.values(np.array(w), gamma)[1].argmax(1)
    move = Moves(*(x[np.arange(len(best)), best] for x in survey.moves))
    first = np.where(survey.terminal[:, None], (1 - gamma) * survey.phi, (1 - k) * move.psi)
    P = np.zeros((len(best), len(best)))  # from landmark to landmark
    np.add.at(P, (np.arange(len(best))[:, None], move.to), move.share * ~survey.terminal[:, None])
    return np.linalg.solve(np.eye(len(best)) - k * P, first)  # Ψ = (1 - k) ψ + k P Ψ
