"""CLs at one value, and the CLs limit: asymptotic, summed over the counts of a lone bin, or by toys.

Tested values and limits are distances along the `SignalAxis` until they go into a record.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import check_choice, check_cl, check_number
from hepcount._util.options import ToyOptions
from hepcount.errors import Advice, InputError, WarningText
from hepcount.frequentist import asymptotics
from hepcount.frequentist.cls_records import CLs, CLsLimit, CLsScan, cls_from_toys, in_parameter, limit_from_toys
from hepcount.frequentist.hypotheses import KINDS, STAGES, Hypotheses, first_of_each_kind
from hepcount.frequentist.lone_bin import EXACT_SUM, summed_limits, summed_tails
from hepcount.frequentist.toys import cls_runs
from hepcount.optimize.diagnostics import conditional_fit_warnings
from hepcount.optimize.fit import Effort, fit, require_converged

METHODS = ("asymptotic", "toys")
_ASYMPTOTIC = "asymptotic formulae for the q-tilde statistic"
#: A scan goes this far beyond the highest finite limit, or to this many rough widths if there is none.
_SCAN_MARGIN, _SCAN_WIDTHS = 1.2, 100
_SCAN_POINTS = 40
#: Multiples of the limit at which CLs is tested again, for yields that need not grow with the parameter.
_BEYOND = np.geomspace(1.05, 30, 36)

#: ln CL(s+b), ln CL(b) and the expected CLs, at each value of the parameter.
_Tails = Callable[[Array], tuple[Array, Array, Array]]


class TableLimit(NamedTuple):
    """The CLs limit for the table of a fit, with its post-fit median."""

    observed: float
    median: float
    method: str
    is_exact: bool
    warnings: tuple[WarningText, ...]


def cls_test(
    hypotheses: Hypotheses, mu: float, method: str, stage: str, options: ToyOptions, injected: float | None = None
) -> CLs:
    mu = check_number(mu, "mu", positive=hypotheses.poi.lower >= 0)
    if mu == 0:
        raise InputError("mu is the signal to test against the background alone, so it cannot be zero")
    hypotheses.check_within_limits(mu)
    hypotheses = _checked(hypotheses, method, stage, "lower" if mu < 0 or hypotheses.null else "upper")
    warnings, true = hypotheses.warnings_at(hypotheses.null, mu), _injected_distance(hypotheses, injected, stage)
    distance = hypotheses.axis.distance([mu])
    if method == "asymptotic":
        log_sb, log_b, expected = _asymptotic_tails(hypotheses, stage, true, distance, Effort.THOROUGH)
        description, warnings = _ASYMPTOTIC, _asymptotic_warnings(hypotheses, mu) + warnings
    elif hypotheses.lone_bin is not None:
        description, (log_sb, log_b, expected) = EXACT_SUM, summed_tails(hypotheses.lone_bin, distance, true)
    else:
        run = cls_runs.run_test(hypotheses, float(distance[0]), stage, options, true)
        run = run.inheriting(warnings + hypotheses.tie_warnings(mu, "CLs smaller"))
        return replace(cls_from_toys(run, mu, stage, hypotheses.description), injected=injected if true else None)
    return CLs(
        mu=mu,
        observed=math.exp(log_sb[0] - log_b[0]),
        expected=tuple(expected[:, 0].tolist()),
        cl_sb=math.exp(log_sb[0]),
        cl_b=math.exp(log_b[0]),
        stage=stage,
        injected=injected if true else None,
        method=description,
        warnings=warnings,
        **hypotheses.description,
    )


def cls_limit(
    hypotheses: Hypotheses,
    cl: float,
    method: str,
    stage: str,
    options: ToyOptions,
    injected: float | None = None,
    kind: str = "upper",
) -> CLsLimit:
    cl, hypotheses = check_cl(cl), _checked(hypotheses, method, stage, kind)
    poi, axis, end, true = (
        hypotheses.poi,
        hypotheses.axis,
        hypotheses.farthest,
        _injected_distance(hypotheses, injected, stage),
    )
    tails: _Tails
    if method == "toys" and hypotheses.lone_bin is not None:
        limits, warnings = np.minimum(summed_limits(hypotheses.lone_bin, cl, true), end), hypotheses.warnings_at()
        description, tails = EXACT_SUM, partial(summed_tails, hypotheses.lone_bin, injected=true)
    else:
        limits, warnings = _asymptotic_limits(hypotheses, cl, stage, true)
        description, tails = _ASYMPTOTIC, partial(_asymptotic_tails, hypotheses, stage, true, effort=Effort.RESCUED)
        warnings += _allowed_again_warnings(hypotheses, float(limits[0]), cl)
        if method == "toys":
            warnings += hypotheses.tie_warnings(float(axis.value(limits[0])), "limit stronger")
            run = cls_runs.run_limit(hypotheses, cl, stage, limits, options, true).inheriting(warnings)
            found = limit_from_toys(run, cl, stage, end, hypotheses.description, axis)
            return replace(found, injected=injected if true else None)
        warnings = _asymptotic_warnings(hypotheses, float(axis.value(limits[3]))) + warnings
    reach = max(limits[np.isfinite(limits)], default=_SCAN_WIDTHS * hypotheses.width)
    found = CLsLimit(
        cl=cl,
        observed=float(limits[0]),
        expected=tuple(limits[1:].tolist()),
        stage=stage,
        injected=injected if true else None,
        method=description,
        warnings=warnings + cls_runs.unreached_warnings(limits, poi.name, end, axis),
        _scan=partial(scan_of_tails, tails, min(_SCAN_MARGIN * reach, end), limits),
        **hypotheses.description,
    )
    return in_parameter(found, axis)


def table_limit(hypotheses: Hypotheses, cl: float, kind: str = "upper") -> TableLimit | None:
    """The observed and median limits of `cls_limit`, for a fraction of its cost, and exact for a lone bin.

    None where CLs means nothing: for a parameter that is no signal strength, or on a side without a signal.
    """
    poi, null = hypotheses.poi, hypotheses.null
    if null:
        has_side = kind == "lower"
    else:
        has_side = poi.lower <= 0 < poi.upper if kind == "upper" else poi.lower < 0 <= poi.upper
    is_strength = poi.index in hypotheses.likelihood.parameters.free_strengths
    if not (is_strength and has_side and cl > 0.5 and hypotheses.is_allowed(null)):
        return None
    hypotheses = hypotheses.from_zero if kind == "upper" else hypotheses.downwards
    if (lone_bin := hypotheses.lone_bin) is not None:
        limits, warnings = np.minimum(summed_limits(lone_bin, cl)[[0, 3]], poi.upper), hypotheses.warnings_at()
    else:
        found, warnings = _settled(hypotheses, partial(asymptotics.observed_and_median_limits, hypotheses, cl))
        limits = found.value
        warnings = _asymptotic_warnings(hypotheses, float(hypotheses.axis.value(limits[1]))) + warnings
        warnings += _allowed_again_warnings(hypotheses, float(limits[0]), cl)
    warnings += cls_runs.unreached_warnings(limits, poi.name, hypotheses.farthest, hypotheses.axis)
    method = "asymptotic" if lone_bin is None else "exact sum"
    observed, median = hypotheses.axis.distance(limits).tolist()
    return TableLimit(observed, median, method, lone_bin is not None, warnings)


def _checked(hypotheses: Hypotheses, method: str, stage: str, kind: str = "upper") -> Hypotheses:
    """The hypotheses on one side of the background alone, once it is clear that the options and that are allowed."""
    check_choice(stage, STAGES, "stage of the expected band")
    check_choice(method, METHODS, "method")
    one_sided = hypotheses.from_zero if check_choice(kind, KINDS, "kind of limit") == "upper" else hypotheses.downwards
    one_sided.truth(one_sided.null, "pre-fit")
    return one_sided


def _injected_distance(hypotheses: Hypotheses, injected: float | None, stage: str) -> float:
    if injected is None or (check_number(injected, "injected") == 0 and not hypotheses.null):
        return 0.0
    if not 0 < (distance := float(hypotheses.axis.distance(injected))) < math.inf:
        raise InputError(f"the injected signal must lie on the same side of zero as those tested, not at {injected:g}")
    hypotheses.with_signal(injected, stage)
    return distance


def _asymptotic_warnings(hypotheses: Hypotheses, mu: float) -> tuple[WarningText, ...]:
    if not hypotheses.floating_shape:
        return hypotheses.asymptotic_warnings(mu)
    text = (
        f"{hypotheses.floating_shape[0]!r} floats and means nothing without a signal, so asymptotic CLs is only "
        "approximate; fix it at each value of a limit_scan"
    )
    return (*hypotheses.asymptotic_warnings(mu), WarningText("floating-shape", text))


def _settled(
    hypotheses: Hypotheses, search: Callable[[], asymptotics.SearchedLimits]
) -> tuple[asymptotics.SearchedLimits, tuple[WarningText, ...]]:
    """A search whose first limit is the observed one, repeated if it meets a better fit, and its fits' warnings."""
    likelihood, found = hypotheses.likelihood, search()
    if hypotheses.fits.improve(found.last.take([0])):
        found = search()
    warnings = [*hypotheses.warnings_at(hypotheses.null)[len(likelihood.warnings) :]]
    if math.isfinite(found.value[0]):
        warnings += conditional_fit_warnings(likelihood, found.last.take([0]), [hypotheses.poi.index])
    return found, (*likelihood.warnings, *first_of_each_kind(warnings))


