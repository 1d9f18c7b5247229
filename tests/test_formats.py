"""Episodes, as each of the field's libraries writes them, must come out as the steps that really happened."""

from functools import cache
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest
from conftest import ROOT

import transitions
from dispo_system.checks import Refusal

pytestmark = pytest.mark.filterwarnings("error::UserWarning:transitions")  # a file that is understood gets no warning

POLICIES = {  # the others act at random
    "MountainCar-v0": lambda s: 2 * int(s[1] > 0),  # always starts with action 0, and runs into the wall
    "MountainCarContinuous-v0": lambda s: np.sign(s[1:]),  # always starts with no force
}
WORLDS = ["Pendulum-v1", "CartPole-v1", "MountainCarContinuous-v0"]


@cache
def played(name, count=12):
    """Return episodes of T + 1 states `s`, T actions `a` and rewards `r`, and whether each truly `ended`."""
    env, episodes = gym.make(name), []
    env.action_space.seed(1)
    for seed in range(count):
        s, a, r, ended, cut = [env.reset(seed=seed)[0]], [], [], False, False
        while not (ended or cut):
            a.append(POLICIES[name](s[-1]) if name in POLICIES else env.action_space.sample())
            state, reward, ended, cut, _ = env.step(a[-1])
            s.append(state)
            r.append(reward)
        episodes.append({"s": np.array(s), "a": np.array(a), "r": np.array(r), "ended": ended})
    return episodes


def at_end(length, value=True):
    return (np.arange(length) == length - 1) & value


def check(data, episodes, lost=0, rewards=True):
    """`lost` is 1 where a file lacks each episode's last state, so that the state before it stands for the end."""
    rows = []
    for e in episodes:
        T = len(e["a"]) - lost
        rows.append(np.c_[e["s"][:T], e["a"][:T], e["s"][1 : T + 1], at_end(T, e["ended"]), e["r"][:T]])
    truth = np.concatenate(rows).astype("f4")
    found = np.c_[data.observations, data.actions, data.next_observations, data.terminals]
    np.testing.assert_array_equal(found, truth[:, :-1])
    if rewards and not lost:
        np.testing.assert_array_equal(data.rewards, truth[:, -1])


