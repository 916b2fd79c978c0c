"""The report as one HTML file, with no script and nothing to fetch. All text of the user's is escaped."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from html import escape
from itertools import compress
from typing import TYPE_CHECKING, Any

from hepcount._util.records import WARNING_MARK, warning_notes
from hepcount._util.tables import Table
from hepcount.errors import HepcountError, in_flags
from hepcount.records import Correlations, Yields
from hepcount.report.headline import headline
from hepcount.report.parts import Part
from hepcount.report.studies import TABLE_ENDINGS, Figures, Finding
from hepcount.version import __version__

if TYPE_CHECKING:
    from hepcount.plot import Drawing

#: Figures are stored with more dots than they are shown with, so that they stay sharp.
_STORED_DPI, _SHOWN_DPI = 120, 72
_MOST_FIGURES, _MOST_ROWS, _LARGEST_MATRIX = 25, 3000, 20
#: For tables with a column for each channel or parameter: how many of those a screen holds.
_MOST_COLUMNS: dict[type, int] = {Yields: 5, Correlations: 8}
_FORMAT_NAMES = {"latex": "LaTeX", "markdown": "Markdown", "csv": "CSV"}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff; margin: 0; display: flex; }
nav { position: sticky; top: 0; align-self: flex-start; flex: 0 0 12em; padding: 1.6em 1em; }
nav a { display: block; padding: 0.2em 0; }
main { flex: 1; min-width: 0; max-width: 76em; padding: 0 1.5em 3em; overflow-wrap: break-word; }
a { color: #0b5fa5; text-decoration: none; }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.2em; }
table { display: block; overflow: auto; max-height: 34em; max-width: 100%; width: fit-content; margin: 0.4em 0;
  border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15em 0.55em; overflow-wrap: anywhere; }
td[style*="right"] { white-space: nowrap; }
th { overflow-wrap: break-word; }
.headline td:nth-child(2) { font-weight: 600; }
.headline td:nth-child(3) { color: #555; }
th { position: sticky; top: 0; background: #e8e8e8; }
tbody tr:nth-child(even) { background: #f5f5f5; }
img { max-width: 100%; margin: 0.5em 1em 0.5em 0; vertical-align: top; }
.finding { margin: 1.2em 0; }
.links { font-size: 0.85em; margin: 0.3em 0; }
.remark, .failure, #warnings li { border-left: 4px solid #0b5fa5; background: #eef4fa; padding: 0.4em 0.8em; }
.failure { border-color: #b3261e; background: #fbeeed; }
#warnings li { border-color: #c77700; background: #fdf5e6; margin: 0.4em 0; }
@media (max-width: 50em), print { nav { display: none; } }
@media print { table { max-height: none; } }
"""


