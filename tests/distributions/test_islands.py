"""Two-dimensional credible regions of draws with several peaks, against the density that made them."""

import numpy as np
import pytest
from scipy import ndimage, stats

import hepcount as hc
from hepcount.distributions.empirical import Empirical, joint_from_draws

EVERYWHERE = [(-np.inf, np.inf)] * 2


def density_at(joint, x, y):
    i, j = np.searchsorted(joint.x_edges, x), np.searchsorted(joint.y_edges, y)
    return np.pad(joint.density, 1)[i, j]


@pytest.mark.parametrize("distance", [0, 4, 10, 300, 1e6])
@pytest.mark.parametrize("direction", [(1, 0), (0.6, 0.8)])
def test_unequal_peaks_at_any_distance(distance, direction):
    rng, centre = np.random.default_rng(1), distance * np.array(direction)
    peaks = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]), stats.multivariate_normal(centre, 0.5)
    draws, fresh = (rng.permutation(np.vstack([peaks[0].rvs(17_000, rng), peaks[1].rvs(3000, rng)])) for _ in range(2))
    joint = joint_from_draws(("x", "y"), draws.T, EVERYWHERE, "draws", on_simplex=False)
    true = 0.85 * peaks[0].pdf(fresh) + 0.15 * peaks[1].pdf(fresh)
    for cl, level in zip((0.683, 0.95), joint.levels([0.683, 0.95]), strict=True):
        inside = density_at(joint, *fresh.T) >= level
        assert inside.mean() == pytest.approx(cl, abs=0.02)
        assert (inside != (true > np.quantile(true, 1 - cl))).mean() < 0.04
    assert ndimage.label(joint.density >= level)[1] == (2 if distance > 5 else 1)


def test_a_thin_ring_stays_hollow():
    rng = np.random.default_rng(2)
    angle, radius = rng.uniform(0, 2 * np.pi, 20_000), rng.normal(1, 0.03, 20_000)
    joint = joint_from_draws(("x", "y"), radius * [np.cos(angle), np.sin(angle)], EVERYWHERE, "", on_simplex=False)
    (level,) = joint.levels([0.95])
    for r, is_inside in ((0.9, False), (1, True), (1.1, False)):
        assert ((density_at(joint, r * np.cos(angle), r * np.sin(angle)) >= level) == is_inside).all()


def test_two_close_peaks_and_a_far_one_in_one_dimension():
    rng = np.random.default_rng(3)
    draws = rng.choice([0, 10, 1e5], (32, 1000)) + rng.standard_normal((32, 1000))
    pieces = Empirical(draws, EVERYWHERE[0], "sampled").region(0.95)
    assert np.array([tuple(one) for one in pieces]) == pytest.approx(np.add.outer([0, 10, 1e5], [-1.96, 1.96]), abs=0.2)


def test_both_solutions_of_a_quadratic_against_a_grid():
    a, b = hc.Free("a", start=1, limits=(None, None)), hc.Free("b", start=0, limits=(None, None))
    channels = [
        hc.Channel("one", 1500, background=hc.Sample(1000, hc.Formula("1 + 0.1*a + 0.4*a**2", a))),
        hc.Channel("two", 1000, background=hc.Sample(1000, hc.Formula("1 + b", b))),
    ]
    joint = hc.Fitter(channels, poi=["a", "b"]).fit("flat").joint("a", "b")
    x, y = np.meshgrid(np.linspace(-2, 2, 1600), np.linspace(-0.2, 0.2, 200))
    true = stats.poisson.pmf(1500, 1000 * (1 + 0.1 * x + 0.4 * x**2)) * stats.poisson.pmf(1000, 1000 * (1 + y))
    ordered = np.sort(true, axis=None)
    expected = true > ordered[np.searchsorted(np.cumsum(ordered), 0.05 * true.sum())]
    inside = density_at(joint, x, y) >= joint.levels([0.95])[0]
    assert ndimage.label(inside)[1] == 2
    assert (inside != expected).sum() < 0.1 * expected.sum()
