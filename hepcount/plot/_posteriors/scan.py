"""The scan of the profile likelihood, with all uncertainties and with the statistical one alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.special import ndtri

from hepcount._util.checks import ONE_SIGMA, check_choice
from hepcount._util.tables import format_level
from hepcount.errors import Advice, InputError
from hepcount.frequentist.profile import Profile
from hepcount.plot._frame.canvas import AxesLike, Drawing, PanelGrid, open_canvas
from hepcount.plot._frame.colours import FREQUENTIST, GUIDE
from hepcount.plot._frame.options import Look, Options, expect, levels_of
from hepcount.plot._frame.overlay import Entry, Overlay
from hepcount.plot._frame.text import typeset_measurements
from hepcount.plot._posteriors.curves import Pieces, Span, ends_of, frame_span, pieces_text
from hepcount.results.result import FrequentistResult, Result, frequentist_result

if TYPE_CHECKING:
    from hepcount.frequentist.profile import Profile


def with_profile(record: Result | Profile) -> FrequentistResult:
    if isinstance(record, Profile):
        return frequentist_result(record, record._likelihood)
    expect(record, "marginal", "the Result of Fitter.fit(), or fitter.profile()")
    return record


def chosen_parameter(result: FrequentistResult, parameter: str | None) -> str:
    """The one that was asked for, or the first parameter of interest."""
    if parameter is not None:
        return check_choice(parameter, result.parameters, "parameter")
    if not result.poi:
        raise InputError(f"this fit has no parameter of interest; choose one to draw {Advice.PARAMETER}")
    return result.poi[0]


def confidence_set(profile: Profile, cl: float, parameter: str) -> Pieces:
    """The profile likelihood's interval, or its pieces if it has several."""
    pieces = profile.region(cl, parameter=parameter)
    return pieces if len(pieces) > 1 else (profile.interval(cl, parameter=parameter),)


DEVIANCE_AXIS = "\N{MINUS SIGN}2 Δ ln $L$"
_POINTS = 61
#: The scan goes this many sigma beyond its highest level.
_BEYOND = 0.9


def likelihood_scan(
    result: Result | Profile,
    ax: AxesLike = None,
    *,
    parameter: str | None = None,
    cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    stat_only: bool = True,
    **options: Unpack[Options],
) -> Drawing:
    """The rise of -2 ln L against one parameter, with all others profiled, and its statistics-only curve.

    The legend gives the best fit with the distances to the ends of its one-sigma interval.

    Parameters
    ----------
    result
        From `Fitter.fit` or `Fitter.profile`.
    ax
        The axes to draw on; by default, a new figure.
    parameter
        Its name; by default, the first parameter of interest.
    cl
        The levels to mark, at the quantiles of a chi-squared with one degree of freedom.
    stat_only
        Adds the scan with the constrained nuisance parameters held at their best fit, if that is another curve.
    **options
        See `hepcount.plot`.

    Returns
    -------
    Drawing
        With "profile", "stat_only", "levels" and "boundary".
    """
    fit = with_profile(result)
    look, name, levels = Look.from_options(options, fit), chosen_parameter(fit, parameter), levels_of(cl)
    highest = math.sqrt(deviance_at(levels[-1])) + _BEYOND
    profiles = {"profile": fit.profile}
    if stat_only and (held := statistical_profile(fit, name)) is not None:
        profiles["stat_only"] = held
    sets = {key: confidence_set(profile, ONE_SIGMA, name) for key, profile in profiles.items()}
    span, limits = _span(fit.profile, name, 1.05 * highest)
    with open_canvas(ax, look, PanelGrid((7.0, 5.6))) as canvas:
        (panel,), entries = canvas.axes, list[Entry]()
        for key, text in zip(profiles, _texts(fit.profile.values[name], list(sets.values())), strict=True):
            style = {"linestyle": "--", "color": "black"} if key == "stat_only" else {}
            curve = draw_scan(panel, profiles[key], name, sets[key], span, highest**2, **style)
            what = "Stat. only:" if key == "stat_only" else "Total:" if len(profiles) > 1 else "Best fit:"
            entries.append((canvas.keep(key, curve), f"{what} {text} {look.units.get(name, '')}".strip()))
        canvas.keep("levels", tuple(_draw_level(panel, level) for level in levels))
        canvas.keep("boundary", tuple(frame_span([panel], span, limits)))
        panel.set(xlabel=look.axis(name), ylabel=DEVIANCE_AXIS, ylim=(0, highest**2))
        canvas.write(
            panel,
            Overlay(entries, warnings=fit.profile.warnings, keep_range=True, handle_length=2.4, text_scale=1.15),
        )
        return canvas.finish()


