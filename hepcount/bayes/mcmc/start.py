"""Chains that start in every peak of the posterior."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.special import softmax

from hepcount._util.arrays import Array
from hepcount.bayes.mcmc.chain import Chains, Jump, start
from hepcount.bayes.mcmc.geometry.coordinates import Coordinates
from hepcount.bayes.mcmc.geometry.shear import linearising_maps
from hepcount.bayes.mcmc.geometry.target import Target
from hepcount.bayes.mcmc.proposals.importance import explore
from hepcount.bayes.mcmc.proposals.jumps import RedrawHugeNorm, find_jumps
from hepcount.bayes.priors import Prior
from hepcount.optimize.best_fit import ObservedFits
from hepcount.optimize.fit import Effort, fit
from hepcount.optimize.search import ROUGH, local_minima

#: A minimum this much higher in -ln L holds no probability worth a jump.
_HIGHEST = 12.0
_MOST_MODES = 24
#: With this effective share of its draws, an independence proposal can do without trajectories.
_LEAST_EFFICIENCY = 0.15


def find_modes(fits: ObservedFits, prior: Prior, held: Mapping[int, float]) -> Array:
    """The likelihood's local minima (P, M), the lowest first; at the best of a prior's features, if it has any."""
    likelihood, minima = fits.likelihood, fits.minima
    x, fix = minima.x[:, :1], dict(held)
    if held:
        x = fit(likelihood, fix=fix, start=x, tolerance=ROUGH, effort=Effort.QUICK).x
    rows = [likelihood.parameters.position(name) for name in prior.parameters]
    for row, axis in zip(rows, prior._axes, strict=True):
        if row not in held and (axis.cuts or not axis.lower <= x[row, 0] <= axis.upper):
            values = np.unique([*axis.cuts, *(x[row, 0] + axis.scale * np.array([-1, 0.1, 1])), axis.lower, axis.upper])
            values = values[np.isfinite(values) & (values >= axis.lower) & (values <= axis.upper)]
            widths, values = np.diff(values), (values[1:] + values[:-1]) / 2
            found = fit(likelihood, fix={**fix, row: values}, start=x, tolerance=ROUGH, effort=Effort.QUICK)
            own = next(term for positions, term in prior._terms if rows.index(row) in positions)
            best = np.argmax(own.log_density(values[None]) + np.log(widths) - found.value)
            x, fix[row] = found.x[:, [best]], values[best]
    if fix:
        minima = local_minima(likelihood, likelihood.data, x, fix)
    return np.asarray(minima.x[:, minima.value <= minima.value[0] + _HIGHEST][:, :_MOST_MODES])


def start_chains(coordinates: Coordinates, prior: Prior, modes: Array, rng: np.random.Generator) -> Chains:
    """From importance samples if those are good. Otherwise the peaks get chains by a guess at their weights."""
    centres = coordinates.near(modes)
    target = Target(coordinates, prior, centres[:, 0])
    count, explored = _number_of_chains(target), explore(target, centres, rng)
    if explored is not None and explored.efficiency > _LEAST_EFFICIENCY:
        state = explored.state.take(_systematic(explored.weights, count))
        jumps = [explored.proposal, *find_jumps(target, centres[:, :1])]
        return Chains(explored.target, jumps, explored.target(state.u), is_led_by_jumps=True)
    redraw: Jump | None = None if explored is None else explored.proposal
    redraw = redraw or RedrawHugeNorm.of(coordinates)
    if redraw is None:  # huge factors would throw the shear far off
        target = target.straightened(rng)
        if target.shear is not None and (maps := linearising_maps(coordinates, target.centre, target.metric)):
            coordinates = coordinates.with_maps(maps)
            centres = coordinates.near(modes)
            target = Target(coordinates, prior, centres[:, 0]).straightened(rng)
    logs = np.maximum(-target(centres).energy, -1e300)
    jumps = find_jumps(target, centres) + ([] if redraw is None else [redraw])
    return Chains(target, jumps, start(target, centres[:, _systematic(softmax(0.7 * logs), count)], rng))


def _systematic(shares: Array, count: int) -> Array:
    return np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count)


def _number_of_chains(target: Target) -> int:
    """Python's overhead rules a small model, so further chains come almost free."""
    floats = target.likelihood.yields.floats_per_point + 10 * len(target.centre)
    return 16 if floats > 100_000 else 32 * min(max(500 // floats, 1), 4)
