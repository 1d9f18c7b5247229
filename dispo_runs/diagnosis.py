"""Name the likely causes of a failure, each from a measurement, and each with the one thing to try."""

import warnings
from typing import Any

import numpy as np
import torch

from dispo import DiSPO, PaperDiSPO
from dispo_recipe.landmarks import nearest
from dispo_runs import evaluation
from dispo_runs.labels import Aim
from domains.batch import Episodes, rollout, seeded_globals
from features import PoorFitWarning, distinct

_SAMPLE = 2000  # states whose distance from the data is measured
_USUAL = 0.99  # a state is outside the data if it lies farther from it than this share of the data's own states do
_OFTEN = 0.1  # of the steps, or of the starts


def causes(agent: PaperDiSPO, aim: Aim, starts: np.ndarray, played: Episodes | None, results: dict) -> list[str]:
    """Leaving the data and luck often do no harm, so they are named only if the episodes were a `let_down`."""
    fit = poor_fit(agent, aim)
    is_kept = played is not None and results.get("discounted_return", 0) >= results.get("expected_return", 1)
    if "several rewards" in fit and is_kept and not results["let_down"]:  # as in a taxi that is fined for mistakes
        fit = ""
    found = [fit, cut_off(agent, aim, starts)]
    if played is not None and results["let_down"]:
        found += [luck(agent, aim, played), outside(agent, played)]
    return [cause for cause in found if cause]


def poor_fit(agent: PaperDiSPO, aim: Aim) -> str:
    if aim.labels is None or np.isnan(aim.r2):
        return ""
    with warnings.catch_warnings(record=True, action="always") as caught:
        agent.fit_reward(*aim.labels)
    return next((str(x.message) for x in caught if x.category is PoorFitWarning), "")


def cut_off(agent: PaperDiSPO, aim: Aim, starts: np.ndarray) -> str:
    """Spread backwards through the table's moves from its well-paid landmarks, and see which starts are reached."""
    if not isinstance(agent, DiSPO):
        return ""
    table = agent.survey()
    r = table.rewards(agent.as_weights(aim.w))
    connected = r >= r.max() - _OFTEN * (r.max() - r.min())
    while True:
        wider = connected | (table.P @ connected.double()).view(len(r), -1).any(1) & ~table.terminal
        if torch.equal(wider, connected):
            break
        connected = wider
    share = 1 - connected[agent.landmark(agent.as_states(starts))].double().mean()
    if share <= _OFTEN:
        return ""
    advice = "record some episodes that join the two"
    return f"no path in the data leads from {share:.0%} of the starts to the best-paid states: {advice}"


def outside(agent: PaperDiSPO, played: Episodes) -> str:
    """Compare the episodes' distance from the data with that of the data's own states from each other."""
    visited = np.concatenate([s[: length + 1] for s, length in zip(played.states, played.lengths, strict=True)])
    z = agent.z(agent.as_states(visited[:: 1 + len(visited) // _SAMPLE])).cpu()
    data = agent.z(agent.states).cpu()
    rows = distinct(data)[0]
    some = data[rows[:_SAMPLE]]
    usual = (some - data[rows][nearest(some, data[rows], 2)[:, -1]]).norm(dim=1) * ~agent.recurs.cpu()[rows[:_SAMPLE]]
    gap = (z - data[nearest(z, data)[:, 0]]).abs()
    away = gap.norm(dim=1) > usual.quantile(_USUAL) + 1e-3  # where states recur, any new one is outside
    if away.double().mean() <= _OFTEN:
        return ""
    i = int(gap[away].mean(0).argmax())
    own, seen = (f"{x.min():.3g} to {x.max():.3g}" for x in (agent.states[:, i].cpu().numpy(), visited[:, i]))
    where = f"most in column {i}, which runs from {seen} in them and from {own} in the data"
    return f"the episodes leave the data for {away.double().mean():.0%} of their steps, {where}: record such states"


def luck(agent: PaperDiSPO, aim: Aim, played: Episodes) -> str:
    """Take the first episode's actions again from its start, with other random numbers, and compare the rewards."""
    assert aim.task is not None
    actions = iter(played.actions[0])
    env: Any = aim.task.simulator()
    with env, seeded_globals(agent.config.seed + 1):
        start = evaluation.start(env, agent.config.seed, 0)
        env.unwrapped.np_random = np.random.default_rng(0)
        reward = None if aim.task.judged else aim.task.reward
        again = rollout([env], lambda s: np.reshape(next(actions), (1, -1)), start[None], played.lengths[0], reward)
    if np.allclose(again.rewards[0], played.rewards[0, : again.lengths[0]]):
        return ""
    fault = "the same actions earn other rewards on another try, and the agent takes luck in the data for skill"
    if getattr(agent, "counts_moves", False):
        return f"{fault}: record more rows, so that luck averages out"
    return f"{fault}: give the default agent a state of fewer or coarser columns, so that it can count its moves"
