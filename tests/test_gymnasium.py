"""The script on Gymnasium's worlds and on the user's own: with no data, other people's, and the wrong data."""

import json
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from conftest import QUICK_FLAGS, TINY, slow, trained
from PIL import Image

import domains
import transitions
from dispo import DiSPO
from dispo_runs import evaluation, report
from domains import random_actions, registered, sources

pytestmark = [
    pytest.mark.usefixtures("blank_pictures"),
    pytest.mark.filterwarnings("ignore::features.PoorFitWarning"),
    pytest.mark.filterwarnings("error:the data's .* are unlike"),
]
FLAGS = ["--episodes", 2, *QUICK_FLAGS]

LIFT = '''
import gymnasium as gym, numpy as np

class Lift(gym.Env):
    """Buttons 4, 5 and 6 go down, stay and go up. Each step pays its button's number."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 9}
    observation_space = gym.spaces.Discrete(41, start=-20)
    action_space = gym.spaces.Discrete(3, start=4)

    def __init__(self, render_mode=None):
        self.render_mode = render_mode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.floor, self.time = int(self.np_random.integers(-5, 6)), 0
        return self.floor, {}

    def step(self, button):
        assert button in self.action_space
        self.floor, self.time = self.floor + int(button) - 5, self.time + 1
        return self.floor, float(button), False, False, {}

    def render(self):
        return np.full((6, 8, 3), (self.floor + 20, self.time, 0), np.uint8)

gym.register("tower/Lift-v0", Lift, max_episode_steps=12)
'''


IMPORTS = "import random, torch\nfrom pathlib import Path\n"


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(random_actions, "_ROWS", 1200)
    monkeypatch.setattr(random_actions, "_TRIAL_ROWS", 200)
    monkeypatch.setenv("MUJOCO_GL", "disable")


@pytest.fixture
def lift(monkeypatch):
    """Write the user's module. Returns a function that forgets it, as a new process would have."""
    Path("building.py").write_text(LIFT)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # which would hide an edit within the same second

    def forget():
        sys.modules.pop("building", None)
        gym.registry.pop("tower/Lift-v0", None)

    yield forget
    forget()


def results(folder):
    return json.loads((Path(folder) / "results.json").read_text())


def recording(name):
    return dict(np.load(sources.find(domains.task(name)).path))


@pytest.mark.parametrize("name", ["CartPole-v1", "Blackjack-v1", *slow("Pendulum-v1", "FrozenLake-v1")])
def test_an_id_alone_is_a_whole_job_and_its_model_takes_another_reward(cli, name):
    out = cli("--env", name, "--out", "run", *FLAGS)
    own = results("run")
    assert "a recording of random actions" in out and f"random actions        {own['random_return']:.1f}" in out
    assert own["data"] == "random actions" and own["episodes"] == 2 and Path("run/picture.png").exists()
    Path("mine.py").write_text("def low(s):\n    return -100 - s[:, 0]\n")
    cli("--load", "run", "--reward", "mine.py:low", "--episodes", 1)
    assert results(next(Path("run/tasks").iterdir()))["return_mean"] < -99 and results("run") == own


def test_a_recording_is_true_seeded_and_kept(monkeypatch):
    c = recording("CartPole-v1")
    env = gym.make("CartPole-v1").unwrapped
    for s, a, s_next, ended in zip(*(c[name] for name in transitions.COLUMNS[:4]), strict=True):
        env.state, env.steps_beyond_terminated = s, None
        reached, _, terminated, *_ = env.step(a)
        assert np.allclose(reached, s_next, atol=1e-5) and terminated == ended
    (path,) = Path("cache").iterdir()
    path.unlink()
    np.testing.assert_array_equal(recording("CartPole-v1")["observations"], c["observations"])
    monkeypatch.setattr(random_actions, "_ROWS", 5)
    assert len(recording("CartPole-v1")["actions"]) == 1200


def test_actions_are_held_only_where_that_lets_episodes_end(monkeypatch):
    monkeypatch.setattr(random_actions, "_TRIAL_ROWS", 5000)
    monkeypatch.setattr(random_actions, "_ROWS", 5000)
    car, pole = recording("MountainCar-v0"), recording("CartPole-v1")
    assert car["terminals"].any() and np.mean(np.diff(car["actions"]) != 0) < 0.2
    assert np.mean(np.diff(pole["actions"]) != 0) == pytest.approx(0.5, abs=0.05)


