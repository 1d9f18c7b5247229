"""The first release's name for parts of features and of transitions.windows."""

from torch import Tensor

from features import OutcomeSpace, follow_the_data
from transitions.windows import Windows, draw_windows

__all__ = ["OutcomeSpace", "Windows", "backup", "draw_windows"]


def backup(phi: Tensor, gamma: Tensor | float, psi_next: Tensor, follow: Tensor) -> Tensor:
    return follow_the_data(phi + gamma * psi_next, phi, gamma, follow)
