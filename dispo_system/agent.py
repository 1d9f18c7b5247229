"""An agent's housekeeping: what it keeps of the data, the checks of its input, saving and loading.

Axes: N rows, S numbers in a state, A in an action.
"""

import copy
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from dispo_system import checkpoints, checks, summary
from dispo_system.checkpoints import CHECKPOINT, Checkpoint
from dispo_system.checks import Refusal
from dispo_system.settings import Settings
from features import Standardise, fingerprints

_PROBES = 16  # states on which a checkpoint notes φ, to tell if it is opened with another


@contextmanager
def one_thread() -> Iterator[None]:
    """More gain little on nets this small, and stall beside a busy program. OMP_NUM_THREADS overrules this."""
    threads = torch.get_num_threads()
    limits = threads > 1 and not os.environ.get("OMP_NUM_THREADS")
    try:
        if limits:
            torch.set_num_threads(1)
        yield
    finally:
        if limits:
            torch.set_num_threads(threads)


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Draw from `seed` within the block, and leave the caller's random state as it was."""
    gpus = [device] if device is not None and device.type != "cpu" else []
    with one_thread(), torch.random.fork_rng(gpus, device_type=gpus[0].type if gpus else "cpu"):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.get_device_module(gpu).set_rng_state(torch.Generator(gpu).manual_seed(seed).get_state(), gpu)
        yield


