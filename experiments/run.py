"""Measure the tables of docs/results.md, and print them as Markdown. The same command resumes.

python -m experiments.run            print every table from the stored results, and measure nothing
python -m experiments.run control    measure one again
"""

import argparse
import ast
import json
import platform
import re
import shlex
import subprocess
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

import domains
import transitions
from dispo import PaperConfig
from dispo_runs import console, run_folder, settings
from dispo_system.checkpoints import atomic
from dispo_system.checks import Refusal
from domains import random_actions, sources
from experiments import pusht
from experiments.tables import TABLES, Entry, Run, Table

ROOT = Path(__file__).parents[1]
STORED = ROOT / "experiments/results"
Results = dict[tuple[str, str], dict[str, Any]]  # by a run's name with its seed, and a trial's label


def read(folder: Path) -> Results:
    """Each line of a .jsonl file holds one trial's figures, and where they came from."""
    lines = (line for path in sorted(folder.glob("*.jsonl")) for line in path.read_text("utf-8").splitlines())
    return {(x["run"], x["trial"]): x for x in map(json.loads, lines)}


def config(run: Run, seed: int) -> PaperConfig:
    return settings.config(run.preset, None if run.baseline else domains.task(run.env), run.settings | {"seed": seed})


def stamp(run: Run, seed: int) -> str:
    """Hash a run's settings and its method's code, less comments, so that a change to either measures it again."""
    patterns = ["dispo.py", "features.py", "diffusion.py", "dispo_recipe/*.py", "dispo_system/summary.py"]
    paths = [path for x in (["experiments/baselines/*.py"] if run.baseline else patterns) for path in ROOT.glob(x)]
    code = [re.sub(r'(?s)""".*?"""', "", ast.unparse(ast.parse(path.read_bytes()))) for path in sorted(paths)]
    return run_folder.digest([asdict(config(run, seed)), code])


def source(run: Run, args: argparse.Namespace) -> sources.Source:
    task = domains.task(run.env)
    if run.env == pusht.ENV:
        return sources.find(task, args.twins / "pusht.npz")
    if not run.twin:
        recording = task.stand_in or random_actions.stand_in(task)
        return sources.Source(sources.recorded(recording), recording.name)
    if args.d4rl:
        return sources.find(task, download=True)
    path = args.twins / f"{run.env}.hdf5"
    if not path.exists():
        raise Refusal(f"{path}: no such twin; give --twins DIR, or --d4rl to use D4RL's own files")
    return sources.Source(path, f"twin of {run.env}")


def measure(name: str, seed: int, entries: list[Entry], args: argparse.Namespace) -> None:
    """Train one run, unless its folder has, and add each entry's trial to its file."""
    run = entries[0].run
    path, label = source(run, args)
    data = run.prepare(domains.task(run.env).adapt(transitions.load(path)))
    c: Any = config(run, seed)
    origin = {"run": name, "stamp": stamp(run, seed), "data": label, "data_hash": data.digest, **provenance()}
    if run.baseline:  # it keeps no checkpoint, so a stopped one trains again
        start = time.process_time()
        model = run.baseline(data, c)
        origin["train_seconds"] = time.process_time() - start
    else:
        folder = args.out / name / f"{origin['stamp']}-{data.digest}"
        phi = run.phi(data, replace(c, features=128)) if run.phi else None  # as many as the paper's
        model = run_folder.resume(settings.agent_class(run.preset)(data, c, phi), folder, phi)
        if model.step < model.config.steps:
            run_folder.record(model.train_steps(data), model, folder)
        origin["train_seconds"] = run_folder.seconds(folder)
    file = args.out / f"{name}.jsonl"
    for entry in {entry.label: entry for entry in entries}.values():
        line = json.dumps(origin | {"trial": entry.label} | entry.trial(model, data, seed))
        with atomic(file) as partial:  # earlier lines stay, and the last of a trial counts
            partial.write_text((file.read_text("utf-8") if file.exists() else "") + line + "\n", "utf-8")


