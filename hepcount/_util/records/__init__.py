"""The frozen results of all methods, and their JSON in both directions."""

from hepcount._util.records.encoding import digest, document
from hepcount._util.records.record import WARNING_MARK, Record, Storable, emit_warnings, not_stored, warning_notes

__all__ = ["WARNING_MARK", "Record", "Storable", "digest", "document", "emit_warnings", "not_stored", "warning_notes"]
