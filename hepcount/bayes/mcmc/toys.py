"""The posteriors of many toys as one batch of chains, a few to each toy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hepcount._numerics.quantiles import weighted_quantiles
from hepcount._util.arrays import Array
from hepcount._util.blas import one_blas_thread
from hepcount.bayes.mcmc.chain import Chains, scatter, warm_up
from hepcount.bayes.mcmc.diagnostics import plain_r_hat
from hepcount.bayes.mcmc.geometry.coordinates import Coordinates
from hepcount.bayes.mcmc.geometry.target import Target
from hepcount.bayes.mcmc.proposals.jumps import RedrawHugeNorm, find_jumps, scan_jumps
from hepcount.bayes.mcmc.sampling import check_sampler_size
from hepcount.bayes.mcmc.start import find_modes
from hepcount.bayes.priors import Prior
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Data
from hepcount.likelihood.variants import with_measurements
from hepcount.optimize.best_fit import ObservedFits
from hepcount.optimize.fit import Effort, fit
from hepcount.optimize.minimum import ROUGH

#: For each toy. They give its 95% limit to about 4%, which blurs a coverage by less than 0.001.
_CHAINS, _LENGTH = 8, 256
#: The toys differ in width. With the longer step that suits most of them, the narrow ones stick in their tails.
_LONGEST_STEP = 0.8
_TUNING_ITERATIONS, _TUNING_GAIN = 6, 0.7
#: A toy is left to a run of its own beyond this R-hat, or if its weights leave less than this share of the draws.
_MOST_R_HAT, _LEAST_EFFICIENCY = 1.1, 0.3
#: Or if, at this many times the bulk's distance, -ln L has risen by less than this: its tail may have no end.
_FAR, _SAFE_RISE = 30.0, 12.0
#: The named priors share a run under the first of these that is wanted, as the others' weights then have no pole.
_SHARING = ("jeffreys", "reference", "flat")


class SampledToys:
    """Data sets from one truth, which are so alike that one metric and one step size serve them all."""

    def __init__(self, pois: Sequence[ParameterOfInterest], data: Data, rng: np.random.Generator) -> None:
        self._likelihood, self._pois, self._data, self._rng = pois[0].likelihood, pois, data, rng
        check_sampler_size(self._likelihood, "for the toys")
        self._best = fit(self._likelihood, data, tolerance=ROUGH)
        is_plain = self._best.converged & np.isfinite(self._best.value) & self._has_light_tails()
        self._plain = np.flatnonzero(is_plain & all(poi.is_linear or poi.is_constrained for poi in pois))

    @one_blas_thread()
    @np.errstate(all="ignore")
    def quantiles(self, priors: Sequence[Prior], poi: int, levels: Array) -> Array:
        """(priors, levels, N); NaN for a toy that needs the full sampler, with its search for modes and tails."""
        found = np.full((len(priors), len(levels), self._data.size), np.nan)
        for rows in _sharing_a_run(priors) if len(self._plain) else ():
            for column, points in self._run(priors[rows[0]]).items():
                sampled = priors[rows[0]]._log_density(points)
                for row in rows:
                    own = priors[row]._for_toy(self._data.auxiliary[:, column], self._best.x[:, column])
                    logs = own._log_density(points) - sampled
                    weights = np.exp(logs - logs.max())
                    if weights.sum() ** 2 > _LEAST_EFFICIENCY * len(weights) * (weights @ weights):
                        found[row, :, column] = weighted_quantiles(points[poi], weights, levels)
        return found

    def _has_light_tails(self) -> Array:
        best, is_light = self._best, np.ones(self._data.size, dtype=bool)
        for poi in self._pois:
            for side in (side for side, end in ((-1, poi.lower), (1, poi.upper)) if np.isinf(end)):
                far = {poi.index: side * _FAR * (np.abs(best.x[poi.index]) + poi.scale)}
                found = fit(self._likelihood, self._data, fix=far, start=best.x, tolerance=ROUGH, effort=Effort.QUICK)
                with np.errstate(invalid="ignore"):
                    is_light &= found.value - best.value > _SAFE_RISE
        return is_light

    def _run(self, prior: Prior) -> dict[int, Array]:
        """Draws of the parameters of interest for each toy whose chains agree; none if there are hidden regions."""
        plain, rng, fitted = self._plain, self._rng, self._best.x[:, self._plain]
        middle = int(np.argsort(fitted[self._pois[0].index])[len(plain) // 2])
        typical = with_measurements(self._likelihood, *(part[:, plain[middle]] for part in self._data))
        modes = find_modes(ObservedFits(typical), prior, {})
        coordinates = Coordinates(self._likelihood, prior, modes[:, 0])
        centre, centres = coordinates.near(modes), np.repeat(coordinates.near(fitted), _CHAINS, axis=1)
        if (
            modes.shape[1] > 1
            or RedrawHugeNorm.of(coordinates) is not None
            or scan_jumps(Target(coordinates, prior, centre[:, 0]))
        ):
            return {}
        if any(axis.sharpness for axis in prior._axes):  # the user's prior may lie far from a toy's best fit
            centres[coordinates.row_of[coordinates.interest]] = centre[coordinates.row_of[coordinates.interest]]
        target = Target(coordinates, prior, centre[:, 0], self._data.take(np.repeat(plain, _CHAINS)))
        state, is_placed = scatter(target, centres, rng)
        chains = Chains(target, find_jumps(Target(coordinates, prior, centre[:, 0]), centre), state)
        chains.centre = centres
        chains = warm_up(chains, rng, lambda: None, groups=len(plain))
        for _ in range(_TUNING_ITERATIONS):
            chains.tune(rng, _TUNING_GAIN)
        chains.step_size = min(chains.step_size, _LONGEST_STEP)
        x = chains.run(_LENGTH, 1, rng).x.reshape(len(fitted), len(plain), _CHAINS, _LENGTH)
        agree = (plain_r_hat(x[coordinates.varies]) < _MOST_R_HAT).all(axis=0)
        is_good = agree & is_placed.reshape(-1, _CHAINS).all(axis=1)
        points = x[coordinates.interest].reshape(len(coordinates.interest), len(plain), -1)
        return {int(plain[i]): points[:, i] for i in np.flatnonzero(is_good)}


def _sharing_a_run(priors: Sequence[Prior]) -> list[list[int]]:
    """The rows of the priors in groups, each led by the one that is sampled."""
    is_named = [prior.name in _SHARING and not any(axis.sharpness for axis in prior._axes) for prior in priors]
    named = sorted(np.flatnonzero(is_named).tolist(), key=lambda row: _SHARING.index(priors[row].name))
    return [named] * bool(named) + [[row] for row in range(len(priors)) if not is_named[row]]
