"""The sampling engine, for every model that does not integrate exactly."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.blas import one_blas_thread
from hepcount._util.parallel import Executor
from hepcount._util.progress import progress_bar
from hepcount.bayes.inference import MOST_FLOATS, Draws, Inference
from hepcount.bayes.mcmc import planning
from hepcount.bayes.mcmc.chain import Chains, warm_up
from hepcount.bayes.mcmc.diagnostics import Diagnostics, diagnose
from hepcount.bayes.mcmc.estimates.checks import IMPROPER, inspect_tails, negative_process_warnings, tail_warnings
from hepcount.bayes.mcmc.estimates.evidence import log_bayes_factor, log_evidence
from hepcount.bayes.mcmc.geometry.coordinates import Coordinates
from hepcount.bayes.mcmc.planning import DEFAULT_PRECISION as DEFAULT_PRECISION
from hepcount.bayes.mcmc.start import find_modes, start_chains
from hepcount.bayes.priors import Prior
from hepcount.bayes.sampled_density import Improper
from hepcount.distributions.univariate import Distribution
from hepcount.errors import Advice, FitError, InputError
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Likelihood
from hepcount.optimize.best_fit import ObservedFits

#: All parameters, and those that act on more than one bin, which need a dense matrix.
MAX_PARAMETERS, MAX_GLOBAL_PARAMETERS = 20_000, 2000
#: A limit needs few draws; the densities of other quantities get this many, if a fifth of the budget pays for them.
_SUMMARY_DRAWS = 20_000
#: A Bayes factor aims at this many times the precision, with at most this many times the draws that usually do.
_BAYES_FACTOR_ERRORS, _MOST_LENGTHENING = 4, 8
#: Beyond this R-hat the chains never came to agree.
_UNSOUND_R_HAT = 1.2


def check_sampler_size(likelihood: Likelihood, reason: str) -> None:
    varies = ~likelihood.parameters.fixed
    for size, most, what in (
        (varies.sum(), MAX_PARAMETERS, "parameters"),
        (varies[likelihood.jacobian.global_rows].sum(), MAX_GLOBAL_PARAMETERS, "parameters that act across bins"),
    ):
        if size > most:
            raise InputError(
                f"this needs the sampler ({reason}), which stops at {most:,} {what}; the model has "
                f"{size:,}. Merge bins or prune systematics, or use {Advice.PROFILE_ALONE} for the frequentist answer"
            )


class SampledInference(Inference):
    """A run that is planned to give every 95% limit to `precision`, as `planning.relative_error` measures it."""

    engine = "sampling"

    @one_blas_thread()
    @np.errstate(all="ignore")
    def __init__(
        self,
        fits: ObservedFits,
        prior: Prior,
        rng: np.random.Generator,
        precision: float,
        executor: Executor | None = None,
    ) -> None:
        likelihood, self._fits = fits.likelihood, fits
        super().__init__(likelihood, prior)
        check_sampler_size(likelihood, "for draws at so many events")
        modes = find_modes(fits, prior, {})
        coordinates = Coordinates(likelihood, prior, modes[:, 0])
        tails = tuple(inspect_tails(coordinates, prior, modes[:, 0]))
        self._outcome: planning.Outcome | None = None
        if improper := tuple(warning for warning in tails if warning.code == IMPROPER):
            self.warnings, self.description, self.is_sound = improper, "nothing was sampled", False
            return
        _refuse_products_of_free_factors(likelihood, prior)
        # More digits would not make a heavy tail's limit any safer.
        budget = planning.BUDGET * max(1.0, (DEFAULT_PRECISION / precision) ** 2) / (4 if tails else 1)
        with progress_bar("sampling", None, "steps") as bar:
            chains = start_chains(coordinates, prior, modes, rng)
            self._chains = chains = warm_up(chains, rng, bar.update, is_tilted=True)
            self._outcome = outcome = planning.sample(chains, precision, budget, rng, bar, executor)
        self.warnings = (
            *(tails or tail_warnings(chains.target, outcome.posteriors)),
            *negative_process_warnings(chains.target, outcome.run.x),
            *planning.sampler_warnings(chains, outcome, precision),
        )
        self.is_sound = outcome.r_hat <= _UNSOUND_R_HAT
        self.description = f"{chains.method}, {len(chains)} chains of {outcome.iterations:,} draws"

    @property
    def posteriors(self) -> tuple[Distribution, ...]:
        if self._outcome is None:
            return tuple(Improper(axis.lower, axis.upper) for axis in self.prior._axes)
        return self._outcome.posteriors

    def diagnostics(self) -> Diagnostics:
        run, varies = self._finished.run, self._chains.target.coordinates.varies
        names = [name for name, kept in zip(self.likelihood.parameters.names, varies, strict=True) if kept]
        method = self.description + ("" if self._chains.target.tilt is None else ", tilted towards the upper limit")
        return diagnose(names, run.x[varies], run.divergent_share, method, self.warnings)

    @one_blas_thread()
    @np.errstate(all="ignore")
    def draws(self, size: int, rng: np.random.Generator) -> Draws:
        """Unbroken chains of the posterior itself. Asking for them never changes what this result says."""
        run, chains, target = self._finished.run, self._chains, self._chains.target
        length = math.ceil(size / len(chains))
        if target.tilt is None:
            x = run.x[..., :length]
            if length > x.shape[2]:
                chains = chains.retargeted(target, run.last.u)
                x = np.concatenate([x, _run(chains, length - x.shape[2], rng)], axis=2)
        else:
            # Each chain goes on from one of its own draws, picked by weight, and so needs no warm-up.
            picks = np.argmax(np.log(target.weights(run.x)) + rng.gumbel(size=run.x.shape[1:]), axis=1)
            u = target.coordinates.of(run.x[:, np.arange(len(chains)), picks])
            u = np.where(np.isfinite(u).all(axis=0), u, run.last.u)
            x = _run(chains.retargeted(target.tilted(None), u), length, rng)
        return Draws(x, f"{x[0].size:,} Markov chain draws")

    @property
    def _affordable_draws(self) -> int:
        at_hand, chains = self._finished.run.x[0].size, self._chains
        iterations = planning.BUDGET / 5 / (chains.evaluations_per_iteration * planning.work_of_evaluation(chains))
        return min(_SUMMARY_DRAWS, max(int(iterations) * len(chains), at_hand // 4))

    @property
    def _draws_at_hand(self) -> int:
        return 0 if self._chains.target.tilt else int(self._finished.run.x[0].size)

    @property
    def _finished(self) -> planning.Outcome:
        if self._outcome is None:
            raise FitError(self.warnings[0])
        return self._outcome

    def log_bayes_factor(self, rng: np.random.Generator, precision: float) -> tuple[float, float]:
        """Against the one parameter of interest at zero, with its error."""
        return self._bridged(lambda size: self._against_zero(size, rng), precision)

    def log_evidence(self, rng: np.random.Generator, precision: float) -> tuple[float, float]:
        """ln of the probability of the counts, with its error.

        Constrained parameters have their normalised priors, `prior` counts as it stands, and any other free
        parameter has a density of one.
        """
        for name in self.prior.parameters:
            if ParameterOfInterest(self.likelihood, name).is_constrained:
                raise InputError(f"for the evidence, {name!r} has its prior from the model; leave it out of poi=")
        return self._bridged(lambda size: log_evidence(self._chains, self.draws(size, rng).x, rng), precision)

    @one_blas_thread()
    @np.errstate(all="ignore")
    def _bridged(self, estimate: Callable[[int], tuple[float, float]], precision: float) -> tuple[float, float]:
        """An `estimate` and its error, from enough draws. If the bridge is weak, the first run only plans a second."""
        at_hand, most = self._finished.run.x[0].size, MOST_FLOATS // len(self._chains.centre)
        found = estimate(size := min(max(at_hand, int(0.2 / precision**2)), most))
        needed = size * (found[1] / (_BAYES_FACTOR_ERRORS * precision)) ** 2
        longer = int(min(needed, most, _MOST_LENGTHENING * size))
        return estimate(longer) if longer > 1.5 * size else found

    def _against_zero(self, size: int, rng: np.random.Generator) -> tuple[float, float]:
        likelihood, target = self.likelihood, self._chains.target
        row, draws = int(target.coordinates.interest[0]), self.draws(size, rng).x
        if not target.coordinates.lone[row]:
            raise InputError(
                f"a Bayes factor needs a parameter that can move alone, and {self.prior.parameters[0]!r} cannot"
            )
        if np.isinf((null := self._fits.at(row, 0.0)).value[0]):
            return math.inf, 0.0
        without = np.broadcast_to(null.x[..., None], draws.shape)
        if len(target.coordinates) > 1:
            modes = find_modes(self._fits, self.prior, {row: 0.0})
            chains = start_chains(Coordinates(likelihood, self.prior, modes[:, 0], [row]), self.prior, modes, rng)
            without = _run(warm_up(chains, rng, lambda: None), math.ceil(size / len(chains)), rng)
        return log_bayes_factor(target.tilted(None), draws, without)


def _run(chains: Chains, length: int, rng: np.random.Generator) -> Array:
    with progress_bar("sampling", length, "steps") as bar:
        return chains.run(length, 1, rng, bar.update).x


def _refuse_products_of_free_factors(likelihood: Likelihood, prior: Prior) -> None:
    """Only the product of two free factors on the same cells is measured, which leaves their posterior improper."""
    if (twins := likelihood.structure.twin_factors) is None:
        return
    first, second = (likelihood.parameters.names[row] for row in twins)
    proper = {axis.name for axis in prior._axes if axis.sharpness} & {first, second}
    if len(proper) < 2 and proper <= set(likelihood.terms.poi):
        raise InputError(
            f"{first!r} and {second!r} multiply exactly the same yields, so only their product is measured and the "
            "posterior is improper; remove one, or constrain it"
        )
