"""Batched Newton fits, against Minuit, scipy and closed forms."""

import numpy as np
import pytest
from iminuit import Minuit
from models import one_channel, paper_channels, three_bins, with_systematics, workspace
from scipy.optimize import minimize

import hepcount as hc
from hepcount.likelihood.likelihood import Data
from hepcount.optimize.search import minimise

pytestmark = pytest.mark.usefixtures("both_likelihoods")


def minuit_minimum(likelihood, data, start, mu=None):
    """Plain Migrad with numerical derivatives, from the truth: nothing of the Newton code."""
    minuit = Minuit(lambda x: min(2 * likelihood.half_deviance(x[:, None], data)[0][0], 1e12), start)
    minuit.limits = list(zip(likelihood.parameters.lower, likelihood.parameters.upper, strict=True))
    minuit.errors, minuit.tol = 0.1 * likelihood.scales, 1e-3
    if mu is not None:
        minuit.fixto(0, mu)
    return minuit.migrad().fval / 2


@pytest.mark.parametrize("make", [three_bins, lambda: with_systematics(1), lambda: with_systematics(2, events=3)])
def test_toy_fits_agree_with_minuit_also_at_the_boundary(make):
    likelihood = make()._likelihood
    truth = likelihood.parameters.prior_mean.copy()
    truth[0] = 0.3
    toys = likelihood.toys(truth, 16, np.random.default_rng(5))
    free, fixed = minimise(likelihood, toys), minimise(likelihood, toys, fix={0: 1.5})
    assert free.converged.all()
    assert fixed.converged.all()
    assert 2 <= (free.x[0] == 0).sum() <= 14
    for toy in range(toys.size):
        data = toys.take([toy])
        assert free.value[toy] == pytest.approx(minuit_minimum(likelihood, data, truth), abs=3e-4)
        assert fixed.value[toy] == pytest.approx(minuit_minimum(likelihood, data, truth, 1.5), abs=3e-4)


def test_toy_fits_of_a_published_likelihood_agree_with_lbfgs(data_dir):
    likelihood = workspace(data_dir, "atlas_sbottom_A_1300_205_60")._likelihood
    parameters = likelihood.parameters
    toys = likelihood.toys(parameters.nominal, 4, np.random.default_rng(0))
    ours = minimise(likelihood, toys)

    def cost(x, toy):
        value, gradient = likelihood.half_deviance(x[:, None] * likelihood.scales[:, None], toys.take([toy]))
        return min(value[0], 1e3), gradient[:, 0] * likelihood.scales

    bounds = np.column_stack([parameters.lower, parameters.upper]) / likelihood.scales[:, None]
    for toy in range(toys.size):
        peer = minimize(cost, parameters.nominal / likelihood.scales, toy, jac=True, bounds=bounds, tol=1e-13)
        assert ours.value[toy] == pytest.approx(peer.fun, abs=1e-5)


def test_a_batch_gives_what_single_fits_give():
    likelihood = with_systematics(3)._likelihood
    toys = likelihood.toys(likelihood.parameters.prior_mean, 20, np.random.default_rng(0))
    singly = [minimise(likelihood, toys.take([toy])).value[0] for toy in range(20)]
    np.testing.assert_allclose(minimise(likelihood, toys).value, singly, atol=1e-8)


def test_a_yield_stops_at_zero():
    # nu + alpha^2 / 2 with nu = 2 + 1.5 alpha is least at alpha = -1.5, but nu reaches zero at -4/3.
    fitter = one_channel(0, hc.Sample(2, hc.Shape("a", up=3.5, down=0.5)))
    found = minimise(fitter._likelihood, fix={0: 0.0})
    assert found.x[1, 0] == pytest.approx(-4 / 3, abs=1e-6)
    assert found.value[0] == pytest.approx(8 / 9, abs=1e-6)


@pytest.mark.parametrize("events", [1e3, 1e9, 1e12])
def test_a_background_that_its_measurement_leaves_free_absorbs_any_excess(events):
    # With no auxiliary count the term is rate * b: an excess ends at nu = n / (1 + rate), a deficit at b = 0.
    likelihood = one_channel(events, hc.Gamma(mean=events, std=3 * events))._likelihood
    excess = np.round(np.array([0.3, 1.2, -1.0, -2.5]) * events**0.5)
    data = Data(events + excess[None], np.zeros((2, 1)))
    found = minimise(likelihood, data, fix={0: events}, start=np.array([[events], [events**0.5]]))
    counts, rate = events + excess, 1 / (9 * events)
    deficit = -excess + counts * np.log1p(excess / events)
    np.testing.assert_allclose(
        found.value, np.where(excess > 0, counts * np.log1p(rate) - rate * events, deficit), atol=1e-6
    )


