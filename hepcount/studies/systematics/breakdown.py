"""An uncertainty in its parts: statistical, systematic, and by groups."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.records import Record
from hepcount._util.tables import Cell, Errors, Number, Table, format_number, plain_label
from hepcount.bayes.engines import BayesianModel
from hepcount.distributions.univariate import Distribution
from hepcount.frequentist.subject import Subject, describe
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.model import model_of
from hepcount.model.patterns import Patterns
from hepcount.studies.fitted import Fitted, data_remark, distinct
from hepcount.studies.systematics.groups import (
    SYSTEMATICS,
    Regression,
    choose_groups,
    error_of_root,
    global_impacts,
    in_quadrature,
    other_nuisances,
    profile_errors,
    systematic_rows,
)

#: The table says so if the global parts miss the Hessian error by more than this share of it.
_NOTABLE_MISMATCH = 0.01


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """One part of an uncertainty. All numbers are sizes, and what was not computed is NaN.

    Attributes
    ----------
    up, down
        From the profile likelihood, above and below the best fit.
    global_impact
        From the Hessian. The statistical part and groups that share no parameter add up in quadrature to the total.
    posterior_up, posterior_down, posterior_error
        From the posterior, above and below its median, and the larger of their Monte Carlo errors.
    """

    up: float
    down: float
    global_impact: float
    posterior_up: float
    posterior_down: float
    posterior_error: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Breakdown(Subject, Record):
    """``mu = x +a -b (stat) +c -d (syst)`` at 68.3%, and the part of each group.

    Attributes
    ----------
    best, median
        The best fit and the posterior's median; NaN for an approach that was not asked for, or that failed.
    total, stat, syst
        An `Uncertainty` each. `stat` is what remains with all constrained nuisance parameters held, so it includes
        the free factors and the signal's fractions. `syst` is the difference in quadrature.
    groups
        An `Uncertainty` by name.
    """

    best: float
    median: float
    total: Uncertainty
    stat: Uncertainty
    syst: Uncertainty
    groups: Mapping[str, Uncertainty]

    def _table(self) -> Table:
        scale = float(np.fmin(self.total.up, self.total.posterior_up))
        label = plain_label(self.labels[self.parameter]) if self.parameter in self.labels else self.parameter
        unit = plain_label(self.units.get(self.parameter, ""))

        def size(value: float) -> Cell:
            return "" if math.isnan(value) else Number(value, scale=scale)

        def errors(up: float, down: float) -> Cell:
            return "" if math.isnan(up) else Errors(up, down, scale=scale)

        def line(whose: str, value: float, *sizes: float) -> list[str]:
            x, *texts = (format_number(number, scale) for number in (value, *sizes))
            text = "{} = {} +{} -{} (stat) +{} -{} (syst) {}".format(label, x, *texts, unit)
            return [] if math.isnan(value) else [f"{whose}: {text.strip()}."]

        stat, syst = self.stat, self.syst
        parts = {"total": self.total, "statistical": stat, "systematic": syst}
        rows = [
            (
                name,
                errors(part.posterior_up, part.posterior_down),
                size(part.posterior_error or math.nan),
                errors(part.up, part.down),
                size(part.global_impact),
            )
            for name, part in (parts | {f"group: {name}": part for name, part in self.groups.items()}).items()
        ]
        sampled = stat.posterior_up, stat.posterior_down, syst.posterior_up, syst.posterior_down
        lines = line("Posterior", self.median, *sampled) + line(
            "Profile", self.best, stat.up, stat.down, syst.up, syst.down
        )
        return Table(
            f"Uncertainty of {self._shown_name}{data_remark(self.is_asimov, self.masked)}",
            ("", "Bayesian posterior", "MC error", "profile likelihood", "global impact"),
            rows,
            [*lines, *self._notes()],
        ).without_empty_columns()


class _Sizes(NamedTuple):
    up: float = math.nan
    down: float = math.nan
    #: The global impact, or the Monte Carlo error.
    extra: float = math.nan


class _Parts(NamedTuple):
    """One approach's answer."""

    value: float
    #: The total, the statistical and the systematic part, and then each group.
    sizes: list[_Sizes]
    method: str
    warnings: tuple[str, ...] = ()


