"""Posteriors of a mass, of islands and of a falling spectrum, and the evidence of sampled models."""

import json

import boost_histogram as bh
import numpy as np
import pytest
from models import one_channel
from scipy import integrate, special, stats

import hepcount as hc
from hepcount.bayes.mcmc import start

G, S, N = hc.Gamma, hc.Sample, hc.Norm
#: Simulated: a weak peak at 126 on an exponential, in 30 bins from 100 to 160.
COUNTS = [185, 211, 164, 174, 174, 151, 144, 130, 136, 115, 131, 111, 115, 128, 98]
COUNTS += [83, 87, 85, 76, 65, 74, 69, 55, 57, 59, 48, 46, 35, 44, 47]


@pytest.fixture(params=["as a small model", "as a large one"])
def either_way(request, monkeypatch):
    if request.param == "as a large one":
        monkeypatch.setattr(start, "explore", lambda *_: None)


def histogram(edges, counts):
    made = bh.Histogram(bh.axis.Variable(edges))
    made[...] = counts
    return made


def test_the_mass_and_the_strength_of_a_weak_peak():
    # By brute force, and checked by importance sampling.
    peak = hc.Curve.gaussian(hc.Free("mass", start=125, limits=(110, 150)), 2.0, events=50)
    slope = hc.Curve("exp(-k * x)", hc.Free("k", start=0.03, limits=(0, 0.1)), events=hc.Free("N", start=3000))
    channel = hc.Channel("SR", histogram(np.linspace(100, 160, 31), COUNTS), signal=peak, background=slope)
    result = hc.Fitter(channel, poi=["mu", "mass"]).fit("flat")
    mu, mass = result.marginal("mu"), result.marginal("mass")
    assert mu.mean() == pytest.approx(0.913, abs=3 * mu.mean_error() + 0.003)
    assert mu.upper_limit() == pytest.approx(1.735, abs=3 * mu.upper_limit_error() + 0.005)
    for level, expected in ((0.1587, 124.73), (0.5, 126.41), (0.8413, 127.88)):
        assert mass.ppf(level) == pytest.approx(expected, abs=3 * mass.upper_limit_error(level) + 0.03)
        assert mass.upper_limit_error(level) < 0.06


def test_every_maximum_of_a_mass_gets_its_weight(either_way):
    edges, counts = np.linspace(100, 160, 61), np.full(60, 10)
    counts[[9, 10, 30, 31, 47]] = 19, 18, 17, 21, 24
    peak = hc.Curve.gaussian(hc.Free("mass", start=120, limits=(103, 157)), 0.6, events=10)
    fitter = hc.Fitter(
        hc.Channel("SR", histogram(edges, counts), signal=peak, background=[10] * 60), poi=["mu", "mass"]
    )
    found = fitter.fit("flat", precision=0.008).marginal("mass")
    mass, mu = np.linspace(103, 157, 541), np.linspace(0, 8, 81)[:, None, None]
    expected = 10 + 10 * mu * np.diff(stats.norm.cdf(edges, mass[:, None], 0.6))
    density = integrate.trapezoid(special.softmax((counts * np.log(expected) - expected).sum(axis=2)), axis=0)
    for end in (108, 120, 140):
        assert found.cdf(end) == pytest.approx(density[mass < end].sum() / density.sum(), abs=0.04)


def test_islands_of_unequal_width_are_weighed(either_way):
    a, b = hc.Free("a", limits=(None, None)), hc.Free("b", limits=(None, None))
    channel = hc.Channel("c", [1500, 1000], signal={"x": [1000, 0], "y": [0, 1000]})
    strengths = {"x": hc.Formula("1 + 0.4 * a**2 + 0.2 * a**3 + 0.1 * a**4", a), "y": hc.Formula("1 + b", b)}
    found = hc.Fitter(channel, strengths=strengths, poi=["a", "b"]).fit("flat", precision=0.05).marginal("a")
    grid = np.linspace(-3, 3, 6001)
    density = stats.poisson.pmf(1500, 1000 * (1 + 0.4 * grid**2 + 0.2 * grid**3 + 0.1 * grid**4))
    assert found.mean() == pytest.approx(grid @ density / density.sum(), abs=3.5 * found.mean_error())
    assert found.mean_error() < 0.04


