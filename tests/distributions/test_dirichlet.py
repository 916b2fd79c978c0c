import hist
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from hepcount.distributions.dirichlet import Dirichlet
from hepcount.errors import HepcountWarning, InputError

LEPTONS = Dirichlet.objective(["e", "mu", "tau"]).update([17, 19, 12])


def test_stability_example_of_the_paper():
    posterior = Dirichlet.objective(2).update([9, 12])
    beta, reference = posterior.marginal(0), posterior.reference_marginal(0)
    # Printed in section 3.1 of the paper.
    assert (beta.a, beta.b, reference.a, reference.b) == (9.4, 12.4, 9.5, 12.5)
    assert_allclose([beta.mean(), beta.mode(), beta.std()], [0.4312, 0.4242, 0.1037], atol=5e-5)


def test_lepton_example_of_the_paper():
    # The closed form for Dir(counts + 0.8/3), to six decimals.
    assert_allclose(LEPTONS.mean(), [0.353825, 0.394809, 0.251366], rtol=0, atol=5e-7)
    assert_allclose(LEPTONS.std(), [0.067757, 0.069267, 0.061471], rtol=0, atol=5e-7)
    assert_array_equal(LEPTONS._auxiliary_counts, [17, 19, 12])
    assert_array_equal(Dirichlet([1, 2]).update([3, 4])._auxiliary_counts, [4, 6])


def test_random_dirichlets_agree_with_scipy_and_come_back_from_their_moments():
    rng = np.random.default_rng(0)
    for size in range(2, 12):
        a = 1 + 10 ** rng.uniform(-1, 3, size)
        dirichlet, peer = Dirichlet(a), stats.dirichlet(a)
        assert_allclose(dirichlet.cov(), peer.cov(), rtol=1e-11)
        nearby = 0.999 * dirichlet.mode() + 0.001 * rng.dirichlet(np.ones(size), 20)
        assert peer.logpdf(dirichlet.mode()) > peer.logpdf(nearby.T).max()
        for spread in ({"cov": peer.cov()}, {"variances": peer.var()}, {"stds": peer.var() ** 0.5}):
            assert_allclose(Dirichlet.from_moments(peer.mean(), **spread).concentration, a, rtol=1e-10)


def test_draws():
    assert stats.kstest(Dirichlet([0.3, 2, 5]).rvs(4000, seed=1)[:, 0], stats.beta(0.3, 7).cdf).pvalue > 0.01
    assert_allclose(Dirichlet([1e-4] * 3).rvs((50, 2), seed=1).sum(axis=-1), np.ones((50, 2)))


def test_counts_are_matched_by_label():
    h = hist.Hist(hist.axis.StrCategory(["tau", "e", "mu"])).fill(["tau"] * 12 + ["e"] * 17 + ["mu"] * 19)
    for counts in (h, {"mu": 19, "tau": 12, "e": 17}):
        assert repr(Dirichlet.objective(["e", "mu", "tau"]).update(counts)) == repr(LEPTONS)
    assert Dirichlet.objective(3).update(h).labels == ("tau", "e", "mu")
    assert_array_equal(Dirichlet.objective(h).concentration, 0.8 / 3)


def test_axes_are_matched_by_name_and_flow_warns():
    x, y = hist.axis.Regular(2, 0, 2, name="x"), hist.axis.Regular(3, 0, 3, name="y")
    counts = hist.Hist(y, x).fill(x=[0.5, 9], y=[1.5, 1.5])
    with pytest.warns(HepcountWarning, match="flow bins"):
        posterior = Dirichlet.objective(hist.Hist(x, y)).update(counts)
    assert_array_equal(posterior._auxiliary_counts, [0, 1, 0, 0, 0, 0])
    assert posterior.labels[1] == "[0, 1), [1, 2)"


