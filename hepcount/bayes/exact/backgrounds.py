"""Independent bins over known, Gamma and mixture backgrounds: their marginal likelihood and information."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from hepcount._numerics.chebyshev import LazyTable
from hepcount._util.arrays import Array
from hepcount.bayes.exact.counts import CONTOUR_FROM, log_probability, log_table
from hepcount.bayes.exact.deficit import Deficit
from hepcount.bayes.exact.information import information, mixture_information
from hepcount.errors import InputError

_MAX_VARIANTS = 256
_CHUNK_ELEMENTS = 200_000
#: One contour integral takes as long as this many steps of the recurrence.
_CONTOUR_STEPS = 60
#: The expectation of an empty bin, where its information must stay within the reach of a matrix inversion.
_FEWEST_EVENTS = 1e-9
#: From values at 0, 1, 2 and 3 to the coefficients of the cubic through them.
_CUBIC = np.linalg.inv(np.vander(np.arange(4.0)))


#: The Poisson means (bins, N) of some bins.
_Means = Callable[[Array], Array]


class GammaSource(NamedTuple):
    """One uncertain background of a bin, in events: a mixture of Gammas, most often of a single one."""

    parameter: int
    #: Events for each unit of the parameter.
    unit: float
    weights: tuple[float, ...]
    shapes: tuple[float, ...]
    rates: tuple[float, ...]

    @property
    def mean(self) -> float:
        return sum(w * a / r for w, a, r in zip(self.weights, self.shapes, self.rates, strict=True))

    @property
    def variance(self) -> float:
        mean, parts = self.mean, zip(self.weights, self.shapes, self.rates, strict=True)
        return sum(w * (a / r**2 + (a / r - mean) ** 2) for w, a, r in parts)


@dataclass(frozen=True)
class Background:
    """The background of one bin."""

    known: float
    sources: tuple[GammaSource, ...]

    @cached_property
    def variants(self) -> list[tuple[float, Array, Array]]:
        """(log weight, shapes, rates) for each choice of one component from every source."""
        if math.prod(len(source.weights) for source in self.sources) > _MAX_VARIANTS:
            raise InputError(f"the mixtures of one bin have over {_MAX_VARIANTS} combinations; use fewer Gammas")
        found = []
        for choice in itertools.product(*(zip(s.rates, s.shapes, s.weights, strict=True) for s in self.sources)):
            rates, shapes, weights = np.reshape(sorted(choice), (-1, 3)).T
            if weights.all():
                found.append((float(np.log(weights).sum()), shapes, rates))
        return found

    def without(self, source: GammaSource) -> Background:
        return replace(self, sources=tuple(other for other in self.sources if other is not source))

    @cached_property
    def deficit(self) -> Deficit:
        return Deficit(self.variants)

    def log_probability(self, n: Array | float, extra: Array) -> Array:
        """ln P(n) when a Poisson mean of `extra` is added, which may be negative."""
        counts, s = (np.ravel(part) for part in np.broadcast_arrays(np.asarray(n, dtype=float), self.known + extra))
        logs, is_short = np.full(len(s), -np.inf), s < 0
        logs[~is_short] = self._mix(log_probability, counts[~is_short], s[~is_short])
        if self.sources and is_short.any():
            logs[is_short] = self.deficit.log_probability(counts[is_short], -s[is_short])
        return logs.reshape(np.broadcast_shapes(np.shape(n), extra.shape))

    def count_range(self, extra: Array, depth: Array | float) -> tuple[float, float]:
        """The counts beyond which the probability is below exp(-depth), for every Poisson mean in `extra`."""
        low, high = math.inf, 0.0
        for _, shapes, rates in self.variants:
            mean = extra + (shapes / rates).sum()
            spread = np.sqrt(2 * depth * (np.maximum(mean, 0) + (shapes / rates**2).sum()))
            # A Gamma's tail is no longer than that of a normal with its variance plus an exponential with its scale.
            tail = depth * (0.4 + 1 / rates.min(initial=np.inf))
            low, high = min(low, (mean - spread).min()), max(high, (np.maximum(mean, 0) + spread + tail).max())
        return max(low, 0.0), high

    def log_probabilities(self, counts: Array, extra: Array) -> Array:
        """ln P as (counts, extra), for ascending counts. Those from 2 on need not be whole."""
        if not self.sources or (self.known + extra).min() < 0:
            return self.log_probability(counts[:, None], extra)
        is_low = counts < (np.inf if counts[-1] < self.table_work(counts) else CONTOUR_FROM)
        logs = np.empty((len(counts), len(extra)))
        if not is_low.all():
            logs[~is_low] = self.log_probability(counts[~is_low, None], extra)
        if len(low := counts[is_low]) and (low == np.round(low)).all():
            logs[is_low] = self.log_table(int(low[-1]), extra)[low.astype(int)]
        elif len(low):
            # n! P(n) is smooth enough in n for a cubic through the four nearest whole numbers.
            whole = np.maximum(low.astype(int) - 1, 0)[:, None] + np.arange(4)
            weights, matrix = np.vander(low - whole[:, 0], 4) @ _CUBIC, np.zeros((len(low), whole.max() + 1))
            np.put_along_axis(matrix, whole, weights, axis=1)
            factorials = (weights * gammaln(whole + 1)).sum(axis=1) - gammaln(low + 1)
            logs[is_low] = matrix @ self.log_table(whole.max(), extra) + factorials[:, None]
        return logs

    def table(self, counts: Array, extra: Array) -> tuple[Array, Array]:
        """P as (counts, extra), and its slope by the Poisson mean, which is P(n - 1) - P(n)."""
        extra = np.maximum(extra, _FEWEST_EVENTS)
        if not self.sources:
            probability = np.exp(self.log_probabilities(counts, extra))
            return probability, probability * (counts[:, None] / (self.known + extra) - 1)
        both, place = np.unique([counts, np.maximum(counts - 1, 0)], return_inverse=True)
        probability, before = np.exp(self.log_probabilities(both, extra))[place.reshape(2, -1)]
        return probability, before * (counts > 0)[:, None] - probability

    def table_work(self, counts: Array) -> float:
        """The steps that the probabilities of these counts take, for one Poisson mean."""
        return float(min(counts[-1] + 1, _CONTOUR_STEPS * len(counts)) if self.sources else len(counts))

    def log_table(self, highest: int, extra: Array) -> Array:
        """The same for n = 0 to `highest`, as (highest + 1, len(extra))."""
        return self._mix(log_table, highest, self.known + extra)

    def _mix(self, function: Callable[..., Array], n: Array | int, s: Array) -> Array:
        logs = [
            weight + function(n, s, *(np.repeat(column[:, None], len(s), axis=1) for column in gammas))
            for weight, *gammas in self.variants
        ]
        return logs[0] if len(logs) == 1 else np.asarray(logsumexp(logs, axis=0))


class _Group(NamedTuple):
    """Bins with the same number of plain Gammas."""

    bins: Array
    shape: Array
    rate: Array


class IndependentBins:
    """Bins that expect ``mu * signal + known``, which may be negative, and their own `sources`."""

    def __init__(self, signal: Array, known: Array, sources: dict[int, list[GammaSource]]) -> None:
        self.signal, self.known, self.sources = signal, known, sources
        self.mean, self.variance = known.copy(), np.zeros(len(known))
        self._mixed: list[int] = []
        self._backgrounds: dict[int, Background] = {}
        by_count: dict[int, list[int]] = {}
        is_known = signal != 0
        for index, listed in sources.items():
            self.mean[index] += sum(source.mean for source in listed)
            self.variance[index] = sum(source.variance for source in listed)
            is_known[index] = False
            if signal[index] != 0:
                is_plain = all(len(source.weights) == 1 for source in listed)
                (by_count.setdefault(len(listed), []) if is_plain else self._mixed).append(index)
        self._known_bins = np.flatnonzero(is_known)
        self._groups = []
        for bins in by_count.values():
            rate, shape = np.array([sorted((s.rates[0], s.shapes[0]) for s in sources[i]) for i in bins]).T
            self._groups.append(_Group(np.array(bins), shape, rate))
        self._uncertain_bins = np.concatenate([self._mixed, *by_count.values()]).astype(int)

    def background(self, index: int) -> Background:
        if index not in self._backgrounds:
            self._backgrounds[index] = Background(float(self.known[index]), tuple(self.sources.get(index, ())))
        return self._backgrounds[index]

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The range of mu in which no bin without a Gamma is negative."""
        signal = self.signal[self._known_bins]
        emptied = -self.known[self._known_bins] / signal + 0.0
        return float(emptied[signal > 0].max(initial=-np.inf)), float(emptied[signal < 0].min(initial=np.inf))

    def log_marginal(self, counts: Array, mu: Array) -> Array:
        """ln m(mu), up to the constant that bins without signal add."""
        total = np.zeros(len(mu))
        none = np.empty((0, len(self._known_bins)))
        for bins, s, shape, rate in self._elements(
            self._means(mu), [_Group(self._known_bins, none, none), *self._groups]
        ):
            logs = log_probability(np.repeat(counts[bins], len(mu)), np.maximum(s, 0).ravel(), shape, rate).reshape(
                s.shape
            )
            for row in np.flatnonzero((s < 0).any(axis=1)) if len(shape) else ():
                deficit, is_short = self.background(bins[row]).deficit, s[row] < 0
                logs[row, is_short] = deficit.log_probability(
                    np.full(is_short.sum(), counts[bins[row]]), -s[row, is_short]
                )
            total += logs.sum(axis=0)
        for index in self._mixed:
            total += self.background(index).log_probability(counts[index], mu * self.signal[index])
        return np.where((mu >= self.limits[0]) & (mu <= self.limits[1]), total, -np.inf)

    def onsets_of_deficits(self) -> Array:
        """Each mu at which a bin's Gammas begin to make up a deficit; a spread of them if many."""
        onsets = np.unique(-self.known[self._uncertain_bins] / self.signal[self._uncertain_bins] + 0.0)
        return onsets[:: 1 + len(onsets) // 30]

    def likely_peaks(self, counts: Array) -> Array:
        """Around the mu that fits a bin's count, for each component of its mixtures; a spread of them if many."""
        found = []
        for index in self._mixed:
            for _, shape, rate in self.background(index).variants:
                excess = counts[index] - self.known[index] - (shape / rate).sum()
                width = math.sqrt(counts[index] + 1 + (shape / rate**2).sum())
                found.extend((excess + width * np.array([-6, 0, 6])) / self.signal[index])
        peaks = np.unique(found)
        return peaks[:: 1 + len(peaks) // 100]

    def information(self, mu: Array) -> Array:
        """The marginal model's Fisher information about mu. It does not depend on the data."""
        total = self.normal_information(mu, self._known_bins)
        if len(bins := self._uncertain_bins):
            is_tabulated = (mu >= 0) & ((self.signal[bins] > 0) & (self.known[bins] >= 0)).all()
            if len(rising := mu[is_tabulated]):
                total[is_tabulated] += self.normal_information(rising, bins) * np.exp(self._log_excess(rising))
            if not is_tabulated.all():
                total[~is_tabulated] += self._uncertain_information(mu[~is_tabulated])
        return total

    def bin_information(self, s: Array) -> Array:
        """The information of each bin about its own Poisson mean `s` (B,). It needs a signal in every bin."""
        found = 1 / np.maximum(s, _FEWEST_EVENTS)
        for bins, values in self._each_information(lambda bins: s[bins, None]):
            found[bins] = values[:, 0]
        return np.asarray(found)

    def normal_information(self, mu: Array, bins: Array, *, with_variance: bool = True) -> Array:
        """The sum of t^2/(mu t + b + variance): exact for known backgrounds, a lower bound for others."""
        total = np.zeros(len(mu))
        for part in np.array_split(bins, 1 + len(bins) * len(mu) // _CHUNK_ELEMENTS):
            signal, floor = self.signal[part, None], self.mean[part] + with_variance * self.variance[part]
            total += (signal**2 / np.maximum(mu * signal + floor[:, None], 1e-200)).sum(axis=0)
        return total

    @cached_property
    def _log_excess(self) -> LazyTable:
        def detail(index: int) -> float:
            """The least signal that changes the bin's information much."""
            sizes = [
                min(a / r / 4 if a >= 8 else a / (1 + r) for a, r in zip(s.shapes, s.rates, strict=True))
                for s in self.sources[index]
            ]
            return float((self.known[index] + max(sizes)) / self.signal[index])

        return LazyTable(self._exact_log_excess, min(map(detail, self._uncertain_bins)))

    def _exact_log_excess(self, mu: Array) -> Array:
        return np.asarray(np.log(self._uncertain_information(mu) / self.normal_information(mu, self._uncertain_bins)))

    def _uncertain_information(self, mu: Array) -> Array:
        parts = self._each_information(self._means(mu))
        return np.asarray(sum(self.signal[bins] ** 2 @ values for bins, values in parts))

    def _each_information(self, means: _Means) -> Iterator[tuple[Array, Array]]:
        """Some of the bins with Gammas, and their information about their Poisson means."""

        def with_deficits(bins: Array, s: Array, values: Array) -> tuple[Array, Array]:
            found = np.empty(s.shape)
            found[s >= 0] = values
            for row in np.flatnonzero((s < 0).any(axis=1)):
                found[row, s[row] < 0] = self.background(bins[row]).deficit.information(-s[row, s[row] < 0])
            return bins, found

        for bins, s, shape, rate in self._elements(means, self._groups):
            plain = s.ravel() >= 0
            yield with_deficits(bins, s, information(s.ravel()[plain], shape[:, plain], rate[:, plain]))
        for index in self._mixed:
            s = means(np.array([index]))
            values = mixture_information(s[s >= 0], self.background(index).variants) if s.max() >= 0 else np.empty(0)
            yield with_deficits(np.array([index]), s, values)

    def _means(self, mu: Array) -> _Means:
        return lambda bins: self.known[bins, None] + self.signal[bins, None] * mu

    def _elements(self, means: _Means, groups: list[_Group]) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Bins in pieces of bounded size, with their means (bins, N) and their Gammas repeated for each of those."""
        count = means(np.zeros(1, dtype=int)).shape[1]
        step = max(1, _CHUNK_ELEMENTS // max(count, 1))
        for group in groups:
            for start in range(0, len(group.bins), step):
                bins, shape, rate = (column[..., start : start + step] for column in group)
                yield bins, means(bins), np.repeat(shape, count, axis=1), np.repeat(rate, count, axis=1)
