"""One interpreter for the tapes of all formulas, with reverse-mode derivatives. No model compiles anything."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepcount._util.arrays import Array
from hepcount.likelihood.kernels.jit import allocating, loop
from hepcount.likelihood.kernels.tables import OPERATIONS, Tapes
from hepcount.model.formula import EXPREL_SERIES_LIMIT

_NAME, _CONSTANT, _TABLE, _ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _POWER, _NEGATE = range(9)
_SQRT, _EXP, _LOG, _ABS, _SIN, _COS, _ATAN, _EXPREL, _POSITIVE, _NORMAL = range(9, len(OPERATIONS))
_ROOT_HALF, _NORMAL_PEAK = math.sqrt(0.5), 1 / math.sqrt(2 * math.pi)


class TapeRoom(NamedTuple):
    """Each array is (rows, lanes)."""

    #: By step of one tape: its result, its derivatives by its two operands, and the derivative of the last step by it.
    result: Array
    by_left: Array
    by_right: Array
    adjoint: Array
    #: By argument: the derivative of a formula's value by one of its parameters.
    slope: Array


@allocating
def new_tape_room(tapes: Tapes, lanes: int) -> TapeRoom:
    shape = tapes.longest, lanes
    return TapeRoom(
        np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape), np.empty((len(tapes.row), lanes))
    )


@loop
def evaluate_formulas(tapes: Tapes, factors: Array, room: TapeRoom, lanes: int) -> None:
    """`factors` holds the parameters, and gets the formulas' values in its last rows. Their slopes go to `room`."""
    values, slope, result = factors[len(factors) - len(tapes.first_slope) + 1 :], room.slope, room.result
    values.fill(0.0)
    slope.fill(0.0)
    for group in range(len(tapes.total)):
        first, end = tapes.first_value[group], tapes.first_value[group + 1]
        points, steps = tapes.points[group], tapes.first_step[group + 1] - tapes.first_step[group]
        for value in range(first, end):
            for point in range((value - first) * points, (value - first + 1) * points):
                weight = tapes.weight[tapes.first_weight[group] + point]
                _forward(tapes, group, value, point, factors, room, lanes)
                _backward(tapes, group, value, weight, room, lanes)
                for n in range(lanes):
                    values[value, n] += weight * result[steps - 1, n]
        if not math.isnan(tapes.total[group]):
            _normalise(tapes, group, values, slope, lanes)
    for argument in range(len(slope)):
        for n in range(lanes):
            if not abs(slope[argument, n]) < np.inf:
                slope[argument, n] = 0.0


@loop
def _forward(tapes: Tapes, group: int, value: int, point: int, factors: Array, room: TapeRoom, lanes: int) -> None:
    result, by_left, by_right, start = room.result, room.by_left, room.by_right, tapes.first_step[group]
    for step in range(tapes.first_step[group + 1] - start):
        operation, left, right = (
            tapes.steps[start + step, 0],
            tapes.steps[start + step, 1],
            tapes.steps[start + step, 2],
        )
        if operation == _NAME:
            row = tapes.row[tapes.first_slope[value] + left]
            for n in range(lanes):
                result[step, n] = factors[row, n]
        elif operation == _CONSTANT:
            constant = tapes.numbers[left + right * point]
            for n in range(lanes):
                result[step, n] = constant
        elif operation == _TABLE:
            for n in range(lanes):
                result[step, n], by_left[step, n] = _look_up(tapes, right, point, result[left, n])
        else:
            for n in range(lanes):
                result[step, n], by_left[step, n], by_right[step, n] = _operate(
                    operation, result[left, n], result[right, n]
                )


@loop
def _backward(tapes: Tapes, group: int, value: int, weight: float, room: TapeRoom, lanes: int) -> None:
    adjoint, by_left, by_right, start = room.adjoint, room.by_left, room.by_right, tapes.first_step[group]
    last = tapes.first_step[group + 1] - start - 1
    for step in range(last + 1):
        for n in range(lanes):
            adjoint[step, n] = weight if step == last else 0.0
    for step in range(last, -1, -1):
        left, right, operands = tapes.steps[start + step, 1], tapes.steps[start + step, 2], tapes.steps[start + step, 3]
        if tapes.steps[start + step, 0] == _NAME:
            argument = tapes.first_slope[value] + left
            for n in range(lanes):
                room.slope[argument, n] += adjoint[step, n]
        if operands > 0:
            for n in range(lanes):
                adjoint[left, n] += adjoint[step, n] * by_left[step, n]
        if operands > 1:
            for n in range(lanes):
                adjoint[right, n] += adjoint[step, n] * by_right[step, n]


