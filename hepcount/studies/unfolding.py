"""The unfolded spectrum of a `Response`, and the choice of its regularisation."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import as_floats, check_choice, check_number
from hepcount._util.drawable import Drawable
from hepcount._util.tables import Cell, Measurement, Number, Table
from hepcount.distributions.empirical import chain_error
from hepcount.errors import FitError, InputError, WarningText
from hepcount.histograms.axis import Axis
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.binning import Binning
from hepcount.model.model import Model
from hepcount.model.modifiers import Free
from hepcount.model.patterns import Patterns
from hepcount.model.response import ROUNDING, TrueBin, true_bin_of
from hepcount.optimize.best_fit import ObservedFits
from hepcount.optimize.covariance import Covariance
from hepcount.studies.fitted import (
    FitRecord,
    Fitted,
    distinct,
    fit_fields,
    is_constrained,
    nuisance_rows,
)
from hepcount.studies.systematics.groups import choose_groups, global_shifts

if TYPE_CHECKING:
    import hist

#: The default values of tau, in units of the mean number of reconstructed events of a true bin. That is about the
#: curvature of -2 ln L along a strength, which the penalty competes with.
_TAUS = np.geomspace(1e-4, 1e2, 25)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Spectrum(FitRecord, Drawable):
    """An unfolded spectrum. Histograms hold each bin's content, not its density, and the squared errors as variances.

    Attributes
    ----------
    profile, profile_covariance
        The best fit and the Hessian's covariance; None if that approach was not asked for, or failed.
    posterior, posterior_covariance
        The posterior's mean and covariance, or None.
    generated
        The simulation's own spectrum, scaled or normalised in the same way.
    stat_covariance
        The part of `profile_covariance` that the counts bring.
    uncertainties
        The best fit's error in each bin, by source: "statistical", each group of systematics, and "regularisation"
        for the terms of `Model.regularise` and ``constraints=``. These are global impacts, which add up in quadrature
        to the total if no groups overlap.
    bins
        A text for each bin.
    name, normalised, exposure
        As they were asked for.
    """

    profile: hist.Hist[Any] | None
    profile_covariance: Array | None
    posterior: hist.Hist[Any] | None
    posterior_covariance: Array | None
    generated: hist.Hist[Any]
    stat_covariance: Array | None
    uncertainties: Mapping[str, Array]
    bins: tuple[str, ...]
    name: str
    normalised: bool
    exposure: float

    _figure = "spectrum"

    def _table(self) -> Table:
        answers = {"posterior": self.posterior, "best fit": self.profile}
        columns: dict[str, Sequence[Cell]] = {"true bin": self.bins}
        columns["generated"] = [Number(value) for value in self.generated.values().tolist()]
        for name, found in answers.items():
            if found is not None:
                columns[name] = list(map(Measurement, found.values().tolist(), _errors(found).tolist()))
        if self.profile is not None:
            scales = _errors(self.profile).tolist()
            for source, sizes in self.uncertainties.items():
                name = f"group: {source}" if source in columns else source
                # Two digits of the bin's total error.
                columns[name] = [Number(x, scale=10 * total) for x, total in zip(sizes.tolist(), scales, strict=True)]
        title = "Unfolded spectrum, normalised" if self.normalised else "Unfolded spectrum"
        rows = list(zip(*columns.values(), strict=True))
        return Table(self._titled(title), list(columns), rows, self._notes())


def _errors(histogram: hist.Hist[Any]) -> Array:
    return np.asarray(np.sqrt(np.asarray(histogram.variances())))


class _Truth(NamedTuple):
    """One spectrum of a model: its bins in their order, and each one's strength and reconstructed events."""

    bins: list[TrueBin]
    strengths: list[str]
    reconstructed: Array

    @property
    def binning(self) -> Binning:
        first, edges = self.bins[0], [one.edges for one in self.bins]
        if all(edges) and all(low[1] == high[0] for low, high in itertools.pairwise(edges)):
            axis = Axis(edges=np.array([edges[0][0], *(one[1] for one in edges)]), label=first.axis_label)
        else:
            names = (
                one.category or "[{:g}, {:g})".format(*one.edges) if one.edges or one.category else one.index
                for one in self.bins
            )
            axis = Axis(categories=tuple(names), label=first.axis_label or "True bin")
        return Binning(first.spectrum, (len(self.bins),), (axis,))


