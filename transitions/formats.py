"""The table of formats: the keys by which each is known, and what its maker's source means by its rows.

Each function returns the columns that it changes, or None if the rows are not that maker's after all.
Minari, D4RL's other files, d3rlpy, TorchRL and Diffusion Policy differ only in spelling and layout, and need none.
"""

import warnings

import numpy as np

from dispo_system.checks import Refusal
from transitions import leaps
from transitions.ends import after
from transitions.layouts import Columns, blank

_ANT = (29, 8)  # the widths of its states and actions
_CHANCE = 1e-3  # below this probability, blank actions on the first row of every episode are no accident
_CLEAR = 0.1  # a share of the actions' variance; random torques that are a row late give over 0.5


def _lengths(c: Columns) -> np.ndarray:
    """Return the length of each episode that terminates."""
    over = c["over"] | c["last"]
    return np.diff(np.flatnonzero(over), prepend=-1)[c["ended"][over]]


def _time_limits(c: Columns) -> Columns | None:
    """Several episodes that are all of one length ran out of time."""
    lengths = _lengths(c)
    return {"ended": np.zeros_like(c["last"])} if len(lengths) > 1 and lengths.min() == lengths.max() > 1 else None


def _dones(c: Columns) -> Columns | None:
    """`dones` alone are terminations, unless several episodes are of just the longest length."""
    lengths = _lengths(c)
    if c.keys() & {"terminals", "timeouts", "alive"} or "dones" not in c:
        return None
    longest = np.isin(np.arange(len(c["last"])), np.flatnonzero(c["ended"])[lengths == lengths.max(initial=0)])
    if 1 < longest.sum() < len(lengths):
        fault = f"'dones' does not say whether {leaps.named(longest)}, {lengths.max()} steps in, reach a time limit"
        raise Refusal(f"{fault}; save the two kinds of end as 'terminals' and 'timeouts'")
    return _time_limits(c)


def _ogbench(c: Columns) -> Columns | None:
    """Its `terminals` only part trajectories of one length. Its loader makes them floats, and adds to the keys."""
    if "valids" in c:
        return {"ended": np.zeros_like(c["last"]), "over": c["valids"] == 0, "stated": c["valids"] == 0}
    from_file = not c.keys() & {"next_observations", "rewards", "alive"}
    from_loader = "next_observations" in c and c["terminals"].dtype == "f4" and ("rewards" in c) == ("alive" in c)
    if (from_file or from_loader) and c["ended"][-1] and not c.keys() & {"timeouts", "dones", "lasts", "finals"}:
        return (limits := _time_limits(c)) and limits | {"stated": c["over"]}
    return None


def _antmaze(c: Columns) -> Columns | None:
    """Its `terminals` mean "at the goal", and v0's `timeouts` miss the resets. `infos` hold each true successor."""
    s, last, following = c["observations"], c["last"], np.roll(c["observations"], -1, 0)
    if (
        "next_observations" not in c
        and "qpos" in c
        and "qvel" in c
        and (x := np.c_[c["qpos"], c["qvel"]]).shape == s.shape
    ):
        resets = (x.astype(np.float32) != following).any(1) | last
        if resets.mean() < 0.5:  # D4RL's other files keep the state before the action
            terminates = leaps.typical(resets[c["ended"] & ~last]) > 0.5
            return {"ended": c["ended"] & resets & terminates, "over": resets, "stated": resets}
    if (s.shape[1], c["actions"].shape[1]) != _ANT or c["stated"].any() or not (c["over"] & ~last).any():
        return None
    s_next, cut = c.get("next_observations", following), c["over"] & ~c["ended"]
    sizes = leaps.sizes(s[:, :2], s_next[:, :2], last)
    goes_on = c["ended"] & ~last & (s_next == following).all(1) & (sizes < leaps.LEAP)
    ended = c["ended"] & (2 * goes_on.sum() <= c["ended"].sum())
    found = (sizes > leaps.LEAP) & ~last & ~ended
    if "timeouts" in c and "next_observations" not in c and 2 * (found & cut).sum() < found.sum():
        warnings.warn(f"as in antmaze v0, 'timeouts' miss the resets after {leaps.named(found)}", stacklevel=2)
        period = np.bincount(np.diff(np.flatnonzero(found), prepend=-1)).argmax()
        in_step = np.arange(1, len(s) + 1) % period == 0  # a reset may land near where the ant stood
        cut = found | (in_step & (found.sum() > 2 and in_step[found].mean() > 0.9))
    return {"ended": ended, "over": cut | ended} if ((cut | ended) != c["over"]).any() else None


def _demonstrations(c: Columns) -> Columns:
    """The flags tell of success, which may come and go. Only the last row's says how the episode ended."""
    return {"ended": c["ended"] & c["last"], "over": c["last"]}


def _robomimic(c: Columns) -> Columns:
    """The same, but its `dones` may also be set on every last row."""
    return (changed := _demonstrations(c)) | (_time_limits(c | changed) or {})


