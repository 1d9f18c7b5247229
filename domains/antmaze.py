"""Antmaze: D4RL's six tasks, and the paper's ring maze, where the reward prefers one way round."""

from functools import partial
from typing import Any

import numpy as np

from domains import walker
from domains.ant import Ant, Maze, is_ant, uprightness
from domains.batch import as_columns, rollout
from domains.task import Published, Reward, Scores, StandIn, Task, never_ends

UMAZE = Maze(("#####", "#...#", "###.#", "#g..#", "#####"), goal_cell=(3, 1))
MEDIUM = Maze(
    (
        "########",
        "#..##..#",
        "#..#..g#",
        "##...###",
        "#..#...#",
        "#g#..#.#",
        "#...#g.#",
        "########",
    ),
    goal_cell=(6, 6),
)
LARGE = Maze(
    (
        "############",
        "#....#g....#",
        "#.##.#.#.#.#",
        "#....g.#..g#",
        "#.####.###.#",
        "#.g#.#.....#",
        "##.#.#.#.###",
        "#..#g.g#.g.#",
        "############",
    ),
    goal_cell=(7, 9),
)
RING = Maze(("#######", "#....g#", "#.###.#", "#.###.#", "#.###.#", "#g...g#", "#######"), goal_cell=(5, 5))


def distance(states: np.ndarray, point: np.ndarray) -> np.ndarray:
    return np.linalg.norm(states[..., :2] - point, axis=-1)


def goal_reward(goal: np.ndarray) -> Reward:
    """Return exp(-d / 20), as in the authors' code. The paper prints d², which does not fit its own table."""
    return lambda states: np.exp(-distance(states, goal) / 20)


def goal_scores(goal: np.ndarray, ant: bool = True, radius: float = 0.5) -> Scores:
    """An episode succeeds if it ever comes within `radius` of the goal. The default is D4RL's."""

    def scores(states: np.ndarray) -> dict[str, np.ndarray]:
        closest = distance(states, goal).min(1)
        return {"success": closest <= radius, "within_2m": closest <= 2} | (upside_down(states) if ant else {})

    return scores


def upside_down(states: np.ndarray) -> dict[str, np.ndarray]:
    return {"upside_down": uprightness(states[:, -1]) < 0} if is_ant(states) else {}