def _truth(model: Model, name: str | None) -> _Truth:
    specification = model._specification
    marked = [
        (mark, specification.strength_of(place), float(process.nominal.sum()))
        for place, process in specification.processes.items()
        if process.is_signal and (mark := true_bin_of(process.modifiers))
    ]
    names = distinct(one.spectrum for one, _, _ in marked)
    if not names:
        raise InputError("this model has no spectrum to unfold; give a Response(migration, generated) as a signal")
    if name is None and len(names) > 1:
        raise InputError(f"this model has the spectra {list(names)}; choose one by its name")
    name = names[0] if name is None else check_choice(name, names, "spectrum")
    bins, strengths, seen = dict[int, TrueBin](), dict[int, str](), dict[int, float]()
    for one, strength, events in marked:
        if one.spectrum != name:
            continue
        first = bins.setdefault(one.index, one)
        if replace(one, generated=first.generated, limits=first.limits) != first or not math.isclose(
            one.generated, first.generated, rel_tol=ROUNDING
        ):
            raise InputError(
                f"the responses named {name!r} differ in true bin {one.index}; give each the same axis, and the "
                "generated events of all channels together"
            )
        if not isinstance(strength, Free) or strengths.setdefault(one.index, strength.name) != strength.name:
            raise InputError(f"true bin {one.index} of {name!r} needs one Free as its strength, not {strength!r:.80}")
        seen[one.index] = seen.get(one.index, 0.0) + events
    for index, events in seen.items():
        if events > (1 + ROUNDING) * bins[index].generated:
            raise InputError(
                f"the channels reconstruct {events:.6g} events of true bin {index} of {name!r}, but only "
                f"{bins[index].generated:.6g} were generated; give each the generated events of all channels together"
            )
    order = sorted(bins)
    return _Truth([bins[i] for i in order], [strengths[i] for i in order], np.array([seen[i] for i in order]))


class _Unfolded(NamedTuple):
    """One approach's answer."""

    values: Array
    covariance: Array
    method: str
    #: By source, the shifts (bins, fluctuations) of the spectrum.
    shifts: Mapping[str, Array] = {}
    warnings: tuple[str, ...] = ()


def spectrum(
    fitted: Fitted, name: str | None, normalised: bool, exposure: float, groups: Mapping[str, Patterns] | None
) -> Spectrum:
    likelihood, truth = fitted.likelihood, _truth(fitted.model, name)
    exposure = check_number(exposure, "exposure", positive=True)
    rows = np.array([likelihood.parameters.position(one) for one in truth.strengths])
    held = itertools.compress(truth.strengths, likelihood.parameters.fixed[rows])
    if idle := [one for one in held if one not in fitted.model._specification.fixed]:
        raise InputError(f"no fitted bin measures {idle[0]!r}; if its channels are masked, give them Asimov data")
    generated = np.array([one.generated for one in truth.bins]) / exposure
    others = np.setdiff1d(nuisance_rows(likelihood), rows)
    members = choose_groups(likelihood, others if groups else others[is_constrained(likelihood)[others]], groups)
    answers = fitted.answers(
        lambda: _from_fit(fitted, rows, generated, normalised, members),
        lambda: _from_draws(fitted, rows, generated, normalised),
    )
    profile, posterior, binning = answers.frequentist, answers.bayesian, truth.binning
    found, shifts = [one for one in (posterior, profile) if one], profile.shifts if profile else {}

    def histogram(answer: _Unfolded | None, title: str) -> hist.Hist[Any] | None:
        return None if answer is None else binning.to_hist(answer.values, np.diag(answer.covariance), title)

    return Spectrum(
        profile=histogram(profile, "best fit"),
        profile_covariance=frozen(profile.covariance) if profile else None,
        posterior=histogram(posterior, "posterior"),
        posterior_covariance=frozen(posterior.covariance) if posterior else None,
        generated=binning.to_hist(generated / generated.sum() if normalised else generated, 0 * generated, "generated"),
        stat_covariance=frozen(shifts["statistical"] @ shifts["statistical"].T) if profile else None,
        uncertainties={source: frozen(np.linalg.norm(own, axis=1)) for source, own in shifts.items()},
        bins=tuple(map(binning.label, range(binning.size))),
        name=truth.bins[0].spectrum,
        normalised=bool(normalised),
        exposure=exposure,
        **fit_fields(likelihood),
        method=". ".join(one.method for one in found),
        warnings=distinct(answers.warnings, *(one.warnings for one in found)),
    )


def _free_covariance(fitted: Fitted, rows: Array) -> Covariance:
    """A strength on its limit is not held there, since it would seem to have no error."""
    if fitted.hessian.holds_a_bin:
        raise FitError(
            "the best fit leaves a bin with no expected events, where the Hessian gives no errors; merge that bin, "
            "or use approach='bayesian'"
        )
    held = fitted.hessian.is_on_limit.copy()
    held[rows] = False
    return fitted.hessian.covariance(held)


