"""A weighted sum of Gammas, for knowledge that one Gamma cannot describe."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy.special import expit, logsumexp, softmax

from hepcount._numerics.gamma_functions import gamma_cdf, gamma_logpdf, gamma_ppf
from hepcount._numerics.roots import Tolerance, find_roots
from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import as_floats, check_integer, check_number, make_rng
from hepcount._util.immutable import Immutable
from hepcount._util.tables import Printable, Table, format_measurement
from hepcount.distributions.gamma import Gamma
from hepcount.distributions.regions import Outline
from hepcount.distributions.univariate import ClosedForm, check_size
from hepcount.errors import InputError


class GammaMixture(Immutable, Printable, ClosedForm):
    """A rate that follows one of several Gammas, each with a given probability.

    Its mode is the highest of the peaks, or zero if a component's density is infinite there.

    Parameters
    ----------
    components
        Gammas of one bin, each with a positive `std`.
    weights
        Their relative probabilities; equal by default.
    """

    def __init__(self, components: Iterable[Gamma], weights: ArrayLike | None = None) -> None:
        self._components = _check_components(components)
        size = len(self._components)
        given = np.ones(size) if weights is None else as_floats(weights, "weights")
        if given.shape != (size,):
            raise InputError(f"weights must have one entry for each of {size} components, not shape {given.shape}")
        if not (np.isfinite(given).all() and (given >= 0).all() and given.any()):
            raise InputError(f"weights must be finite, not negative and not all zero, but are {given.tolist()}")
        self._weights = frozen(given / given.max() / (given / given.max()).sum())
        # A component without weight takes no part, even where its density is infinite.
        self._live = self._weights > 0
        self._shapes = np.array([one.shape for one in self._components])[self._live]
        self._means = np.array([one.mean() for one in self._components])[self._live]
        self._shares = self._weights[self._live]

    @property
    def components(self) -> tuple[Gamma, ...]:
        """The Gammas."""
        return self._components

    @property
    def weights(self) -> Array:
        """Their probabilities, which add up to 1."""
        return self._weights

    def update(self, counts: int, exposure: float = 1) -> GammaMixture:
        """The posterior after a measurement.

        Each component is updated, and its weight is multiplied by the probability that it gave to
        `counts`, a negative binomial.

        Parameters
        ----------
        counts
            The number of events, which is Poisson with mean ``exposure * rate``.
        exposure
            The size of the measurement.

        Returns
        -------
        GammaMixture
            The new components, with their new weights.
        """
        counts = check_integer(counts, "counts")
        exposure = check_number(exposure, "exposure", positive=True)
        updated = [one.update(counts, exposure) for one in self._components]
        # Evidence = prior * likelihood / posterior at any point. Unlike a ratio of gamma functions,
        # this keeps its digits at large shapes.
        at = np.array([one.mean() for one in updated])[self._live]
        log_evidence = (
            gamma_logpdf(at, self._shapes, self._means)
            + gamma_logpdf(exposure * at, counts + 1.0, counts + 1.0)
            - gamma_logpdf(at, self._shapes + counts, at)
        )
        weights = np.zeros(len(updated))
        weights[self._live] = softmax(np.log(self._shares) + log_evidence)
        return GammaMixture(updated, weights)

    def mean(self) -> float:
        return float(self._shares @ self._means)

    def var(self) -> float:
        return float(self._shares @ (self._means**2 / self._shapes + (self._means - self.mean()) ** 2))

    def mode(self) -> float:
        if (self._shapes < 1).any():
            return 0.0
        modes = self._means * (1 - 1 / self._shapes)
        quantiles = gamma_ppf(np.linspace(0.001, 0.999, 100)[:, None], self._shapes, self._means)
        grid = np.unique(np.concatenate([modes, quantiles.ravel()]))

        def slope(x: Any) -> Any:
            points = np.asarray(x)[..., None]
            shares = softmax(np.log(self._shares) + gamma_logpdf(points, self._shapes, self._means), axis=-1)
            return (shares * self._shapes / self._means * (modes - points)).sum(axis=-1)

        grid = grid[grid > 0]
        rising = slope(grid) > 0
        turns = np.flatnonzero(rising[:-1] & ~rising[1:])
        peaks = np.array([*modes, *(scipy.optimize.brentq(slope, grid[i], grid[i + 1], xtol=1e-300) for i in turns)])
        return float(peaks[np.argmax(self._logpdf(peaks))])

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def rvs(self, size: int | tuple[int, ...], *, seed: int | np.random.Generator) -> Array:
        rng, shape = make_rng(seed), check_size(size)
        chosen = rng.choice(len(self._shares), size=shape, p=self._shares)
        return gamma_ppf(rng.random(shape), self._shapes[chosen], self._means[chosen])

    def _logpdf(self, x: Array) -> Array:
        terms = np.log(self._shares) + gamma_logpdf(x[..., None], self._shapes, self._means)
        with np.errstate(all="ignore"):
            return np.asarray(logsumexp(terms, axis=-1))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(np.minimum(gamma_cdf(x[..., None], self._shapes, self._means) @ self._shares, 1.0))

    def _sf(self, x: Array) -> Array:
        return np.asarray(gamma_cdf(x[..., None], self._shapes, self._means, upper=True) @ self._shares)

    def _ppf(self, q: Array) -> Array:
        # The quantile lies between the components' own, which may be many powers of ten apart.
        levels, own = q.ravel(), gamma_ppf(q.reshape(-1, 1), self._shapes, self._means)

        def miss(x: Array, columns: Array) -> tuple[Array, Array]:
            return self._cdf(x) - levels[columns], self._pdf(x)

        # A Newton step squares the relative error, which leaves only rounding.
        tolerance = Tolerance(last_step=1e-9 * np.minimum(levels, 1 - levels))
        return find_roots(miss, own.min(axis=1), own.max(axis=1), tolerance, logarithmic=True).x.reshape(q.shape)

    def _outline(self) -> Outline:
        x = np.unique(gamma_ppf(expit(np.linspace(-16, 16, 321))[:, None], self._shapes, self._means))
        x = np.union1d(x[x > 0], (x[1:] + x[:-1]) / 2)
        return Outline(x, np.minimum(self._pdf(x), 1e300), np.zeros(len(x)))

    def _table(self) -> Table:
        rows = [
            [f"{weight:.3g}", f"{one.shape:g}", f"{one.rate:g}", format_measurement(one.mean(), one.std())]
            for weight, one in zip(self._weights, self._components, strict=True)
        ]
        title = f"Gamma mixture: {format_measurement(self.mean(), self.std())}"
        return Table(title, ["weight", "shape", "rate", "mean +- std"], rows)


def _check_components(components: Any) -> tuple[Gamma, ...]:
    gammas = tuple(components) if isinstance(components, Iterable) else ()
    if not gammas:
        raise InputError(f"components must be a list of at least one Gamma, not {components!r:.80}")
    for index, one in enumerate(gammas):
        if not isinstance(one, Gamma):
            raise InputError(f"component {index} must be a Gamma, not {one!r:.80}")
        if np.ndim(one.shape):
            raise InputError(f"component {index} has a value for each bin; a mixture takes Gammas of one number")
        if one.std() == 0:
            raise InputError(f"component {index} is known exactly; a mixture needs a positive std in each")
    return gammas
