"""Repetitions of the experiment at one true point: all outcomes if they are few, or else toys in batches."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, pdtrc, xlogy

from hepcount._util.arrays import Array, random_stream
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.model.parameters import Kind
from hepcount.model.terms.tables import NO_FACTOR

#: Outcomes with less probability than this in all are left out of an exact sum.
_LEFT_OUT = 1e-9
_LARGEST_GRID = 3_000_000


class ToyBatch(NamedTuple):
    """A recipe for toys. Its seed depends on nothing but the user's seed and the batch's place in the run."""

    likelihood: Likelihood
    truth: Array
    size: int
    seed: tuple[int, ...]

    def generate(self) -> tuple[Data, None]:
        return self.likelihood.toys(self.truth, self.size, random_stream(*self.seed)), None


class Outcomes(NamedTuple):
    """Some of all possible outcomes, with their probabilities."""

    likelihood: Likelihood
    data: Data
    probability: Array
    seed: tuple[int, ...] = (0,)

    def generate(self) -> tuple[Data, Array]:
        return self.data, self.probability


def toy_batches(
    likelihood: Likelihood, truth: Array, toys: int, seed: tuple[int, ...], largest: int | None = None
) -> list[ToyBatch]:
    """Batches of a fraction of a second each, whose sizes depend on the model alone."""
    if largest is None:
        count = len(likelihood.jacobian.global_rows)
        largest = max(
            10, min(2500, 3_000_000 // (likelihood.yields.floats_per_point + count * (count + likelihood.yields.bins)))
        )
    count = math.ceil(toys / largest)
    return [ToyBatch(likelihood, truth, (toys + i) // count, (*seed, i)) for i in range(count)]


def all_outcomes(likelihood: Likelihood, truth: Array, most: int, largest: int) -> list[Outcomes] | None:
    """Every set of counts and auxiliary counts that matters, or None if they are not few enough to sum."""
    parameters = likelihood.parameters
    varies = np.flatnonzero(~parameters.fixed & (parameters.kind != Kind.FREE))
    if (
        parameters.simplices
        or (parameters.kind[varies] != Kind.POISSON).any()
        or len(parameters.of_kind(Kind.FREE)) > 1
    ):
        return None
    expected = likelihood.asimov(truth[:, None])
    # If no nuisance parameter varies, the count of a bin without signal changes no result, and is not enumerated.
    cells = likelihood.yields.cells
    bins = np.unique(cells.bin if len(varies) else cells.bin[(cells.factors != NO_FACTOR).any(axis=0)])
    if len(bins) + len(varies) > 12:
        return None
    outcomes, probability = np.zeros((0, 1)), np.ones(1)
    for mean in np.append(expected.counts[bins, 0], expected.auxiliary[varies, 0]):
        reach = 6.5 * math.sqrt(mean) + 12
        if len(probability) * 2 * reach > _LARGEST_GRID:
            return None
        n = np.arange(max(math.floor(mean - reach), 0), mean + reach)
        n = n[np.append(True, pdtrc(n[:-1], mean) > _LEFT_OUT / 100)]
        joint = np.outer(probability, np.exp(xlogy(n, mean) - mean - gammaln(n + 1))).ravel()
        order = np.argsort(joint, kind="stable")
        kept = np.sort(order[np.cumsum(joint[order]) > _LEFT_OUT])
        if len(kept) > most:
            return None
        outcomes, probability = np.vstack([outcomes[:, kept // len(n)], n[kept % len(n)]]), joint[kept]
    counts = np.repeat(np.round(expected.counts), len(probability), axis=1)
    auxiliary = np.repeat(likelihood.data.auxiliary, len(probability), axis=1)
    counts[bins], auxiliary[varies] = outcomes[: len(bins)], outcomes[len(bins) :]
    parts = (slice(start, start + largest) for start in range(0, len(probability), largest))
    return [
        Outcomes(likelihood, Data(counts[:, i], auxiliary[:, i]), probability[i] / probability.sum()) for i in parts
    ]
