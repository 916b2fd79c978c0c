"""Yields that depend on parameters: a curve integrated over each bin, and templates morphed along a parameter."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from hepcount._util.arrays import Array
from hepcount._util.checks import check_choice, check_number
from hepcount.errors import InputError
from hepcount.histograms.binned import Binned, YieldsLike, read_binned
from hepcount.model import formula, line_shapes
from hepcount.model.binning import Binning
from hepcount.model.formula import BinIntegral, Expression
from hepcount.model.modifiers.base import (
    BinMerge,
    Modifier,
    Rewrite,
    Writing,
    Written,
    changed,
    finite_values,
    with_parameter,
)
from hepcount.model.modifiers.factors import Computed, Factor, Formula, Free, Strength, as_argument, as_strength
from hepcount.model.morphing import tabulate_horizontally
from hepcount.model.parameters import Kind, Origin, Parameter

#: An argument of a curve: a number, a `Free`, a `Factor` or a `Formula`.
Argument = float | Strength
#: The name of the axis in a curve's text, and the source of the parameters that a background brings by itself.
AXIS, OWN_PARAMETERS = "x", "curve"
_MOST_DEGREE, _MOST_DIJET_PARAMETERS = 20, 7
_POSITIVE = ("sigma", "width", "alpha", "n", "alpha_low", "n_low", "alpha_high", "n_high")
_BACKGROUNDS = ("exponential", "power_law", "bernstein", "dijet")


class ComputedYields(Computed):
    """What a `Curve` and a `Morph` share: arguments by role, which every edit passes on to."""

    _is_yields = True
    _given: dict[str, Argument]
    #: The edges of the channel that it was put on.
    _edges: Array | None = None

    @property
    def name(self) -> str:
        """What it is, as in messages."""
        return repr(self)

    @property
    def _modifiers(self) -> dict[str, Strength]:
        return {role: given for role, given in self._given.items() if isinstance(given, Modifier)}

    @property
    def _declared(self) -> tuple[Free | Factor, ...]:  # type: ignore[override]
        return tuple(one for role, given in self._modifiers.items() for one in as_argument(given, role)[1])

    @property
    def _arguments(self) -> tuple[Expression, ...]:  # type: ignore[override]
        return tuple(map(self._expression_of, self._given))

    def _expression_of(self, role: str) -> Expression:
        return as_argument(self._given[role], role)[0]

    def _integral(self, binning: Binning, parameters: Mapping[str, Parameter]) -> tuple[BinIntegral, slice]:
        """The integral, and which of its bins are the channel's."""
        raise NotImplementedError

    def _expressions(self, binning: Binning, parameters: Mapping[str, Parameter]) -> Sequence[Expression]:
        if by_bin := [name for name in self._names if name not in parameters]:
            raise InputError(
                f"channel {binning.channel!r}: {self!r} has {by_bin[0]!r}, which differs from bin to bin; "
                "multiply its Sample by a Formula instead"
            )
        integral, part = self._integral(binning, parameters)
        return integral.by_bin[part]

    def _written_arguments(self, file: Writing) -> Written:
        return {role: one._written(file) if isinstance(one, Modifier) else one for role, one in self._given.items()}

    def _rewritten(self, rewrite: Rewrite) -> Self:
        return self._with_each(lambda given: given._rewritten(rewrite))

    def _substituted(self, expressions: Mapping[str, Expression]) -> Self:
        return self._with_each(lambda given: given._substituted(expressions))

    def _declaring(self, parameters: Mapping[str, Parameter]) -> Self:
        return self._with_each(lambda given: given._declaring(parameters))

    def _with_each(self, edit: Callable[[Strength], Strength]) -> Self:
        return changed(self, _given=self._given | {role: edit(given) for role, given in self._modifiers.items()})


