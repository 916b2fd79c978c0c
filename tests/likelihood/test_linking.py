"""Inner loops give the same answers whether or not they are compiled only for linking."""

import numba
import numpy as np
import pytest

from hepcount.likelihood.kernels import linking


@pytest.mark.parametrize("is_known", [True, False])
def test_nested_loops_agree_with_numpy_and_an_unknown_numba_gets_its_plain_compiler(monkeypatch, is_known):
    if not is_known:
        monkeypatch.setattr(linking, "LATEST_KNOWN", (0, 1))
        assert linking.linking_options() == {}
    inner = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **linking.linking_options())
    square = inner(lambda value: value * value)

    @inner
    def sum_of_squares(values):
        total = 0.0
        for value in values:
            total += square(value)
        return total

    values = np.arange(10.0)
    assert numba.njit(lambda given: sum_of_squares(given) + 1)(values) == values @ values + 1
