"""Where a p-value that is known from toys at a few values of mu falls to a level."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from hepcount.arrays import Array
from hepcount.errors import FitError

MAX_ROUNDS = 25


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
    ends = np.minimum(np.where(p[i : i + 2] > 0, p[i : i + 2], np.minimum(errors[i : i + 2], alpha / 2)), 1.0)
    z, goal = -ndtri(ends / 2), -ndtri(alpha / 2)
    share, spacing = (goal - z[0]) / (z[1] - z[0]), mu[i + 1] - mu[i]
    z_errors = errors[i : i + 2] * math.sqrt(math.pi / 2) * np.exp(z**2 / 2)
    # Two noisy neighbours give a poor slope; the next two steady it.
    around = slice(max(i - 1, 0), i + 3)
    usable = p[around] > 0
    wide_mu, wide_z = mu[around][usable], -ndtri(np.minimum(p[around][usable], 1.0) / 2)
    slope = (z[1] - z[0]) / spacing
    if len(wide_mu) > 2 and z[1] - z[0] < 5 * math.hypot(*z_errors) and wide_z[-1] > wide_z[0]:
        slope = (wide_z[-1] - wide_z[0]) / (wide_mu[-1] - wide_mu[0])
    return float(mu[i] + share * spacing), math.hypot((1 - share) * z_errors[0], share * z_errors[1]) / abs(
        float(slope)
    )
