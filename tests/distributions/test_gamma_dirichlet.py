import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from hepcount.distributions.dirichlet import Dirichlet
from hepcount.distributions.gamma import Gamma
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.errors import InputError

TOTAL = Gamma(mean=18, std=4)


def test_a_shape_equal_to_the_summed_concentration_gives_independent_gammas():
    # Lukacs's theorem.
    a = np.array([2.0, 3, 7])
    yields = GammaDirichlet(Gamma(shape=12, rate=2), Dirichlet(a))
    assert_allclose(yields.cov(), np.diag(a / 4), atol=1e-14)
    assert_allclose(yields.std(), np.sqrt(a) / 2)
    assert stats.kstest(yields.rvs(3000, seed=0)[:, 1], stats.gamma(3, scale=0.5).cdf).pvalue > 0.01
    assert_allclose(yields.update([4, 0, 1], exposure=3).cov(), np.diag([6, 3, 8]) / 25, atol=1e-14)


def test_covariance_against_numpy_draws():
    rng = np.random.default_rng(1)
    draws = rng.gamma(20.25, 1 / 1.125, (200_000, 1)) * rng.dirichlet([100, 60, 20], 200_000)
    assert_allclose(GammaDirichlet(TOTAL, Dirichlet([100, 60, 20])).cov(), np.cov(draws.T), rtol=0.02)


def test_random_members_come_back_from_their_moments():
    rng = np.random.default_rng(2)
    for size in range(2, 20):
        a, mean = 10 ** rng.uniform(-1, 3, size), 10 ** rng.uniform(-6, 6)
        member = GammaDirichlet(Gamma(mean=mean, std=mean * 0.3 * (size % 3)), Dirichlet(a))
        found = GammaDirichlet.from_moments(member.mean(), member.cov())
        assert_allclose(found.fractions.concentration, a, rtol=1e-8)
        assert found.total.std() == pytest.approx(member.total.std(), rel=1e-10, abs=0)
        assert found.moment_report().std_miss < 1e-9


@pytest.mark.parametrize("relative", [0, 0.2])
def test_one_common_uncertainty_gives_fixed_fractions(relative):
    means = np.array([10.0, 6, 4])
    found = GammaDirichlet.from_moments(means, relative**2 * np.outer(means, means))
    assert_allclose(found.fractions, [0.5, 0.3, 0.2])
    assert found.total.std() == pytest.approx(20 * relative)


def test_fixed_fractions_keep_their_labels():
    updated = GammaDirichlet(TOTAL, {"a": 1, "b": 0}).update({"b": 0, "a": 3}).update({"b": 0, "a": 2})
    assert_array_equal(updated.fractions, [1, 0])
    assert updated.total.shape == 25.25
    assert "fixed fractions" in repr(updated)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GammaDirichlet(18, [0.5, 0.5]), "must be a Gamma"),
        (lambda: GammaDirichlet(Gamma(mean=[1, 2], std=1), [0.5, 0.5]), "of one number"),
        (lambda: GammaDirichlet(TOTAL, [100, 60]), "add up to 1"),
        (lambda: GammaDirichlet(TOTAL, [1.5, -0.5]), "negative"),
        (lambda: GammaDirichlet(TOTAL, [1, 0]).update([1, 1]), "exactly 0"),
        (lambda: GammaDirichlet(TOTAL, [1, 0]).update([1]), "length"),
        (lambda: GammaDirichlet.from_moments([5, 5], np.diag([1, 4])), r"Fitter\(covariance="),
        (lambda: GammaDirichlet.from_moments([1, 1], [[4, -4], [-4, 4]]), r"Fitter\(covariance="),
        (lambda: GammaDirichlet.from_moments([5, 5], np.diag([0, 4])), r"Fitter\(covariance="),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
