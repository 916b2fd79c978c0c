"""The parameters of a model, and the auxiliary measurement that stands behind each."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hepcount.distributions.gamma import Gamma
from hepcount.distributions.mixture import GammaMixture
from hepcount.model import formula

#: The name of the default strength.
DEFAULT_STRENGTH = "mu"
#: The shape of a Gamma's reference prior, which is what is left after a measurement that counts nothing.
REFERENCE_SHAPE = 0.5
#: A mixture's peak is iterated to this relative change, which is far below any fit's precision.
_PEAK_TOLERANCE, _MOST_PEAK_ITERATIONS = 1e-10, 200

#: The group and the source of the parameters for the errors of a simulation.
MC_STATISTICS = "MC statistics"
#: The pulls at which a `QuantileTable` has its values. A cubic through them is good to about 1e-5 of the width.
PULLS = np.linspace(-7, 7, 225)

#: A range as iminuit takes it: None is no limit.
Limits = tuple[float | None, float | None]


class Kind(IntEnum):
    """The form of a parameter's constraint term."""

    FREE = 0
    NORMAL = 1
    POISSON = 2
    CORRELATED = 3
    MIXTURE = 4
    BINOMIAL = 5


class Origin(NamedTuple):
    """Where a parameter with a generated name belongs. Its name follows when the channel or process is renamed."""

    #: "process" (its Gamma), "MC statistics", "fractions", "shared_background" or "covariance".
    source: str
    stem: str
    channel: str | None = None
    #: None in a channel of one bin.
    bin: int | None = None
    process: str | None = None

    @property
    def name(self) -> str:
        """'fakes[ee, 3]', or 'fakes[ee]' in a channel of one bin."""
        if self.channel is None:
            return self.stem
        return f"{self.stem}[{self.channel}]" if self.bin is None else f"{self.stem}[{self.channel}, {self.bin}]"


@dataclass(frozen=True)
class QuantileTable:
    """Any distribution, as the value that has the probability Phi(z) below it, at each z of `PULLS`."""

    values: tuple[float, ...] = field(repr=False)
    text: str = field(compare=False)
    #: The name and the arguments of a distribution of scipy.stats, which a file can hold in place of the values.
    scipy: Mapping[str, str | float] | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Parameter:
    """One parameter x. Its prior is its constraint term times ``x**prior_power * (1 - x)**complement_power``.

    The term is Normal(`auxiliary` given x, `sigma`), Poisson(`auxiliary` given `rate` * x), or
    Binomial(`auxiliary` given `rate` trials, x).
    """

    name: str
    kind: Kind
    nominal: float
    lower: float = 0.0
    upper: float = math.inf
    auxiliary: float = 0.0
    sigma: float = 1.0
    rate: float = 0.0
    prior_power: float = 0.0
    fixed: bool = False
    mixture: GammaMixture | None = field(default=None, hash=False)
    #: Parameters of one group are reported together in a table of impacts.
    group: str = ""
    complement_power: float = 0.0
    #: The width of a two-sided normal term where x is below `auxiliary`; `sigma` is that above.
    sigma_below: float | None = None
    #: None for a parameter that a modifier names.
    origin: Origin | None = None
    label: str = field(default="", compare=False)
    unit: str = field(default="", compare=False)
    #: For a standard normal x, the distribution of the factor that it stands for.
    quantiles: QuantileTable | None = None

    @property
    def as_factor(self) -> formula.Expression:
        """What its name means on a sample and in a formula."""
        own = formula.name(self.name)
        return own if self.quantiles is None else formula.table(PULLS, self.quantiles.values, own)

    def factor_at(self, x: float) -> float:
        return x if self.quantiles is None else float(self.as_factor.evaluate({self.name: x}))

    @property
    def start(self) -> float:
        """The nominal value; for a constrained parameter, where its term peaks within its limits."""
        if self.fixed or self.kind == Kind.FREE:
            return self.nominal
        if self.mixture is not None:
            return _peak_in_logarithm(self.mixture)
        if self.kind in (Kind.POISSON, Kind.BINOMIAL):
            measured = self.auxiliary / self.rate if self.rate > 0 else self.nominal
        else:
            measured = self.auxiliary
        return min(max(measured, self.lower), self.upper)

    @property
    def prior_shape(self) -> float:
        """The shape of a Gamma prior, the concentration of a fraction, or a Beta's first parameter."""
        return self.auxiliary + (self.prior_power + 1)

    def held_at(self, value: float) -> Parameter:
        return replace(self, nominal=value, lower=min(self.lower, value), upper=max(self.upper, value), fixed=True)

    def measured_as(self, auxiliary: float) -> Parameter:
        """The parameter after another outcome of its auxiliary measurement. A free one takes that as its start.

        No count at all would give a `Gamma(mean, std)` the shape zero. It gets 1/2 instead, as from the
        reference prior, or its own shape if that is smaller.
        """

        def power(count: float, old_count: float, old_power: float) -> float:
            return max(old_power, min(old_count + old_power + 1, REFERENCE_SHAPE) - count - 1)

        if self.fixed:
            return self
        if self.kind == Kind.FREE:
            return replace(self, nominal=auxiliary)
        if self.mixture is not None:
            mixture = scaled_mixture(self.mixture, math.exp(auxiliary))
            return replace(self, mixture=mixture, nominal=mixture.mean(), sigma=mixture.std())
        changed = replace(self, auxiliary=auxiliary)
        if self.kind in (Kind.POISSON, Kind.BINOMIAL):
            changed = replace(changed, prior_power=power(auxiliary, self.auxiliary, self.prior_power))
        if self.kind == Kind.BINOMIAL:
            failures = self.rate - auxiliary, self.rate - self.auxiliary
            changed = replace(changed, complement_power=power(*failures, self.complement_power))
        return changed

    def describe_constraint(self) -> str:
        if self.quantiles is not None:
            return f"{replace(self, quantiles=None).describe_constraint()}, for the quantiles of {self.quantiles.text}"
        if self.mixture is not None:
            return f"mixture of {len(self.mixture.components)} Gammas"
        if self.kind == Kind.BINOMIAL:
            return f"Binomial({self.auxiliary:g} | {self.rate:g}, x)"
        if self.kind == Kind.POISSON and self.rate > 0:
            return f"Poisson({self.auxiliary:g} | {self.rate:g} x)"
        if self.sigma_below is not None:
            return f"Normal({self.auxiliary:g} | x, -{self.sigma_below:g}/+{self.sigma:g})"
        if self.kind in (Kind.NORMAL, Kind.CORRELATED):
            term = f"Normal({self.auxiliary:g} | x, {self.sigma:g})"
            return f"{term}, correlated" if self.kind == Kind.CORRELATED else term
        return "none"


