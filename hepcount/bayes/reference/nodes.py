"""Where the information is computed, and how the prior goes on between those nodes.

The linearised model gives a prior in closed form that has the right poles, zeros and tails. What is left, the ratio
of the true information to that one, is smooth and needs few nodes.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy
from scipy.special import ndtr, ndtri

from hepcount._util.arrays import Array, batches
from hepcount.bayes.marginal.model import Linearised, MarginalModel
from hepcount.errors import InputError
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.parameters import TINY

#: Nodes reach this many sigmas from the best fit. Beyond them the ratio is held.
_REACH = 5.0
#: They are evenly spaced in ln(1 + sigmas / _KNEE), as the ratio changes fastest where the signal is small.
_KNEE = 0.15
#: The ratio is computed this many sigmas inside an end of the range, where the information may have a pole.
_MARGIN = 0.01
#: A nonlinear parameter gets further nodes, this many sigmas apart, wherever chi-squared is this near its least.
_PEAK_SPACING, _PEAK_DEPTH, _MOST_NODES = 2.0, 25.0, 60
#: Further nodes lie between these clearances of the rule on negative yields, at this share of the spacing.
_CUT_CLEARANCES, _CUT_SPACING = (-2.0, 3.0), 0.6
#: A prior that rises by this factor there has a spike that those nodes do not resolve.
_SPIKE = 4.0
#: Points in a decade of the scan that measures distances in sigmas.
_SCAN, _NONLINEAR_SCAN = 8, 40
#: Past this many multiplications for one linearisation, the scan has a quarter of its points.
_COSTLY = 1e8
#: The table of the linearised information is refined to this error in its logarithm, within these bounds.
_TABLE_TOLERANCE, _MOST_HALVINGS, _LARGEST_TABLE = 2e-4, 12, 1000
#: Points of the scan lie at least this share of their distance from no signal apart.
_CLOSEST = 1e-7
#: The nodes for toys have this spacing, and reach this many sigmas.
_TOY_SPACING, _FAR = 1.0, 100.0
_NODES_PER_PARAMETER = 10
#: With less than this share of the information left by the free factors, there is none but rounding.
_NO_INFORMATION = 1e-13


class NodeLayout(ABC):
    """`pilot` holds points (K, N) with weights: a rough posterior, for judging what an error of the prior does."""

    pilot: tuple[Array, Array]

    def __init__(self, model: MarginalModel) -> None:
        self.model = model

    @abstractmethod
    def nodes(self, spacing: float, *, from_zero: bool) -> Array:
        """(K, M). `spacing` is in the logarithm of the distance from no signal; `from_zero` reaches down to it."""

    @abstractmethod
    def interpolate(self, nodes: Array, values: Array) -> Callable[[Array], Array]:
        """The function of points (K, N) that has `values` (M, ...) at the nodes."""

    def share_at_sharp_cut(self, log_prior: Callable[[Array], Array]) -> float:
        """Of a rough posterior: what lies in a spike of the prior, if the parameter takes a known total to zero."""
        return 0.0

    @cached_property
    def far_nodes(self) -> tuple[Array, Array]:
        """Nodes (K, M) that also cover where the posteriors of toys may lie, and `log_linear` there."""
        nodes = self._spread_out()
        return nodes, log_determinant(self.model.linearise(nodes))

    def _spread_out(self) -> Array:
        return self.nodes(_TOY_SPACING, from_zero=True)

    def log_linear(self, points: Array) -> Array:
        """ln of the determinant of the linearised model's information."""
        return log_determinant(self.model.linearise(points)) if points.size else np.empty(0)


def log_determinant(linear: Linearised) -> Array:
    sign, logs = np.linalg.slogdet(linear.information)
    return np.where((sign > 0) & linear.is_allowed, logs, -np.inf)


def _require_information(model: MarginalModel, points: Array, linear: Linearised) -> None:
    """Compares with the information that each parameter would have with nothing else free."""
    with np.errstate(all="ignore"):
        at = model.likelihood.yields.expand(model.points(points))
        slopes = model.jacobian(at).of_global[np.searchsorted(model.jacobian.global_rows, model.interest)]
        alone = (slopes**2 / np.maximum(np.abs(at.total) + linear.spread.T, TINY)).sum(axis=1).T
        unit = np.maximum(alone, np.einsum("nii->ni", linear.information))[..., None] ** -0.5
        kept = np.linalg.eigvalsh(np.nan_to_num(linear.information * unit * unit.swapaxes(1, 2)))[:, 0]
    if not (kept[linear.is_allowed] > _NO_INFORMATION).any():
        names = " and ".join(model.likelihood.parameters.names[row] for row in model.interest)
        raise InputError(
            f"the free factors can imitate any signal, so the data hold no information on {names} and there is "
            "no reference prior; constrain them, for example with a control region"
        )


