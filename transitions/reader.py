"""The one reader: from a file's columns, or from arrays in memory, to the steps that really happened."""

import warnings
from collections import defaultdict
from functools import cache
from typing import Any

import numpy as np

from dispo_system.checks import Refusal
from transitions import ends, episodes, formats, keys, layouts, leaps
from transitions.dataset import Transitions, joined
from transitions.layouts import Columns, Piece

_MANY_GAPS = 0.1  # of the rows; with more missing readings than this, the rest may be no fair sample
_STILL = 0.9  # of the rows; even in a maze of walls, fewer steps than this lead nowhere
_FAR = 1000  # nearer to zero, float32 keeps a ten-thousandth, and what it loses is jitter
_COARSE = 0.05  # of a step; a greater rounding error blurs it
_CHUNK = 100_000  # rows that are copied at a time


def from_arrays(
    observations: Any = None,
    actions: Any = None,
    next_observations: Any = None,
    terminals: Any = None,
    timeouts: Any = None,
    rewards: Any = None,
    **other_keys: Any,
) -> Transitions:
    """Read arrays just as a file of them is read. Without `next_observations`, s' is the following row."""
    given = (observations, actions, next_observations, terminals, timeouts, rewards)
    arrays = dict(zip(keys.COLUMNS, given, strict=True)) | other_keys
    return read(episodes.read(arrays, sorted(key for key in arrays if arrays[key] is not None), {}))


def read(pieces: list[Piece]) -> Transitions:
    """Read together all the pieces that have the same columns, since one episode alone says little."""
    alike = defaultdict(list)
    for piece in [piece for piece in pieces if piece.columns["actions"].size] or pieces:
        alike[frozenset(piece.columns), piece.parts].append(piece)
    return joined([(group[0].name, _steps(group)) for group in alike.values()])


def _steps(pieces: list[Piece]) -> Transitions:
    c = layouts.end_to_end(pieces)
    spelt = {name: name for name in c} | pieces[0].spelt
    padding = c.pop("padding")
    are_integers = c["actions"].dtype.kind in "biu"
    _to_floats(c, padding)
    s = c["observations"]
    are_episodes = all(piece.is_episode for piece in pieces)
    paired = "next_observations" in c
    if not paired and not are_episodes and len(leaps.lags(s)) > 1:
        leaps.check_order(s, lane=int(c["last"].argmax()) + 1)
    s_next = c["successors"] = c["next_observations"] if paired else np.roll(s, -1, 0)
    c["joined"] = np.append((s_next[:-1] == s[1:]).all(1), False)  # the next row starts where this one stops
    c |= ends.read(c, are_episodes, spelt)
    c, notes = formats.meaning(c, pieces[0].keys)
    over = c["over"] | c["last"]

    if paired:
        _check_successors(c, spelt)
    sizes = cache(lambda: leaps.sizes(s, s_next, over | ends.after(c["over"])))  # slow, and often not needed
    spans, idle = ends.resets(c, sizes)
    skipped = ends.skipped(c, spelt["clocks"]) if "clocks" in c else np.zeros_like(over)
    if not paired and not c["stated"].any():
        ends.check_unflagged(c, spans | idle, sizes() * ~skipped)

    lost = np.isnan(s_next).any(1) | (c["last"] & padding.any() & layouts.blank(s_next))
    spans |= lost & over & ~idle  # a last state that was not kept
    gaps = _gaps(c, lost, spans | idle, spelt)
    keep = ~(spans | idle | gaps | skipped)
    if not keep.any():
        raise Refusal("it holds no transition: no row has a successor")
    glitched = leaps.glitches(s, s_next, keep)
    keep &= ~glitched
    causes = {"blank": padding, "with no successor": spans, "after an end": idle, "with NaN or infinity": gaps}
    causes |= {"across a gap in time": skipped, "glitched": glitched}
    dropped = {cause: int(rows.sum()) for cause, rows in causes.items() if rows.any()}

    # Where an episode's last row must go, the last state that was stored stands for its end, and gets its reward.
    heirs = ends.before(spans) & ~over & c["joined"]
    dying = heirs & ends.before(c["ended"])
    if (rewards := c.get("rewards")) is not None:
        only_there = np.ptp(rewards[keep]) == 0  # then a truncation's last reward is all that tells of the task
        is_paid = rewards[ends.after(dying)].any()  # or else those rows are idle, as in CleanRL's next-step resets
        rewards = np.where(np.where(dying, is_paid, heirs & only_there), np.roll(rewards, -1), rewards)[keep]
    s, a, s_next, ended = (_kept(x, keep) for x in (s, c["actions"], s_next, c["ended"] | dying))
    is_numbered = leaps.are_labels(a) and 0 <= a.min() < a.max() and (a.shape[1] == 1 or a.max() == 1)  # or one-hot
    discrete = are_integers or bool(is_numbered)
    return Transitions(s, a, s_next, ended, rewards, {}, discrete, dropped, notes, pieces[0].parts)


