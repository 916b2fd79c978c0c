"""A distribution of scipy.stats as one of ours."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import expit

from hepcount._util.arrays import Array
from hepcount.distributions.regions import Outline
from hepcount.distributions.univariate import ClosedForm, Distribution
from hepcount.errors import InputError


class ScipyDistribution(ClosedForm):
    """A frozen continuous distribution, such as ``norm(5, 2)``, or one of scipy's newer kind, such as ``Normal()``."""

    def __init__(self, wrapped: Any) -> None:
        self.wrapped, self._is_frozen = wrapped, hasattr(wrapped, "ppf")

    def __repr__(self) -> str:
        if not hasattr(one := self.wrapped, "dist"):
            return type(one).__name__ if self._is_frozen else str(one)
        arguments = [*(f"{value:g}" for value in one.args), *(f"{key}={value:g}" for key, value in one.kwds.items())]
        return f"{one.dist.name}({', '.join(arguments)})"

    def mean(self) -> float:
        return float(self.wrapped.mean())

    def var(self) -> float:
        return float(self.wrapped.var() if self._is_frozen else self.wrapped.variance())

    def mode(self) -> float:
        x, density, _ = self._outline()
        return float(x[np.argmax(density)])

    def support(self) -> tuple[float, float]:
        lower, upper = self.wrapped.support()
        return float(lower), float(upper)

    def _logpdf(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.wrapped.logpdf(x))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(self.wrapped.cdf(x))

    def _sf(self, x: Array) -> Array:
        return np.asarray(self.wrapped.sf(x) if self._is_frozen else self.wrapped.ccdf(x))

    def _ppf(self, q: Array) -> Array:
        return np.asarray(self.wrapped.ppf(q) if self._is_frozen else self.wrapped.icdf(q))

    def _outline(self) -> Outline:
        x = np.unique(self._ppf(expit(np.linspace(-12, 12, 2001))))
        return Outline(x, np.minimum(self._pdf(x), 1e300), np.zeros(len(x)))


def is_distribution(given: object) -> bool:
    """Whether this is meant as a distribution, be it a usable one or not."""
    return isinstance(given, Distribution) or hasattr(given, "cdf")


def as_distribution(given: Any, what: str) -> Distribution:
    """One proper, continuous distribution with a width. `what` names it in errors, as in "the prior of mu"."""
    if not isinstance(given, Distribution):
        families = {kind.__name__ for one in (given, getattr(given, "dist", None)) for kind in type(one).__mro__}
        if families & {"rv_discrete", "DiscreteDistribution"}:
            raise InputError(f"{what} is a discrete distribution; it must be a continuous one")
        if "rv_continuous" in families and not hasattr(given, "dist") and "rv_histogram" not in families:
            raise InputError(f"{what} must be a frozen distribution: give its parameters, as in stats.norm(5, 2)")
        if not (hasattr(given, "support") and hasattr(given, "logpdf")):
            raise InputError(f"{what} must be a continuous distribution of one quantity, not {given!r:.80}")
        given = ScipyDistribution(given)
    with np.errstate(all="ignore"):
        lower, upper = (given._ppf(np.array(level)) for level in (0.25, 0.75))
    if lower.ndim or (math.isfinite(lower) and lower == upper and given.var() == 0):
        raise InputError(f"{what} must be one distribution, with a width above zero")
    if not (math.isfinite(lower) and math.isfinite(upper)):
        raise InputError(
            f"{what} is improper, or its parameters are not valid: its quartiles are {lower:g} and {upper:g}"
        )
    checked: Distribution = given
    return checked
