"""DiSPO: learn every outcome that the data can reach, then choose among them for any reward.

An outcome is what a path adds up to:  ψ = φ(s_0) + γ φ(s_1) + γ² φ(s_2) + ...
If r(s) = w·φ(s), that path's return is w·ψ. So, with no reward in sight, learn

    p(ψ | s)      the outcomes that can follow a state
    π(a | s, ψ)   the action that starts a given outcome

and later, for any reward: regress w, draw an outcome with a high w·ψ, and read out its action.
`PaperDiSPO` is the paper, whole. `DiSPO` adds our departures from it, and can wait for a second reading.

Axes: B states, S numbers in a state, A in an action, d features, n outcomes drawn for a state.
"""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import diffusion
import features
from diffusion import MLP, Diffusion, FiLMUNet, GatedMLP, cosine_schedule, linear_schedule
from dispo_recipe import advantage, backups, lookahead, pruning
from dispo_recipe.advantage import Advantage
from dispo_recipe.blocks import OutcomeSpace
from dispo_recipe.lookahead import Landmarks, Survey
from dispo_recipe.slow_features import SlowFeatures
from dispo_system import checks
from dispo_system.agent import Agent, Summary, seeded
from dispo_system.rows import as_row
from features import FARTHEST, FourierFeatures, NetworkFeatures, OutcomeScale, RewardFit, Standardise, WithEnds

if TYPE_CHECKING:
    from transitions import Transitions

_MOST_SHIFT = 16  # guidance shifts a sample by at most this many σ of its noise; a net has seen nothing farther out
_REFIT = 1.1  # online, w is fitted again when the labels have grown by this factor; the paper refits at every step


@dataclass(frozen=True)
class Config:
    """Every setting. Try `gamma` first, and then `steps`. (*) marks a departure from the paper: see docs/method.md."""

    # What an outcome is
    gamma: float = 0.998  # the discount; 1 / (1 - γ) steps should be at least as long as a task
    outcome_gamma: float = 0.0  # (*) β, the discount of one outcome, carried on to γ; 0 suits it to the data
    focus: tuple[int, ...] = ()  # the columns that say how a task stands, such as x and y; () finds them in the data
    length_scale: float = 1.0  # smaller gives φ finer detail
    features: int = 48  # waves in φ, or slow combinations of them
    feature_kind: str = "slow"  # (*) or "fourier", random waves; or "network", the paper's random nets
    components: int = 0  # diffuse only this many principal components of ψ; 0 diffuses all of it
    short_gamma: float = 0.9  # (*) the discount of a second block, the coming motion; 0 drops it

    # The backup
    lam: float = 0.95  # (*) λ, the chance of following the data one more step; 0 is the paper's backup
    refresh: int = 100  # updates for each round of targets
    backup_steps: int = 10  # DDIM steps for a bootstrap sample, or a landmark's; fewer narrow the distribution
    ema: float = 0.995  # decay of the averaged weights, which bootstrap and act

    # The networks and their training
    denoiser: str = "gated"  # (*) or "mlp"; or "unet", the paper's, with its noise prediction and linear schedule
    width: int = 192
    plan_on_focus: bool = True  # (*) the outcome model sees the slow part of the state, and not all of it
    context: tuple[int, ...] = ()  # further columns that it sees in full, such as a velocity
    steps: int = 4000  # a small maze needs half of that; a grasp still gains at 20,000
    batch: int = 512
    lr: float = 3e-3
    weight_decay: float = 0.01
    bfloat16: bool = True  # only where the processor has it
    seed: int = 0
    action_steps: int = 1  # (*) DDIM steps for an action; 1 gives the readout's mean, more a sample

    # Planning. These can change after training.
    planner: str = "pruned"  # (*) wide shooting that drops poor outcomes early; or "shooting", or "guided"
    particles: int = 40  # outcomes that shooting draws
    guided_particles: int = 8  # outcomes that guidance draws; the paper draws 1
    guidance: float = 2.0  # the paper's β, for a value scaled to unit spread over the data
    plan_steps: int = 5  # denoising steps for an outcome
    ridge: float = 0.0  # the regression's penalty on |w|²; 0 suits it to the features
    landmarks: int = 2000  # states on which value iteration keeps its table
    push: float = 7.0  # (*) κ, how hard an action is pushed up its advantage; 7 nearly saturates a random one

    def __post_init__(self) -> None:
        for name in ("focus", "context"):
            object.__setattr__(self, name, tuple(getattr(self, name)))  # JSON gives lists
        checks.settings(self)

    def one_step(self) -> "Config":
        """Switch to the paper's backup. A round then carries outcomes only one step, so rounds must be short."""
        if self.lam == 0:
            return self
        return replace(self, lam=0, refresh=min(self.refresh, 5), backup_steps=10, ema=0.9)


