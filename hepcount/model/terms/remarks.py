"""What results say about how the input was read."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping

import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import WarningText
from hepcount.histograms.binned import ambiguous_variances_warning
from hepcount.model.changes import ModelChanges
from hepcount.model.specification import Specification
from hepcount.model.terms.tables import Terms

_MOST_NAMES, _MOST_SUMS = 6, 3
#: A bin's whole error, Poisson and MC together, may be misjudged by this factor before that is worth a warning.
_MOST_MISJUDGED = 1.15
#: Parts of a name that describe a yield's uncertainty or its measurement, and hardly a process.
_ERROR_WORDS = frozenset(
    {"err", "error", "errors", "sd", "sigma", "std", "stddev", "stdev", "delta"}
    | {"unc", "uncert", "uncertainty", "stat", "statistical", "sys", "syst", "systematic"}
)
_UP_WORDS, _DOWN_WORDS = (
    frozenset(("up", "hi", "high", "upper", "plus")),
    frozenset(("down", "dn", "lo", "low", "lower", "minus")),
)
_OFF_WORDS = frozenset(("off", "noff", "sideband", "cr", "control"))
_TRANSFER_WORDS, _EXPOSURE_WORDS = frozenset(("alpha", "tf", "transfer")), frozenset(("tau", "exposure"))


def reading_notes(specification: Specification) -> tuple[str, ...]:
    """Which histograms bring an MC uncertainty, which are taken as exact, and which numbers were added up."""
    processes, notes = specification.processes.values(), []
    if names := [one.name for one in processes if one.variances is not None and not one.has_own_mc_stat]:
        notes.append(f"MC statistics included, as one Gamma a bin: {_listed(names)}.")
    if names := [process.name for process in processes if process.has_own_mc_stat]:
        notes.append(f"MC statistics included, as a Gamma for each sample and bin: {_listed(names)}.")
    if names := [process.name for process in processes if process.has_unused_variances]:
        notes.append(f"MC statistics left out, though variances are tracked: {_listed(names)}.")
    if names := [process.name for process in processes if process.untracked]:
        notes.append(f"Taken as exactly known, with no MC statistics (no variances tracked): {_listed(names)}.")
    if sums := [f"{channel}: {_as_sum(parts)}" for channel, parts in _plain_sums(specification)]:
        more = f"; and {len(sums) - _MOST_SUMS} more" if len(sums) > _MOST_SUMS else ""
        notes.append(f"Added up as exactly known processes: {'; '.join(sums[:_MOST_SUMS])}{more}.")
    if (origin := specification.asimov) is not None:
        also = f", and also fill what was masked: {_listed(list(origin.unmasked))}" if origin.unmasked else ""
        notes.append(f"The Asimov data are {origin.stage}{also}.")
    if names := [channel.name for channel in specification.channels if channel._is_held_out]:
        notes.append(f"Held out of the fit: {_listed(names)}.")
    if names := [one.formula.name for one in specification.constraints if not one.is_penalty]:
        notes.append(f"Normal terms on formulas: {_listed(names)}.")
    if weights := [f"{one.std**-2:.4g}" for one in specification.constraints if one.is_penalty]:
        notes.append(f"Regularised with tau = {_listed(weights)}; the errors leave out the bias that this brings.")
    if changes := tuple(one for one in specification.changes if one.edit not in ("hold_out", "regularise")):
        notes.append(f"Edited by {ModelChanges(changes)._in_brief()}.")
    return tuple(notes)


def reading_warnings(specification: Specification) -> Iterator[WarningText]:
    for channel, parts in _plain_sums(specification):
        if meant := _gamma_meant(parts):
            yield WarningText(
                "summed-uncertainty",
                f"channel {channel!r}: these are added up as processes, {_as_sum(parts)}. For one yield with an "
                f"uncertainty write {meant}; if they are processes, write each as Sample(...), "
                "or in TOML as { yields = ... }",
            )
    if names := [process.name for process in specification.processes.values() if process.has_ambiguous_variances]:
        yield ambiguous_variances_warning(f"the histogram of {_listed(names)}")


def shared_error_warnings(terms: Terms, yields: Array) -> tuple[WarningText, ...]:
    """A shared MC error is worked out at the nominal yields. `yields` are those of `channel_cells` after a fit."""
    (parameter, cell, error), layout, cells = terms.shared_errors, terms.layout, terms.cells
    is_used = layout.fitted_bins[cells.bin[cell]] & ~np.array(
        [terms.parameters[i].fixed for i in parameter], dtype=bool
    )
    if not is_used.any():
        return ()
    cell, error = cell[is_used], error[is_used]
    _, first, group = np.unique(parameter[is_used], return_index=True, return_inverse=True)
    nominal, fitted, bins = cells.nominal[cell], yields[cell], cells.bin[cell[first]]
    true = np.bincount(group, (fitted * error) ** 2)
    poisson = np.maximum(np.bincount(cells.bin[: len(yields)], yields)[bins], 1.0)
    with np.errstate(all="ignore"):
        growth = np.bincount(group, fitted) / np.bincount(group, nominal)
        assumed = np.bincount(group, (nominal * error) ** 2) * growth**2
        misjudged = np.nan_to_num(np.abs(np.log((poisson + true) / (poisson + assumed))) / 2, posinf=0.0)
    if not misjudged[worst := int(misjudged.argmax())] > math.log(_MOST_MISJUDGED):
        return ()
    text = (
        f"{layout.where(int(bins[worst]))}: the fit scales the samples that share an MC error so differently that it "
        f"is {true[worst] ** 0.5:.3g} events, where the model has {assumed[worst] ** 0.5:.3g}, so errors and "
        'significances are wrong. Give the samples mc_stat="own", or scale them to their fitted sizes beforehand'
    )
    return (WarningText("scaled-mc-error", text),)


def _plain_sums(specification: Specification) -> Iterator[tuple[str, dict[str, float]]]:
    """Bare numbers that a fit sees only as their sum: a channel's backgrounds, or its signals of one strength."""
    for channel in specification.channels:
        by_strength: dict[str | None, dict[str, float]] = {}
        for one in (process for process in channel._processes if process.is_plain):
            strength = specification.strength_of((channel.name, one.name)).name if one.is_signal else None
            by_strength.setdefault(strength, {})[one.name] = float(one.nominal.sum())
        yield from ((channel.name, parts) for parts in by_strength.values() if len(parts) > 1)


