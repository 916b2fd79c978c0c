"""The exact engine for independent bins, and what it shares with the engine for fractions."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from hepcount._numerics.gamma_functions import gamma_logpdf
from hepcount._numerics.quadrature import LogDensity
from hepcount._util.arrays import Array, batches, random_stream
from hepcount.bayes.exact.backgrounds import Background, GammaSource
from hepcount.bayes.exact.conjugate import Conjugate
from hepcount.bayes.exact.source_draws import draw_lone_gamma, draw_sources, needs_splitting
from hepcount.bayes.inference import GROUPS, Draws, Inference
from hepcount.bayes.mcmc.sampling import SampledInference
from hepcount.bayes.priors import Prior
from hepcount.distributions.density import Density
from hepcount.distributions.univariate import Distribution
from hepcount.errors import InputError
from hepcount.likelihood.quantities import Quantity, values_of
from hepcount.model.modifiers import Formula
from hepcount.optimize.best_fit import ObservedFits

#: Exact draws assign each event to a source. Beyond this many events, Markov chains are quicker.
_MAX_EVENTS_DRAWN = 20_000
#: Quantiles of mu that carry the prior's error over to a yield.
_ERROR_POINTS = 200
#: Draws that carry the prior's error over to any other quantity.
_ERROR_DRAWS = 2000
#: A deficit with less posterior probability than this is never drawn.
_NEVER = 1e-13
#: Cuts of the quadrature over mu, in widths of a bin's Poisson term from its peak.
_STEPS = np.array([-9, -6, -3, 0, 3, 6, 10, 20])


class ExactInference(Inference):
    """A posterior by quadrature of the prior times the marginal likelihood m(mu)."""

    engine = "exact"
    posterior: Density

    def __init__(self, model: Conjugate, prior: Prior) -> None:
        super().__init__(model.poi.likelihood, prior)
        self.model, self.axis = model, prior._axes[0]
        self.posterior = self._scaled_posterior(1.0)

    @abstractmethod
    def log_marginal(self, mu: Array) -> Array: ...

    @abstractmethod
    def _likely_peaks(self) -> Array:
        """Values of mu at the kinks of m(mu), and around its peaks where mixture backgrounds give it several."""

    @abstractmethod
    def _draw(self, x: Array, rng: np.random.Generator) -> None:
        """Fill in the other rows of x (P, N), given mu."""

    @property
    def _split_counts(self) -> Array:
        """The counts that a draw shares out among their sources."""
        return self.likelihood.counts

    @property
    def _limits(self) -> tuple[float, float]:
        """The range of mu in which the likelihood is not zero."""
        return self.model.bins.limits

    def marginal(self, name: str | Formula, rng: np.random.Generator) -> Distribution:
        found = super().marginal(name, rng)
        if found.method != "exact" or not self.prior._is_sampled:
            return found
        # The draws have a stream of their own, so that nothing exact depends on the seed.
        x = self.draws(_ERROR_DRAWS, random_stream(0)).flat
        return self.prior._propagate(found, values_of(self.likelihood, self._find(name), x), x[[self.model.poi.index]])

    @property
    @abstractmethod
    def _log_constant(self) -> float:
        """What `log_marginal` lacks of the probability of the counts."""

    def log_evidence(self, rng: np.random.Generator, precision: float) -> tuple[float, float]:
        return self.posterior._log_integral + self._log_constant, 0.0

    def log_bayes_factor(self) -> float:
        """Against mu = 0, for a normalised prior."""
        return self.posterior._log_integral - float(self.log_marginal(np.zeros(1))[0])

    def draws(self, size: int, rng: np.random.Generator) -> Draws:
        size = GROUPS * math.ceil(size / GROUPS)
        x = np.repeat(self.likelihood.parameters.nominal[:, None], size, axis=1)
        x[self.model.poi.index] = self.posterior.rvs(size, seed=rng)
        for part in batches(size, max(int(self._split_counts.max(initial=0)) // 4, 30)):
            self._draw(x[:, part], rng)
        return Draws(x.reshape(len(x), GROUPS, -1), f"{size:,} exact, independent draws")

    @property
    def _affordable_draws(self) -> int:
        return max(5000, int(1e8 / (1 + self._split_counts.sum())))

    def _scaled_posterior(self, factor: float) -> Density:
        """The posterior of ``factor * mu``."""
        counts, bins, poi, axis = self.likelihood.counts, self.model.bins, self.model.poi, self.axis
        lower, upper = max(self._limits[0], axis.lower), min(self._limits[1], axis.upper)
        if lower >= upper:
            raise InputError(
                f"no value of {poi.name!r} that its limits and its prior allow leaves every yield positive"
            )
        scaled = poi.signal * poi.scale
        weights = scaled / (np.maximum(poi.background, counts) + bins.variance + np.abs(scaled) + 1e-300)
        centre = np.clip(poi.scale * weights @ (counts - poi.background) / (weights @ scaled), lower, upper)
        posterior = Density(
            lambda y: self.log_marginal(y / factor) + self.prior._log_density(np.clip(y / factor, lower, upper)),
            factor * centre,
            factor * poi.scale,
            lower=factor * lower,
            upper=factor * upper,
            cuts=[factor * cut for cut in (*axis.cuts, *self._likely_peaks())],
        )
        if factor == 1:
            return self.prior._propagate(posterior)
        mu = self.posterior.ppf((np.arange(_ERROR_POINTS) + 0.5) / _ERROR_POINTS)
        return self.prior._propagate(posterior, factor * mu, mu[None])

    @property
    def _at_unit_strength(self) -> Array:
        x = self.likelihood.parameters.prior_mean[:, None].copy()
        x[self.model.poi.index] = 1.0
        return np.asarray(x)

    def _source_of(self, parameter: int) -> tuple[int, Background, GammaSource]:
        index = int(self.likelihood.structure.only_bin[parameter])
        background = self.model.bins.background(index)
        return index, background, next(source for source in background.sources if source.parameter == parameter)


def source_posterior(source: GammaSource, log_likelihood: LogDensity, hints: list[float]) -> Density:
    """A background's posterior in its parameter's units, from the likelihood of its size in events."""
    parts = list(zip(source.weights, source.shapes, source.rates, strict=True))

    def log_density(x: Array) -> Array:
        events = x * source.unit
        prior = [math.log(w) + gamma_logpdf(events, np.array(a), np.array(a / r)) for w, a, r in parts if w > 0]
        return np.asarray(logsumexp(prior, axis=0) + log_likelihood(events))

    cuts = [(a + step * math.sqrt(a)) / r for _, a, r in parts for step in (-6, 0, 6)] + hints
    scale = math.sqrt(source.variance) / source.unit
    return Density(log_density, source.mean / source.unit, scale, cuts=[c / source.unit for c in cuts if c > 0])


class IndependentInference(ExactInference):
    """Bins that share nothing but mu: m(mu) is a product of one sum for each."""

    @property
    def description(self) -> str:  # type: ignore[override]
        return "Gamma backgrounds integrated out exactly" if self.model.bins.sources else "known backgrounds"

    def log_marginal(self, mu: Array) -> Array:
        return self.model.bins.log_marginal(self.likelihood.counts, mu)

    @property
    def _log_constant(self) -> float:
        bins, counts = self.model.bins, self.likelihood.counts
        without_signal = np.flatnonzero(bins.signal == 0).tolist()
        return sum(float(bins.background(i).log_probability(counts[i], np.zeros(1))[0]) for i in without_signal)

    def _likely_peaks(self) -> Array:
        bins = self.model.bins
        return np.append(bins.likely_peaks(self.likelihood.counts), bins.onsets_of_deficits())

    def log_bayes_factor(self) -> float:
        is_only_signal = (self.model.bins.mean == 0) & (self.likelihood.counts > 0)
        return math.inf if is_only_signal.any() else super().log_bayes_factor()

    @property
    def _split_counts(self) -> Array:
        bins = [index for index, sources in self.model.bins.sources.items() if needs_splitting(sources)]
        return np.asarray(self.likelihood.counts[bins])

    def draws(self, size: int, rng: np.random.Generator) -> Draws:
        has_deficit = (
            self._has_deficit(i) for i, sources in self.model.bins.sources.items() if needs_splitting(sources)
        )
        if self._split_counts.sum() > _MAX_EVENTS_DRAWN or any(has_deficit):
            return SampledInference(ObservedFits(self.likelihood), self.prior, rng, precision=0.02).draws(size, rng)
        return super().draws(size, rng)

    def _has_deficit(self, index: int) -> bool:
        """Whether the bin's Gammas may have to make up for a negative signal or known yield."""
        return bool((self.model.bins.known[index] + self.model.bins.signal[index] * self._reach).min() < 0)

    @cached_property
    def _reach(self) -> Array:
        return np.asarray(self.posterior.ppf([_NEVER, 1 - _NEVER]))

    def _draw(self, x: Array, rng: np.random.Generator) -> None:
        bins = self.model.bins
        for index, sources in bins.sources.items():
            n, signal = self.likelihood.counts[index], x[self.model.poi.index] * bins.signal[index]
            if needs_splitting(sources):
                draw_sources(x, bins.background(index), np.full(len(signal), int(n)), signal, rng)
            else:
                parameter, unit, _, (shape,), (rate,) = sources[0]
                x[parameter] = draw_lone_gamma(n, signal + bins.known[index], shape, rate, rng) / unit

    def _marginal(self, quantity: Quantity, rng: np.random.Generator) -> Distribution:
        bins = self.model.bins
        if quantity.parameter is None:
            structure, cells = self.likelihood.structure, np.asarray(quantity.cells)
            factor = float(bins.signal[structure.bins_of(cells)].sum())
            is_signal = structure.cells_scaled_by(self.model.poi.index)[cells].all()
            is_signal &= np.isclose(factor, structure.cell_yields(self._at_unit_strength)[cells].sum(), atol=0)
            return self._scaled_posterior(factor) if is_signal and factor > 0 else super()._marginal(quantity, rng)
        index, background, source = self._source_of(quantity.parameter)
        n, signal, rest = self.likelihood.counts[index], bins.signal[index], background.without(source)
        if rest.sources and self._has_deficit(index):
            return super()._marginal(quantity, rng)
        room = n - (bins.mean[index] - source.mean)
        width = math.sqrt(n + 1 + max(bins.variance[index] - source.variance, 0))

        def log_likelihood(events: Array) -> Array:
            """The average over the posterior of mu of P(n given mu and this size) / P(n given mu)."""
            if signal == 0:
                return rest.log_probability(n, events)
            # The cuts follow the peak of the Poisson term, and the edge where the total reaches zero.
            steps = np.append(width * _STEPS, -n) if self._has_deficit(index) else width * _STEPS
            mu, weights = self.posterior._quadrature(((room - events)[:, None] + steps) / signal)
            logs, used = np.full(mu.shape, -np.inf), weights > 0
            distinct, place = np.unique(mu[used], return_inverse=True)
            logs[used] = rest.log_probability(n, (events[:, None] + signal * mu)[used]) + np.log(weights[used])
            logs[used] -= background.log_probability(n, signal * distinct)[place]
            return np.asarray(logsumexp(logs, axis=1))

        return source_posterior(source, log_likelihood, [room - signal * self.posterior.mean()])
