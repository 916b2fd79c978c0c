"""The commands of an analysis, on the on/off problem, whose answers have closed forms."""

import csv
import gzip
import io
import json
import math
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from scipy import stats

import hepcount as hc
from hepcount.bayes.engines import BayesianModel
from hepcount.cli import executors, main


def on_off(name="on-off.toml", on=83, leak=None):
    """The control region measures k = 1.25, so the signal region expects 50 events of background, and 25 of signal."""
    k = hc.Free("k")
    control = hc.Channel("CR", 500, signal=leak, background=hc.Sample(400, k))
    hc.Model([control, hc.Channel("SR", on, signal=25, background=hc.Sample(40, k))]).save(name)


def li_ma(on, off=500, alpha=0.1):
    """Li and Ma, ApJ 272 (1983) 317, equation 17."""
    return math.sqrt(
        2 * (on * math.log((1 + alpha) / alpha * on / (on + off)) + off * math.log((1 + alpha) * off / (on + off)))
    )


@pytest.fixture(autouse=True)
def files(folder):
    on_off()
    background = hc.Sample(4000, hc.Shape("theory", up=4090, down=3910), hc.Shape("jes", up=4120, down=3880))
    hc.Model(hc.Channel("SR", 4900, signal=600, background=background)).save("linear.toml")


@pytest.mark.parametrize(
    ("options", "on"),
    [
        ("", 83),
        ("--blind", 75),
        ("--blind 'S*' --inject 2", 100),
        ("--blind --mu 3", 125),
        ("--inject mu=2 k=1.25", 100),
    ],
)
def test_significance(as_json, options, on):
    found = as_json(f"significance on-off.toml {options}")
    assert (found["z"], found["is_asimov"]) == (pytest.approx(li_ma(on), rel=1e-5), bool(options))


def test_asimov_data_before_the_fit(as_json):
    found = as_json("significance on-off.toml --blind --stage pre-fit")
    assert found["z"] == pytest.approx(li_ma(65, off=400), rel=1e-5)


def test_predictive_significance(as_json):
    hc.Model(hc.Channel("on", 4, signal=1, background=hc.Gamma(shape=6, rate=5))).save("gamma.toml")
    found = as_json("significance gamma.toml --approach both")["predictive_significance"]
    assert hc.load_result(found).p_value == pytest.approx(stats.nbinom.sf(3, 6, 5 / 6), rel=1e-6)


def test_a_blind_limit_is_the_median_expected_one(as_json):
    on_off("as-expected.toml", on=50)
    blind, seen = (
        as_json(f"limit {file} --approach frequentist") for file in ("on-off.toml --blind", "as-expected.toml")
    )
    assert blind["cls_limit"]["expected"] == pytest.approx(seen["expected"], rel=1e-4)
    assert blind["observed"] == pytest.approx(blind["expected"][2], rel=1e-4)


@pytest.mark.parametrize(
    "command",
    ["fit --prior flat", "limit --approach frequentist", "significance", "yields", "pulls", "impacts", "gof --toys 20"],
)
def test_a_blind_run_does_not_depend_on_the_hidden_count(run, command):
    outputs = []
    for count in (83, 0, None):
        on_off("blind.toml", on=count, leak=2)
        name, _, options = command.partition(" ")
        streams = run(f"{name} blind.toml {options} --json out.json {'--blind SR' * (count is not None)}")
        outputs.append((*streams, Path("out.json").read_text()))
    assert outputs[0] == outputs[1] == outputs[2]
    assert outputs[0][0].startswith("Blind run (SR blinded)")
    assert "observed" not in "".join(outputs[0][:2]).lower()


def test_blinding_comes_before_the_checks_of_a_workspace(run, as_json):
    signal = {"name": "s", "data": [20], "modifiers": [{"name": "mu", "type": "normfactor", "data": None}]}
    config = {"poi": "mu", "parameters": [{"name": "mu", "bounds": [[-3, 10]]}]}
    workspace = {
        "version": "1.0.0",
        "channels": [{"name": "SR", "samples": [signal, {"name": "b", "data": [100], "modifiers": []}]}],
        "observations": [{"name": "SR", "data": [70]}],
        "measurements": [{"name": "m", "config": config}],
    }
    Path("w.json").write_text(json.dumps(workspace))
    assert (
        "near -1.5; here mu stops at zero. To apply the range of the file, load it with --limits file"
        in run("inspect w.json").err
    )
    assert run("inspect w.json --blind").err == run("inspect w.json --range mu=-2,").err == ""
    found = as_json("fit w.json --limits file --approach frequentist")
    assert found["values"]["mu"] == pytest.approx(-1.5, abs=1e-5)


