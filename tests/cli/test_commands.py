import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import hist
import pytest
import uhi.io.json
from matplotlib import pyplot

import hepcount as hc
from hepcount._util.output import file_stems
from hepcount.cli import main

STORED = Path(__file__).parents[1] / "io" / "stored"
LAB = '[[channel]]\nname = "lab"\nobserved = 17\nsignal = 1\nbackground = { shape = 21.5, rate = 2 }\n'
KNOWN = '[[channel]]\nname = "lab"\nobserved = 3\nsignal = 1\nbackground = 3\n'
PNG = b"\x89PNG"


@pytest.fixture(autouse=True)
def files(folder):
    Path("lab.toml").write_text(LAB)
    Path("known.toml").write_text(KNOWN)


def test_fit_prints_the_table_and_saves_the_json(capsys):
    assert main(["fit", "lab.toml", "--json", "out.json"]) == 0
    table = str(hc.load("lab.toml").fit()).replace("that of cls_limit()", "the CLs limit")
    assert tuple(capsys.readouterr()) == (f"{table}\n", "")
    saved = json.loads(Path("out.json").read_text())
    # By direct quadrature over the background.
    limits = saved["posterior"]["upper_limit"], saved["profile"]["upper_limit"]
    assert limits == pytest.approx((15.19326, 14.70214), rel=2e-4)


def test_fit_options_reach_the_fit(as_json):
    Path("lab.toml").write_text(LAB.replace("rate = 2", "rate = 2, modifiers = [{ norm = 'x', factor = 1.1 }]"))
    found = as_json("fit lab.toml --prior flat --cl 0.9 --limit-cl 0.99 --seed 7 --precision 0.002")
    assert found == hc.load("lab.toml").fit("flat", seed=7, precision=0.002).to_dict(0.9, 0.99)
    assert (found["seed"], found["posterior"]["prior"], found["hepcount_version"]) == (7, "flat", hc.__version__)


