"""The dataset type, and the reader that turns people's files into it. Start at reader.py."""

from transitions.dataset import Transitions
from transitions.files import load
from transitions.formats import RESCALED
from transitions.keys import COLUMNS
from transitions.reader import from_arrays

__all__ = ["COLUMNS", "RESCALED", "Transitions", "from_arrays", "load"]
