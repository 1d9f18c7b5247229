"""An agent's housekeeping: what it keeps of the data, the checks of its input, saving and loading.

Axes: N rows, S numbers in a state, A in an action.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from dispo_system import checkpoints, checks
from dispo_system.checkpoints import CHECKPOINT, Checkpoint
from dispo_system.checks import Refusal
from features import fingerprints, is_among

_KEPT_STATES = 10_000  # enough for a regression on a few hundred features
_KEPT_ENDS = 200  # of those, at most this many are where episodes terminate: few, but enough to fit a prize there
_MOST_CHOICES = 64  # discrete actions with more combinations are learnt as amounts, and rounded
_PROBES = 16  # states on which a checkpoint notes φ, to tell if it is opened with another


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Draw from `seed` within the block, and leave the caller's random state as it was."""
    gpus = [device] if device is not None and device.type != "cpu" else []
    with torch.random.fork_rng(gpus, device_type=gpus[0].type if gpus else "cpu"):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.get_device_module(gpu).set_rng_state(torch.Generator(gpu).manual_seed(seed).get_state(), gpu)
        yield


class Summary(NamedTuple):
    """What an agent keeps of its data. Each field becomes a buffer of the same name."""

    states: Tensor  # (N, S): a sample, so that a new reward needs no dataset
    ends: Tensor  # the fingerprints of all the states in which episodes terminate, and never go on
    action_range: Tensor  # (2, A)
    choices: Tensor  # (n, A): the discrete actions; none if they are continuous
    grain: Tensor  # (A,): the step between the values of a column of whole numbers; 0 for any other
    discrete: Tensor  # whether actions are integers


def summarise(data: Any) -> Summary:
    last = torch.tensor(data.next_observations[data.terminals])
    if len(last):
        last = last[~is_among(last, fingerprints(torch.tensor(data.observations)).unique())]
    some = last[torch.randperm(len(last))[:_KEPT_ENDS]]
    others = data.observations[torch.randint(len(data), (_KEPT_STATES - len(some),)).numpy()]
    states = torch.cat([torch.tensor(others), some])[torch.randperm(_KEPT_STATES)]

    a = data.actions
    choices = np.unique(a, axis=0) if data.discrete else a[:0]
    if len(choices) > _MOST_CHOICES:
        choices = a[:0]
    limits = checks.action_range(a)
    whole = (a == a.round()).all(0)
    grain = whole * np.gcd.reduce((a.clip(*limits) - limits[0]).astype(np.int64))
    of_actions = [torch.tensor(x, dtype=torch.float32) for x in (limits, choices, grain)]
    return Summary._make([states, fingerprints(last).unique(), *of_actions, torch.tensor(data.discrete)])


class Agent(nn.Module):
    defaults: ClassVar[Any]  # its Config, where none is given
    config: Any
    step: int
    phi: nn.Module
    space: Any
    optimizer: torch.optim.Optimizer
    states: Tensor
    ends: Tensor
    action_range: Tensor
    choices: Tensor
    grain: Tensor
    discrete: Tensor

    def keep(self, data: Any) -> None:
        """Keep a `Summary` of the data. `load` gives one in the data's place."""
        summary = data if isinstance(data, Summary) else summarise(data)
        checks.columns(self.config, summary.states.shape[1])
        for name, x in summary._asdict().items():
            self.register_buffer(name, x)

    def as_states(self, states: Any) -> Tensor:
        return checks.as_states(states, self.states.shape[1]).to(self.states.device)

    def as_weights(self, w: Any) -> Tensor:
        return checks.as_weights(w, self.phi(self.states[:1]).shape[1])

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

    def train(self, mode: bool = True) -> Self:
        """φ is fixed, so dropout and batch statistics in it stay off."""
        super().train(mode)
        self.phi.eval()
        return self

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        """Take Adam's moments along to another device."""
        super()._apply(*args, **kwargs)
        self.optimizer.load_state_dict(self.optimizer.state_dict())
        return self

    def save(self, folder: str | Path) -> None:
        """Write `folder`/checkpoint.npz. Until training is over, it also holds what resuming needs."""
        folder = Path(folder).expanduser()
        training = self.step < self.config.steps
        weights = {name: x for name, x in self.state_dict().items() if training or not name.startswith("live_")}
        weights["probes"] = self.phi(self.states[:_PROBES])
        moments = self.optimizer.state_dict()["state"] if training else {}
        classes = [type(self).__name__, type(self.config).__name__]
        checkpoint = Checkpoint(classes, asdict(self.config), self.step, weights, moments)
        if (folder / CHECKPOINT).exists() and not self._continues(folder, weights):
            _set_aside(folder)
        checkpoints.write(folder, checkpoint)

    def _continues(self, folder: Path, weights: dict[str, Tensor]) -> bool:
        """Say whether the folder's checkpoint is this agent at an earlier step, and no results speak of it."""
        with suppress(Refusal):
            old = checkpoints.read(folder)
            same = old.classes[0] == type(self).__name__ and torch.equal(old.weights["states"], self.states.cpu())
            same &= _tuples(old.config) == _tuples(asdict(self.config))
            unchanged = weights if old.step == self.step else ("probes", "action_range")
            same &= all(_alike(weights[name], old.weights[name]) for name in unchanged if name in old.weights)
            scored = (folder / "results.json").exists()
            return same and (old.step == self.step if scored else old.step <= self.step)
        return False

    @classmethod
    def load(cls, folder: str | Path, device: str = "cpu", phi: nn.Module | None = None) -> Self:
        """Open a run folder, as the class that saved it. An agent that was given its own `phi` needs it again."""
        classes, config, step, weights, moments = checkpoints.read(Path(folder).expanduser())
        ours = classes[0] in ("PaperDiSPO", "DiSPO") and cls.__name__ in ("PaperDiSPO", "DiSPO")
        inherits = classes[0] in [base.__name__ for base in cls.__mro__]
        kind = cls if inherits and not ours else _subclass(Agent, classes[0], folder)
        config = _subclass(type(cls.defaults).__mro__[-2], classes[1], folder)(**_tuples(config))
        summary = Summary(*(weights[name] for name in Summary._fields))
        agent = kind(summary, config) if phi is None else kind(summary, config, phi)

        probes = weights.pop("probes", None)
        live = [name for name in agent.state_dict() if name.startswith("live_")]  # a finished run keeps only averages
        averaged = {name: weights[name[5:]] for name in live if name[5:] in weights}
        unused = {name: x for name, x in agent.state_dict().items() if name.startswith("advantage.")}  # before format 4
        other = f"{folder}: it was trained with other features or nets; open it with DiSPO.load(folder, phi=...)"
        try:
            agent.load_state_dict(unused | averaged | weights)
        except RuntimeError as error:
            raise Refusal(other) from error
        if probes is not None and not _alike(agent.phi(agent.states[:_PROBES]), probes):
            raise Refusal(other)
        agent.optimizer.load_state_dict(agent.optimizer.state_dict() | {"state": moments})
        agent.step = step
        return agent.to(device)


def _alike(x: Tensor, stored: Tensor) -> bool:
    """Allow for another machine's rounding."""
    x, stored = x.cpu().double(), stored.double()
    return x.shape == stored.shape and bool((x - stored).norm() <= 0.01 * stored.norm())


def _tuples(settings: dict[str, Any]) -> dict[str, Any]:
    """JSON turns tuples into lists."""
    return {name: tuple(x) if isinstance(x, list) else x for name, x in settings.items()}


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
