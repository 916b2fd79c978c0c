"""Priors of mu. Without a background the likelihood is a Gamma, so scipy has the answers."""

import math

import numpy as np
import pytest
from brute_force import gauss_pieces, summaries
from numpy.testing import assert_allclose
from scipy import special, stats

import hepcount as hc

# These events can only be signal.
pytestmark = pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")


def posterior(prior, n=5, background=None):
    return hc.Fitter(hc.Channel("a", n, signal=1, background=background)).fit(prior).posterior


@pytest.mark.parametrize("n", [0, 5, 10**9])
@pytest.mark.parametrize("shape", [1e-4, 0.11, 1.3, 1e6])
@pytest.mark.parametrize("mean", [1e-9, 3, 1e9])
def test_gamma_prior_is_conjugate(n, shape, mean):
    found, expected = posterior(hc.Gamma(shape=shape, rate=shape / mean), n), stats.gamma(shape + n)
    assert_allclose(summaries(found) * (1 + shape / mean), summaries(expected), rtol=1e-5, atol=1e-200)
    assert found.mean() * (1 + shape / mean) == pytest.approx(expected.mean(), abs=1e-5 * expected.std())


def test_mixture_prior_of_two_small_shapes():
    shapes = np.array([0.03, 0.08])
    found = posterior(hc.GammaMixture([hc.Gamma(shape=a, rate=1) for a in shapes]), n=0)
    weights, gammas = 2.0**-shapes / (2.0**-shapes).sum(), stats.gamma(shapes, scale=0.5)
    assert_allclose([found.mean(), found.cdf(1e-30)], [weights @ gammas.mean(), weights @ gammas.cdf(1e-30)], rtol=1e-6)


def test_mixture_prior_whose_peaks_are_far_from_the_data():
    shapes, means, n = np.array([3000.0, 3000.0]), np.array([500.0, 1873.0]), 1000
    prior = hc.GammaMixture([hc.Gamma(shape=a, rate=a / mean) for a, mean in zip(shapes, means, strict=True)])
    weights = special.softmax(stats.nbinom.logpmf(n, shapes, shapes / (shapes + means)))
    assert weights.min() > 1e-6
    assert posterior(prior, n).cdf(1000) == pytest.approx(weights[0], abs=1e-9)


@pytest.mark.parametrize(("low", "high"), [(0, 3), (2, 3), (0, 1e-12), (3, 3.0001), (100, 101), (4, math.inf)])
@pytest.mark.parametrize("takes_arrays", [True, False])
def test_box(low, high, takes_arrays):
    prior = (lambda mu: (mu > low) & (mu < high)) if takes_arrays else (lambda mu: 1 if low < mu < high else 0)
    gamma, q = stats.gamma(6), np.array([0.001, 0.5, 0.95])
    expected = gamma.isf((1 - q) * gamma.sf(low) + q * gamma.sf(high)) if low else gamma.ppf(q * gamma.cdf(high))
    assert_allclose(posterior(prior).ppf(q), expected, rtol=1e-7)


@pytest.mark.parametrize(
    "prior",
    [
        lambda mu: 1 / (1 + np.floor(20 * mu)),
        lambda mu: 1 / (1 + math.exp(mu - 5)),
        lambda mu: mu**60 * np.exp(-14 * mu),
        lambda mu: np.exp(-mu).astype("float32"),
        lambda mu: np.interp(mu, [0, 2, 4, 9], [1, 3, 0.5, 0]),
        lambda mu: 1 / mu,
        lambda mu: stats.norm.pdf(mu, 3.02, 0.01) + np.exp(-mu),
    ],
    ids=["hundreds of steps", "overflows far out", "inf times 0 far out", "rounded", "kinks", "improper", "spike"],
)
def test_function_against_quadrature(prior):
    mu, weights = gauss_pieces(np.linspace(0, 50, 1001))
    masses = weights * stats.poisson.pmf(5, mu) * [prior(x) for x in mu]
    found = posterior(prior)
    assert_allclose([found.mean(), found.cdf(4)], [masses @ mu, masses[mu < 4].sum()] / masses.sum(), rtol=1e-6)


def test_narrow_function_far_from_the_data():
    # The likelihood's slope, 5/200 - 1, shifts a normal by that times its variance.
    found = posterior(stats.norm(200, 0.01).pdf)
    assert [found.mean() - 200, found.std()] == pytest.approx([-0.975e-4, 0.01], rel=1e-5)


def test_beta_prior_is_infinite_at_its_end():
    # The moments of exp(-mu) Beta(mu) are confluent hypergeometric functions.
    expected = 0.5 * special.hyp1f1(1.5, 2, -1) / special.hyp1f1(0.5, 1, -1)
    assert posterior(hc.Beta(0.5, 0.5), n=0).mean() == pytest.approx(expected)


def test_bayes_factor_normalises_a_function():
    factor = hc.Fitter(hc.Channel("a", 0, signal=1, background=3)).bayes_factor(lambda mu: 7.0 * (mu < 2))
    assert factor.value == pytest.approx(-math.expm1(-2) / 2)


@pytest.mark.parametrize(
    "prior", ["flat", "jeffreys", "reference", lambda mu: 1 / (1 + mu), lambda mu: np.exp(-mu) / mu]
)
def test_bayes_factor_refuses_an_improper_prior(prior):
    with pytest.raises(hc.InputError, match="improper"):
        hc.Fitter(hc.Channel("a", 0, signal=1, background=3)).bayes_factor(prior)


@pytest.mark.parametrize("n", [0, 50])
def test_improper_posterior_is_refused_however_clear_the_signal(n):
    with pytest.raises(hc.InputError, match="rises too fast towards zero"):
        posterior(lambda mu: 1 / mu, n, background=1)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda mu: -mu, "not its logarithm"),
        (lambda mu: math.nan, "returns nan"),
        (lambda mu: np.where(abs(mu - 3) < 0.1, np.nan, 1), "returns nan at mu = 2.9"),
        (math.exp, "returns inf"),
        (lambda mu: 0, "zero wherever"),
        (lambda mu: None, "fails at"),
        (lambda mu: np.random.default_rng(0).random(mu.shape), "too rough"),
        (hc.Gamma(mean=1, std=0), "width above zero"),
        (hc.Gamma(mean=[1, 2], std=[1, 1]), "one distribution"),
        (3.0, "a prior is"),
        ("uniform", "flat"),
    ],
)
def test_invalid_prior(prior, message):
    with pytest.raises(hc.HepcountError, match=message):
        posterior(prior)
