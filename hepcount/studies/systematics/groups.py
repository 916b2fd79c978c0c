"""Groups of nuisance parameters, and three measures of what a group adds to an uncertainty."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.bayes.inference import Draws
from hepcount.distributions.empirical import chain_error
from hepcount.errors import FitError, InputError
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.parameters import Kind
from hepcount.model.patterns import Patterns, select
from hepcount.optimize.covariance import Hessian
from hepcount.optimize.crossing import find_crossing
from hepcount.studies.fitted import Fitted, is_constrained, nuisance_rows

FREE_FACTORS, SYSTEMATICS = "free factors", "systematics"
#: A regression takes no more parameters than this, and needs this many draws for each.
_MOST_REGRESSED, _DRAWS_FOR_EACH = 2000, 10
#: Parameters that determine each other leave eigenvalues of their correlation matrix below this share of the largest.
_DEPENDENT = 1e-9


def other_nuisances(poi: ParameterOfInterest) -> Array:
    return np.setdiff1d(nuisance_rows(poi.likelihood), [poi.index])


def systematic_rows(poi: ParameterOfInterest) -> Array:
    """The constrained nuisance parameters. Free factors and the signal's fractions are measured by the counts."""
    likelihood, rows = poi.likelihood, other_nuisances(poi)
    fractions = () if likelihood.signal_fractions is None else likelihood.signal_fractions.index
    return np.asarray(rows[is_constrained(likelihood)[rows] & ~np.isin(rows, fractions)])


def choose_groups(likelihood: Likelihood, rows: Array, groups: Mapping[str, Patterns] | None) -> dict[str, Array]:
    """The user's `groups` among these rows; by default the model's groups, and the other parameters by their kind."""
    parameters, known = likelihood.parameters, likelihood.terms.groups
    row_of = {parameters.names[row]: row for row in rows.tolist()}
    found: dict[str, list[str]] = {}
    if groups is None:
        found = {group: members for group, names in known.items() if (members := [n for n in names if n in row_of])}
        grouped = {name for members in found.values() for name in members}
        by_kind: dict[str, list[str]] = {}
        for name, row in row_of.items():
            if not parameters.members[row].group:
                by_kind.setdefault(FREE_FACTORS if parameters.kind[row] == Kind.FREE else SYSTEMATICS, []).append(name)
        for kind, members in by_kind.items():
            if rest := [name for name in members if name not in grouped]:
                found.setdefault(kind if rest == members else f"other {kind}", []).extend(rest)
    elif not isinstance(groups, Mapping):
        raise InputError(
            f"groups must map names to lists of parameters, as in {{'jets': ['JES*']}}, not {groups!r:.80}"
        )
    for group, patterns in (groups or {}).items():
        found[str(group)] = select(patterns, row_of, f"nuisance parameter of group {group!r}", known)
        if not found[str(group)]:
            raise InputError(f"group {group!r} lists no parameters")
    return {group: np.array([row_of[name] for name in names]) for group, names in found.items()}


def in_quadrature(total: float, rest: float) -> float:
    """What must be added to `rest` to give `total`."""
    return math.sqrt(max(total**2 - rest**2, 0.0))


def error_of_root(square: float, error: float) -> float:
    """The error of a root, from that of its square. Unlike the linear one it stays finite at zero."""
    return math.sqrt(max(square, 0.0) + error) - math.sqrt(max(square, 0.0))


def profile_errors(fitted: Fitted, poi: ParameterOfInterest, sides: list[int], frozen: Array) -> list[float]:
    """The distances to the upper (+1) or lower (-1) end of the one-sigma interval, with `frozen` at its best fit."""
    likelihood, best = fitted.likelihood, fitted.best.take([0] * len(sides))
    hold = {row: float(best.x[row, 0]) for row in frozen.tolist()}
    found = find_crossing(likelihood, likelihood.data, best, poi.index, 1.0, np.array(sides), hold=hold)
    if not (found.converged.all() and np.isfinite(found.value).all()):
        raise FitError(
            f"the one-sigma interval of {poi.name!r} has an end that is infinite or was not found, so its "
            "uncertainty cannot be shared out"
        )
    return [abs(float(end - best.x[poi.index, 0])) for end in found.value]


