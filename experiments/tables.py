"""The tables. A table is rows of entries, and an entry is a figure from one trial of one training run.

To add one, write a function that returns its rows, and list it in TABLES. The runs that it names are then measured.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import domains
from dispo import Config
from domains import ant, antmaze, arm, hopper, kitchen, rooms
from domains.task import Reward
from experiments import mixtures, other_features, pusht, trials
from experiments.baselines import tuned
from experiments.trials import Trial, play
from transitions import Transitions


@dataclass(frozen=True)
class Run:
    name: str  # the same name in two tables is the same model
    env: str
    settings: dict[str, Any] = field(default_factory=dict)
    baseline: partial | None = None  # a method with its options, in place of DiSPO
    preset: str = "cpu"
    twin: bool = False  # its data is a D4RL twin, and not our own recording
    prepare: Callable[[Transitions], Transitions] = lambda data: data
    phi: Callable[[Transitions, Config], Any] | None = None
    seeds: tuple[int, ...] = (0, 1, 2)  # settings were chosen on other seeds

    def rival(self, name: str, method: tuned.Tuned) -> "Run":
        return replace(self, name=name, baseline=method[0], settings=method[1])


class Entry(NamedTuple):
    run: Run
    label: str  # the trial's name in the stored results
    trial: Trial
    figure: str = "return_mean"


Table = dict[str, dict[str, Entry | str | None]]  # by row, and then by column
SUCCESS = "success_rate"
MEDIUM = domains.task("antmaze-medium-diverse")
SHORT_MEDIUM = replace(MEDIUM, steps=500)
TWIN = Run(f"{MEDIUM.name}-twin", MEDIUM.name, twin=True)
BODY: dict[str, Reward] = {
    "upright": ant.uprightness,
    "height": lambda s: s[:, 2],
    "speed": lambda s: np.hypot(s[:, 15], s[:, 16]),
}
CONTROL: dict[str, dict[str, Reward]] = {
    "Pendulum-v1": {
        "swing up": lambda s: -(np.arctan2(s[:, 1], s[:, 0]) ** 2) - 0.1 * s[:, 2] ** 2,
        "spin": lambda s: s[:, 2],
    },
    "CartPole-v1": {"balance": lambda s: np.ones(len(s))},
    "InvertedPendulum-v5": {"balance": lambda s: np.ones(len(s))},
    "MountainCar-v0": {"the flag": lambda s: -np.ones(len(s)), "height": lambda s: np.sin(3 * s[:, 0])},
    "Acrobot-v1": {"swing up": lambda s: -np.ones(len(s))},
    "Reacher-v5": {"reach": lambda s: -np.linalg.norm(s[:, 8:10], axis=1)},
    "HalfCheetah-v5": {"forward": lambda s: s[:, 8], "backward": lambda s: -s[:, 8]},
}


def _also(entry: Entry, **figures: str) -> dict[str, Entry | str | None]:
    """Return the columns of a trial's return, and of its other figures."""
    others = {name.replace("_", " "): entry._replace(figure=x) for name, x in figures.items()}
    return {"return": entry, **others}


def control() -> Table:
    """Gymnasium's worlds, from random actions and with no settings. One model serves all of a world's rewards."""
    table: Table = {}
    for env, rewards in CONTROL.items():
        ours = Run(env, env)
        plans = tuned.planner(15, 3) if env.endswith("v5") else tuned.planner()  # MuJoCo's do better with short ones
        runs = {"PaperDiSPO": Run(f"plain-{env}", env, preset="plain"), "DiSPO": ours}
        runs["planning in a learned model"] = ours.rival(f"{env}-planner", plans)
        for name, reward in rewards.items():
            task = replace(domains.task(env), reward=reward)
            chance = Entry(ours, f"{name}, random", partial(trials.at_random, task, 20))
            row = {column: Entry(run, name, partial(play, task, 20)) for column, run in runs.items()}
            table[f"{env}: {name}"] = {"random actions": chance, **row}
    return table


