from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from hepcount.distributions.dirichlet import Dirichlet
from hepcount.distributions.joint import JointDensity
from hepcount.errors import InputError

CONCENTRATIONS = [
    (17.27, 19.27, 12.27),
    (0.8 / 3,) * 3,
    (0.008, 0.008, 0.784),
    (0.27, 30.27, 0.27),
    (30.27, 0.27, 0.27),
    (5, 7, 0.01),
    (1e4, 1e4, 0.27),
    (1e6, 1e6, 100),
    (3, 5e5, 5e5),
    (1000, 5e8, 5e8),
]


def normal_grid(reach=6):
    edges = np.linspace(-reach, reach, 401)
    mass = np.diff(stats.norm.cdf(edges))
    return JointDensity(
        names=("x", "y"),
        x_edges=edges + 1,
        y_edges=2 * edges,
        probability=np.outer(mass, mass),
        method="exact",
    )


def test_levels_and_moments_of_a_normal():
    joint = normal_grid()
    # In two dimensions the smallest region of probability p ends at (1 - p) times the peak density.
    assert_allclose(joint.levels(), (1 - np.array([0.683, 0.955, 0.997])) / (4 * np.pi), rtol=0.01)
    assert_allclose(joint.mean(), [1, 0], atol=1e-12)
    assert_allclose(joint.cov(), np.diag([1, 4]), rtol=1e-3, atol=1e-12)
    assert replace(joint, moments=([0, 0], [[1, 1], [1, 4]])).correlation() == 0.5


@pytest.mark.parametrize("concentration", CONCENTRATIONS)
def test_cells_add_up_to_both_scipy_marginals(concentration):
    a, b, c = concentration
    joint = Dirichlet(concentration).joint(0, 1, bins=40)
    assert_allclose(joint.probability.sum(axis=1), np.diff(stats.beta.cdf(joint.x_edges, a, b + c)), atol=1e-6)
    assert_allclose(joint.probability.sum(axis=0), np.diff(stats.beta.cdf(joint.y_edges, b, a + c)), atol=1e-6)
    # The other order integrates over the other fraction, so it is a separate calculation.
    assert_allclose(joint.probability, Dirichlet(concentration).joint(1, 0, bins=40).probability.T, atol=1e-6)


def test_singular_cells_against_numpy_draws():
    joint = Dirichlet([0.2, 0.3, 0.4, 0.1]).joint(2, 0, bins=7)
    draws = np.random.default_rng(0).dirichlet([0.2, 0.3, 0.4, 0.1], 400_000)
    counts = np.histogram2d(draws[:, 2], draws[:, 0], [joint.x_edges, joint.y_edges])[0]
    expected = len(draws) * joint.probability
    assert (np.abs(counts - expected) < 4 * np.sqrt(expected) + 1).all()
    assert joint.correlation() == pytest.approx(np.corrcoef(draws[:, 2], draws[:, 0])[0, 1], abs=0.005)


def test_a_cell_against_double_quadrature():
    joint = Dirichlet({"e": 17, "mu": 19, "tau": 12}).joint("e", "mu", bins=10)
    peer = stats.dirichlet([17, 19, 12])
    cell = integrate.dblquad(lambda y, x: peer.pdf([x, y, 1 - x - y]), *joint.x_edges[4:6], *joint.y_edges[3:5])[0]
    assert joint.probability[4, 3] == pytest.approx(cell, rel=1e-7)
    assert "fraction[mu]" in repr(joint)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Dirichlet([1, 2]).joint(0, 1), "on a line"),
        (lambda: Dirichlet([1, 2, 3]).joint(0, 0), "twice"),
        (lambda: normal_grid().levels([95]), "0.95"),
        (lambda: normal_grid(reach=2).levels(), "too little"),
        (lambda: replace(normal_grid(), probability=normal_grid().density), "at most 1"),
        (lambda: replace(normal_grid(), x_edges=[0, 1]), "shape"),
        (lambda: replace(normal_grid(), x_edges=[1, 0]), "increase"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
