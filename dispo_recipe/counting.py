"""The table's moves, where they can be counted. Then no net is needed, and this is the gridworld's own table.

Choosing the best outcome takes luck for skill. So here the action comes first: a move is an action that the data took
at a landmark, and it leads wherever its rows led, as often as they did.

Axes: B states, S numbers in a state, A in an action, N landmarks, n moves from each, d smooth features.
"""

import math
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from dispo_recipe.landmarks import NEIGHBOURS, nearest, spread_out
from dispo_recipe.lookahead import SETTLED, Answer, Table, sparse
from dispo_recipe.slow_features import controlled, some_rows
from dispo_system.agent import Agent
from dispo_system.summary import MOST_CHOICES
from features import distinct, fingerprints, spread

if TYPE_CHECKING:
    from transitions import Transitions

NAMES = ("stride", "counts", "moves", "digest")  # what `count` adds to an agent, beside the landmarks
_LEVELS = 3  # of a continuous action: its lowest, middle and highest at a landmark. A lone column gets three times that
_A_MOVE = 5  # rows that a move should have, on average; a small dataset gets fewer landmarks
_SLOWEST = 100  # steps that a column is taken to need, at most, to change by its standard deviation
_DOUBT = 0.1  # rows that each move is given of all the others' at its landmark: enough to shun a brink, too few to slow
_MOST_BORROWED = 50  # rows that a move's neighbours can count for