def test_ones_own_world_with_numbered_states_and_actions_from_four(cli, lift):
    cli("--env", "building:tower/Lift-v0", "--out", "run", "--video", *FLAGS, "--episodes", 30)
    found = results("run")
    assert found["stand_still_return"] == 12 * 4 and found["random_return"] == pytest.approx(12 * 5, abs=2)
    assert DiSPO.load("run").choices.ravel().tolist() == [4, 5, 6]
    with Image.open("run/video.gif") as gif:
        assert (gif.size, gif.n_frames) == ((8, 6), 13)

    lift()
    cli("--load", "run", fails="MODULE:ID")
    config = json.loads(Path("run/config.json").read_text())
    Path("run/config.json").write_text(json.dumps(config | {"env": "building:tower/Lift-v0"}))
    cli("--load", "run", fails="MODULE:ID")
    assert "building" not in sys.modules
    cli("--load", "run", "--env", "building.py:tower/Lift-v0", fails="with no .py")
    assert "random actions" in cli("--load", "run", "--env", "building:tower/Lift-v0", "--episodes", 1)


def test_the_video_is_of_the_episode_that_was_scored(lift):
    task = domains.task("building:tower/Lift-v0")
    played = evaluation.run(task, evaluation.at_random(task), 3, seed=4)
    images = report._own_frames(task, played, seed=4)
    assert [int(image[0, 0, 0]) - 20 for image in images] == played.states[0, :, 0].tolist()


def test_a_world_that_fails_to_draw_still_gets_a_video(cli, lift):
    Path("building.py").write_text(LIFT.replace("return np.full", "import a_screen; return np.full"))
    with pytest.warns(UserWarning, match="cannot draw itself here.*a_screen"):
        cli("--env", "building:tower/Lift-v0", "--out", "run", "--video", *FLAGS)
    assert Path("run/video.gif").exists()


def test_an_edited_world_is_recorded_again(lift):
    before = recording("building:tower/Lift-v0")["rewards"]
    lift()
    Path("building.py").write_text(LIFT.replace("float(button)", "-2.0 * button"))
    np.testing.assert_array_equal(recording("building:tower/Lift-v0")["rewards"], -2 * before)


@pytest.mark.parametrize("name", ["floors.py", "floors.json", "plans/floors.py"])
def test_so_is_one_whose_other_files_were_edited(lift, name):
    Path("plans").mkdir()
    Path("building.py").write_text(LIFT.replace("float(button)", f"float(Path({name!r}).read_text())") + IMPORTS)
    for pay in (3, 4):
        Path(name).write_text(str(pay))
        assert set(recording("building:tower/Lift-v0")["rewards"]) == {pay}


def test_a_recording_that_was_cut_short_is_made_again():
    whole = recording("CartPole-v1")
    (path,) = Path("cache").iterdir()
    path.write_bytes(path.read_bytes()[:5000])
    np.testing.assert_array_equal(recording("CartPole-v1")["observations"], whole["observations"])


@pytest.mark.parametrize("draw", ["np.random.randint(-5, 6)", "random.randint(-5, 5)", "torch.randint(-5, 6, ())"])
def test_a_world_that_draws_from_a_global_generator_repeats_by_seed(lift, draw):
    Path("building.py").write_text(LIFT.replace("self.np_random.integers(-5, 6)", draw) + IMPORTS)
    task = domains.task("building:tower/Lift-v0")
    one, two, other = (evaluation.run(task, evaluation.stand_still(task), 8, seed).states for seed in (1, 1, 2))
    assert np.array_equal(one, two) and not np.array_equal(one, other) and np.ptp(one[:, 0]) > 0


def test_a_world_that_ignores_its_seed_is_warned_of(lift):
    unseeded = LIFT.replace("int(self.np_random.integers(-5, 6))", "int(np.random.default_rng().integers(2**60))")
    Path("building.py").write_text(unseeded.replace("Discrete(41, start=-20)", "Discrete(2**60)"))
    with pytest.warns(UserWarning, match="ignores its seed"):
        domains.task("building:tower/Lift-v0")


def test_a_world_whose_last_digits_vary_is_not(recwarn):
    def noisy():
        return gym.wrappers.TransformReward(gym.make("Pendulum-v1"), lambda r: 1e-14 * np.random.default_rng().normal())

    assert registered._runs_side_by_side(noisy, "it") and not recwarn


