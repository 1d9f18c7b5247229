"""DiSPO, the paper's algorithm and three baselines, in about the same time, on data that the project records itself."""

from functools import partial
from typing import Any

import domains
from dispo import PLAIN
from dispo_legacy.names import moved_from
from domains import hopper
from experiments.baselines.clone import Clone
from experiments.baselines.fb import FB
from experiments.baselines.gciql import GCIQL
from experiments.cells import MEDIUM, SEEDS, Cell
from experiments.comparison import ENTRIES
from experiments.trials import Trial, play, play_distance, play_named, play_shaped

__getattr__ = moved_from(__name__)
_NAVIGATE = ("pointmaze-medium-navigate", "pointmaze-large-navigate")
_OGBENCH = (
    *_NAVIGATE,
    "pointmaze-medium-stitch",
    "pointmaze-large-stitch",
    "pointmaze-giant-navigate",
    "cube-single-play",
)
_ANTS = ("antmaze-umaze", "antmaze-medium-diverse", "antmaze-large-diverse")

_SMALL = {"width": 96, "batch": 256, "lr": 2e-3, "ema": 0.9, "length_scale": 0.3, "bfloat16": False}
_WIDE = _SMALL | {"width": 192, "length_scale": 1.5, "bfloat16": True}
_CLONE = partial(Clone), {"steps": 7000, "action_steps": 5}
_ORACLE = ENTRIES["oracle"]
_ANT_FB = partial(FB, ahead=20, ortho=10, greed=6, to_goals=0.5, noise=0.2, depth=3)
_ANT = {"width": 192, "batch": 256, "lr": 2e-3, "ema": 0.9, "gamma": 0.93, "features": 8}
_RIVALS: dict[str, dict[str, tuple[partial, dict[str, Any]]]] = {  # by a set's name, or how it begins
    "pointmaze": {
        "fb": (
            partial(FB, ahead=20, ortho=10, greed=6, to_goals=0.9, noise=1, depth=3),
            _SMALL | {"steps": 5000, "gamma": 0.96, "features": 32},
        ),
        "gciql": (
            partial(GCIQL, temperature=10, ahead=20, backup=25, noise=0.5),
            _SMALL | {"steps": 7500, "gamma": 0.997, "lr": 3e-3, "ema": 0.8, "length_scale": 0.4},
        ),
    },
    "cube": {
        "clone": (_CLONE[0], _CLONE[1] | {"gamma": 0.99}),
        "fb": (
            partial(FB, ahead=20, ortho=100, greed=3, to_goals=0.9, noise=0.1, depth=3),
            _WIDE | {"steps": 24_000, "gamma": 0.8, "features": 64, "lr": 1e-3},
        ),
        "gciql": (
            partial(GCIQL, temperature=3, ahead=20),
            _WIDE | {"steps": 17_000, "gamma": 0.99, "batch": 512, "ema": 0.8},
        ),
    },
    "antmaze-umaze": {
        "fb": (_ANT_FB, _ANT | {"steps": 4400}),
        "gciql": (_ORACLE.method, _ORACLE.settings | {"steps": 3300}),
    },
    "antmaze": {
        "fb": (_ANT_FB, _ANT | {"steps": 28_000}),
        "gciql": (_ORACLE.method, _ORACLE.settings | {"steps": 12_000}),
    },
}


def cells() -> list[Cell]:
    found = []
    for env in _OGBENCH + _ANTS:
        ant = env in _ANTS
        trials: dict[str, Trial] = {"default": partial(play_named, env, 50 if ant else 10)}
        others = {"no slope": partial(play_named, env, 10, slope=False), "distance": partial(play_distance, env)}
        rivals = {"clone": _CLONE} | (_RIVALS.get(env) or _RIVALS[env.split("-")[0]])
        if "giant" in env:  # where DiSPO trains for longer too
            rivals = {name: (method, own | {"steps": 2 * own["steps"]}) for name, (method, own) in rivals.items()}
        for seed in SEEDS:
            found.append(Cell(f"{env}-dispo-{seed}", env, trials | (others if env in _NAVIGATE else {}), seed))
            for name, (method, settings) in rivals.items():
                found.append(Cell(f"{env}-{name}-{seed}", env, trials, seed, False, settings, method, hinted=ant))
            if not ant:  # whose reward is dense already
                method, settings = rivals["fb"]
                shaped: dict[str, Trial] = {"default": partial(play_shaped, env)}
                centred = partial(method, centred=True)
                found.append(Cell(f"{env}-fb-shaped-{seed}", env, shaped, seed, False, settings, centred))
    return found


def plain_cells() -> list[Cell]:
    """The paper's algorithm. It has no reward shaping, so the point mazes pay it by the distance."""
    worlds: dict[str, tuple[str, dict[str, Trial]]] = {
        **{maze: (maze, {"default": partial(play_distance, maze)}) for maze in _NAVIGATE},
        "hopper": ("hopper-forward", {task.name: partial(play, task, 20) for task in hopper.TASKS}),
        "umaze": ("antmaze-umaze", {"default": partial(play, domains.task("antmaze-umaze"), 50)}),
        "medium": (MEDIUM.name, {"default": partial(play, MEDIUM, 50)}),
    }
    found = [Cell(f"plain-{name}-{seed}", *worlds[name], seed, preset="plain") for seed in SEEDS for name in worlds]
    return [*found, Cell("plain-umaze-x10-0", *worlds["umaze"], settings={"steps": 10 * PLAIN.steps}, preset="plain")]
