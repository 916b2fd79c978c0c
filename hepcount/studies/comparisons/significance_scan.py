"""The significance of many signal hypotheses in the same data, and the price of having looked at them all."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from hepcount._util.arrays import Array, frozen, random_stream
from hepcount._util.blas import one_blas_thread
from hepcount._util.checks import check_number
from hepcount._util.drawable import Drawable
from hepcount._util.options import ToyOptions
from hepcount._util.parallel import run_tasks
from hepcount._util.records import digest
from hepcount._util.tables import Cell, Measurement, Number, Table
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.evidence import BayesFactor, bayes_factor
from hepcount.bayes.priors import PriorLike
from hepcount.errors import FitError, HepcountError, InputError, WarningText
from hepcount.frequentist.hypotheses import Hypotheses, direction_of
from hepcount.frequentist.toys.records import ToyRecord, toy_fields
from hepcount.frequentist.toys.runs import ToyRun, failure_warnings
from hepcount.frequentist.toys.statistics import TIE, Ensemble, Statistic, Tally, toy_statistics
from hepcount.likelihood.interest import parameters_of_interest
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.likelihood.toys import toy_batches
from hepcount.optimize.minimum import Minimum
from hepcount.optimize.search import descend_from_anywhere
from hepcount.studies.comparisons.posteriors import SharedToys, check_same_counts, is_misfit, said_of

#: Upcrossings are counted at this q0, which is low enough for every few toys to have one.
_LEVEL = 1.0
#: Two fitted backgrounds are the same if no bin differs by this many Poisson standard deviations.
_SAME_BACKGROUND = 0.2
#: With no toy as extreme as the data, p is below this many over the number of toys, at 95%.
_RULE_OF_THREE = 3.0
#: A second minimum of the data that is this much higher in -ln L is taken never to be the lowest one in a toy.
_NO_RIVAL = 25.0
#: Toys are fitted to this precision in -ln L, which is finer than the `TIE` between two statistics.
_TOLERANCE = 1e-7
_LOCAL = "local p-values from the asymptotic formula for q0"


@dataclass(frozen=True, eq=False)
class ScanTally:
    """Of toys that each met every hypothesis: how many reached the data's largest q0, and their upcrossings."""

    fitted: int
    failed: int
    reached: int
    upcrossings: int
    squares: int

    def __add__(self, other: ScanTally) -> ScanTally:
        return ScanTally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SignificanceScan(ToyRecord, Drawable):
    """The test of the background against many signals. `hepcount.significance_scan` makes it.

    What needs toys, hypotheses along one axis, or a prior is None without them.

    Attributes
    ----------
    names, values
        The hypotheses as text, and as numbers in ascending order: (N,), (N, 2) for pairs, or None.
    local_z, local_p_values
        The asymptotic significance of each hypothesis, as if it were the only one. A deficit gives z = 0.
    global_p_value, global_p_value_error, global_z
        The share of background-only toys in which any hypothesis is as significant as the best one is in the data.
    is_bound
        No toy was, so the global p-value is below the one given, at 95%.
    upcrossings, upcrossings_error
        The mean number of times that a toy's q0 rises through 1 along the scan.
    upcrossing_p_value, upcrossing_p_value_error
        The global p-value from those: p + N exp(-(q0 - 1) / 2), for the largest q0 and its local p (arXiv:1005.1891).
        It is an upper bound that gets tight as q0 grows, and needs few toys.
    bayes_factors, bayes_factor_errors
        Of each hypothesis against the background alone, under `prior`.
    bayes_factor, bayes_factor_error
        Their average: the Bayes factor of a signal anywhere, if all hypotheses are equally probable.
    prior
        The signal's prior, in words.
    """

    names: tuple[str, ...]
    values: Array | None
    local_z: Array
    local_p_values: Array
    global_p_value: float | None = None
    global_p_value_error: float = 0.0
    global_z: float | None = None
    is_bound: bool = False
    upcrossings: float | None = None
    upcrossings_error: float = 0.0
    upcrossing_p_value: float | None = None
    upcrossing_p_value_error: float = 0.0
    bayes_factors: Array | None = None
    bayes_factor_errors: Array | None = None
    bayes_factor: float | None = None
    bayes_factor_error: float = 0.0
    prior: str = ""
    _run: ToyRun[ScanTally] | None = None

    _figure = "significance_scan"

    def _with_run(self, run: ToyRun[ScanTally]) -> Self:
        tally, z = run.tallies[0,], float(self.local_z.max())
        if not tally.fitted:
            raise FitError("no toy could be fitted under every hypothesis")
        share, error = Tally(0.0, tally.fitted, tally.failed, tally.reached, np.zeros(0, dtype=int)).p_value
        p_value = share or _RULE_OF_THREE / tally.fitted
        warnings = run.inherited + failure_warnings(run.failed, run.fitted)
        if not share:
            text = "no toy was as extreme as the data, so the global p-value from toys is only a bound; run more toys"
            warnings += (WarningText("few-toys", text),)
        scan = replace(
            self,
            global_p_value=p_value,
            global_p_value_error=error,
            global_z=max(-float(ndtri(p_value)), 0.0) + 0.0,
            is_bound=not share,
            method=f"{_LOCAL}; global ones from {run.fitted:,} background-only toys, with Monte Carlo errors",
            warnings=warnings,
            **toy_fields(run),
        )
        if self.values is None or self.values.ndim > 1 or len(self.values) < 2:
            return scan
        mean = tally.upcrossings / tally.fitted
        error = math.sqrt(max(tally.squares / tally.fitted - mean**2, 1 / tally.fitted) / tally.fitted)
        factor = math.exp(-(z**2 - _LEVEL) / 2)
        return replace(
            scan,
            upcrossings=mean,
            upcrossings_error=error,
            upcrossing_p_value=min(float(ndtr(-z)) + mean * factor, 1.0) if z else 1.0,
            upcrossing_p_value_error=error * factor,
        )

    def _table(self) -> Table:
        header, best = ["hypothesis", "z", "p-value"], int(np.argmax(self.local_z))
        rows: list[list[Cell]] = [
            [name, Number(z, decimals=2), Number(p)]
            for name, z, p in zip(self.names, self.local_z.tolist(), self.local_p_values.tolist(), strict=True)
        ]
        notes = [f"The most significant hypothesis is {self.names[best]}."] if self.local_z[best] else []
        overall: list[list[Cell]] = []
        if self.global_p_value is not None and self.global_z is not None:
            p: Cell = Measurement(self.global_p_value, self.global_p_value_error)
            if self.is_bound:
                p = Number(self.global_p_value, prefix="<")
            overall.append(
                ["global, by toys", Number(self.global_z, decimals=2, prefix=">" if self.is_bound else ""), p]
            )
        if self.upcrossing_p_value is not None:
            z = Number(max(-float(ndtri(self.upcrossing_p_value)), 0.0) + 0.0, decimals=2)
            overall.append(
                ["global, by upcrossings", z, Measurement(self.upcrossing_p_value, self.upcrossing_p_value_error)]
            )
        if self.bayes_factors is not None and self.bayes_factor_errors is not None and self.bayes_factor is not None:
            header.append("Bayes factor")
            for row, value, error in zip(rows, self.bayes_factors, self.bayes_factor_errors, strict=True):
                row.append(Measurement(value, error))
            overall = [[*row, ""] for row in overall]
            overall.append(["average", "", "", Measurement(self.bayes_factor, self.bayes_factor_error)])
            notes.append(f"Bayes factors under the {self.prior}.")
            if 0 < self.bayes_factor < math.inf:
                penalty = self.bayes_factors.max() / self.bayes_factor
                notes.append(
                    f"Not knowing the hypothesis costs the best one a factor of {penalty:.3g} (Occam's penalty)."
                )
        return Table("Significance of an excess, by hypothesis", header, rows + overall, notes + self._notes())


