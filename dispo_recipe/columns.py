"""Plain statistics of a dataset that stand in for hints: which columns the actions move, and how they are chosen."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dispo_system.checks import rows_that_fit

if TYPE_CHECKING:
    from transitions import Transitions

_ROWS = 30_000  # enough to tell a correlation of `_LINKED` from chance
_LINKED = 0.05  # the weakest correlation that counts as cause and effect
_LINKED_ERRORS = 5  # and it must be this many standard errors, since every pair of columns is tried
_SELDOM = 0.05  # a switch changes in at most this share of the steps
_DEPENDS = 0.1  # the weakest correlation with the steps that makes a switch
_DEPENDS_ERRORS = 4  # likewise
_DECISION = 3  # actions that correlate by less than 1 - 1/3 count as a fresh decision at every step
_SLOWEST_PACE = 0.25  # a slower pace would make the short block as long as the long one


def _neighbours(data: Transitions) -> tuple[Transitions, Transitions]:
    """Return a spread of rows, and the row after each."""
    rows = np.flatnonzero(data.continues) if data.has_trajectories else np.arange(max(1, len(data) - 1))
    rows = np.random.default_rng(0).permutation(rows)[: rows_that_fit(_ROWS, 2 * data.observations.shape[1])]
    return data[rows], data[(rows + 1) % len(data)]


def _unit(x: np.ndarray) -> np.ndarray:
    """Scale columns so that their dot products are correlations."""
    x = x - x.mean(0)
    return x / (np.linalg.norm(x, axis=0) + 1e-30)


def controlled(data: Transitions) -> np.ndarray:
    """Mark the columns (S,) whose steps vary with the action, or with a column that does. Noise and clocks do not.

    Only changes from one row to the next are compared, since any two slow drifts look related.
    """
    pair = _neighbours(data)
    S = data.observations.shape[1]

    def signals(rows: Transitions) -> np.ndarray:  # (4, N, S + A); sizes too, which catch a product such as ω sin θ
        s = rows.observations - pair[0].observations.mean(0)
        step = np.c_[rows.next_observations - rows.observations, rows.actions]
        level = np.c_[s, rows.actions - pair[0].actions.mean(0)]
        return np.array([step, np.abs(step), level, np.abs(level)], np.float32)

    changes = [_unit(x) for x in signals(pair[1]) - signals(pair[0])]
    correlation = np.max([np.abs(effect.T @ cause) for effect in changes[:2] for cause in changes], 0)
    linked = correlation > max(_LINKED, _LINKED_ERRORS / len(pair[0]) ** 0.5)  # [effect, cause]

    reached = np.arange(len(linked)) >= S  # the actions
    for _ in range(S):
        reached |= linked[:, reached].any(1)
    return reached[:S] if reached[:S].any() else np.ones(S, bool)


def switches(data: Transitions, controlled: np.ndarray) -> np.ndarray:
    """Mark the other columns (S,) that seldom change, and on which the controlled steps depend: a load, or a fault."""
    rows, _ = _neighbours(data)
    step = rows.next_observations - rows.observations
    moves = _unit(np.c_[step[:, controlled], np.abs(step[:, controlled])])
    correlation = np.abs(_unit(rows.observations).T @ moves).max(1)
    chance = 1 / (~data.continues).sum() ** 0.5  # such a column is drawn about once an episode
    return ~controlled & ((step != 0).mean(0) < _SELDOM) & (correlation > max(_DEPENDS, _DEPENDS_ERRORS * chance))


def pace(data: Transitions) -> float:
    """Return about how many fresh decisions a step holds: 1 for jittery actions, down to 1/4 for smooth ones."""
    if not data.has_trajectories:
        return 1.0
    now, after = _neighbours(data)
    correlation = (_unit(now.actions) * _unit(after.actions)).sum(0).mean()
    return float(np.clip(_DECISION * (1 - correlation), _SLOWEST_PACE, 1))