class Page:
    """Collects the parts as they are computed."""

    def __init__(self, files: Sequence[str], look: Mapping[str, Any]) -> None:
        self._title, self._look = ", ".join(files), look
        self._bodies: dict[Part, list[str]] = {}
        self._failures: list[str] = []
        self._records: dict[str, object] = {}
        self._remarks: dict[str, str] = {}
        #: Those that stand under tables, with their numbers.
        self._warnings: dict[str, int] = {}

    def add(self, part: Part) -> list[str]:
        """Compute a part. What fails says why in its place, and those reasons are returned."""
        earlier, body = len(self._failures), list[str]()
        with self._or_failure(part.title, body):
            if remark := part.source()[1]:
                body.append(f'<p class="remark">{escape(remark)}</p>')
                self._remarks[part.title] = remark
            for study in part.studies:
                with self._or_failure(part.title, body):
                    body += self._finding(part.run(study))
        self._bodies[part] = body
        return self._failures[earlier:]

    def html(self, parts: Sequence[Part], warnings: Sequence[str]) -> str:
        """The page so far, which opens with the result, these `warnings` and those of its tables."""
        for text in warning_notes(warnings):
            self._number_of(text)
        items = "".join(f'<li id="warning-{number}">{escape(text)}</li>' for text, number in self._warnings.items())
        sections = [("result", "Result", self._headline(parts))]
        if items:
            sections.append(("warnings", "Warnings", f"<ol>{items}</ol>"))
        pending = ['<p class="remark">This part is still being computed, or the run was stopped before it.</p>']
        for part in parts:
            anchor = part.title.lower().replace(" ", "-")
            sections.append((anchor, part.title, "\n".join(self._bodies.get(part, pending))))
        lines = [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(self._title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<nav>",
            *(f'<a href="#{anchor}">{title}</a>' for anchor, title, _ in sections),
            f"</nav>\n<main>\n<h1>{escape(self._title)}</h1>\n<p>A report by hepcount {__version__}.</p>",
            *(f'<section id="{anchor}">\n<h2>{title}</h2>\n{body}\n</section>' for anchor, title, body in sections),
            "</main>\n</body>\n</html>\n",
        ]
        return "\n".join(lines)

    def _headline(self, parts: Sequence[Part]) -> str:
        table = headline(self._records)
        body = [] if table is None else [f'<div class="headline">{table.html()}</div>']
        if remark := self._remarks.get("Profile likelihood") or self._remarks.get("Goodness of fit"):
            body.append(f'<p class="remark">{escape(remark)} Each part below says which counts it rests on.</p>')
        body += [f'<p class="failure">{escape(failure)}.</p>' for failure in self._failures]
        if any(part not in self._bodies for part in parts):
            body.append('<p class="remark">Some parts are still being computed, or the run was stopped.</p>')
        return "\n".join(body)

    def _finding(self, finding: Finding) -> list[str]:
        self._records[finding.name] = finding.record
        is_large = isinstance(finding.record, Correlations) and len(finding.record.names) > _LARGEST_MATRIX
        whole = None if is_large else finding.table(is_whole=True)
        table = whole if whole is not None and len(whole.rows) <= _MOST_ROWS else finding.table()
        numbers = {text: self._number_of(text) for text in table.notes if text.startswith(WARNING_MARK)}
        links = [f'<a href="#warning-{number}"><b>Warning {number}</b></a>' for number in numbers.values()]
        links += _downloads(finding) if table is whole else ["The single commands save the whole table with --tables."]
        table = replace(table, notes=[text for text in table.notes if text not in numbers])
        shown = "".join(part.html() for part in _narrow_tables(table, _MOST_COLUMNS.get(type(finding.record))))
        body = [f'<div class="finding">{shown}<p class="links">{" &middot; ".join(links)}</p></div>']
        figures = _shown_figures(finding)
        for stem, draw in list(figures.items())[:_MOST_FIGURES]:
            with self._or_failure(f"The figure {stem}", body):
                body.append(_image(stem, draw(**self._look, notes=True)))
        if (left_out := len(figures) - _MOST_FIGURES) > 0:
            body.append(f"<p>{left_out} more figures are left out; the single commands draw them with --plots.</p>")
        return body

    def _number_of(self, warning: str) -> int:
        return self._warnings.setdefault(warning, len(self._warnings) + 1)

    @contextmanager
    def _or_failure(self, what: str, body: list[str]) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # whatever it is, the other parts are still worth having
            is_foreseen = isinstance(error, HepcountError)
            reason = in_flags(str(error)) if is_foreseen else f"{type(error).__name__}: {error}"
            self._failures.append(f"{what} failed: {reason}")
            body.append(f'<p class="failure">{escape(self._failures[-1])}.</p>')


def _downloads(finding: Finding) -> Iterator[str]:
    for format, ending in TABLE_ENDINGS.items():
        address = _data_address("text/plain", finding.exported(format).encode(errors="backslashreplace"))
        yield f'<a download="{finding.stem}.{ending}" href="{address}">{_FORMAT_NAMES[format]}</a>'


def _narrow_tables(table: Table, most: int | None) -> Iterator[Table]:
    """The table in parts of at most so many columns after the first, which each part repeats."""
    width = len(table.header)
    if most is None or width <= most + 1:
        yield table
        return
    for start in range(1, width, most):
        kept = [0, *range(start, min(start + most, width))]
        header, rows = [table.header[i] for i in kept], [[row[i] for i in kept] for row in table.rows]
        title, notes = table.title if start == 1 else "", table.notes if start + most >= width else ()
        yield replace(table, title=title, header=header, rows=rows, notes=notes)


def _shown_figures(finding: Finding) -> Figures:
    """Channels of one bin share the first figure of the yields, which has a bin for each channel."""
    if not isinstance(yields := finding.record, Yields) or len(yields) == 1:
        return finding.figures
    is_shown = [True, *(channel.total.values().size > 1 for channel in yields.values())]
    return dict(compress(finding.figures.items(), is_shown))


def _image(stem: str, drawing: Drawing) -> str:
    from matplotlib import pyplot

    content = io.BytesIO()
    try:
        drawing.figure.savefig(content, format="png", dpi=_STORED_DPI, bbox_inches="tight")
    finally:
        pyplot.close(drawing.figure)
    width = round(drawing.figure.get_figwidth() * _SHOWN_DPI)
    return f'<img alt="{escape(stem)}" width="{width}" src="{_data_address("image/png", content.getvalue())}">'


def _data_address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
