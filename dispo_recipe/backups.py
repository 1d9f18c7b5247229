"""Longer backups: with probability λ, a target follows the recorded trajectory instead of drawing ψ' from the model.

Axes: N rows, S numbers in a state, A in an action, K in an outcome.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from transitions import Transitions

_BACKUPS_A_STRETCH = 4  # a stretch's last row must bootstrap, so a stretch spans several mean backup lengths
_LONGEST_STRETCH = 1024  # or λ = 1 would draw the whole dataset


class Rows(NamedTuple):
    s: Tensor  # (N, S)
    a: Tensor  # (N, H A)
    s_next: Tensor  # (N, S)
    ended: Tensor  # (N,): nothing comes after s'


def draw_rows(data: "Transitions", count: int, lam: float, H: int = 1, device: torch.device | None = None) -> Rows:
    """Draw `count` transitions, in stretches of consecutive ones unless λ = 0. Each has its next H actions."""
    mean_length = lam / max(1 - lam, 1e-9)
    T = min(_LONGEST_STRETCH, len(data), round(1 + _BACKUPS_A_STRETCH * mean_length))
    first = torch.randint(len(data), (math.ceil(count / T), 1))
    rows = ((first + torch.arange(T)) % len(data)).flatten()[:count].numpy()
    coming = [rows]
    for _ in range(H - 1):  # an episode's last action is repeated
        coming.append(coming[-1] + data.continues[coming[-1]])
    a = np.hstack([data.actions[later] for later in coming])
    columns = (data.observations[rows], a, data.next_observations[rows], data.terminals[rows])
    return Rows(*(torch.as_tensor(column, device=device) for column in columns))


def follows(s: Tensor, s_next: Tensor, ended: Tensor, lam: float) -> Tensor:
    """Mark rows (N,), with probability λ, wherever the next row begins in this one's s'."""
    goes_on = (s_next == s.roll(-1, 0)).all(1) & ~ended
    goes_on[-1] = False
    return goes_on & (torch.rand(len(s), device=s.device) < lam)


def follow_the_data(term: Tensor, gamma: Tensor | float, psi_next: Tensor, follow: Tensor) -> Tensor:
    """Return ψ = term + γ ψ' (N, K). In the rows that `follow`, ψ' is the next row's own ψ, and not `psi_next`.

    That is a real future, which costs no sample and has none of the model's errors.
    """
    psi = term + gamma * psi_next * ~follow[:, None]
    span = 1
    while follow.any():  # each pass doubles the number of rows that a sum spans
        rows = follow.nonzero()[:, 0]
        psi.index_add_(0, rows, gamma**span * psi[rows + span])
        follow = follow & follow.roll(-span)
        span *= 2
    return psi
