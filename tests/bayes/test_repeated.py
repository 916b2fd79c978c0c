import numpy as np
import pytest
from models import one_channel, three_bins

import hepcount as hc
from hepcount.bayes.repeated import posterior_quantiles

LEVELS = np.array([0.16, 0.84, 0.99])
PRIORS = ("reference", "jeffreys", "flat")


@pytest.mark.parametrize("scale", [1, 30, 1e6])
def test_the_shared_grid_gives_what_an_analyst_would_get_from_each_toy(scale):
    fitter = three_bins(scale)
    likelihood = fitter._likelihood
    toys = likelihood.toys(likelihood.parameters.nominal * [scale**0.5, 1, 1, 1], 6, np.random.default_rng(0))
    found = posterior_quantiles(fitter._bayes, toys, PRIORS, LEVELS, (0,))
    for toy in range(toys.size):
        background = hc.Gamma(shape=toys.auxiliary[1:, toy], rate=likelihood.parameters.rate[1:])
        alone = one_channel(toys.counts[:, toy], background, [1, 2, 1])
        expected = [alone.fit(prior).posterior.ppf(LEVELS) for prior in PRIORS]
        np.testing.assert_allclose(found[:, :, toy], expected, rtol=5e-5)


def test_on_off_toys_keep_their_reference_half_count():
    fitter = one_channel(4, {"off": hc.Gamma.from_counts(1, 2), "known": 0.3})
    toys = fitter._likelihood.toys(np.array([2.0, 0.5]), 12, np.random.default_rng(0))
    found = posterior_quantiles(fitter._bayes, toys, ["reference", hc.Gamma(mean=2, std=1)], LEVELS, (0,))
    assert (toys.auxiliary[1] == 0).any()
    for toy in range(toys.size):
        alone = one_channel(toys.counts[0, toy], {"off": hc.Gamma.from_counts(toys.auxiliary[1, toy], 2), "known": 0.3})
        np.testing.assert_allclose(found[0, :, toy], alone.fit().posterior.ppf(LEVELS), rtol=5e-5)
        np.testing.assert_allclose(
            found[1, :, toy], alone.fit(hc.Gamma(mean=2, std=1)).posterior.ppf(LEVELS), rtol=1e-7
        )
