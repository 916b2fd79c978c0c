"""The nuisance parameters' priors as a map from standard normals, by their quantiles.

In these coordinates every prior is the same, so one grid, one set of random numbers and one sampler serve all.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from hepcount._numerics.gamma_functions import gamma_cdf, gamma_ppf
from hepcount._util.arrays import Array
from hepcount.likelihood.parameters import Parameters
from hepcount.model.parameters import Kind

#: Quantiles are tabulated out to this many sigmas, and go on in a straight line.
_REACH = 7.0
#: The step of that table. A small shape or a mixture has a quantile function with a sharp turn.
_STEP, _FINE_STEP, _SMALL_SHAPE = 0.2, 0.04, 0.3
#: From this shape on, a Gamma's cube root is normal to 1e-4 sigma in the bulk.
_NEARLY_NORMAL_SHAPE = 1e4
#: Quantiles that underflow are held here.
_SMALLEST = 1e-100


class PriorPlacement(NamedTuple):
    """Points (P, N), with what the chain rule needs."""

    x: Array
    #: The slope of each tabulated quantile by its normal.
    slopes: Array
    #: Each simplex's stick-breaking shares.
    sticks: list[Array]


class _Block(NamedTuple):
    """``x[rows] = mean + regression @ (x[given] - given_mean) + root @ z[columns]``."""

    rows: Array
    given: Array
    regression: Array
    root: Array
    columns: slice


class _Simplex(NamedTuple):
    """The `rows` share what the `given` fractions leave of `total`."""

    rows: Array
    given: Array
    total: float
    columns: slice


class NuisanceMap:
    """The prior of the parameters in `rows`, given all others, as a function of `size` standard normals."""

    def __init__(self, parameters: Parameters, rows: Array, reach: float = _REACH) -> None:
        self._parameters, self._reach = parameters, reach
        joint = [block.index for block in parameters.blocks] + [simplex.index for simplex in parameters.simplices]
        lone = np.setdiff1d(rows, np.concatenate([rows[:0], *joint]))
        room = np.minimum(parameters.upper - parameters.auxiliary, parameters.auxiliary - parameters.lower)
        is_plain = (parameters.kind == Kind.NORMAL) & (parameters.sigma_below == parameters.sigma)
        is_normal = (is_plain & (room > reach * parameters.sigma))[lone]
        self._normal, self._tabulated = lone[is_normal], lone[~is_normal]
        self._is_logarithm = (parameters.kind[self._tabulated] != Kind.NORMAL)[:, None]
        quantiles = [_quantile_function(parameters, row) for row in self._tabulated]
        shapes = [parameters.prior_shape[self._tabulated] * (parameters.kind[self._tabulated] != Kind.MIXTURE)]
        self._simplices, self._blocks = list[_Simplex](), list[_Block]()
        for simplex in parameters.simplices:
            inside = np.isin(simplex.index, rows)
            if inside.any():
                a, start = simplex.concentration[inside], len(quantiles)
                quantiles += [_beta_logits(a[i], a[i + 1 :].sum()) for i in range(len(a) - 1)]
                shapes.append(a)
                columns = slice(start, len(quantiles))
                self._simplices.append(_Simplex(simplex.index[inside], simplex.index[~inside], simplex.total, columns))
        self._table_size = len(quantiles)
        self.size = self._table_size + len(self._normal)
        self._normal_columns = slice(self._table_size, self.size)
        for block in parameters.blocks:
            if (inside := np.isin(block.index, rows)).any():
                # A normal given some of its components: project their directions out of the root.
                solver = np.linalg.pinv(block.root[~inside])
                root = block.root[inside] - block.root[inside] @ solver @ block.root[~inside]
                columns = slice(self.size, self.size + root.shape[1])
                self._blocks.append(
                    _Block(block.index[inside], block.index[~inside], block.root[inside] @ solver, root, columns)
                )
                self.size = columns.stop
        self._step = _STEP if np.concatenate(shapes).min(initial=1) > _SMALL_SHAPE else _FINE_STEP
        knots = np.arange(-reach, reach + self._step / 2, self._step)
        table = np.reshape([function(knots) for function in quantiles], (-1, len(knots)))
        # (4, parameters * cells)
        self._cubics = scipy.interpolate.PchipInterpolator(knots, table.T).c.transpose(0, 2, 1).reshape(4, -1)
        self._cells = len(knots) - 1

    def place(self, given: Array, z: Array) -> PriorPlacement:
        """Points with the other parameters as in `given` (P,), for normals z (size, N)."""
        parameters, x = self._parameters, np.repeat(given[:, None], z.shape[1], axis=1)
        rows = self._normal
        x[rows] = parameters.auxiliary[rows, None] + parameters.sigma[rows, None] * z[self._normal_columns]
        for block in self._blocks:
            mean = parameters.auxiliary[block.rows] + block.regression @ (given - parameters.auxiliary)[block.given]
            x[block.rows] = mean[:, None] + block.root @ z[block.columns]
        values, slopes = self._look_up(z[: self._table_size])
        lone = slice(len(self._tabulated))
        x[self._tabulated] = np.exp(values[lone], out=values[lone], where=self._is_logarithm)
        slopes[lone] *= np.where(self._is_logarithm, values[lone], 1.0)
        sticks = []
        for simplex in self._simplices:
            logits, ones = values[simplex.columns], np.ones((1, z.shape[1]))
            sticks.append(special.expit(logits))
            left = np.vstack([ones, np.cumprod(special.expit(-logits), axis=0)])
            x[simplex.rows] = (simplex.total - given[simplex.given].sum()) * left * np.vstack([sticks[-1], ones])
        return PriorPlacement(x, slopes, sticks)

    def chain_rule(self, placed: PriorPlacement, gradient: Array) -> Array:
        """From a gradient (P, M, N) by the parameters to one (size, M, N) by the normals.

        The rows of given parameters gain, in place, what those move through the conditional priors.
        """
        by_z = np.empty((self.size, *gradient.shape[1:]))
        by_z[self._normal_columns] = gradient[self._normal] * self._parameters.sigma[self._normal, None, None]
        by_z[: len(self._tabulated)] = gradient[self._tabulated]
        for block in self._blocks:
            by_z[block.columns] = np.tensordot(block.root.T, gradient[block.rows], 1)
            gradient[block.given] += np.tensordot(block.regression.T, gradient[block.rows], 1)
        for simplex, sticks in zip(self._simplices, placed.sticks, strict=True):
            by_log = gradient[simplex.rows] * placed.x[simplex.rows, None]
            onwards = np.cumsum(by_log[::-1], axis=0)[::-1]
            by_z[simplex.columns] = by_log[:-1] - sticks[:, None] * onwards[:-1]
            gradient[simplex.given] -= onwards[0] / placed.x[simplex.rows].sum(axis=0)
        by_z[: self._table_size] *= placed.slopes[:, None]
        return by_z

    def _look_up(self, z: Array) -> tuple[Array, Array]:
        inside = np.clip(np.nan_to_num(z), -self._reach, self._reach)
        cell = np.minimum(((inside + self._reach) / self._step).astype(int), self._cells - 1)
        t = inside + self._reach - cell * self._step
        a, b, c, d = self._cubics[:, cell + self._cells * np.arange(len(z))[:, None]]
        slope = (3 * a * t + 2 * b) * t + c
        return ((a * t + b) * t + c) * t + d + slope * (z - inside), slope


def _quantile_function(parameters: Parameters, row: int) -> Callable[[Array], Array]:
    """A parameter's quantile at normal scores, within its limits; its logarithm unless the prior is a normal."""
    member, ends = parameters.members[row], np.array([parameters.lower[row], parameters.upper[row]])
    mean, shape = parameters.prior_mean[row], parameters.prior_shape[row]
    cdf: Callable[[Array], Array]
    ppf: Callable[[Array], Array]
    if member.kind == Kind.NORMAL:
        widths = np.array([parameters.sigma_below[row], member.sigma])
        return lambda z: member.auxiliary + _cut_normal(ends - member.auxiliary, widths, z)
    if member.kind == Kind.POISSON and ends[0] == 0 and ends[1] == np.inf:
        return lambda z: np.log(np.maximum(_gamma_at(z, shape), _SMALLEST) * mean)
    if member.mixture is not None:
        cdf, ppf = member.mixture.cdf, member.mixture.ppf
    elif member.kind == Kind.BINOMIAL:
        other = shape * (1 - mean) / mean
        cdf, ppf = (lambda x: special.betainc(shape, other, x)), (lambda q: special.betaincinv(shape, other, q))
    else:
        cdf, ppf = (lambda x: gamma_cdf(x, shape, mean)), (lambda q: gamma_ppf(q, shape, mean))
    low, high = np.nan_to_num(cdf(ends), nan=1.0) if ends[0] > 0 or ends[1] < np.inf else (0.0, 1.0)

    def log_quantile(z: Array) -> Array:
        levels = np.minimum(low + (high - low) * special.ndtr(z), np.nextafter(1, 0))
        return np.asarray(np.log(np.maximum(np.clip(ppf(levels), *ends), _SMALLEST * mean)))

    return log_quantile


