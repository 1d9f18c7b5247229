import io
import pickle
import zipfile
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest
from conftest import real_slice, wander

import transitions

pytestmark = pytest.mark.filterwarnings("ignore:the states jump")


def write(columns, name="data.hdf5"):
    path = Path(name)
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".npz":
        np.savez(path, **columns)
    else:
        with h5py.File(path, "w") as file:
            file.update(columns)
    return path


def without(columns, *names):
    return {name: x for name, x in columns.items() if not name.startswith(names)}


def read_slice(name):
    with h5py.File(real_slice(name)) as file:
        return {key: file[key][:] for key in (*transitions.COLUMNS, *transitions.SIMULATOR_STATE) if key in file}


@pytest.mark.parametrize("missing", [(), ("infos",), ("timeouts",), ("infos", "timeouts", "terminals", "rewards")])
@pytest.mark.parametrize(
    ("name", "last_rows"), [("medium-play", [1000, 1997]), ("umaze", [700, 1401]), ("medium-diverse", [66])]
)
def test_real_antmaze_rows_split_at_the_true_resets_only(name, last_rows, missing):
    columns = read_slice(f"antmaze-{name}-v0")
    data = transitions.load(write(without(columns, *missing)))
    np.testing.assert_array_equal(data.observations, np.delete(columns["observations"], last_rows, 0))
    truth = np.c_[columns["infos/qpos"], columns["infos/qvel"]]
    np.testing.assert_array_equal(data.next_observations, np.delete(truth, last_rows, 0))
    assert not data.terminals.any()


def test_a_reset_of_only_two_and_a_half_metres():
    columns = without(read_slice("antmaze-medium-play-v0"), "infos")
    s = columns["observations"]
    s[1001:, :2] += s[1000, :2] - s[1001, :2] + 2.5 / 2**0.5
    assert np.flatnonzero(~transitions.load(write(columns)).continues).tolist() == [999, 1995]


@pytest.mark.parametrize(("missing", "ends"), [((), [469, 910]), (("next_observations",), [468, 908])])
def test_hoppers_terminals_are_true_ends(missing, ends):
    data = transitions.load(write(without(read_slice("hopper_medium-v2"), *missing)))
    assert np.flatnonzero(data.terminals).tolist() == np.flatnonzero(~data.continues).tolist() == ends


def test_a_reset_that_lands_nearby_is_found_by_the_rhythm_of_the_others():
    s = wander(12)["observations"]
    s[300:] += s[299] - s[300]
    assert len(transitions.from_arrays(s, s)) == 12 * 149


