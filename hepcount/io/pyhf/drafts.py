"""A model as a workspace sees it: its cells as samples, finite ranges, and what it cannot say or says otherwise."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hepcount._util.arrays import Array
from hepcount.io.pyhf.parameters import DEFAULT_BOUNDS
from hepcount.model.parameters import Kind, Parameter
from hepcount.model.terms.tables import NO_FACTOR, Terms

#: pyhf's own range of a pull, and its least value of a per-bin error.
_PULL_BOUNDS, _LEAST_FACTOR = (-5.0, 5.0), 1e-10
#: pyhf needs finite bounds. A parameter's "reach" is the largest value that a fit may need, this many standard
#: deviations out, and a missing bound is put at this multiple of the reach.
_SIGMAS, _MARGIN = 5, 10
_MOST_NAMES = 4
#: A floor that a Shape reaches only beyond this pull hardly moves a result.
_FLOOR_PULL = 3


@dataclass(eq=False)
class Draft:
    """One sample, while its factors are being turned into modifiers. Parameters go by their rows."""

    channel: int
    name: str
    nominal: Array
    #: The bins in which it can expect anything.
    is_filled: Array
    #: For each parameter or formula that multiplies it, its power in each bin.
    powers: dict[int, Array] = field(default_factory=dict)
    #: Factors up and down; and differences (2, bins) from the nominal, up and down.
    norms: dict[int, tuple[float, float]] = field(default_factory=dict)
    shapes: dict[int, Array] = field(default_factory=dict)
    #: The modifiers that are finished, as the workspace writes them.
    modifiers: list[dict[str, Any]] = field(default_factory=list)

    def scale(self, row: int, value: float) -> None:
        """Take a constant factor of this parameter into the yields."""
        factor = value ** self.powers[row]
        self.nominal = self.nominal * factor
        self.shapes = {pull: changes * factor for pull, changes in self.shapes.items()}

    def is_scaled_whole(self, row: int) -> bool:
        return bool((self.powers[row][self.is_filled] == 1).all())

    def add(self, kind: str, name: str, data: object = None) -> None:
        self.modifiers.append({"name": name, "type": kind, "data": data})


def drafts_of(terms: Terms) -> list[Draft]:
    """One for each process. The shifts of a datacard's autoMCStats become shapes, as they are at the start."""
    cells, layout = terms.channel_cells, terms.layout
    sizes = [layout.channels[one.channel].size for one in layout.processes]
    drafts = [
        Draft(one.channel, one.name, np.zeros(size), np.zeros(size, dtype=bool))
        for one, size in zip(layout.processes, sizes, strict=True)
    ]
    bins, shifts = cells.bin - layout.offsets[layout.channel_of_bin[cells.bin]], cells.rules.shift
    for cell, (process, index) in enumerate(zip(cells.process.tolist(), bins.tolist(), strict=True)):
        draft = drafts[process]
        draft.is_filled[index] = True
        if shifts[cell] == NO_FACTOR:
            draft.nominal[index] = cells.nominal[cell]
        rows = [row for row in cells.factors[:, cell].tolist() if row not in (NO_FACTOR, shifts[cell])]
        for row in rows:
            draft.powers.setdefault(row, np.zeros(sizes[process], dtype=int))[index] = rows.count(row)
    for row, process, up, down in zip(*(column.tolist() for column in cells.norms), strict=True):
        drafts[process].norms[row] = up, down
    for row, cell, up, down in [*zip(*(column.tolist() for column in cells.shapes), strict=True), *_shifts(terms)]:
        process = cells.process[cell]
        drafts[process].shapes.setdefault(row, np.zeros((2, sizes[process])))[:, bins[cell]] += up, down
    return drafts


