"""The marginal model's score for each toy, as the posterior mean of the full score, by short Markov chains.

The draw of the nuisance parameters that made a toy is an exact posterior draw for it, so nothing is warmed up. Two
chains start there, and the product of their estimates has no bias from squaring. A multiple of the gradient by the
nuisance parameters, whose posterior mean is zero, takes out all the noise that a normal model would have.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.bayes.marginal.model import Cut, InformationNode, MarginalModel
from hepcount.bayes.mcmc.chain import Dynamics
from hepcount.bayes.mcmc.geometry.target import State
from hepcount.likelihood.constraints import poisson_terms
from hepcount.likelihood.likelihood import Data
from hepcount.likelihood.parameters import TINY
from hepcount.likelihood.yields import YieldModel

#: Up to this many multiplications for its factorisation, each toy gets a mass matrix of its own.
_OWN_METRIC_WORK = 3e6
#: Chains are run up to this many numbers in one evaluation of the yields, and in one dense Jacobian.
_MOST_FLOATS, _LARGEST_JACOBIAN = 100_000, 2e6
#: The numbers in the Jacobians of the toys that run together.
_BATCH_FLOATS = 2e6
_NEWTON_STEPS, _LONGEST_NEWTON_STEP = 3, 2.0
#: A quarter of a period decorrelates a normal.
_TRAJECTORY = math.pi / 2
_LONGEST_STEP, _MOST_STEPS, _ACCEPTANCE = 0.55, 12, 0.8
#: The chains forget their start over this many trajectories' worth of accepted moves, and then average over these.
#: The noise of the product falls in step with the second, and only as the root of the number of toys.
_FORGET, _AVERAGE = 1.5, 6.0
_MOST_TRAJECTORIES = 20
#: Two chains that accept less stay near their common start, and would square its noise.
_LEAST_ACCEPTANCE = 0.4
#: Under a good mass matrix the squared force is about the dimension. At this many times that, no chain can move.
_MISFIT = 8.0


class ToyPosteriors(NamedTuple):
    """The posteriors of the nuisance parameters' normal scores, for counts (B, T) at a node: a `Potential`."""

    model: MarginalModel
    node: InformationNode
    cut: Cut
    counts: Array

    def take(self, columns: Array) -> ToyPosteriors:
        return self._replace(counts=self.counts[:, columns])

    def at_position(self, position: Array) -> State:
        """The state's x is the score (R, T) of the full model along the node's directions."""
        likelihood, placed = self.model.likelihood, self.model.nuisances.place(self.node.x, position)
        if len(self.cut.bins):
            energy, gradient = _poisson_terms_with_cut(likelihood.yields, self.cut, placed.x, self.counts)
        else:
            # The priors take the place of the constraint terms.
            auxiliary = likelihood.data.auxiliary
            whole = likelihood.half_deviance(placed.x, Data(self.counts, auxiliary))
            energy, gradient = (a - b for a, b in zip(whole, likelihood.constraints(placed.x, auxiliary), strict=True))
        by_z = self.model.nuisances.chain_rule(placed, gradient[:, None])[:, 0] + position
        return State(
            position, position, -self.node.directions.T @ gradient, energy + (position**2).sum(axis=0) / 2, by_z
        )

    def completed(self, state: State) -> State:
        return state


class Scores(NamedTuple):
    #: (2, R, T): two independent estimates of each toy's score, up to a constant. NaN if its chains could not move.
    estimates: Array
    #: Evaluations of the yields.
    work: float


