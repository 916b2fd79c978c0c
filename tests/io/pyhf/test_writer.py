"""Saved workspaces, as pyhf 0.7.6 reads them."""

import json
import warnings

import numpy as np
import pyhf
import pytest
from any_model import SEEDS, any_model, weighted
from combine_rules import random_card
from made_up_cards import write_card
from workspaces import expressible_model, pyhf_cls

import hepcount as hc
from hepcount import Channel, Factor, Free, Gamma, Model, Norm, Sample, Shape

pytestmark = pytest.mark.filterwarnings("ignore:jsonschema.RefResolver is deprecated")  # inside pyhf

SCALE = Factor("scale", mean=1.1, std=0.3)


class Export:
    """A saved workspace that has passed pyhf's schema, with what saving it said and the model that it loads as."""

    def __init__(self, model, path):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.save(path)
            self.differences = [str(one.message) for one in caught]
            assert {one.message.code for one in caught} <= {"pyhf-convention"}
            self.model = hc.load(path).model
        self.spec = json.loads(path.read_text())
        pyhf.Workspace(self.spec).model()


@pytest.fixture
def export(tmp_path):
    return lambda model: Export(model, tmp_path / "saved.json")


def assert_same_cls(model, exported, mu=1.0):
    ours = hc.Fitter(model).cls(mu).observed
    assert 0.001 < ours < 0.99
    assert pyhf_cls(exported.spec, mu) == pytest.approx(ours, abs=1e-4)
    assert hc.Fitter(exported.model).cls(mu).observed == pytest.approx(ours, abs=1e-6)


def lab(background, observed=17, **keywords):
    return Model(Channel("lab", observed, signal=np.full(np.shape(observed), 4), background=background), **keywords)


@pytest.mark.parametrize("seed", range(4))
def test_pyhf_gives_our_cls_for_random_models(export, seed):
    model = expressible_model(seed)
    exported = export(model)
    assert [text.partition(":")[0] for text in exported.differences] == [
        "in the workspace, a Gamma keeps its constraint term but not its prior, so Bayesian results change"
    ]
    assert_same_cls(model, exported)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(lab({"a": Sample(9), "b": Gamma.from_counts(0, 0.5)}), id="an empty sideband"),
        pytest.param(lab(Sample(9, Factor("f", Gamma(mean=1.4, std=0.3)))), id="a Gamma factor"),
        pytest.param(
            lab(Sample([9, 8], Factor("lumi", mean=1.1, std=0.1), Shape("s", up=[9, 9], down=[8, 8])), [12, 9]),
            id="lumi",
        ),
        pytest.param(
            lab({"a": Sample(4, SCALE), "b": Sample(Gamma(mean=6, std=2), SCALE)}), id="two errors on a sample"
        ),
        pytest.param(lab({"a": Sample(15), "b": Sample(weighted([-2], [4]))}), id="negative weights"),
        pytest.param(lab(Sample(9, hc.Formula("g**2", Free("g", start=1.2)))).fix("g"), id="a constant formula"),
        pytest.param(lab(Sample(9, Norm("x", 1.05))).fix({"x": 7}), id="fixed beyond pyhf's range"),
        pytest.param(
            lab(Sample(9, Norm("x", 1.2), Norm("y", 1.1)), correlations={("x", "y"): 1}).fix({"x": 1}), id="tied"
        ),
        pytest.param(hc.Fitter(lab(Sample(9, Norm("x", 1.2)))).asimov(0, stage="post-fit").model, id="post-fit"),
    ],
)
def test_pyhf_gives_our_cls(export, model):
    assert_same_cls(model, export(model))


def test_a_per_bin_factor_and_a_single_one_of_its_name_stay_apart(export, tmp_path):
    def with_control_region(factor):
        control = Channel("CR", [50, 40], background=Sample([45, 45], factor))
        return Model([*lab(Sample([9, 9], factor), [10, 7]).channels, control])

    with_control_region(Free("k", per_bin=True)).save(tmp_path / "a.json")
    model = hc.combine({"a": hc.load(tmp_path / "a.json"), "b": with_control_region(Free("k"))})
    assert_same_cls(model, export(model))