def breakdown(fitted: Fitted, poi: ParameterOfInterest, groups: Mapping[str, Patterns] | None) -> Breakdown:
    likelihood, rows = fitted.likelihood, other_nuisances(poi)
    systematics = systematic_rows(poi)
    members = choose_groups(likelihood, systematics if groups is None else rows, groups)
    if groups is None and list(members) == [SYSTEMATICS]:
        members = {}
    answers = fitted.answers(
        lambda: _from_profile(fitted, poi, systematics, members),
        lambda: _from_posterior(fitted, poi, systematics, members),
    )
    missing = _Parts(math.nan, [_Sizes()] * (3 + len(members)), "")
    profile, posterior = answers.frequentist or missing, answers.bayesian or missing
    total, stat, syst, *by_group = (
        Uncertainty(
            up=first.up,
            down=first.down,
            global_impact=first.extra,
            posterior_up=second.up,
            posterior_down=second.down,
            posterior_error=second.extra,
        )
        for first, second in zip(profile.sizes, posterior.sizes, strict=True)
    )
    return Breakdown(
        best=profile.value,
        median=posterior.value,
        total=total,
        stat=stat,
        syst=syst,
        groups=dict(zip(members, by_group, strict=True)),
        **describe(likelihood, poi.name),
        method=". ".join(filter(None, (posterior.method, profile.method))),
        warnings=distinct(answers.warnings, posterior.warnings),
    )


def _from_profile(fitted: Fitted, poi: ParameterOfInterest, systematics: Array, groups: Mapping[str, Array]) -> _Parts:
    def errors(frozen: Array) -> list[float]:
        return profile_errors(fitted, poi, [1, -1], frozen)

    def lost(rest: list[float], rows: Array) -> _Sizes:
        return _Sizes(in_quadrature(total[0], rest[0]), in_quadrature(total[1], rest[1]), by_hessian.of(rows))

    total, stat, by_hessian = errors(systematics[:0]), errors(systematics), global_impacts(fitted, poi)
    best = float(fitted.best.x[poi.index, 0])
    # The constraint terms that stay in the fit count as statistical.
    kept = np.setdiff1d(np.arange(len(by_hessian.shifts)), systematics)
    global_stat = math.hypot(by_hessian.stat, by_hessian.of(kept))
    sizes = [
        _Sizes(total[0], total[1], by_hessian.total),
        _Sizes(stat[0], stat[1], global_stat),
        lost(stat, systematics),
    ]
    method = "Profile: what the interval loses, in quadrature, with those parameters held at their best fit"
    if math.isclose(total[1], best - poi.lower) or math.isclose(total[0], poi.upper - best):
        method += f"; it ends at the boundary of {poi.name}, which cuts the parts on that side short"
    if fitted.hessian.holds_a_bin:
        method += ". The best fit lies on the boundary where a bin is empty, so it has no global impacts"
    added = math.hypot(global_stat, by_hessian.of(systematics))
    if abs(added - by_hessian.total) > _NOTABLE_MISMATCH * by_hessian.total:
        method += f". The global parts add up to {format_number(added)}, as the yields are not linear near the fit"
    return _Parts(best, sizes + [lost(errors(rows), rows) for rows in groups.values()], method)


def _from_posterior(
    fitted: Fitted, poi: ParameterOfInterest, systematics: Array, groups: Mapping[str, Array]
) -> _Parts:
    draws, inference = fitted.draws, fitted.posterior
    whole, known = inference.marginal(poi.name, fitted.rng()), inference
    if len(systematics):
        names, specification = fitted.likelihood.parameters.names, fitted.model._specification
        means = {names[row]: float(draws.x[row].mean()) for row in systematics.tolist()}
        model = model_of(replace(specification, fixed={**specification.fixed, **means}))
        known = BayesianModel.of(Likelihood(model._terms)).infer(inference.prior, fitted.seed)
    total, stat = _central_errors(whole), _central_errors(known.marginal(poi.name, fitted.rng()))
    noise = [
        error_of_root(outer**2 - inner**2, 2 * math.hypot(outer * total.extra, inner * stat.extra))
        for outer, inner in zip(total[:2], stat[:2], strict=True)
    ]
    syst = _Sizes(in_quadrature(total.up, stat.up), in_quadrature(total.down, stat.down), max(noise))
    regression = Regression(draws, poi)
    by_group = [_Sizes(size, size, error) for size, error in map(regression.explained, groups.values())]
    method = (
        f"Posterior: {inference.prior.description}; what the central interval loses, in quadrature, with the "
        "systematics held at their means"
    )
    if groups:
        method += f"; for a group, the standard deviation that a linear regression on {draws.method} explains"
    return _Parts(float(whole.median()), [total, stat, syst, *by_group], method, known.warnings)


def _central_errors(posterior: Distribution) -> _Sizes:
    interval, median = posterior.interval(), float(posterior.median())
    return _Sizes(interval.upper - median, median - interval.lower, max(interval.lower_error, interval.upper_error))
