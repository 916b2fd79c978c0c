"""Variations by a standard normal parameter: of a sample's size, and of its template."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import check_number
from hepcount.errors import InputError
from hepcount.histograms.binned import Binned, YieldsLike, read_binned
from hepcount.model.binning import Binning
from hepcount.model.modifiers.base import (
    BinMerge,
    Modifier,
    Writing,
    Written,
    changed,
    check_systematic_name,
    finite_values,
)
from hepcount.model.parameters import Parameter, standard_normal

#: A lone factor up to this is more likely a relative error.
_SMALLEST_FACTOR = 0.5


class ShapeChanges(NamedTuple):
    """A row for each Shape of a process: its differences from the nominal, and the sigmas within which they join."""

    parameters: list[Parameter]
    up: Array
    down: Array
    smoothing: Array


class SystematicModifier(Modifier):
    """A variation whose parameter counts sigmas, and which changes nothing at zero."""

    _is_factor = False

    def _written_name(self, file: Writing) -> str:
        return file.name(self._parameter, standard_normal(self.name))

    def _without(self, values: Mapping[str, float]) -> tuple[Modifier | None, float]:
        return None if self.name in values else self, 1.0

    def _plus(self, other: Self, nominal: Array) -> Self:
        """Both variations of the yields `nominal`, under one parameter."""
        raise NotImplementedError


class Norm(SystematicModifier):
    """A log-normal uncertainty of a sample's size, like Combine's lnN.

    ``Norm("lumi", 1.02)`` scales by 1.02 at +1 sigma and by 1/1.02 at -1 sigma;
    ``Norm("xsec", up=1.3, down=0.8)`` gives both factors. The parameter is standard normal, and the
    factor follows HistFactory's interpolation code 4: exponential outside one sigma, a polynomial inside.

    Parameters
    ----------
    name
        The parameter. A `Norm` and a `Shape` may share one.
    factor
        The factor at +1 sigma, if that at -1 sigma is its inverse.
    up, down
        The factors at +1 and -1 sigma.

    Examples
    --------
    >>> hc.Norm("xsec", 1.25)
    Norm('xsec', up=1.25, down=0.8)
    """

    _is_combine = False

    def __init__(
        self, name: str, factor: float | None = None, *, up: float | None = None, down: float | None = None
    ) -> None:
        self._parameter = standard_normal(check_systematic_name(name))
        what = f"Norm({name!r})"
        if factor is not None and up is None and down is None:
            up = check_number(factor, f"the factor of {what}")
            if up <= _SMALLEST_FACTOR:
                raise InputError(
                    f"{what} takes a factor, and {up:g} looks like a relative error: write "
                    f"Norm({name!r}, {1 + abs(up):g}), or give up= and down= if the factor is meant"
                )
            down = 1 / up
        elif factor is not None or up is None or down is None:
            raise InputError(f"{what} needs either one factor, such as 1.1, or both up= and down=")
        self._up = check_number(up, f"up of {what}", positive=True)
        self._down = check_number(down, f"down of {what}", positive=True)

    @classmethod
    def _of(cls, parameter: Parameter, up: float, down: float) -> Self:
        """From factors that a reader has checked; a published workspace has thousands."""
        made = cls.__new__(cls)
        made._parameter, made._up, made._down = parameter, up, down
        return made

    @property
    def up(self) -> float:
        """The factor at +1 sigma."""
        return self._up

    @property
    def down(self) -> float:
        """The factor at -1 sigma."""
        return self._down

    def _written(self, file: Writing) -> Written:
        is_symmetric = self.up > 1 and self.down == 1 / self.up
        sizes = {"factor": self.up} if is_symmetric else {"up": self.up, "down": self.down}
        return {"norm": self._written_name(file), **sizes, **({"combine": True} if self._is_combine else {})}

    def _plus(self, other: Self, nominal: Array) -> Self:
        return changed(self, _up=self.up * other.up, _down=self.down * other.down)

    def __repr__(self) -> str:
        return f"Norm({self.name!r}, up={self._up:g}, down={self._down:g})"


class CombineNorm(Norm):
    """A datacard's lnN, with Combine's own interpolation."""

    _is_combine = True


class Shape(SystematicModifier):
    """A template variation.

    The parameter is standard normal. Each bin follows HistFactory's interpolation code 4p: linear
    outside one sigma, a polynomial inside. A change of the total counts as part of the variation.

    Parameters
    ----------
    name
        The parameter. A `Norm` and a `Shape` may share one.
    up, down
        The sample's yields at +1 sigma and at -1 sigma.

    Examples
    --------
    >>> hc.Sample([40, 12], hc.Shape("jes", up=[43, 14], down=[38, 11]))
    Sample(..., Shape('jes'))
    """

    def __init__(self, name: str, *, up: YieldsLike, down: YieldsLike) -> None:
        self._parameter = standard_normal(check_systematic_name(name))
        self._up = read_binned(up, f"up of Shape({name!r})")
        self._down = read_binned(down, f"down of Shape({name!r})")

    @classmethod
    def _of(cls, parameter: Parameter, up: Array, down: Array) -> Self:
        """From flat, frozen templates that a reader has checked."""
        made = cls.__new__(cls)
        made._parameter, made._up, made._down = parameter, Binned(up), Binned(down)
        return made

    @property
    def up(self) -> Array:
        """The yields at +1 sigma."""
        return self._up.inner

    @property
    def down(self) -> Array:
        """The yields at -1 sigma."""
        return self._down.inner

    def _inputs(self) -> dict[str, Binned]:
        return {f"{self!r} up": self._up, f"{self!r} down": self._down}

    def _on_bins(self, binning: Binning, what: str) -> Self:
        up, down = (finite_values(one, f"{side} of {what}", binning)[0] for side, one in self._inputs().items())
        # Flat arrays, as files give them, are on the bins already.
        is_flat = all(one.values.ndim == 1 and one.axes is None for one in (self._up, self._down))
        return self if is_flat else self._with_templates(up, down)

    @classmethod
    def _changes(cls, shapes: Sequence[Self], nominal: Array, unit: Array) -> ShapeChanges:
        """In multiples of `unit`, which is the mean of a Gamma where one multiplies the bin."""
        up, down = ((rows - nominal) / unit for rows in cls._sides(shapes))
        return ShapeChanges([shape._parameter for shape in shapes], up, down, np.ones(len(shapes)))

    @staticmethod
    def _sides(shapes: Sequence[Shape]) -> tuple[Array, Array]:
        return np.array([shape.up for shape in shapes]), np.array([shape.down for shape in shapes])

    def _written(self, file: Writing) -> Written:
        up, down = self.up.reshape(file.shape), self.down.reshape(file.shape)
        return {"shape": self._written_name(file), "up": up, "down": down}

    def _with_templates(self, up: Array, down: Array) -> Self:
        return changed(self, _up=read_binned(up, "up"), _down=read_binned(down, "down"))

    def _scaled(self, factor: Array | float) -> Self:
        return self._with_templates(factor * self.up, factor * self.down)

    def _in_bins(self, part: slice, size: int) -> Self:
        return self._with_templates(self.up[part], self.down[part])

    def _rebinned(self, merge: BinMerge) -> Self:
        return self._with_templates(merge.sum(self.up), merge.sum(self.down))

    def _plus(self, other: Self, nominal: Array) -> Self:
        return self._with_templates(self.up + other.up - nominal, self.down + other.down - nominal)

    def __repr__(self) -> str:
        return f"Shape({self.name!r})"
