"""What engines may ask about the form of a model, so that none of them reads the tables of cells.

A *cell* is one process in one bin, a *row* is a parameter's position, and a *factor* is a parameter that multiplies
a cell directly, not through a formula. The answers depend on neither the counts nor the parameters' values.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hepcount._util.arrays import Array
from hepcount.likelihood.parameters import Parameters
from hepcount.likelihood.yields import YieldModel
from hepcount.model.formula import BinIntegral, BinValue
from hepcount.model.parameters import Kind
from hepcount.model.terms.tables import NO_FACTOR


class NormEffects(NamedTuple):
    """One entry for each Norm on each process: its factors at +1 and -1 sigma."""

    row: Array
    process: Array
    up: Array
    down: Array


class ShapeEffects(NamedTuple):
    """One entry for each Shape on each cell: what it adds at +1 and -1 sigma."""

    row: Array
    cell: Array
    up: Array
    down: Array


class Structure:
    """The form of a likelihood's yields: `Likelihood.structure`."""

    def __init__(self, parameters: Parameters, yields: YieldModel) -> None:
        self._parameters, self._yields, self._cells = parameters, yields, yields.cells
        #: For each cell: its bin, its process, its yield before any variation or factor, and whether it is signal.
        self.bin_of_cell, self.process_of_cell = self._cells.bin, self._cells.process
        self.nominal, self.is_signal = self._cells.nominal, self._cells.is_signal

    # How a parameter acts

    @cached_property
    def is_linear(self) -> bool:
        """Whether every cell is a constant times at most one parameter, which makes the fit convex."""
        return not (len(self.indirect_rows) or self._cells.formulas) and bool(
            ((self._cells.factors != NO_FACTOR).sum(axis=0) <= 1).all()
        )

    def is_linear_in(self, row: int) -> bool:
        """Whether the totals are ``x[row] * slope + offset`` at any values of the other parameters."""
        yields, cells = self._yields, self._cells
        if row in yields.norm_parameters or row in yields.shape_parameters:
            return False
        # The degree in x[row] of each parameter, each formula and the empty slot; 2 stands for anything nonlinear.
        name, degree = yields.names[row], np.zeros(yields.parameters + len(cells.formulas) + 1, dtype=int)
        degree[row] = 1
        for position, formula in enumerate(cells.formulas, yields.parameters):
            if name in formula.names:
                degree[position] = 1 if formula.is_linear_in(name) else 2
        degrees = degree[cells.factors].sum(axis=0)
        if yields.shifts is not None:
            # A shared shift takes the root of a sum of squares, in which only its own parameter stays linear.
            shared = yields.shifts.cells
            degrees[shared] *= np.where(cells.rules.shift[shared] == row, 1, 2)
        return bool(degrees.max(initial=0) <= 1)

    @property
    def is_used(self) -> Array:
        """A mask of the parameters that move any cell."""
        return self._yields.is_used

    @property
    def only_bin(self) -> Array:
        """For each parameter, the one bin that it moves as a factor; -1 if it acts in any other way, or not at all."""
        return self._yields.only_bin

    @property
    def formula_rows(self) -> Array:
        """The parameters that stand in a formula, a curve or a morph."""
        return self._yields.formula_parameters

    @cached_property
    def indirect_rows(self) -> Array:
        """The parameters that act in any other way than as a factor: in a Norm, a Shape or a formula."""
        yields = self._yields
        return np.unique(np.concatenate([yields.norm_parameters, yields.shape_parameters, yields.formula_parameters]))

    @cached_property
    def nonlinear_rows(self) -> Array:
        """The varying parameters that stand nonlinearly in a formula, along which there may be several minima."""
        rows = self.formula_rows[~self._parameters.fixed[self.formula_rows]]
        return np.array([row for row in rows if not self.is_linear_in(row)], dtype=int)

    @cached_property
    def systematics(self) -> Array:
        """The Norm and Shape parameters that vary."""
        rows = np.union1d(self._yields.norm_parameters, self._yields.shape_parameters).astype(int)
        return np.asarray(rows[~self._parameters.fixed[rows]])

    @property
    def norms(self) -> NormEffects:
        return NormEffects(*self._cells.norms)

    @property
    def shapes(self) -> ShapeEffects:
        return ShapeEffects(*self._cells.shapes)

    # Which cells and bins it acts on

    def cells_scaled_by(self, rows: ArrayLike) -> Array:
        """A mask of the cells that have one of these parameters as a factor."""
        return np.asarray(np.isin(self._cells.factors, rows).any(axis=0))

    def cells_moved_by(self, rows: ArrayLike) -> Array:
        """A mask of the cells that depend on one of these parameters in any way."""
        cells, formulas = self._cells, self._yields.formulas
        moved = self.cells_scaled_by(rows)
        if formulas is not None:
            using = formulas.formula_of_argument[np.isin(formulas.argument_rows, rows)]
            moved |= self.cells_scaled_by(len(self._parameters) + using)
        moved |= np.isin(cells.process, cells.norms.target[np.isin(cells.norms.parameter, rows)])
        moved[cells.shapes.target[np.isin(cells.shapes.parameter, rows)]] = True
        return moved

    def factors_among(self, rows: ArrayLike) -> tuple[Array, Array]:
        """For each cell: how many of its factors are among these parameters, and the last such row, or -1."""
        is_among = np.isin(self._cells.factors, rows)
        return is_among.sum(axis=0), np.where(is_among, self._cells.factors, -1).max(axis=0)

    def rows_acting_on(self, cells: Array) -> Array:
        """The parameters, fixed ones too, that the cells of a mask depend on."""
        return np.flatnonzero(self._cells.take(cells).used_parameters(self._parameters.names))

    def linear_rows_on(self, cells: Array) -> Array:
        """The Shapes and the factors of the cells of a mask. Unlike Norms, they can take a yield to zero."""
        factors, shapes = self._cells.factors[:, cells], self._cells.shapes
        is_parameter = (factors != NO_FACTOR) & (factors < len(self._parameters))
        return np.union1d(shapes.parameter[cells[shapes.target]], factors[is_parameter])

    def shape_rows_in(self, bins: ArrayLike) -> Array:
        """The parameters of the Shapes that act in these bins."""
        shapes = self._cells.shapes
        return np.unique(shapes.parameter[np.isin(self.bin_of_cell[shapes.target], bins)])

    def bins_of(self, cells: Array) -> Array:
        """The bins, each once, of some cells, given as a mask or by position."""
        return np.unique(self.bin_of_cell[cells])

    @cached_property
    def used_bins(self) -> Array:
        """The bins that hold any process. A masked bin holds none."""
        return np.unique(self.bin_of_cell)

    def cell_yields(self, x: Array) -> Array:
        """Each cell's yield (cells, N) at points (P, N)."""
        return self._yields.expand(x).cells

    def sum_by_bin(self, by_cell: Array) -> Array:
        """Add up the cells of each bin, along the first axis."""
        return np.asarray(self._yields.to_bins @ by_cell)

    def signal_and_background(self, x: Array) -> tuple[Array, Array]:
        """The summed yields (B, N) of the signal processes and of the others."""
        cells, is_signal = self.cell_yields(x), self.is_signal[:, None]
        return self.sum_by_bin(cells * is_signal), self.sum_by_bin(cells * ~is_signal)

    @cached_property
    def integrals(self) -> tuple[BinIntegral, ...]:
        """Those of the curves and morphs."""
        return tuple(dict.fromkeys(one.integral for one in self._cells.formulas if isinstance(one, BinValue)))

    def curve_of(self, process: int) -> BinIntegral | None:
        """The `Curve` of a process, if it has one."""
        rows = np.unique(self._cells.factors[:, self.process_of_cell == process]) - len(self._parameters)
        values = (self._cells.formulas[row] for row in rows[rows >= 0])
        return next((one.integral for one in values if isinstance(one, BinValue) and one.integral.rule), None)

    def curve_over(self, process: int, edges: Array, x: Array) -> Array | None:
        """The integrals (edges - 1, N) of a process's `Curve` between any edges, up to one factor for each point."""
        if (curve := self.curve_of(process)) is None or curve.rule is None:
            return None
        values = {name: x[self._parameters.position(name)] for name in curve.integrand.names}
        return np.broadcast_to(
            curve.by_rule(curve.rule._replace(edges=edges)).evaluate(values), (len(edges) - 1, x.shape[1])
        )

    @cached_property
    def twin_factors(self) -> tuple[int, int] | None:
        """Two unbounded free factors on exactly the same cells, of which only the product is measured."""
        parameters, seen = self._parameters, dict[bytes, int]()
        rows = np.setdiff1d(parameters.of_kind(Kind.FREE), self.formula_rows)
        for row in rows[np.isinf(parameters.upper[rows]) & (parameters.lower[rows] <= 0)].tolist():
            if (twin := seen.setdefault(np.flatnonzero(self.cells_scaled_by(row)).tobytes(), row)) != row:
                return twin, row
        return None

    # Negative yields and floors

    @cached_property
    def is_signed(self) -> Array:
        """A mask of the cells that can be negative with every Shape at zero."""
        cells, yields = self._cells, self._yields
        signed = {name for name, lower in zip(yields.names, self._parameters.lower, strict=True) if lower < 0}
        of_formulas = [not expression.is_non_negative(signed) for expression in cells.formulas]
        is_signed = np.append(self._parameters.lower < 0, [*of_formulas, False])
        found = (cells.nominal < 0) | is_signed[cells.factors].any(axis=0)
        return np.asarray(found if yields.norms is None else found | yields.norms.can_be_negative)

    @cached_property
    def can_be_negative(self) -> Array:
        """A mask of the bins that the rule on negative yields can close, as they have a negative term."""
        return np.asarray(self._mask_of_bins(self.is_signed) & ~self._yields.clipped_bins)

    @property
    def is_floored(self) -> Array:
        """A mask of the bins that a Shape or a datacard's MC statistics may take to their floor."""
        return self._yields.floored_bins

    @cached_property
    def can_change_sign(self) -> Array:
        """A mask of the cells that a Shape can take through zero, as no floor or logarithm stops it."""
        cells = self._cells
        is_varied = np.isin(np.arange(len(cells.bin)), cells.shapes.target)
        return np.asarray(is_varied & ~(cells.is_floored & (cells.nominal >= 0)) & ~cells.rules.is_logarithmic)

    @cached_property
    def kinked_bins(self) -> Array:
        """A mask of the bins whose total can reach its floor. One whose varied cells are all floored cannot."""
        can_reach = self._mask_of_bins(self.can_change_sign | self.is_signed) | self._yields.clipped_bins
        return np.asarray(self.is_floored & can_reach)

    def _mask_of_bins(self, cells: Array) -> Array:
        return np.bincount(self.bin_of_cell[cells], minlength=self._yields.bins) > 0
