"""Every record gives strict JSON, and comes back from it the same."""

import dataclasses
import json
import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
from stored_records import loaded, records

import hepcount as hc
from hepcount._util.records import Storable
from hepcount._util.records.decoding import family
from hepcount._util.tables import Printable
from hepcount.frequentist.intervals.stored import StoredProfile
from hepcount.results.stored import StoredResult

pytestmark = pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
#: These only pass fields on to the records below them.
BASES = {"FitRecord", "Storable", "Printable", "Record", "ToyRecord", "Band"}
#: These print as tables, but describe an input and are no results.
INPUTS = {"Beta", "Dirichlet", "Fitter", "Gamma", "GammaDirichlet", "GammaMixture", "Model", "ModelChanges", "Channel"}


def test_no_kind_of_record_is_forgotten():
    made = {type(make()) for make in records.values()} | {StoredResult, StoredProfile}
    kinds = {*family(Storable), *family(Printable)}
    assert {kind.__name__ for kind in kinds - made} - BASES - INPUTS == set(), "add an example to stored_records"


@pytest.mark.parametrize("name", records)
def test_a_record_comes_back_the_same(name):
    record = records[name]()
    back = loaded(record)
    assert repr(back) == repr(record)
    assert back.to_dict() == record.to_dict()
    if isinstance(record, Storable):
        assert type(back) is type(record)
        assert_same(back, record)
    if isinstance(record, Printable):
        assert back.to_csv() == record.to_csv()


def assert_same(back, original):
    """Attribute by attribute, which does not rest on `to_dict`."""
    if isinstance(original, str):
        assert (back, getattr(back, "code", "")) == (original, getattr(original, "code", ""))
    elif hasattr(original, "variances"):
        assert back == original
    elif dataclasses.is_dataclass(original):
        for field in dataclasses.fields(original):
            if not field.name.startswith("_") and not field.metadata:
                assert_same(getattr(back, field.name), getattr(original, field.name))
    elif hasattr(original, "items"):
        assert list(back) == list(original)
        assert_same(tuple(back.values()), tuple(original.values()))
    elif isinstance(original, tuple | list):
        for pair in zip(back, original, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(back, original)
        if isinstance(original, np.ndarray) and original.size:
            assert (back.dtype.kind, back.flags.writeable) == (original.dtype.kind, False)


@pytest.mark.parametrize("name", ["CLsLimit", "Coverage", "PriorSensitivity", "Yields", "LimitScan", "Impacts"])
def test_a_loaded_record_draws_the_same_lines(name):
    record = records[name]()
    figures = [one.plot().figure for one in (record, loaded(record))]
    for first, second in zip(*([line for ax in one.axes for line in ax.lines] for one in figures), strict=True):
        if len(first.get_xydata()) == len(second.get_xydata()):
            height = np.nanmax(np.abs(first.get_xydata()), initial=0)
            assert second.get_xydata() == pytest.approx(first.get_xydata(), rel=0.02, abs=0.01 * height, nan_ok=True)
    plt.close("all")


@pytest.mark.parametrize(
    "run",
    [
        lambda fitter, **options: fitter.cls(2, method="toys", **options),
        lambda fitter, **options: fitter.cls_limit(method="toys", **options),
        lambda fitter, **options: fitter.significance(method="toys", **options),
        lambda fitter, **options: fitter.feldman_cousins(0.9, **options),
        lambda fitter, **options: fitter.goodness_of_fit(**options),
        lambda fitter, **options: fitter.expected_limit(**options),
        lambda fitter, **options: fitter.coverage([2], priors="flat", **options),
    ],
    ids=["cls", "cls_limit", "significance", "feldman_cousins", "goodness_of_fit", "expected_limit", "coverage"],
)
def test_loaded_runs_merge_like_the_originals(run):
    fitter = hc.Fitter(hc.Channel("sr", 14, signal=5, background=hc.Gamma(mean=8, std=2)))
    first, second = (run(fitter, toys=200, seed=seed) for seed in (1, 2))
    merged = first.merge(second).to_dict()
    assert merged["seeds"] == [1, 2]
    assert loaded(first).merge(loaded(second)).to_dict() == merged
    assert first.merge(loaded(second)).to_dict() == merged
    with pytest.raises(hc.InputError, match="seed 2"):
        hc.load_result(merged).merge(second)


def test_infinite_numbers_and_the_codes_of_warnings_survive():
    record = hc.Fitter(hc.Channel("sr", 2, signal=1, background=0)).significance()
    data = record.to_dict()
    assert (data["z"], data["warnings"]) == (None, list(record.warnings))
    assert data["warning_codes"] == [warning.code for warning in record.warnings] != []
    assert loaded(record).z == math.inf


def test_a_file_may_be_sorted_and_its_numbers_rewritten_by_another_tool(tmp_path):
    record = records["Coverage"]()
    as_others_write = json.loads(
        json.dumps(record.to_dict()), parse_float=lambda x: int(float(x)) if x[-2:] == ".0" else float(x)
    )
    (tmp_path / "sorted.json").write_text(json.dumps(as_others_write | {"my note": 1}, sort_keys=True), "utf-16")
    other = hc.Fitter(hc.Channel("sr", 14, signal=5, background=hc.Gamma(mean=8, std=2))).coverage(
        [0, 1], toys=30, seed=5
    )
    merged, back = record.merge(other), hc.load_result(tmp_path / "sorted.json").merge(other)
    assert repr(back) == repr(merged)
    result = records["Result of two strengths"]()
    assert hc.load_result(json.loads(json.dumps(result.to_dict(), sort_keys=True))).poi == result.poi == ("x", "b")