def test_blind_yields_are_those_of_the_background_alone(as_json):
    on_off("leak.toml", leak=10)
    background = hc.load_result(as_json("yields leak.toml --blind SR"))["SR"].sums["background"]
    assert tuple(background) == pytest.approx((50, math.sqrt(500) / 10), rel=1e-4)


def test_a_masked_validation_region_leaves_the_run_unblinded(as_json):
    model = hc.load("on-off.toml").model
    validation = hc.Channel("VR", 7, signal=1, background=hc.Sample(100, hc.Free("k")))
    hc.Model([*model.channels, validation]).save("three.toml")
    found = as_json("significance three.toml --mask VR")
    assert (found["z"], found["is_asimov"], found["masked"]) == (pytest.approx(li_ma(83), rel=1e-5), False, ["VR"])


@pytest.mark.parametrize(
    ("options", "best"),
    [
        ("", {"mu": 0, "k": 540 / 440}),
        ("--range mu=-inf,inf", {"mu": -0.4, "k": 1.25}),
        ("--range mu=-0.2, --fix k=1.25", {"mu": -0.2, "k": 1.25}),
        ("--range k=,1.1 mu=,", {"mu": -0.16, "k": 1.1}),
        ("--fix mu=0", {"mu": 0, "k": 540 / 440}),
    ],
)
def test_ranges_and_fixed_parameters(as_json, options, best):
    on_off("deficit.toml", on=40)
    assert as_json(f"fit deficit.toml --approach frequentist {options}")["values"] == pytest.approx(best, abs=1e-4)


def test_the_range_of_a_factor_for_each_bin(as_json):
    channel = hc.Channel("SR", [90, 140], signal=[10, 10], background=[100, 100])
    hc.Model(channel, strengths=hc.Free("r", per_bin=True)).save("bins.toml")
    found = as_json("fit bins.toml --range r=-5,3 --approach frequentist")
    assert found["values"] == pytest.approx({"r[0]": -1, "r[1]": 3}, abs=1e-4)


def test_several_files_and_several_strengths(as_json):
    Path("a.csv").write_text("region,data,signal,background\nSR,130,10,100 +- 0\n")
    Path("b.txt").write_text("imax 1\nbin SR\nobservation 110\nbin SR SR\nprocess H b\nprocess 0 1\nrate 10 100\n")
    assert as_json("fit a.csv b.txt")["profile"]["best"] == pytest.approx(2, abs=1e-5)
    apart = "a.csv b.txt --strength a_SR/*=r_a H=r_b --approach frequentist"
    found = as_json(f"fit {apart} --compatibility")
    assert found["values"] == pytest.approx({"r_a": 3, "r_b": 1}, abs=1e-5)
    statistic = 2 * (130 * math.log(130 / 120) + 110 * math.log(110 / 120))
    assert found["compatibility"]["p_value"] == pytest.approx(stats.chi2.sf(statistic, 1), rel=1e-4)
    z = math.sqrt(2 * (110 * math.log(1.1) - 10))
    assert as_json(f"significance {apart} --parameter r_b")["z"] == pytest.approx(z, rel=1e-4)


def test_another_parameter_of_interest(as_json):
    profile = hc.load_result(as_json("fit on-off.toml --poi k --approach frequentist"))
    assert profile.best == pytest.approx(1.25, abs=1e-5)


def test_mass_and_keywords(as_json, capsys):
    import hist
    import uproot

    with uproot.recreate("shapes2018.root") as file:
        for name, events in {"data_obs": 130, "H125": 10, "b": 100}.items():
            file[name] = hist.Hist.new.Reg(1, 0, 1).Double().fill([0.5] * events)
    shapes = "shapes * * shapes$ERA.root $PROCESS\nshapes H * shapes$ERA.root $PROCESS$MASS\n"
    Path("card.txt").write_text(f"{shapes}bin SR\nobservation -1\nbin SR SR\nprocess H b\nprocess 0 1\nrate -1 -1\n")
    assert as_json("fit card.txt --mass 125 --keyword ERA=2018")["profile"]["best"] == pytest.approx(3, abs=1e-5)
    for options, advice in {"--mass 125": "--keyword 'ERA'=TEXT", "--keyword ERA=2018": "--mass 125"}.items():
        assert main(f"inspect card.txt {options}".split()) == 2
        assert advice in capsys.readouterr().err