def end_to_end(episodes, layout):
    parts = [layout(e) for e in episodes]
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def npz(columns, name="data.npz"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    np.savez(name, **columns)
    return name


def hdf5(columns, name="data.h5"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(name, "w") as file:
        file.update(columns)
    return name


def keyed(episodes, layout, pattern):
    return {pattern.format(i=i, key=key): x for i, e in enumerate(episodes) for key, x in layout(e).items()}


# One episode, as each library keeps it


def padded(x, first, fill=0):
    dummy = np.full_like(x[:1], fill, np.result_type(x, fill))
    return np.concatenate([dummy, x] if first else [x, dummy])


def marks(e):
    T = len(e["s"])
    return {"is_first": at_end(T)[::-1], "is_last": at_end(T), "is_terminal": at_end(T, e["ended"])}


def exorl(e):
    discount = 1.0 - at_end(len(e["s"]), e["ended"])[:, None]
    late = {"action": padded(e["a"], True), "reward": padded(e["r"], True)[:, None]}
    return {"observation": e["s"], "discount": discount, "physics": 2 * e["s"], **late}


def dreamer_2(e, fill=0):
    return {"vector": e["s"], "action": padded(e["a"], True, fill), "reward": padded(e["r"], True, fill), **marks(e)}


def dreamer_3(e):
    return dreamer_2(e) | {"action": padded(e["a"], False)}


def rlds(e, fill=0):
    steps = {"action": padded(e["a"], False, fill), "reward": padded(e["r"], False, fill)}
    return {"observation": e["s"], **steps, **marks(e)}


def rlds_by_discount(e):
    columns = rlds(e) | {"discount": padded(1.0 - at_end(len(e["a"]), e["ended"]), False)}
    del columns["is_terminal"]
    return columns


def maniskill(e):
    flags = {"terminated": at_end(len(e["a"]), e["ended"]), "truncated": at_end(len(e["a"]), not e["ended"])}
    return {"obs": e["s"], "actions": e["a"], "rewards": e["r"], "env_states/actors/cube": 2 * e["s"], **flags}


def plain(e):
    flags = {"terminals": at_end(len(e["a"]), e["ended"]), "timeouts": at_end(len(e["a"]), not e["ended"])}
    return {"observations": e["s"][:-1], "actions": e["a"], "next_observations": e["s"][1:], "rewards": e["r"], **flags}


def unpaired(e):
    return {key: x for key, x in plain(e).items() if key != "next_observations"}


def robomimic(e):
    columns = {"actions": e["a"], "rewards": e["r"], "states": 2 * e["s"][:-1], "dones": 0 * e["r"]}
    for group, s in [("obs", e["s"][:-1]), ("next_obs", e["s"][1:])]:
        columns |= {f"{group}/object": s[:, 0], f"{group}/robot0_joint_pos": s[:, 1:]}
    return columns


LAYOUTS = {
    "ExORL": exorl,
    "DreamerV2": dreamer_2,
    "a dummy of NaN first": lambda e: dreamer_2(e, np.nan),
    "DreamerV3": dreamer_3,
    "RLDS": rlds,
    "RLDS with NaN": lambda e: rlds(e, np.nan),
    "RLDS with discounts": rlds_by_discount,
    "ManiSkill": maniskill,
    "plain": plain,
    "no successors": unpaired,
}


def in_folder(episodes, layout, save=npz, pattern="buffer/episode_{}_200.npz"):
    for i, e in enumerate(episodes):
        save(layout(e), "folder/" + pattern.format(i))
    return "folder"


CONTAINERS = {
    "folder": in_folder,
    "folder of HDF5": lambda episodes, layout: in_folder(episodes, layout, hdf5, "ep{}/steps.hdf5"),
    "groups": lambda episodes, layout: hdf5(keyed(episodes, layout, "episode_{i}/{key}")),
    "groups in an .npz": lambda episodes, layout: npz(keyed(episodes, layout, "data/traj_{i}/{key}")),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("container", "world"), list(zip(CONTAINERS, [*WORLDS, "CartPole-v1"], strict=True)))
def test_any_layout_in_any_list(world, layout, container):
    data = transitions.load(CONTAINERS[container](played(world), LAYOUTS[layout]))
    check(data, played(world), lost=layout == "no successors")


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if "RLDS" in name or "Dreamer" in name])
@pytest.mark.parametrize("world", [*WORLDS, "MountainCar-v0", "FrozenLake-v1"])
def test_dummy_rows_in_one_flat_file(world, layout):
    check(transitions.load(npz(end_to_end(played(world), LAYOUTS[layout]))), played(world))


def test_late_actions_with_only_a_flag_on_each_last_row_and_the_summary_says_so():
    episodes = played("Pendulum-v1")
    c = end_to_end(episodes, dreamer_2)
    data = transitions.from_arrays(c["vector"], c["action"], timeouts=c["is_last"], rewards=c["reward"])
    check(data, episodes)
    assert "actions and rewards moved back a row" in str(data)


def test_exorl_episodes_stacked_and_one_alone_but_not_joined_with_no_flags():
    episodes = played("Pendulum-v1")
    stacked = {key: np.array([exorl(e)[key] for e in episodes]) for key in exorl(episodes[0])}
    check(transitions.load(npz(stacked)), episodes)
    check(transitions.load(npz(exorl(episodes[0]))), episodes[:1])
    with pytest.raises(Refusal, match=r"leap after row\(s\) 200, 401, .* 'timeouts'"):
        transitions.load(npz(end_to_end(episodes, exorl)))


def test_exorls_files_are_whole_episodes_whatever_their_names_and_collisions():
    episodes = [e | {"a": e["a"] + np.float32(0.01)} for e in played("MountainCarContinuous-v0")]
    check(transitions.load(in_folder(episodes, exorl, pattern="20240101T120000_{}_200.npz")), episodes)


