"""What a stored `Result` keeps beside its table, so that it can be drawn."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hepcount._numerics.monotone import check_table, monotone_cubic
from hepcount._util.arrays import Array, frozen
from hepcount._util.options import Levels
from hepcount._util.records import not_stored
from hepcount.bayes.inference import Inference
from hepcount.bayes.priors import Prior
from hepcount.distributions.tabulated import Tabulated
from hepcount.distributions.univariate import Distribution
from hepcount.errors import InputError
from hepcount.frequentist.intervals.stored import StoredProfile
from hepcount.frequentist.profile import Profile
from hepcount.studies.summary import PosteriorSummary

#: Where a prior is tabulated, as shares of its range; denser at the ends, where it may diverge.
_SHARES = np.union1d(np.linspace(0, 1, 81), np.abs(np.add.outer([0, -1], np.geomspace(1e-6, 0.01, 12))))
#: Keeps a pole and a zero of the prior finite in the table.
_LARGEST_LOG = 600.0


@dataclass(frozen=True, kw_only=True, eq=False)
class PriorCurve:
    """A prior along one parameter, with the others at their best fit, over the range that a figure shows."""

    x: Array
    log_density: Array

    @classmethod
    def of(cls, prior: Prior, parameter: str, shown: Array, limits: tuple[float, float]) -> PriorCurve:
        margin = 0.4 * np.ptp(shown)
        low, high = max(shown.min() - margin, limits[0]), min(shown.max() + margin, limits[1])
        x = np.unique(low + (high - low) * _SHARES)
        points = np.repeat(prior._centre[:, None], len(x), axis=1).astype(float)
        points[prior.parameters.index(parameter)] = x
        return cls(x=frozen(x), log_density=frozen(np.clip(prior._log_density(points), -_LARGEST_LOG, _LARGEST_LOG)))

    def __post_init__(self) -> None:
        check_table(self.x, self.log_density)

    def pdf(self, x: Array) -> Array:
        return np.asarray(np.exp(monotone_cubic(self.x, self.log_density, x)))


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredPrior:
    """The `name` and `description` of a stored fit's prior, and its `curves` by parameter."""

    name: str
    description: str
    curves: Mapping[str, PriorCurve]


@dataclass(frozen=True, kw_only=True, eq=False)
class Curves:
    """`stat_only` is the profile without systematics, and `parameters` names all of the model's."""

    parameters: tuple[str, ...]
    posteriors: Mapping[str, Tabulated]
    prior: StoredPrior
    profile: StoredProfile
    stat_only: StoredProfile | None = None


def check_curves(curves: Curves | None, pois: list[str]) -> None:
    if not pois if curves is None else set(curves.posteriors) != set(pois):
        raise InputError("they are not those of the parameters of interest in the table")


def store_curves(inference: Inference, profile: Profile, levels: Levels) -> Curves:
    """The posteriors are exact at the levels of the table."""
    quoted = ((1 - levels.cl) / 2, (1 + levels.cl) / 2, levels.limit_cl, 1 - levels.limit_cl)
    posteriors = {
        name: Tabulated.of(one, quoted)
        for name, one in zip(inference.prior.parameters, inference.posteriors, strict=True)
        if name in inference.likelihood.terms.poi
    }
    stored = profile._stored(levels)
    return Curves(
        parameters=inference.likelihood.parameters.names,
        posteriors=posteriors,
        prior=_store_prior(inference.prior, posteriors, stored),
        profile=stored,
        stat_only=profile.stat_only._stored(levels) if stored.curves else None,
    )


def _store_prior(prior: Prior, posteriors: Mapping[str, Tabulated], profile: StoredProfile) -> StoredPrior:
    curves = {}
    for name, posterior in posteriors.items():
        curve = profile.curves.get(name)
        scanned = np.empty(0) if curve is None or curve.values is None else curve.values
        shown = np.append(posterior.x, scanned)
        if len(shown) and np.ptp(shown):
            curves[name] = PriorCurve.of(prior, name, shown, posterior.limits)
    return StoredPrior(name=prior.name, description=prior.description, curves=curves)


class QuotedPosterior(Distribution):
    """A posterior of release 0.1.0, which stored its moments and four quantiles, and no curve."""

    def __init__(self, numbers: PosteriorSummary, limit_cl: float) -> None:
        interval = numbers.interval
        self._numbers, self.method = numbers, interval.method.partition(", ")[2]
        limit = math.inf if numbers.upper_limit is None else numbers.upper_limit
        self._quantiles = {
            (1 - interval.cl) / 2: (interval.lower, interval.lower_error),
            (1 + interval.cl) / 2: (interval.upper, interval.upper_error),
            limit_cl: (limit, numbers.upper_limit_error),
        }
        self._quantiles.setdefault(0.5, (numbers.median, math.nan))

    def __repr__(self) -> str:
        return f"<Stored posterior without its curve: {self._numbers.interval}>"

    def mean(self) -> float:
        """The expectation value."""
        return self._numbers.mean

    def var(self) -> float:
        """The variance."""
        return self._numbers.std**2

    def mode(self) -> float:
        """Where the density is highest."""
        return self._numbers.mode

    def support(self) -> tuple[float, float]:
        """The ends of the allowed range."""
        return 0.0, math.inf

    def _own_mean_error(self) -> float:
        return self._numbers.mean_error

    def _quoted(self, q: float) -> tuple[float, float]:
        for level, quantile in self._quantiles.items():
            if math.isclose(level, q):
                return quantile
        raise not_stored("the posterior at other levels than those of its table")

    def _ppf(self, q: Array) -> Array:
        return np.reshape([self._quoted(level)[0] for level in q.ravel()], q.shape)

    def _ppf_error(self, q: float) -> float:
        return self._quoted(q)[1]

    def _pdf(self, x: Array) -> Array:
        raise not_stored("the curve of the posterior")

    _cdf = _pdf
