"""Where a file says that its episodes end, and how. The states are held against that, and never stand in for it."""

import warnings
from collections.abc import Callable

import numpy as np

from dispo_system.checks import Refusal
from transitions import keys, leaps
from transitions.layouts import Columns

_HABIT = 0.9  # a share of the episodes: what a loop does to one it does to all, unless a ring buffer cut it
_LATE = 1.5  # usual ticks of a clock: halfway between jitter and one dropped frame
_FEW = 3  # starts do not show where episodes begin unless there are this many


def before(rows: np.ndarray) -> np.ndarray:
    return np.append(rows[1:], False)


def after(rows: np.ndarray) -> np.ndarray:
    return np.append(False, rows[:-1])


def _terminations(c: Columns, flag: Columns) -> np.ndarray:
    timeouts = flag["timeouts"]
    if "terminations" in c:
        return flag["terminations"]
    if "terminals" in c or "alive" in c:
        ended = flag["terminals"] if "terminals" in c else c["alive"] == 0
        is_any_end = timeouts.sum() > 1 and ended[timeouts].all()
        return ended & ~timeouts if is_any_end else ended
    if "discounts" in c and "dones" not in c:
        return c["discounts"] == 0
    return flag["dones"] & ~timeouts


def read(c: Columns, are_episodes: bool, spelt: dict[str, str]) -> Columns:
    """Mark the terminations as `ended`, and every end as `over`. Those `stated` are exact, and are never doubted."""
    never = np.zeros_like(c["last"])
    flag = {name: np.nan_to_num(c.get(name, never)) != 0 for name in keys.FLAGS}
    for name in c.keys() & keys.FLAGS:
        if len(np.unique(c[name][flag[name]])) > 1:
            raise Refusal(f"the flags in {spelt[name]!r} hold other values than 0 and 1")
    ended = _terminations(c, flag)
    episodes = c.get("episodes", never)
    starts = flag["starts"] | (episodes != np.roll(episodes, 1))
    over = ended | flag["terminals"] | flag["timeouts"] | flag["dones"] | before(starts)
    stated = flag["lasts"] | flag["finals"] | (c["last"] & are_episodes)

    # A flag that stays set up to a stated end, as one of success does, is a single end.
    stops = np.flatnonzero(stated | ~before(over))
    stays_set = np.repeat(stated[stops], np.diff(stops, prepend=-1)) & ~stated & (ended <= before(ended))
    return {"ended": ended & ~stays_set, "over": (over & ~stays_set) | stated, "stated": stated}


def resets(c: Columns, measure: Callable[[], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows whose s' is another episode's start, and the rows that come after an end.

    Where a flagged row leads straight on to the next, one of the two is the reset: Gymnasium's vector environments
    spend the following row on it, and other loops overwrite the flagged row's successor. The leap shows which.
    """
    s, s_next, ended, over, last = c["observations"], c["successors"], c["ended"], c["over"], c["last"]
    paired = "next_observations" in c
    leads_on = ~last & (c["joined"] if paired else ~c["stated"])
    spans = (over | last) & (not paired)
    idle = after(over & leads_on)
    if (
        idle.any() and (s_next[idle & ~last] == s[idle & ~last]).all() and (paired or over[idle].all())
    ):  # the last state, repeated
        return spans & ~idle & ~before(idle), idle

    idle = np.zeros_like(over)
    for kind in (ended, over & ~ended):
        rows = kind & leads_on
        if rows.sum() <= _HABIT * (kind & ~last).sum():  # an episode may start where the last one stopped, by chance
            continue
        sizes = measure()
        judged = rows if paired else rows & ~before(kind)
        early, here, late = (leaps.typical(sizes[x & ~last]) for x in (before(judged), judged, after(judged)))
        if late > max(early, here, leaps.ORDINARY):
            idle |= after(rows)
            spans &= ~rows
        elif early > max(here, leaps.ORDINARY):
            fault = f"the states leap one step before the flags in {leaps.named(rows)}, as in CleanRL's rollouts"
            raise Refusal(f"{fault}; move the flags back a row, with numpy.roll(flags, -1)")
        elif here > leaps.ORDINARY:
            spans |= rows | (kind & last & (sizes > leaps.ORDINARY))
        elif not c["stated"][rows].all():
            is_discrete = leaps.are_labels(s)  # then a reset may hide in either row
            in_runs = rows.sum() > 2 * judged.sum() and sizes.any() and not is_discrete  # as "at the goal" would be
            if (paired and is_discrete) or (kind is ended and (paired or in_runs)):
                fault = f"episodes are said to end in {leaps.named(rows)}, yet the states go on with no sign of a reset"
                raise Refusal(f"{fault}; drop the resets or those flags, or confirm the ends in 'episode_ends'")
    return spans & ~idle, idle


def skipped(c: Columns, key: str) -> np.ndarray:
    """Mark the steps across which the file's clock jumps, or runs back. Their s' came after other actions too."""
    ticks = np.append(np.diff(c["clocks"].astype(float)), np.nan)
    within = c["joined"] & ~c["over"] & ~c["last"] & ~np.isnan(ticks)
    usual = leaps.typical(ticks[within])
    found = within & (usual > 0) & ((ticks > _LATE * usual) | (ticks < 0))
    if found.any():
        warnings.warn(f"{key!r} shows a gap after {leaps.named(found)}, so those steps are dropped", stacklevel=2)
    return found


def check_unflagged(c: Columns, known: np.ndarray, sizes: np.ndarray) -> None:
    """In a file with no successors, refuse leaps that may be resets, beside the `known` ones."""
    s, s_next = c["observations"], c["successors"]
    found = leaps.among(sizes) & ~known
    flagged = known & ~c["last"]
    advice = "flag each episode's last row in 'timeouts', or save 'next_observations'"
    if not c["over"].any():
        if (leaps.are_labels(s) or not sizes.any()) and np.diff(s[: leaps.SAMPLE], 2, 0).any():
            warnings.warn(f"it has no flags, and a reset would not show in states so uneven; {advice}", stacklevel=2)
    elif (c["over"] & ~c["ended"]).any():  # it tells of truncations too, so its leaps are real, unless flags are off
        found &= flagged.any() and leaps.typical(sizes[flagged]) < leaps.ORDINARY and 2 * found.sum() >= flagged.sum()
    elif flagged.sum() >= _FEW or "timeouts" in c:  # a time limit leads to a start. A collision lands elsewhere.
        starts = np.nan_to_num(s_next[known & ~before(known)])
        reach = np.ptp(starts, 0) + np.nan_to_num(s[leaps.sample(~known)]).std(0) / 2
        found[found] = (np.abs(s_next[found] - starts.mean(0)) <= reach).all(1)
    if found.any():
        raise Refusal(f"the states leap after {leaps.named(found)}, where no flag marks a reset; {advice}")
