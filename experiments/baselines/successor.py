"""What USFA and FB share: a policy π(s, z) for every task vector z, and its successor features F(s, a, z).

F(s, a, z)·z is the Q-value of task z. Unlike DiSPO's, these features belong to a policy, so training has to guess
the tasks, and it asks F about actions that the data never took.
"""

import copy

import torch
import torch.nn.functional as F
from torch import Tensor

from dispo import Config
from domains.batch import Policy
from domains.task import Reward
from experiments.baselines.parts import Learner, Net, Sight, Twins, follow, reward_weights


def project(z: Tensor) -> Tensor:
    """Put task vectors on the sphere of radius √d."""
    return F.normalize(z, dim=-1) * z.shape[-1] ** 0.5


def noisy(u: Tensor) -> Tensor:
    """Return the action tanh(u), with clipped noise. Gradients pass through the clamp to the box."""
    a = u.tanh() + (0.2 * torch.randn_like(u)).clamp(-0.3, 0.3)
    return a + (a.clamp(-1, 1) - a).detach()


class Successor:
    def __init__(self, states: Tensor, A: int, d: int, c: Config, depth: int = 2) -> None:
        self.states, self.c, self.see = states, c, Sight(states, c)
        self.critic, self.actor = Twins(self.see.size + A + d, d, c), Net(self.see.size + d, A, c, depth)
        self.target, self.learner = copy.deepcopy(self.critic), Learner(c, self.actor)

    def encode(self, s: Tensor) -> Tensor:
        """Return the features (B, d) in which a reward is linear."""
        raise NotImplementedError

    def tasks(self, features: Tensor, to_goals: float = 0.5) -> Tensor:
        """Draw a z for each row: a share of them to reach another row's state, and the rest at random."""
        goals = features.detach()[torch.randperm(len(features))]
        return project(torch.where(torch.rand(len(goals), 1) < to_goals, goals, torch.randn_like(goals)))

    def improve(self, x: Tensor, a: Tensor, z: Tensor, cloning: float = 0) -> None:
        """Raise Q = F·z at the actor's action, less `cloning` times its squared distance from the data's."""
        action = noisy(u := self.actor(x, z))
        q = (self.critic(x, action, z) * z).sum(-1).amin(0)
        saturation = 0.01 * (u.abs() - 1.5).relu().square().mean()  # far out on tanh, a wrong action stays wrong
        self.learner.step(-q.mean() / q.abs().mean().detach() + cloning * F.mse_loss(action, a) + saturation)
        follow(self.target, self.critic, self.c)

    @torch.no_grad()
    def adapt(self, reward: Reward) -> Policy:
        """Regress as DiSPO does, and drop the constant. A ridge keeps z out of directions in which nothing varies."""
        w = reward_weights(lambda s: F.pad(self.encode(s), (1, 0), value=1), self.states, reward, ridge=0.03)
        z = project(w[1:])
        return lambda s: self.actor(self.see(torch.tensor(s).float()), z.expand(len(s), -1)).tanh().detach().numpy()
