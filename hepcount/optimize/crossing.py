"""Where the profile likelihood crosses a threshold, for a batch of data sets and with no range given."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from hepcount._numerics.roots import Open, Tolerance, find_roots
from hepcount._util.arrays import Array
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.optimize.fit import MOST_REPEATS, Effort, fit, lower_minima
from hepcount.optimize.minimum import Minimum
from hepcount.optimize.scans import inner_values

#: In standard deviations: beyond the last digit of any table.
CROSSING_TOLERANCE = 1e-7
#: Fits are this much more precise than the crossing, so that their rounding cannot mislead the search.
_FIT_SHARE = 1e-3
#: A fit within this many standard deviations of the crossing is the best start for the next, on either side.
_NEAR = 0.3
#: The second-order step of `_secant_slope` is used only if it is within this factor of Newton's.
_MOST_CORRECTION = 4.0
#: A search that is `_FAR_OUT` rough widths from the best fit gives up if the profile, extrapolated linearly in the
#: logarithm of the distance over `_E_FOLDS` units of it, would still lie below the threshold.
_FAR_OUT, _E_FOLDS = 1e3, 30.0
#: Where the profile rises more slowly than the distance to the power `_FLAT`, the tolerance of the crossing is
#: tightened, by a factor of `_MOST_FLATNESS` at most: fits are too rough for more.
_FLAT, _MOST_FLATNESS = 0.25, 1e3


class Crossing(NamedTuple):
    value: Array
    #: The profile stays below the threshold up to the parameter's bound, which may be infinite.
    at_boundary: Array
    converged: Array
    #: The last conditional fit of each search.
    last: Minimum


def find_crossing(
    likelihood: Likelihood,
    data: Data,
    best: Minimum,
    index: int,
    z: Array | float,
    side: Array | int,
    guess: Array | None = None,
    *,
    tolerance: float = CROSSING_TOLERANCE,
    hold: Mapping[int, float] | None = None,
    bound: Array | None = None,
    effort: Effort = Effort.RESCUED,
    starts: Array | None = None,
) -> Crossing:
    """Where -2 ln L has risen by z^2 over `best.value`, above (`side` +1) or below (-1) `best.x[index]`.

    Newton's method on the root of the rise, which is nearly straight. A conditional fit gives its own slope,
    and starts from an earlier one, so that it follows one local minimum. Parameters in `hold` stay where they
    are. The search ends at `bound`; by default, at the parameter's limit. The first fits start from
    `starts`; by default, from `best`.
    """
    inner, start = inner_values(likelihood, best.x, index), best.x.copy()
    # From a best fit at infinity, the search starts where the parameter begins to matter, in steps of that size.
    is_infinite = np.isfinite(inner)
    origin = start[index] = np.where(is_infinite, inner, best.x[index])
    scale = np.where(is_infinite, np.abs(inner) / 2, likelihood.scales[index])
    start = start if starts is None else starts.copy()
    levels, sides = np.broadcast_to(z, origin.shape), np.broadcast_to(side, origin.shape)
    lower, upper = likelihood.parameters.support(index)
    ends = np.where(sides > 0, upper, lower) if bound is None else bound
    room, last = sides * (ends - origin), Minimum(*(part.copy() for part in best))
    room[is_infinite & (sides == (1 if np.isfinite(lower) else -1 if np.isfinite(upper) else np.sign(origin)))] = 0.0
    searched = np.flatnonzero(room > 0)
    is_trusted, is_level = np.ones(len(origin), dtype=bool), np.zeros(len(origin), dtype=bool)

    def position(distance: Array, columns: Array) -> Array:
        return np.where(distance >= room[columns], ends[columns], origin[columns] + sides[columns] * distance)

    def excess(distance: Array, active: Array) -> tuple[Array, Array]:
        columns = searched[active]
        fits = fit(
            likelihood,
            data.take(columns),
            fix={**(hold or {}), index: position(distance, columns)},
            start=start[:, columns],
            tolerance=_FIT_SHARE * tolerance,
            effort=effort,
        )
        last.put(columns, fits)
        root = np.sqrt(2 * np.maximum(fits.value - best.value[columns], 0))
        miss = root - levels[columns]
        start[:, columns[miss < _NEAR]] = fits.x[:, miss < _NEAR]
        # A fit that failed gives an upper bound on the rise, so it can only show that a point is inside.
        is_trusted[columns[miss >= 0]] = fits.converged[miss >= 0]
        with np.errstate(all="ignore"):
            slope = sides[columns] * fits.slope[index] / root
            is_level[columns] = has_levelled_off(miss, slope, distance, scale[columns])
            weight = flatness(root, slope, distance)
            slope = np.where(is_infinite[columns], slope, _secant_slope(distance, root, slope, levels[columns]))
        return np.where(is_level[columns], np.nan, weight * miss), weight * slope

    first = levels * scale if guess is None else sides * (guess - origin)
    first = np.where((first > 0) & np.isfinite(first), first, scale)
    roots = find_roots(
        excess,
        np.zeros(len(searched)),
        Open(scale[searched], room[searched]),
        Tolerance(
            value=tolerance,
            # The miss after a Newton step is of the order of its square.
            last_step=np.sqrt(tolerance) * np.minimum(levels[searched], 1),
            width=_FIT_SHARE * tolerance * np.minimum(scale, np.abs(origin))[searched],
            relative_width=tolerance,
            jump=np.sqrt(tolerance),
        ),
        start=first[searched],
    )
    found = Crossing(ends.astype(float), room <= 0, room <= 0, last)
    found.value[searched], found.at_boundary[searched] = position(roots.x, searched), roots.at_limit
    is_near = np.abs(np.sqrt(2 * np.maximum(last.value - best.value, 0)) - levels) < np.sqrt(tolerance)
    found.converged[searched] = roots.converged & (last.converged & (is_trusted | is_near))[searched]
    found.value[is_level], found.at_boundary[is_level], found.converged[is_level] = ends[is_level], True, True
    return found


def has_levelled_off(miss: Array, slope: Array, distance: Array, scale: Array | float) -> Array:
    """Whether a search is far out on a plateau, where fits get slow and the level would never be reached.

    That is so where the signal can vanish within its uncertainties. A miss is negative below the level.
    """
    return np.asarray((distance > _FAR_OUT * scale) & (miss + _E_FOLDS * distance * np.abs(slope) < 0))


def flatness(height: Array, slope: Array, distance: Array) -> Array:
    """A weight for a search's miss and slope: 1, except on a plateau, where a small miss is still a long way."""
    with np.errstate(all="ignore"):
        return np.asarray(np.fmin(np.fmax(_FLAT * height / (distance * slope), 1.0), _MOST_FLATNESS))


