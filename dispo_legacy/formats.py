"""Bring a checkpoint of an earlier format up to today's."""

import torch


def implied_by_format_1(tensors: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Its actions are continuous, its outcomes know of no end, and its short block sums plain steps."""
    short = len(tensors["space.gamma"]) - tensors["space.basis"].shape[1]
    return {
        "choices": torch.zeros(0, tensors["action_range"].shape[1]),
        "space.can_end": torch.tensor(False),
        "space.memory": torch.ones(short),
        "space.centre": torch.zeros(short),
        "space.weight": torch.ones(short),
    }
