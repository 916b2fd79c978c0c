"""One model, and every question that can be put to it. Each method checks its arguments and hands them on."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from hepcount._util.checks import ONE_SIGMA, Seed, check_choice, check_cl, check_number, check_seed, suggest
from hepcount._util.options import FEWEST_TOYS, ToyOptions, levels, toy_options
from hepcount._util.parallel import Executor, check_executor
from hepcount._util.records import emit_warnings
from hepcount._util.tables import Printable, Table
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.evidence import BayesFactor, Evidence, bayes_factor, evidence
from hepcount.bayes.mcmc.sampling import DEFAULT_PRECISION
from hepcount.bayes.priors import NAMED_PRIORS, PriorLike
from hepcount.distributions.dirichlet import Dirichlet
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.errors import Advice, HepcountError, InputError
from hepcount.frequentist.cls import METHODS, cls_limit, cls_test
from hepcount.frequentist.cls_records import CLs, CLsLimit
from hepcount.frequentist.feldman_cousins import FeldmanCousins, feldman_cousins
from hepcount.frequentist.hypotheses import STAGES, Hypotheses
from hepcount.frequentist.joint_significance import joint_significance
from hepcount.frequentist.profile import Profile
from hepcount.frequentist.reach import Reach, reach
from hepcount.frequentist.significance import PREDICTIVE, Significance, significance, with_reachable_signal
from hepcount.likelihood.compiler import compile_likelihood
from hepcount.likelihood.interest import parameters_of_interest, tested_parameter
from hepcount.model.channel import Channel
from hepcount.model.model import Model
from hepcount.model.patterns import Patterns
from hepcount.model.specification import Strengths
from hepcount.optimize.best_fit import ObservedFits
from hepcount.optimize.cold_start import for_fits_alone, for_posterior
from hepcount.results.result import Result, check_approach, chosen_approach, fitted_result
from hepcount.studies.asimov import asimov_model, toy_models
from hepcount.studies.comparisons.comparison import Comparison, PriorSensitivity, Question, compare, prior_sensitivity
from hepcount.studies.comparisons.coverage import Coverage, Methods, coverage
from hepcount.studies.comparisons.expected_limit import ExpectedLimit, expected_limit
from hepcount.studies.comparisons.goodness_of_fit import GoodnessOfFit, goodness_of_fit
from hepcount.studies.comparisons.limit_scan import LimitScan, Point, ScanOptions, scan_limits
from hepcount.studies.comparisons.model_choice import ModelComparison, choose_model
from hepcount.studies.comparisons.posteriors import Priors, Sampling, approaches_of, named_priors_for
from hepcount.studies.comparisons.repetitions import repetitions
from hepcount.studies.comparisons.significance_scan import SignificanceScan, scan_significance
from hepcount.studies.description import describe_model
from hepcount.studies.fitted import FREQUENTIST, Fitted
from hepcount.studies.predictive import predictive_significance
from hepcount.studies.predictive_cls import predictive_cls, predictive_cls_limit
from hepcount.studies.systematics.breakdown import Breakdown, breakdown
from hepcount.studies.systematics.impacts import Impacts, impacts
from hepcount.studies.systematics.nuisances import Correlations, Pulls, correlations, pulls
from hepcount.studies.systematics.templates import Templates, templates
from hepcount.studies.unfolding import Spectrum, TauScan, scan_tau, spectrum
from hepcount.studies.yields import Yields, yields

DEFAULT_TOYS = 10_000


class Fitter(Printable):
    """The likelihood of a model, and both answers from it. Printing it shows the model as it was understood.

    Parameters
    ----------
    channels
        A `Model`; or, as the short form, a `Channel` or several.
    fractions, shared_background, correlations, covariance, strengths, poi, floor, groups
        As for `Model`. Beside a `Model`, those that are given replace its own.
    """

    def __init__(
        self,
        channels: Model | Channel | Iterable[Channel],
        *,
        fractions: Dirichlet | None = None,
        shared_background: GammaDirichlet | None = None,
        correlations: Mapping[tuple[str, str], float] | None = None,
        covariance: ArrayLike | None = None,
        strengths: Strengths | None = None,
        poi: Patterns | None = None,
        floor: str | Mapping[str, str] | None = None,
        groups: Mapping[str, Patterns] | None = None,
    ) -> None:
        keywords = {
            "fractions": fractions,
            "shared_background": shared_background,
            "correlations": correlations,
            "covariance": covariance,
            "strengths": strengths,
            "poi": poi,
            "floor": floor,
            "groups": groups,
        }
        given: dict[str, Any] = {name: value for name, value in keywords.items() if value is not None}
        if not isinstance(channels, Model):
            self._model = Model(channels, **given)
        else:
            self._model = channels.replace(**given) if given else channels
        self._likelihood = compile_likelihood(self._model)
        self._fits, pois = ObservedFits(self._likelihood), parameters_of_interest(self._likelihood)
        self._profile = Profile(self._fits, pois)
        self._posterior_fits, self._posterior_profile = self._fits, self._profile
        if (light := for_posterior(self._likelihood)) is not self._likelihood:
            self._posterior_fits, pois = ObservedFits(light), parameters_of_interest(light)
            self._posterior_profile = Profile(self._posterior_fits, pois)
        self._bayes = BayesianModel(self._posterior_fits, pois)
        #: Kept for its Hessian, until a better fit is found.
        self._frequentist: Fitted | None = None

    @property
    def model(self) -> Model:
        """All that was said; ``Fitter(fitter.model)`` gives the same numbers."""
        return self._model

    @property
    def channels(self) -> tuple[Channel, ...]:
        """The channels, in the order of their bins."""
        return self._model.channels

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of all parameters, the strengths first."""
        return self._likelihood.parameters.names

    def fit(
        self,
        prior: PriorLike = "reference",
        *,
        seed: Seed = 0,
        precision: float = DEFAULT_PRECISION,
        likelihood: str = "poisson",
        engine: str = "auto",
        executor: Executor | None = None,
    ) -> Result:
        """The posterior and the profile likelihood. With no parameter of interest, it is a background-only fit.

        Parameters
        ----------
        prior
            "reference" (the square root of the marginal model's Fisher information), "jeffreys"
            (mu^-1/2), "flat", a `Gamma`, a `GammaMixture`, or a function that returns the density at mu. It is that of
            every parameter of interest, unless it is a mapping by their names.
        seed
            Fixes whatever is sampled. Here and everywhere, it may be a NumPy generator, from which one is drawn.
        precision
            The sampler runs until the 95% limit has this relative Monte Carlo error.
        likelihood
            "paper" takes the posterior from the formula of arXiv:1504.02566 as printed, with a warning.
        engine
            "auto" is exact whenever the model allows. "sampling" is a cross-check, and "exact" refuses
            a model that would have to be sampled.
        executor
            A `concurrent.futures` executor or a Dask `Client` for the toys of the reference prior. It never
            changes the result.

        Returns
        -------
        Result
            The posterior and the profile likelihood, which print side by side.

        Examples
        --------
        >>> result = hc.Fitter(hc.Channel("sr", 0, signal=1, background=3)).fit("flat")
        >>> round(result.posterior.upper_limit(0.95), 2)
        3.0
        """
        seed = check_seed(seed)
        if all(channel.observed is None for channel in self.channels):
            raise InputError(
                f"every channel is masked, which leaves nothing to fit; {Advice.FILL_CHANNELS}: "
                f"{suggest('', (channel.name for channel in self.channels))}"
            )
        inference = emit_warnings(self._bayes.infer(prior, seed, precision, likelihood, engine, executor))
        return fitted_result(Fitted(self._model, self._posterior_fits, inference, seed), self._posterior_profile)

    def profile(self) -> Profile:
        """The profile likelihood alone, with no posterior.

        Returns
        -------
        Profile
            The best fit, from which intervals and scans follow.
        """
        return self._unseeded_profile

    def asimov(self, mu: float | Mapping[str, float] = 0.0, *, stage: str = "pre-fit") -> Fitter:
        """The same model with Asimov data: the counts that it expects, in every channel. Masked ones are unmasked.

        Parameters
        ----------
        mu
            The true value of every parameter of interest, or values by the name of any parameter. A plain number
            does not set the mass or the width of a peak whose strength is of interest too.
        stage
            "pre-fit" takes all other parameters at their nominal values. "post-fit" takes them from a fit to the
            unmasked data at `mu`, and centres their constraint terms there.

        Returns
        -------
        Fitter
            Its results are labelled as Asimov.
        """
        return Fitter(asimov_model(self._model, self._likelihood, mu, stage))

    def toys(
        self, size: int, mu: float | Mapping[str, float] = 0.0, *, stage: str = "pre-fit", seed: Seed = 0
    ) -> list[Fitter]:
        """Simulated experiments: the counts and every auxiliary measurement are drawn anew. Masked channels are filled.

        Parameters
        ----------
        size
            How many.
        mu, stage
            The truth, as for `asimov`.
        seed
            Fixes them. A larger `size` with the same seed begins with the same experiments.

        Returns
        -------
        list of Fitter
            Every method works on each.
        """
        return [Fitter(model) for model in toy_models(self._model, self._likelihood, mu, stage, size, check_seed(seed))]

    # Tests of a parameter's value

    def cls(
        self,
        mu: float = 1.0,
        *,
        method: str = "asymptotic",
        stage: str = "post-fit",
        toys: int = DEFAULT_TOYS,
        seed: Seed = 0,
        executor: Executor | None = None,
        parameter: str | None = None,
        injected: float | None = None,
    ) -> CLs:
        r"""CLs at one value of the parameter, observed and expected.

        $\mathrm{CL}_s = P(\tilde q_\mu \ge q \mid \mu) / P(\tilde q_\mu \ge q \mid 0)$, where $q$ is the observed
        value of the statistic $\tilde q_\mu$ of arXiv:1007.1727, equation 16: $-2 \ln$ of the profile likelihood ratio,
        with the best fit kept from zero up, and zero if that lies above $\mu$.

        Parameters
        ----------
        mu
            The value to test. One below zero is tested from zero down.
        method
            "asymptotic" takes both distributions from the formulae of that paper. "toys" simulates them; one bin
            with a known background needs none, and is summed exactly. "predictive" draws the nuisance
            parameters from their priors (Cousins and Highland), and sums over the counts of any one bin.
        stage
            Whether the expected band comes from nuisance parameters fitted to the data under background
            only ("post-fit"), or from their nominal values ("pre-fit"). The observed value does not depend on it.
        toys
            How many for each hypothesis.
        seed
            Fixes the toys. Results of different seeds can be merged.
        executor
            A `concurrent.futures` executor or a Dask `Client`. It never changes the result of a seed.
        parameter
            The name of the parameter to test; by default, the first of interest. All others float.
        injected
            A true signal. The band is then that of experiments which hold it on top of the background.

        Returns
        -------
        CLs
            The `observed` value, and five `expected` ones from -2 to +2 sigma. Below 0.05, `mu` is excluded at 95%.

        Examples
        --------
        With no events, CLs is $e^{-s}$ for a signal of $s$ events, whatever the background:

        >>> fitter = hc.Fitter(hc.Channel("SR", 0, signal=3, background=1.2))
        >>> round(fitter.cls(1.0, method="toys").observed, 4)
        0.0498
        """
        hypotheses, options = self._hypotheses(parameter, method), toy_options(toys, seed, executor)
        if method == PREDICTIVE:
            _check_plain_test(injected, is_upper=check_number(mu, "mu") >= 0)
            return emit_warnings(predictive_cls(hypotheses, mu, stage, options))
        return emit_warnings(cls_test(hypotheses, mu, method, stage, options, injected))

    def cls_limit(
        self,
        cl: float = 0.95,
        *,
        method: str = "asymptotic",
        stage: str = "post-fit",
        toys: int = DEFAULT_TOYS,
        seed: Seed = 0,
        executor: Executor | None = None,
        parameter: str | None = None,
        injected: float | None = None,
        kind: str = "upper",
    ) -> CLsLimit:
        r"""The CLs upper limit and its expected band. It finds its own range.

        The limit is the value $\mu$ at which $\mathrm{CL}_s = p_{s+b} / (1 - p_b)$ falls to 1 - `cl`; `cls` gives the
        statistic. Asymptotically (Cowan, Cranmer, Gross and Vitells, arXiv:1007.1727), the limit at $N$ sigma of the
        band is where the statistic of background-only Asimov data reaches
        $\sqrt{\tilde q_\mu} = N + \Phi^{-1}(1 - (1 - \mathrm{cl})\,\Phi(N))$.

        Parameters
        ----------
        cl
            The level, as a probability.
        method, stage, seed, executor, parameter, injected
            As for `cls`. The observed limit does not depend on the stage.
        toys
            How many for each hypothesis at each tested value, of which there are a dozen or more.
        kind
            "upper" tests from zero up, even if the parameter can be negative. "lower" tests from zero down; or from
            infinity, if that is where the signal vanishes, as with a half-life.

        Returns
        -------
        CLsLimit
            The `observed` limit, and five `expected` ones from -2 to +2 sigma. One that does not exist is the end
            of the parameter's range, which may be infinite, with a warning.

        Examples
        --------
        >>> background = hc.Gamma(mean=[10, 6, 2], std=[1, 1, 0.5])
        >>> limit = hc.Fitter(hc.Channel("SR", [12, 9, 3], signal=[1, 2, 1], background=background)).cls_limit()
        >>> round(limit.observed, 2), [round(value, 2) for value in limit.expected]
        (3.59, [1.13, 1.56, 2.27, 3.36, 4.84])
        """
        hypotheses, options = self._hypotheses(parameter, method), toy_options(toys, seed, executor)
        if method == PREDICTIVE:
            _check_plain_test(injected, is_upper=kind == "upper")
            return emit_warnings(predictive_cls_limit(hypotheses, cl, stage, options))
        return emit_warnings(cls_limit(hypotheses, cl, method, stage, options, injected, kind))

    def significance(
        self,
        mu: float = 1.0,
        *,
        method: str = "asymptotic",
        stage: str = "post-fit",
        toys: int = DEFAULT_TOYS,
        seed: Seed = 0,
        executor: Executor | None = None,
        parameter: str | Sequence[str] | None = None,
    ) -> Significance:
        r"""The significance of an excess, and the median one for a true signal `mu`.

        The statistic is $q_0 = -2 \ln (L(0) / L_{max})$, with the nuisance parameters fitted in both, and
        asymptotically $z = \sqrt{q_0}$ (arXiv:1007.1727, equation 12). A deficit gives $z = 0$; or, if the
        parameter can be negative, a negative $z$.

        Parameters
        ----------
        mu
            The signal whose significance is expected.
        method
            "asymptotic" or "toys", with the statistic q0. "predictive" is the Bayesian counterpart: the
            prior-predictive p-value, for which the nuisance parameters are drawn from their priors. It is a sum
            over all outcomes where those are few, however small p is, and comes from toys otherwise.
        stage, toys, seed, executor
            As for `cls`.
        parameter
            As for `cls`. Several names give the joint test that all are zero, with each at `mu` for the expected value.

        Returns
        -------
        Significance
            The p-value and z, observed and expected.

        Examples
        --------
        Four events, where five were seen in a control region five times as large:

        >>> fitter = hc.Fitter(hc.Channel("on", 4, signal=1, background=hc.Gamma(shape=6, rate=5)))
        >>> round(fitter.significance(method="predictive").z, 2)
        1.66
        """
        if parameter is not None and not isinstance(parameter, str):
            each = [self._hypotheses(name) for name in (parameter if isinstance(parameter, Iterable) else [parameter])]
            if len(each) != 1:
                return emit_warnings(joint_significance(each, method, mu, stage, toy_options(toys, seed, executor)))
            parameter = each[0].poi.name
        hypotheses, options = self._hypotheses(parameter, method), toy_options(toys, seed, executor)

        def compute(signal: float) -> Significance:
            if method == PREDICTIVE:
                return predictive_significance(hypotheses, signal, stage, options)
            return significance(hypotheses, method, signal, stage, options)

        return emit_warnings(with_reachable_signal(hypotheses, mu, compute))

    def reach(
        self,
        z: float = 5.0,
        power: float = 0.5,
        *,
        method: str = "asymptotic",
        stage: str = "pre-fit",
        toys: int = DEFAULT_TOYS,
        seed: Seed = 0,
        executor: Executor | None = None,
        parameter: str | None = None,
    ) -> Reach:
        r"""The signal that gives a significance with a given probability: a discovery reach, or a detection limit.

        Asymptotically, it is the signal whose Asimov data have $\sqrt{q_0} = z + \Phi^{-1}(\mathrm{power})$.

        Parameters
        ----------
        z, power
            The significance, and the share of experiments that are to reach it. Currie's detection limit has
            ``z=1.645, power=0.95``.
        method
            "asymptotic" or "toys". One bin with a known background needs no toys, and is summed exactly. Otherwise ten
            of the background's toys must reach `z`.
        stage
            Whether the nuisance parameters are nominal ("pre-fit"), or fitted to the data without a signal.
        toys, seed, executor, parameter
            As for `cls`.

        Returns
        -------
        Reach
            Its `value` is that of the parameter.

        Examples
        --------
        >>> round(hc.Fitter(hc.Channel("SR", 100, signal=1, background=100)).reach(5).value, 2)
        54.01
        """
        options = toy_options(toys, seed, executor)
        return emit_warnings(reach(self._hypotheses(parameter, method), z, power, method, stage, options))

    def feldman_cousins(
        self,
        cl: float = ONE_SIGMA,
        *,
        toys: int = DEFAULT_TOYS,
        seed: Seed = 0,
        executor: Executor | None = None,
        parameter: str | None = None,
    ) -> FeldmanCousins:
        r"""The unified confidence interval of Feldman and Cousins (physics/9711021).

        It holds each value $\mu$ at which the observed $-2 \ln (L(\mu) / L_{max})$ is not among the largest 1 - `cl` of
        its distribution. That is exact for one bin with a known background and $\mu \ge 0$. Otherwise it comes from
        toys, with the nuisance parameters at their fit for that value (the profile construction).

        Parameters
        ----------
        cl
            The level, as a probability.
        toys
            How many at each tested value.
        seed, executor
            As for `cls`.
        parameter
            The name of any parameter; by default, the first of interest. Its limits are obeyed, and all others float.

        Returns
        -------
        FeldmanCousins
            It unpacks as ``lower, upper``.

        Examples
        --------
        >>> hc.Fitter(hc.Channel("lab", 0, signal=1, background=3)).feldman_cousins(0.9)
        [0 (boundary), 1.078] at 90% (Feldman-Cousins, exact)
        """
        return emit_warnings(feldman_cousins(self._hypotheses(parameter), cl, toy_options(toys, seed, executor)))

    # Comparisons of priors and methods

    def goodness_of_fit(
        self,
        *,
        prior: PriorLike = "reference",
        toys: int = 2000,
        seed: Seed = 0,
        executor: Executor | None = None,
        approach: str | None = None,
    ) -> GoodnessOfFit:
        r"""The saturated-model test, and a posterior predictive check.

        The statistic is the deviance at the best fit, $-2 \ln (L_{max} / L_{saturated})$, where the saturated model
        fits every count and auxiliary measurement (Baker and Cousins, NIM 221 (1984) 437). Masked channels take
        no part. For the background alone, test ``Fitter(model.fix({"mu": 0}))``.

        Parameters
        ----------
        prior
            That of the predictive check, as for `fit`.
        toys
            How many to draw from the best fit, and to fit again.
        seed, executor
            As for `cls`. The seed fixes the posterior's draws too.
        approach
            "frequentist" for the saturated-model test alone, which runs no sampler; "bayesian" for the check alone.
            By default "both", as far as there is a proper posterior.

        Returns
        -------
        GoodnessOfFit
            The deviance, and its p-values.

        Examples
        --------
        >>> channel = hc.Channel("CR", [108, 70, 36], background=[100, 60, 40])
        >>> check = hc.Fitter(channel).goodness_of_fit(approach="frequentist")
        >>> round(check.statistic, 2), check.degrees_of_freedom, round(check.asymptotic_p_value, 2)
        (2.62, 3, 0.45)
        """
        options = toy_options(toys, seed, executor)
        return emit_warnings(goodness_of_fit(self._bayes, prior, approaches_of(check_approach(approach)), options))

    def bayes_factor(
        self,
        prior: PriorLike | float | Mapping[str, Any],
        *,
        seed: Seed = 0,
        precision: float = DEFAULT_PRECISION,
        null: float | Mapping[str, float] = 0.0,
    ) -> BayesFactor:
        r"""The Bayes factor of a signal against none: $\int p(n | \mu) \pi(\mu) d\mu / p(n | 0)$.

        The nuisance parameters are integrated out on both sides.

        Parameters
        ----------
        prior
            The signal's prior: a distribution or a function, or a number for a point hypothesis. An improper one is
            refused. It is that of every parameter that `null` fixes, unless it is a mapping by name. Any other
            parameter of interest, such as a mass, is uniform within its limits.
        seed, precision
            As for `fit`.
        null
            The value to compare with, for every strength whose range holds it; or values by name.

        Returns
        -------
        BayesFactor
            The ratio and its logarithm, with the Monte Carlo error.
        """
        return emit_warnings(bayes_factor(self._bayes, prior, seed, precision, null))

    def evidence(
        self, prior: PriorLike | None = None, *, seed: Seed = 0, precision: float = DEFAULT_PRECISION
    ) -> Evidence:
        """The probability of the counts, averaged over all priors. The auxiliary measurements are part of those.

        Parameters
        ----------
        prior
            As for `fit`, but proper. A `Free` that it does not cover needs two limits, and is uniform between them.
        seed, precision
            As for `fit`.

        Returns
        -------
        Evidence
            The natural logarithm, with its Monte Carlo error.
        """
        return emit_warnings(evidence(self._bayes, prior, seed, precision))

    def expected_limit(
        self,
        cl: float = 0.95,
        *,
        prior: PriorLike = "reference",
        stage: str = "post-fit",
        toys: int | None = None,
        seed: Seed = 0,
        executor: Executor | None = None,
        parameter: str | None = None,
    ) -> ExpectedLimit:
        """The Bayesian upper limit, and the band of such limits in repetitions of the experiment without a signal.

        Parameters
        ----------
        cl
            The level of the limits.
        prior
            As for `fit`.
        stage
            The true nuisance parameters: fitted to the data without a signal ("post-fit"), or nominal ("pre-fit").
        toys, seed, executor
            As for `coverage`.
        parameter
            A parameter of interest, whose true value is zero; by default, the first.

        Returns
        -------
        ExpectedLimit
            The limit from the data, and the band of limits without a signal.

        Examples
        --------
        >>> band = hc.Fitter(hc.Channel("lab", 5, signal=1, background=3)).expected_limit(prior="flat")
        >>> round(band.observed, 2), round(band.expected[2], 2)
        (7.66, 5.4)
        """
        options = repetitions(stage, toys, check_seed(seed), executor)
        return emit_warnings(expected_limit(self._bayes, self._hypotheses(parameter), check_cl(cl), prior, options))

    def prior_sensitivity(
        self,
        priors: Priors = (),
        *,
        cl: float = ONE_SIGMA,
        limit_cl: float = 0.95,
        seed: Seed = 0,
        precision: float = DEFAULT_PRECISION,
        parameter: str | None = None,
    ) -> PriorSensitivity:
        """Mean, interval and limit under the named priors, your own, and the limiting form.

        The limiting form is the reference posterior with the backgrounds taken as known. "jeffreys" is left out if a
        parameter of interest can be negative.

        Parameters
        ----------
        priors
            One prior, a list, or a mapping of names to priors.
        cl, limit_cl, seed, precision, parameter
            As for `compare`.

        Returns
        -------
        PriorSensitivity
            The estimate, interval and limit under each prior.
        """
        sampling = Sampling(check_seed(seed), precision)
        question = Question(self._hypotheses(parameter), levels(cl, limit_cl), sampling)
        return emit_warnings(prior_sensitivity(self._bayes, question, priors))

    def compare(
        self,
        methods: PriorLike | Sequence[PriorLike] = ("reference", "flat", "profile", "cls"),
        *,
        cl: float = ONE_SIGMA,
        limit_cl: float = 0.95,
        toys: int = DEFAULT_TOYS,
        seed: Seed = 0,
        precision: float = DEFAULT_PRECISION,
        executor: Executor | None = None,
        parameter: str | None = None,
        kind: str = "central",
    ) -> Comparison:
        """One table of several methods' estimates, intervals and limits. A method that fails keeps its row.

        Parameters
        ----------
        methods
            Any priors, and "profile", "cls" (asymptotic), "cls_toys" and "feldman_cousins".
        cl, limit_cl
            The levels of the intervals and of the upper limits.
        toys, executor
            As for `cls_limit` and `feldman_cousins`.
        seed, precision
            As for `fit`; the seed is that of the toys too.
        parameter
            The one that is reported; by default, the first of interest.
        kind
            That of the credible intervals: "central" or "shortest".

        Returns
        -------
        Comparison
            The estimate, interval and limit by each method.

        Examples
        --------
        >>> table = hc.Fitter(hc.Channel("lab", 0, signal=1, background=3)).compare(["flat", "cls_toys"])
        >>> round(table["flat"].upper_limit, 3), round(table["cls_toys"].upper_limit, 3)
        (2.996, 2.996)
        """
        options = toy_options(toys, seed, executor)
        question = Question(self._hypotheses(parameter), levels(cl, limit_cl), Sampling(options.seed, precision), kind)
        return emit_warnings(compare(self._bayes, self._profile, question, methods, options))

    def coverage(
        self,
        mu_values: ArrayLike,
        *,
        priors: Priors = NAMED_PRIORS,
        methods: Sequence[str] | None = None,
        cl: float = ONE_SIGMA,
        limit_cl: float = 0.95,
        stage: str = "pre-fit",
        toys: int | None = None,
        seed: Seed = 0,
        executor: Executor | None = None,
        parameter: str | None = None,
        kind: str = "central",
    ) -> Coverage:
        """How often each method's interval and limit contain the truth, and how long they are on average.

        The whole experiment is repeated, with its auxiliary measurements, and each repetition is analysed afresh.

        Parameters
        ----------
        mu_values
            The true values of the parameter.
        priors
            One prior, a list, or a mapping of names to priors; ``()`` for the frequentist methods alone. By default
            the named ones that apply.
        methods
            Any of "profile", "cls" (asymptotic) and, for one bin with a known background,
            "feldman_cousins". By default, all that apply.
        cl, limit_cl, kind
            As for `compare`.
        stage
            The true values of the other parameters: nominal ("pre-fit"), or fitted to the data ("post-fit").
        toys
            How many at each true value. By default all outcomes are summed exactly where they are few; otherwise
            there are 2,000 toys, or 1,000 if each needs a fit of its own, or 200 if each is sampled.
        seed, executor
            As for `cls`.
        parameter
            The one that is studied; by default, the first of interest. With priors, it must be one of interest.

        Returns
        -------
        Coverage
            A curve for each prior and method.

        Examples
        --------
        >>> study = hc.Fitter(hc.Channel("lab", 3, signal=1, background=3)).coverage([2], priors="reference")
        >>> study["reference"].interval.round(3), study["profile"].interval.round(3)
        (array([0.86]), array([0.742]))
        """
        studied = Methods(named_priors_for(self._bayes) if priors is NAMED_PRIORS else priors, methods, kind)
        hypotheses, options = self._hypotheses(parameter), repetitions(stage, toys, check_seed(seed), executor)
        return emit_warnings(coverage(self._bayes, hypotheses, mu_values, studied, levels(cl, limit_cl), options))

    # Yields and systematics

    def yields(self, stage: str = "post-fit", *, approach: str = FREQUENTIST) -> Yields:
        """Yields by channel and process, with errors that include all correlations. Masked channels are predicted.

        Parameters
        ----------
        stage
            "post-fit" propagates the Hessian's errors linearly from the best fit, and "pre-fit" those of the priors
            from the nominal values.
        approach
            "frequentist" samples nothing. "bayesian" is short for ``fit().yields(approach="bayesian")``.

        Returns
        -------
        Yields
            With histograms on the user's own axes.

        Examples
        --------
        >>> control = hc.Channel("CR", 100, background=hc.Sample(80, hc.Free("k")))
        >>> search = hc.Channel("SR", None, signal=5, background=hc.Sample(8, hc.Free("k")))
        >>> [round(x, 2) for x in hc.Fitter([control, search]).yields()["SR"].sums["background"]]
        [10.0, 1.0]
        """
        approach = chosen_approach(approach)
        fitted = self._fitted(approach)
        return fitted.emitted(yields(fitted, stage, approach))

    def spectrum(
        self,
        name: str | None = None,
        *,
        normalised: bool = False,
        exposure: float = 1.0,
        groups: Mapping[str, Patterns] | None = None,
        approach: str = FREQUENTIST,
    ) -> Spectrum:
        """The unfolded spectrum of a `Response`: each true bin's strength times its generated events.

        Parameters
        ----------
        name
            That of the `Response`, if the model has several.
        normalised
            Divides by the fitted sum. The errors follow, so what moves all bins alike cancels.
        exposure
            Divides the events by this number. The luminosity gives cross sections.
        groups
            The groups of the table of uncertainties, as for `breakdown`.
        approach
            "frequentist" samples nothing. "both" and "bayesian" are short for ``fit().spectrum(approach=...)``.

        Returns
        -------
        Spectrum
            Histograms on the true axis, with their covariances.
        """
        fitted = self._fitted(approach)
        return fitted.emitted(spectrum(fitted, name, normalised, exposure, groups))

    def scan_tau(self, taus: ArrayLike | None = None, *, name: str | None = None) -> TauScan:
        """Choose the `tau` of `Model.regularise`: the one that leaves the true bins least correlated.

        Use it on Asimov data, so that the choice does not follow the fluctuations of the counts.

        Parameters
        ----------
        taus
            The values to try; by default 25, over six decades around the number of events in a bin.
        name
            That of the `Response`, if the model has several.

        Returns
        -------
        TauScan
            With the `best` value.
        """
        return emit_warnings(scan_tau(self._model, taus, name))

    def pulls(self, *, approach: str = FREQUENTIST) -> Pulls:
        """Every nuisance parameter's best fit and Hessian error.

        Parameters
        ----------
        approach
            "frequentist" samples nothing. "bayesian" and "both" give the posterior of ``fit()``.

        Returns
        -------
        Pulls
            In standard deviations of the priors; free factors in their own units.
        """
        fitted = self._fitted(approach)
        return fitted.emitted(pulls(fitted))

    def correlations(self, *, approach: str = FREQUENTIST) -> Correlations:
        """The correlations of all parameters.

        Parameters
        ----------
        approach
            "frequentist" takes them from the Hessian, and "bayesian" from the posterior of ``fit()``.

        Returns
        -------
        Correlations
            ``correlations["mu", "lumi"]`` gives one entry.
        """
        approach = chosen_approach(approach)
        fitted = self._fitted(approach)
        return fitted.emitted(correlations(fitted, approach))

    def templates(self) -> Templates:
        """The effect of each systematic on each process, with flags on one-sided, same-sided and noisy variations.

        Each parameter in turn moves by one standard deviation of its prior, at strengths of 1. Nothing is fitted.

        Returns
        -------
        Templates
            One for each channel, process and parameter that changes anything.

        Examples
        --------
        >>> top = hc.Sample([40, 10], hc.Shape("jes", up=[44, 11], down=[40, 10]))
        >>> (one,) = hc.Fitter(hc.Channel("ee", [52, 14], signal=[1, 3], background=top)).templates().templates
        >>> round(one.up_change, 3), one.flags
        (0.1, ('one-sided',))
        """
        return templates(self._model, self._likelihood)

    def impacts(
        self,
        groups: Mapping[str, Patterns] | None = None,
        *,
        prior: PriorLike = "reference",
        seed: Seed = 0,
        parameter: str | None = None,
        approach: str | None = None,
        executor: Executor | None = None,
    ) -> Impacts:
        """The ranking: how far each nuisance parameter, and each group of them, moves a parameter of interest.

        Post-fit and pre-fit impacts come from refits with the parameter held one standard deviation up and down.
        Global impacts (arXiv:2307.04007) come from the Hessian, and Bayesian ones from a regression on the
        posterior's draws.

        Parameters
        ----------
        groups
            Names or patterns of parameters, by the name of their group. By default: the model's groups, and the other
            parameters by their kind.
        prior, seed, executor
            As for `fit`. The executor runs the refits too.
        parameter
            What the impacts are on; by default, the first parameter of interest.
        approach
            "frequentist" samples nothing, and "bayesian" refits nothing. By default "both" are given, or with a
            warning the one that has an answer.

        Returns
        -------
        Impacts
            By parameter and by group, the largest first.

        Examples
        --------
        >>> background = hc.Sample(400, hc.Shape("theory", up=430, down=370))
        >>> fitter = hc.Fitter(hc.Channel("sr", 600, signal=100, background=background))
        >>> round(fitter.impacts(approach="frequentist").parameters["theory"].up, 2)
        -0.3
        """
        name, fitted = self._hypotheses(parameter).poi.name, self._fitted(approach, prior, seed, executor)
        return fitted.emitted(impacts(fitted, tested_parameter(fitted.likelihood, name), groups, executor))

    def breakdown(
        self,
        groups: Mapping[str, Patterns] | None = None,
        *,
        prior: PriorLike = "reference",
        seed: Seed = 0,
        parameter: str | None = None,
        approach: str | None = None,
        executor: Executor | None = None,
    ) -> Breakdown:
        """``mu = x +a -b (stat) +c -d (syst)`` at 68.3%, and the part of each group.

        The statistical part is the interval with every constrained nuisance parameter held: at its best fit for the
        profile likelihood, and at its mean for the posterior. Free factors float. The systematic part is what that
        takes from the whole interval, in quadrature.

        Parameters
        ----------
        groups, prior, seed, parameter, approach, executor
            As for `impacts`.

        Returns
        -------
        Breakdown
            The total, its statistical and systematic parts, and each group's.

        Examples
        --------
        >>> background = hc.Sample(400, hc.Shape("theory", up=430, down=370))
        >>> fitter = hc.Fitter(hc.Channel("sr", 600, signal=100, background=background))
        >>> parts = fitter.breakdown(approach="frequentist")
        >>> round(parts.best, 2), round(parts.stat.up, 2), round(parts.syst.up, 2)
        (2.0, 0.25, 0.3)
        """
        name, fitted = self._hypotheses(parameter).poi.name, self._fitted(approach, prior, seed, executor)
        return fitted.emitted(breakdown(fitted, tested_parameter(fitted.likelihood, name), groups))

    def _fitted(
        self, approach: str | None, prior: PriorLike = "reference", seed: Seed = 0, executor: Executor | None = None
    ) -> Fitted:
        check_executor(executor)
        seed, approach = check_seed(seed), check_approach(approach)
        if approach == FREQUENTIST:
            if self._frequentist is None or self._frequentist.is_outdated:
                self._frequentist = Fitted(self._model, self._unseeded_fits)
            return self._frequentist
        if not (isinstance(prior, str) and prior == "reference"):
            # A mistake in the prior is an error, and no reason to go on without the posterior.
            prior = self._bayes.prior(prior)
        try:
            inference = emit_warnings(self._bayes.infer(prior, seed, executor=executor))
        except HepcountError as error:
            return Fitted(self._model, self._posterior_fits, error, seed, wants_frequentist=approach is None)
        return Fitted(self._model, self._posterior_fits, inference, seed, wants_frequentist=approach is None)

    @cached_property
    def _unseeded_fits(self) -> ObservedFits:
        """For jobs that draw no random numbers, and so need not wait for the kernels to be compiled.

        Their last digits may then depend on what has been compiled, which no seeded result may.
        """
        likelihood = for_fits_alone(self._likelihood)
        return self._fits if likelihood is self._likelihood else ObservedFits(likelihood)

    @cached_property
    def _unseeded_profile(self) -> Profile:
        fits = self._unseeded_fits
        return self._profile if fits is self._fits else Profile(fits, parameters_of_interest(fits.likelihood))

    def _hypotheses(self, parameter: str | None, method: str | None = None) -> Hypotheses:
        """For the parameter that is tested: the one that is named, or the first of interest."""
        fits = self._unseeded_fits if method == "asymptotic" else self._fits
        return Hypotheses(fits, tested_parameter(fits.likelihood, parameter))

    def _table(self) -> Table:
        return describe_model(self._bayes)