_NO_DEPARTURES: dict[str, Any] = {
    "components": 0,
    "short_gamma": 0,
    "lam": 0,
    "refresh": 1,
    "plan_on_focus": False,
    "context": (),
    "push": 0.0,
}
PLAIN = Config(  # the paper's algorithm at a laptop's size
    gamma=0.98,
    outcome_gamma=0.98,
    feature_kind="fourier",
    features=48,  # fewer blur a goal beside a wall; more leave shooting too many directions to search
    ema=0.9,  # each update of the average carries outcomes one step farther, so it must be quick
    width=128,
    steps=4000,
    batch=256,
    action_steps=5,
    planner="shooting",
    particles=128,
    **_NO_DEPARTURES,
)


class Record(NamedTuple):
    step: int
    outcome_loss: float
    readout_loss: float


class PaperDiSPO(Agent):
    """The paper's agent. `PaperDiSPO(data, config)` builds it, and leaves out the settings that are departures.

    Train it with `for record in agent.train_steps(data)`, then call `infer_task` and `act`.
    """

    config: Config
    defaults = PLAIN

    def __init__(self, data: "Transitions | Summary", config: Config | None = None, phi: nn.Module | None = None):
        """Size the agent for `data`. A module `phi`, (B, S) -> (B, d), replaces its features by your own."""
        super().__init__()
        loading = isinstance(data, Summary)  # the checkpoint then has all that was settled and measured
        self.config = config or self.defaults
        if not loading:
            self.config = self.settle(self.config, data)
        self.step = 0
        self.parts = getattr(data, "parts", None)  # the order of a state's parts, for a simulator to follow
        with seeded(self.config.seed):
            self.keep(data)  # `states`, a sample of the data, and the range of its actions
            self.z = Standardise(self.states)
            self.build(None if phi is None else copy.deepcopy(phi).cpu().eval().requires_grad_(False))
            if not loading:
                self.measure(data)
        trained = [x for x in self.parameters() if x.requires_grad]
        self.optimizer = torch.optim.AdamW(trained, weight_decay=self.config.weight_decay, fused=True)

    def settle(self, config: Config, data: Any) -> Config:
        """Return the settings that will really be used."""
        kind = "network" if config.feature_kind == "network" else "fourier"
        planner = "guided" if config.planner == "guided" else "shooting"
        return replace(config, feature_kind=kind, planner=planner, outcome_gamma=config.gamma, **_NO_DEPARTURES)

    def build(self, phi: nn.Module | None) -> None:
        self.build_features(phi)
        s = self.states[:1]
        psi = torch.zeros(1, self.space.dim)
        A = len(self.choices) or self.action_range.shape[1]
        self.outcome = make_model(self.space.dim, self.condition(s).shape[1], self.config)  # p(ψ | s)
        self.readout = make_model(A, self.cue(s, psi).shape[1], self.config)  # π(a | s, ψ)
        # These copies take the gradient steps. The two above are their moving averages, which give steady targets.
        self.live_outcome = copy.deepcopy(self.outcome)
        self.live_readout = copy.deepcopy(self.readout)
        self.outcome.requires_grad_(False)
        self.readout.requires_grad_(False)

    def build_features(self, phi: nn.Module | None) -> None:
        self.phi = random_features(self.states, self.config) if phi is None else phi  # φ(s)
        self.space: Any = OutcomeScale(self.phi(self.states[:1]).shape[1])

    def measure(self, data: Any) -> None:
        """Fit to the data what training leaves fixed."""
        self.space.measure(self._origin(self.states), can_end=bool(data.terminals.any()))

    def describe(self) -> str:
        """Say what was chosen for the user."""
        c = self.config
        return f"Features: {self.phi(self.states[:1]).shape[1]}; looking about {1 / (1 - c.gamma):.0f} steps ahead"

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

    def _encode(self, a: Tensor) -> Tensor:
        """Bring actions to [-1, 1]. A discrete one becomes 1 for the choice made and -1 for the others."""
        if len(self.choices):
            return 2.0 * (a[:, None] == self.choices).all(-1) - 1
        low, high = self.action_range
        return ((2 * a - low - high) / (high - low).clamp(min=1e-12)).clamp(-1, 1)

    def _decode(self, x: Tensor) -> Tensor:
        if len(self.choices):
            return self.choices[x.argmax(1)]
        low, high = self.action_range
        a = low.lerp(high, (x.clamp(-1, 1) + 1) / 2)
        rounded = low + self.grain * ((a - low) / self.grain).round()
        return torch.where(self.grain > 0, rounded, a)  # a column of whole numbers stays whole

    def _precision(self) -> Any:
        return diffusion.precision(self.states.device, self.config.bfloat16)

    def _own_randomness(self, stream: int = 0) -> Any:
        """Seeding by the step lets a stopped run resume exactly."""
        return seeded(2 * (self.config.seed * 1_000_003 + self.step) + stream + 1, self.states.device)

    def sample(self, s: Tensor, steps: int, n: int = 1, guide: Tensor | None = None) -> Tensor:
        """Draw n outcomes from p(· | s) for each state, (B, S) -> (B, n, d)."""
        condition = self.condition(s)
        with self._precision():
            x = self.outcome.sample(condition, steps, n=n, guide=guide, bounds=self.space.bounds, trust=_MOST_SHIFT)
        return x.view(len(s), n, self.space.dim) * self.space.scale + self._origin(s)[:, None]

    # Algorithm 1: training

    def train_steps(self, data: "Transitions") -> Iterator[Record]:
        """Train up to `config.steps`, and yield after each update."""
        self.check_can_train(data)
        columns = (data.observations, data.actions, data.next_observations, data.terminals)
        while self.step < self.config.steps:
            with self._own_randomness():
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
            return self.live_outcome.loss(x, self.condition(s)), self.live_readout.loss(self._encode(a), cue)

    def update(self, s: Tensor, a: Tensor, psi: Tensor) -> Record:
        """Take one gradient step on both nets."""
        c = self.config
        outcome_loss, readout_loss = self.losses(s, a, psi)
        loss = outcome_loss + readout_loss
        if not loss.isfinite():
            raise checks.Refusal(f"the loss is {loss.item()} at update {self.step + 1}; try a lower lr")
        diffusion.descend(loss, self.optimizer, c.lr, self.step, c.steps)
        self.step += 1
        diffusion.average(self.outcome, self.live_outcome, c.ema, self.step)
        diffusion.average(self.readout, self.live_readout, c.ema, self.step)
        return Record(self.step, outcome_loss.item(), readout_loss.item())

    # Algorithm 2: a new task, from labelled states

    def infer_task(self, states: Any, rewards: Any) -> np.ndarray:
        """Return the w for which w·φ(s) is closest to the reward, given rewards (N,) of states (N, S)."""
        return self.fit_reward(states, rewards).w

    def fit_reward(self, states: Any, rewards: Any, ridge: Any = None) -> RewardFit:
        """Return that w, with the share of the reward that it explains on held-out states."""
        s = self.as_states(states)
        r = checks.as_task(rewards, len(s), bool(self.space.can_end))
        ridge = (self.config.ridge or None) if ridge is None else ridge
        return features.regress(self.phi(s), r, ridge)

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

    def objective(self, s: Tensor, w: Any) -> Tensor:
        """Return the weights (B, d) by which each state's outcomes are ranked."""
        return self.as_weights(w).expand(len(s), -1)

    def choose(self, s: Tensor, w: Any) -> Tensor:
        """Return ψ* (B, d): the outcome with the highest w·ψ, among those that the model finds likely (Equation 3)."""
        c = self.config
        w = self.space.value_weights(self.objective(s, w))  # (B, d)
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
        self.check_trained()
        if isinstance(state, dict):  # its keys need not be in the order of the data's columns
            raise checks.Refusal("a state is a row of numbers, not a dict; use domains.as_rows(env, agent.parts)")
        a = self._decode(self.policy(self.as_states(state), w))
        if self.discrete:
            a = a.squeeze(1).long()
        return a.cpu().numpy()[0] if np.ndim(state) <= 1 else a.cpu().numpy()

    def plan(self, states: Any, w: Any) -> np.ndarray:
        """Return the outcome (B, d) that `act` would aim for, so that `@ w` gives the return that it expects."""
        self.check_trained()
        return self.choose(self.as_states(states), w).cpu().numpy()

    def outcomes(self, states: Any, n: int) -> np.ndarray:
        """Draw n outcomes for each state, (B, n, d)."""
        return self.sample(self.as_states(states), self.config.backup_steps, n).cpu().numpy()


