"""The model: all that the user said about the experiment, as a value."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Unpack

from numpy.typing import ArrayLike

from hepcount._util.arrays import Array
from hepcount._util.checks import check_choice, check_number, suggest
from hepcount._util.immutable import Immutable
from hepcount._util.tables import plural
from hepcount.distributions.dirichlet import Dirichlet
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.errors import InputError, WarningText, warn
from hepcount.histograms.binned import YieldsLike
from hepcount.model.changes import ModelChange, ModelChanges
from hepcount.model.channel import Channel
from hepcount.model.edits import dropping, rebinning, renaming, scaling, variations
from hepcount.model.edits import parameters as parameter_edits
from hepcount.model.edits.channels import with_channels, with_other_channels
from hepcount.model.keywords import ConstraintsByFormula, Keywords, check_channels, with_keywords
from hepcount.model.modifiers import Free
from hepcount.model.parameters import DEFAULT_STRENGTH, ParameterInfo, describe_parameter
from hepcount.model.patterns import Patterns, select
from hepcount.model.process import Processes
from hepcount.model.sample import Asimov
from hepcount.model.specification import AsimovOrigin, Specification, Strengths, signal_places
from hepcount.model.terms.spelling import spell_out
from hepcount.model.terms.tables import CONSTRAINT_COUNT, Terms

#: Warnings that a reader gets from a fit. Edits drop them, as they could give away the data of a channel masked later.
_WARNINGS_FROM_A_FIT = ("unused-range",)


class Model(Immutable):
    """Channels, and all that ties them together. A model never changes: each edit returns a new one.

    Edits choose by patterns, in which * and ? are wild. An exact name wins, a group's name stands for its
    members, and a pattern that matches nothing is an error. Models are equal if their names, data and likelihood are.

    Parameters
    ----------
    channels
        A `Channel`, or several with different names.
    fractions
        A `Dirichlet` with one entry for each channel that has a signal; that channel then expects
        ``mu * fraction * signal``. Labels that are channel names are matched by name.
    shared_background
        A `GammaDirichlet` over all bins, in the order of the channels; it adds to their backgrounds.
    correlations
        Correlations between named `Norm` and `Shape` parameters, as in ``{("a", "b"): 0.6}``.
    covariance
        A covariance matrix of the total background over all bins, which adds to the channels' own
        uncertainties. It is a multivariate normal, cut where a bin's background would be negative.
    strengths
        What multiplies the signals: a `Free`, a `Formula`, a `Factor` or a number, or a mapping to those from
        patterns of "process" or "channel/process". A signal that is not named gets ``Free("mu")``.
    poi
        The parameters of interest, which are reported and get the chosen prior. By default they are the free
        parameters of `strengths`, but any will do.
    floor
        What stops a `Shape` that takes yields below zero. With "bin", each bin's total is floored at zero. With
        "process", each process is too, as in Combine. A mapping from patterns of channels chooses for each.
    groups
        Names for sets of parameters, as in ``{"jets": ["jes*", "jer"]}``, for patterns and tables of impacts.
    constraints
        A normal term on any formula of parameters, as in ``{"a - b": (0, 0.1)}`` for a mean and a standard deviation.
        It multiplies the likelihood for both approaches, and toys repeat it as a measurement.

    Examples
    --------
    >>> top = hc.Free("top_scale")
    >>> search = hc.Channel("SR", 25, signal=10, background=hc.Sample(10, top, hc.Norm("jes", 1.1)))
    >>> model = hc.Model([search, hc.Channel("CR", 150, background=hc.Sample(100, top))])
    >>> model
    <Model: 2 channels, 2 bins, 3 parameters; of interest: mu>
    >>> round(hc.Fitter(model.fix("jes")).profile().best, 2)
    1.0
    >>> model.mask("SR")
    <Model: 2 channels (1 masked), 2 bins, 3 parameters; of interest: none>
    """

    def __init__(
        self,
        channels: Channel | Iterable[Channel],
        *,
        fractions: Dirichlet | None = None,
        shared_background: GammaDirichlet | None = None,
        correlations: Mapping[tuple[str, str], float] | None = None,
        covariance: ArrayLike | None = None,
        strengths: Strengths | None = None,
        poi: Patterns | None = None,
        floor: str | Mapping[str, str] = "bin",
        groups: Mapping[str, Patterns] | None = None,
        constraints: ConstraintsByFormula | None = None,
    ) -> None:
        keywords = Keywords(
            fractions=fractions, shared_background=shared_background, correlations=correlations, covariance=covariance
        )
        keywords |= Keywords(strengths=strengths, poi=poi, floor=floor, groups=groups, constraints=constraints)
        given = with_keywords(Specification(channels=check_channels(channels)), keywords)
        self._specification, self._terms = spell_out(given)
        _warn_of_lost_settings(self._specification, self._terms)

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        """The channels, in the order of their bins."""
        return _marked_channels(self._specification, self._terms)

    @property
    def parameters(self) -> Mapping[str, ParameterInfo]:
        """Each parameter by name, with its kind, start, limits, constraint, group and origin. Strengths come first."""
        return MappingProxyType(self._parameters)

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        """The members of each group: hepcount's own, such as "MC statistics", and the user's."""
        return MappingProxyType(self._terms.groups)

    @property
    def poi(self) -> tuple[str, ...]:
        """The parameters of interest that are not fixed. With none, a fit is a background-only fit."""
        return self._terms.poi

    @property
    def warnings(self) -> tuple[WarningText, ...]:
        """What every result of this model repeats, such as where a reader departs from its file's program."""
        return self._terms.warnings

    @property
    def changes(self) -> ModelChanges:
        """What `rebin`, `smooth`, `prune`, `decorrelate`, `hold_out`, `regularise` and `drop` of parameters did."""
        return ModelChanges(self._specification.changes)

    def replace(self, **keywords: Unpack[Keywords]) -> Model:
        """The model with other values for the constructor's arguments. What was fixed stays fixed.

        Parameters
        ----------
        **keywords
            Any arguments of `Model`, `channels` too.

        Returns
        -------
        Model
            A new model, with the other arguments as they were.
        """
        for keyword in keywords:
            check_choice(keyword, Keywords.__annotations__, "keyword of Model")
        edit = with_other_channels if "channels" in keywords else with_keywords
        return model_of(edit(self._specification, keywords))

    def fix(self, *parameters: Patterns | Mapping[str, float]) -> Model:
        """Hold parameters at their nominal values, or at given ones.

        Parameters that are correlated with a fixed one follow their conditional distribution, so one that is
        fully correlated is fixed too. With no parameter of interest left, a fit is a background-only fit.

        Parameters
        ----------
        *parameters
            Patterns, as in ``fix("jes*", "lumi")``, or mappings from patterns to values, as in ``fix({"mu": 0})``.

        Returns
        -------
        Model
            A new model, in which these parameters are fixed.
        """
        if not parameters:
            raise InputError(f"fix needs at least one pattern; {suggest('', self._floating)}")
        return self._still_to_fit(parameter_edits.fix(self._specification, self._terms, parameters))

    def mask(self, *channels: Patterns) -> Model:
        """Forget the counts of some channels, as for a blind analysis.

        Their yields are still predicted, with errors. Where that leaves no signal to fit, its strength is held
        at zero. `with_data` and `Fitter.asimov` give the channels counts again.

        Parameters
        ----------
        *channels
            Patterns of names, as in ``mask("SR*")``.

        Returns
        -------
        Model
            A new model, which holds none of those counts.
        """
        return self.with_data(dict.fromkeys(self._chosen_channels(channels, "mask")))

    def hold_out(self, *channels: Patterns) -> Model:
        """Make validation regions: channels whose counts are shown beside the prediction, and never fitted.

        They stay out of the fit under `with_data` and `Fitter.asimov` too. `mask` also hides their counts.

        Parameters
        ----------
        *channels
            Patterns of names, as in ``hold_out("VR*")``.

        Returns
        -------
        Model
            A new model, whose likelihood lacks these channels.
        """
        names = self._chosen_channels(channels, "hold_out")
        held = (one._held_out() if one.name in names else one for one in self._specification.channels)
        changes = (ModelChange("hold_out", name, "", "", "shown, and never fitted") for name in dict.fromkeys(names))
        return model_of(replace(self._specification, channels=tuple(held)).with_changes(changes))

    def regularise(self, tau: float, parameters: Patterns | None = None) -> Model:
        """Add `tau` times the squared second differences of the strengths to -2 ln L (Tikhonov's rule).

        It is a constraint and a prior alike, which trades variance for bias. Unlike a measurement, it stays centred
        on zero in `Fitter.asimov`, so that a fit to those data shows the bias.

        Parameters
        ----------
        tau
            The penalty's weight. It replaces an earlier one on the same parameters, and zero removes that.
        parameters
            Patterns of the parameters, in the order of the spectrum. By default the free strengths, in their order.
            Those that one pattern finds with names such as "mu[3]" go by these numbers.

        Returns
        -------
        Model
            A new model with the penalty.
        """
        tau = check_number(tau, "tau", minimum=0)
        return model_of(parameter_edits.regularise(self._specification, self._terms, tau, parameters))

    def drop(
        self,
        *,
        channels: Patterns = (),
        processes: Patterns = (),
        parameters: Patterns = (),
        within: Patterns | None = None,
    ) -> Model:
        """Leave out parts of the model.

        Parameters
        ----------
        channels
            Patterns of channels.
        processes
            Patterns of "process" or "channel/process".
        parameters
            Patterns of parameters. A modifier is removed, and a factor, a Gamma or an MC error becomes exactly
            known, at the value where `fix` would hold it.
            Unlike `fix`, this leaves the parameters that were correlated with it as they were.
        within
            Patterns of channels, of processes or of "channel/process". The `parameters` then leave only those.

        Returns
        -------
        Model
            A new model without them.
        """
        return self._still_to_fit(
            dropping.drop(self._specification, self._terms, channels, processes, parameters, within)
        )

    def rebin(
        self,
        *channels: Patterns,
        edges: ArrayLike | None = None,
        min_background: float | None = None,
        max_mc_error: float | None = None,
        z_signal: float | None = None,
        z_background: float | None = None,
    ) -> Model:
        """Merge neighbouring bins: at given edges, or from the right until each bin meets all the rules given.

        The rules read the nominal yields, and never the data. MC errors add in quadrature, and a workspace's or a
        datacard's get the parameters that its program would give the merged bins. Gammas are merged by their means
        and variances, which is exact for counts of one exposure.

        Parameters
        ----------
        *channels
            Patterns of names. By default, all channels that have several bins along one axis.
        edges
            Some of the axis's own edges, with its first and last. Where there is no axis, they count the bins from 0.
        min_background
            The least background of a bin, in events.
        max_mc_error
            The largest relative statistical error of a bin's background, from MC statistics and Gammas.
        z_signal, z_background
            TRExFitter's rule: a bin is closed when z_signal s / S + z_background b / B passes 1, with s / S and
            b / B its shares of the channel's signal and background. That gives up to z_signal + z_background bins.

        Returns
        -------
        Model
            A new model with fewer bins, whose `changes` list the edges.
        """
        given = zip(rebinning.MergeRule._fields, (min_background, max_mc_error, z_signal, z_background), strict=True)
        rule = rebinning.MergeRule(*(None if x is None else check_number(x, what, minimum=0) for what, x in given))
        names = self._chosen_channels(channels, "rebin") if channels else None
        return model_of(rebinning.rebin(self._specification, self._terms, names, edges, rule))

    def smooth(self, *parameters: Patterns) -> Model:
        """Take the noise of the simulation out of Shapes, and keep the sum of each template.

        The noise is measured from the scatter of the ratio to the nominal. With eight bins or more, a ratio that is a
        constant, a line or a parabola within that noise becomes one. Any other is treated as in TRExFitter: bins are
        grouped until their error is 8%, which is halved until the ratio turns at most four times, and 353QH is applied
        twice. A ratio that seldom turns is left alone. Real structure is lost too if it is only a few bins wide or no
        larger than the noise, so choose the variations that are noisy.

        Parameters
        ----------
        *parameters
            Patterns of the Shapes' names. By default, all.

        Returns
        -------
        Model
            A new model, whose `changes` say how far each template moved.
        """
        return model_of(variations.smooth(self._specification, self._terms, parameters))

    def prune(self, norm: float = 0.005, shape: float = 0.005) -> Model:
        """Drop the small parts of Norms and Shapes, for each process in each channel. Fits then get quicker.

        A parameter that is left with no effect goes. One that is of interest, is part of a formula, is no standard
        normal, or is fixed off zero or while correlated with another, is kept whole.

        Parameters
        ----------
        norm
            A relative change of the process's sum is dropped if it is below this at both +1 and -1 sigma.
        shape
            A change of the normalised template is dropped if it is below this in every bin, on both sides.
            With millions of events even that can matter, so it stays if its chi-squared against the channel's
            nominal yields passes 1.

        Returns
        -------
        Model
            A new model, whose `changes` list all that was dropped.
        """
        least = check_number(norm, "norm", minimum=0), check_number(shape, "shape", minimum=0)
        return model_of(variations.prune(self._specification, self._terms, *least))

    def decorrelate(self, *parameters: Patterns, by: str = "channel") -> Model:
        """Split parameters into independent ones, each with the whole constraint.

        Parameters
        ----------
        *parameters
            Patterns of Norms, Shapes, Frees and Factors.
        by
            "channel" makes "jes_SR" and "jes_CR" of "jes", and "process" makes "jes_ttbar" and so on. "shape" makes a
            `Norm` "jes_norm" of the change of each process's sum, and a `Shape` "jes_shape" of the rest.

        Returns
        -------
        Model
            A new model. Groups, fixed values and `poi` pass to all the parts.
        """
        check_choice(by, ("channel", "process", "shape"), "way to decorrelate")
        if not parameters:
            raise InputError(f"decorrelate needs at least one pattern; {suggest('', self._floating)}")
        return model_of(variations.decorrelate(self._specification, self._terms, parameters, by))

    def rename(
        self,
        *,
        channels: Mapping[str, str] | None = None,
        processes: Mapping[str, str] | None = None,
        parameters: Mapping[str, str] | None = None,
    ) -> Model:
        """Give other names. Parameters that are named after a channel or process follow it.

        Parameters
        ----------
        channels, processes, parameters
            Mappings from old names to new ones. Two parameters that get one name become one.

        Returns
        -------
        Model
            A new model with these names.
        """
        names = renaming.check_names(self._specification, self._terms, channels, processes, parameters)
        return model_of(renaming.rename(self._specification, self._terms, names))

    def with_data(self, data: Mapping[str, YieldsLike | Asimov | None]) -> Model:
        """The model with other counts.

        Parameters
        ----------
        data
            Counts by channel, in any form that `Channel` takes; None masks one. Other channels keep theirs.

        Returns
        -------
        Model
            A new model with these counts.
        """
        self._check_by_channel(data, "with_data")
        channels = (one._with_data(data[one.name]) if one.name in data else one for one in self._specification.channels)
        asimov = None if any(isinstance(given, Asimov) for given in data.values()) else self._specification.asimov
        return model_of(replace(self._specification, channels=tuple(channels), asimov=asimov))

    def with_signal(self, signal: Mapping[str, Processes | None]) -> Model:
        """The model with another signal in place of all that it has, as for a background-only workspace.

        Parameters
        ----------
        signal
            The signal by channel, in any form that `Channel` takes. Channels that are not named have none.
            A signal keeps the strength that its name had, or that all signals had.

        Returns
        -------
        Model
            A new model with this signal.
        """
        self._check_by_channel(signal, "with_signal")
        channels = [one._with_signal(signal.get(one.name)) for one in self._specification.channels]
        return model_of(with_channels(self._specification, channels))

    def scaled(self, k: float) -> Model:
        """The model at `k` times the exposure, with all data masked: the start of a projection.

        Every yield grows by `k`, and every relative uncertainty stays as it is, MC statistics too.
        `Fitter.asimov` then gives it expected counts.

        Parameters
        ----------
        k
            The ratio of the new exposure to the old.

        Returns
        -------
        Model
            A new model, in which every channel is masked.
        """
        return model_of(scaling.scale(self._specification, self._terms, check_number(k, "k", positive=True)))

    def save(self, path: str | os.PathLike[str], format: str | None = None) -> None:
        """Write the model to a file that `load` reads: whole or not at all, and never over a file that it came from.

        Parameters
        ----------
        path
            The file. A name that ends in ".gz" is compressed.
        format
            "hepcount" is an analysis file (TOML), which holds everything and reads back equal. "pyhf" is a
            workspace (JSON), with a warning for each convention that differs. By default the name's ending decides.

        Raises
        ------
        InputError
            If a workspace cannot express the model. The message lists all that stands in the way.
        """
        from hepcount.io.saving import save_model

        save_model(self, path, format)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._terms.digest == other._terms.digest

    def __hash__(self) -> int:
        return int(self._terms.digest[:15], 16)

    def __repr__(self) -> str:
        terms, layout = self._terms, self._terms.layout
        states = {"masked": sum(layout.is_masked) - sum(layout.is_held_out), "held out": sum(layout.is_held_out)}
        unfitted = ", ".join(f"{count} {state}" for state, count in states.items() if count)
        return (
            f"<Model: {plural(len(layout.channels), 'channel')}{unfitted and f' ({unfitted})'}, "
            f"{plural(int(layout.offsets[-1]), 'bin')}, {plural(len(terms.parameters), 'parameter')}; "
            f"of interest: {', '.join(terms.poi) or 'none':.200}>"
        )

    @cached_property
    def _parameters(self) -> dict[str, ParameterInfo]:
        strengths = set(self._terms.strengths)
        return {one.name: describe_parameter(one, is_strength=one.name in strengths) for one in self._terms.parameters}

    @property
    def _channel_names(self) -> list[str]:
        return [channel.name for channel in self._specification.channels]

    @property
    def _floating(self) -> list[str]:
        return [one.name for one in self._terms.parameters if not one.fixed]

    def _chosen_channels(self, patterns: tuple[Patterns, ...], edit: str) -> list[str]:
        if not patterns:
            raise InputError(f"{edit} needs at least one pattern; {suggest('', self._channel_names)}")
        return [name for item in patterns for name in select(item, self._channel_names, "channel")]

    def _still_to_fit(self, edited: Specification) -> Model:
        """A masked channel is still predicted, and a model with no parameter at all may yet get a signal."""
        model = model_of(edited)
        if model._terms.parameters and not model._floating and not any(model._terms.layout.is_masked):
            raise InputError(f"this leaves nothing to fit; keep a parameter free: {suggest('', self._floating)}")
        return model

    def _check_by_channel(self, values: Mapping[str, object], edit: str) -> None:
        names = self._channel_names
        if not isinstance(values, Mapping):
            raise InputError(f"{edit} takes a mapping by channel, as in {{{names[0]!r}: ...}}, not {values!r:.80}")
        for name in values:
            check_choice(name, names, "channel")


