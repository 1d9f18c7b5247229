"""Most recordings are a list of episodes. Find them among a file's keys, and read each as a small flat file."""

import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from typing import Any

from dispo_system.checks import Refusal
from transitions import keys, parts
from transitions.layouts import Piece

_NUMBERED = re.compile(r"(?P<key>.*?\D)_(?P<episode>\d+)(_(?P<part>\d+))?")  # d3rlpy's actions_7 and observations_7_0
_EPISODE = re.compile(r"(?<![a-z])(ep|episode|traj|trajectory|demo|rollout)[\W_]*\d|(^|/)\d+$", re.IGNORECASE)


class NoRecording(Refusal):
    """A file that holds no actions. Beside episodes in a folder, it is something else, such as their statistics."""


def in_order(name: str) -> list[Any]:
    """A sort key that puts episode_9 before episode_10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _unnumbered(name: str) -> str:
    return re.sub(r"\d+", "N", name)


def _groups(path: str) -> list[str]:
    """List the groups that a path lies in, from the outermost."""
    return [path[: slash.start()] for slash in re.finditer("/", path)]


def _homes(paths: list[str]) -> set[str]:
    """Return the groups that hold actions, unnumbered. The file's top level is ""."""
    names = {_unnumbered(name).rpartition("/") for path in paths for name in (path, *_groups(path))}
    return {home for home, _, word in names if "actions" in keys.choose([word])}


def _find(paths: list[str]) -> dict[str, dict[str, str]]:
    """Return each episode's own keys, and where the file keeps them. A flat file is one episode, with no name."""
    homes = _homes(paths)
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for path in paths:
        if owners := [group for group in _groups(path) if _unnumbered(group) in homes]:
            found[owners[0]][path.removeprefix(owners[0] + "/")] = path
        elif not homes and (match := _NUMBERED.fullmatch(path)):
            key = f"{match['key']}/{match['part']}" if match["part"] else match["key"]
            found[f"episode {match['episode']}"][key] = path
    if "" in homes or not any(_homes(list(own)) for own in found.values()):
        return {"": {path: path for path in paths}}
    if len(found) == 1 and not _EPISODE.search(home := min(found)):  # such as data/action beside meta/episode_ends
        return {"": {path.removeprefix(home + "/"): path for path in paths}}
    return {name: found[name] for name in sorted(found, key=in_order)}


def _choose(own: list[str], episode: str) -> dict[str, str]:
    """Return the key of each column. That of the states or the actions may be a group of parts."""
    if "terminations" in own:  # as in Minari, whose infos may hold anything
        own = [key for key in own if not key.startswith("infos/")]
    groups = sorted({group for key in own for group in _groups(key)})
    step = {column: key for column, key in keys.choose(own + groups).items() if column in keys.STEP}
    inside = tuple(key + "/" for key in step.values())
    chosen = keys.choose([key for key in own if not key.startswith(inside)]) | step
    if missing := [repr(column) for column in ("observations", "actions") if column not in chosen]:
        fault = f"{episode or 'it'} has no {' and no '.join(missing)}; its keys are: {', '.join(own[:20]) or 'none'}"
        raise (Refusal if "actions" in chosen else NoRecording)(f"{fault}. Save the arrays under those names")
    keys.warn_of_unread(chosen, [key for key in own if not (episode and key.startswith("infos/"))])
    return chosen


def _order(key: str, found: list[str]) -> tuple[str, ...] | None:
    """Name the parts of a state, and the groups that they lie in, as a simulator's space does."""
    inside = [path.removeprefix(key + "/").replace("_index_", "") for path in found if path != key]
    return tuple(dict.fromkeys(name for path in inside for name in (*_groups(path), path))) or None


def read(file: Mapping[str, Any], paths: list[str], spaces: dict[str, Any], name: str = "") -> list[Piece]:
    """Return the columns of each episode of an open file, or of a dict. Only a file in a folder has a `name`."""
    pieces = []
    plans: dict[frozenset[str], tuple] = {}  # the episodes of a file mostly have the same keys
    for episode, where in _find(paths).items():
        own = frozenset(where)
        is_episode = bool(_EPISODE.search(episode))  # elsewhere, a third axis may be that of environments
        if own not in plans:
            chosen = _choose(list(where), episode)
            plan = {x: parts.listed(list(where), key, spaces.get(x, {})) for x, key in chosen.items()}
            for column in ("observations", "next_observations"):
                if column in chosen and (is_episode or chosen[column] not in own):
                    plan[column] = parts.without_images(file, {key: where[key] for key in plan[column]})
            plans[own] = chosen, plan, _order(chosen["observations"], plan["observations"])
        chosen, plan, order = plans[own]
        columns = {}
        for column, found in plan.items():
            with suppress(Refusal) if column == "clocks" else nullcontext():  # a date in words is no fault
                columns[column] = parts.joined(file, [where[key] for key in found], is_episode and column in keys.STEP)
        is_alone = bool(_EPISODE.search(episode or name))
        pieces.append(
            Piece(f"{name} {episode}".strip(), columns, own | {_unnumbered(episode)}, is_alone, chosen, order)
        )
    return pieces
