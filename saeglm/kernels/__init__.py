"""Compiled loops: arrays in, arrays out. Private."""

from saeglm.kernels.guard import check_numba

check_numba()
