"""Counts simulated from the prior or from the posterior, beside those that were seen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import Seed, check_choice, check_integer, make_rng
from hepcount._util.drawable import Drawable
from hepcount._util.records import Record
from hepcount._util.tables import Cell, Measurement, Number, Range, Table
from hepcount.bayes.inference import GROUPS
from hepcount.bayes.predictive import draw_from_priors
from hepcount.bayes.priors import proper_priors
from hepcount.distributions.empirical import chain_error
from hepcount.errors import InputError
from hepcount.frequentist.asymptotics import BAND
from hepcount.frequentist.hypotheses import STAGES
from hepcount.frequentist.subject import Subject, describe
from hepcount.likelihood.constraints import poisson_draws
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.parameters import Kind
from hepcount.optimize.fit import fit, require_converged
from hepcount.studies.fitted import BAYESIAN, Fitted

if TYPE_CHECKING:
    import hist

#: NumPy draws no Poisson count with a larger mean.
_MOST_EVENTS = 1e18


@dataclass(frozen=True, kw_only=True, eq=False)
class ChannelPrediction:
    """The simulated counts of one channel. Arrays run over its fitted bins, flattened.

    Attributes
    ----------
    counts
        Of shape (size, bins).
    band
        Their quantiles (5, bins), from -2 to +2 sigma.
    mean
        Their mean and variance, as a histogram on the channel's axes.
    observed
        The counts that were seen; None if they are hidden.
    p_value, p_value_error
        The share of the simulated counts that lie as far from the mean as those do, and its Monte Carlo error.
    flow
        The channel's flow option.
    """

    counts: Array
    band: Array
    mean: hist.Hist[Any]
    observed: Array | None
    p_value: float | None
    p_value_error: float
    flow: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PredictiveCounts(Subject, Record, Drawable):
    """What the model says that the counts could be; ``predictive["SR"]`` gives one channel.

    Attributes
    ----------
    channels
        A `ChannelPrediction` by name, for masked channels too.
    stage
        "pre-fit" for the prior, or "post-fit" for the posterior.
    """

    channels: Mapping[str, ChannelPrediction]
    stage: str

    _figure = "predictive"

    def __getitem__(self, name: str) -> ChannelPrediction:
        return self.channels[check_choice(name, self.channels, "channel")]

    def _table(self) -> Table:
        rows: list[list[Cell]] = []
        for name, one in self.channels.items():
            low, median, high = np.quantile(one.counts.sum(axis=1), [0.025, 0.5, 0.975], method="inverted_cdf").tolist()
            rows.append([name, "", Number(int(median)), Range(low, high, decimals=0), ""])
            if one.observed is not None and one.p_value is not None:
                rows[-1][1] = Number(float(one.observed.sum()), decimals=1 if self.is_asimov else 0)
                bound = Number(3 / len(one.counts), prefix="<")
                rows[-1][4] = Measurement(one.p_value, one.p_value_error) if one.p_value else bound
        header = ("channel", "Asimov data" if self.is_asimov else "observed", "median", "95% range", "p-value")
        title = f"{'Prior' if self.stage == 'pre-fit' else 'Posterior'} predictive counts"
        return Table(title, header, rows, [*self._data_notes(), *self._notes()])


def predictive_counts(fitted: Fitted, size: int, seed: Seed, stage: str) -> PredictiveCounts:
    size, rng, likelihood = check_integer(size, "size", minimum=GROUPS), make_rng(seed), fitted.likelihood
    warnings: tuple[str, ...]
    if check_choice(stage, STAGES, "stage") == "pre-fit":
        (x, method), chain, warnings = _prior_points(fitted, size, rng), np.arange(size) % GROUPS, likelihood.warnings
    else:
        draws = fitted.posterior.draws(size, rng).x
        step, chain = np.divmod(np.arange(size), draws.shape[1])
        x = draws[:, chain, step]
        method, warnings = f"{size:,} draws from the posterior", fitted.warnings(BAYESIAN)
    expected = np.maximum(np.hstack([at.total for at in likelihood.predicted.expand_in_batches(x)]), 0.0)
    if not (is_finite := (expected < _MOST_EVENTS).all(axis=0)).all():
        raise InputError(f"{1 - is_finite.mean():.1%} of the draws give undefined or huge yields; narrow the priors")
    counts, layout, channels = poisson_draws(rng, expected), likelihood.layout, {}
    for position, binning in enumerate(layout.channels):
        bins = layout.bins_of(position)
        observed = layout.held_out_counts[position] if layout.is_masked[position] else likelihood.counts[bins]
        p_value, error = (None, 0.0) if observed is None else _p_value(observed, counts[bins], expected[bins], chain)
        channels[binning.channel] = ChannelPrediction(
            counts=frozen(counts[bins].T),
            band=frozen(np.quantile(counts[bins], ndtr(BAND), axis=1, method="inverted_cdf")),
            mean=binning.to_hist(counts[bins].mean(axis=1), counts[bins].var(axis=1), "predictive"),
            observed=None if observed is None else frozen(observed),
            p_value=p_value,
            p_value_error=error,
            flow=binning.flow,
        )
    return PredictiveCounts(
        channels=channels, stage=stage, method=method, warnings=warnings, **describe(likelihood, "")
    )


def _prior_points(fitted: Fitted, size: int, rng: np.random.Generator) -> tuple[Array, str]:
    """Draws (P, size), and how they were made. An improper prior has none: it gives way to no signal, or to a fit."""
    likelihood, parameters = fitted.likelihood, fitted.likelihood.parameters
    priors = proper_priors(likelihood, fitted.posterior.prior)
    improper = [row for row in parameters.of_kind(Kind.FREE).tolist() if row not in priors]
    at_zero = [
        row for row in improper if parameters.names[row] in likelihood.terms.poi and _can_be_zero(likelihood, row)
    ]
    at_fit, point = [row for row in improper if row not in at_zero], parameters.nominal.copy()
    if at_fit:
        point = require_converged(likelihood, fit(likelihood, fix=dict.fromkeys(at_zero, 0.0)), at_zero).x[:, 0]
    point[at_zero] = 0.0
    x = np.repeat(point[:, None], size, axis=1)
    for row, prior in priors.items():
        x[row] = prior.rvs(size, seed=rng)
    method = f"{size:,} draws from the priors"
    for rows, where in ((at_zero, "at zero"), (at_fit, "at the fit to the data")):
        if rows:
            names = [parameters.names[row] for row in rows]
            method += f"; with no proper prior, and {where}: {', '.join(names[:5])}" + (", ..." if names[5:] else "")
    return draw_from_priors(likelihood, x, rng), method


def _can_be_zero(likelihood: Likelihood, row: int) -> bool:
    """A mass is kept from zero by its range, and a half-life by its pole."""
    x = likelihood.parameters.nominal[:, None].copy()
    x[row] = 0.0
    with np.errstate(all="ignore"):
        return bool(likelihood.parameters.lower[row] <= 0 and np.isfinite(likelihood.totals(x)).all())


def _p_value(observed: Array, counts: Array, expected: Array, chain: Array) -> tuple[float, float]:
    """By the Mahalanobis distance from the mean, after Anscombe's transform has given each count a unit variance."""
    roots, smooth = (2 * np.sqrt(part + 3 / 8) for part in (np.column_stack([observed, counts]), expected))
    residuals = roots - roots.mean(axis=1, keepdims=True)
    covariance = np.atleast_2d(np.cov(smooth)) + np.eye(len(observed))
    distances = (residuals * np.linalg.solve(covariance, residuals)).sum(axis=0)
    is_as_far = distances[1:] >= distances[0] * (1 - 1e-9)
    error = chain_error(np.bincount(chain, is_as_far) / np.bincount(chain))
    return float(is_as_far.mean()), max(float(error), 1 / len(chain))
