"""What is settled before any training: the device, the settings, and whether the task can be inferred at all."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import transitions
from dispo import Config, DiSPO, PaperDiSPO
from dispo_legacy import runs
from dispo_runs import evaluation
from dispo_runs.report import Labels
from domains.task import Task
from settings import PRESETS
from transitions import Transitions


def _try(device: str) -> None:
    """Make a whole update and an action with each preset, in miniature. A device may lack any one operator."""
    walk = np.random.default_rng(0).normal(size=(41, 2)).cumsum(0)
    data = transitions.from_arrays(walk[:-1], np.diff(walk, axis=0), walk[1:])
    for preset in PRESETS.values():
        small = replace(preset, width=8, batch=4, steps=1, backup_steps=2, plan_steps=2, action_steps=1)
        agent = DiSPO(data, small).to(device)
        list(agent.train_steps(data))
        with torch.random.fork_rng(devices=[]):
            agent.act(walk[0], np.ones(len(agent.space.basis)))


def pick_device(name: str) -> str:
    """Return a device on which DiSPO works. "auto" takes a GPU only if it does."""
    if name == "auto":
        gpus = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
        for gpu in [gpu for gpu, present in gpus.items() if present]:
            try:
                return pick_device(gpu)
            except ValueError as error:
                print(f"Falling back to the CPU, since {gpu} failed a trial: {error.__cause__!r:.150}")
        return "cpu"
    if name != "cpu":
        try:
            _try(name)
        except Exception as error:  # each backend fails in its own way
            raise ValueError(f"--device {name} is not available here; try --device cpu") from error
    return name


def describe_run(
    out: Path | None, name: str, task: Task | None, data: Transitions, run: dict[str, Any], changes: dict[str, Any]
) -> tuple[Transitions, dict[str, Any]]:
    """Add the settings to `run`: its preset's, then the task's own, then `changes`. Say what the data holds."""
    own: Any = {}
    if task is not None:
        own = {"cpu": task.settings, "paper": task.paper_settings}.get(run["preset"], {})
    config = replace(PRESETS[run["preset"]], **{**own, **changes})
    run = run | {"settings": asdict(config if data.has_trajectories else config.one_step())}
    data, run = runs.begun(out, name, task, data, run, changes) or (data, run)
    print(f"Data: {run['data']}, {data}")
    if not data.has_trajectories:
        print("The rows form no trajectories, so training uses the one-step backup, which is slower and sees less far")
    return data, run


def make_agent(data: Transitions, run: dict[str, Any]) -> Any:
    config = Config(**run["settings"])
    if run["preset"] != "plain":
        return DiSPO(data, config)
    agent = PaperDiSPO(data, config)
    unread = [f"{name}={value}" for name, value in asdict(config).items() if getattr(agent.config, name) != value]
    if unread:
        raise ValueError(f"--preset plain has no departure from the paper, so it takes no {', '.join(unread)}")
    return agent


def labels(agent: DiSPO, task: Task | None, stored: Labels | None) -> Labels | None:
    """Return the states and the rewards to infer a task from: by its reward function, or else the dataset's own."""
    states = agent.states.cpu().numpy()
    return (states, task.reward(states)) if task and task.reward else stored


def obstacle(agent: DiSPO, task: Task, stored: Labels | None, online: bool) -> str | None:
    """Say why the agent cannot be evaluated, if so. The features are fixed, so this is known before training."""
    if online:
        return None
    for goal in task.goals or [task]:
        found = labels(agent, goal, stored)
        if found is None:
            return "the data has no rewards to infer a task from; give --reward or --online"
        if not evaluation.is_a_task(agent, found[1]):
            return f"the reward of {goal.name} is constant ({found[1][0]:g}) over the data; give --reward or --online"
        agent.fit_reward(*found)  # a poor fit is warned of now
    return None
