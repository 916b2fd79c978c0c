"""The counts that each command takes, and what it adds to its rows of the table of studies."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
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
from hepcount.report.studies import STUDIES, STUDY_BY_NAME, Analysis, Figures, Finding, Settings, scan_figures
from hepcount.results.result import BOTH
from hepcount.studies.comparisons.limit_scan import Point
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST


@dataclass(frozen=True)
class _Run:
    args: Namespace
    blinding: Blinding
    settings: Settings
    output: Output

    def seen(self) -> Analysis:
        return self.about(self.blinding.seen())

    def measured(self) -> Analysis:
        """For commands in which the stage is that of Asimov data alone."""
        if self.settings.stage == "pre-fit" and not self.blinding.is_expected:
            raise InputError("--stage is for Asimov data here, so it needs --blind or --inject")
        return self.tested()

    def tested(self, value: float | None = None) -> Analysis:
        """`value` is the truth of a blind run that injects nothing; by default, the nominal one."""
        return self.about(self.blinding.tested(self.settings.stage, self.settings.parameter, value))

    def about(self, dataset: Dataset) -> Analysis:
        self.output.remark(dataset.remark)
        return Analysis(dataset.fitter, self.settings)

    def show(self, analysis: Analysis) -> None:
        """Print each study of this command as soon as it exists."""
        scope, command = self.blinding.scope(self.settings), self.args.command
        for study in (study for study in STUDIES if command in study.commands):
            is_asked = study.flag is not None and getattr(self.args, study.flag[0])
            if not study.commands[command](scope):
                if is_asked and study.flag:
                    raise InputError(f"--{study.flag[0]} does not apply with this model and --approach")
            elif is_asked or study.flag is None:
                finding = study.run(analysis)
                # Beside the limits, the table of the fit comes without its figures.
                self.output.show(finding._replace(figures={}) if command == "limit" and study.leads else finding)

    def answer(self, analysis: Analysis) -> None:
        self.show(analysis)
        self.output.finish()


def inspect(args: Namespace, messages: Messages) -> None:
    args.templates = args.templates or args.plots is not None
    with _running(args, messages) as run:
        run.answer(run.about(Dataset(run.blinding.fitter)))


def fit(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        analysis, output = run.measured(), run.output
        if args.parameter is not None:
            _require_parameter_of_interest(analysis)
        is_slow = args.approach == BOTH and analysis.fitter._bayes.why_sampled is not None
        if is_slow and output.is_for_reading and analysis.fitter.model.poi:
            with suppress(HepcountError):  # the table of both answers says why a profile failed
                output.preview(STUDY_BY_NAME["profile"].run(analysis))
        run.show(analysis)
        scans = scan_figures(analysis) if args.approach == BOTH else {}
        output.finish({**scans, **_yield_figures(analysis, messages)} if output.draws else {})


def limit(args: Namespace, messages: Messages) -> None:
    if args.expected and args.approach == FREQUENTIST:
        raise InputError("--expected is for the Bayesian limit; the CLs limit always has its band")
    if args.toys and args.approach == BAYESIAN:
        raise InputError("--toys is for the CLs limit, which --approach bayesian leaves out")
    with _running(args, messages) as run:
        analysis = run.tested(0.0)
        if args.approach != FREQUENTIST:
            _require_parameter_of_interest(analysis)
        run.show(analysis)
        run.output.finish(keys=("cls_limit", "expected_limit"))


def significance(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        run.answer(run.tested(args.mu))


def yields(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        run.answer(run.seen())


def pulls(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        is_of_counts = run.blinding.has_counts and not args.inject and args.stage == "post-fit"
        run.answer(run.seen() if is_of_counts else run.measured())


def impacts(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        run.answer(run.measured())


def gof(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        if not run.blinding.has_counts:
            raise InputError("every channel is masked, which leaves no counts to test; name only the signal regions")
        run.answer(run.seen())


def coverage(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        run.answer(run.tested(0.0))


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
        scanned = _significances if args.significance else _limits
        for finding in scanned(fitters, chosen, names, messages):
            output.show(finding)
    output.finish()


def _significances(
    fitters: Mapping[Point, Fitter], chosen: Settings, names: Sequence[str], _: Messages
) -> Iterator[Finding]:
    found = significance_scan(fitters, **chosen.keywords(*(["toys"] if chosen.toys else [])))
    yield Finding(
        "significance_scan", found, {"significances": partial(found.plot, xlabel=", ".join(names))}, found.to_dict
    )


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


@contextmanager
def _running(args: Namespace, messages: Messages) -> Iterator[_Run]:
    blinding, inputs = models.load(args)
    output = Output(args, inputs, messages)
    with open_executor(getattr(args, "jobs", 1), getattr(args, "scheduler", None)) as executor:
        yield _Run(args, blinding, _settings(args, executor), output)


def _settings(args: Namespace, executor: Executor | None) -> Settings:
    given = {one.name: value for one in fields(Settings) if (value := getattr(args, one.name, None)) is not None}
    given.setdefault("approach", BOTH if "prior" in given else FREQUENTIST)
    groups: dict[str, list[str]] = {}
    for name, pattern in getattr(args, "group", None) or ():
        groups.setdefault(name, []).append(pattern)
    return Settings(**given, groups=groups or None, executor=executor)


def _require_parameter_of_interest(analysis: Analysis) -> None:
    """Tests take any parameter, but a fit reports only those of interest."""
    if (name := analysis.fitter._hypotheses(analysis.settings.parameter).poi.name) not in analysis.fitter.model.poi:
        raise InputError(f"{name!r} is no parameter of interest; make it one {Advice.POI}")


def _yield_figures(analysis: Analysis, messages: Messages) -> Figures:
    try:
        return STUDY_BY_NAME["yields"].run(analysis).figures
    except HepcountError as error:
        messages.warn(f"the figures of the yields are missing: {error}")
        return {}
