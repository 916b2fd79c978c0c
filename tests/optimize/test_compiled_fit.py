"""The compiled fit, against the general Newton steps on the NumPy likelihood."""

import numpy as np
import pytest
from combine_rules import random_card
from large_models import many_systematics
from models import one_channel, workspace
from numpy.testing import assert_allclose

import hepcount as hc
from hepcount.likelihood.kernels import tables
from hepcount.optimize import newton
from hepcount.optimize.fit import fit

pytestmark = pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")


def assert_fits_are_minima_for_numpy_too(likelihood, monkeypatch, fix):
    """The general steps start where the compiled ones ended, so both are in one local minimum."""
    assert likelihood.kernel_tables is not None
    toys = likelihood.toys(fit(likelihood).x[:, 0], 8, np.random.default_rng(4))
    compiled = fit(likelihood, toys, fix=fix)
    monkeypatch.setattr(newton, "_MOST_BINS_COMPILED", 0)
    general = fit(likelihood, toys, fix=fix, start=compiled.x)
    assert compiled.converged.all()
    assert_allclose(compiled.value, general.value, atol=2e-6)
    assert_allclose(compiled.x[0], general.x[0], atol=2e-3 * likelihood.scales[0])
    assert_allclose(compiled.slope[list(fix)], general.slope[list(fix)], atol=2e-3 / likelihood.scales[0])


@pytest.mark.parametrize("fix", [{}, {0: 0.7}])
@pytest.mark.parametrize(("seed", "floor"), [(0, "bin"), (1, "bin"), (2, "process"), (3, "process")])
def test_ugly_models(seed, floor, fix, monkeypatch):
    assert_fits_are_minima_for_numpy_too(hc.Fitter(many_systematics(seed, floor))._likelihood, monkeypatch, fix)


def test_fits_that_end_on_the_floor_of_a_bin_need_no_general_steps(monkeypatch):
    monkeypatch.setattr(tables, "LEAST_VARIATIONS", 0)
    monkeypatch.delattr(newton, "_NewtonDescent")
    shape = hc.Shape("s", up=[10.5, 5], down=[9.5, -1])
    likelihood = one_channel([10, 0], hc.Sample([10, 2], shape), [1, 0])._likelihood
    found = fit(likelihood, fix={0: 0.0})
    # Closed form: the second bin is empty at a pull of -2/3, and beyond that only the other terms rise.
    assert found.x[1, 0] == pytest.approx(-2 / 3, abs=1e-5)
    assert found.value[0] == pytest.approx(2 / 9 - 1 / 3 - 10 * np.log(29 / 30), abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_random_datacards(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "LEAST_VARIATIONS", 0)
    assert_fits_are_minima_for_numpy_too(hc.load(random_card(seed).write(tmp_path))._likelihood, monkeypatch, {0: 0.7})


@pytest.mark.parametrize("name", ["atlas_sbottom_A_1300_205_60", "atlas_1Lbb_900_250"])
def test_published_likelihoods(data_dir, name, monkeypatch):
    assert_fits_are_minima_for_numpy_too(workspace(data_dir, name)._likelihood, monkeypatch, {})
