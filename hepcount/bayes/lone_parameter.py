"""The posterior of a model in which only the parameter of interest varies, however the yields depend on it."""

from __future__ import annotations

import math

import numpy as np

from hepcount._numerics.quadrature import ImproperError
from hepcount._util.arrays import Array, batches
from hepcount.bayes.exact.counts import log_saturated
from hepcount.bayes.inference import GROUPS, Draws, Inference
from hepcount.bayes.mcmc.estimates.checks import IMPROPER, inspect_tails
from hepcount.bayes.mcmc.geometry.coordinates import Coordinates
from hepcount.bayes.mcmc.start import find_modes
from hepcount.bayes.priors import Prior
from hepcount.distributions.density import Density
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.optimize.best_fit import ObservedFits

#: The quadrature is cut at these distances from each peak, in its widths.
_AROUND_A_PEAK = np.array([-5.0, -2, 0, 2, 5])
_MOST_CUTS = 200


class LoneParameterInference(Inference):
    """By adaptive quadrature, which is cut around every peak that the search for minima finds."""

    engine, description = "exact", "quadrature over the only parameter"

    def __init__(self, poi: ParameterOfInterest, prior: Prior, peaks: Array, widths: Array) -> None:
        super().__init__(poi.likelihood, prior)
        self._poi, axis = poi, prior._axes[0]
        near = (peaks + np.outer(_AROUND_A_PEAK, widths)).ravel()
        if not poi.is_linear and math.isfinite(span := axis.upper - axis.lower):  # a mass can have a peak anywhere
            near = np.append(
                near, np.linspace(axis.lower, axis.upper, min(math.ceil(span / poi.scale / 2), _MOST_CUTS))
            )
        cuts = [cut for cut in (*axis.cuts, *near) if axis.lower < cut < axis.upper]
        self._density = Density(self._log_density, peaks[0], widths[0], lower=axis.lower, upper=axis.upper, cuts=cuts)
        self.posterior = prior._propagate(self._density)

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, fits: ObservedFits, prior: Prior) -> LoneParameterInference | None:
        """None if the posterior's tail has no end, or none that the quadrature reaches; the sampler says so."""
        poi, modes = ParameterOfInterest(fits.likelihood, prior.parameters[0]), find_modes(fits, prior, {})
        coordinates = Coordinates(fits.likelihood, prior, modes[:, 0])
        tails = tuple(inspect_tails(coordinates, prior, modes[:, 0]))
        if any(warning.code == IMPROPER for warning in tails):
            return None
        centres = coordinates.near(modes)
        stds = np.array([coordinates.metric_at(centre).stds[0] for centre in centres.T])
        try:
            found = cls(poi, prior, modes[poi.index], stds * np.abs(coordinates.along(poi.index)(centres).slope[0]))
        except ImproperError:
            if tails:
                return None
            raise
        found.warnings = tails
        return found

    def log_bayes_factor(self) -> float:
        """Against zero, for a normalised prior."""
        return self._density._log_integral - float(self._log_likelihood(np.zeros(1))[0])

    def log_evidence(self, rng: np.random.Generator, precision: float) -> tuple[float, float]:
        # The terms of fixed parameters add a constant to the half deviance, which is no part of the evidence.
        likelihood, x = self.likelihood, self._points(self._density.ppf([0.5]))
        constant = likelihood.constraints(x, likelihood.data.auxiliary)[0][0]
        return self._density._log_integral + float(constant) + log_saturated(likelihood.counts), 0.0

    def draws(self, size: int, rng: np.random.Generator) -> Draws:
        size = GROUPS * math.ceil(size / GROUPS)
        x = self._points(self.posterior.rvs(size, seed=rng))
        return Draws(x.reshape(len(x), GROUPS, -1), f"{size:,} exact, independent draws")

    def _points(self, values: Array) -> Array:
        x = np.repeat(self.likelihood.parameters.nominal[:, None], len(values), axis=1)
        x[self._poi.index] = values
        return x

    def _log_likelihood(self, values: Array) -> Array:
        logs = np.empty(len(values))
        with np.errstate(all="ignore"):
            for part in batches(len(values), self.likelihood.yields.floats_per_point):
                logs[part] = -self.likelihood.half_deviance(self._points(values[part]))[0]
        return np.where(np.isnan(logs), -np.inf, logs)

    def _log_density(self, values: Array) -> Array:
        logs = self._log_likelihood(values.ravel())
        is_allowed = logs > -np.inf
        logs[is_allowed] += self.prior._log_density(values.ravel()[is_allowed])
        return logs.reshape(values.shape)
