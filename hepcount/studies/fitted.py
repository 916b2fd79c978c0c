"""What the tables of a fit are made from: the best fit with its Hessian, draws from the posterior, or both."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from hepcount._util.arrays import Array, random_stream
from hepcount._util.records import Record
from hepcount.bayes.inference import Draws, Inference
from hepcount.errors import HepcountError, InputError, WarningText, emit
from hepcount.likelihood.likelihood import Likelihood
from hepcount.likelihood.structure import Structure
from hepcount.model.model import Model
from hepcount.model.parameters import MC_STATISTICS, Kind
from hepcount.optimize.best_fit import ObservedFits
from hepcount.optimize.covariance import Covariance, Hessian
from hepcount.optimize.diagnostics import best_fit_warnings
from hepcount.optimize.minimum import Minimum

BAYESIAN, FREQUENTIST = "bayesian", "frequentist"
#: The approaches by the names that ``half=`` takes.
APPROACH_OF_HALF = {"profile": FREQUENTIST, "posterior": BAYESIAN}
#: Draws from an exact posterior are cheap. Markov chains go on only until they have the larger of the fewest draws
#: and this many numbers, so a large model uses the draws behind its limit.
_EXACT_DRAWS, _FEWEST_DRAWS, _CHAIN_NUMBERS = 50_000, 2000, 500_000
_MOST_NAMED = 3

F = TypeVar("F")
B = TypeVar("B")


class HasWarnings(Protocol):
    @property
    def warnings(self) -> tuple[str, ...]: ...


AnyRecord = TypeVar("AnyRecord", bound=HasWarnings)


@dataclass(frozen=True)
class Answers(Generic[F, B]):
    """What each approach gave; None if it was not asked, or failed with one of the `warnings`."""

    frequentist: F | None
    bayesian: B | None
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Fitted:
    """Everything is computed once, when it is first needed."""

    model: Model
    fits: ObservedFits
    #: None if no posterior is wanted; the error if there is none to be had.
    inference: Inference | HepcountError | None = None
    seed: int = 0
    wants_frequentist: bool = True

    @property
    def likelihood(self) -> Likelihood:
        return self.fits.likelihood

    @cached_property
    def best(self) -> Minimum:
        return self.fits.best

    @property
    def is_outdated(self) -> bool:
        """Whether a better fit has been found since this one was used."""
        return "best" in vars(self) and self.best is not self.fits.best

    @cached_property
    def hessian(self) -> Hessian:
        return Hessian(self.likelihood, self.best.x[:, 0])

    @cached_property
    def covariance(self) -> Covariance:
        return self.hessian.covariance()

    @property
    def posterior(self) -> Inference:
        if not isinstance(self.inference, Inference):
            raise self.inference or InputError("this needs a posterior; use the Result of Fitter.fit()")
        return self.inference

    @cached_property
    def draws(self) -> Draws:
        from_chains = max(_FEWEST_DRAWS, _CHAIN_NUMBERS // max(len(self.likelihood.parameters), 1))
        size = _EXACT_DRAWS if self.posterior.engine == "exact" else from_chains
        return self.posterior.draws_for_summaries(size, self.rng())

    def rng(self) -> np.random.Generator:
        return random_stream(self.seed, 1)

    def warnings(self, approach: str) -> tuple[str, ...]:
        """Those that every number of this approach inherits."""
        own = self.posterior.warnings if approach == BAYESIAN else best_fit_warnings(self.likelihood, self.best)
        return distinct(self.likelihood.warnings, own)

    def answers(self, frequentist: Callable[[], F], bayesian: Callable[[], B]) -> Answers[F, B]:
        """Both, as far as they are wanted. If one fails the other still comes, with a warning."""
        first, second, warnings, failures = None, None, list[str](), list[HepcountError]()
        if self.wants_frequentist:
            try:
                first = frequentist()
                warnings += self.warnings(FREQUENTIST)
            except HepcountError as error:
                failures.append(error)
                warnings.append(WarningText("no-frequentist-part", f"the frequentist numbers are missing: {error}"))
        if self.inference is not None:
            try:
                second = bayesian()
                warnings += self.warnings(BAYESIAN)
            except HepcountError as error:
                failures.append(error)
                warnings.append(WarningText("no-bayesian-part", f"the Bayesian numbers are missing: {error}"))
        if first is None and second is None:
            raise failures[0]
        return Answers(first, second, distinct(warnings))

    def emitted(self, record: AnyRecord, given: Iterable[str] = ()) -> AnyRecord:
        """Give the record's warnings, except those `given`, and those that the model and the posterior gave."""
        given = {
            *given,
            *(self.warnings(BAYESIAN) if isinstance(self.inference, Inference) else self.likelihood.warnings),
        }
        emit(warning for warning in record.warnings if warning not in given)
        return record


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitRecord(Record):
    """A record about a whole fit, and not about one of its parameters.

    Attributes
    ----------
    labels, units
        By name, for the parameters that have one.
    is_asimov, masked
        Whether the fit is to Asimov data, and the channels that have no data.
    """

    labels: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    is_asimov: bool = False
    masked: tuple[str, ...] = ()

    def _titled(self, title: str) -> str:
        return title + data_remark(self.is_asimov, self.masked)


