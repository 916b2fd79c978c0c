"""From a cell's nominal yield and its Shapes to its template: interpolation, floors, and Combine's normalisation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.effects import linear_map
from hepcount.likelihood.interpolation import LARGEST_EXPONENT, smooth_abs
from hepcount.likelihood.parameters import TINY
from hepcount.model.modifiers.datacard import COMBINE_FLOOR
from hepcount.model.terms.tables import Cells


class Shapes:
    """Each variation is an odd part times alpha, plus an even part times a smoothed |alpha|.

    A *coordinate* is a parameter with one width of smoothing. Only datacards give a parameter several.
    """

    def __init__(self, cells: Cells) -> None:
        self.rows, row = np.unique(cells.shapes.parameter, return_inverse=True)
        widths, width = np.unique(cells.smoothing, return_inverse=True)
        pairs, coordinate = np.unique(row * len(widths) + width, return_inverse=True)
        self.coordinates, self._row_of = len(pairs), pairs // len(widths)
        self._widths = None if (widths == 1).all() else widths[pairs % len(widths), None]
        self._to_rows = None
        if self.coordinates > len(self.rows):
            self._to_rows = linear_map(self._row_of, np.arange(len(pairs)), 1.0, (len(self.rows), len(pairs)))
        up, down = cells.shapes.up, cells.shapes.down
        #: Row (the coordinates' odd parts, then their even ones), cell and size.
        self.entries = (
            np.concatenate([coordinate, coordinate + self.coordinates]),
            np.tile(cells.shapes.target, 2),
            np.concatenate([(up - down) / 2, (up + down) / 2]),
        )
        self.parts = linear_map(*self.entries, (2 * self.coordinates, len(cells.bin)))
        self._transposed, self._parameter_of = self.parts.T, self.rows[self._row_of]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Each cell's change (cells, N), and the slope of each coordinate's smoothed |alpha|."""
        alpha = x[self._parameter_of]
        if self._widths is None:
            even, slopes = smooth_abs(alpha)
        else:
            even, slopes = smooth_abs(alpha / self._widths)
            even *= self._widths
        return self._transposed @ np.concatenate([alpha, even]), slopes

    def gradient(self, weights: Array, even_slopes: Array) -> Array:
        """Of the sum over cells of `weights` times their changes, (rows, N)."""
        both = self.parts @ weights
        return self.by_row(both[: self.coordinates] + even_slopes * both[self.coordinates :])

    def change(self, step: Array, even_slopes: Array) -> Array:
        """Each cell's change (cells, N) along a step (P, N), to first order."""
        along = step[self._parameter_of]
        return np.asarray(self._transposed @ np.concatenate([along, even_slopes * along]))

    def slopes_of(self, cells: Array, even_slopes: Array) -> Array:
        """The derivatives (rows, K, N) of the changes of K cells."""
        parts = self.parts[:, cells]
        odd, even = (parts if isinstance(parts, np.ndarray) else parts.toarray()).reshape(2, self.coordinates, -1, 1)
        return self.by_row(odd + even * even_slopes[:, None])

    def even_parts(self, weights: Array) -> Array:
        """For each parameter, the mean of that weighted sum's changes at +1 and at -1 sigma."""
        return self.by_row((self.parts @ weights)[self.coordinates :])

    def by_row(self, by_coordinate: Array) -> Array:
        """Add up, along the first axis, the coordinates of each parameter."""
        if self._to_rows is None:
            return by_coordinate
        flat = by_coordinate.reshape(self.coordinates, by_coordinate[0].size)
        return np.asarray(self._to_rows @ flat).reshape(len(self.rows), *by_coordinate.shape[1:])


class Morphed(NamedTuple):
    """The cells before any factor, each array (cells, N)."""

    #: Before the floor and the normalisation, and after.
    templates: Array
    values: Array
    #: The derivative of a value by its cell's change, at a fixed normalisation. None stands for 1.
    slopes: Array | None
    #: What a cell was scaled by to keep its process's total, and the inverse of that total before. None if none was.
    rescaling: tuple[Array, Array] | None


def _least_yields(cells: Cells) -> Array:
    """Zero, or Combine's floor for a datacard.

    The difference shows with Asimov data: a fraction of an event forbids a yield of zero, but costs little at 1e-9.
    """
    rules, totals = cells.rules, np.bincount(cells.process, cells.nominal)[cells.process]
    return np.asarray(COMBINE_FLOOR * np.where(rules.is_clipped, 1.0, rules.keeps_total * totals))


class TemplateRules:
    """Adds the Shapes' changes to the cells, floors them, and scales a datacard's process back to its total."""

    def __init__(self, cells: Cells) -> None:
        rules = cells.rules
        self._start = rules.unfloored[:, None]
        # A cell whose nominal yield is negative is a subtraction, and gets no floor.
        is_floored = cells.is_floored & (cells.nominal >= 0)
        self.floors = np.where(is_floored, _least_yields(cells), -np.inf)[:, None] if is_floored.any() else None
        self.logarithmic = np.flatnonzero(rules.is_logarithmic)
        kept = np.flatnonzero(rules.keeps_total)
        processes, process = np.unique(cells.process[kept], return_inverse=True)
        #: The processes that keep their totals, and each cell's place among them; the others share the next place.
        self.groups, self.group_of_cell = len(processes), np.full(len(cells.bin), len(processes))
        self.group_of_cell[kept] = process
        if self.groups:
            self.to_groups = linear_map(process, kept, 1.0, (self.groups + 1, len(cells.bin)))
            self._totals = self.to_groups @ cells.nominal[:, None]
            self._is_always_rescaled = len(self.logarithmic) > 0 or bool((rules.unfloored != cells.nominal)[kept].any())

    def __call__(self, change: Array) -> Morphed:
        values = templates = self._start + change
        slopes: Array | None = None
        if len(rows := self.logarithmic):
            templates[rows] = self._start[rows] * np.exp(np.clip(change[rows], -LARGEST_EXPONENT, LARGEST_EXPONENT))
        if self.floors is not None:
            values, slopes = np.maximum(templates, self.floors), templates >= self.floors
        if len(rows):
            slopes = np.ones(templates.shape) if slopes is None else slopes.astype(float)
            slopes[rows] = templates[rows]
        # Normalised variations keep the total by themselves, until a floor is reached.
        if not self.groups or not (self._is_always_rescaled or (slopes is not None and not slopes.all())):
            return Morphed(templates, values, slopes, None)
        inverse = 1 / np.maximum(self.to_groups @ values, TINY)
        scale = self._totals * inverse
        scale[-1], inverse[-1] = 1.0, 0.0
        scale = scale[self.group_of_cell]
        return Morphed(templates, values * scale, slopes, (scale, inverse[self.group_of_cell]))
