"""Minuit's own answers on a surface: Minos and its contour as checks, and the object that the user is handed."""

from __future__ import annotations

import html
import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from iminuit import Minuit
from iminuit.util import Matrix, MError, MErrors, Params

from hepcount._util.arrays import Array
from hepcount.errors import WarningText
from hepcount.frequentist.intervals.contours import ContourLine
from hepcount.frequentist.intervals.curve import ParameterProfile, Piece, PieceEnd
from hepcount.frequentist.intervals.surface import LikelihoodSurface
from hepcount.likelihood.likelihood import Likelihood
from hepcount.optimize.minuit import Deviance, run_migrad

BY_MINOS = "Minos"
BY_GRID = "a grid of fits"
BY_NEWTON = "profile likelihood by Newton steps"
#: Minos agrees if it comes within this share of the error; its own precision is about 1%.
_AGREEMENT = 0.03
#: For an error of next to nothing: a share of the parameter's rough width.
_ROUNDING = 1e-6
#: With more other parameters than this, Minos is slow unless Newton steps profile them inside its cost.
_MOST_FOR_MINUIT = 12
#: Minuit's contour is computed at this many points.
_CHECKED_POINTS = 8
#: The user's Minuit gets a tenth of the default tolerance, which leaves the ends of Minos half a percent off.
_TOLERANCE = 0.01
#: The fields of an `MError`, in the order of its constructor.
_FIELDS = getattr(MError, "__slots__", None) or tuple(MError.__annotations__)


class Verdict(NamedTuple):
    method: str
    warnings: tuple[WarningText, ...] = ()


class _Stretched:
    """The cost with one parameter replaced by t, which is 0 at the best fit, and -z and z at the ends of a piece.

    Minos' interval does not depend on the parametrisation, but its search does: it fails on a straight line, as from
    a best fit at a limit, and on steps into what is forbidden. In t its first guess is the end that it has to check.
    """

    def __init__(self, cost: Deviance, curve: ParameterProfile, z: float, piece: Piece) -> None:
        self._cost, self._place = cost, cost.names.index(curve.name)
        self._centre, self._range = cost.start[self._place], cost.limits[self._place]
        reach = np.array([end.value - curve.best for end in piece]) / cost.units[self._place]
        # From a best fit at a boundary, both signs of t lead to the other end, by its square.
        is_empty = np.abs(reach) <= _ROUNDING
        self._power, order = 1 + int(is_empty.any()), np.where(is_empty, [1, 0], [0, 1])
        self._stretch = reach[order] / z**self._power
        self.names, self.fixed = cost.names, cost.fixed
        self.start, self.steps, self.limits = cost.start.copy(), cost.steps.copy(), cost.limits.copy()
        self.start[self._place], self.steps[self._place] = 0.0, 1.0
        self.limits[self._place] = [
            side * (z if piece[i].at_boundary else np.inf) for side, i in zip((-1, 1), order, strict=True)
        ]

    def __call__(self, values: Array) -> float:
        return self._cost(self._plain(values))

    def gradient(self, values: Array) -> Array:
        gradient, t = self._cost.gradient(self._plain(values)).copy(), values[self._place]
        gradient[self._place] *= self._power * abs(t) ** (self._power - 1) * self._stretch[int(t > 0)] * np.sign(t)
        return gradient

    def g2(self, values: Array) -> Array:
        """Rough second derivatives, which iminuit takes from 2.32 on. They save Minos four calls in five."""
        return np.asarray(2 / self.steps**2)

    def value_at(self, t: float) -> float:
        """The parameter, in the units of the plain cost."""
        low, high = self._range
        return float(min(max(self._centre + self._stretch[int(t > 0)] * abs(t) ** self._power, low), high))

    def _plain(self, values: Array) -> Array:
        plain = np.array(values)
        plain[self._place] = self.value_at(values[self._place])
        return plain


def check_by_minos(curve: ParameterProfile, z: float, piece: Piece) -> Verdict:
    """Whether Minos finds both ends of this piece, with fits of its own from the best fit."""
    scale, found = curve.surface.likelihood.scales[curve.index], list[list[float]]([[], []])

    def agrees(end: PieceEnd, others: list[float]) -> bool:
        allowed = _AGREEMENT * abs(end.value - curve.best) + _ROUNDING * scale
        return any(
            abs(other - end.value) <= allowed for other in ([curve.best, *others] if end.at_boundary else others)
        )

    if not math.isfinite(piece.upper.value - piece.lower.value):
        return Verdict(BY_NEWTON)
    for ends in _minos_runs(curve, z, piece):
        for end in ends:
            found[end > curve.best].append(end)
        if ends and all(map(agrees, piece, found)):
            return Verdict(BY_MINOS)
    warnings = tuple(
        WarningText(
            "minos-disagrees",
            f"Minos puts the {which} end of {curve.name!r} at {others[-1]:.4g}, and Newton steps at {end.value:.4g}, "
            "which is the one given; the likelihood may have a kink or another minimum there, so see its scan",
        )
        for which, end, others in zip(("lower", "upper"), piece, found, strict=True)
        if others and not end.at_boundary and not agrees(end, others)
    )
    return Verdict(f"{BY_NEWTON}, as Minos {'disagrees' if warnings else 'did not find it'}", warnings)


