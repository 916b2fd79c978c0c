"""Metropolis moves between parts of the posterior that no trajectory would connect.

A rare region at a large strength is a thin, curved ridge: the signal must cancel whatever the background lacks. No
trajectory follows it far. But if the strength is drawn last, given the rest, the ridge is as easy as the prior.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, log_softmax

from hepcount._util.arrays import Array
from hepcount.bayes.mcmc.chain import Jump
from hepcount.bayes.mcmc.geometry.coordinates import Coordinates
from hepcount.bayes.mcmc.geometry.maps import Map
from hepcount.bayes.mcmc.geometry.target import State, Target
from hepcount.distributions.mixture import GammaMixture
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.parameters import TINY
from hepcount.model.parameters import Kind
from hepcount.optimize.fit import Effort, fit
from hepcount.optimize.minimum import ROUGH

#: The proposal along a profile is piecewise uniform, on this many cells.
_FEWEST_CELLS, _MOST_CELLS = 16, 240
#: A parameter has one plain peak if, with all others held, -ln L rises steadily, and by this much, to both limits.
_DECISIVE_RISE = 30.0
#: A logistic of this scale, in standard deviations, is a little wider than the normal.
_LOGISTIC_SCALE = 0.65
#: Norms whose factors together, in quadrature, are beyond this can turn a negligible sample into a large one.
_HUGE_FACTOR = 3.0
#: Those of them are redrawn that span at least this factor between their two sides.
_LEAST_SPAN = 2.5
#: Where no Norm is huge alone, trajectories do most of the work, and the jump is tried in this share of the iterations.
_SHARE_IF_TOGETHER = 0.25
#: Such a Norm is drawn from a normal this much wider than its prior.
_WIDENING = 1.5


def find_jumps(target: Target, modes: Array) -> list[Jump]:
    """For a posterior with peaks at the coordinates `modes`, the highest first."""
    coordinates = target.coordinates
    jumps: list[Jump] = [
        _RedrawMixture(coordinates.along(term.index), term.mixture)
        for term in target.likelihood.constraints.mixtures
        if coordinates.varies[term.index]
    ]
    if modes.shape[1] > 1:
        jumps.append(_ChangeMode(modes[:, 1:] - modes[:, :1]))
    for parameter, axis in zip(coordinates.interest.tolist(), target.prior._axes, strict=True):
        if axis.cuts and coordinates.lone[parameter]:
            jumps.append(_AlongProfile.of(target, parameter, _cells_of_prior(target, parameter, np.unique(axis.cuts))))
    return jumps


def scan_jumps(target: Target) -> dict[int, Jump]:
    """By parameter, for those like a mass: free, nonlinear and between two limits, with more than one plain peak."""
    coordinates, likelihood, jumps = target.coordinates, target.likelihood, dict[int, Jump]()
    rows, is_free = likelihood.structure.nonlinear_rows, likelihood.parameters.kind == Kind.FREE
    is_bounded = np.isfinite(coordinates.upper - coordinates.lower)
    for parameter in rows[(coordinates.lone & is_free & is_bounded)[rows]].tolist():
        lower, span = coordinates.lower[parameter], coordinates.upper[parameter] - coordinates.lower[parameter]
        count = np.clip(math.ceil(2 * span / likelihood.scales[parameter]), _FEWEST_CELLS, _MOST_CELLS)
        edges = lower + span * np.linspace(1e-6, 1 - 1e-6, count + 1)
        x = np.repeat(coordinates.place(target.centre[:, None]).x, len(edges), axis=1)
        x[parameter] = edges
        values = np.minimum(likelihood.half_deviance(x)[0], 1e100)
        falls = np.diff(values) < 0
        if (falls[1:] & ~falls[:-1]).any() or min(values[0], values[-1]) < values.min() + _DECISIVE_RISE:
            jumps[parameter] = _AlongProfile.of(target, parameter, edges)._replace(last=GivenTheRest.of(coordinates))
    return jumps


def _cells_of_prior(target: Target, parameter: int, cuts: Array) -> Array:
    """Edges that resolve both the features of a parameter's prior and the peak of the likelihood."""
    coordinates, likelihood = target.coordinates, target.likelihood
    start = coordinates.place(target.centre[:, None]).x
    best = fit(likelihood, start=start, tolerance=ROUGH, effort=Effort.QUICK).x[parameter, 0]
    near = best + likelihood.scales[parameter] * np.arange(-6, 9, 0.5)
    edges = np.unique([*np.linspace(cuts[:-1], cuts[1:], 6).ravel(), *(cuts[0] * 0.4 ** np.arange(6)), *near])
    edges = edges[(edges > coordinates.lower[parameter]) & (edges < coordinates.upper[parameter])]
    return np.asarray(
        edges[np.append(True, np.diff(edges) > 1e-9 * np.abs(edges[1:]))][:: 1 + len(edges) // _MOST_CELLS]
    )


class _RedrawMixture(NamedTuple):
    """A background is drawn afresh from its prior, which has several peaks."""

    line: Map
    mixture: GammaMixture

    def __call__(self, state: State, rng: np.random.Generator) -> tuple[Array, Array]:
        new, rows = state.u.copy(), self.line.rows
        new[rows] = self.line.inverse(np.maximum(self.mixture.rvs((1, new.shape[1]), seed=rng), 1e-100))
        ends = self.line(state.u[rows]), self.line(new[rows])
        before, after = (self.mixture.logpdf(at.x) + at.log_slope for at in ends)
        return new, (before - after)[0]


class _ChangeMode(NamedTuple):
    """A shift by the way from the highest peak to another, or back. Shifts add up, as mirrored systematics do."""

    offsets: Array

    def __call__(self, state: State, rng: np.random.Generator) -> tuple[Array, Array]:
        size = len(state.energy)
        shifts = self.offsets[:, rng.integers(self.offsets.shape[1], size=size)] * rng.choice([-1.0, 1.0], size)
        return state.u + shifts, np.zeros(size)


class _AlongProfile(NamedTuple):
    """A parameter with several peaks is drawn afresh from cells, and the rest moves as its conditional fit does."""

    row: int
    edges: Array
    log_shares: Array
    #: (D, cells): the coordinates of those fits.
    path: Array
    #: A strength that is then drawn given the rest. Where a peak is not, it is far smaller than where one is.
    last: GivenTheRest | None = None

    @classmethod
    def of(cls, target: Target, parameter: int, edges: Array) -> _AlongProfile:
        coordinates, likelihood = target.coordinates, target.likelihood
        start = coordinates.place(target.centre[:, None]).x
        middles, line = (edges[1:] + edges[:-1]) / 2, coordinates.along(parameter)
        path = fit(likelihood, fix={parameter: middles}, start=start, tolerance=ROUGH, effort=Effort.QUICK).x
        path, edges = coordinates.near(path), line.inverse(edges[None])[0]
        path[line.rows] = line.inverse(middles[None])
        if edges[0] > edges[-1]:
            path, edges = path[:, ::-1], edges[::-1]
        # Flatter than the posterior, since the profile is only a guess at it.
        logs = 0.7 * np.maximum(-target(path).energy, -1e300)
        return cls(int(line.rows[0]), edges, log_softmax(logs + np.log(np.diff(edges))), path)

    def __call__(self, state: State, rng: np.random.Generator) -> tuple[Array, Array]:
        widths, cells, now = np.diff(self.edges), len(self.log_shares), state.u[self.row]
        old = np.clip(np.searchsorted(self.edges, now) - 1, 0, cells - 1)
        cell = rng.choice(cells, len(now), p=np.exp(self.log_shares) / np.exp(self.log_shares).sum())
        new = state.u + self.path[:, cell] - self.path[:, old]
        new[self.row] = self.edges[cell] + widths[cell] * rng.random(len(now))
        log_density, is_covered = self.log_shares - np.log(widths), (now > self.edges[0]) & (now <= self.edges[-1])
        log_odds = log_density[old] - log_density[cell]
        if self.last is not None:
            log_odds += self.last.log_density(state) - self.last.redraw(new, rng)
        return new, np.where(is_covered, log_odds, -np.inf)


class GivenTheRest:
    """Proposes a linear parameter of interest given all others: a logistic around its estimate, cut at its least."""

    def __init__(self, coordinates: Coordinates, poi: ParameterOfInterest) -> None:
        self._coordinates, self.poi, self._line = coordinates, poi, coordinates.along(poi.index)
        self.row = int(coordinates.row_of[poi.index])

    @classmethod
    def of(cls, coordinates: Coordinates) -> GivenTheRest | None:
        """For the first parameter of interest that is free and linear, or else for such a strength."""
        likelihood, parameters = coordinates.likelihood, coordinates.likelihood.parameters
        for row in (*coordinates.reported, *parameters.free_strengths):
            if coordinates.lone[row] and parameters.kind[row] == Kind.FREE and likelihood.structure.is_linear_in(row):
                return cls(coordinates, ParameterOfInterest(likelihood, parameters.names[row]))
        return None

    def redraw(self, u: Array, rng: np.random.Generator) -> Array:
        """Replace its row of u. Returns the log density of the new coordinate."""
        u[self.row] = 0.0
        placed, lift = self._coordinates.place(u), np.zeros(u.shape[1])
        if placed.lifted is not None:
            lift[placed.lifted.columns] = placed.lifted.least
        centre, scale, least = shape = self._shape(placed.x)
        tail = rng.random(len(centre)) * expit((centre - least) / scale)
        values = centre + scale * np.log(1 / tail - 1)
        u[self.row] = self._line.inverse((values - lift)[None])[0]
        return self._log_density(u, values, *shape)

    def log_density(self, state: State) -> Array:
        return self._log_density(state.u, state.x[self.poi.index], *self._shape(state.x))

    def _log_density(self, u: Array, values: Array, centre: Array, scale: Array, least: Array) -> Array:
        z = (values - centre) / scale
        logs = log_expit(z) + log_expit(-z) - np.log(scale) - log_expit((centre - least) / scale)
        return np.where(values >= least, logs + np.log(np.abs(self._line(u[[self.row]]).slope[0])), -np.inf)

    def _shape(self, x: Array) -> tuple[Array, Array, Array]:
        """By reweighted least squares, in units of the parameter's rough width."""
        poi, counts = self.poi, self.poi.likelihood.counts[:, None]
        signal, background = poi.signal_and_background(x)
        signal, variance = signal * poi.scale, counts + 1.0
        least = np.where((counts > 0) & (signal > 0), -background / signal, -np.inf).max(axis=0)
        least = np.maximum(least, self._coordinates.lower[poi.index] / poi.scale)
        for _ in range(2):
            information = (signal**2 / variance).sum(axis=0) + 1e-12
            estimate = (signal * (counts - background) / variance).sum(axis=0) / information
            centre = np.maximum(estimate, least)
            total = (centre + 0.5 * information**-0.5) * signal + background
            # An empty bin whose total is floored says nothing.
            variance = np.where((total < 0) & (counts == 0), np.inf, np.maximum(total, (counts + 2) / 4))
        # Beyond a deficit the likelihood falls exponentially, and faster than its width says.
        rate = np.hypot(information**0.5 / _LOGISTIC_SCALE, (centre - estimate) * information)
        return centre * poi.scale, poi.scale / rate, least * poi.scale


class RedrawHugeNorm(NamedTuple):
    """Each chain redraws one of the huge Norms in `rows` from its prior, and then the strength given the rest."""

    rows: Array
    last: GivenTheRest
    #: Of the iterations in which it is tried.
    share: float

    @classmethod
    def of(cls, coordinates: Coordinates) -> RedrawHugeNorm | None:
        norms = coordinates.likelihood.structure.norms
        sides = np.log(np.maximum([norms.up, norms.down, np.ones(len(norms.up))], TINY))
        together = np.sqrt(np.bincount(norms.process, sides.max(axis=0) ** 2))[norms.process]
        is_huge = (together > math.log(_HUGE_FACTOR)) & (np.ptp(sides, axis=0) > math.log(_LEAST_SPAN))
        huge = np.unique(norms.row[is_huge])
        rows = coordinates.row_of[huge[coordinates.lone[huge]]]
        last = GivenTheRest.of(coordinates) if len(rows) else None
        if last is None:
            return None
        return cls(rows, last, 1.0 if sides.max() > math.log(_HUGE_FACTOR) else _SHARE_IF_TOGETHER)

    def __call__(self, state: State, rng: np.random.Generator) -> tuple[Array, Array] | None:
        if rng.random() > self.share:
            return None
        u, size = state.u.copy(), len(state.energy)
        chosen = rng.choice(self.rows, size), np.arange(size)
        u[chosen] = _WIDENING * rng.standard_normal(size)
        log_odds = (u[chosen] ** 2 - state.u[chosen] ** 2) / (2 * _WIDENING**2)
        return u, log_odds + self.last.log_density(state) - self.last.redraw(u, rng)
