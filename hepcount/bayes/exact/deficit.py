"""A bin whose signal and known yields are negative together, so that its Gamma backgrounds must make up the deficit.

The total cannot be negative, which cuts the backgrounds' prior f at the deficit d. No closed form is left:

    P(n) = integral over nu > 0 of Poisson(n given nu) f(nu + d)

The integrand has one peak in ln nu, and the trapezoid rule around it converges geometrically.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy
from scipy.special import softmax

from hepcount._numerics.gamma_functions import gamma_logpdf
from hepcount._numerics.logarithms import log_sum
from hepcount._numerics.strided_sum import count_nodes
from hepcount._util.arrays import Array, batches
from hepcount.bayes.exact.counts import contour

#: A peak of this width in ln nu is nearly normal.
_NARROW = 0.125
#: Counts beyond a probability of about exp(-18) are left out of the information.
_DEPTH = 18.0


def _rule(is_narrow: bool, fineness: int) -> tuple[Array, Array]:
    """Nodes in widths of the peak, and their weights. They spread out along a broad peak's exponential left tail."""
    step = (0.8 if is_narrow else 0.3) / fineness
    t = np.arange(-14, 8.1, step)
    return (t, np.full(len(t), step)) if is_narrow else (t - 2 * np.expm1(-t / 4), step * (1 + np.exp(-t / 4) / 2))


class _GammaSum:
    """The density of a sum of Gammas, whose rates ascend."""

    def __init__(self, shapes: Array, rates: Array) -> None:
        self.shapes, self.rates = shapes, rates
        self.mean, self.std = float((shapes / rates).sum()), math.sqrt((shapes / rates**2).sum())
        #: The one Gamma with the same mean and variance.
        self.shape, self.rate = (self.mean / self.std) ** 2, self.mean / self.std**2
        self._at_mean = float(gamma_logpdf(self.mean, self.shape, self.mean))

    def coordinate(self, b: Array) -> Array:
        """Logarithmic near zero and in both tails, and linear in the bulk."""
        return np.asarray(np.arcsinh((b - self.mean) / self.std) + np.log(b / self.mean))

    def knots(self, lowest: float, highest: float, step: float) -> Array:
        """Values about `step` apart in that coordinate."""
        around = self.mean + self.std * np.sinh(np.linspace(-25, 25, 1001))
        fine = np.union1d(np.geomspace(lowest, highest, 1000), around[(around > lowest) & (around < highest)])
        y = self.coordinate(fine)
        return np.asarray(np.interp(np.linspace(y[0], y[-1], math.ceil(np.ptp(y) / step)), y, fine))

    def log_density(self, b: Array) -> Array:
        if len(self.shapes) > 1:
            lowest, highest, spline = self._table
            inside = np.clip(b, lowest, highest)
            beyond = (self.shapes.sum() - 1) * np.log(np.minimum(b / lowest, 1)) - self.rates[0] * np.maximum(
                b - highest, 0
            )
            return np.asarray(spline(self.coordinate(inside)) + beyond)
        excess = (b - self.mean) / self.mean
        logs = np.where(excess > -0.5, np.log1p(np.maximum(excess, -0.5)), np.log(b / self.mean))
        return np.asarray(self._at_mean + (self.shape - 1) * logs - self.shape * excess)

    @cached_property
    def _table(self) -> tuple[float, float, scipy.interpolate.CubicSpline]:
        """Post-Widder inversion: at a huge exposure, the distribution of the count is that of the background."""
        b = self.knots(1e-12 * self.mean, self.mean + 1e3 * (self.std + 1 / self.rates[0]), 0.04)
        n = np.full(len(b), 1e10 * max(self.shapes.sum(), 100))
        logs = contour(n, np.zeros(len(b)), np.outer(self.shapes, np.ones(len(b))), np.outer(self.rates, b / n))[0]
        return b[0], b[-1], scipy.interpolate.CubicSpline(self.coordinate(b), logs + np.log(n / b))

    def integrate(self, n: Array, deficit: Array) -> tuple[Array, Array]:
        """ln P(n), and the mean of n / nu - 1 given n."""
        peak, width = self._peak(n, deficit)
        logs, score = np.empty(len(n)), np.empty(len(n))
        is_sum = len(self.shapes) > 1
        for is_narrow in (True, False):
            # A sum of a narrow Gamma and a long-tailed one has structure on two scales.
            nodes, weights = _rule(is_narrow, 4 if is_sum else 1)
            rows = np.flatnonzero((width < (_NARROW / 4 if is_sum else _NARROW)) == is_narrow)
            for i in (rows[part] for part in batches(len(rows), 10 * len(nodes))):
                u = nodes[:, None] * width[i]
                terms = self._log_integrand(u, peak[i], n[i], deficit[i])
                top = terms.max(axis=0)
                terms = np.exp(terms - top)
                total = weights @ terms
                logs[i], score[i] = (
                    top + np.log(total * width[i]),
                    n[i] / peak[i] * (weights @ (terms * np.exp(-u))) / total - 1,
                )
        return logs + gamma_logpdf(peak, n + 1, n + 1) + np.log(peak), score

    def _log_integrand(self, u: Array, peak: Array, n: Array, deficit: Array) -> Array:
        """At nu = peak exp(u), with the Poisson term and d nu / du taken relative to the peak."""
        return np.asarray((n + 1) * u - peak * np.expm1(u) + self.log_density(peak * np.exp(u) + deficit))

    def _peak(self, n: Array, deficit: Array) -> tuple[Array, Array]:
        """The peak's place, and its width in ln nu: exact for one Gamma, and from there by Newton steps for more."""
        slope = 1 + self.rate
        linear = n + self.shape - deficit * slope
        larger = np.abs(linear) + np.sqrt(linear**2 + 4 * slope * (n + 1) * deficit)
        peak = np.where(linear > 0, larger / (2 * slope), 2 * (n + 1) * deficit / larger)
        width = np.maximum(n + 1 + (self.shape - 1) * (peak / (peak + deficit)) ** 2, 1) ** -0.5
        for _ in range(6 if len(self.shapes) > 1 else 0):
            left, centre, right = self._log_integrand(np.array([[-0.3], [0], [0.3]]) * width, peak, n, deficit)
            curvature = np.maximum((2 * centre - left - right) / (0.3 * width) ** 2, np.maximum(0.1 / width**2, 1))
            peak = peak * np.exp(np.clip((right - left) / (0.6 * width * curvature), -1, 1))
            width = curvature**-0.5
        return peak, width


