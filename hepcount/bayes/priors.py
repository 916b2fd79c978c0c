"""Priors of the parameters of interest."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, ndtr

from hepcount._numerics.quadrature import ImproperError, LogDensity
from hepcount._util.arrays import Array, unwrap
from hepcount._util.checks import as_floats, check_choice
from hepcount._util.drawable import Drawable
from hepcount._util.tables import format_measurement
from hepcount.distributions.adapters import ScipyDistribution, as_distribution, is_distribution
from hepcount.distributions.density import Density
from hepcount.distributions.gamma import Gamma
from hepcount.distributions.mixture import GammaMixture
from hepcount.distributions.reweighting import Reweighting
from hepcount.distributions.univariate import ClosedForm, Distribution
from hepcount.errors import InputError, WarningText
from hepcount.likelihood.interest import ParameterOfInterest
from hepcount.likelihood.likelihood import Likelihood
from hepcount.model.parameters import Kind

NAMED_PRIORS = ("reference", "jeffreys", "flat")
#: A sampled prior's error is propagated with at most this many draws, as each takes memory for every source of error.
_MOST_REWEIGHTED = 100_000
#: A posterior's quantiles at which the error of its prior is taken, and the probability that each stands for.
_LEVELS = expit(np.linspace(-10, 10, 201))
_LEVEL_WEIGHTS = _LEVELS * (1 - _LEVELS)


class _HasDensity(Protocol):
    """A distribution of scipy.stats."""

    def logpdf(self, x: Any, /) -> Any: ...


#: The prior of one parameter: a name, a distribution, or a function that returns the density.
SinglePrior: TypeAlias = str | Distribution | Callable[[Any], Any] | _HasDensity
#: What a fit takes: one prior for all parameters of interest, a mapping by name, or the prior of an earlier fit.
PriorLike: TypeAlias = "SinglePrior | Mapping[str, SinglePrior] | Prior"
D = TypeVar("D", bound=Distribution)
#: The quadrature is cut around at most this many of the highest peaks, and of the largest steps, of a user's function.
_MOST_PEAKS, _MOST_STEPS = 12, 24


class PriorAxis(NamedTuple):
    """What engines need to know of the prior along one parameter."""

    name: str
    #: The parameter's limits, less what the prior excludes.
    lower: float
    upper: float
    #: The likelihood's rough width.
    scale: float
    #: Where the prior has features that a search for the posterior must not miss.
    cuts: tuple[float, ...] = ()
    #: The prior is as smooth as a Gamma of this shape; infinite if it may have steps.
    sharpness: float = 0.0
    #: The prior's own width, if it was given as a distribution.
    std: float = math.inf
    #: ln of its integral between the limits, if that is known.
    log_integral: float | None = None
    #: As figures show the parameter.
    label: str = ""
    unit: str | None = None
    #: Where an earlier posterior that serves as the prior is known; beyond, it is too low or zero.
    known: tuple[float, float] = (-math.inf, math.inf)


class Term(NamedTuple):
    """A factor of the prior, as a function of points (k, N) in its own parameters."""

    description: str
    log_density: LogDensity
    #: Independent Monte Carlo errors (E, N) of the log density.
    errors: Callable[[Array], Array] | None = None
    warnings: tuple[WarningText, ...] = ()
    #: The point (k,) around which a joint factor was computed.
    centre: Array | None = None
    #: The log density for a toy's auxiliary data (P,) and best fit (P,), if it depends on those.
    for_toy: Callable[[Array, Array], LogDensity] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Prior(Drawable):
    """The prior that a fit used for its parameters of interest.

    Attributes
    ----------
    name
        "reference", "jeffreys", "flat", or a short description of the user's prior.
    description
        What it is and how it was made: exact, sampled or approximate.

    Examples
    --------
    Over a known background b, the reference prior is proportional to (mu + b)^-1/2.

    >>> prior = hc.Fitter(hc.Channel("lab", 5, signal=1, background=4)).fit().prior
    >>> prior
    <Prior: exact reference prior>
    >>> prior.pdf([0, 12]).tolist()
    [0.5, 0.25]
    """

    name: str
    description: str
    _axes: tuple[PriorAxis, ...]
    #: The factors, each with the positions of its parameters among the axes.
    _terms: tuple[tuple[list[int], Term], ...]
    #: A point (K,) through which slices are drawn.
    _centre: Array

    _figure = "prior"

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters of interest, in the order that `pdf` takes them."""
        return tuple(axis.name for axis in self._axes)

    def pdf(self, mu: ArrayLike, *others: ArrayLike) -> Any:
        """The density; up to a constant unless the prior was given as a distribution.

        Parameters
        ----------
        mu, *others
            Values of each of `parameters`: numbers, or arrays that broadcast together.

        Returns
        -------
        float or array
            Zero outside the limits.
        """
        if 1 + len(others) != len(self._axes):
            raise InputError(f"this prior needs a value for each of {list(self.parameters)}, but got {1 + len(others)}")
        given = [as_floats(values, name) for values, name in zip((mu, *others), self.parameters, strict=True)]
        try:
            points = np.array(np.broadcast_arrays(*given))
        except ValueError:
            raise InputError(f"values of shapes {[values.shape for values in given]} do not go together") from None
        if np.isnan(points).any():
            raise InputError("the values hold NaN")
        with np.errstate(over="ignore"):
            return unwrap(np.exp(self._log_density(points.reshape(len(points), -1))).reshape(points.shape[1:]))

    def _log_density(self, values: Array) -> Array:
        """At points (K, N), or at values (N,) of a lone parameter; -inf outside the limits."""
        points = np.atleast_2d(values)
        lower, upper = np.array([axis[1:3] for axis in self._axes]).T[..., None]
        inside = ((points >= lower) & (points <= upper) & np.isfinite(points)).all(axis=0)
        logs, kept = np.full(len(inside), -np.inf), points[:, inside]
        if kept.size:
            with np.errstate(divide="ignore"):
                logs[inside] = sum(term.log_density(kept[rows]) for rows, term in self._terms)
        return logs

    def _errors(self, values: Array) -> Array:
        """Independent Monte Carlo errors (E, N) of `_log_density`. An exact prior has none."""
        points = np.atleast_2d(values)
        parts = [term.errors(points[rows]) for rows, term in self._terms if term.errors]
        return np.vstack([np.empty((0, points.shape[1])), *parts])

    def _propagate(self, posterior: D, values: Array | None = None, points: Array | None = None) -> D:
        """The posterior of any quantity, with this prior's Monte Carlo error added to its own.

        `values` (N,) are draws of the quantity and `points` (K, N) those of the parameters of interest. The
        posterior of a lone parameter of interest needs neither.
        """
        if not self._is_sampled or not math.isfinite(posterior.mean()):
            return posterior
        if values is None or points is None:
            values = posterior.ppf(_LEVELS)
            return posterior._with_prior_error(Reweighting(values, _LEVEL_WEIGHTS, self._errors(values)))
        stride = math.ceil(len(values) / _MOST_REWEIGHTED)
        values, points = values[::stride], np.atleast_2d(points)[:, ::stride]
        return posterior._with_prior_error(Reweighting(values, np.ones(len(values)), self._errors(points)))

    def _for_toy(self, auxiliary: Array, best: Array) -> Prior:
        """The prior of an analyst who saw a toy's auxiliary data (P,), and found its best fit (P,).

        It reuses the sums and toys of this one. A reference prior of independent bins stays as it is.
        """
        terms = [
            (rows, term if term.for_toy is None else Term(term.description, term.for_toy(auxiliary, best)))
            for rows, term in self._terms
        ]
        return replace(self, _terms=tuple(terms))

    @property
    def _is_sampled(self) -> bool:
        return any(term.errors for _, term in self._terms)

    @property
    def _warnings(self) -> tuple[WarningText, ...]:
        return tuple(warning for _, term in self._terms for warning in term.warnings)

    def _fingerprint(self) -> tuple[str, bytes]:
        """Tells priors apart when runs are merged; two functions can share a name."""
        logs = [np.empty(0)]
        for rows, term in self._terms:
            if (axis := self._axes[rows[0]]).sharpness:
                x = axis.scale * np.outer([-1, 1], np.geomspace(1e-3, 1e3, 200)).ravel()
                x = np.append(x, axis.cuts)
                with np.errstate(divide="ignore"):
                    logs.append(np.clip(term.log_density(x[None, (x > axis.lower) & (x < axis.upper)]), -1e6, 1e6))
        return self.description, (np.round(np.concatenate(logs), 4) + 0.0).tobytes()

    def __repr__(self) -> str:
        return f"<Prior: {self.description}>"


