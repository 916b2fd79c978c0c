"""An independence proposal for a small model, fitted to the whole posterior by adaptive importance sampling.

A Student mixture starts from the prior and the peaks. Each round adds components where the weights show that it is
too thin (Raftery and Bao, Biometrics 66, 1162), and is refitted by expectation-maximisation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hepcount._numerics.logarithms import log_sum
from hepcount._util.arrays import Array
from hepcount.bayes.mcmc.geometry.target import State, Target
from hepcount.bayes.mcmc.proposals.jumps import GivenTheRest

#: The degrees of freedom of each component.
_DEGREES = 6
#: The first component is never fitted and keeps this share, which bounds the weights of what the others miss.
_DEFENSIVE_SHARE = 0.15
#: This share is dealt evenly among the others, so that none dies out.
_EVEN_SHARE = 0.15
#: In more dimensions than this, or with a costlier likelihood, too few independent proposals are accepted.
_MOST_DIMENSIONS, _MOST_FLOATS = 10, 3000
_POINTS, _MOST_ROUNDS, _NEW_COMPONENTS = 2500, 7, 4
#: The mixture is good enough when no weight is this many times their mean. A chain waits about so long at such a point.
_LARGEST_WEIGHT = 12.0


class StudentMixture:
    """`shares` (K,), `means` (K, D) and scale matrices `covariances` (K, D, D). Points are (D, N)."""

    def __init__(self, shares: Array, means: Array, covariances: Array) -> None:
        self.shares, self.means, self.covariances = shares / shares.sum(), means, covariances
        self._roots = np.linalg.cholesky(covariances * (1 + 1e-12 * np.eye(means.shape[1])))
        self._inverses = np.linalg.inv(self._roots)
        self._shifts = self._inverses @ means[..., None]
        self._heights = np.log(self.shares) - np.log(np.einsum("kii->ki", self._roots)).sum(axis=1)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], rng.random(size))
        noise = rng.standard_normal((size, self.means.shape[1])) / np.sqrt(
            rng.chisquare(_DEGREES, (size, 1)) / _DEGREES
        )
        return np.asarray((self.means[chosen] + np.einsum("nij,nj->ni", self._roots[chosen], noise)).T)

    def log_density(self, points: Array) -> Array:
        size = len(points)
        constant = (
            math.lgamma((_DEGREES + size) / 2) - math.lgamma(_DEGREES / 2) - size / 2 * math.log(_DEGREES * math.pi)
        )
        return log_sum(self._log_terms(points), axis=0) + constant

    def with_components(self, means: Array, covariances: Array, share: float) -> StudentMixture:
        """Further components, which together get this `share`."""
        return StudentMixture(
            np.append((1 - share) * self.shares, np.full(len(means), share / len(means))),
            np.concatenate([self.means, means]),
            np.concatenate([self.covariances, covariances]),
        )

    def fitted(self, points: Array, weights: Array) -> StudentMixture:
        """One step of expectation-maximisation. A component that few points inform keeps most of what it was."""
        terms = self._log_terms(points)[1:]
        owned = np.exp(terms - log_sum(terms, axis=0)) * weights + 1e-150
        masses = owned.sum(axis=1)
        owned /= masses[:, None]
        count = 1 / (owned**2).sum(axis=1, keepdims=True)
        trust = count / (count + 5 + 3 * len(points))
        means = self.means[1:] + trust * (owned @ points.T - self.means[1:])
        offsets = points - means[..., None]
        spreads = (offsets * owned[:, None]) @ offsets.swapaxes(1, 2)
        covariances = self.covariances[1:] + trust[..., None] * (0.85 * spreads - self.covariances[1:])
        shares = (1 - _DEFENSIVE_SHARE - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(masses)
        return StudentMixture(
            np.append(_DEFENSIVE_SHARE, shares),
            np.concatenate([self.means[:1], means]),
            np.concatenate([self.covariances[:1], covariances]),
        )

    def _log_terms(self, points: Array) -> Array:
        whitened = self._inverses @ points - self._shifts
        squares = np.einsum("kdn,kdn->kn", whitened, whitened)
        return np.asarray(self._heights[:, None] - (_DEGREES + len(points)) / 2 * np.log1p(squares / _DEGREES))


class IndependenceProposal(NamedTuple):
    """An independence proposal: the `rows` from a mixture, and then the parameter of interest if that is left."""

    rows: Array
    mixture: StudentMixture
    last: GivenTheRest | None

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Coordinates, and their log density."""
        u = np.empty((len(self.rows) + (self.last is not None), size))
        u[self.rows] = self.mixture.draw(size, rng)
        logs = self.mixture.log_density(u[self.rows])
        return u, logs if self.last is None else logs + self.last.redraw(u, rng)

    def log_density(self, state: State) -> Array:
        logs = self.mixture.log_density(state.u[self.rows])
        return logs if self.last is None else logs + self.last.log_density(state)

    def __call__(self, state: State, rng: np.random.Generator) -> tuple[Array, Array]:
        u, forth = self.draw(len(state.energy), rng)
        return u, self.log_density(state) - forth


