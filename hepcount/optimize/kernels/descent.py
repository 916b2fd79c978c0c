"""One fit after another, by structured L-BFGS: the Fisher matrix, corrected for the yields' own curvature.

It knows limits and the floors of bins, but neither those of processes nor the penalty on negative yields. A fit that
ends on one of those stops unconverged, and the general Newton steps go on from there.
"""

from __future__ import annotations

from typing import NamedTuple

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
from hepcount.optimize.kernels.bin_space import Fisher, add_multiple, add_product, dot, factorise, new_fisher, solve
from hepcount.optimize.kernels.rounding import Rounding, add_curvatures, round_kinks, start_rounding, update_multipliers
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


class _DescentState(NamedTuple):
    """The last accepted point, and the step from it."""

    x: Array
    gradient: Array
    step: Array
    #: How far the search for that step has come.
    reached: Array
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
    rounding: Rounding


@kernel("the fit")
def descend_each(
    tables: Tables, box: ParameterBox, counts: Array, auxiliary: Array, tolerance: float, fits: Minimum
) -> None:
    """Fit from each column of ``fits.x``, and fill in `fits`."""
    at = new_block(tables, 1, (True,))
    found, state, linear = new_evaluation(at), _new_state(at), new_linearisation(at)
    fisher = new_fisher(linear.jacobian, box.ridge, tables.parameters - len(tables.terms.normal))
    for column in range(len(fits.value)):
        load(at.x, fits.x, column)
        load(found.counts, counts, column)
        load(found.auxiliary, auxiliary, column)
        fits.value[column], fits.converged[column] = _descend(tables, box, tolerance, at, found, linear, fisher, state)
        for i in range(tables.parameters):
            fits.x[i, column], fits.slope[i, column] = state.x[i], state.gradient[i]


@allocating
def _new_state(at: Block) -> _DescentState:
    size, bins = len(at.x), len(at.total)
    return _DescentState(
        x=np.empty(size),
        gradient=np.empty(size),
        step=np.empty(size),
        reached=np.empty(size),
        added=np.zeros(size),
        former_jacobian=np.empty((bins, size)),
        moves=np.empty((_MEMORY, size)),
        turns=np.empty((_MEMORY, size)),
        changes=np.empty((_MEMORY, size)),
        overlaps=np.empty(_MEMORY),
        coefficients=np.empty(_MEMORY),
        rounding=Rounding(np.empty(bins), np.empty(bins)),
    )


@inlined
def _descend(
    tables: Tables,
    box: ParameterBox,
    tolerance: float,
    at: Block,
    found: Evaluation,
    linear: Linearisation,
    fisher: Fisher,
    state: _DescentState,
) -> tuple[float, bool]:
    """The value at the end, and whether that is a minimum. The point and its slope are left in `state`."""
    value, gain, length, steps, backtracks = np.inf, 0.0, 1.0, -1, 0
    for i in range(len(state.x)):
        state.x[i], state.gradient[i] = at.x[i, 0], 0.0
    for _ in range(_MOST_EVALUATIONS):
        expand(tables, at)
        set_terms(tables.terms, at, found)
        if steps < 0:
            start_rounding(tables.terms, at, found, state.rounding)
        rounding_error = round_kinks(at, found, state.rounding)
        trial, slack = found.value[0, 0], NOISE * (1 + abs(value))
        if trial < np.inf and (steps < 0 or trial <= value - SUFFICIENT_DECREASE * length * gain + slack):
            add_vector_jacobian_product(tables, at, found.residual, found.gradient)
            linearise(tables, at, found.residual, linear)
            _accept(at, found, fisher, state, steps)
            _set_curvatures(tables.terms, at, found, fisher)
            add_curvatures(found, state.rounding, fisher.weights)
            _add_diagonal(tables.terms, linear.diagonal, fisher, state)
            value, length, steps = trial, 1.0, steps + 1
            gain, steps = _direction(box, fisher, state, steps, tolerance)
            if not gain > -tolerance:
                return value, False
            if rounding_error > max(gain, tolerance):
                update_multipliers(found, state.rounding)
                value, length = np.inf, 0.0
            elif gain < tolerance:
                add_product(fisher, state.step, state.gradient)
                add_multiple(state.x, 1.0, state.step)
                return value - gain / 2, True
        else:
            if steps < 0 or backtracks == _MOST_BACKTRACKS or length * gain <= slack:
                return value, (steps >= 0) & (gain < ROUNDING_FLOOR)
            parabola = 0.5 * gain * length / (trial - value + gain * length)
            length *= min(max(parabola, 0.1), 0.6) if trial < np.inf else 0.4
            backtracks += 1
        for i in range(len(state.x)):
            at.x[i, 0] = _within(box, i, state.x[i] + length * state.step[i])
    return value, False


@loop
def _within(box: ParameterBox, i: int, value: float) -> float:
    return float(value if box.fixed[i] else min(max(value, box.lower[i]), box.upper[i]))


