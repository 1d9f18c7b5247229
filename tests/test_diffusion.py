import pytest
import torch
from conftest import slow

from diffusion import MLP, Diffusion, FiLMUNet, GatedMLP, cosine_schedule, linear_schedule

SCHEDULES = {"linear": linear_schedule, "squaredcos_cap_v2": cosine_schedule}
NO_CONDITION = torch.zeros(1, 1)


class Mixture(torch.nn.Module):
    """The ideal noise predictor of a 1-D Gaussian mixture, ε = -σ ∇ log p_t, with the score by autograd."""

    dim, embed = 1, torch.nn.Identity()

    def __init__(self, weights, means, std, schedule=linear_schedule):
        super().__init__()
        self.alpha_bar = schedule()
        self.weights, self.means, self.std = torch.tensor(weights), torch.tensor(means), std

    def forward(self, x, t, embedding):
        level = self.alpha_bar[t].double()
        with torch.enable_grad():
            x = x.double().requires_grad_()
            parts = torch.distributions.Normal(level.sqrt() * self.means, (level * self.std**2 + 1 - level).sqrt())
            log_p = (parts.log_prob(x) + self.weights.log()).logsumexp(1).sum()
            return -(1 - level).sqrt() * torch.autograd.grad(log_p, x)[0]


def draw(net, steps=200, **options):
    return Diffusion(net, net.alpha_bar, "noise").sample(NO_CONDITION, steps, n=10_000, **options)[:, 0]


@pytest.mark.parametrize("ddpm", [False, *slow(True)])
def test_samplers_recover_a_mixture_from_its_score(ddpm):
    x = draw(Mixture([0.3, 0.7], [-2.0, 1.5], 0.4), 500, ddpm=ddpm)
    assert (x < -0.25).float().mean() == pytest.approx(0.3, abs=0.015)
    for mode, mean in [(x[x < -0.25], -2), (x[x > -0.25], 1.5)]:
        assert mode.mean() == pytest.approx(mean, abs=0.03)
        assert mode.std() == pytest.approx(0.4, abs=0.025)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(("predict", "their_name"), [("x0", "sample"), ("noise", "epsilon")])
@pytest.mark.parametrize("scheduler", ["DDIMScheduler", "DDPMScheduler"])
def test_every_step_agrees_with_diffusers(schedule, predict, their_name, scheduler):
    theirs = getattr(pytest.importorskip("diffusers"), scheduler)(
        beta_schedule=schedule, prediction_type=their_name, clip_sample=False, timestep_spacing="trailing"
    )
    theirs.set_timesteps(20)
    net, c, seen = MLP(3, 2, 16), torch.randn(5, 2), []
    net.register_forward_hook(lambda _, inputs, output: seen.append((inputs[0], inputs[1], output)))
    torch.manual_seed(1)
    last = Diffusion(net, SCHEDULES[schedule](), predict).sample(c, 20, ddpm=scheduler == "DDPMScheduler")

    torch.manual_seed(1)
    torch.randn(5, 3)  # the first draw, so that both samplers go on to add the same noise
    assert [t.item() for _, t, _ in seen] == theirs.timesteps.tolist()
    for (x, t, output), ours in zip(seen, [x for x, _, _ in seen[1:]] + [last], strict=True):
        torch.testing.assert_close(ours, theirs.step(output, t.item(), x).prev_sample, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("ddpm", [False, *slow(True)])
@pytest.mark.parametrize("schedule", [*slow(linear_schedule), cosine_schedule])
@pytest.mark.parametrize(("weights", "means", "std"), [([1.0], [0.5], 1.2), ([0.7, 0.3], [-2.0, 1.5], 0.4)])
def test_guided_samples_are_the_exactly_tilted_distribution(weights, means, std, schedule, ddpm):
    """Times exp(g x), each part N(m, s²) becomes N(m + g s², s²), and its weight grows by exp(g m)."""
    g, net = 0.5, Mixture(weights, means, std, schedule)
    parts = torch.distributions.Normal(net.means + g * std**2, std)
    shares = (net.weights.log() + g * net.means).softmax(0)
    x = draw(net, 300, guide=torch.tensor([g]), ddpm=ddpm).sort().values
    exact = parts.cdf(x[:, None]) @ shares
    assert (exact - torch.linspace(0, 1, len(x))).abs().max() < 0.02  # the Kolmogorov-Smirnov distance


@pytest.mark.parametrize(
    "make", [lambda: MLP(1, 1, 64), lambda: GatedMLP(1, 1, 64), *slow(lambda: FiLMUNet(1, 1, (32, 64)))]
)
def test_a_denoiser_learns_two_modes_that_depend_on_the_condition(make):
    model = Diffusion(make(), cosine_schedule())
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(400):
        c = torch.randint(2, (128, 1)).float()
        optimizer.zero_grad()
        model.loss(c + torch.randn(128, 1).sign(), c).backward()
        optimizer.step()
    x = model.sample(torch.ones(1, 1), 20, n=1000)
    assert ((x - 1).abs() - 1).abs().median() < 0.15
    assert 0.3 < (x > 1).float().mean() < 0.7
