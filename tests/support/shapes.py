"""Enforce the package's annotations during the tests, by jaxtyping and beartype.

jaxtyping's own import hook does not work on Python 3.15, so the decorator is put in here.
"""

import ast
import sys
from importlib.machinery import PathFinder, SourceFileLoader
from typing import Literal, get_args, get_origin

from beartype import BeartypeConf, beartype
from jaxtyping import jaxtyped

import nsgp_jax as ns

_checked = beartype(conf=BeartypeConf(is_pep484_tower=True, is_random=False))


def check(function):
    """Leave alone what the package checks itself, so that bad input still gets its InputError:
    the arguments of the public verbs and constructors, and every choice."""
    if function.__qualname__.removesuffix(".__init__") in ns.__all__:
        return function
    function.__annotations__ = {
        name: hint
        for name, hint in function.__annotations__.items()
        if Literal not in map(get_origin, (hint, *get_args(hint)))
    }
    return _checked(function)


enforce = jaxtyped(typechecker=check)


class Loader(SourceFileLoader):
    """Decorates every function and class, and so neither reads nor writes bytecode."""

    def get_code(self, name):
        tree = ast.parse(self.get_source(name), self.path)
        for node in list(ast.walk(tree)):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                decorator = ast.parse("__import__('shapes').enforce", mode="eval").body
                for part in ast.walk(decorator):
                    ast.copy_location(part, node)
                # A function is checked inside its other decorators, and a dataclass once it is one.
                place = 0 if isinstance(node, ast.ClassDef) else len(node.decorator_list)
                node.decorator_list.insert(place, decorator)
        return compile(tree, self.path, "exec", dont_inherit=True)


class Finder:
    def __init__(self, layers):
        self.prefixes = tuple(f"nsgp_jax.{layer}." for layer in layers)

    def find_spec(self, name, path=None, target=None):
        if not f"{name}.".startswith(self.prefixes):
            return None
        if spec := PathFinder.find_spec(name, path, target):
            spec.loader = Loader(name, spec.origin)
        return spec


def enforce_in(layers):
    sys.meta_path.insert(0, Finder(layers))
