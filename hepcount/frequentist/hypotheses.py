"""The fits to the observed data that every hypothesis test starts from."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hepcount._util.arrays import Array
from hepcount._util.checks import check_choice
from hepcount.errors import Advice, InputError, WarningText
from hepcount.frequentist.subject import Description, describe
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.optimize.best_fit import ObservedFits
from hepcount.optimize.diagnostics import best_fit_warnings, conditional_fit_warnings
from hepcount.optimize.minimum import Minimum
from hepcount.optimize.scans import inner_values, undefined_at_zero

STAGES = ("post-fit", "pre-fit")
#: The kinds of a one-sided limit.
KINDS = ("upper", "lower")
#: A parameter whose signal vanishes at infinity stands for that at this multiple of the value that gives one sigma.
_AS_INFINITE = 1e18
#: With fewer events than this where the signal is, asymptotic limits are off by about 5% or more.
FEWEST_EVENTS = 5.0
#: The events that a measurement of the signal's fractions needs, for the same purpose.
_WELL_MEASURED = 30.0
#: In weighing bins, a background counts as at least this many events, and a signal as at most this many widths.
_LEAST_BACKGROUND, _MOST_WIDTHS = 1e-3, 1e6
#: In a bin. Beyond this, rounding is more than an event.
_MOST_EVENTS = 1e15
#: A fit on the rule of negative yields ends within this many events of it.
_ROUNDING = 1e-6


class LoneBin(NamedTuple):
    events: float
    signal: float
    background: float


class SignalAxis(NamedTuple):
    """The *distance* of a parameter from the background alone, along which a signal grows and limits are sought.

    It is the parameter itself, its negative for tests below zero, or its reciprocal if the signal vanishes at
    infinity, as with a half-life.
    """

    #: +1 if the parameter rises with the distance, and -1 if it falls.
    side: int = 1
    #: The parameter's value without a signal: zero, or a finite stand-in for infinity.
    null: float = 0.0

    def value(self, distance: ArrayLike) -> Array:
        """The parameter at these distances, for fits."""
        return np.asarray(1 / np.maximum(distance, 1 / self.null) if self.null else self.side * np.asarray(distance))

    def distance(self, value: ArrayLike) -> Array:
        """This is its own inverse, so it also gives the parameter for a user, with a true infinity."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.divide(1.0, value) if self.null else self.side * np.asarray(value) + 0.0)

    def slope(self, distance: ArrayLike) -> Array:
        """Of the parameter by the distance."""
        return np.asarray(-(self.value(distance) ** 2) if self.null else np.full(np.shape(distance), self.side))


