"""The evidence of a model, and Bayes factors: the ratios of two."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hepcount._util.arrays import random_stream
from hepcount._util.checks import Seed, check_choice, check_number, check_seed, make_rng
from hepcount._util.records import Record
from hepcount._util.tables import Measurement, Number, Table, format_measurement
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.exact.conjugate import own_gammas
from hepcount.bayes.exact.independent import ExactInference
from hepcount.bayes.inference import Inference
from hepcount.bayes.lone_parameter import LoneParameterInference
from hepcount.bayes.mcmc.sampling import SampledInference
from hepcount.bayes.priors import Prior, PriorLike, log_normalisation, prior_without
from hepcount.bayes.reference.ordered import silencing_rows
from hepcount.errors import Advice, FitError, InputError, WarningText
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.parameters import Kind
from hepcount.optimize.fit import fit

#: If bridge sampling between the two hypotheses misses the precision by this factor, each gets its own evidence.
_WORST_BRIDGE = 10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BayesFactor(Record):
    """How much more probable the data are with a signal from `prior` than with none.

    Attributes
    ----------
    value, error
        That ratio, and its Monte Carlo error.
    log_value
        Its natural logarithm, which stays finite where the value overflows.
    prior
        The signal's prior, in words.
    null
        What it is compared with: "none", or the values of the parameters.
    """

    value: float
    log_value: float
    error: float
    prior: str
    null: str = "none"

    def __float__(self) -> float:
        return self.value

    def _table(self) -> Table:
        rows = [
            (f"signal against {self.null}", format_measurement(self.value, self.error)),
            ("natural logarithm", f"{self.log_value:.4g}"),
        ]
        return Table(f"Bayes factor ({self.prior})", (), rows, self._notes())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Evidence(Record):
    """The probability of the counts under a model, averaged over all its priors. `Fitter.evidence` makes it.

    Attributes
    ----------
    log_value, error
        Its natural logarithm, and the Monte Carlo error of that.
    prior
        That of the parameters of interest, in words.
    """

    log_value: float
    error: float
    prior: str

    def _table(self) -> Table:
        value = Measurement(self.log_value, self.error) if self.error else Number(self.log_value, decimals=4)
        return Table(f"Evidence ({self.prior})", (), [("ln P(counts)", value)], self._notes())


class Integral(NamedTuple):
    """ln of an evidence with its error, and the posterior behind it, which a closed form does without."""

    log_value: float
    error: float
    inference: Inference | None

    @property
    def warnings(self) -> tuple[str, ...]:
        return () if self.inference is None else self.inference.warnings


def evidence(model: BayesianModel, given: PriorLike | None, seed: Seed, precision: float) -> Evidence:
    prior = model.prior(_flat_unless_named("flat" if given is None else given, model), precision)
    found = log_evidence(model, prior, (), make_rng(seed), precision)
    return Evidence(
        log_value=found.log_value,
        error=found.error,
        prior=prior.description,
        method=_method("sampled", found.error, model.likelihood),
        warnings=_inherited(model.likelihood, found.warnings),
    )


def _method(sampler: str, error: float, likelihood: Likelihood) -> str:
    """How a number was made, and from which data if they are not simply those that were seen."""
    parts = [f"{sampler}, with its Monte Carlo error" if error else "exact"]
    if likelihood.is_asimov:
        parts.append("from Asimov data")
    if likelihood.layout.blinded:
        parts.append(f"masked, and not used: {', '.join(likelihood.layout.blinded)}")
    return "; ".join(parts)


def _inherited(likelihood: Likelihood, warnings: Sequence[str]) -> tuple[str, ...]:
    """The model's warnings and its posteriors'. A range is part of the prior here, and there is no limit to set."""
    kept = [text for text in warnings if getattr(text, "code", "") != "limit-set-by-range"]
    return tuple(dict.fromkeys([*likelihood.warnings, *kept]))


def log_evidence(
    model: BayesianModel, prior: Prior, shared: Collection[str], rng: np.random.Generator, precision: float
) -> Integral:
    """Every prior is normalised, but for an improper one of the `shared` parameters, which keeps its constant."""
    likelihood, normalisation = model.likelihood, log_prior_integral(model, prior, shared)
    if np.isinf(fit(likelihood).value[0]):
        return Integral(-math.inf, 0.0, None)
    if not prior.parameters and (closed := _log_probability_over_gammas(likelihood)) is not None:
        return Integral(closed, 0.0, None)
    inference = model.infer(prior, rng, precision)
    if not inference.is_sound:
        raise FitError(f"there is no evidence to report: {inference.warnings[0]}")
    log_value, error = inference.log_evidence(rng, precision)
    return Integral(float(log_value - normalisation), float(error), inference)


def log_prior_integral(model: BayesianModel, prior: Prior, shared: Collection[str]) -> float:
    """ln of the integral of the priors of all free parameters; an improper one must be `shared`, and counts as 1."""
    likelihood, parameters = model.likelihood, model.likelihood.parameters
    if likelihood.layout.constraints:
        raise InputError(
            "the priors of a model with constraints= or regularise() are not normalised, so it has no evidence"
        )
    if constrained := [poi.name for poi in model.pois if poi.is_constrained]:
        raise InputError(f"{constrained[0]!r} has a constraint, so it needs no second prior here; leave it out of poi=")
    normalisation = log_normalisation(prior, shared)
    for row in parameters.of_kind(Kind.FREE).tolist():
        if (name := parameters.names[row]) in prior.parameters:
            continue
        if math.isfinite(width := parameters.upper[row] - parameters.lower[row]):
            normalisation += math.log(width)
        elif name not in shared:
            raise InputError(
                f"the flat prior of {name!r} is improper, so its arbitrary constant would set the result; give it two "
                f"limits, or a proper prior, as in prior={{{name!r}: ...}}"
            )
    return normalisation


def shared_free_parameters(likelihoods: Sequence[Likelihood]) -> list[str]:
    """The free parameters that all of these have, with the same limits."""
    found = [
        {(one.parameters.names[row], *one.parameters.support(row)) for row in one.parameters.of_kind(Kind.FREE)}
        for one in likelihoods
    ]
    return sorted(name for name, *_ in set.intersection(*found))


def _log_probability_over_gammas(likelihood: Likelihood) -> float | None:
    """In closed form, if nothing varies but Gammas that each add to one bin."""
    parameters = likelihood.parameters
    rows, x = np.flatnonzero(~parameters.fixed & likelihood.structure.is_used), parameters.prior_mean.copy()
    bins = own_gammas(likelihood, rows, x)
    if parameters.simplices or sum(map(len, bins.sources.values())) < len(rows) or len(parameters.of_kind(Kind.FREE)):
        return None
    x[rows] = 0.0
    if (known := likelihood.totals(x[:, None])).min() < 0:
        return None
    logs = (bins.background(i).log_probability(likelihood.counts[i], known[i]) for i in range(len(known)))
    return float(sum(logs, np.zeros(1))[0]) if likelihood.has_whole_counts or not bins.sources else None


def _flat_unless_named(given: PriorLike, model: BayesianModel) -> PriorLike:
    return {poi.name: "flat" for poi in model.pois} | dict(given) if isinstance(given, Mapping) else given


def bayes_factor(
    whole: BayesianModel, given: Any, seed: Seed, precision: float, null: float | Mapping[str, float] = 0.0
) -> BayesFactor:
    """`given` is a prior or a number, or a mapping of those by parameter."""
    seed, held = check_seed(seed), _null_values(whole, null)
    x = whole.likelihood.parameters.nominal.copy()
    x[[whole.likelihood.parameters.position(name) for name in held]] = list(held.values())
    with np.errstate(all="ignore"):
        if not np.isfinite(whole.likelihood.totals(x[:, None])).all():
            raise InputError(f"the yields are not finite at {held}, so choose what to compare with, by null=")
    priors: dict[str, Any] = dict(given) if isinstance(given, Mapping) else dict.fromkeys(held, given)
    point = {name: check_number(value, name) for name, value in priors.items() if isinstance(value, Real)}
    signal, named = _held_at(whole, point), {name: one for name, one in priors.items() if name not in point}
    signal_prior = signal.prior(given if isinstance(given, Prior) else _flat_unless_named(named, signal), precision)
    found = None
    if [*held.items()] == [(poi.name, 0.0) for poi in signal.pois] and signal_prior.parameters == (*held,):
        found = _against_zero(signal, signal_prior, seed, precision)
    if found is None:
        # Both hypotheses have the very same prior for what they share, so that the constant of an improper one cancels.
        background, background_prior = _held_at(whole, point | held), prior_without(signal_prior, held)
        shared = shared_free_parameters([signal.likelihood, background.likelihood])
        above, below = (
            log_evidence(one, prior, shared, random_stream(seed, place), precision)
            for place, (one, prior) in enumerate([(signal, signal_prior), (background, background_prior)])
        )
        if above.log_value == below.log_value == -math.inf:
            raise InputError("the counts are impossible under both hypotheses, so they have no Bayes factor")
        found = above.log_value - below.log_value, math.hypot(above.error, below.error), above.warnings + below.warnings
    log_value, relative_error, warnings = found
    if log_value == math.inf:
        text = "some events are in bins that expect no background at all, so the Bayes factor is infinite"
        warnings += (WarningText("no-background", text),)
    value = math.exp(log_value) if log_value < 700 else math.inf
    described = [f"{name} = {number:g}" for name, number in point.items()]
    is_background = not any(held.values()) and held.keys() == _strengths(whole).keys()
    return BayesFactor(
        value=value,
        log_value=log_value,
        error=value * relative_error if relative_error else 0.0,
        prior="; ".join([*described, signal_prior.description] if signal_prior.parameters else described),
        null="none" if is_background else ", ".join(f"{name} = {number:g}" for name, number in held.items()),
        method=_method("bridge sampling", relative_error, whole.likelihood),
        warnings=_inherited(whole.likelihood, warnings),
    )


def _strengths(model: BayesianModel, value: float = 0.0) -> dict[str, float]:
    """This value for each parameter of interest whose range holds it, but for one that describes another's signal."""
    pois = [poi for poi in model.pois if poi.lower <= value <= poi.upper]
    if len(rows := [poi.index for poi in pois]) > 1:
        pois = [poi for poi in pois if not np.isin(silencing_rows(poi, model.fits.best.x[:, 0]), rows).any()]
    return {poi.name: value for poi in pois}


