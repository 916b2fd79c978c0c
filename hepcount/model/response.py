"""A signal whose true spectrum is to be unfolded."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hepcount._util.checks import check_name
from hepcount.errors import InputError, warn
from hepcount.histograms.axis import Axis
from hepcount.histograms.binned import Binned, YieldsLike, read_binned
from hepcount.model.modifiers import Free, Modifier, Shape
from hepcount.model.modifiers.base import Rewrite, Writing, Written
from hepcount.model.parameters import Limits, Parameter
from hepcount.model.sample import Sample

#: Sums of weights that were stored in single precision agree to this share.
ROUNDING = 1e-5


@dataclass(frozen=True, kw_only=True)
class TrueBin(Modifier):
    """Marks a signal process as the reconstructed events of one bin of a true spectrum. It changes no yield."""

    spectrum: str
    index: int
    generated: float
    #: The bin's two edges; or else its name, on an axis of categories or one that falls or has no end.
    edges: tuple[float, ...] = ()
    category: str = ""
    axis_label: str = ""
    limits: Limits = (None, None)

    _is_factor = False

    @property
    def name(self) -> str:
        return f"{self.spectrum}[{self.index}]"

    @property
    def strength(self) -> Free:
        """The strength of its process, unless the model gives another."""
        return Free(self.name, limits=self.limits)

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return ()

    def _rewritten(self, rewrite: Rewrite) -> Self:
        return self

    def _without(self, values: Mapping[str, float]) -> tuple[Self, float]:
        return self, 1.0

    def _at_exposure(self, factor: float) -> Self:
        return replace(self, generated=factor * self.generated)

    def _written(self, file: Writing) -> Written:
        """The limits are written with the strength."""
        optional = {"edges": list(self.edges), "category": self.category, "label": self.axis_label}
        required = {"true_bin": self.index, "spectrum": self.spectrum, "generated": self.generated}
        return required | {key: value for key, value in optional.items() if value}


def true_bin_of(modifiers: Iterable[Modifier]) -> TrueBin | None:
    return next((one for one in modifiers if isinstance(one, TrueBin)), None)


class Response:
    """A signal to unfold: each bin of its true spectrum gets a free strength, ``mu[0]``, ``mu[1]`` and so on.

    A reconstructed bin i expects the sum over j of ``mu[j] * migration[i, j]``. The unfolded spectrum is
    ``mu[j] * generated[j]``, from `Result.spectrum`. Responses of one name, in several channels, measure one spectrum.
    Events from outside the true range are a background.

    Parameters
    ----------
    migration
        The simulated events by reconstructed and true bin. The true axis is the one that has the name or label of the
        axis of `generated`, or else the last.
    generated
        All simulated events in each true bin, also those that were not reconstructed.
    *modifiers
        As for a `Sample`. The templates of a `Shape` are varied migrations, for the same generated events.
    name
        That of the spectrum, and the stem of its strengths.
    limits
        The range of each strength. By default they may be negative, so that the unfolding is unbiased.
    mc_stat
        Whether the migration's variances enter as an uncertainty.

    Examples
    --------
    >>> response = hc.Response([[60, 20], [20, 60]], [100, 100])
    >>> spectrum = hc.Fitter(hc.Channel("SR", [100, 60], signal=response)).spectrum()
    >>> spectrum.profile.values().round(3)
    array([150.,  50.])
    """

    def __init__(
        self,
        migration: YieldsLike,
        generated: YieldsLike,
        *modifiers: Modifier,
        name: str = "mu",
        limits: Limits = (None, None),
        mc_stat: bool | None = None,
    ) -> None:
        what = f"Response {check_name(name, 'the name of a Response')!r}"
        truth, matrix = read_binned(generated, f"{what}: generated"), read_binned(migration, f"{what}: the migration")
        totals, limits = truth.inner, Free(name, limits=limits).limits  # which checks them
        if totals.ndim != 1 or not (np.isfinite(totals) & (totals > 0)).all():
            raise InputError(
                f"{what}: generated must have one axis, and events in every bin; not {totals.tolist()!r:.80}"
            )
        columns, axis = _columns(matrix, truth, f"{what}: the migration")
        for j, column in enumerate(columns):
            if (seen := column.values.sum()) > (1 + ROUNDING) * totals[j]:
                raise InputError(
                    f"{what}: true bin {j} has {seen:.6g} reconstructed events, but only {totals[j]:.6g} were "
                    "generated; both need the same weights, and the migration's last axis must be the true one"
                )
            if not column.values.any():
                raise InputError(f"{what}: no event of true bin {j} is reconstructed, so nothing measures it; merge it")
        by_bin = [_for_each_bin(modifier, truth, what) for modifier in modifiers]
        by_bin.append(
            [
                _placed(TrueBin(spectrum=name, index=j, generated=total, limits=limits), axis)
                for j, total in enumerate(totals.tolist())
            ]
        )
        self._samples = [Sample(one, *own, mc_stat=mc_stat) for one, *own in zip(columns, *by_bin, strict=True)]

    def __repr__(self) -> str:
        return f"<Response: {len(self._samples)} true bins>"


def true_bin_samples(response: Response, process: str) -> dict[str, Sample]:
    """The signal processes that a response stands for."""
    return {f"{process}[{j}]": sample for j, sample in enumerate(response._samples)}


def _placed(true_bin: TrueBin, axis: Axis | None) -> TrueBin:
    if axis is None:
        return true_bin
    j, labelled = true_bin.index, replace(true_bin, axis_label=axis.label or axis.name)
    if axis.edges is None or not (np.isfinite(axis.edges).all() and axis.edges[0] < axis.edges[-1]):
        return replace(labelled, category=axis.bin_label(j))
    return replace(labelled, edges=tuple(axis.edges[j : j + 2].tolist()))


def _for_each_bin(modifier: Modifier, truth: Binned, what: str) -> list[Modifier]:
    if not isinstance(modifier, Shape):
        return [modifier] * len(truth.inner)
    up, down = (_columns(side, truth, f"{what}: {modifier!r}")[0] for side in (modifier._up, modifier._down))
    return [Shape(modifier.name, up=one, down=other) for one, other in zip(up, down, strict=True)]


def _columns(matrix: Binned, truth: Binned, what: str) -> tuple[list[Binned], Axis | None]:
    """The reconstructed events of each true bin, and the true axis if either input has one."""
    size, target = len(truth.inner), truth.axes[0] if truth.axes else None
    if matrix.values.ndim < 2:
        raise InputError(f"{what} needs a reconstructed and a true axis, but has {matrix.values.ndim}")
    position, others, slots = -1, None, np.arange(matrix.inner.shape[-1])
    if matrix.axes is not None:
        named = [i for i, axis in enumerate(matrix.axes) if target is not None and axis.titles & target.titles]
        position = named[-1] if named else len(matrix.axes) - 1
        axis, others = matrix.axes[position], matrix.axes[:position] + matrix.axes[position + 1 :]
        target = axis if target is None else target
        if (order := target.order_in(axis)) is None:
            raise InputError(f"{what} has a true axis of {axis.describe()}, but generated has {target.describe()}")
        slots = order + 1
        if matrix.values.take([0, -1], position).any():
            warn(
                "flow-entries",
                f"{what} has events outside the true range, which are left out; add them as a background",
            )
    if len(slots) != size:
        raise InputError(f"{what} has {len(slots)} true bins along its last axis, but generated has {size}")

    def column(slot: int) -> Binned:
        variances = None if matrix.variances is None else matrix.variances.take(slot, position)
        return Binned(matrix.values.take(slot, position), variances, others)

    return [column(slot) for slot in slots.tolist()], target
