"""Solving with the Fisher matrix ``J' W J + D``.

Parameters with a diagonal constraint term are eliminated by Woodbury's identity, which leaves a system in the space
of bins. The *direct* parameters are solved for by their Schur complement: those without such a term, or all global
ones if they are fewer than the bins. The system of the bins is then diagonal.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.kernels.jit import allocating, loop
from hepcount.optimize.kernels.plan import FitPlan

#: On the diagonal, this share keeps a redundant parameter from making the system singular.
_REGULARISER = 1e-14
#: Numba compiles a function anew for each literal argument, but not for these.
YES, NO = cast("bool", np.True_), cast("bool", np.False_)


class FisherMatrix(NamedTuple):
    """J (B, columns), W (B,) and D (P,); which parameters are held; and room for the factors of the inverse."""

    plan: FitPlan
    jacobian: Array
    weights: Array
    curvature: Array
    #: Stands in for D where that is zero.
    ridge: Array
    held: Array
    #: 1 / D of the eliminated parameters, and zero for the others.
    freedom: Array
    #: L, with L L' = 1 / W + J freedom J'. If that is diagonal, it has one column.
    of_bins: Array
    #: The direct parameters that are not held, their columns of J solved by L, and the factor of their complement.
    direct: Array
    solved: Array
    of_direct: Array
    #: Room for one number by bin, by parameter, and by global parameter.
    by_bin: Array
    by_parameter: Array
    by_global: Array


@allocating
def new_fisher(plan: FitPlan, jacobian: Array, ridge: Array, most_direct: int) -> FisherMatrix:
    bins, size = len(jacobian), len(ridge)
    return FisherMatrix(
        plan=plan,
        jacobian=jacobian,
        weights=np.empty(bins),
        curvature=np.empty(size),
        ridge=ridge,
        held=np.empty(size, np.bool_),
        freedom=np.empty(size),
        of_bins=np.empty((bins, 1 if plan.is_all_direct else bins)),
        direct=np.empty(most_direct, np.uint32),
        solved=np.empty((most_direct, bins)),
        of_direct=np.empty((most_direct, most_direct)),
        by_bin=np.empty(bins),
        by_parameter=np.empty(size),
        by_global=np.empty(len(plan.global_rows)),
    )


@loop
def dot(first: Array, second: Array, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += first[i] * second[i]
    return total


@loop
def add_multiple(target: Array, factor: float, vector: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * vector[i]


@loop
def change_of_totals(fisher: FisherMatrix, vector: Array, into: Array, with_global: bool) -> None:
    """J times `vector`; without the global parameters if their entries are known to be zero."""
    plan, jacobian, packed = fisher.plan, fisher.jacobian, fisher.by_global
    for k in range(len(packed)):
        packed[k] = vector[plan.global_rows[k]]
    for bin_ in range(len(into)):
        into[bin_] = dot(jacobian[bin_], packed, len(packed)) if with_global else 0.0
    for i in range(len(plan.per_bin_rows)):
        row, bin_ = plan.per_bin_rows[i], plan.bin_of[i]
        into[bin_] += jacobian[bin_, plan.column[row]] * vector[row]


@loop
def add_gradient_of_totals(
    fisher: FisherMatrix, jacobian: Array, weights: Array, target: Array, with_global: bool
) -> None:
    """Add the transpose of a `jacobian` times `weights` (B,) to `target`."""
    plan, packed = fisher.plan, fisher.by_global
    if with_global:
        packed.fill(0.0)
        for bin_ in range(len(weights)):
            if weights[bin_] != 0:
                add_multiple(packed, weights[bin_], jacobian[bin_])
        for k in range(len(packed)):
            target[plan.global_rows[k]] += packed[k]
    for i in range(len(plan.per_bin_rows)):
        row, bin_ = plan.per_bin_rows[i], plan.bin_of[i]
        target[row] += jacobian[bin_, plan.column[row]] * weights[bin_]


@loop
def add_product(fisher: FisherMatrix, vector: Array, target: Array) -> None:
    """Add the whole matrix times `vector` to `target`."""
    plan, by_bin = fisher.plan, fisher.by_bin
    for i in range(len(target)):
        target[i] += fisher.curvature[i] * vector[i]
    for i in range(len(plan.coupled)):
        for j in range(len(plan.coupled)):
            target[plan.coupled[i]] += plan.precision[i, j] * vector[plan.coupled[j]]
    change_of_totals(fisher, vector, by_bin, YES)
    for bin_ in range(len(by_bin)):
        by_bin[bin_] *= fisher.weights[bin_]
    add_gradient_of_totals(fisher, fisher.jacobian, by_bin, target, YES)


@loop
def factorise(fisher: FisherMatrix) -> int:
    """Prepare for `solve`. Returns the number of direct parameters that are not held."""
    plan, jacobian, scaled, diagonal = fisher.plan, fisher.jacobian, fisher.by_global, fisher.by_bin
    count, bins = 0, len(jacobian)
    for i in range(len(fisher.freedom)):
        fisher.freedom[i] = 0.0 if fisher.held[i] else 1 / (fisher.curvature[i] + fisher.ridge[i])
    for k in range(len(scaled)):
        row = plan.global_rows[k]
        if not fisher.held[row] and (plan.is_direct[k] or fisher.curvature[row] == 0):
            fisher.direct[count], fisher.freedom[row] = row, 0.0
            count += 1
    for bin_ in range(bins):
        diagonal[bin_] = 1 / fisher.weights[bin_]
    for i in range(len(plan.per_bin_rows)):
        row, bin_ = plan.per_bin_rows[i], plan.bin_of[i]
        diagonal[bin_] += jacobian[bin_, plan.column[row]] ** 2 * fisher.freedom[row]
    for bin_ in range(bins):
        if plan.is_all_direct:
            fisher.of_bins[bin_, 0] = 1 / np.sqrt(diagonal[bin_])
            continue
        for k in range(len(scaled)):
            scaled[k] = jacobian[bin_, k] * fisher.freedom[plan.global_rows[k]]
        for other in range(bin_ + 1):
            fisher.of_bins[bin_, other] = dot(scaled, jacobian[other], len(scaled))
        fisher.of_bins[bin_, bin_] += diagonal[bin_]
    _cholesky(fisher.of_bins, 0 if plan.is_all_direct else bins)
    for k in range(count):
        row = fisher.direct[k]
        for bin_ in range(bins):
            fisher.solved[k, bin_] = jacobian[bin_, plan.column[row]]
        _solve_bins(fisher, fisher.solved[k], YES)
        for other in range(k + 1):
            fisher.of_direct[k, other] = dot(fisher.solved[k], fisher.solved[other], bins)
            first, second = plan.place_in_coupled[row], plan.place_in_coupled[fisher.direct[other]]
            if first >= 0 and second >= 0:
                fisher.of_direct[k, other] += plan.precision[first, second]
        fisher.of_direct[k, k] += fisher.curvature[row] + fisher.ridge[row]
    _cholesky(fisher.of_direct, count)
    return count


@loop
def solve(fisher: FisherMatrix, count: int, vector: Array) -> None:
    """Replace `vector` by the inverse times it, among the parameters that are not held; the others get zero."""
    by_bin, spare, bins, with_global = (
        fisher.by_bin,
        fisher.by_parameter,
        len(fisher.by_bin),
        not fisher.plan.is_all_direct,
    )
    for i in range(len(vector)):
        spare[i] = vector[i] * fisher.freedom[i]
    change_of_totals(fisher, spare, by_bin, with_global)
    _solve_bins(fisher, by_bin, YES)
    for k in range(count):
        spare[k] = vector[fisher.direct[k]] - dot(fisher.solved[k], by_bin, bins)
    _forward_substitution(fisher.of_direct, spare, count)
    _back_substitution(fisher.of_direct, spare, count)
    for k in range(count):
        add_multiple(by_bin, spare[k], fisher.solved[k])
    _solve_bins(fisher, by_bin, NO)
    for bin_ in range(bins):
        by_bin[bin_] = -by_bin[bin_]
    add_gradient_of_totals(fisher, fisher.jacobian, by_bin, vector, with_global)
    for i in range(len(vector)):
        vector[i] *= fisher.freedom[i]
    for k in range(count):
        vector[fisher.direct[k]] = spare[k]


@loop
def _solve_bins(fisher: FisherMatrix, vector: Array, is_forward: bool) -> None:
    """Solve by L, or by its transpose. A diagonal L is kept as its inverse."""
    if fisher.plan.is_all_direct:
        for bin_ in range(len(vector)):
            vector[bin_] *= fisher.of_bins[bin_, 0]
    elif is_forward:
        _forward_substitution(fisher.of_bins, vector, len(vector))
    else:
        _back_substitution(fisher.of_bins, vector, len(vector))


@loop
def _cholesky(matrix: Array, size: int) -> None:
    """In place, on the lower triangle of the first `size` rows."""
    for i in range(size):
        _forward_substitution(matrix, matrix[i], i)
        matrix[i, i] = np.sqrt(matrix[i, i] * (1 + _REGULARISER) - dot(matrix[i], matrix[i], i))


@loop
def _forward_substitution(factor: Array, vector: Array, size: int) -> None:
    for i in range(size):
        vector[i] = (vector[i] - dot(factor[i], vector, i)) / factor[i, i]


@loop
def _back_substitution(factor: Array, vector: Array, size: int) -> None:
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        for j in range(i):
            vector[j] -= vector[i] * factor[i, j]
