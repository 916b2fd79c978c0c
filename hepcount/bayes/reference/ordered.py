"""The ordered reference prior (Berger and Bernardo, Biometrika 79, 25), for parameters that need a signal.

The information on a mass grows with the strength, so the joint prior, the root of the determinant, vanishes with
the signal and pushes every posterior away from it. The ordered prior gives the mass m its prior given the strength,

    pi(m | mu) = sqrt(I_mm) / its integral over m,

and the strength exp E[ln sqrt(I_mu)], the average under pi(m | mu) of the information that m leaves it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from hepcount._numerics.logarithms import log_sum
from hepcount._numerics.quadrature import LogDensity
from hepcount._util.arrays import Array
from hepcount.bayes.marginal.model import MarginalModel
from hepcount.bayes.reference.nodes import NodeLayout, log_determinant
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.model.parameters import Kind

#: The grid over the conditional parameters has about this many points along one, two or more of them. A model with
#: over `_LARGE` parameters that act across bins gets a quarter as many.
_GRID, _LARGE = (256, 40, 12), 40
#: The table of ln(prior) keeps the singular vectors that change it by more than this, and ends this far below its top.
_TOLERANCE, _DEPTH = 1e-4, 20.0
#: Whether the yields depend on a parameter is tried at these distances from its best fit, in its rough width.
_TRIALS = np.array([0, -2.7, -0.6, 0.9, 3.1])
#: Totals that agree to this share differ by rounding alone.
_ROUNDING = 1e-12


def silencing_rows(poi: ParameterOfInterest, best: Array) -> Array:
    """Free parameters at whose zero the yields do not depend on `poi`, as a strength does to a mass; often none."""
    likelihood, parameters = poi.likelihood, poi.likelihood.parameters
    can_vanish = (parameters.kind == Kind.FREE) & ~parameters.fixed & (parameters.lower <= 0) & (parameters.upper >= 0)
    can_vanish[poi.index] = False
    acting = likelihood.structure.rows_acting_on(likelihood.structure.cells_moved_by([poi.index]))
    rows = acting[can_vanish[acting]]
    linear = np.array([row for row in rows if likelihood.structure.is_linear_in(row)], dtype=int)

    def silences(zeroed: Array, row: int) -> bool:
        x = np.repeat(away_from_zero(poi, best, rows)[:, None], len(_TRIALS), axis=1)
        x[zeroed] = 0.0
        x[row] = np.clip(x[row] + likelihood.scales[row] * _TRIALS, *parameters.support(row))
        totals = likelihood.totals(x)
        return bool(np.allclose(totals, totals[:, :1], rtol=_ROUNDING, atol=0))

    for zeroed in () if poi.is_constrained else (*rows[:, None], linear):
        if len(zeroed) and silences(zeroed, poi.index):
            # Of two factors on one signal, each silences the other, and neither comes first.
            is_mutual = poi.is_linear and silences(np.array([poi.index]), zeroed[0])
            return np.asarray(rows[:0] if is_mutual else zeroed)
    return np.asarray(rows[:0])


def away_from_zero(poi: ParameterOfInterest, x: Array, rows: Array) -> Array:
    """The point x (P,), with these strengths at least one rough width from zero."""
    moved, widths, upper = x.copy(), poi.likelihood.scales[rows], poi.likelihood.parameters.upper[rows]
    least = np.where(upper > 0, np.minimum(widths, upper / 2), -widths / 2)
    moved[rows] = np.where(np.abs(x[rows]) < np.abs(least), least, x[rows])
    return moved


class OrderedLogPrior:
    """At points (K, N) of the `model`'s parameters of interest, of which those in the mask `is_given` come first.

    `base` is their reference prior at one value of the `conditional` ones, computed on the `layout`. The linearised
    model carries it to all other values. The table of that is kept as a few products of a function of the strengths
    and one of the rest, on a grid whose cosine spacing absorbs a pole at either end.
    """

    def __init__(
        self,
        model: MarginalModel,
        is_given: Array,
        conditional: Sequence[ParameterOfInterest],
        base: LogDensity,
        layout: NodeLayout,
    ) -> None:
        self._is_given, self._base = is_given, base
        self._lower, self._span = np.array([[poi.lower, poi.upper - poi.lower] for poi in conditional]).T[..., None]
        count = _GRID[min(len(conditional), len(_GRID)) - 1]
        count = max(count // 4, 4) if len(model.jacobian.global_rows) > _LARGE else count
        axes = [(np.arange(count) + 0.5) / count] * len(conditional)
        angles = np.pi * np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))
        nodes, base_logs = layout.far_nodes
        points = np.empty((len(is_given), nodes.shape[1], angles.shape[1]))
        points[is_given] = nodes[..., None]
        points[~is_given] = (self._lower + self._span * (1 - np.cos(angles)) / 2)[:, None]
        linear = model.linearise(points.reshape(len(points), -1))
        own = linear._replace(information=linear.information[:, ~is_given][:, :, ~is_given])
        whole, own_logs = (log_determinant(one).reshape(points.shape[1:]) / 2 for one in (linear, own))

        logs = own_logs + np.log(np.sin(angles)).sum(axis=0)
        logs = np.maximum(logs - logs.max(axis=1, keepdims=True), -_DEPTH)
        logs -= log_sum(logs, axis=1)[:, None]
        weights = np.where(np.isfinite(whole - own_logs), np.exp(logs), 0.0)
        left_over = np.where(weights > 0, whole - own_logs, 0.0)
        shifts = (weights * left_over).sum(axis=1) / weights.sum(axis=1) - base_logs / 2
        kept = np.isfinite(shifts)
        table = (logs + shifts[:, None])[kept] + np.log(angles.shape[1])
        left, values, right = np.linalg.svd(table, full_matrices=False)
        rank = max(int((values > _TOLERANCE * np.sqrt(table.size)).sum()), 1)
        self._of_given = layout.interpolate(nodes[:, kept], (left * values)[:, :rank])
        factors = right[:rank].T.reshape(*map(len, axes), rank)
        # In the logit of its place in the range, a parameter's log density goes on straight as a power law does.
        logits = [2 * np.log(np.tan(np.pi * axis / 2)) for axis in axes]
        self._of_rest = scipy.interpolate.RegularGridInterpolator(logits, factors, bounds_error=False, fill_value=None)

    def __call__(self, points: Array) -> Array:
        given, shares = points[self._is_given], (points[~self._is_given] - self._lower) / self._span
        shares = np.clip(shares, 1e-12, 1 - 1e-12)
        table = (self._of_given(given) * self._of_rest(scipy.special.logit(shares).T)).sum(axis=1)
        jacobian = np.log(np.pi * self._span * np.sqrt(shares * (1 - shares))).sum(axis=0)
        return np.asarray(self._base(given) + table - jacobian)
