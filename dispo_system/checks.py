"""Checks of arrays. Each fault is told in one line.

Axes: N rows, S numbers in a state, A in an action, d features.
"""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

_WIDEST = 2000  # numbers in a state; the features grow with them, and their covariance with the square
_NUMBERS = 15_000_000  # in a sample of the data, which is held in several copies at once
_MARGIN = 0.1  # a share of a column's range, or of the rows, by which states may stray beyond the data
RARE = 0.005  # the share of the data at either end of a column, which may be glitches, and is too little to learn from
_GLITCH = 10  # a glitch lies this many times the range of the others beyond them; a heavy tail does not


class Refusal(ValueError):
    """Input that we turn down. A script prints its message alone, where any other error shows its traceback."""


def columns(config: Any, S: int) -> None:
    """Random features across a `focus` have no term for each column, so they take a state of any width."""
    for name in ("focus", "context"):
        named = getattr(config, name, ())
        if not isinstance(named, tuple) or not all(isinstance(i, int) and 0 <= i < S for i in named):
            raise Refusal(f"{name} is {named}, but must list some of a state's columns 0 to {S - 1}")
    if S > _WIDEST and (config.feature_kind == "slow" or not config.focus):
        raise Refusal(f"a state has {S:,} numbers, and at most {_WIDEST:,} are taken; keep fewer, or encode them")


def rows_that_fit(wanted: int, width: int) -> int:
    """Shrink a sample whose rows are very wide."""
    return max(1, min(wanted, _NUMBERS // width))


def as_states(states: Any, S: int) -> Tensor:
    """Return one state or a batch as (N, S)."""
    if isinstance(states, dict):  # its keys need not be in the order of the data's columns
        raise Refusal("a state is a row of numbers, not a dict; use domains.as_rows(env, agent.parts)")
    s = states.detach() if isinstance(states, Tensor) else torch.tensor(np.array(states))
    s = torch.atleast_1d(s.float())  # a discrete state may be a bare number
    if s.ndim > 2 or s.shape[-1] != S:
        raise Refusal(f"a state has {S} numbers, but these have shape {tuple(s.shape)}")
    if not s.square().isfinite().all():
        raise Refusal("a state holds NaN, infinity or a number too large to square")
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


def within(s: Tensor, data: Tensor, what: str) -> None:
    """Refuse states (N, S) if in some column nearly all lie well beyond the data's, as they do in other units."""
    low, high = data.aminmax(dim=0)
    margin = _MARGIN * (high - low)
    outside = ((s < low - margin) | (s > high + margin)) & (low < high)
    for i in (outside.float().mean(0) > 1 - _MARGIN).nonzero().flatten().tolist():
        spans = f"{s[:, i].min():.3g} to {s[:, i].max():.3g}, and the data's from {low[i]:.3g} to {high[i]:.3g}"
        raise Refusal(f"{what} outside the data: column {i} runs from {spans}")


def as_goal(state: Any, columns: list[int], S: int) -> Tensor:
    """Return a goal's values in `columns`. It may be a whole state, or those values alone."""
    if not columns or not all(-S <= i < S and i == int(i) for i in columns):
        raise Refusal(f"columns must list some of a state's columns 0 to {S - 1}, not {columns}")
    whole = np.size(state) == S and len(columns) < S or np.size(state) != len(columns)
    return as_states(state, S)[0, columns].cpu() if whole else as_states(state, len(columns))[0].cpu()


def as_weights(w: Any, d: int) -> Tensor:
    w = torch.as_tensor(w.detach().cpu() if isinstance(w, Tensor) else np.array(w), dtype=torch.float64)
    if w.shape != (d,) or not w.isfinite().all():
        raise Refusal(f"w must be {d} finite numbers, as infer_task gives; it is {tuple(w.shape)}")
    return w


def share_changed(a: Tensor, kept: Tensor, exactly: bool) -> float:
    """Return the share of the actions (N, A) that are not `kept` as they were, or nearly."""
    margin = 0 if exactly else _MARGIN * (a.amax(0) - a.amin(0))
    return float(((kept - a).abs() > margin).any(1).float().mean())


def action_range(actions: np.ndarray) -> np.ndarray:
    """Return the least and the most (2, A) of the actions (N, A), but for glitches, which would dwarf the rest."""
    low = np.quantile(actions, RARE, axis=0, method="higher")
    high = np.quantile(actions, 1 - RARE, axis=0, method="lower")
    beyond = np.maximum(low - actions, actions - high)
    glitched = (beyond > _GLITCH * (high - low)) & (high > low)
    if glitched.any():
        rows = np.flatnonzero(glitched.any(1))
        count = f"{len(rows)} of the actions, first in row {rows[0]},"
        warnings.warn(f"{count} lie far beyond all others, and are clipped to their range", stacklevel=2)
    sound = np.where(glitched, low, actions)
    return np.stack([sound.min(0), sound.max(0)])
