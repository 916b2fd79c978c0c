"""One bin over a known background, where a sum over its counts takes the place of toys."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr

from hepcount._numerics.poisson import log_at_most, quantile
from hepcount._numerics.roots import Open, Tolerance, find_roots
from hepcount._util.arrays import Array
from hepcount.frequentist.asymptotics import BAND
from hepcount.frequentist.hypotheses import LoneBin

EXACT_SUM = "exact sum over the counts of one bin with a known background"
_PRECISION = Tolerance(relative_width=1e-13)


def summed_tails(lone_bin: LoneBin, mu: Array, injected: float = 0.0) -> tuple[Array, Array, Array]:
    """ln CL(s+b), ln CL(b) and the expected CLs at each mu."""
    means = lone_bin.background + lone_bin.signal * np.append(0.0, mu)
    logs = np.array([[log_at_most(count, mean) for mean in means] for count in _counts(lone_bin, injected)])
    return logs[0, 1:], np.full(len(mu), logs[0, 0]), np.exp(logs[1:, 1:] - logs[1:, :1])


def summed_limits(lone_bin: LoneBin, cl: float, injected: float = 0.0) -> Array:
    """The observed CLs limit, and then the band."""
    counts, background = _counts(lone_bin, injected), lone_bin.background
    goals = np.array([log_at_most(count, background) for count in counts]) + math.log1p(-cl)

    def excess(events: Array, columns: Array) -> tuple[Array, None]:
        return goals[columns] - list(map(log_at_most, counts[columns], background + events)), None

    reach = np.maximum(counts - background, 0) + np.sqrt(counts) + 3
    return np.asarray(find_roots(excess, np.zeros(len(counts)), Open(reach), _PRECISION).x / lone_bin.signal)


def _counts(lone_bin: LoneBin, injected: float) -> Array:
    """The observed count, and those at the steps of the band for a true signal."""
    mean = lone_bin.background + injected * lone_bin.signal
    return np.array([lone_bin.events, *(quantile(level, mean) for level in ndtr(BAND))], dtype=float)
