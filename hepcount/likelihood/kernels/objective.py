"""The half deviance and its gradient, for a block of points and for a whole batch."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.constraints import JUST_ABOVE_MINUS_ONE, ROUNDING_IN_EVENTS
from hepcount.likelihood.kernels.derivatives import add_vector_jacobian_product
from hepcount.likelihood.kernels.jit import allocating, inlined, kernel, loop
from hepcount.likelihood.kernels.tables import Tables, TermTable
from hepcount.likelihood.kernels.yields import Block, expand, new_block
from hepcount.likelihood.parameters import TINY

#: Points in a block: enough to fill the vector registers several times, few enough for the processor's cache.
LANES = 64


class Evaluation(NamedTuple):
    """The data of a block's points, and what is computed from them. Each array is (rows, lanes)."""

    counts: Array
    auxiliary: Array
    #: One row. It is infinite where the likelihood is zero.
    value: Array
    gradient: Array
    #: The value's slope by each bin's total.
    residual: Array
    #: The curvature of each binomial and mixture term. Other rows are zero.
    curvature: Array


@allocating
def new_evaluation(at: Block) -> Evaluation:
    bins, parameters = at.total.shape, at.x.shape
    return Evaluation(
        np.empty(bins),
        np.empty(parameters),
        np.empty((1, bins[1])),
        np.empty(parameters),
        np.empty(bins),
        np.zeros(parameters),
    )


@inlined
def set_terms(terms: TermTable, at: Block, found: Evaluation) -> None:
    """The value and the residuals of an expanded block. The gradient gets only the constraint terms' part."""
    found.value.fill(0.0)
    found.gradient.fill(0.0)
    _add_bins(terms, at, found)
    _add_constraints(terms, at.x, found)
    _add_correlated(terms, at.x, found)
    _add_binomials_and_mixtures(terms, at.x, found)


@loop
def load(block: Array, batch: Array, start: int) -> None:
    """Fill the lanes from the columns of a batch, from `start` on. Its last column stands for any beyond."""
    available = max(min(batch.shape[1] - start, block.shape[1]), 0)
    for row in range(len(block)):
        for n in range(available):
            block[row, n] = batch[row, np.uint64(start + n)]
        for n in range(available, block.shape[1]):
            block[row, np.uint64(n)] = batch[row, -1]


@loop
def store(block: Array, batch: Array, start: int) -> None:
    for row in range(len(block)):
        for n in range(min(batch.shape[1] - start, block.shape[1])):
            batch[row, np.uint64(start + n)] = block[row, n]


