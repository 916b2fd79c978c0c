import numpy as np
import pytest
from models import one_channel
from scipy import optimize, stats

import hepcount as hc


@pytest.mark.parametrize(("std", "expected"), [(0.0122, 5.5187), (0.26, 5.5442)])
def test_one_gamma_is_the_flat_prior_limit(std, expected):
    fitter = one_channel(3, hc.Gamma(mean=1.22, std=std))
    limit = fitter.cls_limit(0.9, method="predictive")
    assert limit.observed == pytest.approx(expected, abs=1e-4)
    assert limit.observed == pytest.approx(fitter.fit("flat").posterior.upper_limit(0.9))
    assert limit.expected[0] == pytest.approx(np.log(10))
    assert fitter.cls(limit.observed, method="predictive").observed == pytest.approx(0.1)
    assert np.interp(limit.observed, limit.scan().mu, limit.scan().observed) == pytest.approx(0.1)


def test_an_uncertain_efficiency_against_quadrature():
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    expected = optimize.brentq(
        lambda mu: np.average(stats.poisson.cdf(2, 1 + mu * 1.3**z), weights=weights) / stats.poisson.cdf(2, 1) - 0.05,
        0,
        30,
    )
    fitter = hc.Fitter(hc.Channel("a", 2, signal=hc.Sample(1, hc.Norm("e", 1.3)), background=1))
    limit = fitter.cls_limit(method="predictive", toys=2000)
    assert limit.observed == pytest.approx(expected, abs=3 * limit.observed_error)
    assert 0 < limit.observed_error < 0.01 * expected


def test_toys_of_two_equal_bins_against_their_sum():
    def fitter(n, size):
        return hc.Fitter(hc.Channel("a", n, signal=size, background=hc.Sample(6 * size, hc.Norm("b", 1.5))))

    exact = fitter(12, np.array(2.0)).cls(5, method="predictive")
    first, second = (fitter([6, 6], np.ones(2)).cls(5, method="predictive", toys=2000, seed=seed) for seed in (1, 2))
    merged = first.merge(second)
    assert merged.observed == pytest.approx(exact.observed, abs=3 * merged.observed_error)
    assert "prior-predictive" in merged.method
    with pytest.raises(hc.InputError, match="cannot be merged"):
        first.merge(fitter([6, 6], np.ones(2)).cls(5, method="toys", toys=100, seed=3))
