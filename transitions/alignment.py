"""Say whether a row's action leaves the row's state, as in most files, or led to it, as in ExORL and Dreamer."""

import warnings

import numpy as np

ROWS = 20_000  # enough to judge by
ROWS_PER_INPUT = 5  # a fit on fewer says nothing
SLIGHT = 0.02  # a share of the actions' variance that confirms a dummy row, or refutes it
CLEAR = 0.25  # and one that needs no dummy row
CHANCE = 1e-3  # below this probability, blank actions on the same row of every episode are no accident


def blank(x: np.ndarray) -> np.ndarray:
    """Mark the rows that are all zeros, or all NaN."""
    x = x.reshape(len(x), -1)
    return (x == 0).all(1) | np.isnan(x).all(1)


def are_dummies(actions: np.ndarray, rows: np.ndarray) -> bool:
    """Say whether the actions on the marked `rows` only fill a place."""
    empty = blank(actions)
    return bool(empty[rows].all() and not rows.all() and empty[~rows].mean() ** rows.sum() < CHANCE)


def _lateness(s: np.ndarray, a: np.ndarray, steps: np.ndarray) -> float:
    """Return how much more of the actions the steps into their rows explain than the steps out of them, from -1 to 1.

    `steps` marks the rows that lead to the next. It is changes of action that are explained, since an action that is
    held for long explains the steps on both sides.
    """
    rows = np.flatnonzero(steps[:-2] & steps[1:-1] & steps[2:] & np.append(False, steps[:-3])[: len(steps) - 2]) + 2
    rows = np.random.default_rng(0).permutation(rows)[:ROWS]
    if len(rows) < ROWS_PER_INPUT * (3 * s.shape[1] + 1):
        return 0.0
    change = (a[rows] - a[rows - 1]).astype(np.float64)
    change = (change - change.mean(0)) / (change.std(0) + 1e-30)

    def explained(first: np.ndarray) -> float:
        x = np.hstack([s[first], s[first + 1] - s[first], s[first + 2] - s[first + 1]]).astype(np.float64)
        x = (x - x.mean(0)) / (x.std(0) + 1e-30)
        fitted = x @ np.linalg.lstsq(x.T @ x, x.T @ change, rcond=1e-10)[0]
        return float(fitted.var(0).mean())

    return explained(rows - 2) - explained(rows - 1)


def is_late(s: np.ndarray, a: np.ndarray, steps: np.ndarray, dummy_first: bool, dm_env_keys: bool) -> bool:
    """Say whether each action lies beside the state that it led to. `dm_env_keys` are such as ExORL and Dreamer use."""
    lateness = _lateness(s, a, steps)
    if not dummy_first:
        if lateness > CLEAR:
            warnings.warn(
                "each action explains the step into its row, and not the step out of it, so actions and rewards were "
                "moved back a row; to choose, save 'next_observations'",
                stacklevel=2,
            )
        return lateness > CLEAR
    if abs(lateness) > SLIGHT:
        return lateness > 0
    if not dm_env_keys:
        warnings.warn(
            "each episode's first action is blank, but the steps do not show it to be a dummy, so no action was moved; "
            "to choose, save 'next_observations'",
            stacklevel=2,
        )
    return dm_env_keys
