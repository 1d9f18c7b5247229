"""Put what an agent did about a task into figures, words and pictures."""

import math
import os
import sys
import traceback
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dispo import PaperDiSPO
from dispo_runs import evaluation, plots, run_folder
from dispo_runs.labels import Aim
from dispo_system.checks import Refusal
from domains.batch import Episodes, seeded_globals
from domains.extras import install_hint
from domains.task import Task
from features import PoorFitWarning

_LINES = {  # each is printed if the results have its figures
    "return": "{return_mean:.1f} ± {return_std:.1f} over {episodes} episodes",
    "episode length": "{length_mean:.1f} steps; {terminated_rate:.0%} terminated before the time limit",
    "success": "{success_rate:.0%}",
    "came within 2 m": "{within_2m_rate:.0%}",
    "the asked way": "{asked_way_rate:.0%}",
    "ends upside down": "{upside_down_rate:.0%}",
    "random actions": "{random_return:.1f}",
    "standing still": "{stand_still_return:.1f}",
    "reward fit": "R² = {r2:.3f}",
    "promised - realised": "{calibration[gap]:+.1f}, where values have a spread of {calibration[spread]:.1f}",
    "the paper": "{paper}, on its own data",
}
_STILL_EPISODES = 5  # standing still varies little
_PROMISES = 40  # starts that values are checked from: enough dots to see a line
_GALLERY_EPISODES, _GALLERY_STEPS = 3, 150  # enough to cross the small maze
_FRAMES = 200  # of a simulator's own drawing, at most


def play(agent: PaperDiSPO, task: Task, w: np.ndarray, episodes: int) -> Episodes:
    return evaluation.run(task, partial(agent.act, w=w), episodes, agent.config.seed, task.name)


def write(
    folder: Path, run: dict[str, Any], agent: PaperDiSPO, task: Task, trials: list[tuple[Aim, Episodes]], video: bool
) -> None:
    """Print the figures of a task or of its goals, and leave them in `folder` with their picture."""
    seed = agent.config.seed
    aim, played = trials[0]
    episodes = len(played.rewards)
    results = run | evaluation.summary(aim.task, Episodes.join([x for _, x in trials]))
    r2 = float(np.mean([x.r2 for x, _ in trials]))
    results |= {"paper": task.paper, "r2": r2 if math.isfinite(r2) else None}
    still = evaluation.run(aim.task, evaluation.stand_still(aim.task), min(episodes, _STILL_EPISODES), seed)
    results["stand_still_return"] = float(still.rewards.sum(1).mean())
    chance = None
    if not (task.stand_in or task.ogbench):  # the benchmarks have better things to compare with
        chance = evaluation.run(task, evaluation.at_random(task, seed), episodes, seed, "random actions")
        results["random_return"] = float(chance.rewards.sum(1).mean())
    if task.goals:
        results["goals"] = {x.task.name: evaluation.summary(x.task, y)["success_rate"] for x, y in trials}
    else:
        results["calibration"] = evaluation.calibration(agent, task, aim.w, min(_PROMISES, 2 * episodes))
    run_folder.write_json(folder / run_folder.RESULTS, results)
    print(describe(results))

    if aim.labels is not None:
        others = [(x.task.name, x.labels, y) for x, y in trials[1:] if x.labels] + _gallery(agent, task)
        score = f"success {results['success_rate']:.0%}" if task.goals else f"return {results['return_mean']:.4g}"
        title = f"{task.name}: {score}. Data: {results['data']}"
        seen = evaluation.fitted_reward(agent, aim.labels[0], aim.w)
        figure = plots.picture(title, aim, seen, played, chance, results.get("calibration"), others)
        plots.save(figure, folder / "picture.png")
    if video:
        plots.animate(folder / "video.gif", _own_frames(task, played, seed) or plots.frames(task.maze, played))


def describe(results: dict[str, Any]) -> str:
    known = {key: value for key, value in results.items() if value is not None}
    lines = [f"{results['task']}, data: {results['data']}"]
    for label, line in _LINES.items():
        with suppress(KeyError):
            lines.append(f"  {label:22}{line.format_map(known)}")
    return "\n".join(lines + [f"  {name:22}{rate:.0%}" for name, rate in results.get("goals", {}).items()])


def _gallery(agent: PaperDiSPO, task: Task) -> list[plots.Shown]:
    states = agent.states.cpu().numpy()
    shown = []
    for name, reward in task.gallery.items():
        with suppress(Refusal), warnings.catch_warnings(action="ignore", category=PoorFitWarning):
            w = agent.infer_task(states, reward(states))
            short = replace(task, name=name, reward=reward, steps=min(task.steps, _GALLERY_STEPS))
            shown.append((name, (states, reward(states)), play(agent, short, w, _GALLERY_EPISODES)))
    return shown


def _own_frames(task: Task, played: Episodes, seed: int) -> list[np.ndarray]:
    """Take the first episode's actions again, and have the simulator draw them, if it can."""
    if task.drawing is None:
        return []
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")  # pygame needs no window for an image
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        os.environ.setdefault("MUJOCO_GL", "egl")  # nor does MuJoCo, this way
    steps = played.lengths[0]
    try:
        with seeded_globals(seed), task.drawing() as env:
            evaluation.start(env, seed, 0)
            images = [np.array(env.render())]
            for actions in np.array_split(played.actions[0, :steps], min(steps, _FRAMES)):
                for action in actions:
                    env.step(action)
                images.append(np.array(env.render()))
        return images
    except Exception as error:  # each renderer fails in its own way, for want of a package or of a screen
        if task.own:
            traceback.print_exc()
        cause = f"run {install_hint('video')}" if "pygame" in str(error) else " ".join(str(error).split())
        warnings.warn(f"{task.name} cannot draw itself here, so the video shows its return: {cause}", stacklevel=2)
        return []
