"""The smallest credible set of a density with several peaks: all that lies above one height."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.special import expit

from hepcount._util.arrays import Array

#: A spike at an end of the range with less than this share of the probability is no peak.
SPIKE = 1e-3
#: A dip must be this many Monte Carlo errors deep. A smoothed density has some tens of chances to fake one.
_SIGMAS = 4.0
#: A dip must also be this fraction of the lower peak's height, to exceed the ripple of a Chebyshev series.
_LEAST_DIP = 1e-3
#: Shares of a peak's probability, at which its density is tabulated; dense in the tails.
_SHARES = expit(np.sinh(np.linspace(-3.9, 3.9, 1201)))


class Outline(NamedTuple):
    """A density at ascending points that show every peak, with its Monte Carlo error."""

    x: Array
    density: Array
    error: Array


def find_dips(outline: Outline) -> Array:
    """The lowest point between each two neighbouring peaks, without the dips that noise can explain."""
    x, density, error = outline
    rises = np.diff(density)
    moving = np.flatnonzero(rises)
    is_rising = np.concatenate([[True], rises[moving] > 0, [False]])
    peaks = np.append(moving, len(x) - 1)[is_rising[:-1] & ~is_rising[1:]].tolist()
    dips = [left + int(np.argmin(density[left:right])) for left, right in pairwise(peaks)]
    while dips:
        # Topological persistence: the least significant dip goes first, with the lower of its peaks.
        lower = np.where(density[peaks[:-1]] < density[peaks[1:]], peaks[:-1], peaks[1:])
        needed = _SIGMAS * np.hypot(error[lower], error[dips]) + _LEAST_DIP * density[lower]
        depths = (density[lower] - density[dips]) / needed
        weakest = int(np.argmin(depths))
        if depths[weakest] > 1:
            break
        place = peaks.index(lower[weakest])
        beside = [i for i in (place - 1, place) if 0 <= i < len(dips)]
        del peaks[place], dips[max(beside, key=lambda i: density[dips[i]])]
    return np.asarray(x[dips])


def smallest_set(density_at: Callable[[Array], Array], splits: Array, cl: float) -> Array:
    """The pieces (K, 2) that hold `cl`, as cumulative probabilities.

    `density_at` takes cumulative probabilities, and `splits` are those of the dips between the peaks.
    """
    flanks = [_flanks(density_at, start, stop) for start, stop in pairwise([0.0, *splits, 1.0]) if stop > start]
    pieces = _above_one_height(flanks, cl)
    is_spike = (np.diff(pieces)[:, 0] < SPIKE * cl) & ((pieces[:, 0] == 0) | (pieces[:, 1] == 1))
    others = [pair for pair, spike in zip(flanks, is_spike, strict=True) if not spike]
    if is_spike.any() and sum(right.levels[0] - left.levels[0] for left, right in others) > cl:
        pieces = _above_one_height(others, cl)
    pieces = pieces[pieces[:, 1] > pieces[:, 0]]
    is_apart = pieces[1:, 0] > pieces[:-1, 1]
    return np.column_stack([pieces[np.append(True, is_apart), 0], pieces[np.append(is_apart, True), 1]])


def tail_below_shortest(ppf: Callable[[Array], Array], pdf: Callable[[Array], Array], cl: float) -> float:
    """The probability below the shortest single interval that holds `cl`."""

    def ends(below: Any) -> Array:
        return ppf(np.minimum(np.array([below, below + cl]), 1.0))

    def density_gap(below: float) -> float:
        at_lower, at_upper = np.minimum(pdf(ends(below)), 1e300)
        return float(at_lower - at_upper)

    tails = np.linspace(0, 1 - cl, 65)
    best = int(np.argmin(np.diff(ends(tails), axis=0)))
    # The length falls while the density is higher at the upper end.
    margin = 1e-12 * (1 - cl)
    left = max(tails[max(best - 1, 0)], margin)
    right = min(tails[min(best + 1, len(tails) - 1)], 1 - cl - margin)
    if density_gap(left) < 0 < density_gap(right):
        return float(scipy.optimize.brentq(density_gap, left, right, xtol=1e-15))
    return float(tails[best])


def errors_at_one_height(quantile_errors: Array, density_errors: Array, slopes: Array) -> Array:
    """The Monte Carlo errors of ascending ends that have one density between them, to first order.

    Noise in the density moves an end along its flank. The common height then follows, so that the probability is kept.
    """
    runs = 1 / np.maximum(np.abs(slopes), 1e-150)
    shares = runs / runs.sum()
    along_flanks = np.linalg.norm((np.eye(len(runs)) - shares) * density_errors, axis=1) * runs
    return np.asarray(np.hypot(along_flanks, shares * np.linalg.norm(quantile_errors[np.unique([0, len(runs) - 1])])))


class _Flank(NamedTuple):
    """One side of a peak, from its foot to its top."""

    log_density: Array
    levels: Array


def _flanks(density_at: Callable[[Array], Array], start: float, stop: float) -> tuple[_Flank, _Flank]:
    levels = start + (stop - start) * _SHARES
    logs = np.log(np.clip(density_at(levels), 1e-300, 1e300))
    levels[[0, -1]] = start, stop
    top = int(np.argmax(logs))
    # The running maximum bridges noise, and the slight tilt gives a flat top an order.
    left, right = (
        _Flank(np.maximum.accumulate(logs[side]) + np.linspace(-1e-8, 0, len(logs[side])), levels[side])
        for side in (slice(top + 1), slice(None, top - 1 if top else None, -1))
    )
    return left, right


def _above_one_height(flanks: list[tuple[_Flank, _Flank]], cl: float) -> Array:
    def pieces(log_height: float) -> Array:
        return np.array([[np.interp(log_height, *flank) for flank in pair] for pair in flanks])

    heights = np.concatenate([flank.log_density for pair in flanks for flank in pair])
    ends = heights.min() - 1, heights.max() + 1
    return pieces(
        scipy.optimize.brentq(lambda log_height: np.diff(pieces(log_height)).sum() - cl, *ends, xtol=1e-15, maxiter=500)
    )
