"""The profile of one parameter: every stretch of its range in which -2 ln L stays below a threshold."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hepcount._numerics.roots import Tolerance, find_roots
from hepcount._util.arrays import Array
from hepcount.frequentist.intervals.surface import LikelihoodSurface
from hepcount.optimize.fit import Effort
from hepcount.optimize.minimum import ROUGH, Minimum
from hepcount.optimize.search import is_convex

#: Where the profile is surveyed beyond an end, in units of the end's distance from the best fit. A formula can make
#: narrower minima than systematics do. Those that lie farther out are left to the search for minima.
_NEARBY = np.array([0.3, 0.7, 1.3, 2.2])
_NEARBY_IN_FORMULA = np.geomspace(0.05, 8, 12)
#: If -2 ln L at the survey's outermost point is within `_PLATEAU` of the threshold, the survey goes on to the
#: `_FARTHER` multiples of that point's distance from the best fit.
_PLATEAU, _FARTHER = 2.0, np.array([2.0, 5.0, 15.0, 50.0])
#: In -ln L with no other parameter moved. A fit that starts this high is slow, and hardly ends below the threshold.
_HOPELESS = 1e3
#: Points across a finite range of a formula's parameter, and between two minima.
_ACROSS, _BETWEEN = 64, 9
#: A dip of the survey is located to this share of the best fit's own piece.
_DIP_WIDTH = 0.01
#: In -2 ln L: rough fits that come this close to the threshold cannot show another piece or a gap.
_MARGIN = 2e-3


class PieceEnd(NamedTuple):
    value: float
    at_boundary: bool


class Piece(NamedTuple):
    lower: PieceEnd
    upper: PieceEnd

    def holds(self, value: float) -> bool:
        return self.lower.value <= value <= self.upper.value


class ParameterProfile:
    def __init__(self, surface: LikelihoodSurface, index: int) -> None:
        self.surface, self.index, likelihood = surface, index, surface.likelihood
        self.name, self.best = likelihood.parameters.names[index], float(surface.best.x[index, 0])
        self.limits = likelihood.parameters.support(index)
        #: Whether the best fit is at infinity. `best` is then a finite value that fits as well.
        self.is_infinite = math.isinf(surface.values[index])
        self._is_in_formula = index in likelihood.structure.formula_rows
        self._ends: dict[tuple[float, int], PieceEnd] = {}
        self._last_fits: dict[tuple[float, int], Minimum] = {}
        self._regions: dict[tuple[float, tuple[int, ...]], list[Piece]] = {}

    def ends(self, goals: Sequence[tuple[float, int]]) -> list[PieceEnd]:
        """For each (z, side), a crossing outwards from the best fit. Those not yet known are found as one batch."""
        if missing := [goal for goal in dict.fromkeys(goals) if goal not in self._ends]:
            z, sides = np.transpose(missing)
            found = self.surface.crossings(self.index, z, sides, self.surface.best.x)
            for column, goal in enumerate(missing):
                self._ends[goal] = PieceEnd(float(found.value[column]), bool(found.at_boundary[column]))
                self._last_fits[goal] = found.last.take([column])
        return [self._ends[goal] for goal in goals]

    def region(self, z: float, sides: tuple[int, ...] = (-1, 1)) -> list[Piece]:
        """The pieces below z^2, in rising order. A side that is not asked for ends at the best fit."""
        if (z, sides) not in self._regions:
            ends = dict(zip(sides, self.ends([(z, side) for side in sides]), strict=True))
            first = Piece(*(ends.get(side, PieceEnd(self.best, False)) for side in (-1, 1)))
            self._regions[z, sides] = (
                [first] if is_convex(self.surface.likelihood) else self._all_pieces(z, sides, first)
            )
        return self._regions[z, sides]

    def fits_at_ends(self, goals: Iterable[tuple[float, int]]) -> Minimum:
        """The conditional fits at ends that have been found."""
        return Minimum.join([self._last_fits[goal] for goal in goals])

    def _all_pieces(self, z: float, sides: tuple[int, ...], first: Piece) -> list[Piece]:
        """Each change from inside to outside between neighbours of a survey holds an end."""
        survey = self._survey(z, sides, first)
        values, rises = survey.x[self.index], self.surface.rise(survey)
        in_first = (values >= first.lower.value) & (values <= first.upper.value)
        # A fit that failed only bounds the rise from above.
        is_inside = np.where(in_first, (rises < z**2 + _MARGIN) | ~survey.converged, rises < z**2 - _MARGIN)
        if (is_inside == in_first).all():
            return [first]
        around = np.concatenate([[False], is_inside, [False]])
        neighbours = np.concatenate([self.limits[:1], values, self.limits[1:]])
        ends = []
        for side in (-1, 1):
            outermost = np.flatnonzero(is_inside & ~around[1 + side : len(around) - 1 + side])
            bound, count = neighbours[outermost + 1 + side], len(outermost)
            found = self.surface.crossings(
                self.index, np.full(count, z), np.full(count, side), survey.x[:, outermost], bound
            )
            # Stopping at a neighbour means that its rough fit missed the minimum, and it is no boundary.
            at_boundary = found.at_boundary & ((found.value != bound) | np.isin(bound, self.limits))
            ends.append(list(map(PieceEnd, found.value.tolist(), at_boundary.tolist())))
        return joined(map(Piece, *ends))

    def _survey(self, z: float, sides: tuple[int, ...], first: Piece) -> Minimum:
        """Rough conditional fits in rising order: beyond the first piece, at other minima, and between those."""
        surface, minima = self.surface, self.surface.minima
        low, high = (limit if side in sides else self.best for side, limit in zip((-1, 1), self.limits, strict=True))
        places = minima.x[self.index]
        parts = [surface.best, minima.take((surface.rise(minima) < z**2) & (places >= low) & (places <= high))]
        marks = np.unique(np.append(parts[1].x[self.index], self.best))
        if self._is_in_formula:
            marks = np.union1d(marks, [end.value for end in first if math.isfinite(end.value)])
        values = [np.linspace(marks[:-1], marks[1:], _BETWEEN + 2)[1:-1].ravel()] if len(marks) > 1 else []
        if self._is_in_formula and math.isfinite(high - low):
            values.append(self._promising(np.linspace(low, high, _ACROSS)))
        steps = _NEARBY_IN_FORMULA if self._is_in_formula else _NEARBY
        values += [end.value + (end.value - self.best) * steps for end in first if not end.at_boundary]
        points = np.setdiff1d(np.clip(np.concatenate([marks, *values]), low, high), marks)
        known = Minimum.join([*parts, self.fits_at_ends((z, side) for side in sides)])
        if len(points):
            parts.append(self._rough_fits(points, known))
        survey = self._in_order(parts)
        outermost = survey.take([0, -1])
        plateaus = outermost.x[self.index, np.abs(surface.rise(outermost) - z**2) < _PLATEAU]
        farther = np.clip(self.best + np.outer(plateaus - self.best, _FARTHER), low, high)
        points = np.setdiff1d(farther, survey.x[self.index])
        if len(points := points[(points < first.lower.value) | (points > first.upper.value)]):
            survey = self._in_order([survey, self._rough_fits(points, survey)])
        return self._in_order([survey, *self._dips(survey, first)]) if self._is_in_formula else survey

    def _promising(self, values: Array) -> Array:
        x = np.repeat(self.surface.best.x, len(values), axis=1)
        x[self.index] = values
        with np.errstate(all="ignore"):
            return np.asarray(values[self.surface.likelihood.objective(x).value < self.surface.best.value + _HOPELESS])

    def _dips(self, survey: Minimum, first: Piece) -> list[Minimum]:
        """The minima between neighbours of the survey, where the slope turns from falling to rising."""
        values, slopes = survey.x[self.index], np.where(np.isfinite(survey.value), survey.slope[self.index], np.nan)
        left = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] > 0))
        left = left[(values[left + 1] < first.lower.value) | (values[left] > first.upper.value)]
        if not len(left):
            return []
        width = _DIP_WIDTH * min(first.upper.value - first.lower.value, self.surface.likelihood.scales[self.index])
        roots = find_roots(
            lambda at, _: (self._rough_fits(at, survey).slope[self.index], None),
            values[left],
            values[left + 1],
            Tolerance(width=width),
        )
        return [self._rough_fits(roots.x, survey)]

    def _rough_fits(self, points: Array, known: Minimum) -> Minimum:
        """Each starts from the nearest of the `known` fits."""
        distances = np.where(np.isfinite(known.value), np.abs(points[:, None] - known.x[self.index]), np.inf)
        start = known.x[:, distances.argmin(axis=1)]
        return self.surface.at({self.index: points}, start, tolerance=ROUGH, effort=Effort.QUICK)

    def _in_order(self, parts: list[Minimum]) -> Minimum:
        fits = Minimum.join(parts)
        return fits.take(np.argsort(fits.x[self.index], kind="stable"))


def joined(pieces: Iterable[Piece]) -> list[Piece]:
    """In rising order, and with those that touch made one."""
    merged: list[Piece] = []
    for piece in sorted(pieces):
        if merged and piece.lower.value <= merged[-1].upper.value:
            merged[-1] = Piece(merged[-1].lower, max(merged[-1].upper, piece.upper))
        else:
            merged.append(piece)
    return merged
