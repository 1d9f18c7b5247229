"""The push, and acting on a new task, in worlds where the best action is plain."""

import threading
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import trained
from test_dispo import QUICK

import transitions
from dispo import Config, DiSPO
from dispo_system.checks import Refusal

STEP = 0.1 * np.array([[1.0, 0.5], [-1.0, 0.5]])  # s' = s + a STEP, so no action moves one column alone
SMALL = Config(gamma=0.95, features=8, width=32, batch=128, steps=300, lr=6e-3, refresh=25, landmarks=1000)
SMALL = replace(SMALL, bfloat16=False, outcome_gamma=0.8)  # or it would count
STATES = np.random.default_rng(1).uniform(-0.6, 0.6, (40, 2))


def record(policy, episodes=400, steps=25):
    rng = np.random.default_rng(0)
    s, a = [rng.uniform(-1, 1, (episodes, 2))], []
    for _ in range(steps):
        a.append(policy(s[-1], rng.uniform(-1, 1, (episodes, 2))))
        s.append(s[-1] + a[-1] @ STEP)
    return transitions.from_arrays(np.stack(s, 1), np.stack(a, 1))


@pytest.fixture(scope="module")
def shared():
    return trained(record(lambda s, noise: noise), SMALL)


@pytest.fixture
def agent(shared):
    yield shared
    shared.config = SMALL


def act(agent, w, **changes):
    agent.config = replace(agent.config, **{"push": SMALL.push, "planner": SMALL.planner} | changes)
    torch.manual_seed(0)
    return agent.act(STATES, w)


def towards(agent, heading):
    return agent.infer_task(agent.states, agent.states.double().numpy() @ heading)


@pytest.mark.parametrize("heading", [(1, 0), (0, 1), (-1, -1), (1, -2)])
def test_the_push_is_along_the_true_gradient_of_the_value(agent, heading):
    w = towards(agent, heading)
    push = act(agent, w, push=0.01) - act(agent, w, push=0)
    true = STEP @ heading
    cosine = push @ true / np.linalg.norm(push, axis=1) / np.linalg.norm(true)
    assert np.median(cosine) > 0.9


def test_the_push_makes_a_timid_readout_bold(agent):
    w = towards(agent, (1, 0))
    timid, bold = ((act(agent, w, push=push) @ STEP)[:, 0].mean() for push in (0, SMALL.push))
    assert bold > max(timid + 0.05, 0.1)  # the best action moves by 0.2


def test_a_behaviour_with_no_noise_is_hardly_pushed():
    def homing(s, noise):
        return -0.05 * s @ np.linalg.inv(STEP) / 3 + 0.01 * noise

    data = record(homing)
    agent = trained(data, replace(SMALL, steps=150, feature_kind="fourier"))
    w = towards(agent, (1, 0))
    assert np.abs(act(agent, w) - act(agent, w, push=0)).mean() < 0.05 * np.ptp(data.actions)


def test_the_push_is_for_planning_and_so_changes_nothing_in_training(data):
    torch.testing.assert_close(*(trained(data, replace(QUICK, push=x)).state_dict() for x in (0, 7)), rtol=0, atol=0)


@pytest.mark.parametrize("planner", ["shooting", "guided"])
@pytest.mark.parametrize("goal", [(0.5, 0.5), (-0.6, 0.1)])
def test_one_model_goes_wherever_the_reward_says(agent, planner, goal):
    agent.config = replace(SMALL, planner=planner)
    w, s = agent.infer_task(agent.states, -(agent.states - torch.tensor(goal)).norm(dim=1)), STATES[:8]
    for _ in range(30):
        s = s + agent.act(s, w) @ STEP
    assert np.linalg.norm(s - goal, axis=1).mean() < 0.35


@pytest.mark.parametrize("planner", ["shooting", "guided"])
@pytest.mark.parametrize(("scale", "offset"), [(1000, 0), (0.001, 0), (1, 50)])
def test_the_units_and_the_offset_of_a_reward_change_nothing(agent, planner, scale, offset):
    r = agent.states[:, 0].double()
    plain, other = (act(agent, agent.infer_task(agent.states, x), planner=planner) for x in (r, scale * r + offset))
    assert np.median(np.abs(plain - other)) < 0.01  # rounding may break a tie between outcomes the other way


