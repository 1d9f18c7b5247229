"""The results page's tables that compare: the headline, baselines, ablations and departures."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from dispo_runs import plots
from domains import hopper
from experiments import control
from experiments.ablations import DEPARTURES, SHORT
from experiments.cells import MEDIUM, PREFERENCES
from experiments.comparison import ENTRIES, STITCHING
from experiments.headline import METHODS, PUBLISHED, SHARES, TIMED
from experiments.layout import Raw, minutes, over, seeds, table


def mean(cells: list[Raw], trial: str, key: str) -> float:
    return float(np.mean([cell["trials"][trial][key] for cell in cells]))


def task_cost(cells: list[Raw], trial: str) -> str:
    seconds = mean(cells, trial, "task_seconds")
    return f"{seconds:.0f} s" if seconds >= 1 else f"{seconds:.2f} s" if seconds >= 0.01 else "< 0.01 s"


def _headline(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    rows, brief = [], []
    for env, published in PUBLISHED.items():
        keys = ["return_mean"] * env.startswith("antmaze") + ["success_rate"]
        tried = [seeds(raws, f"{env}-{x}") if f"{env}-{x}-0" in raws else [] for x in METHODS]
        if not tried[0]:
            continue
        each = [", ".join(over(cells, "default", key, each=True) for key in keys if cells) for cells in tried]
        rows.append([env, *each, " / ".join(minutes(cells) for cells in tried if cells)])
        means = [", ".join(over(cells, "default", key) for key in keys if cells) or "not run" for cells in tried]
        for i in (2, 3):  # FB and GC-IQL must be ten points above the clone, which ignores the reward
            if tried[i] and mean(tried[i], "default", "success_rate") < mean(tried[1], "default", "success_rate") + 0.1:
                means[i] += ", failed"
        brief.append([env, *means, minutes(tried[0]), published])
    return {
        "brief": table(
            ["data", *METHODS.values(), "core-min", "best published, on the real file, and its updates"], brief
        ),
        "each_seed": table(["data", *METHODS.values(), "core-min of each"], rows),
    }


def _against_time(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    figure = Figure((6.4, 3.8), layout="constrained")
    ax = figure.subplots()
    for i, (name, label) in enumerate(METHODS.items()):
        points = [seeds(raws, f"x{share}-" * (share != 1) + f"{TIMED}-{name}") for share in SHARES]
        seconds = [[cell["train_seconds"] for cell in cells] for cells in points]
        success = [[100 * cell["trials"]["default"]["success_rate"] for cell in cells] for cells in points]
        ax.plot([np.mean(x) for x in seconds], [np.mean(y) for y in success], "o-", color=f"C{i}", label=label)
        ax.plot(np.hstack(seconds), np.hstack(success), ".", color=f"C{i}", alpha=0.4)
    ax.set(title=TIMED, xscale="log", xlabel="training time (core-seconds)", ylabel="success (%)", ylim=(-3, 103))
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()
    figure.legend(loc="outside right center")
    plots.save(figure, folder / "time.png")
    return {"time": "![Success against training time](time.png)"}


def _control(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    rows = []
    for env, rewards in control.WORLDS.items():
        cells = seeds(raws, env)
        for name in rewards:
            returns = [over(cells, f"{name}, {x}", each=x == "DiSPO") for x in (*control.VARIANTS, "random")]
            rows.append([f"{env}, {name}", *returns, minutes(cells)])
    return {"control": table(["task", *control.VARIANTS, "random actions", "core-min"], rows)}


def _plain(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    def row(label: str, theirs: str, ours: str, trial: str, key: str, paper: str | None) -> list[str]:
        pair = [seeds(raws, name) for name in (theirs, ours)]
        return [label, *(over(x, trial, key, each=True) for x in pair), " / ".join(map(minutes, pair)), paper or ""]

    mazes = ("pointmaze-medium-navigate", "pointmaze-large-navigate")
    rows = [row(f"{x}, reward -distance", f"plain-{x}", f"dense-{x}", "default", "success_rate", "") for x in mazes]
    rows += [row(x.name, "plain-hopper", "hopper", x.name, "return_mean", x.paper) for x in hopper.TASKS]
    for label, name in [("antmaze-umaze", "plain-umaze"), ("the same, with ten times the updates", "plain-umaze-x10")]:
        rows.append(row(label, name, "antmaze-umaze-dispo", "default", "return_mean", "593 ± 16"))
    return {"plain": table(["task", "`PaperDiSPO`", "`DiSPO`", "core-min of each", "paper, on other data"], rows)}


def baselines(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    methods = [("**DiSPO**", MEDIUM.paper, seeds(raws, f"{MEDIUM.name}-twin"), True)]
    methods += [(e.label, e.paper, seeds(raws, f"baseline-{name}"), e.transfers) for name, e in ENTRIES.items()]
    rows, still = [], raws[f"{MEDIUM.name}-twin-0"]["trials"]["references"]["return_mean"]
    for label, paper, cells, transfers in methods:
        scores = over(cells, "default", each=True), over(cells, "default", "success_rate")
        reach = over(cells, "goal map", "within_2m_rate") if transfers else ""
        cost = task_cost(cells, "goal map" if transfers else "default")
        failed = ": **failed**" * (mean(cells, "default", "return_mean") < 1.1 * still)
        rows.append([label + failed, *scores, reach, minutes(cells), cost, paper])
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
        failed = ": **failed**" * (mean(cells, STITCHING.name, "success_rate") == 0)
        stitching.append([label + failed, success, minutes(cells), task_cost(cells, STITCHING.name), f"{paper}%"])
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


def _against_base(raws: dict[str, Raw], label: str, name: str, trial: str = "default") -> list[str]:
    cells = seeds(raws, name)
    (ours, variance), (usual, its_variance) = estimate(cells, trial), estimate(seeds(raws, "ablation-base"), "default")
    change = f"{ours - usual:+.0f}" + ", noise" * (abs(ours - usual) < 2 * (variance + its_variance) ** 0.5)
    return [label, over(cells, trial, each=True), over(cells, trial, "success_rate"), change * (ours != usual)]


def ablations(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    planners = [
        ("the default: shooting with 32, γ = 0.99", "default", ""),
        ("shooting with 10", "10", "513 ± 52"),
        ("shooting with 100", "100", "619 ± 90"),
        ("shooting with 1,000", "1000", "650 ± 50"),
        ("guidance, the best of 8", "guided", ""),
        ("guidance, one draw", "guided_particles", "631 ± 67"),
    ]
    retrained = [
        ("128 Fourier features", "fourier-128", "631 ± 67"),
        ("64 Fourier features", "fourier-64", "561 ± 45"),
        ("32 Fourier features", "fourier-32", "295 ± 30"),
        ("16 Fourier features", "fourier-16", "307 ± 38"),
        ("plain random features", "random", "382 ± 43"),
        ("forward dynamics features", "dynamics", "402 ± 36"),
        ("Laplacian features", "laplacian", "376 ± 33"),
        ("a random half of the trajectories", "half-trajectories", ""),
        ("a random half of the rows", "half-rows", "459 ± 57"),
        ("no data in the goal's half", "near-half", "390 ± 26"),
        ("γ = 0.95", "gamma-0.95", "682 ± 20"),
        ("γ = 0.9", "gamma-0.9", "553 ± 36"),
    ]
    rows = [
        [*_against_base(raws, label, "ablation-base", trial), paper]
        + [f"{mean(seeds(raws, 'ablation-base'), trial, 'action_ms'):.1f}"]
        for label, trial, paper in planners
    ]
    rows += [[*_against_base(raws, label, f"ablation-{name}"), paper, ""] for label, name, paper in retrained]
    return {"ablations": table(["with", "return", "success", "change", "paper", "ms an action"], rows)}


def departures(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    names = {"ablation-base": SHORT} | {f"without-{name}": changes for name, changes in DEPARTURES.items()}
    rows = []
    for name, changes in names.items():
        flags = " ".join(f"{key}={value}".replace(" ", "") for key, value in changes.items())
        rows.append([*_against_base(raws, f"`{flags}`", name), minutes(seeds(raws, name))])
    timed = seeds(raws, f"{TIMED}-dispo")
    return {
        "slope": f"{over(timed, 'default', 'success_rate')} to {over(timed, 'no slope', 'success_rate')}",
        "departures": table(["`--set`", "return", "success", "change", "core-min"], rows),
    }


SECTIONS = _headline, _control, _plain, _against_time, baselines, other_tasks, ablations, departures
