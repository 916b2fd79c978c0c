"""L-BFGS steps from a known covariance. They need only gradients, where a Newton step builds and solves a matrix."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hepcount._util.arrays import Array, batches
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.optimize.covariance import Covariance, Hessian
from hepcount.optimize.minimum import NOISE, Minimum
from hepcount.optimize.newton_step import active_set
from hepcount.optimize.starts import first_guess

_MOST_STEPS, _REMEMBERED_STEPS = 40, 8
#: Global parameters squared, times bins: from here on, one Newton step costs more than a whole descent by gradients.
_COSTLY_STEP = 1e7
#: The covariance is conditioned on this many held parameters at most. Newton steps take fits that hold more.
_MOST_HELD = 50
#: The Fisher matrix of one point can judge convergence at another if no bin's total differs by more than this factor.
_SIMILAR = 3.0


def quasi_newton(
    likelihood: Likelihood, data: Data, start: Array, covariance: Covariance, fixed: Array, tolerance: float
) -> Minimum:
    """Fits from points (P, N) within the limits, holding what `fixed` (P, N) marks. `tolerance` is in -2 ln L.

    One that ends on a kink or on the rule of negative yields, or that needs to move a parameter to which the
    `covariance` gives no variance, does not converge.
    """
    parameters, size = likelihood.parameters, start.shape[1]
    found = Minimum(start.copy(), np.full(size, np.inf), np.zeros(size, dtype=bool), np.zeros(start.shape))
    lower, upper, moves = parameters.lower[:, None], parameters.upper[:, None], covariance.std[:, None] > 0
    is_tied = parameters.equalities.T.any(axis=1, keepdims=True)

    def solve(columns: Array | slice, held: Array, limits: Array) -> tuple[Array, Array]:
        x, on_limit = found.x[:, columns], held & ~fixed[:, columns]
        if (held & moves).sum(axis=0).max() > _MOST_HELD:
            found.converged[columns] = False
            return np.clip(x, lower, upper), np.zeros(x.shape)
        given = ConditionalCovariance(covariance, held)
        x = np.where(on_limit, limits, given.shifted(x, np.where(on_limit, limits, x)))
        fits = _lbfgs(likelihood, data.take(columns), x, given.times, tolerance)
        # The gradient does not say whether a tied parameter would leave its limit.
        is_stuck = np.where(is_tied, on_limit, ~held & ~moves & (fits.slope != 0))
        found.put(np.arange(size)[columns], fits._replace(converged=fits.converged & ~is_stuck.any(axis=0)))
        return np.where(fits.converged, fits.x, np.clip(fits.x, lower, upper)), fits.slope * fits.converged

    x, slope, is_settled = active_set(solve, (lower, upper), (start <= lower, start >= upper), fixed)
    return Minimum(np.where(fixed, start, x), found.value, found.converged & is_settled, slope * fixed)


class ConditionalCovariance:
    """A covariance given the parameters of a mask (P, N), which may differ from column to column."""

    def __init__(self, covariance: Covariance, held: Array) -> None:
        self._covariance, self._held = covariance, held & (covariance.std > 0)[:, None]
        self._rows = np.flatnonzero(self._held.any(axis=1))
        self._std = covariance.std[self._rows, None]
        self._columns = covariance.columns(self._rows) / self._std.T
        is_held = self._held[self._rows].T
        #: (N, K): for each column the places in `_rows` of those that it holds, padded with others.
        self._places = np.argsort(~is_held, axis=1, kind="stable")[:, : is_held.sum(axis=1).max(initial=0)]
        is_used = np.take_along_axis(is_held, self._places, axis=1)
        correlations = (self._columns[self._rows] / self._std)[self._places[:, :, None], self._places[:, None, :]]
        self._precisions = np.linalg.pinv(correlations * is_used[:, :, None] * is_used[:, None, :], hermitian=True)

    def shifted(self, x: Array, target: Array) -> Array:
        """The held parameters moved from x to `target`, and all others by their linear response."""
        shifts = np.take_along_axis(((target - x)[self._rows] / self._std).T, self._places, axis=1)
        forces = np.zeros((x.shape[1], len(self._rows)))
        np.put_along_axis(forces, self._places, np.einsum("nij,nj->ni", self._precisions, shifts), axis=1)
        return np.where(self._held, target, x + self._columns @ forces.T)

    def times(self, vectors: Array) -> Array:
        return self.shifted(self._covariance.times(vectors), np.zeros(vectors.shape))


def _lbfgs(
    likelihood: Likelihood, data: Data, start: Array, inverse: Callable[[Array], Array], tolerance: float
) -> Minimum:
    """From points (P, N), with no regard for limits. `tolerance` is in -2 ln L.

    `inverse` multiplies (P, N) by the first inverse Hessian of each column, whose rows are zero for what is held.
    """
    x, size = start.copy(), start.shape[1]
    value, gradient = _objective(likelihood, data, x)
    ended, running = np.zeros(size, dtype=bool), np.flatnonzero(np.isfinite(value))
    length, history = np.ones(size), list[tuple[Array, Array, Array]]()
    for _ in range(_MOST_STEPS):
        step, shares = -gradient, []
        for move, change, weight in reversed(history):
            shares.append(weight * _dot(move, step))
            step -= shares[-1] * change
        step = inverse(step)
        for (move, change, weight), share in zip(history, reversed(shares), strict=True):
            step += move * (share - weight * _dot(change, step))
        ended[running] = np.abs(_dot(gradient, step))[running] < tolerance
        if not len(running := running[~ended[running]]):
            break
        trial = x[:, running] + length[running] * step[:, running]
        trial_value, trial_gradient = _objective(likelihood, data.take(running), trial)
        is_lower = trial_value < value[running] + NOISE * np.abs(value[running])
        length[running], moved = np.where(is_lower, 1.0, length[running] / 3), running[is_lower]
        move, change = np.zeros(x.shape), np.zeros(x.shape)
        move[:, moved], change[:, moved] = (trial - x[:, running])[:, is_lower], trial_gradient[:, is_lower]
        change[:, moved] -= gradient[:, moved]
        overlap = _dot(move, change)
        history = [*history[1 - _REMEMBERED_STEPS :], (move, change, 1 / np.where(overlap > 0, overlap, np.inf))]
        x[:, moved], value[moved] = trial[:, is_lower], trial_value[is_lower]
        gradient[:, moved] = trial_gradient[:, is_lower]
    return Minimum(x, value, ended, gradient)


class _FisherReference(NamedTuple):
    """The inverse Fisher matrix at the first guess, and the totals there."""

    covariance: Covariance
    totals: Array


#: It depends on the model alone, so no fit depends on those before it.
_REFERENCES: WeakKeyDictionary[Likelihood, _FisherReference | None] = WeakKeyDictionary()


def has_costly_steps(likelihood: Likelihood) -> bool:
    return len(likelihood.jacobian.global_rows) ** 2 * likelihood.yields.bins >= _COSTLY_STEP


def descend_by_gradients(likelihood: Likelihood, data: Data, fixed: Array, tolerance: float, fits: Minimum) -> None:
    """For models whose Newton steps are costly: moves the `fits` downhill, and marks those that reach a minimum.

    The rest, such as those that end on a kink, are left to Newton steps.
    """
    if not has_costly_steps(likelihood) or (reference := _reference(likelihood)) is None:
        return
    every, floats = np.arange(fits.x.shape[1]), 2 * _REMEMBERED_STEPS * len(fixed)
    for part in batches(len(every), floats + (0 if likelihood.kernel_tables else likelihood.yields.floats_per_point)):
        start = fits.x[:, part]
        held = np.broadcast_to(fixed, start.shape)
        found = quasi_newton(likelihood, data.take(part), start, reference.covariance, held, tolerance / 10)
        ratios = (likelihood.totals(found.x) + 1) / (reference.totals + 1)
        is_done = found.converged & ((ratios < _SIMILAR) & (ratios > 1 / _SIMILAR)).all(axis=0)
        found = found._replace(value=np.where(is_done, found.value, np.inf))
        fits.put(every[part][found.converged], found._replace(converged=is_done).take(found.converged))


def _reference(likelihood: Likelihood) -> _FisherReference | None:
    """None if parameters are tied, or if one has no curvature there, as it would never move."""
    if likelihood not in _REFERENCES:
        parameters, reference = likelihood.parameters, None
        if not parameters.equalities.size:
            x = first_guess(likelihood, likelihood.data)
            totals = likelihood.totals(x)
            covariance = Hessian(likelihood, x[:, 0], 1 / np.maximum(totals[:, 0], 1.0)).fisher_covariance()
            if covariance is not None and (covariance.std > 0)[~parameters.fixed].all():
                reference = _FisherReference(covariance, totals)
        _REFERENCES[likelihood] = reference
    return _REFERENCES[likelihood]


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("pn,pn->n", first, second))


def _objective(likelihood: Likelihood, data: Data, x: Array) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        value, gradient = likelihood.half_deviance(x, data)
    is_finite = np.isfinite(value) & np.isfinite(gradient).all(axis=0)
    return np.where(is_finite, value, np.inf), np.where(is_finite, gradient, 0.0)
