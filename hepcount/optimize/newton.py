"""Damped Newton fits, batched over data sets and starting points.

The Hessian is the Fisher matrix with observed counts, which is exact for linear yields. A symmetric rank-one (SR1)
correction supplies what systematics add to it.
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hepcount._util.arrays import Array, batches
from hepcount.likelihood.jacobian import Jacobian
from hepcount.likelihood.kernels.tables import Tables, kernel_array
from hepcount.likelihood.likelihood import Data, Likelihood, Point
from hepcount.likelihood.parameters import TINY
from hepcount.model.parameters import Kind
from hepcount.optimize.covariance import STEP
from hepcount.optimize.floors import NewtonStep, convex_kinks, newton_step, on_total, with_penalty
from hepcount.optimize.kernels.plan import FitPlan, plan_of
from hepcount.optimize.minimum import (
    EMPTY_BIN_CURVATURE,
    LONGEST_LAST_STEP,
    NOISE,
    RIDGE,
    ROUNDING_FLOOR,
    SUFFICIENT_DECREASE,
    Minimum,
    ParameterBox,
)
from hepcount.optimize.newton_step import Elimination, Quadratic
from hepcount.optimize.quasi_newton import descend_by_gradients, has_costly_steps
from hepcount.optimize.scans import yield_paths
from hepcount.optimize.starts import onto_equalities

_MAX_ITERATIONS = 300
#: With more bins than this, the compiled fit serves only models whose Newton steps are cheap.
_MOST_BINS_COMPILED = 200
_MAX_BACKTRACKS = 30
#: A compiled fit must keep each equality to this precision.
_MOST_DRIFT = 1e-10
#: The penalty's weight rises a hundredfold at a time, until what it adds to -ln L is negligible.
_FIRST_PENALTY_WEIGHT, _LAST_PENALTY_WEIGHT, _NEGLIGIBLE_PENALTY = 1e2, 1e10, 1e-8
#: A point is forbidden if, at the last weight, a bin is still this many events below zero and its deficit has not
#: halved since the weight before.
_HOPELESS = 1e-7
#: The ridge takes a parameter's width to be at least this share of its value, or it would hold back a far-flung one.
_LEAST_RELATIVE_WIDTH = 1e-3
#: SR1 skips an update whose two vectors are nearer to a right angle than this cosine, as it would blow up.
_LEAST_COSINE = 0.05

#: Each likelihood's latest plan, with the mask that it was made for.
_PLANS: WeakKeyDictionary[Likelihood, tuple[bytes, FitPlan]] = WeakKeyDictionary()


def descend(
    likelihood: Likelihood, start: Array, data: Data, fixed: Array, tolerance: float, lowest: Array | None = None
) -> Minimum:
    """Fit from feasible points (P, N), holding the parameters that `fixed` (P, 1) marks. `lowest` is the penalty's."""
    size = start.shape[1]
    found = Minimum(
        np.array(start, float, order="C"), np.full(size, np.inf), np.zeros(size, dtype=bool), np.zeros(start.shape)
    )
    is_small = likelihood.yields.bins <= _MOST_BINS_COMPILED or not has_costly_steps(likelihood)
    if lowest is None and is_small and size >= likelihood.least_compiled_fits and (tables := likelihood.kernel_tables):
        _descend_compiled(likelihood, tables, data, fixed, tolerance, found)
    elif lowest is None:
        descend_by_gradients(likelihood, data, fixed, tolerance, found)
    left, count = np.flatnonzero(~found.converged), len(likelihood.jacobian.global_rows)
    for part in batches(len(left), likelihood.yields.floats_per_point + 3 * count * (count + likelihood.yields.bins)):
        columns = left[part]
        rest, floor = found.take(columns), None if lowest is None else lowest[:, columns]
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            _NewtonDescent(likelihood, rest.x.copy(), data.take(columns), fixed, floor).run(rest, tolerance)
        found.put(columns, rest)
    return found


