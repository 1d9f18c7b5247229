"""What the results page no longer shows, and the functions that once built it. Only a checkout has `experiments`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from dispo_runs import plots
from experiments import headline, page
from experiments.ablations import _without
from experiments.cells import Cell
from experiments.layout import Raw, mean, over, seeds, table
from experiments.provenance import ROOT

METHODS = {"dispo": "DiSPO", "clone": "clone", "fb": "FB", "gciql": "GC-IQL"}
PUBLISHED = {  # on the real file, with no search at test time, and its budget in updates
    "pointmaze-medium-navigate": "97%: SAW, 1M",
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
RETIRED = _without(  # cells that `--cell` still runs
    {
        "lam-1": {"lam": 1},
        "still_weight": {"still_weight": 1.0},
        "denoiser": {"denoiser": "unet", "width": 32, "action_steps": 10},
    }
)


def time_cells() -> list[Cell]:
    """Each point is a run of its own, since a learning rate falls over the whole of a run."""
    found = [cell for cell in headline.cells() if cell.env == TIMED and "shaped" not in cell.name]
    for cell in list(found):
        for share in set(SHARES) - {1}:
            settings = cell.settings | {"steps": round(share * cell.settings.get("steps", 3000))}
            trials = {"default": cell.trials["default"]}
            found.append(replace(cell, name=f"x{share}-{cell.name}", settings=settings, trials=trials))
    return found


def draw_time(raws: dict[str, Raw], folder: Path) -> None:
    ax = (figure := Figure(layout="constrained")).subplots()
    for name, label in METHODS.items():
        points = [seeds(raws, f"x{share}-" * (share != 1) + f"{TIMED}-{name}") for share in SHARES]
        seconds = [sum(cell["train_seconds"] for cell in cells) / len(cells) for cells in points]
        ax.plot(seconds, [mean(cells, "default", "success_rate") for cells in points], "o-", label=label)
    ax.set(title=TIMED, xscale="log", xlabel="training time (core-seconds)", ylabel="success")
    ax.legend()
    plots.save(figure, folder / "time.png")


def _part(names: str, raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    found = page._TABLE.finditer((ROOT / "docs/results.md").read_text(encoding="utf-8"))
    return {one[2]: page._filled(raws, one).strip() for one in found if one[2] in names.split()}


mazes = partial(_part, "mazes values")
transfer = partial(_part, "gains other_rewards online")
hoppers = partial(_part, "hopper")
arms = partial(_part, "arm")
kitchens = partial(_part, "kitchen")
speed = partial(_part, "speed")
baselines = partial(_part, "baselines")
other_tasks = partial(_part, "baselines_ring baselines_arm")
ablations = partial(_part, "ablations")
departures = partial(_part, "departures")
SECTIONS = baselines, other_tasks, ablations, departures


def compared(raws: dict[str, Raw], models: dict[str, str], key: str, variants: Sequence[str] = ("", "-clone")) -> str:
    """Tabulate tasks, each given with the name of the cells that were tried on it."""
    rows = [
        [task, *(over(seeds(raws, name + variant), task, key, each=True) for variant in variants)]
        for task, name in models.items()
    ]
    return table(["task", *(variant[1:].replace("-", " ") or "DiSPO" for variant in variants)], rows)
