"""For searches: the reach, injected signals, tests below zero, joint tests and simulated experiments."""

import numpy as np
import pytest
from models import one_channel, three_bins, with_systematics
from scipy import optimize, stats

import hepcount as hc
from hepcount.frequentist.cls import table_limit

pytestmark = pytest.mark.filterwarnings("ignore:the counts are too low", "ignore:there are too few toys")
EITHER_SIGN = hc.Free("mu", limits=(None, None))


@pytest.mark.parametrize(("z", "power"), [(5, 0.5), (1.645, 0.95)])
def test_the_asymptotic_reach_follows_the_asimov_formula(z, power):
    # Equation 97 of arXiv:1007.1727; for five sigma it gives 54.013.
    signal = optimize.brentq(
        lambda s: 2 * ((s + 100) * np.log1p(s / 100) - s) - (z + stats.norm.ppf(power)) ** 2, 1, 99
    )
    found = one_channel(130, 100).reach(z, power)
    assert found.value == pytest.approx(signal, rel=1e-6)
    assert hc.load_result(found.to_dict()).value == found.value


@pytest.mark.parametrize("background", [0, 0.2, 3.5, 100])
def test_the_exact_reach_of_one_bin(background):
    least = stats.poisson(background).isf(stats.norm.sf(3)) + 1 if background else 1
    found = one_channel(0, background, 0.5).reach(3, 0.9, method="toys")
    assert stats.poisson(background + 0.5 * found.value).sf(least - 1) == pytest.approx(0.9)


def test_the_reach_by_toys_agrees_with_the_formula_for_many_events():
    fitter = one_channel([400, 200], hc.Gamma(mean=[400, 200], std=[10, 5]), [10, 20])
    by_toys = fitter.reach(2, 0.8, method="toys", toys=2000)
    assert by_toys.error < 0.04 * by_toys.value
    assert by_toys.value == pytest.approx(fitter.reach(2, 0.8).value, abs=3 * by_toys.error)
    with pytest.raises(hc.InputError, match=r"takes 3\.5e\+07 toys"):
        fitter.reach(method="toys")
    with pytest.raises(hc.InputError, match="power must lie"):
        fitter.reach(5, 50)


def test_a_signal_that_is_never_significant_has_no_reach():
    fitter = hc.Fitter(hc.Channel("SR", 100, signal=1, background=100), strengths=hc.Free("mu", limits=(0, 10)))
    with pytest.warns(hc.HepcountWarning, match="no reach"):
        assert fitter.reach().value == np.inf


def test_the_band_under_an_injected_signal_is_that_of_a_normal_measurement():
    fitter = one_channel(1e8, 1e8, 1e4)
    band = fitter.cls_limit(injected=3.0)
    # Closed form, with a standard deviation of one: CLs = Phi(best - mu) / Phi(best).
    best = 3.0 + np.arange(-2, 3)
    assert band.expected == pytest.approx(best - stats.norm.ppf(0.05 * stats.norm.cdf(best)), rel=1e-3)
    assert band.observed == fitter.cls_limit().observed
    assert fitter.cls(4.0, injected=3.0).expected == pytest.approx(
        stats.norm.cdf(best - 4) / stats.norm.cdf(best), rel=5e-3
    )
    assert "at mu = 3, median" in str(hc.load_result(band.to_dict()))
    with pytest.raises(hc.InputError, match="same side of zero"):
        fitter.cls_limit(injected=-1)


def test_the_median_under_an_injected_signal_is_the_limit_of_its_asimov_data():
    fitter = with_systematics(0)
    median = fitter.cls_limit(injected=2.0, stage="pre-fit").expected[2]
    assert median == pytest.approx(fitter.asimov(2.0).cls_limit().observed, rel=1e-4)


def test_toys_and_sums_under_an_injected_signal():
    exact = one_channel(3, 2.5).cls_limit(method="toys", injected=4.0).expected
    counts = stats.poisson(6.5).ppf(stats.norm.cdf(np.arange(-2, 3)))
    assert stats.poisson(2.5 + np.array(exact)).cdf(counts) / stats.poisson(2.5).cdf(counts) == pytest.approx(
        [0.05] * 5
    )
    fitter = one_channel(400, hc.Gamma(mean=400, std=10), 20)
    by_toys, by_formula = (fitter.cls_limit(injected=2.0, method=one, toys=3000) for one in ("toys", "asymptotic"))
    assert np.abs(np.subtract(by_toys.expected, by_formula.expected) / by_toys.expected_errors).max() < 4
    with pytest.raises(hc.InputError, match="cannot be merged"):
        fitter.cls(3.0, injected=2.0, method="toys", toys=50).merge(fitter.cls(3.0, method="toys", toys=50, seed=1))


