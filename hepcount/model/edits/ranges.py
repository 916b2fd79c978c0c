"""Other limits for free parameters."""

from hepcount.model.edits.parameters import with_range

__all__ = ["with_range"]
