"""Cells that hold numbers, and the one format that those of a column share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import TYPE_CHECKING, TypeAlias

from hepcount._util.tables.markup import Markup
from hepcount._util.tables.rounding import loses_digits, pdg_place, scientific, third_place

if TYPE_CHECKING:
    from hepcount.distributions.interval import Interval

#: A cell is padded with at most this many digits to match the rest of its column; more would feign precision.
_MOST_EXTRA_DIGITS = 2
#: Beyond these powers of ten, of the last digit and of the first, zeros are hard to count.
_FINEST_FIXED_PLACE, _LARGEST_FIXED = -7, 1e10

Digits: TypeAlias = Callable[[float], str]


@dataclass(frozen=True, kw_only=True)
class Numeric(ABC):
    """What the cells with numbers share.

    Attributes
    ----------
    scale
        Round to the third significant digit of this, such as a related uncertainty.
    decimals
        Show exactly this many decimals, whatever the rest of the column does.
    own_digits
        Pad no cell of this column to the decimals of the others, as where its rows are different quantities.
    signed
        Write a plus before a positive value.
    prefix, note
        Text before and after, such as ">" and "(boundary)". CSV and pandas keep it in a column of notes.
    """

    scale: float | None = None
    decimals: int | None = None
    own_digits: bool = False
    signed: bool = False
    prefix: str = ""
    note: str = ""

    @abstractmethod
    def fields(self) -> dict[str, float]:
        """The numbers at full precision, by the suffix of their column's name."""

    @abstractmethod
    def _own_place(self) -> int | None: ...

    @abstractmethod
    def _parts(self, digits: Digits, markup: Markup) -> tuple[str, str]: ...

    def remarks(self) -> str:
        return " ".join(filter(None, (self.prefix, self.note)))

    def place(self) -> int | None:
        """The power of ten of the last digit that this cell needs, or None if any will do."""
        return _finest(third_place, [self.scale]) if _has_digits(self.scale) else self._own_place()

    def rounds_whole_digits(self) -> bool:
        """Whether digits before the decimal point may become zeros, as only an error can justify."""
        return False

    def written(self, digits: Digits, markup: Markup) -> tuple[str, str]:
        """The leading number, by which a column is aligned, and what follows it."""
        head, tail = self._parts(digits, markup)
        before = markup.escape(self.prefix) + " " if self.prefix else ""
        after = " " + markup.escape(self.note) if self.note else ""
        return before + markup.math + head, tail + markup.math + after

    def _with_sign(self, value: float, digits: Digits) -> str:
        return f"+{digits(value)}" if self.signed and value > 0 else digits(value)


@dataclass(frozen=True)
class Number(Numeric):
    """A number, shown to three significant digits or more. An `int` is shown whole."""

    value: float

    def fields(self) -> dict[str, float]:
        return {"": self.value}

    def _own_place(self) -> int | None:
        return 0 if isinstance(self.value, Integral) else _finest(third_place, [self.value])

    def _parts(self, digits: Digits, markup: Markup) -> tuple[str, str]:
        return self._with_sign(self.value, digits), ""


@dataclass(frozen=True)
class Measurement(Numeric):
    """``value +- error``, or ``value +error -down``, rounded by the Particle Data Group's rule.

    Both errors are sizes. With no error, the value is exact and is shown alone, to four digits.
    """

    value: float
    error: float
    down: float | None = None

    def fields(self) -> dict[str, float]:
        if self.down is None:
            return {"": self.value, "error": self.error}
        return {"": self.value, "error up": self.error, "error down": self.down}

    def rounds_whole_digits(self) -> bool:
        return self.scale is None and _has_digits(self.error)

    def _own_place(self) -> int | None:
        place = _finest(pdg_place, [self.error, self.down])
        return _finest(lambda value: third_place(value) - 1, [self.value]) if place is None else place

    def _parts(self, digits: Digits, markup: Markup) -> tuple[str, str]:
        value = self._with_sign(self.value, digits)
        if self.down is not None:
            return value, markup.asymmetric.format(up=digits(abs(self.error)), down=digits(abs(self.down)))
        return value, markup.symmetric.format(error=digits(self.error)) if self.error else ""


@dataclass(frozen=True)
class Errors(Numeric):
    """``+up -down``: an uncertainty without its value. Both are sizes."""

    up: float
    down: float

    def fields(self) -> dict[str, float]:
        return {"up": self.up, "down": self.down}

    def _own_place(self) -> int | None:
        return _finest(pdg_place, [self.up, self.down])

    def _parts(self, digits: Digits, markup: Markup) -> tuple[str, str]:
        return "", markup.asymmetric.format(up=digits(self.up), down=digits(self.down)).lstrip()


