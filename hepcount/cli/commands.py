"""What the commands do. Most give their rows of the table of studies."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path

from hepcount import files
from hepcount._util.output import check_target, make_folder, write_whole
from hepcount._util.parallel import Executor
from hepcount.cli import models
from hepcount.cli.executors import open_executor
from hepcount.cli.hypotheses import load_hypotheses
from hepcount.cli.messages import Messages, note
from hepcount.cli.output import Output, look_of
from hepcount.errors import Advice, HepcountError, InputError
from hepcount.fitter import Fitter, limit_scan, significance_scan
from hepcount.report.blinding import Blinding, Dataset
from hepcount.report.page import Page
from hepcount.report.parts import plan
from hepcount.report.studies import (
    STUDIES,
    STUDY_BY_NAME,
    Analysis,
    Figures,
    Finding,
    Scope,
    Settings,
    Study,
    scan_figures,
)
from hepcount.results.result import BOTH
from hepcount.results.stored import SECTIONS
from hepcount.studies.comparisons.limit_scan import Point
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST


def answer(args: Namespace, messages: Messages) -> None:
    """Any command that has rows in the table of studies. Each is printed as soon as it exists."""
    _check_combination(args)
    blinding, inputs = models.load(args)
    output, command = Output(args, inputs, messages), args.command
    with open_executor(getattr(args, "jobs", 1), getattr(args, "scheduler", None)) as executor:
        settings = _settings(args, executor)
        studies = _asked_studies(args, blinding.scope(settings))
        fitter, remark = _counts(command, blinding, settings)
        output.remark(remark)
        analysis = Analysis(fitter, settings)
        if (command == "fit" and args.parameter) or (command == "limit" and settings.wants(BAYESIAN)):
            _require_parameter_of_interest(analysis)
        if command == "fit" and settings.approach == BOTH and output.is_for_reading:
            _preview_profile(analysis, output)
        for study in studies:
            if study.is_without_signal and blinding.is_expected:
                finding = study.run(Analysis(blinding.asimov(settings.stage, settings.parameter, 0.0).fitter, settings))
            else:
                finding = study.run(analysis)
            # Beside the limits, the table of the fit comes without its figures.
            output.show(finding._replace(figures={}) if command == "limit" and study.leads else finding)
        figures = _figures_of_fit(analysis, messages) if command == "fit" and output.draws else {}
        output.finish(figures, SECTIONS if command == "limit" else ())


def _check_combination(args: Namespace) -> None:
    if args.command == "limit" and args.expected and args.approach == FREQUENTIST:
        raise InputError("--expected is for the Bayesian limit; the CLs limit always has its band")
    if args.command == "limit" and args.toys and args.approach == BAYESIAN:
        raise InputError("--toys is for the CLs limit, which --approach bayesian leaves out")


def _asked_studies(args: Namespace, scope: Scope) -> list[Study]:
    asked = []
    for study in (study for study in STUDIES if args.command in study.commands):
        applies = study.commands[args.command](scope)
        # The templates are the only figure of a model.
        is_asked = study.flag is None or getattr(args, study.flag[0]) or (study.name == "templates" and args.plots)
        if study.flag and is_asked and not applies:
            raise InputError(f"--{study.flag[0]} does not apply with this model and --approach")
        if is_asked and applies:
            asked.append(study)
    return asked


def _counts(command: str, blinding: Blinding, settings: Settings) -> Dataset:
    """Those that a command's studies rest on. They differ only in a blind run, or with an injected signal."""
    if command == "gof" and not blinding.has_counts:
        raise InputError("every channel is masked, which leaves no counts to test; name only the signal regions")
    has_real_pulls = blinding.has_counts and not blinding.injected and settings.stage == "post-fit"
    if command == "inspect":
        return Dataset(blinding.fitter)
    if command in ("yields", "gof") or (command == "pulls" and has_real_pulls):
        return blinding.seen()
    # The true value of the tested parameter; the other commands take its nominal one.
    truth = {"limit": 0.0, "coverage": 0.0, "significance": settings.mu}.get(command)
    if truth is None and settings.stage == "pre-fit" and not blinding.is_expected:
        raise InputError("--stage is for Asimov data here, so it needs --blind or --inject")
    return blinding.tested(settings.stage, settings.parameter, truth)


