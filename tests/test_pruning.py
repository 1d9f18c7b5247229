import pytest
import torch

from diffusion import Diffusion, cosine_schedule
from dispo_recipe.pruning import TEMPERATURE, best_sample

WIDE = torch.tensor([[-99.0], [99.0]])
G = torch.tensor([1.0, -2.0, 0.5])


class Gaussian(torch.nn.Module):
    """The ideal denoiser of N(c, I). Its guesses rank the samples rightly from the start, so pruning must lose none."""

    dim, embed, rows = 3, torch.nn.Identity(), 0

    def forward(self, x, t, c):
        self.rows += len(x)
        alpha = cosine_schedule()[t].sqrt()
        return c + alpha * (x - alpha * c)


@pytest.mark.parametrize(
    ("B", "n", "steps"), [(1, 32, 5), (100, 32, 5), (3, 2000, 3), (7, 5, 2), (7, 1, 5), (4, 3, 20)]
)
def test_it_finds_the_sample_that_shooting_finds_from_wider_noise(B, n, steps):
    model, c = Diffusion(Gaussian(), cosine_schedule()), 3 * torch.randn(B, 3)
    torch.manual_seed(0)
    every = model.sample(c, steps, n=n).view(B, n, 3)
    every = c[:, None] + TEMPERATURE * (every - c[:, None])  # this denoiser is linear in the noise
    torch.manual_seed(0)
    best = best_sample(model, c, G, steps, n, WIDE)
    torch.testing.assert_close(best @ G, (every @ G).amax(1), atol=2e-3, rtol=0)


def test_one_step_gives_the_mean_within_the_bounds():
    c = torch.tensor([[0.5, -3, 3]])
    best = best_sample(Diffusion(Gaussian(), cosine_schedule()), c, G, 1, 8, torch.tensor([[-1.0], [1.0]]))
    torch.testing.assert_close(best, torch.tensor([[0.5, -1, 1]]), atol=1e-3, rtol=0)


def test_it_asks_the_net_for_a_third_as_many_guesses():
    net = Gaussian()
    best_sample(Diffusion(net, cosine_schedule()), torch.zeros(1, 3), G, 5, 40, WIDE)
    assert net.rows <= 5 * 40 / 3
