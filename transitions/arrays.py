"""Turn columns of numbers into true transitions: say how each episode ends, and drop the rows that span two."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from transitions import alignment, flags, keys, layouts, resets
from transitions.columns import bridge_gaps, checked, is_discrete, numbers, warn_of_rounding
from transitions.dataset import Transitions

Columns = dict[str, np.ndarray]
_MANY_GAPS = 0.1  # of the rows; with more missing readings than this, the rest may be no fair sample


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
    return assemble({name: column for name, column in zip(keys.COLUMNS, columns, strict=True) if column is not None})


def assemble(columns: dict[str, Any]) -> Transitions:
    """Do the same for columns by name. Those of `keys.FLAGS`, and a few others, may say where episodes end."""
    return from_pieces([layouts.Piece("", columns)])


def from_pieces(pieces: list[layouts.Piece]) -> Transitions:
    """Do the same for a list of episodes, or of longer recordings, that have the same keys."""
    saved, last, blank = layouts.end_to_end([piece._replace(columns=_known(piece.columns)) for piece in pieces])
    table, gaps = bridge_gaps(saved)
    c = checked(table)
    warn_of_rounding(table["observations"])

    # Where the file says exactly where its episodes end, no reset is guessed at.
    marks = [c[name] != 0 for name in ("lasts", "finals") if name in c]
    last = np.any([last, *marks], 0)
    paired = "next_observations" in c
    exact = bool(marks) or all(piece.is_episode for piece in pieces) or (paired and len(pieces) > 1)
    terminals, timeouts, boundary = flags.read(c, last, exact)

    s = c["observations"]
    if paired:
        s_next = c["next_observations"]
        unseen = gaps["observations"] | gaps["next_observations"]
        unknown = gaps["next_observations"] & (last | terminals | timeouts)  # rows whose s' is not what followed
        if blank:
            unknown |= last & ~s_next.any(1)
        apart = np.append((s_next[:-1] != s[1:]).any(1), True)  # the next row surely starts anew
        if exact and apart[last].mean() > 0.5:  # an episode may start where the last one stopped, by chance
            apart |= last
    else:
        s_next = np.roll(s, -1, 0)
        unseen = gaps["observations"] | np.roll(gaps["observations"], -1)
        unknown = last | np.append(resets.recorded_resets(s, pieces[0].columns), True)
        apart = unknown.copy()
    data = Transitions(s, c["actions"], s_next, terminals, c.get("rewards"), discrete=is_discrete(table["actions"]))

    if not (terminals | timeouts).any():
        timeouts = boundary
    data, timeouts = _flags_on_last_rows(data, timeouts, apart, last)
    spans, idle, terminals = _find_resets(data, timeouts, apart, last | unseen, exact)
    unknown |= spans | (boundary & ~apart & ~terminals)
    unknown &= ~idle
    data = _pass_back(replace(data, terminals=terminals), unknown, apart)

    cause = "with no successor"
    if not paired:
        data, late = alignment.aligned(data, saved, unknown | idle, unseen | gaps["actions"])
        if late:
            gaps["actions"] = np.roll(gaps["actions"], -1)
            cause = "first actions, since each action lay beside the state that it led to"
    missing = np.any([unseen, *gaps.values()], 0) & ~unknown & ~idle
    _refuse_many(missing, gaps)
    return _without(data, {cause: unknown, "after an end": idle, "with NaN or infinity": missing}, blank)


def _known(columns: dict[str, Any]) -> Columns:
    keys.require({name: name for name in columns}, list(columns))
    names = (*keys.COLUMNS, *keys.FLAGS, "discounts", "lengths", "episodes")
    return {name: np.atleast_1d(numbers(name, columns[name])) for name in names if name in columns}


def _refuse_many(missing: np.ndarray, gaps: Columns) -> None:
    if missing.mean() > _MANY_GAPS:
        name = max(gaps, key=lambda name: gaps[name].sum())
        where = f"in {gaps[name].sum():,} of its {len(missing):,} rows, first in row {gaps[name].argmax()}"
        raise ValueError(f"{name!r} holds NaN or infinity {where}; that is too many to drop")


def _without(data: Transitions, causes: Columns, blank: int) -> Transitions:
    """Drop the rows that are marked under each cause, and count them."""
    keep = ~np.any(list(causes.values()), 0)
    if not keep.any():
        raise ValueError("it holds no transition: no row has a successor")
    counts = {"blank": blank} | {cause: int(rows.sum()) for cause, rows in causes.items()}
    data = replace(data, dropped={cause: count for cause, count in counts.items() if count})
    return data if keep.all() else data[keep]


def _flags_on_last_rows(
    data: Transitions, timeouts: np.ndarray, apart: np.ndarray, last: np.ndarray
) -> tuple[Transitions, np.ndarray]:
    """Some loops, such as CleanRL's, store an end with the row that begins the next episode. Move those flags back."""
    flagged = data.terminals | timeouts
    early = np.append(flagged[1:], False) & ~last
    joined = flagged & ~apart
    if 2 * joined.sum() <= flagged.sum():
        return data, timeouts
    usual = ~flagged & ~early & ~apart & ~np.append(False, flagged[:-1])
    if resets.delay(data.observations, data.actions, data.next_observations, joined, usual) != -1:
        return data, timeouts
    return replace(data, terminals=np.roll(data.terminals, -1) & early), np.roll(timeouts, -1) & early


