"""A file as a Fitter, or as another file."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hepcount.errors import Advice, InputError, WarningText
from hepcount.fitter import Fitter
from hepcount.io.conventions import FileModel
from hepcount.io.loading import (
    FilePath,
    LoadOptions,
    ModelFiles,
    ModelSource,
    PatchedWorkspace,
    computable,
    read_model,
)
from hepcount.io.node import located
from hepcount.io.pyhf.patches import pick
from hepcount.io.saving import checked_format
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.hidden import Hidden
from hepcount.model.model import Model, with_warnings
from hepcount.model.parameters import DEFAULT_STRENGTH
from hepcount.model.patterns import Patterns
from hepcount.optimize.fit import fit

#: A best fit this many widths below zero is more than the fit's own precision.
_BELOW_ZERO = 1e-3

Edit = Callable[[Model], Model]


def load(
    path: ModelFiles,
    *,
    measurement: str | None = None,
    patch: FilePath | Sequence[FilePath] | None = None,
    signal_point: str | float | Sequence[float | str] | None = None,
    mass: float | None = None,
    keywords: Mapping[str, str | float] | None = None,
    limits: str | None = None,
    blind: Patterns | bool = False,
) -> Fitter:
    """A `Fitter` from an analysis file (TOML), a pyhf workspace, a Combine datacard, HistFactory XML or a CSV table.

    The format is told from the content, and gzip is unpacked. Histogram files are looked for relative to `path`.
    Only local files are read, and nothing in them is run. A workspace's or a datacard's signal strength is called "mu".

    Parameters
    ----------
    path
        The file, or a list of files to `combine`: channel "SR" of "2017.txt" becomes "2017_SR". Files of one
        name get their folders' names too. A mapping of prefixes to files chooses the prefixes. A pyhf workspace may
        also be a dict.
    measurement
        For a workspace or XML, the name of its measurement. By default the first, with a warning if there are more.
    patch
        For a workspace, a JSON Patch file or a patch set, or a list of those to apply in turn.
        A patch set's digest must be that of the workspace.
    signal_point
        Which patch of a patch set to apply: its name, or its values, such as ``(1300, 205, 60)``.
    mass
        For a datacard, the value of ``$MASS``.
    keywords
        For a datacard, the value of each other ``$WORD``, as in ``{"ERA": "2018"}``.
    limits
        "file" applies the range that the file gives the parameter of interest, and for XML all of ROOT's ranges.
        By default it runs from zero up. "combine" also stops a datacard's pulls at 4 and 7, as Combine does.
    blind
        Patterns of channels, or True for all that have a signal. Their counts are dropped as the file is read, so
        that no check or warning sees them, and the channels are masked.

    Returns
    -------
    Fitter
        Its `model` can be edited, combined and saved.

    Raises
    ------
    InputError
        If the file is damaged, or says something that hepcount does not support; nothing is skipped in silence.
        The message names the file, and the line or key.
    """
    options = LoadOptions(
        measurement=measurement,
        patch=patch,
        signal_point=signal_point,
        mass=mass,
        keywords=keywords,
        limits=limits,
        hidden=Hidden.of(blind),
    )
    return load_with_sources(path, options)[0]


def load_with_sources(path: ModelFiles, options: LoadOptions, edit: Edit | None = None) -> tuple[Fitter, list[Path]]:
    """The Fitter and every file that was read for it, so that no output replaces one of them.

    The `edit` comes before anything is compiled or fitted, so that no message rests on counts that it masks.
    """
    loaded = read_model(path, options)
    return _fitter(loaded, options, edit), list(loaded.sources)


class PatchSet(Mapping[Any, Fitter]):
    """The signal points of a workspace, as `load_patchset` returns them. Each look-up builds a new `Fitter`.

    The keys are the points' values, such as ``(1300, 205, 60)``, or a number where each has one. If values are
    missing or do not tell the points apart, the keys are the patches' names. A name always works as a key.

    Attributes
    ----------
    names
        The name of the patch of each key.
    labels
        What each of the values is, such as ``("m_sbottom", "m_n2", "m_n1")``; empty if the files do not say.
    sources
        Every file that belongs to it.
    """

    def __init__(
        self, workspace: ModelSource, patches: FilePath, options: LoadOptions, edit: Edit | None = None
    ) -> None:
        self._workspace, self._options, self._edit = PatchedWorkspace(workspace, patches, options), options, edit
        by_name, self.labels = self._workspace.patches
        self.sources = self._workspace.sources
        self.names: dict[Any, str] = {name: name for name in by_name}
        values = [patch.values for patch in by_name.values()]
        are_plain = all(isinstance(item, float | str) for point in values for item in point)
        if are_plain and all(values) and len(set(values)) == len(values) and len(set(map(len, values))) == 1:
            whole = [tuple(int(x) if isinstance(x, float) and x.is_integer() else x for x in one) for one in values]
            self.names = {one[0] if len(one) == 1 else one: name for one, name in zip(whole, by_name, strict=True)}

    def __getitem__(self, point: Any) -> Fitter:
        try:
            name = pick(self._workspace.patches, point)
        except InputError as error:
            raise KeyError(str(error)) from None
        return _fitter(self._workspace.read(name), self._options, self._edit)

    def __contains__(self, point: object) -> bool:
        return point in self.names or point in self._workspace.patches.by_name

    def __iter__(self) -> Iterator[Any]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<PatchSet: {len(self)} signal points>"


def load_patchset(
    workspace: ModelSource,
    patches: FilePath,
    *,
    measurement: str | None = None,
    limits: str | None = None,
    blind: Patterns | bool = False,
) -> PatchSet:
    """Every signal point of a published likelihood, for `limit_scan`. The workspace is read once.

    Parameters
    ----------
    workspace
        The background-only pyhf workspace: a file or a dict.
    patches
        A patch set, or a folder of JSON Patch files. The values of such a file are the numbers in its name:
        ``patch.sbottom_1300_205_60.json`` is the point ``(1300, 205, 60)``.
    measurement, limits, blind
        As for `load`.

    Returns
    -------
    PatchSet
        A mapping of signal points to fitters, each built when it is asked for and equal to that of `load`.
    """
    return PatchSet(workspace, patches, LoadOptions(measurement=measurement, limits=limits, hidden=Hidden.of(blind)))


def _fitter(loaded: FileModel, options: LoadOptions, edit: Edit | None) -> Fitter:
    model = edit(loaded.model) if edit else loaded.model
    if loaded.lowest_strength < 0 and not options.limits:
        model = with_warnings(model, _better_fit_below_zero(model, loaded.lowest_strength))
    with located(loaded.name), computable():
        return Fitter(model)


def convert(
    path: ModelFiles, target: Path, options: LoadOptions, format: str | None = None, edit: Edit | None = None
) -> Model:
    """Load any model and save it, as `hepcount convert` does. A target that cannot be written is refused first."""
    format = checked_format(target, format)
    model = load_with_sources(path, options, edit)[0].model
    model.save(target, format)
    return model


def _better_fit_below_zero(model: Model, lowest: float) -> list[WarningText]:
    """A workspace's range is not applied unasked, which matters if its best fit lies there."""
    if DEFAULT_STRENGTH not in model.poi or model.parameters[DEFAULT_STRENGTH].limits[0] != 0:
        return []
    terms, row = model._terms, list(model.parameters).index(DEFAULT_STRENGTH)
    members = tuple(replace(one, lower=lowest) if i == row else one for i, one in enumerate(terms.parameters))
    likelihood = Likelihood(replace(terms, parameters=members))
    best = float(fit(likelihood).x[row, 0])
    if not best < -_BELOW_ZERO * likelihood.scales[row]:
        return []
    text = (
        f"the workspace lets mu go down to {lowest:g}, and its data fit better below zero, near {best:.3g}; "
        f"here mu stops at zero. To apply the range of the file, load it with {Advice.FILE_LIMITS}"
    )
    return [WarningText("unused-range", text)]