def _check_successors(c: Columns, spelt: dict[str, str]) -> None:
    """A loop that stores one array twice makes every state its own successor."""
    s = c["observations"]
    moves_on = np.append((s[1:] != s[:-1]).any(1), False) & ~c["over"]
    if moves_on.any() and (c["successors"] == s).all(1)[moves_on].mean() > _STILL:
        fault = f"{spelt['next_observations']!r} equal {spelt['observations']!r} in {leaps.named(moves_on)}"
        raise Refusal(f"{fault}, yet the next row differs; store a copy of each successor, or leave that key out")


def _kept(x: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Return x[keep], in the memory of x itself, since a large file may not fit twice."""
    rows = np.flatnonzero(keep)
    kept = x[: len(rows)]
    for i in range(0, len(rows), _CHUNK):
        kept[i : i + _CHUNK] = x[rows[i : i + _CHUNK]]
    return kept


def _to_floats(c: Columns, padding: np.ndarray) -> None:
    """Leave out the padding, and round to float32. A reading that it cannot hold is missing, as NaN is."""
    if padding.all():
        raise Refusal("it holds no transition: every row is blank")
    if padding.any():
        c |= {name: _kept(x, ~padding) for name, x in c.items()}
    exact = c["observations"][: leaps.SAMPLE].astype(float)
    for name in c.keys() & {*keys.STEP, "rewards"}:
        with np.errstate(over="ignore"):
            c[name] = c[name].astype(np.float32, order="C", copy=False)
        c[name][np.isinf(c[name])] = np.nan

    exact = exact[~np.isnan(c["observations"][: leaps.SAMPLE]).any(1)]
    for i, column in enumerate(exact.T if len(exact) > 1 else ()):
        offset, step = np.float32(np.abs(column).min()), np.abs(np.diff(column)).mean()
        if offset > _FAR and 0 < _COARSE * step < np.spacing(offset):
            fault = f"column {i} of the states has so large an offset that float32 loses the precision of a step"
            warnings.warn(f"{fault}; subtract it before saving, and from the states that you act on", stacklevel=2)


def _gaps(c: Columns, lost: np.ndarray, dropped: np.ndarray, spelt: dict[str, str]) -> np.ndarray:
    """Mark the steps that lack a reading, of those not yet `dropped`. A reward may be NaN."""
    names = [name for name in (*keys.STEP, *keys.FLAGS) if name in c]
    holes: dict[str, Any] = {name: np.isnan(c[name]).reshape(len(lost), -1).any(1) for name in names}
    gaps = np.any([lost, *holes.values()], 0) & ~dropped
    if gaps.mean() > _MANY_GAPS:
        name = max(holes, key=lambda name: holes[name].sum())
        raise Refusal(f"{spelt[name]!r} holds NaN or infinity in {leaps.named(holes[name])}; that is too many to drop")
    return gaps
