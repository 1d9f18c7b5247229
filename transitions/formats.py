"""The table of formats: the keys by which each is known, and what its maker's source means by its rows.

Each function returns the columns that it changes, or None if the rows are not that maker's after all.
Minari, D4RL's other files, d3rlpy, TorchRL and Diffusion Policy differ only in spelling and layout, and need none.
"""

import warnings

import numpy as np

from dispo_system.checks import Refusal
from transitions import leaps
from transitions.ends import after, before
from transitions.layouts import Columns, blank

_ANT = (29, 8)  # the widths of its states and actions
_STRIDE = 1  # metres; it covers at most a third of this in a step
_CHANCE = 0.01  # below this probability, blank actions on the first row of every episode are no accident
_CLEAR = 0.1  # a share of the actions' variance; of random torques, the wrong step explains over 0.5 less
_SLIGHT = 0.001  # the same; a smaller difference is rounding, where a state shows its action


def _lengths(c: Columns) -> np.ndarray:
    """Return the length of each episode that terminates."""
    over = c["over"] | c["last"]
    return np.diff(np.flatnonzero(over), prepend=-1)[c["ended"][over]]


def _time_limits(c: Columns) -> Columns | None:
    """Several episodes that are all of one length ran out of time."""
    lengths = _lengths(c)
    return {"ended": np.zeros_like(c["last"])} if len(lengths) > 1 and lengths.min() == lengths.max() > 1 else None


def _dones(c: Columns) -> Columns | None:
    """`dones` alone do not tell the two kinds of end apart. A time limit would stop several episodes at one length."""
    if "dones" not in c or c.keys() & {"terminations", "terminals", "alive"} or np.any(c.get("timeouts", False)):
        return None
    lengths = _lengths(c)
    longest = c["ended"].copy()
    longest[c["ended"]] = lengths == lengths.max(initial=0)
    if 1 < longest.sum() < len(lengths):
        fault = f"'dones' does not say whether {leaps.named(longest)}, {lengths.max()} steps in, reach a time limit"
        raise Refusal(f"{fault}; save the two kinds of end as 'terminals' and 'timeouts'")
    return _time_limits(c)


def _ogbench(c: Columns) -> Columns | None:
    """Its `terminals` only part trajectories of one length. Its loader makes them floats, and adds to the keys."""
    paid = {}
    if "rewards" in c and "alive" in c:  # a single task pays for the state that a step leaves
        paid["rewards"] = np.where(c.get("valids", ~c["over"]), np.roll(c["rewards"], -1), np.nan)
    if "valids" in c:
        return paid | {"ended": np.zeros_like(c["last"]), "over": c["valids"] == 0, "stated": c["valids"] == 0}
    if c.keys() & {"timeouts", "dones", "terminations", "finals"} or not (limits := _time_limits(c)):
        return None
    is_file = not c.keys() & {"next_observations", "rewards", "alive"}
    is_loaded = "next_observations" in c and c["terminals"].dtype.kind == "f" and ("rewards" in c) == ("alive" in c)
    if (is_file or is_loaded) and c["ended"][-1] and "lasts" not in c:
        return paid | limits | {"stated": c["over"]}
    fault = f"every episode terminates after just {_lengths(c)[0]} steps"
    warnings.warn(f"{fault}; if that is a time limit, save those flags as 'timeouts'", stacklevel=2)
    return None


def _antmaze(c: Columns) -> Columns | None:
    """Its `terminals` mean "at the goal", and v0's `timeouts` miss the resets. `infos` hold each true successor."""
    following = c["successors"]
    if "qpos" not in c or "qvel" not in c or c["qpos"].shape[1] + c["qvel"].shape[1] != following.shape[1]:
        return None
    resets = (np.hstack([c["qpos"], c["qvel"]], dtype=np.float32) != following).any(1) | c["last"]
    if resets.mean() > 0.5:  # D4RL's other files keep the state before the action
        return None
    are_ends = leaps.typical(resets[c["ended"] & ~c["last"]]) > 0.5
    return {"ended": c["ended"] & resets & are_ends, "over": resets, "stated": resets}


def _antmaze_copy(c: Columns) -> Columns | None:
    """The same flags, with no `infos` to overrule them. The ant's own position shows that they are wrong."""
    s, s_next, last = c["observations"], c["successors"], c["last"]
    if (s.shape[1], c["actions"].shape[1]) != _ANT or c["stated"].any() or not c["over"].any():
        return None
    leapt = leaps.among(leaps.sizes(s, s_next, last)) & ~last
    stops = leapt | before(leapt) | ~c["joined"]
    ended = c["ended"] & (leaps.typical(stops[c["ended"] & ~last]) > 0.5)
    cut = c["over"] & ~c["ended"]
    moved = (np.hypot(*(s_next[:, :2] - s[:, :2]).T) > _STRIDE) & ~last & ~ended & ~after(ended)
    are_resets = leaps.typical((leapt | before(leapt) | after(leapt))[cut & ~last]) > 0.5
    if "timeouts" in c and "next_observations" not in c and moved.any() and not are_resets:
        warnings.warn(f"as in antmaze v0, 'timeouts' miss the resets after {leaps.named(moved)}", stacklevel=2)
        period = np.bincount(np.diff(np.flatnonzero(moved), prepend=-1)).argmax()
        in_step = np.arange(1, len(s) + 1) % period == 0  # a reset may land where the ant stood, and not show
        cut = moved | in_step if leaps.typical(in_step[moved]) > 0.5 else moved
    return {"ended": ended, "over": cut | ended} if ((cut | ended) != c["over"]).any() else None


