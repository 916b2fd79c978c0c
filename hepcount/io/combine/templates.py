"""The histograms that a datacard's shapes lines name."""

from __future__ import annotations

import re
import struct
from collections.abc import Mapping
from numbers import Real
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import check_number
from hepcount.errors import Advice, InputError, WarningText
from hepcount.histograms.axis import Axis, read_axis
from hepcount.histograms.binned import Binned, check_bin_count, read_padded, uproot_contents
from hepcount.io.combine.card import Card, CardLine
from hepcount.io.conventions import LARGEST
from hepcount.io.histogram_files import HistogramFiles
from hepcount.io.node import located
from hepcount.io.text import is_file

DATA = "data_obs"
#: The keywords that the card's own columns and lines fill.
OWN_KEYWORDS = ("PROCESS", "CHANNEL", "SYSTEMATIC")
_CONTENTS = {"TH1F": ">f4", "TH1D": ">f8"}
#: The versions of the class TH1 that start with TNamed, three sets of drawing attributes, fNcells and the x axis.
_VERSIONS, _PARTS_BEFORE_AXIS = (6, 7, 8), 4
#: In bytes: the numbers between the z axis and two arrays, and less than the smallest buffer of entries after those.
_SCALARS_AFTER_AXES, _LONGEST_REST = 68, 1600
#: A part starts with its length, in which this bit is set, and its version.
_HEAD, _LENGTH_MARK = struct.Struct(">IH"), 0x40000000
_COUNT = struct.Struct(">i")


class CardTemplate(NamedTuple):
    """Without the flow bins, which Combine leaves out."""

    values: Array
    #: None where the histogram has no Sumw2. They are unchecked, as only autoMCStats reads them.
    variances: Array | None


class _RootBins(NamedTuple):
    """Of a ROOT histogram, which has edges under its labels too."""

    name: str
    axis: Axis
    edges: Axis


def keyword_values(mass: float | None, keywords: Mapping[str, str | float] | None) -> dict[str, str]:
    """The text for each ``$WORD`` that Combine takes from its command line. A whole mass has no decimals."""
    values = {} if mass is None else {"MASS": str(check_number(mass, "mass")).removesuffix(".0")}
    if keywords is not None and not isinstance(keywords, Mapping):
        raise InputError(f"keywords must map words to values, as in {{'ERA': '2018'}}, not {keywords!r:.60}")
    for word, value in (keywords or {}).items():
        if not isinstance(word, str) or not re.fullmatch(r"\w+", word):
            raise InputError(f"a keyword is letters, digits and underscores, with no $, not {word!r:.40}")
        if word in OWN_KEYWORDS or word in values:
            raise InputError(f"${word} has its value already; take it out of keywords")
        if isinstance(value, bool) or not isinstance(value, str | Real):
            raise InputError(f"the value of keyword {word!r} must be text or a number, not {value!r:.40}")
        values[word] = str(value)
    return values


