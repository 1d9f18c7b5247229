"""The table's moves, where they are outcomes that the model draws. The model also draws those that the agent takes.

Axes: B states, N landmarks, n outcomes drawn for each, d smooth features.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from dispo_recipe.landmarks import NEIGHBOURS, nearest
from dispo_recipe.lookahead import Answer, Table, sparse

MOVES = 16  # outcomes drawn for each landmark; twice as many take twice as long, and steer no better
_SPACINGS = 4  # that a move covers, from landmark to landmark; a shorter one is lost in the table's coarseness
FEWEST_STEPS = 5  # of a move; a shorter one is mostly the noise of single actions
_LONG = 20  # steps; a longer move joins several deeds of a hand, and is taken only to reach the next landmark
_FLAT = 0.1  # of the usual gap between a state's outcomes; smaller gaps are mostly noise, and are not magnified
_A_REGION = 32  # landmarks. Each region gets weights of its own; one set for all would leak value through a door
_OVERLAP = 4  # regions whose weights a landmark helps to fit
_ELSEWHERE = 3e-4  # what other landmarks count for: it keeps weights sane beyond the region, and more blurs them in it
_RIDGE = 1e-4  # of the feature that moves change most; with less, a poorly trained model's weights are noise


def short_discount(landmarks: Tensor, where: Tensor, where_next: Tensor) -> float:
    """Return the β whose moves are long enough to pass a few landmarks, however finely time was recorded."""
    spacing = (where[:, None] - landmarks[nearest(where, landmarks, NEIGHBOURS)]).norm(dim=-1).mean()
    step = (where_next - where).norm(dim=-1).mean()
    steps = float(spacing / step) if step else 0  # from one landmark to the next
    return 1 - 1 / round(max(FEWEST_STEPS, steps, min(_SPACINGS * steps, _LONG)))


class Survey(Table):
    sampler = (0, 0)  # that its moves were drawn by: the updates that the model had, and the DDIM steps

    def take(self, psi: Tensor, beta: float) -> None:
        """Take the landmarks' outcomes (N, n, d) as the moves."""
        self.psi = psi
        self.beta = beta
        self.answers = {}
        live = ~self.terminal

        # An outcome averages φ along a path, which fades the quick features. So fade a state's features alike.
        self.centre = self.phi[live].mean(0).float()
        unusual = self.phi[live].float() - self.centre
        reached = (psi / self._lived(psi))[live].mean(1) - self.centre
        self.kept = ((unusual * reached).sum(0) / (unusual.square().sum(0) + 1e-12)).clamp(0, 1)  # a regression's slope
        self.places = self._fade(self.phi.float())
        self.P = self.shares(psi.flatten(0, 1))

        # In `iterate`, only y depends on the task, so the rest of each region's regression is done now.
        x = self._gaps()
        self.members = F.one_hot(self.region(self.phi.float(), _OVERLAP)).sum(1).T.double() * live  # (regions, N)
        everywhere = x[live].flatten(0, 1).T @ x[live].flatten(0, 1)
        ridge = (_RIDGE * everywhere.diagonal().max() + 1e-12) * torch.eye(len(everywhere))
        here = (x[rows > 0].flatten(0, 1) for rows in self.members)
        self.inverses = torch.stack([(X.T @ X + _ELSEWHERE * everywhere + ridge).inverse() for X in here])

    def _gaps(self) -> Tensor:
        return (self.psi - self.psi.mean(1, keepdim=True)).double()

    def _fade(self, phi: Tensor) -> Tensor:
        return self.kept * (phi - self.centre)

    def _lived(self, psi: Tensor) -> Tensor:
        """Return 1 - β^(T + 1) for a path that terminates at step T, (..., d) -> (..., 1). A constant φ_0 counts it."""
        return psi[..., :1].clamp(1 - self.beta, 1) if (self.phi[:, 0] == 1).all() else torch.ones_like(psi[..., :1])

    def shares(self, psi: Tensor) -> Tensor:
        """Say where outcomes (B, d) lead, (B, N): to the nearest landmarks while they go on, and to a terminal one."""
        place = psi / self._lived(psi) - self.centre  # a path's mean φ while it lasts
        ends = ((1 - self._lived(psi).double()) / self.beta).clamp(max=1)  # β^T
        to = []
        share = []
        for kind, count, mass in [(~self.terminal, NEIGHBOURS, 1 - ends), (self.terminal, 1, (1 - self.beta) * ends)]:
            if kind.any():
                to.append(kind.nonzero()[nearest(place, self.places[kind], count), 0])
                share.append(mass.expand_as(to[-1]) / to[-1].shape[1])
        move, landmark = torch.broadcast_tensors(torch.arange(len(psi))[:, None], torch.cat(to, 1))
        entries = torch.stack([move, landmark]).flatten(1)
        return sparse(entries, torch.cat(share, 1).flatten(), (len(psi), len(self.states)))

    def region(self, phi: Tensor, count: int = 1) -> Tensor:
        """Return the regions (B, count) that states are nearest to. Some landmarks serve as their centres."""
        return nearest(self._fade(phi), self.places[::_A_REGION], count)

    def k(self, gamma: float) -> float:
        return (gamma - self.beta) / (gamma * (1 - self.beta))

    def first_moves(self, best: Tensor, P: Tensor) -> Tensor:
        return torch.cat([self.psi[torch.arange(len(best)), best], P], 1)

    def iterate(self, w: Tensor, gamma: float, P: Tensor) -> Answer:
        """Find V, and weights u such that, in each region, u·ψ ranks outcomes as the table does."""
        k = self.k(gamma)
        N, n, d = self.psi.shape
        paid = self.psi.double() @ w[:d] + ((P @ w[d:]).view(N, n) if len(w) > d else 0)

        def worth(V: Tensor) -> Tensor:
            return (1 - k) * paid + k * (P @ V).view(N, n)

        V = self.settle(lambda V, _: worth(V).amax(1), w, gamma)
        # Only the gaps between one landmark's outcomes matter. They are scaled alike, or a cliff would leave no
        # attention for a gentle slope.
        Q = worth(V)
        gap = Q.std(1, keepdim=True)
        y = (Q - Q.mean(1, keepdim=True)) / (gap + _FLAT * gap.mean() + 1e-300)
        xy = (self.members + _ELSEWHERE * ~self.terminal) @ (y[:, None] @ self._gaps())[:, 0]  # (regions, d)
        return Answer(V, Q.argmax(1), (self.inverses @ xy[..., None])[..., 0])