def _minos_runs(curve: ParameterProfile, z: float, piece: Piece) -> Iterator[list[float]]:
    """The valid ends of each attempt: first on the stretched cost, which is quick, and then on the plain one."""

    def errors(minuit: Minuit) -> list[float]:
        if not minuit.valid:
            return []
        minuit.errordef = z**2
        error = minuit.minos(curve.name).merrors[curve.name]
        return [
            error.min + end
            for end, is_valid in ((error.lower, error.lower_valid), (error.upper, error.upper_valid))
            if is_valid
        ]

    for cost in _costs(curve.surface, [curve.index]):
        if curve.name in cost.names:
            stretched, unit = _Stretched(cost, curve, z, piece), float(cost.units[cost.names.index(curve.name)])
            yield [unit * stretched.value_at(t) for t in errors(run_migrad(stretched))]
            yield [unit * end for end in errors(run_migrad(cost))]


def check_by_minuit(surface: LikelihoodSurface, rows: Sequence[int], cl: float, line: ContourLine) -> Verdict:
    """Whether the points of Minuit's contour lie on this line. It cannot follow one that a boundary cuts."""
    names = [surface.likelihood.parameters.names[row] for row in rows]
    verdict = Verdict(BY_GRID)
    for cost in () if line.at_boundary.any() else _costs(surface, rows):
        minuit = run_migrad(cost)
        minuit.strategy = 1
        if not (set(names) <= set(cost.names) and minuit.migrad().valid):
            continue
        points = minuit.mncontour(*names, cl=cl, size=_CHECKED_POINTS)
        if len(points) < _CHECKED_POINTS or not np.isfinite(points).all():
            continue
        points = points * cost.units[[minuit.var2pos[name] for name in names]]
        gaps = _distances_to(line.points / np.ptp(line.points, axis=0), points / np.ptp(line.points, axis=0))
        if gaps.max() < _AGREEMENT / 2:
            return Verdict(f"{BY_GRID}, with which Minuit's contour agrees")
        text = (
            f"Minuit's contour of {names[0]!r} and {names[1]!r} passes through ({points[gaps.argmax(), 0]:.4g}, "
            f"{points[gaps.argmax(), 1]:.4g}), and the one given does not; the likelihood may have a kink or another "
            "minimum there"
        )
        verdict = Verdict(f"{BY_GRID}, as Minuit's contour disagrees", (WarningText("minos-disagrees", text),))
    return verdict


def _distances_to(line: Array, points: Array) -> Array:
    segments, offsets = np.diff(line, axis=0), points[:, None] - line[:-1]
    shares = np.clip((offsets * segments).sum(axis=2) / (segments**2).sum(axis=1), 0, 1)
    return np.asarray(np.linalg.norm(offsets - shares[..., None] * segments, axis=2).min(axis=1))


def contour_level(cl: float) -> float:
    """The chi-squared quantile for two degrees of freedom."""
    return -2 * math.log1p(-cl)


def _costs(surface: LikelihoodSurface, shown: Sequence[int]) -> Iterator[Deviance]:
    """The whole cost if that is small, and then the one in which Newton steps profile the other parameters."""
    likelihood, x = surface.likelihood, surface.best.x[:, 0]
    others = int((~likelihood.parameters.fixed).sum()) - len(surface.hold) - len(shown)
    for is_profiled in (False, True):
        if others > 0 if is_profiled else others <= _MOST_FOR_MINUIT:
            yield Deviance(likelihood, likelihood.data, x, shown, held=surface.hold, profile_others=is_profiled)


def minuit_for_user(likelihood: Likelihood, x: Array, rows: Sequence[int], held: Collection[int]) -> Minuit:
    """At the best fit x, in the user's units, after Migrad, Hesse and Minos for the parameters in `rows`."""
    cost = Deviance(likelihood, likelihood.data, x, rows, held=held, rescale=False)
    has_markup = any(set(name) & set("<>&") for name in likelihood.parameters.names)
    minuit = run_migrad(cost, _PlainMinuit if has_markup else Minuit)
    minuit.strategy, minuit.tol = 1, _TOLERANCE
    names = [name for row in rows if (name := likelihood.parameters.names[row]) in minuit.parameters]
    if minuit.nfit and minuit.migrad().hesse().valid and names:
        minuit.minos(*names)
    return minuit


class _AsText:
    """iminuit writes names into its HTML as they are, so a notebook is given the plain tables instead."""

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(str(self))}</pre>'


class _PlainParams(_AsText, Params):  # type: ignore[misc]
    __slots__ = ()


class _PlainError(_AsText, MError):  # type: ignore[misc]
    pass


class _PlainErrors(_AsText, MErrors):  # type: ignore[misc]
    __slots__ = ()


class _PlainMatrix(_AsText, Matrix):  # type: ignore[misc]
    __slots__ = ()


class _PlainMinuit(_AsText, Minuit):  # type: ignore[misc]
    @property
    def params(self) -> Params:
        return _PlainParams(super().params)

    @property
    def init_params(self) -> Params:
        return _PlainParams(super().init_params)

    @property
    def merrors(self) -> MErrors:
        return _PlainErrors(
            (name, _PlainError(*(getattr(error, field) for field in _FIELDS)))
            for name, error in super().merrors.items()
        )

    @property
    def covariance(self) -> Matrix | None:
        return None if (matrix := super().covariance) is None else matrix.view(_PlainMatrix)
