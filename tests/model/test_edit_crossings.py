"""Edits where they meet formulas, per-bin factors, correlations and constraints. Each is checked by hand."""

import json

import pytest
from any_model import weighted
from scipy import stats

import hepcount as hc

PER_BIN = hc.Free("k", start=10, per_bin=True)


def region(name, *modifiers, signal=None):
    return hc.Channel(name, [9, 8, 7, 6], signal=signal, background=hc.Sample([1] * 4, *modifiers))


def test_a_rule_for_bins_reads_the_factor_that_a_formula_names():
    efficiency = hc.Factor("eff", stats.lognorm(0.1, scale=2))
    model = hc.Model([region("CR", efficiency), region("SR", hc.Formula("eff"))])
    assert [len(one.observed) for one in model.rebin(min_background=3).channels] == [2, 2]
    model = hc.Model([region("CR", PER_BIN), region("SR", hc.Formula("0.5 * k"))])
    assert model.rebin(min_background=4) == model


@pytest.mark.parametrize("as_strength", [False, True])
def test_channels_that_share_a_per_bin_factor_are_merged_alike(as_strength):
    """By the rule, both would get two bins, but at different edges."""
    on_first, on_second = ([], []) if as_strength else ([PER_BIN], [hc.Formula("k")])
    first = hc.Channel("A", None, signal=[1] * 4, background=hc.Sample([30, 1, 1, 28], *on_first))
    second = hc.Channel("B", None, signal=[1] * 4, background=hc.Sample([10, 10, 10, 30], *on_second))
    model = hc.Model([first, second], strengths=PER_BIN if as_strength else None)
    with pytest.raises(hc.InputError, match="share the per-bin factor"):
        model.rebin(min_background=30 if as_strength else 300)
    assert {"k[0]", "k[1]"} == set(model.rebin(edges=[0, 2, 4]).parameters) - {"mu"}


def test_splitting_keeps_the_bins_of_a_factor_in_a_formula_apart(tmp_path):
    channel = region("SR", hc.Formula("k / 2", PER_BIN))
    model = hc.Model(channel.split())
    assert list(model.parameters) == ["k[0]", "k[1]", "k[2]", "k[3]"]
    assert [one.samples["background"]["background"].modifiers[0].name for one in model.channels][2] == "k[2] / 2"
    model.save(tmp_path / "split.toml")
    assert hc.load(tmp_path / "split.toml").model == model


def test_pruning_keeps_a_fixed_parameter_that_narrows_another():
    model = hc.Model(region("SR", hc.Norm("big", 1.2), hc.Norm("small", 1.001)), correlations={("big", "small"): 0.8})
    assert model.fix("small").prune().parameters["big"].constraint == "Normal(0 | x, 0.6)"  # sqrt(1 - 0.8^2)
    assert "small" not in model.prune().parameters


def test_decorrelating_reaches_a_curve_that_only_names_the_parameter():
    def peak(name, scale, *declared):
        signal = hc.Curve.gaussian(hc.Formula(f"2 * {scale}", *declared), 0.5, events=3)
        return hc.Channel(name, ([5, 9, 7, 4], [0, 1, 2, 3, 4]), signal=signal, background=[5] * 4)

    model = hc.Model([peak("A", "scale", hc.Factor("scale", mean=1, std=0.01)), peak("B", "scale")])
    by_hand = [peak(name, f"scale_{name}", hc.Factor(f"scale_{name}", mean=1, std=0.01)) for name in "AB"]
    assert model.decorrelate("scale") == hc.Model(by_hand)


def test_models_differ_by_a_small_change_of_a_constraint():
    channel = region("SR", hc.Free("a"))
    assert hc.Model(channel, constraints={"a": (1, 1)}) != hc.Model(channel, constraints={"a": (1.001, 1)})


def test_regularising_takes_bins_by_their_numbers_and_lists_only_penalties_that_hold():
    channel = hc.Channel("SR", 5, signal={f"s{i}": 1 for i in range(4)}, background=3)
    model = hc.Model(channel, strengths={f"s{i}": hc.Free(f"r[{i}]") for i in (0, 2, 1, 3)})
    by_hand = model.replace(constraints={"r[0] - 2 * r[1] + r[2]": (0, 0.5), "r[1] - 2 * r[2] + r[3]": (0, 0.5)})
    assert model.regularise(4) == model.regularise(4, "r*") == by_hand
    again = model.regularise(1, ["r[0]", "r[1]", "r[2]"]).regularise(4)
    assert again == by_hand
    assert [change.text for change in again.changes] == ["tau = 4 on the second differences"]
    assert not again.rename(parameters={"r[0]": "r[00]"}).regularise(0).changes


def test_a_staterror_that_one_sample_leaves_is_relative_to_the_others(tmp_path):
    def sample(name, data, errors):
        return {"name": name, "data": data, "modifiers": [{"name": "stat", "type": "staterror", "data": errors}]}

    signal = {"name": "s", "data": [1, 1], "modifiers": [{"name": "mu", "type": "normfactor", "data": None}]}
    workspace = {
        "version": "1.0.0",
        "channels": [
            {"name": "SR", "samples": [signal, sample("top", [90, 60], [4, 4]), sample("w", [10, 40], [3, 3])]}
        ],
        "observations": [{"name": "SR", "data": [100, 100]}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }
    (tmp_path / "workspace.json").write_text(json.dumps(workspace))
    model = hc.load(tmp_path / "workspace.json").model.drop(parameters="stat[0]", within="top")
    assert model.parameters["stat[0]"].constraint == "Normal(1 | x, 0.3)"  # 3 / 10
    assert model.parameters["stat[1]"].constraint == "Normal(1 | x, 0.05)"  # 5 / 100


def test_a_fixed_shift_of_a_sample_s_own_mc_error_takes_over_a_dropped_factor():
    top = hc.Sample(weighted([4.0, -1.0], [1.0, 1.0]), hc.Free("k", start=2), mc_stat="own")
    model = hc.Model(hc.Channel("SR", [20, 9], signal=[1, 1], background={"top": top, "w": [10, 10]}))
    assert model.fix({"mc_stat_top[SR, 1]": 0.5}).drop(parameters="k").parameters["mc_stat_top[SR, 1]"].start == 1
