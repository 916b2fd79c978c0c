"""Sums of cells with their errors: propagated from a covariance of the parameters, or over draws."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hepcount._util.arrays import Array, batches
from hepcount.distributions.empirical import chain_error
from hepcount.likelihood.effects import Matrix
from hepcount.likelihood.likelihood import Likelihood
from hepcount.optimize.covariance import STEP, Covariance, places_within
from hepcount.studies.fitted import predicted_structure

#: A step of at least this share of a parameter's value keeps seven digits in the difference.
_SMALLEST_STEP = 1e-9


class SumMoments(NamedTuple):
    """One entry for each sum."""

    mean: Array
    variance: Array
    #: The largest Monte Carlo error of a mean, in standard deviations.
    noise: float = 0.0


class PropagatedCells:
    """The cells of all channels, masked ones too, at one point and to first order around it.

    Its methods take a sparse matrix with a row for each sum and a column for each cell.
    """

    def __init__(self, likelihood: Likelihood, x: Array, covariance: Covariance) -> None:
        self._likelihood, self._x, self._covariance = likelihood, x, covariance
        #: Points (P, N) that stand for the parameters' distribution.
        self.points = x[:, None]

    def moments(self, sums: Matrix) -> SumMoments:
        cells = predicted_structure(self._likelihood).cell_yields(self.points)[:, 0]
        return SumMoments(sums @ cells, self._covariance.propagate(sums @ self._slopes))

    def covariance(self, sums: Matrix) -> Array:
        slopes = sums @ self._slopes
        shared = slopes @ self._covariance.root
        return np.asarray(shared @ shared.T + (slopes @ self._covariance.separate @ slopes.T).toarray())

    @cached_property
    def _slopes(self) -> Matrix:
        """Each cell's derivative by each parameter that has an error, from central differences.

        Per-bin parameters of different bins are varied together, so the work does not grow with their number.
        """
        structure, model, x, std = (
            predicted_structure(self._likelihood),
            self._likelihood.predicted,
            self._x,
            self._covariance.std,
        )
        varies, steps = (std > 0) & structure.is_used, np.maximum(STEP * std, _SMALLEST_STEP * np.abs(x))
        only_bin = structure.only_bin
        global_rows, per_bin = np.flatnonzero(varies & (only_bin < 0)), np.flatnonzero(varies & (only_bin >= 0))
        direction = np.full(len(x), -1)
        direction[global_rows] = np.arange(len(global_rows))
        direction[per_bin] = len(global_rows) + places_within(only_bin[per_bin])
        # The parameter that each direction varies in each bin.
        varied = np.zeros((direction.max() + 1, model.bins), dtype=int)
        varied[: len(global_rows)], varied[direction[per_bin], only_bin[per_bin]] = global_rows[:, None], per_bin
        entries = [(np.zeros(0), global_rows[:0], global_rows[:0])]
        for part in batches(len(varied), 2 * model.floats_per_point):
            shifts = steps[:, None] * (direction[:, None] == np.arange(len(varied))[part])
            with np.errstate(invalid="ignore"):
                changes = structure.cell_yields(x[:, None] + shifts) - structure.cell_yields(x[:, None] - shifts)
            cell, column = np.nonzero(changes := np.nan_to_num(changes))
            rows = varied[part][column, structure.bin_of_cell[cell]]
            entries.append((changes[cell, column] / (2 * steps[rows]), cell, rows))
        values, cells, rows = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (cells, rows)), shape=(len(structure.bin_of_cell), len(x)))


class SampledCells:
    """The same over draws (P, chains, length) from the posterior."""

    def __init__(self, likelihood: Likelihood, draws: Array) -> None:
        self._likelihood, self._draws = likelihood, draws

    @property
    def points(self) -> Array:
        return self._draws.reshape(len(self._draws), -1)

    def moments(self, sums: Matrix) -> SumMoments:
        origin, (chains, length) = next(self._sums_at(sums, self._draws[:, 0, :1])), self._draws.shape[1:]
        by_chain, squares = np.zeros((chains, len(origin))), np.zeros(len(origin))
        for chain, means in enumerate(by_chain):
            for values in self._sums_at(sums, self._draws[:, chain]):
                means += (values - origin).sum(axis=1) / length
                squares += ((values - origin) ** 2).sum(axis=1) / (chains * length)
        mean = by_chain.mean(axis=0)
        variance = np.maximum(squares - mean**2, 0)
        varies = variance > (_SMALLEST_STEP * origin[:, 0]) ** 2
        noise = (chain_error(by_chain)[varies] / np.sqrt(variance[varies])).max(initial=0)
        return SumMoments(origin[:, 0] + mean, variance * varies, float(noise))

    def covariance(self, sums: Matrix) -> Array:
        mean = self.moments(sums).mean[:, None]
        products = sum((values - mean) @ (values - mean).T for values in self._sums_at(sums, self.points))
        return np.asarray(products / self.points.shape[1])

    def _sums_at(self, sums: Matrix, points: Array) -> Iterator[Array]:
        structure = predicted_structure(self._likelihood)
        for part in batches(points.shape[1], self._likelihood.predicted.floats_per_point):
            yield sums @ structure.cell_yields(points[:, part])
