"""Where fits start: a first guess, and the starts that can lead to other local minima."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array, batches
from hepcount.likelihood.constraints import poisson_terms
from hepcount.likelihood.interpolation import smooth_abs
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.likelihood.parameters import TINY
from hepcount.likelihood.structure import Structure
from hepcount.model.parameters import Kind
from hepcount.optimize.minimum import ROUGH
from hepcount.optimize.scans import scanned_starts

#: A strength starts this many of its widths off a limit, where its signal's systematics still have a gradient.
_OFF_THE_LIMIT = 0.3
#: A fraction starts at no less than this, as its measurement forbids zero.
_LEAST_FRACTION = 1e-9
#: With more systematics than this, there is time for only one pair of scattered starts.
FEW_SYSTEMATICS = 12

#: The pulls at which a systematic's own cost is compared with that at the minimum.
_PROBES = np.outer([-1, 1], [0.15, 0.3, 0.45, 0.6, 0.8, 1.0, 1.3, 1.8, 2.5, 4.0]).reshape(-1, 1)
#: That cost is only approximate for a Norm, so even parts are multiplied by this safety factor.
_CAUTION = 1.3
#: The curvature of smooth_abs at zero; a smaller even part than its inverse leaves the cost convex.
_SHARPEST = 3.75

#: A sample's Norms are huge if one sigma of all of them together multiplies it by more than this.
_LEAST_FACTOR = 1.5
#: A Shape that is to make its sample negative starts this many sigmas beyond the sample's zero.
_BEYOND_ZERO = 0.7
#: The sample starts at this fraction of its bin's residual. With all of it, it could take another bin below zero.
_SHARE = 0.5
#: Minima within this many sigmas need no start of their own.
_NEAR = 1.5
#: In -ln L: a start is tried even if its estimated cost exceeds its gain by this much. Both are rough, and the
#: sampler needs minima that are a little higher too.
_MARGIN = 3.0
#: The half deviance of the sample's bin must exceed the first, and the second times the cost of the pulls.
_LEAST_MISFIT, _LEAST_OWN_SHARE = 0.5, 0.25
_MOST_FOR_HUGE_NORMS = 4


def first_guess(likelihood: Likelihood, data: Data) -> Array:
    """Nominal values, and for each linear strength what a weighted count of the excess gives."""
    parameters, yields = likelihood.parameters, likelihood.yields
    is_inside = (parameters.nominal > parameters.lower) & (parameters.nominal < parameters.upper)
    inside = np.where(is_inside, parameters.nominal, parameters.prior_mean)
    for simplex in parameters.simplices:
        inside[simplex.index] = parameters.prior_mean[simplex.index]
    x = np.repeat(inside[:, None], data.size, axis=1)
    rows = np.setdiff1d(parameters.free_strengths, likelihood.structure.formula_rows).astype(int)
    if not len(rows):
        return x
    widths, bare = likelihood.scales[rows, None], parameters.prior_mean[:, None].copy()
    bare[rows] = 0.0
    at = yields.expand(bare)
    signals = likelihood.jacobian(at).of_global[np.searchsorted(likelihood.jacobian.global_rows, rows), :, 0] * widths
    background, positive = at.total, np.maximum(signals, 0)
    weights = positive / (np.abs(background.T) + positive + TINY)
    estimate = weights @ (data.counts - background) / (weights @ positive.sum(axis=0) + TINY)[:, None]
    estimate = np.maximum(estimate, _OFF_THE_LIMIT)
    # Stay clear of where a negative signal empties a bin, or where a negative background needs more signal.
    signal, base = signals.sum(axis=0), background[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        least = np.max(-base / signal, where=(signal > 0) & (base < 0), initial=0.0)
        most = np.min(-base / signal, where=signal < 0, initial=np.inf)
    estimate = np.minimum(np.maximum(estimate, 2 * least), max((least + most) / 2, 0.0))
    x[rows] = np.clip(estimate * widths, parameters.lower[rows, None], parameters.upper[rows, None])
    return x


def onto_equalities(likelihood: Likelihood, x: Array, fixed: Array) -> Array:
    """Move the parameters that are not fixed so that fractions add up and ties hold."""
    parameters, x = likelihood.parameters, x.copy()
    for simplex in parameters.simplices:
        held, free = simplex.index[fixed[simplex.index, 0]], simplex.index[~fixed[simplex.index, 0]]
        shares = np.maximum(x[free], _LEAST_FRACTION)
        x[free] = shares / shares.sum(axis=0) * np.maximum(simplex.total - x[held].sum(axis=0), 0.0)
    for block in parameters.blocks:
        if len(block.ties):
            movable, shift = ~fixed[block.index, 0], x[block.index] - parameters.auxiliary[block.index, None]
            x[block.index[movable]] -= np.linalg.pinv(block.ties[:, movable]) @ (block.ties @ shift)
    return x


def other_starts(
    likelihood: Likelihood, data: Data, x: Array, fixed: Array, most: int
) -> Iterator[tuple[Array, Array]]:
    """From minima x (P, N), columns and starts: a mixture's peaks, fractions that follow the excess, and scans."""
    every = np.arange(x.shape[1])
    for term in likelihood.constraints.mixtures:
        for component in () if fixed[term.index, 0] else term.mixture.components:
            start = x.copy()
            start[term.index] = component.mean() * np.exp(data.auxiliary[term.index])
            yield every, start
    strengths = likelihood.parameters.free_strengths
    if likelihood.signal_fractions is not None and len(strengths) == 1 and not fixed[strengths[0], 0]:
        yield every, _following_the_excess(likelihood, data, x, strengths[0])
    yield from scanned_starts(likelihood, data, x, fixed, most)


