"""The profile likelihood: the best fit, and intervals by Wilks' theorem."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hepcount._util.arrays import Array
from hepcount._util.checks import ONE_SIGMA, as_floats, check_cl, check_integer
from hepcount._util.drawable import Drawable
from hepcount._util.options import Levels
from hepcount._util.output import save_json
from hepcount._util.records import warning_notes
from hepcount._util.tables import Printable, Table, format_level
from hepcount.errors import FitError, InputError, WarningText, emit
from hepcount.frequentist.compatibility import Compatibility, compatibility
from hepcount.frequentist.intervals.minos import minuit_for_user
from hepcount.frequentist.intervals.profiler import Profiler
from hepcount.frequentist.intervals.records import (
    ProfileContours,
    ProfileEstimate,
    ProfileInterval,
    ProfileScan,
    best_fit_table,
    estimates_table,
)
from hepcount.frequentist.intervals.stored import StoredProfile, store_profile
from hepcount.frequentist.intervals.surface import Answer, LikelihoodSurface, around_best_fit
from hepcount.frequentist.subject import Subject, describe
from hepcount.likelihood.interest import ParameterOfInterest, tested_parameter
from hepcount.model.formula import Expression, parse
from hepcount.model.modifiers import Formula
from hepcount.model.parameters import DEFAULT_STRENGTH, Kind
from hepcount.model.patterns import select
from hepcount.optimize.best_fit import ObservedFits

if TYPE_CHECKING:
    from iminuit import Minuit


class _FirstOfInterest(str):
    """The default of `parameter`. It reads "mu", which is the first parameter of interest of most models."""


_FIRST = _FirstOfInterest(DEFAULT_STRENGTH)


class Profile(Drawable, Printable):
    r"""The maximum-likelihood fit, and intervals from the profile likelihood. `Fitter.profile` makes it.

    An interval holds the values at which $-2 \ln (L / L_{max})$, with all other parameters fitted, stays below the
    chi-squared quantile of its level (Wilks' theorem). Newton steps find its ends, and iminuit's Minos checks
    them. Nothing is computed before it is asked for.

    Examples
    --------
    >>> profile = hc.Fitter(hc.Channel("lab", 17, signal=1, background=10.75)).profile()
    >>> round(profile.best, 2), profile.interval()
    (6.25, [2.45, 10.71] at 68.3% (Minos))
    """

    _figure = "likelihood_scan"

    def __init__(self, fits: ObservedFits, pois: Sequence[ParameterOfInterest], held: Collection[int] = ()) -> None:
        self._fits, self._likelihood, self._held = fits, fits.likelihood, tuple(sorted(held))
        self._pois = tuple(poi for poi in pois if poi.index not in held)
        self._warnings: dict[str, None] = dict.fromkeys(self._likelihood.warnings)
        self._profiler: Profiler | None = None

    @property
    def best(self) -> float:
        """The best fit of the first parameter of interest, within its limits. A half-life's may be infinite."""
        row = self._row(_FIRST)
        self._give(self._compute(lambda profiler: profiler.warnings_about(row)))
        return float(self._compute(lambda profiler: profiler.surface.values[row]))

    @property
    def values(self) -> dict[str, float]:
        """The best fit of every parameter, by its name."""
        self._give(self._compute(lambda profiler: profiler.fit_warnings))
        for poi in self._pois:
            self._give(self._compute(partial(Profiler.warnings_about, index=poi.index)))
        return dict(
            zip(
                self._likelihood.parameters.names,
                self._compute(lambda profiler: profiler.surface.values).tolist(),
                strict=True,
            )
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of all that has been computed so far. Each interval also keeps its own."""
        return tuple(self._warnings)

    @cached_property
    def minuit(self) -> Minuit:
        """An `iminuit.Minuit` at the best fit, after Migrad, Hesse and Minos for the parameters of interest.

        It is yours to change. Its cost is the deviance. One of each set of fractions is computed from the others,
        and where there are over 50 one-bin parameters they are profiled inside the cost; neither is listed.
        """
        x = np.where(np.isfinite(values := list(self.values.values())), values, self._fits.best.x[:, 0])
        return minuit_for_user(self._likelihood, x, [poi.index for poi in self._pois], self._held)

    @cached_property
    def stat_only(self) -> Profile:
        """The profile without systematics: each constrained nuisance parameter is held at its best fit.

        Free factors, which the counts themselves measure, and the signal's fractions still float.
        """
        parameters, fractions = self._likelihood.parameters, self._likelihood.signal_fractions
        floating = {*(poi.index for poi in self._pois), *(() if fractions is None else fractions.index.tolist())}
        constrained = np.flatnonzero((parameters.kind != Kind.FREE) & ~parameters.fixed).tolist()
        return Profile(self._fits, self._pois, {*self._held, *constrained} - floating)

    def holding(self, *patterns: str) -> Profile:
        """The same fit, with some parameters held at their best fit.

        Parameters
        ----------
        *patterns
            Names of parameters or groups, in which ``*`` and ``?`` are wild.

        Returns
        -------
        Profile
            Its intervals lack what those parameters contribute.
        """
        return Profile(self._fits, self._pois, {*self._held, *self._matching(patterns)})

    def interval(self, cl: float = ONE_SIGMA, *, parameter: str | Formula | None = _FIRST) -> ProfileInterval:
        """The confidence interval around the best fit. It warns if the `region` has other pieces.

        Parameters
        ----------
        cl
            The level, as a probability.
        parameter
            The name of any parameter, or a `Formula` of several; by default, the first parameter of interest.

        Returns
        -------
        ProfileInterval
            It unpacks as ``lower, upper``. Its `method` is "Minos" only if Minos found both ends too.
        """
        interval = self._compute(partial(Profiler.interval, quantity=self._quantity(parameter), cl=check_cl(cl)))
        self._give(interval.warnings)
        return interval

    def region(self, cl: float = ONE_SIGMA, *, parameter: str | Formula | None = _FIRST) -> tuple[ProfileInterval, ...]:
        """All values at which the profile lies below the threshold, also around other minima.

        Parameters
        ----------
        cl, parameter
            As for `interval`.

        Returns
        -------
        tuple of ProfileInterval
            The pieces, in rising order.
        """
        pieces = self._compute(partial(Profiler.region, quantity=self._quantity(parameter), cl=check_cl(cl)))
        self._give(warning for piece in pieces for warning in piece.warnings)
        return pieces

    def upper_limit(self, cl: float = 0.95, *, parameter: str | None = _FIRST) -> float:
        """The one-sided limit: for 95%, the highest value at which -2 ln L has risen by 2.706. It is no CLs limit.

        Parameters
        ----------
        cl
            The level, as a probability.
        parameter
            The name of any parameter; by default, the first of interest.

        Returns
        -------
        float
            The parameter's own upper limit if the profile does not rise so far; that may be infinite.
        """
        return self._limit(cl, parameter, "upper")

    def lower_limit(self, cl: float = 0.95, *, parameter: str | None = _FIRST) -> float:
        """The one-sided limit from below, as on a half-life: for 95%, the lowest value with a rise of 2.706.

        Parameters
        ----------
        cl, parameter
            As for `upper_limit`.

        Returns
        -------
        float
            The parameter's own lower limit if the profile does not rise so far.
        """
        return self._limit(cl, parameter, "lower")

    def _limit(self, cl: float, parameter: str | None, kind: str) -> float:
        limit, warnings = self._compute(partial(Profiler.limit, index=self._row(parameter), cl=check_cl(cl), kind=kind))
        self._give(warnings)
        return limit

    def scan(self, values: ArrayLike | None = None, *, parameter: str | None = _FIRST) -> ProfileScan:
        """The profile likelihood as a curve.

        Parameters
        ----------
        values
            Where to compute it; by default, at 61 points that reach 3.2 sigma to either side, and more if the
            region is in pieces.
        parameter
            The name of any parameter; by default, the first of interest.

        Returns
        -------
        ProfileScan
            The `values`, and the `deviance` at each.
        """
        row, points = self._row(parameter), None
        if values is not None:
            points = np.atleast_1d(as_floats(values, "the values to scan"))
            low, high = self._likelihood.parameters.support(row)
            is_allowed = (points >= low) & (points <= high) & np.isfinite(points)
            if points.ndim > 1 or not len(points) or not is_allowed.all():
                raise InputError(f"the values to scan must be a list of finite numbers between {low:g} and {high:g}")
        scan = self._compute(partial(Profiler.scan, index=row, values=points))
        self._give(scan.warnings)
        return scan

    def contour(self, x: str, y: str, cl: float = ONE_SIGMA, *, size: int = 40) -> Array:
        """The closed contour of two parameters around the best fit. It warns if `contours` has further lines.

        Parameters
        ----------
        x, y
            The names of any two parameters.
        cl
            The two-dimensional level: at 68.3%, -2 ln L has risen by 2.30.
        size
            The least number of points.

        Returns
        -------
        numpy.ndarray
            Of shape (points, 2).
        """
        found = self.contours(x, y, cl, size=size)
        if len(found.lines) > 1:
            centre = found.lines[1].mean(axis=0)
            text = (
                f"the {format_level(cl)} region of {x!r} and {y!r} is in pieces: the contour is the one around the "
                f"best fit, and another lies around ({centre[0]:.4g}, {centre[1]:.4g}); use profile.contours()"
            )
            self._give([WarningText("region-in-pieces", text)])
        return found.lines[0]

    def contours(self, x: str, y: str, cl: float = ONE_SIGMA, *, size: int = 40) -> ProfileContours:
        """The edge of two parameters' confidence region, with all others profiled: every island, cut by the limits.

        It comes from a grid of fits, and each point is then moved onto the threshold. Minuit's own contour checks
        the line around the best fit, unless a boundary cuts it.

        Parameters
        ----------
        x, y, cl, size
            As for `contour`.

        Returns
        -------
        ProfileContours
            The closed `lines`, which `plot` draws.
        """
        rows, cl, size = (self._row(x), self._row(y)), check_cl(cl), check_integer(size, "size", minimum=4)
        if x == y:
            raise InputError(f"a contour needs two different parameters, not {x!r} twice")
        found = self._compute(lambda profiler: profiler.contours(rows, cl, size))
        self._give(found.warnings)
        return found

    def compatibility(self, *patterns: str) -> Compatibility:
        """The test that several parameters are equal, such as the strengths of all channels.

        The statistic is -2 ln of the likelihood ratio of a fit with one common value to the best fit. For k
        parameters it follows a chi-squared distribution with k - 1 degrees of freedom.

        Parameters
        ----------
        *patterns
            Names of parameters or groups, in which ``*`` and ``?`` are wild; by default, all parameters of interest.

        Returns
        -------
        Compatibility
            With the `p_value`, and the `common` value.
        """
        names = self._likelihood.parameters.names
        rows = [self._row(names[row]) for row in self._matching(patterns)] or [poi.index for poi in self._pois]
        test = self._compute(lambda profiler: compatibility(profiler, rows))
        self._give(test.warnings)
        return test

    def to_dict(self, cl: float = ONE_SIGMA, limit_cl: float = 0.95) -> dict[str, Any]:
        """The best fit, and each parameter of interest's interval, upper limit and scan.

        Parameters
        ----------
        cl, limit_cl
            The levels of the intervals and of the upper limits.

        Returns
        -------
        dict
            Strict JSON, which `hepcount.load_result` reads back.
        """
        return self._stored(Levels(check_cl(cl), check_cl(limit_cl))).to_dict()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_dict` as JSON, which `hepcount.load_result` reads back.

        Parameters
        ----------
        path
            A name that ends in ".gz" is packed with gzip.
        """
        save_json(self.to_dict(), path)

    def _stored(self, levels: Levels) -> StoredProfile:
        try:
            stored = self._compute(partial(store_profile, pois=self._pois, levels=levels))
        except FitError as error:
            stored = StoredProfile(failure=str(error))
        first, *others = [poi.name for poi in self._pois] or [""]
        return replace(stored, notes=tuple(self._held_notes()), **describe(self._likelihood, first, others))

    def _held_notes(self) -> list[str]:
        names = self._likelihood.parameters.names
        return [f"Held at their best fit: {', '.join(names[row] for row in self._held):.200}."] if self._held else []

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "minuit"}

    def _table(self) -> Table:
        levels = Levels(ONE_SIGMA, 0.95)
        notes = Subject(**describe(self._likelihood, ""))._data_notes() + self._held_notes()
        if self._pois:
            return estimates_table([estimate(self, poi.name, levels) for poi in self._pois], levels, notes)
        notes += warning_notes(self._compute(lambda profiler: profiler.fit_warnings))
        return best_fit_table(self.values, notes)

    def _compute(self, calculation: Callable[[Profiler], Answer]) -> Answer:
        """Around the best fit; again if a better one turns up, which outdates all that was given out before."""
        earlier = self._profiler

        def attempt(surface: LikelihoodSurface) -> tuple[Profiler, Answer]:
            profiler = Profiler(surface) if earlier is None or earlier.surface.is_outdated else earlier
            return profiler, calculation(profiler)

        self._profiler, answer = around_best_fit(self._fits, attempt, self._held)
        if earlier is not None and earlier is not self._profiler:
            self.__dict__.pop("minuit", None)
            gain = 2 * (earlier.surface.best.value[0] - self._fits.best.value[0])
            text = (
                f"the likelihood has several maxima: a fit was found that is better by {gain:.3g} in -2 ln L than "
                "the one that earlier numbers rest on, so ask for those again"
            )
            self._give([WarningText("better-fit", text)])
        return answer

    def _give(self, warnings: Iterable[str]) -> None:
        """Each warning is emitted once."""
        fresh = dict.fromkeys(warning for warning in warnings if warning not in self._warnings)
        self._warnings |= fresh
        emit(fresh)

    def _row(self, parameter: str | None) -> int:
        is_default = parameter is None or isinstance(parameter, _FirstOfInterest)
        if is_default and self._pois:
            return self._pois[0].index
        if isinstance(parameter, Formula):
            raise InputError("a Formula has an interval and a region; everything else needs the name of a parameter")
        chosen = tested_parameter(self._likelihood, None if is_default else parameter)
        if chosen.index in self._held:
            raise InputError(f"parameter {chosen.name!r} is held at its best fit, so it has no profile here")
        return chosen.index

    def _quantity(self, parameter: str | Formula | None) -> int | Expression:
        if isinstance(parameter, Formula):
            return self._likelihood.terms.with_factors(parse(parameter.name, self._likelihood.parameters.names))
        return self._row(parameter)

    def _matching(self, patterns: Sequence[str]) -> list[int]:
        parameters = self._likelihood.parameters
        names = select(patterns, parameters.names, "parameter", self._likelihood.terms.groups)
        return [parameters.position(name) for name in names]


def estimate(profile: Profile, name: str, levels: Levels, kind: str = "upper") -> ProfileEstimate:
    """A parameter's numbers for a table, with a limit of this `kind`. Their warnings are theirs alone."""
    found = profile._compute(partial(Profiler.estimate, index=profile._row(name), levels=levels, kind=kind))
    profile._give(found.warnings)
    return found
