"""Descents by gradients serve large models. Here they are forced on small ones, and compared with Newton steps."""

import gc

import numpy as np
import pytest
from models import one_channel, with_systematics
from ugly_models import ugly_model

import hepcount as hc
from hepcount.optimize import newton, quasi_newton
from hepcount.optimize.fit import fit

pytestmark = pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")


@pytest.mark.parametrize("seed", range(10))
def test_toys_reach_the_minima_of_newton_steps(monkeypatch, seed):
    likelihood = with_systematics(seed, 100)._likelihood
    assert share_finished_by_gradients(monkeypatch, likelihood, seed) >= 0.5


def test_ugly_models_get_no_false_minimum(monkeypatch):
    shares = [
        share_finished_by_gradients(monkeypatch, ugly_model(seed).fitter()._likelihood, seed) for seed in range(10)
    ]
    assert np.mean(shares) > 0.2


def share_finished_by_gradients(monkeypatch, likelihood, seed):
    """Of fits that no Newton step may help. Newton steps from their ends must then find nothing lower."""
    best, width = fit(likelihood).x, likelihood.scales[0]
    data, start = likelihood.toys(best[:, 0], 10, np.random.default_rng(seed)), np.repeat(best, 10, axis=1)
    fixed = likelihood.parameters.fixed[:, None].copy()
    start[0], fixed[0] = width, seed % 2
    with monkeypatch.context() as patch:
        patch.setattr(quasi_newton, "_COSTLY_STEP", 0)
        patch.setattr(newton._NewtonDescent, "run", lambda *_: None)
        found = newton.descend(likelihood, start, data, fixed, 1e-10)
    done = np.flatnonzero(found.converged)
    expected = newton.descend(likelihood, found.x[:, done], data.take(done), fixed, 1e-10)
    np.testing.assert_allclose(found.value[done], expected.value, atol=1e-6)
    np.testing.assert_allclose(width * found.slope[0, done], width * expected.slope[0] * fixed[0], atol=1e-3)
    return len(done) / 10


def test_smooth_fits_need_no_newton_step_even_with_the_strength_at_its_limit(monkeypatch):
    rng, nominal = np.random.default_rng(0), np.full(30, 200.0)
    shapes = [hc.Shape(f"s{i}", up=nominal + d, down=nominal - d) for i, d in enumerate(rng.normal(0, 3, (5, 30)))]
    background = {"a": hc.Sample(nominal, hc.Norm("rate", 1.1), *shapes), "b": hc.Gamma(mean=nominal / 4, std=5)}
    likelihood = one_channel(np.full(30, 250), background, np.linspace(0, 9, 30))._likelihood
    data = likelihood.toys(fit(likelihood).x[:, 0], 20, rng)
    expected = fit(likelihood, data)
    monkeypatch.setattr(quasi_newton, "_COSTLY_STEP", 0)
    monkeypatch.delattr("hepcount.optimize.newton._NewtonDescent")
    found = fit(likelihood, data)
    assert 3 < (found.x[0] == 0).sum() < 17
    np.testing.assert_allclose((found.x - expected.x) / likelihood.scales[:, None], 0, atol=1e-4)


def test_the_kept_covariance_goes_with_its_model(monkeypatch):
    monkeypatch.setattr(quasi_newton, "_COSTLY_STEP", 0)
    gc.collect()
    before, fitter = len(quasi_newton._REFERENCES), with_systematics(0)
    fitter.profile().interval()
    assert len(quasi_newton._REFERENCES) == before + 1
    del fitter
    gc.collect()
    assert len(quasi_newton._REFERENCES) == before
