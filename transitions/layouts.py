"""Bring the ways in which people lay out their arrays to one table, in which each row follows from the one before.

A *lane* is the rows of one environment or one episode, in order. The table is the lanes end to end.
"""

import warnings
from typing import NamedTuple

import numpy as np

from dispo_system.checks import Refusal
from transitions import keys, leaps

Columns = dict[str, np.ndarray]
_WIDE = (*keys.STEP, "qpos", "qvel")  # every other column has one number a row


class Piece(NamedTuple):
    """The columns of a file, or of a group in one, as they were saved."""

    name: str
    columns: Columns
    keys: frozenset[str]  # as the file spells them, with its group's name
    is_episode: bool  # its name says that it is just one
    spelt: dict[str, str]  # the file's own key for each column
    parts: tuple[str, ...] | None  # of a state, in their order


def _shapes(c: Columns, piece: Piece, *names: str) -> str:
    """Describe some columns for a refusal, by the file's own keys."""
    found = [f"{piece.spelt.get(name, name)!r} has shape {c[name].shape}" for name in names]
    return ", ".join(found) + f" in {piece.name}" * bool(piece.name)


def blank(x: np.ndarray) -> np.ndarray:
    """Mark the rows that are all zeros, or all NaN."""
    axes = tuple(range(1, x.ndim))
    return ~np.logical_or((x > 0).any(axes), (x < 0).any(axes))


def end_to_end(pieces: list[Piece]) -> Columns:
    """Return the table. It gains the columns `last`, for each lane's last row, and `padding`."""
    tables = [_as_table(piece) for piece in pieces]
    paired = any("next_observations" in table for table in tables)
    for piece, table in zip(pieces, tables, strict=True):
        for name in ("observations", "actions"):
            if table[name].shape[1] != tables[0][name].shape[1]:
                raise Refusal(f"{_shapes(tables[0], pieces[0], name)}, but {_shapes(table, piece, name)}")
        if paired and "next_observations" not in table:  # some of Minari's published episodes lack their last state
            s = table["observations"]
            table["next_observations"] = np.concatenate([s[1:], np.full(s[:1].shape, np.nan)])
    if len(tables) == 1:
        return tables[0]
    names = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: np.concatenate([table.pop(name) for table in tables]) for name in names}


def _as_table(piece: Piece) -> Columns:
    c = {name: piece.columns.pop(name) for name in list(piece.columns)}  # so that no array outlives its use
    if c["observations"].shape[1:2] == (1,):  # one environment
        c = {name: x[:, 0] if x.ndim > 2 and x.shape[1] == 1 else x for name, x in c.items()}
    if not c["observations"].size or not c["actions"].size:
        raise Refusal(f"it is empty: {_shapes(c, piece, 'observations', 'actions')}")
    rows = c["actions"].shape[: 1 + (c["observations"].ndim > 2)]
    clocks = c.pop("clocks", np.zeros(0))
    if clocks.shape[: len(rows)] in (rows, (*rows[:-1], rows[-1] + 1)) and clocks.shape[len(rows) :] in ((), (1,)):
        c["clocks"] = clocks[tuple(map(slice, rows))]  # a last state may have a time too; any other shape is no clock
    if c["observations"].ndim > 2:
        c, lanes = _join_lanes(c, piece)
    else:
        c = _pair_extra_states(_by_row(c, piece.is_episode))
        c, lanes = _untangle(_checked(c, piece))
    padding = _padding(c, lanes) & (not piece.is_episode)
    last = np.c_[padding[:, 1:], np.ones(lanes, bool)]
    return c | {"padding": padding.ravel(), "last": last.ravel()}


def _padding(c: Columns, lanes: int) -> np.ndarray:
    """Mark (lanes, steps) a buffer's unused part, or an episode's padding. It may begin in the last true state."""
    over = _flagged(c)
    empty = blank(c.get("next_observations", c["observations"])) & blank(c["actions"]) & (over <= np.roll(over, 1))
    padding = np.logical_and.accumulate(empty.reshape(lanes, -1)[:, ::-1], 1)[:, ::-1]
    # Zeros can be a true state, as in an empty shop. Then runs as long occur in the midst of the recording.
    longest = np.diff(np.flatnonzero(np.r_[True, ~empty | padding.ravel(), True])).max() - 1
    return padding & (padding.sum() > max(1, longest * padding[:, -1].sum()))


def _flagged(c: Columns) -> np.ndarray:
    """Mark the rows that have a flag for an end of any kind."""
    over = np.zeros(len(c["actions"]), bool)
    for name in c.keys() & {"terminations", "terminals", "timeouts", "dones", "lasts"}:
        if c[name].size == len(over):
            over |= np.nan_to_num(c[name].ravel()) != 0
    return over