def test_impacts_of_a_linear_model(as_json):
    found = as_json("impacts linear.toml --group all=theory all=jes")
    impacts, parts = hc.load_result(found), hc.load_result(found["breakdown"])
    assert [impacts.parameters[name].up for name in ("jes", "theory")] == pytest.approx([-0.2, -0.15], rel=1e-3)
    assert (parts.stat.up, parts.syst.up) == pytest.approx((70 / 600, 150 / 600), rel=0.01)
    assert list(parts.groups) == ["all"]


def test_pulls_and_goodness_of_fit(as_json):
    found = as_json("pulls linear.toml")
    assert hc.load_result(found["correlations"])["mu", "jes"] == pytest.approx(-120 / math.hypot(70, 150), rel=1e-3)
    found = as_json("gof on-off.toml --fix mu=0 --toys 20")
    assert found["statistic"] == pytest.approx(li_ma(83) ** 2, rel=1e-5)


@pytest.mark.parametrize(
    "command",
    [
        *(f"{name} --approach frequentist" for name in ("fit", "limit", "coverage --mu=1 --toys 10")),
        *("significance", "yields", "pulls", "impacts", "gof --toys 10"),
    ],
)
def test_no_posterior_is_computed_unasked(run, monkeypatch, command):
    monkeypatch.setattr(BayesianModel, "infer", lambda *_, **__: pytest.fail("a posterior was computed"))
    assert run(f"{command} linear.toml").out


@pytest.mark.parametrize(("command", "title"), [("fit", "Profile likelihood of mu"), ("limit", "95% CLs upper limit")])
def test_frequentist_numbers_come_before_the_sampler_starts(monkeypatch, capsys, command, title):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(BayesianModel, "infer", interrupt)
    assert main([command, "linear.toml", "--json", "out.json"]) == 130
    assert capsys.readouterr().out.startswith(title)
    assert not Path("out.json").exists()


def test_the_posterior_alone(as_json):
    hc.Model(hc.Channel("SR", 0, signal=1, background=3)).save("none.toml")
    (answer,) = hc.load_result(as_json("limit none.toml --approach bayesian --prior flat")).answers.values()
    assert answer.upper_limit == pytest.approx(-math.log(0.05), rel=1e-5)


def test_naming_a_prior_asks_for_the_posterior(as_json):
    # With no count, the signal is exponential with mean 1, and the background's posterior is Gamma(6, 3).
    hc.Model(hc.Channel("SR", 0, signal=1, background=hc.Gamma(shape=6, rate=2))).save("none.toml")
    yields = hc.load_result(as_json("yields none.toml --prior flat")["bayesian_yields"])
    assert yields["SR"].sums["total"].value == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("command", ["fit linear.toml --precision 0.05", "impacts linear.toml"])
def test_the_executor_reaches_fits_and_impacts(as_json, monkeypatch, command):
    """With threads in place of processes, which take seconds to start."""
    name, given = command.split()[0], []
    method = getattr(hc.Fitter, name)

    def spy(*arguments, executor, **options):
        given.append(executor)
        return method(*arguments, executor=executor, **options)

    monkeypatch.setattr(hc.Fitter, name, spy)
    monkeypatch.setattr(executors, "ProcessPoolExecutor", lambda jobs, mp_context: ThreadPoolExecutor(jobs))
    monkeypatch.setattr(os, "environ", dict(os.environ))
    assert as_json(command) == as_json(f"{command} --jobs 2")
    assert [type(executor) for executor in given] == [type(None), ThreadPoolExecutor]


def test_tables_in_other_formats(run):
    streams = run("yields on-off.toml --blind --format csv --tables note")
    rows = {row["process"]: row for row in csv.DictReader(io.StringIO(streams.out))}
    assert float(rows["total background"]["SR"]) == pytest.approx(50, rel=1e-5)
    assert streams.err.startswith("Blind run")
    for ending, name in {"csv": "csv", "tex": "latex", "md": "markdown"}.items():
        assert Path(f"note/yields.{ending}").read_text() == run(f"yields on-off.toml --blind --format {name}").out


def test_figures_take_a_format_and_a_look(run):
    look = "--style CMS --experiment Example --status Simulation --luminosity 138 --label k=Top"
    run(f"pulls on-off.toml --plots figures --plot-format svg {look}")
    assert {path.name for path in Path("figures").iterdir()} == {"pulls.svg", "correlations.svg"}
    # Matplotlib writes each text as a comment before its outline.
    assert all(f"<!-- {text}" in Path("figures/pulls.svg").read_text() for text in ("Example", "138", "Top"))