def make_prior(
    given: PriorLike,
    likelihood: Likelihood,
    pois: Sequence[ParameterOfInterest],
    reference: Callable[[list[int]], Term],
) -> Prior:
    """The prior that a fit was asked for. `reference` gives the joint reference prior of some of the `pois`.

    Any other free parameter that a mapping names follows the `pois` as a further axis.
    """
    pois = [*pois, *_further_parameters(given, likelihood, [poi.name for poi in pois])]
    names = tuple(poi.name for poi in pois)
    if isinstance(given, Prior):
        if given.parameters != names:
            raise InputError(f"this prior is one of {list(given.parameters)}, but the fit is of {list(names)}")
        axes = tuple(_within_limits(axis, poi) for axis, poi in zip(given._axes, pois, strict=True))
        if axes == given._axes:
            return given
        return replace(given, _axes=axes, _centre=np.clip(given._centre, *np.transpose([axis[1:3] for axis in axes])))
    chosen = [given.get(name, "reference") if isinstance(given, Mapping) else given for name in names]
    if not pois:
        _check_kind(given if not isinstance(given, Mapping) else "flat", "a parameter")
        return Prior("none", "no parameter of interest", (), (), np.empty(0))
    read = [_read(one, poi) for one, poi in zip(chosen, pois, strict=True)]
    terms = [([row], term) for row, (_, _, term) in enumerate(read) if term is not None]
    if rows := [row for row, (_, _, term) in enumerate(read) if term is None]:
        terms.append((rows, reference(rows)))
    labels, axes = [label for label, _, _ in read], tuple(axis for _, axis, _ in read)
    description = terms[0][1].description
    if len({term.description for _, term in terms}) > 1:
        description = "; ".join(f"{', '.join(names[i] for i in rows)}: {term.description}" for rows, term in terms)
    name = labels[0] if len(set(labels)) == 1 else ", ".join(map(": ".join, zip(names, labels, strict=True)))
    nominal = likelihood.parameters.nominal[[poi.index for poi in pois]]
    centre = np.clip(nominal, *np.transpose([axis[1:3] for axis in axes]))
    for rows, term in terms:
        centre[rows] = centre[rows] if term.centre is None else term.centre
    return Prior(name, description, axes, tuple(terms), centre)