class CardTemplates:
    def __init__(self, card: Card, files: HistogramFiles, keywords: dict[str, str]) -> None:
        self._card, self._files, self._keywords = card, files, keywords
        longest_first = sorted([*OWN_KEYWORDS, *keywords], key=len, reverse=True)
        self._keyword = re.compile(rf"\$({'|'.join(longest_first)}|[A-Za-z]*)")
        self._found: dict[str, str] = {}
        self._bins: dict[str, _RootBins] = {}
        #: The `_order` of each axis that a channel's variations have had, by its bytes.
        self._orders: dict[tuple[str, bytes], Array] = {}

    def line(self, process: str, channel: str) -> CardLine | None:
        """The shapes line that applies, in Combine's order of precedence; None for a plain count."""
        for key in ((process, channel), ("*", channel), (process, "*"), ("*", "*")):
            if line := self._card.shapes.get(key):
                return line if len(line.words) > 4 else None
        if self._card.shapes and process != DATA:
            self._card.rate_line.fail(
                f"no shapes line covers process {process!r} in bin {channel!r}; for plain counts add: "
                f"shapes * {channel} FAKE"
            )
        return None

    def has(self, process: str, channel: str, variation: str) -> bool:
        line = self.line(process, channel)
        if line is None or len(line.words) < 6:
            return False
        file, name = self._expand(line, process, channel, variation)
        with located(line):
            return self._files.is_in_root(file, name)

    def bins(self, line: CardLine, channel: str) -> Binned:
        """The data's histogram with nothing in it. The channel gets its axis."""
        name, histogram = self._open(line, DATA, channel, "")
        self._order(line, channel, name, histogram)
        return read_padded(histogram, repr(name)).emptied()

    def counts(self, line: CardLine, channel: str) -> Array:
        values = self.nominal(line, DATA, channel).values
        if values.min() < 0:
            line.fail(f"{self._expand(line, DATA, channel, '')[1]!r} has a negative count, {values.min():g}")
        return values

    def nominal(self, line: CardLine, process: str, channel: str) -> CardTemplate:
        self._compare_cycles(line, *self._expand(line, process, channel, ""))
        return self._template(line, channel, *self._open(line, process, channel, ""))

    def varied(self, line: CardLine, process: str, channel: str, variation: str) -> Array:
        """The contents alone. Only the first variation with each axis is read in full."""
        file, name = self._expand(line, process, channel, variation)
        self._compare_cycles(line, file, name)
        with located(line):
            cut = cut_histogram(*self._files.serialised(file, name))
        if cut and (channel, cut.axis) in self._orders:
            return _finite(line, name, cut.values[self._orders[channel, cut.axis]])
        _, histogram = self._open(line, process, channel, variation)
        values = self._template(line, channel, name, histogram).values
        if cut:
            self._orders[channel, cut.axis] = self._order(line, channel, name, histogram)
        return values

    def _compare_cycles(self, line: CardLine, file: str, name: str) -> None:
        with located(line):
            if text := self._files.other_cycle(file, name):
                self._card.departures.append(WarningText("two-cycles", line.says(text)))

    def _open(self, line: CardLine, process: str, channel: str, variation: str) -> tuple[str, Any]:
        """The name, and uproot's histogram."""
        file, name = self._expand(line, process, channel, variation)
        with located(line):
            histogram = self._files.from_root(file, name)
            check_bin_count(len(histogram.axes[0]), repr(name))
        if len(histogram.axes) != 1:
            line.fail(f"{name!r} has {len(histogram.axes)} axes, but a datacard takes a TH1; unroll it")
        return name, histogram

    def _template(self, line: CardLine, channel: str, name: str, histogram: Any) -> CardTemplate:
        order = self._order(line, channel, name, histogram)
        with located(line):
            values, variances = uproot_contents(histogram, repr(name))
        if len(values) != len(order) + 2:
            line.fail(f"{name!r} is damaged: its contents do not fit its axis")
        return CardTemplate(_finite(line, name, values[order + 1]), None if variances is None else variances[order + 1])

    def _order(self, line: CardLine, channel: str, name: str, histogram: Any) -> Array:
        """Where each of the channel's bins stands: by label if both histograms have labels, or else by edges."""
        own = _RootBins(name, read_axis(histogram.axes[0], 2), Axis(edges=histogram.axes[0].edges()))
        first = self._bins.setdefault(channel, own)
        by_label = first.axis.edges is None and own.axis.edges is None
        wanted, given = (first.axis, own.axis) if by_label else (first.edges, own.edges)
        order = wanted.order_in(given)
        if order is None:
            line.fail(
                f"{own.name!r} has {given.describe()}, but {first.name!r} has {wanted.describe()}; "
                "fill them with the same binning"
            )
        if by_label and (np.diff(order) < 0).any():
            text = (
                f"{own.name!r} has the bin labels of {first.name!r} in another order; hepcount matches bins by "
                "label and Combine by position, so their results differ"
            )
            self._card.departures.append(WarningText("bins-matched-by-label", line.says(text)))
        return order

    def _expand(self, line: CardLine, process: str, channel: str, variation: str) -> tuple[str, str]:
        """The file and the histogram's name."""
        if variation and len(line.words) < 6:
            line.fail(f"gives no name for variations such as {variation!r}; add one, such as $PROCESS_$SYSTEMATIC")
        known = self._keywords | dict(zip(OWN_KEYWORDS, (process, channel, variation), strict=True))

        def substitute(match: re.Match[str]) -> str:
            if match[1] not in known:
                option = Advice.MASS if match[1] == "MASS" else Advice.KEYWORD.about(match[1][:40])
                line.fail(f"{match[0]:.40} has no value; give it one when the card is loaded, as in {option}")
            return known[match[1]]

        file, name = (
            self._keyword.sub(substitute, word) for word in (line.words[3], line.words[5 if variation else 4])
        )
        if variation and "$SYSTEMATIC" not in line.words[3] + line.words[5]:
            line.fail("the name for variations lacks $SYSTEMATIC, so up and down would be the same histogram")
        if ":" in name:
            line.fail(
                f"{name!r} is in a RooWorkspace, which is not supported; only TH1 templates are. "
                'For a background that is free in each bin, see the recipe "A transfer factor with free bins"'
            )
        if file not in self._found:
            self._found[file] = self._find(line, file)
        return self._found[file], name

    def _find(self, line: CardLine, file: str) -> str:
        """The file in the working directory, as Combine seeks it first, or else relative to the card."""
        folder, written = self._files.folder, PureWindowsPath(file)  # which takes either slash
        if is_file(Path(file)):
            if is_file(folder / file):
                if (folder / file).samefile(file):
                    return file
                text = f"{file!r} is read from the working directory, as in Combine, and not from beside the card"
                self._card.remarks.append(WarningText("two-template-files", line.says(text)))
            return str(Path(file).absolute())
        for start in range(1, len(written.parts) if written.root else 0):
            if is_file(folder / (tail := "/".join(written.parts[start:]))):
                text = f"there is no file {file!r}, so {tail!r} beside the card is read in its place"
                self._card.remarks.append(WarningText("moved-template-file", line.says(text)))
                return tail
        return file