def _descend_compiled(
    likelihood: Likelihood, tables: Tables, data: Data, fixed: Array, tolerance: float, fits: Minimum
) -> None:
    from hepcount.optimize.kernels.descent import descend_each

    parameters, scales = likelihood.parameters, likelihood.scales
    is_unmeasured = (parameters.kind == Kind.POISSON) & ~parameters.fixed & (data.auxiliary <= 0).any(axis=1)
    if (known := _PLANS.get(likelihood)) is None or known[0] != is_unmeasured.tobytes():
        known = _PLANS[likelihood] = is_unmeasured.tobytes(), plan_of(likelihood, tables, is_unmeasured)
    lower, upper, longest = parameters.lower, parameters.upper, np.full(len(scales), np.inf)
    longest[likelihood.structure.nonlinear_rows] = LONGEST_LAST_STEP
    box = ParameterBox(
        kernel_array(lower), kernel_array(upper), fixed[:, 0].copy(), RIDGE / scales**2, longest * scales
    )
    descend_each(tables, known[1], box, kernel_array(data.counts), kernel_array(data.auxiliary), float(tolerance), fits)
    np.clip(fits.x, lower[:, None], upper[:, None], out=fits.x, where=~fixed)
    # Where the Hessian is nearly singular, rounding lets tied parameters drift. The general steps mend that.
    drift = parameters.equalities @ fits.x - parameters.equality_values[:, None]
    if (has_drifted := (np.abs(drift) > _MOST_DRIFT).any(axis=0)).any():
        fits.x[:, has_drifted] = onto_equalities(likelihood, fits.x[:, has_drifted], fixed)
        fits.converged[has_drifted] = False


class _Previous(NamedTuple):
    """What SR1 keeps of the last iteration."""

    x: Array
    slopes: Array
    on_kinks: Array
    #: Which cells were floored, as the slopes jump where that changes.
    floored: Array


