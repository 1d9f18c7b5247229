"""An agent's housekeeping: checking its input, scaling its actions, seeding, saving and loading. None of it is method.

Axes: B states, S numbers in a state, A in an action.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from dispo_system import checkpoints, limits
from dispo_system.devices import precision, seeded
from dispo_system.threads import one_thread_each

_KEPT_STATES = 10_000  # enough for a regression on a few hundred features
_MAX_CHOICES = 64  # whole-number actions with more distinct values are taken for amounts


def choices(data: Any) -> np.ndarray:
    """List the actions (n, A) of discrete data. For continuous data, n is 0."""
    if data.discrete:
        distinct = np.unique(data.actions, axis=0)
        if len(distinct) <= _MAX_CHOICES:
            return distinct
    return data.actions[:0]


class Agent(nn.Module):
    """A subclass makes its parts in `_build`, and measures the data in `_measure`, which loading skips."""

    _default: ClassVar[Any]  # its Config, where none is given
    states: Tensor  # a sample of the data, so that a new reward needs no dataset
    action_range: Tensor
    choices: Tensor

    def __init__(self, data: Any, config: Any = None, phi: nn.Module | None = None) -> None:
        """Size the agent for `data`. A module `phi` replaces its features by your own."""
        super().__init__()
        config = self._settle(config or self._default, data)
        limits.check_width(data.observations.shape[1], config)
        with seeded(config.seed), one_thread_each():
            states = torch.tensor(data.observations[torch.randint(len(data), (_KEPT_STATES,)).numpy()])
            action_range = torch.tensor(np.stack([data.actions.min(0), data.actions.max(0)]))
            self._assemble(config, states, action_range, torch.tensor(choices(data)), phi)
            self._measure(data)

    def _settle(self, config: Any, data: Any) -> Any:
        """Return the settings that will really be used."""
        raise NotImplementedError

    def _build(self, phi: nn.Module | None) -> None:
        raise NotImplementedError

    def _measure(self, data: Any) -> None:
        raise NotImplementedError

    def _assemble(self, c: Any, states: Tensor, action_range: Tensor, choices: Tensor, phi: nn.Module | None) -> None:
        S = states.shape[1]
        for name in ("focus", "context"):
            if not all(0 <= column < S for column in getattr(c, name)):
                raise ValueError(f"{name} is {getattr(c, name)}, but a state has columns 0 to {S - 1}")
        self.config = c
        self.step = 0
        self.register_buffer("states", states)
        self.register_buffer("action_range", action_range)
        self.register_buffer("choices", choices)
        self._action_size = len(choices) or action_range.shape[1]
        self._build(None if phi is None else phi.cpu())
        self.optimizer = self._new_optimizer()

    def _new_optimizer(self) -> torch.optim.Optimizer:
        fixed = {id(x) for part in ("phi", "outcome", "readout") for x in self.get_submodule(part).parameters()}
        trained = [x for x in self.parameters() if id(x) not in fixed]
        return torch.optim.AdamW(trained, weight_decay=self.config.weight_decay, fused=True)

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        """Take Adam's moments along to another device."""
        super()._apply(*args, **kwargs)
        self.optimizer.load_state_dict(self.optimizer.state_dict())
        return self

    def as_states(self, states: Any) -> Tensor:
        s = states.detach() if isinstance(states, Tensor) else torch.tensor(np.array(states))
        s = torch.atleast_1d(s.float())  # a discrete state may be a bare number
        if s.ndim not in (1, 2) or s.shape[-1] != self.states.shape[1]:
            raise ValueError(f"a state has {self.states.shape[1]} numbers, but these have shape {tuple(s.shape)}")
        if not s.isfinite().all():
            raise ValueError("a state holds NaN or infinity")
        return torch.atleast_2d(s).to(self.states.device)

    def _draw(self, data: Any, count: int) -> tuple[Tensor, ...]:
        """Return random transitions (s, a, s', whether s' is a true end)."""
        rows = torch.randint(len(data), (count,)).numpy()
        columns = (data.observations, data.actions, data.next_observations, data.terminals)
        return tuple(torch.as_tensor(column[rows], device=self.states.device) for column in columns)

    def _encode(self, a: Tensor) -> Tensor:
        """Bring actions to [-1, 1]. A discrete one becomes 1 for the choice made and -1 for the others."""
        if len(self.choices):
            return 2.0 * (a[:, None] == self.choices).all(-1) - 1
        low, high = self.action_range
        return (2 * a - low - high) / (high - low).clamp(min=1e-12)

    def _decode(self, a: Tensor) -> np.ndarray:
        if len(self.choices):
            return self.choices[a.argmax(1)].squeeze(1).long().cpu().numpy()
        low, high = self.action_range
        return low.lerp(high, (a.clamp(-1, 1) + 1) / 2).cpu().numpy()

    def _precision(self) -> Any:
        return precision(self.states.device, self.config.bfloat16)

    @contextmanager
    def _own_randomness(self, stream: int = 0) -> Iterator[None]:
        """Seeding by the step lets a stopped run resume exactly."""
        seed = 2 * (self.config.seed * 1_000_003 + self.step) + stream + 1
        with seeded(seed, self.states.device), one_thread_each():
            yield

    def save(self, folder: str | Path) -> None:
        """Write `folder`/checkpoint.npz. Until training is over, it also holds what resuming needs."""
        training = self.step < self.config.steps
        weights = {name: x for name, x in self.state_dict().items() if training or not name.startswith("live_")}
        moments = self.optimizer.state_dict()["state"] if training else {}
        checkpoints.write_checkpoint(folder, checkpoints.Checkpoint(asdict(self.config), self.step, weights, moments))

    @classmethod
    def load(cls, folder: str | Path, device: str = "cpu", phi: nn.Module | None = None) -> Self:
        """Open a run folder. An agent that was given its own `phi` needs it again."""
        config, step, weights, moments = checkpoints.read_checkpoint(folder)
        kind = cls._saved_by(weights)
        agent = kind.__new__(kind)  # there is no data to look at
        nn.Module.__init__(agent)
        with seeded(0):
            stored = (weights[name] for name in ("states", "action_range", "choices"))
            agent._assemble(replace(cls._default, **config), *stored, phi)
        live = [name for name in agent.state_dict() if name.startswith("live_")]  # a finished run keeps only averages
        averaged = {name: weights[name[5:]] for name in live if name[5:] in weights}
        try:
            agent.load_state_dict(averaged | weights)
        except RuntimeError as error:
            cause = "this agent is of another class, or has features of its own"
            raise ValueError(f"{folder}: {cause}; open it with DiSPO.load(folder, phi=...)") from error
        agent.to(device)
        agent.optimizer = agent._new_optimizer()
        agent.optimizer.load_state_dict(agent.optimizer.state_dict() | {"state": moments})
        agent.step = step
        return agent

    @classmethod
    def _saved_by(cls, weights: dict[str, Tensor]) -> Any:
        """Return the class that these weights belong to."""
        return cls