def _shifts(terms: Terms) -> Iterator[tuple[int, int, float, float]]:
    """Errors e that share a parameter add in quadrature, so each sample moves by e^2 over the whole error."""
    cells, sharing = terms.cells, defaultdict(list)
    for cell in np.flatnonzero(cells.rules.shift != NO_FACTOR).tolist():
        sharing[int(cells.rules.shift[cell])].append(cell)
    factors = factors_at_start(terms)
    for row, members in sharing.items():
        own = cells.factors[:, members]
        scaled = cells.nominal[members] * np.where(own == row, 1.0, factors[own]).prod(axis=0)
        changes = cells.nominal[members] * scaled / np.hypot.reduce(scaled, initial=0.0)
        yield from ((row, cell, change, -change) for cell, change in zip(members, changes.tolist(), strict=True))


def factors_at_start(terms: Terms) -> Array:
    """The value of each row of `Cells.factors`, with 1 for a zero, which would hide its sample's size."""
    starts = {one.name: one.start for one in terms.parameters}
    values = np.array([*starts.values(), *(float(one.evaluate(starts)) for one in terms.cells.formulas), 1.0])
    return np.where(values == 0, 1.0, values)


def reaches(terms: Terms) -> Array:
    """For each factor, the size beyond which its samples would expect far more than their bins have."""
    cells, size = terms.cells, len(terms.parameters)
    starts = factors_at_start(terms)
    sizes = np.abs(cells.nominal * starts[cells.factors].prod(axis=0))
    slot, cell = np.nonzero((cells.factors != NO_FACTOR) & (cells.factors < size))
    rows = cells.factors[slot, cell]
    expected = np.bincount(rows, sizes[cell], size) / np.abs(starts[:size])
    distinct = np.unique([rows, cells.bin[cell]], axis=1)
    counts = np.bincount(distinct[0], terms.counts[distinct[1]], size)
    return np.asarray(_far_above(counts) / np.where(expected > 0, expected, np.inf))


def range_settings(kind: str, members: Sequence[tuple[Parameter, float] | None], *, is_poi: bool) -> dict[str, Any]:
    """`members` are a modifier's parameters with their reaches; None is a bin that it leaves alone."""
    is_pull = kind in ("normsys", "histosys")
    usual, (lowest, highest) = (0.0, _PULL_BOUNDS) if is_pull else (1.0, DEFAULT_BOUNDS)
    inits, bounds, is_stated = [], [], is_poi or kind == "lumi"
    for member in members:
        if member is None:
            inits.append(usual)
            bounds.append([lowest, highest])
            continue
        parameter, reach = member[0], _reach(*member, is_pull)
        end = 10.0 ** math.ceil(math.log10(_MARGIN * max(reach, abs(parameter.start), 1)))
        lower = parameter.lower if parameter.lower > -math.inf else -end
        upper = parameter.upper if parameter.upper < math.inf else end
        if kind in ("shapesys", "staterror") and lower == 0:
            lower = _LEAST_FACTOR
        # On the edge of a Poisson term with no counts, pyhf's fits do not get going.
        inits.append(min(usual, upper) if kind == "shapesys" and parameter.start == 0 else parameter.start)
        bounds.append([min(lower, inits[-1]), max(upper, inits[-1])])
        is_stated |= not lowest <= parameter.start <= highest
        if not parameter.fixed:
            is_stated |= (parameter.lower, parameter.upper) != (-math.inf if is_pull else 0, math.inf)
            is_stated |= reach > highest and not is_pull
    settings: dict[str, Any] = {"inits": inits} if kind == "lumi" or set(inits) != {usual} else {}
    is_fixed = all(member is None or member[0].fixed for member in members)
    return settings | ({"bounds": bounds} if is_stated else {}) | ({"fixed": True} if is_fixed else {})


def _reach(parameter: Parameter, by_data: float, is_pull: bool) -> float:
    if parameter.kind == Kind.POISSON:
        return min(by_data, float(_far_above(parameter.auxiliary)) / parameter.rate)
    if parameter.kind == Kind.NORMAL:
        return abs(parameter.auxiliary) + _SIGMAS * parameter.sigma
    return _SIGMAS if is_pull else by_data


def _far_above(counts: Array | float) -> Array:
    return np.asarray(counts + _SIGMAS * (np.sqrt(counts) + 1))


