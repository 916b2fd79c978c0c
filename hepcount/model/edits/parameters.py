"""Edits of what is known of parameters: their values, their ranges, and a penalty on their curvature."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

from hepcount._util.checks import check_number
from hepcount.errors import InputError
from hepcount.model import formula
from hepcount.model.changes import ModelChange
from hepcount.model.modifiers import Formula
from hepcount.model.modifiers.factors import check_limits
from hepcount.model.parameters import Kind, Limits, Parameter
from hepcount.model.patterns import Patterns, as_patterns, select
from hepcount.model.specification import FormulaConstraint, Specification
from hepcount.model.terms.spelling import spell_out
from hepcount.model.terms.tables import Terms


def nominal_values(specification: Specification, terms: Terms) -> dict[str, float]:
    """Where each parameter is held if no value is given. A free one that is held for want of data keeps its start."""
    pairs = zip(terms.declared, terms.parameters, strict=True)
    return {one.name: (one if one.kind == Kind.FREE else now).start for one, now in pairs} | dict(specification.fixed)


def fix(specification: Specification, terms: Terms, items: Iterable[Patterns | Mapping[str, float]]) -> Specification:
    fixed = dict(specification.fixed)
    declared, nominal = {one.name: one for one in terms.declared}, nominal_values(specification, terms)
    for item in items:
        for pattern, given in item.items() if isinstance(item, Mapping) else [(item, None)]:
            for name in select(pattern, declared, "parameter", terms.groups):
                value = nominal[name] if given is None else check_number(given, f"the value of {name!r}")
                lower, upper = declared[name].lower, declared[name].upper
                if not lower <= value <= upper:
                    raise InputError(f"{name!r} cannot be fixed at {value:g}: its limits are {lower:g} and {upper:g}")
                fixed[name] = value
    return replace(specification, fixed=fixed)


def with_range(specification: Specification, terms: Terms, pattern: str, limits: Limits) -> Specification:
    """A start outside the new limits moves to the nearer one."""
    declared = {one.name: one for one in terms.declared}
    lower, upper = check_limits(limits, repr(pattern))
    names = select(pattern, declared, "parameter", terms.groups)
    for name in names:
        if declared[name].kind != Kind.FREE or declared[name].fixed or name in specification.fixed:
            raise InputError(f"only a free parameter takes a range, and {name!r} is constrained or fixed")
    # A factor with a parameter for each bin is declared once, under the name of their group.
    whole = {group for group, members in terms.per_bin_groups.items() if {*members} <= {*names}}
    chosen = {*names, *whole}

    def rewrite(parameter: Parameter) -> Parameter:
        if parameter.name not in chosen or parameter.kind != Kind.FREE:
            return parameter
        return replace(parameter, nominal=min(max(parameter.nominal, lower), upper), lower=lower, upper=upper)

    changed, new_terms = spell_out(specification.with_modifiers(lambda modifier: modifier._rewritten(rewrite)))
    for one in new_terms.declared:
        if one.name in chosen and (one.lower, one.upper) != (lower, upper):
            raise InputError(f"{one.name!r} has one range with the other bins of {one.group!r}; give it to that name")
    return changed


def regularise(specification: Specification, terms: Terms, tau: float, patterns: Patterns | None) -> Specification:
    """Tikhonov's penalty, tau (a - 2 b + c)^2 for each three neighbours, is a normal term of variance 1 / tau."""
    if patterns is None:
        names = [one.name for one in terms.declared if one.name in terms.strengths and one.kind == Kind.FREE]
        spectra = _spectra(names)
    else:
        known = [one.name for one in terms.declared]
        chosen = (select(pattern, known, "parameter", terms.groups) for pattern in as_patterns(patterns, "parameter"))
        names = list(dict.fromkeys(name for part in chosen for spectrum in _spectra(part) for name in spectrum))
        spectra = [names]
    if max(map(len, spectra), default=0) < 3:
        raise InputError(f"a second difference needs three parameters of one spectrum, but regularise has only {names}")
    kept = [one for one in specification.constraints if not (one.is_penalty and set(one.formula._names) <= set(names))]
    span, has_other_penalties = f"{spectra[0][0]} to {spectra[-1][-1]}", any(one.is_penalty for one in kept)
    changes = [
        one
        for one in specification.changes
        if one.edit != "regularise" or (has_other_penalties and one.parameter != span)
    ]
    if tau > 0 or has_other_penalties:
        changes.append(ModelChange("regularise", "", "", span, f"tau = {tau:g} on the second differences"))
    if tau > 0:
        differences = (
            "{} - 2 * {} + {}".format(*map(formula.name, spectrum[i : i + 3]))
            for spectrum in spectra
            for i in range(len(spectrum) - 2)
        )
        kept += [FormulaConstraint(Formula(text), 0.0, tau**-0.5, is_penalty=True) for text in differences]
    return replace(specification, constraints=tuple(kept), changes=tuple(changes))


def _spectra(names: Iterable[str]) -> list[list[str]]:
    """Parameters called "name[bin]" form one spectrum for each name, in the order of the bins if those are numbers."""
    by_stem: dict[str, list[str]] = {}
    for name in names:
        by_stem.setdefault(name.rpartition("[")[0], []).append(name)

    def bin_number(name: str) -> int:
        match = re.search(r"\[(\d+)\]$", name)
        return int(match[1]) if match else 0

    return [sorted(spectrum, key=bin_number) for spectrum in by_stem.values()]