class _NewtonDescent:
    """The fits that are still running; finished ones leave the batch."""

    def __init__(self, likelihood: Likelihood, x: Array, data: Data, fixed: Array, lowest: Array | None) -> None:
        self.likelihood, self.x, self.data, self.fixed, self.lowest = likelihood, x, data, fixed, lowest
        self.elimination = Elimination(likelihood.parameters, likelihood.jacobian)
        self.columns = np.arange(x.shape[1])
        self.weight = np.full(x.shape[1], _FIRST_PENALTY_WEIGHT)
        #: The worst violation when the weight was last raised.
        self.former_violation = np.zeros(x.shape[1])
        self.point = self._evaluate(x)
        self.correction: Array | None = None
        self.previous: _Previous | None = None
        self.unshaped_jacobian: Jacobian | None = None

    def run(self, found: Minimum, tolerance: float) -> None:
        self._keep(np.isfinite(self.point.value))
        for _ in range(_MAX_ITERATIONS):
            if not len(self.columns):
                return
            step, slope, gain, _ = self._direction()
            violation, noise = self.point.violation, NOISE * np.abs(self.point.value)
            presses = np.zeros(len(gain), dtype=bool)
            if violation is not None:
                presses = (self.weight * (violation**2).sum(axis=0) > _NEGLIGIBLE_PENALTY) & (
                    self.weight < _LAST_PENALTY_WEIGHT
                )
            if (done := (gain < tolerance + noise) & ~presses).any():
                rows = self.likelihood.structure.nonlinear_rows
                is_short = (np.abs(step[rows]) < LONGEST_LAST_STEP * self.likelihood.scales[rows, None]).all(axis=0)
                last = Minimum(self.x + is_short * step, self.point.value - is_short * gain / 2, done, slope)
                self._record(found, done, last)
                if done.all():
                    return
                self._keep(~done)
                step, slope, gain, presses, noise = (part[..., ~done] for part in (step, slope, gain, presses, noise))
            stalled = ~self._advance(step, gain)
            if self.correction is not None and stalled.any():
                misled = stalled & self.correction.any(axis=(1, 2))
                self.correction[misled] = 0.0
                stalled &= ~misled
            if (tighten := presses & (stalled | (gain < ROUNDING_FLOOR))).any():
                self._tighten(tighten)
            if (stuck := stalled & ~tighten).any():
                self._record(found, stuck, Minimum(self.x, self.point.value, gain < ROUNDING_FLOOR + noise, slope))
                self._keep(~stuck)
        found.x[:, self.columns], found.value[self.columns] = self.x, self.point.value

    def _tighten(self, which: Array) -> None:
        if self.point.violation is not None:
            self.former_violation = np.where(which, self.point.violation.min(axis=0), self.former_violation)
        self.weight = np.where(which, 100 * self.weight, self.weight)
        self.point = self._evaluate(self.x)

    def _evaluate(self, x: Array, columns: Array | slice = slice(None)) -> Point:
        lowest = None if self.lowest is None else self.lowest[:, columns]
        return with_penalty(self.likelihood, x, self.data.take(columns), self.weight[columns], lowest)

    def _direction(self) -> NewtonStep:
        likelihood, point, counts = self.likelihood, self.point, self.data.counts
        expected = np.maximum(point.at.total, TINY)
        weights = np.maximum(counts / expected**2, EMPTY_BIN_CURVATURE / (expected + 1))
        stiff_rows = None
        if point.violation is not None:
            is_violated, of_total = point.violation < 0, on_total(likelihood, self.lowest)
            weights = weights + self.weight * (is_violated & of_total)
            stiff_rows = self._unshaped_rows(is_violated & ~of_total)
        widths = _LEAST_RELATIVE_WIDTH * np.abs(self.x)
        # The minimum of a nonlinear parameter may lie at infinity, so its steps must be able to grow with it.
        widths[likelihood.structure.nonlinear_rows] /= _LEAST_RELATIVE_WIDTH
        ridge = RIDGE / np.maximum(likelihood.scales[:, None], widths) ** 2
        curvature = likelihood.constraints.curvature(self.x, self.data.auxiliary, point.gradient) + ridge
        slopes, kinks = self.elimination.jacobian(point.at), convex_kinks(likelihood, point, self.data, self.lowest)
        is_corrected = not likelihood.structure.is_linear and len(slopes.of_global) > 1
        if (turning := self._turning_rows()) is not None:
            stiff_rows = turning if stiff_rows is None else np.concatenate([stiff_rows, turning], axis=1)
        floored = np.zeros((0, len(self.columns)), dtype=bool)
        if point.at.morphing is not None and likelihood.yields.process_floors is not None:
            floored = point.at.morphing.templates < likelihood.yields.process_floors
        if is_corrected and self.previous is not None:
            self._update_correction(self.previous, slopes.of_global, floored, turning)
        model = Quadratic(point.gradient, weights, curvature, slopes, stiff_rows, self.correction)
        found = newton_step(likelihood, self.elimination, model, kinks, self.x, self.fixed)
        if self.correction is not None and len(redo := np.flatnonzero(~(found.gain > ROUNDING_FLOOR / 100))):
            # The corrected Hessian may be indefinite, so only the Fisher matrix can say that a fit is over.
            self.correction[found.gain <= 0] = 0.0
            plain = model._replace(correction=None).take(redo)
            found.put(
                redo,
                newton_step(
                    likelihood, self.elimination, plain, kinks and kinks.take(redo), self.x[:, redo], self.fixed
                ),
            )
        if is_corrected:
            self.previous = _Previous(self.x, slopes.of_global, found.on_kinks, floored)
        return found._replace(gain=np.where(found.gain > -ROUNDING_FLOOR, np.abs(found.gain), np.nan))

    def _turning_rows(self) -> Array | None:
        """A root (G, K, N) of the positive part of the yields' own curvature, among parameters at which they turn.

        At a turning point the Fisher matrix vanishes, and that curvature alone holds a minimum.
        """
        likelihood, yields, point = self.likelihood, self.likelihood.yields, self.point
        rows = [row for row, path in yield_paths(likelihood).items() if path.turns and not self.fixed[row, 0]]
        if not rows:
            return None
        scales, curvature = likelihood.scales[rows, None], np.empty((len(self.columns), len(rows), len(rows)))
        before = yields.vector_jacobian_product(point.at, point.residual)[rows]
        for place, row in enumerate(rows):
            moved = self.x.copy()
            step = np.where(moved[row] + STEP * scales[place] < likelihood.parameters.upper[row], STEP, -STEP)
            moved[row] += step * scales[place]
            after = yields.vector_jacobian_product(yields.expand(moved), point.residual)[rows]
            curvature[:, place] = ((after - before) * scales / step).T
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature, posinf=0.0, neginf=0.0))
        global_rows = self.elimination.jacobian.global_rows
        root = np.zeros((len(global_rows), len(rows), len(self.columns)))
        root[np.searchsorted(global_rows, rows)] = (vectors * np.sqrt(values.clip(0))[:, None] / scales).transpose(
            1, 2, 0
        )
        return root

    def _unshaped_rows(self, is_violated: Array) -> Array | None:
        """The penalty's curvature where it acts on a total without Shapes.

        That is a second row of its bin, so the bin's per-bin parameters join the global ones.
        """
        if not len(bins := np.flatnonzero(is_violated.any(axis=1))):
            return None
        jacobian, yields = self.elimination.jacobian, self.likelihood.yields
        if (joins := np.isin(self.likelihood.structure.only_bin[jacobian.per_bin_rows], bins)).any():
            rows = np.union1d(jacobian.global_rows, jacobian.per_bin_rows[joins])
            jacobian = Jacobian(yields, rows, jacobian.per_bin_rows[~joins])
            self.elimination = Elimination(self.likelihood.parameters, jacobian)
            self.correction = self.previous = self.unshaped_jacobian = None
        if self.unshaped_jacobian is None:
            self.unshaped_jacobian = Jacobian(yields.without_shapes, jacobian.global_rows, jacobian.per_bin_rows)
        slopes = self.unshaped_jacobian(yields.without_shapes.expand(self.x)).of_global
        return np.asarray(slopes[:, bins] * np.sqrt(self.weight * is_violated[bins]))

    def _update_correction(self, previous: _Previous, slopes: Array, floored: Array, turning: Array | None) -> None:
        """SR1, on the part of the Hessian that comes from the yields' own curvature."""
        rows = self.elimination.jacobian.global_rows
        move = (self.x - previous.x)[rows].T
        residual = np.where(np.isnan(previous.on_kinks), self.point.residual, previous.on_kinks)
        change = ((slopes - previous.slopes) * residual).sum(axis=1).T
        if turning is not None:
            change -= np.einsum("gkn,hkn,nh->ng", turning, turning, move)
        if self.correction is None:
            self.correction = np.zeros((len(move), len(rows), len(rows)))
        miss = (change - (self.correction @ move[:, :, None])[..., 0]) * ~self.fixed[rows].T
        scales, overlap = self.likelihood.scales[rows], (miss * move).sum(axis=1)
        lengths = np.linalg.norm(miss * scales, axis=1) * np.linalg.norm(move / scales, axis=1)
        sound = (np.abs(overlap) > _LEAST_COSINE * lengths) & (floored == previous.floored).all(axis=0)
        weighted = np.where(sound[:, None], miss / overlap[:, None], 0.0)
        self.correction += weighted[:, :, None] * np.where(sound[:, None], miss, 0.0)[:, None, :]

    def _advance(self, step: Array, gain: Array) -> Array:
        """A backtracking line search, by parabolas. Says which fits moved."""
        before = self.point.value
        slack = NOISE * (1 + np.abs(before))
        x = self._within_limits(self.x + step)
        point = self._evaluate(x)
        moved = point.value <= before - SUFFICIENT_DECREASE * gain + slack
        if not moved.all():
            left = np.flatnonzero(~moved)
            x[:, left] = self.x[:, left]
            length, value = np.ones(len(left)), point.value[left]
            for _ in range(_MAX_BACKTRACKS):
                parabola = 0.5 * gain[left] * length / (value - before[left] + gain[left] * length)
                length *= np.clip(np.nan_to_num(parabola), np.where(np.isfinite(value), 0.1, 0.4), 0.6)
                trial = self._within_limits(self.x[:, left] + length * step[:, left])
                former, value = value, self._evaluate(trial, left).value
                good = value < before[left] - SUFFICIENT_DECREASE * length * gain[left]
                x[:, left[good]], moved[left[good]] = trial[:, good], True
                # On a plateau below the start, Armijo's rule needs a step that promises no more than the drop to it.
                drop = before[left] - value
                is_level = np.abs(value - former) < SUFFICIENT_DECREASE * drop
                length = np.where(is_level, np.minimum(length, drop / SUFFICIENT_DECREASE / gain[left]), length)
                again = ~good & (length * gain[left] > slack[left])
                left, length, value = left[again], length[again], value[again]
                if not len(left):
                    break
            point = self._evaluate(x)
        self.x, self.point = x, point
        return np.asarray(moved)

    def _within_limits(self, x: Array) -> Array:
        parameters = self.likelihood.parameters
        bounded = np.minimum(np.maximum(x, parameters.lower[:, None]), parameters.upper[:, None])
        for simplex in parameters.simplices:
            # Rounding must not add up to fractions whose sum drifts.
            is_held = self.fixed[simplex.index, 0]
            rows, room = simplex.index[~is_held], np.maximum(simplex.total - x[simplex.index[is_held]].sum(axis=0), 0)
            bounded[rows] *= room / np.maximum(bounded[rows].sum(axis=0), TINY)
        return np.where(self.fixed, x, bounded)

    def _record(self, found: Minimum, which: Array, fits: Minimum) -> None:
        if (violation := self.point.violation) is not None:
            is_forbidden = violation.min(axis=0) < np.minimum(-_HOPELESS, self.former_violation / 2)
            is_forbidden &= self.weight >= _LAST_PENALTY_WEIGHT
            fits = fits._replace(value=np.where(is_forbidden, np.inf, fits.value))
        fits = fits.take(which)
        found.put(self.columns[which], fits._replace(x=self._within_limits(fits.x)))

    def _keep(self, which: Array) -> None:
        if which.all():
            return
        keep, point = np.flatnonzero(which), self.point
        self.x, self.data, self.columns = self.x[:, keep], self.data.take(keep), self.columns[keep]
        self.weight, self.former_violation = self.weight[keep], self.former_violation[keep]
        value, gradient, residual = (part[..., keep] for part in point[:3])
        violation = None if point.violation is None else point.violation[:, keep]
        self.point = Point(value, gradient, residual, violation, point.at.take(keep))
        if self.lowest is not None:
            self.lowest = self.lowest[:, keep]
        if self.correction is not None:
            self.correction = self.correction[keep]
        if self.previous is not None:
            self.previous = _Previous(*(part[..., keep] for part in self.previous))
