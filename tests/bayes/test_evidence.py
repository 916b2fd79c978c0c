"""Evidence and Bayes factors, against closed forms and averages over the priors."""

from functools import cache

import numpy as np
import pytest
from models import one_channel
from scipy import integrate, stats

import hepcount as hc

BACKGROUND, SIGNAL = hc.Gamma(shape=21.5, rate=2), hc.Gamma(mean=5, std=3)


def test_one_bin_against_negative_binomials():
    signal, background = stats.nbinom(SIGNAL.shape, SIGNAL.rate / (1 + SIGNAL.rate)), stats.nbinom(21.5, 2 / 3)
    k = np.arange(18)
    found = one_channel(17, BACKGROUND).evidence(SIGNAL)
    assert found.log_value == pytest.approx(np.log(signal.pmf(k) @ background.pmf(17 - k)))
    assert (found.log_value, found.error) == pytest.approx((-2.70975, 0), abs=1e-5)
    without = hc.Fitter(hc.Channel("a", 17, background=BACKGROUND)).evidence()
    assert without.log_value == pytest.approx(background.logpmf(17))
    assert without.log_value == pytest.approx(-3.60479, abs=1e-5)


SHARES, TOTAL, COUNTS = np.array([0.5, 0.3, 0.2]), hc.Gamma(mean=9, std=2), np.array([7, 2, 4])


@cache
def background_draws(background, size):
    return background.rvs(size, seed=2)


@pytest.mark.parametrize(
    "background",
    [
        hc.Gamma(mean=9 * SHARES, std=1),
        hc.GammaDirichlet(TOTAL, SHARES),
        hc.GammaDirichlet(TOTAL, hc.Dirichlet(20 * SHARES)),
        hc.GammaDirichlet(hc.Gamma(mean=9, std=0), hc.Dirichlet(20 * SHARES)),
    ],
)
@pytest.mark.parametrize("kind", ["plain", "fractions", "signed"])
def test_every_exact_engine_against_draws_from_the_priors(background, kind):
    rng, size, is_shared = np.random.default_rng(1), 200_000, isinstance(background, hc.GammaDirichlet)
    signal, prior, keywords = np.array([1.0, 0.0, 2.0]), stats.gamma(3, scale=0.5), {}
    drawn = signal
    if kind == "fractions":
        signal, keywords = np.ones(3), {"fractions": hc.Dirichlet([2, 3, 1])}
        drawn = rng.dirichlet([2, 3, 1], size)
    elif kind == "signed":
        prior, keywords = stats.uniform(-0.1, 2), {"strengths": hc.Free("mu", limits=(None, None))}
    channels = [
        hc.Channel(name, COUNTS[i], signal=signal[i] or None, background=None if is_shared else background[i])
        for i, name in enumerate("abc")
    ]
    found = hc.Fitter(channels, shared_background=background if is_shared else None, **keywords).evidence(prior)
    means = prior.rvs((size, 1), random_state=rng) * drawn + background_draws(background, size)
    expected = np.log(stats.poisson.pmf(COUNTS, np.maximum(means, 0)).prod(axis=1).mean())
    assert found.log_value == pytest.approx(expected, abs=0.01 + 4 * found.error)


def test_a_lone_nonlinear_parameter_is_uniform_between_its_limits():
    g = hc.Free("g", limits=(-3, 3))
    signal = hc.Sample(2, hc.Norm("n", 1.2))
    model = hc.Model(hc.Channel("a", 9, signal=signal, background=3), strengths=hc.Formula("g**2", g)).fix({"n": 1})
    expected = integrate.quad(lambda x: stats.poisson.pmf(9, 3 + 2.4 * x**2) / 6, -3, 3)[0]
    assert hc.Fitter(model).evidence().log_value == pytest.approx(np.log(expected))


def test_improper_priors_are_refused():
    with pytest.raises(hc.InputError, match=r"prior of mu .* improper"):
        one_channel(3, 1).evidence()
    with pytest.raises(hc.InputError, match="flat prior of 'k' is improper"):
        one_channel(3, hc.Sample(1, hc.Free("k"))).evidence(SIGNAL)


