"""Measure how states move, to check what a file says. A reset shows as a leap, which no motion makes."""

import warnings

import numpy as np

from dispo_system.checks import Refusal

ORDINARY = 1  # in the units of `sizes`, in which nine steps in ten are below it
SAMPLE = 4000  # rows that are enough to judge a file by
_MEASURED = 100_000  # and to measure its scales by, rare motions included
_TAIL = 0.02  # the share of a column, at either end, that may be glitches
_GLITCH = 100  # times a column's usual range; one such reading in 10,000 triples its spread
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


def sample(rows: np.ndarray) -> np.ndarray:
    """Draw enough of the marked rows to measure what is usual."""
    return np.random.default_rng(0).choice(np.flatnonzero(rows), min(rows.sum(), _MEASURED), replace=False)


def sizes(s: np.ndarray, s_next: np.ndarray, flagged: np.ndarray) -> np.ndarray:
    """Measure how unlike both its neighbours each step is, in its most unusual column. All 0 if none is smooth."""
    result = np.zeros(len(s), np.float32)
    plain = sample(~flagged & ~np.isnan(s.max(1)) & ~np.isnan(s_next.max(1)))
    if not len(plain):
        return result
    for i, x in enumerate(s[plain].T):
        step = s_next[:, i] - s[:, i]
        for turn in (2 * np.pi, 360):  # an angle that leaves by one edge and enters by the other moved little
            if _USUAL * turn < np.ptp(x) <= np.float32(turn):
                step = (step + turn / 2) % turn - turn / 2
        usual = np.quantile(np.abs(step[plain]), _USUAL)
        deviation = np.abs(x - x.mean(dtype=float)).mean()
        if usual > 0 and np.abs(step[plain]).mean() < _ROUGH * deviation:
            change = np.pad(np.abs(np.diff(step)), 1, constant_values=np.nan)
            surprise = np.fmax(np.fmin(change[:-1], change[1:]), 0)  # 0 where readings are missing
            unit = np.quantile(surprise[plain], _USUAL) + _UNEVEN * usual + _JITTER * deviation
            result = np.maximum(result, surprise / np.float32(unit))
    return result / max(ORDINARY, np.quantile(result[plain], _USUAL))  # of many columns, one is always unusual


def glitches(s: np.ndarray, s_next: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Mark those of the `true` steps that touch a lone reading such as -9999, which would set its column's scale."""
    found = np.zeros(len(s), bool)
    low, high = np.quantile(s[sample(true)], [_TAIL, 1 - _TAIL], axis=0)
    middle, span = (low + high) / 2, high - low
    farthest = np.fmax.reduce([np.abs(f.reduce(x) - middle) for f in (np.fmin, np.fmax) for x in (s, s_next)])
    for i in np.flatnonzero((farthest > _GLITCH * span) & (span > 0)):
        here, there = (np.abs(x[:, i] - middle[i]) / span[i] for x in (s, s_next))
        far = true & (np.maximum(here, there) > _GLITCH)
        if (true & ~far & (there > _LEAP)).sum() >= far.sum():  # a contact force, say, takes every size between
            continue
        sudden = far & (np.minimum(here, there) < _LEAP)
        fault = f"column {i} of the states leaps far beyond all its other values in {named(far)}"
        if (sudden == far).all():
            warnings.warn(f"{fault}; those steps are dropped as glitches", stacklevel=2)
            found |= far
        elif (sudden & (here > there)).any():  # it stays there for a while, as a true value might
            warnings.warn(f"{fault}; if those are glitches, set them to NaN", stacklevel=2)
    return found


def among(sizes: np.ndarray) -> np.ndarray:
    """Mark the leaps."""
    neighbours = np.maximum(np.append(0, sizes[:-1]), np.append(sizes[1:], 0))
    return (sizes > _LEAP) & (sizes > _ALONE * neighbours)


def are_labels(x: np.ndarray) -> bool:
    return all((rows == rows.round()).all() for rows in (x[:SAMPLE], x))  # the first few mostly settle it


def typical(x: np.ndarray) -> float:
    return float(np.median(x)) if len(x) else 0.0


def lags(s: np.ndarray) -> range:
    """List the numbers of environments that could have taken turns in these rows."""
    return range(1, min(_LANES, len(s) // _FEWEST_STEPS) + 1)


def check_order(s: np.ndarray, lane: int) -> None:
    """Refuse environments that take turns, by rows or by lanes. A cycle comes back too, but first it moves away."""
    spread = np.nan_to_num(s[:SAMPLE]).std(0, dtype=float) + 1e-30

    def apart(k: int) -> np.ndarray:
        return np.nan_to_num(np.abs(s[k : k + SAMPLE] - s[:-k][:SAMPLE])) / spread

    gaps = {k: typical(apart(k).mean(1)) for k in (1, 2, *lags(s), lane) if k < len(s) / 2}
    k = min(gaps, key=gaps.__getitem__)
    near, far = np.median(apart(1), 0), np.median(apart(k), 0)
    if ((near > 0) & (far > _AWAY * near)).any():  # a policy that alternates swings a speed, but a position goes on
        return
    if gaps[2] < _AWAY * gaps[1] and gaps[k] < _CLOSER * gaps[1]:
        fault = f"each row is most like the one {k} rows on, as if {k} environments took turns"
        raise Refusal(f"{fault}; save 'next_observations' too, or order the arrays as (environments, steps, width)")
    if len(s) > _LANES and gaps[1] > _SHUFFLED * typical(np.array([*gaps.values()])) > 0:
        fault = "a row is no more like the next than like any other"
        warnings.warn(f"{fault}; if the rows were shuffled, they need 'next_observations'", stacklevel=2)