def test_a_dummy_first_action_that_the_steps_do_not_bear_out_is_refused():
    rng = np.random.default_rng(0)
    s, a = rng.normal(size=(9000, 2)).cumsum(0), rng.normal(size=(9000, 1))
    a[::1000] = 0
    with pytest.raises(Refusal, match=r"first action is zero, in row\(s\) 0, 1000, .* 'next_observations'"):
        transitions.from_arrays(s, a, timeouts=np.arange(9000) % 1000 == 999)
    np.testing.assert_array_equal(transitions.from_arrays(s[:1000], a[:1000]).actions, a[:999].astype("f4"))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("stepid", [False, True])
@pytest.mark.parametrize("world", ["Pendulum-v1", "CartPole-v1"])
def test_dreamer_3s_chunks_begin_anywhere_and_each_step_gets_its_own_reward(world, stepid, sparse):
    episodes = [e | {"r": e["s"][1:, 0] * (np.arange(len(e["r"])) == 5 if sparse else 1)} for e in played(world)]
    rows = end_to_end(episodes, dreamer_3)
    if stepid:
        rows |= {"state": rows.pop("vector"), "stepid": np.zeros((len(rows["reward"]), 20), "u1")}
    chunks = range(0, len(rows["reward"]), 64)
    for i in chunks:
        npz({key: x[i : i + 64] for key, x in rows.items()}, f"replay/{i}-a-b-64.npz")
    data = transitions.load("replay")
    truth = {s.tobytes(): r for e in episodes for s, r in zip(e["s"][1:], e["r"], strict=True)}
    assert data.rewards.tolist() == [truth[s.tobytes()] for s in data.next_observations]
    assert len(data) >= len(truth) - len(chunks)


def ogbench(form):
    """Its file has a row for each state. Its loader flags the last true step, and may add a task's rewards."""
    steps = np.arange(201)

    def episode(e):
        columns = {"observations": e["s"], "actions": padded(e["a"], False, 1), "terminals": steps == 200}
        if "compact" in form:
            columns |= {"terminals": np.float32(steps >= 199), "valids": np.float32(steps < 200)}
        if "regular" in form:
            columns = {key: plain(e)[key] for key in transitions.COLUMNS[:3]} | {"terminals": np.float32(at_end(200))}
        if "task" in form:
            solved = np.float32(columns["observations"][:, 0] < -0.9)
            columns |= {"rewards": solved - 1, "masks": 1 - solved}
        return columns

    return end_to_end(played("Pendulum-v1"), episode)


@pytest.mark.parametrize("form", ["file", "compact", "regular", "compact task", "regular task"])
def test_ogbenchs_ends_are_truncations_in_a_file_and_in_memory(form):
    check(transitions.load(npz(ogbench(form))), played("Pendulum-v1"), rewards=False)
    check(transitions.from_arrays(**ogbench(form)), played("Pendulum-v1"), rewards=False)


def test_other_terminals_at_one_length_are_trusted_with_a_warning_unless_timeouts_confirm_them():
    episodes = [e | {"ended": True} for e in played("Pendulum-v1")]
    c = end_to_end(episodes, plain)
    check(transitions.from_arrays(**c), episodes)
    with pytest.warns(UserWarning, match="after just 200 steps"):
        check(transitions.from_arrays(**c | {"timeouts": None}), episodes)


@pytest.mark.parametrize("world", POLICIES)
def test_a_policy_that_always_starts_with_zero_is_not_shifted(world):
    assert not any(e["a"][0] for e in played(world, 20))
    check(transitions.load(npz(end_to_end(played(world, 20), unpaired))), played(world, 20), lost=1)


# Groups and numbered keys


def test_episodes_with_and_without_their_last_state_in_one_file():
    first, second = played("CartPole-v1")[:2]
    short = maniskill(second) | {"obs": second["s"][:-1]}
    data = transitions.load(hdf5(keyed([maniskill(first), short], dict, "episode_{i}/{key}")))
    check(data, [first, second | {key: second[key][:-1] for key in "sar"}])


