"""Open HDF5 and .npz files, and folders of them, and tell any other file what it is. No pickle is ever loaded."""

import os
import re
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
_OTHER_FILES = {  # by their first bytes
    rb"\Z": "the file is empty",
    rb"version https://git-lfs": "this is a Git LFS pointer, not the data; run `git lfs pull`",
    rb"PAR1|ARROW1|FEA1|\xff{4}": f"this is a Parquet or Arrow file; read it with pyarrow, and {_SAVE}",
    rb"\x93NUMPY": f"this is a .npy file of a single array; {_SAVE}",
    rb"\x1f\x8b": "this is a gzip archive; unpack it first",
    rb"\x80\x02\x8a\nl\xfc\x9c|PK.{28}[^\0]*/data\.pkl": f"this is a PyTorch file; torch.load it, and {_SAVE}",
    rb"\x80": f"this is a pickle, which is never loaded; {_SAVE}",
    rb"\W*<": "this is an HTML page, probably a failed download; fetch it again",
    rb"\W*[{\[]": f"this is JSON; read it with json.load, and {_SAVE}",
    rb"\xff\xfe|\xfe\xff|[^\0]*\Z": f"this is a CSV or other text; read it with pandas.read_csv, and {_SAVE}",
    rb"(?!PK)": "this is neither an HDF5 nor an .npz file",
}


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
            with h5py.File(path, "r") as hdf5:
                return episodes.read(hdf5, list(_datasets(hdf5)), minari.spaces(path), name)
        for signature, what in _OTHER_FILES.items():
            if re.match(signature, file.peek(), re.DOTALL):
                raise Refusal(what)
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            return episodes.read(archive, sorted(archive, key=lambda key: key.split("/")), {}, name)


def _folder_pieces(folder: Path) -> list[Piece]:
    inside = [file.relative_to(folder) for file in folder.rglob("*") if file.is_file()]
    inside = [name for name in inside if not any(part.startswith(".") for part in name.parts)]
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
