"""Finding where a density on [0, upper] lives, and covering that range with panels that resolve it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hepcount.arrays import Array
from hepcount.distributions.chebyshev import Rule
from hepcount.errors import FitError, InputError

LogDensity = Callable[[Array], Array]

RULE = Rule(24)
_FIRST_STEPS = np.array([-12, -8, -5, -3, -1.5, 0, 1.5, 3, 5, 8, 12, 18, 27, 40])
#: A stretch with less than exp(-30) of the mass is left out.
_NEGLIGIBLE = 30.0
_MAX_PANELS = 2000


class ImproperError(InputError):
    """A density that cannot be normalised."""


class Panels(NamedTuple):
    """On each panel ``x = origin + sign * (start + t * span) ** power`` for t in [0, 1].

    The power is 2 in general. At an end of the range it is chosen to absorb the density's power law.
    """

    origin: Array
    sign: Array
    start: Array
    span: Array
    power: Array

    def take(self, rows: Array) -> Panels:
        return Panels(*(column[rows] for column in self))

    def x(self, t: Array | float) -> Array:
        return np.asarray(self.origin + self.sign * np.abs(self.start + t * self.span) ** self.power)

    def t(self, x: Array) -> Array:
        return np.asarray((np.abs(x - self.origin) ** (1 / self.power) - self.start) / self.span)

    def log_base(self, t: Array) -> Array:
        return np.asarray(np.log(np.maximum(self.start + t * self.span, 1e-30 * np.abs(self.span))))

    def log_slope(self, t: Array) -> Array:
        return np.asarray(np.log(self.power * np.abs(self.span)) + (self.power - 1) * self.log_base(t))


class End(NamedTuple):
    """Closer to an end than `distance`, the density goes as ``distance ** (exponent - 1)``."""

    distance: float
    exponent: float

    @property
    def power(self) -> float:
        return 1 / self.exponent if self.exponent <= 1 else 2.0


class Cover(NamedTuple):
    panels: Panels
    #: The density times dx/dt at the rule's nodes, in units of exp(log_unit).
    values: Array
    log_unit: float


def cover(
    log_density: LogDensity,
    centre: float,
    scale: float,
    upper: float,
    cuts: Sequence[float],
    tolerance: float,
) -> Cover:
    """Panels for a density near `centre`, of a width near `scale`, with features at `cuts`."""
    points, logs = _survey(log_density, centre, scale, upper, cuts)
    masses = _log_masses(points, logs)
    significant = np.flatnonzero(masses > masses.max() - _NEGLIGIBLE)
    first, last = max(significant[0] - 1, 0), min(significant[-1] + 1, len(points) - 1)
    low = _end(points[:2], logs[:2], "zero") if first < 3 else None
    high = None
    if math.isfinite(upper) and last > len(points) - 4:
        high = _end(upper - points[:-3:-1], logs[:-3:-1], f"{upper:g}")
    inner = points[first : last + 1]
    is_cut = np.isin(inner, cuts)
    bulk = points[np.argmax(masses)]
    wanted = is_cut | (np.arange(len(inner)) % 2 == 0)
    wanted[-1] = True
    if low:
        wanted &= (is_cut | (inner > 0.2 * bulk)) & (inner > points[1])
    if high:
        wanted &= (is_cut | (upper - inner > 0.2 * (upper - bulk))) & (inner < points[-2])
    edges = inner[wanted] if wanted.any() else np.array([upper / 2])
    roots = np.sqrt(edges)
    rows = [(0.0, 1.0, start, span, 2.0) for start, span in zip(roots, np.diff(roots), strict=False) if span > 0]
    if low:
        rows.append((0.0, 1.0, 0.0, edges[0] ** (1 / low.power), low.power))
    if high:
        start = (upper - edges[-1]) ** (1 / high.power)
        rows.append((upper, -1.0, start, -start, high.power))
    return _refine(Panels(*np.array(rows).T), log_density, low, high, tolerance)


def _survey(
    log_density: LogDensity, centre: float, scale: float, upper: float, cuts: Sequence[float]
) -> tuple[Array, Array]:
    """Probe until the tail has died away and the highest peak is resolved."""
    points = np.concatenate([centre + scale * _FIRST_STEPS, scale * np.array([1e-7, 1e-3, 0.1]), cuts])
    points = points[(points > 0) & (points < upper * (1 - 1e-6))]
    nearest = min(scale, upper, *(cut for cut in cuts if cut > 0)) * 1e-14
    points = np.append(points, [nearest, 10 * nearest])
    if math.isfinite(upper):
        points = np.append(points, upper * (1 - np.array([0.5, 0.1, 1e-4, 1e-8, 1e-9])))
    points = np.unique(points)
    logs = _checked(log_density, points)
    for _ in range(80):
        if not np.isfinite(logs).any():
            raise InputError("the posterior is zero everywhere: the prior excludes every value that the data allow")
        masses = _log_masses(points, logs)
        peak = 2 + int(np.argmax(masses[2:]))
        if math.isinf(upper) and masses[-1] > masses.max() - _NEGLIGIBLE:
            if points[-1] > 1e40 * (centre + scale):
                raise ImproperError("the density does not fall off at large values, so it cannot be normalised")
            anchor = points[peak] if peak < len(points) - 1 else min(centre, points[-2])
            more = anchor + (points[-1] - anchor) * np.array([1.5, 2.2, 3.5, 6, 12, 40])
        else:
            steep = [
                side
                for side in (peak - 1, peak + 1)
                if side < len(points)
                and 12 < logs[peak] - logs[side] < np.inf
                and abs(points[side] - points[peak]) > 1e-13 * points[peak]
                and (side > peak or logs[peak] - logs[side] > 4 * np.log(points[peak] / points[side]))
            ]
            if not steep:
                return points, logs
            more = np.concatenate([np.linspace(points[peak], points[side], 6)[1:-1] for side in steep])
        points, order = np.unique(np.append(points, more), return_index=True)
        logs = np.append(logs, _checked(log_density, more))[order]
    raise FitError("the peak of the density could not be found")


def _log_masses(points: Array, logs: Array) -> Array:
    """A rough mass around each probe, for which a wide gap counts no more than the distance from zero."""
    return np.asarray(logs + np.log(np.minimum(np.gradient(points), points)))


def _checked(log_density: LogDensity, x: Array) -> Array:
    logs = log_density(x)
    if not (logs < np.inf).all():
        raise FitError(f"the density cannot be computed at {x[np.argmin(logs < np.inf)]:.6g}")
    return logs


def _end(distances: Array, logs: Array, where: str) -> End:
    if not np.isfinite(logs).all():
        return End(float(distances[0]), 1.0)
    exponent = 1 + (logs[1] - logs[0]) / math.log(distances[1] / distances[0])
    if exponent < 1e-3:
        raise ImproperError(f"the density rises too fast towards {where}, so it cannot be normalised")
    nearest_half = round(2 * exponent) / 2
    return End(float(distances[0]), nearest_half if abs(exponent - nearest_half) < 1e-4 else float(exponent))


def _log_values(panels: Panels, log_density: LogDensity, low: End | None, high: End | None) -> Array:
    grid = Panels(*(column[:, None] for column in panels))
    log_distance = grid.power * grid.log_base(RULE.nodes)
    nearest = np.where(grid.sign > 0, low.distance if low else 1e-300, high.distance if high else 1e-300)
    exponent = np.where(grid.sign > 0, low.exponent if low else 1.0, high.exponent if high else 1.0)
    x = grid.origin + grid.sign * np.maximum(np.abs(grid.start + RULE.nodes * grid.span) ** grid.power, nearest)
    beyond = (exponent - 1) * np.minimum(log_distance - np.log(nearest), 0.0)
    return np.asarray(_checked(log_density, x.ravel()).reshape(x.shape) + beyond + grid.log_slope(RULE.nodes))


def _refine(panels: Panels, log_density: LogDensity, low: End | None, high: End | None, tolerance: float) -> Cover:
    """Halve every panel whose series has not converged."""
    logs = _log_values(panels, log_density, low, high)
    for _ in range(60):
        log_unit = float(logs.max())
        values = np.exp(logs - log_unit)
        errors = np.abs(values @ RULE.to_series[:, -3:]).sum(axis=1) / (values @ RULE.weights).sum()
        rough = errors > tolerance
        if not rough.any() or len(logs) > _MAX_PANELS:
            break
        halves = panels.take(np.repeat(np.flatnonzero(rough), 2))
        span = halves.span / 2
        halves = halves._replace(start=halves.start + span * (np.arange(len(span)) % 2), span=span)
        panels = Panels(*map(np.concatenate, zip(panels.take(~rough), halves, strict=True)))
        logs = np.vstack([logs[~rough], _log_values(halves, log_density, low, high)])
    if len(values) != len(logs) or errors.sum() > 1e4 * tolerance:
        raise FitError("the density is too rough to integrate; a prior must be a piecewise smooth function")
    order = np.lexsort((panels.sign * (panels.start + panels.span / 2), panels.x(0.5)))
    return Cover(panels.take(order), values[order], log_unit)