class _ToyMetric:
    """The mass matrix I + J'J for a stack (n, B, Z) of whitened Jacobians, each for an equal share of the columns.

    By the singular vectors V of J, any power of it is I + V diag(c) V', at a cost in step with the lesser of B and Z.
    """

    def __init__(self, jacobian: Array) -> None:
        jacobian = np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)
        if jacobian.shape[1] < jacobian.shape[2]:
            squares, vectors = np.linalg.eigh(jacobian @ jacobian.swapaxes(1, 2))
            vectors = jacobian.swapaxes(1, 2) @ vectors
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + TINY
        else:
            squares, vectors = np.linalg.eigh(jacobian.swapaxes(1, 2) @ jacobian)
        self._vectors, self._stretch = vectors, np.sqrt(1 + np.maximum(squares, 0))[..., None]

    def take(self, toys: Array) -> _ToyMetric:
        other = copy.copy(self)
        if len(self._vectors) > 1:
            other._vectors, other._stretch = self._vectors[toys], self._stretch[toys]
        return other

    def colour(self, z: Array) -> Array:
        return self._product(z, 1 / self._stretch)

    def whiten(self, offsets: Array) -> Array:
        return self._product(offsets, self._stretch)

    def project(self, gradient: Array) -> Array:
        return self.colour(gradient)

    def _product(self, columns: Array, factors: Array) -> Array:
        stacked = np.ascontiguousarray(columns.reshape(len(columns), len(self._vectors), -1).swapaxes(0, 1))
        change = self._vectors @ ((factors - 1) * (self._vectors.swapaxes(1, 2) @ stacked))
        return np.asarray(columns + change.swapaxes(0, 1).reshape(columns.shape))


def _regress(jacobian: Array, targets: Array) -> Array:
    """The z (n, Z, R) that minimises |J z - target|^2 + |z|^2, for Jacobians (n, B, Z) and targets (n, B, R)."""
    transposed, in_bins = jacobian.swapaxes(1, 2), jacobian.shape[1] < jacobian.shape[2]
    gram = jacobian @ transposed if in_bins else transposed @ jacobian
    gram += np.eye(gram.shape[1]) * (1 + 1e-14 * gram)
    return transposed @ np.linalg.solve(gram, targets) if in_bins else np.linalg.solve(gram, transposed @ targets)


def can_afford_chains(model: MarginalModel) -> bool:
    yields = model.likelihood.yields
    return yields.floats_per_point <= _MOST_FLOATS and yields.parameters * yields.bins <= _LARGEST_JACOBIAN


def chain_scores(toys: ToyPosteriors, z: Array, rng: np.random.Generator) -> Scores:
    """For toys that were made at the normal scores z (Z, T)."""
    yields, count = toys.model.likelihood.yields, z.shape[1]
    floats = yields.floats_per_point + yields.parameters * yields.bins * _has_own_metrics(toys.model)
    pieces = np.array_split(np.arange(count), min(math.ceil(count * floats / _BATCH_FLOATS), count))
    found = [_scores_of_batch(toys.take(piece), z[:, piece], rng) for piece in pieces]
    return Scores(np.concatenate([part.estimates for part in found], axis=2), sum(part.work for part in found))


def _scores_of_batch(toys: ToyPosteriors, z: Array, rng: np.random.Generator) -> Scores:
    metric, modes, control = _normal_approximation(toys)
    force = metric.project(toys._replace(cut=Cut.nowhere()).at_position(z).gradient)
    # Huge counts confine the posterior to a thin, curved sheet, on which a mass matrix from elsewhere is of no use.
    can_move = np.flatnonzero((force**2).sum(axis=0) < _MISFIT * (len(z) + 10))
    estimates, work = np.full((2, control.shape[2], z.shape[1]), np.nan), 4.0 * _NEWTON_STEPS * z.shape[1]
    if len(can_move) > z.shape[1] / 4:
        pairs, control = np.repeat(can_move, 2), control if len(control) == 1 else control[can_move]
        found = _run_chains(
            Dynamics(toys.take(pairs), metric.take(can_move), modes[:, pairs]), z[:, pairs], control, rng
        )
        estimates[..., can_move], work = found.estimates, work + found.work
    return Scores(estimates, work)


def _run_chains(dynamics: Dynamics, z: Array, control: Array, rng: np.random.Generator) -> Scores:
    """Neighbouring columns share a toy. The step size follows the whole batch, on which no one toy has a hold."""
    state, step_size, progress, work = dynamics.potential.at_position(z), _LONGEST_STEP, 0.0, 0
    samples, moves = [], np.zeros(z.shape[1])
    for trajectory in range(_MOST_TRAJECTORIES):
        steps = min(round(_TRAJECTORY / step_size), _MOST_STEPS)
        state, *_, accepted = dynamics.transition(state, step_size, steps, rng)
        moves, work = moves + accepted, work + steps
        progress += accepted.mean() * (1 - math.cos(min(steps * step_size, _TRAJECTORY)))
        step_size = min(step_size * math.exp(2 * (accepted.mean() - _ACCEPTANCE)), _LONGEST_STEP)
        if progress > _FORGET or trajectory >= _MOST_TRAJECTORIES // 2:
            gradient = state.gradient.reshape(len(z), len(control), -1)
            samples.append(state.x + np.einsum("nzr,znm->rnm", control, gradient).reshape(state.x.shape))
        if progress > _FORGET + _AVERAGE:
            break
    estimates = np.mean(samples, axis=0).reshape(len(state.x), -1, 2).transpose(2, 0, 1)
    has_mixed = moves.reshape(-1, 2).mean(axis=1) > _LEAST_ACCEPTANCE * (trajectory + 1)
    return Scores(np.where(has_mixed, estimates, np.nan), work * z.shape[1])