def _within_limits(axis: PriorAxis, poi: ParameterOfInterest) -> PriorAxis:
    """The axis of another fit's prior, cut at this model's limits."""
    lower, upper = max(axis.lower, poi.lower), min(axis.upper, poi.upper)
    if lower >= upper:
        raise InputError(f"the prior of {poi.name} is zero between its limits, {poi.lower:g} and {poi.upper:g}")
    if (lower, upper) == (axis.lower, axis.upper):
        return axis
    cuts = tuple(cut for cut in axis.cuts if lower < cut < upper)
    return axis._replace(lower=lower, upper=upper, cuts=cuts, log_integral=None)


def prior_without(prior: Prior, names: Collection[str]) -> Prior:
    """The prior of the other parameters, for the model in which these are fixed."""
    kept = [row for row, name in enumerate(prior.parameters) if name not in names]
    terms = [(rows, term) for rows, term in prior._terms if set(rows) & set(kept)]
    if not all(set(rows) <= set(kept) for rows, _ in terms):
        raise InputError(f"a joint reference prior is improper; give {', '.join(names)} a proper prior of its own")
    return replace(
        prior,
        _axes=tuple(prior._axes[row] for row in kept),
        _terms=tuple(([kept.index(row) for row in rows], term) for rows, term in terms),
        _centre=prior._centre[kept],
    )


def _further_parameters(given: PriorLike, likelihood: Likelihood, pois: list[str]) -> list[ParameterOfInterest]:
    """The free nuisance parameters that have a prior of their own, in the model's order."""
    parameters = likelihood.parameters
    free = [parameters.names[row] for row in parameters.of_kind(Kind.FREE) if parameters.names[row] not in pois]
    if isinstance(given, Prior):
        return [ParameterOfInterest(likelihood, name) for name in free if name in given.parameters]
    if not isinstance(given, Mapping):
        return []
    for name, prior in given.items():
        if name in parameters.names and name not in (*pois, *free):
            raise InputError(
                f"{name!r} is fixed, or has its prior from the model; only a free parameter takes one here"
            )
        check_choice(name, (*pois, *free), "parameter in the prior")
        if name in free and isinstance(prior, str) and prior == "reference":
            raise InputError(f"the reference prior is for parameters of interest; add {name!r} to poi=")
    return [ParameterOfInterest(likelihood, name) for name in free if name in given]


def log_normalisation(prior: Prior, shared: Collection[str] = ()) -> float:
    """ln of the prior's integral. An improper one is refused, or counts as 1 if its parameters are `shared`."""
    total = 0.0
    for rows, term in prior._terms:
        axis, names = prior._axes[rows[0]], [prior._axes[row].name for row in rows]
        if axis.log_integral is not None:
            total += axis.log_integral
        elif len(rows) == 1 and (density := _as_density(term, axis)) is not None:
            total += density._log_integral
        elif not set(names) <= set(shared):
            raise InputError(
                f"the prior of {', '.join(names)} ({term.description}) is improper: it has no finite integral, so its "
                "arbitrary constant would set the result. Give a proper prior, such as Gamma(mean=..., std=...)"
            )
    return total


