"""One fit after another, by structured L-BFGS: the Fisher matrix, corrected for the yields' own curvature.

It knows limits, equalities and floors, but not the penalty on negative yields. A fit that ends on that rule stops
unconverged, and the general Newton steps go on from there.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.constraints import LEAST_PUSH
from hepcount.likelihood.kernels.derivatives import (
    Linearisation,
    add_vector_jacobian_product,
    linearise,
    new_linearisation,
)
from hepcount.likelihood.kernels.jit import allocating, inlined, kernel, loop
from hepcount.likelihood.kernels.objective import Evaluation, load, new_evaluation, set_terms
from hepcount.likelihood.kernels.tables import Tables, TermTable
from hepcount.likelihood.kernels.yields import Block, expand, new_block
from hepcount.likelihood.parameters import TINY
from hepcount.optimize.kernels.fisher import (
    YES,
    FisherMatrix,
    add_gradient_of_totals,
    add_multiple,
    add_product,
    dot,
    factorise,
    new_fisher,
    solve,
)
from hepcount.optimize.kernels.kinks import KinkSet, activate, balance, crossing_costs, locate, new_kinks, remove_jumps
from hepcount.optimize.kernels.plan import FitPlan
from hepcount.optimize.minimum import (
    EMPTY_BIN_CURVATURE,
    NOISE,
    ROUNDING_FLOOR,
    SUFFICIENT_DECREASE,
    Minimum,
    ParameterBox,
)

#: The steps that L-BFGS remembers.
_MEMORY = 8
#: A smooth fit needs far fewer evaluations, or shortened steps, than these.
_MOST_EVALUATIONS, _MOST_BACKTRACKS = 300, 100
#: Powell's damping: the curvature along a remembered step stays above this share of the Fisher matrix's.
_LEAST_CURVATURE = 0.2
#: A systematic keeps this share of its constraint's curvature, so that the matrix stays positive.
_LEAST_DIAGONAL = 0.5
#: A step may lose this fraction of its gain at kinks that it ignores, and this fraction to inexact multipliers.
_IGNORED, _INEXACT = 0.1, 1e-3
#: A zero for which Numba does not compile its callees anew, as it would for the literal.
_NONE = cast("int", np.int64(0))


class _DescentState(NamedTuple):
    """The last accepted point, and the step from it."""

    x: Array
    gradient: Array
    step: Array
    #: The part of that step up to the last limit that it met, and the rest before the kinks act on it.
    reached: Array
    smooth: Array
    #: The Lagrangian's gradient after the step, and the parameters that it has released from their limits.
    slope: Array
    is_released: Array
    #: What the yields' own curvature adds to the diagonal of the Fisher matrix.
    added: Array
    former_jacobian: Array
    #: The latest steps, and how much each changed the gradient through the Jacobian alone.
    moves: Array
    turns: Array
    #: For each of those: the whole change of the gradient, its product with the step, and L-BFGS's coefficient.
    changes: Array
    overlaps: Array
    coefficients: Array
    kinks: KinkSet


@kernel("the fit")
def descend_each(
    tables: Tables, plan: FitPlan, box: ParameterBox, counts: Array, auxiliary: Array, tolerance: float, fits: Minimum
) -> None:
    """Fit from each column of ``fits.x``, and fill in `fits`."""
    at = new_block(tables, 1, (True,))
    found, linear = new_evaluation(at), new_linearisation(at, plan.column, plan.columns)
    fisher = new_fisher(plan, linear.jacobian, box.ridge, len(plan.global_rows))
    state = _new_state(tables, fisher)
    for column in range(len(fits.value)):
        load(at.x, fits.x, column)
        load(found.counts, counts, column)
        load(found.auxiliary, auxiliary, column)
        fits.value[column], fits.converged[column] = _descend(tables, box, tolerance, at, found, linear, fisher, state)
        for i in range(tables.parameters):
            fits.x[i, column], fits.slope[i, column] = state.x[i], state.slope[i]


@allocating
def _new_state(tables: Tables, fisher: FisherMatrix) -> _DescentState:
    size = tables.parameters
    return _DescentState(
        x=np.empty(size),
        gradient=np.empty(size),
        step=np.empty(size),
        reached=np.empty(size),
        smooth=np.empty(size),
        slope=np.empty(size),
        is_released=np.empty(size, np.bool_),
        added=np.zeros(size),
        former_jacobian=np.zeros(fisher.jacobian.shape),
        moves=np.empty((_MEMORY, size)),
        turns=np.empty((_MEMORY, size)),
        changes=np.empty((_MEMORY, size)),
        overlaps=np.empty(_MEMORY),
        coefficients=np.empty(_MEMORY),
        kinks=new_kinks(tables, fisher),
    )


@inlined
def _descend(
    tables: Tables,
    box: ParameterBox,
    tolerance: float,
    at: Block,
    found: Evaluation,
    linear: Linearisation,
    fisher: FisherMatrix,
    state: _DescentState,
) -> tuple[float, bool]:
    """The value at the end, and whether that is a minimum. The point and its slope are left in `state`."""
    value, gain, gap, length, steps, backtracks = np.inf, 0.0, 0.0, 1.0, _NONE - 1, 0
    for i in range(len(state.x)):
        state.x[i], state.slope[i] = at.x[i, 0], 0.0
    state.kinks.is_active.fill(False)
    for _ in range(_MOST_EVALUATIONS):
        expand(tables, at)
        set_terms(tables.terms, at, found)
        trial, slack = found.value[0, 0], NOISE * (1 + abs(value))
        if trial < np.inf and (steps < 0 or trial <= value - SUFFICIENT_DECREASE * length * gain + slack):
            add_vector_jacobian_product(tables, at, found.residual, found.gradient)
            locate(tables, at, found, fisher, state.kinks)
            linearise(tables, at, found.residual, linear)
            _accept(at, found, fisher, state, steps)
            _set_curvatures(tables.terms, at, found, fisher)
            _add_diagonal(tables.terms, linear.diagonal, fisher, state)
            value, length, steps = trial, 1.0, steps + 1
            gain, gap, steps = _direction(box, fisher, state, steps, tolerance)
            if abs(gain) + gap < tolerance + NOISE * abs(value):
                return value - (gain / 2 if _take_last_step(box, state) else 0.0), True
            if not gain > 0:
                return value, gap < ROUNDING_FLOOR and gain > -ROUNDING_FLOOR
        else:
            if steps < 0 or backtracks == _MOST_BACKTRACKS or length * gain <= slack:
                return value, (steps >= 0) & (gain + gap < ROUNDING_FLOOR)
            parabola = 0.5 * gain * length / (trial - value + gain * length)
            length *= min(max(parabola, 0.1), 0.6) if trial < np.inf else 0.4
            backtracks += 1
        for i in range(len(state.x)):
            at.x[i, 0] = _within(box, i, state.x[i] + length * state.step[i])
    return value, False


@loop
def _take_last_step(box: ParameterBox, state: _DescentState) -> bool:
    """It is not evaluated, so it is left out if it is too long to trust. Says whether it was taken."""
    for i in range(len(state.x)):
        if abs(state.step[i]) > box.longest_last_step[i]:
            return False
    add_multiple(state.x, 1.0, state.step)
    return True


@loop
def _within(box: ParameterBox, i: int, value: float) -> float:
    return float(value if box.fixed[i] else min(max(value, box.lower[i]), box.upper[i]))


@loop
def _accept(at: Block, found: Evaluation, fisher: FisherMatrix, state: _DescentState, steps: int) -> None:
    """Move the state to the evaluated point, and remember the step. A first point's is overwritten before use."""
    move, turn = state.moves[steps % _MEMORY], state.turns[steps % _MEMORY]
    for i in range(len(move)):
        move[i], turn[i] = at.x[i, 0] - state.x[i], 0.0
        state.x[i], state.gradient[i] = at.x[i, 0], found.gradient[i, 0]
    for bin_ in range(len(fisher.weights)):
        now, former = fisher.jacobian[bin_], state.former_jacobian[bin_]
        for i in range(len(now)):
            former[i] = now[i] - former[i]
    add_gradient_of_totals(fisher, state.former_jacobian, state.kinks.residual, turn, YES)
    remove_jumps(fisher, state.kinks, turn)
    for bin_ in range(len(fisher.weights)):
        _copy(state.former_jacobian[bin_], fisher.jacobian[bin_])


