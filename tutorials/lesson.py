"""What the notebooks share: a look for their figures, and the judge of their exercises."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt

plt.rcParams |= {"figure.dpi": 80, "figure.constrained_layout.use": True, "axes.titlesize": 11}


def check(answer: Any, is_right: Callable[[Any], Any]) -> None:
    """Say how an exercise stands, without stopping the notebook."""
    print("Not answered yet." if answer is None else "Correct." if is_right(answer) else "Not right yet; try again.")