def limit_scan(
    hypotheses: Mapping[Point, Fitter],
    cl: float = 0.95,
    *,
    prior: PriorLike = "reference",
    method: str = "asymptotic",
    stage: str = "post-fit",
    toys: int = DEFAULT_TOYS,
    seed: Seed = 0,
    precision: float = DEFAULT_PRECISION,
    executor: Executor | None = None,
    parameter: str | None = None,
    approach: str | None = None,
) -> LimitScan:
    """The Bayesian limit, and the CLs limit with its band, for each of many signal hypotheses.

    Each hypothesis gives what `Fitter.fit` and `Fitter.cls_limit` give for it with the same options.

    Parameters
    ----------
    hypotheses
        Maps a number, such as a mass, or a pair of numbers to that hypothesis' `Fitter`.
    cl
        The level of the limits.
    prior, precision
        As for `Fitter.fit`.
    method, stage, toys
        As for `Fitter.cls_limit`.
    seed
        That of the samplers and the toys.
    executor
        Gets each hypothesis as one task; the result does not depend on it.
    parameter
        The one that is limited; by default, the first of interest.
    approach
        "frequentist" for the CLs limits alone, which runs no sampler, or "bayesian"; by default, "both".

    Returns
    -------
    LimitScan
        Its ``plot()`` is the Brazil band, or the exclusion contours of a scan over pairs.

    Examples
    --------
    >>> signals = {(500, 100): 20, (700, 100): 8, (700, 300): 5}
    >>> fitters = {key: hc.Fitter(hc.Channel("SR", 50, signal=s, background=50)) for key, s in signals.items()}
    >>> hc.limit_scan(fitters, approach="frequentist").observed.round(2)
    array([0.76, 1.9 , 3.03])
    """
    _check_hypotheses(hypotheses, "limit_scan")
    checked = toy_options(toys, seed, executor)
    options = ScanOptions(
        cl=check_cl(cl),
        parameter=parameter,
        approaches=approaches_of(check_approach(approach)),
        prior=prior,
        sampling=Sampling(checked.seed, precision),
        method=check_choice(method, METHODS, "method"),
        stage=check_choice(stage, STAGES, "stage"),
        toys=checked,
    )
    is_unseeded = approach == FREQUENTIST and method == "asymptotic" and executor is None
    fits = {key: fitter._unseeded_fits if is_unseeded else fitter._fits for key, fitter in hypotheses.items()}
    return emit_warnings(scan_limits({key: one.likelihood for key, one in fits.items()}, options))