def _from_fit(
    fitted: Fitted, rows: Array, generated: Array, normalised: bool, groups: Mapping[str, Array]
) -> _Unfolded:
    likelihood = fitted.likelihood
    values, slopes = fitted.best.x[rows, 0] * generated, np.diag(generated)
    if normalised:
        if not (total := values.sum()) > 0:
            raise InputError(f"the unfolded spectrum adds up to {total:.3g}, so it cannot be normalised")
        values = values / total
        slopes = (slopes - np.outer(values, generated)) / total
    columns = _free_covariance(fitted, rows).columns(rows) @ slopes.T
    by_measurement, by_count = map(
        np.array, zip(*(global_shifts(fitted.hessian, one) for one in columns.T), strict=True)
    )
    # The terms of constraints stand after the channels' bins.
    counts, terms = np.hsplit(by_count, [likelihood.layout.offsets[-1]])
    if taken := {"statistical", "regularisation"} & set(groups):
        raise InputError(f"a spectrum lists {taken.pop()!r} itself; give that group another name")
    shifts = {"statistical": counts, **{name: by_measurement[:, members] for name, members in groups.items()}}
    if terms.size:
        shifts["regularisation"] = terms
    warnings = []
    if on_limit := [likelihood.parameters.names[row] for row in rows[fitted.hessian.is_on_limit[rows]]]:
        text = f"the best fit of {on_limit!r:.200} rests on a limit, so the errors are rough; use profile.interval()"
        warnings.append(WarningText("spectrum-at-limit", text))
    method = "Best fit +- Hessian error, with its parts as global impacts"
    return _Unfolded(values, slopes @ columns[rows], method, shifts, tuple(warnings))


def _from_draws(fitted: Fitted, rows: Array, generated: Array, normalised: bool) -> _Unfolded:
    draws = fitted.draws.x[rows] * generated[:, None, None]
    if normalised:
        if (totals := draws.sum(axis=0)).min() <= 0:
            raise InputError("the posterior of the spectrum's sum reaches zero, so it cannot be normalised")
        draws = draws / totals
    covariance = np.atleast_2d(np.cov(draws.reshape(len(rows), -1)))
    std = np.sqrt(np.diag(covariance))
    noise = (chain_error(draws.mean(axis=2).T) / np.where(std > 1e-9 * np.abs(draws[:, 0, 0]), std, np.inf)).max()
    method = (
        f"Posterior: {fitted.posterior.prior.description}; mean +- standard deviation of {fitted.draws.method}; the MC "
        f"error of a mean is at most {noise:.1g} standard deviations"
    )
    return _Unfolded(draws.mean(axis=(1, 2)), covariance, method)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TauScan(FitRecord, Drawable):
    """Fits with several strengths of the regularisation. A fit that failed has NaN.

    Attributes
    ----------
    best
        The tau with the smallest `correlation`, to pass to `Model.regularise`.
    tau
        The values that were tried, in ascending order.
    correlation
        The mean over the true bins of the global correlation coefficient, sqrt(1 - 1 / (V_jj (V^-1)_jj)). Migrations
        anticorrelate neighbours and the penalty correlates them, so it has a minimum (Schmitt, arXiv:1205.6201).
    error
        The mean error of the strengths.
    """

    best: float
    tau: Array
    correlation: Array
    error: Array

    _figure = "tau_scan"

    def _table(self) -> Table:
        rows: list[list[Cell]] = [
            [Number(tau, note="(best)" if tau == self.best else ""), Number(rho, decimals=3), Number(error)]
            for tau, rho, error in np.column_stack([self.tau, self.correlation, self.error]).tolist()
        ]
        title = self._titled("Choice of the regularisation")
        return Table(title, ("tau", "mean global correlation", "mean error"), rows, self._notes())


def scan_tau(model: Model, taus: ArrayLike | None, name: str | None) -> TauScan:
    truth = _truth(model, name)
    tau = _TAUS * truth.reconstructed.mean() if taus is None else np.unique(as_floats(taus, "taus"))
    if not (len(tau) and np.isfinite(tau).all() and tau[0] > 0):
        raise InputError(f"taus must be finite numbers above zero, not {taus!r:.80}")
    correlation, error = np.full((2, len(tau)), np.nan)
    failure, warnings = None, list[str](model.warnings)
    for i, one in enumerate(tau.tolist()):
        regularised = model.regularise(one, truth.strengths)
        fitted = Fitted(regularised, ObservedFits(Likelihood(regularised._terms)))
        rows = np.array([fitted.likelihood.parameters.position(name) for name in truth.strengths])
        if not len(rows := rows[~fitted.likelihood.parameters.fixed[rows]]):
            raise InputError("the strengths of the spectrum are fixed, or their channels masked; use Asimov data")
        try:
            covariance = _free_covariance(fitted, rows).among(rows)
        except FitError as raised:
            failure = raised
            continue
        unexplained = 1 / (np.diag(covariance) * np.diag(np.linalg.inv(covariance)))
        correlation[i], error[i] = np.sqrt(np.maximum(1 - unexplained, 0)).mean(), np.sqrt(np.diag(covariance)).mean()
    if failure is not None and np.isnan(correlation).all():
        raise failure
    best = int(np.nanargmin(correlation))
    if best in np.flatnonzero(np.isfinite(correlation))[[0, -1]]:
        text = f"the smallest correlation lies at an end of the scan, at tau = {tau[best]:.3g}; give wider taus"
        warnings.append(WarningText("tau-at-edge", text))
    return TauScan(
        best=float(tau[best]),
        tau=frozen(tau),
        correlation=frozen(correlation),
        error=frozen(error),
        **fit_fields(fitted.likelihood),
        method="From the Hessian of the strengths, with the penalty, at each best fit",
        warnings=tuple(warnings),
    )
