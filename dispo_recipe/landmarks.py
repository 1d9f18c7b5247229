"""Landmarks: some of the data's states, spread over all of it. Each has a feature, and so a reward, of its own.

Smooth features blur a small goal into a hill, and a prize for terminating over the states nearby. So what they leave
unexplained is paid by the nearest landmark. That is the gridworld's one-hot φ, beside the smooth one.

Axes: B states, N landmarks, d smooth features.
"""

from typing import Any

import torch
from torch import Tensor

from dispo_system.checks import rows_that_fit
from features import distinct, with_offset

NEIGHBOURS = 8  # landmarks that an outcome leads to, or that a move borrows from; with fewer, a lonely one is stuck


def nearest(x: Tensor, among: Tensor, count: int = 1) -> Tensor:
    """Return the rows of `among` (N, d) that are nearest to each x, (B, d) -> (B, count)."""
    size = among.square().sum(1)
    found = []
    for part in x.split(rows_that_fit(len(x), 16 * len(among))):  # small enough for the processor's cache
        gap = size.addmm(part, among.T, alpha=-2)  # |x - y|², less |x|²
        found.append(gap.min(1, keepdim=True) if count == 1 else gap.topk(min(count, len(among)), largest=False))
    return torch.cat([x.indices for x in found])


def spread_out(x: Tensor, count: int) -> Tensor:
    """Choose `count` distinct rows of x (B, d). Half are as they come, and each further one is the farthest so far.

    The first half follows the data. The second fills its holes, such as the ways between the places where it rests.
    """
    rows = distinct(x)[0].sort().values
    if len(rows) <= count:
        return rows
    x = x[rows]
    chosen = list(range((count + 1) // 2))
    gap = (x - x[nearest(x, x[chosen])[:, 0]]).square().sum(1).numpy()
    size = x.square().sum(1).numpy()
    while len(chosen) < count:
        i = int(gap.argmax())
        chosen.append(i)
        gap = gap.clip(max=size - 2 * (x @ x[i]).numpy() + size[i])  # |x - x_i|²
        gap[i] = -1
    return rows[chosen]


class Landmarks:
    def __init__(self, states: Tensor, terminal: Tensor, where: Tensor, phi: Tensor, recurs: Any = False) -> None:
        """Take their states, which are `terminal`, the numbers that say `where` each is, and their smooth φ (N, d)."""
        self.recurs = torch.as_tensor(recurs).expand(len(states))  # else a landmark stands for many states
        self.states = states
        self.terminal = terminal
        self.where = where
        self.phi = phi.double()

    def among(self, marked: Tensor, where: Tensor) -> Tensor:
        """Return the nearest of the `marked` landmarks, (B,)."""
        return marked.nonzero()[nearest(where, self.where[marked])[:, 0], 0]

    def locate(self, where: Tensor, ended: Tensor) -> Tensor:
        """Return each state's landmark (B,): the nearest of its own kind, terminal or not."""
        landmark = self.among(~self.terminal, where)
        if ended.any():
            landmark[ended] = self.among(self.terminal, where[ended])
        return landmark

    def fit(self, phi: Tensor, landmark: Tensor, r: Tensor, ridge: float | Tensor) -> Tensor:
        """Return w (d + N,), for labelled states with the smooth features `phi`, each at its `landmark`."""
        N = len(self.states)
        live = ~self.terminal[landmark] | self.terminal[landmark].all()
        w = with_offset(phi[live], r[live], ridge)
        error = r - phi @ w
        n = landmark.bincount(minlength=N)
        mean = landmark.bincount(error, N) / n.clamp(min=1)

        # A mean of n errors has a variance of  between + within / n,  and only the first part is the landmark's own.
        within = (error - mean[landmark])[live].square().sum() / max(int(live.sum()) - len(landmark[live].unique()), 1)
        between = (error[live].square().mean() - within).relu()
        own = torch.where(self.terminal, mean, mean * n * between / (n * between + within + 1e-300))
        smooth = self.phi @ w  # noise in one state's labels must not make a false prize of another state
        own = torch.where(self.recurs, (smooth + own).clamp(r.min(), r.max()) - smooth, own)

        unlabelled = self.terminal & (n == 0)
        if unlabelled.any() and (self.terminal & ~unlabelled).any():
            own[unlabelled] = own[self.among(self.terminal & ~unlabelled, self.where[unlabelled])]
        first, state = distinct(self.states)  # a state that only sometimes ends an episode is there twice
        return torch.cat([w, own[first[state]]])
