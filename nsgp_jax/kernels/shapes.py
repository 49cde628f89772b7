"""Check the shapes of a kernel's arguments. Shapes are static, so this costs nothing at run time.

Unchecked, a column in place of a vector broadcasts to a matrix, and gives a plausible wrong answer.
"""

from typing import Any

import numpy as np

from nsgp_jax.errors import InputError


def check_shapes(**arguments: tuple[Any, str]) -> None:
    """Refuse arrays whose shapes do not fit their patterns, or each other.

    A pattern names the axes, as in `covariance=(covariance, "n n")`, and one name means one length.
    A number is that length, and a leading `...` is any further axes. An axis `#n` may also have
    length 1 or be absent, as it will be broadcast.
    """
    lengths: dict[str, tuple[int, str]] = {}  # each axis's, with the argument that set it
    for name, (array, pattern) in arguments.items():
        shape, axes = shape_of(array), pattern.split()
        open_ended = axes[:1] == ["..."]
        axes = axes[1:] if open_ended else axes
        fewest = sum(not axis.startswith("#") for axis in axes)
        wanted = ", ".join(pattern.replace("#", "").split())
        complaint = f"{name} has shape {shape}, and must be " + (
            f"({wanted})" if wanted else "one number"
        )
        if len(shape) < fewest or (len(shape) > len(axes) and not open_ended):
            raise InputError(complaint)
        for axis, length in zip(reversed(axes), reversed(shape), strict=False):
            if axis.startswith("#") and length == 1:
                continue
            axis = axis.removeprefix("#")
            if axis.isdigit():
                if length != int(axis):
                    raise InputError(complaint)
                continue
            known, source = lengths.setdefault(axis, (length, name))
            if length != known:
                reason = "" if source == name else f", where {source} has {axis} = {known}"
                raise InputError(complaint + reason)


def check_one_number(**arguments: Any) -> None:
    """Refuse a parameter that holds several numbers."""
    for name, value in arguments.items():
        if np.prod(shape_of(value)) != 1:
            raise InputError(
                f"{name} has shape {shape_of(value)}, and must be one number; for several, use vmap"
            )


def shape_of(array: Any) -> tuple[int, ...]:
    """Return the shape of an array, a number, or nested lists of them, which may be traced."""
    if isinstance(array, list | tuple):
        return (len(array), *shape_of(array[0])) if array else (0,)
    return np.shape(array)
