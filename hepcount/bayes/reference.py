"""The reference prior: the square root of the Fisher information about mu, with the backgrounds integrated out."""

from __future__ import annotations

import numpy as np

from hepcount.arrays import Array, batches
from hepcount.bayes.bins import IndependentBins
from hepcount.bayes.conjugate import Conjugate, independent_part
from hepcount.bayes.priors import Prior
from hepcount.distributions.chebyshev import LazyTable
from hepcount.errors import InputError
from hepcount.model.likelihood import Likelihood
from hepcount.model.parameters import MU


def reference_prior(likelihood: Likelihood, model: Conjugate | str) -> Prior:
    """Exact where the bins are independent, and from the effective information elsewhere."""
    if isinstance(model, Conjugate) and model.is_independent:
        return Prior("reference", "exact reference prior", _Exact(model.bins))
    return Prior("reference", "approximate reference prior", _Approximate(likelihood))


class _Exact:
    def __init__(self, bins: IndependentBins) -> None:
        self._bins = bins

    def __call__(self, mu: Array) -> Array:
        return np.asarray(0.5 * np.log(self._bins.information(mu)))


class _Approximate:
    """The effective information, times the ratio exact/effective of the model's independent Gamma part.

    The ratio makes a vanishing systematic give back the exact prior.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self._part = likelihood, independent_part(likelihood)
        self._all_bins = np.flatnonzero(self._part.signal)
        self._log_loss = LazyTable(self._compute_log_loss, 0.01 * likelihood.mu_scale)

    def __call__(self, mu: Array) -> Array:
        return np.asarray(0.5 * (np.log(self._part.information(mu)) + self._log_loss(mu)))

    def _compute_log_loss(self, mu: Array) -> Array:
        mu = np.maximum(mu, 1e-7 * self._likelihood.mu_scale)
        wide = len(self._likelihood.jacobian.wide)
        parts = batches(len(mu), wide * (wide + self._likelihood.yields.bins))
        effective = np.concatenate([effective_information(self._likelihood, mu[part])[0] for part in parts])
        kept = effective / self._part.normal_information(mu, self._all_bins)
        if (kept[mu < 10 * self._likelihood.mu_scale] < 1e-18).any():
            raise InputError(
                "the free factors can imitate any signal, so the data hold no information on mu and there is "
                "no reference prior; constrain them, for example with a control region"
            )
        return np.asarray(np.log(np.maximum(kept, 1e-30)))


def effective_information(likelihood: Likelihood, mu: Array) -> tuple[Array, Array]:
    """``t' (diag(yields) + covariance of the yields)^-1 t`` with free factors projected out, and each bin's weight.

    It is the least value of |t - U z|^2 / D + |z|^2 over shifts z of the nuisance parameters, where a
    free factor's shift costs nothing. Taken as that residual it keeps its digits when little is left.
    """
    parameters, jacobian = likelihood.parameters, likelihood.jacobian
    x = np.repeat(parameters.prior_mean[:, None], len(mu), axis=1)
    x[MU] = mu
    wide, local = jacobian(likelihood.yields.expand(x))
    signal = np.maximum(likelihood.signal, 0)[:, None]
    variance = np.maximum(likelihood.background[:, None], 0) + mu * signal
    variance += jacobian.local_to_bins @ (local * parameters.prior_std[jacobian.local, None]) ** 2
    weight = np.where(variance > 0, np.maximum(variance, 1e-200) ** -0.5, 0.0)
    is_free = np.isinf(parameters.prior_std[jacobian.wide]) & (jacobian.wide != MU)
    root, cost = parameters.prior_root(jacobian.wide) + np.diag(is_free), 1.0 - is_free
    shifts = (wide * weight).transpose(2, 1, 0) @ root
    target = (signal * weight).T[:, :, None]
    system = shifts.transpose(0, 2, 1) @ shifts + np.diag(cost)
    system += np.eye(len(cost)) * (1e-14 * system + 1e-200)
    z = np.linalg.solve(system, shifts.transpose(0, 2, 1) @ target)
    residual = (target - shifts @ z)[..., 0]
    return (residual**2).sum(axis=1) + z[..., 0] ** 2 @ cost, residual.T * weight
