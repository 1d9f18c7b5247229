"""State features φ(s), the numbers that stand for an outcome ψ, and the regression r(s) ≈ w·φ(s).

The features are fixed before training. They decide, once, which rewards the agent can ever be given.

Axes: N states, S numbers in a state, d features, K numbers in an outcome.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

RIDGE = 1e-8  # only enough to keep near-identical features from making the solve singular
POOR_FIT = 0.8  # a held-out R² below this gets a warning
Futures = tuple[Tensor, Tensor, Tensor]  # states (N, S), their successors, and states some time later
_WAVES = 384  # that the slow features are mixed from
_PLAIN = 48  # of those waves, the outcome model also sees unmixed
_QUICK = 0.02  # a column with less weight than this is a quick one


# Random features, as in the paper


def spread(x: Tensor) -> Tensor:
    """Return each column's standard deviation, or 1 for a constant column, so that it is safe to divide by."""
    std = x.std(0, correction=0)
    return torch.where(std > 1e-6 * x.abs().amax(0), std, 1)


class Standardise(nn.Module):
    """z = (s - mean) / std, so that the units of a column do not matter."""

    mean: Tensor
    std: Tensor

    def __init__(self, states: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", states.mean(0))
        self.register_buffer("std", spread(states))

    def forward(self, s: Tensor) -> Tensor:
        return (s - self.mean) / self.std


class FourierFeatures(nn.Module):
    """φ(s) = [1, z_focus, sin Ωz, cos Ωz], for the standardised state z and random frequencies Ω.

    Waves across all S columns at once would need a number of features exponential in S. So the `joint` waves run
    across the `focus` columns alone, and express smooth functions of those, down to about `length_scale`.
    The `single` waves are a short Fourier series along each column, and express sums of one-column terms.
    """

    omega: Tensor

    def __init__(
        self, states: Tensor, joint: int = 32, single: int = 32, length_scale: float = 1, focus: tuple[int, ...] = ()
    ) -> None:
        super().__init__()
        S = states.shape[1]
        if not all(0 <= column < S for column in focus):
            raise ValueError(f"focus is {focus}, but a state has columns 0 to {S - 1}")
        self.z = Standardise(states)
        self.focus = list(focus or range(S))
        omega = torch.zeros(S, joint + single)
        omega[self.focus, :joint] = torch.randn(len(self.focus), joint) * (2 / len(self.focus)) ** 0.5 / length_scale
        wave = torch.arange(single)
        omega[wave % S, joint + wave] = 0.5 * (1 + wave // S)
        self.register_buffer("omega", omega)

    def forward(self, s: Tensor) -> Tensor:  # (..., S) -> (..., d)
        z = self.z(s)
        angles = z @ self.omega
        return torch.cat([torch.ones_like(z[..., :1]), z[..., self.focus], angles.sin(), angles.cos()], -1)


class NetworkFeatures(nn.Module):
    """The paper's φ(s) = [1, sin f(s), cos f(s)], with each f_i a separate random 32-32-1 ReLU net on the raw state."""

    first: Tensor
    second: Tensor
    third: Tensor

    def __init__(self, state_dim: int, size: int = 128) -> None:
        super().__init__()
        for name, inputs, outputs in [("first", state_dim, 32), ("second", 32, 32), ("third", 32, 1)]:
            self.register_buffer(name, torch.randn(size // 2, inputs, outputs) / inputs**0.5)

    def forward(self, s: Tensor) -> Tensor:  # (..., S) -> (..., d)
        parts = []
        for x in s.reshape(-1, s.shape[-1]).split(512):  # the hidden layers are 2,048 numbers a state
            hidden = ((x @ self.first).relu() @ self.second).relu()  # (d / 2, 512, 32)
            parts.append((hidden @ self.third)[..., 0].T)
        f = torch.cat(parts)
        return torch.cat([torch.ones_like(f[:, :1]), f.sin(), f.cos()], -1).unflatten(0, s.shape[:-1])


# The regression: Algorithm 2


class PoorFitWarning(UserWarning):
    """The features cannot express the reward, so the agent will pursue another one."""


class RewardFit(NamedTuple):
    w: np.ndarray  # (d,)
    r2: float  # the share of the reward's variance that the planner sees, on states that the fit had not seen


def least_squares(x: Tensor, r: Tensor, ridge: float = RIDGE) -> Tensor:
    """Return w = argmin mean (w·x - r)² + ridge |w|², for x (N, d) and r (N,)."""
    return torch.linalg.solve(x.T @ x / len(x) + ridge * torch.eye(x.shape[1]), x.T @ r / len(x))


def regress(phi: Tensor, rewards: Any, ridge: float = RIDGE, visible: Tensor | None = None) -> RewardFit:
    """Fit w to all the states, and judge the fit on states held out of a second one.

    `visible` (d, d) projects w onto what the planner can pursue. The rest of a fit is no use, and earns no R².
    """
    x = phi.detach().cpu().double()
    r = torch.tensor(as_rewards(rewards, len(phi)))
    if r.min() == r.max():
        raise ValueError(f"the reward is constant ({r.max():g}) over all {len(r)} states, so no outcome beats another")

    _, state = torch.unique(x, dim=0, return_inverse=True)  # the copies of a state are held out together
    guess = torch.empty_like(r)
    for fold in range(5):
        held_out = state % 5 == fold
        fitted = ~held_out if state.max() > 0 else torch.ones_like(held_out)
        w = least_squares(x[fitted], r[fitted], ridge)
        seen = w if visible is None else visible @ w
        guess[held_out] = x[held_out] @ seen + x.mean(0) @ (w - seen)
    r2 = 1 - float((guess - r).square().mean() / r.var(correction=0))

    if is_sparse(r):  # a spike need not be fitted, only found: the paid states must rank well above the others
        rank = guess.argsort().argsort() / len(r)
        paid = r > r.mean()
        if len(state[paid].unique()) >= 10 and rank[paid].mean() < 0.7:
            warnings.warn("the features cannot tell this reward's paid states from the rest", PoorFitWarning, 2)
    elif r2 < POOR_FIT:
        message = f"the features cannot express this reward (held-out R² = {r2:.2f}); try a smoother one"
        warnings.warn(message, PoorFitWarning, stacklevel=2)
    return RewardFit(least_squares(x, r, ridge).numpy(), r2)


def as_rewards(rewards: Any, n: int) -> np.ndarray:
    """Return n rewards as float64 of shape (n,). An (n, 1) column would otherwise broadcast into nonsense."""
    if isinstance(rewards, Tensor):
        rewards = rewards.detach().cpu().double().numpy()
    r = np.array(rewards, np.float64, ndmin=1)
    if r.shape not in [(n,), (n, 1)]:
        raise ValueError(f"the rewards have shape {r.shape}, but {n} states need shape ({n},)")
    if not np.isfinite(r).all():
        raise ValueError(f"the reward is NaN or infinite in {(~np.isfinite(r)).sum()} of {n} states")
    return r.reshape(n)


def is_sparse(r: Tensor) -> bool:
    """Say whether nine states in ten get the lowest reward, or all but."""
    unpaid = r - r.min() < 0.01 * (r.max() - r.min())
    return bool(unpaid.double().mean() >= 0.9)


# Departure: slow features


def _covariance(x: Tensor) -> Tensor:
    x = x - x.mean(0)
    return (x.T @ x).double() / len(x)


def slowest(f: Tensor, f_next: Tensor, f_later: Tensor) -> Tensor:
    """Return combinations v of the signals f (N, n), as columns, by falling Var(v·(f_later - f)) / Var(v·(f_next - f)).

    That ratio is large for a position, whose steps add up, and about 1 for a gait or for noise, whose steps cancel.
    Its maxima solve  far v = μ near v.  Each is scaled so that one step has unit size.
    """
    far = _covariance(f_later - f)
    near = _covariance(f_next - f)
    near += (1e-3 * near.diag().mean() + 1e-12) * torch.eye(len(near))  # many waves are all but alike
    size, axes = torch.linalg.eigh(near)
    whiten = axes / size.sqrt()  # after this change of axes, near = I
    _, v = torch.linalg.eigh(whiten.T @ far @ whiten)
    return (whiten @ v).flip(1).float()


class SlowFeatures(nn.Module):
    """φ(s) = [1, u(s), z, cos z]: the `size` slowest combinations u of many random waves, and two terms a column.

    Waves that differ on the two sides of a wall change slowly, for no step crosses it. So u bends round walls, and
    |u(s) - u(s')| grows with the way from s to s'. The other terms let a reward speak of any column.
    """

    weight: Tensor
    controlled: Tensor
    shown: Tensor
    omega: Tensor
    phase: Tensor
    mix: Tensor
    offset: Tensor
    mode_std: Tensor
    reach: Tensor

    def __init__(self, states: Tensor, size: int = 24) -> None:
        super().__init__()
        S = states.shape[1]
        waves = max(_WAVES, 2 * size)
        self.z = Standardise(states)
        self.register_buffer("weight", torch.ones(S))  # of a column: 1 for the slowest, and near 0 for a quick one
        self.register_buffer("controlled", torch.ones(S, dtype=torch.bool))
        self.register_buffer("shown", torch.ones(S))  # how strongly the outcome model sees each column
        self.register_buffer("omega", torch.zeros(S, waves))
        self.register_buffer("phase", 2 * math.pi * torch.rand(waves))
        self.register_buffer("mix", torch.zeros(waves, size))
        self.register_buffer("offset", torch.zeros(size))
        self.register_buffer("mode_std", torch.ones(size))
        self.register_buffer("reach", torch.tensor(1.0))  # how far u usually gets within the horizon

    def weigh_columns(self, futures: Futures, controlled: Tensor, focus: tuple[int, ...], pace: float) -> None:
        """Weigh each column by the ratio that `slowest` maximises, unless a `focus` says which ones matter."""
        z, z_next, z_later = map(self.z, futures)
        ratio = controlled * (z_later - z).var(0) / ((z_next - z).square().mean(0) + 1e-12)
        self.controlled[:] = controlled
        if focus:
            ratio[:] = 0
            ratio[list(focus)] = 1
            self.controlled[list(focus)] = True
        self.weight[:] = (ratio + 1e-12) / (ratio.max() + 1e-12)
        # Smooth actions cannot turn a velocity at once, so at a low `pace` it is shown more. Training would turn a
        # faint column up again, so the quick ones are hidden outright.
        shown = self.weight**pace
        self.shown[:] = shown * (shown > _QUICK)

    def mix_waves(self, futures: Futures, length_scale: float) -> None:
        """Draw waves across two columns each, mostly slow ones, and find their slowest combinations."""
        S, waves = self.omega.shape
        columns = torch.multinomial(self.weight.expand(waves, S), min(S, 2))  # (waves, 2)
        across = torch.zeros(waves, S).scatter(1, columns, 1.0).T * (self.weight[:, None] > 1e-6)
        sharpness = 5 / length_scale * torch.rand(waves).sqrt() * 2 ** -torch.rand(waves)  # broad ones and fine ones
        self.omega[:] = across * torch.randn(S, waves) * sharpness

        f, f_next, f_later = (self.waves(self.z(s)) for s in futures)
        mix = slowest(f, f_next, f_later)[:, : len(self.offset)]
        if len(self.offset):
            self.mix[:] = mix / spread(f @ mix).max()
            self.offset[:] = f.mean(0) @ self.mix
            self.mode_std[:] = spread(f @ self.mix)
            self.reach.fill_(((f_later - f) @ self.mix).square().sum(1).mean().sqrt() + 1e-12)

    def step_weights(self) -> Tensor:
        """Return how much each column (S,) counts in the short block. The quick ones share half a unit."""
        quick = self.controlled & (self.weight < _QUICK)
        return torch.where(quick, self.weight.clamp(min=0.5 / quick.sum().clamp(min=1)), self.weight)

    def waves(self, z: Tensor, count: int | None = None) -> Tensor:
        return (z @ self.omega[:, :count]).add_(self.phase[:count]).cos_()

    def modes(self, s: Tensor) -> Tensor:
        """Return u(s), (..., S) -> (..., size)."""
        return self.waves(self.z(s)) @ self.mix - self.offset

    def forward(self, s: Tensor) -> Tensor:  # (..., S) -> (..., d)
        z = self.z(s)
        size = self.weight.clamp(min=1e-4) ** 0.25  # the outcome model spends its effort on the large features
        return torch.cat([torch.ones_like(z[..., :1]), self.modes(s), size * z, size * z.cos()], -1)

    def place(self, s: Tensor, blur: float = 0) -> Tensor:
        """Return the slow part of a state. Training blurs it, or it would name the one trajectory that passed there."""
        z = self.z(s)
        plain = self.waves(self.weight * z, _PLAIN)  # a net learns where a wall ends far sooner from these
        where = torch.cat([self.modes(s) / self.mode_std, plain], -1)
        columns = self.shown * z.clamp(-10, 10)
        if blur:
            where += blur * torch.randn_like(where)
            columns += blur * (1 - self.shown).relu() * torch.randn_like(columns)
        return torch.cat([where, columns], -1)

    def slope(self, s: Tensor, r: Tensor) -> Tensor:
        """Turn a sparse reward (N,) into one that falls with the distance from the nearest paid state.

        Far from a 0/1 goal every outcome is worth 0, and the planner would have nothing to choose by.
        """
        u = self.modes(s).cpu()
        paid = u[r > (r.min() + r.max()) / 2][:1000]
        distance = torch.cdist(u, paid).amin(1) / self.reach.cpu()
        return r - (r.max() - r.min()) * distance


# Departure: the numbers that stand for an outcome


class OutcomeSpace(nn.Module):
    """The K numbers that stand for an outcome. Each is a discounted sum, so one backup serves them all.

    The long block is (1 - γ) ψ. With a long discount, it says where a path ends and hardly which way it sets off.
    So a short block sums the state's coming steps at a short discount. The value reads the long block, and the
    readout the short. With `components`, the long block keeps only that many principal components of ψ.
    """

    basis: Tensor
    rest: Tensor
    gamma: Tensor
    mean: Tensor
    scale: Tensor
    bounds: Tensor
    covariance: Tensor
    can_end: Tensor
    memory: Tensor
    centre: Tensor
    weight: Tensor

    def __init__(self, d: int, focus: list[int], c: Any) -> None:
        """`focus` lists the columns of the short block, and `c` is the agent's Config."""
        super().__init__()
        self.focus = focus if c.short_gamma else []
        self.long = min(c.components or d, d)
        short = len(self.focus)
        self.dim = self.long + short
        self.read_from = self.long if short else 0  # where the readout's part begins
        self.register_buffer("gamma", torch.tensor([c.gamma] * self.long + [c.short_gamma] * short).float())
        self.register_buffer("basis", torch.eye(d, self.long))
        self.register_buffer("rest", torch.zeros(d))  # the mean of what the basis leaves out
        self.register_buffer("mean", torch.zeros(self.dim))
        self.register_buffer("scale", torch.ones(self.dim))
        self.register_buffer("bounds", torch.zeros(2, self.dim))  # of encoded outcomes
        self.register_buffer("covariance", torch.eye(self.dim))
        self.register_buffer("can_end", torch.tensor(False))
        self.register_buffer("memory", torch.ones(short))  # how much of a column outlasts a step
        self.register_buffer("centre", torch.zeros(short))
        self.register_buffer("weight", torch.ones(short))  # the spread of each encoded number of the short block

    def term(self, phi: nn.Module, s: Tensor, s_next: Tensor) -> Tensor:
        """Return what one transition adds to an outcome, (..., S) -> (..., K)."""
        long = torch.cat([phi(part) for part in s.flatten(0, -2).split(1024)])  # a part fits in the cache
        if self.long < len(self.basis):
            long = long @ self.basis
        # A quick column falls back to its mean whatever is done, so only the rest of its step tells of the action.
        fall = (1 - self.memory) * (s[..., self.focus] - self.centre)
        step = (s_next - s)[..., self.focus] + fall
        return (1 - self.gamma) * torch.cat([long.view(*s.shape[:-1], self.long), step], -1)

    @torch.no_grad()
    def calibrate(self, phi: nn.Module, windows: Any) -> None:
        """Choose axes and scales, from outcomes guessed as if each path stood still where its rows run out."""
        s, _, s_next, ended, follow = windows
        before = s[..., self.focus].flatten(0, 1)
        after = s_next[..., self.focus].flatten(0, 1)
        if self.focus:
            self.centre[:] = before.mean(0)
            self.memory[:] = 1 - ((after - before) / spread(before)).square().mean(0) / 2  # the correlation over a step

        def guess(terms: Tensor, gamma: Tensor, last: Tensor) -> Tensor:
            rest = torch.where(ended[..., None], last, last / (1 - gamma))
            return follow_the_data(terms + gamma * rest, terms, gamma, follow).flatten(0, 1)

        if self.long < len(self.basis):
            gamma = self.gamma[0]
            full = guess((1 - gamma) * phi(s), gamma, (1 - gamma) * phi(s_next))
            covariance = _covariance(full.cpu())
            if self.can_end:  # the constant feature counts the steps lived, and must be among the components
                covariance[0, 0] += 1e6 * covariance.trace()
            self.basis[:] = torch.linalg.eigh(covariance).eigenvectors.flip(1)[:, : self.long]
            self.rest[:] = full.mean(0) - self.basis @ (full.mean(0) @ self.basis)

        terms = self.term(phi, s, s_next)
        psi = guess(terms, self.gamma, self.term(phi, s_next, s_next))
        self.mean[:] = psi.mean(0)
        self.covariance[:] = _covariance(psi.cpu())
        # One scale for the long block: the loss then weighs a feature by how much its outcomes vary.
        self.scale[: self.long] = psi[:, : self.long].std(0).max().clamp(min=1e-6)
        self.scale[self.long :] = spread(psi)[self.long :] / self.weight
        # An outcome is an average of terms, and of zeros after a true end, so it lies within their range.
        extremes = torch.cat([(terms / (1 - self.gamma)).flatten(0, 1), psi])
        low = extremes.amin(0)
        high = extremes.amax(0)
        if self.can_end:
            low = low.clamp(max=0)
            high = high.clamp(min=0)
        self.bounds[:] = self.encode(torch.stack([low, high]))

    def encode(self, psi: Tensor) -> Tensor:
        """Bring outcomes to the unit size that diffusion expects."""
        return (psi - self.mean) / self.scale

    def decode(self, x: Tensor) -> Tensor:
        return x * self.scale + self.mean

    def expand(self, psi: Tensor) -> np.ndarray:
        """Go back to ψ = Σ γ^t φ(s_t), (..., K) -> (..., d)."""
        full = psi[..., : self.long] @ self.basis.T + self.rest
        return (full / (1 - self.gamma[0])).cpu().numpy()

    def value_weights(self, w: Any) -> Tensor:
        """Carry w (d,) into this space, scaled so that values have unit spread: a reward's units then mean nothing."""
        w = torch.as_tensor(w, dtype=torch.float64, device="cpu")
        if w.shape != self.rest.shape or not w.isfinite().all():
            raise ValueError(f"w must be {len(self.rest)} finite numbers, as infer_task gives; it is {tuple(w.shape)}")
        v = F.pad(w @ self.basis.cpu().double(), (0, len(self.focus)))
        low, high = self.bounds.cpu()
        v = v * (high - low > 1e-4)  # what is the same in every outcome would only add rounding errors
        variance = v @ self.covariance.cpu().double() @ v
        return (v / variance.clamp(min=1e-300).sqrt()).to(self.mean)

    def shuffle(self, psi: Tensor, still_weight: float) -> Tensor:
        """Order rows for training. With a `still_weight` below 1, rows that go nowhere are drawn less."""
        if still_weight >= 1 or not self.focus:
            return torch.randperm(len(psi), device=psi.device)
        motion = (psi / self.scale)[:, self.long :].norm(dim=1)
        odds = (motion / (motion.mean() + 1e-12)).clamp(still_weight, 1)
        return torch.multinomial(odds, len(psi), replacement=True)


# Departure: longer backups


def follow_the_data(psi: Tensor, phi: Tensor, gamma: Tensor | float, follow: Tensor) -> Tensor:
    """Fill in the targets ψ (W, T, K) of W windows of T consecutive rows, wherever `follow` (W, T) is set.

    There ψ' is the next row's own target: a real future, which costs no sample and has none of the model's errors.
    """
    for t in reversed(range(psi.shape[1] - 1)):
        psi[:, t] = torch.where(follow[:, t, None], phi[:, t] + gamma * psi[:, t + 1], psi[:, t])
    return psi
