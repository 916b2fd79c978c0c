"""The exact engine for one Gamma that all bins share, under a strength that can be negative.

A negative signal has no events to split off, so the Gamma is integrated by quadrature: the trapezoid rule in the
logarithm of its distance from the value that would empty a bin, stretched by a sinh around the peak.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import logsumexp, xlogy

from hepcount._numerics.gamma_functions import gamma_logpdf
from hepcount._numerics.roots import Tolerance, find_roots
from hepcount._util.arrays import Array, batches
from hepcount.bayes.exact.conjugate import Conjugate
from hepcount.bayes.exact.counts import log_saturated
from hepcount.bayes.exact.independent import ExactInference
from hepcount.bayes.inference import draw_categories
from hepcount.bayes.priors import Prior

#: The trapezoid rule has this many nodes, out to where the integrand is exp(-_DEPTH) of its peak: good to 1e-9.
_NODES, _DEPTH = 201, 30.0
#: The peak only centres the nodes, so a slope this small is near enough.
_PEAK_SLOPE = 1e-3
#: Below exp(_LOWEST) the Gamma's distance from its least value underflows, and its power law is used.
_LOWEST = -600.0


def is_one_shared_gamma(model: Conjugate) -> bool:
    return model.fractions is None and model.shared is not None and model.shared.shares is None


class SharedGammaInference(ExactInference):
    description = "a shared Gamma integrated out by quadrature"

    def __init__(self, model: Conjugate, prior: Prior) -> None:
        assert model.shared is not None
        self._shared, signal = model.shared, model.bins.signal
        used = (signal > 0) | (model.shared.sizes > 0)
        self._counts, self._signal, self._sizes = (
            part[used, None] for part in (model.poi.likelihood.counts, signal, model.shared.sizes)
        )
        super().__init__(model, prior)

    @property
    def _limits(self) -> tuple[float, float]:
        return -math.inf if self._sizes.all() else 0.0, math.inf

    @property
    def _affordable_draws(self) -> int:
        return max(5000, 100_000 // len(self._counts))

    def log_marginal(self, mu: Array) -> Array:
        parts = batches(len(mu), _NODES * len(self._counts))
        return np.concatenate([logsumexp(self._nodes(mu[part])[2], axis=1) for part in parts])

    @property
    def _log_constant(self) -> float:
        return log_saturated(self._counts)

    def _likely_peaks(self) -> Array:
        return np.zeros(1)

    def _draw(self, x: Array, rng: np.random.Generator) -> None:
        for part in batches(x.shape[1], _NODES * len(self._counts)):
            edge, v, logs = self._nodes(x[self.model.poi.index, part])
            cell = np.arange(len(v)), draw_categories(logs, rng)
            jitter = rng.uniform(-0.5, 0.5, len(v)) * np.gradient(v, axis=1)[cell]
            x[self._shared.total, part] = edge + np.exp(v[cell] + jitter)

    def _nodes(self, mu: Array) -> tuple[Array, Array, Array]:
        """The Gamma's least value (N,), the logarithms (N, nodes) of distances from that, and their log weights."""
        shape, rate, n, sizes = self._shared.shape, self._shared.rate, self._counts, self._sizes
        edge = np.maximum(-mu, 0) * (self._signal / np.where(sizes > 0, sizes, np.inf)).max()
        at_edge, decay = np.maximum(mu * self._signal + edge * sizes, 0), rate + sizes.sum()

        def fall(v: Array, columns: Array) -> tuple[Array, Array]:
            """Minus the slope of the integrand's logarithm, and the slope of that."""
            step = np.exp(v)
            own, shares = step / (edge[columns] + step), 1 / (1 + at_edge[:, columns] / (step * sizes))
            shares = np.nan_to_num(shares)
            slope = 1 + (shape - 1) * own + (n * shares).sum(axis=0) - decay * step
            return -slope, decay * step - (shape - 1) * own * (1 - own) - (n * shares * (1 - shares)).sum(axis=0)

        bottom, top = (np.full(len(mu), math.log(end / decay)) for end in (min(shape, 1) / 2, 2 + shape + n.sum()))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            peak = find_roots(fall, bottom, top, Tolerance(value=_PEAK_SLOPE)).x
            width = np.maximum(fall(peak, np.arange(len(mu)))[1], 1.0)[:, None] ** -0.5
            # Below the peak the integrand falls as slowly as a power; above, as an exponential.
            ends = (
                -np.arcsinh(_DEPTH / min(shape, 1) / width),
                np.arcsinh(((top - peak)[:, None] + math.log(_DEPTH)) / width),
            )
            t = ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _NODES)
            v = peak[:, None] + width * np.sinh(t)
            step = np.exp(np.maximum(v, _LOWEST))
            logs = (
                gamma_logpdf(edge[:, None] + step, shape, shape / rate)
                + v
                + np.log(width * np.cosh(t) * np.diff(t)[:, :1])
            )
            logs += (edge == 0)[:, None] * (shape - 1) * np.minimum(v - _LOWEST, 0)
            means, events = at_edge[..., None] + sizes[..., None] * step, np.maximum(n, 1)[..., None]
            return edge, v, logs + (xlogy(n[..., None], means / events) + n[..., None] - means).sum(axis=0)
