"""Reward shaping. Far from a 0/1 goal every outcome is worth 0, and the planner would have nothing to choose by."""

import torch
from torch import Tensor

_PAID = 1000  # states that distances are measured to; more would only cost time


def slope(u: Tensor, r: Tensor, reach: Tensor) -> Tensor:
    """Lower a sparse reward (N,) by the distance to the nearest paid state, in the slow features u (N, size)."""
    paid = u[r > (r.min() + r.max()) / 2][:_PAID]
    distance = torch.cdist(u, paid).amin(1) / reach
    return r - (r.max() - r.min()) * distance
