"""BLAS has one thread while work is shared among the cores, and gets its own number back."""

import numpy as np
import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

import nsgp_jax as ns
from nsgp_jax import threads
from nsgp_jax.inference import driver
from nsgp_jax.threads import in_threads, one_blas_thread


def counts(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_blas_threads(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    # Libraries that other tests have loaded since are then found too.
    monkeypatch.setattr(threads, "_blas", threads._blas.__wrapped__)
    with threadpool_limits(2, user_api="blas"):
        if counts() != {2}:
            pytest.skip("this BLAS has no threads to set")
        yield
        assert counts() == {2}


def test_shared_work_has_one_thread_and_a_lone_item_keeps_them_all():
    assert in_threads(counts, [0, 1]) == [{1}, {1}]
    assert in_threads(counts, [0]) == [{2}]


def test_the_last_caller_to_leave_puts_the_number_back():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert counts() == {1}


def test_a_failure_puts_the_number_back():
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda item: 1 / item, [0, 1])


def test_a_number_that_the_user_chose_stays(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    assert in_threads(counts, [0, 1]) == [{2}, {2}]


@pytest.mark.parametrize(("sites", "count"), [(50, 2), (600, 1)])
def test_only_a_fit_by_neighbours_is_held_to_one(monkeypatch, sites, count):
    def stop(*_):
        raise StopIteration(counts())

    monkeypatch.setattr(driver, "_fit", stop)
    rng = np.random.default_rng(0)
    data = ns.Data(rng.uniform(size=(sites, 2)), rng.normal(size=sites))
    with pytest.raises(StopIteration) as seen:
        ns.fit(ns.gp(), data)
    assert seen.value.value == {count}
