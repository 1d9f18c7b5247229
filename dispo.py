"""DiSPO: learn every outcome that the data can reach, then choose among them for any reward.

An outcome is what a path adds up to:  ψ = φ(s_0) + γ φ(s_1) + γ² φ(s_2) + ...
If r(s) = w·φ(s), that path's return is w·ψ. So, with no reward in sight, learn

    p(ψ | s)      the outcomes that can follow a state
    π(a | s, ψ)   the action that starts a given outcome

and later, for any reward: regress w, draw an outcome with a high w·ψ, and read out its action.
This file is the paper. The default agent, `DiSPO`, departs from it, and is in dispo_recipe/.

Axes: B states, S numbers in a state, A in an action, d features, n outcomes drawn for a state.
"""

import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import diffusion
import features
from diffusion import MLP, Diffusion, FiLMUNet, GatedMLP, cosine_schedule, linear_schedule
from dispo_system import checks
from dispo_system.agent import Agent
from dispo_system.rows import as_row
from dispo_system.settings import Settings, fixed, planning
from features import FourierFeatures, NetworkFeatures, OutcomeScale, RewardFit

if TYPE_CHECKING:
    from dispo_recipe.agent import Config, DiSPO  # noqa: F401
    from transitions import Transitions

_MOST_SHIFT = 16  # guidance shifts a sample by at most this many σ of its noise; a net has seen nothing farther out
_REFIT = 1.1  # online, w is fitted again when the labels have grown by this factor; the paper refits at every step


@dataclass(frozen=True)
class PaperConfig(Settings):
    """The paper's settings, at a laptop's size."""

    made_for: ClassVar[str] = "PaperDiSPO"

    # What an outcome is
    gamma: float = fixed(0.98)  # the discount; 1 / (1 - γ) steps should be at least as long as a task
    feature_kind: Literal["fourier", "network"] = fixed("fourier")  # random waves, or the paper's random nets
    features: int = fixed(48)  # fewer blur a goal beside a wall; more leave the planner too many directions to search
    focus: tuple[int, ...] = fixed(())  # the columns that the waves cross, such as x and y; () is all of them
    length_scale: float = fixed(1.0)  # smaller gives φ finer detail

    # The networks and their training
    denoiser: Literal["gated", "mlp", "unet"] = fixed("gated")  # the last is the paper's, which predicts noise
    width: int = fixed(128)
    steps: int = 4000
    batch: int = 256
    lr: float = 3e-3
    weight_decay: float = 0.01
    backup_steps: int = 10  # DDIM steps for a bootstrap sample; fewer narrow the distribution
    ema: float = 0.9  # decay of the averaged weights. Outcomes grow a step longer as it catches up, so it is quick
    bfloat16: bool = True  # only where the processor has it
    seed: int = 0

    # Acting
    planner: Literal["shooting", "guided"] = planning("shooting")
    particles: int = planning(128)  # outcomes that shooting draws
    guided_particles: int = planning(8)  # outcomes that guidance draws; the paper draws 1
    guidance: float = planning(2.0)  # the paper's β, for a value scaled to unit spread over the data
    plan_steps: int = planning(5)  # DDIM steps for an outcome
    action_steps: int = planning(5)  # and for an action; 1 gives the readout's mean
    ridge: float = planning(0.0)  # the regression's penalty on |w|²; 0 suits it to the features


PLAIN = PaperConfig()


class Record(NamedTuple):
    step: int
    outcome_loss: float
    readout_loss: float


