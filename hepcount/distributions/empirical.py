"""Distributions in one and two dimensions that are known through draws."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy

from hepcount._util.arrays import Array
from hepcount.distributions.joint import JointDensity
from hepcount.distributions.regions import Outline, find_dips
from hepcount.distributions.univariate import Distribution

#: With this many draws under the narrow kernel, it and the broad one count equally.
_ENOUGH_DRAWS = 1000
_CELLS = 1024
#: A valley parts two islands if its density is this many times below that of both peaks.
_VALLEY = 4.0
#: An island has at least this many distinct draws, and a joint density at most this many islands.
_LEAST_ISLAND, _MOST_ISLANDS = 60, 12
#: The error of a density comes from the spread of this many groups of chains, or of parts of chains.
_FEWEST_GROUPS, _MOST_GROUPS = 16, 32


def chain_error(per_chain: Array) -> Array:
    """The error of a mean over independent chains (the first axis), from their spread."""
    return np.asarray(per_chain.std(axis=0, ddof=1) / np.sqrt(len(per_chain)))


class Empirical(Distribution):
    """Draws of shape (chains, length). Moments and quantiles are the draws' own; only the density is smoothed."""

    def __init__(self, draws: Array, support: tuple[float, float], method: str) -> None:
        self.method, self._draws, self._support = method, draws, support
        self._sorted = np.sort(draws, axis=None)
        self._levels = (np.arange(draws.size) + 0.5) / draws.size

    def mean(self) -> float:
        return float(self._draws.mean())

    def _own_mean_error(self) -> float:
        return float(chain_error(self._draws.mean(axis=1)))

    def var(self) -> float:
        return float(self._draws.var())

    def mode(self) -> float:
        x, density, _ = self._smoothed
        return float(x[np.argmax(density)])

    def support(self) -> tuple[float, float]:
        return self._support

    @cached_property
    def _smoothed(self) -> Outline:
        return self._smoothed_by_peak(*self._support, depth=3)

    def _smoothed_by_peak(self, low: float, high: float, depth: int) -> Outline:
        """A kernel estimate. Each of several peaks gets its own kernel, as one for all would be far too broad."""
        whole = self._smoothed_between(low, high)
        if not depth or not len(dips := find_dips(whole)):
            return whole
        parts = [self._smoothed_by_peak(*ends, depth - 1) for ends in pairwise([low, *dips, high])]
        return Outline(*map(np.concatenate, zip(*parts, strict=True)))

    def _smoothed_between(self, low: float, high: float) -> Outline:
        inside = self._sorted[np.searchsorted(self._sorted, low) : np.searchsorted(self._sorted, high, side="right")]
        edges, bandwidth = _grid(inside, (low, high), _CELLS, 1.2 * inside.size**-0.2)
        groups = np.array_split(self._draws.ravel(), min(max(len(self._draws), _FEWEST_GROUPS), _MOST_GROUPS))
        counts = np.array([np.histogram(group, _CELLS, (edges[0], edges[-1]))[0] for group in groups], dtype=float)
        counts = scipy.ndimage.gaussian_filter1d(counts, max(bandwidth, 0.5))
        total = counts.sum(axis=0)
        # Few draws can agree by chance, so the error is at least that of independent ones.
        error = np.maximum(len(counts) * chain_error(counts), np.sqrt(total / max(2 * np.sqrt(np.pi) * bandwidth, 1)))
        cells = np.pad(np.array([total, error]) / self._draws.size / np.diff(edges), ((0, 0), (1, 1)), mode="edge")
        density, error = (cells[:, 1:] + cells[:, :-1]) / 2
        # The grid stops where the draws do; an empty stretch between two peaks must show as a dip.
        density[[0, -1]] *= (edges[[0, -1]] == [low, high]) | (np.array([low, high]) == self._support)
        return Outline(edges, density, error)

    def _outline(self) -> Outline | None:
        return self._smoothed if self._sorted[0] < self._sorted[-1] else None

    def _pdf(self, x: Array) -> Array:
        return np.asarray(np.interp(x, self._smoothed.x, self._smoothed.density, left=0.0, right=0.0))

    def _pdf_error(self, x: Array) -> Array:
        return np.asarray(np.interp(x, self._smoothed.x, self._smoothed.error, left=0.0, right=0.0))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(np.interp(x, self._sorted, self._levels, left=0.0, right=1.0))

    def _ppf(self, q: Array) -> Array:
        inside = np.interp(q, self._levels, self._sorted)
        return np.where(q <= 0, self._support[0], np.where(q >= 1, self._support[1], inside))

    def _tail_below_shortest(self, cl: float) -> float:
        """For one peak, from the smoothed density: the narrowest window of the draws themselves is far noisier."""
        if len(self._splits) or self._outline() is None:
            return super()._tail_below_shortest(cl)
        ((below, above),) = self._pieces(cl).tolist()
        return 1 - cl if above == 1 else float(below)

    def _ppf_error(self, q: float) -> float:
        if not 0 < q < 1:
            return 0.0
        error = float(chain_error((self._draws < self._ppf(np.array(q))).mean(axis=1)))
        window = min(max(3 * error, 0.2 * min(q, 1 - q)), 0.99 * min(q, 1 - q))
        return error * float(np.diff(self._ppf(np.array([q - window, q + window])))[0]) / (2 * window)


