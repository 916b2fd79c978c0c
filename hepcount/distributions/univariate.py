"""The interface of every one-dimensional distribution, and the summaries that follow from its quantiles."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hepcount._util.arrays import Array, unwrap
from hepcount._util.checks import ONE_SIGMA, as_floats, check_choice, check_cl, check_integer, make_rng
from hepcount._util.drawable import Drawable
from hepcount._util.tables import format_level, format_measurement
from hepcount.distributions.interval import Interval
from hepcount.distributions.regions import Outline, errors_at_one_height, find_dips, smallest_set, tail_below_shortest
from hepcount.distributions.reweighting import Reweighting
from hepcount.errors import InputError, WarningText, emit, warn

#: A sampled density is not trusted in tails that hold less probability than this.
_LEAST_SAMPLED_TAIL = 3e-4


class Distribution(Drawable, ABC):
    """A distribution of one quantity, with the methods of a frozen scipy distribution.

    A `Gamma` with several bins returns an array, with one entry for each, where the others return a number.

    Attributes
    ----------
    method
        How the numbers were made: exact, or sampled.
    """

    # A subclass gives the mean, variance, mode and support, and `_pdf`, `_cdf` and `_ppf` on clean arrays.
    method: str = "exact"
    #: Quantiles with less than this probability beyond them are not resolved.
    _least_tail: float = 0.0
    #: What the Monte Carlo error of a posterior's prior does to it.
    _prior_error: Reweighting | None = None

    _figure = "density"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {format_measurement(self.mean(), self.std())}, {self.method}>"

    @abstractmethod
    def mean(self) -> Any:
        """The expectation value.

        Returns
        -------
        float or array
            The mean.
        """

    @abstractmethod
    def var(self) -> Any:
        """The variance.

        Returns
        -------
        float or array
            The mean squared distance from the mean.
        """

    @abstractmethod
    def mode(self) -> Any:
        """Where the density is highest.

        Returns
        -------
        float or array
            The most probable value.
        """

    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The ends of the allowed range.

        Returns
        -------
        tuple of float
            The lower and the upper end, which may be infinite.
        """

    @abstractmethod
    def _pdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _ppf(self, q: Array) -> Array: ...

    def _logpdf(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self._pdf(x)))

    def _sf(self, x: Array) -> Array:
        return np.asarray(1 - self._cdf(x))

    def _ppf_error(self, q: float) -> float:
        return 0.0

    def _own_mean_error(self) -> float:
        return 0.0

    def _whole_ppf_error(self, q: float) -> float:
        if self._prior_error is None or not 0 < q < 1:
            return self._ppf_error(q)
        density = max(float(self._pdf(self._ppf(np.array(q)))), 1e-300)
        return math.hypot(self._ppf_error(q), self._prior_error.cdf_error(q) / density)

    def _with_prior_error(self, error: Reweighting) -> Self:
        """A copy whose quoted errors include that of the prior."""
        other = copy.copy(self)
        other._prior_error = error
        other.method = "exact, with a sampled prior" if self.method == "exact" else self.method
        return other

    def _known_range(self) -> tuple[float, float]:
        """Where the density is known to a few percent of itself, as its use as a prior needs."""
        ends = list(self.support())
        tail = _LEAST_SAMPLED_TAIL if self.method.startswith("sampled") else 100 * self._least_tail
        if tail:
            x = self._ppf(np.array([tail, 1 - tail, 0.5]))
            # An end at which the density is still high is a boundary, and no tail.
            is_tail = self._pdf(x)[:2] < 0.02 * self._pdf(x)[2]
            ends = np.where(is_tail, x[:2], ends).tolist()
        return ends[0], ends[1]

    def _pdf_error(self, x: Array) -> Array:
        """The Monte Carlo error of the density, which keeps noise from counting as a peak."""
        return np.zeros(x.shape)

    def _outline(self) -> Outline | None:
        """The density at points that show every peak, or None if it can have only one."""
        return None

    def std(self) -> Any:
        """The standard deviation.

        Returns
        -------
        float or array
            The root of the variance.
        """
        return unwrap(np.sqrt(self.var()))

    def median(self) -> Any:
        """The 50% quantile.

        Returns
        -------
        float or array
            The value with half of the probability below it.
        """
        return self.ppf(0.5)

    def pdf(self, x: ArrayLike) -> Any:
        """The probability density.

        Parameters
        ----------
        x
            A value or an array of them.

        Returns
        -------
        float or array
            Zero outside the support.
        """
        return unwrap(self._pdf(check_points(x)))

    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of the density.

        Parameters
        ----------
        x
            A value or an array of them.

        Returns
        -------
        float or array
            Minus infinity outside the support, and beyond the tails that a posterior was computed to.
        """
        return unwrap(self._logpdf(check_points(x)))

    def sf(self, x: ArrayLike) -> Any:
        """The survival function, 1 - `cdf`.

        Parameters
        ----------
        x
            A value or an array of them.

        Returns
        -------
        float or array
            The probability above `x`.
        """
        return unwrap(self._sf(check_points(x)))

    def cdf(self, x: ArrayLike) -> Any:
        """The cumulative distribution.

        Parameters
        ----------
        x
            A value or an array of them.

        Returns
        -------
        float or array
            The probability below `x`.
        """
        return unwrap(self._cdf(check_points(x)))

    def ppf(self, q: ArrayLike) -> Any:
        """The quantile function, which is the inverse of `cdf`.

        Parameters
        ----------
        q
            A probability or an array of them.

        Returns
        -------
        float or array
            The value with probability `q` below it.
        """
        levels = as_floats(q, "q")
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"q must be a probability between 0 and 1, not {q!r:.80}")
        return unwrap(self._resolved_ppf(levels))

    def rvs(self, size: int | tuple[int, ...], *, seed: int | np.random.Generator) -> Array:
        """Independent draws.

        Parameters
        ----------
        size
            Their number, or the shape of their array.
        seed
            A number or a NumPy generator. It has no default, so that two calls never repeat by accident.

        Returns
        -------
        array
            Of shape `size`, and then the bins if there are several.
        """
        return self._ppf(make_rng(seed).random(check_size(size)))

    def upper_limit(self, cl: float = 0.95) -> Any:
        """The upper end of a one-sided credible interval.

        Parameters
        ----------
        cl
            The probability below the limit.

        Returns
        -------
        float or array
            The value with probability `cl` below it.

        Examples
        --------
        >>> round(hc.Gamma.from_counts(0).upper_limit(), 2)
        1.92
        """
        return self.ppf(check_cl(cl))

    def upper_limit_error(self, cl: float = 0.95) -> float:
        """The Monte Carlo error of `upper_limit`, that of a sampled prior included.

        Parameters
        ----------
        cl
            The probability below the limit.

        Returns
        -------
        float
            One standard deviation; zero where nothing was sampled.
        """
        return self._whole_ppf_error(check_cl(cl))

    def lower_limit(self, cl: float = 0.95) -> Any:
        """The lower end of a one-sided credible interval. Its Monte Carlo error is ``upper_limit_error(1 - cl)``.

        Parameters
        ----------
        cl
            The probability above the limit.

        Returns
        -------
        float or array
            The value with probability `cl` above it.
        """
        return self.ppf(1 - check_cl(cl))

    def mean_error(self) -> float:
        """The Monte Carlo error of `mean`, that of a sampled prior included.

        Returns
        -------
        float
            One standard deviation; zero where nothing was sampled.
        """
        return math.hypot(self._own_mean_error(), 0.0 if self._prior_error is None else self._prior_error.mean_error)

    def interval(self, cl: float = ONE_SIGMA, kind: str = "central") -> Interval:
        """An interval that holds probability `cl`.

        A "central" one leaves equal tails. The "shortest" one has equal densities at its ends unless
        it touches a boundary. Either is one piece, so it warns where `region` has several.

        Parameters
        ----------
        cl
            The probability; one sigma by default.
        kind
            "central" or "shortest".

        Returns
        -------
        Interval
            Its ends, with their Monte Carlo errors.

        Examples
        --------
        >>> hc.Gamma(shape=21.5, rate=2).interval(0.95)
        [6.70, 15.75] at 95% (central, exact)
        """
        cl = check_cl(cl)
        check_kind(kind)
        emit(self._region_warnings(cl))
        return self._interval(cl, kind)

    def region(self, cl: float = ONE_SIGMA) -> tuple[Interval, ...]:
        """The smallest set that holds probability `cl`: all values whose density is above one height.

        With one peak it is the shortest interval. A dip that Monte Carlo noise can explain does not split it,
        and a spike at an end of the range that holds under 0.1% is passed over.

        Parameters
        ----------
        cl
            The probability of all pieces together; one sigma by default.

        Returns
        -------
        tuple of Interval
            The pieces, in ascending order. Each has the `cl` of the whole.
        """
        cl = check_cl(cl)
        if not len(self._splits):
            return (self._interval(cl, "shortest"),)
        pieces = self._pieces(cl)
        kinds = [f"piece {i + 1} of {len(pieces)} of the smallest region" for i in range(len(pieces))]
        return self._intervals(pieces, cl, kinds if len(pieces) > 1 else ["shortest"])

    def _interval(self, cl: float, kind: str = "central") -> Interval:
        """`interval` without its warning, for a record that keeps `_region_warnings` itself."""
        below = (1 - cl) / 2 if kind == "central" else self._tail_below_shortest(cl)
        return self._intervals(np.array([[below, 1.0 if below >= 1 - cl else below + cl]]), cl, [kind])[0]

    def _intervals(self, levels: Array, cl: float, kinds: list[str]) -> tuple[Interval, ...]:
        """Between the cumulative probabilities (K, 2)."""
        ends = self._resolved_ppf(levels)
        errors = np.array([[self._whole_ppf_error(level) for level in pair] for pair in levels.tolist()])
        if kinds != ["central"] and errors.any():
            x, step = ends[errors > 0], 0.1 * np.repeat(np.diff(ends), 2, axis=1)[errors > 0]
            slopes = (self._pdf(x + step) - self._pdf(x - step)) / (2 * step)
            moved = errors_at_one_height(errors[errors > 0], self._pdf_error(x), slopes)
            errors[errors > 0] = np.minimum(moved, 10 * step)
        return tuple(
            Interval(
                lower=lower,
                upper=upper,
                cl=cl,
                method=f"{kind}, {self.method}",
                lower_at_boundary=below == 0,
                upper_at_boundary=above == 1,
                lower_error=lower_error,
                upper_error=upper_error,
            )
            for kind, (below, above, lower, upper, lower_error, upper_error) in zip(
                kinds, np.hstack([levels, ends, errors]).tolist(), strict=True
            )
        )

    @cached_property
    def _splits(self) -> Array:
        """The cumulative probability at each dip between two peaks."""
        outline = self._outline()
        dips = np.empty(0) if outline is None else find_dips(outline)
        return self._cdf(dips) if len(dips) else dips

    def _pieces(self, cl: float) -> Array:
        return smallest_set(lambda q: self._pdf(self._ppf(q)), self._splits, cl)

    def _region_warnings(self, cl: float) -> tuple[WarningText, ...]:
        """A warning if the region is in pieces. A pole at an end, as the prior mu^-1/2 makes, is not counted."""
        if not len(self._splits):
            return ()
        poles = [math.isfinite(end) and np.isinf(self._pdf(np.array(end))) for end in self.support()]
        if len(self._splits) + 1 - sum(poles) < 2:
            return ()
        pieces = self._pieces(cl)
        pieces = pieces[~((pieces == [0, 1]) & poles).any(axis=1)]
        if len(pieces) < 2:
            return ()
        listed = " and ".join(f"{lower:.4g} to {upper:.4g}" for lower, upper in self._ppf(pieces))
        text = (
            f"the density has several peaks, and its smallest {format_level(cl)} region is in pieces ({listed}); "
            "one interval hides that, so quote region()"
        )
        return (WarningText("several-intervals", text),)

    def _resolved_ppf(self, q: Array) -> Array:
        tails = np.minimum(q, 1 - q)
        if ((tails > 0) & (tails < self._least_tail / 2)).any():
            warn(
                "unresolved-tail",
                f"this distribution is resolved to tails of {self._least_tail:g}; a quantile beyond is only rough",
            )
        return self._ppf(q)

    def _tail_below_shortest(self, cl: float) -> float:
        return tail_below_shortest(self._ppf, self._pdf, cl)


class ClosedForm(Distribution):
    """A distribution whose log density is a formula, which keeps its digits in any tail."""

    @abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    def _pdf(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(self._logpdf(x)))


def check_kind(kind: str) -> str:
    return check_choice(kind, ("central", "shortest"), "kind of interval")


def check_size(size: int | tuple[int, ...]) -> tuple[int, ...]:
    """The shape of an array of draws."""
    return tuple(check_integer(n, "size") for n in (size if isinstance(size, tuple) else (size,)))


def check_points(x: ArrayLike) -> Array:
    values = as_floats(x, "x")
    if np.isnan(values).any():
        raise InputError("x holds NaN")
    return values
