"""The Beta distribution: what is known of one fraction or efficiency."""

from __future__ import annotations

import numpy as np
from scipy import special

from hepcount._numerics.gamma_functions import gamma_logpdf
from hepcount._numerics.quantiles import beta_ppf
from hepcount._util.arrays import Array
from hepcount._util.checks import check_integer, check_number
from hepcount._util.immutable import Immutable
from hepcount._util.tables import format_measurement
from hepcount.distributions.regions import Outline
from hepcount.distributions.univariate import ClosedForm
from hepcount.errors import InputError


class Beta(Immutable, ClosedForm):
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
        self._a = check_number(a, "a", positive=True)
        self._b = check_number(b, "b", positive=True)
        #: The successes and failures of the auxiliary measurement.
        self._auxiliary_counts: tuple[float, float] = (self._a, self._b)

    @classmethod
    def from_counts(cls, successes: int, trials: int) -> Beta:
        """The reference posterior of a binomial fraction, such as an efficiency.

        Parameters
        ----------
        successes
            The events that passed.
        trials
            All events, the successes included.

        Returns
        -------
        Beta
            Beta(successes + 1/2, failures + 1/2).

        Examples
        --------
        >>> hc.Beta.from_counts(9, 21)
        Beta(9.5, 12.5): 0.43 +- 0.10
        """
        return beta_with_auxiliary(0.5, 0.5, (0.0, 0.0)).update(successes, trials)

    def update(self, successes: int, trials: int) -> Beta:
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
        successes, trials = check_integer(successes, "successes"), check_integer(trials, "trials")
        if successes > trials:
            raise InputError(f"{successes} successes cannot come from {trials} trials; trials includes the successes")
        failures, (passed, failed) = trials - successes, self._auxiliary_counts
        return beta_with_auxiliary(self._a + successes, self._b + failures, (passed + successes, failed + failures))

    @property
    def a(self) -> float:
        """The parameter that grows with the successes."""
        return self._a

    @property
    def b(self) -> float:
        """The parameter that grows with the failures."""
        return self._b

    def mean(self) -> float:
        return self._a / (self._a + self._b)

    def var(self) -> float:
        total = self._a + self._b
        return self._a / total * (self._b / total) / (total + 1)

    def mode(self) -> float:
        if self._a > 1 and self._b > 1:
            return (self._a - 1) / (self._a + self._b - 2)
        if self._a == self._b:
            raise InputError(f"Beta({self._a:g}, {self._b:g}) has no single mode; use the mean or the median")
        return float(self._a > self._b)

    def support(self) -> tuple[float, float]:
        return 0.0, 1.0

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
        if max(self._a, self._b) >= 1:
            return None
        dip = (1 - self._a) / (2 - self._a - self._b)
        return Outline(
            np.array([0.0, dip, 1.0]), np.array([1e300, float(self._pdf(np.array(dip))), 1e300]), np.zeros(3)
        )

    def __repr__(self) -> str:
        return f"Beta({self._a:g}, {self._b:g}): {format_measurement(self.mean(), self.std())}"


def beta_with_auxiliary(a: float, b: float, auxiliary_counts: tuple[float, float]) -> Beta:
    """Beta(a, b) as the prior, with the binomial of these successes and failures as the constraint."""
    successes, failures = (check_number(count, "auxiliary counts") for count in auxiliary_counts)
    if min(successes, failures) < 0:
        raise InputError(f"auxiliary counts cannot be negative, but found {min(successes, failures):g}")
    beta = Beta(a, b)
    beta._auxiliary_counts = (successes, failures)
    return beta
