"""Which column holds what, and to which yield each column of errors belongs."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import combinations, pairwise
from typing import NamedTuple

from hepcount._util.checks import suggest
from hepcount.errors import warn
from hepcount.io.spreadsheet.cells import Cell, is_entry, is_nothing
from hepcount.io.spreadsheet.grid import Sheet
from hepcount.io.spreadsheet.headings import Heading, Role, generic_role, is_side, read_heading

_RANGE = re.compile(r"[\[(]?[0-9.]+ ?[-\u2013,] ?([0-9.]+|inf)[\])]?|[<>≥≤]=? ?[0-9.]+|[0-9]+\+")
_MAGNIFIED = re.compile(r"(?<![^\W_])x ?\d|(\u00d7|\*|\\times|\(X|(?i:times|scaled by))[ $]*\d|\d ?[x\u00d7](?![^\W_])")
_NAME = re.compile(r"[0-9]* ?[^\W\d_][\w -]*|[0-9.]+ ?[-\u2013] ?[0-9.]+")


class ErrorColumn(NamedTuple):
    title: Cell
    cells: list[Cell]
    #: "stat", "syst", "total", another name such as "jes", or nothing.
    source: str
    marks: frozenset[str]


@dataclass(eq=False)
class SheetColumn:
    title: Cell
    heading: Heading
    cells: list[Cell]
    errors: list[ErrorColumn] = field(default_factory=list)

    @property
    def role(self) -> Role:
        return self.heading.role


class SheetColumns(NamedTuple):
    labels: list[SheetColumn]
    data: SheetColumn
    signals: list[SheetColumn]
    backgrounds: list[SheetColumn]


def read_columns(sheet: Sheet) -> SheetColumns:
    columns = [
        SheetColumn(title, read_heading(title.text), list(cells))
        for title, *cells in zip(sheet.header, *sheet.rows, strict=True)
        if title.text or any(cell.text for cell in cells)
    ]
    _find_edges(columns)
    _find_labels(columns)
    for column in columns:
        _check_column(column, columns, sheet.separator)
    yields = [column for column in columns if column.role in (Role.DATA, Role.SIGNAL, Role.BACKGROUND)]
    _mark_differentials(yields)
    previous = None
    for column in columns:
        if column.role is Role.ERROR:
            _attach(column, previous, [one for one in yields if one.role is not Role.ERROR])
        elif column in yields:
            previous = column
        elif any(is_entry(cell.text) for cell in column.cells):
            previous = None  # the error that follows a ratio is no yield's
    labels, data, signals, backgrounds = (
        [column for column in columns if column.role is role]
        for role in (Role.LABEL, Role.DATA, Role.SIGNAL, Role.BACKGROUND)
    )
    if not data:
        columns[0].title.fail("no column is called 'data' or 'observed'; rename it, or add an empty one to stay blind")
    if len(data) > 1:
        data[1].title.fail(f"{data[0].title.text!r} and {data[1].title.text!r} both hold the data; keep one")
    if not signals:
        columns[0].title.fail("no column has 'signal' in its name; write 'signal ggH', or add an empty one for none")
    _check_last_error(backgrounds)
    _check_overlaps(backgrounds)
    _check_overlaps(signals)
    return SheetColumns(labels, data[0], signals, backgrounds)


def _find_edges(columns: list[SheetColumn]) -> None:
    """Bin edges: each row starts where the last ended, or they are HEPData's leading "x LOW" and "x HIGH"."""
    for position, (low, high) in enumerate(pairwise(columns)):
        if {low.role, high.role} - {Role.BACKGROUND, Role.LABEL} or low.heading.words[:-1] != high.heading.words[:-1]:
            continue
        starts, ends = ([cell.text for cell in column.cells] for column in (low, high))
        is_chain = len(starts) > 1 and starts[1:] == ends[:-1] and starts != ends
        is_leading = all(column.role in (Role.LABEL, Role.BACKGROUND) for column in columns[:position])
        is_hepdata = is_leading and low.title.text.endswith("LOW") and high.title.text.endswith("HIGH")
        if is_hepdata or (is_chain and low.heading.words[-1:] in (("low",), ("lo",), ("lower",), ("min",))):
            centres = [one for one in columns[:position][-1:] if one.heading.words == low.heading.words[:-1]]
            for column in (*centres, low, high):
                column.heading = column.heading._replace(role=Role.LABEL)


def _check_overlaps(columns: list[SheetColumn]) -> None:
    """The yields before and after a fit are two estimates of the same events."""
    for first, second in combinations(columns, 2):
        one, other = first.heading, second.heading
        if one.stage != other.stage and (one.without_stage == other.without_stage or (one.is_whole and other.is_whole)):
            second.title.fail(
                f"{first.title.text!r} and {second.title.text!r} seem to be the same events before and after a fit; "
                "keep the yields of one stage, and remove the others"
            )


def _find_labels(columns: list[SheetColumn]) -> None:
    """Ahead of all yields, a column may name the rows under any heading."""
    has_labels = any(column.role is Role.LABEL for column in columns)
    for position, column in enumerate(columns):
        if column.role is Role.LABEL or (column.role is Role.REMARK and (position > 0 or has_labels)):
            continue
        has_error = any(after.role is Role.ERROR for after in columns[position + 1 : position + 2])
        if column.role is Role.DATA or not _names_rows(column, is_first=position == 0, has_error=has_error):
            break
        column.heading = column.heading._replace(role=Role.LABEL)
    first, *others = columns
    has_other_labels = any(column.role is Role.LABEL for column in others)
    if not first.title.text and has_other_labels and all(cell.text.isdigit() for cell in first.cells):
        del columns[0]  # the row numbers that pandas writes


