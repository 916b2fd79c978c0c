import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from hepcount.distributions.gamma import Gamma
from hepcount.distributions.mixture import GammaMixture
from hepcount.errors import InputError

MIXTURE = GammaMixture([Gamma(shape=4, rate=2), Gamma(shape=50, rate=5)], [1, 3])


def scipy_pdf(x):
    return 0.25 * stats.gamma.pdf(x, 4, scale=0.5) + 0.75 * stats.gamma.pdf(x, 50, scale=0.2)


def integral(function, upper=60):
    return integrate.quad(function, 0, upper, epsabs=1e-13, epsrel=1e-12)[0]


def test_summaries_against_quadrature():
    mean = integral(lambda x: x * scipy_pdf(x))
    assert MIXTURE.mean() == pytest.approx(mean)
    assert MIXTURE.var() == pytest.approx(integral(lambda x: (x - mean) ** 2 * scipy_pdf(x)))
    assert integral(scipy_pdf, MIXTURE.upper_limit(0.9)) == pytest.approx(0.9, abs=1e-11)
    assert_array_equal(MIXTURE.ppf([0, 1]), [0, np.inf])
    assert_array_equal(MIXTURE.pdf([-1, 0, np.inf]), 0)
    assert stats.kstest(MIXTURE.rvs(3000, seed=2), MIXTURE.cdf).pvalue > 0.01


def test_update_is_bayes_theorem():
    def product(x):
        return scipy_pdf(x) * stats.poisson.pmf(11, 2 * x)

    x = np.array([1.0, 4, 9])
    assert_allclose(MIXTURE.update(11, exposure=2).pdf(x), product(x) / integral(product), rtol=1e-10)


def test_very_narrow_components_are_weighed_by_poisson_probabilities():
    narrow = GammaMixture([Gamma(mean=3, std=1e-9), Gamma(mean=6, std=1e-9)])
    expected = stats.poisson.pmf(4, [3, 6])
    assert_allclose(narrow.update(4).weights, expected / expected.sum(), rtol=1e-9)


def test_random_mixtures_have_the_highest_mode_and_invertible_quantiles():
    rng = np.random.default_rng(3)
    for _ in range(20):
        shapes, means = 10 ** rng.uniform(0, 3, 3), rng.uniform(1, 5, 3)
        mixture = GammaMixture([Gamma(shape=a, rate=a / m) for a, m in zip(shapes, means, strict=True)], rng.random(3))
        assert mixture.pdf(mixture.mode()) >= mixture.pdf(np.linspace(0, 6, 5000)).max()
        q = np.array([1e-12, 0.3, 0.99])
        assert_allclose(mixture.cdf(mixture.ppf(q)), q, rtol=1e-10)


def test_a_component_without_weight_takes_no_part():
    mixture = GammaMixture([Gamma(shape=0.5, rate=1), Gamma(shape=3, rate=1)], [0, 1])
    assert (mixture.pdf(0), mixture.mode()) == pytest.approx((0, 2))
    assert_array_equal(mixture.update(2).weights, [0, 1])


@pytest.mark.parametrize(
    ("components", "weights", "message"),
    [
        ([], None, "at least one"),
        (Gamma(mean=1, std=1), None, "a list"),
        ([3], None, "must be a Gamma"),
        ([Gamma(mean=1, std=0)], None, "positive std"),
        ([Gamma(mean=[1, 2], std=1)], None, "each bin"),
        (MIXTURE.components, [1], "one entry for each"),
        (MIXTURE.components, [2, -1], "not negative"),
    ],
)
def test_bad_input(components, weights, message):
    with pytest.raises(InputError, match=message):
        GammaMixture(components, weights)
