"""The reference prior of one model, by the quickest method that applies. What it computes, it keeps."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from hepcount._numerics.quadrature import LogDensity
from hepcount._util.arrays import Array
from hepcount._util.blas import one_blas_thread
from hepcount._util.parallel import Executor
from hepcount.bayes.exact.backgrounds import IndependentBins
from hepcount.bayes.exact.conjugate import Conjugate
from hepcount.bayes.exact.convolution import why_no_splits
from hepcount.bayes.marginal.enumeration import Enumeration
from hepcount.bayes.marginal.model import InformationNode, MarginalModel
from hepcount.bayes.priors import Term
from hepcount.bayes.reference.nodes import BoxLayout, LineLayout, NodeLayout, log_determinant
from hepcount.bayes.reference.ordered import OrderedLogPrior, away_from_zero, silencing_rows
from hepcount.bayes.reference.sampled import SampledInformation
from hepcount.bayes.reference.split_scores import SplitScores
from hepcount.distributions.reweighting import Reweighting
from hepcount.errors import WarningText
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.model.parameters import Kind
from hepcount.optimize.best_fit import ObservedFits

#: For more parameters of interest than this, the linear bound alone serves.
MOST_PARAMETERS = 5
#: The prior has random numbers of its own, so that it is one function for every seed of a fit.
SEED = 150402566
#: The spacing of nodes, in the logarithm of the distance from no signal.
_SUM_SPACING, _SAMPLED_SPACING = 0.6, 0.8
#: With this many events in the bins that matter, the linearised model is better than a bound from moments.
_NEARLY_NORMAL = 300.0
#: Less of the posterior than this, in a place where the prior is rough, hardly moves a result.
_NOTABLE_SHARE = 0.02
#: A share of a conditional parameter's range.
_OFF_THE_LIMITS = 0.05
_LINEAR_BOUND = "the linear bound on the information"

#: At points (K, N): ln(prior / linearised prior) in column 0, and independent errors of it in the others.
Ratios: TypeAlias = Callable[[Array], Array]


class _SummedNode(NamedTuple):
    node: InformationNode
    #: From the sum over all outcomes; None if the node has to be sampled.
    information: Array | None


class _Correction(NamedTuple):
    """What turns the linearised model's prior into the reference prior."""

    description: str
    ratios: Ratios | None = None
    is_sampled: bool = False
    warnings: tuple[WarningText, ...] = ()


