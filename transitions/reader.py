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
_FAR = 1000  # nearer to zero, float32 keeps a ten-thousandth, and what it loses is jitter


def from_arrays(
    observations: Any,
    actions: Any,
    next_observations: Any = None,
    terminals: Any = None,
    timeouts: Any = None,
    rewards: Any = None,
) -> Transitions:
    """Read arrays just as a file of them is read. Without `next_observations`, s' is the following row."""
    columns = (observations, actions, next_observations, terminals, timeouts, rewards)
    return assemble({name: column for name, column in zip(keys.COLUMNS, columns, strict=True) if column is not None})


def assemble(arrays: dict[str, Any]) -> Transitions:
    """Do the same for a dict with any of the keys that a file may have."""
    return read(episodes.read(arrays, sorted(arrays), {}))


def read(pieces: list[Piece]) -> Transitions:
    """Read together all the pieces that have the same columns, since one episode alone says little."""
    goals = {row.tobytes() for piece in pieces for row in piece.columns.pop("goals", ())}
    if len(goals) > 1 and "rewards" in pieces[0].columns:
        warnings.warn("the recorded rewards are no one task: 'desired_goal' changes, and is no state", stacklevel=2)
    alike = defaultdict(list)
    for piece in [piece for piece in pieces if piece.columns["actions"].size] or pieces:
        alike[frozenset(piece.columns)].append(piece)
    return joined([(group[0].name, _steps(group)) for group in alike.values()])


def _steps(pieces: list[Piece]) -> Transitions:
    saved = layouts.end_to_end(pieces)
    c = _as_floats(saved)
    c, notes = formats.meaning(c | ends.read(c, pieces), pieces[0].keys)
    s, over = c["observations"], c["over"] | c["last"]
    s_next = c.get("next_observations", np.roll(s, -1, 0))
    is_doubtful = "next_observations" not in c and not c["stated"].any()
    if is_doubtful:
        leaps.check_turns(s, lane=c["last"].argmax() + 1)
    spans, idle = ends.resets(c, s_next)
    if is_doubtful:
        ends.check_unflagged(c, spans | idle)

    lost = np.isnan(s_next).any(1) | (c["last"] & saved["padding"].any() & layouts.blank(s_next))
    spans |= lost & over & ~idle  # a last state that was not kept
    gaps = {
        name: np.isnan(c[name].reshape(len(s), -1)).any(1) for name in (*keys.COLUMNS[:3], *keys.FLAGS) if name in c
    }
    missing = np.any([lost, *gaps.values()], 0) & ~spans & ~idle
    if missing.mean() > _MANY_GAPS:
        name = max(gaps, key=lambda name: gaps[name].sum())
        raise Refusal(f"{name!r} holds NaN or infinity in {leaps.named(gaps[name])}; that is too many to drop")
    keep = ~(spans | idle | missing)
    if not keep.any():
        raise Refusal("it holds no transition: no row has a successor")

    # Where an episode's last row must go, the last state that was stored stands for its end, and gets its reward.
    heirs = ends.before(spans) & ~over & (s_next == np.roll(s, -1, 0)).all(1)
    dying = heirs & ends.before(c["ended"])
    if (rewards := c.get("rewards")) is not None:
        only_there = np.ptp(rewards[keep]) == 0  # then a truncation's last reward is all that tells of the task
        rewards = np.where(heirs if only_there else dying, np.roll(rewards, -1), rewards)
    causes = {
        "blank": saved["padding"],
        "with no successor": spans,
        "after an end": idle,
        "with NaN or infinity": missing,
    }
    dropped = {cause: int(rows.sum()) for cause, rows in causes.items() if rows.any()}
    is_discrete = saved["actions"].dtype.kind in "biu" or _are_labels(c["actions"][keep])
    return Transitions(s, c["actions"], s_next, c["ended"] | dying, rewards, {}, is_discrete, dropped, notes)[keep]


def _as_floats(saved: Columns) -> Columns:
    """Leave out the padding, and check the states. A reading that float32 cannot hold is missing, as NaN is."""
    if saved["padding"].all():
        raise Refusal("it holds no transition: every row is blank")
    c = {name: x[~saved["padding"]] for name, x in saved.items()}
    for name in c.keys() & {*keys.COLUMNS[:3], "rewards"}:
        with np.errstate(over="ignore"):
            c[name] = np.nan_to_num(c[name].astype(np.float32), copy=False, nan=np.nan, posinf=np.nan, neginf=np.nan)
    s, s_next = c["observations"], c.get("next_observations", np.nan)
    still = (s_next == s).all(1)
    if still.all() or (still & (s_next != np.roll(s, -1, 0)).any(1)).mean() > 0.5 and still.mean() > 0.9:
        fault = f"'next_observations' equal 'observations' in {leaps.named(still)}, so no step leads anywhere"
        raise Refusal(f"{fault}; store a copy of the state that each step led to, or leave that key out")
    offset = np.abs(np.nan_to_num(s[0]))
    moves = np.nan_to_num(np.abs(np.diff(saved["observations"][: leaps.SAMPLE].astype(float), axis=0))).mean(0)
    if (coarse := (offset > _FAR) & (moves > 0) & (np.spacing(offset) > moves / 20)).any():
        fault = f"column(s) {np.flatnonzero(coarse).tolist()} have so large an offset that float32 loses their steps"
        warnings.warn(f"{fault}; subtract it before saving, and from the states that you act on", stacklevel=2)
    return c


def _are_labels(actions: np.ndarray) -> bool:
    """A table of floats keeps discrete actions as one column of whole numbers from 0 up."""
    return bool(actions.shape[1] == 1 and (actions % 1 == 0).all() and 0 <= actions.min() < actions.max())