def _find_resets(
    data: Transitions, timeouts: np.ndarray, apart: np.ndarray, last: np.ndarray, exact: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows whose s' is another episode's start, the rows that come after an end, and the true ends."""
    s, s_next, terminals = data.observations, data.next_observations, data.terminals
    flagged = terminals | timeouts
    after_flag = np.append(False, (flagged & ~apart)[:-1])
    spans = np.zeros(len(s), bool)

    idle = np.zeros(len(s), bool)  # padding that repeats an episode's last state
    frozen = (s_next == s).all(1) & (flagged | after_flag)
    if (frozen & after_flag).sum() > 0.9 * after_flag.sum():
        idle = after_flag

    # Flags whose row leads straight on to the next: the reset is in that step, in the following one, or nowhere.
    delays = []
    for kind in (terminals, timeouts & ~terminals):
        joined = kind & ~apart & ~idle & ~np.append(idle[1:], False)
        delay = resets.delay(s, data.actions, s_next, joined, ~flagged & ~after_flag & ~apart) if joined.any() else None
        delays.append(delay)
        if delay == 0:
            spans |= joined
            # A lane's last row has no following row to compare with, so there the step must show it.
            longest = np.abs(s_next - s).max(0, where=~flagged[:, None], initial=0)
            spans |= kind & last & (np.abs(s_next - s) > 1.5 * longest).any(1)
        elif delay == 1:  # Gymnasium's vector environments spend a step on the reset
            idle = idle | np.append(False, joined[:-1])

    if not exact and not (apart & ~last).any():  # nothing in the file marks resets exactly
        lengths = flags.lengths_so_far(flagged, last)[flagged]
        complete = (spans.any() or idle.any()) and len(lengths) > 2 and np.ptp(lengths) <= 1
        if not complete:  # episodes of one length leave no room for an unflagged reset
            seen = spans | idle
            jumped = resets.guess(s[:-1], s_next[:-1], (seen & ~timeouts)[:-1], (timeouts & (delays[1] != 1))[:-1])
            jumped = np.append(jumped, False) & ~idle & ~last
            if seen.sum() > 2:
                jumped &= flagged | resets.like_a_start(s_next, s_next[seen])
            unflagged = (jumped & ~flagged).sum()
            if unflagged:
                warnings.warn(f"the states jump at {unflagged} unflagged row(s); taken as resets", stacklevel=2)
            spans |= jumped

    over = apart | spans | np.append(idle[1:], False)
    real = (terminals & ~idle)[:-1]
    if 2 * (real & over[:-1]).sum() < real.sum():  # most of them end nothing, so they mean something else
        warnings.warn(f"{terminals.sum():,} 'terminals' end nothing, for the states go on; ignored", stacklevel=2)
        return spans, idle, np.zeros(len(s), bool)
    return spans, idle, terminals & over & ~idle


def _pass_back(data: Transitions, unknown: np.ndarray, apart: np.ndarray) -> Transitions:
    """Where an episode's last row must go, the last state that was stored stands for its end, and gets its reward."""
    heirs = np.flatnonzero(unknown[1:] & ~unknown[:-1] & ~apart[:-1] & ~data.terminals[:-1])
    ends = heirs[data.terminals[heirs + 1]]
    terminals = data.terminals.copy()
    terminals[ends] = True
    if data.rewards is None or unknown.all():
        return replace(data, terminals=terminals)
    rewards = data.rewards.copy()
    only_there = np.ptp(rewards[~unknown]) == 0  # then a cut's last reward is all that tells of the task
    paid = heirs if only_there else ends
    rewards[paid] = rewards[paid + 1]
    return replace(data, terminals=terminals, rewards=rewards)
