"""Which key of a file holds which column."""

import re
import warnings

COLUMNS = ("observations", "actions", "next_observations", "terminals", "timeouts", "rewards")
STEP = COLUMNS[:3]
FLAGS = ("terminations", "terminals", "timeouts", "dones", "alive", "starts", "lasts", "finals")

# Compared without case, punctuation or a plural s. Where a file has two spellings, the earlier is read.
_SPELLINGS = {
    "observations": "observations obs ob states observation.state vector env_states",
    "actions": "actions acts",
    "next_observations": "next_observations next_obs obs_next observations_next new_obs obs2 obs_tp1 "
    "next_states states_next new_states",
    "rewards": "rewards rews",
    "terminations": "terminations terminated terminateds is_terminal",
    "terminals": "terminals",  # the same, though some makers set it at a time limit too
    "timeouts": "timeouts truncations truncated truncateds truncs TimeLimit.truncated",
    "dones": "dones dones_float is_done",  # an end of either kind
    "alive": "not_dones masks",  # 0 at a termination
    "discounts": "discounts",  # the same, but any other number means alive
    "starts": "episode_starts is_first",
    "lasts": "episode_terminals episode_ends",  # an episode's last step
    "finals": "is_last",  # a row that holds only an episode's last state
    "lengths": "episode_lengths ep_lengths traj_lengths trajectory_lengths",
    "episodes": "episode_ids episode_index episode_idx episodes traj_ids trajectory_ids collector/traj_ids",
    "clocks": "frame_index frame_idx frame_ids frame_numbers frames step_index step_count timesteps steps "
    "timestamps stamps times t",  # they show where frames were dropped
    "valids": "valids",  # OGBench's: 0 on a row with no successor
    "qpos": "infos/qpos",  # D4RL's: the simulator's state
    "qvel": "infos/qvel",
}
_NEXT = re.compile(r"^next[/.]")  # TorchRL and LeRobot keep here what a step led to
_TELLING = re.compile(
    r"done|term|trunc|time_?(out|limit)|reset|mask|discount|episode|traj|next|final|prime|tp1|successor"
    r"|(^|[_/])(ends?|ended|last|first|starts?|over|dead|alive|new)($|_)"
)


def _word(key: str, column: str) -> str:
    """Return what is compared of a key, or of a spelling."""
    if column not in STEP:
        key = _NEXT.sub("", key)
    if column in (*FLAGS, "lengths"):  # these may lie among the infos
        key = key.rpartition("/")[2]
    return re.sub(r"[\W_]", "", key.lower()).removesuffix("s")


def choose(keys: list[str]) -> dict[str, str]:
    """Return the key of each column that the file has. Of two keys spelt alike, that under next/ or nearer the top."""
    keys = sorted(keys, key=lambda key: (not _NEXT.match(key), key.count("/")))
    chosen = {}
    for column, spellings in _SPELLINGS.items():
        words = [_word(spelling, column) for spelling in spellings.split()]
        if found := [key for key in keys if _word(key, column) in words]:
            chosen[column] = min(found, key=lambda key: words.index(_word(key, column)))
    return chosen


def warn_of_unread(chosen: dict[str, str], keys: list[str]) -> None:
    """A key that may say where episodes end, or what came next, is never passed over in silence."""
    read = {_NEXT.sub("", key) for key in chosen.values()}
    groups = ("metadata/", *(key + "/" for key in chosen.values()))
    unread = [key for key in keys if _NEXT.sub("", key) not in read and not key.startswith(groups)]
    twins = [key for key in unread if {f"next{mark}{key}" for mark in "/._"} & {*unread} and key != "is_init"]
    if twins := [key for key in twins if not _TELLING.search(key.lower())]:  # TorchRL keeps each part at the top
        advice = "to have a state's parts joined, save each as 'observations/NAME' and 'next_observations/NAME'"
        warnings.warn(f"the state lacks {', '.join(map(repr, twins))}; {advice}", stacklevel=2)
    if "next_observations" in chosen:  # then next/ alone tells of nothing
        unread = [_NEXT.sub("", key) for key in unread]
    if telling := [key for key in unread if _TELLING.search(key.lower())]:
        advice = "to have ends or successors read, save them as 'terminals', 'timeouts' or 'next_observations'"
        warnings.warn(f"{', '.join(map(repr, telling))} not read; {advice}", stacklevel=2)
