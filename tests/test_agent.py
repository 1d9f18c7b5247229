"""An agent in a researcher's hands: no silent result, and no lost run."""

import gc
import re
import warnings
import weakref
from dataclasses import dataclass, replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from conftest import ROOT, trained, wander
from gymnasium import spaces
from test_dispo import QUICK

import transitions
from dispo import Config, DiSPO, PaperDiSPO
from dispo_runs import settings
from dispo_system.checks import Refusal
from features import PoorFitWarning

both = pytest.mark.parametrize("kind", [PaperDiSPO, DiSPO])


def finish(agent, data):
    list(agent.train_steps(data))
    return agent


def eastward(agent):
    return agent.infer_task(agent.states, agent.states[:, 0])


@pytest.fixture(scope="module")
def agent():
    return trained(transitions.from_arrays(**wander()), QUICK)


# Changing the method


class Gentle(DiSPO):
    def act(self, state, w):
        return 0.1 * super().act(state, w)


@dataclass(frozen=True)
class Cautious(Config):
    caution: float = 0.5
    avoid: tuple[int, ...] = ()


@pytest.mark.parametrize("opener", [Gentle, DiSPO, PaperDiSPO])
def test_subclasses_of_the_agent_and_of_config_load_as_themselves(data, opener):
    config = Cautious(**vars(QUICK), caution=0.9, avoid=(1, 2))
    Gentle(data, config).save("run")
    loaded = opener.load("run")
    assert type(loaded) is Gentle and loaded.config == config


def test_a_subclass_may_open_the_run_of_its_base(agent):
    agent.save("run")
    assert type(Gentle.load("run")) is Gentle


def test_a_class_that_is_not_defined_is_named(data):
    absent = type("Absent", (DiSPO,), {})
    absent(data, QUICK).save("run")
    absent.__name__ = "Renamed"
    with pytest.raises(Refusal, match="the class Absent"):
        DiSPO.load("run")


class Encoder(torch.nn.Module):
    """A user's φ, as it came from its own training. It picks columns as a reward function does."""

    def __init__(self):
        super().__init__()
        self.net = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.BatchNorm1d(4), torch.nn.Dropout(0.5))

    def forward(self, s):
        assert s.ndim == 2 and not self.training
        return torch.cat([s[:, :1], self.net(s).tanh()], 1)


@both
@pytest.mark.parametrize("ends", [False, True])
def test_ones_own_features_get_rows_and_stay_fixed(data, kind, ends):
    data = replace(data, terminals=ends & ~data.continues)
    phi = Encoder()
    agent = finish(kind(data, QUICK, phi).train(), data)
    w = eastward(agent)
    assert agent.act(agent.states[:3], w).shape == (3, 2) and agent.plan(agent.states[:3], w).shape == (3, 5)
    assert agent.outcomes(agent.states[:3], 7).shape == (3, 7, 5)
    torch.testing.assert_close(getattr(agent, "smooth", agent.phi).state_dict(), phi.state_dict(), rtol=0, atol=0)
    assert phi.training and all(x.requires_grad for x in phi.parameters())  # the user's own is left as it was


@both
def test_the_fit_of_ones_own_features_is_measured(data, kind):
    agent = kind(replace(data, terminals=~data.continues), QUICK, torch.nn.Identity())
    s = np.random.default_rng(0).normal(size=(4000, 2))
    assert agent.fit_reward(s, s[:, 0]).r2 == pytest.approx(1, abs=0.01)
    for r, share in [(s[:, 0] + s[:, 1] ** 2 - 1, 1 / 3), (np.ones(4000), 0)]:
        with pytest.warns(PoorFitWarning):
            assert agent.fit_reward(s, r).r2 == pytest.approx(share, abs=0.06)


def test_ones_own_features_are_needed_again_to_load(data):
    agent = DiSPO(data, QUICK, torch.nn.Tanh())
    agent.save("run")
    torch.testing.assert_close(DiSPO.load("run", phi=torch.nn.Tanh()).state_dict(), agent.state_dict())
    for other in (None, torch.nn.Identity(), Encoder()):
        with pytest.raises(Refusal, match="other features"):
            DiSPO.load("run", phi=other)


