"""The values of options: text, turned into what the library takes."""

from __future__ import annotations

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import TypeVar

from hepcount._util.checks import check_cl, check_integer, check_number
from hepcount.errors import InputError
from hepcount.model.parameters import Limits
from hepcount.report.blinding import OF_INTEREST

Value = TypeVar("Value")

_MOST_STEPS = 10_000


def checked(check: Callable[[float], Value]) -> Callable[[str], Value]:
    def convert(text: str) -> Value:
        try:
            value = int(text) if text.isdecimal() else float(text)
        except ValueError:
            hint = "; write decimals with a point, and separate values with spaces" if "," in text else ""
            hint += "; write 95% as 0.95" if text.endswith("%") else ""
            raise ArgumentTypeError(f"{text!r} is not a number{hint}") from None
        try:
            return check(value)
        except InputError as error:
            raise ArgumentTypeError(str(error).replace("cl=", "")) from None

    return convert


def whole(minimum: int) -> Callable[[str], int]:
    return checked(lambda value: check_integer(value, "it", minimum=minimum))


level = checked(check_cl)
number = checked(lambda value: check_number(value, "it"))
positive = checked(lambda value: check_number(value, "it", positive=True))


def assignment(text: str) -> tuple[str, str]:
    """NAME=TEXT, where only the text may hold more equals signs."""
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise ArgumentTypeError(f"{text!r} needs a name, an equals sign and a value, with no spaces between them")
    return name, value


def keyword(text: str) -> tuple[str, str]:
    """WORD=TEXT, where the text may be empty."""
    return (text[:-1], "") if re.fullmatch("[^=]+=", text) else assignment(text)


def fixed(text: str) -> tuple[str, float | None]:
    """NAME or NAME=VALUE."""
    name, equals, value = text.rpartition("=")
    return (name, number(value)) if equals else (text, None)


def qualified(text: str) -> tuple[str, str | None]:
    """NAME or NAME=TEXT."""
    return assignment(text) if "=" in text else (text, None)


def binning(text: str) -> tuple[str, list[float] | None]:
    """CHANNEL or CHANNEL=EDGE,EDGE,..."""
    name, edges = qualified(text)
    return name, None if edges is None else [number(edge) for edge in edges.split(",")]


def injected(text: str) -> tuple[str, float]:
    """VALUE or NAME=VALUE."""
    name, _, value = text.rpartition("=")
    return name or OF_INTEREST, number(value)


def named_range(text: str) -> tuple[str, Limits]:
    """NAME=LOW,HIGH, where an end that is empty or infinite is open."""
    name, _, ends = text.rpartition("=")
    if not name or ends.count(",") != 1:
        raise ArgumentTypeError(f"{text!r} is no range; write NAME=LOW,HIGH, as in mu=-5,20 or mu=-inf,inf")
    low, high = ends.split(",")
    lower, upper = checked(float)(low or "-inf"), checked(float)(high or "inf")
    if not lower < upper:
        raise ArgumentTypeError(f"the ends of {text!r} must increase; --fix holds a parameter at a value")
    return name, (lower if math.isfinite(lower) else None, upper if math.isfinite(upper) else None)


def condition(text: str) -> tuple[str, float]:
    """NAME=VALUE."""
    name, value = assignment(text)
    return name, number(value)


def steps(text: str) -> tuple[str, list[float]]:
    """NAME=A,B,C, where each entry may be FIRST:LAST:STEP."""
    name, entries = assignment(text)
    values = []
    for entry in entries.split(","):
        if ":" not in entry:
            values.append(number(entry))
            continue
        first, last, step = map(number, entry.split(":")) if entry.count(":") == 2 else (0, 0, 0)
        if not (step > 0 and 0 <= (last - first) / step <= _MOST_STEPS):
            raise ArgumentTypeError(
                f"{entry!r} is no series; write FIRST:LAST:STEP, as in 110:150:5, with at most {_MOST_STEPS:,} steps"
            )
        # Rounding keeps 0.1 + 0.2 at 0.3, which may be part of a file's name.
        values += [float(f"{first + i * step:.12g}") for i in range(math.floor((last - first) / step + 1e-9) + 1)]
    return name, sorted(set(values))


def quantity(text: str) -> float | str:
    """A number in the usual unit, or a text with its own."""
    try:
        float(text)
    except ValueError:
        return text
    return positive(text)
