"""The profile likelihood's region for a formula: the values that it takes where -2 ln L is below a threshold.

Around each local minimum, SLSQP finds the formula's extremes under that constraint. It varies the formula's own
parameters, and conditional fits profile the rest. What it extremises is the arctangent of the formula, unwrapped
along the way from a point inside, which stays smooth where a ratio passes through infinity (Fieller's case).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from hepcount._util.arrays import Array
from hepcount.errors import FitError, InputError
from hepcount.frequentist.intervals.curve import Piece, PieceEnd, joined
from hepcount.frequentist.intervals.surface import LikelihoodSurface
from hepcount.model.formula import Expression

#: The points of a way along which poles are counted.
_WAY = np.linspace(0, 1, 129)
#: A parameter without an end is followed this many of its rough widths.
_FARTHEST = 1e6
#: The search stays this many half widths inside a parameter's limit, where a formula may have no slope.
_INSET = 1e-9
_AT_LIMIT = 100 * _INSET
#: The search may go this share beyond each parameter's own interval, so that only the likelihood stops it there.
_SLACK = 0.05
#: In -2 ln L, relative to the threshold: SLSQP meets its constraint far better than this.
_ON_THRESHOLD = 1e-5
#: What a forbidden point counts as in -2 ln L: large, but finite for the line search.
_FORBIDDEN = 1e6
#: SLSQP's goal for the angle, and the angle within which of a right one the formula is infinite.
_PRECISION, _RIGHT_ANGLE = 1e-9, 1e-7
#: Angles, or their slopes, that differ by less are the same to SLSQP.
_CLOSE = 1e-5
_STARTS, _POLISHES, _MOST_ITERATIONS = 2, 3, 100
#: Success, and a line search that rounding has stopped, which is how a converged run often ends.
_SLSQP_ENDED = (0, 8)

_WithGradient = Callable[[Array], tuple[float, Array]]


class _Extreme(NamedTuple):
    angle: float
    u: Array
    converged: bool


def formula_region(surface: LikelihoodSurface, expression: Expression, z: float) -> list[Piece]:
    """The pieces, in rising order."""
    parameters, minima = surface.likelihood.parameters, surface.minima
    rows = [
        row for row in map(parameters.position, expression.names) if not (parameters.fixed[row] or row in surface.hold)
    ]
    if not rows:
        raise InputError(f"the formula {expression} holds no parameter that is fitted, so it has no interval")
    origins = [surface.best.x, *(minima.x[:, [i]] for i in np.flatnonzero(surface.rise(minima) < z**2)[1:])]
    return joined(piece for x in origins for piece in _Neighbourhood(surface, expression, rows, z, x).pieces())


def value_at(surface: LikelihoodSurface, expression: Expression, x: Array) -> Array:
    """The formula at points (P, N)."""
    parameters = surface.likelihood.parameters
    return expression.evaluate({name: x[parameters.position(name)] for name in expression.names})


class _Neighbourhood:
    """What is allowed around one minimum. Points `u` are the formula's parameters from there, in half widths."""

    def __init__(
        self, surface: LikelihoodSurface, expression: Expression, rows: list[int], z: float, origin: Array
    ) -> None:
        parameters = surface.likelihood.parameters
        self._surface, self._expression, self._z, self._origin = surface, expression, z, origin
        self._rows, self._centre = rows, origin[rows, 0]
        # Each parameter's own interval bounds the region, and the fits at its ends are points on the region's edge.
        found = [surface.crossings(row, np.full(2, z), np.array([-1, 1]), origin) for row in self._rows]
        reach = _FARTHEST * surface.likelihood.scales[self._rows, None]
        steps = np.array([crossing.value for crossing in found]) - self._centre[:, None]
        self._is_endless, steps = np.isinf(steps), np.clip(steps, -reach, reach)
        widths = np.where(self._is_endless, reach / _FARTHEST, np.abs(steps)).mean(axis=1)
        self._units = np.where(widths > 0, widths, 1.0)
        self._limits = np.array([parameters.support(row) for row in self._rows])
        room = (self._limits - self._centre[:, None]) / self._units[:, None] + [_INSET, -_INSET]
        self._box = np.clip((1 + _SLACK) * steps / self._units[:, None], room[:, :1], room[:, 1:])
        edge = np.hstack([origin, *(crossing.last.x for crossing in found)])[self._rows]
        # The last fit of a search may lie just beyond its crossing.
        inside = (1 - _SLACK) * (edge - self._centre[:, None]) / self._units[:, None]
        self._starts = np.clip(inside, *self._box.T[:, :, None])
        # The minimum itself may lie on a pole, as a ratio's does if the denominator is fitted to zero.
        self._reference = (self._starts[:, 0] + self._starts.mean(axis=1)) / 2
        (self._offset,), gradient = self._values(self._reference[:, None])
        nearby = self._reference[:, None] + _SLACK * (self._starts - self._reference[:, None])
        changes = np.abs(self._values(nearby)[0] - self._offset) / _SLACK
        self._spread = float(np.fmax(np.abs(gradient).max(), np.median(changes))) or 1.0
        self._rise = lru_cache(maxsize=1)(self._rise_and_slope)

    def pieces(self) -> list[Piece]:
        lowest, highest = self._extreme(-1), self._extreme(1)
        bottom, top = PieceEnd(-math.inf, True), PieceEnd(math.inf, True)
        # Around a point of 0/0 the search cannot converge, but it has then passed every value.
        if highest.angle - lowest.angle > math.pi + _RIGHT_ANGLE:
            return [Piece(bottom, top)]
        if not (lowest.converged and highest.converged):
            raise FitError(f"the profile likelihood of {self._expression} could not be followed to {self._z:.3g} sigma")
        lower, upper = self._end(lowest, -1), self._end(highest, 1)
        if max(-lowest.angle, highest.angle) > math.pi / 2 + _RIGHT_ANGLE:
            return [Piece(bottom, upper), Piece(lower, top)]
        return [Piece(lower, upper)]

    def _extreme(self, side: int) -> _Extreme:
        """It has converged if no allowed point that the search passed lies farther out than where it ended."""
        passed = [_Extreme(self._angle(u)[0], u, False) for u in self._starts.T]

        ended = []
        for start in sorted(passed, key=lambda one: -side * one.angle)[:_STARTS]:
            u, converged, allowed = self._climb(self._angle, start.u, side)
            passed += [_Extreme(self._angle(point)[0], point, False) for point in allowed]
            if converged:
                ended.append(_Extreme(self._angle(u)[0], u, True))
        return max(passed + ended, key=lambda one: side * one.angle + _CLOSE * one.converged)

    def _climb(self, function: _WithGradient, start: Array, side: int) -> tuple[Array, bool, list[Array]]:
        """Where SLSQP ends, whether it converged there, and the allowed points that it passed."""
        allowed = []

        def room(u: Array) -> float:
            if (left := 1 - self._rise(tuple(u))[0]) >= 0:
                allowed.append(u.copy())
            return left

        result = scipy.optimize.minimize(
            lambda u: tuple(-side * part for part in function(u)),
            start,
            jac=True,
            method="SLSQP",
            bounds=self._box,
            constraints={"type": "ineq", "fun": room, "jac": lambda u: -self._rise(tuple(u))[1]},
            options={"ftol": _PRECISION, "maxiter": _MOST_ITERATIONS},
        )
        return result.x, result.status in _SLSQP_ENDED and room(result.x) > -_ON_THRESHOLD, allowed

    def _polished(self, u: Array, side: int) -> Array:
        """The arctangent hides the digits of a formula that spans many powers of ten, so the last steps do without."""
        for _ in range(_POLISHES):
            (before,), gradient = self._values(u[:, None])
            if not 0 < (steepness := np.abs(gradient).max()) < math.inf:
                break

            def scaled(at: Array, origin: float = before, unit: float = steepness) -> tuple[float, Array]:
                (value,), slopes = self._values(at[:, None])
                return (value - origin) / unit, slopes / unit

            moved, converged, _ = self._climb(scaled, u, side)
            if not converged or side * scaled(moved)[0] < _CLOSE**2:
                break
            u = moved
        return u

    def _end(self, extreme: _Extreme, side: int) -> PieceEnd:
        """A parameter that the search left at the edge of its box is put at its limit, which may be infinite."""
        u = self._polished(extreme.u, side)
        x, is_on_threshold = self._point(np.column_stack([u, u])), self._rise(tuple(u))[0] > 1 - _ON_THRESHOLD
        at_limit = np.abs(x[self._rows] - self._limits) < _AT_LIMIT * self._units[:, None]
        at_limit |= self._is_endless & (u[:, None] * self._box >= self._box**2 / (1 + _SLACK))
        x[self._rows, 1] = np.select([at_limit[:, 0], at_limit[:, 1]], self._limits.T, x[self._rows, 1])
        inside, value = value_at(self._surface, self._expression, x).tolist()
        is_at_pole = abs(side * extreme.angle - math.pi / 2) < _RIGHT_ANGLE and not is_on_threshold
        if is_at_pole or math.isinf(value):
            return PieceEnd(side * math.inf, True)
        # At a limit, the formula may no longer depend on the other parameters: a ratio whose numerator is zero.
        slopes = np.abs(self._values(u[:, None])[1])
        is_flat = slopes[~at_limit.any(axis=1)].max(initial=0) <= _CLOSE * slopes.max()
        return PieceEnd(inside if math.isnan(value) else value, bool(is_flat or not is_on_threshold))

    def _point(self, u: Array) -> Array:
        x = np.repeat(self._origin, u.shape[1], axis=1)
        x[self._rows] += self._units[:, None] * u
        return x

    def _values(self, u: Array) -> tuple[Array, Array]:
        """The formula at points (K, N), and its gradient at the last."""
        x, parameters = self._point(u), self._surface.likelihood.parameters
        values, slopes = self._expression.with_slopes({n: x[parameters.position(n)] for n in self._expression.names})
        if np.isnan(values).any():
            where = ", ".join(
                f"{parameters.names[row]} = {x[row, np.isnan(values).argmax()]:.4g}" for row in self._rows
            )
            raise InputError(f"the formula {self._expression} has no value at {where}, which the data allow")
        return values, self._units * [slopes[parameters.names[row]][-1] for row in self._rows]

    def _angle(self, u: Array) -> tuple[float, Array]:
        start = self._reference[:, None]
        values, gradient = self._values(start + (u[:, None] - start) * _WAY)
        tangents = (values - self._offset) / self._spread
        angle = float(np.unwrap(np.arctan(tangents), period=math.pi)[-1])
        with np.errstate(all="ignore"):
            return angle, np.nan_to_num(gradient / self._spread / (1 + tangents[-1] ** 2))

    def _rise_and_slope(self, u: tuple[float, ...]) -> tuple[float, Array]:
        """In units of the threshold."""
        x = self._point(np.array(u)[:, None])
        found = self._surface.at({row: float(x[row, 0]) for row in self._rows}, x)
        if not (found.converged[0] and np.isfinite(found.value[0])):
            return _FORBIDDEN, np.zeros(len(u))
        return float(self._surface.rise(found)[0]) / self._z**2, 2 * self._units * found.slope[
            self._rows, 0
        ] / self._z**2
