"""Smoothing, pruning, decorrelating and dropping within: each equals the model written by hand."""

import numpy as np
import pytest
from any_model import SEEDS, Recipe, weighted
from same_answers import assert_same_likelihood

import hepcount as hc
from hepcount._numerics.smoothing import smooth_353qh

X = np.linspace(-1, 1, 20)
NOMINAL = 2000 * np.exp(-X)


def with_shape(up, down, nominal=NOMINAL, variances=None):
    yields = nominal if variances is None else weighted(nominal, variances)
    sample = hc.Sample(yields, hc.Shape("jes", up=up, down=down), mc_stat=None)
    return hc.Model(hc.Channel("SR", hc.Asimov(np.abs(nominal)), signal=np.ones(len(nominal)), background=sample))


def shape_of(model):
    return model.channels[0].samples["background"]["background"].modifiers[0]


def test_353qh_agrees_with_cabinetry():
    expected = [1.0, 2.125, 3.66666675, 5.08333349, 6.16666651, 7.375, 8.0]  # from its own tests
    assert smooth_353qh(np.array([1.0, 3, 2, 5, 11, 3, 8])) == pytest.approx(expected)
    assert smooth_353qh(np.array([1.0, 3, 2, 5])) == pytest.approx([1, 2, 3.25, 5])
    assert smooth_353qh(3 + 2 * X) == pytest.approx(3 + 2 * X)


@pytest.mark.parametrize("variances", [None, 20 * NOMINAL])
def test_smoothing_leaves_a_noiseless_tilt_alone(variances):
    model = with_shape(NOMINAL * (1 + 0.1 * X), NOMINAL * np.exp(-0.1 * X), variances=variances)
    assert model.smooth() == model
    assert not model.smooth().changes
    wider = with_shape(NOMINAL * (0.9 + X**2), NOMINAL * (1.1 - 0.5 * X**2), variances=variances)
    assert wider.smooth() == wider


@pytest.mark.parametrize("tracked", [True, False])
def test_smoothing_brings_a_noisy_tilt_closer_to_the_truth_and_keeps_its_sum(tracked):
    rng, truth, ratios = np.random.default_rng(1), NOMINAL * (1 + 0.05 * X), []
    for _ in range(20):
        noisy = rng.normal(truth, np.sqrt(5 * truth))
        smooth = shape_of(with_shape(noisy, NOMINAL, variances=5 * NOMINAL if tracked else None).smooth("jes")).up
        assert smooth.sum() == pytest.approx(noisy.sum(), rel=1e-12)
        ratios.append(np.sum((smooth - truth) ** 2 / truth) / np.sum((noisy - truth) ** 2 / truth))
    assert max(ratios) < 1
    assert np.mean(ratios) < 0.35


def test_smoothing_sees_the_noise_of_a_variation_from_a_small_sample():
    rng, nominal = np.random.default_rng(5), 1000 * np.diff(-np.exp(-np.linspace(0, 5, 21)))
    worst = []
    for _ in range(20):
        model = with_shape(rng.poisson(nominal), nominal, nominal, variances=nominal / 1000).smooth()
        worst.append(np.abs(shape_of(model).up / nominal - 1).max())
    assert np.median(worst) < 0.25  # the last bin alone has an error of 70%


def test_smoothing_removes_the_constraint_that_noise_puts_on_a_parameter():
    """The variation is noise alone, so the true width of its parameter is 1. On Asimov data it is 1 / sqrt(1 + I)."""
    rng, widths = np.random.default_rng(2), []
    for _ in range(20):
        change = rng.normal(0, np.sqrt(0.3 * NOMINAL))
        model = with_shape(NOMINAL + change, NOMINAL - change)
        information = [np.sum((shape_of(one).up - NOMINAL) ** 2 / NOMINAL) for one in (model, model.smooth())]
        widths.append((1 + np.array(information)) ** -0.5)
    before, after = np.mean(widths, axis=0)
    assert before < 0.45
    assert after > 0.8  # the noise of the sum stays, which alone gives 0.90


