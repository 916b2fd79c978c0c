"""Which counts a question is put to: those of the file, the unmasked ones alone, or Asimov data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hepcount.errors import InputError
from hepcount.fitter import Fitter
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.model import Model, with_asimov_data
from hepcount.model.patterns import select
from hepcount.report.studies import Scope, Settings
from hepcount.studies.asimov import set_by_one_number, value_without_signal
from hepcount.studies.fitted import data_remark

#: In place of a pattern: the parameters of interest, as `Fitter.asimov` takes them for a plain number.
OF_INTEREST = ""
_MOST_NAMED = 6


class Dataset(NamedTuple):
    """A model with its counts, and a sentence on them unless they are simply those of the file."""

    fitter: Fitter
    remark: str = ""


@dataclass(frozen=True)
class Blinding:
    """`blinded` names the masked channels that results are expected for; those `left_out` are never fitted."""

    fitter: Fitter
    blinded: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    #: True values of Asimov data, by pattern.
    injected: Mapping[str, float] = field(default_factory=dict)

    @property
    def is_expected(self) -> bool:
        """Whether questions about the signal get Asimov data."""
        return bool(self.blinded or self.injected)

    @property
    def has_counts(self) -> bool:
        return any(channel.observed is not None for channel in self.fitter.channels)

    def scope(self, settings: Settings) -> Scope:
        return Scope(self.unmasked(), settings, self.has_counts, self.is_expected)

    def unmasked(self) -> Model:
        """The model with placeholders for all counts, so that a strength whose signal is masked is of interest."""
        model = self.fitter.model
        if not self.is_expected:
            return model
        filled = with_asimov_data(model, np.maximum(model._terms.counts, 1), {})
        return filled.mask(*self.left_out) if self.left_out else filled

    def seen(self) -> Dataset:
        """For questions about the counts themselves. A blind analysis fits them with the background alone."""
        if not self.blinded:
            return Dataset(self.fitter)
        model = self.fitter.model
        nulls = {name: value_without_signal(model, name) for name in model.poi if name in model._terms.strengths}
        nulls = {name: value for name, value in nulls.items() if value or _allows_zero(model, name)}
        held = f", with {_listed(nulls)}" if nulls else ""
        fitted = f"only the other channels are fitted{held}" if self.has_counts else "no counts are left to fit"
        remark = f"Blind run{data_remark(False, self.blinded)}: {fitted}."
        return Dataset(Fitter(model.fix(nulls)) if nulls else self.fitter, remark)

    def tested(self, stage: str, parameter: str | None = None, value: float | None = None) -> Dataset:
        """For questions about the signal: `asimov`, if the run is blind or a signal is injected."""
        return self.asimov(stage, parameter, value) if self.is_expected else Dataset(self.fitter)

    def asimov(self, stage: str, parameter: str | None = None, value: float | None = None) -> Dataset:
        """What is not injected is nominal, but the tested `parameter` has `value` if given; 0 stands for no signal."""
        filled = self.unmasked()
        truth = {name: filled.parameters[name].start for name in filled.poi}
        if value is not None and (name := parameter or next(iter(filled.poi), None)):
            truth[name] = value or value_without_signal(filled, name)
        for pattern, injected in self.injected.items():
            if pattern == OF_INTEREST and not filled.poi:
                raise InputError("the model has no parameter of interest to inject; write NAME=VALUE")
            if pattern == OF_INTEREST:
                names = set_by_one_number(Likelihood(filled._terms))
            else:
                names = select(pattern, filled.parameters, "parameter", filled.groups)
            truth |= dict.fromkeys(names, injected)
        is_fitted = stage == "post-fit" and self.has_counts
        fitted = "fitted to the unmasked data" if self.blinded else "fitted to the data"
        source = fitted if is_fitted else "at their nominal values"
        remark = f"Asimov data at {_listed(truth) or 'no signal'}, with the other parameters {source}."
        if self.blinded:
            remark = f"Blind run{data_remark(False, self.blinded)}: {remark}"
        expected = self.fitter.asimov(truth, stage=stage)
        # Channels that are masked but not blinded stay out of the fit to Asimov data too.
        return Dataset(Fitter(expected.model.mask(*self.left_out)) if self.left_out else expected, remark)


def _allows_zero(model: Model, name: str) -> bool:
    lower, upper = model.parameters[name].limits
    return (lower or 0) <= 0 <= (upper or 0)


def _listed(values: Mapping[str, float]) -> str:
    shown = [f"{name} = {value:g}" for name, value in values.items()][:_MOST_NAMED]
    return ", ".join(shown) + (f" and {len(values) - len(shown)} more" if len(values) > len(shown) else "")
