"""The exact engine for Dirichlet signal fractions and a Gamma-Dirichlet background.

Split each count n into y signal events and n - y background events. Every Gamma and Dirichlet then
integrates in closed form, and what is left depends on the y of each bin, their sum in each channel
and their total Y. Convolution does that sum: m(mu) = sum over Y of V(Y) Poisson(Y given mu T).
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from hepcount._numerics.gamma_functions import gamma_logpdf
from hepcount._numerics.logarithms import log_rising, log_sum
from hepcount._util.arrays import Array, batches
from hepcount.bayes.exact.beta_mixture import BetaMixture
from hepcount.bayes.exact.conjugate import Conjugate
from hepcount.bayes.exact.independent import ExactInference, source_posterior
from hepcount.bayes.exact.source_draws import draw_sources
from hepcount.bayes.exact.split import Split, combine
from hepcount.bayes.inference import draw_categories
from hepcount.bayes.priors import Prior
from hepcount.distributions.density import Density
from hepcount.distributions.univariate import Distribution
from hepcount.likelihood.likelihood import Likelihood
from hepcount.likelihood.parameters import draw_dirichlet
from hepcount.likelihood.quantities import Quantity

MAX_EVENTS = 20_000
_NEGLIGIBLE = 1e-13


def why_no_splits(model: Conjugate) -> str | None:
    """Why the sum over splits is no convolution for this model, whatever the counts."""
    if model.poi.lower < 0:
        return "a signal that can be negative stands beside a Dirichlet"
    if model.fractions is not None:
        sums = np.bincount(model.fraction_of_bin + 1, model.bins.signal, len(model.fractions.index) + 1)[1:]
        if np.ptp(sums) > 1e-12 * sums.max():
            return "the channels that share the signal have unequal efficiencies"
    return None


def why_no_convolution(likelihood: Likelihood, model: Conjugate) -> str | None:
    is_coupled = (model.bins.signal > 0) | (model.shared is not None)
    if likelihood.counts[is_coupled].sum() > MAX_EVENTS:
        return f"the fractions are shared among over {MAX_EVENTS:,} events"
    return why_no_splits(model)


class SignalSplit:
    """The weights of all splits. They depend on the data, but not on mu or its prior."""

    def __init__(self, likelihood: Likelihood, model: Conjugate) -> None:
        self.likelihood, self.model = likelihood, model
        self.counts = likelihood.counts.astype(int)
        self.signal_bins = np.flatnonzero(model.bins.signal > 0)
        self.leaves = {int(index): self._leaf(int(index)) for index in self.signal_bins}
        self.members = group_bins(model)
        self.groups = [combine([self.leaves[index] for index in bins]) for bins in self.members]
        if model.fractions is not None:
            self.groups = [
                group._replace(logs=group.logs + log_rising(a, group.logs.shape[1] - 1))
                for group, a in zip(self.groups, model.fractions.concentration, strict=True)
            ]
        self.tree = combine(self.groups)
        self.totals = np.arange(self.tree.logs.shape[1])
        log_weights = self.tree.logs[0] + self._total_factor()
        #: ln(V(Y) / Y!), up to a constant.
        self.log_weights: Array = log_weights - log_weights.max()
        self.log_scale = float(log_weights.max())

    def log_terms(self, mu: Array, totals: Array | slice = slice(None)) -> Array:
        """ln(V(Y) Poisson(Y given mu T)), as (len(mu), Y)."""
        events = mu[:, None] * self.model.signal_per_mu
        with np.errstate(divide="ignore"):
            log_events = np.maximum(np.log(events), -1e300 / (len(self.totals) + 1))
        logs = log_events * self.totals[totals].astype(float)
        logs += self.log_weights[totals]
        logs -= events
        return np.asarray(logs)

    def log_marginal(self, mu: Array) -> Array:
        return np.concatenate([log_sum(self.log_terms(mu[part])) for part in batches(len(mu), len(self.totals))])

    def background_logs(self, index: int) -> Array:
        """The weight of z = 0 to n background events in a bin."""
        return self.model.background_logs(index, int(self.counts[index]))

    def _leaf(self, index: int) -> Split:
        n, share = int(self.counts[index]), self.model.bins.signal[index] / self.model.signal_per_mu
        own = np.arange(n + 1) * math.log(share) - log_rising(1.0, n)
        return Split((own + self.background_logs(index)[::-1])[None], index)

    def _total_factor(self) -> Array:
        factor, fractions, shared = np.zeros(len(self.totals)), self.model.fractions, self.model.shared
        if fractions is not None:
            factor -= log_rising(fractions.concentration.sum(), len(self.totals) - 1)
        if shared is not None:
            n = int(self.counts.sum())
            factor += shared.total_logs(n)[n - self.totals]
        return factor


def group_bins(model: Conjugate) -> list[list[int]]:
    """The bins with signal: by channel where fractions tie them together, or else one by one."""
    bins = np.flatnonzero(model.bins.signal > 0)
    if model.fractions is None:
        return [[int(index)] for index in bins]
    return [bins[model.fraction_of_bin[bins] == i].tolist() for i in range(len(model.fractions.index))]


class ConvolutionInference(ExactInference):
    description = "Gammas and Dirichlets integrated out exactly"

    def __init__(self, split: SignalSplit, prior: Prior) -> None:
        self.split = split
        super().__init__(split.model, prior)

    def log_marginal(self, mu: Array) -> Array:
        return self.split.log_marginal(mu)

    @property
    def _log_constant(self) -> float:
        split, shared = self.split, self.model.shared
        others = sum(float(split.background_logs(i)[-1]) for i in range(len(split.counts)) if i not in split.leaves)
        if shared is None:
            return split.log_scale + others
        # The probability of no background event; fixed shares carry a factor of 1/e in `background_logs`.
        empty = -shared.unit if shared.total is None else -shared.shape * math.log1p(shared.unit / shared.rate)
        return split.log_scale + others + empty + (1.0 if shared.shares is None else 0.0)

    def _likely_peaks(self) -> Array:
        logs = np.maximum(self.split.log_weights + log_rising(1.0, len(self.split.totals) - 1), -1e300)
        rises = np.diff(logs, prepend=-np.inf, append=-np.inf)
        peaks = np.flatnonzero((rises[:-1] > 1e-6) & (rises[1:] <= 1e-6))
        if len(peaks) < 2:
            return np.empty(0)
        events = peaks[np.argsort(-logs[peaks])[:30], None] + 1.0
        around = (events + np.sqrt(events) * np.array([-6, 0, 6])).ravel()
        return np.asarray(around[around > 0] / self.model.signal_per_mu)

    def log_bayes_factor(self) -> float:
        return math.inf if np.isinf(self.split.log_weights[0]) else super().log_bayes_factor()

    @cached_property
    def _total_posterior(self) -> tuple[Array, Array]:
        """The totals Y that matter, and their probabilities."""
        roots = np.sqrt(self.posterior.ppf([1e-13, 1 - 1e-13]) * self.model.signal_per_mu)
        # A Poisson has the same width everywhere in the root of its mean.
        mu, weights = self.posterior._quadrature(np.arange(roots[0], roots[1], 1.5) ** 2 / self.model.signal_per_mu)
        probability = np.zeros(len(self.split.totals))
        for part in batches(len(mu), len(probability)):
            terms = self.split.log_terms(np.maximum(mu[part], 1e-300))
            probability += weights[part] @ np.exp(terms - log_sum(terms)[:, None])
        totals = np.flatnonzero(probability > _NEGLIGIBLE)
        return totals, probability[totals] / probability[totals].sum()

    def _draw(self, x: Array, rng: np.random.Generator) -> None:
        split, model, size = self.split, self.model, x.shape[1]
        totals = self._total_posterior[0]
        total = np.empty(size, dtype=int)
        for part in batches(size, 20 * len(totals)):
            total[part] = totals[draw_categories(split.log_terms(x[model.poi.index, part], totals), rng)]
        signal = np.zeros((len(split.counts), size), dtype=int)
        split.tree.share_out(total, np.zeros(size, dtype=int), signal, rng)
        background = split.counts[:, None] - signal
        if model.fractions is not None:
            by_channel = np.array([signal[bins].sum(axis=0) for bins in split.members])
            x[model.fractions.index] = draw_dirichlet(model.fractions.concentration[:, None] + by_channel, rng)
        for index in model.bins.sources:
            draw_sources(x, model.bins.background(index), background[index], np.zeros(size), rng)
        if (shared := model.shared) is not None:
            if shared.total is not None:
                x[shared.total] = rng.gamma(shared.shape + background.sum(axis=0), 1 / (shared.rate + shared.unit))
            if shared.shares is not None:
                x[shared.shares.index] = draw_dirichlet(shared.shares.concentration[:, None] + background, rng)

    def _marginal(self, quantity: Quantity, rng: np.random.Generator) -> Distribution:
        model, structure, parameter = self.model, self.likelihood.structure, quantity.parameter
        shared, fractions = model.shared, model.fractions
        if parameter is None:
            bins = structure.bins_of(np.asarray(quantity.cells))
            if not structure.is_signal[quantity.cells].all():
                return self._shared_yield(int(bins[0]))
            if fractions is None:
                return self._scaled_posterior(float(model.bins.signal[bins].sum()))
            if math.isinf(self.axis.sharpness) or self.posterior.support() != (0, math.inf):
                return super()._marginal(quantity, rng)
            return self._signal_yield(int(model.fraction_of_bin[bins[0]]))
        if fractions is not None and parameter in fractions.index:
            return self._fraction(int(np.argmax(fractions.index == parameter))).distribution()
        if shared is None:
            return self._own_background(parameter)
        if parameter == shared.total:
            return self._shared_total(1.0)
        return self._shared_fraction(int(structure.only_bin[parameter])).distribution()

    def _group_and_total(self, group: int) -> tuple[Array, Array]:
        """The signal events y of a group that matter, and P(y, Y) for those."""
        groups, (totals, probability) = self.split.groups, self._total_posterior
        rest = combine(groups[:group] + groups[group + 1 :])
        return _part_and_total(groups[group], rest, totals, probability)

    def _bin_and_total(self, index: int) -> tuple[Array, Array]:
        """The same for one bin."""
        split = self.split
        if index not in split.leaves:
            return np.zeros(1, dtype=int), self._total_posterior[1][None]
        group = next(i for i, bins in enumerate(split.members) if index in bins)
        sums, joint = self._group_and_total(group)
        if len(split.members[group]) == 1:
            return sums, joint
        rest = combine([split.leaves[i] for i in split.members[group] if i != index])
        probability = joint.sum(axis=1)
        own, with_sum = _part_and_total(split.leaves[index], rest, sums, probability)
        return own, (with_sum / probability) @ joint

    def _fraction(self, group: int) -> BetaMixture:
        assert self.model.fractions is not None
        own, joint = self._group_and_total(group)
        return BetaMixture.of_counts(self.model.fractions.concentration, group, own, self._total_posterior[0], joint)

    def _shared_fraction(self, index: int) -> BetaMixture:
        shared, counts = self.model.shared, self.split.counts
        assert shared is not None
        assert shared.shares is not None
        own, joint = self._bin_and_total(index)
        totals = counts.sum() - self._total_posterior[0]
        return BetaMixture.of_counts(shared.shares.concentration, index, counts[index] - own, totals, joint)

    def _signal_yield(self, group: int) -> Distribution:
        per_mu, (totals, probability) = self.model.signal_per_mu, self._total_posterior
        offset = self.split.log_weights[totals] - self.posterior._log_integral - np.log(probability)

        def log_total(events: Array, which: Array, columns: Array) -> Array:
            common = self.prior._log_density(events / per_mu) - events
            return np.asarray(offset[columns] + totals[columns] * np.log(events)[which] + common[which])

        reach = self.posterior.ppf([1e-13, 1 - 1e-13]) * per_mu
        return self._fraction(group).times(log_total, reach, totals + 1 + self.axis.sharpness)

    def _shared_total_gammas(self) -> tuple[Array, Array]:
        """The shape and the mean of the shared total's Gamma for each Y."""
        shared = self.model.shared
        assert shared is not None
        shapes = shared.shape + self.split.counts.sum() - self._total_posterior[0]
        return shapes, shapes / (shared.rate + shared.unit)

    def _shared_total(self, factor: float) -> Distribution:
        (shapes, means), probability = self._shared_total_gammas(), self._total_posterior[1]
        mean = probability @ means
        std = math.sqrt(probability @ (means**2 / shapes + (means - mean) ** 2))

        def log_density(x: Array) -> Array:
            return log_sum(gamma_logpdf(x[:, None] / factor, shapes, means) + np.log(probability))

        return Density(log_density, factor * mean, factor * std)

    def _shared_yield(self, index: int) -> Distribution:
        shared = self.model.shared
        assert shared is not None
        if shared.shares is None:
            return self._shared_total(float(shared.sizes[index]))
        if shared.total is None:
            return self._shared_fraction(index).distribution(shared.unit)
        shapes, means = self._shared_total_gammas()
        # Each Gamma is the middle one times a power, which keeps the digits at any shape and is quick.
        middle = len(shapes) // 2
        shape, mean = shapes[middle], means[middle]
        steps = shapes - shape
        offset = gamma_logpdf(mean, shapes, means) - gamma_logpdf(mean, shape, mean)

        def log_total(values: Array, which: Array, columns: Array) -> Array:
            common, log_ratio = gamma_logpdf(values, shape, mean), np.log(values / mean)
            return np.asarray(common[which] + steps[columns] * log_ratio[which] + offset[columns])

        reach = self._shared_total(1.0).ppf([1e-13, 1 - 1e-13])
        return self._shared_fraction(index).times(log_total, reach, shapes)

    def _own_background(self, parameter: int) -> Distribution:
        index, background, source = self._source_of(parameter)
        own, joint = self._bin_and_total(index)
        events, rest = self.split.counts[index] - own, background.without(source)
        if index not in self.split.leaves:
            return source_posterior(source, lambda size: rest.log_probability(events[0], size), [events[0]])
        logs = np.log(joint.sum(axis=1)) - self.split.background_logs(index)[events]
        return source_posterior(
            source, lambda size: log_sum(rest.log_table(events.max(), size)[events].T + logs), [events.mean()]
        )


def _part_and_total(part: Split, rest: Split, totals: Array, probability: Array) -> tuple[Array, Array]:
    """The events y in `part` that matter, and P(y, total), from the probability of each total."""
    own, others = part.logs[0], np.append(rest.logs[0], -np.inf)

    def logs(y: Array, sums: Array) -> Array:
        left = sums - y[:, None]
        return np.asarray(own[y, None] + others[np.where((left >= 0) & (left < len(others)), left, -1)])

    every, marginal = np.arange(len(own)), np.zeros(len(own))
    norms = np.empty(len(totals))
    for i in batches(len(totals), len(own)):
        table = logs(every, totals[i])
        norms[i] = log_sum(table, axis=0)
        marginal += np.exp(table - norms[i]) @ probability[i]
    kept = np.flatnonzero(marginal > _NEGLIGIBLE)
    joint = np.empty((len(kept), len(totals)))
    for i in batches(len(totals), len(kept)):
        joint[:, i] = np.exp(logs(kept, totals[i]) - norms[i]) * probability[i]
    return kept, joint
