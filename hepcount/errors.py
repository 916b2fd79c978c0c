"""What the package raises and warns."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Iterable
from enum import StrEnum
from typing import Self

#: Frames of these packages stand between a warning and the user's line.
_OWN_FRAMES = frozenset({"hepcount", "functools", "contextlib"})


class HepcountError(Exception):
    """Base of every exception that hepcount raises."""


class InputError(HepcountError, ValueError):
    """The input is wrong, or asks for something that the method cannot give."""


class FitError(HepcountError, RuntimeError):
    """A calculation did not converge, so there is no number to report."""


class HepcountWarning(UserWarning):
    """Base of every warning that hepcount gives. Its wording may change between releases; its `code` does not."""

    @property
    def code(self) -> str:
        """The kind of warning, such as "low-counts"."""
        return getattr(self.args[0], "code", "") if self.args else ""


class WarningText(str):
    """A warning as a record keeps it: the message, with the `code` of its kind."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        made = super().__new__(cls, text)
        made.code = code
        return made

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    def prefixed(self, prefix: str) -> WarningText:
        """The same warning, said of one part of a larger result.

        Parameters
        ----------
        prefix
            The name of that part.

        Returns
        -------
        WarningText
            With the same code.
        """
        return WarningText(self.code, f"{prefix}: {self}")


class Advice(StrEnum):
    """What a message tells its reader to do, worded once for Python and once for the command line.

    A message holds the first wording, as in ``f"use {Advice.TOYS}"``, so it stays plain text in records and files.
    A wording with ``{}`` is completed by `about`.
    """

    flags: str

    def __new__(cls, python: str, flags: str) -> Self:
        made = str.__new__(cls, python)
        made._value_, made.flags = python, flags
        return made

    def about(self, name: str) -> str:
        return self.replace("{}", repr(name))

    TOYS = "method='toys'", "--toys N"
    NO_TOYS = "use method='asymptotic'", "leave out --toys"
    FREQUENTIST = "approach='frequentist'", "--approach frequentist"
    PROFILE_ALONE = "Fitter.profile()", "--approach frequentist"
    OTHER_ERRORS = "profile.interval(parameter=...) or approach='bayesian'", "hepcount fit --poi NAME"
    CLS_TOYS = "cls_limit(method='toys')", "hepcount limit --toys N"
    CLS_CURVE = "test them with cls()", "see the curve that --plots draws"
    REGION = "use profile.region()", "see the scan that hepcount fit --plots draws"
    YIELDS = "yields()", "hepcount yields"
    PULLS = "pulls()", "hepcount pulls"
    MARGINAL = "marginal(name)", "--poi NAME"
    ASIMOV = "use Fitter.asimov(mu, stage='post-fit')", "use --blind in place of --mask"
    FILL_CHANNELS = (
        "take expected counts with asimov(), or give a channel its data with Model.with_data",
        "use --blind in place of --mask, for expected results",
    )
    WIDEN_OR_INJECT = (
        "give it wider limits, or use Asimov data with a signal",
        "widen it with --range, or use --inject 1",
    )
    MASK = "Model.mask({})", "--blind {}"
    FIX = "Model.fix holds", "--fix holds"
    POI = "with poi=", "with --poi"
    MAKE_POI = "Model.replace(poi={})", "--poi {}"
    PARAMETER = "with parameter=", "with --parameter"
    EITHER_SIGN = "limits=(None, None)", "--range NAME=-inf,inf"
    STRENGTHS = (
        "strengths={'ee/*': Free('mu_ee'), 'mumu/*': Free('mu_mumu')}",
        "--strength 'ee/*=mu_ee' 'mumu/*=mu_mumu'",
    )
    FLOOR = "floor='process'", "--floor process"
    FILE_LIMITS = 'limits="file"', "--limits file"
    MASS = "mass=125", "--mass 125"
    KEYWORD = "keywords={{}: ...}", "--keyword {}=TEXT"
    ADD_SIGNAL = "add one with Model.with_signal", "add one to the file or with --patch"
    PASS_SIGNAL = "pass signal=", "give one a signal"
    PASS_YIELDS = "pass signal= and background=", "give them a signal and a background"
    EMPTY_BACKGROUND = "a Gamma.from_counts(0, exposure)", "a background with an error"


def in_flags(message: str) -> str:
    """The message with each piece of `Advice` in its wording for the command line. The longest is matched first."""
    for advice in sorted(Advice, key=len, reverse=True):
        slot = re.escape(advice).replace(r"\{\}", "(.*?)")
        message = re.sub(slot, advice.flags.replace("{}", r"\1"), message)
    return message


def warn(code: str, text: str) -> None:
    """Give one warning now."""
    emit([WarningText(code, text)])


def emit(messages: Iterable[str]) -> None:
    """Give warnings that were collected, at the user's line: the first frame outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_FRAMES:
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(HepcountWarning(message), stacklevel=level)
