"""The lift: measuring a strength from the least value that its bins allow, and not from zero.

Huge Norms on a sample that a Shape takes negative can make a bin's background any negative number. The signal must
then cancel it to within a few events: a funnel that no step size fits. Above that least value it is an ordinary hill.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.interest import ParameterOfInterest


class Lifted(NamedTuple):
    """For the `columns` of a batch whose least value is above zero: that value, its bin, and the signal there."""

    columns: Array
    least: Array
    bins: Array
    signal: Array


class Lift(NamedTuple):
    """For a linear parameter from zero up. `bins` have events, and a background that can be negative."""

    poi: ParameterOfInterest
    bins: Array

    @classmethod
    def of(cls, poi: ParameterOfInterest) -> Lift | None:
        likelihood = poi.likelihood
        is_exposed = likelihood.structure.is_floored | likelihood.structure.can_be_negative
        bins = np.flatnonzero(is_exposed & (likelihood.counts > 0) & (poi.signal > 0))
        return cls(poi, bins) if len(bins) else None

    def __call__(self, x: Array) -> Lifted | None:
        """None if zero is allowed at all points x (P, N). Their own value of the parameter does not matter."""
        likelihood, moved = self.poi.likelihood, x.copy()
        moved[self.poi.index] = 0.0
        background = likelihood.totals(moved)[self.bins]
        if not len(columns := np.flatnonzero((background < 0).any(axis=0))):
            return None
        moved, background = moved[:, columns], background[:, columns]
        moved[self.poi.index] = self.poi.scale
        signal = (likelihood.totals(moved)[self.bins] - background) / self.poi.scale
        crossings = np.where((signal > 0) & (background < 0), -background / signal, 0.0)
        highest = crossings.argmax(axis=0), np.arange(len(columns))
        kept = crossings[highest] > 0
        if not kept.any():
            return None
        return Lifted(columns[kept], crossings[highest][kept], self.bins[highest[0][kept]], signal[highest][kept])

    def gradient(self, x: Array, lifted: Lifted) -> Array:
        """Of the least value by the other parameters, for the lifted columns; by the implicit function theorem."""
        moved, weights = x[:, lifted.columns], np.zeros((len(self.poi.signal), len(lifted.columns)))
        moved[self.poi.index], weights[lifted.bins, np.arange(len(lifted.bins))] = lifted.least, -1 / lifted.signal
        gradient = self.poi.likelihood.totals_gradient(moved, weights)
        gradient[self.poi.index] = 0.0
        return gradient
