"""The ψ-blind clone: DiSPO's readout without an outcome, trained on the same rows for as many updates."""

import numpy as np
import torch
from tqdm import trange

from diffusion import precision
from dispo import make_model
from domains.batch import Episodes
from features import Standardise
from settings import Config
from transitions import Transitions


class Clone:
    def __init__(self, data: Transitions, c: Config) -> None:
        torch.manual_seed(c.seed)
        s, a = torch.tensor(data.observations), torch.tensor(data.actions)  # actions lie in [-1, 1] in every domain
        self.z, self.model = Standardise(s), make_model(a.shape[1], s.shape[1], c)
        self.played: list[Episodes] = []
        optimizer = torch.optim.AdamW(self.model.parameters(), fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, c.lr, c.steps, pct_start=0.1, cycle_momentum=False)
        for _ in trange(c.steps, desc="cloning", mininterval=1):
            rows = torch.randint(len(s), (c.batch,))
            with precision(s.device, c.bfloat16):
                loss = self.model.loss(a[rows], self.z(s[rows]))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()

    def act(self, states: np.ndarray, steps: int) -> np.ndarray:
        """Sample the behaviour's action; one step gives its mean instead."""
        return self.model.sample(self.z(torch.tensor(states).float()), steps).clamp(-1, 1).numpy()
