"""Behaviour cloning: DiSPO's readout without an outcome, and with the same chunks. It ignores the reward."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import trange

from diffusion import precision
from dispo import Config, make_model
from dispo_recipe import backups, chunks
from domains.batch import Policy
from domains.task import Reward
from experiments.baselines.parts import Learner
from features import Standardise
from transitions import Transitions


class Clone:
    def __init__(self, data: Transitions, c: Config) -> None:
        torch.manual_seed(c.seed)
        s, a, *_ = backups.draw_rows(data, 4 * len(data), 0, chunks.LONGEST if data.has_trajectories else 1)
        self.low, self.high = torch.tensor(data.actions).aminmax(dim=0)
        a = 2 * (a.view(len(s), -1, len(self.low)) - self.low) / (self.high - self.low + 1e-12) - 1
        self.z = Standardise(s)
        self.weights = chunks.usual_chunk(self.z(s), a)
        self.weights *= self.weights.shape[1] > len(self.low)  # a single action is learnt as it is
        unusual = a.flatten(1)[:, : self.weights.shape[1]] - self.usual(s)
        self.model = make_model(unusual.shape[1], s.shape[1], c)
        self.steps = c.action_steps
        learner = Learner(c, self.model)
        for _ in trange(c.steps, desc="cloning", disable=None):
            rows = torch.randint(len(s), (c.batch,))
            with precision(s.device, c.bfloat16):
                loss = self.model.loss(unusual[rows], self.z(s[rows]))
            learner.step(loss)

    def usual(self, s: Tensor) -> Tensor:
        return F.pad(self.z(s), (1, 0), value=1) @ self.weights

    def adapt(self, reward: Reward) -> Policy:
        """Sample the behaviour's chunk in `self.steps` steps of DDIM. One step gives its mean instead."""

        def chunk(states: np.ndarray) -> tuple[np.ndarray, ...]:
            s = torch.tensor(states).float()
            x = (self.usual(s) + self.model.sample(self.z(s), self.steps)).clamp(-1, 1)
            return tuple(self.low.lerp(self.high, (a + 1) / 2).numpy() for a in x.split(len(self.low), 1))

        return chunks.Committed(chunk)
