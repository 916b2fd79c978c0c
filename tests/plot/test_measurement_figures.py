"""Scans, contours and summaries of measurements, against closed forms for known and for Gaussian backgrounds."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import hepcount as hc
from hepcount import plot
from hepcount.plot._frame.text import typeset_measurements, typeset_numbers

COUNTS = {"a": 130, "b": 80}


def poisson_deviance(n, mean):
    return 2 * (mean - n + n * np.log(n / mean))


@pytest.fixture(scope="module")
def two():
    """Two independent counts over a known background of 50, so r = (n - 50) / 40 for each."""
    channels = [hc.Channel(name, n, signal={name: 40}, background=50) for name, n in COUNTS.items()]
    strengths = {"a": hc.Free("r_a", label=r"$\sigma_a$", unit="pb"), "b": hc.Free("r_b")}
    return hc.Fitter(channels, strengths=strengths).fit("flat", precision=0.03)


@pytest.fixture(scope="module")
def systematic():
    background = hc.Sample(400, hc.Shape("theory", up=430, down=370))
    return hc.Fitter(hc.Channel("SR", 600, signal=100, background=background))


def test_the_statistical_scan_is_that_of_a_known_background(systematic, legend_of, assert_tidy):
    drawing = plot.likelihood_scan(systematic.profile(), style="ATLAS", experiment="ATLAS")
    mu, deviance = drawing.artists["stat_only"].get_data()
    assert deviance == pytest.approx(poisson_deviance(600, 400 + 100 * mu), abs=1e-4)
    mu, deviance = drawing.artists["profile"].get_data()
    direct = optimize.minimize_scalar(lambda t: poisson_deviance(600, 400 + 30 * t + 100 * mu[0]) + t**2)
    assert deviance[0] == pytest.approx(direct.fun, abs=1e-4)
    assert [text.split("$")[0] for text in legend_of(drawing)] == ["Total: 2.00", "Stat. only: 2.00"]
    assert_tidy(drawing)


def test_a_systematic_has_no_statistical_scan(systematic):
    drawing = plot.likelihood_scan(systematic.profile(), parameter="theory")
    assert "stat_only" not in drawing.artists
    pull, deviance = drawing.artists["profile"].get_data()
    assert deviance == pytest.approx(pull**2, abs=1e-4)


def test_contours_with_a_mark_and_the_models_labels(two, legend_of, assert_tidy):
    drawing = plot.contours(two, cl=0.9, mark=(1, 1), labels={"mark": "SM"})
    a, b = drawing.artists["profile_contours"][0].get_data()
    rise = poisson_deviance(130, 50 + 40 * a) + poisson_deviance(80, 50 + 40 * b)
    assert rise == pytest.approx(stats.chi2.ppf(0.9, 2), rel=0.03)
    assert drawing.artists["mark"].get_xydata().tolist() == [[1, 1]]
    assert drawing.axes[0].get_xlabel() == r"$\sigma_a$ [pb]"
    assert "SM" in legend_of(drawing)
    assert_tidy(drawing)


def test_the_summary_has_a_row_with_both_answers_for_each_strength(two):
    drawing = plot.summary(two, mark=1)
    for name, n in COUNTS.items():
        credible = (stats.gamma(n + 1).ppf([0.158655, 0.841345]) - 50) / 40
        assert drawing.artists[f"r_{name}/posterior_interval"].get_xdata() == pytest.approx(credible, abs=0.03)
        ends = drawing.artists[f"r_{name}/profile_interval"].get_xdata()
        assert poisson_deviance(n, 50 + 40 * ends) == pytest.approx(1, abs=1e-3)
    alone = plot.summary(two.profile)
    assert "r_a/posterior" not in alone.artists
    assert alone.artists["r_a/profile"].get_xdata() == pytest.approx([2], abs=1e-4)


def test_all_parameters_of_interest_stay_among_the_correlations(two):
    assert two.correlations().plot(top=1).artists["matrix"].get_array().shape == (2, 2)


def test_a_coupling_has_its_regions_in_pieces(legend_of):
    """The yield is 100 + 10 c^2, so 190 events peak at c = -3 and 3."""
    c = hc.Free("c", start=1, limits=(None, None), unit="TeV$^{-2}$")
    fitter = hc.Fitter(hc.Channel("SR", 190, signal=10, background=100), strengths=hc.Formula("c**2", c))
    result = fitter.fit("flat", precision=0.03)
    figure, summary, scan = result.plot(), plot.summary(result), plot.likelihood_scan(result)
    ends = np.array([patch.get_bbox().intervalx for patch in figure.artists["confidence_region"]])
    assert np.sign(ends).tolist() == [[-1, -1], [1, 1]]
    assert poisson_deviance(190, 100 + 10 * ends**2) == pytest.approx(1, abs=1e-3)
    assert len(figure.artists["credible_interval"].get_paths()) == 2
    assert summary.artists["c/profile_text"].get_text().count("\n") == 1
    assert r"\cup" in legend_of(scan)[0]
    scan.figure.draw_without_rendering()


def test_a_branching_fraction_gets_a_power_of_ten(legend_of, assert_tidy):
    fitter = hc.Fitter(hc.Channel("SR", 100, signal=1e10, background=50), strengths=hc.Free("B", start=1e-9))
    drawing = plot.likelihood_scan(fitter.profile())
    assert legend_of(drawing)[0].startswith("Best fit: (5.0$")
    assert legend_of(drawing)[0].endswith("10$^{\\mathdefault{-9}}$")
    assert_tidy(drawing)


def test_numbers_are_typeset():
    assert typeset_numbers("-2.5e-09 +- 1") == "\N{MINUS SIGN}2.5\N{MULTIPLICATION SIGN}10$^{\\mathdefault{-9}}$ ± 1"
    negative, endless = typeset_measurements([-1.234, -0.001], [(-1.6, -0.82), (-3.0, np.inf)])
    assert negative == "\N{MINUS SIGN}1.23" + r"$^{\,\mathdefault{+0.41}}_{\,\mathdefault{-0.37}}$"
    assert endless == r"0.00$^{\,\mathdefault{+\infty}}_{\,\mathdefault{-3.00}}$"


def test_both_kinds_of_region_keep_two_islands_apart():
    """1500 = 1000 (1 + 0.1 a + 0.4 a^2) at a = -1.25 and 1."""
    a, b = (hc.Free(name, start=0.5, limits=(-5, 5)) for name in "ab")
    strengths = {"A/signal": hc.Formula("1 + 0.1*a + 0.4*a**2", a), "B/signal": hc.Formula("1 + b", b)}
    fitter = hc.Fitter([hc.Channel("A", 1500, signal=1000), hc.Channel("B", 1000, signal=1000)], strengths=strengths)
    with warnings.catch_warnings(action="ignore", category=hc.HepcountWarning):
        both, alone = (plot.contours(one, cl=0.95) for one in (fitter.fit("flat", precision=0.05), fitter.profile()))
        record = fitter.profile().contours("a", "b", 0.95).plot()
    inside = both.artists["regions"].get_paths()[0].contains_points([(-1.25, 0), (0, 0), (1, 0)])
    assert inside.tolist() == [True, False, True]
    for drawing in (both, alone, record):
        x, y = drawing.artists["profile_contours"][0].get_data()
        assert np.isnan(x).sum() == 1
        deviance = poisson_deviance(1500, 1000 * (1 + 0.1 * x + 0.4 * x**2)) + poisson_deviance(1000, 1000 * (1 + y))
        assert deviance[np.isfinite(x)] == pytest.approx(-2 * np.log(0.05), abs=0.02)
        assert drawing.axes[0].get_xlim()[0] < -1.35
    assert "regions" not in alone.artists
