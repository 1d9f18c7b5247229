"""Find where the episodes in a table of rows end. Published files get their flags wrong, so the states decide."""

import numpy as np

JUMP = 6  # a reset, in units of a column's usual long step (its 95th percentile)
ORDINARY = 2  # below this, a step looks like any other


def step_sizes(s: np.ndarray, s_next: np.ndarray, flagged: np.ndarray) -> np.ndarray | None:
    """Measure each step by the column that moves most unusually. None if no column changes smoothly."""
    sizes = None
    for before, after in zip(s.T, s_next.T, strict=True) if not flagged.all() else ():
        step = np.abs(after - before)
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
