"""The discovery reach: the signal that gives a significance with a given probability."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gammaincinv, log_ndtr, ndtr, ndtri

from hepcount._numerics.poisson import log_at_least
from hepcount._numerics.roots import Open, Tolerance, find_roots
from hepcount._util.arrays import Array
from hepcount._util.checks import check_choice, check_number
from hepcount._util.options import ToyOptions
from hepcount._util.records import Record
from hepcount._util.tables import Measurement, Table, format_level
from hepcount.errors import Advice, FitError, InputError, WarningText
from hepcount.frequentist.asymptotics import asimov_q0
from hepcount.frequentist.cls import METHODS
from hepcount.frequentist.hypotheses import STAGES, Hypotheses, LoneBin
from hepcount.frequentist.lone_bin import EXACT_SUM
from hepcount.frequentist.subject import Subject
from hepcount.frequentist.toys.inversion import MAX_ROUNDS, fitted_end, last_allowed
from hepcount.frequentist.toys.runs import Key, ToyRun, failure_warnings, start_run
from hepcount.frequentist.toys.statistics import TIE, Ensemble, Statistic, Tally, run_ensembles, sampled_statistics

#: Background-only toys that must be expected beyond the threshold.
_FEWEST_IN_TAIL = 10
#: The ratio of neighbouring signals at which toys measure the power.
_RATIO = 1.2
#: A signal that is not significant at this many of its rough widths is taken to be so never.
_FARTHEST = 1e6


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reach(Subject, Record):
    """The least signal that an experiment would discover. `Fitter.reach` makes it.

    Attributes
    ----------
    value, error
        The parameter at that signal, and its Monte Carlo error.
    z, power
        It gives at least this significance with this probability.
    stage
        Whether the nuisance parameters were "pre-fit" or "post-fit".
    """

    value: float
    error: float = 0.0
    z: float
    power: float
    stage: str

    def _table(self) -> Table:
        title = f"Signal that gives {self.z:g} sigma in {format_level(self.power)} of experiments"
        row = (f"{self._shown_name} ({self._stage_name(self.stage)})", Measurement(self.value, self.error))
        return Table(title, (), [row], [*self._data_notes(), *self._notes()])


def reach(hypotheses: Hypotheses, z: float, power: float, method: str, stage: str, options: ToyOptions) -> Reach:
    z, power = check_number(z, "z", positive=True), check_number(power, "power")
    if not ndtr(-z) < power < 1:
        raise InputError(f"power must lie between {ndtr(-z):.2g}, which the background alone has, and 1, not {power:g}")
    check_choice(stage, STAGES, "stage")
    one_sided, error = hypotheses if hypotheses.null else hypotheses.from_zero, 0.0
    warnings: tuple[str, ...] = (
        one_sided.warnings_at(one_sided.null) if stage == "post-fit" else one_sided.likelihood.warnings
    )
    one_sided.truth(one_sided.null, stage)
    if check_choice(method, METHODS, "method") == "toys" and (lone_bin := one_sided.lone_bin) is not None:
        distance, description = _summed_reach(lone_bin, z, power), EXACT_SUM
    else:
        distance, description = (
            _asymptotic_reach(one_sided, z + ndtri(power), stage),
            "asymptotic formula for the statistic q0",
        )
        if method == "toys":
            distance, error, run = _reach_by_toys(one_sided, z, power, stage, distance, options)
            description = f"{run.fitted + options.toys:,} toys of the statistic q0, with Monte Carlo errors"
            warnings += run.inherited + failure_warnings(run.failed, run.fitted)
        elif math.isfinite(distance):
            warnings += _asymptotic_warnings(one_sided, distance, stage)
    if distance >= one_sided.farthest:
        text = f"no signal within the range of {hypotheses.poi.name!r} is that significant, so there is no reach"
        distance, warnings = math.inf, (*warnings, WarningText("infinite-end", text))
    axis = one_sided.axis
    return Reach(
        value=float(axis.distance(distance)),
        error=error * abs(float(axis.slope(distance))),
        z=z,
        power=power,
        stage=stage,
        method=description,
        warnings=warnings,
        **hypotheses.description,
    )


def _asymptotic_warnings(hypotheses: Hypotheses, distance: float, stage: str) -> tuple[WarningText, ...]:
    warnings = hypotheses.asymptotic_warnings(float(hypotheses.axis.value(distance)), in_data_too=False, stage=stage)
    if not hypotheses.floating_shape:
        return warnings
    text = f"this reach is for the local significance, as {hypotheses.floating_shape[0]!r} floats; use {Advice.TOYS}"
    return (*warnings, WarningText("local-significance", text))


def _summed_reach(lone_bin: LoneBin, z: float, power: float) -> float:
    """The mean at which the least count with a small enough p-value is reached with the probability `power`."""
    background, goal = lone_bin.background, log_ndtr(-z)
    low, count = 0, math.ceil(background + 2 * z * math.sqrt(background) + z**2 + 2)
    while count - low > 1:
        middle = (low + count) // 2
        low, count = (low, middle) if log_at_least(middle, background) <= goal else (middle, count)
    return max(float(gammaincinv(count, power)) - background, 0.0) / lone_bin.signal


def _asymptotic_reach(hypotheses: Hypotheses, median_z: float, stage: str) -> float:
    """Where the root of q0 on the signal's Asimov data is `median_z`; experiments scatter around that by one."""
    likelihood, row, axis = hypotheses.likelihood, hypotheses.poi.index, hypotheses.axis
    null = hypotheses.truth(axis.null, stage)[:, None]

    def excess(distance: Array, _: Array) -> tuple[Array, Array]:
        truth = np.repeat(null, 2, axis=1)
        truth[row] = axis.value(distance * [1, 1 - 1e-3])
        here, before = np.sqrt(asimov_q0(likelihood, truth, {row: axis.null})[0]).tolist()
        return np.array([here - median_z]), np.array([here - before]) / (1e-3 * distance)

    # Without any background in a bin that the signal reaches, every signal is infinitely significant.
    if math.isinf(excess(np.array([min(hypotheses.width, hypotheses.farthest)]), np.zeros(1))[0][0]):
        return 0.0
    end = min(hypotheses.farthest, _FARTHEST * hypotheses.width)
    root = find_roots(excess, np.zeros(1), Open(median_z * hypotheses.width, end), Tolerance(1e-7, relative_width=1e-8))
    return math.inf if root.at_limit[0] else float(root.x[0])


