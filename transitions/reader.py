"""The one reader: from a file's columns, or from arrays in memory, to the steps that really happened."""

import warnings
from collections import defaultdict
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
        alike[frozenset(piece.columns)].append(piece)
    return joined([(group[0].name, _steps(group)) for group in alike.values()])


def _steps(pieces: list[Piece]) -> Transitions:
    saved = layouts.end_to_end(pieces)
    c = _as_floats(saved)
    are_episodes = all(piece.is_episode for piece in pieces)
    paired = "next_observations" in c
    if not paired and not are_episodes:
        leaps.check_order(c["observations"], lane=int(c["last"].argmax()) + 1)
    c |= ends.read(c, are_episodes)
    c, notes = formats.meaning(c, pieces[0].keys)
    s, over = c["observations"], c["over"] | c["last"]
    following = np.roll(s, -1, 0)
    s_next = c.get("next_observations", following)

    moves_on = (following != s).any(1) & ~c["over"]
    if paired and moves_on.any() and (s_next == s).all(1)[moves_on].mean() > _STILL:
        fault = f"'next_observations' equal 'observations' in {leaps.named(moves_on)}, yet the next row differs"
        raise Refusal(f"{fault}; store a copy of the state that each step led to, or leave that key out")
    spans, idle = ends.resets(c, s_next)
    if not paired and not c["stated"].any():
        ends.check_unflagged(c, spans | idle)

    lost = np.isnan(s_next).any(1) | (c["last"] & saved["padding"].any() & layouts.blank(s_next))
    spans |= lost & over & ~idle  # a last state that was not kept
    gaps = _gaps(c, lost, spans | idle)
    keep = ~(spans | idle | gaps)
    if not keep.any():
        raise Refusal("it holds no transition: no row has a successor")

    # Where an episode's last row must go, the last state that was stored stands for its end, and gets its reward.
    heirs = ends.before(spans) & ~over & (s_next == following).all(1)
    dying = heirs & ends.before(c["ended"])
    if (rewards := c.get("rewards")) is not None:
        only_there = np.ptp(rewards[keep]) == 0  # then a truncation's last reward is all that tells of the task
        rewards = np.where(heirs if only_there else dying, np.roll(rewards, -1), rewards)
    causes = {"blank": saved["padding"], "with no successor": spans, "after an end": idle, "with NaN or infinity": gaps}
    dropped = {cause: int(rows.sum()) for cause, rows in causes.items() if rows.any()}
    a = c["actions"]
    is_numbered = a.shape[1] == 1 and leaps.are_labels(a[keep]) and 0 <= a[keep].min() < a[keep].max()  # as floats
    discrete = saved["actions"].dtype.kind in "biu" or bool(is_numbered)
    return Transitions(s, a, s_next, c["ended"] | dying, rewards, {}, discrete, dropped, notes)[keep]


def _as_floats(saved: Columns) -> Columns:
    """Leave out the padding, and round to float32. A reading that it cannot hold is missing, as NaN is."""
    if saved["padding"].all():
        raise Refusal("it holds no transition: every row is blank")
    c = {name: x[~saved["padding"]] for name, x in saved.items()}
    exact = c["observations"][: leaps.SAMPLE].astype(float)
    for name in c.keys() & {*keys.STEP, "rewards"}:
        with np.errstate(over="ignore"):
            c[name] = c[name].astype(np.float32, copy=False)
        c[name][np.isinf(c[name])] = np.nan

    exact = exact[~np.isnan(c["observations"][: leaps.SAMPLE]).any(1)]
    for i, column in enumerate(exact.T if len(exact) > 1 else ()):
        offset, step = np.float32(np.abs(column).min()), np.abs(np.diff(column)).mean()
        if offset > _FAR and 0 < _COARSE * step < np.spacing(offset):
            fault = f"column {i} of the states has so large an offset that float32 loses the precision of a step"
            warnings.warn(f"{fault}; subtract it before saving, and from the states that you act on", stacklevel=2)
    return c


def _gaps(c: Columns, lost: np.ndarray, dropped: np.ndarray) -> np.ndarray:
    """Mark the steps that lack a reading, of those not yet `dropped`. A reward may be NaN."""
    names = [name for name in (*keys.STEP, *keys.FLAGS) if name in c]
    holes: dict[str, Any] = {name: np.isnan(c[name]).reshape(len(lost), -1).any(1) for name in names}
    gaps = np.any([lost, *holes.values()], 0) & ~dropped
    if gaps.mean() > _MANY_GAPS:
        name = max(holes, key=lambda name: holes[name].sum())
        raise Refusal(f"{name!r} holds NaN or infinity in {leaps.named(holes[name])}; that is too many to drop")
    return gaps