def scan_significance(
    points: Mapping[Any, Hypotheses], prior: PriorLike | float | None, precision: float, options: ToyOptions
) -> SignificanceScan:
    keys, names, values = _ordered(list(points))
    tests = [points[key] for key in keys]
    check_same_counts({name: one.likelihood for name, one in zip(names, tests, strict=True)}, "hypotheses")
    seeds = random_stream(options.seed, 1).integers(2**53, size=len(keys)).tolist()
    tasks = [
        partial(_one_hypothesis, name, points[key], prior, seed, precision)
        for name, key, seed in zip(names, keys, seeds, strict=True)
    ]
    local = list(run_tasks(tasks, options.executor, "significance scan"))
    _check_same_background(names, tests, [one.null for one in local])
    z, warnings = np.sqrt([one.q0 for one in local]), dict[str, WarningText]()
    for position in np.argsort(-z, kind="stable").tolist():
        for text in local[position].warnings:
            # Beside a real signal, every other hypothesis fits badly.
            if not is_misfit(text) or z[position] == z.max():
                warnings.setdefault(getattr(text, "code", text), said_of(f"at {names[position]}", text))
    scan = SignificanceScan(
        names=names,
        values=values,
        local_z=frozen(z),
        local_p_values=frozen(ndtr(-z)),
        method=_LOCAL,
        warnings=tuple(warnings.values()),
        **_averaged([one.factor for one in local if one.factor is not None]),
        **tests[0].description,
    )
    if not options.toys:
        return scan
    likelihoods = [one.likelihood for one in tests]
    ensembles = [
        Ensemble(Statistic.EXCESS, found.null, float(z.max() ** 2), one.poi)
        for one, found in zip(tests, local, strict=True)
    ]
    are_plain = all(one.has_one_minimum for one in local)
    batches = toy_batches(likelihoods[0], local[0].null, options.toys, (options.seed, 0))
    toy_tasks = [partial(_tally, ensembles, are_plain, batch.size, batch.seed) for batch in batches]
    tallies = run_tasks(toy_tasks, options.executor, "toys", shared=[ensembles])
    settings = ("significance scan", scan.parameter, *names)
    run = ToyRun[ScanTally](digest(*(one.fingerprint for one in likelihoods)), settings, (options.seed,), {})
    return scan._with_run(run.added(((0,), tally) for tally in tallies).inheriting(scan.warnings))


