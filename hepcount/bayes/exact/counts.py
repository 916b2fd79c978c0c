"""The distribution of a bin's count: Poisson(s) plus one negative binomial for each Gamma background.

With G(z) = exp(s (z - 1)) prod (1 - (z - 1)/r)^-a the generating function, small counts follow from a
recurrence and large ones from the contour integral of G(z) / z^(n+1). Both are exact to rounding or
nearly so, and the second takes the same time for any n. Arrays are `s` (E,) and `shape`, `rate` (J, E),
with the rates in ascending order along J.
"""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln, xlogy

from hepcount._numerics.roots import Tolerance, find_roots
from hepcount._util.arrays import Array

#: From this count on the contour integral is good to about 1e-9, for counts that are not whole too.
CONTOUR_FROM = 40

_CHUNK = 512


class _Path:
    """Trapezoid nodes on a hyperbola through the saddle point, bent towards the side where 1/z^n decays."""

    def __init__(self, step: float, nodes: int, stretch: float, opening: float) -> None:
        u = step * np.arange(nodes)[:, None]
        weight = np.where(u > 0, 1.0, 0.5) * step * stretch / np.pi
        self.x, self.y = stretch * opening * (np.cosh(u) - 1), stretch * np.sinh(u)
        self.dx, self.dy = weight * opening * np.sinh(u), weight * np.cosh(u)


#: The integrand is nearly normal for large shapes, and has a long tail for small ones.
_PATHS = (
    (0.0, _Path(0.1, 44, 2.0, 0.5)),
    (3.0, _Path(0.15, 24, 2.5, 0.4)),
    (30.0, _Path(0.14, 13, 4.0, 0.3)),
)


def log_poisson(n: Array, mean: Array) -> Array:
    return np.asarray(xlogy(n, mean) - mean - gammaln(n + 1))


def log_saturated(counts: Array) -> float:
    """ln of the counts' probability where each bin expects just its count: what a half deviance is measured from."""
    none = np.empty((0, counts.size))
    return float(log_probability(counts.ravel(), counts.ravel(), none, none).sum())


def log_table(highest: int, s: Array, shape: Array, rate: Array) -> Array:
    """ln P(n) for n = 0 to `highest`, as (highest + 1, E).

    With q = 1/(1 + r) and U(n) = P(n) + q U(n - 1) for each Gamma, (n + 1) P(n + 1) = s P(n) + sum a q U(n).
    Every term is positive, and working with ratios keeps it in range.
    """
    if not len(shape):
        return log_poisson(np.arange(highest + 1.0)[:, None], s)
    q = 1 / (1 + rate)
    pushes = shape * q
    ratios, memory = np.empty((highest + 1, len(s))), np.ones(q.shape)
    single = len(shape) == 1
    if single:
        q, pushes, memory = q[0], pushes[0], memory[0]
    for n in range(1, highest + 1):
        inflow = pushes * memory
        ratio = ratios[n]
        np.add(s, inflow if single else inflow.sum(axis=0), out=ratio)
        ratio /= n
        memory *= q
        memory /= ratio
        memory += 1
    np.log(ratios[1:], out=ratios[1:])
    ratios[0] = -s - (shape * np.log1p(1 / rate)).sum(axis=0)
    return np.cumsum(ratios, axis=0)


def log_probability(n: Array, s: Array, shape: Array, rate: Array) -> Array:
    """ln P(n) for each element."""
    if not len(shape):
        # The deviance keeps its digits at large n, where the plain formula does not.
        positive, events = np.maximum(s, 1e-140), np.maximum(n, 1.0)
        peak = np.where(n < 1e4, log_poisson(n, n), -0.5 * np.log(2 * np.pi * events) - 1 / (12 * events))
        return np.asarray(peak + n - s - n * np.log1p(np.maximum((n - positive) / positive, -1 + 2.0**-53)))
    logs = np.empty(len(s))
    large, small = np.flatnonzero(n >= CONTOUR_FROM), np.flatnonzero(n < CONTOUR_FROM)
    if len(large):
        logs[large] = contour(n[large], s[large], shape[:, large], rate[:, large])[0]
    for start in range(0, len(small), 8192):
        part = small[start : start + 8192]
        counts = n[part].astype(int)
        logs[part] = log_table(counts.max(), s[part], shape[:, part], rate[:, part])[counts, np.arange(len(part))]
    return logs


