"""The checkpoint format: an .npz of plain arrays and one JSON header, so opening it never runs code."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from dispo_legacy import formats
from dispo_system.files import atomic

FORMAT = 3
CHECKPOINT = "checkpoint.npz"


class Checkpoint(NamedTuple):
    config: dict[str, Any]
    step: int
    weights: dict[str, torch.Tensor]
    moments: dict[int, dict[str, torch.Tensor]]  # the optimiser's, by parameter


def write_checkpoint(folder: str | Path, checkpoint: Checkpoint) -> None:
    config, step, weights, moments = checkpoint
    tensors = weights | {f"adam/{i}/{name}": x for i, state in moments.items() for name, x in state.items()}
    arrays: dict[str, Any] = {name: x.detach().cpu().numpy() for name, x in tensors.items()}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise FloatingPointError(f"{folder}: the weights hold NaN, so they were not saved; try a lower lr")
    with atomic(Path(folder).expanduser() / CHECKPOINT) as partial:
        np.savez(partial, header=json.dumps({"format": FORMAT, "config": config, "step": step}), **arrays)


def read_checkpoint(folder: str | Path) -> Checkpoint:
    """Read a checkpoint of any format up to today's, as one of today's."""
    path = Path(folder).expanduser() / CHECKPOINT
    if not path.is_file():
        raise FileNotFoundError(f"{folder}: not a run folder, for it has no {CHECKPOINT}")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            if header["format"] <= FORMAT:
                tensors = {name: torch.tensor(archive[name]) for name in archive.files if name != "header"}
                moments: dict[int, dict[str, torch.Tensor]] = {}
                for key in [key for key in tensors if key.startswith("adam/")]:
                    _, i, name = key.split("/")
                    moments.setdefault(int(i), {})[name] = tensors.pop(key)
                formats.upgrade(header["format"], header["config"], tensors)
                return Checkpoint(header["config"], header["step"], tensors, moments)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path}: the checkpoint is damaged; restore it from a copy, or train again") from error
    raise ValueError(f"{path}: format {header['format']} is newer than this version reads ({FORMAT}); upgrade DiSPO")
