"""A run folder: claim it, and record training in it so that a stop at any moment loses only seconds."""

import hashlib
import json
import os
import re
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from torch import nn
from tqdm import tqdm

from dispo import PaperDiSPO, Record
from dispo_runs import labels
from dispo_runs.settings import PRESETS
from dispo_system.checkpoints import CHECKPOINT, atomic
from dispo_system.checks import Refusal
from dispo_system.migration import upgrade_run

Run = dict[str, Any]  # as in config.json: the env, the data and the settings
SAVE_SECONDS, SAVE_RATIO = 10, 50  # between checkpoints: at least this long, and this many times as long as one takes
LOG_UPDATES = 100  # a row of losses.csv is the mean of about this many
CONFIG, LOSSES, RESULTS = "config.json", "losses.csv", "results.json"


def write_json(path: Path, content: Any) -> None:
    with atomic(path) as partial:
        partial.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def describe(folder: Path) -> Run:
    """Return config.json as today's format has it, or nothing: a checkpoint serves without it."""
    try:
        return upgrade_run(json.loads((folder / CONFIG).read_bytes()))
    except FileNotFoundError:  # `agent.save` writes the checkpoint alone
        pass
    except (AttributeError, KeyError, OSError, TypeError, ValueError):
        warnings.warn(f"{folder / CONFIG} is damaged, so the run's env is unknown", stacklevel=1)
    return {}


def held(stored: Run, run: Run, named: Iterable[str]) -> list[str]:
    """List the settings that a command decides: those that it `named`, and all others unless the folder says fewer."""
    return [*named, *(stored["held"] if "held" in stored else run["settings"])]


def differences(stored: Run, run: Run, named: Iterable[str]) -> list[str]:
    """List what a stored run was trained with, and `run` is not."""
    if not stored:
        return ["an unknown origin"]
    old, new = (json.loads(json.dumps(x | x["settings"])) for x in (stored, run))  # JSON has no tuples
    names = ["data_hash", "preset", "seed", *held(stored, run, named)]
    planning = PRESETS[run["preset"]].names("planning")
    return [f"{x} = {old.get(x)}" for x in dict.fromkeys(names) if x not in planning and old.get(x) != new.get(x)]


def candidates(out: Path | None, name: str) -> list[Path]:
    """List `out`, or else those of runs/NAME, runs/NAME-2 and so on that exist, unfinished first, and one more."""
    if out:
        return [out]
    name = _plain(name)
    used = [x for x in Path("runs").glob(f"{name}*") if re.fullmatch(r"(-\d+)?", x.name[len(name) :])]
    names = (Path("runs", name + f"-{i}" * (i > 1)) for i in count(1))
    free = next(x for x in names if not os.path.lexists(x))
    return [*sorted(used, key=lambda x: ((x / RESULTS).exists(), len(x.name), x.name)), free]


@contextmanager
def claim(out: Path | None, name: str, run: Run, named: Iterable[str]) -> Iterator[Path]:
    """Lock the folder that holds this run, or else a free one."""
    while True:
        *used, free = candidates(out, name)
        folder = next((x for x in used if not differences(describe(x), run, named)), free)
        with suppress(FileExistsError):  # another command has taken that name this very moment
            folder.mkdir(parents=True, exist_ok=bool(out) or folder in used)
            break
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout as error:
        raise Refusal(f"{folder} is in use by another command; let that finish, or choose another --out") from error
    with lock:
        changed = differences(describe(folder), run, named)
        if changed and ((folder / CHECKPOINT).exists() or (folder / RESULTS).exists()):
            raise Refusal(f"{folder} holds another run, with {', '.join(changed[:3])}; choose another --out")
        if not (folder / CHECKPOINT).exists():  # nothing was trained yet, so nothing is lost
            write_json(folder / CONFIG, run)
            (folder / labels.FILE).unlink(missing_ok=True)
        for leftover in [*folder.glob(f".partial-*{CHECKPOINT}"), *folder.glob(f".partial-*{LOSSES}")]:
            leftover.unlink(missing_ok=True)
        try:
            yield folder
        except Refusal as error:  # a divergence advises a lower lr, which makes it another run
            raise Refusal(f"{error}. To change a setting, give another --out too") from error


