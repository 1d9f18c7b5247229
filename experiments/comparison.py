"""The baselines' cells, with the settings that did best on seed 100. `steps` fills DiSPO's training time."""

from dataclasses import replace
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
ON_THE_ARM: dict[str, dict[str, Any]] = {"ramp": {"steps": 6400, "gamma": 0.9}, "transformer": {"steps": 1400}}


def cells() -> list[Cell]:
    ours = {f"{name}-{seed}" for name in (f"{MEDIUM.name}-twin", "preference", STITCHING.name) for seed in SEEDS}
    result = [cell for cell in twin_cells() + transfer_cells() + arm_cells() if cell.name in ours]
    for seed in SEEDS:
        for name, entry in ENTRIES.items():
            trials: dict[str, Trial] = {"default": partial(play, MEDIUM, 100)}
            if entry.transfers:
                trials["goal map"] = partial(goal_map, MEDIUM, 2)
            cell = Cell(f"baseline-{name}-{seed}", MEDIUM.name, trials, seed, True, entry.settings, entry.method)
            result.append(cell)
            if name in ("combo", "oracle"):
                result.append(replace(cell, name=f"preference-{name}-{seed}", env=RING, trials=PREFERENCES, twin=False))
            if name in ON_THE_ARM:
                trials, settings = {STITCHING.name: partial(play, STITCHING, 100)}, entry.settings | ON_THE_ARM[name]
                result.append(
                    Cell(f"{STITCHING.name}-{name}-{seed}", STITCHING.name, trials, seed, False, settings, entry.method)
                )
    return result