def count(agent: Agent, data: "Transitions") -> dict[str, Tensor]:
    """Count the data's moves. Return nothing if a move would have to last more than one step to show in the table."""
    s, a, s_next, ended = map(
        torch.as_tensor, (data.observations, data.actions, data.next_observations, data.terminals)
    )
    rows = some_rows(data)
    stride = (s_next[rows] - s[rows]).abs().mean(0).maximum(spread(agent.states) / _SLOWEST).double()
    where = agent.states / stride  # distances are in steps
    first, choice = distinct(a)
    levels = 0 if data.discrete or len(first) <= MOST_CHOICES else _LEVELS ** (2 if a.shape[1] == 1 else 1)
    room = len(data) // (_A_MOVE * (levels ** a.shape[1] or len(first)))
    if not room and (levels or not agent.recurs.any()):
        return {}

    # Every state that recurs is a landmark, and others as far as there is room. So a finite world is whole.
    prints = fingerprints(agent.states)
    live = (~torch.isin(prints, agent.ends)).nonzero()[:, 0]
    recurring = len(distinct(agent.states[agent.recurs])[0])
    live = live[spread_out(where[live], max(1, min(agent.config.landmarks, room)) + recurring)]
    here = nearest(s[rows] / stride, where[live])[:, 0]
    if move_length(s[rows], s_next[rows], agent.states[live], here)[controlled(data, rows)].max() > 1:
        return {}

    last = torch.isin(prints, fingerprints(s_next[ended])).nonzero()[:, 0]
    last = last[distinct(agent.states[last])[0]]
    both = torch.cat([s, s_next])
    first, state = distinct(both)
    here, there = nearest(both[first] / stride, where[live])[state, 0].chunk(2)
    if ended.any():
        there[ended] = len(live) + nearest(s_next[ended] / stride, where[last])[:, 0]

    order = torch.arange(len(a))
    if levels:  # a level stands for the recorded action that is nearest to it
        low, high = (_by(here, a, how)[here] for how in ("amin", "amax"))
        level = (levels - 1) * (a - low) / (high - low + 1e-12)
        choice = distinct(level.round())[1]
        order = (level - level.round()).norm(dim=1).argsort()
    N = len(live) + len(last)
    move = here * (choice.max() + 1) + choice
    taken = order[distinct(torch.stack([here, choice], 1)[order])[0]]
    moves = a.new_zeros(N, int(choice.max()) + 1, a.shape[1])
    moves[here[taken], choice[taken]] = a[taken]
    entry, times = (move * N + there).unique(return_counts=True)
    return {
        "landmarks": torch.cat([live, last]),  # rows of agent.states
        "terminal": torch.arange(N) >= len(live),
        "stride": stride.float(),  # (S,)
        "counts": torch.stack([entry // N, entry % N, times]),  # a move, where it led, and how often
        "moves": moves,  # (N, n, A)
        "digest": torch.tensor(int(data.digest, 16)),
    }


def _by(group: Tensor, x: Tensor, how: str) -> Tensor:
    """Reduce the rows of x (B, ·) within each group."""
    empty = x.new_zeros(int(group.max()) + 1, x.shape[1])
    return empty.scatter_reduce(0, group[:, None].expand_as(x), x, how, include_self=False)


def move_length(s: Tensor, s_next: Tensor, landmarks: Tensor, here: Tensor) -> Tensor:
    """Return how many steps (S,) it takes for futures that part at a landmark to be as far apart as its states are."""
    step = s_next - s
    apart = (step - _by(here, step, "mean")[here]).abs()
    parting = apart.mean(0) + 1e-30
    stir = (apart / parting).sum(1)
    lively = stir >= stir.mean().minimum(stir.max())  # where the data rests, its states are all alike
    blur = (s - landmarks[here])[lively].abs().median(0).values  # 0 where states recur
    return blur / parting


def _trust(rows: Tensor, difference: Tensor, variance: Tensor) -> Tensor:
    """A mean of n rows differs from its neighbours' with a variance of  real + luck / n.  Return the real share."""
    squares = (rows * variance).relu().sum(1, keepdim=True)
    repeats = (rows - 1).relu().sum(1, keepdim=True)
    luck = squares.sum() / repeats.sum().clamp(min=1)
    real = ((rows * difference.square()).sum() - luck * rows.count_nonzero()) / rows.sum()
    real = real.clamp(min=luck / _MOST_BORROWED + 1e-300)
    luck = luck.maximum(squares / repeats.clamp(min=1))  # a landmark may have more than its share
    return real / (real + luck / rows.clamp(min=1))  # 1 in a deterministic world


class Counts(Table):
    def take(self, counts: Tensor, moves: Tensor) -> None:
        N, n, _ = moves.shape
        move, there, times = counts
        self.counts = counts
        self.moves = moves
        self.rows = move.bincount(times.double(), N * n).view(N, n)
        share = times / self.rows.flatten()[move]
        self.P = sparse(counts[:2], share, (N * n, N))
        self.targets = (self.P @ self.where).view(N, n, -1)  # where each move leads on average
        self.known = self.rows.any(1)  # elsewhere an episode terminates, or the recording stops
        near = nearest(self.where, self.where[self.known], 1 + NEIGHBOURS)[:, -NEIGHBOURS:]  # the first is itself
        self.neighbours = self.known.nonzero()[near, 0]

    def k(self, gamma: float) -> float:
        return gamma  # a move is one step, which pays the landmark's own reward

    def first_moves(self, best: Tensor, P: Tensor) -> Tensor:
        return torch.cat([self.phi, torch.eye(len(P))], 1)

    def leads(self, answer: Answer) -> Tensor:
        P = super().leads(answer)
        P[~self.known & ~self.terminal, answer.V.argmin()] = 1  # where the data stops, expect the worst
        return P

    def iterate(self, w: Tensor, gamma: float, P: Tensor) -> Answer:
        """A move with few rows may just have been lucky, so it is chosen partly by how it fares at the neighbours."""
        rows = self.rows
        share = rows / rows.sum(1, keepdim=True).clamp(min=1)
        rows_nearby = rows[self.neighbours].sum(1).clamp(min=1).float()
        barred = torch.where(rows > 0, 0, -torch.inf)
        paid = (1 - gamma) * self.rewards(w)
        kept = rows / (rows + _DOUBT)
        best = rows.argmax(1)
        trust = torch.ones_like(rows)  # in a move's own rows

        def sweep(V: Tensor, sweeps: int) -> Tensor:
            Q = (P @ V).view_as(rows)
            advantage = Q - (share * Q).sum(1, keepdim=True)
            nearby = F.embedding_bag(self.neighbours, (rows * advantage).float(), mode="sum") / rows_nearby
            if sweeps % _MOST_BORROWED == 0:
                trust[:] = _trust(rows, advantage - nearby, (P @ V.square()).view_as(rows) - Q.square())
            judged = nearby.double().lerp(advantage, trust)
            # Where a landmark stands for many states, a move must look good by its own rows and by the neighbours'.
            sure = kept * advantage.minimum(judged)
            best[:] = (torch.where(self.recurs[:, None], judged, sure) + barred).max(1).indices
            Q = torch.where(self.recurs[:, None], Q, Q - advantage + sure)
            return paid + gamma * torch.where(self.known, Q.gather(1, best[:, None])[:, 0], V.min())

        return Answer(self.settle(sweep, w, gamma), best)

    def action(self, where: Tensor, w: Tensor, gamma: float) -> Tensor:
        """Take the nearest landmark's best move, (B, A). Far from it, ask others too, or one poor move would recur."""
        gap = where - self.where[self.among(self.known, where)]  # 0 in a column that recurs
        here = self.among(self.known, where + gap * torch.randn_like(where))
        best = self.solve(w, gamma).best[here]

        # Outside the data, take the move that ends nearest to where the best one would.
        spacing = (self.where[self.neighbours[here]] - self.where[here, None]).norm(dim=-1).mean(1)
        gap = where - self.where[here]
        miss = (gap[:, None] + self.targets[here] - self.targets[here, best, None]).norm(dim=-1)
        back = miss.masked_fill(self.rows[here] == 0, torch.inf).argmin(1)
        return self.moves[here, torch.where(gap.norm(dim=1) > spacing, back, best)]

    def wander(self, start: Tensor, beta: float) -> Tensor:
        """Follow the behaviour from landmarks (B,), and return the discounted visits to each, (B, N)."""
        move, there, times = self.counts
        behaviour = torch.zeros(len(self.rows), len(self.rows))
        behaviour.index_put_((move // self.rows.shape[1], there), times.float(), accumulate=True)
        paths = self.walk(behaviour, start, round(math.log(SETTLED, beta)))
        weight = beta ** torch.arange(paths.shape[1]) * (self.terminal[paths].cumsum(1) <= 1)
        return torch.zeros(len(start), len(behaviour)).scatter_add(1, paths, weight).double()
