"""The significance of an excess or a deficit: the test of zero with the statistic q0."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, ndtri_exp

from hepcount._numerics.poisson import log_at_least, log_at_most, quantile
from hepcount._util.arrays import Array
from hepcount._util.checks import check_choice, check_number
from hepcount._util.options import ToyOptions
from hepcount._util.tables import Cell, Measurement, Number, Table
from hepcount.errors import Advice, InputError, WarningText
from hepcount.frequentist.asymptotics import asimov_q0
from hepcount.frequentist.cls import METHODS
from hepcount.frequentist.hypotheses import STAGES, Hypotheses, LoneBin, SignalAxis, direction_of
from hepcount.frequentist.lone_bin import EXACT_SUM
from hepcount.frequentist.subject import Description, description_of
from hepcount.frequentist.toys.records import ToyRecord, toy_fields
from hepcount.frequentist.toys.runs import Key, ToyRun, failure_warnings, start_run
from hepcount.frequentist.toys.statistics import Ensemble, Statistic, Tally, run_ensembles
from hepcount.likelihood.interest import ParameterOfInterest

#: With no toy as extreme as the data, p is below this many over the number of toys, at 95%.
_RULE_OF_THREE = 3.0
#: In Monte Carlo errors.
_CLEARLY = 3.0
#: A signal is strongly excluded from this rise of -2 ln L on. Its post-fit expected significance then warns if it is
#: below this fraction of the pre-fit one.
_STRONGLY_EXCLUDED, _PULLED_AWAY = 9.0, 0.7
#: The method that draws the nuisance parameters from their priors; `studies.predictive` has it.
PREDICTIVE = "predictive"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Significance(ToyRecord):
    """The test of the background alone. `Fitter.significance` makes it.

    Attributes
    ----------
    z, p_value
        The one-sided p-value, and the same in standard deviations. A deficit gives z = 0 and p = 0.5; or, if the
        parameter can be negative, a negative z and a p-value above 0.5.
    expected_z, expected_p_value
        Their medians for a true signal `mu`.
    mu, stage
        That signal, and whether the expected values are "post-fit" or "pre-fit".
    z_error, p_value_error, expected_z_error, expected_p_value_error
        Monte Carlo errors; zero where nothing was sampled.
    is_bound, expected_is_bound
        No toy was as extreme, so the true z lies farther from zero than the one given, at 95%.
    """

    z: float
    p_value: float
    expected_z: float
    expected_p_value: float
    mu: float
    stage: str
    z_error: float = 0.0
    p_value_error: float = 0.0
    expected_z_error: float = 0.0
    expected_p_value_error: float = 0.0
    is_bound: bool = False
    expected_is_bound: bool = False
    _run: ToyRun[Tally] | None = None

    def _with_run(self, run: ToyRun[Tally]) -> Significance:
        return from_toys(run, self.mu, self.stage, description_of(self))

    def _table(self) -> Table:
        observed = Tail(self.z, self.p_value, self.z_error, self.p_value_error, self.is_bound)
        errors = self.expected_z_error, self.expected_p_value_error
        expected = Tail(self.expected_z, self.expected_p_value, *errors, self.expected_is_bound)
        rows = [
            (self._data_name, *observed.cells()),
            (f"expected ({self._stage_name(self.stage)}) at {self._shown_name} = {self.mu:g}", *expected.cells()),
        ]
        title = f"Significance of {'a deficit' if self.z < 0 else 'an excess'}"
        return Table(title, ("", "z", "p-value"), rows, self._notes())


class Tail(NamedTuple):
    """A signed significance and its p-value."""

    z: float
    p: float
    z_error: float = 0.0
    p_error: float = 0.0
    is_bound: bool = False

    def cells(self) -> tuple[Cell, Cell]:
        p = self.p
        if self.is_bound:
            outwards, inwards = "><" if self.z > 0 else "<>"
            return Number(self.z, decimals=2, prefix=outwards), Number(p, scale=10 * min(p, 1 - p), prefix=inwards)
        z = Measurement(self.z, self.z_error) if self.z_error else Number(self.z, decimals=2)
        return z, Measurement(p, self.p_error)


class DiscoveryTests(NamedTuple):
    """The test of zero on the counts, and on the Asimov data of a signal. Each array has those two columns."""

    #: +1 for an excess, -1 for a deficit, and 0 for a best fit at zero.
    sides: Array
    q0: Array
    #: The background-only fits, (P, 2).
    nulls: Array
    axis: SignalAxis

    def ensembles(self, poi: ParameterOfInterest) -> dict[Key, Ensemble]:
        """Keys are (column, side)."""
        return {
            (i, -1 if side < 0 else 1): Ensemble(
                Statistic.DEFICIT if side < 0 else Statistic.EXCESS, null, q0, poi, axis=self.axis
            )
            for i, (side, q0, null) in enumerate(zip(self.sides, self.q0.tolist(), self.nulls.T, strict=True))
        }


def significance(hypotheses: Hypotheses, method: str, mu: float, stage: str, options: ToyOptions) -> Significance:
    poi, likelihood, mu = hypotheses.poi, hypotheses.likelihood, check_expected_signal(hypotheses, mu, stage)
    warnings = (
        hypotheses.warnings_at(hypotheses.null, mu) if stage == "post-fit" else hypotheses.warnings_at(hypotheses.null)
    )
    warnings += _excluded_signal_warnings(hypotheses, mu, stage)
    if check_choice(method, (*METHODS, PREDICTIVE), "method") == "asymptotic":
        tests = discovery_tests(hypotheses, mu, stage)
        z, description = (tests.sides * np.sqrt(tests.q0) + 0.0).tolist(), "asymptotic formula for the statistic q0"
        if hypotheses.floating_shape:
            description = f"local significance, by the {description}"
        if math.isfinite(z[0]):
            warnings = _asymptotic_warnings(hypotheses) + warnings
    elif (lone_bin := hypotheses.lone_bin) is not None:
        counts = lone_bin.events, quantile(0.5, lone_bin.background + mu * lone_bin.signal)
        z, description = [_summed_z(poi, lone_bin, count) for count in counts], EXACT_SUM
    else:
        run: ToyRun[Tally] = start_run(likelihood, options.seed, "significance", poi.name, mu, stage)
        run = run_ensembles(run, likelihood, discovery_tests(hypotheses, mu, stage).ensembles(poi), options)
        if hypotheses.axis.distance(hypotheses.estimate):
            warnings += hypotheses.tie_warnings(hypotheses.estimate, "significance larger")
        return from_toys(run.inheriting(warnings), mu, stage, hypotheses.description)
    tails = [Tail(one, float(ndtr(-one))) for one in z]
    return from_tails(tails, mu, stage, description, warnings, hypotheses.description)


def with_reachable_signal(hypotheses: Hypotheses, mu: float, compute: Callable[[float], Significance]) -> Significance:
    """A signal in a wrong unit must not cost the observed value, which does not depend on it."""
    mu = check_number(mu, "mu", positive=hypotheses.poi.lower >= 0)
    for needed in (hypotheses.null, mu):
        hypotheses.check_within_limits(needed)
    found = compute(hypotheses.within_reach(mu))
    if found.mu == mu:
        return found
    text = (
        f"{found.parameter} = {mu:g} expects too many events to be fitted, so the expected significance is that of "
        f"{found.mu:.3g}; choose the signal with mu="
    )
    warning = WarningText("huge-signal", text)
    return replace(found, warnings=(*found.warnings, warning), _run=found._run and found._run.inheriting([warning]))


def check_expected_signal(hypotheses: Hypotheses, mu: float, stage: str) -> float:
    """The signal whose significance is expected, once it is clear that both it and zero are allowed."""
    if (mu := check_number(mu, "mu", positive=hypotheses.poi.lower >= 0)) == 0:
        raise InputError("mu is the signal whose significance is expected, so it cannot be zero")
    hypotheses.truth(hypotheses.null, "pre-fit")
    hypotheses.truth(mu, check_choice(stage, STAGES, "stage of the expected value"))
    return mu


def discovery_tests(hypotheses: Hypotheses, mu: float, stage: str) -> DiscoveryTests:
    poi, likelihood, truth = hypotheses.poi, hypotheses.likelihood, hypotheses.truth(mu, stage)[:, None]

    expected, null = asimov_q0(likelihood, truth, {poi.index: hypotheses.null})
    q0 = np.append(2 * np.maximum(hypotheses.at(hypotheses.null).value - hypotheses.best.value, 0), expected)
    sides = direction_of(poi, np.hstack([hypotheses.best.x, truth]), hypotheses.null)
    nulls = (
        hypotheses.truth(hypotheses.null, "post-fit"),
        null.x[:, 0] if np.isfinite(null.value[0]) else hypotheses.truth(hypotheses.null, stage),
    )
    return DiscoveryTests(sides, np.where(sides != 0, q0, 0.0), np.column_stack(nulls), hypotheses.axis)


def _excluded_signal_warnings(hypotheses: Hypotheses, mu: float, stage: str) -> tuple[WarningText, ...]:
    """A fit to data that exclude the signal pulls the nuisance parameters until little of that signal is left."""
    poi, conditional = hypotheses.poi, hypotheses.at(mu) if stage == "post-fit" else hypotheses.best
    is_beyond = abs(hypotheses.axis.distance(mu)) > abs(hypotheses.axis.distance(hypotheses.estimate))
    if not (
        is_beyond
        and 2 * (conditional.value - hypotheses.best.value)[0] > _STRONGLY_EXCLUDED
        and hypotheses.is_allowed(mu)
    ):
        return ()
    post, pre = (math.sqrt(discovery_tests(hypotheses, mu, one).q0[1]) for one in STAGES)
    if post >= _PULLED_AWAY * pre:
        return ()
    text = (
        f"the data exclude {poi.name} = {mu:g}, so the fit there pulls the signal away and its post-fit expected "
        f"significance is too low: asymptotically it is {post:.3g}, and {pre:.3g} with stage='pre-fit'"
    )
    return (WarningText("excluded-signal", text),)


def _asymptotic_warnings(hypotheses: Hypotheses) -> tuple[WarningText, ...]:
    poi, estimate = hypotheses.poi, hypotheses.estimate
    distance = float(hypotheses.axis.distance(estimate))
    visible = float(hypotheses.axis.value(math.copysign(max(abs(distance), hypotheses.width), distance)))
    warnings = hypotheses.asymptotic_warnings(visible, in_data_too=False)
    if hypotheses.floating_shape:
        text = (
            f"this significance is local: the fit also chose {', '.join(map(repr, hypotheses.floating_shape))}, so "
            f"such an excess somewhere is likelier than the p-value says; for the global one, use {Advice.TOYS}"
        )
        warnings += (WarningText("local-significance", text),)
    if poi.is_linear or poi.is_constrained or not poi.lower < 0 < poi.upper:
        return warnings
    text = (
        f"the yields are not linear in {poi.name!r}, so both of its signs may fit an excess, and the asymptotic "
        f"p-value can be too small by up to a factor of two; use {Advice.TOYS}"
    )
    return (*warnings, WarningText("nonlinear-parameter", text))


def _summed_z(poi: ParameterOfInterest, lone_bin: LoneBin, count: float) -> float:
    """From the tail on the count's own side, which holds the count itself."""
    excess = max(-float(ndtri_exp(log_at_least(count, lone_bin.background))), 0.0) if poi.upper > 0 else 0.0
    deficit = min(float(ndtri_exp(log_at_most(count, lone_bin.background))), 0.0) if poi.lower < 0 else 0.0
    return excess + deficit


