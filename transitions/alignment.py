"""Say whether a row's action leaves the row's state, as in most files, or led to it, as in ExORL and Dreamer."""

import warnings
from dataclasses import replace

import numpy as np

from transitions.columns import blank
from transitions.dataset import Transitions

_ROWS = 20_000  # enough to judge by
_ROWS_PER_INPUT = 5  # a fit on fewer says nothing
_JOLT = 4  # a step this many times a column's long ones (its 90th percentile) is no work of the action
_CHANCE = 1e-3  # below this probability, blank actions on the same row of every episode are no accident
# Shares of the actions' variance. Random torques give about 0.4, and rightly paired ones less than 0.
_SLIGHT = 0.02  # confirms a dummy row, or refutes it
_SUSPECT = 0.1  # with no dummy row, earns a warning
_CLEAR = 0.25  # needs no dummy row


def _are_dummies(actions: np.ndarray, rows: np.ndarray) -> bool:
    """Say whether the actions on the marked `rows` only fill a place."""
    empty = blank(actions)
    if not rows.any() or rows.all() or not empty[rows].all():
        return False
    return bool(np.isnan(actions[rows]).all() or empty[~rows].mean() ** rows.sum() < _CHANCE)


def _lateness(s: np.ndarray, a: np.ndarray, steps: np.ndarray) -> float:
    """Return how much more of the actions the steps into their rows explain than the steps out of them, from -1 to 1.

    `steps` marks the rows that lead to the next. It is changes of action that are explained, since an action that is
    held for long explains the steps on both sides.
    """
    rows = 2 + np.flatnonzero(steps[:-2] & steps[1:-1] & steps[2:])  # with two steps before them, and one after
    rows = np.random.default_rng(0).permutation(rows)[:_ROWS]
    if len(rows):  # a collision explains the action that follows it, by the policy and not by the physics
        sizes = np.abs([s[rows - back + 1] - s[rows - back] for back in range(3)])
        limit = _JOLT * np.quantile(sizes, 0.9, (0, 1))
        rows = rows[((sizes <= limit) | (limit == 0)).all((0, 2))]
    inputs = 3 * s.shape[1]
    if len(rows) < _ROWS_PER_INPUT * inputs:
        return 0.0

    def standard(x: np.ndarray) -> np.ndarray:
        x = x.astype(np.float64)
        return (x - x.mean(0)) / (x.std(0) + 1e-30)

    def explained_from(first: np.ndarray) -> float:
        x = standard(np.hstack([s[first], s[first + 1] - s[first], s[first + 2] - s[first + 1]]))
        change = standard(a[rows] - a[rows - 1])
        weights = np.linalg.lstsq(x.T @ x, x.T @ change, rcond=1e-10)[0]
        return float((x @ weights).var(0).mean())

    lateness = explained_from(rows - 2) - explained_from(rows - 1)
    luck = 3 * np.sqrt(2 * inputs) / len(rows)  # three standard deviations of what a fit explains of pure noise
    return lateness if abs(lateness) > luck else 0.0


def _is_late(lateness: float, dummy_first: bool, like_exorl: bool) -> bool:
    """Weigh the steps, a dummy first row, and other signs of ExORL's layout. In doubt, move nothing."""
    if dummy_first and abs(lateness) > _SLIGHT:
        return lateness > 0
    if dummy_first and like_exorl:
        return True
    advice = "to choose, save 'next_observations'"
    if lateness > _CLEAR:
        cause = "each action explains the step into its row, and not the step out of it"
        warnings.warn(f"{cause}, so actions and rewards were moved back a row; {advice}", stacklevel=2)
    elif dummy_first or lateness > _SUSPECT:
        doubt = "each action may lie beside the state that it led to, but the steps leave doubt"
        warnings.warn(f"{doubt}, so none was moved; {advice}", stacklevel=2)
    return lateness > _CLEAR


def aligned(
    data: Transitions, saved: dict[str, np.ndarray], lasts: np.ndarray, gaps: np.ndarray
) -> tuple[Transitions, bool]:
    """Give each step its own action and reward, in a file with no s'. Also say whether the actions were a row late.

    `saved` holds the columns as the file has them. `lasts` marks the rows with no successor.
    """
    firsts = np.roll(lasts, 1) & ~lasts
    dummy_first = _are_dummies(saved["actions"], firsts)
    dummy_last = _are_dummies(saved["actions"], lasts)  # as in RLDS
    late = False
    if dummy_first or not dummy_last:
        lateness = _lateness(data.observations, data.actions, ~lasts & ~gaps)
        dummy_rewards = "rewards" in saved and _are_dummies(saved["rewards"], firsts)
        like_exorl = not dummy_last and (dummy_rewards or bool(saved.keys() & {"discounts", "finals"}))
        empty = blank(saved["actions"])
        if empty[firsts].all() and (lateness > _SUSPECT or (like_exorl and not empty[lasts].all())):
            dummy_first = True  # a few episodes may all start with the label 0 by chance, so it takes a second sign
        late = _is_late(lateness, dummy_first, like_exorl)
    if late:
        data = replace(data, actions=np.roll(data.actions, -1, 0))

    if "rewards" in saved and (late or dummy_last or "finals" in saved):  # a last row is then no step of its own
        rewards = saved["rewards"].astype(np.float32).ravel()
        unpaid = blank(rewards)
        on_arrival = late or (unpaid[firsts].all() and not unpaid[lasts].all())  # DreamerV3's rewards alone are late
        data = replace(data, rewards=np.roll(rewards, -1) if on_arrival else rewards)
    return data, late
