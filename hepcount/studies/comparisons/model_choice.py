"""Several models of the same counts: which one the data prefer, and a result that does not depend on the choice."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, ndtri, softmax

from hepcount._numerics.monotone import distinct_points, monotone_cubic
from hepcount._util.arrays import Array, frozen, random_stream
from hepcount._util.checks import ONE_SIGMA, check_choice, check_cl
from hepcount._util.options import ToyOptions
from hepcount._util.parallel import run_tasks
from hepcount._util.records import Record
from hepcount._util.tables import Cell, Measurement, Number, Table, format_ends
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.evidence import log_evidence, log_prior_integral, shared_free_parameters
from hepcount.bayes.priors import Prior, PriorLike
from hepcount.distributions.average import Average
from hepcount.distributions.interval import Interval
from hepcount.distributions.tabulated import Tabulated
from hepcount.distributions.univariate import Distribution
from hepcount.errors import HepcountError, InputError, WarningText, warn
from hepcount.frequentist.subject import Subject, describe
from hepcount.frequentist.toys.runs import failure_warnings
from hepcount.frequentist.toys.statistics import TIE, Tally
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Likelihood
from hepcount.likelihood.toys import toy_batches
from hepcount.model.parameters import Kind
from hepcount.optimize.crossing import find_crossing
from hepcount.optimize.diagnostics import best_fit_warnings
from hepcount.optimize.fit import fit, require_converged
from hepcount.optimize.scans import undefined_at_zero
from hepcount.studies.comparisons.posteriors import (
    SharedToys,
    check_prior,
    check_same_counts,
    free_parameter_count,
    is_misfit,
    missing_part,
    said_of,
)
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST, distinct

#: The envelope is tabulated on two grids of _POINTS values: out to two standard deviations, and out to _REACH.
_REACH, _POINTS = 5.5, 51
#: A table gives smaller probabilities as a bound.
_LEAST_SHOWN = 1e-4


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Envelope:
    """The lowest of several models' profile likelihoods, each with 1 added for every free parameter (arXiv:1408.6865).

    Attributes
    ----------
    best, model
        The best fit, and the model that it belongs to.
    values, curves
        Values of the parameter, and by model -2 ln L there, with its penalty and less the lowest of all.
        A model that lies over 30 above the best one is left out.
    limits
        The parameter's range.
    """

    best: float
    model: str
    values: Array
    curves: Mapping[str, Array]
    limits: tuple[float, float]

    def __repr__(self) -> str:
        return f"<Envelope: {self.best:.4g} in {format_ends(self._interval(1.0, ONE_SIGMA)[0])}>"

    def interval(self, cl: float = ONE_SIGMA) -> Interval:
        """From the lowest to the highest value that any model allows.

        Parameters
        ----------
        cl
            The level, up to five standard deviations.

        Returns
        -------
        Interval
            It warns if it holds values that no model allows.
        """
        interval, has_gaps = self._interval(float(chdtri(1, 1 - check_cl(cl))), cl)
        if has_gaps:
            warn("region-in-pieces", "the envelope's region is in pieces, and this interval spans them all; see curves")
        return interval

    def upper_limit(self, cl: float = 0.95) -> float:
        """The one-sided asymptotic limit.

        Parameters
        ----------
        cl
            The level, above one half.

        Returns
        -------
        float
            The highest value that any model allows.
        """
        if check_cl(cl) <= 0.5:
            raise InputError(f"the envelope's limit needs cl above 0.5, not {cl:g}")
        return self._interval(float(ndtri(cl)) ** 2, cl)[0].upper

    def _interval(self, threshold: float, cl: float) -> tuple[Interval, bool]:
        if threshold > 25.01:
            raise InputError("the envelope is tabulated to five standard deviations; choose a lower cl")
        x = np.interp(np.arange(200 * len(self.values) - 199) / 200, np.arange(len(self.values)), self.values)
        lowest = np.min([monotone_cubic(self.values, curve, x) for curve in self.curves.values()], axis=0)
        inside = np.flatnonzero(lowest <= max(threshold, lowest.min()))
        is_open = inside[0] == 0, inside[-1] == len(x) - 1
        lower, upper = np.where(is_open, self.limits, x[inside[[0, -1]]]).tolist()
        ends = {"lower_at_boundary": bool(is_open[0]), "upper_at_boundary": bool(is_open[1])}
        interval = Interval(lower=lower, upper=upper, cl=cl, method="envelope of the profiles, asymptotic", **ends)
        return interval, bool((np.diff(inside) > 1).any())


@dataclass(frozen=True, kw_only=True, eq=False)
class RatioTest:
    """The likelihood-ratio test of one model against the next. A small p-value speaks for the next.

    Attributes
    ----------
    statistic, degrees_of_freedom
        The fall in the deviance, and the rise in the number of free parameters.
    p_value, f_p_value
        From the chi-squared and the F distribution. They hold only if the first model is a special case of the next,
        and are None where that cannot be so. They are too large, by two for one parameter, if that case lies at a
        limit, as a strength of zero does.
    toy_p_value, toy_p_value_error
        From toys of the first model's best fit, which hold for any two models; None without toys.
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float | None
    f_p_value: float | None
    toy_p_value: float | None = None
    toy_p_value_error: float = 0.0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModelComparison(Subject, Record):
    """Models of the same counts, by their names. `hepcount.compare_models` makes it.

    Attributes
    ----------
    deviances, free_parameters
        -2 ln L of each best fit against a perfect one, and the number of parameters that have no constraint.
    tests
        The `RatioTest` of each model but the last against the next.
    probabilities, probability_errors
        Each model's share of the evidence, if all were equally probable before; empty without the Bayesian part.
    posterior
        Of `parameter`, averaged over the models with those probabilities.
    profile
        The `Envelope` of the profile likelihoods. Like `posterior`, it is None unless all models have `parameter`.
    """

    deviances: Mapping[str, float]
    free_parameters: Mapping[str, int]
    tests: Mapping[str, RatioTest]
    probabilities: Mapping[str, float]
    probability_errors: Mapping[str, float]
    posterior: Distribution | None = field(default=None, metadata={"saved_as": Tabulated.of})
    profile: Envelope | None = None

    def _table(self) -> Table:
        def optional(value: float | None, error: float | None = None) -> Cell:
            if value is None:
                return ""
            if error and value >= _LEAST_SHOWN:
                return Measurement(value, error)
            return Number(max(value, _LEAST_SHOWN), decimals=4, prefix="<" if value < _LEAST_SHOWN else "")

        tests = [
            self.tests.get(name, RatioTest(statistic=0, degrees_of_freedom=0, p_value=None, f_p_value=None))
            for name in self.deviances
        ]
        columns: dict[str, list[Cell]] = {
            "model": list(self.deviances),
            "free": [Number(count) for count in self.free_parameters.values()],
            "deviance": [Number(value, decimals=2) for value in self.deviances.values()],
            "p (chi-squared)": [optional(test.p_value) for test in tests],
            "p (F)": [optional(test.f_p_value) for test in tests],
            "p (toys)": [
                "" if one.toy_p_value is None else Measurement(one.toy_p_value, one.toy_p_value_error) for one in tests
            ],
            "probability": [
                optional(self.probabilities.get(name), self.probability_errors.get(name)) for name in self.deviances
            ],
        }
        columns = {name: cells for name, cells in columns.items() if any(cell != "" for cell in cells)}
        notes = []
        if any(name.startswith("p (") for name in columns):
            notes.append("A small p-value speaks for the model in the next row. Chi-squared and F need nested models.")
        if (one := self.posterior) is not None:
            interval, limit = format_ends(one._interval(ONE_SIGMA)), f"; 95% limit {one.upper_limit():.4g}"
            # A limit means nothing for a parameter that cannot vanish, such as a mass.
            limit = limit if one.support()[0] <= 0 else ""
            notes.append(f"{self._shown_name}, averaged: mean {one.mean():.4g} in {interval}{limit}.")
        if self.profile is not None:
            interval = format_ends(self.profile._interval(1.0, ONE_SIGMA)[0])
            notes.append(f"{self._shown_name}, envelope: best fit {self.profile.best:.4g} in {interval}.")
        rows = list(zip(*columns.values(), strict=True))
        return Table("Comparison of models", list(columns), rows, [*notes, *self._data_notes(), *self._notes()])


