"""Arrays as people's own loops store them come out as the transitions that really happened, or are refused."""

import json
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from conftest import TINY_FLAGS, wander

import transitions
from dispo_system.checks import Refusal

NAMES = ("observations", "actions", "next_observations", "terminals", "timeouts", "rewards")
pytestmark = pytest.mark.filterwarnings("error::UserWarning:transitions")  # a file that is understood gets no warning


@cache
def vector(name, mode, steps=600, lanes=3):
    """Return what a loop over a vector environment stores, (steps, lanes, ·), and the true (s, s', ended) rows."""
    truth = set()

    class Witness(gym.Wrapper):
        def reset(self, **options):
            self.s, info = self.env.reset(**options)
            return self.s, info

        def step(self, action):
            result = self.env.step(action)
            truth.add((self.s.tobytes(), result[0].tobytes(), result[2]))
            self.s = result[0]
            return result

    envs = gym.vector.SyncVectorEnv([lambda: Witness(gym.make(name))] * lanes, autoreset_mode=mode)
    envs.action_space.seed(0)
    s, rows = envs.reset(seed=0)[0], []
    for _ in range(steps):
        a = np.sign(s[:, 1:] + 1e-9) if name.startswith("MountainCarC") else envs.action_space.sample()
        s_next, r, ended, cut, _ = envs.step(a)
        rows.append((s, a, s_next, ended, cut, r))
        s = s_next
    return dict(zip(NAMES, map(np.array, zip(*rows, strict=True)), strict=True)), truth


def load(columns):
    np.savez("data.npz", **columns)
    return transitions.load("data.npz")


def rows_of(data):
    parts = zip(data.observations, data.next_observations, data.terminals, strict=True)
    return {(s.tobytes(), s_next.tobytes(), bool(ended)) for s, s_next, ended in parts}


LAYOUTS = {
    "steps first": lambda x: x,
    "lanes first": lambda x: x.swapaxes(0, 1),
    "in turns": lambda x: x.reshape(-1, *x.shape[2:]),
    "one lane": lambda x: x[:, 0],
}
WORLDS = ["CartPole-v1", "Pendulum-v1", "MountainCarContinuous-v0", "Acrobot-v1"]


