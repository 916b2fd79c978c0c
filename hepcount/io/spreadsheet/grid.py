"""Finding the table in a text: its separator, its header, and whether it lies on its side."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from hepcount.errors import InputError, warn
from hepcount.io.spreadsheet.cells import Cell, is_entry
from hepcount.io.spreadsheet.headings import Role, read_heading

Row = list[Cell]

#: In order of preference. The last two stand for runs of at least two spaces, and of at least one.
_SEPARATORS = ("\t", ";", ",", "|", "&", "  ", " ")
#: The header is looked for within this many characters, and so many rows.
_HEAD_CHARACTERS, _HEAD_ROWS = 200_000, 200
_RULE = re.compile(r"[-=_:+ ]{3,}|\\(hline|toprule|midrule|bottomrule)|```\w*")
#: What stands around the cells of a LaTeX row: a comment, rules before it, and its end with all that follows.
_LATEX_FRAME = re.compile(r"^\s*%.*|^(\s*\\(hline|\w+rule|noalign\{.*?\}))+|\\\\[^&%]*(%.*)?$|^\s*\\(begin|end)\{.*")
#: Names that start like a comment: "#2", and ROOT's spelling of Greek letters, as in "#gamma+jets".
_NAME_WITH_HASH = re.compile(
    r"#(\d+$|(gamma|tau|mu|nu|pi|rho|phi|psi|eta|chi|omega|lambda|upsilon|bar|ell)(?![a-z]))", re.I
)
_UNIT = re.compile(r"[(\[]?(events?|evts|counts?|-|)[)\]]?", re.IGNORECASE)
_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060\ufeff]")
_END = "\0"  # no text that is read has it


class Sheet(NamedTuple):
    """A heading for each quantity, and under them a row of equal length for each region."""

    header: Row
    rows: list[Row]
    separator: str


class _SheetLayout(NamedTuple):
    """One way to read the text. The best is the greatest."""

    has_numbers: bool
    #: How many of the data and the signal it finds.
    roles: int
    preference: int
    is_upright: bool
    separator: str
    header: int


def is_table(text: str) -> bool:
    """Whether some row names the data or the signal, with numbers below it."""
    layout = _best_layout(text)
    return layout is not None and layout.has_numbers and (layout.roles == 2 or layout.separator.strip(" ") != "")


def read_sheet(text: str) -> Sheet:
    layout = _best_layout(text)
    if layout is None:
        raise InputError(
            "line 1: no line from here on is the header of a table of yields, which names its columns, as in "
            "'region, data, signal, ttbar, ttbar error'"
        )
    header, *rows = list(_rows(text, layout.separator))[layout.header :]
    rows = _of_equal_length(header, _without_remarks(header, rows), layout.separator)
    if not rows:
        header[0].fail("the table has no rows of numbers under this header; the file may be truncated")
    if not layout.is_upright:
        header, *rows = (list(column) for column in zip(header, *rows, strict=True))
        rows = [row for row in rows if any(cell.text for cell in row)]
    return Sheet(header, rows, layout.separator)


def _best_layout(text: str) -> _SheetLayout | None:
    head = text[:_HEAD_CHARACTERS]
    layouts: list[_SheetLayout] = []
    for preference, separator in enumerate(_SEPARATORS):
        rows: list[Row] = []
        with suppress(InputError):  # the head may end inside quotes
            rows.extend(islice(_rows(head, separator), _HEAD_ROWS))
        for is_upright, header, headings in _candidates(rows):
            roles = {read_heading(cell.text).role for cell in headings} & {Role.DATA, Role.SIGNAL}
            if len(roles) >= (1 if is_upright else 2):
                below = next((row for row in rows[header + 1 :] if _filled(row) > 1 and not _is_units(row)), [])
                has_numbers = any(is_entry(cell.text) for cell in below)
                layouts.append(_SheetLayout(has_numbers, len(roles), -preference, is_upright, separator, header))
    return max(layouts, key=lambda layout: layout[:4], default=None)


def _candidates(rows: list[Row]) -> Iterator[tuple[bool, int, Row]]:
    """Whether upright, the position of the header, and the cells that would name the quantities."""
    for position, row in enumerate(rows):
        if _filled(row) > 1 and not any(is_entry(cell.text) and not cell.text.isdigit() for cell in row):
            yield True, position, row
    # On its side, the table's header is the row of regions. Its corner names no process.
    for position, (corner, *regions) in enumerate(rows):
        if _filled(regions) and (not corner.text or read_heading(corner.text).role is Role.LABEL):
            yield False, position, [below[0] for below in rows[position + 1 :]]
            return


def _rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that hold anything but comments and rules."""
    for line, texts in _split(text, separator):
        if _END in "".join(texts):
            if texts == [_END]:
                return
            raise InputError(f"line {line}: a quotation mark is never closed; the file may be truncated")
        cells = [Cell(_cleaned(text), line, i) for i, text in enumerate(texts, start=1)]
        filled = [cell.text for cell in cells if cell.text]
        if filled and not all(map(_RULE.fullmatch, filled)):
            yield cells


