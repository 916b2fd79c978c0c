"""Asymptotic CLs with the q-tilde statistic: Cowan, Cranmer, Gross and Vitells, arXiv:1007.1727.

The parameter's range starts at the background alone here; `Hypotheses.from_zero` and `downwards` see to that. Limits
are distances along the `SignalAxis`, which for an upper limit are the parameter's own values.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from hepcount._numerics.roots import Open, Tolerance, find_roots
from hepcount._util.arrays import Array
from hepcount.errors import FitError
from hepcount.frequentist.hypotheses import Hypotheses, SignalAxis
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.optimize.crossing import Crossing, find_sure_crossing, flatness, has_levelled_off
from hepcount.optimize.diagnostics import nearly_emptied_bins
from hepcount.optimize.fit import MOST_REPEATS, Effort, fit, lower_minima, require_converged
from hepcount.optimize.minimum import Minimum

#: The expected band, in standard deviations of the background-only outcome.
BAND = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
#: In standard deviations.
_BAND_TOLERANCE = 1e-5
#: The band's limits lie on one curve, so other minima are sought only at its median and at its far end.
_CHECKED = np.isin(BAND, [0, 2])
#: Statistics are kept within these, so that their roots, ratios and squares are finite.
_LEAST_Q, _MOST_Q = 1e-24, 1e30
#: In -ln L.
_FIT_TOLERANCE = 1e-9
#: The search for a limit takes its last Newton step from a relative miss of `_LAST_STEP`, and also ends once its
#: bracket has a relative width of `_NARROW`.
_LAST_STEP, _NARROW = 1e-3, 1e-9
#: The relative step by which the slope of CLs follows from those of the two statistics.
_NUDGE = 1e-6
#: Relative: fits this little beyond the limit are still good starts for the next.
_NEAR = 0.25
#: Rounds of emptying Asimov bins. Each may reveal further ones, so a tail of bins needs a few.
_MOST_ROUNDS = 30

Answer = TypeVar("Answer")


class SearchedLimits(NamedTuple):
    """The limits of N data sets, and the last fits of the search: N to the data, then N to their Asimov data."""

    value: Array
    converged: Array
    last: Minimum


def on_asimov_data(
    likelihood: Likelihood, truth: Array, calculation: Callable[[Data, Minimum], tuple[Answer, Minimum]]
) -> Answer:
    """The answer on the Asimov data of the points `truth` (P, N).

    ``calculation(data, best)`` is given those with their best fits, and returns its answer with the N fits behind it.

    Asimov data stand for the median experiment. But a fraction of an event forbids every Shape that would empty its
    bin, although most experiments see nothing there. Where a fit is held up like that, the bin gets its median count,
    zero, and the calculation is repeated.
    """
    data = likelihood.asimov(truth)
    best = _perfect_fits(likelihood, truth, data)
    for _ in range(_MOST_ROUNDS):
        answer, found = calculation(data, best)
        is_emptied = nearly_emptied_bins(likelihood, data, found.x)
        if not len(columns := np.flatnonzero(is_emptied.any(axis=0))):
            break
        data = Data(np.where(is_emptied, 0.0, data.counts), data.auxiliary)
        best.put(columns, fit(likelihood, data.take(columns), start=truth[:, columns]))
    return answer


def _perfect_fits(likelihood: Likelihood, truth: Array, asimov: Data) -> Minimum:
    value = likelihood.constraints(truth, asimov.auxiliary)[0]
    return Minimum(truth.copy(), value, np.ones(len(value), dtype=bool), np.zeros(truth.shape))


def q_tilde(poi: ParameterOfInterest, conditional: Minimum, best: Minimum, side: int = 1) -> Array:
    """-2 ln of the likelihood ratio, or zero where the best fit lies beyond the tested value on this `side`."""
    rise = 2 * np.maximum(conditional.value - best.value, 0)
    return np.where(side * best.x[poi.index] < side * conditional.x[poi.index], rise, 0.0)


def log_tails(q: Array, q_asimov: Array) -> tuple[Array, Array]:
    """ln CL(s+b) and ln CL(b), which stay finite however far out the tails are."""
    root = np.sqrt(np.clip(q_asimov, _LEAST_Q, _MOST_Q))
    q = np.minimum(q, _MOST_Q)
    with_signal = np.where(q <= q_asimov, np.sqrt(q), (q + root**2) / (2 * root))
    return log_ndtr(-with_signal), log_ndtr(root - with_signal)


def expected_cls(q_asimov: Array, q_injected: Array | None = None) -> Array:
    """CLs at each step of the band, along a new first axis.

    `q_injected` is the statistic of the Asimov data of a true signal, negative where less than that is tested.
    """
    steps = BAND.reshape(-1, *[1] * np.ndim(q_asimov))
    return np.asarray(np.exp(_log_cls_in_band(q_asimov if q_injected is None else q_injected, q_asimov, steps)))


def _log_cls_in_band(q_true: Array, q_asimov: Array, steps: Array) -> Array:
    """For a best fit that lies `steps` standard deviations above the true signal."""
    with_signal = np.sign(q_true) * np.sqrt(np.minimum(np.abs(q_true), _MOST_Q)) - steps
    return np.asarray(log_ndtr(-with_signal) - log_ndtr(np.sqrt(np.clip(q_asimov, 0, _MOST_Q)) - with_signal))


def asimov_q(
    poi: ParameterOfInterest, null: Array, mu: Array, effort: Effort = Effort.THOROUGH, side: int = 1
) -> Array:
    """q-tilde at each mu, on the Asimov data of the background-only point `null`."""

    def statistic(data: Data, best: Minimum) -> tuple[Array, Minimum]:
        found = fit(poi.likelihood, data, fix={poi.index: mu}, start=best.x, effort=effort)
        return q_tilde(poi, require_converged(poi.likelihood, found, [poi.index]), best, side), found

    return on_asimov_data(poi.likelihood, np.repeat(null[:, None], len(mu), axis=1), statistic)


def asimov_q0(likelihood: Likelihood, truth: Array, null: Mapping[int, float]) -> tuple[Array, Minimum]:
    """q0 on the Asimov data of the points `truth` (P, N), and their fits with the parameters in `null` held."""

    def statistic(data: Data, best: Minimum) -> tuple[tuple[Array, Minimum], Minimum]:
        found = require_converged(
            likelihood, fit(likelihood, data, fix=null, start=truth, effort=Effort.THOROUGH), null
        )
        return (2 * np.maximum(found.value - best.value, 0), found), found

    return on_asimov_data(likelihood, truth, statistic)


def injected_cls(hypotheses: Hypotheses, truth: Array, distance: Array) -> Array:
    """The band (5, N) of CLs at these distances, if the point `truth` with its signal is the true one."""
    poi, axis, mu = hypotheses.poi, hypotheses.axis, hypotheses.axis.value(distance)
    data, best, null = _injection(hypotheses, truth)
    found = require_converged(poi.likelihood, fit(poi.likelihood, data, fix={poi.index: mu}, start=best.x), [poi.index])
    rise = 2 * np.maximum(found.value - best.value, 0) * np.sign(axis.side * (mu - truth[poi.index]))
    return expected_cls(asimov_q(poi, null[:, 0], mu, Effort.RESCUED, axis.side), rise)


def injected_limits(hypotheses: Hypotheses, truth: Array, cl: float) -> Array:
    """The band of limits if the point `truth` is the true one. Its median is the limit of its Asimov data."""
    (data, best, null), every = _injection(hypotheses, truth), np.zeros(len(BAND), dtype=int)
    guess = hypotheses.axis.distance(truth[hypotheses.poi.index]) + hypotheses.width * np.maximum(BAND + 2, 1)

    def limits(asimov: Data, asimov_best: Minimum) -> tuple[SearchedLimits, Minimum]:
        both = Minimum.join([best.take(every), asimov_best])
        found = _LimitSearch.of(hypotheses, _side_by_side(data, asimov), both, cl, BAND).surely(guess, both.x)
        return found, found.last.take(slice(len(BAND), None))

    return on_asimov_data(hypotheses.likelihood, null[:, every], limits).value


def _injection(hypotheses: Hypotheses, truth: Array) -> tuple[Data, Minimum, Array]:
    """The Asimov data of a signal, their best fit, and the point (P, 1) of their background-only fit."""
    likelihood, row = hypotheses.likelihood, hypotheses.poi.index
    data = likelihood.asimov(truth[:, None])
    null = fit(likelihood, data, fix={row: hypotheses.null}, start=truth[:, None], effort=Effort.THOROUGH)
    return data, _perfect_fits(likelihood, truth[:, None], data), require_converged(likelihood, null, [row]).x


def expected_limits(hypotheses: Hypotheses, null: Array, cl: float) -> Crossing:
    """The band: each of its limits lies where the Asimov data's profile has risen by a known amount."""
    poi, axis, z = hypotheses.poi, hypotheses.axis, BAND - ndtri((1 - cl) * ndtr(BAND))

    def crossings(data: Data, best: Minimum) -> tuple[Crossing, Minimum]:
        found = find_sure_crossing(
            poi.likelihood, data, best, poi.index, z, axis.side, tolerance=_BAND_TOLERANCE, checked=_CHECKED
        )
        return found, found.last

    band = on_asimov_data(poi.likelihood, np.repeat(null[:, None], len(BAND), axis=1), crossings)
    if not band.converged.all():
        raise FitError("the fits to the Asimov data did not converge, so there is no expected limit")
    return band._replace(value=axis.distance(band.value))


