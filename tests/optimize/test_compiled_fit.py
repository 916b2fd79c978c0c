"""The compiled fit on its own, against the general Newton steps on the NumPy likelihood."""

import numpy as np
import pytest
from combine_rules import random_card
from floored_models import FlooredModel
from large_models import many_systematics
from models import one_channel, paper_channels, with_systematics, workspace
from numpy.testing import assert_allclose

import hepcount as hc
from hepcount.likelihood.kernels import tables
from hepcount.optimize import newton
from hepcount.optimize.fit import fit
from hepcount.optimize.starts import first_guess, onto_equalities

pytestmark = pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")


@pytest.fixture(autouse=True)
def every_model_is_compiled(monkeypatch):
    monkeypatch.setattr(tables, "LEAST_VARIATIONS", 0)


def assert_compiled_fits_are_minima(likelihood, monkeypatch, fix, least_finished=1.0):
    """No general step may help the compiled ones. The general ones then start there, so both are in one minimum."""
    toys = likelihood.toys(fit(likelihood).x[:, 0], 10, np.random.default_rng(4))
    start, fixed = first_guess(likelihood, toys), likelihood.parameters.fixed[:, None].copy()
    for row, value in fix.items():
        start[row], fixed[row] = value, True
    with monkeypatch.context() as patch:
        patch.setattr(newton._NewtonDescent, "run", lambda *_: None)
        compiled = newton.descend(likelihood, onto_equalities(likelihood, start, fixed), toys, fixed, 1e-10)
    assert compiled.converged.mean() >= least_finished
    done = np.flatnonzero(compiled.converged)
    monkeypatch.setattr(newton, "_descend_compiled", lambda *_: None)
    compiled, general = (
        compiled.take(done),
        newton.descend(likelihood, compiled.x[:, done], toys.take(done), fixed, 1e-10),
    )
    assert_allclose(compiled.value, general.value, atol=2e-6)
    assert_allclose(compiled.x[0], general.x[0], atol=2e-3 * likelihood.scales[0])
    assert_allclose(compiled.slope[list(fix)], general.slope[list(fix)], atol=2e-3 / likelihood.scales[0])


@pytest.mark.parametrize("fix", [{}, {0: 0.7}])
@pytest.mark.parametrize(("seed", "floor"), [(0, "bin"), (1, "bin"), (2, "process"), (3, "process")])
def test_ugly_models(seed, floor, fix, monkeypatch):
    assert_compiled_fits_are_minima(hc.Fitter(many_systematics(seed, floor))._likelihood, monkeypatch, fix, 0.9)


def test_a_fit_that_ends_on_the_floor_of_a_bin(monkeypatch):
    monkeypatch.delattr(newton, "_NewtonDescent")
    shape = hc.Shape("s", up=[10.5, 5], down=[9.5, -1])
    likelihood = one_channel([10, 0], hc.Sample([10, 2], shape), [1, 0])._likelihood
    found = fit(likelihood, fix={0: 0.0})
    # Closed form: the second bin is empty at a pull of -2/3, and beyond that only the other terms rise.
    assert found.x[1, 0] == pytest.approx(-2 / 3, abs=1e-5)
    assert found.value[0] == pytest.approx(2 / 9 - 1 / 3 - 10 * np.log(29 / 30), abs=1e-8)


def test_a_fit_that_ends_on_the_floor_of_a_process(monkeypatch):
    monkeypatch.delattr(newton, "_NewtonDescent")
    background = {"varied": hc.Sample(2, hc.Shape("s", up=5, down=-1)), "known": 10}
    fitter = hc.Fitter(hc.Channel("SR", 4, signal=1, background=background), floor="process")
    # Closed form: the process is empty at a pull of -2/3, where the deficit still pulls by 1.8.
    assert fit(fitter._likelihood).x[:, 0] == pytest.approx([0, -2 / 3], abs=1e-6)


@pytest.mark.parametrize("seed", [seed for seed in range(1, 24) if seed % 3])
def test_small_models_that_end_on_floors(seed, monkeypatch):
    assert_compiled_fits_are_minima(hc.Fitter(FlooredModel(seed).model())._likelihood, monkeypatch, {}, 0.7)


@pytest.mark.parametrize("seed", range(6))
def test_random_datacards(seed, tmp_path, monkeypatch):
    assert_compiled_fits_are_minima(hc.load(random_card(seed).write(tmp_path))._likelihood, monkeypatch, {0: 0.7}, 0.9)


def special_models():
    coupling, norms = hc.Free("c", limits=(0, None)), [hc.Norm(name, 1.2) for name in "ab"]
    two = hc.Channel(
        "SR", [30, 21], signal=[5, 1], background={"a": hc.Sample([9, 8], norms[0]), "b": hc.Sample([8, 9], norms[1])}
    )
    efficiency = hc.Factor("e", hc.Beta.from_counts(14, 20))
    mixture = hc.GammaMixture([hc.Gamma(mean=3, std=1), hc.Gamma(mean=5, std=1)], [0.7, 0.3])
    return {
        "correlation": lambda: with_systematics(4),
        "full correlation": lambda: hc.Fitter(two, correlations={("a", "b"): 1.0}),
        "covariance": lambda: hc.Fitter(
            hc.Channel("SR", [25, 12], signal=[3, 2], background=[20, 10]), covariance=[[16, -7], [-7, 9]]
        ),
        "fractions": lambda: hc.Fitter(paper_channels(), fractions=hc.Dirichlet([7.5, 15, 7.5])),
        "objective fractions": lambda: hc.Fitter(paper_channels(), fractions=hc.Dirichlet.objective(3)),
        "beta": lambda: one_channel(19, 3.5, hc.Sample(10, efficiency)),
        "mixture": lambda: one_channel(22, mixture, 10),
        "formula": lambda: hc.Fitter(two, strengths=hc.Formula("c + c**2", coupling)),
        "empty measurement": lambda: one_channel([9, 4], hc.Gamma.from_counts([0, 1], exposure=0.5), [3, 1]),
    }


@pytest.mark.parametrize("fix", [{}, {0: 0.7}])
@pytest.mark.parametrize("kind", special_models())
def test_every_kind_of_model(kind, fix, monkeypatch):
    assert_compiled_fits_are_minima(special_models()[kind]()._likelihood, monkeypatch, fix)


@pytest.mark.parametrize("name", ["atlas_sbottom_A_1300_205_60", "atlas_1Lbb_900_250"])
def test_published_likelihoods(data_dir, name, monkeypatch):
    assert_compiled_fits_are_minima(workspace(data_dir, name)._likelihood, monkeypatch, {})


def test_a_large_datacard_whose_templates_sit_on_their_floors(data_dir, monkeypatch):
    assert_compiled_fits_are_minima(hc.load(data_dir / "large_card" / "card.txt")._likelihood, monkeypatch, {0: 0.3})
