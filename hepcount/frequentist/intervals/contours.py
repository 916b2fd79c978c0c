"""The contours of two parameters' profile likelihood, from a grid of fits.

Each parameter's own region is the shadow of the joint one, so a grid over each pair of their pieces holds every
island. Cells that may hold the contour are halved until they resolve it. Marching squares then says which edges of
the grid it crosses, and Newton's method finds the crossing on each.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy
from contourpy import LineType, contour_generator

from hepcount._numerics.roots import Tolerance, find_roots
from hepcount._util.arrays import Array
from hepcount.errors import FitError, InputError
from hepcount.frequentist.intervals.curve import ParameterProfile, Piece
from hepcount.frequentist.intervals.surface import LikelihoodSurface
from hepcount.optimize.minimum import ROUGH, TOLERANCE

#: Cells along each side of the first grid, and of the finest.
_COARSEST, _FINEST = 8, 512
#: A cell resolves the contour if the profile changes across it by less than this fraction of the threshold's root.
_RESOLVED = 0.5
#: A line with fewer points may be a fragment of a tip that is thinner than a cell. The grid is then refined, up to
#: the second number of cells, and what is left of such lines is dropped unless it holds a minimum.
_FRAGMENT, _FINEST_FOR_FRAGMENTS = 14, 128
#: A grid reaches this fraction of a piece beyond its ends, and this many rough widths where the piece has no end.
_MARGIN, _ENDLESS = 0.04, 30.0
#: A crossing is found to this many standard deviations, or at a boundary to this fraction of a cell.
_PRECISION = Tolerance(value=1e-6, last_step=1e-3, width=1e-5)


class ContourLine(NamedTuple):
    #: (points, 2), with the first repeated at the end.
    points: Array
    at_boundary: Array
    #: False if the region goes on beyond the grid.
    is_closed: bool


def grid_contours(
    surface: LikelihoodSurface, curves: Sequence[ParameterProfile], level: float, size: int
) -> list[ContourLine]:
    """Where -2 ln L has risen by `level`, each line in `size` points or more. That around the best fit is first."""
    rows, z, best = [curve.index for curve in curves], math.sqrt(level), np.array([curve.best for curve in curves])
    equalities = surface.likelihood.parameters.equalities
    others = np.delete(equalities, [*rows, *surface.hold], axis=1)
    if len(equalities) and np.linalg.matrix_rank(np.hstack([others, equalities[:, rows]])) > np.linalg.matrix_rank(
        others
    ):
        raise InputError(f"{curves[0].name!r} determines {curves[1].name!r}, so the two have no contour")
    lines: list[ContourLine] = []
    for box in product(*(_spans(curve, curve.region(z)) for curve in curves)):
        lines += _ContourGrid(surface, rows, np.array(box), z).lines(size)
    if not lines:
        raise FitError(f"the region of {curves[0].name!r} and {curves[1].name!r} is too thin for a grid of fits")

    def remoteness(line: ContourLine) -> tuple[float, float]:
        low, high = line.points.min(axis=0), line.points.max(axis=0)
        return float((np.abs(best - np.clip(best, low, high)) / (high - low + 1e-300)).max()), -float(
            (high - low).prod()
        )

    return sorted(lines, key=remoteness)


def _spans(curve: ParameterProfile, pieces: Sequence[Piece]) -> list[tuple[float, float]]:
    """The pieces with margins, which stay within the limits and apart from each other."""
    ends = np.array([[end.value for end in piece] for piece in pieces])
    finite = np.append(ends[np.isfinite(ends)], [] if curve.is_infinite else [curve.best])
    reach = _ENDLESS * max(
        curve.surface.likelihood.scales[curve.index], np.abs(finite).min() if curve.is_infinite else 0
    )
    ends = np.clip(ends, finite.min() - reach, finite.max() + reach)
    walls = np.concatenate([curve.limits[:1], (ends[1:, 0] + ends[:-1, 1]) / 2, curve.limits[1:]])
    wider = np.clip(ends + _MARGIN * np.diff(ends) * [-1, 1], walls[:-1, None], walls[1:, None])
    return [(low, high) for low, high in wider.tolist()]


class _ContourGrid:
    """Positions are in cells. The *height* is the root of the rise of -2 ln L: a cone for a normal likelihood."""

    def __init__(self, surface: LikelihoodSurface, rows: Sequence[int], box: Array, z: float) -> None:
        self._surface, self._rows, self._box, self._z, self._cells = surface, list(rows), box, z, _COARSEST
        #: Whether each node lies inside the region.
        self._is_inside = np.zeros((_COARSEST + 1,) * 2, dtype=bool)

    def lines(self, size: int) -> list[ContourLine]:
        is_open = np.ones((_COARSEST,) * 2, dtype=bool)
        while True:
            is_open, is_resolved = self._survey(is_open)
            crossings = self._crossed_edges()
            is_fine = is_resolved and max(map(len, crossings), default=0) > size
            is_fine &= self._cells >= _FINEST_FOR_FRAGMENTS or not any(map(self._is_fragment, crossings))
            if is_fine or self._cells >= max(_FINEST, size) or not is_open.any():
                return [self._line(edges) for edges in crossings if len(crossings) == 1 or not self._is_fragment(edges)]
            is_open, self._cells = is_open.repeat(2, axis=0).repeat(2, axis=1), 2 * self._cells
            self._is_inside = self._is_inside.repeat(2, axis=0).repeat(2, axis=1)[:-1, :-1]

    def _survey(self, is_open: Array) -> tuple[Array, bool]:
        """Fit at the corners of the open cells. Returns those that may hold the contour, and whether all resolve it."""
        nodes = np.argwhere(scipy.ndimage.maximum_filter(np.pad(is_open, ((0, 1), (0, 1))), size=2, mode="constant"))
        heights, reaches = np.full((2, *self._is_inside.shape), np.nan)
        height, slopes = self._heights(nodes, ROUGH)
        heights[*nodes.T], reaches[*nodes.T] = height, np.abs(slopes).sum(axis=1)
        self._is_inside[*nodes.T] = height < self._z
        height, reach = (np.array([a[:-1, :-1], a[1:, :-1], a[:-1, 1:], a[1:, 1:]]) for a in (heights, reaches))
        # By its tangent planes, each corner says how low and how high the profile can be within the cell.
        may_hold = is_open & (height - reach < self._z).any(axis=0) & (height + reach >= self._z).any(axis=0)
        # Next to a forbidden value the profile is a wall, which no grid resolves.
        is_coarse = np.where(np.isfinite(height), reach, 0.0).min(axis=0) > _RESOLVED * self._z
        return may_hold, not (may_hold & is_coarse).any()

    def _crossed_edges(self) -> list[Array]:
        """Each closed line as the middles (K, 2) of the edges that it crosses. A frame of outside nodes closes all."""
        framed = np.pad(self._is_inside, 1).T.astype(float)
        return [
            np.round(2 * np.asarray(line)) / 2 - 1
            for line in contour_generator(z=framed, line_type=LineType.Separate).lines(0.5)
        ]

    def _is_fragment(self, middles: Array) -> bool:
        low, high = self._values(middles.min(axis=0)), self._values(middles.max(axis=0))
        minima = self._surface.minima.x[self._rows].T
        return len(middles) < _FRAGMENT and not ((minima >= low) & (minima <= high)).all(axis=1).any()

    def _line(self, middles: Array) -> ContourLine:
        first, second = (np.clip(end(middles), 0, self._cells).astype(int) for end in (np.floor, np.ceil))
        is_first_inside = self._is_inside[*first.T][:, None]
        inner, outer = np.where(is_first_inside, first, second), np.where(is_first_inside, second, first)
        at_boundary, steps = (inner == outer).all(axis=1), outer - inner
        searched, positions = np.flatnonzero(~at_boundary), inner.astype(float)

        def excess(share: Array, active: Array) -> tuple[Array, Array]:
            step = steps[searched[active]]
            height, slopes = self._heights(inner[searched[active]] + share[:, None] * step, TOLERANCE)
            return height - self._z, (slopes * step).sum(axis=1)

        roots = find_roots(excess, np.zeros(len(searched)), np.ones(len(searched)), _PRECISION)
        positions[searched] += roots.x[:, None] * steps[searched]
        points, limits = (
            self._values(positions),
            [self._surface.likelihood.parameters.support(row) for row in self._rows],
        )
        is_closed = bool((points[at_boundary, :, None] == limits).any(axis=(1, 2)).all())
        at_boundary[searched] = roots.at_limit
        is_new = np.append(True, np.diff(points, axis=0).any(axis=1))
        return ContourLine(points[is_new], at_boundary[is_new], is_closed)

    def _values(self, positions: Array) -> Array:
        shares = positions / self._cells
        return np.asarray(np.clip(self._box[:, 0] * (1 - shares) + self._box[:, 1] * shares, *self._box.T))

    def _heights(self, positions: Array, tolerance: float) -> tuple[Array, Array]:
        """At positions (K, 2), with their slopes (K, 2). Each fit starts from the nearest local minimum."""
        surface, values, widths = self._surface, self._values(positions), np.diff(self._box)[:, 0]
        gaps = (values[:, :, None] - surface.minima.x[self._rows]) / widths[:, None]
        start = surface.minima.x[:, (gaps**2).sum(axis=1).argmin(axis=1)]
        is_allowed = np.ones(len(values), dtype=bool)
        for simplex in surface.likelihood.parameters.simplices:
            held = sum(value for row, value in surface.hold.items() if row in simplex.index)
            is_allowed &= values @ np.isin(self._rows, simplex.index) + held <= simplex.total
        # Fractions that add up to too much have no fit, so the best one stands in.
        values[~is_allowed] = surface.best.x[self._rows, 0]
        found = surface.at(dict(zip(self._rows, values.T, strict=True)), start, tolerance=tolerance)
        heights = np.where(is_allowed, np.sqrt(surface.rise(found)), np.inf)
        # A fit that failed bounds the rise from above, so it matters only if it ends near the threshold.
        if (is_unknown := ~found.converged & (heights >= self._z) & (heights < 2 * self._z)).any():
            raise FitError(
                f"the fit at {values[is_unknown.argmax()].tolist()} did not converge, so there is no contour"
            )
        with np.errstate(all="ignore"):
            slopes = found.slope[self._rows].T * widths / self._cells / heights[:, None]
        return heights, np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