def choose_model(
    models: Mapping[str, BayesianModel],
    prior: PriorLike,
    parameter: str | None,
    approaches: Sequence[str],
    precision: float,
    options: ToyOptions,
) -> ModelComparison:
    likelihoods = {name: model.likelihood for name, model in models.items()}
    check_same_counts(likelihoods, "models")
    first = next(iter(models.values()))
    if parameter is None:
        common = (poi.name for poi in first.pois if all(poi.name in one.terms.poi for one in likelihoods.values()))
        parameter = next(common, "")
    pois = [ParameterOfInterest(one, parameter) for one in likelihoods.values()] if parameter else []
    deviances = {name: 2 * max(float(model.fits.best.value[0]), 0.0) for name, model in models.items()}
    free = {name: free_parameter_count(one) for name, one in likelihoods.items()}
    warnings = [
        said_of(name, text)
        for name, model in models.items()
        for text in (*model.likelihood.warnings, *best_fit_warnings(model.likelihood, model.fits.best))
        if not is_misfit(text) or deviances[name] == min(deviances.values())
    ]
    methods, tests, profile, average = [], dict[str, RatioTest](), None, _ModelAverage({}, {}, None, "", ())
    if BAYESIAN in approaches:
        _check_priors(models, prior)
        try:
            average = _average(models, prior, parameter, precision, options)
            methods.append(average.method)
        except HepcountError as error:
            if FREQUENTIST not in approaches:
                raise
            warnings.append(missing_part(BAYESIAN, error))
    if FREQUENTIST in approaches:
        for place, (name, other) in enumerate(pairwise(models)):
            tests[name], own = _ratio_test(models[name], models[other], options, place)
            warnings += [said_of(name, text) for text in own]
        profile = _envelope(models, pois, [deviances[name] + free[name] for name in models]) if pois else None
        methods.append(
            f"likelihood ratios by {options.toys:,} toys" if options.toys else "asymptotic likelihood ratios"
        )
    return ModelComparison(
        deviances=deviances,
        free_parameters=free,
        tests=tests,
        probabilities=average.probabilities,
        probability_errors=average.errors,
        posterior=average.posterior,
        profile=profile,
        method="; ".join(methods),
        warnings=distinct(warnings, average.warnings),
        **describe(first.likelihood, parameter),
    )


