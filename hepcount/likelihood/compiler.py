"""A model in, its likelihood out: compiled, and checked against what was seen in each bin."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import Advice, InputError, WarningText, emit
from hepcount.likelihood.likelihood import Likelihood
from hepcount.likelihood.validity import beyond_templates
from hepcount.model.model import Model
from hepcount.model.parameters import Kind
from hepcount.model.process import COVARIANCE

#: Samples that cancel leave this share of their size behind.
_ROUNDING = 1e-12


def compile_likelihood(model: Model) -> Likelihood:
    """The likelihood of a model. The model's warnings are emitted here, with those about its bins."""
    likelihood = Likelihood(model._terms)
    parameters = likelihood.parameters
    for text in beyond_templates(likelihood, dict(zip(parameters.names, parameters.nominal, strict=True))):
        raise InputError(f"{text}, which does not extrapolate")
    emit([*likelihood.warnings, *_check_expectations(likelihood)])
    return likelihood


def _check_expectations(likelihood: Likelihood) -> Iterator[WarningText]:
    parameters, yields, layout, counts = likelihood.parameters, likelihood.yields, likelihood.layout, likelihood.counts
    cells, x = yields.cells, parameters.prior_mean[:, None].copy()
    # A factor that starts at zero does not make its process absent.
    is_free = (parameters.kind == Kind.FREE) & ~parameters.fixed
    x[is_free & (x[:, 0] == 0) & ~np.isin(np.arange(len(x)), yields.formula_parameters)] = 1.0
    sizes = likelihood.structure.cell_yields(x)[:, 0]
    signal, background = (yields.to_bins @ (sizes * part) for part in (cells.is_signal, ~cells.is_signal))
    noise = _ROUNDING * (yields.to_bins @ (np.abs(sizes) * ~cells.is_signal))
    # In a bin with a factor that can change its sign or is computed, the yields at the start prove nothing.
    is_shift = np.array([one.group == COVARIANCE for one in parameters.members], dtype=bool)
    is_open = np.append((parameters.lower < 0) | is_shift, np.ones(len(cells.formulas) + 1, dtype=bool))
    is_open[: len(parameters)] &= ~parameters.fixed & (parameters.kind != Kind.NORMAL)
    is_open[-1] = False
    is_open_cell = is_open[cells.factors].any(axis=0)
    is_plain, has_plain_background = (
        ~np.isin(np.arange(yields.bins), cells.bin[open_cells])
        for open_cells in (is_open_cell, is_open_cell & ~cells.is_signal)
    )
    empty = (background <= noise) & is_plain

    def first(bad: Array) -> tuple[int, str]:
        index = int(np.argmax(bad))
        return index, layout.where(index)

    _check_signal(likelihood, signal)
    if (bad := (background < -noise) & (signal <= 0) & is_plain).any():
        index, where = first(bad)
        raise InputError(f"{where}: the backgrounds add up to {background[index]:.4g}; rebin until they are positive")
    if (bad := empty & (signal < 0)).any():
        index, where = first(bad)
        raise InputError(
            f"{where}: the signal is {signal[index]:.4g} over no background, which forbids every mu above "
            "zero; rebin until the total is positive"
        )
    if (bad := empty & (signal == 0) & (counts > 0)).any():
        index, where = first(bad)
        raise InputError(
            f"{where}: {counts[index]:g} events are observed, but neither signal nor background is "
            "expected; add the missing background, or rebin"
        )
    if (bad := (background < -noise) & is_plain).any():
        index, where = first(bad)
        yield WarningText(
            "negative-background",
            f"{where}: the backgrounds add up to {background[index]:.4g}, which forbids the smallest signals. "
            "What needs the background alone, such as CLs or a significance, is refused; rebin until they are positive",
        )
    with_background = [process.channel for process in layout.processes if not process.is_signal]
    has_no_background = (np.abs(background) <= noise) & has_plain_background
    if (bad := has_no_background & (counts > 0) & np.isin(layout.channel_of_bin, with_background)).any():
        index, where = first(bad)
        others = f" (and in {bad.sum() - 1} more)" if bad.sum() > 1 else ""
        varied = cells.shapes.target[~cells.is_signal[cells.shapes.target]]
        cause = "signal or a Shape variation" if index in cells.bin[varied] else "signal"
        yield WarningText(
            "empty-background",
            f"{where}: the background is empty here{others}, so the observed events can only be {cause}; "
            f"if the simulation ran out of events, rebin or give the bin {Advice.EMPTY_BACKGROUND}",
        )


def _check_signal(likelihood: Likelihood, signal: Array) -> None:
    """A signal that was given, but is zero everywhere, is a mistake. A negative one is a deficit to measure."""
    terms = likelihood.terms
    declared = [one for one in terms.declared if one.name in terms.strengths]
    if len(declared) != 1 or declared[0].lower < 0 or terms.cells.formulas:
        return
    is_measured = declared[0].name in terms.poi and not any(terms.layout.is_masked)
    if not (signal if is_measured else terms.cells.nominal[terms.cells.is_signal]).any():
        raise InputError(f"no channel has a signal, so there is nothing to measure; {Advice.PASS_SIGNAL}")
