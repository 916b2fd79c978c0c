"""The tables of a model while they are being filled."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import suggest
from hepcount.errors import Advice, InputError
from hepcount.model import formula
from hepcount.model.binning import Binning
from hepcount.model.formula import Expression
from hepcount.model.modifiers import Formula, Modifier, Norm
from hepcount.model.modifiers.factors import CENTRES, Computed, bin_centres, factor_range
from hepcount.model.modifiers.mc_errors import Shift
from hepcount.model.modifiers.systematics import ShapeChanges
from hepcount.model.parameters import Kind, Origin, Parameter
from hepcount.model.terms.tables import (
    NO_FACTOR,
    Cells,
    CombineRules,
    Layout,
    NormalBlock,
    ProcessInfo,
    SharedErrors,
    Simplex,
    Variations,
)

#: A Gamma counts as exactly known if its shape is at least 1e18, where its width is lost in double precision. It also
#: does if its variance is below a billionth of the Poisson one (rate 1e9) and its width below 0.1% (shape 1e6).
_KNOWN_SHAPE, _KNOWN_RATE, _NARROW_SHAPE = 1e18, 1e9, 1e6
#: Until all parameters are known, formula number i has the slot _FIRST_FORMULA - i.
_FIRST_FORMULA = NO_FACTOR - 1


def origin_in(channel: Binning, index: int, source: str, stem: str, process: str | None = None) -> Origin:
    return Origin(source, stem, channel.channel, None if channel.size == 1 else index, process)


def is_negligible(shape: Array | float, rate: Array | float, *, is_scaled: bool = False) -> Array:
    """Whether a Gamma (in events) is so narrow, beside Poisson noise too, that it counts as known.

    Where a strength or a free factor scales it, its number of events says nothing about that noise.
    """
    return np.asarray((shape >= _KNOWN_SHAPE) | ((rate >= _KNOWN_RATE) & (shape >= _NARROW_SHAPE) & (not is_scaled)))


class ProcessDraft(NamedTuple):
    """One process, as the numbers that its cells are made of."""

    info: ProcessInfo
    nominal: Array
    #: For each factor, its slot in each bin.
    factors: Sequence[Array]
    norms: Sequence[Norm] = ()
    shapes: ShapeChanges | None = None
    is_floored: bool = False
    rules: CombineRules | None = None
    shifts: Sequence[Shift] = ()
    #: For each MC error that it may share with others: the slot in each bin, and its own error there.
    shared_errors: Sequence[tuple[Array, Array]] = ()


class _CellGroup(NamedTuple):
    """Some cells of one process."""

    process: int
    bins: Array
    nominal: Array
    slots: list[Array]
    is_floored: bool
    rules: CombineRules


class Assembly:
    """Parameters by name, and the cells of each process."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.members: list[Parameter] = []
        self.simplices: list[Simplex] = []
        self.blocks: list[NormalBlock] = []
        self.processes: list[ProcessInfo] = []
        self.positions: dict[str, int] = {}
        self._generated: set[str] = set()
        #: The number of bins of each per-bin `Free`.
        self.per_bin_sizes: dict[str, int] = {}
        #: Those of `CENTRES` that a formula reads as such.
        self.centres: set[str] = set()
        #: Each computed factor on each channel, with the number of its first bin's formula.
        self._formulas: dict[tuple[Computed, Binning], int] = {}
        self._formula_count = 0
        self._cell_count = 0
        self._shared_errors = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))]
        self._cells: list[_CellGroup] = []
        self._norms: dict[tuple[int, int, bool], tuple[float, float]] = {}
        self._shapes: list[tuple[Array, ...]] = []

    def declare(self, parameter: Parameter) -> int:
        """The position of a modifier's parameter, which is added if its name is new."""
        if parameter.name in self._generated:
            raise _name_clash(parameter.name)
        position = self.positions.setdefault(parameter.name, len(self.members))
        if position == len(self.members):
            self.members.append(parameter)
        elif (known := self.members[position]) is not parameter and known != parameter:
            raise InputError(
                f"{parameter.name!r} names two different parameters: {describe_clash(known, parameter)}. Only Norm "
                "and Shape can share a name, so define it in one way or rename one"
            )
        elif parameter.label or parameter.unit:
            self.members[position] = parameter
        return position

    def declare_each(self, parameters: Iterable[Parameter | None]) -> Array:
        return np.array([NO_FACTOR if one is None else self.declare(one) for one in parameters])

    def declare_own(self, parameter: Parameter) -> int:
        """Add a parameter with a generated name. It is shared with nothing, however alike another is."""
        self.reserve(parameter.name)
        self.positions[parameter.name] = len(self.members)
        self.members.append(parameter)
        return len(self.members) - 1

    def reserve(self, name: str) -> None:
        """Claim a generated name, of a parameter or of a yield that results look up like one."""
        if name in self.positions or name in self._generated:
            raise _name_clash(name)
        self._generated.add(name)

    def formula_slots(self, factor: Computed, binning: Binning) -> Array:
        """Its expressions are written out last, since they may name parameters that are not declared yet."""
        if (factor, binning) not in self._formulas:
            self._formulas[factor, binning] = self._formula_count
            self._formula_count += binning.size
        return np.asarray(_FIRST_FORMULA - self._formulas[factor, binning] - np.arange(binning.size))

    def add_simplex(self, origins: Sequence[Origin], concentration: Array, counts: Array) -> Array:
        """Fractions with a Dirichlet prior. On the simplex, a multinomial term is a product of Poissons."""
        total = float(counts.sum())
        nominal = counts / total if total > 0 else concentration / concentration.sum()
        shared = {"kind": Kind.POISSON, "rate": total, "group": origins[0].source}
        index = [
            self.declare_own(Parameter(o.name, nominal=x, auxiliary=m, prior_power=a - m - 1, origin=o, **shared))  # type: ignore[arg-type]
            for o, x, a, m in zip(origins, nominal.tolist(), concentration.tolist(), counts.tolist(), strict=True)
        ]
        self.simplices.append(Simplex(np.array(index), concentration))
        return self.simplices[-1].index

    def add_process(self, template: ProcessDraft) -> None:
        """Add a process's cells. Empty ones are left out."""
        process, nominal, none = len(self.processes), template.nominal, np.zeros((0, len(template.nominal)))
        parameters, up, down, smoothing = template.shapes or ShapeChanges([], none, none, np.zeros(0))
        self.processes.append(template.info)
        varied = np.array([self.declare(parameter) for parameter in parameters], dtype=int)
        moves = (up != 0) | (down != 0)
        filled = (nominal != 0) | moves.any(axis=0)
        row, column = np.nonzero(moves)
        cell = self._cell_count + np.cumsum(filled) - 1
        self._shapes.append((varied[row], cell[column], up[row, column], down[row, column], smoothing[row]))
        for slots, errors in template.shared_errors:
            shares = (slots != NO_FACTOR) & (nominal != 0)
            self._shared_errors.append((slots[shares], cell[shares], errors[shares] / nominal[shares]))
        has_cells = bool(filled.any())
        for norm in template.norms:
            row_of_norm, sides = self.declare(norm._parameter), (norm.up, norm.down)
            if has_cells and sides != (1, 1):
                self._norms[row_of_norm, process, norm._is_combine] = sides
        rules = template.rules or CombineRules.none(nominal)
        self._add_cells(template._replace(is_floored=template.is_floored and len(row) > 0), rules, filled)
        for shift in template.shifts:
            slots = self.declare_each(shift.parameters)
            draft = ProcessDraft(template.info, shift.errors, [*template.factors, slots])
            own = CombineRules.none(shift.errors)._replace(is_clipped=rules.is_clipped, shift=slots)
            self._add_cells(draft, own, (slots != NO_FACTOR) & (shift.errors != 0))

    def _add_cells(self, template: ProcessDraft, rules: CombineRules, filled: Array) -> None:
        """Add a cell for each `filled` bin to the process that was added last."""
        used = [slot[filled] for slot in template.factors if (slot[filled] != NO_FACTOR).any()]
        bins, nominal = self.layout.offsets[template.info.channel] + np.flatnonzero(filled), template.nominal[filled]
        self._cells.append(
            _CellGroup(len(self.processes) - 1, bins, nominal, used, template.is_floored, rules.take(filled))
        )
        self._cell_count += len(bins)

    def add_constraint_cell(self, index: int, nominal: float, slot: int) -> None:
        """A cell of the bin of constraint number `index`. It belongs to none of the `processes`."""
        size, slots = np.array([nominal]), [] if slot == NO_FACTOR else [np.array([slot])]
        bins = self.layout.offsets[-1:] + index
        self._cells.append(_CellGroup(len(self.processes), bins, size, slots, False, CombineRules.none(size)))
        self._cell_count += 1

    def cells(self) -> Cells:
        if not self._cell_count:
            raise InputError(f"the channels expect nothing at all; {Advice.PASS_YIELDS}")
        if both := self.per_bin_sizes.keys() & self.positions.keys():
            raise InputError(f"{both.pop()!r} names both a per-bin factor and a single one; rename one")
        processes, bins, nominal, all_slots, is_floored, rules = zip(*self._cells, strict=True)
        sizes = [len(part) for part in bins]
        factors = np.full((max(1, *map(len, all_slots)), self._cell_count), NO_FACTOR)
        for start, size, slots in zip(np.cumsum([0, *sizes]), sizes, all_slots, strict=False):
            for row, slot in enumerate(slots):
                factors[row, start : start + size] = slot
        distinct: dict[Expression, int] = {}
        expressions = (one for use in self._formulas for one in self.written_out(*use))
        rows = np.array([distinct.setdefault(expression, len(distinct)) for expression in expressions], dtype=int)
        is_formula = factors <= _FIRST_FORMULA
        factors[is_formula] = len(self.members) + rows[_FIRST_FORMULA - factors[is_formula]]
        keys = np.fromiter(chain.from_iterable(self._norms), int).reshape(-1, 3)
        sides = np.fromiter(chain.from_iterable(self._norms.values()), float).reshape(-1, 2)
        *shapes, smoothing = map(np.concatenate, zip(*self._shapes, strict=True))
        return Cells(
            bin=np.concatenate(bins),
            process=np.repeat(processes, sizes),
            nominal=np.concatenate(nominal),
            is_signal=np.repeat([i < len(self.processes) and self.processes[i].is_signal for i in processes], sizes),
            is_floored=np.repeat(is_floored, sizes),
            factors=factors,
            formulas=tuple(distinct),
            norms=Variations(keys[:, 0], keys[:, 1], sides[:, 0], sides[:, 1]),
            is_combine=keys[:, 2] > 0,
            shapes=Variations(*shapes),
            smoothing=smoothing,
            rules=CombineRules(*map(np.concatenate, zip(*rules, strict=True))),
        )

    def shared_errors(self) -> SharedErrors:
        return SharedErrors(*map(np.concatenate, zip(*self._shared_errors, strict=True)))

    def names_in(self, factors: Iterable[Modifier]) -> list[str]:
        """The parameters that these factors depend on, once all are declared."""
        found: list[str] = []
        for name in dict.fromkeys(name for factor in factors for name in factor._names):
            if name in self.per_bin_sizes:
                found += [f"{name}[{i}]" for i in range(self.per_bin_sizes[name])]
            elif name in self.positions:
                found.append(name)
        return found

    def written_out(self, factor: Computed, binning: Binning) -> Iterator[Expression]:
        """Each bin's expression, in which every name is that of one parameter."""
        centres = bin_centres(binning)
        parameters = {name: self.members[self.positions[name]] for name in factor._names if name in self.positions}
        for name in factor._names:
            bins_with_a_value = self.per_bin_sizes.get(name, binning.size if name in centres else 0)
            if name not in parameters and bins_with_a_value != binning.size:
                raise self._unknown_name(factor, name, binning)
        tables = {name: one.as_factor for name, one in parameters.items() if one.quantiles is not None}
        ranges = {name: factor_range(one) for name, one in parameters.items()}
        for index, expression in enumerate(factor._expressions(binning, ranges)):
            own = dict(tables)
            for name in expression.names:
                if name in self.positions:
                    continue
                if name in self.per_bin_sizes:
                    own[name] = formula.name(f"{name}[{index}]")
                else:
                    own[name] = formula.number(float(centres[name][index]))
                    self.centres.add(name)
            yield expression.substituted(own) if own else expression

    def _unknown_name(self, factor: Computed, name: str, binning: Binning) -> InputError:
        if name in self.per_bin_sizes:
            return InputError(
                f"{factor!r} is on a channel of {binning.size} bins, but {name!r} has {self.per_bin_sizes[name]}; "
                f"name one of them, as {name}[0]"
            )
        advice = f"A new parameter is passed after the text, as Free({name!r})"
        if name in CENTRES:
            advice += f". As a bin's centre, {name} needs an axis with finite edges, which {binning.channel!r} lacks"
        if isinstance(factor, Formula):
            try:
                formula.parse(factor.name, known=[*self.positions, *self.per_bin_sizes, *bin_centres(binning)])
            except InputError as error:  # it points at the place in the text
                return InputError(f"{error}\n{advice}")
        return InputError(f"{factor!r} has the unknown name {name!r}; {suggest(name, self.positions)}. {advice}")


def describe_clash(first: Parameter, second: Parameter) -> str:
    def describe(one: Parameter) -> str:
        state = "fixed at" if one.fixed else "starting at"
        constraint = "a Free" if one.kind == Kind.FREE else f"one with the constraint {one.describe_constraint()}"
        return f"{constraint}, from {one.lower:g} to {one.upper:g} and {state} {one.start:g}"

    return f"{describe(first)}, and {describe(second)}"


def _name_clash(name: str) -> InputError:
    return InputError(
        f"{name!r} would name two different things, as hepcount calls its own parameters 'process[channel]', "
        "'process[channel, bin]', 'mc_stat[...]', 'fraction[...]' and so on; rename the process, channel or modifier"
    )
