"""Where an edit meets a nominal value, a constraint term or an MC error, the result is the model written by hand."""

import json

import numpy as np
import pytest
from any_model import SEEDS, Recipe, weighted
from iminuit import Minuit, cost
from same_answers import assert_same_likelihood
from scipy import stats

import hepcount as hc


def workspace(path, *samples):
    listed = [
        {"name": name, "data": [n], "modifiers": [{"name": "stat", "type": "staterror", "data": [error]}] * (error > 0)}
        for name, n, error in samples
    ]
    listed[0]["modifiers"].append({"name": "mu", "type": "normfactor", "data": None})
    document = {"version": "1.0.0", "channels": [{"name": "SR", "samples": listed}]}
    document["observations"] = [{"name": "SR", "data": [62]}]
    document["measurements"] = [{"name": "m", "config": {"poi": "mu", "parameters": []}}]
    path.write_text(json.dumps(document))
    return hc.load(path).model


def test_a_shared_staterror_follows_the_samples_that_are_left(tmp_path):
    by_hand = workspace(tmp_path / "a.json", ("signal", 15, 0), ("top", 60, 2))
    assert hc.Fitter(by_hand).cls_limit().observed == pytest.approx(1.2305, abs=1e-4)  # pyhf 0.7.6
    model = workspace(tmp_path / "b.json", ("signal", 15, 0), ("top", 60, 2), ("fakes", 40, 20))
    assert model.drop(processes="fakes") == by_hand
    assert workspace(tmp_path / "c.json", ("signal", 40, 20), ("top", 60, 2)).with_signal({"SR": 15}) == by_hand
    exact = workspace(tmp_path / "d.json", ("signal", 15, 0), ("top", 60, 2), ("fakes", 40, 0))
    assert model.drop(parameters="stat[0]", within="fakes") == exact


def test_the_fractions_beside_a_fixed_one_share_what_is_left():
    channels = [
        hc.Channel(x, n, signal=s, background=b)
        for x, n, s, b in zip("abc", (9, 16, 7), (8, 5, 6), (3, 7, 4), strict=True)
    ]
    model = hc.Model(channels, fractions=hc.Dirichlet([6, 9, 5])).fix({"fraction[c]": 0.5})
    assert [model.parameters[f"fraction[{x}]"].start for x in "abc"] == pytest.approx([0.2, 0.3, 0.5])
    fitter = hc.Fitter(model)
    assert fitter.asimov(1).model._terms.counts == pytest.approx([4.6, 8.5, 7])
    assert fitter.asimov(1).profile().best == pytest.approx(1, abs=1e-5)
    shared = hc.GammaDirichlet(hc.Gamma(mean=10, std=1), hc.Dirichlet([6, 9, 5]))
    model = hc.Model(channels, shared_background=shared).fix({"shared_fraction[c]": 0.5})
    assert hc.Fitter(model).asimov(0).model._terms.counts == pytest.approx([5, 10, 9])


@pytest.mark.parametrize(
    ("background", "events"),
    [
        (hc.Sample(100, hc.Factor("k", mean=0.03, std=0.01)), 3),
        (hc.Sample(100, hc.Factor("k", hc.Gamma.from_counts(3, exposure=100))), 3),
        (hc.Sample(100, hc.Factor("k", hc.Beta.from_counts(1, 20))), 5),
        (hc.Sample(100, hc.Factor("k", stats.uniform(0.02, 0.04))), 4),
        (hc.Sample(2, hc.Free("k", start=2)), 4),
        (hc.Gamma.from_counts(6, exposure=2), 3),
        (hc.Gamma.from_counts(0, exposure=2), 0),
    ],
)
def test_what_is_dropped_keeps_its_nominal_value(background, events):
    def model(given):
        return hc.Model(hc.Channel("SR", 6, signal=4, background={"top": 1, "fakes": given}))

    dropped = model(background).drop(parameters=list(model(background).parameters)[1])
    assert_same_likelihood(dropped, model(hc.Sample(events)))


def test_a_gamma_follows_the_factor_that_is_dropped_from_it():
    def model(k, *modifiers):
        sample = hc.Sample(hc.Gamma(mean=100 * k, std=10 * k), hc.Shape("jes", up=110 * k, down=95 * k), *modifiers)
        return hc.Model(hc.Channel("SR", 6, signal=4, background=sample)).fix({"background[SR]": 120 * k})

    assert model(1, hc.Factor("k", mean=0.03, std=0.01)).drop(parameters="k") == model(0.03)


def test_a_signal_may_be_negative_everywhere():
    fitter = hc.Fitter(hc.Channel("SR", [40, 30], signal=[-5, 0], background=[50, 30]))
    assert fitter.profile().best == pytest.approx(2)
    assert fitter.significance().z == pytest.approx(np.sqrt(2 * (40 * np.log(40 / 50) + 10)))


def test_a_descending_axis_is_saved(tmp_path):
    import boost_histogram as bh

    h = bh.Histogram(bh.axis.Regular(3, 3, 0))
    h[...] = [5, 3, 1]
    model = hc.Model(hc.Channel("SR", h, signal=h, background=h))
    model.save(tmp_path / "model.toml")
    assert hc.load(tmp_path / "model.toml").model.rebin(edges=[3, 1, 0]).channels[0].observed.tolist() == [8, 1]


