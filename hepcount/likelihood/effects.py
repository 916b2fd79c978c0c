"""What Norms, shared shifts and formulas do to the cells, for batches of points (P, N)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from scipy import sparse

from hepcount._util.arrays import Array
from hepcount.likelihood.interpolation import CombineFactors, NormFactors, code_4_coefficients
from hepcount.model.formula import BinValue, Expression, Integral, Node
from hepcount.model.terms.tables import NO_FACTOR, Cells

#: A dense array or a SciPy sparse one, which has no type information.
Matrix: TypeAlias = Any


def linear_map(rows: Array, columns: Array, values: Array | float, shape: tuple[int, int]) -> Matrix:
    """A matrix from its entries: dense while that is quicker, sparse beyond."""
    if shape[0] * shape[1] <= 4000 + 12 * len(rows):
        dense = np.zeros(shape)
        np.add.at(dense, (rows, columns), values)
        return dense
    return sparse.csr_array((np.broadcast_to(values, len(rows)).astype(float), (rows, columns)), shape=shape)


class Norms:
    """Processes with the same Norms form one group, which is evaluated once."""

    def __init__(self, cells: Cells) -> None:
        self.rows, row = np.unique(cells.norms.parameter, return_inverse=True)
        table = np.ones((2, 2, len(self.rows), cells.process.max() + 1))
        table[cells.is_combine.astype(int), :, row, cells.norms.target] = np.transpose(cells.norms[2:])
        distinct, group = np.unique(table, axis=3, return_inverse=True)
        #: (HistFactory's or Combine's, up or down, parameters, groups)
        self.factors: Array = distinct
        interpolations: list[type[NormFactors | CombineFactors]] = [NormFactors, CombineFactors]
        kinds = zip(interpolations, distinct, strict=True)
        self._kinds: list[Callable[[Array], tuple[Array, Array]]] = [
            kind(*factors) for kind, factors in kinds if (factors != 1).any()
        ]
        #: ln(up * down) / 2 by parameter and group. Combine joins its sides in half the distance, which counts twice.
        self.even_parts: Array = np.tensordot([0.5, 1.0], np.log(distinct).sum(axis=1), 1)
        self.group_of_cell, self.groups = group.ravel()[cells.process], distinct.shape[3]
        count = len(cells.bin)
        self.to_groups = linear_map(self.group_of_cell, np.arange(count), 1.0, (self.groups, count))

    @property
    def can_be_negative(self) -> Array:
        """A mask of the cells with a Norm so large, about 25 or more, that its polynomial dips below zero."""
        up, down = self.factors[0]
        rows, groups = np.nonzero(np.abs(np.log(self.factors[0])).max(axis=0) > 1)
        powers = np.linspace(-1, 1, 401) ** np.arange(1, 7)[:, None]
        dips = (code_4_coefficients(up[rows, groups], down[rows, groups]) @ powers).min(axis=1) < -1
        return np.isin(self.group_of_cell, groups[dips])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Each cell's factor (cells, N), and the slopes of the groups' logarithms (parameters, groups, N)."""
        (factors, slopes), *others = (kind(x[self.rows]) for kind in self._kinds)
        for other, other_slopes in others:
            factors, slopes = factors * other, slopes + other_slopes
        return factors[self.group_of_cell], slopes


class SharedShifts:
    """Cells u x of one bin that share the parameter x of a `Shift`, and together add x |u|.

    Each gets the weight u / |u|. Those weights are a unit vector along u, so the sum is stationary in them,
    and its derivatives are exact with the weights taken as constants.
    """

    def __init__(self, cells: Cells) -> None:
        shifted = np.flatnonzero(cells.rules.shift != NO_FACTOR)
        places = cells.rules.shift[shifted] * (cells.bin.max(initial=0) + 1) + cells.bin[shifted]
        _, place, sharing = np.unique(places, return_inverse=True, return_counts=True)
        #: The cells, and the slot of x in each.
        self.cells = shifted[sharing[place] > 1]
        self.slots = (cells.factors[:, self.cells] == cells.rules.shift[self.cells]).argmax(axis=0)
        groups, self._group = np.unique(place[sharing[place] > 1], return_inverse=True)
        self._to_groups = linear_map(self._group, np.arange(len(self.cells)), 1.0, (len(groups), len(self.cells)))
        errors = cells.nominal[self.cells, None]
        self._nominal_weights = errors / self._lengths(errors)

    def weights(self, by_factor: Array) -> Array:
        """From the cells' derivatives by their slots, (slots, cells, N). Where all u vanish, the errors give them."""
        sizes = by_factor[self.slots, self.cells]
        lengths = self._lengths(sizes)
        return np.where(lengths > 0, sizes / np.where(lengths > 0, lengths, 1.0), self._nominal_weights)

    def _lengths(self, sizes: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.sqrt(self._to_groups @ sizes**2)[self._group])


