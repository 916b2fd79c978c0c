"""Files as people save them, and files that are damaged."""

import gzip
import json
import os
import random
import re
import subprocess
import sys
import tomllib
import warnings
import zipfile
from pathlib import Path

import hist
import numpy as np
import pytest
import uhi.io.json
import uhi.io.zip
import uproot
from any_model import any_model

import hepcount as hc

ANALYSIS = """\
# Müller's 5 µb
[[channel]]
name = "lab"
observed = 17
signal = 2
background = { yields = 10.5, modifiers = [{ norm = "x", factor = 1.2 }] }
"""
CARD = """\
Müller's card
imax 1  # 5 µb
-------
bin lab
observation 17
bin lab lab
process signal background
process 0 1
rate 2 10.5
x lnN - 1.2  ± 20%
"""
NORMSYS = {"name": "x", "type": "normsys", "data": {"hi": 1.2, "lo": 1 / 1.2}}
SAMPLES = [
    {"name": "signal", "data": [2], "modifiers": [{"name": "r", "type": "normfactor", "data": None}]},
    {"name": "background", "data": [10.5], "modifiers": [NORMSYS]},
]
WORKSPACE = json.dumps(
    {
        "channels": [{"name": "lab", "samples": SAMPLES}],
        "observations": [{"name": "lab", "data": [17]}],
        "measurements": [{"name": "m", "config": {"poi": "r", "parameters": [{"name": "x", "bounds": [[-5, 5]]}]}}],
        "version": "1.0.0",
    },
    indent=1,
)
FILES = {"analysis": ANALYSIS, "card": CARD, "workspace": WORKSPACE}
SAVED = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16, unmarked": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank lines": lambda text: ("\n" + text).replace("\n", " \n\n  ").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


def assert_is_the_model(fitter):
    assert fitter.parameters == ("mu", "x")
    assert (fitter.channels[0].name, fitter.channels[0].observed[0]) == ("lab", 17)
    assert fitter._likelihood.yields.total(np.array([[3.0], [1.0]]))[0, 0] == pytest.approx(6 + 10.5 * 1.2)


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_same_model(load_text, kind, form):
    assert_is_the_model(load_text(SAVED[form](FILES[kind])))


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("name", ["model.txt", "model.json", "model.toml"])
def test_the_content_tells_the_format(load_text, kind, name):
    assert_is_the_model(load_text(FILES[kind], name))


def test_keywords_in_any_case_and_typographic_dashes(load_text):
    def upper(words, text):
        return re.sub(rf"\b({words})\b", lambda match: match[0].upper(), text)

    assert_is_the_model(load_text(upper("channel|name|observed|signal|background|yields|norm|factor", ANALYSIS)))
    assert_is_the_model(load_text(upper("imax|bin|observation|process|rate|lnN", CARD).replace("-", "\u2013")))


@pytest.mark.parametrize("kind", FILES)
def test_a_code_page_is_not_guessed_in_a_name(load_text, kind):
    text = FILES[kind].replace("lab", "µµ")
    assert load_text(text).channels[0].name == "µµ"
    with pytest.raises(hc.InputError, match="save the file as UTF-8"):
        load_text(text.encode("cp1252"))


@pytest.mark.parametrize("name", ["表示", "ソ", "信号"])
def test_shift_jis_is_reported_as_an_encoding(load_text, name):
    """The second byte of 表 and of ソ is a backslash."""
    with pytest.raises(hc.InputError, match="save the file as UTF-8"):
        load_text(ANALYSIS.partition("\n")[2].replace("lab", name).encode("shift_jis"))


def test_unpacking_stops_at_the_limit_on_size(load_text, monkeypatch):
    monkeypatch.setattr("hepcount.io.text.MAX_FILE_BYTES", 2**20)
    with pytest.raises(hc.InputError, match="unpacks to more than 1 MB"):
        load_text(gzip.compress(CARD.encode() + b" " * 2**21))