def _asymptotic_limits(
    hypotheses: Hypotheses, cl: float, stage: str, injected: float = 0.0
) -> tuple[Array, tuple[WarningText, ...]]:
    """The observed limit and then the band, with the warnings of the fits behind them."""
    band = asymptotics.expected_limits(hypotheses, hypotheses.truth(hypotheses.null, stage), cl)
    observed, warnings = _settled(hypotheses, partial(asymptotics.observed_limit, hypotheses, cl, band))
    if not injected:
        return np.append(observed.value, band.value), warnings
    truth = hypotheses.with_signal(float(hypotheses.axis.value(injected)), stage)
    return np.append(observed.value, asymptotics.injected_limits(hypotheses, truth, cl)), warnings


def _asymptotic_tails(
    hypotheses: Hypotheses, stage: str, injected: float, distance: Array, effort: Effort
) -> tuple[Array, Array, Array]:
    """The observed values always rest on post-fit Asimov data."""
    poi, likelihood, axis, mu = hypotheses.poi, hypotheses.likelihood, hypotheses.axis, hypotheses.axis.value(distance)
    q_asimov = asymptotics.asimov_q(poi, hypotheses.truth(axis.null, "post-fit"), mu, effort, axis.side)
    if effort == Effort.THOROUGH:
        conditional = hypotheses.at(float(mu[0]))
    else:
        conditional = fit(likelihood, fix={poi.index: mu}, start=hypotheses.best.x, effort=effort)
    q = asymptotics.q_tilde(poi, require_converged(likelihood, conditional, [poi.index]), hypotheses.best, axis.side)
    log_sb, log_b = asymptotics.log_tails(q, q_asimov)
    if injected:
        truth = hypotheses.with_signal(float(axis.value(injected)), stage)
        return log_sb, log_b, asymptotics.injected_cls(hypotheses, truth, distance)
    if stage != "post-fit":
        q_asimov = asymptotics.asimov_q(poi, hypotheses.truth(axis.null, stage), mu, effort, axis.side)
    return log_sb, log_b, asymptotics.expected_cls(q_asimov)


