"""Join a state or an action that is made of parts, in the order in which Gymnasium flattens its space."""

import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dispo_system.checks import Refusal

_IMAGE_SIDE = 16  # a matrix this long on both sides is a picture; a rotation, or a list of poses, is narrower
_JPEG = b"\xff\xd8\xff\xe0"  # how each frame of a Minari camera begins


def is_image(name: str, shape: tuple[int, ...]) -> bool:
    """Say whether a part of a state, with this shape in one step, is a camera's."""
    is_named = bool(re.search("image|camera|depth|rgb|pixel", name.lower()))
    return len(shape) > 2 or (len(shape) == 2 and (is_named or min(shape) >= _IMAGE_SIDE))


def is_goal(name: str, has_parts: bool, siblings: Collection[str]) -> bool:
    """A desired goal is the collector's task. The kitchen's Dict of achieved goals only repeats its observation."""
    return name == "desired_goal" or (name == "achieved_goal" and has_parts and "observation" in siblings)


def listed(keys: list[str], key: str, space: dict[str, Any]) -> list[str]:
    """List the arrays under a key: in the order of the `space` that Minari declares, or else in that of `keys`."""
    if key in keys:
        return [key]
    inside = [path.removeprefix(key + "/") for path in keys if path.startswith(key + "/")]
    members = list(dict.fromkeys(path.partition("/")[0] for path in inside))
    declared = space.get("subspaces", {})
    if isinstance(declared, list):  # a Tuple
        declared = {f"_index_{i}": part for i, part in enumerate(declared)}
    if set(declared) == set(members):
        members = list(declared)
    elif all(name.removeprefix("_index_").isdecimal() for name in members):
        members.sort(key=lambda name: int(name.removeprefix("_index_")))
    members = [name for name in members if not is_goal(name, f"{key}/{name}" not in keys, members)]
    return [part for name in members for part in listed(keys, f"{key}/{name}", declared.get(name, {}))]


def without_images(file: Mapping[str, Any], paths: dict[str, str]) -> list[str]:
    """Return the keys of a state's other parts. `paths` says where the file keeps each."""
    images = []
    for key, path in paths.items():
        frame = np.asarray(file[path][0] if np.ndim(file[path]) and len(file[path]) else 0)
        if is_image(key, frame.shape) or (frame.dtype == np.uint8 and frame.tobytes().startswith(_JPEG)):
            images.append(key)
    if len(images) == len(paths):
        raise Refusal("its states hold only images or goals, and a state must be a vector of numbers")
    if images:
        warnings.warn(f"images are not read, so the state lacks {', '.join(images)}", stacklevel=2)
    return [key for key in paths if key not in images]


def joined(file: Mapping[str, Any], paths: list[str], as_rows: bool) -> np.ndarray:
    """Read arrays, and put them side by side. A single one keeps its axes, unless it is wanted `as_rows`."""
    names = ", ".join(map(repr, paths))
    try:
        arrays = [np.atleast_1d(file[path]) for path in paths]
        if as_rows or len(arrays) > 1:
            arrays = [np.hstack([x.reshape(len(x), np.prod(x.shape[1:], dtype=int)) for x in arrays])]
    except ValueError as error:
        raise Refusal(f"{names} is pickled, damaged or of unequal lengths; save arrays of numbers") from error
    if arrays[0].dtype.kind not in "biuf":
        raise Refusal(f"{names} holds {arrays[0].dtype}, not numbers")
    return arrays[0]
