"""What a scan of limits excludes: ranges of one number, or contours in the plane of two."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import as_floats, check_choice
from hepcount._util.tables import Cell, Number, Range, Table, format_level
from hepcount.errors import InputError
from hepcount.studies.fitted import FitRecord

#: One number, one for each hypothesis in the scan's order, a mapping from the hypotheses, or a function of them.
PerHypothesis: TypeAlias = float | Sequence[float] | Array | Mapping[Any, float] | Callable[..., float]
#: ln(limit / prediction) of an infinite or a zero limit: far enough to count as such, and fit for interpolation.
_FARTHEST_LOG = 10.0
#: Lines of the grid on which the plane is interpolated: finer than the eye resolves in print.
_GRID = 401
#: A contour keeps one in so many of its crossings of that grid.
_THINNING = 4
#: How far the spline of ln(limit / prediction) may depart from linear interpolation on a triangle of hypotheses: by
#: the first number, plus the second times the range of its three values.
_LEEWAY, _RELATIVE_LEEWAY = 0.1, 0.4


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Exclusion(FitRecord):
    """Where the limits of a scan lie below the prediction; ``exclusion["observed"]`` gives one limit's pieces.

    Of contours, the printed table gives the reach, and exports hold every point.

    Attributes
    ----------
    pieces
        For "observed", "bayesian", "expected", "expected -1 sigma" and the rest of the band, as far as they were
        computed. Over one number, each piece is a range (low, high). Over two, it is a contour of points (n, 2), which
        either closes or ends at the edge of the scan.
    is_excluded
        For the same keys, whether each hypothesis is excluded.
    values, cl
        The hypotheses, and the level of the limits.
    """

    pieces: Mapping[str, tuple[Array, ...]]
    is_excluded: Mapping[str, tuple[bool, ...]]
    values: Array
    cl: float

    def __getitem__(self, limit: str) -> tuple[Array, ...]:
        return self.pieces[check_choice(limit, self.pieces, "limit")]

    def _table(self) -> Table:
        if self.values.ndim == 1:
            return self._full_table()
        rows: list[list[Cell]] = []
        for name, pieces in self.pieces.items():
            inside = np.vstack([self.values[list(self.is_excluded[name])], *pieces])
            reach = [Number(x) for x in inside.max(axis=0).tolist()] if len(inside) else ["", ""]
            rows.append([name, f"{sum(self.is_excluded[name])} of {len(self.values)}", Number(len(pieces)), *reach])
        return self._table_of(("limit", "hypotheses", "contours", "first number up to", "second number up to"), rows)

    def _full_table(self) -> Table:
        rows: list[list[Cell]] = []
        for name, pieces in self.pieces.items():
            for number, piece in enumerate(pieces, start=1):
                if piece.ndim == 1:
                    low, high = piece.tolist()
                    at_ends = bool(low == self.values[0]), bool(high == self.values[-1])
                    rows.append([name, Range(low, high, at_boundary=at_ends)])
                else:
                    rows += [[name, Number(number), Number(x), Number(y)] for x, y in piece.tolist()]
            if not pieces and self.values.ndim == 1:
                rows.append([name, "none"])
        is_plane = self.values.ndim == 2
        return self._table_of(
            ("limit", "contour", "first number", "second number") if is_plane else ("limit", "range"), rows
        )

    def _table_of(self, header: Sequence[str], rows: list[list[Cell]]) -> Table:
        title = self._titled(f"Excluded at {format_level(self.cl)} CL")
        return Table(title, header, rows, self._notes())


def scale_and_theory(
    values: Array, cross_section: PerHypothesis | None, theory: PerHypothesis | None
) -> tuple[Array, Array]:
    """For each hypothesis, what a strength of 1 stands for, and the prediction on that scale."""
    scale = per_hypothesis(1.0 if cross_section is None else cross_section, values, "cross_section")
    predicted = scale if theory is None else per_hypothesis(theory, values, "theory")
    for what, numbers in (("cross_section", scale), ("theory", predicted)):
        if not numbers.all():
            raise InputError(f"{what} must be above zero for every hypothesis")
    return scale, predicted


def per_hypothesis(given: PerHypothesis, values: Array, what: str) -> Array:
    points = values.reshape(len(values), -1).tolist()
    if isinstance(given, Mapping):
        keys = [point[0] if len(point) == 1 else tuple(point) for point in points]
        if missing := [key for key in keys if key not in given]:
            raise InputError(f"{what} has no value for the hypothesis {missing[0]}")
        given = [given[key] for key in keys]
    elif callable(given):
        given = [given(*point) for point in points]
    numbers = as_floats(given, what)
    if numbers.shape not in ((), (len(points),)):
        raise InputError(f"{what} must be one number, or one for each of {len(points)} hypotheses, not {numbers.size}")
    if not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise InputError(f"{what} must be finite and not negative, not {numbers.tolist()!r:.80}")
    return np.broadcast_to(numbers, len(points))


def log_ratio(limits: Array, theory: Array) -> Array:
    """ln(limit / prediction), which is negative where a hypothesis is excluded, and NaN where it was not tested."""
    with np.errstate(divide="ignore"):
        logs = np.log(limits / theory)
    return np.asarray(np.nan_to_num(logs, nan=np.nan, posinf=_FARTHEST_LOG, neginf=-_FARTHEST_LOG))


def check_log_x(values: Array, log_x: bool) -> None:
    if log_x and (first := values.reshape(len(values), -1)[:, 0].min()) <= 0:
        raise InputError(f"log_x=True needs hypotheses above zero, but one is {first:g}")


def excluded_ranges(x: Array, log_ratio: Array, log_x: bool = False) -> list[tuple[float, float]]:
    """Where straight lines through the points lie below zero. Nothing is claimed past the scan, or across a NaN."""
    ranges: list[tuple[float, float]] = []
    for (x0, y0), (x1, y1) in itertools.pairwise(zip(x, log_ratio, strict=True)):
        if math.isnan(y0) or math.isnan(y1) or min(y0, y1) >= 0:
            continue
        share = y0 / (y0 - y1) if max(y0, y1) >= 0 else math.nan
        crossing = x0 * (x1 / x0) ** share if log_x else x0 + (x1 - x0) * share
        start, stop = x0 if y0 < 0 else crossing, x1 if y1 < 0 else crossing
        if ranges and y0 < 0 and ranges[-1][1] == x0:
            start = ranges.pop()[0]
        ranges.append((float(start), float(stop)))
    return ranges


class ScanPlane:
    """A fine grid (`x`, `y`) over the hypotheses of a scan, and surfaces through them within their convex hull."""

    def __init__(self, points: Array, log_x: bool) -> None:
        from scipy.spatial import Delaunay

        points = np.column_stack([np.log(points[:, 0]) if log_x else points[:, 0], points[:, 1]])
        origin, spread = points.min(axis=0), np.ptp(points, axis=0)
        if not spread.all() or np.linalg.matrix_rank((points - points[0]) / spread) < 2:
            raise InputError("exclusion contours need three hypotheses that do not lie on one line")
        steps = np.linspace(0, 1, _GRID)
        along_x, self.y = (origin + steps[:, None] * spread).T
        self.x = np.exp(along_x) if log_x else along_x
        self._points, self._nodes = (points - origin) / spread, np.stack(np.meshgrid(steps, steps), axis=-1)
        self._triangles = triangles = Delaunay(self._points)
        found = triangles.find_simplex(self._nodes)
        self._is_inside, self._corners = found >= 0, triangles.simplices[found]

    def surface(self, values: Array) -> Array:
        """A spline through the values, as (y, x); NaN outside the hull, and next to a value that is NaN.

        Triangles would show their edges as hooks in a contour. Of the radial basis functions, the distance itself
        swings least next to a steep rise. Next to an infinite limit even that swings, so it is held near the triangles.
        """
        from scipy.interpolate import LinearNDInterpolator, RBFInterpolator

        around, is_known = values[self._corners], ~np.isnan(values)
        shown, heights = self._is_inside & ~np.isnan(around).any(axis=-1), np.full((_GRID, _GRID), np.nan)
        if shown.any():
            spline = RBFInterpolator(self._points[is_known], values[is_known], kernel="linear", degree=1)
            heights[shown] = spline(self._nodes[shown])
        linear = LinearNDInterpolator(self._triangles, values)(self._nodes)
        leeway = _LEEWAY + _RELATIVE_LEEWAY * np.ptp(around, axis=-1)
        return np.asarray(np.clip(heights, linear - leeway, linear + leeway))

    def exclusion_surface(self, log_ratio: Array) -> Array:
        """The `surface`, without the islands and holes that hold no tested hypothesis."""
        from scipy import ndimage

        heights, nearest = self.surface(log_ratio), np.rint(self._points * (_GRID - 1)).astype(int)
        for sign in (-1, 1):
            islands = ndimage.label(sign * heights > 0)[0]
            is_tested = np.zeros(heights.shape, dtype=bool)
            is_tested[tuple(nearest[sign * log_ratio >= 0].T[::-1])] = True
            # The node nearest to a hypothesis on the hull may lie outside it.
            supported = islands[ndimage.binary_dilation(is_tested, iterations=3)]
            heights[(islands > 0) & ~np.isin(islands, supported)] *= -1
        return heights

    def contours(self, log_ratio: Array) -> list[Array]:
        from contourpy import contour_generator

        heights = np.ma.masked_invalid(self.exclusion_surface(log_ratio))
        lines: Any = contour_generator(self.x, self.y, heights, line_type="Separate").lines(0.0)
        return [np.vstack([line[:-1:_THINNING], line[-1:]]) if len(line) > 8 * _THINNING else line for line in lines]


def exclusion(values: Array, log_ratios: Mapping[str, Array], log_x: bool, **fields: Any) -> Exclusion:
    check_log_x(values, log_x)
    plane = ScanPlane(values, log_x) if values.ndim == 2 else None
    pieces = {
        name: tuple(map(frozen, plane.contours(logs) if plane else excluded_ranges(values, logs, log_x)))
        for name, logs in log_ratios.items()
    }
    how = "by radial basis functions" if plane else "linearly"
    return Exclusion(
        pieces=pieces,
        is_excluded={name: tuple((logs < 0).tolist()) for name, logs in log_ratios.items()},
        values=values,
        method=f"Between the hypotheses, ln(limit / prediction) is interpolated {how}. Nothing is claimed beyond them",
        **fields,
    )
