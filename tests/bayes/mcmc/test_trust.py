"""What could make a sampled number wrong in silence: minor modes, rare regions, ridges, and the chains themselves."""

from concurrent.futures import ThreadPoolExecutor

import boost_histogram as bh
import numpy as np
import pytest
import uproot
from models import one_channel, with_systematics
from scipy import integrate, stats
from scipy.optimize import brentq
from scipy.special import gammaincc
from ugly_models import Process, UglyModel
from ugly_references import flat_limit

import hepcount as hc
from hepcount.bayes.mcmc import planning, start
from hepcount.bayes.mcmc.geometry.coordinates import Coordinates
from hepcount.bayes.mcmc.geometry.target import Target

G, S, N = hc.Gamma, hc.Sample, hc.Norm
pytestmark = pytest.mark.filterwarnings("ignore:.*(heavy-tailed|negative yields|several peaks)")


@pytest.fixture(params=["as a small model", "as a large one"])
def either_way(request, monkeypatch):
    """A small model is first mapped by importance sampling, which a large one must do without."""
    if request.param == "as a large one":
        monkeypatch.setattr(start, "explore", lambda *_: None)


def assert_is_the_grids_limit(model):
    posterior, (expected, error) = model.fitter().fit("flat", precision=0.01).posterior, flat_limit(model)
    assert error < 0.005 * expected
    assert posterior.upper_limit() == pytest.approx(expected, abs=3.5 * np.hypot(posterior.upper_limit_error(), error))
    return expected


def test_chains_do_not_stay_in_a_minor_mode(either_way):
    shapes = [[[6588, 2401, 1805], [6550, 2187, 2540]], [[5836, 2141, 1798], [6788, 2406, 2568]]]
    background = Process(np.array([6566.0, 2306, 2140]), {2: (1.44, 1 / 1.44)}, dict(enumerate(np.array(shapes))))
    model = UglyModel(np.array([6568.0, 3258, 1760]), (Process(np.array([562.0, 145, 65])), background), 3)
    posterior = model.fitter().fit("flat", precision=0.01).posterior
    # On a grid of mu and both Shapes, with the Norm integrated by Laplace's method. The minor mode gives 0.27.
    assert posterior.upper_limit() == pytest.approx(1.071, abs=3.5 * posterior.upper_limit_error())


def test_a_rare_region_is_reached(either_way):
    rare = Process(np.array([0.05]), {0: (40, 1 / 40)}, {1: (np.array([0.0]), np.array([0.1]))})
    model = UglyModel(np.array([45.0]), (Process(np.array([30.0])), Process(np.array([45.0])), rare), 2)
    assert assert_is_the_grids_limit(model) == pytest.approx(0.528, rel=0.01)


def test_an_empty_tail_bin_leaves_the_limit_alone():
    def limit(bins):
        up, down = [400, 115, 0.04][:bins], [400, 85, 0][:bins]
        background = S([400, 100, 0.02][:bins], *(hc.Shape(name, up=up, down=down) for name in "abc"))
        return one_channel([400, 100, 0][:bins], background, [0, 20, 0][:bins]).fit("flat").posterior.upper_limit()

    assert limit(3) == pytest.approx(limit(2), rel=0.015)


def curved_ridge():
    """A free factor cancels twelve Norms in a precise control region, so the search region has a Gamma background."""
    modifiers = [hc.Free("k"), *(N(f"theory{i}", 1.1) for i in range(12))]
    search = hc.Channel("sr", 14, signal=1, background=S(10, *modifiers))
    return hc.Fitter([search, hc.Channel("cr", 10_000, background=S(10_000, *modifiers))])


def funnel():
    """Twelve Norms, none of them huge, on a sample that a Shape takes below zero."""
    rare = S(0.1, hc.Shape("h", up=0, down=0.2), *(N(f"jes{i}", up=1.7, down=1 / 1.7) for i in range(12)))
    return one_channel(5, {"known": 4, "rare": rare})