def _as_sum(parts: Mapping[str, float]) -> str:
    terms = [f"{name} {value:.6g}" for name, value in parts.items()]
    shown = [*terms[:_MOST_NAMES], "..."] if len(terms) > _MOST_NAMES else terms
    return f"{' + '.join(shown)} = {sum(parts.values()):.6g}"


def _gamma_meant(parts: Mapping[str, float]) -> str | None:
    """The Gamma that the names suggest, if they read like a yield and its uncertainty."""
    words = {name: set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())) for name in parts}

    def named(by: frozenset[str]) -> list[str]:
        return [name for name in parts if words[name] & by]

    off, transfer, exposure = named(_OFF_WORDS), named(_TRANSFER_WORDS), named(_EXPOSURE_WORDS)
    counts = off or [name for name in parts if name not in transfer]
    if counts and transfer and parts[transfer[0]] > 0:
        return f"Gamma.from_counts({parts[counts[0]]:g}, exposure={1 / parts[transfer[0]]:g})"
    if off and exposure:
        return f"Gamma.from_counts({parts[off[0]]:g}, exposure={parts[exposure[0]]:g})"
    errors = named(_ERROR_WORDS) + [name for name in parts if name[0] in "de" and name[1:].lstrip("_") in parts]
    up, down = named(_UP_WORDS), named(_DOWN_WORDS)
    sides = [up[0], down[0]] if up and down else []
    rest = [name for name in parts if name not in errors + sides]
    if not (errors or sides) or not rest or (not errors and len(rest) > 1):
        return None
    mean, widths = parts[rest[0]], [parts[name] for name in errors if name not in sides]
    if sides:
        high, low = (parts[name] for name in sides)
        widths.append((high - low) / 2 if 0 <= low <= mean <= high else (abs(high) + abs(low)) / 2)
    return f"Gamma(mean={mean:g}, std={math.hypot(*widths):.3g})"


def _listed(names: list[str]) -> str:
    distinct = list(dict.fromkeys(names))
    hidden = len(distinct) - _MOST_NAMES
    return ", ".join(distinct[:_MOST_NAMES]) + (f" and {hidden} more" if hidden > 0 else "")
