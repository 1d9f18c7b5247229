"""The dataset type, and readers that turn people's files into it. Nothing here knows of the method."""

from transitions.arrays import assemble, from_arrays
from transitions.columns import checked
from transitions.dataset import Transitions
from transitions.files import check_memory, load, read_hdf5, read_minari, read_npz, what_else
from transitions.keys import ALIASES, COLUMNS, SIMULATOR_STATE
from transitions.minari_format import read_env_spec, state_parts
from transitions.resets import recorded_resets


__all__ = [
    "ALIASES",
    "COLUMNS",
    "SIMULATOR_STATE",
    "Transitions",
    "assemble",
    "check_memory",
    "checked",
    "from_arrays",
    "load",
    "read_env_spec",
    "read_hdf5",
    "read_minari",
    "read_npz",
    "recorded_resets",
    "state_parts",
    "what_else",
]
