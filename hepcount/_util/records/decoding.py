"""JSON as records. The type hints of our own classes say what is built; the file only supplies the values."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import cache, reduce
from operator import getitem
from types import NoneType, SimpleNamespace, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.records.encoding import (
    CHECKSUM,
    CODES,
    KEY_ORDER,
    KIND,
    NOT_FINITE,
    STATE,
    Tree,
    checksum,
    is_saved,
    is_state,
    stored_name,
)
from hepcount._util.records.histograms import HistogramData
from hepcount._util.records.record import not_stored
from hepcount.errors import FitError, InputError, WarningText

T = TypeVar("T")
#: What constructors and tables raise for values of the right types that do not belong together.
INCONSISTENT = (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, RuntimeError)


class _Histogram:
    """Stands for hist.Hist in type hints, as hist is imported only when it is needed."""

    def __class_getitem__(cls, _: object) -> type:
        return cls


@dataclass(frozen=True)
class _Computed:
    """A lazy part of a record, as it was when the record was saved."""

    name: str
    value: object = None
    failure: str | None = None

    def __call__(self) -> object:
        if self.failure is not None:
            raise FitError(self.failure)
        if self.value is None:
            raise not_stored(f"its {self.name}")
        return self.value


def decode(kind: type[T], tree: Tree) -> T:
    """An instance of `kind`, or of the class of ours below it that the tree describes."""
    built: T = _decode(kind, tree)
    return built


def restore(tree: dict[str, Tree]) -> None:
    """Undo `document`: put the infinities and NaNs back in their places, and the keys in their order."""
    with inside(NOT_FINITE):
        for text, places in tree.pop(NOT_FINITE, {}).items():
            for *path, last in places:
                parent = reduce(getitem, path, tree)
                _expect(parent[last], NoneType, "the place of a null")
                parent[last] = {"inf": math.inf, "-inf": -math.inf, "nan": math.nan}[text]
    with inside(KEY_ORDER):
        for place, keys in tree.pop(KEY_ORDER, []):
            mapping = _expect(reduce(getitem, place, tree), dict, "the place of an object")
            if sorted(keys) != sorted(mapping):
                raise InputError(f"lists other keys than there are in {place!s:.60}")
            mapping |= {key: mapping.pop(key) for key in keys}


def _unsealed(tree: Mapping[str, Tree]) -> dict[str, Tree]:
    """The contents of "state", once its checksum agrees."""
    if STATE not in tree:
        return {}
    with inside(STATE):
        state = dict(_expect(tree[STATE], dict, "an object"))
        if state.pop(CHECKSUM, None) != checksum(state):
            raise InputError("its checksum does not agree, so the file was damaged or edited")
    return state


def family(base: type) -> list[type]:
    """The class and all of ours below it."""
    children: list[type] = base.__subclasses__()
    below = [member for child in children for member in family(child)]
    return list(dict.fromkeys([base, *below] if base.__module__.startswith("hepcount.") else below))


@contextmanager
def inside(key: str | int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key!s:.60}: {error}") from None
    except INCONSISTENT as error:
        raise InputError(f"{key!s:.60}: holds values that do not fit together ({error!s:.80})") from None


def _decode(hint: Any, tree: Tree) -> Any:
    origin, arguments = get_origin(hint) or hint, get_args(hint)
    if origin in (Union, UnionType):
        return _one_of(arguments, tree)
    if hint in (Any, object, Hashable):
        return _untyped(tree)
    if hint == Array or origin is np.ndarray:
        return _array(tree)
    if hint is _Histogram:
        return decode(HistogramData, tree).build()
    if origin is Literal:
        return _expect(tree, object if tree in arguments else NoneType, f"one of {arguments}")
    if origin in (tuple, list, Sequence, frozenset):
        is_fixed = origin is tuple and arguments[-1] is not Ellipsis
        items = _items(arguments if is_fixed else None, tree, arguments[0])
        return items if origin is Sequence else origin(items)
    if origin in (dict, Mapping):
        return _mapping(arguments[0], arguments[1], tree)
    if origin in (float, int, bool, str, WarningText, NoneType):
        return _scalar(origin, tree)
    if issubclass(origin, tuple):
        hints = tuple(_hints(origin).values())
        return origin(*_items(hints[: len(tree)] if isinstance(tree, list) else hints, tree))
    return _dataclass(origin, arguments, tree)


def _expect(tree: Tree, kind: type | UnionType, what: str) -> Any:
    if not isinstance(tree, kind):
        raise InputError(f"must be {what}, not {'null' if tree is None else format(repr(tree), '.40')}")
    return tree


def _scalar(kind: type, tree: Tree) -> Any:
    if kind is NoneType:
        return _expect(tree, NoneType, "null")
    if kind is bool:
        return _expect(tree, bool, "true or false")
    if issubclass(kind, str):
        if isinstance(tree, dict) and tree.keys() == {"code", "text"}:
            return WarningText(_expect(tree["code"], str, "text"), _expect(tree["text"], str, "text"))
        return _expect(tree, str, "text")
    if kind is float and tree is None:
        return math.nan
    number = _expect(tree, NoneType if isinstance(tree, bool) else int | float, "a number")
    if kind is int and number % 1:
        raise InputError(f"must be a whole number, not {number}")
    return int(number) if kind is int else float(number)


def _one_of(hints: tuple[Any, ...], tree: Tree) -> Any:
    if tree is None and NoneType in hints:
        return None
    # A value that is one of the types as it stands is not converted to another.
    *others, last = sorted((hint for hint in hints if hint is not NoneType), key=lambda hint: hint is not type(tree))
    for hint in others:
        with suppress(InputError):
            return _decode(hint, tree)
    return _decode(last, tree)


def _untyped(tree: Tree) -> Any:
    if isinstance(tree, dict):
        return {key: _untyped(item) for key, item in tree.items()}
    return tuple(map(_untyped, tree)) if isinstance(tree, list) else tree


def _array(tree: Tree) -> Array:
    entries = np.array(_expect(tree, list, "a list of numbers"), dtype=object)
    kinds = set(map(type, entries.ravel()))
    if not kinds <= {bool, int, float, NoneType}:
        raise InputError("must be a list of numbers, or of such lists of one length")
    return frozen(tree, kinds.pop() if kinds in ({bool}, {int}) else float)


def _items(hints: tuple[Any, ...] | None, tree: Tree, each: Any = None) -> tuple[Any, ...]:
    _expect(tree, list, "a list")
    if hints is not None and len(hints) != len(tree):
        raise InputError(f"must have {len(hints)} entries, not {len(tree)}")
    return tuple(_entry(i, each if hints is None else hints[i], item) for i, item in enumerate(tree))


def _entry(key: str | int, hint: Any, tree: Tree) -> Any:
    with inside(key):
        return _decode(hint, tree)


def _mapping(key_hint: Any, value_hint: Any, tree: Tree) -> dict[Any, Any]:
    if key_hint is not str and isinstance(tree, list):
        return dict(_items((key_hint, value_hint), pair) for pair in tree)
    entries = _expect(tree, dict, "an object").items()
    return {_decode(key_hint, key): _entry(key, value_hint, item) for key, item in entries}


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, localns={"hist": SimpleNamespace(Hist=_Histogram)})


def _class_of(base: type, tree: dict[str, Tree]) -> type:
    """The class that the tree names; or else the one with just its keys; or else `base`."""
    members = [member for member in family(base) if is_dataclass(member)]
    if KIND in tree:
        members = [member for member in members if stored_name(member) == tree[KIND]]
        if not members:
            raise InputError(f"{tree[KIND]!r:.60} is no kind of record that this version of hepcount knows here")
    exact = [member for member in members if {field.name for field in fields(member)} == tree.keys()]
    return (exact or members)[0]


def _filled_in(hint: Any, variables: Mapping[Any, Any]) -> Any:
    """The hint of a field of a generic class, such as ``ToyRun[Tally]``."""
    if isinstance(hint, TypeVar):
        return variables[hint]
    own = getattr(hint, "__parameters__", ())
    return hint[tuple(variables[one] for one in own)] if own and variables else hint


def _dataclass(base: type, arguments: tuple[Any, ...], tree: Tree) -> Any:
    kind = _class_of(base, _expect(tree, dict, "an object"))
    state, values = _unsealed(tree), dict[str, Any]()
    variables = dict(zip(getattr(base, "__parameters__", ()), arguments, strict=False))
    for field in filter(is_saved, fields(kind)):
        source, key = (state, field.name.lstrip("_")) if is_state(field) else (tree, field.name)
        hint = _filled_in(_hints(kind)[field.name], variables)
        is_needed = field.default is MISSING and field.default_factory is MISSING
        lazy = next((one for one in (hint, *get_args(hint)) if get_origin(one) is Callable), None)
        if lazy is not None and (key in source or is_needed):
            values[field.name] = _computed(key, get_args(lazy)[1], source.get(key))
        elif key in source:
            values[field.name] = _warnings_of(tree) if key == "warnings" else _entry(key, hint, source[key])
        elif is_needed:
            raise InputError(f"the key {key!r} is missing")
    return kind(**values)


def _warnings_of(tree: Mapping[str, Tree]) -> tuple[WarningText, ...]:
    """With their codes. Those of release 0.1.0 have the code ""."""
    texts = _entry("warnings", tuple[str, ...], tree.get("warnings", []))
    codes = _entry(CODES, tuple[str, ...], tree.get(CODES, [""] * len(texts)))
    if len(codes) != len(texts):
        raise InputError(f"{CODES}: must have an entry for each warning")
    return tuple(map(WarningText, codes, texts))


def _computed(name: str, hint: Any, tree: Tree) -> _Computed:
    if tree is None:
        return _Computed(name)
    with inside(name):
        if "failure" in tree:
            return _Computed(name, failure=str(tree["failure"]))
        return _Computed(name, _decode(hint, tree["value"]))
