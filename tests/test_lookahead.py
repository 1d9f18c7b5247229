"""Value iteration over outcomes, against exact dynamic programming."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
import torch

import transitions
from dispo import Config, DiSPO
from dispo_recipe.landmarks import spread_out
from dispo_recipe.survey import Survey, short_discount

BETA = 0.8


def best_values(P, r, gamma):
    """Return (1 - γ) V*, for steps P (actions, states, states). A terminal state's row is 0: it is paid once."""
    V = np.zeros(len(r))
    for _ in range(round(20 / (1 - gamma))):
        V = r + gamma * (P @ V).max(0)
    return (1 - gamma) * V


def visits(P, gamma):
    """Return a policy's discounted visits (states, states), times 1 - γ."""
    return (1 - gamma) * np.linalg.inv(np.eye(len(P)) - gamma * P)


def chain(length, ends, slip=0.0):
    """Return steps to the left and to the right, and which states are terminal: with `ends`, the last."""
    cells = np.eye(length)
    P = np.stack([cells[(np.arange(length) + step).clip(0, length - 1)] for step in (-1, 1)])
    terminal = (np.arange(length) == length - 1) & ends
    return ((1 - slip) * P + slip * P[::-1]) * ~terminal[:, None], terminal


def surveyed(phi, terminal, psi):
    phi = torch.tensor(phi).float()
    survey = Survey(torch.arange(len(phi))[:, None], torch.tensor(terminal), phi, phi)
    survey.take(torch.tensor(psi).float(), BETA)
    return survey


def long_outcomes(survey, w, gamma):
    return survey.long_outcomes(torch.eye(len(survey.states)).double(), torch.tensor(w), gamma).numpy()


def values(survey, w, gamma):
    return survey.solve(torch.tensor(w), gamma).V.numpy()


def exact_survey(P, terminal):
    """Offer the outcome of every policy, and say exactly where it leads. The features are one-hot."""
    N = len(terminal)
    psi = np.stack([visits(P[policy, range(N)], BETA) for policy in product(range(len(P)), repeat=N)], 1)
    survey = surveyed(np.eye(N), terminal, psi)
    survey.psi, survey.P = torch.tensor(psi), torch.tensor(psi).flatten(0, 1).to_sparse()
    return survey


REWARDS = {
    "a small prize near and a large one far": [0.3, 0, 0, 0, 0, 1],
    "mud before the prize": [0.1, 0, 0, -3, 0, 1],
    "a cost of living": [-1, -1, -1, -1, -1, 0],
    "a bonus for living": [1, 1, 1, 1, 1, 1],
    "a large prize at the far end": [0.3, 0, 0, 0, 0, 50],
}


@pytest.mark.parametrize("gamma", [BETA, 0.9, 0.99])
@pytest.mark.parametrize("ends", [False, True])
@pytest.mark.parametrize("name", REWARDS)
def test_short_moves_add_up_to_the_best_value_at_a_long_discount(name, ends, gamma):
    P, terminal = chain(6, ends, slip=0.1)
    survey, w = exact_survey(P, terminal), np.array(REWARDS[name], float)
    exact = best_values(P, w, gamma)
    tolerance = 0.02 * np.abs(w).max()
    np.testing.assert_allclose(values(survey, w, gamma), exact, atol=tolerance)
    np.testing.assert_allclose(long_outcomes(survey, w, gamma) @ w, exact, atol=tolerance / 20)


@pytest.mark.parametrize("gamma", [BETA, 0.95, 0.9999])
@pytest.mark.parametrize("ends", [False, True])
def test_one_policys_short_outcomes_give_its_long_ones_exactly(ends, gamma):
    P, terminal = chain(6, ends, slip=0.3)
    found = long_outcomes(exact_survey(P[1:], terminal), np.ones(6), gamma)
    np.testing.assert_allclose(found, visits(P[1], gamma), atol=1e-8)


# A corridor of 200 cells, where the survey must find for itself where each outcome leads

X = np.linspace(0, 1, 200)


@cache
def corridor(ends):
    """Return a survey, the steps, and φ. From each cell, one outcome walks left and one right."""
    P, terminal = chain(len(X), ends)
    phi = np.cos(np.pi * X[:, None] * np.arange(6))
    return surveyed(phi, terminal, np.stack([visits(steps, BETA) @ phi for steps in P], 1)), P, phi


class Table(torch.nn.Module):
    def __init__(self, phi):
        super().__init__()
        self.phi = torch.tensor(phi).float()

    def forward(self, s):
        return self.phi[s[:, 0].long()]