def test_smoothing_keeps_a_parabola_and_a_step_that_stand_out_of_the_noise():
    """The best straight line would miss all of the parabola's variance, and a quarter of the step's."""
    rng = np.random.default_rng(3)
    for change, most in ((0.1 * X**2, 0.02), (0.1 * (X > 0), 0.2)):
        noisy = rng.normal(NOMINAL * (1 + change), np.sqrt(0.1 * NOMINAL), (10, len(X)))
        errors = [shape_of(with_shape(one, NOMINAL).smooth()).up / NOMINAL - 1 - change for one in noisy]
        assert np.mean(np.square(errors)) < most * change.var()


@pytest.mark.parametrize("seed", range(30))
def test_smoothing_ugly_templates_keeps_sums_and_signs(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 14)
    nominal = (
        rng.exponential(3, size) * (rng.random(size) < 0.7) * rng.choice([1, 1, 1, -1], size if seed % 3 == 0 else 1)
    )
    up = np.abs(rng.normal(nominal, 1)) * (rng.random(size) < 0.8)
    variances = np.abs(nominal) * (rng.random(size) < 0.7)
    background = {
        "big": np.full(size, 99),
        "ugly": hc.Sample(weighted(nominal, variances), hc.Shape("jes", up=up, down=nominal)),
    }
    model = hc.Model(hc.Channel("SR", None, background=background)).smooth()
    smooth = model.channels[0].samples["background"]["ugly"].modifiers[0]
    assert smooth.up.sum() == pytest.approx(up.sum())
    assert smooth.down == pytest.approx(nominal)
    assert nominal.sum() < 0 or smooth.up.min() >= 0


def two_bins(*modifiers, **keywords):
    background = hc.Sample([60, 40], *modifiers)
    return hc.Model(hc.Channel("SR", [70, 45], signal=[1, 5], background=background), **keywords)


def shape(up, down):
    return hc.Shape("jes", up=up, down=down)


@pytest.mark.parametrize(
    ("given", "left", "text"),
    [
        ([hc.Norm("jes", 1.004)], [], "normalisation (0.4%) dropped"),
        ([hc.Norm("jes", up=1.004, down=0.99)], None, None),
        ([shape([66.2, 43.8], [54, 36])], [shape([66, 44], [54, 36])], "shape (0.45%) dropped"),
        ([shape([66.132, 34.068], [54, 46])], [shape([66, 34], [54, 46])], "normalisation (0.2%) dropped"),
        ([shape([60.2, 40], [60, 40])], [], "normalisation (0.2%) and shape (0.2%) dropped"),
        # The parameter's whole effect on the sum counts.
        ([hc.Norm("jes", 1.004), shape([60.24, 40.16], [60, 40])], None, None),
        ([hc.Norm("jes", up=1 / 1.1, down=1), shape([72.6, 37.4], [54, 46])], [shape([66, 34], [54, 46])], "norm"),
    ],
)
def test_pruning_equals_the_model_written_by_hand(given, left, text):
    pruned = two_bins(*given).prune()
    assert pruned == two_bins(*(given if left is None else left))
    assert not pruned.changes if text is None else pruned.changes.entries[0].text.startswith(text)
    assert ("parameter removed" in str(pruned.changes)) == (left == [])


def test_pruning_keeps_what_one_sigma_does_not_measure():
    small = hc.Norm("jes", 1.004)
    for model in (two_bins(small).fix({"jes": 3}), two_bins(small, poi="jes"), two_bins(small, hc.Formula("2**jes"))):
        assert model.prune() == model
    visible = hc.Sample([6e6, 4e6], shape([6.01e6, 3.99e6], [6e6, 4e6]))
    assert not hc.Model(hc.Channel("SR", None, background=visible)).prune().changes
    new_bin = hc.Sample([100, 0], shape([100, 0.01], [100, 0]))
    assert "jes" in hc.Model(hc.Channel("SR", None, background=new_bin)).prune().parameters


