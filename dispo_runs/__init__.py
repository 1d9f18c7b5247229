"""All that a run leaves behind: its folder, its evaluation, its report and its pictures."""

from dispo_legacy.names import former_module

format1 = former_module("dispo_runs.format1")
