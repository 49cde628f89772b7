"""The README's blocks and the traceable layer's docstrings, each in a fresh process.

What was imported before, or compiled, must not be what makes an example work.
"""

import doctest
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import nsgp_jax as ns

import samples

README = (Path(__file__).parents[1] / "README.md").read_text()
TRACEABLE = [f"ns.kernels.{name}" for name in ns.kernels.__all__]
TRACEABLE += ["ns.fit_batch", "ns.numpyro_model", "ns.posterior"]

# The text comes from the parent, since reading a docstring would import its module.
DOCTEST = """
import doctest, sys
import jax, jax.numpy as jnp, numpy as np, nsgp_jax as ns

example = doctest.DocTestParser().get_doctest(sys.argv[1], globals(), "example", None, 0)
failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
assert attempted and not failed
"""


def run(command, folder):
    """Run it with none of the tests' settings, and an empty cache of its own."""
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    environment["NSGP_CACHE_DIR"] = str(folder / "cache")
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", README, re.DOTALL)


@pytest.mark.timeout(900)
def test_the_readme(tmp_path):
    lines = [shlex.split(line, comments=True) for line in "".join(blocks("sh")).splitlines()]
    nsgp = Path(sys.executable).with_name("nsgp")
    printed = {words[1]: run([nsgp, *words[1:]], tmp_path) for words in lines if words[0] == "nsgp"}
    assert printed["fit"].startswith("Status: ok")
    assert "The default stacks candidates" in printed["fit"]
    fit = ns.load(tmp_path / "ozone.nc")
    samples.assert_survives_saving(fit, tmp_path)
    candidates = fit.diagnostics["candidates"]
    assert "flow warp" in candidates[-1]["model"]
    assert sum(row["weight"] for row in candidates) == pytest.approx(1)
    grid = xr.load_dataset(tmp_path / "map.nc")
    assert ((grid.q025 < grid["mean"]) & (grid["mean"] < grid.q975)).all()
    assert "<html" in (tmp_path / "ozone.html").read_text()

    checks = "prediction.mean.shape == (89, 1)", "jax.numpy.isfinite(gradient).all()"
    for block, check in zip(blocks("python"), checks, strict=True):
        run([sys.executable, "-c", f"{block}\nassert {check}"], tmp_path)


@pytest.mark.parametrize("name", TRACEABLE)
def test_a_docstring_of_the_traceable_layer(name, tmp_path):
    text = eval(name).__doc__
    assert doctest.DocTestParser().get_examples(text)
    run([sys.executable, "-c", DOCTEST, text], tmp_path)
