"""What the baselines share. Like DiSPO, they get the rewards of 10,000 states, and `focus` only where it is set."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from diffusion import precision
from dispo import Config
from domains.batch import Policy
from domains.task import Reward
from features import FourierFeatures, Standardise, regress
from transitions import Transitions


def draw(data: Transitions, count: int) -> tuple[Tensor, ...]:
    """Return (s, a, s') for random rows."""
    rows = torch.randint(len(data), (count,)).numpy()
    return tuple(torch.tensor(x[rows]) for x in (data.observations, data.actions, data.next_observations))


def seeded_sample(data: Transitions, c: Config) -> Tensor:
    """Seed the run, and return as many states as DiSPO keeps."""
    torch.manual_seed(c.seed)
    return draw(data, 10_000)[0]


def last_rows(data: Transitions) -> Tensor:
    """Return, for each row, the last row of its trajectory."""
    ends = torch.tensor(~data.continues).nonzero()[:, 0]
    return ends[torch.searchsorted(ends, torch.arange(len(data)))]


def windows(last: Tensor, count: int, length: int) -> Tensor:
    """Draw consecutive rows (count, length). A window that outlasts its trajectory repeats the `last` row."""
    first = torch.randint(len(last), (count, 1))
    return (first + torch.arange(length)).minimum(last[first])


def strides(data: Transitions, length: int) -> Transitions:
    """Make one transition of every `length` steps, so that an action's effect stands out of the noise.

    Its action is the first one, to be taken, beside the mean one, which says where the stride ends.
    """
    rows = (last_rows(data) - torch.arange(len(data)) >= length - 1).nonzero()[:, 0].numpy()
    a = np.hstack([data.actions[rows], np.mean([data.actions[rows + i] for i in range(length)], 0)])
    return replace(data[rows], actions=a, next_observations=data.next_observations[rows + length - 1])


def as_policy(act: Callable[[Tensor], Tensor], noise: float = 0) -> Policy:
    """Act on arrays, within [-1, 1]. With no `noise`, a policy stays for ever in any corner where it errs."""

    @torch.no_grad()
    def policy(states: np.ndarray) -> np.ndarray:
        a = act(torch.tensor(states).float())
        return (a + noise * torch.randn_like(a) if noise else a).clamp(-1, 1).numpy()

    return policy


def dispo_features(states: Tensor, c: Config) -> FourierFeatures:
    return FourierFeatures(states, c.features // 4, c.features // 4, c.length_scale, c.focus)


def reward_weights(phi: Callable[[Tensor], Tensor], states: Tensor, reward: Reward, ridge: float = 1e-4) -> Tensor:
    """Return w by DiSPO's regression, with a ridge: a large w would magnify a network's errors."""
    return torch.tensor(regress(phi(states), reward(states.numpy()), ridge).w).float()


class Sight(nn.Module):
    """A network's input: the standardised state and waves across `focus`, or without `whole` the waves alone."""

    def __init__(self, states: Tensor, c: Config, whole: bool = True) -> None:
        super().__init__()
        self.z, self.whole = Standardise(states), whole
        self.place = FourierFeatures(states, 32, 0, c.length_scale, c.focus)
        self.size = self(states[:1]).shape[1]

    def forward(self, s: Tensor) -> Tensor:
        return torch.cat([self.z(s).clamp(-10, 10), self.place(s)], -1) if self.whole else self.place(s)


class Net(nn.Module):
    """An MLP on its inputs side by side. The last layer is float32, since bfloat16 would round away an advantage."""

    def __init__(self, inputs: int, outputs: int, c: Config, depth: int = 2) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(inputs, c.width), nn.LayerNorm(c.width), nn.ReLU(True))
        for _ in range(depth - 1):
            self.body.extend([nn.Linear(c.width, c.width), nn.ReLU(True)])
        self.head, self.fast = nn.Linear(c.width, outputs), c.bfloat16

    def forward(self, *inputs: Tensor) -> Tensor:
        with precision(inputs[0].device, self.fast):
            hidden = self.body(torch.cat(inputs, -1))
        return self.head(hidden.float())


class Twins(nn.ModuleList):
    """Two critics, (B, ·) -> (2, B, outputs). Trusting the lower one curbs overestimation."""

    def __init__(self, inputs: int, outputs: int, c: Config) -> None:
        super().__init__(Net(inputs, outputs, c) for _ in range(2))

    def forward(self, *inputs: Tensor) -> Tensor:
        return torch.stack([net(*inputs) for net in self])


class Learner:
    """AdamW with a warm-up and a cosine decay over `c.steps`. It changes only the modules that it is given."""

    def __init__(self, c: Config, *modules: nn.Module) -> None:
        self.weights = [x for module in modules for x in module.parameters()]
        self.optimizer = torch.optim.AdamW(self.weights, fused=True)
        self.schedule = torch.optim.lr_scheduler.OneCycleLR(
            self.optimizer, c.lr, c.steps, pct_start=0.1, cycle_momentum=False
        )

    def step(self, loss: Tensor) -> None:
        self.optimizer.zero_grad()
        loss.backward(inputs=self.weights)
        self.optimizer.step()
        self.schedule.step()


@torch.no_grad()
def follow(target: nn.Module, live: nn.Module, c: Config) -> None:
    """Move a target network τ = 1 - ema of the way to the one that learns."""
    for average, weight in zip(target.parameters(), live.parameters(), strict=True):
        average.lerp_(weight, 1 - c.ema)
