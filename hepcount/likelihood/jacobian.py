"""Derivatives of the yields, in the form that Newton steps need."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.effects import Matrix, linear_map
from hepcount.likelihood.yields import Expansion, YieldModel


class Slopes(NamedTuple):
    #: (global parameters, B, N)
    of_global: Array
    #: (per-bin parameters, N), each of the one bin that it moves.
    of_per_bin: Array


class Jacobian:
    """A dense matrix for the `global_rows`, and one number for each of the `per_bin_rows`.

    A per-bin parameter moves a single bin, or none. Keeping those apart makes a fit linear in the number of bins.
    Every parameter of a Norm, a Shape or a formula must be a global one.
    """

    def __init__(self, model: YieldModel, global_rows: Array, per_bin_rows: Array) -> None:
        self.global_rows, self.per_bin_rows = global_rows, per_bin_rows
        cells, bins, count = model.cells, model.bins, len(model.cells.bin)
        self.bin_of = np.maximum(model.only_bin[per_bin_rows], 0)
        self.per_bin_to_bins = linear_map(self.bin_of, np.arange(len(per_bin_rows)), 1.0, (bins, len(per_bin_rows)))
        # The values of formulas stand behind the global parameters until the chain rule is applied.
        dense_rows = np.append(global_rows, model.parameters + np.arange(len(cells.formulas)))
        row, own_entry = np.full((2, model.parameters + len(cells.formulas)), -1)
        row[dense_rows], own_entry[per_bin_rows] = np.arange(len(dense_rows)), np.arange(len(per_bin_rows))
        self._dense_rows, slots = len(dense_rows), model.slots
        entry = np.where(
            row[slots.factor] >= 0,
            row[slots.factor] * bins + slots.bin,
            len(dense_rows) * bins + own_entry[slots.factor],
        )
        self._factors = linear_map(
            entry, slots.position, 1.0, (len(dense_rows) * bins + len(per_bin_rows), cells.factors.size)
        )
        self._shapes = model.shapes
        self._norm_rows, self._shape_rows = row[model.norm_parameters], row[model.shape_parameters]
        if model.norms is not None:
            entry = model.norms.group_of_cell * bins + cells.bin
            self._norm_cells = linear_map(entry, np.arange(count), 1.0, (model.norms.groups * bins, count))
        if model.shapes is not None:
            part, cell, value = model.shapes.entries
            size, templates = 2 * model.shapes.coordinates, model.templates
            self._shape_cells = linear_map(part * bins + cells.bin[cell], cell, value, (size * bins, count))
            if templates.groups:
                # A process that is scaled back to its total has a factor on all its bins, like a Norm.
                groups, group, kept = (
                    templates.groups + 1,
                    templates.group_of_cell,
                    np.flatnonzero(cells.rules.keeps_total),
                )
                self._shape_groups = linear_map(part * groups + group[cell], cell, value, (size * groups, count))
                self._group_cells = linear_map(group[kept] * bins + cells.bin[kept], kept, 1.0, (groups * bins, count))
        if (formulas := model.formulas) is not None:
            # One entry for each argument of a formula, in each bin that the formula acts on.
            uses = (
                np.unique((slots.factor * bins + slots.bin)[slots.factor >= model.parameters]) - model.parameters * bins
            )
            first, end = (
                np.searchsorted(formulas.formula_of_argument, uses // bins, side) for side in ("left", "right")
            )
            use = np.repeat(np.arange(len(uses)), end - first)
            argument = first[use] + np.arange(len(use)) - np.searchsorted(use, use)
            self._chain_argument, self._chain_source = argument, len(global_rows) * bins + uses[use]
            entry = row[formulas.argument_rows[argument]] * bins + uses[use] % bins
            self._chain = linear_map(entry, np.arange(len(entry)), 1.0, (len(global_rows) * bins, len(entry)))

    def __call__(self, at: Expansion) -> Slopes:
        (bins, batch), size = at.total.shape, len(self.global_rows)
        if not batch:
            return Slopes(np.zeros((size, bins, 0)), np.zeros((len(self.per_bin_rows), 0)))
        entries = self._factors @ at.by_factor
        dense = entries[: size * bins]
        if at.formula_slopes is not None:
            dense += self._chain @ (entries[self._chain_source] * at.formula_slopes[self._chain_argument])
        dense = dense.reshape(size, bins, batch)
        if at.norm_slopes is not None:
            dense[self._norm_rows] += _by_groups(at.norm_slopes, (self._norm_cells @ at.cells).reshape(-1, bins, batch))
        if self._shapes is not None and (morphing := at.morphing) is not None:
            odd, even = (self._shape_cells @ morphing.gain).reshape(2, -1, bins, batch)
            dense[self._shape_rows] += self._shapes.by_row(odd + morphing.even_slopes[:, None] * even)
            if morphing.drain is not None:
                odd, even = (self._shape_groups @ morphing.drain).reshape(2, self._shapes.coordinates, -1, batch)
                slopes = self._shapes.by_row(odd + morphing.even_slopes[:, None] * even)
                dense[self._shape_rows] -= _by_groups(slopes, (self._group_cells @ at.cells).reshape(-1, bins, batch))
        return Slopes(dense, entries[self._dense_rows * bins :])


def _by_groups(slopes: Array, yields: Array) -> Array:
    """The derivatives (parameters, B, N) from logarithmic ones (parameters, groups, N) and yields (groups, B, N)."""
    return np.asarray(slopes.transpose(2, 0, 1).copy() @ yields.transpose(2, 0, 1).copy()).transpose(1, 2, 0)


def slopes_along(model: YieldModel, directions: Array) -> Matrix:
    """The map from `Expansion.by_factor` to the totals' slopes (R * B, N) along directions (P, R) of plain factors."""
    slots = model.slots
    moves = np.vstack([directions, np.zeros((len(model.cells.formulas), directions.shape[1]))])[slots.factor]
    slot, direction = np.nonzero(moves)
    shape = directions.shape[1] * model.bins, model.cells.factors.size
    return linear_map(direction * model.bins + slots.bin[slot], slots.position[slot], moves[slot, direction], shape)
