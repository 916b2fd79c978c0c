"""Descents by gradients serve large models. Here they are forced on small ones, and compared with Newton steps."""

import gc

import numpy as np
import pytest
from models import one_channel, with_systematics
from ugly_models import ugly_model

import hepcount as hc
from hepcount.optimize import quasi_newton
from hepcount.optimize.fit import fit
from hepcount.optimize.minimum import Minimum

pytestmark = pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")


def both_ways(monkeypatch, calculation):
    expected = calculation()
    monkeypatch.setattr(quasi_newton, "_COSTLY_STEP", 0)
    return calculation(), expected


@pytest.mark.parametrize("seed", range(20))
def test_toys_reach_the_minima_of_newton_steps(monkeypatch, seed):
    likelihood = (with_systematics(seed, 100) if seed % 2 else ugly_model(seed).fitter())._likelihood
    data = likelihood.toys(fit(likelihood).x[:, 0], 10, np.random.default_rng(seed))
    width = likelihood.scales[0]
    found, expected = both_ways(
        monkeypatch, lambda: Minimum.join([fit(likelihood, data), fit(likelihood, data, fix={0: width})])
    )
    assert found.converged.all()
    np.testing.assert_allclose(found.value, expected.value, atol=1e-6)
    np.testing.assert_allclose(width * found.slope[0, 10:], width * expected.slope[0, 10:], atol=1e-3)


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
