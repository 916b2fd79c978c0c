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
from hepcount.errors import Advice, WarningText
from hepcount.frequentist.intervals.contours import grid_contours
from hepcount.frequentist.intervals.curve import ParameterProfile, Piece
from hepcount.frequentist.intervals.formula import formula_region, value_at
from hepcount.frequentist.intervals.minos import BY_NEWTON, Verdict, check_by_minos, check_by_minuit, contour_level
from hepcount.frequentist.intervals.records import ProfileContours, ProfileEstimate, ProfileInterval, ProfileScan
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
            f"the interval is the one around the best fit, and it leaves out {others}; {Advice.REGION}"
        )
        return replace(own, warnings=(*own.warnings, WarningText("region-in-pieces", text)))

    def limit(self, index: int, cl: float, kind: str = "upper") -> tuple[float, Warnings]:
        """The outermost crossing above or below the best fit; at a level below 50% it lies on the other side."""
        curve, z = self._curve(index), float(ndtri(cl)) * (1 if kind == "upper" else -1)
        if z == 0:
            return float(self.surface.values[index]), self.warnings_about(index)
        side = 1 if z > 0 else -1
        pieces = curve.region(abs(z), (side,))
        limit = pieces[-1].upper.value if z > 0 else pieces[0].lower.value
        warnings = self._warnings_at_ends(curve, abs(z), (side,), [limit])
        # No signal at all is the natural end of a strength's range. Any other end was chosen.
        if (
            limit == curve.limits[z > 0]
            and 0 < abs(limit) < math.inf
            and index in self._likelihood.parameters.free_strengths
        ):
            text = f"the profile's limit is {limit:g}, where the range of {curve.name!r} ends, so it excludes nothing"
            warnings += (WarningText("limit-at-range-end", text),)
        if len(pieces) > 1:
            text = (
                f"the profile likelihood of {curve.name!r} has another minimum: the limit at {limit:.4g} lies beyond "
                f"it, and values near {(pieces[0].upper.value + pieces[1].lower.value) / 2:.4g} are excluded too"
            )
            warnings += (WarningText("region-in-pieces", text),)
        return limit, warnings

    def estimate(self, index: int, levels: Levels, kind: str = "upper") -> ProfileEstimate:
        curve, z, limit_z = self._curve(index), two_sided_z(levels.cl), float(ndtri(levels.limit_cl))
        goals = [(limit_z, 1 if kind == "upper" else -1)] if limit_z > 0 else []
        curve.ends([(z, -1), (z, 1), *goals])  # one batch is quicker than two
        interval, (limit, warnings) = self.interval(index, levels.cl), self.limit(index, levels.limit_cl, kind)
        return ProfileEstimate(
            best=float(self.surface.values[index]),
            at_boundary=self.surface.is_at_boundary(index),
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
            centre = curve.best
            if curve.is_infinite and (finite := [end for end in ends if math.isfinite(end)]):
                centre = min(finite, key=lambda end: abs(end - curve.best))
                reach = _SCAN_WIDTHS * abs(centre)
            ends = [centre + math.copysign(reach, end) if math.isinf(end) else end for end in ends]
            # Each piece gets points of its own, as it may be a small part of the whole.
            grids = [np.linspace(low, high, _SCAN_POINTS) for low, high in pairwise(ends)]
            values = np.union1d(np.concatenate(grids), [centre])
        fits = require_converged(self._likelihood, surface.at({index: values}, effort=Effort.THOROUGH), [index])
        return ProfileScan(
            values=frozen(values),
            deviance=frozen(surface.rise(fits)),
            warnings=self.warnings_about(index),
            **describe(self._likelihood, curve.name),
        )

    def contours(self, rows: tuple[int, int], cl: float, size: int) -> ProfileContours:
        surface, names = self.surface, [self._likelihood.parameters.names[row] for row in rows]
        lines, warnings = (
            grid_contours(surface, [self._curve(row) for row in rows], contour_level(cl), size),
            self.fit_warnings,
        )
        verdict = check_by_minuit(surface, rows, cl, lines[0])
        if not all(line.is_closed for line in lines):
            text = (
                f"the {format_level(cl)} region of {names[0]!r} and {names[1]!r} has no end, so its contour is cut off"
            )
            warnings += (WarningText("infinite-end", text),)
        return ProfileContours(
            x=names[0],
            y=names[1],
            cl=cl,
            best=(float(surface.values[rows[0]]), float(surface.values[rows[1]])),
            lines=tuple(frozen(line.points) for line in lines),
            at_boundary=tuple(_read_only(line.at_boundary) for line in lines),
            method=verdict.method,
            warnings=warnings + verdict.warnings,
            **describe(self._likelihood, names[0], names),
        )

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


def _read_only(mask: Array) -> Array:
    mask.flags.writeable = False
    return mask