def test_free_fractions_do_not_stop_at_zero_signal():
    # Each channel's signal is its excess, so the total is 2, though the channels' sum has a deficit.
    channels = hc.Channel("c", [0, 12, 1], signal=[1, 1, 1], background=[10, 10, 10]).split()
    profile = hc.Fitter(channels, fractions=hc.Dirichlet.objective(3)).profile()
    assert list(profile.values.values()) == pytest.approx([2, 0, 1, 0], abs=1e-6)


def test_fractions_add_up_to_one_in_toy_fits():
    likelihood = hc.Fitter(paper_channels(), fractions=hc.Dirichlet.objective(3))._likelihood
    truth = likelihood.parameters.prior_mean.copy()
    truth[0] = 4.0
    toys = likelihood.toys(truth, 200, np.random.default_rng(0))
    found = minimise(likelihood, toys)
    # Closed form: a channel with an excess over its own auxiliary estimate is fitted perfectly.
    rates = likelihood.parameters.rate[4:, None]
    assert found.converged.all()
    np.testing.assert_allclose(found.x[1:4].sum(axis=0), 1, atol=1e-9)
    np.testing.assert_allclose(
        found.x[0], np.maximum(toys.counts - toys.auxiliary[4:] / rates, 0).sum(axis=0), atol=1e-4
    )


def test_the_higher_peak_of_a_mixture_is_found():
    mixture = hc.GammaMixture([hc.Gamma(mean=3, std=0.3), hc.Gamma(mean=10, std=1)], [0.7, 0.3])
    b = np.linspace(0.5, 20, 200_001)
    by_scan = b[np.argmax(12 * np.log(b) - b + mixture.logpdf(b) + np.log(b))]
    assert minimise(one_channel(12, mixture)._likelihood, fix={0: 0.0}).x[1, 0] == pytest.approx(by_scan, abs=2e-4)


def test_toys_repeat_every_auxiliary_measurement():
    likelihood = with_systematics(4)._likelihood
    parameters, truth = likelihood.parameters, likelihood.parameters.prior_mean + 0.2
    toys = likelihood.toys(truth, 40_000, np.random.default_rng(0))
    jes, rate, fakes = (parameters.position(name) for name in ("jes", "a_rate", "fakes[sr, 0]"))
    np.testing.assert_allclose(toys.counts.var(axis=1), likelihood.yields.total(truth[:, None])[:, 0], rtol=0.03)
    np.testing.assert_allclose(np.cov(toys.auxiliary[[jes, rate]]), [[1, 0.4], [0.4, 1]], atol=0.025)
    assert toys.auxiliary[jes].mean() == pytest.approx(0.2, abs=0.02)
    assert toys.auxiliary[fakes].var() == pytest.approx(2 * truth[fakes], rel=0.04)


@pytest.mark.parametrize("events", [3e15, 3e45])
def test_a_background_follows_counts_that_are_far_beyond_its_measurement(events):
    likelihood = one_channel(14, hc.Gamma(mean=8, std=1))._likelihood
    found = minimise(likelihood, likelihood.data._replace(counts=np.array([[events]])), fix={0: 0.0})
    # Closed form: the counts and the 64 auxiliary events, over the summed exposure.
    assert found.converged.all()
    assert found.x[1, 0] == pytest.approx((events + 64) / 9, rel=1e-5)


def test_a_norm_brings_down_a_signal_that_is_far_beyond_the_counts():
    found = minimise(one_channel(14, 8, hc.Sample(3e45, hc.Norm("a", 1.1)))._likelihood, fix={0: 1.0})
    pull = np.linspace(-1100, -900, 200_001)
    total = 8 + 3e45 * 1.1**pull
    assert found.converged.all()
    assert found.x[1, 0] == pytest.approx(pull[np.argmin(total - 14 * np.log(total) + pull**2 / 2)], abs=2e-3)
