"""The results of CLs tests and limits."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.drawable import Drawable
from hepcount._util.records import not_stored
from hepcount._util.tables import Measurement, Table, format_level
from hepcount.frequentist.hypotheses import SignalAxis
from hepcount.frequentist.subject import Description, description_of
from hepcount.frequentist.toys import cls_runs
from hepcount.frequentist.toys.cls_runs import LatticeUse, ToyCurves
from hepcount.frequentist.toys.records import ToyRecord, toy_fields
from hepcount.frequentist.toys.runs import ToyRun, failure_warnings
from hepcount.frequentist.toys.statistics import Tally

#: Marks the model's hash in a run whose toys draw the nuisance parameters from their priors.
PRIOR_TOYS = "predictive:"
BAND_LABELS = ("-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")
#: The band's toys extend the observed curve beyond this share of the values that were tested for it.
_APART = 0.1


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Band(ToyRecord):
    """A value from the counts, beside those that background alone would give.

    Attributes
    ----------
    observed
        The value from the counts; where `is_asimov`, those are expected counts.
    expected
        Five values, from -2 to +2 sigma.
    stage
        Whether those are "post-fit" or "pre-fit".
    observed_error, expected_errors
        Monte Carlo errors; zero where nothing was sampled.
    injected
        The true signal that the expected values are for; None for the background alone.
    """

    observed: float
    expected: tuple[float, ...]
    stage: str
    observed_error: float = 0.0
    expected_errors: tuple[float, ...] = (0.0,) * 5
    injected: float | None = None

    def _band_table(self, title: str) -> Table:
        truth = "" if self.injected is None else f" at {self._shown_name} = {self.injected:g}"
        labels = [
            self._data_name,
            *(f"expected ({self._stage_name(self.stage)}){truth}, {label}" for label in BAND_LABELS),
        ]
        values = map(Measurement, (self.observed, *self.expected), (self.observed_error, *self.expected_errors))
        return Table(title, (), list(zip(labels, values, strict=True)), self._notes())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CLs(Band):
    """CLs at one value of the parameter. `Fitter.cls` makes it.

    Attributes
    ----------
    mu
        The tested value.
    cl_sb, cl_b
        The chances of an outcome as background-like as the counts, with the signal and without. CLs is their ratio.
    """

    mu: float
    cl_sb: float
    cl_b: float
    _run: ToyRun[Tally] | None = None

    def _with_run(self, run: ToyRun[Tally]) -> CLs:
        return replace(cls_from_toys(run, self.mu, self.stage, description_of(self)), injected=self.injected)

    def _table(self) -> Table:
        return self._band_table(f"CLs at {self._shown_name} = {self.mu:g}")


@dataclass(frozen=True, kw_only=True, eq=False)
class CLsScan:
    """CLs as a curve. With toys, an entry is NaN where that curve was not tested at that value.

    Attributes
    ----------
    mu
        The values of the parameter.
    observed, observed_error
        CLs of the counts, and its Monte Carlo error.
    expected
        Of shape (5, len(mu)), from -2 to +2 sigma.
    """

    mu: Array
    observed: Array
    observed_error: Array
    expected: Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CLsLimit(Band, Drawable):
    """Limits on the parameter: where CLs falls to 1 - `cl`. `Fitter.cls_limit` makes them.

    Attributes
    ----------
    cl
        The level, as a probability.
    kind
        "upper", or "lower". The five expected lower limits fall, as they go from the strongest to the weakest.
    """

    cl: float
    kind: str = "upper"
    _run: ToyRun[Tally] | None = None
    _scan: Callable[[], CLsScan] | None = None
    #: The end of the parameter's range, as a distance along the `_axis`.
    _upper: float = math.inf
    _axis: SignalAxis | None = None

    _figure = "cls_scan"

    def scan(self) -> CLsScan:
        """CLs over the range of the limits.

        Returns
        -------
        CLsScan
            The curves that `plot` draws.
        """
        if self._scan is None:
            raise not_stored("its curves")
        return self._scan()

    def _with_run(self, run: ToyRun[Tally]) -> CLsLimit:
        found = limit_from_toys(run, self.cl, self.stage, self._upper, description_of(self), self._axis)
        return replace(found, injected=self.injected)

    def _table(self) -> Table:
        return self._band_table(f"{format_level(self.cl)} CLs {self.kind} limit on {self._shown_name}")


def cls_from_toys(run: ToyRun[Tally], mu: float, stage: str, description: Description) -> CLs:
    signal, background, _ = cls_runs.tallies_at(run, (LatticeUse.OBSERVED, 0), "post-fit")
    observed, observed_errors = cls_runs.cls_values(signal, background, background)
    band, band_errors = cls_runs.cls_values(*cls_runs.tallies_at(run, (LatticeUse.OBSERVED, 0), stage))
    cls_runs.require_known(observed[:1])
    return CLs(
        mu=mu,
        observed=float(observed[0]),
        observed_error=float(observed_errors[0]),
        expected=tuple(cls_runs.in_order(band[1:]).tolist()),
        expected_errors=tuple(band_errors[1:].tolist()),
        cl_sb=signal.p_value[0],
        cl_b=background.p_value[0],
        stage=stage,
        method=_method(run),
        warnings=run.inherited + failure_warnings(run.failed, run.fitted),
        **description,
        **toy_fields(run),
    )


def limit_from_toys(
    run: ToyRun[Tally], cl: float, stage: str, upper: float, description: Description, axis: SignalAxis | None = None
) -> CLsLimit:
    near, band = cls_runs.curves(run, LatticeUse.OBSERVED, stage), cls_runs.curves(run, LatticeUse.BAND, stage)
    limits, errors = cls_runs.limits_of(near, band, cl, upper)
    unreached = cls_runs.unreached_warnings(limits, description["parameter"], upper, axis or SignalAxis())
    found = CLsLimit(
        cl=cl,
        observed=float(limits[0]),
        observed_error=float(errors[0]),
        expected=tuple(limits[1:].tolist()),
        expected_errors=tuple(errors[1:].tolist()),
        stage=stage,
        method=_method(run),
        warnings=cls_runs.limit_warnings(run, cl, stage) + unreached,
        _scan=partial(_scan_of_toys, near, band, stage),
        _upper=upper,
        **description,
        **toy_fields(run),
    )
    return found if axis is None else in_parameter(found, axis)


def in_parameter(limit: CLsLimit, axis: SignalAxis) -> CLsLimit:
    """A limit whose numbers are distances along an axis, with values of the parameter in their place."""
    if axis.side > 0:
        return limit
    distances, errors = (
        np.array([limit.observed, *limit.expected]),
        np.array([limit.observed_error, *limit.expected_errors]),
    )
    values, errors = axis.distance(distances).tolist(), (errors * np.abs(axis.slope(distances))).tolist()
    return replace(
        limit,
        kind="lower",
        observed=values[0],
        expected=tuple(values[1:]),
        observed_error=errors[0],
        expected_errors=tuple(errors[1:]),
        _scan=partial(_scan_in_parameter, limit.scan, axis),
        _axis=axis,
    )


def _scan_in_parameter(scan: Callable[[], CLsScan], axis: SignalAxis) -> CLsScan:
    curves = scan()
    mu = axis.distance(curves.mu)
    kept = np.flatnonzero(np.isfinite(mu))[::-1]
    return CLsScan(
        mu=frozen(mu[kept]),
        observed=frozen(curves.observed[kept]),
        observed_error=frozen(curves.observed_error[kept]),
        expected=frozen(curves.expected[:, kept]),
    )


def _method(run: ToyRun[Tally]) -> str:
    kind = "prior-predictive toys" if run.model.startswith(PRIOR_TOYS) else "toys"
    return f"{run.fitted:,} {kind} of the q-tilde statistic, with Monte Carlo errors"


def _scan_of_toys(near: ToyCurves, band: ToyCurves, stage: str) -> CLsScan:
    """Each curve from the lattice that made its limit; post-fit toys of the band extend the observed one."""
    start = np.zeros(1), np.ones((len(band.values), 1)), np.zeros((len(band.values), 1))
    mu, values, errors = (np.concatenate(parts, axis=-1) for parts in zip(start, near[1:], band[1:], strict=True))
    is_near = (np.arange(len(mu)) > 0) & (np.arange(len(mu)) <= len(near.mu))
    is_apart = (mu < (1 - _APART) * near.mu[0]) | (mu > (1 + _APART) * near.mu[-1])
    is_observed = is_near | (mu == 0) | (is_apart & (stage == "post-fit"))
    values[1:] = np.apply_along_axis(cls_runs.in_order, 0, values[1:])
    values[0, ~is_observed] = errors[0, ~is_observed] = values[1:, is_near] = np.nan
    order = np.argsort(mu)
    return CLsScan(
        mu=frozen(mu[order]),
        observed=frozen(values[0, order]),
        observed_error=frozen(errors[0, order]),
        expected=frozen(values[1:, order]),
    )