def is_own(folder: Path, run: Run) -> bool:
    """Say whether the results of `run` belong in the folder itself: it is the very command that made it."""
    stored = describe(folder)
    deciding = ("env", "parts", "episodes", "settings", "labels")
    return all(digest(stored.get(key)) == digest(run.get(key)) for key in deciding)


def task_folder(parent: Path, name: str, *deciding: Any) -> Path:
    """Name a folder after a task, and after a hash of all that could change its results."""
    return parent / "tasks" / f"{_plain(name)}-{digest(deciding)}"


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, default=np.ndarray.tolist).encode()).hexdigest()[:6]


def _plain(name: str) -> str:
    return re.sub(r"[^\w.-]+", "-", name)


def losses(folder: Path) -> list[tuple[int, float, float, float]]:
    """Return the rows of losses.csv, up to any damage."""
    rows = []
    with suppress(OSError, ValueError):
        for line in (folder / LOSSES).read_text(encoding="utf-8", errors="replace").splitlines()[1:]:
            step, outcome, readout, seconds = line.split(",")
            rows.append((int(step), float(outcome), float(readout), float(seconds)))
    return rows


def _write_losses(folder: Path, rows: list) -> None:
    try:
        with atomic(folder / LOSSES) as partial:
            np.savetxt(partial, rows, "%.10g", ",", header="step,outcome_loss,readout_loss,seconds", comments="")
    except Refusal as error:  # Windows cannot replace a file that a viewer holds, and training need not stop
        warnings.warn(f"{error}. Is it open in another program?", stacklevel=1)


def seconds(folder: Path) -> float | None:
    """Return the time spent on training, over all the commands that did some."""
    return max((row[-1] for row in losses(folder)), default=None)


def resume(agent: PaperDiSPO, folder: Path, phi: nn.Module | None = None) -> PaperDiSPO:
    """Return the agent of the folder's checkpoint, with its own settings, or the new `agent` if there is none."""
    if (folder / CHECKPOINT).exists():
        agent = PaperDiSPO.load(folder, str(agent.states.device), phi)
        print(f"{folder} has {agent.step:,} of its {agent.config.steps:,} updates already")
    return agent


def record(updates: Iterable[Record], agent: PaperDiSPO, folder: Path) -> None:
    """Follow training with a progress bar, and keep its losses and a checkpoint."""
    rows = [row for row in losses(folder) if row[0] <= agent.step]
    pending = []
    next_save = time.monotonic()
    start = next_save - (rows[-1][-1] if rows else 0)
    with tqdm(updates, "training", agent.config.steps, initial=agent.step, disable=None) as bar:
        for update in bar:
            pending.append((update.outcome_loss, update.readout_loss))
            now = time.monotonic()
            between_rounds = update.step % getattr(agent.config, "refresh", 1) == 0  # where resuming is exact
            save = update.step == agent.config.steps or (between_rounds and now >= next_save)
            if save or len(pending) == LOG_UPDATES:
                outcome, readout = np.mean(pending, 0).round(5).tolist()
                rows.append((update.step, outcome, readout, round(now - start, 2)))
                pending.clear()
                bar.set_postfix_str(f"outcome loss {outcome:.3f}, readout {readout:.3f}", refresh=False)
            if save:
                _write_losses(folder, rows)
                agent.save(folder)
                if bar.disable and update.step < agent.config.steps:  # the output goes to a file
                    print(f"Saved update {update.step:,} of {agent.config.steps:,}")
                next_save = time.monotonic() + max(SAVE_SECONDS, SAVE_RATIO * (time.monotonic() - now))