def observed_limit(hypotheses: Hypotheses, cl: float, band: Crossing) -> SearchedLimits:
    """The limit of the observed data, starting from where their best fit lies in the `band`."""
    likelihood, null = hypotheses.likelihood, hypotheses.truth(hypotheses.null, "post-fit")[:, None]
    best, guess = hypotheses.best, _guess_from_band(hypotheses, band.value)
    nearest = band.last.x[:, [np.abs(band.value - guess).argmin()]] if np.isfinite(band.value).all() else null

    def limit(asimov: Data, asimov_best: Minimum) -> tuple[SearchedLimits, Minimum]:
        data, both = _side_by_side(likelihood.data, asimov), Minimum.join([best, asimov_best])
        found = _LimitSearch.of(hypotheses, data, both, cl).surely(np.array([guess]), np.hstack([best.x, nearest]))
        return found, found.last.take([1])

    return on_asimov_data(likelihood, null, limit)


def observed_and_median_limits(hypotheses: Hypotheses, cl: float) -> SearchedLimits:
    """Both in one search, as the median is the limit of the Asimov data themselves."""
    likelihood, null = hypotheses.likelihood, hypotheses.truth(hypotheses.null, "post-fit")[:, None]
    guess = np.array([hypotheses.axis.distance(hypotheses.estimate), 0.0]) + 2 * hypotheses.width

    def limits(asimov: Data, asimov_best: Minimum) -> tuple[SearchedLimits, Minimum]:
        data = Data(*(np.hstack([a, b, b, b]) for a, b in zip(likelihood.data, asimov, strict=True)))
        best = Minimum.join([hypotheses.best, *[asimov_best] * 3])
        found = _LimitSearch.of(hypotheses, data, best, cl).surely(guess, best.x, checked=[0, 3])
        return found, found.last.take([3])

    return on_asimov_data(likelihood, null, limits)