def mixed() -> Table:
    """The pendulum again, with good episodes among the random ones."""
    table: Table = {}
    for share in (0.02, 0.5):
        ours = Run(f"steered-{share}", "Pendulum-v1", prepare=partial(mixtures.with_steered, share))
        runs = {"DiSPO": ours, "planning in a learned model": ours.rival(f"{ours.name}-planner", tuned.planner())}
        for name, reward in CONTROL[ours.env].items():
            trial = partial(play, replace(domains.task(ours.env), reward=reward), 20)
            table[f"{share:.0%} steered: {name}"] = {column: Entry(run, name, trial) for column, run in runs.items()}
    return table


def detours() -> Table:
    """Success in rooms where the straight way is the wrong one. One model serves a room's rewards."""
    table: Table = {}
    for task in rooms.TASKS:
        env = task.name.removesuffix("-straight")
        ours = Run(env, env)
        runs = {"DiSPO": ours, "planning in a learned model": ours.rival(f"{env}-planner", tuned.planner(60, 5))}
        if env != "room-exit":  # GC-IQL knows no termination
            runs["GC-IQL"] = ours.rival(f"{env}-gciql", tuned.IN_THE_ROOMS)
        trial = partial(play, task, 30)
        table[task.name] = {column: Entry(run, task.name, trial, SUCCESS) for column, run in runs.items()}
    return table


def headline() -> Table:
    """Success on OGBench's sets, from 0/1 rewards, and the return in the ant mazes. All are our own recordings."""
    mazes = ("medium-navigate", "large-navigate", "giant-navigate", "medium-stitch", "large-stitch")
    ants = ("antmaze-umaze", MEDIUM.name, "antmaze-large-diverse")
    table: Table = {}
    for env in (*(f"pointmaze-{maze}" for maze in mazes), "cube-single-play", *ants):
        episodes, figure = (50, "return_mean") if env in ants else (10, SUCCESS)
        ours = Entry(Run(f"{env}-dispo", env), "default", partial(play, env, episodes), figure)
        table[env] = {"DiSPO": ours}
        for column, (name, method) in zip(("cloning", "FB", "GC-IQL"), tuned.rivals(env).items(), strict=True):
            table[env][column] = ours._replace(run=ours.run.rival(f"{env}-{name}", method))
    return table


def paper() -> Table:
    """The paper's algorithm on the ant, the detail that decides it there, and elsewhere with no such help."""
    umaze = Run("plain-umaze", "antmaze-umaze", preset="plain")
    runs = {
        "U-maze, our recording": umaze,
        "the same, with waves across all columns": replace(
            umaze, name="plain-umaze-unfocused", settings={"focus": ()}, seeds=(0,)
        ),
        "U-maze, twin": replace(umaze, name="plain-umaze-twin", twin=True),
        "medium maze, twin": replace(TWIN, name="plain-medium-twin", preset="plain"),
    }
    table: Table = {}
    for name, run in runs.items():
        entry = Entry(run, "default", partial(play, run.env, 50))
        table[name] = _also(entry, success=SUCCESS, training_seconds="train_seconds")
        table[name]["the paper"] = domains.task(run.env).paper if run.twin else None
    demonstrated = Run("plain-pusht", pusht.ENV, preset="plain")
    table["Push-T"] = {"success": Entry(demonstrated, "default", trials.push_t, SUCCESS)}
    for env in ("pointmaze-medium-navigate", "pointmaze-large-navigate"):
        trial = partial(trials.play_distance, env, 10)
        table[env] = {"success": Entry(Run(f"plain-{env}", env, preset="plain"), "distance", trial, SUCCESS)}
    for task in hopper.TASKS:
        entry = Entry(Run("plain-hopper", hopper.TASKS[0].name, preset="plain"), task.name, partial(play, task, 20))
        table[task.name] = {"return": entry, "the paper": task.paper}
    return table


def twins() -> Table:
    table: Table = {}
    for name in ("umaze", "umaze-diverse", "medium-diverse", "large-diverse"):
        task = domains.task(f"antmaze-{name}")
        trial = partial(play, task, 100 if task is MEDIUM else 50)
        entry = Entry(Run(f"{task.name}-twin", task.name, twin=True), "default", trial)
        table[name] = _also(entry, success=SUCCESS, upside_down="upside_down_rate") | {"the paper": task.paper}
    return table


