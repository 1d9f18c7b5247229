"""Check the numbers in a table of rows."""

import warnings
from typing import Any

import numpy as np

from transitions import keys

WIDE = keys.COLUMNS[:3]  # the others have one number a row


def numbers(name: str, column: Any) -> np.ndarray:
    try:
        x = np.asarray(column)
    except ValueError as error:
        raise ValueError(f"{name!r} has rows of unequal lengths; join the episodes with numpy.concatenate") from error
    if x.dtype.kind not in "biuf":
        raise ValueError(f"{name!r} holds {x.dtype}, not numbers")
    if x.size == 0:
        raise ValueError(f"{name!r} is empty")
    return x


def checked(columns: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return the columns as float32 of one length, shaped (N, width) or, for flags and rewards, (N,).

    All are finite but the rewards, which training never reads.
    """
    keys.require({name: name for name in columns}, list(columns))
    result: dict[str, np.ndarray] = {}
    rows = len(np.atleast_1d(columns["observations"]))
    for name, column in columns.items():
        x = numbers(name, column)
        wide = name in WIDE
        if x.ndim not in (1, 2) or (not wide and x.size != len(x)):
            raise ValueError(f"{name!r} has shape {x.shape}, not {'(rows, width)' if wide else '(rows,)'}")
        if len(x) != rows:
            raise ValueError(f"unequal lengths: {name!r} has {len(x)} rows, 'observations' {rows}")
        with np.errstate(over="ignore"):
            x = x.astype(np.float32, copy=False).reshape(rows, -1)
        finite = np.isfinite(x).all(1)
        if name != "rewards" and not finite.all():
            raise ValueError(f"{name!r} holds NaN or infinity, first in row {finite.argmin()}")
        result[name] = x if wide else x[:, 0]
    shape = result.get("next_observations", result["observations"]).shape
    if shape != result["observations"].shape:
        raise ValueError(f"'next_observations' has shape {shape}, 'observations' {result['observations'].shape}")
    return result


def blank(x: np.ndarray) -> np.ndarray:
    """Mark the rows that are all zeros, or all NaN."""
    x = x.reshape(len(x), -1)
    return (x == 0).all(1) | np.isnan(x).all(1)


def bridge_gaps(table: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the table with a number in place of each missing reading, and each column's rows that had one.

    Those rows are dropped in the end. Until then they hold their place, so that the others keep their neighbours.
    """
    bridged = dict(table)
    gaps: dict[str, Any] = {name: np.zeros(len(x), bool) for name, x in table.items()}
    for name, x in table.items():
        with np.errstate(over="ignore"):
            missing = ~np.isfinite(x.astype(np.float32, copy=False))
        if name == "rewards" or not missing.any() or missing.all(0).any():  # `checked` refuses a column with no reading
            continue
        gaps[name] = np.any(missing.reshape(len(x), -1), axis=1)
        if name in WIDE:
            rows = np.indices(x.shape)[0]
            latest = np.maximum.accumulate(np.where(missing, missing.argmin(0), rows))  # or at the top, the first
            bridged[name] = np.take_along_axis(x, latest, 0)
        else:
            bridged[name] = np.where(missing, np.median(x[~missing]), x)
    return bridged, gaps


def warn_of_rounding(states: np.ndarray) -> None:
    """Say which columns lie so far from zero that float32 cannot hold their steps."""
    s = states.reshape(len(states), -1)[:100_000].astype(np.float64)
    coarse = []
    for i, column in enumerate(s.T):
        steps = np.abs(np.diff(column))
        if steps.any():
            step = np.median(steps[steps > 0])
            offset = np.abs(np.median(column))
            if np.spacing(np.float32(offset)) > 0.05 * step and offset > 100 * column.std():
                coarse.append(i)
    if coarse:
        warnings.warn(
            f"column(s) {coarse} of the states have so large an offset that float32 loses the precision of a step; "
            "subtract the offset before saving, and from the states that you act on",
            stacklevel=2,
        )


def is_discrete(actions: np.ndarray) -> bool:
    """Integers are labels. So is one column of whole numbers from 0 up, as a table of floats would keep them."""
    if actions.dtype.kind in "biu":
        return True
    is_whole = actions.size == len(actions) and (actions == actions.round()).all()
    return bool(is_whole and 0 <= actions.min() < actions.max())
