"""`Model.rebin` gives the model that is built by hand from merged histograms."""

import json
import re

import boost_histogram as bh
import numpy as np
import pytest
import uproot
from same_answers import assert_same_likelihood

import hepcount as hc

EDGES = np.array([0, 1, 2, 4, 6, 9, 12.0])
RNG = np.random.default_rng(3)
TOP, FAKES, SIGNAL = np.array([40, 22, 9, 3, 1.5, 0.5]), RNG.uniform(1, 3, 6), np.array([0.1, 0.2, 1, 2, 3, 1.7])
VARIANCES, SIDEBAND, DATA = 0.2 * TOP, np.array([9, 4, 0, 2, 0, 1.0]), np.array([45, 25, 14, 6, 4, 2.0])
ROOT = RNG.normal(0, 0.3, (6, 8))
WHOLE, MERGED = np.arange(7), np.array([0, 1, 3, 6])


def histogram(values, edges, variances=None):
    h = bh.Histogram(bh.axis.Variable(edges), storage=bh.storage.Weight())
    h.view().value, h.view().variance = values, values if variances is None else variances
    return h


def by_hand(bounds, data=DATA, **keywords):
    matrix, edges = 1.0 * (np.digitize(np.arange(6), bounds) - 1 == np.arange(len(bounds) - 1)[:, None]), EDGES[bounds]
    jes = hc.Shape("jes", up=matrix @ (TOP * np.linspace(1.1, 0.9, 6)), down=matrix @ (TOP * 0.97))
    transfer = hc.Free("transfer", per_bin=True)
    background = {
        "top": hc.Sample(histogram(matrix @ TOP, edges, matrix @ VARIANCES), jes, hc.Norm("xsec", 1.1)),
        "own": hc.Sample(histogram(matrix @ FAKES, edges, matrix @ FAKES**2 / 9), mc_stat="own"),
        "fakes": hc.Gamma(mean=matrix @ FAKES, std=np.sqrt(matrix @ (0.3 * FAKES) ** 2)),
        "sideband": hc.Gamma.from_counts(matrix @ SIDEBAND, exposure=4),
        "qcd": hc.Sample(matrix @ FAKES, transfer, hc.Formula("1 + x / 20")),
        "tail": hc.Curve.exponential(hc.Free("slope", start=0.2), events=3),
    }
    search = hc.Channel("SR", histogram(matrix @ data, edges), signal=matrix @ SIGNAL, background=background)
    control = hc.Channel("CR", (matrix @ DATA, edges), background=hc.Sample(matrix @ TOP, transfer))
    both = np.kron(np.eye(2), matrix)
    shared = hc.GammaDirichlet(hc.Gamma(mean=5, std=1), hc.Dirichlet(both @ np.arange(1.0, 13)))
    covariance = both @ np.kron(np.eye(2), ROOT @ ROOT.T) @ both.T
    return hc.Model([search, control], covariance=covariance, shared_background=shared, **keywords)


def test_every_kind_of_process_equals_the_one_built_by_hand(tmp_path):
    model = by_hand(WHOLE, groups={"data-driven": ["fakes", "xsec"]}).rebin(edges=[0, 1, 4, 12])
    expected = by_hand(MERGED, groups={"data-driven": ["fakes", "xsec"]})
    assert model == expected
    assert set(model.groups["data-driven"]) == set(expected.groups["data-driven"])
    assert [one.text for one in model.changes] == ["6 bins to 3, at 0, 1, 4, 12"] * 2
    model.save(tmp_path / "model.toml")
    assert hc.load(tmp_path / "model.toml").model.changes == model.changes


def simple(data=DATA):
    return hc.Model(hc.Channel("SR", (data, EDGES), signal=SIGNAL, background=histogram(TOP, EDGES, VARIANCES)))


