"""The posterior of a parameter of interest as the average of its conditional densities: Rao-Blackwellisation.

Where the yields are linear in it, each draw of the other parameters gives its whole density given them. The average
is smooth, and its error is several times smaller than that of a histogram.
"""

from __future__ import annotations

import math

import numpy as np
import scipy
from scipy.special import softmax

from hepcount._numerics.quadrature import LogDensity
from hepcount._util.arrays import Array, batches
from hepcount.bayes.mcmc.geometry.target import Target
from hepcount.bayes.priors import PriorAxis
from hepcount.bayes.sampled_density import SampledDensity
from hepcount.distributions.density import Density
from hepcount.distributions.empirical import Empirical
from hepcount.distributions.univariate import Distribution
from hepcount.likelihood.interest import ParameterOfInterest

#: Conditional densities narrower than this share of the marginal one are spikes, and no better than a histogram.
_NARROWEST_SHARE = 0.08
#: A curve with more than this share of its sum at one node is not resolved by the grid.
_UNRESOLVED = 0.45
#: A conditional density that ends in a step is unresolved if the step has this share of the height at the draws, on
#: average. Bounds of mu that differ by less than this fraction of its width count as one bound. The grid ends there.
_HIGHEST_STEP, _SAME_END = 0.01, 1e-7
#: Weighted draws are replaced by this many times as many of equal weight.
_COPIES = 4
#: The series of a bin's logarithm has this many terms, and what it leaves out of ln L is below this.
_SERIES_TERMS, _SERIES_ERROR = 8, 1e-4
#: Totals that are not linear are computed at this many values, if that misplaces less than this much probability.
_KNOTS, _INTERPOLATION_ERROR = 7, 1e-3
_FEWEST_NODES, _MOST_NODES = 36, 240
#: The spacing of the nodes is at most this share of the posterior's width, and this of the narrowest curve's.
_OF_POSTERIOR, _OF_CURVE = 0.13, 0.6
#: Further nodes, in spacings from a limit. The likelihood may vanish there as a power, under a pole of the prior.
_NEAR_A_LIMIT = np.array([0.06, 0.2, 0.4, 0.67, 1.5])
#: The prior is integrated on this many cells between two nodes.
_SUBCELLS = 12
#: The cells towards a limit, where the prior may have a pole, shrink by this factor so many times.
_SHRINKING, _SHRINKINGS = 0.8, 100


def posterior_of(target: Target, position: int, draws: Array) -> tuple[Distribution, Distribution]:
    """Of the prior's parameter at `position`, from draws (P, chains, length): without and with the prior's error."""
    prior, interest = target.prior, target.coordinates.interest
    poi, flat = ParameterOfInterest(target.likelihood, prior.parameters[position]), draws.reshape(len(draws), -1)
    has_own_prior, found = any(positions == [position] for positions, _ in prior._terms), None
    is_factor = poi.is_linear or poi.index not in target.likelihood.structure.indirect_rows
    if has_own_prior and is_factor and not poi.is_constrained and (target.tilt is None or position == 0):
        conditional = Conditional(target, position, flat)
        found = conditional.average(draws) if conditional.is_resolved else None
    if found is not None and len(interest) == 1:
        return found, prior._propagate(found)
    points, axis = flat[interest], prior._axes[position]
    if target.tilt is not None:
        points = points[:, _resampled(points[position], target.weights(flat))]
    if found is None:
        found = Empirical(points[position].reshape(draws.shape[1], -1), (axis.lower, axis.upper), "sampled")
    return found, prior._propagate(found, points[position], points)


def _resampled(values: Array, weights: Array) -> Array:
    """Systematic resampling in the order of the values, which keeps their quantiles; returned in the chains' order."""
    order, count = np.argsort(values), _COPIES * len(values)
    return np.sort(order[np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + 0.5) / count * weights.sum())])


def _gentle_bins(counts: Array, signal: Array, background: Array, values: Array) -> tuple[Array, Array]:
    """The sum of n ln(total), (values, N), over the bins that the parameter changes by little; and a mask of those.

    The logarithm's series about the middle of the values lets the bins be summed first, and not at each value.
    """
    middle, reach = (values.max() + values.min()) / 2, np.ptp(values) / 2
    totals = middle * signal + background
    ratios = reach * signal / totals
    largest = np.abs(ratios).max(axis=1)
    is_gentle = (counts > 0) & (totals.min(axis=1) > 0) & (largest < 0.5)
    is_gentle &= counts * largest ** (_SERIES_TERMS + 1) < _SERIES_ERROR / len(counts)
    ratios, power, sums = ratios[is_gentle], -1.0, []
    for order in range(1, _SERIES_TERMS + 1):
        power = power * -ratios
        sums.append(counts[is_gentle] @ power / order)
    return np.vander((values - middle) / reach, _SERIES_TERMS + 1, increasing=True)[:, 1:] @ sums, is_gentle