def test_a_world_with_no_time_limit_runs_until_it_stops_or_the_user_is_told(lift):
    source = LIFT.replace(", max_episode_steps=12", "").replace("self.floor + int(button) - 5", "0")
    Path("building.py").write_text(source.replace("False, False", "False, self.time == 1500"))
    task = domains.task("building:tower/Lift-v0")
    assert evaluation.run(task, evaluation.stand_still(task), 1).lengths.tolist() == [1500]
    lift()
    Path("building.py").write_text(source)
    task = domains.task("building:tower/Lift-v0")
    with pytest.warns(UserWarning, match="stopped after 10,000 steps"):
        evaluation.run(task, evaluation.stand_still(task), 1)


@pytest.mark.parametrize(
    "line", ["self.render_mode = render_mode", "super().reset(seed=seed)", "assert button in self.action_space"]
)
def test_a_bug_in_ones_own_world_keeps_its_traceback(cli, lift, line):
    Path("building.py").write_text(LIFT.replace(line, "np.ones(2) + np.ones(3)"))
    with pytest.raises(ValueError, match="broadcast") as raised:
        cli("--env", "building:tower/Lift-v0", *FLAGS)
    assert Path(raised.traceback[-1].path).name == "building.py"


def test_the_report_says_that_episodes_ended_early(cli):
    out = cli("--env", "CartPole-v1", "--out", "run", *FLAGS)
    found = results("run")
    assert found["length_mean"] == found["return_mean"] < 500 and found["terminated_rate"] == 1
    assert f"{found['length_mean']:.1f} steps; 100% terminated" in out


def test_a_bad_module_or_world_names_its_cause(cli, lift):
    cli("--env", "nowhere:Lift-v0", fails="No module named 'nowhere'")
    cli("--env", "building:Stairs-v0", fails="does not register 'Stairs-v0'")
    lift()
    text = LIFT.replace("Discrete(41, start=-20)", "Text(5)").replace("steps=12", "steps=12, disable_env_checker=True")
    Path("building.py").write_text(text)
    cli("--env", "building:tower/Lift-v0", fails="needs states that are vectors")


def test_datasets_are_joined(cli):
    c = recording("Pendulum-v1")
    for name, rows in [("a", slice(200)), ("b", slice(200, 600)), ("c", slice(600, None))]:
        np.savez(name, **{key: x[rows] for key, x in c.items()})
    cli("--dataset", "a.npz", "--dataset", "b.npz", "c.npz", *FLAGS)
    assert results("runs/a")["data_hash"] == transitions.from_arrays(**c).digest


@pytest.mark.slow
def test_other_rewards_for_the_same_rows_keep_the_first_results(cli):
    c = recording("Pendulum-v1")
    command = ["--env", "Pendulum-v1", "--dataset", "data.npz", "--out", "run", *FLAGS]

    def files():
        return [Path("run", name).read_bytes() for name in ("results.json", "labels.npz", "checkpoint.npz")]

    np.savez("data.npz", **c)
    cli(*command)
    first = files()
    np.savez("data.npz", **c | {"rewards": 1000 + c["next_observations"][:, 2]})
    assert "with other rewards" in cli(*command)
    (second,) = Path("run/tasks").iterdir()
    assert min(results(second)["calibration"]["promised"]) > 0 > max(results("run")["calibration"]["promised"])
    np.savez("data.npz", **{key: x for key, x in c.items() if key != "rewards"})
    assert "no rewards" in cli(*command) and files() == first
    np.savez("data.npz", **c)
    assert cli(*command).endswith("Saved in run\n")


def states(change):
    return lambda c: {key: change(c[key]) for key in ("observations", "next_observations")}


def standardised(s):
    return (s - s.mean(0)) / s.std(0)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("Pendulum-v1", states(standardised), "states .* not -1 to 1"),
        ("Hopper-v5", states(standardised), "states .* standardised"),
        ("Hopper-v5", states(lambda s: 100 * s), "states .* an episode starts at 1.2"),
        ("CartPole-v1", states(np.degrees), "states .* not -0.419 to 0.419"),
        ("FrozenLake-v1", states(lambda s: 4 * s), "states .* not 0 to 15"),
        ("Pendulum-v1", lambda c: {"actions": 50 * c["actions"]}, "actions .* not -2 to 2"),
    ],
)
def test_data_outside_the_spaces_is_warned_of(name, change, words):
    c = recording(name)
    assert sources.misfit(transitions.from_arrays(**c), domains.task(name)) is None
    with pytest.warns(UserWarning, match=words):
        sources.misfit(transitions.from_arrays(**c | change(c)), domains.task(name))


