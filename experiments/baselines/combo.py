"""COMBO (Yu et al., 2021): lower the Q-values of imagined actions, and raise those of recorded ones."""

import math

import torch
from torch import Tensor

from experiments.baselines.model_based import ModelBased


class COMBO(ModelBased):
    real = 0.5

    def critic_loss(self, x: Tensor, a: Tensor, r: Tensor, x_next: Tensor, doubt: Tensor) -> Tensor:
        with torch.no_grad():
            (a_now, log_now), (a_next, log_next) = self.sample(x), self.sample(x_next)
            onward = self.q(x_next, a_next, target=True).amin(0)
        # A soft maximum of Q by importance sampling, from one action each of π(· | s), π(· | s') and the uniform box.
        log_density = torch.stack([log_now, log_next, torch.full_like(r, -a.shape[1] * math.log(2))])
        q = self.q(x.expand(4, -1, -1), torch.stack([a, a_now, a_next, 2 * torch.rand_like(a) - 1]))  # (2, 4, B)
        gap = (q[:, 1:] - log_density).logsumexp(1).mean() - q[:, 0, : round(self.real * len(a))].mean()
        return (q[:, 0] - (r + self.c.gamma * onward)).square().mean() + self.caution * gap
