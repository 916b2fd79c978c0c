"""The posterior of one parameter on a grid: a smooth likelihood through nodes, times a prior that need not be."""

from __future__ import annotations

import math

import numpy as np
from scipy.interpolate import CubicSpline

from hepcount._numerics.quadrature import LogDensity
from hepcount._util.arrays import Array
from hepcount.bayes.priors import Axis
from hepcount.bayes.sampled_density import SampledDensity
from hepcount.distributions.density import Density

_FEWEST_NODES, _MOST_NODES = 36, 240
#: The spacing of the nodes is at most this share of the posterior's width, and this of the narrowest curve's.
_OF_POSTERIOR, _OF_CURVE = 0.13, 0.6
#: Further nodes, in spacings from a limit. The likelihood may vanish there as a power, under a pole of the prior.
_NEAR_A_LIMIT = np.array([0.06, 0.2, 0.4, 0.67, 1.5])
_SUBCELLS = 12
#: The cells towards a limit, where the prior may have a pole, shrink by this factor so many times.
_SHRINKING, _SHRINKINGS = 0.8, 100


class Grid:
    """Nodes that cover `values`, which are draws, with room for likelihood curves of these `widths` around them.

    The nodes are even in an arcsinh: linear through the bulk, and logarithmic in a long tail. They stay within the
    limits of the `axis`, which may be narrower than the parameter's `support`.
    """

    def __init__(self, axis: Axis, values: Array, widths: Array, support: tuple[float, float]) -> None:
        self.axis, self._support = axis, support
        low, self._median, high = np.quantile(values, [0.1, 0.5, 0.9])
        self._knee = max(0.8 * (high - low), 1e-9 * np.ptp(values))
        some = values[np.linspace(0, len(values) - 1, len(widths)).astype(int)]
        t, widths = self._coordinate(values), widths / np.hypot(self._knee, some - self._median)
        margin = min(4 * np.quantile(widths, 0.9), 0.4 * np.ptp(t))
        ends = np.clip(self._value(np.array([t.min() - margin, t.max() + margin])), axis.lower, axis.upper)
        first, last = self._coordinate(ends)
        spacing = min(_OF_POSTERIOR / 2, _OF_CURVE * np.quantile(widths, 0.05))
        count = int(np.clip((last - first) / spacing, _FEWEST_NODES, _MOST_NODES))
        extra = [_NEAR_A_LIMIT] * int(ends[0] == axis.lower) + [count - _NEAR_A_LIMIT] * int(ends[1] == axis.upper)
        steps = np.unique(np.concatenate([np.arange(count + 1), *extra]))
        self._t = first + (last - first) * steps / count
        #: Each node's share of the range, in units of the even spacing.
        self.spans = np.gradient(steps)
        self.nodes = self._value(self._t)
        self.nodes[[0, -1]] = ends

    def weights(self, log_prior: LogDensity) -> tuple[Array, Array, float]:
        """The prior's integrals against each node's cardinal spline and its hat function, and ln of their unit."""
        edges = self._subcells()
        middles = (edges[1:] + edges[:-1]) / 2
        logs = log_prior(middles) + np.log(np.diff(edges))
        masses = np.exp(logs - logs.max())
        for end, inner, limit in ((0, 1, self.axis.lower), (-1, -2, self.axis.upper)):
            if self.nodes[end] == limit and masses[inner] > masses[end]:
                masses[end] /= 1 - masses[end] / masses[inner]  # the geometric series down to the limit
        (cell, share), count = self.locate(middles), len(self.nodes)
        moments = np.array([np.bincount(cell, masses * share**power, count - 1) for power in (3, 2, 1, 0)])
        scaled = moments * np.diff(self._t) ** np.array([[3], [2], [1], [0]])
        cardinal = np.tensordot(scaled, CubicSpline(self._t, np.eye(count)).c, 2)
        return cardinal, np.append(moments[3] - moments[2], 0) + np.append(0, moments[2]), float(logs.max())

    def locate(self, values: Array) -> tuple[Array, Array]:
        """The node below each value, and the share of the way to the next."""
        place = np.interp(self._coordinate(values), self._t, np.arange(len(self._t)))
        cell = np.clip(place.astype(int), 0, len(self._t) - 2)
        return cell, np.clip(place - cell, 0, 1)

    def posterior(self, smooth: Array, rough: Array, log_prior: LogDensity) -> SampledDensity:
        """From independent estimates (estimates, nodes) of the likelihood, each the sum of two parts.

        A spline joins the `smooth` parts. Straight lines join the `rough` ones, on which a spline would ring.
        """
        spline, line = CubicSpline(self._t, smooth.mean(axis=0)), rough.mean(axis=0)
        first, last = self.nodes[[0, -1]]

        def log_density(values: Array) -> Array:
            inside = np.clip(values, first, last)
            t = self._coordinate(inside)
            heights = np.maximum(spline(t) + np.interp(t, self._t, line), 0.0)
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.where((values == inside) & (heights > 0), np.log(heights) + log_prior(inside), -np.inf)

        (lower, upper), curves = self._support, smooth + rough
        cuts = [cut for cut in (*self.axis.cuts, last, *self.nodes[::8]) if lower < cut < upper]
        density = Density(
            log_density, self._median, self._knee / 2, lower=lower, upper=upper, cuts=cuts, tolerance=1e-5
        )
        return SampledDensity(density, self.nodes, curves / np.maximum(curves.mean(axis=0), 1e-300))

    def _subcells(self) -> Array:
        edges = self._value(np.append(np.linspace(self._t[:-1], self._t[1:], _SUBCELLS, False).T, self._t[-1]))
        if len(cuts := np.unique(self.axis.cuts)) > 1:
            # A narrow peak of the prior gets cells of its own.
            finer = np.linspace(cuts[:-1], cuts[1:], 33).ravel()
            edges = np.union1d(edges, finer[(finer > edges[4]) & (finer < edges[-5])])
            edges = edges[np.append(True, np.diff(edges) > 1e-12 * np.abs(edges[1:]))]
        for end, limit in ((0, self.axis.lower), (-1, self.axis.upper)):
            if self.nodes[end] == limit:
                gaps = (edges[4] - limit) * _SHRINKING ** np.arange(_SHRINKINGS, 0, -1)
                edges = np.concatenate([limit + gaps[np.abs(gaps) > 1e3 * math.ulp(limit)], edges[4:]])
            edges = edges[::-1]
        return edges

    def _coordinate(self, values: Array) -> Array:
        return np.asarray(np.arcsinh((values - self._median) / self._knee))

    def _value(self, t: Array) -> Array:
        return np.asarray(self._median + self._knee * np.sinh(t))
