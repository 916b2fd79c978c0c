"""The fits and posteriors of a `Crossing` without hepcount: by grids, polished by Nelder and Mead's simplex."""

from dataclasses import replace

import numpy as np
from scipy import integrate, ndimage, optimize, stats

#: A parameter of interest is searched this far out. Under a pole, it stands for infinity.
_FAR = 1e9


def _span(hand, name):
    return hand.nuisances[name].span if name in hand.nuisances else np.clip(hand.form.limits[name], -_FAR, _FAR)


def _search_axis(hand, name):
    if name in hand.nuisances:
        return np.linspace(*_span(hand, name), 29)
    steps = np.concatenate([[0], np.geomspace(0.03, 30, 36), [_FAR]])
    return steps if _span(hand, name)[0] == 0 else np.concatenate([-steps[:0:-1], steps])


def fit(hand, held=None):
    """The least -2 ln L with some parameters held, and the values of all the others."""
    held = held or {}
    names = [name for name in (*hand.form.limits, *hand.floating) if name not in held]
    if not names:
        return float(hand.deviance(held)), {}
    axes = [_search_axis(hand, name) for name in names]
    grid = hand.deviance(held | dict(zip(names, np.meshgrid(*axes, indexing="ij", sparse=True), strict=True)))
    minima = np.argwhere((grid == ndimage.minimum_filter(grid, 3, mode="nearest")) & np.isfinite(grid))
    lower, upper = np.transpose([_span(hand, name) for name in names])

    def cost(x):
        # Outside the range the cost rises from its value on the edge, so that the simplex does not go flat there.
        inside = np.clip(x, lower, upper)
        return min(float(hand.deviance(held | dict(zip(names, inside, strict=True)))), 1e30) + abs(x - inside).sum()

    best = (np.inf, np.zeros(len(names)))
    for index in sorted(map(tuple, minima), key=grid.__getitem__)[:3]:
        x = np.array([axis[i] for axis, i in zip(axes, index, strict=True)])
        for step in (0.1, 0.01):
            simplex = np.vstack([x, x + step * np.diag(np.maximum(abs(x), 0.5))])
            options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-6}
            x = optimize.minimize(cost, x, method="Nelder-Mead", options=options).x
        best = min(best, (cost(x), np.clip(x, lower, upper)), key=lambda pair: pair[0])
    return best[0], dict(zip(names, best[1], strict=True))


def asimov(hand, values):
    """The experiment that sees what `values` expect, in its counts and in its auxiliary measurements."""
    centres = hand.fixed | {name: values[name] for name in hand.floating}
    return replace(hand, counts=hand.expected(values), centres=centres)


def cls(hand, name, mu):
    """Asymptotic CLs with the statistic q-tilde: equations 16 and 65 of arXiv:1007.1727."""

    def statistic(experiment):
        least, best = fit(experiment)
        if best[name] < 0:
            least = fit(experiment, {name: 0.0})[0]
        return 0.0 if best[name] > mu else max(fit(experiment, {name: mu})[0] - least, 0.0)

    observed = statistic(hand)
    expected = statistic(asimov(hand, fit(hand, {name: 0.0})[1] | {name: 0.0}))
    root = np.sqrt(observed) if observed <= expected else (observed + expected) / (2 * np.sqrt(expected))
    return np.exp(stats.norm.logsf(root) - stats.norm.logsf(root - np.sqrt(expected)))


def flat_posterior(hand, reach):
    """The axes of the parameters of interest, out to `reach`, and their density under a flat prior."""
    points = 601 if len(hand.form.limits) == 1 else 161
    axes = [np.linspace(*np.clip(hand.form.limits[name], -far, far), points) for name, far in reach.items()]
    nuisances = [np.linspace(*_span(hand, name), 91) for name in hand.floating]
    values = dict(
        zip([*reach, *hand.floating], np.meshgrid(*axes, *nuisances, indexing="ij", sparse=True), strict=True)
    )
    deviance = hand.deviance(values)
    density = np.exp((deviance.min() - deviance) / 2)
    for name in hand.floating:
        density = density * hand.nuisances[name].measure(values[name])
    for axis in reversed(nuisances):
        density = integrate.trapezoid(density, axis)
    return axes, density


def cumulative(axes, density):
    """The distribution function of the first parameter."""
    marginal = density if density.ndim == 1 else integrate.trapezoid(density, axes[1])
    sums = integrate.cumulative_trapezoid(marginal, axes[0], initial=0)
    return lambda x: np.interp(x, axes[0], sums / sums[-1])
