"""A simulated search of three years, from one coffea-style histogram to the tables and figures of its paper.

Only the simulation handles arrays. The analysis is calls to hepcount, as a user would write it.
"""

import io
import warnings

import hist
import numpy as np
import pytest
from matplotlib import pyplot

import hepcount as hc

LUMINOSITY = {"2016": 36.3, "2017": 41.5, "2018": 59.8}
#: Events in each inverse femtobarn, of top quarks and of W bosons.
RATES = {"CR": (60, 6), "VR": (10, 5), "SR": (2.5, 1.5)}
MASSES = (500, 700, 900)
TOP_SCALE = 1.15


@pytest.fixture(scope="module")
def histogram():
    rng, axis = np.random.default_rng(7), hist.axis.Regular(8, 200, 1000, name="mt", label="$m_T$ [GeV]", flow=False)
    names = ("year", "region", "process", "systematic")
    h = hist.Hist(*(hist.axis.StrCategory([], name=name, growth=True) for name in names), axis, storage="weight")
    for year, luminosity in LUMINOSITY.items():
        for region, (top, w) in RATES.items():
            draws = {
                "top": (top, lambda n: 200 + rng.exponential(170, n)),
                "W": (w, lambda n: 200 + rng.exponential(260, n)),
            }
            for process, (rate, draw) in draws.items():
                h.fill(
                    year,
                    region,
                    "data",
                    "nominal",
                    draw(rng.poisson(luminosity * rate * (TOP_SCALE if process == "top" else 1))),
                )
            if region == "SR":
                draws |= {
                    f"X{m}": (2 * np.exp((500 - m) / 90), lambda n, m=m: rng.normal(0.8 * m, 70, n)) for m in MASSES
                }
            for process, (rate, draw) in draws.items():
                mt, weight = draw(20_000), luminosity * rate / 20_000
                h.fill(year, region, process, "nominal", mt, weight=weight)
                for side, sign in (("Up", 1), ("Down", -1)):
                    h.fill(year, region, process, f"jes{side}", 200 + (mt - 200) * (1 + 0.04 * sign), weight=weight)
                    h.fill(year, region, process, f"pileup{side}", mt, weight=weight * (1 + 0.001 * sign))
                for replica in range(10):
                    tilt = np.random.default_rng(replica).normal(0, 0.03)
                    h.fill(year, region, process, f"pdf_{replica}", mt, weight=weight * (1 + tilt * mt / 600))
    return h


def raw_model(histogram, mass):
    channels = hc.Channel.from_categories(
        histogram,
        region=["year", "region"],
        signal=f"X{mass}",
        background=["top", "W"],
        sets={"pdf": ("pdf_*", "replicas")},
        modifiers={"top": [hc.Free("k_top")], "W": [hc.Norm("W_rate", 1.1)]},
    )
    return hc.Model(channels)


def edited(model):
    return model.rebin("*_SR", edges=[200, 300, 400, 500, 700, 1000]).smooth("jes").prune().hold_out("*_VR")


def test_from_the_histogram_to_the_paper(histogram):
    raw = raw_model(histogram, 700)
    fitter = hc.Fitter(edited(raw))
    assert "pileup" in raw.parameters
    assert "pileup" not in fitter.model.parameters
    top = fitter.profile().interval(0.997, parameter="k_top")
    assert top.lower < TOP_SCALE < top.upper

    yields = fitter.yields()
    summed = yields.merge(channels={region: f"*_{region}" for region in RATES})
    data = histogram[{"process": "data", "systematic": "nominal", "year": sum}]
    assert summed["VR"].counts.sum().value == data[{"region": "VR"}].sum().value
    assert abs(summed["VR"].significance) < 3
    latex = summed.to_latex(channels=["VR", "SR"], labels={"top": r"$t\bar{t}$"}, caption="Yields", notes=False)
    assert r"process & VR & SR \\" in latex
    assert r"$t\bar{t}$ &" in latex
    assert "significance &" in latex
    assert "blinded" not in latex + str(fitter.breakdown(approach="frequentist"))

    with warnings.catch_warnings(action="ignore", category=hc.HepcountWarning):  # of few events
        scan = hc.limit_scan({m: hc.Fitter(edited(raw_model(histogram, m))) for m in MASSES}, approach="frequentist")
        ((low, high),) = scan.excluded()["observed"]
    assert (low, scan.observed[0] < 1 < scan.observed[-1]) == (500, True)

    header = {"style": "CMS", "experiment": "Example", "status": "Simulation", "energy": 13}
    by_year = yields.plot(
        channel="*_SR", luminosity={f"{year}_*": value for year, value in LUMINOSITY.items()}, **header
    )
    limits = scan.plot(name="$m_X$ [GeV]", **header)
    templates = fitter.templates().plot(channel="2016_CR", parameter="jes", before=hc.Fitter(raw).templates(), **header)
    figures = [
        by_year,
        limits,
        templates,
        yields.plot(summary=True, log=True, **header),
        summed.plot(channel="SR", **header),
    ]
    figures.append(fitter.impacts(approach="frequentist").plot(groups=True, **header))
    assert by_year.artists["2017_SR/conditions"].get_text() == "41.5 fb$^{-1}$ (13 TeV)"
    legends = [by_year.artists[f"{year}_SR/legend"] for year in LUMINOSITY]
    assert len({(one.get_texts()[0].get_fontsize(), round(one.get_window_extent().y1)) for one in legends}) == 1
    assert f"Excluded: 500 to {high:.0f} GeV" in [text.get_text() for text in limits.artists["legend"].get_texts()]
    before = histogram["2016", "CR", "top", "jesUp", :].values()
    assert templates.artists["2016_CR/top/jes/up_before"].get_data().values == pytest.approx(before)
    for drawing in figures:
        assert not any(name.endswith("note") and text.get_visible() for name, text in drawing.artists.items())
        drawing.figure.savefig(io.BytesIO(), format="pdf")
        pyplot.close(drawing.figure)
