"""The first release's name for parts of dispo_recipe."""

from torch import Tensor

from dispo_recipe.backups import Windows, draw_windows, follow_the_data
from dispo_recipe.blocks import OutcomeSpace

__all__ = ["OutcomeSpace", "Windows", "backup", "draw_windows"]


def backup(phi: Tensor, gamma: Tensor | float, psi_next: Tensor, follow: Tensor) -> Tensor:
    return follow_the_data(phi + gamma * psi_next, phi, gamma, follow)
