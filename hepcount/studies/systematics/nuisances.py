"""Pulls and correlations of the parameters, from the best fit and from the posterior."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import check_choice
from hepcount._util.drawable import Drawable
from hepcount._util.tables import Cell, Measurement, Number, Table
from hepcount.distributions.empirical import chain_error
from hepcount.likelihood.likelihood import MAX_DENSE_PARAMETERS, Likelihood
from hepcount.model.parameters import Kind
from hepcount.studies.fitted import (
    APPROACH_OF_HALF,
    FREQUENTIST,
    FitRecord,
    Fitted,
    fit_fields,
    is_constrained,
    kinds_of,
    nuisance_rows,
)

_MOST_PULLS_SHOWN, _STRONGEST_SHOWN = 200, 15
#: An export has the whole matrix of up to this many parameters.
_MOST_EXPORTED = 500


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Pulls(FitRecord, Drawable):
    """Fitted nuisance parameters, one entry for each of `names`.

    Where `constrained` is true, values are pulls: the distance from the nominal value in units of the
    prior's standard deviation, as are the errors. A free factor is given in its own units. The numbers of an
    approach that was not asked for, or that failed, are NaN.

    Attributes
    ----------
    names, constrained
        The parameters, and whether each has a constraint term.
    posterior_mean, posterior_std, posterior_mean_error
        From draws, with the Monte Carlo error of the mean.
    profile_best, profile_error
        The best fit and its Hessian error, which is zero for a parameter that rests on its limit.
    kinds, groups
        For each parameter: "free", "mc-stat" or "constrained"; and its group in the model, or "".
    """

    names: tuple[str, ...]
    constrained: Array
    posterior_mean: Array
    posterior_std: Array
    profile_best: Array
    profile_error: Array
    posterior_mean_error: Array | None = None
    kinds: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()

    _figure = "pulls"

    def _table(self) -> Table:
        if len(self.names) <= _MOST_PULLS_SHOWN:
            return self._full_table()
        sizes = np.where(self.constrained, np.fmax(np.abs(self.posterior_mean), np.abs(self.profile_best)), np.inf)
        rows = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PULLS_SHOWN])
        return self._table_of(rows.tolist(), [f"The {len(rows)} most pulled of {len(self.names):,}; exports hold all."])

    def _full_table(self) -> Table:
        return self._table_of(range(len(self.names)), [])

    def _table_of(self, rows: Iterable[int], notes: list[str]) -> Table:
        columns = {
            "posterior": (self.posterior_mean, self.posterior_std),
            "profile": (self.profile_best, self.profile_error),
        }
        columns = {name: pair for name, pair in columns.items() if not np.isnan(pair[0]).all()}
        cells: list[list[Cell]] = [
            [self.names[i]]
            + [fitted_cell(values[i], errors[i], self.constrained[i]) for values, errors in columns.values()]
            for i in rows
        ]
        title = self._titled("Pulls, in standard deviations of the prior")
        return Table(title, ("parameter", *columns), cells, [*notes, *self._notes()])


def fitted_cell(value: float, error: float, is_pull: bool) -> Measurement:
    note = "(boundary)" if error == 0 else "" if is_pull else "(value)"
    return Measurement(value, error, decimals=2 if is_pull else None, note=note)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Correlations(FitRecord, Drawable):
    """The parameters' correlations; ``correlations["mu", "lumi"]`` gives one entry.

    The strongest are printed, and exports hold the whole matrix of up to 500 parameters.

    Attributes
    ----------
    names, matrix
        The parameters that are not fixed, and their correlation matrix.
    half
        `approach` under its other names, "profile" and "posterior".
    kinds
        For each parameter: "poi", "free", "mc-stat" or "constrained".
    """

    names: tuple[str, ...]
    matrix: Array
    half: str
    kinds: tuple[str, ...] = ()

    _figure = "correlations"

    @property
    def approach(self) -> str:
        """Where the matrix comes from: "frequentist" (the Hessian) or "bayesian" (draws)."""
        return APPROACH_OF_HALF[self.half]

    def __getitem__(self, pair: tuple[str, str]) -> float:
        row, column = (self.names.index(check_choice(name, self.names, "parameter")) for name in pair)
        return float(self.matrix[row, column])

    def _table(self) -> Table:
        rows, columns = np.triu_indices(len(self.names), 1)
        values = self.matrix[rows, columns]
        cells: list[list[Cell]] = [
            [self.names[rows[i]], self.names[columns[i]], Number(values[i], decimals=2, signed=True)]
            for i in np.argsort(-np.abs(values))[:_STRONGEST_SHOWN]
        ]
        title = self._titled(f"Strongest correlations ({self.half})")
        return Table(title, ("parameter", "parameter", "correlation"), cells, self._notes())

    def _full_table(self) -> Table:
        if len(self.names) > _MOST_EXPORTED:
            return self._table()
        cells: list[list[Cell]] = [
            [name, *(Number(value, decimals=2) for value in row)]
            for name, row in zip(self.names, self.matrix.tolist(), strict=True)
        ]
        title = self._titled(f"Correlations ({self.half})")
        return Table(title, ("parameter", *self.names), cells, self._notes())


class _Estimates(NamedTuple):
    values: Array
    errors: Array
    mc_errors: Array


def pulls(fitted: Fitted) -> Pulls:
    likelihood, rows = fitted.likelihood, nuisance_rows(fitted.likelihood)
    parameters, constrained = likelihood.parameters, is_constrained(likelihood)[rows]
    centre = np.where(parameters.kind == Kind.NORMAL, parameters.auxiliary, parameters.nominal)[rows]
    origin, unit = centre * constrained, np.where(constrained, parameters.prior_std[rows], 1.0)

    def from_hessian() -> _Estimates:
        return _Estimates((fitted.best.x[rows, 0] - origin) / unit, fitted.covariance.std[rows] / unit, 0 * unit)

    def from_draws() -> _Estimates:
        x = fitted.draws.x[rows]
        means = x.mean(axis=2).T
        return _Estimates((means.mean(axis=0) - origin) / unit, x.std(axis=(1, 2)) / unit, chain_error(means) / unit)

    answers, methods = fitted.answers(from_hessian, from_draws), []
    missing = _Estimates(*np.full((3, len(rows)), np.nan))
    profile, posterior = answers.frequentist or missing, answers.bayesian or missing
    if answers.bayesian:
        noise = (posterior.mc_errors / np.where(posterior.errors > 0, posterior.errors, np.inf)).max(initial=0)
        methods.append(
            f"Posterior: mean +- standard deviation of {fitted.draws.method}; the MC error of a mean is at most "
            f"{noise:.1g} standard deviations"
        )
    if answers.frequentist:
        methods.append("Profile: best fit +- Hessian error")
    return Pulls(
        names=tuple(parameters.names[i] for i in rows),
        constrained=frozen(constrained, bool),
        posterior_mean=frozen(posterior.values),
        posterior_std=frozen(posterior.errors),
        posterior_mean_error=frozen(posterior.mc_errors),
        profile_best=frozen(profile.values),
        profile_error=frozen(profile.errors),
        kinds=kinds_of(likelihood, rows),
        groups=_groups_of(likelihood, rows),
        **fit_fields(likelihood),
        method=". ".join(methods),
        warnings=answers.warnings,
    )


def _groups_of(likelihood: Likelihood, rows: Array) -> tuple[str, ...]:
    """The last group that lists each parameter, so that the user's groups win over hepcount's own."""
    groups = {name: group for group, names in likelihood.terms.groups.items() for name in names}
    return tuple(groups.get(likelihood.parameters.names[row], "") for row in rows)


def correlations(fitted: Fitted, approach: str) -> Correlations:
    likelihood = fitted.likelihood
    rows, left_out = np.flatnonzero(~likelihood.parameters.fixed), ""
    if len(rows) > MAX_DENSE_PARAMETERS:
        of_interest = np.setdiff1d(rows, nuisance_rows(likelihood))
        rows = np.intersect1d(rows, np.union1d(likelihood.jacobian.global_rows, of_interest))
        left_out = f". Per-bin parameters are not listed, as the model has over {MAX_DENSE_PARAMETERS:,} parameters"
    matrix, method = correlation_matrix(fitted, rows, approach)
    return Correlations(
        names=tuple(likelihood.parameters.names[i] for i in rows),
        matrix=frozen(matrix),
        half="profile" if approach == FREQUENTIST else "posterior",
        kinds=kinds_of(likelihood, rows),
        **fit_fields(likelihood),
        method=method + left_out,
        warnings=fitted.warnings(approach),
    )


def correlation_matrix(fitted: Fitted, rows: Array, approach: str) -> tuple[Array, str]:
    """Of some parameters, and how it was made."""
    if approach == FREQUENTIST:
        method = "From the Hessian at the best fit. A parameter on its bound is held there, and shows no correlation"
        return _normalised(fitted.covariance.among(rows)), method
    shifts = fitted.draws.x[rows] - fitted.draws.x[rows].mean(axis=(1, 2), keepdims=True)
    pooled, first, second = np.zeros((3, len(rows), len(rows)))
    for chain in shifts.transpose(1, 0, 2):
        pooled += (products := chain @ chain.T)
        first, second = first + (own := _normalised(products)), second + own**2
    chains = shifts.shape[1]
    noise = np.sqrt(np.maximum(second / chains - (first / chains) ** 2, 0).max(initial=0) / (chains - 1))
    return _normalised(pooled), f"From {fitted.draws.method}, with MC errors of at most {noise:.1g}"


def _normalised(covariance: Array) -> Array:
    std = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
    matrix: Array = np.clip(covariance / np.outer(std, std), -1, 1)
    np.fill_diagonal(matrix, 1.0)
    return matrix