def test_an_ant_that_stays_far_from_the_start_is_not_warned_of(ant_file):
    data = transitions.load(ant_file)[:5]
    for s in (data.observations, data.next_observations):
        s[:, 0] += 8
    assert sources.misfit(data, domains.task("antmaze-umaze")) is None


def test_actions_that_the_world_cannot_take_are_refused_before_training(cli):
    c = recording("CartPole-v1")
    for actions, cause in [(c["actions"] + 1, "from 1 to 2, and not 0 to 1"), (c["actions"] / 2, "not whole numbers")]:
        np.savez("data.npz", **c | {"actions": actions})
        cli("--env", "CartPole-v1", "--dataset", "data.npz", *FLAGS, fails=cause)
    assert not Path("runs").exists()


def test_labels_that_were_saved_as_floats_are_discrete_in_a_discrete_world(lift):
    Path("building.py").write_text(LIFT.replace("start=4", "start=-1").replace("int(button) - 5", "int(button)"))
    c = recording("building:tower/Lift-v0")
    np.savez("data.npz", **c | {"actions": c["actions"].astype(float)})
    assert sources.resolve("tower/Lift-v0", [Path("data.npz")])[0].discrete


@pytest.mark.parametrize("env", [[], ["--env", "Pendulum-v1"]])
def test_minari_through_a_wrapper_trains(cli, monkeypatch, tmp_path, env):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    collector = minari.DataCollector(gym.wrappers.TimeAwareObservation(gym.make("Pendulum-v1")))
    for seed in range(2):
        collector.reset(seed=seed)
        for _ in range(200):
            collector.step(np.float32([seed - 0.5]))
    with warnings.catch_warnings(action="ignore"):
        collector.create_dataset("timed-v0")
    with pytest.warns(UserWarning, match="TimeAwareObservation"):
        assert "Training without a simulator" in cli("--dataset", "timed-v0", "--out", "run", *env, *FLAGS)
    assert DiSPO.load("run").states.shape[1] == 4


@pytest.mark.slow
def test_a_goal_that_changes_gives_way_to_one_goal(minari_dataset):
    with pytest.warns(UserWarning, match="goal") as told:
        data, task, _ = sources.resolve(None, [minari_dataset("FetchReachDense-v4")[0]])
    assert any("the one goal" in str(warning.message) for warning in told)
    goal = gym.make("FetchReachDense-v4").reset(seed=0)[0]["desired_goal"]
    gripper = data.observations[:, :3]
    np.testing.assert_allclose(task.reward(data.observations), -np.linalg.norm(gripper - goal, axis=1), atol=1e-6)


def test_success_in_a_robotics_maze_is_the_mazes_own():
    task = registered.task("PointMaze_UMaze-v3")
    env = gym.make("PointMaze_UMaze-v3").unwrapped
    goal = env.reset(seed=0)[0]["desired_goal"]
    places = goal + np.c_[[0.44, 0.46, 0.49], np.zeros(3)]
    theirs = [bool(env.compute_reward(place, goal, {})) for place in places]
    assert task.scores(places[:, None])["success"].tolist() == theirs == [True, False, False]


@pytest.mark.slow
def test_an_agent_saved_from_python_takes_a_reward_of_states_only(cli):
    trained(transitions.from_arrays(**recording("Pendulum-v1"))).save("agent")
    Path("mine.py").write_text("effort = lambda s, a: -a[:, 0] ** 2\nhigh = lambda s, lift=10: s[:, 0] + lift\n")
    assert "expected return" in cli("--load", "agent", "--reward", "mine.py:high", "--out", "untested")
    DiSPO(transitions.from_arrays(**recording("Pendulum-v1")), TINY, torch.nn.Linear(3, 8)).save("own")
    cli("--load", "own", "--env", "Pendulum-v1", fails="other features")
    command = ["--load", "agent", "--env", "Pendulum-v1", "--episodes", 1, "--reward"]
    cli(*command, "mine.py:effort", fails="can depend on the state that a step reaches, and not on the action")
    cli(*command, "mine.py:high")
    assert 200 * 9 <= results(next(Path("agent/tasks").iterdir()))["return_mean"] <= 200 * 11
