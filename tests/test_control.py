"""Policy improvement on aimless data, and the shaping of sparse rewards."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest
import torch
from conftest import TINY, trained

import transitions
from dispo import Config, DiSPO
from dispo_recipe import advantage, shaping


def record(policy, episodes=200, steps=100):
    """A point on a line, which a step moves by a tenth of its action."""
    rng = np.random.default_rng(0)
    s, a = [rng.uniform(-1, 1, (episodes, 1))], [np.zeros((episodes, 1))]
    for _ in range(steps):
        a.append(policy(s[-1], a[-1], rng.uniform(-1, 1, (episodes, 1)), rng.random((episodes, 1))))
        s.append((s[-1] + 0.1 * a[-1]).clip(-1, 1))
    return transitions.from_arrays(np.stack(s, 1), np.stack(a[1:], 1))


BEHAVIOURS = {
    "random": (lambda s, before, noise, coin: noise, True),
    "held": (lambda s, before, noise, coin: np.where(coin < 0.2, noise, before), True),
    "smooth": (lambda s, before, noise, coin: 0.8 * before + 0.2 * noise, True),
    "steered": (lambda s, before, noise, coin: 0.5 * (noise - s), False),
    "careful near the edge": (lambda s, before, noise, coin: noise * (1.1 - np.abs(s)), False),
}


@pytest.mark.parametrize("name", BEHAVIOURS)
def test_only_a_behaviour_that_ignores_the_state_is_overruled(name):
    policy, aimless = BEHAVIOURS[name]
    assert DiSPO(record(policy), TINY).advantage.aimless == aimless


@pytest.mark.parametrize("steering", [0, 0.3])
def test_a_short_recording_of_the_cartpole_is_not_misjudged_by_chance(steering):
    rng, env, rows = np.random.default_rng(0), gymnasium.make("CartPole-v1"), []
    s, _ = env.reset(seed=0)
    for _ in range(8000):
        a = int(s[2] > 0) if rng.random() < steering else int(rng.integers(2))
        s_next, _, ended, cut, _ = env.step(a)
        rows.append((s, a, s_next, ended))
        s = env.reset()[0] if ended or cut else s_next
    data = transitions.from_arrays(*map(np.array, zip(*rows, strict=True)))
    assert DiSPO(data).advantage.aimless == (steering == 0)


@pytest.mark.parametrize("name", ["random", "steered"])
def test_shuffled_rows_are_judged_too(name):
    policy, aimless = BEHAVIOURS[name]
    assert DiSPO(record(policy)[np.random.default_rng(0).permutation(20_000)], TINY).advantage.aimless == aimless


@pytest.mark.parametrize("name", ["random", "steered"])
def test_idle_rows_are_drawn_less_only_where_the_data_steers(name):
    policy, aimless = BEHAVIOURS[name]
    data = record(policy)
    less, evenly = (list(DiSPO(data, replace(TINY, still_weight=x)).train_steps(data)) for x in (0.1, 1))
    assert (less == evenly) == aimless


@pytest.mark.parametrize(("still_weight", "share"), [(1, 0.1), (0.1, 0.1 / (0.1 + 0.9 * 0.1))])
def test_a_row_that_moves_is_drawn_by_its_odds_against_those_that_rest(still_weight, share):
    space = DiSPO(record(BEHAVIOURS["steered"][0]), TINY).space
    psi = torch.zeros(50_000, space.dim)
    psi[:5000, -1] = 1
    first_batch = space.shuffle(psi, still_weight)[:20_000]
    assert (first_batch < 5000).float().mean() == pytest.approx(share, abs=0.02)


@pytest.fixture(scope="module")
def agent():
    return trained(record(BEHAVIOURS["random"][0]), Config(width=32, batch=64, steps=600, refresh=20, bfloat16=False))


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (0.001, 0), (1, 5000)])
def test_random_actions_give_the_best_action_which_is_a_full_step_to_the_goal(agent, scale, offset):
    s = np.r_[np.linspace(-0.9, -0.2, 20), np.linspace(0.6, 0.9, 20)][:, None]
    w = agent.infer_task(agent.states, offset - scale * (agent.states[:, 0].double() - 0.2).abs())
    np.testing.assert_allclose(agent.act(s, w), np.sign(0.2 - s), atol=0.05)


def test_without_improvement_the_readout_is_timid(agent, monkeypatch):
    monkeypatch.setattr(agent, "config", replace(agent.config, improvement=0))
    assert agent.act(np.zeros((50, 1)), agent.infer_task(agent.states, agent.states[:, 0])).mean() < 0.7


def test_a_second_look_leaves_a_small_hill_for_a_high_one_that_chance_seldom_reaches(agent, monkeypatch):
    def push():
        x = agent.states[:, 0]
        w = agent.infer_task(agent.states, (-0.3 * x).maximum(3 * x - 0.9))
        agent._task = None
        return agent.act(np.full((20, 1), -0.35), w).mean()

    assert push() > 0.5
    monkeypatch.setattr(advantage, "_FARSIGHT", 0)
    assert push() < -0.5


def test_a_second_look_that_is_only_noise_leaves_the_push_nearly_as_it_was(agent):
    torch.manual_seed(0)
    x = agent.phi(agent.states).double()
    w = torch.tensor(agent.infer_task(agent.states, agent.states[:, 0]))

    def turn(best):  # from the aim with no second look, which has unit size
        change = agent.advantage.aim(w, x, best) - agent.advantage.aim(w, x, 0 * best)
        return agent.advantage._covary(change, change).sqrt()

    assert turn(x @ w) == pytest.approx(0.5, abs=0.01)
    assert np.mean([turn(torch.randn(len(x)).double()) for _ in range(20)]) < 0.15


def test_a_shaped_w_repeats_and_leaves_the_callers_generator_alone(agent):
    agent.save("run")
    before = torch.get_rng_state()
    one, other = (DiSPO.load("run").infer_task(agent.states, agent.states[:, 0] > 0.8) for _ in range(2))
    assert np.array_equal(one, other) and torch.equal(before, torch.get_rng_state())


def test_a_task_ignores_the_columns_that_it_does_not_depend_on_and_no_others():
    """A cart is steered by its heading, which tells nothing of where random throttle will take it."""
    rng = np.random.default_rng(0)
    a = rng.uniform(-1, 1, (300, 100, 3))
    s = [rng.uniform(-1, 1, (300, 3))]  # x, the heading, and a dial of its own
    for throttle, turn, twist in a.T.swapaxes(0, 1):
        s.append((s[-1] + 0.1 * np.c_[throttle * s[-1][:, 1], turn, twist]).clip(-1, 1))
    cart = trained(transitions.from_arrays(np.stack(s, 1), a), replace(TINY, steps=1000, lr=3e-3, refresh=25))
    for column, ignored in [(0, [False, False, True]), (2, [True, True, False])]:
        w = torch.tensor(cart.infer_task(cart.states, cart.states[:, column]))
        assert cart.advantage.ignored(cart.states, cart.phi, w).tolist() == ignored


def test_a_stopped_run_on_aimless_data_resumes_to_the_same_bits():
    data = record(BEHAVIOURS["random"][0])
    stopped = DiSPO(data, TINY)
    next(record for record in stopped.train_steps(data) if record.step == 10)
    stopped.save("run")
    resumed = DiSPO.load("run")
    list(resumed.train_steps(data))
    assert resumed.advantage.lasting.abs().sum() > 0
    torch.testing.assert_close(resumed.state_dict(), trained(data).state_dict(), rtol=0, atol=0)


X = torch.linspace(0, 2, 201).double()  # a corridor two horizons long


def climbs_to(r, start):
    shaped = shaping.shaped(r, X[:, None])
    return 200 if shaped[start + 1] > shaped[start] else 0


@pytest.mark.parametrize("pit", [0, -0.1, -50])
@pytest.mark.parametrize(("near", "best"), [(0.9, 0), (0.45, 0), (0.05, 200), (0, 200)])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (30, -7)])
def test_shaping_leads_to_the_prize_that_is_worth_more_whatever_the_penalties(near, best, pit, scale, offset):
    r = torch.zeros(201).double()
    r[0], r[100], r[200] = near, pit, 1
    assert (near * np.exp(-0.2) > np.exp(-1.8)) == (best == 0)  # the true worths, from 0.2 along
    assert shaping.is_needed(scale * r + offset) and climbs_to(scale * r + offset, 20) == best
    assert shaping.shaped(r, X[:, None]).diff()[99] < pit + 0.02


@pytest.mark.parametrize("r", [X, -(X - 1).abs(), -1.0 * (X > 1.9), 1.0 * (X > 1.2)])
def test_a_dense_reward_or_a_penalty_alone_is_left_as_it_is(r):
    assert not shaping.is_needed(r)


def test_r2_is_that_of_the_w_that_acts_and_shaping_can_be_stopped(agent, monkeypatch):
    r = ((agent.states[:, 0] - 0.5).abs() < 0.1).double()
    asked = shaping.shaped(r, agent.slow.modes(agent.states) / agent.slow.reach).numpy()
    phi = agent.phi(agent.states).double().numpy()
    w = np.linalg.lstsq(phi, asked, rcond=1e-4)[0]
    best = 0.01 * (agent.outcomes(agent.states[:2000], 40) @ w).max(1)
    looked = phi @ np.linalg.lstsq(phi[:2000], best, rcond=1e-4)[0]
    for name, target in [("prizes", asked + 2 * looked), ("none", r.numpy())]:
        monkeypatch.setattr(agent, "config", replace(agent.config, shaping=name))
        w, r2 = agent.fit_reward(agent.states, r)
        assert r2 == pytest.approx(1 - np.var(agent.phi(agent.states).numpy() @ w - target) / target.var(), abs=0.02)
        assert agent.shapes(r) == (name == "prizes")


def test_the_script_says_when_it_shaped_a_reward(cli, short_episodes, tmp_path):
    (tmp_path / "far.py").write_text("def far(s):\n    return 1.0 * (s[:, 0] > 19)")
    command = ["--load", "pretrained", "--episodes", 1]
    assert "reward shaping" in cli(*command, "--reward", "far.py:far", "--set", "shaping=prizes")
    assert "reward shaping" not in cli(*command, "--reward", "far.py:far", "--set", "shaping=none") + cli(*command)
