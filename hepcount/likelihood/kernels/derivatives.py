"""Derivatives of the yields of an expanded block, by reverse-mode differentiation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.kernels.jit import allocating, inlined, loop
from hepcount.likelihood.kernels.tables import CellTable, Interpolated, KeptTotals, Polynomials, Tables, Tapes
from hepcount.likelihood.kernels.yields import Block, code_4_relative_derivatives, coefficients_of, lanes_of
from hepcount.likelihood.parameters import TINY


@inlined
def add_vector_jacobian_product(tables: Tables, at: Block, weights: Array, gradient: Array) -> None:
    """Add to `gradient` (P, lanes) that of the sum over bins of `weights` times the yields."""
    _through_cells(tables, at, weights, gradient, np.uint64(0), tables.cells.factor)
    _through_kept_totals(tables.kept, at)
    _through_interpolation(tables.interpolated, at, gradient)
    _through_polynomials(tables.polynomials, at, gradient)


class Linearisation(NamedTuple):
    """The yields' derivatives at one point. They only guide Newton steps, so they leave out that a floor changes
    how a process is scaled back to its total."""

    #: (B, columns), and each parameter's column. Parameters that move different bins may share one.
    jacobian: Array
    column: Array
    #: The second derivative by each parameter of the sum over bins of given weights times the yields.
    diagonal: Array
    #: Room for the logarithmic slopes (groups, columns) of the Norms, and for a weight of one on every bin.
    of_groups: Array
    ones: Array


@allocating
def new_linearisation(at: Block, column: Array, columns: int) -> Linearisation:
    size, bins, groups = len(at.x), len(at.total), len(at.norm)
    return Linearisation(
        np.empty((bins, columns)), column, np.empty(size), np.empty((groups, columns)), np.ones((bins, 1))
    )


@inlined
def linearise(tables: Tables, at: Block, weights: Array, into: Linearisation) -> None:
    """For a block of one point, with `weights` (B, 1)."""
    into.jacobian.fill(0.0)
    flat = into.jacobian.reshape(into.jacobian.size, 1)
    _through_cells(tables, at, into.ones, flat, np.uint64(into.jacobian.shape[1]), into.column)
    _linearise_systematics(tables.cells, tables.interpolated, tables.polynomials, at, weights, into)


@loop
def _linearise_systematics(
    cells: CellTable, table: Interpolated, polynomials: Polynomials, at: Block, weights: Array, into: Linearisation
) -> None:
    (jacobian, column, diagonal, of_groups, _), by_sum, count = into, at.by_sum, len(at.template)
    diagonal.fill(0.0)
    of_groups.fill(0.0)
    by_sum[count:].fill(0.0)
    for cell in range(count):
        at.by_cell[cell, 0] *= at.template[cell, 0] * at.multiplier[cell, 0]
        by_sum[count + cells.group[cell], 0] += weights[cells.bin[cell], 0] * at.by_cell[cell, 0]
    for entry in range(len(table.target)):
        k, target, even = table.coordinate[entry], table.target[entry], table.even[entry]
        row, slope = table.parameter_of_coordinate[k], table.odd[entry] + even * at.size_slope[k, 0]
        if target < count:
            jacobian[cells.bin[target], column[row]] += by_sum[target, 0] * slope
            diagonal[row] += weights[cells.bin[target], 0] * by_sum[target, 0] * even * at.size_curvature[k, 0]
        else:
            of_groups[target - count, column[row]] += slope
            diagonal[row] += by_sum[target, 0] * (even * at.size_curvature[k, 0] + slope**2)
    for group in range(len(of_groups)):
        for entry in range(polynomials.first[group], polynomials.first[group + 1]):
            k, c = polynomials.row[entry], coefficients_of(polynomials, entry)
            slope, curvature = code_4_relative_derivatives(c, at.inside[k, 0])
            of_groups[group, column[polynomials.parameter_of_row[k]]] += slope
            diagonal[polynomials.parameter_of_row[k]] += by_sum[count + group, 0] * curvature
    for cell in range(count):
        bin_, group, size = cells.bin[cell], cells.group[cell], at.by_cell[cell, 0]
        for place in range(jacobian.shape[1]):
            jacobian[bin_, place] += size * of_groups[group, place]


@loop
def _through_cells(
    tables: Tables, at: Block, weights: Array, gradient: Array, stride: np.uint64, column: Array
) -> None:
    """To the factors and to `at.by_sum`. With a `stride`, bin b adds to ``b * stride + column[row]``."""
    cells, shifts, by_cell, by_sum, lanes = tables.cells, tables.shifts, at.by_cell, at.by_sum, lanes_of(at)
    x, template, gain, multiplier, length, count = at.x, at.template, at.gain, at.multiplier, at.length, len(by_cell)
    for cell in range(count):
        bin_ = cells.bin[cell]
        for n in range(lanes):
            by_cell[cell, n] = weights[bin_, n]
    for shift in range(len(length)):
        row, bin_ = shifts.parameter_of_shift[shift], shifts.bin_of_shift[shift]
        place = bin_ * stride + (column[row] if stride else row)
        for n in range(lanes):
            gradient[place, n] += weights[bin_, n] * length[shift, n]
    for i in range(len(shifts.cell)):
        cell, shift, row = shifts.cell[i], shifts.shift[i], shifts.parameter_of_shift[shifts.shift[i]]
        for n in range(lanes):
            share = template[cell, n] * multiplier[cell, n] / length[shift, n]
            by_cell[cell, n] *= x[row, n] * (share if length[shift, n] > 0 else shifts.nominal_weight[i])
    by_sum.fill(0.0)
    for cell in range(count):
        group = count + cells.group[cell]
        for n in range(lanes):
            by_sum[cell, n] = by_cell[cell, n] * multiplier[cell, n] * gain[cell, n]
            by_sum[group, n] += by_cell[cell, n] * multiplier[cell, n] * template[cell, n]
    _through_factors(cells, tables.tapes, at, gradient, stride, column)


@loop
def _through_factors(
    cells: CellTable, tapes: Tapes, at: Block, gradient: Array, stride: np.uint64, column: Array
) -> None:
    """By products that leave one factor out, with no division: a factor may be zero."""
    factors, by_cell, template, norm, product = at.factors, at.by_cell, at.template, at.norm, at.spare
    slope, lanes = at.tape.slope, lanes_of(at)
    for cell in range(len(by_cell)):
        group = cells.group[cell]
        for slot in range(cells.first[cell], cells.first[cell + 1]):
            for n in range(lanes):
                product[0, n] = by_cell[cell, n] * template[cell, n] * norm[group, n]
            for other in range(cells.first[cell], cells.first[cell + 1]):
                if other != slot:
                    row = cells.factor[other]
                    for n in range(lanes):
                        product[0, n] *= factors[row, n]
            start, formula = cells.bin[cell] * stride, np.int64(cells.factor[slot]) - len(at.x)
            if formula < 0:
                place = start + (column[cells.factor[slot]] if stride else cells.factor[slot])
                for n in range(lanes):
                    gradient[place, n] += product[0, n]
            else:
                for argument in range(tapes.first_slope[formula], tapes.first_slope[formula + 1]):
                    place = start + (column[tapes.row[argument]] if stride else tapes.row[argument])
                    for n in range(lanes):
                        gradient[place, n] += product[0, n] * slope[argument, n]


@loop
def _through_kept_totals(kept: KeptTotals, at: Block) -> None:
    by_cell, by_sum, by_total, lanes = at.by_cell, at.by_sum, at.by_total, lanes_of(at)
    template, multiplier, gain = at.template, at.multiplier, at.gain
    by_total.fill(0.0)
    for i in range(len(kept.cell)):
        cell, process = kept.cell[i], kept.process[i]
        for n in range(lanes):
            by_total[process, n] += by_cell[cell, n] * template[cell, n] * multiplier[cell, n]
    for i in range(len(kept.cell)):
        cell, process, inverse = kept.cell[i], kept.process[i], 1 / max(kept.total[kept.process[i]], TINY)
        for n in range(lanes):
            by_sum[cell, n] -= gain[cell, n] * by_total[process, n] * inverse


@loop
def _through_interpolation(table: Interpolated, at: Block, gradient: Array) -> None:
    by_sum, size_slope, lanes = at.by_sum, at.size_slope, lanes_of(at)
    for entry in range(len(table.target)):
        k, target, odd, even = table.coordinate[entry], table.target[entry], table.odd[entry], table.even[entry]
        row = table.parameter_of_coordinate[k]
        for n in range(lanes):
            gradient[row, n] += by_sum[target, n] * (odd + even * size_slope[k, n])


@loop
def _through_polynomials(table: Polynomials, at: Block, gradient: Array) -> None:
    by_sum, inside, cells, lanes = at.by_sum, at.inside, len(at.template), lanes_of(at)
    for group in range(len(at.norm)):
        for entry in range(table.first[group], table.first[group + 1]):
            k, c = table.row[entry], coefficients_of(table, entry)
            row = table.parameter_of_row[k]
            for n in range(lanes):
                gradient[row, n] += by_sum[cells + group, n] * code_4_relative_derivatives(c, inside[k, n])[0]
