"""What one cell says: a number, perhaps with its errors, as people and spreadsheets write them."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable
from typing import NamedTuple, NoReturn

from hepcount.errors import InputError
from hepcount.io.text import NOT_UTF8, UNREADABLE

#: Squares of numbers within these bounds, and their ratios, stay within the range of floats.
_SMALLEST, _LARGEST = 1e-60, 1e60
_LONGEST_CELL = 200

_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}
_SUPERSCRIPTS = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")
#: Applied in turn, they leave one spelling of signs, powers of ten and errors.
_SPELLINGS = [
    (re.compile(pattern), plain)
    for pattern, plain in (
        ("[\u2010-\u2015\u2212]|--+", "-"),
        (r"\\(?:text|mathrm|rm)|\\[,;: ]|[$~{}]", " "),
        (r"\\%", "%"),
        (r"â?±|\\pm|\+ ?/? ?-|&plusmn;|(?<![a-z])pm(?![a-z])", "±"),
        (r"\s*(?:[x*\u00d7\u00b7]|\\times|\\cdot)\s*10\s*(?:\^|\*\*)\s*([-+]?[0-9]+)", r"e\1"),
        (r"[\^_]\s*(?=[-+])", " "),
        (r"\s+", " "),
    )
]
_DIGITS = r"(?:[0-9]{1,3}(?:[ '\u2019][0-9]{3}(?![0-9]))++(?:[.,][0-9]++)?|[.,]?[0-9][0-9.,]*+)"
_EXPONENT = r"(?:e[-+]?[0-9]{1,3})"
_NUMBER = rf"{_DIGITS}{_EXPONENT}?"
_SIZE = rf"{_NUMBER}(?: ?%)?"
_VALUE = re.compile(rf"[-+]? ?{_NUMBER}")
_ERROR = re.compile(
    rf" ?\(? ?(?:± ?(?P<both>{_SIZE})"
    rf"|\+ ?(?P<up>{_SIZE}) ?/? ?- ?(?P<down>{_SIZE})|- ?(?P<down_first>{_SIZE}) ?/? ?\+ ?(?P<up_last>{_SIZE}))"
    r"(?: ?\))?(?: ?_? ?\(? ?(?P<source>[a-z][a-z .]*+)\)?)?"
)
_SCALED = re.compile(rf"\((.+)\)({_EXPONENT})")
_BRACKETED = re.compile(rf"(?P<value>[-+]?{_DIGITS})(?P<gap> ?)\((?P<error>{_SIZE})\)(?P<exponent>{_EXPONENT})?")
_TIMES_TEN = re.compile(r"(?:[x*\u00d7\u00b7]|\\times|\\cdot)\s*10")
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_SOURCES = re.compile(r"(mc |mc)?stat\w*|sys\w*|th\w*|exp\w*|lumi\w*|mc|model\w*|norm\w*")


class Cell(NamedTuple):
    text: str
    line: int
    #: Counted from 1.
    column: int

    def fail(self, message: str) -> NoReturn:
        raise InputError(f"line {self.line}, column {self.column}: {message}")

    def checked_text(self) -> str:
        if UNREADABLE in self.text:
            self.fail(f"{self.text!r:.60} {NOT_UTF8}")
        return self.text


class SheetError(NamedTuple):
    """The sizes of an uncertainty on either side."""

    up: float
    down: float
    #: Such as "stat" or "syst"; empty if the cell does not say.
    source: str = ""


class Entry(NamedTuple):
    value: float
    errors: tuple[SheetError, ...] = ()
    #: Half a unit of the last digit that was written.
    rounding: float = 0.0


def is_entry(text: str) -> bool:
    """Whether it looks like a number, with or without errors, and not like a name such as "2 jets"."""
    plain = _plain(text).lstrip("( ")
    first = _VALUE.match(plain)
    return first is not None and plain[first.end() :].lstrip()[:1] in ("", "±", "+", "-", "(")


def is_nothing(text: str) -> bool:
    """An empty cell, or the dash that tables have for a process that does not contribute."""
    return _plain(text) in ("", "-")


class NumberReader:
    """Reads the cells of one table. Whether 1,234 has decimals or thousands is told from all of its numbers."""

    def __init__(self, cells: Iterable[Cell], separator: str) -> None:
        numbers = {digits for cell in cells for digits in re.findall(_DIGITS, _plain(cell.text))}
        marks = set(map(_decimal_mark, numbers)) - {""}
        self._mark = marks.pop() if len(marks) == 1 else ""
        # Spreadsheets separate by semicolons where the comma is the decimal mark.
        self._point_is_decimal = not marks and separator != ";"
        self._has_thousands = any(len(re.findall("[.,]", digits)) > 1 for digits in numbers)

    def count(self, cell: Cell) -> float:
        """A number of events, where a mark that is not the decimal one can only group thousands."""
        reader = copy.copy(self)
        reader._has_thousands = True
        return reader.entry(cell).value

    def entry(self, cell: Cell) -> Entry:
        """A yield, with any errors that follow it in the cell."""
        if is_nothing(cell.text):
            return Entry(0.0)
        text, scale = _plain(cell.checked_text()), 1.0
        if scaled := _SCALED.fullmatch(text):
            text, scale = scaled[1].strip(), self._number(f"1{scaled[2]}", cell)[0]
        if bracketed := _BRACKETED.fullmatch(text):
            entry = self._bracketed(bracketed, cell)
        elif first := _VALUE.match(text):
            if not scaled and "e" not in first[0] and _TIMES_TEN.search(cell.text):
                cell.fail(f"in {cell.text!r}, the power of ten may hold for the yield too; write (3.2 +- 0.4)e3")
            value, rounding = self._number(first[0], cell)
            entry = Entry(value, self._errors(text[first.end() :], value, cell), rounding)
        else:
            _refuse(cell)
        errors = tuple(SheetError(error.up * scale, error.down * scale, error.source) for error in entry.errors)
        return Entry(entry.value * scale, errors, entry.rounding * scale)

    def error(self, cell: Cell, value: float, *, in_percent: bool) -> SheetError:
        """A cell of an error column, beside a yield of `value`. A single size comes back with its sign."""
        if is_nothing(cell.text):
            return SheetError(0.0, 0.0)
        text = _plain(cell.checked_text())
        if in_percent:
            text = re.sub(rf"({_NUMBER})(?: ?%)?", r"\1%", text)
        if re.fullmatch(rf"[-+]? ?{_SIZE}", text):
            size = self._size(text, value, cell)
            return SheetError(size, size)
        errors = self._errors(text, value, cell)
        if len(errors) != 1:
            _refuse(cell)
        return errors[0]

    def _errors(self, text: str, value: float, cell: Cell) -> tuple[SheetError, ...]:
        errors, position = [], 0
        while position < len(text):
            match = _ERROR.match(text, position)
            if match is None:
                _refuse(cell)
            source = (match["source"] or "").strip(" .")
            if source and not _SOURCES.fullmatch(source):
                _refuse(cell)
            up = match["both"] or match["up"] or match["up_last"]
            down = match["both"] or match["down"] or match["down_first"]
            errors.append(SheetError(self._size(up, value, cell), self._size(down, value, cell), source))
            position = match.end()
        return tuple(errors)

    def _bracketed(self, match: re.Match[str], cell: Cell) -> Entry:
        """3.2(4) counts in units of the last digit, and 3.2 (0.4) does not."""
        exponent, error = match["exponent"] or "", match["error"]
        value, rounding = self._number(match["value"] + exponent, cell)
        if not error.isdigit():
            size = self._size(error if "%" in error else error + exponent, value, cell)
        elif match["gap"] and self._number(match["value"], cell)[1] < 0.5:
            cell.fail(f"in {cell.text!r}, the error could be {error} or count in the last digits; write it after +-")
        else:
            size = self._number(error, cell)[0] * 2 * rounding
        return Entry(value, (SheetError(size, size),), rounding)

    def _size(self, text: str, value: float, cell: Cell) -> float:
        size = self._number(text.rstrip(" %"), cell)[0]
        return size * abs(value) / 100 if text.endswith("%") else size

    def _number(self, text: str, cell: Cell) -> tuple[float, float]:
        """The number, and half a unit of its last digit."""
        digits, _, exponent = re.sub("[ '\u2019]", "", text.lstrip("+- ")).partition("e")
        mark = _decimal_mark(digits) or self._mark
        is_decimal = mark in digits if mark else "." in digits and self._point_is_decimal
        if _THOUSANDS_OR_DECIMALS.fullmatch(digits) and not (is_decimal or (mark and self._has_thousands)):
            cell.fail(
                f"{digits} could have decimals or thousands; write {digits[:-4]}{digits[-3:]} for a whole number, "
                f"or {digits}0 for decimals"
            )
        whole, _, decimals = digits.partition(mark or ".")
        if not re.fullmatch(r"[0-9]*|[1-9][0-9]{0,2}(?:[.,][0-9]{3})+", whole) or not re.fullmatch("[0-9]*", decimals):
            _refuse(cell)
        if not re.fullmatch(r"[-+]?[0-9]*", exponent):
            _refuse(cell)
        whole, power = re.sub("[.,]", "", whole), int(exponent or 0)
        size = float(f"{whole}.{decimals}e{power}")
        if size > _LARGEST or (size < _SMALLEST and (whole + decimals).strip("0")):
            cell.fail(f"{cell.text!r:.60} is too large or too small to compute with; check its exponent")
        return -size if text.startswith("-") else size, min(float(f"0.5e{power - len(decimals)}"), _LARGEST)


def _plain(text: str) -> str:
    """In lower case, and with one spelling of signs, powers of ten and errors."""
    if len(text) > _LONGEST_CELL:
        return "text"
    plain = re.sub("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: "^" + power[0].translate(_SUPERSCRIPTS), text)
    plain = plain.translate(_FULL_WIDTH).lower()
    for pattern, replacement in _SPELLINGS:
        plain = pattern.sub(replacement, plain)
    return plain.strip()


def _decimal_mark(digits: str) -> str:
    """The decimal mark that these digits prove, if they prove one."""
    marks = re.findall("[.,]", digits)
    if not marks or _THOUSANDS_OR_DECIMALS.fullmatch(digits):
        return ""
    if marks.count(marks[-1]) > 1:  # it groups thousands
        return "." if marks[-1] == "," else ","
    return str(marks[-1])


def _refuse(cell: Cell) -> NoReturn:
    hints = (
        (r"^[<>≤≥]", "a bound is no yield: write a value with its error"),
        (r"^[=#]", "save the sheet's values, with no formulas and no errors in them"),
        (r"^[0-9.,]+ ?%$", "a yield is a number of events"),
    )
    hint = next((remedy for pattern, remedy in hints if re.search(pattern, cell.text)), None)
    cell.fail(f"cannot read {cell.text!r:.60}; {hint or 'write a number, as in 3.2, 3.2 +- 0.4 or 3.2 +0.5 -0.4'}")
