"""Whether the events are so few that an objective prior's upper limit covers much less often than its level says.

A true value just above the observed limit is missed by every repetition whose own limit is no higher. For one bin
the rate of those is P(N <= n), with the limit as the true value. For several, a repetition's limit is no higher if its
weighted count ``sum(w n)`` is no higher, where w is the logarithm of each bin's expectation at the limit over that at
the posterior's mean: to first order, that is how one more event moves the posterior's tail against its bulk.
"""

from __future__ import annotations

import math

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.interest import ParameterOfInterest

#: A limit that misses this many times as often as its level allows gets the note.
TOO_OFTEN = 4 / 3
#: With more effective events than this, the steps of the counts are too small to matter.
_MOST_EVENTS = 200
#: The lattice of the weighted count: its points, and how many of them make a standard deviation.
_POINTS, _STEPS_PER_WIDTH = 2**13, 200
#: Stands for the weight of a bin that expects nothing at the posterior's mean.
_LARGEST_WEIGHT = 30.0
#: A limit beyond this share of a finite range is set by the range, and not by the counts.
_NEAR_THE_END = 0.9


def rate_of_misses(poi: ParameterOfInterest, best: Array, mean: float, limit: float) -> float:
    """How often the limit falls below a true value just above `limit`; zero where few events are not the matter.

    The nuisance parameters stand at their `best` fit.
    """
    likelihood = poi.likelihood
    if not (likelihood.has_whole_counts and mean < limit < _NEAR_THE_END * poi.upper):
        return 0.0
    x = np.repeat(best[:, None], 2, axis=1)
    x[poi.index] = mean, limit
    at_mean, at_limit = likelihood.expected(x).T
    is_used = (at_limit > 0) & (at_limit != at_mean)
    with np.errstate(divide="ignore"):
        weights = np.minimum(np.log(at_limit[is_used] / np.maximum(at_mean[is_used], 0)), _LARGEST_WEIGHT)
    means = at_limit[is_used]
    if not is_used.any() or (np.abs(weights) @ means) ** 2 > _MOST_EVENTS * (weights**2 @ means):
        return 0.0
    return _weighted_poisson_cdf(weights, means, likelihood.counts[is_used])


def _weighted_poisson_cdf(weights: Array, means: Array, counts: Array) -> float:
    """P(sum(w N) <= sum(w counts)) for Poisson N, from the characteristic function on a lattice.

    The weights are rounded to whole steps, so outcomes that tie with the counts still tie exactly.
    """
    steps = np.rint(weights * _STEPS_PER_WIDTH / math.sqrt(weights**2 @ means)).astype(int)
    rates = np.bincount(steps % _POINTS, means, _POINTS)
    probabilities = np.fft.irfft(np.exp(np.fft.rfft(rates) - rates.sum()))
    lowest = round(steps @ means) - _POINTS // 2
    return float(np.roll(probabilities, -lowest)[: max(round(steps @ counts) - lowest + 1, 0)].sum())