def test_a_patch_that_doubles_itself_stops_while_it_is_small(load_text, tmp_path):
    patch = tmp_path / "patch.json"
    patch.write_text(json.dumps([{"op": "copy", "from": "/channels", "path": "/channels/0"}] * 60))
    with pytest.raises(hc.InputError, match=r"operation number \d: the patch copies more than 10 times"):
        load_text(WORKSPACE, patch=patch)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(b"", "empty", id="empty"),
        pytest.param(b"\xef\xbb\xbf \n", "empty", id="blank"),
        pytest.param(WORKSPACE[:200], "truncated", id="cut JSON"),
        pytest.param(ANALYSIS[:-12], "truncated", id="cut TOML"),
        pytest.param(CARD[:90], "truncated", id="cut card"),
        pytest.param('{"a":' * 100_000, "nested too deeply", id="deep JSON"),
        pytest.param("a = " + "[" * 100_000, "nested more than", id="deep list"),
        pytest.param("b = 1\n" + "a." * 100_000 + "a = 1", "nested more than", id="deep key"),
        pytest.param("a = " + "9" * 10_000, "thousands of digits", id="long number"),
        pytest.param(WORKSPACE.replace('"hi"', '"lo"'), "'lo' comes twice", id="repeated key"),
        pytest.param(WORKSPACE.replace("17", "17,"), "a comma cannot come|trailing comma", id="last comma"),
        pytest.param(WORKSPACE.replace("17", "17 // data"), "JSON has no comments", id="comment"),
        pytest.param(WORKSPACE.replace("1.2", "1,2"), "decimals with a point", id="decimal comma"),
        pytest.param(f"```toml\n{ANALYSIS}```", "backticks", id="code fence"),
        pytest.param(gzip.compress(b"{}")[:-5], "gzip, and is damaged", id="cut gzip"),
        pytest.param(b"root\0\0\xf5", "a ROOT file", id="ROOT"),
        pytest.param(bytes(range(256)), "not text", id="binary"),
        pytest.param("<Combination/>", "the Combination has no <Input>", id="XML"),
        pytest.param("1 2 3", "cannot tell the format", id="numbers"),
    ],
)
def test_refusals(load_text, content, message):
    with pytest.raises(hc.InputError, match=f"model: .*{message}"):
        load_text(content)


def test_what_is_not_a_readable_file(tmp_path):
    with (tmp_path / "large.json").open("wb") as file:
        file.truncate(300 * 2**20)
    for path, message in [
        (tmp_path / "large.json", "has 300 MB, and hepcount stops at 256 MB"),
        (tmp_path / "larg.json", "no such file; did you mean 'large.json'"),
        (tmp_path, "is a folder"),
        ({"channels": 3}, "must be the name of a file"),
    ]:
        with pytest.raises(hc.InputError, match=message):
            hc.load(path)


def test_workspace_options_are_not_ignored_elsewhere(load_text):
    with pytest.raises(hc.InputError, match="pyhf workspaces, but this is a Combine datacard"):
        load_text(CARD, measurement="m")


def test_importing_the_package_loads_neither_uproot_nor_matplotlib():
    code = "import sys, hepcount.cli; print([name for name in ('uproot', 'matplotlib') if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


#: Raise it for a longer search.
ROUNDS = int(os.environ.get("HEPCOUNT_DAMAGE_ROUNDS", "300"))
RICH_ANALYSIS = (Path(__file__).parent / "stored" / "analysis-1.toml").read_text()
RICH_CARD = """\
imax 2
shapes * a h.root $PROCESS $PROCESS_$SYSTEMATIC
shapes * b FAKE
bin a b
observation -1 9
bin a a b b
process s top top qcd
process 0 1 1 2
rate -1 5 4 5
x lnN 1.1 0.9/1.2 - -
jes shape - 0.5 - -
side gmN 10 - - - 0.5
k rateParam * top 1 [0,5]
a autoMCStats 10 1 1
"""
WORDS = ["", "-", "*", "0", "-1", "1e308", "1e-320", "1e30", "nan", "inf", "1,5", "/", "[", "]", '"', "mu", "$X", "\n"]
VALUES = [None, True, 0, -1, 0.5, 1e300, 1e-300, 10**400, "", "mu", "x.root:y", [], [[]], [0], [[1, 2]], {}, {"a": 1}]


def damaged_bytes(content, rng):
    start = rng.randrange(len(content))
    end = start + rng.choice([0, 1, 1, 4, 30, len(content)])
    return content[:start] + rng.choice([b"", rng.randbytes(min(end - start, 30) or 1)]) + content[end:]


def damaged_words(text, rng):
    words = re.split(r"(\s+)", text)
    for _ in range(rng.choice([1, 1, 2])):
        words[rng.randrange(0, len(words), 2)] = rng.choice([*WORDS, *rng.sample(words, 5)])
    return "".join(words).encode()


