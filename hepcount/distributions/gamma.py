"""The Gamma distribution: what is known of a Poisson rate."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from hepcount._numerics.gamma_functions import gamma_cdf, gamma_logpdf, gamma_ppf
from hepcount._util.arrays import Array, frozen, unwrap
from hepcount._util.checks import check_number, make_rng
from hepcount._util.immutable import Immutable
from hepcount._util.tables import Printable, Table, format_measurement, plural
from hepcount.distributions.inputs import (
    BinValues,
    broadcast,
    check_not_negative,
    check_positive,
    read_bins,
    read_counts,
)
from hepcount.distributions.interval import Interval
from hepcount.distributions.univariate import ClosedForm, check_size
from hepcount.distributions.variance_budget import VarianceBudget, add_sources
from hepcount.errors import InputError
from hepcount.histograms.axis import Axis

if TYPE_CHECKING:
    from hepcount.plot._frame.canvas import AxesLike


class Gamma(Immutable, Printable, ClosedForm):
    """A rate or yield with density proportional to ``x**(shape - 1) * exp(-rate * x)``.

    Give `mean` and `std`, or `shape` and `rate`. Each is a number, an array or a histogram; a number
    beside an array holds for every bin. Bins are independent, and a histogram's flow bins are left out.
    The mean is shape / rate, the variance shape / rate**2, and the mode (shape - 1) / rate or else zero.

    As a background, it is the Bayesian prior. The likelihood fit reads it as an auxiliary measurement
    of `shape` events with exposure `rate`, whose likelihood peaks at the mean.

    Parameters
    ----------
    mean, std
        Matched by ``shape = (mean / std)**2`` and ``rate = mean / std**2``. With ``std=0`` the value
        is known exactly, and shape and rate are infinite.
    shape, rate
        Both positive. The rate is the inverse of scipy's scale.
    """

    def __init__(self, *, mean: Any = None, std: Any = None, shape: Any = None, rate: Any = None) -> None:
        arguments = {"mean": mean, "std": std, "shape": shape, "rate": rate}
        given = [name for name, value in arguments.items() if value is not None]
        if given == ["mean", "std"]:
            self._match_moments(*_read_pair(mean, std, ("mean", "std")))
        elif given == ["shape", "rate"]:
            shapes, rates = _read_pair(shape, rate, ("shape", "rate"))
            self._fill(check_positive(shapes, "shape"), shapes.values, check_positive(rates, "rate").values)
        else:
            raise InputError(f"a Gamma needs mean and std, or shape and rate, but got {', '.join(given) or 'nothing'}")

    def _match_moments(self, mean: BinValues, std: BinValues) -> None:
        check_not_negative(mean, "mean")
        check_not_negative(std, "std")
        exact = std.values == 0
        std.require(
            exact | (mean.values > 0),
            "a Gamma of mean 0 can have no spread, but std is {found}; "
            "for an auxiliary measurement that saw no events, use Gamma.from_counts(0, exposure)",
        )
        with np.errstate(all="ignore"):
            ratio = np.where(exact, np.inf, mean.values / std.values)
            self._fill(mean, ratio**2, ratio / np.abs(std.values), exact_at=np.where(exact, mean.values, np.nan))
        # What was typed comes back to the last digit.
        self._mean, self._std = frozen(mean.values), frozen(std.values)

    def _fill(
        self, bins: BinValues, shape: Any, rate: Any, auxiliary_counts: Any = None, exact_at: Any = np.nan
    ) -> None:
        """Set every attribute. `exact_at` is the value of each exactly known bin, and NaN in the others."""
        exact = np.broadcast_to(~np.isnan(exact_at), np.shape(shape))
        with np.errstate(all="ignore"):
            mean = np.where(exact, exact_at, np.divide(shape, rate))
            std = np.where(exact, 0.0, np.sqrt(shape) / rate)
        replace(bins, values=np.asarray(shape)).require(
            exact | (np.isfinite(mean) & np.isfinite(std) & (mean > 0) & (std > 0)),
            "this Gamma, of shape {found}, is beyond the range of floating-point numbers; "
            "use other units, or std=0 for a value that is known exactly",
        )
        self._bins = replace(bins, values=frozen(mean))
        self._shape, self._rate, self._exact = frozen(shape), frozen(rate), frozen(exact, bool)
        self._mean, self._std = frozen(mean), frozen(std)
        self._auxiliary_counts: Any = unwrap(frozen(shape if auxiliary_counts is None else auxiliary_counts))
        self._axes: tuple[Axis, ...] | None = bins.axes
        self._has_flow_entries: bool = bins.has_flow_entries
        self._budget: VarianceBudget | None = None

    @staticmethod
    def _build(bins: BinValues, shape: Any, rate: Any, auxiliary_counts: Any, exact_at: Any = np.nan) -> Gamma:
        gamma = Gamma.__new__(Gamma)
        gamma._fill(bins, shape, rate, auxiliary_counts, exact_at)
        return gamma

    @classmethod
    def from_counts(cls, counts: Any, exposure: Any = 1) -> Gamma:
        """The reference posterior of a rate. The likelihood fit uses the Poisson term of the counts itself.

        Parameters
        ----------
        counts
            Unweighted events, Poisson with mean ``exposure * rate``: a number, an array or a histogram.
        exposure
            The size of the measurement: 5 for a sideband five times as large as the signal region.

        Returns
        -------
        Gamma
            Ga(counts + 1/2, exposure).

        Examples
        --------
        >>> hc.Gamma.from_counts(9)
        Gamma(shape=9.5, rate=1): 9.5 +- 3.1
        """
        events, exposures = _read_measurement(counts, exposure)
        return cls._build(events, events.values + 0.5, exposures.values, events.values)

    @classmethod
    def from_sources(cls, means: Any, stds: Any, correlation: Any = 0, *, names: Sequence[str] | None = None) -> Gamma:
        """One Gamma with the mean and variance of a sum of sources; see also `variance_budget`.

        Parameters
        ----------
        means, stds
            One number for each source, as lists or as mappings by name.
        correlation
            A correlation matrix in the order of `means`, or one number for every pair.
        names
            Names for the sources, if `means` is a list.

        Returns
        -------
        Gamma
            Of the sum.
        """
        budget = add_sources(means, stds, correlation, names)
        gamma = cls(mean=budget.means.sum(), std=math.sqrt(budget.variance))
        gamma._budget = budget
        return gamma

    @classmethod
    def from_mode(cls, mode: Any, *, variance: Any) -> Gamma:
        """The Gamma with this most probable value and variance. A mode of 0 gives the exponential.

        Parameters
        ----------
        mode, variance
            Numbers, arrays or histograms.

        Returns
        -------
        Gamma
            With a shape of at least 1.
        """
        modes, variances = _read_pair(mode, variance, ("mode", "variance"))
        peak = check_not_negative(modes, "mode").values
        spread = check_positive(variances, "variance").values
        # The positive root of variance * rate**2 = shape = 1 + mode * rate.
        rate = (peak + np.hypot(peak, 2 * np.sqrt(spread))) / (2 * spread)
        return cls._build(modes, 1 + peak * rate, rate, None)

    @classmethod
    def from_quantiles(cls, quantiles: Mapping[float, float]) -> Gamma:
        """The Gamma through two quantiles.

        Parameters
        ----------
        quantiles
            ``{0.05: 2, 0.95: 10}`` puts 5% of the probability below 2 and 5% above 10.

        Returns
        -------
        Gamma
            Of one number.
        """
        shape, rate = _through_quantiles(quantiles)
        return cls(shape=shape, rate=rate)

    def update(self, counts: Any, exposure: Any = 1) -> Gamma:
        """The posterior after a further measurement, which the auxiliary measurement gains too.

        Parameters
        ----------
        counts, exposure
            As for `from_counts`, with a count for each bin.

        Returns
        -------
        Gamma
            Ga(shape + counts, rate + exposure). Exactly known bins stay as they are.
        """
        events, exposures = _read_measurement(counts, exposure, self._bins)
        if events.values.shape != self._mean.shape:
            raise InputError(
                f"counts has shape {events.values.shape}, but this Gamma has shape {self._mean.shape}: give "
                "one count for each bin. For repeated measurements, add up their counts and their exposures"
            )
        bins, events = broadcast(self._bins, events, ("this Gamma", "counts"))
        events.require(
            (self._mean > 0) | (events.values == 0),
            "a rate of exactly 0 cannot give counts, but found {found}",
        )
        return self._build(
            bins,
            self._shape + events.values,
            self._rate + exposures.values,
            self._auxiliary_counts + events.values,
            np.where(self._exact, self._mean, np.nan),
        )

    def variance_budget(self) -> VarianceBudget:
        """How much each source adds to the variance of a Gamma made by `from_sources`.

        Returns
        -------
        VarianceBudget
            A table with a row for each source.
        """
        if self._budget is None:
            raise InputError("only a Gamma straight from Gamma.from_sources has a variance budget")
        return self._budget

    @property
    def shape(self) -> Any:
        """The shape parameter: a number, or a read-only array with one value for each bin."""
        return unwrap(self._shape)

    @property
    def rate(self) -> Any:
        """The rate parameter: a number, or a read-only array with one value for each bin."""
        return unwrap(self._rate)

    def __getitem__(self, index: Any) -> Gamma:
        """The Gamma of some bins, selected as in NumPy or by a histogram's bin label."""
        if self._mean.ndim == 0:
            raise InputError("this Gamma is a single number and has no bins to select")
        if isinstance(index, str):
            index = np.unravel_index(self._bins.position(index), self._mean.shape)
        mean = np.asarray(self._mean[index])
        if mean.size == 0:
            raise InputError(f"{index!r} selects no bins")
        exact_at = np.where(self._exact[index], mean, np.nan)
        part = self._build(
            BinValues(mean), self._shape[index], self._rate[index], self._auxiliary_counts[index], exact_at
        )
        part._mean, part._std = frozen(mean), frozen(self._std[index])
        return part

    def mean(self) -> Any:
        return unwrap(self._mean)

    def std(self) -> Any:
        return unwrap(self._std)

    def var(self) -> Any:
        return unwrap(self._std**2)

    def mode(self) -> Any:
        return unwrap(np.maximum(self._mean * (1 - 1 / self._shape), 0.0))

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def rvs(self, size: int | tuple[int, ...], *, seed: int | np.random.Generator) -> Array:
        return self._ppf(make_rng(seed).random(check_size(size) + self._mean.shape))

    def _interval(self, cl: float, kind: str = "central") -> Interval:
        self._require_scalar("an interval")
        interval = super()._interval(cl, kind)
        if self._exact:
            at_zero = interval.lower == 0
            return replace(interval, lower_at_boundary=at_zero, upper_at_boundary=at_zero)
        return interval

    def plot(self, ax: AxesLike = None, **options: Any) -> Any:
        self._require_scalar("a plot")
        if self._exact:
            raise InputError("this Gamma is known exactly (std=0), so it has no density to draw")
        return super().plot(ax, **options)

    def _require_scalar(self, what: str) -> None:
        if self._mean.ndim:
            raise InputError(
                f"{what} is for one bin, but this Gamma has {plural(self._mean.size, 'bin')}; "
                "select one, as in gamma[0]"
            )

    def _spread_parameters(self, points: Array) -> tuple[Array, Array]:
        """Shape and mean, with harmless values in the exactly known bins."""
        try:
            np.broadcast_shapes(points.shape, self._mean.shape)
        except ValueError:
            raise InputError(
                f"points of shape {points.shape} do not go with a Gamma's bins, of shape {self._mean.shape}"
            ) from None
        return np.where(self._exact, 1.0, self._shape), np.where(self._exact, 1.0, self._mean)

    def _logpdf(self, x: Array) -> Array:
        spread = gamma_logpdf(x, *self._spread_parameters(x))
        return np.where(self._exact, np.where(x == self._mean, np.inf, -np.inf), spread)

    def _cdf(self, x: Array) -> Array:
        spread = gamma_cdf(x, *self._spread_parameters(x))
        return np.where(self._exact, x >= self._mean, spread)

    def _sf(self, x: Array) -> Array:
        spread = gamma_cdf(x, *self._spread_parameters(x), upper=True)
        return np.where(self._exact, x < self._mean, spread)

    def _ppf(self, q: Array) -> Array:
        return np.where(self._exact, self._mean, gamma_ppf(q, *self._spread_parameters(q)))

    def __repr__(self) -> str:
        if self._mean.ndim:
            return super().__repr__()
        if self._exact:
            return f"Gamma(mean={self.mean():g}, std=0)"
        return f"Gamma(shape={self.shape:g}, rate={self.rate:g}): {format_measurement(self.mean(), self.std())}"

    def _table(self) -> Table:
        columns = zip(self._shape.flat, self._rate.flat, self._mean.flat, self._std.flat, strict=True)
        rows = ([f"{shape:g}", f"{rate:g}", format_measurement(mean, std)] for shape, rate, mean, std in columns)
        return self._bins.table("Gamma", ["bin", "shape", "rate", "mean +- std"], rows)