def scattered_starts(likelihood: Likelihood, data: Data, x: Array, held: Collection[int]) -> Array | None:
    """The same number of starts for each column of x: systematics scattered in opposite pairs, and huge Norms."""
    parameters = likelihood.parameters
    in_formulas = np.intersect1d(likelihood.structure.formula_rows, parameters.of_kind(Kind.FREE))
    rows = np.setdiff1d(np.union1d(likelihood.structure.systematics, in_formulas), list(held)).astype(int)
    if not len(rows):
        return None
    pairs = 4 if len(rows) <= FEW_SYSTEMATICS else 1
    # The pattern is the same every time, so that a fit needs no seed.
    pattern = 2 * min(1, 3 / len(rows) ** 0.5) * np.random.default_rng(0).standard_normal((len(rows), 1, pairs))
    # The other parameters start afresh: a background fitted to zero would hide what its systematics can do.
    fresh = np.array(np.broadcast_to(first_guess(likelihood, data), x.shape))
    kept = np.union1d(parameters.free_strengths, list(held)).astype(int)
    fresh[kept] = x[kept]
    reach = np.where(np.isin(rows, in_formulas)[:, None], np.abs(x[rows] - parameters.nominal[rows, None]), 0.0)
    # A fit that followed its minimum from another value of a held parameter has never tried the centre.
    centre = np.zeros((len(rows), 1, int(pairs > 1)))
    steps = np.dstack([pattern, -pattern, centre]) * (likelihood.scales[rows, None] + reach)[..., None]
    scattered = np.repeat(fresh[..., None], steps.shape[2], axis=2)
    scattered[rows] = parameters.nominal[rows, None, None] + steps
    starts = np.dstack([scattered, _huge_norm_starts(likelihood, data, x, fresh)])
    unmoved = [*held, *np.flatnonzero(parameters.fixed)]
    starts[unmoved] = x[unmoved, :, None]
    starts[rows] = np.clip(starts[rows], parameters.lower[rows, None, None], parameters.upper[rows, None, None])
    return starts.reshape(len(x), -1)