class Deficit:
    """The counts of one bin as a function of its deficit, for a mixture of (log weight, shapes, rates)."""

    def __init__(self, variants: Sequence[tuple[float, Array, Array]]) -> None:
        self._weights = np.array([[weight] for weight, *_ in variants])
        self._sums = [_GammaSum(shapes, rates) for _, shapes, rates in variants]

    def log_probability(self, n: Array, deficit: Array) -> Array:
        """ln P(n) for each element. The part of the prior that is cut off has no likelihood."""
        return log_sum(self._weights + [part.integrate(n, deficit)[0] for part in self._sums], axis=0)

    def information(self, deficit: Array) -> Array:
        """The Fisher information about the deficit, of the marginal model normalised over the allowed backgrounds."""
        knots, spline = self._table
        return np.asarray(np.exp(spline(self._coordinate(np.clip(deficit, knots[0], knots[-1])))))

    def _coordinate(self, deficit: Array) -> Array:
        return np.asarray(np.mean([part.coordinate(deficit) for part in self._sums], axis=0))

    @cached_property
    def _table(self) -> tuple[Array, scipy.interpolate.CubicSpline]:
        highest = max(part.mean + 8 * part.std + _DEPTH / part.rates[0] for part in self._sums)
        # A small shape puts weight on tiny backgrounds, so that a tiny deficit changes the information.
        lowest = min(part.mean * 1e-5 ** (1 / np.clip(part.shape, 0.3, 1)) for part in self._sums)
        knots = np.unique([knot for part in self._sums for knot in part.knots(lowest, highest, 0.35)])
        knots = knots[np.append(True, np.diff(self._coordinate(knots)) > 0.01)]
        # An exponential looks the same wherever it is cut, which leaves no information but rounding.
        least = 1e-12 / max(part.mean + part.std**2 for part in self._sums)
        return knots, scipy.interpolate.CubicSpline(self._coordinate(knots), np.log(self._information(knots) + least))

    def _information(self, deficits: Array) -> Array:
        """The variance of the score. At n = 0 the moving cut adds f(d) / P(0) to it."""
        rules = [self._counts(float(deficit)) for deficit in deficits]
        n, weights = (np.concatenate(column) for column in zip(*rules, strict=True))
        element = np.repeat(np.arange(len(rules)), [len(nodes) for nodes, _ in rules])
        deficit = deficits[element]
        logs, scores = np.transpose([part.integrate(n, deficit) for part in self._sums], (1, 0, 2))
        at_cut = np.array([part.log_density(deficit) for part in self._sums])
        scores += np.exp(np.where(n == 0, at_cut - logs, -np.inf))
        score, logs = (
            (softmax(logs + self._weights, axis=0) * scores).sum(axis=0),
            log_sum(logs + self._weights, axis=0),
        )
        starts = np.searchsorted(element, np.arange(len(rules)))
        weights *= np.exp(logs - np.maximum.reduceat(logs, starts)[element])
        weights /= np.bincount(element, weights)[element]
        return np.bincount(element, weights * (score - np.bincount(element, weights * score)[element]) ** 2)

    def _counts(self, deficit: float) -> tuple[Array, Array]:
        spread = math.sqrt(2 * _DEPTH)
        low = min(part.mean - spread * part.std for part in self._sums) - deficit
        high = max(max(part.mean - deficit, 0) + spread * part.std + _DEPTH / part.rates[0] for part in self._sums)
        narrowest = min(
            float((np.minimum(np.sqrt(part.shapes), part.shapes / 2) / part.rates).max()) for part in self._sums
        )

        def width(n: float) -> float:
            return 0.5 * math.hypot(math.sqrt(n), 1 / math.hypot(1.5 / narrowest, 5 / n))

        return count_nodes(low - (spread + 3) * math.sqrt(max(low, 0)), high + spread * math.sqrt(high) + 8, width)