def _reach_by_toys(
    hypotheses: Hypotheses, z: float, power: float, stage: str, guess: float, options: ToyOptions
) -> tuple[float, float, ToyRun[Tally]]:
    """Background-only toys give the threshold of q0, and toys at a lattice of signals the chance to exceed it."""
    poi, likelihood, axis, tail = hypotheses.poi, hypotheses.likelihood, hypotheses.axis, float(ndtr(-z))
    if options.toys * tail < _FEWEST_IN_TAIL:
        needed = _FEWEST_IN_TAIL / tail
        raise InputError(f"a threshold of {z:g} sigma takes {needed:.2g} toys or more; else {Advice.NO_TOYS}")
    if math.isinf(guess):
        raise FitError("no signal is that significant by the asymptotic formula, so there is no reach for toys to find")
    of = partial(Ensemble, Statistic.EXCESS, poi=poi, axis=axis)
    q0 = np.sort(sampled_statistics(likelihood, of(hypotheses.truth(axis.null, stage), 0.0), options))[::-1]
    rank, spread = int(tail * len(q0)), math.ceil(math.sqrt(tail * len(q0)))
    run: ToyRun[Tally] = start_run(likelihood, options.seed, "reach")
    run = run.inheriting(failure_warnings(options.toys - len(q0), len(q0)))

    def distance(step: int) -> float:
        return min((guess or hypotheses.width) * _RATIO**step, hypotheses.farthest)

    wanted = [-1, 0, 1]
    for _ in range(MAX_ROUNDS):
        truths = {(step,): hypotheses.with_signal(float(axis.value(distance(step))), stage) for step in wanted}
        ensembles: dict[Key, Ensemble] = {key: of(truth, q0[rank] + 2 * TIE) for key, truth in truths.items()}
        run = run_ensembles(run, likelihood, ensembles, options)
        steps = sorted(key[0] for key in run.tallies)
        found, errors = np.transpose([run.tallies[step,].p_value for step in steps])
        if 0 <= (i := last_allowed(1 - found, 1 - power)) < len(steps) - 1:
            value, error = fitted_end(np.array([*map(distance, steps)]), 1 - found, errors, 1 - power)
            # The threshold is itself a quantile of toys, and the reach grows about as its root does.
            shift = (math.sqrt(q0[rank - spread]) - math.sqrt(q0[rank + spread])) / 2
            return value, math.hypot(error, value * shift / (z + float(ndtri(power)))), run
        if i >= 0 and distance(steps[-1]) == hypotheses.farthest:
            return math.inf, 0.0, run
        wanted = [steps[0] - 1] if i < 0 else [steps[-1] + 1]
    raise FitError("the toys do not enclose the reach; run more of them")
