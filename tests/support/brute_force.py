"""Posteriors by direct integration of prior times Poisson. Nothing here uses hepcount, or splits counts into events."""

import itertools
import math

import numpy as np
from scipy import special, stats
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline


def gauss_pieces(edges, order=12):
    """Gauss-Legendre nodes and weights on every piece between the edges."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + widths * (nodes + 1)).ravel(), (widths * weights).ravel()


def gamma_rule(parts, order, exposure=1.0):
    """Nodes and weights for a mixture of (weight, shape, rate): exact for a polynomial times exp(-exposure * b)."""
    nodes, weights = [], []
    for weight, shape, rate in parts:
        x, w = special.roots_genlaguerre(order, shape - 1)
        nodes.append(x / (rate + exposure))
        weights.append(weight * w / w.sum() * (rate / (rate + exposure)) ** shape * np.exp(exposure * nodes[-1]))
    return np.concatenate(nodes), np.concatenate(weights)


def dirichlet_rule(concentration, order):
    """Nodes (k, N) and weights by stick breaking and Gauss-Jacobi: exact for polynomials."""
    if len(concentration) == 1:
        return np.ones((1, 1)), np.ones(1)
    x, w = special.roots_jacobi(order, sum(concentration[1:]) - 1, concentration[0] - 1)
    (first, rest), weights = product_rule([((x + 1) / 2, w / w.sum()), dirichlet_rule(concentration[1:], order)])
    return np.vstack([first, (1 - first) * rest]), weights


def product_rule(rules):
    """The nodes of each rule, and the weight, at every combination."""
    picks = np.indices([len(weights) for _, weights in rules]).reshape(len(rules), -1)
    nodes = [x[..., pick] for (x, _), pick in zip(rules, picks, strict=True)]
    return nodes, math.prod(w[pick] for (_, w), pick in zip(rules, picks, strict=True))


def poisson(n, mean):
    return np.exp(special.xlogy(n, mean) - mean - special.gammaln(n + 1))


def count_probabilities(highest, s, sources):
    """P(n) for n = 0 to `highest`: scipy's Poisson convolved with its negative binomials."""
    n = np.arange(highest + 1)
    probability = stats.poisson.pmf(n, s)
    for parts in sources:
        own = sum(w * stats.nbinom.pmf(n, a, r / (1 + r)) for w, a, r in parts)
        probability = np.convolve(np.trim_zeros(probability, "b"), own)[: highest + 1]
    return probability


def fisher_information(highest, s, sources):
    """The sum over counts of (dP/ds)^2 / P."""
    probability = count_probabilities(highest, s, sources)
    assert probability.sum() > 1 - 1e-9, "the sum stops too early"
    kept = probability > 1e-250
    return (np.diff(probability, prepend=0)[kept] ** 2 / probability[kept]).sum()


def _deviance(x, centre):
    """x - centre - centre * ln(x / centre), without the cancellation."""
    d = (x - centre) / centre
    series = sum((-d) ** k / k for k in range(2, 9))
    return centre * np.where(np.abs(d) < 0.01, series, d - np.log(x / centre))


def log_marginal_one_bin(n, s, shape, rate):
    """ln of the integral of Poisson(n | s + b) Ga(b) over b, at any size, up to a constant that is free of s."""
    linear = n + shape - s * (1 + rate)
    root = abs(linear) + math.sqrt(linear**2 + 4 * (1 + rate) * shape * s)
    peak = root / (2 * (1 + rate)) if linear > 0 else 2 * shape * s / root
    width = (n / (s + peak) ** 2 + shape / peak**2) ** -0.5
    edges = np.concatenate([peak + width * np.arange(-40, 60, 1.5), peak * np.geomspace(1e-14, 1e3, 60)])
    edges = np.unique(np.concatenate([edges[edges >= 1e-14 * peak], peak + np.geomspace(1, 60, 9) / (1 + rate)]))
    b, weights = gauss_pieces(edges)
    # Below the first edge only the Gamma's power law varies.
    b, weights = np.append(b, edges[0]), np.append(weights, edges[0] / shape)
    logs = -_deviance(rate * b, shape) - np.log(b) - (_deviance(s + b, n) if n else s + b)
    return special.logsumexp(logs, b=weights)


class GridPosterior:
    """A density of mu by Simpson's rule in its square root, on a range that the test chooses."""

    def __init__(self, log_density, high, low=0.0, points=601):
        roots = np.linspace(math.sqrt(low) + 1e-9 * math.sqrt(high), math.sqrt(high), points)
        self.mu = roots**2
        logs = np.array([log_density(mu) for mu in self.mu]) + np.log(2 * roots)
        values = np.exp(logs - logs.max())
        assert values[-1] < 1e-8, "the range ends too early"
        assert low == 0 or values[0] < 1e-8, "the range starts too late"
        spline = CubicSpline(roots, values)
        self._roots = np.linspace(roots[0], roots[-1], 20_001)
        self._cdf = cumulative_simpson(spline(self._roots), x=self._roots, initial=0)
        self.log_integral = math.log(self._cdf[-1]) + logs.max()
        self._cdf /= self._cdf[-1]
        self.weights = values * np.r_[1, np.resize([4, 2], points - 2), 1]
        self.weights /= self.weights.sum()

    def mean(self):
        return self.weights @ self.mu

    def std(self):
        return math.sqrt(self.weights @ (self.mu - self.mean()) ** 2)

    def ppf(self, q):
        return np.interp(q, self._cdf, self._roots) ** 2


def summaries(distribution):
    """What the tests compare: mean, std and four quantiles."""
    return np.array([distribution.mean(), distribution.std(), *distribution.ppf([0.05, 0.5, 0.84, 0.95])])


def splits(counts):
    """Every way to call some of each bin's events signal."""
    return (np.array(y) for y in itertools.product(*(range(n + 1) for n in counts)))
