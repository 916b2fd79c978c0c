"""A likelihood as flat arrays of fixed types, which is all that compiled loops can read."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.constraints import Constraints
from hepcount.likelihood.formulas import Formulas
from hepcount.likelihood.interpolation import code_4_coefficients
from hepcount.likelihood.parameters import Parameters
from hepcount.likelihood.yields import YieldModel
from hepcount.model.formula import CubicTable
from hepcount.model.parameters import Kind
from hepcount.model.terms.tables import NO_FACTOR

#: With fewer entries of Norms and Shapes, NumPy has finished before Numba is loaded.
LEAST_VARIATIONS = 200
#: Combine joins the two sides of a lnN within this many sigmas.
_LNN_SMOOTHING = 0.5
#: Entries are ordered by blocks of this many targets, which then stay in the processor's first cache.
_BLOCK = 8
#: What a step of a tape can do, in the order of the interpreter's codes.
OPERATIONS = (
    *("name", "number", "table", "+", "-", "*", "/", "**", "negate"),
    *("sqrt", "exp", "log", "abs", "sin", "cos", "atan", "exprel", "positive", "normal"),
)


class Interpolated(NamedTuple):
    """Each entry adds ``odd * alpha + even * smoothed |alpha|`` to its target: a cell, or a group's exponent.

    A *coordinate* is a parameter with one width of smoothing. The groups of Norms follow the cells.
    """

    parameter_of_coordinate: Array
    width: Array
    coordinate: Array
    target: Array
    odd: Array
    even: Array


class Polynomials(NamedTuple):
    """Code 4's factors. The entries of group g run from ``first[g]`` to ``first[g + 1]``."""

    parameter_of_row: Array
    first: Array
    row: Array
    #: For each entry, the coefficients of alpha to alpha**6, and then ln(up) and ln(down).
    numbers: Array


class CellTable(NamedTuple):
    """The rows of `Block.factors` that multiply cell c are ``factor[first[c]:first[c + 1]]``."""

    bin: Array
    group: Array
    nominal: Array
    unfloored: Array
    floor: Array
    is_logarithmic: Array
    first: Array
    factor: Array


class KeptTotals(NamedTuple):
    """The cells of processes that are scaled back to their totals."""

    cell: Array
    process: Array
    total: Array


class Shifts(NamedTuple):
    """Cells that hold errors, and add the parameter of their shift times their quadratic sum to a bin."""

    cell: Array
    shift: Array
    nominal_weight: Array
    parameter_of_shift: Array
    bin_of_shift: Array
    is_shifted: Array


class TermTable(NamedTuple):
    """What the Poisson terms and the constraint terms need."""

    is_floored: Array
    can_be_negative: Array
    normal: Array
    precision_above: Array
    precision_below: Array
    poisson: Array
    rate: Array
    binomial: Array
    trials: Array
    #: The Gammas of mixture m run from ``first_component[m]`` to the next. Each has a shape, a rate and a log height.
    mixture: Array
    first_component: Array
    components: Array
    #: The precision matrices of the correlated blocks: the entries of row i run from ``first_entry[i]`` to the next.
    correlated: Array
    first_entry: Array
    entry_row: Array
    precision: Array


class Tapes(NamedTuple):
    """The groups of `Formulas`. Whatever is called `first_...` says where each part starts in another array."""

    #: By group: its steps, its values, its quadrature's weights and the points of each value, and NaN or its total.
    first_step: Array
    first_value: Array
    first_weight: Array
    points: Array
    total: Array
    #: By step: its place in OPERATIONS, its left and right operand, and how many operands its derivative flows to.
    #: In place of operands a name has its place among the arguments, a constant its place in `numbers` and its
    #: stride by point, and a table on the right its place in `tables`.
    steps: Array
    #: By table: where its first and last knot stand in `numbers` (its coefficients follow), their stride by point, and
    #: whether it is kept from falling below zero.
    tables: Array
    numbers: Array
    weight: Array
    #: By value: its arguments. By argument: its parameter.
    first_slope: Array
    row: Array
    longest: int


class Tables(NamedTuple):
    parameters: int
    interpolated: Interpolated
    polynomials: Polynomials
    cells: CellTable
    kept: KeptTotals
    shifts: Shifts
    terms: TermTable
    tapes: Tapes


