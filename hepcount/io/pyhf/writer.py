"""A Model as a pyhf workspace. It is written from the model's terms, where every Gamma and MC error is a parameter."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hepcount.errors import InputError, WarningText
from hepcount.io.pyhf.drafts import (
    Draft,
    Findings,
    check_whole_model,
    compare_conventions,
    drafts_of,
    range_settings,
    reaches,
)
from hepcount.model.model import Model
from hepcount.model.modifiers.mc_errors import errors_of_samples
from hepcount.model.parameters import MC_STATISTICS, Kind, Parameter, standard_normal
from hepcount.model.terms.tables import Terms

#: A prior's power below this is rounding.
_ROUNDING = 1e-9


def write_workspace(model: Model) -> tuple[dict[str, Any], list[WarningText]]:
    """The workspace, and where its conventions differ from the model's."""
    terms, writer = model._terms, _WorkspaceWriter(model._terms)
    for (channel, name), process in model._specification.processes.items():
        if process.is_computed and list(writer.obstacles):
            writer.obstacles.add("a Curve or Morph, as its samples have fixed templates: {}", f"{channel}/{name}")
    if obstacles := "".join(f"\n- {text}" for text in writer.obstacles):
        raise InputError(f"a pyhf workspace cannot express:{obstacles}\nAn analysis file (.toml) holds everything")
    names = [binning.channel for binning in terms.layout.channels]
    samples: list[list[dict[str, Any]]] = [[] for _ in names]
    for draft in writer.drafts:
        while any(sample["name"] == draft.name for sample in samples[draft.channel]):
            draft.name += "_"  # several processes may each have a shift for their MC error
        samples[draft.channel].append(
            {"name": draft.name, "data": draft.nominal.tolist(), "modifiers": draft.modifiers}
        )
    counts = [terms.counts[terms.layout.bins_of(i)].tolist() for i in range(len(names))]
    workspace = {
        "version": "1.0.0",
        "channels": [{"name": name, "samples": part} for name, part in zip(names, samples, strict=True)],
        "observations": [{"name": name, "data": part} for name, part in zip(names, counts, strict=True)],
        "measurements": [{"name": "measurement", "config": {"poi": writer.poi, "parameters": writer.settings}}],
    }
    return workspace, [WarningText("pyhf-convention", f"in the workspace, {text}") for text in writer.differences]


