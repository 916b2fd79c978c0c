"""The reference prior of a parameter that needs a signal, and what a change of parameter does to a posterior."""

import numpy as np
import pytest
from models import one_channel
from scipy import integrate, stats

import hepcount as hc

BACKGROUND = np.array([6.0, 2.0])


def shared_signal(counts, background, poi, upper=1):
    mu, share = hc.Free("mu"), hc.Free("share", start=0.5, limits=(0, upper))
    channel = hc.Channel("c", counts, signal={"a": [1, 0], "b": [0, 1]}, background=background)
    strengths = {"a": hc.Formula("mu * share", mu, share), "b": hc.Formula("mu * (1 - share)", mu, share)}
    return hc.Fitter(channel, strengths=strengths, poi=poi)


def test_naming_a_share_leaves_the_strength_at_zero():
    alone, both = (shared_signal([100, 100], [100, 100], poi).fit(precision=0.01) for poi in ("mu", ["mu", "share"]))
    assert both.prior.description == "ordered reference prior (share given mu)"
    assert both.posterior.cdf(3) > both.posterior.cdf(6) - both.posterior.cdf(3) - 0.01
    assert both.posterior.upper_limit() == pytest.approx(alone.posterior.upper_limit(), rel=0.03)


@pytest.mark.parametrize("poi", [["mu", "share"], ["share", "mu"]])
def test_it_is_berger_and_bernardos(poi):
    def expected(mu, share):
        def given(f):
            return np.sqrt(1 / (mu * f + BACKGROUND[0]) + 1 / (mu * (1 - f) + BACKGROUND[1]))

        # Whatever the share, the information that it leaves on mu is that of the summed count.
        return given(share) / integrate.quad(given, 0, 1)[0] / np.sqrt(mu + BACKGROUND.sum())

    prior = shared_signal([9, 3], BACKGROUND, poi)._bayes.prior("reference")
    points = [(0.01, 0.5), (1, 0.02), (5, 0.3), (5, 0.99), (20, 0.9), (3, 0.0), (3, 1.0)]
    ratios = [prior.pdf(*(point if poi[0] == "mu" else point[::-1])) / expected(*point) for point in points]
    np.testing.assert_allclose(ratios, ratios[0], rtol=3e-3)


def test_with_no_background_the_share_has_jeffreys_poles():
    prior, share = shared_signal([9, 3], None, ["mu", "share"])._bayes.prior("reference"), np.array([1e-6, 0.2, 0.999])
    ratios = prior.pdf([1, 4, 9], share) / stats.beta.pdf(share, 0.5, 0.5) * np.sqrt([1, 4, 9])
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-3)


def test_a_share_alone_has_a_prior_though_the_best_fit_has_no_signal():
    prior = shared_signal([4, 1], BACKGROUND, "share")._bayes.prior("reference")
    assert np.all(prior.pdf([0.1, 0.9]) > 0)


def test_a_range_with_no_end_keeps_the_joint_prior_and_says_so():
    prior = shared_signal([9, 3], BACKGROUND, ["mu", "share"], upper=None)._bayes.prior("reference")
    assert [warning.code for warning in prior._warnings] == ["joint-prior"]
    assert prior.pdf(0.002, 0.5) == pytest.approx(2 * prior.pdf(0.001, 0.5), rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*heavy-tailed")
@pytest.mark.parametrize("n", [0, 9])
@pytest.mark.parametrize("background", [0.5, hc.Gamma(mean=1, std=0.5)], ids=["known", "uncertain"])
@pytest.mark.parametrize(
    ("formula", "to_mu"), [("t**2", np.square), ("1 / t", np.reciprocal)], ids=["square", "inverse"]
)
def test_a_change_of_parameter_only_transforms_the_posterior(n, background, formula, to_mu):
    exact = one_channel(n, background, 3).fit().posterior
    result = one_channel(n, background, 3, strengths=hc.Formula(formula, hc.Free("t")))._bayes.infer(
        "reference", precision=0.03
    )
    assert (result.engine == "exact") == (background == 0.5)
    for level in (0.05, 0.5, 0.95):
        t, error = result.posterior.ppf(level), result.posterior.upper_limit_error(level)
        ends = np.sort(to_mu(t + np.array([-1, 1]) * (3.5 * error + 1e-4 * t)))
        assert ends[0] < exact.ppf(level if formula == "t**2" else 1 - level) < ends[1]
