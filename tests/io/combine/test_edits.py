"""Each nuisance edit gives the model of the card that is written out by hand."""

import math

import pytest
from cards import COUNTING, expected

import hepcount as hc

X, Y = "x lnN 1.1 1.2 - 1.3 -\n", "y lnN - 0.9/1.2 1.5 - 1.5\n"
Q = math.exp(math.hypot(math.log(1.2), math.log(1.4)))
DOWN = math.exp(-math.hypot(math.log(0.9), math.log(1.4)))


@pytest.mark.parametrize(
    ("edits", "by_hand"),
    [
        ("rename x z", "z lnN 1.1 1.2 - 1.3 -\n" + Y),
        ("rename t.* * x z", "x lnN 1.1 - - - -\nz lnN - 1.2 - 1.3 -\n" + Y),
        pytest.param(
            "rename * b x y",
            "x lnN 1.1 1.2 - - -\ny lnN - 0.9/1.2 1.5 1.3 1.5",
            marks=pytest.mark.filterwarnings("ignore:.*Combine overwrites"),
        ),
        ("rename x z; rename y x; drop * b z", "z lnN 1.1 1.2 - - -\nx lnN - 0.9/1.2 1.5 - 1.5"),
        ("rename to * x z ifexists; rename * * w z ifexists; drop top a w ifexists; freeze w ifexists", X + Y),
        ("drop top|qcd a [xy]", "x lnN 1.1 - - 1.3 -\ny lnN - - - - 1.5"),
        ("drop * * x", Y),
        ("add qcd * z lnU 2", X + Y + "z lnU - - 2 - 2"),
        ("add qcd a x lnN 0.8/1.1", "x lnN 1.1 1.2 0.8/1.1 1.3 -\n" + Y),
        ("add top * x lnN 1.4 overwrite", "x lnN 1.1 1.4 - 1.4 -\n" + Y),
        ("add top a x lnN 1.4 addq", f"x lnN 1.1 {Q} - 1.3 -\n" + Y),
        ("add top a y lnN 1.4 addq", X + f"y lnN - {DOWN}/{Q} 1.5 - 1.5"),
    ],
)
def test_an_edit_equals_the_card_by_hand(load_text, edits, by_hand):
    lines = "".join(f"nuisance edit {edit}\n" for edit in edits.split("; "))
    edited, wanted = load_text(COUNTING.replace("kmax *", "kmax 99") + X + Y + lines), load_text(COUNTING + by_hand)
    assert dict(edited.model.parameters) == dict(wanted.model.parameters)
    for name in wanted.parameters:
        for value in (-1, 0.3):
            assert expected(edited, **{name: value}) == pytest.approx(expected(wanted, **{name: value}))


def test_an_edit_leaves_the_lines_below_it_alone(load_text):
    fitter = load_text(COUNTING + X + "nuisance edit rename x z\nnuisance edit freeze .*\nx lnN - - 2 - -")
    assert {name: info.fixed for name, info in fitter.model.parameters.items()} == {"mu": False, "z": True, "x": False}


def test_a_plus_in_the_name_of_a_bin_is_no_operator(load_text):
    card = (COUNTING + X).replace(" b", " e+j") + "nuisance edit drop top e+j x"
    assert expected(load_text(card), x=1)[1] == pytest.approx(30)


def test_frozen_parameters_stand_where_combine_starts_them(load_text):
    lines = "k rateParam a top 2\nn gmN 10 - - 0.5 - -\ng gmM - - - 0.3 -\np param 3 1\np rateParam b qcd 1\n"
    fitter = load_text(COUNTING + lines + "nuisance edit freeze [kp]\nnuisance edit freeze [ng]")
    assert [name for name, info in fitter.model.parameters.items() if not info.fixed] == ["mu"]
    assert expected(fitter) == pytest.approx([2 + 8 + 0.5 * 11, 20 + 30])


def test_groups_follow_a_renamed_member(load_text):
    assert load_text(COUNTING + X + "g group = x\nnuisance edit rename x z").model.groups["g"] == ("z",)


def test_freezing_both_kinds_at_once_is_a_departure(load_text):
    with pytest.warns(hc.HepcountWarning, match="line 12 .*'x' is frozen too"):
        model = load_text(COUNTING + X + "k rateParam a top 1\nnuisance edit freeze .*").model
    assert [warning.code for warning in model.warnings] == ["mixed-freeze"]


@pytest.mark.parametrize("edit", ["drop * * w", "add tpo a z lnN 1.1", "add top a x lnN 1 overwrite"])
def test_an_idle_edit_that_combine_passes_over_gets_a_warning(load_text, edit):
    with pytest.warns(hc.HepcountWarning, match="line 11 .*changes nothing"):
        assert load_text(COUNTING + X + f"nuisance edit {edit}").model == load_text(COUNTING + X).model


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ("flip * * x", "'flip' is not supported"),
        ("rename x", "expected: nuisance edit rename OLD NEW"),
        ("rename X z", "did you mean 'x'"),
        ("rename to * x z", "no column matches"),
        ("rename x r", "signal strength"),
        ("freeze w", "end it with ifexists"),
        ("freeze *x", "no regular expression"),
        ("drop top a w", "no nuisance parameter above matches 'w'"),
        ("add top a x lnN 1.4", "already acts on process 'top' in bin 'a'; add addq or overwrite"),
        ("add top a x lnN 0.9 addq", "opposite directions"),
        ("add qcd a x lnU 2", "'x' is a lnU here and a lnN on line 10"),
        ("add qcd a z gmN 2", "unknown type"),
    ],
)
def test_refused_edits(load_text, edit, message):
    with pytest.raises(hc.InputError, match=f"line 11: .*{message}"):
        load_text(COUNTING + X + f"nuisance edit {edit}")
