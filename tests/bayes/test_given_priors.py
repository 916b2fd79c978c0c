"""Distributions of scipy and earlier posteriors as priors, on parameters of interest and on other free ones."""

import numpy as np
import pytest
from models import one_channel
from scipy import stats

import hepcount as hc


def grid_mean(x, weights):
    return (x * weights).sum() / weights.sum()


@pytest.mark.parametrize(
    "prior", [stats.norm(5, 2), stats.uniform(2, 6), stats.halfcauchy(scale=3), stats.lognorm(0.5, scale=4)]
)
def test_a_scipy_prior_against_a_grid(prior):
    mu = (np.arange(60_000) + 0.5) / 1000
    result = one_channel(9, 3.5).fit(prior)
    assert result.posterior.mean() == pytest.approx(grid_mean(mu, prior.pdf(mu) * stats.poisson.pmf(9, mu + 3.5)))
    assert result.prior.name.startswith(prior.dist.name + "(")


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs scipy 1.15")
def test_the_newer_kind_of_scipy_distribution():
    new, old = (one_channel(9, 3.5).fit(one).posterior for one in (stats.Normal(mu=5, sigma=2), stats.norm(5, 2)))
    assert new.upper_limit() == pytest.approx(old.upper_limit())


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.poisson(3), "discrete"),
        (stats.norm, "frozen"),
        (stats.uniform(0, np.inf), "improper"),
        (stats.norm(1, -1), "not valid"),
        (stats.norm([1, 2], 1), "one distribution"),
        (stats.multivariate_normal([0, 0]), "one quantity"),
        (stats.uniform(-3, 1), "support is -3 to -2"),
    ],
)
def test_unusable_distributions(prior, message):
    with pytest.raises(hc.InputError, match=message):
        one_channel(9, 3.5).fit(prior)


def test_a_prior_on_a_free_nuisance_parameter(tmp_path):
    fitter = one_channel(14, hc.Sample(5, hc.Free("k"), hc.Norm("n", 1.0001)))
    prior = stats.lognorm(0.3)
    result = fitter.fit({"mu": "flat", "k": prior})
    mu, k = np.meshgrid((np.arange(500) + 0.5) / 10, (np.arange(500) + 0.5) / 100)
    weights = prior.pdf(k) * stats.poisson.pmf(14, mu + 5 * k)
    for name, x in (("mu", mu), ("k", k)):
        posterior = result.marginal(name)
        assert posterior.mean() == pytest.approx(grid_mean(x, weights), abs=4 * posterior.mean_error())
    assert result.poi == ("mu",)
    assert fitter.fit(result.prior).posterior.mean() == result.posterior.mean()
    for given, message in (({"n": "flat"}, "from the model"), ({"k": "reference"}, "poi="), ({"kk": "flat"}, "'k'")):
        with pytest.raises(hc.InputError, match=message):
            fitter.fit(given)


def test_the_prior_of_another_fit_is_cut_at_the_limits():
    channel, prior = hc.Channel("a", 1, signal=1, background=3), stats.expon(scale=4)
    wide, narrow = (hc.Fitter(channel, strengths=hc.Free("mu", limits=(0, end))) for end in (None, 2))
    other = wide.fit(prior).prior
    assert narrow.evidence(other).log_value == pytest.approx(narrow.evidence(prior).log_value)
    with pytest.warns(hc.HepcountWarning, match="end of its range"):
        found, expected = (narrow.fit(one).posterior.upper_limit() for one in (other, prior))
    assert found == pytest.approx(expected)


def test_an_earlier_posterior_is_the_joint_fit():
    first = one_channel(3, 2).fit("flat").posterior
    both = hc.Fitter(hc.Channel("both", [3, 8], signal=[1, 1], background=[2, 2])).fit("flat").posterior
    assert one_channel(8, 2).fit(first).posterior.upper_limit() == pytest.approx(both.upper_limit())


def test_an_earlier_posterior_beyond_its_known_tail(tmp_path):
    first = hc.Fitter(hc.Channel("a", 3, signal=hc.Sample(1, hc.Norm("e", 1.1)), background=2)).fit()
    first.save(tmp_path / "first.json")
    for prior in (first.posterior, hc.load_result(tmp_path / "first.json").posterior):
        with pytest.warns(hc.HepcountWarning, match="is not known"):
            one_channel(60, 2).fit(prior)
        near = one_channel(5, 2).fit(prior).posterior
        assert near.method == "exact, with a sampled prior"
        assert near.upper_limit_error() > 0


@pytest.mark.parametrize(("end", "warns"), [(10, True), (30, True), (45, False)])
def test_a_range_that_sets_the_limit(end, warns, recwarn):
    # Without an end the limit is 30.2.
    signal = hc.Channel("a", 30, signal=1, background=10)
    result = hc.Fitter(signal, strengths=hc.Free("mu", limits=(0, end))).fit()
    assert [warning.code for warning in result.warnings] == (["limit-set-by-range"] if warns else [])


@pytest.mark.parametrize("efficiency", [stats.uniform(0.4, 0.4), stats.lognorm(0.4, scale=0.6)])
def test_ranks_are_uniform_under_the_prior_of_a_factor(efficiency):
    rng, signal, size = np.random.default_rng(4), stats.gamma(3), 5000
    truths = {"mu": signal.rvs(size, random_state=rng), "e": efficiency.rvs(size, random_state=rng)}
    counts, ranks = rng.poisson(truths["mu"] * truths["e"] + 0.5), np.empty((2, size))
    truths["e"] = stats.norm.ppf(efficiency.cdf(truths["e"]))  # the parameter is in standard deviations
    # The ranks are uniform for each count by itself, so a few counts will do.
    for n in (0, 2, 6):
        channel = hc.Channel("a", n, signal=hc.Sample(1, hc.Factor("e", efficiency)), background=0.5)
        result = hc.Fitter(channel).fit(signal, precision=0.02)
        ranks[:, counts == n] = [result.marginal(name).cdf(truth[counts == n]) for name, truth in truths.items()]
    assert min(stats.kstest(row, "uniform").pvalue for row in ranks[:, np.isin(counts, (0, 2, 6))]) > 0.005


def test_a_uniform_efficiency():
    # By quadrature over the efficiency.
    signal = hc.Sample(1, hc.Factor("e", stats.uniform(0.4, 0.4)))
    posterior = hc.Fitter(hc.Channel("a", 9, signal=signal, background=3.5)).fit("flat").posterior
    assert posterior.mean() == pytest.approx(11.763, abs=3 * posterior.mean_error())
    assert posterior.upper_limit() == pytest.approx(23.404, abs=3 * posterior.upper_limit_error())


def test_a_share_has_its_range_by_nature():
    mu, share = hc.Free("mu"), hc.Free("share", start=0.5, limits=(0, 1))
    channels = [hc.Channel(name, 100, signal={name: 1}, background=100) for name in "ab"]
    strengths = {"a": hc.Formula("mu * share", mu, share), "b": hc.Formula("mu * (1 - share)", mu, share)}
    result = hc.Fitter(channels, strengths=strengths, poi=["mu", "share"]).fit("flat", precision=0.05)
    assert "limit-set-by-range" not in [warning.code for warning in result.warnings]
