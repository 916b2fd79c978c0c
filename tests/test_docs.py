"""Every Python example in the README and the manual runs, and prints what the page says."""

import doctest
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import hepcount as hc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


# Any warning is an error, except these of the libraries in the recipes: ArviZ 0.23, and the validator of HEPData.
@pytest.mark.filterwarnings(
    r"ignore:\s*ArviZ is undergoing:FutureWarning",
    "ignore:jsonschema.*RefResol.* is deprecated:DeprecationWarning",
    r"ignore:unclosed file.*\.yaml:ResourceWarning",
)
@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(pyplot.rcParams, "figure.max_open_warning", 0)  # a page is a gallery
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    for _, title, text in blocks:
        if title:
            (tmp_path / title).write_text(text, encoding="utf-8")
    try:
        # A script is followed by what it prints.
        for (language, _, script), following in zip(blocks, [*blocks[1:], None], strict=False):
            if language == "python":
                exec(script, {})
                assert following[0] == "text"
                assert capsys.readouterr().out == following[2]
        sessions = "\n".join(text for language, _, text in blocks if language == "pycon")
        examples = doctest.DocTestParser().get_doctest(sessions, {}, page.name, str(page), 0)
        assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples).failed
    finally:
        pyplot.close("all")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "tutorials" / "README.md"], ids=name_of)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], anchor


def test_the_readme_lists_every_page_and_gives_the_test_command_of_ci():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if page.relative_to(ROOT).as_posix() not in readme] == []
    assert (ROOT / ".ci" / "run").read_text().splitlines()[-1] in readme


def test_the_citation_has_the_version_of_the_package():
    assert f"\nversion: {hc.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_the_page_of_the_interface_has_every_exported_name():
    page = (ROOT / "docs" / "reference" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in hc.__all__ if f"`{name}`" not in page] == []
