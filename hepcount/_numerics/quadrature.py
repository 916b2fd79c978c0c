"""Adaptive quadrature of a density that is known up to a constant.

A survey probes its peaks, its tails and its power laws at the ends. Chebyshev panels then cover that range, and are
bisected until they resolve it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hepcount._numerics.chebyshev import Rule
from hepcount._util.arrays import Array
from hepcount.errors import FitError, InputError

LogDensity = Callable[[Array], Array]

#: No density is probed nearer to zero than this.
DEEPEST = 1e-270
#: A stretch of the range with less than exp(-NEGLIGIBLE) of the largest probability is left out.
NEGLIGIBLE = 30.0
#: The first probes, in scales from the centre.
_FIRST_STEPS = np.array([-12, -8, -5, -3, -1.5, 0, 1.5, 3, 5, 8, 12, 18])
#: A parameter that is no plain strength may have a second peak, as a coupling has one of the other sign.
_FAR_STEPS = np.outer([-1, 1], np.geomspace(16, 1e5, 28)).ravel()
#: Factors by which the probed range grows on a side where the density has not died away.
_FURTHER_STEPS = np.array([1.5, 2.2, 3.5, 6, 12, 40])
#: A tail that has not died away this many scales out never will.
_ENDLESS = 1e40
#: A change of the log density between two probes that may hide a peak.
_STEEP = 12.0
#: The power law at an end is measured this many scales from it, but no nearer than this fraction of the end's
#: value, where rounding would spoil the distance.
_NEAREST_IN_SCALES, _NEAREST_IN_ENDS = 1e-14, 1e-11

RULE = Rule(24)
#: Enough for a prior with several hundred steps.
_MAX_PANELS = 20_000
#: The panel at an end of the range spans this fraction of the distance from there to the bulk of the density.
_END_SHARE = 0.2


class ImproperError(InputError):
    """A density that cannot be normalised."""


class Domain(NamedTuple):
    """The range of a density, its rough `centre` and width, and `cuts` at features that must not be missed."""

    lower: float
    upper: float
    centre: float
    scale: float
    cuts: Sequence[float]


class PowerLaw(NamedTuple):
    """Closer to an end than `distance`, the density goes as ``distance ** (exponent - 1)``."""

    distance: float
    exponent: float

    @property
    def power(self) -> float:
        return 1 / self.exponent if self.exponent <= 1 else 2.0


class Survey(NamedTuple):
    """Ascending probes over all that matters, the one with most mass, and the ends that the density reaches."""

    points: Array
    bulk: float
    low: PowerLaw | None
    high: PowerLaw | None


def _survey(log_density: LogDensity, domain: Domain) -> Survey:
    """Where the density lives."""
    lower, upper = domain.lower, domain.upper
    points, logs = _probe(log_density, domain)
    masses = _log_masses(points, logs, lower)
    least = masses.max() - NEGLIGIBLE
    significant = np.flatnonzero(masses > least)
    first, last = max(significant[0] - 1, 0), min(significant[-1] + 1, len(points) - 1)
    low = high = None
    if math.isfinite(lower):
        nearest = points[:2] - lower, logs[:2]
        if lower == 0:
            nearest = _probes_of_power_law(log_density, *nearest, masses.max())
        low = _end(*nearest, least, f"{lower:g}" if lower else "zero", is_reached=first < 3)
    if math.isfinite(upper):
        high = _end(upper - points[:-3:-1], logs[:-3:-1], least, f"{upper:g}", is_reached=last > len(points) - 4)
    return Survey(points[0 if low else first : None if high else last + 1], points[np.argmax(masses)], low, high)


def _checked(log_density: LogDensity, x: Array) -> Array:
    """The log density, which must be a number or -inf."""
    logs = log_density(x)
    if not (logs < np.inf).all():
        raise FitError(f"the density cannot be computed at {x[np.argmin(logs < np.inf)]:.6g}")
    return logs


def _first_probes(domain: Domain) -> Array:
    """Points around the centre and towards each finite end, the two outermost of which measure its power law."""
    lower, upper, centre, scale, cuts = domain
    width = min(scale, upper - lower)
    spread = [centre + scale * _FIRST_STEPS, cuts]
    if lower != 0:
        spread += [centre + scale * _FAR_STEPS, [-centre]]
    if math.isfinite(upper - lower):
        spread.append(upper - (upper - lower) * np.array([0.5, 0.1, 1e-4]))
    inner, pairs = [lower, upper], []
    for side, (end, sign) in enumerate([(lower, 1), (upper, -1)]):
        if math.isfinite(end):
            detail = min([width, *(sign * (cut - end) for cut in cuts if sign * (cut - end) > 0)])
            rounding = max(min(_NEAREST_IN_ENDS * abs(end), 1e-5 * width), 8 * math.ulp(end))
            nearest = max(_NEAREST_IN_SCALES * detail, rounding)
            pairs += [end + sign * nearest, end + sign * 10 * nearest]
            inner[side] = end + sign * 20 * nearest
            spread.append(end + sign * width * np.array([1e-7, 1e-3, 0.1]))
    points = np.concatenate(spread)
    return np.unique(np.append(points[(points > inner[0]) & (points < inner[1])], pairs))


def _probe(log_density: LogDensity, domain: Domain) -> tuple[Array, Array]:
    """Probe until the tails have died away and every peak is resolved."""
    points = _first_probes(domain)
    logs = _checked(log_density, points)
    for attempt in range(100):
        if not np.isfinite(logs).any():
            raise InputError(
                "the posterior is zero wherever it was probed: the prior excludes every value that the data allow, "
                "or is too narrow to be found. A narrow prior is best given as a Gamma"
            )
        more = _further_probes(points, logs, domain, attempt)
        if not len(more):
            gaps = _unresolved_gaps(points, logs, domain)
            if not len(gaps):
                return points, logs
            more = np.linspace(points[gaps], points[gaps + 1], 6)[1:-1].ravel()
        points, order = np.unique(np.append(points, more), return_index=True)
        logs = np.append(logs, _checked(log_density, more))[order]
    raise FitError("the peak of the density could not be found")


def _further_probes(points: Array, logs: Array, domain: Domain, attempt: int) -> Array:
    """Points beyond the last on each open side where mass is left, or where the density rises again."""
    masses, more = _log_masses(points, logs, domain.lower), [np.empty(0)]
    for end, sign in ((domain.lower, -1), (domain.upper, 1)):
        if math.isfinite(end):
            continue
        outwards, mass, height = sign * points[::sign], masses[::sign], logs[::sign]
        has_mass = mass[-1] > mass.max() - NEGLIGIBLE
        if outwards[-1] > _ENDLESS * (abs(domain.centre) + domain.scale):
            if has_mass:
                raise ImproperError("the density does not fall off at large values, so it cannot be normalised")
        elif has_mass or height[-1] > height[-2] + 1:
            peak = 2 + int(np.argmax(mass[2:]))
            anchor = outwards[peak] if peak < len(points) - 1 else min(sign * domain.centre, outwards[-2])
            # Far probes can be costly, so the first steps are short.
            more.append(sign * (anchor + (outwards[-1] - anchor) * _FURTHER_STEPS[: 2 + 2 * attempt]))
    return np.concatenate(more)


def _unresolved_gaps(points: Array, logs: Array, domain: Domain) -> Array:
    """The gaps between probes that may hide a peak: those beside a local maximum with a steep flank.

    A rise like that of a low power of the distance from the lower end is no sign of a peak.
    """
    has_lower = math.isfinite(domain.lower)
    log_distance = np.log(points - domain.lower) if has_lower else np.zeros(len(points))
    rises = np.diff(np.maximum(logs + log_distance, -1e300))
    is_peak = np.append(True, rises >= 0) & np.append(rises <= 0, True)
    is_steep = (np.abs(rises) > _STEEP) & (np.abs(rises) < 1e299)
    is_steep &= (rises < 0) | (rises > 5 * np.diff(log_distance))
    is_open = np.diff(points) > 1e-13 * np.abs(points[1:])
    # The outermost two probes are there to measure the power law at an end.
    is_open[0] &= not has_lower
    is_open[-1] &= math.isinf(domain.upper)
    is_steep &= is_open
    is_peak &= np.append(False, is_steep) | np.append(is_steep, False)
    return np.flatnonzero(is_open & (np.abs(rises) < 1e299) & (is_peak[:-1] | is_peak[1:]))


def _log_masses(points: Array, logs: Array, lower: float) -> Array:
    """A rough mass around each probe, for which a large gap counts no more than the distance from the lower end."""
    return np.asarray(logs + np.log(np.minimum(np.gradient(points), points - lower)))


def _exponent(distances: Array, logs: Array) -> float:
    return float(1 + (logs[1] - logs[0]) / math.log(distances[1] / distances[0]))


def _probes_of_power_law(log_density: LogDensity, points: Array, logs: Array, log_mass: float) -> tuple[Array, Array]:
    """The two probes nearest to zero; or far deeper ones, if much mass lies beyond and two powers still compete."""
    if not np.isfinite(logs).all() or (exponent := _exponent(points, logs)) > 0.45:
        return points, logs
    drift = abs(_exponent(10 * points, _checked(log_density, 10 * points)) - exponent)
    beyond = math.exp(min(logs[0] + math.log(points[0]) - log_mass, 0.0))
    if beyond * drift <= 1e-11 + 1e-5 * exponent**2:
        return points, logs
    deep = np.array([DEEPEST, 10 * DEEPEST])
    deep_logs = _checked(log_density, deep)
    return (deep, deep_logs) if np.isfinite(deep_logs).all() and _exponent(deep, deep_logs) < 0.5 else (points, logs)


def _end(distances: Array, logs: Array, least: float, where: str, *, is_reached: bool) -> PowerLaw | None:
    """The power law between the two probes nearest to an end, or None if the log of its mass is below `least`."""
    if not np.isfinite(logs).all():
        return PowerLaw(float(distances[0]), 1.0) if is_reached else None
    exponent = _exponent(distances, logs)
    rounding = 1e-12 + 1e-15 * abs(logs[0])
    if exponent < 100 * rounding:
        if not is_reached and rounding > 1e-10:
            return None
        raise ImproperError(f"the density rises too fast towards {where}, so it cannot be normalised")
    if not is_reached and logs[0] + math.log(distances[0] / exponent) < least:
        return None
    nearest_half = max(round(2 * exponent) / 2, 0.5)
    return PowerLaw(float(distances[0]), nearest_half if abs(exponent - nearest_half) < 1e-4 + rounding else exponent)


class Panels(NamedTuple):
    """On each panel ``x = origin + sign * (start + t * span) ** power`` for t in [0, 1].

    The power is 2 on a range from zero and 1 on others. At an end it is chosen to absorb the density's power law:
    closer to the origin than `nearest`, that goes as ``distance ** (exponent - 1)``.
    """

    origin: Array
    sign: Array
    start: Array
    span: Array
    power: Array
    nearest: Array
    exponent: Array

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


def cover(log_density: LogDensity, domain: Domain, tolerance: float) -> tuple[Panels, Array, float]:
    """Ascending panels, on each of which the series errs by less than `tolerance` of the whole integral.

    With them come the density times dx/dt at the rule's nodes, and the logarithm of the unit that it is given in.
    """
    panels = _first_panels(_survey(log_density, domain), domain)
    return _refine(panels, partial(_log_values, log_density=log_density), tolerance)


def _first_panels(found: Survey, domain: Domain) -> Panels:
    """Panels between every second probe and the cuts, and one for each end that the density reaches."""
    (points, bulk, low, high), lower, upper = found, domain.lower, domain.upper
    is_cut = np.isin(points, domain.cuts)
    wanted = is_cut | (np.arange(len(points)) % 2 == 0)
    wanted[-1] = True
    if low:
        wanted &= (is_cut | (points - lower > _END_SHARE * (bulk - lower))) & (points > points[1])
    if high:
        wanted &= (is_cut | (upper - points > _END_SHARE * (upper - bulk))) & (points < points[-2])
    edges = points[wanted] if wanted.any() else np.array([(points[0] + points[-1]) / 2])
    if lower == 0:
        roots, law = np.sqrt(edges), low or (0.0, 1.0)
        rows = [(0.0, 1.0, a, span, 2.0, *law) for a, span in zip(roots, np.diff(roots), strict=False) if span > 0]
    else:
        rows = [(a, 1.0, 0.0, span, 1.0, 0.0, 1.0) for a, span in zip(edges, np.diff(edges), strict=False)]
    if low:
        rows.append((lower, 1.0, 0.0, (edges[0] - lower) ** (1 / low.power), low.power, *low))
    if high:
        start = (upper - edges[-1]) ** (1 / high.power)
        rows.append((upper, -1.0, start, -start, high.power, *high))
    return Panels(*np.array(rows).T)


def _log_values(panels: Panels, log_density: LogDensity) -> Array:
    """ln of the density times dx/dt at the nodes. Where floats cannot come near enough to an end, its law holds."""
    grid = Panels(*(column[:, None] for column in panels))
    x = grid.origin + grid.sign * np.maximum(np.abs(grid.start + RULE.nodes * grid.span) ** grid.power, grid.nearest)
    log_ratio = grid.power * grid.log_base(RULE.nodes) - np.log(np.maximum(np.abs(x - grid.origin), 1e-300))
    logs = _checked(log_density, x.ravel()).reshape(x.shape)
    return np.asarray(logs + (grid.exponent - 1) * log_ratio + grid.log_slope(RULE.nodes))


def _roughness(values: Array) -> Array:
    return np.asarray(np.abs(values @ RULE.to_series[:, -3:]).sum(axis=1))


def _refine(panels: Panels, log_values: Callable[[Panels], Array], tolerance: float) -> tuple[Panels, Array, float]:
    """Bisect every panel whose series has not converged."""
    logs, noise = log_values(panels), None
    for _ in range(80):
        log_unit = float(logs.max())
        values = np.exp(logs - log_unit)
        masses = values @ RULE.weights
        errors = _roughness(values) / masses.sum()
        rough = errors > tolerance
        if noise is None and rough.sum() > 12:
            noise = _noise(panels.take(np.array(masses.argmax())), log_values)
        if noise:
            rough &= errors > 4 * noise * values.max(axis=1) / masses.sum()
        if not rough.any() or len(logs) > _MAX_PANELS:
            break
        parts = panels.take(np.repeat(np.flatnonzero(rough), 2))
        span = parts.span / 2
        parts = parts._replace(start=parts.start + span * (np.arange(len(span)) % 2), span=span)
        panels = Panels(*map(np.concatenate, zip(panels.take(~rough), parts, strict=True)))
        logs = np.vstack([logs[~rough], log_values(parts)])
    if len(values) != len(logs) or errors[rough].sum() > 1e4 * tolerance:
        raise FitError("the density is too rough to integrate; a prior must be a piecewise smooth function")
    order = np.lexsort((panels.sign * (panels.start + panels.span / 2), panels.x(0.5)))
    return panels.take(order), values[order], log_unit


def _noise(panel: Panels, log_values: Callable[[Panels], Array]) -> float:
    """The relative roughness that bisection cannot remove, from slivers of one panel.

    It is the rounding of a logarithm that is large, as when the data lie thousands of sigma from the model.
    More than rounding can explain is structure, such as a prior's fine steps, and must be resolved.
    """
    places = np.linspace(0.1, 0.9, 9)
    slivers = Panels(*(np.full(len(places), column) for column in panel))
    logs = log_values(slivers._replace(start=panel.start + places * panel.span, span=slivers.span / 200))
    values = np.exp(logs - np.maximum(logs.max(axis=1, keepdims=True), -1e300))
    noise = float(np.median(_roughness(values)))
    return noise if noise < 1e-6 + 1e-8 * math.sqrt(min(abs(logs.max()), 1e12)) else 0.0
