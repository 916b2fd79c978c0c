"""Each question to a model, answered by a record with its table and its figures."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeAlias

from hepcount._util.checks import ONE_SIGMA, check_number
from hepcount._util.options import Levels
from hepcount._util.output import file_stems
from hepcount._util.parallel import Executor
from hepcount._util.tables import Printable
from hepcount.bayes.mcmc.sampling import DEFAULT_PRECISION
from hepcount.errors import FitError, HepcountError, InputError
from hepcount.fitter import DEFAULT_TOYS, Fitter
from hepcount.model.model import Model
from hepcount.results.result import BOTH, Result
from hepcount.studies.comparisons.posteriors import named_priors_for
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST

if TYPE_CHECKING:
    from hepcount.plot import Drawing

#: By the stem of its file, what draws each figure. It takes the keywords of `hepcount.plot`.
Figures: TypeAlias = Mapping[str, Callable[..., "Drawing"]]
#: The true values of a coverage study, in rough widths of the parameter: from the boundary to well clear of it.
_COVERAGE_WIDTHS = (0, 0.5, 1, 2, 4)
_LARGEST_MATRIX = 20


@dataclass(frozen=True)
class Finding:
    """`name` is the stem of its files and its key in JSON."""

    name: str
    record: Printable
    figures: Figures = field(default_factory=dict)
    #: Its JSON, where that is more than ``record.to_dict()``.
    document: Callable[[], dict[str, Any]] | None = None
    #: Whether its whole table is known to be too large for a page.
    is_large: bool = False

    def to_dict(self) -> dict[str, Any]:
        to_dict: Callable[[], dict[str, Any]] = self.document or self.record.to_dict  # type: ignore[attr-defined]
        return to_dict()


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices that the questions share. The names are those of the `Fitter`'s arguments."""

    approach: str = BOTH
    prior: str = "reference"
    seed: int = 0
    precision: float = DEFAULT_PRECISION
    cl: float = ONE_SIGMA
    limit_cl: float = 0.95
    stage: str = "post-fit"
    parameter: str | None = None
    toys: int | None = None
    groups: Mapping[str, Sequence[str]] | None = None
    log: bool = False
    executor: Executor | None = None

    def wants(self, approach: str) -> bool:
        return self.approach in (approach, BOTH)


