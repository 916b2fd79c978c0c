"""What keeps yields from going negative, as a fit sees it: the kinks of floors, and a penalty.

An empty bin's term is max(total, 0), and a floored process adds its weight times max(template, 0). Minima often
lie on such a kink, where plain Newton steps zigzag. So the step minimises a piecewise quadratic model, in which
every kink is rounded over a tiny width as Huber's loss is. That is Madsen and Nielsen's finite Newton method: solve
for the pieces that the step is in, then search exactly along the line, until the pieces stay the same.

The rule on negative yields is a quadratic penalty, whose weight a fit raises until it acts as a constraint.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.likelihood import Data, Likelihood, Point
from hepcount.likelihood.yields import YieldModel
from hepcount.optimize.newton_step import Elimination, Quadratic, bounded_step

#: Rounding a kink changes -ln L by less than this.
_ROUNDING = 1e-7
#: Each round of the finite Newton method can settle on one more kink. A step that is cut short still goes downhill.
_MOST_ROUNDS = 40


class NewtonStep(NamedTuple):
    step: Array
    #: The Lagrangian's gradient after it.
    slope: Array
    #: Twice the decrease that the model promises.
    gain: Array
    #: For each bin with a kink, its multiplier: the slope from 0 to 1 of its term after the step. NaN for others.
    on_kinks: Array

    def put(self, columns: Array, other: NewtonStep) -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[..., columns] = theirs


class Kinks(NamedTuple):
    """Terms ``height * max(position, 0)``, (R, N): one for each bin, then one for each cell if any is floored."""

    position: Array
    height: Array
    even_slopes: Array | None

    def take(self, columns: Array) -> Kinks:
        return Kinks(*(part if part is None else part[:, columns] for part in self))  # type: ignore[arg-type]

    def slope(self, position: Array) -> Array:
        return np.asarray(self.height * np.clip(0.5 + position * self.height / _ROUNDING, 0.0, 1.0))

    def value(self, position: Array) -> Array:
        scaled = position * self.height / _ROUNDING
        return np.asarray(_ROUNDING * np.where(scaled > 0.5, scaled, np.maximum(scaled + 0.5, 0.0) ** 2 / 2))

    def piece(self, position: Array) -> Array:
        """-1 below the rounded part, 0 in it and 1 above; also 1 where there is no kink."""
        scaled = position * self.height / _ROUNDING
        return np.asarray(((scaled >= 0.5) | (self.height == 0)).astype(np.int8) - (scaled <= -0.5))


def convex_kinks(likelihood: Likelihood, point: Point, data: Data, lowest: Array | None) -> Kinks | None:
    """The kinks that can hold a minimum here. A floor in a bin that wants more events is concave, and cannot."""
    yields, morphing = likelihood.yields, point.at.morphing
    is_kinked = likelihood.structure.kinked_bins[:, None] & (data.counts == 0) & (lowest is None or lowest <= 0)
    position, height = point.at.total, np.broadcast_to(is_kinked, point.at.total.shape).astype(float)
    if morphing is None or yields.process_floors is None:
        return Kinks(position, height, None) if is_kinked.any() else None
    can_kink = np.isfinite(yields.process_floors)
    can_kink[yields.templates.logarithmic] = False
    of_cells = np.maximum(yields.kink_weights(point.at, point.residual), 0) * can_kink
    above_floor = morphing.templates - np.where(can_kink, yields.process_floors, 0.0)
    return Kinks(np.vstack([position, above_floor]), np.vstack([height, of_cells]), morphing.even_slopes)


def newton_step(
    likelihood: Likelihood, elimination: Elimination, model: Quadratic, kinks: Kinks | None, x: Array, fixed: Array
) -> NewtonStep:
    """`model.gradient` is that of the side of each kink that x is on."""
    step, slope = bounded_step(elimination, model, x, fixed)
    found = NewtonStep(step, slope, -(model.gradient * step).sum(axis=0), np.full(model.weights.shape, np.nan))
    if kinks is None:
        return found
    problem = _Piecewise(likelihood.yields, elimination, model, kinks)
    before, after = (kinks.piece(position) for position in (kinks.position, kinks.position + problem.change(step)))
    if len(columns := np.flatnonzero(((before != after) | (before == 0)).any(axis=0))):
        found.put(columns, problem.take(columns).minimise(x[:, columns], fixed))
    return found


class _Piecewise:
    def __init__(self, yields: YieldModel, elimination: Elimination, model: Quadratic, kinks: Kinks) -> None:
        self._yields, self._elimination, self._model, self._kinks = yields, elimination, model, kinks

    def take(self, columns: Array) -> _Piecewise:
        return _Piecewise(self._yields, self._elimination, self._model.take(columns), self._kinks.take(columns))

    def change(self, step: Array) -> Array:
        """Of each kink's position, to first order."""
        of_bins = self._model.change_of_totals(self._elimination, step)
        if self._kinks.even_slopes is None or self._yields.shapes is None:
            return of_bins
        return np.vstack([of_bins, self._yields.shapes.change(step, self._kinks.even_slopes)])

    def minimise(self, x: Array, fixed: Array) -> NewtonStep:
        kinks, model, bins = self._kinks, self._model, self._yields.bins
        step, slope, position = np.zeros(x.shape), np.zeros(x.shape), kinks.position.copy()
        active, part = np.arange(x.shape[1]), self
        for _ in range(_MOST_ROUNDS):
            pieces = part._kinks.piece(position[:, active])
            target, slope[:, active] = bounded_step(self._elimination, part._quadratic(pieces), x[:, active], fixed)
            direction = target - step[:, active]
            change = part.change(direction)
            is_settled = (part._kinks.piece(position[:, active] + change) == pieces).all(axis=0)
            length = np.where(
                is_settled, 1.0, part._line_search(step[:, active], direction, position[:, active], change)
            )
            step[:, active] += length * direction
            position[:, active] += length * change
            if not len(left := np.flatnonzero(~is_settled & (length > 0))):
                break
            active, part = active[left], part.take(left)
        of_kinks = kinks.value(position) - kinks.value(kinks.position) - self._side * (position - kinks.position)
        rise = of_kinks.sum(axis=0) + ((model.gradient + model.hessian_times(self._elimination, step) / 2) * step).sum(
            axis=0
        )
        return NewtonStep(step, slope, -2 * rise, np.where(kinks.height > 0, kinks.slope(position), np.nan)[:bins])

    @property
    def _side(self) -> Array:
        """Each kink's slope as the objective's gradient has it."""
        return np.asarray(self._kinks.height * (self._kinks.position >= 0))

    def _quadratic(self, pieces: Array) -> Quadratic:
        """The model with every kink continued from one of its pieces."""
        kinks, model, bins, yields = self._kinks, self._model, self._yields.bins, self._yields
        stiffness = (pieces == 0) * kinks.height**2 / _ROUNDING
        shift = kinks.height * (pieces + 1) / 2 + stiffness * kinks.position - self._side
        gradient = model.gradient + model.gradient_of_totals(self._elimination, shift[:bins])
        stiff_rows = model.stiff_rows
        cells = np.flatnonzero(((shift != 0) | (stiffness > 0))[bins:].any(axis=1))
        if len(cells) and kinks.even_slopes is not None and yields.shapes is not None:
            slopes, rows = yields.shapes.slopes_of(cells, kinks.even_slopes), self._elimination.jacobian.global_rows
            gradient[yields.shape_parameters] += (slopes * shift[bins + cells]).sum(axis=1)
            roots = np.sqrt(stiffness[bins + cells])
            is_stiff = roots.any(axis=1)
            new = np.zeros((len(rows), is_stiff.sum(), gradient.shape[1]))
            new[np.searchsorted(rows, yields.shape_parameters)] = slopes[:, is_stiff] * roots[is_stiff]
            stiff_rows = new if stiff_rows is None else np.concatenate([stiff_rows, new], axis=1)
        return model._replace(gradient=gradient, weights=model.weights + stiffness[:bins], stiff_rows=stiff_rows)

    def _line_search(self, step: Array, direction: Array, position: Array, change: Array) -> Array:
        """The length, up to 1, at which the model's slope passes zero. It is linear between the pieces' ends."""
        kinks, model = self._kinks, self._model
        curved = model.hessian_times(self._elimination, direction)
        first = (model.gradient * direction + curved * step).sum(axis=0) - (self._side * change).sum(axis=0)
        second = (curved * direction).sum(axis=0)
        crosses = (kinks.piece(position) != kinks.piece(position + change)).any(axis=1)
        half_width, columns = 0.5 * _ROUNDING / kinks.height[crosses], np.arange(len(first))
        ends = [(side * half_width - position[crosses]) / change[crosses] for side in (-1, 1)]
        knots = np.sort(np.clip(np.nan_to_num(np.vstack([0 * first, *ends, 1 + 0 * first])), 0.0, 1.0), axis=0)

        def slope_at(knot: Array) -> Array:
            length = knots[knot, columns]
            return np.asarray(first + length * second + (kinks.slope(position + length * change) * change).sum(axis=0))

        low, high = np.zeros(len(first), dtype=int), np.full(len(first), len(knots) - 1)
        while (high - low > 1).any():
            middle = (low + high) // 2
            falls = slope_at(middle) < 0
            low, high = np.where(falls, middle, low), np.where(falls | (middle == low), high, middle)
        at_low, at_high = slope_at(low), slope_at(high)
        share = np.where(at_low >= 0, 0.0, np.where(at_high <= 0, 1.0, at_low / (at_low - at_high)))
        return np.asarray(np.nan_to_num(knots[low, columns] + share * (knots[high, columns] - knots[low, columns])))


