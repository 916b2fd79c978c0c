"""Whatever the hidden counts are, every command gives the same bytes: on both streams, and in every file."""

import shutil
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest
from blind_files import COUNTS, WRITERS, card

from hepcount.cli import commands, main, program
from hepcount.cli.arguments import make_parser

KEEP = "--json out/a.json --tables out"
COMMANDS = {
    "inspect": "--templates --tables out",
    "fit": f"--prior flat --precision 0.05 {KEEP}",
    "limit": f"--prior flat --precision 0.05 {KEEP}",
    "significance": KEEP,
    "scan": KEEP,
    "yields": KEEP,
    "pulls": KEEP,
    "impacts": KEEP,
    "gof": f"--toys 10 {KEEP}",
    "coverage": f"--approach frequentist --mu 1 --toys 10 {KEEP}",
    "convert": "-o out/a.toml",
    "report": "--approach frequentist --toys 10 -o out/a.html",
}


@pytest.fixture
def outputs(capsys, monkeypatch):
    monkeypatch.setattr(commands, "time", SimpleNamespace(monotonic=lambda: 0.0))
    monkeypatch.setattr(program, "make_parser", cache(make_parser))

    def outputs(write, counts, command, options):
        shutil.rmtree("out", ignore_errors=True)
        Path("out").mkdir()
        files = ["model_1", "model_2"] if command == "scan" else ["model_1"]
        for name in files:
            Path(name).write_text(write(Path(), counts))
        code = main([command, *files, "--blind", "SR*", *options.split()])
        streams = capsys.readouterr()
        assert code == 0 or "no nuisance parameters" in streams.err, streams.err
        return streams, {path.name: path.read_bytes() for path in Path("out").iterdir()}

    return outputs


def test_no_command_is_forgotten():
    assert {*COMMANDS, "demo", "compile"} == set(make_parser()._subparsers._group_actions[0].choices)


@pytest.mark.parametrize("write", WRITERS)
def test_every_format_and_command(outputs, monkeypatch, write):
    monkeypatch.setattr("hepcount.report.page._MOST_FIGURES", 0)
    for number, (command, options) in enumerate(COMMANDS.items()):
        other = COUNTS[1 + number % (len(COUNTS) - 1)]
        first, second = (outputs(write, counts, command, options) for counts in (COUNTS[0], other))
        assert first == second, command
        assert first[1] or command == "impacts"


@pytest.mark.parametrize(("command", "ending"), [("fit", "png"), ("limit", "svg"), ("yields", "pdf")])
def test_figures(outputs, command, ending):
    options = f"--approach frequentist --plots out --plot-format {ending}"
    first, second = (outputs(card, counts, command, options) for counts in COUNTS[:2])
    assert first == second
    assert first[1]
