"""Variations that move the yields the same way up and down: every answer against a grid over (mu, alpha)."""

import numpy as np
import pytest
from models import one_channel, workspace
from scipy.special import xlogy

import hepcount as hc
from hepcount.optimize.search import minimise

ALPHA = np.linspace(-5, 5, 2001)


def bent(counts, signal, nominal, up, down):
    """The fitter, and -ln L on the grid of alpha for each mu."""
    n, signal, nominal, up, down = (np.reshape(values, (-1, 1, 1)) for values in (counts, signal, nominal, up, down))
    even = np.where(np.abs(ALPHA) < 1, ALPHA**2 * (15 - 10 * ALPHA**2 + 3 * ALPHA**4) / 8, np.abs(ALPHA))
    background = nominal + ALPHA * (up - down) / 2 + even * (up + down - 2 * nominal) / 2

    def cost(mu):
        expected = np.maximum(signal * np.reshape(mu, (-1, 1)) + background, 1e-9)
        return (expected - xlogy(n, expected)).sum(axis=0) + ALPHA**2 / 2

    sample = hc.Sample(nominal.ravel(), hc.Shape("a", up=up.ravel(), down=down.ravel()))
    return one_channel(n.ravel(), sample, signal.ravel()), cost


def random_templates(seed):
    rng, nominal = np.random.default_rng(seed), np.array([100.0, 60, 30])
    up, down = nominal * (1 + 0.1 * rng.standard_normal((2, 3)))
    return (
        rng.poisson(np.array([2, 5, 8]) * 2 + nominal * (1 + 0.1 * rng.standard_normal(3))),
        [2, 5, 8],
        nominal,
        up,
        down,
    )


@pytest.mark.parametrize(
    "model",
    [
        (150, 10, 100, 130, 130),
        (70, 10, 100, 70, 70),
        ([120, 84, 40], [2, 5, 8], [100, 60, 30], [112, 64, 26], [105, 64, 36]),
        ([104, 82, 46], [2, 5, 8], [100, 60, 30], [102, 73, 27], [96, 72, 32]),
        ([126, 66, 57], [2, 5, 8], [100, 60, 30], [107, 44, 30], [122, 65, 32]),
        *map(random_templates, range(40)),
    ],
    ids=range(45),
)
def test_fits_reach_the_global_minimum(model, both_likelihoods):
    fitter, cost = bent(*model)
    mu = np.linspace(0, 8, 161)
    on_grid = cost(mu).min(axis=1)
    likelihood = fitter._likelihood
    rises = minimise(likelihood, fix={0: mu}).value - minimise(likelihood).value
    np.testing.assert_allclose(rises, on_grid - on_grid.min(), atol=0.01)
    assert fitter.significance().z ** 2 == pytest.approx(2 * (on_grid[0] - on_grid.min()), abs=0.02)


def test_large_systematics_that_multiply_have_two_valleys():
    # The background can shrink by its Norm, or by its Shapes; a scan over all three pulls gives the profile.
    modifiers = (
        hc.Shape("a", up=462.6, down=327.37),
        hc.Norm("b", up=1.28, down=0.57),
        hc.Shape("c", up=193.96, down=646.98),
    )
    fitter = one_channel(409, hc.Sample(386.19, *modifiers), hc.Sample(7.35, hc.Norm("c", up=1.18, down=0.97)))
    limit = fitter.cls_limit()
    assert [fitter.cls(mu).expected[step] for step, mu in enumerate(limit.expected)] == pytest.approx(
        [0.05] * 5, rel=1e-3
    )
    likelihood, pulls = fitter._likelihood, np.mgrid[-4:4:121j, -4:4:121j, -4:4:121j].reshape(3, -1)
    upper = fitter.profile().upper_limit(0.995)
    on_grid = likelihood.half_deviance(np.vstack([np.full(pulls.shape[1], upper), pulls]))[0].min()
    assert 2 * (on_grid - minimise(likelihood).value[0]) == pytest.approx(6.635, abs=0.05)


def test_a_background_fitted_to_zero_does_not_hide_its_shape():
    shape = hc.Shape("c", up=[0.63, 0.51, 0.59], down=[0.89, 0.19, 1.0])
    fitter = one_channel([1, 0, 0], hc.Sample(hc.Gamma.from_counts([0, 0, 1], exposure=0.5), shape), [0.14, 0.35, 0.6])
    likelihood, limit = fitter._likelihood, fitter.profile().upper_limit()
    # With the Shape held, the fit is convex.
    at_limit = minimise(likelihood, fix={0: limit, likelihood.parameters.position("c"): ALPHA[::10]}).value.min()
    assert 2 * (at_limit - minimise(likelihood).value[0]) == pytest.approx(2.7055, abs=0.01)


def test_extreme_pulls_are_shown_in_the_table():
    result = one_channel(20, hc.Sample(500, hc.Norm("rate", 1.1))).fit(precision=0.05)
    with pytest.warns(hc.HepcountWarning, match="cannot describe"), pytest.warns(match="pulls 'rate'"):
        assert "profile likelihood (SEE WARNING)" in str(result)
    assert any("extrapolated" in text for text in result.to_dict()["profile"]["warnings"])


def test_a_norm_that_only_rises_is_no_saddle():
    # Beyond one sigma the factor is 1.3^|alpha|.
    alpha = np.linspace(1, 3, 2001)
    background = 100 * 1.3**alpha
    q0 = (2 * (background - 150 - 150 * np.log(background / 150)) + alpha**2).min()
    fitter = one_channel(150, hc.Sample(100, hc.Norm("a", up=1.3, down=1.3)), 10)
    assert fitter.significance().z == pytest.approx(q0**0.5, abs=1e-4)


def test_the_posterior_covers_both_valleys():
    fitter, cost = bent([793, 523, 370], [6, 15, 24], [1000, 600, 300], [914, 559, 300], [928, 537, 294])
    mu = np.linspace(0, 9, 901)
    grid = cost(mu)
    density = np.exp(grid.min() - grid).sum(axis=1)
    running = np.append(0, np.cumsum(density[1:] + density[:-1]))
    posterior = fitter.fit("flat").posterior
    expected = np.interp(0.95, running / running[-1], mu)
    assert posterior.upper_limit() == pytest.approx(expected, abs=3 * posterior.upper_limit_error())


def test_an_allowed_region_beyond_the_interval_is_reported():
    mixture = hc.GammaMixture([hc.Gamma(mean=100, std=2), hc.Gamma(mean=145, std=2.9)], [0.4, 0.6])
    with pytest.warns(hc.HepcountWarning, match=r"in 2 pieces.* leaves out \[93"):
        one_channel(200, mixture).profile().interval()


def test_a_fit_far_beyond_the_variations_says_so(data_dir):
    with pytest.warns(hc.HepcountWarning, match="by [0-9]+ sigma, where its variations are extrapolated"):
        assert workspace(data_dir, "ttbar_ljets_xsec").significance().z > 50
