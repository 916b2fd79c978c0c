"""Hamiltonian Monte Carlo on many chains at once, and its tuning.

The integrator is the split one of Shahbaba et al. (arXiv:1106.5941): the motion in the normal approximation is an
exact rotation, and only what is left of the force gives kicks. Near a normal, few steps do in any dimension.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from hepcount._util.arrays import Array
from hepcount.bayes.mcmc.geometry.metric import Metric
from hepcount.bayes.mcmc.geometry.target import State, Target
from hepcount.errors import FitError
from hepcount.likelihood.kernels.tables import kernel_array

#: The length of a trajectory. A quarter of a period decorrelates a normal; skewed tails need a little more.
TRAJECTORY = 1.8
_MAX_STEPS, _MAX_STEPS_BESIDE_A_LEADER = 100, 2
#: A leading proposal is tried this many times between two trajectories. In a batch, each try costs so many evaluations.
_SWEEP, _SWEEP_COST = 11, 1.0
#: An error of the energy beyond this is a divergence.
_DIVERGENT = 1000.0
#: A few trajectories take a share of the step size, with these chances. That frees a chain from a narrow spot.
_STEP_SHARES, _STEP_CHANCES = np.array([[0.08, 0.3, 1.0], [0.02, 0.08, 0.9]])
#: The acceptance rate that the step size is tuned to, and the largest step size.
_ACCEPTANCE, _ACCEPTANCE_BESIDE_A_LEADER, _LONGEST_STEP = 0.8, 0.6, 1.5
#: Trajectories are shortened while more than this share of them is blocked.
_MOST_BLOCKED = 0.35
#: Iterations between updates of the mass matrix. The last stage is repeated while a width grows by over `_SETTLED`.
_STAGES, _MOST_REPEATS, _SETTLED = (5, 8, 14), 8, 1.4
#: A chain that accepts less than this share of the median number of moves is stuck.
_STUCK = 0.25
_MOST_ATTEMPTS, _CLOSING_ATTEMPTS = 40, 15


class Potential(Protocol):
    """What trajectories move in. Only their ends are `completed`, with any part of the energy that gives no force."""

    def at_position(self, position: Array) -> State: ...

    def completed(self, state: State) -> State: ...


class MassMatrix(Protocol):
    """Products with R, its inverse and its transpose, where R R' is the covariance of the normal approximation."""

    def colour(self, z: Array) -> Array: ...

    def whiten(self, offsets: Array) -> Array: ...

    def project(self, gradient: Array) -> Array: ...


class Jump(Protocol):
    """A Metropolis proposal: other coordinates for the chains, and ln q(back) - ln q(forth). None passes a turn."""

    def __call__(self, state: State, rng: np.random.Generator) -> tuple[Array, Array] | None: ...


class Leader(Protocol):
    """An independence proposal that reaches all of the posterior by itself."""

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]: ...

    def log_density(self, state: State) -> Array: ...


class Transition(NamedTuple):
    """What became of each chain."""

    state: State
    #: The probability of accepting the trajectory, and whether that met a region where the posterior is zero.
    chance: Array
    blocked: Array
    diverged: Array
    has_moved: Array


