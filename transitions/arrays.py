"""Turn columns of numbers into true transitions: say how each episode ends, and drop the rows that span two."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from transitions import keys, layouts, resets
from transitions.columns import checked, is_discrete, numbers, warn_of_rounding
from transitions.dataset import Transitions

Columns = dict[str, np.ndarray]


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
    """Do the same for columns by name. Those of `keys.FLAGS` and "episodes" may say where episodes end."""
    keys.require({name: name for name in columns}, list(columns))
    names = (*keys.COLUMNS, *keys.FLAGS, "episodes")
    given = {name: np.atleast_1d(numbers(name, columns[name])) for name in names if name in columns}
    table, last, blank = layouts.as_table(given)
    c = checked(table)
    warn_of_rounding(table["observations"])

    terminals, timeouts, boundary = _flags(c, last)
    s = c["observations"]
    if "next_observations" in c:
        s_next = c["next_observations"]
        unknown = np.zeros(len(s), bool)  # rows whose s' is not what followed
        if blank:
            unknown = last & ~s_next.any(1)
        apart = np.append((s_next[:-1] != s[1:]).any(1), True)  # the next row surely starts anew
    else:
        s_next = np.roll(s, -1, 0)
        unknown = last | np.append(resets.recorded_resets(s, columns), True)
        apart = unknown.copy()
    data = Transitions(s, c["actions"], s_next, terminals, c.get("rewards"), discrete=is_discrete(table["actions"]))

    if not (terminals | timeouts).any():
        timeouts = boundary
    data, timeouts = _flags_on_last_rows(data, timeouts, apart, last)
    spans, idle, terminals = _find_resets(data, timeouts, apart, last)
    unknown |= spans | (boundary & ~apart & ~terminals)
    unknown &= ~idle
    data = _pass_back(replace(data, terminals=terminals), unknown, apart)
    dropped = {"blank": blank, "with no successor": int(unknown.sum()), "after an end": int(idle.sum())}
    data = replace(data, dropped={cause: count for cause, count in dropped.items() if count})
    keep = ~unknown & ~idle
    if not keep.any():
        raise ValueError("it holds no transition: no row has a successor")
    return data if keep.all() else data[keep]


def _lengths(over: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return, for each row, how many rows its episode has had so far."""
    rows = np.arange(len(over))
    starts = np.where(np.append(True, (over | last)[:-1]), rows, 0)
    return rows - np.maximum.accumulate(starts) + 1


def _flags(c: Columns, last: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the true ends, the cuts, and the rows after which the file says that a new episode starts."""
    none = np.zeros(len(last), bool)
    flag = {name: c[name] != 0 for name in keys.FLAGS if name in c}
    for name in flag:
        if len(np.unique(c[name])) > 2:
            raise ValueError(f"the flags read as {name!r} hold more than two values; save them as 0 and 1")
    if "alive" in flag:
        flag.setdefault("terminals", ~flag["alive"])
    terminals = flag.get("terminals", none)
    timeouts = flag.get("timeouts", none)
    dones = flag.get("dones", none)

    if "terminals" in flag:
        timeouts = timeouts | (dones & ~terminals)
        if timeouts.sum() > 1 and terminals[timeouts].all():  # then its terminals are ends of either kind
            terminals = terminals & ~timeouts
    elif "timeouts" in flag:
        terminals = dones & ~timeouts
    elif dones.any():  # a time limit shows as several episodes of just the longest length
        lengths = _lengths(dones, last)
        limit = lengths[dones].max()
        for shortest in (limit, limit - 1):  # an autoreset on the next step lengthens all episodes but the first
            longest = dones & (lengths >= shortest)
            if (dones & (lengths == limit)).sum() > 1 and (shortest == limit or longest[dones.argmax()]):
                timeouts = longest
        terminals = dones & ~timeouts
        if timeouts.any():
            warnings.warn(
                f"'dones' does not say which ends are time-outs; the {timeouts.sum()} after {limit} steps were taken "
                "as such. To choose, save 'terminals' and 'timeouts'",
                stacklevel=2,
            )

    boundary = none.copy()
    if "starts" in flag:
        boundary[:-1] |= flag["starts"][1:]
    if "episodes" in c:
        boundary[:-1] |= c["episodes"][1:] != c["episodes"][:-1]
    return terminals, timeouts, boundary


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
    data: Transitions, timeouts: np.ndarray, apart: np.ndarray, last: np.ndarray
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
    for flags in (terminals, timeouts & ~terminals):
        joined = flags & ~apart & ~idle & ~np.append(idle[1:], False)
        delay = resets.delay(s, data.actions, s_next, joined, ~flagged & ~after_flag & ~apart) if joined.any() else None
        delays.append(delay)
        if delay == 0:
            spans |= joined
            # A lane's last row has no following row to compare with, so there the step must show it.
            longest = np.abs(s_next - s).max(0, where=~flagged[:, None], initial=0)
            spans |= flags & last & (np.abs(s_next - s) > 1.5 * longest).any(1)
        elif delay == 1:  # Gymnasium's vector environments spend a step on the reset
            idle = idle | np.append(False, joined[:-1])

    if not (apart & ~last).any():  # nothing in the file marks resets exactly
        lengths = _lengths(flagged, last)[flagged]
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