def _ratio_test(
    null: BayesianModel, other: BayesianModel, options: ToyOptions, place: int
) -> tuple[RatioTest, tuple[str, ...]]:
    remaining = 2 * float(other.fits.best.value[0])
    fall = 2 * float(null.fits.best.value[0]) - remaining
    added = free_parameter_count(other.likelihood) - free_parameter_count(null.likelihood)
    left = len(other.likelihood.structure.used_bins) - free_parameter_count(other.likelihood)
    p_value = f_p_value = None
    if added > 0 and fall > -1e-3:
        p_value = float(chdtrc(added, max(fall, 0.0)))
        if left > 0 and remaining > 0:
            f_p_value = float(fdtrc(added, left, max(fall, 0.0) / added / (remaining / left)))
    test = RatioTest(statistic=fall, degrees_of_freedom=added, p_value=p_value, f_p_value=f_p_value)
    if not options.toys:
        return test, () if p_value is None else _look_elsewhere_warnings(null.likelihood, other.likelihood)
    pair = [(model.likelihood, model.fits.best.x[:, 0]) for model in (null, other)]
    batches = toy_batches(other.likelihood, pair[1][1], options.toys, (options.seed, 0, place))
    tasks = [partial(_ratio_tally, pair, fall, batch.size, batch.seed) for batch in batches]
    tally = reduce(add, run_tasks(tasks, options.executor, "toys", shared=[null.likelihood, other.likelihood]))
    share, error = tally.p_value
    return replace(test, toy_p_value=share, toy_p_value_error=error), failure_warnings(tally.failed, tally.fitted)


