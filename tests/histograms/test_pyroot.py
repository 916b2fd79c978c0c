"""Histograms made by ROOT itself, in memory and through uproot. Contents are counted by hand from the fills."""

import warnings
from array import array

import hist
import pytest
import uproot

import hepcount as hc

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # ROOT's wheel announces that it is a preview
    ROOT = pytest.importorskip("ROOT")
    ROOT.TH1.AddDirectory(False)


@pytest.fixture(params=["PyROOT", "uproot"])
def read(request, tmp_path):
    def through_file(h):
        with ROOT.TFile(str(tmp_path / "h.root"), "recreate") as file:
            file.WriteObject(h, "h")
        with uproot.open(tmp_path / "h.root") as file:
            return file["h"]

    return through_file if request.param == "uproot" else lambda h: h


def fill(h, *entries):
    for entry in entries:
        h.Fill(*entry)
    return h


@pytest.mark.parametrize("kind", ["TH1D", "TH1F", "TH1I", "TH1S", "TH1C"])
def test_unweighted_counts_with_flow(kind, read):
    h = getattr(ROOT, kind)("h", ";mass", 2, array("d", [0, 1, 3]))
    h = read(fill(h, [-1.0], [0.5], [2.0], [2.0], [5.0], [5.0], [5.0]))
    channel = hc.Channel("c", h, background=h, flow="keep")
    assert channel.observed.tolist() == [1, 1, 2, 3]
    assert channel._processes[0].untracked
    assert hc.Channel("c", h, flow="fold").observed.tolist() == [2, 5]
    axis = channel._binning.to_hist(channel.observed, channel.observed, "").axes[0]
    assert (axis.label, axis.edges.tolist()) == ("mass", [0, 1, 3])
    with pytest.warns(hc.HepcountWarning, match="flow bins of the data"):
        assert hc.Channel("c", h).observed.tolist() == [1, 2]


def test_weights_in_two_dimensions(read):
    h = fill(ROOT.TH2F("h", "", 2, 0, 2, 3, 0, 3), (0.5, 2.5, 0.5), (0.5, 2.5, 0.25), (1.5, 0.5, 2.0), (9.0, -1.0, 3.0))
    data = hist.Hist.new.Reg(2, 0, 2).Reg(3, 0, 3).Double()
    channel = hc.Channel("c", data, background=read(h), flow="fold")
    assert channel.background.tolist() == [0, 0, 0.75, 5, 0, 0]
    assert channel._processes[0].variances.tolist() == [0, 0, 0.3125, 13, 0, 0]


def test_contents_without_sumw2_get_no_uncertainty(read):
    h = ROOT.TH1D("h", "", 2, 0, 2)
    h.SetBinContent(1, 2.5)
    h.SetBinContent(2, -0.5)
    assert hc.Channel("c", [1, 1], background=read(h))._processes[0].variances is None


def test_labels_belong_to_their_bins_in_whatever_order_they_were_set(read):
    h = ROOT.TH1D("h", "", 3, 0, 3)
    for number, label in ((3, "a"), (1, "b"), (2, "c")):
        h.GetXaxis().SetBinLabel(number, label)
        h.SetBinContent(number, number)
    assert hc.Channel("c", hist.Hist.new.StrCat(["a", "b", "c"]).Double(), signal=read(h)).signal.tolist() == [3, 1, 2]


def test_labels_on_only_some_bins_are_still_aligned(read):
    first = read(fill(ROOT.TH1D("h", "", 4, 0, 4), ("a", 1), ("b", 1), ("b", 1)))
    second = read(fill(ROOT.TH1D("h", "", 4, 0, 4), ("b", 5), ("a", 7)))
    channel = hc.Channel("c", first, signal=second, flow="keep")
    assert channel.signal.tolist() == [7, 5, 0, 0, 0]
    assert channel._binning.to_hist(channel.signal, channel.signal, "")["b"].value == 5


def test_a_labelled_axis_has_one_bin_for_all_other_entries(read):
    h = fill(ROOT.TH1D("h", "", 1, 0, 1), [-1.0], [0.5], [2.0], [2.0])
    h.GetXaxis().SetBinLabel(1, "a")
    assert hc.Channel("c", read(h), flow="keep").observed.tolist() == [1, 3]


def test_a_profile_is_refused(read):
    with pytest.raises(hc.InputError, match="profile"):
        hc.Channel("c", read(fill(ROOT.TProfile("h", "", 2, 0, 2), (0.5, 2.0))))
