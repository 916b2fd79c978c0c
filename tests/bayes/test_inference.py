"""Exact draws, joint densities, and the calibration of the whole posterior."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_models import COUPLED_KINDS, JointPosterior, coupled_model, independent_model
from scipy import stats

import hepcount as hc

MODELS = [independent_model(1), *(coupled_model(4, *kind) for kind in COUPLED_KINDS)]


@pytest.mark.parametrize("model", MODELS)
def test_draws_follow_the_posterior(model):
    """Their covariances against direct integration, and their shapes against the exact marginals."""
    result, expected, size = model.fitter().fit("jeffreys"), JointPosterior(model, 0.5), 20_000
    draws = result.draws(size, seed=1)
    names = [name for name in draws if name in expected.values]
    assert len(names) > 1
    for i, x in enumerate(names):
        marginal, levels = result.marginal(x), np.array([0.1, 0.5, 0.9])
        below = (draws[x][:, None] < marginal.ppf(levels)).mean(axis=0)
        assert (np.abs(below - levels) < 4.5 * np.sqrt(levels * (1 - levels) / size)).all(), x
        for y in names[: i + 1]:
            products = (draws[x] - expected.mean(x)) * (draws[y] - expected.mean(y))
            assert products.mean() == pytest.approx(expected.cov(x, y), abs=4.5 * stats.sem(products)), (x, y)


@pytest.mark.parametrize("error", [1e-4, 0.1, 1, 3])
@pytest.mark.parametrize(("n", "b"), [(0, 2), (7, 3), (10**4, 5), (10**6, 2e6), (10**12, 0.9e12)])
def test_draws_of_a_lone_gamma_at_any_count(n, b, error):
    """Rejection sampling against the marginal, which comes from quadrature over mu."""
    channel = hc.Channel("a", n, signal=1, background={"b": hc.Gamma(mean=b, std=error * b)})
    result = hc.Fitter(channel).fit("flat")
    draws = result.draws(20_000, seed=2)
    assert stats.kstest(draws["b[a]"], result.marginal("b[a]").cdf).pvalue > 0.001
    # With a flat prior, and away from zero, the total is a Gamma(n + 1) whatever the background.
    if n == 10**4:
        assert stats.kstest(draws["mu"] + draws["b[a]"], stats.gamma(n + 1).cdf).pvalue > 0.001


@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")  # These events can only be signal.
def test_joint_density_of_two_fractions():
    """With no background the fractions follow a Dirichlet, here from scipy."""
    channels = [hc.Channel(name, n, signal=1) for name, n in zip("abc", (17, 19, 12), strict=True)]
    result = hc.Fitter(channels, fractions=hc.Dirichlet([1, 1, 1])).fit("jeffreys")
    joint, expected = result.joint("fraction[a]", "fraction[b]"), stats.dirichlet([18, 20, 13])
    assert_allclose(joint.mean(), expected.mean()[:2], rtol=2e-3)
    assert_allclose(joint.cov(), expected.cov()[:2, :2], rtol=0.015)
    x, y = expected.rvs(200_000, random_state=1).T[:2]
    counts = np.histogram2d(x, y, [joint.x_edges, joint.y_edges])[0]
    held = [counts[joint.density >= level].sum() / len(x) for level in joint.levels((0.683, 0.955, 0.997))]
    assert (np.abs(np.subtract(held, (0.683, 0.955, 0.997))) < [0.01, 0.004, 0.001]).all()


def test_joint_density_of_a_yield_and_a_background():
    model = coupled_model(0, True, "dirichlet")
    names, expected = ("signal[c0]", "shared_background[c0, 1]"), JointPosterior(model, 0.5)
    joint = model.fitter().fit("jeffreys").joint(*names)
    covariance = np.array([[expected.cov(x, y) for x in names] for y in names])
    assert_allclose(joint.mean(), [expected.mean(name) for name in names], rtol=0.01)
    assert joint.correlation() == pytest.approx(covariance[0, 1] / np.sqrt(np.diag(covariance).prod()), abs=0.007)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [("mu", "mu", "two different"), ("fraction[a]", "fraction[b]", "determines"), ("mu", "nu", "nu")],
)
def test_joint_density_that_does_not_exist(x, y, message):
    channels = [hc.Channel(name, 1, signal=1, background=1) for name in "ab"]
    with pytest.raises(hc.InputError, match=message):
        hc.Fitter(channels, fractions=hc.Dirichlet([1, 1])).fit("flat").joint(x, y)


@pytest.mark.parametrize("kind", ["independent", "fractions", "shared"])
def test_ranks_of_truths_are_uniform(kind):
    rng, ranks = np.random.default_rng(7), []
    signal, shares = np.array([1.0, 1.0, 1.0]), np.array([5.0, 3.0, 2.0])
    for _ in range(150):
        mu, fractions = rng.gamma(2, 4), np.ones(3) if kind == "independent" else rng.dirichlet([0.75, 1.5, 0.75])
        options = {} if kind == "independent" else {"fractions": hc.Dirichlet([0.75, 1.5, 0.75])}
        truths = {"mu": mu} if kind == "independent" else {"mu": mu, "fraction[a]": fractions[0]}
        if kind == "shared":
            truths["shared_background"] = rng.gamma(4, 2)
            background, given = truths["shared_background"] * rng.dirichlet(shares), None
            options["shared_background"] = hc.GammaDirichlet(hc.Gamma(shape=4, rate=0.5), hc.Dirichlet(shares))
        else:
            background, given = rng.gamma(2, 1.5, 3), hc.Gamma(shape=2, rate=1 / 1.5)
            truths["background[b]"] = background[1]
        counts = rng.poisson(mu * fractions * signal + background)
        channels = [hc.Channel(name, n, signal=1, background=given) for name, n in zip("abc", counts, strict=True)]
        result = hc.Fitter(channels, **options).fit(hc.Gamma(shape=2, rate=0.25))
        ranks.append([result.marginal(name).cdf(truth) for name, truth in truths.items()])
    for column in np.transpose(ranks):
        assert stats.kstest(column, "uniform").pvalue > 0.002
