"""The order, colours and names of processes, which are the same in every panel."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.colors import is_color_like
from matplotlib.typing import ColorType

from hepcount._util.arrays import Array
from hepcount._util.checks import check_choice, check_integer, check_number
from hepcount.errors import InputError
from hepcount.plot._frame.colours import PROCESS_COLOURS, SIGNAL_COLOURS, tint
from hepcount.plot._frame.options import Look, checked_names
from hepcount.plot._frame.text import name_text

if TYPE_CHECKING:
    from hepcount.studies.yields import Yields

_OTHER_COLOUR = "#d9d9d9"


class Layer(NamedTuple):
    """One process, or a sum of several, with the `key` of its artist."""

    key: str
    label: str
    values: Array
    colour: ColorType


class Processes:
    """Chosen from the whole record, so that figures of different channels agree."""

    def __init__(
        self,
        yields: Yields,
        look: Look,
        *,
        top: int,
        order: Sequence[str] | None,
        colors: Mapping[str, ColorType] | None,
        signal_scale: float | Mapping[str, float],
    ) -> None:
        self._look, self._top = look, check_integer(top, "top", minimum=1)
        shares = _shares(yields)
        signals = list(dict.fromkeys(name for one in yields.values() for name in one.signals))
        known = [*shares, *signals]
        self._listed = [] if order is None else [check_choice(n, known, "process") for n in checked_names(order, 0)]
        by_size = sorted(shares, key=lambda name: -shares[name])
        #: From the top of the stack down.
        self._backgrounds, self._signals = self._ordered(by_size), self._ordered(signals)
        named = {*self._listed, *look.labels, *(colors if isinstance(colors, Mapping) else ())}
        has_one_name = len(signals) > len(SIGNAL_COLOURS) or "signal" in look.labels
        #: Many signals, or those that are labelled as "signal", share one entry, unless the user names one of them.
        self._is_summed = has_one_name and named.isdisjoint(set(signals) - {"signal"}) and signals != ["signal"]
        # In the model's order while the palette lasts, so that pre-fit and post-fit figures agree.
        self._background_colours = _cycled(shares if len(shares) <= len(PROCESS_COLOURS) else by_size, PROCESS_COLOURS)
        self._signal_colours = {"signal": SIGNAL_COLOURS[0]} | _cycled(signals, SIGNAL_COLOURS)
        self._colours = _checked_colours(colors, [*known, "signal", "other"])
        self._scales = _checked_scales(signal_scale, ["signal"] if self._is_summed else signals)

    def backgrounds(self, values: Mapping[str, Array]) -> list[Layer]:
        """From the bottom up. The smallest are added up as "Other", unless the user's order lists them."""
        present = [name for name in self._backgrounds if name in values and values[name].any()]
        ranked = sorted(present, key=lambda name: (name not in self._listed, -np.abs(values[name]).sum()))
        others = [name for name in ranked[self._top :] if name not in self._listed]
        others = others if len(others) > 1 else []
        layers = [
            Layer(f"background/{name}", self._label(name), values[name], self._colour(name, self._background_colours))
            for name in present[::-1]
            if name not in others
        ]
        if not others:
            return layers
        label, summed = self._look.name("other", f"Other ({len(others)})"), np.sum([values[n] for n in others], axis=0)
        return [Layer("other", label, summed, self._colours.get("other", _OTHER_COLOUR)), *layers]

    def signals(self, values: Mapping[str, Array], *, as_lines: bool = False) -> list[Layer]:
        """From the bottom up. Only lines are scaled."""
        if self._is_summed and values:
            values = {"signal": np.sum(list(values.values()), axis=0)}
        names, layers = ["signal"] if self._is_summed else self._signals, list[Layer]()
        for name in (name for name in names[::-1] if name in values and values[name].any()):
            scale = self._scales.get(name, 1.0) if as_lines else 1.0
            key = ("signal_line" if as_lines else "signal") + (f"/{name}" if len(names) > 1 else "")
            label = self._label(name) + ("" if scale == 1 else f" \N{MULTIPLICATION SIGN} {scale:g}")
            layers.append(Layer(key, label, scale * values[name], self._colour(name, self._signal_colours, "signal")))
        return layers

    def _ordered(self, names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys([*(name for name in self._listed if name in names), *names]))

    def _label(self, name: str) -> str:
        return self._look.name(name, name.capitalize() if name in ("signal", "background") else name_text(name))

    def _colour(self, name: str, defaults: Mapping[str, ColorType], kind: str = "") -> ColorType:
        return self._colours.get(name, self._colours.get(kind, defaults[name]))


def _shares(yields: Yields) -> dict[str, float]:
    """Each background's share of a channel, summed over channels: a small signal region counts as much as any."""
    shares: defaultdict[str, float] = defaultdict(float)
    for channel in yields.values():
        sums = {name: float(np.abs(one.values(flow=True)).sum()) for name, one in channel.backgrounds.items()}
        for name, size in sums.items():
            shares[name] += size and size / sum(sums.values())
    return dict(shares)


def _cycled(names: Iterable[str], palette: Sequence[str]) -> dict[str, ColorType]:
    """Past the end of the palette, colours get paler."""
    count = len(palette)
    return {name: tint(palette[i % count], 0.55 ** (i // count % 3)) for i, name in enumerate(names)}


def _checked_colours(colours: Mapping[str, ColorType] | None, known: Sequence[str]) -> Mapping[str, ColorType]:
    if not isinstance(colours, Mapping | None):
        raise InputError(f"colors must map processes to colours, as in {{'ttbar': 'gold'}}, not {colours!r:.80}")
    for name, colour in (colours or {}).items():
        check_choice(name, dict.fromkeys(known), "process in colors")
        if not is_color_like(colour):
            raise InputError(f"the colour of {name!r} is none that matplotlib knows: {colour!r:.80}")
    return colours or {}


def _checked_scales(scales: float | Mapping[str, float], signals: Sequence[str]) -> dict[str, float]:
    given = scales if isinstance(scales, Mapping) else dict.fromkeys(signals, scales)
    return {
        check_choice(name, signals, "signal in signal_scale"): check_number(scale, "signal_scale", positive=True)
        for name, scale in given.items()
    }