def significance_scan(
    hypotheses: Mapping[Any, Fitter],
    *,
    toys: int = 2000,
    prior: PriorLike | float | None = None,
    seed: Seed = 0,
    precision: float = DEFAULT_PRECISION,
    executor: Executor | None = None,
    parameter: str | None = None,
) -> SignificanceScan:
    """The local significance of each of many signal hypotheses, and the global one that allows for looking elsewhere.

    Parameters
    ----------
    hypotheses
        Maps a number, such as a mass, a pair of numbers, or a name to that hypothesis' `Fitter`. All have the same
        counts and the same background.
    toys
        How many background-only experiments; each is tested against every hypothesis. 0 gives the local values alone.
    prior
        A proper prior of the signal, which adds Bayes factors; see `Fitter.bayes_factor`.
    seed
        That of the toys and the samplers. Scans with different seeds can be merged.
    precision
        As for `Fitter.fit`.
    executor
        Runs the hypotheses and the batches of toys; the result does not depend on it.
    parameter
        The one that is tested; by default, the first of interest.

    Returns
    -------
    SignificanceScan
        Its ``plot()`` shows the local p-values.

    Examples
    --------
    >>> peaks = {1: [10, 0, 0], 2: [0, 10, 0], 3: [0, 0, 10]}
    >>> channels = {m: hc.Channel("SR", [98, 126, 103], signal=s, background=[100] * 3) for m, s in peaks.items()}
    >>> scan = hc.significance_scan({m: hc.Fitter(channel) for m, channel in channels.items()})
    >>> scan.local_z.round(2), round(scan.global_z)
    (array([0. , 2.5, 0.3]), 2)
    """
    _check_hypotheses(hypotheses, "significance_scan")
    points = {key: fitter._hypotheses(parameter) for key, fitter in hypotheses.items()}
    return emit_warnings(scan_significance(points, prior, precision, _optional_toys(toys, seed, executor)))


