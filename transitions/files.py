"""Open HDF5 and .npz files, and folders of them, and tell any other file what it is. No pickle is ever loaded."""

import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from dispo_system.checks import Refusal
from transitions import episodes, minari, reader
from transitions.dataset import Transitions, joined
from transitions.layouts import Piece

_SAVE = "save its arrays with numpy.savez('data.npz', observations=..., actions=..., terminals=..., timeouts=...)"
_SUFFIXES = (".npz", ".h5", ".hdf5", ".hdf")  # of the files that are read from a folder
_OTHER_FILES = (
    "this is neither an HDF5 nor an .npz file. If the file is empty, an HTML page or a Git LFS pointer, fetch it "
    f"again. If it is CSV, JSON, Parquet, Arrow, .npy, a PyTorch file or a pickle, load it yourself, and {_SAVE}"
)


def load(path: str | os.PathLike | Sequence[str | os.PathLike]) -> Transitions:
    """Read a file, whatever its extension, a folder of them or a Minari id, or join a list of those."""
    if not isinstance(path, str | os.PathLike):
        return joined([(str(one), load(one)) for one in path])
    path = Path(path).expanduser()
    with _blamed_on(path):
        path = minari.located(path)
        if not path.exists():
            raise Refusal("no such file or folder, nor a dataset in Minari's cache")
        if path.is_dir():
            return reader.read(_folder_pieces(path))
        pieces = _file_pieces(path)
        return replace(reader.read(pieces), env_spec=minari.env_spec(path) if pieces[0].is_episode else {})


@contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    """Whatever is wrong with a file becomes one line that names it."""
    try:
        yield
    except Refusal as error:
        raise Refusal(f"{path}: {error}") from error
    except PermissionError as error:
        raise Refusal(f"{path}: no permission to read it") from error
    except MemoryError as error:
        raise Refusal(f"{path}: it does not fit in memory; save a part of it") from error
    except (OSError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise Refusal(f"{path}: the file is truncated or damaged; fetch it again") from error


def _datasets(group: h5py.Group, prefix: str = "") -> Iterator[str]:
    """List an HDF5 file's arrays: in the order of writing if it keeps that, as ManiSkill's do, or else by name."""
    for name, member in group.items():
        if isinstance(member, h5py.Group):
            yield from _datasets(member, f"{prefix}{name}/")
        elif isinstance(member, h5py.Dataset):
            yield prefix + name


def _file_pieces(path: Path, name: str = "") -> list[Piece]:
    with path.open("rb") as file:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r", locking=False) as hdf5:  # another program may hold its lock
                return episodes.read(hdf5, list(_datasets(hdf5)), minari.spaces(path), name)
        if not file.peek().startswith(b"PK"):  # as every zip archive does
            raise Refusal(_OTHER_FILES)
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if any(key.endswith("/data.pkl") for key in archive):  # PyTorch's files are zip archives too
                raise Refusal(_OTHER_FILES)
            return episodes.read(archive, sorted(archive, key=lambda key: key.split("/")), {}, name)


def _files(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """List each file once, also behind symbolic links, which may lead in a circle."""
    for path in sorted(folder.iterdir(), key=lambda path: (path.is_symlink(), path.name)):
        if path.name.startswith("."):
            continue
        if not path.exists():
            warnings.warn(f"{path} is a symbolic link that leads nowhere, and is left out", stacklevel=2)
        elif path.resolve() not in seen:
            seen.add(path.resolve())
            yield from _files(path, seen) if path.is_dir() else [path]


def _folder_pieces(folder: Path) -> list[Piece]:
    inside = [file.relative_to(folder) for file in _files(folder, {folder.resolve()})]
    names = [name for name in inside if name.suffix.lower() in _SUFFIXES]
    if any(name.name == minari.FILE for name in names):
        raise Refusal("this folder holds whole Minari datasets; name each one that is to be read")
    if not names:
        found = f"this is a folder of {len(inside)} files, with no .npz or HDF5 file"
        raise Refusal(f"{found}. Minari in Arrow, and Parquet, are not read; load each episode, and {_SAVE}")

    pieces: list[Piece] = []
    strays = []
    for name in sorted(names, key=lambda name: episodes.in_order(name.as_posix())):
        with _blamed_on(name):
            try:
                pieces += _file_pieces(folder / name, name.with_suffix("").as_posix())
            except episodes.NoRecording as error:
                strays.append(f"{name}: {error}")
    if not pieces:
        raise Refusal(strays[0])
    if strays:
        warnings.warn(f"{len(strays)} file(s) hold no actions, and were left out. {strays[0]}", stacklevel=2)
    return pieces
