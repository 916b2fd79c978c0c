"""The Fisher information as a sum over all outcomes, where bins and shared nuisance parameters are few.

A bin's own Gammas integrate in closed form. The parameters that tie the bins together get a grid in their normal
scores, on which the trapezoid rule converges geometrically once its step is near the likelihood's width.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from hepcount._numerics.strided_sum import count_nodes
from hepcount._util.arrays import Array
from hepcount.bayes.exact.backgrounds import IndependentBins
from hepcount.bayes.exact.conjugate import own_gammas
from hepcount.bayes.marginal.model import LEAST_ALLOWED, Cut, InformationNode, MarginalModel, PriorPoints
from hepcount.bayes.marginal.nuisances import NuisanceMap

_MOST_DIMENSIONS, _MOST_BINS, _MOST_POINTS = 4, 6, 12_000
#: The multiplications that one node may take, some hundredths of a second; a table's entry counts as many.
_MOST_WORK, _ENTRY_WORK = 6e8, 100
#: Points are taken in pieces whose products fit the processor's cache.
_CACHED_FLOATS = 16_000
#: The step of the first grid, which only measures the likelihood's widths, and the largest of the second.
_TRIAL_STEP, _LARGEST_STEP = 1.0, 0.7
#: The step across the kink where a total is floored.
_KINK_STEP = 0.25
#: The grid reaches at least this many sigmas, which leaves out 1e-4 of the prior.
_REACH = 4.0
#: Counts are summed to a probability of exp(-_DEPTH).
_DEPTH = 12.0
#: The smooth step of the rule on negative yields, relative to the forbidden part of the prior.
_SOFTNESS = 0.04
#: Less of the prior than this may be floored before its bin's Gammas are added, and not after.
_LEAST_DEFICIT = 1e-3


class NuisanceGrid(NamedTuple):
    """Points of the shared nuisance parameters, with their weights and the slopes (R, N) of the logarithms of those."""

    points: PriorPoints
    weights: Array
    weight_slopes: Array
    cut: Cut


class Enumeration:
    def __init__(self, model: MarginalModel) -> None:
        self._model = model

    @cached_property
    def own(self) -> IndependentBins:
        """The Gammas that add to one bin each."""
        return own_gammas(self._model.likelihood, self._model.averaged, self._model.centre)

    @cached_property
    def own_rows(self) -> list[int]:
        return [source.parameter for sources in self.own.sources.values() for source in sources]

    @cached_property
    def shared_rows(self) -> Array:
        return np.setdiff1d(self._model.averaged, self.own_rows)

    @cached_property
    def _shared(self) -> NuisanceMap:
        return NuisanceMap(self._model.likelihood.parameters, self.shared_rows)

    @cached_property
    def _bins(self) -> Array:
        return self._model.likelihood.structure.used_bins

    @property
    def is_small(self) -> bool:
        """Whether the sum may be affordable."""
        dimensions = len(self.shared_rows) - len(self._model.likelihood.parameters.simplices)
        return not len(self.shared_rows) or (len(self._bins) <= _MOST_BINS and dimensions <= _MOST_DIMENSIONS)

    def without_own(self, node: InformationNode) -> InformationNode:
        x = node.x.copy()
        x[self.own_rows] = 0.0
        return node._replace(x=x)

    def information(self, node: InformationNode) -> Array | None:
        """(R, R); NaN where the prior is all but forbidden, and None if the sum would take too long."""
        model, own = self._model, self.own
        if not len(self.shared_rows):
            points = model.prior_points(self.without_own(node), self._shared, np.zeros((0, 1)))
            return np.asarray(
                points.slopes[..., 0] * own.bin_information(points.totals[:, 0]) @ points.slopes[..., 0].T
            )
        grid = self.grid(self.without_own(node), self._shared)
        if grid is not None and _has_deficit(grid, list(own.sources)):
            # A Gamma that has to make up a deficit has no closed form, and joins the grid.
            own, grid = IndependentBins(own.signal, own.known, {}), self.grid(node, model.nuisances)
        if grid is None:
            return None
        if grid.weights.sum() < LEAST_ALLOWED:
            return np.full((node.directions.shape[1],) * 2, np.nan)
        return _sum_over_outcomes(grid, own, self._bins)

    def grid(self, node: InformationNode, nuisances: NuisanceMap, reach: float = _REACH) -> NuisanceGrid | None:
        """A grid that resolves the likelihood of any outcome, or None if it would be too large."""
        if nuisances.size > _MOST_DIMENSIONS:
            return None
        z, weights = _ball(np.full(nuisances.size, _TRIAL_STEP), min(reach, _REACH + 1))
        still = node._replace(directions=node.directions[:, :0])
        shifted = z[:, None] + 0.1 * np.eye(nuisances.size, nuisances.size + 1, 1)[..., None]
        trial = self._model.prior_points(still, nuisances, shifted.reshape(len(z), -1))
        totals, unshaped = (part.reshape(len(part), -1, len(weights)) for part in (trial.totals, trial.unshaped))
        # How many Poisson widths each axis moves the counts for one sigma.
        roots = 2 * np.sqrt(np.maximum(totals, 0) + self.own.variance[:, None, None] + 0.25)
        speeds = np.linalg.norm(roots[:, 1:] - roots[:, :1], axis=0) / 0.1
        # Far out the prior has little weight, and a coarser step does no harm.
        slack = 1.4 + 0.08 * np.minimum((z**2).sum(axis=0), _REACH**2)
        steps = np.minimum((slack / np.maximum(speeds, 1e-9)).min(axis=1), _LARGEST_STEP)
        steps = np.where(speeds.max(axis=1) > 0, np.minimum(steps, _KINK_STEP) if totals.min() < 0 else steps, np.inf)
        # The grid's edge is sharp, and the sharper the likelihood, the more false information it would hold.
        reach = math.sqrt(reach**2 + 2 * math.log1p((speeds**2 @ weights).sum()))
        for _ in range(2):
            if np.prod(1 + 1.6 * reach / steps) > _MOST_POINTS:
                return None
            z, weights = _ball(steps, reach)
            points = self._model.prior_points(node, nuisances, z)
            cut = points.cut(weights, _SOFTNESS)
            if not len(cut.bins) or (finer := np.minimum(steps, _steps_across(cut, unshaped))).min() == steps.min():
                break
            steps = finer
        allowed, slopes = points.allowed(cut)
        return NuisanceGrid(points, weights * allowed, slopes, cut)


def _has_deficit(grid: NuisanceGrid, bins: list[int]) -> bool:
    """Whether the totals of these bins, without their own Gammas, are negative in a part of the prior that matters."""
    is_shaped_below = (grid.points.totals[bins] < 0).any(axis=0)
    return bool((grid.points.unshaped[bins] < 0).any() or grid.weights @ is_shaped_below > _LEAST_DEFICIT)


def _ball(steps: Array, reach: float) -> tuple[Array, Array]:
    """Points (D, N) of a lattice within `reach`, with their normal weights. An infinite step leaves one point."""
    axes = [min(step, reach) * np.arange(-(count := int(reach / step)), count + 1) for step in steps]
    z = np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1) if axes else np.zeros((0, 1))
    z = z[:, (z**2).sum(axis=0) <= reach**2]
    weights = np.exp(-(z**2).sum(axis=0) / 2)
    return z, weights / weights.sum()


def _steps_across(cut: Cut, unshaped: Array) -> Array:
    """Steps that resolve a cut, from the trial points (B, 1 + D, N) that lie nearest to it."""
    totals = unshaped[cut.bins]
    nearest = np.argsort(np.abs(totals[:, :1]), axis=2)[..., : max(2, totals.shape[2] // 10)]
    totals = np.take_along_axis(totals, nearest, axis=2)
    speeds = np.abs(totals[:, 1:] - totals[:, :1]).max(axis=2) / (0.1 * cut.widths[:, None])
    return np.asarray(1.2 / np.maximum(speeds.max(axis=0), 1e-9))


def _sum_over_outcomes(grid: NuisanceGrid, own: IndependentBins, bins: Array) -> Array | None:
    """The covariance of the score. P(outcome) is a sum over the grid of products over bins: one matrix product."""
    kept = grid.weights > 1e-12 * grid.weights.max()
    totals, weights = grid.points.totals[:, kept], grid.weights[kept]
    means, slopes = np.maximum(totals, 0), grid.points.slopes[..., kept] * (totals >= 0)
    # The floor is rounded as the cut is. The grid would turn its kink into false information.
    rounding, bins_cut = grid.cut.widths[:, None] / 2, grid.cut.bins
    means[bins_cut] = rounding * np.logaddexp(0, totals[bins_cut] / rounding)
    slopes[:, bins_cut] = grid.points.slopes[:, bins_cut][..., kept] * expit(totals[bins_cut] / rounding)
    depth = np.maximum(_DEPTH + np.log(weights / weights.max()) / 2, 2)
    rules = [count_nodes(*own.background(index).count_range(means[index], depth)) for index in bins]
    work: float = math.prod(len(counts) for counts, _ in rules) * (1 + 2 * len(slopes))
    work += _ENTRY_WORK * sum(own.background(i).table_work(counts) for i, (counts, _) in zip(bins, rules, strict=True))
    if work * len(weights) > _MOST_WORK:
        return None
    factors = []
    for index, (counts, widths) in zip(bins, rules, strict=True):
        distinct, place = np.unique(means[index], return_inverse=True)
        table, by_mean = ((part * widths[:, None])[:, place] for part in own.background(index).table(counts, distinct))
        factors.append((table, by_mean * slopes[:, index, None]))
    factors.sort(key=lambda pair: -len(pair[0]))
    factors.insert(0, (weights[None], (weights * grid.weight_slopes[:, kept])[:, None]))
    step = max(int(_CACHED_FLOATS / math.prod(len(table) for table, _ in factors) ** (2 / 3)), 32)
    probability, slope = np.zeros(1), np.zeros(1)
    for start in range(0, len(weights), step):
        more = _contract([(table[:, start : start + step], by[..., start : start + step]) for table, by in factors])
        probability, slope = probability + more[0], slope + more[1]
    total = probability.sum()
    slope -= slope.sum(axis=1, keepdims=True) / total * probability
    return np.asarray(slope / np.maximum(probability, 1e-200) @ slope.T / total)


def _contract(factors: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The outer product of tables (counts, N), summed over N; and its slopes (R, outcomes) from theirs."""
    sides = factors[:2]
    for table, by_mean in factors[2:]:
        side = int(len(sides[1][0]) < len(sides[0][0]))
        value, slope = sides[side]
        slope = slope[:, :, None] * table + value[:, None] * by_mean[:, None]
        sides[side] = (
            (value[:, None] * table).reshape(-1, table.shape[1]),
            slope.reshape(len(slope), -1, table.shape[1]),
        )
    (left, left_slope), (right, right_slope) = sides
    slope = left_slope @ right.T + left @ right_slope.swapaxes(1, 2)
    return (left @ right.T).ravel(), slope.reshape(len(slope), -1)
