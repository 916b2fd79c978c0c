"""Each edit of a random model against the same model built by hand."""

import copy
import pickle

import numpy as np
import pytest
from any_model import SEEDS, Recipe, any_model
from same_answers import assert_same_likelihood

import hepcount as hc

pytestmark = pytest.mark.parametrize("seed", SEEDS)

PARAMETERS = ["k", "transfer", "flux", "counted", "efficiency", "purity", "scale", "slope", "r", "r_VBF", "g"]
PARAMETERS += ["lumi", "xsec", "jes", "pdf"]
PROCESSES = ["ggH", "VBF", "top", "diboson", "fakes", "interference"]


def assert_equal(edited, by_hand):
    assert_same_likelihood(edited, by_hand)
    assert {name: set(members) for name, members in edited.groups.items()} == {
        name: set(members) for name, members in by_hand.groups.items()
    }
    assert edited == by_hand


def renaming(model, prefix):
    """New names for all that a user has named, by the keywords of `rename`."""
    processes = {name for channel in model.channels for part in channel.samples.values() for name in part}
    known = {
        "channels": [channel.name for channel in model.channels],
        "processes": [name for name in PROCESSES if name in processes],
        "parameters": [name for name in PARAMETERS if name in model.parameters or name in model.groups],
    }
    return {kind: {name: prefix + name for name in names} for kind, names in known.items()}


def test_a_model_is_a_value(seed):
    model = any_model(seed)
    for twin in (any_model(seed), model.replace(), model.drop(), model.rename(), hc.Fitter(model).model):
        assert twin == model
        assert hash(twin) == hash(model)
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), model.replace(channels=model.channels)):
        assert_equal(twin, model)
    assert model != any_model(seed + 1)
    assert model != model.with_data({"SR2": 1000})
    assert model != model.fix("pdf")


def test_a_model_can_be_rebuilt_from_what_it_shows(seed):
    recipe = Recipe(seed)
    recipe.fixed = {}
    model = recipe.model()
    channels = [
        hc.Channel(one.name, region.observed, signal=one.samples["signal"], background=one.samples["background"])
        for one, region in zip(model.channels, recipe.regions.values(), strict=True)
    ]
    assert_equal(hc.Model(channels, **recipe.keywords()), model)


def test_replace(seed):
    recipe = Recipe(seed)
    model, bins = recipe.model(), sum(len(one.background) for one in recipe.channels())
    recipe.correlations, recipe.covariance, recipe.floored = {("pdf", "jes"): 0.3}, np.eye(bins), ["CR"]
    recipe.strengths, recipe.poi, recipe.groups = "two", None, {"theory": ["pdf", "xsec"]}
    assert_equal(model.replace(**recipe.keywords()), recipe.model())
    other = Recipe(seed + 1)
    other.fixed = recipe.fixed
    assert_equal(model.replace(channels=other.channels(), **other.keywords()), other.model())


def test_mask_and_with_data(seed):
    recipe = Recipe(seed)
    model, counts = recipe.model(), {name: recipe.regions[name].observed for name in ("SR1", "SR2")}
    for name in counts:
        recipe.regions[name].observed = None
    assert_equal(model.mask("SR*"), recipe.model())
    assert_equal(model.mask("SR*").with_data(counts), model)


def test_drop_a_systematic(seed):
    recipe = Recipe(seed)
    model = recipe.model()
    for process in recipe.processes():
        process.norms.pop("jes", None), process.shapes.pop("jes", None)
    recipe.correlations, recipe.groups = {}, {group: ["lumi"] for group in recipe.groups}
    assert_equal(model.drop(parameters="j?s"), recipe.model())


def test_drop_statistical_errors(seed):
    recipe = Recipe(seed)
    for process in recipe.processes():
        if process.kind in ("sideband", "mixture"):  # these terms do not peak at the mean
            process.kind = "gamma"
    model = recipe.model()
    for process in recipe.processes():
        process.kind = "known"
    recipe.covariance = None
    own = [name for name, one in model.parameters.items() if one.origin in ("process", "MC statistics", "covariance")]
    assert_same_likelihood(model.drop(parameters=own), recipe.model())


