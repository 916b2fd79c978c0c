"""What each command asks of its model. Whatever needs no sampler comes first."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path

from hepcount import files
from hepcount._util.output import check_target, write_whole
from hepcount._util.parallel import Executor
from hepcount.cli import models
from hepcount.cli.executors import open_executor
from hepcount.cli.messages import Messages, in_flags, note
from hepcount.cli.output import Output, look_of
from hepcount.errors import HepcountError, InputError
from hepcount.report.blinding import Blinding, Dataset
from hepcount.report.page import Page
from hepcount.report.parts import in_order_of_work, plan
from hepcount.report.questions import BOTH, Figures, Finding, Questions, Settings
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST


@dataclass(frozen=True)
class _Run:
    blinding: Blinding
    settings: Settings
    output: Output

    def seen(self) -> Questions:
        return self._about(self.blinding.seen())

    def measured(self) -> Questions:
        """For commands in which the stage is that of Asimov data alone."""
        if self.settings.stage == "pre-fit" and not self.blinding.is_expected:
            raise InputError("--stage is for Asimov data here, so it needs --blind or --inject")
        return self.tested()

    def tested(self, value: float | None = None) -> Questions:
        """`value` is the truth of a blind run that injects nothing; by default, the nominal one."""
        return self._about(self.blinding.tested(self.settings.stage, self.settings.parameter, value))

    def _about(self, dataset: Dataset) -> Questions:
        self.output.remark(dataset.remark)
        return Questions(dataset.fitter, self.settings)


def inspect(args: Namespace, messages: Messages) -> None:
    blinding, inputs = models.load(args)
    output = Output(args, inputs, messages)
    model = output.show(Finding("model", blinding.fitter))
    if args.templates or output.draws:
        output.show(Questions(blinding.fitter, Settings()).templates())
    output.finish(model)


def fit(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        questions, output = run.measured(), run.output
        if args.parameter is not None:
            questions.require_parameter_of_interest()
        if run.settings.approach == BOTH and questions.is_sampled and output.is_for_reading:
            _preview_profile(questions, output)
        found = output.show(questions.fit())
        if args.approach == FREQUENTIST and not questions.fitter.model.poi:
            output.show(questions.pulls())  # for the errors
        if args.compatibility:
            output.show(questions.compatibility())
        scans = questions.scans() if args.approach == BOTH else {}
        output.finish(found, {**scans, **_yield_figures(questions, messages)} if output.draws else {})


def limit(args: Namespace, messages: Messages) -> None:
    if args.expected and args.approach == FREQUENTIST:
        raise InputError("--expected is for the Bayesian limit; the CLs limit always has its band")
    if args.toys and args.approach == BAYESIAN:
        raise InputError("--toys is for the CLs limit, which --approach bayesian leaves out")
    with _running(args, messages) as run:
        questions, output = run.tested(0.0), run.output
        if args.approach == FREQUENTIST:
            cls = output.show(questions.cls_limit())
            output.finish(cls, cls_limit=cls.to_dict(), expected_limit=None)
            return
        questions.require_parameter_of_interest()
        if args.approach == BOTH:
            output.show(questions.cls_limit())
        found = output.show(replace(questions.fit(), figures={}))
        if args.expected:
            output.show(questions.expected_limit())
        output.finish(found, cls_limit=None, expected_limit=None)


def significance(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        questions = run.tested(args.mu)
        tests = {FREQUENTIST: questions.significance, BAYESIAN: questions.predictive_significance}
        found = [run.output.show(test(args.mu)) for approach, test in tests.items() if run.settings.wants(approach)]
        run.output.finish(found[0])


def yields(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        questions, approaches = run.seen(), filter(run.settings.wants, (FREQUENTIST, BAYESIAN))
        found = [run.output.show(questions.yields(args.stage, approach)) for approach in approaches]
        run.output.finish(found[0])


def pulls(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        is_of_counts = run.blinding.has_counts and not args.inject and args.stage == "post-fit"
        questions = run.seen() if is_of_counts else run.measured()
        found = run.output.show(questions.pulls())
        run.output.show(questions.correlations())
        run.output.finish(found)


def impacts(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        questions = run.measured()
        run.output.show(questions.breakdown())
        run.output.finish(run.output.show(questions.impacts()))


def gof(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        if not run.blinding.has_counts:
            raise InputError("every channel is masked, which leaves no counts to test; name only the signal regions")
        run.output.finish(run.output.show(run.seen().goodness_of_fit()))


def coverage(args: Namespace, messages: Messages) -> None:
    with _running(args, messages) as run:
        run.output.finish(run.output.show(run.tested(0.0).coverage(args.mu, args.priors)))


def report(args: Namespace, messages: Messages) -> None:
    blinding, inputs = models.load(args)
    target, look = args.output, look_of(args)
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the report's name must end in .html, unlike {str(target)!r}")
    check_target(target, inputs)
    page, start = Page([Path(name).name for name in args.files], look, in_flags), time.monotonic()
    with open_executor(args.jobs, args.scheduler) as executor:
        parts = plan(blinding, _settings(args, executor))
        for number, part in enumerate(in_order_of_work(parts), start=1):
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
    with open_executor(args.jobs, args.scheduler) as executor:
        yield _Run(blinding, _settings(args, executor), output)


def _settings(args: Namespace, executor: Executor | None) -> Settings:
    given = {one.name: value for one in fields(Settings) if (value := getattr(args, one.name, None)) is not None}
    given.setdefault("approach", BOTH if "prior" in given else FREQUENTIST)
    groups: dict[str, list[str]] = {}
    for name, pattern in getattr(args, "group", None) or ():
        groups.setdefault(name, []).append(pattern)
    return Settings(**given, groups=groups or None, executor=executor)


def _preview_profile(questions: Questions, output: Output) -> None:
    """If the profile fails, the table of both answers says so."""
    if questions.fitter.model.poi:
        with suppress(HepcountError):
            output.preview(questions.profile())


def _yield_figures(questions: Questions, messages: Messages) -> Figures:
    try:
        return questions.yields("post-fit").figures
    except HepcountError as error:
        messages.warn(f"the figures of the yields are missing: {error}")
        return {}
