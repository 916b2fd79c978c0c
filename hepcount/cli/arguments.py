"""The commands, and the options of each."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from hepcount._util.checks import ONE_SIGMA
from hepcount.bayes.mcmc.sampling import DEFAULT_PRECISION
from hepcount.bayes.priors import NAMED_PRIORS
from hepcount.cli import commands, values
from hepcount.cli.compiling import compile_kernels
from hepcount.cli.demo import run_demo
from hepcount.cli.messages import Messages
from hepcount.cli.output import FIGURE_FORMATS, TABLE_FORMATS
from hepcount.errors import InputError
from hepcount.io.saving import FORMATS
from hepcount.model.keywords import FLOORS
from hepcount.report.studies import STUDIES
from hepcount.results.result import BOTH
from hepcount.studies.fitted import BAYESIAN, FREQUENTIST
from hepcount.version import __version__

Parser = argparse.ArgumentParser

_EXAMPLES = """\
to begin:
  hepcount demo                   a fit of simulated events; it needs no file
  hepcount report card.txt        a first look at a model
  hepcount limit card.txt --blind 'SR*'

FILE is an analysis file (TOML), a pyhf workspace, a Combine datacard or a
table of yields (CSV). hepcount COMMAND --help lists a command's options."""
#: For options that take several values, and can be repeated.
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