def test_a_new_task_changes_no_weight_and_leaves_nothing_for_the_next(agent):
    before = {name: x.clone() for name, x in agent.state_dict().items()}
    east = towards(agent, (1, 0))
    first = act(agent, east)
    act(agent, towards(agent, (-1, 0)))
    np.testing.assert_array_equal(act(agent, east), first)
    torch.testing.assert_close(agent.state_dict(), before, rtol=0, atol=0)


def test_a_w_that_is_changed_in_place_is_a_new_task(agent):
    w = towards(agent, (1, 0))
    east = act(agent, w) @ STEP
    w *= -1
    assert (act(agent, w) @ STEP)[:, 0].mean() < 0 < east[:, 0].mean()


def test_threads_that_share_an_agent_each_follow_their_own_reward(agent):
    east, west = towards(agent, (1, 0)), towards(agent, (-1, 0))
    westward = []

    def let_the_other_act(*_):
        if threading.current_thread() is threading.main_thread():
            other = threading.Thread(target=lambda: westward.append(agent.act(STATES, west) @ STEP))
            other.start()
            other.join()

    with torch.nn.modules.module.register_module_forward_pre_hook(let_the_other_act):
        eastward = agent.act(STATES, east) @ STEP
    assert eastward[:, 0].mean() > 0.05 and len(westward) > 5
    assert np.mean(westward, 1)[:, 0].max() < -0.05


def test_gamma_can_change_after_training_but_not_to_below_an_outcomes_own(agent):
    w = agent.infer_task(agent.states, 5 + agent.states[:, 0] / 1000)
    for gamma in (agent.beta, 0.99):
        agent.config = replace(SMALL, gamma=gamma)
        np.testing.assert_allclose(agent.plan(STATES, w) @ w, 5 / (1 - gamma), rtol=0.01)
    with pytest.raises(Refusal, match="gamma cannot be less"):
        act(agent, w, gamma=agent.beta - 0.1)


def test_save_then_load_gives_the_same_w_and_actions(agent):
    agent.save("run")
    loaded = DiSPO.load("run")
    w = towards(agent, (0, 1))
    np.testing.assert_array_equal(towards(loaded, (0, 1)), w)
    np.testing.assert_array_equal(act(loaded, w), act(agent, w))


# Chunks


@pytest.fixture(scope="module")
def smooth():
    """Its data keeps each action for a dozen steps, as a hand would."""
    rng = np.random.default_rng(0)
    a = rng.uniform(-0.5, 0.5, (300, 4, 2)).repeat(12, 1)
    s = np.concatenate([rng.uniform(-1, 1, (300, 1, 2)), a @ STEP], 1).cumsum(1)
    return trained(transitions.from_arrays(s, a), SMALL)


def test_it_commits_only_where_the_datas_actions_are_smooth(smooth, agent):
    assert "commits to" in smooth.describe() and "commits" not in agent.describe()
    w = towards(agent, (1, 0))
    torch.manual_seed(0)
    followed = agent.follow(w)(STATES)
    np.testing.assert_array_equal(followed, act(agent, w))


@pytest.mark.parametrize("heading", [(1, 0), (-1, 0)])
def test_a_committed_policy_follows_the_reward_and_asks_the_nets_once_a_chunk(smooth, heading):
    asked = []
    policy, s = smooth.follow(towards(smooth, heading)), STATES
    with smooth.readout.net.register_forward_hook(lambda *_: asked.append(1)):
        for _ in range(24):
            s = s + policy(s) @ STEP
    assert ((s - STATES) @ heading).mean() > 0.6 and 3 <= len(asked) <= 6


def test_a_committed_policy_serves_one_batch_and_act_remembers_nothing(smooth):
    w = towards(smooth, (1, 0))
    policy = smooth.follow(w)
    assert policy(STATES[0]).shape == (2,)
    with pytest.raises(Refusal, match="one fixed batch"):
        policy(STATES)
    np.testing.assert_array_equal(act(smooth, w), act(smooth, w))
