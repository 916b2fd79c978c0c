"""Other text files of the field, which are refused by name and with the way round them."""

from __future__ import annotations

import re

from hepcount.errors import InputError

#: A sign in the text; what the file is; and what to do.
_FOREIGN = (
    (
        r'"hs3_version"\s*:|"distributions"\s*:\s*\[|^\s*hs3_version:|^distributions:',
        "an HS3 file, a format that is not yet stable",
        "load the HistFactory XML or the pyhf workspace that it was made from",
    ),
    (
        r'^"?(in)?dependent_variables"?:|"dependent_variables"\s*:|^data_file:',
        "a HEPData table or submission",
        "put the data, the signal and the backgrounds side by side in a CSV file, or load the record's pyhf workspace",
    ),
    (
        r"^Job:\s",
        "a TRExFitter configuration",
        "run its workspace step, and load the HistFactory XML that it writes in the folder RooStats",
    ),
    (r"^Regions:\s*$", "a cabinetry configuration", "run `cabinetry workspace`, and load the workspace that it writes"),
    (
        r"^(# )?BEGIN YODA_",
        "a YODA file, which holds histograms but no model",
        "convert them with yoda2root, and name them in an analysis file",
    ),
    (r'"uhi_schema"\s*:', "a file of UHI histograms, which holds no model", "name them in an analysis file"),
    (r"(?i:\A\s*<(!doctype html|html))", "a web page", "download the file itself"),
)


def refuse_foreign(text: str) -> None:
    """For a text that no reader could make sense of."""
    for sign, kind, remedy in _FOREIGN:
        if re.search(sign, text, re.MULTILINE):
            raise InputError(f"the file is {kind}, and hepcount does not read it as a model; {remedy}")
