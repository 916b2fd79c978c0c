"""Priors as curves: beside a posterior, or in a figure of their own."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hepcount._util.arrays import Array
from hepcount._util.checks import as_floats, check_choice
from hepcount.bayes.priors import Prior
from hepcount.errors import InputError
from hepcount.plot._frame.canvas import AxesLike, Drawing, open_canvas
from hepcount.plot._frame.colours import BAYESIAN, tint
from hepcount.plot._frame.options import About, Look, Options, expect
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._frame.text import name_text, sentence
from hepcount.plot._posteriors.curves import Span, draw_curve, frame_span, grid_over
from hepcount.results.curves import StoredPrior

if TYPE_CHECKING:
    from hepcount.distributions.univariate import Distribution

#: How many widths of the likelihood the figure of a prior shows on either side of the best fit.
_REACH = 5.0


class PriorSlice:
    """A fit's prior along one parameter, with any other parameters of interest at their best fit."""

    def __init__(self, prior: Prior, parameter: str | None = None) -> None:
        names = prior.parameters
        self.parameter = names[0] if parameter is None else check_choice(parameter, names, "parameter of interest")
        self._prior, self._name, self._row = prior, prior.name, names.index(self.parameter)
        axis = prior._axes[self._row]
        self.limits, self.is_slice = (axis.lower, axis.upper), len(names) > 1
        self.is_normalised = math.isfinite(axis.std) and not self.is_slice
        centre, reach = float(prior._centre[self._row]), _REACH * axis.scale
        ends = [centre - reach, centre + reach]
        if math.isfinite(axis.std):
            ends += axis.cuts
        self.span = max(min(ends), axis.lower), min(max(ends), axis.upper)

    def pdf(self, x: Array) -> Array:
        return np.asarray(self._prior.pdf(*self._points(x)))

    def relative_error(self, x: Array, anchor: float) -> Array:
        """The Monte Carlo error of the density's ratio to its value at `anchor`."""
        errors = self._prior._errors(self._points(np.append(x, anchor)))
        return np.asarray(np.linalg.norm(errors[:, :-1] - errors[:, -1:], axis=0))

    def label(self, look: Look) -> str:
        if (name := self._name) in ("reference", "flat"):
            return f"{name} prior"
        return "prior " + (look.inverse_root(self.parameter) if name == "jeffreys" else name_text(name))

    def _points(self, x: Array) -> Array:
        points = np.repeat(self._prior._centre[:, None], len(x), axis=1).astype(float)
        points[self._row] = x
        return points


class StoredSlice(PriorSlice):
    """The same from a stored result, as far as the figure of that result needs it."""

    def __init__(self, prior: StoredPrior, parameter: str) -> None:
        self.parameter, self.is_slice, self._name = parameter, len(prior.curves) > 1, prior.name
        self._curve = prior.curves[parameter]

    def pdf(self, x: Array) -> Array:
        return self._curve.pdf(x)


def slice_of(prior: Prior | StoredPrior | None, parameter: str) -> PriorSlice | None:
    """None for a parameter that is not of interest."""
    if isinstance(prior, StoredPrior):
        return StoredSlice(prior, parameter) if parameter in prior.curves else None
    return PriorSlice(prior, parameter) if prior is not None and parameter in prior.parameters else None


def prior(
    prior: Prior,
    ax: AxesLike = None,
    *,
    parameter: str | None = None,
    span: tuple[float, float] | None = None,
    **options: Unpack[Options],
) -> Drawing:
    """The prior of a parameter of interest, with its Monte Carlo error as a band if it was sampled.

    A prior that is not normalised is scaled to 1 in the middle of the range. A joint prior of several parameters is
    drawn along one of them, with the others at their best fit.

    Parameters
    ----------
    prior
        `Result.prior`.
    ax
        The axes to draw on; by default, a new figure.
    parameter
        Its name; by default, the first.
    span
        The range (low, high) to show; by default, five widths of the likelihood around the best fit.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "prior", "boundary" and, for a sampled prior, "band".
    """
    if not isinstance(prior, Prior):
        raise InputError(f"this plot takes the prior of a fit, as in result.prior, not {type(prior).__name__}")
    about = About(
        {one.name: one.label for one in prior._axes if one.label},
        {one.name: one.unit for one in prior._axes if one.unit},
    )
    look, along = Look.from_options(options, about), PriorSlice(prior, parameter)
    shown = along.span if span is None else _checked_span(span, along.limits)
    x, inner = grid_over(shown), np.linspace(*shown, 51)[1:-1]
    heights = along.pdf(inner)
    anchor = len(inner) // 2 if heights[len(inner) // 2] > 0.1 * np.median(heights) else int(heights.argmax())
    unit = 1.0 if along.is_normalised else float(heights[anchor]) or 1.0
    density, error = along.pdf(x) / unit, along.relative_error(x, inner[anchor])
    # A pole at an end runs off the top.
    ceiling = float(min(density.max(), 2 * heights.max() / unit)) or 1.0
    with open_canvas(ax, look) as canvas:
        (panel,) = canvas.axes
        entries: list[Entry] = [
            (canvas.keep("prior", draw_curve(panel, x, density, ceiling)), sentence(along.label(look)))
        ]
        if error.any():
            low, high = np.minimum(density * np.exp([-error, error]), 1.08 * ceiling)
            band = panel.fill_between(x, low, high, color=tint(BAYESIAN, 0.3), linewidth=0)
            entries.append((canvas.keep("band", band), "Monte Carlo error"))
        canvas.keep("boundary", tuple(frame_span([panel], shown, along.limits)))
        panel.set(xlabel=look.axis(along.parameter), ylim=(0, 1.08 * ceiling))
        panel.set_ylabel("Prior density" + " (arbitrary scale)" * (not along.is_normalised))
        canvas.write(panel, Overlay(entries, notes=["The other parameters are at their best fit"] * along.is_slice))
        return canvas.finish()


def draw_prior(
    ax: Axes, prior: Distribution | Prior | PriorSlice, posterior: Distribution, span: Span, ceiling: float
) -> tuple[Line2D, str]:
    """A distribution is drawn as it is. The prior of a fit may have no integral, so it is scaled to be seen."""
    expect(prior, "pdf", "a distribution or result.prior as a prior")
    prior = PriorSlice(prior) if isinstance(prior, Prior) else prior
    x, label = grid_over(span), "Prior"
    density = np.asarray(prior.pdf(x), dtype=float)
    if isinstance(prior, PriorSlice):
        at_median = prior.pdf(np.clip([posterior.median()], *span))
        typical = np.append(density[len(x) // 5 : -len(x) // 5], at_median).max()
        density = density * (0.4 * ceiling / typical if typical else 1.0)
        label = f"Prior ({'slice, ' * prior.is_slice}arbitrary scale)"
    width = 0.75 * mpl.rcParams["lines.linewidth"]
    return draw_curve(ax, x, density, ceiling, linestyle="--", linewidth=width), label


def _checked_span(span: Span, limits: Span) -> Span:
    ends = np.clip(as_floats(span, "span"), *limits)
    if ends.shape != (2,) or not -math.inf < ends[0] < ends[1] < math.inf:
        raise InputError(f"span must be a finite (low, high) that overlaps the parameter's limits, not {span!r:.80}")
    return float(ends[0]), float(ends[1])
