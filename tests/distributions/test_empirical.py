"""A distribution known through draws, against the one that they came from."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hepcount.distributions.empirical import Empirical


def exponential(seed, length):
    return Empirical(np.random.default_rng(seed).exponential(size=(32, length)), (0, math.inf), "sampled")


def test_density_keeps_its_height_at_a_boundary():
    found, x = exponential(0, 10_000), np.array([0, 0.5, 2])
    assert_allclose(found.pdf(x), stats.expon.pdf(x), rtol=0.08)
    assert_allclose(found.cdf(x), stats.expon.cdf(x), atol=0.003)
    assert (found.pdf(-0.1), found.ppf(0), found.ppf(1), found.mode()) == (0, 0, math.inf, 0)
    assert found.interval(kind="shortest").lower_at_boundary


def test_errors_describe_the_scatter():
    each = [exponential(seed, 200) for seed in range(200)]
    means = [(one.mean() - 1) / one.mean_error() for one in each]
    limits = [(one.upper_limit() - math.log(20)) / one.upper_limit_error() for one in each]
    assert [np.std(means), np.std(limits)] == pytest.approx([1, 1], abs=0.2)
