"""A process with its systematics, and the mark for Asimov data."""

from __future__ import annotations

from collections import Counter
from typing import Literal, TypeGuard

from hepcount._util.arrays import Array
from hepcount.distributions.gamma import Gamma
from hepcount.distributions.mixture import GammaMixture
from hepcount.errors import InputError
from hepcount.histograms.binned import Binned, YieldsLike, read_binned
from hepcount.model.modifiers.base import ByBin, Modifier


class Sample:
    """A signal or background process with systematics.

    Parameters
    ----------
    yields
        A histogram, a ``(values, edges)`` pair, an array, a number, a `Gamma`, a `Curve` or a `Morph`. It is copied.
    *modifiers
        `Norm`, `Shape`, `Free`, `Factor` and `Formula`. Those of one name share one parameter, across
        samples and channels.
    mc_stat
        Whether the histogram's variances enter as an uncertainty. By default they do for a background
        whose storage tracks them (Weight, Sumw2), and do not for a signal. With True, a histogram of
        whole numbers in plain storage is taken as an unweighted simulation. All backgrounds of a channel share one
        Gamma in each bin (Barlow and Beeston's light method). "own" is as True, but gives this sample a Gamma of its
        own in each bin (their full method), which stays right however a fit scales the sample.

    Examples
    --------
    >>> top = hc.Sample([40, 12], hc.Norm("lumi", 1.02), hc.Shape("jes", up=[43, 14], down=[38, 11]))
    >>> hc.Channel("SR", [45, 16], signal=[1, 3], background={"top": top})
    <Channel 'SR': 2 bins, 61 events, signal 4, background 52>
    """

    #: Whether a channel made it around bare yields. Only those can be an uncertainty that was taken for a process.
    _is_implied = False

    def __init__(
        self,
        yields: YieldsLike | Gamma | GammaMixture | Modifier,
        *modifiers: Modifier,
        mc_stat: bool | Literal["own"] | None = None,
    ) -> None:
        self._yields: Binned | Gamma | GammaMixture | Modifier = (
            yields if is_described(yields) else read_binned(yields, "a Sample's yields")
        )
        for modifier in modifiers:
            if not isinstance(modifier, Modifier):
                hint = "; unpack a list of them with *" if isinstance(modifier, list | tuple) else ""
                raise InputError(
                    f"a modifier is a Norm, a Shape, a Free, a Factor or a Formula, not {modifier!r:.80}{hint}"
                )
        uses = Counter((type(m).__name__, m.name) for m in modifiers if not isinstance(m, ByBin))
        for (kind, name), count in uses.items():
            if count > 1:
                raise InputError(f"a Sample has {kind}({name!r}) {count} times; give it once")
        if not (isinstance(mc_stat, bool | None) or (isinstance(mc_stat, str) and mc_stat == "own")):
            raise InputError(f"mc_stat must be True, False, 'own' or None, not {mc_stat!r}")
        self._modifiers, self._mc_stat = modifiers, mc_stat

    @property
    def yields(self) -> Array | Gamma | GammaMixture | Modifier:
        """The yields before any modifier: an array, or the distribution, curve or morph that was given."""
        return self._yields.inner if isinstance(self._yields, Binned) else self._yields

    @property
    def modifiers(self) -> tuple[Modifier, ...]:
        """The modifiers, in the order in which they were given."""
        return self._modifiers

    def __repr__(self) -> str:
        return f"Sample({', '.join(['...', *map(repr, self._modifiers)])})"


class Asimov:
    """Marks observed counts as expected ("Asimov") data, which need not be whole numbers.

    ``Channel("ee", Asimov(h_expected), ...)``. Every result from such data says so.

    Parameters
    ----------
    yields
        The expected counts, in any form that a `Channel` takes.

    Examples
    --------
    >>> hc.Channel("SR", hc.Asimov(5.75), signal=0.75, background=5)
    <Channel 'SR': 1 bin, 5.75 events (Asimov), signal 0.75, background 5>
    """

    def __init__(self, yields: YieldsLike) -> None:
        self._yields = read_binned(yields, "Asimov data")


def is_described(yields: object) -> TypeGuard[Gamma | GammaMixture | Modifier]:
    """Whether the yields are a distribution or a function of parameters, and not numbers."""
    return isinstance(yields, Gamma | GammaMixture) or (isinstance(yields, Modifier) and yields._is_yields)
