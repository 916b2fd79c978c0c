"""Checks of the arguments that many functions share."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import InputError

Seed: TypeAlias = "int | np.random.Generator"

ONE_SIGMA = math.erf(math.sqrt(0.5))
_MOST_NAMES_LISTED = 12


def check_number(value: Any, what: str, *, minimum: float = -math.inf, positive: bool = False) -> float:
    """One finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, (float, Real)):  # float first, as the abstract class is slow
        raise InputError(f"{what} must be a number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{what} must be finite, not {number}")
    if positive and number <= 0:
        raise InputError(f"{what} must be positive, not {number:g}")
    if number < minimum:
        raise InputError(f"{what} must be at least {minimum:g}, not {number:g}")
    return number


def check_integer(value: Any, what: str, *, minimum: int = 0) -> int:
    """One whole number; 1e4 counts as one."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{what} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def check_cl(cl: Any) -> float:
    """A confidence or credibility level: always a probability, never a percentage or a number of sigmas."""
    level = check_number(cl, "cl")
    if not 0 < level < 1:
        meant = f"{level / 100:g}" if 50 <= level < 100 else "0.95"
        raise InputError(
            f"cl must be a probability between 0 and 1, not {level:g}: write cl={meant}, "
            "neither a percentage nor a number of sigmas"
        )
    return level


def check_name(name: Any, what: str) -> str:
    """A name: any text that is not blank."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"{what} must be a non-empty string, not {name!r}")
    return str(name)


def check_choice(value: Any, choices: Iterable[str], what: str) -> str:
    """One of the given names; the error names the nearest."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"unknown {what} {value!r}; {suggest(str(value), options)}")
    return value


def suggest(name: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, and the first few of all."""
    options = list(choices)
    if not options:
        return "there is none to choose from"
    listed = ", ".join(repr(option) for option in options[:_MOST_NAMES_LISTED])
    if len(options) > _MOST_NAMES_LISTED:
        listed += f" and {len(options) - _MOST_NAMES_LISTED} more"
    by_lower_case = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    guess = f"did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"{guess}the choices are {listed}"


def as_floats(values: Any, what: str) -> Array:
    """A fresh float array. Text, booleans, complex numbers and masked entries are refused, not converted."""
    if np.ma.is_masked(values):
        raise InputError(f"{what} has masked entries; fill them, or leave those bins out everywhere")
    try:
        raw = np.asarray(values)
        numeric = raw.dtype.kind in "iuf" or (
            raw.dtype.kind == "O" and all(isinstance(item, Real) for item in raw.flat)
        )
        if numeric:
            return np.array(raw, dtype=float)
    except (ValueError, TypeError, OverflowError):
        pass
    raise InputError(f"{what} must be a number or a regular array of numbers, not {values!r:.80}")


def check_covariance(matrix: Any, size: int, what: str) -> Array:
    """A symmetric, positive semi-definite matrix, judged on its correlations so that units do not matter."""
    values = as_floats(matrix, what)
    if values.shape != (size, size):
        raise InputError(f"{what} must be a {size} x {size} matrix, but has shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{what} holds NaN or infinite entries")
    variances = np.diag(values)
    if (variances < 0).any():
        raise InputError(f"{what} has a negative variance in row {np.argmin(variances)}")
    if (bad := (variances == 0) & (values.any(axis=0) | values.any(axis=1))).any():
        raise InputError(f"{what} is not positive semi-definite: row {np.argmax(bad)} has covariances but no variance")
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlation = values / np.outer(scale, scale)
    asymmetry = np.abs(correlation - correlation.T)
    if asymmetry.max() > 1e-6:
        row, column = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(f"{what} is not symmetric: entries ({row}, {column}) and ({column}, {row}) differ")
    smallest = np.linalg.eigvalsh(correlation)[0]
    if smallest < -1e-9 * size:
        raise InputError(
            f"{what} is not positive semi-definite (smallest eigenvalue of the correlations {smallest:.3g}): "
            "no quantities can be correlated like this. Check the signs, and whether entries were rounded"
        )
    symmetric: Array = (values + values.T) / 2
    return symmetric


def check_seed(seed: Any) -> int:
    """A whole number, which records can keep. A Generator gives one that is small enough for any reader of JSON."""
    return int(seed.integers(2**53)) if isinstance(seed, np.random.Generator) else check_integer(seed, "seed")


def make_rng(seed: Any) -> np.random.Generator:
    """A private generator from a whole number; a Generator is used as it is."""
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(check_integer(seed, "seed"))
