"""What a datacard says, as numbered lines and as records. No histogram is opened for them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, NoReturn

from hepcount.errors import InputError, WarningText
from hepcount.io.conventions import LARGEST, NUMBER, SMALLEST
from hepcount.io.text import NOT_UTF8, UNREADABLE
from hepcount.model.formula import Expression

INTEGER = re.compile(r"[-+]?\d{1,15}", re.ASCII)
_RULE = re.compile(r"--.*|[-=_*]+")
# Word processors and PDF files turn a hyphen into a minus sign or a dash.
_DASHES = str.maketrans(dict.fromkeys("\u2212\u2013\u2014", "-"))
#: Combine's name for the signal strength.
STRENGTH = "r"


class CardLine(NamedTuple):
    number: int
    words: list[str]
    #: Named only where several cards are loaded together.
    file: str = ""

    def __str__(self) -> str:
        return f"line {self.number} of {self.file}" if self.file else f"line {self.number}"

    def fail(self, message: str) -> NoReturn:
        raise InputError(f"{self}: {message}")

    def says(self, message: str) -> str:
        """The text of a warning about this line."""
        return f"line {self.number} of {self.file or 'the datacard'}: {message}"

    def value(self, word: str, what: str) -> float:
        if not NUMBER.fullmatch(word) or not math.isfinite(float(word)):
            hint = "; write decimals with a point, and separate entries with spaces" if "," in word else ""
            self.fail(f"{what} must be a finite number, not {word!r:.40}{hint}")
        return float(word)

    def size(self, word: str, what: str) -> float:
        """A number that enters the yields."""
        value = self.value(word, what)
        if abs(value) > LARGEST:
            self.fail(f"{what} is {value:g}, too large to compute with; check its exponent")
        return value

    def positive(self, word: str, what: str) -> float:
        value = self.size(word, what)
        if value < SMALLEST:
            self.fail(f"{what} must be positive{f' and at least {SMALLEST:g}' if value > 0 else ''}, not {word}")
        return value

    def range(self, words: Sequence[str]) -> tuple[float, float] | None:
        """``[LOWER,UPPER]``, if there are any words."""
        if not words:
            return None
        ends = re.fullmatch(r"\[([^,]*),([^,]*)\]", "".join(words))
        if ends is None:
            self.fail(f"a range is written as [0,2.5], not {' '.join(words)!r:.40}")
        lower, upper = self.value(ends[1], "the lower end"), self.value(ends[2], "the upper end")
        if lower > upper:
            self.fail(f"the range [{lower:g},{upper:g}] must have its lower end first")
        return lower, upper

    def name(self, word: str) -> str:
        if UNREADABLE in word:
            self.fail(f"{word!r:.40} {NOT_UTF8}")
        if not word.isprintable():
            self.fail(f"{word!r:.40} has an invisible character; type the name again")
        return word


def split_lines(text: str, file: str) -> Iterator[CardLine]:
    """Without comments, blank lines and rules."""
    for number, line in enumerate(text.translate(_DASHES).split("\n"), start=1):
        words = line.partition("#")[0].split()
        if words and not _RULE.fullmatch(" ".join(words)):
            yield CardLine(number, words, file)


class CardColumn(NamedTuple):
    channel: str
    process: str
    is_signal: bool
    rate: float

    def __str__(self) -> str:
        return f"process {self.process!r} in bin {self.channel!r}"


@dataclass(eq=False)
class CardEffect:
    """A line of systematics."""

    line: CardLine
    name: str
    kind: str
    #: By column: one number, or the factors down and up.
    entries: dict[int, tuple[float, ...]]
    #: What stands for $SYSTEMATIC. A renamed line keeps it.
    template_name: str
    #: gmN's count in the sideband.
    events: float = 0.0

    @property
    def is_shape(self) -> bool:
        return self.kind.startswith("shape")


class Param(NamedTuple):
    """A param line: a normal constraint."""

    line: CardLine
    name: str
    mean: float
    sigma_below: float
    sigma_above: float
    bounds: tuple[float, float] | None


class FreeValue(NamedTuple):
    """What an extArg, or a rateParam with a number, defines."""

    start: float
    bounds: tuple[float, float] | None = None
    is_constant: bool = False


class Definition(NamedTuple):
    """An extArg or rateParam line."""

    line: CardLine
    name: str
    value: FreeValue | Expression
    #: The columns that it multiplies.
    columns: tuple[int, ...] = ()
    is_external: bool = False


class AutoStats(NamedTuple):
    threshold: float
    include_signal: bool
    #: hist-mode 1, in which templates are normalised before they are morphed.
    normalises: bool


@dataclass
class Card:
    #: By channel; -1 stands for the total of the data histogram.
    observed: dict[str, float]
    columns: list[CardColumn]
    #: The shapes lines, by process and channel.
    shapes: dict[tuple[str, str], CardLine]
    observation_line: CardLine
    rate_line: CardLine
    #: Warnings about the card's loose ends, which are given once.
    remarks: list[WarningText]
    #: Warnings that every result repeats: where numbers depart from Combine's, or from what the card seems to say.
    departures: list[WarningText] = field(default_factory=list)
    effects: list[CardEffect] = field(default_factory=list)
    params: list[Param] = field(default_factory=list)
    definitions: list[Definition] = field(default_factory=list)
    auto_stats: dict[str, AutoStats] = field(default_factory=dict)
    #: Each group's members, with the line that lists them.
    groups: dict[str, dict[str, CardLine]] = field(default_factory=dict)
    #: The line and the width of each constr, whose formula is among the definitions.
    constraints: dict[str, tuple[CardLine, float]] = field(default_factory=dict)
    frozen: set[str] = field(default_factory=set)
    #: The names in the rateParams and formulas of the cards that it is loaded with.
    used_elsewhere: set[str] = field(default_factory=set)

    @cached_property
    def processes(self) -> dict[str, None]:
        """The names, as an ordered set."""
        return dict.fromkeys(column.process for column in self.columns)

    @cached_property
    def positions(self) -> dict[tuple[str, str], int]:
        """Of each column, by channel and process."""
        return {(column.channel, column.process): position for position, column in enumerate(self.columns)}

    def names(self) -> dict[str, None]:
        """Of all the parameters and formulas so far, as an ordered set."""
        records: list[CardEffect | Param | Definition] = [*self.effects, *self.params, *self.definitions]
        return dict.fromkeys(record.name for record in records)