def _ordered(keys: list[Hashable]) -> tuple[list[Any], tuple[str, ...], Array | None]:
    """The keys in the order of the scan, their names, and their numbers if they are any."""
    if all(isinstance(key, str) for key in keys):
        return keys, tuple(map(str, keys)), None
    are_pairs = all(isinstance(key, tuple) and len(key) == 2 for key in keys)
    if not (are_pairs or all(isinstance(key, Real) for key in keys)):
        raise InputError("the hypotheses must all be numbers, all be pairs of numbers, or all be names")
    ordered: list[Any] = sorted(keys)
    rows = [[check_number(one, "the key of a hypothesis") for one in (key if are_pairs else [key])] for key in ordered]
    names = tuple(", ".join(f"{one:.10g}" for one in row) for row in rows)
    return ordered, names, frozen(rows if are_pairs else np.ravel(rows))


class _LocalTest(NamedTuple):
    q0: float
    #: The background-only fit, (P,).
    null: Array
    factor: BayesFactor | None
    warnings: tuple[str, ...]
    #: Whether one descent is enough for the fit of a toy.
    has_one_minimum: bool


def _one_hypothesis(
    name: str, hypotheses: Hypotheses, prior: PriorLike | float | None, seed: int, precision: float
) -> _LocalTest:
    poi, model = hypotheses.poi, BayesianModel(hypotheses.fits, parameters_of_interest(hypotheses.likelihood))
    if hypotheses.null:
        raise InputError(
            f"a scan tests a strength against zero, and the signal vanishes where {poi.name!r} is infinite"
        )
    try:
        null = hypotheses.truth(0.0, "post-fit")
        rise = max(float(hypotheses.at(0.0).value[0] - hypotheses.best.value[0]), 0.0)
        factor = None if prior is None else bayes_factor(model, prior, seed, precision, {poi.name: 0.0})
        warnings = hypotheses.warnings_at(0.0) + (() if factor is None else factor.warnings)
        warnings += hypotheses.asymptotic_warnings(
            max(hypotheses.estimate, min(poi.scale, poi.upper)), in_data_too=False
        )
    except HepcountError as error:
        raise type(error)(f"hypothesis {name}: {error}") from error
    if hypotheses.floating_shape:
        text = (
            f"the fit also chose {', '.join(map(repr, hypotheses.floating_shape))}, so the local p-values and the "
            "global one from upcrossings are too small; the global one from toys holds"
        )
        warnings += (WarningText("local-significance", text),)
    is_excess = direction_of(poi, hypotheses.best.x)[0] > 0
    return _LocalTest(2 * rise if is_excess else 0.0, null, factor, warnings, _has_one_minimum(hypotheses))


def _has_one_minimum(hypotheses: Hypotheses) -> bool:
    """For a plain signal over a background curve, whose toys need no search if that found no rival in the data."""
    likelihood = hypotheses.likelihood
    structure, rows = likelihood.structure, likelihood.structure.nonlinear_rows
    if not (hypotheses.poi.is_linear and len(rows)) or (structure.cells_moved_by(rows) & structure.is_signal).any():
        return False
    if len(structure.systematics) or likelihood.parameters.simplices or likelihood.constraints.mixtures:
        return False
    return bool((hypotheses.fits.minima.value < hypotheses.best.value[0] + _NO_RIVAL).sum() <= 1)


