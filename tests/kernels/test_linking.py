"""Helpers behave as Python functions do, and are translated once for all the kernels."""

import gc

import numba
import numpy as np
import pytest
from numba.core import event
from numba.core.errors import TypingError

from saeglm.kernels.jit import bare_kernel, helper, inline, kernel


@pytest.fixture(autouse=True)
def _no_digest_or_cache(monkeypatch):
    monkeypatch.setattr("saeglm.kernels.jit._digest", lambda module: "")
    monkeypatch.setattr("numba.core.dispatcher.Dispatcher.enable_caching", lambda self: None)


@inline
def _scaled(value, by=2.0, shift=0.0):
    return value * by + shift


@helper
def _sum(values):
    result = 0.0
    for value in values:
        result += _scaled(value) + _scaled(value, shift=1.0, by=3.0)
    return result


def test_a_helper_is_translated_once_for_all_its_callers():
    values = np.arange(5.0)
    with event.install_recorder("numba:run_pass") as recorder:
        assert bare_kernel(lambda x: _sum(x))(values) == 55 == _sum(values)
        assert kernel(lambda x: _sum(x + 1) + _scaled(x[1]))(values) == 82
        assert numba.njit(lambda x: _sum(x))(values) == 55
    passes = [found.data["name"] for _, found in recorder.buffer if found.is_start]
    assert passes.count("native_lowering [_sum]") == 1
    assert passes.count("native_lowering [_scaled]") == 2  # With its defaults, and without.


@pytest.mark.parametrize("is_on", [True, False])
def test_the_garbage_collector_is_left_as_it_was_even_after_an_error(is_on):
    gc.enable() if is_on else gc.disable()
    try:
        with pytest.raises(TypingError):
            kernel(lambda x: _sum(x))(1.0)
        assert gc.isenabled() == is_on
    finally:
        gc.enable()
