"""The checkpoint: an .npz of plain arrays and one JSON header, so opening it never runs code."""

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

from dispo_system import migration
from dispo_system.checks import Refusal
from dispo_system.migration import FORMAT

CHECKPOINT = "checkpoint.npz"
_PAUSES = (0.1, 0.2, 0.4, 0.8)  # seconds; Windows refuses a rename while a virus scanner holds the file


class Checkpoint(NamedTuple):
    classes: list[str]  # the names of the agent's class and of its Config's
    config: dict[str, Any]
    step: int
    parts: list[str] | None  # of a state, in the order of its columns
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
    classes, config, step, parts, weights, moments = checkpoint
    tensors = weights | {f"adam/{i}/{name}": x for i, state in moments.items() for name, x in state.items()}
    arrays: dict[str, Any] = {name: x.detach().cpu().numpy() for name, x in tensors.items()}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise Refusal(f"{folder}: the weights hold NaN, so they were not saved; try a lower lr")
    header = json.dumps({"format": FORMAT, "classes": classes, "config": config, "step": step, "parts": parts})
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
    migration.upgrade(header, weights, moments)
    return Checkpoint(header["classes"], header["config"], header["step"], header["parts"], weights, moments)
