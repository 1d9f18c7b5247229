"""The presets, and `--set`. The settings themselves are the fields of dispo.Config."""

from dataclasses import fields, replace
from typing import Any

from dispo import PLAIN, Config, DiSPO, PaperDiSPO
from dispo_system.checks import Refusal
from domains.task import Task

_TYPES = {field.name: field.type for field in fields(Config)}
PLANNING = list(_TYPES)[list(_TYPES).index("planner") :]  # Config ends with those that can change after training

_PAPER = replace(
    PLAIN,
    gamma=0.99,
    features=128,
    feature_kind="network",
    backup_steps=50,
    ema=0.995,
    denoiser="unet",
    width=256,
    steps=100_000,
    batch=2048,
    lr=3e-4,
    weight_decay=1e-6,
    bfloat16=False,
    action_steps=50,
    planner="guided",
    particles=1000,
    guided_particles=1,
    guidance=0.5,
    plan_steps=50,
)
PRESETS = {"cpu": Config(), "plain": PLAIN, "paper": _PAPER}


def agent_class(preset: str) -> type[PaperDiSPO]:
    return DiSPO if preset == "cpu" else PaperDiSPO


def config(preset: str, task: Task | None, changes: dict[str, Any]) -> Config:
    """Take the preset's settings, then the task's own, and then `changes`."""
    own = {"cpu": task.settings, "paper": task.paper_settings}.get(preset, {}) if task else {}
    return replace(PRESETS[preset], **{**own, **changes})


def parse(assignments: list[str]) -> dict[str, Any]:
    """Read command-line settings such as "gamma=0.95" and "focus=0,1"."""
    readers: dict[Any, Any] = {
        bool: lambda text: {"true": True, "false": False}[text.lower()],
        tuple[int, ...]: lambda text: tuple(int(part) for part in text.strip("()[]").split(",") if part.strip()),
    }
    result = {}
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        if name not in _TYPES:
            raise Refusal(f"there is no setting {name!r}; there are {', '.join(_TYPES)}")
        try:
            result[name] = readers.get(_TYPES[name], _TYPES[name])(text)
        except (KeyError, ValueError) as error:
            raise Refusal(f"{text!r} is no value for {name}, whose default is {getattr(Config(), name)}") from error
    return result
