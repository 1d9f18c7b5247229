"""Find a task's data: a given file, a benchmark's cache, a download, or else a stand-in. Then check that it fits."""

import os
import re
import socket
import tempfile
import zipfile
from http.client import HTTPException
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import domains
import transitions
from dispo_system.checkpoints import FORMAT, atomic
from dispo_system.checks import Refusal
from domains import ogbench_tasks, random_actions, registered, spaces
from domains.task import Published, StandIn, Task
from transitions import Transitions

ADDRESSES = {
    "D4RL": [
        "http://rail.eecs.berkeley.edu/datasets/offline_rl/{folder}/{name}",
        "https://huggingface.co/datasets/imone/D4RL/resolve/main/{name}",  # a third party's; the hash vouches for it
    ],
    "OGBench": ["https://rail.eecs.berkeley.edu/datasets/ogbench/{name}"],
}
STALL_SECONDS = 30.0
REPLAY_TOLERANCE = 0.02  # real D4RL rows replay to 1e-4 or better; another ant's are off by more than 1
_IN_WALLS = 0.02  # the share of states that may be, for an ant now and then climbs one


class Source(NamedTuple):
    path: Path
    label: str  # what the console and results.json call this data


def find(task: Task | None, dataset: Path | None = None, download: bool = False) -> Source:
    """Only `download` ever touches the network."""
    if dataset is not None:
        return Source(dataset, f"file {dataset.resolve().name}")
    if task is None:
        raise Refusal("give --env NAME, --dataset PATH or --load DIR")
    if file := task.published:
        if file.maker == "OGBench":
            ogbench_tasks.check_published(task.name)
        folders = {"D4RL": os.environ.get("D4RL_DATASET_DIR") or "~/.d4rl/datasets", "OGBench": "~/.ogbench/data"}
        path = Path(folders[file.maker], file.name).expanduser()
        if download and not path.exists():
            _download(file, path)
        if path.exists():
            return Source(path, f"{file.maker} {path.name}")
        if task.stand_in is None:
            raise Refusal(f"{task.name} cannot be recorded here; give --download, or put its file at {path}")
    if download:
        raise Refusal(f"{task.name} has no data to download; give --dataset PATH, or leave --download out")
    if task.stand_in is None:
        print(f"No --dataset was given, so the data is a recording of random actions in {task.name}")
        return Source(recorded(random_actions.stand_in(task)), "random actions")
    return Source(recorded(task.stand_in), f"stand-in {task.stand_in.name}")


