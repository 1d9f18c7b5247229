"""Which values a setting may take, and when it may change.

A `fixed` setting shapes what is learnt, so an agent keeps it for life. Training never reads one for `planning`, so it
may change at any time, and the run stays the same run. Any other may change too, and steers the training that is left.
"""

import math
import warnings
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Literal, Self, get_args, get_origin

from dispo_system.checks import Refusal

LIMITS: dict[str, tuple[float, float]] = (  # the least and the most
    dict.fromkeys(("outcome_gamma", "short_gamma", "ema"), (0, 0.999999))
    | dict.fromkeys(("features", "seed"), (0, 2**32 - 1))
    | dict.fromkeys(("refresh", "width", "steps", "batch"), (1, math.inf))
    | dict.fromkeys(("backup_steps", "action_steps", "plan_steps"), (1, 1000))
    | dict.fromkeys(("particles", "guided_particles", "landmarks"), (1, 10_000))  # ten times the paper's particles
    | dict.fromkeys(("lr", "weight_decay", "guidance", "ridge", "push"), (0, math.inf))
    | {"gamma": (0.001, 0.999999), "lam": (0, 1), "length_scale": (0.001, math.inf)}
)


def fixed(default: Any) -> Any:
    return field(default=default, metadata={"fixed": True})


def planning(default: Any) -> Any:
    return field(default=default, metadata={"planning": True})


def _plain(x: Any) -> Any:
    """A sweep gives NumPy's numbers, and JSON gives lists."""
    x = x.tolist() if hasattr(x, "tolist") else x
    return tuple(map(_plain, x)) if isinstance(x, list | tuple | range) else x


@dataclass(frozen=True)
class Settings:
    made_for: ClassVar[str]  # the agent that they belong to

    def __post_init__(self) -> None:
        for setting in fields(self):
            name = setting.name
            x = _plain(getattr(self, name))
            if get_origin(setting.type) is Literal and x not in get_args(setting.type):
                raise Refusal(f"{name} must be {' or '.join(get_args(setting.type))}, not {x!r}")
            if name in LIMITS:
                least, most = LIMITS[name]
                kind = "whole number" if setting.type is int else "number"
                fits = isinstance(x, int | float) and least <= x <= most and math.isfinite(x)
                if not fits or (setting.type is int and x % 1):
                    raise Refusal(f"{name} must be a {kind} from {least} to {most:,}, not {x!r}")
                x = int(x) if setting.type is int else x
            object.__setattr__(self, name, x)

    @classmethod
    def names(cls, kind: str) -> list[str]:
        """List the settings that are "fixed", or those for "planning"."""
        return [setting.name for setting in fields(cls) if kind in setting.metadata]

    def adopt(self, given: Any) -> Self:
        """Settings that were made for the other agent give only what was changed in them, for its defaults differ."""
        if given.made_for == self.made_for:
            return given
        changed = {x.name: getattr(given, x.name) for x in fields(given) if getattr(given, x.name) != x.default}
        if unused := [name for name in changed if not hasattr(self, name)]:
            warnings.warn(f"{self.made_for} has no setting {', '.join(unused)}, so that is left out", stacklevel=3)
        return replace(self, **{name: x for name, x in changed.items() if name not in unused})
