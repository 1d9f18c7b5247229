"""Other features to give an agent: chiefly those that the paper compares."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import trange

from dispo import Config
from experiments.baselines.fb import orthonormality
from experiments.baselines.parts import Learner, Net, dispo_features, draw, seeded_sample
from experiments.baselines.successor import project
from features import Standardise
from transitions import Transitions


def fourier(data: Transitions, c: Config, size: int) -> nn.Module:
    return dispo_features(seeded_sample(data, c), replace(c, features=size))


class Encoder(nn.Module):
    """φ(s) = [1, f(s)]. As it is made, these are the plain random features."""

    def __init__(self, data: Transitions, c: Config) -> None:
        super().__init__()
        states = seeded_sample(data, c)
        self.z = Standardise(states)
        self.f = Net(states.shape[1], c.features, replace(c, width=128, bfloat16=False)).requires_grad_(False)

    def forward(self, s: Tensor) -> Tensor:
        return F.pad(project(self.f(self.z(s))), (1, 0), value=1)


def forward_dynamics(data: Transitions, c: Config) -> Encoder:
    """Learn a φ(s) from which, with a, the next state can be predicted."""
    phi = Encoder(data, c).requires_grad_()
    decoder = Net(1 + c.features + data.actions.shape[1], data.observations.shape[1], c)
    learner = Learner(c, phi, decoder)
    for _ in trange(c.steps, desc="features", disable=None):
        s, a, s_next = draw(data, 256)
        learner.step(F.mse_loss(decoder(phi(s), a), phi.z(s_next)))
    return phi.requires_grad_(False)


def laplacian(data: Transitions, c: Config) -> Encoder:
    """Learn orthonormal features that change as slowly as they can: the graph Laplacian's first eigenfunctions."""
    phi = Encoder(data, c).requires_grad_()
    learner = Learner(c, phi)
    for _ in trange(c.steps, desc="features", disable=None):
        s, _, s_next = draw(data, 256)
        now, then = phi(torch.stack([s, s_next]))[..., 1:]
        # Summed over features, where the reference takes their mean, since the other term grows with their number.
        learner.step((now - then).square().sum(1).mean() + orthonormality(now))
    return phi.requires_grad_(False)