def _following_the_excess(likelihood: Likelihood, data: Data, x: Array, strength: int) -> Array:
    """With no signal its fractions have no gradient, so a fit can stop there while one channel has an excess."""
    fractions, structure, width = likelihood.signal_fractions, likelihood.structure, likelihood.scales[strength]
    assert fractions is not None
    start = x.copy()
    start[fractions.index], start[strength] = 1.0, width
    signal, background = structure.signal_and_background(start)
    weights = np.maximum(signal, 0) / (np.abs(background) + np.abs(signal) + TINY)
    in_channel = np.zeros((len(fractions.index), len(signal)))
    for row, index in zip(in_channel, fractions.index, strict=True):
        row[structure.bins_of(structure.cells_scaled_by(index))] = 1.0
    parts = np.maximum(
        in_channel @ (weights * (data.counts - background)) / (in_channel @ (weights * signal) + TINY), 0
    )
    parts += 1e-3 * (parts.max(axis=0) + 1e-6) / len(parts)  # no channel starts on its limit
    limits = likelihood.parameters.lower[strength], likelihood.parameters.upper[strength]
    start[strength], start[fractions.index] = np.clip(width * parts.sum(axis=0), *limits), parts / parts.sum(axis=0)
    return start


def promising_mirrored_starts(
    likelihood: Likelihood, data: Data, x: Array, fixed: Array, most: int
) -> tuple[Array, Array]:
    """For minima x (P, N): the columns that may have a better one, and a start for each, at most `most` a column.

    A variation that moves the yields the same way up and down lets the data ask for a pull of either sign. The
    Poisson terms are convex in the yields, so they lie above their tangent at a minimum. With that tangent in their
    place, each systematic has a cost of its own: ``even * smooth_abs(alpha) + slope * alpha + alpha^2 / 2``. Only
    where that is lower elsewhere can a better minimum exist.
    """
    yields, even_parts = likelihood.yields, np.empty(x.shape)
    for part in batches(x.shape[1], yields.floats_per_point):
        at = yields.expand(x[:, part])
        even_parts[:, part] = yields.even_parts(at, poisson_terms(at.total, data.take(part).counts)[1])
    even_parts *= _CAUTION * likelihood.parameters.sigma[:, None] ** 2
    rows, columns = np.nonzero((np.abs(even_parts) > 1 / _SHARPEST) & ~fixed)
    even, alpha = even_parts[rows, columns], x[rows, columns]
    size, size_slope = smooth_abs(alpha)
    change = even * (smooth_abs(_PROBES)[0] - size - size_slope * (_PROBES - alpha)) + (_PROBES - alpha) ** 2 / 2
    gain = -change.min(axis=0, initial=0.0)
    order = np.lexsort((-gain, columns))
    order = order[gain[order] > ROUGH]
    order = order[np.arange(len(order)) - np.searchsorted(columns[order], columns[order]) < most]
    rows, columns, lowest = rows[order], columns[order], _PROBES[change[:, order].argmin(axis=0), 0]
    # The interpolation also has a slight dent on each side of zero, within about one sigma.
    nearby = np.where(lowest * alpha[order] > 0, np.clip(lowest, -1.3, 1.3), np.nan)
    return columns, _mirrored(likelihood, x[:, columns], rows, nearby)


def visible_mirrored_starts(likelihood: Likelihood, x: Array, most: int) -> Array:
    """Starts across zero from one point (P, 1), for the systematics whose even part the counts could tell."""
    rows, totals = likelihood.structure.systematics, []
    for value in (-1.0, 0.0, 1.0):
        moved = np.repeat(x, len(rows), axis=1)
        moved[rows, np.arange(len(rows))] = value
        totals.append(likelihood.totals(moved))
    visibility = (((totals[0] + totals[2]) / 2 - totals[1]) ** 2 / np.maximum(likelihood.totals(x), 1.0)).sum(axis=0)
    chosen = np.argsort(-visibility)[: min(most, np.count_nonzero(visibility > 0.05))]
    return _mirrored(likelihood, np.repeat(x, len(chosen), axis=1), rows[chosen])


