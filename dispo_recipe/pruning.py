"""Shooting that searches widely, and gives up early on poor samples.

Each step guesses the finished sample, keeps the best guesses, and adds fresh noise to them, less than the time before.
The first noise is wider than in training, so it reaches outcomes that the data seldom has, such as a rare turn.
The later steps pull those back to outcomes that can happen. Dropping the poor guesses saves two thirds of the cost.

Axes: B conditions, n samples for each, D numbers in a sample.
"""

import torch
from torch import Tensor

from diffusion import Diffusion

_TEMPERATURE = 4  # the first noise's spread; at 2 a maze's rare turns are missed, and at 5 a grasp goes astray
_FINISHED = 1 / 20  # the share of the samples that takes the last step; the best is nearly always among them


@torch.no_grad()
def best_sample(model: Diffusion, c: Tensor, g: Tensor, steps: int, n: int, bounds: Tensor) -> Tensor:
    """Begin n samples for each condition, and return the one (B, D) with the highest g·x. The net predicts x_0."""
    times, levels = model.ladder(steps)
    counts = [max(1, round(n * _FINISHED ** (i / (steps - 2)))) for i in range(1, steps - 1)]  # such as 15, 5, 2
    survivors = [n, *counts, 1][-steps:]  # of each step
    B, D = len(c), model.net.dim
    embedding = model.net.embed(c)
    x = torch.randn(B, 1, D, device=c.device)  # pure noise says nothing of x_0, so one guess serves all
    for i, (_, alpha_bar) in enumerate(levels):
        x0 = model.net(x.flatten(0, 1), times[i, None], embedding.repeat_interleave(x.shape[1], 0))
        x0 = x0.float().view_as(x).clamp(*bounds)
        if survivors[i] < x0.shape[1]:
            best = (x0 * g).sum(-1).topk(survivors[i]).indices  # bfloat16 would round an @
            x0 = x0.take_along_dim(best[..., None], 1)
        noise = (_TEMPERATURE if i == 0 else 1) * torch.randn(B, survivors[i], D, device=c.device)
        x = alpha_bar**0.5 * x0 + (1 - alpha_bar) ** 0.5 * noise  # x_t = √ᾱ x_0 + √(1 - ᾱ) ε
    return x0[:, 0]
