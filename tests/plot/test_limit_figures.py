"""Scans with made-up limits of a closed form, so that the excluded ranges and contours are known exactly."""

from dataclasses import replace

import numpy as np
import pytest

import hepcount as hc
from hepcount.studies.exclusion import excluded_ranges

MASSES = np.arange(100.0, 1001, 100)
PLANE = np.array([(x, y) for x in MASSES for y in np.arange(0.0, 501, 100) if y < x])


@pytest.fixture(scope="module")
def scan_of():
    real = hc.limit_scan({1: hc.Fitter(hc.Channel("SR", 30, signal=1, background=24))})

    def make(values, limits, **fields):
        none, band = np.zeros(len(values)), np.outer(np.exp([-0.6, -0.4, -0.2, 0.0, 0.2]), limits)
        made = {"values": values, "observed": limits, "bayesian": 1.1 * limits, "expected": band}
        return replace(real, **made | fields, observed_error=none, bayesian_error=none)

    return make


def strips(drawing):
    return np.array([strip.get_bbox().intervalx for strip in drawing.artists["excluded"]])


def points_of(contour):
    return contour.get_paths()[0].vertices


def test_the_line_at_one_and_the_excluded_range(scan_of, legend_of, assert_tidy):
    drawing = scan_of(MASSES, np.exp((MASSES - 640) / 200)).plot(style="CMS", experiment="CMS")
    assert set(drawing.artists["theory"].get_ydata()) == {1}
    assert strips(drawing) == pytest.approx(np.array([[100, 640]]))
    assert {r"$\mu$ = 1", "Excluded: 100 to 640"} < set(legend_of(drawing))
    observed, bayesian = (drawing.artists[key].lines[0] for key in ("observed", "bayesian"))
    assert observed.get_linestyle() != bayesian.get_linestyle()
    assert_tidy(drawing)


@pytest.mark.parametrize("form", ["function", "mapping", "array"])
def test_cross_section_scale(scan_of, form, assert_tidy):
    limits, sigma = np.exp((MASSES - 640) / 200), 5 * np.exp(-MASSES / 150)
    given = {"function": lambda m: 5 * np.exp(-m / 150), "mapping": dict(zip(MASSES[::-1], sigma[::-1], strict=True))}
    labels = {"cross_section": "σ [pb]"}  # noqa: RUF001
    drawing = scan_of(MASSES, limits).plot(cross_section=given.get(form, sigma), theory_error=0.2, labels=labels)
    assert np.array(drawing.artists["observed"].lines[0].get_ydata(), float) == pytest.approx(limits * sigma)
    assert drawing.artists["expected"].get_ydata() == pytest.approx(np.exp(-0.2) * limits * sigma)
    assert drawing.artists["theory"].get_ydata() == pytest.approx(sigma)
    band = drawing.artists["theory_band"].get_paths()[0].get_extents().intervaly
    assert band == pytest.approx([0.8 * sigma[-1], 1.2 * sigma[0]])
    assert strips(drawing) == pytest.approx(np.array([[100, 640]]))
    assert drawing.axes[0].get_ylabel() == f"95% CL upper limit on {labels['cross_section']}"
    assert_tidy(drawing)


def test_another_theory_on_a_log_axis(scan_of, assert_tidy):
    # The limit of 2 * mass / 100 meets the prediction 1e6 / mass^2 at the cube root of 5e7.
    scan = scan_of(MASSES, MASSES / 100)
    drawing = scan.plot(cross_section=2, theory=lambda m: 1e6 / m**2, log_x=True, bayesian=False)
    assert strips(drawing) == pytest.approx(np.array([[100, 5e7 ** (1 / 3)]]))
    assert drawing.axes[0].get_xscale() == "log"
    assert "bayesian" not in drawing.artists
    assert_tidy(drawing)


@pytest.mark.parametrize(
    ("log_ratio", "ranges"),
    [
        ([1, -1, -3, 1, -1], [(0.5, 2.75), (3.5, 4)]),
        ([-1, -1, np.nan, -1, -1], [(0, 1), (3, 4)]),
        ([-1, 0, -1, 0, 0], [(0, 1), (1, 3)]),
        ([1, 2, 0, 1, 1], []),
    ],
)
def test_excluded_ranges(log_ratio, ranges):
    assert excluded_ranges(np.arange(5.0), np.array(log_ratio)) == ranges


def test_a_far_prediction_does_not_squeeze_the_limits(scan_of, legend_of):
    drawing = scan_of(MASSES, np.where(MASSES == 300, np.inf, 1e6)).plot()
    assert drawing.axes[0].get_ylim()[0] > 1e5
    assert r"$\mu$ = 1" not in legend_of(drawing)
    assert drawing.artists["note"].get_text() == "Infinite limits are left out"


def test_a_bayesian_scan_has_no_band_and_excludes_by_its_own_limits():
    """With no events and a flat prior, the limit is ln 20 signal events."""
    models = {m: hc.Fitter(hc.Channel("SR", 0, signal=np.exp(3 - m), background=1)) for m in (1, 2, 3)}
    scan = hc.limit_scan(models, prior="flat", approach="bayesian")
    drawing = scan.plot()
    assert not {"observed", "expected", "band_1sigma"} & set(drawing.artists)
    assert strips(drawing) == pytest.approx(np.array([[1, 3 - np.log(np.log(20))]]), rel=1e-4)
    with pytest.raises(hc.InputError, match="nothing to draw"):
        scan.plot(observed=False)


def test_a_blinded_scan_has_only_expected_limits(scan_of, legend_of):
    drawing = scan_of(MASSES, np.exp((MASSES - 640) / 200)).plot(observed=False)
    assert not {"observed", "bayesian"} & set(drawing.artists)
    assert "Expected exclusion: 100 to 680" in legend_of(drawing)


