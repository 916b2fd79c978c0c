"""Factors on a sample that are free, measured or computed."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

from hepcount._util.checks import check_name, check_number
from hepcount.distributions.beta import Beta
from hepcount.distributions.gamma import Gamma
from hepcount.distributions.mixture import GammaMixture
from hepcount.errors import Advice, InputError
from hepcount.model import formula
from hepcount.model.modifiers.base import Modifier, Rewrite, check_systematic_name, with_parameter
from hepcount.model.parameters import (
    Kind,
    Limits,
    Parameter,
    gamma_parameter,
    limits_of,
    mixture_parameter,
    standard_normal,
)


class Free(Modifier):
    """An unconstrained factor. As a nuisance parameter its prior is flat within its limits.

    Parameters
    ----------
    name
        The parameter.
    start
        Its nominal value: where fits start, and what pre-fit yields and Asimov data take.
    limits
        Its range, as in iminuit: None is no limit.
    per_bin
        Whether each bin has a factor of its own, called ``name[0]``, ``name[1]`` and so on.
    label, unit
        How tables and figures show it as a parameter of interest, such as ``"$\\\\sigma$"`` and ``"fb"``.

    Examples
    --------
    A deficit, measured with a strength that may be negative:

    >>> channel = hc.Channel("SR", 90, signal=20, background=100)
    >>> round(hc.Fitter(channel, strengths=hc.Free("mu", limits=(None, None))).profile().best, 2)
    -0.5
    """

    def __init__(
        self,
        name: str,
        *,
        start: float = 1,
        limits: Limits = (0, None),
        per_bin: bool = False,
        label: str = "",
        unit: str = "",
    ) -> None:
        what = f"Free({check_name(name, 'the name of a modifier')!r})"
        lower, upper = check_limits(limits, what)
        start = check_number(start, f"the start of {what}")
        if not lower <= start <= upper:
            raise InputError(f"{what} starts at {start:g}, outside its limits {limits}; give a start= within them")
        if not (isinstance(per_bin, bool) and isinstance(label, str) and isinstance(unit, str)):
            raise InputError(f"{what}: per_bin must be True or False, and label and unit must be text")
        self._parameter = Parameter(name, Kind.FREE, start, lower, upper, label=label, unit=unit)
        self._per_bin = per_bin

    @property
    def start(self) -> float:
        """The nominal value."""
        return self._parameter.nominal

    @property
    def limits(self) -> Limits:
        """The range; None is no limit."""
        return limits_of(self._parameter)

    @property
    def per_bin(self) -> bool:
        """Whether each bin has a factor of its own."""
        return self._per_bin

    def __repr__(self) -> str:
        options = f", start={self.start:g}" * (self.start != 1) + f", limits={self.limits}" * (self.limits != (0, None))
        return f"Free({self.name!r}{options}{', per_bin=True' * self.per_bin})"


class Factor(Modifier):
    """A measured factor that samples and channels can share.

    Parameters
    ----------
    name
        The parameter, which is the factor itself.
    distribution
        Its prior. The constraint term of a `Gamma` or `GammaMixture` is as for a background. That of
        ``Beta.from_counts(passed, trials)`` is the binomial; any other Beta(a, b) counts as a passes
        and b failures. Toys repeat these measurements.
    mean, std
        In place of a distribution, a normal prior and constraint. A positive mean keeps the factor positive.

    Examples
    --------
    >>> hc.Factor("trigger", hc.Beta.from_counts(17, 20))
    Factor('trigger', Binomial(17 | 20, x))
    """

    def __init__(
        self,
        name: str,
        distribution: Gamma | GammaMixture | Beta | None = None,
        *,
        mean: float | None = None,
        std: float | None = None,
    ) -> None:
        what = f"Factor({check_systematic_name(name)!r})"
        if distribution is None and mean is not None and std is not None:
            mean, std = check_number(mean, f"the mean of {what}"), check_number(std, f"the std of {what}", minimum=0)
            lower = 0.0 if mean > 0 else -math.inf
            self._parameter = Parameter(name, Kind.NORMAL, mean, lower, auxiliary=mean, sigma=std or 1.0, fixed=not std)
        elif distribution is None or mean is not None or std is not None:
            raise InputError(f"{what} needs either a Gamma or a Beta, or both mean= and std= of a normal")
        else:
            self._parameter = _measured_parameter(name, distribution, what)

    def __repr__(self) -> str:
        return f"Factor({self.name!r}, {self._parameter.describe_constraint()})"


class Formula(Modifier):
    """A factor that is computed from parameters, such as ``Formula("b * c / d")``.

    The text is parsed into a tree and differentiated; it is never evaluated as code. It may hold numbers,
    names, ``+ - * / **``, parentheses and ``sqrt exp log abs sin cos``. A name may end in brackets, as
    ``k[0]``; any other goes in backticks. The plain name of a per-bin `Free` stands for each bin's own.

    Parameters
    ----------
    text
        The formula.
    *parameters
        Each `Free` or `Factor` in it that no other modifier of the model brings.

    Examples
    --------
    The ABCD method, in which three control regions predict a background of 20 * 30 / 60:

    >>> counts = {"b": 20, "c": 30, "d": 60}
    >>> regions = [hc.Channel(x, n, background=hc.Sample(1, hc.Free(x, start=n))) for x, n in counts.items()]
    >>> search = hc.Channel("a", 16, signal=1, background=hc.Sample(1, hc.Formula("b * c / d")))
    >>> round(hc.Fitter([search, *regions]).profile().best, 2)
    6.0
    """

    def __init__(self, text: str, *parameters: Free | Factor) -> None:
        if not isinstance(text, str):
            raise InputError(f"a Formula takes text, such as 'b * c / d', not {text!r:.80}")
        self._text, self._expression, self._declared = text, formula.parse(text), parameters
        for given in parameters:
            if not isinstance(given, Free | Factor):
                raise InputError(f"the parameters of {self!r} are each a Free or a Factor, not {given!r:.80}")
            if not {given.name} & {*self._expression.names, *(n.partition("[")[0] for n in self._expression.names)}:
                raise InputError(f"{self!r} is given {given!r}, but does not use it; check the spelling")

    @property
    def name(self) -> str:
        """The text of the formula."""
        return self._text

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return tuple(given._parameter for given in self._declared)

    def _rewritten(self, rewrite: Rewrite) -> Self:
        # The text also names parameters that other modifiers bring; only their names matter here.
        names = {old: rewrite(standard_normal(old)).name for old in self._expression.names}
        changed = self._substituted({old: formula.name(new) for old, new in names.items() if new != old})
        changed._declared = tuple(given._rewritten(rewrite) for given in self._declared)
        return changed

    def _substituted(self, expressions: Mapping[str, formula.Expression]) -> Self:
        changed = copy.copy(self)
        if not expressions.keys().isdisjoint(self._expression.names):
            changed._expression = self._expression.substituted(expressions)
            changed._text = str(changed._expression)
        return changed

    def __repr__(self) -> str:
        return f"Formula({self._text!r:.200})"


#: What can multiply a signal.
Strength = Free | Factor | Formula


def factor_of(parameter: Parameter) -> Free | Factor:
    """The modifier that multiplies a sample by this parameter."""
    return with_parameter(Free("x") if parameter.kind == Kind.FREE else Factor("x", mean=1, std=1), parameter)


def per_bin_parameters(free: Free, size: int) -> tuple[Parameter, ...]:
    whole = free._parameter
    return tuple(replace(whole, name=f"{whole.name}[{i}]", group=whole.name) for i in range(size))


def check_limits(limits: Limits, what: str) -> tuple[float, float]:
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise InputError(
            f"the limits of {what} are a pair such as (0, None), with None for no limit, not {limits!r:.80}"
        )
    lower, upper = (
        open_end if end is None or end == open_end else check_number(end, f"a limit of {what}")
        for end, open_end in zip(limits, (-math.inf, math.inf), strict=True)
    )
    if lower >= upper:
        raise InputError(f"the limits of {what} must increase, unlike {limits}; {Advice.FIX} a parameter at a value")
    return lower, upper


def _measured_parameter(name: str, distribution: Gamma | GammaMixture | Beta, what: str) -> Parameter:
    if isinstance(distribution, Beta):
        (passed, failed), mean = distribution._auxiliary_counts, distribution.mean()
        powers = {"prior_power": distribution.a - passed - 1, "complement_power": distribution.b - failed - 1}
        return Parameter(name, Kind.BINOMIAL, mean, 0.0, 1.0, auxiliary=passed, rate=passed + failed, **powers)  # type: ignore[arg-type]
    if isinstance(distribution, GammaMixture):
        return mixture_parameter(name, distribution)
    if not isinstance(distribution, Gamma) or not isinstance(distribution.shape, float):
        raise InputError(f"{what} takes a Gamma of one number, a GammaMixture or a Beta, not {distribution!r:.80}")
    if math.isinf(distribution.shape):
        return Parameter(name, Kind.FREE, distribution.mean(), fixed=True)
    return gamma_parameter(name, distribution.shape, distribution.rate, distribution._auxiliary_counts)
