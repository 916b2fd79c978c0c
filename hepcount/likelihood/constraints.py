"""The terms of the likelihood: Poisson counts, and the auxiliary measurement behind each parameter.

All values are half deviances, -ln L less its value for a perfect fit. Unlike -ln L itself they keep
their digits at any number of events.
"""

from __future__ import annotations

import numpy as np

from hepcount._util.arrays import Array
from hepcount.distributions.mixture import GammaMixture
from hepcount.likelihood.parameters import TINY, Parameters
from hepcount.model.parameters import Kind

#: Beyond this mean, integers overflow and the normal is as good.
_LARGEST_POISSON = 1e15
JUST_ABOVE_MINUS_ONE = -1 + 2.0**-53
#: Yields that cancel leave this much rounding behind, which is no violation of the rule on negative yields.
ROUNDING_IN_EVENTS = 1e-12
#: `Constraints.curvature` lowers a Poisson term's curvature to no less than this share of the true one.
LEAST_PUSH = 0.2


def poisson_terms(expected: Array, counts: Array) -> tuple[Array, Array]:
    """``nu - n - n ln(nu/n)``, summed over the first axis, and its slope by each nu.

    It is infinite where events are seen and none expected. An empty bin's term goes on below zero,
    and the caller applies the rule on negative yields.
    """
    positive = np.maximum(expected, TINY)
    excess = (counts - positive) / positive
    terms = expected - counts + counts * np.log1p(np.maximum(excess, JUST_ABOVE_MINUS_ONE))
    value = terms.sum(axis=0)
    if (expected <= 0).any():
        value[((expected <= 0) & (counts > 0)).any(axis=0)] = np.inf
    return value, -excess


def poisson_draws(rng: np.random.Generator, mean: Array) -> Array:
    """Poisson counts as floats."""
    counts = rng.poisson(np.clip(mean, 0, _LARGEST_POISSON)).astype(float)
    if mean.max(initial=0) > _LARGEST_POISSON:
        counts = np.where(mean > _LARGEST_POISSON, rng.normal(mean, np.sqrt(np.abs(mean))), counts)
    return counts


class MixtureTerm:
    """A mixture's constraint: the density of ln b, as for one Gamma. Toys shift it along ln b."""

    def __init__(self, index: int, mixture: GammaMixture, peak: float) -> None:
        self.index, self.mixture = index, mixture
        self._shapes = np.array([[part.shape] for part in mixture.components])
        self._rates = np.array([[part.rate] for part in mixture.components])
        peaks = np.array([[part.logpdf(part.mean()) + np.log(part.mean())] for part in mixture.components])
        with np.errstate(divide="ignore"):
            self._heights = np.log(mixture.weights)[:, None] + peaks
        self._heights -= mixture.logpdf(peak) + np.log(peak)
        #: (components, 3): each Gamma's shape and rate, and the logarithm of its peak over the mixture's.
        self.components = np.hstack([self._shapes, self._rates, self._heights])

    def __call__(self, x: Array, shift: Array) -> tuple[Array, Array, Array]:
        """The term, its slope, and the components' shapes averaged by their share of the density at x."""
        b = np.maximum(x, TINY)
        expected = self._rates * b * np.exp(-shift)
        logs = self._heights - (expected - self._shapes + self._shapes * np.log(self._shapes / expected))
        total = np.logaddexp.reduce(logs, axis=0)
        shares = np.exp(logs - total)
        slope = (shares * (expected - self._shapes)).sum(axis=0) / b
        return np.where(x > 0, -total, np.inf), slope, (shares * self._shapes).sum(axis=0)


