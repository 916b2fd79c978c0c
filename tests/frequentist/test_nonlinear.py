"""Parameters with turning points, poles and many minima, against closed forms and grids."""

import hist
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import xlogy

import hepcount as hc
from hepcount.frequentist.toys.statistics import Ensemble, Statistic, toy_statistics

pytestmark = pytest.mark.filterwarnings("ignore:the counts are too low")
ONE_SIDED = stats.norm.ppf(0.95) ** 2


def deviance(n, expected):
    return 2 * (expected - n + xlogy(n, n / expected))


def quadratic(n, linear, square, background, start):
    g = hc.Free("g", start=start, limits=(None, None))
    signal, strengths = {"square": square}, {"square": hc.Formula("g**2", g)}
    if linear:
        signal["linear"], strengths["linear"] = linear, g
    return hc.Fitter(hc.Channel("SR", n, signal=signal, background=background), strengths=strengths)


@pytest.mark.filterwarnings("ignore:the profile likelihood of 'g' has another")
@pytest.mark.parametrize("seed", range(12))
def test_a_coupling_in_one_bin_against_a_grid(seed):
    rng = np.random.default_rng(seed)
    n, linear, square = (
        [(31, 0, 2), (31, -3, 2)][seed] if seed < 2 else (rng.poisson(35), rng.normal(0, 4) * (seed % 2), 2)
    )
    profile = quadratic(n, linear, square, 35, start=seed % 3).profile()
    g = np.linspace(-9, 9, 180_001)
    rise = deviance(n, 35 + linear * g + square * g**2)
    rise -= rise.min()
    assert profile.upper_limit() == pytest.approx(g[rise < ONE_SIDED].max(), abs=2e-4)
    assert profile.lower_limit() == pytest.approx(g[rise < ONE_SIDED].min(), abs=2e-4)
    assert np.ravel([[*piece] for piece in profile.region()]) == pytest.approx(g[:-1][np.diff(rise < 1)], abs=2e-4)


def test_toys_leave_the_stationary_point_of_a_positive_coupling():
    fitter = hc.Fitter(hc.Channel("SR", 35, signal=2, background=35), strengths=hc.Formula("g**2", hc.Free("g")))
    toys, poi = fitter._likelihood.toys(np.zeros(1), 50, np.random.default_rng(0)), fitter._hypotheses(None).poi
    q0, _ = toy_statistics(fitter._likelihood, toys, Ensemble(Statistic.EXCESS, np.zeros(1), 0.0, poi))
    assert q0 == pytest.approx(deviance(np.maximum(toys.counts[0], 35), 35), abs=1e-5)


def test_a_half_life_with_an_upper_limit():
    def fitter(upper):
        strength = hc.Formula("1 / T", hc.Free("T", limits=(0, upper)))
        return hc.Fitter(hc.Channel("SR", 15, signal=30, background=20), strengths=strength)

    with pytest.warns(hc.HepcountWarning, match="never rises"):
        endless = fitter(None).profile().interval()
    assert [*fitter(1e30).profile().interval()] == pytest.approx([endless.lower, 1e30], rel=1e-5)
    assert fitter(1e30).cls(5.0).observed == pytest.approx(fitter(None).cls(5.0).observed, rel=1e-5)
    with pytest.raises(hc.InputError, match="give it no upper limit"):
        fitter(100).significance()


def half_life(n, background=0.5, unit=1.0):
    """The fitters of T, and of the rate 1 / T."""
    channel = hc.Channel("SR", n, signal=3 * unit, background=background)
    return hc.Fitter(channel, strengths=hc.Formula("1 / T", hc.Free("T", start=unit))), hc.Fitter(channel)


@pytest.mark.filterwarnings("ignore:the profile likelihood of 'T' never")
@pytest.mark.parametrize("unit", [1.0, 1e26])
def test_a_half_life_without_events_is_fitted_to_infinity(unit):
    profile = half_life(0, unit=unit)[0].profile()
    # Closed form: -2 ln L rises by twice the signal, 6 / T.
    assert (profile.best, profile.values["T"]) == (np.inf, np.inf)
    assert [*profile.interval()] == pytest.approx([6 * unit, np.inf])
    assert profile.lower_limit() == pytest.approx(6 * unit / ONE_SIDED)
    stored = hc.load_result(profile.to_dict())
    assert (stored.best, stored.lower_limit()) == pytest.approx((np.inf, 6 * unit / ONE_SIDED), rel=2e-3)


