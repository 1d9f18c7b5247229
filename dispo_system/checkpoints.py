"""The checkpoint: an .npz of plain arrays and one JSON header, so opening it never runs code. And its one migration."""

import json
import os
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dispo_system.checks import Refusal

FORMAT = 4
CHECKPOINT = "checkpoint.npz"
_PAUSES = (0.1, 0.2, 0.4, 0.8)  # seconds; Windows refuses a rename while a virus scanner holds the file
_RANDOM_LEEWAY = 0.5  # about the spread of a random action in [-1, 1]
_OLD_PUSH = 3  # such spreads nearly saturate an action, as format 3's improvement did
_FARTHER = 5  # times their outcomes' horizon that runs of formats 2 and 3 look ahead


class Checkpoint(NamedTuple):
    classes: list[str]  # the names of the agent's class and of its Config's
    config: dict[str, Any]
    step: int
    weights: dict[str, Tensor]
    moments: dict[int, dict[str, Tensor]]  # the optimiser's, by a parameter's position


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name to write to. It replaces `path` only if the block finishes."""
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        for pause in _PAUSES:
            with suppress(PermissionError):
                partial.replace(path)
                return
            time.sleep(pause)
        partial.replace(path)
    except OSError as error:
        raise Refusal(f"{path}: could not be written ({error.strerror or error}); any old copy is intact") from error
    finally:
        if partial.exists():
            partial.unlink()


def write(folder: Path, checkpoint: Checkpoint) -> None:
    classes, config, step, weights, moments = checkpoint
    tensors = weights | {f"adam/{i}/{name}": x for i, state in moments.items() for name, x in state.items()}
    arrays: dict[str, Any] = {name: x.detach().cpu().numpy() for name, x in tensors.items()}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise Refusal(f"{folder}: the weights hold NaN, so they were not saved; try a lower lr")
    header = json.dumps({"format": FORMAT, "classes": classes, "config": config, "step": step})
    with atomic(folder / CHECKPOINT) as partial:
        np.savez(partial, header=header, **arrays)


def read(folder: Path) -> Checkpoint:
    """Read a checkpoint of any format up to today's, as one of today's."""
    path = folder / CHECKPOINT
    if not path.is_file():
        raise Refusal(f"{folder}: not a run folder, for it has no {CHECKPOINT}")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            version = int(header["format"])
            weights = {name: torch.tensor(archive[name]) for name in archive.files if name != "header"}
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, TypeError, ValueError) as error:
        raise Refusal(f"{path}: the checkpoint is damaged; restore it from a copy, or train again") from error
    if version > FORMAT:
        raise Refusal(f"{path}: format {version} is newer than this version reads ({FORMAT}); upgrade DiSPO")

    moments: dict[int, dict[str, Tensor]] = {}
    for key in [key for key in weights if key.startswith("adam/")]:
        _, i, name = key.split("/")
        moments.setdefault(int(i), {})[name] = weights.pop(key)
    config = upgrade_settings(version, header["config"])
    checkpoint = Checkpoint(header.get("classes", []), config, header["step"], weights, moments)
    if version <= 3:
        _upgrade(version, header["config"], checkpoint)
    return checkpoint


# The migration. What an earlier format lacks is filled in with what that release did.


def upgrade_settings(version: int, settings: dict[str, Any]) -> dict[str, Any]:
    if version >= 4:
        return settings
    kept = {name: x for name, x in settings.items() if name not in ("shaping", "improvement", "still_weight")}
    added = {"outcome_gamma": settings["gamma"], "weight_decay": 0.01, "landmarks": 2000, "push": 0.0}
    return {"ridge": 1e-8} | kept | added


def upgrade_run(run: dict[str, Any]) -> dict[str, Any]:
    """Do the same for a run folder's config.json."""
    version = run.get("format", 1)
    run = run | {"settings": upgrade_settings(version, run["settings"])}
    if version >= FORMAT:
        return run
    # Its defaults were others, so a command need repeat none of them. And no command of today's gave its results.
    run |= {"format": FORMAT, "held": [], "episodes": None}
    return run | {"parts": []} if version == 1 else run  # which joined the parts of a state by the alphabet


def _upgrade(version: int, settings: dict[str, Any], checkpoint: Checkpoint) -> None:
    """Mend a checkpoint of formats 1 to 3, given the `settings` that it was stored with."""
    classes, config, _, weights, _ = checkpoint
    A = weights["action_range"].shape[1]
    if version == 1:  # its actions are continuous, its outcomes know of no end, and its second block sums plain steps
        short = len(weights["space.gamma"]) - weights["space.basis"].shape[1]
        weights["choices"] = torch.zeros(0, A)
        weights["space.can_end"] = torch.tensor(False)
        weights["space.memory"] = torch.ones(short)
        weights["space.centre"] = torch.zeros(short)
        weights["space.weight"] = torch.ones(short)
    weights["grain"] = torch.zeros(A)
    weights["discrete"] = torch.tensor(len(weights["choices"]) > 0)
    weights["ends"] = torch.zeros(0, dtype=torch.int64)
    classes[:] = ["DiSPO" if "space.basis" in weights else "PaperDiSPO", "Config"]
    if classes[0] == "PaperDiSPO":
        return

    weights["space.kept"] = torch.zeros(weights["space.basis"].shape[1])
    for name in [name for name in weights if name.endswith(".reach")]:  # in slow features, under each of their names
        weights[name.replace("reach", "ridge")] = torch.zeros(1 + config["features"] + 2 * weights["states"].shape[1])
    shaped = "phi.reach" in weights and settings.get("shaping") != "none" and not weights["space.can_end"]
    pushed = bool(weights.get("advantage.aimless", False)) and settings["improvement"] > 0
    if shaped or pushed:  # both saw beyond the outcomes' own horizon, as looking ahead now does
        config["gamma"] = round(1 - (1 - settings["gamma"]) / _FARTHER, 6)
    if pushed:
        _upgrade_advantage(checkpoint)
    gone = ("reach", "aimless", "refit", "advantage.covariance", "usual_action.weight", "usual_action.bias")
    for name in list(weights):
        if name.endswith(gone) or (name.startswith("advantage.") and not pushed):
            del weights[name]


def _upgrade_advantage(checkpoint: Checkpoint) -> None:
    """Format 3 trained this net only on random actions, whose mean and spread are known."""
    _, config, _, weights, moments = checkpoint
    A = weights["advantage.gate.weight"].shape[1]
    mean = 2 / A - 1 if len(weights["choices"]) else 0.0
    weights["advantage.mean_action"] = torch.full((A,), mean)
    share = (1 - config["outcome_gamma"]) ** 0.5  # today's push shrinks with a move's length, and theirs did not
    config["push"] = round(_OLD_PUSH / share)
    weights["advantage.leeway"] = torch.full((A,), _RANDOM_LEEWAY * share)
    weights["advantage.delta_scale"] = weights["advantage.covariance"].diag().sqrt().clamp(min=1e-4)
    if moments:  # the last two parameters move up, in place of the two that predicted the mean action
        last = max(moments)
        moments[last - 3] = moments.pop(last - 1)
        moments[last - 2] = moments.pop(last)
