"""Impacts and the parts of an uncertainty, against closed forms and against fits of edited models."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from analysis import analysis
from any_model import any_model
from models import one_channel

import hepcount as hc

SYSTEMATICS = ("jes", "lumi", "W_xsec", "fakes")


@pytest.fixture(scope="module")
def fitter():
    return hc.Fitter(analysis(groups={"theory": ["W_*"]}))


def refitted(model, name, value, parameter="mu"):
    return hc.Fitter(model.fix({name: value})).profile().values[parameter]


@pytest.mark.parametrize(("counts", "is_zero"), [([181, 132], False), ([153, 65], False), ([150, 63], True)])
def test_refits_equal_fits_with_the_parameter_fixed(counts, is_zero):
    """The second best fit reaches the boundary in some refits, and the third leaves it."""
    model = analysis({"CR": [540, 230], "SR": counts})
    fitter = hc.Fitter(model)
    best, impacts = fitter.profile().values, fitter.impacts(approach="frequentist")
    assert (best["mu"] == 0) == is_zero
    for name in ("jes", "W_xsec"):
        one = impacts.parameters[name]
        steps = one.pull_error, -one.pull_error, 1, -1
        wanted = [refitted(model, name, best[name] + step) - best["mu"] for step in steps]
        assert any(wanted)
        assert [one.up, one.down, one.prefit_up, one.prefit_down] == pytest.approx(wanted, abs=3e-5)
    assert math.isnan(impacts.parameters["k_top"].prefit_up)


def test_a_global_impact_is_the_shift_with_another_auxiliary_measurement():
    """A background of 400 +- 30 that was measured as 430 instead takes 30 events from the signal."""
    background = hc.Sample(400, hc.Shape("theory", up=430, down=370))
    impacts = one_channel(600, background, 100).impacts(approach="frequentist")
    assert impacts.parameters["theory"].global_impact == pytest.approx(-0.3, rel=1e-4)
    assert impacts.global_stat == pytest.approx(600**0.5 / 100, rel=1e-4)


@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
@pytest.mark.parametrize("seed", range(6))
def test_global_impacts_add_up_in_quadrature(seed):
    """On Asimov data no residual is left, so the sum is exact with every kind of constraint."""
    parts = hc.Fitter(any_model(seed)).asimov(1.0, stage="post-fit").breakdown({}, approach="frequentist")
    added = math.hypot(parts.stat.global_impact, parts.syst.global_impact)
    assert parts.syst.global_impact > 0
    assert added == pytest.approx(parts.total.global_impact, rel=1e-3)


def test_correlated_global_impacts_share_the_variance():
    background = hc.Sample(400, hc.Shape("a", up=430, down=370), hc.Shape("b", up=430, down=370))
    fitter = hc.Fitter(hc.Channel("c", 600, signal=100, background=background), correlations={("a", "b"): 0.5})
    shifts = [one.global_impact for one in fitter.impacts(approach="frequentist").parameters.values()]
    assert shifts == pytest.approx([-0.3 * 1.5**0.5] * 2, rel=1e-4)  # half of 0.3^2 (2 + 2 rho) each


def test_the_statistical_error_is_that_of_a_fit_with_the_systematics_fixed(fitter):
    parts, best = fitter.breakdown(approach="frequentist"), fitter.profile().values
    names = [name for name in best if name.startswith(SYSTEMATICS)]
    for part, fixed in ((parts.stat, names), (parts.total, [])):
        model = fitter.model.fix({name: best[name] for name in fixed}) if fixed else fitter.model
        lower, upper = hc.Fitter(model).profile().interval()
        assert (part.up, part.down) == pytest.approx((upper - best["mu"], best["mu"] - lower), rel=1e-4)
    assert math.hypot(parts.stat.down, parts.syst.down) == pytest.approx(parts.total.down)
    without = hc.Fitter(fitter.model.fix({"W_xsec": best["W_xsec"]})).profile().interval().upper - best["mu"]
    assert parts.groups["theory"].up == pytest.approx((parts.total.up**2 - without**2) ** 0.5, rel=1e-3)
    assert f"mu = {parts.best:.3f} +{parts.stat.up:.3f} -{parts.stat.down:.3f} (stat)" in repr(parts)
    assert math.isnan(parts.median)


def test_the_posterior_is_shared_out_as_in_the_normal_model():
    """12,000 events over 10,000 +- 60 +- 80: 110 statistical, and 100 systematic."""
    shapes = hc.Shape("a", up=10_060, down=9_940), hc.Shape("b", up=10_080, down=9_920)
    parts = one_channel(12_000, hc.Sample(10_000, *shapes)).fit("flat").breakdown({"a": "a", "b": "b"})
    for part, wanted in (
        (parts.stat, 12_000**0.5),
        (parts.syst, 100),
        (parts.groups["a"], 60),
        (parts.groups["b"], 80),
    ):
        allowed = 4 * part.posterior_error + 0.01 * wanted
        assert allowed < 0.15 * wanted
        assert (part.posterior_up, part.posterior_down) == pytest.approx((wanted, wanted), abs=allowed)
        assert (part.up, part.down, part.global_impact) == pytest.approx([wanted] * 3, rel=0.01)
    assert "MC error" in repr(parts)


def test_impacts_on_the_second_of_two_strengths():
    shape = hc.Shape("theory", up=430, down=370)
    channels = [
        hc.Channel("a", 600, signal={"x": 100}, background=400),
        hc.Channel("b", 600, signal={"y": 50}, background=hc.Sample(400, shape)),
    ]
    strengths = {"x": hc.Free("r_x"), "y": hc.Free("r_y", label="sigma(y)", unit="fb")}
    impacts = hc.Fitter(channels, strengths=strengths).impacts(parameter="r_y", prior="flat")
    (one,) = impacts.parameters.values()
    assert one.up == pytest.approx(-0.6, rel=1e-3)
    assert one.posterior == pytest.approx(-0.6, abs=4 * one.posterior_error)
    assert repr(impacts).startswith("Impacts on sigma(y) [fb]")


def test_an_executor_changes_nothing(fitter):
    with ThreadPoolExecutor(2) as pool:
        shared = fitter.impacts(approach="frequentist", executor=pool)
    assert shared.to_dict() == fitter.impacts(approach="frequentist").to_dict()


def test_the_frequentist_part_comes_where_the_posterior_is_improper():
    fitter = one_channel(6, 5.5, hc.Gamma(mean=1, std=1))
    with pytest.warns(hc.HepcountWarning):
        result = fitter.fit("flat")
    for call in (result.pulls, result.impacts, result.breakdown):
        with pytest.warns(hc.HepcountWarning, match="improper") as caught:
            record = call()
        assert [one.message.code for one in caught] == ["no-bayesian-part"]
        assert "WARNING" in repr(record)
    assert record.best == pytest.approx(0.5, rel=1e-4)
    with pytest.raises(hc.HepcountError, match="improper"):
        result.yields(approach="bayesian")


def test_the_frequentist_part_comes_where_the_model_is_too_large_to_sample(fitter, monkeypatch):
    monkeypatch.setattr("hepcount.bayes.mcmc.sampling.MAX_PARAMETERS", 3)
    with pytest.warns(hc.HepcountWarning, match="Bayesian numbers are missing"):
        impacts = fitter.impacts()
    assert impacts.parameters["jes"].up == fitter.impacts(approach="frequentist").parameters["jes"].up
    with pytest.raises(hc.InputError, match="sampler"):
        fitter.impacts(approach="bayesian")


def test_mistakes_are_errors_and_no_missing_part(fitter):
    with pytest.raises(hc.InputError, match="did you mean 'flat'"):
        fitter.impacts(prior="falt")
    with pytest.raises(hc.InputError, match="did you mean 'bayesian'"):
        fitter.breakdown(approach="bayes")
    with pytest.raises(hc.InputError, match="did you mean 'mu'"):
        fitter.impacts(parameter="muu")


def test_the_frequentist_tables_sample_nothing(fitter, monkeypatch):
    monkeypatch.setattr("hepcount.bayes.engines.BayesianModel.infer", None)
    records = [fitter.yields(), fitter.pulls(), fitter.correlations(), fitter.templates()]
    records += [fitter.impacts(approach="frequentist"), fitter.breakdown(approach="frequentist")]
    assert np.isnan(records[1].posterior_mean).all()
    for record in records:
        assert "posterior" not in repr(record).lower()
        assert hc.load_result(record.to_dict()).to_csv() == record.to_csv()


@pytest.mark.filterwarnings("ignore:.*samples that share an MC error")
def test_refits_find_the_lower_of_two_minima(data_dir):
    """With singletopInterference up, JES_EffectiveNP_Modelling1 does better across zero."""
    fitter = hc.load(data_dir / "workspaces" / "atlas_1Lbb_900_250.json")
    best, name = fitter.profile().values, "singletopInterference"
    one = fitter.impacts({}, approach="frequentist").parameters[name]
    assert one.up == pytest.approx(refitted(fitter.model, name, best[name] + one.pull_error) - best["mu"], abs=1e-3)


def test_default_groups_list_each_parameter_once():
    sample = hc.Sample(400, hc.Norm("jes", 1.02), hc.Norm("pdf", 1.03), hc.Norm("lumi", 1.01))
    channel = hc.Channel("SR", 600, signal=100, background=sample)
    some = hc.Fitter(channel, groups={"detector": ["jes", "lumi"]}).impacts(approach="frequentist").groups
    assert (some["detector"].parameters, some["other systematics"].parameters) == (("jes", "lumi"), ("pdf",))
    assert list(hc.Fitter(channel, groups={"all": "*"}).breakdown(approach="frequentist").groups) == ["all"]


def test_a_step_across_a_bound_is_marked_and_the_statistical_part_is_the_breakdowns():
    """A factor of 0.3 +- 0.5 cannot go down by its error, as it stays positive."""
    background = {"b": 50, "fakes": hc.Sample(10, hc.Factor("rate", mean=0.3, std=0.5))}
    fitter = hc.Fitter(hc.Channel("SR", 90, signal=20, background=background))
    found = fitter.impacts(approach="frequentist")
    assert found.parameters["rate"].at_boundary == ("down", "prefit_down")
    assert str(found).count("(boundary)") == 3
    assert found.profile_stat == pytest.approx(fitter.breakdown(approach="frequentist").stat.up)