def model_of(specification: Specification) -> Model:
    """The outcome of an edit."""
    warnings = tuple(text for text in specification.warnings if text.code not in _WARNINGS_FROM_A_FIT)
    model = Model.__new__(Model)
    model._specification, model._terms = spell_out(replace(specification, warnings=warnings))
    return model


def with_warnings(model: Model, warnings: Iterable[WarningText]) -> Model:
    """The model with warnings for every result to repeat."""
    warnings, changed = tuple(warnings), Model.__new__(Model)
    changed._specification = replace(model._specification, warnings=(*model._specification.warnings, *warnings))
    changed._terms = replace(model._terms, warnings=(*model._terms.warnings, *warnings))
    return changed


def with_sources(model: Model, paths: Iterable[Path]) -> Model:
    """The model, knowing the files that it was read from."""
    changed = Model.__new__(Model)
    changed._specification = replace(model._specification, sources=(*model._specification.sources, *paths))
    changed._terms = model._terms
    return changed


def with_asimov_data(
    model: Model, counts: Array, measurements: Mapping[str, float], stage: str = "", *, is_toy: bool = False
) -> Model:
    """The model with expected counts in all but its held-out channels, and other outcomes of auxiliary measurements.

    The `counts` in the bins of constraints move their means, unless they are zero. A toy's counts are plain data.
    """
    specification, layout = model._specification, model._terms.layout
    parts = (counts[layout.bins_of(i)] for i in range(len(layout.channels)))
    channels = (
        channel if channel._is_held_out else channel._with_data(part if is_toy else Asimov(part))
        for channel, part in zip(specification.channels, parts, strict=True)
    )
    unmasked = tuple(one.name for one in specification.channels if one._counts is None and not one._is_held_out)
    means = {
        one: one.mean + one.std * float(count - CONSTRAINT_COUNT) / CONSTRAINT_COUNT**0.5
        for one, count in zip(layout.constraints, counts[layout.offsets[-1] :], strict=False)
        if count and not one.is_penalty
    }
    return model_of(
        replace(
            specification,
            channels=tuple(channels),
            asimov=AsimovOrigin(stage, unmasked) if stage else None,
            measurements={**specification.measurements, **measurements},
            constraints=tuple(one._replace(mean=means.get(one, one.mean)) for one in specification.constraints),
        )
    )


