"""What a domain file hands over for each `--env` name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np

if TYPE_CHECKING:  # these load MuJoCo and h5py, which the gridworld does without
    from domains.ant import Maze
    from transitions import Transitions

Reward = Callable[[np.ndarray], np.ndarray]  # states (N, S) -> (N,)
Scores = Callable[[np.ndarray], dict[str, Any]]  # states (E, T + 1, S) -> one number an episode, by name


class StandIn(NamedTuple):
    """Data that the project records itself. Tasks that share the name share the data; a new recipe needs a new name."""

    name: str
    record: Callable[[], dict[str, np.ndarray]]  # the columns of a plain .npz


class Published(NamedTuple):
    """A benchmark's own file."""

    maker: str  # "D4RL" or "OGBench"
    name: str
    folder: str = ""  # on D4RL's server
    sha256: str | None = None


@dataclass(frozen=True)
class Task:
    name: str
    simulator: Callable[[], gym.Env]
    steps: int  # of an episode
    reward: Reward | None  # None: the simulator's own
    scores: Scores = lambda states: {}  # "success" becomes results.json's success_rate, and so on
    settings: Mapping[str, Any] = field(default_factory=dict)  # changes to the cpu preset: only its steps
    plain_settings: Mapping[str, Any] = field(default_factory=dict)  # to the plain one: its size, and φ's columns
    paper_settings: Mapping[str, Any] = field(default_factory=dict)  # and to the paper preset
    paper: str | None = None  # the paper's figure, measured on its own data
    stand_in: StandIn | None = None
    published: Published | None = None
    adapt: Callable[["Transitions"], "Transitions"] = lambda data: data  # from a file's layout to the simulator's
    maze: "Maze | None" = None  # for pictures and --goal; the agent never sees it
    goals: tuple["Task", ...] = ()  # tasks that are scored in its place, all with the one model
    judged: bool = False  # `reward` only labels states: episodes get the simulator's own, which is 1 for success
    at_once: int = 100  # how many simulators may be open together
    drawing: Callable[[], gym.Env] | None = None  # the simulator again, with a `render()` that returns an image
    own: bool = False  # the simulator is the user's code, so its errors keep their tracebacks

    def make(self) -> gym.Env:
        """Return the simulator with this reward and this time limit."""
        env = Rewarded(self.simulator(), self.reward) if self.reward else self.simulator()
        return gym.wrappers.TimeLimit(env, self.steps)


def never_ends(data: "Transitions") -> "Transitions":
    """A benchmark's terminals mark one goal, or a demo's last row. They end nothing, and would leak that goal."""
    return replace(data, terminals=np.zeros(len(data), bool))


class Rewarded(gym.Wrapper):
    """Pay the reward of the state that a step arrives in."""

    def __init__(self, env: gym.Env, reward: Reward) -> None:
        super().__init__(env)
        self.reward = reward

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        state, _, terminated, truncated, info = self.env.step(action)
        return state, float(self.reward(state[None])[0]), terminated, truncated, info