class Curve(ComputedYields):
    """A smooth spectrum, which stands wherever yields do. It is integrated over each bin of the channel's one axis.

    The named shapes, such as `Curve.gaussian`, are quicker than a text, and right however narrow a peak is. Their
    arguments are numbers, `Free`\\ s, `Factor`\\ s or `Formula`\\ s. A background's arguments may be left out: it then
    brings free parameters such as ``background_slope[SR]``, which start from a fit to the channel's counts.

    Parameters
    ----------
    text
        The events per unit of ``x``, the axis, in the language of a `Formula`.
    *parameters
        Each `Free` or `Factor` in it that no other modifier of the model brings.
    events
        If given, the curve is scaled to this many events within the channel's bins, as in RooFit.

    Notes
    -----
    A text is integrated by Gauss-Legendre quadrature, with as many points, up to 1,024 in a bin, as give 1e-7 around
    the parameters' starts. A fit that ends where they no longer give 1e-4 has a warning.

    Examples
    --------
    >>> data = ([48, 41, 59, 26, 22], [100, 110, 120, 130, 140, 150])
    >>> peak = hc.Curve.gaussian(125, 2, events=10)
    >>> continuum = hc.Curve("exp(-k * x)", hc.Free("k", start=0.02), events=hc.Free("N", start=170))
    >>> round(hc.Fitter(hc.Channel("SR", data, signal=peak, background=continuum)).profile().best, 1)
    2.7
    """

    #: "formula" or the method that made it, and that method's settings which are no parameters.
    _form: str
    _settings: dict[str, Any]
    #: The range that it is normalised in, if that is more than its channel's, as after `Channel.split`.
    _span: tuple[float, float] | None = None

    def __init__(self, text: str, *parameters: Free | Factor, events: Argument | None = None) -> None:
        if not isinstance(text, str):
            raise InputError(f"a Curve takes text, such as 'exp(-k * x)', not {text!r:.80}")
        density = Formula(text, *parameters)
        if any(given.name == AXIS for given in parameters):
            raise InputError(f"in Curve({text!r:.80}) x is the channel's axis; give the parameter another name")
        self._set("formula", {"formula": density, "events": events})

    @classmethod
    def gaussian(cls, mean: Argument, sigma: Argument, *, events: Argument) -> Curve:
        """A normal peak.

        Parameters
        ----------
        mean, sigma
            Its place and its standard deviation.
        events
            The events within the channel's bins.

        Returns
        -------
        Curve
            To stand wherever yields do.
        """
        return cls._named("gaussian", {"mean": mean, "sigma": sigma, "events": events})

    @classmethod
    def crystal_ball(
        cls, mean: Argument, sigma: Argument, alpha: Argument, n: Argument, *, events: Argument, tail: str = "low"
    ) -> Curve:
        """A normal peak that goes over into a power law on one side.

        Parameters
        ----------
        mean, sigma
            Those of the normal core.
        alpha, n
            How many sigmas from the mean the tail starts, and its power. Both are positive.
        events
            The events within the channel's bins.
        tail
            Its side: ``"low"`` or ``"high"``.

        Returns
        -------
        Curve
            To stand wherever yields do.
        """
        given = {"mean": mean, "sigma": sigma, "alpha": alpha, "n": n, "events": events}
        check_choice(tail, ("low", "high"), "tail")
        return cls._named("crystal_ball", given, tail=tail)

    @classmethod
    def double_crystal_ball(
        cls,
        mean: Argument,
        sigma: Argument,
        *,
        alpha_low: Argument,
        n_low: Argument,
        alpha_high: Argument,
        n_high: Argument,
        events: Argument,
    ) -> Curve:
        """A `crystal_ball` with a tail on each side.

        Parameters
        ----------
        mean, sigma
            Those of the normal core.
        alpha_low, n_low, alpha_high, n_high
            How many sigmas from the mean each tail starts, and its power.
        events
            The events within the channel's bins.

        Returns
        -------
        Curve
            To stand wherever yields do.
        """
        tails = {"alpha_low": alpha_low, "n_low": n_low, "alpha_high": alpha_high, "n_high": n_high}
        return cls._named("double_crystal_ball", {"mean": mean, "sigma": sigma, **tails, "events": events})

    @classmethod
    def breit_wigner(cls, mass: Argument, width: Argument, *, events: Argument) -> Curve:
        """The non-relativistic resonance, which is a Cauchy distribution.

        Parameters
        ----------
        mass, width
            Its place, and its full width at half maximum.
        events
            The events within the channel's bins.

        Returns
        -------
        Curve
            To stand wherever yields do.
        """
        return cls._named("breit_wigner", {"mass": mass, "width": width, "events": events})

    @classmethod
    def voigt(cls, mass: Argument, width: Argument, sigma: Argument, *, events: Argument) -> Curve:
        """A `breit_wigner` that is smeared by a normal resolution.

        Parameters
        ----------
        mass, width
            The resonance's place, and its full width at half maximum.
        sigma
            The resolution.
        events
            The events within the channel's bins.

        Returns
        -------
        Curve
            To stand wherever yields do.
        """
        return cls._named("voigt", {"mass": mass, "width": width, "sigma": sigma, "events": events})

    @classmethod
    def exponential(cls, slope: Argument | None = None, *, events: Argument | None = None) -> Curve:
        """``exp(-slope * x)``.

        Parameters
        ----------
        slope, events
            The slope, and the events within the channel's bins. Either is free if left out.

        Returns
        -------
        Curve
            To stand wherever yields do.
        """
        return cls._named("exponential", {"slope": slope, "events": events})

    @classmethod
    def power_law(cls, index: Argument | None = None, *, events: Argument | None = None) -> Curve:
        """``x**-index``, on an axis that starts above zero.

        Parameters
        ----------
        index, events
            The index, and the events within the channel's bins. Either is free if left out.

        Returns
        -------
        Curve
            To stand wherever yields do.
        """
        return cls._named("power_law", {"index": index, "events": events})

    @classmethod
    def bernstein(cls, coefficients: int | Sequence[Argument], *, events: Argument | None = None) -> Curve:
        """A polynomial in the Bernstein basis of the channel's range.

        Parameters
        ----------
        coefficients
            The coefficients, of which only the ratios matter; or the degree, for free ones. Those are written as
            shares from 0 to 1: each basis polynomial takes its share of what the earlier ones have left.
        events
            The events within the channel's bins; free if left out.

        Returns
        -------
        Curve
            To stand wherever yields do.
        """
        if isinstance(coefficients, Integral):
            degree = _check_count(coefficients, 0, _MOST_DEGREE, "the degree of Curve.bernstein")
            return cls._named("bernstein", {"events": events}, coefficients=degree)
        return cls._named("bernstein", _numbered("c", 0, coefficients, "Curve.bernstein") | {"events": events})

    @classmethod
    def dijet(
        cls, powers: int | Sequence[Argument] = 4, *, sqrt_s: float = 13_000.0, events: Argument | None = None
    ) -> Curve:
        """``(1 - z)**p1 / z**(p2 + p3 * log(z) + p4 * log(z)**2 + ...)``, with ``z = x / sqrt_s``.

        Parameters
        ----------
        powers
            p1, p2 and so on; or, for free ones, the number of parameters as papers count it, with the normalisation.
        sqrt_s
            The collider's energy, in the unit of the axis.
        events
            The events within the channel's bins; free if left out.

        Returns
        -------
        Curve
            To stand wherever yields do.
        """
        sqrt_s = check_number(sqrt_s, "sqrt_s", positive=True)
        if isinstance(powers, Integral):
            count = _check_count(powers, 2, _MOST_DIJET_PARAMETERS, "the number of parameters of Curve.dijet")
            return cls._named("dijet", {"events": events}, powers=count, sqrt_s=sqrt_s)
        return cls._named("dijet", _numbered("p", 1, powers, "Curve.dijet") | {"events": events}, sqrt_s=sqrt_s)

    @classmethod
    def _named(cls, form: str, given: Mapping[str, Argument | None], **settings: object) -> Curve:
        curve = cls.__new__(cls)
        curve._set(form, given, **settings)
        return curve

    def _set(self, form: str, given: Mapping[str, Argument | None], **settings: object) -> None:
        self._form, self._settings, self._given = form, settings, {}
        for role, one in given.items():
            if one is not None or not (form in _BACKGROUNDS or form == "formula"):
                what = f"the {role} of {'a Curve' if form == 'formula' else f'Curve.{form}'}"
                self._given[role] = _check_argument(one, what, is_positive=role in _POSITIVE)
        if isinstance(events := self._given.get("events"), float) and events < 0:
            raise InputError(f"{self!r} has {events:g} events; a curve cannot be negative")
        self._is_normalised = form != "formula" or "events" in self._given

    def _expression_of(self, role: str) -> Expression:
        expression = super()._expression_of(role)
        return expression.substituted({AXIS: formula.column(AXIS)}) if role == "formula" else expression

    def _rewritten(self, rewrite: Rewrite) -> Self:
        if self._form == "formula":
            names = {
                name: rewrite(Parameter(name, Kind.FREE, 1.0)).name for name in self._expression_of("formula").names
            }
            if AXIS in names.values():
                raise InputError(f"in {self!r} x is the channel's axis; give the parameter another name")
            text = self._modifiers["formula"]._rewritten(lambda one: one if one.name == AXIS else rewrite(one))
            others = {role: one._rewritten(rewrite) for role, one in self._modifiers.items() if role != "formula"}
            return changed(self, _given=self._given | others | {"formula": text})
        return super()._rewritten(rewrite)

    @property
    def _left_out(self) -> list[str]:
        """The roles of a background's shape for which it brings its own parameters."""
        roles = {
            "exponential": ["slope"],
            "power_law": ["index"],
            "bernstein": [f"share{i}" for i in range(self._settings.get("coefficients", 0))],
            "dijet": [f"p{i}" for i in range(1, self._settings.get("powers", 0))],
        }
        return [role for role in roles.get(self._form, []) if role not in self._given]

    def _on_bins(self, binning: Binning, what: str) -> Self:
        return changed(self, _edges=self._edges_in(binning))

    def _edges_in(self, binning: Binning) -> Array:
        """The channel's edges, between the ends of the `_span` if it has one."""
        edges, start = _edges_of(binning, f"{self!r}"), f"channel {binning.channel!r}: {self!r} needs"
        edges = edges if self._span is None else np.union1d(edges, self._span)
        if self._form in ("power_law", "dijet") and edges[0] <= 0:
            raise InputError(f"{start} an axis above zero, and this one starts at {edges[0]:g}")
        if edges[-1] > self._settings.get("sqrt_s", math.inf):
            raise InputError(f"{start} an axis below sqrt_s = {self._settings['sqrt_s']:g}, not up to {edges[-1]:g}")
        return edges

    def _placed(self, binning: Binning, observed: Array | None, process: str) -> tuple[Modifier, ...]:
        """Its shape, and its events as a factor of their own, in which engines know the yields to be linear."""
        given = dict(self._given)
        if self._has_own_parameters:
            if observed is None or not observed.sum() > 0:
                raise InputError(
                    f"channel {binning.channel!r}: {self!r} finds its starts from the counts, so it predicts nothing "
                    "where they are masked, held out or all zero; give its arguments, each as a Free with a start"
                )
            for role, (start, lower, upper) in self._own_starts(binning, observed).items():
                origin = Origin(OWN_PARAMETERS, f"{process}_{role}", binning.channel, process=process)
                given[role] = with_parameter(
                    Free(AXIS), Parameter(origin.name, Kind.FREE, start, lower, upper, origin=origin)
                )
        events = given.get("events")
        if not isinstance(events, Modifier):
            return (changed(self, _given=given),)
        return changed(self, _given=given | {"events": 1.0}), events

    @property
    def _has_own_parameters(self) -> bool:
        return bool(self._left_out) or (self._form in _BACKGROUNDS and "events" not in self._given)

    def _own_starts(self, binning: Binning, counts: Array) -> dict[str, tuple[float, float, float]]:
        """The start and the limits of each parameter that it brings by itself."""
        starts = {} if "events" in self._given else {"events": (float(counts.sum()), 0.0, math.inf)}
        if not (roles := self._left_out):
            return starts
        integral = self._shape(self._edges_in(binning), {role: formula.name(role) for role in roles})
        if self._form == "bernstein":
            flat, limits = 1 / np.arange(len(roles) + 1.0, 1, -1), (0.0, 1.0)
        else:
            flat, limits = np.zeros(len(roles)), (-math.inf, math.inf)
        best = line_shapes.fit_to_counts(integral, dict(zip(roles, flat, strict=True)), counts, limits)
        return starts | {role: (best[role], *limits) for role in roles}

    def _shape(self, edges: Array, arguments: Mapping[str, Expression]) -> BinIntegral:
        values = list(arguments.values())
        if self._form == "formula":
            return line_shapes.any_formula(edges, values[0], total=1.0 if self._is_normalised else None)
        if self._form == "bernstein" and "coefficients" in self._settings:
            return line_shapes.bernstein_of_shares(edges, *values)
        settings = {key: value for key, value in self._settings.items() if key in ("tail", "sqrt_s")}
        return line_shapes.NAMED[self._form](edges, *values, **settings)

    def _integral(self, binning: Binning, parameters: Mapping[str, Parameter]) -> tuple[BinIntegral, slice]:
        edges, start = self._edges_in(binning), f"channel {binning.channel!r}: {self!r}"
        integral = self._shape(edges, {role: self._expression_of(role) for role in self._given if role != "events"})
        if self._is_normalised:
            integral = replace(integral, total=self._given["events"])  # type: ignore[arg-type]
        starts = {name: parameters[name].start for name in integral.integrand.names}
        at = (
            f" at the start ({', '.join(f'{name} = {value:g}' for name, value in starts.items()):.200})"
            if starts
            else ""
        )
        if integral.is_quadrature:
            integral = line_shapes.fine_enough(integral, [starts, *_around(starts, parameters)])
        unscaled = replace(integral, total=None).evaluate(starts)[:, 0]
        for problem, is_bad in (("undefined or infinite", ~np.isfinite(unscaled)), ("negative", unscaled < 0)):
            if is_bad.any():
                low, high = edges[is_bad.argmax() :][:2]
                raise InputError(f"{start} is {problem} in the bin from {low:g} to {high:g}{at}")
        if not unscaled.any() and self._is_normalised:
            raise InputError(f"{start} is zero from {edges[0]:g} to {edges[-1]:g}{at}, so it cannot be normalised")
        if integral.is_quadrature and line_shapes.quadrature_error(integral, starts) > line_shapes.COARSE:
            raise InputError(
                f"{start} has a pole, or a peak too narrow to integrate{at}; the named shapes, such as Curve.gaussian, "
                "are exact at any width"
            )
        first = int(np.searchsorted(edges, _edges_of(binning, start)[0]))
        return integral, slice(first, first + binning.size)

    def _in_bins(self, part: slice, size: int) -> Self:
        assert self._edges is not None
        if self._has_own_parameters and size > 1:
            raise InputError(f"{self!r} brings parameters for one channel; give its arguments as Frees to split it")
        return changed(self, _span=(float(self._edges[0]), float(self._edges[-1])))

    def _rebinned(self, merge: BinMerge) -> Self:
        assert self._edges is not None
        return self if self._span else changed(self, _edges=self._edges[merge.bounds])

    def _written(self, file: Writing) -> Written:
        arguments = self._written_arguments(file)
        listed = {"bernstein": "coefficients", "dijet": "powers"}.get(self._form)
        if listed and listed not in self._settings:
            arguments[listed] = [arguments.pop(role) for role in self._given if role != "events"]
        span = {} if self._span is None else {"span": list(self._span)}
        return {"curve": arguments.pop("formula", self._form), **self._settings, **arguments, **span}

    def __repr__(self) -> str:
        if self._form == "formula":
            return f"Curve({self._modifiers['formula'].name!r:.200})"
        return f"Curve.{self._form}(...)"


