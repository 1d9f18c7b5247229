"""The baselines' cells, with the settings that tuning on seed 100 led to. `steps` fills a few core-minutes."""

from functools import partial
from typing import Any, NamedTuple

from domains import arm
from experiments.ablations import near_half
from experiments.baselines.clone import Clone
from experiments.baselines.combo import COMBO
from experiments.baselines.fb import FB
from experiments.baselines.gciql import GCIQL
from experiments.baselines.mopo import MOPO
from experiments.baselines.neighbours import Neighbours
from experiments.baselines.ramp import RaMP
from experiments.baselines.transformer import DecisionTransformer
from experiments.baselines.usfa import USFA
from experiments.cells import MEDIUM, PREFERENCES, RING, SEEDS, Cell, arm_cells, transfer_cells, twin_cells
from experiments.trials import Trial, goal_map, play


class Entry(NamedTuple):
    label: str
    paper: str  # its return on D4RL's medium-diverse
    method: partial
    settings: dict[str, Any]
    transfers: bool = True  # a new task needs no training


SUCCESSOR = {"width": 192, "batch": 256, "lr": 1e-3, "gamma": 0.99, "ema": 0.95}
GOALS = {"steps": 6000, "width": 256, "batch": 512, "ema": 0.8}
SAC = {"width": 256, "batch": 256, "gamma": 0.95, "ema": 0.9}
IQL = partial(GCIQL, temperature=8, ahead=50)
ENTRIES = {
    "clone": Entry("behaviour cloning", "", partial(Clone), {"steps": 7600, "action_steps": 10}),
    "neighbours": Entry("nearest neighbours", "308 ± 20", partial(Neighbours, k=10, stretch=5), {"gamma": 0.99}),
    "usfa": Entry("USFA", "394 ± 52", partial(USFA), SUCCESSOR | {"steps": 7800}),
    "fb": Entry("FB", "294 ± 61", partial(FB), SUCCESSOR | {"steps": 5400}),
    "fb-cloning": Entry("FB with cloning", "", partial(FB, cloning=1), SUCCESSOR | {"steps": 5400}),
    "ramp": Entry(
        "RaMP", "266 ± 2", partial(RaMP, recorded=True), {"steps": 11000, "width": 128, "batch": 256, "gamma": 0.7}
    ),
    "gciql": Entry("GC-IQL, half the goals", "403 ± 10", partial(IQL, allowed=near_half), GOALS),
    "oracle": Entry("GC-IQL, all goals", "659 ± 44", IQL, GOALS),
    "mopo": Entry("MOPO", "236 ± 4", partial(MOPO, caution=2.5, dynamics_steps=1500), SAC | {"steps": 7800}, False),
    "combo": Entry("COMBO", "418 ± 16", partial(COMBO, caution=20, dynamics_steps=1500), SAC | {"steps": 5300}, False),
    "transformer": Entry(
        "Decision Transformer",
        "",
        partial(DecisionTransformer, context=2, quantile=0.99),
        {"steps": 3500, "width": 128, "batch": 128},
        False,
    ),
}
STITCHING = arm.TASKS[0]
# Changes to an entry's (options, settings) for the other two tasks.
ON_THE_RING = {
    "combo": ({"caution": 3}, {"gamma": 0.97, "length_scale": 0.5}),
    "oracle": ({"temperature": 15, "ahead": 25}, {"gamma": 0.995, "length_scale": 0.5}),
}
ON_THE_ARM: dict[str, tuple[dict, dict]] = {
    "ramp": ({}, {"steps": 6400, "gamma": 0.9}),
    "transformer": ({}, {"steps": 1400}),
}


def cells() -> list[Cell]:
    ours = {f"{name}-{seed}" for name in (f"{MEDIUM.name}-twin", "preference", STITCHING.name) for seed in SEEDS}
    result = [cell for cell in twin_cells() + transfer_cells() + arm_cells() if cell.name in ours]
    elsewhere: list[tuple[str, str, dict[str, Trial], dict]] = [
        ("preference", RING, PREFERENCES, ON_THE_RING),
        (STITCHING.name, STITCHING.name, {STITCHING.name: partial(play, STITCHING, 100)}, ON_THE_ARM),
    ]
    cell = partial(Cell, hinted=True)
    for seed in SEEDS:
        for name, entry in ENTRIES.items():
            trials: dict[str, Trial] = {"default": partial(play, MEDIUM, 100)}
            if entry.transfers:
                trials["goal map"] = partial(goal_map, MEDIUM, 2)
            result.append(
                cell(f"baseline-{name}-{seed}", MEDIUM.name, trials, seed, True, entry.settings, entry.method)
            )
        for prefix, env, trials, changes in elsewhere:
            for name, (options, changed) in changes.items():
                method, settings = partial(ENTRIES[name].method, **options), ENTRIES[name].settings | changed
                result.append(cell(f"{prefix}-{name}-{seed}", env, trials, seed, settings=settings, baseline=method))
    return result
