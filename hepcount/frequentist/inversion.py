"""Where a p-value that is known from toys at a few values of mu falls to a level."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from hepcount.arrays import Array
from hepcount.errors import FitError

MAX_ROUNDS = 30


def last_allowed(p: Array, alpha: float) -> int:
    """The index of the outermost point that is not excluded; -1 if all are."""
    allowed = np.flatnonzero(p >= alpha)
    return int(allowed[-1]) if len(allowed) else -1


def interpolate_end(mu: Array, p: Array, errors: Array, alpha: float) -> tuple[float, float]:
    """The crossing and its error, for points in outward order that enclose it.

    The interpolation is linear in the two-sided normal quantile of p, as p of a normal measurement is.
    """
    i = last_allowed(p, alpha)
    if not 0 <= i < len(mu) - 1:
        raise FitError("the toys do not enclose the limit; run more of them")
    # No toy at all says only that p is below about its error.
    all_z = -ndtri(np.minimum(np.where(p > 0, p, np.minimum(errors, alpha / 2)), 1.0) / 2)
    z, spacing = all_z[i : i + 2], mu[i + 1] - mu[i]
    share, slope = (-ndtri(alpha / 2) - z[0]) / (z[1] - z[0]), (z[1] - z[0]) / spacing
    z_errors = errors[i : i + 2] * math.sqrt(math.pi / 2) * np.exp(z**2 / 2)
    # Two noisy neighbours give a poor slope; the next two steady it.
    wide = np.flatnonzero((np.abs(np.arange(len(mu)) - i - 0.5) < 2) & (p > 0))
    if len(wide) > 2 and z[1] - z[0] < 5 * math.hypot(*z_errors) and all_z[wide[-1]] > all_z[wide[0]]:
        slope = (all_z[wide[-1]] - all_z[wide[0]]) / (mu[wide[-1]] - mu[wide[0]])
    error = math.hypot((1 - share) * z_errors[0], share * z_errors[1]) / abs(float(slope))
    return float(mu[i] + share * spacing), error


def locate_stepwise_end(mu: Array, p: Array, errors: Array, alpha: float) -> tuple[float, float]:
    """The same for a p-value with jumps and plateaus, tested finely where it crosses.

    The error is half of how far the end moves when the level does by two errors of p. Across a jump,
    it is at least half the gap.
    """
    end, i = interpolate_end(mu, p, errors, alpha)[0], last_allowed(p, alpha)
    noise = 2 * errors[i : i + 2].max()
    levels = [level for level in (alpha - noise, alpha + noise) if p[-1] < level < 1]
    error = max((abs(interpolate_end(mu, p, errors, level)[0] - end) / 2 for level in levels), default=0.0)
    is_jump = p[i] - p[i + 1] > 2.5 * noise or not levels
    return end, max(error, is_jump * abs(float(mu[i + 1] - mu[i])) / 2)
