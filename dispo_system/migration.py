"""The one place that knows of earlier formats. What one lacks is filled in with what its release did."""

from typing import Any

import torch
from torch import Tensor

FORMAT = 5
_OLD_PUSH = 3  # spreads of a random action, which nearly saturate it, as format 3's improvement did
_FARTHER = 5  # times their outcomes' horizon that runs of formats 2 and 3 look ahead
_DEPARTURES = ("outcome_gamma", "short_gamma", "lam", "refresh", "plan_on_focus", "context", "landmarks", "push")


def _settings(version: int, settings: dict[str, Any], paper: bool) -> dict[str, Any]:
    if version <= 3:
        added = {"outcome_gamma": settings["gamma"], "weight_decay": 0.01, "landmarks": 2000, "push": 0.0}
        settings = {"ridge": 1e-8} | settings | added
    if settings["planner"] == "pruned":
        settings = settings | {"planner": "shooting"}
    gone = ("shaping", "improvement", "still_weight", "components", *(_DEPARTURES if paper else ()))
    return {name: x for name, x in settings.items() if name not in gone}


def upgrade_run(run: dict[str, Any]) -> dict[str, Any]:
    """Return a run folder's config.json as today's."""
    version = run.get("format", 1)
    if version >= FORMAT:
        return run
    settings = _settings(version, run["settings"], paper=run.get("preset", "cpu") != "cpu")
    # Its defaults were others, so a command need repeat none of them. And no command of today's gave its results.
    run = run | {"format": FORMAT, "settings": settings, "held": [], "episodes": None}
    return run | {"parts": []} if version == 1 else run  # which joined the parts of a state by the alphabet


def upgrade(header: dict[str, Any], weights: dict[str, Tensor], moments: dict[int, dict[str, Tensor]]) -> None:
    """Mend a checkpoint in place."""
    version = header["format"]
    if version == FORMAT:
        return
    stored = header["config"]
    paper = "space.basis" not in weights
    name, config_name = header.get("classes", ["PaperDiSPO" if paper else "DiSPO", "Config"])
    paper_config = paper and config_name == "Config"
    header["classes"] = [name, "PaperConfig" if paper_config else config_name]
    header["config"] = _settings(version, stored, paper_config)
    header["parts"] = [] if version == 1 else None
    if version <= 3:
        _before_format_4(version, stored, header["config"], weights, moments)
    N, S = weights["states"].shape
    weights["recurs"] = torch.zeros(N, dtype=torch.bool)
    weights["can_end"] = weights.pop("space.can_end")
    if paper:
        return
    weights["usual"] = torch.zeros(1 + S, len(weights["choices"]) or weights["action_range"].shape[1])
    untrained = not header["config"]["push"] and not weights.get("advantage.leeway", torch.zeros(1)).any()
    wrapped = len(weights["ends"]) and any(name.startswith("phi.phi.") for name in weights)
    for name in list(weights):
        if name.startswith("phi."):
            weights["smooth." + name.removeprefix("phi.phi." if wrapped else "phi.")] = weights.pop(name)
        elif name.startswith("advantage.") and untrained:
            del weights[name]
    if "probes" in weights:  # they held a second copy of φ for terminal states
        weights["probes"] = weights["probes"][:, : len(weights["space.basis"])]


def _before_format_4(version: int, stored: dict, config: dict, weights: dict[str, Tensor], moments: dict) -> None:
    A = weights["action_range"].shape[1]
    if version == 1:  # its actions are continuous, its outcomes know of no end, and its second block sums plain steps
        short = len(weights["space.gamma"]) - weights["space.basis"].shape[1]
        weights["choices"] = torch.zeros(0, A)
        weights["space.can_end"] = torch.tensor(False)
        weights["space.memory"] = torch.ones(short)
        weights["space.centre"] = torch.zeros(short)
        weights["space.weight"] = torch.ones(short)
    weights["grain"] = torch.zeros(A)
    weights["discrete"] = torch.tensor(len(weights["choices"]) > 0)
    weights["ends"] = torch.zeros(0, dtype=torch.int64)
    if "space.basis" not in weights:
        return

    weights["space.kept"] = torch.zeros(weights["space.basis"].shape[1])
    for name in [name for name in weights if name.endswith(".reach")]:  # in slow features, under each of their names
        weights[name.replace("reach", "ridge")] = torch.zeros(1 + config["features"] + 2 * weights["states"].shape[1])
    shaped = "phi.reach" in weights and stored.get("shaping") != "none" and not weights["space.can_end"]
    pushed = bool(weights.get("advantage.aimless", False)) and stored["improvement"] > 0
    if shaped or pushed:  # both saw beyond the outcomes' own horizon, as looking ahead now does
        config["gamma"] = round(1 - (1 - stored["gamma"]) / _FARTHER, 6)
    if pushed:  # format 3 trained this net only on random actions, whose mean and spread are known
        A = len(weights["choices"]) or A
        weights["advantage.mean_action"] = torch.full((A,), 2 / A - 1 if weights["discrete"] else 0.0)
        weights["advantage.leeway"] = torch.full((A,), (1 - stored["gamma"]) / 3).sqrt()  # as training would measure
        config["push"] = round(_OLD_PUSH / (1 - stored["gamma"]) ** 0.5)
        weights["advantage.delta_scale"] = weights["advantage.covariance"].diag().sqrt().clamp(min=1e-4)
    if pushed and moments:  # the last two parameters move up, in place of the two that predicted the mean action
        last = max(moments)
        moments[last - 3] = moments.pop(last - 1)
        moments[last - 2] = moments.pop(last)
    gone = ("reach", "aimless", "refit", "advantage.covariance", "usual_action.weight", "usual_action.bias")
    for name in [name for name in weights if name.endswith(gone)]:
        del weights[name]
