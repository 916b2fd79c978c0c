"""What a `Profile` returns, and its tables."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hepcount._util.arrays import Array
from hepcount._util.drawable import Drawable
from hepcount._util.options import Levels
from hepcount._util.records import Storable, warning_notes
from hepcount._util.tables import Cell, Number, Printable, Range, Table, format_level
from hepcount.distributions.interval import Interval
from hepcount.frequentist.subject import Subject


@dataclass(frozen=True, kw_only=True, repr=False)
class ProfileInterval(Storable, Subject, Interval):
    """An `Interval` from the profile likelihood.

    Attributes
    ----------
    warnings
        Those about this interval and about the fit that it rests on.
    """

    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return " ".join([super().__repr__(), *self._data_notes()])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ProfileScan(Storable, Subject, Printable):
    """The profile likelihood of one `parameter`.

    Attributes
    ----------
    values
        The values of the parameter.
    deviance
        The rise of -2 ln L above its minimum at each; infinite where the value is forbidden.
    warnings
        Those about the best fit.
    """

    values: Array
    deviance: Array
    warnings: tuple[str, ...] = ()

    def _table(self) -> Table:
        width = float(self.values.max() - self.values.min()) / 100 or None
        rows = [
            (Number(value, scale=width), Number(rise, decimals=4))
            for value, rise in zip(self.values.tolist(), self.deviance.tolist(), strict=True)
        ]
        notes = [*self._data_notes(), *warning_notes(self.warnings)]
        return Table("Profile likelihood", (self._shown_name, "-2 ln(L / L_max)"), rows, notes)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ProfileContours(Drawable, Storable, Subject, Printable):
    """The edge of the confidence region of two parameters, with all others profiled. `Profile.contours` makes it.

    Attributes
    ----------
    x, y
        The names of the parameters.
    cl
        The two-dimensional level.
    best
        Their best fit.
    lines
        Closed lines of shape (points, 2), around every island and hole. That around the best fit is the first.
    at_boundary
        For each line, which points lie at the edge of what is allowed, and so below the threshold.
    method, warnings
        How they were found and checked, and what to know about them.
    """

    x: str
    y: str
    cl: float
    best: tuple[float, float]
    lines: tuple[Array, ...]
    at_boundary: tuple[Array, ...]
    method: str
    warnings: tuple[str, ...] = ()

    _figure = "contours"

    def _table(self) -> Table:
        rows = [
            (f"{i + 1}", Range(*_extent(line[:, 0])), Range(*_extent(line[:, 1])), "yes" if is_cut.any() else "no")
            for i, (line, is_cut) in enumerate(zip(self.lines, self.at_boundary, strict=True))
        ]
        notes = [f"From {self.method}; asymptotic.", *self._data_notes(), *warning_notes(self.warnings)]
        header = ("line", self._label(self.x), self._label(self.y), "cut by a boundary")
        return Table(f"{format_level(self.cl)} contours of the profile likelihood", header, rows, notes)


def _extent(values: Array) -> tuple[float, float]:
    return float(values.min()), float(values.max())


class ProfileEstimate(NamedTuple):
    """All that a table shows of one parameter, with the warnings of these numbers alone."""

    best: float
    at_boundary: bool
    interval: ProfileInterval
    region: tuple[ProfileInterval, ...]
    limit: float
    warnings: tuple[str, ...]


def estimates_table(estimates: Sequence[ProfileEstimate], levels: Levels, notes: Sequence[str]) -> Table:
    """A column for one parameter of interest, or a row for each of several."""
    labels = ("best fit", f"{format_level(levels.cl)} interval", f"{format_level(levels.limit_cl)} upper limit")
    names = [one.interval._shown_name for one in estimates]
    methods = dict.fromkeys(one.interval.method for one in estimates)
    if len(methods) > 1:
        methods = {f"{name}: {one.interval.method}": None for name, one in zip(names, estimates, strict=True)}
    warnings = dict.fromkeys(warning for one in estimates for warning in one.warnings)
    notes = [f"{'; '.join(methods)}; asymptotic.", *notes, *warning_notes(warnings)]
    if len(estimates) == 1:
        rows = list(zip(labels, _cells(estimates[0]), strict=True))
        return Table(f"Profile likelihood of {names[0]}", (), rows, notes)
    lines = [(name, *_cells(one)) for name, one in zip(names, estimates, strict=True)]
    return Table("Profile likelihood", ("parameter", *labels), lines, notes)


def best_fit_table(values: Mapping[str, float], notes: Sequence[str]) -> Table:
    """For a fit with no parameter of interest."""
    rows = [(name, Number(value)) for name, value in values.items()]
    return Table("Maximum-likelihood fit, with no parameter of interest", ("parameter", "best fit"), rows, notes)


def _cells(estimate: ProfileEstimate) -> tuple[Cell, Cell, Cell]:
    scale = (estimate.interval.upper - estimate.interval.lower) / 2
    note = "(boundary)" if estimate.at_boundary and estimate.best != 0 and math.isfinite(estimate.best) else ""
    return (
        Number(estimate.best, scale=scale, note=note),
        Range.of(estimate.interval),
        Number(estimate.limit, scale=scale),
    )