@kernel("the likelihood")
def evaluate_batch(
    tables: Tables, x: Array, counts: Array, auxiliary: Array, weights: Array, totals: Array, gradient: Array
) -> Array:
    """Fills `totals` (B, N) and `gradient` (P, N), and returns the values.

    With an empty `gradient`, only totals are made. With `weights` (B, N), the gradient is that of the weighted sum of
    the totals, and there are no values.
    """
    size = totals.shape[1]
    blocks = max(-(-size // LANES), 1)
    at = new_block(tables, max(-(-size // blocks), 1), ())
    found, value = new_evaluation(at), np.empty((1, size))
    for start in range(0, size, at.x.shape[1]):
        load(at.x, x, start)
        expand(tables, at)
        store(at.total, totals, start)
        if not len(gradient):
            continue
        if len(weights):
            found.gradient.fill(0.0)
            load(found.residual, weights, start)
        else:
            if start == 0 or max(counts.shape[1], auxiliary.shape[1]) > 1:
                load(found.counts, counts, start)
                load(found.auxiliary, auxiliary, start)
            set_terms(tables.terms, at, found)
            store(found.value, value, start)
        add_vector_jacobian_product(tables, at, found.residual, found.gradient)
        store(found.gradient, gradient, start)
    return value


@loop
def _poisson_term(expected: float, count: float) -> tuple[float, float]:
    """As `poisson_terms`, for one count."""
    if count == 0:
        return expected, 1.0
    positive = max(expected, TINY)
    excess = (count - positive) / positive
    if expected <= 0:
        return np.inf, -excess
    return expected - count + count * np.log1p(max(excess, JUST_ABOVE_MINUS_ONE)), -excess


@loop
def _add_bins(terms: TermTable, at: Block, found: Evaluation) -> None:
    total, unshaped, counts, value, residual = at.total, at.unshaped, found.counts, found.value, found.residual
    for bin_ in range(len(total)):
        for n in range(total.shape[1]):
            term, residual[bin_, n] = _poisson_term(total[bin_, n], counts[bin_, n])
            if terms.is_floored[bin_] and total[bin_, n] < 0 and counts[bin_, n] == 0:
                term = residual[bin_, n] = 0.0
            if terms.can_be_negative[bin_] and unshaped[bin_, n] <= -ROUNDING_IN_EVENTS:
                term = np.inf
            # A total is NaN outside a formula's domain.
            value[0, n] += term if abs(total[bin_, n]) < np.inf else np.inf


@loop
def _add_constraints(terms: TermTable, x: Array, found: Evaluation) -> None:
    auxiliary, value, gradient = found.auxiliary, found.value, found.gradient
    for i in range(len(terms.normal)):
        row, above, below = terms.normal[i], terms.precision_above[i], terms.precision_below[i]
        for n in range(x.shape[1]):
            distance = x[row, n] - auxiliary[row, n]
            gradient[row, n] = slope = distance * (below if distance < 0 else above)
            value[0, n] += 0.5 * distance * slope
    for i in range(len(terms.poisson)):
        row, rate = terms.poisson[i], terms.rate[i]
        for n in range(x.shape[1]):
            term, slope = _poisson_term(rate * x[row, n], auxiliary[row, n])
            gradient[row, n] = rate * slope
            value[0, n] += term


@loop
def _add_correlated(terms: TermTable, x: Array, found: Evaluation) -> None:
    auxiliary, value, gradient = found.auxiliary, found.value, found.gradient
    for i in range(len(terms.correlated)):
        row = terms.correlated[i]
        for entry in range(terms.first_entry[i], terms.first_entry[i + 1]):
            other, precision = terms.entry_row[entry], terms.precision[entry]
            for n in range(x.shape[1]):
                gradient[row, n] += precision * (x[other, n] - auxiliary[other, n])
        for n in range(x.shape[1]):
            value[0, n] += 0.5 * (x[row, n] - auxiliary[row, n]) * gradient[row, n]


@loop
def _add_binomials_and_mixtures(terms: TermTable, x: Array, found: Evaluation) -> None:
    auxiliary, value, gradient, curvature = found.auxiliary, found.value, found.gradient, found.curvature
    for n in range(x.shape[1]):
        for i in range(len(terms.binomial)):
            row, trials = terms.binomial[i], terms.trials[i]
            share, passes = x[row, n], auxiliary[row, n]
            passed, passed_slope = _poisson_term(trials * share, passes)
            failed, failed_slope = _poisson_term(trials * (1 - share), trials - passes)
            value[0, n] += passed + failed
            gradient[row, n] = (passed_slope - failed_slope) * trials
            curvature[row, n] = passes / max(share, TINY) ** 2 + (trials - passes) / max(1 - share, TINY) ** 2
        for i in range(len(terms.mixture)):
            row = terms.mixture[i]
            term, gradient[row, n], curvature[row, n] = _mixture_term(terms, i, x[row, n], auxiliary[row, n])
            value[0, n] += term


@loop
def _mixture_term(terms: TermTable, mixture: int, x: float, shift: float) -> tuple[float, float, float]:
    """As `MixtureTerm`: the term, its slope and its curvature. The sums are kept relative to their largest part."""
    size, largest = max(x, TINY), -np.inf
    total, excess, shapes = 0.0, 0.0, 0.0
    for i in range(terms.first_component[mixture], terms.first_component[mixture + 1]):
        shape, expected = terms.components[i, 0], terms.components[i, 1] * size * math.exp(-shift)
        height = terms.components[i, 2] - (expected - shape + shape * math.log(shape / expected))
        if height > largest:
            rescale, largest = math.exp(largest - height), height
            total, excess, shapes = total * rescale, excess * rescale, shapes * rescale
        share = math.exp(height - largest) if height > -np.inf else 0.0
        total, excess, shapes = total + share, excess + share * (expected - shape), shapes + share * shape
    return -largest - math.log(total) if x > 0 else np.inf, excess / total / size, shapes / total / size**2
