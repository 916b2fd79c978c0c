"""The limits of an `UglyModel` without hepcount: by integration on a grid, and by a global search."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, ndtri

_REACH = 8.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_REPLICAS = 8
_NEARLY_EMPTIED = 0.2


def _log_poisson(counts, totals):
    """Relative to a perfect fit, summed over the bins. Totals are floored at zero."""
    ratio = np.maximum(totals, 0) / np.maximum(counts, 1e-300)
    return (counts * np.log(np.where(counts > 0, ratio, 1.0)) + counts - np.maximum(totals, 0)).sum(axis=0)


class _Curves:
    """The likelihood along mu for each of N points. It is log-concave, so bisections find its peak and its ends.

    `blur` is added to counts and totals alike, which widens each Poisson term by that variance.
    """

    def __init__(self, counts, yields, blur=None, most=1e12):
        self.signal, self.background, plain_signal, plain_background = yields
        self.counts, self.blur = counts[:, None], blur
        if blur is not None:
            self.counts, plain_background = self.counts + blur, plain_background + 2 * np.sqrt(blur)
        # No total may be negative with the Shapes at zero, nor zero where there are events.
        has_events = (counts[:, None] > 0) & (blur is None)
        slope = np.vstack([plain_signal, self.signal * has_events])
        offset = np.vstack([plain_background, np.where(has_events, self.background, 1.0)])
        start = np.where(slope > 0, -offset / slope, np.where((slope == 0) & (offset < 0), np.inf, 0)).max(axis=0)
        start = np.maximum(start, 0)
        stop = np.minimum(np.where(slope < 0, -offset / slope, np.inf).min(axis=0), most)
        self.is_open = stop > start
        start, stop = np.where(self.is_open, start, 0), np.where(self.is_open, stop, 1)
        self.peak = _bisect(self._is_rising, start, stop, 24)
        self.top = self.logs(self.peak)
        self.is_open &= np.isfinite(self.top)
        self.low, self.high = (
            _bisect(lambda mu: self.logs(mu) > self.top - 16, self.peak, end, 8) for end in (start, stop)
        )

    def logs(self, mu, columns=slice(None)):
        totals = mu * self.signal[:, columns] + self.background[:, columns]
        return _log_poisson(self.counts, totals if self.blur is None else np.maximum(totals, 0) + self.blur)

    def integral(self, low, high, columns=slice(None)):
        """In units of the peak's height."""
        heights = [np.exp(self.logs(low + (high - low) * (t + 1) / 2, columns) - self.top[columns]) for t in _NODES]
        return _WEIGHTS @ heights * (high - low) / 2

    def _is_rising(self, mu):
        totals = mu * self.signal + self.background
        ratio = self.counts / (np.maximum(totals, 1e-300) + (0 if self.blur is None else self.blur))
        return (self.signal * (ratio - (totals > 0))).sum(axis=0) > 0


def _bisect(is_before, start, stop, steps):
    """Just past where `is_before` ends, on the way from `start` to `stop`; in the logarithm of the distance."""
    low, high = np.full(len(start), -18.0), np.log(np.abs(stop - start) + 1e-300)
    low, sign = np.minimum(low, high - 1), np.sign(stop - start)
    for _ in range(steps):
        middle = (low + high) / 2
        goes_on = is_before(start + sign * np.exp(middle))
        low, high = np.where(goes_on, middle, low), np.where(goes_on, high, middle)
    return start + sign * np.exp(high)