def _check_same_background(names: Sequence[str], tests: Sequence[Hypotheses], nulls: Sequence[Array]) -> None:
    first, *others = (one.likelihood.expected(null[:, None])[:, 0] for one, null in zip(tests, nulls, strict=True))
    for name, other in zip(names[1:], others, strict=True):
        if (gaps := np.abs(other - first) / np.sqrt(first + 0.01)).max() > _SAME_BACKGROUND:
            worst = int(gaps.argmax())
            raise InputError(
                f"the hypotheses {names[0]} and {name} have different backgrounds "
                f"({tests[0].likelihood.layout.where(worst)}: "
                f"{first[worst]:.4g} and {other[worst]:.4g} without a signal), so one toy cannot serve both; "
                "use compare_models to choose between backgrounds"
            )


def _averaged(factors: Sequence[BayesFactor]) -> dict[str, Any]:
    """The fields of a scan that hold its Bayes factors."""
    if not factors:
        return {}
    values, errors = np.transpose([(one.value, one.error) for one in factors])
    return {
        "bayes_factors": frozen(values),
        "bayes_factor_errors": frozen(errors),
        "bayes_factor": float(values.mean()),
        "bayes_factor_error": math.hypot(*errors) / len(errors),
        "prior": factors[0].prior,
    }


def _tally(ensembles: Sequence[Ensemble], are_plain: bool, size: int, seed: tuple[int, ...]) -> ScanTally:
    q0, converged, toys = np.empty((len(ensembles), size)), np.ones(size, dtype=bool), SharedToys(size, seed)
    statistics = _DescentStatistics() if are_plain else toy_statistics
    for row, ensemble in enumerate(ensembles):
        assert ensemble.poi is not None
        likelihood = ensemble.poi.likelihood
        q0[row], is_fitted = statistics(likelihood, toys.for_model(likelihood, ensemble.truth), ensemble)
        converged &= is_fitted
    q0 = q0[:, converged]
    upcrossings = ((q0[:-1] < _LEVEL) & (q0[1:] >= _LEVEL)).sum(axis=0)
    reached = int((q0.max(axis=0) >= ensembles[0].threshold - TIE).sum())
    return ScanTally(q0.shape[1], size - q0.shape[1], reached, int(upcrossings.sum()), int((upcrossings**2).sum()))


class _DescentStatistics:
    """`toy_statistics` by single descents, for one batch of toys. Hypotheses share its background-only fits."""

    def __init__(self) -> None:
        self._null: Minimum | None = None

    @one_blas_thread()
    def __call__(self, likelihood: Likelihood, data: Data, ensemble: Ensemble) -> tuple[Array, Array]:
        assert ensemble.poi is not None
        index, fixed = ensemble.poi.index, likelihood.parameters.fixed[:, None]
        is_held = fixed | (np.arange(len(fixed)) == index)[:, None]
        start = np.repeat(ensemble.truth[:, None], data.size, axis=1)
        null = self._null_again(likelihood, data, start, is_held)
        if null is None:
            null = self._null = descend_from_anywhere(likelihood, start, data, is_held, _TOLERANCE)
        q0, converged = np.zeros(data.size), null.converged & np.isfinite(null.value)
        if len(excess := np.flatnonzero(converged & (null.slope[index] < 0))):
            best = descend_from_anywhere(likelihood, null.x[:, excess], data.take(excess), fixed, _TOLERANCE)
            q0[excess], converged[excess] = 2 * np.maximum(null.value[excess] - best.value, 0), best.converged
        if len(failed := np.flatnonzero(~converged)):
            q0[failed], converged[failed] = toy_statistics(likelihood, data.take(failed), ensemble)
        return q0, converged

    def _null_again(self, likelihood: Likelihood, data: Data, start: Array, is_held: Array) -> Minimum | None:
        """An earlier hypothesis's background-only fits, if their likelihood is the same under this one."""
        if (null := self._null) is None or null.x.shape != start.shape:
            return None
        x = np.where(is_held, start, null.x)
        value, slope = likelihood.half_deviance(x, data)
        return Minimum(x, value, null.converged, slope) if np.allclose(value, null.value, rtol=0, atol=1e-8) else None
