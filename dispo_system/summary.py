"""What an agent keeps of its data, so that a new reward needs no dataset.

Axes: N states, S numbers in a state, A in an action.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dispo_system import checks
from features import fingerprints

NAMES = ("states", "recurs", "ends", "can_end", "action_range", "choices", "grain", "discrete")
MOST_CHOICES = 64  # discrete actions with more combinations are learnt as amounts, and rounded
_KEPT_STATES = 10_000  # enough for a regression on a few hundred features
_KEPT_ENDS = 200  # terminal states among them, beside those that recur: few, but enough to fit a prize there


def of(data: Any) -> dict[str, Tensor]:
    """Every distinct state is kept while there is room, so that a finite world's rare states get their rewards."""
    s, s_next, ended = map(torch.as_tensor, (data.observations, data.next_observations, data.terminals))
    prints, first, state = np.unique(torch.cat([fingerprints(s), fingerprints(s_next)]), True, True)
    here, there = torch.tensor(state).chunk(2)
    live = torch.zeros(len(prints), dtype=torch.bool).index_fill(0, torch.cat([here, there[~ended]]), True)
    # On a path that never meets another, a state has two links, however often that path was copied.
    links = (here * len(prints) + there).unique()
    linked = torch.cat([links // len(prints), links % len(prints)]).bincount()
    recurs = torch.where(live, linked > 2, there.bincount(minlength=len(prints)) > 1)

    order = torch.randperm(len(prints))
    ends = order[~live[order]][: min(_KEPT_ENDS + int(recurs[~live].sum()), _KEPT_STATES // 2)]
    kept = torch.cat([ends, order[live[order]], here[torch.randint(len(here), (_KEPT_STATES,))]])[:_KEPT_STATES]
    kept = kept[torch.randperm(_KEPT_STATES)]
    row = torch.tensor(first)[kept, None]

    a = data.actions
    choices = np.unique(a, axis=0) if data.discrete else a[:0]
    limits = checks.action_range(a)
    whole = (a == a.round()).all(0)
    return {
        "states": torch.where(row < len(s), s[row[:, 0] % len(s)], s_next[row[:, 0] % len(s)]),  # (N, S)
        "recurs": recurs[kept],  # (N,): paths meet there
        "ends": torch.tensor(prints)[~live],  # of all the states in which episodes terminate, and never go on
        "can_end": torch.tensor(data.terminals.any()),
        "action_range": torch.tensor(limits).float(),  # (2, A)
        "choices": torch.tensor(choices if len(choices) <= MOST_CHOICES else a[:0]),  # none if actions are amounts
        # (A,): the step between the values of a column of whole numbers; 0 for any other
        "grain": torch.tensor(whole * np.gcd.reduce((a.clip(*limits) - limits[0]).astype(np.int64))).float(),
        "discrete": torch.tensor(data.discrete),  # whether actions are integers
    }
