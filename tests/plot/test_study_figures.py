from dataclasses import replace

import numpy as np
import pytest
from matplotlib.colors import same_color

import hepcount as hc
from hepcount.studies.systematics.impacts import Impact
from hepcount.studies.systematics.nuisances import Correlations, Pulls

MANY = tuple(f"a_long_systematic_name_{i}" for i in range(130))


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def extent(fill):
    return fill.get_paths()[0].get_extents()


def test_pulls_of_a_large_model(assert_tidy):
    values = np.linspace(0, 3, 130)
    values[0] = 500
    record = Pulls(
        names=MANY,
        constrained=np.arange(130) > 0,
        posterior_mean=values,
        posterior_std=np.ones(130),
        profile_best=-values,
        profile_error=np.ones(130),
        method="made up",
    )
    drawing = record.plot(top=10)
    assert rows(drawing.axes[0]) == list(MANY[:-11:-1])
    assert drawing.artists["posterior"].lines[0].get_xdata() == pytest.approx(values[:-11:-1])
    assert drawing.artists["profile"].lines[0].get_xdata() == pytest.approx(-values[:-11:-1])
    assert drawing.artists["note"].get_text() == "The 10 most pulled or constrained of 130"
    assert_tidy(drawing)

    few = replace(record, **{key: value[:3] for key, value in vars(record).items() if np.ndim(value)}).plot()
    assert rows(few.axes[0]) == [*MANY[1:3], f"{MANY[0]} (value)"]
    assert few.artists[f"{MANY[0]}/posterior"].get_text() == "500.0 ± 1.0"
    assert few.axes[0].get_xlim()[1] < 3


def test_no_pulls_without_parameters(counting):
    with pytest.raises(hc.InputError, match="no nuisance parameters"):
        counting.fit().pulls().plot()


def test_impacts(fitter, assert_tidy):
    record = fitter.impacts()
    drawing = record.plot(top=2)
    first = list(record.parameters.items())[:2]
    assert rows(drawing.axes[0]) == [name for name, _ in first]
    for side in ("up", "down"):
        assert [bar.get_width() for bar in drawing.artists[side]] == [getattr(one, side) for _, one in first]
    assert list(drawing.artists["posterior"].lines[0].get_xdata()) == [one.posterior for _, one in first]
    assert drawing.artists["note"].get_text() == "The 2 largest of 3"
    assert not drawing.artists["note"].get_visible()
    assert record.plot(top=2, notes=True).artists["note"].get_visible()
    assert_tidy(drawing)
    widths = [bar.get_width() for bar in record.plot(groups=True).artists["profile"]]
    assert widths == [record.profile_total, record.profile_stat, *(group.profile for group in record.groups.values())]
    alone = fitter.impacts(approach="frequentist").plot(groups=True)
    assert rows(alone.axes[0])[:2] == ["Total", "Statistical"]
    assert [bar.get_center()[1] for bar in alone.artists["profile"]] == pytest.approx(alone.axes[0].get_yticks())
    still = replace(record, parameters={"a": Impact(up=0, down=0, posterior=0.1, posterior_error=0)})
    assert "boundary" in still.plot().artists["note"].get_text()


def test_correlations_keep_mu_and_the_strongest(assert_tidy):
    matrix = np.full((131, 131), 0.01) + 0.99 * np.eye(131)
    matrix[7, 90] = matrix[90, 7] = -0.8
    drawing = Correlations(names=("mu", *MANY), matrix=matrix, half="posterior", method="made up").plot(top=3)
    assert rows(drawing.axes[0]) == [r"$\mu$", MANY[6], MANY[89]]
    assert np.array_equal(drawing.artists["matrix"].get_array(), matrix[np.ix_([0, 7, 90], [0, 7, 90])])
    assert drawing.artists["numbers"][5].get_text() == "\N{MINUS SIGN}0.80"
    assert drawing.axes[0].get_xlabel() == "The 3 most correlated of 131"
    assert_tidy(drawing)


def test_cls_scan_passes_over_gaps(counting, assert_tidy):
    limit = counting.cls_limit(0.9)
    scan = limit.scan()
    drawing = limit.plot()
    assert drawing.artists["expected"].get_ydata() == pytest.approx(scan.expected[2])
    assert drawing.artists["limit"].get_xydata()[0] == pytest.approx((limit.observed, 0.1))
    assert_tidy(drawing)
    odd = np.arange(len(scan.mu)) % 2 == 1
    gappy = replace(scan, observed=np.where(odd, scan.observed, np.nan), expected=np.where(odd, np.nan, scan.expected))
    drawing = replace(limit, _scan=lambda: gappy, warnings=("too few toys",)).plot(log=True, warnings=True)
    assert set(drawing.artists["observed"].lines[0].get_ydata()) == {*scan.observed[odd], 1 - limit.cl}
    assert len(drawing.artists["band_2sigma"].get_paths()) == 1
    assert drawing.artists["warning"].get_text() == "WARNING: too few toys"
    assert_tidy(drawing)


