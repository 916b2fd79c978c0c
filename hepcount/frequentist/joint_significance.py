"""The joint test that several parameters are all zero."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy
from scipy.special import chdtrc, gammaln, logsumexp, ndtri, ndtri_exp

from hepcount._util.arrays import Array
from hepcount._util.checks import check_choice, check_number
from hepcount._util.options import ToyOptions
from hepcount.errors import Advice, InputError, WarningText
from hepcount.frequentist.asymptotics import asimov_q0
from hepcount.frequentist.cls import METHODS
from hepcount.frequentist.hypotheses import STAGES, Hypotheses, first_of_each_kind
from hepcount.frequentist.significance import Significance, Tail, from_tails, from_toys
from hepcount.frequentist.subject import describe
from hepcount.frequentist.toys.runs import Key, ToyRun, start_run
from hepcount.frequentist.toys.statistics import TIE, Ensemble, Statistic, Tally, run_ensembles
from hepcount.likelihood.likelihood import Likelihood
from hepcount.optimize.covariance import Hessian
from hepcount.optimize.diagnostics import conditional_fit_warnings
from hepcount.optimize.fit import Effort, fit, require_converged
from hepcount.optimize.minimum import Minimum

#: The weights of the chi-squared mixture come from 2 to this power of Sobol points, which gives them to about 0.001.
_SOBOL_POWER = 13


def joint_significance(
    each: Sequence[Hypotheses], method: str, mu: float, stage: str, options: ToyOptions
) -> Significance:
    """The statistic is -2 ln of the likelihood ratio of the fit with all at zero to the best fit."""
    names, rows = [one.poi.name for one in each], [one.poi.index for one in each]
    if len(set(rows)) < max(len(rows), 2):
        raise InputError(f"a joint test needs two or more different parameters, not {names}")
    check_choice(method, METHODS, "method for a joint test")
    fits, likelihood, mu = each[0].fits, each[0].likelihood, check_number(mu, "mu")
    for one in each:
        one.truth(0.0, "pre-fit")
        one.check_within_limits(mu)
    null = _conditional_fit(likelihood, rows, 0.0, fits.best.x)
    fits.improve(null)
    truth = likelihood.parameters.nominal[:, None].copy()
    if check_choice(stage, STAGES, "stage of the expected value") == "post-fit":
        truth = _conditional_fit(likelihood, rows, mu, fits.best.x).x
    truth[rows] = mu

    (noncentrality,), expected_null = asimov_q0(likelihood, truth, dict.fromkeys(rows, 0.0))
    # Asimov data lack the noise that each of the parameters fits, so the median is that of a noncentral chi-squared.
    median = (
        float(scipy.stats.ncx2.median(len(rows), noncentrality)) if 0 < noncentrality < 1e8 else float(noncentrality)
    )
    tests = [(2 * max(float(null.value[0] - fits.best.value[0]), 0.0), null.x[:, 0]), (median, expected_null.x[:, 0])]
    warnings = first_of_each_kind(
        [*each[0].warnings_at()[len(likelihood.warnings) :], *conditional_fit_warnings(likelihood, null, rows)]
    )
    warnings, description = (*likelihood.warnings, *warnings), describe(likelihood, ", ".join(names), names)
    if method == "toys":
        ensembles: dict[Key, Ensemble] = {
            (i, 1): Ensemble(Statistic.TWO_SIDED, point, q0, each[0].poi, others=tuple(rows[1:]))
            for i, (q0, point) in enumerate(tests)
        }
        run: ToyRun[Tally] = start_run(likelihood, options.seed, "significance", *names, mu, stage)
        return from_toys(
            run_ensembles(run, likelihood, ensembles, options).inheriting(warnings), mu, stage, description
        )
    if not all(one.poi.is_linear and not one.floating_shape for one in each):
        raise InputError(
            f"the asymptotic joint test needs signals of fixed shapes that are linear in {names}; use {Advice.TOYS}"
        )
    few: list[WarningText] = [w for one in each for w in one.asymptotic_warnings(one.width, in_data_too=False)]
    tails = [
        _tail(q0, _mixture_weights(likelihood, point, rows)) if q0 < math.inf else Tail(q0, 0.0) for q0, point in tests
    ]
    method = "joint test that all are zero, by the asymptotic chi-squared mixture of the statistic q0"
    return from_tails(tails, mu, stage, method, first_of_each_kind(few) + warnings, description)


def _conditional_fit(likelihood: Likelihood, rows: list[int], value: float, start: Array) -> Minimum:
    found = fit(likelihood, fix=dict.fromkeys(rows, value), start=start, effort=Effort.THOROUGH)
    return require_converged(likelihood, found, rows)


def _mixture_weights(likelihood: Likelihood, null: Array, rows: list[int]) -> Array:
    """The chances that 0, 1, ... of the parameters are fitted away from zero: the weights of chi-bar-squared.

    Under the null, the estimates without limits are normal. Those with a limit at zero are their projection onto
    the allowed cone, and each one off its limit adds a degree of freedom.
    """
    parameters, weights = likelihood.parameters, np.zeros(len(rows) + 1)
    expected = np.maximum(likelihood.totals(null[:, None])[:, 0], 1e-3)
    if (covariance := Hessian(likelihood, null, 1 / expected).fisher_covariance()) is None or not covariance.std[
        rows
    ].all():
        raise InputError(
            f"the data cannot tell these signals apart, so no asymptotic joint test exists; use {Advice.TOYS}"
        )
    signs = (parameters.lower[rows] == 0).astype(float) - (parameters.upper[rows] == 0)
    bounded, signs = np.array(rows)[signs != 0], signs[signs != 0] / covariance.std[rows][signs != 0]
    if not len(bounded):
        weights[-1] = 1.0
        return weights
    whitening = np.linalg.inv(np.linalg.cholesky(covariance.among(bounded) * np.outer(signs, signs)))
    normals = ndtri(scipy.stats.qmc.Sobol(len(bounded), seed=0).random_base2(_SOBOL_POWER))
    off_limit = [np.count_nonzero(scipy.optimize.nnls(whitening, one)[0]) for one in normals]
    weights[len(rows) - len(bounded) :] = np.bincount(off_limit, minlength=len(bounded) + 1) / len(normals)
    return weights


def _tail(q0: float, weights: Array) -> Tail:
    degrees = np.arange(1, len(weights))
    if (p := float(weights[1:] @ chdtrc(degrees, q0))) >= 0.5 or q0 < TIE:
        return Tail(0.0, 0.5)
    # Where p underflows, the leading term of the tail's expansion is as good.
    far = logsumexp((degrees / 2 - 1) * math.log(q0 / 2) - q0 / 2 - gammaln(degrees / 2), b=weights[1:])
    return Tail(-float(ndtri_exp(math.log(p) if p > 1e-300 else far)), p)
