"""Give a trained agent one task: fit w, run the episodes, draw them, and put the figures into words."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import evaluation
import plots
import storage
from dispo import DiSPO
from domains.task import Task

RATES = {
    "success_rate": "success",
    "within_2m_rate": "within 2 m",
    "asked_way_rate": "the asked way",
    "upside_down_rate": "ends upside down",
}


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
    """Return the task's results, and leave its pictures in `folder`. `labels` are the rewards of `states`."""
    results: dict[str, Any] = {"paper": task.paper}

    def play(w: np.ndarray, label: str) -> evaluation.Episodes:
        return evaluation.run(task, partial(agent.act, w=w), episodes, agent.config.seed, label)

    w = None
    if labels is not None:
        w, results["r2"] = agent.fit_reward(states, labels)
    if online:
        if w is not None:  # only to compare with
            results["offline_return"] = evaluation.summary(task, play(w, "offline fit"))["return_mean"]
        steps, returns, fits = zip(*evaluation.adapt_online(agent, task, seed=agent.config.seed), strict=True)
        results |= {"online_steps": steps, "online_returns": returns}
        plots.save(plots.online_curve(steps, returns, results.get("offline_return")), folder / "online.png")
        w = fits[-1]
    if w is None:
        raise ValueError("every reward met online was the same, so there is no task to infer")

    played = play(w, "evaluating")
    still = evaluation.run(task, evaluation.stand_still(task), min(episodes, 5), agent.config.seed)
    results |= evaluation.summary(task, played) | {"stand_still_return": float(still.rewards.sum(1).mean())}
    if labels is not None:
        seen = agent.phi(agent.as_states(states)).cpu().numpy() @ w
        r2 = 1 - float(np.mean((seen - labels) ** 2) / labels.var()) if online else results["r2"]
        title = f"{task.name}: return {results['return_mean']:.0f}. Data: {data_name}"
        plots.save(plots.picture(title, task.maze, states, labels, seen, r2, played), folder / "picture.png")
    if video:
        with storage.atomic(folder / "video.gif") as path:
            plots.video(path, task.maze, played)
    return results


def describe(results: dict[str, Any]) -> str:
    lines = {"return": "{return_mean:.1f} ± {return_std:.1f} over {episodes} episodes".format(**results)}
    lines |= {label: f"{results[key]:.0%}" for key, label in RATES.items() if results.get(key) is not None}
    lines["standing still"] = f"{results['stand_still_return']:.1f}"
    if "offline_return" in results:
        lines["with the offline fit"] = f"{results['offline_return']:.1f}"
    elif "r2" in results:
        lines["reward fit"] = f"R² = {results['r2']:.3f}"
    if results["paper"]:
        lines["the paper"] = f"{results['paper']}, on its own data"
    return "\n".join([f"{results['task']}, data: {results['data']}", *(f"  {k:22}{v}" for k, v in lines.items())])
