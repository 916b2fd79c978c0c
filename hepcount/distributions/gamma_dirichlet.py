"""Correlated yields: a Gamma total, shared out over the bins."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import check_covariance, check_number, make_rng
from hepcount._util.immutable import Immutable
from hepcount._util.tables import Printable, Table, format_measurement
from hepcount.distributions.dirichlet import Dirichlet
from hepcount.distributions.gamma import Gamma
from hepcount.distributions.inputs import (
    BinValues,
    check_not_negative,
    check_positive,
    read_count_entries,
    read_entries,
)
from hepcount.distributions.multivariate import Multivariate, compare_moments
from hepcount.errors import InputError

_USE_COVARIANCE = "use Fitter(covariance=...), which takes any covariance"


class GammaDirichlet(Immutable, Printable, Multivariate):
    """Yields ``total * fractions``, with the total independent of the fractions.

    The total's uncertainty moves all bins together and the fractions' moves them against each other.
    Two bins have the covariance ``m_i m_j ((1 + 1/shape) C/(C + 1) - 1)``, with m their means and C the
    summed concentration: positive if C exceeds the total's shape, and negative if it is smaller.

    Parameters
    ----------
    total
        A Gamma of one number.
    fractions
        A Dirichlet, or fixed fractions that add up to 1.
    """

    def __init__(self, total: Gamma, fractions: Any) -> None:
        if not isinstance(total, Gamma) or np.ndim(total.shape):
            raise InputError(f"total must be a Gamma of one number, such as Gamma(mean=18, std=4), not {total!r:.80}")
        self._total = total
        self._dirichlet = fractions if isinstance(fractions, Dirichlet) else None
        # The mean fractions, with their labels and axes.
        self._bins: BinValues
        if self._dirichlet is not None:
            self._bins = replace(self._dirichlet._bins, values=frozen(self._dirichlet.mean()))
        else:
            fixed = check_not_negative(read_entries(fractions, "fractions"), "fractions")
            if abs(fixed.values.sum() - 1) > 1e-6:
                raise InputError(
                    f"fixed fractions must add up to 1, not {fixed.values.sum():.9g}; "
                    "divide them by their sum, or give Dirichlet(concentration) for uncertain ones"
                )
            self._bins = replace(fixed, values=frozen(fixed.values / fixed.values.sum()))

    @classmethod
    def from_moments(cls, means: Any, cov: Any, *, tolerance: float = 0.02) -> GammaDirichlet:
        """The member of this family with these means that comes nearest to the covariance.

        The means and the total's variance are met exactly. That leaves the summed concentration, which is
        fitted by least squares to the covariances, in units of the standard deviations. Fully correlated
        bins with one relative uncertainty give fixed fractions. `moment_report` shows the misses.

        Parameters
        ----------
        means
            The yields: a sequence, a mapping by label, or a histogram.
        cov
            Their covariance matrix.
        tolerance
            The largest miss that is accepted.

        Returns
        -------
        GammaDirichlet
            With a Dirichlet, or with fixed fractions.

        Raises
        ------
        InputError
            If a standard deviation misses by more than the fraction `tolerance`, or a correlation by more
            than `tolerance`. Most covariances of three or more bins are out of reach.
        """
        tolerance = check_number(tolerance, "tolerance", positive=True)
        bins = check_positive(read_entries(means, "means"), "means")
        mean, covariance = bins.values, check_covariance(cov, bins.values.size, "cov")
        variance = covariance.sum() if covariance.sum() > 1e-14 * np.trace(covariance) else 0.0
        total = Gamma(mean=mean.sum(), std=math.sqrt(variance))
        fractions = mean / mean.sum()
        softness = _fit_softness(fractions, total, covariance)
        if softness >= 1:
            raise InputError(
                "cov is out of reach of a GammaDirichlet: the bins vary against each other more than "
                f"fractions of a total can; {_USE_COVARIANCE}"
            )
        if softness < 1e-13:
            fitted = cls(total, fractions)
        else:
            concentration = (1 / softness - 1) * fractions
            fitted = cls(total, Dirichlet._build(replace(bins, values=concentration), concentration, objective=False))
        fitted._bins = replace(bins, values=fitted._bins.values)
        report = compare_moments(bins.names(), mean, covariance, fitted.mean(), fitted.cov())
        if max(report.std_miss, report.correlation_miss or 0) > tolerance:
            raise InputError(
                f"cov is out of reach of a GammaDirichlet: in the nearest one, the {report._summary()} "
                f"(tolerance={tolerance:g}); {_USE_COVARIANCE}"
            )
        fitted._report = report
        return fitted

    @property
    def total(self) -> Gamma:
        """The sum of the yields."""
        return self._total

    @property
    def fractions(self) -> Dirichlet | Array:
        """The Dirichlet, or the fixed fractions as a flat read-only array."""
        return self._bins.values if self._dirichlet is None else self._dirichlet

    def __len__(self) -> int:
        return self._bins.values.size

    def update(self, counts: Any, exposure: float = 1) -> GammaDirichlet:
        """The posterior after a measurement without signal.

        Parameters
        ----------
        counts
            One for each bin: a sequence, a mapping by label, or a histogram.
        exposure
            The size of the measurement.

        Returns
        -------
        GammaDirichlet
            The sum of the counts has updated the total, and each count its fraction.
        """
        exposure = check_number(exposure, "exposure", positive=True)
        events = read_count_entries(counts, self._bins, "the GammaDirichlet")
        events.require(
            (self._bins.values > 0) | (events.values == 0),
            "a fraction of exactly 0 cannot give counts, but found {found}",
        )
        total = self._total.update(events.values.sum(), exposure)
        if self._dirichlet is not None:
            return GammaDirichlet(total, self._dirichlet._updated(events))
        updated = GammaDirichlet(total, self._bins.values)
        updated._bins = replace(events, values=self._bins.values)
        return updated

    def mean(self) -> Array:
        return np.asarray(self._total.mean() * self._bins.values)

    def var(self) -> Array:
        spread = 0.0 if self._dirichlet is None else self._dirichlet.var()
        return np.asarray(self._total.var() * self._bins.values**2 + _mean_square(self._total) * spread)

    def cov(self) -> Array:
        spread = 0.0 if self._dirichlet is None else self._dirichlet.cov()
        together = self._total.var() * np.outer(self._bins.values, self._bins.values)
        return np.asarray(together + _mean_square(self._total) * spread)

    def rvs(self, size: int | tuple[int, ...], *, seed: int | np.random.Generator) -> Array:
        rng = make_rng(seed)
        total = self._total.rvs(size, seed=rng)
        fractions = self._bins.values if self._dirichlet is None else self._dirichlet.rvs(size, seed=rng)
        return np.asarray(total[..., None] * fractions)

    def _table(self) -> Table:
        columns = zip(self._bins.values, self.mean(), self.std(), strict=True)
        rows = ([f"{share:.4g}", format_measurement(mean, std)] for share, mean, std in columns)
        how = "fixed fractions"
        if self._dirichlet is not None:
            how = f"a Dirichlet of summed concentration {self._dirichlet.concentration.sum():g}"
        title = f"A total of {format_measurement(self._total.mean(), self._total.std())}, shared out by {how}"
        return self._bins.table(title, ["bin", "fraction", "yield"], rows)


def _mean_square(total: Gamma) -> float:
    return float(total.mean() ** 2 + total.var())


def _fit_softness(fractions: Array, total: Gamma, covariance: Array) -> float:
    """1 / (C + 1), in which the covariance is linear."""
    stds = np.sqrt(np.diag(covariance))
    if len(fractions) == 1 or not stds.any():
        return 0.0
    scale = np.where(stds > 0, stds, stds.max())
    units, pairs = np.outer(scale, scale), np.outer(fractions, fractions)
    left_over = (covariance - total.var() * pairs) / units
    slope = _mean_square(total) * (np.diag(fractions) - pairs) / units
    return float((left_over * slope).sum() / (slope**2).sum())
