"""MOPO (Yu et al., 2020): pay less where the model is unsure."""

import torch
from torch import Tensor

from experiments.baselines.model_based import ModelBased


class MOPO(ModelBased):
    real = 0.05

    def critic_loss(self, x: Tensor, a: Tensor, r: Tensor, x_next: Tensor, doubt: Tensor) -> Tensor:
        with torch.no_grad():
            a_next, log_pi = self.sample(x_next)
            onward = self.q(x_next, a_next, target=True).amin(0) - min(self.alpha, 1) * log_pi
        return (self.q(x, a) - (r - self.caution * doubt + self.c.gamma * onward)).square().mean()
