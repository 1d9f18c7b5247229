"""The first release's name for transitions.resets."""

import sys

from transitions import resets

sys.modules[__name__] = resets
