"""Conditional diffusion, by hand: learn p(x | c) by removing noise. Nothing here knows about RL.

Noising blends data with Gaussian noise,  x_t = α_t x_0 + σ_t ε,  where α_t² = ᾱ_t and σ_t² = 1 - ᾱ_t.
A denoiser guesses x_0 from x_t, and a sampler walks such guesses from pure noise back to data.

Axes: B rows in a batch, D numbers in a sample, C numbers in a condition.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

T = 1000  # noise levels; t = 0 is almost clean


def linear_schedule() -> Tensor:
    """Return ᾱ_t = Π (1 - β_i), for β rising evenly (Ho et al., 2020)."""
    return (1 - torch.linspace(1e-4, 0.02, T, dtype=torch.float64)).cumprod(0).float()


def cosine_schedule() -> Tensor:
    """Return an ᾱ_t that falls like cos², which wastes fewer levels on pure noise (Nichol and Dhariwal, 2021)."""
    curve = torch.cos((torch.arange(T + 1, dtype=torch.float64) / T + 0.008) / 1.008 * math.pi / 2) ** 2
    return (curve[1:] / curve[:-1]).clamp(min=0.001).cumprod(0).float()


def ddim_step(x: Tensor, x0: Tensor, now: float, then: float) -> Tensor:
    """Go from level ᾱ = `now` to the cleaner `then`, keeping the noise that the guess x0 implies."""
    eps = (x - now**0.5 * x0) / (1 - now) ** 0.5
    return then**0.5 * x0 + (1 - then) ** 0.5 * eps


def ddpm_step(x: Tensor, x0: Tensor, now: float, then: float) -> Tensor:
    """Make the same move by a draw from the Gaussian q(x_then | x_now, x0), which adds fresh noise."""
    beta = 1 - now / then
    mean = (then**0.5 * beta * x0 + (1 - beta) ** 0.5 * (1 - then) * x) / (1 - now)
    return mean + (beta * (1 - then) / (1 - now)) ** 0.5 * torch.randn_like(x)


class Diffusion(nn.Module):
    """p(x | c), around a denoiser with `net.embed(c)` and `net(x_t, t, embedding)`.

    The net predicts x_0, or as in the paper the noise ε; each gives the other. A small net does better with x_0,
    since it need not carry all the noise through its layers. So does a short sampler, which need not divide by α ≈ 0.
    """

    alpha_bar: Tensor

    def __init__(self, net: "MLP | FiLMUNet", alpha_bar: Tensor, predict: str = "x0") -> None:
        super().__init__()
        if predict not in ("x0", "noise"):
            raise ValueError(f"predict must be 'x0' or 'noise', not {predict!r}")
        self.net, self.predict = net, predict
        self.register_buffer("alpha_bar", alpha_bar, persistent=False)

    def loss(self, x0: Tensor, c: Tensor, pure_noise: bool = False) -> Tensor:
        """Return the denoising loss, a stand-in for -log p(x0 | c).

        A sampler of one step asks only about pure noise, and gets the mean of p. `pure_noise` trains just that.
        """
        t, eps = torch.randint(T - 1 if pure_noise else 0, T, (len(x0),), device=x0.device), torch.randn_like(x0)
        alpha, sigma = self.alpha_bar[t, None].sqrt(), (1 - self.alpha_bar[t, None]).sqrt()  # (B, 1)
        output = self.net(alpha * x0 + sigma * eps, t, self.net.embed(c))
        # An error in x_0 is about σ times the error in ε, so dividing by σ gives every level a like weight.
        error = (output - x0) / sigma.clamp(min=0.2) if self.predict == "x0" else output - eps
        return error.square().mean()

    @torch.no_grad()
    def sample(
        self,
        c: Tensor,
        steps: int,
        *,
        n: int = 1,
        ddpm: bool = False,
        guide: Tensor | None = None,
        bounds: Tensor | None = None,
    ) -> Tensor:
        """Draw n samples for each condition, (B, C) -> (B n, D), by DDIM or DDPM. `bounds` (2, D) clips guesses of x_0.

        A `guide` g (D,) leans the samples towards p(x | c) exp(g·x), by adding g to the score (Algorithm 5).
        """
        embedding = self.net.embed(c).repeat_interleave(n, 0)  # once, not at every step
        x = torch.randn(len(embedding), self.net.dim, device=c.device)
        times = torch.linspace(T, 0, steps + 1)[:-1].round().long().to(c.device) - 1
        levels = pairwise([*self.alpha_bar[times].tolist(), 1.0])
        for t, (now, then) in zip(times[:, None], levels, strict=True):
            alpha, sigma = now**0.5, (1 - now) ** 0.5
            output = self.net(x, t, embedding).float()
            x0 = output if self.predict == "x0" else (x - sigma * output) / alpha
            if guide is not None:
                x0 = x0 + sigma**2 / alpha * guide  # ε' = ε - σ g, written for x_0 = (x_t - σ ε) / α
            if bounds is not None:
                x0 = x0.clamp(*bounds)
            x = (ddpm_step if ddpm else ddim_step)(x, x0, now, then)
        return x


def precision(device: torch.device, bfloat16: bool) -> AbstractContextManager:
    """Run the nets in bfloat16 where the hardware has it, at several times the speed. Emulating it would be slower."""
    if device.type == "cpu":
        native = torch.cpu._is_avx512_bf16_supported()
    else:
        native = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.autocast(device.type, torch.bfloat16) if bfloat16 and native else nullcontext()


def time_features(t: Tensor, size: int) -> Tensor:
    """Describe the noise level by sines and cosines of many speeds, (B,) -> (B, size)."""
    angles = t[:, None] / T * torch.logspace(0, 1.5, size // 2, device=t.device)
    return torch.cat([angles.sin(), angles.cos()], -1)


class MLP(nn.Module):
    """The small denoiser: two layers for the condition, then `depth` more with the sample.

    Plain and almost without biases: on a CPU, every pass over the activations costs a good part of a matrix product.
    """

    def __init__(self, dim: int, condition_dim: int, width: int = 256, depth: int = 3) -> None:
        super().__init__()
        self.dim = dim
        self.embed = nn.Sequential(nn.Linear(condition_dim, width), nn.ReLU(True), nn.Linear(width, width, bias=False))
        self.first, self.last = nn.Linear(dim + 16, width, bias=False), nn.Linear(width, dim)
        self.layers = nn.ModuleList(nn.Linear(width, width, bias=False) for _ in range(depth))

    def forward(self, x: Tensor, t: Tensor, embedding: Tensor) -> Tensor:
        h = self.first(torch.cat([x, time_features(t, 16).expand(len(x), -1)], -1)).add_(embedding)
        for layer in self.layers:
            h = layer(h.relu_())
        return self.last(h.relu_())


class FiLMBlock(nn.Module):
    """A residual block whose hidden units are scaled and shifted by the condition (Perez et al., 2018)."""

    def __init__(self, inputs: int, outputs: int, condition_dim: int) -> None:
        super().__init__()
        self.before = nn.Sequential(nn.Linear(inputs, outputs), nn.GroupNorm(8, outputs), nn.Mish())
        self.after = nn.Sequential(nn.Linear(outputs, outputs), nn.GroupNorm(8, outputs), nn.Mish())
        self.film = nn.Linear(condition_dim, 2 * outputs)
        self.skip = nn.Linear(inputs, outputs) if inputs != outputs else nn.Identity()

    def forward(self, x: Tensor, c: Tensor) -> Tensor:
        scale, shift = self.film(c).chunk(2, -1)
        return self.skip(x) + self.after((1 + scale) * self.before(x) + shift)


class FiLMUNet(nn.Module):
    """The paper's denoiser: dense FiLM blocks that widen, then narrow, with skips across. It has no convolution."""

    def __init__(self, dim: int, condition_dim: int, widths: tuple[int, ...] = (256, 512, 1024)) -> None:
        super().__init__()
        self.dim, size = dim, widths[0]
        self.embed = nn.Sequential(nn.Linear(condition_dim, size), nn.Mish(), nn.Linear(size, size))
        self.time = nn.Sequential(nn.Linear(128, size), nn.Mish(), nn.Linear(size, size))

        def pairs(shapes: list[tuple[int, int]]) -> nn.ModuleList:  # two blocks at each width
            return nn.ModuleList(FiLMBlock(n, b, 2 * size) for a, b in shapes for n in (a, b))

        self.down = pairs(list(pairwise((dim, *widths))))
        self.bottom = pairs([(widths[-1], widths[-1])])
        self.up = pairs([(2 * a, b) for a, b in pairwise((*widths[::-1], size))])
        self.last = nn.Linear(size, dim)

    def forward(self, x: Tensor, t: Tensor, embedding: Tensor) -> Tensor:
        c = F.mish(torch.cat([self.time(time_features(t, 128)).expand(len(x), -1), embedding], -1))
        skips = []
        for first, second in zip(self.down[::2], self.down[1::2], strict=True):
            x = second(first(x, c), c)
            skips.append(x)
        for block in self.bottom:
            x = block(x, c)
        for first, second in zip(self.up[::2], self.up[1::2], strict=True):
            x = second(first(torch.cat([x, skips.pop()], -1), c), c)
        return self.last(x)
