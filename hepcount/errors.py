"""What the package raises and warns."""

from __future__ import annotations

import inspect
import warnings


class HepcountError(Exception):
    """Base of every exception that hepcount raises."""


class InputError(HepcountError, ValueError):
    """The input is wrong, or asks for something that the method cannot give."""


class FitError(HepcountError, RuntimeError):
    """A calculation did not converge, so there is no number to report."""


class HepcountWarning(UserWarning):
    """Base of every warning that hepcount gives."""


def warn(message: str) -> None:
    """Warn at the user's line: the first frame outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in {
        "hepcount",
        "functools",
    }:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HepcountWarning, stacklevel=level)
