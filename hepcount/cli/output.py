"""Where findings go: the screen, JSON, and folders of tables and figures."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

from hepcount._util.output import check_target, make_folder, save_figure, save_json, strict_json, write_whole
from hepcount._util.tables import plural
from hepcount.cli.messages import Messages, note
from hepcount.cli.models import by_name
from hepcount.errors import HepcountError
from hepcount.report.studies import TABLE_ENDINGS, Figures, Finding

FIGURE_FORMATS = ("png", "pdf", "svg")
_LOOK = ("style", "experiment", "status", "luminosity", "energy")


class Output:
    """Tables are printed as they come, and files written at the end. What cannot be written is refused at once."""

    def __init__(self, args: Namespace, inputs: list[Path], messages: Messages) -> None:
        self._args, self._inputs, self._messages = args, inputs, messages
        self._json: str | None = getattr(args, "json", None)
        self._plots: Path | None = getattr(args, "plots", None)
        self._look = look_of(args) if self._plots else {}
        self._findings: list[Finding] = []
        self._has_printed = False
        self._failed_print: OSError | None = None
        for folder in filter(None, (self._plots, args.tables)):
            make_folder(folder)
        if self._json is not None and self._json != "-":
            check_target(Path(self._json), inputs)

    @property
    def draws(self) -> bool:
        return self._plots is not None

    @property
    def is_for_reading(self) -> bool:
        return self._json != "-" and self._args.format == "text"

    def remark(self, text: str) -> None:
        """A sentence that belongs with the tables, unless a program reads those."""
        if text and self.is_for_reading:
            self._print(text)
        elif text:
            note(text)

    def preview(self, finding: Finding) -> None:
        """Print a table that a later one repeats."""
        self._print(self._messages.for_reading(finding.table()).text())

    def show(self, finding: Finding) -> None:
        self._findings.append(finding)
        if self.is_for_reading:
            self.preview(finding)
        elif self._json != "-":
            self._print(finding.exported(self._args.format).rstrip("\n"))

    def finish(self, figures: Figures | None = None, keys: Collection[str] = ()) -> None:
        """The JSON is that of the leading finding, with the others beside its own. `keys` are there in any case."""
        main = next((one for one in self._findings if one.leads), self._findings[0])
        if self._json is not None:
            others = {one.name: one.to_dict() for one in self._findings if one is not main or one.name in keys}
            document = {**main.to_dict(), "seed": self._args.seed, **dict.fromkeys(keys), **others}
            if self._json == "-":
                sys.stdout.write(strict_json(document))
            else:
                save_json(document, self._json)
        if self._args.tables is not None:
            self._save_tables(self._args.tables)
        if self._plots is not None:
            own = {stem: draw for one in self._findings for stem, draw in one.figures.items()}
            self._draw(self._plots, {**own, **(figures or {})})
        if self._failed_print is not None:
            raise self._failed_print

    def _print(self, text: str) -> None:
        try:
            print(f"\n{text}" if self._has_printed else text, flush=True)
        except OSError as error:
            # Neither a closed pipe nor a full disk is to lose the files too.
            if self._json is None and self._plots is None and self._args.tables is None:
                raise
            self._failed_print = error
        self._has_printed = True

    def _save_tables(self, folder: Path) -> None:
        files = {
            folder / f"{one.stem}.{ending}": one.exported(format)
            for one in self._findings
            for format, ending in TABLE_ENDINGS.items()
        }
        for path in files:
            check_target(path, self._inputs)
        for path, text in files.items():
            write_whole(path, text.encode())
        note(f"Saved {plural(len(self._findings), 'table')} in {folder}")

    def _draw(self, folder: Path, figures: Figures) -> None:
        """A figure that cannot be drawn does not cost the others."""
        failures = []
        for stem, draw in figures.items():
            path = folder / f"{stem}.{self._args.plot_format}"
            check_target(path, self._inputs)
            try:
                figure = draw(**self._look).figure
            except HepcountError as error:
                failures.append(f"{path.name} is missing: {error}")
            else:
                save_figure(figure, path)
        note(f"Saved {plural(len(figures) - len(failures), 'plot')} in {folder}")
        for failure in failures:
            self._messages.warn(failure)


def look_of(args: Namespace) -> dict[str, Any]:
    """The keywords of all figures, checked before the work starts."""
    import matplotlib

    matplotlib.use("Agg")
    from hepcount.plot._frame.options import Look

    look: Any = {name: getattr(args, name) for name in _LOOK if getattr(args, name) is not None}
    look["labels"] = by_name(args.label, "--label")
    Look.from_options(look)
    return dict(look)