def test_robomimic_with_a_camera_and_a_split():
    episodes = played("Pendulum-v1")
    columns = keyed(episodes, robomimic, "data/demo_{i}/{key}") | {"mask/train": [b"demo_0"]}
    check(transitions.load(hdf5(columns)), episodes)
    for group in ("obs", "next_obs"):
        columns |= {f"data/demo_{i}/{group}/agentview_image": np.zeros((200, 4, 4, 3), "u1") for i in range(12)}
    with pytest.warns(UserWarning, match="the state lacks (next_)?obs/agentview_image"):
        check(transitions.load(hdf5(columns)), episodes)


@pytest.mark.parametrize("group", ["traj", "episode"])
def test_a_success_that_stays_set_is_one_end_in_time_or_not(group):
    def demo(e):
        return maniskill(e) | {"terminated": e["s"][1:, 0] > 0.3, "truncated": np.arange(len(e["a"])) >= limit}

    episodes = played("MountainCarContinuous-v0")
    limit = np.median([len(e["a"]) for e in episodes])
    columns = keyed(episodes, demo, group + "_{i}/{key}")
    assert columns[f"{group}_0/terminated"].sum() > 1
    check(transitions.load(hdf5(columns)), episodes)


@pytest.mark.parametrize(("layout", "key"), [(maniskill, "traj_{i}/{key}"), (robomimic, "data/demo_{i}/{key}")])
def test_a_success_that_comes_and_goes_ends_nothing(layout, key):
    flag = "terminated" if layout is maniskill else "dones"
    columns = keyed(played("Pendulum-v1"), lambda e: layout(e) | {flag: np.arange(200) % 50 == 9}, key)
    check(transitions.load(hdf5(columns)), played("Pendulum-v1"))


@pytest.mark.parametrize("world", ["Pendulum-v1", "CartPole-v1"])
def test_robomimics_dones_on_every_last_row(world):
    columns = keyed(played(world), lambda e: robomimic(e) | {"dones": at_end(len(e["a"]))}, "data/demo_{i}/{key}")
    check(transitions.load(hdf5(columns)), played(world))


@pytest.mark.parametrize(("name", "shape"), [("scan", (32, 32)), ("depth", (8, 8)), ("wrist", (4, 4, 3))])
def test_an_image_is_left_out_of_a_state_and_a_small_matrix_is_not(name, shape):
    def episode(e):
        image = {f"obs/{name}": np.zeros((len(e["s"]), *shape))}
        return {"obs/pose": e["s"].reshape(-1, 2, 2), "actions": e["a"], "terminated": e["ended"], **image}

    columns = keyed(played("CartPole-v1"), episode, "episode_{i}/{key}")
    with pytest.warns(UserWarning, match=f"lacks obs/{name}"):
        check(transitions.load(hdf5(columns)), played("CartPole-v1"), rewards=False)
    with pytest.raises(Refusal, match="only images"):
        transitions.load(hdf5({key: x for key, x in columns.items() if "pose" not in key}))


def test_a_long_tuple_keeps_its_order_without_minaris_metadata():
    columns = {f"episode_0/observations/_index_{i}": np.arange(5) + 10 * i for i in range(23)}
    data = transitions.load(hdf5(columns | {"episode_0/actions": np.ones(4)}))
    assert data.observations[0].tolist() == list(range(0, 230, 10))


def test_maniskills_parts_keep_the_order_in_which_they_were_written():
    episodes = played("CartPole-v1")
    with h5py.File("data.h5", "w") as file:
        for i, e in enumerate(episodes):
            file.update({f"traj_{i}/{key}": x for key, x in maniskill(e).items() if key != "obs"})
            parts = file.create_group(f"traj_{i}/obs", track_order=True)
            parts["qpos"], parts["extra"] = e["s"][:, :1], e["s"][:, 1:]
    check(transitions.load("data.h5"), episodes)


