"""Find a task's data: a given file, a benchmark's cache, a download, or else a stand-in. Then check that it fits."""

import os
import re
import socket
from http.client import HTTPException
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import domains
import transitions
from dispo_system.checkpoints import FORMAT
from dispo_system.files import atomic, check_writable
from domains import ogbench_tasks, random_actions, registered, spaces
from domains.task import D4RLFile, StandIn, Task
from transitions import Transitions

ADDRESSES = (
    "http://rail.eecs.berkeley.edu/datasets/offline_rl/{folder}/{name}",
    "https://huggingface.co/datasets/imone/D4RL/resolve/main/{name}",  # a third party's mirror; the hash vouches for it
)
OGBENCH_ADDRESS = "https://rail.eecs.berkeley.edu/datasets/ogbench/{name}"
STALL_SECONDS = 30.0
REPLAY_TOLERANCE = 0.02  # real D4RL rows replay to 1e-4 or better; another ant's are off by more than 1


class Source(NamedTuple):
    path: Path
    label: str  # what the console and results.json call this data


def find(task: Task | None, dataset: Path | None = None, download: bool = False) -> Source:
    """Only `download` ever touches the network."""
    if dataset is not None:
        return Source(dataset, f"file {dataset.resolve().name}")
    if task is None:
        raise ValueError("give --env NAME, --dataset PATH or --load DIR")
    if task.d4rl is not None:
        path = Path(os.environ.get("D4RL_DATASET_DIR") or "~/.d4rl/datasets").expanduser() / task.d4rl.name
        if download and not path.exists():
            fetch(task.d4rl, path)
        if path.exists():
            return Source(path, f"D4RL {path.name}")
    if task.ogbench is not None:
        path = Path("~/.ogbench/data").expanduser() / task.ogbench
        if download and not path.exists():
            _download([OGBENCH_ADDRESS.format(name=task.ogbench)], path, sha256=None)
        if path.exists():
            return Source(path, f"OGBench {path.name}")
        if task.stand_in is None:
            raise ValueError(f"{task.name} cannot be recorded here; give --download, or put its file at {path}")
    if download:
        raise ValueError(f"{task.name} has no data to download; give --dataset PATH, or leave --download out")
    if task.stand_in is None:
        print(f"No --dataset was given, so the data is a recording of random actions in {task.name}")
        return Source(recorded(random_actions.stand_in(task)), "random actions")
    return Source(recorded(task.stand_in), f"stand-in {task.stand_in.name}")


def recorded(stand_in: StandIn) -> Path:
    """Record a stand-in once. Two runs that race each write a whole file of their own, and one of them stays."""
    name = re.sub(r"[ '/:]+", "-", stand_in.name)
    path = Path(os.environ.get("DISPO_CACHE") or "~/.cache/dispo").expanduser() / f"{name}.npz"
    if not path.exists():
        check_writable(path.parent)
        columns: dict[str, Any] = stand_in.record()
        with atomic(path) as partial:
            np.savez(partial, **columns)
    return path


def fetch(file: D4RLFile, path: Path) -> None:
    urls = [address.format(folder=file.folder, name=file.name) for address in ADDRESSES]
    if file.sha256 is None:
        raise ValueError(f"{file.name} has no published checksum; fetch {urls[0]} by hand and put it at {path}")
    _download(urls, path, file.sha256)


def _download(urls: list[str], path: Path, sha256: str | None) -> None:
    """Keep the first whole file. OGBench publishes no hashes, so its archives are held to their own checksums."""
    failures = []
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(STALL_SECONDS)  # torch's downloader has no timeout of its own
    try:
        for url in urls:
            try:
                with atomic(path) as partial:
                    torch.hub.download_url_to_file(url, str(partial), hash_prefix=sha256)
                    if sha256 is None:
                        transitions.load(partial)
                return
            except (OSError, HTTPException) as error:
                failures.append(f"{url}: {error.__cause__ or error}")
            except (RuntimeError, ValueError):
                failures.append(f"{url}: cut short or altered, for its checksum is wrong")
    finally:
        socket.setdefaulttimeout(timeout)
    raise OSError(f"the download failed ({'; '.join(failures)}). Fetch the file by hand and put it at {path}")


