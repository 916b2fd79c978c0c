"""``hepcount scan``, against single limits and closed forms."""

import json
import math
from pathlib import Path

import pytest
from scipy import stats

import hepcount as hc
from hepcount.cli import main


def search(signal, observed=400):
    return hc.Model(hc.Channel("SR", observed, signal=signal, background=400))


@pytest.fixture
def falling():
    """The signal halves with each 100 of the mass."""
    mass = hc.Free("m", start=200, limits=(0, 1000))
    signal = hc.Sample(320, hc.Formula("2 ** (-m / 100)", mass))
    for name, observed in (("falling.toml", 400), ("excess.toml", 470)):
        search(signal, observed).save(name)


@pytest.fixture
def patches():
    sample = {"name": "b", "data": [400.0], "modifiers": []}
    measurement = {"name": "m", "config": {"poi": "mu", "parameters": []}}
    workspace = {"channels": [{"name": "SR", "samples": [sample]}], "observations": [{"name": "SR", "data": [400]}]}
    Path("b.json").write_text(json.dumps({**workspace, "measurements": [measurement], "version": "1.0.0"}))
    Path("points").mkdir()
    for x in (100, 300, 500):
        for y, z in ((100, 60), (200, 60), (300, 60), (200, 70)):
            modifier = {"name": "mu", "type": "normfactor", "data": None}
            signal = {"name": "s", "data": [320 * 2 ** (-x / 100) * 60 / z], "modifiers": [modifier]}
            patch = [{"op": "add", "path": "/channels/0/samples/1", "value": signal}]
            Path(f"points/patch.{x}_{y}_{z}.json").write_text(json.dumps(patch))


LIMIT_IN_EVENTS = hc.Fitter(search(1)).cls_limit().observed
REACH = 100 * math.log2(320 / LIMIT_IN_EVENTS)


def test_over_a_parameter(as_json, falling):
    found = as_json("scan falling.toml --over m=100:400:100,550")
    assert found["values"] == [100, 200, 300, 400, 550]
    assert found["observed"] == pytest.approx(
        [LIMIT_IN_EVENTS / 320 * 2 ** (m / 100) for m in found["values"]], rel=1e-4
    )
    assert hc.load_result(found["excluded"])["observed"][0] == pytest.approx([100, REACH], rel=1e-4)


def test_a_blind_scan_is_the_expected_one(run, falling):
    outputs = [
        run(f"scan {name}.toml --over m=100,400 --blind --prior flat --json -") for name in ("falling", "excess")
    ]
    assert outputs[0] == outputs[1]
    found = json.loads(outputs[0].out)
    assert (found["is_asimov"], found["observed"][0]) == (True, pytest.approx(LIMIT_IN_EVENTS / 160, rel=1e-4))
    assert found["bayesian"] == pytest.approx(found["observed"], rel=0.02)


def test_significances_over_a_parameter(run, falling):
    """In one bin every hypothesis is the same test, so looking elsewhere costs nothing."""
    search(hc.load("falling.toml").channels[0].samples["signal"]["signal"], 430).save("small.toml")
    run("scan small.toml --over m=100:300:100 --significance --toys 2000 --json out.json --plots out")
    found, z = hc.load_result("out.json"), math.sqrt(2 * (430 * math.log(430 / 400) - 30))
    assert found.local_z == pytest.approx([z] * 3, rel=1e-4)
    assert found.global_p_value == pytest.approx(stats.poisson.sf(429, 400), abs=0.02)
    assert Path("out/significances.png").exists()


def test_over_files(as_json):
    for name, signal in (("run2_m12p5.toml", 80), ("run2_m100.toml", 20)):
        search(signal).save(name)
    found = as_json("scan run2_m100.toml run2_m12p5.toml")
    assert found["values"] == [12.5, 100]
    assert found["observed"] == pytest.approx([LIMIT_IN_EVENTS / 80, LIMIT_IN_EVENTS / 20], rel=1e-4)


def test_over_the_mass_of_a_datacard(as_json):
    hist, uproot = pytest.importorskip("hist"), pytest.importorskip("uproot")
    with uproot.recreate("h.root") as file:
        for name, events in {"data_obs": 400, "b": 400, "s120": 80, "s125.5": 20}.items():
            file[name] = hist.Hist.new.Regular(1, 0, 1).Double().fill([0.5] * events)
    lines = ["imax 1", "jmax 1", "kmax 0", "shapes * * h.root $PROCESS", "shapes s * h.root $PROCESS$MASS", "bin SR"]
    lines += ["observation -1", "bin SR SR", "process s b", "process 0 1", "rate -1 -1"]
    Path("card.txt").write_text("\n".join(lines))
    found = as_json("scan card.txt --over MASS=120,125.5")
    assert found["observed"] == pytest.approx([LIMIT_IN_EVENTS / 80, LIMIT_IN_EVENTS / 20], rel=1e-4)


def test_a_plane_of_a_patch_set_gives_its_contour_and_figure(run, patches):
    run("scan b.json --patch points --where 3=60 --axes x y --json out.json --plots out --tables out")
    found = json.loads(Path("out.json").read_text())
    assert len(found["values"]) == 9
    (contour,) = hc.load_result(found["excluded"])["observed"]
    assert contour[:, 0] == pytest.approx(REACH, rel=1e-3)
    assert {"limits.png", "excluded.csv", "limit-scan.tex"} < {path.name for path in Path("out").iterdir()}


def test_a_difference_chooses_points(as_json, patches):
    found = as_json("scan b.json --patch points --where 2-3=130")
    assert found["observed"] == pytest.approx([LIMIT_IN_EVENTS / 320 * 2**x * 70 / 60 for x in (1, 3, 5)], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("falling.toml", "say what to scan"),
        ("falling.toml --over mass=1,2", "unknown parameter 'mass'"),
        ("falling.toml --over mu=1,2", "the parameter that is tested"),
        ("falling.toml --over m=5:1:1", "is no series"),
        ("falling.toml --over m=1,2000", "1000"),
        ("falling.toml --over m=1,2 --axes a b", "--axes needs"),
        ("falling.toml excess.toml", "numbers in its name"),
        ("b.json --patch points", "--where 3=60"),
        ("b.json --patch points --where 3=5", "0 of 12 are left"),
        ("b.json --patch points --where 4=5", "unknown number of a point '4'"),
        ("b.json --patch points --where 3=60 --blind", "needs their names"),
    ],
)
def test_mistakes_are_named(capsys, falling, patches, options, cause):
    assert main(["scan", *options.split()]) == 2
    assert cause in capsys.readouterr().err


def test_an_injected_peak_is_found_at_its_mass(as_json):
    """The background's curve finds its starts from the counts, also where those are replaced."""
    hist = pytest.importorskip("hist")
    data = hist.Hist.new.Regular(10, 110, 150).Double()
    data[...] = [400, 362, 327, 296, 268, 243, 220, 199, 180, 163]
    peak = hc.Curve.gaussian(hc.Free("m", start=125, limits=(112, 148)), 2.0, events=50)
    hc.Model(hc.Channel("SR", data, signal=peak, background=hc.Curve.exponential())).save("peak.toml")
    found = as_json("scan peak.toml --over m=122:138:8 --significance --toys 10 --inject mu=2 m=130")
    assert found["local_z"][1] > 3 > 1 > max(found["local_z"][::2])
