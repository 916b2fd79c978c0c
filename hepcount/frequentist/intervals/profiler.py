"""The numbers of a profile likelihood around one best fit, each with the warnings that belong to it."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from hepcount._util.arrays import Array, frozen
from hepcount._util.options import Levels
from hepcount._util.tables import format_level
from hepcount.errors import WarningText
from hepcount.frequentist.intervals.curve import ParameterProfile, Piece
from hepcount.frequentist.intervals.formula import formula_region, value_at
from hepcount.frequentist.intervals.minos import BY_NEWTON, Verdict, check_by_minos, contour_level, minuit_contour
from hepcount.frequentist.intervals.records import ProfileEstimate, ProfileInterval, ProfileScan
from hepcount.frequentist.intervals.surface import LikelihoodSurface
from hepcount.frequentist.subject import describe
from hepcount.model.formula import Expression
from hepcount.optimize.diagnostics import best_fit_warnings, conditional_fit_warnings
from hepcount.optimize.fit import Effort, require_converged

Warnings = tuple[WarningText, ...]
Region = tuple[ProfileInterval, ...]

_OF_A_FORMULA = "profile likelihood, by the formula's extremes within it"
#: A scan reaches this many sigma to either side, or this many rough widths where the profile never rises so far.
_SCAN_SIGMAS, _SCAN_WIDTHS = 3.2, 30
_SCAN_POINTS = 60


def two_sided_z(cl: float) -> float:
    return float(-ndtri((1 - cl) / 2))


class Profiler:
    """Any method may raise `BetterFitError`; a new profiler then takes over."""

    def __init__(self, surface: LikelihoodSurface) -> None:
        self.surface, self._likelihood = surface, surface.likelihood
        self._curves: dict[int, ParameterProfile] = {}
        self._degeneracies: dict[int, Warnings] = {}
        self._regions: dict[tuple[int | Expression, float], Region] = {}

    @cached_property
    def fit_warnings(self) -> Warnings:
        """Those of the model and of its best fit."""
        return (*self._likelihood.warnings, *best_fit_warnings(self._likelihood, self.surface.best))

    def warnings_about(self, index: int) -> Warnings:
        """Those that bear on any number for this parameter."""
        if index not in self._degeneracies:
            name = self._likelihood.parameters.names[index]
            text = f"free factors can imitate the signal, so the best fit of {name!r} is one of many equally good ones"
            self._degeneracies[index] = (
                (WarningText("degenerate-fit", text),) if self.surface.is_degenerate(index) else ()
            )
        return (*self.fit_warnings, *self._degeneracies[index])

    def region(self, quantity: int | Expression, cl: float) -> Region:
        """All pieces, for the row of a parameter or for a formula."""
        if (quantity, cl) not in self._regions:
            find = self._formula_region if isinstance(quantity, Expression) else self._parameter_region
            self._regions[quantity, cl] = find(quantity, cl)  # type: ignore[arg-type]
        return self._regions[quantity, cl]

    def interval(self, quantity: int | Expression, cl: float) -> ProfileInterval:
        """The piece that holds the best fit."""
        pieces, x = self.region(quantity, cl), self.surface.best.x
        if len(pieces) == 1:
            return pieces[0]
        best = (value_at(self.surface, quantity, x) if isinstance(quantity, Expression) else x[quantity])[0]
        own = next((piece for piece in pieces if best in piece), pieces[-1])
        others = ", ".join(f"[{piece.lower:.4g}, {piece.upper:.4g}]" for piece in pieces if piece is not own)
        text = (
            f"the {format_level(cl)} region of the profile likelihood of {own.parameter!r} is in {len(pieces)} pieces: "
            f"the interval is the one around the best fit, and it leaves out {others}; use profile.region()"
        )
        return replace(own, warnings=(*own.warnings, WarningText("region-in-pieces", text)))

    def upper_limit(self, index: int, cl: float) -> tuple[float, Warnings]:
        """The outermost crossing; below 50% it lies under the best fit."""
        curve, z = self._curve(index), float(ndtri(cl))
        if z == 0:
            return curve.best, self.warnings_about(index)
        side = 1 if z > 0 else -1
        pieces = curve.region(abs(z), (side,))
        limit = pieces[-1].upper.value if z > 0 else pieces[0].lower.value
        warnings = self._warnings_at_ends(curve, abs(z), (side,), [limit])
        if len(pieces) > 1:
            text = (
                f"the profile likelihood of {curve.name!r} has another minimum: the limit at {limit:.4g} lies beyond "
                f"it, and values near {(pieces[0].upper.value + pieces[1].lower.value) / 2:.4g} are excluded too"
            )
            warnings += (WarningText("region-in-pieces", text),)
        return limit, warnings

    def estimate(self, index: int, levels: Levels) -> ProfileEstimate:
        curve, z, limit_z = self._curve(index), two_sided_z(levels.cl), float(ndtri(levels.limit_cl))
        curve.ends([(z, -1), (z, 1), *([(limit_z, 1)] if limit_z > 0 else [])])  # one batch is quicker than two
        interval, (limit, warnings) = self.interval(index, levels.cl), self.upper_limit(index, levels.limit_cl)
        return ProfileEstimate(
            best=curve.best,
            at_boundary=curve.best in curve.limits,
            interval=interval,
            region=self.region(index, levels.cl),
            limit=limit,
            warnings=tuple(dict.fromkeys(interval.warnings + warnings)),
        )

    def scan(self, index: int, values: Array | None) -> ProfileScan:
        curve, surface = self._curve(index), self.surface
        if values is None:
            pieces, reach = curve.region(_SCAN_SIGMAS), _SCAN_WIDTHS * self._likelihood.scales[index]
            ends = [end.value for piece in pieces for end in piece]
            ends = [curve.best + math.copysign(reach, end) if math.isinf(end) else end for end in ends]
            # Each piece gets points of its own, as it may be a small part of the whole.
            grids = [np.linspace(low, high, _SCAN_POINTS) for low, high in pairwise(ends)]
            values = np.union1d(np.concatenate(grids), [curve.best])
        fits = require_converged(self._likelihood, surface.at({index: values}, effort=Effort.THOROUGH), [index])
        return ProfileScan(
            values=frozen(values),
            deviance=frozen(surface.rise(fits)),
            warnings=self.warnings_about(index),
            **describe(self._likelihood, curve.name),
        )

    def contour(self, rows: tuple[int, int], cl: float, size: int) -> tuple[Array, Warnings]:
        points, minima = minuit_contour(self.surface, rows, cl, size), self.surface.minima
        places = minima.x[list(rows)][:, self.surface.rise(minima) < contour_level(cl)].T
        margin = 0.01 * np.ptp(points, axis=0)
        outside = places[((places < points.min(axis=0) - margin) | (places > points.max(axis=0) + margin)).any(axis=1)]
        if not len(outside):
            return frozen(points), self.fit_warnings
        first, second = (self._likelihood.parameters.names[row] for row in rows)
        text = (
            f"the {format_level(cl)} region of {first!r} and {second!r} is in pieces: the contour is the one around "
            f"the best fit, and another lies around ({outside[0, 0]:.4g}, {outside[0, 1]:.4g})"
        )
        return frozen(points), (*self.fit_warnings, WarningText("region-in-pieces", text))

    def _curve(self, index: int) -> ParameterProfile:
        if index not in self._curves:
            self._curves[index] = ParameterProfile(self.surface, index)
        return self._curves[index]

    def _parameter_region(self, index: int, cl: float) -> Region:
        curve, z = self._curve(index), two_sided_z(cl)
        pieces = curve.region(z)
        warnings = self._warnings_at_ends(curve, z, (-1, 1), [pieces[0].lower.value, pieces[-1].upper.value])
        verdicts = (check_by_minos(curve, z, one) if one.holds(curve.best) else Verdict(BY_NEWTON) for one in pieces)
        return tuple(
            self._interval(curve.name, piece, cl, Verdict(verdict.method, warnings + verdict.warnings))
            for piece, verdict in zip(pieces, verdicts, strict=True)
        )

    def _formula_region(self, expression: Expression, cl: float) -> Region:
        z, name = two_sided_z(cl), str(expression)
        pieces = formula_region(self.surface, expression, z)
        warnings = self.fit_warnings + _endless_warnings(name, z, [pieces[0].lower.value, pieces[-1].upper.value])
        return tuple(self._interval(name, piece, cl, Verdict(_OF_A_FORMULA, warnings)) for piece in pieces)

    def _warnings_at_ends(
        self, curve: ParameterProfile, z: float, sides: tuple[int, ...], ends: list[float]
    ) -> Warnings:
        warnings = self.warnings_about(curve.index) + _endless_warnings(curve.name, z, ends)
        if any(map(math.isinf, ends)):
            return warnings
        given = {warning.code for warning in warnings}
        pulls = conditional_fit_warnings(
            self._likelihood, curve.fits_at_ends((z, side) for side in sides), [curve.index]
        )
        return warnings + tuple(warning for warning in pulls if warning.code not in given)

    def _interval(self, name: str, piece: Piece, cl: float, verdict: Verdict) -> ProfileInterval:
        return ProfileInterval(
            lower=piece.lower.value,
            upper=piece.upper.value,
            cl=cl,
            method=verdict.method,
            lower_at_boundary=piece.lower.at_boundary,
            upper_at_boundary=piece.upper.at_boundary,
            warnings=verdict.warnings,
            **describe(self._likelihood, name),
        )


def _endless_warnings(name: str, z: float, ends: list[float]) -> Warnings:
    text = f"the profile likelihood of {name!r} never rises by {z**2:.4g}, so that end is infinite"
    return (WarningText("infinite-end", text),) if any(map(math.isinf, ends)) else ()