def wrong_world(states: np.ndarray, action_dim: int, task: Task) -> str | None:
    """Say why these states cannot be the task's, if so."""
    with task.simulator() as env:
        S = np.prod(env.observation_space.shape or (), dtype=int)
        A = np.prod(env.action_space.shape or (), dtype=int)
    if (states.shape[1], action_dim) != (S, A):
        found = f"its states have {states.shape[1]} columns and its actions {action_dim}"
        return f"wrong width: {found}, but {task.name} has {S} and {A}"
    if task.maze is not None:
        free = task.maze.cells()
        share = np.mean([task.maze.cell(xy) not in free for xy in states[:, :2].tolist()])
        if share > 0.02:
            return f"it comes from another maze: {share:.0%} of its states are in or beyond the walls of {task.name}"
    return None


def wrong_spaces(states: np.ndarray, actions: np.ndarray, task: Task) -> str | None:
    """Do the same, and also hold the values of some states and actions against the simulator's spaces."""
    fault = wrong_world(states, actions.shape[1], task)
    with task.simulator() as env:
        fault = fault or spaces.misfit(states, actions, env, task.name)
    return fault


def misfit(data: Transitions, task: Task) -> str | None:
    """Say why this data cannot have come from the task's simulator, if so. Where it can, it replays some rows."""
    sample = data[np.linspace(0, len(data) - 1, min(len(data), 2000)).astype(int)]
    fault = wrong_spaces(sample.observations, sample.actions, task)
    if fault:
        return fault
    with task.simulator() as env:
        if (fault := spaces.rescaled(data, env, task.name)) or not hasattr(env, "restore"):
            return fault
        errors = []
        for i in range(0, len(sample), 1 + len(sample) // 50):
            env.restore(sample.observations[i])
            errors.append(np.abs(env.step(sample.actions[i])[0] - sample.next_observations[i]).max())
    if np.median(errors) > REPLAY_TOLERANCE:
        return f"it comes from another simulator: replayed in {task.name}, its steps are off by {np.median(errors):.2g}"
    return None


def task_of(run: dict[str, Any]) -> Task | None:
    """Return the task that a run folder's config.json describes."""
    spec = run.get("env_spec")
    sort_keys = run.get("format", 1) == 1  # those runs were trained on a Dict state's parts in sorted order
    if spec:
        return registered.task(spec["id"], spec["kwargs"], spec["steps"], sort_keys)
    if run["env"] and sort_keys and registered.exists(run["env"]):
        return registered.task(run["env"], sort_keys=True)
    if not run["env"]:
        return None
    if ":" in run["env"]:  # a file never gets a module imported
        return registered.task(run["env"])
    if ogbench_tasks.NAME.fullmatch(run["env"]):
        return ogbench_tasks.task(run["env"], stored=True)
    return domains.task(run["env"])


def _recorded_in(spec: dict[str, Any], data: Transitions) -> tuple[Task, dict[str, Any]]:
    """Return the simulator that a Minari dataset names, and its description, if the data fits it."""
    spec = registered.checked_spec(spec, data.observations)
    task = registered.task(spec["id"], spec["kwargs"], spec["steps"])
    fault = misfit(data, task)
    if fault:
        raise ValueError(f"the data does not fit {task.name} without wrappers: {fault}" if spec["wrappers"] else fault)
    return task, spec


def resolve(
    env: str | None, dataset: Path | list[Path] | None, download: bool = False
) -> tuple[Transitions, Task | None, dict]:
    """Return the data, the task whose simulator it fits, and a description of both from which `task_of` works."""
    task = domains.task(env) if env else None
    found = [find(task, path, download) for path in (dataset if isinstance(dataset, list) else [dataset])]
    where = ", ".join(str(source.path) for source in found)
    data = transitions.load([source.path for source in found])
    spec = data.env_spec  # a Minari dataset names its own simulator
    fault = None
    if task is not None and task.name != spec.get("id"):
        data = task.adapt(data)
        fault = misfit(data, task)

    if spec and (task is None or fault or task.name == spec["id"]):
        try:
            task, spec = _recorded_in(spec, data)
            data = task.adapt(data)
            print(f"{where} was recorded in {spec['id']}, so that is used" + (f" ({fault})" if fault else ""))
        except ValueError as error:
            if task is not None and (fault or not spec["wrappers"]):
                cause = f"{fault}. " if fault else ""
                raise ValueError(f"{where}: {cause}It was recorded in {spec['id']}; {error}") from error
            task = None
            print(f"Training without a simulator, since {error}")
    elif fault:
        raise ValueError(f"{where}: {fault}")
    origin = {
        "format": FORMAT,
        "env": task and task.name,
        "env_spec": spec if task and task.name == spec.get("id") else {},
        "data": found[0].label + (f" and {len(found) - 1} more" if found[1:] else ""),
        "data_hash": data.digest,
        "transitions": len(data),
    }
    return data, task, origin