def _by_row(c: Columns, is_episode: bool) -> Columns:
    """Give each row a flag, where the file has one for a whole episode, or has row numbers or lengths."""
    rows = np.arange(len(c["actions"]))
    for name in [name for name in c if len(c[name]) != len(rows) or name == "lengths"]:
        if name in ("lasts", "starts", "lengths"):
            stops = _stops(name, c.pop(name).ravel(), len(rows))
            if stops[-1:].tolist() == [len(rows)] and (np.diff(stops) >= 0).all():
                c.setdefault("lasts", np.isin(rows + 1, stops))
            elif not is_episode:
                fault = f"its episode {name.replace('lasts', 'ends')} do not fit its {len(rows):,} rows"
                warnings.warn(f"{fault}, and are not read", stacklevel=2)
        elif name in keys.FLAGS and c[name].size == 1 and is_episode:
            c[name] = (rows == rows[-1]) & bool(c[name].item())
        elif name in ("discounts", "episodes", "valids", "qpos", "qvel"):  # a setting or a count, and not a column
            del c[name]
    return c


def _stops(name: str, numbers: np.ndarray, rows: int) -> np.ndarray:
    """Return the row after each episode's last."""
    if name == "lengths":
        return numbers.cumsum()
    if name == "starts":
        return np.append(numbers[1:], rows) if numbers[:1].tolist() == [0] else numbers[:0]
    return numbers + (numbers[-1:] == rows - 1)  # an end is as in a slice, or else the last row itself


def _checked(c: Columns, piece: Piece) -> Columns:
    """Return columns of one length, shaped (N, width) or, for flags and rewards, (N,). A matrix becomes a row."""
    s = c["observations"]
    for name, x in c.items():
        if len(x) != len(s):
            raise Refusal(f"unequal lengths: {_shapes(c, piece, name, 'observations')}")
        if (name == "next_observations" and x.size != s.size) or (name not in _WIDE and x.size != len(x)):
            raise Refusal(f"wrong width: {_shapes(c, piece, name, 'observations')}")
    return {name: x.reshape(len(s), -1) if name in _WIDE else x.ravel() for name, x in c.items()}


def _join_lanes(c: Columns, piece: Piece) -> tuple[Columns, int]:
    """Flatten arrays of (lanes, steps, ·). An extra state, or the successors, may show that the steps come first."""
    c = {name: x for name, x in c.items() if x.ndim > 1 or name not in ("discounts", "episodes", "lengths")}
    s, a = c["observations"], c["actions"]
    others = {name: x.shape for name, x in c.items() if name != "observations"}
    extra = tuple(np.subtract(s.shape[:2], a.shape[:2])) if s.ndim == 3 and a.ndim > 1 else None
    if extra not in [(0, 0), (0, 1), (1, 0)] or any(shape[:2] != a.shape[:2] for shape in others.values()):
        advice = "images are not read, so give (rows, width) or (episodes, steps, width)"
        raise Refusal(f"{_shapes(c, piece, *c)}; {advice}")

    steps_first = extra == (1, 0)
    if others.get("next_observations") == s.shape:
        s_next = c["next_observations"]
        steps_first = (s_next[:-1] == s[1:]).all(-1).sum() > (s_next[:, :-1] == s[:, 1:]).all(-1).sum()
    if steps_first:
        c = {name: x.swapaxes(0, 1) for name, x in c.items()}
    if extra != (0, 0):
        c.setdefault("next_observations", c["observations"][:, 1:].copy())
        c["observations"] = c["observations"][:, :-1]
    lanes, steps = c["actions"].shape[:2]
    return _checked({name: x.reshape(lanes * steps, -1) for name, x in c.items()}, piece), lanes


def _pair_extra_states(c: Columns) -> Columns:
    """Use states that outnumber the actions by one, or by one for each episode, as the successors that they are."""
    s, a = c["observations"], c["actions"]
    if "next_observations" in c or len(s) <= len(a):
        return c
    over = _flagged(c) & (len(s) > len(a) + 1)
    rows = np.arange(len(a)) + np.cumsum(over) - over  # each earlier episode has stored one more state
    return c | {"observations": s[rows], "next_observations": s[rows + 1]} if rows[-1] + 2 == len(s) else c


def _untangle(c: Columns) -> tuple[Columns, int]:
    """Separate parallel environments whose rows take turns: each successor is then the state some rows on."""
    if "next_observations" not in c:
        return c, 1
    s, s_next = c["observations"][: leaps.SAMPLE], c["next_observations"][: leaps.SAMPLE]
    lanes = next((k for k in leaps.lags(s) if (s_next[:-k] == s[k:]).all(1).mean() >= 0.5), 1)
    if lanes == 1:
        return c, 1
    order = np.argsort(np.arange(len(c["actions"])) % lanes, kind="stable")
    return {name: x[order] for name, x in c.items()}, lanes if len(order) % lanes == 0 else 1
