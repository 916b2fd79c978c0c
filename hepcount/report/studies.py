"""The table of studies. The commands and the report read it, so a row here puts a study in both."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from hepcount._util.checks import ONE_SIGMA, check_number
from hepcount._util.drawable import Drawable
from hepcount._util.options import Levels
from hepcount._util.output import file_stems
from hepcount._util.parallel import Executor
from hepcount._util.tables import Table
from hepcount.bayes.mcmc.sampling import DEFAULT_PRECISION
from hepcount.errors import FitError, HepcountError, in_flags
from hepcount.fitter import DEFAULT_TOYS, Fitter
from hepcount.frequentist.hypotheses import Hypotheses
from hepcount.model.model import Model
from hepcount.model.response import true_bin_of
from hepcount.results.result import BOTH, Result
from hepcount.studies.comparisons.posteriors import named_priors_for
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST

if TYPE_CHECKING:
    from hepcount.plot import Drawing

#: By the stem of its file, what draws each figure. It takes the keywords of `hepcount.plot`.
Figures: TypeAlias = Mapping[str, Callable[..., "Drawing"]]
TABLE_FORMATS = {"text": Table.text, "latex": Table.latex, "markdown": Table.markdown, "csv": Table.csv}
#: The formats in which a table is saved, with the endings of their files.
TABLE_ENDINGS = {"latex": "tex", "markdown": "md", "csv": "csv"}
#: The true values of a coverage study, in rough widths of the parameter: from the boundary to well clear of it.
_COVERAGE_WIDTHS = (0, 0.5, 1, 2, 4)
#: Enough for a Monte Carlo error of 0.005 on a p-value.
_PREDICTIVE_DRAWS = 10_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices that the studies share. The names are those of the `Fitter`'s arguments."""

    approach: str = BOTH
    prior: str = "reference"
    priors: Sequence[str] | None = None
    seed: int = 0
    precision: float = DEFAULT_PRECISION
    cl: float = ONE_SIGMA
    limit_cl: float = 0.95
    kind: str = "central"
    stage: str = "post-fit"
    parameter: str | None = None
    mu: float = 1.0
    mu_values: Sequence[float] | None = None
    toys: int | None = None
    groups: Mapping[str, Sequence[str]] | None = None
    log: bool = False
    executor: Executor | None = None

    def wants(self, approach: str) -> bool:
        return self.approach in (approach, BOTH)

    def keywords(self, *names: str) -> dict[str, Any]:
        """These settings, beside the three that nearly every method takes."""
        return {name: getattr(self, name) for name in ("seed", "executor", "parameter", *names)}

    def test_keywords(self, method: str | None = None) -> dict[str, Any]:
        method = method or ("asymptotic" if self.toys is None else "toys")
        return {"method": method, "toys": self.toys or DEFAULT_TOYS, **self.keywords("stage")}


@dataclass(frozen=True)
class Analysis:
    """A model with one set of counts. Its posterior is sampled at most once, by the first study that needs it."""

    fitter: Fitter
    settings: Settings

    @property
    def result(self) -> Result:
        if isinstance(self.outcome, HepcountError):
            raise self.outcome
        return self.outcome

    @property
    def hypotheses(self) -> Hypotheses:
        """Of the parameter that is studied. They serve to look up its range, so they wait for no compilation."""
        return self.fitter._hypotheses(self.settings.parameter, "asymptotic")

    @cached_property
    def outcome(self) -> Result | HepcountError:
        chosen = self.settings
        try:
            return self.fitter.fit(chosen.prior, seed=chosen.seed, precision=chosen.precision, executor=chosen.executor)
        except HepcountError as error:
            return error


class Scope(NamedTuple):
    """What decides whether a study applies."""

    model: Model
    settings: Settings
    has_counts: bool
    #: Whether studies of the signal get Asimov data.
    is_expected: bool


Condition: TypeAlias = Callable[[Scope], object]


class Finding(NamedTuple):
    """A study's record, with what draws its figures and what gives its JSON."""

    name: str
    record: Any
    figures: Figures
    to_dict: Callable[[], dict[str, Any]]
    leads: bool = False

    @property
    def stem(self) -> str:
        return self.name.replace("_", "-")

    def table(self, *, is_whole: bool = False) -> Table:
        """As it is printed, which shortens a long one, or with all rows."""
        return _in_flags(self.record._full_table() if is_whole else self.record._table())

    def exported(self, format: str) -> str:
        """The whole table in one of the `TABLE_FORMATS`. Programs may get more numbers than readers do."""
        table = _in_flags(self.record._data_table()) if format == "csv" else self.table(is_whole=True)
        return TABLE_FORMATS[format](table)


def _in_flags(table: Table) -> Table:
    return replace(table, notes=[in_flags(text) for text in table.notes])


