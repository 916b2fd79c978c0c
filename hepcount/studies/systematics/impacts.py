"""Which uncertainties matter: the impact of each nuisance parameter, and of groups of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array, batches
from hepcount._util.drawable import Drawable
from hepcount._util.parallel import Executor, run_tasks
from hepcount._util.records import Record
from hepcount._util.tables import Cell, Measurement, Number, Table
from hepcount.errors import Advice, InputError, WarningText
from hepcount.frequentist.subject import Subject, describe
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.model.parameters import Kind
from hepcount.model.patterns import Patterns
from hepcount.optimize.refits import refits
from hepcount.studies.fitted import Fitted, data_remark, distinct, is_constrained
from hepcount.studies.systematics.groups import (
    GlobalImpacts,
    Regression,
    choose_groups,
    global_impacts,
    in_quadrature,
    other_nuisances,
    profile_errors,
    systematic_rows,
)
from hepcount.studies.systematics.nuisances import fitted_cell, pulls

_MOST_SHOWN = 20
_SHIFTS = ("up", "down", "prefit_up", "prefit_down")
#: Of the per-bin parameters, only this many of the largest impact are refitted.
_MOST_PER_BIN_REFITS = 100
#: Where a constraint term forbids its parameter's limit, a step stops short of it by this share of the way.
_SHORT_OF_LIMIT = 0.05


@dataclass(frozen=True, kw_only=True)
class Impact:
    """How the parameter of interest moves with one nuisance parameter. What was not computed is NaN.

    Attributes
    ----------
    up, down
        The shifts of the best fit, with the parameter held one fitted standard deviation up or down, and all else
        refitted: the post-fit impacts.
    prefit_up, prefit_down
        The same for one standard deviation of its prior. A free factor has none.
    at_boundary
        Those of "up", "down", "prefit_up" and "prefit_down" for which the nuisance parameter would cross its own
        bound. It stops there, so the shift is that of a shorter step.
    global_impact
        The shift when its auxiliary measurement moves up by one standard deviation, from the Hessian. These add up in
        quadrature to the systematic uncertainty.
    is_refitted
        False if the four shifts are the Hessian's linear ones, as for the smallest of very many per-bin parameters.
    posterior, posterior_error
        The shift of the posterior mean for one posterior standard deviation, by linear regression, and its Monte
        Carlo error.
    pull, pull_error, posterior_pull, posterior_pull_error, kind, group
        As in `Pulls`.
    """

    up: float
    down: float
    posterior: float
    posterior_error: float
    prefit_up: float = math.nan
    prefit_down: float = math.nan
    global_impact: float = math.nan
    is_refitted: bool = True
    at_boundary: tuple[str, ...] = ()
    pull: float = math.nan
    pull_error: float = math.nan
    posterior_pull: float = math.nan
    posterior_pull_error: float = math.nan
    kind: str = ""
    group: str = ""


@dataclass(frozen=True, kw_only=True)
class GroupImpact:
    """The part of the uncertainty that a group brings. What was not computed is NaN.

    Attributes
    ----------
    parameters
        The members.
    profile
        What the upper one-sigma error loses, in quadrature, when the group is held at its best fit.
    global_impact
        The members' global impacts, added in quadrature.
    posterior, posterior_error
        The standard deviation that a linear regression on the group explains, and its Monte Carlo error.
    """

    parameters: tuple[str, ...]
    profile: float
    posterior: float
    posterior_error: float = math.nan
    global_impact: float = math.nan


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Impacts(Subject, Record, Drawable):
    """The nuisance parameters ranked by their impact. The largest 20 are printed, and exports hold all.

    Attributes
    ----------
    parameters, groups
        An `Impact` and a `GroupImpact` by name, the largest first.
    profile_total, posterior_total
        The upper one-sigma error of the profile likelihood, and the posterior's standard deviation.
    profile_stat, posterior_stat
        What remains of them without the systematics: with those held at their best fit, or after a linear regression.
    global_total, global_stat
        The Hessian error, and the part of it that the counts bring.
    """

    parameters: Mapping[str, Impact]
    groups: Mapping[str, GroupImpact]
    profile_total: float
    posterior_total: float
    global_total: float = math.nan
    global_stat: float = math.nan
    profile_stat: float = math.nan
    posterior_stat: float = math.nan

    _figure = "impacts"

    def _table(self) -> Table:
        hidden = len(self.parameters) - _MOST_SHOWN
        more = [f"{hidden:,} smaller impacts are in .parameters and in exports."] if hidden > 0 else []
        return self._table_of(list(self.parameters)[:_MOST_SHOWN], more)

    def _full_table(self) -> Table:
        return self._table_of(list(self.parameters), [])

    def _table_of(self, names: Sequence[str], notes: Sequence[str]) -> Table:
        scale = float(np.fmin(self.profile_total, self.posterior_total))

        def size(value: float, signed: bool = False, is_cut: bool = False) -> Cell:
            note = "(boundary)" if is_cut else ""
            return "" if math.isnan(value) else Number(value, scale=scale, signed=signed, note=note)

        def sampled(value: float, error: float, signed: bool = False) -> Cell:
            return size(value) if math.isnan(error) else Measurement(value, error, scale=scale, signed=signed)

        def whole(name: str, profile: float, global_impact: float, posterior: Cell) -> list[Cell]:
            return [name, size(profile), "", "", "", size(global_impact), posterior, ""]

        rows = [whole("total uncertainty", self.profile_total, self.global_total, size(self.posterior_total))]
        if np.isfinite([self.profile_stat, self.global_stat, self.posterior_stat]).any():
            rows.append(whole("statistical", self.profile_stat, self.global_stat, size(self.posterior_stat)))
        for name, group in self.groups.items():
            posterior = sampled(group.posterior, group.posterior_error)
            rows.append(whole(f"group: {name}", group.profile, group.global_impact, posterior))
        for name, one in ((name, self.parameters[name]) for name in names):
            shifts = [size(getattr(one, key), True, key in one.at_boundary) for key in (*_SHIFTS, "global_impact")]
            pull = (
                (one.posterior_pull, one.posterior_pull_error) if math.isnan(one.pull) else (one.pull, one.pull_error)
            )
            pulled = "" if math.isnan(pull[0]) else fitted_cell(*pull, is_pull=one.kind != "free")
            posterior = sampled(one.posterior, one.posterior_error, True)
            rows.append([name, *shifts, posterior, pulled])
        if any(self.parameters[name].at_boundary for name in names):
            notes = [*notes, "(boundary): the parameter's own bound cuts its step short."]
        header = ("", "post-fit up", "post-fit down", "pre-fit up", "pre-fit down", "global", "posterior", "pull")
        title = f"Impacts on {self._shown_name}{data_remark(self.is_asimov, self.masked)}"
        return Table(title, header, rows, [*notes, *self._notes()]).without_empty_columns()


class _Refitted(NamedTuple):
    #: (4, parameters): post-fit up and down, then pre-fit.
    shifts: Array
    #: The same shape: whether the parameter's bound cut the step short.
    is_cut: Array
    is_refitted: Array
    by_hessian: GlobalImpacts
    total: float
    stat: float
    groups: dict[str, float]
    method: str
    warnings: tuple[str, ...]


def impacts(
    fitted: Fitted, poi: ParameterOfInterest, groups: Mapping[str, Patterns] | None, executor: Executor | None
) -> Impacts:
    likelihood, rows = fitted.likelihood, other_nuisances(poi)
    if not len(rows):
        raise InputError("the model has no nuisance parameters, so there are no impacts")
    members, names = choose_groups(likelihood, rows, groups), likelihood.parameters.names
    if groups is None and len(members) > 1:
        members["all nuisance parameters"] = rows
    answers = fitted.answers(
        lambda: _refitted(fitted, poi, rows, members, executor), lambda: Regression(fitted.draws, poi)
    )
    unknown, regression = np.full(len(names), np.nan), answers.bayesian
    profile = answers.frequentist or _Refitted(
        shifts=np.tile(unknown, (4, 1)),
        is_cut=np.zeros((4, len(names)), dtype=bool),
        is_refitted=unknown > 0,
        by_hessian=GlobalImpacts(unknown, math.nan, math.nan),
        total=math.nan,
        stat=math.nan,
        groups={},
        method="",
        warnings=(),
    )
    posterior, noise = (regression.shifts, regression.errors) if regression else (unknown, unknown)
    pulled = pulls(fitted)
    place = {name: i for i, name in enumerate(pulled.names)}

    def impact(row: int) -> Impact:
        (up, down, prefit_up, prefit_down), i = profile.shifts[:, row].tolist(), place[names[row]]
        return Impact(
            up=up,
            down=down,
            prefit_up=prefit_up,
            prefit_down=prefit_down,
            global_impact=float(profile.by_hessian.shifts[row]) if pulled.constrained[i] else math.nan,
            is_refitted=bool(profile.is_refitted[row]),
            at_boundary=tuple(itertools.compress(_SHIFTS, profile.is_cut[:, row])),
            posterior=float(posterior[row]),
            posterior_error=float(noise[row]),
            pull=float(pulled.profile_best[i]),
            pull_error=float(pulled.profile_error[i]),
            posterior_pull=float(pulled.posterior_mean[i]),
            posterior_pull_error=float(pulled.posterior_std[i]),
            kind=pulled.kinds[i],
            group=pulled.groups[i],
        )

    def group_impact(name: str) -> GroupImpact:
        explained, error = regression.explained(members[name]) if regression else (math.nan, math.nan)
        return GroupImpact(
            parameters=tuple(names[row] for row in members[name]),
            profile=profile.groups.get(name, math.nan),
            global_impact=profile.by_hessian.of(members[name]),
            posterior=explained,
            posterior_error=error,
        )

    # A sampled shift counts by what is certain of it, so that noise ranks no parameter high.
    sizes = np.nan_to_num(np.fmax.reduce([*np.abs(profile.shifts[:2]), np.abs(posterior) - 3 * noise]))
    by_group, methods = {name: group_impact(name) for name in members}, [profile.method]
    std = explained = math.nan
    if regression:
        std, systematics = float(fitted.posterior.marginal(poi.name, fitted.rng()).std()), systematic_rows(poi)
        explained = regression.explained(systematics)[0] if len(systematics) else 0.0
        prior, draws = fitted.posterior.prior.description, fitted.draws.method
        methods.append(f"Posterior: {prior}; linear regression on {draws}, +- its MC error")
    return Impacts(
        parameters={names[row]: impact(row) for row in rows[np.argsort(-sizes[rows], kind="stable")].tolist()},
        groups=dict(sorted(by_group.items(), key=lambda item: -_size(item[1]))),
        profile_total=profile.total,
        posterior_total=std,
        profile_stat=profile.stat,
        posterior_stat=in_quadrature(std, explained),
        global_total=profile.by_hessian.total,
        global_stat=profile.by_hessian.stat,
        **describe(likelihood, poi.name, names),
        method=". ".join(filter(None, methods)),
        warnings=distinct(answers.warnings, profile.warnings),
    )


def _size(group: GroupImpact) -> float:
    return next((size for size in (group.profile, group.posterior) if not math.isnan(size)), 0.0)


def _refitted(
    fitted: Fitted, poi: ParameterOfInterest, rows: Array, groups: Mapping[str, Array], executor: Executor | None
) -> _Refitted:
    likelihood, covariance, best = fitted.likelihood, fitted.covariance, fitted.best.x[:, 0]
    (values, is_cut), column = _held_values(fitted), covariance.columns(np.array([poi.index]))[:, 0]
    shifts = (values - best) * column / np.where(covariance.std > 0, covariance.std**2, np.inf)
    per_bin = np.intersect1d(rows, likelihood.jacobian.per_bin_rows)
    smallest = per_bin[np.argsort(-np.abs(shifts[0, per_bin]), kind="stable")[_MOST_PER_BIN_REFITS:]]
    is_refitted = np.isin(np.arange(len(best)), np.setdiff1d(rows, smallest))

    held, side = np.nonzero((np.isfinite(values) & is_refitted).T)
    tasks = [
        partial(refits, fitted.hessian, covariance, held[part], values[side[part], held[part]])
        for part in batches(len(held), likelihood.yields.floats_per_point)
    ]
    shared = fitted.hessian, covariance
    found = np.concatenate([x[poi.index] for x in run_tasks(tasks, executor, "impacts", shared)])
    shifts[side, held] = found - best[poi.index]
    (total,) = profile_errors(fitted, poi, [1], rows[:0])
    (stat,) = profile_errors(fitted, poi, [1], systematic_rows(poi))
    by_group = {name: in_quadrature(total, *profile_errors(fitted, poi, [1], held)) for name, held in groups.items()}

    method = "Post-fit and pre-fit: refits, and for a group what the upper error loses without it. Global: Hessian"
    if len(smallest):
        method += f". The shifts of {len(smallest):,} small per-bin parameters are linear, from the Hessian"
    if fitted.hessian.holds_a_bin:
        method += ". The best fit lies on the boundary where a bin is empty, so it has no global impacts"
    if np.isin(found, (poi.lower, poi.upper)).any():
        method += (
            f". Shifts of the best fit end at the boundary of {poi.name}, which cuts some of them short; "
            f"{Advice.WIDEN_OR_INJECT}"
        )
    failed = [likelihood.parameters.names[row] for row in np.unique(held[np.isnan(found)])]
    warning = WarningText(
        "refit-failed", f"some shifts of {failed!r:.200} are missing, as those refits found no minimum"
    )
    return _Refitted(
        shifts,
        is_cut,
        is_refitted,
        global_impacts(fitted, poi),
        total,
        stat,
        by_group,
        method,
        (warning,) if failed else (),
    )


def _held_values(fitted: Fitted) -> tuple[Array, Array]:
    """(4, P): each parameter one fitted standard deviation up and down, then one of its prior; NaN if it has none.

    Values stop at the parameter's bounds, and the mask that comes second says where they did.
    """
    likelihood, best, std = fitted.likelihood, fitted.best.x[:, 0], fitted.covariance.std
    parameters = likelihood.parameters
    before = np.where(is_constrained(likelihood), parameters.prior_std, np.nan)
    below = np.where(parameters.sigma_below != parameters.sigma, parameters.sigma_below, before)
    after = np.where(std > 0, std, likelihood.scales)
    lower, upper, is_counted = parameters.lower, parameters.upper.copy(), parameters.auxiliary * parameters.rate > 0
    for simplex in parameters.simplices:
        upper[simplex.index] = simplex.total
    with np.errstate(invalid="ignore"):
        lower = np.where(is_counted, lower + _SHORT_OF_LIMIT * (best - lower), lower)
        upper = np.where(
            np.isfinite(upper) & (parameters.kind != Kind.FREE), upper - _SHORT_OF_LIMIT * (upper - best), upper
        )
    wanted = best + np.array([after, -after, before, -below])
    return np.clip(wanted, lower, upper), (wanted < lower) | (wanted > upper)
