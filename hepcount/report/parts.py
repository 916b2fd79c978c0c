"""Which parts the report on a model has, and which counts each rests on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from hepcount.errors import HepcountError, warn
from hepcount.report.blinding import Blinding, Dataset
from hepcount.report.studies import STUDIES, Analysis, Finding, Settings, Study
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST

#: A best fit this close to a limit of its range, in rough widths of the parameter, is on the boundary.
_ON_BOUNDARY = 1e-4
#: The parts that use the posterior if there is one, and do without it otherwise.
_HELPED_BY_POSTERIOR = ("Unfolded spectrum", "Pulls and correlations", "Impacts")
_OF_POSTERIOR = ("Posterior and profile likelihood", "Bayesian limit")

#: Gives an analysis and the remark on its counts. It is called when the work reaches it, since it can fail too.
Source = Callable[[], tuple[Analysis, str]]


@dataclass(frozen=True, eq=False)
class Part:
    """A section of the page."""

    title: str
    source: Source
    studies: Sequence[Study]

    @property
    def waits_for_posterior(self) -> bool:
        return self.title in (*_OF_POSTERIOR, *_HELPED_BY_POSTERIOR)

    def run(self, study: Study) -> Finding:
        analysis = self.source()[0]
        is_helped = self.title in _HELPED_BY_POSTERIOR and analysis.settings.wants(BAYESIAN)
        if is_helped and isinstance(analysis.outcome, HepcountError):
            warn("no-bayesian-part", f"the Bayesian numbers are missing: {analysis.outcome}")
            analysis = Analysis(analysis.fitter, replace(analysis.settings, approach=FREQUENTIST))
        return study.run(analysis)


def plan(blinding: Blinding, settings: Settings) -> list[Part]:
    """In the order of the page. `settings.toys` are those of the goodness of fit; the tests are asymptotic."""
    asymptotic = replace(settings, toys=None)

    def source(dataset: Callable[[], Dataset], chosen: Settings = asymptotic) -> Source:
        def make() -> tuple[Analysis, str]:
            fitter, remark = dataset()
            return Analysis(fitter, chosen), remark

        return cache(make)

    def tested(value: float | None) -> Source:
        return source(lambda: blinding.tested(settings.stage, settings.parameter, value))

    as_given = source(lambda: Dataset(blinding.fitter))
    seen = source(blinding.seen) if blinding.blinded else as_given
    nominal, null, signal = map(tested, (None, 0.0, 1.0)) if blinding.is_expected else [as_given] * 3

    @cache
    def ranked() -> tuple[Analysis, str]:
        """A best fit on its boundary does not move, so most impacts on it vanish."""
        analysis = nominal()[0]
        poi = analysis.hypotheses.poi
        best = analysis.fitter.profile().values[poi.name]
        if blinding.is_expected or min(best - poi.lower, poi.upper - best) > _ON_BOUNDARY * poi.scale:
            return nominal()
        fitter, remark = blinding.asimov(settings.stage)
        why = f"The best fit of {poi.name} is on its boundary, where most impacts vanish. These are for"
        return Analysis(fitter, asymptotic), f"{why} {remark}"

    sources: dict[str, Source] = {
        "Posterior and profile likelihood": nominal,
        "Profile likelihood": nominal,
        "Unfolded spectrum": nominal,
        "CLs limit": null,
        "Bayesian limit": null,
        "Significance": signal,
        "Post-fit yields": seen,
        "Goodness of fit": source(blinding.seen, replace(settings, approach=FREQUENTIST)),
        "Pulls and correlations": seen if blinding.has_counts else nominal,
        "Impacts": ranked,
        "Pre-fit yields": as_given,
        "Systematic variations": as_given,
        "Model": as_given,
    }
    scope, studies = blinding.scope(settings), {title: list[Study]() for title in sources}
    for study in STUDIES:
        if study.section and study.section[1](scope):
            studies[study.section[0]].append(study)
    return [Part(title, sources[title], some) for title, some in studies.items() if some]
