"""Does the model describe the data? The saturated-model test, and a posterior predictive check beside it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtrc

from hepcount._util.arrays import batches, random_stream
from hepcount._util.options import ToyOptions
from hepcount._util.tables import Cell, Measurement, Number, Table
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.inference import Inference
from hepcount.bayes.mcmc.sampling import DEFAULT_PRECISION
from hepcount.bayes.priors import PriorLike
from hepcount.distributions.empirical import chain_error
from hepcount.errors import HepcountError, InputError
from hepcount.frequentist.subject import describe
from hepcount.frequentist.toys.records import ToyRecord, toy_fields
from hepcount.frequentist.toys.runs import ToyRun, failure_warnings, start_run
from hepcount.frequentist.toys.statistics import TIE, Ensemble, Statistic, Tally, run_ensembles
from hepcount.likelihood.constraints import poisson_draws, poisson_terms
from hepcount.optimize.diagnostics import pull_warnings
from hepcount.studies.comparisons.posteriors import (
    Sampling,
    free_parameter_count,
    missing_part,
    prior_digest,
    try_inference,
)
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST, distinct

#: Enough for a Monte Carlo error of 0.004 or less, if the draws are independent.
_PREDICTIVE_DRAWS = 20_000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GoodnessOfFit(ToyRecord):
    """Small p-values speak against the model. One that was not asked for, or could not be had, is None.

    Attributes
    ----------
    statistic
        The deviance at the best fit: -2 ln L against a model that fits every count and measurement.
    p_value
        How often toys from the best fit have a deviance as large.
    degrees_of_freedom, asymptotic_p_value
        Fitted bins less unconstrained parameters, and the chi-squared p-value, which needs several events in
        every bin. It is None when no degree of freedom is left.
    predictive_p_value
        How often counts simulated from the posterior lie as far from their expectation as the data do.
        It uses the data twice, so it leans towards 1/2.
    p_value_error, predictive_p_value_error
        Monte Carlo errors.
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float | None
    p_value_error: float
    asymptotic_p_value: float | None
    predictive_p_value: float | None
    predictive_p_value_error: float
    _run: ToyRun[Tally] | None = None
    _predictive_method: str = ""

    def _with_run(self, run: ToyRun[Tally]) -> Self:
        p_value, error = run.tallies[0,].p_value
        return replace(
            self,
            p_value=p_value,
            p_value_error=error,
            method="; ".join(filter(None, (f"{run.fitted:,} toys", self._predictive_method))),
            warnings=(*run.inherited, *failure_warnings(run.failed, run.fitted)),
            **toy_fields(run),
        )

    def _table(self) -> Table:
        rows: list[tuple[str, Cell]] = []
        if self.p_value is not None:
            asymptotic: Cell = "none" if self.asymptotic_p_value is None else Number(self.asymptotic_p_value)
            rows.append(("saturated model, toys", Measurement(self.p_value, self.p_value_error)))
            rows.append((f"saturated model, chi-squared with {self.degrees_of_freedom} d.o.f.", asymptotic))
        if self.predictive_p_value is not None:
            rows.append(("posterior predictive", Measurement(self.predictive_p_value, self.predictive_p_value_error)))
        title = f"Goodness of {'fit' if self.parameter else 'the background-only fit'}: deviance {self.statistic:.2f}"
        return Table(title, ("test", "p-value"), rows, self._notes())


class _PredictiveCheck(NamedTuple):
    p_value: float | None = None
    error: float = 0.0
    method: str = ""
    warnings: tuple[str, ...] = ()


def goodness_of_fit(
    model: BayesianModel, prior: PriorLike, approaches: tuple[str, ...], options: ToyOptions
) -> GoodnessOfFit:
    likelihood, best, check = model.likelihood, model.fits.best, _PredictiveCheck()
    if BAYESIAN in approaches:
        found = _predictive_check(model, prior, options.seed)
        if isinstance(found, HepcountError) and FREQUENTIST not in approaches:
            raise found
        check = (
            found if isinstance(found, _PredictiveCheck) else check._replace(warnings=(missing_part(BAYESIAN, found),))
        )
    statistic = 2 * max(float(best.value[0]), 0.0)
    freedom = max(len(likelihood.structure.used_bins) - free_parameter_count(likelihood), 0)
    # A poor fit is this test's answer, and no reason for a warning.
    inherited = [warning for warning in check.warnings if getattr(warning, "code", "") != "poor-fit"]
    record = GoodnessOfFit(
        statistic=statistic,
        degrees_of_freedom=freedom,
        p_value=None,
        p_value_error=0.0,
        asymptotic_p_value=float(chdtrc(freedom, statistic)) if freedom and FREQUENTIST in approaches else None,
        predictive_p_value=check.p_value,
        predictive_p_value_error=check.error,
        method=check.method,
        warnings=distinct(likelihood.warnings, pull_warnings(likelihood, best), inherited),
        _predictive_method=check.method,
        **describe(likelihood, model.pois[0].name if model.pois else ""),
    )
    if FREQUENTIST not in approaches:
        return record
    settings = ("goodness of fit", prior_digest(model, prior) if BAYESIAN in approaches else "")
    run: ToyRun[Tally] = start_run(likelihood, options.seed, *settings)
    ensembles: dict[tuple[int, ...], Ensemble] = {(0,): Ensemble(Statistic.SATURATED, best.x[:, 0], statistic)}
    return record._with_run(run_ensembles(run.inheriting(record.warnings), likelihood, ensembles, options))


def _predictive_check(model: BayesianModel, prior: PriorLike, seed: int) -> _PredictiveCheck | HepcountError:
    inference = try_inference(model, prior, Sampling(seed, DEFAULT_PRECISION))
    if isinstance(inference, HepcountError):
        return inference
    if not all(math.isfinite(posterior.median()) for posterior in inference.posteriors):
        return InputError(
            "the posterior is improper, so no counts can be simulated from it; use a prior that falls faster"
        )
    method = f"predictive check with the {inference.prior.description}" if model.pois else "predictive check"
    return _PredictiveCheck(*_predictive_p_value(inference, random_stream(seed, 1)), method, inference.warnings)


def _predictive_p_value(inference: Inference, rng: np.random.Generator) -> tuple[float, float]:
    """With the Poisson deviance of the counts as the discrepancy (Gelman, Meng and Stern, 1996)."""
    likelihood = inference.likelihood
    draws = inference.draws_for_summaries(_PREDICTIVE_DRAWS, rng)
    is_as_far = np.empty(draws.flat.shape[1])
    for part in batches(len(is_as_far), likelihood.yields.floats_per_point):
        expected = likelihood.expected(draws.flat[:, part])
        simulated, observed = (
            poisson_terms(expected, n)[0] for n in (poisson_draws(rng, expected), likelihood.data.counts)
        )
        is_as_far[part] = simulated >= observed - TIE
    by_chain = is_as_far.reshape(draws.x.shape[1:]).mean(axis=1)
    return float(by_chain.mean()), max(float(chain_error(by_chain)), 1 / len(is_as_far))