def _as_density(term: Term, axis: PriorAxis) -> Density | None:
    """The prior of one parameter, normalised; None if it is improper."""
    if not (axis.sharpness or math.isfinite(axis.upper - axis.lower)):
        return None
    centre, ends = min(max(0.0, axis.lower), axis.upper), {"lower": axis.lower, "upper": axis.upper}
    try:
        return Density(lambda x: term.log_density(x[None]), centre, axis.scale, cuts=axis.cuts, **ends)
    except ImproperError:
        return None


def proper_priors(likelihood: Likelihood, prior: Prior) -> dict[int, Distribution]:
    """By row, the priors that free parameters can be drawn from. One with two limits and no other prior is uniform."""
    parameters, found = likelihood.parameters, dict[int, Distribution]()
    terms = {prior._axes[rows[0]].name: (term, prior._axes[rows[0]]) for rows, term in prior._terms if len(rows) == 1}
    for row in parameters.of_kind(Kind.FREE).tolist():
        name, (lower, upper) = parameters.names[row], parameters.support(row)
        if name in terms and (density := _as_density(*terms[name])) is not None:
            found[row] = density
        elif name not in prior.parameters and math.isfinite(upper - lower):
            found[row] = Density(np.zeros_like, lower, upper - lower, lower=lower, upper=upper)
    return found


def _check_kind(given: object, name: str) -> None:
    if isinstance(given, str):
        check_choice(given, NAMED_PRIORS, "prior")
    elif not is_distribution(given) and not callable(given):
        raise InputError(
            f"a prior is 'reference', 'jeffreys', 'flat', a distribution or a function of {name}, not {given!r:.80}"
        )


def _read(given: SinglePrior, poi: ParameterOfInterest) -> tuple[str, PriorAxis, Term | None]:
    """One parameter's prior, with its name. The reference prior has no term yet, as it may be a joint one."""
    _check_kind(given, poi.name)
    axis = PriorAxis(poi.name, poi.lower, poi.upper, poi.scale, label=poi.label, unit=poi.unit)
    if is_distribution(given):
        return _from_distribution(as_distribution(given, f"the prior of {poi.name}"), axis)
    if callable(given):
        function = _PriorFunction(given, poi.name, (poi.lower, poi.upper))
        name = getattr(given, "__name__", "function").replace("<lambda>", "function")
        axis = axis._replace(cuts=function.features(poi.scale), sharpness=math.inf)
        return name, axis, _term_of_one(f"the user's prior ({name})", function)
    if given == "jeffreys":
        if poi.lower < 0:
            raise InputError(
                f"the prior 'jeffreys' is {poi.name}^-1/2, and {poi.name!r} can be negative; use 'reference', which "
                "is the Jeffreys prior of the model itself, or 'flat'"
            )
        return "jeffreys", axis, _term_of_one(f"prior {poi.name}^-1/2", _log_inverse_root)
    return str(given), axis, _term_of_one("flat prior", np.zeros_like) if given == "flat" else None


def _term_of_one(description: str, log_density: LogDensity) -> Term:
    """From a function of the values (N,) of one parameter."""
    return Term(description, partial(_at_first_row, log_density))


def _at_first_row(function: LogDensity, points: Array) -> Array:
    return function(points[0])


def _log_inverse_root(mu: Array) -> Array:
    return np.asarray(-0.5 * np.log(mu))


def _from_distribution(given: Distribution, axis: PriorAxis) -> tuple[str, PriorAxis, Term]:
    lower, upper = max(axis.lower, given.support()[0]), min(axis.upper, given.support()[1])
    mass = given.sf(lower) - given.sf(upper) if given.cdf(lower) > 0.5 else given.cdf(upper) - given.cdf(lower)
    if lower >= upper or mass <= 0:
        raise InputError(
            f"the prior of {axis.name} has no probability between its limits, {axis.lower:g} and {axis.upper:g}; "
            f"its support is {given.support()[0]:g} to {given.support()[1]:g}"
        )
    parts: tuple[Distribution, ...] = given.components if isinstance(given, GammaMixture) else (given,)
    if isinstance(given, ScipyDistribution):
        # Quantiles exist where moments do not, as for a Cauchy distribution.
        name, points = repr(given), given.ppf(ndtr([-5, -3, -1, 0, 1, 3, 5])).tolist()
        std = (points[4] - points[2]) / 2
    else:
        name, std = f"{type(given).__name__}({format_measurement(given.mean(), given.std())})", given.std()
        points = [part.mean() + part.std() * step for part in parts for step in (-8, -3, 0, 3, 8)]
    sharpness = math.inf
    if isinstance(given, Gamma | GammaMixture):
        sharpness = max((part.mean() / part.std()) ** 2 for part in parts)
    axis = axis._replace(
        lower=lower,
        upper=upper,
        cuts=tuple(point for point in points if lower < point < upper),
        sharpness=sharpness,
        std=std,
        log_integral=math.log(mass),
        known=axis.known if isinstance(given, ClosedForm) else given._known_range(),
    )
    errors = partial(_errors_of_sampled_prior, given) if given.mean_error() else None
    return name, axis, _term_of_one(f"prior {name}", given.logpdf)._replace(errors=errors)


