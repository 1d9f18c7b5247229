"""Every setting of DiSPO, and the two presets. (*) marks a departure from the paper; docs/method.md has its effect."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any


@dataclass(frozen=True)
class Config:
    # What an outcome is
    gamma: float = 0.99  # the discount; 1 / (1 - γ) steps should be about as long as a task
    focus: tuple[int, ...] = ()  # the columns of the state that say how a task stands, such as x and y; () is all
    length_scale: float = 1.0  # the finest detail that φ has in those columns, in standard deviations
    features: int = 128  # sines and cosines in φ
    feature_kind: str = "fourier"  # (*) or "network", the paper's random nets on the raw state
    components: int = 24  # (*) principal components of ψ to diffuse; 0 diffuses all of ψ
    short_gamma: float = 0.9  # (*) the discount of a second block, the coming motion of `focus`; 0 drops it

    # The backup
    lam: float = 0.99  # (*) λ, the chance of following the data one more step; 0 is the paper's backup
    refresh: int = 50  # updates for each round of targets
    backup_steps: int = 20  # DDIM steps for a bootstrap sample; fewer narrow the distribution
    ema: float = 0.995  # decay of the averaged weights, which bootstrap and act

    # The networks and their training
    denoiser: str = "mlp"  # (*) or "unet", the paper's, with its noise prediction and linear schedule
    width: int = 320
    plan_on_focus: bool = True  # (*) the outcome model sees waves across `focus`, and not the whole state
    context: tuple[int, ...] = ()  # further columns that it sees, such as a velocity
    still_weight: float = 1.0  # (*) how often a row that goes nowhere is drawn, against one that moves
    steps: int = 5_000
    batch: int = 1024
    lr: float = 3e-3
    bfloat16: bool = True  # only where the processor has it
    seed: int = 0
    action_steps: int = 1  # (*) DDIM steps for an action; 1 gives the readout's mean, more a sample

    # Planning. These can change after training.
    planner: str = "shooting"  # or "guided"
    particles: int = 32  # outcomes that shooting draws
    guided_particles: int = 8  # (*) outcomes that guidance draws; the paper draws 1
    guidance: float = 2.0  # β, for a value scaled to unit spread over the data
    plan_steps: int = 5  # DDIM steps for an outcome

    def __post_init__(self) -> None:
        for name in ("focus", "context"):
            object.__setattr__(self, name, tuple(getattr(self, name)))  # JSON gives lists
        for field in fields(self):
            value = getattr(self, field.name)
            low, high = LIMITS.get(field.name, (1 if field.type is int else 0, math.inf))
            if field.type in (int, float) and not low <= value < high:
                raise ValueError(f"{field.name} must be at least {low} and below {high}, not {value}")
            if field.name == "lam" and value > 1:
                raise ValueError(f"lam must be at most 1, not {value}")
            if field.type is str and value not in CHOICES[field.name]:
                raise ValueError(f"{field.name} must be {' or '.join(CHOICES[field.name])}, not {value!r}")

    def one_step(self) -> "Config":
        """Switch to the paper's backup. A round then carries outcomes only one step, so rounds must be short."""
        return replace(self, lam=0, refresh=min(self.refresh, 5), backup_steps=10, ema=0.9) if self.lam else self


CHOICES = {"feature_kind": ("fourier", "network"), "denoiser": ("mlp", "unet"), "planner": ("shooting", "guided")}
LIMITS: dict[str, tuple[float, float]] = (
    dict.fromkeys(("gamma", "short_gamma", "ema"), (0, 1))
    | dict.fromkeys(("features", "components", "seed"), (0, 2**32))
    | dict.fromkeys(("backup_steps", "action_steps", "plan_steps"), (1, 1001))
    | dict.fromkeys(("length_scale", "still_weight"), (0.001, math.inf))
)
PLANNING = ("planner", "particles", "guided_particles", "guidance", "plan_steps")

PRESETS = {
    "cpu": Config(),
    "paper": Config(
        feature_kind="network",
        components=0,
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
        bfloat16=False,
        action_steps=50,
        planner="guided",
        particles=1000,
        guided_particles=1,
        guidance=0.5,
        plan_steps=50,
    ),
}


def parse(assignments: list[str]) -> dict[str, Any]:
    """Read command-line settings such as "gamma=0.95" and "focus=0,1"."""
    types, result = {field.name: field.type for field in fields(Config)}, {}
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
