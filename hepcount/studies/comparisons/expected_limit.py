"""The band of Bayesian upper limits that the background alone would give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Self

import numpy as np
from scipy.special import ndtr

from hepcount._util.arrays import Array
from hepcount._util.drawable import Drawable
from hepcount._util.parallel import run_tasks
from hepcount._util.tables import Table, format_level
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.priors import PriorLike
from hepcount.bayes.repeated import posterior_quantiles, priors_for_toys
from hepcount.errors import FitError, WarningText
from hepcount.frequentist.asymptotics import BAND
from hepcount.frequentist.cls_records import Band
from hepcount.frequentist.hypotheses import Hypotheses
from hepcount.frequentist.toys.records import toy_fields
from hepcount.frequentist.toys.runs import ToyRun, start_run
from hepcount.likelihood.toys import Outcomes, ToyBatch
from hepcount.studies.comparisons.posteriors import prior_digest
from hepcount.studies.comparisons.repetitions import (
    Repetitions,
    Share,
    ToyWarnings,
    improper_warnings,
    lost_warnings,
    place_among_pois,
    plan,
)
from hepcount.studies.fitted import distinct


@dataclass(frozen=True, eq=False)
class _ToyLimits:
    """The limit of each toy: infinite for an improper posterior, and NaN for one that did not converge."""

    limits: Array
    warned: ToyWarnings

    def __add__(self, other: _ToyLimits) -> _ToyLimits:
        return _ToyLimits(np.append(self.limits, other.limits), self.warned + other.warned)

    @property
    def failed(self) -> int:
        return int(np.isnan(self.limits).sum())

    @property
    def fitted(self) -> int:
        return len(self.limits) - self.failed


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExpectedLimit(Band, Drawable):
    """The Bayesian upper limit from the data, and its band under background only.

    Attributes
    ----------
    cl
        The level.
    prior
        The prior's description.
    """

    cl: float
    prior: str
    _run: ToyRun[_ToyLimits] | None = None

    _figure = "expected_limit"

    def _with_run(self, run: ToyRun[_ToyLimits]) -> Self:
        limits, levels = run.tallies[0,].limits, ndtr(BAND)
        weights = np.ones(len(limits))
        band = _quantiles(limits, weights, levels)
        # The error of a quantile, from the binomial error of the share of toys below it.
        spread = np.sqrt(levels * (1 - levels) / run.fitted)
        low, high = (_quantiles(limits, weights, np.clip(levels + side * spread, 0, 1)) for side in (-1, 1))
        return replace(
            self,
            expected=tuple(band.tolist()),
            expected_errors=tuple(((high - np.where(np.isinf(low), 0, low)) / 2).tolist()),
            method=f"{run.fitted:,} toys with their auxiliary measurements repeated, with Monte Carlo errors",
            warnings=(*run.inherited, *_warnings(run.tallies[0,], weights, is_exact=False)),
            **toy_fields(run),
        )

    def _table(self) -> Table:
        return self._band_table(f"{format_level(self.cl)} Bayesian upper limit on {self._shown_name} ({self.prior})")


def expected_limit(
    model: BayesianModel, hypotheses: Hypotheses, cl: float, prior: PriorLike, options: Repetitions
) -> ExpectedLimit:
    likelihood, stage, place = model.likelihood, options.stage, place_among_pois(model, hypotheses.poi)
    settings = ("expected limit", hypotheses.poi.name, prior_digest(model, prior), cl, stage)
    batches = plan(model, [prior], hypotheses.truth(0.0, stage), options.toys, (options.seed,))
    observed = model.infer(prior, options.seed, executor=options.executor)
    priors = priors_for_toys(model, [prior], options.executor)
    tasks = [partial(_limits, batch, priors, cl, place) for batch in batches]
    found = reduce(add, run_tasks(tasks, options.executor, "expected limit", shared=[likelihood]))
    inherited = distinct(
        hypotheses.warnings_at(0.0) if stage == "post-fit" else hypotheses.warnings_at(), observed.warnings
    )
    record = ExpectedLimit(
        cl=cl,
        prior=observed.prior.description,
        observed=observed.posteriors[place].upper_limit(cl),
        observed_error=observed.posteriors[place].upper_limit_error(cl),
        expected=(),
        stage=stage,
        method="exact sum over the counts",
        **hypotheses.description,
    )
    if outcomes := [batch.probability for batch in batches if isinstance(batch, Outcomes)]:
        probability = np.concatenate(outcomes)
        warnings = (*inherited, *_warnings(found, probability, is_exact=True))
        return replace(
            record, expected=tuple(_quantiles(found.limits, probability, ndtr(BAND)).tolist()), warnings=warnings
        )
    run: ToyRun[_ToyLimits] = start_run(likelihood, options.seed, *settings)
    return record._with_run(run.added([((0,), found)]).inheriting(inherited))


def _limits(batch: Outcomes | ToyBatch, priors: list[PriorLike], cl: float, place: int) -> _ToyLimits:
    model, (data, probability) = BayesianModel.of(batch.likelihood), batch.generate()
    values, warnings = posterior_quantiles(model, data, priors, np.array([cl]), batch.seed, place)
    return _ToyLimits(
        values[0, 0], ToyWarnings.of(warnings[0], np.ones(data.size) if probability is None else probability)
    )


def _quantiles(limits: Array, weights: Array, levels: Array) -> Array:
    if not (is_known := ~np.isnan(limits)).any():
        raise FitError("no toy gave a posterior that can be trusted, so there is no expected limit")
    order = np.argsort(limits)[: is_known.sum()]  # NaNs come last
    cumulative = np.cumsum(weights[order])
    return np.asarray(limits[order][np.searchsorted(cumulative / cumulative[-1], levels)])


def _warnings(found: _ToyLimits, weights: Array, *, is_exact: bool) -> tuple[WarningText, ...]:
    improper, lost = (
        Share(float(weights[which].sum()), float(weights.sum()), is_exact)
        for which in (np.isinf(found.limits), np.isnan(found.limits))
    )
    return (*improper_warnings(improper), *lost_warnings(lost), *found.warned.told(lost.whole))
