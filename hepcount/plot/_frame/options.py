"""The keywords that all figures share, the words that follow from them, and checks of a figure's arguments."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol, TypedDict

from hepcount._util.checks import as_floats, check_choice, check_cl, check_name, check_number
from hepcount.errors import InputError
from hepcount.model.patterns import matching
from hepcount.plot._frame.style import STYLES
from hepcount.plot._frame.text import latex_if_valid, name_text

ASIMOV = "Asimov data"
_MOST_MASKED_NAMED = 2


class Options(TypedDict, total=False):
    """The keywords that every plot function takes; the docstring of `hepcount.plot` explains them."""

    style: str
    experiment: str | None
    status: str | None
    luminosity: float | str | Mapping[str, float | str] | None
    energy: float | str | None
    labels: Mapping[str, str] | None
    warnings: bool
    notes: bool


class Described(Protocol):
    """What a record says of its parameters and of its data."""

    @property
    def labels(self) -> Mapping[str, str]: ...
    @property
    def units(self) -> Mapping[str, str]: ...
    @property
    def is_asimov(self) -> bool: ...
    @property
    def masked(self) -> tuple[str, ...]: ...


class About(NamedTuple):
    """The same for a record that has only some of these."""

    labels: Mapping[str, str] = MappingProxyType({})
    units: Mapping[str, str] = MappingProxyType({})
    is_asimov: bool = False
    masked: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Look:
    """`Options` after their checks. Every text is ready to draw, and empty if it was not given."""

    style: str
    experiment: str
    status: str
    conditions: str
    #: The conditions of the panels that have a luminosity of their own, by patterns of channels.
    own_conditions: Mapping[str, str]
    labels: Mapping[str, str]
    units: Mapping[str, str]
    shows_warnings: bool
    shows_notes: bool
    is_asimov: bool
    masked: tuple[str, ...]

    @classmethod
    def from_options(cls, options: Options, record: Described | None = None) -> Look:
        """The `record` adds its parameters' labels and units, and what kind of data it rests on."""
        record = About() if record is None else record
        for key in options:
            check_choice(key, Options.__annotations__, "plot option")
        style = check_choice(options.get("style", "ROOT"), STYLES, "style")
        given = {} if options.get("labels") is None else options["labels"]
        if not isinstance(given, Mapping):
            raise InputError(f"labels must map names to labels, as in {{'mu': 'Signal events'}}, not {given!r:.80}")
        luminosity: Any = options.get("luminosity")
        by_channel = luminosity if isinstance(luminosity, Mapping) else {}
        energy = _quantity(options.get("energy"), "energy", "TeV")
        labels = {**{name: label for name, label in record.labels.items() if label != name}, **given}
        return cls(
            style=style,
            experiment=_optional_text(options.get("experiment"), "experiment"),
            status=_optional_text(options.get("status"), "status"),
            conditions=_conditions(style, None if by_channel else luminosity, energy),
            own_conditions={
                check_name(key, "a key of luminosity"): _conditions(style, one, energy)
                for key, one in by_channel.items()
            },
            labels={name: _optional_text(label, f"the label of {name!r}") for name, label in labels.items()},
            # A label given for one figure stands alone, since it may name a unit of its own.
            units={name: latex_if_valid(u) for name, u in record.units.items() if name not in given},
            shows_warnings=bool(options.get("warnings", False)),
            shows_notes=bool(options.get("notes", options.get("warnings", False))),
            is_asimov=record.is_asimov,
            masked=record.masked,
        )

    def for_panel(self, owner: str) -> Look:
        """With the luminosity of the channel that a panel's name starts with. The last pattern that matches counts."""
        names = [owner[:end] for end in range(len(owner) + 1) if owner[end : end + 1] in ("", "/")]
        found = [text for pattern, text in self.own_conditions.items() if owner and matching(pattern, names)]
        return replace(self, conditions=found[-1]) if found else self

    @property
    def observed(self) -> str:
        """What to call a result that was computed from the counts."""
        return "Asimov" if self.is_asimov else "Unmasked data" if self.masked else "Observed"

    @property
    def data_remark(self) -> str:
        """Empty for data that are simply what was seen."""
        count = len(self.masked)
        names = ", ".join(map(self.name, self.masked)) if count <= _MOST_MASKED_NAMED else f"{count} channels"
        return ", ".join(filter(None, (ASIMOV if self.is_asimov else "", f"{names} blinded" if count else "")))

    def name(self, name: str, default: str | None = None) -> str:
        """What to draw for the name of a parameter, channel, process or method."""
        return self.labels.get(name) or default or (r"$\mu$" if name == "mu" else name_text(name))

    def with_unit(self, name: str) -> str:
        return self.name(name) + (f" [{self.units[name]}]" if name in self.units else "")

    def inverse_root(self, name: str) -> str:
        """The prior that is called "jeffreys"."""
        return f"{self.name(name)}$^{{-1/2}}$".replace("$$", "")

    def bayesian(self, prior: str) -> str:
        """What to call a limit under a prior, whose description also says in brackets how it was made."""
        prior = re.sub(r" \(.*\)", "", prior)
        jeffreys = re.fullmatch(r"prior (.+)\^-1/2", prior)
        short = f"prior {self.inverse_root(jeffreys[1])}" if jeffreys else name_text(prior)
        return self.name("bayesian", f"Bayesian ({short})")

    def axis(self, name: str) -> str:
        """The same for an axis, where a plain mu is spelled out."""
        is_plain_mu = name == "mu" and name not in self.labels and name not in self.units
        return r"Signal strength $\mu$" if is_plain_mu else self.with_unit(name)


def _optional_text(text: object, what: str) -> str:
    return "" if text is None else latex_if_valid(check_name(text, what))


def _conditions(style: str, luminosity: float | str | None, energy: str) -> str:
    exposure = _quantity(luminosity, "luminosity", "fb$^{-1}$")
    if style == "CMS":
        return f"{exposure} ({energy})" if exposure and energy else exposure or energy
    return ", ".join(filter(None, (energy and rf"$\sqrt{{s}}$ = {energy}", exposure)))


def _quantity(value: float | str | None, what: str, unit: str) -> str:
    if value is None or isinstance(value, str):
        return _optional_text(value, what)
    return f"{check_number(value, what, positive=True):g} {unit}"


def expect(record: object, attribute: str, what: str) -> None:
    """Refuse the wrong kind of record."""
    if not hasattr(type(record), attribute) and not hasattr(record, attribute):
        raise InputError(f"this plot takes {what}, not {type(record).__name__}")


def checked_names(names: str | Iterable[str], least: int) -> list[str]:
    listed = [names] if isinstance(names, str) else list(names) if hasattr(names, "__iter__") else []
    if len({check_name(name, "each of the names") for name in listed}) != len(listed) or len(listed) < least:
        raise InputError(f"names must list {least} or more different quantities, not {names!r:.80}")
    return listed


def levels_of(cl: float | Sequence[float]) -> list[float]:
    """One level or several, from the lowest up."""
    levels = sorted({check_cl(level) for level in as_floats(cl, "cl").ravel()})
    if not levels:
        raise InputError("cl must hold at least one level")
    return levels
