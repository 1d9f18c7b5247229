"""Run the tables of docs/results.md: one cell a core, resuming wherever an earlier command stopped.

python -m experiments.run transfer hopper
python -m experiments.run antmaze --d4rl
"""

import argparse
import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import domains
import transitions
from dispo import DiSPO
from dispo_runs import format1, run_folder
from dispo_system import files
from dispo_system.checkpoints import FORMAT
from domains import hopper, kitchen, sources
from domains.batch import cores
from experiments import ablations, cells, comparison, page, told_nothing
from experiments.cells import Cell
from experiments.provenance import ROOT, provenance
from settings import Config
from train_d4rl import train_into

_HINTED = {
    "antmaze": cells.twin_cells(),
    "baselines": comparison.cells(),
    "ablations": ablations.paper_cells(),
    "departures": ablations.departure_cells(),
    "transfer": cells.transfer_cells(),
    "hopper": cells.shared_cells("hopper", hopper.TASKS),
    "arm": cells.arm_cells(),
    "kitchen": cells.shared_cells("kitchen", kitchen.TASKS),
}
TABLES = {"default": told_nothing.cells(), "default-departures": told_nothing.departure_cells()} | {
    name: [replace(cell, hinted=True) for cell in table] for name, table in _HINTED.items()
}
CELLS = {cell.name: cell for table in TABLES.values() for cell in table}


def source(cell: Cell, args: argparse.Namespace) -> sources.Source:
    task = domains.task(cell.env)
    stand_in = cell.stand_in or (cell.hinted and format1.STAND_INS.get(task.name)) or task.stand_in
    if not cell.twin and stand_in:
        return sources.Source(sources.recorded(stand_in), f"stand-in {stand_in.name}")
    if args.d4rl:
        return sources.find(task, download=True)
    path = args.twins / f"{cell.env}.hdf5"
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such twin; give --twins DIR, or --d4rl to use D4RL's own files")
    return sources.Source(path, f"twin of {cell.env}")


def is_done(cell: Cell, out: Path) -> bool:
    raw = out / f"{cell.name}.json"
    return raw.exists() and json.loads(raw.read_text())["trials"].keys() >= cell.trials.keys()


def run_cell(cell: Cell, args: argparse.Namespace) -> None:
    """Train, unless the cell's run folder already has, and add each missing trial to the cell's raw file."""
    task, (path, label), raw_file = domains.task(cell.env), source(cell, args), args.out / f"{cell.name}.json"
    data = cell.prepare(task.adapt(transitions.load(path)))
    recipe = format1.config(task) if cell.hinted else Config(**task.settings)
    config = replace(replace(recipe, **cell.settings), seed=cell.seed)
    run = {
        "format": FORMAT,
        "env": cell.env,
        "data": label,
        "data_hash": data.digest,
        "transitions": len(data),
        "settings": asdict(config),
    }
    folder, start = run_folder.claim(args.out / cell.name, cell.name, run | {"episodes": 0}), time.process_time()
    if cell.baseline:  # it keeps no checkpoint, so a stopped cell trains again
        model, seconds = cell.baseline(data, config), round(time.process_time() - start, 1)
        run["options"] = {name: getattr(x, "__name__", x) for name, x in cell.baseline.keywords.items()}
    else:
        model = train_into(folder, DiSPO(data, config, cell.phi(data, config) if cell.phi else None), data)
        seconds = run_folder.seconds(folder) or 0
    raw: dict[str, Any] = {"seed": cell.seed, **provenance(), **run, "train_seconds": seconds, "trials": {}}
    if raw_file.exists():
        raw = json.loads(raw_file.read_text())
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


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of: {', '.join(TABLES)}")
    parser.add_argument("--cell", choices=CELLS, metavar="NAME", help="run one cell, in this process")
    parser.add_argument("--print", action="store_true", help="print the unfinished cells as commands, and run nothing")
    parser.add_argument("--twins", type=Path, default=Path("twins"), help="a folder of files named ENV.hdf5")
    parser.add_argument("--d4rl", action="store_true", help="use D4RL's files in place of twins, downloading them")
    parser.add_argument("--out", type=Path, help="for models and raw files (default: runs/tables, or runs/tables-d4rl)")
    parser.add_argument("--publish", action="store_true", help="copy the raw files in, and rebuild docs/results.md")
    args = parser.parse_args(argv)
    args.out = args.out or Path("runs/tables-d4rl" if args.d4rl else "runs/tables")
    if set(args.tables) - set(TABLES) or not (args.tables or args.cell or args.publish):
        parser.error(f"name some tables: {', '.join(TABLES)}")
    todo = [*{cell.name: cell for name in args.tables for cell in TABLES[name] if not is_done(cell, args.out)}.values()]
    if args.print:
        print("\n".join(f"OMP_NUM_THREADS=1 python {shlex.join(command(cell, args))}" for cell in todo))
        return 0
    try:
        if args.cell:
            run_cell(CELLS[args.cell], args)
            return 0
        for cell in todo:
            source(cell, args)  # each dataset is recorded or fetched once, before its cells start
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    args.out.mkdir(parents=True, exist_ok=True)
    pool = ThreadPoolExecutor(cores())
    try:
        succeeded = all(list(pool.map(lambda cell: launch(cell, args), todo)))
    except KeyboardInterrupt:
        pool.shutdown(cancel_futures=True)
        sys.exit("Stopped. The same command resumes.")
    if args.publish:
        for raw in args.out.glob("*.json"):
            shutil.copy(raw, ROOT / "experiments/results")
    folders = (ROOT / "experiments/results", ROOT / "docs") if args.publish else (args.out, args.out)
    print(f"The tables are in {page.write(*folders)}")
    return 0 if succeeded else 1


if __name__ == "__main__":
    sys.exit(main())
