"""The first release's name for dispo_runs.evaluation."""

import sys

from dispo_runs import evaluation

sys.modules[__name__] = evaluation
