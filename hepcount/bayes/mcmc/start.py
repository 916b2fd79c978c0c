"""Chains that start in every peak of the posterior."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.special import softmax

from hepcount._util.arrays import Array
from hepcount.bayes.mcmc.chain import Chains, start
from hepcount.bayes.mcmc.geometry.coordinates import Coordinates
from hepcount.bayes.mcmc.geometry.shear import linearising_maps
from hepcount.bayes.mcmc.geometry.target import Target
from hepcount.bayes.mcmc.proposals.importance import explore
from hepcount.bayes.mcmc.proposals.jumps import RedrawHugeNorm, find_jumps, scan_jumps
from hepcount.bayes.priors import Prior
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.parameters import Kind
from hepcount.optimize.best_fit import ObservedFits
from hepcount.optimize.fit import Effort, fit
from hepcount.optimize.minimum import ROUGH
from hepcount.optimize.search import local_minima

#: A minimum this much higher in -ln L holds no probability worth a jump.
_HIGHEST = 12.0
#: Chains start in at most this many peaks.
_MOST_MODES = 24
#: With this effective share of its draws, an independence proposal can do without trajectories.
_LEAST_EFFICIENCY = 0.15
#: There is a funnel if the profile rises by less than this, so many rough widths above the mode.
_FUNNEL_RISE, _FUNNEL_WIDTHS = 16.0, 20.0
#: Coordinates are compared by the energy at this many standard deviations from the mode.
_PROBE = 2.0
#: Another map replaces the default, which suits long tails, if those energies are this much nearer to a normal's.
_WORTH_A_CHANGE = 0.3
#: Only a factor this many standard deviations from zero and from its limits is tried in its logarithm.
_CLEAR = 3.0
#: A best fit lies on a plateau if -ln L changes by less than this when the parameter goes twice as far from its start.
_PLATEAU = 0.01
#: The posterior's bulk is then sought at these distances from the start, in the parameter's rough width.
_DISTANCES = np.outer([-1, 1], np.geomspace(1e-3, 1e6, 37)).ravel()


def find_modes(fits: ObservedFits, prior: Prior, held: Mapping[int, float]) -> Array:
    """The likelihood's local minima (P, M), the lowest first.

    A parameter whose prior has features, or whose best fit is at infinity, is held where the posterior has most mass.
    """
    likelihood, minima = fits.likelihood, fits.minima
    x, fix = minima.x[:, :1], dict(held)
    if held:
        x = fit(likelihood, fix=fix, start=x, tolerance=ROUGH, effort=Effort.QUICK).x
    rows = [likelihood.parameters.position(name) for name in prior.parameters]
    for position, (row, axis) in enumerate(zip(rows, prior._axes, strict=True)):
        if row in held:
            continue
        if axis.cuts or not axis.lower <= x[row, 0] <= axis.upper:
            edges = np.append(axis.cuts, x[row, 0] + axis.scale * np.array([-1, 0.1, 1]))
        elif _is_on_plateau(likelihood, x, row):
            edges = likelihood.parameters.nominal[row] + axis.scale * _DISTANCES
        else:
            continue
        edges = np.union1d(edges, [axis.lower, axis.upper])
        edges = edges[np.isfinite(edges) & (edges >= axis.lower) & (edges <= axis.upper)]
        middles = (edges[1:] + edges[:-1]) / 2
        found = fit(likelihood, fix={**fix, row: middles}, start=x, tolerance=ROUGH, effort=Effort.QUICK)
        positions, term = next(pair for pair in prior._terms if position in pair[0])
        masses = term.log_density(found.x[np.array(rows)[positions]]) + np.log(np.diff(edges)) - found.value
        best = np.argmax(np.nan_to_num(masses, nan=-np.inf, posinf=-np.inf))
        x, fix[row] = found.x[:, [best]], middles[best]
    if fix:
        minima = local_minima(likelihood, likelihood.data, x, fix)
    return np.asarray(minima.x[:, minima.value <= minima.value[0] + _HIGHEST][:, :_MOST_MODES])


def _is_on_plateau(likelihood: Likelihood, x: Array, row: int) -> bool:
    """Whether the best fit x (P, 1) is in truth at infinity, as that of a lifetime is if no decay was seen."""
    parameters, points = likelihood.parameters, np.repeat(x, 2, axis=1)
    distance = x[row, 0] - parameters.nominal[row]
    points[row, 1] += distance
    is_far = abs(distance) > 10 * likelihood.scales[row]
    has_no_end = np.isinf(parameters.upper[row] if distance > 0 else parameters.lower[row])
    return bool(is_far and has_no_end and np.ptp(likelihood.half_deviance(points)[0]) < _PLATEAU)


def start_chains(coordinates: Coordinates, prior: Prior, modes: Array, rng: np.random.Generator) -> Chains:
    """From importance samples if those are good. Otherwise the peaks get chains by a guess at their weights."""
    centres = coordinates.near(modes)
    target = Target(coordinates, prior, centres[:, 0])
    count, scans = _number_of_chains(target), scan_jumps(target)
    explored = explore(target, centres, list(scans), rng)
    if explored is not None and explored.efficiency > _LEAST_EFFICIENCY:
        state = explored.state.take(_systematic(explored.weights, count))
        jumps = [*scans.values(), *find_jumps(target, centres[:, :1])]
        return Chains(explored.target, jumps, explored.target(state.u), explored.proposal)
    jumps = list(scans.values()) if explored is None else [explored.proposal, *scans.values()]
    if not jumps:  # a jump holds on to the coordinates that it was made for
        target = _straightened(target, modes[:, :1], rng)
        centres = target.coordinates.near(modes)
    elif explored is None and RedrawHugeNorm.of(coordinates) is None:
        target = target.straightened(rng)
    if explored is None and (redraw := RedrawHugeNorm.of(target.coordinates)) is not None:
        jumps.append(redraw)
    logs = np.maximum(-target(centres).energy, -1e300)
    jumps += find_jumps(target, centres)
    return Chains(target, jumps, start(target, centres[:, _systematic(softmax(0.7 * logs), count)], rng))


def _straightened(target: Target, mode: Array, rng: np.random.Generator) -> Target:
    """In the coordinates that straighten its ridges: the free factors' maps first, then a lift or a shear."""
    target = _with_best_factors(target, mode)
    if (huge := RedrawHugeNorm.of(target.coordinates)) is not None:  # huge factors would throw the shear far off
        poi = huge.last.poi
        return _in_coordinates(target, target.coordinates.with_lift(poi), mode) if _has_funnel(poi, mode) else target
    target = target.straightened(rng)
    if target.shear is not None and (maps := linearising_maps(target.coordinates, target.centre, target.metric)):
        return _in_coordinates(target, target.coordinates.with_maps(maps), mode).straightened(rng)
    return target


