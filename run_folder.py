"""A run folder: claim it, and train into it so that a stop at any moment loses only seconds."""

import csv
import hashlib
import itertools
import json
import re
import time
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import storage
from dispo import DiSPO
from settings import PLANNING
from transitions import Transitions

SAVE_SECONDS, SAVE_RATIO = 10, 50  # between checkpoints: at least this long, and this many times as long as one takes
LOG_UPDATES = 100  # a row of losses.csv is the mean of about this many
COLUMNS = ("step", "outcome_loss", "readout_loss", "seconds")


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
        used = any((folder / name).exists() for name in (storage.CHECKPOINT, "results.json"))
        return ["an unknown origin"] if used else []
    pair = describe(folder), json.loads(json.dumps(run))  # as JSON would give it back
    old, new = ({"data_hash": x.get("data_hash"), **x.get("settings", {})} for x in pair)
    return [f"{name} = {value}" for name, value in old.items() if name not in PLANNING and value != new.get(name)]


def claim(out: Path | None, name: str, run: dict[str, Any]) -> Path:
    """Return the folder for `run`: `out`, or else the first of runs/NAME, runs/NAME-2, ... that is free or its own."""
    if out is None:
        folders = (Path("runs", plain(name) + (f"-{i}" if i > 1 else "")) for i in itertools.count(1))
        out = next(folder for folder in folders if not differences(folder, run))
    elif changed := differences(out, run):
        raise ValueError(f"{out} holds another run, with {', '.join(changed[:3])}; choose another --out")
    if not (out / "config.json").exists():
        storage.write_json(out / "config.json", run)
    for leftover in out.glob(".partial-*"):  # of a killed write
        leftover.unlink(missing_ok=True)
    return out


def is_own(folder: Path, run: dict[str, Any]) -> bool:
    """Say whether `run` is the very command that made `folder`, evaluation included."""
    own, run = describe(folder), json.loads(json.dumps(run))
    return all(own[key] == run[key] for key in ("env", "episodes", "settings"))


def task_folder(parent: Path, name: str, run: dict[str, Any], rewards: np.ndarray | None) -> Path:
    """Name a folder after a task, and after a hash of all that could change its results."""
    sha = hashlib.sha256(json.dumps(run).encode() + (b"" if rewards is None else rewards.tobytes()))
    return parent / "tasks" / f"{plain(name)}-{sha.hexdigest()[:6]}"


def plain(name: str) -> str:
    return re.sub(r"[^\w.-]+", "-", name)


def keep_labels(folder: Path, data: Transitions) -> None:
    """Keep a sample of the dataset's own rewards, for a task that has no reward function."""
    if data.rewards is not None:
        rows = np.random.default_rng(0).permutation(len(data))[:10_000]
        with storage.atomic(folder / "labels.npz") as partial:
            np.savez(partial, states=data.next_observations[rows], rewards=data.rewards[rows])


def labels(folder: Path) -> tuple[np.ndarray, np.ndarray] | None:
    if not (folder / "labels.npz").exists():
        return None
    with np.load(folder / "labels.npz", allow_pickle=False) as file:
        return file["states"], file["rewards"]


def seconds(folder: Path) -> float | None:
    """Return the time spent on training, over all the commands that did some."""
    return rows[-1][3] if (rows := losses(folder)) else None


def losses(folder: Path) -> list[list[float]]:
    if not (folder / "losses.csv").exists():
        return []
    with (folder / "losses.csv").open(newline="") as file:
        return [[int(row[0]), *map(float, row[1:])] for row in list(csv.reader(file))[1:]]


def finish(agent: DiSPO, data: Transitions, folder: Path) -> DiSPO:
    """Return a new `agent` fully trained, going on from the folder's checkpoint if it has one."""
    config = agent.config
    if (folder / storage.CHECKPOINT).exists():
        agent = DiSPO.load(folder, str(agent.states.device), agent.phi)
        print(f"{folder} has {agent.step:,} of its {config.steps:,} updates already")
    if agent.step < config.steps:
        train(agent, data, folder)
    agent.config = config  # the planner may differ from the stored one
    return agent


def train(agent: DiSPO, data: Transitions, folder: Path) -> None:
    """Train to the end, from wherever `agent` stands. Checkpoints fall between rounds, where resuming is exact."""
    c, rows = agent.config, [row for row in losses(folder) if row[0] <= agent.step]
    start, pending = time.monotonic() - (rows[-1][3] if rows else 0), []
    next_save = time.monotonic()
    with tqdm(desc="training", total=c.steps, initial=agent.step, mininterval=1, smoothing=0.05) as bar:
        for step, *pair in agent.train_steps(data):
            bar.update()
            pending.append(pair)
            now, last = time.monotonic(), step == c.steps
            save = last or (step % c.refresh == 0 and now >= next_save)
            if save or len(pending) == LOG_UPDATES:
                rows.append([step, *np.mean(pending, 0).round(5).tolist(), round(now - start, 2)])
                pending.clear()
                bar.set_postfix_str("losses {:.3f} {:.3f}".format(*rows[-1][1:3]), refresh=False)
            if save:
                with storage.atomic(folder / "losses.csv") as partial, partial.open("w", newline="") as file:
                    csv.writer(file).writerows([COLUMNS, *rows])
                agent.save(folder)
                next_save = time.monotonic() + max(SAVE_SECONDS, SAVE_RATIO * (time.monotonic() - now))
