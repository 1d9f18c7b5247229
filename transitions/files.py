"""Read D4RL, Minari, OGBench and plain .npz files, and tell any other what it is. No reader loads a pickle."""

import math
import os
import re
import warnings
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from transitions import keys
from transitions.arrays import assemble
from transitions.dataset import Transitions
from transitions.minari_format import in_cache, read_env_spec, read_order, state_parts

_SAVE = "numpy.savez('data.npz', observations=..., actions=..., terminals=..., timeouts=...)"


def load(path: str | os.PathLike) -> Transitions:
    """Read a dataset, whatever its extension, or a Minari id. A fault is one line that names the file and the cause."""
    path = Path(path).expanduser()
    if not path.exists() and in_cache(str(path)).is_dir():
        path = in_cache(str(path))
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder, nor a dataset in Minari's cache")
    try:
        if path.is_dir():
            return read_hdf5(_main_file(path))
        with path.open("rb") as file:
            head = file.read(2048)
        if head.startswith(b"PK"):
            return read_npz(path)
        if h5py.is_hdf5(path):
            return read_hdf5(path)
        raise ValueError(what_else(head))
    except PermissionError as error:
        raise ValueError(f"{path}: no permission to read it") from error
    except (OSError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path}: the file is truncated or damaged; fetch it again") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _main_file(folder: Path) -> Path:
    for file in (folder / "data/main_data.hdf5", folder / "main_data.hdf5"):
        if file.is_file():
            return file
    files = [file for file in folder.rglob("*") if file.is_file()]
    for suffix, kind in [(".arrow", "Arrow"), (".parquet", "Parquet")]:
        if any(file.suffix == suffix for file in files):
            raise ValueError(
                f"this folder holds {kind} files, and Minari is read only as HDF5; load the episodes with "
                f"minari.load_dataset or pyarrow, join them with numpy.concatenate, then {_SAVE}"
            )
    raise ValueError(
        f"this is a folder of {len(files)} files, with no Minari data/main_data.hdf5; if they are episodes, "
        f"join them with numpy.concatenate and flag each last row, then {_SAVE}"
    )