def record(maze: Maze, goals: str, anywhere: bool, episodes: int, steps: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Steer the walker through waypoints to cells marked with `goals`, from the start cell or from `anywhere`."""
    rng = np.random.default_rng(seed)
    walk = walker.load()
    cells = rng.choice(maze.cells(goals), episodes).tolist()
    routes = [maze.routes((row, column), rng) for row, column in cells]
    offsets = rng.uniform(-0.75, 1.25, (episodes, 2))  # where in its last cell each episode stays

    def waypoint(i: int, xy: np.ndarray) -> np.ndarray:
        onward = routes[i].get(maze.cell(xy), tuple(cells[i]))
        return maze.centre(onward) + (offsets[i] if list(onward) == cells[i] else offsets[i] / 3)

    def policy(states: np.ndarray) -> np.ndarray:
        heading = np.array([waypoint(i, xy) for i, xy in enumerate(states[:, :2].tolist())]) - states[:, :2]
        action = walk(np.c_[states, heading / np.linalg.norm(heading, axis=1, keepdims=True)])
        return (action + rng.normal(0, 0.2, action.shape)).clip(-1, 1).astype(np.float32)  # D4RL's action noise

    envs = [Ant(maze) for _ in range(episodes)]
    xy = [maze.centre(rng.choice(maze.cells())) + rng.uniform(-0.5, 0.5, 2) if anywhere else 0 for _ in envs]
    starts = [env.reset(seed=int(rng.integers(2**31)), options={"xy": xy[i]})[0] for i, env in enumerate(envs)]
    s, a, *_ = rollout(envs, policy, np.array(starts), steps, label="recording")
    return as_columns(zip(s[:, :-1], a, s[:, 1:], strict=True))


def ant_task(name: str, maze: Maze, steps: int, settings: dict[str, Any], **rest: Any) -> Task:
    plain = PLAIN_SETTINGS | {"steps": 12_000 if maze == UMAZE else 20_000}
    rest = {"reward": goal_reward(maze.goal), "scores": goal_scores(maze.goal), "plain_settings": plain, **rest}
    return Task(f"antmaze-{name}", partial(Ant, maze), steps, settings=settings, adapt=never_ends, maze=maze, **rest)


SETTINGS: dict[Maze, dict[str, Any]] = {
    UMAZE: {"steps": 2000},
    MEDIUM: {"steps": 10_000},
    LARGE: {"steps": 20_000},
    RING: {},
}
# The paper leaves φ to the user. Its algorithm walks the ant only if the waves cross x and y, and no other column.
PLAIN_SETTINGS: dict[str, Any] = {"focus": (0, 1), "features": 24, "gamma": 0.99, "ema": 0.95}
PLAIN_SETTINGS |= {"width": 192, "backup_steps": 4, "particles": 32}  # what a few minutes can pay for
RECORDING = {MEDIUM: (2000, 250), LARGE: (1500, 400), RING: (1600, 120)}  # episodes, steps
SHA256 = {
    "umaze": "5ef15257771c50ef4d23c7de001750e96c8bb5d9b6a5e4a821dcfb3065fbd130",
    "umaze-diverse": "c771dd63963cd7d9f55f24a6d809064f6b82250a6aeac4c9d13f9a1d06e8c932",
    "medium-play": "c9fec1c1daad97c71d61bd47f4ccc9f74faa855b8a2d2e8107d5378018827e5b",
    "medium-diverse": "ad9dcbac05d1f8744a7a216083f513662f43f64f28a4a5eb225e9811902dfae7",
    "large-play": "6d353df2457829925d7f9d4b0215587469908bd57478ea76f16417cfa944f471",
    "large-diverse": "84f775eb7956ea9cc766704710dc520a8ab357adc7522ade47f556f0e335e284",
}


# From anywhere to anywhere, so that the data serves no one task.
_WANDERING = StandIn("antmaze-umaze-wandering", partial(record, UMAZE, ".g", True, 800, 100))


def d4rl_task(name: str, maze: Maze, paper: str) -> Task:
    anywhere = name != "umaze"
    diverse = name.endswith("diverse")
    kind = {UMAZE: "u", MEDIUM: "big", LARGE: "hardest"}[maze]
    file = f"Ant_maze_{kind}-maze_noisy_multistart_{anywhere}_multigoal_{diverse}_sparse_fixed.hdf5"
    rest: dict[str, Any] = {"paper": paper, "published": Published("D4RL", file, "ant_maze_v2", SHA256[name])}
    if maze == UMAZE:
        return ant_task(name, maze, 700, SETTINGS[maze], stand_in=_WANDERING, **rest)
    stand_in = StandIn(f"antmaze-{name}", partial(record, maze, ".g" if diverse else "g", True, *RECORDING[maze]))
    return ant_task(name, maze, 1000, SETTINGS[maze], stand_in=stand_in, **rest)


def preference_task(name: str, corner: np.ndarray, paper: str) -> Task:
    """Go to the ring's far corner by way of `corner`."""

    def reward(states: np.ndarray) -> np.ndarray:
        x = states[:, 0]
        y = states[:, 1]
        past = (1 + 0.5 * np.exp(-distance(states, RING.goal) / 10)) * ((x - y) * (corner[0] - corner[1]) > 0)
        return np.where(x + y < corner.sum(), np.exp(-distance(states, corner) / 10), past)

    def scores(states: np.ndarray) -> dict[str, np.ndarray]:
        asked_way = (distance(states, corner).min(1) < 4) & (distance(states, corner[::-1]).min(1) > 4)
        arrived = goal_scores(RING.goal)(states)
        return arrived | {key: arrived[key] & asked_way for key in ("success", "within_2m")} | {"asked_way": asked_way}

    stand_in = StandIn("antmaze-preference", partial(record, RING, "g", True, *RECORDING[RING]))
    rest = {"reward": reward, "scores": scores, "paper": paper, "paper_settings": {"planner": "shooting"}}
    return ant_task(f"preference-{name}", RING, 200, SETTINGS[RING], stand_in=stand_in, **rest)


TASKS = [
    d4rl_task("umaze", UMAZE, "593 ± 16"),
    d4rl_task("umaze-diverse", UMAZE, "568 ± 12"),
    d4rl_task("medium-play", MEDIUM, "624 ± 58"),
    d4rl_task("medium-diverse", MEDIUM, "631 ± 67"),
    d4rl_task("large-play", LARGE, "306 ± 18"),
    d4rl_task("large-diverse", LARGE, "359 ± 59"),
    preference_task("up", RING.centre((5, 1)), "139 ± 1"),
    preference_task("right", RING.centre((1, 5)), "142 ± 2"),
]