def transfer() -> Table:
    """One model of the medium maze under other rewards, and one of the umaze with w learnt online."""
    goal, hazard = np.array([4.0, 20.0]), np.array([0.0, 14.0])  # the short way to this goal leads through the hazard
    near = antmaze.goal_reward(goal)
    rewards: dict[str, Reward] = {
        "goal": near,
        "avoid": lambda s: near(s) - 2 * np.exp(-(antmaze.distance(s, hazard) ** 2) / 8),
        "fast": BODY["speed"],
    }
    ours = Run(f"{MEDIUM.name}-dispo", MEDIUM.name)
    clone = replace(ours.rival("medium-clone", tuned.CLONES["medium"]), seeds=(0,))
    scored = replace(SHORT_MEDIUM, scores=lambda s: {"hazard": (antmaze.distance(s, hazard) < 3).any(1)})
    table: Table = {}
    for name, reward in rewards.items():
        task = replace(scored, reward=reward)
        table[name] = {"cloning": Entry(clone, name, partial(trials.play_clone, task, 20))}
        others = {} if name == "fast" else {"in_the_hazard": "hazard_rate"}
        table[name] |= _also(Entry(ours, name, partial(play, task, 20)), **others)
    for name, reward in BODY.items():
        table[name] = {"gain": Entry(ours, name, partial(trials.against_opposite, SHORT_MEDIUM, reward), "gain")}
    umaze = Run("antmaze-umaze-dispo", "antmaze-umaze")
    table["umaze, online"] = _also(Entry(umaze, "online", partial(trials.online, domains.task(umaze.env), 50)))
    return table


def demonstrations() -> Table:
    """Hands and legs. With one particle and no push, nothing is chosen, and the readout only clones."""
    alone = {"particles": 1, "push": 0}
    table: Table = {}

    def add(name: str, ours: Entry, clone: Entry, paper: str | None = None) -> None:
        unchosen = ours._replace(label=f"{ours.label}, readout", trial=partial(ours.trial, **alone))
        table[name] = {"DiSPO": ours, "its readout alone": unchosen, "cloning": clone, "the paper": paper}

    ours = Entry(Run("pusht", pusht.ENV), "default", trials.push_t, SUCCESS)
    add("Push-T", ours, ours._replace(run=ours.run.rival("pusht-clone", tuned.CLONES["pusht"])))
    for domain, episodes, figure in [(kitchen, 20, SUCCESS), (arm, 100, SUCCESS), (hopper, 20, "return_mean")]:
        for task in domain.TASKS:
            first = next(x for x in domain.TASKS if x.stand_in.name == task.stand_in.name)  # they share a model
            run = Run(task.stand_in.name, first.name)
            rival = run.rival(f"{run.name}-clone", tuned.CLONES[task.name.split("-")[0]])
            clone = Entry(rival, task.name, partial(trials.play_clone, task, episodes), figure)
            add(task.name, Entry(run, task.name, partial(play, task, episodes), figure), clone, task.paper)
    for env in ("cube-single-play", "antmaze-umaze"):
        row: dict[str, Any] = headline()[env]
        add(env, row["DiSPO"], row["cloning"])
    return table


def baselines() -> Table:
    """The paper's baselines, on the medium twin and on the ring."""
    table: Table = {}
    runs = {"DiSPO": TWIN} | {name: TWIN.rival(f"baseline-{name}", x) for name, x in tuned.ON_THE_TWIN.items()}
    costs = {"training_seconds": "train_seconds", "seconds_a_task": "task_seconds"}
    for name, run in runs.items():
        table[name] = _also(Entry(run, "default", partial(play, MEDIUM, 100)), success=SUCCESS, **costs)
        if name not in ("mopo", "combo", "transformer"):  # which train again for each goal
            table[name]["any goal"] = Entry(run, "goal map", partial(trials.goal_map, MEDIUM, 2), "within_2m_rate")
    ring = Run("preference", "antmaze-preference-up")
    runs = {"DiSPO": ring} | {name: ring.rival(f"preference-{name}", x) for name, x in tuned.ON_THE_RING.items()}
    for name, run in runs.items():
        for way in ("up", "right"):
            entry = Entry(run, way, partial(play, f"antmaze-preference-{way}", 100))
            table[f"{name}, ring, {way}"] = _also(entry, the_asked_way="asked_way_rate", **costs)
    task = arm.TASKS[0]
    for name, method in tuned.ON_THE_ARM.items():
        run = Run(task.name, task.name).rival(f"{task.name}-{name}", method)
        table[f"{name}, {task.name}"] = {"success": Entry(run, task.name, partial(play, task, 100), SUCCESS)}
    return table


