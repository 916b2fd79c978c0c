"""Several files as one model, and the options of `load`."""

import gc
import gzip

import pytest

import hepcount as hc
from hepcount.files import load_with_sources
from hepcount.io.loading import LoadOptions

CARD = "bin SR\nobservation 17\nbin SR SR\nprocess s b\nprocess 0 1\nrate 2 10.5\nx lnN - 1.2\n"
TABLE = "region,data,signal,background\nSR,3,1,2.5\n"


@pytest.fixture
def write(tmp_path):
    def write_file(name, text=TABLE):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
        return path

    return write_file


def names(fitter):
    return [channel.name for channel in fitter.channels]


def test_two_files_are_one_card_with_both_channels(write):
    paths = [write("2017.txt", CARD), write("2018.txt.gz", CARD.replace("17", "9").replace("1.2", "1.3"))]
    both = "bin a b\nobservation 17 9\nbin a a b b\nprocess s b s b\nprocess 0 1 0 1\nrate 2 10.5 2 10.5\n"
    whole = hc.load(write("whole.txt", both + "x lnN - 1.2 - 1.3\n"))
    fitter, sources = load_with_sources(paths, LoadOptions())
    assert (names(fitter), fitter.parameters, sources) == (["2017_SR", "2018_SR"], ("mu", "x"), paths)
    assert fitter.significance().z == pytest.approx(whole.significance().z)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (["a.csv"], ["SR"]),
        (["ee/y.csv", "mm/y.csv", "z.csv"], ["ee_y_SR", "mm_y_SR", "z_SR"]),
        (["y.csv", "y.tsv"], ["y_1_SR", "y_2_SR"]),
    ],
)
def test_prefixes_are_distinct(write, files, expected):
    assert names(hc.load([write(name) for name in files])) == expected


def test_a_mapping_chooses_the_prefixes_and_options_go_to_the_files_that_take_them(write):
    fitter = hc.load({"old": write("a.txt", CARD), "new": write("b.csv")}, mass=125, keywords={"ERA": "2018"})
    assert names(fitter) == ["old_SR", "new_SR"]


def test_mistakes(write):
    table, other, workspaces = write("a.csv"), write("b.csv"), [write("a.json", "{}"), write("b.json", "{}")]
    for path, options, message in [
        ([], {}, "the list is empty"),
        ([table, table.parent / "." / "a.csv"], {}, "would count twice"),
        ([table, 3], {}, "must be the name of a file"),
        ([table, write("c.csv", TABLE.replace("2.5", "x"))], {}, r"c\.csv: line 2"),
        (table, {"mass": 125}, "for Combine datacards, but this is a table of yields"),
        ([table, other], {"measurement": "m"}, "pyhf workspaces, but there is none"),
        (table, {"limits": "File"}, "did you mean 'file'"),
        (workspaces, {"patch": other}, "a patch is for one workspace"),
    ]:
        with pytest.raises(hc.InputError, match=message):
            hc.load(path, **options)


@pytest.mark.parametrize("twin", ["e\u0301 x", "é\u00a0x", "é x "])
def test_names_that_only_look_alike_are_pointed_out(write, twin):
    norms = ", ".join(f'{{ norm = "{name}", factor = 1.1 }}' for name in ("é x", twin))
    text = f"[[channel]]\nname = 'c'\nobserved = 3\nbackground = {{ yields = 3, modifiers = [{norms}] }}"
    with pytest.warns(hc.HepcountWarning, match="look alike but are two parameters"):
        hc.load(write("a.toml", text))


def test_garbage_is_collected_again_after_a_file_is_refused(write):
    with pytest.raises(hc.InputError):
        hc.load(write("a.json", "{}"))
    assert gc.isenabled()