def observed_limits(poi: ParameterOfInterest, data: Data, best: Minimum, cl: float) -> tuple[Array, Array]:
    """The upper limit of each data set, and whether its fits converged; the range's end where CLs stays too high."""
    found = fit(poi.likelihood, data, fix={poi.index: 0.0}, start=best.x, tolerance=_FIT_TOLERANCE)
    null = np.where(np.isfinite(found.value), found.x, best.x)
    null[poi.index] = 0.0

    def search(asimov: Data, asimov_best: Minimum) -> tuple[SearchedLimits, Minimum]:
        both = Minimum.join([best, asimov_best])
        run = _LimitSearch(poi, SignalAxis(), poi.scale, poi.upper, _side_by_side(data, asimov), both, cl).run
        limits = run(best.x[poi.index] + 2 * poi.scale, both.x, Effort.RESCUED)
        return limits, limits.last.take(slice(len(best.value), None))

    limits = on_asimov_data(poi.likelihood, null, search)
    return limits.value, limits.converged & found.converged


def _guess_from_band(hypotheses: Hypotheses, band: Array) -> float:
    """For a normal measurement, the limit follows from the unbounded best fit in standard deviations."""
    axis, estimate = hypotheses.axis, float(hypotheses.axis.distance(hypotheses.estimate))
    if not (np.isfinite(band).all() and band[-1] > band[0]):
        return estimate + 2 * hypotheses.width
    sigma, null = band[2] / 2, hypotheses.at(axis.null)
    if estimate > 0:
        return max(float(np.interp(estimate / sigma, BAND, band)), estimate + sigma)
    return float(np.interp(-sigma * axis.side * np.nan_to_num(null.slope[hypotheses.poi.index, 0]), BAND, band))


def _side_by_side(data: Data, asimov: Data) -> Data:
    return Data(*(np.hstack([np.broadcast_to(a, b.shape), b]) for a, b in zip(data, asimov, strict=True)))


