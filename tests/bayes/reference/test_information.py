"""The prior itself: against an independent enumeration of all outcomes, and under rewritings of the model."""

import enumeration
import numpy as np
import pytest
from models import one_channel
from numpy.testing import assert_allclose
from scipy import stats

import hepcount as hc
from hepcount import Norm, Sample, Shape
from hepcount.bayes.marginal.enumeration import Enumeration

pytestmark = pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
MU = np.array([0.3, 1.5, 4.0, 9.0])


@pytest.fixture(params=["summed", "sampled"])
def way(request, monkeypatch):
    """Small models are summed, so the method for large ones has to be forced on them."""
    if request.param == "sampled":
        monkeypatch.setattr(Enumeration, "is_small", False)
    return request.param


def prior_of(fitter, precision=0.005):
    return fitter._bayes.prior("reference", precision)


def assert_same_shape(prior, points, expected, tolerance=0.004):
    """Up to a constant; within the tolerance, plus four Monte Carlo errors of which each is below 3%."""
    points = np.atleast_2d(points)
    errors, misses = prior._errors(points), np.log(prior.pdf(*points) / expected)
    errors = np.linalg.norm(errors - errors.mean(axis=1, keepdims=True), axis=0)
    assert errors.max() < 0.03
    assert (np.abs(misses - misses.mean()) < tolerance + 4 * errors).all(), (misses - misses.mean(), errors)


def enumerated(model, values=MU, **options):
    return np.sqrt([np.linalg.det(np.atleast_2d(enumeration.information(model, mu, **options))) for mu in values])


def random_model(seed):
    """One to three bins under a Norm, a symmetric Shape or a shared Gamma; as a Fitter and as a quadrature."""
    rng, bins = np.random.default_rng(seed), 1 + seed % 3
    signal, background = rng.dirichlet(np.ones(bins)), rng.uniform(0.2, 4, bins)
    counts = rng.poisson(background + 3 * signal) + 1
    if seed // 3 % 3 == 0:
        factors = rng.uniform(1, 1.3), rng.uniform(1.2, 2)
        samples = Sample(background, Norm("a", factors[1])), Sample(signal, Norm("a", factors[0]))
        model = enumeration.with_norm(signal, background, on_signal=factors[0], on_background=factors[1])
        return one_channel(counts, *samples), model
    if seed // 3 % 3 == 1:
        shape = rng.uniform(1, 6)
        sample = Sample(background, hc.Factor("b", hc.Gamma(shape=shape, rate=shape)))
        return one_channel(counts, sample, signal), enumeration.with_shared_gamma(signal, background, shape, 1)
    step, (pull, weights) = background * rng.uniform(-0.6, 0.6, bins), enumeration.normal_rule(48)
    fitter = one_channel(counts, Sample(background, Shape("a", up=background + step, down=background - step)), signal)
    return fitter, lambda mu: (np.maximum((mu * signal + background)[:, None] + np.outer(step, pull), 0), weights)


@pytest.mark.parametrize("seed", range(9))
def test_random_models(seed, way):
    fitter, model = random_model(seed)
    prior = prior_of(fitter)
    assert way == "summed" or "sampled" in prior.description or fitter._bayes.structure.is_independent
    assert "approximate" not in prior.description
    assert_same_shape(prior, MU, enumerated(model, most=45))


def test_fractions_over_gammas(way):
    concentration, backgrounds = [0.75, 1.5, 0.75], [(3, 1), (2, 1), (1, 0.5)]
    means, stds = np.transpose(backgrounds)
    channels = hc.Channel("c", [5, 4, 1], signal=[1, 1, 1], background=hc.Gamma(mean=means, std=stds)).split()
    tables = [enumeration.with_fractions_and_gammas(concentration, backgrounds, mu, [32] * 3) for mu in MU]
    expected = np.sqrt([(slope**2 / probability).sum() for probability, slope in tables])
    assert_same_shape(prior_of(hc.Fitter(channels, fractions=hc.Dirichlet(concentration))), MU, expected)