def _null_values(model: BayesianModel, null: float | Mapping[str, float]) -> dict[str, float]:
    """One number stands for every strength; a mass, say, is left to its prior."""
    if not model.pois:
        raise InputError(
            f"a Bayes factor needs a parameter of interest, and the model has none; choose one {Advice.POI}"
        )
    if isinstance(null, Mapping) and null:
        names = [poi.name for poi in model.pois]
        return {check_choice(name, names, "parameter of interest"): check_number(null[name], name) for name in null}
    value = check_number(null, "null")
    if not (held := _strengths(model, value)):
        raise InputError(f"a Bayes factor compares with {model.pois[0].name} = {value:g}, which is outside its limits")
    return held


def _held_at(whole: BayesianModel, values: Mapping[str, float]) -> BayesianModel:
    """The model with some free parameters fixed."""
    if not values:
        return whole
    for name, value in values.items():
        if (poi := ParameterOfInterest(whole.likelihood, name)).is_constrained:
            raise InputError(f"{name!r} has a constraint, so this Bayes factor cannot hold it at one value")
        if not poi.lower <= value <= poi.upper:
            raise InputError(f"{name} = {value:g} is outside its limits of {poi.lower:g} and {poi.upper:g}")
    terms = whole.likelihood.terms
    members = tuple(one.held_at(values[one.name]) if one.name in values else one for one in terms.parameters)
    others = tuple(name for name in terms.poi if name not in values)
    return BayesianModel.of(Likelihood(replace(terms, parameters=members, poi=others)))


def _against_zero(
    model: BayesianModel, prior: Prior, seed: int, precision: float
) -> tuple[float, float, tuple[str, ...]] | None:
    """From one posterior, as what the two hypotheses share cancels. None if their draws have too little in common."""
    normalisation, inference = log_normalisation(prior), model.infer(prior, seed, precision)
    if isinstance(inference, ExactInference | LoneParameterInference):
        return inference.log_bayes_factor() - normalisation, 0.0, inference.warnings
    assert isinstance(inference, SampledInference)
    try:
        log_value, error = inference.log_bayes_factor(random_stream(seed, 1), precision)
    except FitError:
        return None
    return None if error > _WORST_BRIDGE * precision else (log_value - normalisation, error, inference.warnings)
