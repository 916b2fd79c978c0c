"""Choosing the engine: exact whenever the model allows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from hepcount._util.checks import check_choice, check_number, make_rng
from hepcount._util.parallel import Executor, check_executor
from hepcount.bayes.exact.conjugate import Conjugate, read_conjugate
from hepcount.bayes.exact.convolution import ConvolutionInference, SignalSplit, why_no_convolution
from hepcount.bayes.exact.independent import IndependentInference
from hepcount.bayes.exact.shared_gamma import SharedGammaInference, is_one_shared_gamma
from hepcount.bayes.inference import Inference, NothingVaries
from hepcount.bayes.lone_parameter import LoneParameterInference
from hepcount.bayes.mcmc.sampling import DEFAULT_PRECISION, SampledInference, check_sampler_size
from hepcount.bayes.paper import PaperInference
from hepcount.bayes.priors import Prior, PriorLike, make_prior
from hepcount.bayes.reference.ordered import silencing_rows
from hepcount.bayes.reference.prior import ReferencePrior
from hepcount.errors import InputError, WarningText
from hepcount.likelihood.interest import ParameterOfInterest, parameters_of_interest
from hepcount.likelihood.likelihood import Likelihood
from hepcount.optimize.best_fit import ObservedFits

#: The range of `precision`.
_FINEST, _COARSEST = 1e-4, 0.2
#: A posterior may have this much probability where its prior is not known.
_BEYOND_KNOWN = 0.01
#: A posterior warns if it has this probability within a tenth of a standard deviation of the upper end of its range.
#: That end then lowers a 95% limit by about 3%.
_AT_THE_END = 0.003


class BayesianModel:
    """A likelihood with what the Bayesian methods keep between fits: its structure and its reference prior."""

    def __init__(self, fits: ObservedFits, pois: Sequence[ParameterOfInterest]) -> None:
        self.fits, self.pois, self.likelihood = fits, tuple(pois), fits.likelihood
        self._references: dict[tuple[int, ...], ReferencePrior] = {}

    @classmethod
    def of(cls, likelihood: Likelihood) -> BayesianModel:
        """For a likelihood that no other method has fitted, with its model's parameters of interest."""
        return cls(ObservedFits(likelihood), parameters_of_interest(likelihood))

    @cached_property
    def structure(self) -> Conjugate | str:
        return read_conjugate(self.pois)

    @cached_property
    def why_sampled(self) -> str | None:
        """Why the exact engine cannot do this model, or None if it can."""
        model = self.structure
        if isinstance(model, str):
            return model
        if not self.likelihood.has_whole_counts and (model.bins.sources or not model.is_independent):
            return "the counts are not whole numbers"
        if model.is_independent or (is_one_shared_gamma(model) and model.poi.lower < 0):
            return None
        return why_no_convolution(self.likelihood, model)

    @property
    def has_lone_parameter(self) -> bool:
        """Whether one quadrature does a model that would be sampled, as only its parameter of interest varies."""
        return bool(self.why_sampled and len(self.pois) == (~self.likelihood.parameters.fixed).sum() == 1)

    def prior(
        self,
        given: PriorLike,
        precision: float = DEFAULT_PRECISION,
        executor: Executor | None = None,
        reference_of: BayesianModel | None = None,
    ) -> Prior:
        """A sampled reference prior is made good enough for a fit of this precision. It may be another model's."""
        source = reference_of or self
        if not _FINEST <= check_number(precision, "precision") <= _COARSEST:
            raise InputError(f"precision is a relative error between 0.0001 and 0.2, such as 0.005, not {precision:g}")
        check_executor(executor)
        return make_prior(
            given, self.likelihood, self.pois, lambda rows: source._reference(tuple(rows)).term(precision, executor)
        )

    def infer(
        self,
        prior: PriorLike,
        seed: int | np.random.Generator = 0,
        precision: float = DEFAULT_PRECISION,
        formula: str = "poisson",
        engine: str = "auto",
        executor: Executor | None = None,
    ) -> Inference:
        rng, model = make_rng(seed), self.structure
        check_choice(formula, ("poisson", "paper"), "likelihood")
        check_choice(engine, ("auto", "exact", "sampling"), "engine")
        inference: Inference | None = None
        if self.has_lone_parameter and engine != "sampling" and formula != "paper":
            inference = LoneParameterInference.of(self.fits, self.prior(prior, precision, executor))
        if inference is not None:
            return self._checked(inference)
        if self.why_sampled and (engine == "exact" or formula == "paper"):
            asked = "likelihood='paper'" if formula == "paper" else "engine='exact'"
            raise InputError(f"{asked} needs a model of Gammas and Dirichlets alone, but {self.why_sampled}")
        if self.likelihood.parameters.fixed.all():
            inference = NothingVaries(self.likelihood, self.prior(prior, precision))
        elif isinstance(model, str) or self.why_sampled or (engine == "sampling" and formula != "paper"):
            check_sampler_size(self.likelihood, self.why_sampled or "it was asked for")
            inference = SampledInference(self.fits, self.prior(prior, precision, executor), rng, precision, executor)
        elif formula == "paper":
            if engine == "exact" or min(model.poi.lower, model.bins.signal.min(), model.bins.known.min()) < 0:
                raise InputError("likelihood='paper' has no exact engine, and needs a signal that is nowhere negative")
            inference = PaperInference(self.likelihood, model, self.prior(prior, precision, executor), rng, precision)
        elif model.is_independent:
            inference = IndependentInference(model, self.prior(prior, precision, executor))
        elif model.poi.lower < 0:
            inference = SharedGammaInference(model, self.prior(prior, precision, executor))
        else:
            inference = ConvolutionInference(self.split, self.prior(prior, precision, executor))
        return self._checked(inference)

    def _checked(self, inference: Inference) -> Inference:
        inference.warnings += inference.prior._warnings
        if inference.is_sound:
            inference.warnings += (*_prior_tail_warnings(inference), *self._range_warnings(inference))
        return inference

    def _range_warnings(self, inference: Inference) -> Iterator[WarningText]:
        for poi, posterior in zip(self.pois, inference.posteriors, strict=False):
            if poi.is_constrained or not poi.lower <= 0 < poi.upper < math.inf:
                continue
            if posterior.sf(poi.upper - 0.1 * posterior.std()) <= _AT_THE_END:
                continue
            # A share or a width has its range by nature, and no upper limit is quoted for it.
            is_share = poi.upper == 1 and poi.name not in self.likelihood.parameters.strengths
            if not (is_share or len(silencing_rows(poi, self.fits.best.x[:, 0]))):
                text = (
                    f"the posterior of {poi.name} is still high at the end of its range, {poi.upper:g}, so the range "
                    "sets the Bayesian limit; widen it unless that end is physical"
                )
                yield WarningText("limit-set-by-range", text)

    @cached_property
    def split(self) -> SignalSplit:
        assert isinstance(self.structure, Conjugate)
        return SignalSplit(self.likelihood, self.structure)

    def _reference(self, rows: tuple[int, ...]) -> ReferencePrior:
        if rows not in self._references:
            others = [poi for row, poi in enumerate(self.pois) if row not in rows]
            self._references[rows] = ReferencePrior(self.fits, [self.pois[row] for row in rows], others, self.structure)
        return self._references[rows]


def _prior_tail_warnings(inference: Inference) -> Iterator[WarningText]:
    for axis, posterior in zip(inference.prior._axes, inference.posteriors, strict=True):
        if np.isfinite(axis.known).any() and (beyond := 1 - np.diff(posterior.cdf(axis.known))[0]) > _BEYOND_KNOWN:
            text = (
                f"{beyond:.0%} of the posterior of {axis.name} lies outside {axis.known[0]:.4g} to "
                f"{axis.known[1]:.4g}, where the earlier posterior that is its prior is not known, so the result is "
                "biased towards that range; fit both data sets together with hepcount.combine"
            )
            yield WarningText("prior-tail-unknown", text)
