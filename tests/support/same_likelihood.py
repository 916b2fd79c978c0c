"""The compiled likelihood must agree with the NumPy one."""

import numpy as np
from numpy.testing import assert_allclose


def assert_same_as_numpy(likelihood, seed, size=70):
    """At points out to several sigma, each with its own toy data."""
    assert likelihood.kernel_tables is not None
    rng, parameters = np.random.default_rng(seed), likelihood.parameters
    steps = rng.standard_normal((len(parameters), size)) * rng.choice([0, 0.3, 1, 2], size)
    x = np.clip(parameters.nominal[:, None] + steps * likelihood.scales[:, None], parameters.lower[:, None], None)
    data = likelihood.toys(parameters.prior_mean, size, rng)
    with np.errstate(all="ignore"):
        point = likelihood.objective(x, data)
    expected = np.where(point.is_allowed, point.value, np.inf)
    value, gradient = likelihood.half_deviance(x, data)
    is_finite = np.isfinite(expected)
    assert is_finite.sum() >= 10
    assert_allclose(value, expected, rtol=1e-7)
    assert_allclose(gradient[:, is_finite], point.gradient[:, is_finite], rtol=1e-6, atol=1e-6)
    is_defined = np.isfinite(point.at.total).all(axis=0)
    assert_allclose(likelihood.totals(x)[:, is_defined], point.at.total[:, is_defined], rtol=1e-8, atol=1e-10)
    weights = rng.standard_normal(point.at.total.shape)
    with np.errstate(all="ignore"):
        by_numpy = likelihood.yields.vector_jacobian_product(point.at, weights)
    assert_allclose(
        likelihood.totals_gradient(x, weights)[:, is_defined], by_numpy[:, is_defined], rtol=1e-7, atol=1e-7
    )
