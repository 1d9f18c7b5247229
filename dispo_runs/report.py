"""Put what an agent did about a task into figures, words and pictures."""

import math
import os
import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dispo import DiSPO, PaperDiSPO
from dispo_runs import calibration, evaluation, plots
from dispo_system.console import install_hint
from dispo_system.files import atomic
from domains.batch import Episodes
from domains.task import Task
from features import PoorFitWarning, RewardFit

Labels = tuple[np.ndarray, np.ndarray]  # states (N, S), and their rewards (N,)
RATES = {
    "success_rate": "success",
    "within_2m_rate": "came within 2 m",
    "asked_way_rate": "the asked way",
    "upside_down_rate": "ends upside down",
}
_FRAMES = 200  # of a simulator's own drawing, at most


class Trial(NamedTuple):
    task: Task
    labels: Labels | None
    fit: RewardFit
    played: Episodes


def play(agent: PaperDiSPO, task: Task, w: np.ndarray, episodes: int) -> Episodes:
    return evaluation.run(task, partial(agent.act, w=w), episodes, agent.config.seed, task.name)


def learn_online(
    agent: PaperDiSPO, task: Task, labels: Labels | None, episodes: int
) -> tuple[RewardFit, dict[str, Any]]:
    """Return the w that interaction finds, and the figures of its learning. `labels` serve only to compare with."""
    rounds = list(evaluation.adapt_online(agent, task, seed=agent.config.seed))
    w = rounds[-1].w
    if w is None:
        raise ValueError("every reward met online was the same, so there is no task to infer")
    figures: dict[str, Any] = {"online_steps": [x.steps for x in rounds]}
    figures["online_returns"] = [x.mean_return for x in rounds]
    if labels is None or not evaluation.is_a_task(agent, labels[1]):
        return RewardFit(w, np.nan), figures
    states, rewards = labels
    offline = play(agent, task, agent.infer_task(states, rewards), episodes)
    figures["offline_return"] = evaluation.summary(task, offline)["return_mean"]
    error = np.mean((_seen(agent, states, w) - rewards) ** 2)
    return RewardFit(w, 1 - float(error / (rewards.var() or 1))), figures


def _seen(agent: PaperDiSPO, states: np.ndarray, w: np.ndarray) -> np.ndarray:
    return agent.phi(agent.as_states(states)).detach().cpu().numpy() @ w


def _by_chance(agent: PaperDiSPO, task: Task, episodes: int) -> Episodes | None:
    """Play random actions from the agent's own starts. The benchmarks have better things to compare with."""
    if task.stand_in or task.ogbench or task.maze or task.judged:
        return None
    seed = agent.config.seed
    return evaluation.run(task, evaluation.at_random(task, seed), episodes, seed)


def figures(agent: PaperDiSPO, task: Task, trials: list[Trial]) -> dict[str, Any]:
    """Return the entries of results.json, for one trial of the task or of each of its goals."""
    first = trials[0]
    results = evaluation.summary(first.task, evaluation.join([trial.played for trial in trials]))
    results["paper"] = task.paper
    r2 = np.mean([trial.fit.r2 for trial in trials])
    if np.isfinite(r2):
        results["r2"] = float(r2)
    episodes = len(first.played.rewards)
    still = evaluation.run(first.task, evaluation.stand_still(first.task), min(episodes, 5), agent.config.seed)
    results["stand_still_return"] = float(still.rewards.sum(1).mean())
    chance = _by_chance(agent, task, episodes)
    if chance is not None:
        results["random_return"] = float(chance.rewards.sum(1).mean())
    results["shaped"] = isinstance(agent, DiSPO) and any(x.labels and agent.shapes(x.labels[1]) for x in trials)
    if task.goals:
        results["goals"] = {x.task.name: evaluation.summary(x.task, x.played)["success_rate"] for x in trials}
    elif not results["shaped"]:  # the values of a shaped reward promise nothing of the real one
        results["calibration"] = calibration.measure(agent, task, first.fit.w, min(40, 2 * episodes))
    return results


