"""The search for minima: Newton descents from several starts, and which of them is kept."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from hepcount._util.arrays import Array, batches
from hepcount._util.blas import one_blas_thread
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.optimize.minimum import ROUGH, TOLERANCE, Minimum
from hepcount.optimize.newton import descend
from hepcount.optimize.starts import (
    FEW_SYSTEMATICS,
    first_guess,
    onto_equalities,
    other_starts,
    promising_mirrored_starts,
    scattered_starts,
    visible_mirrored_starts,
)

#: Two minima count as one if every parameter differs by less than this fraction of its rough width.
_SAME_PLACE = 0.05
#: Mirrored starts for one fit in one round, and the most rounds.
_MIRRORED_AT_ONCE, _MOST_MIRRORINGS = 6, 12
#: The list of local minima tries this many mirrored starts from each of the lowest few that it has found.
_MIRRORED_FOR_A_LIST, _MOST_ORIGINS = 24, 4
#: Minima along a nonlinear parameter that a fit tries, and that the list of local minima does.
_SCANNED_FOR_A_FIT, _SCANNED_FOR_A_LIST = 3, 16
#: A minimum this much higher in -ln L is no origin of further starts.
_TOO_HIGH = 10.0


def is_convex(likelihood: Likelihood) -> bool:
    """Whether there can be only one minimum."""
    return likelihood.structure.is_linear and not likelihood.constraints.mixtures


def minimise(
    likelihood: Likelihood,
    data: Data | None = None,
    *,
    fix: Mapping[int, Array | float] | None = None,
    start: Array | None = None,
    tolerance: float = TOLERANCE,
    is_local: bool = False,
) -> Minimum:
    """`fit` without Minuit and scattered starts; if `is_local`, without any further start."""
    data, fix = likelihood.data if data is None else data, fix or {}
    size = max(data.size, 1 if start is None else start.shape[1], *(np.size(value) for value in fix.values()))
    x = np.array(
        np.broadcast_to(first_guess(likelihood, data) if start is None else start, (len(likelihood.parameters), size))
    )
    for position, value in fix.items():
        x[position] = value
    fixed, parts = _held(likelihood, fix), batches(size, len(x) + likelihood.yields.bins)
    search = descend_from_anywhere if is_local else _minimise_batch
    return Minimum.join([search(likelihood, x[:, i], data.take(i), fixed, tolerance) for i in parts])


def scattered_minima(likelihood: Likelihood, data: Data, known: Minimum, held: Collection[int]) -> Minimum | None:
    """For each known minimum, the lowest rough fit from scattered starts; None if the model needs none."""
    if (starts := scattered_starts(likelihood, data, known.x, held)) is None:
        return None
    size, structure = len(known.value), likelihood.structure
    is_costly = len(structure.systematics) > FEW_SYSTEMATICS or len(structure.nonlinear_rows) > 0
    columns = np.repeat(np.arange(size), starts.shape[1] // size)
    fix = {index: starts[index] for index in held}
    rough = minimise(likelihood, data.take(columns), fix=fix, start=starts, tolerance=ROUGH, is_local=is_costly)
    values = rough.value.reshape(size, -1)
    if not is_costly:
        return rough.take(np.arange(size) * values.shape[1] + values.argmin(axis=1))
    # Further starts from each would cost many times the fit itself. They go on from the lowest new minimum alone.
    is_new = np.abs(values - known.value[:, None]) > 2 * ROUGH
    rough = rough.take(np.arange(size) * values.shape[1] + np.where(is_new, values, np.inf).argmin(axis=1))
    if len(new := np.flatnonzero(is_new.any(axis=1))):
        rough.put(new, _minimise_batch(likelihood, rough.x[:, new], data.take(new), _held(likelihood, held), ROUGH))
    return rough


@one_blas_thread()
def local_minima(likelihood: Likelihood, data: Data, x: Array, held: Collection[int] = ()) -> Minimum:
    """All distinct minima that any start leads to from one point x (P, 1), roughly, and the lowest first."""
    fixed, scattered = _held(likelihood, held), scattered_starts(likelihood, data, x, held)
    first = x if scattered is None else np.hstack([x, scattered])
    found = _distinct(likelihood, descend_from_anywhere(likelihood, first, data, fixed, ROUGH))
    tried = x[:, :0]
    for _ in range(_MOST_ORIGINS):
        is_new = ~(_distances(likelihood, found.x, tried) < _SAME_PLACE).any(axis=1)
        if not (is_new := is_new & (found.value < found.value[0] + _TOO_HIGH)).any():
            break
        origin = found.x[:, [is_new.argmax()]]
        starts = [
            visible_mirrored_starts(likelihood, origin, _MIRRORED_FOR_A_LIST),
            *(start for _, start in other_starts(likelihood, data, origin, fixed, _SCANNED_FOR_A_LIST)),
        ]
        tried = np.hstack([tried, origin])
        if (stacked := np.where(fixed, x, np.hstack(starts))).shape[1]:
            found = _distinct(
                likelihood, Minimum.join([found, descend_from_anywhere(likelihood, stacked, data, fixed, ROUGH)])
            )
    return found


def descend_from_anywhere(likelihood: Likelihood, x: Array, data: Data, fixed: Array, tolerance: float) -> Minimum:
    """The local minimum below each start, which need not be an allowed point."""
    x = onto_equalities(likelihood, x, fixed)
    found = descend(likelihood, x, data, fixed, tolerance)
    retry = np.flatnonzero(~found.converged)
    if len(retry):
        data = data.take(retry)
        fresh = onto_equalities(likelihood, np.where(fixed, x[:, retry], first_guess(likelihood, data)), fixed)
        second = descend(likelihood, _make_feasible(likelihood, fresh, data, fixed), data, fixed, tolerance)
        second.converged[np.isinf(second.value) & np.isinf(found.value[retry])] = True
        better = second.converged | (second.value < found.value[retry])
        found.put(retry[better], second.take(better))
    return found


def _held(likelihood: Likelihood, rows: Collection[int]) -> Array:
    fixed: Array = likelihood.parameters.fixed[:, None].copy()
    fixed[list(rows)] = True
    return fixed


def _distances(likelihood: Likelihood, first: Array, second: Array) -> Array:
    gaps = (first[:, :, None] - second[:, None, :]) / likelihood.scales[:, None, None]
    return np.asarray(np.abs(gaps).max(axis=0, initial=0.0))


def _distinct(likelihood: Likelihood, fits: Minimum) -> Minimum:
    """Each minimum once, the lowest first. The first fit stays even if it failed, so that one is left."""
    is_good = fits.converged & np.isfinite(fits.value)
    is_good[0] |= not is_good.any()
    fits = fits.take(np.flatnonzero(is_good)[np.argsort(fits.value[is_good], kind="stable")])
    is_repeated = np.triu(_distances(likelihood, fits.x, fits.x) < _SAME_PLACE, 1).any(axis=0)
    return fits.take(np.flatnonzero(~is_repeated))


def _minimise_batch(likelihood: Likelihood, x: Array, data: Data, fixed: Array, tolerance: float) -> Minimum:
    best = descend_from_anywhere(likelihood, x, data, fixed, tolerance)
    for columns, starts in other_starts(likelihood, data, best.x.copy(), fixed, _SCANNED_FOR_A_FIT):
        if len(columns):
            starts = np.where(fixed, x[:, columns], starts)
            other = descend_from_anywhere(likelihood, starts, data.take(columns), fixed, tolerance)
            better = other.converged & (other.is_below(best.value[columns], tolerance) | ~best.converged[columns])
            best.put(columns[better], other.take(better))
    if len(likelihood.structure.systematics):
        _try_mirrored_starts(likelihood, best, data, fixed, tolerance)
    return best


def _try_mirrored_starts(likelihood: Likelihood, best: Minimum, data: Data, fixed: Array, tolerance: float) -> None:
    """Mirror one systematic with an even part at a time, for as long as that gives a better fit."""
    active = np.flatnonzero(np.isfinite(best.value))
    for _ in range(_MOST_MIRRORINGS):
        if not len(active):
            return
        columns, starts = promising_mirrored_starts(
            likelihood, data.take(active), best.x[:, active], fixed, _MIRRORED_AT_ONCE
        )
        if not len(columns):
            return
        columns = active[columns]
        others = descend_from_anywhere(likelihood, starts, data.take(columns), fixed, max(tolerance, ROUGH))
        better = np.flatnonzero(others.converged & others.is_below(best.value[columns], tolerance))
        better = better[np.argsort(others.value[better], kind="stable")]
        active, lowest = np.unique(columns[better], return_index=True)
        others = others.take(better[lowest])
        if len(active) and tolerance < ROUGH:
            others = descend_from_anywhere(likelihood, others.x, data.take(active), fixed, tolerance)
            is_better = others.converged & others.is_below(best.value[active])
            active, others = active[is_better], others.take(is_better)
        best.put(active, others)


def _make_feasible(likelihood: Likelihood, x: Array, data: Data, fixed: Array) -> Array:
    """Push up the total of bins that have events and expect none, if any parameter can."""
    parameters = likelihood.parameters

    def infeasible(points: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(~(likelihood.totals(points) > 0) & (data.counts > 0))

    if not (at_first := infeasible(x)).any():
        return x
    # An even or a floored variation has no slope at its nominal value, so each is tried one sigma to either side.
    x = x.copy()
    for row in likelihood.structure.shape_rows_in(np.nonzero(at_first)[0]).tolist():
        for side in () if fixed[row, 0] else (1.0, -1.0):
            trial = x.copy()
            trial[row] = np.clip(parameters.nominal[row] + side, parameters.lower[row], parameters.upper[row])
            x[row] = np.where(infeasible(trial).sum(axis=0) < infeasible(x).sum(axis=0), trial[row], x[row])
    if len(left := np.flatnonzero(infeasible(x).any(axis=0))):
        emptied, lowest = Data(np.where(at_first, 0.0, data.counts), data.auxiliary), 0.5 * data.counts * at_first
        x[:, left] = descend(likelihood, x[:, left], emptied.take(left), fixed, ROUGH, lowest[:, left]).x
    return x
