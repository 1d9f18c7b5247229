"""Run the tables of docs/results.md: one cell a core, resuming wherever an earlier command stopped.

python -m experiments.run headline
python -m experiments.run antmaze --d4rl
"""

import argparse
import hashlib
import json
import os
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path

import domains
import transitions
from dispo_legacy import tables as former
from dispo_runs import run_folder
from dispo_system import files
from dispo_system.checkpoints import FORMAT
from domains import hopper, kitchen, random_actions, sources
from domains.batch import cores
from experiments import ablations, cells, comparison, control, headline, page
from experiments.baselines._defaults import UNHINTED
from experiments.cells import Cell
from experiments.layout import Raw
from experiments.provenance import ROOT, code_hash, provenance, read_folder, read_table, recipe_mark, write_table
from settings import Config, agent_class
from train_d4rl import train_into

TABLES = {  # a cell of several tables is published with the first
    "headline": headline.cells(),
    "control": control.cells(),
    "plain": headline.plain_cells(),
    "antmaze": cells.twin_cells(),
    "transfer": cells.transfer_cells(),
    "hopper": cells.shared_cells("hopper", hopper.TASKS),
    "arm": cells.arm_cells(),
    "kitchen": cells.shared_cells("kitchen", kitchen.TASKS),
    "baselines": comparison.cells(),
    "ablations": ablations.paper_cells(),
    "departures": ablations.departure_cells(),
    "time": former.time_cells(),  # success against training time, which the page does not show
}
CELLS = {cell.name: cell for table in (*TABLES.values(), former.RETIRED) for cell in table}
_METHOD = ["dispo.py", "features.py", "diffusion.py", "dispo_recipe/*.py", "dispo_system/agent.py"]
_RIVALS = ["experiments/baselines/*.py", "experiments/other_features.py"]
_SCORING_MINUTES = 1.2  # that a cell spends in its trials, on average
_PLAIN = argparse.Namespace(d4rl=False, twins=Path("twins"))


def source(cell: Cell, args: argparse.Namespace) -> sources.Source:
    task = domains.task(cell.env)
    if not cell.twin and task.stand_in:
        return sources.Source(sources.recorded(task.stand_in), f"stand-in {task.stand_in.name}")
    if not cell.twin:
        return sources.Source(sources.recorded(random_actions.stand_in(task)), "random actions")
    if args.d4rl:
        return sources.find(task, download=True)
    path = args.twins / f"{cell.env}.hdf5"
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such twin; give --twins DIR, or --d4rl to use D4RL's own files")
    return sources.Source(path, f"twin of {cell.env}")


def _options(baseline: partial) -> Raw:
    return {name: getattr(x, "__name__", x) for name, x in baseline.keywords.items()}


def _stamped(cell: Cell, args: argparse.Namespace) -> tuple[transitions.Transitions, Raw]:
    """Return a cell's data, and its stamp: all that decides what the cell trains."""
    path, label = source(cell, args)
    data = cell.prepare(domains.task(cell.env).adapt(transitions.load(path)))
    stamp: Raw = {"env": cell.env, "data": label, "data_hash": data.digest, "settings": asdict(cell.config())}
    stamp["code_hash"] = code_hash(_METHOD + _RIVALS * bool(cell.baseline or cell.phi))
    if cell.baseline:
        stamp["options"] = _options(cell.baseline)
    else:
        stamp["recipe"] = recipe_mark(cell.preset)
    return data, json.loads(json.dumps(stamp))  # as a raw file would give it back


def _read(path: Path) -> Raw:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def is_done(cell: Cell, out: Path, args: argparse.Namespace = _PLAIN) -> bool:
    raw = _read(out / f"{cell.name}.json")
    return bool(raw) and raw["trials"].keys() >= cell.trials.keys() and _stamped(cell, args)[1].items() <= raw.items()


def run_cell(cell: Cell, args: argparse.Namespace) -> None:
    """Train, unless the cell's run folder already has, and add each missing trial to the cell's raw file."""
    data, stamp = _stamped(cell, args)
    config = Config(**stamp["settings"])
    home = args.out / cell.name / hashlib.sha256(json.dumps(stamp).encode()).hexdigest()[:8]  # one for each stamp
    folder = run_folder.claim(home, cell.name, stamp | {"format": FORMAT, "episodes": 0})
    start = time.process_time() - (run_folder.seconds(folder) or 0)
    if cell.baseline:  # it keeps no checkpoint, so a stopped cell trains again
        model = cell.baseline(data, config)
    else:
        phi = cell.phi(data, config) if cell.phi else None
        model = train_into(folder, agent_class(cell.preset)(data, config, phi), data)
    seconds = time.process_time() - start

    raw_file = args.out / f"{cell.name}.json"
    raw = _read(raw_file)
    if not stamp.items() <= raw.items():
        if raw:
            files.write_json(folder / "superseded.json", raw)
        raw = {"seed": cell.seed, **provenance(), **stamp, "train_seconds": round(seconds, 1), "trials": {}}
    for name, trial in cell.trials.items():
        if name not in raw["trials"]:
            raw["trials"][name] = trial(model, data, cell.seed) | {"commit": provenance()["commit"]}
            files.write_json(raw_file, raw)


