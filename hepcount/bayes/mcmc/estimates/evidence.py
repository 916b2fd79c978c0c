"""Bayes factors and the evidence of a sampled model, by bridge sampling (Meng and Wong, Statistica Sinica 6, 831)."""

from __future__ import annotations

import math

import numpy as np
import scipy
from scipy.special import expit, gammaln, ndtr, xlogy

from hepcount._util.arrays import Array, batches, random_stream
from hepcount.bayes.mcmc.chain import Chains
from hepcount.bayes.mcmc.estimates.conditional import Conditional
from hepcount.bayes.mcmc.geometry.coordinates import Coordinates
from hepcount.bayes.mcmc.geometry.target import Target
from hepcount.distributions.beta import Beta
from hepcount.distributions.empirical import chain_error
from hepcount.distributions.gamma import Gamma
from hepcount.distributions.univariate import Distribution
from hepcount.errors import FitError
from hepcount.likelihood.parameters import Parameters
from hepcount.model.parameters import Kind
from hepcount.model.terms.tables import NormalBlock

#: The two sets of draws must have at least this many in common.
_LEAST_OVERLAP = 20
#: The share of a correlated prior that its limits leave is counted in this many draws.
_BLOCK_DRAWS = 50_000


def log_bayes_factor(target: Target, draws: Array, without: Array) -> tuple[float, float]:
    """With its error, from untilted draws (P, chains, length) and as many with the parameter of interest at 0."""
    conditional = Conditional(target, 0, draws.reshape(len(draws), -1))
    signal, none = (conditional.log_ratios(x.reshape(len(x), -1)).reshape(x.shape[1], -1) for x in (draws, without))
    if (found := _bridge(signal, none)) is None:
        raise FitError(
            "the Bayes factor cannot be sampled: the nuisance parameters with and without signal have no "
            "values in common, which means that the evidence for a signal is very strong"
        )
    return found


def log_evidence(chains: Chains, draws: Array, rng: np.random.Generator) -> tuple[float, float]:
    """ln of the probability of the counts, and its error, from untilted draws (P, chains, length).

    The bridge leads to a density whose integral is known: the chains' independence proposal if that leads them, or
    else their normal approximation. That need not cover every peak, since the draws say what share it covers.
    """
    target, flat = chains.target.tilted(None), draws.reshape(len(draws), -1)
    proposal, ratios = chains.leader, []
    for part in batches(flat.shape[1], target.likelihood.yields.floats_per_point):
        own = target(target.coordinates.with_gauges(target.coordinates.of(flat[:, part]), rng))
        if proposal is not None:
            u, logs = proposal.draw(len(own.energy), rng)
            ratios.append([-own.energy - proposal.log_density(own), -target(u).energy - logs])
        else:
            z, new = chains.metric.whiten(own.position - chains.centre), rng.standard_normal(own.u.shape)
            other = target.completed(target.at_position(chains.centre + chains.metric.colour(new)))
            volume = chains.metric.log_determinant + len(z) / 2 * math.log(2 * math.pi)
            ratios.append(
                [(z**2).sum(axis=0) / 2 - own.energy + volume, (new**2).sum(axis=0) / 2 - other.energy + volume]
            )
    first, second = np.nan_to_num(np.hstack(ratios), nan=-np.inf).reshape(2, *draws.shape[1:])
    if (found := _bridge(first, second)) is None:
        raise FitError("the evidence cannot be sampled: the posterior is too far from a normal in too many dimensions")
    constant = (
        _log_perfect_fit(target.likelihood.counts) + target.coordinates.log_constant + _log_prior_constant(target)
    )
    return found[0] + constant, found[1]


def _log_perfect_fit(counts: Array) -> float:
    """What a half deviance is measured from. Large counts keep their digits by Stirling's series."""
    stirling = -np.log(2 * np.pi * np.maximum(counts, 1)) / 2 - 1 / (12 * np.maximum(counts, 1))
    return float(np.where(counts > 1e3, stirling, xlogy(counts, counts) - counts - gammaln(counts + 1)).sum())