@loop
def _normalise(tapes: Tapes, group: int, values: Array, slope: Array, lanes: int) -> None:
    """Scale a curve's bins to their total, with the quotient rule for their slopes."""
    first, end, total = tapes.first_value[group], tapes.first_value[group + 1], tapes.total[group]
    for n in range(lanes):
        whole = 0.0
        for value in range(first, end):
            whole += values[value, n]
        for name in range(tapes.first_slope[first + 1] - tapes.first_slope[first]):
            whole_slope = 0.0
            for value in range(first, end):
                whole_slope += slope[tapes.first_slope[value] + name, n]
            for value in range(first, end):
                argument = tapes.first_slope[value] + name
                slope[argument, n] = (slope[argument, n] - values[value, n] / whole * whole_slope) / whole * total
        for value in range(first, end):
            values[value, n] = values[value, n] / whole * total


@loop
def _look_up(tapes: Tapes, table: int, point: int, x: float) -> tuple[float, float]:
    """The value and slope of a `CubicTable`."""
    first, last, numbers = tapes.tables[table, 0], tapes.tables[table, 1], tapes.numbers
    if math.isnan(x):
        return x, x
    inside, low, high = min(max(x, numbers[first]), numbers[last]), first, last
    while high - low > 1:
        middle = (low + high) // 2
        if numbers[middle] <= inside:
            low = middle
        else:
            high = middle
    t, at = inside - numbers[low], last + 1 + tapes.tables[table, 2] * point + 4 * (low - first)
    a, b, c, d = numbers[at], numbers[at + 1], numbers[at + 2], numbers[at + 3]
    value = d + t * (c + t * (b + t * a))
    return max(value, 0.0) if tapes.tables[table, 3] else value, c + t * (2 * b + t * 3 * a) if inside == x else 0.0


@loop
def _operate(operation: int, x: float, y: float) -> tuple[float, float, float]:
    """The result, and its derivatives by x and y, as `model.formula` defines them."""
    if operation == _ADD:
        return x + y, 1.0, 1.0
    if operation == _SUBTRACT:
        return x - y, 1.0, -1.0
    if operation == _MULTIPLY:
        return x * y, y, x
    if operation == _DIVIDE:
        return x / y, 1 / y, -x / y / y
    if operation == _NEGATE:
        return -x, -1.0, 0.0
    if operation == _POWER:
        out = x**y
        return out, 0.0 if y == 0 else y * x ** (y - 1), 0.0 if out == 0 else out * math.log(x)
    return _function(operation, x, y)


@loop
def _function(operation: int, x: float, y: float) -> tuple[float, float, float]:
    out, slope, by_y = 0.0, 0.0, 0.0
    if operation == _SQRT:
        out = math.sqrt(x)
        slope = 0.5 / out
    elif operation == _EXP:
        out = slope = math.exp(x)
    elif operation == _LOG:
        out, slope = math.log(x), 1 / x
    elif operation == _ABS:
        out, slope = abs(x), 1.0 if x > 0 else -1.0 if x < 0 else 0.0
    elif operation == _SIN:
        out, slope = math.sin(x), math.cos(x)
    elif operation == _COS:
        out, slope = math.cos(x), -math.sin(x)
    elif operation == _ATAN:
        out, slope = math.atan(x), 1 / (1 + x * x)
    elif operation == _EXPREL:
        out = 1.0 if x == 0 else math.expm1(x) / x
        slope = 0.5 + x * (1 / 3 + x / 8) if abs(x) < EXPREL_SERIES_LIMIT else (math.exp(x) - out) / x
    elif operation == _POSITIVE:
        out, slope = 0.0 if x < 0 else x, 1.0 if x > 0 else 0.0
    elif operation == _NORMAL:
        side = _ROOT_HALF if x + y > 0 else -_ROOT_HALF
        out = 0.5 * abs(math.erfc(side * x) - math.erfc(side * y))
        slope, by_y = -_NORMAL_PEAK * math.exp(-0.5 * x * x), _NORMAL_PEAK * math.exp(-0.5 * y * y)
    return out, slope, by_y
