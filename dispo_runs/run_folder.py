"""A run folder: claim it, and record training in it so that a stop at any moment loses only seconds."""

import csv
import hashlib
import itertools
import json
import re
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from dispo import DiSPO, PaperDiSPO, Record
from dispo_legacy.formats import SETTINGS_OF_FORMAT_2
from dispo_system.checkpoints import CHECKPOINT
from dispo_system.files import atomic, write_json
from settings import PLANNING
from transitions import Transitions

SAVE_SECONDS, SAVE_RATIO = 10, 50  # between checkpoints: at least this long, and this many times as long as one takes
LOG_UPDATES = 100  # a row of losses.csv is the mean of about this many
COLUMNS = ("step", "outcome_loss", "readout_loss", "seconds")
LABELS = "labels.npz"


def describe(folder: Path) -> dict[str, Any]:
    """Return config.json: the run's env, data and settings."""
    path = folder / "config.json"
    if not path.is_file():
        raise FileNotFoundError(f"{folder}: not a run folder, for it has no config.json")
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path}: the file is damaged ({error})") from error


def differences(folder: Path, run: dict[str, Any]) -> list[str]:
    """List what the training in `folder` had otherwise than `run`. An unused folder differs in nothing."""
    if not (folder / "config.json").exists():
        used = any((folder / name).exists() for name in (CHECKPOINT, "results.json"))
        return ["an unknown origin"] if used else []
    old = _training(describe(folder))
    new = _training(json.loads(json.dumps(run)))  # as JSON would give it back
    return [f"{name} = {value}" for name, value in old.items() if name not in PLANNING and value != new.get(name)]


def _training(run: dict[str, Any]) -> dict[str, Any]:
    return {"data_hash": run.get("data_hash"), **run.get("settings", {})}


def default_folders(name: str) -> Iterator[Path]:
    """Yield runs/NAME, runs/NAME-2, and so on."""
    yield Path("runs", plain(name))
    for i in itertools.count(2):
        yield Path("runs", f"{plain(name)}-{i}")


def claim(out: Path | None, name: str, run: dict[str, Any]) -> Path:
    """Return the folder for `run`: `out`, or else the first default folder that is free or its own."""
    out = out or next(folder for folder in default_folders(name) if not differences(folder, run))
    changed = differences(out, run)
    if changed:
        raise ValueError(f"{out} holds another run, with {', '.join(changed[:3])}; choose another --out")
    if not (out / "config.json").exists():
        write_json(out / "config.json", run)
    for leftover in out.glob(".partial-*"):  # of a killed write
        leftover.unlink(missing_ok=True)
    return out


def is_own(folder: Path, run: dict[str, Any]) -> bool:
    """Say whether `run` is the very command that made `folder`, evaluation included."""
    own = describe(folder)
    run = json.loads(json.dumps(run))
    own["settings"] = SETTINGS_OF_FORMAT_2 | own["settings"]
    return all(own.get(key) == run.get(key) for key in ("env", "episodes", "settings", "labels"))


def task_folder(parent: Path, name: str, run: dict[str, Any], rewards: np.ndarray | None) -> Path:
    """Name a folder after a task, and after a hash of all that could change its results."""
    sha = hashlib.sha256(json.dumps(run).encode() + (b"" if rewards is None else rewards.tobytes()))
    return parent / "tasks" / f"{plain(name)}-{sha.hexdigest()[:6]}"


def plain(name: str) -> str:
    return re.sub(r"[^\w.-]+", "-", name)


def sample_labels(data: Transitions) -> tuple[np.ndarray, np.ndarray] | None:
    """Draw states with the dataset's own rewards, for a task that has no reward function."""
    if data.rewards is None or not np.isfinite(data.rewards).any():
        return None
    rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(data.rewards)))[:10_000]
    return data.next_observations[rows], data.rewards[rows]


def keep_labels(folder: Path, data: Transitions) -> str:
    """Store a sample of the dataset's rewards, and return its file's name. Other rewards never replace the first."""
    sample = sample_labels(data)
    first = labels(folder)
    name = LABELS
    if first is not None and (sample is None or not all(map(np.array_equal, first, sample))):
        name = f"labels-{hashlib.sha256(sample[1].tobytes() if sample else b'').hexdigest()[:6]}.npz"
    if sample is not None:
        with atomic(folder / name) as partial:
            np.savez(partial, states=sample[0], rewards=sample[1])
    return name


def labels(folder: Path, name: str | None = None) -> tuple[np.ndarray, np.ndarray] | None:
    path = folder / (name or LABELS)
    if not path.exists():
        return None
    with np.load(path, allow_pickle=False) as file:
        return file["states"], file["rewards"]


def seconds(folder: Path) -> float | None:
    """Return the time spent on training, over all the commands that did some."""
    rows = losses(folder)
    return rows[-1][3] if rows else None


def losses(folder: Path) -> list[list[float]]:
    if not (folder / "losses.csv").exists():
        return []
    with (folder / "losses.csv").open(newline="") as file:
        return [[int(row[0]), *map(float, row[1:])] for row in list(csv.reader(file))[1:]]


def resume(agent: PaperDiSPO, folder: Path) -> PaperDiSPO:
    """Return the agent of the folder's checkpoint, or the new `agent` if there is none."""
    if not (folder / CHECKPOINT).exists():
        return agent
    own_phi = None if agent.phi is getattr(agent, "slow", None) else agent.phi
    stored = DiSPO.load(folder, str(agent.states.device), own_phi)
    stored.config = agent.config  # the planner may differ from the stored one
    print(f"{folder} has {stored.step:,} of its {stored.config.steps:,} updates already")
    return stored


class Log:
    """Show progress, and keep the losses and a checkpoint. Those fall between rounds, where resuming is exact."""

    def __init__(self, agent: PaperDiSPO, folder: Path) -> None:
        self.agent = agent
        self.folder = folder
        self.rows = [row for row in losses(folder) if row[0] <= agent.step]
        self.pending: list[Record] = []
        self.next_save = time.monotonic()
        self.start = time.monotonic() - (self.rows[-1][3] if self.rows else 0)
        steps = agent.config.steps
        self.bar = tqdm(desc="training", total=steps, initial=agent.step, mininterval=1, disable=agent.step == steps)

    def __enter__(self) -> "Log":
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.close()

    def add(self, record: Record) -> None:
        self.bar.update()
        self.pending.append(record)
        now = time.monotonic()
        last = record.step == self.agent.config.steps
        save = last or (record.step % self.agent.config.refresh == 0 and now >= self.next_save)
        if save or len(self.pending) == LOG_UPDATES:
            means = np.mean(self.pending, 0)[1:].round(5).tolist()
            self.rows.append([record.step, *means, round(now - self.start, 2)])
            self.pending.clear()
            self.bar.set_postfix_str("losses {:.3f} {:.3f}".format(*means), refresh=False)
        if save:
            self._save(last)
            self.next_save = time.monotonic() + max(SAVE_SECONDS, SAVE_RATIO * (time.monotonic() - now))

    def _save(self, last: bool) -> None:
        """On Windows a file cannot be replaced while a viewer has it open. That is no reason to stop training."""
        try:
            with atomic(self.folder / "losses.csv") as partial, partial.open("w", newline="") as file:
                csv.writer(file).writerows([COLUMNS, *self.rows])
        except PermissionError as error:
            warnings.warn(f"{error}. Is it open in another program?", stacklevel=2)
        try:
            self.agent.save(self.folder)
        except PermissionError as error:
            if last:
                raise
            warnings.warn(f"{error}. Is it open in another program?", stacklevel=2)
