"""Goal-conditioned IQL, in the value-only form that the paper takes from HIQL (Park et al., 2023).

V(s, g) is an upper expectile of minus the discounted steps to g, and the actor clones the steps that raise it.
A goal is a point in the `focus` columns, so a reward is heard only as "go to the best state".
"""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from dispo import Config
from domains.batch import Policy
from domains.task import Reward
from experiments.baselines.parts import Learner, Net, Sight, Twins, as_policy, follow, last_rows, seeded_sample
from transitions import Transitions

EXPECTILE = 0.9


class GCIQL:
    def __init__(
        self,
        data: Transitions,
        c: Config,
        allowed: Callable[[np.ndarray], np.ndarray] = lambda states: np.ones(len(states), bool),
        temperature: float = 3,
        ahead: int = 1,
        backup: int = 1,
        noise: float = 0,
    ) -> None:
        """Train on the goals that are `allowed`. V sees only `focus`, like DiSPO's outcome model.

        An action is judged by the state `ahead` steps later. HIQL's is 1, where an ant's momentum drowns the action.
        V is backed up over `backup` steps at once, so that a short run carries it to far goals.
        """
        self.states, self.noise = seeded_sample(data, c), noise
        self.see, self.place = Sight(self.states, c), Sight(self.states, c, whole=False)
        s, a, s_next = map(torch.tensor, (data.observations, data.actions, data.next_observations))
        last, is_goal = last_rows(data), torch.tensor(allowed(data.observations))
        pool = is_goal.nonzero()[:, 0]
        value = Twins(2 * self.place.size, 1, c)
        self.actor = Net(self.see.size + self.place.size, a.shape[1], c, 3)
        target, learner = copy.deepcopy(value), Learner(c, value, self.actor)

        def or_random(goals: Tensor) -> Tensor:  # 30% of goals, and all that are not allowed, become random ones
            keep = is_goal[goals] & (torch.rand(c.batch) > 0.3)
            return torch.where(keep, goals, pool[torch.randint(len(pool), (c.batch,))])

        for _ in trange(c.steps, desc="GC-IQL", disable=None):
            rows = torch.randint(len(s), (c.batch,))
            later = torch.empty(c.batch).geometric_(1 - c.gamma).long() * (torch.rand(c.batch) > 2 / 7)
            goals = or_random((rows + later).minimum(last[rows]))  # 20% this very state, 50% a later one
            end = (rows + backup - 1).minimum(last[rows])
            end = torch.where(goals > rows, end.minimum(goals - 1), end)  # a backup stops at its goal
            discount = c.gamma ** (end - rows + 1)[:, None]
            x, x_next, g = self.place(s[rows]), self.place(s_next[end]), self.place(s[goals])
            going = (goals != rows)[:, None]
            with torch.no_grad():  # values are scaled by 1 - γ, to [-1, 0]
                q = going * (discount - 1 + discount * target(x_next, g))  # (2, B, 1): Σ γⁱ r + γⁿ V(sₙ, g)
                weight = torch.where(q.amin(0) > target(x, g).mean(0), EXPECTILE, 1 - EXPECTILE)
            value_loss = (weight * (q - value(x, g)).square()).mean()

            g = self.place(s[or_random(rows + (torch.rand(c.batch) * (last[rows] - rows + 1)).long())])
            with torch.no_grad():
                advantage = value(self.place(s_next[(rows + ahead - 1).minimum(last[rows])]), g) - value(x, g)
                advantage = advantage.mean(0) / (1 - c.gamma) / ahead  # in steps saved, for each step taken
            error = self.actor(self.see(s[rows]), g) - a[rows]
            learner.step(value_loss + ((temperature * advantage).exp().clamp(max=100) * error.square()).mean())
            follow(target, value, c)

    def adapt(self, reward: Reward) -> Policy:
        g = self.place(self.states[reward(self.states.numpy()).argmax()])
        return as_policy(lambda s: self.actor(self.see(s), g.expand(len(s), -1)), self.noise)
