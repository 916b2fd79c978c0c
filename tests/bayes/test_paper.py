"""The "full likelihood" of arXiv:1504.02566, section 2.3, as printed."""

import numpy as np
import pytest
from brute_force import GridPosterior, dirichlet_rule, gamma_rule, gauss_pieces, product_rule, splits, summaries
from numpy.testing import assert_allclose
from scipy import special, stats

import hepcount as hc


def multinomial(counts, probabilities):
    ways = special.factorial(counts.sum()) / special.factorial(counts).prod()
    return ways * (probabilities ** counts[:, None]).prod(axis=0)


def binomial(k, n, p):
    return special.comb(n, k) * p**k * (1 - p) ** (n - k)


def printed_likelihood(counts, signal, background):
    """The equation, factor by factor, for yields (bins, N)."""
    n, s, b = counts.sum(), signal.sum(axis=0), background.sum(axis=0)
    braces = sum(
        binomial(y.sum(), n, s / (s + b))
        * multinomial(y, signal / s)
        * binomial(y[:, None], counts[:, None], signal / (signal + background)).prod(axis=0)
        for y in splits(counts)
    )
    return stats.poisson.pmf(n, s + b) * multinomial(counts, (signal + background) / (s + b)) * braces


def fit(channels, fractions, **options):
    with pytest.warns(hc.HepcountWarning, match="not a normalised probability"):
        return hc.Fitter(channels, fractions=fractions).fit("jeffreys", likelihood="paper", **options)


def test_three_channels():
    """By quasi-Monte Carlo integration of the equation. The paper has 42.4 +- 8.4, and 0.23 and 0.54 +- 0.08."""
    rows = zip("abc", (21, 29, 12), (10, 6, 2), (1, 1, 0.5), strict=True)
    channels = [hc.Channel(name, n, signal=1, background=hc.Gamma(mean=b, std=std)) for name, n, b, std in rows]
    result = fit(channels, hc.Dirichlet([0.75, 1.5, 0.75]))
    assert [result.posterior.mean(), result.posterior.std()] == pytest.approx([42.40, 8.35], abs=0.01)
    draws = result.draws(200_000, seed=0)
    fractions = [(draws[f"fraction[{name}]"].mean(), draws[f"fraction[{name}]"].std()) for name in "abc"]
    assert_allclose(fractions, [(0.227, 0.082), (0.541, 0.079), (0.232, 0.059)], rtol=0, atol=0.001)
    assert result.profile.best == pytest.approx(43.995, rel=2e-4)


def test_known_backgrounds_and_fixed_shares():
    counts, signal, background = np.array([3, 0, 2]), np.array([1.0, 0.5, 2]), np.array([1.5, 0.3, 0.8])
    posterior = fit(hc.Channel("a", counts, signal=signal, background=background), None).posterior

    def log_density(mu):
        return np.log(printed_likelihood(counts, mu * signal[:, None], background[:, None])[0] / np.sqrt(mu))

    assert_allclose(summaries(posterior), summaries(GridPosterior(log_density, 12, points=201)), rtol=1e-5)


def test_gamma_backgrounds_and_dirichlet_fractions():
    counts, gammas, concentration = np.array([4, 2]), [(9, 6), (4, 5)], [0.75, 1.5]
    channels = [
        hc.Channel(name, n, signal=1, background=hc.Gamma(shape=a, rate=r))
        for name, n, (a, r) in zip("ab", counts, gammas, strict=True)
    ]
    result = fit(channels, hc.Dirichlet(concentration), precision=1e-3)
    rules = [dirichlet_rule(concentration, 8), *(gamma_rule([(1, *gamma)], 10) for gamma in gammas)]
    (fractions, *background), weights = product_rule(rules)
    first_fraction = []

    def log_density(mu):
        masses = weights * printed_likelihood(counts, mu * fractions, np.array(background))
        first_fraction.append(masses @ fractions[0] / masses.sum())
        return np.log(masses.sum() / np.sqrt(mu))

    expected = GridPosterior(log_density, 45, points=121)
    assert_allclose(summaries(result.posterior)[[0, 1, 5]], summaries(expected)[[0, 1, 5]], rtol=1e-3)
    assert abs(result.posterior.upper_limit() - expected.ppf(0.95)) < 4 * result.posterior.upper_limit_error()
    fraction = result.marginal("fraction[a]")
    assert fraction.mean() == pytest.approx(expected.weights @ first_fraction, abs=4 * fraction.mean_error())


def test_a_clear_signal_over_a_background_that_may_vanish():
    """In one bin the sum in braces is that of the squared binomial probabilities."""
    n, shape, rate = 100, 0.11, 0.11
    posterior = fit(hc.Channel("a", n, signal=1, background=hc.Gamma(shape=shape, rate=rate)), None).posterior
    q, weights = gauss_pieces(np.array([0, 0.3, 0.6, 0.8, 0.9, 0.99, 0.999, 0.9999, 0.99999]), 6)
    b, y = stats.gamma.ppf(q, shape, scale=1 / rate), np.arange(n + 1)[:, None]

    def log_density(mu):
        braces = (binomial(y, n, mu / (mu + b)) ** 2).sum(axis=0)
        return np.log(weights @ (stats.poisson.pmf(n, mu + b) * braces) / np.sqrt(mu))

    expected = GridPosterior(log_density, 190, 1, points=201)
    assert posterior.upper_limit() == pytest.approx(expected.ppf(0.95), rel=1e-3)


def test_shares_of_a_tiny_concentration():
    """The whole background is then in one bin or the other."""
    counts = np.array([3, 1])
    shared = hc.GammaDirichlet(hc.Gamma(mean=2, std=0), hc.Dirichlet([1e-4, 3e-4]))
    model = hc.Fitter(hc.Channel("a", counts, signal=[1, 1]), shared_background=shared)
    with pytest.warns(hc.HepcountWarning):
        posterior = model.fit("flat", likelihood="paper").posterior

    def log_density(mu):
        return np.log(printed_likelihood(counts, np.full((2, 2), mu), 2 * np.eye(2)) @ [0.25, 0.75])

    assert posterior.upper_limit() == pytest.approx(GridPosterior(log_density, 20, points=201).ppf(0.95), rel=3e-3)


def test_backgrounds_far_from_their_priors_are_flagged():
    channel = hc.Channel("a", [100, 3], signal=[1, 1], background=hc.Gamma(mean=[1, 2], std=[3, 6]))
    with pytest.warns(hc.HepcountWarning):
        result = hc.Fitter(channel).fit("jeffreys", likelihood="paper")
    assert "neither it nor its Monte Carlo error can be trusted" in result.warnings[1]


def test_too_many_events_are_refused():
    with pytest.raises(hc.InputError, match="stops at 500 events"):
        hc.Fitter(hc.Channel("a", 600, signal=1, background=500)).fit(likelihood="paper")
