"""How long the chains run. A pilot run decides, and is then dropped.

A run that stopped as soon as its own error looked small would stop early just when it had missed a rare region.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from hepcount._util.arrays import Array, batches
from hepcount._util.parallel import Executor, run_tasks
from hepcount._util.progress import Progress
from hepcount.bayes.mcmc.chain import TRAJECTORY, Chains, Run
from hepcount.bayes.mcmc.diagnostics import plain_r_hat, r_hat
from hepcount.bayes.mcmc.estimates.conditional import posterior_of
from hepcount.distributions.univariate import Distribution
from hepcount.errors import FitError, WarningText
from hepcount.likelihood.interest import ParameterOfInterest

DEFAULT_PRECISION = 0.005
MAX_R_HAT, MAX_DIVERGENT = 1.05, 0.02
#: About 40 seconds at the default precision. Work is counted, not timed, so that a seed always repeats.
BUDGET = 4e10
#: The iterations of the first pilot run and of the shortest run, and how often a pilot run is tried.
_PILOT, _SHORTEST, _MOST_PILOTS = 24, 48, 4
#: Chains whose R-hat is above this after the pilot run get longer trajectories.
_CREEPING_R_HAT = 1.6
#: One chain in a rare region can inflate a pilot run's error several times. So it plans at most this many times its
#: own length, and a longer run is planned from that one.
_FURTHEST = 12
#: A run that falls short is lengthened to these multiples of what it then seems to need.
_MARGINS = (1.1, 1.5)
#: The run aims at this share of the precision and at this R-hat, as the pilot knows both only roughly.
_AIM, _AIMED_R_HAT = 0.8, 1.04
#: No run can lower the prior's error. However large that is, the chains may use this share of the squared precision.
_LEAST_LEFT = 0.4
#: An evaluation is about so many times quicker with compiled loops, and slower with a shear or a lift.
_KERNEL_GAIN, _SHEAR_COST, _LIFT_COST = 1.5, 2.4, 1.5
#: The numbers that a run may keep: 400 MB. Beyond that its draws are thinned.
_MOST_KEPT = 50_000_000
#: The levels of a central interval's ends.
_CENTRAL = (0.1587, 0.8413)
#: The rank-normalised R-hat is computed for this many parameters: those whose plain R-hat is highest.
_RANKED = 4
#: A run is cut into pieces for an executor if each is at least this much work, and this many autocorrelation times.
_PIECE_WORK, _PIECE_TIMES, _MOST_PIECES = 1e9, 25, 16


class Outcome(NamedTuple):
    """A run, and what follows from it."""

    run: Run
    posteriors: tuple[Distribution, ...]
    #: Each limit's Monte Carlo error, on the scale that the precision has: from the chains, and with the prior's.
    own_errors: Array
    errors: Array
    #: The largest rank-normalised R-hat, and its parameter.
    r_hat: float
    worst: int

    @property
    def iterations(self) -> int:
        return int(self.run.x.shape[2]) * self.run.stride

    @property
    def autocorrelation_time(self) -> float:
        """In iterations, of the slowest parameter."""
        return 1 + max(self.r_hat**2 - 1, 0) * self.iterations / 2

    def iterations_for(self, precision: float) -> float:
        """The length of a run that meets the precision, and whose chains agree."""
        left = np.maximum(precision**2 - (self.errors**2 - self.own_errors**2), _LEAST_LEFT * precision**2)
        for_precision = self.iterations * (self.own_errors**2 / left).max(initial=0.0) / _AIM**2
        return float(max(for_precision, 2 * (self.autocorrelation_time - 1) / (_AIMED_R_HAT**2 - 1), _SHORTEST))


def sample(
    chains: Chains, precision: float, budget: float, rng: np.random.Generator, bar: Progress, executor: Executor | None
) -> Outcome:
    """The run behind a result, from chains that are warmed up. They are left at the end of the pilot run."""
    plan, each = _pilot(chains, budget, rng, bar.update)
    left = (budget - chains.evaluations * work_of_evaluation(chains)) / each

    def run(iterations: float, stride: int) -> Run:
        pieces = min(iterations * each / _PIECE_WORK, iterations / (_PIECE_TIMES * plan.autocorrelation_time))
        count = int(np.clip(pieces, 1, _MOST_PIECES))
        length = math.ceil(iterations / (count * stride))
        bar.expect(count * length * stride)
        if executor is None or count == 1:
            return _joined([chains.run(length, stride, own, bar.update) for own in rng.spawn(count)])
        seeds = cast("np.random.SeedSequence", rng.bit_generator.seed_seq).spawn(count)
        tasks = [partial(_piece, chains, length, stride, seed) for seed in seeds]
        return _joined(list(run_tasks(tasks, executor, "sampling")))

    iterations = max(
        min(plan.iterations_for(precision), _FURTHEST * plan.iterations, left), _SHORTEST * _lengthening(chains)
    )
    found = _assess(chains, run(iterations, _stride(chains, iterations)))
    # The pilot can be wrong, as when it missed a rare region. The run that showed it is kept, and added to.
    for margin in _MARGINS:
        if found.errors.max(initial=0.0) <= precision and found.r_hat <= MAX_R_HAT:
            break
        more = min(margin * found.iterations_for(precision), left) - found.iterations
        if more > found.iterations / 4:
            factor = math.ceil(_stride(chains, more + found.iterations) / found.run.stride)
            first = found.run._replace(x=found.run.x[..., factor - 1 :: factor], stride=factor * found.run.stride)
            chains.state = found.run.last
            plan = found
            found = _assess(chains, _joined([first, run(more, first.stride)]))
    return found


def sampler_warnings(chains: Chains, outcome: Outcome, precision: float) -> Iterator[WarningText]:
    """About the chains. Divergences do no harm where an independence proposal reaches what they would miss."""
    target = chains.target
    names = target.likelihood.parameters.names
    if outcome.errors.max(initial=0.0) > precision:
        name = target.prior.parameters[int(outcome.errors.argmax())]
        yield WarningText(
            "precision-not-met",
            f"the fit does not meet the precision of {precision:.2%}: the result for {name} has a Monte "
            f"Carlo error of {outcome.errors.max():.2%}",
        )
    if outcome.r_hat > MAX_R_HAT:
        yield WarningText(
            "poor-mixing",
            f"the chains mixed poorly (R-hat {outcome.r_hat:.2f} for {names[outcome.worst]!r}): the posterior may "
            "have several peaks or be improper, and its numbers cannot be trusted",
        )
    if outcome.run.divergent_share > MAX_DIVERGENT and not chains.leader:
        yield WarningText(
            "divergences",
            f"{outcome.run.divergent_share:.1%} of the sampler's trajectories diverged, so it may have missed a "
            "narrow part of the posterior, and the quoted error may be too small",
        )


def work_of_evaluation(chains: Chains) -> float:
    """For all chains, in about nanoseconds."""
    likelihood, size = chains.target.likelihood, len(chains.centre)
    each: float = likelihood.yields.floats_per_point + len(likelihood.structure.shapes.cell) + 30 * size
    if likelihood.kernel_tables is not None:
        each /= _KERNEL_GAIN
    whole = (150_000 + len(chains) * each) * (1.0 if chains.target.shear is None else _SHEAR_COST)
    whole *= 1.0 if chains.target.coordinates.lift is None else _LIFT_COST
    return whole + len(chains) * (20 * size + chains.metric.floats_per_point / 5)


def _pilot(
    chains: Chains, budget: float, rng: np.random.Generator, tick: Callable[[], object]
) -> tuple[Outcome, float]:
    """Also returns the work of an iteration. A curved posterior gets smaller steps or longer trajectories first."""
    steps = []
    for _ in range(6):
        chains.tune(rng, gain=0.7)
        steps.append(chains.step_size)
    chains.step_size = float(np.exp(np.log(steps[2:]).mean()))
    for attempt in range(1, _MOST_PILOTS + 1):
        found = _assess(chains, chains.run(_PILOT * attempt * _lengthening(chains), 1, rng, tick))
        chains.state = found.run.last
        chains.evaluations += round(found.iterations * chains.evaluations_per_iteration)
        diverges = found.run.divergent_share > MAX_DIVERGENT / 2 and not chains.leader
        creeps = found.r_hat > _CREEPING_R_HAT and chains.length > 0.9 * TRAJECTORY and not chains.leader
        if not (diverges or creeps) or chains.evaluations * work_of_evaluation(chains) > budget / 5:
            break
        chains.step_size *= 0.6 if diverges else 1.0
        chains.length *= 1.7 if creeps else 1.0
    return found, chains.evaluations_per_iteration * work_of_evaluation(chains)


def _assess(chains: Chains, run: Run) -> Outcome:
    target, coordinates = chains.target, chains.target.coordinates
    if not np.ptp(run.x[coordinates.free[0]], axis=1).any():
        raise FitError("the sampler did not move, so there is no posterior to report")
    pairs = [posterior_of(target, position, run.x) for position in range(len(coordinates.interest))]
    errors = np.zeros((2, len(coordinates.reported)))
    for position, (own, whole) in enumerate(pairs[: len(coordinates.reported)]):
        poi = ParameterOfInterest(target.likelihood, target.prior.parameters[position])
        errors[:, position] = relative_error(own, poi)
        if whole is not own:
            errors[1, position] = relative_error(whole, poi)
    varying = np.flatnonzero(coordinates.varies)
    rough = np.concatenate([plain_r_hat(run.x[varying[part]]) for part in batches(len(varying), 8 * run.x[0].size)])
    suspects = np.union1d(varying[np.argsort(-rough)[:_RANKED]], coordinates.interest[:1])
    value, worst = max((r_hat(run.x[row]), int(row)) for row in suspects)
    return Outcome(run, tuple(whole for _, whole in pairs), errors[0], errors[1], value, worst)


def relative_error(posterior: Distribution, poi: ParameterOfInterest) -> float:
    """The 95% limit's error over the limit, or over ten standard deviations if that is less.

    A limit that can be negative may be near zero by chance, so it counts as at least three standard deviations.
    A nonlinear parameter such as a mass, whose range is finite and excludes zero, has no limit to quote. There the
    ends of the central interval count, and the mean, which weighs separate peaks. Each has the scale at which a normal
    takes as many draws as for a limit.
    """
    if not poi.is_linear and 0 < poi.lower < poi.upper < math.inf:
        low, high = posterior.ppf(_CENTRAL)
        of_ends = max(map(posterior.upper_limit_error, _CENTRAL)) / (3.5 * (high - low))
        return float(max(of_ends, posterior.mean_error() / (4.5 * posterior.std())))
    limit, width = abs(posterior.upper_limit()), posterior.std()
    scale = min(max(limit, 3 * width if posterior.support()[0] < 0 else 0.0), 10 * width)
    return float(posterior.upper_limit_error() / scale)


def _lengthening(chains: Chains) -> int:
    """Of the pilot run and of the shortest run."""
    if chains.target.coordinates.lift is not None:
        return 4  # a short run can miss the funnel altogether
    return 2 if chains.leader else 1  # a leading proposal makes iterations cheap


def _stride(chains: Chains, iterations: float) -> int:
    """Draws are thinned to stay within a bounded memory."""
    return math.ceil(iterations * chains.state.x.size / _MOST_KEPT)


def _piece(chains: Chains, length: int, stride: int, seed: np.random.SeedSequence) -> Run:
    return chains.run(length, stride, np.random.default_rng(seed))


def _joined(runs: Sequence[Run]) -> Run:
    """End to end. Pieces of one chain share their start, but the chains stay independent, so their spread holds."""
    if len(runs) == 1:
        return runs[0]
    share = np.average([run.divergent_share for run in runs], weights=[run.x.shape[2] for run in runs])
    return Run(np.concatenate([run.x for run in runs], axis=2), runs[0].stride, float(share), runs[-1].last)
