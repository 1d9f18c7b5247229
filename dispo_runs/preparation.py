"""What is settled before any training: the device, the settings, and whether the task can be inferred at all."""

import re
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from textwrap import shorten
from typing import Any

import numpy as np
import torch

import transitions
from dispo import Config, PaperDiSPO
from dispo_legacy import runs
from dispo_runs import evaluation
from dispo_runs.report import Labels
from dispo_system.devices import seeded
from domains.task import Task
from features import RewardFit
from settings import PRESETS, agent_class
from transitions import Transitions


def _try(device: str) -> None:
    """Make a whole update and an action with each preset, in miniature. A device may lack any one operator."""
    torch.ones(1, device=device).item()  # a device that is absent fails at once
    walk = np.random.default_rng(0).normal(size=(41, 2)).cumsum(0)
    data = transitions.from_arrays(walk[:-1], np.diff(walk, axis=0), walk[1:])
    for name, preset in PRESETS.items():
        # The U-Net normalises in 8 groups, and each needs several units.
        small = replace(preset, width=32, batch=4, steps=1, backup_steps=2, plan_steps=2, action_steps=1)
        agent = make_agent(data, {"preset": name, "settings": asdict(small)}).to(device)
        list(agent.train_steps(data))
        with seeded(0, torch.device(device)), warnings.catch_warnings(action="ignore"):  # a poor fit is no matter
            action = agent.act(walk[0], agent.infer_task(walk, walk[:, 0]))
        if not np.isfinite(action).all():
            raise FloatingPointError("it computed NaN")


def _fault(device: str) -> str | None:
    """Say in a line why the device fails its trial, if it does."""
    try:
        _try(device)
    except Exception as error:  # each backend fails in its own way
        first_sentence = re.split(r"\n|\. ", str(error).strip())[0]
        return shorten(first_sentence, 150) or type(error).__name__
    return None


def pick_device(name: str) -> str:
    """Return a device on which DiSPO works. "auto" takes CUDA if it does, and else the CPU.

    It never takes MPS, where nets this small may well be slower.
    """
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return "cpu"
    device = "cuda" if name == "auto" else name
    fault = _fault(device)
    if fault is None:
        return device
    if name != "auto":
        raise ValueError(f"--device {name} is not available here ({fault}); try --device cpu")
    print(f"Falling back to the CPU, since cuda failed a trial: {fault}")
    return "cpu"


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


def make_agent(data: Transitions, run: dict[str, Any]) -> PaperDiSPO:
    config = Config(**run["settings"])
    agent = agent_class(run["preset"])(data, config)
    unread = [f"{name}={value}" for name, value in asdict(config).items() if getattr(agent.config, name) != value]
    if unread and run["preset"] == "plain":
        raise ValueError(f"--preset plain has no departure from the paper, so it takes no {', '.join(unread)}")
    return agent


def labels(agent: PaperDiSPO, task: Task | None, stored: Labels | None) -> Labels | None:
    """Return the states and the rewards to infer a task from: by its reward function, or else the dataset's own."""
    states = agent.states.cpu().numpy()
    return (states, task.reward(states)) if task and task.reward else stored


def obstacle(agent: PaperDiSPO, task: Task, stored: Labels | None, online: bool) -> str | None:
    """Say why the agent cannot be evaluated, if so. The features are fixed, so this is known before training."""
    if online:
        return None
    goals = task.goals or [task]
    constant = []
    for goal in goals:
        found = labels(agent, goal, stored)
        if found is None:
            return "the data has no rewards to infer a task from; give --reward or --online"
        if evaluation.is_a_task(agent, found[1]):
            agent.fit_reward(*found)  # a poor fit is warned of now
        else:
            constant.append(f"the reward of {goal.name} is constant ({found[1][0]:g}) over the data")
    if len(constant) == len(goals):
        return f"{constant[0]}; give --reward or --online"
    for cause in constant:
        warnings.warn(f"{cause}, so it is played with no aim, and counts as it scores", stacklevel=1)
    return None


def fit_goal(agent: PaperDiSPO, states: np.ndarray, rewards: np.ndarray) -> RewardFit:
    """Fit a reward. One that no state earns gets w = 0, under which any outcome will do, and has no R²."""
    if evaluation.is_a_task(agent, rewards):
        return agent.fit_reward(states, rewards)
    return RewardFit(np.zeros(agent.phi(agent.states[:1]).shape[1]), np.nan)
