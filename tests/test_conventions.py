"""What holds across the interface: seeds, approaches, saving, the exported types, and a quick import."""

import inspect
import re
import subprocess
import sys

import numpy as np
import pytest

import hepcount as hc


@pytest.fixture(scope="module")
def fitter():
    return hc.Fitter(hc.Channel("SR", 130, signal=10, background=hc.Gamma(mean=100, std=5)))


@pytest.mark.parametrize(
    "ask",
    [
        lambda fitter, seed: fitter.fit("flat", seed=seed, engine="sampling", precision=0.1).summary(),
        lambda fitter, seed: fitter.cls(3, method="toys", toys=50, seed=seed),
        lambda fitter, seed: fitter.goodness_of_fit(toys=50, seed=seed, approach="frequentist"),
        lambda fitter, seed: fitter.coverage([1], priors=(), toys=50, seed=seed),
    ],
)
def test_a_generator_is_a_seed(fitter, ask):
    rng = np.random.default_rng(1)
    first, second = ask(fitter, rng).to_dict(), ask(fitter, rng).to_dict()
    assert first == ask(fitter, np.random.default_rng(1)).to_dict() != second


def test_approaches_have_the_same_names_everywhere(fitter):
    result = fitter.fit()
    assert repr(fitter.pulls(approach="both")) == repr(result.pulls())
    assert repr(result.pulls(approach="frequentist")) == repr(fitter.pulls())
    assert repr(fitter.yields(approach="bayesian")) == repr(result.yields(approach="bayesian"))
    assert repr(fitter.impacts(approach="both")) == repr(fitter.impacts())
    assert repr(result.breakdown(approach="bayesian")) == repr(fitter.breakdown(approach="bayesian"))
    with pytest.raises(hc.InputError, match="one approach at a time"):
        fitter.yields(approach="both")
    with pytest.raises(hc.InputError, match="did you mean 'bayesian'"):
        result.pulls(approach="Bayes")


def test_predictive_cls_refuses_what_it_would_ignore(fitter):
    with pytest.raises(hc.InputError, match="no injected signal"):
        fitter.cls_limit(method="predictive", injected=1)


@pytest.mark.parametrize("name", ["a.json", "a.json.gz"])
def test_saving(fitter, tmp_path, name):
    for record in (fitter.fit(), fitter.significance(2.0), fitter.profile()):
        record.save(tmp_path / name)
        assert hc.load_result(tmp_path / name).to_dict() == record.to_dict()
    assert isinstance(hc.load_result(fitter.fit().to_dict()), hc.Result)
    with pytest.raises(hc.InputError, match="there is no folder"):
        fitter.fit().save(tmp_path / "missing" / name)


def test_the_types_that_methods_return_are_exported():
    functions = [one for one in (getattr(hc, name) for name in hc.__all__) if inspect.isfunction(one)]
    for kind in (hc.Fitter, hc.Result, hc.records.Profile):
        functions += [one for name, one in inspect.getmembers(kind, inspect.isfunction) if not name.startswith("_")]
    returned = {name for one in functions for name in re.findall(r"\b[A-Z]\w+", one.__annotations__["return"])}
    others = {"Any", "Array", "None", "DataFrame", "Drawing", "PatchSet"}
    assert returned - {*hc.__all__, *hc.records.__all__} <= others


def test_a_start_loads_no_more_than_it_needs():
    """A record is also found in a process that has loaded nothing else."""
    code = """
import sys, hepcount as hc
assert "numpy" not in sys.modules
print(type(hc.load_result(sys.argv[1])).__name__)
import hepcount.cli
print([name for name in ("optimize", "interpolate", "ndimage", "stats", "fft") if f"scipy.{name}" in sys.modules])
"""
    path = __file__.replace("test_conventions.py", "stored/release/impacts.json")
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True)
    assert done.stdout.split("\n")[:2] == ["Impacts", "[]"]
