"""Horizontal interpolation between templates, by their quantiles (A. L. Read, NIM A425, 357)."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr, ndtri

from hepcount._util.arrays import Array

#: Each bin's part of a cumulative distribution is drawn as this many straight pieces.
_PIECES = 8
#: The table has this many steps for each bin that the median moves by, within these bounds between two templates.
_STEPS_PER_BIN, _LEAST_STEPS, _MOST_STEPS = 8, 16, 256


def tabulate_horizontally(values: Array, templates: Array, edges: Array) -> tuple[Array, Array]:
    """From templates (values, bins): finely spaced values of the parameter, with the yields at each.

    Quantiles and totals follow monotone cubics in the parameter, so that the slope is continuous at the templates.
    """
    from scipy.interpolate import PchipInterpolator

    places = np.interp(np.arange((len(edges) - 1) * _PIECES + 1) / _PIECES, np.arange(len(edges)), edges)
    cumulatives = np.array([_cumulative(template, edges, places) for template in templates])
    totals = PchipInterpolator(values, templates.sum(axis=1))
    medians = (cumulatives < 0.5).sum(axis=1) / _PIECES
    knots, table = [values[0]], [templates[0]]
    for i in range(len(values) - 1):
        # A monotone cubic between two templates depends only on them and their two neighbours.
        near = slice(max(i - 1, 0), i + 3)
        levels = np.unique(cumulatives[near])
        with np.errstate(all="ignore"):
            quantiles = PchipInterpolator(values[near], [_quantiles(one, places, levels) for one in cumulatives[near]])
        levels = np.repeat(levels, 2)[1:-1]
        steps = min(max(math.ceil(_STEPS_PER_BIN * abs(medians[i + 1] - medians[i])), _LEAST_STEPS), _MOST_STEPS)
        for value in np.linspace(values[i], values[i + 1], steps + 1)[1:-1]:
            shares = np.diff(np.interp(edges, np.maximum.accumulate(quantiles(value)), levels, left=0, right=1))
            knots.append(value)
            table.append(totals(value) * np.maximum(shares, 0))
        knots.append(values[i + 1])
        table.append(templates[i + 1])
    return np.array(knots), np.array(table)


def _cumulative(template: Array, edges: Array, places: Array) -> Array:
    """A smooth cumulative distribution through a histogram's. It is interpolated in normal scores, which is exact for a
    Gaussian, except in the first and last filled bins, where those are infinite."""
    from scipy.interpolate import PchipInterpolator

    sums = np.append(0, np.cumsum(template))
    at_edges = sums / sums[-1]
    with np.errstate(all="ignore"):
        cumulative = PchipInterpolator(edges, at_edges)(places)
    if (is_inner := (at_edges > 0) & (at_edges < 1)).sum() > 1:
        scores = PchipInterpolator(edges[is_inner], ndtri(at_edges[is_inner]), extrapolate=False)(places)
        cumulative = np.where(np.isnan(scores), cumulative, ndtr(scores))
    # Each piece stays between the values at its bin's edges, so that an empty bin is flat to the last digit.
    bin_of_place = np.arange(len(places)) / _PIECES
    low, high = at_edges[np.floor(bin_of_place).astype(int)], at_edges[np.ceil(bin_of_place).astype(int)]
    return np.asarray(np.maximum.accumulate(np.clip(cumulative, low, high)))


def _quantiles(cumulative: Array, places: Array, levels: Array) -> Array:
    """The quantiles at both ends of each step between `levels`. Across empty bins they jump between steps."""
    piece = np.repeat(np.searchsorted(cumulative, levels[:-1], side="right") - 1, 2)
    share = (np.repeat(levels, 2)[1:-1] - cumulative[piece]) / np.diff(cumulative)[piece]
    return np.asarray(places[piece] + share * np.diff(places)[piece])
