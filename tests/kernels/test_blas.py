"""BLAS is held to one thread during our work, and gets its threads back."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from saeglm import sae_glmm
from saeglm.engines.nested import inna
from saeglm.kernels.blas import single_threaded_blas
from tests.results.surveys import survey


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_limit_lasts_until_its_last_holder_leaves():
    @single_threaded_blas
    def outer():
        with ThreadPoolExecutor(1) as pool:
            inner = pool.submit(single_threaded_blas(blas_threads)).result()
        return inner, blas_threads()

    with threadpool_limits(2, "blas"):
        assert all(1 in threads for threads in outer())
        assert blas_threads() == {2}


def test_an_interrupted_fit_ran_under_the_limit_and_lifts_it(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt(1 in blas_threads())

    monkeypatch.setattr(inna, "tune", interrupt)
    with threadpool_limits(2, "blas"):
        with pytest.raises(KeyboardInterrupt, match="True"):
            sae_glmm("y ~ age | ward", survey())
        assert blas_threads() == {2}
