"""The files that release 0.2.0 wrote still open whole: models with every feature, every record, and runs of toys.

The expected numbers are those that the release computed from the same files.
"""

import json
from pathlib import Path

import pytest
from matplotlib import pyplot

import hepcount as hc

pytestmark = pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
FILES = Path(__file__).parent / "files-0.2.0"
MODELS = json.loads((FILES / "models" / "numbers.json").read_text())
#: How the runs in `toys/` were made, with 100 toys and the seed 1.
RUNS = {
    "cls": lambda fitter, **options: fitter.cls(2, method="toys", **options),
    "cls_limit": lambda fitter, **options: fitter.cls_limit(method="toys", **options),
    "significance": lambda fitter, **options: fitter.significance(method="toys", **options),
    "feldman_cousins": lambda fitter, **options: fitter.feldman_cousins(0.9, **options),
    "goodness_of_fit": lambda fitter, **options: fitter.goodness_of_fit(**options),
    "expected_limit": lambda fitter, **options: fitter.expected_limit(**options),
    "coverage": lambda fitter, **options: fitter.coverage([2], priors="flat", **options),
}


def files(pattern):
    return pytest.mark.parametrize("path", sorted(FILES.glob(pattern)), ids=lambda path: path.stem)


def assert_holds(new, old, place=()):
    """Every key of the old JSON is there, with its value. Keys may have been added, at any depth.

    Those left out describe the file itself, and a part that was stored inside another need not repeat them.
    """
    if isinstance(old, dict):
        for key in old.keys() - {"hepcount_version", "format_version", "not_finite", "checksum"}:
            assert_holds(new[key], old[key], (*place, key))
    elif isinstance(old, list):
        # The state that a merge needs is stored as tuples, to which a release may append fields.
        kept = new[: len(old)] if place[-2:-1] == ("state",) else new
        for index, pair in enumerate(zip(kept, old, strict=True)):
            assert_holds(*pair, (*place, index))
    else:
        assert new == old, place


@files("models/*.toml")
def test_a_model_gives_the_same_fit(path):
    fitter, old = hc.load(path), MODELS[path.stem]
    assert (list(fitter.model.parameters), list(fitter.model.poi)) == (old["parameters"], old["poi"])
    profile = fitter.profile()
    found = [profile.best, *profile.interval(), profile.upper_limit()]
    assert found == pytest.approx([old["best"], *old["interval"], old["upper_limit"]], rel=1e-3, abs=1e-4)


@files("results/*.json")
def test_a_result_opens_whole(path):
    record, stored = hc.load_result(path), json.loads(path.read_text())
    if path.stem.startswith("command"):  # a command repeats its options
        stored = {key: value for key, value in stored.items() if key not in ("seed", "priors")}
    assert_holds(record.to_dict(), stored)
    assert repr(hc.load_result(record.to_dict())) == repr(record)


@pytest.mark.parametrize("name", ["Result", "Result_of_two_strengths", "CLsLimit", "LimitScan", "Yields", "Impacts"])
def test_a_result_is_drawn(name):
    assert any(ax.lines for ax in hc.load_result(FILES / "results" / f"{name}.json").plot().figure.axes)
    pyplot.close("all")


@pytest.mark.parametrize("name", RUNS)
def test_old_toys_merge_with_new_ones(name):
    fitter = hc.Fitter(hc.Channel("sr", 14, signal=5, background=hc.Gamma(mean=8, std=2)))
    old = hc.load_result(FILES / "toys" / f"{name}.json")
    assert old.merge(RUNS[name](fitter, toys=100, seed=2)).seeds == (1, 2)


@files("toys/of_*.json")
def test_a_saved_model_is_still_the_model_of_its_toys(path):
    fitter = hc.load(FILES / "models" / f"{path.stem.removeprefix('of_')}.toml")
    assert hc.load_result(path).merge(fitter.goodness_of_fit(toys=10, seed=2)).seeds == (1, 2)


def test_a_value_that_changes_is_noticed():
    assert_holds({"runs": [{"seed": 1, "new": 2}]}, {"runs": [{"seed": 1}]})
    with pytest.raises(AssertionError):
        assert_holds({"runs": [{"seed": 2}]}, {"runs": [{"seed": 1}]})
