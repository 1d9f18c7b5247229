import pytest
import torch

from diffusion import Diffusion, cosine_schedule
from dispo_recipe.pruning import best_sample

WIDE = torch.tensor([[-99.0], [99.0]])
TURN = torch.tensor([3.0, -6.0, 1.5])  # about as far apart as two outcomes of 50 standardised features


class TwoWays(torch.nn.Module):
    """The ideal denoiser of data that is c, or once in a thousand times c + TURN."""

    dim, embed, rows = 3, torch.nn.Identity(), 0

    def forward(self, x, t, c):
        self.rows += len(x)
        level = cosine_schedule()[t]
        ways = torch.stack([c, c + TURN])
        fit = -((x - level.sqrt() * ways) ** 2).sum(-1, keepdim=True) / (2 * (1 - level))
        return ((fit + torch.tensor([0.999, 0.001]).log()[:, None, None]).softmax(0) * ways).sum(0)


def share_at(x, place):
    return float(((x - place).norm(dim=-1) < 0.05).float().mean())


def test_it_finds_a_rare_outcome_that_shooting_misses_and_only_when_it_pays():
    torch.manual_seed(0)
    model, c = Diffusion(TwoWays(), cosine_schedule()), 3 * torch.randn(200, 3)
    every = model.sample(c, 5, n=40).view(200, 40, 3)
    shot = every[range(200), (every @ TURN).argmax(1)]
    assert share_at(shot, c + TURN) < 0.1
    assert share_at(best_sample(model, c, TURN, 5, 40, WIDE), c + TURN) > 0.8
    assert share_at(best_sample(model, c, -TURN, 5, 40, WIDE), c) == 1


@pytest.mark.parametrize(("n", "steps"), [(32, 5), (2000, 3), (1, 5), (3, 20), (40, 2)])
def test_however_wide_its_noise_it_ends_on_outcomes_of_the_data(n, steps):
    torch.manual_seed(0)
    c = 3 * torch.randn(100, 3)
    best = best_sample(Diffusion(TwoWays(), cosine_schedule()), c, TURN, steps, n, WIDE)
    assert share_at(best, c) + share_at(best, c + TURN) > 0.9


def test_one_step_gives_the_mean_within_the_bounds():
    c = torch.tensor([[0.5, -3, 3]])
    best = best_sample(Diffusion(TwoWays(), cosine_schedule()), c, TURN, 1, 8, torch.tensor([[-1.0], [1.0]]))
    torch.testing.assert_close(best, torch.tensor([[0.503, -1, 1]]), atol=1e-3, rtol=0)


def test_it_asks_the_net_for_a_third_as_many_guesses():
    net = TwoWays()
    best_sample(Diffusion(net, cosine_schedule()), torch.zeros(1, 3), TURN, 5, 40, WIDE)
    assert net.rows <= 5 * 40 / 3
