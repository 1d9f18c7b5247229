"""DiSPO: learn every outcome that the data can reach, then choose among them for any reward.

An outcome is what a path adds up to:  ψ = φ(s_0) + γ φ(s_1) + γ² φ(s_2) + ...
If r(s) = w·φ(s), that path's return is w·ψ. So, with no reward in sight, learn

    p(ψ | s)      the outcomes that can follow a state
    π(a | s, ψ)   the action that starts a given outcome

and later, for any reward: regress w, draw an outcome with a high w·ψ, and read out its action.
The class below begins with the paper. All that follows its line "Departures" can wait for a second reading.

Axes: B states, S numbers in a state, A in an action, d features, K numbers in an outcome, W windows of T rows.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import features
from diffusion import MLP, Diffusion, FiLMUNet, GatedMLP, cosine_schedule, linear_schedule
from dispo_legacy import names
from dispo_recipe import columns as survey
from dispo_recipe.backups import draw_windows, follow_the_data
from dispo_recipe.blocks import OutcomeSpace
from dispo_recipe.slow_features import SlowFeatures
from dispo_system import checkpoints
from dispo_system.devices import precision, seeded
from features import RIDGE, FourierFeatures, NetworkFeatures, RewardFit, Standardise
from transitions import Transitions

__getattr__ = names.moved_from(__name__)


@dataclass(frozen=True)
class Config:
    """Every setting. Try `gamma` first, and then `steps`. (*) marks a departure from the paper: see docs/method.md."""

    # What an outcome is
    gamma: float = 0.99  # the discount; 1 / (1 - γ) steps should be about as long as a task
    focus: tuple[int, ...] = ()  # the columns that say how a task stands, such as x and y; () finds them in the data
    length_scale: float = 1.0  # smaller gives φ finer detail
    features: int = 24  # waves in φ, or slow combinations of them
    feature_kind: str = "slow"  # (*) or "fourier", random waves; or "network", the paper's random nets
    components: int = 0  # diffuse only this many principal components of ψ; 0 diffuses all of it
    short_gamma: float = 0.9  # (*) the discount of a second block, the coming motion; 0 drops it

    # The backup
    lam: float = 0.99  # (*) λ, the chance of following the data one more step; 0 is the paper's backup
    refresh: int = 100  # updates for each round of targets
    backup_steps: int = 10  # DDIM steps for a bootstrap sample; fewer narrow the distribution
    ema: float = 0.995  # decay of the averaged weights, which bootstrap and act

    # The networks and their training
    denoiser: str = "gated"  # (*) or "mlp"; or "unet", the paper's, with its noise prediction and linear schedule
    width: int = 192
    plan_on_focus: bool = True  # (*) the outcome model sees the slow part of the state, and not all of it
    context: tuple[int, ...] = ()  # further columns that it sees in full, such as a velocity
    still_weight: float = 0.1  # (*) how often a row that goes nowhere is drawn, against one that moves
    steps: int = 8_000  # a point in a maze needs 3,000; an ant or a grasp still gains at 20,000
    batch: int = 512
    lr: float = 3e-3
    bfloat16: bool = True  # only where the processor has it
    seed: int = 0
    action_steps: int = 1  # (*) DDIM steps for an action; 1 gives the readout's mean, more a sample

    # Planning. These can change after training.
    planner: str = "shooting"  # or "guided"
    particles: int = 32  # outcomes that shooting draws
    guided_particles: int = 8  # outcomes that guidance draws; the paper draws 1
    guidance: float = 2.0  # β, for a value scaled to unit spread over the data
    plan_steps: int = 5  # DDIM steps for an outcome

    def __post_init__(self) -> None:
        for name in ("focus", "context"):
            object.__setattr__(self, name, tuple(getattr(self, name)))  # JSON gives lists
        _check(self)

    def one_step(self) -> "Config":
        """Switch to the paper's backup. A round then carries outcomes only one step, so rounds must be short."""
        if self.lam == 0:
            return self
        return replace(self, lam=0, refresh=min(self.refresh, 5), backup_steps=10, ema=0.9)


