"""The first release's name for dispo_runs.custom_tasks."""

import sys

from dispo_runs import custom_tasks

sys.modules[__name__] = custom_tasks
