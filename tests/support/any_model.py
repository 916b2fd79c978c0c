"""Seeded random models that together have every feature of `hc.Model`.

`any_model(seed)` is the model. `Recipe(seed)` is the same as plain numbers, which a test can change and then build:
that is "the model built by hand" that an edit must equal. Each model is small, gives no warning and can be fitted.
With `extended=True` a seed also gets some of: factors of any distribution, bin centres, a curve, a morph, MC statistics
of a sample's own, constraints on formulas and a held-out channel.
"""

from dataclasses import dataclass, field

import boost_histogram as bh
import numpy as np
from scipy import stats

import hepcount as hc

#: Between them, the first this many seeds have every feature.
SEEDS = range(12)

#: Factors whose definition is the same wherever they stand. `name` gives the names to use.
FACTORS = {
    "k": lambda name: hc.Free(name("k"), start=1.1, limits=(0, 8)),
    "transfer": lambda name: hc.Free(name("transfer"), per_bin=True),
    "flux": lambda name: hc.Factor(name("flux"), hc.Gamma(mean=1.1, std=0.15)),
    "counted": lambda name: hc.Factor(name("counted"), hc.Gamma.from_counts(24, exposure=25)),
    "efficiency": lambda name: hc.Factor(name("efficiency"), hc.Beta.from_counts(17, 20)),
    "purity": lambda name: hc.Factor(name("purity"), hc.Beta(12, 3)),
    "scale": lambda name: hc.Factor(name("scale"), mean=1, std=0.08),
    "uniform": lambda name: hc.Factor(name("uniform"), stats.uniform(0.8, 0.4)),
    "skewed": lambda name: hc.Formula(f"sqrt(`{name('skewed')}`)", hc.Factor(name("skewed"), stats.lognorm(0.2))),
    "tilt": lambda name: hc.Formula(f"exp(`{name('tilt')}` * x)", hc.Factor(name("tilt"), mean=0, std=0.05)),
    "formula": lambda name: hc.Formula(
        f"sqrt(`{name('k')}`) * exp(`{name('slope')}` / 4)", hc.Factor(name("slope"), mean=0, std=0.5)
    ),
}

STRENGTHS = {
    "default": lambda name: None,
    "signed": lambda name: hc.Free(name("r"), start=0.5, limits=(None, None), label=r"$\sigma$", unit="fb"),
    "bounded": lambda name: hc.Free(name("r"), limits=(0, 40)),
    "two": lambda name: {name("ggH"): hc.Free(name("r")), name("VBF"): hc.Free(name("r_VBF"), limits=(-1, None))},
    "coupling": lambda name: hc.Formula(f"`{name('g')}`**2", hc.Free(name("g"))),
    "one known": lambda name: {name("VBF"): 0.5},
}


def weighted(values, variances):
    h = bh.Histogram(bh.axis.Regular(len(values), 0, len(values)), storage=bh.storage.Weight())
    h.view().value, h.view().variance = values, variances
    return h


@dataclass
class Process:
    #: "known", "simulated", "own", "gamma", "sideband", "mixture", "curve" or "morph".
    kind: str
    nominal: np.ndarray
    std: np.ndarray
    #: Factors up and down, and yields up and down, by parameter.
    norms: dict = field(default_factory=dict)
    shapes: dict = field(default_factory=dict)
    #: Keys of FACTORS.
    factors: list = field(default_factory=list)

    def sample(self, name, exposure):
        mean, std = exposure * self.nominal, exposure * self.std
        yields = {
            "known": lambda: mean,
            "simulated": lambda: weighted(mean, std**2),
            "own": lambda: weighted(mean, std**2),
            "curve": lambda: hc.Curve.exponential(hc.Factor(name("fall"), mean=0, std=0.2), events=mean.sum()),
            "morph": lambda: hc.Morph(
                hc.Factor(name("mixing"), hc.Beta(8, 8)), {0: 0.8 * mean, 1: 1.2 * mean[::-1]}, method="vertical"
            ),
            "gamma": lambda: hc.Gamma(mean=mean, std=std),
            "sideband": lambda: hc.Gamma.from_counts(np.round(2 * self.nominal - 0.5), exposure=2 / exposure),
            "mixture": lambda: hc.GammaMixture([hc.Gamma(mean=f * mean[0], std=std[0]) for f in (0.9, 1.1)], [1, 1]),
        }[self.kind]()
        return hc.Sample(
            yields,
            *(hc.Norm(name(key), up=up, down=down) for key, (up, down) in self.norms.items()),
            *(hc.Shape(name(key), up=exposure * up, down=exposure * down) for key, (up, down) in self.shapes.items()),
            *(FACTORS[key](name) for key in self.factors),
            mc_stat={"simulated": True, "own": "own"}.get(self.kind),
        )