def tilt(v: Array, s: Array, shape: Array, rate: Array) -> tuple[Array, Array, Array, Array]:
    """At z = 1 + r0 (1 - exp(-v)): z - 1, the gaps to the poles, ln G(z), and the mean count tilted by z^n."""
    shift = np.maximum(-rate[0] * np.expm1(-v), -1 + 1e-15)
    gaps = (rate - rate[0]) + rate[0] * np.exp(-v)
    log_g = s * shift + shape[0] * v
    if len(shape) > 1:
        near = shift < 0.5 * rate[1:]
        logs = np.where(near, -np.log1p(-np.minimum(shift / rate[1:], 0.5)), np.log(rate[1:] / gaps[1:]))
        log_g = log_g + (shape[1:] * logs).sum(axis=0)
    return shift, gaps, log_g, (1 + shift) * (s + (shape / gaps).sum(axis=0))


def tilt_slope(shift: Array, gaps: Array, mean: Array, shape: Array) -> Array:
    """The tilted count's variance, which is the slope of its mean by ln z."""
    return np.asarray(mean + (1 + shift) ** 2 * (shape / gaps**2).sum(axis=0))


def saddle(n: Array, s: Array, shape: Array, rate: Array) -> Array:
    """The v at which the tilted mean is n."""

    def one_gamma(a: Array) -> Array:
        linear, constant = n + a - s * (1 + rate[0]), a * (1 + rate[0])
        larger = np.abs(linear) + np.sqrt(linear**2 + 4 * s * constant)
        return np.asarray(np.log(rate[0] / np.where(linear > 0, 2 * constant / larger, larger / (2 * s + 1e-280))))

    high = one_gamma(shape[0])
    if len(shape) == 1:
        return high
    low = one_gamma(shape.sum(axis=0))

    def miss(v: Array, i: Array) -> tuple[Array, Array]:
        shift, gaps, _, mean = tilt(v, s[i], shape[:, i], rate[:, i])
        return np.log(mean / n[i]), gaps[0] * tilt_slope(shift, gaps, mean, shape[:, i]) / (mean * (1 + shift))

    # A hundredth of the count's Poisson width is near enough for the contour.
    return find_roots(miss, low, high, Tolerance(0.01 / np.sqrt(n)), start=np.clip(0.0, low, high)).x


def contour(n: Array, s: Array, shape: Array, rate: Array) -> tuple[Array, Array]:
    """ln P(n), and its slope by s, which is P(n - 1)/P(n) - 1 without the cancellation."""
    # One more unit of shape keeps the path a safe distance from the nearest branch point.
    padded = shape.copy()
    padded[0] += 1
    v = saddle(n, s, padded, rate)
    shift, gaps, log_g, mean = tilt(v, s, shape, rate)
    z = 1 + shift
    width = tilt_slope(shift, gaps, mean + z / gaps[0], padded) ** -0.5
    integral, moment = np.empty(len(n)), np.empty(len(n))
    choice = np.searchsorted([least for least, _ in _PATHS], shape.min(axis=0), side="right") - 1
    for number, (_, path) in enumerate(_PATHS):
        chosen = np.flatnonzero(choice == number)
        for start in range(0, len(chosen), _CHUNK):
            i = chosen[start : start + _CHUNK]
            integral[i], moment[i] = _along(path, n[i], s[i] * z[i], shape[:, i], z[i] / gaps[:, i], width[i])
    # Only counts of no conceivable probability lose the integral; the bound G(z)/z^n stands in.
    sound = integral > 0
    integral = np.where(sound, integral, 1.0)
    return log_g - n * np.log1p(shift) + np.log(integral * width), shift + z * sound * moment / integral


def _along(path: _Path, n: Array, pull: Array, shape: Array, nearness: Array, width: Array) -> tuple[Array, Array]:
    """Trapezoid sums along w = ln(z/z0) = x + iy, in real arithmetic, of the integrand and of (e^w - 1) times it."""
    y = path.y * width
    # The integrand has died away long before the path would wind round the origin.
    alive = y < 2.0
    x, y = path.x * width * alive, y * alive
    tangent = np.tan(y / 2)
    sine = 2 * tangent / (1 + tangent * tangent)
    growth = np.expm1(x)
    real, imaginary = growth - (growth + 1) * tangent * sine, (growth + 1) * sine
    log_size, phase = pull * real - n * x, pull * imaginary - n * y
    for a, near in zip(shape, nearness, strict=True):
        along, across = near * real, near * imaginary
        log_size -= 0.5 * a * np.log1p(along * (along - 2) + across * across)
        phase += a * np.arctan2(across, 1 - along)
    tangent = np.tan(phase / 2)
    size = np.exp(np.minimum(log_size, 50.0)) * alive / (1 + tangent * tangent)
    cosine, sine = size * (1 - tangent * tangent), size * 2 * tangent
    main, side = cosine * path.dy + sine * path.dx, sine * path.dy - cosine * path.dx
    return main.sum(axis=0), (main * real - side * imaginary).sum(axis=0)
