"""Combine's likelihood for one channel of templates, stated apart from hepcount, and random cards for it."""

from dataclasses import dataclass, field

import hist
import numpy as np
import uproot

FLOOR = 1e-9


def step(x, region):
    """Combine's smooth sign."""
    t = np.clip(x / region, -1, 1)
    return (3 * t**5 - 10 * t**3 + 15 * t) / 8


def log_normal(x, down, up):
    return np.exp(x * (np.log(up / down) + np.log(up * down) * step(x, 0.5)) / 2)


@dataclass
class Column:
    name: str
    values: np.ndarray
    errors: np.ndarray
    #: By parameter: (entry, down, up).
    shapes: dict = field(default_factory=dict)
    #: By parameter: (down, up).
    norms: dict = field(default_factory=dict)
    rate_params: list = field(default_factory=list)
    is_logarithmic: bool = False

    def coefficient(self, x, mode):
        c = np.prod([x.get(name, 1.0) for name in self.rate_params]) * (x.get("mu", 1.0) if self.name == "sig" else 1)
        for name, (down, up) in self.norms.items():
            c *= log_normal(x.get(name, 0.0), down, up)
        for name, (entry, down, up) in self.shapes.items():
            ratios = np.array([down.sum(), up.sum()]) / self.values.sum()
            if mode != 2 and np.abs(ratios - 1).max() >= 1e-3:
                c *= log_normal(x.get(name, 0.0), *ratios**entry)
        return c

    def morphed(self, x, mode):
        """`mode` is autoMCStats' hist-mode, or None without it."""
        nominal, total = self.values, self.values.sum()
        region, change = min([1, *(entry for entry, _, _ in self.shapes.values())]), 0.0
        for name, (entry, *sides) in self.shapes.items():
            sides = [side if mode == 2 else side * total / side.sum() for side in sides]
            if self.is_logarithmic:
                low, high = (
                    np.log([s / n if min(s, n) > 0 else 1 for s, n in zip(side, nominal, strict=True)])
                    for side in sides
                )
            else:
                low, high = (side - nominal for side in sides)
            t = entry * x.get(name, 0.0)
            change += t * (high - low + (high + low) * step(t, region)) / 2
        if self.is_logarithmic and self.shapes:
            morphed = np.maximum(nominal, 0) * np.exp(change)
            morphed *= total / morphed.sum()  # negative bins count in the total, as Combine 10.6's limits show
        else:
            morphed = nominal + change
        if mode is not None:
            return np.maximum(morphed, FLOOR)
        floored = np.maximum(morphed / total, FLOOR)
        return total * floored / floored.sum()


