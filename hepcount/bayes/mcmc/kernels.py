"""All that a trajectory does between two evaluations of the likelihood, as one compiled loop.

It follows `Dynamics.leapfrog` in the energy of `Target.at_position`. The likelihood stays a kernel of its own: taken
in here, it would be compiled a second time, which costs a first run more than hundreds of later ones would gain.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.bayes.mcmc.geometry.maps import LINEAR_WIDTHS, MapTable
from hepcount.bayes.mcmc.geometry.target import TargetTables
from hepcount.likelihood.kernels.jit import kernel, loop
from hepcount.likelihood.parameters import TINY


class Flight(NamedTuple):
    """Trajectories under way. Every array is updated in place, and has the chains as its last axis."""

    z: Array
    momentum: Array
    u: Array
    x: Array
    #: dx/du.
    slopes: Array
    #: Between two calls, these two hold only what the maps' Jacobians add.
    energy: Array
    gradient: Array
    #: The step size, its cosine and its sine.
    step: Array


@kernel("the sampler")
def kick_and_drift(
    target: TargetTables, root: Array, centre: Array, at: Flight, value: Array, by_x: Array, done: int, steps: int
) -> None:
    """After `done` of the `steps`, with the half deviance and gradient at ``at.x``, which the first call ignores."""
    if done:
        _add_priors(target, at.u, at.x, by_x, at.gradient, at.energy)
        _chain_rule(target.free, value, by_x, at)
    _kick(at.z, at.momentum, np.dot(root.T, at.gradient), at.step[0], 1.0 if 0 < done < steps else 0.5)
    if done < steps:
        _rotate(at.z, at.momentum, at.step)
        np.dot(root, at.z, at.u)
        _place(target, centre, at.u, at.x, at.slopes, at.gradient, at.energy)


@loop
def _rotate(z: Array, momentum: Array, step: Array) -> None:
    for row in range(len(z)):
        for n in range(z.shape[1]):
            cos, sin, before = step[1, n], step[2, n], z[row, n]
            z[row, n] = before * cos + momentum[row, n] * sin
            momentum[row, n] = momentum[row, n] * cos - before * sin


@loop
def _kick(z: Array, momentum: Array, force: Array, step_size: Array, share: float) -> None:
    for row in range(len(z)):
        for n in range(z.shape[1]):
            momentum[row, n] -= share * step_size[n] * (force[row, n] - z[row, n])


@loop
def _place(
    target: TargetTables, centre: Array, u: Array, x: Array, slopes: Array, gradient: Array, energy: Array
) -> None:
    """As `Coordinates.place`. The `energy` and its `gradient` start as those of the maps' Jacobians."""
    energy.fill(0.0)
    for row in range(len(u)):
        for n in range(u.shape[1]):
            u[row, n] += centre[row]
            x[target.free[row], n], slopes[row, n], gradient[row, n] = u[row, n], 1.0, 0.0
    for i in range(len(target.maps.rows)):
        row = target.maps.rows[i]
        for n in range(u.shape[1]):
            x[target.free[row], n], slopes[row, n], log_slope, by_u = _mapped(target.maps, i, u[row, n])
            energy[n] -= log_slope
            gradient[row, n] = -by_u


@loop
def _mapped(maps: MapTable, i: int, u: float) -> tuple[float, float, float, float]:
    """One coordinate's `Mapped`."""
    value, slope, log_slope, by_u = u, 1.0, 0.0, 0.0
    if maps.is_bounded[i]:
        value = max(u, 0.0) + math.log1p(math.exp(-abs(u)))
        log_slope = u - value
        slope = math.exp(log_slope)
        by_u = 1 - slope
    if maps.span[i] < np.inf:
        beyond = u - maps.span[i]
        fallen = max(beyond, 0.0) + math.log1p(math.exp(-abs(beyond)))
        falling = math.exp(-fallen)
        value, log_slope, by_u = min(value - fallen, maps.span[i]), log_slope - fallen, falling - slope
        slope *= -falling * math.expm1(-maps.span[i])
    if maps.is_stretched[i]:
        sinh, cosh = math.sinh(value / LINEAR_WIDTHS), math.cosh(value / LINEAR_WIDTHS)
        value, log_slope = LINEAR_WIDTHS * sinh, log_slope + math.log(cosh)
        slope, by_u = slope * cosh, by_u + slope * sinh / (LINEAR_WIDTHS * cosh)
    return maps.origin[i] + maps.width[i] * value, maps.width[i] * slope, log_slope, by_u


@loop
def _add_priors(target: TargetTables, u: Array, x: Array, by_x: Array, gradient: Array, energy: Array) -> None:
    """The powers of the parameters, and the tabulated force of the priors of interest."""
    for i in range(len(target.powered)):
        row, power = target.powered[i], target.powers[i]
        for n in range(x.shape[1]):
            value = max(x[row, n], TINY)
            energy[n] -= power * math.log(value)
            by_x[row, n] -= power / value
    knots, slopes = target.knots, target.slopes
    for i in range(len(target.table_rows)):
        for n in range(x.shape[1]):
            low, high = target.first_knot[i], target.first_knot[i + 1] - 1
            value = min(max(u[target.table_rows[i], n], knots[low]), knots[high])
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if knots[middle] <= value else (low, middle)
            share = (value - knots[low]) / max(knots[high] - knots[low], TINY)
            gradient[target.table_rows[i], n] -= slopes[low] + share * (slopes[high] - slopes[low])


@loop
def _chain_rule(free: Array, value: Array, by_x: Array, at: Flight) -> None:
    for n in range(len(value)):
        at.energy[n] += value[n]
    for row in range(len(free)):
        for n in range(len(value)):
            at.gradient[row, n] += by_x[free[row], n] * at.slopes[row, n]
