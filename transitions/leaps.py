"""Measure how states move, to check what a file says. A reset shows as a leap, which no motion makes."""

import warnings

import numpy as np

from dispo_system.checks import Refusal

ORDINARY = 1  # in the units of `sizes`, in which nine steps in ten are below it
SAMPLE = 4000  # rows that are enough to judge a file by
_LEAP = 4  # the resets of Gymnasium's acrobot, whose motion is the fastest, are just above this
_ALONE = 3  # and a reset is this many times its neighbours, where a landing or a fall jolts several steps
_LANES = 256  # the most environments that may take turns
_FEWEST_STEPS = 8  # of each of them
_USUAL = 0.9  # the quantile of a usual long step; resets may be all the rest
_ROUGH = 0.7  # a column whose mean step is this share of its mean deviation is noise or spikes; pure noise has 1.4
_UNEVEN = 0.25  # steady motion has no unit of surprise of its own, and borrows this share of a step
_JITTER = 0.02  # a thing at rest borrows this share of its deviation
_CLOSER = 0.6  # a state is at least this much closer to its successor than to another environment's
_AWAY = 1.25  # and two steps lead at least this much farther than one: 1.4 on a random walk
_SHUFFLED = 0.9  # and one step leads at most this share of the way that many do


def named(rows: np.ndarray) -> str:
    """Name the first few of the marked rows, for a refusal."""
    found = np.flatnonzero(rows)
    return f"row(s) {', '.join(map(str, found[:3]))}" + (f" and {len(found) - 3:,} more" if len(found) > 3 else "")


def sizes(s: np.ndarray, s_next: np.ndarray, flagged: np.ndarray) -> np.ndarray:
    """Measure how unlike both its neighbours each step is, in its most unusual column. All 0 if none is smooth."""
    result = np.zeros(len(s))
    steps = s_next - s
    plain = ~flagged & ~np.isnan(steps).any(1)
    if not plain.any():
        return result
    for x, step in zip(s[plain].T, steps.T, strict=True):
        for turn in (2 * np.pi, 360):  # an angle that leaves by one edge and enters by the other moved little
            if _USUAL * turn < np.ptp(x) <= np.float32(turn):
                step = (step + turn / 2) % turn - turn / 2
        usual = np.quantile(np.abs(step[plain]), _USUAL)
        deviation = np.abs(x - x.mean(dtype=float)).mean()
        if usual > 0 and np.abs(step[plain]).mean() < _ROUGH * deviation:
            change = np.abs(np.diff(step, prepend=np.nan, append=np.nan))
            surprise = np.nan_to_num(np.fmin(change[:-1], change[1:]))
            unit = np.quantile(surprise[plain], _USUAL) + _UNEVEN * usual + _JITTER * deviation
            result = np.maximum(result, surprise / unit)
    return result / max(ORDINARY, np.quantile(result[plain], _USUAL))  # of many columns, one is always unusual


def among(sizes: np.ndarray) -> np.ndarray:
    """Mark the leaps."""
    neighbours = np.maximum(np.append(0, sizes[:-1]), np.append(sizes[1:], 0))
    return (sizes > _LEAP) & (sizes > _ALONE * neighbours)


def are_labels(x: np.ndarray) -> bool:
    return bool((x % 1 == 0).all())


def typical(x: np.ndarray) -> float:
    return float(np.median(x)) if len(x) else 0.0


def lags(s: np.ndarray) -> range:
    """List the numbers of environments that could have taken turns in these rows."""
    return range(1, min(_LANES, len(s) // _FEWEST_STEPS) + 1)


def check_order(s: np.ndarray, lane: int) -> None:
    """Refuse environments that take turns, by rows or by lanes. A cycle comes back too, but first it moves away."""
    s = np.nan_to_num(s[: SAMPLE + lane])
    s = s / (s.std(0, dtype=float) + 1e-30)
    gaps = {k: typical(np.abs(s[k : k + SAMPLE] - s[:-k][:SAMPLE]).mean(1)) for k in (1, 2, *lags(s), lane)}
    k = min((k for k in gaps if k < len(s) / 2), key=gaps.__getitem__, default=1)
    if gaps[2] < _AWAY * gaps[1] and gaps[k] < _CLOSER * gaps[1]:
        fault = f"each row is most like the one {k} rows on, as if {k} environments took turns"
        raise Refusal(f"{fault}; save 'next_observations' too, or order the arrays as (environments, steps, width)")
    if len(s) > _LANES and gaps[1] > _SHUFFLED * typical(np.array([*gaps.values()])) > 0:
        fault = "a row is no more like the next than like any other"
        warnings.warn(f"{fault}; if the rows were shuffled, they need 'next_observations'", stacklevel=2)