@dataclass(frozen=True)
class Dynamics:
    """A potential with its normal approximation, which has a `centre` for all chains or for each."""

    potential: Potential
    metric: MassMatrix
    centre: Array

    def transition(self, state: State, step_size: float, steps: int, rng: np.random.Generator) -> Transition:
        """One trajectory from fresh momenta, and the Metropolis test of its end."""
        count, momentum = len(state.energy), rng.standard_normal(state.u.shape)
        shares = _STEP_SHARES[np.searchsorted(np.cumsum(_STEP_CHANCES[:-1]), rng.random(count))]
        before = state.energy + 0.5 * np.einsum("in,in->n", momentum, momentum)
        end, blocked = self.leapfrog(state, momentum, step_size * shares * rng.uniform(0.85, 1.15, count), steps)
        is_stable, end = end.energy < before + _DIVERGENT, self.potential.completed(end)
        error = end.energy + 0.5 * np.einsum("in,in->n", momentum, momentum) - before
        chance = np.where(error < np.inf, np.exp(-np.maximum(error, 0)), 0.0)
        accepted, has_failed = rng.random(count) < chance, ~(error < _DIVERGENT)
        # A trajectory may cross a forbidden stretch and come back.
        blocked = (blocked | (is_stable & np.isinf(end.energy))) & has_failed
        return Transition(end.where(accepted, state), chance, blocked, has_failed & ~blocked, accepted)

    def leapfrog(self, state: State, momentum: Array, step_size: Array, steps: int) -> tuple[State, Array]:
        """The end of the trajectories, and a mask of those that met an infinite energy. `momentum` is updated."""
        z, blocked = self.metric.whiten(state.position - self.centre), np.zeros(len(step_size), dtype=bool)
        cos, sin = np.cos(step_size), np.sin(step_size)
        momentum -= 0.5 * step_size * (self.metric.project(state.gradient) - z)
        for remaining in range(steps, 0, -1):
            z, momentum[:] = z * cos + momentum * sin, momentum * cos - z * sin
            state = self.potential.at_position(self.centre + self.metric.colour(z))
            blocked |= state.energy == np.inf
            momentum -= (step_size if remaining > 1 else 0.5 * step_size) * (self.metric.project(state.gradient) - z)
        return state, blocked


@dataclass(frozen=True)
class CompiledDynamics(Dynamics):
    """The same trajectories from compiled loops, for a target that has `tables` and a dense mass matrix."""

    potential: Target
    metric: Metric

    def leapfrog(self, state: State, momentum: Array, step_size: Array, steps: int) -> tuple[State, Array]:
        from hepcount.bayes.mcmc.kernels import Flight, kick_and_drift  # loads Numba

        tables, blocked = self.potential.tables, np.zeros(len(step_size), dtype=bool)
        assert tables is not None
        root, centre = kernel_array(self.metric.root), kernel_array(self.centre[:, 0])
        z, step = self.metric.whiten(state.position - self.centre), [step_size, np.cos(step_size), np.sin(step_size)]
        parts = state.u, state.x, state.u, state.energy, state.gradient, step
        at = Flight(kernel_array(z), momentum, *(np.array(part, order="C") for part in parts))
        kick_and_drift(tables, root, centre, at, at.energy, at.x, 0, steps)
        for done in range(1, steps + 1):
            value, by_x = self.potential.likelihood.half_deviance(at.x)
            blocked |= value == np.inf
            kick_and_drift(tables, root, centre, at, kernel_array(value), kernel_array(by_x), done, steps)
        return State(at.u, at.u, at.x, at.energy, at.gradient), blocked


class Run(NamedTuple):
    #: (P, chains, length), of every `stride`-th iteration.
    x: Array
    stride: int
    divergent_share: float
    #: Where the chains ended.
    last: State


