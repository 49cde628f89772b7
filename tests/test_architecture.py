import ast
import subprocess
import sys
from pathlib import Path

import nsgp_jax as ns

PACKAGE = Path(ns.__file__).parent
LAYERS = "kernels model inference prediction evaluate io report studies cli".split()  # noqa: SIM905


def modules_after(program):
    printed = subprocess.check_output(
        [sys.executable, "-c", f"{program}\nimport sys\nprint(*sys.modules)"], text=True
    )
    return set(printed.splitlines()[-1].split())


def test_imports_point_down_only():
    for rank, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("nsgp_jax."):
                    assert node.module.split(".")[1] not in LAYERS[rank + 1 :], path


def test_help_does_not_import_jax():
    program = "import contextlib, nsgp_jax.cli\n"
    program += "with contextlib.suppress(SystemExit): nsgp_jax.cli.main(['--help'])"
    assert not modules_after(program) & {"jax", "numpy", "pandas"}


def test_kernels_need_only_jax_and_change_no_setting():
    program = "import jax\nbefore = dict(jax.config.values)\nimport nsgp_jax.kernels\n"
    program += "assert jax.config.values == before"
    assert not modules_after(program) & {"numpyro", "equinox", "blackjax", "optax", "pandas"}


def test_every_public_name_loads_is_documented_and_is_in_the_reference():
    reference = (PACKAGE.parent / "docs" / "reference.md").read_text()
    for module in (ns, ns.kernels):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name
            assert f"`{name}" in reference, name
