"""Draw rows of a dataset as tensors.

Axes: S numbers in a state, A in an action, W windows of T consecutive rows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from transitions.dataset import Transitions


class Windows(NamedTuple):
    s: Tensor  # (W, T, S)
    a: Tensor  # (W, T, A)
    s_next: Tensor  # (W, T, S)
    ended: Tensor  # (W, T): nothing comes after s'
    follow: Tensor  # (W, T): set with probability λ, wherever the next row continues this one


def draw_windows(data: Transitions, count: int, lam: float, device: torch.device) -> Windows:
    """Draw at least `count` rows. A window spans a few mean backup lengths, so λ = 0 gives single transitions."""
    mean_length = lam / max(1 - lam, 1e-9)
    T = min(1024, len(data), round(1 + 4 * mean_length))
    first = torch.randint(len(data), (math.ceil(count / T), 1))
    rows = ((first + torch.arange(T)) % len(data)).numpy()
    follow = data.continues[rows] & (torch.rand(rows.shape) < lam).numpy()
    follow[:, -1] = False
    columns = [data.observations[rows], data.actions[rows], data.next_observations[rows], data.terminals[rows], follow]
    return Windows(*(torch.as_tensor(column, device=device) for column in columns))


def draw_futures(data: Transitions, count: int, gamma: float) -> tuple[Tensor, Tensor, Tensor]:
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
