"""The states and rewards that a task is inferred from."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dispo import PaperDiSPO
from dispo_system.checkpoints import atomic
from dispo_system.checks import Refusal
from domains.task import Reward, Task
from transitions import Transitions

Labels = tuple[np.ndarray, np.ndarray]  # states (N, S), and their rewards (N,)
FILE = "labels.npz"
_SAMPLE = 10_000  # as many as an agent keeps
_LEVELS = 20  # that the reward's range is cut into
_LEAST = 10  # rows of each level: enough to place a rare reward, and too few to bend the fit of a common one
_CHUNK = 100_000  # states that a reward function is given at once, since it may be a network


class Aim(NamedTuple):
    task: Task | None  # None: there is no simulator
    labels: Labels | None
    w: np.ndarray
    r2: float = np.nan


def _first_and_rare(rewards: np.ndarray, count: int, ends: np.ndarray | bool = False) -> np.ndarray:
    """Pick the first `count` rows, and a few of every kind that they lack: by the reward's level, and by `ends`."""
    edges = np.linspace(rewards.min(), rewards.max(), _LEVELS + 1)[1:-1]
    kinds = 2 * np.digitize(rewards, edges) + ends
    rare = [np.flatnonzero(kinds == kind)[:_LEAST] for kind in np.unique(kinds)]
    return np.union1d(np.arange(len(rewards))[:count], np.concatenate(rare))


def of_data(data: Transitions) -> Labels | None:
    """Draw states with the dataset's own rewards."""
    if data.rewards is None or not np.isfinite(data.rewards).any():
        return None
    rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(data.rewards)))
    rows = rows[_first_and_rare(data.rewards[rows], _SAMPLE, data.terminals[rows])]
    return data.next_observations[rows], data.rewards[rows]


def of_reward(reward: Reward, agent: PaperDiSPO, data: Transitions | None) -> Labels:
    """Label the agent's states, and rare ones of the data."""
    states = agent.states.cpu().numpy()
    if data is not None:
        states = np.concatenate([states, np.random.default_rng(0).permutation(data.next_observations)])
    rewards = np.concatenate([reward(states[i : i + _CHUNK]) for i in range(0, len(states), _CHUNK)])
    rows = _first_and_rare(rewards, len(agent.states))
    return states[rows], rewards[rows]


def infer(agent: PaperDiSPO, labelled: list[tuple[Task | None, Labels | None]]) -> list[Aim]:
    """Fit each goal's w. A goal that no state earns gets w = 0, under which any outcome will do, unless all are so."""
    aims = {}
    causes = []
    for i, (goal, labels) in enumerate(labelled):
        if labels is None:
            raise Refusal("the data has no rewards to infer a task from")
        try:
            aims[i] = Aim(goal, labels, *agent.fit_reward(*labels))
        except Refusal as error:
            causes.append(f"for {goal.name}, {error}" if goal else str(error))
    if not aims:
        raise Refusal(causes[0])
    for cause in causes:
        warnings.warn(f"{cause}; it is played with no aim, and counts as it scores", stacklevel=1)
    zero = np.zeros_like(next(iter(aims.values())).w)
    return [aims.get(i) or Aim(goal, labels, zero) for i, (goal, labels) in enumerate(labelled)]


def own_return(data: Transitions) -> dict[str, float]:
    """Return what the data's episodes earned on average, if it says."""
    if data.rewards is None or not data.has_trajectories or not np.isfinite(data.rewards).all():
        return {}
    lengths = np.diff(np.flatnonzero(~data.continues), prepend=-1)
    # In a finite world an episode may begin just where a time limit stopped the last, and the two then look like one.
    length = float(lengths.mean() if data.terminals.any() else np.median(lengths))
    return {"data_return": length * float(data.rewards.mean(dtype=float)), "data_length": length}


def write(folder: Path, labels: Labels) -> None:
    with atomic(folder / FILE) as partial:
        np.savez(partial, states=labels[0], rewards=labels[1])


def read(folder: Path) -> Labels | None:
    try:
        with (folder / FILE).open("rb") as file, np.load(file) as arrays:
            return arrays["states"], arrays["rewards"]
    except FileNotFoundError:
        return None
    except Exception:  # an archive can be damaged in a dozen ways, and the model does not need it
        warnings.warn(f"{folder / FILE} is damaged; the run's own command writes it again", stacklevel=1)
        return None