def _secant_slope(distance: Array, root: Array, slope: Array, z: Array) -> Array:
    """From here to `z`, if the distance is ``a root + b root**2``: a step that is better than Newton's.

    That is exact for a parabola, and for the straight rise from a best fit at a limit.
    """
    curvature = (root / slope - distance) / root**2
    inverse = 1 / slope + curvature * (z - root)
    return np.where((inverse * slope > 1 / _MOST_CORRECTION) & (inverse * slope < _MOST_CORRECTION), 1 / inverse, slope)


def find_sure_crossing(
    likelihood: Likelihood,
    data: Data,
    best: Minimum,
    index: int,
    z: Array | float,
    side: Array | int,
    guess: Array | None = None,
    *,
    tolerance: float = CROSSING_TOLERANCE,
    hold: Mapping[int, float] | None = None,
    bound: Array | None = None,
    checked: Array | bool = True,
) -> Crossing:
    """The same for numbers that are reported: if a lower minimum turns up at an end, the search goes on from there.

    Further starts look for one at every end, and scattered starts at those that the mask `checked` chooses;
    once one is found, at all.
    """
    search = partial(find_crossing, likelihood, data, best, index, z, side, tolerance=tolerance, hold=hold, bound=bound)
    found, held = search(guess, effort=Effort.LOCAL), [index, *(hold or {})]
    for _ in range(MOST_REPEATS):
        if not found.converged.all():
            return search(guess, effort=Effort.THOROUGH)
        # An end at a forbidden value may be one only for this minimum.
        ends = np.flatnonzero(~found.at_boundary | np.isinf(found.last.value))
        is_scattered = np.broadcast_to(checked, found.value.shape)[ends]
        if (
            not len(ends)
            or (lower := lower_minima(likelihood, data.take(ends), found.last.take(ends), held, is_scattered)) is None
        ):
            return found
        found.last.x[:, ends], checked = lower, True
        found = search(found.value, effort=Effort.LOCAL, starts=found.last.x)
    return search(found.value, effort=Effort.THOROUGH)
