"""The recipes that earlier run folders were trained with, so that the command that began one still finishes it."""

import itertools
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import transitions
from dispo import Config
from dispo_legacy.formats import SETTINGS_OF_FORMAT_2
from dispo_runs import run_folder
from dispo_system.checkpoints import FORMAT
from domains import antmaze, arm, registered, sources
from domains.task import StandIn, Task
from settings import PRESETS
from transitions import Transitions

_FORMAT_2 = Config(features=24, still_weight=0.1, planner="shooting", particles=32, **SETTINGS_OF_FORMAT_2)
_STEPS_OF_FORMAT_2 = {antmaze.UMAZE: 3000, antmaze.LARGE: 20_000}
_OGBENCH_OF_FORMAT_2: dict[str, dict[str, Any]] = {"pointmaze-giant": {"steps": 3000}, "cube-single": {"gamma": 0.99}}
_PAPER = replace(PRESETS["paper"], **SETTINGS_OF_FORMAT_2)
CONFIG = replace(  # of format 1
    _FORMAT_2,
    features=128,
    feature_kind="fourier",
    components=24,
    refresh=50,
    backup_steps=20,
    denoiser="mlp",
    width=320,
    steps=5000,
    batch=1024,
    still_weight=1.0,
)
_ANT = {"focus": (0, 1), "length_scale": 0.5, "lam": 0.998, "refresh": 250, "still_weight": 0.1, "steps": 3000}
_RING = {"gamma": 0.985, "steps": 4000, "width": 256, "particles": 128, "still_weight": 0.03}
_ARM = {"gamma": 0.95, "lam": 0.95, "refresh": 25, "ema": 0.98, "batch": 512, "width": 128, "steps": 4000}
_KITCHEN = {"length_scale": 2.0, "components": 10, "short_gamma": 0, "gamma": 0.985, "width": 256, "steps": 4000}
_SETTINGS: dict[str, dict[str, Any]] = {  # by how a task's name begins
    "antmaze-umaze": _ANT,
    "antmaze-medium": _ANT | {"gamma": 0.995},
    "antmaze-large": _ANT | {"gamma": 0.997},
    "antmaze-preference": _ANT | _RING | antmaze.FINE,
    "hopper-": {"length_scale": 2.0, "refresh": 100, "steps": 3000},
    "arm-": arm.REWARD_ONLY | _ARM | {"particles": 64},
    "kitchen-": _KITCHEN | {"focus": (11, 17, 19, 22, 24), "context": tuple(range(9))},
    **dict.fromkeys(registered.MAZES, {"focus": (0, 1), "length_scale": 0.5}),
}
STAND_INS = {  # those that have since been replaced
    name: StandIn(name, partial(antmaze.record, antmaze.UMAZE, "g", anywhere, *antmaze.RECORDING[antmaze.UMAZE]))
    for name, anywhere in [("antmaze-umaze", False), ("antmaze-umaze-diverse", True)]
}


def config(task: Task | None, preset: str = "cpu") -> Config:
    """Return the settings that a task had in format 1."""
    name = task.name if task else ""
    if preset == "paper":
        own = dict(task.paper_settings) if task else {}
        return replace(_PAPER, **own | (arm.REWARD_ONLY if name.startswith("arm-") else {}))
    return replace(CONFIG, **next((own for start, own in _SETTINGS.items() if name.startswith(start)), {}))


def _format_2_config(task: Task | None, preset: str) -> Config:
    if preset == "paper":
        return replace(_PAPER, **(task.paper_settings if task else {}))
    own = dict(task.settings) if task else {}
    if task and task.maze in _STEPS_OF_FORMAT_2:
        own["steps"] = _STEPS_OF_FORMAT_2[task.maze]
    for start, earlier in _OGBENCH_OF_FORMAT_2.items():
        if task and task.name.startswith(start):
            own |= earlier
    return replace(_FORMAT_2, **own)


def begun(
    out: Path | None, name: str, task: Task | None, data: Transitions, run: dict[str, Any], changes: dict[str, Any]
) -> tuple[Transitions, dict[str, Any]] | None:
    """Return the data and the description of a run that this same command began in an earlier format, if any."""
    for folder in [out] if out else itertools.takewhile(Path.exists, run_folder.default_folders(name)):
        if not (folder / "config.json").exists():
            continue
        stored = run_folder.describe(folder)
        version = stored.get("format", 1)
        if version >= FORMAT or run["preset"] == "plain":
            continue
        c = replace((config if version == 1 else _format_2_config)(task, run["preset"]), **changes)
        earlier = run | {"format": version}
        earlier["settings"] = asdict(c if data.has_trajectories else c.one_step())
        if run_folder.differences(folder, earlier | {"data_hash": stored.get("data_hash")}):
            continue
        its_data = data
        if (
            version == 1
            and name in STAND_INS
            and run["data"].startswith("stand-in")
            and stored["data"] == f"stand-in {name}"
        ):
            its_data = transitions.load(sources.recorded(STAND_INS[name]))
        if its_data.digest == stored.get("data_hash"):
            print(f"{folder} was begun by an earlier DiSPO, and keeps its recipe; for today's, give another --out")
            return its_data, earlier | {key: stored[key] for key in ("data", "data_hash", "transitions")}
    return None
