"""Distributions of several entries (fractions, or correlated yields), and how well a fit to moments met them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.records import Storable
from hepcount._util.tables import Printable, Table
from hepcount.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MomentReport(Storable, Printable):
    """The moments that were asked for, beside those of the fitted distribution.

    Attributes
    ----------
    names
        The entries whose moments were given.
    requested_means, fitted_means, requested_stds, fitted_stds
        One value for each of them.
    std_miss
        The largest relative difference between a fitted and a requested standard deviation.
    correlation_miss
        The largest difference between a fitted and a requested correlation; None if none was requested.
    """

    names: tuple[str, ...]
    requested_means: Array
    fitted_means: Array
    requested_stds: Array
    fitted_stds: Array
    std_miss: float
    correlation_miss: float | None

    def _summary(self) -> str:
        text = f"standard deviations miss by up to {self.std_miss:.1%}"
        if self.correlation_miss is None:
            return text
        return f"{text} and correlations by up to {self.correlation_miss:.3f}"

    def _table(self) -> Table:
        columns = (self.requested_means, self.fitted_means, self.requested_stds, self.fitted_stds)
        rows = [
            [name, *(f"{value:.4g}" for value in values)] for name, *values in zip(self.names, *columns, strict=True)
        ]
        header = ["entry", "mean asked", "mean fitted", "std asked", "std fitted"]
        return Table("Fit to moments", header, rows, [f"The {self._summary()}."])


def compare_moments(
    names: tuple[str, ...], means: Array, spread: Array, fitted_means: Array, fitted_spread: Array
) -> MomentReport:
    """The report. Both spreads are covariance matrices, or both are variances."""
    stds, fitted = (np.sqrt(np.diag(one) if one.ndim == 2 else one) for one in (spread, fitted_spread))
    with np.errstate(all="ignore"):
        std_miss = np.where(fitted == stds, 0.0, np.abs(fitted / stds - 1)).max()
    correlation_miss = None
    if spread.ndim == 2:
        correlation_miss = float(np.abs(_correlation(spread, stds) - _correlation(fitted_spread, fitted)).max())
    return MomentReport(
        names=names,
        requested_means=frozen(means),
        fitted_means=frozen(fitted_means),
        requested_stds=frozen(stds),
        fitted_stds=frozen(fitted),
        std_miss=float(std_miss),
        correlation_miss=correlation_miss,
    )


def _correlation(covariance: Array, stds: Array) -> Array:
    scale = np.where(stds > 0, stds, 1.0)
    matrix: Array = covariance / np.outer(scale, scale)
    np.fill_diagonal(matrix, 1.0)
    return matrix


class Multivariate(ABC):
    """A joint distribution of several entries."""

    #: Kept by a fit to moments.
    _report: MomentReport | None = None

    @abstractmethod
    def mean(self) -> Array:
        """The expectation values.

        Returns
        -------
        array
            One for each entry.
        """

    @abstractmethod
    def var(self) -> Array:
        """The variances.

        Returns
        -------
        array
            One for each entry.
        """

    @abstractmethod
    def cov(self) -> Array:
        """The covariance matrix.

        Returns
        -------
        array
            With a row and a column for each entry.
        """

    @abstractmethod
    def rvs(self, size: int | tuple[int, ...], *, seed: int | np.random.Generator) -> Array:
        """Independent draws.

        Parameters
        ----------
        size
            Their number, or the shape of their array.
        seed
            A number or a NumPy generator. It has no default, so that two calls never repeat by accident.

        Returns
        -------
        array
            Of shape `size`, with the entries along a further axis.
        """

    def std(self) -> Array:
        """The standard deviations.

        Returns
        -------
        array
            One for each entry.
        """
        return np.asarray(np.sqrt(self.var()))

    def moment_report(self) -> MomentReport:
        """How far the fit of `from_moments`, or of `from_partial` with `stds`, misses what was asked.

        Returns
        -------
        MomentReport
            A table of the means and standard deviations that were asked for and fitted.
        """
        if self._report is None:
            raise InputError(
                f"only a {type(self).__name__} straight from a fit to means and spreads has a moment report"
            )
        return self._report
