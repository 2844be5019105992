"""What we rely on in numba beyond its documented interface. Run these before raising its bound."""

import numba
import numpy as np
import pytest
from numba.core import cgutils

from saeglm.kernels import guard


def test_a_missing_part_is_named(monkeypatch):
    monkeypatch.delattr(cgutils, "get_item_pointer")
    with pytest.raises(ImportError, match=f"numba {numba.__version__}.*get_item_pointer"):
        guard.check_numba()


def test_reference_counts_can_be_switched_off():
    with pytest.raises(Exception, match="NRT"):
        numba.njit(_nrt=False)(lambda size: np.zeros(size))(3)


def test_a_cached_kernel_is_filed_under_its_qualified_name(tmp_path, monkeypatch):
    """`jit` puts a digest of a kernel's helpers there. Without it, an upgrade leaves stale code."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def one():
        return 1

    one.__qualname__ += "_digest"
    assert numba.njit(cache=True)(one)() == 1
    assert list(tmp_path.rglob("*one_digest*"))
