"""The agent's numbers against answers worked out by hand, on worlds that it is told nothing about."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import trained, wander

import domains
import transitions
from dispo import Config, DiSPO
from features import PoorFitWarning

SMALL = Config(width=64, batch=256, steps=1000, lr=6e-3, refresh=50, landmarks=1000, bfloat16=False)


def seek(move, start, episodes, steps, dims, extra=0):
    """States (E, T + 1, S) and actions of a noisy behaviour that heads for one random point after another."""
    rng = np.random.default_rng(0)
    states, actions = [start(episodes, rng)], []
    for t in range(steps):
        if t % 30 == 0:
            aim = rng.uniform(-1.2, 1.2, (episodes, dims))
        a = np.pad((3 * (aim - states[-1][:, :dims])).clip(-0.8, 0.8), [(0, 0), (0, extra)])
        actions.append((a + rng.normal(0, 0.3, a.shape)).clip(-1, 1))
        states.append(move(states[-1], actions[-1], rng))
    return np.stack(states, 1), np.stack(actions, 1)


def play(agent, w, move, s, steps):
    rng, path = np.random.default_rng(1), [s]
    for _ in range(steps):
        path.append(move(path[-1], agent.act(path[-1], w), rng))
    return np.stack(path, 1)


# Terminations: a line that ends at x = 1


def slide(s, a, rng):
    return np.where(s > 1, s, (s + 0.1 * a).clip(min=-1))


@pytest.fixture(scope="module")
def to_the_exit():
    s, a = seek(slide, lambda n, rng: rng.uniform(-1, 0.9, (n, 1)), 300, 120, 1)
    alive = s[:, :-1, 0] <= 1
    return transitions.from_arrays(s[:, :-1][alive], a[alive], s[:, 1:][alive], s[:, 1:][alive] > 1)


@pytest.fixture(scope="module", params=[0, 0.8], ids=["counted", "drawn"])
def cliff(to_the_exit, request):
    return trained(to_the_exit, replace(SMALL, outcome_gamma=request.param))


@pytest.mark.slow
@pytest.mark.parametrize(("slope", "bonus", "ends"), [(1, 10, 0), (1, -10, 1), (0, 1, 0), (0, -1, 1)])
def test_a_bonus_keeps_the_agent_alive_and_a_cost_ends_its_episodes(cliff, slope, bonus, ends):
    w = cliff.infer_task(cliff.states, slope * cliff.states[:, 0] + bonus)
    path = play(cliff, w, slide, np.linspace(-0.8, 0.5, 40)[:, None], 80)
    assert abs((path[:, -1] > 1).mean() - ends) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("living", "prize", "ends"), [(0, 1, 1), (0, -1, 0), (1, 20, 0), (1, 5000, 1)])
def test_a_prize_at_the_exit_is_fetched_if_it_beats_living_on(cliff, living, prize, ends):
    w = cliff.infer_task(cliff.states, living + prize * (cliff.states[:, 0] > 1))
    path = play(cliff, w, slide, np.linspace(-0.8, 0.5, 40)[:, None], 80)
    assert abs((path[:, -1] > 1).mean() - ends) <= 0.1


@pytest.mark.slow
def test_a_prize_at_the_exit_is_promised_once(cliff):
    w = cliff.infer_task(cliff.states, cliff.states[:, 0] > 1)
    np.testing.assert_allclose(cliff.plan(np.linspace(-0.8, 0.9, 40)[:, None], w) @ w, 1, atol=0.3)


# A wall up the middle of a square, with a gap at the top

GOAL = np.array([0.5, -0.6])
BEHIND = np.c_[np.linspace(-0.8, -0.2, 20), np.full(20, -0.6)]


def bump(s, a, rng):
    for axis in np.eye(2):  # one at a time, so that it slides along the wall
        ahead = (s + 0.1 * a * axis).clip(-1, 1)
        s = np.where(((np.abs(ahead[:, :1]) < 0.1) & (ahead[:, 1:] < 0.4)), s, ahead)
    return s


@pytest.fixture(scope="module", params=[0, 0.8], ids=["counted", "drawn"])
def walled(request):
    """Trained on a noisy walk, which takes a new heading now and then."""
    rng = np.random.default_rng(0)
    s = [np.c_[rng.uniform(0.1, 1, 600) * rng.choice([-1, 1], 600), rng.uniform(-1, 1, 600)]]
    a, heading = [], rng.uniform(-1, 1, (600, 2))
    for _ in range(100):
        heading = np.where(rng.random((600, 1)) < 0.15, rng.uniform(-1, 1, (600, 2)), heading)
        a.append((0.7 * heading + rng.normal(0, 0.4, (600, 2))).clip(-1, 1))
        s.append(bump(s[-1], a[-1], rng))
    data = transitions.from_arrays(np.stack(s, 1), np.stack(a, 1))
    return trained(data, replace(SMALL, gamma=0.99, steps=1200, landmarks=2000, outcome_gamma=request.param))


def distance(s):
    return np.linalg.norm(np.asarray(s) - GOAL, axis=-1)


def straight(s):
    return -distance(s)


def arrived(s):
    return 1.0 * (distance(s) < 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("reward", [straight, arrived])
def test_it_goes_round_a_wall(walled, reward):
    path = play(walled, walled.infer_task(walled.states, reward(walled.states.numpy())), bump, BEHIND, 120)
    assert (distance(path[:, 80:]) < 0.3).mean() > 0.8  # the shortest way takes about 25 steps


@pytest.mark.slow
@pytest.mark.parametrize("reward", [straight, arrived])
def test_the_promised_return_comes_true(walled, reward, request):
    if reward is arrived and not walled.counts_moves:
        request.applymarker(
            pytest.mark.xfail(reason="no drawn move holds still on a small goal", raises=AssertionError)
        )
    gamma, r = walled.config.gamma, reward(walled.states.numpy())
    w = walled.infer_task(walled.states, r)
    realised = reward(play(walled, w, bump, BEHIND, 400)) @ gamma ** np.arange(401)
    assert (1 - gamma) * np.abs(walled.plan(BEHIND, w) @ w - realised).mean() < 0.25 * np.ptp(r)


# Values: a point that may break down for good, as an ant flips


def break_down(s, a, rng):
    broken = np.maximum(s[:, 1:], rng.random((len(s), 1)) < 0.004)
    return np.c_[(s[:, :1] + 0.1 * a * (1 - s[:, 1:])).clip(-1, 1), broken]


@pytest.fixture(scope="module")
def fragile():
    s, a = seek(break_down, lambda n, rng: np.c_[rng.uniform(-1, 1, n), np.zeros(n)], 300, 150, 1)
    return trained(transitions.from_arrays(s, a), replace(SMALL, gamma=0.95))


@pytest.mark.slow
@pytest.mark.parametrize("broken", [1, 0])
def test_promises_are_kept_for_working_and_broken_states_alike(fragile, broken):
    x = np.linspace(-0.9, 0.9, 200)
    starts, w = np.c_[x, np.full(200, broken)], fragile.infer_task(fragile.states, fragile.states[:, 0])
    realised = play(fragile, w, break_down, starts, 100)[..., 0] @ 0.95 ** np.arange(101)
    assert abs(np.mean(fragile.plan(starts, w) @ w - realised)) < (x / 0.05).std() / 4


# A stranger's columns: x, y, a quick height, then noise, a constant, a random walk, a clock and a steady drift


def cluttered(s, a, rng):
    xy = (s[:, :2] + 0.05 * a[:, :2]).clip(-1, 1)
    noise = rng.normal(size=(len(s), 2))
    return np.c_[
        xy, (s[:, 2] + a[:, 2]) / 2, noise[:, 0], s[:, 4], s[:, 5] + noise[:, 1], s[:, 6] + 1, s[:, 7] + s[:, 4]
    ]


def cluttered_start(n, rng):
    return np.c_[rng.uniform(-1, 1, (n, 2)), np.zeros((n, 2)), rng.normal(size=(n, 2)), np.zeros((n, 2))]


@pytest.fixture(scope="module")
def clutter():
    return transitions.from_arrays(*seek(cluttered, cluttered_start, 200, 150, 2, extra=1))


@pytest.fixture(scope="module")
def stranger(clutter):
    return trained(clutter, replace(SMALL, gamma=0.95))


@pytest.mark.slow
@pytest.mark.parametrize("column", [0, 2])
def test_a_slow_or_a_quick_column_is_pursued_among_the_clutter(stranger, column):
    r, starts = stranger.states[:, column], cluttered_start(8, np.random.default_rng(2))
    up, down = (play(stranger, stranger.infer_task(stranger.states, x), cluttered, starts, 60) for x in (r, -r))
    assert (up - down)[..., column].mean() > 0.5 * r.std()


@pytest.mark.slow
def test_value_rises_with_guidance(stranger):
    w, config, values = stranger.infer_task(stranger.states, stranger.states[:, 0]), stranger.config, []
    for beta in (0, 0.5, 1, 2, 4, 8):
        stranger.config = replace(config, planner="guided", guided_particles=1, guidance=beta)
        torch.manual_seed(0)
        values.append((stranger.plan(stranger.states[:500], w) @ w).mean())
    stranger.config = config
    assert (np.diff(values) > 0).all()


def test_a_column_that_the_table_leaves_out_is_named_if_a_reward_depends_on_it(clutter):
    agent = DiSPO(clutter)
    x, clock = agent.states[:, 0], agent.states[:, 6]
    with warnings.catch_warnings(action="error"):
        agent.fit_reward(agent.states, x + clock / 50)  # added on, it changes no choice
    with pytest.warns(PoorFitWarning, match=r"column 6.*focus=0,1,6"):
        agent.fit_reward(agent.states, x * (1 + clock / 50))
    with warnings.catch_warnings(action="error"):
        kept = DiSPO(clutter, Config(focus=(0, 1, 6)))
        assert kept.fit_reward(agent.states, x * (1 + clock / 50)).r2 > 0.98


def test_noise_on_a_small_file_scores_nothing():
    data = transitions.from_arrays(**wander(2, 40))
    agent = DiSPO(data, Config(feature_kind="fourier", features=128, length_scale=0.3))
    _, state = np.unique(agent.states.numpy(), axis=0, return_inverse=True)
    with pytest.warns(PoorFitWarning):
        assert agent.fit_reward(agent.states, np.random.default_rng(0).normal(size=82)[state.ravel()]).r2 < 0.1


def test_no_domain_names_a_column():
    for task in domains.TASKS.values():
        assert task.settings.keys() <= {"gamma", "steps"} and not task.paper_settings.keys() & {"focus", "context"}
