"""What every modifier can do: come onto a channel's bins, enter the terms, follow each edit, and write itself down."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import as_floats, check_name
from hepcount.errors import InputError
from hepcount.histograms.binned import Binned
from hepcount.model.binning import Binning
from hepcount.model.formula import Expression
from hepcount.model.parameters import DEFAULT_STRENGTH, Parameter

if TYPE_CHECKING:
    from hepcount.model.modifiers.factors import Factor, Free
    from hepcount.model.terms.assembly import Assembly

#: Gives a parameter as an edit of the model leaves it.
Rewrite = Callable[[Parameter], Parameter]
#: A modifier as the keys and values of a table in an analysis file.
Written = dict[str, object]


@dataclass
class Writing:
    """An analysis file while it is written: the parameters that it defines, and the shape of the current channel."""

    parameters: dict[str, Parameter] = field(default_factory=dict)
    shape: tuple[int, ...] = ()

    def name(self, parameter: Parameter, usual: Parameter | None = None) -> str:
        """The parameter's name. It gets a definition unless it is the `usual` one, which its modifier implies."""
        if parameter.label or parameter.unit or (parameter != usual and parameter.name not in self.parameters):
            self.parameters[parameter.name] = parameter
        return parameter.name


@dataclass(frozen=True, eq=False)
class BinMerge:
    """Runs of neighbouring bins that each become one. `bounds` holds the first bin of each, and the end of the last."""

    bounds: Array

    @property
    def runs(self) -> list[slice]:
        return list(map(slice, self.bounds[:-1].tolist(), self.bounds[1:].tolist()))

    def sum(self, values: Array) -> Array:
        return np.add.reduceat(values, self.bounds[:-1])

    def in_quadrature(self, errors: Array) -> Array:
        return np.asarray(np.sqrt(self.sum(errors**2)))


class Modifier:
    """Changes a sample's yields. The defaults here suit a factor that is one parameter in every bin."""

    _parameter: Parameter
    #: Whether it multiplies the bins by `_slots`. A `Norm`, a `Shape` and a `Shift` have tables of their own.
    _is_factor = True
    #: Whether it stands in place of a sample's yields, which are then 1 in every bin.
    _is_yields = False
    #: The expressions by which parameters enter it, which edits rewrite, and the factors that declare some of those.
    _arguments: tuple[Expression, ...] = ()
    _declared: tuple[Free | Factor, ...] = ()

    @property
    def name(self) -> str:
        """The name of the parameter."""
        return self._parameter.name

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        """The parameters that it declares."""
        return (self._parameter,)

    @property
    def _names(self) -> tuple[str, ...]:
        """The names that it depends on, which other modifiers may declare."""
        return tuple(parameter.name for parameter in self._parameters)

    def _inputs(self) -> dict[str, Binned]:
        """Its histograms, each under its name in messages."""
        return {}

    def _on_bins(self, binning: Binning, what: str) -> Self:
        """With one value for each fitted bin in each histogram. `what` names its process."""
        return self

    def _placed(self, binning: Binning, observed: Array | None, process: str) -> tuple[Modifier, ...]:
        """The modifiers that stand for it in the terms. Here a curve finds the starts that it was not given."""
        return (self,)

    def _slots(self, assembly: Assembly, binning: Binning) -> Array:
        """Declare its parameters, and give the row of `Cells.factors` that multiplies each bin."""
        return np.full(binning.size, assembly.declare(self._parameter))

    def _start(self, binning: Binning, others: Mapping[str, float]) -> Array | float:
        """The factor before any fit. `others` has the starts of parameters that it does not declare."""
        return self._parameter.factor_at(self._parameter.nominal)

    def _written(self, file: Writing) -> Written:
        raise NotImplementedError

    def _rewritten(self, rewrite: Rewrite) -> Self:
        return with_parameter(self, rewrite(self._parameter))

    def _substituted(self, expressions: Mapping[str, Expression]) -> Self:
        """With expressions in place of some names in its formulas."""
        return self

    def _declaring(self, parameters: Mapping[str, Parameter]) -> Self:
        """With its own declaration of each of these that its formulas name."""
        return self

    def _scaled(self, factor: Array | float) -> Self:
        """For a process with `factor` times the yields."""
        return self

    def _at_exposure(self, factor: float) -> Self:
        """For an experiment of `factor` times the exposure, besides what `_scaled` does."""
        return self

    def _bin_by_bin(self, size: int) -> Modifier:
        """The same in a form whose bins an edit can treat one by one."""
        return self

    def _in_bins(self, part: slice, size: int) -> Modifier:
        """For some of a process's `size` bins."""
        return self

    def _rebinned(self, merge: BinMerge) -> Modifier:
        return self

    def _without(self, values: Mapping[str, float]) -> tuple[Modifier | None, Array | float]:
        """What is left of it once these parameters are held for good, and the factor that the yields take over."""
        return (None, self._parameter.factor_at(values[self.name])) if self.name in values else (self, 1.0)


