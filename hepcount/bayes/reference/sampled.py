"""The information at nodes by Monte Carlo: batches of draws for the bound and of toys for the remainder."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from hepcount._numerics.poisson import draws_at
from hepcount._util.arrays import Array, random_stream
from hepcount._util.parallel import Executor, run_tasks
from hepcount.bayes.marginal.model import InformationNode, MarginalModel
from hepcount.bayes.marginal.scores import ToyPosteriors, can_afford_chains, chain_scores
from hepcount.bayes.reference.bound import GROUPS, Bound, ScoreStatistic, draws_to_fit
from hepcount.bayes.reference.nodes import NodeLayout
from hepcount.likelihood.parameters import TINY

#: The prior's error aims at a share of the fit's precision. The first adds 1% to the whole error, and holds while
#: little work has been done; the second adds 10%.
_CHEAP_SHARE, _SHARE = 0.12, 0.45
#: Numbers computed at a precision of 0.005: some hundredths of a second, and a second or two. Work is counted, not
#: timed, so that the prior always repeats.
_CHEAP_WORK, _MOST_WORK, _BUDGET_PRECISION, _MOST_BUDGETS = 1e7, 3e8, 0.005, 100.0
#: The work of the moments of one bin, for one draw at one node.
_MOMENT_WORK = 40
#: One task's draws take about this much work, within these sizes.
_TASK_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 3e7, 128, 1024
#: Each node's toys double from batch to batch, until they take this much work for one evaluation.
_TOY_WORK, _LARGEST_BATCHES, _DOUBLINGS = 2e5, (256, 1024), 4
#: With more of its toys stuck than the first share a prior is called approximate; past the second, toys are given up.
_FEW_STUCK, _MOSTLY_STUCK = 0.1, 0.5
#: Toys that leave a limit with this error when the work is spent do more harm than good.
_USELESS = 0.01
#: Added to the information's diagonal, so that it has a Cholesky root even if free factors imitate each other.
_RIDGE = 1e-9
_FIT, _DRAWS, _TOY_STREAM = range(3)
T = TypeVar("T")
#: Where the rule on negative yields refuses draws, there are this many for each toy.
_DRAWS_PER_TOY = 8

#: The exact scores (R, T) of counts (B, T) at a node, or None where they would take too long.
ExactScores: TypeAlias = Callable[[InformationNode, Array], Array | None]


class InformationEstimate(NamedTuple):
    #: (nodes, 1 + E): ln of the root of the determinant, and independent errors of that. NaN where there is none.
    logs: Array
    #: What those errors do to a limit, relatively.
    error: float
    draws: int
    toys: int
    #: Why this is not the whole information, in words.
    shortfalls: tuple[str, ...]
    #: Whether the remainder is missing in whole or in part, and whether that is because no chain could move.
    is_bound: bool
    is_stuck: bool


def _power_of_two(near: float, least: int, most: int) -> int:
    return int(np.clip(2 ** round(math.log2(near)), least, most))


class SampledInformation:
    """Batches are kept. Each has its own random numbers, the same at every node, so only the curve's shape is noisy."""

    def __init__(self, layout: NodeLayout, nodes: list[InformationNode], exact: ExactScores | None, seed: int) -> None:
        self._layout, self._model, self._nodes, self._exact, self._seed = layout, layout.model, nodes, exact, seed
        likelihood = self._model.likelihood
        self._cost = likelihood.yields.floats_per_point + 10 * len(likelihood.parameters) + 100
        self._size = _power_of_two(_TASK_WORK / self._cost, _FEWEST_DRAWS, _MOST_DRAWS)
        self._bounds: list[Array] = []
        self._remainders: list[list[Remainder]] = []

    def to_precision(
        self, precision: float, error_of: Callable[[Array], float], executor: Executor | None
    ) -> InformationEstimate:
        """Adds batches to the part with the larger error. The result does not depend on what was asked before."""
        budgets = min(max((_BUDGET_PRECISION / precision) ** 2, 0.1), _MOST_BUDGETS)
        tasks, batches = 1, int(bool(self._toy_rows))
        while True:
            self._extend(tasks, batches, executor)
            parts = [part for batch in self._remainders[:batches] for part in batch]
            toys, stuck = sum(part.toys for part in parts), sum(part.stuck for part in parts)
            if stuck > _MOSTLY_STUCK * toys:
                batches = 0
                continue
            logs = self._logs(tasks, batches)
            errors = error_of(logs[:, : 1 + GROUPS]), error_of(np.delete(logs, slice(1, 1 + GROUPS), axis=1))
            work = (tasks * self._size * self._work_per_draw + self._cost * sum(part.work for part in parts)) / budgets
            if math.hypot(*errors) < (_CHEAP_SHARE if work < _CHEAP_WORK else _SHARE) * precision:
                break
            if work > _MOST_WORK and errors[1] < max(_USELESS, precision):
                break
            if work > _MOST_WORK:
                batches = 0
            elif errors[0] >= errors[1]:
                tasks += math.ceil(tasks / 2)
            else:
                batches += 1
        shortfalls = []
        if is_bound := not batches or stuck > _FEW_STUCK * toys:
            shortfalls.append("a lower bound on the information")
        if any(g is not None and g.is_cut_partial for g in self._bound.statistics):
            shortfalls.append("some negative yields floored and not cut off")
        is_stuck = bool(self._toy_rows) and not batches
        return InformationEstimate(
            logs, math.hypot(*errors), tasks * self._size, toys, tuple(shortfalls), is_bound, is_stuck
        )

    @cached_property
    def _bound(self) -> Bound:
        size = GROUPS * math.ceil(draws_to_fit(self._model.likelihood.yields.bins) / GROUPS)
        size = max(size, self._size) if size <= _MOST_DRAWS else self._size
        return Bound(self._model, self._nodes, size, random_stream(self._seed, _FIT))

    @property
    def _work_per_draw(self) -> float:
        moments = _MOMENT_WORK * len(self._nodes) * self._model.likelihood.yields.bins
        return float(self._cost * self._bound.evaluations_per_draw + moments)

    @cached_property
    def _toy_rows(self) -> list[int]:
        """The remainder is small and smooth, so every other node is enough for it."""
        rows = [row for row, g in enumerate(self._bound.statistics) if g is not None]
        if not rows or not (self._exact or can_afford_chains(self._model)):
            return []
        places = np.linspace(0, len(rows) - 1, max(math.ceil(len(rows) / 2), 3))
        return [rows[place] for place in np.unique(np.round(places).astype(int))]

    def _extend(self, tasks: int, batches: int, executor: Executor | None) -> None:
        if numbers := range(len(self._bounds), tasks):
            draws = [partial(self._bound.estimate, self._size, random_stream(self._seed, _DRAWS, i)) for i in numbers]
            self._bounds += self._run(draws, executor)
        for number in range(len(self._remainders), batches):
            size, toys = _power_of_two(_TOY_WORK / self._cost, *_LARGEST_BATCHES) >> max(_DOUBLINGS - number, 0), []
            for row in self._toy_rows:
                g, rng = self._bound.statistics[row], random_stream(self._seed, _TOY_STREAM, number)
                assert g is not None
                toys.append(partial(estimate_remainder, self._model, self._nodes[row], g, self._exact, size, rng))
            self._remainders.append(self._run(toys, executor))

    def _run(self, tasks: Sequence[Callable[[], T]], executor: Executor | None) -> list[T]:
        return list(run_tasks(tasks, executor, "reference prior", shared=[self._model.likelihood]))

    def _logs(self, tasks: int, batches: int) -> Array:
        """The value, the bound's errors and the remainder's, for each node."""
        bounds = np.mean(self._bounds[:tasks], axis=0)
        rests = self._remainder_at_nodes(batches) if batches else np.zeros(bounds.shape)
        logs = np.empty((len(self._nodes), 1 + 2 * GROUPS))
        for row, node, bound, rest in zip(logs, self._nodes, bounds, rests, strict=True):
            row[: 1 + GROUPS] = self._jackknife(node, bound + rest.mean(axis=0))
            row[1 + GROUPS :] = self._jackknife(node, bound.mean(axis=0) + rest)[1:]
            if batches and np.isnan(row).any():
                # Noise can take a small information below zero. The bound stands, with an error that asks for toys.
                row[: 1 + GROUPS], row[1 + GROUPS :] = self._jackknife(node, bound), GROUPS**-0.5
        return logs

    def _remainder_at_nodes(self, batches: int) -> Array:
        """(nodes, GROUPS, R, R). It is interpolated in units of the linearised information, which has no noise."""
        linear = np.array([node.linear_information for node in self._nodes])[:, None]
        roots, rows = np.linalg.cholesky(linear + np.eye(linear.shape[2]) * (_RIDGE * linear + TINY)), self._toy_rows
        sampled = [
            np.average([part.information for part in parts], 0, [part.toys for part in parts])
            for parts in zip(*self._remainders[:batches], strict=True)
        ]
        inverses = np.linalg.inv(roots[rows])
        shares = (inverses @ sampled @ inverses.swapaxes(2, 3)).reshape(len(rows), -1)
        points = np.transpose([node.x[self._model.interest] for node in self._nodes])
        shares = self._layout.interpolate(points[:, rows], shares)(points).reshape(len(roots), *sampled[0].shape)
        return np.asarray(roots @ shares @ roots.swapaxes(2, 3))

    def _jackknife(self, node: InformationNode, groups: Array) -> Array:
        """ln of the root of the determinant for the mean of the groups (GROUPS, R, R), and its independent errors."""
        left_out = (groups.sum(axis=0) - groups) / (GROUPS - 1)
        logs = self._model.log_determinant(node, np.concatenate([groups.mean(axis=0)[None], left_out])) / 2
        logs[1:] = (logs[1:] - logs[1:].mean()) * math.sqrt((GROUPS - 1) / GROUPS)
        return logs