def test_drop_processes(seed):
    recipe = Recipe(seed)
    model = recipe.model()
    for region in recipe.regions.values():
        del region.background["diboson"]
    del recipe.regions["SR1"].background["fakes"]
    assert_equal(model.drop(processes=["diboson", "SR1/fakes"]), recipe.model())


def test_drop_a_channel(seed):
    recipe = Recipe(seed)
    recipe.fractions = None
    if recipe.shared is not None:
        recipe.shared = (*recipe.shared[:3], False)
    model, position = recipe.model(), len(recipe.regions["SR1"].signal["ggH"].nominal)
    del recipe.regions["SR2"]
    if recipe.covariance is not None:
        recipe.covariance = np.delete(np.delete(recipe.covariance, position, 0), position, 1)
    if recipe.shared is not None:
        mean, std, shares, _ = recipe.shared
        left = 1 - shares[position] / shares.sum()
        recipe.shared = left * mean, left * std, np.delete(shares, position), False
    assert_equal(model.drop(channels="SR2"), recipe.model())


def test_rename(seed):
    recipe = Recipe(seed)
    model = recipe.model()
    names = renaming(model, "my ")
    renamed = model.rename(**names)
    assert_equal(renamed, recipe.model(names["channels"] | names["processes"] | names["parameters"]))
    back = {kind: {new: old for old, new in pairs.items()} for kind, pairs in names.items()}
    assert_equal(renamed.rename(**back), model)


def test_rename_two_parameters_to_one(seed):
    recipe = Recipe(seed)
    model = recipe.model()
    for process in recipe.processes():
        if (pdf := process.shapes.pop("pdf", None)) is not None:
            jes = process.shapes.get("jes", (process.nominal, process.nominal))
            process.shapes["jes"] = tuple(a + b - process.nominal for a, b in zip(pdf, jes, strict=True))
    assert_equal(model.rename(parameters={"pdf": "jes"}), recipe.model())


def test_with_signal(seed):
    recipe = Recipe(seed)
    model = recipe.model()
    for process in (one for region in recipe.regions.values() for one in region.signal.values()):
        process.nominal, process.shapes = 2 * process.nominal, {}
    if recipe.fractions is None:
        recipe.regions["VR"].signal["ggH"] = recipe.regions["VR"].background["diboson"]
    signal = {channel.name: channel.samples["signal"] for channel in recipe.channels()}
    assert_equal(model.with_signal(signal), recipe.model())


def test_scaled(seed):
    recipe = Recipe(seed)
    model = recipe.model()
    for region in recipe.regions.values():
        region.observed = None
    assert_equal(model.scaled(3), recipe.model(exposure=3))


def test_scaling_commutes_with_fixing(seed):
    model = any_model(seed)
    held = {name: 1.01 * one.start + 0.01 for name, one in model.parameters.items() if "[CR" in name}
    first, second = model.fix(held), model.fix(held).scaled(4)
    expected = [hc.Fitter(one).asimov({}).channels[2].observed for one in (first, second)]
    assert expected[1] == pytest.approx(4 * expected[0])


def test_combine(seed):
    """The half deviance of two models with no parameter in common is the sum of theirs."""
    recipes = Recipe(seed), Recipe(seed + 1)
    for recipe in recipes:
        recipe.fractions, recipe.shared, recipe.strengths = None, None, "two"
    first, second = (recipe.model() for recipe in recipes)
    second = second.rename(parameters=renaming(second, "other_")["parameters"])
    both = hc.combine({"a": first, "b": hc.Fitter(second)})
    parts = [
        model.rename(channels=renaming(model, prefix)["channels"]) for prefix, model in (("a_", first), ("b_", second))
    ]
    assert set(both.parameters) == {*parts[0].parameters, *parts[1].parameters}
    assert both.poi == (*first.poi, *second.poi)
    rng = np.random.default_rng(seed)
    x = {name: one.start + rng.uniform(0, 0.05) * (not one.fixed) for name, one in both.parameters.items()}

    def half_deviance(model):
        return hc.Fitter(model)._likelihood.objective(np.array([[x[name]] for name in model.parameters])).value[0]

    assert half_deviance(both) == pytest.approx(sum(map(half_deviance, parts)), rel=1e-10)


def test_combine_one_model_only_gives_it_a_prefix(seed):
    model = any_model(seed)
    assert_equal(hc.combine({"a": model}), model.rename(channels=renaming(model, "a_")["channels"]))
