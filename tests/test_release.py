"""Stored runs of every format keep working, and the project keeps its shape.

`python -m tests.test_release` stores a fixture of today's format. One whose format was released is never made again.
"""

import ast
import json
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import transitions
from dispo import Config, DiSPO
from dispo_system.checkpoints import CHECKPOINT
from dispo_system.migration import FORMAT

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures"
STORED = sorted(path.name for path in FIXTURES.glob("format-*"))
DROPPED = ("reach", "aimless", "refit", "advantage.covariance", "usual_action.weight", "usual_action.bias")


def opened(name):
    """Return the agent, and what the version that stored it computed."""
    return DiSPO.load(FIXTURES / name), json.loads((FIXTURES / name / "expected.json").read_text())


def line(ends=False):
    """Random steps on the line from -1 to 1. With `ends`, an episode terminates at 1."""
    rng = np.random.default_rng(0)
    a = rng.uniform(-1, 1, (30, 60, 1))
    s = [rng.uniform(-1, 1, (30, 1))]
    for step in a.swapaxes(0, 1):
        s.append((s[-1] + 0.1 * step).clip(-1, 1))
    s = np.stack(s, 1)
    if not ends:
        return transitions.from_arrays(s, a)
    alive = (s[:, :-1, 0] == 1).cumsum(1) == 0
    return transitions.from_arrays(s[:, :-1][alive], a[alive], s[:, 1:][alive], s[:, 1:][alive] == 1)


def behaviour(agent):
    """Return the fitted rewards of a task, and the actions for it, in four states."""
    w = agent.infer_task(agent.states, agent.states[:, 0])
    torch.manual_seed(0)
    return {"rewards": agent.phi(agent.states[:4]).numpy() @ w, "actions": agent.act(agent.states[:4], w)}


def moments(agent):
    """Return the size of Adam's first moment, by the parameter's name."""
    state = agent.optimizer.state
    return {name: state[x]["exp_avg"].norm().item() for name, x in agent.named_parameters() if x in state}


def at_the_end(agent):
    """Return the fitted prize for ending, where episodes end and just before."""
    return agent.phi(torch.tensor([[1.0], [0.99]])).numpy() @ agent.infer_task(agent.states, agent.states[:, 0] == 1)


def store():
    data = line(ends=True)
    config = Config(features=3, width=8, batch=128, steps=200, refresh=25, lr=6e-3, landmarks=100, bfloat16=False)
    for name, beta in [(f"format-{FORMAT}", 0.8), (f"format-{FORMAT}-counted", 0)]:
        agent = DiSPO(data, replace(config, outcome_gamma=beta))
        next(record for record in agent.train_steps(data) if record.step >= 100)
        folder = FIXTURES / name
        (folder / CHECKPOINT).unlink(missing_ok=True)
        agent.save(folder)
        np.savez_compressed(folder / CHECKPOINT, **dict(np.load(folder / CHECKPOINT)))
        expected = {name: x.round(6).tolist() for name, x in behaviour(agent).items()}
        (folder / "expected.json").write_text(json.dumps(expected | {"moments": moments(agent)}) + "\n")


def as_the_paper_acts(agent):
    """Without looking ahead or the push, an action depends only on what was stored."""
    agent.config = replace(agent.config, gamma=agent.beta, push=0)
    return agent


def test_every_format_has_a_fixture():
    assert {f"format-{version}" for version in range(1, FORMAT + 1)} <= set(STORED)


@pytest.mark.parametrize("name", STORED)
def test_a_stored_run_opens_whole_and_saves_as_one_of_todays(name):
    agent, _ = opened(name)
    with np.load(FIXTURES / name / CHECKPOINT) as file:
        header = json.loads(str(file["header"]))
        stored = {key: file[key] for key in file.files if key not in ("header", "probes")}
    adam = [key for key in stored if key.startswith("adam/")]
    weights = agent.state_dict()
    for key in stored.keys() - adam:
        renamed = re.sub(r"^(phi\.)+", "smooth.", key).replace("space.can_end", "can_end")
        if not key.endswith(DROPPED):
            np.testing.assert_array_equal(weights[key if key in weights else renamed], stored[key], err_msg=key)
    assert agent.step == header["step"] and getattr(agent, "beta", 0) < header["config"]["gamma"] + 1e-6
    assert len(agent.optimizer.state) >= len(adam) / 3 - 2  # format 3 had one more layer
    assert all(state["exp_avg"].shape == x.shape for x, state in agent.optimizer.state.items())
    agent.save("again")
    again = DiSPO.load("again")
    torch.testing.assert_close(again.state_dict(), weights, rtol=0, atol=0)
    assert again.config == agent.config and moments(again) == moments(agent)


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-3"])
def test_its_features_and_its_readout_compute_what_they_did(name):
    agent, expected = opened(name)
    s = agent.states[:2]
    np.testing.assert_allclose(agent.smooth(s), expected["phi"], atol=1e-4)
    net, cue = agent.readout.net, agent.cue(s, agent.space.mean.expand(2, -1))
    guess = net(torch.zeros(2, 2), torch.tensor([999]), net.embed(cue))
    np.testing.assert_allclose(guess, expected["readout"], atol=1e-4)


