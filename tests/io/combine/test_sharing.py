"""Several datacards side by side, against the one card that holds all their lines."""

import pytest
from cards import expected

import hepcount as hc

SEARCH = "bin a\nobservation 12\nbin a a\nprocess sig top\nprocess 0 1\nrate 2 4\n"
CONTROL = "bin c\nobservation 45\nbin c\nprocess top\nprocess 1\nrate 30\n"
MERGED = "bin a c\nobservation 12 45\nbin a a c\nprocess sig top top\nprocess 0 1 1\nrate 2 4 30\n"


@pytest.fixture
def load_both(tmp_path):
    def load(search, control):
        (tmp_path / "sr.txt").write_text(SEARCH + search)
        (tmp_path / "cr.txt").write_text(CONTROL + control)
        return hc.load([tmp_path / "sr.txt", tmp_path / "cr.txt"])

    return load


def test_a_card_with_no_signal_is_a_piece_of_a_combination(load_text):
    control, search = load_text(CONTROL + "k rateParam c top 1"), load_text(SEARCH + "k rateParam a top 1")
    assert control.model.poi == ()
    both = hc.combine({"cr": control, "sr": search})
    assert hc.Fitter(both).profile().best == pytest.approx((12 - 1.5 * 4) / 2, rel=1e-4)


def test_a_card_with_no_signal_takes_one(load_text):
    model = load_text(CONTROL + "x lnN 1.1").model.with_signal({"c": 5})
    assert hc.Fitter(model).profile().best == pytest.approx((45 - 30) / 5, rel=1e-4)


@pytest.mark.parametrize(
    ("search", "control"),
    [
        ("f rateParam a top (@0*@0) k", "k rateParam c top 1.2 [0,3]"),
        ("f rateParam a top (2*@0) g\ne extArg 3 [const]", "g rateParam c top (@0/@1) k,e\nk param 3 0.5"),
        ("k rateParam a top 1", "k rateParam c top 1\nk param 1.1 0.2"),
        ("k rateParam a top 1", "k param 1.1 0.2"),
        ("k rateParam a top 2", "k rateParam c top 2\nnuisance edit freeze k"),
    ],
)
def test_names_reach_across_cards(load_both, load_text, search, control):
    both, merged = load_both(search, control), load_text(f"{MERGED}{search}\n{control}")
    assert both.model.parameters == merged.model.parameters
    assert expected(both) == pytest.approx(expected(merged))
    assert both.profile().interval().upper == pytest.approx(merged.profile().interval().upper, rel=1e-4)


def test_a_formula_takes_a_systematic_of_another_card(load_both):
    assert expected(load_both("f rateParam a top (1+@0) x", "x lnN 1.1"), x=1) == pytest.approx([2 + 8, 33])


def test_the_first_card_defines_a_rate_param(load_both):
    with pytest.warns(hc.HepcountWarning, match=r"line 7 of .*cr\.txt: 'k' is defined by line 7 of .*sr\.txt"):
        assert expected(load_both("k rateParam a top 2", "k rateParam c top 3")) == pytest.approx([2 + 8, 60])


@pytest.mark.parametrize(
    ("search", "control", "message"),
    [
        ("f rateParam a top (@0) k", "", r"line 7 of .*sr\.txt: no line defines the argument 'k'"),
        ("f rateParam a top (@0) k", "k rateParam c top 5 [0,1]", r"line 7 of .*cr\.txt: the starting value"),
        ("x lnN - 1.1", "x lnU 2", "'x' is one parameter in 'sr' and another in 'cr'"),
    ],
)
def test_refused_combinations(load_both, search, control, message):
    with pytest.raises(hc.InputError, match=message):
        load_both(search, control)
