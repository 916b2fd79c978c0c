"""The Bayes factor of a sampled model, by bridge sampling (Meng and Wong, Statistica Sinica 6, 831)."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from hepcount._util.arrays import Array
from hepcount.bayes.mcmc.estimates.conditional import Conditional
from hepcount.bayes.mcmc.geometry.target import Target
from hepcount.distributions.empirical import chain_error
from hepcount.errors import FitError

#: The two sets of draws must have at least this many in common.
_LEAST_OVERLAP = 20


def bridge(target: Target, draws: Array, without: Array) -> tuple[float, float]:
    """ln of the factor, and its error, from untilted draws (P, chains, length) and as many with the parameter at 0."""
    conditional = Conditional(target, 0, draws.reshape(len(draws), -1))
    signal, none = (
        np.clip(conditional.log_ratios(x.reshape(len(x), -1)), -1e15, 1e15).reshape(x.shape[1], -1)
        for x in (draws, without)
    )
    ends = min(signal.min(), none.min()) - 50, max(signal.max(), none.max()) + 50
    log_factor = brentq(lambda guess: expit(guess - signal).mean() - expit(none - guess).mean(), *ends, maxiter=500)
    overlaps = expit(log_factor - signal).mean(axis=1), expit(none - log_factor).mean(axis=1)
    if overlaps[0].mean() * signal.size < _LEAST_OVERLAP:
        raise FitError(
            "the Bayes factor cannot be sampled: the nuisance parameters with and without signal have no "
            "values in common, which means that the evidence for a signal is very strong"
        )
    return float(log_factor), math.hypot(*(float(chain_error(part)) / part.mean() for part in overlaps))
