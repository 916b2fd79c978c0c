"""The numbers of each column of yields with their errors, and the sums that must not be counted again."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hepcount.errors import warn
from hepcount.io.spreadsheet.cells import Cell, Entry, NumberReader, SheetError
from hepcount.io.spreadsheet.columns import ErrorColumn, SheetColumn

#: A quoted total error may differ this much from the sum in quadrature of errors that have one or two digits.
QUADRATURE_TOLERANCE = 0.25
_TOTAL_ROW = re.compile(r"(?<![^\W_])(sub)?(totals?|tot|sum|\u03c3|∑)(?![^\W_])")
_MAYBE_TOTAL_ROW = re.compile(r"(?<![^\W_])(all|overall|combined|inclusive|incl)(?![^\W_])|^$")
#: A sum of floats that were written with all their digits.
_SUM_PRECISION = 1e-9


class SheetYield(NamedTuple):
    cell: Cell
    value: float
    #: Half a unit of the last digit that was written.
    rounding: float = 0.0
    #: Errors that are independent of all others.
    independent: tuple[SheetError, ...] = ()
    #: Errors that move together wherever their source has the same name.
    correlated: tuple[SheetError, ...] = ()
    #: Whether an error was given, be it zero.
    has_error: bool = False

    @property
    def std(self) -> float:
        """All errors in quadrature, each as the mean of its sides."""
        return math.hypot(*((error.up + error.down) / 2 for error in (*self.independent, *self.correlated)))


def read_yields(column: SheetColumn, numbers: NumberReader) -> list[SheetYield]:
    sources = _by_source(column)
    return [_read_yield(column, sources, row, numbers) for row in range(len(column.cells))]


def _by_source(column: SheetColumn) -> dict[str, list[ErrorColumn]]:
    """For each source its one column, or its up and its down column."""
    sources: dict[str, list[ErrorColumn]] = {}
    for error in sorted(column.errors, key=lambda error: "up" not in error.marks):
        kind = "".join(f" {mark}" for mark in error.marks & {"correlated"})
        sources.setdefault(error.source + kind, []).append(error)
    for errors in sources.values():
        sides = [sorted(error.marks & {"up", "down"}) for error in errors]
        if sides in ([["up"]], [["down"]]):
            errors[0].title.fail(f"{errors[0].title.text!r} lacks the column for its other side")
        if sides not in ([[]], [["up"], ["down"]]):
            errors[-1].title.fail(
                f"{errors[-1].title.text!r} gives an error of {column.title.text!r} again; keep one, "
                "or tell them apart as 'stat' and 'syst'"
            )
    return sources


def _read_yield(
    column: SheetColumn, sources: dict[str, list[ErrorColumn]], row: int, numbers: NumberReader
) -> SheetYield:
    cell = column.cells[row]
    entry = numbers.entry(cell)
    independent, correlated, has_error = list(entry.errors), [], bool(entry.errors)
    for columns in sources.values():
        cells = [one.cells[row] for one in columns]
        if not any(one.text for one in cells):
            continue
        for one in cells:
            if not one.text:
                one.fail("the error lacks this side; write 0 if it has none")
        sides = [_read_error(one, row, entry, numbers) for one in columns]
        error, has_error = SheetError(sides[0].up, sides[-1].down, columns[0].source), True
        if not cell.text and (error.up or error.down):
            cell.fail(f"{column.title.text!r} has an error but no yield; write 0 if that is meant")
        if entry.errors and error.source in ("", *(own.source for own in entry.errors)):
            cells[0].fail(f"{column.title.text!r} has an error in its own cell too; keep one")
        if "correlated" in columns[0].marks:
            is_named = error.source not in ("", "stat", "syst", "total")
            name = error.source if is_named else f"{column.title.text}_{error.source or 'error'}"
            correlated.append(error._replace(source=name))
        else:
            source = "independent" if "independent" in columns[0].marks and error.source == "syst" else error.source
            independent.append(error._replace(source=source))
    found = SheetYield(cell, entry.value, entry.rounding, tuple(independent), tuple(correlated), has_error)
    return _without_total_error(found) if sources else found


def _read_error(column: ErrorColumn, row: int, entry: Entry, numbers: NumberReader) -> SheetError:
    cell, marks = column.cells[row], column.marks
    up, down, _ = numbers.error(cell, entry.value, in_percent="percent" in marks)
    if up < 0 and "down" not in marks:
        cell.fail(f"the error {cell.text!r} is negative; give its size")
    if "relative" not in marks or "percent" in marks or "%" in cell.text:
        return SheetError(abs(up), abs(down))
    if max(abs(up), abs(down)) > 1:
        cell.fail(f"the relative error {cell.text!r} could be a fraction or a percentage; write it with %")
    return SheetError(abs(up * entry.value), abs(down * entry.value))


def _without_total_error(found: SheetYield) -> SheetYield:
    """A total error beside its parts counts once. Beside both stat and syst, an unnamed error is the total."""
    sources = [error.source for error in found.independent]
    name = "total" if "total" in sources else "" if {"", "stat", "syst"} <= set(sources) else None
    if name is None or len(sources) + len(found.correlated) == 1:
        return found
    total = found.independent[sources.index(name)]
    parts = found._replace(independent=tuple(error for error in found.independent if error is not total))
    if not math.isclose(
        parts.std, (total.up + total.down) / 2, rel_tol=QUADRATURE_TOLERANCE, abs_tol=found.rounding / 5
    ):
        found.cell.fail(
            f"its errors add up to {parts.std:.3g} in quadrature, but the total is {total.up:g}; keep one or the other"
        )
    return parts


class SheetProcess(NamedTuple):
    column: SheetColumn
    yields: list[SheetYield]

    @property
    def name(self) -> str:
        return self.column.title.text

    @property
    def has_errors(self) -> bool:
        return any(one.has_error for one in self.yields)

    def select(self, rows: Sequence[int]) -> SheetProcess:
        return self._replace(yields=[self.yields[row] for row in rows])


def total_rows(labels: Sequence[Cell], columns: Sequence[Sequence[SheetYield | None]]) -> set[int]:
    """The rows that are sums of all others, or of those since the last sum. None stands for a blinded count."""
    values = np.array([[np.nan if one is None else one.value for one in column] for column in columns]).T
    rounding = np.array([[0 if one is None else one.rounding for one in column] for column in columns]).T

    # A row of totals may leave some cells empty.
    is_given = np.array([[one is not None and one.cell.text != "" for one in column] for column in columns]).T

    def is_sum(row: int, parts: Sequence[int]) -> bool:
        slack = rounding[row] + rounding[list(parts)].sum(axis=0) + _SUM_PRECISION * np.abs(values[row])
        differs = np.abs(values[list(parts)].sum(axis=0) - values[row]) > slack
        return bool(parts) and not (differs & is_given[row]).any()

    texts = [label.text.lower() for label in labels]
    said = [row for row, text in enumerate(texts) if _TOTAL_ROW.search(text)]
    ordinary = sorted(set(range(len(labels))) - set(said))
    found: set[int] = set()
    for row, text in enumerate(texts):
        if len(labels) == 1 or not (row in said or _MAYBE_TOTAL_ROW.search(text)):
            continue
        others = [other for other in ordinary if other != row and other not in found]
        start, end = max(found, default=-1), min((other for other in said if other > row), default=len(labels))
        blocks = (others, [one for one in others if start < one < row], [one for one in others if row < one < end])
        if any(is_sum(row, block) for block in blocks if row in said or len(block) > 1):
            found.add(row)
        elif row in said:
            labels[row].fail(
                f"{labels[row].text!r} is not the sum of the other rows; correct it, or remove or rename it"
            )
    kept = [row for row in ordinary if row not in found]
    for row in (kept[0], kept[-1]) if len(kept) > 2 else ():
        if is_sum(row, [other for other in kept if other != row]):
            warn(
                "possible-total",
                f"line {labels[row].line}: {labels[row].text!r} is fitted as a region, but equals the sum of the "
                "others; if it is their total, call it 'total'",
            )
    return found


def without_total(processes: list[SheetProcess], signals: Sequence[SheetProcess] = ()) -> list[SheetProcess]:
    """The processes without their sum, or the sum alone if only it has errors. A total may include the `signals`."""
    kept = list(processes)
    # The largest first, so that "total" is held against "total background" and not the other way round.
    for total in sorted(processes, key=lambda process: -sum(one.value for one in process.yields)):
        heading, others = total.column.heading, [process for process in kept if process is not total]
        parts = [process for process in others if not process.column.heading.is_total] or others
        if heading.is_total and len(parts) > 1:  # as "SM" may be a sum too
            named = [part for part in parts if not part.column.heading.is_generic]
            parts = [part for part in parts if part in named or not _is_sum(part, named)]
        if not (heading.is_total or heading.is_generic):
            if len(parts) > 1 and _is_sum(total, parts):
                warn(
                    "possible-total",
                    f"{total.name!r} is fitted as a process, but equals the sum of the others; "
                    "if it is their total, call it 'total'",
                )
        elif not parts:
            if signals and all(word in ("total", "tot", "sum", "all") for word in heading.words):
                total.column.title.fail(f"{total.name!r} may include the signal; call it 'background' if it does not")
        elif _is_sum(total, parts):
            if total.has_errors and not any(part.has_errors for part in parts):
                return [total]
            _compare_errors(total, parts)
            kept.remove(total)
        elif signals and _is_sum(total, [*parts, *signals]):
            if total.has_errors and not any(part.has_errors for part in parts):
                total.column.title.fail(f"{total.name!r} includes the signal; give the error of the background alone")
            kept.remove(total)
        elif strays := _strays(total, parts):
            strays[0].column.title.fail(
                f"{strays[0].name!r} is no part of {total.name!r}, but would be added as a background; remove it, or "
                "say what it is, as in 'significance'"
            )
        elif heading.is_total or not _is_far_less(total, parts):
            total.column.title.fail(
                f"{total.name!r} is not the sum of {', '.join(repr(part.name) for part in parts):.200}; correct or "
                "remove it, or give it the name of its process"
            )
    return kept


def _strays(total: SheetProcess, parts: Sequence[SheetProcess]) -> list[SheetProcess]:
    """The columns without which the others add up to the total, and a lone "Z", which may be a significance."""
    if len(parts) == 1:
        return [part for part in parts if part.column.heading.words == ("z",) and not part.has_errors]
    return [part for part in parts if _is_sum(total, [other for other in parts if other is not part])]


def _excesses(total: SheetProcess, parts: Sequence[SheetProcess]) -> list[tuple[float, float]]:
    """For each row, how far the total lies above the sum, and how much of that rounding explains."""
    return [
        (
            whole.value - sum(one.value for one in row),
            whole.rounding + sum(one.rounding for one in row) + _SUM_PRECISION * abs(whole.value),
        )
        for whole, *row in zip(total.yields, *(part.yields for part in parts), strict=True)
    ]


def _is_sum(total: SheetProcess, parts: Sequence[SheetProcess]) -> bool:
    return bool(parts) and all(abs(excess) <= slack for excess, slack in _excesses(total, parts))


def _is_far_less(total: SheetProcess, parts: Sequence[SheetProcess]) -> bool:
    """Whether it is too small to be even a wrong total: below the sum of the others in most rows."""
    below = [excess < -slack for excess, slack in _excesses(total, parts)]
    return 2 * sum(below) > len(below)


def _compare_errors(total: SheetProcess, parts: Sequence[SheetProcess]) -> None:
    for whole, *row in zip(total.yields, *(part.yields for part in parts), strict=True):
        added = math.hypot(*(one.std for one in row))
        if whole.has_error and not math.isclose(added, whole.std, rel_tol=QUADRATURE_TOLERANCE / 2):
            warn(
                "total-error-differs",
                f"line {whole.cell.line}: the error of {total.name!r} is {whole.std:.3g}, but those of "
                f"its parts, which are used, give {added:.3g} in quadrature; if they are correlated, keep the total",
            )
            return
