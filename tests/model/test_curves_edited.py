"""Curves and morphs under every edit, and in files."""

import numpy as np
import pytest
from same_answers import assert_same_likelihood

import hepcount as hc

EDGES, DATA = np.linspace(100, 160, 7), np.array([90, 70, 75, 40, 33, 20])


def signals(mass, edges):
    bins = np.searchsorted(EDGES, edges[:-1])
    templates = {m: np.add.reduceat(np.roll([1, 8, 2, 0.0, 0, 0], i), bins) for i, m in enumerate((115, 125, 135))}
    tails = {"alpha_low": 1, "n_low": 3, "alpha_high": 2, "n_high": hc.Factor("n", mean=4, std=0.2)}
    return {
        "gaussian": hc.Curve.gaussian(hc.Formula(f"{mass.name} * 1.01", mass), 4, events=hc.Factor("s", mean=9, std=1)),
        "crystal_ball": hc.Curve.crystal_ball(mass, 4, 1, 3, events=9, tail="high"),
        "double": hc.Curve.double_crystal_ball(mass, 4, **tails, events=9),
        "voigt": hc.Curve.voigt(mass, 2, 3, events=9),
        "text": hc.Curve(f"exp(-(x - {mass.name})**2 / 50)", mass),
        "horizontal": hc.Morph(mass, templates),
        "vertical": hc.Morph(mass, templates, method="vertical"),
    }


BACKGROUNDS = [
    hc.Curve.exponential(),
    hc.Curve.bernstein(2),
    hc.Curve.bernstein([3, hc.Free("c"), 1], events=300),
    hc.Curve.dijet(2, sqrt_s=1000),
    hc.Curve.power_law(3, events=hc.Free("N", start=300)),
]
LUMI = hc.Norm("lumi", 1.1)
CASES = list(enumerate(signals(hc.Free("m"), EDGES)))


def model(case, mass="m", edges=EDGES, channel="SR", process="continuum", modifiers=(LUMI,)):
    signal = signals(hc.Free(mass, start=124, limits=(115, 135)), edges)[case[1]]
    data = np.add.reduceat(DATA, np.searchsorted(EDGES, edges[:-1])), edges
    background = {process: BACKGROUNDS[case[0] % len(BACKGROUNDS)]}
    return hc.Model(hc.Channel(channel, data, signal=hc.Sample(signal, *modifiers), background=background))


@pytest.mark.parametrize("case", CASES, ids=str)
def test_edits_equal_the_model_written_by_hand(case):
    given = model(case)
    names = {"channels": {"SR": "A"}, "processes": {"continuum": "b"}, "parameters": {"m": "mass"}}
    assert given.rename(**names) == model(case, "mass", channel="A", process="b")
    assert given.rebin(edges=EDGES[[0, 1, 2, 4, 6]]) == model(case, edges=EDGES[[0, 1, 2, 4, 6]])
    assert given.drop(parameters="lumi") == given.prune(norm=0.2) == model(case, modifiers=())
    assert_same_likelihood(given.decorrelate("m"), model(case, "m_SR"))
    for part in ("signal", "background"):
        assert getattr(given.scaled(3).channels[0], part) == pytest.approx(3 * getattr(given.channels[0], part))
    with pytest.raises(hc.InputError, match="cannot do without it"):
        given.drop(parameters="m")


@pytest.mark.parametrize("case", CASES, ids=str)
def test_they_are_saved_in_analysis_files_and_refused_in_workspaces(case, tmp_path):
    given = model(case)
    edited = [given, given.scaled(2), hc.combine({"a": given, "b": given}), hc.Fitter(given).asimov(1).model]
    if case[0] % len(BACKGROUNDS) in (2, 4):
        edited.append(hc.Model(given.channels[0].split()))
    for one in edited:
        one.save(tmp_path / "model.toml")
        assert hc.load(tmp_path / "model.toml").model == one
    with pytest.raises(hc.InputError, match="a Curve or Morph, as its samples have fixed templates"):
        given.save(tmp_path / "model.json")


def test_no_rule_for_bins_reads_a_curve_that_was_fitted_to_the_data():
    with pytest.raises(hc.InputError, match="takes its starts from the data"):
        model(CASES[0]).rebin(min_background=50)
