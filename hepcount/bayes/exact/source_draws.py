"""Exact draws of a bin's uncertain backgrounds, given its count and all else that it expects."""

from __future__ import annotations

import numpy as np

from hepcount._util.arrays import Array
from hepcount.bayes.exact.backgrounds import Background, GammaSource
from hepcount.bayes.exact.counts import log_table
from hepcount.bayes.inference import draw_categories


def needs_splitting(sources: list[GammaSource]) -> bool:
    """Whether drawing them shares out the events, which takes time in proportion to the count."""
    return len(sources) > 1 or len(sources[0].weights) > 1


def draw_sources(x: Array, background: Background, events: Array, extra: Array, rng: np.random.Generator) -> None:
    """Share a bin's `events` out among its sources and a Poisson mean `extra`, then draw each source."""
    for source in background.sources:
        background = background.without(source)
        if not background.sources and not background.known and not extra.any() and len(source.weights) == 1:
            component, count = np.zeros_like(events), events
        else:
            component, count = _draw_share(source, background, events, extra, rng)
        shape, rate = np.array(source.shapes)[component], np.array(source.rates)[component]
        x[source.parameter] = rng.gamma(shape + count, 1 / (rate + 1)) / source.unit
        events = events - count


def _draw_share(
    source: GammaSource, rest: Background, events: Array, extra: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Which of its Gammas a source follows, and how many of the events are its own."""
    size = int(events.max()) + 1
    means, column = np.unique(extra, return_inverse=True)
    cases, row = np.unique(column * size + events, return_inverse=True)
    case_column, case_events = np.divmod(cases[:, None], size)
    left = case_events - np.arange(size)
    others = np.where(left >= 0, rest.log_table(size - 1, means)[np.maximum(left, 0), case_column], -np.inf)
    own = log_table(size - 1, np.zeros(len(source.shapes)), np.array([source.shapes]), np.array([source.rates])).T
    with np.errstate(divide="ignore"):
        own += np.log(source.weights)[:, None]
    return np.divmod(draw_categories(np.hstack([others + part for part in own]), rng, row), size)


def draw_lone_gamma(n: float, s: Array, shape: float, rate: float, rng: np.random.Generator) -> Array:
    """Draws of b from Ga(b) Poisson(n given s + b), one for each s, of either sign."""
    if (s >= 0).all():
        return _draw_over_signal(n, s, shape, rate, rng)
    drawn, deficit = np.empty(len(s)), -s[s < 0]
    drawn[s >= 0] = _draw_over_signal(n, s[s >= 0], shape, rate, rng)
    if shape >= 1:
        # In the total s + b the density has the same form, with the two powers exchanged.
        drawn[s < 0] = deficit + _draw_over_signal(shape - 1, deficit, n + 1, rate, rng)
        return drawn
    total, todo = np.empty(len(deficit)), np.arange(len(deficit))
    while len(todo):
        # The factor b**(shape - 1) lies below the same power of the total, and of the deficit.
        is_slight = deficit[todo] * (1 + rate) < n + shape
        total[todo] = proposed = rng.gamma(n + np.where(is_slight, shape, 1), 1 / (1 + rate))
        chance = (np.where(is_slight, proposed, deficit[todo]) / (proposed + deficit[todo])) ** (1 - shape)
        todo = todo[rng.random(len(todo)) > chance]
    drawn[s < 0] = deficit + total
    return drawn


def _draw_over_signal(n: float, s: Array, shape: float, rate: float, rng: np.random.Generator) -> Array:
    """The same for s >= 0, by rejection in the same time for any n.

    In d = ln(b / peak) the density has one peak. The envelope is flat around it, with exponential tails.
    """
    linear = n + shape - s * (1 + rate)
    larger = np.abs(linear) + np.sqrt(linear**2 + 4 * (1 + rate) * shape * s)
    peak = np.where(linear > 0, larger / (2 * (1 + rate)), 2 * shape * s / larger)
    share = peak / (s + peak)

    def log_density(d: Array, share: Array) -> Array:
        growth = np.expm1(np.minimum(d, 100.0))
        part = np.maximum(share * growth, -1 + 2.0**-53)
        return np.asarray(shape * (d - growth) + n * (np.log1p(part) - part))

    def slope(d: Array) -> Array:
        growth = np.expm1(d)
        return np.asarray(-growth * (shape + n * share**2 * (1 + growth) / (1 + share * growth)))

    width = np.minimum((shape + n * share**2) ** -0.5, 2.0)
    # The slope is concave in b and tends to the shape at zero, so on the left the lesser of the two bounds it.
    # That tail is long, and starts far enough down to hold little.
    left = -width * np.sqrt(2 + 2 * np.log1p(1 / (shape * width)))
    right = 1.4 * width
    left_slope, right_slope = np.minimum(slope(left), shape), slope(right)
    left_log, right_log = log_density(left, share), log_density(right, share)
    left_area, right_area = np.exp(left_log) / left_slope, np.exp(right_log) / -right_slope
    drawn, todo = np.empty(len(s)), np.arange(len(s))
    while len(todo):
        low, high = left[todo], right[todo]
        d = rng.uniform(low - left_area[todo], high + right_area[todo])
        fall, sides = rng.exponential(size=len(todo)), [d < low, d > high]
        envelope = np.select(sides, [left_log[todo] - fall, right_log[todo] - fall], 0.0)
        d = np.select(sides, [low - fall / left_slope[todo], high - fall / right_slope[todo]], d)
        drawn[todo] = d
        todo = todo[log_density(d, share[todo]) < envelope - rng.exponential(size=len(todo))]
    return np.asarray(peak * np.exp(drawn))