def test_a_negative_strength_cuts_the_prior_of_the_background(way):
    signed, values = hc.Free("mu", limits=(None, None)), np.array([-3.0, -1.5, 1.0, 4.0])

    # The enumeration's slopes are differences, which need nodes on both sides of the moving edge.
    def model(mu):
        edge = np.log(max(-mu, 1e-3) / 5) / np.log(1.5)
        pull, weights = enumeration.gauss_pieces(np.linspace(max(edge, -6), 6, 25))
        return (mu + 5 * 1.5**pull)[None], weights * stats.norm.pdf(pull)

    prior = prior_of(one_channel(3, Sample(5, Norm("a", 1.5)), strengths=signed), 0.003)
    assert_same_shape(prior, values, enumerated(model, values), tolerance=0.01)


def test_a_huge_factor_on_a_sample_that_a_shape_takes_negative():
    # About one draw of the prior in 10,000 empties the bin, which no fit to a thousand draws has seen.
    tiny = Sample(0.02, Norm("a", 17), Shape("b", up=0.01, down=0.03))
    pull, weights = enumeration.normal_rule(12)
    rest = 5.5 + np.outer(0.02 * 17**pull, 1 - pull / 2).reshape(1, -1)
    values, weights = np.array([0.3, 1.5, 4, 9, 18]), np.outer(weights, weights).ravel()
    expected = enumerated(lambda mu: (np.maximum(mu + rest, 0), weights), values, most=80)
    assert_same_shape(prior_of(one_channel(7, {"known": 5.5, "tiny": tiny})), values, expected)


def test_two_strengths_jointly(way):
    signals, background, (pull, weights) = (
        np.array([[2.0, 0.5], [0.5, 1.5]]),
        np.array([3, 2]),
        enumeration.normal_rule(),
    )
    channel = hc.Channel(
        "c", [8, 6], signal=dict(zip("ab", signals, strict=True)), background=Sample(background, Norm("n", 1.6))
    )
    prior = prior_of(hc.Fitter(channel, strengths={"a": hc.Free("a"), "b": hc.Free("b")}))
    points = np.array([[0.5, 0.5], [2, 1], [1, 4], [4, 0.7], [4, 4]])
    expected = enumerated(
        lambda mu: ((mu @ signals)[:, None] + np.outer(background, 1.6**pull), weights), points, most=60
    )
    assert_same_shape(prior, points.T, expected, tolerance=0.01)


def test_a_square_gets_the_same_prior_times_its_slope(way):
    background = {"a": hc.Gamma(shape=21.5, rate=4), "b": Sample(5, Norm("n", 1.5))}
    linear = prior_of(one_channel(17, background), 0.002)
    square = prior_of(one_channel(17, background, strengths=hc.Formula("g**2", hc.Free("g"))))
    assert_same_shape(square, MU**0.5, linear.pdf(MU) * MU**0.5)


def test_splitting_a_bin_in_two_of_equal_purity_changes_nothing(way):
    def prior(shares, counts, precision):
        shares = np.array(shares)
        return prior_of(
            one_channel(counts, Sample(5 * shares, Norm("a", 1.7)), Sample(shares, Norm("a", 1.1))), precision
        )

    assert_same_shape(prior([0.3, 0.7], [2, 4], 0.005), MU, prior([1.0], [6], 0.002).pdf(MU))


@pytest.mark.parametrize("size", [1e-2, 1e-7])
def test_the_exact_prior_comes_back_as_a_systematic_vanishes(size, way):
    def prior(*modifiers):
        return prior_of(
            one_channel(
                [4, 2], {"a": hc.Gamma(mean=[2, 0.5], std=[1, 0.5]), "b": Sample([1, 0.1], *modifiers)}, [0.4, 0.6]
            )
        )

    assert prior().description == "exact reference prior"
    assert_same_shape(prior(Norm("a", 1 + size)), MU, prior().pdf(MU), tolerance=0.002)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_of_the_signal_changes_nothing(unit, way):
    scaled, plain = (prior_of(one_channel([4, 7], Sample([3, 6], Norm("a", 1.8)), [u, u / 4])) for u in (unit, 1))
    assert_allclose(scaled.pdf(MU / unit) / unit, plain.pdf(MU), rtol=1e-3)
