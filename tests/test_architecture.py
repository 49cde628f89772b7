import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import nsgp_jax as ns
from nsgp_jax.core.part import Part

PACKAGE = Path(ns.__file__).parent
LAYERS = [
    *("kernels", "core", "parts", "solvers", "model"),
    *(f"inference.{name}" for name in ("common", "laplace", "ml", "variational", "mcmc", "wls")),
    *("inference", "prediction", "fitting", "evaluate", "io", "report", "studies", "cli"),
]
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """The package's modules that one imports, inside functions too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("nsgp_jax."):
            base = node.module.removeprefix("nsgp_jax.")
            for alias in node.names:
                choices = f"{base}.{alias.name}", base, f"{base}.__init__"
                yield next(name for name in choices if name in TREES)


def layer(module):
    ranks = (rank for rank, name in enumerate(LAYERS) if module.startswith(f"{name}."))
    return next(ranks, -1)


def modules_after(program):
    printed = subprocess.check_output(
        [sys.executable, "-c", f"{program}\nimport sys\nprint(*sys.modules)"], text=True
    )
    return set(printed.splitlines()[-1].split())


def test_imports_point_down_only():
    for module in TREES:
        assert [other for other in imports(module) if layer(other) > layer(module)] == [], module


def test_there_is_no_import_cycle():
    graph = {module: set(imports(module)) for module in TREES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def test_nothing_outside_the_parts_tests_the_class_of_one():
    def classes(base):
        return {base.__name__}.union(*map(classes, base.__subclasses__()))

    def calls(node, name):
        return isinstance(node, ast.Call) and getattr(node.func, "id", "") == name

    ns.Model()
    for module, tree in TREES.items():
        for node in () if module.startswith("parts.") else ast.walk(tree):
            compared = isinstance(node, ast.Compare) and calls(node.left, "type")
            if compared or calls(node, "isinstance") or calls(node, "issubclass"):
                named = {getattr(n, "id", getattr(n, "attr", "")) for n in ast.walk(node)}
                assert not named & classes(Part), (module, node.lineno)
            if isinstance(node, ast.Attribute) and node.attr == "kind":
                assert getattr(node.value, "attr", "") != "nugget", (module, node.lineno)


def test_only_what_is_marked_asks_for_the_whole_matrix():
    def unmarked(node):
        if any(getattr(d, "id", "") == "needs_matrix" for d in getattr(node, "decorator_list", ())):
            return
        # A warp's `matrix` takes its parameters, and a factor's takes none.
        if getattr(getattr(node, "func", None), "attr", "") == "matrix" and not node.args:
            yield node.lineno
        for child in ast.iter_child_nodes(node):
            yield from unmarked(child)

    askers = {module for module, tree in TREES.items() if list(unmarked(tree))}
    assert askers == {"solvers.dense"}


def test_help_does_not_import_jax():
    program = "import contextlib, nsgp_jax.cli\n"
    program += "with contextlib.suppress(SystemExit): nsgp_jax.cli.main(['--help'])"
    assert not modules_after(program) & {"jax", "numpy", "pandas"}


def test_kernels_need_only_jax_and_change_no_setting():
    program = "import jax\nbefore = dict(jax.config.values)\nimport nsgp_jax.kernels\n"
    program += "assert jax.config.values == before"
    assert not modules_after(program) & {"numpyro", "equinox", "blackjax", "optax", "pandas"}


def test_users_runs_check_no_types():
    program = "import nsgp_jax as ns\n[getattr(ns, name) for name in ns.__all__]\n"
    program += "assert not hasattr(ns.kernels.distances, '__wrapped__')"
    assert "beartype" not in modules_after(program)


def test_every_public_name_loads_is_documented_and_is_in_the_reference():
    reference = (PACKAGE.parent / "docs" / "reference.md").read_text()
    for module in (ns, ns.kernels):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name
            assert f"`{name}" in reference, name