@pytest.mark.parametrize("successors", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("name", WORLDS)
def test_vector_environments(name, mode, layout, successors):
    stored, truth = vector(name, mode)
    columns = {key: LAYOUTS[layout](x) for key, x in stored.items() if successors or key != "next_observations"}
    if layout in ("in turns", "steps first") and not successors:
        with pytest.raises(Refusal, match="3 environments took turns"):
            load(columns)
        return
    data, ends = load(columns), columns["terminals"].sum()
    assert {row[:2] for row in rows_of(data)} <= {row[:2] for row in truth}
    assert len(data) >= columns["terminals"].size - ends - columns["timeouts"].sum() - 3
    assert ends - 3 * (not successors) <= data.terminals.sum() <= ends and data.has_trajectories
    if mode == "NextStep":  # the true last state was stored, so the ends are on the very rows
        assert rows_of(data) <= truth


def clean(name):
    """Whole episodes of one environment, with their true last states."""
    stored = {key: x[:, 0] for key, x in vector(name, "NextStep", 1300, 1)[0].items()}
    over = stored["terminals"] | stored["timeouts"]
    keep = ~np.append(False, over[:-1]) & (np.arange(len(over)) <= np.flatnonzero(over)[-1])
    return {key: x[keep] for key, x in stored.items()}


def same(data, columns):
    for name in ("observations", "next_observations", "terminals"):
        np.testing.assert_array_equal(getattr(data, name), columns[name])


@pytest.mark.parametrize("name", ["CartPole-v1", "Pendulum-v1"])
@pytest.mark.parametrize(
    "flags",
    [
        lambda ended, cut: {"dones": ended | cut, "timeouts": cut},
        lambda ended, cut: {"terminals": ended | cut, "timeouts": cut},
        lambda ended, cut: {"done": ended | cut, "terminated": ended},
        lambda ended, cut: {"Terminated": ended, "infos/TimeLimit.truncated": cut},
        lambda ended, cut: {"masks": 1.0 - ended, "dones_float": 1.0 * (ended | cut)},
    ],
)
def test_flags_by_other_conventions(name, flags):
    c = clean(name)
    columns = {"state": c["observations"], "action": c["actions"], "next_state": c["next_observations"]}
    same(load(columns | flags(c["terminals"], c["timeouts"])), c)


def without(columns, *names):
    return {key: x for key, x in columns.items() if key not in names}


def with_dones(c):
    return {key: c[key] for key in NAMES[:3]} | {"dones": c["terminals"] | c["timeouts"]}


def test_dones_alone_are_read_only_where_they_are_of_one_kind():
    for name in ("Pendulum-v1", "CartPole-v1"):
        same(load(with_dones(clean(name))), clean(name))
    c = without(wander(4, 150), "timeouts") | {"dones": np.isin(np.arange(600), [149, 299, 449, 500])}
    with pytest.raises(Refusal, match=r"row\(s\) 149, 299, 449, 150 steps in.*'terminals' and 'timeouts'"):
        load(c)


def test_ends_that_are_stored_with_the_next_episodes_first_row_are_refused_with_advice_that_works():
    c = clean("CartPole-v1")
    late = np.r_[False, c["terminals"][:-1]]
    with pytest.raises(Refusal, match="one step before the flags.*roll.flags, -1"):
        transitions.from_arrays(c["observations"], c["actions"], dones=late)
    data = transitions.from_arrays(c["observations"], c["actions"], dones=np.roll(late, -1))
    assert data.terminals.sum() == late.sum()
    np.testing.assert_array_equal(data.next_observations, c["next_observations"][~c["terminals"]])


@pytest.mark.parametrize("name", WORLDS[:3])
def test_resets_with_no_flags_and_no_successors_are_refused(name):
    c = clean(name)
    with pytest.raises(Refusal, match="leap after row.*'timeouts'.*'next_observations'"):
        transitions.from_arrays(c["observations"], c["actions"])
    assert len(transitions.from_arrays(c["observations"], c["actions"], c["next_observations"])) == len(c["actions"])


def test_a_time_limit_that_is_not_flagged_is_refused_and_a_collision_is_kept():
    c = without(clean("MountainCarContinuous-v0"), "next_observations", "timeouts")
    assert c["observations"][:, 0].min() == np.float32(-1.2)  # the wall
    assert len(load(c)) == (~c["terminals"]).sum()
    c["terminals"] = c["terminals"].copy()
    c["terminals"][row := np.flatnonzero(c["terminals"])[4]] = False
    with pytest.raises(Refusal, match=rf"leap after row\(s\) {row}, where"):
        load(c)


@pytest.mark.parametrize("name", ["Pendulum-v1", "Acrobot-v1", "HalfCheetah-v5"])
def test_an_unbroken_recording_needs_no_flags(name):
    env = gym.make(name).unwrapped
    env.reset(seed=0)
    env.action_space.seed(0)
    a = [env.action_space.sample() for _ in range(1000)]
    s = [env.step(action)[0] for action in a]
    assert len(transitions.from_arrays(s, a[1:])) == len(transitions.from_arrays(s[:-1], a[1:])) + 1 == 999


@pytest.mark.parametrize("period", [12, 25, 60.5])
def test_motion_in_a_cycle_is_one_environments(period):
    phase = 2 * np.pi * np.arange(1500) / period
    assert len(transitions.from_arrays(np.c_[np.sin(phase), np.cos(2 * phase)], np.cos(phase))) == 1499


def test_a_true_leap_is_kept_where_the_file_gives_its_successor():
    s = 0.01 * (np.arange(901) % 300)  # a conveyor belt
    assert len(transitions.from_arrays(s[:-1], np.ones(900), s[1:])) == 900


def test_a_start_at_rest_does_not_hide_the_reset_before_it():
    c = without(wander(), "next_observations")
    c["observations"][::150] = c["observations"][1::150]
    assert np.abs(np.subtract((data := load(c)).next_observations, data.observations)).max() < 0.11


def test_terminals_that_end_nothing_are_refused_until_they_are_confirmed():
    c = wander() | {"terminals": np.arange(600) % 150 // 10 == 3}
    for columns in (c, without(c, "next_observations")):
        with pytest.raises(Refusal, match=r"row\(s\) 30, 31, .* go on.*'episode_ends'"):
            load(columns)
    assert load(c | {"episode_ends": c["terminals"] | c["timeouts"]}).terminals.sum() == 40


def test_among_discrete_states_a_reset_is_not_guessed_at():
    rng = np.random.default_rng(0)
    s, a, ends = rng.integers(0, 16, 601), rng.integers(0, 4, 600), np.arange(600) % 50 == 49
    with pytest.raises(Refusal, match="no sign of a reset"):
        transitions.from_arrays(s[:-1], a, s[1:], timeouts=ends)
    with pytest.warns(UserWarning, match="a reset would not show"):
        transitions.from_arrays(s[:200], a[:200])


def test_successors_that_are_the_states_are_refused_and_a_world_of_walls_is_not():
    c = wander()
    with pytest.raises(Refusal, match="'next_observations' equal 'observations'"):
        load(c | {"next_observations": c["observations"]})
    s = np.cumsum(np.arange(1001) % 20 == 0)
    assert len(transitions.from_arrays(s[:-1], np.ones(1000), s[1:])) == 1000


def test_shuffled_rows_need_their_successors():
    order = np.random.default_rng(0).permutation(600)
    c = {key: x[order] for key, x in wander().items()}
    assert len(load(c)) == 600 and not load(c).has_trajectories
    with pytest.warns(UserWarning, match="shuffled"):
        load(without(c, "next_observations"))


@pytest.mark.parametrize("lead", [(600,), (4, 150)])
def test_a_matrix_of_actions_becomes_a_row(lead):
    c = wander()
    a = np.random.default_rng(0).normal(size=(600, 6)).astype("f4")
    s, s_next = (c[key].reshape(*lead, 2) for key in ("observations", "next_observations"))
    np.testing.assert_array_equal(transitions.from_arrays(s, a.reshape(*lead, 2, 3), s_next).actions, a)


def test_reading_leaves_the_callers_arrays_alone():
    c = {key: x.astype("f4") for key, x in wander().items()}
    c["actions"][7] = np.inf
    assert len(transitions.from_arrays(**c)) == 599 and np.isinf(c["actions"][7]).all()


def test_a_key_that_may_be_a_flag_is_not_passed_over():
    with pytest.warns(UserWarning, match="'final_obs', 'game_over' not read"):
        load(wander() | {"game_over": np.zeros(600), "final_obs": np.zeros((600, 2)), "qpos": np.zeros(600)})


@pytest.mark.parametrize("blank", [0, np.nan])
def test_an_unfilled_buffer(blank):
    c = clean("Pendulum-v1")
    same(load({key: np.concatenate([x, np.full(x.shape, blank)]) for key, x in c.items()}), c)


@pytest.mark.parametrize("form", ["padded", "end to end"])
def test_episodes_that_each_keep_their_last_state(form):
    c = clean("CartPole-v1")
    episodes = np.split(np.arange(len(c["actions"])), np.flatnonzero(c["terminals"])[:-1] + 1)
    parts = {key: [c[key][rows] for rows in episodes] for key in ("actions", "terminals")}
    parts["observations"] = [np.r_[c["observations"][rows], c["next_observations"][rows[-1:]]] for rows in episodes]

    def pad(x, key):
        return np.pad(x, [(0, 200 + (key == "observations") - len(x))] + [(0, 0)] * (x.ndim - 1))

    join = {"padded": lambda key: np.array([pad(x, key) for x in parts[key]])}.get(form)
    same(load({key: join(key) if join else np.concatenate(parts[key]) for key in parts}), c)


def test_the_last_rows_reward_outlives_its_row():
    c = clean("MountainCarContinuous-v0")
    data = load({key: x for key, x in c.items() if key != "next_observations"})
    np.testing.assert_array_equal(data.rewards[data.terminals], c["rewards"][c["terminals"]].astype("f4"))


@pytest.mark.parametrize("period", [2 * np.pi, 360])
def test_a_wrapping_angle_is_no_reset(period):
    turned = np.cumsum(np.random.default_rng(0).uniform(0.005, 0.02, 2000))
    assert len(transitions.from_arrays(turned % 1 * period, np.ones(2000))) == 1999


def test_an_offset_that_float32_cannot_hold_is_told_of():
    c = wander()
    with pytest.warns(UserWarning, match=r"column 1 .*offset"):
        load(c | {key: c[key] + (0, 3e6) for key in ("observations", "next_observations")})


@pytest.mark.parametrize(
    ("change", "discrete"),
    [(np.int64, True), (np.float32, True), (lambda a: a / 2, False), (lambda a: 2.0 * a - 1, False)],
)
def test_which_actions_are_discrete(change, discrete):
    c = clean("CartPole-v1")
    assert load(c | {"actions": change(c["actions"])}).discrete == discrete


def test_the_script_says_what_it_understood_and_plays_a_discrete_world(cli):
    np.savez("pole.npz", **(c := clean("CartPole-v1")))
    out = cli("--env", "CartPole-v1", "--dataset", "pole.npz", "--episodes", 2, "--out", "run", *TINY_FLAGS)
    ends = c["terminals"].sum()
    assert f"in {ends} episodes: {ends} terminations, 0 truncations, 0 rows dropped" in out
    assert json.loads(Path("run/results.json").read_text())["return_mean"] >= 8
