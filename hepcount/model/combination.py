"""Several models side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Protocol

import numpy as np
import scipy

from hepcount._util.arrays import frozen
from hepcount._util.checks import check_name
from hepcount.distributions.dirichlet import Dirichlet
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.errors import InputError
from hepcount.model.edits.renaming import NewNames, merge_values, rename
from hepcount.model.keywords import check_channels, check_correlations
from hepcount.model.model import Model, model_of
from hepcount.model.parameters import Kind, Parameter
from hepcount.model.specification import AsimovOrigin, FormulaConstraint, Specification, count_bins, signal_places
from hepcount.model.terms.assembly import describe_clash


class _HasModel(Protocol):
    @property
    def model(self) -> Model: ...


def combine(models: Mapping[str, Model | _HasModel]) -> Model:
    """One model of several analyses, whose likelihoods multiply.

    Parameters of one name are one parameter, and its constraint term counts once. Per-bin statistical errors
    are never shared: where a workspace's have the same name in two models, they get the prefix too.

    Parameters
    ----------
    models
        Each `Model` or `Fitter` by its prefix. Channel "SR" of the model "2017" becomes "2017_SR".

    Returns
    -------
    Model
        All their channels, in the order given.

    Raises
    ------
    InputError
        If a parameter is defined in two ways. `Model.rename` keeps the two apart. Also where a model has
        `fractions` and another has a signal, where several have a shared background, or where one has a
        shared background with Dirichlet fractions: these reach every channel of a model.

    Examples
    --------
    >>> def run(observed):
    ...     return hc.Model(hc.Channel("SR", observed, signal=5, background=hc.Sample(20, hc.Norm("xsec", 1.1))))
    >>> both = hc.combine({"2017": run(24), "2018": run(26)})
    >>> [channel.name for channel in both.channels], list(both.parameters)
    (['2017_SR', '2018_SR'], ['mu', 'xsec'])
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError(f"combine takes models by prefix, as in {{'2017': a, '2018': b}}, not {models!r:.80}")
    given = {check_name(prefix, "the prefix of a model"): _as_model(prefix, one) for prefix, one in models.items()}
    uses = Counter(one.name for model in given.values() for one in model._terms.declared if _is_per_bin_error(one))
    parts = {prefix: _prefixed(prefix, model, uses) for prefix, model in given.items()}
    for first, second in combinations(parts, 2):
        _check_shared_parameters({first: parts[first], second: parts[second]})
    each = [model._specification for model in parts.values()]
    groups: dict[str, tuple[str, ...]] = {}
    for specification in each:
        groups |= {name: (*groups.get(name, ()), *members) for name, members in specification.groups.items()}
    covariances = (
        [np.zeros((count_bins(one.channels),) * 2) if one.covariance is None else one.covariance for one in each]
        if any(one.covariance is not None for one in each)
        else None
    )
    with_signal = [one for one in each if signal_places(one.channels)] or each
    return model_of(
        Specification(
            channels=check_channels(channel for one in each for channel in one.channels),
            fractions=_fractions(with_signal),
            shared_background=_shared_background(each),
            correlations=check_correlations(pair for one in each for pair in one.correlations.items()),
            covariance=None if covariances is None else frozen(scipy.linalg.block_diag(*covariances)),
            constraints=_constraints(each),
            strengths={
                place: one.strength_of(place)
                for one in each
                for place in [*one.strengths, *signal_places(one.channels)]
            },
            default_strength=with_signal[0].default_strength,
            poi=None
            if all(one.poi is None for one in each)
            else tuple(n for one in parts.values() for n in _poi_of(one)),
            floored=frozenset().union(*(one.floored for one in each)),
            groups=groups,
            fixed=merge_values(one.fixed for one in each),
            measurements=merge_values(one.measurements for one in each),
            asimov=_asimov_origin(each),
            changes=tuple(
                change._replace(channel=change.channel and f"{prefix}_{change.channel}")
                for prefix, one in zip(parts, each, strict=True)
                for change in one.changes
            ),
            sources=tuple(path for one in each for path in one.sources),
            warnings=tuple(
                text.prefixed(prefix) for prefix, one in zip(parts, each, strict=True) for text in one.warnings
            ),
        )
    )


def _as_model(prefix: str, given: Model | _HasModel) -> Model:
    model = getattr(given, "model", given)
    if not isinstance(model, Model):
        raise InputError(f"combine takes a Model or a Fitter for {prefix!r}, not {given!r:.80}")
    return model


def _is_per_bin_error(parameter: Parameter) -> bool:
    """A workspace's staterror or shapesys, whose name does not follow its channel."""
    return parameter.origin is None and parameter.kind != Kind.FREE and bool(parameter.group)