def _grid(model, most):
    """Cells (lower and upper corners) with a guess at their probability. Those that hold most are halved in turn."""
    # A huge Norm changes so much across a wide cell that the guess fails, so a larger grid starts from finer ones.
    step = next((step for step in (0.25, 0.5, 1) if (8 / step + 2) ** model.size <= most / 2), None)
    edges = np.hstack([-_REACH, np.arange(-4, 4.1, step) if step else [-4, -2, -1, 0, 1, 2, 4], _REACH])
    place = np.indices([len(edges) - 1] * model.size).reshape(model.size, -1)
    low, high = edges[place], edges[place + 1]
    logs, roughness = _score(model, low, high)
    while len(logs) < most:
        urgency = 0.7 * logs + np.log(np.minimum(roughness.sum(axis=0), 3))
        split = np.argsort(-urgency)[: max(len(logs) // 3, 4)]
        axis, columns = roughness[:, split].argmax(axis=0), np.arange(len(split))
        left_high, right_low = high[:, split], low[:, split]
        left_high[axis, columns] = right_low[axis, columns] = (low + high)[axis, split] / 2
        halves = np.hstack([low[:, split], right_low]), np.hstack([left_high, high[:, split]])
        low, high, logs, roughness = (
            np.concatenate([np.delete(old, split, axis=-1), new], axis=-1)
            for old, new in zip((low, high, logs, roughness), (*halves, *_score(model, *halves)), strict=True)
        )
    return low, high, logs


def _score(model, low, high):
    """ln of each cell's rough probability, and how much the integrand changes along each axis."""
    middle, changes = (low + high) / 2, []
    centre = model.yields(middle)
    mu = _Curves(model.counts, centre, np.ones(centre[0].shape)).peak
    for axis in np.eye(model.size, dtype=bool)[..., None]:
        faces = [model.yields(np.where(axis, face, middle)) for face in (low, high)]
        changes.append(np.max([np.abs(mu * (face[0] - centre[0]) + face[1] - centre[1]) for face in faces], axis=0))
    blur = np.minimum(np.square(changes).sum(axis=0) / 2, 1e12) + 1e-6
    curves, variance = _Curves(model.counts, centre, blur), model.counts[:, None] + 1 + blur
    logs = curves.top + np.log(curves.high - curves.low) - np.log(variance).sum(axis=0) / 2
    logs = np.where(curves.is_open, logs, -1e3) + np.log(
        ndtr(-np.abs(middle) + (high - low) / 2) - ndtr(-np.abs(middle) - (high - low) / 2)
    ).sum(axis=0)
    return logs, np.sqrt((np.square(changes) / (model.counts[:, None] + 1)).sum(axis=1)) + (high - low) / 2


@np.errstate(all="ignore")
def flat_limit(model, effort=1, most=1e12):
    """The 95% limit under a flat prior up to `most`, and its error: from random points in the cells of a grid.

    Cells get points by a guess at their probability. A wrong guess makes the result noisy, but not biased.
    """
    rng, count = np.random.default_rng(effort), effort * 500 * 2**model.size
    low, high, logs = _grid(model, count // 3 if model.size < 4 else 4096 + count // 4)
    shares = sum(part / part.sum() for part in np.exp(np.outer([1, 0.6], logs - logs.max()))) / 2
    each = 3 * count // _REPLICAS
    cell = np.searchsorted(np.cumsum(shares), ((np.arange(each) + rng.random((_REPLICAS, 1))) / each).ravel())
    # Within a cell, points follow the normal prior; in its upper tail by symmetry, to keep the digits.
    sign = np.where(low + high > 0, -1.0, 1.0)[:, cell]
    first, last = ndtr(sign * low[:, cell]), ndtr(sign * high[:, cell])
    points = sign * ndtri(first + (last - first) * rng.random(first.shape))
    curves = _Curves(model.counts, model.yields(points), most=most)
    logs = np.where(curves.is_open, curves.top, -np.inf) + np.log(np.abs(last - first).prod(axis=0) / shares[cell])
    weights = np.exp(logs - logs.max())
    masses = np.nan_to_num(
        weights * (curves.integral(curves.low, curves.peak) + curves.integral(curves.peak, curves.high))
    )

    def beyond(mu):
        found = np.where(curves.low >= mu, masses, 0.0)
        cut = np.flatnonzero((curves.low < mu) & (curves.high > mu) & (masses > 0))
        is_left = mu < curves.peak[cut]
        part = weights[cut] * curves.integral(
            np.where(is_left, curves.low[cut], mu), np.where(is_left, mu, curves.high[cut]), cut
        )
        found[cut] = np.where(is_left, masses[cut] - part, part)
        return found - 0.05 * masses

    ends = [
        np.sort(end)[np.searchsorted(np.cumsum(masses[np.argsort(end)]), 0.95 * masses.sum())]
        for end in (curves.low, curves.high)
    ]
    limit = brentq(lambda mu: beyond(mu).sum(), 0.999 * ends[0], 1.001 * ends[1], rtol=2e-5)
    below, above = beyond(0.998 * limit), beyond(1.002 * limit)
    spread = (below + above).reshape(_REPLICAS, -1).sum(axis=1).std(ddof=1) / 2 * np.sqrt(_REPLICAS)
    return limit, spread * 0.004 * limit / (below - above).sum()


class Search(NamedTuple):
    """Minima of -ln L by differential evolution, for counts and auxiliary measurements `centre`."""

    model: object
    counts: np.ndarray
    centre: np.ndarray
    effort: int

    def minimum(self, least, most):
        """The lowest value for mu between two bounds, with its mu and its nuisance parameters."""
        rng, islands, size = np.random.default_rng(self.effort), 4 * self.effort, 12 * (self.model.size + 1)
        points = (
            rng.standard_normal((self.model.size + 1, islands, 16 * size)) * np.resize([1, 1.5, 2, 3], islands)[:, None]
        )
        values = self._value(points, least, most)[0]
        best = np.argsort(values)[:, :size]
        points, values = np.take_along_axis(points, best[None], 2), np.take_along_axis(values, best, 1)
        for _ in range(150 * self.effort):
            if not np.ptp(values[np.argmin(values.min(axis=1))]) > 1e-7 and np.median(np.ptp(values, axis=1)) < 1e-2:
                break
            leaders = np.take_along_axis(points, np.argsort(values)[None, :, rng.integers(size // 4, size=size)], 2)
            first, second = (points[..., rng.permutation(size)] for _ in range(2))
            trial = points + rng.uniform(0.3, 1, size) * (leaders - points + first - second)
            is_better = (new := self._value(trial, least, most)[0]) < values
            points, values = np.where(is_better, trial, points), np.where(is_better, new, values)
        point = points.reshape(len(points), -1)[:, [values.argmin()]]
        return values.min(), self._value(point, least, most)[1][0], point[1:, 0]

    def _value(self, points, least, most):
        """The first coordinate is the distance of mu from a least-squares estimate, which straightens the valleys."""
        flat, counts = points.reshape(len(points), -1), self.counts[:, None]
        signal, background, plain_signal, plain_background = self.model.yields(flat[1:])
        information = (signal**2 / (counts + 1)).sum(axis=0)
        estimate = (signal * (counts - background) / (counts + 1)).sum(axis=0) / information
        mu = np.clip(estimate + np.sinh(flat[0]) / np.sqrt(information), least, most)
        value = ((flat[1:] - self.centre[:, None]) ** 2).sum(axis=0) / 2 - _log_poisson(
            counts, mu * signal + background
        )
        is_allowed = (mu * plain_signal + plain_background >= 0).all(axis=0) & ~np.isnan(value)
        return np.where(is_allowed, value, np.inf).reshape(points.shape[1:]), mu


@np.errstate(all="ignore")
def is_profile_limit(model, limit, tolerance, effort=1):
    """Whether -2 ln L has risen by less than 2.706 just below the limit, and by more everywhere beyond it."""
    search = Search(model, model.counts, np.zeros(model.size), effort)
    below, above = (1 - tolerance) * limit, (1 + tolerance) * limit
    threshold = search.minimum(0, np.inf)[0] + ndtri(0.95) ** 2 / 2
    return search.minimum(below, below)[0] < threshold < search.minimum(above, np.inf)[0]


@np.errstate(all="ignore")
def is_cls_limit(model, limit, tolerance, effort=1):
    """Whether the asymptotic CLs of q-tilde (arXiv:1007.1727) passes 0.05 there."""
    search = Search(model, model.counts, np.zeros(model.size), effort)
    (lowest, best, _), null = search.minimum(0, np.inf), search.minimum(0, 0)[2]
    counts = np.maximum(model.yields(null[:, None])[1][:, 0], 0)
    asimov, asimov_lowest = Search(model, counts, null, effort), 0.0
    # By the manual, a fraction of an event that keeps a Shape from emptying its bin gives way to the median count.
    parts = np.array(model.yields(asimov.minimum(limit, limit)[2][:, None]))[..., 0]
    total, unshaped = limit * parts[::2] + parts[1::2]
    if (is_emptied := (counts < np.log(2)) & (total < _NEARLY_EMPTIED * np.minimum(counts, unshaped))).any():
        asimov = Search(model, np.where(is_emptied, 0, counts), null, effort)
        asimov_lowest = asimov.minimum(0, np.inf)[0]

    def cls(mu):
        q = max(2 * (search.minimum(mu, mu)[0] - lowest), 0) * (mu > best)
        expected = 2 * (asimov.minimum(mu, mu)[0] - asimov_lowest)
        score = np.sqrt(q) if q <= expected else (q + expected) / (2 * np.sqrt(expected))
        return np.exp(log_ndtr(-score) - log_ndtr(np.sqrt(expected) - score))

    return cls((1 - tolerance) * limit) > 0.05 > np.nan_to_num(cls((1 + tolerance) * limit))
