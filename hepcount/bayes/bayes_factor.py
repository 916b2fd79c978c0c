"""The Bayes factor of a signal against none."""

from __future__ import annotations

import math
from dataclasses import dataclass

from hepcount._util.arrays import random_stream
from hepcount._util.checks import Seed, check_seed
from hepcount._util.records import Record
from hepcount._util.tables import Table, format_measurement
from hepcount.bayes.engines import BayesianModel
from hepcount.bayes.exact.independent import ExactInference
from hepcount.bayes.lone_parameter import LoneParameterInference
from hepcount.bayes.mcmc.sampling import SampledInference
from hepcount.bayes.priors import PriorLike, log_normalisation
from hepcount.errors import Advice, InputError, WarningText


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BayesFactor(Record):
    """How much more probable the data are with a signal from `prior` than with none.

    Attributes
    ----------
    value, error
        That ratio, and its Monte Carlo error.
    log_value
        Its natural logarithm, which stays finite where the value overflows.
    prior
        The signal's prior, in words.
    """

    value: float
    log_value: float
    error: float
    prior: str

    def __float__(self) -> float:
        return self.value

    def _table(self) -> Table:
        rows = [
            ("signal against none", format_measurement(self.value, self.error)),
            ("natural logarithm", f"{self.log_value:.4g}"),
        ]
        return Table(f"Bayes factor ({self.prior})", (), rows, self._notes())


def bayes_factor(model: BayesianModel, given: PriorLike, seed: Seed, precision: float) -> BayesFactor:
    if len(model.pois) != 1:
        raise InputError(
            f"a Bayes factor needs one parameter of interest, and the model has {len(model.pois)}; "
            f"choose one {Advice.POI}"
        )
    poi, seed = model.pois[0], check_seed(seed)
    if not poi.lower <= 0 <= poi.upper:
        raise InputError(f"a Bayes factor compares with {poi.name} = 0, which is outside its limits")
    prior = model.prior(given, precision)
    normalisation = log_normalisation(prior)
    inference = model.infer(prior, seed, precision)
    if isinstance(inference, ExactInference | LoneParameterInference):
        log_value, relative_error, method = inference.log_bayes_factor(), 0.0, "exact"
    else:
        assert isinstance(inference, SampledInference)
        log_value, relative_error = inference.log_bayes_factor(random_stream(seed, 1), precision)
        method = "bridge sampling, with its Monte Carlo error"
    log_value -= normalisation
    value, warnings = math.exp(log_value) if log_value < 700 else math.inf, inference.warnings
    if log_value == math.inf:
        text = "some events are in bins that expect no background at all, so the Bayes factor is infinite"
        warnings += (WarningText("no-background", text),)
    error = value * relative_error if relative_error else 0.0
    return BayesFactor(
        value=value, log_value=log_value, error=error, prior=prior.description, method=method, warnings=warnings
    )
