"""The fits to the observed data, made once and shared by every method."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import FitError
from hepcount.likelihood.likelihood import Likelihood
from hepcount.optimize.fit import Effort, fit, require_converged
from hepcount.optimize.minimum import Minimum
from hepcount.optimize.search import local_minima


class ObservedFits:
    """The best fit, the other local minima, and conditional fits."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self._conditional: dict[tuple[int, float] | None, Minimum] = {}

    @cached_property
    def best(self) -> Minimum:
        """The lowest minimum found so far: a conditional fit that goes below it replaces it."""
        found = self._fit({}, None)
        if np.isinf(found.value[0]):
            raise FitError("no values of the parameters give the observed counts a probability above zero")
        return found

    @cached_property
    def minima(self) -> Minimum:
        """Every local minimum that the search finds, the best fit first. The others are only rough."""
        found = local_minima(self.likelihood, self.likelihood.data, self.best.x)
        self.improve(found)
        return found

    def at(self, index: int, values: Array | float) -> Minimum:
        """The conditional fits with one parameter held at each of the `values`. That at a single one is kept."""
        key = None if np.ndim(values) else (index, float(values))
        if key == (index, self.best.x[index, 0]):
            return self.best
        if key in self._conditional:
            return self._conditional[key]
        found = self._fit({index: values}, self.best.x)
        self.improve(found)
        if key is not None:
            self._conditional[key] = found
        return found

    def improve(self, candidates: Minimum) -> bool:
        """Fit again from the lowest of these points, if it lies below the best fit. Says whether one did."""
        lowest = int(np.argmin(candidates.value))
        if not candidates.is_below(self.best.value[0])[lowest]:
            return False
        self.best = self._fit({}, candidates.x[:, [lowest]])
        self.__dict__.pop("minima", None)
        return True

    def _fit(self, fix: dict[int, Array | float], start: Array | None) -> Minimum:
        return require_converged(
            self.likelihood, fit(self.likelihood, fix=fix, start=start, effort=Effort.THOROUGH), fix
        )