def test_warnings_are_printed_only_on_request(scan_of):
    scan = scan_of(MASSES, MASSES, warnings=("few events",))
    assert "warning" not in scan.plot().artists
    assert scan.plot(warnings=True).artists["warning"].get_text() == "WARNING: few events"


def test_exclusion_contours(scan_of, assert_tidy):
    scan = scan_of(PLANE, np.exp((PLANE @ [1, 0.5] - 730) / 200))
    drawing = scan.plot(name=("$m_1$", "$m_2$"), theory_error=0.1, style="ATLAS", experiment="ATLAS")
    low, high = drawing.artists["theory_band"]
    curves = [*(drawing.artists[key] for key in ("observed", "expected", "bayesian")), low, high]
    for curve, log_factor in zip(curves, [0, 0.2, -np.log(1.1), np.log(0.9), np.log(1.1)], strict=True):
        points = points_of(curve)
        assert points @ [1, 0.5] == pytest.approx(730 + 200 * log_factor)
        assert (points[:, 1] <= points[:, 0] - 100 + 1e-6).all()
    across = points_of(drawing.artists["band_1sigma"]) @ [1, 0.5]
    assert (across.min(), across.max()) == pytest.approx((730, 810))
    assert drawing.artists["excluded"].get_paths()[0].contains_points([(400, 100), (900, 100)]).tolist() == [
        True,
        False,
    ]
    assert (drawing.axes[0].get_xlabel(), drawing.axes[0].get_ylabel()) == ("$m_1$", "$m_2$")
    assert_tidy(drawing)


def test_heatmap_of_a_plane_that_is_not_excluded(scan_of, assert_tidy):
    drawing = scan_of(PLANE, np.exp(PLANE[:, 0] / 200)).plot(heatmap=True, cross_section=3)
    mesh = drawing.artists["heatmap"]
    x = mesh.get_coordinates()[0, :, 0]
    assert mesh.get_array()[0, 1:].data == pytest.approx(3 * np.exp((x[2:] + x[1:-1]) / 400))
    assert drawing.artists["note"].get_text() == "No tested hypothesis is excluded"
    assert_tidy(drawing)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (MASSES, {"cross_section": [1, 2]}, "one for each of 10 hypotheses, not 2"),
        (MASSES, {"cross_section": {100: 1}}, "no value for the hypothesis 200"),
        (MASSES, {"theory": 0}, "above zero"),
        (MASSES, {"theory": np.nan}, "finite"),
        (MASSES, {"theory_error": 15}, "0.15 for 15%"),
        (MASSES, {"heatmap": True}, "two numbers"),
        (MASSES - 100, {"log_x": True}, "one is 0"),
        (PLANE, {"name": "m"}, "two texts"),
        (np.column_stack([MASSES, 2 * MASSES]), {}, "one line"),
    ],
)
def test_bad_options(scan_of, values, options, message):
    with pytest.raises(hc.InputError, match=message):
        scan_of(values, np.ones(len(values))).plot(**options)


def test_the_legend_names_the_prior_without_its_method(scan_of, legend_of):
    scan = scan_of(MASSES, MASSES, prior="reference prior (sampled; free factors stand at their best fit)")
    assert "Bayesian (reference prior)" in legend_of(scan.plot())


def test_excluded_ranges_as_numbers(scan_of, legend_of):
    scan = scan_of(MASSES, np.exp((MASSES - 640) / 200))
    found = hc.load_result(scan.excluded().to_dict())
    assert np.array([found[key][0] for key in ("observed", "expected", "expected -2 sigma")]) == pytest.approx(
        np.array([[100, 640], [100, 680], [100, 760]])
    )
    assert "observed           [100 (boundary), 640]" in str(found)
    assert scan.excluded(cross_section=2, theory=2 * np.e)["observed"][0] == pytest.approx([100, 840])
    assert "none" in str(scan.excluded(theory=1e-3))
    legend = legend_of(scan.plot(name="$m$ [GeV]"))
    assert "Excluded: 100 to 640 GeV" in legend
    assert legend[0].startswith("Observed limit")


def test_a_contour_as_numbers_is_the_circle_that_made_it(scan_of):
    grid = np.array([(x, y) for x in np.linspace(-2, 2, 9) for y in np.linspace(-2, 2, 9)])
    found = scan_of(grid, np.exp((grid**2).sum(axis=1) - 1.3**2)).excluded()
    (line,) = found["observed"]
    assert np.hypot(*line.T) == pytest.approx(1.3, abs=0.02)  # straight lines between these points miss by 0.04
    assert (line[0] == line[-1]).all()
    turns = np.diff(np.unwrap(np.arctan2(*np.diff(line, axis=0).T)))
    assert np.abs(turns).max() < 0.1
    assert "21 of 81" in str(found)
    assert found.to_csv().count("\nobserved,1,") == len(line)


def test_a_steep_rise_makes_no_island_and_a_failed_hypothesis_a_gap(scan_of):
    """A spline swings below zero next to an infinite limit, although no hypothesis is excluded."""
    limits = np.where(PLANE[:, 0] > 750, np.inf, 1.05)
    assert scan_of(PLANE, limits).excluded()["observed"] == ()
    limits = np.where((PLANE == (700, 200)).all(axis=1), np.nan, np.exp((PLANE[:, 0] - 730) / 200))
    pieces = scan_of(PLANE, limits).excluded()["observed"]
    assert len(pieces) == 2
    assert np.vstack(pieces)[:, 0] == pytest.approx(730)
