"""The first release's name for dispo_runs.report, whose steps were then one function."""

from pathlib import Path
from typing import Any

import numpy as np

from dispo import DiSPO
from dispo_runs.report import RATES, Trial, describe, draw, figures, learn_online, play
from domains.task import Task

__all__ = ["RATES", "describe", "evaluate"]


def evaluate(
    agent: DiSPO,
    task: Task,
    states: np.ndarray,
    labels: np.ndarray | None,
    folder: Path,
    episodes: int,
    online: bool,
    video: bool,
    data_name: str,
) -> dict[str, Any]:
    labelled = None if labels is None else (states, labels)
    if online:
        fit, results = learn_online(agent, task, labelled, episodes)
    elif labelled is not None:
        fit, results = agent.fit_reward(*labelled), {}
    else:
        raise ValueError("there are no rewards to infer a task from")
    trials = [Trial(task, labelled, fit, play(agent, task, fit.w, episodes))]
    results |= figures(agent, task, trials)
    draw(agent, task, trials, results | {"data": data_name}, folder, video)
    return results
