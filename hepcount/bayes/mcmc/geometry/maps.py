"""Smooth maps from the whole line onto a parameter's range, for rows of coordinates u (rows, N)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy
from scipy.special import expit

from hepcount._util.arrays import Array

#: Beyond this many widths a stretched coordinate is logarithmic, as suits a tail that efficiencies make.
LINEAR_WIDTHS = 3.0
#: From a linear interpolation, these take a spline's inverse to full precision.
_NEWTON_STEPS = 5


class Mapped(NamedTuple):
    x: Array
    #: dx/du, ln|dx/du| up to a constant, and the slope of that by u.
    slope: Array
    log_slope: Array
    log_slope_by_u: Array


class Identity(NamedTuple):
    """In every map, `rows` are its coordinates, and each other array has one row for each."""

    rows: Array

    def __call__(self, u: Array) -> Mapped:
        return Mapped(u, np.ones(u.shape), np.zeros(u.shape), np.zeros(u.shape))

    def inverse(self, x: Array) -> Array:
        return x


class OneSided(NamedTuple):
    """``end + width * softplus(u)``, with a negative width below an upper end."""

    rows: Array
    end: Array
    width: Array
    is_stretched: bool

    def __call__(self, u: Array) -> Mapped:
        soft = _softplus(u)
        log_slope = u - soft
        rising = np.exp(log_slope)
        if not self.is_stretched:
            return Mapped(self.end + self.width * soft, self.width * rising, log_slope, 1 - rising)
        x, slope, log_stretch, by_soft = _stretch(soft)
        return Mapped(
            self.end + self.width * x,
            self.width * rising * slope,
            log_slope + log_stretch,
            1 + rising * (by_soft - 1),
        )

    def inverse(self, x: Array) -> Array:
        soft = (x - self.end) / self.width
        return _inverse_softplus(_unstretch(soft) if self.is_stretched else soft)


class TwoSided(NamedTuple):
    """The difference of two softplus functions: linear in the middle of a wide range, and logistic in a narrow one."""

    rows: Array
    lower: Array
    upper: Array
    width: Array

    def __call__(self, u: Array) -> Mapped:
        beyond = u - (self.upper - self.lower) / self.width
        rising, falling, risen, fallen = expit(u), expit(-beyond), _softplus(u), _softplus(beyond)
        slope = -self.width * rising * falling * np.expm1((self.lower - self.upper) / self.width)
        x = np.minimum(self.lower + self.width * (risen - fallen), self.upper)
        return Mapped(x, slope, u - risen - fallen, falling - rising)

    def inverse(self, x: Array) -> Array:
        return np.asarray(
            _inverse_softplus((x - self.lower) / self.width) - np.log(-np.expm1((x - self.upper) / self.width))
        )


class Unbounded(NamedTuple):
    """Linear near `centre`, and stretched far from it."""

    rows: Array
    centre: Array
    width: Array

    def __call__(self, u: Array) -> Mapped:
        x, slope, *logs = _stretch(u)
        return Mapped(self.centre + self.width * x, self.width * slope, *logs)

    def inverse(self, x: Array) -> Array:
        return _unstretch((x - self.centre) / self.width)


class Spline(NamedTuple):
    """One coordinate's rising `curve`, which is straight at both ends."""

    rows: Array
    curve: scipy.interpolate.PPoly

    @classmethod
    def through(cls, row: int, u: Array, x: Array) -> Spline:
        curve = scipy.interpolate.CubicSpline(u, x, bc_type="natural")
        for start, outer in ((u[0] - 1, u[0] - 1), (u[-1], u[-1] + 1)):
            end = np.clip(start, u[0], u[-1])
            slope = curve(end, 1)
            curve.extend(np.array([[0.0], [0.0], [slope], [curve(end) + slope * (start - end)]]), np.array([outer]))
        return cls(np.array([row]), curve)

    def __call__(self, u: Array) -> Mapped:
        slope = self.curve(u, 1)
        return Mapped(self.curve(u), slope, np.log(slope), self.curve(u, 2) / slope)

    def inverse(self, x: Array) -> Array:
        u = np.interp(x, self.curve(self.curve.x), self.curve.x)
        for _ in range(_NEWTON_STEPS):
            u = u + (x - self.curve(u)) / self.curve(u, 1)
        return np.asarray(u)


Map: TypeAlias = Identity | OneSided | TwoSided | Unbounded | Spline


class MapTable(NamedTuple):
    """Maps as flat arrays, for compiled loops: ``origin + width * f(u)`` for each of the `rows`."""

    rows: Array
    origin: Array
    width: Array
    #: Whether f starts with a softplus, the distance in widths to a second limit, and whether f ends with a stretch.
    is_bounded: Array
    span: Array
    is_stretched: Array

    @classmethod
    def of(cls, maps: Sequence[Map]) -> MapTable | None:
        """None if one of them is a spline."""
        columns: tuple[Array | float, ...]
        blocks = [np.empty((6, 0))]
        for one in maps:
            if isinstance(one, OneSided):
                columns = one.end, one.width, True, np.inf, one.is_stretched
            elif isinstance(one, TwoSided):
                columns = one.lower, one.width, True, (one.upper - one.lower) / one.width, False
            elif isinstance(one, Unbounded):
                columns = one.centre, one.width, False, np.inf, True
            else:
                return None
            blocks.append(np.hstack(np.broadcast_arrays(one.rows[:, None], *columns)).T)
        kinds = int, float, float, bool, float, bool
        return cls(*(np.array(row, dtype=kind) for row, kind in zip(np.hstack(blocks), kinds, strict=True)))


def _softplus(u: Array) -> Array:
    return np.asarray(np.maximum(u, 0.0) + np.log1p(np.exp(-np.abs(u))))


def _inverse_softplus(soft: Array) -> Array:
    return np.asarray(soft + np.log(-np.expm1(-soft)))


def _stretch(u: Array) -> Mapped:
    scaled = u / LINEAR_WIDTHS
    x, slope = np.sinh(scaled), np.cosh(scaled)
    return Mapped(LINEAR_WIDTHS * x, slope, np.log(slope), x / (LINEAR_WIDTHS * slope))


def _unstretch(x: Array) -> Array:
    return np.asarray(LINEAR_WIDTHS * np.arcsinh(x / LINEAR_WIDTHS))
