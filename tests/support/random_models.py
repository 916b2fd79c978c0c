"""Small random models, each written twice: as a hepcount Fitter, and as plain numbers to integrate directly."""

from dataclasses import dataclass, field

import numpy as np
from brute_force import dirichlet_rule, gamma_rule, poisson, product_rule

import hepcount as hc


def as_prior(parts):
    """A Gamma or a mixture from a list of (weight, shape, rate)."""
    gammas = [hc.Gamma(shape=a, rate=r) for _, a, r in parts]
    return gammas[0] if len(parts) == 1 else hc.GammaMixture(gammas, [w for w, _, _ in parts])


def random_parts(rng, components=1):
    shapes, means = np.exp(rng.uniform(-1.5, 3, components)), rng.uniform(0.3, 3, components)
    return list(zip(rng.dirichlet(np.full(components, 3.0)), shapes, shapes / means, strict=True))


@dataclass
class Model:
    """Channels c0, c1, ... hold the `bins` listed. Sources b0, b1, ... belong to channels of one bin."""

    counts: np.ndarray
    signal: np.ndarray
    known: np.ndarray
    bins: list
    sources: dict = field(default_factory=dict)
    fractions: np.ndarray | None = None
    #: The shared background: a number or (shape, rate), times fixed shares or a Dirichlet of that concentration.
    total: float | tuple | None = None
    shares: np.ndarray | None = None
    shares_are_fixed: bool = True

    @property
    def with_signal(self):
        return [c for c, bins in enumerate(self.bins) if self.signal[bins].any()]

    def fitter(self):
        channels = []
        for c, bins in enumerate(self.bins):
            background = {f"b{j}": as_prior(parts) for j, parts in enumerate(self.sources.get(bins[0], []))}
            if self.known[bins].any():
                background["known"] = self.known[bins]
            signal = self.signal[bins] if c in self.with_signal else None
            channels.append(hc.Channel(f"c{c}", self.counts[bins], signal=signal, background=background or None))
        shared = None
        if self.total is not None:
            total = as_prior([(1, *self.total)]) if isinstance(self.total, tuple) else hc.Gamma(mean=self.total, std=0)
            shared = hc.GammaDirichlet(total, self.shares if self.shares_are_fixed else hc.Dirichlet(self.shares))
        fractions = None if self.fractions is None else hc.Dirichlet(self.fractions)
        return hc.Fitter(channels, fractions=fractions, shared_background=shared)

    def label(self, index):
        c = next(c for c, bins in enumerate(self.bins) if index in bins)
        return f"c{c}" if len(self.bins[c]) == 1 else f"c{c}, {self.bins[c].index(index)}"

    def nodes(self):
        """The signal at mu = 1 and the background (bins, N), each named quantity (N,), and the prior weights.

        The rules are exact for the likelihood times a square of any quantity.
        """
        order, rules = int(self.counts.sum()) // 2 + 2, {}
        for index, sources in self.sources.items():
            for j, parts in enumerate(sources):
                rules[index, j] = gamma_rule(parts, int(self.counts[index]) // 2 + 2)
        if self.fractions is not None:
            rules["fractions"] = dirichlet_rule(self.fractions, order)
        if self.total is not None:
            is_gamma = isinstance(self.total, tuple)
            rules["total"] = gamma_rule([(1, *self.total)], order) if is_gamma else (np.array([self.total]), np.ones(1))
            fixed = self.shares[:, None], np.ones(1)
            rules["shares"] = fixed if self.shares_are_fixed else dirichlet_rule(self.shares, order)
        nodes, weights = product_rule(list(rules.values()))
        at, named = dict(zip(rules, nodes, strict=True)), {}
        signal, background = (np.outer(values, np.ones(len(weights))) for values in (self.signal, self.known))
        for index, sources in self.sources.items():
            for j in range(len(sources)):
                named[f"b{j}[{self.label(index)}]"] = at[index, j]
                background[index] += at[index, j]
        for c, fraction in zip(self.with_signal, at.get("fractions", []), strict=False):
            named[f"fraction[c{c}]"] = fraction
            signal[self.bins[c]] *= fraction
        if self.total is not None:
            background += at["total"] * at["shares"]
            if isinstance(self.total, tuple):
                named["shared_background"] = at["total"]
            for index, share in enumerate(at["shares"]):
                if isinstance(self.total, tuple) or not self.shares_are_fixed:
                    named[f"shared_background[{self.label(index)}]"] = at["total"] * share
                if not self.shares_are_fixed:
                    named[f"shared_fraction[{self.label(index)}]"] = share
        return signal, background, named, weights


class JointPosterior:
    """Prior times likelihood on a product of Gauss rules, for a prior of mu that is mu^(shape - 1) exp(-rate mu)."""

    def __init__(self, model, shape, rate=0.0):
        signal, background, named, weights = model.nodes()
        per_mu = signal[:, 0].sum()
        mu, mu_weights = gamma_rule([(1, shape, rate + per_mu)], int(model.counts.sum()) // 2 + 2, exposure=0.0)
        likelihood = np.array([poisson(model.counts[:, None], x * signal + background).prod(axis=0) for x in mu])
        self.weights = (mu_weights * np.exp(per_mu * mu))[:, None] * likelihood * weights
        #: The probability of the data, if the prior is proper.
        self.evidence = self.weights.sum() * (rate / (rate + per_mu)) ** shape
        self.null_evidence = poisson(model.counts[:, None], background).prod(axis=0) @ weights
        self.weights /= self.weights.sum()
        self.values = {"mu": mu[:, None], **named}
        for c in model.with_signal:
            self.values[f"signal[c{c}]"] = mu[:, None] * signal[model.bins[c]].sum(axis=0)

    def mean(self, name):
        return (self.weights * self.values[name]).sum()

    def cov(self, x, y):
        return (self.weights * (self.values[x] - self.mean(x)) * (self.values[y] - self.mean(y))).sum()


def independent_model(seed):
    """A bin with two Gammas and a known part, one with a mixture, one with a known background, a control region."""
    rng = np.random.default_rng(seed)
    sources = {0: [random_parts(rng), random_parts(rng)], 1: [random_parts(rng, 2)], 3: [random_parts(rng)]}
    signal, known = rng.uniform(0.2, 2, 4) * [1, 1, 1, 0], rng.uniform(0.2, 2, 4) * [1, seed % 2, 1, 0]
    return Model(rng.integers(0, 9, 4), signal, known, [[0], [1], [2], [3]], sources)


#: Whether the signal has Dirichlet fractions, and what the background is.
COUPLED_KINDS = [
    (True, "own"),
    *((fractions, kind) for fractions in (False, True) for kind in ("dirichlet", "fixed shares", "known total")),
]


def coupled_model(seed, fractions, kind):
    """A channel of two bins, one of one bin and a control region; with own backgrounds, a third signal channel."""
    rng = np.random.default_rng([seed, fractions, len(kind)])
    signal = rng.uniform(0.2, 2, 4) * [1, 1, 1, 0]
    model = Model(rng.integers(0, 4, 4), signal, np.zeros(4), [[0, 1], [2], [3]])
    if kind == "own":
        model.counts, model.signal = rng.integers(0, 5, 5), np.append(signal, 1.0)
        model.known, model.bins = rng.uniform(0.2, 2, 5) * [1, 1, 1, 0, 0], [*model.bins, [4]]
        model.sources = {2: [random_parts(rng), random_parts(rng)], 3: [random_parts(rng)], 4: [random_parts(rng, 2)]}
    else:
        model.total = 5.0 if kind == "known total" else random_parts(rng)[0][1:]
        model.shares_are_fixed = kind == "fixed shares"
        model.shares = rng.dirichlet(np.full(4, 4.0)) if model.shares_are_fixed else np.exp(rng.uniform(-1.5, 3, 4))
    if fractions:
        model.fractions = np.exp(rng.uniform(-2, 2, len(model.with_signal)))
        for c in model.with_signal:
            model.signal[model.bins[c]] *= 0.7 / model.signal[model.bins[c]].sum()
    return model