def statistical_profile(result: FrequentistResult, name: str) -> Profile | None:
    """The profile without systematics, unless there are none, or `name` is one of them."""
    held: Profile | None = result.stat_only
    if held is None or name not in held.values:
        return None
    total = ends_of(confidence_set(result.profile, ONE_SIGMA, name))
    try:
        alone = ends_of(confidence_set(held, ONE_SIGMA, name))
    except InputError:
        return None
    is_same = len(total) == len(alone) and np.allclose(total, alone, rtol=1e-6, atol=0)
    return None if is_same or len(set(alone)) == 1 else held


def deviance_at(cl: float) -> float:
    """The chi-squared quantile for one degree of freedom."""
    return float(ndtri((1 - cl) / 2) ** 2)


def draw_scan(ax: Axes, profile: Profile, name: str, pieces: Pieces, span: Span, top: float, **style: Any) -> Line2D:
    """The curve up to `top`. Each piece gets points of its own, since it may be a small part of the span."""
    parts = [np.linspace(*span, _POINTS), np.array([profile.values[name]])]
    for piece in pieces:
        low, high = np.clip(list(piece), *span)
        parts += [np.linspace(low, high, 21), np.linspace(3 * low - 2 * high, 3 * high - 2 * low, 31)]
    scan = profile.scan(np.unique(np.clip(np.concatenate(parts), *span)), parameter=name)
    (curve,) = ax.plot(scan.values, np.minimum(scan.deviance, 100 * top), **{"color": FREQUENTIST, **style})
    # The y range may grow to make room for the legend; the curve still ends at the top.
    curve.set_clip_path(mpl.patches.Rectangle((0, -top), 1, 2 * top, transform=ax.get_yaxis_transform()))
    return curve


def _span(profile: Profile, name: str, sigmas: float) -> tuple[Span, Span]:
    """The range that stays within so many sigma, and the parameter's limits where it reaches them."""
    pieces = confidence_set(profile, min(math.erf(sigmas / math.sqrt(2)), 1 - 1e-15), name)
    first, last = pieces[0], pieces[-1]
    low, high = first.lower, last.upper
    if not math.isfinite(high - low):
        low, high = profile.scan(parameter=name).values[[0, -1]]
    limits = first.lower if first.lower_at_boundary else -math.inf, last.upper if last.upper_at_boundary else math.inf
    return (low, high), limits


def _texts(best: float, sets: Sequence[Pieces]) -> list[str]:
    """The best fit with its errors, all to the same digit; or the pieces, where there are several."""
    texts = typeset_measurements([best] * len(sets), [(pieces[0].lower, pieces[-1].upper) for pieces in sets])
    return [text if len(one) == 1 else pieces_text(one, sets[0]) for text, one in zip(texts, sets, strict=True)]


def _draw_level(ax: Axes, cl: float) -> Line2D:
    """A line across, named just outside the frame, where no curve can cross the name."""
    size, height = 0.75 * mpl.rcParams["font.size"], deviance_at(cl)
    place: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "va": "center"}
    ax.annotate(format_level(cl), (1, height), (0.4 * size, 0), color=GUIDE, fontsize=size, **place)
    return ax.axhline(height, color=GUIDE, linestyle=":", linewidth=0.5 * mpl.rcParams["lines.linewidth"])
