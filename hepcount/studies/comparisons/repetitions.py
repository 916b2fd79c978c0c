"""Repetitions of an experiment, for studies that run whole analyses on each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hepcount._util.arrays import Array
from hepcount._util.checks import check_choice
from hepcount._util.options import FEWEST_TOYS, toy_options
from hepcount._util.parallel import Executor
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.priors import PriorLike
from hepcount.bayes.repeated import is_batched
from hepcount.errors import Advice, InputError, WarningText
from hepcount.frequentist.hypotheses import STAGES, Hypotheses
from hepcount.frequentist.toys.runs import failure_warnings
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.toys import Outcomes, ToyBatch, all_outcomes, toy_batches

#: An exact sum warns of outcomes without an answer if they are more probable than this.
_NOTICEABLE = 1e-7
#: A batch holds at most _MOST_COUNTS counts in all, but at least _SMALLEST_BATCH data sets.
_MOST_COUNTS, _SMALLEST_BATCH = 20_000, 4
#: A sampled batch holds at most this many parameters in all, whose draws take 50 MB.
_MOST_PARAMETERS = 5000


class Repetitions(NamedTuple):
    """`toys` is None for an exact sum where the outcomes are few, and the default number elsewhere."""

    stage: str
    toys: int | None
    seed: int
    executor: Executor | None


class Share(NamedTuple):
    """Some of the repetitions: numbers of toys, or the probabilities of outcomes in an exact sum."""

    part: float
    whole: float
    is_exact: bool


@dataclass(frozen=True)
class ToyWarnings:
    """By code, the weight of the repetitions whose posterior had that warning, and the first such text."""

    by_code: Mapping[str, tuple[float, str]] = field(default_factory=dict)

    @classmethod
    def of(cls, by_column: Mapping[int, tuple[str, ...]], weights: Array) -> ToyWarnings:
        found = cls()
        for column, warnings in by_column.items():
            found += cls({getattr(text, "code", ""): (float(weights[column]), str(text)) for text in warnings})
        return found

    def __add__(self, other: ToyWarnings) -> ToyWarnings:
        by_code = dict(self.by_code)
        for code, (weight, text) in other.by_code.items():
            earlier, first = by_code.get(code, (0.0, text))
            by_code[code] = earlier + weight, first
        return ToyWarnings(by_code)

    def scaled(self, factor: float) -> ToyWarnings:
        return ToyWarnings({code: (factor * weight, text) for code, (weight, text) in self.by_code.items()})

    def told(self, whole: float) -> list[WarningText]:
        return [
            WarningText(code, f"in {100 * weight / whole:.2g}% of the repetitions, {text}")
            for code, (weight, text) in sorted(self.by_code.items())
            if weight > _NOTICEABLE * whole
        ]


class _Budget(NamedTuple):
    default_toys: int
    most_outcomes: int
    batch_size: int


#: By the slowest way to a posterior in use: one grid for all data sets, an exact fit for each, or Markov chains.
_ON_A_GRID, _ONE_BY_ONE, _SAMPLED = _Budget(2000, 20_000, 1000), _Budget(1000, 1000, 50), _Budget(200, 0, 100)


def repetitions(stage: str, toys: int | None, seed: int, executor: Executor | None) -> Repetitions:
    checked = toy_options(FEWEST_TOYS if toys is None else toys, seed, executor)
    return Repetitions(check_choice(stage, STAGES, "stage"), toys and checked.toys, checked.seed, executor)


def plan(
    model: BayesianModel, priors: Sequence[PriorLike], truth: Array, toys: int | None, seed: tuple[int, ...]
) -> list[Outcomes] | list[ToyBatch]:
    """All outcomes if they can be summed and no number of toys is asked for; else toys."""
    likelihood, budget = model.likelihood, _ON_A_GRID
    if not all(is_batched(model, prior) for prior in priors):
        budget = _ONE_BY_ONE if model.why_sampled is None else _SAMPLED
    size = max(_SMALLEST_BATCH, min(budget.batch_size, _MOST_COUNTS // likelihood.yields.bins))
    if toys is None and (outcomes := all_outcomes(likelihood, truth, budget.most_outcomes, size)) is not None:
        return outcomes
    if budget is _SAMPLED:
        size = max(_SMALLEST_BATCH, min(size, _MOST_PARAMETERS // len(likelihood.parameters)))
    return toy_batches(likelihood, truth, toys or budget.default_toys, seed, size)


def place_among_pois(model: BayesianModel, poi: ParameterOfInterest) -> int:
    """Repeated posteriors are those of the parameters that get the prior."""
    names = [one.name for one in model.pois]
    if poi.name not in names:
        raise InputError(
            f"priors are for parameters of interest, and {poi.name!r} is none; "
            f"make it one with {Advice.MAKE_POI.about(poi.name)}"
        )
    return names.index(poi.name)


def truth_warnings(hypotheses: Hypotheses, stage: str, *mu: float) -> tuple[WarningText, ...]:
    """Post-fit truths rest on fits to the data, and nominal ones on the model alone."""
    return hypotheses.warnings_at(*mu) if stage == "post-fit" else hypotheses.likelihood.warnings


def lost_warnings(lost: Share) -> tuple[WarningText, ...]:
    """For repetitions whose fit or Markov chains did not converge."""
    if not lost.is_exact:
        return failure_warnings(round(lost.part), round(lost.whole - lost.part))
    if lost.part <= _NOTICEABLE * lost.whole:
        return ()
    text = f"outcomes with a probability of {lost.part / lost.whole:.1g} could not be fitted and are not counted"
    return (WarningText("failed-toys", text),)


def improper_warnings(improper: Share) -> tuple[WarningText, ...]:
    part, whole, is_exact = improper
    which = f"outcomes with a probability of {part / whole:.1g}" if is_exact else f"{part:,.0f} of {whole:,.0f} toys"
    text = (
        f"{which} have an improper posterior, whose limit is infinite and which never counts as covering; "
        "use a prior that falls faster"
    )
    return (WarningText("improper-toys", text),) if part > 0 else ()
