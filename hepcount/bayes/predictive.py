"""The prior-predictive distribution of the counts with no signal: the Poisson terms, averaged over the priors.

Gammas that add to one bin integrate in closed form. If other parameters move the background, all are averaged by
quasi-Monte Carlo, with extra points where they would have to lie to explain the data (importance sampling).
"""

from __future__ import annotations

import math
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import gammainc, gammaincc, logsumexp, ndtri

from hepcount._util.arrays import Array, random_stream
from hepcount.bayes.exact.backgrounds import Background
from hepcount.bayes.marginal.enumeration import Enumeration
from hepcount.bayes.marginal.model import LEAST_ALLOWED, Cut, InformationNode, MarginalModel, PriorPoints
from hepcount.bayes.marginal.nuisances import NuisanceMap
from hepcount.bayes.marginal.scores import ToyPosteriors
from hepcount.bayes.reference.bound import GROUPS
from hepcount.bayes.reference.prior import SEED
from hepcount.errors import InputError
from hepcount.likelihood.constraints import poisson_draws
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.parameters import Kind

#: Priors are followed to this many standard deviations, beyond which a normal tail underflows.
_REACH = 37.0
#: The most and the fewest quasi-Monte Carlo points, and the floats that the yields of all points may take.
_MOST_POINTS, _FEWEST_POINTS, _POINTS_WORK = 2**16, 2**11, 5e7
#: A table of outcomes has at most this many bins and entries, and takes at most this many multiplications.
_MOST_BINS, _LARGEST_TABLE, _TABLE_WORK = 6, 4e6, 4e9
#: The first _TERMS counts of a tail are summed. The rest vary so slowly that a Gauss-Legendre rule integrates them.
_TERMS, _PANELS, _PANEL_NODES = 1024, 96, 8
#: A tail is followed until its terms have fallen by exp(-_DEPTH).
_DEPTH = 30.0
#: How often a point from the priors is drawn again if it makes a yield negative.
_MOST_REDRAWS = 200


class Probability(NamedTuple):
    log: float
    #: From quasi-Monte Carlo; zero for a closed form.
    relative_error: float


class OutcomeTable(NamedTuple):
    """Every combination of some `counts` in each of some bins, as a sum over N points of products of two tables."""

    counts: list[Array]
    #: (outcomes of the first bins, N), with the points' weights; and (outcomes of the other bins, N).
    left: Array
    right: Array

    def likeliest(self, left_out: float) -> tuple[Array, Array]:
        """The places of all outcomes but rare ones that add up to `left_out`, and their counts (bins, M)."""
        probabilities = (self.left @ self.right.T).ravel()
        order = np.argsort(probabilities)
        places = order[np.cumsum(probabilities[order]) > left_out]
        indices = np.unravel_index(places, [len(counts) for counts in self.counts])
        return places, np.array([counts[index] for counts, index in zip(self.counts, indices, strict=True)])

    def probability(self, places: Array) -> Probability:
        chosen = np.zeros((len(self.left), len(self.right)))
        chosen.flat[places] = 1.0
        return _sum_over_points((self.left * (chosen @ self.right)).sum(axis=0))


class _Points(NamedTuple):
    #: (B, N): the Poisson means, to which each bin's `Background` adds.
    means: Array
    weights: Array


