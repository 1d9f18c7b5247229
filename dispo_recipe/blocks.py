"""An outcome in two blocks: where a path leads in the long run, and which way it sets off.

Axes: S numbers in a state, d features, K numbers in an outcome.
"""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dispo_recipe.backups import Windows, follow_the_data
from dispo_recipe.slow_features import SlowFeatures, covariance
from features import spread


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
        self.features = d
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
        terms = self._term(phi, s.flatten(0, -2), s_next.flatten(0, -2))
        return terms.view(*s.shape[:-1], self.dim)

    def _term(self, phi: nn.Module, s: Tensor, s_next: Tensor) -> Tensor:
        long = phi(s)
        if self.long < len(self.basis):
            long = long @ self.basis
        # A quick column falls back to its mean whatever is done, so only the rest of its step tells of the action.
        fall = (1 - self.memory) * (s[:, self.focus] - self.centre)
        step = (s_next - s)[:, self.focus] + fall
        return (1 - self.gamma) * torch.cat([long, step], -1)

    @torch.no_grad()
    def calibrate(self, phi: nn.Module, windows: Windows) -> None:
        """Choose axes and scales, from outcomes guessed as if each path stood still where its rows run out."""
        s, _, s_next, ended, follow = windows
        before = s[..., self.focus].flatten(0, 1)
        after = s_next[..., self.focus].flatten(0, 1)
        if self.focus:
            self.centre[:] = before.mean(0)
            self.memory[:] = 1 - ((after - before) / spread(before)).square().mean(0) / 2  # the correlation over a step

        def guess(terms: Tensor, last: Tensor, gamma: Tensor) -> Tensor:
            rest = torch.where(ended[..., None], last, last / (1 - gamma))
            return follow_the_data(terms + gamma * rest, terms, gamma, follow).flatten(0, 1)

        if self.long < len(self.basis):
            gamma = self.gamma[0]
            full = guess(*((1 - gamma) * phi(x.flatten(0, 1)).unflatten(0, x.shape[:2]) for x in (s, s_next)), gamma)
            variation = covariance(full.cpu())
            if self.can_end:  # the constant feature counts the steps lived, and must be among the components
                variation[0, 0] += 1e6 * variation.trace()
            self.basis[:] = torch.linalg.eigh(variation).eigenvectors.flip(1)[:, : self.long]
            self.rest[:] = full.mean(0) - self.basis @ (full.mean(0) @ self.basis)

        terms = self.term(phi, s, s_next)
        psi = guess(terms, self.term(phi, s_next, s_next), self.gamma)
        self.mean[:] = psi.mean(0)
        self.covariance[:] = covariance(psi.cpu())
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

    def value_weights(self, w: Tensor) -> Tensor:
        """Carry w (d,) into this space, scaled so that values have unit spread: a reward's units then mean nothing."""
        v = F.pad(w @ self.basis.cpu().double(), (0, len(self.focus)))
        low, high = self.bounds.cpu()
        v = v * (high - low > 1e-4)  # what is the same in every outcome would only add rounding errors
        variance = v @ self.covariance.cpu().double() @ v
        return (v / variance.clamp(min=1e-300).sqrt()).to(self.mean)

    def visible(self, slow: SlowFeatures | None) -> Tensor:
        """Project weights (d,) onto the features that outcomes keep and, if they are `slow`, that actions change."""
        basis = self.basis.cpu().double()
        if slow is None:
            return basis @ basis.T
        columns = slow.controlled.cpu().repeat(2)
        movable = torch.cat([columns.new_ones(len(basis) - len(columns)), columns])
        return basis @ basis.T * movable

    def shuffle(self, psi: Tensor, still_weight: float) -> Tensor:
        """Order rows for training, and draw idle ones less. Where the data rests, no outcome would lead away."""
        if still_weight >= 1 or not self.focus:
            return torch.randperm(len(psi), device=psi.device)
        motion = (psi / self.scale)[:, self.long :].norm(dim=1)
        odds = (motion / (motion.mean() + 1e-12)).clamp(still_weight, 1)
        return torch.multinomial(odds.cpu(), len(odds), replacement=True).to(psi.device)  # MPS would take N² memory
