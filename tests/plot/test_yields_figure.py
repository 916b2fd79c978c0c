import hist
import numpy as np
import pytest
from scipy.stats import gamma

import hepcount as hc

MASS = hist.axis.Variable([0, 10, 20, 50], label=r"$m_{\ell\ell}$ [GeV]")


def filled(values, *axes, flow=False):
    h = hist.Hist(*axes)
    h.view(flow=flow)[...] = values
    return h


def prefit(*channels):
    return hc.Fitter(channels).fit().yields("pre-fit")


def simple(name, values, *axes, flow="drop"):
    h = filled(values, *axes, flow=flow == "keep")
    return hc.Channel(name, h, signal=h * 0.1, background=h * 0.9, flow=flow)


def heights(patch):
    data = patch.get_data()
    return data.values - data.baseline


def tick_labels(ax):
    return [label.get_text() for label in ax.get_xticklabels()]


def test_stack_band_errors_and_ratio(assert_tidy):
    backgrounds = {"big": hc.Gamma(mean=[10, 6, 2], std=[1, 2, 0.5]), "small": filled([1, 1, 0.5], MASS)}
    record = prefit(hc.Channel("SR", filled([12, 0, 30], MASS), signal=[1, 2, 1], background=backgrounds))
    drawing = record.plot()
    artists, total = drawing.artists, np.array([12, 9, 3.5])
    assert heights(artists["SR/background/big"]) == pytest.approx([10, 6, 2])
    assert artists["SR/background/big"].get_data().baseline == pytest.approx([1, 1, 0.5])
    assert artists["SR/signal"].get_data().values == pytest.approx(total)
    assert list(artists["SR/total"].get_data().edges) == [0, 10, 20, 50]
    assert heights(artists["SR/band"]) == pytest.approx([2, 4, 1])
    assert heights(artists["SR/ratio_band"]) == pytest.approx([2, 4, 1] / total)
    assert artists["SR/ratio"].lines[0].get_ydata() == pytest.approx([12, 0, 30] / total)
    assert list(artists["SR/ratio_beyond"].get_xdata()) == [35]
    bars = np.array(artists["SR/data"].lines[2][0].get_segments())[:, :, 1]
    # Garwood's interval.
    assert bars[:, 1] == pytest.approx(gamma.ppf(0.841345, [13, 1, 31]), rel=1e-4)
    assert bars[:, 0] == pytest.approx([gamma.ppf(0.158655, 12), 0, gamma.ppf(0.158655, 30)], rel=1e-4)
    assert (drawing.axes[0].get_ylabel(), drawing.axes[1].get_xlabel()) == ("Events / bin", MASS.label)
    assert_tidy(drawing)

    scaled = record.plot(per_width=True, log=True, style="ATLAS", experiment="ATLAS", energy=13)
    assert scaled.artists["SR/total"].get_data().values == pytest.approx(total / [10, 10, 30])
    assert scaled.artists["SR/data"].lines[0].get_ydata() == pytest.approx([1.2, 0, 1])
    assert (scaled.axes[0].get_ylabel(), scaled.axes[0].get_yscale()) == ("Events / GeV", "log")
    assert_tidy(scaled)


def test_odd_names_stay_text_and_labels_are_typeset(legend_of, assert_tidy):
    axis = hist.axis.StrCategory(["$x$", "中"], label=r"$\bad$")
    names = ["_hidden", r"$\bad$", "µ+µ- 50%", "tt"]
    channel = hc.Channel("$a_b$ <i>", filled([5, 4], axis), signal=[1, 1], background=dict.fromkeys(names, np.ones(2)))
    drawing = prefit(channel).plot(labels={"tt": r"$t\bar{t}$"})
    assert {"_hidden", r"\$\bad\$", "µ+µ- 50%", r"$t\bar{t}$"} < set(legend_of(drawing, "$a_b$ <i>/legend"))
    assert drawing.artists["$a_b$ <i>/title"].get_text() == "\\$a_b\\$ <i>\nPre-fit"
    assert tick_labels(drawing.axes[1]) == [r"\$x\$", r"\u4e2d"]
    assert drawing.axes[1].get_xlabel() == r"\$\bad\$"
    assert_tidy(drawing)


