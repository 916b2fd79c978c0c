"""Strengths, factors, formulas and the choices of a model in an analysis file, against the same in Python."""

import math

import pytest

import hepcount as hc
from hepcount import Channel, Factor, Formula, Free, Gamma, Model, Norm, Sample


def analysis(top="", modifiers="", channel="observed = [17, 9]"):
    return f"""{top}
        [[channel]]
        name = "SR"
        signal = {{ ggH.yields = [2, 1], free.yields = [1, 3] }}
        background = {{ yields = [10, 6], modifiers = [{{ norm = "x", factor = 1.2 }}, {modifiers}] }}
        {channel}
        """


def model(*modifiers, observed=(17, 9), **keywords):
    signal = {"ggH": Sample([2, 1]), "free": Sample([1, 3])}
    background = Sample([10, 6], Norm("x", 1.2), *modifiers)
    return Model(Channel("SR", observed, signal=signal, background=background), **keywords)


C = Free("c", start=0.5, limits=(None, None))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('strengths = { free = "mu", limits = [-inf, inf] }', model(strengths=Free("mu", limits=(None, None)))),
        ('strengths = { "gg*" = { free = "a" }, free = 0.5 }', model(strengths={"gg*": Free("a"), "free": 0.5})),
        (
            'strengths.ggH = { free = "c", start = 0.5, limits = [-inf, inf] }\nstrengths.free.formula = "c**2"',
            model(strengths={"ggH": C, "free": Formula("c**2")}),
        ),
        ('strengths = { free = "r", per_bin = true }', model(strengths=Free("r", per_bin=True))),
        ('poi = "x"', model(poi="x")),
        ('poi = ["x", "mu"]', model(poi=["x", "mu"])),
        ('floor = "Process"', model(floor="process")),
        ('floor = { "S*" = "process" }', model(floor="process")),
        ('fixed = "x"', model().fix("x")),
        ('fixed = { "m?" = 0 }', model().fix({"mu": 0})),
        ('groups = { theory = ["x*"] }\nfixed = ["theory"]', model().fix("x")),
    ],
)
def test_keys_of_the_whole_file(load_text, text, expected):
    loaded = load_text(analysis(text)).model
    assert (loaded, loaded._specification.floored) == (expected, expected._specification.floored)


@pytest.mark.parametrize(
    ("text", "modifier"),
    [
        ('{ free = "k", start = 2, limits = [1, 5], per_bin = true }', Free("k", start=2, limits=(1, 5), per_bin=True)),
        ('{ factor = "k", mean = 1, std = 0.1 }', Factor("k", mean=1, std=0.1)),
        ('{ factor = "k", gamma = { counts = 9, exposure = 10 } }', Factor("k", Gamma.from_counts(9, 10))),
        ('{ factor = "k", beta = { successes = 8, trials = 9 } }', Factor("k", hc.Beta.from_counts(8, 9))),
        ('{ factor = "k", beta = { a = 8, b = 2 } }', Factor("k", hc.Beta(8, 2))),
        (
            '{ formula = "exp(c)", parameters = [{ free = "c", start = 0.5, limits = [-inf, inf] }] }',
            Formula("exp(c)", C),
        ),
    ],
)
def test_modifiers(load_text, text, modifier):
    assert load_text(analysis(modifiers=text)).model == model(modifier)


def test_priors_by_name(load_text):
    top = "[parameters]\nk = { beta = { a = 8, b = 2 } }\nmu = { limits = [-2, 9], label = 'sigma', unit = 'fb' }"
    loaded = load_text(analysis(f"strengths.free = 'mu'\n{top}", '{ factor = "k" }'))
    assert loaded.model == model(Factor("k", hc.Beta(8, 2)), strengths=Free("mu", limits=(-2, 9)))
    strength = loaded.model._terms.parameters[0]
    assert (strength.label, strength.unit) == ("sigma", "fb")


def test_the_default_strength_can_be_defined_by_name(load_text):
    loaded = load_text(analysis("parameters.mu.limits = [-2, 9]\nstrengths.ggH.free = 'a'")).model
    assert loaded == model(strengths={"ggH": Free("a"), "free": Free("mu", limits=(-2, 9))})


