"""The first release's name for domains.grid."""

import sys

from domains import grid

sys.modules[__name__] = grid