def test_convert(run, capsys):
    run("convert on-off.toml workspace.json")
    assert hc.load("workspace.json").significance().z == pytest.approx(li_ma(83), rel=1e-5)
    run("convert workspace.json blind.toml --blind")
    assert "83" not in Path("blind.toml").read_text()
    before = Path("blind.toml").read_text()
    assert main(["convert", "on-off.toml", "linear.toml", "blind.toml"]) == 2
    assert ("put -o before it" in capsys.readouterr().err, Path("blind.toml").read_text()) == (True, before)
    run("convert on-off.toml linear.toml -o blind.toml")
    assert [channel.name for channel in hc.load("blind.toml").channels] == ["on-off_CR", "on-off_SR", "linear_SR"]


def test_two_strengths_agree_with_combine(as_json, data_dir):
    card = data_dir / "datacards" / "datacard-5-multi-signal.txt"
    found = as_json(f"fit {card} --strength ggH*=r_ggH qqH*=r_qqH --approach frequentist")
    # From the documentation of Combine.
    assert list(hc.load_result(found).interval(parameter="r_qqH")) == pytest.approx([1.937, 8.147], abs=0.02)


def test_a_masked_validation_region_stays_out_of_a_blind_run(as_json):
    k = hc.Free("k")
    control, validation = (
        hc.Channel(name, n, background=hc.Sample(b, k)) for name, n, b in [("CR", 20, 20), ("VR", 410, 400)]
    )
    search = hc.Channel("SR", 50, signal=20, background=hc.Sample(50, k))
    hc.Model([control, validation, search]).save("regions.toml")
    limit = as_json("limit regions.toml --blind SR --mask VR --approach frequentist")
    assert limit["expected"] == pytest.approx(hc.Fitter([control, search]).cls_limit().expected, rel=1e-4)
    assert limit["masked"] == ["VR"]
    assert as_json("significance regions.toml --blind SR --mask VR")["z"] == pytest.approx(li_ma(70, 20, 2.5), rel=1e-5)


def test_the_studies_that_options_add(run, as_json):
    """The model is linear with many events, so the limits are those of a normal likelihood of known width."""
    limit = as_json("limit linear.toml --prior flat --explain")
    limits = hc.load_result(limit["explanation"]).limits
    assert list(limits.values()) == pytest.approx([limit["cls_limit"]["observed"]] * 4, rel=0.01)
    reach = hc.load_result(as_json("significance on-off.toml --reach --stage pre-fit")["reach"])
    assert li_ma(40 + 25 * reach.value, off=400) == pytest.approx(5, rel=1e-4)
    blind = hc.load_result(as_json("significance on-off.toml --reach --blind")["reach"])
    assert li_ma(50 + 25 * blind.value) == pytest.approx(5, rel=1e-4)
    assert "CR" in str(hc.load_result(as_json("gof on-off.toml --toys 10 --predictive --prior flat")["predictive"]))
    assert main(["fit", "linear.toml", "--explain", "--approach", "frequentist"]) == 2


def test_a_blind_half_life_has_no_signal_at_infinity(as_json):
    """So its limit is the inverse of that on the signal's strength."""
    on_off("rate.toml", leak=2)
    hc.load("rate.toml").model.replace(strengths=hc.Formula("1/T", hc.Free("T")), poi="T").save("life.toml")
    rate, life = (as_json(f"limit {name}.toml --blind SR --approach frequentist") for name in ("rate", "life"))
    assert life["observed"] == pytest.approx(1 / rate["observed"], rel=1e-3)
    background = hc.load_result(as_json("yields life.toml --blind SR"))["SR"].sums["background"]
    assert tuple(background) == pytest.approx((50, math.sqrt(500) / 10), rel=1e-4)


def test_an_injected_strength_leaves_the_mass_alone(as_json):
    mass = hc.Free("m", start=2, limits=(0.5, 5))
    signals = {x: hc.Sample(100, hc.Formula(f"exp(-(m - {x})**2)", mass)) for x in (1, 2, 3)}
    channels = [hc.Channel(f"bin{x}", 90, signal=signal, background=50) for x, signal in signals.items()]
    hc.Model(channels, poi=["mu", "m"]).save("peak.toml")
    found = as_json("fit peak.toml --inject 3 --approach frequentist")
    assert found["values"] == pytest.approx({"mu": 3, "m": 2}, abs=1e-4)


def test_json_whose_name_ends_in_gz_is_packed(run):
    run("significance on-off.toml --json z.json.gz")
    assert json.loads(gzip.decompress(Path("z.json.gz").read_bytes()))["z"] == pytest.approx(li_ma(83), rel=1e-5)
