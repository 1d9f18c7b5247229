"""The first release's name for dispo_runs.plots."""

import sys

from dispo_runs import plots

sys.modules[__name__] = plots
