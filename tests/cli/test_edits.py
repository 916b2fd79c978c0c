"""Each option gives the model that the same edit gives in Python."""

import hist
import pytest

import hepcount as hc
from hepcount.cli import main


def histogram(values, error=0.0):
    h = hist.Hist.new.Regular(len(values), 0, 10 * len(values)).Weight()
    h[...] = [(value, (error * value) ** 2) for value in values]
    return h


@pytest.fixture(autouse=True)
def raw(folder):
    nominal = [80, 60, 40, 30, 20, 10, 4, 2]
    noisy = hc.Shape("jes", up=[88, 58, 46, 28, 24, 9, 5, 2], down=[72, 62, 34, 32, 16, 11, 3, 2])
    top = hc.Sample(histogram(nominal, 0.2), noisy, hc.Norm("tiny", 1.001), hc.Norm("theory", 1.1))
    signals = {name: [0, 0, 1, 1, 2, 3, 2, i] for i, name in enumerate("abc")}
    channels = [hc.Channel("SR", nominal, signal=signals, background={"top": top})]
    channels += [hc.Channel(name, nominal, background={"top": top}) for name in ("CR", "VR")]
    hc.Model(channels, strengths={name: hc.Free(f"r_{name}") for name in signals}).save("raw.toml")


@pytest.mark.parametrize(
    ("options", "edit"),
    [
        ("--drop tiny theory=CR", lambda m: m.drop(parameters="tiny").drop(parameters="theory", within="CR")),
        ("--rebin SR=0,40,80", lambda m: m.rebin("SR", edges=[0, 40, 80])),
        ("--min-background 15", lambda m: m.rebin(min_background=15)),
        ("--rebin CR --max-mc-error 0.15", lambda m: m.rebin("CR", max_mc_error=0.15)),
        ("--smooth", lambda m: m.smooth()),
        ("--prune", lambda m: m.prune()),
        ("--prune 0.2 --smooth jes", lambda m: m.smooth("jes").prune(0.2, 0.2)),
        ("--decorrelate theory jes=shape", lambda m: m.decorrelate("theory").decorrelate("jes", by="shape")),
        ("--fix theory_CR --decorrelate theory", lambda m: m.decorrelate("theory").fix("theory_CR")),
        ("--regularise 2", lambda m: m.regularise(2)),
        ("--hold-out 'V*'", lambda m: m.hold_out("VR")),
    ],
)
def test_an_option_is_its_edit(run, tmp_path, options, edit):
    run(f"convert raw.toml -o flags.toml {options}")
    edit(hc.load("raw.toml").model).save("python.toml")
    texts = [(tmp_path / f"{name}.toml").read_text() for name in ("flags", "python", "raw")]
    assert texts[0] == texts[1] != texts[2]


def test_inspect_says_what_changed(run):
    assert "prune" not in run("inspect raw.toml").out
    assert str(hc.load("raw.toml").model.prune().changes) in run("inspect raw.toml --prune").out


def test_a_held_out_region_is_shown_and_not_blinded(run):
    out = run("yields raw.toml --hold-out VR").out + run("significance raw.toml --hold-out VR").out
    assert "observed" in out
    assert "blind" not in out.lower()


def test_rebin_needs_a_rule(capsys):
    assert main(["inspect", "raw.toml", "--rebin", "SR"]) == 2
    assert "needs edges" in capsys.readouterr().err
