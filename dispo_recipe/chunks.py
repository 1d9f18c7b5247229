"""Chunks: where the data's actions are smooth, the readout gives several at once, and the agent commits to them.

An agent that chooses afresh at each step dithers between the ways of doing a thing. People's hands do not.

Axes: B states, S numbers in a state, A in an action, H steps in a chunk.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dispo_system.checks import Refusal
from features import spread

LONGEST = 8  # steps; later actions are too much a reply to what happens in between


def usual_chunk(z: Tensor, a: Tensor) -> Tensor:
    """Regress the coming actions (B, LONGEST, A) on the state (B, S), and return the weights (1 + S, H A).

    The readout learns only what that leaves. H is the number of steps for which this stays correlated by over a half.
    """
    x = F.pad(z, (1, 0), value=1).double()
    weights = torch.linalg.solve(x.T @ x + torch.eye(x.shape[1]), x.T @ a.flatten(1).double()).view(-1, *a.shape[1:])
    rest = a - torch.einsum("bs,sha->bha", x, weights)
    correlation = (rest * rest[:, :1]).mean(0) / spread(rest) / spread(rest[:, 0])  # (LONGEST, A)
    H = max(1, int((correlation.mean(1) > 1 / 2).cumprod(0).sum()))
    return weights[:, :H].flatten(1).float()


def played(H: int) -> int:
    """Return how many actions of a chunk are played. The last is half a guess, by which a hand overshoots."""
    return max(1, H - 1)


class Committed:
    """A policy that plays all the actions that it was given before it asks for more."""

    def __init__(self, chunk: Callable[[Any], tuple[np.ndarray, ...]]) -> None:
        self.chunk = chunk
        self.coming: tuple[np.ndarray, ...] = ()
        self.shape: tuple[int, ...] = ()

    def __call__(self, states: Any) -> np.ndarray:
        if not self.coming:
            self.coming = self.chunk(states)
            self.shape = np.shape(states)
        if np.shape(states) != self.shape:
            raise Refusal("a policy from `follow` serves one episode or one fixed batch; use `act`, or follow again")
        action, self.coming = self.coming[0], self.coming[1:]
        return action
