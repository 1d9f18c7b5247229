"""The dynamics model of MOPO and COMBO: an ensemble of Gaussians over the change of state."""

from dataclasses import replace

import torch
from torch import Tensor, nn
from tqdm import trange

from dispo import Config
from experiments.baselines.parts import Learner, Net, Sight, draw
from features import Standardise
from transitions import Transitions


class Dynamics:
    def __init__(self, data: Transitions, c: Config, see: Sight, steps: int, members: int = 3) -> None:
        """The batch and the learning rate are its own, so that one seed gives both methods the same model."""
        c = replace(c, steps=steps, batch=512, lr=5e-3)
        s, a, s_next = draw(data, 10_000)
        self.see, self.change = see, Standardise(s_next - s)
        self.members = nn.ModuleList(Net(see.size + a.shape[1], 2 * s.shape[1], c, 3) for _ in range(members))
        learner = Learner(c, self.members)
        for _ in trange(c.steps, desc="dynamics", disable=None):
            s, a, s_next = draw(data, c.batch)
            mean, log_var = self.predict(s, a)
            learner.step(((mean - self.change(s_next - s)).square() / log_var.exp() + log_var).mean())

    def predict(self, s: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and log variance of the standardised s' - s, each (members, B, S)."""
        x = self.see(s)
        mean, raw = torch.stack([member(x, a) for member in self.members]).chunk(2, -1)
        return mean, -8 + 10 * (raw + 1).sigmoid()  # a soft bound

    @torch.no_grad()
    def step(self, s: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        """Return s' from a random member, and the doubt max_e |σ_e(s, a)| as a root mean square."""
        mean, log_var = self.predict(s, a)
        draws = mean + (log_var / 2).exp() * torch.randn_like(mean)
        change = draws[torch.randint(len(draws), (len(s),)), torch.arange(len(s))]
        return s + self.change.mean + self.change.std * change, log_var.exp().mean(-1).sqrt().amax(0)
