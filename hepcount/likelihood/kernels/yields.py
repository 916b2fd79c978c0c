"""Expected yields for a block of points. The points are the inner loop of everything, so that it vectorises."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.interpolation import LARGEST_EXPONENT
from hepcount.likelihood.kernels.formulas import TapeRoom, evaluate_formulas, new_tape_room
from hepcount.likelihood.kernels.jit import allocating, inlined, loop
from hepcount.likelihood.kernels.tables import CellTable, Interpolated, KeptTotals, Polynomials, Shifts, Tables
from hepcount.likelihood.parameters import TINY

Coefficients = tuple[float, float, float, float, float, float]


class Block(NamedTuple):
    """Room for a few points, the *lanes*, and for all that is computed from them. Each array is (rows, lanes)."""

    #: The parameters, and the same rows with the values of the formulas after them.
    x: Array
    factors: Array
    tape: TapeRoom
    #: By coordinate: the smoothed |alpha|, and its two derivatives.
    size: Array
    size_slope: Array
    size_curvature: Array
    #: By row of the polynomials: alpha cut to one sigma, and how far it lies above and below that.
    inside: Array
    above: Array
    below: Array
    #: The cells' changes, and then the groups' exponents.
    sums: Array
    norm: Array
    #: By cell: its template, the derivative of that by its change, and the product of its Norms and factors.
    template: Array
    gain: Array
    multiplier: Array
    #: By process that keeps its total: the inverse of that total before it is scaled back.
    inverse_total: Array
    #: By shift: the quadratic sum of its errors.
    length: Array
    #: By bin: the total, and the total with every Shape at zero.
    total: Array
    unshaped: Array
    #: For derivatives, which flow backwards: by the cells, by the `sums` and by the kept totals; and one spare row.
    by_cell: Array
    by_sum: Array
    by_total: Array
    spare: Array
    #: Not empty if there is always one lane. Its length is part of its type, so the compiler drops those loops.
    is_single: tuple[bool, ...]


@loop
def lanes_of(at: Block) -> int:
    return 1 if len(at.is_single) else int(at.x.shape[1])


@allocating
def new_block(tables: Tables, lanes: int, is_single: tuple[bool, ...]) -> Block:
    coordinates, rows = len(tables.interpolated.width), len(tables.polynomials.parameter_of_row)
    cells, groups = len(tables.cells.bin), len(tables.polynomials.first) - 1
    bins, kept = len(tables.terms.is_floored), len(tables.kept.total)
    factors = np.empty((tables.parameters + len(tables.tapes.first_slope) - 1, lanes))
    return Block(
        x=factors[: tables.parameters],
        factors=factors,
        tape=new_tape_room(tables.tapes, lanes),
        size=np.empty((coordinates, lanes)),
        size_slope=np.empty((coordinates, lanes)),
        size_curvature=np.empty((coordinates, lanes)),
        inside=np.empty((rows, lanes)),
        above=np.empty((rows, lanes)),
        below=np.empty((rows, lanes)),
        sums=np.empty((cells + groups, lanes)),
        norm=np.empty((groups, lanes)),
        template=np.empty((cells, lanes)),
        gain=np.empty((cells, lanes)),
        multiplier=np.empty((cells, lanes)),
        inverse_total=np.empty((kept, lanes)),
        length=np.empty((len(tables.shifts.bin_of_shift), lanes)),
        total=np.empty((bins, lanes)),
        unshaped=np.empty((bins, lanes)),
        by_cell=np.empty((cells, lanes)),
        by_sum=np.empty((cells + groups, lanes)),
        by_total=np.empty((kept, lanes)),
        spare=np.empty((1, lanes)),
        is_single=is_single,
    )


@inlined
def expand(tables: Tables, at: Block) -> None:
    """From ``at.x`` to ``at.total``, as `YieldModel.expand` does."""
    evaluate_formulas(tables.tapes, at.factors, at.tape, at.x.shape[1])
    _interpolate(tables.interpolated, at)
    _norm_factors(tables.polynomials, at)
    _templates(tables.cells, at)
    _keep_totals(tables.kept, at)
    _multiply(tables.cells, tables.shifts, at)
    _shift(tables.shifts, at)


@loop
def coefficients_of(table: Polynomials, entry: int) -> Coefficients:
    """As plain numbers, which stay in registers while the lanes are worked through."""
    c = table.numbers[entry]
    return c[0], c[1], c[2], c[3], c[4], c[5]


@loop
def code_4(c: Coefficients, t: float) -> float:
    return 1 + t * (c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * (c[4] + t * c[5])))))


@loop
def code_4_relative_derivatives(c: Coefficients, t: float) -> tuple[float, float]:
    """Slope and curvature over the value. At one sigma they are the exponential's, so they hold beyond it too."""
    slope = c[0] + t * (2 * c[1] + t * (3 * c[2] + t * (4 * c[3] + t * (5 * c[4] + t * (6 * c[5])))))
    curvature = 2 * c[1] + t * (6 * c[2] + t * (12 * c[3] + t * (20 * c[4] + t * (30 * c[5]))))
    value = code_4(c, t)
    inverse = 1 / (value if value != 0 else TINY)
    return slope * inverse, curvature * inverse


