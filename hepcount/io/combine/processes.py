"""Each column of a datacard, as yields with their modifiers."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import WarningText
from hepcount.io.combine.card import Card, CardColumn, CardEffect, CardLine, Definition
from hepcount.io.combine.parameters import CardParameters
from hepcount.io.combine.templates import DATA, CardTemplate, CardTemplates
from hepcount.io.conventions import LARGEST, SMALLEST
from hepcount.io.node import located
from hepcount.model.modifiers import CombineNorm, Modifier, with_parameter
from hepcount.model.modifiers.datacard import COMBINE_FLOOR, CombineShape, Morphing, log_ratios
from hepcount.model.sample import Sample

#: Combine leaves out a shape's change of the total if it is smaller than this both ways.
_LEAST_NORM_CHANGE = 1e-3
#: Combine's tolerances for a stated rate: against its histogram, and against gmN's alpha times N.
_RATE_TOLERANCE, _SIDEBAND_TOLERANCE = 0.01, 0.05
#: A lone lnN up to this is more likely a relative error.
_SMALLEST_FACTOR = 0.5


class CardVariation(NamedTuple):
    effect: CardEffect
    #: The line's entry for the column.
    scale: float
    #: (2, bins): down and up, normalised unless hist-mode is 2.
    templates: Array
    #: On the total, down and up.
    factors: Array


def combine_shapes(
    template: Array, nominal: Array, variations: Sequence[CardVariation], keeps_total: bool, parameters: CardParameters
) -> list[CombineShape]:
    """One modifier for each parameter. `nominal` is the `template` after the floor.

    Combine morphs along the entry s times the parameter, and joins the two sides within the smaller of 1 and the
    column's smallest entry. In terms of the parameter, that is a variation s times as large, joined within that range
    over s.
    """
    first = variations[0].effect
    is_logarithmic = _is_logarithmic(first)
    smooth_range = min(1.0, *(variation.scale for variation in variations))
    changes: dict[str, Array] = {}
    scales: dict[str, float] = {}
    for effect, scale, templates, _ in variations:
        if _is_logarithmic(effect) != is_logarithmic:
            effect.line.fail(
                f"a process is morphed in one way, but this is {effect.kind} and {first.line} {first.kind}"
            )
        if scales.setdefault(effect.name, scale) != scale:
            effect.line.fail(f"{effect.name!r} morphs one process on two lines, whose entries must then be the same")
        change = log_ratios(templates, template) if is_logarithmic else templates - template
        changes[effect.name] = changes.get(effect.name, 0.0) + scale * change
        if np.abs(changes[effect.name]).max() > (math.log(LARGEST) if is_logarithmic else LARGEST):
            effect.line.fail(f"the entry {scale:g} makes the variation too large to compute with")
    morphing = Morphing(is_logarithmic, keeps_total or is_logarithmic)
    # Combine morphs the histogram as it is, and floors the result.
    unfloored = None if is_logarithmic or np.array_equal(template, nominal) else template
    shapes = []
    for name, change in changes.items():
        parameter = parameters.parameter(name)
        down, up = nominal * np.exp(change) if is_logarithmic else nominal + change
        shape = CombineShape(
            parameter.name,
            up=up,
            down=down,
            morphing=morphing,
            smoothing=smooth_range / scales[name],
            unfloored=unfloored,
        )
        shapes.append(with_parameter(shape, parameter))
    return shapes


def _is_logarithmic(effect: CardEffect) -> bool:
    return effect.kind.startswith("shapeN")


@dataclass(eq=False)
class CardProcess:
    """One column of a datacard, while its modifiers are gathered."""

    column: CardColumn
    #: The histogram at the column's rate, negative bins and all; the rate itself for a count.
    template: Array
    errors: Array
    has_histogram: bool
    #: Whether it is scaled back to its rate after the floor, as it is without autoMCStats.
    keeps_total: bool
    #: What multiplies it before any fit.
    start: float = 1.0
    #: What an empty bin expects.
    least: Array | float = 0.0
    variations: list[CardVariation] = field(default_factory=list)
    #: All but the shapes.
    modifiers: list[Modifier] = field(default_factory=list)

    @property
    def nominal(self) -> Array:
        """After Combine's floor."""
        if not self.has_histogram or self.template.sum() < 0:
            return self.template
        floored = np.maximum(self.template, self.least)
        if np.array_equal(floored, self.template):
            return self.template
        # shapeN scales its result back to the total, with autoMCStats too.
        is_rescaled = self.keeps_total or any(_is_logarithmic(one.effect) for one in self.variations)
        return np.asarray(floored * (self.template.sum() / floored.sum() if is_rescaled else 1.0))

    def sample(self, parameters: CardParameters) -> Sample:
        nominal, shapes = self.nominal, []
        if self.variations:
            shapes = combine_shapes(self.template, nominal, self.variations, self.keeps_total, parameters)
        return Sample(nominal, *self.modifiers, *shapes)


