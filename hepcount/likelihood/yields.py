"""Expected yields and their gradients, for a whole batch of parameter points at once.

Every array has the batch as its last axis, so points are (P, N) and yields (B, N). Totals here are not yet
floored at zero; the likelihood does that.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array, batches
from hepcount.likelihood.effects import Norms, SharedShifts, linear_map
from hepcount.likelihood.formulas import Formulas
from hepcount.likelihood.morphing import Morphed, Shapes, TemplateRules
from hepcount.model.terms.tables import NO_FACTOR, Cells

_NO_ROWS = np.zeros(0, dtype=int)


class ShapeExpansion(NamedTuple):
    #: Nominal plus variations in each cell, before any floor or factor.
    templates: Array
    #: The product of all factors on each cell.
    multiplier: Array
    #: A cell's derivative by its change, at a fixed normalisation; zero where the process is floored.
    gain: Array
    even_slopes: Array
    #: None unless a process was scaled back to its total. Then: each cell's scale, the inverse of that total before
    #: the scaling, and the derivative of the total's logarithm by each cell's change.
    scale: Array | None = None
    inverse_total: Array | None = None
    drain: Array | None = None


class Expansion(NamedTuple):
    """The yields at a batch of points, with the pieces that their derivatives are made of."""

    total: Array
    cells: Array
    #: (slots * cells, N): each cell's derivative by what stands in each of its slots.
    by_factor: Array
    norm_slopes: Array | None
    formula_slopes: Array | None
    morphing: ShapeExpansion | None

    def take(self, columns: Array) -> Expansion:
        total, cells, by_factor = (part[..., columns] for part in self[:3])
        norm_slopes, formula_slopes = (None if part is None else part[..., columns] for part in self[3:5])
        morphing = self.morphing and ShapeExpansion._make(
            None if part is None else part[..., columns] for part in self.morphing
        )
        return Expansion(total, cells, by_factor, norm_slopes, formula_slopes, morphing)


class Slots(NamedTuple):
    """The slots of `Cells.factors` that are in use: their flat position, what stands there, and their bin."""

    position: Array
    factor: Array
    bin: Array


def _morphing(morphed: Morphed, multiplier: Array, even_slopes: Array) -> ShapeExpansion:
    gain = multiplier if morphed.slopes is None else multiplier * morphed.slopes
    if morphed.rescaling is None:
        return ShapeExpansion(morphed.templates, multiplier, gain, even_slopes)
    scale, inverse_total = morphed.rescaling
    drain = inverse_total if morphed.slopes is None else inverse_total * morphed.slopes
    return ShapeExpansion(morphed.templates, multiplier, gain * scale, even_slopes, scale, inverse_total, drain)


class YieldModel:
    def __init__(self, cells: Cells, bins: int, names: Sequence[str]) -> None:
        self.cells, self.bins, self.names, self.parameters = cells, bins, tuple(names), len(names)
        count = len(cells.bin)
        self.to_bins = linear_map(cells.bin, np.arange(count), 1.0, (bins, count))
        self._nominal, self._all_slot_bins = cells.nominal[:, None], np.tile(cells.bin, len(cells.factors))
        used = np.flatnonzero(cells.factors.ravel() != NO_FACTOR)
        self.slots = Slots(used, cells.factors.ravel()[used], self._all_slot_bins[used])
        shape = (self.parameters + len(cells.formulas), cells.factors.size)
        self._slots_to_factors = linear_map(self.slots.factor, used, 1.0, shape)
        self.norms = Norms(cells) if len(cells.norms.target) else None
        self.shapes = Shapes(cells) if len(cells.shapes.target) else None
        self.formulas = Formulas(cells.formulas, names) if cells.formulas else None
        self.norm_parameters = _NO_ROWS if self.norms is None else self.norms.rows
        self.shape_parameters = _NO_ROWS if self.shapes is None else self.shapes.rows
        self.formula_parameters = _NO_ROWS if self.formulas is None else np.unique(self.formulas.argument_rows)
        self.templates = TemplateRules(cells)
        self.process_floors = self.templates.floors
        shifts = SharedShifts(cells) if (cells.rules.shift != NO_FACTOR).any() else None
        self.shifts = shifts if shifts is not None and len(shifts.cells) else None
        #: Masks of the bins whose total is floored at zero whatever takes it below, and of those and the bins that
        #: a Shape moves.
        self.clipped_bins = np.isin(np.arange(bins), cells.bin[cells.rules.is_clipped])
        self._is_any_clipped = bool(self.clipped_bins.any())
        self.floored_bins = self.clipped_bins | np.isin(np.arange(bins), cells.bin[cells.shapes.target])

    @cached_property
    def floats_per_point(self) -> int:
        """About how many numbers one point's expansion holds, to size batches by."""
        norms = 0 if self.norms is None else len(self.norms.rows) * (self.norms.groups + 5)
        formulas = 0 if self.formulas is None else self.formulas.steps
        return int(3 * self.cells.factors.size + 2 * norms + formulas + self.parameters + self.bins)

    @cached_property
    def is_used(self) -> Array:
        """A mask of the parameters that move any cell."""
        return self.cells.used_parameters(self.names)

    @cached_property
    def only_bin(self) -> Array:
        """For each parameter, the one bin that it moves as a factor; -1 if it acts in any other way, or not at all."""
        size = self.parameters + len(self.cells.formulas)
        first, last = np.full(size, self.bins), np.full(size, -1)
        np.minimum.at(first, self.slots.factor, self.slots.bin)
        np.maximum.at(last, self.slots.factor, self.slots.bin)
        last[self.norm_parameters] = last[self.shape_parameters] = last[self.formula_parameters] = -1
        return np.where(first == last, last, -1)[: self.parameters]

    @cached_property
    def without_shapes(self) -> YieldModel:
        """The yields with every Shape at zero."""
        return YieldModel(self.cells.without_shapes(), self.bins, self.names)

    def expand(self, x: Array) -> Expansion:
        base, values = self._nominal, [x]
        norm = norm_slopes = formula_slopes = morphing = None
        if self.shapes is not None:
            change, even_slopes = self.shapes(x)
            morphed = self.templates(change)
            base = morphed.values
        if self.norms is not None:
            norm, norm_slopes = self.norms(x)
            base = base * norm
        if self.formulas is not None:
            computed, formula_slopes = self.formulas(x)
            values.append(computed)
        factors = np.concatenate([*values, np.ones((1, x.shape[1]))])[self.cells.factors]
        # Products that leave one factor out, with no division: a factor may be zero.
        by_factor = np.empty_like(factors)
        by_factor[0], product = base, factors[-1]
        for slot in range(1, len(factors)):
            np.multiply(by_factor[slot - 1], factors[slot - 1], out=by_factor[slot])
        cells = by_factor[-1] * product
        for slot in range(len(factors) - 2, -1, -1):
            by_factor[slot] *= product
            product = product * factors[slot]
        if self.shifts is not None:
            weights = self.shifts.weights(by_factor)
            cells[self.shifts.cells] *= weights
            by_factor[:, self.shifts.cells] *= weights
        if self.shapes is not None:
            morphing = _morphing(morphed, product if norm is None else product * norm, even_slopes)
        flat = by_factor.reshape(self.cells.factors.size, x.shape[1])
        return Expansion(self.to_bins @ cells, cells, flat, norm_slopes, formula_slopes, morphing)

    def expand_in_batches(self, x: Array) -> Iterator[Expansion]:
        """`expand` for any number of points, in bounded memory."""
        return (self.expand(x[:, part]) for part in batches(x.shape[1], self.floats_per_point))

    def total(self, x: Array) -> Array:
        return self.expand(x).total

    def unshaped_total(self, at: Expansion) -> Array:
        """The totals with every Shape at zero. In the `clipped_bins` they are floored."""
        total = at.total if at.morphing is None else self.to_bins @ (self._nominal * at.morphing.multiplier)
        return np.where(self.clipped_bins[:, None], np.maximum(at.total, 0.0), total) if self._is_any_clipped else total

    def kink_weights(self, at: Expansion, weights: Array) -> Array:
        """The derivative (cells, N) of the sum over bins of `weights` times the yields, by each floored template."""
        assert at.morphing is not None
        on_cells, morphing = weights[self.cells.bin], at.morphing
        if morphing.scale is not None:
            return np.asarray(
                on_cells * morphing.multiplier * morphing.scale
                - morphing.inverse_total * self._of_process(on_cells * at.cells)
            )
        if self.templates.groups:
            totals = self._of_process(self._nominal)
            return np.asarray(
                on_cells * morphing.multiplier - self._of_process(on_cells * at.cells) / np.where(totals > 0, totals, 1)
            )
        return np.asarray(on_cells * morphing.multiplier)

    def _of_process(self, by_cell: Array) -> Array:
        """For each cell of a process that keeps its total, the sum over that process."""
        return np.asarray((self.templates.to_groups @ by_cell)[self.templates.group_of_cell])

    def vector_jacobian_product(self, at: Expansion, weights: Array) -> Array:
        """The gradient (P, N) of the sum over bins of `weights` times the yields."""
        on_slots = weights[self._all_slot_bins]
        gradient: Array = self._slots_to_factors @ (at.by_factor * on_slots)
        on_cells = on_slots[: len(at.cells)]
        if self.formulas is not None:
            by_argument = gradient[self.parameters + self.formulas.formula_of_argument] * at.formula_slopes
            gradient = gradient[: self.parameters] + self.formulas.to_parameters @ by_argument
        if self.norms is not None and at.norm_slopes is not None:
            on_groups = self.norms.to_groups @ (on_cells * at.cells)
            gradient[self.norms.rows] += np.einsum("ksn,sn->kn", at.norm_slopes, on_groups)
        if self.shapes is not None and at.morphing is not None:
            on_changes = on_cells * at.morphing.gain
            if at.morphing.drain is not None:
                on_changes -= at.morphing.drain * self._of_process(on_cells * at.cells)
            gradient[self.shapes.rows] += self.shapes.gradient(on_changes, at.morphing.even_slopes)
        return gradient

    def even_parts(self, at: Expansion, weights: Array) -> Array:
        """For each systematic, the mean change (P, N) at +1 and -1 sigma of the yields' sum with these `weights`."""
        parts, on_cells = np.zeros((self.parameters, weights.shape[1])), weights[self.cells.bin]
        if self.norms is not None:
            parts[self.norms.rows] += self.norms.even_parts @ (self.norms.to_groups @ (on_cells * at.cells))
        if self.shapes is not None and at.morphing is not None:
            on_changes, rows = self.kink_weights(at, weights), self.templates.logarithmic
            on_changes[rows] *= at.morphing.templates[rows]
            parts[self.shapes.rows] += self.shapes.even_parts(on_changes)
        return parts