@dataclass(frozen=True)
class Study:
    """`name` is the stem of its files and its key in JSON, and `compute` gives its record."""

    name: str
    compute: Callable[[Analysis], Any]
    #: The commands that give it, each with its condition.
    commands: Mapping[str, Condition] = field(default_factory=dict)
    #: The option that asks for it and the help of that, if those commands give it only on request.
    flag: tuple[str, str] | None = None
    #: The title of its part of the report, and the condition for being there.
    section: tuple[str, Condition] | None = None
    #: By default, the record's own figure.
    figures: Callable[[Analysis, Any], Figures] | None = None
    #: Its JSON, where that is more than ``record.to_dict()``.
    document: Callable[[Analysis, Any], dict[str, Any]] | None = None
    #: Whether its keys stand at the top of a command's JSON, even if another study comes first.
    leads: bool = False
    #: Whether a blind run gives it Asimov data without a signal, whatever its command takes.
    is_without_signal: bool = False

    def run(self, analysis: Analysis) -> Finding:
        record = self.compute(analysis)
        own = {self.name.replace("_", "-"): record.plot} if isinstance(record, Drawable) else {}
        return Finding(
            self.name,
            record,
            self.figures(analysis, record) if self.figures else own,
            lambda: self.document(analysis, record) if self.document else record.to_dict(),
            self.leads,
        )


def _always(_: Scope) -> bool:
    return True


def _frequentist(scope: Scope) -> bool:
    return scope.settings.wants(FREQUENTIST)


def _bayesian(scope: Scope) -> bool:
    return scope.settings.wants(BAYESIAN)


def _is_edited(scope: Scope) -> bool:
    return bool(scope.model.changes)


def _has_poi(scope: Scope) -> bool:
    return bool(scope.model.poi)


def _has_nuisances(model: Model) -> bool:
    return any(not one.fixed and name not in model.poi for name, one in model.parameters.items())


def _has_several_strengths(scope: Scope) -> bool:
    terms = scope.model._terms
    return len(terms.poi) > 1 and set(terms.poi) <= set(terms.strengths) and not terms.cells.formulas


def _is_posterior_alone(scope: Scope) -> bool:
    """The posterior of a background-only fit has no table of its own."""
    return scope.settings.approach == BAYESIAN and _has_poi(scope)


def _is_side_by_side(scope: Scope) -> bool:
    return _bayesian(scope) and not _is_posterior_alone(scope)


def _has_one_spectrum(scope: Scope) -> bool:
    marks = (true_bin_of(process.modifiers) for process in scope.model._specification.processes.values())
    return len({mark.spectrum for mark in marks if mark}) == 1


def _has_both_limits(scope: Scope) -> bool:
    return scope.settings.approach == BOTH and _has_poi(scope)


def _profile(analysis: Analysis) -> Any:
    stored = analysis.fitter.profile()._stored(Levels(analysis.settings.cl, analysis.settings.limit_cl))
    if stored.failure is not None:
        raise FitError(stored.failure)
    return stored


def _posterior(analysis: Analysis) -> Any:
    prior = analysis.settings.prior
    table = analysis.fitter.compare([prior], **analysis.settings.keywords("cl", "limit_cl", "kind", "precision"))
    answer = table[prior]
    if answer.posterior is None or answer.estimate is None or math.isnan(answer.estimate):
        raise FitError("; ".join(answer.warnings))
    return table


def _cls_limit(analysis: Analysis) -> Any:
    """A lower one where the signal vanishes as the parameter grows, as for a half-life."""
    chosen, kind = analysis.settings, "lower" if analysis.hypotheses.null else "upper"
    return analysis.fitter.cls_limit(chosen.limit_cl, kind=kind, **chosen.test_keywords())


def _yields(stage: str, approach: str, analysis: Analysis) -> Any:
    return (analysis.result if approach == BAYESIAN else analysis.fitter).yields(stage, approach=approach)


def _of_systematics(method: str, analysis: Analysis) -> Any:
    """Impacts or their breakdown. With both approaches, they rest on the posterior that other studies use."""
    chosen = analysis.settings
    if chosen.approach != BOTH:
        return getattr(analysis.fitter, method)(chosen.groups, **chosen.keywords("prior", "approach"))
    executor = {"executor": chosen.executor} if method == "impacts" else {}
    return getattr(analysis.result, method)(chosen.groups, parameter=chosen.parameter, **executor)


def _goodness_of_fit(analysis: Analysis) -> Any:
    chosen = analysis.settings
    keywords = chosen.keywords("prior", "approach", *(["toys"] if chosen.toys else []))
    del keywords["parameter"]
    return analysis.fitter.goodness_of_fit(**keywords)


