import numpy as np
import pytest
import torch

from features import FourierFeatures, NetworkFeatures, PoorFitWarning, regress


def test_a_linear_reward_is_recovered_exactly():
    phi, w = torch.randn(500, 20).double(), np.arange(20.0)
    fit = regress(phi, phi.numpy() @ w, ridge=0)
    np.testing.assert_allclose(fit.w, w, atol=1e-10)
    assert fit.r2 == pytest.approx(1)


def test_joint_waves_approximate_the_gaussian_kernel():
    s = torch.randn(300, 2)
    phi = FourierFeatures(s, joint=20_000, single=0, length_scale=0.7)
    waves, z = phi(s)[:, 3:], phi.z(s)
    torch.testing.assert_close(waves @ waves.T / 20_000, (-(torch.cdist(z, z) ** 2) / 0.98).exp(), atol=0.03, rtol=0)


def test_features_see_columns_beyond_the_focus():
    s = torch.randn(4000, 29)
    assert regress(FourierFeatures(s, focus=(0, 1))(s), s[:, 0] * s[:, 1] + s[:, 20]).r2 > 0.9


def test_r2_is_held_out_and_a_poor_fit_warns():
    with pytest.warns(PoorFitWarning, match="cannot express"):
        assert regress(torch.randn(100, 75), torch.randn(100)).r2 < 0  # on its own rows it would score 0.75


def test_network_features_are_sines_and_cosines_of_the_same_angles():
    phi = NetworkFeatures(5, 128)(torch.randn(3, 400, 5))
    torch.testing.assert_close(phi[..., 1:65] ** 2 + phi[..., 65:] ** 2, torch.ones(3, 400, 64))


@pytest.mark.parametrize(
    "form", [list, torch.tensor, np.float32, lambda r: r[:, None], lambda r: torch.tensor(r).requires_grad_()]
)
def test_rewards_in_any_form(form):
    phi = torch.randn(50, 3)
    np.testing.assert_allclose(regress(phi, form(phi.numpy() @ [1.0, 2, 3])).w, [1, 2, 3], atol=1e-5)


@pytest.mark.parametrize(("r", "cause"), [(np.ones(9), "constant"), (np.ones((9, 2)), "shape"), ([np.nan] * 9, "NaN")])
def test_bad_rewards_name_their_cause(r, cause):
    with pytest.raises(ValueError, match=cause):
        regress(torch.randn(9, 3), r)


def test_the_penalty_keeps_collinear_features_from_magnifying_errors():
    s = torch.rand(5000, 2)
    phi = FourierFeatures(s, 16, 0, length_scale=2)(s).double()
    r = -(s - 0.3).norm(dim=1).double()
    noisy = (phi + 0.03 * torch.randn_like(phi) * (phi.std(0) > 0)).numpy()  # as a sampler's outcomes are
    suited, light = regress(phi, r + 1000, ridge=None), regress(phi, r + 1000, ridge=1e-8)
    assert min(suited.r2, light.r2) > 0.95  # R² does not show the fault
    errors = [np.std(noisy @ fit.w - r.numpy()) / float(r.std()) for fit in (suited, light)]
    assert errors[0] < 0.25 and errors[1] > 2


def test_features_that_are_not_collinear_get_no_penalty():
    phi = torch.randn(500, 3).double()
    np.testing.assert_allclose(regress(phi, phi.numpy() @ [1.0, 2, 3], ridge=None).w, [1, 2, 3], atol=1e-6)
