"""A table, the formats that it is written in, and the base of everything that shows itself as one."""

from __future__ import annotations

import csv
import io
import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING

from hepcount._util.tables.cells import Cell, Numeric, write_column
from hepcount._util.tables.markup import HTML, LATEX, MARKDOWN, TEXT, Markup, WithMath, plain_label
from hepcount.errors import InputError

if TYPE_CHECKING:
    import pandas as pd  # type: ignore[import-untyped, import-not-found, unused-ignore]

_NOTE_WIDTH = 100
#: What a page of LaTeX's article class holds: rows, and the characters of a row at each size.
_LATEX_ROWS = 30
_LATEX_SIZES = {
    62: "",
    80: r"\footnotesize\setlength{\tabcolsep}{4pt}",
    92: r"\scriptsize\setlength{\tabcolsep}{3pt}",
}
#: A spreadsheet evaluates text that starts with one of these, also after white space.
_FORMULA_STARTS = ("=", "+", "-", "@")

_Datum = str | float | None


@dataclass(frozen=True)
class Table:
    """Rows of cells: plain text, or a `Number`, `Measurement` or `Range`. An empty `header` is left out."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    notes: Sequence[str] = ()

    def without_empty_columns(self) -> Table:
        kept = [i for i, column in enumerate(self._columns()) if any(column)]
        return replace(self, header=[self.header[i] for i in kept], rows=[[row[i] for i in kept] for row in self.rows])

    def labelled(self, labels: Mapping[str, str], keeps_math: bool) -> Table:
        """With labels in place of names, also of a name that follows its kind, as in "group: jets"."""

        def shown(text: str) -> str:
            kind, colon, name = text.partition(": ")
            if text in labels:
                return WithMath(labels[text])
            if name in labels:
                return WithMath(kind + colon + labels[name])
            return WithMath(text) if keeps_math else text

        rows = [[shown(cell) if isinstance(cell, str) else cell for cell in row] for row in self.rows]
        return replace(self, header=list(map(shown, self.header)), rows=rows)

    def text(self) -> str:
        columns = [_aligned(list(write_column(column, TEXT))) for column in self._columns()]
        lines = [*([self.header] if self.header else []), *zip(*columns, strict=True)]
        widths = [max(len(cell) for cell in column) for column in zip(*lines, strict=True)]
        if self.header:
            lines.insert(1, ["-" * width for width in widths])
        body = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        notes = [
            textwrap.fill(note, _NOTE_WIDTH, subsequent_indent="  ", break_on_hyphens=False) for note in self.notes
        ]
        return "\n".join([self.title, *body, *notes])

    def html(self) -> str:
        sides = self._sides("left", "right")

        def row(cells: Sequence[str], tag: str) -> str:
            inner = (
                f'<{tag} style="text-align:{side}">{cell}</{tag}>' for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(inner)}</tr>"

        head = f"<thead>{row([HTML.escape(name) for name in self.header], 'th')}</thead>" if self.header else ""
        body = "".join(row(cells, "td") for cells in self._written(HTML))
        notes = "".join(f"<div><small>{HTML.escape(note)}</small></div>" for note in self.notes)
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><b>{HTML.escape(self.title)}</b>'
            f"<table>{head}<tbody>{body}</tbody></table>{notes}</div>"
        )

    def markdown(self) -> str:
        rule = self._sides(":--", "--:")
        header = [MARKDOWN.escape(name) for name in self.header] or [""] * len(rule)
        body = "\n".join(f"| {' | '.join(cells)} |" for cells in [header, rule, *self._written(MARKDOWN)])
        return "\n\n".join([f"**{MARKDOWN.escape(self.title)}**", body, *map(MARKDOWN.escape, self.notes)]) + "\n"

    def latex(self, reference: str | None = None) -> str:
        """A float cannot break, so a table that no page holds becomes several, each with the first column."""
        written = self._written(LATEX)
        header = self.header or [""] * len(self._columns())
        texts = [[head + tail if head else tail for head, tail in write_column(one, TEXT)] for one in self._columns()]
        widths = [1 + max(map(_printed_width, [name, *cells])) for name, cells in zip(header, texts, strict=True)]
        parts = [
            (written[start : start + _LATEX_ROWS], columns)
            for columns in _side_by_side(widths)
            for start in range(0, max(len(written), 1), _LATEX_ROWS)
        ]
        floats = [
            self._latex_float(rows, columns, sum(widths[i] for i in columns), number, len(parts))
            for number, (rows, columns) in enumerate(parts, start=1)
        ]
        if reference is not None:
            floats[0] = floats[0].replace("\n  \\smallskip", f"\\label{{{reference}}}\n  \\smallskip", 1)
        return "\\clearpage\n".join(floats)

    def _latex_float(self, rows: Sequence[Sequence[str]], columns: list[int], width: int, number: int, of: int) -> str:
        def row(cells: Sequence[str]) -> str:
            return "    " + " & ".join(cells[i] for i in columns) + r" \\"

        rule, sides = r"    \hline", self._sides("l", "r")
        head = [row([LATEX.escape(name) for name in self.header]), rule] if self.header else []
        notes = [rf"  \par\smallskip{{\footnotesize {LATEX.escape(note)}\par}}" for note in self.notes]
        size = next((size for most, size in _LATEX_SIZES.items() if width <= most), _LATEX_SIZES[max(_LATEX_SIZES)])
        caption = LATEX.escape(self.title) + (f" ({number} of {of})" if of > 1 else "")
        lines = [
            r"\begin{table}[htbp]",
            r"  \centering",
            rf"  \caption{{{caption}}}",
            rf"  \smallskip\renewcommand{{\arraystretch}}{{1.2}}{size}",
            rf"  \begin{{tabular}}{{{''.join(sides[i] for i in columns) or 'l'}}}",
            rule,
            *head,
            *map(row, rows),
            rule,
            r"  \end{tabular}",
            *(notes if number == of else ()),
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"

    def csv(self) -> str:
        data, out = self._data(), io.StringIO()
        for row in [list(data), *zip(*data.values(), strict=True)]:
            # The default line ending makes the writer quote both of its characters.
            line = io.StringIO()
            csv.writer(line).writerow(map(_for_spreadsheet, row))
            out.write(line.getvalue().removesuffix("\r\n") + "\n")
        return out.getvalue()

    def pandas(self) -> pd.DataFrame:
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_pandas() needs pandas: pip install pandas. to_csv() works without it.") from error
        data = {name: [math.nan if x is None else x for x in column] for name, column in self._data().items()}
        frame = pd.DataFrame(data)
        frame.attrs.update(title=self.title, notes=[str(note) for note in self.notes])
        return frame

    def _columns(self) -> list[Sequence[Cell]]:
        return list(zip(*self.rows, strict=True)) if self.rows else [()] * len(self.header)

    def _sides(self, for_text: str, for_numbers: str) -> list[str]:
        return [for_numbers if _has_numbers(column) else for_text for column in self._columns()]

    def _written(self, markup: Markup) -> list[Sequence[str]]:
        columns = [["".join(parts) for parts in write_column(column, markup)] for column in self._columns()]
        return list(zip(*columns, strict=True))

    def _data(self) -> dict[str, list[_Datum]]:
        """Columns of one type each, under distinct names."""
        data: dict[str, list[_Datum]] = {}
        for i, column in enumerate(self._columns()):
            title = (self.header[i] if self.header else "") or ("value" if i else "name")
            for suffix, values in _split(column):
                name = wanted = f"{title} {suffix}" if suffix else title
                copies = 1
                while name in data:
                    copies += 1
                    name = f"{wanted} {copies}"
                data[name] = values
        return data


def _printed_width(text: str) -> int:
    """In digits. Capitals are wider, and the names of channels and systematics are full of them."""
    text = plain_label(text) if isinstance(text, WithMath) else text
    extra = sum(0.45 * one.isupper() + 0.5 * (one in "mwMW") - 0.3 * (one in " .,[]il") for one in text)
    return math.ceil(len(text) + extra)


def _side_by_side(widths: Sequence[int]) -> list[list[int]]:
    """Groups of columns that fit on a page. Each starts with the first column."""
    groups = [[0][: len(widths)]]
    for column, width in enumerate(widths[1:], start=1):
        if len(groups[-1]) > 1 and sum(widths[i] for i in groups[-1]) + width > max(_LATEX_SIZES):
            groups.append([0])
        groups[-1].append(column)
    return groups


def _has_numbers(column: Sequence[Cell]) -> bool:
    return any(isinstance(cell, Numeric) for cell in column)


def _aligned(parts: Sequence[tuple[str, str]]) -> list[str]:
    """Cells padded so that the decimal points of their leading numbers line up."""
    wholes = [len(head.partition(".")[0]) for head, _ in parts]
    return [
        " " * (max(wholes) - whole) + head + tail if head else tail
        for whole, (head, tail) in zip(wholes, parts, strict=True)
    ]


def _split(column: Sequence[Cell]) -> Iterator[tuple[str, list[_Datum]]]:
    """A column of text as it is; one with numbers as values, errors and ends, and a last column for any text."""
    if not _has_numbers(column):
        yield "", [str(cell) for cell in column]
        return
    fields = [{} if isinstance(cell, str) else cell.fields() for cell in column]
    if any("error up" in numbers for numbers in fields):
        for numbers in fields:
            if "error" in numbers:
                numbers["error up"] = numbers["error down"] = numbers.pop("error")
    for suffix in dict.fromkeys(suffix for numbers in fields for suffix in numbers):
        yield suffix, [_builtin(numbers[suffix]) if suffix in numbers else None for numbers in fields]
    remarks = [cell if isinstance(cell, str) else cell.remarks() for cell in column]
    if any(remarks):
        yield "note", list(remarks)


def _builtin(number: float) -> float:
    return int(number) if isinstance(number, Integral) else float(number)


def _for_spreadsheet(datum: _Datum) -> _Datum:
    """An apostrophe before text makes a spreadsheet show it, where it would evaluate it."""
    return f"'{datum}" if isinstance(datum, str) and datum.lstrip().startswith(_FORMULA_STARTS) else datum


class Printable(ABC):
    """A record that shows itself as a table. A dataclass that inherits this needs ``repr=False``."""

    @abstractmethod
    def _table(self) -> Table: ...

    def _full_table(self) -> Table:
        """What is exported. A record that shortens its table for the screen gives all its rows here."""
        return self._table()

    def _data_table(self) -> Table:
        """What programs get as CSV or a DataFrame, which may hold numbers that no reader needs."""
        return self._full_table()

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table_of_channels(self, channels: str | Iterable[str]) -> Table:
        raise InputError(f"the table of {type(self).__name__} lists no channels, so it takes no channels=")

    def _for_paper(
        self,
        labels: Mapping[str, str] | None,
        caption: str | None,
        channels: str | Iterable[str] | None,
        math: bool,
        notes: bool,
    ) -> Table:
        if not isinstance(labels, Mapping | None) or not all(isinstance(one, str) for one in (labels or {}).values()):
            raise InputError(f"labels must map names to texts, as in {{'top': 'Top quarks'}}, not {labels!r:.80}")
        if not isinstance(caption, str | None):
            raise InputError(f"caption must be a text, not {caption!r:.80}")
        table = self._full_table() if channels is None else self._table_of_channels(channels)
        own = getattr(self, "labels", {}) if math else {}
        return replace(
            table.labelled({**own, **(labels or {})}, math),
            title=table.title if caption is None else WithMath(caption),
            notes=table.notes if notes else (),
        )

    def to_latex(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        caption: str | None = None,
        channels: str | Iterable[str] | None = None,
        math: bool = False,
        notes: bool = True,
        reference: str | None = None,
    ) -> str:
        """The table for a LaTeX document.

        Parameters
        ----------
        labels
            What to print for the names of rows and columns. Formulas between dollar signs are typeset.
        caption
            In place of the title, with formulas likewise.
        channels
            Names or patterns of the channels to show, for a table that lists channels.
        math
            Typesets the formulas in names too, and uses the parameters' own labels. By default names stay text.
        notes
            False leaves out the notes and warnings below the table.
        reference
            The key by which the document refers to the table, such as "tab:yields".

        Returns
        -------
        str
            A ``table`` environment that needs no package. Numbers are rounded to one format in each column. A wide
            table gets smaller type, down to ``scriptsize``, and one that no page holds becomes several.
        """
        if reference is not None and not (isinstance(reference, str) and re.fullmatch(r"[\w:./+-]+", reference)):
            raise InputError(f"reference must be a key of letters, digits and _:./+-, not {reference!r:.80}")
        return self._for_paper(labels, caption, channels, math, notes).latex(reference)

    def to_markdown(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        caption: str | None = None,
        channels: str | Iterable[str] | None = None,
        math: bool = False,
        notes: bool = True,
    ) -> str:
        """The table as Markdown, in the dialect of GitHub, GitLab and Jupyter.

        Parameters
        ----------
        labels, caption, channels, math, notes
            As for `to_latex`.

        Returns
        -------
        str
            The title, the table and the notes. Numbers are rounded to one format in each column.
        """
        return self._for_paper(labels, caption, channels, math, notes).markdown()

    def to_csv(self) -> str:
        """The table as comma-separated values, without its title and notes.

        Returns
        -------
        str
            A line of column names, then the rows. Numbers have full precision; errors and the ends of intervals
            have columns of their own. Text that starts with ``=``, ``+``, ``-`` or ``@`` gets an apostrophe before it,
            so that no spreadsheet takes it for a formula.
        """
        return self._data_table().csv()

    def to_pandas(self) -> pd.DataFrame:
        """The table as a DataFrame.

        Returns
        -------
        pandas.DataFrame
            The columns of `to_csv`, with names unchanged and NaN in empty cells. ``attrs`` holds the title and notes.

        Raises
        ------
        ImportError
            If pandas, which hepcount does not require, is not installed.
        """
        return self._data_table().pandas()
