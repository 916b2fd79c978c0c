"""The examples in the manual of each release still run, and print the same numbers.

Layout and wording are not promised, so an example passes if the numbers that it printed are among those that it
prints, in their order. `CORRECTED` names each number that has moved, and why.
"""

import contextlib
import doctest
import io
import re
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot

import hepcount as hc

PAGES = {
    f"{path.stem.removeprefix('manual-')}-{name}": text
    for path in sorted(Path(__file__).parent.glob("manual-*.txt"))
    for name, text in re.findall(r"^=== (\S+)\n(.*?)(?=^=== |\Z)", path.read_text("utf-8"), flags=re.M | re.S)
}
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
#: A number that an ellipsis cuts short is left out.
NUMBER = re.compile(r"(?<![\w.])(?>-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[+-]?\d+)?)(?!\.\.)|\b(?:inf|nan|True|False)\b")


#: By page, each printed number that was wrong: ``{"2.5": ("2.7", "why")}``.
CORRECTED = {
    page: {"3.51": ("3.59", "the table prints the CLs limit; the profile's one-sided one stays in its JSON")}
    for page in ("0.1.0-README", "0.2.0-README")
}


def examples(page):
    """The source of each example, how to compile it, and what it printed."""
    blocks = BLOCK.findall(PAGES[page])
    for (language, title, text), following in zip(blocks, [*blocks[1:], None], strict=True):
        if title:
            Path(title).write_text(text, encoding="utf-8")
        elif language == "python":
            yield text, "exec", following[2]
        elif language == "pycon":
            yield from ((one.source, "single", one.want) for one in doctest.DocTestParser().get_examples(text))


def printed_by(source, mode, names):
    with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings():
        warnings.simplefilter("ignore", hc.HepcountWarning)  # a later release may know more to warn of
        exec(compile(source, "<example>", mode), names)
    return output.getvalue()


def is_same(old, new):
    """More decimals may be shown."""
    decimals = len(old.partition(".")[2])
    if old == new or "." not in new or "e" in new:
        return old == new
    return f"{float(new):.{decimals}f}" == old if decimals else new.rstrip("0").rstrip(".") == old


def first_missing(old, new, corrected):
    left = iter(NUMBER.findall(new))
    wanted = (corrected.get(number, [number])[0] for number in NUMBER.findall(old))
    return next((number for number in wanted if not any(is_same(number, other) for other in left)), None)


@pytest.mark.filterwarnings(  # of the libraries in the recipes
    r"ignore:\s*ArviZ is undergoing:FutureWarning",
    "ignore:jsonschema.*RefResol.* is deprecated:DeprecationWarning",
    r"ignore:unclosed file.*\.yaml:ResourceWarning",
    "ignore:More than 20 figures:RuntimeWarning",
)
@pytest.mark.parametrize("page", PAGES)
def test_examples_print_the_same_numbers(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, failures = {}, []
    try:
        for source, mode, old in examples(page):
            new = printed_by(source, mode, names)
            if missing := first_missing(old, new, CORRECTED.get(page, {})):
                failures.append(f">>> {source}has lost {missing}. It printed\n{old}and prints\n{new}")
    finally:
        pyplot.close("all")
    assert not failures, "\n".join(failures)


def test_a_number_that_moves_is_noticed():
    old = "limit 3.66 in [0.30, 2.61]"
    assert first_missing(old, "95% limit: 3.658, in [0.30, 2.61]", {}) is None
    assert first_missing(old, "limit 3.66 in [0.30, 2.62]", {}) == "2.61"
    assert first_missing(old, "limit 3.66 in [2.61, 0.30]", {}) == "2.61"
    assert first_missing(old, "limit 3.66 in [0.30, 2.62]", {"2.61": ("2.62", "rounding")}) is None
