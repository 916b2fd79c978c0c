"""What a fit returns: both answers, and the way to everything else about them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hepcount._util.arrays import Array
from hepcount._util.checks import ONE_SIGMA, Seed, check_choice, check_integer, make_rng
from hepcount._util.drawable import Drawable
from hepcount._util.options import levels
from hepcount._util.output import save_json
from hepcount._util.parallel import Executor, check_executor
from hepcount._util.records.encoding import KIND, document, encode
from hepcount._util.tables import Printable, Table
from hepcount.bayes.mcmc.diagnostics import Diagnostics
from hepcount.bayes.priors import Prior
from hepcount.distributions.joint import JointDensity
from hepcount.distributions.univariate import Distribution, check_kind
from hepcount.errors import InputError
from hepcount.frequentist.profile import Profile
from hepcount.likelihood.interest import tested_parameter
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.modifiers import Formula
from hepcount.model.patterns import Patterns
from hepcount.results.curves import Curves, store_curves
from hepcount.studies.comparisons.explanation import Explanation, explain
from hepcount.studies.fitted import APPROACH_OF_HALF, BAYESIAN, FREQUENTIST, Fitted, fit_fields
from hepcount.studies.predictive_counts import PredictiveCounts, predictive_counts
from hepcount.studies.summarising import summarise
from hepcount.studies.summary import Summary
from hepcount.studies.systematics.breakdown import Breakdown, breakdown
from hepcount.studies.systematics.impacts import Impacts, impacts
from hepcount.studies.systematics.nuisances import Correlations, Pulls, correlations, pulls
from hepcount.studies.unfolding import Spectrum, spectrum
from hepcount.studies.yields import Yields, yields

BOTH = "both"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FrequentistResult:
    """The part of a `Result` that needs no posterior.

    Attributes
    ----------
    profile
        The profile likelihood; it is fitted when first used.
    poi, parameters
        The names of the parameters of interest (none in a background-only fit), and of all, the strengths first.
    labels, units
        By name, for the parameters that have one.
    is_asimov, masked
        Whether any channel has Asimov data, and the channels that the fit leaves out.
    """

    profile: Profile
    poi: tuple[str, ...]
    parameters: tuple[str, ...]
    labels: Mapping[str, str]
    units: Mapping[str, str]
    is_asimov: bool
    masked: tuple[str, ...]

    @property
    def stat_only(self) -> Profile:
        """The profile likelihood with the systematics held at their best fit: `Profile.stat_only`."""
        return self.profile.stat_only


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(FrequentistResult, Printable, Drawable):
    """The posterior and the profile likelihood of one model, side by side.

    `Fitter.fit` makes it, and `hepcount.load_result` reads it back without its model. It is frozen: nothing that is
    asked of it or of its `Fitter` changes its table.

    Attributes
    ----------
    prior
        The prior of the parameters of interest.
    engine
        Which engine made the posterior: "exact" or "sampling".
    warnings
        Those of the model and of the posterior. Those of `summary` add the profile likelihood's.

    Examples
    --------
    >>> result = hc.Fitter(hc.Channel("on", 20, signal=2, background=hc.Gamma.from_counts(12, exposure=4))).fit()
    >>> round(result.profile.best, 2), round(result.yields()["on"].sums["background"].error, 2)
    (8.5, 0.87)
    """

    prior: Prior
    engine: str
    warnings: tuple[str, ...]
    #: None in a result that was read from a file.
    _fitted: Fitted | None = None
    _summaries: dict[object, Summary] = field(default_factory=dict)

    _figure = "result"

    @property
    def posterior(self) -> Distribution:
        """The posterior of the first parameter of interest. A background-only fit has none; use `marginal`."""
        return self._live("posterior").posterior.posterior

    def marginal(self, name: str | Formula) -> Distribution:
        """The posterior of one quantity.

        Parameters
        ----------
        name
            A parameter, such as "lumi", "fraction[ee]" or "fakes[ee, 0]", or a `Formula` of parameters. "signal[ee]"
            is a channel's expected number of signal events, and "shared_background[ee]" its part of a shared
            background. The parameter of a `Factor` with a scipy distribution or an earlier posterior counts sigmas:
            "eff" is then its pull, and ``Formula("eff")`` the factor.

        Returns
        -------
        Distribution
            Its `method` says whether it is exact or sampled.
        """
        fitted = self._live("marginal")
        return fitted.posterior.marginal(name, fitted.rng())

    def joint(self, x: str | Formula, y: str | Formula) -> JointDensity:
        """The two-dimensional marginal posterior.

        Parameters
        ----------
        x, y
            Two of the quantities that `marginal` knows.

        Returns
        -------
        JointDensity
            The density on a grid, with its credible regions.
        """
        fitted = self._live("joint")
        return fitted.posterior.joint(x, y, fitted.rng())

    def draws(self, size: int, *, seed: Seed) -> dict[str, Array]:
        """Draws of all parameters from their joint posterior.

        They are exact and independent where the posterior is exact, up to 20,000 events in bins with
        several Gammas or a mixture. Otherwise they come from the Markov chains.

        Parameters
        ----------
        size
            How many.
        seed
            A number or a NumPy generator.

        Returns
        -------
        dict
            An array of `size` values for each parameter.
        """
        size = check_integer(size, "size", minimum=1)
        draws = self._live("draws").posterior.draws(size, make_rng(seed))
        points = draws.x.transpose(0, 2, 1).reshape(len(self.parameters), -1)
        return dict(zip(self.parameters, points[:, :size].copy(), strict=True))

    def chains(self) -> dict[str, Array]:
        """The posterior's Markov chains, as ArviZ takes them.

        Returns
        -------
        dict
            An array shaped (chain, draw) for each parameter. An exact posterior gives independent draws in groups.
        """
        fitted = self._live("chains")
        return dict(zip(self.parameters, fitted.posterior.chains(fitted.rng()).x.copy(), strict=True))

    def diagnostics(self) -> Diagnostics | None:
        """How well the Markov chains mixed: R-hat and the effective sizes of every parameter.

        Returns
        -------
        Diagnostics or None
            None if no chains ran, as for an exact posterior.
        """
        return self._live("diagnostics").posterior.diagnostics()

    def pulls(self, *, approach: str = BOTH) -> Pulls:
        """Every nuisance parameter's fitted value and error, from the posterior and from the best fit.

        Parameters
        ----------
        approach
            "frequentist", "bayesian" or "both".

        Returns
        -------
        Pulls
            If one approach has no answer, as with an improper posterior, the other comes with a warning.
        """
        fitted = self._live("pulls", approach)
        return fitted.emitted(pulls(fitted))

    def correlations(self, half: str = "profile", *, approach: str | None = None) -> Correlations:
        """The correlations of all parameters.

        Parameters
        ----------
        half
            Another way to give `approach`: "profile" or "posterior".
        approach
            "frequentist", the default, takes them from the Hessian, and "bayesian" from draws.

        Returns
        -------
        Correlations
            The matrix, which can be indexed by two names.
        """
        fitted = self._live("correlations")
        return fitted.emitted(correlations(fitted, chosen_approach(approach, half)))

    def yields(self, stage: str = "post-fit", half: str = "profile", *, approach: str | None = None) -> Yields:
        """Yields by channel and process, with errors that include all correlations. Masked channels are predicted.

        Parameters
        ----------
        stage
            "post-fit", or "pre-fit" for the errors of the priors.
        half, approach
            As for `correlations`. "frequentist", the default, propagates the Hessian's errors linearly from the best
            fit. "bayesian" gives means and standard deviations over the posterior.

        Returns
        -------
        Yields
            With histograms on the user's own axes.
        """
        fitted = self._live("yields")
        return fitted.emitted(yields(fitted, stage, chosen_approach(approach, half)))

    def impacts(
        self,
        groups: Mapping[str, Patterns] | None = None,
        *,
        parameter: str | None = None,
        approach: str = BOTH,
        executor: Executor | None = None,
    ) -> Impacts:
        """The ranking of the nuisance parameters, from this fit's posterior and best fit.

        Parameters
        ----------
        groups, parameter, approach, executor
            As for `Fitter.impacts`.

        Returns
        -------
        Impacts
            An entry for each parameter and group.
        """
        check_executor(executor)
        fitted = self._live("impacts", approach)
        return fitted.emitted(impacts(fitted, tested_parameter(fitted.likelihood, parameter), groups, executor))

    def breakdown(
        self, groups: Mapping[str, Patterns] | None = None, *, parameter: str | None = None, approach: str = BOTH
    ) -> Breakdown:
        """The statistical and the systematic uncertainty, from this fit's posterior and best fit.

        Parameters
        ----------
        groups, parameter, approach
            As for `Fitter.breakdown`.

        Returns
        -------
        Breakdown
            The total error and its parts.
        """
        fitted = self._live("breakdown", approach)
        return fitted.emitted(breakdown(fitted, tested_parameter(fitted.likelihood, parameter), groups))

    def spectrum(
        self,
        name: str | None = None,
        *,
        normalised: bool = False,
        exposure: float = 1.0,
        groups: Mapping[str, Patterns] | None = None,
        approach: str = BOTH,
    ) -> Spectrum:
        """The unfolded spectrum of a `Response`, from this fit's posterior and best fit.

        Parameters
        ----------
        name, normalised, exposure, groups, approach
            As for `Fitter.spectrum`.

        Returns
        -------
        Spectrum
            Histograms on the true axis, with their covariances.
        """
        fitted = self._live("spectrum", approach)
        return fitted.emitted(spectrum(fitted, name, normalised, exposure, groups))

    def explain(self, cl: float = 0.95, *, parameter: str | None = None) -> Explanation:
        """Why the Bayesian and the CLs limit differ: the prior, integrating against profiling, or the question asked.

        Parameters
        ----------
        cl
            The level of the limits.
        parameter
            A parameter of interest; by default, the first.

        Returns
        -------
        Explanation
            Four limits, each one change from the last, and the nuisance parameters behind the second change.
        """
        fitted = self._live("explain")
        return fitted.emitted(explain(fitted, cl, parameter))

    def predictive(self, size: int, *, seed: Seed, stage: str = "post-fit") -> PredictiveCounts:
        """Counts simulated from the posterior or the prior, with a p-value for each channel.

        Parameters
        ----------
        size
            How many experiments.
        seed
            A number or a NumPy generator.
        stage
            "post-fit" draws the parameters from the posterior, and "pre-fit" from their priors. There, a parameter of
            interest with an improper prior stands at zero, and any other such parameter at its fit to the data.

        Returns
        -------
        PredictiveCounts
            The counts and their bands, for masked channels too.
        """
        fitted = self._live("predictive")
        return fitted.emitted(predictive_counts(fitted, size, seed, stage))

    def summary(self, cl: float = ONE_SIGMA, limit_cl: float = 0.95, *, kind: str = "central") -> Summary:
        """The table that ``print(result)`` shows.

        Parameters
        ----------
        cl, limit_cl
            The levels of the intervals and of the upper limits.
        kind
            That of the credible intervals: "central" or "shortest".

        Returns
        -------
        Summary
            The numbers of the printed table, at these levels. Its frequentist limit is that of CLs; `to_dict`,
            `to_csv` and `to_pandas` also hold the profile's one-sided one, which is too strong after a deficit.
        """
        if (wanted := (levels(cl, limit_cl), check_kind(kind))) not in self._summaries:
            fitted = self._live("summary")
            self._summaries[wanted] = summarise(fitted, self.profile, *wanted)
            fitted.emitted(self._summaries[wanted], self.profile.warnings)
        return self._summaries[wanted]

    def to_dict(self, cl: float = ONE_SIGMA, limit_cl: float = 0.95, *, kind: str = "central") -> dict[str, Any]:
        """The numbers of `summary` and how they were made, with the curves that `plot` draws.

        Parameters
        ----------
        cl, limit_cl, kind
            As for `summary`.

        Returns
        -------
        dict
            Strict JSON, which `hepcount.load_result` reads back.
        """
        summary, inference = self.summary(cl, limit_cl, kind=kind), self._live("to_dict").posterior
        return result_document(summary, store_curves(inference, self.profile, levels(cl, limit_cl)))

    def save(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write the JSON of `to_dict`, whole or not at all.

        Parameters
        ----------
        path
            A name that ends in ".gz" is packed with gzip.
        **options
            As for `to_dict`.
        """
        save_json(self.to_dict(**options), path)

    def _table(self) -> Table:
        return self.summary()._table()

    def _data_table(self) -> Table:
        return self.summary()._data_table()

    def _live(self, method: str, approach: str | None = BOTH) -> Fitted:
        """The fit for a `method` that needs the model, without the half that the `approach` does not want."""
        if self._fitted is None:
            raise NoModelError(f"a stored result has no model, which {method}() needs; save that record by itself")
        if (approach := check_approach(approach)) is None:
            return self._fitted
        if approach == FREQUENTIST:
            return replace(self._fitted, inference=None)
        return replace(self._fitted, wants_frequentist=False)