class ReferencePrior:
    """For `pois` jointly. `others` are further parameters of interest, which are treated like free factors."""

    def __init__(
        self,
        fits: ObservedFits,
        pois: Sequence[ParameterOfInterest],
        others: Sequence[ParameterOfInterest],
        structure: Conjugate | str,
        seed: int = SEED,
    ) -> None:
        self._fits, self._pois, self._others, self._structure, self._seed = fits, list(pois), others, structure, seed
        self._terms: dict[float, Term] = {}

    def term(self, precision: float, executor: Executor | None = None) -> Term:
        """The prior for a fit of this precision. It does not depend on what was asked for before."""
        if isinstance(self._structure, Conjugate) and self._structure.is_independent:
            return Term("exact reference prior", _OfIndependentBins(self._structure.bins))
        if precision not in self._terms:
            with np.errstate(all="ignore"), one_blas_thread():
                is_bounded = all(math.isfinite(poi.upper - poi.lower) for poi in self._conditional)
                make = self._ordered_term if self._conditional and is_bounded else self._joint_term
                self._terms[precision] = make(precision, executor)
        return self._terms[precision]

    def _joint_term(self, precision: float, executor: Executor | None) -> Term:
        description, ratios, is_sampled, warnings = self._with_caveat(self._correction(precision, executor))
        if self._conditional:
            name = next(poi.name for poi in self._conditional if math.isinf(poi.upper - poi.lower))
            text = (
                f"{name!r} means nothing without a signal, and its range has no end, so the prior is the joint one. "
                f"That vanishes with the signal, and pushes the posterior away from zero; give {name!r} two limits"
            )
            warnings += (WarningText("joint-prior", text),)
        errors = _Errors(ratios, slice(None)) if ratios and is_sampled else None
        centre = None if len(self._pois) == 1 else np.median(self._layout.pilot[0], axis=1)
        density = _LogPrior(self._layout, ratios)
        return Term(description, density, errors, warnings, centre, density.for_toy)

    def _ordered_term(self, precision: float, executor: Executor | None) -> Term:
        is_given, strengths = np.array([poi not in self._conditional for poi in self._pois]), self._of_strengths
        base = strengths.term(precision, executor)
        density = OrderedLogPrior(self._model, is_given, self._conditional, base.log_density, strengths._layout)
        given, rest = (", ".join(poi.name for poi in pois) for pois in (strengths._pois, self._conditional))
        details = [f"{rest} given {given}"]
        if len(self._model.averaged):
            details = [f"{details[0]} in the linearised model", f"{given}: {base.description}"]
        errors = _Errors(base.errors.ratios, is_given) if isinstance(base.errors, _Errors) else None
        centre = strengths._model.centre[self._model.interest]
        return Term(self._describe("ordered reference prior", *details), density, errors, base.warnings, centre)

    @cached_property
    def _silencers(self) -> list[Array]:
        return [silencing_rows(poi, self._centre) for poi in self._pois]

    @cached_property
    def _conditional(self) -> list[ParameterOfInterest]:
        """The parameters that mean nothing without a signal whose strength is among the others."""
        first = [poi.index for poi, rows in zip(self._pois, self._silencers, strict=True) if not len(rows)]
        return [poi for poi, rows in zip(self._pois, self._silencers, strict=True) if np.isin(rows, first).any()]

    @cached_property
    def _of_strengths(self) -> ReferencePrior:
        """With the conditional parameters as free factors, kept off their limits, where they may empty a bin."""
        strengths = [poi for poi in self._pois if poi not in self._conditional]
        found = ReferencePrior(self._fits, strengths, [*self._others, *self._conditional], self._structure, self._seed)
        found._centre = self._centre.copy()
        for poi in self._conditional:
            margin = _OFF_THE_LIMITS * (poi.upper - poi.lower)
            found._centre[poi.index] = np.clip(self._centre[poi.index], poi.lower + margin, poi.upper - margin)
        return found

    @cached_property
    def _centre(self) -> Array:
        return np.asarray(self._fits.best.x[:, 0])

    @cached_property
    def _model(self) -> MarginalModel:
        """A mass has no information without a signal, so its strength stands at one rough width or more."""
        interest, others = ([poi.index for poi in pois] for pois in (self._pois, self._others))
        centre = away_from_zero(self._pois[0], self._centre, np.setdiff1d(np.concatenate(self._silencers), interest))
        return MarginalModel(self._fits.likelihood, interest, others, centre)

    @cached_property
    def _layout(self) -> NodeLayout:
        return LineLayout(self._model, self._pois[0]) if len(self._pois) == 1 else BoxLayout(self._model, self._pois)

    @cached_property
    def _nodes(self) -> list[_SummedNode]:
        """With their sums over all outcomes, if nearly all of those are affordable."""
        model, enumeration, found = self._model, Enumeration(self._model), list[_SummedNode]()
        for values in self._layout.nodes(_SUM_SPACING, from_zero=True).T[::-1] if enumeration.is_small else ():
            node = model.node(values)
            found.append(_SummedNode(node, enumeration.information(node)))
            if sum(one.information is None for one in found) > 2:
                break
        else:
            if found:
                return found[::-1]
        return [
            _SummedNode(model.node(values), None) for values in self._layout.nodes(_SAMPLED_SPACING, from_zero=False).T
        ]

    @cached_property
    def _sampled(self) -> SampledInformation:
        model, nodes = self._structure, [one.node for one in self._nodes if one.information is None]
        exact = None if isinstance(model, str) or why_no_splits(model) else SplitScores(model)
        return SampledInformation(self._layout, nodes, exact, self._seed)

    def _correction(self, precision: float, executor: Executor | None) -> _Correction:
        if not len(self._model.averaged):
            return _Correction(self._describe("exact reference prior"))
        linear = _Correction(self._describe("approximate reference prior", _LINEAR_BOUND))
        if len(self._pois) > MOST_PARAMETERS or not self._nodes:
            return linear
        if all(one.information is not None for one in self._nodes):
            how = ("exact reference prior", "a sum over all outcomes")
            if len(self._pois) > 1:
                how = ("reference prior", f"a sum over all outcomes at {len(self._nodes)} points")
            ratios = self._ratios(np.empty((0, 1)))
            return _Correction(self._describe(*how), ratios) if ratios else linear

        found = self._sampled.to_precision(precision, self._error_of_limit, executor)
        if not (ratios := self._ratios(found.logs, is_bound=found.is_bound)) or (
            found.is_stuck and self._typical_count > _NEARLY_NORMAL
        ):
            return linear
        sizes = f"sampled with {found.draws:,} draws" + (f" and {found.toys:,} toys" if found.toys else "")
        kind = "approximate reference prior" if found.shortfalls else "reference prior"
        text = (
            f"the sampling of the reference prior stopped before it met the precision of {precision:.2%}: the prior "
            f"alone gives the limit a Monte Carlo error of about {found.error:.2%}"
        )
        warnings = (WarningText("prior-precision", text),) if found.error > precision else ()
        return _Correction(self._describe(kind, *found.shortfalls, sizes), ratios, True, warnings)

    def _with_caveat(self, found: _Correction) -> _Correction:
        can_be_cut = len(self._model.averaged) and self._model.likelihood.structure.can_be_negative.any()
        if not (can_be_cut and self._layout.share_at_sharp_cut(_LogPrior(self._layout, found.ratios)) > _NOTABLE_SHARE):
            return found
        text = (
            "much of the posterior lies where a negative signal all but empties a bin. The reference prior has a spike "
            "there, which is only roughly resolved, so results can be off by 10% or more beyond their quoted errors. "
            "Merge that bin with a neighbour, or use another prior"
        )
        description = self._describe("approximate reference prior", "rough where a bin is emptied")
        return found._replace(description=description, warnings=(*found.warnings, WarningText("prior-precision", text)))

    def _describe(self, kind: str, *details: str) -> str:
        if count := len(self._model.free):
            parameters = self._model.likelihood.parameters
            is_factor = (parameters.kind[self._model.free] == Kind.FREE).all() and not self._others
            noun = ("free factor" if is_factor else "other parameter") + ("s" if count > 1 else "")
            details += (f"{noun} at the best fit and projected out",)
        return f"{kind} ({'; '.join(details)})" if details else kind

    @property
    def _typical_count(self) -> float:
        """The geometric mean of the bins' yields, weighted by what each tells of the first parameter."""
        node = self._nodes[len(self._nodes) // 2].node
        totals = np.maximum(self._model.likelihood.expected(node.x[:, None])[:, 0], 1.0)
        return float(np.exp(np.average(np.log(totals), weights=node.weights[:, 0] ** 2 * totals)))

    @cached_property
    def _points(self) -> Array:
        return np.transpose([one.node.x[self._model.interest] for one in self._nodes])

    @cached_property
    def _known_logs(self) -> Array:
        """ln of the prior at each node, or zero if that is sampled, less ln of the linearised prior."""
        logs = [0.0 if sums is None else self._model.log_determinant(node, sums) for node, sums in self._nodes]
        return np.asarray((np.array(logs) - self._layout.log_linear(self._points)) / 2)

    def _ratios(self, sampled: Array, *, is_bound: bool = False) -> Ratios | None:
        """From the logarithms (nodes, 1 + E) of the sampled nodes. None if no node has a value.

        A bound gets its own ratio to the linearised prior as one more error: on the ATLAS likelihoods that also have a
        true prior, that difference moves a limit about as much as the missing remainder does, or more.
        """
        logs = np.zeros((len(self._nodes), sampled.shape[1]))
        logs[[one.information is None for one in self._nodes]] = sampled
        logs[:, 0] += self._known_logs
        if is_bound:
            logs = np.hstack([logs, logs[:, :1]])
        kept = np.isfinite(logs).all(axis=1)
        return self._layout.interpolate(self._points[:, kept], logs[kept]) if kept.any() else None

    def _error_of_limit(self, sampled: Array) -> float:
        """What the prior's error does to the 95% limit of a rough posterior, on the scale that `precision` has."""
        if not (ratios := self._ratios(sampled)):
            return 0.0
        (points, weights), errors = self._layout.pilot, []
        shifts = ratios(points)[:, 1:].T
        for values in points:
            rough = Reweighting(values, weights, shifts)
            (low, limit, high), width = rough.ppf(np.array([0.9, 0.95, 0.98])), rough.std()
            errors.append(rough.cdf_error(0.95) * (high - low) / 0.08 / min(max(abs(limit), width), 10 * width))
        return float(np.nanmax([0.0, *errors]))


@dataclass(frozen=True)
class _OfIndependentBins:
    bins: IndependentBins

    def __call__(self, points: Array) -> Array:
        return np.asarray(np.log(self.bins.information(points[0])) / 2)


@dataclass(frozen=True)
class _LogPrior:
    layout: NodeLayout
    ratios: Ratios | None

    def __call__(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            logs = self.layout.log_linear(points) / 2
            return logs if self.ratios is None or not points.size else logs + self.ratios(points)[:, 0]

    def for_toy(self, auxiliary: Array, best: Array) -> LogDensity:
        """Other auxiliary data and free factors move the linearised prior; its ratio to the true one is kept."""
        model, (nodes, before) = self.layout.model, self.layout.far_nodes
        if np.array_equal(centre := model.centre_of_toy(auxiliary, best), model.centre):
            return self
        with np.errstate(all="ignore"):
            shifts = (log_determinant(model.linearise(nodes, centre)) - before) / 2
        if not (kept := np.isfinite(shifts)).any():
            return self
        shift = self.layout.interpolate(nodes[:, kept], shifts[kept])
        return lambda points: self(points) + shift(points)


@dataclass(frozen=True)
class _Errors:
    ratios: Ratios
    #: Of the points' rows, those that the ratios take.
    rows: Array | slice

    def __call__(self, points: Array) -> Array:
        return self.ratios(points[self.rows])[:, 1:].T