class FormulaGroup(NamedTuple):
    """Values that one pass over one tape computes: the bins of a curve, or formulas of one form."""

    integral: Integral
    #: (values, names): the parameter that each name of the integrand stands for.
    rows: Array


class Formulas:
    """The formulas of the cells, in groups. An *argument* is one parameter in one formula."""

    def __init__(self, cells: Cells, names: Sequence[str]) -> None:
        positions = {name: i for i, name in enumerate(names)}
        members: dict[object, list[int]] = {}
        for i, expression in enumerate(cells.formulas):
            members.setdefault(_form_of(expression), []).append(i)
        self.groups: list[FormulaGroup] = []
        #: For each formula, its place among the values of all groups.
        self.value_of_formula = np.empty(len(cells.formulas), dtype=int)
        for indices in members.values():
            group, places = _group_of([cells.formulas[i] for i in indices], positions)
            self.value_of_formula[indices] = sum(len(earlier.rows) for earlier in self.groups) + places
            self.groups.append(group)
        counts = np.concatenate([np.full(len(rows), rows.shape[1]) for _, rows in self.groups])
        #: The arguments of all groups' values: those of value v run from ``first_slope[v]`` to ``first_slope[v + 1]``.
        self.first_slope = np.append(0, np.cumsum(counts))
        self.row_of_slope = np.concatenate([rows.ravel() for _, rows in self.groups])
        self._slope_of_argument = np.concatenate(
            [np.arange(*self.first_slope[v : v + 2]) for v in self.value_of_formula]
        )
        self.formula_of_argument = np.repeat(np.arange(len(cells.formulas)), counts[self.value_of_formula])
        self.argument_rows = self.row_of_slope[self._slope_of_argument]
        count = len(self.argument_rows)
        self.to_parameters = linear_map(self.argument_rows, np.arange(count), 1.0, (len(names), count))
        #: The operations that one point takes.
        self.steps = sum(integral.weights.size * len(integral.integrand.tape) for integral, _ in self.groups)
        self._indices = [rows[0] if (rows == rows[0]).all() else rows.T[:, :, None] for _, rows in self.groups]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The values (formulas, N) and the slope by each argument. A root's infinite slope at zero counts as none."""
        size = x.shape[1]
        values, slopes = np.empty((len(self.first_slope) - 1, size)), np.empty((len(self.row_of_slope), size))
        start = 0
        for (integral, rows), index in zip(self.groups, self._indices, strict=True):
            end, arguments = start + len(rows), x[index]
            if size > 1 and (arguments == arguments[..., :1]).all():  # as for a peak of fixed mass in a batch of toys
                arguments = arguments[..., :1]
            values[start:end], by_name = integral.with_slopes(
                dict(zip(integral.integrand.names, arguments, strict=True))
            )
            if rows.size:
                slopes[self.first_slope[start] : self.first_slope[end]] = by_name.reshape(rows.size, by_name.shape[2])
            start = end
        slopes[~np.isfinite(slopes)] = 0.0
        return values[self.value_of_formula], slopes[self._slope_of_argument]


def _form_of(expression: Expression) -> object:
    """What formulas of one group share: all but their numbers and the names of their parameters."""
    if isinstance(expression, BinValue):
        return expression.integral
    order = {name: i for i, name in enumerate(expression.names)}
    return tuple(
        order[str(node.leaf)] if node.kind == "name" else node.kind if node.kind == "number" else node
        for node in expression.nodes
    )


def _group_of(expressions: list[Expression], positions: Mapping[str, int]) -> tuple[FormulaGroup, Array]:
    """The group of these formulas of one form, and the place of each in it."""
    first = expressions[0]
    if isinstance(first, BinValue):
        rows = np.tile(np.array([positions[name] for name in first.names], dtype=int), (len(first.integral.weights), 1))
        return FormulaGroup(first.integral, rows), np.array([cast("BinValue", one).index for one in expressions])
    nodes, columns = list(first.nodes), {}
    for i, node in enumerate(first.nodes):
        if node.kind == "number" and any(one.nodes[i] != node for one in expressions):
            nodes[i], columns[str(i)] = Node("column", str(i)), np.array([[one.nodes[i].leaf] for one in expressions])
    rows = np.array([[positions[name] for name in one.names] for one in expressions], dtype=int)
    integral = Integral(Expression(tuple(nodes)), columns, np.ones((len(expressions), 1)))
    return FormulaGroup(integral, rows), np.arange(len(expressions))
