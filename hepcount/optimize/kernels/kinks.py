"""The kinks of floors in a compiled Newton step: the piecewise quadratic model of `optimize.floors`, through its dual.

Each kink adds ``height * max(position, 0)``. Its multiplier, the slope that it has after the step, lies between zero
and its height, and the step is linear in the multipliers. Those of the few kinks that the step would cross are found
by coordinate ascent (Hildreth's method). An equality is the same with a multiplier of any size.

Kinks are numbered by bins, then floored cells, then equalities.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.kernels.jit import allocating, loop
from hepcount.likelihood.kernels.objective import Evaluation
from hepcount.likelihood.kernels.tables import Interpolated, Tables
from hepcount.likelihood.kernels.yields import Block
from hepcount.likelihood.parameters import TINY
from hepcount.optimize.kernels.fisher import (
    YES,
    FisherMatrix,
    add_gradient_of_totals,
    add_multiple,
    change_of_totals,
    dot,
)

#: The kinks that one step can take into account, beside the equalities.
_MOST_ACTIVE = 96
#: Sweeps of the coordinate ascent. Nearly parallel kinks need many.
_MOST_SWEEPS = 1000
#: A kink joins the active ones if crossing it costs at least this fraction of what the costliest does.
_WORTH_JOINING = 0.05


class KinkSet(NamedTuple):
    table: Interpolated
    #: By entry of the floored cells: its parameter, and its slope at this point.
    row: Array
    slope: Array
    #: By kink. A negative height is a concave kink, which holds no minimum.
    position: Array
    height: Array
    was_above: Array
    #: By kink: how far a step moves its position, and whether it is active.
    change: Array
    is_active: Array
    #: By bin: the slope of its term after the last step.
    residual: Array
    #: By active kink: its number, its gradient a, the inverse Hessian times a, and the products of those.
    active: Array
    normals: Array
    responses: Array
    gram: Array
    #: By active kink: its multiplier less its slope on the side that x is on, and its position after the step.
    excess: Array
    after: Array


@allocating
def new_kinks(tables: Tables, fisher: FisherMatrix) -> KinkSet:
    plan, bins, size = fisher.plan, len(fisher.weights), len(fisher.ridge)
    count = bins + len(plan.floored) + len(plan.equalities)
    most = min(count, _MOST_ACTIVE + len(plan.equalities))
    return KinkSet(
        table=tables.interpolated,
        row=np.empty(len(plan.entry), np.uint32),
        slope=np.empty(len(plan.entry)),
        position=np.zeros(count),
        height=np.zeros(count),
        was_above=np.zeros(count, np.bool_),
        change=np.zeros(count),
        is_active=np.zeros(count, np.bool_),
        residual=np.empty(bins),
        active=np.empty(most, np.int64),
        normals=np.empty((most, size)),
        responses=np.empty((most, size)),
        gram=np.empty((most, most)),
        excess=np.empty(most),
        after=np.empty(most),
    )


@loop
def locate(tables: Tables, at: Block, found: Evaluation, fisher: FisherMatrix, kinks: KinkSet) -> None:
    """At a point whose gradient has just been computed. A bin on its kink gets its multiplier as its residual."""
    plan, cells, kept, table, bins = fisher.plan, tables.cells, tables.kept, kinks.table, len(kinks.residual)
    for k in range(len(kinks.position)):
        kinks.was_above[k] = kinks.position[k] >= 0
    for bin_ in range(bins):
        has_kink = tables.terms.is_floored[bin_] and found.counts[bin_, 0] == 0
        kinks.position[bin_], kinks.height[bin_] = at.total[bin_, 0], 1.0 if has_kink else 0.0
        if not kinks.is_active[bin_]:
            kinks.residual[bin_] = found.residual[bin_, 0]
        found.residual[bin_, 0] = kinks.residual[bin_]
    if not len(plan.floored):
        return
    # The objective's slope by each template, had it not been floored.
    weight = at.by_sum
    for cell in range(len(at.template)):
        weight[cell, 0] = at.by_cell[cell, 0] * at.multiplier[cell, 0]
    for i in range(len(kept.cell)):
        cell, process, total = kept.cell[i], kept.process[i], kept.total[kept.process[i]]
        weight[cell, 0] = (
            (weight[cell, 0] - at.by_total[process, 0] / max(total, TINY)) * total * at.inverse_total[process, 0]
        )
    for k in range(len(plan.floored)):
        cell = plan.floored[k]
        kinks.position[bins + k] = cells.unfloored[cell] + at.sums[cell, 0] - cells.floor[cell]
        kinks.height[bins + k] = weight[cell, 0]
    for i in range(len(plan.entry)):
        entry = plan.entry[i]
        kinks.row[i] = table.parameter_of_coordinate[table.coordinate[entry]]
        kinks.slope[i] = table.odd[entry] + table.even[entry] * at.size_slope[table.coordinate[entry], 0]


@loop
def remove_jumps(fisher: FisherMatrix, kinks: KinkSet, turn: Array) -> None:
    """From a change of the gradient, take what cells that crossed their floors added: that is no curvature."""
    bins = len(kinks.residual)
    for k in range(bins, bins + len(fisher.plan.floored)):
        if kinks.was_above[k] != (kinks.position[k] >= 0):
            _add_normal(fisher, kinks, k, kinks.height[k] if kinks.was_above[k] else -kinks.height[k], turn)


@loop
def activate(fisher: FisherMatrix, kinks: KinkSet, count: int, least_cost: float) -> int:
    """Add to the `count` active kinks all equalities, and those whose crossing costs more than this. The new count."""
    first_equality = len(kinks.position) - len(fisher.plan.equalities)
    for k in range(len(kinks.position) - 1, -1, -1):
        is_wanted = k >= first_equality or _crossing_cost(kinks, k) > least_cost
        if is_wanted and not kinks.is_active[k] and count < len(kinks.active):
            kinks.is_active[k], kinks.active[count], kinks.excess[count] = True, k, 0.0
            kinks.normals[count].fill(0.0)
            _add_normal(fisher, kinks, k, 1.0, kinks.normals[count])
            count += 1
    return count


@loop
def crossing_costs(fisher: FisherMatrix, kinks: KinkSet, step: Array) -> tuple[float, float, float]:
    """What a step adds to the smooth model at the active kinks and at the others, and the cost that activates one."""
    plan, bins, has_floors = fisher.plan, len(kinks.residual), False
    for bin_ in range(bins):
        has_floors |= kinks.height[bin_] > 0
    if has_floors:
        change_of_totals(fisher, step, kinks.change[:bins], YES)
    for k in range(len(plan.floored)):
        change = 0.0
        for i in range(plan.first[k], plan.first[k + 1] if kinks.height[bins + k] > 0 else plan.first[k]):
            change += kinks.slope[i] * step[kinks.row[i]]
        kinks.change[bins + k] = change
    of_active, of_others, largest = 0.0, 0.0, 0.0
    for k in range(bins + len(plan.floored)):
        cost = _crossing_cost(kinks, k)
        if kinks.is_active[k]:
            of_active += cost
        else:
            of_others, largest = of_others + cost, max(largest, cost)
    return of_active, of_others, _WORTH_JOINING * largest


@loop
def balance(kinks: KinkSet, count: int, first_equality: int, step: Array, tolerance: float) -> float:
    """Set the multipliers, and add what they do to the `step` of the smooth model. Returns the duality gap."""
    size, excess, after, gram, gap = len(step), kinks.excess, kinks.after, kinks.gram, 0.0
    for i in range(count):
        after[i] = kinks.position[kinks.active[i]] + dot(kinks.normals[i], step, size) - dot(gram[i], excess, count)
    for _ in range(_MOST_SWEEPS):
        for i in range(count):
            if gram[i, i] > 0:
                k, wanted = kinks.active[i], excess[i] + after[i] / gram[i, i]
                if k < first_equality:
                    wanted = min(max(wanted, -_side(kinks, k)), kinks.height[k] - _side(kinks, k))
                add_multiple(after[:count], excess[i] - wanted, gram[i])
                excess[i] = wanted
        gap = 0.0
        for i in range(count):
            k = kinks.active[i]
            if k < first_equality:
                gap += kinks.height[k] * max(after[i], 0.0) - (excess[i] + _side(kinks, k)) * after[i]
            elif gram[i, i] > 0:
                gap += abs(after[i]) / np.sqrt(gram[i, i])
        if gap < tolerance:
            break
    for i in range(count):
        add_multiple(step, -excess[i], kinks.responses[i])
        if kinks.active[i] < len(kinks.residual):
            kinks.residual[kinks.active[i]] = excess[i] + _side(kinks, kinks.active[i])
    return gap


@loop
def _side(kinks: KinkSet, k: int) -> float:
    """A kink's slope as the objective's gradient has it."""
    return float(kinks.height[k]) if kinks.position[k] >= 0 else 0.0


@loop
def _crossing_cost(kinks: KinkSet, k: int) -> float:
    after = kinks.position[k] + kinks.change[k]
    return (
        float(kinks.height[k] * abs(after)) if kinks.height[k] > 0 and (after >= 0) != (kinks.position[k] >= 0) else 0.0
    )


@loop
def _add_normal(fisher: FisherMatrix, kinks: KinkSet, k: int, factor: float, target: Array) -> None:
    """Add a multiple of the gradient of a kink's position."""
    plan, bins = fisher.plan, len(kinks.residual)
    if k < bins:
        fisher.by_bin.fill(0.0)
        fisher.by_bin[k] = factor
        add_gradient_of_totals(fisher, fisher.jacobian, fisher.by_bin, target, YES)
    elif k < bins + len(plan.floored):
        for i in range(plan.first[k - bins], plan.first[k - bins + 1]):
            target[kinks.row[i]] += factor * kinks.slope[i]
    else:
        add_multiple(target, factor, plan.equalities[k - bins - len(plan.floored)])
