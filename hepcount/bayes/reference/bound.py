"""A lower bound on the Fisher information, from draws of the nuisance parameters' prior alone.

For any statistic g of the counts, with mean zero, the score S of the marginal model has

    I = 2 E[S g] - E[g^2] + E[(S - g)^2]

E[S g] is the slope of g's mean, so the first two terms need no posterior: they are the Cramer-Rao bound. Here g is a
sum over bins of functions (1 - (1 - rate)^n) / rate. Those are linear in small counts and level off in large ones,
so that g can follow the score under a skewed prior, and their Poisson moments have closed forms.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hepcount._util.arrays import Array
from hepcount.bayes.marginal.model import LEAST_ALLOWED, Cut, InformationNode, MarginalModel, PriorPoints

#: Draws and toys are dealt into this many independent groups, whose spread gives the error.
GROUPS = 16
#: The functions level off at these multiples of a count that is low for their bin.
_LEVELS, _LOW_QUANTILE = np.array([0.5, 2.5, 15.0]), 0.2
#: With this many draws for each function, every bin gets coefficients of its own.
_DRAWS_PER_FUNCTION = 5
#: Combinations of functions with less than this share of their variance are rounding.
_COLLINEAR = 1e-11
#: The smooth step of the rule on negative yields, relative to the forbidden part of the prior.
_SOFTNESS = 0.2
#: Many bins together can forbid nearly all draws. Those that matter most are cut until this share is left.
_LEFT_BY_CUTS = 0.15
#: A fit also sees this many draws at these multiples of the prior's width, with this weight in all. They keep g small
#: where a huge factor takes the counts too rarely for the other draws to show.
_FAR_DRAWS, _FAR_WIDTHS, _FAR_WEIGHT = 512, (1.5, 3.0), 0.03


class ScoreStatistic(NamedTuple):
    """One node's g, with a component for each of its R directions."""

    #: (K, B) and (K, B, R)
    rates: Array
    coefficients: Array
    cut: Cut
    #: Whether some bins are floored at zero where the prior should have been cut off.
    is_cut_partial: bool
    #: (Z, R): the part of g that is linear in the normals. Its variance is known, so it is a control variate.
    control: Array

    def __call__(self, counts: Array) -> Array:
        """(R, T) for counts (B, T), up to a constant."""
        rates = self.rates[..., None]
        return np.tensordot(self.coefficients, -np.expm1(counts * np.log1p(-rates)) / rates, ((0, 1), (0, 1)))


class _Moments(NamedTuple):
    """Of M statistics, for each group of draws."""

    #: (groups, M, R): the slopes of their means.
    slopes: Array
    #: (groups, M, M)
    covariance: Array
    #: (M, N): their means given each draw, less the mean of those.
    spread: Array