@pytest.mark.filterwarnings("ignore::features.PoorFitWarning")
def test_the_page_on_extending_runs(monkeypatch, capsys):
    page = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    monkeypatch.setattr(gym.spec("Pendulum-v1"), "max_episode_steps", 3)
    monkeypatch.setattr(DiSPO, "defaults", replace(QUICK, push=0))  # or both would saturate the motor alike
    assert "(500, 200, 1)" in code
    exec(code.replace("(500, 200, 1)", "(3, 200, 1)"), names := {})
    returns = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert len(returns) == 2 and max(returns) < 0 and returns[0] != returns[1]
    assert type(names["loaded"]) is type(names["agent"]) is not DiSPO


@pytest.mark.parametrize("base", [DiSPO, PaperDiSPO])
def test_each_override_works_as_the_page_prints_it(data, base):
    steps = re.findall(r"\| `(\w+)\((.*)\)`", (ROOT / "docs/extending.md").read_text(encoding="utf-8"))
    steps = [step for step in steps if base is DiSPO or step[0] not in ("objective", "condition")]
    source = "".join(f" def {x}(self, {y}): called.add({x!r}); return super().{x}({y})\n" for x, y in steps)
    exec(f"class Mine(base):\n{source}", names := {"base": base, "called": set()})
    agent = finish(names["Mine"](data, replace(base.defaults, steps=2, width=8, batch=16)), data)
    agent.act([0, 0], eastward(agent))
    assert len(steps) >= 6 and names["called"] == {name for name, _ in steps}


# No silent result


@both
def test_an_agent_acts_only_once_it_has_taken_a_step(data, kind):
    agent = kind(data, QUICK)
    updates, w = agent.train_steps(data), eastward(agent)
    for method in (agent.act, agent.plan):
        with pytest.raises(Refusal, match="untrained"):
            method([0, 0], w)
    next(updates)
    assert agent.act([0, 0], w).shape == (2,)


@both
@pytest.mark.parametrize("reopened", [False, True])
def test_a_finished_agent_trains_on_only_when_it_is_given_more_steps(data, kind, reopened):
    agent = finish(kind(data, QUICK), data)
    if reopened:
        agent.save("run")
        agent = kind.load("run")
    with pytest.raises(Refusal, match="finished its 4 steps"):
        finish(agent, data)
    agent.config = replace(agent.config, steps=6)
    with pytest.raises(Refusal, match=r"have \(2, 1\) numbers"):
        finish(agent, replace(data, actions=data.actions[:, :1]))
    assert [record.step for record in agent.train_steps(transitions.from_arrays(**wander(seed=1)))] == [5, 6]


@pytest.mark.parametrize("form", [list, np.float32, torch.tensor, lambda x: torch.tensor(x).requires_grad_()])
def test_states_rewards_and_w_in_any_form(agent, form):
    s = agent.states[:200].double().numpy()
    w = agent.infer_task(form(s), form(s[:, :1]))
    np.testing.assert_allclose(w, agent.infer_task(s, s[:, 0]))
    assert agent.act(form(s[0]), form(w)).shape == (2,) and agent.act(form(s[:1]), form(w)).shape == (1, 2)


def test_bad_states_rewards_and_w_name_their_cause(agent):
    w = eastward(agent)
    for state, weights, cause in [([1, 2, 3], w, "2 numbers"), ([0, np.nan], w, "NaN"), ([0, 0], w[1:], "w must")]:
        with pytest.raises(Refusal, match=cause):
            agent.act(state, weights)
    with pytest.raises(Refusal, match="too large"):
        agent.act([1e20, 0], w)
    for r, cause in [(np.ones(9), "constant"), (np.ones((9, 2)), "shape"), ([np.nan] * 9, "NaN"), (sum, "function")]:
        with pytest.raises(Refusal, match=cause):
            agent.infer_task(agent.states[:9], r)