class _WorkspaceWriter:
    """Turns each parameter into a modifier, or finds why it cannot be one."""

    def __init__(self, terms: Terms) -> None:
        self.drafts, self.obstacles, self.differences = drafts_of(terms), Findings(), Findings()
        self.settings: list[dict[str, Any]] = []
        self.poi = ""
        self._terms, self._reaches = terms, reaches(terms)
        #: The parameters as the workspace has them: a Gamma in events becomes a factor near 1, and so on.
        self._members = list(terms.parameters)
        self._poi_row = next((i for i, one in enumerate(terms.parameters) if one.name in terms.poi[:1]), None)
        self._names = {one.name for one in terms.parameters}
        self._fractions = {row for simplex in terms.simplices for row in simplex.index.tolist()}
        self._pulls = {row for draft in self.drafts for row in [*draft.shapes, *draft.norms]}
        #: The samples that each parameter or formula multiplies, until it has been dealt with.
        self._scaled: defaultdict[int, list[Draft]] = defaultdict(list)
        for draft in self.drafts:
            for row in draft.powers:
                self._scaled[row].append(draft)
        check_whole_model(terms, self.obstacles)
        compare_conventions(terms, self.differences)
        self._take_in_constants()
        self._add_free_factors()
        self._add_constrained_factors()
        self._add_pulls()
        if terms.poi and not self.poi and not list(self.obstacles):
            self.obstacles.add("a parameter of interest that is no modifier by itself: {}", terms.poi[0])

    def _take_in_constants(self) -> None:
        """Formulas of fixed parameters, and fixed factors that are no normfactor or lumi, go into the yields."""
        fixed = {one.name: one.start for one in self._members if one.fixed}
        for row, drafts in list(self._scaled.items()):
            if row >= len(self._members):
                formula = self._terms.cells.formulas[row - len(self._members)]
                if not fixed.keys() >= set(formula.names):
                    tables = [one.name for one in self._members if one.quantiles and one.name in formula.names]
                    self.obstacles.add("factors with a distribution of their own: {}", *tables)
                    self.obstacles.add("formulas: {}", *([] if tables else [f"{formula!s:.60}"]))
                    del self._scaled[row]
                    continue
                value = float(formula.evaluate(fixed))
            elif (member := self._members[row]).fixed and (
                member.group or row in self._pulls or not self._is_whole(row)
            ):
                value = member.start
            else:
                continue
            for draft in drafts:
                draft.scale(row, value)
            del self._scaled[row]

    def _add_free_factors(self) -> None:
        by_bin = defaultdict(list)
        for row in sorted(self._scaled):
            member = self._members[row]
            if row in self._pulls:
                self.obstacles.add("a parameter that is both a factor and a Norm or Shape: {}", member.name)
                del self._scaled[row]
            elif member.kind == Kind.FREE and member.group:
                by_bin[member.group].append(row)
            elif member.kind == Kind.NORMAL and member.name == "lumi" and self._is_whole(row):
                self._add_whole("lumi", row, auxdata=[member.auxiliary], sigmas=[member.sigma])
            elif member.kind == Kind.FREE or member.fixed:
                self._add_whole("normfactor", row)
        for name, rows in by_bin.items():
            if not self._add_shapefactor(name, rows):
                for row in rows:
                    self._add_whole("normfactor", row)

    def _add_whole(self, kind: str, row: int, **constraint: list[float]) -> None:
        name = self._members[row].name
        if not self._is_whole(row):
            self.obstacles.add("a free factor that is squared, or scales only some bins of a sample: {}", name)
        for draft in self._scaled.pop(row):
            draft.add(kind, name)
        self._set(kind, name, [row], **constraint)

    def _add_shapefactor(self, name: str, rows: list[int]) -> bool:
        """Add these parameters as one shapefactor, if each has the same bin in all samples. Says whether it did."""
        drafts = self._scaled_by(rows)
        if len({len(draft.nominal) for draft in drafts}) > 1 or (in_bins := self._in_bins(rows, drafts)) is None:
            return False
        if any(row is None and draft.is_filled[i] for draft in drafts for i, row in enumerate(in_bins)):
            return False
        name = self._new_name(name)
        for draft in drafts:
            draft.add("shapefactor", name)
        for row in rows:
            del self._scaled[row]
        self._set("shapefactor", name, in_bins)
        return True

    def _add_constrained_factors(self) -> None:
        """Parameters of one bin are gathered by their names into a staterror or a shapesys."""
        kinds = (Kind.NORMAL, Kind.POISSON)
        left = [row for row in sorted(self._scaled) if self._members[row].kind in kinds and row not in self._fractions]
        # A staterror or shapesys is written in events, so all that rescales the yields must come before it.
        for row in left:
            self._to_relative_factor(row)
        while others := {row for row in left if not self._per_bin_kind(row)}:
            for row in sorted(others):
                self._add_as_shape(row)
            left = [row for row in left if row not in others]
        gathered = defaultdict(list)
        for row in left:
            position = self._scaled[row][0].channel
            stem = _stem(self._members[row], self._terms.layout.channels[position].channel)
            gathered[self._per_bin_kind(row), position, stem].append(row)
        for (kind, _, stem), rows in gathered.items():
            drafts = self._scaled_by(rows)
            is_one = self._in_bins(rows, drafts) is not None and (kind == "staterror" or len(drafts) == 1)
            for part in [rows] if is_one else [[row] for row in rows]:
                self._add_per_bin(kind, stem, part)

    def _per_bin_kind(self, row: int) -> str:
        """Either "staterror" or "shapesys"; empty unless it multiplies one bin, with a positive yield, once."""
        member, drafts = self._members[row], self._scaled[row]
        places = {
            (draft.channel, int(i), draft.powers[row][i]) for draft in drafts for i in draft.powers[row].nonzero()[0]
        }
        (_, index, power), *others = places
        if others or power > 1 or sum(draft.nominal[index] for draft in drafts) <= 0:
            return ""
        if member.kind == Kind.NORMAL:
            return "staterror" if member.start > 0 else ""
        if len(drafts) == 1:
            return "shapesys"
        return "staterror" if member.group == MC_STATISTICS else ""

    def _add_per_bin(self, kind: str, stem: str, rows: list[int]) -> None:
        drafts = self._scaled_by(rows)
        in_bins = self._in_bins(rows, drafts) or []
        for row in rows:
            self._adapt_gamma(row, kind)
        members = [None if row is None else self._members[row] for row in in_bins]
        relative = np.array([0 if m is None else m.sigma if kind == "staterror" else m.rate**-0.5 for m in members])
        errors = errors_of_samples(relative, np.array([draft.nominal for draft in drafts]))
        name = stem if any(one and one.name == stem for one in members) else self._new_name(stem)
        for draft, own in zip(drafts, errors, strict=True):
            draft.add(kind, name, own.tolist())
        measured = [1.0 if one is None else one.auxiliary for one in members]
        usual = [1.0 if one is None or kind == "staterror" else one.rate for one in members]
        self._set(kind, name, in_bins, **({} if measured == usual else {"auxdata": measured}))

    def _to_relative_factor(self, row: int) -> None:
        """A process's own Gamma counts events, and pyhf's parameters lie near 1."""
        member = self._members[row]
        if member.kind == Kind.POISSON and member.origin is not None and row != self._poi_row:
            unit = member.start or 1 / member.rate
            for draft in self._scaled[row]:
                draft.scale(row, unit)
            rate = member.auxiliary or 1.0
            self._members[row] = replace(member, rate=rate, lower=member.lower / unit, upper=member.upper / unit)
            self._reaches[row] /= unit

    def _adapt_gamma(self, row: int, kind: str) -> None:
        member = self._members[row]
        if member.kind == Kind.POISSON and kind == "staterror":
            self.differences.add("MC errors that samples share have a normal term, not a Poisson one: {}", member.name)
            self._members[row] = replace(member, kind=Kind.NORMAL, auxiliary=member.start, sigma=member.rate**-0.5)
        elif member.kind == Kind.POISSON and abs(member.prior_power) > _ROUNDING:
            self.differences.add(
                "a Gamma keeps its constraint term but not its prior, so Bayesian results change: {}", member.name
            )

    def _add_as_shape(self, row: int) -> None:
        """A normal factor m + s x is linear, as a histosys is. It cannot multiply another histosys."""
        member, drafts = self._members[row], self._scaled[row]
        is_linear = not any((draft.powers[row] > 1).any() or self._has_shapes(draft, row) for draft in drafts)
        if member.kind == Kind.POISSON:
            self.obstacles.add("a Gamma over several bins or samples, or on a negative yield: {}", member.name)
        elif not is_linear:
            self.obstacles.add("a normal factor on a sample with a Shape or another such factor: {}", member.name)
        elif row != self._poi_row:
            for draft in drafts:
                change = member.sigma * draft.nominal * draft.powers[row]
                draft.scale(row, member.auxiliary)
                draft.shapes[row] = np.array([change, -change])
            lower, upper = ((end - member.auxiliary) / member.sigma for end in (member.lower, member.upper))
            self._members[row] = replace(standard_normal(member.name), lower=lower, upper=upper)
            self._pulls.add(row)

    def _has_shapes(self, draft: Draft, row: int) -> bool:
        return any(changes[:, draft.powers[row] > 0].any() for changes in draft.shapes.values())

    def _add_pulls(self) -> None:
        for draft in self.drafts:
            for row, changes in draft.shapes.items():
                up, down = (draft.nominal + changes).tolist()
                draft.add("histosys", self._members[row].name, {"hi_data": up, "lo_data": down})
            for row, (up, down) in draft.norms.items():
                draft.add("normsys", self._members[row].name, {"hi": up, "lo": down})
        for row in sorted(self._pulls):
            member = self._members[row]
            if not member.fixed and member.kind != Kind.CORRELATED and (member.kind, member.sigma) != (Kind.NORMAL, 1):
                self.obstacles.add("a Norm or Shape whose constraint is no normal of width 1: {}", member.name)
            self._set("normsys", member.name, [row], **({"auxdata": [member.auxiliary]} if member.auxiliary else {}))

    def _set(self, kind: str, name: str, rows: Sequence[int | None], **constraint: list[float]) -> None:
        is_poi = self._poi_row is not None and list(rows) == [self._poi_row]
        members = [None if row is None else (self._members[row], float(self._reaches[row])) for row in rows]
        if settings := constraint | range_settings(kind, members, is_poi=is_poi and kind == "normfactor"):
            self.settings.append({"name": name, **settings})
        if is_poi:
            self.poi, member = name, self._members[rows[0] or 0]
            if kind == "normfactor" and (member.lower, member.upper) != (0, math.inf):
                self.differences.add('the range of {} is finite, and hepcount applies it only with limits="file"', name)

    def _is_whole(self, row: int) -> bool:
        return all(draft.is_scaled_whole(row) for draft in self._scaled[row])

    def _scaled_by(self, rows: list[int]) -> list[Draft]:
        return list(dict.fromkeys(draft for row in rows for draft in self._scaled[row]))

    def _in_bins(self, rows: list[int], drafts: list[Draft]) -> list[int | None] | None:
        """Each bin's parameter, if each has one bin to itself and multiplies all these samples there once."""
        in_bins: list[int | None] = [None] * len(drafts[0].nominal)
        for row in rows:
            index, *others = {int(i) for draft in self._scaled[row] for i in draft.powers[row].nonzero()[0]}
            filled = [draft for draft in drafts if draft.is_filled[index]]
            if (
                others
                or in_bins[index] is not None
                or any(row not in d.powers or d.powers[row][index] != 1 for d in filled)
            ):
                return None
            in_bins[index] = row
        return in_bins

    def _new_name(self, name: str) -> str:
        while name in self._names:
            name += "_"
        self._names.add(name)
        return name


def _stem(member: Parameter, channel: str) -> str:
    """The name of a per-bin parameter's modifier. pyhf cuts that of a staterror at a slash."""
    name = re.sub(r"\[\d+\]$", "", member.name) if member.origin is None else f"{member.origin.stem}_{channel}"
    return name.replace("/", "_")