def check_writable(folder: Path) -> None:
    """Fail now, and not after the work, if `folder` cannot be made or written to."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise Refusal(f"{folder}: cannot write there ({error.strerror})") from error


def _is_whole(archive: Path) -> bool:
    try:
        with zipfile.ZipFile(archive) as file:
            return file.testzip() is None
    except (OSError, EOFError, zipfile.BadZipFile):
        return False


def _cached(name: str) -> Path:
    name = re.sub(r"[ '/:]+", "-", name)
    return Path(os.environ.get("DISPO_CACHE") or "~/.cache/dispo").expanduser() / f"{name}.npz"


def recorded(stand_in: StandIn) -> Path:
    """Record unless the cache has it whole. Two runs that race each write a file of their own, and one stays."""
    path = _cached(stand_in.name)
    if not _is_whole(path):
        check_writable(path.parent)
        columns: dict[str, Any] = stand_in.record()
        with atomic(path) as partial:
            np.savez(partial, **columns)
    return path


def cached_recording(task: Task, digest: str) -> Transitions | None:
    """Find in the cache the recording of this task that a stored run was trained on, whatever it was named then."""
    pattern = _cached(f"*{task.name}*")
    recordings = (task.adapt(transitions.load(x)) for x in pattern.parent.glob(pattern.name) if _is_whole(x))
    return next((data for data in recordings if data.digest == digest), None)


def _download(file: Published, path: Path) -> None:
    """Keep the first whole file. OGBench publishes no hashes, so its archives are held to their own checksums."""
    urls = [address.format(folder=file.folder, name=file.name) for address in ADDRESSES[file.maker]]
    if file.maker == "D4RL" and file.sha256 is None:
        raise Refusal(f"{file.name} has no published checksum; fetch {urls[0]} by hand and put it at {path}")
    failures = []
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(STALL_SECONDS)  # torch's downloader has no timeout of its own
    try:
        for url in urls:
            try:
                with atomic(path) as partial:
                    torch.hub.download_url_to_file(url, str(partial), hash_prefix=file.sha256)
                    if file.sha256 is None and not _is_whole(partial):
                        raise Refusal("the archive is cut short or altered")
                return
            except (Refusal, HTTPException, RuntimeError) as error:  # the last is torch's, for a wrong hash
                failures.append(f"{url}: {error.__cause__ or error}")
    finally:
        socket.setdefaulttimeout(timeout)
    raise Refusal(f"the download failed ({'; '.join(failures)}). Fetch the file by hand and put it at {path}")


def wrong_spaces(states: np.ndarray, actions: np.ndarray, task: Task) -> str | None:
    """Say why these states and actions cannot be the task's, if so."""
    with task.simulator() as env:
        S = np.prod(env.observation_space.shape or (), dtype=int)
        A = np.prod(env.action_space.shape or (), dtype=int)
        if (states.shape[1], actions.shape[1]) != (S, A):
            found = f"its states have {states.shape[1]} columns and its actions {actions.shape[1]}"
            return f"wrong width: {found}, but {task.name} has {S} and {A}"
        if task.maze is not None:
            free = task.maze.cells()
            share = np.mean([task.maze.cell(xy) not in free for xy in states[:, :2].tolist()])
            if share > _IN_WALLS:
                return f"it comes from another maze: {share:.0%} of its states are in the walls of {task.name}"
        fault = spaces.misfit(states, actions, env, task.name)
    return fault


def misfit(data: Transitions, task: Task) -> str | None:
    """Say why this data cannot have come from the task's simulator, if so. Where it can, it replays some rows."""
    sample = data[np.linspace(0, len(data) - 1, min(len(data), 2000)).astype(int)]
    if fault := wrong_spaces(sample.observations, sample.actions, task):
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
    sort_keys = run.get("sort_keys", False)
    if spec:
        return registered.task(spec["id"], spec["kwargs"], spec["steps"], sort_keys)
    if not run["env"]:
        return None
    if ":" in run["env"] or (sort_keys and registered.exists(run["env"])):  # a file never gets a module imported
        return registered.task(run["env"], sort_keys=sort_keys)
    return domains.task(run["env"])


def _recorded_in(spec: dict[str, Any], data: Transitions) -> tuple[Task, dict[str, Any]]:
    """Return the simulator that a Minari dataset names, and its description, if the data fits it."""
    spec = registered.checked_spec(spec, data.observations)
    task = registered.task(spec["id"], spec["kwargs"], spec["steps"])
    if fault := misfit(data, task):
        raise Refusal(f"the data does not fit {task.name} without wrappers: {fault}" if spec["wrappers"] else fault)
    return task, spec


def resolve(env: str | None, datasets: list[Path], download: bool = False) -> tuple[Transitions, Task | None, dict]:
    """Return the data, the task whose simulator it fits, and a description of both from which `task_of` works."""
    task = domains.task(env) if env else None
    found = [find(task, path, download) for path in datasets] or [find(task, None, download)]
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
        except Refusal as error:
            if task is not None and (fault or not spec["wrappers"]):
                cause = f"{fault}. " if fault else ""
                raise Refusal(f"{where}: {cause}It was recorded in {spec['id']}; {error}") from error
            task = None
            print(f"Training without a simulator, since {error}")
    elif fault:
        raise Refusal(f"{where}: {fault}")
    origin = {
        "format": FORMAT,
        "env": task and task.name,
        "env_spec": spec if task and task.name == spec.get("id") else {},
        "data": found[0].label + (f" and {len(found) - 1} more" if found[1:] else ""),
        "data_hash": data.digest,
        "transitions": len(data),
    }
    return data, task, origin