def test_a_test_below_zero_is_that_of_the_negative_signal():
    background = hc.Gamma(mean=[50, 30], std=[3, 2])
    signed = hc.Fitter(hc.Channel("SR", [44, 31], signal=[5, -1], background=background), strengths=EITHER_SIGN)
    mirrored = one_channel([44, 31], background, [-5, 1])
    lower, upper = signed.cls_limit(kind="lower"), mirrored.cls_limit()
    assert [lower.observed, *lower.expected] == pytest.approx([-upper.observed, *np.negative(upper.expected)], rel=1e-5)
    assert lower.scan().observed[::-1] == pytest.approx(upper.scan().observed, abs=1e-4)
    assert signed.cls(-2.0).observed == pytest.approx(mirrored.cls(2.0).observed, rel=1e-6)
    by_toys = [one.cls(mu, method="toys", toys=200).observed for one, mu in ((signed, -2.0), (mirrored, 2.0))]
    assert by_toys[0] == pytest.approx(by_toys[1])
    with pytest.raises(hc.InputError, match="no value below zero"):
        mirrored.cls_limit(kind="lower")


def separate_signals(counts, limits):
    channels = [hc.Channel(name, n, signal=100, background=1e4) for name, n in zip("ab", counts, strict=True)]
    return hc.Fitter(channels, strengths={f"{name}/*": hc.Free(name, limits=limits) for name in "ab"})


@pytest.mark.parametrize(("limits", "weights"), [((0, None), [0.5, 0.25]), ((None, None), [0, 1])])
def test_the_joint_significance_of_independent_signals(limits, weights):
    counts = np.array([10_150, 10_180])
    q0 = 2 * (counts * np.log(counts / 1e4) - counts + 1e4).sum()
    found = separate_signals(counts, limits).significance(parameter=["a", "b"])
    # Closed form: each parameter is off its limit in half of all experiments.
    assert found.p_value == pytest.approx(weights @ stats.chi2([1, 2]).sf(q0), rel=5e-3)
    assert found.z == pytest.approx(stats.norm.isf(found.p_value))


def test_the_joint_significance_of_overlapping_signals_agrees_with_toys():
    channel = hc.Channel("SR", [1550, 830, 410], signal={"a": [12, 6, 1], "b": [6, 5, 3]}, background=[1500, 800, 400])
    fitter = hc.Fitter(channel, strengths={name: hc.Free(name) for name in "ab"})
    formula, toys = (fitter.significance(parameter=["a", "b"], method=one, toys=8000) for one in ("asymptotic", "toys"))
    assert toys.p_value == pytest.approx(formula.p_value, abs=3 * toys.p_value_error)
    assert fitter.significance(parameter=["a"]).z == fitter.significance(parameter="a").z
    with pytest.raises(hc.InputError, match="different parameters"):
        fitter.significance(parameter=["a", "a"])


def test_simulated_experiments_repeat_counts_and_measurements():
    background = hc.Sample(hc.Gamma(mean=40, std=4), hc.Norm("rate", 1.1))
    fitter = hc.Fitter([hc.Channel("SR", None, signal=5, background=background), hc.Channel("CR", 3, background=2)])
    toys = fitter.toys(150, mu=2, seed=1)
    counts, auxiliary = (np.hstack([toy._likelihood.data[part] for toy in toys]) for part in (0, 1))
    expected = fitter.asimov(2)._likelihood
    assert not toys[0]._likelihood.is_asimov
    assert counts.mean(axis=1) == pytest.approx(expected.counts, abs=4 * np.sqrt(50 / 150))
    assert stats.kstest(auxiliary[fitter.parameters.index("rate")], "norm").pvalue > 0.01
    assert auxiliary.std(axis=1).max() == pytest.approx(10, rel=0.2)  # a Gamma of 10% is a count of 100
    assert fitter.toys(2, mu=2, seed=1)[1].profile().best == toys[1].profile().best


@pytest.mark.parametrize("make", [three_bins, lambda: with_systematics(1), lambda: one_channel(3, 2.5)])
def test_the_limit_of_the_table_is_that_of_cls_limit(make):
    found = table_limit(make()._hypotheses(None), 0.9)
    whole = make().cls_limit(0.9, method="toys" if found.is_exact else "asymptotic")
    assert (found.observed, found.median) == pytest.approx((whole.observed, whole.expected[2]), rel=1e-4)


def test_broken_ties_are_pointed_out():
    with pytest.warns(hc.HepcountWarning, match="breaks the ties .* limit stronger"):
        one_channel(3, hc.Gamma(mean=1.22, std=0.0122)).cls_limit(0.9, method="toys", toys=200)


def test_an_excluded_signal_gets_its_pre_fit_significance_too():
    fitter = one_channel(100, 100, hc.Sample(300, hc.Norm("rate", 2.0)))
    with pytest.warns(
        hc.HepcountWarning, match=f"and {fitter.significance(stage='pre-fit').expected_z:.3g} with stage"
    ):
        fitter.significance()


def test_expected_limits_of_pre_fit_asimov_data_are_not_called_post_fit():
    assert "expected (pre-fit Asimov data), median" in str(three_bins().asimov(0).cls_limit())
    assert "expected (post-fit), median" in str(three_bins().asimov(0, stage="post-fit").cls_limit())


def test_a_signal_that_only_removes_events():
    fitter = one_channel([40, 30], [50, 30], [-5, 0])
    # Closed forms for one bin: (50 - 40) / 5, and the root of its deviance at 50.
    assert fitter.profile().best == pytest.approx(2, abs=1e-5)
    assert fitter.significance().z == pytest.approx((2 * (10 + 40 * np.log(0.8))) ** 0.5)
    assert fitter.cls_limit().observed == pytest.approx(3.933, abs=1e-3)
