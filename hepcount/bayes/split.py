"""Sums over every way to split the counts into signal and background events, as convolutions in logarithms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hepcount.arrays import Array, batches
from hepcount.bayes.inference import draw_categories


def log_sum(logs: Array, axis: int = -1) -> Array:
    """scipy's logsumexp without its overhead, which would dominate a fit of a few bins."""
    top = np.maximum(logs.max(axis=axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis))


def log_convolve(first: Array, second: Array) -> Array:
    """The convolution along the last axis of (D, n) and (D, m), with nothing lost to underflow."""
    short, long = sorted((first, second), key=lambda logs: logs.shape[1])
    width = short.shape[1]
    padding = np.full((len(long), width - 1), -np.inf)
    windows = sliding_window_view(np.concatenate([padding, long, padding], axis=1), width, axis=1)
    parts = batches(windows.shape[1], 4 * short.size)
    return np.concatenate([log_sum(windows[:, part] + short[:, None, ::-1]) for part in parts], axis=1)


def log_rising(start: float, count: int) -> Array:
    """ln(start (start + 1) ... (start + y - 1)) for y = 0 to `count`; precise for any start."""
    return np.concatenate([[0.0], np.cumsum(np.log(start + np.arange(count)))])


class Split(NamedTuple):
    """The log weight (D, y) of y signal events in a set of bins, for each of D versions of the model.

    It is one bin, or the convolution of two `parts`. Any factor that depends on y alone may be folded
    in, since it drops out of the split between the parts.
    """

    logs: Array
    bin: int = -1
    parts: tuple[Split, ...] = ()

    def share_out(self, total: Array, version: Array, events: Array, rng: np.random.Generator) -> None:
        """Draw each bin's signal events (B, N), given their `total` in this set."""
        if not self.parts:
            events[self.bin] = total
            return
        left, right = (part.logs for part in self.parts)
        first = np.empty_like(total)
        for batch in batches(len(total), min(left.shape[1], 50)):
            cases, row = np.unique(version[batch] * self.logs.shape[1] + total[batch], return_inverse=True)
            which, sums = np.divmod(cases[:, None], self.logs.shape[1])
            rest = sums - np.arange(left.shape[1])
            possible = (rest >= 0) & (rest < right.shape[1])
            weights = np.where(possible, left[which[:, 0]] + right[which, rest * possible], -np.inf)
            first[batch] = draw_categories(weights, rng, row)
        self.parts[0].share_out(first, version, events, rng)
        self.parts[1].share_out(total - first, version, events, rng)


def combine(splits: Sequence[Split]) -> Split:
    """A balanced tree of convolutions; of nothing, the certainty of no events."""
    if len(splits) <= 1:
        return splits[0] if splits else Split(np.zeros((1, 1)))
    left, right = combine(splits[: len(splits) // 2]), combine(splits[len(splits) // 2 :])
    return Split(log_convolve(left.logs, right.logs), parts=(left, right))
