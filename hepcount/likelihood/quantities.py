"""What a posterior can be asked about by name: the parameters, yields that are products of them, and formulas."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import check_choice
from hepcount.errors import InputError
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.formula import Expression
from hepcount.model.modifiers import Formula
from hepcount.model.process import SHARED
from hepcount.model.terms.assembly import origin_in


class Quantity(NamedTuple):
    """A parameter, the sum of some cells, or a formula of parameters."""

    name: str
    parameter: int | None = None
    cells: Array | None = None
    expression: Expression | None = None


def derived_quantities(likelihood: Likelihood) -> dict[str, Array]:
    """The cells of each channel's signal, and of each bin's part of a shared background."""
    layout, cells, found = likelihood.layout, likelihood.predicted.cells, {}
    channel_of_cell = layout.channel_of_bin[cells.bin]
    for position in np.unique(channel_of_cell[cells.is_signal]):
        name = f"signal[{layout.channels[position].channel}]"
        found[name] = np.flatnonzero(cells.is_signal & (channel_of_cell == position))
    shared = [i for i, process in enumerate(layout.processes) if process.name == SHARED]
    for cell in np.flatnonzero(np.isin(cells.process, shared)):
        position = channel_of_cell[cell]
        origin = origin_in(layout.channels[position], cells.bin[cell] - layout.offsets[position], SHARED, SHARED)
        found[origin.name] = np.array([cell])
    return found


def find_quantity(likelihood: Likelihood, name: str | Formula) -> Quantity:
    if isinstance(name, Formula):
        used = [likelihood.parameters.position(one) for one in name._expression.names]
        if likelihood.parameters.fixed[used].all():
            raise InputError(f"{name!r} holds no parameter that varies")
        members = (likelihood.parameters.members[row] for row in used)
        tables = {one.name: one.as_factor for one in members if one.quantiles is not None}
        return Quantity(name.name, expression=name._expression.substituted(tables) if tables else name._expression)
    if name in likelihood.parameters.names:
        return Quantity(name, parameter=likelihood.parameters.position(name))
    derived = derived_quantities(likelihood)
    check_choice(name, [*likelihood.parameters.names, *derived], "quantity")
    return Quantity(name, cells=derived[name])


def values_of(likelihood: Likelihood, quantity: Quantity, x: Array) -> Array:
    """The quantity at each point of x (P, N)."""
    if quantity.parameter is not None:
        return np.asarray(x[quantity.parameter])
    if (expression := quantity.expression) is not None:
        with np.errstate(all="ignore"):
            values = expression.evaluate({name: x[likelihood.parameters.position(name)] for name in expression.names})
        if not (is_finite := np.isfinite(values)).all():
            raise InputError(f"the formula {quantity.name!r} is not finite in {1 - is_finite.mean():.2%} of the draws")
        return values
    return np.concatenate([at.cells[quantity.cells].sum(axis=0) for at in likelihood.predicted.expand_in_batches(x)])


def support_of(likelihood: Likelihood, quantity: Quantity) -> tuple[float, float]:
    parameters, position = likelihood.parameters, quantity.parameter
    if position is not None:
        return parameters.support(position)
    if quantity.cells is None:
        return -math.inf, math.inf
    cells = likelihood.predicted.cells
    is_signed = np.concatenate([parameters.lower < 0, np.ones(len(cells.formulas), dtype=bool), [False]])
    can_be_negative = np.isin(cells.shapes.target, quantity.cells).any() or cells.nominal[quantity.cells].min() < 0
    return -math.inf if can_be_negative or is_signed[cells.factors[:, quantity.cells]].any() else 0.0, math.inf