def provenance() -> dict[str, Any]:
    cpu = Path("/proc/cpuinfo")  # only Linux has this file
    names = re.findall(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else []
    code, commit = subprocess.getstatusoutput(f'git -C "{ROOT}" describe --always --dirty')
    return {"commit": "unknown" if code else commit, "hardware": names[0] if names else platform.processor()}


def markdown(table: Table, results: Results) -> str:
    """Give each figure as its mean over the seeds, and their standard deviation."""

    def text(entry: Entry | str | None) -> str:
        if not isinstance(entry, Entry):
            return entry or ""
        found = [results.get((f"{entry.run.name}-{seed}", entry.label), {}) for seed in entry.run.seeds]
        if not all(entry.figure in x for x in found):
            return "not measured"
        scale, unit = (100, "%") if entry.figure.endswith("_rate") else (1, "")
        x = scale * np.array([x[entry.figure] for x in found])
        digits = 0 if unit or abs(x.mean()) >= 10 else 2
        return f"{x.mean():.{digits}f}" + (f" ± {x.std(ddof=1):.{digits}f}" if len(x) > 1 else "") + unit

    columns = list(dict.fromkeys(column for row in table.values() for column in row))
    rows = [[name, *(text(row.get(column)) for column in columns)] for name, row in table.items()]
    return "\n".join(f"| {' | '.join(row)} |" for row in [["", *columns], ["---"] * (1 + len(columns)), *rows])


def work(args: argparse.Namespace) -> None:
    if set(args.tables) - set(TABLES):
        raise Refusal(f"the tables are {', '.join(TABLES)}")
    args.out = args.out or Path("runs/tables-d4rl" if args.d4rl else "runs/tables")
    tables = {name: TABLES[name]() for name in args.tables or TABLES}
    stored = {key: x for key, x in read(STORED).items() if not (args.d4rl and x["data"].startswith("twin"))}
    entries = [x for name in args.tables for row in tables[name].values() for x in row.values() if isinstance(x, Entry)]
    named = [(f"{x.run.name}-{seed}", seed, x) for x in entries for seed in x.run.seeds]
    named = [x for x in named if (x[0] == args.run if args.run else args.only in x[0])]
    if args.tables and not named:
        raise Refusal(f"no run of those tables has {args.run or args.only!r} in its name")
    measured = read(args.out)
    todo: dict[tuple[str, int], list[Entry]] = {}
    for name, seed, entry in named:
        key = (name, entry.label)
        stands = entry.run.baseline and key in stored and not args.baselines
        if not stands and (key not in measured or measured[key]["stamp"] != stamp(entry.run, seed)):
            todo.setdefault((name, seed), []).append(entry)
    if args.print:
        flags = ["--out", str(args.out), "--twins", str(args.twins), *["--d4rl"] * args.d4rl, "--baselines"]
        for name, _ in todo:
            print(shlex.join([sys.executable, "-m", "experiments.run", *args.tables, "--run", name, *flags]))
        return

    for done, ((name, seed), missing) in enumerate(todo.items()):
        print(f"{name}: {len(todo) - done} run(s) of a few minutes each are left", file=sys.stderr)
        measure(name, seed, missing, args)
    results = stored | read(args.out) if args.tables else stored
    print(*(f"### {name}\n\n{markdown(table, results)}\n" for name, table in tables.items()), sep="\n")


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("tables", nargs="*", metavar="TABLE", help=f"any of: {', '.join(TABLES)}")
    add("--only", default="", metavar="TEXT", help="measure only the runs whose names hold this text")
    add("--run", metavar="NAME", help="measure only the run of this very name")
    add("--print", action="store_true", help="list the unfinished runs as commands, to start side by side")
    add("--baselines", action="store_true", help="measure the baselines again, where their stored figures would stand")
    add("--twins", type=Path, default=Path("twins"), metavar="DIR", help="holds the files ENV.hdf5, and pusht.npz")
    add("--d4rl", action="store_true", help="use D4RL's files in place of twins, downloading them")
    add("--out", type=Path, metavar="DIR", help="for models and figures (default: runs/tables, or runs/tables-d4rl)")
    return console.exit_code(lambda: work(parser.parse_args(argv)))


if __name__ == "__main__":
    sys.exit(main())