class _LimitSearch(NamedTuple):
    """For the limits of N data sets. `data` holds those and then their Asimov data, and `best` all 2 N best fits."""

    poi: ParameterOfInterest
    axis: SignalAxis
    #: Distances along it: the rough width, and the end of the range.
    width: float
    farthest: float
    data: Data
    best: Minimum
    cl: float
    #: For the band under a signal: the standard deviations by which each data set's best fit is taken to lie higher.
    steps: Array | None = None

    @classmethod
    def of(
        cls, hypotheses: Hypotheses, data: Data, best: Minimum, cl: float, steps: Array | None = None
    ) -> _LimitSearch:
        return cls(hypotheses.poi, hypotheses.axis, hypotheses.width, hypotheses.farthest, data, best, cl, steps)

    def surely(self, guess: Array, x: Array, checked: list[int] | None = None) -> SearchedLimits:
        """Local fits find the limits, and go on from any lower minimum. Those `checked` get scattered starts."""
        found, every = self.run(guess, x, Effort.LOCAL), np.arange(2 * len(guess))
        for repeat in range(MOST_REPEATS + 1):
            if repeat == MOST_REPEATS or not found.converged.all():
                found = self.run(guess, x, Effort.THOROUGH)
                break
            columns, x = every[np.isfinite(found.value[every % len(guess)])], found.last.x
            last, is_scattered = found.last.take(columns), np.isin(columns, every if checked is None else checked)
            if (
                not len(columns)
                or (
                    lower := lower_minima(
                        self.poi.likelihood, self.data.take(columns), last, [self.poi.index], is_scattered
                    )
                )
                is None
            ):
                break
            x[:, columns], guess = lower, np.where(np.isfinite(found.value), found.value, guess)
            found = self.run(guess, x, Effort.LOCAL)
        if not found.converged.all():
            where = self.axis.distance(found.value[found.converged.argmin()])
            raise FitError(f"the fits near {self.poi.name} = {where:.6g} did not converge, so there is no CLs limit")
        return found

    def run(self, guess: Array, x: Array, effort: Effort) -> SearchedLimits:
        """Newton's method on the root of -ln CLs, which is close to a straight line. Fits start from `x`.

        A conditional fit also gives its slope, so each step costs one fit to the data and one to its Asimov data.
        """
        axis, best, row, size = self.axis, self.best, self.poi.index, len(guess)
        last, start, goal = Minimum(*(part.copy() for part in best)), x.copy(), np.sqrt(-np.log1p(-self.cl))
        reach, is_level = self.width + axis.distance(best.x[row, :size]), np.zeros(size, dtype=bool)

        def excess(distance: Array, active: Array) -> tuple[Array, Array]:
            columns, values = np.append(active, active + size), np.tile(axis.value(distance), 2)
            fits = fit(
                self.poi.likelihood,
                self.data.take(columns),
                fix={row: values},
                start=start[:, columns],
                tolerance=_FIT_TOLERANCE,
                effort=effort,
            )
            last.put(columns, fits)
            signs, step = (
                np.sign(axis.side * (values - best.x[row, columns])),
                _NUDGE * np.minimum(distance, self.width),
            )
            with np.errstate(all="ignore"):
                q = (2 * signs * np.maximum(fits.value - best.value[columns], 0)).reshape(2, -1)
                q_slope = (2 * signs * fits.slope[row]).reshape(2, -1) * axis.slope(distance)
                level, nudged = (self._level(one, active) for one in (q, q + step * q_slope))
                miss, slope = np.where(q[0] == np.inf, np.inf, level - goal), (nudged - level) / step
            is_good_start = np.tile(miss < _NEAR * goal, 2)
            start[:, columns[is_good_start]] = fits.x[:, is_good_start]
            is_level[active] = has_levelled_off(miss, slope, distance, reach[active])
            weight = flatness(miss + goal, slope, distance)
            return np.where(is_level[active], np.nan, weight * miss), weight * slope

        tolerance = Tolerance(
            value=_NARROW * goal, last_step=_LAST_STEP * goal, relative_width=_NARROW, jump=_LAST_STEP
        )
        roots = find_roots(excess, np.zeros(size), Open(reach, self.farthest), tolerance, start=guess)
        converged = is_level | (roots.converged & last.converged.reshape(2, -1).all(axis=0))
        return SearchedLimits(np.where(is_level, self.farthest, roots.x), converged, last)

    def _level(self, q: Array, active: Array) -> Array:
        """The root of -ln CLs, from the statistics (2, N) of data and Asimov data, negative below the best fit."""
        if self.steps is None:
            log_cls = np.subtract(*log_tails(*np.maximum(q, 0)))
        else:
            log_cls = _log_cls_in_band(q[0], q[1], self.steps[active])
        return np.asarray(np.sqrt(np.maximum(-log_cls, 0)))
