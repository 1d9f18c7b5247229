"""The half of the default agent that serves a task: a reward for each landmark, and the table's answer to it.

Axes: B states, S numbers in a state, d smooth features, N landmarks.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import features
from dispo import PaperDiSPO
from dispo_recipe import counting, survey
from dispo_recipe.landmarks import nearest, spread_out
from dispo_system import checks
from dispo_system.agent import one_thread
from dispo_system.checks import Refusal
from features import RewardFit, distinct, fingerprints

_NEARBY = 50  # of the 10,000 states that an agent keeps, these many are near a state


class Route(NamedTuple):
    states: np.ndarray  # (T, S), in the data's own columns
    steps: np.ndarray  # (T,): when it expects to be at each


class Planner(PaperDiSPO):
    """`DiSPO` builds all that this reads. The landmarks, and what is counted, are described in counting.py."""

    slow: Any
    smooth: Any
    own_features: bool
    landmarks: Tensor
    terminal: Tensor
    stride: Tensor
    counts: Tensor
    moves: Tensor

    @property
    def counts_moves(self) -> bool:
        return hasattr(self, "counts")

    @property
    def beta(self) -> float:
        """The discount at which its outcomes are summed."""
        return float(self.space.gamma[0])

    # Landmarks, and a reward for each

    def _where(self, s: Tensor) -> Tensor:
        """Return the numbers by which landmarks are spaced."""
        if self.counts_moves:
            return s.cpu().double() / self.stride.cpu()
        return (self.slow.modes(s) if self.slow is not None and self.config.features else self.smooth(s)).cpu()

    @cached_property
    def table(self) -> Any:
        if not hasattr(self, "landmarks"):
            ends = torch.isin(fingerprints(self.states), self.ends.cpu())
            count = checks.rows_that_fit(self.config.landmarks, survey.MOVES * self.space.dim)
            live = (~ends).nonzero()[spread_out(self._where(self.states)[~ends], count), 0]
            rows = torch.cat([live, ends.nonzero()[distinct(self.states[ends])[0], 0]])
            self.keep({"landmarks": rows.to(self.states.device), "terminal": ends[rows].to(self.states.device)})
        s = self.states[self.landmarks]
        landmarks = (s.cpu(), self.terminal.cpu(), self._where(s), self.smooth(s).cpu())
        if not self.counts_moves:
            return survey.Survey(*landmarks)
        table = counting.Counts(*landmarks, self.recurs[self.landmarks].cpu())
        table.take(self.counts.cpu(), self.moves.cpu())
        return table

    def _ended(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """Mark the terminal states (B,), and the others that may be. A new state goes by the nearest kept ones."""
        ended = torch.isin(fingerprints(s), self.ends.cpu())
        doubtful = torch.zeros_like(ended)
        if len(self.ends):
            prints = fingerprints(self.states)
            new = ~ended & ~torch.isin(fingerprints(s), prints)
            ends = torch.isin(prints, self.ends.cpu())
            near = ends[nearest(self.z(s).cpu()[new], self.z(self.states).cpu(), _NEARBY)]
            doubtful[new] = near.any(1)
            if not ended.any():  # else the states come from the data, which says where it terminates
                ended[new] = near[:, 0]
        return ended, doubtful & ~ended

    def phi(self, s: Tensor) -> Tensor:
        """Return the smooth features and a 1 for the nearest landmark, (B, d + N). Your own features stand alone."""
        if self.own_features:
            return self.smooth(s)
        landmark = self.table.locate(self._where(s), self._ended(s)[0])
        own = torch.zeros(len(s), len(self.landmarks)).scatter(1, landmark[:, None], 1)
        return torch.cat([self.smooth(s), own.to(s)], 1)

    def as_weights(self, w: Any) -> Tensor:
        return checks.as_weights(w, self.space.features + len(self.table.states) * (not self.own_features))

    @one_thread()
    def fit_reward(self, states: Any, rewards: Any, ridge: Any = None) -> RewardFit:
        if self.own_features:
            return super().fit_reward(states, rewards, ridge)
        s, r = self.as_labels(states, rewards)
        ended, doubtful = self._ended(s)
        sure = ~doubtful | doubtful.all()  # one terminal prize among the others would pay to hover there for ever
        s, r = s[sure], r[sure]
        phi = self.smooth(s).cpu().double()
        landmark = self.table.locate(self._where(s), ended[sure])
        if ridge is None:  # slow features bring a ridge of their own
            suited = features.suited_ridge(phi) if self.slow is None else features.RIDGE + self.slow.ridge.cpu()
            ridge = self.config.ridge or suited

        def fit(rows: Tensor) -> tuple[Tensor, Tensor]:
            w = self.table.fit(phi[rows], landmark[rows], r[rows], ridge)
            return w, phi @ w[: phi.shape[1]] + w[phi.shape[1] + landmark]

        w, guess, rows = features.held_out(fit, s, self.share_labelled(s))
        cause = "" if self.counts_moves or self.slow is None else self.slow.left_out(s[rows], r[rows], guess)
        return RewardFit(w.numpy(), features.judge(guess, r[rows], s[rows], cause))

    def infer_task(self, states: Any, rewards: Any) -> np.ndarray:
        w = super().infer_task(states, rewards)
        if self.step:
            self.survey().solve(self.as_weights(w), self.gamma)  # now, so that the first action need not wait for it
        return w

    def infer_goal(self, state: Any, columns: Any = None) -> np.ndarray:
        """Return the w for reaching a state and staying there. With `columns`, only those count, and need be given."""
        S = self.states.shape[1]
        named = list(range(S) if columns is None else np.ravel(columns))
        goal = self.states.mean(0).cpu()
        goal[named] = checks.as_goal(state, named, S)
        checks.within(goal[None], self.states.cpu(), "the goal lies")
        slow = self.slow.weight.cpu() if self.slow and columns is None and not self.counts_moves else 1
        gap = (slow * (self.states.cpu() - goal) / self.z.std.cpu())[:, named].double().square().sum(1)
        gap -= gap.min()
        width = gap.kthvalue(_NEARBY).values * ~self.recurs.cpu()[gap.argmin()]  # a state that recurs is met exactly
        ended = self._ended(self.states)[0]
        return self.infer_task(self.states, (-gap / (width + 1e-12)).exp() * (ended | ~ended[gap.argmin()]))

    # Looking ahead. One outcome is a short move, and value iteration finds what it is worth in the long run.

    @property
    def gamma(self) -> float:
        if not self.counts_moves and np.float32(self.config.gamma) < self.beta:  # β is stored in single precision
            raise Refusal(f"this agent's outcomes look ahead at {self.beta:.6g}, so gamma cannot be less")
        return self.config.gamma

    def survey(self) -> Any:
        """Return the table with its moves, which are drawn as the planner draws its own."""
        table = self.table
        sampler = (self.step, self.config.plan_steps)
        if not self.counts_moves and table.sampler != sampler:
            with self.own_randomness():
                psi = self.sample(self.states[self.landmarks], self.config.plan_steps, survey.MOVES)
                table.take(self.space.expand(psi).cpu(), self.beta)
            table.sampler = sampler
        return table

    def objective(self, s: Tensor, w: Any) -> Tensor:
        """Return weights u (B, d) for which u·ψ ranks the outcomes of s by their whole worth, now and later."""
        w = self.as_weights(w)
        if np.float32(self.gamma) == self.beta and not len(self.ends):  # an outcome is then the whole future
            return w[: self.space.features].expand(len(s), -1)
        return self.survey().solve(w, self.gamma).u[self.table.region(self.smooth(s).cpu())[:, 0]]

    def choose(self, s: Tensor, w: Any) -> Tensor:
        return super().choose(s, self.objective(s, w))

    def landmark(self, s: Tensor) -> Tensor:
        return self.table.locate(self._where(s), torch.isin(fingerprints(s), self.ends.cpu()))

    def plan(self, states: Any, w: Any) -> np.ndarray:
        """Return the chosen outcome and the best ones after it, summed at the discount γ."""
        self.check_trained()
        w = self.as_weights(w)
        table = self.survey()
        if self.counts_moves:
            start = F.one_hot(self.landmark(self.as_states(states)), len(table.states)).double()
            return table.long_outcomes(start, w, self.gamma).numpy() / (1 - self.gamma)
        psi = self.space.expand(self.for_each(self.choose, states, w)).cpu()
        to = table.shares(psi).to_dense()
        k = table.k(self.gamma)
        first = torch.cat([psi, to], 1)[:, : len(w)]
        return ((1 - k) * first + k * table.long_outcomes(to, w, self.gamma)).numpy() / (1 - self.gamma)

    def value(self, states: Any, w: Any) -> np.ndarray:
        """Return the table's value (B,) at the nearest landmark: a discounted return, as `plan(states, w) @ w` is."""
        self.check_trained()
        V = self.survey().solve(self.as_weights(w), self.gamma).V
        return V[self.landmark(self.as_states(states))].numpy() / (1 - self.gamma)

    def imagine(self, state: Any, w: Any) -> Route:
        """Return the route that it expects from one state."""
        self.check_trained()
        s = self.as_states(state)[:1]
        landmarks, steps = self.survey().route(int(self.landmark(s)), self.as_weights(w), self.gamma)
        return Route(torch.cat([s.cpu(), self.table.states[landmarks[1:]]]).numpy(), steps.round().long().numpy())

    def outcomes(self, states: Any, n: int) -> np.ndarray:
        """Draw n outcomes of the behaviour for each state, (B, n, d + N), summed at the discount β."""
        s = self.as_states(states)
        if self.counts_moves:
            visits = self.table.wander(self.landmark(s).repeat_interleave(n), self.beta)
            psi = visits @ self.table.phi
        else:
            move = self.space.expand(self.sample(s, self.config.backup_steps, n)).flatten(0, 1).cpu()
            psi = move / (1 - self.beta)
            visits = self.survey().shares(move).to_dense().float() / (1 - self.beta)
        return (psi if self.own_features else torch.cat([psi, visits], 1)).view(len(s), n, -1).numpy()
