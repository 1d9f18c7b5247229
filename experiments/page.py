"""Build the results page from raw files. Its prose is in page.md."""

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

import domains
from dispo_runs import plots
from domains import arm, hopper, kitchen
from experiments import page_comparisons, told_nothing
from experiments.cells import OTHER_REWARDS, PREFERENCES
from experiments.layout import Raw, goal_map, minutes, over, score, seeds, table


def mazes(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    rows, guided, oracle = [], [], {"umaze": 623, "umaze-diverse": 576, "medium-diverse": 659, "large-diverse": 493}
    for name in oracle:
        cells, paper = seeds(raws, f"antmaze-{name}-twin"), domains.task(f"antmaze-{name}").paper
        ours = [over(cells, "default", key, each=True) for key in ("return_mean", "success_rate")]
        flips, still = over(cells, "default", "upside_down_rate"), over(cells[:1], "references")
        rows.append([cells[0]["data"], *ours, flips, minutes(cells), still, paper, oracle[name]])
        trials = [cells[0]["trials"][planner] for planner in ("default", "guided")]
        guided.append([cells[0]["data"], *(f"{score(trial)}, {trial['success_rate']:.0%}" for trial in trials)])
    header = [
        "data",
        "return",
        "success",
        "ends upside down",
        "training, core-min",
        "standing still",
        "paper",
        "its oracle",
    ]
    return {"mazes": table(header, rows), "planners": table(["data", "shooting", "guided"], guided)}


def transfer(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    umaze, ours, clone = (raws[name]["trials"] for name in ("umaze-0", "medium-0", "medium-clone-0"))
    figure = Figure((4.6, 4.2), layout="constrained")
    goal_map(figure.subplots(), ours["goal map"]["cells"], "Share of episodes within 2 m of each goal")
    plots.save(figure, folder / "goal_map.png")
    online, offline = umaze["online"], umaze["default"]
    plots.save(plots.online_curve(online["steps"], online["returns"], offline["return_mean"]), folder / "online.png")

    def shares(trial: Raw, *keys: str) -> list[str]:
        return [f"{trial[key]:.0%}" if key in trial else "" for key in (f"{key}_rate" for key in keys)]

    other = [
        [name, score(ours[name]), score(clone[name]), f"{clone[f'{name} references']['data_return_mean']:.0f}"]
        + [f"{ours[name]['r2']:.2f}", *shares(ours[name], "within_2m", "hazard")]
        for name in OTHER_REWARDS
    ]
    ring, keys = seeds(raws, "preference"), ("return_mean", "asked_way_rate", "within_2m_rate", "success_rate")
    ways = [
        [way, *(over(ring, way, key) for key in keys), domains.task(f"antmaze-preference-{way}").paper]
        for way in PREFERENCES
    ]
    fits = [
        [name, score(trial), *shares(trial, "success"), trial["episodes"]]
        for name, trial in [("offline", offline), ("online", online)]
    ]
    return {
        "goal_map": f"{ours['goal map']['within_2m_rate']:.0%} of {ours['goal map']['episodes']} episodes",
        "other_rewards": table(
            ["reward", "DiSPO", "clone", "the data", "R²", "within 2 m", "enters the region"], other
        ),
        "preference": table(["reward", "return", "the asked way", "and within 2 m", "and within 0.5 m", "paper"], ways),
        "online": table(["w is fitted", "return", "success", "episodes"], fits),
    }


def compared(raws: dict[str, Raw], models: dict[str, str], key: str, variants: Sequence[str] = ("", "-clone")) -> str:
    """Tabulate tasks, each given with the name of the cells that were tried on it."""
    rows = []
    for task, name in models.items():
        nothing = raws[f"{name}-clone-0"]["trials"][f"{task} references"]
        plain = [f"{nothing[k]:.0%}" if key.endswith("rate") else f"{nothing[k]:.0f}" for k in (key, f"data_{key}")]
        ours = [over(seeds(raws, name + variant), task, key, each=True) for variant in variants]
        rows.append([task, *ours, *plain, minutes(seeds(raws, name)), domains.task(task).paper])
    names = [variant[1:].replace("-", " ") or "DiSPO" for variant in variants]
    return table(["task", *names, "doing nothing", "the data", "training, core-min", "paper, on other data"], rows)


def hoppers(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    return {"hopper": compared(raws, {task.name: "hopper" for task in hopper.TASKS}, "return_mean")}


def arms(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    return {
        "arm": compared(
            raws, {task.name: task.name for task in arm.TASKS}, "success_rate", ("", "-no-bootstrap", "-clone")
        )
    }


def kitchens(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    return {"kitchen": compared(raws, {task.name: "kitchen" for task in kitchen.TASKS}, "success_rate")}


def speed(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    b = raws["benchmark"]
    form = "{update_ms:.0f} ms an update; {gflops:.0f} GFLOP/s, {share:.0%} of a bare product's {bare_gflops:.0f}"
    rows = [[f"training in {kind}, one thread", form.format(**b[kind])] for kind in ("bfloat16", "float32")]
    for planner in ("shooting", "guided"):
        ms, paper = b[f"{planner} action_ms"], b["paper action_ms"]
        rows.append(
            [
                f"one action, {planner}",
                f"{ms:.1f} ms, {paper / ms:.0f} times faster than the paper preset's {paper:.0f}",
            ]
        )
    rows += [[f"the ant on {n} thread(s)", f"{rate:,.0f} steps/s"] for n, rate in b["simulator"].items()]
    rows += [
        [f"{n:,} rows", "{update_ms:.0f} ms an update, {peak_gb:.2f} GB at the peak".format(**b[f"{n} rows"])]
        for n in (10**6, 10**7)
    ]
    return {"speed": table(["what", "measured"], rows)}


def write(raw_folder: Path, folder: Path) -> Path:
    """Fill in page.md. A section whose cells are not all there is left out."""
    raws = {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in sorted(raw_folder.glob("*.json"))}
    parts = {"hardware": "; ".join(sorted({"{hardware}, {software}".format(**raw) for raw in raws.values()}))}
    for build in (mazes, transfer, hoppers, arms, kitchens, speed, *page_comparisons.SECTIONS, *told_nothing.SECTIONS):
        with contextlib.suppress(KeyError):
            parts |= build(raws, folder)
    sections = []
    for section in Path(__file__).with_name("page.md").read_text(encoding="utf-8").split("\n## "):
        with contextlib.suppress(KeyError):
            sections.append(section.format(**parts))
    (folder / "results.md").write_text("\n## ".join(sections), encoding="utf-8")
    return folder / "results.md"
