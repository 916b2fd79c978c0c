"""Tables for the terminal, notebooks, papers and spreadsheets, with numbers rounded as physicists round."""

from hepcount._util.tables.cells import Cell, Errors, Measurement, Number, Range
from hepcount._util.tables.markup import plain_label
from hepcount._util.tables.rounding import (
    format_ends,
    format_level,
    format_measurement,
    format_number,
    pdg_place,
    plain,
    plural,
)
from hepcount._util.tables.table import Printable, Table

__all__ = [
    "Cell",
    "Errors",
    "Measurement",
    "Number",
    "Printable",
    "Range",
    "Table",
    "format_ends",
    "format_level",
    "format_measurement",
    "format_number",
    "pdg_place",
    "plain",
    "plain_label",
    "plural",
]
