"""Several methods, or several priors, on one model and in one table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hepcount._util.checks import check_choice
from hepcount._util.drawable import Drawable
from hepcount._util.options import Levels, ToyOptions
from hepcount._util.records import Record, warning_notes
from hepcount._util.tables import Cell, Measurement, Number, Range, Table, format_level
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.priors import NAMED_PRIORS, PriorLike
from hepcount.distributions.interval import Interval
from hepcount.distributions.tabulated import Tabulated
from hepcount.distributions.univariate import Distribution, check_kind
from hepcount.errors import FitError, HepcountError, InputError
from hepcount.frequentist.cls import cls_limit
from hepcount.frequentist.feldman_cousins import feldman_cousins
from hepcount.frequentist.hypotheses import Hypotheses
from hepcount.frequentist.profile import Profile, estimate
from hepcount.frequentist.subject import Subject
from hepcount.likelihood.variants import with_known_backgrounds
from hepcount.model.parameters import Kind
from hepcount.studies.comparisons.posteriors import (
    Priors,
    Sampling,
    missing_part,
    name_priors,
    named_priors_for,
    posterior_of,
    said_of,
    try_inference,
)
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST, distinct
from hepcount.studies.summarising import describe_data

FREQUENTIST_METHODS = ("profile", "cls", "cls_toys", "feldman_cousins")


@dataclass(frozen=True, kw_only=True, eq=False)
class Answer:
    """What one method says about the parameter. What it does not give is None.

    Attributes
    ----------
    half
        The same as `approach`.
    method
        How the numbers were made.
    estimate
        The posterior mean, or the best fit.
    interval, upper_limit
        The limit is NaN if the method failed; `warnings` then says why.
    upper_limit_error
        The Monte Carlo error; zero where nothing was sampled.
    expected
        For CLs, the post-fit band of limits from -2 to +2 sigma.
    warnings
        Those about this method's numbers.
    posterior
        For a prior, the whole distribution.
    """

    half: str
    method: str
    estimate: float | None
    interval: Interval | None
    upper_limit: float
    upper_limit_error: float = 0.0
    expected: tuple[float, ...] | None = None
    warnings: tuple[str, ...] = ()
    posterior: Distribution | None = field(default=None, metadata={"saved_as": Tabulated.of})

    @property
    def approach(self) -> str:
        """Either "bayesian" or "frequentist"."""
        return self.half


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Subject, Record, Drawable):
    """Several methods' answers for one `parameter`; ``comparison["flat"]`` gives one.

    Attributes
    ----------
    answers
        By the name of the prior or method.
    cl, limit_cl
        The levels of the intervals and of the upper limits.
    seed
        That of all sampling and toys.
    limits
        The parameter's range.
    """

    answers: Mapping[str, Answer]
    cl: float
    limit_cl: float
    seed: int
    limits: tuple[float, float] = (0.0, math.inf)

    _figure = "comparison"

    def __getitem__(self, name: str) -> Answer:
        return self.answers[check_choice(name, self.answers, "method")]

    def _table(self) -> Table:
        widths = [one.interval.upper - one.interval.lower for one in self.answers.values() if one.interval is not None]
        scale = min((width / 2 for width in widths if 0 < width < math.inf), default=None)
        rows = [
            (f"{name} (SEE WARNING)" if one.warnings else name, *_cells(one, scale))
            for name, one in self.answers.items()
        ]
        header = ("", "estimate", f"{format_level(self.cl)} interval", f"{format_level(self.limit_cl)} upper limit")
        notes = [f"{name}: {answer.method}." for name, answer in self.answers.items()]
        return Table(self.method, header, rows, [*notes, *warning_notes(self.warnings)])


def _cells(answer: Answer, scale: float | None) -> tuple[Cell, Cell, Cell]:
    limit: Cell = "FAILED" if math.isnan(answer.upper_limit) else Number(answer.upper_limit, scale=scale)
    if answer.upper_limit_error:
        limit = Measurement(answer.upper_limit, answer.upper_limit_error, note="(MC error)")
    return (
        "" if answer.estimate is None else Number(answer.estimate, scale=scale),
        "" if answer.interval is None else Range.of(answer.interval, scale),
        limit,
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PriorSensitivity(Comparison):
    """A `Comparison` of priors. "limiting" is the reference posterior with the backgrounds taken as known."""

    _figure = "prior_sensitivity"


class Question(NamedTuple):
    """What every method is asked: the parameter that `hypotheses` tests, at these levels."""

    hypotheses: Hypotheses
    levels: Levels
    sampling: Sampling
    #: Of the credible intervals.
    kind: str = "central"


def compare(
    model: BayesianModel,
    profile: Profile,
    question: Question,
    methods: PriorLike | Sequence[PriorLike],
    options: ToyOptions,
) -> Comparison:
    listed = list(methods) if isinstance(methods, Sequence) and not isinstance(methods, str) else [methods]
    check_kind(question.kind)
    if not listed:
        raise InputError("compare needs at least one method")
    names = [check_choice(one, NAMED_PRIORS + FREQUENTIST_METHODS, "method") for one in listed if isinstance(one, str)]
    priors = name_priors(model, [method for method in listed if method not in FREQUENTIST_METHODS])
    found = {name: _bayesian(model, prior, question) for name, prior in priors.items()}
    found |= {name: _frequentist(profile, name, question, options) for name in names if name in FREQUENTIST_METHODS}
    return Comparison(**_fields(found, question, ""))


def prior_sensitivity(model: BayesianModel, question: Question, priors: Priors) -> PriorSensitivity:
    named: dict[str, PriorLike] = {name: name for name in named_priors_for(model)}
    for name, prior in name_priors(model, priors).items():
        is_taken = name in (*NAMED_PRIORS, "limiting") and prior != name
        named[f"{name} (user)" if is_taken else name] = prior
    found = {name: _bayesian(model, prior, question) for name, prior in named.items()}
    limiting = _bayesian(_without_uncertainties(model, question.hypotheses), "reference", question)
    if isinstance(limiting, Answer):
        limiting = replace(limiting, method=f"all uncertainties ignored; {limiting.method}")
    return PriorSensitivity(**_fields(found | {"limiting": limiting}, question, "Prior sensitivity of "))


class _Failure(NamedTuple):
    approach: str
    error: HepcountError

    def answer(self) -> Answer:
        warning = missing_part(self.approach, self.error)
        return Answer(
            half=self.approach, method="failed", estimate=None, interval=None, upper_limit=math.nan, warnings=(warning,)
        )


def _fields(found: Mapping[str, Answer | _Failure], question: Question, start_of_title: str) -> dict[str, Any]:
    """A method that fails keeps its row, unless all do."""
    failures = [one for one in found.values() if isinstance(one, _Failure)]
    if len(failures) == len(found):
        raise failures[0].error
    answers = {name: one.answer() if isinstance(one, _Failure) else one for name, one in found.items()}
    hypotheses, likelihood = question.hypotheses, question.hypotheses.likelihood
    shared = likelihood.warnings
    own = [said_of(name, text) for name, one in answers.items() for text in one.warnings if text not in shared]
    return {
        "answers": answers,
        **question.levels._asdict(),
        "seed": question.sampling.seed,
        "limits": (hypotheses.poi.lower, hypotheses.poi.upper),
        "method": f"{start_of_title}{Subject(**hypotheses.description)._shown_name} from {describe_data(likelihood)}",
        "warnings": (*shared, *own),
        **hypotheses.description,
    }


def _without_uncertainties(model: BayesianModel, hypotheses: Hypotheses) -> BayesianModel:
    """Every other parameter stands at its prior mean; a free factor has none, and stands at its best fit."""
    parameters, kept = model.likelihood.parameters, [poi.index for poi in (*model.pois, hypotheses.poi)]
    values, is_free = parameters.prior_mean, (parameters.kind == Kind.FREE) & ~parameters.fixed
    if np.delete(is_free, kept).any():
        values = np.where(is_free, hypotheses.best.x[:, 0], values)
    return BayesianModel.of(with_known_backgrounds(model.likelihood, values, kept))


def _bayesian(model: BayesianModel, prior: PriorLike, question: Question) -> Answer | _Failure:
    inference, (cl, limit_cl) = try_inference(model, prior, question.sampling), question.levels
    if isinstance(inference, HepcountError):
        return _Failure(BAYESIAN, inference)
    posterior = posterior_of(inference, question.hypotheses.poi, question.sampling.seed)
    return Answer(
        half=BAYESIAN,
        method=f"{posterior.method} posterior, {inference.prior.description}; mean and {question.kind} interval",
        estimate=posterior.mean(),
        interval=posterior._interval(cl, question.kind),
        upper_limit=posterior.upper_limit(limit_cl),
        upper_limit_error=posterior.upper_limit_error(limit_cl),
        warnings=distinct(model.likelihood.warnings, inference.warnings, posterior._region_warnings(cl)),
        posterior=posterior,
    )


def _frequentist(profile: Profile, name: str, question: Question, options: ToyOptions) -> Answer | _Failure:
    try:
        if name == "profile":
            return _from_profile(profile, question)
        if name == "feldman_cousins":
            return _from_feldman_cousins(question, options)
        return _from_cls(question, "toys" if name == "cls_toys" else "asymptotic", options)
    except FitError as error:
        return _Failure(FREQUENTIST, error)


def _from_profile(profile: Profile, question: Question) -> Answer:
    found = estimate(profile, question.hypotheses.poi.name, question.levels)
    return Answer(
        half=FREQUENTIST,
        method=f"{found.interval.method}, asymptotic; best fit and one-sided limit",
        estimate=found.best,
        interval=found.interval,
        upper_limit=found.limit,
        warnings=found.warnings,
    )


def _from_feldman_cousins(question: Question, options: ToyOptions) -> Answer:
    narrow, wide = (feldman_cousins(question.hypotheses, level, options) for level in question.levels)
    return Answer(
        half=FREQUENTIST,
        method=f"{narrow.method}; the limit is the upper end of the two-sided {format_level(wide.cl)} interval",
        estimate=question.hypotheses.estimate,
        interval=narrow,
        upper_limit=wide.upper,
        upper_limit_error=wide.upper_error,
        warnings=distinct(narrow.warnings, wide.warnings),
    )


def _from_cls(question: Question, method: str, options: ToyOptions) -> Answer:
    band = cls_limit(question.hypotheses, question.levels.limit_cl, method, "post-fit", options)
    return Answer(
        half=FREQUENTIST,
        method=f"{band.method}; median expected limit {band.expected[2]:.3g} (post-fit)",
        estimate=None,
        interval=None,
        upper_limit=band.observed,
        upper_limit_error=band.observed_error,
        expected=band.expected,
        warnings=band.warnings,
    )
