"""Many refits near the best fit, each with another parameter held: one batch of quasi-Newton steps from one Hessian."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import FitError
from hepcount.optimize.covariance import Covariance, Hessian
from hepcount.optimize.fit import fit
from hepcount.optimize.minimum import ROUGH
from hepcount.optimize.quasi_newton import ConditionalCovariance, quasi_newton
from hepcount.optimize.starts import promising_mirrored_starts

#: In -2 ln L: a refit ends within 1e-4 standard deviations of its minimum.
_TOLERANCE = 1e-8
#: Mirrored starts that are tried for each refit.
_MOST_MIRRORED = 3


def refits(hessian: Hessian, covariance: Covariance, rows: Array, values: Array) -> Array:
    """The minima (P, N) with parameter ``rows[n]`` held at ``values[n]``; NaN if there is none.

    `covariance` is the Hessian's own. What these steps cannot finish, or where they find two minima, goes to `fit`.
    """
    likelihood, best, parameters = hessian.likelihood, hessian.x[:, None], hessian.likelihood.parameters
    x, is_own = np.repeat(best, len(rows), axis=1), np.arange(len(best))[:, None] == rows
    is_done, fixed = np.zeros(len(rows), dtype=bool), is_own | parameters.fixed[:, None]
    # A strength on its limit may leave it in a refit, so it needs a variance.
    if hessian.is_on_limit[parameters.free_strengths].any():
        with suppress(FitError):
            covariance = hessian.covariance(
                hessian.is_on_limit & ~np.isin(np.arange(len(x)), parameters.free_strengths)
            )
    if len(rows) and not hessian.holds_a_bin:
        start = np.where(
            is_own, values, ConditionalCovariance(covariance, is_own).shifted(x, np.where(is_own, values, x))
        )
        start = np.clip(start, parameters.lower[:, None], parameters.upper[:, None])
        x, value, is_done, _ = quasi_newton(likelihood, likelihood.data, start, covariance, fixed, _TOLERANCE)
        is_done &= covariance.std[rows] > 0
        if parameters.equalities.size:
            is_done &= np.isclose(parameters.equalities @ x, parameters.equality_values[:, None]).all(axis=0)
        done = np.flatnonzero(is_done)
        columns, starts = promising_mirrored_starts(
            likelihood, likelihood.data, x[:, done], fixed[:, done], _MOST_MIRRORED
        )
        if len(columns := done[columns]):
            others = quasi_newton(likelihood, likelihood.data, starts, covariance, fixed[:, columns], 10 * ROUGH)
            is_done[columns[others.is_below(value[columns], ROUGH)]] = False
    for row in np.unique(rows[~is_done]).tolist():
        columns = np.flatnonzero(~is_done & (rows == row))
        fits = fit(likelihood, fix={row: values[columns]}, start=best)
        x[:, columns] = np.where(fits.converged & np.isfinite(fits.value), fits.x, np.nan)
    return x
