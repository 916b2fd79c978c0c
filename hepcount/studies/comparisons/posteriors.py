"""Priors by name, and posteriors that may fail without costing the frequentist answer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from hepcount._util.arrays import random_stream
from hepcount._util.checks import check_choice
from hepcount._util.records import digest
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.inference import Inference
from hepcount.bayes.priors import NAMED_PRIORS, Prior, PriorLike, Term, make_prior
from hepcount.distributions.univariate import Distribution
from hepcount.errors import HepcountError, WarningText
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST

#: One prior, a list of them, or a mapping of names to priors.
Priors: TypeAlias = "PriorLike | Sequence[PriorLike] | Mapping[str, PriorLike]"
APPROACHES = (BAYESIAN, FREQUENTIST)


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
    model.prior("flat", sampling.precision)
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