def gamma_with_auxiliary(shape: Any, rate: Any, auxiliary_counts: Any) -> Gamma:
    """Ga(shape, rate) as the prior, with Poisson(auxiliary_counts given rate * b) as the constraint."""
    prior = Gamma(shape=shape, rate=rate)
    counts = check_not_negative(
        read_bins(auxiliary_counts, "auxiliary counts", prior._bins, "shape"), "auxiliary counts"
    )
    bins, counts = broadcast(prior._bins, counts, ("shape", "auxiliary counts"))
    shapes, rates, events = np.broadcast_arrays(prior._shape, prior._rate, counts.values)
    return Gamma._build(bins, shapes, rates, events)


def _read_pair(first: Any, second: Any, names: tuple[str, str]) -> tuple[BinValues, BinValues]:
    one = read_bins(first, names[0])
    return broadcast(one, read_bins(second, names[1], one, names[0]), names)


def _read_measurement(counts: Any, exposure: Any, like: BinValues | None = None) -> tuple[BinValues, BinValues]:
    events = read_counts(counts, like, "this Gamma")
    order = like if like is not None and like.axes is not None else events
    exposures = check_positive(read_bins(exposure, "exposure", order, "counts"), "exposure")
    if exposures.values.ndim and not events.values.ndim:
        raise InputError(
            "one count with an exposure for each bin would be used once in every bin, as if measured anew; "
            "give a count for each bin, or share one total out with GammaDirichlet"
        )
    return broadcast(events, exposures, ("counts", "exposure"))


