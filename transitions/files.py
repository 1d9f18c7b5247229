"""Open HDF5 and .npz files, and folders of them, and tell any other file what it is. No reader loads a pickle."""

import math
import os
import re
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from transitions import episodes, flags
from transitions.arrays import from_pieces
from transitions.dataset import Transitions, joined
from transitions.layouts import Piece
from transitions.minari_format import in_cache, read_env_spec, read_order

_SAVE = "numpy.savez('data.npz', observations=..., actions=..., terminals=..., timeouts=...)"
_SUFFIXES = (".npz", ".h5", ".hdf5", ".hdf")  # of the files that are read from a folder


def load(path: str | os.PathLike | Sequence[str | os.PathLike]) -> Transitions:
    """Read a file, whatever its extension, a folder of them or a Minari id, or join a list of those.

    A fault is one line that names the file and the cause.
    """
    if not isinstance(path, str | os.PathLike):
        return joined([(str(one), load(one)) for one in path])
    path = Path(path).expanduser()
    if not path.exists() and in_cache(str(path)).is_dir():
        path = in_cache(str(path))
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder, nor a dataset in Minari's cache")
    with _blamed_on(path):
        if path.is_dir():
            return _read_folder(path)
        return read_hdf5(path) if _is_hdf5(path) else read_npz(path)


@contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise ValueError(f"{path}: no permission to read it") from error
    except (OSError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path}: the file is truncated or damaged; fetch it again") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _is_hdf5(path: Path) -> bool:
    """Tell the two kinds of file apart, and refuse any other."""
    with path.open("rb") as file:
        head = file.read(2048)
    if not head.startswith(b"PK") and not h5py.is_hdf5(path):
        raise ValueError(what_else(head))
    return not head.startswith(b"PK")


def _read_folder(folder: Path) -> Transitions:
    for file in (folder / "data/main_data.hdf5", folder / "main_data.hdf5"):
        if file.is_file():
            return read_hdf5(file)
    inside = [file.relative_to(folder) for file in folder.rglob("*") if file.is_file()]
    inside = [name for name in inside if not any(part.startswith(".") for part in name.parts)]
    names = [name for name in inside if name.suffix.lower() in _SUFFIXES]
    if any(name.name == "main_data.hdf5" for name in names):
        raise ValueError("this folder holds whole Minari datasets; name each one that is to be read")
    if not names:
        for suffix, kind in [(".arrow", "Arrow"), (".parquet", "Parquet")]:
            if any(name.suffix == suffix for name in inside):
                raise ValueError(
                    f"this folder holds {kind} files, and Minari is read only as HDF5; load the episodes with "
                    f"minari.load_dataset or pyarrow, and save each with {_SAVE}"
                )
        raise ValueError(
            f"this is a folder of {len(inside)} files, with no .npz or HDF5 file and no Minari dataset; "
            f"if they are episodes, save each with {_SAVE}"
        )

    pieces: list[Piece] = []
    strays = []
    held = _Held()
    for name in sorted(names, key=lambda name: episodes.in_order(name.as_posix())):
        with _blamed_on(name):
            read = _hdf5_pieces if _is_hdf5(folder / name) else _npz_pieces
            try:
                pieces += read(folder / name, held, name.with_suffix("").as_posix())
            except episodes.NoRecording as error:
                strays.append(f"{name}: {error}")
    if not pieces:
        raise ValueError(strays[0])
    if strays:
        warnings.warn(
            f"{len(strays)} file(s) in {folder} are no recordings, and were left out. {strays[0]}", stacklevel=2
        )
    return _from_file(pieces)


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


class _Held:
    """Count the numbers that have been read, so that many small arrays are refused as one large one is."""

    def __init__(self) -> None:
        self.numbers = 0

    def add(self, shape: tuple[int, ...]) -> None:
        self.numbers += math.prod(shape)
        check_memory([(self.numbers,)])


def _npz_pieces(path: Path, held: _Held, name: str = "") -> list[Piece]:
    def shape(key: str) -> tuple[int, ...]:
        with archive.zip.open(key + ".npy") as member:
            old = np.lib.format.read_magic(member) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            declared, _, dtype = read_header(member)
        if dtype.hasobject:
            raise ValueError(f"{key!r} is pickled, and pickles are never loaded; save it as an array of numbers")
        check_memory([declared])
        return declared

    def array(key: str) -> np.ndarray:
        held.add(shape(key))
        return archive[key]

    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        if any(key.endswith("data.pkl") for key in archive.files):
            raise ValueError(f"this is a PyTorch file; read it with torch.load, then {_SAVE}")
        return list(episodes.read(archive.files, shape, array, lambda *_: None, name))


def _group_pieces(group: h5py.Group, held: _Held, name: str, metadata: Path | None) -> list[Piece]:
    def shape(key: str) -> tuple[int, ...]:
        return group[key].shape or ()

    def array(key: str) -> np.ndarray:
        dataset = group[key]
        held.add(dataset.shape or ())
        return np.asarray(dataset[()])

    def order(column: str, key: str) -> Any:
        """Minari's metadata gives the order of a state's parts. Other files, such as ManiSkill's, may keep it."""
        space = "action_space" if column == "actions" else "observation_space"
        return (metadata and read_order(metadata, space)) or group[key]

    links: list[str] = []
    group.visit_links(links.append)
    paths = [key for key in links if isinstance(group.get(key), h5py.Dataset)]
    return list(episodes.read(paths, shape, array, order, name))


def _hdf5_pieces(path: Path, held: _Held, name: str = "") -> list[Piece]:
    with h5py.File(path, "r") as file:
        return _group_pieces(file, held, name, path.with_name("metadata.json"))


def read_npz(path: Path) -> Transitions:
    return _from_file(_npz_pieces(path, _Held()))


def read_hdf5(path: Path) -> Transitions:
    pieces = _hdf5_pieces(path, _Held())
    spec = read_env_spec(path.with_name("metadata.json")) if pieces[0].is_episode else {}
    return replace(_from_file(pieces), env_spec=spec)


def read_minari(episodes: list[h5py.Group], metadata: Path | None = None) -> Transitions:
    held = _Held()
    names = (f"episode_{i}" for i in range(len(episodes)))
    return _from_file([_group_pieces(group, held, next(names), metadata)[0] for group in episodes])


def _from_file(pieces: list[Piece]) -> Transitions:
    """Judge together all the pieces that have the same keys, since one episode alone says little."""
    goals = [
        np.unique(np.atleast_1d(piece.columns.pop("goals")), axis=0) for piece in pieces if "goals" in piece.columns
    ]
    if goals and "rewards" in pieces[0].columns and len(np.unique(np.concatenate(goals), axis=0)) > 1:
        warnings.warn(
            "the recorded rewards are no one task: 'desired_goal' changes, and is not in the state", stacklevel=2
        )

    alike = defaultdict(list)
    for piece in [piece for piece in pieces if piece.columns["actions"].size] or pieces:
        if np.ndim(piece.columns.get("episodes", [])) == 0:  # a count, and not a column
            del piece.columns["episodes"]
        alike[frozenset(piece.columns)].append(piece)
    for group in alike.values():
        flags.tell_cuts_from_ends([piece.columns for piece in group])
    return joined([(group[0].name, from_pieces(group)) for group in alike.values()])
