"""Train DiSPO on reward-free data, infer a task from its reward, and evaluate. Or give a trained run a new task.

python train_d4rl.py --env Pendulum-v1
python train_d4rl.py --env antmaze-umaze
python train_d4rl.py --load pretrained --goal 20 4 --video
"""

import argparse
import math
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

import domains
import pretrained
import settings
from dispo import Config, DiSPO, PaperDiSPO
from dispo_runs import custom_tasks, preparation, report, run_folder
from dispo_runs.preparation import pick_device
from dispo_system import console, files
from dispo_system.checkpoints import CHECKPOINT, FORMAT
from domains import sources
from domains.task import Task
from transitions import Transitions

Job = tuple[PaperDiSPO, Path, dict[str, Any], Task | None]  # an agent, its folder, the run's description, the task


# The story: data, the training loop, infer w, evaluate


def train(args: argparse.Namespace, device: str) -> Job:
    data, task, run, name = _find_data(args)
    agent = preparation.make_agent(data, run).to(device)
    asked = new_task(args, task, agent)  # a bad goal or reward is found now, and not after training
    folder = _open_folder(args, name, run, agent, data, asked)
    return train_into(folder, agent, data), folder, run, asked


def train_into(folder: Path, agent: PaperDiSPO, data: Transitions) -> PaperDiSPO:
    """Train to the end, from the folder's checkpoint if it has one. No reward is read."""
    agent = run_folder.resume(agent, folder)
    with run_folder.Log(agent, folder) as log:
        for record in agent.train_steps(data):
            log.add(record)
    return agent


def evaluate(args: argparse.Namespace, agent: PaperDiSPO, folder: Path, run: dict[str, Any], task: Task | None) -> None:
    home, results = _open_results(args, agent, folder, run, task)
    stored = run_folder.labels(folder, run.get("labels"))
    trials = []
    if task is not None and _can_evaluate(args, agent, task, stored):
        goals = task.goals or [task]
        episodes = math.ceil(args.episodes / len(goals))
        for goal in goals:
            labels = preparation.labels(agent, goal, stored)  # (states, their rewards)
            if labels is not None and not args.online:
                fit = preparation.fit_goal(agent, *labels)  # agent.fit_reward: w, by a regression, is all it needs
            else:
                fit, learning = report.learn_online(agent, goal, labels, episodes)
                results |= learning
            played = report.play(agent, goal, fit.w, episodes)  # a = agent.act(s, w), at every step
            trials.append(report.Trial(goal, labels, fit, played))
        results |= report.figures(agent, task, trials)
    files.write_json(home / "results.json", results)
    if task is not None and trials:
        print(report.describe(results))
        report.draw(agent, task, trials, results, home, args.video)
    print(f"Saved in {home}")


def main(argv: list[str] | None = None) -> int:
    def story() -> None:
        args = parse(argv)
        device = pick_device(args.device)
        job = reopen(args, device) if args.load else train(args, device)
        evaluate(args, *job)

    return console.exit_code(story)


# The flags, and what they choose. Nothing outside this file sees them.


def _path(text: str) -> Path:
    return Path(text).expanduser()


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add(
        "--env",
        metavar="NAME",
        help=f"a Gymnasium id or MODULE:ID, an OGBench set, or one of: {', '.join(domains.TASKS)}",
    )
    datasets = "an HDF5 or .npz file, a folder of them, or a Minari id; several are joined (see docs/data.md)"
    add("--dataset", type=_path, nargs="+", action="extend", metavar="PATH", help=datasets)
    add("--download", action="store_true", help="fetch the published file; without it, missing data is recorded here")
    add("--out", type=_path, metavar="DIR", help="the run folder (default: runs/NAME); the same command resumes it")
    add("--seed", type=int, metavar="N", help="for training and evaluation (default: 0, or the loaded run's)")
    add("--steps", type=int, metavar="N", help="updates to train for (default: the env's own)")
    add("--episodes", type=int, metavar="N", help="episodes to evaluate (default: 100, or 20 with --load; 0 skips)")
    add("--preset", choices=settings.PRESETS, help="cpu (default): our recipe; plain: the paper's; paper: at full size")
    add("--planner", choices=settings.CHOICES["planner"], help="how to choose an outcome (default: the preset's)")
    add("--device", default="auto", metavar="D", help="cpu, cuda, cuda:N or mps (default: cuda if it works, else cpu)")
    add("--set", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help="change settings; see dispo.Config")
    add("--load", type=_path, metavar="DIR", help="use a trained run folder, or `pretrained` for the shipped one")
    add("--online", action="store_true", help="learn w from the rewards met while acting, with no labelled states")
    add("--video", action="store_true", help="also write an animated GIF")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--goal", type=float, nargs=2, metavar=("X", "Y"), help="a new goal in a maze, in metres from the start")
    add("--reward", metavar="FILE.py:FUNCTION", help="a new reward: a function from states (N, S) to rewards (N,)")
    args = parser.parse_args(argv)
    if args.dataset and len(args.dataset) == 1:
        args.dataset = args.dataset[0]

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