def _dummies(c: Columns, name: str) -> tuple[bool, bool]:
    """Say whether a column is blank on every episode's first row, and whether on every last. A chunk may cut one."""
    over = c["over"] | c["last"]
    firsts, lasts = c.get("starts", np.roll(over, 1)) != 0, c.get("finals", over) != 0
    return blank(c[name])[firsts].all(), blank(c[name])[lasts].all()


def _moved_back(c: Columns, *names: str) -> Columns:
    rows = np.arange(len(c["last"])) + ~(c["over"] | c["last"])
    return {name: c[name][rows] for name in names if name in c}


def _exorl(c: Columns) -> Columns | None:
    """An episode begins with a blank action, and each later row holds the action and the reward that led to it."""
    is_late = "next_observations" not in c and _dummies(c, "actions") == (True, False)
    return _moved_back(c, "actions", "rewards") if is_late else None


def _exorl_renamed(c: Columns) -> Columns | None:
    """The same rows under other keys. But a controller may also start with no force, so the steps must bear it out."""
    s, a, over = c["observations"], c["actions"], c["over"] | c["last"]
    firsts = np.roll(over, 1)
    if not (moved := _exorl(c)) or np.isnan(a[firsts]).all():
        return moved
    whole = ~np.isnan(np.c_[s, a]).any(1)
    rows = np.flatnonzero(~firsts & ~over & whole & np.roll(whole, 1) & np.roll(whole, -1))[: leaps.SAMPLE]
    if len(rows) < 10 * s.shape[1] or blank(a)[~firsts].mean() ** firsts.sum() > _CHANCE:
        return None
    inputs = [np.c_[s[rows], s[rows + side], np.ones(len(rows))] for side in (1, -1)]  # the step out, and the step in
    out, into = (np.var(x @ np.linalg.lstsq(x, a[rows])[0] - a[rows], 0).sum() for x in inputs)  # left unexplained
    if 0 < out - into < _CLEAR * a[rows].var(0).sum():
        fault = f"each episode's first action is zero, in {leaps.named(firsts)}, as if actions were stored a row late"
        raise Refusal(f"{fault}; put each beside the state that it leaves, and save 'next_observations'")
    return moved if out > into else None


def _dreamer_3(c: Columns) -> Columns | None:
    """A row holds a state, the reward on arriving there, and the action that leaves it."""
    return _moved_back(c, "rewards") if "rewards" in c and _dummies(c, "rewards")[0] else None


def _dreamer_3_renamed(c: Columns) -> Columns | None:
    """RLDS has the same keys, but pays nothing on a last row."""
    return _dreamer_3(c) if "rewards" in c and not _dummies(c, "rewards")[1] else None


def _rlds(c: Columns) -> Columns:
    """The reward and the discount of an `is_last` row mean nothing. It stands for the step that led to it."""
    finals = (c["finals"] != 0) & ("next_observations" not in c)
    changed = {"rewards": c["rewards"][np.arange(len(finals)) - finals]} if "rewards" in c else {}
    if "discounts" in c and "terminals" not in c:
        changed |= {"ended": after((c["discounts"] == 0) & ~finals) & finals, "over": c["stated"]}
    return changed


def _stable_baselines(c: Columns) -> Columns | None:
    """Its replay buffer holds continuous actions rescaled to [-1, 1], and does not keep the environment's bounds."""
    if "next_observations" not in c or (c["actions"] % 1 == 0).all() or np.nanmax(np.abs(c["actions"])) > 1:
        return None
    warnings.warn(f"{RESCALED}; if the environment has other bounds, save policy.unscale_action(actions)", stacklevel=2)
    return {}


RESCALED = "its keys are those of a Stable-Baselines3 buffer, which holds actions rescaled to [-1, 1]"
_LATE = "actions and rewards moved back a row, as in ExORL and DreamerV2"
_PAID_LATE = "rewards moved back a row, as in DreamerV3"
FORMATS = (  # the keys that a file has, or -lacks; its meaning; a note for the summary. The first that fits is used.
    ("traj_N terminated truncated", _demonstrations, ""),  # ManiSkill
    ("data/demo_N dones", _robomimic, ""),
    ("observations actions terminals", _ogbench, "'terminals' read as time limits, as in OGBench"),
    ("observations actions", _antmaze, "flags that end nothing ignored, as in D4RL's antmaze"),
    ("dones timeouts -terminals", _stable_baselines, RESCALED),
    ("action discount -is_last", _exorl, _LATE),
    ("vector is_first -stepid", _exorl, _LATE),  # DreamerV2
    ("stepid is_first", _dreamer_3, _PAID_LATE),
    ("vector is_first is_last", _dreamer_3, _PAID_LATE),
    ("", _exorl_renamed, _LATE),
    ("is_last", _dreamer_3_renamed, _PAID_LATE),
    ("is_last", _rlds, ""),
    ("", _dones, "'dones' read as time limits, since the episodes are of one length"),
)


def meaning(c: Columns, keys: frozenset[str]) -> tuple[Columns, tuple[str, ...]]:
    """Return the table as its maker meant it, and a note on what that took."""
    for known_by, changes, note in FORMATS:
        fits = all((key.removeprefix("-") in keys) != key.startswith("-") for key in known_by.split())
        if fits and (changed := changes(c)) is not None:
            return c | changed, (note,) * bool(note)
    return c, ()