class Constraints:
    """Points and auxiliary data are (P, N); the latter may be (P, 1). A fixed parameter has no term."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._normal, self._poisson = parameters.of_kind(Kind.NORMAL), parameters.of_kind(Kind.POISSON)
        self._precision = parameters.sigma[self._normal, None] ** -2.0
        self._rate = parameters.rate[self._poisson, None]
        is_two_sided = (parameters.sigma_below != parameters.sigma)[self._normal]
        self._two_sided = self._normal[is_two_sided]
        self._precision_below = parameters.sigma_below[self._normal, None] ** -2.0 if is_two_sided.any() else None
        self._binomial = parameters.of_kind(Kind.BINOMIAL)
        self._trials = parameters.rate[self._binomial, None]
        self.mixtures = [
            MixtureTerm(int(index), mixture, parameters.nominal[index])
            for index in parameters.of_kind(Kind.MIXTURE)
            if (mixture := parameters.members[index].mixture) is not None
        ]

    def __call__(self, x: Array, auxiliary: Array) -> tuple[Array, Array]:
        """The summed terms (N,) and their gradient (P, N)."""
        value, gradient = np.zeros(x.shape[1]), np.zeros(x.shape)
        if len(self._normal):
            residual = x[self._normal] - auxiliary[self._normal]
            gradient[self._normal] = slope = residual * self._normal_precision(x, auxiliary)
            value += 0.5 * (residual * slope).sum(axis=0)
        if len(self._poisson):
            terms, slope = poisson_terms(self._rate * x[self._poisson], auxiliary[self._poisson])
            gradient[self._poisson] = slope * self._rate
            value += terms
        if len(rows := self._binomial):
            # The binomial is the product of two Poissons, for passes and failures, whose means add up to the trials.
            passed, passed_slope = poisson_terms(self._trials * x[rows], auxiliary[rows])
            failed, failed_slope = poisson_terms(self._trials * (1 - x[rows]), self._trials - auxiliary[rows])
            gradient[rows] = (passed_slope - failed_slope) * self._trials
            value += passed + failed
        for block in self._parameters.blocks:
            residual = x[block.index] - auxiliary[block.index]
            gradient[block.index] = slope = block.precision @ residual
            value += 0.5 * (residual * slope).sum(axis=0)
        for mixture in self.mixtures:
            terms, gradient[mixture.index], _ = mixture(x[mixture.index], auxiliary[mixture.index])
            value += terms
        return value, gradient

    def curvature(self, x: Array, auxiliary: Array, gradient: Array | None = None) -> Array:
        """The diagonal of the terms' Hessian, without the correlated blocks.

        Given the whole likelihood's `gradient`, a Poisson term's curvature is adjusted so that one
        Newton step lands where its logarithm balances that gradient. The two agree at a minimum.
        """
        curvature = np.zeros(x.shape)
        curvature[self._normal] = self._normal_precision(x, auxiliary)
        if len(rows := self._binomial):
            sides = (auxiliary[rows], x[rows]), (self._trials - auxiliary[rows], 1 - x[rows])
            curvature[rows] = sum(count / np.maximum(share, TINY) ** 2 for count, share in sides)
        rows, counts = self._poisson, auxiliary[self._poisson]
        for mixture in self.mixtures:
            shape = mixture(x[mixture.index], auxiliary[mixture.index])[2]
            rows = np.append(rows, mixture.index)
            counts = np.vstack([np.broadcast_to(counts, (len(counts), x.shape[1])), shape])
        if len(rows):
            value = np.maximum(x[rows], TINY)
            push = counts / value
            if gradient is not None:
                push = np.maximum(push + gradient[rows] * (counts > 0), LEAST_PUSH * push)
            curvature[rows] = push / value
        return curvature

    def _normal_precision(self, x: Array, auxiliary: Array) -> Array:
        if self._precision_below is None:
            return np.asarray(self._precision)
        is_below = x[self._normal] < auxiliary[self._normal]
        return np.asarray(np.where(is_below, self._precision_below, self._precision))

    def expected(self, x: Array) -> Array:
        """The auxiliary data that x describes perfectly: their Asimov values."""
        auxiliary = np.where((self._parameters.kind == Kind.FREE)[:, None], 0.0, x)
        auxiliary[self._poisson] *= self._rate
        auxiliary[self._binomial] *= self._trials
        for mixture in self.mixtures:
            nominal = self._parameters.nominal[mixture.index]
            auxiliary[mixture.index] = np.log(np.maximum(x[mixture.index], TINY) / nominal)
        return auxiliary

    def draw(self, x: Array, rng: np.random.Generator) -> Array:
        """The auxiliary measurements, repeated at each true point."""
        auxiliary, size = self.expected(x), x.shape[1]
        auxiliary[self._normal] += rng.standard_normal((len(self._normal), size)) / np.sqrt(self._precision)
        if len(rows := self._two_sided):
            auxiliary[rows] = x[rows] - self._parameters.draw_two_sided(rows, size, rng)
        auxiliary[self._poisson] = poisson_draws(rng, auxiliary[self._poisson])
        if len(rows := self._binomial):
            whole = np.maximum(np.round(self._trials), 1)
            auxiliary[rows] = rng.binomial(whole.astype(int), np.clip(x[rows], 0, 1)) / whole * self._trials
        for block in self._parameters.blocks:
            auxiliary[block.index] += block.root @ rng.standard_normal((block.root.shape[1], size))
        for simplex in self._parameters.simplices:
            # A multinomial measurement, whose size need not be a whole number.
            total = self._parameters.rate[simplex.index[0]] * simplex.total
            trials, shares = max(round(total), 1), np.maximum(x[simplex.index], 0)
            auxiliary[simplex.index] = rng.multinomial(trials, (shares / shares.sum(axis=0)).T).T * total / trials
        for mixture in self.mixtures:
            draws = np.maximum(mixture.mixture.rvs(size, seed=rng), TINY)
            auxiliary[mixture.index] -= np.log(draws / self._parameters.nominal[mixture.index])
        return np.where(self._parameters.fixed[:, None], self._parameters.auxiliary[:, None], auxiliary)