class _Parser(Parser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        hint = "; give it before the options" if message.endswith("required: FILE") else ""
        raise InputError(f"{message}{hint} (see {self.prog} --help)")


def make_parser() -> Parser:
    parser = _Parser(
        prog="hepcount",
        description="Counting experiments: Bayesian and frequentist answers side by side.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"hepcount {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, run: Callable[[argparse.Namespace, Messages], None], what: str) -> Parser:
        usage = f"hepcount {name} {'FILE ... OUTPUT' if name == 'convert' else 'FILE ...'} [options]"
        sub = subparsers.add_parser(
            name,
            help=what,
            description=f"{what[0].upper()}{what[1:]}.",
            usage=None if name in ("demo", "compile") else usage,
        )
        sub.set_defaults(run=run, command=name)
        for study in STUDIES:
            if study.flag and name in study.commands:
                sub.add_argument(f"--{study.flag[0]}", action="store_true", help=study.flag[1])
        return sub

    _report(command("report", commands.report, "all tables and figures, as one HTML page"))
    _inspect(command("inspect", commands.inspect, "the model as it was understood"))
    _fit(command("fit", commands.fit, "the posterior and the profile likelihood"))
    _limit(command("limit", commands.limit, "the Bayesian and the CLs upper limit"))
    _significance(command("significance", commands.significance, "the significance of an excess"))
    _scan(command("scan", commands.scan, "limits or significances for many hypotheses"))
    _yields(command("yields", commands.yields, "yields by channel and process, with errors"))
    _pulls(command("pulls", commands.pulls, "the pulls and correlations of nuisance parameters"))
    _impacts(command("impacts", commands.impacts, "the ranking, and the statistical and systematic error"))
    _gof(command("gof", commands.gof, "the goodness of fit"))
    _coverage(command("coverage", commands.coverage, "how often intervals and limits contain the truth"))
    _convert(command("convert", commands.convert, "save as an analysis file or a pyhf workspace"))
    demo = command("demo", lambda args, _: run_demo(args.figure, args.seed), "fit simulated events and save a figure")
    demo.add_argument("figure", type=Path, nargs="?", default=Path("hepcount-demo.png"), help="default: %(default)s")
    _add_seed(demo)
    command("compile", lambda *_: print(compile_kernels()), "compile the code for large models ahead of time")
    return parser


def _report(parser: Parser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default="hepcount-report.html", metavar="PATH", help="default: %(default)s"
    )
    _add_approach(parser, BOTH, choices=(FREQUENTIST, BOTH))
    text = "toys of the goodness of fit (default: 200)"
    parser.add_argument("--toys", type=values.whole(1), default=200, metavar="N", help=text)
    _add(parser, _add_precision, _add_levels, _add_parameter, _add_groups, _add_seed, _add_model, _add_injection)
    _add(parser, _add_look, _add_log, _add_workers)


def _inspect(parser: Parser) -> None:
    _add_model(parser)
    _add_output(parser, has_json=False)


def _fit(parser: Parser) -> None:
    _add_approach(parser, BOTH)
    _add_stage(parser, "post-fit", "Asimov data")
    _add(parser, _add_precision, _add_levels, _add_parameter, _add_seed, _add_model, _add_injection)
    _add(parser, _add_output, _add_log, _add_workers)


def _limit(parser: Parser) -> None:
    _add_approach(parser, BOTH)
    _add_limit_level(parser)
    _add_toys(parser, "CLs from N toys a hypothesis, not from formulae")
    _add_stage(parser, "post-fit", "the expected bands")
    _add(parser, _add_precision, _add_parameter, _add_seed, _add_model, _add_injection, _add_output, _add_workers)


def _significance(parser: Parser) -> None:
    text = "bayesian is the prior-predictive p-value (default: %(default)s)"
    parser.add_argument("--approach", choices=(FREQUENTIST, BAYESIAN, BOTH), default=FREQUENTIST, help=text)
    _add_toys(parser, "from N toys, not from formulae")
    text = "the signal whose significance is expected (default: 1)"
    parser.add_argument("--mu", type=values.number, default=1.0, help=text)
    _add_stage(parser, "post-fit", "the expected significance")
    _add(parser, _add_parameter, _add_seed, _add_model, _add_injection)
    _add_output(parser, has_figures=False)
    _add_workers(parser)


def _scan(parser: Parser) -> None:
    add = parser.add_argument_group(
        "the hypotheses", "Without --over: each of the files, or each point of the patch set or folder in --patch."
    ).add_argument
    text = "values of a parameter, or of a datacard's $MASS, as in m=110:150:5 or MASS=120,125"
    add("--over", type=values.steps, metavar="NAME=VALUES", help=text)
    text = "keep the points with this third number (3=60), or with this difference (2-3=130)"
    add("--where", type=values.condition, metavar="NUMBER=VALUE", help=text, **_SEVERAL)
    add("--axes", nargs="+", metavar="TEXT", help="what the figure calls the numbers of a hypothesis")
    parser.add_argument("--significance", action="store_true", help="local and global significances, not limits")
    _add_approach(parser, FREQUENTIST)
    _add_limit_level(parser)
    _add_toys(parser, "CLs from N toys a hypothesis; or the toys of the global significance")
    _add_stage(parser, "post-fit", "the expected bands")
    _add(parser, _add_precision, _add_parameter, _add_seed, _add_model, _add_injection, _add_output, _add_workers)


def _add_limit_level(parser: Parser) -> None:
    text = "level of the limits (default: 0.95)"
    parser.add_argument("--cl", dest="limit_cl", type=values.level, default=0.95, metavar="P", help=text)


def _yields(parser: Parser) -> None:
    _add_approach(parser, FREQUENTIST)
    _add_stage(parser, "post-fit", "the yields")
    _add(parser, _add_seed, _add_model, _add_output, _add_log, _add_workers)


def _pulls(parser: Parser) -> None:
    _add_approach(parser, FREQUENTIST, choices=(FREQUENTIST, BOTH))
    _add_stage(parser, "post-fit", "Asimov data")
    _add(parser, _add_seed, _add_model, _add_injection, _add_output, _add_workers)


def _impacts(parser: Parser) -> None:
    _add_approach(parser, FREQUENTIST)
    _add_stage(parser, "post-fit", "Asimov data")
    _add(parser, _add_parameter, _add_groups, _add_seed, _add_model, _add_injection, _add_output, _add_workers)


def _gof(parser: Parser) -> None:
    _add_approach(parser, FREQUENTIST)
    _add_toys(parser, "how many toys to fit (default: 2000)")
    _add(parser, _add_seed, _add_model)
    _add_output(parser, has_figures=False)
    _add_workers(parser)


def _coverage(parser: Parser) -> None:
    parser.add_argument("--approach", choices=(FREQUENTIST, BAYESIAN, BOTH), default=BOTH, help="default: both")
    text = "true values (default: five that suit the model)"
    parser.add_argument("--mu", dest="mu_values", metavar="MU", type=values.number, nargs="+", help=text)
    parser.add_argument("--prior", dest="priors", choices=NAMED_PRIORS, nargs="+", help="default: all that apply")
    _add_toys(parser, "toys at each true value (default: to suit the model)")
    _add_stage(parser, "pre-fit", "the truth")
    _add(parser, _add_levels, _add_parameter, _add_seed, _add_model, _add_output, _add_workers)


def _convert(parser: Parser) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar="PATH", help="default: the last of the names")
    parser.add_argument("--format", choices=FORMATS.values(), help="default: by the ending, .toml or .json")
    _add_model(parser)


def _add(parser: Parser, *adders: Callable[[Parser], None]) -> None:
    for add in adders:
        add(parser)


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
    add(
        "--max-mc-error", type=values.positive, metavar="ERROR", help="merge bins until their relative MC error is less"
    )
    add("--smooth", nargs="*", action="extend", metavar="NAME", help="take the noise out of Shapes (default: all)")
    text = "drop effects below this relative size (default: %(const)s)"
    add("--prune", type=values.positive, nargs="?", const=0.005, metavar="SIZE", help=text)
    text = "split parameters by channel (the default), process or shape"
    add("--decorrelate", type=values.qualified, metavar="NAME[=BY]", help=text, **_SEVERAL)
    add("--regularise", type=values.number, metavar="TAU", help="penalise the curvature of unfolded strengths")
    add(
        "--hold-out",
        metavar="CHANNEL",
        help="show these counts beside their prediction, and never fit them",
        **_SEVERAL,
    )


def _add_injection(parser: Parser) -> None:
    text = "use Asimov data with these true values"
    parser.add_argument("--inject", type=values.injected, metavar="[NAME=]VALUE", help=text, **_SEVERAL)


def _add_approach(parser: Parser, default: str, choices: tuple[str, ...] = (FREQUENTIST, BAYESIAN, BOTH)) -> None:
    text = "default: both" if default == BOTH else "default: frequentist, or both if --prior is given"
    parser.add_argument("--approach", choices=choices, default=BOTH if default == BOTH else None, help=text)
    parser.add_argument("--prior", choices=NAMED_PRIORS, help="of the parameters of interest (default: reference)")


def _add_precision(parser: Parser) -> None:
    text = "relative Monte Carlo error of a sampled limit (default: %(default)s)"
    parser.add_argument("--precision", type=values.positive, default=DEFAULT_PRECISION, metavar="ERROR", help=text)


def _add_levels(parser: Parser) -> None:
    add = parser.add_argument
    add("--cl", type=values.level, default=ONE_SIGMA, metavar="P", help="level of intervals (default: 0.683)")
    add("--limit-cl", type=values.level, default=0.95, metavar="P", help="level of limits (default: 0.95)")
    add("--kind", choices=("central", "shortest"), help="of credible intervals (default: central)")


def _add_parameter(parser: Parser) -> None:
    parser.add_argument("--parameter", metavar="NAME", help="the one that is studied (default: the first of interest)")


def _add_groups(parser: Parser) -> None:
    text = "a group of nuisance parameters; repeat its name for more patterns"
    parser.add_argument("--group", type=values.assignment, metavar="NAME=PATTERN", help=text, **_SEVERAL)


def _add_toys(parser: Parser, what: str) -> None:
    parser.add_argument("--toys", type=values.whole(1), metavar="N", help=what)


def _add_seed(parser: Parser) -> None:
    text = "fixes all that is random (default: 0)"
    parser.add_argument("--seed", type=values.whole(0), default=0, metavar="N", help=text)


def _add_stage(parser: Parser, default: str, what: str) -> None:
    text = f"nuisance parameters of {what} (default: {default})"
    parser.add_argument("--stage", choices=("pre-fit", "post-fit"), default=default, help=text)


def _add_output(parser: Parser, *, has_json: bool = True, has_figures: bool = True) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--format", choices=TABLE_FORMATS, default="text", help="of the printed tables (default: text)")
    add("--tables", type=Path, metavar="DIR", help="save each table in this folder, as LaTeX, Markdown and CSV")
    if has_json:
        add("--json", metavar="PATH", help="save the numbers as JSON; - prints it in place of the tables")
    if has_figures:
        add("--plots", type=Path, metavar="DIR", help="save figures in this folder")
        add("--plot-format", choices=FIGURE_FORMATS, default="png", help="default: png")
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


def _add_log(parser: Parser) -> None:
    parser.add_argument("--log", action="store_true", help="draw yields on a logarithmic axis")


def _add_workers(parser: Parser) -> None:
    group = parser.add_argument_group("parallel work, which never changes a result").add_mutually_exclusive_group()
    group.add_argument("--jobs", type=values.whole(1), default=1, metavar="N", help="run in N processes")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster of this scheduler")
