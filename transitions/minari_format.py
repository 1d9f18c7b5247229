"""What is particular to Minari: where it keeps datasets, how a state is made of parts, and its metadata."""

import json
import os
from pathlib import Path
from typing import Any


def in_cache(name: str) -> Path:
    """Return where Minari itself would keep the dataset with this id."""
    return Path(os.environ.get("MINARI_DATASETS_PATH") or "~/.minari/datasets").expanduser() / name


def state_parts(observation: Any, order: Any = None) -> list[Any]:
    """List the arrays that make up a state. A desired goal is the collector's task, so it is left out.

    `order` nests the keys as the simulator declares them, as a Dict space does. Without it they are sorted.
    """
    if isinstance(observation, tuple):
        return [part for member in observation for part in state_parts(member)]
    if not hasattr(observation, "keys"):
        return [observation]
    declared = hasattr(order, "keys") and set(order.keys()) == set(observation.keys())
    names = [name for name in (order.keys() if declared else sorted(observation)) if name != "desired_goal"]
    if "observation" in names:  # the kitchen's achieved goals are a dict, and repeat its observation
        names = [name for name in names if not hasattr(observation[name], "keys")]
    return [part for name in names for part in state_parts(observation[name], order[name] if declared else None)]


def _field(path: Path, name: str) -> dict[str, Any]:
    """Return a field of metadata.json that is itself JSON, or {}."""
    try:
        return dict(json.loads(json.loads(path.read_text(encoding="utf-8"))[name]))
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def read_order(path: Path, name: str) -> Any:
    """Return the keys of the space `name`, nested and in order, for `state_parts`."""

    def nested(space: Any) -> Any:
        parts = space.get("subspaces") if isinstance(space, dict) else None
        if isinstance(parts, list):  # a Tuple
            parts = {f"_index_{i}": part for i, part in enumerate(parts)}
        return {key: nested(part) for key, part in parts.items()} if isinstance(parts, dict) else None

    return nested(_field(path, name))


def read_env_spec(path: Path) -> dict[str, Any]:
    """Return the id, kwargs, wrappers and step limit of a Minari dataset's simulator, as plain data, or {}.

    It is the simulator that made the data. The spec for evaluation adds only its step limit, and its maze's marks.
    """
    evaluated = _field(path, "eval_env_spec")
    recorded = _field(path, "env_spec") or evaluated
    try:
        kwargs = dict(recorded.get("kwargs") or {})
        marked = (evaluated.get("kwargs") or {}).get("maze_map")
        maps = [rows for rows in (marked, kwargs.get("maze_map")) if rows]
        return {
            "id": str(recorded["id"]),
            "kwargs": kwargs,
            "steps": (evaluated or recorded).get("max_episode_steps"),
            "wrappers": [str(wrapper["name"]) for wrapper in recorded.get("additional_wrappers") or []],
            "maps": maps,
        }
    except (ValueError, KeyError, TypeError, AttributeError):
        return {}
