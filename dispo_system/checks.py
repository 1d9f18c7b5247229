"""Checks of settings and arrays. Each fault is told in one line.

Axes: N rows, S numbers in a state, A in an action, d features.
"""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

CHOICES = {
    "feature_kind": ("slow", "fourier", "network"),
    "denoiser": ("gated", "mlp", "unet"),
    "planner": ("shooting", "guided", "pruned"),
}
LIMITS: dict[str, tuple[float, float]] = (  # the least and the most
    dict.fromkeys(("outcome_gamma", "short_gamma", "ema"), (0, 0.999999))
    | dict.fromkeys(("features", "components", "seed"), (0, 2**32 - 1))
    | dict.fromkeys(("refresh", "width", "steps", "batch"), (1, math.inf))
    | dict.fromkeys(("backup_steps", "action_steps", "plan_steps"), (1, 1000))
    | dict.fromkeys(("particles", "guided_particles", "landmarks"), (1, 10_000))  # ten times the paper's particles
    | dict.fromkeys(("lr", "weight_decay", "guidance", "ridge", "push"), (0, math.inf))
    | {"gamma": (0.001, 0.999999), "lam": (0, 1), "length_scale": (0.001, math.inf)}
)
_WIDEST = 2000  # numbers in a state; the features grow with them, and their covariance with the square
_NUMBERS = 15_000_000  # in a sample of the data, which is held in several copies at once
_TAIL = 0.005  # the share of the actions, at either end, that may be glitches
_GLITCH = 10  # a glitch lies this many times the range of the others beyond them; a heavy tail does not


class Refusal(ValueError):
    """Input that we turn down. A script prints its message alone, where any other error shows its traceback."""


def settings(config: Any) -> None:
    for name, choices in CHOICES.items():
        value = getattr(config, name)
        if value not in choices:
            raise Refusal(f"{name} must be {' or '.join(choices)}, not {value!r}")
    for name, (least, most) in LIMITS.items():
        value = getattr(config, name)
        if not (least <= value <= most and math.isfinite(value)):
            raise Refusal(f"{name} must be a number from {least} to {most:,}, not {value}")


def columns(config: Any, S: int) -> None:
    """Random features across a `focus` have no term for each column, so they take a state of any width."""
    for name in ("focus", "context"):
        if not all(0 <= column < S for column in getattr(config, name)):
            raise Refusal(f"{name} is {getattr(config, name)}, but a state has columns 0 to {S - 1}")
    if S > _WIDEST and (config.feature_kind == "slow" or not config.focus):
        raise Refusal(f"a state has {S:,} numbers, and at most {_WIDEST:,} are taken; keep fewer, or encode them")


def rows_that_fit(wanted: int, width: int) -> int:
    """Shrink a sample whose rows are very wide."""
    return max(1, min(wanted, _NUMBERS // width))


def as_states(states: Any, S: int) -> Tensor:
    """Return one state or a batch as (N, S)."""
    s = states.detach() if isinstance(states, Tensor) else torch.tensor(np.array(states))
    s = torch.atleast_1d(s.float())  # a discrete state may be a bare number
    if s.ndim > 2 or s.shape[-1] != S:
        raise Refusal(f"a state has {S} numbers, but these have shape {tuple(s.shape)}")
    if not s.isfinite().all():
        raise Refusal("a state holds NaN or infinity")
    return torch.atleast_2d(s)


def as_rewards(rewards: Any, N: int) -> Tensor:
    """Return rewards as (N,)."""
    if callable(rewards):
        raise Refusal("give the rewards of the states, as reward(states), and not the function")
    r = rewards.detach().cpu().double() if isinstance(rewards, Tensor) else torch.tensor(np.array(rewards, float))
    r = torch.atleast_1d(r)
    if r.shape not in [(N,), (N, 1)]:
        raise Refusal(f"a reward is one number for each state, so of shape ({N},) here, and not {tuple(r.shape)}")
    if not r.isfinite().all():
        raise Refusal(f"the reward is NaN or infinite in {int((~r.isfinite()).sum())} of {N} states")
    return r.reshape(N)


def as_task(rewards: Any, N: int, can_end: bool) -> Tensor:
    """Likewise. A constant is a task only where episodes can end: it pays to live long, or to end soon."""
    r = as_rewards(rewards, N)
    if r.min() == r.max() and not (can_end and r.any()):
        raise Refusal(f"the reward is constant ({r.max():g}) over all {N} states, so no outcome beats another")
    return r


def as_weights(w: Any, d: int) -> Tensor:
    w = torch.as_tensor(w.detach().cpu() if isinstance(w, Tensor) else np.array(w), dtype=torch.float64)
    if w.shape != (d,) or not w.isfinite().all():
        raise Refusal(f"w must be {d} finite numbers, as infer_task gives; it is {tuple(w.shape)}")
    return w


def action_range(actions: np.ndarray) -> np.ndarray:
    """Return the least and the most (2, A) of the actions (N, A), but for glitches, which would dwarf the rest."""
    low = np.quantile(actions, _TAIL, axis=0, method="higher")
    high = np.quantile(actions, 1 - _TAIL, axis=0, method="lower")
    beyond = np.maximum(low - actions, actions - high)
    glitched = (beyond > _GLITCH * (high - low)) & (high > low)
    if glitched.any():
        rows = np.flatnonzero(glitched.any(1))
        count = f"{len(rows)} of the actions, first in row {rows[0]},"
        warnings.warn(f"{count} lie far beyond all others, and are clipped to their range", stacklevel=2)
    sound = np.where(glitched, low, actions)
    return np.stack([sound.min(0), sound.max(0)])
