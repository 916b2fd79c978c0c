"""Combine's morphing of templates, which only datacards bring."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from hepcount._util.arrays import Array, frozen
from hepcount._util.checks import check_number
from hepcount.errors import InputError
from hepcount.histograms.binned import YieldsLike
from hepcount.model.modifiers.base import BinMerge, Writing, Written, changed, for_each_bin
from hepcount.model.modifiers.systematics import Shape, ShapeChanges

#: Combine's least expectation of a process in a bin: in events with autoMCStats, and else as a share of its rate.
COMBINE_FLOOR = 1e-9
#: The fields of `Morphing`, as an analysis file calls them.
MORPHING_FLAGS = ("logarithmic", "keeps_total")


class Morphing(NamedTuple):
    """How the shapes of one process act together. All of them must say the same."""

    #: Whether the logarithms of the yields are interpolated, as for shapeN.
    is_logarithmic: bool = False
    #: Whether the process is scaled back to its nominal total after it is morphed and floored.
    keeps_total: bool = False


class CombineShape(Shape):
    """A datacard's shape.

    Its two sides are joined within `smoothing` sigmas. Where the nominal yields have been floored, `unfloored`
    has them as they were: the differences of `up` and `down` from the nominal are added to those.
    """

    def __init__(
        self,
        name: str,
        *,
        up: YieldsLike,
        down: YieldsLike,
        morphing: Morphing,
        smoothing: float = 1.0,
        unfloored: ArrayLike | None = None,
    ) -> None:
        super().__init__(name, up=up, down=down)
        self.morphing, self.smoothing = morphing, check_number(smoothing, f"the smoothing of {self!r}", positive=True)
        self.unfloored = None if unfloored is None else for_each_bin(unfloored, self.up.size, f"unfloored of {self!r}")

    @classmethod
    def _changes(cls, shapes: Sequence[Self], nominal: Array, unit: Array) -> ShapeChanges:
        changes = super()._changes(shapes, nominal, unit)._replace(smoothing=np.array([s.smoothing for s in shapes]))
        if not shapes[0].morphing.is_logarithmic:
            return changes
        up, down = (log_ratios(rows, nominal) for rows in cls._sides(shapes))
        return changes._replace(up=up, down=down)

    def _written(self, file: Writing) -> Written:
        rules: Written = {key: True for key, is_set in zip(MORPHING_FLAGS, self.morphing, strict=True) if is_set}
        rules |= {} if self.smoothing == 1 else {"smoothing": self.smoothing}
        rules |= {} if self.unfloored is None else {"unfloored": self.unfloored}
        return super()._written(file) | {"combine": rules}

    def _scaled(self, factor: Array | float) -> Self:
        unfloored = None if self.unfloored is None else frozen(factor * self.unfloored)
        return changed(super()._scaled(factor), unfloored=unfloored)

    def _in_bins(self, part: slice, size: int) -> Self:
        """A part of a histogram has no total to keep."""
        morphing = self.morphing._replace(keeps_total=False)
        unfloored = None if self.unfloored is None else self.unfloored[part]
        return changed(super()._in_bins(part, size), morphing=morphing, unfloored=unfloored)

    def _rebinned(self, merge: BinMerge) -> Self:
        """The bins are merged as the card's floor has left them."""
        return changed(super()._rebinned(merge), unfloored=None)

    def _plus(self, other: Self, nominal: Array) -> Self:
        if other.smoothing != self.smoothing:
            raise InputError(
                f"two shapes of one process have different entries, so they cannot both become {self.name!r}"
            )
        if not self.morphing.is_logarithmic:
            return super()._plus(other, nominal)
        divisor = np.where(nominal > 0, nominal, 1.0)
        return self._with_templates(self.up * other.up / divisor, self.down * other.down / divisor)


def log_ratios(varied: Array, nominal: Array) -> Array:
    """Zero where either is not positive."""
    is_positive = (varied > 0) & (nominal > 0)
    return np.asarray(np.log(np.where(is_positive, varied, 1.0)) - np.log(np.where(is_positive, nominal, 1.0)))
