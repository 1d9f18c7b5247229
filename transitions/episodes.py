"""Most recordings are a list of episodes. Find them among a file's keys, and read each as a small flat file."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dispo_system.checks import Refusal
from transitions import keys
from transitions.layouts import Piece

_NUMBERED = re.compile(r"(?P<key>.*?\D)_(?P<episode>\d+)(_(?P<part>\d+))?")  # d3rlpy's actions_7 and observations_7_0
_EPISODE = re.compile(r"(?<![a-z])(ep|episode|traj|trajectory|demo|rollout)[\W_]*\d|(^|/)\d+$", re.IGNORECASE)
_SIDE = 16  # a matrix this long on two sides is a picture; a rotation, or a list of poses, is narrower


class NoRecording(Refusal):
    """A file that holds no actions. Beside episodes in a folder, it is something else, such as their statistics."""


def is_image(name: str, shape: tuple[int, ...]) -> bool:
    """Say whether a part of a state, with this shape in one step, is a camera's."""
    is_named = bool(re.search("image|camera|depth|rgb|pixel", name.lower()))
    return sum(side >= _SIDE for side in shape) > 1 or (is_named and len(shape) > 1)


def is_goal(name: str, has_parts: bool, siblings: Collection[str]) -> bool:
    """A desired goal is the collector's task. The kitchen's Dict of achieved goals only repeats its observation."""
    return name == "desired_goal" or (name == "achieved_goal" and has_parts and "observation" in siblings)


def in_order(name: str) -> list[Any]:
    """A sort key that puts episode_9 before episode_10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _groups(path: str) -> list[str]:
    """List the groups that a path lies in, from the outermost."""
    return [path[: slash.start()] for slash in re.finditer("/", path)]


def _homes(paths: list[str]) -> set[str]:
    """Return the groups that hold actions, with N for any number. The file's top level is ""."""
    names = {re.sub(r"\d+", "N", name).rpartition("/") for path in paths for name in (path, *_groups(path))}
    return {home for home, _, word in names if "actions" in keys.choose([word])}


def _find(paths: list[str]) -> dict[str, dict[str, str]]:
    """Return each episode's own keys, and where the file keeps them. A flat file is one episode, with no name."""
    homes = _homes(paths)
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for path in paths:
        if owners := [group for group in _groups(path) if re.sub(r"\d+", "N", group) in homes]:
            found[owners[0]][path.removeprefix(owners[0] + "/")] = path
        elif not homes and (match := _NUMBERED.fullmatch(path)):
            found[f"episode {match['episode']}"]["/".join(filter(None, match.group("key", "part")))] = path
    if "" in homes or not any(_homes(list(own)) for own in found.values()):
        return {"": {path: path for path in paths}}
    if len(found) == 1 and not _EPISODE.search(home := min(found)):  # such as data/action beside meta/episode_ends
        return {"": {path.removeprefix(home + "/"): path for path in paths}}
    return {name: found[name] for name in sorted(found, key=in_order)}


def _choose(own: list[str], episode: str) -> dict[str, str]:
    """Return the key of each column. That of the states or the actions may be a group of parts."""
    own = [key for key in own if not ("terminations" in own and key.startswith("infos/"))]  # Minari's hold anything
    groups = sorted({group for key in own for group in _groups(key)})
    wide = {name: key for name, key in keys.choose(own + groups).items() if name in keys.COLUMNS[:3]}
    inside = tuple(key + "/" for key in wide.values())
    chosen = keys.choose([key for key in own if not key.startswith(inside)]) | wide
    if missing := [repr(name) for name in keys.COLUMNS[:2] if name not in chosen]:
        fault = f"{episode or 'it'} has no {' and no '.join(missing)}; its keys are: {', '.join(own[:20]) or 'none'}"
        raise (Refusal if "actions" in chosen else NoRecording)(f"{fault}. Save the arrays under those names")
    keys.warn_of_unread(chosen, [key for key in own if not (episode and key.startswith("infos/"))])
    goals = [key for key in own if key.rpartition("/")[2] in ("desired_goal", "desired_goals")]
    return chosen | ({"goals": goals[0]} if goals else {})


def _parts(own: list[str], key: str, space: dict[str, Any]) -> list[str]:
    """List the arrays under a key, in the order in which Gymnasium flattens the `space` that Minari declares."""
    if key in own:
        return [key]
    members = list(dict.fromkeys(path[len(key) + 1 :].partition("/")[0] for path in own if path.startswith(key + "/")))
    declared = space.get("subspaces", {})
    if isinstance(declared, list):
        declared = {f"_index_{i}": part for i, part in enumerate(declared)}
    if set(declared) == set(members):
        members = list(declared)
    elif all(name.removeprefix("_index_").isdecimal() for name in members):  # a Tuple
        members.sort(key=in_order)
    members = [name for name in members if not is_goal(name, f"{key}/{name}" not in own, members)]
    return [part for name in members for part in _parts(own, f"{key}/{name}", declared.get(name, {}))]


def _without_images(file: Mapping[str, Any], where: dict[str, str], parts: list[str]) -> list[str]:
    def holds_images(key: str) -> bool:
        x = np.asarray(file[where[key]][:1])
        is_jpeg = any(np.asarray(frame).tobytes().startswith(b"\xff\xd8\xff\xe0") for frame in x)  # as Minari has them
        return is_jpeg or x.ndim > 3 or is_image(key, x.shape[1:])

    images = list(filter(holds_images, parts))
    if images == parts:
        raise Refusal(f"its states hold only images ({', '.join(images)}), and a state must be a vector of numbers")
    if images:
        warnings.warn(f"images are not read, so the state lacks {', '.join(images)}", stacklevel=2)
    return [key for key in parts if key not in images]


def _column(file: Mapping[str, Any], paths: list[str], as_rows: bool) -> np.ndarray:
    try:
        parts = [np.atleast_1d(np.asarray(file[path])) for path in paths]
        if as_rows:
            parts = [np.column_stack([x.reshape(len(x), math.prod(x.shape[1:])) for x in parts])]
    except ValueError as error:
        raise Refusal(f"{', '.join(map(repr, paths))} is pickled, damaged or of unequal lengths") from error
    if parts[0].dtype.kind not in "biuf":
        raise Refusal(f"{', '.join(map(repr, paths))} holds {parts[0].dtype}, not numbers")
    return parts[0]


def read(file: Mapping[str, Any], paths: list[str], spaces: dict[str, Any], name: str = "") -> list[Piece]:
    """Return the columns of each episode of an open file, or of a dict. Only a file in a folder has a `name`."""
    pieces = []
    plans: dict[frozenset[str], dict[str, list[str]]] = {}  # the episodes of a file mostly have the same keys
    for episode, where in _find(paths).items():
        own = frozenset(where)
        if own not in plans:
            chosen = _choose(list(where), episode)
            plans[own] = {column: _parts(list(where), key, spaces.get(column, {})) for column, key in chosen.items()}
            for column in chosen.keys() & {"observations", "next_observations"}:
                if chosen[column] not in own or _EPISODE.search(episode):  # or a third axis may be environments
                    plans[own][column] = _without_images(file, where, plans[own][column])
        columns = {}
        for column, parts in plans[own].items():
            as_rows = len(parts) > 1 or (column in keys.WIDE and bool(_EPISODE.search(episode)))
            columns[column] = _column(file, [where[key] for key in parts], as_rows)
        spelt = own | {re.sub(r"\d+", "N", episode)}
        pieces.append(Piece(f"{name} {episode}".strip(), columns, spelt, bool(_EPISODE.search(episode or name))))
    return pieces
