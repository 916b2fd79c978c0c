"""Asymptotic CLs with the q-tilde statistic: Cowan, Cranmer, Gross and Vitells, arXiv:1007.1727.

The parameter's range starts at zero here; `Hypotheses.from_zero` sees to that.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from hepcount._numerics.roots import Open, Tolerance, find_roots
from hepcount._util.arrays import Array
from hepcount.errors import FitError
from hepcount.frequentist.hypotheses import Hypotheses
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.optimize.crossing import Crossing, find_sure_crossing, flatness, has_levelled_off
from hepcount.optimize.diagnostics import nearly_emptied_bins
from hepcount.optimize.fit import Effort, better_elsewhere, fit, require_converged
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
    value = likelihood.constraints(truth, data.auxiliary)[0]
    best = Minimum(truth.copy(), value, np.ones(len(value), dtype=bool), np.zeros(truth.shape))
    for _ in range(_MOST_ROUNDS):
        answer, found = calculation(data, best)
        is_emptied = nearly_emptied_bins(likelihood, data, found.x)
        if not len(columns := np.flatnonzero(is_emptied.any(axis=0))):
            break
        data = Data(np.where(is_emptied, 0.0, data.counts), data.auxiliary)
        best.put(columns, fit(likelihood, data.take(columns), start=truth[:, columns]))
    return answer


def q_tilde(poi: ParameterOfInterest, conditional: Minimum, best: Minimum) -> Array:
    """-2 ln of the likelihood ratio, or zero where the best fit lies above the tested value."""
    rise = 2 * np.maximum(conditional.value - best.value, 0)
    return np.where(best.x[poi.index] < conditional.x[poi.index], rise, 0.0)


def log_tails(q: Array, q_asimov: Array) -> tuple[Array, Array]:
    """ln CL(s+b) and ln CL(b), which stay finite however far out the tails are."""
    root = np.sqrt(np.clip(q_asimov, _LEAST_Q, _MOST_Q))
    q = np.minimum(q, _MOST_Q)
    with_signal = np.where(q <= q_asimov, np.sqrt(q), (q + root**2) / (2 * root))
    return log_ndtr(-with_signal), log_ndtr(root - with_signal)


def expected_cls(q_asimov: Array) -> Array:
    """CLs at each step of the band, along a new first axis."""
    steps = BAND.reshape(-1, *[1] * np.ndim(q_asimov))
    return np.asarray(np.exp(log_ndtr(steps - np.sqrt(q_asimov)) - log_ndtr(steps)))


def asimov_q(poi: ParameterOfInterest, null: Array, mu: Array, effort: Effort = Effort.THOROUGH) -> Array:
    """q-tilde at each mu, on the Asimov data of the background-only point `null`."""

    def statistic(data: Data, best: Minimum) -> tuple[Array, Minimum]:
        found = fit(poi.likelihood, data, fix={poi.index: mu}, start=best.x, effort=effort)
        return q_tilde(poi, require_converged(poi.likelihood, found, [poi.index]), best), found

    return on_asimov_data(poi.likelihood, np.repeat(null[:, None], len(mu), axis=1), statistic)


def expected_limits(poi: ParameterOfInterest, null: Array, cl: float) -> Crossing:
    """The band: each of its limits lies where the Asimov data's profile has risen by a known amount."""
    z = BAND - ndtri((1 - cl) * ndtr(BAND))

    def crossings(data: Data, best: Minimum) -> tuple[Crossing, Minimum]:
        found = find_sure_crossing(
            poi.likelihood, data, best, poi.index, z, 1, tolerance=_BAND_TOLERANCE, checked=_CHECKED
        )
        return found, found.last

    band = on_asimov_data(poi.likelihood, np.repeat(null[:, None], len(BAND), axis=1), crossings)
    if not band.converged.all():
        raise FitError("the fits to the Asimov data did not converge, so there is no expected limit")
    return band


def observed_limit(hypotheses: Hypotheses, cl: float, band: Crossing) -> SearchedLimits:
    """The limit of the observed data, starting from where their best fit lies in the `band`.

    Quick fits find it and scattered starts confirm it; if they do not, thorough fits search again.
    """
    poi, likelihood, null = hypotheses.poi, hypotheses.likelihood, hypotheses.truth(0.0, "post-fit")[:, None]
    best, guess = hypotheses.best, _guess_from_band(hypotheses, band.value)
    nearest = band.last.x[:, [np.abs(band.value - guess).argmin()]] if np.isfinite(band.value).all() else null

    def limit(asimov: Data, asimov_best: Minimum) -> tuple[SearchedLimits, Minimum]:
        search = _LimitSearch(poi, _side_by_side(likelihood.data, asimov), Minimum.join([best, asimov_best]), cl)
        found = search.run(np.array([guess]), np.hstack([best.x, nearest]), Effort.RESCUED)
        if np.isfinite(found.value[0]) and len(better_elsewhere(likelihood, search.data, found.last, [poi.index])[0]):
            found = search.run(found.value, found.last.x, Effort.THOROUGH)
        return found, found.last.take([1])

    found = on_asimov_data(likelihood, null, limit)
    if not found.converged[0]:
        raise FitError(f"the fits near {poi.name} = {found.value[0]:.6g} did not converge, so there is no CLs limit")
    return found


