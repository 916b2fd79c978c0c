"""Yields, Gammas, Betas and Dirichlets of an analysis file, read and written. Keys are the constructors' arguments."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hepcount._util.checks import suggest
from hepcount.distributions.beta import Beta, beta_with_auxiliary
from hepcount.distributions.dirichlet import Dirichlet, dirichlet_with_auxiliary
from hepcount.distributions.gamma import Gamma, gamma_with_auxiliary
from hepcount.distributions.gamma_dirichlet import GammaDirichlet
from hepcount.distributions.mixture import GammaMixture
from hepcount.errors import InputError
from hepcount.io.histogram_files import HistogramFiles
from hepcount.io.node import Node, located
from hepcount.io.toml.syntax import Table
from hepcount.model.modifiers import Factor
from hepcount.model.parameters import PULLS, REFERENCE_SHAPE, Kind, Parameter, QuantileTable

#: Each way to give a Gamma: its required keys, its optional ones, and its constructor.
_GAMMA_FORMS: tuple[tuple[tuple[str, ...], tuple[str, ...], Callable[..., Gamma | GammaMixture]], ...] = (
    (("mean", "std"), (), Gamma),
    (("shape", "rate"), (), Gamma),
    (("counts",), ("exposure",), Gamma.from_counts),
    (("mode", "variance"), (), Gamma.from_mode),
    (("quantiles",), (), Gamma.from_quantiles),
    (("means", "stds"), ("correlation",), Gamma.from_sources),
    (("mixture",), ("weights",), lambda mixture, weights=None: GammaMixture(mixture, weights)),
)
GAMMA_KEYWORDS = (*(key for required, optional, _ in _GAMMA_FORMS for key in required + optional), "update")
#: What the measurement behind a prior counted, where that is not the prior's own shape.
_AUXILIARY = "auxiliary_counts"
#: A mean and a standard deviation that were typed have no more digits than this.
_TYPED_DIGITS = 12


class Values:
    """Reads the values of one analysis file, whose references `files` resolves."""

    def __init__(self, files: HistogramFiles) -> None:
        self._files = files

    def yields(self, node: Node) -> Any:
        """A number, a list of them (nested for several axes), or a reference to a histogram."""
        if isinstance(node.value, str):
            with located(node.where):
                return self._files.reference(node.value)
        if not isinstance(node.value, list | int | float) or isinstance(node.value, bool):
            node.expected('a number, a list of numbers or a histogram such as "hists.root:SR/data"')
        return _numbers(node)

    def by_label(self, node: Node) -> Any:
        """Yields, or a table of numbers by name."""
        if isinstance(node.value, dict):
            return {label: item.number() for label, item in node.named().items()}
        return self.yields(node)

    def gamma(self, node: Node) -> Any:
        keys = node.table((), (*GAMMA_KEYWORDS, _AUXILIARY)).keys() - {"update", _AUXILIARY}
        forms = [form for form in _GAMMA_FORMS if keys & {*form[0], *form[1]}]
        if len(forms) != 1 or not keys >= set(forms[0][0]):
            ways = "; ".join(" and ".join(required) for required, _, _ in forms or _GAMMA_FORMS)
            choice = ways if len(forms) == 1 else f"one of: {ways}"
            node.fail(f"the keys {sorted(keys)} do not make one whole Gamma; give {choice}")
        required, optional, make = forms[0]
        table = node.table(required, (*optional, "update", *[_AUXILIARY] * (make is Gamma)))
        counts = self.yields(table.pop(_AUXILIARY)) if _AUXILIARY in table else None
        arguments = {key: self._gamma_argument(key, item) for key, item in table.items() if key != "update"}
        with located(node.where):
            made = make(**arguments)
            if counts is not None and isinstance(made, Gamma):
                made = _with_auxiliary_counts(made, counts)
        return self._updated(made, table.get("update"), ("exposure",))

    def beta(self, node: Node) -> Beta:
        if node.table((), ("a", "b", _AUXILIARY, "successes", "trials")).keys() & {"successes", "trials"}:
            table = node.table(("successes", "trials"))
            with located(node.where):
                return Beta.from_counts(table["successes"].value, table["trials"].value)
        table = node.table(("a", "b"), (_AUXILIARY,))
        a, b = table["a"].number(), table["b"].number()
        passed, failed = table[_AUXILIARY].numbers(2) if _AUXILIARY in table else (a, b)
        with located(node.where):
            return beta_with_auxiliary(a, b, (passed, failed))

    def quantiles(self, node: Node) -> QuantileTable | None:
        """A continuous distribution of scipy.stats by its name and arguments, or any other by its quantiles."""
        if "scipy" not in (table := node.table((), open=True)):
            table = node.table(("quantiles",), ("text",))
            if (np.diff(values := table["quantiles"].numbers(len(PULLS))) < 0).any():
                table["quantiles"].fail("must not decrease")
            return QuantileTable(tuple(values.tolist()), table["text"].text() if "text" in table else "a table")
        from scipy import stats

        families = {name: one for name, one in vars(stats).items() if isinstance(one, stats.rv_continuous)}
        family = families[table["scipy"].choice(list(families))]
        shapes = {name.lower(): name for name in (family.shapes or "").replace(",", " ").split()}
        table = node.table(("scipy", *shapes), ("loc", "scale"))
        arguments = {shapes.get(key, key): item.number() for key, item in table.items() if key != "scipy"}
        with located(node.where):
            return Factor(family.name, family(**arguments))._parameter.quantiles

    def dirichlet(self, node: Node, entries: Sequence[str] | int) -> Any:
        """`entries` are the labels, or the number, that ``objective = true`` stands for."""
        spreads = ("stds", "variances", "cov")
        table = node.table((), ("concentration", "objective", "means", *spreads, "labels", "update", _AUXILIARY))
        if "objective" in table:
            if not table["objective"].flag():
                table["objective"].fail("can only be true; leave it out, and give concentration or means")
            table = node.table(("objective", *["means"] * ("stds" in table)), ("means", "stds", "labels", "update"))
        elif _AUXILIARY in table:
            table = node.table(("concentration", _AUXILIARY))
            concentration, counts = table["concentration"].numbers(), table[_AUXILIARY].numbers()
            with located(node.where):
                return dirichlet_with_auxiliary(concentration, counts)
        elif "means" in table:
            table = node.table(("means",), (*spreads, "labels", "update"))
        else:
            table = node.table(("concentration",), ("labels", "update", "objective", "means"))
        labels = [label.text() for label in table["labels"].entries("label")] if "labels" in table else None
        given = {key: self.by_label(table[key]) for key in ("concentration", "means", *spreads) if key in table}
        with located(node.where):
            if "objective" not in table:
                made = (Dirichlet.from_moments if "means" in given else Dirichlet)(**given, labels=labels)
            elif given:
                made = Dirichlet.from_partial(labels or entries, **given)
            else:
                made = Dirichlet.objective(labels or entries)
        return self._updated(made, table.get("update"), ())

    def gamma_dirichlet(self, node: Node, entries: Sequence[str] | int) -> Any:
        table = node.table((), ("total", "fractions", "means", "cov", "tolerance", "update"))
        if table.keys() & {"means", "cov"}:
            table = node.table(("means", "cov"), ("tolerance", "update"))
            arguments = {key: self.yields(item) for key, item in table.items() if key != "update"}
            make: Callable[..., GammaDirichlet] = GammaDirichlet.from_moments
        else:
            table, make = node.table(("total", "fractions"), ("update",)), GammaDirichlet
            shares = table["fractions"]
            fractions = self.dirichlet(shares, entries) if isinstance(shares.value, dict) else self.yields(shares)
            arguments = {"total": self.gamma(table["total"]), "fractions": fractions}
        with located(node.where):
            made = make(**arguments)
        return self._updated(made, table.get("update"), ("exposure",))

    def _gamma_argument(self, key: str, node: Node) -> Any:
        if key == "mixture":
            return [self.gamma(component) for component in node.entries("component", at_least=1)]
        if key == "quantiles":
            pairs = [pair.numbers(2).tolist() for pair in node.entries("[probability, value] pair")]
            if len(pairs) != 2:
                node.expected("two pairs, such as [[0.05, 2], [0.95, 10]]")
            return dict(pairs)
        return self.by_label(node) if key in ("means", "stds") else self.yields(node)

    def _updated(self, prior: Any, node: Node | None, optional: Sequence[str]) -> Any:
        if node is None:
            return prior
        for step in node.entries("update") if isinstance(node.value, list) else [node]:
            arguments = {key: self.by_label(item) for key, item in step.table(("counts",), optional).items()}
            with located(step.where):
                prior = prior.update(**arguments)
        return prior


def one_of(node: Node, table: dict[str, Node], keys: Sequence[str]) -> str:
    """Which of these keys the table has; it must have exactly one."""
    found = [key for key in keys if key in table]
    if len(found) != 1:
        node.fail(f"needs exactly one key that says what it is; {suggest('', keys)}")
    return found[0]


def _with_auxiliary_counts(gamma: Gamma, counts: Any) -> Gamma:
    """Bins that are known exactly stay so."""
    is_known = np.isinf(gamma.shape)
    measured = gamma_with_auxiliary(np.where(is_known, 1, gamma.shape), np.where(is_known, 1, gamma.rate), counts)
    if np.shape(measured.shape) != is_known.shape:
        raise InputError(f"{_AUXILIARY} needs one count for each bin")
    exact_at = np.where(is_known, gamma.mean(), np.nan)
    return Gamma._build(gamma._bins, gamma.shape, gamma.rate, measured._auxiliary_counts, exact_at)


def _numbers(node: Node) -> Any:
    if not isinstance(node.value, list):
        return node.number()
    if not any(isinstance(item, list) for item in node.value):
        return node.numbers()
    rows = [_numbers(node.child(row, f"row {position}")) for position, row in enumerate(node.value)]
    return [row.tolist() if hasattr(row, "tolist") else row for row in rows]


def gamma_table(shape: ArrayLike, rate: ArrayLike, counts: ArrayLike, mean: ArrayLike) -> Table:
    """In the plainest form that gives the same numbers. A bin that is known exactly has an infinite shape."""
    shape, rate, counts, mean = np.broadcast_arrays(shape, rate, counts, mean)
    is_known = np.isinf(shape)
    if (shape == counts + REFERENCE_SHAPE).all() and (counts == np.round(counts)).all() and not is_known.any():
        return {"counts": counts, "exposure": rate}
    auxiliary: Table = {} if (counts == shape)[~is_known].all() else {"auxiliary_counts": np.where(is_known, 0, counts)}
    moments = np.array([mean, mean / np.sqrt(shape)])
    if is_known.any():
        return {"mean": moments[0], "std": moments[1], **auxiliary}
    typed = np.reshape([float(f"{value:.{_TYPED_DIGITS}g}") for value in moments.flat], moments.shape)
    again = Gamma(mean=typed[0], std=typed[1])
    if np.array_equal(again.shape, shape) and np.array_equal(again.rate, rate):
        return {"mean": typed[0], "std": typed[1], **auxiliary}
    return {"shape": shape, "rate": rate, **auxiliary}


def mixture_table(mixture: GammaMixture) -> Table:
    return {"mixture": [_whole_gamma(one) for one in mixture.components], "weights": mixture.weights}


def dirichlet_table(dirichlet: Dirichlet) -> Table:
    concentration, counts = dirichlet.concentration, dirichlet._auxiliary_counts
    return {"concentration": concentration} | ({} if (concentration == counts).all() else {"auxiliary_counts": counts})


def shared_background_table(shared: GammaDirichlet) -> Table:
    shares = shared.fractions
    fractions = dirichlet_table(shares) if isinstance(shares, Dirichlet) else shares
    return {"total": _whole_gamma(shared.total), "fractions": fractions}


def parameter_table(parameter: Parameter) -> Table:
    """All of it, so that it means the same to every kind of modifier."""
    table = _prior_table(parameter)
    natural = {Kind.POISSON: (0, math.inf), Kind.MIXTURE: (0, math.inf), Kind.BINOMIAL: (0, 1)}.get(parameter.kind)
    if (parameter.lower, parameter.upper) != natural:
        table["limits"] = [parameter.lower, parameter.upper]
    # A constrained parameter that varies starts where its term peaks.
    if parameter.fixed or parameter.kind == Kind.FREE:
        table["start"] = parameter.nominal
    origin = parameter.origin and {key: item for key, item in parameter.origin._asdict().items() if item is not None}
    others = {"fixed": parameter.fixed, "label": parameter.label, "unit": parameter.unit, "group": parameter.group}
    return table | {key: value for key, value in (others | {"origin": origin}).items() if value}


def _prior_table(parameter: Parameter) -> Table:
    counts, rate = parameter.auxiliary, parameter.rate
    if (quantiles := parameter.quantiles) is not None:
        return {"distribution": quantiles.scipy or {"text": quantiles.text, "quantiles": quantiles.values}}
    if parameter.mixture is not None:
        return {"gamma": mixture_table(parameter.mixture)}
    if parameter.kind == Kind.POISSON:
        return {"gamma": gamma_table(parameter.prior_shape, rate, counts, parameter.prior_shape / rate)}
    if parameter.kind == Kind.BINOMIAL:
        b = rate - counts + (parameter.complement_power + 1)
        return {"beta": {"a": parameter.prior_shape, "b": b, "auxiliary_counts": [counts, rate - counts]}}
    if parameter.kind == Kind.FREE:
        return {"flat": True}
    below = {} if parameter.sigma_below is None else {"std_below": parameter.sigma_below}
    return {"mean": parameter.auxiliary, "std": parameter.sigma, **below}


def _whole_gamma(gamma: Gamma) -> Table:
    return gamma_table(gamma.shape, gamma.rate, gamma._auxiliary_counts, gamma.mean())