class PaperDiSPO(Agent):
    """The paper's agent. Train it with `for record in agent.train_steps(data)`, then call `infer_task` and `act`."""

    defaults = PLAIN

    def build(self, data: Any, phi: nn.Module | None) -> None:
        self.phi = random_features(self.states, self.config) if phi is None else phi  # φ(s)
        self.space: Any = OutcomeScale(self.phi(self.states[:1]).shape[1])
        self.space.measure(self._origin(self.states), bool(self.can_end))
        self.build_nets(self.condition(self.states[:1]).shape[1], self.action_size)

    def build_nets(self, condition_size: int, action_size: int) -> None:
        cue = self.cue(self.states[:1], torch.zeros(1, self.space.dim))
        self.outcome = make_model(self.space.dim, condition_size, self.config)  # p(ψ | s)
        self.readout = make_model(action_size, cue.shape[1], self.config)  # π(a | s, ψ)
        # These copies take the gradient steps. The two above are their moving averages, which give steady targets.
        self.live_outcome = copy.deepcopy(self.outcome)
        self.live_readout = copy.deepcopy(self.readout)
        self.outcome.requires_grad_(False)
        self.readout.requires_grad_(False)

    def describe(self) -> str:
        """Say what was chosen for the user."""
        c = self.config
        across = f", across columns {list(c.focus)}" if c.focus else ""
        return f"The paper's agent looks {1 / (1 - c.gamma):.0f} steps ahead, with {c.features} random features{across}"

    # What the two networks see. Diffusion expects numbers of about unit size.

    def condition(self, s: Tensor) -> Tensor:
        """The outcome model is given s."""
        return self.z(s)

    def cue(self, s: Tensor, psi: Tensor) -> Tensor:
        """The readout is given s and ψ."""
        return torch.cat([self.z(s), self._scaled(s, psi)], -1)

    def _scaled(self, s: Tensor, psi: Tensor) -> Tensor:
        return (psi - self._origin(s)) / self.space.scale

    def _origin(self, s: Tensor) -> Tensor:
        """Outcomes are measured from that of standing still, so a small net need only learn what moving adds."""
        return self.phi(s) / (1 - self.config.gamma)  # φ(s) + γ φ(s) + γ² φ(s) + ...

    def _precision(self) -> Any:
        return diffusion.precision(self.states.device, self.config.bfloat16)

    def sample(self, s: Tensor, steps: int, n: int = 1, guide: Tensor | None = None) -> Tensor:
        """Draw n outcomes from p(· | s) for each state, (B, S) -> (B, n, d)."""
        return self._denoise(s, self.condition(s), steps, n, guide)

    def _denoise(self, s: Tensor, condition: Tensor, steps: int, n: int, guide: Tensor | None) -> Tensor:
        with self._precision():
            x = self.outcome.sample(condition, steps, n=n, guide=guide, bounds=self.space.bounds, trust=_MOST_SHIFT)
        return x.view(len(s), n, self.space.dim) * self.space.scale + self._origin(s)[:, None]

    # Algorithm 1: training

    def train_steps(self, data: "Transitions") -> Iterator[Record]:
        """Train up to `config.steps`, and yield after each update."""
        self.check_can_train(data)
        columns = (data.observations, data.actions, data.next_observations, data.terminals)
        while self.step < self.config.steps:
            with self.own_randomness():
                rows = torch.randint(len(data), (self.config.batch,)).numpy()
                s, a, s_next, ended = (torch.as_tensor(x[rows], device=self.states.device) for x in columns)
                psi = self.backup(s, s_next, ended)
                record = self.update(s, a, psi)
            yield record

    def backup(self, s: Tensor, s_next: Tensor, ended: Tensor) -> Tensor:
        """Return a target ψ (B, d) for each transition. Drawing ψ' joins it to any path through s' (Equation 1)."""
        psi_next = self.sample(s_next, self.config.backup_steps)[:, 0]  # ψ' ~ p(· | s')
        psi_next[ended] = self.phi(s_next)[ended]  # after a termination, ψ' = φ(s')
        return self.phi(s) + self.config.gamma * psi_next  # ψ = φ(s) + γ ψ'

    def losses(self, s: Tensor, a: Tensor, psi: Tensor) -> tuple[Tensor, Tensor]:
        """Return -log p(ψ | s) and -log π(a | s, ψ), each by its denoising loss (Equations 1 and 2)."""
        x = self._scaled(s, psi)
        cue = self.cue(s, psi)
        with self._precision():
            return self.live_outcome.loss(x, self.condition(s)), self.live_readout.loss(self.encode(a), cue)

    def update(self, s: Tensor, a: Tensor, psi: Tensor) -> Record:
        """Take one gradient step on both nets."""
        c = self.config
        outcome_loss, readout_loss = self.losses(s, a, psi)
        loss = outcome_loss + readout_loss
        if not loss.isfinite():
            raise checks.Refusal(f"the loss is {loss.item()} at update {self.step + 1}; try a lower lr")
        diffusion.descend(loss, self.optimizer, c.lr, c.weight_decay, self.step, c.steps)
        self.step += 1
        diffusion.average(self.outcome, self.live_outcome, c.ema, self.step)
        diffusion.average(self.readout, self.live_readout, c.ema, self.step)
        return Record(self.step, outcome_loss.item(), readout_loss.item())

    # Algorithm 2: a new task, from labelled states

    def infer_task(self, states: Any, rewards: Any) -> np.ndarray:
        """Return the w for which w·φ(s) is closest to the reward, given rewards (N,) of states (N, S)."""
        return self.fit_reward(states, rewards, None).w

    def fit_reward(self, states: Any, rewards: Any, ridge: Any = None) -> RewardFit:
        """Return that w, with the share of the reward that it explains on held-out states."""
        s, r = self.as_labels(states, rewards)
        ridge = (self.config.ridge or None) if ridge is None else ridge
        return features.regress(self.phi(s), r, ridge, self.share_labelled(s))

    # Algorithm 3: a new task, from interaction

    def adapt_online(self, env: Any, steps: int, explore: int = 1000) -> np.ndarray:
        """Return the w that `steps` steps in a Gymnasium environment teach. The first `explore` are random."""
        states: list[np.ndarray] = []
        rewards: list[float] = []
        w = None
        refit_at = float(explore)
        s = as_row(env.reset(), env, self.parts)
        self.as_states(s)  # another world's states are refused before any exploring
        for t in range(1, steps + 1):
            a = env.action_space.sample() if w is None else self.act(s, w)
            returned = env.step(np.reshape(a, env.action_space.shape)[()])
            s = as_row(returned, env, self.parts)
            _, r, ended, cut, _ = returned
            states.append(s)
            rewards.append(np.asarray(r).item())
            if ended or cut:
                s = as_row(env.reset(), env, self.parts)
            if t >= refit_at and min(rewards) < max(rewards):
                refit_at = _REFIT * t
                with warnings.catch_warnings(action="ignore"):  # only the last fit need be good
                    w = self.infer_task(states, rewards)
        return self.infer_task(states, rewards)

    # Algorithms 4 and 5: acting

    def choose(self, s: Tensor, w: Any) -> Tensor:
        """Return ψ* (B, d): the outcome with the highest w·ψ, among those that the model finds likely (Equation 3)."""
        c = self.config
        w = self.space.value_weights(torch.as_tensor(w).double()).expand(len(s), -1)  # (B, d)
        if c.planner == "guided":  # ψ ~ p(ψ | s) exp(β w·ψ)
            psi = self.sample(s, c.plan_steps, c.guided_particles, c.guidance * w * self.space.scale)
        else:  # ψ ~ p(ψ | s)
            psi = self.sample(s, c.plan_steps, c.particles)
        best = (psi * w[:, None]).sum(-1).argmax(1)
        return psi[torch.arange(len(s)), best]

    def policy(self, s: Tensor, w: Any) -> Tensor:
        """Draw a ~ π(· | s, ψ*), scaled to [-1, 1]."""
        cue = self.cue(s, self.choose(s, w))
        with self._precision():
            return self.readout.sample(cue, self.config.action_steps, bounds=s.new_tensor([[-1], [1]]))

    def act(self, state: Any, w: Any) -> np.ndarray:
        """Return an action for one state, (S,) -> (A,), or for each of a batch, (B, S) -> (B, A)."""
        return self.as_actions(self.for_each(self.policy, state, w), state)

    def follow(self, w: Any) -> Callable[[Any], np.ndarray]:
        """Return the policy for w, as a function of states."""
        return partial(self.act, w=w)

    def plan(self, states: Any, w: Any) -> np.ndarray:
        """Return the outcome (B, d) that `act` would aim for, so that `@ w` gives the return that it expects."""
        return self.for_each(self.choose, states, w).cpu().numpy()

    def value(self, states: Any, w: Any) -> np.ndarray:
        """Return that expected return, (B,)."""
        return self.plan(states, w) @ self.as_weights(w).numpy()

    def outcomes(self, states: Any, n: int) -> np.ndarray:
        """Draw n outcomes for each state, (B, n, d)."""
        return self.sample(self.as_states(states), self.config.backup_steps, n).cpu().numpy()


def random_features(s: Tensor, c: PaperConfig) -> nn.Module:
    if c.feature_kind == "network":
        return NetworkFeatures(s.shape[1], c.features)
    waves = c.features // 4 * 2  # each gives a sine and a cosine
    single = 0 if c.focus else waves // 2  # waves across every column express little, so half run along just one
    return FourierFeatures(s, waves - single, single, c.length_scale, c.focus)


def make_model(dim: int, condition_dim: int, c: PaperConfig) -> Diffusion:
    if c.denoiser == "unet":
        return Diffusion(FiLMUNet(dim, condition_dim, (c.width, 2 * c.width, 4 * c.width)), linear_schedule(), "noise")
    net = GatedMLP if c.denoiser == "gated" else MLP
    return Diffusion(net(dim, condition_dim, c.width), cosine_schedule())


def __getattr__(name: str) -> Any:
    """`DiSPO` and `Config` build on this file, so they are imported only when they are asked for."""
    if name not in ("DiSPO", "Config"):
        raise AttributeError(f"module 'dispo' has no attribute {name!r}")
    from dispo_recipe import agent

    return getattr(agent, name)