def fit_fields(likelihood: Likelihood) -> dict[str, Any]:
    """Those of a `FitRecord`."""
    data = {"is_asimov": likelihood.is_asimov, "masked": masked_channels(likelihood)}
    return {"labels": labels_of(likelihood), "units": units_of(likelihood), **data}


def distinct(*warnings: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(warning for some in warnings for warning in some))


def is_constrained(likelihood: Likelihood) -> Array:
    """A mask of the parameters that an auxiliary measurement bears on. Fractions with an objective prior have none."""
    kind, rate = likelihood.parameters.kind, likelihood.parameters.rate
    return np.asarray((kind != Kind.FREE) & ~(np.isin(kind, (Kind.POISSON, Kind.BINOMIAL)) & (rate == 0)))


def kinds_of(likelihood: Likelihood, rows: Array) -> tuple[str, ...]:
    """For each of the parameters, one of "poi", "free", "mc-stat" and "constrained"."""
    members, constrained, poi = likelihood.parameters.members, is_constrained(likelihood), set(likelihood.terms.poi)

    def kind(row: int) -> str:
        if members[row].name in poi:
            return "poi"
        return "mc-stat" if members[row].group == MC_STATISTICS else "constrained" if constrained[row] else "free"

    return tuple(map(kind, rows.tolist()))


def nuisance_rows(likelihood: Likelihood) -> Array:
    """The parameters that are neither fixed nor of interest."""
    parameters = likelihood.parameters
    of_interest = [parameters.position(name) for name in likelihood.terms.poi]
    return np.setdiff1d(np.flatnonzero(~parameters.fixed), of_interest).astype(int)


def at_unit_strength(likelihood: Likelihood) -> Array:
    """The nominal point, with every unconstrained strength at 1, also one that is fixed."""
    x: Array = likelihood.parameters.nominal.copy()
    for row in map(likelihood.parameters.position, likelihood.terms.strengths):
        if (declared := likelihood.terms.declared[row]).kind == Kind.FREE:
            x[row] = min(max(1.0, declared.lower), declared.upper)
    return x


def predicted_structure(likelihood: Likelihood) -> Structure:
    """Of the yields in all channels, masked ones too."""
    return Structure(likelihood.parameters, likelihood.predicted)


def labels_of(likelihood: Likelihood) -> dict[str, str]:
    return {one.name: one.label for one in likelihood.parameters.members if one.label}


def units_of(likelihood: Likelihood) -> dict[str, str]:
    return {one.name: one.unit for one in likelihood.parameters.members if one.unit}


def masked_channels(likelihood: Likelihood) -> tuple[str, ...]:
    """Those without counts. A validation region is not fitted either, but it is not blinded."""
    layout = likelihood.layout
    hidden = (
        is_masked and counts is None for is_masked, counts in zip(layout.is_masked, layout.held_out_counts, strict=True)
    )
    return tuple(one.channel for one in itertools.compress(layout.channels, hidden))


def with_unit(label: str, unit: str) -> str:
    return f"{label} [{unit}]" if unit else label


def data_remark(is_asimov: bool, masked: tuple[str, ...]) -> str:
    """The end of a title, for data that are not simply what was seen."""
    blinded = (", ".join(masked) if len(masked) <= _MOST_NAMED else f"{len(masked)} channels") + " blinded"
    remarks = [text for text, applies in (("Asimov data", is_asimov), (blinded, masked)) if applies]
    return f" ({'; '.join(remarks)})" if remarks else ""