@cache
def perfect_agent(ends):
    """Its outcome model is exact, and offers the walk to the left and the walk to the right in turn."""
    _, P, phi = corridor(ends)
    phi = np.c_[phi, X == 1] if ends else phi
    side, cell, following = P.nonzero()
    data = transitions.from_arrays(cell, side, following, terminals=(following == len(X) - 1) & ends)
    config = Config(outcome_gamma=BETA, feature_kind="fourier", short_gamma=0, planner="shooting", landmarks=400)
    agent = DiSPO(data, config, Table(phi))
    psi = torch.tensor(np.stack([visits(steps, BETA) @ phi for steps in P], 1)).float()
    agent.sample = lambda s, steps, n=1: psi[s[:, 0].long()][:, torch.arange(n) % 2]
    return agent


def goes_right(ends, w, gamma):
    agent, cells = perfect_agent(ends), torch.arange(len(X)).float()[:, None]
    agent.config = replace(agent.config, gamma=gamma)
    return (agent.choose(cells, w) == agent.sample(cells, 1, 2)[:, 1]).all(1).numpy()


TWO_HILLS = np.array([0, -0.5, 1, 0, 0, 0])  # 0.5 at the left end, 1.5 at the right, and a valley at cell 84


@pytest.mark.parametrize("gamma", [0.9, 0.98, 0.998])
def test_values_in_a_corridor_are_near_the_best_and_the_long_outcomes_give_them(gamma):
    survey, P, phi = corridor(ends=False)
    V = values(survey, TWO_HILLS, gamma)
    np.testing.assert_allclose(V, best_values(P, phi @ TWO_HILLS, gamma), atol=0.1)
    np.testing.assert_allclose(long_outcomes(survey, TWO_HILLS, gamma) @ TWO_HILLS, V, atol=0.02)


@pytest.mark.parametrize(("gamma", "crosses"), [(0.9, False), (0.998, True)])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (30, 5000)])
def test_only_a_long_discount_crosses_the_valley_whatever_the_rewards_units(gamma, crosses, scale, offset):
    right = goes_right(False, scale * TWO_HILLS + offset * np.eye(6)[0], gamma)
    assert (right[20:65] == crosses).all() and right[110:180].all()


@pytest.mark.parametrize(("living", "prize", "leaves"), [(0, 1, True), (-1, 0, True), (1, 0, False), (1, 1000, True)])
def test_an_exit_is_taken_only_if_it_pays_more_than_living_on(living, prize, leaves):
    survey, P, phi = corridor(ends=True)
    w = np.r_[living, np.zeros(5 + 199), prize]  # the last landmark's own reward
    exact = best_values(P, phi @ w[:6] + w[6:], 0.99)
    V = values(survey, w, 0.99)
    apart = X < 0.95  # the table cannot tell the last few cells from the exit
    np.testing.assert_allclose(V[apart], exact[apart], atol=0.05 * np.abs(exact).max())
    np.testing.assert_allclose(long_outcomes(survey, w, 0.99) @ w, V, atol=0.02 * np.abs(exact).max())
    assert (survey.solve(torch.tensor(w), 0.99).best[185:-1] == leaves).all()
    assert (goes_right(True, np.r_[w[:6], prize], 0.99)[185:-1] == leaves).all()


def test_a_move_is_shared_out_among_the_landmarks_less_what_a_termination_takes():
    survey, P, _ = corridor(ends=True)
    lived = np.stack([visits(steps, BETA).sum(1) for steps in P], 1)
    shares = survey.P.to_dense().view(len(X), 2, -1)
    np.testing.assert_allclose(shares.sum(-1), lived, atol=1e-5)
    at_the_exit = np.stack([visits(steps, BETA)[:, -1] for steps in P], 1)
    np.testing.assert_allclose(shares[..., -1], at_the_exit, atol=1e-5)


def test_landmarks_fill_the_way_between_two_places_where_the_data_rests():
    rests = torch.cat([torch.zeros(490), torch.ones(490)]) + 1e-3 * torch.rand(980)
    x = torch.cat([rests, torch.linspace(0.05, 0.95, 20)])[torch.randperm(1000), None]
    chosen = spread_out(x, 50)
    between = (x[chosen] > 0.01) & (x[chosen] < 0.99)
    assert len(chosen.unique()) == 50 and between.sum() == 20  # the other thirty follow the data
    assert sorted(spread_out(x[:7].repeat(3, 1), 50).tolist()) == list(range(7))


def test_a_move_covers_the_same_ground_however_finely_time_was_recorded():
    landmarks, x = torch.rand(2, 500, 2, generator=torch.Generator().manual_seed(0))
    steps = [1 / (1 - short_discount(landmarks, x, x + stride)) for stride in (0.001, 0.0001, 1, 0)]
    assert steps[1] == pytest.approx(10 * steps[0], rel=0.02) and steps[0] > 20
    assert steps[2:] == pytest.approx([5, 5])
