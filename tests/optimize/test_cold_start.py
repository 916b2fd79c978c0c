"""Short fits do not wait for the kernels, and seeded results do not depend on that."""

import itertools
import subprocess
import sys

import pytest

import hepcount as hc
from hepcount.cli.compiling import compile_kernels, example_for_kernels
from hepcount.optimize import cold_start, newton


def test_a_short_limit_never_loads_numba():
    code = """
import sys, hepcount as hc
from hepcount.cli.compiling import example_for_kernels
fitter = hc.Fitter(example_for_kernels())
print(fitter.cls_limit().observed, fitter.profile().upper_limit(), "numba" in sys.modules)
"""
    *limits, has_numba = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split()
    assert has_numba == "False"
    compiled = hc.Fitter(example_for_kernels())
    assert compiled._likelihood.kernel_tables is not None
    expected = [compiled.cls_limit().observed, compiled.profile().upper_limit()]
    assert list(map(float, limits)) == pytest.approx(expected, rel=1e-5)


def test_a_seed_repeats_after_fits_that_did_not_wait(monkeypatch):
    def seeded(fitter):
        toys = fitter.cls(method="toys", toys=100, seed=1)
        return toys.observed, fitter.fit("flat", seed=1, precision=0.05).posterior.upper_limit()

    expected = seeded(hc.Fitter(example_for_kernels()))
    monkeypatch.setattr(cold_start, "WORK_BEFORE_LOADING", 1e8)
    monkeypatch.setattr(cold_start, "_EARLIER_JOBS", itertools.count())
    monkeypatch.setattr(cold_start, "_is_fit_loaded", lambda: False)
    fitter = hc.Fitter(example_for_kernels())
    fitter.cls_limit()
    assert fitter._unseeded_fits.likelihood.kernel_tables is None
    assert seeded(fitter) == expected
    monkeypatch.setattr(cold_start, "WORK_BEFORE_COMPILING", 1)
    assert fitter._unseeded_fits.likelihood.kernel_tables is not None


def test_a_loop_of_short_jobs_moves_to_the_kernels(monkeypatch):
    monkeypatch.setattr(cold_start, "WORK_BEFORE_LOADING", 3e7)
    monkeypatch.setattr(cold_start, "_EARLIER_JOBS", itertools.count())
    monkeypatch.setattr(cold_start, "_is_fit_loaded", lambda: False)
    monkeypatch.setattr(cold_start, "_are_fits_cached", lambda: True)
    likelihood = hc.Fitter(example_for_kernels())._likelihood
    is_compiled = [cold_start.for_fits_alone(likelihood).kernel_tables is not None for _ in range(10)]
    assert (is_compiled[0], is_compiled[-1]) == (False, True)


def test_the_table_of_a_light_model_does_without_the_compiled_fit_and_toys_use_it(monkeypatch):
    batches, descend = [], newton._descend_compiled
    monkeypatch.setattr(newton, "_descend_compiled", lambda *given: batches.append(descend(*given)))
    fitter = hc.Fitter(example_for_kernels())
    result = fitter.fit(seed=1, precision=0.05)
    str(result)
    limit = result.profile.upper_limit()
    assert not batches
    fitter.cls(method="toys", toys=20, seed=1)
    assert batches
    assert limit == pytest.approx(fitter.profile().upper_limit(), rel=1e-5)


def test_compiling_ahead_leaves_every_kernel_ready():
    assert "compiled code" in compile_kernels()
    from hepcount.likelihood.kernels.jit import Kernel

    modules = [module for name, module in sys.modules.items() if name.startswith("hepcount.") and "kernel" in name]
    kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Kernel)}
    assert len(kernels) >= 2
    assert all(kernel.folder for kernel in kernels)
