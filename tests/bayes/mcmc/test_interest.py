"""Parameters of interest that are negative, several, nonlinear, constrained or absent."""

import numpy as np
import pytest
from models import one_channel
from scipy import integrate, stats

import hepcount as hc

G, S, N = hc.Gamma, hc.Sample, hc.Norm
EITHER_SIGN = hc.Free("mu", limits=(None, None))


def assert_summary(posterior, mean, lower=None, upper=None, limit=None):
    """Within three quoted errors, or 0.1% of the posterior's scale."""
    interval, floor = posterior.interval(), 1e-3 * max(abs(mean), posterior.std())
    for found, error, expected in [
        (posterior.mean(), posterior.mean_error(), mean),
        (interval.lower, interval.lower_error, lower),
        (interval.upper, interval.upper_error, upper),
        (posterior.upper_limit(), posterior.upper_limit_error(), limit),
    ]:
        assert error < 0.05 * posterior.std()
        assert expected is None or found == pytest.approx(expected, abs=max(3 * error, floor))


def two_strengths(counts=(32, 21, 14), background=(15, 8, 4)):
    channel = hc.Channel("c", counts, signal={"a": [12, 6, 1], "b": [2, 5, 6]}, background=background)
    return hc.Fitter(channel, strengths={"a": hc.Free("r_a"), "b": hc.Free("r_b")})


def coupling(counts=(62, 35, 17)):
    c = hc.Free("c", start=0, limits=(None, None))
    channel = hc.Channel("c", counts, signal={"linear": [4, 3, 1], "square": [2, 3, 2.5]}, background=[50, 20, 6])
    return hc.Fitter(channel, strengths={"linear": c, "square": hc.Formula("c**2", c)})


def summary_on_grid(x, density):
    """The mean, the central interval and the 95% limit, by the trapezoid rule."""
    below = integrate.cumulative_trapezoid(density, x, initial=0)
    return integrate.trapezoid(x * density, x) / below[-1], *np.interp([0.158655, 0.841345, 0.95], below / below[-1], x)


def test_a_strength_of_either_sign():
    # The reference prior makes mu + 5 a Gamma of shape n + 1/2.
    total = stats.gamma(2.5, loc=-5)
    known = one_channel(2, 5, strengths=EITHER_SIGN).fit(engine="sampling").posterior
    assert_summary(known, total.mean(), *total.ppf([0.158655, 0.841345, 0.95]))
    # Under a flat prior, 2 mu is a Gamma of shape n + 1 less the background.
    mu, background = np.linspace(-15, 10, 2501), stats.gamma(36, scale=1 / 3).ppf((np.arange(1000) + 0.5) / 1000)
    uncertain = one_channel(6, G(mean=12, std=2), 2, strengths=EITHER_SIGN).fit("flat", engine="sampling").posterior
    assert_summary(uncertain, *summary_on_grid(mu, stats.gamma(7).pdf(2 * mu[:, None] + background).sum(axis=1)))


@pytest.mark.parametrize("prior", ["reference", "flat"])
def test_two_strengths(prior):
    r, signals = np.linspace(0, 6, 301), np.array([[12, 6, 1], [2, 5, 6]])
    expected = r[:, None, None] * signals[0] + r[:, None] * signals[1] + [15, 8, 4]
    density = stats.poisson.pmf([32, 21, 14], expected).prod(axis=2)
    if prior == "reference":
        density *= np.linalg.det(signals / expected[:, :, None] @ signals.T) ** 0.5
    result = two_strengths().fit(prior)
    for name, other in (("r_a", 1), ("r_b", 0)):
        assert_summary(result.marginal(name), *summary_on_grid(r, integrate.trapezoid(density, axis=other)))


def test_a_lone_coupling_is_integrated_exactly():
    reference, flat = coupling().fit(), coupling().fit("flat")
    assert (reference.engine, reference.posterior.method) == ("exact", "exact")
    c, linear, square = np.linspace(-6, 6, 12001)[:, None], np.array([4, 3, 1]), np.array([2, 3, 2.5])
    expected = [50, 20, 6] + c * linear + c**2 * square
    likelihood = stats.poisson.pmf([62, 35, 17], expected).prod(axis=1)
    density = likelihood * ((linear + 2 * c * square) ** 2 / expected).sum(axis=1) ** 0.5
    means = [summary_on_grid(c[:, 0], one)[0] for one in (density, likelihood)]
    assert (reference.posterior.mean(), flat.posterior.mean()) == pytest.approx(means, abs=2e-4)
    highest = np.sort(density)[::-1]
    is_inside = density > highest[np.searchsorted(np.cumsum(highest), 0.95 * density.sum())]
    pieces = [tuple(piece) for piece in reference.posterior.region(0.95)]
    np.testing.assert_allclose(pieces, c[:-1][np.diff(is_inside)].reshape(2, 2), atol=0.002)


def test_chains_weigh_both_peaks_of_a_coupling():
    sampled = coupling().fit("flat", engine="sampling", precision=0.002).posterior
    assert sampled.mean() == pytest.approx(coupling().fit("flat").posterior.mean(), abs=3 * sampled.mean_error())
    assert sampled.mean_error() < 0.05 * sampled.std()
    exact = [tuple(piece) for piece in coupling().fit("flat").posterior.region(0.95)]
    np.testing.assert_allclose([tuple(piece) for piece in sampled.region(0.95)], exact, atol=0.06)


def test_the_bayes_factor_of_a_lone_coupling_is_that_of_its_square():
    # g^2 follows an exponential if g has the density 2 g exp(-g^2).
    coupled = one_channel(7, 3, strengths=hc.Formula("g**2", hc.Free("g"))).bayes_factor(lambda g: g * np.exp(-(g**2)))
    assert coupled.value == pytest.approx(one_channel(7, 3).bayes_factor(G(shape=1, rate=1)).value, rel=1e-6)


