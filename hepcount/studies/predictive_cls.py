"""CLs with the nuisance parameters drawn from their priors (Cousins and Highland, NIM A320, 331).

Outcomes are ordered by q-tilde, as in the frequentist test, which for a lone bin is by its count. The auxiliary
measurements stay as they were observed, and free parameters at their conditional fit.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import logsumexp, ndtr

from hepcount._numerics.poisson import at_most
from hepcount._numerics.roots import Open, Tolerance, find_roots
from hepcount._util.arrays import Array, random_stream
from hepcount._util.checks import check_choice, check_cl, check_number
from hepcount._util.options import ToyOptions
from hepcount.bayes.exact.backgrounds import Background
from hepcount.bayes.exact.conjugate import Conjugate, read_conjugate
from hepcount.bayes.inference import GROUPS
from hepcount.bayes.predictive import draw_from_priors
from hepcount.distributions.empirical import chain_error
from hepcount.errors import FitError, InputError, WarningText
from hepcount.frequentist.asymptotics import BAND
from hepcount.frequentist.cls import cls_limit, cls_test, scan_of_tails
from hepcount.frequentist.cls_records import PRIOR_TOYS, CLs, CLsLimit
from hepcount.frequentist.hypotheses import STAGES, Hypotheses
from hepcount.frequentist.toys.cls_runs import unreached_warnings
from hepcount.likelihood.constraints import poisson_draws
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.model.parameters import Kind
from hepcount.optimize.best_fit import ObservedFits

#: The closed form for Gammas sums over at most this many counts.
_MOST_COUNTS = 2000


class _PriorToys(Likelihood):
    """The same likelihood, whose toys come from the priors."""

    @property
    def fingerprint(self) -> str:
        return PRIOR_TOYS + super().fingerprint

    def toys(self, x: Array, size: int, rng: np.random.Generator) -> Data:
        points = draw_from_priors(self, np.repeat(x[:, None], size, axis=1), rng)
        return Data(poisson_draws(rng, self.expected(points)), np.repeat(self.data.auxiliary, size, axis=1))


class _PriorHypotheses(Hypotheses):
    def tie_warnings(self, mu: float, consequence: str) -> tuple[WarningText, ...]:
        """None: the auxiliary measurements are not repeated, so equal counts stay tied."""
        return ()


def predictive_cls(hypotheses: Hypotheses, mu: float, stage: str, options: ToyOptions) -> CLs:
    mu = check_number(mu, "mu", positive=True)
    if (sums := _CountSums.of(hypotheses, stage, options)) is None:
        return cls_test(_with_prior_toys(hypotheses), mu, "toys", stage, options)
    hypotheses.check_within_limits(mu)
    (log_sb,), (log_b,), _ = sums.tails(np.array([mu]))
    values, errors = np.transpose([sums.cls(count, mu) for count in sums.counts]).tolist()
    return CLs(
        mu=mu,
        observed=values[0],
        observed_error=errors[0],
        expected=tuple(values[1:]),
        expected_errors=tuple(errors[1:]),
        cl_sb=math.exp(log_sb),
        cl_b=math.exp(log_b),
        stage=stage,
        method=sums.method,
        warnings=hypotheses.likelihood.warnings,
        **hypotheses.description,
    )


def predictive_cls_limit(hypotheses: Hypotheses, cl: float, stage: str, options: ToyOptions) -> CLsLimit:
    cl, poi = check_cl(cl), hypotheses.poi
    if (sums := _CountSums.of(hypotheses, stage, options)) is None:
        return cls_limit(_with_prior_toys(hypotheses), cl, "toys", stage, options)
    limits, errors = np.transpose([sums.limit(count, cl, poi.scale) for count in sums.counts])
    limits, errors = np.minimum(limits, poi.upper), np.where(limits < poi.upper, errors, 0.0)
    reach = min(1.2 * max(limits[np.isfinite(limits)], default=100 * poi.scale), poi.upper)
    return CLsLimit(
        cl=cl,
        observed=float(limits[0]),
        observed_error=float(errors[0]),
        expected=tuple(limits[1:].tolist()),
        expected_errors=tuple(errors[1:].tolist()),
        stage=stage,
        method=sums.method,
        warnings=hypotheses.likelihood.warnings + unreached_warnings(limits, poi.name, poi.upper, hypotheses.axis),
        _scan=partial(scan_of_tails, sums.tails, reach, limits),
        **hypotheses.description,
    )


def _with_prior_toys(hypotheses: Hypotheses) -> Hypotheses:
    cut, name = hypotheses.from_zero.likelihood, hypotheses.poi.name
    if hypotheses.poi.is_constrained:
        raise InputError(f"method='predictive' would draw {name!r} from its own prior; it tests free parameters alone")
    likelihood = _PriorToys(cut.terms, cut.yields)
    return _PriorHypotheses(ObservedFits(likelihood), ParameterOfInterest(likelihood, name))


class _CountSums:
    """CLs of one bin: P(N <= n) with the signal over that without, each averaged over the priors.

    `log_at_most(n, mu)` gives ln P for each group of draws, or once if it is exact.
    """

    def __init__(self, log_at_most: Callable[[float, float], Array], observed: float, method: str) -> None:
        self._log_at_most, self.method = log_at_most, method
        #: The observed count, and the quantiles of the background's count at the steps of the band.
        self.counts = [observed, *map(self._quantile, ndtr(BAND))]
        if logsumexp(log_at_most(observed, 0.0)) == -math.inf:
            raise FitError("the background's priors never give so few events, so CLs is 0/0; use method='asymptotic'")

    @classmethod
    def of(cls, hypotheses: Hypotheses, stage: str, options: ToyOptions) -> _CountSums | None:
        """None unless the count of one bin is all that bears on the parameter."""
        check_choice(stage, STAGES, "stage of the expected band")
        point = hypotheses.from_zero.truth(0.0, "pre-fit")
        poi, likelihood, model = hypotheses.poi, hypotheses.likelihood, read_conjugate([hypotheses.poi])
        independent = model.bins if isinstance(model, Conjugate) and model.is_independent else None
        bins = likelihood.structure.used_bins if independent is None else np.flatnonzero(independent.signal)
        has_one_free = likelihood.parameters.of_kind(Kind.FREE).tolist() == [poi.index]
        if not (len(bins) == 1 and has_one_free and poi.is_linear and likelihood.has_whole_counts):
            return None
        if poi.signal[index := int(bins[0])] <= 0:
            return None
        observed = float(likelihood.counts[index])
        if independent is not None and independent.known[index] >= 0:
            background = independent.background(index)
            if max(observed, background.count_range(independent.known[[index]], 5.0)[1]) < _MOST_COUNTS:
                exact = partial(_exact_log_at_most, background, float(poi.signal[index]))
                return cls(exact, observed, "exact sum over the counts of one bin, averaged over the priors")
        size = GROUPS * options.toys // 4
        points = draw_from_priors(likelihood, np.repeat(point[:, None], size, axis=1), random_stream(options.seed))
        slope, offset = (part[index].reshape(GROUPS, -1) for part in poi.signal_and_background(points))
        method = (
            f"sum over the counts of one bin, averaged over {size:,} draws from the priors, with Monte Carlo errors"
        )
        return cls(partial(_averaged_log_at_most, slope, offset), observed, method)

    def cls(self, count: float, mu: float) -> tuple[float, float]:
        """With its Monte Carlo error."""
        logs = np.array([self._log_at_most(count, mu), self._log_at_most(count, 0.0)])
        signal, background = np.exp(logs - logs[1].max())
        value = float(signal.mean() / background.mean())
        return value, float(chain_error(signal - value * background) / background.mean()) if len(signal) > 1 else 0.0

    def limit(self, count: float, cl: float, scale: float) -> tuple[float, float]:
        """With its Monte Carlo error."""
        if self.cls(count, 1e12 * scale)[0] > 1 - cl:
            return math.inf, 0.0

        def excess(mu: Array, _: Array) -> tuple[Array, None]:
            return np.array([1 - cl - self.cls(count, mu[0])[0]]), None

        limit = float(find_roots(excess, np.zeros(1), Open(np.array([3 * scale])), Tolerance(relative_width=1e-9)).x[0])
        (below, _), (above, error) = self.cls(count, 0.99 * limit), self.cls(count, 1.01 * limit)
        return limit, error * 0.02 * limit / (below - above)

    def tails(self, mu: Array) -> tuple[Array, Array, Array]:
        """ln CL(s+b), ln CL(b) and the expected CLs at each mu."""
        logs = np.array([[self._log_mean(count, one) for one in (0.0, *mu)] for count in self.counts])
        return logs[0, 1:], np.full(len(mu), logs[0, 0]), np.exp(logs[1:, 1:] - logs[1:, :1])

    def _log_mean(self, count: float, mu: float) -> float:
        logs = self._log_at_most(count, mu)
        return float(logsumexp(logs)) - math.log(len(logs))

    def _quantile(self, level: float) -> float:
        high = 1
        while self._log_mean(high, 0.0) < math.log(level):
            high *= 2
        return float(bisect_left(range(high), math.log(level), key=lambda count: self._log_mean(count, 0.0)))


def _exact_log_at_most(background: Background, signal: float, count: float, mu: float) -> Array:
    return np.asarray(logsumexp(background.log_table(int(count), np.array([mu * signal])), axis=0))


def _averaged_log_at_most(slope: Array, offset: Array, count: float, mu: float) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(at_most(count, np.maximum(offset + mu * slope, 0.0)).mean(axis=1)))
