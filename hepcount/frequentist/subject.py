"""What a frequentist result is about: its parameter, and the kind of data behind it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NotRequired, TypedDict, cast

from hepcount._util.tables import plain_label
from hepcount.likelihood.likelihood import Likelihood


class Description(TypedDict):
    """The fields of a `Subject`, as keywords for a record."""

    parameter: str
    is_asimov: bool
    masked: tuple[str, ...]
    labels: Mapping[str, str]
    units: Mapping[str, str]
    asimov_stage: NotRequired[str]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Subject:
    """The fields that say what a record is about.

    Attributes
    ----------
    parameter
        The name of the parameter, or the text of the formula.
    is_asimov
        Whether the counts are expected ones, so that nothing in the record was observed.
    masked
        The channels whose counts were not used.
    labels, units
        Those that the model gives the parameter, by its name.
    asimov_stage
        Whether Asimov data are "pre-fit" or "post-fit"; empty for other data, or if that is not known.
    """

    parameter: str = "mu"
    is_asimov: bool = False
    masked: tuple[str, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict, compare=False)
    units: Mapping[str, str] = field(default_factory=dict, compare=False)
    asimov_stage: str = field(default="", compare=False)

    @property
    def _data_name(self) -> str:
        """What a table calls a number that comes from the counts."""
        return "Asimov data" if self.is_asimov else "unmasked data" if self.masked else "observed"

    @property
    def _shown_name(self) -> str:
        unit = self.units.get(self.parameter)
        return self._label(self.parameter) + (f" [{plain_label(unit)}]" if unit else "")

    def _stage_name(self, stage: str) -> str:
        """What a table calls the stage of an expected value. A fit to pre-fit Asimov data has seen no data."""
        return "pre-fit Asimov data" if stage == "post-fit" and self.asimov_stage == "pre-fit" else stage

    def _label(self, name: str) -> str:
        return plain_label(self.labels[name]) if name in self.labels else name

    def _data_notes(self) -> list[str]:
        masked = [f"Masked, and not used: {', '.join(self.masked)}."] if self.masked else []
        return ["From Asimov data.", *masked] if self.is_asimov else masked


def describe(likelihood: Likelihood, parameter: str, others: Collection[str] = ()) -> Description:
    """For a result about one parameter or formula, which may show `others` too."""
    layout, shown = likelihood.layout, {parameter, *others}
    members = [member for member in likelihood.parameters.members if member.name in shown]
    return Description(
        parameter=parameter,
        is_asimov=likelihood.is_asimov,
        masked=layout.blinded,
        labels={member.name: member.label for member in members if member.label},
        units={member.name: member.unit for member in members if member.unit},
        asimov_stage=layout.asimov.stage if layout.asimov and likelihood.is_asimov else "",
    )


def description_of(subject: Subject) -> Description:
    """For another record about the same."""
    return cast("Description", {name: getattr(subject, name) for name in Description.__annotations__})
