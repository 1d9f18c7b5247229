"""Three agents for lesson 4a, each with one fault. Reading this file spoils the lesson."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_TOO_LARGE = 30  # times the right scale


def agents(healthy: Any, train: Callable, states: Tensor, actions: Tensor, next_states: Tensor) -> dict[str, Any]:
    """Return agents of the healthy one's class. `train(agent, states, actions, next_states)` trains one."""
    a, c = (type(healthy)(states, actions.shape[1], healthy.gamma, healthy.phi) for _ in range(2))
    train(a, states, actions.roll(1, 0), next_states)

    b = copy.copy(healthy)
    b.ridge = 1e-8

    right_scale = c.scale
    c.scale = _TOO_LARGE * right_scale
    c.cue = lambda s, psi: torch.cat([c.z(s), (psi - c.origin(s)) / right_scale], 1)
    train(c, states, actions, next_states)
    return {"A": a, "B": b, "C": c}


def is_diagnosed(answer: dict[str, int]) -> bool:
    return {name.upper(): question for name, question in answer.items()} == {"A": 3, "B": 1, "C": 2}
