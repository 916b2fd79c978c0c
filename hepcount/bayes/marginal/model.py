"""The marginal model: the counts as a function of the parameters of interest, with proper priors averaged over.

Free nuisance factors have no prior to average over. They stand at their best fit and are projected out.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from hepcount._util.arrays import Array, batches
from hepcount.bayes.marginal.nuisances import NuisanceMap
from hepcount.likelihood.jacobian import Jacobian, slopes_along
from hepcount.likelihood.likelihood import Likelihood
from hepcount.likelihood.parameters import TINY
from hepcount.likelihood.yields import YieldModel
from hepcount.model.parameters import Kind

#: Up to this many free factors are projected out exactly, and more along the directions of the linearised model.
_MOST_EXACT_PROJECTIONS = 8
#: The step of a forward difference, in a parameter's rough width.
_DIFFERENCE = 1e-6
#: A forbidden part of the prior that is smaller than this is floored, and not cut off.
_LEAST_FORBIDDEN = 2e-3
#: A point at which the rule on negative yields leaves less of the prior than this is not computed.
LEAST_ALLOWED = 0.02
#: Added to the diagonal of the normal equations, which are singular where free factors imitate each other.
_RIDGE = 1e-14


class Linearised(NamedTuple):
    """The normal approximation of the marginal model at N points, for R parameters."""

    #: (N, R, R): t' C^-1 t, with t the slopes of the counts and C their covariance.
    information: Array
    #: (N, B, R): C^-1 t, the weights of the counts in the score.
    weights: Array
    #: (N, F, R): how the projected factors follow each parameter.
    projection: Array
    #: (N, B): the variance that all nuisance parameters give each total, free ones at their rough widths.
    spread: Array
    #: (N,): of the observed counts.
    chi_squared: Array
    #: (N,): by how many of its own sigmas the nearest bin is clear of the rule on negative yields.
    clearance: Array
    #: (N,): whether the yields exist, and no bin is negative beyond any nuisance parameter's help.
    is_allowed: Array


class InformationNode(NamedTuple):
    """A point (P,) at which the information is computed, along `directions` (P, R)."""

    x: Array
    directions: Array
    #: (B, R): the linearised model's weights for those directions.
    weights: Array
    #: (R, R): its information along them.
    linear_information: Array


class Cut(NamedTuple):
    """The rule on negative yields as a smooth step, Phi(total / width), so that the marginal model has a slope."""

    bins: Array
    widths: Array

    @classmethod
    def nowhere(cls) -> Cut:
        return cls(np.zeros(0, dtype=int), np.zeros(0))

    def __call__(self, totals: Array) -> tuple[Array, Array]:
        """Its logarithm (N,), and the slope of that by each of the totals (B, N)."""
        u, slopes = totals[self.bins] / self.widths[:, None], np.zeros(totals.shape)
        logs = log_ndtr(u)
        slopes[self.bins] = np.exp(-(u**2) / 2 - logs) / (np.sqrt(2 * np.pi) * self.widths[:, None])
        return logs.sum(axis=0), slopes


class PriorPoints(NamedTuple):
    """The totals at N points of the nuisance parameters, unfloored, with their slopes (R, B, N)."""

    totals: Array
    slopes: Array
    #: The same with every Shape at zero; all zero if the rule on negative yields can forbid nothing.
    unshaped: Array
    unshaped_slopes: Array
    #: Whether every formula has a value.
    exists: Array

    def take(self, columns: slice) -> PriorPoints:
        return PriorPoints(*(part[..., columns] for part in self))

    def cut(self, weights: Array, softness: float) -> Cut:
        """The bins that forbid a part of the prior. Each step is `softness` times as broad as that part."""
        forbidden = (self.unshaped < 0) @ weights
        bins = np.flatnonzero(forbidden > _LEAST_FORBIDDEN * weights.sum())
        return Cut(bins, -softness * (np.minimum(self.unshaped[bins], 0) @ weights) / forbidden[bins])

    def allowed(self, cut: Cut) -> tuple[Array, Array]:
        """How far each point is allowed, from 0 to 1, and the slopes (R, N) of the logarithm of that."""
        logs, slopes = cut(self.unshaped)
        return np.exp(logs) * self.exists, (self.unshaped_slopes[:, cut.bins] * slopes[cut.bins]).sum(axis=1)


class MarginalModel:
    """For the parameters in the rows `interest`. `centre` (P,) has the best fit of those, and of the `free` ones."""

    def __init__(self, likelihood: Likelihood, interest: Sequence[int], free: Sequence[int], best: Array) -> None:
        parameters = likelihood.parameters
        self.likelihood, self.interest = likelihood, np.array(interest, dtype=int)
        self.free = np.setdiff1d(np.union1d(parameters.of_kind(Kind.FREE), free), self.interest).astype(int)
        self._given = np.append(self.interest, self.free)
        #: The parameters that are averaged over.
        self.averaged = np.setdiff1d(np.flatnonzero(~parameters.fixed), self._given)
        self.centre = parameters.prior_mean.copy()
        self.centre[self._given] = best[self._given]
        self.jacobian = jacobian = likelihood.jacobian
        if np.isin(self._given, jacobian.per_bin_rows).any():
            rows = np.union1d(jacobian.global_rows, self._given), np.setdiff1d(jacobian.per_bin_rows, self._given)
            self.jacobian = Jacobian(likelihood.yields, *rows)
        root = parameters.prior_root(self.jacobian.global_rows)
        root[self._place(self._given)] = 0.0
        self._root = root[:, root.any(axis=0)]

    @cached_property
    def nuisances(self) -> NuisanceMap:
        return NuisanceMap(self.likelihood.parameters, self.averaged)

    def points(self, values: Array, centre: Array | None = None) -> Array:
        """The centre (P, N), with the parameters of interest at `values` (K, N)."""
        x = np.repeat((self.centre if centre is None else centre)[:, None], values.shape[1], axis=1)
        x[self.interest] = values
        return x

    def centre_of_toy(self, auxiliary: Array, best: Array) -> Array:
        """The priors' means after other auxiliary data (P,), with the free factors as in another best fit (P,)."""
        parameters, centre, rows = self.likelihood.parameters, self.centre.copy(), self.averaged
        change, kind, rate = (
            part[rows] for part in (auxiliary - parameters.auxiliary, parameters.kind, parameters.rate)
        )
        is_count = np.isin(kind, (Kind.POISSON, Kind.BINOMIAL)) & (rate > 0)
        moved = centre[rows] + change / np.where(is_count, rate, 1.0)
        # A mixture's auxiliary measurement shifts its logarithm.
        moved = np.where(kind == Kind.MIXTURE, centre[rows] * np.exp(change * (kind == Kind.MIXTURE)), moved)
        centre[rows] = np.clip(moved, parameters.lower[rows], parameters.upper[rows])
        centre[self.free] = best[self.free]
        return centre

    def linearise(self, values: Array, centre: Array | None = None) -> Linearised:
        """For the parameters of interest, with the free factors projected out."""
        size, bins = len(self.jacobian.global_rows), self.likelihood.yields.bins
        parts = batches(values.shape[1], size * (size + bins) + self.likelihood.yields.floats_per_point)
        found = [self._linearise(self.points(values[:, part], centre), self.interest, self.free) for part in parts]
        whole = Linearised(*map(np.concatenate, zip(*found, strict=True)))
        return whole._replace(information=whole.information + self.auxiliary_information(values, self.interest))

    def node(self, values: Array) -> InformationNode:
        x, count = self.points(values[:, None]), len(self.interest)
        rows = self._given if len(self.free) <= _MOST_EXACT_PROJECTIONS else self.interest
        linear = self._linearise(x, rows, self._given[len(rows) :])
        directions = np.zeros((len(x), len(rows)))
        directions[rows, np.arange(len(rows))] = 1.0
        directions[self._given[len(rows) :], :count] = -linear.projection[0, :, :count]
        return InformationNode(x[:, 0], directions, linear.weights[0], linear.information[0])

    def log_determinant(self, node: InformationNode, information: Array) -> Array:
        """Of the information on the parameters of interest, from that (..., R, R) of the counts along a node."""
        count, rows = len(self.interest), self._given[: node.directions.shape[1]]
        whole = information + self.auxiliary_information(node.x[rows, None], rows)[0]
        unit = np.maximum(np.abs(np.einsum("...ii->...i", whole)[..., count:, None]), TINY) ** -0.5
        cross = whole[..., count:, :count] * unit
        inverse = np.linalg.pinv(whole[..., count:, count:] * unit * unit.swapaxes(-1, -2), 1e-10, hermitian=True)
        sign, logs = np.linalg.slogdet(whole[..., :count, :count] - cross.swapaxes(-1, -2) @ inverse @ cross)
        return np.where(sign > 0, logs, np.nan)

    def auxiliary_information(self, values: Array, rows: Array) -> Array:
        """(N, R, R): what the auxiliary measurements of the parameters in `rows` say of them, at `values` (R, N)."""
        parameters, constraints = self.likelihood.parameters, self.likelihood.constraints
        found = np.zeros((values.shape[1], len(rows), len(rows)))
        if (parameters.kind[rows] == Kind.FREE).all():
            return found
        x = np.repeat(self.centre[:, None], values.shape[1], axis=1)
        x[rows] = values
        found += np.eye(len(rows)) * constraints.curvature(x, constraints.expected(x))[rows].T[:, None]
        for block in parameters.blocks:
            own, place = np.nonzero(rows[:, None] == block.index)
            found[:, own[:, None], own] += np.linalg.pinv(block.covariance[np.ix_(place, place)])
        for simplex in parameters.simplices:
            own = np.flatnonzero(np.isin(rows, simplex.index))
            rest = np.maximum(simplex.total - values[own].sum(axis=0), TINY)
            found[:, own[:, None], own] += (parameters.rate[simplex.index[0]] / rest)[:, None, None]
        return found

    @cached_property
    def moves_factors_alone(self) -> bool:
        """Whether the parameters of interest and the free ones are plain factors, whose slopes come with the yields."""
        parameters = self.likelihood.parameters
        tied = [block.index for block in parameters.blocks] + [simplex.index for simplex in parameters.simplices]
        others = np.concatenate([self.likelihood.structure.indirect_rows, *tied])
        return not np.isin(self._given, others).any()

    def prior_points(self, node: InformationNode, nuisances: NuisanceMap, z: Array) -> PriorPoints:
        """At the normals z."""
        yields = self.likelihood.yields
        totals, unshaped, slopes = self._totals_and_slopes(yields, node, nuisances, z)
        unshaped_slopes = slopes
        if not self.likelihood.structure.can_be_negative.any():
            unshaped, unshaped_slopes = np.zeros(totals.shape), np.zeros(slopes.shape)
        elif len(slopes) and yields.shapes is not None:
            unshaped_slopes = self._totals_and_slopes(yields.without_shapes, node, nuisances, z)[2]
        exists = np.isfinite(totals + unshaped + slopes.sum(axis=0) + unshaped_slopes.sum(axis=0)).all(axis=0)
        for part in (totals, slopes, unshaped, unshaped_slopes):
            part[..., ~exists] = 0.0
        return PriorPoints(totals, slopes, unshaped, unshaped_slopes, np.asarray(exists))

    def _totals_and_slopes(
        self, yields: YieldModel, node: InformationNode, nuisances: NuisanceMap, z: Array
    ) -> tuple[Array, Array, Array]:
        """The totals (B, N), those with every Shape at zero, and the slopes (R, B, N) of the first."""
        count = node.directions.shape[1]
        totals, unshaped = np.empty((2, yields.bins, z.shape[1]))
        slopes, along = np.empty((count, *totals.shape)), slopes_along(yields, node.directions)
        steps = _DIFFERENCE / (np.abs(node.directions) / np.maximum(self.likelihood.scales, TINY)[:, None]).max(axis=0)
        for part in batches(z.shape[1], yields.floats_per_point):
            at = yields.expand(nuisances.place(node.x, z[:, part]).x)
            totals[:, part], unshaped[:, part] = at.total, yields.unshaped_total(at)
            if self.moves_factors_alone:
                slopes[..., part] = (along @ at.by_factor).reshape(count, *at.total.shape)
                continue
            for row, step in enumerate(steps):
                moved = nuisances.place(node.x + step * node.directions[:, row], z[:, part])
                slopes[row, :, part] = (yields.total(moved.x) - at.total) / step
        return totals, unshaped, slopes

    def _place(self, rows: Array) -> Array:
        return np.searchsorted(self.jacobian.global_rows, rows)

    def _linearise(self, x: Array, rows: Array, projected: Array) -> Linearised:
        """t' C^-1 t is the least of |t - U z|^2 / D + |z|^2 over shifts z, where a projected factor's costs nothing.

        Taken as that residual, it keeps its digits when little information is left.
        """
        likelihood, jacobian = self.likelihood, self.jacobian
        at = likelihood.yields.expand(x)
        of_global, of_per_bin = jacobian(at)
        exists = np.isfinite(at.total + of_global.sum(axis=0)).all(axis=0)
        total, of_global, of_per_bin = (np.where(exists, part, 0.0) for part in (at.total, of_global, of_per_bin))
        widths = likelihood.parameters.prior_std[jacobian.per_bin_rows, None]
        own, total, slopes = (jacobian.per_bin_to_bins @ (of_per_bin * widths) ** 2).T, total.T, of_global.T
        constrained, free = slopes @ self._root, slopes[..., self._place(projected)]
        shared = (constrained**2).sum(axis=2)
        spread = own + shared + ((free * likelihood.scales[projected]) ** 2).sum(axis=2)
        # Nearly the mean of the floored total. The last term keeps an emptied bin's weight within the solver's reach.
        mean = (total + np.hypot(total, 0.8 * np.sqrt(shared))) / 2
        variance = np.maximum(mean + own, 1e-10 * spread)
        weight = np.where((variance > 0) | (total == 0), np.maximum(variance, TINY) ** -0.5, 0.0)[..., None]
        shifts = np.concatenate([constrained, free], axis=2) * weight
        misfit = (likelihood.counts - total) * np.sqrt(variance / np.maximum(variance, likelihood.counts / 2 + 1))
        targets = np.concatenate([slopes[..., self._place(rows)], misfit[..., None]], axis=2) * weight
        cost = np.arange(shifts.shape[2]) < self._root.shape[1]
        system = shifts.swapaxes(1, 2) @ shifts + np.diag(cost)
        system += np.eye(len(cost)) * (_RIDGE * system + TINY**2)
        z = np.linalg.solve(system, shifts.swapaxes(1, 2) @ targets)
        residual = np.concatenate([targets - shifts @ z, z[:, cost]], axis=1)
        products = residual.swapaxes(1, 2) @ residual
        return Linearised(
            information=products[:, :-1, :-1],
            weights=residual[:, : total.shape[1], :-1] * weight,
            projection=z[:, ~cost, :-1],
            spread=spread,
            chi_squared=products[:, -1, -1],
            clearance=(total / np.sqrt(own + shared + TINY))[:, likelihood.structure.can_be_negative].min(
                axis=1, initial=np.inf
            ),
            is_allowed=exists & ~((total < 0) & (spread == 0)).any(axis=1),
        )
