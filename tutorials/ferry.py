"""The last project's world: a ferry on a river. A state is its place in metres, and an action its motor's velocity."""

from collections.abc import Callable
from typing import Any

import torch
from lesson import draw_paths, panels
from torch import Tensor

_RIVER = torch.tensor([200.0, 80.0])  # its length and its width
_MOTOR = 6.0  # metres a step, along each axis
_CURRENT = 2.0  # metres a step, eastwards, in midstream
_BUOY, _SANDBANK = torch.tensor([[120.0, 14], [60, 42]])
_STEPS = 60
_PASS = 0.6  # of the way from drifting to the optimum
_TASKS: dict[str, Callable[[Tensor], Tensor]] = {
    "The buoy": lambda s: 1.0 * ((s - _BUOY).norm(dim=-1) < 14),
    "The sandbank": lambda s: -(s - _BUOY).norm(dim=-1) / 50 - 4 * (-(s - _SANDBANK).square().sum(-1) / 400).exp(),
}


def move(s: Tensor, a: Tensor) -> Tensor:
    current = _CURRENT * torch.sin(torch.pi * s[:, 1:] / _RIVER[1]) * torch.tensor([1, 0])
    for step in (a.clamp(-_MOTOR, _MOTOR) + current) * torch.eye(2)[:, None]:  # an axis at a time, so that it slides
        to = (s + step).clamp(min=0).minimum(_RIVER)
        s = torch.where(((to[:, :1] - 100).abs() < 5) & (to[:, 1:] < 55), s, to)  # the pier
    return s


def record() -> tuple[Tensor, Tensor]:
    """Return 1,000 trips (1000, 49, 2) and their actions, by skippers who change course at every eighth step."""
    seed = torch.Generator().manual_seed(0)
    s = _RIVER * torch.rand(2000, 2, generator=seed)
    trips = [s[(s[:, 0] - 100).abs() > 5][:1000]]
    courses = (2 * torch.rand(1000, 6, 2, generator=seed) - 1).repeat_interleave(8, 1)
    actions = _MOTOR * (courses + 0.4 * torch.randn(courses.shape, generator=seed)).clamp(-1, 1)
    for a in actions.unbind(1):
        trips.append(move(trips[-1], a))
    return torch.stack(trips, 1), actions


def _optimum(reward: Callable, starts: Tensor) -> Tensor:
    """Return the best mean return, by value iteration with the true dynamics, in whole metres."""
    s = torch.cartesian_prod(torch.arange(201.0), torch.arange(81.0))
    actions = torch.cartesian_prod(*[torch.linspace(-_MOTOR, _MOTOR, 7)] * 2)
    x, y = torch.stack([move(s, a) for a in actions]).round().long().unbind(-1)
    V = torch.zeros(201, 81)
    for _ in range(_STEPS):
        V = (reward(s).view_as(V) + V)[x, y].amax(0).view_as(V)
    return V[starts.long().unbind(1)].mean()


def passes(agent: Any) -> bool:
    """Sail ten ferries for each task. The agent is given tensors, and may return arrays."""
    states = record()[0].flatten(0, 1)[::5]
    starts = torch.cartesian_prod(torch.tensor([20.0, 30]), torch.linspace(5, 25, 5))
    shares = []
    axes = panels(*_TASKS, x="x (m)", y="y (m)", size=5.5, aspect="equal")
    for ax, (name, reward) in zip(axes, _TASKS.items(), strict=True):
        task = agent.infer_task(states, reward(states))
        sailed, drifted = [starts], [starts]
        for _ in range(_STEPS):
            sailed.append(move(sailed[-1], torch.as_tensor(agent.act(sailed[-1], task))))
            drifted.append(move(drifted[-1], 0 * starts))
        earned, idle = (reward(torch.stack(path[1:])).sum(0).mean() for path in (sailed, drifted))
        best = _optimum(reward, starts)
        shares.append(float((earned - idle) / (best - idle)))
        print(f"{name}: you earn {earned:.1f}, the optimum {best:.1f} and drifting {idle:.1f}. Score: {shares[-1]:.2f}")
        ax.scatter(states[:, 0], states[:, 1], c=reward(states), s=4)
        draw_paths(ax, torch.stack(sailed, 1).numpy(), "C3")
    return min(shares) >= _PASS