def test_every_channel_gets_a_panel_and_a_process_keeps_its_colour(assert_tidy):
    channels = [
        hc.Channel(name, [0, 0], signal=[1, 1], background={process: np.ones(2) for process in processes})
        for name, processes in {"a": "xy", "b": "y", "c": "zy"}.items()
    ]
    record = prefit(*channels)
    drawing, alone = record.plot(style="CMS", experiment="CMS", status="Preliminary"), record.plot(channel="c")
    assert (len(drawing.axes), len(alone.axes)) == (6, 2)
    colours = {drawing.artists[f"{name}/background/y"].get_facecolor() for name in "abc"}
    assert colours == {alone.artists["c/background/y"].get_facecolor()}
    assert alone.artists["c/background/z"].get_facecolor() not in colours
    assert_tidy(drawing)
    with pytest.raises(hc.InputError, match="unknown channel 'd'"):
        record.plot(channel="d")


def test_channels_of_one_bin_share_a_panel(assert_tidy):
    names = [f"region {i}" for i in range(8)]
    drawing = prefit(*(hc.Channel(name, i, signal=1, background=i + 1) for i, name in enumerate(names))).plot()
    assert tick_labels(drawing.axes[1]) == names
    assert list(drawing.artists["data"].lines[0].get_ydata()) == list(range(8))
    assert heights(drawing.artists["background/background"]) == pytest.approx(np.arange(1, 9))
    assert_tidy(drawing)


def test_two_axes_are_unrolled():
    axes = hist.axis.Regular(2, 0, 2, label="eta"), hist.axis.Regular(3, 0, 1, name="score")
    drawing = prefit(simple("SR", [[1, 2, 3], [4, 5, 6]], *axes)).plot()
    assert list(drawing.artists["SR/data"].lines[0].get_ydata()) == [1, 2, 3, 4, 5, 6]
    assert tick_labels(drawing.axes[1]) == ["[0, 1)", "[1, 2)"]
    assert drawing.axes[1].get_xlabel() == "eta, each in 3 bins of score"


def test_kept_flow_bins_are_drawn_and_named(assert_tidy):
    axis = hist.axis.Regular(3, 0, 30, label="m [GeV]")
    drawing = prefit(simple("SR", [7, 1, 2, 3, 9], axis, flow="keep")).plot()
    assert list(drawing.artists["SR/data"].lines[0].get_ydata()) == [7, 1, 2, 3, 9]
    assert tick_labels(drawing.axes[1])[0] == "<0"
    assert tick_labels(drawing.axes[1])[-1] == "≥30"
    assert drawing.axes[0].get_ylabel() == "Events / 10 GeV"
    assert_tidy(drawing)


def test_geometric_bins_get_a_log_axis():
    axis = hist.axis.Regular(4, 1, 1e4, transform=hist.axis.transform.log)
    drawing = prefit(simple("SR", [4, 3, 2, 1], axis)).plot()
    assert [ax.get_xscale() for ax in drawing.axes] == ["log", "log"]


def test_negative_yields_hang_below_zero_and_small_ones_are_merged(legend_of, assert_tidy):
    backgrounds = {f"p{i}": np.full(2, i + 1.0) for i in range(14)} | {"interference": np.array([-20.0, 15.0])}
    record = prefit(hc.Channel("SR", [80, 120], signal=[1, 1], background=backgrounds))
    drawing = record.plot()
    assert drawing.artists["SR/background/interference"].get_data().values[0] == -20
    assert drawing.axes[0].get_ylim()[0] < -20
    assert drawing.artists["SR/total"].get_data().values == pytest.approx([86, 121])
    assert "Other (7)" in legend_of(drawing, "SR/legend")
    assert heights(drawing.artists["SR/other"]) == pytest.approx([28, 28])
    assert_tidy(drawing)
    assert "Negative" in record.plot(log=True).artists["SR/note"].get_text()


def test_a_published_workspace(data_dir, assert_tidy):
    result = hc.load(data_dir / "workspaces" / "atlas_sbottom_A_1300_205_60.json").fit("flat", precision=0.05)
    drawing = result.yields().plot(style="ATLAS", experiment="ATLAS", luminosity=139, energy=13)
    assert list(drawing.artists["SR_meff/data"].lines[0].get_ydata()) == [12, 3, 2]
    assert drawing.axes[1].get_xlabel() == "Bin"
    assert_tidy(drawing)
