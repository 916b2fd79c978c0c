"""How the yields change over the whole range of a parameter that stands nonlinearly in a formula.

That says where a descent cannot be trusted: a square has a turning point and a mirror minimum, a peak has a minimum at
every fluctuation, and a half-life can have its best fit at infinity.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import xlogy

from hepcount._util.arrays import Array, batches
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.likelihood.parameters import TINY
from hepcount.model.parameters import Kind

#: Offsets in rough widths at which an endless range is scanned: even nearby, and then ever wider.
_OFFSETS = np.sinh(np.linspace(-9, 9, 121))
#: A finite range is surveyed at this many points for each bin, within the two bounds that follow.
_POINTS_PER_BIN, _FEWEST_POINTS, _MOST_POINTS = 6, 201, 2001
#: A constrained parameter is scanned within this many standard deviations.
_CONSTRAINED_REACH = 6.0
#: In radians between the signal's shapes: the step of the scan of a peak, about a third of its width.
_SHAPE_STEP = 0.25
#: A signal whose shape turns by less over the whole range needs no scan: its amplitude alone fits it.
_SAME_SHAPE = 1e-3
#: The yields move steadily if their velocity and their displacement from any earlier point have at least this cosine.
_STEADY = 0.2
#: The yields turn if two successive steps have a cosine below this.
_REVERSAL = -0.5
#: In standard deviations of the counts: a change of the yields that no fit can tell, and one far inside any interval.
_UNSEEN, _SLIGHT = 1e-3, 1e-2
#: A range of this many rough widths may hold values that are as good as infinite.
_AS_ENDLESS = 1e4
#: A fit has stalled if the slope of the yields is below this many standard deviations for one rough width.
_NO_SLOPE = 1e-2
#: Distances from a parameter's limit shrink by these factors on the way in from infinity.
_LADDER = 10.0 ** -np.arange(1, 61)
#: Fisher-scoring steps for the strength at each point of the scan of a peak.
_SCORING_STEPS = 3


class YieldPath(NamedTuple):
    """The course of the yields along one parameter, with all others at their prior means."""

    #: Values that resolve it.
    grid: Array
    #: Whether distant values can fit the same data about equally well.
    has_rivals: bool
    #: Whether the yields stop and turn back, as those of a square do.
    turns: bool
    #: The linear parameters at whose zero this one has no effect, as a mass has none without a signal.
    amplitudes: Array


#: A path depends on the model alone, so no fit depends on those before it.
_PATHS: WeakKeyDictionary[Likelihood, dict[int, YieldPath]] = WeakKeyDictionary()


def yield_paths(likelihood: Likelihood) -> dict[int, YieldPath]:
    """By row: of each nonlinear parameter, and of each linear share that means nothing without a signal."""
    if likelihood not in _PATHS:
        parameters, structure = likelihood.parameters, likelihood.structure
        shares = np.setdiff1d(
            np.intersect1d(_linear_rows(likelihood), structure.formula_rows), parameters.free_strengths
        )
        shares = shares[np.isfinite(parameters.upper - parameters.lower)[shares]]
        with np.errstate(all="ignore"):
            paths = {row: _path(likelihood, row) for row in np.union1d(structure.nonlinear_rows, shares).tolist()}
        _PATHS[likelihood] = {row: path for row, path in paths.items() if row not in shares or len(path.amplitudes)}
    return _PATHS[likelihood]


def undefined_at_zero(likelihood: Likelihood, index: int) -> list[int]:
    """The free parameters that mean nothing where this one is zero: the mass and the width of its peak."""
    is_free = likelihood.parameters.kind == Kind.FREE
    return [
        row
        for row, path in yield_paths(likelihood).items()
        if is_free[row] and path.has_rivals and index in path.amplitudes
    ]


def scanned_starts(
    likelihood: Likelihood, data: Data, x: Array, fixed: Array, most: int
) -> Iterator[tuple[Array, Array]]:
    """From minima x (P, N): columns and their starts at up to `most` other minima along each nonlinear parameter."""
    for row, path in yield_paths(likelihood).items():
        is_silent = len(path.amplitudes) and fixed[path.amplitudes].all() and not x[path.amplitudes].any()
        if fixed[row, 0] or is_silent:
            continue
        if not path.has_rivals:
            if len(stalled := np.flatnonzero(_has_no_slope(likelihood, x, row))):
                scan = _scan(likelihood, data.take(stalled), x[:, stalled], row)
                yield from (
                    (stalled[columns], starts) for columns, starts in _other_minima(scan, x[:, stalled], row, 1)
                )
            continue
        amplitudes = path.amplitudes[~fixed[path.amplitudes, 0]]
        is_peak = len(amplitudes) and not path.turns and likelihood.parameters.kind[row] == Kind.FREE
        scan = _scan_of_peak(likelihood, data, x, row, amplitudes) if is_peak else _scan(likelihood, data, x, row)
        yield from _other_minima(scan, x, row, most)


def inner_values(likelihood: Likelihood, x: Array, row: int) -> Array:
    """Where a parameter of points (P, N) is as good as infinite, the value at which it starts to matter; else NaN."""
    inner, parameters = np.full(x.shape[1], np.nan), likelihood.parameters
    if row not in likelihood.structure.nonlinear_rows:
        return inner
    lower, upper, nominal = parameters.lower[row], parameters.upper[row], parameters.nominal[row]
    anchor = lower if np.isfinite(lower) else upper if np.isfinite(upper) else nominal
    if upper - lower < _AS_ENDLESS * likelihood.scales[row]:
        return inner

    def change(columns: Array, factors: Array) -> Array:
        values = anchor + np.outer(x[row, columns] - anchor, factors).ravel()
        return _change(likelihood, np.repeat(x[:, columns], len(factors), axis=1), row, values).reshape(
            -1, len(factors)
        )

    with np.errstate(all="ignore"):
        far = np.flatnonzero((change(np.arange(x.shape[1]), np.array([2.0, 1e3])) < _UNSEEN).all(axis=1))
        if len(far):
            rungs = np.cumprod(change(far, _LADDER) < _SLIGHT, axis=1).sum(axis=1)
            # If no value makes a difference, the parameter is idle and not infinite.
            inner[far] = np.where(rungs < len(_LADDER), anchor + (x[row, far] - anchor) * 10.0**-rungs, np.nan)
    return inner


@np.errstate(all="ignore")
def _change(likelihood: Likelihood, x: Array, row: int, values: Array) -> Array:
    """In standard deviations of the counts, summed over bins: how the yields at points x change with these values."""
    moved, before = x.copy(), likelihood.totals(x)
    moved[row] = values
    return np.asarray((np.abs(likelihood.totals(moved) - before) / np.sqrt(1 + np.abs(before))).sum(axis=0))


def _has_no_slope(likelihood: Likelihood, x: Array, row: int) -> Array:
    """At a stationary point of the yields, or on a plateau, a descent cannot see a better fit."""
    step = _UNSEEN * likelihood.scales[row]
    values = np.where(x[row] + step <= likelihood.parameters.upper[row], x[row] + step, x[row] - step)
    return np.asarray(_change(likelihood, x, row, values) < _NO_SLOPE * _UNSEEN)


def _reference_point(likelihood: Likelihood) -> Array:
    """The prior means (P, 1), with no free linear parameter at zero, where it would hide others."""
    x, rows = likelihood.parameters.prior_mean[:, None].copy(), _linear_rows(likelihood)
    x[rows, 0] = np.where(x[rows, 0] == 0, likelihood.scales[rows], x[rows, 0])
    return np.asarray(x)


def _linear_rows(likelihood: Likelihood) -> Array:
    return np.setdiff1d(likelihood.parameters.of_kind(Kind.FREE), likelihood.structure.nonlinear_rows)


def _totals_along(likelihood: Likelihood, x: Array, row: int, values: Array) -> Array:
    points = np.repeat(x, len(values), axis=1)
    points[row] = values
    return likelihood.totals(points)


def _path(likelihood: Likelihood, row: int) -> YieldPath:
    parameters, x, scale = likelihood.parameters, _reference_point(likelihood), likelihood.scales[row]
    lower, upper = parameters.lower[row], parameters.upper[row]
    if parameters.kind[row] != Kind.FREE:
        reach = _CONSTRAINED_REACH * scale
        grid = np.linspace(max(lower, x[row, 0] - reach), min(upper, x[row, 0] + reach), _FEWEST_POINTS)
    elif upper - lower < _AS_ENDLESS * scale:
        grid = np.linspace(
            lower, upper, np.clip(_POINTS_PER_BIN * likelihood.yields.bins, _FEWEST_POINTS, _MOST_POINTS)
        )
    else:
        grid = np.unique(np.clip(x[row, 0] + scale * np.sinh(np.linspace(-9, 9, 2 * _FEWEST_POINTS)), lower, upper))
    totals = _totals_along(likelihood, x, row, grid)
    grid, totals = grid[np.isfinite(totals).all(axis=0)], totals[:, np.isfinite(totals).all(axis=0)]
    # In the roots of the yields, distances count standard deviations.
    places = 2 * np.sign(totals) * np.sqrt(np.abs(totals))
    steps = np.diff(places, axis=1)
    lengths = np.linalg.norm(steps, axis=0)
    moving = np.flatnonzero(lengths > _UNSEEN / len(grid)) if len(grid) else np.zeros(0, dtype=int)
    if len(moving) < 2:
        return YieldPath(grid, True, False, np.zeros(0, dtype=int))
    directions = steps[:, moving] / lengths[moving]
    turns = bool(((directions[:, 1:] * directions[:, :-1]).sum(axis=0) < _REVERSAL).any())
    has_rivals = turns
    for origin in moving[:: max(len(moving) // 16, 1)]:
        away = (places[:, moving] + places[:, moving + 1]) / 2 - places[:, [origin]]
        cosines = (away * directions).sum(axis=0) / np.linalg.norm(away, axis=0)
        has_rivals |= bool((np.where(moving >= origin, cosines, -cosines) < _STEADY).any())
    amplitudes = _amplitudes(likelihood, x, row, grid[moving[:: max(len(moving) // 8, 1)]])
    if len(amplitudes) and not turns:
        signal = totals - likelihood.totals(np.where(np.isin(np.arange(len(x)), amplitudes)[:, None], 0.0, x))
        shapes = np.nan_to_num(signal / np.linalg.norm(signal, axis=0))
        angle = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(shapes, axis=1), axis=0)))
        # A fit can stop at no signal, where its shape has no gradient, although another shape would fit an excess.
        can_stall = bool(np.isin(amplitudes, parameters.free_strengths).any())
        has_rivals = (has_rivals or can_stall) and bool(angle[-1] > _SAME_SHAPE)
        grid = np.union1d(grid[np.unique(angle // _SHAPE_STEP, return_index=True)[1]], grid[-1:])
    return YieldPath(grid, has_rivals, turns, amplitudes)


def _amplitudes(likelihood: Likelihood, x: Array, row: int, values: Array) -> Array:
    """The fewest of the strengths, or else one other free linear parameter, at whose zero the `values` are alike."""
    parameters, linear = likelihood.parameters, _linear_rows(likelihood)
    linear = linear[(parameters.lower[linear] <= 0) & (parameters.upper[linear] > 0) & (linear != row)]
    strengths = np.intersect1d(linear, parameters.free_strengths)
    on_same_cells = np.intersect1d(
        linear, likelihood.structure.rows_acting_on(likelihood.structure.cells_moved_by([row]))
    )
    for rows in (*strengths[:, None], np.intersect1d(strengths, on_same_cells), *on_same_cells[:, None]):
        silent = x.copy()
        silent[rows] = 0.0
        totals = _totals_along(likelihood, silent, row, values)
        if len(rows) and np.allclose(totals, totals[:, :1], rtol=1e-12, atol=1e-12):
            return np.asarray(rows)
    return np.zeros(0, dtype=int)


class _Scan(NamedTuple):
    """For N fits at K points: the scanned values and -ln L there (N, K), and other parameters' values by row."""

    values: Array
    heights: Array
    others: dict[int, Array]


