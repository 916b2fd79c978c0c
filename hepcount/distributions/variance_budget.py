"""The sum of several correlated sources, and where its variance comes from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import as_floats, check_covariance
from hepcount._util.records import Storable
from hepcount._util.tables import Printable, Table, format_measurement, format_number
from hepcount.distributions.inputs import check_labels, check_not_negative, read_entries
from hepcount.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VarianceBudget(Storable, Printable):
    """How much each source adds to the variance of their sum.

    Attributes
    ----------
    names, means, stds
        The sources.
    contributions
        Each source's covariance with the sum: its own variance plus its covariances with the others.
        They add up to `variance`. An anticorrelated source can give a negative one.
    variance
        The variance of the sum.
    """

    names: tuple[str, ...]
    means: Array
    stds: Array
    contributions: Array
    variance: float

    def _table(self) -> Table:
        def row(name: str, mean: float, std: float, own: float, added: float) -> list[str]:
            share = f"{added / self.variance:.1%}" if self.variance else "-"
            return [name, format_measurement(mean, std), format_number(own), format_number(added), share]

        own = self.stds**2
        rows = [row(*one) for one in zip(self.names, self.means, self.stds, own, self.contributions, strict=True)]
        rows.append(row("total", self.means.sum(), self.variance**0.5, own.sum(), self.variance))
        return Table("Variance budget", ["source", "yield", "own variance", "with correlations", "share"], rows)


def add_sources(means: Any, stds: Any, correlation: Any, names: Sequence[str] | None) -> VarianceBudget:
    """Check the sources and add up their covariance."""
    centres = read_entries(means, "means")
    if centres.axes is not None or np.ndim(means) > 1:
        raise InputError("means must be a list with one number for each source; from_sources makes one bin")
    if names is not None:
        if centres.labels is not None:
            raise InputError("means already names the sources; leave names out")
        centres = replace(centres, labels=check_labels(names, centres.values.size, "names"))
    check_not_negative(centres, "means")
    widths = check_not_negative(read_entries(stds, "stds", centres, "means"), "stds")
    covariance = _correlation_matrix(correlation, centres.values.size) * np.outer(widths.values, widths.values)
    variance = float(covariance.sum())
    # Sources that cancel exactly leave rounding errors of either sign.
    if variance < 1e-15 * np.trace(covariance):
        variance = 0.0
    return VarianceBudget(
        names=widths.names(),
        means=frozen(centres.values),
        stds=frozen(widths.values),
        contributions=frozen(covariance.sum(axis=1)),
        variance=variance,
    )


def _correlation_matrix(correlation: Any, size: int) -> Array:
    matrix = as_floats(correlation, "correlation")
    if (np.abs(matrix) > 1 + 1e-9).any():
        raise InputError(f"a correlation must lie between -1 and 1, but found {matrix.flat[np.abs(matrix).argmax()]:g}")
    if matrix.ndim == 0:
        matrix = np.where(np.eye(size, dtype=bool), 1.0, matrix)
    matrix = check_covariance(matrix, size, "correlation")
    if not np.allclose(np.diag(matrix), 1, rtol=0, atol=1e-9):
        raise InputError("correlation must have ones on its diagonal; is it a covariance matrix?")
    return matrix
