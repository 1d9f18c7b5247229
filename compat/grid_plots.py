"""The first release's name for dispo_runs.grid_plots."""

import sys

from dispo_runs import grid_plots

sys.modules[__name__] = grid_plots