def with_penalty(
    likelihood: Likelihood, x: Array, data: Data, weight: Array | float, lowest: Array | None = None
) -> Point:
    """The objective plus ``weight * violation**2 / 2``.

    Where `lowest` (B, N) is positive, the bin's total is to reach that in place of the rule.
    """
    point, yields = likelihood.objective(x, data), likelihood.yields
    violation, of_total = point.violation, on_total(likelihood, lowest)
    if lowest is not None:
        shortfall = np.minimum(point.at.total - lowest, 0.0)
        violation = np.where(lowest > 0, shortfall, 0.0 if violation is None else violation)
    if violation is None:
        return point
    gradient, force = point.gradient, weight * violation
    if (direct := force * of_total).any():
        gradient = gradient + yields.vector_jacobian_product(point.at, direct)
    if (unshaped := force * ~of_total).any():
        gradient = gradient + yields.without_shapes.vector_jacobian_product(yields.without_shapes.expand(x), unshaped)
    value = point.value + 0.5 * (force * violation).sum(axis=0)
    return Point(value, gradient, point.residual + direct, violation, point.at)


def on_total(likelihood: Likelihood, lowest: Array | None) -> Array:
    """A mask of the bins whose violation is that of the total itself, and not of the total without Shapes."""
    is_floored = likelihood.structure.is_floored[:, None]
    return ~is_floored if lowest is None else ~is_floored | (lowest > 0)