@np.errstate(all="ignore")
def _scan(likelihood: Likelihood, data: Data, x: Array, row: int) -> _Scan:
    """With all else held. An endless range is scanned around the minimum, its mirror images and the start."""
    parameters, size = likelihood.parameters, x.shape[1]
    if (
        parameters.kind[row] != Kind.FREE
        or parameters.upper[row] - parameters.lower[row] < _AS_ENDLESS * likelihood.scales[row]
    ):
        path = yield_paths(likelihood)[row].grid
        grid = np.column_stack([np.tile(path[:: max(len(path) // _FEWEST_POINTS, 1)], (size, 1)), x[row]])
    else:
        nominal = np.full(size, parameters.nominal[row])
        centres = (x[row], 2 * nominal - x[row], -x[row], nominal)
        grid = np.hstack([centre[:, None] + likelihood.scales[row] * _OFFSETS[::2] for centre in centres])
    grid = np.clip(np.sort(grid, axis=1), parameters.lower[row], parameters.upper[row])
    columns, heights = np.repeat(np.arange(size), grid.shape[1]), np.empty(grid.size)
    for part in batches(grid.size, likelihood.yields.floats_per_point):
        trials = x[:, columns[part]]
        trials[row] = grid.ravel()[part]
        heights[part] = likelihood.half_deviance(trials, data.take(columns[part]))[0]
    return _Scan(grid, heights.reshape(grid.shape), {})


@np.errstate(all="ignore")
def _scan_of_peak(likelihood: Likelihood, data: Data, x: Array, row: int, amplitudes: Array) -> _Scan:
    """With the signal's size fitted at each point, over each fit's own background.

    The signal's shapes are those of the reference point, so they are computed once for all data sets.
    """
    parameters, path, size = likelihood.parameters, yield_paths(likelihood)[row], x.shape[1]
    reference, background = _reference_point(likelihood), x.copy()
    reference[path.amplitudes] = background[amplitudes] = 0.0
    without = likelihood.totals(reference)
    reference[amplitudes, 0] = units = likelihood.scales[amplitudes]
    signal = (_totals_along(likelihood, reference, row, path.grid) - without).T
    base = np.maximum(likelihood.totals(background), TINY).T
    counts = np.broadcast_to(data.counts.T, base.shape)
    least, most = (parameters.lower[amplitudes] / units).max(), (parameters.upper[amplitudes] / units).min()
    sizes, heights = np.empty((2, size, len(signal)))
    for part in batches(size, 4 * signal.size):
        seen, under, amplitude = counts[part, None], base[part, None], np.full(sizes[part].shape, min(1.0, most))
        # A deficit may take nine tenths of any bin's background.
        floor = least if least == 0 else np.maximum(least, -0.9 / (signal / under).max(axis=2))
        for _ in range(_SCORING_STEPS):
            weighted = signal / np.maximum(under + amplitude[..., None] * signal, TINY)
            step = ((weighted * seen).sum(axis=2) - signal.sum(axis=1)) / (weighted * signal).sum(axis=2)
            amplitude = np.clip(amplitude + np.nan_to_num(step), floor, most)
        excess = amplitude[..., None] * signal
        sizes[part], heights[part] = amplitude, (excess - xlogy(seen, 1 + excess / under)).sum(axis=2)
    # Without a signal all values are alike, so a start there leads nowhere. The least deficit is tried with some,
    # as it may become an excess once the background is fitted again.
    is_idle = (sizes == 0).all(axis=1)
    scores = (1 - counts[is_idle] / base[is_idle]) @ signal.T
    heights[is_idle], sizes[is_idle] = (
        np.where(scores == scores.min(axis=1, keepdims=True), 0.0, np.inf),
        min(0.1, most),
    )
    others = {int(index): sizes * unit for index, unit in zip(amplitudes, units, strict=True)}
    return _Scan(np.broadcast_to(path.grid, sizes.shape), np.where(sizes == 0, np.inf, heights), others)


def _other_minima(scan: _Scan, x: Array, row: int, most: int) -> Iterator[tuple[Array, Array]]:
    """The lowest local minima of a scan, one for each column at a time."""
    padded = np.pad(np.nan_to_num(scan.heights, nan=np.inf, posinf=np.inf), ((0, 0), (1, 1)), constant_values=np.inf)
    is_minimum = (padded[:, 1:-1] < padded[:, :-2]) & (padded[:, 1:-1] <= padded[:, 2:])
    if not scan.others:
        is_minimum &= scan.values != x[row, :, None]
    heights = np.where(is_minimum, scan.heights, np.inf)
    for place in np.argsort(heights, axis=1).T[:most]:
        columns = np.flatnonzero(np.isfinite(heights[np.arange(len(place)), place]))
        starts = x[:, columns]
        for index, values in {row: scan.values, **scan.others}.items():
            starts[index] = values[columns, place[columns]]
        yield columns, starts
