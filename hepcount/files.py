"""A file as a Fitter, or as another file."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from hepcount.errors import Advice, WarningText
from hepcount.fitter import Fitter
from hepcount.io.loading import FilePath, LoadOptions, ModelFiles, computable, read_model
from hepcount.io.node import located
from hepcount.io.saving import checked_format
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.model import Model, with_warnings
from hepcount.model.parameters import DEFAULT_STRENGTH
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
) -> Fitter:
    """A `Fitter` from an analysis file (TOML), a pyhf workspace, a Combine datacard or a table of yields (CSV).

    The format is told from the content, and gzip is unpacked. Histogram files are looked for relative to `path`.
    Only local files are read, and nothing in them is run. A workspace's or a datacard's signal strength is called "mu".

    Parameters
    ----------
    path
        The file, or a list of files to `combine`: channel "SR" of "2017.txt" becomes "2017_SR". Files of one
        name get their folders' names too. A mapping of prefixes to files chooses the prefixes.
    measurement
        For a workspace, the name of its measurement. By default the first, with a warning if there are more.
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
        "file" applies the range that a workspace or a datacard gives the parameter of interest.
        By default it runs from zero up.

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
        measurement=measurement, patch=patch, signal_point=signal_point, mass=mass, keywords=keywords, limits=limits
    )
    return load_with_sources(path, options)[0]


def load_with_sources(path: ModelFiles, options: LoadOptions, edit: Edit | None = None) -> tuple[Fitter, list[Path]]:
    """The Fitter and every file that was read for it, so that no output replaces one of them.

    The `edit` comes before anything is compiled or fitted, so that no message rests on counts that it masks.
    """
    model, sources, lowest_strength = read_model(path, options)
    model = edit(model) if edit else model
    is_one_file = not isinstance(path, list | tuple | Mapping) or len(path) == 1
    if lowest_strength < 0 and not options.limits:
        model = with_warnings(model, _better_fit_below_zero(model, lowest_strength))
    with located(sources[0] if is_one_file else ""), computable():
        return Fitter(model), sources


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