@loop
def _interpolate(table: Interpolated, at: Block) -> None:
    x, size, size_slope, sums, lanes = at.x, at.size, at.size_slope, at.sums, lanes_of(at)
    for k in range(len(table.width)):
        row, steepness = table.parameter_of_coordinate[k], 1 / table.width[k]
        for n in range(lanes):
            t = min(max(x[row, n] * steepness, -1.0), 1.0)
            size[k, n] = x[row, n] * t * (1.875 + t * t * (0.375 * t * t - 1.25))
            size_slope[k, n] = t * (3.75 + t * t * (2.25 * t * t - 5.0))
            at.size_curvature[k, n] = steepness * (3.75 + t * t * (11.25 * t * t - 15.0))
    sums.fill(0.0)
    for entry in range(len(table.target)):
        k, target, odd, even = table.coordinate[entry], table.target[entry], table.odd[entry], table.even[entry]
        row = table.parameter_of_coordinate[k]
        for n in range(lanes):
            sums[target, n] += odd * x[row, n] + even * size[k, n]


@loop
def _norm_factors(table: Polynomials, at: Block) -> None:
    """Beyond one sigma, a factor is its polynomial at one sigma times the rest of the exponential."""
    x, inside, above, below, norm, sums, lanes = at.x, at.inside, at.above, at.below, at.norm, at.sums, lanes_of(at)
    cells = len(at.template)
    for k in range(len(table.parameter_of_row)):
        row = table.parameter_of_row[k]
        for n in range(lanes):
            inside[k, n] = min(max(x[row, n], -1.0), 1.0)
            above[k, n], below[k, n] = max(x[row, n] - 1, 0.0), max(-x[row, n] - 1, 0.0)
    norm.fill(1.0)
    for group in range(len(norm)):
        for entry in range(table.first[group], table.first[group + 1]):
            k, c = table.row[entry], coefficients_of(table, entry)
            log_up, log_down = table.numbers[entry, 6], table.numbers[entry, 7]
            for n in range(lanes):
                norm[group, n] *= code_4(c, inside[k, n])
                sums[cells + group, n] += log_up * above[k, n] + log_down * below[k, n]
        for n in range(lanes):
            if sums[cells + group, n] != 0:
                norm[group, n] *= np.exp(min(sums[cells + group, n], LARGEST_EXPONENT))


@loop
def _templates(cells: CellTable, at: Block) -> None:
    sums, template, gain, lanes = at.sums, at.template, at.gain, lanes_of(at)
    for cell in range(len(template)):
        start, floor = cells.unfloored[cell], cells.floor[cell]
        if cells.is_logarithmic[cell]:
            for n in range(lanes):
                gain[cell, n] = start * np.exp(min(max(sums[cell, n], -LARGEST_EXPONENT), LARGEST_EXPONENT))
                template[cell, n] = max(gain[cell, n], floor)
        else:
            for n in range(lanes):
                gain[cell, n] = 1.0 if start + sums[cell, n] >= floor else 0.0
                template[cell, n] = max(start + sums[cell, n], floor)


@loop
def _keep_totals(kept: KeptTotals, at: Block) -> None:
    template, gain, inverse, lanes = at.template, at.gain, at.inverse_total, lanes_of(at)
    inverse.fill(0.0)
    for i in range(len(kept.cell)):
        cell, process = kept.cell[i], kept.process[i]
        for n in range(lanes):
            inverse[process, n] += template[cell, n]
    for process in range(len(inverse)):
        for n in range(lanes):
            inverse[process, n] = 1 / max(inverse[process, n], TINY)
    for i in range(len(kept.cell)):
        cell, process, total = kept.cell[i], kept.process[i], kept.total[kept.process[i]]
        for n in range(lanes):
            template[cell, n] *= total * inverse[process, n]
            gain[cell, n] *= total * inverse[process, n]


@loop
def _multiply(cells: CellTable, shifts: Shifts, at: Block) -> None:
    factors, norm, template, multiplier, lanes = at.factors, at.norm, at.template, at.multiplier, lanes_of(at)
    total, unshaped = at.total, at.unshaped
    total.fill(0.0)
    unshaped.fill(0.0)
    for cell in range(len(template)):
        group, bin_, nominal = cells.group[cell], cells.bin[cell], cells.nominal[cell]
        for n in range(lanes):
            multiplier[cell, n] = norm[group, n]
        for slot in range(cells.first[cell], cells.first[cell + 1]):
            row = cells.factor[slot]
            for n in range(lanes):
                multiplier[cell, n] *= factors[row, n]
        if not shifts.is_shifted[cell]:
            for n in range(lanes):
                total[bin_, n] += template[cell, n] * multiplier[cell, n]
                unshaped[bin_, n] += nominal * multiplier[cell, n]


@loop
def _shift(shifts: Shifts, at: Block) -> None:
    x, length, template, multiplier, total, lanes = at.x, at.length, at.template, at.multiplier, at.total, lanes_of(at)
    length.fill(0.0)
    for i in range(len(shifts.cell)):
        cell, shift = shifts.cell[i], shifts.shift[i]
        for n in range(lanes):
            length[shift, n] += (template[cell, n] * multiplier[cell, n]) ** 2
    for shift in range(len(length)):
        row, bin_ = shifts.parameter_of_shift[shift], shifts.bin_of_shift[shift]
        for n in range(lanes):
            length[shift, n] = np.sqrt(length[shift, n])
            total[bin_, n] += x[row, n] * length[shift, n]
