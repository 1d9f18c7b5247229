"""Where a figure came from."""

import contextlib
import platform
import re
import subprocess
from pathlib import Path

import mujoco
import torch

ROOT = Path(__file__).parents[1]


def provenance() -> dict[str, str | int]:
    processor, commit = platform.processor() or platform.machine(), "unknown"
    with contextlib.suppress(OSError, IndexError):  # only Linux has this file
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        commit = subprocess.check_output(["git", "describe", "--always", "--dirty"], cwd=ROOT, text=True).strip()
    software = f"torch {torch.__version__}, MuJoCo {mujoco.__version__}"
    return {"commit": commit, "hardware": processor, "threads": torch.get_num_threads(), "software": software}