def test_terminals_that_end_nothing_are_ignored_and_true_ones_are_kept():
    columns = without(wander(), "next_")
    at_goal = transitions.from_arrays(**columns, terminals=np.arange(600) % 150 // 10 == 3)
    ended = transitions.from_arrays(**without(columns, "timeouts"), terminals=columns["timeouts"])
    assert (len(at_goal), at_goal.terminals.sum(), len(ended), ended.terminals.sum()) == (596, 0, 596, 4)


def test_next_observations_made_by_shifting_lose_their_resets():
    columns = wander()
    shifted = columns | {"next_observations": np.r_[columns["observations"][1:], columns["next_observations"][-1:]]}
    data = transitions.from_arrays(**shifted)
    assert len(data) == 597 and np.abs(data.next_observations - data.observations).max() < 0.11


FORMS = {
    "float32": lambda c: {name: x.astype("f4") for name, x in c.items()},
    "int flags": lambda c: c | {"timeouts": c["timeouts"].astype(int)},
    "column flags": lambda c: c | {"timeouts": c["timeouts"][:, None], "terminals": np.zeros((600, 1))},
    "other names": lambda c: without(c, "timeouts") | {"truncations": c["timeouts"]},
    "no flags": lambda c: without(c, "timeouts"),
    "extras": lambda c: c | {"rewards": np.ones((600, 1)), "infos/goal": np.ones((600, 2)), "metadata/lr": 3},
}


@pytest.mark.parametrize("name", ["a.hdf5", "données à part/a b.npz"])
@pytest.mark.parametrize("successors", [True, False])
@pytest.mark.parametrize("form", FORMS)
def test_the_same_transitions_in_any_form(form, successors, name):
    columns = wander()
    data = transitions.load(write(FORMS[form](columns if successors else without(columns, "next_")), name))
    for key in transitions.COLUMNS[:3]:
        np.testing.assert_array_equal(getattr(data, key), columns[key][successors | ~columns["timeouts"]].astype("f4"))
    assert not data.terminals.any()


def test_ogbench_terminals_are_time_outs():
    c = wander()
    columns = {
        "observations": c["observations"],
        "actions": c["actions"],
        "terminals": c["timeouts"],
        "qpos": c["actions"],
    }
    data = transitions.load(write(columns, "antmaze-medium-navigate-v0.npz"))
    assert (len(data), data.terminals.sum(), (~data.continues).sum()) == (596, 0, 4)


def test_shuffled_rows_are_kept_and_known_for_what_they_are():
    order = np.random.default_rng(0).permutation(600)
    data = transitions.from_arrays(**{name: x[order] for name, x in wander().items()})
    assert len(data) == 600 and not data.has_trajectories


def cut(name):
    path = write(wander(), name)
    path.write_bytes(path.read_bytes()[:5000])
    return path


def raw(content):
    Path("data.hdf5").write_bytes(content)
    return Path("data.hdf5")


def huge_hdf5():
    with h5py.File("data.hdf5", "w") as file:
        for name in ("observations", "actions"):
            file.create_dataset(name, (10**12, 8), "f4", chunks=True)
    return Path("data.hdf5")


def huge_npz():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": (10**12, 8)})
    with zipfile.ZipFile("data.npz", "w") as file:
        file.writestr("observations.npy", header.getvalue())
    return Path("data.npz")


FAULTS = [
    ("truncated", lambda: cut("data.hdf5")),
    ("truncated", lambda: cut("data.npz")),
    ("HTML", lambda: raw(b"\n<!DOCTYPE html><title>403</title>")),
    ("Git LFS", lambda: raw(b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n")),
    ("file is empty", lambda: raw(b"")),
    ("pickle", lambda: raw(pickle.dumps(wander()))),
    ("pickle", lambda: write(wander() | {"actions": np.array([{}] * 600)}, "data.npz")),
    ("no 'actions'", lambda: write(without(wander(), "actions"))),
    ("unequal lengths", lambda: write(wander() | {"actions": np.zeros((599, 2))})),
    ("NaN", lambda: write(wander() | {"actions": np.full((600, 2), np.nan)})),
    ("is empty", lambda: write({name: x[:0] for name, x in wander().items()})),
    ("no transition", lambda: write({name: x[:1] for name, x in without(wander(), "next_").items()})),
    ("shape", lambda: write(wander() | {"observations": np.zeros((600, 8, 8))})),
    ("memory", huge_hdf5),
    ("memory", huge_npz),
    ("Minari", Path.cwd),
    ("no such file", lambda: Path("nowhere.hdf5")),
]


@pytest.mark.parametrize(("cause", "make"), FAULTS)
def test_a_bad_file_gets_one_line_with_its_name_and_the_cause(cause, make):
    path = make()
    with pytest.raises((ValueError, FileNotFoundError), match=cause) as error:
        transitions.load(path)
    assert str(error.value).startswith(f"{path}: ") and "\n" not in str(error.value)


@pytest.mark.parametrize("name", ["Hopper-v5", "AntMaze_UMaze-v4"])
def test_what_minari_wrote_is_read_as_minari_reads_it(name, minari_dataset):
    folder, theirs = minari_dataset(name, episodes=11)  # more than ten, so that episode_10 must sort after episode_9
    data, episodes = transitions.load(folder), list(theirs.iterate_episodes())
    states = [e.observations for e in episodes]
    if isinstance(theirs.observation_space, gym.spaces.Dict):
        states = [np.c_[s["achieved_goal"], s["observation"]] for s in states]
    np.testing.assert_array_equal(data.observations, np.concatenate([s[:-1] for s in states]).astype("f4"))
    np.testing.assert_array_equal(data.next_observations, np.concatenate([s[1:] for s in states]).astype("f4"))
    np.testing.assert_array_equal(data.actions, np.concatenate([e.actions for e in episodes]))
    np.testing.assert_array_equal(data.terminals, np.concatenate([e.terminations for e in episodes]))
    assert data.env_spec["id"] == name
