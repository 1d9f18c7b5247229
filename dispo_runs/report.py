"""Let an agent act on a task, and put what it did into figures, words and pictures."""

import math
import os
import sys
import traceback
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dispo import PaperDiSPO
from dispo_runs import evaluation, plots, run_folder
from dispo_runs.labels import Aim
from domains.batch import Episodes, seeded_globals
from domains.extras import install_hint
from domains.task import Task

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
    "promised - realised": "{calibration[gap]:+.1f}, in discounted returns whose spread is ± {calibration[spread]:.1f}",
    "the paper": "{paper}, on its own data",
}
_STILL_EPISODES = 5  # standing still varies little
_PROMISES = 40  # starts that values are checked from: enough dots to see a line
_FRAMES = 200  # of a simulator's own drawing, at most


def write(folder: Path, run: run_folder.Run, agent: PaperDiSPO, task: Task, aims: list[Aim], video: bool) -> None:
    """Share the run's episodes among the task's goals. Print their figures, and leave them in `folder`."""
    seed = agent.config.seed
    episodes = math.ceil(run["episodes"] / len(aims))
    trials = {x.task.name: evaluation.run(x.task, agent.follow(x.w), episodes, seed, x.task.name) for x in aims}
    aim = aims[0]  # the one that is drawn
    played = trials[aim.task.name]
    results = run | evaluation.summary(aim.task, Episodes.join(list(trials.values())))
    r2 = float(np.mean([x.r2 for x in aims]))
    results |= {"paper": task.paper, "r2": r2 if math.isfinite(r2) else None}
    still = evaluation.run(aim.task, evaluation.stand_still(aim.task), min(episodes, _STILL_EPISODES), seed)
    results["stand_still_return"] = float(still.rewards.sum(1).mean())
    chance = None
    if not (task.stand_in or task.published):  # the benchmarks have better things to compare with
        chance = evaluation.run(task, evaluation.at_random(task, seed), episodes, seed, "random actions")
        results["random_return"] = float(chance.rewards.sum(1).mean())
    if task.goals:
        results["goals"] = {name: evaluation.summary(aim.task, x)["success_rate"] for name, x in trials.items()}
    else:
        results["calibration"] = evaluation.calibration(agent, task, aim.w, min(_PROMISES, 2 * episodes))
    run_folder.write_json(folder / run_folder.RESULTS, results)
    print(describe(results))

    if aim.labels is not None:
        score = f"success {results['success_rate']:.0%}" if task.goals else f"return {results['return_mean']:.4g}"
        title = f"{task.name}: {score}. Data: {results['data']}"
        seen = agent.fitted_reward(aim.labels[0], aim.w)
        figure = plots.picture(title, aim, seen, played, chance, results.get("calibration"))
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