class Record(NamedTuple):
    step: int
    outcome_loss: float
    readout_loss: float


class DiSPO(nn.Module):
    """The agent. Train it with `for record in agent.train_steps(data)`, then call `infer_task` and `act`."""

    config: Config
    phi: nn.Module  # φ(s)
    outcome: Diffusion  # p(ψ | s)
    readout: Diffusion  # π(a | s, ψ)
    space: OutcomeSpace  # holds ψ as K numbers, and scales them for diffusion
    states: Tensor  # a sample of the data, so that a new reward needs no dataset
    action_range: Tensor
    choices: Tensor

    # Training: Algorithm 1

    def backup(self, s: Tensor, s_next: Tensor, ended: Tensor) -> Tensor:
        """Return a target ψ (B, K) for each transition. Drawing ψ' joins it to any path through s' (Equation 1)."""
        phi = self.space.term(self.phi, s, s_next)
        gamma = self.space.gamma
        psi_next = self.sample(s_next, self.config.backup_steps)[:, 0]  # ψ' ~ p(· | s')
        psi_next[ended] = self.space.term(self.phi, s_next[ended], s_next[ended])  # after a true end, ψ' = φ(s')
        return phi + gamma * psi_next  # ψ = φ(s) + γ ψ'

    def update(self, s: Tensor, a: Tensor, psi: Tensor) -> Record:
        """Take one gradient step on -log p(ψ | s) - log π(a | s, ψ), each by its denoising loss (Equations 1, 2)."""
        condition = self.condition(s, blur=0.15)
        cue = self.cue(s, self._blur(psi))
        with self._precision():
            outcome_loss = self.live_outcome.loss(self.space.encode(psi), condition)
            readout_loss = self.live_readout.loss(self._encode(a), cue, pure_noise=self.config.action_steps == 1)
        self._descend(outcome_loss + readout_loss)
        return Record(self.step, outcome_loss.item(), readout_loss.item())

    def train_steps(self, data: Transitions) -> Iterator[Record]:
        """Train up to `config.steps`, and yield after each update. A round of targets serves `refresh` updates."""
        c = self.config
        while self.step < c.steps:
            updates = min(c.refresh, c.steps - self.step)
            with self._own_randomness(0):
                s, a, psi = self.targets(data, updates * c.batch)
                order = self.space.shuffle(psi, c.still_weight)
            for rows in order.split(c.batch)[:updates]:
                with self._own_randomness(1):
                    record = self.update(s[rows], a[rows], psi[rows])
                yield record

    # A new task: Algorithm 2

    def infer_task(self, states: Any, rewards: Any) -> np.ndarray:
        """Return the w for which w·φ(s) is closest to the reward, given rewards (N,) of states (N, S)."""
        return self.fit_reward(states, rewards).w

    def fit_reward(self, states: Any, rewards: Any, ridge: float = RIDGE) -> RewardFit:
        """Return that w, with the share of the reward that the planner sees on held-out states."""
        s = self.as_states(states)
        phi = self.phi(s).detach().cpu().double()
        r = torch.tensor(features.as_rewards(rewards, len(s)))
        if self.space.can_end and r.min() == r.max() != 0:  # a constant pays for living long, or for ending soon
            return RewardFit(features.least_squares(phi, r, ridge).numpy(), 1.0)
        fit = features.regress(phi, r, ridge, self._visible())
        return self._with_slope(fit, s, phi, r, ridge)

    # Acting: Algorithms 4 and 5

    def choose(self, s: Tensor, w: Any) -> Tensor:
        """Return ψ* (B, K): the outcome with the highest w·ψ, among those that the model finds likely (Equation 3)."""
        c = self.config
        w = self.space.value_weights(w)
        if c.planner == "shooting":
            psi = self.sample(s, c.plan_steps, c.particles)  # ψ ~ p(ψ | s)
        else:
            psi = self.sample(s, c.plan_steps, c.guided_particles, c.guidance * w * self.space.scale)  # times e^(β w·ψ)
        best = (psi @ w).argmax(1)
        return psi[torch.arange(len(s)), best]

    def act(self, state: Any, w: Any) -> np.ndarray:
        """Return an action for one state, (S,) -> (A,), or for each of a batch, (B, S) -> (B, A)."""
        s = self.as_states(state)
        cue = self.cue(s, self.choose(s, w))
        with self._precision():
            a = self.readout.sample(cue, self.config.action_steps, bounds=s.new_tensor([[-1], [1]]))  # a ~ π(· | s, ψ*)
        actions = self._decode(a)
        return actions[0] if np.ndim(state) == 1 else actions

    def sample(self, s: Tensor, steps: int, n: int = 1, guide: Tensor | None = None) -> Tensor:
        """Draw n outcomes from p(· | s) for each state, (B, S) -> (B, n, K)."""
        parts = self.condition(s).split(math.ceil(1024 / n))  # a part fits in the cache
        with self._precision():
            x = [self.outcome.sample(c, steps, n=n, guide=guide, bounds=self.space.bounds, trust=16) for c in parts]
        return self.space.decode(torch.cat(x)).view(len(s), n, self.space.dim)

    def outcomes(self, states: Any, n: int) -> np.ndarray:
        """Draw n outcomes for each state, in the features' own terms (B, n, d), so that `@ w` gives their values."""
        return self.space.expand(self.sample(self.as_states(states), self.config.backup_steps, n))

    def plan(self, states: Any, w: Any) -> np.ndarray:
        """Return the outcome that `act` would aim for, in the features' own terms (B, d)."""
        return self.space.expand(self.choose(self.as_states(states), w))

    # Departures from the paper, one to a method

    @torch.no_grad()
    def targets(self, data: Transitions, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Longer backups. Return at least `count` rows of (s, a, ψ), of which only a share 1 - λ draw their ψ'."""
        s, a, s_next, ended, follow = draw_windows(data, count, self.config.lam, self.states.device)  # (W, T, ·)
        psi = s.new_zeros(*follow.shape, self.space.dim)
        psi[~follow] = self.backup(s[~follow], s_next[~follow], ended[~follow])
        if self.config.lam > 0:
            psi = follow_the_data(psi, self.space.term(self.phi, s, s_next), self.space.gamma, follow)
        return s.flatten(0, 1), a.flatten(0, 1), psi.flatten(0, 1)

    def condition(self, s: Tensor, blur: float = 0) -> Tensor:
        """The outcome model sees the slow state. Shown a whole gait, it expects only to go where it is going."""
        c = self.config
        place = self.slow.place(s, blur) if self.slow is not None and c.plan_on_focus else self.place(s)
        return torch.cat([place, self.z(s)[:, list(c.context)]], -1)

    def cue(self, s: Tensor, psi: Tensor) -> Tensor:
        """The readout sees the whole state, and of the outcome only its short block."""
        z = self.z(s).clamp(-10, 10)  # one nudge of a column that hardly moved in the data would swamp all the others
        return torch.cat([z, self.space.encode(psi)[:, self.space.read_from :]], -1)

    def _blur(self, psi: Tensor) -> Tensor:
        """The readout learns from outcomes with a little noise, or it would lean on detail that no sample has."""
        if self.slow is None:
            return psi
        return psi + 0.05 * self.space.scale * torch.randn_like(psi)

    def _find_slow_features(self, slow: SlowFeatures, data: Transitions) -> None:
        """The data says which columns matter, which waves are slow, and how far ahead the short block looks."""
        c = self.config
        slow.find(data, c.focus, c.length_scale)
        self.space.weight[:] = slow.step_weights()[self.space.focus]
        self.space.gamma[self.space.long :] **= survey.pace(
            data
        )  # `short_gamma` is the discount of a decision, not of a step

    def _with_slope(self, fit: RewardFit, s: Tensor, phi: Tensor, r: Tensor, ridge: float) -> RewardFit:
        """A sparse reward gets a slope. Not if episodes can end, where lowering a reward makes ending pay."""
        if self.slow is not self.phi or self.space.can_end or not features.is_sparse(r):
            return fit
        w = features.least_squares(phi, self.slow.slope(s, r), ridge)
        return RewardFit(w.numpy(), fit.r2)

    # Making an agent

    def __init__(self, data: Transitions, config: Config | None = None, phi: nn.Module | None = None) -> None:
        """Size the agent for `data`, and find its features. A module `phi` replaces them by your own."""
        super().__init__()
        c = config or Config()
        if not data.has_trajectories:
            c = c.one_step()
        with seeded(c.seed):
            states = torch.tensor(data.observations[torch.randint(len(data), (10_000,)).numpy()])
            action_range = torch.tensor(np.stack([data.actions.min(0), data.actions.max(0)]))
            self._build(c, states, action_range, torch.tensor(survey.choices(data)), phi)
            if self.slow is not None:
                self._find_slow_features(self.slow, data)
            self.space.can_end.fill_(bool(data.terminals.any()))
            self.space.calibrate(self.phi, draw_windows(data, 60_000, 1, states.device))

    def _build(self, c: Config, s: Tensor, action_range: Tensor, choices: Tensor, phi: nn.Module | None) -> None:
        """Make every part at its size, from a sample `s` of states."""
        S = s.shape[1]
        for name in ("focus", "context"):
            if not all(0 <= column < S for column in getattr(c, name)):
                raise ValueError(f"{name} is {getattr(c, name)}, but a state has columns 0 to {S - 1}")
        self.config = c
        self.step = 0
        self.register_buffer("states", s)
        self.register_buffer("action_range", action_range)
        self.register_buffer("choices", choices)

        self.z = Standardise(s)
        self.slow = SlowFeatures(s, c.features) if c.feature_kind == "slow" else None
        if phi is not None:
            self.phi = phi.cpu()
        elif self.slow is not None:
            self.phi = self.slow
        elif c.feature_kind == "fourier":
            self.phi = FourierFeatures(s, c.features // 4, c.features // 4, c.length_scale, c.focus)
        else:
            self.phi = NetworkFeatures(S, c.features)
        self.place: nn.Module = self.z
        if c.plan_on_focus and self.slow is None:  # a net learns where a wall ends far sooner from waves
            self.place = FourierFeatures(s, 32, 0, c.length_scale, c.focus)
        self.space = OutcomeSpace(self.phi(s[:1]).shape[1], list(c.focus or range(S)), c)

        A = len(choices) or action_range.shape[1]
        self.outcome = make_model(self.space.dim, self.condition(s[:1]).shape[1], c)
        self.readout = make_model(A, S + self.space.dim - self.space.read_from, c)
        # Those two are moving averages. These copies take the gradient steps.
        self.live_outcome = copy.deepcopy(self.outcome)
        self.live_readout = copy.deepcopy(self.readout)
        self.optimizer = self._new_optimizer()

    def _new_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW([*self.live_outcome.parameters(), *self.live_readout.parameters()], fused=True)

    # Housekeeping

    def _descend(self, loss: Tensor) -> None:
        """Take an AdamW step on the live networks, and move the averaged ones a little towards them."""
        c = self.config
        if not loss.isfinite():
            raise FloatingPointError(f"the loss is {loss.item()} at update {self.step + 1}; try a lower lr")
        warm_up = (self.step + 1) / min(500, c.steps / 10)
        cool_down = math.cos(math.pi / 2 * self.step / c.steps) ** 2
        live = self.optimizer.param_groups[0]
        live["lr"] = c.lr * min(warm_up, cool_down)
        self.optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(live["params"], 1.0)
        self.optimizer.step()
        self.step += 1

        rate = max(1 - c.ema, 10 / (self.step + 10))  # the average starts short, to forget the random first weights
        averaged = [*self.outcome.parameters(), *self.readout.parameters()]
        with torch.no_grad():
            for average, weight in zip(averaged, live["params"], strict=True):
                average.lerp_(weight, rate)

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
        return low.lerp(high, (a + 1) / 2).cpu().numpy()

    def _visible(self) -> Tensor:
        """Project weights (d,) onto the features that outcomes keep and that actions can change."""
        basis = self.space.basis.cpu().double()
        if self.slow is not self.phi:
            return basis @ basis.T
        columns = self.slow.controlled.cpu().repeat(2)
        movable = torch.cat([columns.new_ones(len(basis) - len(columns)), columns])
        return basis @ basis.T * movable

    def _precision(self) -> Any:
        return precision(self.states.device, self.config.bfloat16)

    def _own_randomness(self, stream: int) -> Any:
        """Seeding by the step lets a run that stops between rounds resume exactly."""
        return seeded(2 * (self.config.seed * 1_000_003 + self.step) + stream + 1, self.states.device)

    def as_states(self, states: Any) -> Tensor:
        s = states.detach() if isinstance(states, Tensor) else torch.tensor(np.array(states))
        s = s.float()
        if s.ndim not in (1, 2) or s.shape[-1] != self.states.shape[1]:
            raise ValueError(f"a state has {self.states.shape[1]} numbers, but these have shape {tuple(s.shape)}")
        if not s.isfinite().all():
            raise ValueError("a state holds NaN or infinity")
        return torch.atleast_2d(s).to(self.states.device)

    def save(self, folder: str | Path) -> None:
        """Write `folder`/checkpoint.npz. Until training is over, it also holds what resuming needs."""
        training = self.step < self.config.steps
        weights = {name: x for name, x in self.state_dict().items() if training or not name.startswith("live_")}
        moments = self.optimizer.state_dict()["state"] if training else {}
        checkpoints.write_checkpoint(folder, checkpoints.Checkpoint(asdict(self.config), self.step, weights, moments))

    @classmethod
    def load(cls, folder: str | Path, device: str = "cpu", phi: nn.Module | None = None) -> "DiSPO":
        """Open a run folder. An agent that was given its own `phi` needs it again."""
        config, step, weights, moments = checkpoints.read_checkpoint(folder)
        agent = cls.__new__(cls)  # there is no data to look at
        nn.Module.__init__(agent)
        with seeded(0):
            agent._build(Config(**config), weights["states"], weights["action_range"], weights["choices"], phi)
        averaged = {f"live_{name}": x for name, x in weights.items() if name.startswith(("outcome.", "readout."))}
        agent.load_state_dict(averaged | weights)
        agent.to(device)
        agent.optimizer = agent._new_optimizer()
        agent.optimizer.load_state_dict(agent.optimizer.state_dict() | {"state": moments})
        agent.step = step
        return agent


def make_model(dim: int, condition_dim: int, c: Config) -> Diffusion:
    if c.denoiser == "unet":
        return Diffusion(FiLMUNet(dim, condition_dim, (c.width, 2 * c.width, 4 * c.width)), linear_schedule(), "noise")
    net = GatedMLP if c.denoiser == "gated" else MLP
    return Diffusion(net(dim, condition_dim, c.width), cosine_schedule())


CHOICES = {
    "feature_kind": ("slow", "fourier", "network"),
    "denoiser": ("gated", "mlp", "unet"),
    "planner": ("shooting", "guided"),
}
LIMITS: dict[str, tuple[float, float]] = (  # at least the first, and below the second
    dict.fromkeys(("gamma", "short_gamma", "ema"), (0, 1))
    | dict.fromkeys(("features", "components", "seed"), (0, 2**32))
    | dict.fromkeys(("backup_steps", "action_steps", "plan_steps"), (1, 1001))
    | dict.fromkeys(("particles", "guided_particles"), (1, 1_000_001))
    | dict.fromkeys(("length_scale", "still_weight"), (0.001, math.inf))
)


def _check(c: Config) -> None:
    for field in fields(c):
        value = getattr(c, field.name)
        least = 1 if field.type is int else 0
        low, high = LIMITS.get(field.name, (least, math.inf))
        if field.type in (int, float) and not low <= value < high:
            raise ValueError(f"{field.name} must be at least {low} and below {high}, not {value}")
        if field.type is str and value not in CHOICES[field.name]:
            raise ValueError(f"{field.name} must be {' or '.join(CHOICES[field.name])}, not {value!r}")
    if c.lam > 1:
        raise ValueError(f"lam must be at most 1, not {c.lam}")
