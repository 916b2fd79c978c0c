import base64
from html.parser import HTMLParser
from pathlib import Path

import pytest

import hepcount as hc
from hepcount.bayes.engines import BayesianModel
from hepcount.cli import main
from hepcount.report import page

NAME = "<script>a&b</script>"


class Page(HTMLParser):
    """The tags and addresses of a page, and the text and figures of each section."""

    def __init__(self, path="hepcount-report.html"):
        super().__init__()
        self.tags, self.addresses, self.text, self.figures, self.section = set(), [], {}, [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.addresses += [attributes[key] for key in ("src", "href") if key in attributes]
        if tag == "section":
            self.section = attributes["id"]
        if tag == "img":
            self.figures.append(attributes["alt"])

    def handle_data(self, data):
        self.text[self.section] = f"{self.text.get(self.section, '')} {data}"


def save(observed):
    background = {NAME: hc.Sample(4000, hc.Shape(NAME, up=4150, down=3850))}
    hc.Model(hc.Channel(NAME, observed, signal=600, background=background)).save("a<b>.toml")


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(page, "_MOST_FIGURES", 0)


def test_the_page_holds_everything_and_names_stay_text(run):
    save(4900)
    streams = run("report a<b>.toml --prior flat --toys 10")
    found = Page()
    assert (streams.out, "warning" in streams.err) == ("", False)
    figures = {"result", "scan", "cls", "templates", "pulls", "correlations", "impacts", "impacts-by-group"}
    assert figures < set(found.figures)
    assert "script" not in found.tags
    assert "a<b>.toml" in found.text[""]
    assert all(NAME in found.text[part] for part in ("model", "post-fit-yields", "systematic-variations", "impacts"))
    assert "best fit 1.500" in found.text["profile-likelihood"]
    assert all(address.startswith(("#", "data:")) for address in found.addresses)
    contents = [base64.b64decode(address.partition(",")[2]) for address in found.addresses if address[0] != "#"]
    assert sum(content.startswith(b"\x89PNG") for content in contents) == len(found.figures)
    assert hc.load("a<b>.toml").yields().to_latex().encode() in contents
    assert hc.load("a<b>.toml").fit("flat").to_csv().encode() in contents


def test_the_page_opens_with_the_result_and_ends_with_the_model(run, no_figures):
    """900 events over 4000 +- 150 are mu = 1.5 +- 0.28, and 5.4 standard deviations."""
    save(4900)
    run("report a<b>.toml --prior flat --toys 10 -o new/folder/r.html")
    text = Page("new/folder/r.html").text
    assert (list(text)[1], list(text)[-1]) == ("result", "model")
    for words in (
        "1.50 +0.28 -0.28",
        "1.50 ± 0.2",
        "CLs limit on mu 1.95",
        "Bayesian limit on mu 1.9",
        "significance 5.4",
    ):
        assert words in text["result"]
    assert "goodness of fit" in text["result"]


def test_one_bin_channels_share_a_figure_and_wide_tables_are_split(run, monkeypatch):
    shown = page._shown_figures
    monkeypatch.setattr(page, "_shown_figures", lambda finding: shown(finding) if "yields" in finding.name else {})
    channels = [hc.Channel(f"bin{i}", 10, signal=1, background=9) for i in range(11)]
    hc.Model([*channels, hc.Channel("shape", [5, 3], background=[4, 4])]).save("wide.toml")
    run("report wide.toml --approach frequentist --toys 10")
    assert [name for name in Page().figures if "yields" in name] == [
        "yields",
        "yields-shape",
        "pre-fit-yields",
        "pre-fit-yields-shape",
    ]
    rows = Path("hepcount-report.html").read_text().split("<tr>")
    assert max(row.count("<td") for row in rows) == 6
    assert all(channel.name in Page().text["post-fit-yields"] for channel in channels)


def test_a_blind_page_does_not_depend_on_the_counts(run, no_figures):
    pages = []
    for observed in (4900, 17):
        save(observed)
        run("report a<b>.toml --blind --approach frequentist")
        pages.append(Path("hepcount-report.html").read_text())
    assert pages[0] == pages[1]
    assert "Asimov data at mu = 0" in Page().text["cls-limit"]
    assert "observed" not in pages[0].lower()


def test_a_part_that_fails_says_why_and_the_rest_comes(run, monkeypatch, no_figures):
    def refuse(*_, **__):
        raise hc.FitError("too <large>; use Fitter.profile()")

    save(4900)
    monkeypatch.setattr(BayesianModel, "infer", refuse)
    monkeypatch.setattr(hc.Fitter, "cls_limit", lambda *_, **__: 1 / 0)
    err = run("report a<b>.toml --toys 10").err
    text = Page().text
    assert "too <large>; use --approach frequentist" in text["posterior-and-profile-likelihood"]
    assert "CLs limit failed: ZeroDivisionError" in text["cls-limit"]
    assert "CLs limit failed" in err
    assert "-0.250" in text["impacts"]


def test_an_interrupted_run_leaves_the_frequentist_parts(monkeypatch, no_figures):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    save(4900)
    monkeypatch.setattr(BayesianModel, "infer", interrupt)
    assert main(["report", "a<b>.toml", "--toys", "10", "-o", "part.html"]) == 130
    text = Page("part.html").text
    assert "95% CLs upper limit" in text["cls-limit"]
    assert "stopped before it" in text["posterior-and-profile-likelihood"]


def test_a_background_only_model(run, no_figures):
    Path("b.csv").write_text("region,data,signal,top\nCR,100,,90 +- 5\n")
    run("report b.csv --approach frequentist --toys 10")
    text = Page().text
    assert "cls-limit" not in text
    assert "failed" not in "".join(text.values())
    assert "deviance" in text["goodness-of-fit"]


def test_after_a_deficit_the_impacts_are_those_on_asimov_data(run, no_figures):
    save(3900)
    run("report a<b>.toml --approach frequentist --toys 10")
    text = Page().text["impacts"]
    assert "on its boundary" in text
    assert "-0.250" in text  # 150 events of background are a quarter of the signal
