import subprocess
import sys

import mujoco
import numpy as np
import pytest
from conftest import ROOT, real_slice
from gymnasium.utils.env_checker import check_env

import domains
import transitions
from domains import antmaze, arm, hopper, kitchen, sources
from domains.extras import install_hint


@pytest.mark.filterwarnings("ignore::UserWarning")  # about unbounded states, and the time-limit wrapper
@pytest.mark.parametrize(
    "name", ["antmaze-umaze-v2", "antmaze-medium-play", "antmaze-large-diverse", "hopper-jump", "arm-pick-place"]
)
def test_gymnasiums_checks_and_the_same_episode_under_a_seed(name):
    env, runs = domains.make(name), []
    check_env(env)
    for seed in (1, 1, 2):
        env.reset(seed=seed)
        runs.append([env.step(np.full(env.action_space.shape, 0.3))[0] for _ in range(20)])
    assert np.array_equal(runs[0], runs[1]) and not np.array_equal(runs[0], runs[2])


@pytest.mark.parametrize("name", ["antmaze-umaze", "antmaze-medium-play", "antmaze-medium-diverse"])
def test_it_is_d4rls_ant(name):
    data, env, errors = transitions.load(real_slice(f"{name}-v0")), domains.make(name).unwrapped, []
    for s, a, s_next in zip(data.observations, data.actions, data.next_observations, strict=True):
        env.set_state(s[:15], s[15:])
        errors.append(np.abs(env.step(a)[0] - s_next).max())
    assert np.median(errors) < (1e-5 if mujoco.__version__ == "3.11.0" else 1e-3)
    assert sources.misfit(data, domains.task(name)) is None


@pytest.mark.parametrize(("name", "expected"), [("umaze", 451), ("medium-play", 231), ("large-play", 128)])
def test_standing_still_earns_what_the_papers_weakest_baseline_does(name, expected):
    env, total, truncated = domains.make(f"antmaze-{name}"), 0, False
    env.reset(seed=0)
    while not truncated:
        _, reward, terminated, truncated, _ = env.step(np.zeros(8))
        total += reward
        assert not terminated
    assert total == pytest.approx(expected, rel=0.015)


def test_no_gl_context_is_needed():
    code = "import mujoco, domains; mujoco.GLContext = mujoco.MjrContext = None; domains.make('antmaze-umaze').reset()"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_the_walker_gets_round_the_umaze(ant_file):
    ends = transitions.load(ant_file).next_observations[149::150]
    assert (antmaze.distance(ends, antmaze.UMAZE.goal) < 3).sum() >= 3


def test_preference_rewards_and_scores():
    up, right = (domains.task(f"antmaze-preference-{way}") for way in ("up", "right"))
    points = np.array([[0.0, 6], [6.75, 16.75], [16.75, 6.75]])
    assert up.reward(points) == pytest.approx([np.exp(-1), 1 + 0.5 * np.exp(-1), 0])
    assert right.reward(points[:, ::-1]) == pytest.approx(up.reward(points))
    by_the_top = np.pad([[[0, 0], [0, 16], [16.75, 16.75]]], [(0, 0), (0, 0), (0, 27)])
    assert up.scores(by_the_top)["success"] and not right.scores(by_the_top)["success"]


def test_hopper_rewards():
    s = np.array([0.75, 0, 0, 0, 0, 1.5, 0.25, 0, 0, 0, 0])
    assert [reward(s) for reward in hopper.REWARDS.values()] == pytest.approx([3, -3, 0.1**0.140625, 0.1**0.25 + 0.25])


@pytest.mark.parametrize("name", arm.PHASES)
def test_the_arms_data_holds_every_phase_and_never_a_whole_task(name):
    data = transitions.from_arrays(**arm.record(name, episodes=100))
    episodes = np.split(data.next_observations, np.flatnonzero(~data.continues)[:-1] + 1)
    firsts = data.observations[np.r_[True, ~data.continues[:-1]]]
    untouched = (firsts[:, arm.CUBE][:, 2] < 0.03) & (firsts[:, arm.DRAWER] < 0.05)  # the cube lies, the drawer is shut
    done = np.array([episode[:, arm.DONE].any() for episode in episodes])
    half_way = np.array([episode[-1, 6] > 0.08 or episode[-1, arm.DRAWER] > 0.1 for episode in episodes])
    assert done.any() and (untouched & half_way).any() and not (untouched & done).any()


def test_the_kitchens_reward_is_the_simulators_own():
    pytest.importorskip("gymnasium_robotics")
    env = kitchen.simulator()
    s = kitchen.demonstrate(env, ["slide"], seed=0)[-1][2]
    _, paid, *_ = env.step(np.zeros(9))
    assert paid == kitchen.done(kitchen.GOALS["partial"], s) == 1 and kitchen.done(kitchen.GOALS["mixed"], s) == 0


def test_kitchens_of_one_batch_share_no_state():
    pytest.importorskip("gymnasium_robotics")
    first, second = domains.make("kitchen-mixed"), domains.make("kitchen-mixed")
    start = [env.reset(seed=0)[0] for env in (first, second)]
    moved = first.step(np.ones(9))[0]
    np.testing.assert_array_equal(*start)
    np.testing.assert_array_equal(moved, second.step(np.ones(9))[0])


def test_no_demonstration_attempts_all_of_kitchen_mixed():
    rng = np.random.default_rng(0)
    plans = {frozenset(kitchen.draw_tasks(rng)) for _ in range(500)}
    assert frozenset(kitchen.GOALS["partial"]) in plans and not any(p >= set(kitchen.GOALS["mixed"]) for p in plans)


@pytest.mark.parametrize(("width", "positions"), [(60, range(30)), (59, [*range(9), *range(18, 39)])])
def test_both_kitchen_layouts(width, positions):
    s = np.arange(width) + 0.001 * np.arange(20)[:, None] + 5 * (np.arange(20)[:, None] >= 10)
    data = kitchen.adapt(transitions.from_arrays(s, np.zeros((20, 9)), terminals=np.float32(np.arange(20) % 10 == 9)))
    assert data.observations[0].tolist() == list(positions) and len(data) == 18 and not data.terminals.any()
    np.testing.assert_allclose(data.next_observations - data.observations, 0.001, atol=1e-4)


def test_the_kitchen_says_what_to_install(monkeypatch, cli):
    pytest.importorskip("gymnasium_robotics")
    hint = install_hint("robotics")
    monkeypatch.setattr(mujoco, "__version__", "3.12.0")
    cli("--env", "kitchen-mixed", fails=f"does not run on MuJoCo 3.12.0: {hint}")
    monkeypatch.setitem(sys.modules, "gymnasium_robotics", None)
    cli("--env", "kitchen-mixed", fails=f"needs Gymnasium-Robotics: {hint}")
