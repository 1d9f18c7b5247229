"""Where a figure came from."""

import ast
import contextlib
import hashlib
import platform
import re
import subprocess
from collections.abc import Iterable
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


def code_hash(patterns: Iterable[str]) -> str:
    """Hash what some source files do. Their comments, docstrings and layout do not count."""
    sha = hashlib.sha256()
    for path in sorted(path for pattern in patterns for path in ROOT.glob(pattern)):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = ""
        sha.update(ast.unparse(tree).encode())
    return sha.hexdigest()[:12]