class ByBin(Modifier):
    """A modifier with a parameter for each bin, as files give them; None leaves a bin alone."""

    def __init__(self, parameters: Iterable[Parameter | None]) -> None:
        self.parameters = tuple(parameters)

    @property
    def name(self) -> str:
        """The name of the first parameter."""
        return next((parameter.name for parameter in self._parameters), "")

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return tuple({id(one): one for one in self.parameters if one is not None}.values())

    def _on_bins(self, binning: Binning, what: str) -> Self:
        if len(self.parameters) != binning.size:
            raise InputError(
                f"channel {binning.channel!r}: {what} has {len(self.parameters)} factors for its bins, "
                f"of which there are {binning.size}"
            )
        return self

    def _slots(self, assembly: Assembly, binning: Binning) -> Array:
        return assembly.declare_each(self.parameters)

    def _written_names(self, file: Writing) -> list[str | bool]:
        """TOML has no None, so false leaves a bin alone."""
        return [one is not None and file.name(one) for one in self.parameters]

    def _rewritten(self, rewrite: Rewrite) -> Self:
        rewritten = {id(parameter): rewrite(parameter) for parameter in self._parameters}
        return self._with(rewritten.get(id(parameter)) for parameter in self.parameters)

    def _with(self, parameters: Iterable[Parameter | None]) -> Self:
        return changed(self, parameters=tuple(parameters))

    def _in_bins(self, part: slice, size: int) -> Self:
        return self._with(self.parameters[part])

    def _numbered(self, template: Parameter, index: int) -> Parameter:
        """`template`, which is one of its parameters and is called "name[3]", under the name for another bin."""
        if not (match := re.fullmatch(r"(.*)\[(\d+)\]", template.name, re.DOTALL)):
            return template
        return replace(template, name=f"{match[1]}[{max(int(match[2]) - self.parameters.index(template), 0) + index}]")

    def _rebinned(self, merge: BinMerge) -> Self:
        if len(set(self.parameters)) == 1:
            return self._with(self.parameters[: len(merge.runs)])
        merged = []
        for index, run in enumerate(merge.runs):
            members = [one for one in self.parameters[run] if one is not None]
            self._check_mergeable(self.parameters[run])
            merged.append(self._numbered(members[0], index) if members else None)
        return self._with(merged)

    def _check_mergeable(self, members: tuple[Parameter | None, ...]) -> None:
        """Bins can share a factor if theirs differ in no more than their numbers."""
        kinds = {one and (one.name.partition("[")[0], one.kind, one.start, one.fixed) for one in members}
        if len(kinds) > 1 and not any(one and one.origin for one in members):  # autoMCStats makes its own anew
            raise InputError(f"{self!r} treats bins in different ways that would become one")

    def _without(self, values: Mapping[str, float]) -> tuple[Modifier | None, Array | float]:
        return self._with(None if one is None or one.name in values else one for one in self.parameters), 1.0


class Scale(ByBin):
    """A factor that is a parameter itself."""

    def _start(self, binning: Binning, others: Mapping[str, float]) -> Array:
        return np.array([1.0 if one is None else one.factor_at(one.nominal) for one in self.parameters])

    def _written(self, file: Writing) -> Written:
        return {"factor": self._written_names(file)}

    def _without(self, values: Mapping[str, float]) -> tuple[Modifier | None, Array | float]:
        if values.keys().isdisjoint(self._names):
            return self, 1.0
        left, _ = super()._without(values)
        factors = np.array([1.0 if one is None else values.get(one.name, 1.0) for one in self.parameters])
        return left if left and left._parameters else None, factors

    def __repr__(self) -> str:
        more = len(self._parameters) - 1
        return f"<factor {self.name!r} and {more} more, by bin>" if more > 0 else f"<factor {self.name!r}>"


AnyModifier = TypeVar("AnyModifier", bound=Modifier)


def changed(modifier: AnyModifier, **attributes: object) -> AnyModifier:
    """A copy with other attributes."""
    other = copy.copy(modifier)
    vars(other).update(attributes)
    return other


def with_parameter(modifier: AnyModifier, parameter: Parameter) -> AnyModifier:
    """The same effect, driven by a parameter that a file defines: fixed, bounded or measured off zero."""
    return changed(modifier, _parameter=parameter)


def check_systematic_name(name: str) -> str:
    if check_name(name, "a modifier's name") == DEFAULT_STRENGTH:
        raise InputError("'mu' is the parameter of interest and multiplies every signal; choose another name")
    return name


def finite_values(binned: Binned, what: str, binning: Binning) -> tuple[Array, Array | None]:
    values, variances = binning.flatten(binned, what)
    if np.count_nonzero(is_finite := np.isfinite(values)) < values.size:  # quicker than all() on a few bins
        index = int(np.argmin(is_finite))
        raise InputError(f"{binning.where(index)}: {what} is {values[index]}; it must be a finite number")
    return values, variances


def for_each_bin(given: ArrayLike, size: int, what: str) -> Array:
    values = as_floats(given, what).ravel()
    if len(values) != size or not np.isfinite(values).all():
        raise InputError(f"{what} must be {size} finite numbers, one for each bin")
    return frozen(values)