def _cleaned(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator in ("|", "&", "  ", " "):
        pattern = r"(?<!\\)" + re.escape(separator) if separator.strip() else rf"\s{{{len(separator)},}}"
        for number, line in enumerate(text.split("\n"), start=1):
            if separator == "&":
                line = _LATEX_FRAME.sub("", line)
            yield number, re.split(pattern, line.strip().removeprefix("|").removesuffix("|").removesuffix("\\\\"))
        return
    reader, start = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=separator, skipinitialspace=True), 1
    try:
        for texts in reader:
            yield start, texts
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {start}: a cell is far too long; a quotation mark may be missing") from None


def _filled(row: Row) -> int:
    return sum(bool(cell.text) for cell in row)


def _is_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(cell.text) for cell in row)


def _without_remarks(header: Row, rows: list[Row]) -> list[Row]:
    """Leave out comments, units, repeats of the header, and lines with one cell of text, such as footnotes."""
    kept, skipped = [], []
    # Where the data's own row is "# observed" or the like, the sign stands for "number of".
    data_rows = [row[0].text for row in rows if read_heading(row[0].text).role is Role.DATA]
    hash_is_word = bool(data_rows) and all(text.startswith("#") for text in data_rows)
    for row in rows:
        first = next(cell for cell in row if cell.text)
        is_name = (hash_is_word or _NAME_WITH_HASH.match(first.text)) and any(is_entry(cell.text) for cell in row[1:])
        is_comment = first.text.startswith("%") or (first.text.startswith("#") and not is_name)
        is_units = row is rows[0] and _is_units(row)
        if is_comment or is_units or [cell.text for cell in row] == [cell.text for cell in header]:
            continue
        if _filled(row) == 1 and not is_entry(first.text):
            skipped.append(first)
        else:
            kept.append(row)
    if skipped:
        more = f", and so are {len(skipped) - 1} more like it" if len(skipped) > 1 else ""
        warn(
            "ignored-row",
            f"line {skipped[0].line}, {skipped[0].text!r:.60}, has no yields and is left out{more}; "
            "start a remark with #",
        )
    return kept


def _of_equal_length(header: Row, rows: list[Row], separator: str) -> list[Row]:
    """A cell too many or too few may have moved the others under the wrong headings."""
    named = [cell.column for cell in header if cell.text and read_heading(cell.text).role is not Role.REMARK]
    is_regular = len({len(row) for row in rows}) == 1 and len(rows) > 1
    for row in rows:
        # An unquoted decimal comma can push an empty cell past the end.
        is_long = any(cell.text for cell in row[len(header) :]) or (
            separator == "," and len(row) > len(header) and not is_regular
        )
        if is_long or len(row) < max(named):
            hint = "; write decimals with a point, or put them in quotes" if is_long and separator == "," else ""
            raise InputError(
                f"line {row[0].line} has {len(row)} cells, but the header in line {header[0].line} has {len(header)}"
                + (hint or "; give each row a cell for every column")
            )
    padding = range(1, len(header) + 1)
    return [[*row, *(Cell("", row[0].line, column) for column in padding[len(row) :])][: len(header)] for row in rows]
