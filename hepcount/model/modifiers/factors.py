"""Factors on a sample that are free, measured or computed."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import ndtr

from hepcount._util.arrays import Array
from hepcount._util.checks import check_name, check_number
from hepcount.distributions.adapters import as_distribution
from hepcount.distributions.beta import Beta
from hepcount.distributions.gamma import Gamma
from hepcount.distributions.mixture import GammaMixture
from hepcount.errors import Advice, InputError
from hepcount.model import formula
from hepcount.model.binning import Binning
from hepcount.model.formula import Expression
from hepcount.model.modifiers.base import (
    Modifier,
    Rewrite,
    Scale,
    Writing,
    Written,
    changed,
    check_systematic_name,
    with_parameter,
)
from hepcount.model.parameters import (
    PULLS,
    Kind,
    Limits,
    Parameter,
    QuantileTable,
    gamma_parameter,
    limits_of,
    mixture_parameter,
    standard_normal,
)

if TYPE_CHECKING:
    from hepcount.model.terms.assembly import Assembly

#: In a formula, the centres of a bin on the first two axes, unless a parameter has that name.
CENTRES = ("x", "y")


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

    def _slots(self, assembly: Assembly, binning: Binning) -> Array:
        if not self.per_bin:
            return super()._slots(assembly, binning)
        if (other := assembly.per_bin_sizes.setdefault(self.name, binning.size)) != binning.size:
            raise InputError(f"{self!r} is on channels of {other} and of {binning.size} bins; give each its own name")
        return self._bin_by_bin(binning.size)._slots(assembly, binning)

    def _written(self, file: Writing) -> Written:
        name = file.name(self._parameter, Parameter(self.name, Kind.FREE, 1.0))
        return {"free": name, "per_bin": True} if self.per_bin else {"free": name}

    def _bin_by_bin(self, size: int) -> Modifier:
        if not self.per_bin:
            return self
        return Scale(replace(self._parameter, name=f"{self.name}[{i}]", group=self.name) for i in range(size))

    def _in_bins(self, part: slice, size: int) -> Modifier:
        return self._bin_by_bin(size)._in_bins(part, size) if self.per_bin else self

    def __repr__(self) -> str:
        options = {"start": f"{self.start:g}", "limits": str(self.limits), "per_bin": str(self.per_bin)}
        shown = (f", {key}={value}" for key, value in options.items() if value not in ("1", "(0, None)", "False"))
        return f"Free({self.name!r}{''.join(shown)})"


class Factor(Modifier):
    """A measured factor that samples and channels can share.

    Parameters
    ----------
    name
        The parameter. It is the factor itself, except as said below.
    distribution
        Its prior. The constraint term of a `Gamma` or `GammaMixture` is as for a background. That of
        ``Beta.from_counts(passed, trials)`` is the binomial; any other Beta(a, b) counts as a passes
        and b failures. Toys repeat these measurements. Any other continuous distribution, a frozen one of scipy.stats
        or a posterior, makes the factor its quantile at Phi(z), with z standard normal. The parameter is then z, in
        sigmas as for a `Norm`, and its name means the factor only within a `Formula`.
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
        distribution: Gamma | GammaMixture | Beta | Any | None = None,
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
            raise InputError(
                f"{what} needs either a distribution, such as a Gamma or a Beta, or both mean= and std= of a normal"
            )
        else:
            self._parameter = _measured_parameter(name, distribution, what)

    def _slots(self, assembly: Assembly, binning: Binning) -> Array:
        slots = super()._slots(assembly, binning)
        if self._parameter.quantiles is None:
            return slots
        # The parameter counts sigmas, and only within a formula does its name mean the factor.
        return Formula(str(formula.name(self.name)))._slots(assembly, binning)

    def _written(self, file: Writing) -> Written:
        return {"free" if self._parameter.kind == Kind.FREE else "factor": file.name(self._parameter)}

    def __repr__(self) -> str:
        return f"Factor({self.name!r}, {self._parameter.describe_constraint()})"


