"""Taking the noise of a simulation out of the ratio of two histograms."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hepcount._util.arrays import Array

#: TRExFitter's choices: the relative MC error that a group of bins starts with, and the turns that a ratio may keep.
_FIRST_TOLERANCE, _MOST_TURNS = 0.08, 4
#: A step of the ratio below this is rounding.
_FLAT = 1e-9
#: For one degree of freedom.
_MEDIAN_CHI_SQUARED = 0.4549


def smooth_ratio(varied: Array, nominal: Array, variances: Array) -> Array:
    """`varied` with a smooth ratio to `nominal`, which is not negative, and with the same sum.

    Bins are grouped until each group has an MC error of 8%, and that is halved until the groups' ratio turns at most
    four times. The error is the nominal's, or what the ratio's own scatter shows if that is more, as it is for a
    variation from a small sample. Straight lines through the groups' ratios, which unlike steps keep a tilt, are then
    smoothed by 353QH. A ratio that turns at no more than every sixth bin shows no noise, and is left alone.
    """
    is_filled = nominal > 0
    # Noise turns at two of three inner bins.
    is_quiet = _turns(varied[is_filled] / nominal[is_filled]) <= max(is_filled.sum() - 2, 0) / 6
    if not is_filled.any() or (is_quiet and not varied[~is_filled].any()):
        return varied
    tolerance, position = _FIRST_TOLERANCE, np.arange(len(nominal))
    variances = np.maximum(variances, _noise(varied[is_filled], nominal[is_filled]) * nominal)
    if not variances.any():  # start from single bins, and take the weights as equal
        variances, tolerance = nominal, float(nominal[is_filled].min()) ** -0.5 * (1 + _FLAT)
    while True:
        firsts = _groups(nominal, variances, tolerance)
        totals = np.add.reduceat(nominal, firsts)
        ratios = np.add.reduceat(varied, firsts) / totals
        if _turns(ratios) <= _MOST_TURNS:
            break
        # Bins with no error never join others, so they get one.
        variances, tolerance = (
            np.where(variances > 0, variances, nominal * variances.sum() / nominal.sum()),
            tolerance / 2,
        )
    ratio = smooth_353qh(_line_through(np.add.reduceat(nominal * position, firsts) / totals, ratios, position))
    smoothed = nominal * (ratio + (varied.sum() - nominal @ ratio) / nominal.sum())
    if smoothed.min() < 0 <= varied.min() and varied.any():
        smoothed = smoothed.clip(0) * varied.sum() / smoothed.clip(0).sum()
    return np.asarray(smoothed)


def smooth_353qh(values: Array) -> Array:
    """Friedman's "353QH twice" (CERN 74-23): a robust smooth, plus the same smooth of its residuals."""
    if len(values) < 3:
        return values
    first = _once(values)
    return np.asarray(first + _once(values - first))


def _once(values: Array) -> Array:
    """Running medians of 3, 5 and 3; a parabola over flat runs of three; a running mean with weights 1, 2, 1."""
    z = _running_median(values, 3)
    z[0], z[-1] = (
        np.median([values[0], z[1], 3 * z[1] - 2 * z[2]]),
        np.median([values[-1], z[-2], 3 * z[-2] - 2 * z[-3]]),
    )
    z = _running_median(_running_median(z, 5), 3)
    smoothed = z.copy()
    for i in range(2, len(z) - 2):
        left, right = z[i - 2] - z[i], z[i + 2] - z[i]
        if z[i - 1] == z[i] == z[i + 1] and left * right > 0:
            # The parabola goes through both neighbours of the flat, and through its end beside the further of them.
            side = 1 if abs(right) > abs(left) else -1
            parabola = np.polyfit([-2, 1, 2], [z[i - 2 * side], z[i], z[i + 2 * side]], 2)
            smoothed[[i - side, i]] = np.polyval(parabola, [-1, 0])
    smoothed[1:-1] = np.convolve(smoothed, [0.25, 0.5, 0.25], "valid")
    return smoothed


def _running_median(values: Array, width: int) -> Array:
    """The window narrows towards the ends, which stay as they are."""
    result = values.copy()
    for size in range(3, min(width, len(values)) + 1, 2):
        result[size // 2 : len(values) - size // 2] = np.median(sliding_window_view(values, size), axis=1)
    return result


def _noise(varied: Array, nominal: Array) -> float:
    """The c for which a bin's ratio has the variance c / nominal, from the median of its squared second differences."""
    if len(nominal) < 3:
        return 0.0
    squares = np.diff(varied / nominal, 2) ** 2 / np.convolve(1 / nominal, [1, 4, 1], "valid")
    return float(np.median(squares)) / _MEDIAN_CHI_SQUARED


def _groups(nominal: Array, variances: Array, tolerance: float) -> Array:
    """The first bin of each run whose relative error is within `tolerance`. A rest joins the last run."""
    ends, total, variance = [0], 0.0, 0.0
    for index, (value, error) in enumerate(zip(nominal.tolist(), variances.tolist(), strict=True)):
        total, variance = total + value, variance + error
        if total > 0 and variance <= (tolerance * total) ** 2:
            ends.append(index + 1)
            total, variance = 0.0, 0.0
    return np.array(ends[:-1] or [0])


def _turns(ratios: Array) -> int:
    steps = np.diff(ratios)
    return int(np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > _FLAT]))))


def _line_through(x: Array, y: Array, at: Array) -> Array:
    """Linear interpolation, which goes on beyond both ends with the slope of the whole."""
    slope = (y[-1] - y[0]) / (x[-1] - x[0]) if len(x) > 1 else 0.0
    return np.asarray(np.interp(at, x, y) + slope * (at - at.clip(x[0], x[-1])))
