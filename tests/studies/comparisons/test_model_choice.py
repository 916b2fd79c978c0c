import numpy as np
import pytest
from scipy import stats

import hepcount as hc

COUNTS, BACKGROUND = np.array([30, 41, 26]), np.array([25.0, 24, 23])
SIGNALS = {"narrow": np.array([1.0, 8, 1]), "wide": np.array([4.0, 5, 4])}
MODELS = {name: hc.Channel("SR", COUNTS, signal=one, background=BACKGROUND) for name, one in SIGNALS.items()}


def test_two_signal_shapes_against_a_grid(tmp_path):
    found, mu = hc.compare_models(MODELS), (np.arange(100_000) + 0.5) / 10_000
    logs = np.array(
        [stats.poisson.logpmf(COUNTS, BACKGROUND + mu[:, None] * one).sum(axis=1) for one in SIGNALS.values()]
    )
    first_prior = np.sqrt((SIGNALS["narrow"] ** 2 / (BACKGROUND + mu[:, None] * SIGNALS["narrow"])).sum(axis=1))
    weights = np.exp(logs) * first_prior / (np.exp(logs) @ first_prior).sum()
    assert list(found.probabilities.values()) == pytest.approx(weights.sum(axis=1))
    assert found.posterior.mean() == pytest.approx(weights.sum(axis=0) @ mu)
    assert found.posterior.upper_limit() == pytest.approx(np.interp(0.95, weights.sum(axis=0).cumsum(), mu), abs=2e-4)
    rise = 2 * (logs.max() - logs.max(axis=0))
    assert tuple(found.profile.interval(0.9545)) == pytest.approx(mu[rise < 4][[0, -1]], abs=1e-3)
    assert found.profile.upper_limit() == pytest.approx(mu[rise < 2.7055][-1], abs=1e-3)
    found.save(tmp_path / "models.json")
    assert str(hc.load_result(tmp_path / "models.json")) == str(found)


def test_nested_backgrounds():
    x = np.linspace(-1, 1, 10)
    counts, level = np.random.default_rng(3).poisson(1000 * (1 + 0.03 * x)), hc.Sample([1000] * 10, hc.Free("N"))
    slope = hc.Sample(1000 * x, hc.Free("a", start=0, limits=(None, None)))
    models = {
        "flat": hc.Channel("CR", counts, background=level),
        "linear": hc.Channel("CR", counts, background={"level": level, "slope": slope}),
    }
    with pytest.warns(hc.HepcountWarning, match="flat prior of 'a' is improper"):
        found = hc.compare_models(models, toys=2000)
    flat, linear = found.deviances.values()
    assert flat == pytest.approx(2 * (counts * np.log(counts / counts.mean())).sum())
    test = found.tests["flat"]
    assert test.p_value == pytest.approx(stats.chi2.sf(flat - linear, 1))
    assert test.f_p_value == pytest.approx(stats.f.sf((flat - linear) / (linear / 8), 1, 8))
    assert test.toy_p_value == pytest.approx(test.p_value, abs=3 * test.toy_p_value_error)
    assert (found.probabilities, found.posterior, found.profile) == ({}, None, None)
    with pytest.raises(hc.InputError, match="model 'linear': the flat prior of 'a'"):
        hc.compare_models(models, approach="bayesian")


def test_a_signal_against_none_is_the_bayes_factor():
    models, prior = {"none": hc.Channel("SR", COUNTS, background=BACKGROUND), **MODELS}, hc.Gamma(mean=1, std=1)
    found = hc.compare_models(models, {"mu": prior}).probabilities
    assert found["wide"] / found["none"] == pytest.approx(hc.Fitter(MODELS["wide"]).bayes_factor(prior).value)
    with pytest.raises(hc.InputError, match=r"prior of mu .* improper"):
        hc.compare_models(models, approach="bayesian")


def test_toys_do_not_repeat_a_measurement_that_the_first_model_lacks():
    level, tilt = hc.Free("N"), hc.Shape("tilt", up=[107, 93], down=[93, 107])
    modifiers = {"level": [level], "tilted": [level, tilt]}
    models = {k: hc.Channel("a", [118, 83], background=hc.Sample([100, 100], *v)) for k, v in modifiers.items()}
    test = hc.compare_models(models, toys=4000, approach="frequentist").tests["level"]
    # The statistic grows with the asymmetry of the two counts, which is normal.
    assert test.toy_p_value == pytest.approx(2 * stats.norm.sf(35 / 201**0.5), abs=3 * test.toy_p_value_error)


def test_a_prior_may_name_a_parameter_that_one_model_has_fixed():
    background = hc.Gamma(mean=BACKGROUND, std=1)
    model, prior = hc.Model(hc.Channel("SR", COUNTS, signal=SIGNALS["wide"], background=background)), stats.expon()
    found = hc.compare_models({"none": model.fix({"mu": 0}), "signal": model}, {"mu": prior}).probabilities
    assert found["signal"] / found["none"] == pytest.approx(hc.Fitter(model).bayes_factor(prior).value)


def test_the_average_of_conjugate_posteriors():
    shapes = np.array([5, 12])
    factors = {str(a): hc.Factor("b", hc.Gamma(shape=a, rate=1)) for a in shapes}
    models = {name: hc.Channel("a", 9, background=hc.Sample(1, one)) for name, one in factors.items()}
    found = hc.compare_models(models, parameter="b", precision=0.02).posterior
    expected = np.average((shapes + 9) / 2, weights=stats.nbinom.pmf(9, shapes, 0.5))
    assert found.mean() == pytest.approx(expected, abs=4 * found.mean_error())


def test_refusals():
    with pytest.raises(hc.InputError, match="not of the same counts"):
        hc.compare_models(MODELS | {"other": hc.Channel("SR", COUNTS + 1, background=BACKGROUND)})
    with pytest.raises(hc.InputError, match="did you mean 'mu'"):
        hc.compare_models(MODELS, {"muu": "flat"})
    with pytest.raises(hc.InputError, match="two or more"):
        hc.compare_models({"one": MODELS["wide"]})


def test_the_envelope_of_a_coupling_spans_both_signs():
    strength = hc.Formula("g**2", hc.Free("g", limits=(None, None)))
    counts = BACKGROUND + 5 * SIGNALS["narrow"]
    channels = {name: hc.Channel("SR", counts, signal=one, background=BACKGROUND) for name, one in SIGNALS.items()}
    models = {name: hc.Model(one, strengths=strength) for name, one in channels.items()}
    highest = np.sqrt(hc.Fitter(channels["narrow"]).profile().interval().upper)
    with pytest.warns(hc.HepcountWarning, match="in pieces"):
        interval = hc.compare_models(models, approach="frequentist").profile.interval()
    assert tuple(interval) == pytest.approx((-highest, highest), abs=0.003)
