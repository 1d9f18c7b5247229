"""The dataset type, and readers for D4RL, Minari, OGBench and plain .npz files. No reader loads a pickle."""

import hashlib
import json
import math
import os
import warnings
import zipfile
import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import resets

COLUMNS = ("observations", "actions", "next_observations", "terminals", "timeouts", "rewards")
ALIASES = {"terminations": "terminals", "dones": "terminals", "truncations": "timeouts"}
SIMULATOR_STATE = ("infos/qpos", "infos/qvel")


@dataclass(frozen=True, eq=False)
class Transitions:
    """N true transitions (s, a, s'), in the order they happened. Make one with `load` or `from_arrays`."""

    observations: np.ndarray  # (N, S) float32
    actions: np.ndarray  # (N, A) float32
    next_observations: np.ndarray  # (N, S) float32
    terminals: np.ndarray  # (N,) bool: the episode truly ends in s'. A time-out is no end: life would have gone on.
    rewards: np.ndarray | None = None  # (N,), for inferring the file's own task. Training never reads them.
    env_spec: dict[str, Any] = field(default_factory=dict)  # what a Minari dataset says of its simulator

    def __len__(self) -> int:
        return len(self.actions)

    def __getitem__(self, rows: np.ndarray | slice) -> "Transitions":
        names = ("observations", "actions", "next_observations", "terminals", "rewards")
        return replace(self, **{name: column[rows] for name in names if (column := getattr(self, name)) is not None})

    @cached_property
    def continues(self) -> np.ndarray:
        """(N,) bool: the next row starts where this one stops."""
        return np.append((self.next_observations[:-1] == self.observations[1:]).all(1), False) & ~self.terminals

    @property
    def has_trajectories(self) -> bool:
        return bool(self.continues.mean() >= 0.5)

    @cached_property
    def digest(self) -> str:
        """A short hash of what training sees."""
        sha = hashlib.sha256()
        for column in (self.observations, self.actions, self.next_observations, self.terminals):
            sha.update(np.ascontiguousarray(column).data)
        return sha.hexdigest()[:12]


def from_arrays(
    observations: Any,
    actions: Any,
    next_observations: Any = None,
    terminals: Any = None,
    timeouts: Any = None,
    rewards: Any = None,
) -> Transitions:
    """Check the columns and keep the true transitions. Without `next_observations`, s' is the following row."""
    columns = (observations, actions, next_observations, terminals, timeouts, rewards)
    return assemble({name: column for name, column in zip(COLUMNS, columns, strict=True) if column is not None})


