import csv
import io
import math
import shutil
import subprocess
import sys

import numpy as np
import pytest

import hepcount as hc
from hepcount._util.tables import Measurement, Number, Range, Table, format_ends
from hepcount.distributions.interval import Interval

NAMES = ["a_b 5% c&d", "$x$ #1 {y}", "~^\\ <b> |", "[0] first", "*star--", "µ→τν", "two\n\nlines", r"\input{x}"]
MIXED = Table(
    "Fit of a_b",
    ["", "x", "interval"],
    [
        ["one", Measurement(1 / 3, 0.25), Range(0.0, 3.921, at_boundary=(True, False))],
        ["two", Measurement(-12.3456, 1.5, 0.7), Range(-1.0, math.inf)],
        ["three", Number(5.0, prefix=">"), ""],
        ["four", "blinded", Range(1.0, 2.0)],
    ],
    ["100% simulated"],
)


def column(*cells):
    return [line.strip() for line in Table("", [], [[cell] for cell in cells]).text().splitlines()[1:]]


def test_a_column_has_one_format():
    assert column(Measurement(123.456, 12.0), Measurement(0.5, 0.25)) == ["123.46 +- 12.00", "0.50 +- 0.25"]
    assert column(Number(0.5), Number(2.87e-7)) == ["5.00e-01", "2.87e-07"]
    assert column(Number(3), Number(np.int64(123456))) == ["3", "123456"]
    assert column(Number(0.0), Number(-1e-9, scale=1), Number(2.0, signed=True)) == ["0.00", "0.00", "+2.00"]
    assert column(Number(1e-30, decimals=2), Number(math.nan)) == ["0.00", "nan"]
    assert column(Measurement(2.99573, 0.0)) == ["2.996"]


def test_precisions_far_apart_are_neither_padded_nor_lost():
    assert column(Measurement(123456.7, 350.0), Measurement(0.00123, 0.0002)) == ["123460 +- 350", "0.00123 +- 0.00020"]


@pytest.mark.parametrize("seed", range(20))
def test_shown_numbers_are_within_a_fifth_of_their_error(seed):
    rng = np.random.default_rng(seed)
    errors = 10 ** (rng.uniform(-40, 40) * (seed % 2) + rng.uniform(-4, 4, 5))
    values = errors * rng.normal(0, 30, 5)
    shown = column(*map(Measurement, values, errors))
    found = np.array([text.split(" +- ") for text in shown], dtype=float)
    assert np.all(np.abs(found - np.column_stack([values, errors])) < 0.2 * errors[:, None])
    assert len({"e" in text for text in shown}) == 1


def test_text_lines_up_at_the_decimal_point():
    assert MIXED.text().splitlines()[3:7] == [
        "one      0.33 +- 0.25      [0 (boundary), 3.921]",
        "two    -12.35 +1.50 -0.70  [-1.000, inf]",
        "three  > 5.00",
        "four   blinded             [1.000, 2.000]",
    ]


def test_csv_holds_full_precision_and_errors_apart():
    assert list(csv.reader(io.StringIO(MIXED.csv()))) == [
        ["name", "x", "x error up", "x error down", "x note", "interval lower", "interval upper", "interval note"],
        ["one", repr(1 / 3), "0.25", "0.25", "", "0.0", "3.921", "lower at boundary"],
        ["two", "-12.3456", "1.5", "0.7", "", "-1.0", "inf", ""],
        ["three", "5.0", "", "", ">", "", "", ""],
        ["four", "", "", "", "blinded", "1.0", "2.0", ""],
    ]


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@SUM(A1)", "\t=1", "\r=1"])
def test_a_name_is_no_formula_in_csv(name):
    text = Table("", [name, "x"], [[name, Number(-1.5)]]).csv()
    assert list(csv.reader(io.StringIO(text))) == [[f"'{name}", "x"], [f"'{name}", "-1.5"]]


def test_pandas_holds_numbers():
    pytest.importorskip("pandas")
    frame = MIXED.pandas()
    np.testing.assert_array_equal(frame["x"], [1 / 3, -12.3456, 5.0, np.nan])
    assert frame["x error down"].dtype == float
    assert frame.attrs["notes"] == ["100% simulated"]
    twins = Table("", ["p", "p"], [["=a", "b"]]).pandas()
    assert twins.to_dict("list") == {"p": ["=a"], "p 2": ["b"]}


def test_missing_pandas_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        hc.Gamma(mean=2, std=1).to_pandas()


def test_markdown_escapes_names():
    lines = Table("T", ["a|b", "x"], [["_%&$#{}~^\\<>|\n*", Measurement(1.0, 0.25)]]).markdown().splitlines()
    assert lines[2:] == [r"| a\|b | x |", "| :-- | --: |", r"| \_\%\&\$\#\{\}\~\^\\\<\>\| \* | 1.00 ± 0.25 |"]


