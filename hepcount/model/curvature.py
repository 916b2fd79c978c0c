"""Dense second derivatives at one point, and the removal of parameters that others determine."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from hepcount.arrays import Array
from hepcount.errors import InputError
from hepcount.model.likelihood import MAX_DENSE_PARAMETERS, Likelihood


class Reduction(NamedTuple):
    """The `tied` parameters are ``offset + matrix @ x[free]``; all others are fixed."""

    free: Array
    tied: Array
    matrix: Array
    offset: Array

    def complete(self, x: Array) -> Array:
        """Fill in the tied rows of x (P, N), in place."""
        if len(self.tied):
            x[self.tied] = self.offset[:, None] + self.matrix @ x[self.free]
        return x

    def project(self, gradient: Array) -> Array:
        """A gradient (P, N) by the free parameters alone."""
        reduced = gradient[self.free]
        return np.asarray(reduced + self.matrix.T @ gradient[self.tied] if len(self.tied) else reduced)

    def project_matrix(self, matrix: Array) -> Array:
        return self.project(self.project(matrix).T)


def reduce_parameters(varies: Array, equalities: Array, values: Array, preference: Array) -> Reduction:
    """Solve each equality for one parameter, if possible one with a large `preference`."""
    tied, involved = np.zeros(0, dtype=int), np.flatnonzero(equalities.any(axis=0))
    if len(equalities):
        pivots = qr(equalities[:, involved] * preference[involved], mode="r", pivoting=True)[1]
        tied = involved[pivots[: len(equalities)]]
    free = np.setdiff1d(np.flatnonzero(varies), tied)
    inverse = np.linalg.inv(equalities[:, tied])
    return Reduction(free, tied, -inverse @ equalities[:, free], inverse @ values)


def dense_jacobian(likelihood: Likelihood, x: Array) -> Array:
    """The yields' derivatives (P, B) at one point."""
    check_dense(likelihood)
    jacobian = likelihood.jacobian
    wide, local = jacobian(likelihood.yields.expand(x[:, None]))
    matrix = np.zeros((len(x), likelihood.yields.bins))
    matrix[jacobian.wide], matrix[jacobian.local, jacobian.local_bin] = wide[..., 0], local[:, 0]
    return matrix


def fisher_matrix(likelihood: Likelihood, x: Array) -> Array:
    """The Fisher information (P, P) at one point. Bins and measurements count as at least half an event."""
    parameters, slopes = likelihood.parameters, dense_jacobian(likelihood, x)
    matrix: Array = slopes / np.maximum(likelihood.yields.total(x[:, None])[:, 0], 0.5) @ slopes.T
    inside = np.where(parameters.rate > 0, np.maximum(x, 0.5 / np.maximum(parameters.rate, 1e-300)), x)[:, None]
    own = likelihood.constraints.curvature(inside, likelihood.constraints.expected(inside))[:, 0]
    matrix[np.diag_indices(len(x))] += own
    for block in parameters.blocks:
        matrix[np.ix_(block.index, block.index)] += block.precision
    return matrix


def inverse(matrix: Array) -> Array:
    """The inverse of a symmetric matrix whose rows differ widely in scale."""
    unit = np.abs(np.diag(matrix)) ** -0.5
    return np.asarray(np.linalg.inv(matrix * np.outer(unit, unit) + 1e-14 * np.eye(len(unit))) * np.outer(unit, unit))


def check_dense(likelihood: Likelihood) -> None:
    size, bins = len(likelihood.parameters), likelihood.yields.bins
    if size > MAX_DENSE_PARAMETERS or size * bins > 2e8:
        raise InputError(
            f"this needs a matrix over all {size:,} parameters and {bins:,} bins, and hepcount stops at "
            f"{MAX_DENSE_PARAMETERS:,} parameters and 2e8 entries; merge bins"
        )
