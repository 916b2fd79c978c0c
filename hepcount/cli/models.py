"""From the files and options of a command to its model."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Iterable
from functools import partial
from itertools import compress
from pathlib import Path
from typing import TypeVar

from hepcount.errors import InputError
from hepcount.files import load_with_sources
from hepcount.fitter import Fitter
from hepcount.io.loading import LoadOptions
from hepcount.model.edits.parameters import with_range
from hepcount.model.hidden import Hidden
from hepcount.model.model import Model, model_of
from hepcount.model.modifiers import Free
from hepcount.model.patterns import select
from hepcount.report.blinding import Blinding

Value = TypeVar("Value")


def load(args: Namespace) -> tuple[Blinding, list[Path]]:
    """The model, and every file that was read for it."""
    fitter, sources = load_with_sources(args.files, load_options(args), partial(edited, args))
    return blinding_of(args, fitter), sources


def blinding_of(args: Namespace, fitter: Fitter) -> Blinding:
    """A signal region that the file leaves without data is blinded. Masked and held-out ones stay unfitted."""
    left_out = select(args.mask or (), [channel.name for channel in fitter.channels], "channel")
    held_out = list(compress((one.name for one in fitter.channels), fitter.model._terms.layout.is_held_out))
    unfilled = [one.name for one in fitter.channels if one.observed is None and one.signal.any()]
    blinded = (
        name for name in dict.fromkeys([*_blinded(args, fitter.model), *unfilled]) if name not in left_out + held_out
    )
    return Blinding(fitter, tuple(blinded), tuple(left_out), by_name(getattr(args, "inject", None), "--inject"))


def load_options(args: Namespace) -> LoadOptions:
    return LoadOptions(
        measurement=args.measurement,
        patch=args.patch,
        signal_point=args.signal_point,
        mass=args.mass,
        keywords=by_name(args.keyword, "--keyword") or None,
        limits=args.limits,
        hidden=Hidden((*(args.blind or ()), *(args.mask or ())), signal_regions=args.blind == []),
    )


def edited(args: Namespace, model: Model) -> Model:
    if masked := [*_blinded(args, model), *(args.mask or ())]:
        model = model.mask(*masked)
    if args.strength:
        strengths = by_name(args.strength, "--strength")
        model = model.replace(strengths={pattern: _strength(name) for pattern, name in strengths.items()}, poi=None)
    if args.floor:
        model = model.replace(floor=args.floor)
    model = _refined(args, model)
    if args.poi:
        model = model.replace(poi=args.poi)
    for pattern, limits in by_name(args.range, "--range").items():
        model = model_of(with_range(model._specification, model._terms, pattern, limits))
    if fixed := by_name(args.fix, "--fix"):
        model = model.fix(*(pattern if value is None else {pattern: value} for pattern, value in fixed.items()))
    return model


def _refined(args: Namespace, model: Model) -> Model:
    """The edits that lead from raw templates to a model to fit, in the order of the manual."""
    for pattern, within in args.drop or ():
        model = model.drop(parameters=pattern, within=within)
    rules = {"min_background": args.min_background, "max_mc_error": args.max_mc_error}
    by_rule = [pattern for pattern, edges in args.rebin or () if edges is None]
    for pattern, edges in args.rebin or ():
        model = model if edges is None else model.rebin(pattern, edges=edges)
    if any(value is not None for value in rules.values()):
        model = model.rebin(*by_rule, **rules)
    elif by_rule:
        raise InputError("--rebin needs edges, as in SR=0,100,300, or else --min-background or --max-mc-error")
    if args.smooth is not None:
        model = model.smooth(*args.smooth)
    if args.prune is not None:
        model = model.prune(args.prune, args.prune)
    for pattern, by in args.decorrelate or ():
        model = model.decorrelate(pattern, by=by or "channel")
    if args.regularise is not None:
        model = model.regularise(args.regularise)
    return model.hold_out(*args.hold_out) if args.hold_out else model


def by_name(pairs: Iterable[tuple[str, Value]] | None, option: str) -> dict[str, Value]:
    found: dict[str, Value] = {}
    for name, value in pairs or ():
        if found.setdefault(name, value) != value:
            raise InputError(f"{option} has two different values{f' for {name!r}' if name else ''}; give one")
    return found


def _blinded(args: Namespace, model: Model) -> list[str]:
    if args.blind is None:
        return []
    if args.blind:
        return select(args.blind, [channel.name for channel in model.channels], "channel")
    if not (with_signal := [channel.name for channel in model.channels if channel.signal.any()]):
        raise InputError("no channel has a signal, so --blind needs the names of those to hide")
    return with_signal


def _strength(name: str) -> Free:
    if not re.fullmatch(r"[^\W\d][\w.]*", name):
        raise InputError(
            f"--strength takes the name of a parameter, not {name!r}; a formula or a number goes into an analysis "
            "file, which hepcount convert writes"
        )
    return Free(name)