class PriorPredictive:
    """With the parameter of interest at zero, and the free factors as in `null` (P,).

    Its sums are most precise around the counts `near` (B,).
    """

    def __init__(self, poi: ParameterOfInterest, null: Array, near: Array) -> None:
        self._poi, self._near, self._model = poi, near, MarginalModel(poi.likelihood, [poi.index], [], null)
        self._node = InformationNode(self._model.centre, np.zeros((len(null), 0)), np.zeros((len(near), 0)), np.eye(0))
        self._enumeration = Enumeration(self._model)

    @property
    def has_free_factors(self) -> bool:
        return bool(len(self._model.free))

    @cached_property
    def bins(self) -> Array:
        """Those whose counts bear on the parameter of interest."""
        likelihood, poi = self._poi.likelihood, self._poi
        if poi.is_linear and not self.has_free_factors and not len(self._enumeration.shared_rows):
            return np.flatnonzero(poi.signal)
        return likelihood.structure.used_bins

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Counts (B, size)."""
        nuisances, found, tried = self._model.nuisances, np.empty((len(self._near), 0)), 0
        while found.shape[1] < size:
            points = self._model.prior_points(self._node, nuisances, rng.standard_normal((nuisances.size, size)))
            found, tried = np.hstack([found, points.totals[:, _is_allowed(points)]]), tried + size
            if found.shape[1] < LEAST_ALLOWED * tried - 10:
                raise InputError("the priors make some bin's background negative nearly always; rebin until it is not")
        return poisson_draws(rng, np.maximum(found[:, :size], 0))

    def tail(self, count: float, side: int) -> Probability | None:
        """That a lone bin has this count or more (`side` +1), or this count or less (-1). None if out of reach."""
        (index,) = self.bins
        count, (means, weights) = math.ceil(count) if side > 0 else math.floor(count), self._points(_MOST_POINTS)
        if side > 0 and count == 0:
            return Probability(0.0, 0.0)
        if self._known_part is not None:
            return Probability(_log_tail(self._background(index), means[index], count, side), 0.0)
        terms = weights * (gammainc(count, means[index]) if side > 0 else gammaincc(count + 1, means[index]))
        return _sum_over_points(terms) if terms.any() else None

    def outcomes(self, left_out: float) -> OutcomeTable | None:
        """All but a probability of `left_out`. None if they are too many."""
        if len(self.bins) > _MOST_BINS:
            return None
        size = _MOST_POINTS // 4
        while True:
            means, weights = self._points(size)
            depth = np.log(np.maximum(weights * len(weights) * 2 * len(self.bins) / left_out, 1))
            ranges = [self._background(i).count_range(means[i, depth > 0], depth[depth > 0]) for i in self.bins]
            lengths = [high - low + 2 for low, high in ranges]
            work = (math.prod(lengths) + 300 * math.prod(lengths[1:]) + 300 * sum(lengths)) * len(weights)
            if math.prod(lengths) > _LARGEST_TABLE or (work > _TABLE_WORK and size <= _FEWEST_POINTS):
                return None
            if work <= _TABLE_WORK:
                break
            size //= 2
        counts = [np.arange(math.floor(low), high + 1.0) for low, high in ranges]
        tables = [
            np.exp(self._background(i).log_probabilities(n, means[i])) for i, n in zip(self.bins, counts, strict=True)
        ]
        half = len(tables) // 2
        return OutcomeTable(counts, reduce(_outer, tables[:half], weights[None]), reduce(_outer, tables[half:]))

    def _background(self, index: int) -> Background:
        return Background(0.0, ()) if self._known_part is None else self._enumeration.own.background(index)

    @cached_property
    def _known_part(self) -> Array | None:
        """The totals (B, 1) less each bin's own Gammas, if nothing else moves them."""
        shared = NuisanceMap(self._poi.likelihood.parameters, self._enumeration.shared_rows)
        z = 2 * random_stream(SEED).standard_normal((shared.size, 16))
        totals = self._model.prior_points(self._enumeration.without_own(self._node), shared, z).totals
        is_known = np.allclose(totals, totals[:, :1], rtol=1e-12, atol=0) and totals.min() >= 0
        return totals[:, :1] if is_known else None

    @cached_property
    def _nuisances(self) -> NuisanceMap:
        return NuisanceMap(self._poi.likelihood.parameters, self._model.averaged, _REACH)

    @cached_property
    def _likeliest_normals(self) -> Array:
        """(Z, 1): the mode of the nuisance parameters' posterior, given the counts that are near."""

        def energy(z: Array) -> tuple[float, Array]:
            state = ToyPosteriors(self._model, self._node, Cut.nowhere(), self._near[:, None]).at_position(z[:, None])
            return float(np.nan_to_num(state.energy[0], nan=1e100, posinf=1e100)), np.nan_to_num(state.gradient[:, 0])

        with np.errstate(all="ignore"):
            return np.asarray(
                scipy.optimize.minimize(energy, np.zeros(self._model.nuisances.size), jac=True, method="L-BFGS-B").x
            )[:, None]

    def _points(self, most: int) -> _Points:
        """A mixture of the prior, a widened copy and two shifted ones. Every `GROUPS`th point is in one Sobol set."""
        if self._known_part is not None:
            return _Points(self._known_part, np.ones(1))
        from scipy.stats import qmc  # slow to import

        shift, rng, yields = self._likeliest_normals, random_stream(SEED), self._poi.likelihood.yields
        size = int(np.clip(2 ** int(math.log2(_POINTS_WORK / yields.floats_per_point)), _FEWEST_POINTS, most))
        sobol = qmc.Sobol(len(shift), seed=rng).random(size // GROUPS // 2).T[..., None]
        normals = ndtri(np.clip((sobol + rng.random((len(shift), 1, GROUPS))) % 1, 1e-16, 1)).reshape(len(shift), -1)
        width, some = math.sqrt(1 + (shift**2).mean()), normals[:, : size // 4]
        z = np.hstack([some, width * some, normals + shift])
        # The densities of the other two parts, relative to the prior's.
        wide = (z**2).sum(axis=0) * (1 - width**-2) / 2 - len(z) * math.log(width)
        shifted = shift[:, 0] @ z - (shift**2).sum() / 2
        weights = np.exp(-logsumexp([0 * wide, wide, shifted + math.log(2)], axis=0)) * 4 / size
        with np.errstate(all="ignore"):
            points = self._model.prior_points(self._node, self._nuisances, z)
        allowed = weights * _is_allowed(points)
        return _Points(np.maximum(points.totals, 0), allowed * weights.sum() / allowed.sum())


def draw_from_priors(likelihood: Likelihood, free: Array, rng: np.random.Generator) -> Array:
    """Points (P, N) with the constrained parameters from their priors, and the free ones as in `free` (P, N).

    A point at which the rule on negative yields leaves no likelihood is drawn again.
    """
    if likelihood.layout.constraints:
        raise InputError("the priors of a model with constraints= or regularise() cannot be drawn from")
    x, todo, is_drawn = free.copy(), np.arange(free.shape[1]), likelihood.parameters.kind != Kind.FREE
    for _ in range(_MOST_REDRAWS):
        x[np.ix_(is_drawn, todo)] = likelihood.parameters.draw_prior(len(todo), rng)[is_drawn]
        if not likelihood.structure.can_be_negative.any():
            return x
        with np.errstate(all="ignore"):
            totals = likelihood.without_shapes.totals(x[:, todo])[likelihood.structure.can_be_negative]
        todo = todo[~(totals >= 0).all(axis=0)]
        if not len(todo):
            return x
    raise InputError("the priors make some bin's expectation negative nearly always; rebin until it is not")


def _is_allowed(points: PriorPoints) -> Array:
    return np.asarray(points.exists & (points.unshaped >= 0).all(axis=0))


def _outer(first: Array, second: Array) -> Array:
    return np.asarray(first[:, None] * second).reshape(-1, second.shape[1])


def _sum_over_points(terms: Array) -> Probability:
    if not (total := float(terms.sum())):
        return Probability(-math.inf, 0.0)
    groups = terms.reshape(-1, GROUPS).sum(axis=0) / total if len(terms) > 1 else np.zeros(GROUPS)
    return Probability(math.log(total), float(groups.std(ddof=1)) * math.sqrt(GROUPS))


def _log_tail(background: Background, mean: Array, count: int, side: int) -> float:
    """ln of the sum of P(n) from `count` outwards, for a Poisson `mean` (1,) on top of the background."""
    if not background.sources and mean[0] == 0:
        return 0.0 if side < 0 else -math.inf
    first = float(background.log_probability(count, mean)[0])
    low, high = background.count_range(mean, _DEPTH - first)
    length = max(high - count if side > 0 else count - math.floor(low), 0)
    if side < 0 and count - length < _TERMS < length:
        # The lowest counts do not vary slowly.
        length, lowest = max(count - _TERMS, _TERMS - 1), np.arange(float(min(_TERMS, count - _TERMS + 1)))
    else:
        lowest = np.empty(0)
    steps = np.arange(min(math.ceil(length) + 1.0, _TERMS))
    weights = np.ones(len(steps))
    if length >= _TERMS:
        ends, (nodes, shares) = (_TERMS - 0.5, length + 0.5), np.polynomial.legendre.leggauss(_PANEL_NODES)
        edges = np.union1d(np.geomspace(*ends, _PANELS), np.linspace(*ends, _PANELS))
        halves = np.diff(edges)[:, None] / 2
        steps, weights = np.append(steps, edges[:-1, None] + halves * (1 + nodes)), np.append(weights, halves * shares)
    logs = background.log_probability(np.append(count + side * steps, lowest), mean)
    return min(float(logsumexp(logs, b=np.append(weights, np.ones(len(lowest))))), 0.0)
