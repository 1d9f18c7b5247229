"""The presets, and `--set`. The settings themselves are the fields of dispo.Config."""

from dataclasses import fields
from typing import Any

from dispo import PLAIN, Config, DiSPO, PaperDiSPO
from dispo_system.checks import CHOICES, LIMITS

__all__ = ["CHOICES", "LIMITS", "PLANNING", "PRESETS", "Config", "agent_class", "parse"]

PLANNING = ("planner", "particles", "guided_particles", "guidance", "plan_steps", "ridge", "shaping")

PRESETS = {
    "cpu": Config(),
    "plain": PLAIN,  # for dispo.PaperDiSPO
    "paper": Config(
        features=128,
        feature_kind="network",
        short_gamma=0,
        lam=0,
        refresh=1,
        backup_steps=50,
        denoiser="unet",
        width=256,
        plan_on_focus=False,
        steps=100_000,
        batch=2048,
        lr=3e-4,
        weight_decay=1e-6,
        still_weight=1.0,
        bfloat16=False,
        action_steps=50,
        planner="guided",
        particles=1000,
        guided_particles=1,
        guidance=0.5,
        plan_steps=50,
        shaping="none",
        improvement=0.0,
    ),
}


def agent_class(preset: str) -> type[PaperDiSPO]:
    return DiSPO if preset == "cpu" else PaperDiSPO


def parse(assignments: list[str]) -> dict[str, Any]:
    """Read command-line settings such as "gamma=0.95" and "focus=0,1"."""
    types = {field.name: field.type for field in fields(Config)}
    result = {}
    readers: dict[Any, Any] = {
        bool: lambda text: {"true": True, "false": False}[text.lower()],
        tuple[int, ...]: lambda text: tuple(int(part) for part in text.strip("()[]").split(",") if part.strip()),
    }
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        if name not in types:
            raise ValueError(f"there is no setting {name!r}; the settings are {', '.join(types)}")
        try:
            result[name] = readers.get(types[name], types[name])(text)
        except (KeyError, ValueError) as error:
            raise ValueError(f"{text!r} is no value for {name}, whose default is {getattr(Config(), name)}") from error
    return result
