"""Most recordings are a list of episodes. Find them among a file's keys, and read each as a small flat file."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from transitions import keys
from transitions.layouts import Piece
from transitions.minari_format import state_parts

_Paths = dict[str, str]  # an episode's own keys, and where the file keeps each

_NUMBERED = re.compile(r"(?P<key>.*?\D)_(?P<episode>\d+)(_(?P<part>\d+))?")  # d3rlpy's actions_7 and observations_7_0
_EPISODE = re.compile(r"(?<![a-z])(ep|episode|traj|trajectory|demo|rollout)[\W_]*\d|(^|/)\d+$", re.IGNORECASE)


class NoRecording(ValueError):
    """A file that holds no actions. Beside episodes in a folder, it is something else, such as their statistics."""


def in_order(name: str) -> list[Any]:
    """A sort key that puts episode_9 before episode_10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _groups(path: str) -> list[str]:
    """List the groups that a path lies in, from the outermost."""
    return [path[: slash.start()] for slash in re.finditer("/", path)]


def _homes(paths: list[str]) -> set[str]:
    """Return the groups that hold actions. The file's top level is ""."""
    names = {name for path in paths for name in (path, *_groups(path))}
    words = {name.rpartition("/")[2] for name in names}
    actions = {word for word in words if "actions" in keys.choose([word])}
    return {name.rpartition("/")[0] for name in names if name.rpartition("/")[2] in actions}


def _find(paths: list[str]) -> dict[str, _Paths]:
    """Return the episodes by name. A flat file is a single one, with no name."""
    homes = _homes(paths)
    if len(homes) == 1 and not _EPISODE.search(home := min(homes)):  # such as data/action beside meta/episode_ends
        return {"": {path.removeprefix(home + "/"): path for path in paths}}

    kinds = {re.sub(r"\d+", "N", home) for home in homes}  # so that an episode which lacks its actions is found too
    found: dict[str, _Paths] = defaultdict(dict)
    for path in paths:
        owners = [group for group in _groups(path) if re.sub(r"\d+", "N", group) in kinds]
        if owners:
            found[owners[0]][path.removeprefix(owners[0] + "/")] = path
        elif not homes and (match := _NUMBERED.fullmatch(path)):
            part = f"/{int(match['part']):04}" if match["part"] else ""
            found[f"episode {match['episode']}"][match["key"] + part] = path
    if "" in homes or not any(_homes(list(own)) for own in found.values()):
        return {"": {path: path for path in paths}}
    return {name: found[name] for name in sorted(found, key=in_order)}


def _nested(own: list[str], group: str) -> Any:
    """Return the keys in `group` as nested dicts, the way in which an environment gives a state."""
    if group in own:
        return group
    members = {key.removeprefix(group + "/").partition("/")[0] for key in own if key.startswith(group + "/")}
    return {member: _nested(own, f"{group}/{member}") for member in members}


def _choose(own: list[str], flat: bool) -> dict[str, str]:
    """Return the key of each column. That of the states or the actions may be a group of parts."""
    if {"terminations", "truncations"} <= set(own):  # as in Minari, whose infos may hold anything
        own = [key for key in own if not key.startswith("infos/")]
    chosen = keys.choose(own)
    if not flat or not {"observations", "actions"} <= chosen.keys():
        groups = {group for key in own for group in _groups(key)}
        wide = {name: key for name, key in keys.choose(own + sorted(groups)).items() if name in keys.COLUMNS[:3]}
        inside = tuple(key + "/" for key in wide.values())
        chosen = keys.choose([key for key in own if not key.startswith(inside)]) | wide
    return chosen


def read(
    paths: list[str],
    shape: Callable[[str], tuple[int, ...]],
    array: Callable[[str], np.ndarray],
    order: Callable[[str, str], Any],
    file_name: str = "",
) -> Iterator[Piece]:
    """Yield the columns of each episode of a file.

    `shape` and `array` look a path up. `order(name, path)` declares the parts of a column, for `state_parts`.
    """
    plans: dict[tuple[str, ...], dict[str, list[str]]] = {}  # the episodes of a file mostly have the same keys
    for episode, where in _find(paths).items():
        own = list(where)
        if tuple(own) not in plans:
            chosen = _choose(own, flat=not episode)
            for key in where.keys() & chosen.values():
                shape(where[key])  # what could never be read is refused first
            try:
                keys.require(chosen, own)
            except ValueError as error:
                kind = ValueError if "actions" in chosen else NoRecording
                raise kind(f"{episode}: {error}" if episode else str(error)) from error
            keys.warn_of_unread(chosen, [key for key in own if not (episode and key.startswith("infos/"))])
            plans[tuple(own)] = _plan(chosen, where, shape, order)

        is_episode = bool(_EPISODE.search(episode or file_name))
        columns = {}
        for name, parts in plans[tuple(own)].items():
            arrays = [array(where[key]) for key in parts]
            # Elsewhere, a third axis may be that of parallel environments.
            flatten = len(arrays) > 1 or (name in keys.COLUMNS[:3] and is_episode and not file_name)
            columns[name] = _side_by_side(name, arrays) if flatten else arrays[0]
        yield Piece(f"{file_name} {episode}".strip(), columns, is_episode or bool(file_name and "discounts" in columns))


def _plan(
    chosen: dict[str, str], where: _Paths, shape: Callable[[str], tuple[int, ...]], order: Callable[[str, str], Any]
) -> dict[str, list[str]]:
    """List the keys that make up each column."""
    own = list(where)
    plan = {name: [key] for name, key in chosen.items() if key in where}
    for name in [name for name in chosen if name not in plan]:
        parts = _nested(own, chosen[name])
        member = next(key for key in own if key.startswith(chosen[name] + "/"))
        group = where[member].removesuffix(member.removeprefix(chosen[name]))
        found = state_parts(parts, order(name, group))
        images = [key for key in found if len(shape(where[key])) > 3]
        plan[name] = [key for key in found if key not in images] or found[:1]
        if images and name == "observations" and len(images) < len(found):
            warnings.warn(f"images are not read, so the state lacks {', '.join(images)}", stacklevel=2)
    goals = [key for key in own if key.rpartition("/")[2] in ("desired_goal", "desired_goals")]
    return plan | ({"goals": goals[:1]} if goals else {})


def _side_by_side(name: str, parts: list[np.ndarray]) -> np.ndarray:
    parts = [np.atleast_1d(part) for part in parts]
    if any(part.ndim > 3 or part.dtype.kind in "OSU" for part in parts):
        raise ValueError(f"its {name} hold images or text, and only states of plain numbers are read")
    if len({len(part) for part in parts}) > 1:
        raise ValueError(f"unequal lengths: the parts of {name!r} have {[len(part) for part in parts]} rows")
    return np.column_stack([part.reshape(len(part), np.prod(part.shape[1:], dtype=int)) for part in parts])
