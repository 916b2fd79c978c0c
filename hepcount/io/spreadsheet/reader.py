"""A table of yields as a Model: a channel for each row, and a process for each column."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from hepcount.distributions.gamma import Gamma
from hepcount.errors import warn
from hepcount.io.conventions import mark_asimov, parameter_name, process_name
from hepcount.io.node import located
from hepcount.io.spreadsheet.cells import Cell, NumberReader, SheetError, is_nothing
from hepcount.io.spreadsheet.columns import SheetColumn, read_columns
from hepcount.io.spreadsheet.grid import read_sheet
from hepcount.io.spreadsheet.yields import SheetProcess, SheetYield, read_yields, total_rows, without_total
from hepcount.model.channel import Channel
from hepcount.model.hidden import Hidden
from hepcount.model.model import Model
from hepcount.model.modifiers import Norm, Shape
from hepcount.model.sample import Asimov, Sample

#: In standard deviations; a true model has such a deficit about once in a thousand times.
_DOUBTFUL_DEFICIT = 3.0
_BLINDED = re.compile(r"[(\[]?(blind(ed)?|masked|hidden|tbd|n/?a|nan|x+|\?+|)[)\]]?", re.IGNORECASE)


def read_spreadsheet(text: str, hidden: Hidden) -> Model:
    sheet = read_sheet(text)
    columns = read_columns(sheet)
    # How the counts are written may tell what a comma means, unless some of them are hidden.
    numeric = [*([] if hidden else [columns.data]), *columns.signals, *columns.backgrounds]
    cells = [cell for column in numeric for cell in column.cells]
    cells += [cell for column in numeric for error in column.errors for cell in error.cells]
    numbers = NumberReader(cells, sheet.separator)
    signals, backgrounds = (
        [SheetProcess(column, read_yields(column, numbers)) for column in group]
        for group in (columns.signals, columns.backgrounds)
    )
    labels = _row_labels(columns.labels, columns.data)
    counts = [
        None if hidden.covers(label.text, any(one.yields[row].value for one in signals)) else _read_count(cell, numbers)
        for row, (label, cell) in enumerate(zip(labels, columns.data.cells, strict=True))
    ]
    totals = total_rows(labels, [counts, *(process.yields for process in (*signals, *backgrounds))])
    rows = [row for row in range(len(labels)) if row not in totals]
    labels, counts = [labels[row] for row in rows], [counts[row] for row in rows]
    signals = without_total([process.select(rows) for process in signals])
    backgrounds = without_total([process.select(rows) for process in backgrounds], signals)
    _check_labels(labels)
    _warn_of_assumptions(signals, backgrounds, len(rows))
    _warn_of_too_much_background(counts, backgrounds)
    seen = {label.text: count.value for label, count in zip(labels, counts, strict=True) if count is not None}
    observed = mark_asimov(seen)
    return Model(
        [_channel(label, observed.get(label.text), row, signals, backgrounds) for row, label in enumerate(labels)]
    )


def _read_count(cell: Cell, numbers: NumberReader) -> SheetYield | None:
    """None for a count that is blinded."""
    if _BLINDED.fullmatch(cell.text):
        return None
    if is_nothing(cell.text):
        cell.fail(f"{cell.text!r} could mean no events or a blinded region; write 0 or 'blinded'")
    return SheetYield(cell, numbers.count(cell))


def _row_labels(columns: Sequence[SheetColumn], data: SheetColumn) -> list[Cell]:
    """The name of each row. An empty cell that a later label follows repeats the one above, as merged cells do."""
    if not columns:
        return [cell._replace(text=f"bin_{row}") for row, cell in enumerate(data.cells)]
    labels, above = [], [""] * len(columns)
    for cells in zip(*(column.cells for column in columns), strict=True):
        texts = [cell.checked_text() for cell in cells]
        first = next((position for position, text in enumerate(texts) if text), 0)
        above = above[:first] + texts[first:]
        labels.append(cells[0]._replace(text="_".join(filter(None, above))))
    return labels


def _check_labels(labels: Sequence[Cell]) -> None:
    seen: dict[str, Cell] = {}
    for label in labels:
        if not label.text:
            label.fail("this row has no name, and is not the sum of the others; name its region")
        if (first := seen.setdefault(label.text, label)) is not label:
            label.fail(f"{label.text!r} is the name of the row in line {first.line} too; give each its own")


def _warn_of_assumptions(signals: Sequence[SheetProcess], backgrounds: Sequence[SheetProcess], rows: int) -> None:
    if len(signals) > 1:
        warn(
            "signals-added",
            f"the signals {_names(signals)} are added up; if they are alternatives, such as masses, keep one",
        )
    has_errors = any(process.has_errors for process in backgrounds)
    exact = [
        process
        for process in backgrounds
        if not (process.has_errors or process.column.heading.is_generic or process.column.heading.is_total)
        and any(one.value for one in process.yields)
        and (has_errors or all(one.value.is_integer() for one in process.yields))
    ]
    if exact:
        warn(
            "exact-background",
            f"taken as backgrounds that are known exactly: {_names(exact)}. Give each an error, be it 0, "
            "or remove a column that is no background",
        )
    systematic = [
        process
        for process in (*signals, *backgrounds)
        if any(error.up and "sys" in error.source for one in process.yields for error in one.independent)
    ]
    if systematic and rows > 1:
        warn(
            "independent-systematics",
            f"the systematic errors of {_names(systematic)} are taken as independent from row to row; "
            "give them a column with 'correlated' or 'uncorrelated' in its heading",
        )


def _warn_of_too_much_background(counts: Sequence[SheetYield | None], backgrounds: Sequence[SheetProcess]) -> None:
    """No list of headings is complete, but a column that is no background, or counts twice, shows against the data."""
    rows = [row for row, count in enumerate(counts) if count is not None]
    seen = sum(count.value for count in counts if count is not None)
    parts = {process.name: sum(process.yields[row].value for row in rows) for process in backgrounds}
    total, variance = sum(parts.values()), sum(one.yields[row].std ** 2 for one in backgrounds for row in rows)
    if len(parts) > 1 and seen >= 0 and total - seen > _DOUBTFUL_DEFICIT * math.sqrt(max(total, 0) + variance):
        terms = " + ".join(f"{value:.4g} ({name})" for name, value in parts.items())
        warn(
            "doubtful-sum",
            f"the backgrounds add up to {terms:.300} = {total:.4g}, far above the {seen:g} events that are seen; "
            "remove any column that is no background, or that overlaps another",
        )


def _names(processes: Sequence[SheetProcess]) -> str:
    return ", ".join(repr(process.name) for process in processes)


def _channel(
    label: Cell, observed: float | Asimov | None, row: int, signals: list[SheetProcess], backgrounds: list[SheetProcess]
) -> Channel:
    taken = {process.name for process in (*signals, *backgrounds)}

    def samples(processes: list[SheetProcess]) -> dict[str, Sample]:
        if sum(process.yields[row].value for process in processes) < 0:
            negative = next(process for process in processes if process.yields[row].value < 0)
            negative.yields[row].cell.fail(f"with {negative.name!r}, the expected events add up to less than zero")
        found = {}
        for process in processes:
            name, given = process_name(process.name, taken), process.yields[row]
            if given.value and process.column.errors and not given.has_error:
                given.cell.fail(f"the error of {process.name!r} is empty; write 0 if the yield is exact")
            if given.value or given.std:
                with located(f"line {given.cell.line}"):
                    found[name] = _sample(given, f"{name}[{label.text}]")
        return found

    signal, background = samples(signals), samples(backgrounds)
    with located(f"line {label.line}"):
        return Channel(label.text, observed, signal=signal or None, background=background or None)


def _sample(given: SheetYield, own_name: str) -> Sample:
    """A Gamma for a symmetric error of a positive yield, and a nuisance parameter of its own for any other."""
    up = math.hypot(*(error.up for error in given.independent))
    down = math.hypot(*(error.down for error in given.independent))
    is_gamma = up == down > 0 and given.value > 0
    errors = [*given.correlated, *([] if is_gamma else [SheetError(up, down, own_name)])]
    modifiers = [_modifier(given.value, error) for error in errors if error.up or error.down]
    return Sample(Gamma(mean=given.value, std=up) if is_gamma else given.value, *modifiers)


def _modifier(value: float, error: SheetError) -> Norm | Shape:
    """A factor keeps the yield positive, so an error that reaches zero needs a shift."""
    name = parameter_name(error.source, ())
    if error.down < value:
        return Norm(name, up=1 + error.up / value, down=1 - error.down / value)
    return Shape(name, up=value + error.up, down=value - error.down)
