"""A model as it was understood: its yields, its parameters and the engine that will run."""

from __future__ import annotations

from collections import Counter

import numpy as np

from hepcount._util.tables import Table, plural
from hepcount.bayes.engines import BayesianModel
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.parameters import DEFAULT_STRENGTH, Kind, Parameter
from hepcount.model.process import SHIFTS
from hepcount.studies.fitted import at_unit_strength, predicted_structure
from hepcount.studies.summarising import describe_data

_MOST_NAMES = 200
_KINDS = {
    Kind.FREE: "Free",
    Kind.NORMAL: "Normal constraint",
    Kind.POISSON: "Poisson constraint",
    Kind.BINOMIAL: "Binomial constraint",
    Kind.CORRELATED: "Correlated normal constraint",
    Kind.MIXTURE: "Mixture of Gammas",
}


def describe_model(model: BayesianModel) -> Table:
    likelihood = model.likelihood
    layout, structure = likelihood.layout, predicted_structure(likelihood)
    x = at_unit_strength(likelihood)[:, None]
    sums = np.bincount(structure.process_of_cell, structure.cell_yields(x)[:, 0], len(layout.processes))
    rows = [[(one.channel, str(one.size), *_data_cells(likelihood, i))] for i, one in enumerate(layout.channels)]
    for process, total in zip(layout.processes, sums, strict=True):
        if process.name in SHIFTS:
            continue
        name = f"{process.name} (signal)" if process.is_signal and process.name != "signal" else process.name
        rows[process.channel].append(("", "", name, f"{total:.6g}"))
    members = likelihood.parameters.members
    notes = [
        f"{label}: {_listed(found)}."
        for kind, label in _KINDS.items()
        if (found := [member for member in members if member.kind == kind and not member.fixed])
    ]
    if fixed := [f"{member.name} = {member.nominal:g}" for member in members if member.fixed]:
        notes.append(f"Fixed: {_first_few(fixed)}.")
    if likelihood.terms.poi != (DEFAULT_STRENGTH,):
        notes.append(f"Of interest: {_first_few(list(likelihood.terms.poi)) or 'none, so a fit is background-only'}.")
    engine = (
        "exact" if model.why_sampled is None or model.has_lone_parameter else f"sampling, since {model.why_sampled}"
    )
    return Table(
        f"Model of {describe_data(likelihood)}, {plural(len(members), 'parameter')}",
        ("channel", "bins", "process", "nominal events"),
        [row for channel in rows for row in channel],
        [*notes, *layout.notes, f"Bayesian engine: {engine}."],
    )


def _data_cells(likelihood: Likelihood, channel: int) -> tuple[str, str]:
    layout = likelihood.layout
    if layout.held_out_counts and (held_out := layout.held_out_counts[channel]) is not None:
        return "data (held out)", f"{held_out.sum():.12g}"
    if layout.is_masked[channel]:
        return "data", "blinded"
    total = likelihood.counts[layout.bins_of(channel)].sum()
    return ("Asimov data", f"{total:.6g}") if layout.is_asimov[channel] else ("data", f"{total:.12g}")


def _listed(members: list[Parameter]) -> str:
    """Names, with a large group of one-bin parameters as one entry."""
    sizes = Counter(member.group for member in members)
    names = (f"{m.group} ({sizes[m.group]} parameters)" if m.group and sizes[m.group] > 6 else m.name for m in members)
    return _first_few(list(dict.fromkeys(names)))


def _first_few(names: list[str]) -> str:
    hidden = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {hidden:,} more" if hidden > 0 else "")