def is_worth_compiling(yields: YieldModel) -> bool:
    """By the model alone, so that a seed repeats. Curves do not count: NumPy is about as quick for a batch of them."""
    return len(yields.cells.norms.target) + len(yields.cells.shapes.target) >= LEAST_VARIATIONS


def tables_of(parameters: Parameters, constraints: Constraints, yields: YieldModel, can_be_negative: Array) -> Tables:
    terms, tapes = _terms(parameters, constraints, yields.floored_bins, can_be_negative), _tapes(yields.formulas)
    shifts, is_kept = _shifts(yields), yields.cells.rules.keeps_total
    process = yields.templates.group_of_cell[is_kept]
    totals = _numbers(np.bincount(process, yields.cells.nominal[is_kept]))
    kept = KeptTotals(_indices(np.flatnonzero(is_kept)), _indices(process), totals)
    cells = _cells(yields, shifts)
    return Tables(len(parameters), _interpolated(yields), _polynomials(yields), cells, kept, shifts, terms, tapes)


def kernel_array(values: Array) -> Array:
    """The one type of array that the loops are compiled for; a copy only if need be."""
    return values if values.dtype == float and values.flags.carray else np.array(values, float, order="C")


def _indices(values: Array) -> Array:
    """Unsigned, so that Numba need not look for indices that count from the end."""
    return np.array(values, dtype=np.uint32)


def _numbers(values: Array) -> Array:
    return np.array(values, dtype=float, order="C")


def _starts(sizes: Sequence[int] | Array) -> Array:
    """Where each of some parts starts if they are put end to end, and where the last one ends."""
    return np.append(0, np.cumsum(sizes)).astype(np.int64)


def _joined(parts: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


def _terms(parameters: Parameters, constraints: Constraints, is_floored: Array, can_be_negative: Array) -> TermTable:
    normal, poisson, binomial = map(parameters.of_kind, (Kind.NORMAL, Kind.POISSON, Kind.BINOMIAL))
    mixtures, blocks = constraints.mixtures, parameters.blocks
    return TermTable(
        is_floored=is_floored.copy(),
        can_be_negative=can_be_negative.copy(),
        normal=_indices(normal),
        precision_above=parameters.sigma[normal] ** -2.0,
        precision_below=parameters.sigma_below[normal] ** -2.0,
        poisson=_indices(poisson),
        rate=parameters.rate[poisson],
        binomial=_indices(binomial),
        trials=parameters.rate[binomial],
        mixture=_indices(np.array([term.index for term in mixtures])),
        first_component=_starts([len(term.components) for term in mixtures]),
        components=_joined(term.components for term in mixtures).reshape(-1, 3),
        correlated=_indices(_joined(block.index for block in blocks)),
        first_entry=_starts([len(block.index) for block in blocks for _ in block.index]),
        entry_row=_indices(_joined(np.tile(block.index, len(block.index)) for block in blocks)),
        precision=_joined(block.precision for block in blocks),
    )


def _tapes(formulas: Formulas | None) -> Tapes:
    integrals = [] if formulas is None else [group.integral for group in formulas.groups]
    steps, tables, numbers = list[tuple[int, ...]](), list[tuple[int, ...]](), list[Array]()
    stored = 0

    def store(values: Array) -> int:
        nonlocal stored
        numbers.append(values)
        stored += values.size
        return stored - values.size

    for integral in integrals:
        tape, names = integral.integrand.tape, integral.integrand.names
        for (kind, leaf), operands, varies in tape:
            operation, (left, right) = kind, (operands[0], operands[-1]) if operands else (0, 0)
            if isinstance(leaf, CubicTable):
                first, coefficients, right = store(leaf.knots), leaf.coefficients, len(tables)
                stride = coefficients[0].size if len(coefficients) > 1 else 0
                tables.append((first, store(coefficients) - 1, stride, leaf.is_non_negative))
            elif kind == "name":
                left = names.index(str(leaf))
            elif kind == "number":
                left = store(np.array([leaf]))
            elif kind == "column":
                operation, left, right = "number", store(integral.columns[str(leaf)]), 1
            elif kind == "**" and tape[right].node == ("number", 2):
                operation, right = "*", left
            steps.append((OPERATIONS.index(operation), left, right, len(operands) if varies else 0))
    lengths = [len(integral.integrand.tape) for integral in integrals]
    return Tapes(
        first_step=_starts(lengths),
        first_value=_starts([len(integral.weights) for integral in integrals]),
        first_weight=_starts([integral.weights.size for integral in integrals]),
        points=np.array([integral.weights.shape[1] for integral in integrals], dtype=np.int64),
        total=np.array([np.nan if integral.total is None else integral.total for integral in integrals], dtype=float),
        steps=np.array(steps, dtype=np.int64).reshape(-1, 4),
        tables=np.array(tables, dtype=np.int64).reshape(-1, 4),
        numbers=_joined(numbers),
        weight=_joined(integral.weights for integral in integrals),
        first_slope=np.array([0] if formulas is None else formulas.first_slope, dtype=np.int64),
        row=_indices(np.zeros(0) if formulas is None else formulas.row_of_slope),
        longest=max(lengths, default=0),
    )


def _norm_entries(yields: YieldModel, is_combine: bool) -> tuple[Array, Array, Array, Array]:
    """Group, parameter, up and down of the Norms of one kind, by group."""
    if yields.norms is None:
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0), np.zeros(0)
    up, down = yields.norms.factors[int(is_combine)]
    group, row = np.nonzero(((up != 1) | (down != 1)).T)
    return group, yields.norms.rows[row], up[row, group], down[row, group]


