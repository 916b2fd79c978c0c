"""What the comparisons share: priors by name, posteriors that may fail, and toys for several models at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from hepcount._util.arrays import Array, random_stream
from hepcount._util.checks import check_choice
from hepcount._util.records import digest
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.inference import Inference
from hepcount.bayes.priors import NAMED_PRIORS, Prior, PriorLike, Term, make_prior
from hepcount.distributions.univariate import Distribution
from hepcount.errors import HepcountError, InputError, WarningText
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Data, Likelihood
from hepcount.model.parameters import Kind
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST

#: One prior, a list of them, or a mapping of names to priors.
Priors: TypeAlias = "PriorLike | Sequence[PriorLike] | Mapping[str, PriorLike]"
APPROACHES = (BAYESIAN, FREQUENTIST)
#: The warnings that a model does not fit, which a comparison expects of all but its best candidate.
_MISFITS = frozenset({"poor-fit", "large-pull"})


class Sampling(NamedTuple):
    """How a posterior is sampled, where it has to be."""

    seed: int
    precision: float


def approaches_of(approach: str | None) -> tuple[str, ...]:
    return APPROACHES if approach is None else (check_choice(approach, APPROACHES, "approach"),)


def named_priors_for(model: BayesianModel) -> tuple[str, ...]:
    """Those that apply: mu^-1/2 has no meaning below zero."""
    can_be_negative = any(poi.lower < 0 for poi in model.pois)
    return tuple(name for name in NAMED_PRIORS if not (name == "jeffreys" and can_be_negative))


def check_prior(model: BayesianModel, given: PriorLike) -> Prior:
    """Good for its name and its fingerprint only: a stand-in saves the cost of the reference prior."""
    return make_prior(given, model.likelihood, model.pois, lambda _: Term("reference prior", np.zeros_like))


def prior_digest(model: BayesianModel, given: PriorLike) -> str:
    return digest(check_prior(model, given)._fingerprint())


def name_priors(model: BayesianModel, priors: Priors) -> dict[str, PriorLike]:
    """Checked, and under distinct names. A mapping holds priors by their names, not by parameters."""
    if isinstance(priors, Mapping):
        for prior in priors.values():
            check_prior(model, prior)
        return {str(name): prior for name, prior in priors.items()}
    named: dict[str, PriorLike] = {}
    for prior in priors if isinstance(priors, Sequence) and not isinstance(priors, str) else [priors]:
        name = stem = check_prior(model, prior).name
        while name in named and named[name] is not prior and named[name] != prior:
            name = f"{stem} ({len(named) + 1})"
        named[name] = prior
    return named


def try_inference(model: BayesianModel, prior: PriorLike, sampling: Sampling) -> Inference | HepcountError:
    """A mistake in the options is raised. What the model itself prevents is returned."""
    check_prior(model, prior)
    model.prior("flat", sampling.precision)  # checks the precision
    try:
        return model.infer(prior, sampling.seed, sampling.precision)
    except HepcountError as error:
        return error


def posterior_of(inference: Inference, poi: ParameterOfInterest, seed: int) -> Distribution:
    """The same as `Result.marginal` gives for this seed."""
    return inference.marginal(poi.name, random_stream(seed, 1))


def missing_part(approach: str, cause: HepcountError | str) -> WarningText:
    if approach == BAYESIAN:
        return WarningText("no-bayesian-part", f"the Bayesian numbers are missing: {cause}")
    return WarningText("no-frequentist-part", f"the frequentist numbers are missing: {cause}")


def said_of(part: str, warning: str) -> WarningText:
    """The warning of one method or hypothesis, as the whole record gives it."""
    return WarningText(getattr(warning, "code", ""), warning).prefixed(part)


def is_misfit(warning: str) -> bool:
    return getattr(warning, "code", "") in _MISFITS


def check_same_counts(likelihoods: Mapping[str, Likelihood], what: str) -> None:
    """Likelihoods can be compared only if they are of the same data. `what` is "models" or "hypotheses"."""
    (name, first), *others = likelihoods.items()
    for other_name, other in others:
        start = f"the {what} {name} and {other_name} are not of the same counts"
        channels = [[(one.channel, one.size) for one in each.layout.channels] for each in (first, other)]
        if [size for _, size in channels[0]] != [size for _, size in channels[1]]:
            raise InputError(
                f"{start}: their channels and numbers of bins are {channels[0]!r:.90} and {channels[1]!r:.90}"
            )
        if first.layout.is_masked != other.layout.is_masked or len(first.counts) != len(other.counts):
            raise InputError(f"{start}: they differ in their masked channels or their constraints")
        if len(differ := np.flatnonzero(~np.isclose(first.counts, other.counts, rtol=1e-9, atol=0))):
            index = int(differ[0])
            raise InputError(
                f"{start}: {first.layout.where(index)} has {first.counts[index]:g} and {other.counts[index]:g}"
            )


def free_parameter_count(likelihood: Likelihood) -> int:
    """The parameters that no auxiliary measurement constrains."""
    parameters = likelihood.parameters
    fractions = sum(len(one.index) - 1 for one in parameters.simplices if not parameters.rate[one.index].any())
    return len(parameters.of_kind(Kind.FREE)) + fractions


class SharedToys:
    """One batch of toys as several models see it: the first one's counts, and each auxiliary measurement drawn once."""

    def __init__(self, size: int, seed: tuple[int, ...]) -> None:
        self._size, self._seed = size, seed
        self._counts: Array | None = None
        self._measurements: dict[tuple[object, ...], Array] = {}

    def for_model(self, likelihood: Likelihood, truth: Array | None) -> Data:
        """Measurements that no earlier model has are drawn at `truth`; without one, they stay as observed."""
        if truth is None:
            auxiliary = np.repeat(likelihood.data.auxiliary, self._size, axis=1)
        else:
            # Every model draws with the same random numbers, so that terms that differ only a little stay correlated.
            counts, auxiliary = likelihood.toys(truth, self._size, random_stream(*self._seed))
            self._counts = counts if self._counts is None else self._counts
        assert self._counts is not None
        for row, one in enumerate(likelihood.parameters.members):
            if one.kind != Kind.FREE:
                term = one.name, one.kind, one.fixed, one.auxiliary, one.sigma, one.rate
                auxiliary[row] = self._measurements.setdefault(term, auxiliary[row])
        return Data(self._counts, auxiliary)
