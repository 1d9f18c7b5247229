"""The one door to a user's world: however it is built, its states become the rows that a dataset holds."""

import warnings
from typing import Any

import numpy as np

from dispo_system.checks import Refusal

_IMAGE_SIDE = 16  # a matrix this long on both sides is a picture; a rotation, or a list of poses, is narrower


def is_image(name: str, shape: tuple[int, ...]) -> bool:
    is_named = any(word in name.lower() for word in ("image", "camera", "depth", "rgb", "pixel"))
    return bool(name) and (len(shape) > 2 or (len(shape) == 2 and (is_named or min(shape) >= _IMAGE_SIDE)))


def is_goal(name: str, has_parts: bool, siblings: Any) -> bool:
    """A desired goal is the collector's task. The kitchen's Dict of achieved goals only repeats its observation."""
    return name == "desired_goal" or (name == "achieved_goal" and has_parts and "observation" in siblings)


def parts(state: Any, space: Any, order: Any = None, path: str = "") -> dict[str, Any]:
    """Name a state's parts, but for goals. They follow the data's `order`, then the alphabet; with None, the space."""
    if not hasattr(space, "spaces"):
        return {path[:-1]: state}
    keys: list = list(space.spaces if isinstance(space.spaces, dict) else range(len(space)))
    if order is not None:
        keys.sort(key=lambda key: (order.index(f"{path}{key}") if f"{path}{key}" in order else len(order), key))
    keys = [key for key in keys if not is_goal(key, hasattr(space[key], "keys"), keys)]
    return dict(part for key in keys for part in parts(state[key], space[key], order, f"{path}{key}/").items())


def as_row(returned: Any, env: Any, order: Any = None) -> np.ndarray:
    """Join the state that `env.reset` or `env.step` has `returned`. A discrete part stays one number."""
    if hasattr(env, "num_envs"):
        raise Refusal("this is a vector environment; give a single one, as gymnasium.make returns")
    if not isinstance(returned, tuple) or len(returned) not in (2, 5) or not isinstance(returned[-1], dict):
        raise Refusal("reset must return (state, info) and step five values, as in Gymnasium, and not as in old Gym")
    found = parts(returned[0], getattr(env, "observation_space", None), order)
    if len(returned) == 2 and "action_mask" in str([*found, *returned[1], *dir(getattr(env, "unwrapped", env))]):
        warnings.warn("the agent does not obey this world's action mask, and may take forbidden actions", stacklevel=1)
    return np.concatenate([np.ravel(x) for name, x in found.items() if not is_image(name, np.shape(x))], dtype=float)
