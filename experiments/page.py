"""Build the results page from raw files. Its prose is in page.md."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

import domains
from dispo_runs import plots
from domains import arm, hopper, kitchen
from experiments import page_comparisons
from experiments.cells import BODY, MEDIUM, OTHER_REWARDS
from experiments.layout import Raw, goal_map, minutes, over, score, seeds, table
from experiments.provenance import read_table


def mazes(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    rows = []
    for name in ("umaze", "umaze-diverse", "medium-diverse", "large-diverse"):
        cells = seeds(raws, f"antmaze-{name}-twin")
        ours = [over(cells, "default", key, each=True) for key in ("return_mean", "success_rate")]
        flips, still = over(cells, "default", "upside_down_rate"), over(cells[:1], "references")
        rows.append([name, *ours, flips, minutes(cells), still, domains.task(f"antmaze-{name}").paper])
    header = ["twin", "return", "success", "ends upside down", "core-min", "standing still", "paper, on the real file"]
    medium = seeds(raws, f"{MEDIUM.name}-twin")
    values = {key: over(medium, "values", key) for key in ("upright_gap", "flipped_gap", "spread")}
    return {"mazes": table(header, rows), **values}


def transfer(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    umaze, ours, clone = (raws[name]["trials"] for name in ("umaze-0", "medium-0", "medium-clone-0"))
    figure = Figure((4.6, 4.2), layout="constrained")
    goal_map(figure.subplots(), ours["goal map"]["cells"], "Share of episodes within 2 m of each goal")
    plots.save(figure, folder / "goal_map.png")
    other = [
        [name, score(ours[name]), score(clone[name]), f"{clone[f'{name} references']['data_return_mean']:.0f}"]
        + [f"{ours[name][key]:.0%}" if key in ours[name] else "" for key in ("within_2m_rate", "hazard_rate")]
        for name in OTHER_REWARDS
    ]
    models = [raws["medium-0"], *(raws[name] for name in raws if name.startswith(f"{MEDIUM.name}-twin"))]
    gains = [[x["data"], x["seed"], *(f"{x['trials'][name]['gain']:.2f}" for name in BODY)] for x in models]
    return {
        "gains": table(["data", "seed", *BODY], gains),
        "goal_map": f"{ours['goal map']['within_2m_rate']:.0%} of {ours['goal map']['episodes']} episodes",
        "other_rewards": table(["reward", "DiSPO", "clone", "the data", "within 2 m", "enters the region"], other),
        "online": f"{score(umaze['online'])}, against {score(umaze['default'])} with labelled states",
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
    return table(["task", *names, "doing nothing", "the data", "core-min", "paper, on other data"], rows)


def hoppers(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    return {"hopper": compared(raws, {task.name: "hopper" for task in hopper.TASKS}, "return_mean")}


def arms(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    models = {task.name: task.name for task in arm.TASKS}
    return {"arm": compared(raws, models, "success_rate", ("", "-no-bootstrap", "-clone"))}


def kitchens(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    return {"kitchen": compared(raws, {task.name: "kitchen" for task in kitchen.TASKS}, "success_rate")}


def speed(raws: dict[str, Raw], folder: Path) -> dict[str, str]:
    b = raws["benchmark"]
    form = "{update_ms:.0f} ms an update; {gflops:.0f} GFLOP/s, {share:.0%} of a bare product's {bare_gflops:.0f}"
    kinds = [kind for kind in ("bfloat16", "float32") if kind in b]
    rows = [[f"training in {kind}, one thread", form.format(**b[kind])] for kind in kinds]
    rows += [[f"one action: {kind}", f"{b[f'{kind} action_ms']:.1f} ms"] for kind in ("shooting", "guided", "paper")]
    rows += [[f"the ant on {n} thread(s)", f"{rate:,.0f} steps/s"] for n, rate in b["simulator"].items()]
    form = "{update_ms:.0f} ms an update, {peak_gb:.2f} GB at the peak"
    rows += [[f"{n:,} rows", form.format(**b[f"{n} rows"])] for n in (10**6, 10**7)]
    form = "{made_gb:.2f} GB to make the agent, and {peak_gb:.2f} GB to train it"
    if "wide" in b:
        rows.append(["20,000 rows of 1,000 columns", form.format(**b["wide"])])
    for load in (key for key in b if key.startswith("beside")):
        ratios = ", ".join(f"{name} {ratio:.2f}" for name, ratio in b[load].items())
        rows.append([f"time against one thread's, {load} busy process(es)", ratios])
    if job := b.get("main job"):
        times = "{ours:.0f} s, against {theirs:.0f} s at {other}".format(**job)
        rows.append(["the main job", f"{times}: {job['theirs'] / job['ours']:.2f} times as fast"])
    return {"speed": table(["what", f"on {b['hardware']}"], rows)}


def write(raw_folder: Path, folder: Path, outdated: Sequence[str] = ()) -> Path:
    """Fill in page.md, less the sections that lack a cell. A README beside `folder` gets the headline."""
    raws: dict[str, Raw] = {}
    for path in sorted(raw_folder.glob("*.json")):
        raws |= read_table(path)
    parts = {"hardware": "; ".join(sorted({"{hardware}, {software}".format(**raw) for raw in raws.values()}))}
    warning = f"**These tables were measured before DiSPO's recipe last changed: {', '.join(outdated)}.**\n\n"
    parts["outdated"] = warning if outdated else ""
    for build in (mazes, transfer, hoppers, arms, kitchens, speed, *page_comparisons.SECTIONS):
        with contextlib.suppress(KeyError):
            parts |= build(raws, folder)
    sections = []
    for section in Path(__file__).with_name("page.md").read_text(encoding="utf-8").split("\n## "):
        with contextlib.suppress(KeyError):
            sections.append(section.format(**parts))
    (folder / "results.md").write_text("\n## ".join(sections), encoding="utf-8")

    readme, mark = folder.parent / "README.md", "<!-- built by experiments.page -->"
    if readme.exists() and len(pieces := readme.read_text(encoding="utf-8").split(mark)) == 3 and "brief" in parts:
        readme.write_text(mark.join([pieces[0], f"\n\n{parts['brief']}\n\n", pieces[2]]), encoding="utf-8")
    return folder / "results.md"
