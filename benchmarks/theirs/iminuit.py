"""A peak on a falling spectrum by iminuit's own binned likelihood."""

import numpy as np

from benchmarks.models import SPECTRUM, SPECTRUM_EDGES


def peak_fit():
    from iminuit import Minuit
    from iminuit.cost import ExtendedBinnedNLL
    from scipy.special import ndtr

    def scaled_cdf(x, mu, mass, k, events):
        peak, falling = ndtr((x - mass) / 2), -np.exp(-k * x)
        return 50 * mu * peak / (peak[-1] - peak[0]) + events * falling / (falling[-1] - falling[0])

    def job(seed):
        minuit = Minuit(ExtendedBinnedNLL(SPECTRUM, SPECTRUM_EDGES, scaled_cdf), mu=1, mass=125, k=0.03, events=3000)
        minuit.limits["mass"] = 110, 150
        minuit.tol = 1e-3
        errors = minuit.migrad().minos("mu", "mass").merrors
        return np.ravel([minuit.values[name] + np.array([0, e.lower, e.upper]) for name, e in errors.items()]), 0.0

    return job