def test_a_curved_ridge_is_followed():
    result = curved_ridge().fit("flat")
    expected = one_channel(14, G(shape=10_001, rate=1000)).fit("flat").posterior.upper_limit()
    assert result.posterior.upper_limit() == pytest.approx(expected, abs=3 * result.posterior.upper_limit_error())
    # The flat prior of k leaves each Norm a weight of 1 / 1.1^alpha, which shifts its normal.
    theory = result.marginal("theory0")
    assert theory.mean() == pytest.approx(-np.log(1.1), abs=4 * theory.mean_error())
    assert theory.std() == pytest.approx(1, rel=0.04)


def test_a_funnel_of_many_norms():
    # The product of the Norms is log-normal, and the integral over mu is an incomplete gamma function.
    z = np.linspace(-7, 7, 701)
    background = 4 + np.outer(0.1 * (1 - z), 1.7 ** (12**0.5 * z))

    def beyond(mu):
        return stats.norm.pdf(z) @ gammaincc(6, np.maximum(background + mu, 0)) @ stats.norm.pdf(z)

    posterior = funnel().fit("flat", precision=0.01).posterior
    expected = brentq(lambda mu: beyond(mu) - 0.05 * beyond(0), 1, 100)
    assert posterior.upper_limit() == pytest.approx(expected, abs=3 * posterior.upper_limit_error())