@pytest.mark.parametrize(
    ("rule", "background"),
    [
        ({"min_background": 5}, [40, 22, 9, 5]),
        ({"min_background": 10}, [40, 22, 14]),
        ({"min_background": 37}, [76]),
        ({"max_mc_error": 0.1}, [40, 36]),  # 0.2 / b <= 0.01 from b = 20
        ({"z_signal": 2, "z_background": 0}, [74, 2]),  # the last two bins hold 4.7 of the signal's 8
        ({"z_signal": 2, "z_background": 2}, [62, 12, 2]),
        ({"z_signal": 2, "z_background": 2, "min_background": 3}, [40, 31, 5]),
    ],
)
def test_rules_merge_from_the_right_whatever_the_data(rule, background):
    for model in (simple(), simple(DATA[::-1]), simple().mask("SR")):
        assert model.rebin(**rule).channels[0].background == pytest.approx(background)


def test_a_rule_that_cannot_be_met_is_recorded():
    assert "misses the rule" in str(simple().rebin(min_background=100).changes)


def test_kept_flow_bins_and_held_out_counts_follow():
    h = histogram(TOP, EDGES)
    h.view(flow=True).value[[0, -1]] = h.view(flow=True).variance[[0, -1]] = 7, 8
    data = bh.Histogram(bh.axis.Variable(EDGES))
    data[...] = [5, *DATA, 6]
    model = hc.Model(hc.Channel("VR", data, background=h, flow="keep")).hold_out("VR").rebin(edges=[0, 2, 12])
    assert model.channels[0].background == pytest.approx([7, 62, 14, 8])
    assert model._terms.layout.held_out_counts[0].tolist() == [5, 70, 26, 6]


