"""A record from its JSON."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import hepcount.records  # noqa: F401 (a file names its record, which is looked up among the classes that are loaded)
from hepcount._util.records import Storable
from hepcount._util.records.decoding import INCONSISTENT, decode, inside, restore
from hepcount._util.records.encoding import KIND, NOT_FINITE, Tree
from hepcount.distributions.interval import Interval
from hepcount.errors import InputError, WarningText
from hepcount.io.loading import as_path
from hepcount.io.node import located
from hepcount.io.text import parse_json, read_text
from hepcount.results.curves import Curves, check_curves
from hepcount.results.result import Result
from hepcount.results.stored import SECTIONS, StoredResult
from hepcount.studies.summary import Summary
from hepcount.version import FORMAT_VERSION

#: Release 0.1.0 did not name the kind of a record. The first of these keys that a file has tells it.
_KIND_BY_KEY = {
    "curves": "Coverage",
    "answers": "Comparison",
    "bayesian": "LimitScan",
    "log_value": "BayesFactor",
    "profile_total": "Impacts",
    "predictive_p_value": "GoodnessOfFit",
    "expected_z": "Significance",
    "cl_sb": "CLs",
    "prior": "ExpectedLimit",
    "expected": "CLsLimit",
    "failed_toys": "FeldmanCousins",
}


def load_result(path: str | os.PathLike[str] | Mapping[str, Any]) -> Any:
    """A record from the JSON that its ``save()``, its ``to_dict()`` or the command line's ``--json`` gave.

    It prints, plots and merges as the original did. Nothing in the file is evaluated, and no model is needed.

    Parameters
    ----------
    path
        The file, which may be packed with gzip; or the dictionary itself.

    Returns
    -------
    record
        Of the class that was saved. A `Result` or a `Profile` comes back with its numbers and curves, but without its
        model. A file of release 0.1.0 gives its numbers, and an error where more is asked of it.

    Raises
    ------
    InputError
        If the file is damaged, or is no result. The message names the file and the key.

    Examples
    --------
    >>> limit = hc.Fitter(hc.Channel("sr", 60, signal=10, background=55)).cls_limit()
    >>> hc.load_result(limit.to_dict()).observed == limit.observed
    True
    """
    if isinstance(path, Mapping):
        try:
            text = json.dumps(dict(path))
        except (TypeError, ValueError, RecursionError) as error:
            raise InputError(f"this dictionary is no JSON of a result: {error}") from None
        return _read(text)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load_result takes the name of a file or a dictionary, not {path!r:.80}")
    with located(path):
        return _read(read_text(as_path(path, "path")))


def _read(text: str) -> object:
    tree = parse_json(text)
    if not isinstance(tree, dict):
        raise InputError("this is no result of hepcount, which is a JSON object")
    if (version := tree.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(f"format_version is {version!r:.40}, and this version of hepcount reads {FORMAT_VERSION}")
    restore(tree)
    try:
        record = _record(tree)
        # Lists whose lengths do not agree show when the table is made.
        repr(record)
    except InputError:
        raise
    except INCONSISTENT as error:
        raise InputError(f"the values of this result do not fit together ({error!s:.80})") from None
    return record


def _record(tree: dict[str, Tree]) -> object:
    if tree.get(KIND) == Result.__name__ or (KIND not in tree and {"posterior", "profile"} <= tree.keys()):
        return _result(tree)
    if KIND in tree:
        return decode(Storable, tree)
    if "lower_at_boundary" in tree and "failed_toys" not in tree:
        return decode(Interval, tree)
    return _with_null_warning(decode(Storable, {**tree, KIND: _released_kind(tree)}), tree)


def _result(tree: dict[str, Tree]) -> StoredResult:
    if KIND not in tree:
        # The earliest files have no list of warnings for the profile.
        tree = {**tree, "profile": {"warnings": [], **tree["profile"]}}
    summary = decode(Summary, {key: value for key, value in tree.items() if key != KIND})
    with inside("curves"):
        curves = None if tree.get("curves") is None else decode(Curves, tree["curves"])
        check_curves(curves, list(summary.parameters))
    sections: dict[str, Any] = {}
    for key, kind in SECTIONS.items():
        with inside(key):
            if (section := tree.get(key)) is not None:
                restore(section)
                sections[key] = decode(kind, section)
    return StoredResult.of(summary, curves, **sections)


def _with_null_warning(record: Any, tree: dict[str, Tree]) -> object:
    """Release 0.1.0 wrote null for an infinite number and for a NaN alike."""
    places = record.to_dict().get(NOT_FINITE, {}).get("nan", [])
    if not (keys := [key for key in dict.fromkeys(place[0] for place in places) if key in tree]):
        return record
    text = f"this file holds null, shown as nan, in {', '.join(keys)}; those numbers were infinite, or had no value"
    return replace(record, warnings=(*record.warnings, WarningText("stored-null", text)))


def _released_kind(tree: dict[str, Tree]) -> str:
    kind = next((kind for key, kind in _KIND_BY_KEY.items() if key in tree), None)
    if kind is None or "method" not in tree:
        raise InputError("this is no result of hepcount; a model, such as a pyhf workspace, is opened by hepcount.load")
    is_of_priors = kind == "Comparison" and str(tree["method"]).startswith("Prior sensitivity")
    return "PriorSensitivity" if is_of_priors else kind
