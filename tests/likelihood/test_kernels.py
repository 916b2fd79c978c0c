"""The compiled loops, against the NumPy likelihood."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from combine_rules import random_card
from large_models import many_systematics
from models import workspace
from numpy.testing import assert_allclose, assert_array_equal
from same_likelihood import assert_same_as_numpy

import hepcount as hc
from hepcount.likelihood.kernels import tables


def search(*modifiers, background=(8, 6, 3), **options):
    other = hc.Sample([2, 1, 1], hc.Norm("a", 1.2), hc.Norm("b", 1.1), hc.Shape("c", up=[3, 1, 1], down=[1, 1, 2]))
    backgrounds = {"main": hc.Sample(background, *modifiers), "other": other}
    return hc.Model(hc.Channel("SR", [9, 8, 5], signal=[1, 2, 3], background=backgrounds), **options)


def two_channels(**options):
    return hc.Model(
        [hc.Channel(name, n, signal=2, background=hc.Gamma(mean=4, std=1)) for name, n in (("a", 5), ("b", 8))],
        **options,
    )


MIXTURE = hc.GammaMixture([hc.Gamma(mean=1, std=0.1), hc.Gamma(mean=1.5, std=0.4)], [0.7, 0.3])
FEATURES = {
    "operations": lambda: search(
        hc.Formula("sqrt(k) + exp(-a) * abs(b) / (2 + sin(c) * cos(a)) - log(k) / 9", hc.Free("k"))
    ),
    "powers": lambda: search(hc.Formula("k**2 + (1 + k)**a + 2**b + k**1.5", hc.Free("k")), hc.Formula("1 + 0.1 * mu")),
    "per bin": lambda: search(hc.Formula("k * (1 + 0.1 * a)", hc.Free("k", per_bin=True))),
    "constant": lambda: search(hc.Formula("2 / 3")),
    "correlation": lambda: search(correlations={("a", "c"): 0.6}),
    "covariance": lambda: search(covariance=[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 0.3]]),
    "beta": lambda: search(hc.Factor("e", hc.Beta.from_counts(17, 20))),
    "mixture": lambda: search(hc.Factor("m", MIXTURE)),
    "fractions": lambda: two_channels(fractions=hc.Dirichlet([6, 9])),
}


@pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
class TestValuesAndGradients:
    @pytest.mark.parametrize("floor", ["bin", "process"])
    @pytest.mark.parametrize("seed", range(4))
    def test_ugly_models(self, seed, floor):
        assert_same_as_numpy(hc.Fitter(many_systematics(seed, floor))._likelihood, seed)

    @pytest.mark.parametrize("seed", range(16))
    def test_random_datacards(self, seed, tmp_path, monkeypatch):
        monkeypatch.setattr(tables, "LEAST_VARIATIONS", 0)
        assert_same_as_numpy(hc.load(random_card(seed).write(tmp_path))._likelihood, seed)

    @pytest.mark.parametrize("name", ["atlas_sbottom_A_1300_205_60", "atlas_1Lbb_900_250", "ttbar_ljets_xsec"])
    def test_published_likelihoods(self, data_dir, name):
        assert_same_as_numpy(workspace(data_dir, name)._likelihood, 1)

    @pytest.mark.parametrize("feature", FEATURES)
    def test_every_feature(self, feature, monkeypatch):
        monkeypatch.setattr(tables, "LEAST_VARIATIONS", 0)
        assert_same_as_numpy(hc.Fitter(FEATURES[feature]())._likelihood, 3)

    @pytest.mark.parametrize("size", [0, 1, 64, 65, 200])
    def test_a_batch_of_any_size(self, size):
        likelihood = hc.Fitter(many_systematics(2))._likelihood
        x = likelihood.parameters.prior_mean[:, None] * (1 + np.arange(size) / 1000)
        assert_allclose(likelihood.half_deviance(x)[0], likelihood.objective(x).value if size else [], rtol=1e-9)


def test_a_likelihood_that_arrives_read_only_works():
    """As it does in a Dask worker, whose arrays are views of the message."""
    likelihood, buffers = hc.Fitter(many_systematics(2))._likelihood, []
    x = likelihood.parameters.prior_mean[:, None]
    expected = likelihood.half_deviance(x)
    message = pickle.dumps((likelihood, x), protocol=5, buffer_callback=buffers.append)
    copy, x = pickle.loads(message, buffers=[bytes(buffer.raw()) for buffer in buffers])
    assert not x.flags.writeable
    assert_array_equal(copy.half_deviance(x)[1], expected[1])


def run(code, folder, **environment):
    script = folder / "script.py"
    if not script.exists() or script.read_text() != code:  # older Numba takes a new date for a change
        script.write_text(code)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_small_models_and_the_demo_never_load_numba(tmp_path):
    code = """
import sys, hepcount as hc, hepcount.cli
hepcount.cli.main(["demo"])
print(hc.Fitter(hc.Channel("a", 5, signal=1, background=hc.Sample(3, hc.Norm("n", 1.2)))).fit())
print("numba" in sys.modules)
"""
    assert run(code, tmp_path).stdout.split()[-1] == "False"


SMALL_KERNEL = """
from constants import FACTOR
from hepcount.likelihood.kernels.jit import kernel
double = kernel("a test")(lambda x: FACTOR * x)
print(double.is_ready, double(2.0))
"""


@pytest.fixture
def small_kernel(tmp_path):
    """Runs it in a new process: whether it was ready, its result, and what the user was told."""
    (tmp_path / "constants.py").write_text("FACTOR = 2")
    settings = {
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
        "NUMBA_CACHE_LOCATOR_CLASSES": "",
        "PYTHONDONTWRITEBYTECODE": "1",
        "PYTHONSAFEPATH": "",  # the script imports the module beside it
    }

    def call(before="", **environment):
        done = run(before + SMALL_KERNEL, tmp_path, **settings | environment)
        return *done.stdout.split(), done.stderr

    return call


def test_the_cache_serves_until_a_constant_or_the_processor_changes(small_kernel, tmp_path):
    assert small_kernel() == ("False", "4.0", "hepcount: compiling a test. The result is kept for later runs.\n")
    assert small_kernel() == ("True", "4.0", "")
    assert small_kernel(NUMBA_CPU_NAME="generic")[:2] == ("False", "4.0")
    (tmp_path / "constants.py").write_text("FACTOR = 3")
    assert small_kernel()[:2] == ("False", "6.0")


def test_a_truncated_cache_is_replaced(small_kernel, tmp_path):
    small_kernel()
    for suffix in ("nbc", "nbi"):
        (file,) = tmp_path.rglob(f"*.{suffix}")
        file.write_bytes(file.read_bytes()[:60])
        _, result, told = small_kernel()
        assert (result, told.count("compiling"), "could not" in told) == ("4.0", 1, False)
    assert small_kernel() == ("True", "4.0", "")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_quota_does_not_lose_the_result(small_kernel):
    _, result, told = small_kernel("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))")
    assert result == "4.0"
    assert "could not be stored" in told


def test_a_kernel_works_where_no_cache_can_be_written(small_kernel, tmp_path):
    # A file where the folders would go stops even the superuser.
    (blocked := tmp_path / "__pycache__").touch()
    _, result, told = small_kernel(NUMBA_CACHE_DIR=str(blocked), XDG_CACHE_HOME=str(blocked), HOME=str(blocked))
    assert result == "4.0"
    assert "set NUMBA_CACHE_DIR" in told