def workspace(path, bounds, samples=("top", "wjets", "fakes"), jes="jes"):
    def merged(values, power=1):
        return (np.add.reduceat(values**power, bounds[:-1]) ** (1 / power)).tolist()

    def sample(name, values, *modifiers):
        keys = ("name", "type", "data")
        return {"name": name, "data": merged(values), "modifiers": [dict(zip(keys, m, strict=True)) for m in modifiers]}

    shapes = [(jes, "histosys", {"hi_data": merged(1.1 * TOP), "lo_data": merged(TOP - 0.1)})] if jes else []
    errors = np.array([0, 0, 0, 1, 1, 1]) * FAKES / 2  # the first bins have no parameter
    listed = [
        sample("signal", SIGNAL, ("mu", "normfactor", None), ("stat", "staterror", merged(SIGNAL / 3, 2))),
        sample("top", TOP, ("stat", "staterror", merged(np.sqrt(VARIANCES), 2)), *shapes, ("k", "normfactor", None)),
        sample("wjets", FAKES, ("stat", "staterror", merged(FAKES / 2, 2)), ("qcd", "shapefactor", None)),
        sample("fakes", FAKES, ("sideband", "shapesys", merged(errors, 2))),
    ]
    document = {
        "version": "1.0.0",
        "channels": [{"name": "SR", "samples": [one for one in listed if one["name"] in ("signal", *samples)]}],
        "observations": [{"name": "SR", "data": merged(DATA)}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }
    path.write_text(json.dumps(document))
    return hc.load(path).model


def card(folder, bounds, processes=("top", "fakes"), jes="jes", threshold=12):
    folder.mkdir()
    parts = {"sig": (SIGNAL, SIGNAL / 30), "top": (TOP, VARIANCES), "fakes": (FAKES, FAKES**2 / 2.4)}
    parts |= {
        "data_obs": (DATA, DATA),
        f"top_{jes}Up": (TOP * np.linspace(1.1, 1, 6), TOP),
        f"top_{jes}Down": (TOP - 0.1, TOP),
    }
    with uproot.recreate(folder / "shapes.root") as file:
        for name, (values, variances) in parts.items():
            values, variances = (np.add.reduceat(one, bounds[:-1]) for one in (values, variances))
            file[name] = histogram(values, EDGES[bounds], variances)
    names = ["sig", *processes]
    lines = [
        "shapes * * shapes.root $PROCESS $PROCESS_$SYSTEMATIC\nbin SR\nobservation -1",
        "bin" + " SR" * len(names),
        "process " + " ".join(names),
        "process " + " ".join(map(str, range(len(names)))),
        "rate" + " -1" * len(names),
        f"{jes} shape " + " ".join("1" if name == "top" else "-" for name in names) if jes else "",
        f"k rateParam SR top 1.5\nSR autoMCStats {threshold}\n",
    ]
    (folder / "card.txt").write_text("\n".join(lines))
    return hc.load(folder / "card.txt").model


def saved(model, path):
    model.save(path)
    return hc.load(path).model


def test_a_workspace_equals_the_one_written_by_hand(tmp_path):
    model, expected = workspace(tmp_path / "a.json", WHOLE), workspace(tmp_path / "b.json", np.array([0, 2, 4, 6]))
    assert model.rebin(edges=[0, 2, 4, 6]) == expected
    assert saved(model, tmp_path / "a.toml").rebin(edges=[0, 2, 4, 6]) == expected
    assert model.drop(processes="wjets") == workspace(tmp_path / "c.json", WHOLE, ("top", "fakes"))


def test_a_datacard_equals_the_one_written_by_hand(tmp_path):
    model, expected = card(tmp_path / "a", WHOLE), card(tmp_path / "b", MERGED)
    assert {"mc_stat[SR, 0]", "mc_stat_top[SR, 5]"} <= set(model.parameters)
    assert_same_likelihood(model.rebin(edges=[0, 1, 4, 12]), expected)
    assert_same_likelihood(saved(model, tmp_path / "a.toml").rebin(edges=[0, 1, 4, 12]), expected)
    assert_same_likelihood(model.drop(processes="fakes"), card(tmp_path / "c", WHOLE, ("top",)))


@pytest.mark.parametrize("write", [workspace, card])
def test_edits_of_variations_equal_the_file_written_by_hand(tmp_path, write):
    model, without = write(tmp_path / "a", WHOLE), write(tmp_path / "b", WHOLE, jes="")
    assert_same_likelihood(model.decorrelate("jes", by="process"), write(tmp_path / "c", WHOLE, jes="jes_top"))
    assert_same_likelihood(model.drop(parameters="jes", within="SR/top"), without)
    assert_same_likelihood(model.prune(0.3, 0.3), without)
    assert model.smooth() == model  # both ratios are monotonic


def test_the_errors_of_a_factor_by_bin_follow_from_its_widths(tmp_path):
    """Files of release 0.2.0 hold a staterror's parameters without the samples' errors."""
    workspace(tmp_path / "a.json", WHOLE).save(tmp_path / "a.toml")
    text = (tmp_path / "a.toml").read_text()
    (tmp_path / "old.toml").write_text(re.sub(r", errors = \[[^\]]*\]", "", text))
    old = hc.load(tmp_path / "old.toml").model
    assert old.rebin(edges=[0, 2, 4, 6]) == workspace(tmp_path / "b.json", np.array([0, 2, 4, 6]))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.rebin(edges=[0, 3, 12]), "has no edge at 3.*nearest edge is 2"),
        (lambda m: m.rebin(edges=[1, 4, 12]), "from its first, 0, to its last, 12"),
        (lambda m: m.rebin(edges=[0, 4, 2, 12]), "must run in order"),
        (lambda m: m.rebin(edges=3), "at least two numbers"),
        (lambda m: m.rebin(), "either edges, or"),
        (lambda m: m.rebin(edges=[0, 12], min_background=1), "either edges, or"),
        (lambda m: m.rebin("VR*", edges=[0, 12]), r"no channel matches 'VR\*'"),
        (lambda m: m.rebin(min_background=-1), "min_background must be at least 0"),
        (lambda m: m.rebin("SR", edges=[0, 4, 12]), "share the per-bin factor"),
        (lambda m: m.fix("fakes[SR, 1]").rebin(edges=[0, 4, 12]), "is fixed, but belongs to a bin"),
        (lambda m: m.replace(constraints={"transfer[1]": (1, 1)}).rebin(edges=[0, 4, 12]), "part of a formula"),
    ],
)
def test_mistakes_name_their_cause(edit, message):
    with pytest.raises(hc.InputError, match=message):
        edit(by_hand(WHOLE))


def test_several_axes_are_refused():
    model = hc.Model(hc.Channel("grid", np.ones((2, 2)), signal=np.ones((2, 2)), background=np.ones((2, 2))))
    with pytest.raises(hc.InputError, match="categories or several axes"):
        model.rebin("grid", min_background=2)