def _gamma_at(z: Array, shape: float) -> Array:
    """Quantiles of a Gamma with mean 1 at ascending normal scores, each from the tail in which it keeps its digits."""
    if shape > _NEARLY_NORMAL_SHAPE:
        # Wilson and Hilferty's cube.
        return np.asarray((1 - 1 / (9 * shape) + z / (3 * np.sqrt(shape))) ** 3)
    lower, upper = (
        special.gammaincinv(shape, special.ndtr(z[z < 0])),
        special.gammainccinv(shape, special.ndtr(-z[z >= 0])),
    )
    return np.asarray(np.append(lower, upper) / shape)


def _cut_normal(ends: Array, widths: Array, z: Array) -> Array:
    """Quantiles between two ends of a normal around zero that has one width below it and one above."""

    def tail(x: Array, near: float, far: float) -> Array:
        """The weight beyond x, on the side that has the width `near`."""
        return np.asarray(
            np.where(x > 0, near * special.ndtr(-x / near), near / 2 + far * (special.ndtr(-x / far) - 0.5))
        )

    (low, high), (beyond_low, beyond_high) = tail(-ends, *widths), tail(ends, *widths[::-1])
    # Each from the tail in which it keeps its digits.
    below, above = low + (high - low) * special.ndtr(z), beyond_high + (beyond_low - beyond_high) * special.ndtr(-z)
    sides = widths[0] * special.ndtri(below / widths[0]), -widths[1] * special.ndtri(above / widths[1])
    return np.asarray(np.clip(np.where(below < widths[0] / 2, *sides), *ends))


def _beta_logits(a: float, b: float) -> Callable[[Array], Array]:
    def logits(z: Array) -> Array:
        share, rest = special.betaincinv(a, b, special.ndtr(z)), special.betaincinv(b, a, special.ndtr(-z))
        return np.asarray(np.log(np.maximum(share, _SMALLEST) / np.maximum(rest, _SMALLEST)))

    return logits