def test_a_masked_strength_is_held_where_its_signal_vanishes():
    channel = hc.Channel("SR", 0, signal=3, background=0.5)
    blind = hc.Model(channel, strengths=hc.Formula("1 / T", hc.Free("T"))).scaled(2)
    assert 1 / blind.parameters["T"].start < 1e-15
    assert hc.Fitter(blind).asimov({"T": 2}).model.channels[0].observed == pytest.approx([4])


def template_fit(mc_stat):
    """Templates of 150 and 100,000 simulated events, which a fit scales by about 20 and 0.01."""
    rng, x = np.random.default_rng(4), np.linspace(0, 1, 12)
    shapes = [one / one.sum() for one in (np.exp(-x), np.exp(2 * x))]
    few, many = (rng.poisson(size * one).astype(float) for size, one in zip((150, 1e5), shapes, strict=True))
    data = rng.poisson(3000 * shapes[0] + 1000 * shapes[1])
    samples = {
        name: hc.Sample(weighted(one, one), hc.Free(f"k_{name}", start=start), mc_stat=mc_stat)
        for name, one, start in (("few", few, 20), ("many", many, 0.01))
    }
    return hc.Fitter(hc.Channel("SR", data, background=samples), poi="k_many"), data, few, many


def test_own_mc_statistics_agree_with_iminuit():
    fitter, data, few, many = template_fit("own")
    assert {"mc_stat_few[SR, 0]", "mc_stat_many[SR, 11]"} <= set(fitter.parameters)
    minuit = Minuit(cost.Template(data, np.arange(13), [few, many], method="da"), 3000, 1000).migrad().minos()
    profile = fitter.profile()
    # iminuit's is an approximation of the full method, with one parameter in each bin.
    assert profile.best * many.sum() == pytest.approx(minuit.values[1], abs=0.2 * minuit.errors[1])
    interval = profile.interval()
    width = minuit.merrors[1].upper - minuit.merrors[1].lower
    assert (interval.upper - interval.lower) * many.sum() == pytest.approx(width, rel=0.1)


def test_fitted_factors_that_change_a_shared_mc_error_are_warned_of():
    with pytest.warns(hc.HepcountWarning) as caught:
        template_fit(True)[0].profile().interval()
    assert "scaled-mc-error" in [one.message.code for one in caught]


def test_own_mc_statistics_follow_edits_and_files(tmp_path):
    def model(name, variances):
        own = hc.Sample(weighted([4, -1, 0], variances), hc.Free("k"), mc_stat="own")
        background = {name: own, "top": weighted([9, 9, 9], [1, 1, 1])}
        return hc.Model(hc.Channel("SR", [14, 9, 8], signal=[1, 2, 3], background=background))

    given = model("fakes", [2, 1, 1])
    assert given.rename(processes={"fakes": "qcd"}) == model("qcd", [2, 1, 1])
    assert given.drop(parameters="mc_stat_fakes[SR, 1]") == model("fakes", [2, 0, 1])
    assert "mc_stat_fakes[SR, 0]" in given.drop(parameters="mc_stat[SR, 0]").parameters
    given.save(tmp_path / "model.toml")
    assert hc.load(tmp_path / "model.toml").model == given


@pytest.mark.parametrize("seed", SEEDS)
def test_the_whole_vocabulary_follows_edits_and_files(seed, tmp_path):
    recipe = Recipe(seed, extended=True)
    model = recipe.model()
    parameters = {
        name: f"{name} 2" for name in ("k", "lumi", "uniform", "skewed", "fall", "mixing") if name in model.parameters
    }
    renamed = model.rename(channels={"VR": "V"}, processes={"top": "tt"}, parameters=parameters)
    assert renamed == recipe.model({"VR": "V", "top": "tt"} | parameters)
    assert_same_likelihood(model.scaled(3), recipe.model(exposure=3).mask("*"))
    edited = (
        model.rebin("VR", edges=[0, 2])
        .smooth()
        .prune(0.03, 0.03)
        .decorrelate("pdf")
        .drop(parameters="jes", within="top")
    )
    for one in (model, edited):
        one.save(tmp_path / "model.toml")
        assert hc.load(tmp_path / "model.toml").model == one


def test_dropping_an_mc_error_that_signals_of_one_strength_share():
    def model(variance):
        errors = {"ggH": variance, "WH": variance, "VBF": 1}
        signal = {name: hc.Sample(weighted([4, 4], [error, 1]), mc_stat=True) for name, error in errors.items()}
        return hc.Model(hc.Channel("SR", [9, 9], signal=signal, background=[3, 3]), strengths={"VBF": hc.Free("r")})

    assert_same_likelihood(model(1).drop(parameters="signal_mc_stat_ggH[SR, 0]"), model(0))


def test_a_formula_follows_the_part_of_its_channel():
    def model(first, second):
        k = hc.Free(first, start=2)
        squared = hc.Formula(f"{second}**2", *([] if first == second else [hc.Free(second, start=2)]))
        return hc.Model(
            [
                hc.Channel("A", 9, signal=1, background=hc.Sample(3, k)),
                hc.Channel("B", 5, background=hc.Sample(1, squared)),
            ]
        )

    assert model("k", "k").decorrelate("k") == model("k_A", "k_B")
