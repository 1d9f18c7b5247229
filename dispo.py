"""DiSPO: learn every outcome that the data can reach, then choose among them for any reward.

An outcome is what a path adds up to:  ψ = φ(s_0) + γ φ(s_1) + γ² φ(s_2) + ...
If r(s) = w·φ(s), that path's return is w·ψ. So, with no reward in sight, learn

    p(ψ | s)      the outcomes that can follow a state
    π(a | s, ψ)   the action that starts a given outcome

and later, for any reward: regress w, draw an outcome with a high w·ψ, and read out its action.

Axes: B states, S numbers in a state, A in an action, d features, K numbers in an outcome, W windows of T rows.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import storage
from diffusion import MLP, Diffusion, FiLMUNet, cosine_schedule, linear_schedule, precision
from features import RIDGE, FourierFeatures, NetworkFeatures, RewardFit, Standardise, regress
from outcomes import OutcomeSpace, backup, draw_windows
from settings import Config
from transitions import Transitions


class Record(NamedTuple):
    step: int
    outcome_loss: float
    readout_loss: float


def make_model(dim: int, condition_dim: int, c: Config) -> Diffusion:
    if c.denoiser == "unet":
        return Diffusion(FiLMUNet(dim, condition_dim, (c.width, 2 * c.width, 4 * c.width)), linear_schedule(), "noise")
    return Diffusion(MLP(dim, condition_dim, c.width), cosine_schedule())


class DiSPO(nn.Module):
    """The agent. Train it with `for record in agent.train_steps(data)`, then call `infer_task` and `act`."""

    states: Tensor
    action_range: Tensor

    def __init__(self, data: Transitions, config: Config | None = None, phi: nn.Module | None = None) -> None:
        """Size the agent for `data`. A module `phi` replaces the random features by your own."""
        super().__init__()
        config = config or Config()
        self.config = c = config if data.has_trajectories else config.one_step()
        torch.manual_seed(c.seed)
        s = torch.tensor(data.observations[torch.randint(len(data), (10_000,)).numpy()])
        S, A = s.shape[1], data.actions.shape[1]
        self.register_buffer("states", s)  # a sample of the data, so that a new reward needs no dataset
        self.register_buffer("action_range", torch.tensor(np.stack([data.actions.min(0), data.actions.max(0)])))

        if not all(0 <= column < S for column in c.context):
            raise ValueError(f"context is {c.context}, but a state has columns 0 to {S - 1}")
        fourier = FourierFeatures(s, c.features // 4, c.features // 4, c.length_scale, c.focus)
        self.phi = phi or (fourier if c.feature_kind == "fourier" else NetworkFeatures(S, c.features))
        self.space = OutcomeSpace(self.phi(s[:1]).shape[1], fourier.focus, c)
        self.z = Standardise(s)
        # A net learns fine detail, such as where a wall ends, far sooner from waves than from raw coordinates.
        self.place = FourierFeatures(s, 32, 0, c.length_scale, c.focus) if c.plan_on_focus else self.z

        self.outcome = make_model(self.space.dim, self.condition(s[:1]).shape[1], c)  # p(ψ | s)
        self.readout = make_model(A, S + self.space.dim - self.space.read_from, c)  # π(a | s, ψ)
        # Those two are moving averages. These copies take the gradient steps.
        self.live_outcome, self.live_readout = copy.deepcopy((self.outcome, self.readout))
        live = [*self.live_outcome.parameters(), *self.live_readout.parameters()]
        self.optimizer = torch.optim.AdamW(live, fused=True)
        self.step = 0

    # Training: Algorithm 1

    @torch.no_grad()
    def targets(self, data: Transitions, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return at least `count` rows of (s, a, ψ), by the distributional Bellman backup."""
        s, a, s_next, ended, follow = draw_windows(data, count, self.config.lam, self.states.device)  # (W, T, ·)
        psi_next = s.new_zeros(*follow.shape, self.space.dim)
        psi_next[~follow] = self.sample(s_next[~follow], self.config.backup_steps)[:, 0]  # ψ' ~ p(· | s')
        psi_next[ended] = self.space.term(self.phi, s_next[ended], s_next[ended])  # nothing follows a true end
        psi = backup(self.space.term(self.phi, s, s_next), self.space.gamma, psi_next, follow)  # ψ = φ(s) + γ ψ'
        return s.flatten(0, 1), a.flatten(0, 1), psi.flatten(0, 1)

    def update(self, s: Tensor, a: Tensor, psi: Tensor) -> Record:
        """Take one gradient step on -log p(ψ | s) - log π(a | s, ψ), each by its denoising loss."""
        c, (low, high) = self.config, self.action_range
        condition, cue = self.condition(s), self.cue(s, psi)
        a = (2 * a - low - high) / (high - low).clamp(min=1e-12)  # to [-1, 1]
        with precision(s.device, c.bfloat16):
            outcome_loss = self.live_outcome.loss(self.space.encode(psi), condition)
            readout_loss = self.live_readout.loss(a, cue, pure_noise=c.action_steps == 1)
        if not torch.isfinite(loss := outcome_loss + readout_loss):
            raise FloatingPointError(f"the loss is {loss.item()} at update {self.step + 1}; try a lower lr")
        live = self.optimizer.param_groups[0]
        warm_up, cool_down = (self.step + 1) / min(500, c.steps / 10), math.cos(math.pi / 2 * self.step / c.steps) ** 2
        live["lr"] = c.lr * min(warm_up, cool_down)
        self.optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(live["params"], 1.0)
        self.optimizer.step()
        self.step += 1
        with torch.no_grad():  # the average starts short, so that it forgets the random first weights
            averaged: list[Tensor] = [*self.outcome.parameters(), *self.readout.parameters()]
            torch._foreach_lerp_(averaged, live["params"], max(1 - c.ema, 10 / (self.step + 10)))
        return Record(self.step, outcome_loss.item(), readout_loss.item())

    def train_steps(self, data: Transitions) -> Iterator[Record]:
        """Train up to `config.steps`, and yield after each update. A round of targets serves `refresh` updates."""
        c = self.config
        while self.step < c.steps:
            torch.manual_seed(c.seed * 1_000_003 + self.step)  # so a run that stops between rounds resumes exactly
            if self.step == 0:
                self.space.calibrate(self.phi, draw_windows(data, 100_000, 1, self.states.device))
            updates = min(c.refresh, c.steps - self.step)
            s, a, psi = self.targets(data, updates * c.batch)
            for rows in self.space.shuffle(psi, c.still_weight).split(c.batch)[:updates]:
                yield self.update(*(x.index_select(0, rows) for x in (s, a, psi)))

    def condition(self, s: Tensor) -> Tensor:
        """Return what the outcome model sees. Shown the whole gait, it expects only to go where it is already going."""
        return torch.cat([self.place(s), self.z(s)[:, list(self.config.context)]], -1)

    def cue(self, s: Tensor, psi: Tensor) -> Tensor:
        """Return what the readout sees: the whole state, and the outcome's last block."""
        # A column that hardly moved in the data has a tiny spread, and one nudge would swamp all the others.
        return torch.cat([self.z(s).clamp(-10, 10), self.space.encode(psi)[:, self.space.read_from :]], -1)

    def sample(self, s: Tensor, steps: int, n: int = 1, guide: Tensor | None = None) -> Tensor:
        """Draw n outcomes from p(· | s) for each state, (B, S) -> (B, n, K)."""
        parts, bounds = self.condition(s).split(math.ceil(1024 / n)), self.space.bounds  # a part fits in the cache
        with precision(s.device, self.config.bfloat16):
            x = [self.outcome.sample(c, steps, n=n, guide=guide, bounds=bounds) for c in parts]
        return self.space.decode(torch.cat(x)).view(len(s), n, self.space.dim)

    # A new task: Algorithm 2

    def fit_reward(self, states: Any, rewards: Any, ridge: float = RIDGE) -> RewardFit:
        """Regress rewards (N,) on the features of states (N, S), and return w with its held-out R²."""
        return regress(self.phi(self.as_states(states)), rewards, ridge)

    def infer_task(self, states: Any, rewards: Any) -> np.ndarray:
        """Return the w for which w·φ(s) is closest to the reward."""
        return self.fit_reward(states, rewards).w

    # Acting: Algorithms 4 and 5

    def choose(self, s: Tensor, w: Any) -> Tensor:
        """Return ψ* (B, K): the outcome with the highest w·ψ, among those that the model finds likely."""
        c, value = self.config, self.space.value_weights(w)
        if c.planner == "guided":
            psi = self.sample(s, c.plan_steps, c.guided_particles, guide=c.guidance * value * self.space.scale)
        else:
            psi = self.sample(s, c.plan_steps, c.particles)
        return psi[torch.arange(len(s)), (psi @ value).argmax(1)]

    def act(self, state: Any, w: Any) -> np.ndarray:
        """Return an action for one state, (S,) -> (A,), or for each of a batch, (B, S) -> (B, A)."""
        s, (low, high) = self.as_states(state), self.action_range
        cue, unit = self.cue(s, self.choose(s, w)), s.new_tensor([[-1], [1]])
        with precision(s.device, self.config.bfloat16):
            a = self.readout.sample(cue, self.config.action_steps, bounds=unit)  # a ~ π(· | s, ψ*)
        return low.lerp(high, (a + 1) / 2).cpu().numpy().reshape(*np.shape(state)[:-1], -1)

    # Looking inside, and keeping

    def outcomes(self, states: Any, n: int) -> np.ndarray:
        """Draw n outcomes for each state, in the features' own terms (B, n, d), so that `@ w` gives their values."""
        return self.space.expand(self.sample(self.as_states(states), self.config.backup_steps, n))

    def plan(self, states: Any, w: Any) -> np.ndarray:
        """Return the outcome that `act` would aim for, in the features' own terms (B, d)."""
        return self.space.expand(self.choose(self.as_states(states), w))

    def as_states(self, states: Any) -> Tensor:
        s = (states.detach() if isinstance(states, Tensor) else torch.tensor(np.array(states))).float()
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
        storage.write_checkpoint(folder, storage.Checkpoint(asdict(self.config), self.step, weights, moments))

    @classmethod
    def load(cls, folder: str | Path, device: str = "cpu", phi: nn.Module | None = None) -> "DiSPO":
        """Open a run folder. An agent that was given its own `phi` needs it again."""
        config, step, weights, moments = storage.read_checkpoint(folder)
        s, a = weights["states"][:2].numpy(), weights["action_range"].numpy()
        with torch.random.fork_rng(devices=[]):  # two rows give the sizes, and the random weights are replaced
            agent = cls(Transitions(s, a, s[::-1], np.zeros(2, bool)), Config(**config), phi).to(device)
        averaged = {f"live_{name}": x for name, x in weights.items() if name.startswith(("outcome.", "readout."))}
        agent.load_state_dict(averaged | weights)
        agent.optimizer.load_state_dict(agent.optimizer.state_dict() | {"state": moments})
        agent.step = step
        return agent
