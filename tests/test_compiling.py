"""The compiling layer and the lazy imports, inside a program that has JAX code of its own."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import nsgp_jax as ns
from nsgp_jax import compiling

CROWDED = """
import jax, numpy as np
from nsgp_jax import compiling

traces = []
theirs = jax.jit(lambda x: traces.append(x) or 2 * x)
theirs(1.0)
work = compiling.compiled(lambda x: (x**2).sum())
work(np.ones(1))
before = compiling._maps_in_use()
for size in range(2, 30):
    work(np.ones(size))
compiling.make_room()
kept = compiling._maps_in_use()
compiling._CROWDED = 0
compiling.make_room()
left = compiling._maps_in_use()
theirs(1.0)
print(kept - before, left - before, len(traces))
"""

IMPORTED_INSIDE_JIT = """
import jax, numpy as np

x = np.linspace(0, 6, 12)

@jax.jit
def first_mention(z):
    import nsgp_jax as ns
    for name in ns.__all__:
        getattr(ns, name)
    return ns.posterior(ns.gp(fixed={"nugget": 0.1}), ns.Data(x, np.sin(x))).log_density(z)

with jax.checking_leaks():
    assert np.isfinite(first_mention(np.zeros(3)))
import nsgp_jax as ns
from nsgp_jax import compiling

compiling._programs.clear()
print(ns.fit(ns.gp(), ns.Data(x, np.sin(x))).status, len(compiling._programs) > 0)
"""


def printed_by(program):
    return subprocess.check_output([sys.executable, "-c", program], text=True).split()


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_only_our_programs_are_dropped_and_only_when_memory_maps_run_short():
    kept, left, traces = map(int, printed_by(CROWDED))
    assert kept >= 28
    assert left < kept / 4
    assert traces == 1


def test_it_does_not_matter_where_the_package_was_first_imported():
    assert printed_by(IMPORTED_INSIDE_JIT) == ["ok", "True"]


def test_a_traced_value_in_a_closure_is_not_taken_for_a_constant():
    def scaled(factor):
        return compiling.compiled(lambda x: factor * x)(np.ones(2)).sum()

    assert jax.jit(jax.grad(scaled))(3.0) == 2
    np.testing.assert_array_equal(jax.vmap(scaled)(np.array([1.0, 2.0])), [2, 4])


def test_a_functions_own_error_comes_through_as_it_is():
    def work(x):
        raise ns.InputError("my own")

    with pytest.raises(ns.InputError, match="my own") as raised:
        compiling.compiled(work)(np.ones(2))
    assert raised.value.__context__ is None


def test_the_check_for_nan_gives_jaxs_own_error():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="nan"):
        compiling.compiled(jax.numpy.log)(-np.ones(2))


def test_the_verbs_ignore_the_callers_checks():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(6, 9))
    values[2, 3] = np.nan
    data = ns.Data(rng.uniform(size=(9, 2)), values)
    expected = ns.predict(ns.fit(ns.gp(), data), [[0.5, 0.5]]).mean
    compiling._programs.clear()
    with (
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        found = ns.predict(ns.fit(ns.gp(), data), [[0.5, 0.5]]).mean
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("statement", ["from nsgp_jax import fit", "nsgp_jax.plots"])
def test_a_failed_lazy_import_shows_its_cause(statement):
    program = f"import equinox, nsgp_jax\ndel equinox.Module\n{statement}"
    errors = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert errors.splitlines()[-1].endswith("module 'equinox' has no attribute 'Module'")
    assert not hasattr(ns, "no_such_name")