class NoModelError(InputError, AttributeError):
    """A stored result was asked for what only its model can give."""


def frequentist_result(profile: Profile, likelihood: Likelihood) -> FrequentistResult:
    names = likelihood.parameters.names
    return FrequentistResult(profile=profile, poi=likelihood.terms.poi, parameters=names, **fit_fields(likelihood))


def fitted_result(fitted: Fitted, profile: Profile) -> Result:
    return Result(
        **vars(frequentist_result(profile, fitted.likelihood)),
        prior=fitted.posterior.prior,
        engine=fitted.posterior.engine,
        warnings=fitted.warnings(BAYESIAN),
        _fitted=fitted,
    )


def result_document(summary: Summary, curves: Curves | None, **sections: object) -> dict[str, Any]:
    """The JSON of a fit: the keys of its table, and beside them its curves and any further records."""
    further = {key: encode(record) for key, record in sections.items()}
    return document({**encode(summary), KIND: Result.__name__, "curves": encode(curves), **further})


def check_approach(approach: str | None) -> str | None:
    """One approach, or None for both."""
    if approach is None or check_choice(approach, (FREQUENTIST, BAYESIAN, BOTH), "approach") == BOTH:
        return None
    return approach


def chosen_approach(approach: str | None, half: str = "profile") -> str:
    """For a record that holds one approach: from ``approach=``, or else from ``half=``."""
    if half not in (FREQUENTIST, BAYESIAN):
        half = APPROACH_OF_HALF[check_choice(half, APPROACH_OF_HALF, "half")]
    if approach is None:
        return half
    if check_approach(approach) is None:
        raise InputError(f"this table holds one approach at a time; ask for {FREQUENTIST!r} and {BAYESIAN!r} in turn")
    if approach == FREQUENTIST and half == BAYESIAN:
        raise InputError("half= and approach= contradict each other; give approach= alone")
    return approach
