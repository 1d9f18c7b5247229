"""Write files so that a crash never leaves half of one, and the checkpoint format.

A checkpoint is an .npz of plain arrays and one JSON header, so opening it never runs code.
"""

import json
import os
import tempfile
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

FORMAT = 1
CHECKPOINT = "checkpoint.npz"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name to write to. It replaces `path` only if the block finishes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(
            f"{path}: could not be written ({error.strerror or error}); any earlier copy is intact"
        ) from error
    finally:
        partial.unlink(missing_ok=True)


def check_writable(folder: Path) -> None:
    """Fail now, and not after the work, if `folder` cannot be made or written to."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise OSError(f"{folder}: cannot write there ({error.strerror})") from error


def write_json(path: Path, content: Any) -> None:
    with atomic(path) as partial:
        partial.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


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
    with atomic(Path(folder) / CHECKPOINT) as partial:
        np.savez(partial, header=json.dumps({"format": FORMAT, "config": config, "step": step}), **arrays)


def read_checkpoint(folder: str | Path) -> Checkpoint:
    path = Path(folder) / CHECKPOINT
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
                return Checkpoint(header["config"], header["step"], tensors, moments)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path}: the checkpoint is damaged; restore it from a copy, or train again") from error
    raise ValueError(f"{path}: format {header['format']} is newer than this version reads ({FORMAT}); upgrade DiSPO")
