"""The tables that a likelihood is compiled from.

A *cell* is one process in one bin. It expects ``(nominal + shape variations) * norm factors * factors``, where
a factor is a parameter itself (a strength, a fraction, a Gamma background) or a formula of parameters.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.distributions.mixture import GammaMixture
from hepcount.errors import WarningText
from hepcount.model.binning import Binning
from hepcount.model.formula import Expression
from hepcount.model.parameters import Parameter
from hepcount.model.specification import AsimovOrigin, FormulaConstraint

#: Marks an unused slot in `Cells.factors`.
NO_FACTOR = -1
#: An eigenvalue of a correlation matrix below this share of the largest is rounding, and stands for zero.
SINGULAR = 1e-9
#: A normal term on a formula is one more bin, after those of the channels. It has counted N events and expects
#: N + z sqrt(N), with z the formula's pull. That is the normal term to a relative z / 1e6, in a form that every engine
#: knows.
CONSTRAINT_COUNT = 1e12


class Variations(NamedTuple):
    """Entries of a sparse table: how a parameter moves a target (a cell, or a process) at +-1 sigma."""

    parameter: Array
    target: Array
    up: Array
    down: Array


class SharedErrors(NamedTuple):
    """Entries of a sparse table: the relative MC error that a cell adds to the width of a parameter."""

    parameter: Array
    cell: Array
    error: Array


class CombineRules(NamedTuple):
    """What only datacards ask of a cell. Each array has one entry for each."""

    #: What its Shapes are added to: the nominal yield, before any floor raised it.
    unfloored: Array
    #: Whether its Shapes act on the logarithm, and whether it counts towards a total that its process keeps.
    is_logarithmic: Array
    keeps_total: Array
    #: Whether its bin's total is floored at zero, whatever takes it below.
    is_clipped: Array
    #: For a cell that holds the error of a `Shift`, the parameter, which is among its factors; else NO_FACTOR.
    shift: Array

    @classmethod
    def none(cls, nominal: Array) -> CombineRules:
        never = np.zeros(len(nominal), dtype=bool)
        return cls(nominal, never, never, never, np.full(len(nominal), NO_FACTOR))

    def take(self, kept: Array) -> CombineRules:
        return CombineRules(*(column[kept] for column in self))


@dataclass(frozen=True, eq=False)
class Cells:
    bin: Array
    process: Array
    nominal: Array
    is_signal: Array
    #: Whether variations stop where they would take the cell through zero: floor="process".
    is_floored: Array
    #: (slots, cells): what multiplies each cell. Rows below the number of parameters are those; `formulas` follow.
    factors: Array
    formulas: tuple[Expression, ...]
    #: Factors on processes.
    norms: Variations
    #: Which of those are interpolated as in Combine, not as in HistFactory.
    is_combine: Array
    #: Differences from the nominal, on cells; logarithms of ratios on logarithmic ones.
    shapes: Variations
    #: For each of those, the sigmas within which its two sides are joined.
    smoothing: Array
    rules: CombineRules

    def take(self, kept: Array) -> Cells:
        """The cells that a mask marks."""
        on_norms, on_shapes = np.isin(self.norms.target, self.process[kept]), kept[self.shapes.target]
        shapes = Variations(*(column[on_shapes] for column in self.shapes))
        by_cell = ("bin", "process", "nominal", "is_signal", "is_floored", "factors")
        return replace(
            self,
            **{name: getattr(self, name)[..., kept] for name in by_cell},
            norms=Variations(*(column[on_norms] for column in self.norms)),
            is_combine=self.is_combine[on_norms],
            shapes=shapes._replace(target=(np.cumsum(kept) - 1)[shapes.target]),
            smoothing=self.smoothing[on_shapes],
            rules=self.rules.take(kept),
        )

    def without_shapes(self) -> Cells:
        shapes = Variations(*(column[:0] for column in self.shapes))
        return replace(self, shapes=shapes, smoothing=self.smoothing[:0])

    def used_parameters(self, names: tuple[str, ...]) -> Array:
        """A mask of the parameters that move any of these cells."""
        used = np.zeros(len(names) + len(self.formulas) + 1, dtype=bool)
        used[self.factors] = used[self.norms.parameter] = used[self.shapes.parameter] = True
        if self.formulas:
            in_formulas = {name for i in np.flatnonzero(used[len(names) : -1]) for name in self.formulas[i].names}
            used[: len(names)] |= [name in in_formulas for name in names]
        return used[: len(names)]


class ProcessInfo(NamedTuple):
    channel: int
    name: str
    is_signal: bool


@dataclass(frozen=True, eq=False)
class Layout:
    """What the bins and cells are called, and what results must say of them. Engines need none of it."""

    channels: tuple[Binning, ...]
    #: For each channel, whether it has no data, and whether its data are expected counts.
    is_masked: tuple[bool, ...]
    is_asimov: tuple[bool, ...]
    processes: tuple[ProcessInfo, ...] = ()
    #: How the input was read, such as which histograms bring MC statistics.
    notes: tuple[str, ...] = ()
    asimov: AsimovOrigin | None = None
    #: For each channel, whether it is never fitted, and its counts if it has any to show. It counts as masked.
    is_held_out: tuple[bool, ...] = ()
    held_out_counts: tuple[Array | None, ...] = ()
    #: What the bins after those of the channels stand for.
    constraints: tuple[FormulaConstraint, ...] = ()

    @cached_property
    def offsets(self) -> Array:
        return np.cumsum([0, *(channel.size for channel in self.channels)])

    @cached_property
    def channel_of_bin(self) -> Array:
        """The bins of `constraints` get the number of channels."""
        return np.repeat(np.arange(len(self.channels) + 1), [*np.diff(self.offsets), len(self.constraints)])

    @cached_property
    def fitted_bins(self) -> Array:
        """A mask of the bins that have data."""
        return np.asarray(~np.array([*self.is_masked, False])[self.channel_of_bin])

    @property
    def blinded(self) -> tuple[str, ...]:
        """The channels whose counts are hidden. One that is only held out shows its counts."""
        shown = self.held_out_counts or (None,) * len(self.channels)
        hidden = zip(self.channels, self.is_masked, shown, strict=True)
        return tuple(one.channel for one, is_masked, counts in hidden if is_masked and counts is None)

    def bins_of(self, channel: int) -> slice:
        return slice(self.offsets[channel], self.offsets[channel + 1])

    def where(self, index: int) -> str:
        if (channel := int(self.channel_of_bin[index])) == len(self.channels):
            return f"the constraint on {self.constraints[index - self.offsets[-1]].formula.name!r:.80}"
        return self.channels[channel].where(int(index - self.offsets[channel]))


@dataclass(frozen=True, eq=False)
class Simplex:
    """Parameters that add up to `total`, with a Dirichlet prior. The total is 1 less any fractions that are fixed."""

    index: Array
    concentration: Array
    total: float = 1.0


class NormalBlock:
    """Parameters with a joint normal constraint. A singular covariance ties some to the others."""

    def __init__(self, index: Array, covariance: Array) -> None:
        self.index, self.covariance = index, covariance

    @property
    def precision(self) -> Array:
        return self._decomposition[0]

    @property
    def root(self) -> Array:
        """covariance = root @ root.T"""
        return self._decomposition[1]

    @property
    def ties(self) -> Array:
        """Combinations of the parameters that are known for certain."""
        return self._decomposition[2]

    @cached_property
    def _decomposition(self) -> tuple[Array, Array, Array]:
        sigma = np.sqrt(np.diag(self.covariance))
        variances, directions = np.linalg.eigh(self.covariance / np.outer(sigma, sigma))
        varies = variances > SINGULAR * variances[-1]
        whitening = directions[:, varies] / np.sqrt(variances[varies]) / sigma[:, None]
        root = directions[:, varies] * np.sqrt(variances[varies]) * sigma[:, None]
        return whitening @ whitening.T, root, directions[:, ~varies].T / sigma


@dataclass(frozen=True, kw_only=True, eq=False)
class Terms:
    parameters: tuple[Parameter, ...]
    #: The parameters before any was fixed by an edit or held for want of data.
    declared: tuple[Parameter, ...]
    simplices: tuple[Simplex, ...]
    blocks: tuple[NormalBlock, ...]
    #: Of all channels, masked ones too, and of the constraints on formulas.
    cells: Cells
    #: Zero in masked bins.
    counts: Array
    layout: Layout
    #: The parameters that `strengths` brings, and those of interest that are not fixed.
    strengths: tuple[str, ...]
    poi: tuple[str, ...]
    groups: Mapping[str, tuple[str, ...]]
    #: What every result of this model must repeat.
    warnings: tuple[WarningText, ...]
    shared_errors: SharedErrors
    #: The names that formulas read as a bin's centre, which no edit may give to a parameter.
    centres: frozenset[str] = frozenset()

    @property
    def channel_cells(self) -> Cells:
        """The cells that are yields: all but those of constraints."""
        return self.cells.take(self.cells.bin < self.layout.offsets[-1]) if self.layout.constraints else self.cells

    @property
    def per_bin_groups(self) -> dict[str, tuple[str, ...]]:
        """The factors that have a parameter for each bin: "k" with "k[0]", "k[1]" and so on."""
        return {group: names for group, names in self.groups.items() if f"{group}[0]" in names}

    def with_factors(self, expression: Expression) -> Expression:
        """As a formula of this model means it: a name that has `Parameter.quantiles` stands for its factor."""
        tables = {one.name: one.as_factor for one in self.parameters if one.quantiles and one.name in expression.names}
        return expression.substituted(tables) if tables else expression

    @cached_property
    def digest(self) -> str:
        """The same for the same model and data, on any machine: all numbers but counts are cut to single precision."""
        digest = hashlib.sha256(self.counts.tobytes())
        layout = self.layout
        names = [[channel.channel for channel in layout.channels], [one.name for one in self.parameters], self.poi]
        digest.update(repr([names, layout.processes, layout.is_masked, layout.is_asimov]).encode())
        if any(layout.is_held_out):
            shown = [None if counts is None else counts.tolist() for counts in layout.held_out_counts]
            digest.update(repr([layout.is_held_out, shown]).encode())
        columns = [(p.kind, p.fixed, p.start, *(() if p.fixed else _constraint_of(p))) for p in self.parameters]
        parts = [[number for row in columns for number in row], self.cells, self.simplices]
        if layout.constraints:  # in single precision, the count would swallow a small change of a mean
            nominal = self.cells.nominal[self.cells.bin >= layout.offsets[-1]]
            parts.append(nominal - CONSTRAINT_COUNT)
        for part in _numbers_in([*parts, *((block.index, block.covariance) for block in self.blocks)]):
            digest.update(part)
        return digest.hexdigest()


def _constraint_of(parameter: Parameter) -> Iterator[float]:
    for field in fields(parameter):
        value = getattr(parameter, field.name)
        if isinstance(value, GammaMixture):
            yield from value.weights
            yield from (number for part in value.components for number in (part.shape, part.rate))
        elif isinstance(value, float | int) and field.name not in ("nominal", "prior_power"):
            yield value
    yield parameter.prior_shape  # the power alone is a difference, which may have lost its digits


def _numbers_in(value: object) -> Iterator[bytes]:
    if isinstance(value, Expression):
        yield str(value).encode()
    elif is_dataclass(value):
        yield from _numbers_in(tuple(getattr(value, field.name) for field in fields(value)))
    elif isinstance(value, tuple) or (isinstance(value, list) and not isinstance(next(iter(value), 0), float | int)):
        for item in value:
            yield from _numbers_in(item)
    else:
        mantissa, exponent = np.frexp(np.asarray(value, dtype=float) + 0.0)
        # Rounding may carry a mantissa up to 1.
        mantissa, carry = np.frexp(mantissa.astype(np.float32))
        yield mantissa.tobytes() + (exponent + carry).tobytes()
