"""Decision Transformer (Chen et al., 2021): clone the data given each trajectory's return, then ask for a high one.

It needs a reward on every row, so each task trains a new network. It has no bootstrap, so it cannot stitch.
"""

from collections import deque

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import trange

from diffusion import precision
from dispo import Config
from domains.batch import Policy
from domains.task import Reward
from experiments.baselines.parts import Learner, Sight, last_rows, seeded_sample, windows
from transitions import Transitions


class Transformer(nn.Module):
    def __init__(self, S: int, A: int, longest: int, c: Config) -> None:
        super().__init__()
        self.embed = nn.ModuleList(nn.Linear(size, c.width) for size in (1, S, A))
        self.clock, self.fast = nn.Embedding(longest, c.width), c.bfloat16
        nn.init.normal_(self.clock.weight, std=0.02)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(c.width, 1, 2 * c.width, 0, batch_first=True, norm_first=True) for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(c.width), nn.Linear(c.width, A), nn.Tanh())

    def forward(self, to_go: Tensor, x: Tensor, a: Tensor, t: Tensor) -> Tensor:
        """Read (return, state, action) for T steps, each (B, T, ·), and guess every action from what came before it."""
        with precision(x.device, self.fast):
            tokens = torch.stack([embed(part) for embed, part in zip(self.embed, (to_go, x, a), strict=True)], 2)
            h = (tokens + self.clock(t.clamp(max=self.clock.num_embeddings - 1))[..., None, :].to(tokens)).flatten(1, 2)
            for block in self.blocks:
                h = block(h, nn.Transformer.generate_square_subsequent_mask(h.shape[1]), is_causal=True)
        return self.head(h[:, 1::3].float())


class DecisionTransformer:
    def __init__(self, data: Transitions, c: Config, context: int = 5, quantile: float = 0.9) -> None:
        """Read `context` steps, and ask for this `quantile` of the data's returns."""
        self.data, self.c, self.context, self.quantile = data, c, context, quantile

    def adapt(self, reward: Reward) -> Policy:
        data, c = self.data, self.c
        see, s, a = Sight(seeded_sample(data, c), c), torch.tensor(data.observations), torch.tensor(data.actions)
        last, index = last_rows(data), torch.arange(len(data))
        t, r = index - torch.searchsorted(last, last), torch.tensor(reward(data.next_observations)).double()
        to_go = (r.cumsum(0)[last] - r.cumsum(0) + r).float()  # undiscounted, to the trajectory's end
        scale, wanted = to_go.std(), to_go[t == 0].quantile(self.quantile)
        net = Transformer(see.size, a.shape[1], int(t.max()) + 1, c)
        learner = Learner(c, net)
        for _ in trange(c.steps, desc="Decision Transformer", disable=None):
            rows = windows(last, c.batch, self.context)
            error = net(to_go[rows, None] / scale, see(s[rows]), a[rows], t[rows]) - a[rows]
            learner.step(error[rows == rows[:, :1] + torch.arange(self.context)].square().mean())  # without the padding

        history = deque[list[Tensor]](maxlen=self.context)

        @torch.no_grad()
        def policy(states: np.ndarray) -> np.ndarray:
            left, step = wanted.expand(len(states), 1) / scale, torch.zeros(len(states), dtype=torch.long)
            if history:
                left, step = history[-1][0] - torch.tensor(reward(states)).float()[:, None] / scale, history[-1][3] + 1
            history.append([left, see(torch.tensor(states).float()), torch.zeros(len(states), a.shape[1]), step])
            history[-1][2] = net(*(torch.stack(column, 1) for column in zip(*history, strict=True)))[:, -1]
            return history[-1][2].numpy()

        return policy
