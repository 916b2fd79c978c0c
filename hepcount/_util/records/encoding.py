"""Records as JSON."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import Field, fields, is_dataclass
from typing import Any, TypeAlias

from hepcount._util.records.histograms import HistogramData, is_histogram
from hepcount.errors import FitError, InputError, WarningText
from hepcount.version import FORMAT_VERSION, __version__

#: Dicts, lists, text, numbers, booleans and None. Numbers may be infinite or NaN until `document` takes them out.
Tree: TypeAlias = Any
#: The keys and positions that lead to a place in a tree.
Place: TypeAlias = list[str | int]
KIND, STATE, CHECKSUM, CODES = "record", "state", "checksum", "warning_codes"
NOT_FINITE, KEY_ORDER = "not_finite", "key_order"


class Tagged:
    """Its JSON names its class, and not the module. A class that is renamed keeps the old name as `_stored_as`."""


def stored_name(kind: type) -> str:
    return str(vars(kind).get("_stored_as", kind.__name__))


class _InOrder(dict[str, Tree]):
    """A mapping, such as that of the parameters, whose order is part of the record."""


def document(tree: dict[str, Tree]) -> dict[str, Any]:
    """Strict JSON with the versions, and with what JSON would lose: infinities, and an order that sorting changes."""
    places: dict[str, list[Place]] = {}
    orders: list[list[Place]] = []

    def strict(value: Tree, place: Place) -> Tree:
        if isinstance(value, _InOrder) and list(value) != sorted(value):
            orders.append([place, list(value)])
        if isinstance(value, dict):
            return {key: strict(item, [*place, key]) for key, item in value.items()}
        if isinstance(value, list):
            return [strict(item, [*place, i]) for i, item in enumerate(value)]
        if isinstance(value, float) and not math.isfinite(value):
            places.setdefault(str(value), []).append(place)
            return None
        return value

    versions = {"format_version": FORMAT_VERSION, "hepcount_version": __version__}
    contents: dict[str, Tree] = strict(tree, [])
    return versions | contents | {key: listed for key, listed in ((NOT_FINITE, places), (KEY_ORDER, orders)) if listed}


def encode(value: object) -> Tree:
    if isinstance(value, WarningText):
        return {"code": value.code, "text": str(value)}
    if is_histogram(value):
        return encode(HistogramData.of(value))
    if callable(value):
        return _computed(value)
    if is_dataclass(value):
        return _of_dataclass(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value):
            return _InOrder((str(key), encode(item)) for key, item in value.items())
        return [encode(pair) for pair in value.items()]
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, frozenset):
        return sorted(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"a record cannot hold a {type(value).__name__}")


def _with_codes(warnings: Iterable[str]) -> dict[str, list[str]]:
    """The two keys of a list of warnings."""
    listed = list(warnings)
    return {"warnings": [str(text) for text in listed], CODES: [getattr(text, "code", "") for text in listed]}


def _sealed(state: dict[str, Tree]) -> dict[str, Tree]:
    """The key "state". Nobody can tell by eye that a tally was damaged, so it gets a checksum."""
    return {STATE: {**state, CHECKSUM: checksum(state)}}


def checksum(tree: Tree) -> str:
    """The same after any tool has sorted the keys, or written 1.0 as 1."""

    def canonical(value: Tree) -> Tree:
        if isinstance(value, dict):
            return {key: canonical(item) for key, item in value.items()}
        if isinstance(value, list):
            return [canonical(item) for item in value]
        return value + 0.0 if isinstance(value, int | float) else value

    return hashlib.sha256(json.dumps(canonical(tree), sort_keys=True).encode()).hexdigest()[:16]


def digest(*things: object) -> str:
    """A short text that stands for a model and settings, so that runs can be matched after they were stored."""

    def readable(thing: object) -> object:
        if isinstance(thing, tuple):
            return [readable(part) for part in thing]
        return thing.hex() if isinstance(thing, bytes) else thing

    return checksum(encode(readable(things)))


def is_saved(field: Field[Any]) -> bool:
    return bool(field.metadata.get("json", True))


def is_state(field: Field[Any]) -> bool:
    return field.name.startswith("_") or "saved_as" in field.metadata


def _of_dataclass(record: Any) -> dict[str, Tree]:
    tree: dict[str, Tree] = {KIND: stored_name(type(record))} if isinstance(record, Tagged) else {}
    state = {}
    for field in filter(is_saved, fields(record)):
        value = getattr(record, field.name)
        if field.name == "warnings":
            tree |= _with_codes(value)
        elif not is_state(field):
            tree[field.name] = encode(value)
        elif value is not None or field.default is not None:
            saved = field.metadata["saved_as"](value) if "saved_as" in field.metadata else value
            state[field.name.lstrip("_")] = encode(saved)
    return tree | (_sealed(state) if state else {})


def _computed(lazy: Any) -> Tree:
    """A part that cannot be computed must not cost the numbers that were."""
    try:
        return {"value": encode(lazy())}
    except FitError as error:
        return {"failure": str(error)}
    except InputError:
        return None
