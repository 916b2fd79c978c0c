"""Quantiles of the Beta distribution, checked against its cumulative probability."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, betaincinv

from hepcount._numerics.roots import find_roots
from hepcount._util.arrays import Array


def beta_ppf(a: ArrayLike, b: ArrayLike, q: ArrayLike) -> Array:
    """Quantiles of Beta(a, b). scipy's are checked, since some are far off, as for Beta(1000, 1e9)."""
    shape = np.broadcast_shapes(np.shape(a), np.shape(b), np.shape(q))
    first, second, levels = (np.broadcast_to(part, shape).ravel() for part in (a, b, q))
    x = betaincinv(first, second, levels)
    margin = 1e-10 * np.minimum(x, 1 - x) + 2 * np.spacing(x)
    below, above = betainc(first, second, np.clip([x - margin, x + margin], 0, 1))
    wrong = ~((below <= levels * (1 + 1e-14)) & (levels * (1 - 1e-14) <= above))
    if count := int(wrong.sum()):
        wanted, ends = levels[wrong], (np.zeros(count), np.ones(count))
        x[wrong] = find_roots(
            lambda at, i: (betainc(first[wrong][i], second[wrong][i], at) - wanted[i], None), *ends, logarithmic=True
        ).x
    return np.asarray(x.reshape(shape))


def weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """Of weighted draws, each of which stands in the middle of its share."""
    order = np.argsort(values)
    running = np.cumsum(weights[order]) - weights[order] / 2
    return np.asarray(np.interp(levels * weights.sum(), running, values[order]))
