"""Odd cards against Combine 10.6's asymptotic CLs limits, Combine's bounds on pulls, and constr lines."""

import warnings

import hist
import numpy as np
import pytest
import uproot
from scipy.optimize import minimize

import hepcount as hc

HEAD = "shapes * * h.root $PROCESS $PROCESS_$SYSTEMATIC\nbin a\nobservation -1\n"
TWO = "bin a a\nprocess s b\nprocess 0 1\nrate -1 -1\n"
THREE = "bin a a a\nprocess s b c\nprocess 0 1 2\nrate -1 -1 {}\n"
HISTOGRAMS = {"data_obs": [100, 20], "s": [0, 5], "b": [100, 20], "b_jUp": [90, 30], "b_jDown": [110, 10]}
NEGATIVE_BIN = {"data_obs": [10, 25], "b": [-5, 20], "c": [10, 5], "b_jUp": [-5, 22], "b_jDown": [-5, 18]}


@pytest.fixture
def load(tmp_path, load_text):
    def load_card(text, histograms=(), again=(), **options):
        """The fitter, and the codes of its warnings."""
        with uproot.recreate(tmp_path / "h.root") as file:
            for name, values in [*(HISTOGRAMS | dict(histograms)).items(), *dict(again).items()]:
                h = hist.Hist.new.Reg(2, 0, 2).Weight()
                h[...] = np.c_[values, 0.01 * np.abs(values)]
                file[name] = h
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return load_text(text, **options), [one.message.code for one in caught]

    return load_card


@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
@pytest.mark.parametrize(
    ("text", "histograms", "limit", "codes"),
    [
        (HEAD + THREE.format(-1) + "j shapeN - 1 -\na autoMCStats 0", NEGATIVE_BIN, 3.084, []),
        (HEAD.replace("bin a", "bin1 bin2") + TWO, {}, 2.018, ["ignored-line"]),
        (HEAD + THREE.format(-6), {"c": [-4, -2]}, 2.417, ["negative-template"]),
        (HEAD + TWO + "lumi lnN 1.1 1.1\nq flatParam", {}, 2.160, ["ignored-line"]),
        (HEAD + TWO + "j shape1 - 1", {}, 3.404, []),
        (HEAD + THREE.format(-1), {"c": [0, 0]}, 2.018, ["empty-template"]),
    ],
)
def test_read_as_combine_reads_them(load, text, histograms, limit, codes):
    fitter, found = load(text, histograms)
    assert fitter.cls_limit().observed == pytest.approx(limit, rel=3e-3)
    assert found == codes


@pytest.mark.parametrize(
    ("text", "again", "code"),
    [
        (HEAD + TWO, {"s": [0, 10]}, "two-cycles"),
        (HEAD + TWO + "j shape - 1", {"b_jUp": [95, 25]}, "two-cycles"),
        (HEAD + TWO + "j shape - 1\na autoMCStats 0 0 0", {}, "automcstats-flags"),
        (HEAD + TWO + "x lnN 1.2 -\ny lnN - 1.2\nnuisance edit rename * a x y", {}, "rename-onto-existing"),
    ],
)
def test_every_result_says_where_combine_differs(load, text, again, code):
    (warning,) = load(text, again=again)[0].model.warnings
    assert (warning.code, "results differ" in warning) == (code, True)


def test_a_name_written_twice_with_the_same_contents_is_no_difference(load):
    assert load(HEAD + TWO, again={"s": [0, 5]})[1] == []


def test_a_negative_template_is_not_morphed(load):
    with pytest.raises(hc.InputError, match=r"line 8: .*negative total, so it cannot be morphed"):
        load(HEAD + THREE.format(-1) + "j shape - - 1", {"c": [-4, -2], "c_jUp": [-6, -2], "c_jDown": [-3, -1]})


def test_combines_bounds_are_an_option(load):
    text = HEAD + TWO + "j shape - 1\nx lnN - 1.01\na autoMCStats 0"
    limits = {name: one.limits for name, one in load(text, limits="combine")[0].model.parameters.items()}
    assert limits == {"mu": (0, 20), "j": (-4, 4)} | dict.fromkeys(["x", "mc_stat[a, 0]", "mc_stat[a, 1]"], (-7, 7))


@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
def test_a_pull_stops_at_its_bound(load_text):
    """Then 400 events stand over 100 * 1.1**7, and 7**2 of the statistic is the same with and without a signal."""
    card = "bin a b\nobservation 400 4000\nbin a a b\nprocess s q q\nprocess 0 1 1\nrate 20 100 1000\nx lnN - 1.1 1.1"
    background = 100 * 1.1**7
    z = np.sqrt(2 * (400 * np.log(400 / background) - 400 + background))
    assert load_text(card, limits="combine").significance().z == pytest.approx(z, rel=1e-4)
    assert load_text(card).significance().z < 1


@pytest.mark.parametrize(
    "line", ["c constr @0-2*@1+@2 r,k1,k2 0.2", "c constr @3*(r-2*k1+k2) {r,k1,k2,on[1.]} delta[0.2]"]
)
def test_constr_is_a_normal_term_on_a_formula(load_text, line):
    card = "bin a b c\nobservation 30 12 25\nbin a a b c\nprocess s q q q\nprocess 0 1 1 1\nrate 10 5 10 10\n"
    fitter = load_text(card + f"k1 rateParam b q 1\nk2 rateParam c q 1\n{line}")

    def cost(x):
        means = 10 * x + [5, 0, 0]
        return (means - [30, 12, 25] * np.log(means)).sum() + ((x[0] - 2 * x[1] + x[2]) / 0.2) ** 2 / 2

    assert fitter.profile().best == pytest.approx(minimize(cost, np.full(3, 2.0)).x[0], abs=1e-3)
