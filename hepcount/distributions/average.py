"""A posterior that is averaged over several models."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import expit

from hepcount._numerics.roots import Tolerance, find_roots
from hepcount._util.arrays import Array
from hepcount.distributions.regions import Outline
from hepcount.distributions.univariate import Distribution


class Average(Distribution):
    """The mixture of `parts` with these `weights`. Each column of `shifts` is an independent error of the weights."""

    def __init__(self, parts: Sequence[Distribution], weights: Array, shifts: Array) -> None:
        self._parts, self._weights, self._shifts = tuple(parts), weights, shifts
        is_exact = not shifts.any() and all(part.method == "exact" for part in parts)
        self.method = f"{'exact' if is_exact else 'sampled'}, averaged over {len(parts)} models"
        self._least_tail = max(part._least_tail for part in parts)

    def mean(self) -> float:
        return float(self._mixed(lambda part: part.mean()))

    def var(self) -> float:
        return float(self._mixed(lambda part: part.var() + (part.mean() - self.mean()) ** 2))

    def mode(self) -> float:
        x = np.append(self._outline().x, [part.mode() for part in self._parts])
        return float(x[np.argmax(self._pdf(x))])

    def support(self) -> tuple[float, float]:
        return min(part.support()[0] for part in self._parts), max(part.support()[1] for part in self._parts)

    def _mixed(self, quantity: Callable[[Distribution], Array | float]) -> Array:
        terms = (weight * quantity(part) for weight, part in zip(self._weights, self._parts, strict=True) if weight)
        return np.asarray(sum(terms))

    def _pdf(self, x: Array) -> Array:
        return self._mixed(lambda part: part._pdf(x))

    def _pdf_error(self, x: Array) -> Array:
        return self._mixed(lambda part: part._pdf_error(x))

    def _cdf(self, x: Array) -> Array:
        return self._mixed(lambda part: part._cdf(x))

    def _ppf(self, q: Array) -> Array:
        # The quantile lies between the parts' own.
        levels = np.clip(q.ravel(), 1e-13, 1 - 1e-13)
        own = np.array([part._ppf(levels) for part in self._parts])
        tolerance = Tolerance(1e-10 * np.minimum(levels, 1 - levels), width=1e-12 * self.std())
        x = find_roots(lambda at, i: (self._cdf(at) - levels[i], None), own.min(axis=0), own.max(axis=0), tolerance).x
        return np.where(q <= 0, self.support()[0], np.where(q >= 1, self.support()[1], x.reshape(q.shape)))

    def _outline(self) -> Outline:
        x = np.unique([part._ppf(expit(np.linspace(-9, 9, 301))) for part in self._parts])
        return Outline(x, np.minimum(self._pdf(x), 1e300), np.nan_to_num(self._pdf_error(x)))

    def _own_mean_error(self) -> float:
        return self._error([part.mean() for part in self._parts], [part.mean_error() for part in self._parts])

    def _ppf_error(self, q: float) -> float:
        if not 0 < q < 1:
            return 0.0
        x = self._ppf(np.array(q))
        below = [float(part._cdf(x)) for part in self._parts]
        errors = [part._whole_ppf_error(p) * float(part._pdf(x)) for part, p in zip(self._parts, below, strict=True)]
        return self._error(below, errors) / max(float(self._pdf(x)), 1e-300)

    def _error(self, values: list[float], errors: list[float]) -> float:
        """Of the weighted sum of the parts' values."""
        return math.hypot(*(np.array(values) @ self._shifts), *(self._weights * errors))