class Findings:
    """Statements about a model, each with the names that it concerns."""

    def __init__(self) -> None:
        self._names: dict[str, dict[str, None]] = {}

    def add(self, statement: str, *names: str) -> None:
        """The statement has {} where the names go. With no names it is not made."""
        if names:
            self._names.setdefault(statement, {}).update(dict.fromkeys(names))

    def __iter__(self) -> Iterator[str]:
        for statement, names in self._names.items():
            more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
            yield statement.format(", ".join(map(repr, list(names)[:_MOST_NAMES])) + more)


def check_whole_model(terms: Terms, obstacles: Findings) -> None:
    layout, cells = terms.layout, terms.cells
    with_samples = {process.channel for process in layout.processes}
    for position, binning in enumerate(layout.channels):
        if layout.is_held_out[position]:
            obstacles.add("held-out channels, which must be dropped: {}", binning.channel)
        elif layout.is_masked[position]:
            obstacles.add("masked channels, which need data or must be dropped: {}", binning.channel)
        if position not in with_samples:
            obstacles.add("channels with no process: {}", binning.channel)
    obstacles.add("constraints on formulas: {}", *(one.formula.name for one in layout.constraints))
    for simplex in terms.simplices:
        obstacles.add("fractions with a Dirichlet prior: {}", *(terms.parameters[i].name for i in simplex.index))
    statements = {
        Kind.CORRELATED: "correlations and covariances: {}",
        Kind.MIXTURE: "mixtures of Gammas: {}",
        Kind.BINOMIAL: "factors with a Beta prior: {}",
    }
    for member in terms.parameters:
        if not member.fixed and member.kind in statements:
            obstacles.add(statements[member.kind], member.name)
        if not member.fixed and member.sigma_below is not None:
            obstacles.add("normal terms with two widths: {}", member.name)
    logarithmic = cells.shapes.parameter[cells.rules.is_logarithmic[cells.shapes.target]]
    obstacles.add("shapes that are interpolated in the logarithm: {}", *(terms.parameters[i].name for i in logarithmic))


def compare_conventions(terms: Terms, differences: Findings) -> None:
    layout, cells = terms.layout, terms.cells
    floored = layout.channel_of_bin[cells.bin[cells.is_floored | cells.rules.is_clipped]]
    shifts, sharing = np.unique(cells.rules.shift[cells.rules.shift != NO_FACTOR], return_counts=True)
    by_channel = {
        "Asimov data are not marked as such: {}": np.flatnonzero(layout.is_asimov),
        "no process is floored at zero: {}": floored,
        "a total that a Shape takes below zero is not floored, and pyhf's fits may fail there: {}": (
            layout.channel_of_bin[_bins_near_their_floor(terms)]
        ),
    }
    by_parameter = {
        "an lnN is interpolated as a normsys, which differs a little within one sigma: {}": (
            cells.norms.parameter[cells.is_combine]
        ),
        "the two sides of a shape are joined over one sigma, whatever its entry in the card: {}": (
            cells.shapes.parameter[cells.smoothing != 1]
        ),
        "an autoMCStats error is shared among its processes as it is at the start: {}": shifts[sharing > 1],
    }
    for statement, channels in by_channel.items():
        differences.add(statement, *(layout.channels[i].channel for i in np.unique(channels)))
    for statement, rows in by_parameter.items():
        differences.add(statement, *(terms.parameters[i].name for i in np.unique(rows)))
    differences.add("only the first parameter of interest is one, and not {}", *terms.poi[1:])


def _bins_near_their_floor(terms: Terms) -> Array:
    cells, shapes, size = terms.cells, terms.cells.shapes, len(terms.counts)
    factors = factors_at_start(terms)[cells.factors].prod(axis=0)
    totals = np.bincount(cells.bin, cells.nominal * factors * (cells.rules.shift == NO_FACTOR), size)
    pairs, pair = np.unique(shapes.parameter * size + cells.bin[shapes.target], return_inverse=True)
    up, down = (np.bincount(pair, side * factors[shapes.target], len(pairs)) for side in (shapes.up, shapes.down))
    return np.asarray(pairs[totals[pairs % size] + _FLOOR_PULL * np.minimum(up, down) < 0] % size)
