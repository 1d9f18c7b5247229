"""The baselines' cells."""

from experiments.cells import Cell


def cells() -> list[Cell]:
    return []
