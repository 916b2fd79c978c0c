"""From a fit to its `Summary`."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.options import Levels
from hepcount.bayes.engines import BayesianModel
from hepcount.errors import Advice, FitError, HepcountError
from hepcount.frequentist.cls import table_limit
from hepcount.frequentist.hypotheses import Hypotheses
from hepcount.frequentist.profile import Profile, estimate
from hepcount.likelihood.interest import ParameterOfInterest, parameters_of_interest
from hepcount.likelihood.likelihood import Likelihood
from hepcount.studies.few_events import TOO_OFTEN, rate_of_misses
from hepcount.studies.fitted import (
    BAYESIAN,
    FREQUENTIST,
    Fitted,
    distinct,
    is_constrained,
    masked_channels,
    nuisance_rows,
)
from hepcount.studies.summary import (
    CLsSummary,
    DataSummary,
    FewEvents,
    NuisanceSummary,
    ParameterSummary,
    PosteriorSummary,
    ProfileSummary,
    Summary,
    brief_method,
    method_notes,
)
from hepcount.studies.systematics.nuisances import correlation_matrix

_MOST_NUISANCES = 20


def describe_data(likelihood: Likelihood) -> DataSummary:
    return DataSummary(
        channels=tuple(channel.channel for channel in likelihood.layout.channels),
        bins=int(likelihood.layout.offsets[-1]),
        events=float(likelihood.counts[: likelihood.layout.offsets[-1]].sum()),
        parameters=len(likelihood.parameters),
        asimov=likelihood.is_asimov,
        notes=likelihood.layout.notes,
        masked=masked_channels(likelihood),
    )


def summarise(fitted: Fitted, profile: Profile, levels: Levels, kind: str = "central") -> Summary:
    likelihood, inference, pois = fitted.likelihood, fitted.posterior, parameters_of_interest(fitted.likelihood)
    blocks = [_parameter(fitted, profile, poi, levels, kind) for poi in pois]
    if pois:
        notes = list(method_notes(blocks))
    else:
        how = brief_method(inference.engine, inference.description)
        notes = [f"Posterior: mean +- standard deviation; {how}. See {Advice.YIELDS} and {Advice.PULLS}."]
    rows, nuisances, warnings = _shown_nuisances(likelihood), dict[str, NuisanceSummary](), tuple[str, ...]()
    if len(rows):
        nuisances, warnings = _nuisances(fitted, rows[:_MOST_NUISANCES])
        hidden = f" {len(rows) - len(nuisances):,} more are in {Advice.PULLS}." if len(rows) > len(nuisances) else ""
        notes.append(f"{'Fractions' if pois else 'Profile'}: best fit +- Hessian error.{hidden}")
    correlations = {}
    for approach in (BAYESIAN, FREQUENTIST) if len(pois) > 1 else ():
        # The blocks above say why an approach has no answer.
        with suppress(HepcountError):
            matrix, _ = correlation_matrix(fitted, np.array([poi.index for poi in pois]), approach)
            correlations[approach] = frozen(matrix)
    of_blocks = (part.warnings for one in blocks for part in (one.posterior, one.profile))
    return Summary(
        seed=fitted.seed,
        cl=levels.cl,
        limit_cl=levels.limit_cl,
        model=describe_data(likelihood),
        posterior=blocks[0].posterior if pois else None,
        profile=blocks[0].profile if pois else None,
        parameters={poi.name: block for poi, block in zip(pois, blocks, strict=True)},
        nuisances=nuisances,
        correlations=correlations,
        notes=tuple(notes),
        warnings=distinct(fitted.warnings(BAYESIAN), *of_blocks, warnings),
    )


def _parameter(
    fitted: Fitted, profile: Profile, poi: ParameterOfInterest, levels: Levels, kind: str
) -> ParameterSummary:
    hypotheses = Hypotheses(fitted.fits, poi)
    # The signal of a half-life vanishes at infinity, so what the data give is a lower limit.
    side = "lower" if hypotheses.null else "upper"
    posterior, numbers = _posterior(fitted, poi, levels, kind, side), _profile(profile, poi, levels, side)
    said = {*fitted.warnings(BAYESIAN), *numbers.warnings}
    cls = _cls(hypotheses, levels.limit_cl, side, said) if poi.lower == 0 or side == "lower" else None
    is_checked = cls is not None and numbers.failure is None and len(fitted.model.poi) == 1 and side == "upper"
    return ParameterSummary(
        label=poi.label,
        unit=poi.unit,
        posterior=posterior,
        profile=numbers,
        has_limit=cls is not None,
        cls=cls,
        few_events=_few_events(fitted, poi, posterior, levels.limit_cl) if is_checked else None,
    )


def _cls(hypotheses: Hypotheses, cl: float, side: str, said: set[str]) -> CLsSummary | None:
    """None where a limit means nothing. Warnings that the table has `said` already are left out."""
    try:
        limit = table_limit(hypotheses, cl, side)
    except HepcountError as error:
        return CLsSummary(observed=None, median=None, method="", failure=str(error))
    if limit is None:
        return None
    warnings = tuple(warning for warning in limit.warnings if warning not in said)
    return CLsSummary(observed=limit.observed, median=limit.median, method=limit.method, warnings=warnings)


def _few_events(fitted: Fitted, poi: ParameterOfInterest, posterior: PosteriorSummary, cl: float) -> FewEvents | None:
    """A flat prior is the remedy, and an informative one is not meant to cover."""
    if posterior.prior not in ("reference", "jeffreys") or posterior.upper_limit is None:
        return None
    misses = rate_of_misses(poi, fitted.best.x[:, 0], posterior.mean, posterior.upper_limit)
    if not misses > TOO_OFTEN * (1 - cl):
        return None
    flat_limit = math.inf
    with suppress(HepcountError):
        flat_limit = float(BayesianModel(fitted.fits, (poi,)).infer("flat", fitted.seed).posterior.upper_limit(cl))
    if not math.isfinite(flat_limit):
        return FewEvents(coverage=1 - misses, flat_limit=None)
    # If a flat prior does not cure half of the excess, its cause is a nuisance parameter's prior, and not few events.
    if rate_of_misses(poi, fitted.best.x[:, 0], posterior.mean, flat_limit) > (misses + 1 - cl) / 2:
        return None
    return FewEvents(coverage=1 - misses, flat_limit=flat_limit)


def _posterior(fitted: Fitted, poi: ParameterOfInterest, levels: Levels, kind: str, side: str) -> PosteriorSummary:
    inference, has_limit = fitted.posterior, poi.lower == 0
    posterior, is_lower = inference.marginal(poi.name, fitted.rng()), side == "lower"
    return PosteriorSummary(
        engine=inference.engine,
        method=inference.description,
        prior=inference.prior.name,
        prior_description=inference.prior.description,
        mean=float(posterior.mean()),
        mean_error=posterior.mean_error(),
        std=float(posterior.std()),
        median=float(posterior.median()),
        mode=float(posterior.mode()),
        interval=posterior._interval(levels.cl, kind),
        upper_limit=float(posterior.upper_limit(levels.limit_cl)) if has_limit else None,
        upper_limit_error=posterior.upper_limit_error(levels.limit_cl) if has_limit else 0.0,
        lower_limit=float(posterior.lower_limit(levels.limit_cl)) if is_lower else None,
        lower_limit_error=posterior.upper_limit_error(1 - levels.limit_cl) if is_lower else 0.0,
        warnings=distinct(inference.warnings, posterior._region_warnings(levels.cl)),
    )


def _profile(profile: Profile, poi: ParameterOfInterest, levels: Levels, side: str) -> ProfileSummary:
    try:
        found = estimate(profile, poi.name, levels, side)
    except FitError as error:
        return ProfileSummary(best=None, interval=None, upper_limit=None, failure=str(error), warnings=())
    return ProfileSummary(
        best=found.best,
        at_boundary=found.at_boundary,
        interval=found.interval,
        upper_limit=found.limit if poi.lower == 0 and side == "upper" else None,
        lower_limit=found.limit if side == "lower" else None,
        failure=None,
        warnings=found.warnings,
    )


def _shown_nuisances(likelihood: Likelihood) -> Array:
    """The signal's fractions. With no parameter of interest: the free factors, or if there are none, all others."""
    rows, fractions = nuisance_rows(likelihood), likelihood.signal_fractions
    if likelihood.terms.poi:
        return rows[:0] if fractions is None else np.intersect1d(rows, fractions.index)
    free = rows[~is_constrained(likelihood)[rows]]
    return free if len(free) else rows


def _nuisances(fitted: Fitted, rows: Array) -> tuple[dict[str, NuisanceSummary], tuple[str, ...]]:
    names = [fitted.likelihood.parameters.names[row] for row in rows]

    def moments() -> list[tuple[float, float, float]]:
        marginals = (fitted.posterior.marginal(name, fitted.rng()) for name in names)
        return [(float(one.mean()), one.mean_error(), float(one.std())) for one in marginals]

    def errors() -> list[tuple[float, float]]:
        return [(float(fitted.best.x[row, 0]), float(fitted.covariance.std[row])) for row in rows]

    try:
        answers = fitted.answers(errors, moments)
    except HepcountError:
        if not fitted.likelihood.terms.poi:
            raise
        return {}, ()
    posterior = answers.bayesian or [(math.nan, math.nan, math.nan)] * len(rows)
    profile = answers.frequentist or [(math.nan, math.nan)] * len(rows)
    return {
        name: NuisanceSummary(mean=mean, mean_error=noise, std=std, best=best, error=error)
        for name, (mean, noise, std), (best, error) in zip(names, posterior, profile, strict=True)
    }, answers.warnings
