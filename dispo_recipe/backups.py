"""Longer backups: with probability λ, a target follows the recorded trajectory instead of drawing ψ' from the model.

Axes: S numbers in a state, A in an action, K in an outcome, W windows of T consecutive rows.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

if TYPE_CHECKING:
    from transitions import Transitions

_BACKUPS_A_WINDOW = 4  # a window's last row must bootstrap, so a window spans several mean backup lengths
_LONGEST_WINDOW = 1024  # or λ = 1 would draw the whole dataset


class Windows(NamedTuple):
    s: Tensor  # (W, T, S)
    a: Tensor  # (W, T, A)
    s_next: Tensor  # (W, T, S)
    ended: Tensor  # (W, T): nothing comes after s'
    follow: Tensor  # (W, T): set with probability λ, wherever the next row continues this one


def draw_windows(data: "Transitions", count: int, lam: float, device: torch.device) -> Windows:
    """Draw at least `count` rows. λ = 0 gives single transitions."""
    mean_length = lam / max(1 - lam, 1e-9)
    T = min(_LONGEST_WINDOW, len(data), round(1 + _BACKUPS_A_WINDOW * mean_length))
    first = torch.randint(len(data), (math.ceil(count / T), 1))
    rows = ((first + torch.arange(T)) % len(data)).numpy()
    follow = data.continues[rows] & (torch.rand(rows.shape) < lam).numpy()
    follow[:, -1] = False
    columns = [data.observations[rows], data.actions[rows], data.next_observations[rows], data.terminals[rows], follow]
    return Windows(*(torch.as_tensor(column, device=device) for column in columns))


def follow_the_data(psi: Tensor, phi: Tensor, gamma: Tensor | float, follow: Tensor) -> Tensor:
    """Fill in the targets ψ (W, T, K) of W windows of T consecutive rows, wherever `follow` (W, T) is set.

    There ψ' is the next row's own target: a real future, which costs no sample and has none of the model's errors.
    """
    for t in reversed(range(psi.shape[1] - 1)):
        psi[:, t] = torch.where(follow[:, t, None], phi[:, t] + gamma * psi[:, t + 1], psi[:, t])
    return psi
