"""All that a model says, checked and in one form. Edits and writers work on this record."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from hepcount._util.arrays import Array
from hepcount.distributions.dirichlet import Dirichlet
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.errors import WarningText
from hepcount.model.changes import ModelChange
from hepcount.model.channel import Channel
from hepcount.model.modifiers import Formula, Free, Modifier, Strength
from hepcount.model.parameters import DEFAULT_STRENGTH, Parameter
from hepcount.model.process import Process

#: A process, as (channel, name).
Place: TypeAlias = tuple[str, str]

Strengths: TypeAlias = Strength | float | Mapping[str, Strength | float]


class AsimovOrigin(NamedTuple):
    """How `Fitter.asimov` made a model's data."""

    #: "pre-fit" or "post-fit".
    stage: str
    #: The channels that were masked before.
    unmasked: tuple[str, ...] = ()


class FormulaConstraint(NamedTuple):
    """A normal term on a formula."""

    formula: Formula
    mean: float
    std: float
    #: Whether it regularises. That is no measurement, so simulated data leave its mean alone.
    is_penalty: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Specification:
    """Dirichlets and the covariance stand in the order of the channels, with no labels."""

    channels: tuple[Channel, ...]
    fractions: Dirichlet | None = None
    shared_background: GammaDirichlet | None = None
    correlations: Mapping[tuple[str, str], float] = field(default_factory=dict)
    covariance: Array | None = None
    constraints: tuple[FormulaConstraint, ...] = ()
    strengths: Mapping[Place, Strength] = field(default_factory=dict)
    #: For the signals that `strengths` does not list.
    default_strength: Strength = field(default_factory=lambda: Free(DEFAULT_STRENGTH))
    #: None stands for the free parameters of the strengths.
    poi: tuple[str, ...] | None = None
    #: The channels with floor="process".
    floored: frozenset[str] = frozenset()
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    #: Other outcomes of auxiliary measurements, as post-fit Asimov data have; see `Parameter.measured_as`.
    measurements: Mapping[str, float] = field(default_factory=dict)
    asimov: AsimovOrigin | None = None
    changes: tuple[ModelChange, ...] = ()
    #: What a reader found, for every result to repeat.
    warnings: tuple[WarningText, ...] = ()
    #: The files that it was read from, which saving must not replace.
    sources: tuple[Path, ...] = ()

    def strength_of(self, place: Place) -> Strength:
        return self.strengths.get(place, self.default_strength)

    @property
    def processes(self) -> dict[Place, Process]:
        return {(channel.name, one.name): one for channel in self.channels for one in channel._processes}

    @property
    def modifiers(self) -> Iterator[Modifier]:
        """Those of the processes, the strengths and the constraints."""
        yield from (modifier for process in self.processes.values() for modifier in process.modifiers)
        yield from map(self.strength_of, signal_places(self.channels))
        yield from (constraint.formula for constraint in self.constraints)

    @property
    def formula_names(self) -> set[str]:
        """All that formulas, curves and constraints name."""
        return {name for modifier in self.modifiers if modifier._arguments for name in modifier._names}

    def factor_starts(self, parameters: Iterable[Parameter]) -> dict[str, float]:
        """What each name means in a formula before any fit, that of a per-bin `Free` too."""
        given = (one for modifier in self.modifiers for one in (modifier, *modifier._declared))
        starts = {one.name: one.start for one in given if isinstance(one, Free)}
        return starts | {one.name: one.factor_at(one.nominal) for one in parameters}

    def with_changes(self, changes: Iterable[ModelChange]) -> Specification:
        return replace(self, changes=(*self.changes, *changes))

    def with_processes(self, edit: Callable[[Channel, Process], Process | None]) -> Specification:
        """With each process as `edit` leaves it; None removes it."""
        channels = (
            channel._with(processes=filter(None, (edit(channel, process) for process in channel._processes)))
            for channel in self.channels
        )
        return replace(self, channels=tuple(channels))

    def with_modifiers(self, edit: Callable[[Any], Any]) -> Specification:
        """With every modifier as `edit` leaves it, those of strengths and constraints too. It keeps their classes."""
        return replace(
            self.with_processes(lambda _, process: process.with_modifiers(edit)),
            strengths={place: edit(strength) for place, strength in self.strengths.items()},
            default_strength=edit(self.default_strength),
            constraints=tuple(one._replace(formula=edit(one.formula)) for one in self.constraints),
        )


def signal_places(channels: Iterable[Channel]) -> list[Place]:
    return [(channel.name, one.name) for channel in channels for one in channel._processes if one.is_signal]


def signal_channels(channels: Iterable[Channel]) -> list[Channel]:
    return [channel for channel in channels if any(process.is_signal for process in channel._processes)]


def count_bins(channels: Iterable[Channel]) -> int:
    return sum(channel._binning.size for channel in channels)