class ProcessReader:
    def __init__(self, card: Card, templates: CardTemplates, parameters: CardParameters) -> None:
        self._card, self._templates, self._parameters = card, templates, parameters
        self._effects: defaultdict[int, list[CardEffect]] = defaultdict(list)
        for effect in card.effects:
            for position in effect.entries:
                self._effects[position].append(effect)
        self._rate_params: defaultdict[int, list[Definition]] = defaultdict(list)
        for definition in card.definitions:
            for position in definition.columns:
                self._rate_params[position].append(definition)

    def read(self, position: int) -> CardProcess | None:
        """None for a column that expects nothing."""
        column, effects = self._card.columns[position], self._effects[position]
        sidebands = [effect for effect in effects if effect.kind == "gmN"]
        if column.rate == 0 and not sidebands:
            return None
        line = self._shapes_line(column)
        process = self._unscaled(column, line)
        total = process.template.sum()
        # With autoMCStats, Combine takes the total from the template.
        rate = total if column.rate == -1 or not process.keeps_total else column.rate
        if sidebands:
            rate = self._sideband(process, position, sidebands, rate)
        if rate == 0:
            if not sidebands:
                text = f"the histogram of {column} is empty, which stops Combine; here the process is left out"
                self._card.remarks.append(WarningText("empty-template", self._card.rate_line.says(text)))
            return None
        if total < 0:
            process.template = np.maximum(process.template, COMBINE_FLOOR)
            total = process.template.sum()
            text = (
                f"{column} has the negative total {rate:g}. As in Combine, its negative bins are lost, and the total "
                "is spread over its positive bins, or evenly if it has none; an analysis file keeps the shape"
            )
            self._card.departures.append(WarningText("negative-template", self._card.rate_line.says(text)))
        process.template, process.errors = process.template * (rate / total), process.errors * (rate / total)
        self._add_factors(process, position)
        self._add_systematics(process, position, line, rate / total)
        return process

    def _shapes_line(self, column: CardColumn) -> CardLine | None:
        where, templates = self._card.rate_line, self._templates
        line, data_line = templates.line(column.process, column.channel), templates.line(DATA, column.channel)
        if (line is None) != (data_line is None):
            (line or data_line or where).fail(f"of {DATA} and {column}, only one has a histogram; give both or neither")
        if line is None and column.rate == -1:
            where.fail(f"the rate of {column} is -1, but it has no histogram to take the total from")
        return line

    def _unscaled(self, column: CardColumn, line: CardLine | None) -> CardProcess:
        if line is None:
            return CardProcess(column, np.ones(1), np.zeros(1), has_histogram=False, keeps_total=True)
        template = self._templates.nominal(line, column.process, column.channel)
        values, total = template.values, template.values.sum()
        if column.rate not in (0, -1) and abs(total - column.rate) > _RATE_TOLERANCE * max(1, abs(column.rate)):
            self._card.rate_line.fail(
                f"the rate of {column} is {column.rate:g}, but its histogram holds {total:g}; correct it, or write -1"
            )
        stats = self._card.auto_stats.get(column.channel)
        has_other_sign = column.rate != -1 and total * column.rate <= 0 and not (column.rate == 0 < total)
        if has_other_sign or (total == 0 and values.any()) or (total < 0 and stats is not None):
            line.fail(f"the histogram of {column} adds up to {total:g}; it must be positive, or the rate 0")
        errors = self._errors(column, line, template) if stats and stats.threshold >= 0 else np.zeros(len(values))
        return CardProcess(column, values, errors, has_histogram=True, keeps_total=stats is None)

    def _errors(self, column: CardColumn, line: CardLine, template: CardTemplate) -> Array:
        values, variances = template
        if variances is None and (values != np.round(values)).any():
            text = (
                f"{column} is weighted but has no Sumw2, so autoMCStats takes the square root of each "
                "bin's content as its error, as Combine does"
            )
            self._card.remarks.append(WarningText("guessed-variances", line.says(text)))
        if variances is not None and not ((variances >= 0) & (variances < LARGEST**2)).all():
            line.fail(f"the histogram of {column} holds NaN or infinite errors, or a negative variance")
        return np.asarray(np.sqrt(np.abs(values) if variances is None else variances))

    def _sideband(self, process: CardProcess, position: int, sidebands: list[CardEffect], rate: float) -> float:
        """gmN: the yield when the sideband's true count is N (or 1 if N is 0), where its parameter is 1."""
        effect, column = sidebands[-1], process.column
        if len(sidebands) > 1:
            effect.line.fail(f"{column} already has a gmN, on {sidebands[0].line}; it can have only one")
        alpha, events = effect.entries[position][0], effect.events
        if abs(alpha * events - rate) > max(_SIDEBAND_TOLERANCE * max(rate, 1), alpha):
            effect.line.fail(f"{events:g} events times {alpha:g} is not the rate of {column}, {rate:g}; correct one")
        if not process.template.any():
            effect.line.fail(f"the histogram of {column} is empty, so gmN has no shape to scale")
        return alpha * max(events, 1.0) if process.keeps_total else rate

    def _add_factors(self, process: CardProcess, position: int) -> None:
        """rateParam, gmN and gmM."""
        lines: list[CardEffect | Definition] = [e for e in self._effects[position] if e.kind in ("gmN", "gmM")]
        lines += self._rate_params[position]
        self._remark_repeats(lines, process.column)
        for name, power in Counter(line.name for line in lines).items():
            process.modifiers.append(self._parameters.modifier(name, power))
        process.start = math.prod(self._parameters.start(line.name) for line in lines)
        if not abs(process.start) < LARGEST:
            lines[-1].line.fail(f"the factors on {process.column} start at {process.start:g}; check their exponents")

    def _add_systematics(self, process: CardProcess, position: int, line: CardLine | None, size: float) -> None:
        """`size` takes a histogram to the column's rate."""
        column = process.column
        shapes: list[CardEffect] = []
        norms: list[CardEffect] = []
        for effect in self._effects[position]:
            if effect.kind in ("lnN", "lnU"):
                norms.append(effect)
            elif effect.kind.endswith("?"):
                has_templates = self._templates.has(column.process, column.channel, f"{effect.template_name}Up")
                (shapes if has_templates else norms).append(effect)
            elif effect.is_shape and line is not None:
                shapes.append(effect)
            elif effect.is_shape:
                text = f"{column} has no histogram, so its shape entry is ignored, as in Combine; for a count use lnN"
                self._card.remarks.append(WarningText("shape-without-template", effect.line.says(text)))
        self._remark_repeats(norms, column)
        self._remark_repeats(shapes, column)
        factors = [(effect, self._factors(effect, position)) for effect in norms]
        if shapes and line is not None:
            process.variations = [self._variation(process, position, effect, line, size) for effect in shapes]
            factors += [(variation.effect, variation.factors) for variation in process.variations]
        # The interpolation is linear in the logarithms, so the factors of one parameter multiply.
        products: dict[str, Array] = {}
        for effect, down_and_up in factors:
            products[effect.name] = product = products.get(effect.name, 1.0) * down_and_up
            if not ((product >= SMALLEST) & (product <= LARGEST)).all():
                effect.line.fail(f"the effect on {column} is too large to compute with")
        for name, (down, up) in products.items():
            if not down == up == 1:
                parameter = self._parameters.parameter(name)
                process.modifiers.append(with_parameter(CombineNorm(parameter.name, up=up, down=down), parameter))

    def _factors(self, effect: CardEffect, position: int) -> Array:
        """Of an lnN or lnU, down and up."""
        entry = effect.entries[position]
        if len(entry) == 1 and entry[0] <= _SMALLEST_FACTOR and effect.kind != "lnU":
            text = (
                f"lnN {entry[0]:g} is read as a factor, as Combine reads it; "
                f"for a relative error of {entry[0]:.1%} write {1 + entry[0]:g}"
            )
            self._card.remarks.append(WarningText("small-factor", effect.line.says(text)))
        return np.array(entry if len(entry) == 2 else (1 / entry[0], entry[0]))

    def _variation(
        self, process: CardProcess, position: int, effect: CardEffect, line: CardLine, size: float
    ) -> CardVariation:
        column = process.column
        if process.template.sum() < 0:
            effect.line.fail(f"{column} has a negative total, so it cannot be morphed; use lnN, or an analysis file")
        scale, *others = effect.entries[position]
        if others:
            effect.line.fail(f"{column} has templates for {effect.name!r}, so its entry is one scale, not down/up")
        with located(effect.line):
            names = (effect.template_name + side for side in ("Down", "Up"))
            templates = size * np.array(
                [self._templates.varied(line, column.process, column.channel, n) for n in names]
            )
        stats = self._card.auto_stats.get(column.channel)
        if stats is not None and not stats.normalises:
            return CardVariation(effect, scale, templates, np.ones(2))
        ratios = templates.sum(axis=1) / process.template.sum()
        if ratios.min() <= 0:
            effect.line.fail(f"a variation of {column} does not add up to a positive number; rebin or remove it")
        with np.errstate(over="ignore"):
            factors = np.ones(2) if np.abs(ratios - 1).max() < _LEAST_NORM_CHANGE else ratios**scale
        return CardVariation(effect, scale, templates / ratios[:, None], factors)

    def _remark_repeats(self, lines: Sequence[CardEffect | Definition], column: CardColumn) -> None:
        first: dict[str, CardEffect | Definition] = {}
        for record in lines:
            if (earlier := first.setdefault(record.name, record)) is not record:
                text = f"{record.name!r} acts on {column} on {earlier.line} too, so it acts twice, as in Combine"
                self._card.remarks.append(WarningText("acts-twice", record.line.says(text)))