def test_maniskill_with_no_observations_gives_the_simulators_states():
    episodes = played("CartPole-v1")
    columns = {key: x for key, x in keyed(episodes, maniskill, "traj_{i}/{key}").items() if "/obs" not in key}
    check(transitions.load(hdf5(columns)), [e | {"s": 2 * e["s"]} for e in episodes])


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("world", WORLDS)
def test_d3rlpy_2(world, split):
    columns = {"columns": ["observations", "actions", "rewards", "terminated"], "num_episodes": 12, "version": "2.1"}
    for i, e in enumerate(played(world)):
        s = e["s"][:-1]
        columns |= {f"actions_{i}": np.c_[e["a"]], f"rewards_{i}": np.c_[e["r"]], f"terminated_{i}": e["ended"]}
        parts = {f"observations_{i}_0": s[:, :1], f"observations_{i}_1": s[:, 1:]}
        columns |= parts if split else {f"observations_{i}": s}
    check(transitions.load(hdf5(columns)), played(world), lost=1)


# Ends and cuts under well-known keys


@pytest.mark.parametrize("separator", ["/", "."])
@pytest.mark.parametrize("world", WORLDS)
def test_torchrl(world, separator):
    c = end_to_end(played(world), plain)
    flags = {"terminated": c["terminals"], "truncated": c["timeouts"], "done": c["terminals"] | c["timeouts"]}
    after = flags | {"observation": c["next_observations"], "reward": c["rewards"]}
    columns = {"observation": c["observations"], "action": c["actions"]} | {key: 0 * x for key, x in flags.items()}
    columns |= {f"next{separator}{key}": np.c_[x] for key, x in after.items()}
    check(transitions.load(hdf5(columns)), played(world))


CUTS = {
    "episode_terminals": lambda stops: 1.0 * np.isin(np.arange(stops[-1]) + 1, stops),
    "meta/episode_ends": lambda stops: stops,
    "episode_ends": lambda stops: stops - 1,
    "episode_starts": lambda stops: np.r_[0, stops[:-1]],
    "traj_lengths": lambda stops: np.diff(stops, prepend=0),
}


@pytest.mark.parametrize("key", CUTS)
@pytest.mark.parametrize("world", WORLDS)
def test_cuts(world, key):
    c = end_to_end(played(world), plain)
    stops = np.cumsum([len(e["a"]) for e in played(world)])
    columns = {"data/state": c["observations"], "data/action": c["actions"], key: CUTS[key](stops)}
    check(transitions.load(hdf5(columns)), [e | {"ended": False} for e in played(world)], lost=1)


def test_row_numbers_that_do_not_fit_are_not_read():
    c = end_to_end(played("Pendulum-v1"), plain)
    with pytest.warns(UserWarning, match="ends do not fit its 2,400 rows"), pytest.raises(Refusal, match="leap"):
        transitions.load(npz({"state": c["observations"], "action": c["actions"], "episode_ends": [200, 400]}))


@pytest.mark.parametrize(("name", "episodes", "ends"), [("pendulum", 500, 0), ("cartpole", 4512, 4511)])
def test_real_files_of_d3rlpy_1(name, episodes, ends):
    path = ROOT.parent / f"shared/data/random-actions/{name}_random_v1.1.0.h5"
    if not path.exists():
        pytest.skip("real recordings are not part of the repository, and ../shared is absent")
    data = transitions.load(path)
    with h5py.File(path) as file:
        np.testing.assert_array_equal(
            data.actions.ravel(), file["actions"][:][file["episode_terminals"][:] == 0].ravel()
        )
        with pytest.raises(Refusal, match="where no flag marks a reset"):
            transitions.from_arrays(file["observations"], file["actions"])
    assert ((~data.continues).sum(), data.terminals.sum()) == (episodes, ends)


# Folders, and lists of datasets


