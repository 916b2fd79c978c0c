"""One Newton step for a batch of fits: the minimum of a quadratic model, within limits and equalities."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.jacobian import Jacobian, Slopes
from hepcount.likelihood.parameters import Parameters

#: Rounds of the active-set method. The last few release no parameter, which ends a cycle with a feasible step.
_MOST_ROUNDS, _ROUNDS_THAT_RELEASE = 12, 7
#: On a unit diagonal, this keeps a redundant parameter or equality from making the system singular.
_REGULARISER = 1e-14


class Elimination:
    """Which parameters a step eliminates bin by bin, and what ties the global ones together."""

    def __init__(self, parameters: Parameters, jacobian: Jacobian) -> None:
        self.parameters, self.jacobian, rows = parameters, jacobian, jacobian.global_rows
        self.equalities = parameters.equalities[:, rows]
        #: The Hessian of the correlated constraint terms.
        self.precision = np.zeros((len(rows), len(rows))) if parameters.blocks else None
        for block in parameters.blocks:
            assert self.precision is not None
            self.precision[np.ix_(*[np.searchsorted(rows, block.index)] * 2)] = block.precision


class Quadratic(NamedTuple):
    """A model with the Hessian ``J' diag(weights) J + diag(curvature)``, and more on the global parameters."""

    gradient: Array
    weights: Array
    curvature: Array
    slopes: Slopes
    #: (G, K, N): adds the outer product of each of these K vectors with itself.
    stiff_rows: Array | None = None
    #: (N, G, G): the SR1 correction.
    correction: Array | None = None

    def take(self, columns: Array) -> Quadratic:
        gradient, weights, curvature = (part[..., columns] for part in self[:3])
        stiff_rows = None if self.stiff_rows is None else self.stiff_rows[..., columns]
        correction = None if self.correction is None else self.correction[columns]
        slopes = Slopes(*(part[..., columns] for part in self.slopes))
        return Quadratic(gradient, weights, curvature, slopes, stiff_rows, correction)

    def change_of_totals(self, elimination: Elimination, step: Array) -> Array:
        """J @ step, (B, N)."""
        jacobian = elimination.jacobian
        of_global = np.einsum("gbn,gn->bn", self.slopes.of_global, step[jacobian.global_rows])
        return np.asarray(of_global + jacobian.per_bin_to_bins @ (self.slopes.of_per_bin * step[jacobian.per_bin_rows]))

    def gradient_of_totals(self, elimination: Elimination, weights: Array) -> Array:
        """J' @ weights, (P, N)."""
        jacobian, gradient = elimination.jacobian, np.empty(self.gradient.shape)
        gradient[jacobian.global_rows] = np.einsum("gbn,bn->gn", self.slopes.of_global, weights)
        gradient[jacobian.per_bin_rows] = self.slopes.of_per_bin * weights[jacobian.bin_of]
        return gradient

    def hessian_times(self, elimination: Elimination, step: Array) -> Array:
        rows = elimination.jacobian.global_rows
        product = self.gradient_of_totals(elimination, self.weights * self.change_of_totals(elimination, step))
        product += self.curvature * step
        if elimination.precision is not None:
            product[rows] += elimination.precision @ step[rows]
        if self.stiff_rows is not None:
            product[rows] += np.einsum(
                "gkn,kn->gn", self.stiff_rows, np.einsum("gkn,gn->kn", self.stiff_rows, step[rows])
            )
        if self.correction is not None:
            product[rows] += np.einsum("ngh,hn->gn", self.correction, step[rows])
        return product


def active_set(
    solve: Callable[[Array | slice, Array, Array], tuple[Array, Array]],
    limits: tuple[Array, Array],
    at_limits: tuple[Array, Array],
    fixed: Array,
) -> tuple[Array, Array, Array]:
    """Minima (P, N) within `limits` by the primal-dual active-set method, their slopes, and which have settled.

    ``solve(columns, held, values)`` minimises without limits, with the parameters of a mask held: those on a limit
    at `values`. It returns the points and their slopes. Parameters that cross a limit are then held on it, and
    those that pull away from theirs are released. `at_limits` are the first masks, for the lower and upper limits.
    """
    (lower, upper), (low, high) = limits, (mask & ~fixed for mask in at_limits)
    point, slope, is_settled = np.zeros(low.shape), np.zeros(low.shape), np.ones(low.shape[1], dtype=bool)
    columns: Array | slice = slice(None)
    for attempt in range(_MOST_ROUNDS):
        trial, pull = solve(columns, low | high | fixed, np.where(low, lower, np.where(high, upper, 0.0)))
        point[:, columns], slope[:, columns] = np.minimum(np.maximum(trial, lower), upper), pull
        keep = attempt >= _ROUNDS_THAT_RELEASE
        next_low = np.where(low, keep | (pull >= 0), trial < lower) & ~fixed
        next_high = np.where(high, keep | (pull <= 0), trial > upper) & ~fixed
        if not len(left := np.flatnonzero(((next_low != low) | (next_high != high)).any(axis=0))):
            break
        columns = left if isinstance(columns, slice) else columns[left]
        is_settled[columns] = attempt + 1 < _ROUNDS_THAT_RELEASE
        low, high, lower, upper, fixed = (
            part[:, left] if part.shape[1] > 1 else part for part in (next_low, next_high, lower, upper, fixed)
        )
    return point, slope, is_settled


