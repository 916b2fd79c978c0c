"""The front door: one model, and every question that can be put to it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.sampling import DEFAULT_PRECISION
from hepcount.checks import check_integer
from hepcount.distributions.dirichlet import Dirichlet
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.errors import warn
from hepcount.frequentist.profile import Profile
from hepcount.model.channel import Channel
from hepcount.model.compiler import as_channels, compile_likelihood
from hepcount.result import Result
from hepcount.studies.description import describe_model
from hepcount.tables import Printable, Table


class Fitter(Printable):
    """The likelihood of one or more channels. Printing it shows the model as it was understood.

    The parameter of interest, mu, multiplies every signal and is never negative.

    Parameters
    ----------
    channels
        A `Channel`, or several with different names.
    fractions
        A `Dirichlet` with one entry for each channel that has a signal; that channel then expects
        ``mu * fraction * signal``. Labels that are channel names are matched by name.
    shared_background
        A `GammaDirichlet` over all bins, in the order of the channels; it adds to their backgrounds.
    correlations
        Correlations between named `Norm` and `Shape` parameters, as in ``{("a", "b"): 0.6}``.
    covariance
        A covariance matrix of the total background over all bins, which adds to the channels' own
        uncertainties. It is a multivariate normal, cut where a bin's background would be negative.
    """

    def __init__(
        self,
        channels: Channel | Iterable[Channel],
        *,
        fractions: Dirichlet | None = None,
        shared_background: GammaDirichlet | None = None,
        correlations: Mapping[tuple[str, str], float] | None = None,
        covariance: Any = None,
    ) -> None:
        self._channels = as_channels(channels)
        self._likelihood = compile_likelihood(self._channels, fractions, shared_background, correlations, covariance)
        self._bayes, self._profile = BayesianModel(self._likelihood), Profile(self._likelihood)

    @property
    def channels(self) -> tuple[Channel, ...]:
        """The channels, in the order of their bins."""
        return self._channels

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of all parameters, mu first."""
        return self._likelihood.parameters.names

    def fit(
        self,
        prior: Any = "reference",
        *,
        seed: int = 0,
        precision: float = DEFAULT_PRECISION,
        likelihood: str = "poisson",
        engine: str = "auto",
    ) -> Result:
        """The posterior of mu and its profile likelihood.

        Parameters
        ----------
        prior
            "reference" (the square root of the marginal model's Fisher information), "jeffreys"
            (mu^-1/2), "flat", a `Gamma`, a `GammaMixture`, or a function that returns the density at mu.
        seed
            Fixes whatever is sampled.
        precision
            The sampler runs until the 95% limit has this relative Monte Carlo error.
        likelihood
            "paper" takes the posterior from the formula of arXiv:1504.02566 as printed, with a warning.
        engine
            "auto" is exact whenever the model allows. "sampling" is a cross-check, and "exact" refuses
            a model that would have to be sampled.
        """
        seed = check_integer(seed, "seed")
        inference = self._bayes.infer(prior, seed, precision, likelihood, engine)
        for message in inference.warnings:
            warn(message)
        return Result(inference, self._profile, seed)

    def profile(self) -> Profile:
        """The profile likelihood alone, with no posterior."""
        return self._profile

    def _table(self) -> Table:
        return describe_model(self._bayes)