def _finite(line: CardLine, name: str, values: Array) -> Array:
    if not (np.abs(values) < LARGEST).all():
        line.fail(f"{name!r} holds NaN or infinite entries")
    return values


class CutHistogram(NamedTuple):
    #: Histograms in which these bytes are equal have the same bins.
    axis: bytes
    #: Without the flow bins.
    values: Array


def cut_histogram(class_name: str, data: bytes) -> CutHistogram | None:
    """The contents and the axis of a TH1, cut out of its bytes. None for any other layout, which is left to uproot.

    uproot builds some thirty objects for each histogram, which would be nine tenths of the time that a card with
    thousands of variations takes to load. ROOT writes each part behind its length, so parts can be skipped.
    """
    if (dtype := _CONTENTS.get(class_name)) is None:
        return None
    try:
        base = _HEAD.size
        position, end_of_base = base + _HEAD.size, _end_of_part(data, base)
        for _ in range(_PARTS_BEFORE_AXIS):
            position = _end_of_part(data, position)
        rest = _end_of_part(data, position + _COUNT.size)
        axis = data[position:rest]
        rest = _end_of_part(data, _end_of_part(data, rest)) + _SCALARS_AFTER_AXES
        for _ in ("fContour", "fSumw2"):
            rest += _COUNT.size + 8 * _COUNT.unpack_from(data, rest)[0]
        (cells,), (count,) = _COUNT.unpack_from(data, position), _COUNT.unpack_from(data, end_of_base)
        values = np.frombuffer(data, dtype, offset=end_of_base + _COUNT.size)
    except (struct.error, ValueError):
        return None
    if _HEAD.unpack_from(data, base)[1] not in _VERSIONS or not cells == count == len(values):
        return None
    if end_of_base - rest > _LONGEST_REST:
        return None
    return CutHistogram(axis, values[1:-1].astype(float))


def _end_of_part(data: bytes, start: int) -> int:
    length, _ = _HEAD.unpack_from(data, start)
    if not length & _LENGTH_MARK:
        raise ValueError("the part does not state its length")
    return int(start + _COUNT.size + length - _LENGTH_MARK)
