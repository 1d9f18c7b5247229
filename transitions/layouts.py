"""Bring the ways in which people lay out their arrays to one table, in which each row follows from the one before.

A *lane* is the rows of one environment or one episode, in order. The table is the lanes end to end.
"""

import warnings
from typing import NamedTuple

import numpy as np

from dispo_system.checks import Refusal
from transitions import keys, leaps

Columns = dict[str, np.ndarray]


class Piece(NamedTuple):
    """The columns of a file, or of a group in one, as they were saved."""

    name: str
    columns: Columns
    keys: frozenset[str]  # as the file spells them
    is_episode: bool  # its name says that it is just one


def blank(x: np.ndarray) -> np.ndarray:
    """Mark the rows that are all zeros, or all NaN."""
    return ~np.nan_to_num(x).reshape(len(x), -1).any(1)


def end_to_end(pieces: list[Piece]) -> Columns:
    """Return the table. It gains the columns `last`, for each lane's last row, and `padding`."""
    tables = [_as_table(piece) for piece in pieces]
    paired = any("next_observations" in table for table in tables)
    for piece, table in zip(pieces, tables, strict=True):
        for name in keys.COLUMNS[:2]:
            if (own := table[name].shape)[1] != (first := tables[0][name].shape)[1]:
                raise Refusal(f"{name!r} has shape {first} in {pieces[0].name}, but {own} in {piece.name}")
        if paired and "next_observations" not in table:  # some of Minari's published episodes lack their last state
            s = table["observations"]
            table["next_observations"] = np.concatenate([s[1:], np.full(s[:1].shape, np.nan)])
    names = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: np.concatenate([table[name] for table in tables]) for name in names}


def _as_table(piece: Piece) -> Columns:
    c = {name: x[:, 0] if x.ndim > 2 and x.shape[1] == 1 else x for name, x in piece.columns.items()}  # one environment
    if not c["observations"].size or not c["actions"].size:
        raise Refusal("'observations' or 'actions' is empty")
    if c["observations"].ndim > 2:
        c, lanes = _join_lanes(c)
    else:
        c, lanes = _untangle(_checked(_pair_extra_states(_by_row(c, piece.is_episode)), piece.name))

    # A buffer's unused part, or an episode's padding. Its first row may still begin in the episode's last state.
    empty = (blank(c.get("next_observations", c["observations"])) & blank(c["actions"])).reshape(lanes, -1)
    padding = np.logical_and.accumulate(empty[:, ::-1], 1)[:, ::-1]
    padding = padding & (padding.sum() > 1 and not piece.is_episode)  # one such row is as likely a true one
    return c | {"padding": padding.ravel(), "last": np.c_[padding[:, 1:], np.ones(lanes, bool)].ravel()}


def _by_row(c: Columns, is_episode: bool) -> Columns:
    """Give each row a flag, where the file has one for a whole episode, or has row numbers or lengths."""
    rows = len(c["actions"])
    for name in list(c):
        if name in ("discounts", "episodes", "valids", "qpos", "qvel") and len(c[name]) != rows:
            del c[name]  # a setting or a count, and not a column
        elif name in ("terminals", "timeouts", "dones") and c[name].size == 1 and is_episode:
            c[name] = (np.arange(rows) == rows - 1) & bool(c[name].item())
        elif name == "lengths" or (name in ("lasts", "starts") and len(c[name]) != rows):
            numbers = c.pop(name).ravel()
            stops = {  # the row after each episode's last
                "lasts": numbers + (numbers[-1:] == rows - 1),  # as in a slice, or else the last row itself
                "starts": np.append(numbers[1:], rows if numbers[:1].tolist() == [0] else -1),
                "lengths": numbers.cumsum(),
            }[name]
            fault = f"its episode {name.replace('lasts', 'ends')} do not fit its {rows:,} rows"
            if stops[-1:].tolist() == [rows] and (np.diff(stops) >= 0).all():
                c.setdefault("lasts", np.isin(np.arange(rows) + 1, stops))
            elif name != "lengths" and not c.keys() & {*keys.FLAGS, "next_observations"}:
                raise Refusal(f"{fault}; flag each episode's last row in 'timeouts' or 'terminals'")
            elif not is_episode:
                warnings.warn(f"{fault}, and are not read", stacklevel=2)
    return c


