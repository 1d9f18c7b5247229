"""Between a simulator and rows of numbers: the one adapter, and the one check that data belongs to it."""

import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from dispo_system import rows
from dispo_system.checks import Refusal

Order = Sequence[str] | None  # of a state's parts in the data: see `rows.parts`
DISCRETE = gym.spaces.Discrete | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary
_MARGIN = 0.1  # of a column's range; noise and rounding may carry a true value this far outside it
_STRAYS = 0.01  # the share of rows that may lie beyond that
_STANDARD = 0.05  # how near to a mean of 0 and a spread of 1 standardised columns are
_OLD_GYM = "expected 5, got 4|keyword argument '(seed|options)'"  # how Gymnasium's wrappers fail on such a world


def bounds(space: gym.Space, order: Order = None) -> np.ndarray:
    """Return the lowest and the highest value (2, columns) of the rows that a space's values make."""
    limits: list = []
    for name, part in rows.parts(space, space, order).items():
        if rows.is_image(name, part.shape or ()):
            warnings.warn(f"images are not read, so the simulator's state lacks {name!r}", stacklevel=1)
        elif isinstance(part, gym.spaces.Box):
            limits.append([part.low, part.high])
        elif isinstance(part, gym.spaces.MultiBinary):
            limits.append([np.zeros(part.shape), np.ones(part.shape)])
        elif isinstance(part, gym.spaces.Discrete | gym.spaces.MultiDiscrete):
            limits.append([part.start, part.start + (part.nvec if hasattr(part, "nvec") else part.n) - 1])
        else:
            raise Refusal(f"DiSPO needs states that are vectors, but {part} is not made of a fixed list of numbers")
    if not limits:
        raise Refusal("DiSPO needs states that are vectors, but this world has only images or goals")
    return np.hstack([np.reshape(pair, (2, -1)) for pair in limits], dtype=float)


def as_taken(space: gym.Space, action: np.ndarray) -> Any:
    """Give an action the type and the shape that its space asks for."""
    is_whole = np.dtype(space.dtype).kind != "f"
    action = np.rint(action) if is_whole else np.asarray(action)
    return action.astype(space.dtype).reshape(space.shape or ())[()]


class as_rows(gym.Wrapper):
    """Have an environment give its states, and take its actions, as the rows of numbers that a dataset holds."""

    def __init__(self, env: gym.Env, order: Order = None) -> None:
        if not isinstance(env, gym.Env):
            raise Refusal(f"give one Gymnasium environment, and no vector of them, nor old Gym's: {type(env)}")
        if not isinstance(env.action_space, gym.spaces.Box | DISCRETE):
            raise Refusal(f"DiSPO needs Box or discrete actions, but this world has {env.action_space}")
        super().__init__(env)
        self.order = order
        low, high = bounds(env.observation_space, order)
        self.observation_space = gym.spaces.Box(low, high, dtype=np.float64)

    def _call(self, method: Callable) -> tuple:
        try:
            returned = method()
        except (TypeError, ValueError) as error:
            if not re.search(_OLD_GYM, str(error)):
                raise
            returned = None  # which `as_row` refuses
        return rows.as_row(returned, self.env, self.order), *returned[1:]

    def reset(self, **options: Any) -> tuple:
        return self._call(partial(self.env.reset, **options))

    def step(self, action: np.ndarray) -> tuple:
        s, reward, ended, cut, info = self._call(partial(self.env.step, as_taken(self.action_space, action)))
        if np.size(reward) != 1:
            raise Refusal(f"a step's reward must be one number, and this world's has shape {np.shape(reward)}")
        return s, np.asarray(reward, float).item(), bool(ended), bool(cut), info


def _outside(values: np.ndarray, space: gym.Space) -> str | None:
    """Describe the column that lies outside `space` most often, if any does more than by the odd row."""
    low, high = bounds(space)
    is_label = (values == values.round()).all(0)
    margin = np.where(is_label, 0, _MARGIN * np.where(np.isfinite(high - low), high - low, np.ptp(values, axis=0)))
    share = ((values < low - margin) | (values > high + margin)).mean(0)
    i = share.argmax()
    if share[i] <= (0 if isinstance(space, DISCRETE) else _STRAYS):
        return None
    found = f"column {i} runs from {values[:, i].min():.3g} to {values[:, i].max():.3g}"
    return f"{found}, and not {low[i]:.3g} to {high[i]:.3g}"


def _rescaled(actions: np.ndarray, env: gym.Env) -> str | None:
    """Many libraries keep actions in [-1, 1], and a wrapper may stretch them on the way to the simulator."""
    own = bounds(env.action_space)
    found = np.array([actions.min(), actions.max()])
    inner = env.unwrapped.action_space
    for other in ([-1, 1], bounds(inner) if isinstance(inner, gym.spaces.Box) else own):
        low, high = np.min(other), np.max(other)
        fills = np.isfinite(high - low) and np.abs(found - (low, high)).max() < _STANDARD * (high - low) / 2
        if fills and (low, high) != (own.min(), own.max()):
            return f"they run from {low:.3g} to {high:.3g}, and not {own.min():.3g} to {own.max():.3g}"
    return None


def _unlike_the_starts(states: np.ndarray, starts: np.ndarray | None) -> str | None:
    """Many spaces have no bounds. Then only the states that the simulator starts in show what its numbers are like."""
    moving = states[:, states.std(0) > 0]
    if moving.shape[1] > 1 and np.abs([moving.mean(0), moving.std(0) - 1]).max() < _STANDARD:
        return "every column has a mean of 0 and a spread of 1, as if standardised"
    if starts is None:
        return None
    low, high = states.min(0), states.max(0)
    far = ((starts < low - (high - low)) | (starts > high + (high - low))).all(0) & (low < high)
    i = far.argmax()
    found = f"column {i} runs from {low[i]:.3g} to {high[i]:.3g}"
    return f"{found}, and an episode starts at {starts[0, i]:.3g}" if far[i] else None


def misfit(states: np.ndarray, actions: np.ndarray, env: gym.Env, name: str, starts: np.ndarray | None) -> str | None:
    """Say why these cannot be the rows of `env`, if so. Other doubts are warnings, as declared bounds can be wrong."""
    S, A = (bounds(space).shape[1] for space in (env.observation_space, env.action_space))
    if (states.shape[1], actions.shape[1]) != (S, A):
        found = f"its states have {states.shape[1]} columns and its actions {actions.shape[1]}"
        advice = "; save one-hot actions as their argmax" * bool(actions.shape[1] > A and (actions.sum(1) == 1).all())
        return f"wrong width: {found}, but {name} has {S} and {A}{advice}"
    fault = _outside(actions, env.action_space)
    if isinstance(env.action_space, DISCRETE):
        if (actions != actions.round()).any():
            fault = "they are not whole numbers"
        if fault:
            return f"its actions are not those of {name}, {env.action_space}: {fault}"
    elif not fault:
        fault = _rescaled(actions, env)
    doubts = {"actions": fault, "states": _outside(states, env.observation_space) or _unlike_the_starts(states, starts)}
    for what, doubt in doubts.items():
        if doubt:
            advice = "If they were rescaled or renumbered, undo that, or the scores will mean nothing"
            warnings.warn(f"the data's {what} are unlike those of {name}: {doubt}. {advice}", stacklevel=2)
    if env.has_wrapper_attr("update_running_mean") and env.get_wrapper_attr("update_running_mean"):
        warnings.warn(
            f"{name} normalises as it goes, so its numbers drift from the data's; remove that wrapper", stacklevel=2
        )
    return None
