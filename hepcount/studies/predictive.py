"""The prior-predictive significance: how often the background alone, drawn from its priors, looks as signal-like.

Outcomes are ordered as the frequentist test orders them, by q0, which for a lone bin is by its count. So the two
p-values differ in nothing but what is repeated: there the auxiliary measurements, here the nuisance parameters.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from hepcount._numerics.poisson import quantile
from hepcount._util.arrays import Array, random_stream
from hepcount._util.options import ToyOptions
from hepcount._util.parallel import Executor, run_tasks
from hepcount.bayes.predictive import PriorPredictive, Probability
from hepcount.frequentist.hypotheses import Hypotheses
from hepcount.frequentist.significance import (
    PREDICTIVE,
    Significance,
    Tail,
    check_expected_signal,
    discovery_tests,
    from_tails,
    from_toys,
    tail_of,
)
from hepcount.frequentist.toys.runs import Key, ToyRun, failure_warnings, start_run
from hepcount.frequentist.toys.statistics import TIE, Ensemble, Tally, toy_statistics
from hepcount.likelihood.likelihood import Data
from hepcount.likelihood.toys import toy_batches

#: An exact sum fits at most this many outcomes.
_MOST_OUTCOMES = 60_000
#: The outcomes that it leaves out add up to at most _LEFT_OUT of the p-value. That is not known beforehand, so the
#: first pass takes it to be _GUESS times the asymptotic one.
_LEFT_OUT, _GUESS = 1e-4, 0.1
#: Tables of probabilities underflow near this.
_SMALLEST = 1e-280
#: A sum over quasi-random points with a larger relative error is not to be trusted.
_LARGEST_ERROR = 0.1


class _Test(NamedTuple):
    """The test of the observed counts, or that of the Asimov data, which gives the expected significance."""

    key: Key
    ensemble: Ensemble
    counts: Array
    predictive: PriorPredictive


def predictive_significance(hypotheses: Hypotheses, mu: float, stage: str, options: ToyOptions) -> Significance:
    poi, likelihood, mu = hypotheses.poi, hypotheses.likelihood, check_expected_signal(hypotheses, mu, stage)
    ensembles = discovery_tests(hypotheses, mu, stage).ensembles(poi)
    data = likelihood.counts, likelihood.expected(hypotheses.truth(mu, stage)[:, None])[:, 0]
    tests = [
        _Test(key, ensemble, counts, PriorPredictive(poi, ensemble.truth, counts))
        for (key, ensemble), counts in zip(ensembles.items(), data, strict=True)
    ]
    sums = [_summed(hypotheses, test, options.executor) for test in tests]
    run: ToyRun[Tally] = start_run(likelihood, options.seed, PREDICTIVE, poi.name, mu, stage)
    run = run.inheriting(hypotheses.warnings_at(0.0, mu) if stage == "post-fit" else hypotheses.warnings_at(0.0))
    for test, summed in zip(tests, sums, strict=True):
        run = run if summed else run.added((test.key, tally) for tally in _toys(hypotheses, test, options))
    if not any(sums):
        return from_toys(run, mu, stage, hypotheses.description)

    tails = [summed or tail_of(run.tallies[test.key], test.key[1]) for test, summed in zip(tests, sums, strict=True)]
    ways = [_describe(summed, run.fitted) for summed in sums]
    method = f"prior-predictive p-value: {ways[0]}"
    if ways[0] != ways[1]:
        method += f"; expected: {ways[1]}"
    if tests[0].predictive.has_free_factors:
        method += "; free factors at their background-only fit"
    warnings = run.inherited + failure_warnings(run.failed, run.fitted)
    return from_tails(tails, mu, stage, method, warnings, hypotheses.description)


def _describe(summed: Tail | None, toys: int) -> str:
    if summed is None:
        return f"{toys:,} toys"
    return (
        "sum over all outcomes, with the priors by quasi-Monte Carlo"
        if summed.p_error
        else "exact sum over all outcomes"
    )


def _summed(hypotheses: Hypotheses, test: _Test, executor: Executor | None) -> Tail | None:
    """None if the outcomes are too many."""
    (is_expected, side), predictive, poi = test.key, test.predictive, hypotheses.poi
    bins, threshold = predictive.bins, test.ensemble.threshold
    if len(bins) == 1 and poi.is_linear and poi.signal[bins[0]] > 0 and not predictive.has_free_factors:
        count = quantile(0.5, test.counts[bins[0]]) if is_expected else test.counts[bins[0]]
        # The prior's median need not be where q0 is zero, so each side that the parameter has is tried.
        sides = [way for way in (side, -side) if (poi.upper > 0 if way > 0 else poi.lower < 0)]
        tails = [_tail(predictive.tail(count, way), way) for way in sides]
        return next((tail for tail in tails if tail is None or tail.z), tails[0])
    if threshold < TIE or math.isinf(threshold):
        return Tail(0.0, 0.5) if threshold < TIE else Tail(math.inf, 0.0)
    left_out = _LEFT_OUT * _GUESS * math.exp(log_ndtr(-math.sqrt(threshold)))
    while left_out > _SMALLEST and (outcomes := predictive.outcomes(left_out)):
        places, kept = outcomes.likeliest(left_out)
        if len(places) > _MOST_OUTCOMES:
            break
        counts = np.repeat(np.round(test.counts)[:, None], len(places), axis=1)
        counts[bins] = kept
        pieces = np.array_split(
            counts, len(toy_batches(hypotheses.likelihood, test.ensemble.truth, len(places), ())), 1
        )
        tasks = [partial(_reaches, test.ensemble, piece) for piece in pieces]
        reached, converged = np.hstack(list(run_tasks(tasks, executor, "outcomes", shared=[hypotheses.likelihood])))
        p = outcomes.probability(places[reached])
        if outcomes.probability(places[~converged]).log > p.log + math.log(_LEFT_OUT):
            break
        if left_out <= _LEFT_OUT * math.exp(p.log):
            return _tail(p, side)
        left_out = _LEFT_OUT * _GUESS * max(math.exp(p.log), left_out)
    return None


def _tail(p: Probability | None, side: int) -> Tail | None:
    if p is None or p.relative_error > _LARGEST_ERROR:
        return None
    z, share = max(-float(ndtri_exp(min(p.log, 0.0))), 0.0), min(math.exp(p.log), 0.5)
    if z == 0:
        return Tail(0.0, 0.5)
    z_error = p.relative_error and p.relative_error * math.sqrt(2 * math.pi) * math.exp(p.log + z**2 / 2)
    return Tail(side * z, share if side > 0 else float(ndtr(z)), z_error, p.relative_error * share)


def _reaches(ensemble: Ensemble, counts: Array) -> Array:
    """Two masks (2, N): the counts that are as extreme as the threshold, and those whose fits converged."""
    assert ensemble.poi is not None
    likelihood = ensemble.poi.likelihood
    values, converged = toy_statistics(likelihood, Data(counts, likelihood.data.auxiliary), ensemble)
    return np.array([converged & (values >= ensemble.threshold - TIE), converged])


def _toys(hypotheses: Hypotheses, test: _Test, options: ToyOptions) -> list[Tally]:
    batches = toy_batches(hypotheses.likelihood, test.ensemble.truth, options.toys, (options.seed, test.key[0]))
    tasks = [partial(_tally, test, batch.size, batch.seed) for batch in batches]
    return list(run_tasks(tasks, options.executor, "toys", shared=[hypotheses.likelihood]))


def _tally(test: _Test, size: int, seed: tuple[int, ...]) -> Tally:
    reached, fitted = _reaches(test.ensemble, test.predictive.draw(size, random_stream(*seed))).sum(axis=1).tolist()
    return Tally(0.0, fitted, size - fitted, reached, np.zeros(0, dtype=int))