class Conditional:
    """The likelihood along one parameter of interest given all others, on a grid that covers the draws x (P, N)."""

    def __init__(self, target: Target, position: int, x: Array) -> None:
        self._target, self._likelihood, axis = target, target.likelihood, target.prior._axes[position]
        self._poi = poi = ParameterOfInterest(target.likelihood, axis.name)
        self._term = next(term for positions, term in target.prior._terms if positions == [position])
        values, some = x[poi.index], x[:, np.linspace(0, x.shape[1] - 1, 128).astype(int)]
        signal, background = poi.signal_and_background(some)
        totals = np.maximum(some[poi.index] * signal + background, 1.0)
        widths = (((signal * poi.scale) ** 2 / totals).sum(axis=0) + 1e-200) ** -0.5 * poi.scale
        is_broad = bool(np.median(widths) > _NARROWEST_SHARE * np.ptp(np.quantile(values, [0.16, 0.84])))
        # The rule on negative yields may end the range for every draw; the last node then stands just inside.
        lowest, highest = self._allowed_range(some)
        margin = 1e-9 * poi.scale
        lower = max(axis.lower, min(lowest.min() + margin, values.min()))
        upper = min(axis.upper, max(highest.max() - margin, values.max()))
        #: Whether the grid can follow the conditional densities: they are neither spikes, nor steps between its nodes.
        self.is_resolved = is_broad and not any(
            self._has_steps(some, ends, axis) for ends in (lowest + margin, highest - margin)
        )
        self.grid = PosteriorGrid(axis._replace(lower=lower, upper=upper), values, widths, (axis.lower, axis.upper))
        self._is_direct = poi.is_constrained or not (poi.is_linear or self._can_interpolate(some))
        self.is_resolved &= not self._is_direct
        self._weights, self._hat_weights, self._log_unit = self.grid.weights(self._log_tilted_prior)

    def log_likelihood(self, x: Array, values: Array) -> Array:
        """ln L (values, N) at points x with the parameter at each of the values, up to a constant for each point."""
        likelihood, at = self._likelihood, values[:, None]
        if self._is_direct:
            return -likelihood.half_deviance(self._moved(x, values))[0].reshape(len(values), -1)
        if not self._poi.is_linear:
            return self._interpolated(x, values)
        signal, background = self._poi.signal_and_background(x)
        counts, is_moved = likelihood.counts, signal.any(axis=1)
        logs, is_summed = _gentle_bins(counts, signal, background, values)
        logs -= at * signal.sum(axis=0)
        for index in np.flatnonzero(is_moved & ~is_summed):
            if counts[index] > 0:
                ratio = at * (signal[index] / counts[index])
                ratio += background[index] / counts[index]
                np.log(np.maximum(ratio, 0.0, out=ratio), out=ratio)
                ratio *= counts[index]
                logs += ratio
            elif likelihood.structure.is_floored[index]:
                logs += np.minimum(at * signal[index] + background[index], 0.0)  # the total is floored at zero
        if likelihood.structure.can_be_negative.any():
            lowest, highest = self._allowed_range(x)
            logs[(at < lowest) | (at > highest)] = -np.inf
        return np.asarray(logs)

    def log_ratios(self, x: Array) -> Array:
        """ln of the likelihood averaged over the prior, over that with the parameter at zero, for each point."""
        ratios = []
        for part in self._batches(x):
            logs = self.log_likelihood(x[:, part], np.append(self.grid.nodes, 0.0))
            top = np.maximum(logs[:-1].max(axis=0), -1e300)
            ratios.append(np.log(np.maximum(self._weights @ np.exp(logs[:-1] - top), 1e-300)) + top - logs[-1])
        return np.asarray(np.concatenate(ratios) + self._log_unit)

    def average(self, draws: Array) -> Distribution:
        """From draws (P, chains, length). Each curve is normalised under the tilted prior, which undoes the tilt."""
        smooth, rough = np.zeros((2, draws.shape[1], len(self.grid.nodes)))
        flat, chain = draws.reshape(len(draws), -1), np.repeat(np.arange(draws.shape[1]), draws.shape[2])
        for part in self._batches(flat):
            heights = self.log_likelihood(flat[:, part], self.grid.nodes)
            heights -= np.maximum(heights.max(axis=0), -1e300)
            np.exp(heights, out=heights)
            integrals = self._weights @ heights
            is_resolved = (self.grid.spans @ heights > 1 / _UNRESOLVED) & (
                integrals > 0.5 * (self._hat_weights @ heights)
            )
            heights *= np.where(is_resolved, 1 / integrals, 0.0)
            chains, starts = np.unique(chain[part], return_index=True)
            smooth[chains] += np.add.reduceat(heights, starts, axis=1).T
            # Of a spike only the draw itself is used, shared between the nodes on either side.
            (cell, share), owner = (
                self.grid.locate(flat[self._poi.index, part][~is_resolved]),
                chain[part][~is_resolved],
            )
            mass = np.maximum((1 - share) * self._hat_weights[cell] + share * self._hat_weights[cell + 1], 1e-300)
            np.add.at(rough, (owner, cell), (1 - share) / mass)
            np.add.at(rough, (owner, cell + 1), share / mass)
        return self.grid.posterior(smooth, rough, self._log_prior)

    def _moved(self, x: Array, values: Array) -> Array:
        moved = np.tile(x, len(values))
        moved[self._poi.index] = np.repeat(values, x.shape[1])
        return moved

    def _interpolated(self, x: Array, values: Array) -> Array:
        """`log_likelihood` from a polynomial through the totals at a few Chebyshev points."""
        low, high = values.min(), values.max()
        knots, places = np.cos(np.linspace(np.pi, 0, _KNOTS)), 2 * (values - low) / (high - low) - 1
        totals = self._likelihood.totals(self._moved(x, low + (high - low) * (knots + 1) / 2))
        basis, logs = np.vander(places, _KNOTS) @ np.linalg.inv(np.vander(knots)), np.zeros((len(values), x.shape[1]))
        for count, at_knots in zip(self._likelihood.counts, totals.reshape(-1, _KNOTS, x.shape[1]), strict=True):
            total = np.maximum(basis @ at_knots, 0.0)
            logs -= total - count * np.log(total / count) - count if count else total
        return logs

    def _can_interpolate(self, x: Array) -> bool:
        """Whether that is right wherever it matters. A strength that scales a datacard's MC errors is nearly linear."""
        values, x = self.grid.nodes[np.linspace(0, len(self.grid.nodes) - 1, 12).astype(int)], x[:, ::8]
        exact = -self._likelihood.half_deviance(self._moved(x, values))[0].reshape(len(values), -1)
        shares = softmax([exact, self._interpolated(x, values)], axis=1)
        return bool(np.abs(shares[0] - shares[1]).sum(axis=0).mean() < _INTERPOLATION_ERROR)

    def _log_prior(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self._term.log_density(values[None])

    def _log_tilted_prior(self, values: Array) -> Array:
        tilt = self._target.tilt
        return self._log_prior(values) + (0.0 if tilt is None else tilt.log_factor(values))

    def _has_steps(self, x: Array, ends: Array, axis: PriorAxis) -> bool:
        """Whether the likelihood is still high at `ends` that differ from draw to draw, as for a bin with no events."""
        is_inside = (ends > axis.lower) & (ends < axis.upper)
        if not is_inside.any() or np.ptp(ends) < _SAME_END * self._poi.scale:
            return False
        at_ends = x.copy()
        at_ends[self._poi.index, is_inside] = ends[is_inside]
        fall = self._likelihood.half_deviance(at_ends)[0] - self._likelihood.half_deviance(x)[0]
        return bool(np.mean(np.where(is_inside, np.exp(-np.maximum(fall, 0)), 0.0)) > _HIGHEST_STEP)

    def _allowed_range(self, x: Array) -> tuple[Array, Array]:
        """For each point, between which values no bin's total is negative with every Shape at zero."""
        bins, unshaped, moved = self._likelihood.structure.can_be_negative, self._likelihood.without_shapes, x.copy()
        if not bins.any() or not self._poi.is_linear:
            return np.full(x.shape[1], -np.inf), np.full(x.shape[1], np.inf)
        moved[self._poi.index] = 0.0
        offset = unshaped.totals(moved)[bins]
        moved[self._poi.index] = self._poi.scale
        slope = (unshaped.totals(moved)[bins] - offset) / self._poi.scale
        crossing = -offset / slope
        return np.where(slope > 0, crossing, -np.inf).max(axis=0), np.where(slope < 0, crossing, np.inf).min(axis=0)

    def _batches(self, x: Array) -> list[slice]:
        floats, nodes = self._likelihood.yields.floats_per_point, len(self.grid.nodes)
        return list(batches(x.shape[1], nodes * floats if self._is_direct else 16 * nodes + floats // 8))


class PosteriorGrid:
    """Nodes that cover `values`, which are draws, with room for likelihood curves of these `widths` around them.

    The nodes are even in an arcsinh: linear through the bulk, and logarithmic in a long tail. They stay within the
    limits of the `axis`, which may be narrower than the parameter's `support`.
    """

    def __init__(self, axis: PriorAxis, values: Array, widths: Array, support: tuple[float, float]) -> None:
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
        extra = np.array([_NEAR_A_LIMIT, count - _NEAR_A_LIMIT])[ends == (axis.lower, axis.upper)]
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
        cardinal = np.tensordot(scaled, scipy.interpolate.CubicSpline(self._t, np.eye(count)).c, 2)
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
        spline, line = scipy.interpolate.CubicSpline(self._t, smooth.mean(axis=0)), rough.mean(axis=0)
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