class GlobalImpacts(NamedTuple):
    """How the best fit follows each measurement's own fluctuation, to first order (arXiv:2307.04007).

    All are NaN if the parameter rests on its limit or the fit empties a bin, as it then follows nothing freely.
    """

    #: For each parameter, the shift when its auxiliary measurement moves up by its standard deviation.
    shifts: Array
    #: The same for the counts, added in quadrature.
    stat: float
    #: The Hessian error.
    total: float

    def of(self, rows: Array) -> float:
        return float(np.linalg.norm(self.shifts[rows])) if math.isfinite(self.total) else math.nan


def global_impacts(fitted: Fitted, poi: ParameterOfInterest) -> GlobalImpacts:
    """With c the parameter's column of the covariance, a term of curvature H brings the variance c' H c."""
    column = fitted.covariance.columns(np.array([poi.index]))[:, 0]
    if not column[poi.index] > 0 or fitted.hessian.holds_a_bin:
        return GlobalImpacts(np.full(len(column), np.nan), math.nan, math.nan)
    by_measurement, by_count = global_shifts(fitted.hessian, column)
    return GlobalImpacts(by_measurement, float(np.linalg.norm(by_count)), math.sqrt(column[poi.index]))


def global_shifts(hessian: Hessian, column: Array) -> tuple[Array, Array]:
    """How a fitted quantity moves when each auxiliary measurement, or each count, rises by its standard deviation.

    `column` is the quantity's covariance with the parameters.
    """
    shifts = column * np.sqrt(np.maximum(hessian.constraint_weights, 0))
    for block in hessian.likelihood.parameters.blocks:
        # The symmetric root shares correlated measurements out without favouring any.
        sigma = np.sqrt(np.diag(block.covariance))
        values, vectors = np.linalg.eigh(block.precision * np.outer(sigma, sigma))
        shifts[block.index] = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T @ (column[block.index] / sigma)
    return shifts, np.sqrt(hessian.count_weights) * hessian.total_slopes(column)


class Regression:
    """The linear regression of one parameter on the others, over draws from the posterior."""

    def __init__(self, draws: Draws, poi: ParameterOfInterest) -> None:
        self._scores = draws.x - draws.x.mean(axis=(1, 2), keepdims=True)
        target, std = self._scores[poi.index].copy(), self._scores.std(axis=(1, 2), keepdims=True)
        self._scores /= np.where(std > 0, std, np.inf)
        self._by_chain = np.einsum("pcn,cn->pc", self._scores, target) / target.shape[1]
        #: The shift of the mean when each parameter moves by its standard deviation, and its Monte Carlo error.
        self.shifts, self.errors = self._by_chain.mean(axis=1), chain_error(self._by_chain.T)

    def explained(self, rows: Array) -> tuple[float, float]:
        """The standard deviation that these parameters explain, and its jackknife error; NaN if they are too many.

        Only products between different chains count, as noise would inflate a chain's product with itself.
        """
        chains, length = self._scores.shape[1:]
        if len(rows) > min(_MOST_REGRESSED, chains * length // _DRAWS_FOR_EACH):
            return math.nan, math.nan
        flat, by_chain = self._scores[rows].reshape(len(rows), -1), self._by_chain[rows]
        products = by_chain.T @ np.linalg.pinv(flat @ flat.T / flat.shape[1], _DEPENDENT, hermitian=True) @ by_chain
        with_others = (products.sum(axis=1) - np.diag(products)) / (chains - 1)
        variance = float(with_others.mean())
        return math.sqrt(max(variance, 0.0)), error_of_root(variance, 2 * float(chain_error(with_others)))
