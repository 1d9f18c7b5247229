"""Bring a checkpoint of an earlier format up to today's."""

from typing import Any

import torch

# What formats 1 and 2 did, in the settings that they lacked
SETTINGS_OF_FORMAT_2: dict[str, Any] = {"ridge": 1e-8, "shaping": "nearest", "improvement": 0.0}


def upgrade(version: int, config: dict[str, Any], tensors: dict[str, torch.Tensor]) -> None:
    if version <= 2:
        config |= SETTINGS_OF_FORMAT_2
    if version == 1:  # its actions are continuous, its outcomes know of no end, and its short block sums plain steps
        short = len(tensors["space.gamma"]) - tensors["space.basis"].shape[1]
        tensors["choices"] = torch.zeros(0, tensors["action_range"].shape[1])
        tensors["space.can_end"] = torch.tensor(False)
        tensors["space.memory"] = torch.ones(short)
        tensors["space.centre"] = torch.zeros(short)
        tensors["space.weight"] = torch.ones(short)
