"""Histograms that hide something, and files of other programs."""

import io
import tarfile

import hist
import numpy as np
import pytest
import uproot

import hepcount as hc
from hepcount.io.combine.templates import cut_histogram
from hepcount.io.histogram_files import HistogramFiles


def test_entries_in_a_buffer_are_read(data_dir, load_text):
    path = data_dir / "buffered_histogram.root"
    with uproot.open(path) as file:
        channel = hc.Channel("a", file["data_obs"], background={name: file[name] for name in ("bkg", "bkg2")})
        assert list(channel.samples["background"]["bkg2"].yields) == [10, 5, 2.5]
        assert hc.Model(hc.Channel("a", None, background={"b": file["bkg"]})) == hc.Model(
            hc.Channel("a", None, background={"b": file["bkg2"]})
        )
    with HistogramFiles(data_dir) as files:
        assert cut_histogram(*files.serialised(path.name, "bkg2")) is None
    card = f"shapes * * {path} $PROCESS\nbin a\nobservation -1\nbin a a\nprocess sig bkg2\nprocess 0 1\nrate -1 -1"
    assert list(load_text(card).channels[0].background) == [10, 5, 2.5]


@pytest.mark.parametrize(
    "use",
    [
        lambda h: hc.Channel("a", h, background=[20]),
        lambda h: hc.Gamma.from_counts(h, 2),
        lambda h: hc.Channel("a", [20], background=hc.Sample(h, mc_stat=True)),
    ],
)
def test_weights_in_plain_storage_are_doubted(use):
    with pytest.warns(hc.HepcountWarning, match="its storage has no variances"):
        use(hist.Hist.new.Reg(1, 0, 1).Double().fill([0.5] * 4, weight=5))
    use(hist.Hist.new.Reg(1, 0, 1).Double().fill([0.5] * 20))


def test_a_slash_in_a_key_is_named(tmp_path):
    with uproot.recreate(tmp_path / "h.root") as file:
        file["aXXb"] = np.array([1.0]), np.arange(2.0)
    (tmp_path / "h.root").write_bytes((tmp_path / "h.root").read_bytes().replace(b"aXXb", b"aX/b"))
    with HistogramFiles(tmp_path) as files, pytest.raises(hc.InputError, match="has a slash in its own name"):
        files.reference("h.root:aX/b")


def test_a_uhi_histogram_in_a_root_file(tmp_path):
    writer = pytest.importorskip("uhi.io.uproot")
    h = hist.Hist.new.Reg(2, 0, 2).Weight().fill([0.5, 1.5, 1.5], weight=0.5)
    with uproot.recreate(tmp_path / "h.root") as file:
        writer.write(file, "top", h)
    with HistogramFiles(tmp_path) as files:
        read = files.reference("h.root:top")
    assert (list(read.values()), list(read.variances())) == ([0.5, 1], [0.25, 0.5])


def tar():
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("BkgOnly.json"))
    return content.getvalue()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"metadata": {"hs3_version": "0.2"}, "distributions": []}', "an HS3 file.*load the HistFactory XML"),
        ("metadata:\n  hs3_version: 0.2\ndistributions:\n- name: model\n", "an HS3 file"),
        (
            "dependent_variables:\n- header: {name: Data, units: events}\n  values:\n  - {value: 3, errors: 2, x: 1}\n",
            "a HEPData table.*CSV",
        ),
        ('{"name": "Table 1", "dependent_variables": []}', "a HEPData table"),
        ('Job: "ttH"\n  POI: "mu"\nSample: "Data"\n  Type: DATA\n', "a TRExFitter configuration.*XML"),
        ("General:\n  POI: mu\nRegions:\n  - Name: SR\n", "a cabinetry configuration"),
        ("BEGIN YODA_HISTO1D_V2 /h\nPath: /h\n", "a YODA file"),
        ('{"uhi_schema": 1, "axes": []}', "UHI histograms"),
        ("<!DOCTYPE html>\n<html><body>Not found</body></html>", "a web page"),
        (b"root\0\0\0RooWorkspace\0", "holds a RooWorkspace.*PrintXML"),
        pytest.param(tar(), "a tar archive; unpack it", id="tar"),
    ],
)
def test_other_formats_are_refused_by_name(load_text, text, message):
    with pytest.raises(hc.InputError, match=message):
        load_text(text)
