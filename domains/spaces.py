"""Between a simulator's spaces and rows of numbers: convert one to the other, and find rows that cannot belong."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import transitions
from dispo_system import rows
from dispo_system.checks import Refusal

DISCRETE = gym.spaces.Discrete | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary
_MARGIN = 0.1  # of a column's range; noise and rounding may carry a true value this far outside it
_STRAYS = 0.01  # the share of rows that may lie beyond that
_STANDARD = 0.05  # how near to a mean of 0 and a spread of 1 standardised columns are
_FULL = 0.95  # rescaled actions come at least this near to both -1 and 1
_STARTS = 10  # of the simulator's, to hold against the data


def _as_boxes(space: gym.Space, sort_keys: bool) -> gym.Space:
    """Return the space by which Gymnasium's flattening gives the rows that `transitions.load` reads.

    It has no goal and no images, and a discrete part stays one number, where Gymnasium would make it one-hot.
    """
    box = partial(gym.spaces.Box, shape=space.shape, dtype=np.float64)
    if isinstance(space, gym.spaces.Box):
        return box(space.low.astype(np.float64), space.high.astype(np.float64))
    if isinstance(space, gym.spaces.Discrete):
        return box(space.start, space.start + space.n - 1)
    if isinstance(space, gym.spaces.MultiDiscrete):
        return box(space.start, space.start + space.nvec - 1)
    if isinstance(space, gym.spaces.MultiBinary):
        return box(0, 1)
    if not isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        raise Refusal(f"{space} is not made of a fixed list of numbers")

    parts: dict[Any, gym.Space] = dict(space.items() if isinstance(space, gym.spaces.Dict) else enumerate(space))
    kept = []
    for name in sorted(parts) if sort_keys else parts:
        if rows.is_image(str(name), parts[name].shape or ()):
            warnings.warn(f"images are not read, so the simulator's state lacks {name!r}", stacklevel=1)
        elif not rows.is_goal(name, isinstance(parts[name], gym.spaces.Dict), parts):
            kept.append((name, _as_boxes(parts[name], sort_keys)))
    return gym.spaces.Dict([(name, part) for name, part in kept if gym.spaces.flatdim(part)])


def flattener(space: gym.Space, sort_keys: bool = False) -> Callable[[Any], Any]:
    """Return the function that turns a value of `space` into a row."""
    return partial(gym.spaces.flatten, _as_boxes(space, sort_keys))


def bounds(space: gym.Space, sort_keys: bool = False) -> np.ndarray:
    """Return the lowest and the highest value (2, columns) of such a row."""
    boxes = _as_boxes(space, sort_keys)
    if not gym.spaces.flatdim(boxes):
        raise Refusal("it has only images or goals")
    row: Any = gym.spaces.flatten_space(boxes)
    return np.array([row.low, row.high])


def as_taken(space: gym.Space, action: np.ndarray) -> Any:
    """Give an action the type and the shape that its space asks for."""
    is_whole = np.dtype(space.dtype).kind != "f"
    action = np.rint(action) if is_whole else np.asarray(action)
    return action.astype(space.dtype).reshape(space.shape or ())[()]


def _outside(rows: np.ndarray, space: gym.Space) -> str | None:
    """Describe the column that lies outside `space` most often, if any does more than by the odd row."""
    low, high = bounds(space)
    is_label = (rows == rows.round()).all(0)
    margin = np.where(is_label, 0, _MARGIN * np.where(np.isfinite(high - low), high - low, np.ptp(rows, axis=0)))
    share = ((rows < low - margin) | (rows > high + margin)).mean(0)
    i = share.argmax()
    if share[i] <= (0 if isinstance(space, DISCRETE) else _STRAYS):
        return None
    found = f"column {i} runs from {rows[:, i].min():.3g} to {rows[:, i].max():.3g}"
    return f"{found}, and not {low[i]:.3g} to {high[i]:.3g}"


def _is_unit(low: np.ndarray, high: np.ndarray) -> bool:
    return bool((low == -1).all() and (high == 1).all())


def _squeezed(actions: np.ndarray, space: gym.Space) -> str | None:
    """Many libraries keep actions in [-1, 1], and stretch them only on the way to the simulator."""
    low, high = bounds(space)
    fills_unit = -1 <= actions.min() < -_FULL and _FULL < actions.max() <= 1
    if fills_unit and not _is_unit(low, high) and not isinstance(space, DISCRETE):
        return f"they run from -1 to 1, and not {low.min():.3g} to {high.max():.3g}"
    return None


def _unlike_the_starts(states: np.ndarray, env: gym.Env) -> str | None:
    """Many spaces have no bounds. Then only the states that the simulator starts in show what its numbers are like."""
    moving = states[:, states.std(0) > 0]
    if moving.shape[1] > 1 and np.abs([moving.mean(0), moving.std(0) - 1]).max() < _STANDARD:
        return "every column has a mean of 0 and a spread of 1, as if standardised"
    if hasattr(env, "restore"):  # its data is replayed, which is the better test, and may lie far from the start
        return None
    starts = np.array([np.ravel(env.reset(seed=seed)[0]) for seed in range(_STARTS)], np.float32)
    low, high = states.min(0), states.max(0)
    far = ((starts < low - (high - low)) | (starts > high + (high - low))).all(0) & (low < high)
    if not far.any():
        return None
    i = far.argmax()
    return f"column {i} runs from {low[i]:.3g} to {high[i]:.3g}, and an episode starts at {starts[0, i]:.3g}"


def misfit(states: np.ndarray, actions: np.ndarray, env: gym.Env, name: str) -> str | None:
    """Say why `env` could not take these actions, if so. Other doubts are warnings, as declared bounds can be wrong."""
    fault = _outside(actions, env.action_space)
    if isinstance(env.action_space, DISCRETE):
        if (actions != actions.round()).any():
            fault = "they are not whole numbers"
        if fault:
            return f"its actions are not those of {name}, {env.action_space}: {fault}"
    doubts = {
        "actions": fault or _squeezed(actions, env.action_space),
        "states": _outside(states, env.observation_space) or _unlike_the_starts(states, env),
    }
    for what, doubt in doubts.items():
        if doubt:
            advice = "If they were rescaled or renumbered, undo that, or the scores will mean nothing"
            warnings.warn(f"the data's {what} are unlike those of {name}: {doubt}. {advice}", stacklevel=2)
    return None


def rescaled(data: transitions.Transitions, env: gym.Env, name: str) -> str | None:
    """Say so if the data's maker rescales actions, and `env` takes others. Nothing shows whether that was undone."""
    low, high = bounds(env.action_space)
    if transitions.RESCALED not in data.notes or _is_unit(low, high):
        return None
    fault = f"{transitions.RESCALED}, but {name} takes {low.min():g} to {high.max():g}"
    return f"{fault}; save policy.unscale_action(actions), with 'terminals' in place of 'dones'"