@loop
def _copy(target: Array, source: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@loop
def _set_curvatures(terms: TermTable, at: Block, found: Evaluation, fisher: FisherMatrix) -> None:
    """As the general Newton steps and `Constraints.curvature` have them."""
    for bin_ in range(len(fisher.weights)):
        expected, count = max(at.total[bin_, 0], TINY), found.counts[bin_, 0]
        fisher.weights[bin_] = max(count / expected**2, EMPTY_BIN_CURVATURE / (expected + 1))
    for row in range(len(fisher.curvature)):
        fisher.curvature[row] = found.curvature[row, 0]
    for i in range(len(terms.normal)):
        row = terms.normal[i]
        is_below = at.x[row, 0] < found.auxiliary[row, 0]
        fisher.curvature[row] = terms.precision_below[i] if is_below else terms.precision_above[i]
    for row in terms.poisson:
        if found.auxiliary[row, 0] > 0:
            push = found.auxiliary[row, 0] / at.x[row, 0]
            fisher.curvature[row] = max(push + found.gradient[row, 0], LEAST_PUSH * push) / at.x[row, 0]


@loop
def _add_diagonal(terms: TermTable, diagonal: Array, fisher: FisherMatrix, state: _DescentState) -> None:
    for row in terms.normal:
        state.added[row] = max(diagonal[row], (_LEAST_DIAGONAL - 1) * fisher.curvature[row])
        fisher.curvature[row] += state.added[row]
    for row in terms.correlated:
        fisher.curvature[row] = state.added[row] = max(diagonal[row], 0.0)


@loop
def _direction(
    box: ParameterBox, fisher: FisherMatrix, state: _DescentState, steps: int, tolerance: float
) -> tuple[float, float, int]:
    """Set the step, by an active-set method for the limits.

    Returns twice the decrease that it promises, how much more exact multipliers could add, and the steps remembered.
    """
    x, gradient, step, held, kinks = state.x, state.gradient, state.step, fisher.held, state.kinks
    state.is_released.fill(False)
    while True:
        for i in range(len(x)):
            presses = (x[i] <= box.lower[i] and gradient[i] > 0) or (x[i] >= box.upper[i] and gradient[i] < 0)
            held[i], state.reached[i] = box.fixed[i] or (presses and not state.is_released[i]), 0.0
        is_stopped, has_reached, gap, active = True, False, 0.0, 0
        while is_stopped:
            count = factorise(fisher)
            _weigh_history(fisher, state, steps)
            _copy(state.smooth, gradient)
            if has_reached:
                add_product(fisher, state.reached, state.smooth)
            _apply_inverse(fisher, count, state, steps, state.smooth)
            gap, active = _across_kinks(fisher, count, state, steps, tolerance)
            is_stopped = has_reached = _go_to_first_limit(box, held, state)
        _copy(step, state.reached)
        of_active, of_others, _ = crossing_costs(fisher, kinks, step)
        gain = -dot(gradient, step, len(x)) - of_active - of_others
        if steps > 0 and not gain >= tolerance:
            # The remembered steps may mislead, so only the Fisher matrix can say that a fit is over.
            steps = 0
            continue
        if gain >= max(tolerance, ROUNDING_FLOOR):
            return gain, gap, steps
        _copy(state.slope, gradient)
        add_product(fisher, step, state.slope)
        for i in range(active):
            add_multiple(state.slope, kinks.excess[i], kinks.normals[i])
        # On a kink or an equality, the gradient alone does not say whether a parameter presses on its limit.
        is_settled = True
        for i in range(len(x) if active else 0):
            pulls = (x[i] <= box.lower[i] and state.slope[i] < 0) or (x[i] >= box.upper[i] and state.slope[i] > 0)
            if pulls and held[i] and not box.fixed[i] and not state.is_released[i]:
                state.is_released[i], is_settled = True, False
        if is_settled:
            return gain, gap + of_others, steps


@loop
def _across_kinks(
    fisher: FisherMatrix, count: int, state: _DescentState, steps: int, tolerance: float
) -> tuple[float, int]:
    """Set the whole step to the minimum of the piecewise model. Returns the duality gap and the active kinks."""
    kinks, step, size, active, gap = state.kinks, state.step, len(state.step), _NONE, 0.0
    first_equality, gain = len(kinks.position) - len(fisher.plan.equalities), 0.0
    kinks.is_active.fill(False)
    while True:
        for i in range(size):
            step[i] = state.reached[i] - state.smooth[i]
        if active:
            gap = balance(kinks, active, first_equality, step, _INEXACT * max(min(gain, ROUNDING_FLOOR), tolerance))
        of_active, of_others, least_cost = crossing_costs(fisher, kinks, step)
        gain = -dot(state.gradient, step, size) - of_active
        is_good = of_others <= _IGNORED * gain or of_others <= _INEXACT * tolerance
        known, active = active, activate(fisher, kinks, active, np.inf if is_good else least_cost)
        if active == known:
            return gap, active
        for i in range(known, active):
            _copy(kinks.responses[i], kinks.normals[i])
            _apply_inverse(fisher, count, state, steps, kinks.responses[i])
            for j in range(i + 1):
                kinks.gram[i, j] = kinks.gram[j, i] = dot(kinks.responses[i], kinks.normals[j], size)


@loop
def _go_to_first_limit(box: ParameterBox, held: Array, state: _DescentState) -> bool:
    """Move `reached` towards `step`. Says whether a parameter met its limit on the way, and holds that one."""
    x, step, reached, share, first = state.x, state.step, state.reached, 1.0, -1
    for i in range(len(x)):
        if not held[i] and step[i] != reached[i]:
            room = ((box.lower[i] if step[i] < reached[i] else box.upper[i]) - x[i] - reached[i]) / (
                step[i] - reached[i]
            )
            if room < share:
                share, first = max(room, 0.0), i
    for i in range(len(x)):
        reached[i] += share * (step[i] - reached[i])
    if first >= 0:
        # A little beyond, so that rounding cannot leave it just inside.
        held[first], reached[first] = True, reached[first] * (1 + NOISE)
    return first >= 0


@loop
def _weigh_history(fisher: FisherMatrix, state: _DescentState, steps: int) -> None:
    """The gradient's change over each remembered step, as the present Fisher matrix gives it, with Powell's damping."""
    size = len(state.step)
    for age in range(max(steps - _MEMORY, 0), steps):
        k = age % _MEMORY
        move, change, turn = state.moves[k], state.changes[k], fisher.by_parameter
        is_usable = True
        for i in range(size):
            change[i], turn[i] = 0.0, state.turns[k, i] - state.added[i] * move[i]
            is_usable &= ~fisher.held[i] | (move[i] == 0)
        add_product(fisher, move, change)
        plain, extra = dot(move, change, size), dot(move, turn, size)
        share = 1.0 if plain + extra >= _LEAST_CURVATURE * plain else (_LEAST_CURVATURE - 1) * plain / extra
        add_multiple(change, share, turn)
        # A step that moved a parameter which is held since then gets no weight.
        state.overlaps[k] = plain + share * extra if is_usable and plain > 0 else np.inf


@loop
def _apply_inverse(fisher: FisherMatrix, count: int, state: _DescentState, steps: int, vector: Array) -> None:
    """L-BFGS's two-loop recursion, in place."""
    size, oldest = len(vector), max(steps - _MEMORY, 0)
    for age in range(steps - 1, oldest - 1, -1):
        k = age % _MEMORY
        state.coefficients[k] = dot(state.moves[k], vector, size) / state.overlaps[k]
        add_multiple(vector, -state.coefficients[k], state.changes[k])
    solve(fisher, count, vector)
    for age in range(oldest, steps):
        k = age % _MEMORY
        excess = state.coefficients[k] - dot(state.changes[k], vector, size) / state.overlaps[k]
        add_multiple(vector, excess, state.moves[k])
