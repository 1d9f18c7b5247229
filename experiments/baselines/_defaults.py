"""The settings that a baseline starts from. They are its own, so that no change to DiSPO's recipe moves a baseline."""

from typing import Any

from domains import arm
from domains.task import Task

UNHINTED: dict[str, Any] = {  # all that any baseline reads, but the seed
    "gamma": 0.99,
    "focus": (),
    "length_scale": 1.0,
    "features": 24,
    "ema": 0.995,
    "denoiser": "gated",
    "width": 192,
    "steps": 8000,
    "batch": 512,
    "lr": 3e-3,
    "bfloat16": True,
    "action_steps": 1,
}
HINTED = UNHINTED | {"features": 128, "denoiser": "mlp", "width": 320, "steps": 4000, "batch": 1024}

_ANT = {"focus": (0, 1), "length_scale": 0.5, "steps": 3000}
_HINTS: dict[str, dict[str, Any]] = {  # by how a task's name begins; `focus` names the columns that the task is about
    "antmaze-umaze": _ANT,
    "antmaze-medium": _ANT | {"gamma": 0.995},
    "antmaze-large": _ANT | {"gamma": 0.997},
    "antmaze-preference": {"focus": (0, 1), "length_scale": 0.2, "features": 384, "gamma": 0.985, "width": 256},
    "hopper": {"length_scale": 2.0, "steps": 3000},
    "arm": {"focus": (arm.DONE,), "features": 0, "gamma": 0.95, "ema": 0.98, "batch": 512, "width": 128},
    "kitchen": {"focus": (11, 17, 19, 22, 24), "length_scale": 2.0, "gamma": 0.985, "width": 256},
}


def for_task(task: Task, hinted: bool) -> dict[str, Any]:
    if not hinted:
        return UNHINTED | dict(task.settings)
    return HINTED | next((hints for start, hints in _HINTS.items() if task.name.startswith(start)), {})
