"""The dataset type."""

import hashlib
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dispo_system.checks import Refusal

_ARRAYS = ("observations", "actions", "next_observations", "terminals", "rewards")


@dataclass(frozen=True, eq=False)
class Transitions:
    """N true transitions (s, a, s'), in the order they happened. Make one with `load` or `from_arrays`."""

    observations: np.ndarray  # (N, S) float32
    actions: np.ndarray  # (N, A) float32
    next_observations: np.ndarray  # (N, S) float32
    terminals: np.ndarray  # (N,) bool: the episode terminates in s'. After a truncation, life would have gone on.
    rewards: np.ndarray | None = None  # (N,), for inferring the file's own task. Training never reads them.
    env_spec: dict[str, Any] = field(default_factory=dict)  # what a Minari dataset says of its simulator
    discrete: bool = False  # the actions are labels, so nothing between two of them is an action
    dropped: dict[str, int] = field(default_factory=dict)  # how many rows of the file were left out, by cause
    notes: tuple[str, ...] = ()  # what its format meant by the rows, where the keys would suggest otherwise
    parts: tuple[str, ...] | None = None  # the names of a state's parts, in their order here, if the file had parts

    def __len__(self) -> int:
        return len(self.actions)

    def __getitem__(self, rows: np.ndarray | slice) -> "Transitions":
        return replace(self, **{name: x[rows] for name in _ARRAYS if (x := getattr(self, name)) is not None})

    def __str__(self) -> str:
        """Say what was understood of the data."""
        episodes, ends = (~self.continues).sum(), self.terminals.sum()
        text = f"{len(self):,} transitions in {episodes:,} episodes: {ends:,} terminations, "
        text += f"{episodes - ends:,} truncations, {sum(self.dropped.values()):,} rows dropped"
        if self.dropped:
            text += " (" + ", ".join(f"{count:,} {cause}" for cause, count in self.dropped.items()) + ")"
        return "; ".join([text, *self.notes]) + "; discrete actions" * self.discrete

    @cached_property
    def continues(self) -> np.ndarray:
        """(N,) bool: the next row starts where this one stops."""
        joined = (self.next_observations[:-1] == self.observations[1:]).all(1)
        return np.append(joined, False) & ~self.terminals

    @property
    def has_trajectories(self) -> bool:
        return bool(self.continues.mean() >= 0.5)

    @cached_property
    def digest(self) -> str:
        """A short hash of what training sees."""
        sha = hashlib.sha256()
        for column in (self.observations, self.actions, self.next_observations, self.terminals):
            sha.update(np.ascontiguousarray(column).data)
        return sha.hexdigest()[:12]


def joined(named: list[tuple[str, Transitions]]) -> Transitions:
    """Put datasets of one world end to end. Their names serve for a refusal."""
    parts = [part for _, part in named]
    if len(parts) == 1:
        return parts[0]
    widths = {(part.observations.shape[1], part.actions.shape[1]): name for name, part in named}
    if len(widths) != 1:
        found = ", and ".join(f"{name} has {S} and {A}" for (S, A), name in widths.items())
        raise Refusal(f"to be joined, datasets need states and actions of one width: {found or 'none was given'}")
    orders = {part.parts: name for name, part in named if part.parts}
    if len({frozenset(order) for order in orders}) < len(orders):
        raise Refusal(f"{' and '.join(orders.values())} have a state's parts in different orders; save them alike")
    specs = [part.env_spec for part in parts if part.env_spec]
    if any((spec["id"], spec["kwargs"]) != (specs[0]["id"], specs[0]["kwargs"]) for spec in specs):
        warnings.warn(f"these datasets name different simulators; the first, {specs[0]['id']}, is kept", stacklevel=2)

    rewards = [np.full(len(part), np.nan, np.float32) if part.rewards is None else part.rewards for part in parts]
    return Transitions(
        **{name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS[:4]},
        rewards=np.concatenate(rewards) if any(part.rewards is not None for part in parts) else None,
        env_spec=specs[0] if specs else {},
        discrete=all(part.discrete for part in parts),
        dropped=dict(sum((Counter(part.dropped) for part in parts), Counter())),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        parts=next(iter(orders), None),
    )