@pytest.mark.parametrize(
    ("text", "constraint", "limits"),
    [
        ("{ limits = [-3, 2] }", "Normal(0 | x, 1)", (-3, 2)),
        ("{ mean = 0.3, std = 0.5 }", "Normal(0.3 | x, 0.5)", (None, None)),
        ("{ flat = true }", "none", (None, None)),
    ],
)
def test_a_pull_keeps_what_its_definition_leaves_open(load_text, text, constraint, limits):
    pull = load_text(analysis(f"parameters.x = {text}")).model.parameters["x"]
    assert (pull.constraint, pull.limits) == (constraint, limits)


@pytest.mark.parametrize("text", ["masked = true", "masked = true\nobserved = [17, 9]"])
def test_a_masked_channel(load_text, text):
    assert load_text(analysis(channel=text)).model == model(observed=None)


def test_variances_and_axes(load_text):
    text = analysis(channel="observed = [17, 9]\naxes = [{ edges = [0, 5, inf], name = 'm' }]")
    loaded = load_text(text.replace("[10, 6],", "[10, 6], variances = [4, 1],"))
    assert loaded.model.parameters["mc_stat[SR, 0]"].constraint == "Poisson(25 | 25 x)"
    assert loaded.channels[0]._binning.axes[0].edges.tolist() == [0, 5, math.inf]


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("{ n_off = 120, alpha = 0.25 }", r"Gamma.from_counts\(120, exposure=4\)"),
        ("{ total = 30, stat = 3, syst = 4 }", r"Gamma\(mean=30, std=5\)"),
        ("{ central = 30, up = 34, down = 28 }", r"Gamma\(mean=30, std=3\)"),
        ("{ b = 30, db = 3 }", r"Gamma\(mean=30, std=3\)"),
    ],
)
def test_an_uncertainty_is_not_added_up_in_silence(load_text, text, meant):
    lab = "[[channel]]\nname = 'lab'\nobserved = 30\nsignal = 1\nbackground = "
    with pytest.warns(hc.HepcountWarning, match=meant):
        load_text(lab + text)
    assert not load_text(lab + text.replace(" = ", ".yields = ")).model.warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (analysis('strengths = "r"'), "a table such as"),
        (analysis('strengths = { ggH = "r" }'), "'ggH': expected a number, or a table"),
        (analysis('strengths.ggH = { norm = "r", factor = 2 }'), "a strength is one free"),
        (analysis('strengths.ggF.free = "r"'), "did you mean 'ggH'"),
        (analysis('poi = "y"'), "no parameter matches 'y'"),
        (analysis("fixed.mu = -1"), "fixed: .*its limits are 0 and inf"),
        (analysis('floor = "sample"'), "floor: 'sample' is not supported"),
        (analysis("parameters.y.start = 1"), "'y': no modifier has this name"),
        (analysis("parameters.x.std = 2"), "needs both mean and std"),
        (analysis("auxiliary_data.y = 1"), "unknown parameter 'y'"),
        (analysis("parameters.k.start = 2", '{ free = "k", limits = [0, 3] }'), "move limits there"),
        (analysis("parameters.k = { mean = 1, std = 1 }", '{ free = "k" }'), "so it is not free"),
        (analysis("parameters.k.start = 2", '{ factor = "k" }'), "needs mean and std, a gamma, a beta or"),
        (analysis("", '{ factor = "k" }'), "needs mean and std, a gamma, a beta or"),
        (analysis("", '{ factor = "mu", mean = 1, std = 1 }'), "'mu' names two different parameters"),
        (analysis("", "{ factor = 1.1 }"), "needs exactly one key"),
        (analysis("", '{ factor = "k", mean = 1, std = 1, beta.a = 1 }'), "needs exactly one key"),
        (analysis("", '{ factor = "k", beta = { a = 1, b = 1 }, limits = [0, 2] }'), "only from 0 to 1"),
        (analysis("", '{ free = "k", limits = [2, 3] }'), "starts at 1, outside its limits"),
        (analysis("", '{ free = "k", limits = [3, 0] }'), "must increase"),
        (analysis("", '{ formula = "__import__(k)" }'), "modifier number 2: .*__import__"),
        (analysis(channel=""), "'observed' is missing; .*masked = true"),
        (analysis(channel="observed = [1, 2]\npoi = 'x'"), "move it above the first"),
        (analysis(channel="observed = [1, 2]\naxes = [{ edges = [0, 1] }]"), r"shape \(1,\), but the yields have"),
        (analysis().replace("[10, 6],", "[10, 6], variances = 1,"), "variances: has the shape"),
    ],
)
def test_refusals(load_text, text, message):
    with pytest.raises(hc.InputError, match=f"model: .*{message}"):
        load_text(text)
