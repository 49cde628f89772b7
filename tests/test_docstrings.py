"""The docstrings of the public verbs and kernels are whole, and their examples are true."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsgp_jax as ns

FUNCTIONS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ns.kernels, ns)
    for name in module.__all__
    if inspect.isroutine(getattr(module, name))
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One for all, so that the study of two examples is computed once."""
    return tmp_path_factory.mktemp("examples")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_docstring_has_its_sections(name):
    text, signature = inspect.getdoc(FUNCTIONS[name]), inspect.signature(FUNCTIONS[name])
    sections = dict(re.findall(r"^(\w+):\n((?:    .*\n?)+)", text, re.MULTILINE))
    assert re.findall(r"^    (\w+):", sections["Args"], re.MULTILINE) == list(signature.parameters)
    assert ("Returns" in sections) == (signature.return_annotation is not None)
    assert ("Raises" in sections) == ("kernels" not in name)
    assert name.replace("nsgp_jax", "ns") + "(" in sections["Example"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_prints_what_it_says(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {"jax": jax, "jnp": jnp, "np": np, "ns": ns}
    example = doctest.DocTestParser().get_doctest(FUNCTIONS[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted
    assert not failed
