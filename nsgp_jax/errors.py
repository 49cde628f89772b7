"""The exceptions that the host-level verbs raise."""

from collections.abc import Iterable
from typing import Any, get_args


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class FitError(RuntimeError):
    """A computation failed and left no result to use."""


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items for a message, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def check_choice(name: str, value: object, choices: Any) -> None:
    """Refuse a value that is not one of the choices: a `Literal`, or any collection of names."""
    choices = list(get_args(choices) or choices)
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose one of: {', '.join(choices)}")
