"""Franka Kitchen, on Gymnasium-Robotics' FrankaKitchen-v1. The reward is the number of tasks done, at each step."""

import json
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
from tqdm import trange

from domains.batch import Row, as_columns
from domains.registered import import_robotics
from domains.task import Published, StandIn, Task, never_ends
from transitions import Transitions

POSITIONS = np.r_[0:9, 18:39]  # of FrankaKitchen's 59 numbers: the arm's joints, then the objects'
TARGETS = {  # the first column of each object, and where it should be
    "burner": (11, [-0.88, -0.01]),
    "light": (17, [-0.69, -0.05]),
    "slide": (19, [0.37]),
    "microwave": (22, [-0.75]),
    "kettle": (23, [-0.23, 0.75, 1.62, 0.99, 0, 0, -0.06]),
}
GOALS = {"partial": ("microwave", "kettle", "light", "slide"), "mixed": ("microwave", "kettle", "burner", "light")}
STEPS, DEMOS, NOISE = 280, 400, 0.25


def make() -> Any:
    import_robotics("FrankaKitchen-v1")
    return gym.make("FrankaKitchen-v1", terminate_on_tasks_completed=False, remove_task_when_completed=False).unwrapped


@cache
def shared_model() -> mujoco.MjModel:
    return make().model


def simulator() -> gym.Env:
    """Return the kitchen with the paper's state, the 30 positions."""
    env = make()
    robot, model = env.robot_env, shared_model()  # a model of its own would cost each episode of a batch 150 MB
    env.model = robot.model = robot.mujoco_renderer.model = model
    env.data = robot.data = robot.mujoco_renderer.data = mujoco.MjData(model)
    robot.init_qvel = np.zeros(model.nv)
    space = gym.spaces.Box(-np.inf, np.inf, (30,), np.float64)
    return gym.wrappers.TransformObservation(env, lambda seen: seen["observation"][POSITIONS], space)


def done(tasks: tuple[str, ...], states: np.ndarray) -> np.ndarray:
    gaps = [np.linalg.norm(states[..., i : i + len(at)] - at, axis=-1) for i, at in map(TARGETS.__getitem__, tasks)]
    return np.sum(np.array(gaps) < 0.3, 0, dtype=float)


def scores(tasks: tuple[str, ...], states: np.ndarray) -> dict[str, np.ndarray]:
    return {"success": done(tasks, states[:, -1]) / len(tasks)}


def adapt(data: Transitions) -> Transitions:
    """Take the 30 positions from D4RL's layout (60 columns) or Minari's (59)."""
    columns = {60: np.arange(30), 59: POSITIONS}.get(data.observations.shape[1], slice(None))
    s = data.observations[:, columns]
    s_next = data.next_observations[:, columns]
    return never_ends(replace(data, observations=s, next_observations=s_next))


# A script is a list of waypoints for the gripper, which points at the wall: (x, y, z, roll, fingers open).
SCRIPTS = json.loads(Path(__file__).with_suffix(".json").read_text())
HOME = (-0.35, 0.25, 2.12, 0, 1)  # clear of everything; each script starts and ends within sight of it


def reach(env: Any, waypoint: tuple[float, ...], rest: np.ndarray) -> tuple[np.ndarray, float]:
    """Return joint velocities towards a waypoint, by damped inverse kinematics, and how far off it still is."""
    site = env.data.site("end_effector")
    q = env.data.qpos
    jacobian = np.zeros((6, env.model.nv))
    mujoco.mj_jacSite(env.model, env.data, jacobian[:3], jacobian[3:], site.id)
    sin = np.sin(waypoint[3])
    cos = np.cos(waypoint[3])
    axes = np.array([[sin, 0, cos], [cos, 0, -sin], [0, 1, 0]])
    error = np.r_[waypoint[:3] - site.xpos, 0.1 * np.cross(site.xmat.reshape(3, 3).T, axes).sum(0)]
    J = jacobian[:, :7] * np.repeat([1, 0.2], 3)[:, None]
    low, high = env.model.jnt_range[:7].T
    for _ in range(2):  # the second time without the joints that the first would push past their limits
        inverse = J.T @ np.linalg.inv(J @ J.T + 1e-3 * np.eye(6))
        velocity = 25 * inverse @ error + (np.eye(7) - inverse @ J) @ (rest - q[:7])
        J = J * np.where(velocity > 0, q[:7] < high - 0.03, q[:7] > low + 0.03)
    grip = (0.04 * waypoint[4] - q[7:9]) * 10
    action = np.r_[velocity / max(1, np.abs(velocity).max()), grip - 0.2 * (1 - waypoint[4])]
    return action, float(np.linalg.norm(error))


def demonstrate(env: gym.Env, tasks: list[str], seed: int) -> list[Row]:
    """Return the (s, a, s') rows of one noisy demonstration."""
    rng = np.random.default_rng(seed)
    s = env.reset(seed=seed)[0]
    rows = []
    rest = s[:7]
    drift = np.zeros(9)
    for waypoint in [point for task in tasks for point in (*SCRIPTS[task], HOME)]:
        errors = [np.inf] * 6
        while len(errors) < 45:
            action, error = reach(env.unwrapped, waypoint, rest)
            there = error < (0.15 if waypoint is HOME else 0.025)
            stuck = error > errors[-6] - 0.006
            if stuck or (there and len(errors) > 8):  # a few steps at least, for the fingers
                break
            errors.append(error)
            # Noise that persists pushes the arm off its path, so the data shows the way back. It fades near a target.
            drift = 0.8 * drift + 0.6 * rng.normal(0, NOISE, 9) * np.repeat([1, 0.1], [7, 2])
            action = (action + drift * min(1, 0.3 + 5 * error)).clip(-1, 1)
            s_next = env.step(action)[0]
            rows.append((s, action, s_next))
            s = s_next
    return rows


def draw_tasks(rng: np.random.Generator) -> list[str]:
    """Draw two to four of the five tasks, in any order, but never the four of kitchen-mixed."""
    while True:
        tasks = rng.permutation(list(SCRIPTS))[: rng.integers(2, 5)].tolist()
        if set(tasks) != set(GOALS["mixed"]):
            return tasks


def record(demos: int = DEMOS) -> dict[str, np.ndarray]:
    env = simulator()
    rng = np.random.default_rng(0)
    seeds = trange(demos, desc="recording", disable=None)
    return as_columns([row for seed in seeds for row in demonstrate(env, draw_tasks(rng), seed)])


FILES = {
    "partial": "kitchen_microwave_kettle_light_slider-v0.hdf5",
    "mixed": "kitchen_microwave_kettle_bottomburner_light-v0.hdf5",
}
TASKS = [
    Task(
        f"kitchen-{name}",
        simulator,
        STEPS,
        partial(done, GOALS[name]),
        partial(scores, GOALS[name]),
        settings={"steps": 12_000},
        paper_settings={"guidance": 0.01},
        paper=f"{paper}% of the tasks",
        stand_in=StandIn("kitchen", record),
        published=Published("D4RL", FILES[name], "kitchen"),
        adapt=adapt,
    )
    for name, paper in [("partial", 43), ("mixed", 46)]
]