def _changed(name: str, label: str = "default", trial: Any = None, settings: Any = None, **changes: Any) -> dict:
    """DiSPO on the medium twin with one thing changed, for a fifth of that maze's updates."""
    run = replace(TWIN, name=name, settings={"steps": 2000} | (settings or {}), **changes)
    return _also(Entry(run, label, trial or partial(play, MEDIUM, 20)), success=SUCCESS)


def _half(data: Transitions, whole: bool) -> Transitions:
    """Keep a random half of the rows, or of the `whole` trajectories."""
    groups = np.append(0, np.cumsum(~data.continues[:-1])) if whole else np.arange(len(data))
    return data[np.random.default_rng(0).random(groups[-1] + 1)[groups] < 0.5]


_ONE_STEP = {"lam": 0, "refresh": 5, "ema": 0.9}  # the paper's backup
_IN_THE_PAPER = (  # its mean returns, on D4RL's file
    {"`planner=guided guided_particles=1`": 631, "`planner=shooting particles=10`": 513}
    | {"`planner=shooting particles=100`": 619, "`planner=shooting particles=1000`": 650}
    | {"fourier-128": 631, "fourier-64": 561, "fourier-32": 295, "fourier-16": 307}
    | {"random": 382, "dynamics": 402, "laplacian": 376}
    | {"half-rows": 459, "near-half": 390, "gamma-0.95": 682, "gamma-0.9": 553}
)


def ablations() -> Table:
    """The paper's."""
    planners: dict[str, dict] = {"guided": {"planner": "guided"}}
    planners["guided_particles"] = {"planner": "guided", "guided_particles": 1}
    planners |= {str(n): {"planner": "shooting", "particles": n} for n in (10, 40, 100, 1000)}
    changes: dict[str, dict] = {
        **{f"fourier-{n}": {"phi": partial(other_features.fourier, size=n)} for n in (128, 64, 32, 16)},
        "random": {"phi": other_features.Encoder},
        "dynamics": {"phi": other_features.forward_dynamics},
        "laplacian": {"phi": other_features.laplacian},
        "half-trajectories": {"prepare": partial(_half, whole=True)},
        "half-rows": {"prepare": partial(_half, whole=False), "settings": _ONE_STEP},  # no trajectory is left
        "near-half": {"prepare": lambda x: x[tuned.near_half(x.observations) & tuned.near_half(x.next_observations)]},
        **{f"gamma-{gamma}": {"settings": {"gamma": gamma}} for gamma in (0.95, 0.9)},
    }
    table = {"as it is": _changed("ablation-base")}
    for name, x in planners.items():
        table[_as_flags(x)] = _changed("ablation-base", name, partial(play, MEDIUM, 20, **x))
    table |= {name: _changed(f"ablation-{name}", **change) for name, change in changes.items()}
    for row, figure in _IN_THE_PAPER.items():
        table[row]["the paper"] = str(figure)
    return table


def departures() -> Table:
    """Each of ours from the paper, switched off."""
    off: list[dict[str, Any]] = [
        {"feature_kind": "fourier", "features": 128},
        {"short_gamma": 0},
        _ONE_STEP,
        {"plan_on_focus": False},
        {"gamma": 0.99, "outcome_gamma": 0.99},
        {"push": 0, "action_steps": 5},
    ]
    rows = {_as_flags(x): _changed(f"without-{next(iter(x))}", settings=x) for x in off}
    return {name: {"with": _changed("ablation-base")["return"], "without": x["return"]} for name, x in rows.items()}


def _as_flags(settings: dict[str, Any]) -> str:
    return "`" + " ".join(f"{name}={value}".replace(" ", "") for name, value in settings.items()) + "`"


TABLES: dict[str, Callable[[], Table]] = {
    "headline": headline,
    "control": control,
    "mixtures": mixed,
    "detours": detours,
    "paper": paper,
    "antmaze": twins,
    "transfer": transfer,
    "demonstrations": demonstrations,
    "baselines": baselines,
    "ablations": ablations,
    "departures": departures,
}