@pytest.mark.parametrize(
    ("name", "taken", "refused"),
    [
        ("particles", 10_000, 1_000_000),
        ("guided_particles", 1, 0),
        ("landmarks", 10_000, 1_000_000),
        ("gamma", 0.9999, 1),
        ("lam", 1, 2),
        ("push", 0, -1),
        ("lr", 1.0, np.nan),
        ("ridge", 1.0, np.inf),
        ("planner", "guided", "best"),
    ],
)
def test_a_setting_is_taken_only_within_its_limits(name, taken, refused):
    assert getattr(Config(**{name: taken}), name) == taken
    with pytest.raises(Refusal, match=f"{name} must be"):
        Config(**{name: refused})


def test_a_sweeps_numbers_are_taken_and_saved_and_a_fraction_of_a_step_is_refused(data):
    swept = replace(QUICK, width=np.int64(8), focus=np.arange(2), gamma=np.float32(0.75), steps=2.0, bfloat16=np.False_)
    trained(data, swept).save("run")
    assert DiSPO.load("run").config == replace(QUICK, width=8, focus=(0, 1), gamma=0.75, steps=2)
    for name, value in [("steps", 1.5), ("lr", "0.1")]:
        with pytest.raises(Refusal, match=f"{name} must be"):
            Config(**{name: value})


@both
def test_what_training_fixes_cannot_change_and_the_rest_is_saved_as_changed(data, kind):
    agent = finish(kind(data, replace(kind.defaults, steps=2, width=8, batch=16)), data)
    for name, value in [("features", 8), ("focus", (0,)), ("width", 16)]:
        with pytest.raises(Refusal, match=f"{name} cannot change"):
            agent.config = replace(agent.config, **{name: value})
    agent.save("run")
    agent.config = replace(agent.config, planner="guided", steps=3, lr=1e-4)
    with warnings.catch_warnings(action="error"):
        finish(agent, data).save("run")
    assert kind.load("run").config == agent.config


@both
def test_labels_outside_the_data_are_refused_and_a_wider_grid_is_not(data, kind):
    agent = kind(data)
    grid = np.random.default_rng(0).uniform(-25, 25, (2000, 2))
    with warnings.catch_warnings(action="ignore"):
        assert np.isfinite(agent.infer_task(grid, grid[:, 0])).all()
    with pytest.raises(Refusal, match="outside the data: column 1"):
        agent.infer_task(grid + (0, 100), grid[:, 0])


@pytest.mark.parametrize("discrete", [False, True])
def test_training_on_is_refused_if_the_new_data_has_new_actions(discrete):
    def some(largest):
        a = np.resize(np.arange(largest), 600)
        return transitions.from_arrays(**wander() | {"actions": a if discrete else a + 0.5})

    agent = trained(some(3), QUICK)
    agent.config = replace(agent.config, steps=6)
    with pytest.raises(Refusal, match="actions that the agent's first data lacked"):
        finish(agent, some(5))
    assert finish(agent, some(2)).step == 6


def test_a_default_of_float64_is_refused_by_name(data):
    torch.set_default_dtype(torch.float64)
    try:
        with pytest.raises(Refusal, match="set_default_dtype"):
            DiSPO(data, QUICK)
    finally:
        torch.set_default_dtype(torch.float32)


def test_many_tasks_in_turn_are_each_solved_once_and_go_with_their_agent(data):
    agent = trained(data, QUICK)
    tasks = [eastward(agent) * i for i in range(1, 41)]
    answers = [agent.table.solve(agent.as_weights(w), agent.gamma) for w in tasks]
    assert all(agent.table.solve(agent.as_weights(w), agent.gamma) is x for w, x in zip(tasks, answers, strict=True))
    table = weakref.ref(agent.table)
    del agent
    gc.collect()
    assert table() is None


def test_the_order_of_a_states_parts_is_saved(data):
    DiSPO(replace(data, parts=("y", "x")), QUICK).save("run")
    assert list(DiSPO.load("run").parts) == ["y", "x"]


