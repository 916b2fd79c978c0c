"""The values and slopes of all formulas, curves and morphs of a model, for batches of points (P, N)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.effects import linear_map
from hepcount.model.formula import BinIntegral, BinValue, Expression, FormulaNode


class FormulaGroup:
    """Values that one pass over one tape computes: the bins of a curve, or formulas of one form.

    `rows` (values, names) has the parameter that each name of the integrand stands for.
    """

    def __init__(self, integral: BinIntegral, rows: Array) -> None:
        self.integral, self.rows = integral, rows
        self._index = rows[0] if (rows == rows[0]).all() else rows.T[:, :, None]
        self._last: tuple[Array, Array, Array] | None = None

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The values, and their slopes (values * names, N). Both have one column if all points agree on the arguments.

        The last result is kept: a sampler asks for the same curve several times in a row, at different strengths.
        """
        arguments = x[self._index]
        if (arguments == arguments[..., :1]).all():
            arguments = arguments[..., :1]
        if (last := self._last) is None or not np.array_equal(arguments, last[0]):
            values, slopes = self.integral.with_slopes(dict(zip(self.integral.integrand.names, arguments, strict=True)))
            slopes[~np.isfinite(slopes)] = 0.0  # as for a root at zero
            last = self._last = arguments, values, slopes.reshape(self.rows.size, values.shape[1])
        return last[1:]

    def __reduce__(self) -> tuple[object, ...]:
        return FormulaGroup, (self.integral, self.rows)


class Formulas:
    """The formulas of the cells, in groups. An *argument* is one parameter in one formula."""

    def __init__(self, expressions: Sequence[Expression], names: Sequence[str]) -> None:
        positions = {name: i for i, name in enumerate(names)}
        members: dict[object, list[int]] = {}
        for i, expression in enumerate(expressions):
            members.setdefault(_form_of(expression), []).append(i)
        self.groups: list[FormulaGroup] = []
        #: For each formula, its place among the values of all groups.
        self.value_of_formula = np.empty(len(expressions), dtype=int)
        counts: list[int] = []
        for indices in members.values():
            group, places = _group_of([expressions[i] for i in indices], positions)
            self.value_of_formula[indices] = len(counts) + places
            self.groups.append(group)
            counts += [group.rows.shape[1]] * len(group.rows)
        #: The slopes of all groups' values: those of value v run from ``first_slope[v]`` to ``first_slope[v + 1]``.
        self.first_slope = np.append(0, np.cumsum(counts))
        self.row_of_slope = np.concatenate([group.rows.ravel() for group in self.groups])
        by_formula = [np.arange(*self.first_slope[value : value + 2]) for value in self.value_of_formula]
        self._slope_of_argument = np.concatenate(by_formula)
        self.formula_of_argument = np.repeat(np.arange(len(expressions)), list(map(len, by_formula)))
        self.argument_rows = self.row_of_slope[self._slope_of_argument]
        count = len(self.argument_rows)
        self.to_parameters = linear_map(self.argument_rows, np.arange(count), 1.0, (len(names), count))
        #: The operations that one point takes.
        self.steps = sum(group.integral.weights.size * len(group.integral.integrand.tape) for group in self.groups)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The values (formulas, N), and the slope by each argument."""
        values, slopes = (np.empty((size, x.shape[1])) for size in (len(self.first_slope) - 1, len(self.row_of_slope)))
        start = 0
        for group in self.groups:
            end = start + len(group.rows)
            values[start:end], slopes[self.first_slope[start] : self.first_slope[end]] = group(x)
            start = end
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
            nodes[i], columns[str(i)] = (
                FormulaNode("column", str(i)),
                np.array([[one.nodes[i].leaf] for one in expressions]),
            )
    rows = np.array([[positions[name] for name in one.names] for one in expressions], dtype=int)
    integral = BinIntegral(Expression(tuple(nodes)), columns, np.ones((len(expressions), 1)))
    return FormulaGroup(integral, rows), np.arange(len(expressions))
