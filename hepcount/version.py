"""Versions, apart so that every layer can read them."""

__version__ = "0.3.0"

#: Of the results that ``to_dict`` and ``--json`` give. Keys may be added within a version, never changed.
FORMAT_VERSION = 1