def test_expected_limit(counting, assert_tidy):
    band = counting.expected_limit()
    drawing = band.plot()
    assert tuple(extent(drawing.artists["band_1sigma"]).intervalx) == band.expected[1::2]
    assert tuple(extent(drawing.artists["band_2sigma"]).intervalx) == band.expected[::4]
    assert drawing.artists["observed"].get_xdata()[0] == band.observed
    assert_tidy(drawing)


@pytest.mark.parametrize("masses", [(100, 200, 300), (100,)])
def test_limit_scan(masses, assert_tidy):
    scan = hc.limit_scan({m: hc.Fitter(hc.Channel("SR", 30, signal=m / 100, background=24)) for m in masses})
    drawing = scan.plot(name="$m$ [GeV]")
    bayesian, observed = (drawing.artists[key].lines[0] for key in ("bayesian", "observed"))
    assert list(bayesian.get_ydata()) == list(scan.bayesian)
    assert list(observed.get_ydata()) == list(scan.observed)
    assert extent(drawing.artists["band_2sigma"]).intervaly == pytest.approx((scan.expected.min(), scan.expected.max()))
    assert same_color(bayesian.get_color(), "#0072b2")
    assert same_color(observed.get_color(), "black")
    assert_tidy(drawing)


def test_comparison(counting, assert_tidy):
    record = counting.compare()
    drawing = record.plot()
    for name, colour in (("reference", "#0072b2"), ("flat", "#0072b2"), ("profile", "#d55e00")):
        assert list(drawing.artists[f"{name}/interval"].get_xdata()) == list(record[name].interval)
        assert drawing.artists[f"{name}/limit"].get_xdata()[0] == record[name].upper_limit
        assert same_color(drawing.artists[f"{name}/estimate"].get_color(), colour)
    assert "cls/interval" not in drawing.artists
    assert tuple(extent(drawing.artists["cls/band_2sigma"]).intervalx) == record["cls"].expected[::4]
    assert_tidy(drawing)


@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
def test_comparison_with_no_finite_answer(legend_of, assert_tidy):
    fitter = hc.Fitter(hc.Channel("SR", 4, signal=hc.Sample(1, hc.Free("k")), background=3))
    drawing = fitter.compare(["flat", "profile"]).plot(warnings=True)
    assert rows(drawing.axes[0]) == ["Flat prior (!)", "Profile likelihood (!)"]
    assert "No finite limit" in legend_of(drawing)
    assert drawing.artists["profile/interval"].get_xdata()[1] < drawing.axes[0].get_xlim()[1]
    assert_tidy(drawing)


def test_prior_sensitivity(counting, assert_tidy):
    record = counting.prior_sensitivity({"_mine $": hc.Gamma(mean=6, std=4)})
    drawing = record.plot()
    for name in ("flat", "_mine $"):
        x, y = drawing.artists[f"{name}/posterior"].get_data()
        assert y == pytest.approx(record[name].posterior.pdf(x))
    assert r"_mine \$" in rows(drawing.axes[1])
    colours = [drawing.artists[f"{name}/posterior"].get_color() for name in record.answers]
    assert len(set(colours)) == len(colours)
    assert colours == [drawing.artists[f"{name}/estimate"].get_color() for name in record.answers]
    assert_tidy(drawing)


def test_coverage(counting, assert_tidy):
    record = counting.coverage([8, 1, 4], priors="flat", methods=["profile", "cls"])
    drawing = record.plot()
    line = drawing.artists["flat/interval"].lines[0]
    assert (list(line.get_xdata()), list(line.get_ydata())) == ([1, 4, 8], list(record["flat"].interval[[1, 2, 0]]))
    assert "cls/interval" not in drawing.artists
    assert drawing.artists["nominal_limit"].get_ydata()[0] == 0.95
    assert_tidy(drawing)
    lengths = record.plot(show="length").artists["cls/limit"].lines[0].get_ydata()
    assert list(lengths) == list(record["cls"].mean_limit[[1, 2, 0]])
