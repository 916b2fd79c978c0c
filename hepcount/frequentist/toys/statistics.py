"""Likelihood-ratio statistics of toys, and their tallies."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array, unwrap
from hepcount._util.options import ToyOptions
from hepcount._util.parallel import run_tasks
from hepcount.errors import FitError
from hepcount.frequentist.hypotheses import SignalAxis, direction_of
from hepcount.frequentist.toys.runs import Key, ToyRun
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.likelihood.toys import ToyBatch, toy_batches
from hepcount.optimize.fit import fit
from hepcount.optimize.scans import yield_paths

#: Statistics this close count as equal, as those of equal counts must.
TIE = 1e-5
#: In -ln L: far below a tie.
_FIT_TOLERANCE = 1e-8
#: A histogram's cells are then finer than the Monte Carlo error of a quantile from 100,000 toys.
_CELLS = 4096


class Statistic(Enum):
    """Each is -2 ln of a likelihood ratio."""

    #: q-tilde: zero where the best fit lies above the tested value.
    LIMIT = auto()
    #: t-tilde.
    TWO_SIDED = auto()
    #: q0, which is zero for a deficit; and its mirror image.
    EXCESS = auto()
    DEFICIT = auto()
    #: Of the best fit to a perfect one; it tests no parameter.
    SATURATED = auto()


class Ensemble(NamedTuple):
    """Toys from the point `truth`, on which `poi` = `mu` is tested."""

    statistic: Statistic
    truth: Array
    #: Toys that reach this are counted.
    threshold: float
    poi: ParameterOfInterest | None = None
    mu: float = 0.0
    #: The end of the statistic's histogram, or zero for none.
    top: float = 0.0
    #: `mu` is a distance along this.
    axis: SignalAxis = SignalAxis()
    #: The rows of further parameters that are tested at zero jointly.
    others: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Tally:
    """Of the toys of one `Ensemble`."""

    mu: float
    fitted: int
    failed: int
    reached: int
    #: Counts in cells of equal width in the statistic's root, up to the last that holds any.
    histogram: Array

    def __add__(self, other: Tally) -> Tally:
        length = max(len(self.histogram), len(other.histogram))
        histogram = sum(np.pad(one.histogram, (0, length - len(one.histogram))) for one in (self, other))
        fitted, failed, reached = self.fitted + other.fitted, self.failed + other.failed, self.reached + other.reached
        return Tally(self.mu, fitted, failed, reached, np.asarray(histogram, dtype=int))

    @property
    def tail(self) -> Array:
        """The toys in each cell or above it."""
        return np.cumsum(np.pad(self.histogram, (0, _CELLS - len(self.histogram)))[::-1])[::-1]

    @property
    def p_value(self) -> tuple[float, float]:
        """The share that reached the threshold, and its error."""
        share, error = self.share(np.array(self.reached))
        return unwrap(share), unwrap(error)

    def share(self, count: Array) -> tuple[Array, Array]:
        """Counts as shares of the toys, and their binomial errors, which are never zero."""
        if not self.fitted:
            raise FitError("no toy could be fitted, by Newton steps or by Minuit")
        smoothed = (count + 0.5) / (self.fitted + 1)
        return count / self.fitted, np.sqrt(smoothed * (1 - smoothed) / self.fitted)


def run_ensembles(
    run: ToyRun[Tally], likelihood: Likelihood, ensembles: Mapping[Key, Ensemble], options: ToyOptions
) -> ToyRun[Tally]:
    """The run with `options.toys` more in each of the ensembles."""
    keys, tasks = [], []
    for key, ensemble in ensembles.items():
        # A seed's parts must not be negative.
        for batch in toy_batches(likelihood, ensemble.truth, options.toys, (options.seed, *(k % 2**32 for k in key))):
            keys.append(key)
            tasks.append(partial(_tally, ensemble, batch))
    return run.added(zip(keys, run_tasks(tasks, options.executor, "toys", shared=[likelihood]), strict=True))


def sampled_statistics(likelihood: Likelihood, ensemble: Ensemble, options: ToyOptions) -> Array:
    """The statistic of each of `options.toys` toys that could be fitted, for when a tally is too coarse."""
    batches = toy_batches(likelihood, ensemble.truth, options.toys, (options.seed,))
    tasks = [partial(_statistics, ensemble, batch) for batch in batches]
    return np.concatenate(list(run_tasks(tasks, options.executor, "toys", shared=[likelihood])))


def toy_statistics(likelihood: Likelihood, data: Data, ensemble: Ensemble) -> tuple[Array, Array]:
    """The statistic of each data set, and whether its fits converged."""
    start, poi, statistic = np.repeat(ensemble.truth[:, None], data.size, axis=1), ensemble.poi, ensemble.statistic
    if poi is None:
        best = fit(likelihood, data, start=start, tolerance=_FIT_TOLERANCE)
        return 2 * best.value, best.converged
    axis, mu = ensemble.axis, float(ensemble.axis.value(ensemble.mu))
    conditional = fit(
        likelihood,
        data,
        fix={poi.index: mu, **dict.fromkeys(ensemble.others, 0.0)},
        start=start,
        tolerance=_FIT_TOLERANCE,
    )
    rise, converged, is_possible = np.zeros(data.size), conditional.converged.copy(), np.isfinite(conditional.value)
    # With linear yields and a signal of one shape, the slope tells on which side the best fit lies. If that side
    # gives zero, the best fit need not be found.
    zero_side = {Statistic.LIMIT: axis.side, Statistic.DEFICIT: 1, Statistic.EXCESS: -1}.get(statistic, 0)
    is_settled = poi.is_linear and (statistic == Statistic.LIMIT or likelihood.signal_fractions is None)
    is_settled &= not any(path.has_rivals for path in yield_paths(likelihood).values())
    if len(rest := np.flatnonzero(~(is_settled & is_possible & (zero_side * conditional.slope[poi.index] < 0)))):
        # Starting from the conditional fit, the free one can only be better.
        best = fit(likelihood, data.take(rest), start=conditional.x[:, rest], tolerance=_FIT_TOLERANCE)
        sides = (
            np.sign(best.x[poi.index] - mu) if statistic == Statistic.LIMIT else direction_of(poi, best.x, axis.null)
        )
        with np.errstate(invalid="ignore"):
            rise[rest] = np.where(zero_side * sides > 0, 0.0, 2 * np.maximum(conditional.value[rest] - best.value, 0))
        converged[rest] &= best.converged
    return rise, converged & ~np.isnan(rise)


def _statistics(ensemble: Ensemble, batch: ToyBatch) -> Array:
    values, converged = toy_statistics(batch.likelihood, batch.generate()[0], ensemble)
    return np.asarray(values[converged])


def _tally(ensemble: Ensemble, batch: ToyBatch) -> Tally:
    values, histogram = _statistics(ensemble, batch), np.zeros(0, dtype=int)
    if ensemble.top:
        histogram = np.bincount(np.minimum(np.sqrt(values / ensemble.top) * _CELLS, _CELLS - 1).astype(int))
    reached = int(np.count_nonzero(values >= ensemble.threshold - TIE))
    return Tally(ensemble.mu, len(values), batch.size - len(values), reached, histogram)