def compare_models(
    models: Mapping[str, Model | Channel | Fitter],
    prior: PriorLike = "reference",
    *,
    toys: int = 0,
    seed: Seed = 0,
    precision: float = DEFAULT_PRECISION,
    executor: Executor | None = None,
    parameter: str | None = None,
    approach: str | None = None,
) -> ModelComparison:
    """Which of several models the counts prefer, by both methods, and a result that carries that choice.

    Parameters
    ----------
    models
        By name, from the simplest on. All have the same counts.
    prior
        As for `Fitter.fit`; all models use the first one's reference prior. A prior may be improper only if all models
        have its parameter, so that its constant cancels. A `Free` with two limits is uniform between them.
    toys
        How many for each likelihood-ratio test. Models that are not nested have no p-value without them.
    seed, precision, executor
        As for `Fitter.fit`.
    parameter
        The one whose posterior and profile are combined; by default, the first of interest in all models.
    approach
        "frequentist" for the tests and the envelope alone, which runs no sampler, or "bayesian"; by default, "both".

    Returns
    -------
    ModelComparison
        Deviances, tests and probabilities, with the averaged posterior and the envelope of the profiles.
    """
    if not (isinstance(models, Mapping) and len(models) > 1):
        raise InputError("compare_models takes a mapping of two or more names to Models, as in {'exp': a, 'power': b}")
    fitters = {str(name): one if isinstance(one, Fitter) else Fitter(one) for name, one in models.items()}
    approaches, options = approaches_of(check_approach(approach)), _optional_toys(toys, seed, executor)
    engines = {name: fitter._bayes for name, fitter in fitters.items()}
    return emit_warnings(choose_model(engines, prior, parameter, approaches, precision, options))


def _check_hypotheses(hypotheses: object, function: str) -> None:
    fitters = list(hypotheses.values()) if isinstance(hypotheses, Mapping) else []
    if not (fitters and all(isinstance(one, Fitter) for one in fitters)):
        raise InputError(
            f"{function} takes a mapping of numbers to Fitters, as in {{100: fitter_100, 200: fitter_200}}"
        )


def _check_plain_test(injected: float | None, *, is_upper: bool) -> None:
    if injected or not is_upper:
        raise InputError("predictive CLs tests from zero up, with no injected signal; for those, use method='toys'")


def _optional_toys(toys: int, seed: Seed, executor: Executor | None) -> ToyOptions:
    """For a study that also runs with no toys."""
    return toy_options(FEWEST_TOYS, seed, executor)._replace(toys=0) if toys == 0 else toy_options(toys, seed, executor)
