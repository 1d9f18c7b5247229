"""The baselines' settings, as tuning on seed 100 left them. `steps` fills a few core-minutes."""

from functools import partial
from typing import Any

import numpy as np

from domains import arm
from experiments.baselines.clone import Clone
from experiments.baselines.fb import FB
from experiments.baselines.gciql import GCIQL
from experiments.baselines.model_based import COMBO, MOPO
from experiments.baselines.neighbours import Neighbours
from experiments.baselines.planner import Planner
from experiments.baselines.ramp import RaMP
from experiments.baselines.successor import USFA
from experiments.baselines.transformer import DecisionTransformer

Tuned = tuple[partial, dict[str, Any]]  # a method with its options, and its settings


def near_half(states: np.ndarray) -> np.ndarray:
    """Mark the start's side of the medium maze's diagonal. The goal is in the other half's far corner."""
    return states[:, 0] + states[:, 1] < 20


# All that any baseline reads of a Config is set here, so that no change to DiSPO's defaults moves one.
_NETS = {"denoiser": "gated", "width": 192, "ema": 0.995, "bfloat16": True, "action_steps": 1}
BASE = _NETS | {"gamma": 0.99, "focus": (), "length_scale": 1.0, "features": 24, "batch": 512, "lr": 3e-3}

# In the paper's domains a baseline is told, by `focus`, which columns the task is about.
LARGE = BASE | {"features": 128, "denoiser": "mlp", "width": 320, "steps": 4000, "batch": 1024}
ANT = LARGE | {"focus": (0, 1), "length_scale": 0.5, "steps": 3000}
_RING = ANT | {"features": 384}
_ARM = LARGE | {"focus": (arm.DONE,), "features": 0, "gamma": 0.95, "ema": 0.98, "batch": 512, "width": 128}
CLONES: dict[str, Tuned] = {
    "medium": (partial(Clone), ANT),
    "hopper": (partial(Clone), LARGE | {"steps": 3000}),
    "arm": (partial(Clone), _ARM),
    "pusht": (partial(Clone), BASE | {"steps": 8000}),
    "kitchen": (partial(Clone), BASE | {"steps": 24_000}),
}

_SUCCESSOR = ANT | {"width": 192, "batch": 256, "lr": 1e-3, "ema": 0.95}
_GOALS = {"steps": 6000, "width": 256, "batch": 512, "ema": 0.8, "gamma": 0.995}
_SAC = {"width": 256, "batch": 256, "gamma": 0.95, "ema": 0.9}
_IQL = partial(GCIQL, temperature=8, ahead=50)
_TRANSFORMER = partial(DecisionTransformer, context=2, quantile=0.99)
ON_THE_TWIN: dict[str, Tuned] = {
    "clone": (partial(Clone), ANT | {"steps": 7600, "action_steps": 10}),
    "neighbours": (partial(Neighbours, k=10, stretch=5), ANT),
    "usfa": (partial(USFA), _SUCCESSOR | {"steps": 7800}),
    "fb": (partial(FB), _SUCCESSOR | {"steps": 5400}),
    "fb-cloning": (partial(FB, cloning=1), _SUCCESSOR | {"steps": 5400}),
    "ramp": (partial(RaMP), ANT | {"steps": 11000, "width": 128, "batch": 256, "gamma": 0.7}),
    "gciql": (partial(_IQL, allowed=near_half), ANT | _GOALS),
    "oracle": (_IQL, ANT | _GOALS),
    "mopo": (partial(MOPO, caution=2.5, dynamics_steps=1500), ANT | _SAC | {"steps": 7800}),
    "combo": (partial(COMBO, caution=20, dynamics_steps=1500), ANT | _SAC | {"steps": 5300}),
    "transformer": (_TRANSFORMER, ANT | {"steps": 3500, "width": 128, "batch": 128}),
}
ON_THE_RING: dict[str, Tuned] = {
    "combo": (partial(COMBO, caution=3, dynamics_steps=1500), _RING | _SAC | {"steps": 5300, "gamma": 0.97}),
    "oracle": (partial(GCIQL, temperature=15, ahead=25), _RING | _GOALS),
}
ON_THE_ARM: dict[str, Tuned] = {
    "ramp": (partial(RaMP), _ARM | {"steps": 6400, "batch": 256, "gamma": 0.9}),
    "transformer": (_TRANSFORMER, _ARM | {"steps": 1400, "batch": 128}),
}
_NARROW = BASE | {"batch": 256, "ema": 0.8, "width": 96, "bfloat16": False, "length_scale": 0.4}  # for a point
IN_THE_ROOMS: Tuned = (partial(GCIQL, temperature=3, ahead=5, backup=5, noise=0.5), _NARROW | {"steps": 7500})


def planner(horizon: int = 30, hold: int = 5) -> Tuned:
    """Trained for longer, its model is so sure of no termination that nothing leads the acrobot up."""
    return partial(Planner, horizon=horizon, hold=hold), BASE | {"width": 96, "steps": 3000}


def rivals(env: str) -> dict[str, Tuned]:
    """Return the clone, FB and GC-IQL for an ant maze or a set of OGBench's, each in about DiSPO's time."""
    strided = partial(FB, ahead=20, ortho=10, greed=6, depth=3)
    quick = {"batch": 256, "lr": 2e-3, "ema": 0.9}
    if env.startswith("antmaze"):
        small = env == "antmaze-umaze"
        fb = ANT | quick | {"width": 192, "gamma": 0.93, "features": 8, "steps": 4400 if small else 28_000}
        gamma = 0.99 if small else 0.997 if "large" in env else 0.995
        return {
            "clone": (partial(Clone), ANT | {"steps": 7000, "action_steps": 5}),
            "fb": (partial(strided, to_goals=0.5, noise=0.2), fb),
            "gciql": (_IQL, ANT | _GOALS | {"gamma": gamma, "steps": 3300 if small else 12_000}),
        }
    times = 2 if "giant" in env else 1  # where DiSPO trains for longer too
    clone = (partial(Clone), BASE | {"steps": 7000 * times, "action_steps": 5})
    if env.startswith("cube"):
        wide = BASE | quick | {"length_scale": 1.5}
        fb = wide | {"steps": 24_000, "gamma": 0.8, "features": 64, "lr": 1e-3}
        gciql = wide | {"steps": 17_000, "batch": 512, "ema": 0.8}
        method = partial(strided, ortho=100, greed=3, to_goals=0.9, noise=0.1)
        return {"clone": clone, "fb": (method, fb), "gciql": (partial(GCIQL, temperature=3, ahead=20), gciql)}
    fb = _NARROW | quick | {"steps": 5000 * times, "gamma": 0.96, "features": 32, "length_scale": 0.3}
    gciql = _NARROW | {"steps": 7500 * times, "gamma": 0.997}
    iql = partial(GCIQL, temperature=10, ahead=20, backup=25, noise=0.5)
    return {"clone": clone, "fb": (partial(strided, to_goals=0.9, noise=1), fb), "gciql": (iql, gciql)}