@pytest.mark.parametrize("seed", SEEDS)
def test_decorrelating_and_dropping_within_equal_the_model_written_by_hand(seed):
    recipe = Recipe(seed)
    recipe.fixed = {}
    model = recipe.model()
    for by, part in (("channel", 0), ("process", 1)):
        expected = Recipe(seed)
        expected.fixed = {}
        for channel, region in expected.regions.items():
            for name, process in (region.signal | region.background).items():
                for effects in (process.norms, process.shapes):
                    for key in {"xsec", "pdf"} & set(effects):
                        effects[f"{key}_{(channel, name)[part]}"] = effects.pop(key)
        assert_same_likelihood(model.decorrelate("xsec", "pdf", by=by), expected.model())
    for process in [*recipe.regions["CR"].background.values(), recipe.regions["SR1"].background["top"]]:
        process.norms.pop("xsec", None), process.shapes.pop("pdf", None)
    assert_same_likelihood(model.drop(parameters=["xsec", "pdf"], within=["CR", "SR1/top"]), recipe.model())


def test_decorrelating_parts_the_normalisation_from_the_shape():
    model = two_bins(hc.Norm("jes", 1.2), shape([72.6, 37.4], [54, 36]), groups={"jets": "jes"}).fix({"jes": 0.5})
    parts = hc.Norm("jes_norm", up=1.32, down=0.75), hc.Shape("jes_shape", up=[66, 34], down=[60, 40])
    split = model.decorrelate("jets", by="shape")
    assert split == two_bins(*parts).fix({"jes_*": 0.5})
    assert set(split.groups["jets"]) == {"jes_norm", "jes_shape"}
    assert "becomes jes_norm, jes_shape" in str(split.changes)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.smooth("lumi"), "no Shape matches 'lumi'"),
        (lambda m: m.prune(norm=-1), "norm must be at least 0"),
        (lambda m: m.decorrelate("pdf*"), r"no shared nuisance parameter matches 'pdf\*'"),
        (lambda m: m.decorrelate("mu"), "no shared nuisance parameter matches 'mu'"),
        (lambda m: m.decorrelate(), "at least one pattern"),
        (lambda m: m.decorrelate("jes", by="bin"), "unknown way to decorrelate"),
        (lambda m: m.rename(parameters={"lumi": "jes_SR"}).decorrelate("jes"), "would be called 'jes_SR'"),
        (lambda m: m.replace(correlations={("jes", "lumi"): 0.5}).decorrelate("jes"), "has a correlation"),
        (lambda m: m.decorrelate("jes", by="shape"), "empties 'background'"),
        (lambda m: m.drop(parameters="jes", within="CR"), "no channel or process matches 'CR'"),
        (lambda m: m.drop(parameters="jes", within="signal"), "none of the processes"),
        (lambda m: m.drop(processes="signal", within="SR"), "needs parameters="),
    ],
)
def test_mistakes_name_their_cause(edit, message):
    with pytest.raises(hc.InputError, match=message):
        edit(two_bins(shape([0, 0], [70, 50]), hc.Norm("lumi", 1.1)))


def test_an_analysis_file_makes_the_same_edits(tmp_path):
    model = Recipe(4).model().drop(parameters="xsec", within="CR")
    model.save(tmp_path / "plain.toml")
    edits = """
    [[edit]]
    rebin = true
    min_background = 12
    [[edit]]
    smooth = "j*"
    [[edit]]
    prune = true
    norm = 0.05
    [[edit]]
    decorrelate = ["xsec"]
    by = "process"
    [[edit]]
    drop = "pdf"
    within = "CR"
    [[edit]]
    hold_out = "SR2"
    [[edit]]
    regularise = 3
    parameters = ["jes", "lumi", "pdf"]
    """
    (tmp_path / "edited.toml").write_text((tmp_path / "plain.toml").read_text() + edits)
    expected = model.rebin(min_background=12).smooth("j*").prune(0.05).decorrelate("xsec", by="process")
    expected = expected.drop(parameters="pdf", within="CR").hold_out("SR2").regularise(3, ["jes", "lumi", "pdf"])
    loaded = hc.load(tmp_path / "edited.toml").model
    assert (loaded, loaded.changes) == (expected, expected.changes)