@dataclass
class TemplateCard:
    counts: np.ndarray
    #: The first is the signal, "sig".
    columns: list
    #: Threshold, include-signal and hist-mode.
    auto_stats: tuple | None = None

    def expected(self, x):
        """In each bin, at parameters by hepcount's names. Those left out are nominal."""
        threshold, include_signal, mode = self.auto_stats or (-1, 0, None)
        c = np.array([[column.coefficient(x, mode)] for column in self.columns])
        morphed = np.array([column.morphed(x, mode) for column in self.columns])
        total = (c * morphed).sum(axis=0)
        nominal = np.array([column.morphed({}, mode) for column in self.columns])
        errors = np.array([column.errors for column in self.columns])
        counted = slice(0 if include_signal else 1, None)
        for i in range(len(total) if threshold >= 0 else 0):
            error = np.linalg.norm(errors[counted, i])
            if error > 0 and round((nominal[counted, i].sum() / error) ** 2) > threshold:
                total[i] += x.get(f"mc_stat[a, {i}]", 0.0) * np.linalg.norm(c[:, 0] * errors[:, i])
            elif error > 0:
                for p, column in enumerate(self.columns):
                    name, v, e = f"{'signal_' * (p == 0)}mc_stat_{column.name}[a, {i}]", nominal[p, i], errors[p, i]
                    if e > 0 and v >= 0.999 * e and round((v / e) ** 2) <= threshold:
                        total[i] += (x.get(name, 1.0) - 1) * c[p, 0] * morphed[p, i]
                    else:
                        total[i] += x.get(name, 0.0) * c[p, 0] * e
        return total if mode is None else np.maximum(total, FLOOR)

    def write(self, folder):
        templates = {"data_obs": (self.counts, self.counts)}
        names = [column.name for column in self.columns]
        lines = [
            "shapes * * h.root $PROCESS $PROCESS_$SYSTEMATIC",
            "bin a",
            "observation -1",
            "bin" + " a" * len(names),
        ]
        lines += [
            f"process {' '.join(names)}",
            f"process {' '.join(map(str, range(len(names))))}",
            "rate" + " -1" * len(names),
        ]
        for position, column in enumerate(self.columns):
            before, after = " -" * position, " -" * (len(names) - position - 1)
            templates[column.name] = column.values, column.errors**2
            for name, (entry, down, up) in column.shapes.items():
                templates |= {f"{column.name}_{name}Down": (down, 0 * down), f"{column.name}_{name}Up": (up, 0 * up)}
                lines.append(f"{name} shape{'N' * column.is_logarithmic}{before} {entry}{after}")
            lines += [f"{name} lnN{before} {down}/{up}{after}" for name, (down, up) in column.norms.items()]
            lines += [f"{name} rateParam a {column.name} 1" for name in column.rate_params]
        if self.auto_stats:
            lines.append("a autoMCStats {} {} {}".format(*self.auto_stats))
        write_templates(folder / "h.root", templates)
        (folder / "card.txt").write_text("\n".join(lines))
        return folder / "card.txt"


def write_templates(path, templates):
    """`templates` has values and variances by name. Each gets flow entries, which Combine leaves out."""
    with uproot.recreate(path) as file:
        for name, (values, variances) in templates.items():
            h = hist.Hist.new.Reg(len(values), 0, len(values)).Weight()
            h[...] = np.column_stack([values, variances])
            h.fill([-1, len(values) + 4])
            file[name] = h


def random_card(seed, bins=5):
    """Simulated templates with empty and negative bins, one-sided and scaled variations, and large MC errors."""
    rng, columns = np.random.default_rng(seed), []
    for name, size in (("sig", 4), ("top", 30), ("qcd", 8), ("rare", 1)):
        values = size * rng.uniform(0.2, 1, bins) * np.exp(-0.8 * np.arange(bins))
        values[2:] *= rng.choice([1, 1, 1, 0, -0.3], bins - 2)
        errors = np.abs(values) * rng.choice([0, 0.05, 0.3, 1, 1.5], bins) + rng.choice([0, 0, 0.1], bins)
        column = Column(name, values, errors, is_logarithmic=rng.random() < 0.25)
        for shape in rng.choice(["jes", "jer", "pdf"], rng.integers(4), replace=False).tolist():
            down, up = values * rng.uniform(0.6, 1.4, (2, bins)) + size * rng.choice([0, 0, 0.02], (2, bins))
            column.shapes[shape] = rng.choice([1, 1, 0.5, 2]), down, up
        for norm in rng.choice(["lumi", "jes"], rng.integers(3), replace=False).tolist():
            column.norms[norm] = rng.uniform(0.8, 1.05), rng.uniform(1, 1.3)
        column.rate_params = ["k"] * (name == "top" and rng.random() < 0.4)
        columns.append(column)
    auto_stats = (
        (rng.choice([-1, 0, 0, 10, 10]), rng.integers(2), rng.choice([1, 1, 2])) if rng.random() < 0.7 else None
    )
    card = TemplateCard(np.zeros(bins), columns, auto_stats)
    card.counts = rng.poisson(card.expected({"mu": 0.3})).astype(float)
    return card
