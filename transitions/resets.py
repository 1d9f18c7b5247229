"""Find the rows that span a reset. Files differ in where they put their flags, so the states decide."""

from typing import Any

import numpy as np

from transitions.keys import SIMULATOR_STATE

JUMP = 6  # a reset, in units of a column's usual long step (its 95th percentile)
ORDINARY = 2  # below this, a step looks like any other


def _steps(before: np.ndarray, after: np.ndarray, flagged: np.ndarray) -> np.ndarray:
    """Measure one column's steps. An angle that leaves by one edge and enters by the other moved little."""
    step = np.abs(after - before)
    span = np.ptp(before)
    far = (step > span / 2) & ~flagged
    if far.any() and not far.all():
        usual = np.quantile(step[~far], 0.99)
        if np.mean(span - step[far] <= 2 * usual) > 0.5 and usual < span / 4:
            return np.minimum(step, np.abs(span - step))
    return step


def step_sizes(s: np.ndarray, s_next: np.ndarray, flagged: np.ndarray) -> np.ndarray | None:
    """Measure each step by the column that moves most unusually. None if no column changes smoothly."""
    if flagged.all():
        return None
    sizes = None
    for before, after in zip(s.T, s_next.T, strict=True):
        step = _steps(before, after, flagged)
        median, usual = np.quantile(step[~flagged], [0.5, 0.95])
        if 0 < median < 0.1 * before.std() and usual < 100 * median:  # neither noisy nor mostly at rest
            sizes = step / usual if sizes is None else np.maximum(sizes, step / usual)
    return sizes


def jumps(sizes: np.ndarray) -> np.ndarray:
    """Mark the steps that are far longer than usual, and than their neighbours, as no real motion is."""
    padded = np.pad(sizes, 1)
    found = (sizes > JUMP) & (sizes > 3 * np.maximum(padded[:-2], padded[2:]))
    ends = np.flatnonzero(found) + 1
    if len(ends) >= 3:  # a reset may land near where the last episode stopped; a steady rhythm gives it away
        period = np.bincount(np.diff(ends, prepend=0)).argmax()
        if np.mean(ends % period == 0) > 0.9:
            found[period - 1 :: period] = True
    return found


def guess(s: np.ndarray, s_next: np.ndarray, terminals: np.ndarray, timeouts: np.ndarray) -> np.ndarray:
    """Mark the rows whose `s_next`, which is just the following row, belongs to another episode."""
    sizes = step_sizes(s, s_next, terminals | timeouts)
    if sizes is None:
        return terminals | timeouts

    def ordinary(flags: np.ndarray) -> bool:
        return bool(flags.any() and np.median(sizes[flags]) < ORDINARY)

    found = jumps(sizes)
    # Antmaze's terminals mean "at the goal", and the ant walks on. Its v0 timeouts miss the real resets.
    misplaced = ordinary(timeouts) and 2 * (found & ~timeouts & ~terminals).sum() >= timeouts.sum()
    return found | (terminals & (not ordinary(terminals))) | (timeouts & (not misplaced))


def like_a_start(states: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Mark the states that lie among the known `starts`. A bump into a wall is a jump too, but lands elsewhere."""
    margin = 0.5 * np.ptp(starts, axis=0) + 0.05 * states.std(0)
    return ((states >= starts.min(0) - margin) & (states <= starts.max(0) + margin)).all(1)


def delay(s: np.ndarray, a: np.ndarray, s_next: np.ndarray, flags: np.ndarray, usual: np.ndarray) -> int | None:
    """Say where the resets lie: 0 in the flagged rows' own steps, 1 or -1 in the steps after or before, or None.

    A reset is a step that a linear model of the `usual` rows fails to predict. That shows even where it is a short one.
    """
    rng = np.random.default_rng(0)
    fitted = rng.permutation(np.flatnonzero(usual))[:20_000]
    flagged = rng.permutation(np.flatnonzero(flags[:-1]))[:2000]
    if len(fitted) < 20 or not len(flagged):
        return 0
    centre = s[fitted].mean(0)

    def inputs(rows: np.ndarray) -> np.ndarray:
        return np.c_[s[rows] - centre, a[rows], np.ones(len(rows))]

    steps = (s_next[fitted] - s[fitted]).astype(np.float64)
    mild = (np.abs(steps) <= 3 * np.quantile(np.abs(steps), 0.9, 0) + 1e-30).mean(1) > 0.99  # no wrap, no missed reset
    mild |= mild.mean() < 0.5
    model = np.linalg.lstsq(inputs(fitted[mild]), steps[mild], rcond=1e-8)[0]
    if mild.sum() < 5 * len(model):  # too few rows to fit: judge the bare steps
        model[:] = 0
    unit = np.quantile(np.abs(steps - inputs(fitted) @ model), 0.95, 0) + 0.1 * np.quantile(np.abs(steps), 0.95, 0)
    unit += 1e-3 * s[fitted].std(0) + 1e-30

    def surprise(rows: np.ndarray, after: np.ndarray, quantile: float = 0.5) -> float:
        errors = np.abs(after - s[rows] - inputs(rows) @ model) / unit
        return float(np.quantile(errors.max(1), quantile))

    ordinary: float = ORDINARY
    if len(flagged) <= 5:  # so few can be unusual by chance
        ordinary = max(ORDINARY, surprise(fitted, s_next[fitted], 0.99))
    here = surprise(flagged, s_next[flagged])
    early = flagged[flagged + 2 < len(s)]  # the table's last row has no s' to judge
    if len(early) and surprise(early + 1, s_next[early + 1]) > max(ordinary, here):
        return 1
    late = flagged[flagged > 0] - 1
    if len(late) and here < ordinary < surprise(late, s_next[late]):
        return -1
    can_tell = surprise(fitted, s[rng.permutation(fitted)]) > 2 * ORDINARY
    return None if can_tell and here < ordinary else 0


def recorded_resets(s: np.ndarray, columns: dict[str, Any]) -> np.ndarray:
    """Mark resets exactly where the file, like D4RL's antmaze, keeps the simulator's state after each action."""
    parts = [columns[name] for name in SIMULATOR_STATE if np.ndim(columns.get(name, 0)) == 2]
    if all(len(part) == len(s) for part in parts) and sum(part.shape[1] for part in parts) == s.shape[1] and len(s) > 1:
        broken = (np.concatenate(parts, 1, dtype=np.float32)[:-1] != s[1:]).any(1)
        if broken.mean() < 0.5:
            return broken
    return np.zeros(len(s) - 1, bool)
