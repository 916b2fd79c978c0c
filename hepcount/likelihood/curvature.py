"""The Fisher information of the constraints and of a parameter, and the removal of parameters that others determine."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from hepcount._util.arrays import Array
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.parameters import Kind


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
        pivots = scipy.linalg.qr(equalities[:, involved] * preference[involved], mode="r", pivoting=True)[1]
        tied = involved[pivots[: len(equalities)]]
    free = np.setdiff1d(np.flatnonzero(varies), tied)
    inverse = np.linalg.inv(equalities[:, tied])
    return Reduction(free, tied, -inverse @ equalities[:, free], inverse @ values)


def constraint_information(likelihood: Likelihood, x: Array) -> Array:
    """The diagonal (P,) that the constraint terms add to the Fisher information, without the correlated blocks."""
    parameters = likelihood.parameters
    inside = np.where(parameters.rate > 0, np.maximum(x, 0.5 / np.maximum(parameters.rate, 1e-300)), x)[:, None]
    binomial = parameters.of_kind(Kind.BINOMIAL)
    margin = 0.5 / np.maximum(parameters.rate[binomial, None], 1.0)
    inside[binomial] = np.clip(x[binomial, None], margin, 1 - margin)
    return likelihood.constraints.curvature(inside, likelihood.constraints.expected(inside))[:, 0]


def inverse(matrix: Array) -> Array:
    """The inverse of a symmetric matrix whose rows differ widely in scale."""
    unit = np.abs(np.diag(matrix)) ** -0.5
    return np.asarray(np.linalg.inv(matrix * np.outer(unit, unit) + 1e-14 * np.eye(len(unit))) * np.outer(unit, unit))


def effective_information(poi: ParameterOfInterest, mu: Array) -> tuple[Array, Array]:
    """``t' (diag(yields) + covariance of the yields)^-1 t`` with free factors projected out, and each bin's weight.

    It is the least value of |t - U z|^2 / D + |z|^2 over shifts z of the nuisance parameters, where a
    free factor's shift costs nothing. Taken as that residual it keeps its digits when little is left.
    """
    likelihood = poi.likelihood
    parameters, jacobian = likelihood.parameters, likelihood.jacobian
    x = np.repeat(parameters.prior_mean[:, None], len(mu), axis=1)
    x[poi.index] = mu
    of_global, of_per_bin = jacobian(likelihood.yields.expand(x))
    signal = np.maximum(poi.signal, 0)[:, None]
    variance = np.maximum(poi.background[:, None], 0) + mu * signal
    variance += jacobian.per_bin_to_bins @ (of_per_bin * parameters.prior_std[jacobian.per_bin_rows, None]) ** 2
    weight = np.where(variance > 0, np.maximum(variance, 1e-200) ** -0.5, 0.0)
    is_free = np.isinf(parameters.prior_std[jacobian.global_rows]) & (jacobian.global_rows != poi.index)
    root, cost = parameters.prior_root(jacobian.global_rows) + np.diag(is_free), 1.0 - is_free
    shifts = (of_global * weight).transpose(2, 1, 0) @ root
    target = (signal * weight).T[:, :, None]
    system = shifts.transpose(0, 2, 1) @ shifts + np.diag(cost)
    system += np.eye(len(cost)) * (1e-14 * system + 1e-200)
    z = np.linalg.solve(system, shifts.transpose(0, 2, 1) @ target)
    residual = (target - shifts @ z)[..., 0]
    return (residual**2).sum(axis=1) + z[..., 0] ** 2 @ cost, residual.T * weight