@pytest.mark.parametrize(("spectrum", "size"), [("low_mass", 4), ("high_mass", 5)])
def test_the_posterior_of_a_dijet_spectrum_mixes(data_dir, spectrum, size):
    given = json.loads((data_dir / "cms_dijet_2016.json").read_text())[spectrum]
    channel = hc.Channel("jj", histogram(given["edges"], given["counts"]), background=hc.Curve.dijet(size))
    fitter = hc.Fitter(channel)
    result, best = fitter.fit("flat"), fitter.profile()
    assert result.warnings == ()
    # With so many events the posterior is the normal that the profile interval describes.
    name = fitter.parameters[0]
    assert result.marginal(name).std() == pytest.approx(np.ptp(tuple(best.interval(parameter=name))) / 2, rel=0.1)


def log_evidence(fitter, prior):
    return fitter._bayes.infer(prior, engine="sampling").log_evidence(np.random.default_rng(0), 0.005)


@pytest.mark.parametrize(
    "fitter",
    [
        one_channel([8, 3], G(mean=[4, 2], std=[1.6, 2]), [1, 2]),
        one_channel(12, hc.GammaMixture([G(mean=3, std=0.3), G(mean=10, std=1)], [0.7, 0.3])),
        hc.Fitter(
            hc.Channel("c", [9, 4, 6], signal=[1] * 3, background=[3] * 3).split(), fractions=hc.Dirichlet([2, 1, 3])
        ),
    ],
    ids=["gammas", "mixture", "fractions"],
)
def test_the_sampled_evidence_is_the_exact_one(fitter, either_way):
    prior = G(mean=4, std=3)
    found, error = log_evidence(fitter, prior)
    assert found == pytest.approx(fitter.evidence(prior).log_value, abs=3.5 * error)
    assert error < 0.03


def test_the_evidence_normalises_a_beta_and_a_correlated_prior_that_is_cut_at_zero():
    rng, mean, covariance = np.random.default_rng(1), np.array([2.0, 3.0]), np.array([[4, 2], [2, 9.0]])
    signal = S([2, 1], hc.Factor("efficiency", hc.Beta(5, 3)))
    found, error = log_evidence(one_channel([7, 4], mean, signal, covariance=covariance), G(shape=2, rate=1))
    background = rng.multivariate_normal(mean, covariance, 400_000)
    background = background[(background > 0).all(axis=1)]
    strength = rng.gamma(2, size=(len(background), 1)) * rng.beta(5, 3, (len(background), 1))
    expected = stats.poisson.pmf([7, 4], background + strength * [2, 1]).prod(axis=1).mean()
    assert found == pytest.approx(np.log(expected), abs=3.5 * np.hypot(error, 0.003))


def test_a_free_factor_with_a_prior_is_the_factor_that_has_it_from_the_model(either_way):
    free = one_channel(9, S(5, hc.Free("k"))).fit({"mu": "flat", "k": G(mean=1, std=0.3)})
    exact = one_channel(9, G(mean=5, std=1.5)).fit("flat")
    assert free.posterior.upper_limit() == pytest.approx(
        exact.posterior.upper_limit(), abs=3.5 * free.posterior.upper_limit_error()
    )
    k = free.marginal("k")
    assert 5 * k.mean() == pytest.approx(exact.marginal("background[lab]").mean(), abs=20 * k.mean_error())


def test_a_prior_on_a_free_factor_of_the_signal_makes_the_product_proper():
    efficiency = G(shape=25, rate=25)
    free = one_channel(9, 4, S(1, hc.Free("e"))).fit({"mu": "flat", "e": efficiency}).posterior
    mu, e = np.linspace(0, 60, 3001), efficiency.ppf((np.arange(500) + 0.5) / 500)
    below = integrate.cumulative_trapezoid(stats.poisson.pmf(9, 4 + np.outer(mu, e)).sum(axis=1), initial=0)
    assert free.upper_limit() == pytest.approx(
        np.interp(0.95, below / below[-1], mu), abs=3.5 * free.upper_limit_error()
    )
