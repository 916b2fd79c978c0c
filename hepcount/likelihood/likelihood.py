"""The likelihood, which the Bayesian and the frequentist methods both read."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.errors import InputError, WarningText
from hepcount.likelihood.constraints import ROUNDING_IN_EVENTS, Constraints, poisson_draws, poisson_terms
from hepcount.likelihood.jacobian import Jacobian
from hepcount.likelihood.kernels.tables import Tables, is_worth_compiling, kernel_array, tables_of
from hepcount.likelihood.parameters import Parameters
from hepcount.likelihood.scales import rough_widths
from hepcount.likelihood.structure import Structure
from hepcount.likelihood.yields import Expansion, YieldModel
from hepcount.model.parameters import Kind, Parameter
from hepcount.model.process import FRACTIONS
from hepcount.model.terms.tables import NormalBlock, Simplex, Terms

MAX_DENSE_PARAMETERS = 5000
MAX_DENSE_ENTRIES = 2e8
#: A datacard's bin that expects fewer events holds only its processes' floors. As a count, that would stall fits.
_FLOORS_ALONE = 1e-6
_NO_WEIGHTS = np.zeros((0, 0))
#: NumPy's overhead in one evaluation, as the count of numbers that it could have computed meanwhile.
_WORK_OF_A_CALL = 50_000
#: The evaluations of a typical fit, and how much dearer each step is where processes have floors to keep to.
_CALLS_OF_A_FIT, _COST_OF_FLOORS = 60, 10


class Data(NamedTuple):
    """N data sets: counts (B, N), and the auxiliary measurement behind each parameter (P, N)."""

    counts: Array
    auxiliary: Array

    @property
    def size(self) -> int:
        return int(max(self.counts.shape[1], self.auxiliary.shape[1]))

    def take(self, columns: Array | slice | list[int]) -> Data:
        """Some of the data sets; a single one stands for all."""
        return Data(*(part if part.shape[1] == 1 else part[:, columns] for part in self))


class Point(NamedTuple):
    """The objective at a batch of points."""

    value: Array
    gradient: Array
    #: Its slope by each bin's total.
    residual: Array
    #: How far below zero each bin's total is with every Shape at zero; None if no bin's is.
    violation: Array | None
    at: Expansion

    @property
    def is_allowed(self) -> Array:
        """Where the rule on negative yields holds."""
        if self.violation is None:
            return np.ones(len(self.value), dtype=bool)
        return np.asarray(self.violation.min(axis=0) > -ROUNDING_IN_EVENTS)


class Likelihood:
    """The product over bins of Poisson(n given the bin's total), times the constraint terms.

    It is zero where a bin's total would be negative with every Shape at zero. Elsewhere the total is floored at
    zero. It knows no parameter of interest: each method is handed one. A masked bin has no cells and no counts.
    """

    def __init__(self, terms: Terms, yields: YieldModel | None = None) -> None:
        self.terms, self.layout, cells = terms, terms.layout, terms.cells
        self.parameters = Parameters(terms.parameters, terms.simplices, terms.blocks, terms.strengths)
        if yields is None:
            fitted = cells.take(self.layout.fitted_bins[cells.bin]) if any(self.layout.is_masked) else cells
            yields = YieldModel(fitted, len(terms.counts), self.parameters.names)
        self.yields, self.constraints = yields, Constraints(self.parameters)
        self.data = Data(terms.counts[:, None], self.parameters.auxiliary[:, None])
        self._is_time_for_kernels: Callable[[int], bool] | None = None
        self._work = 0
        #: Smaller batches of fits take Newton steps in NumPy, even if the likelihood is compiled.
        self.least_compiled_fits = 0

    @property
    def counts(self) -> Array:
        return self.terms.counts

    @property
    def has_whole_counts(self) -> bool:
        return bool((self.counts == np.round(self.counts)).all())

    @property
    def is_asimov(self) -> bool:
        return any(self.layout.is_asimov)

    @property
    def warnings(self) -> tuple[WarningText, ...]:
        """What the model wants every result to repeat."""
        return self.terms.warnings

    @property
    def fingerprint(self) -> str:
        """The model's hash, so that only runs that belong together are merged."""
        return self.terms.digest

    @cached_property
    def predicted(self) -> YieldModel:
        """The yields of all channels, masked ones too."""
        is_whole = not any(self.layout.is_masked) and not self.layout.constraints
        return (
            self.yields if is_whole else YieldModel(self.terms.channel_cells, self.yields.bins, self.parameters.names)
        )

    @cached_property
    def without_shapes(self) -> Likelihood:
        """With every Shape at zero, as the rule on negative yields needs it."""
        return Likelihood(self.terms, self.yields.without_shapes)

    @cached_property
    def signal_fractions(self) -> Simplex | None:
        members = self.parameters.members
        return next((one for one in self.parameters.simplices if members[one.index[0]].group == FRACTIONS), None)

    def variant(
        self,
        counts: Array,
        members: Sequence[Parameter],
        simplices: Sequence[Simplex],
        blocks: Sequence[NormalBlock],
    ) -> Likelihood:
        """The same yields with other counts, measurements or fixed parameters."""
        terms = replace(
            self.terms, counts=counts, parameters=tuple(members), simplices=tuple(simplices), blocks=tuple(blocks)
        )
        other = Likelihood(terms, self.yields)
        other._is_time_for_kernels, other._work = self._is_time_for_kernels, self._work
        other.least_compiled_fits = self.least_compiled_fits
        return other

    def objective(self, x: Array, data: Data | None = None) -> Point:
        """The half deviance (-ln L less that of a perfect fit) and its gradient, at points (P, N).

        Limits are the caller's job, and so is `violation`: beyond one the value goes on smoothly.
        """
        counts, auxiliary = self.data if data is None else data
        self._work += self._work_of(x.shape[1])
        at, violation = self.yields.expand(x), None
        total, is_floored = at.total, None
        # total.min() would be quicker, but one point with a NaN would hide the negative totals of the others.
        if (total < 0).any():
            is_floored = (total < 0) & self.structure.is_floored[:, None]
            total = np.where(is_floored, 0.0, total)
        value, residual = poisson_terms(total, counts)
        if is_floored is not None:
            residual[is_floored & (counts == 0)] = 0.0
        if self.structure.can_be_negative.any() and ((unshaped := self.yields.unshaped_total(at)) < 0).any():
            violation = np.minimum(unshaped, 0.0)
        constraint, gradient = self.constraints(x, auxiliary)
        value += constraint
        if at.formula_slopes is not None:
            value[np.isnan(value)] = np.inf  # outside a formula's domain
        return Point(value, gradient + self.yields.vector_jacobian_product(at, residual), residual, violation, at)

    def half_deviance(self, x: Array, data: Data | None = None) -> tuple[Array, Array]:
        """The objective's value, which is infinite where the likelihood is zero, and its gradient."""
        if (tables := self.kernel_tables) is not None:
            return _run_kernel(tables, x, self.data if data is None else data, with_gradient=True)[:2]
        point = self.objective(x, data)
        return np.where(point.is_allowed, point.value, np.inf), point.gradient

    def totals(self, x: Array) -> Array:
        """Each bin's total (B, N) before it is floored, for any number of points."""
        if (tables := self.kernel_tables) is not None:
            return _run_kernel(tables, x, self.data, with_gradient=False)[2]
        return np.hstack([np.zeros((self.yields.bins, 0)), *(at.total for at in self.yields.expand_in_batches(x))])

    def totals_gradient(self, x: Array, weights: Array) -> Array:
        """The gradient (P, N) of the sum over bins of `weights` (B, N) times the `totals`."""
        if (tables := self.kernel_tables) is not None:
            return _run_kernel(tables, x, self.data, weights, with_gradient=True)[1]
        return self.yields.vector_jacobian_product(self.yields.expand(x), weights)

    def deferring_kernels(self, is_time: Callable[[int], bool]) -> Likelihood:
        """A copy that uses NumPy until `is_time` says so of the work done, which is a count of numbers computed."""
        deferring = copy.copy(self)
        # A fit cannot change over half-way, so the first one counts from the start.
        deferring._is_time_for_kernels, deferring._work = is_time, _CALLS_OF_A_FIT * self._work_of(1)
        return deferring

    def _work_of(self, points: int) -> int:
        work = _WORK_OF_A_CALL + points * self.yields.floats_per_point
        return work if self.yields.process_floors is None else _COST_OF_FLOORS * work

    @property
    def kernel_tables(self) -> Tables | None:
        """What the compiled loops read, if this model uses them."""
        if self._is_time_for_kernels is not None:
            if not self._is_time_for_kernels(self._work):
                return None
            self._is_time_for_kernels = None
        return self._kernel_tables

    @cached_property
    def _kernel_tables(self) -> Tables | None:
        if not is_worth_compiling(self.yields):
            return None
        return tables_of(self.parameters, self.constraints, self.yields, self.structure.can_be_negative)

    def __getstate__(self) -> dict[str, object]:
        """The tables stay behind: they may arrive read-only, for which Numba would compile again."""
        return {name: value for name, value in self.__dict__.items() if name != "_kernel_tables"}

    def expected(self, x: Array) -> Array:
        """The mean count of each bin, (B, N)."""
        return np.maximum(self.yields.total(x), 0.0)

    def asimov(self, x: Array) -> Data:
        """The data that the points describe perfectly."""
        counts = self.expected(x)
        counts[self.yields.clipped_bins[:, None] & (counts < _FLOORS_ALONE)] = 0.0
        return Data(counts, self.constraints.expected(x))

    def toys(self, x: Array, size: int, rng: np.random.Generator) -> Data:
        """Repetitions of the experiment, auxiliary measurements included, at one true point (P,)."""
        expected = np.repeat(self.expected(x[:, None]), size, axis=1)
        return Data(poisson_draws(rng, expected), self.constraints.draw(np.repeat(x[:, None], size, axis=1), rng))

    @cached_property
    def structure(self) -> Structure:
        """What engines may ask about the form of the yields."""
        return Structure(self.parameters, self.yields)

    @cached_property
    def jacobian(self) -> Jacobian:
        parameters, yields = self.parameters, self.yields
        has_own_term = ((parameters.kind != Kind.FREE) & (parameters.kind != Kind.CORRELATED)) | parameters.fixed
        moves_one_bin = (yields.only_bin >= 0) | (
            ~yields.is_used & ~np.isin(np.arange(len(parameters)), yields.formula_parameters)
        )
        is_per_bin = has_own_term & moves_one_bin & ~parameters.equalities.any(axis=0)
        rows = np.flatnonzero(~is_per_bin)
        if len(rows) > MAX_DENSE_PARAMETERS or len(rows) * yields.bins > MAX_DENSE_ENTRIES:
            raise InputError(
                f"the model has {len(rows):,} parameters that act across its {yields.bins:,} bins, and "
                f"hepcount stops at {MAX_DENSE_PARAMETERS:,} of them and at {MAX_DENSE_ENTRIES:.0e} "
                "parameters times bins; merge bins or prune systematics"
            )
        return Jacobian(yields, rows, np.flatnonzero(is_per_bin))

    @cached_property
    def scales(self) -> Array:
        """A rough width of every parameter: where searches start, so that no range is ever asked for."""
        return rough_widths(self.parameters, self.yields, self.jacobian, self.counts, self.structure.nonlinear_rows)


def _run_kernel(
    tables: Tables, x: Array, data: Data, weights: Array = _NO_WEIGHTS, *, with_gradient: bool
) -> tuple[Array, Array, Array]:
    """Values, gradients and totals. Numba is loaded here, so that small models never pay for it."""
    from hepcount.likelihood.kernels.objective import evaluate_batch

    size = max(x.shape[1], data.size) if x.shape[1] else 0
    totals, gradient = np.empty((len(data.counts), size)), np.empty((len(x) if with_gradient else 0, size))
    x, counts, auxiliary, weights = map(kernel_array, (x, *data, weights))
    return evaluate_batch(tables, x, counts, auxiliary, weights, totals, gradient)[0], gradient, totals