def damaged_tree(document, rng):
    places, waiting = [], [document]
    while waiting:
        parent = waiting.pop()
        for key in parent if isinstance(parent, dict) else range(len(parent)):
            places.append((parent, key))
            waiting += [parent[key]] if isinstance(parent[key], dict | list) else []
    (parent, key), (other, other_key) = rng.sample(places, 2)
    if rng.random() < 0.15:
        del parent[key]
    else:
        parent[key] = json.loads(json.dumps(rng.choice([*VALUES, *[other[other_key]] * 4])))
    return document


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return "1979-05-27" if value is None else json.dumps(value)


def refusals(load_text, contents):
    """How many are refused. Any exception but a HepcountError, and any other warning, fails the test."""
    refused = 0
    for content in contents:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hc.HepcountWarning)
            try:
                str(load_text(content))
            except hc.HepcountError:
                refused += 1
    return refused


@pytest.fixture
def small_histogram():
    return hist.Hist.new.Reg(2, 0, 2).Weight().fill([0.5, 0.5, 0.5, 1.5, 1.5])


@pytest.fixture
def card_histograms(tmp_path, small_histogram):
    with uproot.recreate(tmp_path / "h.root") as file:
        for name, scale in {"data_obs": 1, "s": 0.5, "top": 1, "top_jesUp": 1.1, "top_jesDown": 0.8}.items():
            file[name] = small_histogram * scale


@pytest.mark.parametrize("text", [RICH_ANALYSIS, RICH_CARD, WORKSPACE], ids=["analysis", "card", "workspace"])
def test_damaged_text_raises_only_our_errors(load_text, card_histograms, text):
    load_text(text)
    rng = random.Random(1)
    contents = (rng.choice([damaged_bytes(text.encode(), rng), damaged_words(text, rng)]) for _ in range(ROUNDS))
    assert ROUNDS / 4 < refusals(load_text, contents) < ROUNDS


def test_damaged_structures_raise_only_our_errors(load_text):
    rng = random.Random(2)
    workspaces = (json.dumps(damaged_tree(json.loads(WORKSPACE), rng)) for _ in range(ROUNDS))
    assert ROUNDS / 4 < refusals(load_text, workspaces) < ROUNDS
    trees = (damaged_tree(tomllib.loads(RICH_ANALYSIS), rng) for _ in range(ROUNDS))
    analyses = ("\n".join(f"{key} = {as_toml(value)}" for key, value in tree.items()) for tree in trees)
    assert ROUNDS / 4 < refusals(load_text, analyses) < ROUNDS


def test_damaged_saved_models_raise_only_our_errors(load_text, tmp_path, card_histograms):
    rng, texts = random.Random(4), []
    for model in (load_text(RICH_CARD).model, any_model(4), hc.Fitter(any_model(3)).asimov(1, stage="post-fit").model):
        model.save(tmp_path / "saved.toml")
        texts.append((tmp_path / "saved.toml").read_text())
    trees = (damaged_tree(tomllib.loads(rng.choice(texts)), rng) for _ in range(ROUNDS // 2))
    analyses = ("\n".join(f"{key} = {as_toml(value)}" for key, value in tree.items()) for tree in trees)
    assert ROUNDS / 8 < refusals(load_text, analyses) < ROUNDS / 2


@pytest.mark.parametrize("ending", ["root", "json", "zip"])
def test_damaged_histogram_files_raise_only_our_errors(load_text, tmp_path, small_histogram, ending):
    path = tmp_path / f"h.{ending}"
    if ending == "root":
        with uproot.recreate(path, compression=None) as file:
            file["h"] = small_histogram
    elif ending == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            uhi.io.zip.write(archive, "h", small_histogram)
    else:
        path.write_text(json.dumps({"h": small_histogram}, default=uhi.io.json.default))
    whole, rng = path.read_bytes(), random.Random(3)
    analysis = f'[[channel]]\nname = "c"\nobserved = [4, 2]\nsignal = [1, 1]\nbackground = "h.{ending}:h"'
    load_text(analysis)

    def contents():
        for _ in range(ROUNDS // 3):
            path.write_bytes(damaged_bytes(whole, rng))
            yield analysis

    assert refusals(load_text, contents()) > 0  # most of a small ROOT file is never read