def from_toys(run: ToyRun[Tally], mu: float, stage: str, description: Description) -> Significance:
    """Keys are (0 for the counts or 1 for the expectation, side)."""
    tails = [tail_of(run.tallies[key], key[1]) for key in sorted(run.tallies)]
    kind = "prior-predictive toys" if run.settings[0] == PREDICTIVE else "toys"
    method = f"{run.fitted:,} {kind} of the statistic q0, with Monte Carlo errors"
    warnings = run.inherited + failure_warnings(run.failed, run.fitted)
    return replace(from_tails(tails, mu, stage, method, warnings, description), **toy_fields(run))


def from_tails(
    tails: Sequence[Tail], mu: float, stage: str, method: str, warnings: tuple[str, ...], subject: Description
) -> Significance:
    """From the observed and the expected tail."""
    observed, expected = tails
    if math.isinf(observed.z):
        text = "some events are in bins that expect no background at all, so the significance is infinite"
        warnings += (WarningText("infinite-significance", text),)
    if observed.is_bound:
        text = "no toy was as extreme as the data, so the significance is only a lower bound; run more toys"
        warnings += (WarningText("few-toys", text),)
    return Significance(
        mu=mu,
        stage=stage,
        z=observed.z,
        p_value=observed.p,
        z_error=observed.z_error,
        p_value_error=observed.p_error,
        is_bound=observed.is_bound,
        expected_z=expected.z,
        expected_p_value=expected.p,
        expected_z_error=expected.z_error,
        expected_p_value_error=expected.p_error,
        expected_is_bound=expected.is_bound,
        method=method,
        warnings=warnings,
        **subject,
    )


def tail_of(tally: Tally, side: int) -> Tail:
    share, error = tally.p_value
    tail = min(share or _RULE_OF_THREE / tally.fitted, 0.5)
    z = abs(float(ndtri(tail)))
    # A share that is clearly above a half gives z = 0 with any seed.
    error *= share - _CLEARLY * error < 0.5
    z_error = error * math.sqrt(2 * math.pi) * math.exp(z**2 / 2)
    return Tail(side * z + 0.0, tail if side > 0 else 1 - tail, z_error, error, share == 0)