def test_moments_out_of_reach_are_reported():
    with pytest.warns(HepcountWarning, match="miss by up to 100.0%"):
        fitted = Dirichlet.from_moments([0.5, 0.5], stds=[0.05, 0.2])
    # The geometric mean of the two.
    assert_allclose(fitted.moment_report().fitted_stds, 0.1)
    assert "std fitted" in repr(fitted.moment_report())


def test_partly_known_fractions():
    two_step = Dirichlet.from_partial(["a", "b", "c", "d"], {"b": 0.5, 0: 0.3})
    assert_allclose(two_step.mean(), [0.3, 0.5, 0.1, 0.1])
    assert_allclose(two_step.concentration[2:], 0.8 / 4)
    narrow = Dirichlet.from_partial(3, {1: 0.6}, stds={1: 0.05})
    assert_allclose([*narrow.mean(), narrow.std()[1]], [0.2, 0.6, 0.2, 0.05])


def test_merge_and_subset_against_numpy_draws():
    dirichlet = Dirichlet({"a": 0.7, "b": 2, "c": 3, "d": 1.5})
    a, _, c, d = np.random.default_rng(4).dirichlet(dirichlet.concentration, 4000).T
    merged = dirichlet.merge(["c", "a"])
    assert merged.labels == ("c + a", "b", "d")
    assert stats.kstest(a + c, merged.marginal(0).cdf).pvalue > 0.01
    assert stats.kstest(d / (a + d), dirichlet.subset(["d", "a"]).marginal("d").cdf).pvalue > 0.01
    light = LEPTONS.merge({"light": ["e", "mu"]}).reference_marginal("light")
    assert (light.a, light.b) == (36.5, 12.5)


def test_two_histograms_together():
    both = Dirichlet.concatenate({"Z": LEPTONS, "W": Dirichlet.objective(2).update([5, 7])})
    assert_array_equal(both.subset(["Z: e", "Z: mu", "Z: tau"]).concentration, LEPTONS.concentration)
    share = both.merge({"W": ["W: 0", "W: 1"]}).marginal("W")
    assert (share.a, share.b) == pytest.approx((12.8, 48.8))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Dirichlet([1, 0]), "concentration must be positive, but found 0 in bin 1"),
        (lambda: Dirichlet(3), "at least two"),
        (lambda: Dirichlet([1, 2], labels=["a"]), "length 1"),
        (lambda: Dirichlet([1, 2], labels=["a", "a"]), "repeated"),
        (lambda: Dirichlet.objective([17, 19, 12]), r"\.update\(counts\)"),
        (lambda: Dirichlet.objective(3).mode(), "no single maximum"),
        (lambda: Dirichlet([1, 2]).reference_marginal(0), "informative"),
        (lambda: LEPTONS.update([1, 2]), "length 2.*length 3"),
        (lambda: LEPTONS.update([1, 2, 0.5]), "whole.*'tau'"),
        (lambda: LEPTONS.update({"e": 1, "mu": 1, "t": 1}), "same labels"),
        (lambda: LEPTONS.marginal("muu"), "did you mean 'mu'"),
        (lambda: LEPTONS.marginal(3), "0 to 2"),
        (lambda: LEPTONS.merge({"x": [0, 1], "y": [1, 2]}), "'mu' is named twice"),
        (lambda: LEPTONS.merge([0, 1, 2]), "at least two"),
        (lambda: LEPTONS.moment_report(), "moment report"),
        (lambda: Dirichlet.from_moments([0.5, 0.3], stds=[0.1, 0.1]), "add up to 1"),
        (lambda: Dirichlet.from_moments([0.5, 0.5], stds=[0.6, 0.6]), "below sqrt"),
        (lambda: Dirichlet.from_moments([0.5, 0.5]), "exactly one"),
        (lambda: Dirichlet.from_partial(3, {0: 0.6, 1: 0.4}), "leaves nothing"),
        (lambda: Dirichlet.from_partial(3, {0: 0.6}, stds={1: 0.1}), "same fractions"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
