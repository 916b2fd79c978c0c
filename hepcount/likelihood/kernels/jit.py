"""How loops are compiled: on first use, with a word to the user, and kept on disk."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.registry import cpu_target

from hepcount.likelihood.kernels.linking import linking_options
from hepcount.version import __version__

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

#: Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}
_INNER: dict[str, Any] = {"no_cpython_wrapper": True} | linking_options()
_UNCOUNTED: dict[str, Any] = _INNER | {"_nrt": False}


def loop(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A function that only compiled ones call, and that makes no arrays. So it need not count their references."""
    return cast("Callable[_Arguments, _Result]", numba.njit(function, **_UNCOUNTED, **_OPTIONS))


def inlined(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A function that only strings loops together. Compiled on its own, it would have them all optimised again."""
    return cast("Callable[_Arguments, _Result]", numba.njit(function, inline="always", **_INNER, **_OPTIONS))


def allocating(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A function that only compiled ones call, and that makes arrays."""
    return cast("Callable[_Arguments, _Result]", numba.njit(function, **_INNER, **_OPTIONS))


class Kernel(Generic[_Arguments, _Result]):
    """A compiled function that Python calls. A cache that is damaged or cannot be written only costs time."""

    def __init__(self, function: Callable[_Arguments, _Result], what: str) -> None:
        self._function, self._what = function, what
        self.is_loaded = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]

    def __call__(self, *arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if not self.is_loaded:
            self._load(tuple(map(numba.typeof, arguments)))
            self.is_loaded = True
        return cast("_Result", self._dispatcher(*arguments, **keywords))

    @property
    def is_ready(self) -> bool:
        """Whether a call would run with no wait for the compiler."""
        return self.is_loaded or self.folder is not None

    @property
    def folder(self) -> Path | None:
        """Where the compiled code is kept, if it is."""
        folder = self._dispatcher.stats.cache_path
        return Path(folder) if folder is not None and any(Path(folder).glob(f"*{self._digest}*.nbc")) else None

    @cached_property
    def _digest(self) -> str:
        """Part of the name in the cache. Numba itself overlooks changes in other files, and it numbers the files for
        different processors without a lock."""
        processor = cpu_target.target_context.codegen().magic_tuple()[1:]
        parts = [__version__, numba.__version__, processor, sorted(_INNER), *_ingredients(self._function, set())]
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]

    @cached_property
    def _dispatcher(self) -> Any:
        self._function.__qualname__ = f"{self._function.__name__}_{self._digest}"
        try:
            return numba.njit(self._function, cache=True, **_OPTIONS)
        except RuntimeError:  # no folder can be written
            return numba.njit(self._function, **_OPTIONS)

    def _load(self, signature: tuple[object, ...]) -> None:
        """From the cache if it can be read, or else from the compiler."""
        advice = "To keep the result for later runs, set NUMBA_CACHE_DIR to a folder that you can write to."
        note = "The result is kept for later runs." if self._dispatcher.stats.cache_path else advice
        with event.install_listener("numba:compile", _Notice(f"hepcount: compiling {self._what}. {note}")):
            # A damaged file can raise anything. A fault of the function itself is raised again below.
            with suppress(Exception):
                self._dispatcher.compile(signature)
                return
            if not self._dispatcher.signatures:
                with suppress(Exception):
                    self._dispatcher.recompile()  # this empties the cache's index
                    self._dispatcher.compile(signature)
                    return
            if not self._dispatcher.signatures:
                self._dispatcher = numba.njit(self._function, **_OPTIONS)
                self._dispatcher.compile(signature)
            print(f"hepcount: the compiled code could not be stored. {advice}", file=sys.stderr, flush=True)


def kernel(what: str) -> Callable[[Callable[_Arguments, _Result]], Kernel[_Arguments, _Result]]:
    """Makes a `Kernel`. `what` names it to a user who has to wait for its compilation."""
    return lambda function: Kernel(function, what)


def _ingredients(function: Any, seen: set[str]) -> Iterator[object]:
    """All that Numba freezes into a function: its code, its global constants, and the same of those that it calls."""
    codes = [function.__code__]
    for code in codes:
        codes.extend(constant for constant in code.co_consts if isinstance(constant, CodeType))
        yield code.co_code, code.co_names, code.co_varnames, function.__defaults__
        yield [one for one in code.co_consts if one is not function.__doc__ and not isinstance(one, CodeType)]
        for name in code.co_names:
            if (place := f"{function.__module__}.{name}") in seen:
                continue
            seen.add(place)
            value = function.__globals__.get(name)
            if hasattr(value, "py_func"):
                yield sorted((key, one) for key, one in value.targetoptions.items() if not isinstance(one, set))
                yield from _ingredients(value.py_func, seen)
            elif isinstance(value, np.ndarray):
                yield value.tolist()
            elif isinstance(value, int | float | tuple):
                yield name, value
            elif isinstance(value, type):
                yield getattr(value, "_fields", name)


class _Notice(event.Listener):
    """Numba sends this event only if its cache does not have the function."""

    def __init__(self, text: str) -> None:
        self._text = text

    def on_start(self, started: event.Event) -> None:
        if self._text:
            print(self._text, file=sys.stderr, flush=True)
            self._text = ""

    def on_end(self, ended: event.Event) -> None:
        """Nothing more needs saying."""