def test_point_hypotheses():
    fitter, p = one_channel(9, 3.0), stats.poisson.logpmf(9, 3.0 + np.array([0, 1, 5]))
    assert fitter.bayes_factor(5).log_value == pytest.approx(p[2] - p[0])
    assert fitter.bayes_factor(5, null=1).log_value == pytest.approx(p[2] - p[1])
    against_one = fitter.bayes_factor(SIGNAL, null=1)
    assert against_one.log_value == pytest.approx(fitter.bayes_factor(SIGNAL).log_value + p[0] - p[1])
    assert "signal against mu = 1" in str(against_one)


def test_a_point_against_no_background_at_all():
    with pytest.warns(hc.HepcountWarning, match="no background at all"):
        assert one_channel(2, None).bayes_factor(1).value == np.inf


def test_several_parameters_in_separate_bins_multiply():
    parts = [(9, 3.0), (4, 5.0)]
    channels = [hc.Channel(f"c{i}", n, signal={f"s{i}": 1}, background=b) for i, (n, b) in enumerate(parts)]
    fitter = hc.Fitter(channels, strengths={"s0": hc.Free("a"), "s1": hc.Free("b")})
    alone = [one_channel(*part).bayes_factor(SIGNAL).value for part in parts]
    both, one = fitter.bayes_factor(SIGNAL), fitter.bayes_factor({"a": SIGNAL, "b": SIGNAL}, null={"a": 0})
    assert both.value == pytest.approx(alone[0] * alone[1], abs=4 * both.error)
    assert one.value == pytest.approx(alone[0], abs=4 * one.error)
    assert (both.null, one.null) == ("none", "a = 0")
    improper = fitter.bayes_factor({"a": SIGNAL, "b": "reference"}, null={"a": 0}, precision=0.02)
    assert improper.value == pytest.approx(alone[0], abs=4 * improper.error)


def test_what_both_hypotheses_share_is_the_same_in_both():
    fitter, k_prior = one_channel(14, hc.Sample(5, hc.Free("k", limits=(0, 5)))), stats.lognorm(0.1)
    at_one = fitter.bayes_factor({"mu": SIGNAL, "k": 1})
    assert at_one.value == pytest.approx(one_channel(14, 5).bayes_factor(SIGNAL).value)
    levels = (np.arange(1000) + 0.5) / 1000
    mu, background = SIGNAL.ppf(levels)[:, None], 5 * k_prior.ppf(levels)
    expected = stats.poisson.pmf(14, mu + background).mean() / stats.poisson.pmf(14, background).mean()
    named = {"mu": SIGNAL, "k": k_prior}
    for prior in (named, fitter.fit(named, precision=0.05).prior):
        found = fitter.bayes_factor(prior, precision=0.02)
        assert found.value == pytest.approx(expected, abs=4 * found.error + 0.003 * expected)


def test_a_share_is_no_strength_though_it_can_be_zero():
    mu, share = hc.Free("mu"), hc.Free("share", start=0.5, limits=(0, 1))
    channels = [hc.Channel(name, n, signal={name: 1}, background=3) for name, n in (("a", 9), ("b", 2))]
    strengths = {"a": hc.Formula("mu * share", mu, share), "b": hc.Formula("mu * (1 - share)", mu, share)}
    found = hc.Fitter(channels, strengths=strengths, poi=["mu", "share"]).bayes_factor(SIGNAL, precision=0.02)
    x = (np.arange(500) + 0.5) / 500
    s = SIGNAL.ppf(x)[:, None]
    expected = ((1 + s * x / 3) ** 9 * (1 + s * (1 - x) / 3) ** 2 * np.exp(-s)).mean()
    assert found.value == pytest.approx(expected, abs=4 * found.error)
    assert found.null == "none"


def test_asimov_data_are_named():
    expected = one_channel(9, 3.0).asimov(1.3)
    assert "Asimov" in str(expected.evidence(SIGNAL))
    assert "Asimov" in str(expected.bayes_factor(SIGNAL))


def test_overwhelming_evidence():
    # 28.97 is by quadrature over the signal and the Norm.
    fitter = hc.Fitter(hc.Channel("a", 60, signal=10, background=hc.Sample(10, hc.Norm("n", 1.2))))
    found = fitter.bayes_factor(hc.Gamma(mean=5, std=2))
    assert found.log_value == pytest.approx(28.97, abs=0.005 + 4 * found.error / found.value)
    assert found.error < 0.03 * found.value
