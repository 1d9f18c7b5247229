"""Join a state or an action that is made of parts, as dispo_system/rows.py joins a simulator's."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dispo_system.checks import Refusal
from dispo_system.rows import is_goal, is_image

_JPEG = b"\xff\xd8\xff\xe0"  # how each frame of a Minari camera begins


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
        copy = isinstance(file, dict) or None  # reading works in place, and a caller's arrays must stay as they are
        arrays = [np.array(np.asarray(file[path]), copy=copy, ndmin=1) for path in paths]
        if as_rows or len(arrays) > 1:
            arrays = [np.hstack([x.reshape(len(x), np.prod(x.shape[1:], dtype=int)) for x in arrays])]
    except ValueError as error:
        raise Refusal(f"{names} is pickled, damaged or of unequal lengths; save arrays of numbers") from error
    if arrays[0].dtype.kind not in "biuf":
        raise Refusal(f"{names} holds {arrays[0].dtype}, not numbers")
    return arrays[0]
