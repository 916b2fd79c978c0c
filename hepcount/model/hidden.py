"""The channels of a blind analysis, whose counts a reader drops before any check, floor or warning sees them."""

from __future__ import annotations

from dataclasses import dataclass

from hepcount.model.patterns import Patterns, as_patterns, matching


@dataclass(frozen=True)
class Hidden:
    """A reader masks each channel that this `covers`. Of its data it takes the bins, and no content."""

    patterns: tuple[str, ...] = ()
    #: Whether every channel with a signal is hidden too.
    signal_regions: bool = False
    #: What the channels of this file get before their names, where several files are combined.
    prefix: str = ""

    @classmethod
    def of(cls, blind: Patterns | bool | None) -> Hidden:
        """From the argument of `load`."""
        if blind is None or isinstance(blind, bool):
            return cls(signal_regions=bool(blind))
        return cls(tuple(as_patterns(blind, "channel")))

    def __bool__(self) -> bool:
        return bool(self.patterns) or self.signal_regions

    def covers(self, channel: str, has_signal: bool) -> bool:
        is_named = any(matching(pattern, [self.prefix + channel]) for pattern in self.patterns)
        return is_named or (self.signal_regions and has_signal)
