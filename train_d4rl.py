"""Train DiSPO on reward-free data, infer a task from its reward, and evaluate. Or give a trained run a new task.

python train_d4rl.py --env Pendulum-v1
python train_d4rl.py --env antmaze-umaze
python train_d4rl.py --load pretrained --goal 20 4 --video
"""

import argparse
import sys
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

import domains
import pretrained
from dispo import PaperDiSPO
from dispo_runs import console, custom_tasks, evaluation, labels, picture, plots, report, run_folder, settings
from dispo_system.checkpoints import CHECKPOINT
from dispo_system.checks import Refusal
from dispo_system.migration import FORMAT
from domains import sources
from domains.folders import check_writable
from domains.task import Reward, Task
from transitions import Transitions

MOST_EPISODES = 10_000  # all their states are kept for the report, which for an ant is over a gigabyte
_STARTS = 1000  # of the data's episodes, from which the return is estimated where there is no simulator


class Job(NamedTuple):
    agent: PaperDiSPO
    task: Task | None  # None: there is no simulator
    data: Transitions | None  # None: a loaded run, which needs none
    recorded: labels.Labels | None  # a sample of the dataset's own rewards
    reward: Reward | None = None  # of --reward


def main(argv: list[str] | None = None) -> int:
    def story() -> None:
        args = parse(argv)
        evaluate(args, *(reopen(args) if args.load else train(args)))

    return console.exit_code(story)


def train(args: argparse.Namespace) -> tuple[Job, Path, run_folder.Run]:
    """Find the data, and train on it to the end. No reward is read."""
    preset = args.preset or "cpu"
    args.changes = settings.heeded(preset, args.changes)
    settings.config(preset, None, args.changes)  # a bad setting or folder is refused before anything is recorded
    check_writable(args.out or Path("runs"))
    data, task, run = sources.resolve(args.env, args.dataset, args.download)
    name = task.name if task else args.dataset[0].resolve().stem
    config = settings.config(preset, task, args.changes)
    run |= {"preset": preset, "episodes": args.episodes, "settings": asdict(config)}
    print(f"Data: {run['data']}, {data}")
    agent = settings.agent_class(preset)(data, config).to(args.device)
    if agent.config != config:
        print("The rows form no trajectories, so training uses the one-step backup, which is slower and sees less far")
    if unused := [x for x, value in args.changes.items() if getattr(agent.config, x) != value]:
        warnings.warn(f"this data leaves no use for {', '.join(unused)}", stacklevel=1)
    recorded = None if task and task.reward else labels.of_data(data)
    job = with_flags(args, Job(agent, task, data, recorded))
    if not args.online:
        infer(args, job, "This will train but not evaluate")  # the features are fixed, so a bad task shows now

    run |= {"settings": asdict(agent.config), "labels": recorded and run_folder.digest(recorded)}
    run |= labels.own_return(data)
    with run_folder.claim(args.out, name, run, args.changes) as folder:
        stored = run_folder.describe(folder)
        if stored.get("labels", run["labels"]) != run["labels"]:
            print(f"{folder} was trained on these rows with other rewards. Its model serves, and its results are kept")
        elif recorded and not labels.read(folder):
            labels.write(folder, recorded)
        if own := run_folder.differences(stored, run, run["settings"]):
            print(f"{folder} keeps its own settings, such as {own[0]}; for today's defaults, give another --out")
        agent = run_folder.resume(agent, folder)
        print(agent.describe())
        if agent.step < agent.config.steps:
            run_folder.record(agent.train_steps(data), agent, folder)  # Algorithm 1
    asked = [x for x in run_folder.held(stored, run, args.changes) if x in config.names("planning")]
    settings.change(agent, {x: run["settings"][x] for x in asked})
    return job._replace(agent=agent), folder, run


def reopen(args: argparse.Namespace) -> tuple[Job, Path, run_folder.Run]:
    shipped = args.load == Path("pretrained") and not (args.load / CHECKPOINT).exists()
    folder = pretrained.FOLDER if shipped else args.load.parent if args.load.name == CHECKPOINT else args.load
    agent = PaperDiSPO.load(folder, args.device)  # as the class that saved it
    settings.change(agent, args.changes)
    print(agent.describe())
    if agent.step < agent.config.steps:
        print(f"{folder} has only {agent.step:,} of its {agent.config.steps:,} updates; its own command resumes it")
    run: run_folder.Run = {"format": FORMAT, "env": None, "data": "not named", "parts": agent.parts}
    run |= run_folder.describe(folder)
    if args.env:  # another task of the same world
        task = domains.task(args.env, run["parts"])
        if fault := sources.wrong_spaces(*evaluation.kept_data(agent), task):
            raise Refusal(f"{folder}: {fault}")
        if ":" not in args.env or task.name != run["env"]:  # else it only names the module of the run's own simulator
            run |= {"env": task.name, "env_spec": {}}
    return with_flags(args, Job(agent, sources.task_of(run), None, labels.read(folder))), folder, run


def with_flags(args: argparse.Namespace, job: Job) -> Job:
    """Apply --goal or --reward, and refuse bad ones before any training."""
    states = job.agent.states.cpu().numpy()
    if args.columns:
        picture.checked_columns(args.columns, states.shape[1])
    if job.task is None and (args.goal or args.online):
        raise Refusal("this data names no simulator to act in; give --env ID or MODULE:ID, or use Python")
    if args.goal and job.task:
        return job._replace(task=custom_tasks.with_goal(job.task, np.array(args.goal), states))
    if args.reward:
        reward = custom_tasks.from_file(args.reward)
        reward(states[:1])  # a single episode will ask for one state
        return job._replace(task=job.task and custom_tasks.with_reward(job.task, reward, args.reward), reward=reward)
    return job