@dataclass(frozen=True, kw_only=True)
class ParameterInfo:
    """One parameter of a `Model`, as it was understood.

    Attributes
    ----------
    name
        What fits, tables and patterns call it.
    kind
        Its constraint term: "free", "normal", "poisson", "binomial", "correlated" or "mixture".
    start
        Its nominal value, or the value that it is fixed at.
    limits
        Its range; None is no limit.
    constraint
        The term in words, with its numbers.
    fixed
        Whether it is held at `start`.
    group
        The group that hepcount puts it in, such as "MC statistics"; empty if none.
    origin
        What brings it: "strength", "modifier", "process" (a Gamma), "MC statistics", "fractions",
        "shared_background" or "covariance".
    """

    name: str
    kind: str
    start: float
    limits: Limits
    constraint: str
    fixed: bool
    group: str
    origin: str


def describe_parameter(parameter: Parameter, *, is_strength: bool) -> ParameterInfo:
    return ParameterInfo(
        name=parameter.name,
        kind=parameter.kind.name.lower(),
        start=parameter.start,
        limits=limits_of(parameter),
        constraint=parameter.describe_constraint(),
        fixed=parameter.fixed,
        group=parameter.group,
        origin="strength" if is_strength else "modifier" if parameter.origin is None else parameter.origin.source,
    )


def limits_of(parameter: Parameter) -> Limits:
    lower, upper = parameter.lower, parameter.upper
    return lower if math.isfinite(lower) else None, upper if math.isfinite(upper) else None


@lru_cache(maxsize=4096)
def standard_normal(name: str) -> Parameter:
    """Cached, as a large model asks for each of a few hundred many times."""
    return Parameter(name, Kind.NORMAL, 0.0, lower=-math.inf)


def gamma_parameter(
    name: str, shape: float, rate: float, counts: float, group: str = "", origin: Origin | None = None
) -> Parameter:
    """Prior Ga(shape, rate), and the auxiliary measurement Poisson(counts given rate * x)."""
    power = shape - counts - 1
    return Parameter(
        name, Kind.POISSON, counts / rate, auxiliary=counts, rate=rate, prior_power=power, group=group, origin=origin
    )


def mixture_parameter(name: str, mixture: GammaMixture, origin: Origin | None = None) -> Parameter:
    mean, std = mixture.mean(), mixture.std()
    return Parameter(name, Kind.MIXTURE, mean, sigma=std, prior_power=-1, mixture=mixture, origin=origin)


def scaled_mixture(mixture: GammaMixture, factor: float) -> GammaMixture:
    return GammaMixture([Gamma(shape=one.shape, rate=one.rate / factor) for one in mixture.components], mixture.weights)


def _peak_in_logarithm(mixture: GammaMixture) -> float:
    """Where a mixture's constraint term peaks: a fixed-point iteration from the mean of each component."""
    parts = mixture.components
    shapes, rates = np.array([(part.shape, part.rate) for part in parts]).T
    peaks = shapes / rates
    with np.errstate(divide="ignore"):
        log_weights = np.log(mixture.weights)[:, None]
    for _ in range(_MOST_PEAK_ITERATIONS):
        shares = softmax(log_weights + [part.logpdf(peaks) for part in parts], axis=0)
        peaks, before = shapes @ shares / (rates @ shares), peaks
        if np.allclose(peaks, before, rtol=_PEAK_TOLERANCE, atol=0):
            break
    return float(peaks[np.argmax(mixture.logpdf(peaks) + np.log(peaks))])
