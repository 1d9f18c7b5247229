"""The results page's tables of baselines, ablations and departures."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dispo_runs import plots
from experiments.ablations import DEPARTURES
from experiments.cells import MEDIUM, PREFERENCES
from experiments.comparison import ENTRIES, STITCHING
from experiments.layout import Raw, goal_map, minutes, over, score, seeds, table


def mean(cells: list[Raw], trial: str, key: str) -> float:
    return float(np.mean([cell["trials"][trial][key] for cell in cells]))


def task_cost(cells: list[Raw], trial: str) -> str:
    seconds = mean(cells, trial, "task_seconds")
    return f"{seconds:.0f} s" if seconds >= 1 else f"{seconds:.2f} s" if seconds >= 0.01 else "< 0.01 s"


def baselines(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    methods = [("**DiSPO**", MEDIUM.paper, seeds(raws, f"{MEDIUM.name}-twin"), True)]
    methods += [(e.label, e.paper, seeds(raws, f"baseline-{name}"), e.transfers) for name, e in ENTRIES.items()]
    rows, maps = [], {}
    for label, paper, cells, transfers in methods:
        scores = over(cells, "default", each=True), over(cells, "default", "success_rate")
        reach = over(cells, "goal map", "within_2m_rate") if transfers else ""
        cost = task_cost(cells, "goal map" if transfers else "default")
        rows.append([label, *scores, reach, minutes(cells), cost, paper])
        if transfers:
            maps[label.strip("*")] = np.mean([cell["trials"]["goal map"]["cells"] for cell in cells], 0)
    figure = Figure((9.6, 9.9), layout="constrained")
    for ax, (label, rates) in zip(figure.subplots(3, 3).flat, maps.items(), strict=True):
        goal_map(ax, rates, label)
        ax.set_axis_off()
    plots.save(figure, folder / "goal_maps.png")
    header = ["method", "return", "success", "goal map", "pretraining, core-min", "each new task", "paper"]
    return {"baselines": table(header, rows)}


def other_tasks(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    ring, stitching = [], []
    for label, name, papers in [
        ("**DiSPO**", "", (139, 142)),
        ("COMBO", "-combo", (143, 136)),
        ("GC-IQL, all goals", "-oracle", (72, 83)),
    ]:
        cells = seeds(raws, f"preference{name}")
        for way, paper in zip(PREFERENCES, papers, strict=True):
            rates = (over(cells, way, f"{key}_rate") for key in ("asked_way", "within_2m"))
            ring.append([label, way, over(cells, way, each=True), *rates, minutes(cells), task_cost(cells, way), paper])
    for label, name, paper in [
        ("**DiSPO**", "", 49),
        ("RaMP", "-ramp", 0),
        ("Decision Transformer", "-transformer", 0),
    ]:
        cells = seeds(raws, STITCHING.name + name)
        success = over(cells, STITCHING.name, "success_rate", each=True)
        stitching.append([label, success, minutes(cells), task_cost(cells, STITCHING.name), f"{paper}%"])
    costs = ["pretraining, core-min", "each new task", "paper"]
    return {
        "baselines_ring": table(["method", "reward", "return", "the asked way", "and within 2 m", *costs], ring),
        "baselines_arm": table(["method", "success", *costs], stitching),
    }


def estimate(cells: list[Raw], trial: str) -> tuple[float, float]:
    """Return the mean return and its variance: by the episodes or by the seeds, whichever says more."""
    trials = [cell["trials"][trial] for cell in cells]
    returns = [t["return_mean"] for t in trials]
    within = np.mean([t["return_std"] ** 2 / t["episodes"] for t in trials])
    return float(np.mean(returns)), float(max(within, np.var(returns, ddof=len(trials) > 1)) / len(trials))


def ablations(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    base = seeds(raws, "ablation-base")

    def row(label: str, name: str, paper: str, trial: str = "default") -> list[str]:
        cells = seeds(raws, f"ablation-{name}")
        (ours, variance), (usual, usual_variance) = estimate(cells, trial), estimate(base, "default")
        change = f"{ours - usual:+.0f}" + ", noise" * (abs(ours - usual) < 2 * (variance + usual_variance) ** 0.5)
        scores = over(cells, trial, each=True), over(cells, trial, "success_rate")
        return [label, *scores, "" if (name, trial) == ("base", "default") else change, paper]

    planners = [
        [*row(label, "base", paper, trial), f"{mean(base, trial, 'action_ms'):.1f}", paper_ms]
        for label, trial, paper, paper_ms in [
            ("shooting, 32 (the default)", "default", "", ""),
            ("shooting, 10", "10", "513 ± 52", "55.5"),
            ("shooting, 100", "100", "619 ± 90", "58.6"),
            ("shooting, 1,000", "1000", "650 ± 50", "94.8"),
            ("guidance", "guided", "631 ± 67", "42.9"),
        ]
    ]
    features = [
        [*row(label, name, paper), f"{mean(seeds(raws, f'ablation-{name}'), 'default', 'r2'):.3f}"]
        for label, name, paper in [
            ("Fourier, 128 (the default)", "base", "631 ± 67"),
            ("Fourier, 64", "fourier-64", "561 ± 45"),
            ("Fourier, 32", "fourier-32", "295 ± 30"),
            ("Fourier, 16", "fourier-16", "307 ± 38"),
            ("plain random", "random", "382 ± 43"),
            ("forward dynamics", "dynamics", "402 ± 36"),
            ("Laplacian", "laplacian", "376 ± 33"),
        ]
    ]
    coverage = [
        row("all", "base", "631 ± 67"),
        row("a random half of the trajectories", "half-trajectories", ""),
        row("a random half of the rows", "half-rows", "459 ± 57"),
        row("without the goal's half", "near-half", "390 ± 26"),
    ]
    papers = {"0.99": "650 ± 50", "0.95": "682 ± 20", "0.9": "553 ± 36"}
    discounts = [row("0.995 (the default)", "base", ""), *(row(g, f"gamma-{g}", paper) for g, paper in papers.items())]
    header = ["return", "success", "change", "paper"]
    return {
        "ablation_planner": table(["planner", *header, "ms an action", "the paper's, on a GPU"], planners),
        "ablation_features": table(["features", *header, "the reward's R²"], features),
        "ablation_coverage": table(["data", *header], coverage),
        "ablation_discount": table(["γ", *header], discounts),
    }


def departures(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    def row(label: str, cell: Raw, trial: str) -> list[str]:
        figures = cell["trials"][trial]
        return [label, score(figures), f"{figures['success_rate']:.0%}", figures["episodes"], minutes([cell])]

    def flags(changes: Raw) -> str:
        return "`" + " ".join(f"{name}={value}" for name, value in changes.items()) + "`"

    base = raws["antmaze-medium-diverse-twin-0"]
    rows = [row(flags(off | {"steps": 1500}), raws[f"without-{name}"], "default") for name, off in DEPARTURES.items()]
    rows += [row("`planner=guided`", base, "guided")]
    rows += [row("`planner=guided guided_particles=1`", base, "guided_particles")]
    ring = [raws[name]["trials"] for name in ("preference-0", "preference-without-still_weight")]
    arrivals = [" and ".join(f"{trials[way]['success_rate']:.0%}" for way in PREFERENCES) for trials in ring]
    return {
        "departures": table(["`--set`", "return", "success", "episodes", "training, core-min"], rows),
        "still_weight": "{} with it, and {} without".format(*arrivals),
    }


SECTIONS = baselines, other_tasks, ablations, departures