class Chains:
    """Chains at `state`. Each iteration is one trajectory, and one try of each of the `jumps`.

    With a `leader`, most iterations are one try of that alone, and the trajectories between them are short.
    """

    def __init__(self, target: Target, jumps: Sequence[Jump], state: State, leader: Leader | None = None) -> None:
        self.target, self.jumps, self.state = target, jumps, state
        self.leader = leader
        self.metric, self.centre = target.metric, target.centre[:, None]
        self.step_size, self.length = 0.9 * len(target.centre) ** -0.15, TRAJECTORY
        #: Evaluations of the target so far, each for all chains.
        self.evaluations = 0

    def __len__(self) -> int:
        return len(self.state.energy)

    @property
    def method(self) -> str:
        if self.leader:
            return "independence sampler with short Hamiltonian trajectories"
        return "Hamiltonian Monte Carlo with Metropolis jumps" if self.jumps else "Hamiltonian Monte Carlo"

    @property
    def evaluations_per_iteration(self) -> float:
        whole = min(self.length / self.step_size + 0.25, self._most_steps) + 3 * len(self.jumps) + 1
        return whole / _SWEEP + _SWEEP_COST if self.leader else whole

    @property
    def _most_steps(self) -> int:
        return _MAX_STEPS_BESIDE_A_LEADER if self.leader else _MAX_STEPS

    def retargeted(self, target: Target, u: Array) -> Chains:
        """A copy with the same tuning, for another tilt and from other points."""
        other = copy.copy(self)
        other.target, other.state = target, target(u)
        return other

    def run(self, length: int, stride: int, rng: np.random.Generator, tick: Callable[[], object] | None = None) -> Run:
        """`length` draws from a copy of the chains, which leaves these as they are."""
        chains, draws, shares = copy.copy(self), np.empty((length, *self.state.x.shape)), list[float]()
        pending = list[Array]()
        with np.errstate(all="ignore"):
            for iteration in range(length * stride):
                if not pending:
                    shares.append(np.count_nonzero(chains.advance(rng).diverged) / len(self))
                    pending = [chains.state.x, *chains._sweep(min(_SWEEP, length * stride - iteration - 1), rng)]
                draws[iteration // stride] = pending.pop(0)
                if tick is not None:
                    tick()
        return Run(np.ascontiguousarray(draws.transpose(1, 2, 0)), stride, float(np.mean(shares)), chains.state)

    def _sweep(self, length: int, rng: np.random.Generator) -> list[Array]:
        """Draws by the leading proposal alone. It does not depend on the state, so all are evaluated in one batch."""
        if self.leader is None or not length:
            return []
        count = len(self)
        u, log_densities = self.leader.draw(length * count, rng)
        pool = State(*(np.concatenate(pair, axis=-1) for pair in zip(self.state, self.target(u), strict=True)))
        log_weights = -pool.energy - np.append(self.leader.log_density(self.state), log_densities)
        offers = (log_weights[count:] + rng.exponential(size=length * count)).reshape(length, count)
        columns, draws = np.arange(count), []
        for number, offer in enumerate(offers, 1):
            columns = np.where(offer > log_weights[columns], np.arange(number * count, (number + 1) * count), columns)
            draws.append(pool.x[:, columns])
        self.state = pool.take(columns)
        return draws

    def advance(self, rng: np.random.Generator) -> Transition:
        # Half a period would only mirror a normal coordinate, so long trajectories vary over all lengths.
        shortest = 0.65 * min(self.length, TRAJECTORY)
        length = rng.uniform(shortest, 2 * self.length - shortest)
        steps = math.ceil(length / self.step_size - 0.25) or 1
        is_compiled, taken = self.metric.is_dense and self.target.tables is not None, min(steps, self._most_steps)
        dynamics = (CompiledDynamics if is_compiled else Dynamics)(self.target, self.metric, self.centre)
        transition = dynamics.transition(self.state, length / steps, taken, rng)
        self.state = transition.state
        for jump in self.jumps:
            if (proposal := jump(self.state, rng)) is not None:
                proposed = self.target(proposal[0])
                accepted = np.log(rng.random(len(self))) < proposal[1] + self.state.energy - proposed.energy
                self.state, transition.has_moved[accepted] = proposed.where(accepted, self.state), True
        self.evaluations += taken + len(self.jumps)
        return transition

    def tune(self, rng: np.random.Generator, gain: float) -> Array:
        """One iteration that adjusts the step size and the trajectory's length. Returns which chains moved."""
        _, chance, blocked, _, has_moved = self.advance(rng)
        acceptance = chance[~blocked].mean() if (~blocked).any() else 0.0
        wanted = _ACCEPTANCE_BESIDE_A_LEADER if self.leader else _ACCEPTANCE
        self.step_size = min(self.step_size * math.exp(gain * (acceptance - wanted)), _LONGEST_STEP)
        # A smaller step is no help against a forbidden region; a shorter trajectory is.
        change = math.exp(gain / 2 * (_MOST_BLOCKED - blocked.mean()))
        self.length = min(self.length * change, max(self.length, TRAJECTORY))
        return has_moved


def scatter(target: Target, centres: Array, rng: np.random.Generator) -> tuple[State, Array]:
    """A start near each column of `centres`, and a mask of the chains for which an allowed one was found."""
    state = target(centres)
    highest = state.energy + 20 + 1.5 * len(centres)
    positions, is_placed = state.position, np.zeros(centres.shape[1], dtype=bool)
    for attempt in range(_MOST_ATTEMPTS):
        # Closer and closer to the centre; if that is itself forbidden, near and far in turn.
        spread = 0.7**attempt if attempt < _CLOSING_ATTEMPTS else rng.choice([0.03, 0.3, 1.0, 3.0])
        trial = target.at_position(positions + spread * target.metric.colour(rng.standard_normal(centres.shape)))
        trial = target.completed(trial)
        is_good = ~is_placed & (trial.energy < highest)
        state = trial.where(is_good, state)
        if (is_placed := is_placed | is_good).all():
            break
    return state, is_placed


def start(target: Target, centres: Array, rng: np.random.Generator) -> State:
    """Allowed starts near `centres`, or near another chain's where there is none."""
    state, is_placed = scatter(target, centres, rng)
    if not is_placed.any():
        raise FitError("the sampler found no point that both the prior and the data allow")
    return state.take(_replacements(~is_placed[None], rng))


def warm_up(
    chains: Chains, rng: np.random.Generator, tick: Callable[[], object], *, is_tilted: bool = False, groups: int = 1
) -> Chains:
    """Tuned chains; no draw enters a result.

    Each of the `groups` of neighbouring chains has data of its own, and gets its own centre.
    """
    if chains.leader:
        return chains  # they start as draws of the posterior, and the pilot run tunes their step
    for number, length in enumerate(_STAGES + (2 * _STAGES[-1],) * _MOST_REPEATS):
        states, moves = [], np.zeros(len(chains))
        for _ in range(length):
            moves += chains.tune(rng, gain=1.5)
            states.append(chains.state)
            tick()
        by_group = moves.reshape(groups, -1)
        sources = _replacements(by_group < _STUCK * np.median(by_group, axis=1, keepdims=True), rng)
        states = [state.take(sources) for state in states[length // 4 :]]
        growth = _adapt(chains, states, groups)
        chains.state = states[-1]
        # A metric that still grows means that the chains have not yet filled the posterior.
        if number >= len(_STAGES) - 1 and growth < _SETTLED:
            break
        if is_tilted and number > 0:
            x = np.hstack([state.x for state in states])
            chains = chains.retargeted(chains.target.tilted_for(x, chains.target.weights(x)), chains.state.u)
    return chains


def _adapt(chains: Chains, states: list[State], groups: int) -> float:
    """Fit the normal approximation to the draws. The mean gradient corrects their mean, exactly for a normal."""
    metric, size = chains.metric, len(chains.centre)
    u, gradient = (
        np.stack(parts, axis=-1).reshape(size, groups, -1)
        for parts in zip(*((s.position, s.gradient) for s in states), strict=True)
    )
    centre, force = u.mean(axis=2), gradient.mean(axis=2)
    chains.metric, growth = metric.adapted(
        metric.whiten((u - centre[..., None]).reshape(size, -1)),
        metric.project((gradient - force[..., None]).reshape(size, -1)),
    )
    shift = np.nan_to_num(chains.metric.project(force))
    centre -= chains.metric.colour(np.clip(shift, -1, 1))
    chains.centre = centre if groups == 1 else np.repeat(centre, len(chains) // groups, axis=1)
    return growth


def _replacements(is_bad: Array, rng: np.random.Generator) -> Array:
    """For a mask (groups, chains in each): every chain's own index, or for a bad one a good one's of its group."""
    order = np.argsort(is_bad, axis=1, kind="stable")
    picks = (rng.random(is_bad.shape) * (~is_bad).sum(axis=1, keepdims=True)).astype(int)
    within = np.where(is_bad, np.take_along_axis(order, picks, axis=1), np.arange(is_bad.shape[1]))
    return np.asarray(within + is_bad.shape[1] * np.arange(len(is_bad))[:, None]).ravel()
