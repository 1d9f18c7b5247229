"""Bring the ways in which people lay out their arrays to one table, in which each row follows from the one before.

A *lane* is the rows of one environment or one episode, in order. The table is the lanes end to end.
"""

from typing import NamedTuple

import numpy as np

from transitions import flags
from transitions.columns import blank

Columns = dict[str, np.ndarray]
_MAX_LANES = 256  # of interleaved environments


class Piece(NamedTuple):
    """The columns of a file, or of a group in one, as they were saved."""

    name: str
    columns: Columns
    is_episode: bool = False  # known to be just one


def as_table(c: Columns, is_episode: bool = False) -> tuple[Columns, np.ndarray, int]:
    """Return the table, a mark on the last row of each lane, and the number of blank rows that were left out."""
    c = {name: x[:, 0] if x.ndim == 3 and x.shape[1] == 1 else x for name, x in c.items()}  # a single environment
    c = flags.by_row(c, is_episode)
    lanes = 1
    if c["observations"].ndim == 3:
        c, lanes = _join_lanes(c)
    else:
        c = _pair_extra_states(c)
        if not is_episode:
            c, lanes = _untangle(c)
    rows = len(c["actions"])
    if any(len(x) != rows for x in c.values()):
        return c, np.zeros(rows, bool), 0  # `checked` names the fault

    filled = np.ones(rows, bool) if is_episode else _filled(c, lanes)
    last = (np.arange(rows) % (rows // lanes) == rows // lanes - 1) | ~np.append(filled[1:], False)
    if filled.all() or not filled.any():
        return c, last, 0
    return {name: x[filled] for name, x in c.items()}, last[filled], int((~filled).sum())


def _distance(a: np.ndarray, b: np.ndarray, scale: np.ndarray) -> float:
    """Return the usual distance between states, over the pairs in which they differ."""
    with np.errstate(invalid="ignore"):  # of missing readings
        gaps = (np.abs(a.astype(np.float64) - b) / scale).mean(-1)
    gaps = gaps[gaps > 0]
    return float(np.median(gaps)) if len(gaps) else 0.0


def _scale(s: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(s.reshape(-1, s.shape[-1])).std(0, dtype=np.float64).filled(1) + 1e-30


def _join_lanes(c: Columns) -> tuple[Columns, int]:
    """Flatten arrays of (lanes, steps, ·) or of (steps, lanes, ·)."""
    s, a = c["observations"], c["actions"]
    extra = tuple(np.subtract(s.shape[:2], a.shape[:2])) if a.ndim > 1 else None
    if extra not in [(0, 0), (0, 1), (1, 0)]:
        raise ValueError(
            f"'observations' has shape {s.shape} and 'actions' {a.shape}; "
            "flatten each state, to (rows, width) or (episodes, steps, width)"
        )
    time = _time_axis(c) if extra == (0, 0) else extra.index(1)
    for name, x in c.items():
        if name == "episodes" and x.ndim == 1:
            continue
        if name != "observations" and x.shape[:2] != a.shape[:2]:
            raise ValueError(f"{name!r} has shape {x.shape}, but 'actions' {a.shape}")
    c = {name: x.swapaxes(0, 1) if time == 0 else x for name, x in c.items() if x.ndim > 1}
    if extra != (0, 0):
        s = c["observations"]
        c = {"next_observations": s[:, 1:]} | c | {"observations": s[:, :-1]}
    lanes, steps = c["actions"].shape[:2]
    return {name: x.reshape(lanes * steps, *x.shape[2:]) for name, x in c.items()}, lanes


def _time_axis(c: Columns) -> int:
    """Time is the axis along which one state leads to the next, or failing that, along which states change least."""
    s = c["observations"][:500, :500]
    if len(s) == 1:
        return 1
    if c.get("next_observations", s[0]).shape == c["observations"].shape:
        s_next = c["next_observations"][:500, :500]
        down = (s_next[:-1] == s[1:]).all(-1).mean()
        across = (s_next[:, :-1] == s[:, 1:]).all(-1).mean()
        return 0 if down > across else 1  # every row is a whole transition, so no choice pairs wrongly
    down = _distance(s[:-1], s[1:], _scale(s))
    across = _distance(s[:, :-1], s[:, 1:], _scale(s))
    if min(down, across) > 0.7 * max(down, across):
        raise ValueError(
            f"'observations' has shape {c['observations'].shape}, and either of its first two axes could be time; "
            "save 'next_observations' too"
        )
    return 0 if down < across else 1


def _pair_extra_states(c: Columns) -> Columns:
    """Use states that outnumber the actions by one, or by one for each episode, as the successors that they are."""
    s, a = c["observations"], c["actions"]
    if "next_observations" in c or s.ndim == 0 or a.ndim == 0 or len(s) <= len(a):
        return c
    over = np.zeros(len(a), bool)
    if len(s) > len(a) + 1:
        for name in ("terminals", "timeouts", "dones", "lasts"):
            if name in c and c[name].size == len(a):
                over |= c[name].ravel() != 0
    rows = np.arange(len(a)) + np.cumsum(over) - over  # each earlier episode has stored one more state
    if rows[-1] + 2 != len(s):
        return c
    return c | {"observations": s[rows], "next_observations": s[rows + 1]}


def _untangle(c: Columns) -> tuple[Columns, int]:
    """Separate parallel environments whose rows take turns."""
    rows = len(np.atleast_1d(c["actions"]))
    if c["observations"].ndim not in (1, 2) or any(x.shape[:1] != (rows,) for x in c.values()) or rows < 20:
        return c, 1
    s = c["observations"].reshape(rows, -1)[:4000]
    lags = range(1, min(_MAX_LANES, len(s) // 8) + 1)

    if "next_observations" not in c:
        for name in c.keys() & {"lasts", "finals"}:  # environments in turns reach their time limit on neighbouring rows
            if np.diff(np.flatnonzero(c[name])).min(initial=rows) > 1:
                return c, 1
        scale = _scale(s)
        gaps = [_distance(s[:-lag], s[lag:], scale) for lag in lags]
        repeats = [(s[:-lag] == s[lag:]).all(1).mean() > 0.5 for lag in lags]
        lanes = int(np.argmin(gaps)) + 1
        if gaps[lanes - 1] < 0.6 * gaps[0] and not any(repeats):
            raise ValueError(
                f"each row is most like the one {lanes} rows on, as if {lanes} environments took turns; "
                f"reshape the arrays to (steps, {lanes}, width), or save 'next_observations' too"
            )
        return c, 1

    if c["next_observations"].shape != c["observations"].shape:
        return c, 1
    s_next = c["next_observations"].reshape(rows, -1)[:4000]
    joined = [(s_next[:-lag] == s[lag:]).all(1).mean() for lag in lags]
    lanes = int(np.argmax(joined)) + 1
    if joined[0] >= 0.5 or joined[lanes - 1] < 0.5:
        return c, 1
    order = np.argsort(np.arange(rows) % lanes, kind="stable")
    return {name: x[order] for name, x in c.items()}, lanes if rows % lanes == 0 else 1


def _filled(c: Columns, lanes: int) -> np.ndarray:
    """Mark all but the blank rows at the end of each lane: a buffer's unused part, or an episode's padding."""
    rows = len(c["actions"])
    # The first row of padding may still begin in the episode's last state.
    state = "next_observations" if "next_observations" in c else "observations"
    empty = (blank(c[state]) & blank(c["actions"])).reshape(lanes, -1)
    tail = np.logical_and.accumulate(empty[:, ::-1], 1)[:, ::-1]
    if tail.sum() < 2:  # one such row is as likely a true one
        return np.ones(rows, bool)
    return ~tail.ravel()


def end_to_end(pieces: list[Piece]) -> tuple[Columns, np.ndarray, int]:
    """Do as `as_table` does, for several pieces with the same keys."""
    if len(pieces) == 1:
        return as_table(pieces[0].columns, pieces[0].is_episode)
    tables, lasts, blanks = zip(*(as_table(piece.columns, piece.is_episode) for piece in pieces), strict=True)
    paired = any("next_observations" in table for table in tables)
    for piece, table, last in zip(pieces, tables, lasts, strict=True):
        for name, x in table.items():
            if len(x) != len(last):
                raise ValueError(f"unequal lengths: {piece.name} has {len(x)} rows of {name!r} and {len(last)} actions")
            first = tables[0].get(name, x)
            if x.shape[1:] != first.shape[1:]:
                raise ValueError(f"{name!r} has shape {first.shape} in {pieces[0].name}, but {x.shape} in {piece.name}")
        if paired and "next_observations" not in table:  # some of Minari's published episodes lack their last state
            s = table["observations"]
            table["next_observations"] = np.concatenate([s[1:], np.full(s[:1].shape, np.nan, np.float32)])
    names = [name for name in tables[0] if all(name in table for table in tables)]
    joined = {name: np.concatenate([table[name] for table in tables]) for name in names}
    return joined, np.concatenate(lasts), sum(blanks)
