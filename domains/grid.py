"""A gridworld, and the classical answers that DiSPO is held against. Nothing here knows about outcomes.

Axes: S free cells, A actions, R rewards. The dynamics are a table P[s, a, s'] of probabilities.
"""

import codecs
from itertools import pairwise
from pathlib import Path

import numpy as np

from dispo_system.checks import Refusal

MOVES = np.array([(0, 0), (0, -1), (0, 1), (-1, 0), (1, 0)])  # (x, y): stay, up, down, left, right
STAY = 0
DEFAULT_MAP = "....\n.#.#\n...G"
MAX_CELLS = 200

Step = tuple[int, int, int]  # (s, a, s')


class Grid:
    """Made from text: '.' is free, '#' a wall and 'G' the goal. A move into a wall or off the edge stays put."""

    def __init__(self, text: str = DEFAULT_MAP) -> None:
        lines = [(number, line.strip()) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
        for number, line in lines:
            unknown = [mark for mark in line if mark not in ".#G"]
            if unknown:
                raise Refusal(f"line {number}: unknown character {unknown[0]!r}; use '.', '#' and 'G'")
            if len(line) != len(lines[0][1]):
                raise Refusal(f"line {number}: {len(line)} cells, but line {lines[0][0]} has {len(lines[0][1])}")
        marks = {(x, y): mark for y, (_, line) in enumerate(lines) for x, mark in enumerate(line) if mark != "#"}
        if not marks:
            raise Refusal("the map has no free cell")
        if len(marks) > MAX_CELLS:
            raise Refusal(f"the grid is too large: {len(marks)} free cells, and exact tables suit a room of 5 by 4")
        self.shape = (len(lines), len(lines[0][1]))
        self.index = {xy: s for s, xy in enumerate(marks)}
        self.xy = np.array(list(marks))  # (S, 2)
        goals = [self.index[xy] for xy, mark in marks.items() if mark == "G"]
        if len(goals) > 1:
            raise Refusal(f"the map has {len(goals)} goals; mark at most one 'G'")
        self.goal = goals[0] if goals else len(marks) - 1
        self.next = np.array([[self.index.get(tuple(xy + m), s) for m in MOVES] for s, xy in enumerate(self.xy)])
        self.P = np.eye(len(marks))[self.next]  # (S, A, S)

    def __len__(self) -> int:
        return len(self.xy)

    @classmethod
    def read(cls, path: Path) -> "Grid":
        try:
            raw = path.expanduser().read_bytes()
            wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as Windows' shell writes
            return cls(raw.decode("utf-16" if wide else "utf-8-sig", errors="replace"))
        except (OSError, Refusal) as error:
            raise Refusal(f"{path}: {error}") from error

    def transitions(self) -> list[Step]:
        """Return every (s, a, s') once: the data of a behaviour that picks its actions at random."""
        return [(s, a, int(s_next)) for (s, a), s_next in np.ndenumerate(self.next)]

    def walk(self, cells: list[int]) -> list[Step]:
        """Return the transitions along neighbouring cells, and then one of staying at the last."""
        return [(s, self.next[s].tolist().index(to), to) for s, to in pairwise([*cells, cells[-1]])]

    def longest_way(self) -> list[int]:
        """Return a shortest path between two cells that are as far apart as any."""
        paths = []
        for start in range(len(self)):
            queue = [[start]]
            seen = {start}
            for path in queue:
                new = sorted(set(self.next[path[-1]].tolist()) - seen)
                seen.update(new)
                queue.extend([*path, s] for s in new)
            paths.append(queue[-1])
        return max(paths, key=len)

    def rewards(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw rewards (S, R) that are in turn dense, sparse, negative and full of ties."""
        S = len(self)
        kinds = [
            lambda: rng.normal(size=S),
            lambda: np.eye(S)[rng.integers(S)],
            lambda: -rng.random(S),
            lambda: rng.integers(2, size=S),
        ]
        return np.array([kinds[i % 4]() for i in range(count)], float).T


def value_iteration(
    P: np.ndarray, r: np.ndarray, gamma: float, horizon: int, data: list[Step] | None = None
) -> np.ndarray:
    """Return Q*[h, s, a, reward] with h steps after this one. Given `data`, other actions are barred."""
    allowed = np.full(P.shape[:2], data is None)
    for s, a, _ in data or []:
        allowed[s, a] = True
    allowed[~allowed.any(1), STAY] = True  # a cell that the data never visits; no allowed action leads there
    Q = []
    V = np.zeros_like(r)
    for _ in range(horizon):
        Q.append(np.where(allowed[..., None], r[:, None] + gamma * P @ V, -np.inf))
        V = Q[-1].max(1)
    return np.array(Q)


def follow(P: np.ndarray, r: np.ndarray, gamma: float, actions: np.ndarray) -> np.ndarray:
    """Return the value (S, R) earned in the world by taking actions[h, s, reward] with h steps to go after it."""
    V = np.zeros_like(r)
    for a in actions:
        V = r + gamma * np.einsum("srt,tr->sr", P[np.arange(len(P))[:, None], a], V)
    return V


def evaluate(P: np.ndarray, r: np.ndarray, gamma: float, policy: np.ndarray) -> np.ndarray:
    """Return the infinite-horizon value (S,) of the policy π[s, a], by solving V = r + γ P_π V."""
    return np.linalg.solve(np.eye(len(P)) - gamma * np.einsum("sa,sat->st", policy, P), r)
