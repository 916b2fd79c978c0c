"""What each systematic does to each process before any fit, and which of those variations look wrong."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hepcount._util.arrays import Array, frozen
from hepcount._util.drawable import Drawable
from hepcount._util.tables import Cell, Number, Table
from hepcount.likelihood.likelihood import Likelihood
from hepcount.likelihood.structure import Structure
from hepcount.model.binning import Binning
from hepcount.model.model import Model
from hepcount.model.patterns import Patterns, select
from hepcount.model.process import SHIFTS
from hepcount.studies.fitted import (
    FitRecord,
    at_unit_strength,
    is_constrained,
    labels_of,
    predicted_structure,
)

if TYPE_CHECKING:
    import hist

_MOST_SHOWN = 40
#: A change below this share of a process's largest yield is rounding.
_NO_CHANGE = 1e-9
#: A noisy variation turns at least this often, and its second differences have this many times its own variance.
#: White noise has 6 times, and a parabola over five bins 1.1.
_FEWEST_TURNS, _ROUGH = 3, 3.0
#: Jitter whose chi-squared against the Poisson errors stays below this narrows a parameter by under 5%.
_HARMLESS = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class Template:
    """One process of one channel, with one parameter at plus and minus one standard deviation of its prior.

    Attributes
    ----------
    channel, process, parameter
        Their names.
    nominal
        The yields as a histogram, with their Monte Carlo variances.
    up_change, down_change
        The relative change of the process's sum; NaN if that is zero.
    shape_change
        The share of the events that moves between bins, on the side where that is more; 0 for a mere factor.
    flags
        "one-sided" if one side changes nothing; "same-sided" if both move the yields the same way; "noisy" if the
        change jumps from bin to bin, as Monte Carlo fluctuations do.
    flow
        The channel's flow option.
    """

    channel: str
    process: str
    parameter: str
    nominal: hist.Hist[Any]
    up_change: float
    down_change: float
    shape_change: float
    flags: tuple[str, ...]
    flow: str
    #: Up and down, each shaped like the histogram with its flow bins.
    _values: Array

    @property
    def up(self) -> hist.Hist[Any]:
        """The yields at plus one standard deviation, as a histogram."""
        return self._histogram(self._values[0])

    @property
    def down(self) -> hist.Hist[Any]:
        """The yields at minus one standard deviation, as a histogram."""
        return self._histogram(self._values[1])

    def _histogram(self, values: Array) -> hist.Hist[Any]:
        varied = self.nominal.copy()
        view: Any = varied.view(flow=True)
        view["value"], view["variance"] = values, 0.0
        return varied


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Templates(FitRecord, Drawable):
    """The effect of each systematic on each process. Of more than 40, flagged and large ones are printed first.

    Attributes
    ----------
    templates
        A `Template` for each channel, process and parameter that changes anything. Exports hold all.
    """

    templates: tuple[Template, ...]

    _figure = "templates"

    def _table(self) -> Table:
        if len(self.templates) <= _MOST_SHOWN:
            return self._full_table()
        ranked = sorted(self.templates, key=lambda one: (not one.flags, -_size(one)))
        flagged = sum(bool(one.flags) for one in ranked)
        note = f"{_MOST_SHOWN} of {len(ranked):,} variations, of which {flagged:,} are flagged; exports hold all."
        return self._table_of(tuple(ranked[:_MOST_SHOWN]), [note])

    def _full_table(self) -> Table:
        return self._table_of(self.templates, [])

    def _table_of_channels(self, channels: Patterns) -> Table:
        names = select(channels, (one.channel for one in self.templates), "channel")
        return self._table_of(tuple(one for one in self.templates if one.channel in names), [])

    def _table_of(self, shown: tuple[Template, ...], notes: list[str]) -> Table:
        def percent(share: float, signed: bool) -> Cell:
            return "" if math.isnan(share) else Number(100 * share, decimals=1, signed=signed)

        rows = [
            [
                *(one.channel, one.process, one.parameter),
                *(percent(one.up_change, True), percent(one.down_change, True), percent(one.shape_change, False)),
                ", ".join(one.flags),
            ]
            for one in shown
        ]
        header = ("channel", "process", "parameter", "up [%]", "down [%]", "shape [%]", "flags")
        return Table("Effects of the systematics", header, rows, [*notes, *self._notes()])


def _size(template: Template) -> float:
    return float(np.nan_to_num(np.abs([template.up_change, template.down_change, template.shape_change])).max())


def templates(model: Model, likelihood: Likelihood) -> Templates:
    layout, structure, parameters = likelihood.layout, predicted_structure(likelihood), likelihood.parameters
    x = at_unit_strength(likelihood)
    nominal = structure.cell_yields(x[:, None])[:, 0]
    variances = {
        (position, process.name): process.variances
        for position, channel in enumerate(model.channels)
        for process in channel._processes
    }
    found: list[list[Template]] = [[] for _ in layout.processes]
    builders: dict[int, _ProcessTemplates] = {}
    for row, varied in _variations(likelihood, structure, x):
        moved = np.abs(varied - nominal).max(axis=0) > _NO_CHANGE * np.abs(nominal)
        for index in np.unique(structure.process_of_cell[moved]).tolist():
            channel, name, _ = layout.processes[index]
            if name in SHIFTS:
                continue
            if index not in builders:
                own = np.flatnonzero(structure.process_of_cell == index)
                bins = structure.bin_of_cell[own] - layout.offsets[channel]
                builders[index] = _ProcessTemplates(
                    layout.channels[channel], name, own, bins, nominal, variances.get((channel, name))
                )
            found[index].append(builders[index].template(parameters.names[row], varied))
    return Templates(
        templates=tuple(template for of_process in found for template in of_process),
        labels=labels_of(likelihood),
        method="The change of each process's sum at one standard deviation of the prior, and the share of its events "
        "that moves between bins",
        warnings=likelihood.warnings,
    )


def _variations(likelihood: Likelihood, structure: Structure, x: Array) -> Iterator[tuple[int, Array]]:
    """The cells (2, cells) up and down, for each constrained parameter that a modifier names."""
    parameters = likelihood.parameters
    for row in np.flatnonzero(is_constrained(likelihood) & ~parameters.fixed).tolist():
        if parameters.members[row].origin is None:
            points, (below, above) = np.column_stack([x, x]), (parameters.sigma_below[row], parameters.sigma[row])
            steps = [above, -below] if below != above else parameters.prior_std[row] * np.array([1, -1])
            points[row] = np.clip(points[row] + steps, *parameters.support(row))
            yield row, structure.cell_yields(points).T


class _ProcessTemplates:
    """What all templates of one process share."""

    def __init__(
        self, binning: Binning, process: str, cells: Array, bins: Array, nominal: Array, variances: Array | None
    ) -> None:
        self._binning, self._process, self._cells, self._bins = binning, process, cells, bins
        self._nominal, none = self._by_bin(nominal), np.zeros(binning.size)
        self._histogram = binning.to_hist(self._nominal, none if variances is None else variances, process)
        #: For each slot of the histogram, its bin counted from 1, or 0 if it is not fitted.
        self._slots = binning.to_hist(np.arange(binning.size) + 1.0, none, "").values(flow=True).astype(int)
        self._is_ordered = len(binning.shape) == 1 and all(axis.edges is not None for axis in binning.axes or ())

    def template(self, parameter: str, varied: Array) -> Template:
        nominal, sides = self._nominal, np.array([self._by_bin(side) for side in varied])
        changes, total = sides - nominal, float(nominal.sum()) or math.nan
        changes[np.abs(changes) <= _NO_CHANGE * np.abs(nominal).max()] = 0.0
        up, down = (changes.sum(axis=1) / total).tolist()
        reshaped = changes - np.nan_to_num([[up], [down]]) * nominal
        flags = {
            "one-sided": changes[0].any() != changes[1].any(),
            "same-sided": changes[0] @ changes[1] > 0,
            "noisy": self._is_ordered and any(_is_noisy(side, nominal) for side in reshaped),
        }
        return Template(
            channel=self._binning.channel,
            process=self._process,
            parameter=parameter,
            nominal=self._histogram,
            up_change=up,
            down_change=down,
            shape_change=float(np.abs(reshaped).sum(axis=1).max() / 2 / abs(total)),
            flags=tuple(flag for flag, applies in flags.items() if applies),
            flow=self._binning.flow,
            _values=frozen(np.hstack([np.zeros((2, 1)), sides])[:, self._slots]),
        )

    def _by_bin(self, cells: Array) -> Array:
        return np.bincount(self._bins, cells[self._cells], self._binning.size)


def _is_noisy(change: Array, nominal: Array) -> bool:
    """Whether the ratio to the nominal turns often, and the change is as rough as noise of a size that matters.

    Roughness is the mean square of the second differences, in units of the Poisson error, which Monte Carlo
    fluctuations scale with. `change` has the change of the sum taken out.
    """
    filled = nominal > 0
    if filled.sum() < _FEWEST_TURNS + 2 or np.abs(change).max() <= 1e3 * _NO_CHANGE * nominal.max():
        return False
    scaled = change[filled] / np.sqrt(nominal[filled])
    ratio = np.diff(change[filled] / nominal[filled])
    turns = np.count_nonzero(np.diff(np.sign(ratio[np.abs(ratio) > _NO_CHANGE])))
    roughness = np.mean(np.diff(scaled, 2) ** 2)
    return bool(turns >= _FEWEST_TURNS and roughness > max(_ROUGH * scaled.var(), 6 * _HARMLESS / len(scaled)))
