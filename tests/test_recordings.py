"""Data as other libraries save it must come out as the transitions that really happened."""

import io
import json
import warnings
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from conftest import TINY, TINY_FLAGS, trained, wander
from gymnasium.envs.classic_control import PendulumEnv

import transitions
from domains import registered, sources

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
    if layout == "in turns" and not successors:
        with pytest.raises(ValueError, match="3 environments took turns"):
            load(columns)
        return
    data, ends = load(columns), columns["terminals"].sum()
    assert {row[:2] for row in rows_of(data)} <= {row[:2] for row in truth}
    assert len(data) >= columns["terminals"].size - ends - columns["timeouts"].sum() - 3
    assert ends - 3 * (not successors) <= data.terminals.sum() <= ends and data.has_trajectories
    if mode == "NextStep":  # the true last state was stored, so the ends are on the very rows
        assert rows_of(data) <= truth


def test_ends_that_are_stored_with_the_next_episodes_first_row():
    stored, truth = vector("CartPole-v1", "SameStep")
    dones = np.r_[np.zeros((1, 3)), stored["terminals"][:-1]]
    data = load({"obs": stored["observations"], "actions": stored["actions"], "dones": dones})
    assert {row[:2] for row in rows_of(data)} <= {row[:2] for row in truth} and data.terminals.sum() == dones.sum()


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


def test_dones_alone_are_time_outs_at_the_longest_length_and_the_user_is_told():
    c = clean("Pendulum-v1")
    with pytest.warns(UserWarning, match="after 200 steps"):
        same(load({key: c[key] for key in NAMES[:3]} | {"dones": c["timeouts"]}), c)


def test_a_key_that_may_be_a_flag_is_not_passed_over():
    with pytest.warns(UserWarning, match="'game_over', 'final_obs' not read"):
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


@pytest.mark.parametrize("period", [2 * np.pi, 360, 1])
def test_a_wrapping_angle_is_no_reset(period):
    turned = np.cumsum(np.random.default_rng(0).uniform(0.005, 0.02, 2000))
    assert len(transitions.from_arrays(turned % 1 * period, np.ones(2000))) == 1999


def test_an_offset_that_float32_cannot_hold_is_told_of():
    c = wander()
    with pytest.warns(UserWarning, match=r"column\(s\) \[1\].*offset"):
        load(c | {key: c[key] + (0, 3e6) for key in ("observations", "next_observations")})


def torch_file():
    torch.save({"observations": torch.ones(3)}, file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("kind", "content"),
    [
        ("CSV", b"x,y\n1,2\n"),
        ("CSV", "x;y\r\n1,5;2\r\n".encode("utf-16")),
        ("Parquet", b"PAR1\0\0"),
        ("Arrow", b"ARROW1\0\0"),
        ("PyTorch", torch_file()),
        ("folder of 1 files", None),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_other_formats_are_told_how_to_convert(kind, content):
    Path("episodes").mkdir()
    Path("episodes/0").write_bytes(content or b"")
    with pytest.raises(ValueError, match=rf"{kind}.*numpy\.savez"):
        transitions.load("episodes/0" if content else "episodes")


def test_a_refusal_lists_the_keys():
    with pytest.raises(ValueError, match="its keys are: q, u"):
        load({"q": np.ones(5), "u": np.ones(5)})


@pytest.mark.parametrize("dtype", [np.int64, np.float32])
def test_discrete_actions_are_valid_ones(dtype):
    c = clean("CartPole-v1")
    agent = trained(load(c | {"actions": c["actions"].astype(dtype)}), TINY)
    w, space = agent.infer_task(agent.states, np.ones(10_000)), gym.spaces.Discrete(2)
    assert space.contains(agent.act(c["observations"][0], w))
    assert all(map(space.contains, agent.act(c["observations"][:20], w)))


def test_the_script_says_what_it_understood_and_plays_a_discrete_world(cli):
    np.savez("pole.npz", **(c := clean("CartPole-v1")))
    out = cli("--env", "CartPole-v1", "--dataset", "pole.npz", "--episodes", 2, "--out", "run", *TINY_FLAGS)
    ends = c["terminals"].sum()
    assert f"in {ends} episodes: {ends} true ends, 0 cuts, 0 rows dropped" in out
    assert json.loads(Path("run/results.json").read_text())["return_mean"] >= 8


def with_metadata(folder, **fields):
    path = folder / "data/metadata.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {key: json.dumps(x) for key, x in fields.items()}))


def test_minari_is_found_by_id_and_its_arguments_are_honoured_or_warned_of(minari_dataset):
    folder, _ = minari_dataset("Pendulum-v1")
    spec = {"id": "Pendulum-v1", "kwargs": {"g": 2, "xml_file": "a.xml"}, "additional_wrappers": [{"name": "Clip"}]}
    with_metadata(folder, env_spec=spec, eval_env_spec={"id": "Pendulum-v1", "kwargs": {}})
    with pytest.warns(UserWarning) as told:
        task = sources.resolve(None, Path("random-v0"))[1]
    assert task.simulator().unwrapped.g == 2
    assert all(any(word in str(warning.message) for warning in told) for word in ("xml_file", "Clip"))


SPLIT = gym.spaces.Dict([("spin", gym.spaces.Box(-9, 9, (1,))), ("angle", gym.spaces.Box(-9, 9, (1,)))])


def split_pendulum():
    env = PendulumEnv()
    env.observation_space, observe = SPLIT, env._get_obs
    env._get_obs = lambda: {"spin": observe()[2:], "angle": observe()[1:2]}
    return env


def test_dict_keys_keep_the_simulators_order(minari_dataset, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Split-v0", "test_recordings:split_pendulum", max_episode_steps=9)
    monkeypatch.setitem(gym.registry, "Split-v0", spec)
    with warnings.catch_warnings(action="ignore"):
        data = transitions.load(minari_dataset("Split-v0")[0])
    first = gym.spaces.flatten(SPLIT, split_pendulum().reset(seed=0)[0])
    np.testing.assert_array_equal(data.observations[0], first)
    np.testing.assert_array_equal(registered.task("Split-v0").simulator().reset(seed=0)[0], first)


def test_a_mirrored_evaluation_map_is_turned_to_fit_the_data():
    rows = [[1, 1, 1, 1, 1], [1, "r", 0, 0, 1], [1, 1, 1, 0, 1], [1, "g", 0, 0, 1], [1, 1, 1, 1, 1]]
    spec = {"id": "AntMaze_UMaze-v4", "kwargs": {}, "maps": [[row[::-1] for row in rows]]}
    assert registered.checked_spec(spec, np.array([[-4.0, 4], [4, 0]]))["kwargs"]["maze_map"] == rows
    with pytest.raises(ValueError, match="in the walls"):
        registered.checked_spec(spec, np.zeros((2, 2)))