def _poisson_terms_with_cut(yields: YieldModel, cut: Cut, x: Array, counts: Array) -> tuple[Array, Array]:
    """The value and gradient, with the rule on negative yields as a smooth step."""
    at = yields.expand(x)
    energy, residual = poisson_terms(np.maximum(at.total, 0), counts)
    gradient = yields.vector_jacobian_product(at, residual * (at.total >= 0))
    if at.morphing is not None:
        yields = yields.without_shapes
        at = yields.expand(x)
    log_allowed, slopes = cut(at.total)
    return energy - log_allowed, gradient - yields.vector_jacobian_product(at, slopes)


def _has_own_metrics(model: MarginalModel) -> bool:
    size, bins = len(model.likelihood.parameters), model.likelihood.yields.bins
    return size * bins * min(size, bins) <= _OWN_METRIC_WORK


def _normal_approximation(toys: ToyPosteriors) -> tuple[_ToyMetric, Array, Array]:
    """Each toy's mass matrix, its posterior's mode (Z, T), and the coefficients (n, Z, R) of its control variate.

    Gauss-Newton steps go to the mode from the prior's centre, as the chains are exact only with an approximation
    that knows nothing of where they start.
    """
    model, node, cut, counts = toys
    steps = _NEWTON_STEPS if _has_own_metrics(model) else 0
    z = np.zeros((model.nuisances.size, counts.shape[1] if steps else 1))
    for step in range(steps):
        # All toys start at one point, which is evaluated once.
        mean, by_z, _ = _slopes(model, node, z if step else z[:, :1])
        # In the logarithm of the yields, where a large Norm is a straight line.
        weight = np.sqrt((counts.T + np.minimum(mean, 2 * counts.T + 1)) / 2 + 1)
        by_z = by_z * (weight / (mean + 1))[..., None]
        targets = (weight * np.log((counts.T + 1) / (mean + 1)))[..., None] + by_z @ z.T[..., None]
        move = _regress(by_z, targets)[..., 0].T - z
        z += move / np.maximum(np.abs(move).max(axis=0) / _LONGEST_NEWTON_STEP, 1)
    mean, by_z, along = _slopes(model, node, z)
    weight = (mean[..., None] + 0.5) ** -0.5
    jacobian = by_z * weight
    if not steps:
        z = _regress(jacobian, (counts - mean.T) * weight)[0]
    elif len(cut.bins):
        # A bin with few events lies near its cut, whose steep slope is then most of the score's noise.
        weight[:, cut.bins, 0] = np.sqrt(weight[:, cut.bins, 0] ** 2 + 1 / (cut.widths * (1 + counts[cut.bins].T ** 2)))
    return _ToyMetric(jacobian), z, _regress(by_z * weight, along * weight)


def _slopes(model: MarginalModel, node: InformationNode, z: Array) -> tuple[Array, Array, Array]:
    """The floored totals (n, B), and their slopes by the normals (n, B, Z) and along the node (n, B, R)."""
    jacobian, placed = model.jacobian, model.nuisances.place(node.x, z)
    at = model.likelihood.yields.expand(placed.x)
    dense = np.zeros((len(node.x), *at.total.shape))
    dense[jacobian.global_rows], dense[jacobian.per_bin_rows, jacobian.bin_of] = jacobian(at)
    if at.formula_slopes is not None:
        dense = np.nan_to_num(dense, posinf=0.0, neginf=0.0)
    by_z = model.nuisances.chain_rule(placed, dense)
    return np.fmax(at.total, 0).T, np.ascontiguousarray(by_z.T), np.tensordot(node.directions.T, dense, 1).T