@dataclass
class Region:
    #: None is masked.
    observed: object
    signal: dict
    background: dict


class Recipe:
    """Signal regions "SR1" and "SR2" (one bin), a control region "CR" with the bins of "SR1", and a small "VR"."""

    def __init__(self, seed, extended=False):
        self._rng = rng = np.random.default_rng([seed, 11])
        size = 1 + (seed + 1) % 3
        self.regions = {
            "SR1": self._region(size, ["ggH", "VBF"], 8),
            "SR2": self._region(1, ["ggH"], 5),
            "CR": self._region(size, [], 40),
            "VR": self._region(2, [], 10),
        }
        self._add_factors(seed)
        bins = 2 * size + 3
        root = rng.normal(0, 0.25, (bins, bins + 2))
        self.strengths = list(STRENGTHS)[seed % len(STRENGTHS)]
        self.fractions = rng.uniform(4, 12, 2) if seed % 5 == 2 else None
        #: The mean and std of the shared background's total, its shares, and whether those are a Dirichlet.
        self.shared = (6.0, 1.5, rng.uniform(2, 6, bins), seed % 8 == 3) if seed % 4 == 3 else None
        self.covariance = root @ root.T if seed % 3 == 1 else None
        self.correlations = {("jes", "lumi"): float(rng.choice([0.6, -0.4]))} if seed % 2 else {}
        self.floored = [[], list(self.regions), [], ["SR1"]][seed // 2 % 4]
        self.groups = {"detector": ["jes", "lumi"]} if seed % 3 else {}
        self.poi = ["k"] if seed % 12 == 6 else None
        self.fixed = {"xsec": 0.5} if seed % 5 == 4 else {}
        if seed % 4 == 1:
            self.regions["VR"].observed = None
        if seed % 7 == 5:
            self.regions["SR1"].observed = hc.Asimov(self.regions["SR1"].observed + 0.25)
        self.constraints, self.held_out = {}, []
        if extended:
            self._extend(seed)

    def channels(self, names=None, exposure=1):
        name = _namer(names)

        def samples(processes):
            return {name(key): process.sample(name, exposure) for key, process in processes.items()} or None

        return [
            hc.Channel(name(key), one.observed, signal=samples(one.signal), background=samples(one.background))
            for key, one in self.regions.items()
        ]

    def keywords(self, names=None, exposure=1):
        name, shared = _namer(names), None
        if self.shared is not None:
            mean, std, shares, is_dirichlet = self.shared
            total = hc.Gamma(mean=exposure * mean, std=exposure * std)
            shared = hc.GammaDirichlet(total, hc.Dirichlet(shares) if is_dirichlet else shares / shares.sum())
        return {
            "fractions": None if self.fractions is None else hc.Dirichlet(self.fractions),
            "shared_background": shared,
            "correlations": {(name(a), name(b)): rho for (a, b), rho in self.correlations.items()},
            "covariance": None if self.covariance is None else exposure**2 * self.covariance,
            "strengths": STRENGTHS[self.strengths](name),
            "poi": self.poi and [name(key) for key in self.poi],
            "floor": {name(key): "process" for key in self.floored if key in self.regions},
            "groups": {group: [name(key) for key in members] for group, members in self.groups.items()},
            "constraints": {
                text.format(*(f"`{name(key)}`" for key in keys)): pair
                for (text, *keys), pair in self.constraints.items()
            },
        }

    def model(self, names=None, exposure=1):
        """`names` gives other names to any channels, processes and parameters; `exposure` multiplies every yield."""
        model = hc.Model(self.channels(names, exposure), **self.keywords(names, exposure))
        model = (
            model.hold_out([_namer(names)(key) for key in held])
            if (held := [key for key in self.held_out if key in self.regions])
            else model
        )
        return model.fix({_namer(names)(key): value for key, value in self.fixed.items()}) if self.fixed else model

    def processes(self):
        return [one for region in self.regions.values() for one in (region.signal | region.background).values()]

    def _region(self, size, signals, events):
        rng = self._rng
        kinds = ["gamma", "sideband", "known", *["mixture"] * (size == 1)]
        background = {
            "top": self._process("simulated", size, events, every_systematic=True),
            "diboson": self._process(rng.choice(["simulated", "known"]), size, events / 3),
            "fakes": self._process(rng.choice(kinds), size, 3),
        }
        if signals and rng.random() < 0.5:
            background["interference"] = self._process("known", size, -0.5)
        signal = {key: self._process(rng.choice(["known", "simulated", "gamma"]), size, 2.5) for key in signals}
        return Region(rng.poisson(sum(one.nominal for one in (signal | background).values())), signal, background)

    def _process(self, kind, size, events, every_systematic=False):
        rng = self._rng
        nominal = events * rng.uniform(0.6, 1.4, size)
        if kind == "sideband":
            nominal = (np.round(2 * nominal) + 0.5) / 2
        process = Process(str(kind), nominal, np.abs(nominal) * rng.uniform(0.05, 0.25, size))
        for key in ("lumi", "xsec", "jes"):
            if (every_systematic and key != "jes") or rng.random() < 0.3:
                process.norms[key] = rng.uniform(1.02, 1.25), rng.uniform(0.8, 1.0)
        for key in ("jes", "pdf"):
            if every_systematic or rng.random() < 0.3:
                # Small processes get variations that reach zero within a few sigma, where the floor acts.
                shift = rng.uniform(-1, 1, size) * (0.1 if every_systematic else 0.6)
                process.shapes[key] = nominal * (1 + shift), nominal * (1 - shift * rng.choice([1, 0.6, 0]))
        return process

    def _add_factors(self, seed):
        sr1, sr2, control, validation = (one.background for one in self.regions.values())
        for processes in (sr2, validation):
            processes["top"].factors.append("k")
        self.regions["SR2"].signal["ggH"].factors += [["efficiency"], [], ["scale"]][seed % 3]
        # The control region measures one free factor in each bin, or one for all.
        for processes in (sr1, control):
            processes["top"].factors.append("transfer" if seed % 4 == 2 else "k")
        if seed % 4 == 2:
            sr2["top"].factors.clear()
        for processes in (sr1, validation):
            processes["diboson"].factors += [["flux"], ["purity"], ["counted", "scale"], [], ["formula"]][seed % 5]

    def _extend(self, seed):
        sr1, sr2, control, _ = (one.background for one in self.regions.values())
        if seed % 2 == 0:
            sr1["top"].kind = control["top"].kind = "own"
        if seed % 3 != 2:
            sr1["curve"] = Process(["curve", "morph"][seed % 3], np.abs(sr1["diboson"].nominal), sr1["diboson"].std)
        for processes in (sr1, sr2):
            processes["diboson"].factors += [["uniform"], ["skewed"], ["tilt"], []][seed % 4]
        self.constraints = [
            {},
            {("{} + {}", "k", "lumi"): (1.1, 0.8)},
            {("{} * exp({} / 5)", "k", "xsec"): (1.1, 0.4)},
        ][seed // 2 % 3]
        self.held_out = ["VR"] if seed % 5 in (1, 3) and seed % 4 != 2 else []


def any_model(seed, extended=False):
    return Recipe(seed, extended).model()


def _namer(names):
    return lambda key: (names or {}).get(key, key)
