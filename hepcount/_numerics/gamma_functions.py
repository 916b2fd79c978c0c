"""The Gamma density, its integral and its quantiles, accurate at any shape.

The textbook density cancels badly at large shapes, and scipy's incomplete gamma function is wrong
there in the lower tail. All three take the mean in place of the rate, so that the distance from it
keeps its digits. Shapes and means must be finite and positive.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy import special

from hepcount._util.arrays import Array

_STIRLING_FROM = 30.0
_TEMME_FROM = 1e5

# Temme's uniform expansion in eta (DLMF 8.12) and its inverse. Above _TEMME_FROM, no probability
# that a float can hold has |eta| > 0.13.
_C0 = (-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600)
_C1 = (-1 / 540, -1 / 288, 1 / 378)
_EPSILON1 = (-1 / 3, 1 / 36, 1 / 1620, -7 / 6480, 5 / 18144)
_EPSILON2 = (-7 / 405, -7 / 2592)
_EXCESS = (0, 1, 1 / 3, 1 / 36, -1 / 270, 1 / 4320, 1 / 17010, -139 / 5443200)


def gamma_logpdf(x: ArrayLike, shape: ArrayLike, mean: ArrayLike) -> Array:
    """The logarithm of the density."""
    x, a, mean = np.asarray(x), np.asarray(shape), np.asarray(mean)
    with np.errstate(all="ignore"):
        rate = a / mean
        direct = special.xlogy(a - 1, x) + a * np.log(rate) - rate * x - special.gammaln(a)
        stirling_error = polyval(a**-2.0, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)) / a
        saddle = 0.5 * np.log(a / (2 * np.pi)) - stirling_error - a * _deviance(x, mean) - np.log(x)
    value = np.where((a > _STIRLING_FROM) & (x > 0), saddle, direct)
    return np.where((x < 0) | np.isinf(x), -np.inf, value)


def gamma_cdf(x: ArrayLike, shape: ArrayLike, mean: ArrayLike, *, upper: bool = False) -> Array:
    """The probability below `x`; with `upper`, that above it."""
    integral, sign = (special.gammaincc, -1) if upper else (special.gammainc, 1)
    x, a, mean = np.maximum(x, 0.0), np.asarray(shape), np.asarray(mean)
    large = a > _TEMME_FROM
    with np.errstate(all="ignore"):
        direct = np.minimum(integral(np.where(large, 1.0, a), x * (a / mean)), 1.0)
        if not large.any():
            return np.asarray(direct)
        eta = np.sign(x - mean) * np.sqrt(2 * _deviance(np.clip(x, mean / 2, 2 * mean), mean))
        series = polyval(eta, _C0) + polyval(eta, _C1) / a
        temme = special.ndtr(sign * eta * np.sqrt(a)) - sign * np.exp(-a * eta**2 / 2) / np.sqrt(2 * np.pi * a) * series
    return np.asarray(np.where(large, temme, direct))


def gamma_ppf(q: ArrayLike, shape: ArrayLike, mean: ArrayLike) -> Array:
    """The value with probability `q` below it."""
    q, a, mean = np.asarray(q), np.asarray(shape), np.asarray(mean)
    large = (a > _TEMME_FROM) & (q > 0) & (q < 1)
    direct = special.gammaincinv(np.where(large, 1.0, a), q) * (mean / a)
    if not large.any():
        return np.asarray(direct)
    with np.errstate(all="ignore"):
        normal = special.ndtri(q) / np.sqrt(a)
        eta = normal + (polyval(normal, _EPSILON1) + polyval(normal, _EPSILON2) / a) / a
        return np.asarray(np.where(large, mean + mean * polyval(eta, _EXCESS), direct))


def _deviance(x: Array, mean: Array) -> Array:
    """d - ln(1 + d) for d = x/mean - 1, by its series where the two cancel."""
    d = (x - mean) / mean
    series = d**2 * polyval(-d, 1 / np.arange(2, 18))
    return np.asarray(np.where(np.abs(d) < 0.1, series, d - np.log(x / mean)))
