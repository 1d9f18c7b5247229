"""DiSPO with one thing changed, on the medium twin: the paper's ablations, and this project's departures undone."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import nn

from experiments import other_features
from experiments.baselines.parts import dispo_features, seeded_sample
from experiments.cells import MEDIUM, SEEDS, Cell
from experiments.trials import Trial, play, play_named, play_timed
from settings import Config
from transitions import Transitions

SHORT = {"steps": 2000}  # a tenth of the maze's own
ONE_STEP = {name: getattr(Config().one_step(), name) for name in ("lam", "refresh", "backup_steps", "ema")}


def near_half(states: np.ndarray) -> np.ndarray:
    """Mark the start's side of the medium maze's diagonal. The goal is in the other half's far corner."""
    return states[:, 0] + states[:, 1] < 20


def half_of_the_rows(data: Transitions) -> Transitions:
    return data[np.random.default_rng(0).random(len(data)) < 0.5]


def half_of_the_trajectories(data: Transitions) -> Transitions:
    trajectory = np.append(0, np.cumsum(~data.continues[:-1]))
    return data[np.random.default_rng(0).random(trajectory[-1] + 1)[trajectory] < 0.5]


def without_the_goals_half(data: Transitions) -> Transitions:
    return data[near_half(data.observations) & near_half(data.next_observations)]


def _fourier(data: Transitions, c: Config) -> nn.Module:
    return dispo_features(seeded_sample(data, c), c)


def _features(make: Callable[[Transitions, Config], nn.Module], size: int = 128) -> dict[str, Any]:
    """Change φ alone. The outcome model still sees the slow state."""
    return {"phi": lambda data, c: make(data, replace(c, features=size))}


PLANNERS: dict[str, Trial] = {
    "default": partial(play_timed, MEDIUM, 20),
    "guided": partial(play_timed, MEDIUM, 20, planner="guided"),
    "guided_particles": partial(play_timed, MEDIUM, 20, planner="guided", guided_particles=1),
    **{str(n): partial(play_timed, MEDIUM, 20, planner="shooting", particles=n) for n in (10, 40, 100)},
    "1000": partial(play_timed, MEDIUM, 10, planner="shooting", particles=1000),
}
CHANGES: dict[str, dict[str, Any]] = {  # to a cell
    **{f"fourier-{size}": _features(_fourier, size) for size in (128, 64, 32, 16)},
    "random": _features(other_features.Encoder),
    "dynamics": _features(other_features.forward_dynamics),
    "laplacian": _features(other_features.laplacian),
    "half-trajectories": {"prepare": half_of_the_trajectories},
    "half-rows": {"prepare": half_of_the_rows, "settings": ONE_STEP},  # no trajectory is left to follow
    "near-half": {"prepare": without_the_goals_half},
    **{f"gamma-{gamma}": {"settings": {"gamma": gamma}} for gamma in (0.95, 0.9)},
}
DEPARTURES: dict[str, dict[str, Any]] = {
    "focus": {"focus": (0, 1)},
    "lam": ONE_STEP,
    "short_gamma": {"short_gamma": 0},
    "plan_on_focus": {"plan_on_focus": False},
    "action_steps": {"action_steps": 10},
    "feature_kind": {"feature_kind": "fourier", "features": 128},
}


def paper_cells() -> list[Cell]:
    cells = []
    for seed in SEEDS:
        cells.append(Cell(f"ablation-base-{seed}", MEDIUM.name, PLANNERS, seed, twin=True, settings=SHORT))
        for name, change in CHANGES.items():
            cell = Cell(f"ablation-{name}-{seed}", MEDIUM.name, {"default": partial(play, MEDIUM, 20)}, seed, twin=True)
            cells.append(replace(cell, **change | {"settings": SHORT | change.get("settings", {})}))
    return cells


def _without(changes: dict[str, Any]) -> list[Cell]:
    cell = partial(Cell, env=MEDIUM.name, trials={"default": partial(play, MEDIUM, 20)}, twin=True)
    return [cell(f"without-{x}-{seed}", seed=seed, settings=changes[x] | SHORT) for x in changes for seed in SEEDS]


def departure_cells() -> list[Cell]:
    base = [cell for cell in paper_cells() if cell.name.startswith("ablation-base")]
    maze = "pointmaze-large-stitch"  # whose recordings rest at their goals
    trials: dict[str, Trial] = {"default": partial(play_named, maze, 10)}
    evenly = [Cell(f"stitch-evenly-{seed}", maze, trials, seed, settings={"still_weight": 1.0}) for seed in SEEDS]
    return base + _without(DEPARTURES) + evenly