@pytest.mark.filterwarnings("ignore:the profile likelihood of 'T' never")
@pytest.mark.parametrize(("n", "background"), [(0, 0.5), (6, 0.5), (8, hc.Gamma(mean=10, std=2))])
def test_a_half_life_has_the_results_of_its_rate(n, background):
    of_time, of_rate = half_life(n, background)
    lower, upper = of_time.cls_limit(kind="lower"), of_rate.cls_limit()
    assert 1 / np.array([lower.observed, *lower.expected]) == pytest.approx([upper.observed, *upper.expected], rel=1e-4)
    assert "CLs lower limit on T" in str(lower)
    assert of_time.cls(2.0).observed == pytest.approx(of_rate.cls(0.5).observed, rel=1e-4)
    assert of_time.significance().z == pytest.approx(of_rate.significance().z, abs=1e-4)
    assert 1 / np.array([*of_time.profile().interval()])[::-1] == pytest.approx(
        [*of_rate.profile().interval()], abs=1e-5
    )
    assert 1 / of_time.reach(3).value == pytest.approx(of_rate.reach(3).value, rel=1e-4)
    with pytest.raises(hc.InputError, match="kind='lower'"):
        of_time.cls_limit()


@pytest.mark.filterwarnings("ignore:there are too few toys")
def test_toys_of_a_half_life_agree_with_the_exact_sums_of_its_rate():
    of_time, of_rate = half_life(0)
    interval, exact = of_time.feldman_cousins(0.9, toys=400), of_rate.feldman_cousins(0.9)
    assert (interval.upper, interval.upper_at_boundary) == (np.inf, True)
    assert interval.lower == pytest.approx(1 / exact.upper, abs=max(4 * interval.lower_error, 0.1))
    first, second = (of_time.cls_limit(kind="lower", method="toys", toys=150, seed=seed) for seed in (1, 2))
    limit = hc.load_result(first.to_dict()).merge(second)
    # With no events, CLs is exp(-3 / T).
    assert limit.observed == pytest.approx(3 / np.log(20), abs=4 * limit.observed_error)


CENTRES = 100.5 + np.arange(30)


def peak(counts):
    shape = hc.Formula("exp(-0.5 * ((x - m) / 1.5)**2)", hc.Free("m", start=115, limits=(103, 127)))
    data = hist.Hist.new.Reg(30, 100, 130).Double()
    data[...] = counts
    return hc.Fitter(hc.Channel("SR", data, signal=hc.Sample(np.ones(30), shape), background=np.full(30, 10.0)))


def test_toys_find_the_best_mass_of_a_weak_peak(both_likelihoods):
    fitter = peak(np.full(30, 10))
    likelihood, null = fitter._likelihood, np.array([0.0, 115.0])
    toys = likelihood.toys(null, 60, np.random.default_rng(3))
    q0, converged = toy_statistics(
        likelihood, toys, Ensemble(Statistic.EXCESS, null, 0.0, fitter._hypotheses(None).poi)
    )
    shapes = np.exp(-0.5 * ((CENTRES - np.linspace(103, 127, 241)[:, None]) / 1.5) ** 2)
    signals = (np.linspace(0, 12, 121)[:, None, None] * shapes).reshape(-1, 30)
    on_grid = 2 * (np.log1p(signals / 10) @ toys.counts - signals.sum(axis=1)[:, None]).max(axis=0)
    assert converged.all()
    assert q0 == pytest.approx(on_grid, abs=0.01)


def test_the_asymptotic_significance_of_a_floating_peak_is_called_local():
    fitter = peak([10] * 11 + [14, 16, 14] + [10] * 16)
    with pytest.warns(hc.HepcountWarning, match="is local: the fit also chose 'm'"):
        assert fitter.significance().p_value == pytest.approx(0.0125, abs=2e-4)
    by_toys = fitter.significance(method="toys", toys=1000)
    # A grid over the strength and the mass, in each of 100,000 toys, gives 0.137 +- 0.001.
    assert by_toys.p_value == pytest.approx(0.137, abs=3 * by_toys.p_value_error)


def test_toys_find_an_excess_in_either_share():
    share = hc.Free("share", start=0.5, limits=(0, 1))
    signals = {"a": hc.Sample([1, 0], share), "b": hc.Sample([0, 1], hc.Formula("1 - share"))}
    fitter = hc.Fitter(hc.Channel("SR", [100, 100], signal=signals, background=[100, 100]))
    likelihood, null = fitter._likelihood, np.array([0.0, 0.5])
    toys = likelihood.toys(null, 100, np.random.default_rng(0))
    q0, _ = toy_statistics(likelihood, toys, Ensemble(Statistic.EXCESS, null, 0.0, fitter._hypotheses(None).poi))
    # Closed form: each bin with an excess is fitted perfectly.
    assert q0 == pytest.approx(deviance(np.maximum(toys.counts, 100), 100).sum(axis=0), abs=1e-5)


def two_strengths(counts, limits=(0, None), second=(2, 5, 6)):
    channel = hc.Channel("SR", counts, signal={"a": [12, 6, 1], "b": second}, background=[15, 8, 4])
    return hc.Fitter(channel, strengths={name: hc.Free(name, limits=limits) for name in "ab"})


