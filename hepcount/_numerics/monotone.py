"""Interpolation in a stored table."""

from __future__ import annotations

import numpy as np
import scipy

from hepcount._util.arrays import Array
from hepcount.errors import InputError

_ROUNDING = 1e-12


def check_table(x: Array, *columns: Array) -> None:
    """A table that was read from a file must be fit for interpolation."""
    is_rising = x.ndim == 1 and np.isfinite(x).all() and (np.diff(x) > 0).all()
    if not is_rising or any(column.shape != x.shape or np.isnan(column).any() for column in columns):
        raise InputError("a curve needs rising values, with one number for each in every column")


def distinct_points(x: Array) -> Array:
    """Ascending points without those that only rounding tells from the one before, as they would spoil its slope."""
    return np.asarray(x[np.append(True, np.diff(x) > _ROUNDING * np.abs(x[1:]))])


def monotone_cubic(x: Array, y: Array, at: Array) -> Array:
    """Fritsch and Carlson's cubic, which never overshoots; level beyond the ends."""
    if len(x) == 1:
        return np.full(at.shape, y[0])
    unit = np.abs(x).max()
    with np.errstate(all="ignore"):
        return np.asarray(scipy.interpolate.PchipInterpolator(x / unit, y)(np.clip(at, x[0], x[-1]) / unit))
