"""Measure how states move, to check what a file says. A reset shows as a leap, which no motion makes."""

import numpy as np

from dispo_system.checks import Refusal

LEAP = 6  # in the units of `sizes`, in which nine steps in ten are below 1
ORDINARY = 1  # steps whose median size is below this are no resets
SAMPLE = 4000  # rows that are enough to judge a file by
_LANES = 256  # the most environments that may take turns
_USUAL = 0.9  # the quantile of a usual long step; resets may be all the rest
_ROUGH = 0.7  # a column whose mean step is this share of its mean deviation is noise or spikes; pure noise has 1.4
_CLOSER = 0.6  # a state is at least this much closer to its successor than to another environment's
_AWAY = 1.25  # and two steps lead at least this much farther than one: 1.4 on a random walk


def named(rows: np.ndarray) -> str:
    """Name the first few of the marked rows, for a refusal."""
    found = np.flatnonzero(rows)
    return f"row(s) {', '.join(map(str, found[:3]))}" + (f" and {len(found) - 3:,} more" if len(found) > 3 else "")


def sizes(s: np.ndarray, s_next: np.ndarray, flagged: np.ndarray) -> np.ndarray:
    """Measure how unlike both its neighbours each step is, in its most unusual column. All 0 if none is smooth."""
    result = np.zeros(len(s))
    plain = ~flagged & ~np.isnan(s_next - s).any(1)
    for x, step in zip(s.T, (s_next - s).T, strict=True) if plain.any() else ():
        for turn in (2 * np.pi, 360):  # an angle that leaves by one edge and enters by the other moved little
            if 0.9 * turn < np.ptp(x[plain]) < 1.001 * turn:
                step = (step + turn / 2) % turn - turn / 2
        usual = np.quantile(np.abs(step[plain]), _USUAL)
        spread = np.abs(x[plain] - x[plain].mean(dtype=float)).mean()
        if usual > 0 and np.abs(step[plain]).mean() < _ROUGH * spread:
            change = np.abs(np.diff(step, prepend=np.nan, append=np.nan))
            surprise = np.nan_to_num(np.fmin(change[:-1], change[1:]))
            # Steady motion never surprises, and a thing at rest only jitters: hence a share of a step and of the spread.
            result = np.maximum(result, surprise / (np.quantile(surprise[plain], _USUAL) + usual / 4 + spread / 50))
    return result


def typical(sizes: np.ndarray) -> float:
    return float(np.median(sizes)) if len(sizes) else 0.0


def lags(s: np.ndarray) -> range:
    """List the numbers of environments that could have taken turns in these rows, for eight steps or more."""
    return range(1, min(_LANES, len(s) // 8) + 1)


def check_turns(s: np.ndarray, lane: int) -> None:
    """Refuse environments that take turns, by rows or by lanes. A cycle comes back too, but first it moves away."""
    s = np.nan_to_num(s[: SAMPLE + lane])
    s = s / (s.std(0, dtype=float) + 1e-30)
    gaps = {k: typical(np.abs(s[k:] - s[:-k])[:SAMPLE].mean(1)) for k in (1, 2, *lags(s), lane) if k < len(s) / 2}
    if len(gaps) > 1 and gaps[2] < _AWAY * gaps[1] and gaps[k := min(gaps, key=gaps.__getitem__)] < _CLOSER * gaps[1]:
        raise Refusal(
            f"each row is most like the one {k} rows on, as if {k} environments took turns; "
            "save 'next_observations' too, or order the arrays as (environments, steps, width)"
        )
