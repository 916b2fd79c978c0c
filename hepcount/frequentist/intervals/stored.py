"""A profile likelihood without its model: the best fit, and the curve of each parameter of interest."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy.special import ndtri

from hepcount._numerics.monotone import check_table, distinct_points, monotone_cubic
from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import ONE_SIGMA, as_floats, check_choice, check_cl
from hepcount._util.options import Levels
from hepcount._util.records import Storable, not_stored, warning_notes
from hepcount._util.tables import Printable, Table, format_level
from hepcount.distributions.interval import Interval
from hepcount.errors import FitError, InputError
from hepcount.frequentist.intervals.profiler import Profiler
from hepcount.frequentist.intervals.records import (
    ProfileEstimate,
    ProfileInterval,
    ProfileScan,
    best_fit_table,
    estimates_table,
)
from hepcount.frequentist.subject import Subject, description_of
from hepcount.likelihood.interest import ParameterOfInterest

_INTERPOLATED = "profile likelihood, interpolated in a stored scan"
#: Stands for an infinite rise in the interpolation.
_HIGHEST_RISE = 1e4


@dataclass(frozen=True, kw_only=True, eq=False)
class ProfileCurve:
    """The rise of -2 ln L (`deviance`) at `values` of one parameter, with the numbers that were quoted for it."""

    interval: ProfileInterval
    upper_limit: float
    limit_cl: float
    limits: tuple[float, float] = (0.0, math.inf)
    values: Array | None = None
    deviance: Array | None = None
    #: Why the scan failed, if it did.
    failure: str | None = None
    #: Whether the best fit is at a limit, or empties a bin.
    at_boundary: bool = False

    @classmethod
    def of(cls, profiler: Profiler, poi: ParameterOfInterest, found: ProfileEstimate, levels: Levels) -> ProfileCurve:
        limits = poi.lower, poi.upper
        quoted = cls(
            interval=found.interval,
            upper_limit=found.limit,
            limit_cl=levels.limit_cl,
            limits=limits,
            at_boundary=found.at_boundary,
        )
        try:
            scan = profiler.scan(poi.index, None)
        except FitError as error:
            return replace(quoted, failure=str(error))
        values = distinct_points(scan.values)
        return replace(
            quoted, values=frozen(values), deviance=frozen(scan.deviance[np.searchsorted(scan.values, values)])
        )

    def __post_init__(self) -> None:
        if self.values is not None:
            check_table(*self.scan())

    def estimate(self, best: float, warnings: tuple[str, ...]) -> ProfileEstimate:
        return ProfileEstimate(
            best, self.at_boundary or best in self.limits, self.interval, (self.interval,), self.upper_limit, warnings
        )

    def scan(self) -> tuple[Array, Array]:
        if self.failure is not None:
            raise FitError(self.failure)
        if self.values is None or self.deviance is None:
            raise not_stored("the curve of the profile likelihood")
        return self.values, self.deviance

    def at(self, points: Array) -> Array:
        values, deviance = self.scan()
        rise = monotone_cubic(values, np.minimum(deviance, _HIGHEST_RISE), points)
        return np.where((points < values[0]) | (points > values[-1]), np.nan, rise)

    def pieces(self, threshold: float) -> Array:
        """The ends (K, 2) of all that lies below the threshold; infinite where the scan stops first."""
        values, deviance = self.scan()

        def crossing(i: int) -> float:
            low, width = values[i], values[i + 1] - values[i]
            share = scipy.optimize.brentq(
                lambda t: self.at(np.array(min(low + t * width, values[i + 1]))) - threshold, 0, 1
            )
            return float(low + share * width)

        is_inside = deviance <= threshold
        first = [values[0] if values[0] == self.limits[0] else -math.inf] if is_inside[0] else []
        last = [values[-1] if values[-1] == self.limits[1] else math.inf] if is_inside[-1] else []
        return np.reshape([*first, *map(crossing, np.flatnonzero(np.diff(is_inside)).tolist()), *last], (-1, 2))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StoredProfile(Storable, Subject, Printable):
    """A `Profile` from `hepcount.load_result`. Numbers at other levels than it was saved with are interpolated.

    Attributes
    ----------
    values
        The best fit of every parameter; in a file without curves, of the parameters of interest.
    curves
        The scan of each parameter of interest.
    notes, warnings
        Those of the saved numbers.
    failure
        Why there is no fit, or None.
    """

    values: Mapping[str, float] = field(default_factory=dict)
    curves: Mapping[str, ProfileCurve] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    failure: str | None = None

    @property
    def best(self) -> float:
        """The best fit of the first parameter of interest."""
        return self.values[self._name(None)]

    def interval(self, cl: float = ONE_SIGMA, *, parameter: str | None = None) -> Interval:
        """The piece of `region` that holds the best fit.

        Parameters
        ----------
        cl
            The level, up to about three sigma.
        parameter
            A parameter of interest; by default, the first.

        Returns
        -------
        Interval
        """
        name = self._name(parameter)
        if math.isclose(check_cl(cl), self.curves[name].interval.cl):
            return self.curves[name].interval
        return min(self.region(cl, parameter=name), key=lambda piece: self.values[name] not in piece)

    def region(self, cl: float = ONE_SIGMA, *, parameter: str | None = None) -> tuple[Interval, ...]:
        """All values at which -2 ln L lies within the chi-squared quantile `cl` of its minimum.

        Parameters
        ----------
        cl
            The level, up to about three sigma.
        parameter
            A parameter of interest; by default, the first.

        Returns
        -------
        tuple of Interval
            The pieces, in ascending order.
        """
        curve = self.curves[self._name(parameter)]
        pieces = curve.pieces(ndtri((1 - check_cl(cl)) / 2) ** 2)
        if len(pieces) == 1 and math.isclose(cl, curve.interval.cl):
            return (curve.interval,)
        return tuple(
            Interval(
                lower=_reached(lower, curve.interval.lower, cl),
                upper=_reached(upper, curve.interval.upper, cl),
                cl=cl,
                method=_INTERPOLATED,
                lower_at_boundary=math.isfinite(lower) and lower == curve.limits[0],
                upper_at_boundary=math.isfinite(upper) and upper == curve.limits[1],
            )
            for lower, upper in pieces.tolist()
        )

    def upper_limit(self, cl: float = 0.95, *, parameter: str | None = None) -> float:
        """The one-sided limit. It is not a CLs limit.

        Parameters
        ----------
        cl
            The level, from one half up to about three sigma.
        parameter
            A parameter of interest; by default, the first.

        Returns
        -------
        float
        """
        curve = self.curves[self._name(parameter)]
        if math.isclose(check_cl(cl), curve.limit_cl):
            return curve.upper_limit
        if check_cl(cl) <= 0.5:
            raise InputError(f"a stored profile gives upper limits at levels above one half, not {cl:g}")
        return _reached(float(curve.pieces(ndtri(cl) ** 2)[-1, 1]), curve.interval.upper, cl)

    def lower_limit(self, cl: float = 0.95, *, parameter: str | None = None) -> float:
        """The one-sided limit from below, interpolated in the stored scan.

        Parameters
        ----------
        cl, parameter
            As for `upper_limit`.

        Returns
        -------
        float
        """
        curve = self.curves[self._name(parameter)]
        if check_cl(cl) <= 0.5:
            raise InputError(f"a stored profile gives lower limits at levels above one half, not {cl:g}")
        return _reached(float(curve.pieces(ndtri(cl) ** 2)[0, 0]), curve.interval.lower, cl)

    def scan(self, values: ArrayLike | None = None, *, parameter: str | None = None) -> ProfileScan:
        """The stored curve.

        Parameters
        ----------
        values
            Where to interpolate it; by default, the stored points. Beyond those it is NaN.
        parameter
            A parameter of interest; by default, the first.

        Returns
        -------
        ProfileScan
        """
        name = self._name(parameter)
        points, rise = self.curves[name].scan()
        if values is not None:
            points = frozen(np.atleast_1d(as_floats(values, "the values to scan")))
            rise = frozen(self.curves[name].at(points))
        return ProfileScan(values=points, deviance=rise, **(description_of(self) | {"parameter": name}))

    def _name(self, parameter: str | None) -> str:
        if self.failure is not None:
            raise FitError(self.failure)
        if not self.curves:
            raise InputError("this fit has no parameter of interest; the best fit of the others is in .values")
        return check_choice(parameter or next(iter(self.curves)), self.curves, "stored parameter of interest")

    def _table(self) -> Table:
        notes = [*self._data_notes(), *self.notes]
        if self.failure is not None:
            return Table("Profile likelihood", (), [], [f"FAILED: {self.failure}.", *notes])
        if not self.curves:
            return best_fit_table(self.values, [*notes, *warning_notes(self.warnings)])
        estimates = [curve.estimate(self.values[name], self.warnings) for name, curve in self.curves.items()]
        first = next(iter(self.curves.values()))
        return estimates_table(estimates, Levels(first.interval.cl, first.limit_cl), notes)


def _reached(end: float, quoted: float, cl: float) -> float:
    """An end beyond the scan is unknown, unless the saved interval was endless too."""
    if math.isinf(end) and math.isfinite(quoted):
        raise InputError(f"the stored scan does not reach a level of {format_level(cl)}; fit the model again for that")
    return end


def store_profile(profiler: Profiler, pois: Sequence[ParameterOfInterest], levels: Levels) -> StoredProfile:
    """Without the fields that describe the data, which the caller adds."""
    estimates = [profiler.estimate(poi.index, levels) for poi in pois]
    warnings = [warning for one in estimates for warning in one.warnings] if pois else profiler.fit_warnings
    names, best = profiler.surface.likelihood.parameters.names, profiler.surface.values
    return StoredProfile(
        values=dict(zip(names, best.tolist(), strict=True)),
        curves={
            poi.name: ProfileCurve.of(profiler, poi, one, levels) for poi, one in zip(pois, estimates, strict=True)
        },
        warnings=tuple(dict.fromkeys(warnings)),
    )