class Hypotheses:
    """Values of one parameter, with all other parameters floating."""

    def __init__(self, fits: ObservedFits, poi: ParameterOfInterest, side: int = 1) -> None:
        self.fits, self.poi, self.likelihood, self._side = fits, poi, fits.likelihood, side

    @property
    def best(self) -> Minimum:
        return self.fits.best

    @property
    def estimate(self) -> float:
        """The best fit of the tested parameter."""
        return float(self.best.x[self.poi.index, 0])

    @property
    def description(self) -> Description:
        return describe(self.likelihood, self.poi.name)

    @cached_property
    def axis(self) -> SignalAxis:
        return (
            SignalAxis(-1, min(_AS_INFINITE * self._half_life, self.poi.upper))
            if self._half_life
            else SignalAxis(self._side)
        )

    @property
    def null(self) -> float:
        """The parameter's value without a signal."""
        return self.axis.null

    @property
    def width(self) -> float:
        """The distance along the `axis` that moves the counts by about one standard deviation."""
        return 1 / self._half_life if self._half_life else self.poi.scale

    @property
    def farthest(self) -> float:
        """The distance along the `axis` at which the parameter's range ends."""
        return float(self.axis.distance(self.poi.upper if self.axis.side > 0 else self.poi.lower))

    @cached_property
    def from_zero(self) -> Hypotheses:
        """The same for upper limits: with the parameter's range cut at zero, as q-tilde has it."""
        if self.null:
            raise InputError(
                f"the signal vanishes where {self.poi.name!r} is infinite, so it has no upper limit; ask "
                "cls_limit(kind='lower') for the lower one"
            )
        self.check_within_limits(0.0)
        if self.poi.upper == 0:
            raise InputError(f"CLs runs from zero up, and the limits of {self.poi.name!r} allow no value above zero")
        return self if self.poi.lower == 0 else self._cut_at_zero(1)

    @cached_property
    def downwards(self) -> Hypotheses:
        """The same for lower limits: from zero down, or from infinity if that is where the signal vanishes."""
        if self.null:
            return self
        self.check_within_limits(0.0)
        if self.poi.lower == 0:
            raise InputError(
                f"a lower CLs limit runs from zero down, and the limits of {self.poi.name!r} allow no value below "
                "zero; for the least signal that the data allow, use profile().lower_limit()"
            )
        return self._cut_at_zero(-1)

    def _cut_at_zero(self, side: int) -> Hypotheses:
        likelihood, parameters, row = self.likelihood, self.likelihood.parameters, self.poi.index
        members, nominal = list(parameters.members), side * max(side * parameters.members[row].nominal, 0.0)
        members[row] = replace(members[row], lower=0.0) if side > 0 else replace(members[row], upper=0.0)
        members[row] = replace(members[row], nominal=nominal)
        cut = likelihood.variant(likelihood.counts, members, parameters.simplices, parameters.blocks)
        return Hypotheses(ObservedFits(cut), ParameterOfInterest(cut, self.poi.name), side)

    @cached_property
    def _half_life(self) -> float:
        """If the yields have a pole at zero and settle at infinity, the value at which they are about one sigma off."""
        poi, likelihood = self.poi, self.likelihood
        if poi.is_linear or poi.is_constrained or poi.lower < 0:
            return 0.0
        values = np.append(
            0.0, max(poi.scale, likelihood.parameters.nominal[poi.index]) * np.geomspace(1e-30, 1e30, 121)
        )
        values = np.minimum(values, poi.upper)
        with np.errstate(all="ignore"):
            points = np.column_stack([self._nominal(value) for value in values])
            totals = likelihood.totals(points)
            is_off = ~((np.abs(totals - totals[:, -1:]) / np.sqrt(1 + np.abs(totals[:, -1:]))).sum(axis=0) < 1)
        if np.isfinite(totals[:, 0]).all() or not np.isfinite(inner_values(likelihood, points[:, -1:], poi.index)[0]):
            return 0.0
        return float(values[is_off][-1])

    def check_within_limits(self, mu: float) -> None:
        poi = self.poi
        if not poi.lower <= mu <= poi.upper:
            raise InputError(f"this needs {poi.name} = {mu:g}, outside its limits of {poi.lower:g} and {poi.upper:g}")

    def at(self, mu: Array | float) -> Minimum:
        """The conditional fits at each mu."""
        return self.fits.at(self.poi.index, mu)

    def is_allowed(self, mu: float) -> bool:
        """Whether no expectation is negative at mu, with the other parameters at their nominal values."""
        with np.errstate(all="ignore"):
            return self._negative_bin(self._nominal(mu)) is None

    def within_reach(self, mu: float) -> float:
        """The same value, unless it expects more events than fits can resolve; then one that is still far out."""
        with np.errstate(all="ignore"):
            if self.likelihood.expected(self._nominal(mu)[:, None]).max() < _MOST_EVENTS:
                return mu
        return math.copysign(min(abs(mu), _MOST_WIDTHS * self.poi.scale), mu)

    def truth(self, mu: float, stage: str) -> Array:
        """The point that toys and Asimov data come from: nuisance parameters fitted at mu, or nominal."""
        self.check_within_limits(mu)
        point = self._nominal(mu)
        with np.errstate(all="ignore"):
            if not self.poi.is_linear and not np.isfinite(self.likelihood.totals(point[:, None])).all():
                raise InputError(
                    f"the yields are not finite at {self.poi.name} = {mu:g}, which this needs; if the signal vanishes "
                    "as that parameter grows, give it no upper limit, and infinity stands for the background alone"
                )
        # A background that is negative by itself is not left to a fit to mend.
        if check_choice(stage, STAGES, "stage") == "post-fit" and (mu != self.null or self.is_allowed(mu)):
            # Events that can only be signal leave no fit at mu = 0.
            conditional = self.at(mu)
            point = (conditional if np.isfinite(conditional.value[0]) else self.best).x[:, 0].copy()
            point[self.poi.index] = mu
        if (index := self._negative_bin(point)) is not None:
            raise InputError(
                f"{self.likelihood.layout.where(index)}: the expectation at {self.poi.name} = {mu:g} is negative, "
                "so that hypothesis, which this needs, has no likelihood; rebin until the total is positive"
            )
        return point

    def with_signal(self, mu: float, stage: str) -> Array:
        """The background-only point with a signal put on top. Unlike `truth`, no fit can pull that signal away."""
        self.check_within_limits(mu)
        point = self.truth(self.null, stage)
        point[self.poi.index] = mu
        if (index := self._negative_bin(point)) is not None:
            where = self.likelihood.layout.where(index)
            raise InputError(f"{where}: the expectation at {self.poi.name} = {mu:g} is negative, so it cannot be true")
        return point

    @cached_property
    def lone_bin(self) -> LoneBin | None:
        """If one bin over a known background is all that there is to test."""
        likelihood, poi = self.likelihood, self.poi
        is_alone = (~likelihood.parameters.fixed).sum() == 1 and poi.is_linear and not poi.is_constrained
        if (
            not (is_alone and likelihood.has_whole_counts and self._side > 0)
            or len(bins := np.flatnonzero(poi.signal)) != 1
        ):
            return None
        found = LoneBin(*(float(part[bins[0]]) for part in (likelihood.counts, poi.signal, poi.background)))
        return found if found.signal > 0 and found.background >= 0 else None

    def warnings_at(self, *mu: float) -> tuple[WarningText, ...]:
        """What a result inherits from the model, the best fit and the conditional fits at `mu`: one of each kind."""
        conditional = [self.at(float(value)) for value in mu]
        warnings = [*best_fit_warnings(self.likelihood, self.best)]
        if conditional:
            warnings += conditional_fit_warnings(self.likelihood, Minimum.join(conditional), [self.poi.index])
        return (*self.likelihood.warnings, *first_of_each_kind(warnings))

    def effective_events(self, mu: float, *, in_data_too: bool = True, stage: str = "post-fit") -> float:
        """The events where the signal is, with or without it, whichever are fewer. Bins weigh as in the test of mu."""
        likelihood, reach = self.likelihood, _MOST_WIDTHS * self.poi.scale
        x = np.repeat((self.truth(self.null, stage) if self._has_null else self.best.x[:, 0])[:, None], 2, axis=1)
        x[self.poi.index, 1] = np.clip(mu, max(-reach, self.poi.lower), min(reach, self.poi.upper))
        if self.null:
            x[self.poi.index, 1] = np.clip(mu, 1 / (_MOST_WIDTHS * self.width), self.null)
        background, total = (both := likelihood.expected(x)).T
        weights = np.log1p(np.abs(total - background) / np.maximum(background, _LEAST_BACKGROUND))
        sums, spreads = np.array([weights, weights**2]) @ both
        if not spreads.min() > 0:
            return 0.0 if weights.any() else np.inf
        seen = min(sums[0], weights @ likelihood.counts) if in_data_too else sums[0]
        return float((sums * [seen, sums[1]] / spreads).min())

    def asymptotic_warnings(
        self, mu: float, *, in_data_too: bool = True, stage: str = "post-fit"
    ) -> tuple[WarningText, ...]:
        """Asymptotic formulae need events where it matters."""
        fractions, parameters = self.likelihood.signal_fractions, self.likelihood.parameters
        if fractions is not None and parameters.rate[fractions.index[0]] < _WELL_MEASURED:
            text = (
                "asymptotic formulae do not hold for a signal whose fractions are hardly known, since "
                f"{self.poi.name} = 0 leaves them undefined; use {Advice.TOYS}"
            )
            return (WarningText("unknown-fractions", text),)
        if (events := self.effective_events(mu, in_data_too=in_data_too, stage=stage)) >= FEWEST_EVENTS:
            return ()
        text = (
            f"the counts are too low for asymptotic formulae (in effect {events:.2g} events where the signal is); "
            f"use {Advice.TOYS}"
        )
        return (WarningText("low-counts", text),)

    def tie_warnings(self, mu: float, consequence: str) -> tuple[WarningText, ...]:
        """For toys. With few events, equal counts are common, and any uncertainty gives them different statistics."""
        has_measurements = np.isfinite(self.likelihood.parameters.prior_std[~self.likelihood.parameters.fixed]).any()
        if not has_measurements or (events := self.effective_events(mu)) >= FEWEST_EVENTS:
            return ()
        text = (
            f"with so few events (in effect {events:.2g} where the signal is), an uncertainty breaks the ties between "
            f"equal counts, which can make this {consequence} than that for a known background"
        )
        return (WarningText("low-counts", text),)

    @cached_property
    def floating_shape(self) -> list[str]:
        """The free parameters that mean nothing without this signal, such as the mass of a peak."""
        return [self.likelihood.parameters.names[row] for row in undefined_at_zero(self.likelihood, self.poi.index)]

    @property
    def _has_null(self) -> bool:
        return self.poi.lower <= self.null <= self.poi.upper and self.is_allowed(self.null)

    def _nominal(self, mu: float) -> Array:
        point: Array = self.likelihood.parameters.nominal.copy()
        point[self.poi.index] = mu
        return point

    def _negative_bin(self, point: Array) -> int | None:
        if not self.likelihood.structure.can_be_negative.any():
            return None
        yields = self.likelihood.yields
        totals = yields.unshaped_total(yields.expand(point[:, None]))[:, 0]
        return None if totals.min() > -_ROUNDING else int(totals.argmin())


def first_of_each_kind(warnings: list[WarningText]) -> tuple[WarningText, ...]:
    kinds: dict[str, WarningText] = {}
    for warning in warnings:
        kinds.setdefault(warning.code, warning)
    return tuple(kinds.values())


def direction_of(poi: ParameterOfInterest, x: Array, null: float = 0.0) -> Array:
    """For best fits (P, N), +1 where the parameter adds events, -1 where it takes some away, and 0 at zero.

    For a linear one that is its sign. Any other may add events at either sign, as a coupling's square does.
    """
    if poi.is_linear or poi.is_constrained or (poi.lower == 0 and not null):
        return np.asarray(np.sign(x[poi.index]))
    without = x.copy()
    without[poi.index] = null
    return np.asarray(np.sign((poi.likelihood.expected(x) - poi.likelihood.expected(without)).sum(axis=0)))
