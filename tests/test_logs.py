"""Logs with faults and quirks: each is read rightly, or the user is told."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from conftest import ROOT, trained, wander
from test_recordings import clean, vector, without

import transitions
from dispo_system.checks import Refusal

pytestmark = pytest.mark.filterwarnings("error::UserWarning:transitions")


def longest_step(data):
    return np.abs(data.next_observations - data.observations).max()


@pytest.mark.parametrize("paired", [True, False])
@pytest.mark.parametrize("reading", [-9999, 65535, 1e30])
def test_the_steps_beside_a_glitched_reading_are_dropped(reading, paired):
    c = wander() if paired else without(wander(), "next_observations")
    whole = transitions.from_arrays(**c)
    c["observations"][[70, 400], 1] = reading
    if paired:
        c["next_observations"][[69, 399], 1] = reading
    with pytest.warns(UserWarning, match="column 1 .* dropped as glitches"):
        data = transitions.from_arrays(**c)
    assert len(data) == len(whole) - 4 and data.dropped["glitched"] == 4 and longest_step(data) < 0.11


def test_a_lasting_glitch_is_told_of_and_a_rare_excursion_is_kept_in_silence():
    s = np.random.default_rng(0).normal(0, 1e-4, 3001)
    s[1000:1020] += 0.02 * np.sin(np.linspace(0, np.pi, 20)) ** 2  # a drawer that is opened once
    s[::100] += np.geomspace(1e-3, 0.2, 31)  # and knocks of every size
    assert len(transitions.from_arrays(s[:-1], np.ones(3000), s[1:])) == 3000
    s[2000:2040] = -9999
    with pytest.warns(UserWarning, match="set them to NaN"):
        assert len(transitions.from_arrays(s[:-1], np.ones(3000), s[1:])) == 3000


@pytest.mark.filterwarnings("ignore::features.PoorFitWarning")
def test_one_hot_actions_come_back_one_hot():
    c = wander()
    data = transitions.from_arrays(**c | {"actions": np.eye(3)[np.digitize(c["actions"][:, 0], [-0.2, 0.2])]})
    agent, s = trained(data), data.observations
    assert (np.sort(agent.act(s[:20], agent.infer_task(s, s[:, 0]))) == [0, 0, 1]).all()
    assert not transitions.from_arrays(**c | {"actions": c["actions"] ** 2}).discrete


def test_files_behind_links_are_read_once_and_a_dead_link_is_told_of():
    for seed, folder in enumerate(["near", "far"]):
        Path(folder).mkdir()
        np.savez(f"{folder}/log.npz", **wander(seed=seed))
    for link, target in [("near/more", "far"), ("far/back", "near"), ("near/latest.npz", "near/log.npz")]:
        Path(link).symlink_to(Path(target).resolve())
    assert transitions.load("near").digest == transitions.load(["near/log.npz", "far/log.npz"]).digest
    Path("far").rename("unmounted")
    with pytest.warns(UserWarning, match="more is a symbolic link that leads nowhere"):
        assert len(transitions.load("near")) == 600


def shop(restocks):
    """Return the stock (30, 41, 1) and the orders (30, 40, 1) of a shop that is often empty."""
    rng = np.random.default_rng(0)
    orders = 2 * (rng.random((30, 40, 1)) < restocks)
    stock = [np.full((30, 1), 4)]
    for order in orders.swapaxes(0, 1):
        stock.append(np.maximum(stock[-1] + order - rng.integers(0, 3, (30, 1)), 0))
    return np.stack(stock, 1), orders


def test_an_empty_shop_is_no_padding():
    assert len(transitions.from_arrays(*shop(0.3))) == 1200
    assert len(transitions.from_arrays(*shop(0), timeouts=np.tile(np.arange(40) == 39, (30, 1)))) == 1200
    s, a = shop(0.3)
    c = {"observations": s[:, :-1], "actions": a, "next_observations": s[:, 1:]}
    unfilled = {key: np.pad(x.reshape(-1, 1), [(0, 500), (0, 0)]) for key, x in c.items()}
    assert 1190 < len(transitions.from_arrays(**unfilled)) <= 1200


CLOCKS = {
    "timestamp": lambda frames: 1.7e9 + frames / 30 + np.random.default_rng(0).uniform(0, 0.005, len(frames)),
    "frame_index": lambda frames: (frames % 150).astype("u2"),
    "time": lambda frames: 20_000_000 * frames[:, None],
}


@pytest.mark.parametrize("key", CLOCKS)
def test_no_step_spans_frames_that_were_dropped(key):
    c = without(wander(), "next_observations") | {key: CLOCKS[key](np.arange(600))}
    assert len(transitions.from_arrays(**c)) == 596
    kept = {name: np.delete(x, [20, *range(200, 230)], 0) for name, x in c.items()}
    with pytest.warns(UserWarning, match=rf"'{key}' shows a gap after row\(s\) 19, 198,"):
        data = transitions.from_arrays(**kept)
    assert len(data) == 596 - 31 - 2 and longest_step(data) < 0.11


def test_so_too_where_each_episode_has_a_time_for_its_last_state():
    s = np.tile(np.delete(np.arange(41.0), [7, 8]), (3, 1))
    with pytest.warns(UserWarning, match="'t' shows a gap"):
        data = transitions.from_arrays(s[..., None], np.ones((3, 38, 1)), t=s / 10)
    assert len(data) == 3 * 37 and longest_step(data) == 1


@pytest.mark.parametrize("clock", [600, np.arange(600) // 30, np.full(600, "noon"), np.ones((600, 2))])
def test_what_is_no_clock_costs_no_rows(clock):
    assert len(transitions.from_arrays(**wander(), time=clock)) == 600


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2)])
def test_episodes_of_one_step(axes):
    s, a = np.split(np.random.default_rng(0).normal(size=(50, 3, 2)).astype("f4"), [2], 1)
    data = transitions.from_arrays(s.transpose(axes), a.transpose(axes))
    np.testing.assert_array_equal(
        np.stack([data.observations, data.next_observations, data.actions], 1), np.hstack([s, a])
    )


def test_a_policy_that_alternates_is_one_environment():
    push = np.arange(2000) % 2
    speed = 0.1 + 0.3 * push + np.random.default_rng(0).normal(0, 0.01, 2000)
    assert len(transitions.from_arrays(np.c_[0.02 * speed.cumsum(), speed, -speed], push)) == 1999


def test_a_real_expert_on_the_cartpole():
    path = ROOT.parent / "shared/data/expert_cartpole.npz"
    if not path.exists():
        pytest.skip("real recordings are not part of the repository, and ../shared is absent")
    with pytest.warns(UserWarning, match="'episode_returns' not read"):
        data = transitions.load(path)
    assert (len(data), (~data.continues).sum()) == (49_427, 100)


def test_cleanrls_flags_on_idle_rows_keep_the_prizes():
    c = {key: x[:, 0] for key, x in vector("MountainCarContinuous-v0", "NextStep")[0].items()}
    late = np.r_[False, c["terminals"][:-1]]
    data = transitions.from_arrays(c["observations"], c["actions"], rewards=c["rewards"], terminals=late)
    assert data.terminals.sum() == late.sum() > 3 and (data.rewards[data.terminals] > 99).all()


def test_stable_baselines_compact_buffer_leaves_its_timeouts_blank():
    c = clean("Pendulum-v1")
    buffer = {"observations": c["observations"], "actions": c["actions"] / 2, "dones": 1.0 * c["timeouts"]}
    with pytest.warns(UserWarning, match="unscale_action"):
        data = transitions.from_arrays(**{key: x[:, None] for key, x in buffer.items()}, timeouts=np.zeros((1200, 1)))
    assert not data.terminals.any() and transitions.RESCALED in data.notes


def test_a_part_of_a_torchrl_state_is_not_left_out_in_silence():
    c = wander()
    columns = {"observation": c["observations"], "next/observation": c["next_observations"], "action": c["actions"]}
    columns |= dict.fromkeys(["is_init", "next/is_init", "done", "next/done"], np.zeros(600))
    assert len(transitions.from_arrays(**columns)) == 600
    with pytest.warns(UserWarning, match="the state lacks 'speed'; .* 'observations/NAME'"):
        transitions.from_arrays(**columns | dict.fromkeys(["speed", "next/speed"], c["actions"]))


@pytest.mark.parametrize("form", ["compact task", "regular task"])
def test_ogbenchs_rewards_go_to_the_steps_that_reach_the_goal(form):
    from test_formats import ogbench

    data = transitions.from_arrays(**ogbench(form))
    known = ~np.isnan(data.rewards)
    np.testing.assert_array_equal(data.rewards[known] == 0, data.next_observations[known, 0] < -0.9)
    assert (~known).sum() <= 12


@pytest.mark.parametrize(
    ("key", "x"),
    [
        ("masks", np.ones((600, 4))),
        ("rew", np.ones(7)),
        ("is_done", np.arange(600)),
        ("not_done", np.full(600, np.nan)),
    ],
)
def test_a_refusal_names_the_files_own_key(key, x):
    with pytest.raises(Refusal, match=f"'{key}'"):
        transitions.from_arrays(**wander(), **{key: x})


def test_a_file_that_another_program_holds_is_read():
    with h5py.File("data.h5", "w") as file:
        file.update(wander())
    holder = "import h5py; file = h5py.File('data.h5', 'a'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", holder], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        assert len(transitions.load("data.h5")) == 600
        other.communicate(b"\n")


@pytest.mark.parametrize("paired", [True, False])
def test_reading_needs_little_more_memory_than_the_data(paired):
    s = np.random.default_rng(0).standard_normal((600, 1001, 29), "f4").cumsum(1)
    c = {"observations": s[:, :-1].reshape(-1, 29), "actions": np.float32(np.diff(s[..., :2], axis=1).reshape(-1, 2))}
    c |= {"next_observations": s[:, 1:].reshape(-1, 29)} if paired else {}
    np.savez("data.npz", **c, timeouts=np.arange(600_000) % 1000 == 999)
    tracemalloc.start()
    transitions.load("data.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * s.nbytes  # the states and their successors are two of these