def scan(args: Namespace, messages: Messages) -> None:
    if args.significance and (args.prior or args.approach not in (None, FREQUENTIST)):
        raise InputError("the Bayes factors of a scan need a proper prior, which significance_scan takes in Python")
    fitters, names, remark, inputs = load_hypotheses(args)
    if args.axes and len(args.axes) != len(names):
        raise InputError(f"--axes needs a text for each number of a hypothesis, and those have {len(names)}")
    names, output = args.axes or names, Output(args, inputs, messages)
    output.remark(remark)
    with open_executor(args.jobs, args.scheduler) as executor:
        chosen = _settings(args, executor)
        if args.significance:
            found = significance_scan(fitters, **(chosen.keywords("toys") if chosen.toys else chosen.keywords()))
            figures = {"significances": partial(found.plot, xlabel=", ".join(names))}
            output.show(Finding("significance_scan", found, figures, found.to_dict))
        else:
            for finding in _limits(fitters, chosen, names, messages):
                output.show(finding)
    output.finish()


def _limits(
    fitters: Mapping[Point, Fitter], chosen: Settings, names: Sequence[str], messages: Messages
) -> Iterator[Finding]:
    keywords = chosen.test_keywords() | chosen.keywords("prior", "precision", "approach")
    limits = limit_scan(fitters, chosen.limit_cl, **keywords)
    draw = partial(limits.plot, name=names[0] if len(names) == 1 else names)
    yield Finding("limit_scan", limits, {"limits": draw}, limits.to_dict)
    try:
        excluded = limits.excluded()
    except InputError as error:  # such as points on one line, which are no reason to lose their limits
        messages.warn(f"the excluded region is missing: {error}")
    else:
        yield Finding("excluded", excluded, {}, excluded.to_dict)


def report(args: Namespace, messages: Messages) -> None:
    blinding, inputs = models.load(args)
    target, look = args.output, look_of(args)
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the report's name must end in .html, unlike {str(target)!r}")
    make_folder(target.parent)
    check_target(target, inputs)
    page, start = Page([Path(name).name for name in args.files], look), time.monotonic()
    with open_executor(args.jobs, args.scheduler) as executor:
        parts = plan(blinding, _settings(args, executor))
        for number, part in enumerate(sorted(parts, key=lambda part: part.waits_for_posterior), start=1):
            note(f"[{number}/{len(parts)}, {time.monotonic() - start:.0f} s] {part.title}")
            for failure in page.add(part):
                messages.warn(failure)
            # Written after each part, so that the quick ones can be read while the sampler runs.
            write_whole(target, page.html(parts, messages.warnings).encode(errors="backslashreplace"))
    note(f"Saved {target} after {time.monotonic() - start:.0f} s")


def convert(args: Namespace, messages: Messages) -> None:
    sources, target = args.files, args.output
    if target is None:
        *sources, target = map(Path, args.files)
        if not sources:
            raise InputError("convert needs the name of the file to write, as in: hepcount convert card.txt model.toml")
        if len(sources) > 1 and target.exists():  # as from a shell's *.json
            raise InputError(f"{target} exists, and may be meant as an input; to replace it, put -o before it")
    model = files.convert(sources, target, models.load_options(args), args.format, partial(models.edited, args))
    note(f"Saved {target}: {repr(model).strip('<>').removeprefix('Model: ')}")


def _settings(args: Namespace, executor: Executor | None) -> Settings:
    given = {one.name: value for one in fields(Settings) if (value := getattr(args, one.name, None)) is not None}
    given.setdefault("approach", BOTH if "prior" in given else FREQUENTIST)
    groups: dict[str, list[str]] = {}
    for name, pattern in getattr(args, "group", None) or ():
        groups.setdefault(name, []).append(pattern)
    return Settings(**given, groups=groups or None, executor=executor)


def _require_parameter_of_interest(analysis: Analysis) -> None:
    """Tests take any parameter, but a fit reports only those of interest."""
    if (name := analysis.hypotheses.poi.name) not in analysis.fitter.model.poi:
        raise InputError(f"{name!r} is no parameter of interest; make it one {Advice.POI}")


def _preview_profile(analysis: Analysis, output: Output) -> None:
    """Something to read while the sampler runs. If the profile fails, the table of both answers says why."""
    if analysis.fitter._bayes.why_sampled is not None and analysis.fitter.model.poi:
        with suppress(HepcountError):
            output.preview(STUDY_BY_NAME["profile"].run(analysis))


def _figures_of_fit(analysis: Analysis, messages: Messages) -> Figures:
    """Beside those of its own studies: the scans of the profile likelihood, and the fitted yields."""
    figures = scan_figures(analysis) if analysis.settings.approach == BOTH else {}
    try:
        figures |= STUDY_BY_NAME["yields"].run(analysis).figures
    except HepcountError as error:
        messages.warn(f"the figures of the yields are missing: {error}")
    return figures
