"""Why the Bayesian and the CLs limit differ: the way from one to the other, one change at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from hepcount._util.arrays import Array, random_stream
from hepcount._util.checks import check_cl
from hepcount._util.drawable import Drawable
from hepcount._util.options import FEWEST_TOYS, ToyOptions
from hepcount._util.records import Record
from hepcount._util.tables import Cell, Measurement, Table, format_level
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.inference import Inference
from hepcount.errors import HepcountError, InputError
from hepcount.frequentist.cls import cls_limit
from hepcount.frequentist.hypotheses import Hypotheses
from hepcount.frequentist.subject import Subject
from hepcount.likelihood.compiler import compile_likelihood
from hepcount.likelihood.interest import ParameterOfInterest, parameters_of_interest, tested_parameter
from hepcount.model.process import MC_STATISTICS
from hepcount.optimize.best_fit import ObservedFits
from hepcount.optimize.fit import fit, require_converged
from hepcount.studies.comparisons.posteriors import said_of
from hepcount.studies.fitted import Fitted, distinct

#: What changes on the way to each limit from the one before.
STEPS = {
    "flat": "the prior",
    "profiled": "integrating against profiling",
    "cls": "tail probabilities against credibility",
}
#: Limits agree if they differ by less than this fraction, or by less than three Monte Carlo errors.
_AGREEMENT = 0.02
#: The profile likelihood is fitted at _NODES values of the parameter. They end where the likelihood ratio, times the
#: distance from the best fit in rough widths, is below exp(-_DEPTH).
_NODES, _DEPTH = 41, 11.0
#: How many nuisance parameters are fixed in turn, and the precision of each of those posteriors.
_SUSPECTS, _SUSPECT_PRECISION = 6, 0.007
ALL_MC_STATISTICS = "all MC statistics"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Explanation(Subject, Record, Drawable):
    """Four upper limits, of which each differs from the one before in one thing. `Result.explain` makes it.

    Attributes
    ----------
    limits, errors
        With their Monte Carlo errors, by step. "posterior" is the fit's own limit. "flat" has a flat prior from zero
        up. "profiled" has that prior on the profile likelihood, so the nuisance parameters are fitted and not
        integrated out. "cls" is the CLs limit. For a normal likelihood the last three agree.
    cause
        The step that changes the limit most: "flat", "profiled" or "cls"; None if all agree.
    parameters
        If "flat" and "profiled" differ: their ratio when one nuisance parameter is fixed at its best fit, for those
        that were tried. The one that closes the gap best comes first.
    cl, prior
        The level, and the fit's prior in words.
    """

    limits: Mapping[str, float]
    errors: Mapping[str, float]
    cause: str | None
    parameters: Mapping[str, float]
    cl: float
    prior: str

    _figure = "explanation"

    def _table(self) -> Table:
        names = [f"posterior ({self.prior})", "flat prior", "flat prior, profiled", "CLs"]
        changes = ["", *(_percent(new / old) for old, new in pairwise(self.limits.values()))]
        rows: list[tuple[Cell, ...]] = [
            (name, Measurement(limit, self.errors[step]), change, STEPS.get(step, ""))
            for name, (step, limit), change in zip(names, self.limits.items(), changes, strict=True)
        ]
        notes = ["The limits agree." if self.cause is None else f"The largest step is {STEPS[self.cause]}."]
        if self.parameters:
            gap = self.limits["flat"] / self.limits["profiled"]
            fixed = ", ".join(f"{self._label(name)} ({ratio:.2f})" for name, ratio in list(self.parameters.items())[:3])
            is_closed = abs(math.log(next(iter(self.parameters.values())))) < abs(math.log(gap)) / 2
            notes.append(
                f"The integrated limit is {gap:.2f} times the profiled one. With one parameter fixed at its best fit, "
                f"that ratio is: {fixed}." + ("" if is_closed else " None of them alone explains half of the gap.")
            )
        title = f"From the Bayesian to the CLs limit on {self._shown_name}"
        header = ("", f"{format_level(self.cl)} limit", "change", "due to")
        return Table(title, header, rows, [*notes, *self._data_notes(), *self._notes()])


def _percent(ratio: float) -> str:
    return f"{round(100 * (ratio - 1), 1) + 0.0:+.1f}%" if 0 < ratio < math.inf else ""


class _ProfiledLimit(NamedTuple):
    """With the conditional fits (P, nodes) behind it."""

    value: float
    path: Array


def explain(fitted: Fitted, cl: float, parameter: str | None) -> Explanation:
    cl, own = check_cl(cl), fitted.posterior
    poi = tested_parameter(fitted.likelihood, parameter)
    if poi.name not in fitted.likelihood.terms.poi:
        raise InputError(f"explain needs a parameter of interest; choose one with poi={poi.name!r}")
    hypotheses = Hypotheses(fitted.fits, poi).from_zero
    is_flat = own.prior.name == "flat" and poi.lower == 0
    flat = own if is_flat else _flat_posterior(hypotheses, fitted.seed, 0.005)
    profiled = _profiled_limit(hypotheses, cl)
    method = "asymptotic" if hypotheses.lone_bin is None else "toys"
    cls = cls_limit(hypotheses, cl, method, "post-fit", ToyOptions(FEWEST_TOYS, 0))

    posteriors = {"posterior": own.marginal(poi.name, fitted.rng()), "flat": flat.marginal(poi.name, fitted.rng())}
    limits = {step: one.upper_limit(cl) for step, one in posteriors.items()}
    limits |= {"profiled": profiled.value, "cls": cls.observed}
    errors = dict.fromkeys(limits, 0.0) | {step: one.upper_limit_error(cl) for step, one in posteriors.items()}
    gaps = {new: _gap(limits[old], limits[new], math.hypot(errors[old], errors[new])) for old, new in pairwise(limits)}
    ratios = {}
    if gaps["profiled"] and math.isfinite(profiled.value):
        for name, held in _suspects(hypotheses, flat, profiled, fitted.seed).items():
            if 0 < (ratio := _ratio_when_fixed(fitted, poi.name, held, cl)) < math.inf:
                ratios[name] = ratio
    others = [said_of(step, text) for step, one in (("flat", flat), ("cls", cls)) for text in one.warnings]
    shared = distinct(fitted.likelihood.warnings, own.warnings)
    return Explanation(
        limits=limits,
        errors=errors,
        cause=max(gaps, key=gaps.__getitem__) if any(gaps.values()) else None,
        parameters=dict(sorted(ratios.items(), key=lambda item: abs(math.log(item[1])))),
        cl=cl,
        prior=own.prior.name,
        method=f"posteriors: {', '.join(distinct(one.method for one in posteriors.values()))}. CLs: {cls.method}",
        warnings=(*shared, *(text for text in others if text.partition(": ")[2] not in shared)),
        **hypotheses.description,
    )


def _gap(old: float, new: float, error: float) -> float:
    """The size of ln(new / old), or zero if the two agree."""
    if old == new or abs(new - old) < max(_AGREEMENT * min(abs(old), abs(new)), 3 * error):
        return 0.0
    return abs(math.log(new / old)) if 0 < new / old < math.inf else math.inf


def _flat_posterior(hypotheses: Hypotheses, seed: int, precision: float) -> Inference:
    return BayesianModel(hypotheses.fits, parameters_of_interest(hypotheses.likelihood)).infer("flat", seed, precision)


def _profiled_limit(hypotheses: Hypotheses, cl: float) -> _ProfiledLimit:
    """The quantile of the profile likelihood, read as a density. Its nodes are even in an arcsinh."""
    poi, best = hypotheses.poi, hypotheses.best
    centre, scale = hypotheses.estimate, min(poi.scale, poi.upper / 4)

    def conditional(t: Array) -> tuple[Array, Array]:
        """ln of the density in t, and the fits."""
        mu = np.clip(centre + scale * np.sinh(t), poi.lower, poi.upper)
        found = fit(poi.likelihood, fix={poi.index: mu}, start=best.x)
        require_converged(poi.likelihood, found, [poi.index])
        return best.value - found.value + np.log(np.cosh(t)), found.x

    ends = []
    for side, limit in ((-1, poi.lower), (1, poi.upper)):
        t, last = 1.0, abs(math.asinh((limit - centre) / scale))
        while t < last and conditional(np.array([side * t]))[0][0] > -_DEPTH:
            if (t := t + max(0.7, 0.25 * t)) > 25:
                return _ProfiledLimit(math.inf, best.x)
        ends.append(side * min(t, last))
    nodes = np.linspace(ends[0], ends[1], _NODES if poi.is_linear else 8 * _NODES)
    logs, path = conditional(nodes)
    fine = np.linspace(ends[0], ends[1], 4001)
    below = np.maximum.accumulate(
        scipy.interpolate.CubicSpline(nodes, np.exp(logs - logs.max())).antiderivative()(fine)
    )
    return _ProfiledLimit(centre + scale * math.sinh(np.interp(cl * below[-1], below, fine)), path)


def _suspects(
    hypotheses: Hypotheses, flat: Inference, profiled: _ProfiledLimit, seed: int
) -> dict[str, dict[str, float]]:
    """The nuisance parameters that are least like a normal one, with the best fits to fix them at.

    A normal one is scattered evenly about its conditional fit, by the same amount at every value of the parameter of
    interest. So they are ranked by the mean of their residuals, by the trend of their squares, and by their pull.
    """
    parameters, index, best = hypotheses.likelihood.parameters, hypotheses.poi.index, hypotheses.best.x[:, 0]
    rows = np.setdiff1d(np.flatnonzero(~parameters.fixed), index)
    path = np.array([np.interp([0, profiled.value], profiled.path[index], profiled.path[row]) for row in rows])
    scores = [np.abs(np.diff(path)[:, 0]) / hypotheses.likelihood.scales[rows]]
    if flat.is_sound:
        x = flat.draws_for_summaries(8000, random_stream(seed, 1)).flat
        residuals = x[rows] - [np.interp(x[index], profiled.path[index], profiled.path[row]) for row in rows]
        residuals /= np.maximum(residuals.std(axis=1, keepdims=True), 1e-300)
        trends = residuals**2 @ (np.argsort(np.argsort(x[index])) / x.shape[1] - 0.5)
        scores += [np.abs(residuals.mean(axis=1)), np.abs(trends)]
    ranked = dict.fromkeys(rows[np.argsort(-np.array(scores), axis=1).T.ravel()].tolist())
    groups = {parameters.names[row]: [row] for row in list(ranked)[:_SUSPECTS]}
    if len(mc_rows := [row for row in rows.tolist() if parameters.members[row].group == MC_STATISTICS]) > 1:
        groups[ALL_MC_STATISTICS] = mc_rows
    return {name: {parameters.names[row]: float(best[row]) for row in some} for name, some in groups.items()}


def _ratio_when_fixed(fitted: Fitted, name: str, held: dict[str, float], cl: float) -> float:
    """The flat-prior limit over the profiled one; NaN if the model cannot do without these parameters."""
    try:
        likelihood = compile_likelihood(fitted.model.fix(held))
        hypotheses = Hypotheses(ObservedFits(likelihood), ParameterOfInterest(likelihood, name)).from_zero
        flat = _flat_posterior(hypotheses, fitted.seed, _SUSPECT_PRECISION).marginal(name, fitted.rng())
        return float(flat.upper_limit(cl) / _profiled_limit(hypotheses, cl).value)
    except HepcountError:
        return math.nan