_PLACE_BLUR = 0.15  # noise on the outcome model's view, in standard deviations: it hides which path passed there
_OUTCOME_BLUR = 0.05  # noise on the readout's outcome: about the error of a sampled one
_PLACE_WAVES = 32  # that the outcome model sees where there are no slow features
_CALIBRATION = 60_000  # rows that outcomes are scaled by
_SOME_ROWS = 2000  # enough to measure a mean, such as the readout's error
_MOVES = 32  # outcomes drawn for each landmark; with fewer, the table's agent is slow, and undervalues a far prize


class DiSPO(PaperDiSPO):
    """The same agent, with a few overrides for each departure. An outcome is here K numbers: see `OutcomeSpace`."""

    space: OutcomeSpace
    defaults = Config()
    _surveyed: tuple[Any, Survey] | None = None  # the last survey, and when it was made
    _landmarks: Landmarks  # that it was made at

    # Slow features. Random ones spend themselves on a gait, and cannot tell the two sides of a wall apart.

    def build_features(self, phi: nn.Module | None) -> None:
        c = self.config
        s = self.states
        self.slow = SlowFeatures(s, c.features) if c.feature_kind == "slow" else None
        self.phi = (self.slow or random_features(s, c)) if phi is None else phi
        self.place: nn.Module = self.z
        if c.plan_on_focus and self.slow is None:
            self.place = FourierFeatures(s, _PLACE_WAVES, 0, c.length_scale, c.focus)
        self.space = OutcomeSpace(self.phi(s[:1]).shape[1], list(c.focus or range(s.shape[1])), c)
        if phi is None and len(self.ends):
            self.phi = WithEnds(self.phi, self.ends)

    def measure(self, data: "Transitions") -> None:
        c = self.config
        self.space.can_end.fill_(bool(data.terminals.any()))
        if self.slow is not None:
            self.slow.find(data, c.focus, c.length_scale)
            self.space.weight[:] = self.slow.step_weights()[self.space.focus]
        if not c.outcome_gamma:
            self._suit_beta(data)
        count = checks.rows_that_fit(_CALIBRATION, self.space.dim)
        rows = backups.draw_rows(data, count, float(self.space.gamma.max()), self.states.device)
        self.space.calibrate(self.phi, rows)
        self.advantage.measure(self.states, self._summed(self.states), self._encode(rows.a))

    def _summed(self, s: Tensor) -> Tensor:
        """Return the features that the nets sum: all but those of terminal states."""
        return self.phi(s)[:, : self.space.features]

    def describe(self) -> str:
        if self.slow is None:
            return super().describe()
        slow = self.slow.shown.nonzero().flatten().tolist()
        idle = (~self.slow.controlled).nonzero().flatten().tolist()
        columns = f"Columns that it plans over: {slow}; that no action moves: {idle or 'none'}"
        return f"{super().describe()}, in moves of about {1 / (1 - self.beta):.0f}\n{columns}"

    # The motion. An outcome's features hardly say which way to step, so a second block, of the coming steps, does.

    def cue(self, s: Tensor, psi: Tensor) -> Tensor:
        """The readout sees the whole state, and of the outcome only its motion."""
        z = self.z(s).clamp(-FARTHEST, FARTHEST)
        if not self.space.focus:
            return torch.cat([z, self._scaled(s, psi)], -1)
        return torch.cat([z, ((psi - self.space.mean) / self.space.scale)[:, self.space.long :]], -1)

    def _origin(self, s: Tensor) -> Tensor:
        return self.space.origin(self.phi(s))

    # Longer backups. One step at a time, an outcome forgets where the behaviour was heading, and narrows each round.

    def backup(self, s: Tensor, s_next: Tensor, ended: Tensor) -> Tensor:
        """Return targets (B, K). Where a row leads to the next, ψ' is with probability λ that row's own target."""
        follow = backups.follows(s, s_next, ended, self.config.lam)
        drawn = ~follow & ~ended
        last = s_next[ended]
        psi_next = s.new_zeros(len(s), self.space.dim)
        psi_next[drawn] = self.sample(s_next[drawn], self.config.backup_steps)[:, 0]
        psi_next[ended] = self.space.term(self.phi(last), last, last)
        return backups.follow_the_data(self.space.term(self.phi(s), s, s_next), self.space.gamma, psi_next, follow)

    def train_steps(self, data: "Transitions") -> Iterator[Record]:
        """A round of targets serves `refresh` updates, so that a batch mixes many trajectories."""
        self.check_can_train(data)
        c = self.config
        while self.step < c.steps:
            updates = min(c.refresh, c.steps - self.step)
            with self._own_randomness(0), torch.no_grad():
                s, a, s_next, ended = backups.draw_rows(data, updates * c.batch, c.lam, self.states.device)
                psi = self.backup(s, s_next, ended)
                order = torch.randperm(len(s), device=s.device)
                self._measure_residual(*(x[order[:_SOME_ROWS]] for x in (s, a, psi)))
            advantage_steps = self._advantage_steps(data)
            for rows in order.split(c.batch):
                with self._own_randomness(1):
                    next(advantage_steps, None)
                    record = self.update(s[rows], a[rows], psi[rows])
                yield record
        self.survey()  # it needs no reward, so the first task need not wait for it

    def settle(self, config: Config, data: "Transitions") -> Config:
        """Outcomes look no farther than the agent does, and shuffled rows leave no trajectory to follow."""
        config = replace(config, outcome_gamma=min(config.outcome_gamma, config.gamma))
        return config if data.has_trajectories else config.one_step()

    # A slow, noisy view. Shown a whole gait, the outcome model expects only to go where it is already going.
    # And exact inputs name the one trajectory that they came from, which the nets then learn by heart.

    def condition(self, s: Tensor, blur: float = 0) -> Tensor:
        c = self.config
        place = self.slow.place(s, blur) if self.slow is not None and c.plan_on_focus else self.place(s)
        return torch.cat([place, self.z(s)[:, list(c.context)]], -1)

    def losses(self, s: Tensor, a: Tensor, psi: Tensor) -> tuple[Tensor, Tensor]:
        condition = self.condition(s, _PLACE_BLUR)
        blur = 0 if self.slow is None else _OUTCOME_BLUR * self.space.scale * torch.randn_like(psi)
        cue = self.cue(s, psi + blur)
        x = self._scaled(s, psi)
        with self._precision():
            outcome_loss = self.live_outcome.loss(x, condition)
            return outcome_loss, self.live_readout.loss(self._encode(a), cue, self.config.action_steps == 1)

    # Looking ahead. One outcome is a short move, and value iteration finds what it is worth in the long run.

    @property
    def beta(self) -> float:
        """The discount at which its outcomes were learnt."""
        return float(self.space.gamma[0])

    def _where(self, s: Tensor) -> Tensor:
        """Return the features by which landmarks are spaced."""
        return (self.slow.modes(s) if self.slow is not None and self.config.features else self._summed(s)).cpu()

    def _suit_beta(self, data: "Transitions") -> None:
        c = self.config
        s, _, s_next, _ = backups.draw_rows(data, _SOME_ROWS, 0, self.states.device)
        beta = lookahead.short_discount(self._where(self.states[: c.landmarks]), self._where(s), self._where(s_next))
        self.space.gamma[: self.space.long] = min(beta, c.gamma)

    def survey(self) -> Survey:
        """Draw outcomes at the landmarks, once for all tasks. Fewer DDIM steps would leave out the fastest moves."""
        c = self.config
        when = (self.step, c.landmarks)
        if self._surveyed is None or self._surveyed[0] != when:
            terminal = features.is_among(self.states, self.ends)
            count = checks.rows_that_fit(c.landmarks, _MOVES * self.space.dim)
            s = self.states[~terminal]
            self._landmarks = Landmarks(s, self._where(s), count)
            s = torch.cat([self._landmarks.states.to(s), self.states[terminal]])
            with self._own_randomness():
                psi = self.space.expand(self.sample(s, c.backup_steps, _MOVES))
            terminal = features.is_among(s, self.ends)
            self._surveyed = (when, Survey(self.phi(s).cpu(), terminal.cpu(), psi.cpu(), self.beta))
        return self._surveyed[1]

    def objective(self, s: Tensor, w: Any) -> Tensor:
        """Return weights u (B, d) for which u·ψ ranks the outcomes of s by their whole worth, now and later."""
        c = self.config
        w = self.as_weights(w)
        farther = float(np.float32(c.gamma)) - self.beta  # β is stored in single precision
        if farther < 0:
            raise checks.Refusal(f"this agent's outcomes look ahead at {self.beta:.6g}, so gamma cannot be less")
        if not farther and len(w) == self.space.features:  # an outcome is then the whole future
            return w.expand(len(s), -1)
        survey = self.survey()
        u = lookahead.weights(survey, tuple(w.tolist()), c.gamma)
        return u[survey.region(self._summed(s).cpu())[:, 0]]

    def infer_task(self, states: Any, rewards: Any) -> np.ndarray:
        w = super().infer_task(states, rewards)
        if self.step:
            self.objective(self.states[:1], w)  # now, so that the first action need not wait for it
        return w

    def fit_reward(self, states: Any, rewards: Any, ridge: Any = None) -> RewardFit:
        """Slow features bring a ridge of their own."""
        if ridge is None and not self.config.ridge and self.slow and self.slow in self.phi.modules():
            ridge = features.RIDGE + self.slow.ridge.cpu().repeat(2 if len(self.ends) else 1)
        return super().fit_reward(states, rewards, ridge)

    def choose(self, s: Tensor, w: Any) -> Tensor:
        """The best outcome often edges out of the data, where the nets only guess. So there the motion bends back."""
        self.survey()  # which finds the landmarks
        return self._shoot(s, w) + self.space.motion(self._landmarks.way_back(s, self._where(s)))

    def _shoot(self, s: Tensor, w: Any) -> Tensor:
        """Pruning needs a net that guesses the finished outcome."""
        c = self.config
        if c.planner != "pruned" or self.outcome.predict != "x0":
            return super().choose(s, w)
        g = self.space.value_weights(self.objective(s, w))[:, None] * self.space.scale
        condition = self.condition(s)
        with self._precision():
            x = pruning.best_sample(self.outcome, condition, g, c.plan_steps, c.particles, self.space.bounds)
        return x * self.space.scale + self._origin(s)

    def plan(self, states: Any, w: Any) -> np.ndarray:
        """Return the chosen outcome and the best ones after it, summed at the discount γ."""
        self.check_trained()
        gamma = self.config.gamma
        survey = self.survey()
        move = survey.as_moves(self.space.expand(self.choose(self.as_states(states), w)).cpu())
        later = lookahead.long_outcomes(survey, tuple(self.as_weights(w).tolist()), gamma)
        k = survey.k(gamma)
        return ((1 - k) * move.psi + k * move.mean(later)) / (1 - gamma)

    def outcomes(self, states: Any, n: int) -> np.ndarray:
        """Draw n outcomes for each state, (B, n, d), summed at the discount β."""
        psi = self.space.expand(self.sample(self.as_states(states), self.config.backup_steps, n)).cpu()
        whole = self.survey().as_moves(psi).psi if isinstance(self.phi, WithEnds) else psi.numpy()
        return whole / (1 - self.beta)

    # The push. On random actions, the best outcome says little about the first one, so the readout is timid.

    def build(self, phi: nn.Module | None) -> None:
        super().build(phi)
        self.advantage = Advantage(self.states.shape[1], self.space.features, self.readout.net.dim)

    def _advantage_steps(self, data: "Transitions") -> Iterator[None]:
        """Take one gradient step on A(s, a) at each `next`."""
        c = self.config
        while c.push:
            count = advantage.REFRESH * advantage.BATCH
            s, a, s_next, ended = backups.draw_rows(data, count, advantage.LAMBDA, self.states.device)
            follow = backups.follows(s, s_next, ended, advantage.LAMBDA)
            for loss in self.advantage.losses(self._summed(s), self._encode(a), self._summed(s_next), ended, follow):
                diffusion.descend(loss, self.optimizer, advantage.HASTE * c.lr, self.step, c.steps)
                yield

    def _measure_residual(self, s: Tensor, a: Tensor, psi: Tensor) -> None:
        if self.config.push:
            mean = self.readout.sample(self.cue(s, psi), 1)
            self.advantage.measure_leeway(self._encode(a), mean, self.beta)

    def policy(self, s: Tensor, w: Any) -> Tensor:
        """Move the readout's action along the advantage's gradient g, as far as the data's own noise allows."""
        a = super().policy(s, w)
        if not self.config.push:
            return a
        if not self.advantage.leeway.any():
            raise checks.Refusal("this agent was trained with push=0, so it cannot push")
        seen = self._summed(s.clamp(*self.advantage.known))  # beyond the data, act as at its edge
        g = self.advantage.direction(seen, self.objective(s, w))
        return a + self.config.push * self.advantage.leeway * g


def random_features(s: Tensor, c: Config) -> nn.Module:
    if c.feature_kind == "network":
        return NetworkFeatures(s.shape[1], c.features)
    return FourierFeatures(s, c.features // 4, c.features // 4, c.length_scale, c.focus)


def make_model(dim: int, condition_dim: int, c: Config) -> Diffusion:
    if c.denoiser == "unet":
        return Diffusion(FiLMUNet(dim, condition_dim, (c.width, 2 * c.width, 4 * c.width)), linear_schedule(), "noise")
    net = GatedMLP if c.denoiser == "gated" else MLP
    return Diffusion(net(dim, condition_dim, c.width), cosine_schedule())