def _prefixed(prefix: str, model: Model, uses: Counter[str]) -> Model:
    channels = {channel.name: f"{prefix}_{channel.name}" for channel in model._specification.channels}
    clashing = {one.name: f"{prefix}_{one.name}" for one in model._terms.declared if uses[one.name] > 1}
    return model_of(rename(model._specification, model._terms, NewNames(channels, {}, clashing)))


def _poi_of(model: Model) -> list[str]:
    """The parameters of interest, with those that are held only because their channels are masked."""
    free = {one.name for one in model._terms.declared if one.kind == Kind.FREE}
    given = model._specification.poi
    return [name for name in model._terms.strengths if name in free] if given is None else list(given)


def _check_shared_parameters(pair: Mapping[str, Model]) -> None:
    def definitions(model: Model) -> dict[str, Parameter]:
        """Each parameter on its own, as its correlations are compared apart."""
        fixed = model._specification.fixed
        alone = (replace(p, kind=Kind.NORMAL) if p.kind == Kind.CORRELATED else p for p in model._terms.declared)
        return {one.name: one.held_at(fixed[one.name]) if one.name in fixed else one for one in alone}

    (first, one), (second, other) = pair.items()
    mine, theirs = definitions(one), definitions(other)
    if taken := (one._terms.centres & theirs.keys()) | (other._terms.centres & mine.keys()):
        raise InputError(
            f"{min(taken)!r} is a bin's centre in one of {first!r} and {second!r}, and a parameter in the other; "
            "rename the parameter"
        )
    shared = [name for name in mine if name in theirs]
    if clashes := [name for name in shared if mine[name] != theirs[name]]:
        name, more = clashes[0], f" The same holds for {clashes[1:]!r:.200}." if clashes[1:] else ""
        raise InputError(
            f"{name!r} is one parameter in {first!r} and another in {second!r}: "
            f"{describe_clash(mine[name], theirs[name])}. Keep them apart with "
            f"rename(parameters={ {name: f'{name}_{second}'} }), or define both in one way.{more}"
        )
    correlations = one._specification.correlations, other._specification.correlations
    for names in [*correlations[0], *correlations[1]]:
        if set(names) <= set(shared) and correlations[0].get(names, 0) != correlations[1].get(names, 0):
            raise InputError(
                f"{names[0]!r} and {names[1]!r} are correlated differently in {first!r} and {second!r}; give both "
                "models the same correlations=, or rename the parameters of one"
            )


def _asimov_origin(each: list[Specification]) -> AsimovOrigin | None:
    """Data are pre-fit only if none of them came from a fit."""
    if not (origins := [one.asimov for one in each if one.asimov is not None]):
        return None
    stage = "pre-fit" if all(one.stage == "pre-fit" for one in origins) else "post-fit"
    return AsimovOrigin(stage, tuple(name for one in origins for name in one.unmasked))


def _constraints(each: list[Specification]) -> tuple[FormulaConstraint, ...]:
    """A constraint that several models have counts once, as the term of a shared parameter does."""
    found: list[FormulaConstraint] = []
    for specification in each:
        earlier = {one.formula._expression: one for one in found}
        for one in specification.constraints:
            if (twin := earlier.get(one.formula._expression)) is None:
                found.append(one)
            elif twin[1:] != one[1:]:
                raise InputError(f"the models constrain {one.formula.name!r:.80} in two ways; keep one of them")
    return tuple(found)


def _fractions(with_signal: list[Specification]) -> Dirichlet | None:
    if len(with_signal) > 1 and any(one.fractions is not None for one in with_signal):
        raise InputError(
            "fractions share out the signal of all channels, so a model that has them combines only with models "
            "that have no signal; combine them without, and add fractions with replace(fractions=...)"
        )
    return with_signal[0].fractions


def _shared_background(each: list[Specification]) -> GammaDirichlet | None:
    shared = [one.shared_background for one in each if one.shared_background is not None]
    if not shared or len(each) == 1:
        return next(iter(shared), None)
    if isinstance(shares := shared[0].fractions, Dirichlet):
        raise InputError(
            "a shared background with Dirichlet fractions reaches all bins, so its model cannot be combined; combine "
            "the models without it, and add one for all bins with replace(shared_background=...)"
        )
    padded = [np.zeros(count_bins(one.channels)) if one.shared_background is None else shares for one in each]
    if len(shared) > 1:
        raise InputError("a model has one shared background, but several of these have one; write each as a Factor")
    return GammaDirichlet(shared[0].total, np.concatenate(padded))
