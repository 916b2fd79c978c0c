"""The "full likelihood" of arXiv:1504.02566, section 2.3, as printed."""

import numpy as np
import pytest
from brute_force import GridPosterior, dirichlet_rule, gamma_rule, product_rule, splits, summaries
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


def test_too_many_events_are_refused():
    with pytest.raises(hc.InputError, match="stops at 500 events"):
        hc.Fitter(hc.Channel("a", 600, signal=1, background=500)).fit(likelihood="paper")
