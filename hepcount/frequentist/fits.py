"""Fits that can be trusted: batched Newton steps, with Minuit taking over any that fail."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hepcount.arrays import Array
from hepcount.errors import FitError
from hepcount.frequentist.minuit import refit
from hepcount.model.fitting import minimise
from hepcount.model.likelihood import Data, Likelihood
from hepcount.model.newton import TOLERANCE, Minimum
from hepcount.model.parameters import MU


def fit(
    likelihood: Likelihood,
    data: Data | None = None,
    *,
    fix: Mapping[int, Any] | None = None,
    start: Array | None = None,
    tolerance: float = TOLERANCE,
) -> Minimum:
    """As `minimise`. A fit that Minuit cannot rescue either keeps ``converged`` false."""
    data, fix = likelihood.data if data is None else data, fix or {}
    found = minimise(likelihood, data, fix=fix, start=start, tolerance=tolerance)
    for column in np.flatnonzero(~found.converged):
        held = {index: float(found.x[index, column]) for index in fix}
        found.put([column], refit(likelihood, data.take([column]), found.x[:, column], held))
    if MU not in fix:
        # What rounding leaves of a best fit on the boundary.
        found.x[MU, found.x[MU] < min(1e-9 * likelihood.mu_scale, 1e-7 / np.abs(likelihood.signal).sum())] = 0.0
    return found


def fit_or_raise(
    likelihood: Likelihood,
    data: Data | None = None,
    *,
    fix: Mapping[int, Any] | None = None,
    start: Array | None = None,
) -> Minimum:
    """As `fit`, for a number that is reported by itself."""
    found = fit(likelihood, data, fix=fix, start=start)
    if not found.converged.all():
        column, names = int(np.argmin(found.converged)), likelihood.parameters.names
        held = ", ".join(f"{names[index]} = {found.x[index, column]:.6g}" for index in fix or {})
        raise FitError(
            f"the fit{f' at {held}' if held else ''} did not converge, by Newton steps or by Minuit; look for "
            "parameters that the data cannot tell apart"
        )
    return found