def _look_elsewhere_warnings(null: Likelihood, other: Likelihood) -> tuple[WarningText, ...]:
    """Wilks's theorem fails if the other model adds a peak with its mass, which means nothing in the first."""
    common, names = {null.parameters.names[row] for row in null.parameters.of_kind(Kind.FREE)}, other.parameters.names
    added = {row for row in other.parameters.of_kind(Kind.FREE).tolist() if names[row] not in common}
    if not (shapes := added & {shape for row in added for shape in undefined_at_zero(other, row)}):
        return ()
    text = (
        f"the next model also fits {', '.join(repr(names[row]) for row in sorted(shapes))}, which means nothing in "
        "this one, so the chi-squared and F p-values can be far too small; use toys="
    )
    return (WarningText("local-significance", text),)


def _ratio_tally(pair: Sequence[tuple[Likelihood, Array]], fall: float, size: int, seed: tuple[int, ...]) -> Tally:
    """The toys are the first model's. A measurement that only the other has is not repeated, as it has no truth."""
    toys = SharedToys(size, seed)
    null, other = (
        fit(one, toys.for_model(one, truth), start=np.repeat(x[:, None], size, axis=1))
        for (one, x), truth in zip(pair, (pair[0][1], None), strict=True)
    )
    converged = null.converged & other.converged
    reached = 2 * (null.value - other.value)[converged] >= fall - TIE
    return Tally(0.0, len(reached), size - len(reached), int(reached.sum()), np.zeros(0, dtype=int))


def _envelope(
    models: Mapping[str, BayesianModel], pois: Sequence[ParameterOfInterest], minima: list[float]
) -> Envelope:
    """`minima` hold the penalties. A model that lies too high to matter anywhere is left out."""
    if len({(poi.lower, poi.upper) for poi in pois}) > 1:
        raise InputError(f"{pois[0].name!r} has different limits in these models; give it the same in all")
    offsets = np.array(minima) - min(minima)
    rivals = [one for one in zip(models, pois, offsets.tolist(), strict=True) if one[2] < _REACH**2]
    lowest, first, _ = min(rivals, key=lambda one: one[2])
    best, grids = float(models[lowest].fits.best.x[first.index, 0]), []
    for z in (2.0, _REACH):
        ends = [_span(models[name], poi, math.sqrt(z**2 - offset)) for name, poi, offset in rivals if offset < z**2]
        grids.append(np.linspace(np.min(ends), np.max(ends), _POINTS if first.is_linear else 4 * _POINTS))
    values, curves = distinct_points(np.unique(np.concatenate([*grids, [best]]))), {}
    for name, poi, offset in rivals:
        own = models[name].fits.best
        found = require_converged(
            poi.likelihood, fit(poi.likelihood, fix={poi.index: values}, start=own.x), [poi.index]
        )
        curves[name] = frozen(np.minimum(2 * (found.value - own.value) + offset, 1e6))
    return Envelope(best=best, model=lowest, values=frozen(values), curves=curves, limits=(first.lower, first.upper))


def _span(model: BayesianModel, poi: ParameterOfInterest, z: float) -> tuple[float, float]:
    """The range of the values that lie within z standard deviations, around any of the minima."""
    likelihood, best, minima = poi.likelihood, model.fits.best, model.fits.minima
    places = minima.x[poi.index, minima.value < best.value[0] + z**2 / 2]
    ends = [find_crossing(likelihood, likelihood.data, best, poi.index, z, side).value[0] for side in (-1, 1)]
    low, high = np.clip(ends, *(best.x[poi.index, 0] + 1e3 * poi.scale * np.array([-1, 1])))
    # Another minimum is taken to be no wider than the range around the best one.
    others = places[(places < low) | (places > high)]
    reach = np.concatenate([[low, high], others - (high - low), others + (high - low)])
    return max(float(reach.min()), poi.lower), min(float(reach.max()), poi.upper)