@loop
def _accept(at: Block, found: Evaluation, fisher: Fisher, state: _DescentState, steps: int) -> None:
    """Move the state to the evaluated point, and remember the step. A first point's is overwritten before use."""
    move, turn = state.moves[steps % _MEMORY], state.turns[steps % _MEMORY]
    for i in range(len(move)):
        move[i], turn[i] = at.x[i, 0] - state.x[i], 0.0
        state.x[i], state.gradient[i] = at.x[i, 0], found.gradient[i, 0]
    for bin_ in range(len(fisher.weights)):
        now, former, residual = fisher.jacobian[bin_], state.former_jacobian[bin_], found.residual[bin_, 0]
        for i in range(len(move)):
            turn[i] += residual * (now[i] - former[i])
            former[i] = now[i]


@loop
def _set_curvatures(terms: TermTable, at: Block, found: Evaluation, fisher: Fisher) -> None:
    """As the general Newton steps and `Constraints.curvature` have them."""
    for bin_ in range(len(fisher.weights)):
        expected, count = max(at.total[bin_, 0], TINY), found.counts[bin_, 0]
        fisher.weights[bin_] = max(count / expected**2, EMPTY_BIN_CURVATURE / (expected + 1))
    fisher.curvature.fill(0.0)
    for i in range(len(terms.normal)):
        row = terms.normal[i]
        is_below = at.x[row, 0] < found.auxiliary[row, 0]
        fisher.curvature[row] = terms.precision_below[i] if is_below else terms.precision_above[i]
    for row in terms.poisson:
        if found.auxiliary[row, 0] > 0:
            push = found.auxiliary[row, 0] / at.x[row, 0]
            fisher.curvature[row] = max(push + found.gradient[row, 0], LEAST_PUSH * push) / at.x[row, 0]


@loop
def _add_diagonal(terms: TermTable, diagonal: Array, fisher: Fisher, state: _DescentState) -> None:
    for row in terms.normal:
        state.added[row] = max(diagonal[row], (_LEAST_DIAGONAL - 1) * fisher.curvature[row])
        fisher.curvature[row] += state.added[row]


@loop
def _direction(
    box: ParameterBox, fisher: Fisher, state: _DescentState, steps: int, tolerance: float
) -> tuple[float, int]:
    """Set the step, by an active-set method for the limits. Returns its gain, and the steps still remembered."""
    x, gradient, step, reached, held = state.x, state.gradient, state.step, state.reached, fisher.held
    while True:
        for i in range(len(x)):
            presses = (x[i] <= box.lower[i] and gradient[i] > 0) or (x[i] >= box.upper[i] and gradient[i] < 0)
            held[i], reached[i] = box.fixed[i] or presses, 0.0
        is_stopped = True
        while is_stopped:
            count = factorise(fisher)
            for i in range(len(x)):
                step[i] = gradient[i]
            add_product(fisher, reached, step)
            _apply_inverse(fisher, count, state, steps)
            is_stopped = _go_to_first_limit(box, held, state)
        for i in range(len(x)):
            step[i] = reached[i]
        gain = -dot(gradient, step, len(x))
        if gain >= tolerance or steps == 0:
            return gain, steps
        # The remembered steps may mislead, so only the Fisher matrix can say that a fit is over.
        steps = 0


@loop
def _go_to_first_limit(box: ParameterBox, held: Array, state: _DescentState) -> bool:
    """Move `reached` against `step`. Says whether a parameter met its limit on the way, and holds that one."""
    x, step, reached, share, first = state.x, state.step, state.reached, 1.0, -1
    for i in range(len(x)):
        if not held[i] and step[i] != 0:
            room = (x[i] + reached[i] - (box.lower[i] if step[i] > 0 else box.upper[i])) / step[i]
            if room < share:
                share, first = max(room, 0.0), i
    add_multiple(reached, -share, step)
    if first >= 0:
        # A little beyond, so that rounding cannot leave it just inside.
        held[first], reached[first] = True, reached[first] * (1 + NOISE)
    return first >= 0


@loop
def _apply_inverse(fisher: Fisher, count: int, state: _DescentState, steps: int) -> None:
    """The two-loop recursion on ``state.step``, with the gradient's changes as today's Fisher matrix gives them."""
    vector, size, oldest = state.step, len(state.step), max(steps - _MEMORY, 0)
    for age in range(steps - 1, oldest - 1, -1):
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
        state.coefficients[k] = dot(move, vector, size) / state.overlaps[k]
        add_multiple(vector, -state.coefficients[k], change)
    solve(fisher, count, vector)
    for age in range(oldest, steps):
        k = age % _MEMORY
        excess = state.coefficients[k] - dot(state.changes[k], vector, size) / state.overlaps[k]
        add_multiple(vector, excess, state.moves[k])
