"""The default agent against the exact optimum, in worlds that are tables: python -m experiments.small_worlds

Axes: N states, S numbers in a state, A actions.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

import transitions
from dispo import Config, DiSPO, PaperDiSPO
from dispo_runs import console

ROWS = 100_000
STEPS = 200  # of an episode, as the taxi has
DRAWS = 20  # of a sampling agent's action in each state
WAYS = [(1, 0), (-1, 0), (0, 1), (0, -1)]


class World:
    def __init__(self, states: list, actions: int, step: Callable, reward: Callable, starts: Any = slice(None)) -> None:
        """`step(s, a)` lists (chance, next state). It lists nothing for a barred action, nor for any at the end."""
        self.states = np.array(states, np.float32).reshape(len(states), -1)
        self.reward = reward
        self.P = np.zeros((len(states), actions, len(states)))
        index = {s: i for i, s in enumerate(states)}
        for s, a in product(states, range(actions)):
            for chance, after in step(s, a):
                self.P[index[s], a, index[after]] += chance
        allowed: Any = self.P.any(2)
        self.ends = ~allowed.any(1)
        self.random = allowed / allowed.sum(1, keepdims=True).clip(1)  # the policy (N, A) that records the data
        self.starts = np.arange(len(states))[starts]

    def record(self, seed: int, rows: int = ROWS) -> tuple[np.ndarray, ...]:
        """Return s, a and s' as indices."""
        rng = np.random.default_rng(seed)
        steps: list[tuple] = []
        while len(steps) < rows:
            s = rng.choice(self.starts)
            for _ in range(STEPS):
                a = self.random[s].cumsum().searchsorted(rng.random())
                steps.append((s, a, self.P[s, a].cumsum().searchsorted(rng.random())))
                s = steps[-1][2]
                if self.ends[s]:
                    break
        return tuple(np.transpose(steps))

    def data(self, s: np.ndarray, a: np.ndarray, s_next: np.ndarray) -> transitions.Transitions:
        return transitions.from_arrays(
            self.states[s], a, self.states[s_next], self.ends[s_next], np.zeros(len(s), bool)
        )

    def q(self, P: np.ndarray, policy: np.ndarray | None = None, gamma: float = 1, steps: int = STEPS) -> np.ndarray:
        """Return each action's return (N, A) under P, if a policy (N, A) follows it, or else the best one."""
        r = self.reward(self.states)
        V = np.zeros(len(r))
        for _ in range(steps):
            Q = np.where(P.any(2), P @ (r + gamma * V), -1e9)
            V = np.where(P.any((1, 2)), Q.max(1) if policy is None else (policy * Q).sum(1), 0)
        return Q

    def earned(self, actions: np.ndarray | None = None, **horizon: Any) -> float:
        """Return the exact return of taking actions (N,), or any of several draws (·, N), or else at random."""
        policy = self.random if actions is None else np.eye(self.P.shape[1])[np.atleast_2d(actions)].mean(0)
        return (policy * self.q(self.P, policy, **horizon)).sum(1)[self.starts].mean()

    def counted(self, s: np.ndarray, a: np.ndarray, s_next: np.ndarray) -> np.ndarray:
        """The simple peer: count the transitions, and take the actions (N,) that value iteration gives."""
        counts = np.zeros_like(self.P)
        np.add.at(counts, (s, a, s_next), 1)
        return self.q(counts / counts.sum(2, keepdims=True).clip(1)).argmax(1)


def machine() -> World:
    """Wear, and what was last done about it: nothing, a service or a replacement."""

    def step(s: tuple, a: int) -> list:
        wear = (s[0], max(s[0] - 3, 0), 0)[a]
        return [(chance, (min(wear + more, 15), a)) for chance, more in [(0.5, 0), (0.35, 1), (0.15, 3)]]

    return World(list(product(range(16), range(3))), 3, step, lambda s: 5 - 0.04 * s[:, 0] ** 2 - 3 * s[:, 1] ** 2, [0])


def reservoir() -> World:
    """The water's level, the month, and what was last let out. Rain is luck, and the price follows the month."""

    def step(s: tuple, a: int) -> list:
        out = min(a, s[0])
        return [(1 / 3, (min(s[0] - out + rain, 12), (s[1] + 1) % 12, out)) for rain in range(3)]

    states = list(product(range(13), range(12), range(4)))
    return World(states, 4, step, lambda s: s[:, 2] * (1 + np.cos(s[:, 1] * math.pi / 6)))


def hedge() -> World:
    """A windy field. Nobody walks into the hedge down its middle, which has a gap at the far end."""

    def step(s: tuple, a: int) -> list:
        if (s[0], a) in [(5, 0), (6, 1)] and s[1] < 11:
            return []
        after = np.clip(np.add(s, WAYS[a]), 0, 11)
        return [(0.8, tuple(after)), (0.2, (after[0], max(after[1] - 1, 0)))]

    return World(list(product(range(12), repeat=2)), 4, step, lambda s: 1.0 * (s == (8, 0)).all(1))


def toy_text(name: str, reward: Callable) -> World:
    env: Any = gym.make(name).unwrapped
    outcomes = [x for s in env.P for a in env.P[s] for x in env.P[s][a]]
    ends = {after for _, after, _, ended in outcomes if ended}

    def step(s: int, a: int) -> list:
        return [] if s in ends else [(chance, after) for chance, after, *_ in env.P[s][a]]

    return World(list(env.P), env.action_space.n, step, reward, env.initial_state_distrib > 0)


WORLDS: dict[str, Callable[[], World]] = {
    "a machine that wears out": machine,
    "a reservoir with a seasonal price": reservoir,
    "a windy field with a hedge": hedge,
    "FrozenLake-v1": lambda: toy_text("FrozenLake-v1", lambda s: 1.0 * (s[:, 0] == 15)),
    "Taxi-v4, at -1 a step": lambda: toy_text("Taxi-v4", lambda s: -np.ones(len(s))),
}


def trained(data: transitions.Transitions, world: World, config: Any, kind: Any = DiSPO) -> tuple[Any, np.ndarray]:
    agent = kind(data, config)
    list(agent.train_steps(data))
    return agent, agent.infer_task(agent.states, world.reward(agent.states.numpy()))


def main() -> None:
    print("| Return | random actions | counting | DiSPO | the optimum |\n|---|---|---|---|---|")
    for name, make in WORLDS.items():
        world = make()
        returns = []
        for seed in range(3):
            rows = world.record(seed)
            agent, w = trained(world.data(*rows), world, Config(seed=seed))
            returns.append([world.earned(world.counted(*rows)), world.earned(agent.act(world.states, w))])
        both = " | ".join(f"{np.mean(x):.2f} ± {np.std(x, ddof=1):.2f}" for x in np.transpose(returns))
        print(f"| {name} | {world.earned():.2f} | {both} | {world.q(world.P).max(1)[world.starts].mean():.2f} |")
    world = reservoir()
    for seed in range(3):
        agent, w = trained(world.data(*world.record(seed)), world, Config(seed=seed), PaperDiSPO)
        draws = np.array([agent.act(world.states, w) for _ in range(DRAWS)])
        print(f"With seed {seed}, the paper's algorithm gets {world.earned(draws):.0f} from the reservoir")


if __name__ == "__main__":
    raise SystemExit(console.exit_code(main))
