"""Evidence and Bayes factors, against closed forms and averages over the priors."""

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
        drawn = keywords["fractions"].rvs(size, seed=rng)
    elif kind == "signed":
        prior, keywords = stats.uniform(-0.1, 2), {"strengths": hc.Free("mu", limits=(None, None))}
    channels = [
        hc.Channel(name, COUNTS[i], signal=signal[i] or None, background=None if is_shared else background[i])
        for i, name in enumerate("abc")
    ]
    found = hc.Fitter(channels, shared_background=background if is_shared else None, **keywords).evidence(prior)
    means = prior.rvs((size, 1), random_state=rng) * drawn + background.rvs(size, seed=rng)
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


def test_overwhelming_evidence():
    # 28.97 is by quadrature over the signal and the Norm.
    fitter = hc.Fitter(hc.Channel("a", 60, signal=10, background=hc.Sample(10, hc.Norm("n", 1.2))))
    found = fitter.bayes_factor(hc.Gamma(mean=5, std=2))
    assert found.log_value == pytest.approx(28.97, abs=0.005 + 4 * found.error / found.value)
    assert found.error < 0.03 * found.value