def _allowed_again_warnings(hypotheses: Hypotheses, limit: float, cl: float) -> tuple[WarningText, ...]:
    """Interference can bring the yields back to the background's at a value beyond the limit."""
    poi, axis = hypotheses.poi, hypotheses.axis
    if poi.is_constrained or poi.index not in hypotheses.likelihood.structure.nonlinear_rows:
        return ()
    places = axis.distance(hypotheses.fits.minima.x[poi.index])
    mu = np.append(limit * _BEYOND, places[places > limit])
    if not len(mu := mu[mu < hypotheses.farthest]):
        return ()
    log_sb, log_b, _ = _asymptotic_tails(hypotheses, "post-fit", 0.0, mu, Effort.RESCUED)
    if not (is_allowed := log_sb - log_b > math.log1p(-cl)).any():
        return ()
    place = axis.distance(mu[is_allowed].max())
    text = (
        f"CLs rises above {1 - cl:.3g} again beyond the limit, near {poi.name} = {place:.4g}, so "
        f"the limit does not exclude all values beyond it; {Advice.CLS_CURVE}"
    )
    return (WarningText("region-in-pieces", text),)


def scan_of_tails(tails: _Tails, reach: float, limits: Array) -> CLsScan:
    mu = np.union1d(np.linspace(0, reach, _SCAN_POINTS + 1)[1:], limits[limits <= reach])
    log_sb, log_b, expected = tails(mu)
    return CLsScan(
        mu=frozen(np.append(0.0, mu)),
        observed=frozen(np.append(1.0, np.exp(log_sb - log_b))),
        observed_error=frozen(np.zeros(len(mu) + 1)),
        expected=frozen(np.hstack([np.ones((len(expected), 1)), expected])),
    )
