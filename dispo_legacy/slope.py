"""The reward shaping of format 2, which its runs still act by."""

import torch
from torch import Tensor


def slope(u: Tensor, r: Tensor, reach: Tensor) -> Tensor:
    """Lower a sparse reward (N,) by the distance to the nearest best-paid state, in the slow features u (N, size)."""
    paid = u[r > (r.min() + r.max()) / 2][:1000]
    distance = torch.cdist(u, paid).amin(1) / reach
    return r - (r.max() - r.min()) * distance