def assert_keeps(stored, found, where=""):
    """Every key of the stored result is still there, with a value of its type; numbers agree."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert key in found, f"{where}/{key}"
            assert_keeps(value, found[key], f"{where}/{key}")
    elif isinstance(stored, str):
        assert isinstance(found, str), where
    elif isinstance(stored, list):
        assert isinstance(found, list), where
        if not where.endswith(("warnings", "notes")):
            for old, new in zip(stored, found, strict=True):
                assert_keeps(old, new, where)
    else:
        assert found == (pytest.approx(stored, rel=1e-3, abs=1e-9) if isinstance(stored, float) else stored), where


@pytest.mark.parametrize(
    ("name", "command"),
    [("fit", "fit lab.toml"), ("limit", "limit known.toml --expected"), ("coverage", "coverage known.toml --mu 2")],
)
def test_stored_results_of_version_1_keep_their_keys(as_json, name, command):
    assert_keeps(json.loads((STORED / f"{name}-1.json").read_text()), as_json(command))


def test_limit(as_json, capsys):
    # For one bin with a known background, exact CLs equals the flat-prior limit: 5.3955 for n = 3, b = 3.
    found = as_json("limit known.toml --prior flat --toys 1000")
    assert (found["cls_limit"]["observed"], found["posterior"]["upper_limit"]) == pytest.approx((5.3955,) * 2, rel=1e-4)
    found = as_json("limit known.toml --prior flat --toys 1000 --cl 0.9 --expected --stage pre-fit")
    assert found["cls_limit"]["observed"] == pytest.approx(found["posterior"]["upper_limit"], rel=1e-4)
    assert found["cls_limit"]["expected"] == pytest.approx(found["expected_limit"]["expected"], rel=1e-3)
    assert (found["limit_cl"], found["cls_limit"]["stage"]) == (0.9, "pre-fit")
    assert main(["limit", "lab.toml"]) == 0
    assert str(hc.load("lab.toml").cls_limit()) in capsys.readouterr().out


def test_coverage(as_json):
    found = as_json("coverage known.toml --mu 0.5 2 --prior reference")
    # By summing over the counts.
    assert found["curves"]["reference"]["interval"] == pytest.approx([0.53663, 0.85989], abs=2e-5)
    assert found["curves"]["profile"]["interval"] == pytest.approx([0.85761, 0.74198], abs=2e-5)
    assert "flat" not in found["curves"]
    assert as_json("coverage known.toml --prior flat")["mu"] == [0, 1, 2, 4, 8]


TOYS = "coverage lab.toml --mu 1 5 --prior flat --toys 40 --seed 3"


def test_jobs_do_not_change_the_result(as_json):
    assert as_json(f"{TOYS} --jobs 2") == as_json(TOYS) != as_json(TOYS.replace("3", "4"))


def test_a_dask_cluster_does_the_work_and_gives_the_same_result(as_json):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster:
        assert as_json(f"{TOYS} --scheduler {cluster.scheduler_address}") == as_json(TOYS)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) >= 2


def test_a_scheduler_that_does_not_answer(monkeypatch, capsys):
    def refuse(*args, **options):
        raise OSError("timed out")

    monkeypatch.setattr(pytest.importorskip("distributed"), "Client", refuse)
    assert main(["limit", "lab.toml", "--scheduler", "mock"]) == 2
    assert "cannot reach a Dask scheduler at 'mock': timed out" in capsys.readouterr().err


def test_inspect_with_workspace_options(capsys):
    signal = {"name": "s", "data": [2], "modifiers": [{"name": "b", "type": "normfactor", "data": None}]}
    workspace = {
        "version": "1.0.0",
        "channels": [{"name": "c", "samples": [{"name": "top", "data": [5], "modifiers": []}]}],
        "observations": [{"name": "c", "data": [6.5]}],
        "measurements": [{"name": name, "config": {"poi": name, "parameters": []}} for name in "ab"],
    }
    Path("w.json").write_text(json.dumps(workspace))
    Path("p.json").write_text(json.dumps([{"op": "add", "path": "/channels/0/samples/-", "value": signal}]))
    assert main(["inspect", "w.json", "--patch", "p.json", "--measurement", "b"]) == 0
    out, err = capsys.readouterr()
    with pytest.warns(hc.HepcountWarning) as caught:
        assert out == f"{hc.load('w.json', patch='p.json', measurement='b')}\n"
    assert err == f"hepcount: warning: {caught[0].message}\n"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit", "required"),
        ("fti lab.toml", "invalid choice"),
        ("fit lbb.toml", "did you mean 'lab.toml'"),
        ("fit lab.toml --cl 95", "write 0.95"),
        ("fit lab.toml --cl 0,9", "decimals with a point"),
        ("fit lab.toml --cl 90%", "write 95% as 0.95"),
        ("fit lab.toml --seed -1", "whole number"),
        ("fit lab.toml --pri flat", "unrecognized"),
        ("fit lab.toml --precision 5", "between"),
        ("fit lab.toml --signal-point 3", "for pyhf workspaces"),
        ("fit lab.toml --json nowhere/out.json", "there is no folder"),
        ("fit lab.toml --json .", "is a folder"),
        ("fit lab.toml --plots known.toml", "is a file"),
        ("limit lab.toml --jobs 0", "at least 1"),
        ("limit lab.toml --jobs 2 --scheduler mock", "not allowed with"),
        ("coverage lab.toml --mu -1", "at least 0"),
        ("fit --blind lab.toml", "give it before the options"),
        ("fit lab.toml --blind SR", "no channel matches 'SR'"),
        ("fit lab.toml --fix mu=1 mu=2", "two different values for 'mu'"),
        ("fit lab.toml --fix mu=x", "'x' is not a number"),
        ("fit lab.toml --range mu=3", "write NAME=LOW,HIGH"),
        ("fit lab.toml --range mu=3,nan", "must increase"),
        ("fit lab.toml --range background*=0,1", "only a free parameter"),
        ("fit lab.toml --strength signal=c**2", "goes into an analysis file"),
        ("fit lab.toml --mass 125", "for Combine datacards"),
        ("fit lab.toml lab.toml", "given twice"),
        ("fit lab.toml --mask lab", "use --blind in place of --mask"),
        ("fit lab.toml --plots figures --style cms", "did you mean 'CMS'"),
        ("limit lab.toml --parameter background[lab]", "make it one with --poi"),
        ("limit lab.toml --approach frequentist --expected", "always has its band"),
        ("impacts lab.toml --stage pre-fit", "needs --blind or --inject"),
        ("gof lab.toml --blind", "no counts to test"),
        ("report lab.toml -o known.toml", "must end in .html"),
        ("convert lab.toml", "name of the file to write"),
        ("convert lab.toml lab.toml", "is an input"),
        ("convert lab.toml out.txt", "does not tell the format"),
        ("demo lab.toml", "must end in"),
    ],
)
def test_bad_input_gives_one_message(capsys, command, message):
    assert main(command.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith("hepcount: error: ")
    assert message in err


@pytest.mark.parametrize("target", ["lab.toml", "./lab.toml", "link.toml", "h.json"])
def test_an_output_never_replaces_an_input(capsys, target):
    Path("h.json").write_text(json.dumps(hist.Hist.new.Reg(1, 0, 1).Double().fill([0]), default=uhi.io.json.default))
    Path("lab.toml").write_text(LAB.replace("signal = 1", "signal = 'h.json'"))
    Path("link.toml").symlink_to("lab.toml")
    before = Path(target).read_text()
    assert main(["fit", "lab.toml", "--json", target]) == 2
    assert "is an input of this analysis" in capsys.readouterr().err
    assert Path(target).read_text() == before


def test_a_failed_write_leaves_the_old_file_and_nothing_else(monkeypatch, capsys):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    Path("out.json").write_text("old")
    before = set(Path().iterdir())
    monkeypatch.setattr(os, "fsync", disk_full)
    assert main(["fit", "lab.toml", "--json", "out.json"]) != 0
    assert "cannot write out.json: No space left" in capsys.readouterr().err
    assert (Path("out.json").read_text(), set(Path().iterdir())) == ("old", before)


def test_file_names_stay_safe_and_distinct():
    names = ["ee", "SR", "sr", "../up", "a/b", "a_b", "µ+µ- 50%", "$a_b$ <i>", "x" * 300, "x" * 301]
    stems = file_stems(names)
    assert stems["ee"] == "ee"
    assert len({stem.lower() for stem in stems.values()}) == len(names)
    assert all(len(stem) < 100 and not set(stem) & set('/\\<>:"|?*$% ') for stem in stems.values())


@pytest.mark.parametrize(
    ("command", "names"),
    [
        ("fit odd.toml", {"result.png", "scan.png", f"yields-{file_stems(['../$a_b$ µ'])['../$a_b$ µ']}.png"}),
        ("limit known.toml --expected", {"cls.png", "expected-limit.png"}),
        ("coverage known.toml --mu 1 2 --prior flat", {"coverage.png"}),
    ],
)
def test_plots(command, names):
    Path("odd.toml").write_text(LAB.replace("lab", "../$a_b$ µ"), encoding="utf-8")
    assert main([*command.split(), "--plots", "new/figures"]) == 0
    assert {path.name for path in Path("new/figures").iterdir()} == names
    assert all(Path("new/figures", name).read_bytes().startswith(PNG) for name in names)


def test_demo(capsys, monkeypatch):
    assert main(["demo"]) == 0
    out = capsys.readouterr().out
    assert out.startswith("Simulated events")
    mean, _, std = next(line for line in out.splitlines() if line.startswith("estimate")).split()[1:4]
    assert abs(float(mean) - 1) < 3 * float(std) < 1  # the events are drawn at mu = 1
    assert Path("hepcount-demo.png").read_bytes().startswith(PNG)
    # The second run is about the seed and the format, for which an empty figure will do.
    monkeypatch.setattr("hepcount.cli.demo._draw", lambda _: pyplot.figure())
    assert main(["demo", "other.pdf", "--seed", "1"]) == 0
    assert mean not in capsys.readouterr().out.split("estimate")[1].split()[:1]
    assert Path("other.pdf").read_bytes().startswith(b"%PDF")


def test_as_a_program_on_a_terminal_without_unicode():
    Path("lab.toml").write_text(LAB.replace("lab", "µµ"), encoding="utf-8")
    command, environment = [sys.executable, "-m", "hepcount", "inspect", "lab.toml"], {"PYTHONIOENCODING": "ascii"}
    assert b"\\xb5\\xb5" in subprocess.check_output(command, env={**os.environ, **environment})


@pytest.mark.parametrize(
    ("command", "code", "out"), [("--version", 0, f"hepcount {hc.__version__}\n"), ("inspect missing", 2, "")]
)
def test_the_module_exits_with_the_code(monkeypatch, capsys, command, code, out):
    monkeypatch.setattr(sys, "argv", ["hepcount", *command.split()])
    with pytest.raises(SystemExit) as exit:
        runpy.run_module("hepcount", run_name="__main__")
    assert (exit.value.code, capsys.readouterr().out) == (code, out)
