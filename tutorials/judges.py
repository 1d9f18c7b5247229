"""The checks of the lessons' code exercises. They are here, out of sight, because they give the answers away."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import diffusion
import features


class Mistake(Exception):
    """Its message is a hint."""


def _expect(got: Any, wanted: Tensor, hint: str, within: float = 1e-3) -> None:
    if np.shape(got) != wanted.shape:
        raise Mistake(f"Expected the shape {tuple(wanted.shape)}, and got {tuple(np.shape(got))}.")
    if not torch.allclose(torch.as_tensor(got).float(), wanted.float(), atol=within):
        raise Mistake(hint)


class _Known:
    """Stands in for a diffusion model. Its sample is a fixed function of the condition."""

    def __init__(self, dim: int, live: bool) -> None:
        self.dim = dim
        self.live = live
        self.draws = 0

    def sample(self, c: Tensor, steps: int, limit: Any = None) -> Tensor:
        if self.live:
            raise Mistake("Draw from the averaged copy. The live one only takes the gradient steps.")
        if limit is None or torch.as_tensor(limit).numel() not in (1, self.dim):
            raise Mistake("Give the sampler its limit. Outcomes have one, and actions have another.")
        self.draws += len(c)
        mix = torch.arange(c.shape[1] * self.dim).view(-1, self.dim).cos()
        return (0.5 * (c @ mix).sin() + 0.01 * steps).clamp(-limit, limit)

    def loss(self, x0: Tensor, c: Tensor) -> Tensor:
        if not self.live:
            raise Mistake("Train the live copy. The averaged one only follows it.")
        return x0.square().mean() + c.cos().mean()


def _with_known_outcomes(agent: Any, right_steps: int, most: int) -> Any:
    """Return a copy of the agent whose `most` outcomes are a fixed function of the state."""
    mix = torch.randn(2, most * len(agent.limit))

    def sample(s: Tensor, steps: int, n: int = 1) -> Tensor:
        if steps != right_steps:
            raise Mistake("Training and acting each have their own number of sampling steps.")
        if n > most:
            raise Mistake("That is too many draws. (And what did lesson 1 say about their mean?)")
        return (s @ mix).sin().view(len(s), most, -1)[:, :n]

    agent = copy.copy(agent)
    agent.sample = sample
    return agent


def _sample(agent: Any, method: Callable, s: Tensor) -> None:
    x = agent.outcome.sample(agent.z(s), 7, agent.limit)
    psi = agent.origin(s) + agent.scale * x
    hint = "Is the model given z(s)? Is `scaled` undone? Does each state get outcomes of its own?"
    _expect(method(agent, s, 7, 3), psi[:, None].repeat(1, 3, 1), hint)
    if agent.outcome.draws < (1 + 3) * len(s):
        raise Mistake("Each of a state's n outcomes must be a draw of its own.")


def _backup(agent: Any, method: Callable, s: Tensor) -> None:
    agent = _with_known_outcomes(agent, agent.backup_steps, 1)
    s_next = s.flip(0)
    psi = agent.phi(s) + agent.gamma * agent.sample(s_next, agent.backup_steps, 1)[:, 0]
    _expect(method(agent, s, s_next), psi, "Which state gives the features, and which the outcome that follows?")


def _losses(agent: Any, method: Callable, s: Tensor) -> None:
    a = torch.rand(len(s), 2)
    psi = agent.origin(s.flip(0))
    both = method(agent, s, a, psi)
    if isinstance(both, Tensor) and both.numel() == 1:
        raise Mistake("Return the two losses separately.")
    outcome_loss, readout_loss = both
    wanted = agent.live_outcome.loss(agent.scaled(s, psi), agent.z(s))
    _expect(outcome_loss, wanted, "In what form does the outcome model see ψ and s? Is its loss the first of the two?")
    _expect(readout_loss, agent.live_readout.loss(a, agent.cue(s, psi)), "The readout learns a, given both s and ψ.")


def _infer_task(agent: Any, method: Callable, s: Tensor) -> None:
    r = s[:, 0].abs()
    w = features.least_squares(agent.phi(s).double(), r.double(), agent.ridge)
    _expect(method(agent, s, r), w, "Regress the rewards on the features of the states, with the agent's ridge.", 0.03)


def _choose(agent: Any, method: Callable, s: Tensor) -> None:
    agent = _with_known_outcomes(agent, agent.plan_steps, agent.particles)
    drawn = agent.sample(s, agent.plan_steps, agent.particles)
    w = torch.randn(drawn.shape[2])
    best = torch.stack([max(psi, key=lambda x: float(x @ w)) for psi in drawn])
    _expect(method(agent, s, w), best, "Each state needs the best of its own `particles` outcomes.")


def _act(agent: Any, method: Callable, s: Tensor) -> None:
    w = torch.ones(agent.phi(s).shape[1])
    a = agent.readout.sample(agent.cue(s, agent.choose(s, w)), agent.action_steps, 1)
    _expect(method(agent, s, w), a, "The readout needs what it was trained on: the cue of s and the chosen outcome.")


def judge(agent_class: type, method: Callable) -> None:
    """Raise an error unless this method of lesson 4's agent is right."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        s = 3 * torch.randn(50, 2) + 1
        agent = agent_class(s, 2, 0.8)
        for name, dim in [("outcome", agent.phi(s).shape[1]), ("readout", 2)]:
            setattr(agent, name, _Known(dim, live=False))
            setattr(agent, f"live_{name}", _Known(dim, live=True))
        judges = {judge.__name__: judge for judge in (_sample, _backup, _losses, _infer_task, _choose, _act)}
        judges[f"_{method.__name__}"](agent, method, s)


def compare(method: Callable, solution: Callable, arguments: tuple) -> None:
    """Raise an error unless the two agree, given the same random numbers."""
    with torch.random.fork_rng([]):
        wanted = solution(*arguments)
    hint = "The shape is right, but not the numbers. Hold your code against the formula, term by term."
    _expect(method(*arguments), wanted, hint, 2e-3 * float(wanted.abs().max()))


def is_a_ddim_step(move: Callable) -> bool:
    x, x0 = torch.randn(2, 20, 1)
    return torch.allclose(move(x, x0, 0.3, 0.6), diffusion.ddim_step(x, x0, 0.3, 0.6), atol=1e-5)


def ends_rightly(agent: Any, backup: Callable) -> bool:
    s, s_next = torch.randn(2, 10, 2)
    ended = torch.arange(10) < 5
    agent = copy.copy(agent)
    agent.sample = lambda s, steps, n=1: agent.origin(s)[:, None].repeat(1, n, 1)
    psi_next = torch.where(ended[:, None], agent.phi(s_next), agent.origin(s_next))
    return torch.allclose(backup(agent, s, s_next, ended), agent.phi(s) + agent.gamma * psi_next, atol=1e-4)
