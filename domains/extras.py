"""The optional packages that some worlds need."""

import sys

_PACKAGES = {  # what pip is given; the tests hold these to requirements-ogbench.txt and pyproject.toml
    "ogbench": "--no-deps ogbench==1.2.2 dm_control==1.0.44 mujoco==3.11.0 dm-env==2.0 absl-py lxml scipy",
    "robotics": '"gymnasium-robotics>=1.4" "mujoco<3.12"',
    "video": '"gymnasium[classic-control]"',
}


def install_hint(extra: str) -> str:
    """Return the command that adds an extra to the running Python. A bare `pip` may well belong to another."""
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return f"{python} -m pip install {_PACKAGES[extra]}"
