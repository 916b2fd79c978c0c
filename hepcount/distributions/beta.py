"""The Beta distribution: what is known of one fraction or efficiency."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from hepcount._numerics.gamma_functions import gamma_logpdf
from hepcount._numerics.quantiles import beta_ppf
from hepcount._util.arrays import Array, frozen, unwrap
from hepcount._util.checks import ONE_SIGMA, check_cl, check_integer, check_number, make_rng
from hepcount._util.immutable import Immutable
from hepcount._util.tables import Cell, Measurement, Number, Printable, Range, Table, format_measurement
from hepcount.distributions.inputs import BinValues, broadcast, read_counts
from hepcount.distributions.interval import Interval
from hepcount.distributions.regions import Outline
from hepcount.distributions.univariate import ClosedForm, check_size
from hepcount.errors import InputError


class Beta(Immutable, Printable, ClosedForm):
    """A fraction with density proportional to ``x**(a - 1) * (1 - x)**(b - 1)``.

    Its mean is a / (a + b). Unless both parameters exceed 1, its mode is the end with the higher density.

    In a fit it is the Bayesian prior. The likelihood fit reads it as an auxiliary measurement,
    ``x**a * (1 - x)**b``, which peaks at the mean; or, if it was made `from_counts`, as the binomial itself.

    Parameters
    ----------
    a, b
        Positive numbers, which grow with the successes and with the failures.
    """

    def __init__(self, a: float, b: float) -> None:
        self._a: Any = check_number(a, "a", positive=True)
        self._b: Any = check_number(b, "b", positive=True)
        #: The successes and failures of the auxiliary measurement.
        self._auxiliary_counts: tuple[Any, Any] = (self._a, self._b)
        self._bins = BinValues(np.array(self._a))

    @classmethod
    def from_counts(cls, successes: Any, trials: Any) -> Beta:
        """The reference posterior of a binomial fraction, such as an efficiency.

        Parameters
        ----------
        successes
            The events that passed.
        trials
            All events, the successes included. Both are numbers, or both are arrays or histograms of unweighted events.

        Returns
        -------
        Beta
            Beta(successes + 1/2, failures + 1/2). With bins, it gives arrays, and ``beta[i]`` is that of one bin.

        Examples
        --------
        >>> hc.Beta.from_counts(9, 21)
        Beta(9.5, 12.5): 0.43 +- 0.10
        """
        return beta_with_auxiliary(0.5, 0.5, (0.0, 0.0)).update(successes, trials)

    def update(self, successes: Any, trials: Any) -> Beta:
        """The posterior after further trials.

        Parameters
        ----------
        successes
            The events that passed.
        trials
            All events, the successes included.

        Returns
        -------
        Beta
            Beta(a + successes, b + failures).
        """
        if self._bins.values.ndim or not (np.isscalar(successes) and np.isscalar(trials)):
            return self._updated_by_bin(successes, trials)
        successes, trials = check_integer(successes, "successes"), check_integer(trials, "trials")
        if successes > trials:
            raise InputError(f"{successes} successes cannot come from {trials} trials; trials includes the successes")
        failures, (passed, failed) = trials - successes, self._auxiliary_counts
        return beta_with_auxiliary(self._a + successes, self._b + failures, (passed + successes, failed + failures))

    def _updated_by_bin(self, successes: Any, trials: Any) -> Beta:
        total = read_counts(trials, self._bins, "this Beta")
        passed = read_counts(successes, total, "trials")
        if passed.values.shape != total.values.shape or self._bins.values.shape not in ((), total.values.shape):
            raise InputError(
                f"successes has shape {passed.values.shape} and trials {total.values.shape}; give one count a bin"
            )
        passed, total = broadcast(passed, total, ("successes", "trials"))
        passed.require(
            passed.values <= total.values, "successes cannot exceed the trials, which include them, but found {found}"
        )
        counts = passed.values, total.values - passed.values
        return self._build(
            self._bins if self._bins.axes else total,
            *map(np.add, (self._a, self._b, *self._auxiliary_counts), counts * 2),
        )

    @staticmethod
    def _build(bins: BinValues, *columns: Array) -> Beta:
        """From a, b, and the auxiliary successes and failures."""
        a, b, successes, failures = (unwrap(frozen(column)) for column in columns)
        beta = Beta.__new__(Beta)
        beta._a, beta._b, beta._auxiliary_counts = a, b, (successes, failures)
        beta._bins = replace(bins, values=np.asarray(a))
        return beta

    def __getitem__(self, index: Any) -> Beta:
        """The Beta of some bins, selected as in NumPy or by a histogram's bin label."""
        if not self._bins.values.ndim:
            raise InputError("this Beta is of a single fraction and has no bins to select")
        if isinstance(index, str):
            index = np.unravel_index(self._bins.position(index), self._a.shape)
        return self._build(BinValues(np.zeros(0)), *(one[index] for one in (self._a, self._b, *self._auxiliary_counts)))

    @property
    def a(self) -> Any:
        """The parameter that grows with the successes."""
        return self._a

    @property
    def b(self) -> Any:
        """The parameter that grows with the failures."""
        return self._b

    def mean(self) -> Any:
        return self._a / (self._a + self._b)

    def var(self) -> Any:
        total = self._a + self._b
        return self._a / total * (self._b / total) / (total + 1)

    def mode(self) -> Any:
        if self._bins.values.ndim:
            return np.reshape([self[index].mode() for index in np.ndindex(self._a.shape)], self._a.shape)
        if self._a > 1 and self._b > 1:
            return (self._a - 1) / (self._a + self._b - 2)
        if self._a == self._b:
            raise InputError(f"Beta({self._a:g}, {self._b:g}) has no single mode; use the mean or the median")
        return float(self._a > self._b)

    def support(self) -> tuple[float, float]:
        return 0.0, 1.0

    def rvs(self, size: int | tuple[int, ...], *, seed: int | np.random.Generator) -> Array:
        return self._ppf(make_rng(seed).random(check_size(size) + self._bins.values.shape))

    @property
    def _figure(self) -> str:  # type: ignore[override]
        return "efficiency" if self._bins.values.ndim else "density"

    def _shortest_intervals(self, cl: float) -> Array:
        """Their ends (2, bins); NaN in a bin without trials."""
        bins = (self[index] for index in np.ndindex(self._a.shape))
        return np.transpose(
            [[*one._interval(check_cl(cl), "shortest")] if sum(one._auxiliary_counts) else [np.nan] * 2 for one in bins]
        )

    def _interval(self, cl: float, kind: str = "central") -> Interval:
        if self._bins.values.ndim:
            raise InputError("an interval is for one bin; select one, as in beta[0], or take ppf() for all")
        return super()._interval(cl, kind)

    def _logpdf(self, x: Array) -> Array:
        # Two Gammas of one rate, given that their sum is 1: this form keeps its digits at large counts.
        total = self._a + self._b
        first = gamma_logpdf(x, self._a, self._a / total)
        second = gamma_logpdf(1 - x, self._b, self._b / total)
        return np.asarray(first + second - gamma_logpdf(1.0, total, 1.0))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(special.betainc(self._a, self._b, np.clip(x, 0, 1)))

    def _sf(self, x: Array) -> Array:
        return np.asarray(special.betainc(self._b, self._a, np.clip(1 - x, 0, 1)))

    def _ppf(self, q: Array) -> Array:
        return beta_ppf(self._a, self._b, q)

    def _outline(self) -> Outline | None:
        if self._bins.values.ndim or max(self._a, self._b) >= 1:
            return None
        dip = (1 - self._a) / (2 - self._a - self._b)
        return Outline(
            np.array([0.0, dip, 1.0]), np.array([1e300, float(self._pdf(np.array(dip))), 1e300]), np.zeros(3)
        )

    def _table(self) -> Table:
        if not self._bins.values.ndim:
            return Table(repr(self), (), [])
        (passed, failed), ends = self._auxiliary_counts, self._shortest_intervals(ONE_SIGMA)
        columns = zip(
            self._bins.names(),
            passed.flat,
            (passed + failed).flat,
            self.mean().flat,
            self.std().flat,
            *ends,
            strict=True,
        )
        rows: list[list[Cell]] = [
            [name, Number(int(k)), Number(int(n)), *((Measurement(mean, std), Range(low, high)) if n else ("", ""))]
            for name, k, n, mean, std, low, high in columns
        ]
        return Table("Beta", ["bin", "successes", "trials", "mean +- std", "shortest 68.3% interval"], rows)

    def __repr__(self) -> str:
        if self._bins.values.ndim:
            return super().__repr__()
        return f"Beta({self._a:g}, {self._b:g}): {format_measurement(self.mean(), self.std())}"


def beta_with_auxiliary(a: float, b: float, auxiliary_counts: tuple[float, float]) -> Beta:
    """Beta(a, b) as the prior, with the binomial of these successes and failures as the constraint."""
    successes, failures = (check_number(count, "auxiliary counts") for count in auxiliary_counts)
    if min(successes, failures) < 0:
        raise InputError(f"auxiliary counts cannot be negative, but found {min(successes, failures):g}")
    beta = Beta(a, b)
    beta._auxiliary_counts = (successes, failures)
    return beta
