import pickle

import hist
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hepcount as hc
from hepcount.distributions.gamma import Gamma, gamma_with_auxiliary
from hepcount.errors import InputError


def categories(**contents):
    h = hist.Hist(hist.axis.StrCategory(list(contents)))
    h[...] = list(contents.values())
    return h


def test_rate_example_of_the_paper():
    first = Gamma.from_counts(9)
    second = first.update(12)
    # Printed in section 3.1 of the paper.
    assert (first.shape, first.rate) == (9.5, 1)
    assert (second.shape, second.rate, second.mean()) == (21.5, 2, 10.75)
    assert second.var() == pytest.approx(5.375, rel=1e-14)
    assert repr(second) == repr(Gamma.from_counts(21, exposure=2)) == "Gamma(shape=21.5, rate=2): 10.8 +- 2.3"


@pytest.mark.parametrize("shape", [1e-3, 0.11, 1, 4, 29.9, 30.1, 1e3, 1.1e5])
def test_agrees_with_scipy(shape):
    gamma, peer = Gamma(shape=shape, rate=2.5), stats.gamma(shape, scale=0.4)
    q = np.array([0.6, 0.9, 0.999] if shape < 0.1 else [1e-4, 0.1, 0.5, 0.9, 0.9999])
    x = peer.ppf(q)
    assert_allclose(gamma.ppf(q), x, rtol=1e-12)
    assert_allclose(gamma.cdf(x), q, rtol=1e-10)
    assert_allclose(gamma.pdf(x), peer.pdf(x), rtol=1e-9)
    assert_allclose([gamma.mean(), gamma.std()], [peer.mean(), peer.std()], rtol=1e-14)
    assert gamma.mode() == pytest.approx(max(shape - 1, 0) / 2.5)
    assert_array_equal(gamma.cdf([-1, 0, np.inf]), [0, 0, 1])
    assert_array_equal(gamma.pdf([-1, np.inf]), [0, 0])
    assert gamma.pdf(0) == pytest.approx(peer.pdf(0))
    assert_array_equal(gamma.ppf([0, 1]), [0, np.inf])


@pytest.mark.parametrize("shape", [9e4, 2e5, 1e8, 1e14, 1e20])
@pytest.mark.parametrize("z", [-8, -5, 0.3, 3])
def test_large_shapes_against_high_precision_quadrature(shape, z):
    gamma = Gamma(shape=shape, rate=1)
    x = shape + z * shape**0.5
    with mpmath.workdps(45):
        a = mpmath.mpf(shape)
        norm = mpmath.loggamma(a)

        def logpdf(t):
            return (a - 1) * mpmath.log(t) - t - norm

        pieces = [mpmath.mpf(x) - k * mpmath.sqrt(a) for k in (14, 6, 2, 0)]
        below = float(mpmath.quad(lambda t: mpmath.exp(logpdf(t)), pieces, method="gauss-legendre"))
        assert gamma.logpdf(x) == pytest.approx(float(logpdf(mpmath.mpf(x))), abs=1e-11)
    assert gamma.cdf(x) == pytest.approx(below, rel=1e-10, abs=0)
    assert gamma.ppf(below) == pytest.approx(x, rel=1e-13)


def test_exactly_known_values():
    gamma = Gamma(mean=[0, 3, 4], std=[0, 0, 2])
    assert_array_equal(gamma.shape, [np.inf, np.inf, 4])
    assert_array_equal(gamma.rate, [np.inf, np.inf, 1])
    assert_array_equal(gamma.mode(), [0, 3, 3])
    assert_array_equal(gamma.update([0, 7, 2]).mean(), [0, 3, 3])
    assert_array_equal(gamma.rvs(5, seed=1)[:, :2], [[0, 3]] * 5)
    for known, value in ((gamma[0], 0), (gamma[1], 3)):
        assert known.median() == known.upper_limit() == value
        assert tuple(known.interval()) == tuple(known.interval(kind="shortest")) == (value, value)
        assert_array_equal(known.cdf([value - 0.1, value]), [0, 1])
        assert_array_equal(known.pdf([value, value + 1]), [np.inf, 0])


def test_auxiliary_measurement():
    assert Gamma(mean=10, std=2).update(3)._auxiliary_counts == 28
    measured = Gamma.from_counts([0, 4], exposure=5).update([1, 2], exposure=[1, 3])
    assert_array_equal(measured._auxiliary_counts, [1, 6])
    assert_array_equal(measured.rate, [6, 8])
    assert (measured[1].shape, measured[1]._auxiliary_counts) == (6.5, 6)
    combine = gamma_with_auxiliary(5, 2, 4)
    assert (combine.shape, combine.rate, combine._auxiliary_counts) == (5, 2, 4)


def test_histograms_are_aligned_and_copied():
    means = categories(ee=10, mm=6)
    gamma = Gamma(mean=means, std=categories(mm=2, ee=1))
    means.fill(["ee", "other"])
    assert_array_equal([gamma.mean(), gamma.std()], [[10, 6], [1, 2]])
    assert gamma["mm"].std() == 2
    assert gamma._axes[0].categories == ("ee", "mm")
    assert not gamma._has_flow_entries
    assert Gamma.from_counts(means)._has_flow_entries
    updated = gamma.update(categories(mm=1, ee=5), exposure=categories(mm=2, ee=3))
    assert_array_equal([updated.shape, updated.rate], [[105, 10], [13, 3.5]])