def test_a_small_signal_and_a_placeholder_get_ranges_that_hold_their_fits(export):
    def channel(name, observed, signal):
        return Channel(name, observed, signal=signal, background=Sample(1, Free("b")))

    model = Model([channel("on", 55, 0.1), channel("off", 50, None)])
    assert_same_cls(model, export(model), mu=200)


@pytest.mark.parametrize("name", ["pyhf_2bin", "histfactory_example"])
@pytest.mark.filterwarnings("ignore:the file has several measurements")
def test_a_workspace_keeps_its_parameters(export, data_dir, name):
    model = hc.load(data_dir / "workspaces" / f"{name}.json").model
    exported = export(model)
    assert (exported.differences, dict(exported.model.parameters)) == ([], dict(model.parameters))
    assert_same_cls(model, exported)


def test_other_parameters_of_interest(export):
    pulled = lab(Sample(9, Norm("x", 1.2)), poi="x").fix("mu")
    assert export(pulled).model.poi == ("x",)
    assert export(lab(Sample(9, Norm("x", 1.2))).fix({"mu": 0})).spec["measurements"][0]["config"]["poi"] == ""


SIMULATED = {name: weighted([5], [1]) for name in "ab"}


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lab(9, hc.Asimov(9.5)), "Asimov data are not marked as such: 'lab'"),
        (lab(Sample(9, Shape("s", up=10, down=8)), floor="process"), "no process is floored"),
        (lab(Sample(9, Shape("s", up=20, down=0))), "takes below zero is not floored"),
        (lab(SIMULATED), "a normal term, not a Poisson one: 'mc_stat[lab]'"),
        (lab(9, strengths=Free("r", limits=(None, None))), 'only with limits="file"'),
        (lab(Sample(9, Norm("x", 1.2)), poi=["mu", "x"]), "only the first parameter of interest is one, and not 'x'"),
    ],
)
def test_a_difference_of_convention_is_one_warning(export, model, message):
    (difference,) = export(model).differences
    assert message in difference


def test_shared_mc_errors_keep_their_width(export):
    constraint = export(lab(SIMULATED)).model.parameters["mc_stat_lab[0]"].constraint
    assert constraint == f"Normal(1 | x, {np.sqrt(2) / 10:g})"


@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
def test_the_shifts_of_a_datacard_keep_their_width(export, tmp_path):
    """With the strength at 1 and no other parameter, the sum in quadrature is exact."""
    text = write_card("errors_set_to_zero_one_process", tmp_path)
    model = hc.load(text).model
    assert_same_cls(model, export(model))


def test_all_that_pyhf_cannot_express_is_one_error(tmp_path):
    background = {
        "a": Sample([5, 4], Norm("x", 1.1), Norm("y", 1.2), Factor("eff", hc.Beta(9, 1))),
        "b": Sample([1, 2], hc.Formula("g**2", Free("g")), Factor("flux", Gamma(mean=1, std=0.1))),
    }
    mixture = hc.GammaMixture([Gamma(mean=2, std=1), Gamma(mean=3, std=1)])
    channels = [
        Channel("SR", [7, 7], signal=[1, 1], background=background),
        Channel("VR", None, signal=1, background=mixture),
    ]
    model = Model(channels, fractions=hc.Dirichlet([1, 1]), correlations={("x", "y"): 0.5})
    with pytest.raises(hc.InputError) as caught:
        model.save(tmp_path / "saved.json")
    for name in ("'VR'", "'fraction[SR]'", "'x', 'y'", "'eff'", "'background[VR]'", "'g ** 2'", "'flux'"):
        assert name.replace(" ", "") in str(caught.value).replace(" ", "")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_any_model_is_refused_or_keeps_its_yields(export, tmp_path, seed):
    for model in (any_model(seed), hc.load(random_card(seed).write(tmp_path)).model):
        try:
            again = export(model).model
        except hc.InputError as error:
            assert "cannot express" in str(error)  # noqa: PT017
            continue
        ours, theirs = (hc.Fitter(one).asimov({}).channels for one in (model, again))
        for mine, other in zip(ours, theirs, strict=True):
            # A workspace has none of a card's floors, which are 1e-9 of a process's rate in each bin.
            assert other.observed == pytest.approx(mine.observed, rel=1e-9, abs=1e-6)