def _mirrored(likelihood: Likelihood, x: Array, rows: Array, instead: Array | float = np.nan) -> Array:
    """Each column of x with one parameter across zero and clear of the smoothing, or at `instead` if not NaN."""
    starts, columns = x.copy(), np.arange(len(rows))
    alpha = x[rows, columns]
    across = np.where(alpha > 0, -1.0, 1.0) * np.clip(np.abs(alpha), 0.7, 4.0)
    across = np.where(np.isnan(instead), across, instead)
    starts[rows, columns] = np.clip(across, likelihood.parameters.lower[rows], likelihood.parameters.upper[rows])
    return starts


class _CellMoves(NamedTuple):
    """Cells that huge Norms can scale up: the `size` of each before those, with the row `shape` pulled to `alpha`."""

    cell: Array
    size: Array
    shape: Array
    alpha: Array


@np.errstate(all="ignore")
def _huge_norm_starts(likelihood: Likelihood, data: Data, x: Array, nominal: Array) -> Array:
    """(P, N, K) for minima x (P, N). The starts differ from `nominal` (P, N) only in the systematics of one sample.

    Near its nominal size, a small sample with a huge Norm has hardly any gradient. Some sigmas away it can fill an
    excess, or make a deficit if a Shape takes it below zero. A fit starts there if that gains more than the pulls cost.
    """
    cells, norms = likelihood.structure, likelihood.structure.norms
    up, down = np.log(np.maximum([norms.up, norms.down], 1.0))
    slopes = np.where(up >= down, up, -down) * ~likelihood.parameters.fixed[norms.row]
    growth = np.sqrt(np.bincount(norms.process, slopes**2, cells.process_of_cell.max() + 1))
    if not (is_candidate := (growth[cells.process_of_cell] > np.log(_LEAST_FACTOR)) & ~cells.is_signal).any():
        return np.empty((*nominal.shape, 0))
    moves, totals = _cell_moves(cells, is_candidate), np.maximum(likelihood.totals(nominal), TINY)
    bins, process = cells.bin_of_cell[moves.cell], cells.process_of_cell[moves.cell]
    counts = np.broadcast_to(data.counts, totals.shape)
    sigmas = np.log(_SHARE * (counts - totals)[bins] / moves.size[:, None]) / growth[process, None]
    cost = (np.maximum(sigmas, 0) ** 2 + moves.alpha[:, None] ** 2) / 2
    misfit = totals - counts + counts * np.log(np.maximum(counts, TINY) / totals)
    at_stake = np.minimum(misfit.sum(axis=0) * (misfit[bins] > _LEAST_MISFIT), likelihood.half_deviance(x, data)[0])
    is_promising = (at_stake - cost > -_MARGIN) & (cost > _NEAR**2 / 2) & (misfit[bins] > _LEAST_OWN_SHARE * cost)
    count = min(int(is_promising.sum(axis=0).max(initial=0)), _MOST_FOR_HUGE_NORMS)
    chosen = np.argsort(np.where(is_promising, cost - misfit[bins], np.inf), axis=0)[:count]
    starts = np.repeat(nominal[..., None], count, axis=2)
    for (place, column), move in np.ndenumerate(chosen):
        if is_promising[move, column]:
            own = norms.process == process[move]
            starts[norms.row[own], column, place] = slopes[own] / growth[process[move]] * max(sigmas[move, column], 0)
            if moves.alpha[move]:
                starts[moves.shape[move], column, place] = moves.alpha[move]
    return starts


def _cell_moves(cells: Structure, is_candidate: Array) -> _CellMoves:
    plain = np.flatnonzero(is_candidate)
    found = [_CellMoves(plain, cells.nominal[plain], np.zeros_like(plain), np.zeros(len(plain)))]
    shapes = cells.shapes
    can_turn = (is_candidate & cells.can_change_sign)[shapes.cell]
    for side, change in ((1, shapes.up), (-1, shapes.down)):
        to_zero = -cells.nominal[shapes.cell] / change
        kept = can_turn & (to_zero > 0) & np.isfinite(to_zero)
        alpha = side * (to_zero[kept] + _BEYOND_ZERO)
        found.append(_CellMoves(shapes.cell[kept], change[kept] * _BEYOND_ZERO, shapes.row[kept], alpha))
    return _CellMoves(*map(np.concatenate, zip(*found, strict=True)))
