"""A peak on a falling spectrum, with simulated counts. The expected values are from brute-force grids and toys."""

import numpy as np
import pytest

import hepcount as hc
from hepcount.studies.comparisons import significance_scan

COUNTS = [185, 211, 164, 174, 174, 151, 144, 130, 136, 115, 131, 111, 115, 128, 98]
COUNTS += [83, 87, 85, 76, 65, 74, 69, 55, 57, 59, 48, 46, 35, 44, 47]
SIGNAL = hc.Gamma(mean=1, std=0.5)


def search(form, highest):
    peak = hc.Curve.gaussian(hc.Free("mass", start=125, limits=(110, 150)), 2.0, events=50)
    slope = hc.Free("k", start=0.3 * highest, limits=(0, highest))
    continuum = hc.Curve(form, slope, events=hc.Free("N", start=3000))
    return hc.Model(hc.Channel("SR", (np.array(COUNTS), np.linspace(100, 160, 31)), signal=peak, background=continuum))


MODELS = {"exponential": search("exp(-k * x)", 0.1), "power law": search("x**-k", 10)}


def test_the_scan():
    hypotheses = {m: hc.Fitter(MODELS["exponential"].fix({"mass": m})) for m in range(110, 151)}
    scan = hc.significance_scan(hypotheses, toys=1500)
    assert (scan.values[scan.local_z.argmax()], scan.local_z.max()) == pytest.approx((126, 2.548), abs=0.003)
    assert scan.global_p_value == pytest.approx(0.087, abs=3 * scan.global_p_value_error)
    assert scan.upcrossings == pytest.approx(1.40, abs=3 * scan.upcrossings_error)
    assert scan.upcrossing_p_value == pytest.approx(0.095, abs=3 * scan.upcrossing_p_value_error)


def test_single_descents_give_what_the_whole_search_does(monkeypatch):
    hypotheses = {m: hc.Fitter(MODELS["power law"].fix({"mass": m})) for m in (115, 120, 140)}
    with monkeypatch.context() as patch:
        patch.setattr(significance_scan, "toy_statistics", None)
        quick = hc.significance_scan(hypotheses, toys=100)
    monkeypatch.setattr(significance_scan, "_has_one_minimum", lambda _: False)
    assert hc.significance_scan(hypotheses, toys=100).to_dict() == quick.to_dict()


@pytest.mark.parametrize(
    ("name", "at_one_mass", "anywhere"), [("exponential", 19.33, 1.475), ("power law", 94.2, 6.09)]
)
def test_bayes_factors(name, at_one_mass, anywhere):
    for model, expected in ((MODELS[name].fix({"mass": 126.5}), at_one_mass), (MODELS[name], anywhere)):
        found = hc.Fitter(model).bayes_factor(SIGNAL, precision=0.01)
        assert found.value == pytest.approx(expected, abs=3 * found.error + 0.003 * expected)


def test_a_floating_mass_spoils_the_asymptotic_p_values():
    model = MODELS["exponential"]
    with pytest.warns(hc.HepcountWarning, match="also fits 'mass'"):
        hc.compare_models({"none": model.fix({"mu": 0, "mass": 125}), "peak": model}, approach="frequentist")
    with pytest.warns(hc.HepcountWarning, match="also chose 'mass'"):
        hc.significance_scan({1: hc.Fitter(model)}, toys=0)


def test_the_choice_of_the_background():
    found = hc.compare_models(MODELS, "flat")
    assert list(found.deviances.values()) == pytest.approx([17.842, 20.793], abs=0.003)
    error = found.probability_errors["exponential"]
    assert found.probabilities["exponential"] == pytest.approx(4.574 / 5.574, abs=3 * error + 5e-4)
    assert found.posterior.upper_limit() == pytest.approx(1.816, abs=3 * found.posterior.upper_limit_error() + 0.005)
    # The power law lies 2.95 higher, so it has no say within one sigma.
    assert (found.profile.best, *found.profile.interval()) == pytest.approx((1.0957, 0.6639, 1.5418), abs=0.003)