class Questions:
    """A model with one set of counts. Its posterior is sampled at most once, by the first question that needs it."""

    def __init__(self, fitter: Fitter, settings: Settings) -> None:
        self.fitter, self.settings = fitter, settings

    @property
    def result(self) -> Result:
        if isinstance(self._outcome, HepcountError):
            raise self._outcome
        return self._outcome

    @property
    def is_sampled(self) -> bool:
        return self.fitter._bayes.why_sampled is not None

    def require_parameter_of_interest(self) -> None:
        """Tests take any parameter, but a fit reports only those of interest."""
        if (name := self.fitter._hypotheses(self.settings.parameter).poi.name) not in self.fitter.model.poi:
            raise InputError(f"{name!r} is no parameter of interest; make it one with poi=")

    def fit(self) -> Finding:
        """By the approach that was chosen. The posterior of a background-only fit has no table of its own."""
        if self.settings.approach == BAYESIAN and not self.fitter.model.poi:
            return self.both()
        return {FREQUENTIST: self.profile, BAYESIAN: self.posterior, BOTH: self.both}[self.settings.approach]()

    def profile(self) -> Finding:
        stored = self.fitter.profile()._stored(Levels(self.settings.cl, self.settings.limit_cl))
        if stored.failure is not None:
            raise FitError(stored.failure)
        figures = dict(self.scans())
        if len(self.fitter.model.poi) > 1 and self.settings.approach == FREQUENTIST:
            figures["summary"] = partial(_plot, "summary", self.fitter.profile(), cl=self.settings.cl)
        return Finding("profile", stored, figures)

    def scans(self) -> Figures:
        draw = partial(_plot, "likelihood_scan", self.fitter.profile())
        return {f"scan{suffix}": partial(draw, parameter=name) for name, suffix in self._by_parameter().items()}

    def posterior(self) -> Finding:
        chosen = self.settings
        table = self.fitter.compare(
            [chosen.prior], cl=chosen.cl, limit_cl=chosen.limit_cl, precision=chosen.precision, **self._shared
        )
        answer = table[chosen.prior]
        if answer.posterior is None or answer.estimate is None or math.isnan(answer.estimate):
            raise FitError("; ".join(answer.warnings))
        return Finding("posterior", table, {"posterior": partial(_plot, "prior_sensitivity", table)})

    def both(self) -> Finding:
        result, cl, limit_cl = self.result, self.settings.cl, self.settings.limit_cl
        figures: dict[str, Callable[..., Drawing]] = {}
        for name, suffix in self._by_parameter().items():
            figures[f"result{suffix}"] = partial(result.plot, cl=cl, limit_cl=limit_cl, parameter=name)
        if len(result.poi) > 1:
            figures["summary"] = partial(_plot, "summary", result, cl=cl)
            figures["contours"] = partial(_plot, "contours", result)
        return Finding("result", result.summary(cl, limit_cl), figures, partial(result.to_dict, cl, limit_cl))

    def compatibility(self) -> Finding:
        return Finding("compatibility", self.fitter.profile().compatibility())

    def cls_limit(self) -> Finding:
        limit = self.fitter.cls_limit(self.settings.limit_cl, **self._test_options())
        return Finding("cls_limit", limit, {"cls": limit.plot})

    def expected_limit(self) -> Finding:
        chosen = self.settings
        band = self.fitter.expected_limit(chosen.limit_cl, prior=chosen.prior, stage=chosen.stage, **self._shared)
        return Finding("expected_limit", band, {"expected-limit": band.plot})

    def significance(self, mu: float = 1.0) -> Finding:
        return Finding("significance", self.fitter.significance(mu=mu, **self._test_options()))

    def predictive_significance(self, mu: float = 1.0) -> Finding:
        options: dict[str, Any] = self._test_options() | {"method": "predictive"}
        return Finding("predictive_significance", self.fitter.significance(mu=mu, **options))

    def yields(self, stage: str, approach: str = FREQUENTIST) -> Finding:
        is_bayesian = approach == BAYESIAN
        yields = self.result.yields(stage, approach=approach) if is_bayesian else self.fitter.yields(stage)
        name = "pre_fit_" * (stage == "pre-fit") + "bayesian_" * is_bayesian + "yields"
        stem, draw = name.replace("_", "-"), partial(yields.plot, log=self.settings.log)
        if yields.masked:  # the fitted signal is zero
            draw = partial(draw, signal="line")
        overview = {stem: partial(draw, summary=True)} if len(yields) > 1 else {}
        by_channel = {f"{stem}-{part}": partial(draw, channel=[one]) for one, part in file_stems(yields).items()}
        return Finding(name, yields, {**overview, **by_channel})

    def templates(self) -> Finding:
        templates = self.fitter.templates()
        return Finding("templates", templates, {"templates": templates.plot} if templates.templates else {})

    def pulls(self) -> Finding:
        pulls = self.result.pulls() if self.settings.wants(BAYESIAN) else self.fitter.pulls()
        return Finding("pulls", pulls, self._if_nuisances({"pulls": pulls.plot}))

    def correlations(self) -> Finding:
        matrix = self.fitter.correlations()
        figures = self._if_nuisances({"correlations": matrix.plot})
        return Finding("correlations", matrix, figures, is_large=len(matrix.names) > _LARGEST_MATRIX)

    def impacts(self) -> Finding:
        chosen = self.settings
        if chosen.approach == BOTH:
            impacts = self.result.impacts(chosen.groups, parameter=chosen.parameter, executor=chosen.executor)
        else:
            impacts = self.fitter.impacts(chosen.groups, prior=chosen.prior, approach=chosen.approach, **self._shared)
        figures: Figures = {"impacts": impacts.plot, "impacts-by-group": partial(impacts.plot, groups=True)}
        return Finding("impacts", impacts, self._if_nuisances(figures))

    def breakdown(self) -> Finding:
        chosen = self.settings
        if chosen.approach == BOTH:
            parts = self.result.breakdown(chosen.groups, parameter=chosen.parameter)
        else:
            parts = self.fitter.breakdown(chosen.groups, prior=chosen.prior, approach=chosen.approach, **self._shared)
        return Finding("breakdown", parts)

    def goodness_of_fit(self) -> Finding:
        chosen = self.settings
        check = self.fitter.goodness_of_fit(
            prior=chosen.prior,
            seed=chosen.seed,
            executor=chosen.executor,
            approach=None if chosen.approach == BOTH else chosen.approach,
            **({} if chosen.toys is None else {"toys": chosen.toys}),
        )
        return Finding("goodness_of_fit", check)

    def coverage(self, values: Sequence[float] | None, priors: Sequence[str] | None) -> Finding:
        chosen, poi = self.settings, self.fitter._hypotheses(self.settings.parameter).poi
        for value in values or ():
            check_number(value, f"a true value of {poi.name}", minimum=poi.lower)
        width = float(f"{poi.scale:.1g}")
        suited = dict.fromkeys(min(max(width * multiple, poi.lower), poi.upper) for multiple in _COVERAGE_WIDTHS)
        priors = list(dict.fromkeys(priors or named_priors_for(self.fitter._bayes))) * chosen.wants(BAYESIAN)
        study = self.fitter.coverage(
            values or list(suited),
            priors=priors,
            methods=None if chosen.wants(FREQUENTIST) else (),
            cl=chosen.cl,
            limit_cl=chosen.limit_cl,
            stage=chosen.stage,
            toys=chosen.toys,
            **self._shared,
        )
        return Finding("coverage", study, {"coverage": study.plot}, lambda: study.to_dict() | {"priors": priors})

    def _if_nuisances(self, figures: Figures) -> Figures:
        return figures if has_nuisance_parameters(self.fitter.model) else {}

    @cached_property
    def _outcome(self) -> Result | HepcountError:
        chosen = self.settings
        try:
            return self.fitter.fit(chosen.prior, seed=chosen.seed, precision=chosen.precision, executor=chosen.executor)
        except HepcountError as error:
            return error

    @property
    def _shared(self) -> dict[str, Any]:
        return {"seed": self.settings.seed, "executor": self.settings.executor, "parameter": self.settings.parameter}

    def _test_options(self) -> dict[str, Any]:
        toys = self.settings.toys
        method = "asymptotic" if toys is None else "toys"
        return {"method": method, "toys": toys or DEFAULT_TOYS, "stage": self.settings.stage, **self._shared}

    def _by_parameter(self) -> dict[str, str]:
        """For each parameter of interest, what the names of its figures end in: nothing for the first."""
        stems = file_stems(self.fitter.model.poi)
        return {name: f"-{stem}" * (place > 0) for place, (name, stem) in enumerate(stems.items())}


def has_nuisance_parameters(model: Model) -> bool:
    return any(not one.fixed and name not in model.poi for name, one in model.parameters.items())


def _plot(function: str, *arguments: object, **options: object) -> Drawing:
    """Matplotlib is loaded by the first figure."""
    from hepcount import plot

    drawing: Drawing = getattr(plot, function)(*arguments, **options)
    return drawing