def observed_limits(poi: ParameterOfInterest, data: Data, best: Minimum, cl: float) -> tuple[Array, Array]:
    """The limit of each data set, and whether its fits converged; the range's end where CLs never gets low enough."""
    found = fit(poi.likelihood, data, fix={poi.index: 0.0}, start=best.x, tolerance=_FIT_TOLERANCE)
    null = np.where(np.isfinite(found.value), found.x, best.x)
    null[poi.index] = 0.0

    def search(asimov: Data, asimov_best: Minimum) -> tuple[SearchedLimits, Minimum]:
        both = _LimitSearch(poi, _side_by_side(data, asimov), Minimum.join([best, asimov_best]), cl)
        limits = both.run(best.x[poi.index] + 2 * poi.scale, both.best.x, Effort.RESCUED)
        return limits, limits.last.take(slice(len(best.value), None))

    limits = on_asimov_data(poi.likelihood, null, search)
    return limits.value, limits.converged & found.converged


def _guess_from_band(hypotheses: Hypotheses, band: Array) -> float:
    """For a normal measurement, the limit follows from the unbounded best fit in standard deviations."""
    poi, estimate = hypotheses.poi, hypotheses.estimate
    if not (np.isfinite(band).all() and band[-1] > band[0]):
        return estimate + 2 * poi.scale
    sigma, null = band[2] / 2, hypotheses.at(0.0)
    if estimate > 0:
        return max(float(np.interp(estimate / sigma, BAND, band)), estimate + sigma)
    return float(np.interp(-sigma * np.nan_to_num(null.slope[poi.index, 0]), BAND, band))


def _side_by_side(data: Data, asimov: Data) -> Data:
    return Data(*(np.hstack([np.broadcast_to(a, b.shape), b]) for a, b in zip(data, asimov, strict=True)))


class _LimitSearch(NamedTuple):
    """For the limits of N data sets. `data` holds those and then their Asimov data, and `best` all 2 N best fits."""

    poi: ParameterOfInterest
    data: Data
    best: Minimum
    cl: float

    def run(self, guess: Array, x: Array, effort: Effort) -> SearchedLimits:
        """Newton's method on the root of -ln CLs, which is close to a straight line. Fits start from `x`.

        A conditional fit also gives its slope, so each step costs one fit to the data and one to its Asimov data.
        """
        poi, best, row, size = self.poi, self.best, self.poi.index, len(guess)
        last, start, goal = Minimum(*(part.copy() for part in best)), x.copy(), np.sqrt(-np.log1p(-self.cl))
        reach, is_level = poi.scale + best.x[row, :size], np.zeros(size, dtype=bool)

        def excess(mu: Array, active: Array) -> tuple[Array, Array]:
            columns, values = np.append(active, active + size), np.tile(mu, 2)
            fits = fit(
                poi.likelihood,
                self.data.take(columns),
                fix={row: values},
                start=start[:, columns],
                tolerance=_FIT_TOLERANCE,
                effort=effort,
            )
            last.put(columns, fits)
            q, step = q_tilde(poi, fits, best.take(columns)).reshape(2, -1), _NUDGE * np.minimum(mu, poi.scale)
            with np.errstate(all="ignore"):
                nudged = _level(q + step * np.where(q > 0, 2 * fits.slope[row].reshape(2, -1), 0.0))
                miss = np.where(np.isinf(q[0]), np.inf, _level(q) - goal)
            is_good_start = np.tile(miss < _NEAR * goal, 2)
            start[:, columns[is_good_start]] = fits.x[:, is_good_start]
            slope = (nudged - _level(q)) / step
            is_level[active] = has_levelled_off(miss, slope, mu, reach[active])
            weight = flatness(miss + goal, slope, mu)
            return np.where(is_level[active], np.nan, weight * miss), weight * slope

        tolerance = Tolerance(
            value=_NARROW * goal, last_step=_LAST_STEP * goal, relative_width=_NARROW, jump=_LAST_STEP
        )
        roots = find_roots(excess, np.zeros(size), Open(reach, poi.upper), tolerance, start=guess)
        converged = is_level | (roots.converged & last.converged.reshape(2, -1).all(axis=0))
        return SearchedLimits(np.where(is_level, poi.upper, roots.x), converged, last)


def _level(q: Array) -> Array:
    """The root of -ln CLs, from the statistics (2, N) of the data and of their Asimov data."""
    log_sb, log_b = log_tails(*np.maximum(q, 0))
    return np.asarray(np.sqrt(np.maximum(log_b - log_sb, 0)))
