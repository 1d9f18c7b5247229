"""Reward shaping. Far from a 0/1 goal every outcome is worth 0, and the planner would have nothing to choose by.

From s, a prize r(g) that lies n steps away is worth r(g) γ^n. The logarithm of the best such worth,

    max over g of   log r(g) - (1 - γ) n(s, g),

falls evenly with distance, and weighs each prize against the way to it. It is added to the reward.
"""

import torch
from torch import Tensor

_UNPAID = 0.75  # the share of states that must get the usual reward for it to count as sparse
_FAINT = 0.01  # a reward this near the usual one, as a share of the best prize, is the usual one
_NEAR_FIRST = 0.75  # the planner adds the shaped reward up along a path, which favours far prizes; this offsets that
_PRIZES = 1000  # paid states that distances are measured to; more would only cost time


def _relative(r: Tensor) -> Tensor:
    """Make the usual reward 0, and the best prize 1."""
    return (r - r.median()) / (r.max() - r.median())


def is_needed(r: Tensor) -> bool:
    """Say whether most states get one and the same reward, and some get more. Penalties make no difference."""
    return bool(r.max() > r.median() and (_relative(r).abs() < _FAINT).double().mean() >= _UNPAID)


def shaped(r: Tensor, place: Tensor) -> Tensor:
    """Shape the rewards (N,) of states whose `place` (N, ·) changes by about 1 in 1 / (1 - γ) steps."""
    prize = _relative(r)
    paid = (prize >= _FAINT).nonzero()[:, 0]
    paid = paid[:: 1 + len(paid) // _PRIZES]
    worth = _NEAR_FIRST * prize[paid].log() - torch.cdist(place, place[paid])  # (N, prizes)
    return r + (r.max() - r.median()) * worth.amax(1)
