"""From a fit to its `Summary`."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.options import Levels
from hepcount.errors import Advice, FitError, HepcountError
from hepcount.frequentist.profile import Profile, estimate
from hepcount.likelihood.interest import ParameterOfInterest, parameters_of_interest
from hepcount.likelihood.likelihood import Likelihood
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
    DataSummary,
    NuisanceSummary,
    ParameterSummary,
    PosteriorSummary,
    ProfileSummary,
    Summary,
    method_notes,
)
from hepcount.studies.systematics.nuisances import correlation_matrix

_MOST_NUISANCES = 20


def describe_data(likelihood: Likelihood) -> DataSummary:
    return DataSummary(
        channels=tuple(channel.channel for channel in likelihood.layout.channels),
        bins=likelihood.yields.bins,
        events=float(likelihood.counts.sum()),
        parameters=len(likelihood.parameters),
        asimov=likelihood.is_asimov,
        notes=likelihood.layout.notes,
        masked=masked_channels(likelihood),
    )


def summarise(fitted: Fitted, profile: Profile, levels: Levels) -> Summary:
    likelihood, inference, pois = fitted.likelihood, fitted.posterior, parameters_of_interest(fitted.likelihood)
    blocks = [
        ParameterSummary(
            label=poi.label,
            unit=poi.unit,
            posterior=_posterior(fitted, poi, levels),
            profile=_profile(profile, poi, levels),
        )
        for poi in pois
    ]
    if pois:
        notes = list(method_notes(blocks, inference.posterior.method))
    else:
        notes = [
            f"Posterior: {inference.description}. Mean +- standard deviation. See {Advice.YIELDS} and {Advice.PULLS}."
        ]
    rows, nuisances, warnings = _shown_nuisances(likelihood), dict[str, NuisanceSummary](), tuple[str, ...]()
    if len(rows):
        nuisances, warnings = _nuisances(fitted, rows[:_MOST_NUISANCES])
        hidden = f" {len(rows) - len(nuisances):,} more are in {Advice.PULLS}." * (len(rows) > len(nuisances))
        notes.append(f"{'Fractions' if pois else 'Profile'}: best fit +- Hessian error.{hidden}")
    correlations = {}
    for approach in (BAYESIAN, FREQUENTIST) if len(pois) > 1 else ():
        # The blocks above say why an approach has no answer.
        with suppress(HepcountError):
            matrix, method = correlation_matrix(fitted, np.array([poi.index for poi in pois]), approach)
            correlations[approach] = frozen(matrix)
            notes.append(f"Strongest correlations ({approach}): {method[0].lower()}{method[1:]}.")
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


def _posterior(fitted: Fitted, poi: ParameterOfInterest, levels: Levels) -> PosteriorSummary:
    inference, has_limit = fitted.posterior, poi.lower == 0
    posterior = inference.marginal(poi.name, fitted.rng())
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
        interval=posterior._interval(levels.cl),
        upper_limit=float(posterior.upper_limit(levels.limit_cl)) if has_limit else None,
        upper_limit_error=posterior.upper_limit_error(levels.limit_cl) if has_limit else 0.0,
        warnings=distinct(inference.warnings, posterior._region_warnings(levels.cl)),
    )


def _profile(profile: Profile, poi: ParameterOfInterest, levels: Levels) -> ProfileSummary:
    try:
        found = estimate(profile, poi.name, levels)
    except FitError as error:
        return ProfileSummary(best=None, interval=None, upper_limit=None, failure=str(error), warnings=())
    return ProfileSummary(
        best=found.best,
        at_boundary=found.at_boundary,
        interval=found.interval,
        upper_limit=found.limit if poi.lower == 0 else None,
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