def test_settings_from_text():
    parsed = settings.parse(["gamma=0.5", "focus=0,1", "bfloat16=false"])
    assert parsed == {"gamma": 0.5, "focus": (0, 1), "bfloat16": False}
    for text, cause in [("gama=1", "no setting"), ("steps=many", "no value")]:
        with pytest.raises(Refusal, match=cause):
            settings.parse([text])


def test_a_very_wide_state_is_taken_only_with_a_focus_within_it():
    s = np.random.default_rng(0).normal(size=(2, 11, 2001)).cumsum(1)
    data = transitions.from_arrays(s, np.diff(s[..., :2], axis=1))
    assert PaperDiSPO(data, replace(QUICK, focus=(0, 2000))).states.shape[1] == 2001
    for focus, cause in [((), "2,001 numbers, and at most 2,000"), ((2001,), "columns 0 to 2000")]:
        with pytest.raises(Refusal, match=cause):
            DiSPO(data, replace(QUICK, focus=focus))


def test_it_says_which_columns_it_plans_over():
    columns = wander(10)
    s = np.c_[np.random.default_rng(0).normal(size=1500), columns["observations"]].reshape(10, 150, 3)
    data = transitions.from_arrays(s, columns["actions"].reshape(10, 150, 2)[:, :-1])
    assert re.search(r"plans over: \[1, 2\].*moves: \[0\]", DiSPO(data, replace(QUICK, feature_kind="slow")).describe())


# Actions


def test_a_glitched_action_is_reported_and_does_not_stretch_the_range(data):
    glitched = data.actions.copy()
    glitched[17, 0] = 9999
    with pytest.warns(UserWarning, match="1 of the actions, first in row 17"):
        agent = trained(replace(data, actions=glitched), QUICK)
    assert np.abs(agent.act(data.observations, eastward(agent))).max() <= 1


@pytest.mark.parametrize("name", ["heavy tails", "a seldom used switch"])
def test_rare_actions_that_are_no_glitch_are_kept(data, name):
    a = np.random.default_rng(0).standard_t(3, (600, 1)) if name == "heavy tails" else np.eye(600, 1)
    with warnings.catch_warnings(action="error"):
        agent = PaperDiSPO(replace(data, actions=np.float32(a)))
    np.testing.assert_allclose(agent.action_range[:, 0], [a.min(), a.max()], rtol=1e-6)


def test_a_column_of_whole_numbers_gets_only_its_own_values(data):
    gear = np.random.default_rng(0).choice([-5, 0, 5, 10], 600)
    agent = trained(replace(data, actions=np.float32(np.c_[data.actions[:, 0], gear])), QUICK)
    throttle, gear = agent.act(data.observations, eastward(agent)).T
    assert set(gear) <= {-5, 0, 5, 10} and (throttle != throttle.round()).any()


@pytest.mark.parametrize("choices", [[-1, 3, 4], range(100)])
def test_discrete_actions_are_integers_of_the_data(choices):
    data = transitions.from_arrays(**wander() | {"actions": np.resize(choices, 600)})
    agent = trained(data, QUICK)
    a = agent.act(data.observations, eastward(agent))
    assert a.shape == (600,) and a.dtype == np.int64 and set(a) <= set(choices)


class Dial(gym.Env):
    """A dial of six notches, which pays by the notch. It checks each action against its space."""

    def __init__(self, observation_space, action_space, show):
        self.observation_space, self.action_space, self.show = observation_space, action_space, show

    def reset(self, seed=None, options=None):
        self.notch, self.t = 2, 0
        return self.show(self.notch), {}

    def step(self, a):
        assert self.action_space.contains(a)
        self.notch = int(np.clip(self.notch + (1 if np.sum(a) > 0 else -1), 0, 5))
        self.t += 1
        return self.show(self.notch), float(self.notch), False, self.t == 10, {}


