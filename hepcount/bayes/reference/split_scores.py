"""Exact scores for toys of a model with Dirichlet fractions or a shared Gamma, by the convolution over all splits.

With Y the number of signal events and T those that mu = 1 stands for, the score is E[Y given the counts] / mu - T.
"""

from __future__ import annotations

import math

import numpy as np
import scipy
from scipy.special import gammaln, softmax

from hepcount._util.arrays import Array, batches
from hepcount.bayes.exact.conjugate import Conjugate
from hepcount.bayes.exact.convolution import group_bins
from hepcount.bayes.exact.split import Split, combine
from hepcount.bayes.marginal.model import InformationNode

#: Splits beyond a probability of about exp(-_DEPTH) are left out.
_DEPTH = 20.0
#: For one toy, the terms of the convolutions in logarithms, and the length of those by FFT. Beyond, chains are quicker.
_MOST_TERMS, _LONGEST = 20_000, 30_000


class SplitScores:
    def __init__(self, model: Conjugate) -> None:
        self._model, self._groups = model, group_bins(model)
        self._bins = np.array([index for bins in self._groups for index in bins])
        self._tables: dict[int, Array] = {}
        self._ranges = np.tile([[0.0], [np.inf]], len(self._bins))
        if model.shared is None:
            backgrounds = (model.bins.background(index) for index in self._bins)
            self._ranges = np.array([one.count_range(np.array([one.known]), _DEPTH) for one in backgrounds]).T

    def __call__(self, node: InformationNode, counts: Array) -> Array | None:
        model, mu = self._model, float(node.x @ node.directions[:, 0])
        events, n = mu * model.signal_per_mu, counts[self._bins]
        if events <= 0:
            return None
        # Each bin's signal events run from `lowest`, over at most `width` values.
        lowest = np.maximum(n - np.ceil(self._ranges[1, :, None]), 0)
        most = np.minimum(n - np.floor(self._ranges[0, :, None]), events + math.sqrt(2 * _DEPTH * events) + _DEPTH)
        width = int(max((most - lowest).max(), 1)) + 1
        sizes = [len(self._bins)] if model.shared else [len(group) for group in self._groups if len(group) > 1]
        if sum((size * width) ** 2 for size in sizes) > _MOST_TERMS or len(self._bins) * width > _LONGEST:
            return None
        parts = batches(counts.shape[1], 4 * len(self._bins) * width)
        means = [self._signal_events(counts[:, i].astype(int), lowest[:, i].astype(int), width, events) for i in parts]
        return np.asarray(np.concatenate(means)[None] / mu - model.signal_per_mu)

    def _signal_events(self, counts: Array, lowest: Array, width: int, events: float) -> Array:
        model, starts, groups = self._model, dict(zip(self._bins.tolist(), lowest, strict=True)), []
        for position, bins in enumerate(self._groups):
            logs = combine([self._leaf(index, counts[index], starts[index], width) for index in bins]).logs
            if model.fractions is not None:
                y = np.sum([starts[index] for index in bins], axis=0)[:, None] + np.arange(logs.shape[1])
                logs = logs + gammaln(model.fractions.concentration[position] + y)
            groups.append(logs)
        if model.shared is None:
            assert model.fractions is not None
            logs = _convolve(groups, math.log(events / (model.fractions.concentration.sum() + events)))
        else:
            logs = combine([Split(group) for group in groups]).logs
        total = lowest.sum(axis=0)[:, None] + np.arange(logs.shape[1])
        logs = logs + total * math.log(events)
        if model.fractions is not None:
            logs -= gammaln(model.fractions.concentration.sum() + total)
        if model.shared is not None:
            n = counts.sum(axis=0)[:, None]
            logs += model.shared.total_logs(int(n.max()))[np.maximum(n - total, 0)]
        return np.asarray((softmax(logs, axis=1) * total).sum(axis=1))

    def _leaf(self, index: int, n: Array, start: Array, width: int) -> Split:
        y, highest = start[:, None] + np.arange(width), int((n - start).max())
        if len(self._tables.get(index, ())) <= highest:
            self._tables[index] = self._model.background_logs(index, 2 * highest)
        rest = n[:, None] - y
        own = y * math.log(self._model.bins.signal[index] / self._model.signal_per_mu) - gammaln(y + 1)
        return Split(np.where(rest >= 0, own + self._tables[index][np.maximum(rest, 0)], -np.inf))


def _convolve(groups: list[Array], tilt: float) -> Array:
    """The convolution of logarithms (T, width), by a tree of FFTs.

    An FFT keeps only what lies within 1e-16 of the peak, so the terms are tilted to put the peak where it counts.
    """
    length = sum(group.shape[1] - 1 for group in groups) + 1
    terms = np.zeros((len(groups), len(groups[0]), max(group.shape[1] for group in groups)))
    for row, group in zip(terms, groups, strict=True):
        row[:, : group.shape[1]] = softmax(group + tilt * np.arange(group.shape[1]), axis=1)
    while len(terms) > 1:
        size = min(2 * terms.shape[2] - 1, length)
        spectra = scipy.fft.rfft(terms, padded := scipy.fft.next_fast_len(size, real=True))
        spectra[: len(terms) - 1 : 2] *= spectra[1::2]
        terms = scipy.fft.irfft(spectra[::2], padded)[..., :size]
    return np.asarray(np.log(np.maximum(terms[0, :, :length], 1e-300)) - tilt * np.arange(length))
