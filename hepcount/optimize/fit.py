"""The one way to ask for a fit."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from enum import IntEnum

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.blas import one_blas_thread
from hepcount.errors import FitError
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.optimize.minimum import ROUGH, TOLERANCE, Minimum
from hepcount.optimize.minuit import refit
from hepcount.optimize.search import is_convex, minimise, scattered_minima

#: A strength that ends within this fraction of its rough width from a limit is put exactly on that limit.
_ROUNDING_IN_WIDTHS = 1e-12
#: A search is repeated from lower minima this often, before it turns to thorough fits.
MOST_REPEATS = 4


class Effort(IntEnum):
    """How hard a fit looks for the global minimum. From `QUICK` on, each level adds to the one before."""

    #: The minimum below the start, by Newton steps or else by Minuit. For searches whose ends `lower_minima` checks.
    LOCAL = -1
    #: Batched Newton steps, and further starts where the model's form points to another minimum.
    QUICK = 0
    #: Minuit takes over any fit that fails. For toys, and for the steps of a root search.
    RESCUED = 1
    #: Scattered starts too, as large systematics that multiply can fit the data in two ways. For reported numbers.
    THOROUGH = 2


@one_blas_thread()
def fit(
    likelihood: Likelihood,
    data: Data | None = None,
    *,
    fix: Mapping[int, Array | float] | None = None,
    start: Array | None = None,
    tolerance: float = TOLERANCE,
    effort: Effort = Effort.RESCUED,
) -> Minimum:
    """Fit N data sets, with the parameters in `fix` held at a number or at one number for each fit.

    A fit that fails keeps ``converged`` false. One for which no allowed point has a likelihood above zero
    converges with an infinite value. `tolerance` is in -ln L.
    """
    data, fix = likelihood.data if data is None else data, fix or {}
    found = minimise(likelihood, data, fix=fix, start=start, tolerance=tolerance, is_local=effort == Effort.LOCAL)
    if effort != Effort.QUICK:
        for column in np.flatnonzero(~found.converged).tolist():
            held = {index: float(found.x[index, column]) for index in fix}
            found.put([column], refit(likelihood, data.take([column]), found.x[:, column], held))
    if effort >= Effort.THOROUGH:
        better, starts = better_elsewhere(likelihood, data, found, fix)
        if len(better):
            held_there = {index: found.x[index, better] for index in fix}
            again = fit(likelihood, data.take(better), fix=held_there, start=starts, tolerance=tolerance)
            found.put(better[again.converged], again.take(again.converged))
    for row in likelihood.parameters.free_strengths.tolist():
        for limit in () if row in fix else (likelihood.parameters.lower[row], likelihood.parameters.upper[row]):
            found.x[row, np.abs(found.x[row] - limit) < _ROUNDING_IN_WIDTHS * likelihood.scales[row]] = limit
    return found


def better_elsewhere(likelihood: Likelihood, data: Data, found: Minimum, held: Collection[int]) -> tuple[Array, Array]:
    """The columns in which a rough fit from a scattered start finds a lower minimum, and those minima (P, K)."""
    if (rough := scattered_minima(likelihood, data, found, held)) is None:
        return np.zeros(0, dtype=int), found.x[:, :0]
    better = np.flatnonzero(rough.is_below(found.value, ROUGH))
    return better, rough.x[:, better]


@one_blas_thread()
def lower_minima(
    likelihood: Likelihood, data: Data, found: Minimum, held: Collection[int], is_scattered: Array
) -> Array | None:
    """The points of `LOCAL` fits, each moved to a lower minimum if further starts find one; None if they find none.

    Scattered starts are tried for the columns of the mask.
    """
    if is_convex(likelihood):
        return None
    rough = minimise(likelihood, data, fix={row: found.x[row] for row in held}, start=found.x, tolerance=ROUGH)
    is_lower = rough.converged & rough.is_below(found.value, ROUGH)
    if len(columns := np.flatnonzero(is_scattered & ~is_lower)):
        better, points = better_elsewhere(likelihood, data.take(columns), found.take(columns), held)
        is_lower[columns[better]], rough.x[:, columns[better]] = True, points
    return np.where(is_lower, rough.x, found.x) if is_lower.any() else None


def require_converged(likelihood: Likelihood, found: Minimum, held: Collection[int] = ()) -> Minimum:
    """The same fits, or a `FitError` if one of them failed."""
    if not found.converged.all():
        column, names = int(np.argmin(found.converged)), likelihood.parameters.names
        where = ", ".join(f"{names[index]} = {found.x[index, column]:.6g}" for index in held)
        raise FitError(
            f"the fit{f' at {where}' if where else ''} did not converge, by Newton steps or by Minuit; look for "
            "parameters that the data cannot tell apart"
        )
    return found