def _names_rows(column: SheetColumn, *, is_first: bool, has_error: bool) -> bool:
    texts = {cell.text for cell in column.cells if not is_nothing(cell.text)}
    has_numbers = any(is_entry(text) and not _RANGE.fullmatch(text) for text in texts)
    if is_first and (column.title.text in ("", "#") or (texts and not has_numbers)):
        return True
    if column.role is not Role.BACKGROUND or has_error:
        return False
    if column.heading.is_bin_edge:
        return not any(re.search("±|[+][-/]", text) for text in texts)
    # One text all the way down, such as "n/a", is rather a yield that cannot be read.
    return len(texts) > 1 and not has_numbers and all(map(_NAME.fullmatch, texts))


def _check_column(column: SheetColumn, columns: list[SheetColumn], separator: str) -> None:
    title, words = column.title, column.heading.words
    if column.role is Role.LABEL:
        return
    if column.role is Role.REMARK:
        numbers = [cell for cell in column.cells if is_entry(cell.text)]
        if (
            numbers
            and separator == ","
            and column is columns[-1]
            and words[0].startswith(("note", "comment", "remark"))
        ):
            numbers[0].fail(
                f"the remark {numbers[0].text!r:.40} is a number, which a decimal comma may have pushed here"
            )
        if numbers:
            warn(
                "ignored-column",
                f"{title.text!r} is taken for no yield, and is left out; if it is a process, rename it",
            )
        return
    name = title.checked_text()
    if not name:
        title.fail("this column has no heading; name its process, or call it 'error'")
    if column.role is Role.FACTOR:
        title.fail(f"{name!r} seems to be a factor; multiply the yields by it and remove it, or rename the process")
    if column.role is Role.ERROR:
        return
    if _MAGNIFIED.search(name):
        title.fail(f"{name!r} seems to be scaled for display; give the expected events, under a name with no factor")
    if column.role is Role.SIGNAL and column.heading.names_a_background:
        title.fail(f"{name!r} could be a signal or a background; leave one of the two words out")
    for other in columns:
        if other is not column and other.role in (Role.SIGNAL, Role.BACKGROUND):
            if other.title.text.casefold() == name.casefold():
                other.title.fail(f"two columns are called {name!r}; give each its own name")
            if other.heading.words and _without_sides(words) == other.heading.words != words:
                title.fail(
                    f"{name!r} could be a shifted yield or an error; give its size as '{other.title.text} error up'"
                )
    is_first = column is columns[0] and not any(other.role is Role.LABEL for other in columns)
    is_whole = all(cell.text.isdigit() for cell in column.cells)
    has_error = len(columns) > 1 and columns[1].role is Role.ERROR
    if is_first and is_whole and column.role is Role.BACKGROUND and not (has_error or column.heading.is_generic):
        title.fail(f"{name!r} could name the rows or be a background; call it 'bin', or put a column 'region' first")


def _without_sides(words: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(word for word in words if not is_side(word))


def _mark_differentials(yields: list[SheetColumn]) -> None:
    """Beside a column "b", "db" is its error."""
    names = {"".join(column.heading.words): column.heading.words for column in yields if column.heading.is_generic}
    for column in yields:
        name = "".join(column.heading.words)
        if name.startswith("d") and name[1:] in names:
            column.heading = Heading(Role.ERROR, names[name[1:]])


def _attach(error: SheetColumn, previous: SheetColumn | None, yields: list[SheetColumn]) -> None:
    """To the yield that the heading names, and otherwise to the last one before it."""
    words, marks = error.heading.words, error.heading.marks
    owner, rest = _named_owner(error, previous, yields)
    if owner is None:
        is_unnamed = all(word.isdigit() for word in words) or words in (("total",), ("tot",), ("mc",))
        if previous is None or not is_unnamed:
            names = [column.title.text for column in yields]
            error.title.fail(f"{error.title.text!r} is the error of no column; {suggest(' '.join(words), names)}")
        owner, rest = previous, tuple(word for word in words if not word.isdigit())
    source = "_".join([*rest, *sorted(marks & {"stat", "syst"})])
    owner.errors.append(ErrorColumn(error.title, error.cells, "total" if source == "tot" else source, marks))


def _named_owner(
    error: SheetColumn, previous: SheetColumn | None, yields: list[SheetColumn]
) -> tuple[SheetColumn | None, tuple[str, ...]]:
    """The yield whose name stands in the heading, and the words that are left."""
    words = error.heading.words
    for size in range(len(words), 0, -1):
        for start in range(len(words) - size + 1):
            name, rest = words[start : start + size], words[:start] + words[start + size :]
            found = [column for column in yields if "".join(column.heading.words) == "".join(name)]
            if not found and not rest and name != ("mc",):
                found = [column for column in yields if column.role is generic_role(name)]
                found = [column for column in found if column.heading.is_total] or found
            if len(found) > 1 and not (previous in found and generic_role(name) is None):
                error.title.fail(
                    f"{error.title.text!r} could belong to {found[0].title.text!r} or {found[1].title.text!r}; "
                    "give each its own error, or add a column with their total"
                )
            if found:
                return previous if previous in found else found[0], rest
    return None, ()


def _check_last_error(backgrounds: list[SheetColumn]) -> None:
    """In "ttbar, fakes, error", the error may be that of the sum."""
    if len(backgrounds) < 2 or any(column.errors for column in backgrounds[:-1]):
        return
    last = backgrounds[-1]
    for error in [] if last.heading.is_total or last.heading.is_generic else last.errors:
        if not set(read_heading(error.title.text).words) & set(last.heading.words):
            error.title.fail(
                f"{error.title.text!r} could belong to {last.title.text!r} or to all backgrounds; call it "
                f"'{last.title.text} error', or put a column 'total background' before it"
            )