@pytest.mark.parametrize("name", ["format-1-run", "format-2-run", "format-3-pushed"])
def test_with_no_looking_ahead_and_no_push_it_acts_as_it_did(name):
    agent, expected = opened(name)
    found = behaviour(as_the_paper_acts(agent))
    np.testing.assert_allclose(found["actions"], expected["actions"], atol=1e-3)
    np.testing.assert_allclose(found["rewards"], expected.get("rewards", agent.states[:4, 0]), atol=0.01)


@pytest.mark.parametrize("name", ["format-3-pushed", "format-4", "format-5"])
def test_adams_moments_land_on_their_own_parameters(name):
    agent, expected = opened(name)
    kept = {key: x for key, x in expected["moments"].items() if not key.endswith(DROPPED)}
    assert "advantage.head.weight" in kept and moments(agent) == pytest.approx(kept, rel=1e-4)


@pytest.mark.parametrize("name", [name for name in STORED if "counted" not in name])
def test_a_half_trained_run_goes_on_from_where_it_stopped(name, data):
    agent, _ = opened(name)
    if agent.states.shape[1] == 1:
        data = line(ends=bool(agent.can_end))
    first = agent.step
    agent.config = replace(agent.config, steps=first + 3)
    assert [record.step for record in agent.train_steps(data)] == [first + 1, first + 2, first + 3]
    assert {state["step"].item() for state in agent.optimizer.state.values()} == {first + 3}
    assert np.isfinite(behaviour(agent)["actions"]).all()


@pytest.mark.parametrize("resumed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_format_3_run_on_random_actions_still_steers(resumed):
    """The release that stored it took a full step towards the goal from each of these states."""
    agent, _ = opened("format-3-pushed")
    if resumed:
        assert [record.step for record in agent.train_steps(line())] == list(range(201, 401))
    s = np.r_[np.linspace(-0.9, -0.3, 20), np.linspace(0.6, 0.9, 20)][:, None]
    w = agent.infer_task(agent.states, -(agent.states[:, 0] - 0.2).abs())
    assert (agent.act(s, w) * np.sign(0.2 - s)).mean() > (0.75 if resumed else 0.9)


def test_a_format_4_run_acts_as_it_did_and_knows_its_terminal_states():
    agent, expected = opened("format-4")
    for name, x in behaviour(as_the_paper_acts(agent)).items():
        np.testing.assert_allclose(x, expected[name], atol=1e-3)
    np.testing.assert_allclose(at_the_end(agent), [1, 0], atol=0.01)


@pytest.mark.parametrize("name", ["format-4-paper", "format-5", "format-5-counted"])
def test_with_its_own_settings_it_acts_as_it_did(name):
    agent, expected = opened(name)
    for key, x in behaviour(agent).items():
        np.testing.assert_allclose(x, expected[key], atol=1e-3)


@pytest.mark.parametrize(("name", "miss"), [("format-3-pushed", 0.12), ("format-4", 0.24), ("format-5-counted", 0.05)])
def test_with_its_own_settings_it_comes_as_near_to_a_goal_as_under_the_last_release(name, miss):
    agent, _ = opened(name)
    policy = agent.follow(agent.infer_task(agent.states, 2 - (agent.states[:, 0] - 0.3).abs()))
    s = np.linspace(-0.9, 0.8, 20)[:, None]
    for _ in range(40):
        s = np.where(s == 1, s, (s + 0.1 * policy(s)).clip(-1, 1))
    assert np.abs(s - 0.3).mean() < miss


# The project's shape

ORDER = ["dispo_system.checks", "diffusion", "features", "dispo_system", "dispo", "dispo_recipe", "transitions"]
ORDER += ["pretrained", "domains", "dispo_runs", "gridworld", "train_d4rl", "experiments"]


def rank(name):
    homes = [part for part in ORDER if f"{name}.".startswith(f"{part}.")]
    return ORDER.index(max(homes, key=len)) if homes else -1


def imports(node):
    """Yield what a module imports when it runs."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        yield from (start + alias.name for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def test_imports_run_one_way():
    packages = [ROOT / name for name in ORDER if (ROOT / name).is_dir()]
    upward = []
    for path in [*ROOT.glob("*.py"), *(path for package in packages for path in package.rglob("*.py"))]:
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        tree = ast.parse(path.read_text(encoding="utf-8"))
        upward += [(module, name) for name in imports(tree) if rank(name) > rank(module)]
    assert upward == [("dispo", "dispo_recipe.agent")]  # so that `dispo.DiSPO` can be imported
    assert {path.stem for path in ROOT.glob("*.py")} == {"gridworld", "diffusion", "features", "dispo", "train_d4rl"}


def test_the_agent_needs_torch_and_numpy_alone():
    program = """
import json, sys, numpy, torch
before = set(sys.modules)
from dispo import DiSPO
print(json.dumps({name: getattr(sys.modules[name], "__file__", None) for name in set(sys.modules) - before}))
"""
    printed = subprocess.check_output([sys.executable, "-c", program], env=os.environ | {"PYTHONPATH": str(ROOT)})
    known = {"torch", "numpy", *sys.stdlib_module_names}
    added = {name: file for name, file in json.loads(printed).items() if name.split(".")[0] not in known}
    assert [name for name in added if not 0 <= rank(name) <= rank("dispo_recipe")] == []
    assert "dispo_recipe.agent" in added


if __name__ == "__main__":
    store()