class Agent(nn.Module):
    defaults: ClassVar[Any]  # its settings, where none are given
    phi: Any
    space: Any
    states: Tensor  # this and the rest are described in summary.py
    recurs: Tensor
    ends: Tensor
    can_end: Tensor
    action_range: Tensor
    choices: Tensor
    grain: Tensor
    discrete: Tensor

    def __init__(self, data: Any, config: Any = None, phi: nn.Module | None = None) -> None:
        """Size the agent for `data`. A module `phi`, (B, S) -> (B, d), replaces its features by your own."""
        super().__init__()
        if torch.get_default_dtype() != torch.float32:
            raise Refusal("DiSPO computes in float32, so call torch.set_default_dtype(torch.float32) first")
        self.step = 0
        self.parts = data.parts  # the order of a state's parts, for a simulator to follow
        stored = isinstance(data, Checkpoint)  # which `load` gives in the data's place
        self._config = config if stored else self.defaults.adopt(config or self.defaults)
        with seeded(self.config.seed):
            if not stored:
                checks.columns(self.config, data.observations.shape[1])
            self.keep({name: data.weights[name] for name in summary.NAMES} if stored else summary.of(data))
            self.z = Standardise(self.states)
            self.build(data, None if phi is None else copy.deepcopy(phi).cpu().eval().requires_grad_(False))

    @cached_property
    def optimizer(self) -> torch.optim.AdamW:
        """Making the first takes PyTorch a second, which an agent that only acts is spared."""
        return torch.optim.AdamW([{"params": [x for x in self.parameters() if x.requires_grad]}], fused=True)

    def build(self, data: Any, phi: nn.Module | None) -> None:
        raise NotImplementedError

    def keep(self, tensors: dict[str, Tensor]) -> None:
        for name, x in tensors.items():
            self.register_buffer(name, x)

    @property
    def config(self) -> Any:
        return self._config

    @config.setter
    def config(self, new: Any) -> None:
        if changed := [x for x in self.config.names("fixed") if getattr(new, x, None) != getattr(self.config, x)]:
            raise Refusal(f"{', '.join(changed)} cannot change once an agent is made; make a new agent")
        self._config = new

    def own_randomness(self, stream: int = 0) -> Any:
        """Seeding by the step lets a stopped run resume exactly."""
        return seeded(2 * (self.config.seed * 1_000_003 + self.step) + stream + 1, self.states.device)

    # Between a user's arrays and the nets' tensors

    def as_states(self, states: Any) -> Tensor:
        return checks.as_states(states, self.states.shape[1]).to(self.states.device)

    def as_labels(self, states: Any, rewards: Any) -> tuple[Tensor, Tensor]:
        s = self.as_states(states)
        r = checks.as_task(rewards, len(s), bool(self.can_end))
        checks.within(s.cpu(), self.states.cpu(), "the labelled states lie")
        return s, r

    def share_labelled(self, s: Tensor) -> float:
        """Return the chance that a state to come is exactly one of s. It is 0 where states never recur."""
        return float((self.recurs.cpu() & torch.isin(fingerprints(self.states), fingerprints(s))).double().mean())

    def as_weights(self, w: Any) -> Tensor:
        return checks.as_weights(w, self.phi(self.states[:1]).shape[1])

    def fitted_reward(self, states: Any, w: Any) -> np.ndarray:
        """Return w·φ(s), (B,)."""
        w = self.as_weights(w)
        parts = self.as_states(states).split(checks.rows_that_fit(len(self.states), len(w)))
        return torch.cat([self.phi(s).cpu().double() @ w for s in parts]).numpy()

    @one_thread()
    def for_each(self, method: Callable[[Tensor, Any], Tensor], states: Any, w: Any) -> Tensor:
        """Call a method on as many states at a time as leave room for their outcomes."""
        self.check_trained()
        w = self.as_weights(w)
        rows = checks.rows_that_fit(len(self.states), self.config.particles * self.space.dim)
        return torch.cat([method(s, w) for s in self.as_states(states).split(rows)])

    @property
    def action_size(self) -> int:
        return len(self.choices) or self.action_range.shape[1]

    def encode(self, a: Tensor) -> Tensor:
        """Bring actions (..., A) to [-1, 1]. A discrete one becomes 1 for the choice made and -1 for the others."""
        if len(self.choices):
            return 2.0 * (a[..., None, :] == self.choices).all(-1) - 1
        low, high = self.action_range
        return ((2 * a - low - high) / (high - low).clamp(min=1e-12)).clamp(-1, 1)

    def decode(self, x: Tensor) -> Tensor:
        if len(self.choices):
            return self.choices[x.argmax(-1)]
        low, high = self.action_range
        a = low.lerp(high, (x.clamp(-1, 1) + 1) / 2)
        rounded = low + self.grain * ((a - low) / self.grain).round()
        return torch.where(self.grain > 0, rounded, a)  # a column of whole numbers stays whole

    def as_actions(self, x: Tensor, states: Any) -> np.ndarray:
        """Decode the first action of each row, for one state or for a batch."""
        a = self.decode(x[:, : self.action_size]).cpu()
        a = a.squeeze(1).long() if self.discrete else a
        return a.numpy()[0] if np.ndim(states) <= 1 else a.numpy()

    # Training

    def check_trained(self) -> None:
        if self.step == 0:
            raise Refusal("this agent is untrained; train it with `for record in agent.train_steps(data): ...`")

    def check_can_train(self, data: Any) -> None:
        if self.step >= self.config.steps:
            more = "agent.config = dataclasses.replace(agent.config, steps=...)"
            raise Refusal(f"this agent has finished its {self.step:,} steps; make a new one, or allow more with {more}")
        given = (data.observations.shape[1], data.actions.shape[1])
        own = (self.states.shape[1], self.action_range.shape[1])
        if given != own:
            raise Refusal(f"this data's states and actions have {given} numbers, and the agent's have {own}")
        a = self.states.new_tensor(data.actions[:: 1 + len(data) // len(self.states)])
        if checks.share_changed(a, self.decode(self.encode(a)), bool(self.discrete)) > 2 * checks.RARE:
            raise Refusal("this data has actions that the agent's first data lacked; make a new agent from both")

    def train(self, mode: bool = True) -> Self:
        """φ is fixed, so dropout and batch statistics in it stay off."""
        super().train(mode)
        for part in self.children():
            part.train(mode and any(x.requires_grad for x in part.parameters()))
        return self

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        """Take Adam's moments along to another device."""
        super()._apply(*args, **kwargs)
        if "optimizer" in vars(self):
            self.optimizer.load_state_dict(self.optimizer.state_dict())
        return self

    # Saving and loading

    def _probes(self) -> Tensor:
        return getattr(self, "smooth", self.phi)(self.states[:_PROBES])

    def save(self, folder: str | Path) -> None:
        """Write `folder`/checkpoint.npz. Until training is over, it also holds what resuming needs."""
        folder = Path(folder).expanduser()
        training = self.step < self.config.steps
        weights = {name: x for name, x in self.state_dict().items() if training or not name.startswith("live_")}
        weights["probes"] = self._probes()
        moments = self.optimizer.state_dict()["state"] if training else {}
        classes = [type(self).__name__, type(self.config).__name__]
        checkpoint = Checkpoint(classes, asdict(self.config), self.step, self.parts, weights, moments)
        if (folder / CHECKPOINT).exists() and not self._continues(folder, weights):
            _set_aside(folder)
        checkpoints.write(folder, checkpoint)

    def _continues(self, folder: Path, weights: dict[str, Tensor]) -> bool:
        """Say whether the folder's checkpoint is this agent at an earlier step, and no results speak of it."""
        with suppress(Refusal):
            old = checkpoints.read(folder)
            same = old.classes[0] == type(self).__name__ and torch.equal(old.weights["states"], self.states.cpu())
            same &= all(
                np.array_equal(old.config.get(x, ""), getattr(self.config, x)) for x in self.config.names("fixed")
            )
            unchanged = weights if old.step == self.step else ("probes", "action_range")
            same &= all(_alike(weights[name], old.weights[name]) for name in unchanged if name in old.weights)
            scored = (folder / "results.json").exists()
            return same and (old.step == self.step if scored else old.step <= self.step)
        return False

    @classmethod
    def load(cls, folder: str | Path, device: str = "cpu", phi: nn.Module | None = None) -> Self:
        """Open a run folder, as the class that saved it. An agent that was given its own `phi` needs it again."""
        checkpoint = checkpoints.read(Path(folder).expanduser())
        classes, config, step, _, weights, moments = checkpoint
        getattr(sys.modules.get(cls.__module__), classes[0], None)  # dispo.py defines DiSPO only when it is asked to
        ours = classes[0] in ("PaperDiSPO", "DiSPO") and cls.__name__ in ("PaperDiSPO", "DiSPO")
        inherits = classes[0] in [base.__name__ for base in cls.__mro__]
        kind = cls if inherits and not ours else _subclass(Agent, classes[0], folder)
        config = _subclass(Settings, classes[1], folder)(**config)
        agent = kind(checkpoint, config) if phi is None else kind(checkpoint, config, phi)

        probes = weights.pop("probes", None)
        live = [name for name in agent.state_dict() if name.startswith("live_")]  # a finished run keeps only averages
        averaged = {name: weights[name[5:]] for name in live if name[5:] in weights}
        other = f"{folder}: it was trained with other features or nets; open it with DiSPO.load(folder, phi=...)"
        try:
            agent.load_state_dict(averaged | weights)
        except RuntimeError as error:
            raise Refusal(other) from error
        if probes is not None and not _alike(agent._probes(), probes):
            raise Refusal(other)
        if moments:
            agent.optimizer.load_state_dict(agent.optimizer.state_dict() | {"state": moments})
        agent.step = step
        return agent.to(device)


def _alike(x: Tensor, stored: Tensor) -> bool:
    """Allow for another machine's rounding."""
    x, stored = x.cpu().double(), stored.double()
    return x.shape == stored.shape and bool((x - stored).norm() <= 0.01 * stored.norm())


def _subclass(base: type, name: str, folder: str | Path) -> Any:
    """Find the latest class of that name among those defined so far. A file never makes us import anything."""
    family = [base]
    for member in family:
        family += member.__subclasses__()
    named = [member for member in family if member.__name__ == name]
    if not named:
        raise Refusal(f"{folder}: it was saved with the class {name}; load it from Python, where that is defined")
    return named[-1]


def _set_aside(folder: Path) -> None:
    """Never lose another agent's model, nor leave its results beside ours."""
    if (folder / "config.json").exists() or (folder / "results.json").exists():
        raise Refusal(f"{folder} holds another run; save to another folder")
    kept = next(path for i in count(1) if not (path := folder / f"replaced-{i}").exists())
    kept.mkdir()
    (folder / CHECKPOINT).rename(kept / CHECKPOINT)
    warnings.warn(f"{folder} held another agent, which is now in {kept}", stacklevel=3)