def _find_data(args: argparse.Namespace) -> tuple[Transitions, Task | None, dict[str, Any], str]:
    """Return the data, its task, the run's description, and its name."""
    files.check_writable(args.out or Path("runs"))
    replace(Config(), **args.changes)  # a bad setting is refused before anything is recorded
    data, task, run = sources.resolve(args.env, args.dataset, args.download)
    first = args.dataset[0] if isinstance(args.dataset, list) else args.dataset
    name = task.name if task else first.resolve().stem
    run |= {"preset": args.preset or "cpu", "episodes": args.episodes}
    data, run = preparation.describe_run(args.out, name, task, data, run, args.changes)
    return data, task, run, name


def _open_folder(
    args: argparse.Namespace, name: str, run: dict[str, Any], agent: PaperDiSPO, data: Transitions, task: Task | None
) -> Path:
    if task is not None and args.episodes:
        obstacle = preparation.obstacle(agent, task, run_folder.sample_labels(data), args.online)
        if obstacle:
            print(f"This will train but not evaluate: {obstacle}")
    folder = run_folder.claim(args.out, name, run)
    if task is None or task.reward is None or args.reward:
        kept = run_folder.keep_labels(folder, data)
        if kept != run_folder.LABELS:
            print(f"{folder} was trained on these rows with other rewards. Its model serves, and its results are kept")
            run["labels"] = kept
    return folder


def reopen(args: argparse.Namespace, device: str) -> Job:
    shipped = args.load == Path("pretrained") and not (args.load / CHECKPOINT).exists()
    folder = pretrained.FOLDER if shipped else args.load
    if folder.name == CHECKPOINT and folder.is_file():
        folder = folder.parent
    agent = DiSPO.load(folder, device)
    agent.config = replace(agent.config, **args.changes)
    if agent.step < agent.config.steps:
        print(f"{folder} has only {agent.step:,} of its {agent.config.steps:,} updates; its own command resumes it")
    run: dict[str, Any] = {"format": FORMAT, "env": None, "data": "not named"}
    if (folder / "config.json").exists():  # `agent.save` writes the checkpoint alone
        run = run_folder.describe(folder)
    run |= {"episodes": args.episodes, "settings": asdict(agent.config)}
    if args.env:  # another task of the same world
        task = domains.task(args.env)
        actions = agent.choices if len(agent.choices) else agent.action_range
        fault = sources.wrong_spaces(agent.states.cpu().numpy(), actions.cpu().numpy(), task)
        if fault:
            raise ValueError(f"{folder}: {fault}")
        if ":" not in args.env or task.name != run["env"]:  # else it only names the module of the run's own simulator
            run |= {"env": task.name, "env_spec": {}}
    return agent, folder, run, new_task(args, sources.task_of(run), agent)


def new_task(args: argparse.Namespace, task: Task | None, agent: PaperDiSPO) -> Task | None:
    """Apply --goal or --reward."""
    states = agent.states.cpu().numpy()
    if task is None:
        if args.load or args.goal or args.reward or args.online:
            raise ValueError("this data names no simulator to act in; give --env, or use the agent from Python")
    elif args.goal:
        return custom_tasks.with_goal(task, np.array(args.goal), states)
    elif args.reward:
        reward = custom_tasks.from_file(args.reward, states, bool(agent.space.can_end))
        return custom_tasks.with_reward(task, reward, args.reward)
    return task


def _can_evaluate(args: argparse.Namespace, agent: PaperDiSPO, task: Task, stored: report.Labels | None) -> bool:
    obstacle = preparation.obstacle(agent, task, stored, args.online) if args.episodes else "--episodes is 0"
    if obstacle:
        print(f"Not evaluated: {obstacle}")
    return not obstacle


def _open_results(
    args: argparse.Namespace, agent: PaperDiSPO, folder: Path, run: dict[str, Any], task: Task | None
) -> tuple[Path, dict[str, Any]]:
    """Return where the results go, and their blank form. Only the run's own command keeps them in its folder."""
    if task is None:
        print("Not evaluated: there is no simulator; give --env for that")
    results = dict.fromkeys(("return_mean", "return_std", "success_rate", "stand_still_return"))
    results |= run | {"task": task and task.name, "episodes": 0, "train_seconds": run_folder.seconds(folder)}
    if not (args.load or args.goal or args.reward or args.online) and run_folder.is_own(folder, run):
        return folder, results
    shipped = folder.resolve() == pretrained.FOLDER.resolve()
    parent = args.out or (Path("runs/pretrained") if shipped else folder)
    name = "online-" * args.online + (task.name if task else "no-task")
    labels = preparation.labels(agent, task, run_folder.labels(folder, run.get("labels")))
    home = run_folder.task_folder(parent, name, run, labels[1] if labels else None)
    files.check_writable(home)
    return home, results


if __name__ == "__main__":
    sys.exit(main())
