"""A density that is known up to a constant, made into a distribution by quadrature."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy

from hepcount._numerics.chebyshev import evaluate
from hepcount._numerics.quadrature import RULE, Domain, LogDensity, cover
from hepcount._numerics.roots import Tolerance, find_roots
from hepcount._util.arrays import Array
from hepcount.distributions.regions import SPIKE, Outline
from hepcount.distributions.univariate import Distribution

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(14)
#: Quantiles are found this many at a time, which fits the processor's cache.
_CHUNK = 8192
#: Peaks are not looked for in tails that the tolerance leaves rough.
_OUTLINE_TAIL = 1e-7


class Density(Distribution):
    """Piecewise Chebyshev series of a density, good to about 1e-9 of the whole probability.

    `lower` and `upper` may be infinite. `centre` and `scale` need only be rough, as the range is found by
    probing; `cuts` mark steps and further peaks that probing could miss. The function is not kept, so the
    result is small and can be pickled.
    """

    _least_tail = 1e-13

    def __init__(
        self,
        log_density: LogDensity,
        centre: float,
        scale: float,
        *,
        lower: float = 0.0,
        upper: float = math.inf,
        cuts: Sequence[float] = (),
        tolerance: float = 1e-9,
    ) -> None:
        self._lower, self._upper = lower, upper
        self._panels, values, log_unit = cover(log_density, Domain(lower, upper, centre, scale, cuts), tolerance)
        masses = values @ RULE.weights
        self._log_integral = log_unit + math.log(masses.sum())
        self._values = values = values / masses.sum()
        self._below = np.append(0.0, np.cumsum(masses / masses.sum()))
        self._series, self._integrals = values @ RULE.to_series, values @ RULE.to_integral
        self._integral_and_series = np.array([self._integrals, np.pad(self._series, ((0, 0), (0, 1)))])
        self._grid = self._panels.take(np.arange(len(values))[:, None])
        self._nodes = self._grid.x(RULE.nodes)
        self._running = np.maximum.accumulate((self._below[:-1, None] + values @ RULE.to_running).ravel())
        self._mean = float((values * self._nodes).sum(axis=0) @ RULE.weights)

    def mean(self) -> float:
        return self._mean

    def var(self) -> float:
        return float((self._values * (self._nodes - self._mean) ** 2).sum(axis=0) @ RULE.weights)

    def support(self) -> tuple[float, float]:
        return self._lower, self._upper

    def mode(self) -> float:
        """Where the density is highest. A spike at a boundary that holds under 0.1% is passed over."""
        x, heights, running = self._log_heights()
        bulk = np.flatnonzero((running > SPIKE) & (running < 1 - SPIKE))
        best = bulk[np.argmax(heights[bulk])]
        if best in (bulk[0], bulk[-1]):
            best = np.argmax(heights)
        if best in (0, len(x) - 1):
            return float(x[best])
        left, width = x[best - 1], x[best + 1] - x[best - 1]
        peak = scipy.optimize.minimize_scalar(
            lambda share: -self._pdf(np.array(left + share * width)) * width,
            bounds=(0, 1),
            method="bounded",
            options={"xatol": 1e-7},
        )
        return float(left + peak.x * width)

    def _log_heights(self) -> tuple[Array, Array, Array]:
        """The distinct nodes, with the log density and the cumulative probability there."""
        heights = np.log(self._values + 1e-300) - self._grid.log_slope(RULE.nodes)
        x, distinct = np.unique(self._nodes.ravel(), return_index=True)
        return x, heights.ravel()[distinct], self._running[distinct]

    def _outline(self) -> Outline:
        x, heights, running = self._log_heights()
        inside = (running > _OUTLINE_TAIL) & (running < 1 - _OUTLINE_TAIL)
        return Outline(x[inside], np.exp(np.minimum(heights[inside], 700)), self._pdf_error(x[inside]))

    def _locate(self, x: Array) -> tuple[Array, Array]:
        rows = np.maximum(np.searchsorted(self._nodes[:, 0], x, side="right") - 1, 0)
        inside = np.clip(x, self._nodes[0, 0], self._nodes[-1, -1])
        return rows, np.clip(self._panels.take(rows).t(inside), 0.0, 1.0)

    def _pdf(self, x: Array) -> Array:
        rows, t = self._locate(x)
        panels = self._panels.take(rows)
        exponent = panels.exponent
        # Where the density vanishes at an end, so does the map's slope, and their ratio would be all rounding.
        # The power law takes over from the nearest node.
        gap, inner = RULE.nodes[1] * np.abs(panels.span), panels.start + t * panels.span
        is_near = (exponent > 1) & (inner < gap)
        t = np.where(is_near, (gap - panels.start) / panels.span, t)
        with np.errstate(over="ignore"):
            density = np.maximum(evaluate(self._series, rows, t), 0.0) / np.exp(np.maximum(panels.log_slope(t), -700))
        density = density * np.where(is_near, np.abs(inner) / gap, 1.0) ** (panels.power * (exponent - 1))
        density = np.where((x == panels.origin) & (exponent < 1), np.inf, density)
        return np.where((x < self._nodes[0, 0]) | (x > self._nodes[-1, -1]), 0.0, density)

    def _cdf(self, x: Array) -> Array:
        rows, t = self._locate(x)
        below = np.clip(self._below[rows] + evaluate(self._integrals, rows, t), 0.0, 1.0)
        return np.where(x <= self._nodes[0, 0], 0.0, np.where(x >= self._nodes[-1, -1], 1.0, below))

    def _ppf(self, q: Array) -> Array:
        flat = q.ravel()
        parts = [self._quantiles(flat[start : start + _CHUNK]) for start in range(0, max(q.size, 1), _CHUNK)]
        return np.concatenate(parts).reshape(q.shape)

    def _quantiles(self, q: Array) -> Array:
        order = len(RULE.nodes)
        after = np.clip(np.searchsorted(self._running, q), 1, len(self._running) - 1)
        rows, node = after // order, np.maximum(after % order, 1)
        low, high = RULE.nodes[node - 1], RULE.nodes[node]
        start, stop = self._running[rows * order + node - 1], self._running[rows * order + node]
        t = low + (high - low) * np.clip((q - start) / np.maximum(stop - start, 1e-300), 0, 1)
        target = q - self._below[rows]

        def miss(t: Array, columns: Array) -> tuple[Array, Array]:
            integral, density = evaluate(self._integral_and_series, rows[columns], t)
            return integral - target[columns], density

        # A Newton step squares the relative error, which leaves about 1e-12 of the tail.
        tails = np.minimum(q, 1 - q)
        t = find_roots(miss, low, high, Tolerance(1e-15 + 1e-11 * tails, 1e-7 * tails, 1e-16), start=t).x
        return np.where(q <= 0, self._lower, np.where(q >= 1, self._upper, self._panels.take(rows).x(t)))

    def _quadrature(self, cuts: Array) -> tuple[Array, Array]:
        """Nodes and weights for expectation values, one rule for each row of `cuts`.

        No piece of a rule straddles one of its cuts, which is how a narrow integrand gets resolved.
        """
        rows, t = self._locate(cuts)
        count = len(self._values)
        whole = np.broadcast_to(np.arange(2 * count + 1) / 2, (*cuts.shape[:-1], 2 * count + 1))
        edges = np.sort(np.concatenate([whole, rows + t], axis=-1))
        rows = np.minimum(edges[..., :-1, None].astype(int), count - 1)
        widths = np.diff(edges)[..., None]
        t = edges[..., :-1, None] - rows + widths * (_GAUSS_NODES + 1) / 2
        rows = np.broadcast_to(rows, t.shape)
        weights = np.maximum(evaluate(self._series, rows, t), 0.0) * widths * _GAUSS_WEIGHTS / 2
        flat = (*cuts.shape[:-1], -1)
        return self._panels.take(rows).x(t).reshape(flat), weights.reshape(flat)
