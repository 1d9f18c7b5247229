"""Shooting that searches widely, and gives up early on poor samples.

The way to the goal may be one that the data seldom takes, and a few dozen samples would miss it. So the noise that
they start from is wider than in training.

Each DDIM step guesses the finished sample. After two steps, the guesses already tell the good samples from the poor,
and dropping the poor saves two thirds of the cost.

Axes: B conditions, n samples for each, D numbers in a sample.
"""

import torch
from torch import Tensor

from diffusion import Diffusion

TEMPERATURE = 1.5  # the starting noise's spread; less misses rare turns in a maze, and more invents gaits for a hopper
_FINISHED = 1 / 20  # the share of the samples that takes the last step; the best is nearly always among them


@torch.no_grad()
def best_sample(model: Diffusion, c: Tensor, g: Tensor, steps: int, n: int, bounds: Tensor) -> Tensor:
    """Begin n samples for each condition, and return the one (B, D) with the highest g·x. The net predicts x_0."""
    times, levels = model.ladder(steps)
    counts = [max(1, round(n * _FINISHED ** (i / (steps - 2)))) for i in range(1, steps - 1)]  # such as 15, 5, 2
    survivors = [n, *counts, 1][-steps:]  # of each step

    def denoise(x: Tensor, embedding: Tensor) -> Tensor:
        for i, (now, then) in enumerate(levels):
            shown = x[:, :1] if i == 0 else x  # pure noise says nothing of x_0, so one guess serves all
            x0 = model.net(shown.flatten(0, 1), times[i, None], embedding.repeat_interleave(shown.shape[1], 0))
            x0 = x0.float().view_as(shown).clamp(*bounds)
            if survivors[i] < x0.shape[1]:
                best = (x0 * g).sum(-1).topk(survivors[i]).indices  # bfloat16 would round an @
                rows = torch.arange(len(x), device=x.device)[:, None]
                x, x0 = x[rows, best], x0[rows, best]
            kept = ((1 - then) / (1 - now)) ** 0.5  # `ddim_step`, multiplied out to pass over x once
            x = torch.add((then**0.5 - kept * now**0.5) * x0, x, alpha=kept)
        return x[:, 0]

    noise = TEMPERATURE * torch.randn(len(c), n, model.net.dim, device=c.device)
    return denoise(noise, model.net.embed(c))