class _ModelAverage(NamedTuple):
    probabilities: dict[str, float]
    errors: dict[str, float]
    posterior: Distribution | None
    method: str
    warnings: tuple[str, ...]


def _average(
    models: Mapping[str, BayesianModel], given: PriorLike, parameter: str, precision: float, options: ToyOptions
) -> _ModelAverage:
    first = next(iter(models.values()))
    shared, tasks, priors = shared_free_parameters([model.likelihood for model in models.values()]), [], []
    nuisances = [name for name in shared if all(name not in model.likelihood.terms.poi for model in models.values())]
    for place, (name, model) in enumerate(models.items()):
        has_same_pois = [poi.name for poi in model.pois] == [poi.name for poi in first.pois]
        prior = model.prior(_own_part(given, model), precision, options.executor, first if has_same_pois else None)
        # An improper prior's constant cancels only against the same prior. With other parameters of interest than the
        # first model, this one has that for the nuisance parameters alone.
        cancels = shared if has_same_pois else nuisances
        if prior.parameters:
            priors.append(prior.description)
        try:
            log_prior_integral(model, prior, cancels)
        except InputError as error:
            raise InputError(f"model {name!r}: {error}") from None
        tasks.append(partial(_weigh, name, model, prior, cancels, parameter, (options.seed, 1, place), precision))
    logs, errors, posteriors, warnings = zip(*run_tasks(tasks, options.executor, "evidence"), strict=True)
    weights = softmax(logs)
    # The shift of each probability (rows) by the error of each evidence (columns).
    shifts = (np.diag(weights) - np.outer(weights, weights)) * errors
    how = "sampled evidence, with Monte Carlo errors" if any(errors) else "exact evidence"
    return _ModelAverage(
        dict(zip(models, weights.tolist(), strict=True)),
        dict(zip(models, np.linalg.norm(shifts, axis=1).tolist(), strict=True)),
        Average(posteriors, weights, shifts) if parameter else None,
        f"probabilities from the {how}" + (f", under the {' or the '.join(distinct(priors))}" if priors else ""),
        distinct(*warnings),
    )


def _check_priors(models: Mapping[str, BayesianModel], given: PriorLike) -> None:
    """A mistake in the priors is an error, and no reason to leave the Bayesian part out."""
    names = distinct(*map(_floating_names, models.values()))
    for name in given if isinstance(given, Mapping) else ():
        check_choice(name, names, "parameter in the prior")
    for model in models.values():
        check_prior(model, _own_part(given, model))


def _own_part(given: PriorLike, model: BayesianModel) -> PriorLike:
    """A mapping of priors may name parameters that some of the models lack, or have fixed."""
    names = _floating_names(model)
    return {name: one for name, one in given.items() if name in names} if isinstance(given, Mapping) else given


def _floating_names(model: BayesianModel) -> list[str]:
    return [one.name for one in model.likelihood.parameters.members if not one.fixed]


def _weigh(
    name: str,
    model: BayesianModel,
    prior: Prior,
    shared: list[str],
    parameter: str,
    seed: tuple[int, ...],
    precision: float,
) -> tuple[float, float, Distribution | None, list[WarningText]]:
    rng = random_stream(*seed)
    try:
        found = log_evidence(model, prior, shared, rng, precision)
        # An evidence in closed form comes without a posterior.
        posterior = (
            (found.inference or model.infer(prior, rng, precision)).marginal(parameter, rng) if parameter else None
        )
    except HepcountError as error:
        raise type(error)(f"model {name!r}: {error}") from error
    warnings = [said_of(name, text) for text in found.warnings if not is_misfit(text)]
    return found.log_value, found.error, posterior, warnings
