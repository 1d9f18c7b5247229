"""Notice a change to what a recipe computes, by a short seeded run. `python run tests/recipe.py` accepts one.

Each cell of DiSPO bears the mark of the run that was stored when it was measured. The results page names every
table that has a cell with another mark, until that table is measured again.
"""

import json
from dataclasses import replace

import numpy as np

from dispo import Config, DiSPO
from dispo_system.devices import seeded
from experiments.provenance import RECIPES
from settings import PRESETS, agent_class
from transitions import Transitions, from_arrays

_TOLERANCE = 5e-3  # other instruction sets and thread counts change a value by less than half of this


def _world(ends: bool, memory: float = 0.8) -> Transitions:
    """A point with inertia, a load that slows it, and a column of noise. With `ends`, its actions are discrete too."""
    rng = np.random.default_rng(0)
    s = [np.c_[rng.uniform(-1, 1, (300, 2)), np.zeros((300, 2)), rng.integers(2, size=300), np.zeros(300)]]
    a = [np.zeros((300, 2))]
    for _ in range(40):
        a.append(memory * a[-1] + (1 - memory) * rng.uniform(-1, 1, (300, 2)))
        push = np.sign(a[-1]) if ends else 5 * a[-1]
        load = s[-1][:, 4:5]
        velocity = 0.5 * s[-1][:, 2:4] + push / (1 + 3 * load)
        s.append(np.c_[s[-1][:, :2] + 0.05 * velocity, velocity, load, rng.normal(size=300)])
    actions = np.stack(a[1:], 1)
    data = from_arrays(np.stack(s, 1), np.sign(actions).astype(int) if ends else actions)
    return replace(data, terminals=ends & ~data.continues)


def _run(preset: str, ends: bool) -> list[float]:
    """Take the path of data that steers, however this world's actions are judged."""
    data = _world(ends)
    agent = agent_class(preset)(data, replace(PRESETS[preset], steps=8, refresh=4, bfloat16=False, improvement=0))
    found = []
    s = agent.states[:400]
    for r in (agent.states[:, 0] - agent.states[:, 2].abs(), agent.states[:, :2].norm(dim=1) < 0.3):  # dense, sparse
        w = agent.infer_task(agent.states, r)
        with seeded(0):
            seen = agent.phi(s).numpy() @ w
            value = agent.plan(s, w) @ w * (1 - agent.config.gamma)
            found += [seen.mean(), seen.std(), value.mean(), value.std()]
            if not ends:  # rounding could flip a discrete choice
                found += [agent.act(s, w).std()]
    # Training comes last, since Adam magnifies rounding in the weights. It hardly shows in the losses.
    return found + [loss for _, *losses in agent.train_steps(data) for loss in losses]


def _run_aimless() -> list[float]:
    """Reach policy improvement, which needs random actions, and the second look, which waits for training to begin."""
    data = _world(False, memory=0)
    agent = DiSPO(data, Config(steps=8, refresh=4, bfloat16=False))
    s = agent.states[:400]
    r = agent.states[:, :2].norm(dim=1) < 0.3
    before = agent.infer_task(agent.states, r)
    agent.step = 1
    w = agent.infer_task(agent.states, r)
    agent.act(s, w)
    found = [(agent.phi(s).numpy() @ (w - before)).std(), agent.advantage.gradient(s, agent.phi, agent._aim).std()]
    loss = next(agent.advantage.losses(data, agent.phi, agent._encode))
    return [100 * x for x in found] + [loss.item()]  # an untrained net's are small beside the tolerance


def _measure(preset: str) -> list[float]:
    with seeded(0):
        found = _run(preset, False) + _run(preset, True) + (_run_aimless() if preset == "cpu" else [])
    return [round(float(x), 5) for x in found]


def _stored() -> dict[str, list[float]]:
    return json.loads(RECIPES.read_text(encoding="utf-8"))


def changed(preset: str) -> bool:
    """Say whether the preset now computes something else than its stored run."""
    now, stored = _measure(preset), _stored()[preset]
    return len(now) != len(stored) or not np.allclose(now, stored, _TOLERANCE, _TOLERANCE)


if __name__ == "__main__":
    runs = {preset: _measure(preset) if changed(preset) else run for preset, run in _stored().items()}
    RECIPES.write_text(json.dumps(runs) + "\n", encoding="utf-8")
    print("Stored. `python -m experiments.run --publish` now names the outdated tables on the results page.")
