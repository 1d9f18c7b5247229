"""Train DiSPO on reward-free data, infer a task from its reward, and evaluate. Or give a trained run a new task.

python train_d4rl.py --env antmaze-umaze
python train_d4rl.py --load pretrained --goal 20 4 --video
"""

import argparse
import signal
import sys
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import custom_tasks
import domains
import pretrained
import report
import run_folder
import settings
import sources
import storage
from dispo import DiSPO
from domains.task import Task

Job = tuple[DiSPO, Path, dict[str, Any], Task | None]  # an agent, its folder, a description of the run, and what to do


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--env", metavar="NAME", help=f"a Gymnasium id with Box spaces, or one of: {', '.join(domains.TASKS)}")
    add("--dataset", type=Path, metavar="PATH", help="a D4RL, Minari, OGBench or plain .npz dataset")
    add("--download", action="store_true", help="fetch D4RL's file; without it, missing data is recorded as a stand-in")
    add("--out", type=Path, metavar="DIR", help="the run folder (default: runs/NAME); the same command resumes it")
    add("--seed", type=int, metavar="N", help="for training and evaluation (default: 0, or the loaded run's)")
    add("--steps", type=int, metavar="N", help="updates to train for (default: the env's own)")
    add("--episodes", type=int, metavar="N", help="episodes to evaluate (default: 100, or 20 with --load; 0 skips)")
    add("--preset", choices=settings.PRESETS, help="cpu (default) takes minutes; paper is its appendix, for a GPU")
    add("--planner", choices=settings.CHOICES["planner"], help="how to choose an outcome (default: the preset's)")
    add("--device", default="auto", metavar="D", help="cpu, cuda, cuda:N or mps (default: a GPU if there is one)")
    add("--set", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help="change settings; see settings.py")
    add("--load", type=Path, metavar="DIR", help="use a trained run folder, or `pretrained` for the shipped one")
    add("--online", action="store_true", help="learn w from the rewards met while acting, with no labelled states")
    add("--video", action="store_true", help="also write an animated GIF")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--goal", type=float, nargs=2, metavar=("X", "Y"), help="a new goal in a maze, in metres from the start")
    add("--reward", metavar="FILE.py:FUNCTION", help="a new reward: a function from states (N, S) to rewards (N,)")
    args = parser.parse_args(argv)

    flags = {name: getattr(args, name) for name in ("seed", "steps", "planner")}
    args.changes = settings.parse(args.set) | {name: value for name, value in flags.items() if value is not None}
    if args.episodes is None:
        args.episodes = 20 if args.load else 100
    if args.episodes < 0:
        raise ValueError("--episodes cannot be negative")
    fixed = [f"--{name}" for name in ("dataset", "download", "preset") if getattr(args, name)]
    fixed += [name for name in args.changes if name not in (*settings.PLANNING, "seed")]
    if args.load and fixed:
        raise ValueError(f"--load does not train, so it takes no {', '.join(fixed)}")
    return args


def pick_device(name: str) -> str:
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        torch.zeros(1, device=name).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(f"--device {name} is not available here; try --device cpu") from error
    return name


def train(args: argparse.Namespace, device: str) -> Job:
    """Find the data, and train into a run folder."""
    storage.check_writable(args.out or Path("runs"))
    data, task, origin = sources.resolve(args.env, args.dataset, args.download)
    print(f"Data: {origin['data']}, {len(data):,} transitions")
    if not data.has_trajectories:
        print("The rows form no trajectories, so training uses the one-step backup, which is slower and sees less far")
    own = {} if task is None else task.paper_settings if args.preset == "paper" else task.settings
    agent = DiSPO(data, replace(settings.PRESETS[args.preset or "cpu"], **{**own, **args.changes})).to(device)
    asked = new_task(args, task, agent)  # a bad goal or reward is found now, and not after training

    run = origin | {"preset": args.preset or "cpu", "episodes": args.episodes, "settings": asdict(agent.config)}
    folder = run_folder.claim(args.out, task.name if task else args.dataset.resolve().stem, run)
    if task is None or task.reward is None:
        run_folder.keep_labels(folder, data)
    return run_folder.finish(agent, data, folder), folder, run, asked


def reopen(args: argparse.Namespace, device: str) -> Job:
    shipped = args.load == Path("pretrained") and not (args.load / storage.CHECKPOINT).exists()
    folder = pretrained.FOLDER if shipped else args.load
    agent = DiSPO.load(folder, device)
    agent.config = replace(agent.config, **args.changes)
    if agent.step < agent.config.steps:
        print(f"{folder} has only {agent.step:,} of its {agent.config.steps:,} updates; its own command resumes it")
    run = run_folder.describe(folder) | {"episodes": args.episodes, "settings": asdict(agent.config)}
    if args.env:  # another task of the same world
        task = domains.task(args.env)
        if fault := sources.wrong_world(agent.states.cpu().numpy(), agent.action_range.shape[1], task):
            raise ValueError(f"{folder}: {fault}")
        run |= {"env": task.name, "env_spec": {}}
    return agent, folder, run, new_task(args, sources.task_of(run), agent)


def new_task(args: argparse.Namespace, task: Task | None, agent: DiSPO) -> Task | None:
    """Apply --goal or --reward."""
    states = agent.states.cpu().numpy()
    if task is None:
        if args.load or args.goal or args.reward or args.online:
            raise ValueError("this data names no simulator to act in; give --env, or use the agent from Python")
    elif args.goal:
        return custom_tasks.with_goal(task, np.array(args.goal), states)
    elif args.reward:
        return custom_tasks.with_reward(task, custom_tasks.from_file(args.reward, states), args.reward)
    return task


def evaluate(args: argparse.Namespace, agent: DiSPO, folder: Path, run: dict[str, Any], task: Task | None) -> None:
    """Infer w for the task, act with it, and write down what happened."""
    states = agent.states.cpu().numpy()
    if task and task.reward:
        labels: np.ndarray | None = task.reward(states)
    else:
        states, labels = run_folder.labels(folder) or (states, None)

    home = folder  # the run's own command keeps its results there, and any other gets a folder of its own
    if args.load or args.goal or args.reward or args.online or not run_folder.is_own(folder, run):
        parent = args.out or (Path("runs/pretrained") if folder.resolve() == pretrained.FOLDER.resolve() else folder)
        home = run_folder.task_folder(
            parent, ("online-" if args.online else "") + (task.name if task else "no-task"), run, labels
        )
        storage.check_writable(home)
    results = dict.fromkeys(("return_mean", "return_std", "success_rate", "stand_still_return"))
    results |= run | {"task": task and task.name, "episodes": 0, "train_seconds": run_folder.seconds(folder)}
    if task is None or not args.episodes:
        print("Not evaluated" + ("" if task else ": there is no simulator; give --env for that"))
    elif labels is None and not args.online:
        print("Not evaluated: the data has no rewards to infer a task from; give --reward or --online")
    else:
        results |= report.evaluate(
            agent, task, states, labels, home, args.episodes, args.online, args.video, run["data"]
        )
        print(report.describe(results))
    storage.write_json(home / "results.json", results)
    print(f"Saved in {home}")


def main(argv: list[str] | None = None) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a scheduler's stop is a Ctrl-C
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        args = parse(argv)
        device = pick_device(args.device)
        evaluate(args, *(reopen if args.load else train)(args, device))
    except (ValueError, OSError, FloatingPointError, MemoryError) as error:
        print("error:", " ".join(str(error).split()) or "out of memory", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nStopped. The same command goes on from the last checkpoint.", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
