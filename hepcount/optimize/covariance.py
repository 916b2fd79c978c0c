"""Covariances of the parameters, in a form whose size grows only linearly with the number of per-bin parameters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hepcount._util.arrays import Array, batches
from hepcount._util.blas import one_blas_thread
from hepcount.errors import Advice, FitError, InputError
from hepcount.likelihood.curvature import reduce_parameters
from hepcount.likelihood.effects import Matrix
from hepcount.likelihood.jacobian import Jacobian
from hepcount.likelihood.likelihood import MAX_DENSE_PARAMETERS, Likelihood
from hepcount.likelihood.parameters import TINY, Parameters
from hepcount.likelihood.yields import YieldModel

#: Finite differences step by this share of a parameter's width.
STEP = 1e-4
#: A parameter within this share of its width from a limit rests on it.
_ON_LIMIT = 1e-9
#: A total below this many events rests on the rule of negative yields, and this weight holds it there.
_EMPTY, _HOLDING_WEIGHT = 1e-7, 1e8
#: With a unit diagonal, an eigenvalue below this is rounding. So is a variance below this share of its parts.
_SINGULAR = 1e-13


@dataclass(frozen=True, eq=False)
class Covariance:
    """``root @ root.T + separate``: a dense part (P, about the number of global parameters) and a sparse one."""

    root: Array
    separate: Matrix

    @cached_property
    def std(self) -> Array:
        return np.asarray(np.sqrt((self.root**2).sum(axis=1) + self.separate.diagonal()))

    def times(self, vectors: Array) -> Array:
        return np.asarray(self.root @ (self.root.T @ vectors) + self.separate @ vectors)

    def columns(self, rows: Array) -> Array:
        """(P, len(rows))."""
        return np.asarray(self.root @ self.root[rows].T + self.separate[rows].toarray().T)

    def among(self, rows: Array) -> Array:
        """The dense matrix of some parameters."""
        return np.asarray(self.root[rows] @ self.root[rows].T + self.separate[rows][:, rows].toarray())

    def propagate(self, slopes: Matrix) -> Array:
        """The variances of quantities with these sparse derivatives (quantities, P)."""
        variance: Array = slopes.multiply(slopes @ self.separate).sum(axis=1)
        for rows in batches(len(variance), self.root.shape[1]):
            variance[rows] += ((slopes[rows] @ self.root) ** 2).sum(axis=1)
        # Where correlations cancel an error altogether, only rounding is left.
        return np.where(variance < _SINGULAR * (slopes.power(2) @ self.std**2), 0.0, variance)


def prior_covariance(parameters: Parameters) -> Covariance:
    """Zero for free parameters."""
    groups = [simplex.index for simplex in parameters.simplices] + [block.index for block in parameters.blocks]
    tied = np.unique(np.concatenate([np.zeros(0, dtype=int), *groups]))
    if len(tied) > MAX_DENSE_PARAMETERS:
        raise InputError(
            f"pre-fit errors stop at {MAX_DENSE_PARAMETERS:,} correlated parameters, and this model has "
            f"{len(tied):,}; merge bins"
        )
    variances, root = np.nan_to_num(parameters.prior_std, posinf=0.0) ** 2, np.zeros((len(parameters), len(tied)))
    variances[tied], root[tied] = 0.0, parameters.prior_root(tied)
    return Covariance(root, sparse.diags_array(variances, format="csr"))


def places_within(groups: Array) -> Array:
    """Numbers the members of each group from 0. Parameters of one number can all be varied in one evaluation."""
    order, places = np.argsort(groups, kind="stable"), np.empty(len(groups), dtype=int)
    places[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return places


class _Blocks(NamedTuple):
    """Second derivatives by G global and L per-bin parameters, of which a bin has K at most."""

    #: (G, G)
    of_global: Array
    #: (L, G)
    mixed: Array
    #: (bins, K, K)
    of_bins: Array

    def plus(self, other: _Blocks) -> _Blocks:
        return _Blocks(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Hessian:
    """The second derivatives of -ln L at one point, in blocks.

    The part that is a product of the yields' slopes is analytic. What the yields' own curvature adds comes from
    differences on one side of the point, so that a floor's kink, where a fit often ends, does not pass for a
    tight constraint. `count_weights` replace the observed curvature of each bin's Poisson term.
    """

    @one_blas_thread()
    def __init__(self, likelihood: Likelihood, x: Array, count_weights: Array | None = None) -> None:
        self.likelihood, self.x = likelihood, x
        parameters, jacobian, yields = likelihood.parameters, likelihood.jacobian, likelihood.yields
        self._global, self._per_bin = jacobian.global_rows, jacobian.per_bin_rows
        # A parameter that moves no fitted bin is a block of its own.
        bins = likelihood.structure.only_bin[self._per_bin]
        self._block = np.unique(np.where(bins < 0, -1 - self._per_bin, bins), return_inverse=True)[1]
        self._place = places_within(self._block)
        point = likelihood.objective(x[:, None])
        #: The curvature of each bin's Poisson term by its total, and of each constraint term but the correlated ones.
        observed = likelihood.counts / np.maximum(point.at.total[:, 0], TINY) ** 2
        self.count_weights: Array = observed if count_weights is None else count_weights
        self.constraint_weights = self._constraint_weights()
        self._outer = self._products(jacobian, yields, self.count_weights).plus(self._constraints())
        is_empty = likelihood.structure.can_be_negative & (yields.unshaped_total(point.at)[:, 0] < _EMPTY)
        #: Whether the rule on negative yields holds a bin at zero.
        self.holds_a_bin = bool(is_empty.any())
        if self.holds_a_bin:
            unshaped = Jacobian(yields.without_shapes, self._global, self._per_bin)
            self._outer = self._outer.plus(self._products(unshaped, yields.without_shapes, _HOLDING_WEIGHT * is_empty))
        self._residual = point.residual
        self.is_on_limit: Array = (
            np.minimum(x - parameters.lower, parameters.upper - x) <= _ON_LIMIT * likelihood.scales
        )
        self.is_on_limit &= ~parameters.fixed

    def covariance(self, held: Array | None = None) -> Covariance:
        """The inverse, with the parameters of a mask held: by default those on a limit.

        At a kink the Hessian need not be positive definite, and the yields' own curvature is then left out.
        """
        varies = ~self.likelihood.parameters.fixed & ~(self.is_on_limit if held is None else held)
        for blocks in (self._whole, self._outer):
            if (found := self._inverse(blocks, varies)) is not None:
                return found
        raise FitError(
            "the Hessian at the best fit is singular, so there are no parabolic errors; look for parameters that "
            f"the data cannot tell apart, or use {Advice.OTHER_ERRORS}"
        )

    def fisher_covariance(self) -> Covariance | None:
        """The inverse without the yields' own curvature, which is costly, and with nothing held; None if singular."""
        return self._inverse(self._outer, ~self.likelihood.parameters.fixed)

    def total_slopes(self, direction: Array) -> Array:
        """How each bin's total changes along a direction (P,)."""
        jacobian = self.likelihood.jacobian
        of_global, of_per_bin = jacobian(self.likelihood.yields.expand(self.x[:, None]))
        per_bin = jacobian.per_bin_to_bins @ (of_per_bin[:, 0] * direction[self._per_bin])
        return np.asarray(direction[self._global] @ of_global[..., 0] + per_bin)

    @cached_property
    @one_blas_thread()
    def _whole(self) -> _Blocks:
        is_linear = self.likelihood.structure.is_linear
        return self._outer if is_linear else self._outer.plus(self._yield_curvature(self._residual))

    def _by_block(self, values: Array) -> Array:
        """Values (L, ...) laid out as (bins, K, ...)."""
        shape = self._block.max(initial=-1) + 1, self._place.max(initial=0) + 1
        laid_out = np.zeros((*shape, *values.shape[1:]))
        laid_out[self._block, self._place] = values
        return laid_out

    def _constraint_weights(self) -> Array:
        constraints, auxiliary, x = self.likelihood.constraints, self.likelihood.data.auxiliary, self.x[:, None]
        weights = constraints.curvature(x, auxiliary)[:, 0]
        for term in constraints.mixtures:
            step = STEP * self.x[term.index]
            below, above = term(self.x[term.index] + np.array([-step, step]), auxiliary[term.index])[1]
            weights[term.index] = (above - below) / (2 * step)
        return weights

    def _constraints(self) -> _Blocks:
        own = self._by_block(self.constraint_weights[self._per_bin])
        of_global = np.diag(self.constraint_weights[self._global])
        for block in self.likelihood.parameters.blocks:
            rows = np.searchsorted(self._global, block.index)
            of_global[np.ix_(rows, rows)] += block.precision
        return _Blocks(
            of_global,
            np.zeros((len(self._per_bin), len(self._global))),
            own[:, :, None] * np.eye(own.shape[1]),
        )

    def _products(self, jacobian: Jacobian, yields: YieldModel, weights: Array) -> _Blocks:
        """J' diag(weights) J."""
        of_global, of_per_bin = (part[..., 0] for part in jacobian(yields.expand(self.x[:, None])))
        weighted = of_per_bin * weights[jacobian.bin_of]
        return _Blocks(
            (of_global * weights) @ of_global.T,
            weighted[:, None] * of_global[:, jacobian.bin_of].T,
            self._by_block(weighted)[:, :, None] * self._by_block(of_per_bin)[:, None, :],
        )

    def _yield_curvature(self, residual: Array) -> _Blocks:
        """The sum over bins of the residual times the second derivatives of the total."""
        parameters, size = self.likelihood.parameters, len(self._global)
        steps = STEP * self.likelihood.scales * np.where(self.x - parameters.lower > parameters.upper - self.x, -1, 1)
        # One direction for each global parameter, and one for all per-bin parameters of one place.
        direction = np.empty(len(self.x), dtype=int)
        direction[self._global], direction[self._per_bin] = np.arange(size), size + self._place
        count = size + self._place.max(initial=0) + 1
        changes = np.hstack(list(self._gradient_changes(residual, steps * ~parameters.fixed, direction, count)))
        of_global = changes[self._global, :size] / steps[self._global]
        own_steps = self._by_block(steps[self._per_bin])[:, None, :]
        of_bins = self._by_block(changes[self._per_bin, size:]) / np.where(own_steps == 0, np.inf, own_steps)
        return _Blocks(
            (of_global + of_global.T) / 2,
            changes[self._per_bin, :size] / steps[self._global],
            (of_bins + of_bins.transpose(0, 2, 1)) / 2,
        )

    def _gradient_changes(self, residual: Array, steps: Array, direction: Array, count: int) -> Iterator[Array]:
        yields = self.likelihood.yields
        for part in batches(count, yields.floats_per_point):
            shifts = steps[:, None] * (direction[:, None] == np.arange(count)[part])
            weights = np.repeat(residual, shifts.shape[1], axis=1)
            near, far = (
                yields.vector_jacobian_product(yields.expand(self.x[:, None] + reach * shifts), weights)
                for reach in (1, 2)
            )
            yield far - near

    @one_blas_thread()
    def _inverse(self, blocks: _Blocks, varies: Array) -> Covariance | None:
        """By the Schur complement of the per-bin blocks; None unless the matrix is positive definite."""
        parameters, size = self.likelihood.parameters, len(self.x)
        # A parameter that nothing depends on at this point, like a fraction of no signal, is held too.
        is_active = (self._by_block(varies[self._per_bin]) > 0) & blocks.of_bins.any(axis=2)
        pairs, identity = is_active[:, :, None] & is_active[:, None, :], np.eye(is_active.shape[1])
        if (roots := _inverse_roots(np.where(pairs, blocks.of_bins, identity))) is None:
            return None
        rows = self._by_block(self._per_bin).astype(int)
        block, first, second = np.nonzero(pairs)
        values = (roots @ roots.transpose(0, 2, 1))[pairs]
        separate = sparse.csr_array((values, (rows[block, first], rows[block, second])), shape=(size, size))
        response = -(separate[self._per_bin][:, self._per_bin] @ blocks.mixed)

        moves = varies[self._global] & (np.diag(blocks.of_global) != 0)
        ties = parameters.equalities[:, self._global]
        ties = ties[(ties * moves).any(axis=1)]
        reduction = reduce_parameters(moves, ties, np.zeros(len(ties)), self.likelihood.scales[self._global] * moves)
        schur = reduction.project_matrix(blocks.of_global + blocks.mixed.T @ response)
        if (free := _inverse_roots(schur[None])) is None:
            return None
        of_global, root = np.zeros((len(self._global), len(schur))), np.zeros((size, len(schur)))
        of_global[reduction.free] = free[0]
        root[self._global] = reduction.complete(of_global)
        root[self._per_bin] = response @ of_global
        return Covariance(root, separate)


def _inverse_roots(matrices: Array) -> Array | None:
    """R with R R' the inverse of each symmetric matrix; None unless all are positive definite."""
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    if not (np.isfinite(matrices).all() and (diagonals > 0).all()):
        return None
    unit = diagonals**-0.5
    values, vectors = np.linalg.eigh(matrices * unit[:, :, None] * unit[:, None, :])
    if (values < _SINGULAR).any():
        return None
    return np.asarray(unit[:, :, None] * vectors / np.sqrt(values)[:, None, :])