def joint_from_draws(
    names: tuple[str, str],
    draws: Array,
    supports: list[tuple[float, float]],
    method: str,
    *,
    on_simplex: bool,
) -> JointDensity:
    """A kernel estimate from draws (2, N). Fractions `on_simplex` get no mass where their sum exceeds one.

    Each island of the draws is smoothed on its own grid with its own kernel, so peaks stay apart at any distance.
    """
    islands = _islands(draws)
    grids, masses = zip(*(_smoothed_island(one, supports, on_simplex=on_simplex) for one in islands), strict=True)
    x_edges, y_edges = (_common_edges([grid[i] for grid in grids], supports[i]) for i in range(2))
    probability = sum(
        _overlaps(x_edges, x) @ mass @ _overlaps(y_edges, y).T * island.shape[1] / draws.shape[1]
        for (x, y), mass, island in zip(grids, masses, islands, strict=True)
    )
    return JointDensity(
        names=names,
        x_edges=x_edges,
        y_edges=y_edges,
        probability=np.asarray(probability),
        method=method,
        moments=(draws.mean(axis=1), np.cov(draws)),
    )


def _islands(draws: Array) -> list[Array]:
    """The draws (2, N), cut along straight lines wherever a projection of them has a deep valley."""
    todo, done = [draws], list[Array]()
    while todo:
        part = todo.pop(0)
        side = _side_of_valley(part) if len(todo) + len(done) + 1 < _MOST_ISLANDS else None
        if side is None:
            done.append(part)
        else:
            todo += [part[:, side], part[:, ~side]]
    return done