def infer(args: argparse.Namespace, job: Job, failure: str) -> list[labels.Aim]:
    """Find w for the task, or for each of its goals. If there is none to find, say why."""
    agent, task, data, recorded, _ = job
    labelled = []
    for goal in (task and task.goals) or [task]:
        reward = goal.reward if goal else job.reward
        labelled.append((goal, labels.of_reward(reward, agent, data) if reward else recorded))
    if args.online:  # Algorithm 3; the labels serve only the picture
        seed = agent.config.seed
        return [labels.Aim(goal, x, evaluation.learn_online(agent, goal, seed)) for goal, x in labelled if goal]
    try:
        return labels.infer(agent, labelled)  # Algorithm 2
    except Refusal as error:
        if args.reward:
            raise
        if args.load and not task:
            raise Refusal(f"{error}; give --env or --reward") from error
        print(f"{failure}: {error}; give --reward" + " or --online" * bool(task))
        return []


def evaluate(args: argparse.Namespace, job: Job, folder: Path, run: run_folder.Run) -> None:
    """Only the run's own command keeps its results in the folder itself."""
    agent, task, data, *_ = job
    run = run | {
        "episodes": args.episodes,
        "settings": asdict(agent.config),
        "task": task.name if task else args.reward,
    }
    home = folder
    if args.load and folder.resolve() == pretrained.FOLDER.resolve():
        home = Path("runs/pretrained")
    home = args.out or home
    check_writable(home)
    aims = infer(args, job, "Not evaluated")
    if args.load or args.goal or args.reward or args.online or not run_folder.is_own(folder, run):
        name = "online-" * args.online + Path(run["task"] or "no-task").name
        home = run_folder.task_folder(home, name, run, [aim.labels and aim.labels[1] for aim in aims])
    if args.reward or (task and task.reward):  # the data's episodes earned another reward
        run["data_return"] = None
    run |= dict.fromkeys(("return_mean", "return_std", "success_rate", "stand_still_return"))
    run["train_seconds"] = run_folder.seconds(folder)
    if aims:
        starts = data.observations[np.roll(~data.continues, 1)] if data else agent.states.cpu().numpy()
        report.write(home, run, agent, aims, starts[:_STARTS], args)  # Algorithms 4 and 5
    else:
        run_folder.write_json(home / run_folder.RESULTS, run | {"episodes": 0})
        plots.save(picture.picture(agent, None, columns=args.columns), home / "picture.png")
    print(f"The picture is {home / 'picture.png'}\nSaved in {home}")


def parse(argv: list[str] | None) -> argparse.Namespace:
    def path(text: str) -> Path:
        return Path(text).expanduser()

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--env", metavar="NAME", help=f"a Gymnasium id, MODULE:ID, an OGBench set, or {', '.join(domains.TASKS)}")
    datasets = "an HDF5 or .npz file, a folder of them, or a Minari id; several are joined (see docs/data.md)"
    add("--dataset", type=path, nargs="+", action="extend", default=[], metavar="PATH", help=datasets)
    add("--download", action="store_true", help="fetch the published file; without it, missing data is recorded here")
    add("--out", type=path, metavar="DIR", help="the run folder (default: runs/NAME); the same command resumes it")
    add("--seed", type=int, metavar="N", help="for training and evaluation (default: 0, or the loaded run's)")
    add("--steps", type=int, metavar="N", help="updates to train for (default: the env's own)")
    add("--episodes", type=int, metavar="N", help="episodes to evaluate (default: 100, or 20 with --load; 0 skips)")
    add("--preset", choices=settings.PRESETS, help="cpu (default): our agent; plain: the paper's; paper: at full size")
    add("--planner", choices=("shooting", "guided"), help="how to choose an outcome (default: the preset's)")
    add("--device", default="auto", metavar="D", help="cpu, cuda, cuda:N or mps (default: cuda if present, else cpu)")
    add("--set", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help="change settings; see dispo.Config")
    add("--load", type=path, metavar="DIR", help="use a trained run folder, or `pretrained` for the shipped one")
    add("--online", action="store_true", help="learn w from the rewards met while acting, with no labelled states")
    add("--video", action="store_true", help="also write an animated GIF")
    add("--columns", type=int, nargs="+", metavar="N", help="the one or two columns of a state that the picture shows")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--goal", type=float, nargs=2, metavar=("X", "Y"), help="a new goal in a maze, in metres from the start")
    add("--reward", metavar="FILE.py:FUNCTION", help="a new reward: a function from states (N, S) to rewards (N,)")
    args = parser.parse_args(argv)

    args.device = console.pick_device(args.device)
    flags = {name: getattr(args, name) for name in ("seed", "steps", "planner")}
    args.changes = settings.parse(args.set) | {name: value for name, value in flags.items() if value is not None}
    if args.episodes is None:
        args.episodes = 20 if args.load else 100
    if not 0 <= args.episodes <= MOST_EPISODES:
        raise Refusal(f"--episodes must be from 0 to {MOST_EPISODES:,}, not {args.episodes:,}")
    fixed = [f"--{name}" for name in ("dataset", "download", "preset") if getattr(args, name)]
    if args.load and fixed:
        raise Refusal(f"--load does not train, so it takes no {', '.join(fixed)}")
    return args


if __name__ == "__main__":
    sys.exit(main())
