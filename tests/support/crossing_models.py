"""Seeded small models that cross a form of the strength with two kinds of uncertainty, and random edits of them.

A `Crossing` builds the hepcount model, and states the same likelihood in plain NumPy. That statement is the model
"written by hand": it shares no code with the package. At most three parameters float, so that a grid can cover them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import hist
import numpy as np
from scipy import special, stats

import hepcount as hc

#: The bins of each channel, in one row of four.
BINS = {"SR1": slice(0, 2), "SR2": slice(2, 3), "CR": slice(3, 4)}
_EDGES = np.array([0.0, 5.0, 10.0])


@dataclass(frozen=True)
class Strength:
    """How the signals depend on the parameters of interest."""

    #: The limits of each parameter of interest.
    limits: dict
    #: What multiplies the signals "a" and "b": for hepcount, and as a function of the parameters.
    strengths: Callable
    factors: Callable
    #: A value of each parameter that is worth asking Asimov data for.
    truth: tuple
    #: Whether the signal grows with the first parameter, from none at zero.
    is_monotonic: bool = False


def _both(function):
    return lambda x: (function(x), function(x))


def _coupling():
    return hc.Free("c", start=0.5, limits=(None, None))


STRENGTHS = {
    "linear": Strength({"mu": (0, np.inf)}, lambda: None, _both(lambda x: x["mu"]), (1.5,), True),
    "signed": Strength(
        {"mu": (-np.inf, np.inf)}, lambda: hc.Free("mu", limits=(None, None)), _both(lambda x: x["mu"]), (-0.3,), True
    ),
    "square": Strength(
        {"c": (-np.inf, np.inf)}, lambda: hc.Formula("c**2", _coupling()), _both(lambda x: x["c"] ** 2), (1.2,)
    ),
    "interference": Strength(
        {"c": (-np.inf, np.inf)},
        lambda: {"a": hc.Formula("-0.7 * c", _coupling()), "b": hc.Formula("c**2", _coupling())},
        lambda x: (-0.7 * x["c"], x["c"] ** 2),
        (1.6,),
    ),
    "pole": Strength(
        {"T": (0, np.inf)}, lambda: hc.Formula("1 / T", hc.Free("T")), _both(lambda x: 1 / x["T"]), (0.7,)
    ),
    "two": Strength(
        {"ra": (0, np.inf), "rb": (0, np.inf)},
        lambda: {"a": hc.Free("ra"), "b": hc.Free("rb")},
        lambda x: (x["ra"], x["rb"]),
        (1.5, 1.0),
        True,
    ),
    "islands": Strength(
        {"c": (-np.inf, np.inf), "rb": (0, np.inf)},
        lambda: {"a": hc.Formula("0.2 * c + c**2", _coupling()), "b": hc.Free("rb")},
        lambda x: (0.2 * x["c"] + x["c"] ** 2, x["rb"]),
        (1.3, 1.0),
    ),
}


@dataclass(frozen=True)
class Nuisance:
    """One nuisance parameter. `penalty(x, centre)` is -2 ln of its constraint term, measured to peak at `centre`."""

    nominal: float
    #: The range that a grid has to cover.
    span: tuple
    penalty: Callable
    #: The prior is the constraint term times this.
    measure: Callable = np.ones_like


def _standard_normal():
    return Nuisance(0.0, (-7, 7), lambda x, centre: (x - centre) ** 2)


def _gamma(mean, std):
    rate = mean / std**2
    return Nuisance(
        mean, (1e-3 * mean, mean + 9 * std), lambda x, centre: 2 * rate * (x - centre * np.log(x)), lambda x: 1 / x
    )


def _beta(a, b):
    return Nuisance(
        a / (a + b),
        (1e-4, 1 - 1e-4),
        lambda x, centre: -2 * (a + b) * (centre * np.log(x) + (1 - centre) * np.log1p(-x)),
        lambda x: 1 / (x * (1 - x)),
    )


#: The nuisance parameters that each kind of uncertainty brings, under the names that hepcount gives them.
UNCERTAINTIES = {
    "norm": {"rate": _standard_normal()},
    "shape": {"tilt": _standard_normal()},
    "free": {"k": Nuisance(1.0, (0, 4), lambda x, centre: 0 * x)},
    "gamma": {"fakes[SR2]": _gamma(3.0, 0.9)},
    "gamma factor": {"flux": _gamma(0.8, 0.15)},
    "beta factor": {"efficiency": _beta(16, 6)},
    "formula": {"slope": _standard_normal()},
    "fractions": {"fraction[SR1]": _beta(9, 6)},
    "correlation": {"jes": _standard_normal(), "jer": _standard_normal()},
    "covariance": {"background_shift[SR2]": Nuisance(0.0, (-10, 10), lambda x, centre: ((x - centre) / 1.5) ** 2)},
    "peak": {"position": Nuisance(5.0, (0, 10), lambda x, centre: ((x - centre) / 0.7) ** 2)},
    "morph": {"mixing": Nuisance(0.5, (0, 1), lambda x, centre: 0 * x)},
    "log-normal factor": {"theory": replace(_standard_normal(), span=(-6, 6))},
    "constraint": {"scale": Nuisance(1.0, (0, 1.6), lambda x, centre: ((x**2 - centre**2) / 0.2) ** 2)},
}
_TILT = np.array([0.15, -0.2, 0.1, 0.0])
_CORRELATION = 0.6
#: The width of the peak, and the ratio of the morph's two templates.
_WIDTH, _MORPHED = 2.5, np.array([2.0, 0.6])


@dataclass(frozen=True)
class Crossing:
    strength: str
    uncertainties: tuple
    counts: np.ndarray
    signals: np.ndarray
    background: np.ndarray
    #: What the edits have changed.
    exposure: float = 1.0
    fixed: dict = field(default_factory=dict)
    unfitted: frozenset = frozenset()
    correlation: float = _CORRELATION
    #: Whether the two bins of "SR1" are one.
    is_merged: bool = False
    #: Where the constraint terms peak, if not at the nominal values: for Asimov data.
    centres: dict = field(default_factory=dict)

    @property
    def form(self):
        return STRENGTHS[self.strength]

    @property
    def nuisances(self):
        return {name: one for kind in self.uncertainties for name, one in UNCERTAINTIES[kind].items()}

    @property
    def floating(self):
        return [name for name in self.nuisances if name not in self.fixed]

    def nominal(self):
        """The values before any fit. One of a correlated pair follows the other where that is fixed."""
        values = {name: one.nominal for name, one in self.nuisances.items()}
        for one, other in (("jes", "jer"), ("jer", "jes")):
            if one in self.fixed:
                values[other] = self.correlation * self.fixed[one]
        return values | self.fixed

    def expected(self, values, tilt=True):
        """The yields of the four bins, on the last axis. `values` holds arrays that broadcast."""
        x = {name: np.asarray(value, float)[..., None] for name, value in (self.fixed | values).items()}
        in_channel = {name: np.isin(range(4), range(4)[bins]) for name, bins in BINS.items()}
        factor_a, factor_b = self.form.factors(x)
        a, b = self.signals
        if "position" in x:
            shares = np.diff(special.ndtr((_EDGES - x["position"]) / _WIDTH))
            a = np.where(in_channel["SR1"], a[:2].sum() * np.tile(shares, 2) / shares.sum(-1, keepdims=True), a)
        if "mixing" in x:
            b = b * np.where(in_channel["SR1"], 1 + x["mixing"] * np.tile(_MORPHED - 1, 2), 1)
        signal = (factor_a * a + factor_b * b) * x.get("efficiency", 1)
        if "fraction[SR1]" in x:
            signal = signal * np.where(in_channel["SR1"], x["fraction[SR1]"], 1 - x["fraction[SR1]"])
        top = self.background * (1 + tilt * x.get("tilt", 0) * _TILT) * x.get("k", 1) * x.get("flux", 1)
        top = top * x.get("scale", 1) * 1.15 ** x.get("rate", 0) * np.exp(0.2 * x.get("theory", 0))
        top = top * np.where(in_channel["CR"], 1, np.exp(x.get("slope", 0) / 8))
        top = top * np.where(in_channel["SR1"], 1.12 ** x.get("jes", 0), 1.1 ** x.get("jer", 0))
        extra = x.get("fakes[SR2]", 3.0) + x.get("background_shift[SR2]", 0)
        return self.exposure * (signal + top + in_channel["SR2"] * extra)

    def merged(self, yields):
        """Where two bins are one, the first holds both and the second is empty."""
        return yields @ np.eye(4)[[0, 0, 2, 3]] if self.is_merged else yields

    def deviance(self, values):
        """-2 ln L up to a constant. It is infinite where a total would be negative with no Shape."""
        is_fitted = ~np.isin(range(4), [i for name in self.unfitted for i in range(4)[BINS[name]]])
        with np.errstate(all="ignore"):
            counts, expected = self.merged(self.counts), np.maximum(self.merged(self.expected(values)), 0)
            terms = 2 * (expected - counts + special.rel_entr(counts, expected))
            terms = np.where(self.merged(self.expected(values, tilt=False)) < 0, np.inf, terms)
            total = terms[..., is_fitted].sum(axis=-1) + self._penalty(self.fixed | values)
        return np.where(np.isnan(total), np.inf, total)

    def _penalty(self, x):
        centres = {name: one.nominal for name, one in self.nuisances.items()} | self.centres
        total = sum(one.penalty(x[name], centres[name]) for name, one in self.nuisances.items())
        if "correlation" in self.uncertainties:
            a, b, rho = x["jes"] - centres["jes"], x["jer"] - centres["jer"], self.correlation
            total = total - a**2 - b**2 + (a**2 - 2 * rho * a * b + b**2) / (1 - rho**2)
        return total

    def model(self):
        """The model before any edit."""
        has = self.uncertainties.__contains__
        keywords = {"strengths": self.form.strengths()}
        if has("fractions"):
            keywords["fractions"] = hc.Dirichlet([9, 6])
        if has("correlation"):
            keywords["correlations"] = {("jes", "jer"): _CORRELATION}
        if has("covariance"):
            keywords["covariance"] = np.diag([0, 0, 1.5**2, 0])
        if has("constraint"):
            keywords["constraints"] = {hc.Formula("scale**2"): (1.0, 0.2)}
        return hc.Model([self._channel(name) for name in BINS], **keywords)

    def _channel(self, name):
        bins, has = BINS[name], self.uncertainties.__contains__
        top = self.background[bins]
        modifiers = {
            "norm": lambda: hc.Norm("rate", 1.15),
            "shape": lambda: hc.Shape("tilt", up=top * (1 + _TILT[bins]), down=top * (1 - _TILT[bins])),
            "free": lambda: hc.Free("k"),
            "gamma factor": lambda: hc.Factor("flux", hc.Gamma(mean=0.8, std=0.15)),
            "formula": lambda: hc.Formula("exp(slope / 8)", hc.Factor("slope", mean=0, std=1)),
            "correlation": lambda: hc.Norm("jes", 1.12) if name == "SR1" else hc.Norm("jer", 1.1),
            "log-normal factor": lambda: hc.Factor("theory", stats.lognorm(0.2)),
            "constraint": lambda: hc.Free("scale"),
        }
        kinds = [kind for kind in modifiers if has(kind) and not (name == "CR" and kind in ("shape", "formula"))]
        background = {"top": hc.Sample(top, *(modifiers[kind]() for kind in kinds))}
        if name == "CR":
            return hc.Channel(name, self.counts[bins], background=background)
        if name == "SR2":
            background["fakes"] = hc.Gamma(mean=3.0, std=0.9) if has("gamma") else 3.0
        efficiency = [hc.Factor("efficiency", hc.Beta(16, 6))] if has("beta factor") else []
        a, b = self.signals[:, bins]
        if name == "SR1" and has("peak"):
            a = hc.Curve.gaussian(hc.Factor("position", mean=5, std=0.7), _WIDTH, events=a.sum())
        if name == "SR1" and has("morph"):
            b = hc.Morph(hc.Free("mixing", start=0.5, limits=(0, 1)), {0: b, 1: b * _MORPHED}, method="vertical")
        signal = {"a": hc.Sample(a, *efficiency), "b": hc.Sample(b, *efficiency)}
        return hc.Channel(name, self.data(name), signal=signal, background=background)

    def data(self, name):
        counts = self.counts[BINS[name]]
        return hist.Hist(hist.axis.Variable(_EDGES, name="m"), data=counts) if name == "SR1" else counts


def crossing(seed):
    """The forms of the strength come in turn. The counts are drawn with a deficit, no signal, or an excess."""
    rng = np.random.default_rng([seed, 22])
    strength = list(STRENGTHS)[seed % len(STRENGTHS)]
    room, kinds = 3 - len(STRENGTHS[strength].limits), []
    for kind in map(str, rng.permutation(list(UNCERTAINTIES))):
        # Two free scales of one sample could not be told apart.
        if len(UNCERTAINTIES[kind]) <= room and not {"free", "constraint"} <= {kind, *kinds}:
            kinds.append(kind)
            room -= len(UNCERTAINTIES[kind])
    size = rng.choice([0.4, 1, 8])
    background = size * rng.uniform(0.6, 1.4, 4) * [14, 8, 5, 60]
    signals = np.sqrt(size) * rng.uniform(0.7, 1.3, (2, 4)) * [[6, 2, 0.5, 0], [0.5, 2, 4, 0]]
    drawn = Crossing(strength, tuple(kinds), np.zeros(4), signals, background)
    truth = dict(zip(drawn.form.limits, drawn.form.truth, strict=True))
    with_signal = drawn.expected(drawn.nominal() | truth)
    without = replace(drawn, signals=0 * signals).expected(drawn.nominal() | truth)
    mean = [without * [0.75, 0.75, 0.75, 1], without, with_signal][rng.integers(3)]
    return replace(drawn, counts=rng.poisson(np.maximum(mean, 0)).astype(float))


# Each edit takes the statement by hand and the model, and returns both edited, or None where it does not apply.


def _fix(hand, model, rng, folder):
    names = [name for name in hand.floating if name != "theory"]
    if not names or hand.exposure != 1:
        return None
    name = str(rng.choice(names))
    one = hand.nuisances[name]
    value = one.nominal + rng.uniform(-0.06, 0.06) * (one.span[1] - one.span[0])
    return replace(hand, fixed=hand.fixed | {name: value}), model.fix({name: value})


def _drop(hand, model, rng, folder):
    names = sorted(set(hand.floating) & {"rate", "tilt", "k", "flux", "efficiency", "jes", "fakes[SR2]", "theory"})
    if not names or hand.fixed:
        return None
    name = str(rng.choice(names))
    fixed = {name: hand.nuisances[name].nominal}
    return replace(hand, fixed=fixed, correlation=0.0), model.drop(parameters=name)


def _leave_out(edit):
    def leave_out(hand, model, rng, folder):
        if hand.unfitted or {"fractions", "free"} & set(hand.uncertainties):
            return None
        return replace(hand, unfitted=frozenset({"CR"})), getattr(model, edit)("CR")

    return leave_out


def _scale(hand, model, rng, folder):
    # Parameters that are counted in events would change their unit.
    if hand.unfitted or hand.is_merged or {"gamma", "covariance"} & set(hand.uncertainties):
        return None
    counts = rng.poisson(3 * hand.counts).astype(float)
    scaled = replace(hand, exposure=3 * hand.exposure, counts=counts)
    return scaled, model.scaled(3).with_data({name: scaled.data(name) for name in BINS})


def _rebin(hand, model, rng, folder):
    if len(hand.form.limits) > 1 and "morph" in hand.uncertainties:  # more unknowns than bins
        return None
    return replace(hand, is_merged=True), model.rebin("SR1", edges=_EDGES[[0, -1]])


def _rename_and_back(hand, model, rng, folder):
    there = model.rename(channels={"SR1": "high mass"}, processes={"top": "t#bar{t}"})
    return hand, there.rename(channels={"high mass": "SR1"}, processes={"t#bar{t}": "top"})


def _split_and_combine(hand, model, rng, folder):
    if {"fractions", "gamma", "covariance", "constraint"} & set(hand.uncertainties) or hand.unfitted:
        return None
    parts = {"x": model.drop(channels="SR1"), "y": model.drop(channels=["SR2", "CR"])}
    joined = hc.combine(parts).rename(channels={"y_SR1": "SR1", "x_SR2": "SR2", "x_CR": "CR"})
    if "correlation" in hand.uncertainties:  # its two parameters were in different parts
        return (replace(hand, correlation=0.0), joined) if not hand.fixed else None
    return hand, joined


def _save_and_load(hand, model, rng, folder):
    path = folder / f"{rng.integers(10**9)}.toml"
    model.save(path)
    return hand, hc.load(path).model


EDITS = {
    "fix": _fix,
    "drop": _drop,
    "mask": _leave_out("mask"),
    "hold out": _leave_out("hold_out"),
    "scale": _scale,
    "rebin": _rebin,
    "rename": _rename_and_back,
    "combine": _split_and_combine,
    "save": _save_and_load,
}


def edited_crossing(seed, folder):
    """The statement by hand, the model and the names of the edits, after up to three random ones."""
    hand, rng, applied = crossing(seed), np.random.default_rng([seed, 23]), []
    model = hand.model()
    for name in map(str, rng.choice(list(EDITS), rng.integers(4), replace=False)):
        if (both := EDITS[name](hand, model, rng, folder)) is not None:
            hand, model = both
            applied.append(name)
    return hand, model, applied
