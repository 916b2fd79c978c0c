"""Coordinates without limits or equalities, in which the posterior is as near to a normal as simple maps make it."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from hepcount._numerics.logarithms import log_sum
from hepcount._util.arrays import Array
from hepcount.bayes.mcmc.geometry.lift import Lift, Lifted
from hepcount.bayes.mcmc.geometry.maps import Identity, Map, Mapped, OneSided, TwoSided, Unbounded
from hepcount.bayes.mcmc.geometry.metric import Curvature, Metric
from hepcount.bayes.priors import Prior
from hepcount.errors import InputError
from hepcount.likelihood.curvature import constraint_information, reduce_parameters
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Likelihood
from hepcount.likelihood.parameters import TINY
from hepcount.model.parameters import Kind

#: Up to this many per-bin parameters, a dense matrix is quicker than their elimination, and adapts better.
_MOST_DENSE_PER_BIN = 250
#: A limit that is this many posterior standard deviations from the mode gets no map: the rare trajectory that ends
#: beyond it is rejected. A free parameter may have a long tail or a second peak, so its limit must be further.
_FAR, _FAR_FOR_FREE = 4.5, 30.0
#: A softmax ignores the sum of its weights. The logarithm of that sum, the gauge, gets a normal prior of this width.
_GAUGE_WIDTH = 0.3
#: A logarithmic coordinate has a width of this share of its mode, and turns linear within a few such widths of zero.
_LINEAR_BELOW = 0.03
#: The guessed precisions are lowered by the first of these factors at which -ln L still rises as a normal's would: by
#: an amount between these two, at one standard deviation.
_LOWERINGS, _NORMAL_RISE = (1e-12, 1e-6, 1e-3), (0.1, 3.0)


class Placement(NamedTuple):
    """Points x (P, N), with -ln|dx/du| and what the chain rule needs."""

    x: Array
    energy: Array
    mapped: list[Mapped]
    gauges: list[Array]
    lifted: Lifted | None


class Coordinates:
    """For the posterior under `prior`, whose highest point is near `mode` (P,). The `held` parameters stay there.

    Limits go through softplus functions and fractions through a softmax; each equality removes one parameter.
    """

    def __init__(self, likelihood: Likelihood, prior: Prior, mode: Array, held: Collection[int] = ()) -> None:
        self.likelihood, parameters = likelihood, likelihood.parameters
        #: The rows of the prior's parameters.
        self.interest = np.array([parameters.position(name) for name in prior.parameters], dtype=int)
        #: The first of those, which are of interest. The rest are nuisance parameters that were given a prior.
        self.reported = self.interest[np.isin(prior.parameters, likelihood.terms.poi)]
        self.lift: Lift | None = None
        self.varies = ~parameters.fixed
        self.varies[list(held)] = False
        self.lower, self.upper = parameters.lower.copy(), parameters.upper.copy()
        self._guessed_precision, self._least_precision = self._precision_floors(prior)
        for row, axis in zip(self.interest, prior._axes, strict=True):
            if self.varies[row]:
                self.lower[row], self.upper[row] = axis.lower, axis.upper
        self._template = np.where(parameters.fixed, parameters.nominal, mode)[:, None]
        self._order_parameters()
        inside = self._off_the_limits(self._template, 1e-3 * likelihood.scales)
        curvature = self._curvature_by_parameter(inside[:, 0])
        self._refuse_idle_factors(curvature)
        curvature = self._with_lower_floors(curvature, inside)
        # A point on a limit leaves it by a share of the width that the other parameters leave room for.
        self._room = np.zeros(len(parameters))
        self._room[self.free] = 0.5 * self._diagonal(curvature) ** -0.5
        #: Of each coordinate's parameter: the standard deviation by the Fisher information.
        self.widths = Metric(curvature).stds
        self.maps = self._choose_maps()
        is_mapped = np.isin(np.arange(len(parameters)), self.free[[row for one in self.maps for row in one.rows]])
        has_limit = np.isfinite(self.upper) | np.isfinite(self.lower)
        is_checked = self.varies & has_limit & ~is_mapped
        for one in self.maps:
            is_checked[self.free[one.rows]] = np.isfinite(self.upper - self.lower)[self.free[one.rows]]
        self._checked = np.flatnonzero(is_checked)

    def __len__(self) -> int:
        return len(self.free)

    def with_lift(self, poi: ParameterOfInterest) -> Coordinates:
        """With the coordinate of this free, linear parameter counted from its least value, if that can be above 0."""
        other = copy.copy(self)
        other.lift = Lift.of(poi) if (self.lower[poi.index], self.upper[poi.index]) == (0, np.inf) else None
        return other

    def with_maps(self, maps: Iterable[Map]) -> Coordinates:
        """For coordinates that had none."""
        other = copy.copy(self)
        other.maps = [*self.maps, *maps]
        return other

    def with_factors(self, linear: Array, logarithmic: Array) -> Coordinates:
        """With other maps for some free factors' coordinates. A logarithmic one turns linear through zero."""
        other, modes = copy.copy(self), self._template[self.free[logarithmic]]
        other.maps = self._choose_maps(linear, logarithmic)
        if len(logarithmic):
            other.maps.append(Unbounded(logarithmic, np.zeros(modes.shape), _LINEAR_BELOW * np.abs(modes)))
        other._checked = np.union1d(self._checked, self.free[np.append(linear, logarithmic)])
        return other

    @property
    def log_constant(self) -> float:
        """What turns the integral of exp(-`Placement.energy`) du into one over x; over shares, for fractions."""
        mapped = self.place(self.near(self._template)).mapped
        omitted = sum((np.log(np.abs(one.slope)) - one.log_slope).sum() for one in mapped)
        return float(omitted - len(self._simplices) * np.log(np.sqrt(2 * np.pi) * _GAUGE_WIDTH))

    def place(self, u: Array) -> Placement:
        """The parameters at coordinates u."""
        x, energy = np.empty((len(self._template), u.shape[1])), np.zeros(u.shape[1])
        if len(self.free) < len(x):
            x[:] = self._template
        x[self.free] = u
        mapped = [one(u[one.rows]) for one in self.maps]
        for one, found in zip(self.maps, mapped, strict=True):
            x[self.free[one.rows]] = found.x
            energy -= found.log_slope.sum(axis=0)
        gauges = [log_sum(u[rows], axis=0) for rows, _ in self._simplices]
        for (rows, total), gauge in zip(self._simplices, gauges, strict=True):
            logs = np.maximum(u[rows] - gauge, -300.0)
            x[self.free[rows]] = total * np.exp(logs)
            energy += 0.5 * (gauge / _GAUGE_WIDTH) ** 2 - logs.sum(axis=0)
        x, lifted = self._reduction.complete(x), None
        if self.lift is not None and (lifted := self.lift(x)) is not None:
            x[self.lift.poi.index, lifted.columns] += lifted.least
        return Placement(x, energy, mapped, gauges, lifted)

    def chain_rule(self, placed: Placement, by_x: Array) -> Array:
        """From the gradient of an energy by x, that of its sum with `placed.energy` by u."""
        gradient = self.through_maps(placed, by_x)
        for one, found in zip(self.maps, placed.mapped, strict=True):
            gradient[one.rows] -= found.log_slope_by_u
        for (rows, total), gauge in zip(self._simplices, placed.gauges, strict=True):
            gradient[rows] += placed.x[self.free[rows]] / total * (gauge / _GAUGE_WIDTH**2 + len(rows)) - 1
        return gradient

    def through_maps(self, placed: Placement, by_x: Array) -> Array:
        """From the gradient of a function by x, that by u."""
        if self.lift is not None and (lifted := placed.lifted) is not None:
            by_x = by_x.copy()
            by_x[:, lifted.columns] += by_x[self.lift.poi.index, lifted.columns] * self.lift.gradient(placed.x, lifted)
        gradient = self._reduction.project(by_x)
        for one, found in zip(self.maps, placed.mapped, strict=True):
            gradient[one.rows] *= found.slope
        for rows, total in self._simplices:
            values = placed.x[self.free[rows]]
            by_log = gradient[rows] * values
            gradient[rows] = by_log - values / total * by_log.sum(axis=0)
        return gradient

    def is_inside(self, x: Array) -> Array:
        """Whether points keep the limits that no map looks after."""
        near, rows = x[self._checked], self._checked
        return np.asarray(((near >= self.lower[rows, None]) & (near <= self.upper[rows, None])).all(axis=0))

    def of(self, x: Array) -> Array:
        """The coordinates of points (P, N) that are inside all limits."""
        u = x[self.free]
        if self.lift is not None and (lifted := self.lift(x)) is not None:
            u[self.row_of[self.lift.poi.index], lifted.columns] -= lifted.least
        for one in self.maps:
            u[one.rows] = one.inverse(u[one.rows])
        for rows, total in self._simplices:
            u[rows] = np.log(u[rows] / total)
        return np.asarray(u)

    def with_gauges(self, u: Array, rng: np.random.Generator) -> Array:
        """Draws the gauges from their prior, in place; `of` leaves them at zero."""
        for rows, _ in self._simplices:
            u[rows] += _GAUGE_WIDTH * rng.standard_normal(u.shape[1])
        return u

    def near(self, x: Array) -> Array:
        """The coordinates of fitted points (P, N), moved away from any limit that they touch."""
        return self.of(self._off_the_limits(x, self._room))

    def along(self, parameter: int) -> Map:
        """The map of one `lone` parameter alone."""
        row = self.row_of[parameter]
        for one in self.maps:
            if (chosen := one.rows == row).any():
                return type(one)._make(part[chosen] if isinstance(part, np.ndarray) else part for part in one)
        return Identity(np.array([row]))

    def metric_at(self, u: Array) -> Metric:
        """From the Fisher information at one point u, and the curvature of the maps."""
        placed = self.place(u[:, None])
        found = self._curvature_by_parameter(placed.x[:, 0])
        size, slope, own = len(found.prior), np.ones(len(u)), np.zeros(len(u))
        for one, mapped in zip(self.maps, placed.mapped, strict=True):
            slope[one.rows], own[one.rows] = mapped.slope[:, 0], np.abs(mapped.log_slope_by_u[:, 0])
        change, added = np.diag(slope[:size]), np.diag(own[:size])
        for rows, total in self._simplices:
            shares = placed.x[self.free[rows], 0] / total
            change[np.ix_(rows, rows)] = total * (np.diag(shares) - np.outer(shares, shares))
            added[np.ix_(rows, rows)] = np.outer(shares, shares) / _GAUGE_WIDTH**2 + 0.3 * np.eye(len(rows))
        return Metric(
            Curvature(
                change.T @ found.slopes,
                change.T @ found.prior @ change + added,
                found.per_bin_slopes * slope[size:],
                found.per_bin_prior * slope[size:] ** 2 + own[size:],
                found.bin_of,
            )
        )

    def log_volume(self, x: Array, held: int) -> float:
        """ln of the volume around a fit x (P,) with one `lone` parameter held, by Laplace's approximation."""
        parameters, row = self.likelihood.parameters, self.row_of[held]
        # Poisson terms are measured in units of the parameter's own size, however small that gets.
        size = np.maximum(np.abs(x), TINY)
        found = self._curvature_by_parameter(x, parameters.auxiliary * (parameters.rate > 0) / size**2)
        size = np.maximum(size[self.free], self._diagonal(found) ** -0.5)
        found.slopes[row], found.prior[row], found.prior[:, row] = 0.0, 0.0, 0.0
        found.prior[row, row] = size[row] = 1.0
        return float(parameters.prior_power[self.free] @ np.log(size) + Metric(found).log_determinant)

    def _order_parameters(self) -> None:
        parameters, jacobian = self.likelihood.parameters, self.likelihood.jacobian
        count = len(parameters.simplices)
        ties = parameters.equalities[count:]
        values = parameters.equality_values[count:] - ties[:, ~self.varies] @ self._template[~self.varies, 0]
        reduction = reduce_parameters(self.varies, ties * self.varies, values, self.likelihood.scales)
        is_per_bin = np.isin(reduction.free, np.setdiff1d(jacobian.per_bin_rows, self.interest))
        is_per_bin &= is_per_bin.sum() > _MOST_DENSE_PER_BIN
        order = np.argsort(is_per_bin, kind="stable")
        self._reduction = reduction._replace(free=reduction.free[order], matrix=reduction.matrix[:, order])
        #: The parameter of each coordinate, and the coordinate of each parameter, or -1.
        self.free, self.row_of = self._reduction.free, np.full(len(parameters), -1)
        self.row_of[self.free] = np.arange(len(self.free))
        self._dense = int((~is_per_bin).sum())
        #: A mask of the parameters that vary, and are in no equality.
        self.lone = self.varies & ~parameters.equalities.any(axis=0)
        self._simplices = [
            (self.row_of[one.index[varies]], one.total - self._template[one.index[~varies]].sum())
            for one in parameters.simplices
            if (varies := self.varies[one.index]).any()
        ]

    def _precision_floors(self, prior: Prior) -> tuple[Array, Array]:
        """What keeps the Fisher matrix invertible: a guess from each rough width, and what limits and priors give.

        The guess is larger for a formula, whose slope may vanish where its effect does not.
        """
        likelihood, parameters = self.likelihood, self.likelihood.parameters
        guess = np.where(np.isinf(parameters.prior_std), 1e-2, 1e-6)
        guess[likelihood.structure.formula_rows] *= 25
        known = 12 / np.maximum(parameters.upper - parameters.lower, 1e-140) ** 2
        known[self.interest] += np.array([axis.std**-2 for axis in prior._axes])
        return guess / likelihood.scales**2, known

    def _with_lower_floors(self, curvature: Curvature, x: Array) -> Curvature:
        """Strongly correlated parameters, as of a falling spectrum, range over thousands of their rough widths."""
        guess, before = self._guessed_precision, Metric(curvature).stds
        for factor in _LOWERINGS if self.lone[self.free].all() else ():
            self._guessed_precision = guess * factor
            metric = Metric(lowered := self._curvature_by_parameter(x[:, 0]))
            if not len(rows := np.flatnonzero(metric.stds > 2 * before)):
                break
            steps, points = metric.regressions(rows), np.repeat(x, 1 + 2 * len(rows), axis=1)
            points[self.free, 1:] += np.hstack([steps, -steps])
            values = self.likelihood.half_deviance(points)[0]
            rises = (values[1:] - values[0]).reshape(2, -1).mean(axis=0)
            if ((rises > _NORMAL_RISE[0]) & (rises < _NORMAL_RISE[1])).all():
                return lowered
        self._guessed_precision = guess
        return curvature

    def _off_the_limits(self, x: Array, room: Array) -> Array:
        parameters, margin = self.likelihood.parameters, np.minimum(room, (self.upper - self.lower) / 4)
        x = np.where(self.varies[:, None], np.clip(x.T, self.lower + margin, self.upper - margin).T, self._template)
        for rows, total in self._simplices:
            shares = x[self.free[rows]] + 0.05 * parameters.prior_mean[self.free[rows], None]
            x[self.free[rows]] = total * shares / shares.sum(axis=0)
        return x

    def _curvature_by_parameter(self, x: Array, added: Array | float = 0.0) -> Curvature:
        """The Fisher information over the free parameters themselves. A bin counts as at least half an event."""
        likelihood, jacobian, size = self.likelihood, self.likelihood.jacobian, self._dense
        at, dense = likelihood.yields.expand(x[:, None]), np.append(self.free[:size], self._reduction.tied)
        weights, (of_global, of_per_bin) = np.maximum(at.total[:, 0], 0.5) ** -0.5, jacobian(at)
        own_slope, bin_of = np.zeros(len(x)), np.zeros(len(x), dtype=int)
        own_slope[jacobian.per_bin_rows] = of_per_bin[:, 0] * weights[jacobian.bin_of]
        bin_of[jacobian.per_bin_rows] = jacobian.bin_of
        slopes, is_global = np.zeros((len(dense), len(weights))), np.isin(dense, jacobian.global_rows)
        slopes[np.arange(len(dense)), bin_of[dense]] = own_slope[dense]
        slopes[is_global] = of_global[np.searchsorted(jacobian.global_rows, dense[is_global]), :, 0] * weights
        own = constraint_information(likelihood, x) + self._guessed_precision + self._least_precision + added
        prior, place = np.diag(own[dense]), np.full(len(x), -1)
        place[dense] = np.arange(len(dense))
        for block in likelihood.parameters.blocks:
            kept = place[block.index] >= 0
            prior[np.ix_(place[block.index[kept]], place[block.index[kept]])] += block.precision[np.ix_(kept, kept)]
        if len(self._reduction.tied):
            spread = np.vstack([np.eye(size), self._reduction.matrix[:, :size]])
            slopes, prior = spread.T @ slopes, spread.T @ prior @ spread
        rest = self.free[size:]
        return Curvature(np.nan_to_num(slopes), prior, own_slope[rest], own[rest], bin_of[rest])

    @staticmethod
    def _diagonal(curvature: Curvature) -> Array:
        return np.append(
            (curvature.slopes**2).sum(axis=1) + np.diag(curvature.prior),
            curvature.per_bin_slopes**2 + curvature.per_bin_prior,
        )

    def _refuse_idle_factors(self, curvature: Curvature) -> None:
        parameters, rows = self.likelihood.parameters, self.free[: self._dense]
        is_endless = (parameters.kind == Kind.FREE) & np.isinf(self.upper - self.lower)
        is_endless[self.likelihood.structure.formula_rows] = False
        for row in rows[is_endless[rows] & ~curvature.slopes.any(axis=1)]:
            raise InputError(f"the free factor {parameters.names[row]!r} multiplies nothing; remove it")

    def _choose_maps(self, unstretched: Collection[int] = (), but: Collection[int] = ()) -> list[Map]:
        free, parameters = self.free, self.likelihood.parameters
        x, lower, upper = self._template[free, 0], self.lower[free], self.upper[free]
        widths = np.minimum(self.widths, upper - lower)
        is_free = (parameters.kind[free] == Kind.FREE) | np.isin(free, self.interest)
        is_free[list(unstretched)] = False
        reach = widths * np.where(is_free | (parameters.kind[free] == Kind.MIXTURE), _FAR_FOR_FREE, _FAR)
        # The prior of a factor may have a pole at zero, however far that is.
        has_lower, has_upper = (x - lower < reach) | (is_free & (lower == 0)), upper - x < reach
        is_plain = ~np.isin(np.arange(len(free)), [*but, *(row for rows, _ in self._simplices for row in rows)])
        end, signed = np.where(has_lower, lower, upper)[:, None], np.where(has_lower, widths, -widths)[:, None]
        maps: list[Map] = []
        for is_stretched in (True, False):
            if len(rows := np.flatnonzero(is_plain & (has_lower != has_upper) & (is_free == is_stretched))):
                maps.append(OneSided(rows, end[rows], signed[rows], is_stretched))
        if len(rows := np.flatnonzero(is_plain & has_lower & has_upper)):
            maps.append(TwoSided(rows, lower[rows, None], upper[rows, None], widths[rows, None]))
        if len(rows := np.flatnonzero(is_plain & is_free & ~has_lower & ~has_upper)):
            maps.append(Unbounded(rows, x[rows, None], widths[rows, None]))
        return maps