def _marked_channels(specification: Specification, terms: Terms) -> tuple[Channel, ...]:
    """The channels, each marked with what its model says beside them."""
    settings = _settings(specification, terms)
    if all(channel._left_behind == settings for channel in specification.channels):
        return specification.channels
    copies = tuple(map(copy.copy, specification.channels))
    for channel in copies:
        channel._left_behind = settings
    return copies


def _warn_of_lost_settings(specification: Specification, terms: Terms) -> None:
    """``Fitter(other.channels)`` leaves behind all that ties the channels together."""
    before = dict.fromkeys(name for channel in specification.channels for name in channel._left_behind)
    if lost := [name for name in before if name not in _settings(specification, terms)]:
        warn(
            "settings-left-behind",
            f"these channels come from a model that also has {', '.join(lost)}, which a list of channels does not "
            "carry; pass its .model instead, edited with replace(channels=...) or hc.combine if need be",
        )


def _settings(specification: Specification, terms: Terms) -> tuple[str, ...]:
    """What changes a model's numbers, beside its channels."""
    plain = Free(DEFAULT_STRENGTH)._parameters
    strengths = (specification.strength_of(place) for place in signal_places(specification.channels))
    is_said = {
        "fractions": specification.fractions is not None,
        "a shared_background": specification.shared_background is not None,
        "correlations": bool(specification.correlations),
        "a covariance": specification.covariance is not None,
        "constraints": bool(specification.constraints),
        "strengths": any(one.name != DEFAULT_STRENGTH or one._parameters != plain for one in strengths),
        "a poi": specification.poi not in (None, (DEFAULT_STRENGTH,)),
        "floor='process'": bool(terms.cells.is_floored.any()),
        "fixed parameters": bool(specification.fixed),
        "post-fit constraints": bool(specification.measurements),
    }
    return tuple(name for name in is_said if is_said[name])