def _bridge(first: Array, second: Array) -> tuple[float, float] | None:
    """ln of the ratio of two densities' integrals, and its error. None if they have too few draws in common.

    The arguments (chains, length) are ln of the ratio of the densities, at draws of the first and of the second.
    """
    first, second = np.clip([first, second], -1e15, 1e15)
    ends = min(first.min(), second.min()) - 50, max(first.max(), second.max()) + 50
    log_ratio = scipy.optimize.brentq(
        lambda guess: expit(guess - first).mean() - expit(second - guess).mean(), *ends, maxiter=500
    )
    overlaps = expit(log_ratio - first).mean(axis=1), expit(second - log_ratio).mean(axis=1)
    if overlaps[0].mean() * first.size < _LEAST_OVERLAP:
        return None
    return float(log_ratio), math.hypot(*(float(chain_error(part)) / part.mean() for part in overlaps))


def _log_prior_constant(target: Target) -> float:
    """What normalises the priors of the constrained parameters: their density at one point over the energy's own."""
    likelihood, coordinates, parameters = target.likelihood, target.coordinates, target.likelihood.parameters
    x, logs = coordinates.place(target.centre[:, None]).x[:, 0], 0.0
    is_lone = coordinates.varies & (parameters.kind != Kind.FREE)
    for simplex in parameters.simplices:
        rows, is_lone[simplex.index] = simplex.index[coordinates.varies[simplex.index]], False
        shapes = simplex.concentration[coordinates.varies[simplex.index]]
        if len(rows):
            logs += gammaln(shapes.sum()) - gammaln(shapes).sum() + (shapes - 1) @ np.log(x[rows] / x[rows].sum())
    for block in parameters.blocks:
        logs, is_lone[block.index] = logs + _log_density_of_block(coordinates, block, x), False
    logs += sum(_log_density_of_one(parameters, row, x[row]) for row in np.flatnonzero(is_lone).tolist())
    constraint = likelihood.constraints(x[:, None], likelihood.data.auxiliary)[0]
    return float(logs + constraint[0] + target.energy_of_powers(x[:, None], np.zeros((len(x), 1)))[0])


def _log_density_of_one(parameters: Parameters, row: int, x: float) -> float:
    """Of a prior that is cut at the parameter's limits."""
    member, ends = parameters.members[row], np.array([parameters.lower[row], parameters.upper[row]])
    if member.kind == Kind.NORMAL:
        distances = np.append(ends, x) - member.auxiliary
        sigmas = np.where(distances < 0, parameters.sigma_below[row], member.sigma)
        mass = np.diff((sigmas * (ndtr(distances / sigmas) - 0.5))[:2])[0]
        return float(-((distances[2] / sigmas[2]) ** 2) / 2 - math.log(math.sqrt(2 * math.pi) * mass))
    shape, mean = parameters.prior_shape[row], parameters.prior_mean[row]
    prior: Distribution = member.mixture or Gamma(shape=shape, rate=shape / mean)
    if member.kind == Kind.BINOMIAL:
        prior = Beta(shape, shape * (1 - mean) / mean)
    return float(prior.logpdf(x) - math.log(np.diff(prior.cdf(ends))[0]))


def _log_density_of_block(coordinates: Coordinates, block: NormalBlock, x: Array) -> float:
    """Of the block's independent members at x (P,), given its fixed ones, and cut at the limits."""
    varies, nominal = coordinates.varies[block.index], coordinates.likelihood.parameters.auxiliary[block.index]
    regression = block.root[varies] @ np.linalg.pinv(block.root[~varies])
    rows, root = block.index[varies], block.root[varies] - regression @ block.root[~varies]
    mean = nominal[varies] + regression @ (x[block.index] - nominal)[~varies]
    draws = mean + random_stream(0).standard_normal((_BLOCK_DRAWS, root.shape[1])) @ root.T
    share = ((draws >= coordinates.lower[rows]) & (draws <= coordinates.upper[rows])).all(axis=1).mean()
    if share * _BLOCK_DRAWS < _LEAST_OVERLAP:
        raise FitError("the evidence cannot be computed: limits leave almost nothing of a correlated prior")
    is_free = coordinates.row_of[rows] >= 0
    covariance, offsets = root[is_free] @ root[is_free].T, (x[rows] - mean)[is_free]
    squares = offsets @ np.linalg.solve(covariance, offsets)
    return float(-(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2 - math.log(share))
