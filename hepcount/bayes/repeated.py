"""Quantiles of the posterior for many data sets: what coverage and expected limits need.

Each data set's priors follow its own auxiliary data. Data sets share a grid or a batch of chains where that is safe,
and the rest are fitted one by one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from hepcount._numerics.chebyshev import Rule, evaluate
from hepcount._util.arrays import Array, batches, random_stream
from hepcount._util.parallel import Executor
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.exact.backgrounds import IndependentBins
from hepcount.bayes.exact.conjugate import Conjugate
from hepcount.bayes.exact.counts import log_probability, log_table
from hepcount.bayes.exact.information import information
from hepcount.bayes.mcmc.toys import SampledToys
from hepcount.bayes.priors import Prior, PriorLike
from hepcount.errors import HepcountError, WarningText
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Data
from hepcount.likelihood.variants import prior_shapes, with_measurements

#: A sampled toy's own error only blurs an ensemble, so it can be coarse.
TOY_PRECISION = 0.02
#: On the shared grid, the shortest interval is interpolated between those with these shares of 1 - cl below them.
_TAIL_SHARES = np.sin(np.linspace(0.03, np.pi / 2 - 0.03, 21)) ** 2
#: The Chebyshev rule on each panel of the shared grid.
_RULE = Rule(20)
_MOST_PANELS = 40
#: A posterior whose truncation error on that grid is larger is fitted by itself.
_TOLERANCE = 1e-6
_LARGEST_TABLE = 2e7


class Quantiles(NamedTuple):
    """`values` (priors, levels, N) are infinite for an improper posterior, and NaN for one that failed."""

    values: Array
    #: For each prior, the warnings or the error of each data set that has any, by its column.
    warnings: list[dict[int, tuple[str, ...]]]


def is_batched(model: BayesianModel, prior: PriorLike) -> bool:
    """Whether all data sets can share one grid of mu, which is a hundred times quicker than a fit for each."""
    structure = model.structure
    if not (isinstance(prior, str) and isinstance(structure, Conjugate) and structure.is_independent):
        return False
    is_positive = min(structure.bins.signal.min(), structure.bins.known.min()) >= 0
    has_default_range = (structure.poi.lower, structure.poi.upper) == (0, math.inf)
    return is_positive and has_default_range and not model.likelihood.constraints.mixtures


def priors_for_toys(model: BayesianModel, priors: Sequence[PriorLike], executor: Executor | None) -> list[PriorLike]:
    """A reference prior is computed once, and moved to each toy. That of independent bins is cheap to redo."""
    if isinstance(model.structure, Conjugate) and model.structure.is_independent:
        return list(priors)
    return [model.prior(prior, TOY_PRECISION, executor) for prior in priors]


def posterior_quantiles(
    model: BayesianModel,
    data: Data,
    priors: Sequence[PriorLike],
    levels: Array,
    seed: tuple[int, ...],
    poi: int = 0,
    kind: str = "central",
) -> Quantiles:
    """Of the parameter of interest at the place `poi`, for data sets from one truth, under `priors_for_toys`.

    For the `kind` "shortest", the shortest interval takes the place of the central one between the first two `levels`.
    """
    found = Quantiles(np.full((len(priors), len(levels), data.size), np.nan), [{} for _ in priors])
    if names := {row: prior for row, prior in enumerate(priors) if isinstance(prior, str) and is_batched(model, prior)}:
        assert isinstance(model.structure, Conjugate)
        bins = model.structure.bins
        wanted = levels
        if kind == "shortest":
            below = 2 * levels[0] * _TAIL_SHARES
            wanted = np.concatenate([below, below + levels[1] - levels[0], levels[2:]])
        for row, quantiles in zip(
            names, _shared_grid_quantiles(model.pois[0], bins, data, list(names.values()), wanted), strict=True
        ):
            found.values[row] = _shortest_ends(quantiles) if kind == "shortest" else quantiles
    # A batch of chains has too few draws to tell whether a shortest interval starts at the boundary.
    elif (
        model.why_sampled
        and kind == "central"
        and (made := {row: one for row, one in enumerate(priors) if isinstance(one, Prior)})
    ):
        toys = SampledToys(model.pois, data, random_stream(*seed, data.size))
        found.values[list(made)] = toys.quantiles(list(made.values()), poi, levels)
    for column in np.flatnonzero(np.isnan(found.values).any(axis=(0, 1))).tolist():
        one = BayesianModel.of(with_measurements(model.likelihood, data.counts[:, column], data.auxiliary[:, column]))
        for row in np.flatnonzero(np.isnan(found.values[:, 0, column])).tolist():
            found.values[row, :, column], warnings = _alone(one, priors[row], poi, levels, kind, (*seed, column, row))
            if warnings:
                found.warnings[row][column] = warnings
    return found


def _alone(
    toy: BayesianModel, prior: PriorLike, poi: int, levels: Array, kind: str, seed: tuple[int, ...]
) -> tuple[Array | float, tuple[str, ...]]:
    try:
        if isinstance(prior, Prior):
            prior = prior._for_toy(toy.likelihood.data.auxiliary[:, 0], toy.fits.best.x[:, 0])
        inference = toy.infer(prior, random_stream(*seed), TOY_PRECISION)
    except HepcountError as error:
        return math.nan, (WarningText("failed-toys", str(error)),)
    if not math.isfinite(inference.posteriors[poi].median()):
        return math.inf, ()
    if not inference.is_sound:
        return math.nan, inference.warnings
    quantiles = np.array(inference.posteriors[poi].ppf(levels))
    if kind == "shortest":
        quantiles[:2] = tuple(inference.posteriors[poi]._interval(levels[1] - levels[0], kind))
    return quantiles, inference.warnings


def _shared_grid_quantiles(
    poi: ParameterOfInterest, bins: IndependentBins, data: Data, priors: list[str], levels: Array
) -> Array:
    """Exact quantiles for independent bins, on Chebyshev panels in the root of mu that all data sets share.

    They are NaN for a data set whose posterior the panels do not resolve.
    """
    edges = _edges(poi, bins, data)
    spans = np.diff(edges)[:, None]
    roots = np.maximum(edges[:-1, None] + spans * _RULE.nodes, 1e-12 * edges[-1])
    mu, shapes = roots.ravel() ** 2, prior_shapes(poi.likelihood.parameters, data.auxiliary)
    log_marginal, fisher = np.zeros((data.size, len(mu))), np.zeros((data.size, len(mu)))
    for index in np.flatnonzero(bins.signal).tolist():
        sources = sorted(bins.sources.get(index, ()), key=lambda source: source.rates[0])
        distinct, version = np.unique(shapes[[source.parameter for source in sources]], axis=1, return_inverse=True)
        if not sources:
            distinct, version = np.zeros((0, 1)), np.zeros(data.size, dtype=int)
        rates, s = np.array([source.rates[0] for source in sources]), bins.known[index] + bins.signal[index] * mu
        log_marginal += _log_probabilities(data.counts[index], version.ravel(), distinct, rates, s)
        if "reference" in priors:
            fisher += bins.signal[index] ** 2 * _information(distinct, rates, s)[version.ravel()]
    marginal = np.exp(log_marginal - log_marginal.max(axis=1, keepdims=True))
    found = []
    for prior in priors:
        density = np.sqrt(fisher) if prior == "reference" else mu ** (-0.5 if prior == "jeffreys" else 0.0)
        values = (marginal * density).reshape(data.size, *roots.shape) * roots * spans
        panel, t, is_resolved = _invert(values, levels, starts_at_zero=edges[0] == 0)
        found.append(np.where(is_resolved, (edges[panel] + spans[panel, 0] * t) ** 2, np.nan))
    return np.array(found)


def _edges(poi: ParameterOfInterest, bins: IndependentBins, data: Data) -> Array:
    used, scale = np.flatnonzero(bins.signal), poi.scale
    weights = bins.signal[used] / (bins.mean + bins.variance + scale * bins.signal)[used]
    estimates = weights @ (data.counts - bins.mean[:, None])[used] / (weights @ bins.signal[used])
    highest = max(estimates.max(), 0.0) + scale
    width = bins.normal_information(np.array([highest]), used)[0] ** -0.5
    low = math.sqrt(max(estimates.min() - 8 * width, 0.0))
    high = math.sqrt(highest + 7 * width + 12 / bins.signal.sum())
    edges = np.linspace(
        low, high, min(math.ceil((high - low) * 2 * math.sqrt(highest) / (3.5 * width)), _MOST_PANELS) + 2
    )
    # A small background gives the reference prior a narrow feature near zero.
    return np.union1d(edges, edges[1] * np.array([0.03, 0.2])) if low == 0 else edges


def _elements(shapes: Array, rates: Array, s: Array) -> tuple[Array, Array, Array]:
    """Each column of `shapes` at each s, flattened."""
    size = shapes.shape[1] * len(s)
    return np.tile(s, shapes.shape[1]), np.repeat(shapes, len(s), axis=1), np.repeat(rates[:, None], size, axis=1)


def _log_probabilities(counts: Array, version: Array, shapes: Array, rates: Array, s: Array) -> Array:
    highest = int(counts.max())
    if highest < 500 and (highest + 1) * shapes.shape[1] * len(s) < _LARGEST_TABLE:
        table = log_table(highest, *_elements(shapes, rates, s)).reshape(highest + 1, -1, len(s))
        return np.asarray(table[counts.astype(int), version])
    (n, versions), case = np.unique([counts, version], axis=1, return_inverse=True)
    logs = [
        log_probability(np.repeat(n[i], len(s)), *_elements(shapes[:, versions[i].astype(int)], rates, s))
        for i in batches(len(n), 5 * len(s))
    ]
    return np.asarray(np.concatenate(logs).reshape(len(n), len(s))[case.ravel()])


def _information(shapes: Array, rates: Array, s: Array) -> Array:
    """(versions, len(s)), interpolated between a few exact values."""
    if not len(rates):
        return np.asarray(1 / s[None])
    variance = (shapes * ((1 + 1 / rates) / rates)[:, None]).sum(axis=0)[:, None]
    offset = (shapes / (1 + rates[:, None])).max(axis=0).min()
    logs = np.log(s + offset)
    knots = np.linspace(logs.min(), logs.max() + 1e-6, 8 + math.ceil(4 * np.ptp(logs)))
    nodes = np.maximum(np.exp(knots) - offset, 0.0)
    excess = information(*_elements(shapes, rates, nodes)).reshape(-1, len(nodes)) * (nodes + variance)
    return np.asarray(np.exp(scipy.interpolate.CubicSpline(knots, np.log(excess), axis=1)(logs)) / (s + variance))


def _invert(values: Array, levels: Array, *, starts_at_zero: bool) -> tuple[Array, Array, Array]:
    """For densities (N, panels, nodes): each quantile's panel and place in it, and which densities are resolved."""
    size, count, order = values.shape
    masses = values @ _RULE.weights
    values, masses = values / masses.sum(axis=1)[:, None, None], masses / masses.sum(axis=1)[:, None]
    series = values @ _RULE.to_series
    error = np.abs(series[..., -2:]).sum(axis=(1, 2)) + values[:, -1, -1] + values[:, 0, 0] * (not starts_at_zero)
    running = np.cumsum(masses, axis=1)
    panel = np.minimum((running < levels[:, None, None]).sum(axis=2), count - 1)
    rows = np.arange(size) * count + panel
    target = levels[:, None] - (running - masses).ravel()[rows]
    integrals = values.reshape(-1, order)[rows.ravel()] @ _RULE.to_integral
    low, own = np.zeros(rows.shape), np.arange(rows.size).reshape(rows.shape)
    for halving in range(1, 31):
        low += 0.5**halving * (evaluate(integrals, own, low + 0.5**halving) < target)
    return panel, low, error < _TOLERANCE * min(1.0, 100 * min(levels.min(), 1 - levels.max()))


def _shortest_ends(quantiles: Array) -> Array:
    """Lower ends, upper ends and limits (3, N), from the ends of the intervals at `_TAIL_SHARES`, and the limits."""
    ends, is_known = quantiles[[0, -2, -1]], np.isfinite(quantiles).all(axis=0)
    count, columns = len(_TAIL_SHARES), np.arange(is_known.sum())
    candidates = quantiles[:-1, is_known].reshape(2, count, -1)
    fine = scipy.interpolate.CubicSpline(np.arange(count), candidates, axis=1)(np.linspace(0, count - 1, 40 * count))
    best = np.argmin(fine[1] - fine[0], axis=0)
    lower, upper = fine[:, best, columns]
    # The lowest candidate stands for the interval that starts at zero, and is moved there.
    gap = np.where((best == 0) & (lower < 0.01 * upper), lower, 0.0)
    ends[:2, is_known] = lower - gap, upper - gap
    return np.asarray(ends)