def _interpolated(yields: YieldModel) -> Interpolated:
    cells, (group, of_norm, up, down) = yields.cells, _norm_entries(yields, is_combine=True)
    parameter = np.append(cells.shapes.parameter, of_norm)
    target = np.append(cells.shapes.target, len(cells.bin) + group)
    up, down = np.append(cells.shapes.up, np.log(up)), np.append(cells.shapes.down, np.log(down))
    widths, width = np.unique(np.append(cells.smoothing, np.full(len(group), _LNN_SMOOTHING)), return_inverse=True)
    pairs, coordinate = np.unique(parameter * len(widths) + width, return_inverse=True)
    rows, width = np.divmod(pairs.astype(int), max(len(widths), 1))
    order = np.lexsort((coordinate, target // _BLOCK))
    entries = _indices(coordinate[order]), _indices(target[order]), (up - down)[order] / 2, (up + down)[order] / 2
    return Interpolated(_indices(rows), widths[width], *entries)


def _polynomials(yields: YieldModel) -> Polynomials:
    group, parameter, up, down = _norm_entries(yields, is_combine=False)
    rows, row = np.unique(parameter, return_inverse=True)
    first = np.searchsorted(group, np.arange(2 if yields.norms is None else yields.norms.groups + 1))
    numbers = np.column_stack([code_4_coefficients(up, down), np.log(up), np.log(down)])
    return Polynomials(_indices(rows), _indices(first), _indices(row), _numbers(numbers))


def _shifts(yields: YieldModel) -> Shifts:
    cells = yields.cells
    is_shifted = np.zeros(len(cells.bin), dtype=bool)
    if yields.shifts is not None:
        is_shifted[yields.shifts.cells] = True
    cell = np.flatnonzero(is_shifted)
    places, shift = np.unique(cells.rules.shift[cell] * yields.bins + cells.bin[cell], return_inverse=True)
    weight = cells.nominal[cell] / np.sqrt(np.bincount(shift, cells.nominal[cell] ** 2))[shift]
    parameter, bin_ = np.divmod(places, yields.bins)
    return Shifts(_indices(cell), _indices(shift), weight, _indices(parameter), _indices(bin_), is_shifted)


def _cells(yields: YieldModel, shifts: Shifts) -> CellTable:
    cells, factors = yields.cells, yields.cells.factors.T
    is_used = (factors != NO_FACTOR) & ~(shifts.is_shifted[:, None] & (factors == cells.rules.shift[:, None]))
    floors = np.full(len(cells.bin), -np.inf) if yields.process_floors is None else yields.process_floors[:, 0]
    rows = np.arange(yields.parameters)
    if yields.formulas is not None:
        rows = np.append(rows, yields.parameters + yields.formulas.value_of_formula)
    return CellTable(
        _indices(cells.bin),
        _indices(np.zeros(len(cells.bin)) if yields.norms is None else yields.norms.group_of_cell),
        _numbers(cells.nominal),
        _numbers(cells.nominal if yields.shapes is None else cells.rules.unfloored),
        _numbers(floors),
        cells.rules.is_logarithmic.copy(),
        _indices(np.append(0, np.cumsum(is_used.sum(axis=1)))),
        _indices(rows[factors[is_used]]),
    )