@dataclass(frozen=True)
class Range(Numeric):
    """``[lower, upper]``, rounded to the third digit of the half width. `at_boundary` marks either end."""

    lower: float
    upper: float
    _: KW_ONLY
    at_boundary: tuple[bool, bool] = (False, False)

    @classmethod
    def of(cls, interval: Interval, scale: float | None = None, note: str = "") -> Range:
        """The cell for an `Interval`."""
        at_boundary = (
            interval.lower_at_boundary and math.isfinite(interval.lower),
            interval.upper_at_boundary and math.isfinite(interval.upper),
        )
        return cls(interval.lower, interval.upper, at_boundary=at_boundary, scale=scale, note=note)

    def fields(self) -> dict[str, float]:
        return {"lower": self.lower, "upper": self.upper}

    def remarks(self) -> str:
        ends = [f"{end} at boundary" for end, at in zip(("lower", "upper"), self.at_boundary, strict=True) if at]
        return "; ".join(filter(None, (super().remarks(), *ends)))

    def _own_place(self) -> int | None:
        half_width = (self.upper - self.lower) / 2
        return _finest(third_place, [half_width] if _has_digits(half_width) else [self.lower, self.upper])

    def _parts(self, digits: Digits, markup: Markup) -> tuple[str, str]:
        texts, place = [], self.place()
        for end, at_boundary in zip((self.lower, self.upper), self.at_boundary, strict=True):
            if at_boundary and end == 0:
                text = "0"
            elif place is not None and self.decimals is None and loses_digits(end, self.lower, self.upper, place):
                text = self._with_sign(end, _digits(third_place(end), third_place(end) < _FINEST_FIXED_PLACE, markup))
            else:
                text = self._with_sign(end, digits)
            texts.append(text + markup.boundary if at_boundary else text)
        return "", f"[{', '.join(texts)}]"


Cell: TypeAlias = str | Numeric


def write_column(cells: Sequence[Cell], markup: Markup) -> Iterator[tuple[str, str]]:
    """Each cell as its leading number and the rest, all in one notation.

    They also get the same decimals, unless their precisions lie so far apart that this would pad some with many
    meaningless digits. No cell loses a digit that it needs.
    """
    free = [cell for cell in cells if isinstance(cell, Numeric) and cell.decimals is None]
    largest = max((abs(x) for cell in free for x in cell.fields().values() if math.isfinite(x)), default=0)
    with_exponents = largest >= _LARGEST_FIXED or any((cell.place() or 0) < _FINEST_FIXED_PLACE for cell in free)

    def place_of(cell: Numeric) -> int | None:
        place = cell.place()
        return place if place is None or with_exponents or cell.rounds_whole_digits() else min(place, 0)

    # Beside values with errors, the four digits of an exact one say nothing about the column's precision.
    has_errors = any(cell.rounds_whole_digits() for cell in free)
    exact = {cell for cell in free if has_errors and isinstance(cell, Measurement) and not (cell.error or cell.down)}
    places = [place for cell in free if cell not in exact and (place := place_of(cell)) is not None]
    finest, coarsest = min(places, default=0), max(places, default=0)
    is_shared = not with_exponents and coarsest - finest <= _MOST_EXTRA_DIGITS
    is_shared &= not any(cell.own_digits for cell in free)
    for cell in cells:
        if isinstance(cell, str):
            yield "", markup.escape(cell)
        elif cell.decimals is not None:
            yield cell.written(_digits(-cell.decimals, False, markup), markup)
        elif cell in exact and cell.fields()[""]:
            # At least two digits, and at least its units.
            place = min(finest, 0, (cell.place() or 0) + 2) if is_shared else place_of(cell) or 0
            yield cell.written(_digits(place, with_exponents, markup), markup)
        else:
            yield cell.written(_digits(finest if is_shared else place_of(cell) or 0, with_exponents, markup), markup)


def _digits(place: int, with_exponent: bool, markup: Markup) -> Digits:
    def write(value: float) -> str:
        if not math.isfinite(value):
            return markup.number(f"{value:g}")
        if with_exponent:
            return markup.number(scientific(value, place))
        return markup.number(f"{round(float(value), -place) + 0.0:.{max(0, -place)}f}")

    return write


def _has_digits(value: float | None) -> bool:
    return value is not None and value != 0 and math.isfinite(value)


def _finest(place: Callable[[float], int], values: Iterable[float | None]) -> int | None:
    return min((place(abs(value)) for value in values if value and math.isfinite(value)), default=None)