class Morph(ComputedYields):
    """Templates at several values of a parameter, interpolated between. It stands wherever yields do.

    It passes through the templates, has a continuous slope, and never extrapolates. The templates count as exact.

    Parameters
    ----------
    parameter
        A `Free` with limits within the templates' values, or a number, a `Factor` or a `Formula`. Beyond the outer
        templates the yields stay as they are there, and a fit that ends there has a warning.
    templates
        The yields, by the parameter's value.
    method
        ``"horizontal"`` interpolates quantiles and totals (A. L. Read, NIM A425, 357), for a peak that moves.
        ``"vertical"`` interpolates each bin.

    Examples
    --------
    >>> mass = hc.Free("mass", start=2, limits=(1, 3))
    >>> signal = hc.Morph(mass, {1: [2, 8, 2, 0, 0], 3: [0, 0, 2, 8, 2]})
    >>> hc.Channel("SR", [5, 7, 14, 6, 5], signal=signal, background=[5] * 5).signal.round(1)
    array([0., 2., 8., 2., 0.])
    """

    def __init__(
        self, parameter: Argument, templates: Mapping[float, YieldsLike], *, method: str = "horizontal"
    ) -> None:
        self._given = {"morph": _check_argument(parameter, "the parameter of a Morph")}
        check_choice(method, ("horizontal", "vertical"), "method of a Morph")
        if not isinstance(templates, Mapping) or len(templates) < 2:
            raise InputError(
                "a Morph takes two or more templates by the parameter's value, as in {120: h120, 130: h130}"
            )
        by_value = {check_number(value, "the value of a Morph's template"): one for value, one in templates.items()}
        self._method = method
        self._templates = {
            value: read_binned(by_value[value], f"the template at {value:g}") for value in sorted(by_value)
        }

    def _inputs(self) -> dict[str, Binned]:
        return {f"the template at {value:.12g}": template for value, template in self._templates.items()}

    def _on_bins(self, binning: Binning, what: str) -> Self:
        templates = [finite_values(one, f"{label} of {what}", binning)[0] for label, one in self._inputs().items()]
        if self._method == "vertical":
            return self._with_templates(self._templates, templates)
        advice = "; method='vertical' takes any templates"
        for label, template in zip(self._inputs(), templates, strict=True):
            if (template < 0).any() or not template.any():
                problem = "has a negative bin" if template.any() else "is empty"
                raise InputError(
                    f"channel {binning.channel!r}: {label} of {what} {problem}, so it has no quantiles{advice}"
                )
        if binning.axes is None and len(binning.shape) <= 1:
            edges = np.arange(binning.size + 1.0)
        else:  # folded flow bins are part of the templates, as they are of the counts
            unfolded = replace(binning, flow="drop") if binning.flow == "fold" else binning
            edges = _edges_of(unfolded, "a horizontal Morph", advice)
        return self._with_templates(self._templates, templates, _edges=edges)

    def _with_templates(self, values: Iterable[float], templates: Iterable[Array], **attributes: object) -> Self:
        by_value = {float(value): read_binned(one, "a template") for value, one in zip(values, templates, strict=True)}
        return changed(self, _templates=by_value, **attributes)

    def _tabulated(self) -> tuple[Array, Array]:
        values, templates = np.array(list(self._templates)), np.array([one.values for one in self._templates.values()])
        if self._method == "vertical":
            return values, templates
        assert self._edges is not None
        return tabulate_horizontally(values, templates, self._edges)

    def _integral(self, binning: Binning, parameters: Mapping[str, Parameter]) -> tuple[BinIntegral, slice]:
        argument, low, high = self._expression_of("morph"), min(self._templates), max(self._templates)
        reach = [float(argument.evaluate({name: parameters[name].start for name in argument.names}))]
        if isinstance(given := self._given["morph"], Free) and not given._parameter.fixed:
            reach += [given._parameter.lower, given._parameter.upper]
        if outside := [value for value in reach if not low <= value <= high]:
            raise InputError(
                f"channel {binning.channel!r}: {self!r} has templates from {low:g} to {high:g} and does not "
                f"extrapolate, but its parameter reaches {outside[0]:g}; give it a start and limits=({low:g}, {high:g})"
            )
        return BinIntegral(formula.table(*self._tabulated(), argument), {}, np.ones((binning.size, 1))), slice(None)

    def _in_bins(self, part: slice, size: int) -> Self:
        """A part of the bins has no quantiles of its own, so it keeps the table of the whole."""
        values, table = self._tabulated()
        return self._with_templates(values, table[:, part], _method="vertical")

    def _rebinned(self, merge: BinMerge) -> Self:
        edges = None if self._edges is None else self._edges[merge.bounds]
        sums = (merge.sum(template.values) for template in self._templates.values())
        return self._with_templates(self._templates, sums, _edges=edges)

    def _written(self, file: Writing) -> Written:
        templates = [one.values.reshape(file.shape) for one in self._templates.values()]
        method = {"method": self._method} if self._method == "vertical" else {}
        return self._written_arguments(file) | {"values": list(self._templates), "templates": templates} | method

    def __repr__(self) -> str:
        return f"Morph({self._expression_of('morph')!s:.200}, ...)"


