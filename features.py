"""State features φ(s), and the regression that turns a reward into weights: r(s) ≈ w·φ(s).

The features are random and never trained. They decide, once, which rewards the agent can ever be given.

Axes: N states, S numbers in a state, d features.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

RIDGE = 1e-8  # only enough to keep near-identical features from making the solve singular
POOR_FIT = 0.8  # a held-out R² below this gets a warning


def spread(x: Tensor) -> Tensor:
    """Return each column's standard deviation, or 1 for a constant column, so that it is safe to divide by."""
    std = x.std(0, correction=0)
    return torch.where(std > 1e-6 * x.abs().amax(0), std, 1)


class Standardise(nn.Module):
    """z = (s - mean) / std, so that the units of a column do not matter."""

    mean: Tensor
    std: Tensor

    def __init__(self, states: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", states.mean(0))
        self.register_buffer("std", spread(states))

    def forward(self, s: Tensor) -> Tensor:
        return (s - self.mean) / self.std


class FourierFeatures(nn.Module):
    """φ(s) = [1, z_focus, sin Ωz, cos Ωz], for the standardised state z and random frequencies Ω.

    Waves across all S columns at once would need a number of features exponential in S. So the `joint` waves run
    across the `focus` columns alone, and express smooth functions of those, down to about `length_scale`.
    The `single` waves are a short Fourier series along each column of the whole state, and express sums of
    one-column terms.
    """

    omega: Tensor

    def __init__(
        self, states: Tensor, joint: int = 32, single: int = 32, length_scale: float = 1, focus: tuple[int, ...] = ()
    ) -> None:
        super().__init__()
        S = states.shape[1]
        if not all(0 <= column < S for column in focus):
            raise ValueError(f"focus is {focus}, but a state has columns 0 to {S - 1}")
        self.z, self.focus = Standardise(states), list(focus or range(S))
        omega = torch.zeros(S, joint + single)
        omega[self.focus, :joint] = torch.randn(len(self.focus), joint) * (2 / len(self.focus)) ** 0.5 / length_scale
        omega[torch.arange(single) % S, joint + torch.arange(single)] = 0.5 * (1 + torch.arange(single) // S)
        self.register_buffer("omega", omega)

    def forward(self, s: Tensor) -> Tensor:  # (..., S) -> (..., d)
        z = self.z(s)
        angles = z @ self.omega
        return torch.cat([torch.ones_like(z[..., :1]), z[..., self.focus], angles.sin(), angles.cos()], -1)


class NetworkFeatures(nn.Module):
    """The paper's φ(s) = [1, sin f(s), cos f(s)], with each f_i a separate random 32-32-1 ReLU net on the raw state."""

    first: Tensor
    second: Tensor
    third: Tensor

    def __init__(self, state_dim: int, size: int = 128) -> None:
        super().__init__()
        for name, inputs, outputs in [("first", state_dim, 32), ("second", 32, 32), ("third", 32, 1)]:
            self.register_buffer(name, torch.randn(size // 2, inputs, outputs) / inputs**0.5)

    def forward(self, s: Tensor) -> Tensor:  # (..., S) -> (..., d)
        chunks = s.reshape(-1, s.shape[-1]).split(512)  # the hidden layers are 2,048 numbers a state
        f = torch.cat([(((x @ self.first).relu() @ self.second).relu() @ self.third)[..., 0].T for x in chunks])
        return torch.cat([torch.ones_like(f[:, :1]), f.sin(), f.cos()], -1).unflatten(0, s.shape[:-1])


class PoorFitWarning(UserWarning):
    """The features cannot express the reward, so the agent will pursue another one."""


class RewardFit(NamedTuple):
    w: np.ndarray  # (d,)
    r2: float  # the share of the reward's variance explained, on states that the fit had not seen


def regress(phi: Tensor, rewards: Any, ridge: float = RIDGE) -> RewardFit:
    """Solve w = argmin mean (w·φ(s) - r(s))² + ridge |w|² (the paper's Algorithm 2)."""
    x, r = phi.detach().cpu().double(), torch.tensor(as_rewards(rewards, len(phi)))
    if r.min() == r.max():
        raise ValueError(f"the reward is constant ({r.max():g}) over all {len(r)} states, so no outcome beats another")

    def solve(x: Tensor, r: Tensor) -> Tensor:
        return torch.linalg.solve(x.T @ x / len(x) + ridge * torch.eye(x.shape[1]), x.T @ r / len(x))

    held_out = torch.arange(len(r)) % 5 == 0
    error = x[held_out] @ solve(x[~held_out], r[~held_out]) - r[held_out]
    r2 = 1 - float(error.square().mean() / r.var())
    if r2 < POOR_FIT:
        message = f"the features cannot express this reward (held-out R² = {r2:.2f}); try a smoother one"
        warnings.warn(message, PoorFitWarning, stacklevel=2)
    return RewardFit(solve(x, r).numpy(), r2)


def as_rewards(rewards: Any, n: int) -> np.ndarray:
    """Return n rewards as float64 of shape (n,). An (n, 1) column would otherwise broadcast into nonsense."""
    r = np.array(rewards.detach().cpu().double().numpy() if isinstance(rewards, Tensor) else rewards, np.float64)
    if r.shape not in [(n,), (n, 1)]:
        raise ValueError(f"the rewards have shape {r.shape}, but {n} states need shape ({n},)")
    if not np.isfinite(r).all():
        raise ValueError(f"the reward is NaN or infinite in {(~np.isfinite(r)).sum()} of {n} states")
    return r.reshape(n)
