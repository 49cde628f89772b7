"""The type checker that jaxtyping's import hook puts on each function during the tests."""

from typing import Literal, get_args, get_origin

from beartype import BeartypeConf, beartype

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
