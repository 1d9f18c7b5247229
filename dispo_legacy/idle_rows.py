"""Formats 1 and 2 could draw rows that go nowhere less often. Their runs resume that way."""

import torch
from torch import Tensor


def draw_by_motion(short_block: Tensor, still_weight: float) -> Tensor:
    motion = short_block.norm(dim=1)
    odds = (motion / (motion.mean() + 1e-12)).clamp(still_weight, 1)
    return torch.multinomial(odds.cpu(), len(odds), replacement=True).to(odds.device)  # MPS would take N² memory