def _check_argument(given: Any, what: str, *, is_positive: bool = False) -> Argument:
    if isinstance(given, Real) and not isinstance(given, bool):
        return check_number(given, what, positive=is_positive)
    for one in as_argument(given, what)[1]:
        if isinstance(one, Free) and one.per_bin:
            raise InputError(f"{what} has {one!r}, which differs from bin to bin; multiply its Sample by that instead")
    if is_positive and isinstance(given, Free) and given._parameter.lower < 0:
        raise InputError(f"{what} cannot be negative, but {given!r} can; give it a lower limit")
    return as_strength(given, what)


def _check_count(given: Any, least: int, most: int, what: str) -> int:
    if isinstance(given, bool) or not least <= given <= most:
        raise InputError(f"{what} is a whole number from {least} to {most}, not {given!r}")
    return int(given)


def _numbered(stem: str, first: int, arguments: Any, what: str) -> dict[str, Argument | None]:
    if not isinstance(arguments, list | tuple | np.ndarray) or not len(arguments) or any(a is None for a in arguments):
        raise InputError(f"{what} takes a whole number, or a list of numbers and parameters, not {arguments!r:.80}")
    return {f"{stem}{i}": argument for i, argument in enumerate(arguments, first)}


def _edges_of(binning: Binning, what: str, advice: str = "") -> Array:
    start = f"channel {binning.channel!r}: {what} needs"
    if binning.axes is None or len(binning.axes) != 1 or (edges := binning.axes[0].edges) is None:
        has = "none" if not binning.axes else "categories" if len(binning.axes) == 1 else f"{len(binning.axes)} axes"
        raise InputError(
            f"{start} one axis with edges, and the channel has {has}; give the data as a histogram or as "
            f"(counts, edges){advice}"
        )
    if binning.flow != "drop" and (binning.axes[0].underflow or binning.axes[0].overflow):
        raise InputError(f"{start} bins with two ends, unlike those of flow={binning.flow!r}; use flow='drop'{advice}")
    if not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise InputError(f"{start} finite edges that increase{advice}")
    return np.asarray(edges, dtype=float)


def _around(starts: Mapping[str, float], parameters: Mapping[str, Parameter]) -> Iterator[dict[str, float]]:
    """Each parameter in turn to either side: half of the way to a limit, or else three sigmas or half of its size."""
    for name, start in starts.items():
        one = parameters[name]
        reach = 3 * one.sigma if one.kind == Kind.NORMAL else abs(start) / 2
        for limit, side in () if one.fixed else ((one.lower, -1), (one.upper, 1)):
            is_bounded = math.isfinite(limit) and (one.kind == Kind.FREE or abs(limit - start) < 2 * reach)
            yield {**starts, name: (start + limit) / 2 if is_bounded else start + side * reach}