def _maniskill(c: Columns) -> Columns:
    """Recording goes on past a success or the time limit. Only the last row's flag says how the episode ended."""
    return {"ended": c["ended"] & c["last"], "over": c["last"]}


def _robomimic(c: Columns) -> Columns:
    """The same, but its `dones` may also be set on every last row."""
    changed = _maniskill(c)
    return changed | (_time_limits(c | changed) or {})


def _dummies(c: Columns, name: str) -> tuple[bool, bool]:
    """Say whether a column is blank on every episode's first row, and whether on every last. A chunk may cut one."""
    over = c["over"] | c["last"]
    firsts = c.get("starts", np.roll(over, 1)) != 0
    lasts = c.get("finals", over) != 0
    return blank(c[name])[firsts].all(), blank(c[name])[lasts].all()


def _moved_back(c: Columns, *names: str) -> Columns:
    rows = np.arange(len(c["last"])) + ~(c["over"] | c["last"])
    return {name: c[name][rows] for name in names if name in c}


def _exorl(c: Columns) -> Columns | None:
    """An episode begins with a blank action, and each later row holds the action and the reward that led to it."""
    if "next_observations" in c or _dummies(c, "actions") != (True, False):
        return None
    over = c["over"] | c["last"]
    is_whole = blank(c["actions"]).sum() == over.sum()  # or another blank action may begin an unflagged episode
    return _moved_back(c, "actions", "rewards") | {"stated": c["stated"] | (over & is_whole)}


def _exorl_renamed(c: Columns) -> Columns | None:
    """The same rows under other keys. But a controller may also start with no force, so the steps must bear it out."""
    s, a, over = c["observations"], c["actions"], c["over"] | c["last"]
    firsts = np.roll(over, 1)
    moved = _exorl(c)
    if not moved or np.isnan(a[firsts]).all():
        return moved
    if blank(a)[~firsts].mean() ** firsts.sum() > _CHANCE:
        return None
    whole = ~np.isnan(np.c_[s, a]).any(1)
    rows = np.flatnonzero(~firsts & ~over & whole & before(whole) & after(whole))[: leaps.SAMPLE]
    if not len(rows):
        return None
    unexplained = []
    for side in (1, -1):  # the step out of a row, and the step into it
        x = np.c_[s[rows], s[rows + side], np.ones(len(rows))]
        unexplained.append(np.var(x @ np.linalg.lstsq(x, a[rows])[0] - a[rows], 0).sum())
    out, into = np.divide(unexplained, a[rows].var(0).sum() + 1e-30)
    if out > into + _CLEAR:
        return moved
    if out < into - _SLIGHT or firsts.sum() == 1:
        return None
    fault = f"each episode's first action is zero, in {leaps.named(firsts)}, as if actions were stored a row late"
    raise Refusal(f"{fault}; put each beside the state that it leaves, and save 'next_observations'")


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
    if "discounts" in c and not c.keys() & {"terminations", "terminals", "next_observations"}:
        changed |= {"ended": after((c["discounts"] == 0) & ~finals) & finals, "over": c["stated"]}
    return changed


def _stable_baselines(c: Columns) -> Columns | None:
    """Its replay buffer holds continuous actions rescaled to [-1, 1], and does not keep the environment's bounds."""
    if leaps.are_labels(c["actions"]) or (np.abs(c["actions"]) > 1).any():
        return None
    warnings.warn(f"{RESCALED}; if the environment has other bounds, save policy.unscale_action(actions)", stacklevel=2)
    return {}


RESCALED = "its keys are those of a Stable-Baselines3 buffer, which holds actions rescaled to [-1, 1]"
_MENDED = "ends read from the states, as the flags of D4RL's antmaze need"
_LATE = "actions and rewards moved back a row, as in ExORL and DreamerV2"
_PAID_LATE = "rewards moved back a row, as in DreamerV3"
FORMATS = (  # the keys that a file has, or -lacks; its meaning; a note for the summary. The first that fits is used.
    ("dones timeouts -terminals", _stable_baselines, RESCALED),  # it changes nothing, so a later line may fit too
    ("traj_N terminated truncated", _maniskill, ""),
    ("data/demo_N dones", _robomimic, ""),
    ("infos/qpos infos/qvel -next_observations", _antmaze, _MENDED),
    ("terminals", _ogbench, "'terminals' read as time limits, as in OGBench"),
    ("observations actions -terminations", _antmaze_copy, _MENDED),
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
    notes: tuple[str, ...] = ()
    for known_by, changes, note in FORMATS:
        fits = all((key.removeprefix("-") in keys) != key.startswith("-") for key in known_by.split())
        if fits and (changed := changes(c)) is not None:
            notes += (note,) * bool(note)
            if changed:
                return c | changed, notes
    return c, notes