def test_the_limit_on_a_coupling_is_the_root_of_that_on_its_square():
    fitter = one_channel(17, G(shape=21.5, rate=2), strengths=hc.Formula("g**2", hc.Free("g")))
    posterior = fitter.fit().posterior
    exact = one_channel(17, G(shape=21.5, rate=2)).fit().posterior
    assert posterior.upper_limit() == pytest.approx(exact.upper_limit() ** 0.5, abs=3 * posterior.upper_limit_error())


def test_abcd():
    regions = [
        hc.Channel(name, n, background=S(1, hc.Free(name))) for name, n in zip("bcd", (40, 60, 200), strict=True)
    ]
    search = hc.Channel("a", 25, signal=5, background=S(1, hc.Formula("b * c / d")))
    # Under flat priors each control region's mean is a Gamma of shape n + 1.
    b, c, d = stats.gamma([[41], [61], [201]]).ppf(stats.qmc.Sobol(3, seed=0).random(4096).T)
    mu = np.linspace(0, 12, 601)
    expected = summary_on_grid(mu, stats.poisson.pmf(25, 5 * mu[:, None] + b * c / d).sum(axis=1))
    assert_summary(hc.Fitter([search, *regions]).fit("flat").posterior, *expected)


def test_an_efficiency_between_two_limits():
    n, e = hc.Free("N"), hc.Free("e", start=0.5, limits=(0, 1))
    channels = [
        hc.Channel("pass", 7, background=S(1, n, e)),
        hc.Channel("fail", 13, background=S(1, n, hc.Formula("1 - e"))),
    ]
    truth = stats.beta(7.5, 13.5)
    assert_summary(hc.Fitter(channels, poi="e").fit().posterior, truth.mean(), *truth.ppf([0.158655, 0.841345, 0.95]))


def test_a_measured_efficiency():
    fitter = one_channel(9, 3.5, S(1, hc.Factor("efficiency", hc.Beta.from_counts(14, 20))))
    mu, efficiency = np.linspace(0, 100, 2001), stats.beta(14.5, 6.5).ppf((np.arange(1000) + 0.5) / 1000)
    density = stats.poisson.pmf(9, 3.5 + np.outer(mu, efficiency)).sum(axis=1)
    assert_summary(fitter.fit("flat").posterior, *summary_on_grid(mu, density))


def test_an_upper_limit_alone_mirrors_a_lower_one():
    background = G(mean=[9, 4], std=[2, 1])
    exact = one_channel([8, 3], background, [2, -1]).fit("flat").posterior
    sampled = one_channel([8, 3], background, [-2, 1], strengths=hc.Free("mu", start=-1, limits=(None, 0)))
    assert_summary(sampled.fit("flat", engine="sampling").posterior, -exact.mean(), limit=-exact.ppf(0.05))


def test_a_constrained_parameter_of_interest():
    alpha = np.linspace(-6, 6, 2001)
    density = stats.norm.pdf(alpha) * stats.poisson.pmf(30, 20 * (1 + 0.15 * alpha))
    fitter = one_channel(30, S(20, hc.Shape("jes", up=23, down=17)), None, poi="jes")
    for engine in ("exact", "sampling"):
        assert_summary(fitter.fit("flat", engine=engine).posterior, alpha @ density / density.sum())


def test_a_background_only_fit_predicts_a_masked_channel():
    k = hc.Free("k")
    channels = [hc.Channel("cr", 30, background=S(20, k)), hc.Channel("sr", None, background=S(4, k))]
    inference, rng = hc.Fitter(channels)._bayes.infer("reference"), np.random.default_rng(0)
    assert inference.posteriors == ()
    truth = stats.gamma(31, scale=4 / 20)
    assert_summary(inference.marginal(hc.Formula("4 * k"), rng), truth.mean(), limit=truth.ppf(0.95))
    with pytest.raises(hc.InputError, match="background-only"):
        inference.posterior.mean()


def test_a_background_only_fit_with_nothing_to_fit():
    inference = one_channel(3, 2.5, None)._bayes.infer("reference")
    assert (inference.engine, inference.posteriors) == ("exact", ())


def test_a_ratio_of_strengths():
    # Two independent counts with flat priors: the ratio of their Gammas is a beta prime.
    channel = hc.Channel("c", [11, 24], signal={"a": [1, 0], "b": [0, 1]})
    result = hc.Fitter(channel, strengths={"a": hc.Free("a"), "b": hc.Free("b")}).fit("flat")
    truth, ratio = stats.betaprime(12, 25), hc.Formula("a / b")
    assert_summary(result.marginal(ratio), truth.mean(), limit=truth.ppf(0.95))
    assert result.joint(ratio, "b").names == ("a / b", "b")
    with pytest.raises(hc.InputError, match="not finite"):
        result.marginal(hc.Formula("log(a - b)"))


def test_twenty_strengths():
    counts = np.random.default_rng(0).poisson(60, 20)
    channel = hc.Channel("c", counts, signal={f"bin{i}": 50 * np.eye(20)[i] for i in range(20)})
    result = hc.Fitter(channel, strengths={f"bin{i}": hc.Free(f"r{i}") for i in range(20)}).fit()
    found = [result.marginal(f"r{i}") for i in range(20)]
    pulls = [(one.mean() - (n + 0.5) / 50) / one.mean_error() for one, n in zip(found, counts, strict=True)]
    assert result.warnings == ()
    assert np.abs(pulls).max() < 4
