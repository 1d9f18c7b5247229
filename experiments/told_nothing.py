"""The default recipe on every benchmark, and with each of its departures switched off. Its tables open the page."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import domains
from dispo import Config, DiSPO
from dispo_runs import calibration
from domains import arm, hopper, kitchen, ogbench_data
from domains.ant import uprightness
from domains.task import Reward, StandIn, Task
from experiments.cells import MEDIUM, SEEDS, Cell
from experiments.layout import Raw, minutes, over, score, seeds, table
from experiments.trials import Figures, Trial, play
from transitions import Transitions

TWINS = {"umaze": "593", "umaze-diverse": "568", "medium-diverse": "631", "large-diverse": "359"}  # the paper's returns
# The best published success with no search at test time, or for the cube the best zero-shot one
OGBENCH = {
    "pointmaze-medium-navigate": "82% (QRL)",
    "pointmaze-large-navigate": "86% (QRL)",
    "pointmaze-medium-stitch": "80% (QRL)",
    "pointmaze-large-stitch": "84% (QRL)",
    "cube-single-play": "79% (BYOL-γ); FB has 50%",
}
SMALL_CUBE = StandIn("cube-single-play by OGBench's recipe but 200 episodes", partial(ogbench_data.record_cube, 200))
BODY: dict[str, Reward] = {
    "upright": uprightness,
    "height": lambda states: states[:, 2],
    "speed": lambda states: np.hypot(states[:, 15], states[:, 16]),
}
ONE_STEP = {name: getattr(Config().one_step(), name) for name in ("lam", "refresh", "ema")}
WITHOUT: dict[str, dict[str, Any]] = {
    "nothing": {},
    "focus": {"focus": (0, 1)},
    "lam-1": {"lam": 1},
    "lam-0": ONE_STEP,
    "short_gamma": {"short_gamma": 0},
    "plan_on_focus": {"plan_on_focus": False},
    "feature_kind": {"feature_kind": "fourier", "features": 128},
    "still_weight": {"still_weight": 1},
    "action_steps": {"action_steps": 10},
    "denoiser": {"denoiser": "mlp"},
}


def five_goals(name: str, agent: DiSPO, data: Transitions, seed: int) -> Figures:
    rates = [play(goal, 10, agent, data, seed)["success_rate"] for goal in domains.task(name).goals]
    return {"episodes": 10 * len(rates), "success_rate": float(np.mean(rates)), "goals": rates}


def against_opposite(reward: Reward, agent: DiSPO, data: Transitions, seed: int) -> Figures:
    """Measure how much more of a reward the agent gets by seeking it than by shunning it, in the data's spread."""
    task = replace(MEDIUM, steps=500)
    sought = play(replace(task, reward=reward), 5, agent, data, seed)["return_mean"]
    shunned = -play(replace(task, reward=lambda states: -reward(states)), 5, agent, data, seed)["return_mean"]
    return {"gain": (sought - shunned) / task.steps / float(reward(data.observations).std())}


def values(task: Task, agent: DiSPO, data: Transitions, seed: int) -> Figures:
    assert task.reward is not None
    return calibration.measure(agent, task, agent.infer_task(agent.states, task.reward(agent.states.numpy())), 40)


def cells() -> list[Cell]:
    found = []
    for seed in SEEDS:
        cell = partial(Cell, seed=seed)
        for name in TWINS:
            task = domains.task(f"antmaze-{name}")
            trials: dict[str, Trial] = {"default": partial(play, task, 30)}
            if task is MEDIUM:
                trials["values"] = partial(values, task)
                trials |= {label: partial(against_opposite, reward) for label, reward in BODY.items()}
            found.append(cell(f"default-{name}-{seed}", task.name, trials, twin=True))
        for name in OGBENCH:
            stand_in = SMALL_CUBE if name.startswith("cube") else None
            found.append(
                cell(f"default-{name}-{seed}", name, {"default": partial(five_goals, name)}, stand_in=stand_in)
            )
        shared = {"hopper": hopper.TASKS, "kitchen": kitchen.TASKS} | {task.name: [task] for task in arm.TASKS}
        for name, tasks in shared.items():
            trials = {task.name: partial(play, task, 50 if task in arm.TASKS else 10) for task in tasks}
            found.append(cell(f"default-{name}-{seed}", tasks[0].name, trials))
    return found


def departure_cells() -> list[Cell]:
    trials: dict[str, Trial] = {"default": partial(play, MEDIUM, 30)}
    return [
        Cell(f"default-without-{name}", MEDIUM.name, trials, twin=True, settings=changes | {"steps": 2000})
        for name, changes in WITHOUT.items()
    ]


def benchmarks(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    def row(label: str, name: str, trial: str, keys: tuple[str, ...], published: str | None) -> list[Any]:
        found = seeds(raws, f"default-{name}")
        figures = [over(found, trial, key, each=True) if key in keys else "" for key in ("return_mean", "success_rate")]
        return [label, *figures, f"{found[0]['settings']['steps']:,}", published]

    success = ("success_rate",)
    rows = [row(name, name, "default", success, best) for name, best in OGBENCH.items()]
    rows += [row(f"antmaze-{x} twin", x, "default", ("return_mean", *success), paper) for x, paper in TWINS.items()]
    rows += [row(task.name, "hopper", task.name, ("return_mean",), task.paper) for task in hopper.TASKS]
    rows += [row(task.name, task.name, task.name, success, task.paper) for task in arm.TASKS]
    rows += [row(task.name, "kitchen", task.name, success, task.paper) for task in kitchen.TASKS]
    return {"default": table(["data", "return", "success", "updates", "published, on other data"], rows)}


def promises(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    rows = []
    for cell in seeds(raws, "default-medium-diverse"):
        kept = cell["trials"]["values"]
        gaps = [f"{kept['upright_gap']:+.1f}", f"{kept['flipped_gap']:+.1f}", f"{kept['spread']:.1f}"]
        rows.append([cell["seed"], *gaps, *(f"{cell['trials'][name]['gain']:.2f}" for name in BODY)])
    header = ["seed", "gap, upright", "gap, flipped", "spread of values", *(f"gain: {name}" for name in BODY)]
    return {"promises": table(header, rows)}


def departures(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    def row(label: str, cell: Raw) -> list[str]:
        trial = cell["trials"]["default"]
        return [label, score(trial), f"{trial['success_rate']:.0%}", minutes([cell])]

    rows = []
    for name, changes in WITHOUT.items():
        flags = " ".join(f"{key}={value}".replace(" ", "") for key, value in changes.items())
        rows.append(row(f"`{flags}`" if flags else "nothing", raws[f"default-without-{name}"]))
    return {"default_departures": table(["`--set`", "return", "success", "training, core-min"], rows)}


def main_job(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    """Its raw file is that command's results.json."""
    job = raws["main-job"]
    scores = f"returns {job['return_mean']:.0f} over {job['episodes']} episodes, with {job['success_rate']:.0%} success"
    return {"main_job": scores, "main_gap": "{gap:+.1f}, in a spread of {spread:.1f}".format(**job["calibration"])}


SECTIONS = main_job, benchmarks, promises, departures