def _checked(c: Columns, piece: str = "") -> Columns:
    """Return columns of one length, shaped (N, width) or, for flags and rewards, (N,). A matrix becomes a row."""
    s = c["observations"]
    for name, x in c.items():
        size = s.size if name == "next_observations" else x.size if name in keys.WIDE else len(s)
        if (len(x), x.size) != (len(s), size):
            fault = "unequal lengths" if len(x) != len(s) else "wrong width"
            raise Refusal(f"{piece} {fault}: {name!r} has shape {x.shape}, 'observations' {s.shape}".lstrip())
    return {name: x.reshape(len(s), -1) if name in keys.WIDE else x.ravel() for name, x in c.items()}


def _join_lanes(c: Columns) -> tuple[Columns, int]:
    """Flatten arrays of (lanes, steps, ·). An extra state, or the successors, may show that the steps come first."""
    s, a = c["observations"], c["actions"]
    c = {name: x for name, x in c.items() if x.ndim > 1 or name in (*keys.COLUMNS, "dones")}  # the lanes say the rest
    extra = tuple(np.subtract(s.shape[:2], a.shape[:2])) if s.ndim == 3 and a.ndim > 1 else None
    others = {name: x.shape for name, x in c.items() if name != "observations"}
    if extra not in [(0, 0), (0, 1), (1, 0)] or any(shape[:2] != a.shape[:2] for shape in others.values()):
        found = f"'observations' has shape {s.shape}, beside {others}"
        raise Refusal(f"{found}; images are not read, so give (rows, width) or (episodes, steps, width)")

    steps_first = extra == (1, 0)
    if extra == (0, 0) and others.get("next_observations") == s.shape:
        s_next = c["next_observations"]
        steps_first = (s_next[:-1] == s[1:]).all(-1).sum() > (s_next[:, :-1] == s[:, 1:]).all(-1).sum()
    c = {name: x.swapaxes(0, 1) if steps_first else x for name, x in c.items()}
    if extra != (0, 0):
        c = {"next_observations": c["observations"][:, 1:]} | c | {"observations": c["observations"][:, :-1]}
    lanes, steps = c["actions"].shape[:2]
    return _checked({name: x.reshape(lanes * steps, -1) for name, x in c.items()}), lanes


def _pair_extra_states(c: Columns) -> Columns:
    """Use states that outnumber the actions by one, or by one for each episode, as the successors that they are."""
    s, a = c["observations"], c["actions"]
    over = np.zeros(len(a), bool)
    for name in ("terminals", "timeouts", "dones", "lasts"):
        if name in c and c[name].size == len(a) and len(s) > len(a) + 1:
            over |= c[name].ravel() != 0
    rows = np.arange(len(a)) + np.cumsum(over) - over  # each earlier episode has stored one more state
    if "next_observations" in c or rows[-1] + 2 != len(s):
        return c
    return c | {"observations": s[rows], "next_observations": s[rows + 1]}


def _untangle(c: Columns) -> tuple[Columns, int]:
    """Separate parallel environments whose rows take turns: each successor is then the state some rows on."""
    s, rows = c["observations"][: leaps.SAMPLE], len(c["actions"])
    lags = leaps.lags(s) if "next_observations" in c else []
    lanes = next((k for k in lags if (c["next_observations"][: len(s) - k] == s[k:]).all(1).mean() >= 0.5), 1)
    order = np.argsort(np.arange(rows) % lanes, kind="stable") if lanes > 1 else slice(None)
    return {name: x[order] for name, x in c.items()}, lanes if rows % lanes == 0 else 1