def command(cell: Cell, args: argparse.Namespace) -> list[str]:
    data = (["--d4rl"] if args.d4rl else ["--twins", str(args.twins)]) if cell.twin else []
    return ["-m", "experiments.run", "--cell", cell.name, "--out", str(args.out), *data]


def launch(cell: Cell, args: argparse.Namespace) -> bool:
    log = args.out / f"{cell.name}.log"
    print(f"{cell.name}: running, with its progress in {log}", flush=True)
    with log.open("w") as file:
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        code = subprocess.call([sys.executable, *command(cell, args)], stdout=file, stderr=file, env=environment)
    print(f"{cell.name}: {'FAILED' if code else 'done'}", flush=True)
    return code == 0


def _is_current(cell: Cell, raw: Raw) -> bool:
    """Say whether a cell's figures are of today's recipe. A setting that was added since does not count."""
    settings = json.loads(json.dumps(asdict(cell.config())))
    if cell.baseline:
        read, same_method = set(UNHINTED), raw.get("options", {}) == _options(cell.baseline)
    else:
        read, same_method = raw["settings"].keys() & settings.keys(), raw.get("recipe") == recipe_mark(cell.preset)
    return same_method and all(settings[name] == raw["settings"][name] for name in read)


def _forecast(todo: list[Cell]) -> str:
    """Reckon from the published cells. One that is not among them is taken to train for two minutes."""
    raws = read_folder(ROOT / "experiments/results")
    trained = sum(raws.get(cell.name, {}).get("train_seconds", 120) for cell in todo) / 60
    minutes = (trained + _SCORING_MINUTES * len(todo)) / min(cores(), len(todo))
    return f"{len(todo)} cells are left: roughly {minutes:.0f} minutes on {cores()} cores, after recording their data."


def _outdated(results: Path) -> list[str]:
    """Name the tables that show a figure of another recipe than today's."""
    raws = read_folder(results)
    stale = {name for name in raws.keys() & CELLS.keys() if not _is_current(CELLS[name], raws[name])}
    return [name for name, table in TABLES.items() if stale & {cell.name for cell in table}]


def _publish(args: argparse.Namespace, results: Path) -> None:
    """Put each finished cell in its table's raw file. The others keep the figures that they had."""
    left = dict(CELLS)
    for name, table in TABLES.items():
        raws = read_table(results / f"{name}.json")
        own = [left.pop(cell.name) for cell in table if cell.name in left]
        raws |= {cell.name: _read(args.out / f"{cell.name}.json") for cell in own if is_done(cell, args.out, args)}
        if raws:
            write_table(results / f"{name}.json", {cell.name: raws[cell.name] for cell in own if cell.name in raws})
    if (args.out / "benchmark.json").exists():
        files.write_json(results / "benchmark.json", _read(args.out / "benchmark.json"))


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of: {', '.join(TABLES)}")
    parser.add_argument("--cell", choices=CELLS, metavar="NAME", help="run one cell, in this process")
    parser.add_argument("--only", default="", metavar="TEXT", help="keep to the cells whose names hold this text")
    parser.add_argument("--print", action="store_true", help="print the unfinished cells as commands, and run nothing")
    parser.add_argument("--twins", type=Path, default=_PLAIN.twins, help="a folder of files named ENV.hdf5")
    parser.add_argument("--d4rl", action="store_true", help="use D4RL's files in place of twins, downloading them")
    parser.add_argument("--out", type=Path, help="for models and raw files (default: runs/tables, or runs/tables-d4rl)")
    parser.add_argument("--publish", action="store_true", help="copy the raw files in, and rebuild docs/results.md")
    args = parser.parse_args(argv)
    args.out = args.out or Path("runs/tables-d4rl" if args.d4rl else "runs/tables")
    if set(args.tables) - set(TABLES) or not (args.tables or args.cell or args.publish):
        parser.error(f"name some tables: {', '.join(TABLES)}")
    asked = {cell.name: cell for name in args.tables for cell in TABLES[name] if args.only in cell.name}
    if args.tables and not asked:
        parser.error(f"no cell of those tables has {args.only!r} in its name; --print lists them")
    try:
        if args.cell:
            run_cell(CELLS[args.cell], args)
            return 0
        todo = [cell for cell in asked.values() if not is_done(cell, args.out, args)]
        if args.print:
            print("\n".join(f"OMP_NUM_THREADS=1 {shlex.join([sys.executable, *command(x, args)])}" for x in todo))
            return 0
        if todo:
            print(_forecast(todo), "Stop at any time; the same command resumes.", flush=True)
        for cell in todo:
            source(cell, args)  # each dataset is recorded or fetched once, before its cells start
        args.out.mkdir(parents=True, exist_ok=True)
        pool = ThreadPoolExecutor(cores())
        try:
            succeeded = all(list(pool.map(lambda cell: launch(cell, args), todo)))
        finally:
            pool.shutdown(cancel_futures=True)
        results, docs = (ROOT / "experiments/results", ROOT / "docs") if args.publish else (args.out, args.out)
        if args.publish:
            _publish(args, results)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command resumes.")
    if "time" in args.tables and succeeded and not args.only:
        former.draw_time(read_folder(args.out), args.out)
    print(f"The tables are in {page.write(results, docs, _outdated(results))}")
    return 0 if succeeded else 1


if __name__ == "__main__":
    sys.exit(main())