def _coverage_priors(analysis: Analysis) -> list[str]:
    priors = analysis.settings.priors or named_priors_for(analysis.fitter._bayes)
    return list(dict.fromkeys(priors)) if analysis.settings.wants(BAYESIAN) else []


def _coverage(analysis: Analysis) -> Any:
    chosen, poi = analysis.settings, analysis.hypotheses.poi
    for value in chosen.mu_values or ():
        check_number(value, f"a true value of {poi.name}", minimum=poi.lower)
    width = float(f"{poi.scale:.1g}")
    suited = dict.fromkeys(min(max(width * multiple, poi.lower), poi.upper) for multiple in _COVERAGE_WIDTHS)
    return analysis.fitter.coverage(
        chosen.mu_values or list(suited),
        priors=_coverage_priors(analysis),
        methods=None if chosen.wants(FREQUENTIST) else (),
        **chosen.keywords("cl", "limit_cl", "kind", "stage", "toys"),
    )


def _plot(function: str, *arguments: object, **options: object) -> Drawing:
    """Matplotlib is loaded by the first figure."""
    from hepcount import plot

    drawing: Drawing = getattr(plot, function)(*arguments, **options)
    return drawing


def _for_each_poi(stem: str, analysis: Analysis, draw: Callable[..., Drawing]) -> dict[str, Callable[..., Drawing]]:
    """The figure of the first parameter of interest has the bare stem."""
    endings = enumerate(file_stems(analysis.fitter.model.poi).items())
    return {f"{stem}-{ending}" if i else stem: partial(draw, parameter=name) for i, (name, ending) in endings}


def scan_figures(analysis: Analysis) -> dict[str, Callable[..., Drawing]]:
    return _for_each_poi("scan", analysis, partial(_plot, "likelihood_scan", analysis.fitter.profile()))


def _profile_figures(analysis: Analysis, _: object) -> Figures:
    figures = scan_figures(analysis)
    if len(analysis.fitter.model.poi) > 1 and analysis.settings.approach == FREQUENTIST:
        figures["summary"] = partial(_plot, "summary", analysis.fitter.profile(), cl=analysis.settings.cl)
    return figures


def _result_figures(analysis: Analysis, _: object) -> Figures:
    result, chosen = analysis.result, analysis.settings
    figures = _for_each_poi("result", analysis, partial(result.plot, cl=chosen.cl, limit_cl=chosen.limit_cl))
    if len(result.poi) > 1:
        figures["summary"] = partial(_plot, "summary", result, cl=chosen.cl)
        figures["contours"] = partial(_plot, "contours", result)
    return figures


def _yield_figures(stem: str, analysis: Analysis, yields: Any) -> Figures:
    draw = partial(yields.plot, log=analysis.settings.log)
    if yields.masked:  # the fitted signal is zero
        draw = partial(draw, signal="line")
    overview = {stem: partial(draw, summary=True)} if len(yields) > 1 else {}
    return overview | {f"{stem}-{part}": partial(draw, channel=[one]) for one, part in file_stems(yields).items()}


def _nuisance_figures(stem: str, analysis: Analysis, record: Any) -> Figures:
    by_group = {"impacts-by-group": partial(record.plot, groups=True)} if stem == "impacts" else {}
    return {stem: record.plot, **by_group} if _has_nuisances(analysis.fitter.model) else {}


def _yields_study(name: str, stage: str, approach: str, section: tuple[str, Condition] | None = None) -> Study:
    return Study(
        name,
        partial(_yields, stage, approach),
        {"yields": lambda scope: scope.settings.stage == stage and scope.settings.wants(approach)},
        section=section,
        figures=partial(_yield_figures, name.replace("_", "-")),
    )


_PULLS: tuple[str, Condition] = ("Pulls and correlations", lambda scope: _has_nuisances(scope.model))
_IMPACTS: tuple[str, Condition] = ("Impacts", lambda scope: _has_poi(scope) and _has_nuisances(scope.model))

