"""The commands, and the options of each."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from hepcount.bayes.mcmc.sampling import DEFAULT_PRECISION
from hepcount.bayes.priors import NAMED_PRIORS
from hepcount.cli import commands, values
from hepcount.cli.compiling import compile_kernels
from hepcount.cli.demo import run_demo
from hepcount.cli.messages import Messages
from hepcount.cli.output import FIGURE_FORMATS
from hepcount.errors import InputError
from hepcount.io.saving import FORMATS
from hepcount.model.keywords import FLOORS
from hepcount.report.studies import STUDIES, TABLE_FORMATS
from hepcount.results.result import BOTH
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST
from hepcount.version import __version__

Parser = argparse.ArgumentParser
#: Adds one option to a command, or a group of them.
Option = Callable[[Parser], object]

_EXAMPLES = """\
to begin:
  hepcount demo                   a fit of simulated events; it needs no file
  hepcount report card.txt        a first look at a model
  hepcount limit card.txt --blind 'SR*'

FILE is an analysis file (TOML), a pyhf workspace, a Combine datacard or a
table of yields (CSV). hepcount COMMAND --help lists a command's options."""
_DEFAULT = "default: %(default)s"
#: For options that take several values, and can be repeated.
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


class _CommandParser(Parser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        hint = "; give it before the options" if message.endswith("required: FILE") else ""
        raise InputError(f"{message}{hint} (see {self.prog} --help)")


def make_parser() -> Parser:
    parser = _CommandParser(
        prog="hepcount",
        description="Counting experiments: Bayesian and frequentist answers side by side.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"hepcount {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")

    for name, (what, run, options) in _COMMANDS.items():
        files = "FILE ... OUTPUT" if name == "convert" else "FILE ..."
        usage = f"hepcount {name} {files} [options]" if _add_model in options else None
        sub = subparsers.add_parser(name, help=what, description=f"{what[0].upper()}{what[1:]}.", usage=usage)
        sub.set_defaults(run=run, command=name)
        for study in STUDIES:
            if study.flag and name in study.commands:
                sub.add_argument(f"--{study.flag[0]}", action="store_true", help=study.flag[1])
        for add in options:
            add(sub)
    return parser


def _option(*names: str, **keywords: Any) -> Option:
    return lambda parser: parser.add_argument(*names, **keywords)


def _approach(
    default: str | None, choices: tuple[str, ...] = (FREQUENTIST, BAYESIAN, BOTH), remark: str = ""
) -> Option:
    text = f"{remark}default: {default or 'frequentist, or both if --prior is given'}"
    return _option("--approach", choices=choices, default=default, help=text)


def _toys(what: str, default: int | None = None) -> Option:
    return _option("--toys", type=values.whole(1), default=default, metavar="N", help=what)


def _stage(what: str, default: str = "post-fit") -> Option:
    text = f"nuisance parameters of {what} (default: {default})"
    return _option("--stage", choices=("pre-fit", "post-fit"), default=default, help=text)


def _limit_level(name: str) -> Option:
    text = "level of limits (default: 0.95)"
    return _option(name, dest="limit_cl", type=values.level, default=0.95, metavar="P", help=text)


def _add_hypotheses(parser: Parser) -> None:
    text = "Without --over: each of the files, or each point of the patch set or folder in --patch."
    add = parser.add_argument_group("the hypotheses", text).add_argument
    text = "values of a parameter, or of a datacard's $MASS, as in m=110:150:5 or MASS=120,125"
    add("--over", type=values.steps, metavar="NAME=VALUES", help=text)
    text = "keep the points with this third number (3=60), or with this difference (2-3=130)"
    add("--where", type=values.condition, metavar="NUMBER=VALUE", help=text, **_SEVERAL)
    add("--axes", nargs="+", metavar="TEXT", help="what the figure calls the numbers of a hypothesis")
    parser.add_argument("--significance", action="store_true", help="local and global significances, not limits")


def _add_model(parser: Parser) -> None:
    text = "an analysis file, a pyhf workspace, a Combine datacard or a table of yields; several are combined"
    parser.add_argument("files", nargs="+", metavar="FILE", help=text)
    add = parser.add_argument_group("reading files").add_argument
    add("--measurement", metavar="NAME", help="of a workspace (default: the first)")
    add("--patch", action="append", metavar="FILE", help="a JSON Patch or a patch set; can be repeated")
    add("--signal-point", metavar="POINT", help="a patch of the set: its name, or values as 1300,205,60")
    add("--mass", type=values.number, help="a datacard's $MASS")
    add("--keyword", type=values.keyword, metavar="WORD=TEXT", help="a datacard's $WORD", **_SEVERAL)
    add("--limits", choices=["file", "combine"], help="apply the ranges of the file, or those that Combine has")

    add = parser.add_argument_group("the model", "Names may be patterns with * and ?, in quotes.").add_argument
    text = "hide these channels' counts, and give expected results (default: all with a signal)"
    add("--blind", nargs="*", action="extend", metavar="CHANNEL", help=text)
    add("--mask", metavar="CHANNEL", help="predict these channels, but leave them out of the fit", **_SEVERAL)
    text = "hold parameters at their nominal or at given values"
    add("--fix", type=values.fixed, metavar="NAME[=VALUE]", help=text, **_SEVERAL)
    add("--poi", metavar="NAME", help="the parameters of interest (default: the signal strengths)", **_SEVERAL)
    text = "the range of a free parameter, as in mu=-inf,inf"
    add("--range", type=values.named_range, metavar="NAME=LOW,HIGH", help=text, **_SEVERAL)
    text = "give signals strengths of their own, as in 'ggH*=r_ggH'"
    add("--strength", type=values.assignment, metavar="PROCESS=NAME", help=text, **_SEVERAL)
    add("--floor", choices=FLOORS, help="what a variation cannot take below zero (default: as the file says)")

    add = parser.add_argument_group("edits, applied in this order").add_argument
    text = "drop parameters, everywhere or within some channels or processes"
    add("--drop", type=values.qualified, metavar="NAME[=WITHIN]", help=text, **_SEVERAL)
    text = "merge bins at these edges, as in SR=0,100,300; or name the channels for the next two (default: all)"
    add("--rebin", type=values.binning, metavar="CHANNEL[=EDGES]", help=text, **_SEVERAL)
    add("--min-background", type=values.positive, metavar="EVENTS", help="merge bins until each has this much")
    add("--max-mc-error", type=values.positive, metavar="ERROR", help="merge bins until their MC error is less")
    add("--smooth", nargs="*", action="extend", metavar="NAME", help="take the noise out of Shapes (default: all)")
    text = "drop effects below this relative size (default: %(const)s)"
    add("--prune", type=values.positive, nargs="?", const=0.005, metavar="SIZE", help=text)
    text = "split parameters by channel (the default), process or shape"
    add("--decorrelate", type=values.qualified, metavar="NAME[=BY]", help=text, **_SEVERAL)
    add("--regularise", type=values.number, metavar="TAU", help="penalise the curvature of unfolded strengths")
    add("--hold-out", metavar="CHANNEL", help="show these counts, but never fit them", **_SEVERAL)


def _add_output(parser: Parser, *, has_json: bool = True, has_figures: bool = True) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--format", choices=TABLE_FORMATS, default="text", help="of the printed tables (default: text)")
    add("--tables", type=Path, metavar="DIR", help="save each table in this folder, as LaTeX, Markdown and CSV")
    if has_json:
        add("--json", metavar="PATH", help="save the numbers as JSON; - prints it in place of the tables")
    if has_figures:
        add("--plots", type=Path, metavar="DIR", help="save figures in this folder")
        add("--plot-format", choices=FIGURE_FORMATS, default="png", help=_DEFAULT)
        _add_look(parser)


def _add_look(parser: Parser) -> None:
    add = parser.add_argument_group("figures").add_argument
    add("--style", help="ROOT (the default), ATLAS, CMS, LHCb or ALICE")
    add("--experiment", metavar="TEXT", help="printed on each figure")
    add("--status", metavar="TEXT", help="such as Preliminary")
    add("--luminosity", type=values.quantity, metavar="VALUE", help="in inverse femtobarn, or a text with its unit")
    add("--energy", type=values.quantity, metavar="VALUE", help="in TeV, or a text with its unit")
    text = "what to print for a name, with LaTeX between dollar signs"
    add("--label", type=values.assignment, metavar="NAME=TEXT", help=text, **_SEVERAL)


def _add_workers(parser: Parser) -> None:
    group = parser.add_argument_group("parallel work, which never changes a result").add_mutually_exclusive_group()
    group.add_argument("--jobs", type=values.whole(1), default=1, metavar="N", help="run in N processes")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster of this scheduler")


_PRIOR = _option("--prior", choices=NAMED_PRIORS, help="of the parameters of interest (default: reference)")
_PRECISION = _option(
    "--precision",
    type=values.positive,
    metavar="ERROR",
    help=f"relative MC error of a sampled limit (default: {DEFAULT_PRECISION})",
)
_PARAMETER = _option("--parameter", metavar="NAME", help="the one that is studied (default: the first of interest)")
_GROUPS = _option(
    "--group",
    type=values.assignment,
    metavar="NAME=PATTERN",
    help="a group of nuisance parameters; repeat its name for more patterns",
    **_SEVERAL,
)
_SEED = _option("--seed", type=values.whole(0), default=0, metavar="N", help="fixes all that is random (default: 0)")
_INJECT = _option(
    "--inject", type=values.injected, metavar="[NAME=]VALUE", help="use Asimov data with these true values", **_SEVERAL
)
_LOG = _option("--log", action="store_true", help="draw yields on a logarithmic axis")
_LEVELS = (
    _option("--cl", type=values.level, metavar="P", help="level of intervals (default: 0.683)"),
    _limit_level("--limit-cl"),
    _option("--kind", choices=("central", "shortest"), help="of credible intervals (default: central)"),
)
_RUN = (_SEED, _add_model, _add_output, _add_workers)
_LIMITS = (_PRIOR, _limit_level("--cl"), _stage("the expected bands"), _PRECISION, _PARAMETER, _INJECT, *_RUN)

#: By name: what the command gives, the function that runs it, and its options.
_COMMANDS: dict[str, tuple[str, Callable[[argparse.Namespace, Messages], None], tuple[Option, ...]]] = {
    "report": (
        "all tables and figures, as one HTML page",
        commands.report,
        (
            _option("-o", "--output", type=Path, default="hepcount-report.html", metavar="PATH", help=_DEFAULT),
            _approach(BOTH, (FREQUENTIST, BOTH)),
            _toys("toys of the goodness of fit (default: 200)", 200),
            *(_PRIOR, _PRECISION, *_LEVELS, _PARAMETER, _GROUPS, _SEED, _INJECT, _LOG),
            *(_add_model, _add_look, _add_workers),
        ),
    ),
    "inspect": ("the model as it was understood", commands.answer, (_add_model, partial(_add_output, has_json=False))),
    "fit": (
        "the posterior and the profile likelihood",
        commands.answer,
        (_approach(BOTH), _PRIOR, _stage("Asimov data"), _PRECISION, *_LEVELS, _PARAMETER, _INJECT, _LOG, *_RUN),
    ),
    "limit": (
        "the Bayesian and the CLs limit",
        commands.answer,
        (_approach(BOTH), _toys("CLs from N toys a hypothesis, not from formulae"), *_LIMITS),
    ),
    "significance": (
        "the significance of an excess",
        commands.answer,
        (
            _approach(FREQUENTIST, remark="bayesian is the prior-predictive p-value; "),
            _toys("from N toys, not from formulae"),
            _option("--mu", type=values.number, help="the signal whose significance is expected (default: 1)"),
            _stage("the expected significance"),
            *(_PARAMETER, _INJECT, _SEED, _add_model, partial(_add_output, has_figures=False), _add_workers),
        ),
    ),
    "scan": (
        "limits or significances for many hypotheses",
        commands.scan,
        (_add_hypotheses, _approach(None), _toys("CLs from N toys; or those of the global significance"), *_LIMITS),
    ),
    "yields": (
        "yields by channel and process, with errors",
        commands.answer,
        (_approach(None), _PRIOR, _stage("the yields"), _LOG, *_RUN),
    ),
    "pulls": (
        "the pulls and correlations of nuisance parameters",
        commands.answer,
        (_approach(None, (FREQUENTIST, BOTH)), _PRIOR, _stage("Asimov data"), _INJECT, *_RUN),
    ),
    "impacts": (
        "the ranking, and the statistical and systematic error",
        commands.answer,
        (_approach(None), _PRIOR, _stage("Asimov data"), _PARAMETER, _GROUPS, _INJECT, *_RUN),
    ),
    "gof": (
        "the goodness of fit",
        commands.answer,
        (_approach(None), _PRIOR, _toys("how many (default: 2000)"), *_RUN),
    ),
    "coverage": (
        "how often intervals and limits contain the truth",
        commands.answer,
        (
            _option(
                "--mu", dest="mu_values", metavar="MU", type=values.number, nargs="+", help="default: five true values"
            ),
            _option("--prior", dest="priors", choices=NAMED_PRIORS, nargs="+", help="default: all that apply"),
            _toys("toys at each true value (default: to suit the model)"),
            *(_approach(BOTH), _stage("the truth", "pre-fit"), *_LEVELS, _PARAMETER, *_RUN),
        ),
    ),
    "convert": (
        "save as an analysis file or a pyhf workspace",
        commands.convert,
        (
            _option("-o", "--output", type=Path, metavar="PATH", help="default: the last of the names"),
            _option("--format", choices=FORMATS.values(), help="default: by the ending, .toml or .json"),
            _add_model,
        ),
    ),
    "demo": (
        "fit simulated events and save a figure",
        lambda args, _: run_demo(args.figure, args.seed),
        (_option("figure", type=Path, nargs="?", default="hepcount-demo.png", help=_DEFAULT), _SEED),
    ),
    "compile": ("compile the code for large models ahead of time", lambda *_: print(compile_kernels()), ()),
}