class Bound:
    """The bound at several nodes. Its statistics are fitted to `size` draws of their own, so it has no bias."""

    def __init__(self, model: MarginalModel, nodes: list[InformationNode], size: int, rng: np.random.Generator) -> None:
        self._model, self._nodes, z = model, nodes, stratified_normals(model.nuisances.size, size, rng)
        self._is_linear = self._are_yields_linear(z[:, :2])
        far = stratified_normals(len(z), min(size // GROUPS // 2 * GROUPS, _FAR_DRAWS), rng)
        far *= np.linspace(*_FAR_WIDTHS, far.shape[1])
        #: None where the rule on negative yields forbids nearly all of the prior.
        self.statistics = [
            _fit(model, node, z, points.take(slice(size)), points.take(slice(size, None)))
            for node, points in zip(nodes, self._points(np.hstack([z, far])), strict=True)
        ]

    @property
    def evaluations_per_draw(self) -> int:
        return 1 if self._is_linear else len(self._nodes)

    def estimate(self, size: int, rng: np.random.Generator) -> Array:
        """(nodes, GROUPS, R, R), from the same draws at every node."""
        z, directions = stratified_normals(self._model.nuisances.size, size, rng), self._nodes[0].directions.shape[1]
        found = np.full((len(self._nodes), GROUPS, directions, directions), np.nan)
        for row, (g, points) in enumerate(zip(self.statistics, self._points(z), strict=True)):
            if g is not None:
                slopes, covariance, _ = _moments(g.rates, g.coefficients, points, g.cut, GROUPS)
                linear = _by_group(g.control.T @ z, GROUPS)
                covariance += g.control.T @ g.control - linear @ linear.swapaxes(1, 2) / linear.shape[2]
                found[row] = slopes + slopes.swapaxes(1, 2) - covariance
        return found

    def _points(self, z: Array) -> Iterator[PriorPoints]:
        model, first = self._model, self._nodes[0]
        yield (points := model.prior_points(first, model.nuisances, z))
        for node in self._nodes[1:]:
            yield self._moved(points, node) if self._is_linear else model.prior_points(node, model.nuisances, z)

    def _moved(self, points: PriorPoints, node: InformationNode) -> PriorPoints:
        """From the first node to another, along the slopes."""
        step = (node.x - self._nodes[0].x)[self._model.interest]
        return points._replace(
            totals=points.totals + np.tensordot(step, points.slopes[: len(step)], 1),
            unshaped=points.unshaped + np.tensordot(step, points.unshaped_slopes[: len(step)], 1),
        )

    def _are_yields_linear(self, z: Array) -> bool:
        """Whether one evaluation of the yields serves all nodes."""
        model = self._model
        if not model.moves_factors_alone:
            return False
        first, *others = (model.prior_points(node, model.nuisances, z) for node in self._nodes)
        return all(
            np.allclose(moved, direct, rtol=1e-9, atol=0)
            for node, points in zip(self._nodes[1:], others, strict=True)
            for moved, direct in zip(self._moved(first, node)[:3], points, strict=False)
        )


def draws_to_fit(bins: int) -> int:
    """How many draws give every bin coefficients of its own."""
    return bins * len(_LEVELS) * _DRAWS_PER_FUNCTION


def stratified_normals(dimensions: int, size: int, rng: np.random.Generator) -> Array:
    """(dimensions, size). Every `GROUPS`th point belongs to one Latin hypercube."""
    strata = size // GROUPS
    cells = rng.permuted(np.broadcast_to(np.arange(strata)[:, None], (dimensions, strata, GROUPS)), axis=1)
    return np.asarray(ndtri((cells + rng.random(cells.shape)) / strata).reshape(dimensions, size))


def _by_group(terms: Array, groups: int) -> Array:
    """From (..., N) to (groups, ..., N / groups)."""
    return np.moveaxis(terms.reshape(*terms.shape[:-1], -1, groups), -1, 0)


def _fit(
    model: MarginalModel, node: InformationNode, z: Array, points: PriorPoints, far: PriorPoints
) -> ScoreStatistic | None:
    """The g with the highest bound, by stacked regressions.

    Half of the draws fit a coefficient to every function of every bin. The other half weigh that fit against sums
    with the linearised model's weights, which do better where bins are many or the model is nearly normal.
    """
    whole_cut = points.cut(np.ones(z.shape[1]), _SOFTNESS)
    cut = _affordable_part(whole_cut, points, node)
    allowed = points.allowed(cut)[0]
    if allowed.mean() < LEAST_ALLOWED:
        return None
    low = np.quantile(np.maximum(points.totals[:, allowed > allowed.max() / 2], 0), _LOW_QUANTILE, axis=1)
    rates = 1 / (1 + _LEVELS[:, None] * (low + 0.5))
    sums = np.einsum("kl,kb,br->kblr", np.eye(len(rates)), np.exp(rates * low), node.weights).reshape(*rates.shape, -1)
    if draws_to_fit(len(low)) <= z.shape[1]:
        first, points = points.take(slice(0, None, 2)), points.take(slice(1, None, 2))
        each_bin = _best_combination(rates, np.eye(rates.size).reshape(*rates.shape, -1), first, far, cut)
        sums, z = np.concatenate([sums, each_bin], axis=2), z[:, 1::2]
    coefficients = _best_combination(rates, sums, points, far, cut)
    control = _linear_part(model, node, rates, coefficients)
    linear, spread = control.T @ z, _moments(rates, coefficients, points, cut, 1).spread
    # Where the slope at the prior's centre says little of g elsewhere, the control would only add noise.
    control *= np.clip(np.nan_to_num((linear * spread).sum(axis=1) / (linear**2).sum(axis=1)), 0, 1)
    return ScoreStatistic(rates, coefficients, cut, len(cut.bins) < len(whole_cut.bins), control)


def _best_combination(rates: Array, basis: Array, points: PriorPoints, far: PriorPoints, cut: Cut) -> Array:
    """The coefficients (K, B, R) of the score's regression on the statistics `basis` (K, B, M)."""
    (slopes,), (covariance,), _ = map(np.nan_to_num, _moments(rates, basis, points, cut, 1))
    middle = np.median(np.maximum(points.totals, 0), axis=1, keepdims=True)
    moves = (np.exp(-rates[..., None] * middle) - np.exp(-rates[..., None] * np.maximum(far.totals, 0))) / rates[
        ..., None
    ]
    excursions = np.tensordot(basis, moves, ((0, 1), (0, 1)))
    covariance += excursions * far.allowed(cut)[0] @ excursions.T * _FAR_WEIGHT / len(far.exists)
    variances = np.diag(covariance)[:, None]
    unit = np.where(variances > 0, variances, np.inf) ** -0.5
    inverse = np.linalg.pinv(covariance * unit * unit.T, _COLLINEAR, hermitian=True)
    return np.asarray(basis @ (unit * (inverse @ (unit * slopes))))


def _moments(rates: Array, basis: Array, points: PriorPoints, cut: Cut, groups: int) -> _Moments:
    """Under the marginal model, for the statistics with coefficients `basis` (K, B, M)."""
    allowed, cut_slopes = points.allowed(cut)
    weights, means = allowed / allowed.sum(), np.maximum(points.totals, 0)
    flat, rise = basis.reshape(-1, basis.shape[2]), np.expm1(-rates[..., None] * means)
    spread = flat.T @ (rise / -rates[..., None]).reshape(len(flat), -1)
    spread -= spread @ weights[:, None]
    weighted = _by_group(spread * weights * groups, groups)
    covariance = weighted @ _by_group(spread, groups).swapaxes(1, 2)
    slopes = weighted @ _by_group(cut_slopes - cut_slopes @ weights[:, None], groups).swapaxes(1, 2)

    gains = _by_group((1 + rise) * (weights * groups), groups).swapaxes(1, 2)
    moves = _by_group(points.slopes * (points.totals >= 0), groups).transpose(0, 2, 3, 1)
    slopes += flat.T @ (gains @ moves).swapaxes(1, 2).reshape(groups, len(flat), -1)

    # The Poisson covariance of two functions of one count.
    own = np.empty((groups, len(rates), *rates.shape))
    for i, j in itertools.combinations_with_replacement(range(len(rates)), 2):
        both = (rates[i] * rates[j])[:, None]
        terms = np.exp((both - (rates[i] + rates[j])[:, None]) * means) * np.expm1(-both * means) / -both
        own[:, i, j] = own[:, j, i] = _by_group(terms * weights, groups).sum(axis=2) * groups
    covariance += flat.T @ np.einsum("gklb,lbm->gkbm", own, basis).reshape(groups, *flat.shape)
    return _Moments(slopes, covariance, spread)


def _linear_part(model: MarginalModel, node: InformationNode, rates: Array, coefficients: Array) -> Array:
    """The slopes (Z, R) of g's mean by the normals, at the prior's centre."""
    yields, nuisances = model.likelihood.yields, model.nuisances
    placed = nuisances.place(node.x, np.zeros((nuisances.size, coefficients.shape[2])))
    at = yields.expand(placed.x)
    weights = (coefficients * np.exp(-rates[..., None] * np.maximum(at.total, 0))).sum(axis=0)
    return np.nan_to_num(nuisances.chain_rule(placed, yields.vector_jacobian_product(at, weights)[:, None])[:, 0])


def _affordable_part(cut: Cut, points: PriorPoints, node: InformationNode) -> Cut:
    """The cut in the bins that hold most of the information, as far as enough draws are left."""
    is_negative = points.unshaped[cut.bins] < 0
    share = np.abs(node.weights[cut.bins, 0] * points.slopes[0, cut.bins].mean(axis=1))
    order = np.argsort(-share * is_negative.mean(axis=1))
    left = 1 - np.logical_or.accumulate(is_negative[order]).mean(axis=1)
    kept = order[: max(int((left > _LEFT_BY_CUTS).sum()), 1)]
    return Cut(cut.bins[kept], cut.widths[kept])