class Exploration(NamedTuple):
    """The last round: its proposal, its target with the tilt that it found, and its weighted points."""

    proposal: IndependenceProposal
    target: Target
    state: State
    weights: Array

    @property
    def efficiency(self) -> float:
        """The effective share of the points."""
        return float(1 / (self.weights @ self.weights * len(self.weights)))


def explore(target: Target, modes: Array, scanned: Sequence[int], rng: np.random.Generator) -> Exploration | None:
    """For peaks at the coordinates `modes`, and others anywhere in the ranges of the `scanned` parameters.

    None if the model is too large, or no point was allowed.
    """
    size, last = len(target.centre), GivenTheRest.of(target.coordinates)
    if size > _MOST_DIMENSIONS or target.likelihood.yields.floats_per_point > _MOST_FLOATS:
        return None
    if last is not None and (size == 1 or any(axis.cuts for axis in target.prior._axes if axis.name == last.poi.name)):
        last = None  # it knows only the likelihood, and a prior with features may matter more
    rows = np.setdiff1d(np.arange(size), [] if last is None else [last.row])
    mixture, found = (
        _like_the_prior(target, rows, scanned).with_components(*_components(target, modes, rows), 0.5),
        None,
    )
    for number in range(_MOST_ROUNDS):
        proposal = IndependenceProposal(rows, mixture, last)
        u, logs = proposal.draw(_POINTS, rng)
        state = target(u)
        logs = np.nan_to_num(-state.energy - logs, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        if not len(kept := np.flatnonzero(logs > -np.inf)):
            break
        weights, x = np.zeros(_POINTS), state.x[:, kept]
        weights[kept] = np.exp(logs[kept] - logs.max()) * target.weights(x)
        target = target.tilted_for(x, weights[kept])
        weights[kept] /= target.weights(x)
        found = Exploration(proposal, target, state, weights := weights / weights.sum())
        if number > 0 and weights.max() * _POINTS < _LARGEST_WEIGHT:
            break
        heaviest = np.argsort(-weights)[:_NEW_COMPONENTS]
        if len(heaviest := heaviest[weights[heaviest] * _POINTS > _LARGEST_WEIGHT / 2]):
            mixture = mixture.with_components(*_components(target, u[:, heaviest], rows), 0.3)
        mixture = mixture.fitted(u[np.ix_(rows, kept)], weights[kept]).fitted(u[np.ix_(rows, kept)], weights[kept])
    return found


def _components(target: Target, points: Array, rows: Array) -> tuple[Array, Array]:
    """Means and covariances of the normal approximations at these points."""
    roots = np.array([target.coordinates.metric_at(point).colour(np.eye(len(point)))[rows] for point in points.T])
    return points[rows].T, roots @ roots.swapaxes(1, 2)


def _like_the_prior(target: Target, rows: Array, scanned: Sequence[int]) -> StudentMixture:
    """A free parameter has no prior, and gets a few times its posterior's width, or its range if it is scanned."""
    coordinates, parameters, stds = target.coordinates, target.likelihood.parameters, target.metric.stds
    steps = np.outer(np.nan_to_num(parameters.prior_std, posinf=0.0), [0, 1])
    middle, above = coordinates.near(parameters.prior_mean[:, None] + steps).T
    is_free = np.isinf(parameters.prior_std[coordinates.free])
    widths = np.where(is_free, 3 * stds, 1.2 * np.maximum(np.abs(above - middle), stds))
    centre = np.where(is_free, target.centre, middle)
    for parameter in scanned:
        lower, upper, row = coordinates.lower[parameter], coordinates.upper[parameter], coordinates.row_of[parameter]
        ends = coordinates.along(parameter).inverse(lower + (upper - lower) * np.array([[0.02, 0.98]]))
        centre[row], widths[row] = ends.mean(), 0.35 * np.ptp(ends)
    return StudentMixture(np.ones(1), centre[None, rows], np.diag(widths[rows] ** 2)[None])
