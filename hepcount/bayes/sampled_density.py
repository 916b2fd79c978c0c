"""Posteriors that are not exact: one with Monte Carlo errors, and one that does not exist."""

from __future__ import annotations

import math

import numpy as np

from hepcount._util.arrays import Array
from hepcount.distributions.density import Density
from hepcount.distributions.empirical import chain_error
from hepcount.distributions.univariate import Distribution

#: Estimates that agree to this share differ by rounding alone, as when all draws give one conditional density.
_ROUNDING = 1e-9


class SampledDensity(Density):
    """A smooth density that is the average of independent estimates, whose spread gives its errors.

    `ratios` (chains, nodes) holds each estimate over the average, at `nodes`.
    """

    def __init__(self, average: Density, nodes: Array, ratios: Array) -> None:
        self.__dict__.update(average.__dict__)
        self.method = "sampled"
        x, weights = self._quadrature(nodes)
        deviations = ratios - ratios.mean(axis=0)
        deviations[np.abs(deviations) < _ROUNDING] = 0.0
        masses = np.array([np.interp(x, nodes, row) for row in deviations]) * weights
        # To first order, which also holds where the estimates differ in their integrals.
        self._points, self._shifts = (
            x,
            np.cumsum(masses, axis=1) - np.outer(masses.sum(axis=1), np.cumsum(weights)),
        )
        self._estimate_nodes, self._relative_errors = nodes, chain_error(deviations)
        self._mean_error = float(chain_error(masses @ (x - self.mean())))

    def _own_mean_error(self) -> float:
        return self._mean_error

    def _pdf_error(self, x: Array) -> Array:
        return np.asarray(self._pdf(x) * np.interp(x, self._estimate_nodes, self._relative_errors))

    def _ppf_error(self, q: float) -> float:
        if not 0 < q < 1:
            return 0.0
        x = self._ppf(np.array(q))
        column = min(int(np.searchsorted(self._points, x)), len(self._points) - 1)
        return float(chain_error(self._shifts[:, column]) / max(float(self._pdf(x)), 1e-300))


class Improper(Distribution):
    """A posterior with no finite integral: as the range grows, all of its probability moves to infinity."""

    method = "improper"

    def __init__(self, lower: float = 0.0, upper: float = math.inf) -> None:
        self._support = lower, upper

    def __repr__(self) -> str:
        return "<improper posterior: every quantile is infinite>"

    def mean(self) -> float:
        return math.inf

    def var(self) -> float:
        return math.inf

    def mode(self) -> float:
        return math.inf

    def support(self) -> tuple[float, float]:
        return self._support

    def _pdf(self, x: Array) -> Array:
        return np.zeros(x.shape)

    def _cdf(self, x: Array) -> Array:
        return np.where(x == np.inf, 1.0, 0.0)

    def _ppf(self, q: Array) -> Array:
        return np.where(q > 0, np.inf, self._support[0])

    def _tail_below_shortest(self, cl: float) -> float:
        return 0.0
