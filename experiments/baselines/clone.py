"""Behaviour cloning: DiSPO's readout without an outcome. It ignores the reward."""

import torch
from tqdm import trange

from diffusion import precision
from dispo import Config, make_model
from domains.batch import Policy
from domains.task import Reward
from experiments.baselines.parts import Learner, as_policy
from features import Standardise
from transitions import Transitions


class Clone:
    def __init__(self, data: Transitions, c: Config) -> None:
        torch.manual_seed(c.seed)
        s, a = torch.tensor(data.observations), torch.tensor(data.actions)
        self.z, self.model, self.steps = Standardise(s), make_model(a.shape[1], s.shape[1], c), c.action_steps
        learner = Learner(c, self.model)
        for _ in trange(c.steps, desc="cloning", disable=None):
            rows = torch.randint(len(s), (c.batch,))
            with precision(s.device, c.bfloat16):
                loss = self.model.loss(a[rows], self.z(s[rows]))
            learner.step(loss)

    def adapt(self, reward: Reward, steps: int | None = None) -> Policy:
        """Sample the behaviour's action in `steps` steps of DDIM. One step gives its mean instead."""
        return as_policy(lambda s: self.model.sample(self.z(s), steps or self.steps))