def what_else(head: bytes) -> str:
    """Say what a file is, from its first bytes, and how to convert it."""
    text = head.decode("utf-16" if head.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig", "replace").lstrip()
    if not head:
        return "the file is empty"
    if head.startswith(b"version https://git-lfs"):
        return "this is a Git LFS pointer, not the data; run `git lfs pull`"
    if head.startswith(b"PAR1"):
        return f"this is a Parquet file; read it with pandas.read_parquet, then {_SAVE}"
    if head.startswith((b"ARROW1", b"FEA1", b"\xff\xff\xff\xff")):
        return f"this is an Arrow file; read it with pyarrow, then {_SAVE}"
    if head.startswith(b"\x93NUMPY"):
        return f"this is a .npy file of a single array; save all the arrays together, with {_SAVE}"
    if head.startswith(b"\x1f\x8b"):
        return "this is a gzip archive; unpack it first"
    if head.startswith(b"\x80\x02\x8a\nl\xfc\x9c"):
        return f"this is a PyTorch file; read it with torch.load, then {_SAVE}"
    if head.startswith(b"\x80"):
        return f"this is a pickle, which is never loaded; save the arrays with {_SAVE}"
    if text.startswith("<"):
        return "this is an HTML page, probably a failed download; fetch it again"
    if text.startswith(("{", "[")):
        return f"this is JSON; read it with json.load, then {_SAVE}"
    if "\0" not in text and re.search(r"[,;\t]|\d +[-\d]", text):
        return f"this is a CSV or other text table; read it with pandas.read_csv or numpy.loadtxt, then {_SAVE}"
    return "this is neither an HDF5 nor an .npz file"


def check_memory(shapes: list[tuple[int, ...]]) -> None:
    """Refuse, from the declared shapes alone, what could not be read."""
    if hasattr(os, "sysconf"):  # Windows has none, and fails with a MemoryError instead
        need = 12 * sum(map(math.prod, shapes))  # float32, and the copies made while pairing rows
        have = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if need > have:
            raise ValueError(f"it declares rows that need {need / 1e9:,.0f} GB of memory; there is {have / 1e9:.0f} GB")


def _declared_shape(archive: Any, key: str) -> tuple[int, ...]:
    with archive.zip.open(key + ".npy") as member:
        old = np.lib.format.read_magic(member) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(member)
    if dtype.hasobject:
        raise ValueError(f"{key!r} is pickled, and pickles are never loaded; save it as an array of numbers")
    return shape


def read_npz(path: Path) -> Transitions:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        if any(key.endswith("data.pkl") for key in archive.files):
            raise ValueError(f"this is a PyTorch file; read it with torch.load, then {_SAVE}")
        chosen = keys.choose(archive.files)
        check_memory([_declared_shape(archive, key) for key in chosen.values()])
        keys.require(chosen, archive.files)
        keys.warn_of_unread(chosen, archive.files)
        return _from_file({name: archive[key] for name, key in chosen.items()})


def read_hdf5(path: Path) -> Transitions:
    with h5py.File(path, "r") as file:
        episodes = [name for name in file if re.fullmatch(r"episode_\d+", name)]
        if episodes:
            metadata = path.with_name("metadata.json")
            episodes.sort(key=lambda name: int(name.removeprefix("episode_")))
            data = read_minari([file[name] for name in episodes], metadata)
            return replace(data, env_spec=read_env_spec(metadata))
        found: list[str] = []
        file.visit_links(found.append)
        found = [key for key in found if isinstance(file.get(key), h5py.Dataset)]
        chosen = keys.choose(found)
        keys.require(chosen, found)
        keys.warn_of_unread(chosen, found)
        check_memory([file[key].shape or () for key in chosen.values()])
        return _from_file({name: file[key][()] for name, key in chosen.items()})


def _from_file(columns: dict[str, np.ndarray]) -> Transitions:
    """Many files, OGBench's among them, call every end a terminal. Episodes of one length were cut off, not ended."""
    if np.ndim(columns.get("episodes", [])) == 0:  # a count, and not a column
        del columns["episodes"]
    if "terminals" in columns and not columns.keys() & {"timeouts", "dones"}:
        lengths = np.diff(np.flatnonzero(columns["terminals"]), prepend=-1)
        alike = len(set(lengths)) == 1 and lengths.sum() == columns["terminals"].size
        if alike and columns.keys() == {"observations", "actions", "terminals"}:
            columns["timeouts"] = columns.pop("terminals")
        elif alike and len(lengths) > 2:
            message = f"every episode has a true end after just {lengths[0]} steps; if that is a time limit, "
            warnings.warn(message + "save those flags as 'timeouts'", stacklevel=2)
    return assemble(columns)


def read_minari(episodes: list[h5py.Group], metadata: Path | None = None) -> Transitions:
    orders = {
        name: read_order(metadata, space) if metadata else None
        for name, space in [("observations", "observation_space"), ("actions", "action_space")]
    }
    shapes = []
    for episode in episodes:
        for name in orders:
            if name not in episode:
                raise ValueError(f"{episode.name} has no {name!r}; its keys are: {', '.join(episode)}")
        shapes += [part.shape for part in 2 * state_parts(episode["observations"]) + state_parts(episode["actions"])]
    check_memory(shapes)
    flags = {name: key for name, key in keys.choose(list(episodes[0])).items() if name not in keys.COLUMNS[:3]}

    def joined(episode: h5py.Group, name: str) -> np.ndarray:
        parts = [part[()] for part in state_parts(episode[name], orders[name])]
        if any(part.ndim > 3 or part.dtype.kind == "O" for part in parts):
            raise ValueError(f"its {name} hold images or text, and only states of plain numbers are read")
        return np.column_stack([part.reshape(len(part), -1) for part in parts])

    pieces = []
    for episode in episodes:
        s = joined(episode, "observations")
        a = joined(episode, "actions")
        if len(s) - len(a) not in (0, 1):  # some published episodes lack their last observation
            raise ValueError(f"unequal lengths: {episode.name} has {len(s)} observations and {len(a)} actions")
        piece = {"observations": s[:-1], "actions": a, "next_observations": s[1:]}
        piece |= {name: episode[key][()] for name, key in flags.items() if key in episode}
        pieces.append({name: column[: len(s) - 1] for name, column in piece.items()})
    names = set.intersection(*map(set, pieces))
    return assemble({name: np.concatenate([piece[name] for piece in pieces]) for name in names})
