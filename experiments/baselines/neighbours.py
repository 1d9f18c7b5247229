"""Nearest neighbours, from the paper's appendix: DiSPO with the data in place of both networks.

Among the k recorded states nearest to s, take the action of the one whose own trajectory had the highest w·ψ.
"""

import numpy as np
import torch

from dispo import Config
from domains.batch import Policy
from domains.task import Reward
from experiments.baselines.parts import dispo_features, reward_weights, seeded_sample
from features import spread
from transitions import Transitions


class Neighbours:
    def __init__(self, data: Transitions, c: Config, k: int = 10, stretch: float = 1, rows: int = 200_000) -> None:
        """Search a random `rows` of the data, by a distance in which the `focus` columns count `stretch` times."""
        self.states, self.k = seeded_sample(data, c), k
        self.phi = dispo_features(self.states, c)
        psi = self.phi(torch.tensor(data.next_observations)).numpy()
        for row in reversed(range(len(data))):  # (1 - γ) ψ, as if a trajectory stood still where it stops
            if data.continues[row]:
                psi[row] += c.gamma * (psi[row + 1] - psi[row])
        self.scale = 1 / spread(self.states)
        self.scale[self.phi.focus] *= stretch
        kept = torch.randperm(len(data))[:rows].numpy()
        self.keys = torch.tensor(data.observations[kept]) * self.scale
        self.actions, self.psi = data.actions[kept], torch.tensor(psi[kept])

    def adapt(self, reward: Reward) -> Policy:
        values, half_norms = self.psi @ reward_weights(self.phi, self.states, reward), self.keys.square().sum(1) / 2

        def nearest(queries: torch.Tensor) -> torch.Tensor:  # -|q - x|² / 2 = q·x - |x|² / 2 + a constant
            return torch.addmm(half_norms, queries, self.keys.T, beta=-1).topk(self.k, sorted=False).indices

        def policy(states: np.ndarray) -> np.ndarray:
            queries = torch.tensor(states).float() * self.scale
            near = torch.cat([nearest(part) for part in queries.split(20)])  # (B, k)
            return self.actions[near[torch.arange(len(near)), values[near].argmax(1)].numpy()]

        return policy