def test_a_folder_of_longer_recordings_in_two_layouts_beside_other_files():
    episodes = played("CartPole-v1")
    npz(end_to_end(episodes[:4], plain), "logs/day_9.npz")
    npz(end_to_end(episodes[4:8], plain), "logs/day_10.npz")
    hdf5(end_to_end(episodes[8:], rlds), "logs/day_11.h5")
    Path("logs/notes.txt").write_text("three days")
    Path("logs/._day_9.npz").write_bytes(b"what macOS leaves on a memory stick")
    check(transitions.load("logs"), episodes)
    npz({"mean": np.zeros(4)}, "logs/statistics.npz")
    with pytest.warns(UserWarning, match="left out. statistics.npz"):
        check(transitions.load("logs"), episodes)


def test_a_list_of_datasets_is_joined():
    episodes = played("CartPole-v1")
    unpaid = {key: x for key, x in end_to_end(episodes[6:], plain).items() if key != "rewards"}
    data = transitions.load([in_folder(episodes[:6], dreamer_2), npz(unpaid)])
    check(data, episodes, rewards=False)
    assert data.discrete and np.isnan(data.rewards).sum() == len(unpaid["actions"])


def spoiled(content):
    folder = in_folder(played("Pendulum-v1"), exorl)
    path = Path("folder/buffer/episode_7_200.npz")
    npz(content, path) if isinstance(content, dict) else path.write_bytes(content or path.read_bytes()[:900])
    return folder


def groups_without(key):
    columns = keyed(played("CartPole-v1"), plain, "episode_{i}/{key}")
    return hdf5({name: x for name, x in columns.items() if name != key})


FAULTS = {
    "episode_7_200.npz: the file is truncated": lambda: spoiled(b""),
    "episode_7_200.npz: this is neither .* a pickle": lambda: spoiled(b"\x80\x04N."),
    "episode_7_200.npz: 'action' is pickled": lambda: spoiled({"observation": [1], "action": np.array([{}])}),
    r"\(201, 3\) in buffer/episode_0_200, but .* in buffer/episode_7": lambda: spoiled(exorl(played("CartPole-v1")[0])),
    "episode_3 has no 'actions'": lambda: groups_without("episode_3/actions"),
    "episode_3 has no 'observations'": lambda: groups_without("episode_3/observations"),
    "a.npz has 3 and 1, and b.npz has 4 and 1": lambda: [
        npz(plain(played(world)[0]), name) for world, name in zip(WORLDS, ["a.npz", "b.npz"], strict=False)
    ],
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_bad_episode_is_named(cause):
    with pytest.raises(Refusal, match=cause):
        transitions.load(FAULTS[cause]())


# Missing readings


@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e300])
@pytest.mark.parametrize("layout", [plain, unpaired, exorl, maniskill])
def test_a_few_missing_readings_cost_only_their_own_steps(layout, value):
    episodes = [e | {key: e[key].astype(float) for key in "sa"} for e in played("Pendulum-v1")]
    whole = transitions.load(in_folder(episodes, layout))
    episodes[0]["s"][[0, *range(50, 60)], 2] = value
    episodes[0]["a"][100] = value
    data = transitions.load(in_folder(episodes, layout))
    lost = [0, *range(49, 60), 100]
    assert data.digest == whole[np.delete(np.arange(len(whole)), lost)].digest
    assert "13 with NaN or infinity" in str(data)


def test_a_long_gap_in_a_flat_file_is_no_reset_and_many_are_refused():
    c = end_to_end(played("MountainCarContinuous-v0"), plain)
    c["observations"][31:61] = c["next_observations"][30:60] = np.nan
    data = transitions.from_arrays(**c)
    assert (data.dropped, data.terminals.sum()) == ({"with NaN or infinity": 31}, 12)
    c["actions"][5::4] = np.nan
    with pytest.raises(Refusal, match="'actions' holds NaN or infinity in row.s. 5, 9, .* too many"):
        transitions.from_arrays(**c)


def test_a_true_end_whose_state_was_saved_as_nan_is_kept():
    c = end_to_end(played("CartPole-v1"), plain)
    c["next_observations"][c["terminals"]] = np.nan
    check(transitions.from_arrays(**c), played("CartPole-v1"), lost=1)