def _errors_of_sampled_prior(earlier: Distribution, points: Array) -> Array:
    """Two errors (2, N) of the log density of a sampled posterior: those of its mean and of its width."""
    scores = (points[0] - earlier.mean()) / earlier.std()
    return np.asarray(np.array([scores, scores**2 / math.sqrt(2)]) * earlier.mean_error() / earlier.std())


class _PriorFunction:
    """The logarithm of the user's density, which may take arrays or one number at a time."""

    def __init__(self, function: Callable[[Any], Any], name: str, limits: tuple[float, float]) -> None:
        self._function, self._name, self._limits = function, name, limits

    def __call__(self, x: Array) -> Array:
        return self._checked_log(x, self._values(x))

    def features(self, scale: float) -> tuple[float, ...]:
        """Peaks and steps, from a dense scan in units of the likelihood's width."""
        grid, logs = self._scan(scale * np.union1d(np.geomspace(1e-9, 1e6, 3000), np.linspace(0.01, 60, 6000)))
        if not np.isfinite(logs).any():
            steps = np.union1d(np.geomspace(1e-20, 1e20, 100_000), np.geomspace(1e-2, 1e4, 700_000))
            grid, logs = self._scan(scale * steps)
        logs = np.maximum(logs, -1e4)
        rises = np.diff(logs)
        peaks = 1 + np.flatnonzero((rises[:-1] > 1e-9) & (rises[1:] <= 0))
        peaks = peaks[np.argsort(-logs[peaks])[:_MOST_PEAKS]]
        sizes = np.abs(rises)
        jumps = 1 + np.flatnonzero(sizes[1:-1] > 1e-3 + 20 * np.minimum(sizes[:-2], sizes[2:]))
        jumps = jumps[np.argsort(-sizes[jumps])[:_MOST_STEPS]]
        around = np.concatenate([peaks + offset for offset in (-30, -5, 0, 5, 30)] + [jumps, jumps + 1])
        return tuple(np.unique(grid[np.clip(around, 0, len(grid) - 1)]).tolist())

    def _scan(self, steps: Array) -> tuple[Array, Array]:
        """To both sides of zero, ending early where a formula such as 1/(1 + exp(mu)) overflows for good.

        That is an error only if the posterior reaches so far.
        """
        lower, upper = self._limits
        grid = np.unique(min(max(0.0, lower), upper) + np.outer([-1, 1], steps))
        grid = grid[(grid > lower) & (grid < upper)]
        density = self._values(grid)
        finite = np.flatnonzero(np.isfinite(density))
        kept = slice(finite[0] if lower < 0 else 0, finite[-1] + 1) if len(finite) > 2 else slice(None)
        return grid[kept], self._checked_log(grid[kept], density[kept])

    def _values(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            try:
                values = self._function(x.copy())
            except (TypeError, ValueError):
                values = None
            if np.shape(values) != x.shape:
                values = [self._one(value) for value in x.tolist()]
            return as_floats(np.asarray(values) * 1.0, "what the prior returns")

    def _one(self, x: float) -> float:
        try:
            return float(self._function(x))
        except OverflowError:
            return math.inf
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(f"the prior fails at {self._name} = {x:g}: {error}") from error

    def _checked_log(self, x: Array, density: Array) -> Array:
        """A pole at a limit is no error."""
        if not (good := (density >= 0) & (density < np.inf) | np.isin(x, self._limits)).all():
            first = int(np.argmin(good))
            raise InputError(
                f"the prior returns {density[first]:g} at {self._name} = {x[first]:g}; it must return a density "
                f"(not its logarithm), finite and not negative for every {self._name} between its limits"
            )
        with np.errstate(all="ignore"):
            return np.asarray(np.log(density))
