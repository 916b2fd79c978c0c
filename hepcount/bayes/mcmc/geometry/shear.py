"""A shear that straightens the ridge which precisely measured bins leave in a posterior.

Such bins pin a few *stiff* combinations of the parameters. Yields are products, so where those are pinned depends on
the other, *soft* ones, and not linearly: steps must be tiny, and chains creep. The shear moves the stiff coordinates
by one Gauss-Newton step, computed from the soft ones alone. So it keeps volumes, and its inverse is the same step back.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.bayes.mcmc.geometry.coordinates import Coordinates, Placement
from hepcount.bayes.mcmc.geometry.maps import Spline
from hepcount.bayes.mcmc.geometry.metric import Metric

#: Bins with fewer events are too far from normal, and too weak, to make a ridge.
_LEAST_EVENTS = 25.0
#: A direction is stiff if those bins give it at least this share of its precision.
_STIFF_SHARE = 0.8
#: The shear more than doubles the cost of a step. It pays if it spreads a stiff coordinate by this many widths.
_LEAST_BEND = 1.25
_PROBES = 256
#: Where the effect of a systematic is tabulated, in its posterior widths. Its bend is measured within `_BULK` of those.
_KNOTS, _BULK = np.linspace(-4, 4, 25), 2.5
#: A systematic is remapped if its effect leaves a straight line by this many errors of the counts, and if no slope is
#: below this share of the mean one. Each map costs time, so only the most bent get one.
_LEAST_OWN_BEND, _LEAST_SLOPE, _MOST_MAPS = 1.0, 0.1, 4


class Displacement(NamedTuple):
    """What the shear adds to the coordinates, and the points with no stiff part that it was computed at."""

    offset: Array
    at: Placement


class Shear(NamedTuple):
    coordinates: Coordinates
    centre: Array
    #: (D, K) and (K, D): the stiff directions, and what reads their amounts off a point.
    stiff: Array
    reader: Array
    #: (B, 1) and (K, B): the totals at the centre, and the amounts that make up for a change of them.
    totals: Array
    response: Array

    @classmethod
    def of(cls, coordinates: Coordinates, centre: Array, metric: Metric, rng: np.random.Generator) -> Shear | None:
        """Around the coordinates `centre`, where the Fisher information gives `metric`. None if it would not pay."""
        likelihood, at = coordinates.likelihood, centre[:, None]
        totals = likelihood.totals(coordinates.place(at).x)
        bins = np.flatnonzero(np.minimum(totals[:, 0], likelihood.counts) >= _LEAST_EVENTS)
        if not len(bins) or not metric.is_dense:
            return None
        weights = np.zeros((len(totals), len(bins)))
        weights[bins, np.arange(len(bins))] = totals[bins, 0] ** -0.5
        placed = coordinates.place(np.repeat(at, len(bins), axis=1))
        slopes = metric.project(coordinates.through_maps(placed, likelihood.totals_gradient(placed.x, weights)))
        directions, values, patterns = np.linalg.svd(slopes, full_matrices=False)
        kept = values**2 > _STIFF_SHARE
        reader = directions[:, kept].T @ metric.whiten(np.eye(len(centre)))
        response = -values[kept, None] * patterns[kept] @ weights.T
        shear = cls(coordinates, at, metric.colour(directions[:, kept]), reader, totals, response)
        bends = reader @ shear.shift(at + metric.colour(rng.standard_normal((len(centre), _PROBES)))).offset
        return shear if bends.std(axis=1).max(initial=0.0) > _LEAST_BEND else None

    def shift(self, points: Array) -> Displacement:
        """The same before the shear and after it."""
        at = self.coordinates.place(points - self.stiff @ (self.reader @ (points - self.centre)))
        return Displacement(self.stiff @ (self.response @ (self.coordinates.likelihood.totals(at.x) - self.totals)), at)

    def chain_rule(self, shift: Displacement, gradient: Array) -> Array:
        """From a gradient by the coordinates, that by the straightened ones."""
        by_x = self.coordinates.likelihood.totals_gradient(shift.at.x, self.response.T @ (self.stiff.T @ gradient))
        by_soft = self.coordinates.through_maps(shift.at, by_x)
        return np.asarray(gradient + by_soft - self.reader.T @ (self.stiff.T @ by_soft))


def linearising_maps(coordinates: Coordinates, centre: Array, metric: Metric) -> list[Spline]:
    """Coordinates that are proportional to what a large systematic does to the counts, as a factor is to its yield.

    The shear takes every slope from the centre. It fails in the tail of a parameter whose own slope changes.
    """
    likelihood, mapped = coordinates.likelihood, [row for one in coordinates.maps for row in one.rows]
    plain = np.setdiff1d(likelihood.structure.systematics, [*coordinates.interest, *coordinates.free[mapped]])
    rows = coordinates.row_of[plain[coordinates.lone[plain]]]
    if not len(rows):
        return []
    knots = centre[rows, None] + metric.stds[rows, None] * _KNOTS
    errors = np.sqrt(np.maximum(likelihood.counts, _LEAST_EVENTS))[:, None]

    def pulls(values: Array) -> Array:
        u = np.repeat(centre[:, None], len(rows), axis=1)
        u[rows, np.arange(len(rows))] = values
        return np.asarray(likelihood.totals(coordinates.place(u).x) / errors)

    first = pulls(knots[:, 0])
    secants = pulls(knots[:, -1]) - first
    secants /= np.linalg.norm(secants, axis=0)
    effects = np.transpose([(secants * (pulls(values) - first)).sum(axis=0) for values in knots.T])
    bulk = np.abs(_KNOTS) <= _BULK
    residuals = effects[:, bulk] - effects[:, bulk].mean(axis=1, keepdims=True)
    residuals -= np.outer(residuals @ _KNOTS[bulk], _KNOTS[bulk]) / (_KNOTS[bulk] @ _KNOTS[bulk])
    is_rising = np.diff(effects).min(axis=1) > _LEAST_SLOPE * np.diff(effects).mean(axis=1)
    bends = np.where(is_rising, np.abs(residuals).max(axis=1), 0.0)
    chosen = [i for i in np.argsort(-bends)[:_MOST_MAPS] if bends[i] > _LEAST_OWN_BEND]
    maps = [Spline.through(rows[i], effects[i] * np.ptp(knots[i]) / effects[i, -1], knots[i]) for i in chosen]
    return [one for one in maps if not len(one.curve.derivative().roots())]