class Remainder(NamedTuple):
    #: (GROUPS, R, R)
    information: Array
    toys: int
    #: Toys whose chains could not move. They add nothing.
    stuck: int
    #: Evaluations of the yields.
    work: float


def estimate_remainder(
    model: MarginalModel,
    node: InformationNode,
    g: ScoreStatistic,
    exact: ExactScores | None,
    size: int,
    rng: np.random.Generator,
) -> Remainder:
    """From `size` toys, which is a multiple of `GROUPS`."""
    z = rng.standard_normal((model.nuisances.size, size * _DRAWS_PER_TOY))
    chance, noise = rng.random(size * _DRAWS_PER_TOY), rng.standard_normal((model.likelihood.yields.bins, size))
    z = z if len(g.cut.bins) else z[:, :size]
    points = model.prior_points(node._replace(directions=node.directions[:, :0]), model.nuisances, z)
    chosen = np.flatnonzero(chance[: z.shape[1]] < points.allowed(g.cut)[0])[:size]
    counts = draws_at(noise[:, : len(chosen)], np.maximum(points.totals[:, chosen], 0))
    directions, work = node.directions.shape[1], float(z.shape[1])
    if len(chosen) < 2:
        return Remainder(np.zeros((GROUPS, directions, directions)), size, size, work)
    scores = exact and exact(node, counts)
    if scores is None:
        scores, chain_work = chain_scores(ToyPosteriors(model, node, g.cut, counts), z[:, chosen], rng)
        work += chain_work
    left = np.broadcast_to(scores, (2, directions, len(chosen))) - g(counts)
    has_score = np.isfinite(left).all(axis=(0, 1))
    products = np.zeros((size, directions, directions))
    if (count := int(has_score.sum())) > 1:
        # A covariance, as neither g nor the score of a prior that is cut off has been centred.
        first, second = left[..., has_score] - left[..., has_score].mean(axis=2, keepdims=True)
        products[:count] = np.einsum("rt,st->trs", first, second) * count / (count - 1)
    sums = products.reshape(-1, GROUPS, directions, directions).sum(axis=0)
    return Remainder((sums + sums.swapaxes(1, 2)) * GROUPS / (2 * len(chosen)), len(chosen), len(chosen) - count, work)
