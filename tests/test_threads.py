"""BLAS has one thread while a verb works on small matrices, and gets its own number back."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

import nsgp_jax as ns
from nsgp_jax import blas, compiling
from nsgp_jax.blas import one_blas_thread
from nsgp_jax.inference import driver
from nsgp_jax.threads import in_threads

RNG = np.random.default_rng(0)
SITES = RNG.uniform(size=(9, 2))
DATA = ns.Data(SITES, RNG.normal(size=(12, 9)) + RNG.normal(size=(12, 1)))


def counts(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_blas_threads(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    blas._libraries.cache_clear()  # Libraries that other tests have loaded since are found too.
    with threadpool_limits(2, user_api="blas"):
        if counts() != {2}:
            pytest.skip("this BLAS has no threads to set")
        yield
        assert counts() == {2}


def test_shared_work_has_one_thread_and_a_lone_item_keeps_them_all():
    assert in_threads(counts, [0, 1]) == [{1}, {1}]
    assert in_threads(counts, [0]) == [{2}]


def test_the_last_caller_to_leave_puts_the_number_back_from_any_thread():
    entered, first_has_left, seen = threading.Event(), threading.Event(), []

    def second():
        with one_blas_thread():
            entered.set()
            first_has_left.wait()
            seen.append(counts())

    thread = threading.Thread(target=second)
    with one_blas_thread():
        thread.start()
        entered.wait()
    first_has_left.set()
    thread.join()
    assert seen == [{1}]


def test_large_work_lifts_its_own_threads_hold_and_no_others():
    def large(_=None):
        with one_blas_thread(False):
            return counts()

    with one_blas_thread():
        assert (large(), counts(), in_threads(large, [0, 1])) == ({2}, {1}, [{1}, {1}])


def test_a_failure_puts_the_number_back():
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda item: 1 / item, [0, 1])


def test_a_number_that_the_user_chose_stays(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    assert in_threads(counts, [0, 1]) == [{2}, {2}]


def test_mkl_is_set_for_the_whole_process_whatever_openblas_is_told(monkeypatch):
    numbers = []
    mkl = SimpleNamespace(
        internal_api="mkl",
        get_num_threads=lambda: 8,
        dynlib=SimpleNamespace(MKL_Set_Num_Threads=numbers.append),
    )
    found = SimpleNamespace(select=lambda **_: SimpleNamespace(lib_controllers=[mkl]))
    with monkeypatch.context() as patch:
        patch.setattr("threadpoolctl.ThreadpoolController", lambda: found)
        patch.setattr(blas, "_libraries", blas._libraries.__wrapped__)
        patch.setenv("OPENBLAS_NUM_THREADS", "1")
        patch.delenv("MKL_NUM_THREADS", raising=False)
        with one_blas_thread():
            assert numbers == [1]
    assert numbers == [1, 8]


@pytest.mark.parametrize(
    ("sites", "solver", "count"), [(50, "dense", 1), (4000, "vecchia", 1), (4000, "dense", 2)]
)
def test_only_a_large_dense_fit_keeps_the_threads(monkeypatch, sites, solver, count):
    def stop(*_):
        raise LookupError(counts())

    monkeypatch.setattr(driver, "_fit", stop)
    data = ns.Data(RNG.uniform(size=(sites, 2)), RNG.normal(size=sites))
    with pytest.raises(LookupError) as seen:
        ns.fit(ns.gp(solver=solver), data)
    assert seen.value.args == ({count},)


def test_no_verb_runs_a_program_with_more_than_one(monkeypatch, tmp_path):
    seen, key, model = [], compiling._key, ns.shp(nugget="none")

    def spy(*arguments):
        seen.append(max(library.get_threads() for library in blas._libraries()))
        return key(*arguments)

    monkeypatch.setattr(compiling, "_key", spy)
    fit = ns.fit(model, DATA, refine=False)
    verbs = {
        "what waits to be read": fit.summary,
        "predict": lambda: ns.predict(fit, SITES + 0.1).quantile(0.9),
        "simulate": lambda: ns.simulate(fit, SITES + 0.1),
        "score": lambda: ns.score(fit, DATA),
        "covariance": lambda: ns.covariance(fit, SITES, SITES),
        "variance_field": lambda: ns.variance_field(fit, SITES),
        "design": lambda: ns.design(fit, SITES + 0.1, count=2, strategy="conditional"),
        "annealed_likelihood": lambda: ns.annealed_likelihood(fit, particles=4, stages=5),
        "cross_validate": lambda: ns.cross_validate(ns.gp(), DATA, folds=3),
        "screen": lambda: ns.screen(DATA),
        "fit_batch": lambda: ns.fit_batch(ns.gp(), SITES, DATA.values),
        "a plot": lambda: ns.plots.calibration(fit),
    }
    assert set(seen) == {1}
    for name, verb in verbs.items():
        seen.clear()
        verb()
        assert set(seen) == {1}, name
