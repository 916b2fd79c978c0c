"""The joint posterior as the chains see it."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from hepcount._numerics.quantiles import weighted_quantiles
from hepcount._util.arrays import Array
from hepcount.bayes.mcmc.geometry.coordinates import Coordinates, Placement
from hepcount.bayes.mcmc.geometry.maps import MapTable
from hepcount.bayes.mcmc.geometry.shear import Shear
from hepcount.bayes.priors import Prior
from hepcount.likelihood.likelihood import Data
from hepcount.likelihood.parameters import TINY
from hepcount.likelihood.variants import prior_shapes
from hepcount.model.parameters import Kind

#: A parameter of interest that is this many of its widths from the mode has only got there by a divergence.
_ABSURD_WIDTHS = 1e12
#: The tilt rises by this much in the logarithm, around the 90% quantile. That puts a quarter of the draws beyond the
#: 95% limit, and leaves a normal posterior with one peak.
_TILT_HEIGHT, _TILT_STEEPNESS = 2.8, 2.4


class State(NamedTuple):
    """Where each chain is. The last axis of every array runs over the chains."""

    u: Array
    #: The coordinates in which trajectories run: u, before any shear.
    position: Array
    x: Array
    #: The potential energy, -ln density.
    energy: Array
    #: Its gradient by the position. An approximate one only lowers the acceptance, and keeps the sampler exact.
    gradient: Array

    def take(self, columns: Array) -> State:
        return State(*(part[..., columns] for part in self))

    def where(self, is_kept: Array, other: State) -> State:
        """This state for the chains of a mask, and the other for the rest."""
        return State(*(np.where(is_kept, own, rest) for own, rest in zip(self, other, strict=True)))


class Tilt(NamedTuple):
    """A bounded factor that favours large values of the parameter of interest: umbrella sampling.

    It makes the limit several times more precise, and the chains several times more likely to enter a rare region
    beyond it. Every estimate divides it out again.
    """

    median: float
    #: From there to the 90% quantile.
    width: float

    def log_factor(self, values: Array) -> Array:
        score = np.arcsinh((values - self.median) / self.width) / np.arcsinh(1.0)
        return np.asarray(_TILT_HEIGHT * expit(_TILT_STEEPNESS * (score - 1)))


class _SlopeTable(NamedTuple):
    row: int
    knots: Array
    slopes: Array


class TargetTables(NamedTuple):
    """A `Target` as flat arrays, for compiled trajectories."""

    free: Array
    maps: MapTable
    powered: Array
    powers: Array
    #: The slope tables end to end: that of ``table_rows[i]`` starts at ``first_knot[i]``.
    table_rows: Array
    first_knot: Array
    knots: Array
    slopes: Array


class Target:
    """The posterior for the observed data, or for `data` with one data set for each chain.

    `centre` is a point in the bulk, in the chains' coordinates.
    """

    def __init__(self, coordinates: Coordinates, prior: Prior, centre: Array, data: Data | None = None) -> None:
        self.coordinates, self.prior, self.centre, self._data = coordinates, prior, centre, data
        self.likelihood, parameters = coordinates.likelihood, coordinates.likelihood.parameters
        self.metric = coordinates.metric_at(centre)
        self.tilt: Tilt | None = None
        self.shear: Shear | None = None
        # The chosen prior replaces a parameter's own.
        has_own_prior = coordinates.varies.copy()
        has_own_prior[coordinates.interest] = False
        powers = parameters.prior_power[:, None]
        if data is not None:
            is_gamma = (parameters.kind == Kind.POISSON)[:, None]
            powers = np.where(is_gamma, prior_shapes(parameters, data.auxiliary) - data.auxiliary - 1, powers)
        self._powered = np.flatnonzero(has_own_prior & (np.abs(powers) > 1e-9).any(axis=1))
        self._complemented = np.flatnonzero(has_own_prior & (parameters.complement_power != 0))
        self._powers, self._complements = powers[self._powered], parameters.complement_power[self._complemented, None]
        self._has_prior = bool(coordinates.varies[coordinates.interest].any())
        self._middle = coordinates.place(centre[:, None]).x[coordinates.interest]
        self._reach = _ABSURD_WIDTHS * (self.likelihood.scales[coordinates.interest, None] + np.abs(self._middle))
        self._prior_slopes = self._slope_tables()

    def __getstate__(self) -> dict[str, object]:
        """A copy makes its own `tables`. They may differ, or arrive read-only, for which Numba compiles again."""
        return {name: value for name, value in self.__dict__.items() if name != "tables"}

    @cached_property
    def tables(self) -> TargetTables | None:
        """None unless the likelihood is compiled, and each coordinate is one parameter's own."""
        coordinates, maps = self.coordinates, MapTable.of(self.coordinates.maps)
        is_plain = (
            self.shear is None and coordinates.lift is None and self._data is None and not len(self._complemented)
        )
        if (
            self.likelihood.kernel_tables is None
            or maps is None
            or not is_plain
            or (coordinates.varies != coordinates.lone).any()
        ):
            return None
        return TargetTables(
            coordinates.free.astype(int),
            maps,
            self._powered.astype(int),
            self._powers[:, 0].copy(),
            np.array([table.row for table in self._prior_slopes], dtype=int),
            np.cumsum([0, *(len(table.knots) for table in self._prior_slopes)]),
            np.concatenate([[], *(table.knots for table in self._prior_slopes)]),
            np.concatenate([[], *(table.slopes for table in self._prior_slopes)]),
        )

    def tilted(self, tilt: Tilt | None) -> Target:
        """The same posterior under another tilt."""
        other = copy.copy(self)
        other.tilt = tilt
        other._prior_slopes = other._slope_tables()
        return other

    def tilted_for(self, x: Array, weights: Array) -> Target:
        """Tilted to suit weighted draws (P, N) of the posterior, if there is just one parameter of interest."""
        if len(self.coordinates.reported) != 1 or not self.coordinates.varies[row := self.coordinates.reported[0]]:
            return self
        median, high = weighted_quantiles(x[row], weights, np.array([0.5, 0.9]))
        return self.tilted(Tilt(median, high - median)) if high > median else self

    def straightened(self, rng: np.random.Generator) -> Target:
        """The same posterior, with its ridge straightened if it has a curved one."""
        other = copy.copy(self)
        other.shear = Shear.of(self.coordinates, self.centre, self.metric, rng)
        return other

    def __call__(self, u: Array) -> State:
        state = self._evaluate(u)
        if self.shear is not None:
            shift = self.shear.shift(u)
            state = state._replace(position=u - shift.offset, gradient=self.shear.chain_rule(shift, state.gradient))
        return self.completed(state)

    def at_position(self, position: Array) -> State:
        """Within a trajectory. The energy lacks the prior of the parameters of interest, which can be costly."""
        if self.shear is None:
            return self._evaluate(position)
        shift = self.shear.shift(position)
        state = self._evaluate(position + shift.offset)
        return state._replace(position=position, gradient=self.shear.chain_rule(shift, state.gradient))

    def completed(self, state: State) -> State:
        """With the tilted prior in the energy, which is infinite wherever the posterior is zero."""
        values, energy = state.x[self.coordinates.interest], state.energy
        is_allowed = np.isfinite(energy) & self.coordinates.is_inside(state.x)
        if self._has_prior:
            is_allowed &= (np.abs(values - self._middle) < self._reach).all(axis=0)
            energy = energy - self.log_tilted_prior(np.where(is_allowed, values, self._middle))
        return state._replace(energy=np.where(is_allowed & np.isfinite(energy), energy, np.inf))

    def _evaluate(self, u: Array) -> State:
        placed = self.coordinates.place(u)
        energy, by_x = self.likelihood.half_deviance(placed.x, self._data)
        energy += placed.energy + self.energy_of_powers(placed.x, by_x)
        forces = [(table.row, self._prior_force(table, u, placed, by_x)) for table in self._prior_slopes]
        gradient = self.coordinates.chain_rule(placed, by_x)
        for row, force in forces:
            gradient[row] -= force
        return State(u, u, placed.x, energy, gradient)

    def _prior_force(self, table: _SlopeTable, u: Array, placed: Placement, by_x: Array) -> Array:
        """Along the table's coordinate. At a lifted point it acts on other coordinates too, so it goes to `by_x`."""
        force, parameter = np.interp(u[table.row], table.knots, table.slopes), self.coordinates.free[table.row]
        if placed.lifted is not None and (lift := self.coordinates.lift) is not None and parameter == lift.poi.index:
            line, columns = self.coordinates.along(parameter), placed.lifted.columns
            unlifted = line.inverse(placed.x[parameter, columns][None])
            by_x[parameter, columns] -= np.interp(unlifted[0], table.knots, table.slopes) / line(unlifted).slope[0]
            force[columns] = 0.0
        return np.asarray(force)

    def energy_of_powers(self, x: Array, gradient: Array) -> Array:
        """Of the powers of x and of 1 - x that turn constraint terms into priors. Adds to the `gradient` by x."""
        energy = np.zeros(x.shape[1])
        if len(rows := self._powered):
            values = np.maximum(x[rows], TINY)
            energy -= (self._powers * np.log(values)).sum(axis=0)
            gradient[rows] -= self._powers / values
        if len(rows := self._complemented):
            values = np.maximum(1 - x[rows], TINY)
            energy -= (self._complements * np.log(values)).sum(axis=0)
            gradient[rows] += self._complements / values
        return energy

    def log_tilted_prior(self, values: Array) -> Array:
        """At values (K, N) of the parameters of interest."""
        logs = self.prior._log_density(values)
        return logs if self.tilt is None else logs + self.tilt.log_factor(values[0])

    def weights(self, x: Array) -> Array:
        """What undoes the tilt, for draws (P, ...)."""
        if self.tilt is None:
            return np.ones(x.shape[1:])
        return np.exp(-self.tilt.log_factor(x[self.coordinates.interest[0]]))

    def _slope_tables(self) -> list[_SlopeTable]:
        """The slope of ln(prior) along each coordinate of interest: over the likely range, and between its features."""
        coordinates, tables, stds = self.coordinates, [], self.metric.stds
        steps = np.sinh(np.linspace(-4, 4, 161 if len(coordinates.interest) < 3 else 41))
        for position, (parameter, axis) in enumerate(zip(coordinates.interest, self.prior._axes, strict=True)):
            if not coordinates.lone[parameter]:
                continue
            row = coordinates.row_of[parameter]
            knots = self.centre[row] + 2 * stds[row] * steps
            if len(cuts := np.unique(axis.cuts)) > 1:
                cuts = coordinates.along(parameter).inverse(cuts[None])[0]
                knots = np.union1d(knots, np.linspace(cuts[:-1], cuts[1:], 11))
            knots = knots[np.append(True, np.diff(knots) > 1e-9 * stds[row])]
            values, middle = np.repeat(self._middle, len(knots), axis=1), self._middle[position]
            values[position] = coordinates.along(parameter)(knots[None]).x[0]
            values[position] = np.clip(values[position], middle - self._reach[position], middle + self._reach[position])
            slopes = np.nan_to_num(np.diff(self.log_tilted_prior(values)) / np.diff(knots), posinf=0.0, neginf=0.0)
            if slopes.any():
                tables.append(_SlopeTable(row, (knots[1:] + knots[:-1]) / 2, slopes))
        return tables