def test_the_force_is_the_slope_of_the_energy_under_a_shear():
    fitter, rng = one_channel(10**6, {"a": S(5e5, N("a", 1.3)), "b": S(4e5, N("b", 1.1))}), np.random.default_rng(0)
    prior = fitter._bayes.prior("flat")
    peak = start.find_modes(fitter._fits, prior, {})
    coordinates = Coordinates(fitter._likelihood, prior, peak[:, 0])
    target = Target(coordinates, prior, coordinates.near(peak)[:, 0]).straightened(rng)
    positions = target.centre[:, None] + 0.3 * target.metric.colour(rng.standard_normal((len(target.centre), 40)))
    way, state = target.metric.colour(rng.standard_normal(positions.shape)), target.at_position(positions)
    assert not np.allclose(state.u, positions)
    above, below = (target.at_position(positions + sign * 1e-6 * way).energy for sign in (1, -1))
    np.testing.assert_allclose((above - below) / 2e-6, (way * state.gradient).sum(axis=0), rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(target(coordinates.of(state.x)).position, positions, atol=1e-5)


def test_a_strength_that_scales_a_datacards_mc_errors_has_a_smooth_posterior(tmp_path):
    with uproot.recreate(tmp_path / "shapes.root") as file:
        for name, value, variance in (("data_obs", 9, 9), ("s", 2, 0.04), ("b", 6, 1)):
            made = bh.Histogram(bh.axis.Regular(1, 0, 1), storage=bh.storage.Weight())
            made[0] = value, variance
            file[name] = made
    card = "imax 1\njmax 1\nkmax *\nshapes * * shapes.root $PROCESS\nbin a\nobservation 9\nbin a a\nprocess s b\n"
    (tmp_path / "card.txt").write_text(card + "process 0 1\nrate 2 6\n* autoMCStats 0\n")
    posterior = hc.load(tmp_path / "card.txt").fit("flat").posterior
    mu, z = np.linspace(0, 20, 2001)[:, None], np.linspace(-6, 6, 241)
    density = stats.poisson.pmf(9, np.maximum(2 * mu + 6 + z * np.hypot(1, 0.2 * mu), 0)) @ stats.norm.pdf(z)
    below = integrate.cumulative_trapezoid(density, mu[:, 0], initial=0)
    assert posterior.upper_limit() == pytest.approx(
        np.interp(0.95, below / below[-1], mu[:, 0]), abs=3 * posterior.upper_limit_error()
    )
    np.testing.assert_allclose(posterior.pdf(mu[:500, 0]), density[:500] / below[-1], rtol=0.03)


def test_an_executor_changes_nothing(monkeypatch):
    monkeypatch.setattr(planning, "_PIECE_WORK", 1e6)
    monkeypatch.setattr(planning, "_PIECE_TIMES", 5)
    fitter, tasks = one_channel(6, S(5.5, N("a", 1.3))), []

    class Counting(ThreadPoolExecutor):
        def submit(self, *arguments):
            tasks.append(arguments)
            return super().submit(*arguments)

    with Counting(2) as executor:
        shared = fitter.fit("flat", executor=executor).posterior
    assert len(tasks) > 1
    assert shared.upper_limit() == fitter.fit("flat").posterior.upper_limit()


def test_chains_are_real_and_their_diagnostics_are_arvizs(monkeypatch):
    arviz = pytest.importorskip("arviz")
    monkeypatch.setattr("hepcount.bayes.mcmc.geometry.target.Target.tilted_for", lambda self, *_: self)
    monkeypatch.setattr("hepcount.bayes.inference._CHAIN_DRAWS", 1)
    result = with_systematics(0).fit("flat", precision=0.003)
    chains, ours = result.chains(), result.diagnostics()
    assert chains["mu"].shape == (ours.chains, ours.length)
    is_new = int(arviz.__version__.split(".")[0]) >= 1
    data = arviz.from_dict({"posterior": chains}) if is_new else arviz.from_dict(posterior=chains)
    for theirs, values, tolerance in [
        (arviz.rhat(data), ours.r_hat, 1e-3),
        (arviz.ess(data, method="bulk"), ours.ess_bulk, 0.05),
    ]:
        np.testing.assert_allclose([float(theirs[name]) for name in ours.parameters], values, rtol=tolerance)


def test_a_large_norm_in_a_precise_bin_is_sampled_along_its_factor(monkeypatch):
    monkeypatch.setattr(start, "explore", lambda *_: None)
    sides = (1.45, 0.55)
    small, large = Process(np.array([1e5, 10]), {0: sides}), Process(np.array([9e5, 0]), {1: (1.1, 1 / 1.1)})
    model = UglyModel(np.array([1e6, 8]), (Process(np.array([0.0, 1])), small, large), 2)
    result = model.fitter().fit("flat")
    # The million events fix the other Norm, to within a normal of variance n, which leaves a grid of two parameters.
    alpha, mu = np.linspace(-5, 5, 1001), np.linspace(0, 30, 3001)
    factor = model.yields(np.array([alpha, 0 * alpha]))[1][1] / 10
    rest = np.maximum(1e6 - 1e5 * factor, 1)
    prior = stats.norm.pdf(alpha) * stats.norm.pdf(np.log(rest / 9e5) / np.log(1.1)) / rest
    density = prior * stats.poisson.pmf(8, mu[:, None] + 10 * factor)
    below = integrate.cumulative_trapezoid(density.sum(axis=1), initial=0)
    posterior, pull = result.posterior, result.marginal("nuisance0")
    assert posterior.upper_limit() == pytest.approx(
        np.interp(0.95, below / below[-1], mu), abs=3 * posterior.upper_limit_error()
    )
    assert pull.mean() == pytest.approx(density.sum(axis=0) @ alpha / density.sum(), abs=4 * pull.mean_error())
    assert result.diagnostics().r_hat.max() < 1.05


def with_interference():
    """A negative signal empties the second bin, at a strength that a Norm on a tiny sample hardly moves."""
    tiny = Process(np.array([0.01, 0.001]), {0: (3, 1 / 3)})
    return UglyModel(np.array([4.0, 0]), (Process(np.array([1.7, -0.35])), Process(np.array([2, 0.84])), tiny), 1)


@pytest.mark.parametrize("seed", range(4))
def test_a_posterior_that_ends_in_a_step_has_a_true_error(seed):
    model = with_interference()
    posterior = model.fitter().fit("flat", seed=seed).posterior
    assert posterior.upper_limit() == pytest.approx(flat_limit(model, 4)[0], abs=3.5 * posterior.upper_limit_error())


def test_a_reference_prior_with_a_spike_at_the_end_of_the_range_says_that_it_is_rough(monkeypatch):
    monkeypatch.setattr(planning, "BUDGET", 2e9)
    # The range ends at 0.02, a fiftieth of the resolution. Beyond it the second bin's total is negative.
    fitter = one_channel([4, 0], S([2, 0.007], N("a", 1.02)), [1.7, -0.35])
    with pytest.warns(hc.HepcountWarning) as caught:
        result = fitter.fit(precision=0.05)
    assert any("has a spike" in str(warning.message) for warning in caught)
    assert result.prior.description.startswith("approximate")
    assert result.posterior.upper_limit() == pytest.approx(0.02, rel=0.05)