def bounded_step(elimination: Elimination, model: Quadratic, x: Array, fixed: Array) -> tuple[Array, Array]:
    """The step (P, N) within the limits, and the Lagrangian's gradient after it, which is zero unless x is held."""
    to_lower, to_upper = elimination.parameters.lower[:, None] - x, elimination.parameters.upper[:, None] - x
    low, high = (to_lower >= 0) & (model.gradient > 0), (to_upper <= 0) & (model.gradient < 0)
    if len(elimination.equalities):
        low = to_lower >= 0  # the plain gradient says nothing about a tied parameter

    def solve(columns: Array | slice, held: Array, forced: Array) -> tuple[Array, Array]:
        return _solve(elimination, model if isinstance(columns, slice) else model.take(columns), held, forced)

    return active_set(solve, (to_lower, to_upper), (low, high), fixed)[:2]


def _solve(elimination: Elimination, model: Quadratic, held: Array, forced: Array) -> tuple[Array, Array]:
    """Eliminate the per-bin parameters. Their Schur complement is a dense system in the global ones."""
    jacobian, (of_global, of_per_bin) = elimination.jacobian, model.slopes
    rows, per_bin = jacobian.global_rows, jacobian.per_bin_rows
    if not len(per_bin):
        return _solve_global(elimination, model, -model.gradient, held, forced)
    to_bins, where = jacobian.per_bin_to_bins, jacobian.bin_of
    freedom = ~held[per_bin] / model.curvature[per_bin]
    reach = of_per_bin**2 * freedom
    bin_reach = to_bins @ reach
    # A weakly constrained parameter's step would be the difference of two huge numbers. Taking the gradient
    # of each bin's freest parameter out of all of them first leaves nothing to cancel.
    is_freest = reach > 0.5 * bin_reach[where]
    common = to_bins @ np.where(is_freest, model.gradient[per_bin] / of_per_bin, 0.0)
    own = ~is_freest * (model.gradient[per_bin] - of_per_bin * common[where])
    softening = 1 / (1 + model.weights * bin_reach)
    tension = softening * (common + model.weights * (to_bins @ (of_per_bin * (forced[per_bin] - freedom * own))))
    weights, right = model.weights * softening, -model.gradient[rows] - (of_global * (tension - common)).sum(axis=1)

    step, slope = np.empty(held.shape), np.empty(held.shape)
    step[rows], slope[rows] = _solve_global(
        elimination, model._replace(weights=weights), right, held[rows], forced[rows]
    )
    tension += weights * (of_global * step[rows][:, None]).sum(axis=0)
    pull = own + of_per_bin * tension[where]
    step[per_bin] = per_bin_step = forced[per_bin] - freedom * pull
    slope[per_bin] = pull + model.curvature[per_bin] * per_bin_step
    return step, slope


def _solve_global(
    elimination: Elimination, model: Quadratic, right: Array, held: Array, forced: Array
) -> tuple[Array, Array]:
    """With equalities, this is the system of Karush, Kuhn and Tucker."""
    (size, batch), curvature = right.shape, model.curvature[elimination.jacobian.global_rows]
    scaled = model.slopes.of_global * np.sqrt(model.weights)
    if model.stiff_rows is not None:
        scaled = np.concatenate([scaled, model.stiff_rows], axis=1)
    if size <= 1:
        hessian = (scaled**2).sum(axis=1) + curvature
        step = np.where(held, forced, right / hessian)
        return step, hessian * step - right
    scaled = np.ascontiguousarray(scaled.transpose(2, 0, 1))
    hessian = scaled @ scaled.transpose(0, 2, 1).copy()
    if elimination.precision is not None:
        hessian += elimination.precision
    diagonal = hessian.reshape(batch, -1)[:, :: size + 1]
    diagonal += curvature.T
    # Unit diagonal: parameters differ in scale by many orders of magnitude.
    unit = ~held.T / np.sqrt(diagonal)
    if model.correction is not None:
        hessian += model.correction
    ties = elimination.equalities
    system = hessian * unit[:, :, None]
    system *= unit[:, None, :]
    system.reshape(batch, -1)[:, :: size + 1] += held.T + _REGULARISER / 10
    target = (right.T - (hessian @ forced.T[:, :, None])[..., 0]) * unit
    if len(ties):
        rows = ties * unit[:, None, :]
        norms = np.linalg.norm(rows, axis=2)
        idle = norms == 0
        norms[idle] = 1.0
        rows /= norms[..., None]
        corner = np.eye(len(ties)) * np.where(idle, 1.0, -_REGULARISER)[..., None]
        system = np.block([[system, rows.transpose(0, 2, 1)], [rows, corner]])
        target = np.concatenate([target, -(forced.T @ ties.T) / norms * ~idle], axis=1)
    solution = _solve_each(system, target)
    step = solution[:, :size] * unit + forced.T
    slope = (hessian @ step[:, :, None])[..., 0] - right.T
    if len(ties):
        slope += (solution[:, size:] / norms) @ ties
    return step.T, slope.T


def _solve_each(systems: Array, targets: Array) -> Array:
    try:
        return np.linalg.solve(systems, targets[..., None])[..., 0]
    except np.linalg.LinAlgError:
        solutions: Array = (np.linalg.pinv(np.nan_to_num(systems)) @ targets[..., None])[..., 0]
        return solutions
