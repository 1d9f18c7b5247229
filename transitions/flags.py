"""What a file's flags mean: which rows are true ends, which are cuts, and which only come before a new episode."""

import warnings

import numpy as np

from transitions import keys
from transitions.columns import blank

Columns = dict[str, np.ndarray]
_SHORTEST = 50  # blank actions at a quicker rhythm than this may be a cycle of the policy


def by_row(c: Columns, is_episode: bool) -> Columns:
    """Give each row a flag, where the file has one for a whole episode, or has row numbers or lengths."""
    c = dict(c)
    rows = np.arange(len(c["actions"]))
    is_flat = c["observations"].ndim < 3
    if "discounts" in c and c["discounts"].size < len(rows):  # a setting, and not a column
        del c["discounts"]
    for name in ("terminals", "timeouts", "dones"):
        if name in c and c[name].size == 1 and is_episode:
            c[name] = (rows == rows[-1]) & bool(c[name].item())

    for name in [name for name in ("lasts", "starts", "lengths") if name in c]:
        is_flag = len(c[name]) == len(rows) if is_flat else c[name].ndim > 1
        if is_flag and name != "lengths":
            continue
        numbers = c.pop(name).ravel()
        stops = _stops(name, numbers, len(rows)) if is_flat else None
        fault = f"its episode {name.replace('lasts', 'ends')} do not fit its {len(rows):,} rows"
        if stops is not None:
            c.setdefault("lasts", np.isin(rows + 1, stops))
        elif is_flat and name != "lengths" and not c.keys() & {*keys.FLAGS, "next_observations"}:
            raise ValueError(f"{fault}; flag each episode's last row in 'timeouts' or 'terminals'")
        elif not is_episode:
            warnings.warn(f"{fault}, and are not read", stacklevel=2)
    return c


def _stops(name: str, numbers: np.ndarray, rows: int) -> np.ndarray | None:
    """Return the row after each episode's last. None if the numbers do not account for just these rows."""
    if name == "lengths":
        stops = numbers.cumsum()
    elif name == "starts":
        stops = np.append(numbers[1:], rows if numbers[0] == 0 else -1)
    else:  # an end is the row after the last, as in a slice, or else the last itself
        stops = numbers + (numbers[-1] == rows - 1)
    return stops if stops[-1] == rows and (np.diff(stops) >= 0).all() else None


def tell_cuts_from_ends(parts: list[Columns]) -> None:
    """Many files, OGBench's among them, call every end a terminal. Episodes of one length were cut off, not ended."""
    names = parts[0].keys()
    if "terminals" not in names or names & {"timeouts", "dones", "finals"} or not parts[0]["terminals"].ndim:
        return
    terminals = np.concatenate([part["terminals"].ravel() for part in parts])
    lengths = np.diff(np.flatnonzero(terminals), prepend=-1)
    alike = len(set(lengths)) == 1 and lengths.sum() == terminals.size
    if alike and names == {"observations", "actions", "terminals"}:
        for part in parts:
            part["timeouts"] = part.pop("terminals")
    elif alike and len(lengths) > 2:
        message = f"every episode has a true end after just {lengths[0]} steps; if that is a time limit, "
        warnings.warn(message + "save those flags as 'timeouts'", stacklevel=2)


def lengths_so_far(over: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return, for each row, how many rows its episode has had so far."""
    rows = np.arange(len(over))
    starts = np.where(np.append(True, (over | last)[:-1]), rows, 0)
    return rows - np.maximum.accumulate(starts) + 1


def read(c: Columns, last: np.ndarray, exact: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the true ends, the cuts, and the rows after which the file says that a new episode starts.

    `last` marks the last row of each lane, and if it is `exact`, of each episode.
    """
    none = np.zeros(len(last), bool)
    flag = {name: c[name] != 0 for name in keys.FLAGS if name in c}
    for name in flag:
        if len(np.unique(c[name])) > 2:
            raise ValueError(f"the flags read as {name!r} hold more than two values; save them as 0 and 1")
    if "alive" in flag:
        flag.setdefault("terminals", ~flag["alive"])
    if "discounts" in c and not flag.keys() & {"terminals", "dones"}:
        flag["terminals"] = c["discounts"] == 0
        if "finals" in flag and blank(c["actions"])[last].all():  # a dummy row's discount means nothing
            flag["terminals"] = np.roll(flag["terminals"] & ~last, 1)
    if exact:  # a flag that stays set to the episode's end, as one of success does, is a single end
        for name in flag.keys() & {"terminals", "timeouts", "dones"}:
            stops = np.flatnonzero(last | ~flag[name])
            next_stop = stops[np.searchsorted(stops, np.arange(len(last)))]
            stays_set = flag[name][next_stop] & ~last
            flag[name] = flag[name] & ~stays_set
    terminals = flag.get("terminals", none)
    timeouts = flag.get("timeouts", none)
    dones = flag.get("dones", none)

    if "terminals" in flag:
        timeouts = timeouts | (dones & ~terminals)
        if timeouts.sum() > 1 and terminals[timeouts].all():  # then its terminals are ends of either kind
            terminals = terminals & ~timeouts
    elif "timeouts" in flag:
        terminals = dones & ~timeouts
    elif dones.any():  # a time limit shows as several episodes of just the longest length
        lengths = lengths_so_far(dones, last)
        limit = lengths[dones].max()
        for shortest in (limit, limit - 1):  # an autoreset on the next step lengthens all episodes but the first
            longest = dones & (lengths >= shortest)
            if (dones & (lengths == limit)).sum() > 1 and (shortest == limit or longest[dones.argmax()]):
                timeouts = longest
        terminals = dones & ~timeouts
        if timeouts.any():
            warnings.warn(
                f"'dones' does not say which ends are time-outs; the {timeouts.sum()} after {limit} steps were taken "
                "as such. To choose, save 'terminals' and 'timeouts'",
                stacklevel=2,
            )

    boundary = none.copy()
    if "starts" in flag:
        boundary[:-1] |= flag["starts"][1:]
    if "episodes" in c:
        boundary[:-1] |= c["episodes"][1:] != c["episodes"][:-1]
    if "next_observations" not in c and last.sum() == 1 and not (terminals | timeouts | boundary).any():
        boundary = _before_dummies(c["actions"])
    return terminals, timeouts, boundary


def _before_dummies(actions: np.ndarray) -> np.ndarray:
    """ExORL's episodes, once joined, have no flags. But they are of one length, and each begins with a blank action."""
    empty = blank(actions)
    length = len(actions) // max(1, empty.sum())
    is_first = np.arange(len(actions)) % length == 0
    if length < _SHORTEST or (empty != is_first).any():
        return np.zeros(len(actions), bool)
    return np.append(is_first[1:], False)