class Computed(Modifier):
    """A factor that is an expression of parameters in each bin. A subclass says which, in `_expressions`."""

    def _expressions(self, binning: Binning, parameters: Mapping[str, Parameter]) -> Sequence[Expression]:
        """One for each fitted bin. `parameters` has the starts and limits of those that it names."""
        raise NotImplementedError

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return tuple(given._parameter for given in self._declared)

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for argument in self._arguments for name in argument.names))

    def _slots(self, assembly: Assembly, binning: Binning) -> Array:
        self._declare(assembly, binning)
        return assembly.formula_slots(self, binning)

    def _declare(self, assembly: Assembly, binning: Binning) -> None:
        for given in self._declared:
            if given._parameter.quantiles is None:
                given._slots(assembly, binning)
            else:  # it is no factor on this process by itself
                assembly.declare(given._parameter)

    def _start(self, binning: Binning, others: Mapping[str, float]) -> Array | float:
        """The factor in each bin before any fit; 1 if the start of one of its parameters is unknown."""
        known = {**others, **{given.name: float(given._start(binning, {})) for given in self._declared}}
        centres = bin_centres(binning)
        if any(name not in known and name not in centres for name in self._names):
            return 1.0
        parameters = {
            name: Parameter(name, Kind.FREE, known[name], fixed=True) for name in self._names if name in known
        }
        parameters |= {parameter.name: factor_range(parameter) for parameter in self._parameters}
        starts = {name: known[name] for name in parameters}
        return np.array(
            [
                float(expression.evaluate({name: column[index] for name, column in centres.items()} | starts))
                for index, expression in enumerate(self._expressions(binning, parameters))
            ]
        )

    def _written_parameters(self, file: Writing) -> Written:
        return {"parameters": [given._written(file) for given in self._declared]} if self._declared else {}

    def _rewritten(self, rewrite: Rewrite) -> Self:
        # It also names parameters that other modifiers bring; only their names matter here.
        names = {old: rewrite(standard_normal(old)).name for old in self._names}
        renamed = self._substituted({old: formula.name(new) for old, new in names.items() if new != old})
        return changed(renamed, _declared=tuple(given._rewritten(rewrite) for given in self._declared))

    def _substituted(self, expressions: Mapping[str, Expression]) -> Self:
        if expressions.keys().isdisjoint(self._names):
            return self
        return changed(self, _arguments=tuple(argument.substituted(expressions) for argument in self._arguments))

    def _without(self, values: Mapping[str, float]) -> tuple[Modifier | None, float]:
        return self, 1.0