def rises_of_two_strengths(counts, points, second=(2, 5, 6)):
    def total(ab):
        return deviance(np.array(counts), ab @ np.array([[12, 6, 1], second]) + [15, 8, 4]).sum(axis=-1)

    return total(points) - optimize.minimize(total, [0.5, 0.5], bounds=[(0, None)] * 2, tol=1e-12).fun


@pytest.mark.parametrize("seed", range(8))
def test_a_contour_is_cut_by_the_limits(seed):
    counts = np.random.default_rng(seed).poisson([15, 8, 4]) if seed else [10, 5, 2]
    found = two_strengths(counts).profile().contours("a", "b", 0.95)
    (line,), (at_boundary,) = found.lines, found.at_boundary
    rises = rises_of_two_strengths(counts, line)
    assert (line[0] == line[-1]).all()
    assert len(line) >= 40
    assert rises[~at_boundary] == pytest.approx(stats.chi2(2).ppf(0.95), abs=1e-4)
    assert at_boundary.any()
    assert (line[at_boundary] == 0).any(axis=1).all()
    assert (rises[at_boundary] < stats.chi2(2).ppf(0.95)).all()


def test_a_thin_contour_stays_in_one_piece_and_minuit_agrees():
    profile = two_strengths([2415, 1308, 224], (None, None), (12, 7, 1.2)).profile()
    found = profile.contours("a", "b")
    assert len(found.lines) == 1
    assert rises_of_two_strengths([2415, 1308, 224], found.lines[0], (12, 7, 1.2)) == pytest.approx(2.29575, abs=1e-3)
    assert "Minuit's contour agrees" in two_strengths([32, 21, 14]).profile().contours("a", "b").method


def test_every_island_has_its_contour():
    a, b = (hc.Free(name, start=0, limits=(None, None)) for name in "ab")
    strengths = {"first/*": hc.Formula("1 + 0.1 * a + 0.4 * a**2", a), "second/*": hc.Formula("1 + b", b)}
    channels = [hc.Channel("first", 1500, signal=1000), hc.Channel("second", 1000, signal=1000)]
    profile = hc.Fitter(channels, strengths=strengths).profile()
    found = hc.load_result(profile.contours("a", "b", 0.95).to_dict())
    # Closed form: the roots of 0.1 a + 0.4 a^2 = 0.5 are -1.25 and 1, and each island is 0.1 wide to either side.
    extents = sorted((line[:, 0].min(), line[:, 0].max()) for line in found.lines)
    assert np.ravel(extents) == pytest.approx([-1.35, -1.14, 0.89, 1.10], abs=0.01)
    for x, y in (line.T for line in found.lines):
        rises = deviance(1500, 1000 * (1 + 0.1 * x + 0.4 * x**2)) + deviance(1000, 1000 * (1 + y))
        assert rises == pytest.approx(stats.chi2(2).ppf(0.95), abs=1e-4)
    with pytest.warns(hc.HepcountWarning, match="in pieces"):
        assert profile.contour("a", "b", 0.95)[:, 0].mean() == pytest.approx(profile.best, abs=0.02)


def test_a_ring_has_an_outer_line_and_a_hole():
    a, b = (hc.Free(name, limits=(None, None)) for name in "ab")
    fitter = hc.Fitter(hc.Channel("SR", 110, signal=100, background=10), strengths=hc.Formula("a**2 + b**2", a, b))
    lines = fitter.profile().contours("a", "b").lines
    roots = [optimize.brentq(lambda r: deviance(110, 10 + 100 * r**2) - 2.29575, *ends) for ends in ((1, 2), (0.1, 1))]
    assert len(lines) == 2
    for line, radius in zip(lines, roots, strict=True):
        assert np.hypot(*line.T) == pytest.approx(radius, abs=1e-4)


def test_a_best_fit_that_empties_a_bin_is_marked():
    background = hc.Sample([1.1, 6, 31], hc.Norm("b", 1.2))
    channel = hc.Channel("SR", [0, 3, 30], signal=[1, 2, 1], background=background)
    profile = hc.Fitter(channel, strengths=hc.Free("mu", limits=(None, None))).profile()
    assert profile.best == pytest.approx(-1.1 * 1.2 ** profile.values["b"], abs=1e-4)
    assert "-1.088 (boundary)" in str(profile)
    assert "-1.088 (boundary)" in str(hc.load_result(profile.to_dict()))


def test_a_range_that_sets_the_limit_warns():
    fitter = hc.Fitter(hc.Channel("SR", 30, signal=1, background=10), strengths=hc.Free("mu", limits=(0, 10)))
    with pytest.warns(hc.HepcountWarning, match="where the range of 'mu' ends"):
        assert fitter.profile().upper_limit() == 10