def _has_funnel(poi: ParameterOfInterest, mode: Array) -> bool:
    """Whether backgrounds can cancel a far larger signal at little cost. Only then is the lift worth its time."""
    values = mode[poi.index, 0] + poi.scale * np.array([0, _FUNNEL_WIDTHS])
    found = fit(poi.likelihood, fix={poi.index: values}, start=mode, tolerance=ROUGH, effort=Effort.THOROUGH)
    return not found.value[1] > found.value[0] + _FUNNEL_RISE


def _with_best_factors(target: Target, mode: Array) -> Target:
    """Each free factor linear, logarithmic or as it is: whichever leaves the energy nearest to a normal's.

    A factor that a control region measures makes up for the Norms on its process, on a ridge that is straight in its
    logarithm. Its ridge with another factor in that region is straight in the factors themselves.
    """
    coordinates, parameters = target.coordinates, target.likelihood.parameters
    excluded = np.append(coordinates.interest, target.likelihood.structure.nonlinear_rows)
    factors = np.setdiff1d(parameters.of_kind(Kind.FREE), excluded)
    if not len(rows := coordinates.row_of[factors]):
        return target
    room = np.abs(mode[factors].T - [coordinates.lower[factors], coordinates.upper[factors], np.zeros(len(factors))])
    is_clear, misfits = room.min(axis=0) > _CLEAR * coordinates.widths[rows], []
    for choice in (rows[:0], rows[:0]), (rows, rows[:0]), (rows[:0], rows[is_clear]):
        trial = _in_coordinates(target, coordinates.with_factors(*choice), mode)
        steps, centre = _PROBE * trial.metric.regressions(rows), trial.centre[:, None]
        energies = trial.at_position(np.hstack([centre, centre + steps, centre - steps])).energy
        misfits.append(np.abs((energies[1:] - energies[0]).reshape(2, -1) - _PROBE**2 / 2).sum(axis=0))
    misfits[0] -= _WORTH_A_CHANGE
    best = np.argmin(np.nan_to_num(misfits, nan=np.inf), axis=0)
    return _in_coordinates(target, coordinates.with_factors(rows[best == 1], rows[(best == 2) & is_clear]), mode)


def _in_coordinates(target: Target, coordinates: Coordinates, mode: Array) -> Target:
    return Target(coordinates, target.prior, coordinates.near(mode)[:, 0])


def _systematic(shares: Array, count: int) -> Array:
    return np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count)


def _number_of_chains(target: Target) -> int:
    """Python's overhead rules a small model, so further chains come almost free."""
    floats = target.likelihood.yields.floats_per_point + 10 * len(target.centre)
    return 16 if floats > 100_000 else 32 * min(max(500 // floats, 1), 4)
