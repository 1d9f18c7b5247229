"""Turn columns of numbers into true transitions: say how each episode ends, and drop the rows that span two."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from transitions import alignment, keys, layouts, resets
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
    """Do the same for columns by name. Those of `keys.FLAGS` and "episodes" may say where episodes end."""
    return from_pieces([layouts.Piece("", columns)])


def from_pieces(pieces: list[layouts.Piece]) -> Transitions:
    """Do the same for a list of episodes, or of longer recordings, that have the same keys."""
    columns = pieces[0].columns
    keys.require({name: name for name in columns}, list(columns))
    names = [name for name in (*keys.COLUMNS, *keys.FLAGS, "discounts", "lengths", "episodes") if name in columns]
    pieces = [
        piece._replace(columns={name: np.atleast_1d(numbers(name, piece.columns[name])) for name in names})
        for piece in pieces
    ]
    saved, last, blank = layouts.end_to_end(pieces)
    table, gaps = bridge_gaps(saved)
    c = checked(table)
    warn_of_rounding(table["observations"])

    # Where the file says exactly where its episodes end, no reset is guessed at.
    marks = [c[name] != 0 for name in ("lasts", "finals") if name in c]
    last = np.any([last, *marks], 0)
    paired = "next_observations" in c
    exact = bool(marks) or all(piece.is_episode for piece in pieces) or (paired and len(pieces) > 1)
    terminals, timeouts, boundary = _flags(c, last, exact)

    s = c["observations"]
    gap = {name: gaps.get(name, np.zeros(len(s), bool)) for name in keys.COLUMNS[:3]}
    if paired:
        s_next = c["next_observations"]
        unknown = gap["next_observations"] & (last | terminals | timeouts)  # rows whose s' is not what followed
        if blank:
            unknown |= last & ~s_next.any(1)
        apart = np.append((s_next[:-1] != s[1:]).any(1), True)  # the next row surely starts anew
        if exact and apart[last].mean() > 0.5:  # an episode may start where the last one stopped, by chance
            apart |= last
    else:
        s_next = np.roll(s, -1, 0)
        gap["next_observations"] = np.roll(gap["observations"], -1)
        unknown = last | np.append(resets.recorded_resets(s, columns), True)
        apart = unknown.copy()
    data = Transitions(s, c["actions"], s_next, terminals, c.get("rewards"), discrete=is_discrete(table["actions"]))
    unseen = gap["observations"] | gap["next_observations"]

    if not (terminals | timeouts).any():
        timeouts = boundary
    data, timeouts = _flags_on_last_rows(data, timeouts, apart, last)
    spans, idle, terminals = _find_resets(data, timeouts, apart, last | unseen, exact)
    unknown |= spans | (boundary & ~apart & ~terminals)
    unknown &= ~idle
    data = replace(data, terminals=terminals)

    late = False
    passed = _pass_back(data, unknown, apart)
    if not paired:
        passed, late = _align(passed, saved, unknown | idle, unseen | gap["actions"])
    missing = np.any([unseen, np.roll(gap["actions"], -late), *(gaps[name] for name in gaps if name not in gap)], 0)
    missing &= ~unknown & ~idle
    if missing.mean() > _MANY_GAPS:
        name = max(gaps, key=lambda name: gaps[name].sum())
        where = f"in {gaps[name].sum():,} of its {len(s):,} rows, first in row {gaps[name].argmax()}"
        raise ValueError(f"{name!r} holds NaN or infinity {where}; that is too many to drop")

    unpaired = "that begin an episode, for each action lay beside the state it led to" if late else "with no successor"
    dropped = {
        "blank": blank,
        unpaired: unknown.sum(),
        "after an end": idle.sum(),
        "with NaN or infinity": missing.sum(),
    }
    data = replace(passed, dropped={cause: int(count) for cause, count in dropped.items() if count})
    keep = ~unknown & ~idle & ~missing
    if not keep.any():
        raise ValueError("it holds no transition: no row has a successor")
    return data if keep.all() else data[keep]


def _align(data: Transitions, saved: Columns, lasts: np.ndarray, gaps: np.ndarray) -> tuple[Transitions, bool]:
    """Give each step its own action and reward, in a file with no s'. Also say whether the actions were a row late."""
    firsts = np.roll(lasts, 1) & ~lasts
    dummy_first = firsts.any() and alignment.are_dummies(saved["actions"], firsts)
    dummy_last = alignment.are_dummies(saved["actions"], lasts)
    dm_env_keys = bool(saved.keys() & {"discounts", "finals"}) and not dummy_last
    late = alignment.is_late(data.observations, data.actions, ~lasts & ~gaps, bool(dummy_first), dm_env_keys)
    if late:
        data = replace(data, actions=np.roll(data.actions, -1, 0))
    if "rewards" in saved and (late or dummy_last or "finals" in saved):  # then no reward needs passing back
        rewards = saved["rewards"].astype(np.float32).ravel()
        unpaid = alignment.blank(rewards)
        on_arrival = late or (unpaid[firsts].all() and not unpaid[lasts].all())  # DreamerV3's rewards alone are late
        data = replace(data, rewards=np.roll(rewards, -1) if on_arrival else rewards)
    return data, late


def _lengths(over: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return, for each row, how many rows its episode has had so far."""
    rows = np.arange(len(over))
    starts = np.where(np.append(True, (over | last)[:-1]), rows, 0)
    return rows - np.maximum.accumulate(starts) + 1


def _flags(c: Columns, last: np.ndarray, exact: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the true ends, the cuts, and the rows after which the file says that a new episode starts."""
    none = np.zeros(len(last), bool)
    flag = {name: c[name] != 0 for name in keys.FLAGS if name in c}
    for name in flag:
        if len(np.unique(c[name])) > 2:
            raise ValueError(f"the flags read as {name!r} hold more than two values; save them as 0 and 1")
    if "alive" in flag:
        flag.setdefault("terminals", ~flag["alive"])
    if "discounts" in c and not flag.keys() & {"terminals", "dones"}:
        flag["terminals"] = c["discounts"] == 0
        if "finals" in flag and alignment.blank(c["actions"])[last].all():  # a dummy row's discount means nothing
            flag["terminals"] = np.roll(flag["terminals"] & ~last, 1)
    if exact:  # a flag that stays set to the episode's end, as one of success does, is a single end
        for name in flag.keys() & {"terminals", "timeouts", "dones"}:
            stop = np.flatnonzero(last | ~flag[name])  # where each run of flags is over
            reaches = stop[np.searchsorted(stop, np.arange(len(last)))]
            flag[name] = flag[name] & (last | ~flag[name][reaches])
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

    if not exact and not (apart & ~last).any():  # nothing in the file marks resets exactly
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
