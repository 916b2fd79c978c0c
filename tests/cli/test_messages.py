import os
import re
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pytest

import hepcount as hc
from hepcount.cli import main
from hepcount.cli.arguments import make_parser
from hepcount.errors import Advice, in_flags

MANUAL = Path(__file__).parents[2] / "docs" / "reference" / "commands.md"


@pytest.fixture(autouse=True)
def files(folder):
    """One warning on the model, and one on its low counts."""
    background = {"b": 0.3, "none": hc.Sample(0, hc.Free("idle"))}
    hc.Model(hc.Channel("SR", 1, signal=1, background=background)).save("few.toml")


def commands():
    return make_parser()._subparsers._group_actions[0].choices


def test_no_arguments_print_the_help(run):
    out = run("").out
    assert all(f"\n    {name}" in out for name in commands())


def test_the_manual_has_every_command_and_option():
    text = MANUAL.read_text()
    flags = {flag for parser in commands().values() for flag in re.findall(r"--[a-z-]+", parser.format_help())}
    assert set(re.findall(r"--[a-z][a-z-]+", text)) - {"--version"} == flags - {"--output"}
    assert all(re.search(rf"`hepcount {name}\b", text) for name in commands())


def test_each_warning_comes_once_and_names_flags(run):
    out, err = run("limit few.toml")
    given = [line.removeprefix("hepcount: warning: ") for line in err.splitlines()]
    assert len(set(given)) == len(given) >= 2
    assert all(" ".join(out.split()).count(f"WARNING: {text}") == 1 for text in given)
    assert "use --toys N" in err
    assert "method=" not in out + err


def test_one_stream_for_both_has_each_warning_once(run):
    """As after ``2>&1``: two descriptors of one file."""
    with (
        Path("both").open("w") as out,
        os.fdopen(os.dup(out.fileno()), "w") as err,
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        assert main(["limit", "few.toml"]) == 0
    both = Path("both").read_text()
    assert [line for line in both.splitlines() if "warning:" in line.lower()] == run("limit few.toml").err.splitlines()


@pytest.mark.parametrize("advice", Advice, ids=lambda advice: advice.name)
def test_advice_comes_in_flags(advice):
    python, flags = (wording.replace("{}", "'a(b'") for wording in (advice, advice.flags))
    assert in_flags(f"so {python}.") == f"so {flags}."


@pytest.mark.parametrize("option", ["--plots", "--tables"])
def test_a_folder_that_takes_no_files_is_refused_before_the_work(monkeypatch, capsys, option):
    def read_only(**_):
        raise OSError(30, os.strerror(30))

    monkeypatch.setattr(tempfile, "TemporaryFile", read_only)
    assert main(["fit", "few.toml", option, "out"]) == 2
    out, err = capsys.readouterr()
    assert (out, "cannot write out: Read-only" in err) == ("", True)


def test_a_closed_pipe_does_not_lose_the_file(monkeypatch):
    def closed(text):
        raise BrokenPipeError

    monkeypatch.setattr(sys, "__stdout__", None)
    monkeypatch.setattr(sys.stdout, "write", closed)
    assert main(["fit", "few.toml", "--json", "out.json"]) == 141
    assert hc.load_result("out.json").profile.best == pytest.approx(0.7, abs=1e-5)