class Formula(Computed):
    """A factor that is computed from parameters, such as ``Formula("b * c / d")``.

    The text is parsed into a tree and differentiated; it is never evaluated as code. It may hold numbers,
    names, ``+ - * / **``, parentheses and ``sqrt exp log abs sin cos``. A name may end in brackets, as
    ``k[0]``; any other goes in backticks. The plain name of a per-bin `Free` stands for each bin's own.
    ``x`` and ``y`` are the centres of each bin on the first two axes, unless a parameter has that name.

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
        self._text, self._arguments, self._declared = text, (formula.parse(text),), parameters
        for given in parameters:
            if not isinstance(given, Free | Factor):
                raise InputError(f"the parameters of {self!r} are each a Free or a Factor, not {given!r:.80}")
            if not any(given.name in (name, name.partition("[")[0]) for name in self._names):
                raise InputError(f"{self!r} is given {given!r}, but does not use it; check the spelling")

    @property
    def name(self) -> str:
        """The text of the formula."""
        return self._text

    @property
    def _expression(self) -> Expression:
        return self._arguments[0]

    def _expressions(self, binning: Binning, parameters: Mapping[str, Parameter]) -> Sequence[Expression]:
        return [self._expression] * binning.size

    def _written(self, file: Writing) -> Written:
        return {"formula": self.name} | self._written_parameters(file)

    def _substituted(self, expressions: Mapping[str, Expression]) -> Self:
        other = super()._substituted(expressions)
        return self if other is self else changed(other, _text=str(other._expression))

    def _declaring(self, parameters: Mapping[str, Parameter]) -> Self:
        own = {given.name for given in self._declared}
        others = (factor_of(parameters[name]) for name in self._names if name in parameters and name not in own)
        return changed(self, _declared=(*self._declared, *others))

    def _in_bins(self, part: slice, size: int) -> Self:
        """The plain name of a per-bin `Free` becomes that of the one bin in `part`."""
        per_bin = [given for given in self._declared if isinstance(given, Free) and given.per_bin]
        if not per_bin:
            return self
        named = self._substituted({given.name: formula.name(f"{given.name}[{part.start}]") for given in per_bin})
        bare = changed(named, _declared=tuple(given for given in self._declared if given not in per_bin))
        return bare._declaring({one.name: one for given in per_bin for one in given._bin_by_bin(size)._parameters})

    def __repr__(self) -> str:
        return f"Formula({self._text!r:.200})"


#: What can multiply a signal.
Strength = Free | Factor | Formula


def factor_of(parameter: Parameter) -> Free | Factor:
    """The modifier that multiplies a sample by this parameter."""
    return with_parameter(Free("x") if parameter.kind == Kind.FREE else Factor("x", mean=1, std=1), parameter)


def as_strength(given: Strength | float, what: str = "a strength") -> Strength:
    if isinstance(given, Real) and not isinstance(given, bool):
        return Formula(repr(check_number(given, what)))
    if not isinstance(given, Strength):
        hint = f"; write Free({given!r})" if isinstance(given, str) else ""
        raise InputError(f"{what} is a Free, a Formula, a Factor or a number, not {given!r:.80}{hint}")
    return given


def as_argument(given: Strength | float, what: str) -> tuple[Expression, tuple[Free | Factor, ...]]:
    """An argument of a `Computed` modifier, and the parameters that it brings."""
    factor = as_strength(given, what)
    if isinstance(factor, Formula):
        return factor._expression, factor._declared
    return formula.name(factor.name), (factor,)


def factor_range(parameter: Parameter) -> Parameter:
    """The parameter with the start and the limits of what its name means in a formula."""
    if parameter.quantiles is None:
        return parameter
    values, start = parameter.quantiles.values, parameter.factor_at(parameter.start)
    return Parameter(parameter.name, Kind.FREE, start, values[0], values[-1], fixed=parameter.fixed)


def bin_centres(binning: Binning) -> dict[str, Array]:
    """`CENTRES` in each fitted bin, for the axes whose bins all have finite edges."""
    found = {}
    for position, (name, axis) in enumerate(zip(CENTRES, binning.axes or (), strict=False)):
        if axis.edges is not None and np.isfinite(axis.edges).all() and binning.fitted_shape[position] == len(axis):
            found[name] = ((axis.edges[1:] + axis.edges[:-1]) / 2)[np.indices(binning.fitted_shape)[position].ravel()]
    return found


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


def _measured_parameter(name: str, distribution: Any, what: str) -> Parameter:
    if isinstance(distribution, Beta):
        if distribution._bins.values.ndim:
            raise InputError(f"{what} takes the Beta of one fraction; select a bin, as in beta[0]")
        (passed, failed), mean = distribution._auxiliary_counts, distribution.mean()
        powers = {"prior_power": distribution.a - passed - 1, "complement_power": distribution.b - failed - 1}
        return Parameter(name, Kind.BINOMIAL, mean, 0.0, 1.0, auxiliary=passed, rate=passed + failed, **powers)
    if isinstance(distribution, GammaMixture):
        return mixture_parameter(name, distribution)
    if not isinstance(distribution, Gamma):
        return replace(standard_normal(name), quantiles=_quantiles(distribution, f"the distribution of {what}"))
    if not isinstance(distribution.shape, float):
        raise InputError(f"{what} takes a Gamma of one number, not {distribution!r:.80}")
    if math.isinf(distribution.shape):
        return Parameter(name, Kind.FREE, distribution.mean(), fixed=True)
    return gamma_parameter(name, distribution.shape, distribution.rate, distribution._auxiliary_counts)


def _quantiles(given: Any, what: str) -> QuantileTable:
    distribution = as_distribution(given, what)
    with np.errstate(all="ignore"):
        values = np.maximum.accumulate(distribution._ppf(ndtr(PULLS)))
    if not np.isfinite(values).all():
        raise InputError(f"{what} has no finite quantile at {PULLS[np.isfinite(values).argmin()]:g} sigma")
    if values[-1] <= 0:
        raise InputError(f"{what} has its support at and below zero, where no factor lies; put the sign in a Formula")
    return QuantileTable(tuple(values.tolist()), f"{distribution!r:.60}".partition("\n")[0], _scipy_arguments(given))


def _scipy_arguments(given: Any) -> dict[str, str | float] | None:
    """The name and arguments of a frozen distribution whose family scipy.stats has by name."""
    family: Any = getattr(given, "dist", None)
    namesake: Any = getattr(sys.modules.get("scipy.stats"), str(getattr(family, "name", "")), None)
    if namesake is None or not isinstance(namesake, type(family)):
        return None
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    arguments = dict(zip(names, given.args, strict=False)) | given.kwds
    return {"scipy": family.name, **{name: float(value) for name, value in arguments.items()}}