def _side_of_valley(draws: Array) -> Array | None:
    """A mask of the draws on one side of the deepest valley, if there is one.

    The density along a direction comes from the spacing of its quantiles, which needs no length scale.
    """
    # A chain that stood still repeats its point, which would pass for a peak.
    distinct = np.unique(draws[:, :: 1 + draws.shape[1] // 50_000], axis=1)
    step = max(_LEAST_ISLAND, distinct.shape[1] // 500)
    if distinct.shape[1] < 4 * step:
        return None
    variances, axes = np.linalg.eigh(np.corrcoef(distinct))
    whitening = axes.T / distinct.std(axis=1) / np.sqrt(np.maximum(variances, 1e-24))[:, None]
    angles = np.linspace(0, np.pi, 16, endpoint=False)
    directions = np.vstack([np.eye(2), np.column_stack([np.cos(angles), np.sin(angles)]) @ whitening])
    projected = np.sort(directions @ distinct, axis=1)
    spacings = np.diff(projected[:, ::step], axis=1) + 1e-300
    left, right = np.minimum.accumulate(spacings, axis=1), np.minimum.accumulate(spacings[:, ::-1], axis=1)[:, ::-1]
    depths = spacings / np.maximum(left, right)
    row, block = np.unravel_index(depths.argmax(), depths.shape)
    if depths[row, block] < _VALLEY:
        return None
    inside = projected[row, block * step : (block + 1) * step + 1]
    widest = np.diff(inside).argmax()
    return np.asarray(directions[row] @ draws < inside[widest : widest + 2].mean())


def _smoothed_island(
    draws: Array, supports: list[tuple[float, float]], *, on_simplex: bool
) -> tuple[list[Array], Array]:
    """The edges of a grid, and the island's probability in each cell."""
    smoothing = draws.shape[1] ** (-1 / 6) * max(1 - np.corrcoef(draws)[0, 1] ** 2, 1e-4) ** (5 / 12)
    (x_edges, x_width), (y_edges, y_width) = (
        _grid(row, support, 120, smoothing) for row, support in zip(draws, supports, strict=True)
    )
    first, second = (np.histogramdd(half.T, bins=[x_edges, y_edges])[0] for half in np.array_split(draws, 2, axis=1))
    allowed = (x_edges[:-1, None] + y_edges[:-1] < (1 if on_simplex else np.inf)).astype(float)

    def smoothed(values: Array, stretch: float) -> Array:
        widths = stretch * x_width, stretch * y_width
        return np.asarray(
            scipy.ndimage.gaussian_filter(values, widths)
            * allowed
            / np.maximum(scipy.ndimage.gaussian_filter(allowed, widths), 0.2)
        )

    def squared_error(stretch: float) -> float:
        """Least-squares cross-validation between the two halves of the chains."""
        estimate = smoothed(first, stretch)
        return float((estimate * (estimate - 2 * second)).sum())

    # The width that suits a normal distribution is too broad for a curved ridge, or for peaks that touch.
    raw, narrow = first + second, min((1.0, 0.6, 0.35, 0.2), key=lambda stretch: squared_error(1.3 * stretch))
    # Where draws are few a broader kernel takes over. Smoothing the ratio to a first pass undoes its broadening.
    pilot = smoothed(raw, 3 * narrow)
    broad = pilot * smoothed(raw / np.maximum(pilot, 1e-9) * allowed, 3 * narrow)
    trust = pilot / (pilot + _ENOUGH_DRAWS / (4 * np.pi * max(x_width * y_width * narrow**2, 0.1)))
    counts = trust * smoothed(raw, narrow) + (1 - trust) * broad
    return [x_edges, y_edges], counts / counts.sum()


def _common_edges(grids: list[Array], support: tuple[float, float]) -> Array:
    """Edges that are everywhere as fine as the finest of these even grids, with an empty cell beside each."""
    if len(grids) == 1:
        return grids[0]
    edges = np.empty(0)
    for grid in sorted(grids, key=lambda grid: grid[0] - grid[1]):
        width = grid[1] - grid[0]
        finer = np.clip(np.concatenate([[grid[0] - width], grid, [grid[-1] + width]]), *support)
        edges = np.union1d(edges[(edges < finer[0]) | (edges > finer[-1])], finer)
    return edges


def _overlaps(new: Array, old: Array) -> Array:
    """The share (new, old) of each old cell that lies in each new one."""
    return np.asarray(np.diff(np.clip((new[:, None] - old[:-1]) / np.diff(old), 0, 1), axis=0))


def _grid(draws: Array, support: tuple[float, float], cells: int, smoothing: float) -> tuple[Array, float]:
    """Edges over the draws, and a kernel's width in cells; the filter reflects at a boundary."""
    low, early, lower_quartile, upper_quartile, late, high = np.quantile(
        draws, [1e-4, 0.005, 0.25, 0.75, 0.995, 1 - 1e-4]
    )
    width = min(draws.std(), (upper_quartile - lower_quartile) / 1.35) or draws.std()
    # A long, thin tail is cut, but a second peak is not.
    low = max(low, min(lower_quartile - 100 * width, early))
    high = min(high, max(upper_quartile + 100 * width, late))
    edges = np.linspace(max(low - 0.5 * width, support[0]), min(high + 0.5 * width, support[1]), cells + 1)
    return edges, float(smoothing * width / (edges[1] - edges[0]))
