"""Taking the noise of a simulation out of the ratio of two histograms."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.legendre import legvander

from hepcount._util.arrays import Array

#: TRExFitter's choices: the relative MC error that a group of bins starts with, and the turns that a ratio may keep.
_FIRST_TOLERANCE, _MOST_TURNS = 0.08, 4
#: A step of the ratio below this is rounding.
_FLAT = 1e-9
#: The median of a chi-squared with one degree of freedom.
_MEDIAN_CHI_SQUARED = 0.4549
#: The chi-squared that each term of a polynomial must gain. Noise of known size passes for a shape 5% of the time.
_PENALTY = 4.18
#: With fewer bins the scatter does not tell noise from structure. Higher degrees than this add little to the test.
_FEWEST_BINS, _HIGHEST_DEGREE = 8, 10


def smooth_ratio(varied: Array, nominal: Array, variances: Array) -> Array:
    """`varied` with a smooth ratio to `nominal`, which is not negative, and with the same sum.

    A ratio that turns at no more than every sixth bin shows no noise, and is left alone. One that is a constant, a
    straight line or a parabola but for its noise becomes that, and any other is smoothed as in TRExFitter.

    The noise is measured from the ratio's scatter between neighbouring bins. A variation's own variances cannot tell
    it: they are the same whether it reweights the nominal's events, with hardly any noise, or has events of its own.
    """
    is_filled = nominal > 0
    filled, raw = nominal[is_filled], varied[is_filled] / nominal[is_filled]
    # Noise turns at two of three inner bins.
    is_quiet = _turns(raw) <= max(len(raw) - 2, 0) / 6
    if not is_filled.any() or (is_quiet and not varied[~is_filled].any()):
        return varied
    if len(raw) > 2:
        scatter = np.median(_squared_curvatures(raw, 1 / filled)) / _MEDIAN_CHI_SQUARED
        variances = np.maximum(variances, scatter * nominal)
    ratio = _polynomial_within_noise(varied, nominal, variances)
    if ratio is None:
        ratio = smooth_353qh(_grouped_ratio(varied, nominal, variances))
    smoothed = nominal * (ratio + (varied.sum() - nominal @ ratio) / nominal.sum())
    if smoothed.min() < 0 <= varied.min() and varied.any():
        smoothed = smoothed.clip(0) * varied.sum() / smoothed.clip(0).sum()
    return np.asarray(smoothed)


def _polynomial_within_noise(varied: Array, nominal: Array, variances: Array) -> Array | None:
    """The ratio as a constant, a line or a parabola; None if it has more structure, or too few bins to tell.

    This is Eubank and Hart's test by order selection: a polynomial has the degree at which its chi-squared, plus a
    penalty for each term, is least. Only the proportions of `variances` count, as the scatter sets their scale.
    """
    is_filled, position = nominal > 0, np.linspace(-1, 1, len(nominal))
    if is_filled.sum() < _FEWEST_BINS or not variances[is_filled].all():
        return None
    ratio, errors = varied[is_filled] / nominal[is_filled], np.sqrt(variances[is_filled]) / nominal[is_filled]
    polynomials = legvander(position[is_filled], min(len(ratio) // 2, _HIGHEST_DEGREE))
    orthonormal = np.linalg.qr(polynomials / errors[:, None])[0]
    squares = _squared_curvatures(ratio, errors**2)
    # The mean is the more precise, but a real step would inflate it, unlike the median.
    scatter = min(squares.mean(), np.median(squares) / _MEDIAN_CHI_SQUARED)
    gains = (ratio / errors @ orthonormal)[1:] ** 2 - _PENALTY * scatter
    degree = int(np.argmax(np.cumsum([0, *gains])))
    if degree > 2:
        return None
    return np.asarray(np.polyval(np.polyfit(position[is_filled], ratio, degree, w=1 / errors), position))


def _grouped_ratio(varied: Array, nominal: Array, variances: Array) -> Array:
    """Straight lines, which unlike steps keep a tilt, through the ratios of groups of bins.

    Bins are grouped until each group has an error of 8%, and that is halved until the ratio turns at most four times.
    """
    tolerance, position = _FIRST_TOLERANCE, np.arange(len(nominal))
    if not variances.any():  # start from single bins, and take the weights as equal
        variances, tolerance = nominal, float(nominal[nominal > 0].min()) ** -0.5 * (1 + _FLAT)
    while True:
        firsts = _groups(nominal, variances, tolerance)
        totals = np.add.reduceat(nominal, firsts)
        ratios = np.add.reduceat(varied, firsts) / totals
        if _turns(ratios) <= _MOST_TURNS:
            return _line_through(np.add.reduceat(nominal * position, firsts) / totals, ratios, position)
        # Bins with no error never join others, so they get one.
        variances = np.where(variances > 0, variances, nominal * variances.sum() / nominal.sum())
        tolerance /= 2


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


def _squared_curvatures(ratio: Array, variances: Array) -> Array:
    """The squared second differences, each over the variance that independent bins would give it."""
    return np.asarray(np.diff(ratio, 2) ** 2 / np.convolve(variances, [1, 4, 1], "valid"))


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
