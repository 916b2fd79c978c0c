"""Coverage: how often each method's interval and limit contain the true value."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import as_floats, check_choice
from hepcount._util.drawable import Drawable
from hepcount._util.options import Levels
from hepcount._util.parallel import run_tasks
from hepcount._util.tables import Cell, Measurement, Number, Table, format_level
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.priors import PriorLike
from hepcount.bayes.repeated import posterior_quantiles, priors_for_toys
from hepcount.distributions.univariate import check_kind
from hepcount.errors import InputError, WarningText
from hepcount.frequentist.asymptotics import observed_limits
from hepcount.frequentist.hypotheses import Hypotheses
from hepcount.frequentist.toys.records import ToyRecord
from hepcount.frequentist.toys.runs import ToyRun, start_run
from hepcount.frequentist.unified import unified_interval
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Data
from hepcount.likelihood.toys import Outcomes, ToyBatch
from hepcount.optimize.crossing import find_crossing
from hepcount.optimize.fit import Effort, fit
from hepcount.optimize.minimum import Minimum
from hepcount.studies.comparisons.posteriors import Priors, name_priors, prior_digest, said_of
from hepcount.studies.comparisons.repetitions import (
    Repetitions,
    Share,
    ToyWarnings,
    improper_warnings,
    lost_warnings,
    place_among_pois,
    plan,
    truth_warnings,
)
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST

COVERED_METHODS = ("profile", "cls", "feldman_cousins")
#: What is averaged over the repetitions, in the order of a tally's sums. The first two are shares.
QUANTITIES = ("interval", "limit", "mean_length", "mean_limit")
#: An interval covers a truth that it misses by this many rough widths of the parameter: with whole counts an end can
#: equal the truth, and rounding must not decide.
_SLACK = 1e-6
#: The precision of the ends of a profile interval, and the least z of a limit, both in standard deviations. A level of
#: exactly one half has z = 0, which would leave no crossing to search for.
_CROSSING_TOLERANCE, _LEAST_Z = 1e-6, 1e-4


@dataclass(frozen=True, kw_only=True, eq=False)
class CoverageTally:
    """One method at one truth. Toys have a weight of one each, and outcomes of an exact sum their probability."""

    is_exact: bool
    #: The weight of the repetitions in the sums. The `improper` ones are among them, and the `lost` ones are not.
    counted: float
    improper: float
    lost: float
    sums: Array
    squares: Array
    warned: ToyWarnings = field(default_factory=ToyWarnings)

    def __add__(self, other: CoverageTally) -> CoverageTally:
        return CoverageTally(
            is_exact=self.is_exact,
            counted=self.counted + other.counted,
            improper=self.improper + other.improper,
            lost=self.lost + other.lost,
            sums=self.sums + other.sums,
            squares=self.squares + other.squares,
            warned=self.warned + other.warned,
        )

    @property
    def fitted(self) -> int:
        return 0 if self.is_exact else round(self.counted - self.improper)

    @property
    def failed(self) -> int:
        return 0 if self.is_exact else round(self.lost + self.improper)

    def means(self) -> tuple[Array, Array]:
        """Of each of `QUANTITIES`, with its Monte Carlo error; NaN if no repetition gave an answer."""
        if not self.counted:
            return np.full(len(QUANTITIES), np.nan), np.zeros(len(QUANTITIES))
        means = self.sums / self.counted
        with np.errstate(invalid="ignore"):
            variances = np.where(np.isfinite(means), np.maximum(self.squares / self.counted - means**2, 0), np.inf)
        # Half an event more on either side keeps a binomial error above zero.
        smoothed = (self.sums[:2] + 0.5) / (self.counted + 1)
        variances[:2] = smoothed * (1 - smoothed)
        return means, np.zeros(len(means)) if self.is_exact else np.sqrt(variances / self.counted)


@dataclass(frozen=True, kw_only=True, eq=False)
class CoverageCurve:
    """One method, with an entry for each true value.

    Attributes
    ----------
    half
        The same as `approach`.
    interval, limit
        How often the interval and the upper limit contain the truth. CLs has no interval: None.
    mean_length, mean_limit
        The interval's mean length, and the mean upper limit.
    interval_error, limit_error, mean_length_error, mean_limit_error
        Their Monte Carlo errors, which are zero for an exact sum.
    failures
        By reason, the number of toys without an answer, or the probability of such outcomes in an exact sum.
        Those that are "improper" count as not covering; those that are "not converged" are left out.
    """

    half: str
    interval: Array | None
    interval_error: Array | None
    limit: Array
    limit_error: Array
    mean_length: Array | None
    mean_length_error: Array | None
    mean_limit: Array
    mean_limit_error: Array
    failures: Mapping[str, Array] = field(default_factory=dict)

    @property
    def approach(self) -> str:
        """Either "bayesian" or "frequentist"."""
        return self.half


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Coverage(ToyRecord, Drawable):
    """How often each method covers the truth; ``coverage["profile"]`` gives one method's `CoverageCurve`.

    Attributes
    ----------
    mu
        The true values of the `parameter`.
    curves
        By the name of the prior or method.
    cl, limit_cl
        The levels of the intervals and of the upper limits.
    stage
        Whether the true nuisance parameters are nominal ("pre-fit") or fitted to the data ("post-fit").
    kind
        That of the credible intervals: "central" or "shortest".
    toys
        The number at each true value; zero where the outcomes were summed exactly.
    failed_toys
        The analyses of toys that gave no answer, summed over methods and true values.
    """

    mu: Array
    curves: Mapping[str, CoverageCurve]
    cl: float
    limit_cl: float
    stage: str
    toys: Array  # type: ignore[assignment]
    kind: str = "central"
    #: The keys are the places of the true value and of the method.
    _run: ToyRun[CoverageTally] | None = None

    _figure = "coverage"

    def __getitem__(self, name: str) -> CoverageCurve:
        return self.curves[check_choice(name, self.curves, "method")]

    def merge(self, other: Self) -> Self:
        """One result from the toys of two runs. Either may have been stored and loaded.

        Parameters
        ----------
        other
            From the same model, true values, methods and levels, and another seed.

        Returns
        -------
        Coverage
            As if one run had made the toys of both.
        """
        if not (isinstance(other, Coverage) and self.toys.any() and other.toys.any()):
            raise InputError("only results made with toys can be merged")
        return super().merge(other)

    def _with_run(self, run: ToyRun[CoverageTally]) -> Self:
        approaches = {name: curve.approach for name, curve in self.curves.items()}
        return replace(self, **_from_run(run, approaches, self.mu, self.stage))

    def _table(self) -> Table:
        def cell(curve: CoverageCurve, quantity: str, i: int) -> Cell:
            if (values := getattr(curve, quantity)) is None:
                return ""
            return "FAILED" if math.isnan(values[i]) else Measurement(values[i], getattr(curve, f"{quantity}_error")[i])

        # True values are typed, so they are shown with the decimals that they have.
        decimals = next((places for places in range(3) if (self.mu.round(places) == self.mu).all()), None)
        rows = [
            (
                Number(mu, decimals=decimals),
                name,
                *(cell(curve, quantity, i) for quantity in ("interval", "mean_length", "limit", "mean_limit")),
            )
            for i, mu in enumerate(self.mu.tolist())
            for name, curve in self.curves.items()
        ]
        interval, limit = f"{format_level(self.cl)} interval", f"{format_level(self.limit_cl)} limit"
        header = (f"true {self._shown_name}", "method", interval, "mean length", limit, "mean limit")
        title = "Coverage" if self.kind == "central" else "Coverage, with the shortest credible intervals"
        return Table(title, header, rows, self._notes())


class Methods(NamedTuple):
    """The priors and frequentist methods to study, as the user gave them; `methods` is None for all that apply."""

    priors: Priors
    methods: str | Sequence[str] | None
    #: Of the credible intervals.
    kind: str = "central"


class Analyses(NamedTuple):
    """What is run on each repetition. `from_zero` is `poi` with its range cut at zero, which CLs needs."""

    poi: ParameterOfInterest
    from_zero: ParameterOfInterest
    priors: Sequence[PriorLike]
    #: The place of `poi` among the parameters of interest.
    place: int
    methods: Sequence[str]
    levels: Levels
    kind: str


def coverage(
    model: BayesianModel,
    hypotheses: Hypotheses,
    mu_values: ArrayLike,
    studied: Methods,
    levels: Levels,
    options: Repetitions,
) -> Coverage:
    poi, likelihood, stage = hypotheses.poi, hypotheses.likelihood, options.stage
    mu, named = _check_truths(mu_values, poi), name_priors(model, studied.priors)
    methods, priors = _check_methods(hypotheses, studied.methods), list(named.values())
    if not (named or methods) or set(named) & set(methods):
        raise InputError("coverage needs at least one prior or method, each under a name of its own")
    from_zero = hypotheses.from_zero.poi if "cls" in methods else poi
    place, made = place_among_pois(model, poi) if priors else 0, priors_for_toys(model, priors, options.executor)
    analyses = Analyses(poi, from_zero, made, place, methods, levels, check_kind(studied.kind))
    jobs = [
        (i, batch, partial(tally_batch, batch, value, analyses))
        for i, value in enumerate(mu.tolist())
        for batch in plan(model, priors, hypotheses.truth(value, stage), options.toys, (options.seed, i))
    ]
    exact = tuple(dict.fromkeys(i for i, batch, _ in jobs if isinstance(batch, Outcomes)))
    settings = (poi.name, *mu.tolist(), *named, *(prior_digest(model, one) for one in priors), *methods, *levels, stage)
    if studied.kind != "central":
        settings += (studied.kind,)
    run: ToyRun[CoverageTally] = start_run(likelihood, options.seed, "coverage", *settings, exact)
    tallies = run_tasks([task for *_, task in jobs], options.executor, "coverage", shared=[likelihood, analyses])
    run = run.added(
        ((job[0], j), tally) for job, some in zip(jobs, tallies, strict=True) for j, tally in enumerate(some)
    )
    run = run.inheriting(truth_warnings(hypotheses, stage, *mu))
    approaches = dict.fromkeys(named, BAYESIAN) | dict.fromkeys(methods, FREQUENTIST)
    fields = _from_run(run, approaches, mu, stage)
    return Coverage(
        mu=frozen(mu), stage=stage, kind=studied.kind, **levels._asdict(), **fields, **hypotheses.description
    )


def _check_truths(mu_values: ArrayLike, poi: ParameterOfInterest) -> Array:
    mu = np.atleast_1d(as_floats(mu_values, "mu_values"))
    if mu.ndim > 1 or not len(mu) or not (np.isfinite(mu) & (mu >= poi.lower) & (mu <= poi.upper)).all():
        is_default = (poi.lower, poi.upper) == (0, math.inf)
        allowed = "that are not negative" if is_default else f"between {poi.lower:g} and {poi.upper:g}"
        raise InputError(f"mu_values must be a list of finite numbers {allowed}, not {mu_values!r:.80}")
    return mu


def _check_methods(hypotheses: Hypotheses, methods: str | Sequence[str] | None) -> tuple[str, ...]:
    poi = hypotheses.poi
    has_table = hypotheses.lone_bin is not None and (poi.lower, poi.upper) == (0, math.inf)
    if methods is None:
        has_cls = poi.lower <= 0 < poi.upper and hypotheses.is_allowed(0.0)
        return tuple(compress(COVERED_METHODS, (True, has_cls, has_table)))
    listed = [methods] if isinstance(methods, str) else methods
    checked = tuple(dict.fromkeys(check_choice(method, COVERED_METHODS, "frequentist method") for method in listed))
    if "feldman_cousins" in checked and not has_table:
        raise InputError(
            "the coverage of Feldman-Cousins intervals is available only for one bin with a known background and a "
            "signal from zero up; other models would need toys within toys"
        )
    return checked


def _from_run(run: ToyRun[CoverageTally], approaches: Mapping[str, str], mu: Array, stage: str) -> dict[str, Any]:
    """The fields that follow from the tallies."""
    by_method = {name: [run.tallies[i, j] for i in range(len(mu))] for j, name in enumerate(approaches)}
    toys = frozen([tally.fitted + tally.failed for tally in next(iter(by_method.values()))], int)
    ways = [] if toys.all() else ["an exact sum over the counts"]
    if toys.any():
        ways.append(f"{toys.max():,} toys at each true value, with Monte Carlo errors")
    own = [said_of(name, text) for name, tallies in by_method.items() for text in _failure_warnings(tallies, mu)]
    return {
        "curves": {name: _curve(name, approaches[name], tallies) for name, tallies in by_method.items()},
        "toys": toys,
        "failed_toys": run.failed,
        "seeds": run.seeds,
        "method": f"{' or '.join(ways)}; {stage} nuisance parameters, with their measurements repeated too",
        "warnings": (*run.inherited, *own),
        "_run": run,
    }


def _curve(name: str, approach: str, tallies: Sequence[CoverageTally]) -> CoverageCurve:
    means, errors = np.transpose([tally.means() for tally in tallies], (1, 2, 0))
    numbers: dict[str, Any] = {}
    for quantity, mean, error in zip(QUANTITIES, means, errors, strict=True):
        is_absent = (name, approach) == ("cls", FREQUENTIST) and quantity in ("interval", "mean_length")
        numbers[quantity], numbers[f"{quantity}_error"] = (None, None) if is_absent else (frozen(mean), frozen(error))
    reasons = {"improper": [tally.improper for tally in tallies], "not converged": [tally.lost for tally in tallies]}
    failures = {reason: frozen(weights) for reason, weights in reasons.items() if any(weights)}
    return CoverageCurve(half=approach, failures=failures, **numbers)


def _failure_warnings(tallies: Sequence[CoverageTally], mu: Array) -> Iterator[WarningText]:
    """Each reason once, at the true value where it is most frequent."""
    for reason, warnings_of in (("improper", improper_warnings), ("lost", lost_warnings)):
        shares = [Share(getattr(one, reason), one.counted + one.lost, one.is_exact) for one in tallies]
        worst = int(np.argmax([share.part / share.whole for share in shares]))
        places = sum(bool(warnings_of(share)) for share in shares)
        place = f"at a true value of {mu[worst]:g}" + (f" (the worst of {places})" if places > 1 else "")
        yield from (warning.prefixed(place) for warning in warnings_of(shares[worst]))
    # An exact sum has a weight of one at each true value, so toys are weighed likewise.
    shares_warned = (one.warned.scaled(1 / (one.counted + one.lost)) for one in tallies)
    yield from sum(shares_warned, ToyWarnings()).told(len(tallies))


def tally_batch(batch: Outcomes | ToyBatch, mu: float, analyses: Analyses) -> list[CoverageTally]:
    """A tally for each prior, and then for each frequentist method."""
    (data, probability), poi, levels = batch.generate(), analyses.poi, analyses.levels
    weights, is_exact = np.ones(data.size) if probability is None else probability, probability is not None
    tallies = []
    if analyses.priors:
        tails = np.array([(1 - levels.cl) / 2, (1 + levels.cl) / 2, levels.limit_cl])
        model = BayesianModel.of(poi.likelihood)
        found = posterior_quantiles(model, data, analyses.priors, tails, batch.seed, analyses.place, analyses.kind)
        for ends, warnings in zip(*found, strict=True):
            tally = _tally(_judge(ends, mu, poi), np.asarray(np.isinf(ends).any(axis=0)), weights, is_exact=is_exact)
            tallies.append(replace(tally, warned=ToyWarnings.of(warnings, weights)))
    for scores in _frequentist_scores(data, mu, analyses):
        tallies.append(_tally(scores, np.zeros(data.size, dtype=bool), weights, is_exact=is_exact))
    return tallies


def _judge(ends: Array, mu: float, poi: ParameterOfInterest) -> Array:
    """`QUANTITIES` (4, N) from the lower ends, upper ends and limits (3, N); NaN where those are."""
    lower, upper, limit = ends
    slack = _SLACK * poi.scale * (poi.lower < mu < poi.upper)
    length = np.where(np.isinf(upper), np.inf, upper - np.where(np.isinf(upper), 0, lower))
    scores = np.array([(lower <= mu + slack) & (mu - slack <= upper), mu - slack <= limit, length, limit])
    return np.where(np.isnan(ends).any(axis=0), np.nan, scores)


def _tally(scores: Array, is_improper: Array, weights: Array, *, is_exact: bool) -> CoverageTally:
    """An improper posterior has no quantiles, so its infinite limit covers nothing."""
    scores = np.where(is_improper, np.array([0, 0, np.inf, np.inf])[:, None], scores)
    is_counted = ~np.isnan(scores).any(axis=0)
    kept, counted = scores[:, is_counted], weights[is_counted]
    return CoverageTally(
        is_exact=is_exact,
        counted=float(counted.sum()),
        improper=float(weights[is_improper].sum()),
        lost=float(weights[~is_counted].sum()),
        sums=(kept * counted).sum(axis=1),
        squares=(kept**2 * counted).sum(axis=1),
    )


def _frequentist_scores(data: Data, mu: float, analyses: Analyses) -> list[Array]:
    poi, levels, scores, best_fits = analyses.poi, analyses.levels, [], dict[int, Minimum]()

    def best_fit(tested: ParameterOfInterest) -> Minimum:
        if id(tested) not in best_fits:
            effort = Effort.RESCUED if tested.is_linear else Effort.THOROUGH
            best_fits[id(tested)] = fit(tested.likelihood, data, effort=effort)
        return best_fits[id(tested)]

    for method in analyses.methods:
        if method == "profile":
            scores.append(_profile_scores(data, best_fit(poi), mu, poi, levels))
        elif method == "cls":
            best = best_fit(analyses.from_zero)
            limit, converged = observed_limits(analyses.from_zero, data, best, levels.limit_cl)
            ends = np.where(converged & best.converged, [np.zeros(data.size), limit, limit], np.nan)
            scores.append(_judge(ends, mu, poi))
        else:
            scores.append(_judge(_unified_ends(data, poi, levels), mu, poi))
    return scores


def _profile_scores(data: Data, best: Minimum, mu: float, poi: ParameterOfInterest, levels: Levels) -> Array:
    two_sided, one_sided = -ndtri((1 - levels.cl) / 2), ndtri(levels.limit_cl)
    goals = (two_sided, -1), (two_sided, 1), (max(abs(one_sided), _LEAST_Z), 1 if one_sided >= 0 else -1)
    found = [
        find_crossing(poi.likelihood, data, best, poi.index, z, side, tolerance=_CROSSING_TOLERANCE)
        for z, side in goals
    ]
    scores = _judge(np.array([np.where(end.converged & best.converged, end.value, np.nan) for end in found]), mu, poi)
    if not poi.is_linear:
        # The truth may lie in another piece of the confidence region than the best fit does.
        at_truth = fit(poi.likelihood, data, fix={poi.index: mu}, effort=Effort.THOROUGH)
        thresholds = np.array([two_sided, max(one_sided, 0.0)])[:, None] ** 2
        scores[:2] = np.maximum(scores[:2], 2 * (at_truth.value - best.value) < thresholds)
    return scores


def _unified_ends(data: Data, poi: ParameterOfInterest, levels: Levels) -> Array:
    index = int(np.flatnonzero(poi.signal)[0])
    counts, place = np.unique(data.counts[index], return_inverse=True)
    background = float(poi.background[index])
    table = np.array(
        [
            (*unified_interval(n, background, levels.cl), unified_interval(n, background, levels.limit_cl)[1])
            for n in counts
        ]
    )
    return np.asarray(table[place].T / poi.signal[index])
