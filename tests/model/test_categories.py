"""One histogram with category axes, as coffea fills it. Expected values are counted by hand."""

import boost_histogram as bh
import hist
import numpy as np
import pytest
import uproot

import hepcount as hc

# region, process, variation, x, weight
FILLS = [
    *[("SR", "data", "nominal", x, 1) for x in (0.5, 1.5, 1.5)],
    ("CR", "data", "nominal", 0.5, 1),
    ("SR", "signal", "nominal", 1.5, 0.5),
    *[("SR", "top", v, x, w) for x in (0.5, 1.5) for v, w in (("nominal", 2), ("pileupUp", 3), ("pileupDown", 1.5))],
    ("CR", "top", "nominal", 0.5, 4),
    ("SR", "W", "nominal", 0.5, 0.25),
]


def analysis(fills=FILLS, names=("region", "process", "systematic"), storage="Weight"):
    axes = [hist.axis.StrCategory([], growth=True, name=name) for name in names]
    h = hist.Hist(*axes, hist.axis.Regular(2, 0, 2, name="x"), storage=getattr(hist.storage, storage)())
    *columns, weight = zip(*fills, strict=True)
    return h.fill(*map(list, columns), weight=weight)


def contents(channel):
    return {p.name: p.nominal.tolist() for p in channel._processes} | {"data": channel.observed.tolist()}


SR = {"data": [1, 2], "signal": [0, 0.5], "top": [2, 2], "W": [0.25, 0]}


def test_regions_processes_and_variations():
    search, control = hc.Channel.from_categories(analysis(), modifiers={"top": [hc.Free("k")], "W": hc.Norm("w", 1.3)})
    assert (search.name, contents(search)) == ("SR", SR)
    assert (control.name, contents(control)) == ("CR", {"data": [1, 0], "top": [4, 0]})
    signal, top, w = search._processes
    ((parameter, up, down),) = top.shapes
    assert (parameter.name, up.tolist(), down.tolist(), top.variances.tolist()) == (
        "pileup",
        [3, 3],
        [1.5, 1.5],
        [4, 4],
    )
    assert signal.shapes == w.shapes == control._processes[0].shapes == ()
    names = {"mu", "pileup", "k", "w", "mc_stat[SR, 0]", "mc_stat[SR, 1]", "mc_stat[CR, 0]"}
    assert set(hc.Fitter([search, control]).parameters) == names


def test_axes_by_position_in_any_order():
    h = bh.Histogram(analysis(names=("", "", "")).project(2, 3, 1, 0))
    assert contents(hc.Channel.from_categories(h, region=3, process=2, variation=0)[0]) == SR


def test_one_region_and_a_choice_of_processes():
    h = analysis()[{"region": "SR", "systematic": "nominal"}]
    (channel,) = hc.Channel.from_categories(h, region=None, signal=["signal", "W"], background=["top"])
    assert (channel.signal.tolist(), channel.background.tolist()) == ([0.25, 0.5], [2, 2])


def test_integer_labels():
    h = hist.Hist.new.IntCat([0, 1, 2], name="process").Double().fill([0, 0, 1, 2, 2, 2])
    (channel,) = hc.Channel.from_categories(h, region=None, data=0, signal=1, modifiers={2: [hc.Free("k")]})
    assert contents(channel) == {"data": [2], "1": [1], "2": [3]}
    assert "Taken as exactly known" in repr(hc.Fitter(channel))


def test_from_a_root_file_with_no_invented_variances(tmp_path):
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = analysis(storage="Double")[{"systematic": "nominal"}]
    with uproot.open(tmp_path / "h.root") as file:
        channels = hc.Channel.from_categories(file["h"])
    assert contents(channels[0]) == SR
    assert hc.Fitter(channels).parameters == ("mu",)


def test_asimov_data():
    h = analysis([*FILLS, ("SR", "data", "nominal", 0.5, 0.25)])
    assert hc.Channel.from_categories(hc.Asimov(h))[0].observed.tolist() == [1.25, 2]
    with pytest.raises(hc.InputError, match=r"channel 'SR', bin 0.*Asimov"):
        hc.Channel.from_categories(h)


def test_weights_that_cancel_keep_their_uncertainty():
    h = analysis([*FILLS, ("SR", "Z", "nominal", 0.5, 3), ("SR", "Z", "nominal", 0.5, -3)])
    assert hc.Channel.from_categories(h)[0]._processes[-1].variances.tolist() == [18, 0]


def test_a_region_whose_backgrounds_are_all_empty_warns():
    h = analysis([*FILLS, ("far", "data", "nominal", 0.5, 1), ("far", "signal", "nominal", 0.5, 0.1)])
    with pytest.warns(hc.HepcountWarning, match="channel 'far', bin 0.*can only be signal"):
        hc.Fitter(hc.Channel.from_categories(h))


def test_a_variation_that_is_filled_on_one_side_warns():
    with pytest.warns(hc.HepcountWarning, match="'W' is empty in one of 'pileupUp' and 'pileupDown'"):
        hc.Channel.from_categories(analysis([*FILLS, ("SR", "W", "pileupUp", 0.5, 1)]))


def test_flow_and_entries_outside_the_categories():
    h = hist.Hist.new.StrCat(["data", "signal"], name="process").Reg(2, 0, 2).Double()
    h.fill(["data", "signal", "top"], [5, 5, 0.5])
    with pytest.warns(hc.HepcountWarning, match="outside the categories of the process axis"):
        (channel,) = hc.Channel.from_categories(h, region=None, flow="fold")
    assert contents(channel) == {"data": [0, 1], "signal": [0, 1]}


@pytest.mark.parametrize(
    ("h", "options", "message"),
    [
        (analysis(names=("region", "process", "syst")), {}, "fitted as bins; pass variation='syst'"),
        (analysis(names=("regions", "process", "variation")), {}, "did you mean 'regions'"),
        (analysis(), {"region": "x"}, "must be a category axis"),
        (analysis(), {"region": "process"}, "different axes"),
        (analysis(), {"signal": "Signal"}, "did you mean 'signal'"),
        (analysis(), {"background": ["data"]}, "both the data and"),
        (analysis(), {"modifiers": {"tpo": []}}, "did you mean 'top'"),
        (analysis(), {"nominal": "central"}, "unknown nominal variation"),
        (analysis([*FILLS, ("SR", "W", "scale", 0.5, 1)]), {}, "neither 'up' nor 'down'"),
        (analysis([*FILLS, ("SR", "W", "jes_up", 0.5, 1)]), {}, "lacks its other side"),
        (analysis([*FILLS, ("SR", "W", "pileup_up", 0.5, 1)]), {}, "two spellings"),
        (analysis([*FILLS, ("VR", "data", "pileupUp", 0.5, 1)]), {}, "'VR': the data are filled for a variation"),
        (np.ones((2, 2)), {}, "needs a histogram"),
    ],
)
def test_mistakes(h, options, message):
    with pytest.raises(hc.InputError, match=message):
        hc.Channel.from_categories(h, **options)