def _through_quantiles(quantiles: Mapping[float, float]) -> tuple[float, float]:
    """The shape and the rate, for ``{probability: value}``."""
    if not isinstance(quantiles, Mapping) or len(quantiles) != 2:
        raise InputError(
            f"quantiles must map two probabilities to values, as in {{0.05: 2, 0.95: 10}}, not {quantiles!r:.80}"
        )
    (p, low), (q, high) = sorted(
        (check_number(level, "a quantile's probability"), check_number(x, "a quantile", positive=True))
        for level, x in quantiles.items()
    )
    if not 0 < p < q < 1:
        raise InputError(f"the keys of quantiles must be probabilities between 0 and 1, not {p:g} and {q:g}")
    if low >= high:
        raise InputError(f"quantiles must rise with probability, but {p:g} has {low:g} and {q:g} has {high:g}")

    def miss(log_shape: float) -> float:
        # The ratio of two quantiles depends on the shape alone, and rises with it.
        lower, upper = gamma_ppf([p, q], math.exp(log_shape), 1.0)
        return float(np.log(lower / upper) - math.log(low / high)) if lower > 0 else -1e4

    ends = math.log(1e-4), math.log(1e26)
    shape = math.exp(scipy.optimize.brentq(miss, *ends, xtol=1e-14)) if miss(ends[0]) < 0 < miss(ends[1]) else None
    if shape is None or abs(miss(math.log(shape))) > 1e-8:
        raise InputError(f"no Gamma within floating-point range has the quantiles {dict(quantiles)}")
    return shape, float(gamma_ppf(q, shape, shape)) / high
