"""The push: one step of policy improvement on the action, for every reward at once.

Among random actions, the best outcome says little about the first. But a mean outcome ψ̄(s), which is an ordinary
successor feature, shows what each step changed:  δ = φ(s') + γ ψ̄(s') - ψ̄(s).  Regress A(s, a) on δ, and u·A is the
action's advantage under any reward u·φ.

ψ̄ belongs to the policy that always takes the data's mean action. So it is the same however the data was steered.

Axes: B states, S numbers in a state, d features, A numbers in an action.
"""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dispo_recipe.backups import follow_the_data
from dispo_system.checks import RARE
from features import FARTHEST, Standardise, spread

GAMMA = 0.9  # of ψ̄; shorter misses what a stride is good for, and longer blurs what one action did
LAMBDA = 0.8  # of TD(λ): a target follows the data for about five steps, before their noise piles up
BATCH = 256
REFRESH = 25  # updates for each round of targets; δ is a small difference, and soon goes stale
HASTE = 2  # times the other nets' learning rate; at theirs, a net this small is still coarse when training ends
_LEAST_SCALE = 0.1  # of the mean δ, or a feature that hardly changes would take over the loss
_WIDTH = 128
_SLIGHT = 0.005  # a smaller leeway changes no return, and is not worth a fifth of the training's time


class Advantage(nn.Module):
    """ψ̄(s), and an A(s, a) that is linear in a. Both are averages of the standardised features f."""

    def __init__(self, s: Tensor, phi: Tensor, A: int) -> None:
        super().__init__()
        d = phi.shape[1]
        self.standard = Standardise(phi)
        self.body = nn.Sequential()
        for size in (d, _WIDTH, _WIDTH):
            self.body.extend([nn.Linear(size, _WIDTH), nn.SiLU()])
        self.mean_head = nn.Linear(_WIDTH, d)
        self.lasting = nn.Parameter(torch.zeros(d))  # a slow feature's future is much like its present
        self.gate = nn.Linear(A, _WIDTH, bias=False)
        self.head = nn.Linear(_WIDTH, d, bias=False)
        self.gamma = nn.Buffer(torch.tensor(GAMMA))
        self.known = nn.Buffer(s.quantile(torch.tensor([RARE, 1 - RARE]), 0))  # each column's range, as learnt
        self.mean_action = nn.Buffer(torch.zeros(A))
        self.delta_scale = nn.Buffer(torch.ones(d))
        self.leeway = nn.Buffer(torch.zeros(A))

    def measure(self, a: Tensor, readout: Tensor, beta: float) -> None:
        """Note σ ρ² √(1 - β), for the readout's residual σ, and the share ρ of the actions' variance that it leaves.

        Noise in the data shows what other actions do. But if the rest was steered, a steady push leaves its track.
        Over a move of n = 1 / (1 - β) steps, a push adds up as n and noise as √n, so a long move allows less.
        """
        if not self.leeway.any():  # the net is measured from it ever after
            self.mean_action[:] = a.mean(0)
        variance = (a - readout).square().mean(0)
        share = (variance / spread(a) ** 2).clamp(max=1)
        self.leeway[:] = variance.sqrt() * share**2 * (1 - beta) ** 0.5
        self.leeway.mul_(self.leeway.max() > _SLIGHT)

    def _seen(self, phi: Tensor) -> Tensor:
        return self.standard(phi).clamp(-FARTHEST, FARTHEST)

    def forward(self, f: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        """Return ψ̄(s) and A(s, a)."""
        h = self.body(f)
        psi_bar = self.mean_head(h) + self.lasting * f
        return psi_bar, self.head(h * self.gate(a - self.mean_action)) * self.delta_scale

    def losses(self, phi: Tensor, a: Tensor, phi_next: Tensor, ended: Tensor, follow: Tensor) -> Iterator[Tensor]:
        """Make targets for these rows, and yield the loss of each batch of them."""
        gamma = self.gamma
        f = self._seen(phi)
        f_next = self._seen(phi_next)
        with torch.no_grad():
            psi_bar, advantage = self(f, a)
            psi_next = psi_bar.roll(-1, 0)  # s' is mostly the next row's s, which saves predicting it again
            psi_next[~follow] = self(f_next[~follow], a[~follow])[0]
            psi_next[ended] = self.standard(0 * f[0])  # after a termination, φ = 0
            delta = (1 - gamma) * f_next + gamma * psi_next - psi_bar
            # Taking off each action's advantage leaves what the mean action would have got.
            target = follow_the_data((1 - gamma) * f_next - advantage, gamma, psi_next, follow)
            self.delta_scale[:] = delta.std(0).clamp(min=1e-4)
        scale = self.delta_scale
        for rows in torch.randperm(len(f)).split(BATCH):
            psi_bar, advantage = self(f[rows], a[rows])
            mean_error = (psi_bar - target[rows]) / scale.clamp(min=_LEAST_SCALE * scale.mean())
            advantage_error = (advantage - delta[rows]) / scale
            yield mean_error.square().mean() + advantage_error.square().mean()

    @torch.no_grad()
    def direction(self, phi: Tensor, u: Tensor) -> Tensor:
        """Return the unit vector (B, A) along ∇_a u·A(s, a)."""
        u = F.normalize(u, eps=1e-300).to(phi) * self.standard.std  # weights on f
        gradient = (self.body(self._seen(phi)) * ((u * self.delta_scale) @ self.head.weight)) @ self.gate.weight
        return F.normalize(gradient, eps=1e-30)
