"""Groups of flags that several commands take."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

Command = Callable[..., None]
Flag = tuple[Any, str, str]
"""A flag's type, the name of its value, and its help."""


def with_flags(command: Command, argument: str, flags: Mapping[str, Flag]) -> Command:
    """Replace one argument of a command by flags. It receives a dict of those that were given."""
    signature = inspect.signature(command, eval_str=True)
    parameters = [p for p in signature.parameters.values() if p.name != argument]
    for name, (kind, metavar, text) in flags.items():
        option = typer.Option(f"--{name.replace('_', '-')}", metavar=metavar or None, help=text)
        annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))

    @functools.wraps(command)
    def wrapper(**keywords: Any) -> None:
        values = {name: keywords.pop(name, None) for name in flags}
        given = {k: v for k, v in values.items() if v is not None and v is not False and v != []}
        command(**keywords, **{argument: given})

    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
