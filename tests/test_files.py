"""Files as they reach people: D4RL's own, Minari's own, and damaged or foreign ones."""

import io
import json
import pickle
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest
import torch
from conftest import real_slice, wander

import transitions
from dispo_system.checks import Refusal
from domains import registered, sources

pytestmark = pytest.mark.filterwarnings("ignore:as in antmaze v0")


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
        return {key: file[key][:] for key in (*transitions.COLUMNS, "infos/qpos", "infos/qvel") if key in file}


@pytest.mark.parametrize("missing", [(), ("infos",), ("timeouts",), ("infos", "terminals", "rewards")])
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


def test_antmazes_timeouts_are_mended_even_where_a_reset_does_not_move_the_ant():
    episode = {key: x[:701] for key, x in without(read_slice("antmaze-umaze-v0"), "infos").items()}
    c = {key: np.concatenate([x] * 5) for key, x in episode.items()} | {"timeouts": np.arange(3505) % 699 == 698}
    c["observations"][2103:, :2] += c["observations"][2102, :2] - c["observations"][2103, :2]
    with pytest.warns(UserWarning, match="'timeouts' miss the resets"):
        data = transitions.from_arrays(**c)
    assert np.flatnonzero(~data.continues).tolist() == [699, 1399, 2099, 2799, 3499]


def test_antmazes_rows_with_successors_keep_going_at_the_goal():
    c = without(read_slice("antmaze-medium-diverse-v0"), "timeouts")
    s_next = np.c_[c["infos/qpos"], c["infos/qvel"]]
    data = transitions.from_arrays(**without(c, "infos"), next_observations=s_next)
    assert len(data) == 67 and not data.terminals.any()


@pytest.mark.parametrize(("missing", "ends"), [((), [469, 910]), (("next_observations",), [468, 908])])
def test_hoppers_terminals_are_true_ends(missing, ends):
    data = transitions.load(write(without(read_slice("hopper_medium-v2"), *missing)))
    assert np.flatnonzero(data.terminals).tolist() == np.flatnonzero(~data.continues).tolist() == ends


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
    "big-endian": lambda c: {name: x.astype(">f8") for name, x in c.items()},
    "capitals": lambda c: {name.upper(): x for name, x in c.items()},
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
            file.create_dataset(name, (10**16, 8), "f4", chunks=True)  # beyond what even overcommitting grants
    return Path("data.hdf5")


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
    ("its keys are: q, u", lambda: write({"q": np.ones(5), "u": np.ones(5)})),
    ("Minari", Path.cwd),
    ("no such file", lambda: Path("nowhere.hdf5")),
]


@pytest.mark.parametrize(("cause", "make"), FAULTS)
def test_a_bad_file_gets_one_line_with_its_name_and_the_cause(cause, make):
    path = make()
    with pytest.raises(Refusal, match=cause) as error:
        transitions.load(path)
    assert str(error.value).startswith(f"{path}: ") and "\n" not in str(error.value)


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
    with pytest.raises(Refusal, match=rf"{kind}.*numpy\.savez"):
        transitions.load("episodes/0" if content else "episodes")


@pytest.mark.parametrize("name", ["Hopper-v5", "PointMaze_UMaze-v3"])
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


def test_minari_is_found_by_id_and_its_arguments_are_honoured_or_warned_of(minari_dataset):
    path = minari_dataset("Pendulum-v1")[0] / "data/metadata.json"
    spec = {"id": "Pendulum-v1", "kwargs": {"g": 2, "xml_file": "a.xml"}, "additional_wrappers": [{"name": "Clip"}]}
    specs = {"env_spec": json.dumps(spec), "eval_env_spec": json.dumps({"id": "Pendulum-v1", "kwargs": {}})}
    path.write_text(json.dumps(json.loads(path.read_text()) | specs))
    with pytest.warns(UserWarning) as told:
        task = sources.resolve(None, [Path("random-v0")])[1]
    assert task.simulator().unwrapped.g == 2
    assert all(any(word in str(warning.message) for warning in told) for word in ("xml_file", "Clip"))


def test_a_mirrored_evaluation_map_is_turned_to_fit_the_data():
    rows = [[1, 1, 1, 1, 1], [1, "r", 0, 0, 1], [1, 1, 1, 0, 1], [1, "g", 0, 0, 1], [1, 1, 1, 1, 1]]
    spec = {"id": "AntMaze_UMaze-v4", "kwargs": {}, "maps": [[row[::-1] for row in rows]]}
    assert registered.checked_spec(spec, np.array([[-4.0, 4], [4, 0]]))["kwargs"]["maze_map"] == rows
    with pytest.raises(Refusal, match="in the walls"):
        registered.checked_spec(spec, np.zeros((2, 2)))
