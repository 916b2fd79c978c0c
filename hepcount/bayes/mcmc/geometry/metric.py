"""The mass matrix: the normal approximation that the chains move in, with nothing dense over per-bin parameters.

Coordinates are ordered: the G global ones, then the L per-bin ones. Given the global parameters the bins are
independent, and within a bin the precision is a diagonal matrix plus one of rank one. So the global parameters get
the Schur complement, and every product costs a time in step with the number of bins.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.effects import linear_map

#: Rounding leaves the eigenvalues of a matrix with a unit diagonal uncertain by about this much.
_LEAST_EIGENVALUE = 1e-15


class Curvature(NamedTuple):
    """A precision matrix ``J J' + prior``, where J holds the slopes of the bins' totals over their errors."""

    #: (G, B) and (G, G)
    slopes: Array
    prior: Array
    #: Each (L,): the slope in the one bin that a parameter moves, its own precision, and that bin.
    per_bin_slopes: Array
    per_bin_prior: Array
    bin_of: Array


class Metric:
    """A root R of the inverse of a `Curvature`: ``R z`` has that covariance if z is a standard normal."""

    def __init__(self, curvature: Curvature) -> None:
        slopes, self._bin_of = curvature.slopes, curvature.bin_of
        (self._size, bins), count = slopes.shape, len(self._bin_of)
        self._unit = curvature.per_bin_prior[:, None] ** -0.5
        self._direction = curvature.per_bin_slopes[:, None] * self._unit
        self._to_bins = linear_map(self._bin_of, np.arange(count), self._direction[:, 0], (bins, count))
        #: By how much its per-bin parameters widen each bin's error.
        self._widening = np.sqrt(1 + self._to_bins @ self._direction)
        self._spread = np.ones((count, 1))
        softened = slopes / self._widening.T
        schur = curvature.prior + softened @ softened.T
        unit = np.diag(schur) ** -0.5
        values, vectors = np.linalg.eigh(schur * np.outer(unit, unit))
        values = np.maximum(values, _LEAST_EIGENVALUE)
        self.root, self._inverse = unit[:, None] * vectors * values**-0.5, (vectors * values**0.5).T / unit
        #: What the per-bin parameters must take up of each global z, (B, G).
        self._coupling = (softened / self._widening.T).T @ self.root if count else np.zeros((bins, 0))

    @property
    def is_dense(self) -> bool:
        return not len(self._bin_of)

    @property
    def stds(self) -> Array:
        """Each coordinate's standard deviation; a per-bin one's is that at fixed global parameters."""
        left = np.maximum(1 - (self._direction / self._widening[self._bin_of]) ** 2, _LEAST_EIGENVALUE)
        return np.append(np.linalg.norm(self.root, axis=1), self._unit * np.sqrt(left))

    @property
    def log_determinant(self) -> float:
        """ln |R|."""
        own = np.log(self._unit * self._spread).sum() - np.log(self._widening).sum()
        return float(np.linalg.slogdet(self.root)[1] + own)

    @property
    def floats_per_point(self) -> int:
        """The multiplications in one product."""
        return int(self.root.size + self._coupling.size)

    def colour(self, z: Array) -> Array:
        """R z, for columns z."""
        if self.is_dense:
            return np.asarray(self.root @ z)
        shared, own = z[: self._size], z[self._size :] * self._spread
        taken = self._coupling @ shared + self._to_bins @ own / (self._widening * (1 + self._widening))
        own -= self._direction * taken[self._bin_of]
        own *= self._unit
        return np.concatenate([self.root @ shared, own])

    def whiten(self, offsets: Array) -> Array:
        """The inverse of `colour`."""
        shared = self._inverse @ offsets[: self._size]
        if self.is_dense:
            return np.asarray(shared)
        own = offsets[self._size :] / self._unit + self._direction * (self._coupling @ shared)[self._bin_of]
        own += self._direction * (self._to_bins @ own / (1 + self._widening))[self._bin_of]
        return np.concatenate([shared, own / self._spread])

    def project(self, gradient: Array) -> Array:
        """R' gradient: the gradient by z."""
        if self.is_dense:
            return np.asarray(self.root.T @ gradient)
        own = gradient[self._size :] * self._unit
        by_bin = self._to_bins @ own
        own -= self._direction * (by_bin / (self._widening * (1 + self._widening)))[self._bin_of]
        own *= self._spread
        return np.concatenate([self.root.T @ gradient[: self._size] - self._coupling.T @ by_bin, own])

    def regressions(self, rows: Array) -> Array:
        """(D, rows): how all coordinates move, on average, when each of these moves by one standard deviation."""
        picks = np.zeros((self._size + len(self._bin_of), len(rows)))
        picks[rows, np.arange(len(rows))] = 1.0
        z = self.project(picks)
        return self.colour(z / np.linalg.norm(z, axis=0))

    def adapted(self, z: Array, gradients: Array) -> tuple[Metric, float]:
        """A better metric from centred draws z and the gradients by them, and how much its widest direction grew.

        It is the geometric mean of the draws' covariance and the inverse of the gradients', which for a normal is
        exact however few the draws: it minimises the Fisher divergence.
        """
        size, count, new = self._size, z.shape[1], copy.copy(self)
        if not np.isfinite(squares := (gradients**2).sum(axis=1)).all():
            return self, math.inf
        # The present metric counts as this many draws.
        weight = 5 + 0.1 * size
        values, vectors = np.linalg.eigh((z[:size] @ z[:size].T + weight * np.eye(size)) / count)
        root = vectors * np.sqrt(np.maximum(values, 1e-12))
        scaled = root.T @ gradients[:size]
        values, vectors = np.linalg.eigh((scaled @ scaled.T + weight * root.T @ root) / count)
        update = root @ vectors * np.maximum(values, 1e-12) ** -0.25
        new.root, new._inverse = self.root @ update, np.linalg.solve(update, self._inverse)
        if len(self._bin_of):
            new._coupling = self._coupling @ update
            new._spread = self._spread * (((z[size:] ** 2).sum(axis=1) + 5) / (squares[size:] + 5))[:, None] ** 0.25
        return new, float(np.linalg.norm(update, axis=1).max(initial=0.0))