def test_cannot_be_changed_and_survives_pickling():
    gamma = Gamma(mean=[[1, 2], [3, 4]], std=0.5)
    with pytest.raises(ValueError, match="read-only"):
        gamma.shape[0, 0] = 1
    with pytest.raises(AttributeError, match="cannot be changed"):
        gamma.mean = 3
    assert_array_equal(pickle.loads(pickle.dumps(gamma)).shape, [[4, 16], [36, 64]])


def test_draws_follow_each_bin_independently():
    draws = Gamma(shape=[0.3, 50], rate=2).rvs(4000, seed=1)
    for column, shape in zip(draws.T, (0.3, 50), strict=True):
        assert stats.kstest(column, stats.gamma(shape, scale=0.5).cdf).pvalue > 0.01
    assert abs(stats.spearmanr(draws).statistic) < 0.05


def test_sources_and_their_budget():
    gamma = Gamma.from_sources({"a": 6, "b": 3}, {"b": 1, "a": 2}, 0.5)
    # By hand: 4 + 1 + 2 * 0.5 * 2 * 1.
    assert (gamma.mean(), gamma.var()) == pytest.approx((9, 7))
    assert_allclose(gamma.variance_budget().contributions, [5, 2])
    assert "71.4%" in repr(gamma.variance_budget())
    assert Gamma.from_sources([6, 3], [2, 1]).var() == pytest.approx(5)
    assert Gamma.from_sources([6, 3], [2, 1], [[1, 1], [1, 1]]).std() == 3
    assert Gamma.from_sources([6, 3], [0.1, 0.1], -1).std() == 0


def test_mode_and_quantiles_give_back_random_gammas():
    rng = np.random.default_rng(0)
    for shape, rate in 10 ** rng.uniform([-1.5, -9], [4, 9], (30, 2)):
        peer = stats.gamma(shape, scale=1 / rate)
        found = Gamma.from_quantiles({q: peer.ppf(q) for q in (0.9, 0.2)})
        assert_allclose([found.shape, found.rate], [shape, rate], rtol=1e-9)
        found = Gamma.from_mode(shape / rate, variance=(shape + 1) / rate**2)
        assert_allclose([found.shape, found.rate], [shape + 1, rate], rtol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Gamma(mean=1, rate=2), "mean and std, or shape and rate"),
        (lambda: Gamma(mean=[1, 0], std=1), "bin 1.*from_counts"),
        (lambda: Gamma(mean=categories(a=1, b=-2), std=1), "-2 in bin 'b'"),
        (lambda: Gamma(mean=[1, np.nan], std=1), "finite.*bin 1"),
        (lambda: Gamma(mean=[1, 2], std=[1]), "shape"),
        (lambda: Gamma(mean=1, std=1e-200), "range of floating"),
        (lambda: Gamma(shape=0, rate=1), "shape must be positive"),
        (lambda: Gamma.from_counts(2.5), "whole"),
        (lambda: Gamma.from_counts(-1), "negative"),
        (lambda: Gamma.from_counts(1, exposure=0), "exposure must be positive"),
        (lambda: Gamma.from_counts(4, exposure=[1, 2]), "GammaDirichlet"),
        (lambda: Gamma.from_counts(4).update([1, 2]), "one count for each bin"),
        (lambda: Gamma.from_counts([4, 5]).update(3), "one count for each bin"),
        (lambda: Gamma.from_counts([4, 5]).interval(), "select one"),
        (lambda: Gamma.from_counts([4, 5]).cdf([1, 2, 3]), "do not go with"),
        (lambda: Gamma(mean=0, std=0).update(1), "exactly 0"),
        (lambda: Gamma.from_counts(4).variance_budget(), "from_sources"),
        (lambda: Gamma.from_sources([1] * 3, [1] * 3, -0.9), "semi-definite"),
        (lambda: Gamma.from_sources([1, 1], [1, 1], 50), "between -1 and 1"),
        (lambda: Gamma.from_sources([1, 1], [1, 1], [[0.5, 0], [0, 0.5]]), "diagonal"),
        (lambda: Gamma.from_quantiles({5: 2, 95: 10}), "probabilities"),
        (lambda: Gamma.from_quantiles({0.1: 5, 0.9: 2}), "rise"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (hc.Gamma(shape=3, rate=2), stats.gamma(3, scale=0.5)),
        (hc.Gamma(shape=1e6, rate=2), stats.gamma(1e6, scale=0.5)),
        (hc.GammaMixture([hc.Gamma(shape=3, rate=2)]), stats.gamma(3, scale=0.5)),
        (hc.Beta(3, 40), stats.beta(3, 40)),
    ],
)
def test_upper_tails_keep_their_digits(ours, theirs):
    tails = np.array([0.9, 1e-3, 1e-25])
    assert ours.sf(theirs.isf(tails)) == pytest.approx(tails, rel=1e-7, abs=0)
    assert ours.lower_limit(0.9) == pytest.approx(theirs.ppf(0.1))


def test_lower_limit_and_log_density_of_a_posterior():
    # Under a flat prior, mu + b follows Ga(n + 1), cut at b.
    posterior, total = hc.Fitter(hc.Channel("a", 17, signal=1, background=10.75)).fit("flat").posterior, stats.gamma(18)
    assert posterior.lower_limit(0.9) == pytest.approx(total.isf(0.9 * total.sf(10.75)) - 10.75)
    assert posterior.lower_limit(0.9) == pytest.approx(2.5031, abs=1e-4)
    assert posterior.sf(9) == pytest.approx(total.sf(19.75) / total.sf(10.75))
    assert posterior.logpdf([-1, 9]) == pytest.approx([-np.inf, total.logpdf(19.75) - total.logsf(10.75)])