class LineLayout(NodeLayout):
    """One parameter. Distances are in sigmas of the linearised model, which no reparametrisation changes."""

    def __init__(self, model: MarginalModel, poi: ParameterOfInterest) -> None:
        super().__init__(model)
        self._poi, best = poi, float(model.centre[poi.index])
        #: A factor has one peak, even if it stands under the root of a datacard's MC error.
        self._is_plain = poi.is_linear or poi.index not in model.likelihood.structure.indirect_rows
        start = model.likelihood.parameters.nominal[poi.index] if poi.is_constrained else 0.0
        self._origin = min(max(start, poi.lower), poi.upper)
        x = self._scan(best)
        linear = model.linearise(x[None])
        near = np.lexsort((np.abs(np.abs(x - best) - poi.scale), ~linear.is_allowed))[:8]
        _require_information(model, x[None, near], Linearised(*(part[near] for part in linear)))
        logs = log_determinant(linear)
        kept = np.isfinite(logs)
        self._x, self._logs, self._chi_squared = x, logs, _ = x[kept], logs[kept], linear.chi_squared[kept]
        self._clearance = linear.clearance[kept]
        self._spread = linear.spread[kept][np.argmin(np.abs(x - self._origin))]
        steps = np.diff(x) * np.exp((logs[1:] + logs[:-1]) / 4)
        # Summed outwards, as the far steps can be huge.
        middle = min(int(np.searchsorted(x, self._origin)), len(x) - 1)
        self._sigmas = np.concatenate([-np.cumsum(steps[:middle][::-1])[::-1], [0], np.cumsum(steps[middle:])])
        self._best = float(np.interp(best, x, self._sigmas))
        self._coordinate = scipy.interpolate.PchipInterpolator(self._stretched(x), _compress(self._sigmas))
        sigmas = np.linspace(max(self._best - 4, self._sigmas[0]), min(self._best + 4, self._sigmas[-1]), 201)
        # Both the likelihood and the prior fall where the rule on negative yields cuts in.
        allowed = np.interp(sigmas, self._sigmas, ndtr(self._clearance)) + TINY
        self.pilot = np.interp(sigmas, self._sigmas, x)[None], np.exp(-((sigmas - self._best) ** 2) / 2) * allowed**1.5

    def share_at_sharp_cut(self, log_prior: Callable[[Array], Array]) -> float:
        (x,) = self.pilot[0]
        x = np.union1d(x, self._x[(self._x > x[0]) & (self._x < x[-1])])
        logs, clearance = log_prior(x[None]), np.interp(x, self._x, self._clearance)
        likelihood = np.exp(-((np.interp(x, self._x, self._sigmas) - self._best) ** 2) / 2) * ndtr(clearance)
        weights = np.nan_to_num(np.exp(logs) * likelihood * np.gradient(x))
        # A cut is sharp if it is complete within one width of the parameter.
        fall = -np.gradient(clearance, x) * np.sign(x - self._origin) * self._poi.scale
        if not ((clearance < _CUT_CLEARANCES[1]) & (fall > np.ptp(_CUT_CLEARANCES))).any():
            return 0.0
        is_spike = logs > np.nanmin(logs[likelihood > 0.05 * likelihood.max()]) + math.log(_SPIKE)
        return float(weights @ is_spike / weights.sum())

    def nodes(self, spacing: float, *, from_zero: bool) -> Array:
        wanted = np.array([self._best - _REACH, self._best + _REACH, 0.0 if from_zero else self._best])
        peaks = self._sigmas[(self._chi_squared < self._chi_squared.min() + _PEAK_DEPTH) & (not self._is_plain)]
        margin = _MARGIN * min(np.ptp(self._sigmas), 1)
        wanted = np.clip(np.append(wanted, peaks), self._sigmas[0] + margin, self._sigmas[-1] - margin)
        sigmas = _evenly(wanted.min(), wanted.max(), spacing)
        extra = np.unique(np.round(peaks / _PEAK_SPACING))[:_MOST_NODES] * _PEAK_SPACING
        extra = extra[(np.abs(extra[:, None] - sigmas) > _PEAK_SPACING / 2).all(axis=1)]
        sigmas = np.union1d(sigmas, extra[(extra > sigmas[0]) & (extra < sigmas[-1])])
        sigmas = self._with_nodes_at_the_cut(sigmas, spacing)
        # A node right at the origin could sit on a pole or a zero.
        sigmas = np.where(np.abs(sigmas) < margin / 2, margin / 2, sigmas)
        return np.unique(np.interp(sigmas, self._sigmas, self._x))[None]

    def interpolate(self, nodes: Array, values: Array) -> Callable[[Array], Array]:
        return _LineSpline(self, nodes[0], values)

    def _with_nodes_at_the_cut(self, sigmas: Array, spacing: float) -> Array:
        """The information falls quickly where the rule on negative yields begins to cut off the priors."""
        levels = np.arange(*_CUT_CLEARANCES, _CUT_SPACING * spacing)[:, None]
        misses = np.clip(self._clearance, *(2 * np.array(_CUT_CLEARANCES))) - levels
        level, step = np.nonzero(misses[:, :-1] * misses[:, 1:] < 0)
        share = misses[level, step] / (misses[level, step] - misses[level, step + 1])
        for place in (self._sigmas[step] + share * np.diff(self._sigmas)[step])[:_MOST_NODES]:
            if sigmas[0] < place < sigmas[-1] and np.abs(_compress(sigmas) - _compress(place)).min() > spacing / 12:
                sigmas = np.union1d(sigmas, place)
        return sigmas

    def _spread_out(self) -> Array:
        margin = _MARGIN * min(np.ptp(self._sigmas), 1)
        ends = max(self._sigmas[0] + margin, -_FAR), min(self._sigmas[-1] - margin, _FAR + abs(self._best))
        return np.interp(_evenly(*ends, _TOY_SPACING), self._sigmas, self._x)[None]

    def coordinate(self, x: Array) -> Array:
        return np.asarray(self._coordinate(self._stretched(x)))

    def log_linear(self, points: Array) -> Array:
        """For a linear strength, from a table of its ratio to the information of independent bins."""
        if not self._is_plain or self._poi.is_constrained:
            return super().log_linear(points)
        u, table = self._stretched(points[0]), self._table
        inside = np.clip(u, *table.x[[0, -1]])
        return np.asarray(self._log_diagonal(points[0]) + table(inside) + table(inside, 1) * (u - inside))

    @cached_property
    def _table(self) -> scipy.interpolate.CubicSpline:
        """Intervals are halved until their middles are met: a bin that the parameter empties makes a pole or a kink."""
        x, logs, known = self._x, self._logs - self._log_diagonal(self._x), dict[float, float]()
        for _ in range(_MOST_HALVINGS):
            table, middles = scipy.interpolate.CubicSpline(self._stretched(x), logs), (x[1:] + x[:-1]) / 2
            if len(new := np.setdiff1d(middles, list(known))):
                known.update(zip(new, super().log_linear(new[None]) - self._log_diagonal(new), strict=True))
            wanted = np.array([known[middle] for middle in middles])
            misses = np.isfinite(wanted) & (np.abs(table(self._stretched(middles)) - wanted) > _TABLE_TOLERANCE)
            places = np.flatnonzero(misses & (np.diff(table.x) > _CLOSEST))
            if not len(places) or len(x) > _LARGEST_TABLE:
                break
            x, logs = np.insert(x, places + 1, middles[places]), np.insert(logs, places + 1, wanted[places])
        return table

    @cached_property
    def _yields(self) -> tuple[Array, Array, Array]:
        signal, background = self._poi.signal_and_background(self.model.centre[:, None])
        used = signal[:, 0] != 0
        return signal[used], background[used], self._spread[used, None]

    def _log_diagonal(self, x: Array) -> Array:
        (signal, background, spread), found = self._yields, np.empty(len(x))
        for part in batches(len(x), len(signal)):
            total = signal * x[part] + background
            variance = (total + np.hypot(total, 0.8 * np.sqrt(spread))) / 2 + spread
            found[part] = np.log((signal**2 / np.maximum(variance, TINY)).sum(axis=0))
        return found

    def _stretched(self, x: Array) -> Array:
        return np.asarray(np.arcsinh((x - self._origin) / (1e-5 * self._poi.scale)))

    def _scan(self, best: float) -> Array:
        poi, density = self._poi, _SCAN if self._is_plain and not self._poi.is_constrained else _NONLINEAR_SCAN
        if len(self.model.jacobian.global_rows) ** 2 * len(poi.likelihood.counts) > _COSTLY:
            density //= 4
        decades = math.log10(1e4 + 100 * abs(best - self._origin) / poi.scale)
        steps = poi.scale * 10 ** np.arange(-6, decades, 1 / density)
        around = best + poi.scale * np.sinh(np.arange(-4, 4, 2 / density))
        x = [self._origin - steps, self._origin + steps, around[np.abs(around - self._origin) > 3 * poi.scale]]
        for end, sign in ((poi.lower, 1), (poi.upper, -1)):
            if math.isfinite(end) and 0 < abs(end - self._origin) < steps[-1]:
                x.append(end + sign * steps[:: density // 2][steps[:: density // 2] < abs(end - self._origin) / 4])
        scan = np.unique(np.concatenate(x))
        scan = scan[(scan > poi.lower) & (scan < poi.upper)]
        return np.asarray(scan[np.append(True, np.diff(self._stretched(scan)) > _CLOSEST)])


def _compress(sigmas: Array) -> Array:
    return np.asarray(np.sign(sigmas) * np.log1p(np.abs(sigmas) / _KNEE))


def _evenly(lowest: float, highest: float, spacing: float) -> Array:
    """At least three distances in sigmas, evenly spaced once they are compressed."""
    low, high = _compress(np.array([lowest, highest]))
    u = np.linspace(low, high, min(max(math.ceil((high - low) / spacing), 2) + 1, _MOST_NODES))
    return np.asarray(np.sign(u) * _KNEE * np.expm1(np.abs(u)))


class _LineSpline:
    def __init__(self, line: LineLayout, nodes: Array, values: Array) -> None:
        self._line, self._ends, u = line, nodes[[0, -1]], line.coordinate(nodes)
        self._spline = (
            scipy.interpolate.CubicSpline(u, values)
            if len(u) > 1
            else scipy.interpolate.CubicSpline([u[0], u[0] + 1], values[[0, 0]])
        )

    def __call__(self, points: Array) -> Array:
        return np.asarray(self._spline(self._line.coordinate(np.clip(points[0], *self._ends))))


class BoxLayout(NodeLayout):
    """Several parameters: nodes spread over a box around the best fit, and a polyharmonic spline through them."""

    def __init__(self, model: MarginalModel, pois: list[ParameterOfInterest]) -> None:
        super().__init__(model)
        lower, upper, scale, best = np.array([[p.lower, p.upper, p.scale, model.centre[p.index]] for p in pois]).T[
            ..., None
        ]
        lower, upper = lower + _MARGIN * scale, upper - _MARGIN * scale
        trials = np.clip(best + scale * np.array([0.5, -0.5, 1.3]), lower, upper)
        linear = model.linearise(trials)
        _require_information(model, trials, linear)
        information = linear.information[np.argmax(log_determinant(linear))] * scale * scale.T
        root = scale * np.linalg.cholesky(np.linalg.inv(information + 1e-4 * np.eye(len(pois))))
        widths = np.linalg.norm(root, axis=1, keepdims=True)
        self._origin, self._knee = np.clip(0.0, lower, upper), 3 * _KNEE * scale
        self._ends = np.maximum(best - (_REACH - 1) * widths, lower), np.minimum(best + _REACH * widths, upper)
        self.pilot = np.clip(best + root @ ndtri(even_points(len(pois), 512)), lower, upper), np.ones(512)

    def nodes(self, spacing: float, *, from_zero: bool) -> Array:
        low, high = map(self._compressed, self._ends)
        # Cheap nodes are spaced more finely. The cosine moves some to the faces, so that little is extrapolated.
        shares = even_points(len(low), round(_NODES_PER_PARAMETER * len(low) * (1 + from_zero)))
        u = low + (high - low) * (1 - np.cos(np.pi * shares)) / 2
        nodes = self._origin + np.sign(u) * self._knee * np.expm1(np.abs(u))
        return np.asarray(nodes[:, np.isfinite(self.log_linear(nodes))])

    def interpolate(self, nodes: Array, values: Array) -> Callable[[Array], Array]:
        return _BoxSpline(self, nodes, values)

    def coordinates(self, points: Array) -> Array:
        """(N, K), within the unit cube."""
        low, high = map(self._compressed, self._ends)
        return np.asarray(np.clip((self._compressed(points) - low) / (high - low), 0, 1).T)

    def _compressed(self, points: Array) -> Array:
        return np.asarray(np.sign(points - self._origin) * np.log1p(np.abs(points - self._origin) / self._knee))


class _BoxSpline:
    def __init__(self, box: BoxLayout, nodes: Array, values: Array) -> None:
        self._box, is_enough = box, nodes.shape[1] > 2 * len(nodes)
        kernel, degree = ("cubic", 1) if is_enough else ("linear", 0)
        self._spline = scipy.interpolate.RBFInterpolator(box.coordinates(nodes), values, kernel=kernel, degree=degree)

    def __call__(self, points: Array) -> Array:
        return np.asarray(self._spline(self._box.coordinates(points)))


def even_points(dimensions: int, count: int) -> Array:
    """Evenly spread points (dimensions, count) inside the unit cube: Halton's sequence, always scrambled alike."""
    from scipy.stats import qmc  # slow to import

    return np.asarray(qmc.Halton(dimensions, seed=0).random(count).T)