def test_latex_spells_numbers_and_names():
    text = MIXED.latex()
    assert r"\caption{Fit of a\_b}" in text
    assert r"two & $-12.35\,{}^{+1.50}_{-0.70}$ & $[-1.000, \infty]$ \\" in text
    assert r"$2.87 \times 10^{-7}$" in Table("", [], [[Number(2.87e-7)]]).latex()


LARGE = Table(
    "Large",
    ["process", *(f"region_{j}" for j in range(12))],
    [[f"process_{i}", *(Measurement(1000.5 + 12 * i + j, 2.1) for j in range(12))] for i in range(70)],
)


def test_a_large_table_is_divided_and_loses_no_cell():
    latex = LARGE.latex()
    assert latex.count(r"\begin{table}") == 6
    assert all(latex.count(f"{1000.5 + i}") == 1 for i in range(70 * 12))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    background = {NAMES[1]: hc.Sample(20, hc.Norm("a_b%c&d", 1.1))}
    strength = hc.Free("r_1", label="x_%", unit="fb&")
    fitter = hc.Fitter(hc.Channel(NAMES[0], 50, signal=10, background=background), strengths=strength)
    result = fitter.fit("flat", precision=0.05)
    records = [fitter, result, result.yields(), result.pulls(), result.correlations(), fitter.templates()]
    records += [result.impacts({"50% & a_b": "*"}), result.breakdown({"50% & a_b": "*"})]
    tables = [
        Table(
            " ".join(NAMES), NAMES[:2], [[name, Measurement(1e-20, 2e-21, 1e-21, note=name)] for name in NAMES], NAMES
        ),
        Table("Empty", ["a"], []),
        MIXED,
        LARGE,
        Table("Capitals", ["process", *["SRHMEM_WW"] * 12], [["ttbar", *[Number(1)] * 12]]),
    ]
    parts = [table.latex() for table in tables] + [record.to_latex() for record in records]
    parts = [part + r"\clearpage" for part in parts]
    document = "\n".join([r"\documentclass{article}\begin{document}", *parts, r"\end{document}"])
    (tmp_path / "tables.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "tables.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace", check=False)
    assert run.returncode == 0, run.stdout
    log = (tmp_path / "tables.log").read_text(errors="replace")
    assert "Missing character" not in log
    assert "Float too large" not in log
    assert r"Overfull \hbox" not in log


def test_errors_round_whole_digits_and_small_ends_keep_theirs():
    """By the Particle Data Group's rule, an error of 98.5 is 1.0e2."""
    assert column(Measurement(4974.15, 98.5), Measurement(0.45, 0.12)) == ["4970 +- 100", "0.45 +- 0.12"]
    assert column(Measurement(4974.15, 98.5), Number(12345.6)) == ["4974 +- 98", "12346"]
    assert column(Range(1.4412, 1000.0), Range(14.4, 1000.0)) == ["[1.44, 1000]", "[14, 1000]"]
    assert column(Range(-1000.0, -1.4412)) == ["[-1000, -1.44]"]
    assert column(Measurement(116.67, 12.25), Measurement(33.333, 0), Measurement(0.123, 0)) == [
        "117 +- 12",
        "33",
        "0.12",
    ]
    assert format_ends(Interval(lower=1.4412, upper=1000.0, cl=0.95, method="")) == "[1.44, 1000]"


def test_a_table_for_a_paper():
    background = {"$W_1$": hc.Sample(9, hc.Norm("a", 1.1)), "t_t": 4}
    yields = hc.Fitter([hc.Channel(name, 15, signal=2, background=background) for name in ("SR_1", "CR")]).yields()
    assert r"\$W\_1\$ &" in yields.to_latex()
    options = {"labels": {"t_t": r"$t\bar{t}$ & $|V|$"}, "caption": "95% of $x_1$", "channels": "SR*", "notes": False}
    latex = yields.to_latex(math=True, reference="tab:sr", **options)
    for part in (r"\caption{95\% of $x_1$}\label{tab:sr}", r"process & SR\_1 \\", "$W_1$ &", r"$t\bar{t}$ \& $|V|$ &"):
        assert part in latex
    assert "Hessian" not in latex
    assert r"| $t\bar{t}$ \& $\vert V\vert $ |" in yields.to_markdown(**options)
    for bad, message in [
        ({"channels": "VR*"}, "no channel matches"),
        ({"labels": ["a"]}, "labels must map"),
        ({"reference": "a}b"}, "reference must be"),
    ]:
        with pytest.raises(hc.InputError, match=message):
            yields.to_latex(**bad)


def test_a_wide_table_is_split_and_never_tiny():
    latex = Table("Wide", ["name", *"ABCDEFGH"], [["row", *[Measurement(1234.5, 1.2)] * 8]]).latex()
    assert (latex.count(r"\begin{table}"), r"\tiny" in latex) == (2, False)