def _gallery(agent: PaperDiSPO, task: Task) -> list[tuple[str, np.ndarray, Episodes]]:
    states = agent.states.cpu().numpy()
    shown = []
    for name, reward in task.gallery.items():
        if np.ptp(reward(states)) > 0:
            with warnings.catch_warnings(action="ignore", category=PoorFitWarning):
                w = agent.infer_task(states, reward(states))
            short = replace(task, name=name, reward=reward, steps=min(task.steps, 150))
            shown.append((name, reward(states), play(agent, short, w, 3)))
    return shown


def draw(
    agent: PaperDiSPO, task: Task, trials: list[Trial], results: dict[str, Any], folder: Path, video: bool
) -> None:
    """Leave the pictures in `folder`."""
    first, *rest = trials
    if "online_steps" in results:
        curve = plots.online_curve(results["online_steps"], results["online_returns"], results.get("offline_return"))
        plots.save(curve, folder / "online.png")
    if first.labels is not None:
        states, asked = first.labels
        others = [(x.task.name, x.labels[1], x.played) for x in rest if x.labels] + _gallery(agent, task)
        score = f"success {results['success_rate']:.0%}" if task.goals else f"return {results['return_mean']:.4g}"
        title = f"{task.name}: {score}. Data: {results['data']}"
        seen = _seen(agent, states, first.fit.w)
        values = results.get("calibration")
        chance = _by_chance(agent, task, len(first.played.rewards))
        r2 = first.fit.r2
        figure = plots.picture(title, task.maze, states, asked, seen, r2, first.played, values, others, chance)
        plots.save(figure, folder / "picture.png")
    if video:
        with atomic(folder / "video.gif") as path:
            _film(path, task, first.played, agent.config.seed)


def _film(path: Path, task: Task, played: Episodes, seed: int) -> None:
    """Have the simulator draw the first episode if it can, and otherwise draw what is known of the episodes."""
    if task.drawing is not None:
        os.environ.setdefault("SDL_VIDEODRIVER", "dummy")  # pygame needs no window for an image
        if sys.platform == "linux" and not os.environ.get("DISPLAY"):
            os.environ.setdefault("MUJOCO_GL", "egl")  # nor does MuJoCo, this way
        every = math.ceil(played.actions.shape[1] / _FRAMES)
        try:
            return plots.animate(path, evaluation.replay(task, played.actions[0], seed, every))
        except Exception as error:  # each renderer fails in its own way, for want of a package or of a screen
            cause = " ".join(str(error).split())
            if "pygame is not installed" in cause:
                cause = f"pygame is missing; run: {install_hint('video')}"
            warnings.warn(f"{task.name} cannot draw itself here, so the video shows its reward: {cause}", stacklevel=2)
    plots.video(path, task.maze, played)


def describe(results: dict[str, Any]) -> str:
    lines = {"return": "{return_mean:.1f} ± {return_std:.1f} over {episodes} episodes".format(**results)}
    lines |= {label: f"{results[key]:.0%}" for key, label in RATES.items() if results.get(key) is not None}
    lines |= {f"  {name}": f"{rate:.0%}" for name, rate in results.get("goals", {}).items()}
    if "random_return" in results:
        lines["random actions"] = f"{results['random_return']:.1f}"
    lines["standing still"] = f"{results['stand_still_return']:.1f}"
    if "offline_return" in results:
        lines["with the offline fit"] = f"{results['offline_return']:.1f}"
    elif "r2" in results:
        lines["reward fit"] = f"R² = {results['r2']:.3f}"
    if results.get("shaped"):
        lines["reward shaping"] = "the reward is sparse, so w and R² are of a shaped one; --set shaping=none stops that"
    if "calibration" in results:
        found = results["calibration"]
        lines["promised - realised"] = "{gap:+.1f}, where values have a spread of {spread:.1f}".format(**found)
        if found.get("improved"):
            lines["policy improvement"] = "is on, and a promise leaves it out, so the agent should beat its promise"
    if results["paper"]:
        lines["the paper"] = f"{results['paper']}, on its own data"
    return "\n".join([f"{results['task']}, data: {results['data']}", *(f"  {k:22}{v}" for k, v in lines.items())])
