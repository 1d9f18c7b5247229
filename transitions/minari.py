"""Where Minari keeps a dataset, and what the metadata beside it says."""

import json
import os
from pathlib import Path
from typing import Any

FILE = "main_data.hdf5"


def located(path: Path) -> Path:
    """Return the file of the dataset with this folder or id. Any other path stays as it is."""
    cache = Path(os.environ.get("MINARI_DATASETS_PATH") or "~/.minari/datasets").expanduser()
    if not path.exists() and (cache / path).is_dir():
        path = cache / path
    return next((file for file in (path / "data" / FILE, path / FILE) if file.is_file()), path)


def _field(file: Path, name: str) -> dict[str, Any]:
    """Return a field of metadata.json, which is itself JSON. A file may have been sent without it."""
    try:
        return dict(json.loads(json.loads(file.with_name("metadata.json").read_bytes())[name]))
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def spaces(file: Path) -> dict[str, Any]:
    """Return the declared spaces, by column. They give the order of a Dict's parts."""
    return {"observations": _field(file, "observation_space"), "actions": _field(file, "action_space")}


def env_spec(file: Path) -> dict[str, Any]:
    """Describe the simulator that made the data. The spec for evaluation adds only its step limit and maze's marks."""
    evaluated = _field(file, "eval_env_spec")
    recorded = _field(file, "env_spec") or evaluated
    try:
        kwargs = dict(recorded.get("kwargs") or {})
        marked = (evaluated.get("kwargs") or {}).get("maze_map")
        return {
            "id": str(recorded["id"]),
            "kwargs": kwargs,
            "steps": (evaluated or recorded).get("max_episode_steps"),
            "wrappers": [str(wrapper["name"]) for wrapper in recorded.get("additional_wrappers") or []],
            "maps": [rows for rows in (marked, kwargs.get("maze_map")) if rows],
        }
    except (ValueError, KeyError, TypeError, AttributeError):
        return {}
