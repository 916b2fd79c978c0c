"""What workspaces and datacards allow and a `Channel` does not: reserved names, bounds, counts that are not whole."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import check_choice, suggest
from hepcount.errors import InputError, warn
from hepcount.histograms.binned import Binned
from hepcount.model.formula import Expression
from hepcount.model.model import Model
from hepcount.model.modifiers import Factor, Formula, Free, factor_of, with_parameter
from hepcount.model.parameters import DEFAULT_STRENGTH, Kind, Parameter
from hepcount.model.process import check_process_name
from hepcount.model.sample import Asimov

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
#: Yields multiply several of a file's numbers and variances square them, which must not overflow.
LARGEST, SMALLEST = 1e50, 1e-50


class FileModel(NamedTuple):
    """A model, with what its file says beside it."""

    model: Model
    #: The lower bound that the file gives the strength, whether or not the model has it.
    lowest_strength: float = 0.0
    #: What a workspace calls the strength that is "mu" in the model.
    strength_name: str = ""
    #: Every file that was read for it, the model's own first, so that no output replaces one of them.
    sources: Sequence[Path] = ()
    #: What messages call it; nothing for several files.
    name: str = ""


def choose_measurement(names: Collection[str], wanted: str | None) -> str:
    if wanted is not None:
        return check_choice(wanted, names, "measurement")
    first = next(iter(names))
    if len(names) > 1:
        warn(
            "several-measurements",
            f"the file has several measurements, and the first, {first!r}, is used; {suggest('', names)}",
        )
    return first


def strength_of_file(stated: Parameter, has_file_limits: bool) -> Free | None:
    """A workspace's strength runs from zero up, unless the file holds it constant or its range is asked for."""
    if stated.fixed:
        warn(
            "fixed-poi",
            f"the file holds its parameter of interest at {stated.nominal:g}, so it is not measured; to free it, use "
            'replace(strengths=Free("mu")) (--strength mu)',
        )
    return with_parameter(Free(DEFAULT_STRENGTH), stated) if stated.fixed or has_file_limits else None


def parameter_name(name: str, taken: Container[str]) -> str:
    """Only the parameter of interest is called mu; another of that name becomes ``mu_``."""
    return _with_underscore(name, taken) if name == "mu" else name


def process_name(name: str, taken: Container[str]) -> str:
    """A name that a `Channel` refuses, such as ``rate`` or ``covariance``, gets an underscore after it."""
    try:
        check_process_name(name, "process", "")
    except InputError:
        return _with_underscore(name, taken)
    return name


def warn_of_look_alikes(parameters: Iterable[str]) -> None:
    """Names are kept as written, so a stray space or another coding of an accent makes one parameter into two."""
    seen: dict[str, str] = {}
    for name in parameters:
        if (first := seen.setdefault(" ".join(unicodedata.normalize("NFKC", name).split()), name)) != name:
            warn(
                "look-alike-names",
                f"{first!a} and {name!a} look alike but are two parameters; if they are one, spell it in one way",
            )


def and_more(count: int) -> str:
    """What follows the first of `count` items in a message."""
    return f" and {count - 1} more" if count > 1 else ""


def mark_asimov(observed: Mapping[str, Binned | Array | float]) -> dict[str, Any]:
    """Each channel's data, marked as `Asimov`, with one warning, where its counts are not whole."""
    counts = {name: data.values if isinstance(data, Binned) else data for name, data in observed.items()}
    marked = [name for name, values in counts.items() if np.any(np.abs(values - np.round(values)) > 1e-9)]
    if marked:
        warn(
            "counts-not-whole",
            f"the counts of channel {marked[0]!r}{and_more(len(marked))} are not whole numbers, so they are "
            "taken as Asimov data",
        )
    return {name: Asimov(data) if name in marked else data for name, data in observed.items()}


def factor_from(expression: Expression, parameters: Mapping[str, Parameter]) -> Free | Factor | Formula:
    """The factor that is this expression, with those of the `parameters` that it names."""
    arguments = [factor_of(parameters[name]) for name in expression.names if name in parameters]
    return arguments[0] if len(expression.nodes) == len(arguments) == 1 else Formula(str(expression), *arguments)


def restricted(parameter: Parameter, lower: float, upper: float, fixed_at: float | None = None) -> Parameter:
    """The parameter within bounds, or held at a value."""
    if parameter.kind == Kind.POISSON:
        lower, upper = max(lower, 0.0), max(upper, 0.0)
    if fixed_at is None and lower == upper:
        fixed_at = lower
    if fixed_at is not None:
        return replace(parameter, nominal=fixed_at, lower=min(parameter.lower, fixed_at), fixed=True)
    return replace(parameter, nominal=min(max(parameter.nominal, lower), upper), lower=lower, upper=upper)


def _with_underscore(name: str, taken: Container[str]) -> str:
    name += "_"
    while name in taken:
        name += "_"
    return name
