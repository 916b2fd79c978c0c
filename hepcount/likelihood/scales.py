"""A rough standard deviation of each parameter, from which searches take their steps whatever its unit is."""

from __future__ import annotations

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.jacobian import Jacobian
from hepcount.likelihood.parameters import TINY, Parameters
from hepcount.likelihood.yields import YieldModel
from hepcount.model.parameters import Kind

#: Steps from its start at which a parameter of a formula is tried.
_STEPS = np.geomspace(1e-45, 1e45, 541)


def rough_widths(
    parameters: Parameters, yields: YieldModel, jacobian: Jacobian, counts: Array, nonlinear_rows: Array
) -> Array:
    """The prior's width, or for a free parameter the step that moves the counts by about one standard deviation."""
    std, nominal = parameters.prior_std, parameters.nominal
    widths = np.where(np.isfinite(std) & (std > 0), std, np.where(nominal == 0, 1.0, np.abs(nominal)))
    free = parameters.of_kind(Kind.FREE)
    if not len(free):
        return widths
    is_linear = ~np.isin(free, nonlinear_rows)
    strengths = np.intersect1d(parameters.free_strengths, free[is_linear])
    x = parameters.prior_mean[:, None].copy()
    x[strengths, 0] = np.clip(0.0, parameters.lower[strengths], parameters.upper[strengths])
    at = yields.expand(x)
    slopes, spread = jacobian(at), np.nan_to_num(std, posinf=0.0)
    # The systematic part of each bin's variance, from the slopes.
    variance = ((slopes.of_global[..., 0] * spread[jacobian.global_rows, None]) ** 2).sum(axis=0)
    variance += jacobian.per_bin_to_bins @ (slopes.of_per_bin[:, 0] * spread[jacobian.per_bin_rows]) ** 2
    variance = np.nan_to_num(variance) + np.fmax(at.total[:, 0], counts)
    _set_from_slopes(
        widths, strengths, slopes.of_global[np.searchsorted(jacobian.global_rows, strengths), :, 0], variance
    )
    if len(others := np.setdiff1d(free, strengths)):
        # A factor on a signal has no slope at a strength of zero, so the strengths move off it by their widths.
        x[strengths, 0] += widths[strengths] * np.where(x[strengths, 0] < parameters.upper[strengths], 1, -1)
        rows = np.setdiff1d(others, free[~is_linear])
        of_global = jacobian(yields.expand(x)).of_global
        _set_from_slopes(widths, rows, of_global[np.searchsorted(jacobian.global_rows, rows), :, 0], variance)
        for row in free[~is_linear]:
            widths[row] = _width_by_trial(parameters, yields, x, row, variance) or widths[row]
    return np.asarray(np.minimum(widths, np.where(parameters.fixed, np.inf, parameters.upper - parameters.lower)))


def _set_from_slopes(widths: Array, rows: Array, slopes: Array, variance: Array) -> None:
    """Set each width to 1 / sqrt(Fisher information). One event, spread like the slope, is added to the bins'
    variances, so that an empty bin does not give infinite information."""
    strongest = np.abs(slopes).max(axis=1, initial=0.0)
    moves = strongest > 0
    shape = slopes[moves] / strongest[moves, None]
    information = (shape**2 / (variance + np.abs(shape) / np.abs(shape).sum(axis=1, keepdims=True) + TINY)).sum(axis=1)
    widths[rows[moves]] = information**-0.5 / strongest[moves]


def _width_by_trial(parameters: Parameters, yields: YieldModel, x: Array, row: int, variance: Array) -> float | None:
    """The least step, to either side, at which chi-squared reaches 1. A slope may vanish, as that of c**2 does."""
    trials = np.repeat(x, 2 * len(_STEPS), axis=1)
    trials[row] = np.clip(x[row] + np.outer(_STEPS, [1, -1]).ravel(), parameters.lower[row], parameters.upper[row])
    with np.errstate(all="ignore"):
        origin = yields.total(x)
        changes = (np.abs(at.total - origin) for at in yields.expand_in_batches(trials))
        chi_squared = np.concatenate(
            [(change**2 / (variance[:, None] + change + TINY)).sum(axis=0) for change in changes]
        )
    reached = np.flatnonzero(chi_squared >= 1)
    return float(abs(trials[row, reached[0]] - x[row, 0])) if len(reached) else None