NOTCH = spaces.Box(0, 5, (1,))
DIALS = {  # the spaces, a notch as the world shows it, and as a row of the data
    "Discrete": (spaces.Discrete(6), spaces.Discrete(2), int, lambda x: [x]),
    "Dict": (
        spaces.Dict([("notch", NOTCH), ("even", spaces.Discrete(2))]),
        spaces.Discrete(3, start=-1),
        lambda x: {"even": x % 2, "notch": np.float32([x])},
        lambda x: [x, x % 2],
    ),
    "a matrix of actions": (NOTCH, spaces.Box(-1, 1, (2, 3)), lambda x: np.float32([x]), lambda x: [x]),
    "MultiDiscrete": (NOTCH, spaces.MultiDiscrete([2, 2]), lambda x: np.float32([x]), lambda x: [x]),
}


@pytest.mark.parametrize("name", DIALS)
def test_a_task_is_learnt_online_in_any_spaces(name):
    observation_space, action_space, show, row = DIALS[name]
    env, rows = Dial(observation_space, action_space, show), []
    action_space.seed(0)
    env.reset()
    for _ in range(200):
        before, a = env.notch, action_space.sample()
        env.step(a)
        rows.append((row(before), np.ravel(a), row(env.notch)))
    s, a, s_next = map(np.array, zip(*rows, strict=True))
    agent = trained(transitions.from_arrays(s, a, s_next), QUICK)
    with warnings.catch_warnings(action="ignore", category=PoorFitWarning):  # six states are too few to hold any out
        w = agent.adapt_online(env, 110, explore=100)
    np.testing.assert_allclose(agent.phi(agent.as_states([row(x) for x in (1, 2, 3)])).numpy() @ w, [1, 2, 3], atol=0.1)


# No lost work


def contents(folder):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("file", ["results.json", "config.json"])
def test_saving_over_another_run_is_refused_and_changes_nothing(agent, data, file):
    agent.save("run")
    Path("run", file).write_text("{}")
    before = contents("run")
    with pytest.raises(Refusal, match="holds another run"):
        DiSPO(data, replace(QUICK, seed=1)).save("run")
    assert contents("run") == before
    agent.save("run")
    assert contents("run").keys() == before.keys()


OTHERS = {
    "seed": lambda data: trained(data, replace(QUICK, seed=1)),
    "states": lambda data: trained(transitions.from_arrays(**wander(seed=1)), QUICK),
    "actions": lambda data: trained(replace(data, actions=-data.actions), QUICK),
    "class": lambda data: finish(Gentle(data, QUICK), data),
    "features": lambda data: finish(DiSPO(data, QUICK, torch.nn.Tanh()), data),
    "earlier step": lambda data: DiSPO(data, QUICK),
}


@pytest.mark.parametrize("name", OTHERS)
def test_saving_over_another_agent_keeps_it(agent, data, name):
    agent.save("run")
    before = Path("run/checkpoint.npz").read_bytes()
    with pytest.warns(UserWarning, match="held another agent"):
        OTHERS[name](data).save("run")
    assert Path("run/replaced-1/checkpoint.npz").read_bytes() == before != Path("run/checkpoint.npz").read_bytes()


def test_an_agent_saves_over_its_own_earlier_steps_without_a_word(data):
    agent = DiSPO(data, QUICK)
    with warnings.catch_warnings(action="error"):
        for _ in agent.train_steps(data):
            agent.save("run")
    assert len(contents("run")) == 1 and DiSPO.load("run").step == QUICK.steps


def test_results_are_never_left_beside_a_model_that_has_trained_on(data):
    agent = DiSPO(data, QUICK)
    next(agent.train_steps(data))
    agent.save("run")
    Path("run/results.json").write_text("{}")
    with pytest.raises(Refusal, match="holds another run"):
        finish(agent, data).save("run")


def test_a_stopped_run_resumes_to_the_same_bits_push_and_all(agent, data):
    stopped = DiSPO(data, QUICK)
    next(record for record in stopped.train_steps(data) if record.step == QUICK.refresh)
    stopped.save("run")
    torch.testing.assert_close(finish(DiSPO.load("run"), data).state_dict(), agent.state_dict(), rtol=0, atol=0)