def checked(columns: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return the columns as finite float32 of one length, shaped (N, width) or, for flags and rewards, (N,)."""
    if missing := [name for name in COLUMNS[:2] if name not in columns]:
        raise ValueError(f"it has no {' and no '.join(map(repr, missing))}")
    result: dict[str, np.ndarray] = {}
    for name, column in columns.items():
        x, single = np.asarray(column), name in COLUMNS[3:]
        if x.dtype.kind not in "biuf":
            raise ValueError(f"{name!r} holds {x.dtype}, not numbers")
        if x.size == 0:
            raise ValueError(f"{name!r} is empty")
        if x.ndim not in (1, 2) or (single and x.size != len(x)):
            raise ValueError(f"{name!r} has shape {x.shape}, not {'(rows,)' if single else '(rows, width)'}")
        if result and len(x) != len(result["observations"]):
            raise ValueError(
                f"unequal lengths: {name!r} has {len(x)} rows, 'observations' {len(result['observations'])}"
            )
        with np.errstate(over="ignore"):
            x = x.astype(np.float32, copy=False).reshape(len(x), -1)
        if not (finite := np.isfinite(x).all(1)).all():
            raise ValueError(f"{name!r} holds NaN or infinity, first in row {finite.argmin()}")
        result[name] = x[:, 0] if single else x
    if (shape := result.get("next_observations", result["observations"]).shape) != result["observations"].shape:
        raise ValueError(f"'next_observations' has shape {shape}, 'observations' {result['observations'].shape}")
    return result


def assemble(columns: dict[str, Any]) -> Transitions:
    c = checked({name: columns[name] for name in COLUMNS if name in columns})
    s, given = c["observations"], "next_observations" in c
    terminals, timeouts = (c.get(name, np.zeros(len(s))) != 0 for name in ("terminals", "timeouts"))
    s_next = c["next_observations"] if given else np.roll(s, -1, 0)

    broken = (s_next[:-1] != s[1:]).any(1) if given else recorded_resets(s, columns)
    pairs = s[:-1], s_next[:-1], terminals[:-1], timeouts[:-1]
    if not broken.any():
        spans = resets.guess(*pairs)
        if unflagged := (spans & ~terminals[:-1] & ~timeouts[:-1]).sum():
            warnings.warn(f"the states jump at {unflagged} row(s) that no flag marks; taken as resets", stacklevel=3)
    elif given:  # trust the file, except where a flagged row was given the next episode's start as its successor
        suspect = (terminals | timeouts)[:-1] & ~broken
        spans = suspect & resets.guess(*pairs) if suspect.any() else suspect
    else:
        spans = broken

    if 2 * (terminals[:-1] & (broken | spans)).sum() < terminals[:-1].sum():
        terminals[:] = False  # most of them end nothing, so they mean something else
    dropped = np.append(spans, not given)
    terminals[:-1] &= broken | spans
    terminals[:-1] |= (terminals & dropped)[1:] & ~broken  # the last state that was stored stands for the end
    data = Transitions(s, c["actions"], s_next, terminals, c.get("rewards"))
    if dropped.all():
        raise ValueError("it holds no transition: no row has a successor")
    return data[~dropped] if dropped.any() else data


def recorded_resets(s: np.ndarray, columns: dict[str, Any]) -> np.ndarray:
    """Mark resets exactly where the file, like D4RL's antmaze, keeps the simulator's state after each action."""
    parts = [columns[name] for name in SIMULATOR_STATE if np.ndim(columns.get(name, 0)) == 2]
    if all(len(part) == len(s) for part in parts) and sum(part.shape[1] for part in parts) == s.shape[1] and len(s) > 1:
        broken = (np.concatenate(parts, 1, dtype=np.float32)[:-1] != s[1:]).any(1)
        if broken.mean() < 0.5:
            return broken
    return np.zeros(len(s) - 1, bool)


def load(path: str | os.PathLike) -> Transitions:
    """Read a dataset, whatever its extension. Any fault is one line that names the file and the cause."""
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder")
    try:
        if path.is_dir():
            found = [file for file in (path / "data/main_data.hdf5", path / "main_data.hdf5") if file.is_file()]
            if not found:
                raise ValueError("a folder must be a Minari dataset in HDF5 form, with data/main_data.hdf5 in it")
            return read_hdf5(found[0])
        with path.open("rb") as file:
            head = file.read(256)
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


def what_else(head: bytes) -> str:
    if not head:
        return "the file is empty"
    if head.startswith(b"version https://git-lfs"):
        return "this is a Git LFS pointer, not the data; run `git lfs pull`"
    if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        return "this is an HTML page, probably a failed download; fetch it again"
    if head.startswith(b"\x80"):
        return "this is a pickle, which is never loaded; save the arrays with numpy.savez"
    return "this is neither an HDF5 nor an .npz file"


def check_memory(shapes: list[tuple[int, ...]]) -> None:
    """Refuse, from the declared shapes alone, what could not be read."""
    if hasattr(os, "sysconf"):  # Windows has none, and fails with a MemoryError instead
        need = 12 * sum(map(math.prod, shapes))  # float32, and the copies made while pairing rows
        have = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if need > have:
            raise ValueError(f"it declares rows that need {need / 1e9:,.0f} GB of memory; there is {have / 1e9:.0f} GB")


def read_npz(path: Path) -> Transitions:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        names, shapes = [name for name in (*ALIASES, *COLUMNS) if name in archive.files], []
        for name in names:
            with archive.zip.open(name + ".npy") as member:
                old = np.lib.format.read_magic(member) == (1, 0)
                shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
                    member
                )
            if dtype.hasobject:
                raise ValueError(f"{name!r} is pickled, and pickles are never loaded; save it as an array of numbers")
            shapes.append(shape)
        check_memory(shapes)
        columns = {ALIASES.get(name, name): archive[name] for name in names}
    if columns.keys() == {"observations", "actions", "terminals"}:
        lengths = np.diff(np.flatnonzero(columns["terminals"]), prepend=-1)
        if len(set(lengths)) == 1 and lengths.sum() == columns["terminals"].size:
            columns["timeouts"] = columns.pop("terminals")  # OGBench: episodes of one length, cut off and not ended
    return assemble(columns)


def read_hdf5(path: Path) -> Transitions:
    with h5py.File(path, "r") as file:
        if episodes := [name for name in file if name.startswith("episode_") and name[8:].isdigit()]:
            data = read_minari([file[name] for name in sorted(episodes, key=lambda name: int(name[8:]))])
            return replace(data, env_spec=read_env_spec(path.with_name("metadata.json")))
        names = [name for name in (*ALIASES, *COLUMNS, *SIMULATOR_STATE) if isinstance(file.get(name), h5py.Dataset)]
        check_memory([file[name].shape or () for name in names])
        return assemble({ALIASES.get(name, name): file[name][()] for name in names})


def state_parts(observation: Any) -> list[Any]:
    """List the arrays that make up a state. A desired goal is the collector's task, so it is left out."""
    if not hasattr(observation, "keys"):
        return [observation]
    names = sorted(name for name in observation if name != "desired_goal")
    if "observation" in names:  # the kitchen's achieved goals are a dict, and repeat its observation
        names = [name for name in names if not hasattr(observation[name], "keys")]
    return [part for name in names for part in state_parts(observation[name])]


def read_minari(episodes: list[h5py.Group]) -> Transitions:
    for episode in episodes:
        for name in ("observations", "actions"):
            if name not in episode:
                raise ValueError(f"{episode.name} has no {name!r}")
    check_memory(
        [part.shape for e in episodes for part in 2 * state_parts(e["observations"]) + state_parts(e["actions"])]
    )
    pieces = []
    for episode in episodes:
        s, a = (np.column_stack([part[()] for part in state_parts(episode[name])]) for name in COLUMNS[:2])
        if len(s) - len(a) not in (0, 1):  # some published episodes lack their last observation
            raise ValueError(f"unequal lengths: {episode.name} has {len(s)} observations and {len(a)} actions")
        piece = {"observations": s[:-1], "actions": a, "next_observations": s[1:]}
        piece |= {ALIASES.get(name, name): episode[name][()] for name in ("terminations", "rewards") if name in episode}
        pieces.append({name: column[: len(s) - 1] for name, column in piece.items()})
    names = set.intersection(*map(set, pieces))
    return assemble({name: np.concatenate([piece[name] for piece in pieces]) for name in names})


def read_env_spec(path: Path) -> dict[str, Any]:
    """Return the id, kwargs and step limit of a Minari dataset's simulator, as plain data, or {}."""
    try:
        metadata = json.loads(path.read_text(encoding="utf-8"))
        spec = json.loads(metadata.get("eval_env_spec") or metadata["env_spec"])
        return {"id": str(spec["id"]), "kwargs": dict(spec.get("kwargs") or {}), "steps": spec.get("max_episode_steps")}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}
