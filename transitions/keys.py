"""Which key of a file holds which column."""

import re
import warnings

COLUMNS = ("observations", "actions", "next_observations", "terminals", "timeouts", "rewards")
SIMULATOR_STATE = ("infos/qpos", "infos/qvel")

# Compared without case, punctuation or a plural s. Where a file has two spellings, the earlier is read.
_SPELLINGS = {
    "observations": "observations obs ob states",
    "actions": "actions acts",
    "next_observations": "next_observations next_obs obs_next observations_next new_obs obs2 obs_tp1 "
    "next_states states_next new_states",
    "terminals": "terminals terminations terminated terminateds",
    "timeouts": "timeouts truncations truncated truncateds truncs TimeLimit.truncated",
    "rewards": "rewards rews",
    "dones": "dones dones_float is_done",  # an end of either kind
    "alive": "not_dones masks",  # 0 at a true end
    "starts": "episode_starts is_first",
    "episodes": "episode_ids episode_index episode_idx episodes traj_ids trajectory_ids",
}
ALIASES = {key: name for name, keys in _SPELLINGS.items() for key in keys.split() if key != name}
FLAGS = ("terminals", "timeouts", "dones", "alive", "starts")
_TELLING = re.compile(
    r"done|term|trunc|time_?(out|limit)|reset|mask|discount|episode|traj|next|final|prime|tp1|succ(essor)"
    r"|(^|[_/])(ends?|ended|last|first|starts?|over|dead|alive|new)($|_)"
)


def _plain(key: str) -> str:
    return re.sub(r"[\W_]", "", key.lower()).removesuffix("s")


def choose(keys: list[str]) -> dict[str, str]:
    """Return the key of each column that the file has."""
    chosen: dict[str, str] = {}
    for name, spellings in _SPELLINGS.items():
        for spelling in spellings.split():
            for key in sorted(keys, key=lambda key: (key != spelling, key.count("/"))):
                leaf = key.rpartition("/")[2] if name in FLAGS else key  # a flag may lie among the infos
                if _plain(leaf) == _plain(spelling):
                    chosen.setdefault(name, key)
    return chosen | {key: key for key in SIMULATOR_STATE if key in keys}


def require(chosen: dict[str, str], keys: list[str]) -> None:
    missing = [name for name in COLUMNS[:2] if name not in chosen]
    if missing:
        found = ", ".join(keys[:20]) + ", ..." * (len(keys) > 20)
        names = " and no ".join(map(repr, missing))
        raise ValueError(f"it has no {names}; its keys are: {found or 'none'}. Save the arrays under those names")


def warn_of_unread(chosen: dict[str, str], keys: list[str]) -> None:
    """A key that may say where episodes end, or what came next, is never passed over in silence."""
    unread = [key for key in keys if key not in chosen.values() and not key.startswith("metadata/")]
    telling = [key for key in unread if _TELLING.search(key.lower())]
    if telling:
        warnings.warn(
            f"{', '.join(map(repr, telling))} not read; to have ends or successors read, "
            "save them as 'terminals', 'timeouts' or 'next_observations'",
            stacklevel=2,
        )