#: In the order in which a command prints them: whatever needs no sampler comes first.
STUDIES = (
    Study("model", lambda a: a.fitter, {"inspect": _always}, section=("Model", _always)),
    Study("changes", lambda a: a.fitter.model.changes, {"inspect": _is_edited}, section=("Model", _is_edited)),
    Study(
        "templates",
        lambda a: a.fitter.templates(),
        {"inspect": _always},
        flag=("templates", "also the effect of each systematic on each process"),
        section=("Systematic variations", lambda scope: _has_nuisances(scope.model)),
        figures=lambda _, record: {"templates": record.plot} if record.templates else {},
    ),
    Study(
        "profile",
        _profile,
        {"fit": lambda scope: scope.settings.approach == FREQUENTIST},
        section=("Profile likelihood", _has_poi),
        figures=_profile_figures,
    ),
    Study(
        "cls_limit",
        _cls_limit,
        {"limit": _frequentist},
        section=("CLs limit", _has_poi),
        figures=lambda _, record: {"cls": record.plot},
    ),
    Study(
        "posterior",
        _posterior,
        {"fit": _is_posterior_alone, "limit": _is_posterior_alone},
        section=("Bayesian limit", lambda scope: _has_poi(scope) and _bayesian(scope) and scope.is_expected),
        figures=lambda _, record: {"posterior": partial(_plot, "prior_sensitivity", record)},
        leads=True,
    ),
    Study(
        "result",
        lambda a: a.result.summary(a.settings.cl, a.settings.limit_cl, kind=a.settings.kind),
        {"fit": _is_side_by_side, "limit": _is_side_by_side},
        section=("Posterior and profile likelihood", lambda s: _bayesian(s) and (_has_poi(s) or s.has_counts)),
        figures=_result_figures,
        document=lambda a, _: a.result.to_dict(a.settings.cl, a.settings.limit_cl, kind=a.settings.kind),
        leads=True,
    ),
    Study(
        "spectrum",
        lambda a: (a.result if a.settings.wants(BAYESIAN) else a.fitter).spectrum(
            groups=a.settings.groups, approach=a.settings.approach
        ),
        {"fit": _has_one_spectrum},
        section=("Unfolded spectrum", _has_one_spectrum),
    ),
    Study(
        "explanation",
        lambda a: a.result.explain(a.settings.limit_cl, parameter=a.settings.parameter),
        {"fit": _has_both_limits, "limit": _has_both_limits},
        flag=("explain", "also why the Bayesian and the CLs limit differ"),
    ),
    Study(
        "expected_limit",
        lambda a: a.fitter.expected_limit(a.settings.limit_cl, **a.settings.keywords("prior", "stage")),
        {"limit": _bayesian},
        flag=("expected", "also the expected band of the Bayesian limit"),
    ),
    Study(
        "significance",
        lambda a: a.fitter.significance(a.settings.mu, **a.settings.test_keywords()),
        {"significance": _frequentist},
        section=("Significance", _has_poi),
    ),
    Study(
        "predictive_significance",
        lambda a: a.fitter.significance(a.settings.mu, **a.settings.test_keywords("predictive")),
        {"significance": _bayesian},
    ),
    Study(
        "reach",
        lambda a: a.fitter.reach(**a.settings.test_keywords()),
        {"significance": _frequentist},
        flag=("reach", "also the signal that gives five sigma half of the time"),
        is_without_signal=True,
    ),
    _yields_study("pre_fit_yields", "pre-fit", FREQUENTIST, ("Pre-fit yields", _always)),
    _yields_study("yields", "post-fit", FREQUENTIST, ("Post-fit yields", lambda scope: scope.has_counts)),
    _yields_study("pre_fit_bayesian_yields", "pre-fit", BAYESIAN),
    _yields_study("bayesian_yields", "post-fit", BAYESIAN),
    Study(
        "pulls",
        lambda a: a.result.pulls() if a.settings.wants(BAYESIAN) else a.fitter.pulls(),
        # The profile of a background-only fit has no errors.
        {"pulls": _always, "fit": lambda scope: scope.settings.approach == FREQUENTIST and not _has_poi(scope)},
        section=_PULLS,
        figures=partial(_nuisance_figures, "pulls"),
    ),
    Study(
        "correlations",
        lambda a: a.fitter.correlations(),
        {"pulls": _always},
        section=_PULLS,
        figures=partial(_nuisance_figures, "correlations"),
    ),
    Study(
        "compatibility",
        lambda a: a.fitter.profile().compatibility(),
        {"fit": _always},
        flag=("compatibility", "test that all parameters of interest are equal"),
        section=("Profile likelihood", _has_several_strengths),
    ),
    Study("breakdown", partial(_of_systematics, "breakdown"), {"impacts": _always}, section=_IMPACTS),
    Study(
        "impacts",
        partial(_of_systematics, "impacts"),
        {"impacts": _always},
        section=_IMPACTS,
        figures=partial(_nuisance_figures, "impacts"),
        leads=True,
    ),
    Study("goodness_of_fit", _goodness_of_fit, {"gof": _always}, section=("Goodness of fit", lambda s: s.has_counts)),
    Study(
        "predictive",
        lambda a: a.result.predictive(_PREDICTIVE_DRAWS, seed=a.settings.seed),
        {"gof": _always},
        flag=("predictive", "also counts simulated from the posterior, with a p-value for each channel"),
    ),
    Study(
        "coverage",
        _coverage,
        {"coverage": _always},
        document=lambda a, record: record.to_dict() | {"priors": _coverage_priors(a)},
    ),
)
STUDY_BY_NAME = {study.name: study for study in STUDIES}
