"""DiSPO and its three nearest rivals, in about the same time, on data that the project records itself."""

from dataclasses import replace
from functools import partial
from typing import Any

from experiments.baselines.clone import Clone
from experiments.baselines.fb import FB
from experiments.baselines.gciql import GCIQL
from experiments.cells import SEEDS, Cell
from experiments.comparison import ENTRIES
from experiments.trials import Trial, play_named

METHODS = {"dispo": "DiSPO", "clone": "clone", "fb": "FB", "gciql": "GC-IQL"}
PUBLISHED = {  # the best on the real file with no search at test time, and its budget in updates
    "pointmaze-medium-navigate": "82%: QRL, 1M",
    "pointmaze-large-navigate": "86%: QRL, 1M",
    "pointmaze-medium-stitch": "80%: QRL, 1M",
    "pointmaze-large-stitch": "84%: QRL, 1M",
    "pointmaze-giant-navigate": "68%: QRL, 1M",
    "cube-single-play": "89%: GCIVL with dual goals, 1M; zero-shot, 79%: BYOL-γ, 1M",
    "antmaze-umaze": "623: a goal-conditioned oracle; DiSPO's paper has 593, 100k",
    "antmaze-medium-diverse": "659: that oracle; the paper has 631, 100k",
    "antmaze-large-diverse": "493: that oracle; the paper has 359, 100k",
}
TIMED, SHARES = "pointmaze-medium-navigate", (1 / 8, 1 / 4, 1 / 2, 1, 2)  # of each method's usual updates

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
        "fb": (
            partial(FB, ahead=20, ortho=100, greed=3, to_goals=0.9, noise=0.1, depth=3),
            _WIDE | {"steps": 24_000, "gamma": 0.8, "features": 64, "lr": 1e-3},
        ),
        "gciql": (partial(GCIQL, temperature=3, ahead=20), _WIDE | {"steps": 17_000, "batch": 512, "ema": 0.8}),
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
    for env in PUBLISHED:
        ant = env.startswith("antmaze")
        trials: dict[str, Trial] = {"default": partial(play_named, env, 50 if ant else 10)}
        flat = {"no slope": partial(play_named, env, 10, slope=False)} if env == TIMED else {}
        rivals = {"clone": _CLONE} | (_RIVALS.get(env) or _RIVALS[env.split("-")[0]])
        for seed in SEEDS:
            found.append(Cell(f"{env}-dispo-{seed}", env, trials | flat, seed))
            for name, (method, settings) in rivals.items():
                found.append(Cell(f"{env}-{name}-{seed}", env, trials, seed, False, settings, method, hinted=ant))
    return found


def time_cells() -> list[Cell]:
    """Each point is a run of its own, since a learning rate falls over the whole of a run."""
    found = [cell for cell in cells() if cell.env == TIMED]
    for cell in list(found):
        for share in set(SHARES) - {1}:
            settings = cell.settings | {"steps": round(share * cell.settings.get("steps", 3000))}
            trials = {"default": cell.trials["default"]}
            found.append(replace(cell, name=f"x{share}-{cell.name}", settings=settings, trials=trials))
    return found
