"""The hypotheses of ``hepcount scan``: values of a parameter or of $MASS, files, or the points of a patch set."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from hepcount._util.checks import check_choice
from hepcount._util.progress import progress_bar
from hepcount.cli import models
from hepcount.errors import InputError
from hepcount.files import PatchSet, load_with_sources
from hepcount.fitter import Fitter
from hepcount.studies.comparisons.limit_scan import Point
from hepcount.studies.fitted import labels_of, units_of, with_unit

#: The name under which ``--over`` takes a datacard's $MASS.
MASS = "MASS"
#: A number in a file's name, which may have "p" for its decimal point.
_NUMBER = re.compile(r"\d+(?:[.p]\d+)?")

Source = TypeVar("Source")


class ScanInput(NamedTuple):
    fitters: dict[Point, Fitter]
    #: What the numbers of each point are.
    names: Sequence[str]
    remark: str
    sources: list[Path]


def load_hypotheses(args: Namespace) -> ScanInput:
    if args.significance and args.blind is not None and not args.inject:
        raise InputError("a blind run has no excess to scan; give one with --inject")
    if args.over and args.where:
        raise InputError("--where chooses among files or patches; with --over, give only the values that you want")
    if args.over and args.over[0] != MASS:
        return _over_parameter(args, *args.over)
    if args.blind == []:
        raise InputError("the channels with a signal may differ between hypotheses, so --blind needs their names here")
    options, edit, sources = models.load_options(args), partial(models.edited, args), list[Path]()

    def read(files: Sequence[str], mass: float | None = options.mass) -> Fitter:
        fitter, read_for_it = load_with_sources(files, replace(options, mass=mass), edit)
        sources.extend(read_for_it)
        return fitter

    if args.over:
        if args.mass is not None:
            raise InputError("--over MASS gives the values of $MASS; leave out --mass")
        names, makers = ["Mass"], {mass: partial(read, args.files, mass) for mass in args.over[1]}
    elif args.patch and not args.signal_point and len(args.files) == 1:
        if len(args.patch) > 1:
            raise InputError("a scan takes one --patch: a patch set, or a folder of patches")
        patches = PatchSet(args.files[0], args.patch[0], replace(options, patch=None), edit)
        sources += patches.sources
        names, keys = _plane({key: _numbers_of(key) for key in patches}, patches.labels, args.where)
        makers = {point: partial(patches.__getitem__, key) for point, key in keys.items()}
    elif len(args.files) > 1:
        names, files = _plane({name: _numbers_in(name) for name in args.files}, (), args.where)
        makers = {point: partial(read, [name]) for point, name in files.items()}
    else:
        raise InputError("say what to scan: --over NAME=VALUES, several files, or a patch set with --patch")
    datasets = {}
    with progress_bar("loading", len(makers), "hypotheses") as bar:
        for point, make in makers.items():
            datasets[point] = models.blinding_of(args, make()).tested(args.stage, args.parameter, 0.0)
            bar.update()
    remark = next(iter(datasets.values())).remark
    return ScanInput({point: one.fitter for point, one in datasets.items()}, names, remark, sources)


def _over_parameter(args: Namespace, name: str, values: Sequence[float]) -> ScanInput:
    """Any Asimov data are made first, so that all hypotheses meet the same counts."""
    blinding, sources = models.load(args)
    fitter, remark = blinding.tested(args.stage, args.parameter, 0.0)
    check_choice(name, fitter.parameters, "parameter")
    if name == (args.parameter or next(iter(fitter.model.poi), None)):
        raise InputError(f"{name!r} is the parameter that is tested; scan another, or choose that with --parameter")
    label = with_unit(labels_of(fitter._likelihood).get(name, name), units_of(fitter._likelihood).get(name, ""))
    fitters: dict[Point, Fitter] = {value: Fitter(fitter.model.fix({name: value})) for value in values}
    return ScanInput(fitters, [label], remark, sources)


def _numbers_in(name: str) -> tuple[float, ...]:
    return tuple(float(text.replace("p", ".")) for text in _NUMBER.findall(name))


def _numbers_of(key: object) -> tuple[float, ...]:
    """Those of a point of a patch set, which may have nothing but a name."""
    parts = key if isinstance(key, tuple) else (key,)
    return tuple(number for part in parts for number in (_numbers_in(part) if isinstance(part, str) else [part]))


def _plane(
    numbers: Mapping[Source, tuple[float, ...]], labels: Sequence[str], conditions: Sequence[tuple[str, float]] | None
) -> tuple[list[str], dict[Point, Source]]:
    """The sources that meet the conditions, by the first one or two of their numbers that vary."""
    sources, sizes = list(numbers), set(map(len, numbers.values()))
    if len(sizes) > 1 or sizes == {0}:
        raise InputError(
            f"each hypothesis needs the same count of numbers in its name, as in card_100.txt, unlike {sources!r:.200}"
        )
    table = np.array(list(numbers.values()), dtype=float)
    places = [str(place) for place in range(1, table.shape[1] + 1)]
    is_labelled = len(labels) == len(places)
    columns = dict(zip(places, table.T, strict=True)) | (dict(zip(labels, table.T, strict=True)) if is_labelled else {})
    is_kept = np.ones(len(table), dtype=bool)
    for name, value in conditions or ():
        first, minus, second = (name, "", "") if name in columns else name.partition("-")
        terms = [
            columns[check_choice(one, columns, "number of a point")] for one in ([first, second] if minus else [first])
        ]
        is_kept &= np.isclose(terms[0] - sum(terms[1:]), value)
    if is_kept.sum() < 2:
        raise InputError(f"a scan needs two hypotheses or more, and {is_kept.sum()} of {len(table)} are left")
    axes = np.flatnonzero(np.ptp(table[is_kept], axis=0))[:2]
    chosen: dict[Point, Source] = {}
    for row in np.flatnonzero(is_kept):
        values = table[row, axes].tolist()
        point = values[0] if len(values) == 1 else tuple(values)
        if point in chosen:
            raise InputError(
                f"{chosen[point]!r} and {sources[row]!r} are the same point of a scan over at most two numbers; choose "
                "a plane with --where, as in --where 3=60 for the third number, or --where 2-3=130 for a difference"
            )
        chosen[point] = sources[row]
    return [labels[axis] if is_labelled else f"Number {axis + 1} of the hypothesis" for axis in axes], chosen
