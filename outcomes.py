"""The arithmetic of outcomes, for dispo.py: the backup, and the few numbers that stand for ψ. No network is here.

Axes: S numbers in a state, d features, K numbers in an outcome, W windows of T consecutive transitions.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from features import spread
from settings import Config
from transitions import Transitions


def backup(phi: Tensor, gamma: Tensor | float, psi_next: Tensor, follow: Tensor) -> Tensor:
    """Return the targets ψ = φ(s) + γ ψ' for windows of consecutive transitions, (W, T, K).

    ψ' is `psi_next`, a sample of p(· | s'), which joins this path to any other through s'. That is Algorithm 1.
    Where `follow` (W, T) is set, ψ' is the next row's target instead: a real future, free of the model's errors.
    """
    psi = phi + gamma * psi_next
    for t in reversed(range(phi.shape[1] - 1)):
        psi[:, t] = torch.where(follow[:, t, None], phi[:, t] + gamma * psi[:, t + 1], psi[:, t])
    return psi


class Windows(NamedTuple):
    s: Tensor  # (W, T, S)
    a: Tensor  # (W, T, A)
    s_next: Tensor  # (W, T, S)
    ended: Tensor  # (W, T): nothing comes after s'
    follow: Tensor  # (W, T): set with probability λ, wherever the next row continues this one


def draw_windows(data: Transitions, count: int, lam: float, device: torch.device) -> Windows:
    """Draw at least `count` rows. A window spans a few mean backup lengths, so λ = 0 gives single transitions."""
    T = min(1024, len(data), round(1 + 4 * lam / max(1 - lam, 1e-9)))
    rows = ((torch.randint(len(data), (math.ceil(count / T), 1)) + torch.arange(T)) % len(data)).numpy()
    follow = data.continues[rows] & (torch.rand(rows.shape) < lam).numpy()
    follow[:, -1] = False
    columns = data.observations, data.actions, data.next_observations, data.terminals
    return Windows(*(torch.as_tensor(x, device=device) for x in (*(column[rows] for column in columns), follow)))


class OutcomeSpace(nn.Module):
    """The K numbers that stand for an outcome. Each is a discounted sum, so one backup serves them all.

    The long block is (1 - γ) ψ along its principal components. That map is linear, so a value is still a dot product.
    With a long discount, ψ says where a path ends and hardly which way it sets off. So a short block sums the steps
    s' - s of the `focus` columns at a short discount. The value reads the long block, and the readout the short.
    """

    basis: Tensor
    rest: Tensor
    gamma: Tensor
    mean: Tensor
    scale: Tensor
    bounds: Tensor
    covariance: Tensor

    def __init__(self, d: int, focus: list[int], c: Config) -> None:
        super().__init__()
        self.long, self.focus = min(c.components or d, d), focus if c.short_gamma else []
        self.dim, self.read_from = self.long + len(self.focus), self.long if self.focus else 0
        self.register_buffer("gamma", torch.tensor([c.gamma] * self.long + [c.short_gamma] * len(self.focus)).float())
        self.register_buffer("basis", torch.eye(d, self.long))
        self.register_buffer("rest", torch.zeros(d))  # the mean of what the basis leaves out
        self.register_buffer("mean", torch.zeros(self.dim))
        self.register_buffer("scale", torch.ones(self.dim))
        self.register_buffer("bounds", torch.zeros(2, self.dim))  # of encoded outcomes
        self.register_buffer("covariance", torch.eye(self.dim))

    def term(self, phi: nn.Module, s: Tensor, s_next: Tensor) -> Tensor:
        """Return what one transition adds to an outcome, (..., S) -> (..., K)."""
        long = torch.cat([phi(part) @ self.basis for part in s.flatten(0, -2).split(2048)])  # a part fits in the cache
        return (1 - self.gamma) * torch.cat([long.view(*s.shape[:-1], self.long), (s_next - s)[..., self.focus]], -1)

    @torch.no_grad()
    def calibrate(self, phi: nn.Module, windows: Windows) -> None:
        """Choose axes and scales, from outcomes guessed as if each path stood still where its rows run out."""
        s, _, s_next, _, follow = windows
        full = backup((1 - self.gamma[0]) * phi(s), self.gamma[0], phi(s_next), follow).flatten(0, 1)
        if self.long < len(self.basis):
            self.basis[:] = torch.linalg.eigh(full.cpu().double().T.cov()).eigenvectors.flip(1)[:, : self.long]
        self.rest[:] = full.mean(0) - self.basis @ (full.mean(0) @ self.basis)

        terms, still = self.term(phi, s, s_next), self.term(phi, s_next, s_next) / (1 - self.gamma)
        psi = backup(terms, self.gamma, still, follow).flatten(0, 1)
        self.mean[:], self.scale[:], self.covariance[:] = psi.mean(0), spread(psi), psi.cpu().T.cov()
        # One scale for the long block: the loss then weighs a component by how much it varies.
        self.scale[: self.long] = spread((psi - self.mean)[:, : self.long].reshape(-1, 1))
        # An outcome is an average of terms, and of zeros after a true end, so it lies within their range.
        extremes = torch.cat([terms / (1 - self.gamma), still]).flatten(0, 1).aminmax(dim=0)
        self.bounds[:] = self.encode(torch.stack([extremes.min.clamp(max=0), extremes.max.clamp(min=0)]))

    def encode(self, psi: Tensor) -> Tensor:
        """Bring outcomes to the unit size that diffusion expects."""
        return (psi - self.mean) / self.scale

    def decode(self, x: Tensor) -> Tensor:
        return x * self.scale + self.mean

    def expand(self, psi: Tensor) -> np.ndarray:
        """Go back to ψ = Σ γ^t φ(s_t), (..., K) -> (..., d)."""
        return ((psi[..., : self.long] @ self.basis.T + self.rest) / (1 - self.gamma[0])).cpu().numpy()

    def value_weights(self, w: Any) -> Tensor:
        """Carry w (d,) into this space, scaled so that values have unit spread: a reward's units then mean nothing."""
        w = torch.as_tensor(w, dtype=torch.float64, device="cpu")
        if w.shape != self.rest.shape or not w.isfinite().all():
            raise ValueError(f"w must be {len(self.rest)} finite numbers, as infer_task gives; it is {tuple(w.shape)}")
        v = F.pad(w @ self.basis.cpu().double(), (0, len(self.focus)))
        return (v / (v @ self.covariance.cpu().double() @ v).clamp(min=1e-300).sqrt()).to(self.mean)

    def shuffle(self, psi: Tensor, still_weight: float) -> Tensor:
        """Order rows for training. Recorded agents mostly idle or lie on their backs, so such rows can count less."""
        if still_weight >= 1 or not self.focus:
            return torch.randperm(len(psi), device=psi.device)
        motion = (psi / self.scale)[:, self.long :].norm(dim=1)
        return torch.multinomial((motion / (motion.mean() + 1e-12)).clamp(still_weight, 1), len(psi), replacement=True)
